"""The stress run of random models, which checks the result of every bounding method.

There are three kinds of model:

- A small model is solved exactly, in rationals. `drawing.py` draws it, `oracle.py` solves it, and
  `checks.py` compares the methods with it. `forms.py` and `in_scip.py` test how rows are found
  in quadratic constraints, and the SCIP plug-in.
- A medium model has 50 to 1,000 rows. `medium_drawing.py` draws it, and `medium_checks.py` compares
  the dual method and "auto" with an LP solver's value.
- A planted model has too many integer points for an exact optimum, and is built around a feasible
  point. It is all in `planted.py`.

`building.py` has what the first two share, `runner.py` runs all three, and `cases.py` stores them.
"""
