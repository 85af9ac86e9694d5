"""Primal heuristics: everything that looks for a feasible solution.

`SolutionSearch` starts from a relaxation's solution, and combines these methods:

- patterns.py fixes the `x` that multiply each `y` at values that column generation has found.
- annealing.py anneals the assignment of rows to terms, on the model of annealing_model.py.
- sub_mip.py gives HiGHS a MILP over the binary digits of `x`, and has the large neighbourhood
  search.
- fixing.py fixes factors of the products, and solves the linear problem that is left.

Their points are only suggestions. The `Incumbent` checks each one against the user's model.
"""

from jaxcover.relax.heuristics.search import RelaxedSolution, SearchSettings, SolutionSearch

__all__ = ["RelaxedSolution", "SearchSettings", "SolutionSearch"]
