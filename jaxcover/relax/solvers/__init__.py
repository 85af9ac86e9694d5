"""Linear solvers: the calls of HiGHS, and LPs and MILPs whose answers are checked.

- highs.py runs HiGHS, and passes on what it claims.
- lp.py proves an LP's bound from HiGHS's duals.
- milp.py solves a MILP by branch and bound over such LPs, and if need be by HiGHS.
- conditioning.py keeps a model's coefficients in the range that solvers read correctly.
- writing.py writes a model to a file for another solver.
"""
