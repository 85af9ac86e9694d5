"""Lower bounds and solutions for models with many covering rows.

A `Problem` minimises a linear cost under linear constraints and covering rows
`sum_i delta_i x_i y_i >= r`, in which each `x` is an integer. `bound` is the entry point. It proves
a lower bound from a relaxation of the rows, and by default also looks for a solution.

`cutting_planes` is one of its methods, with more options. `extended_form` and `fix_x` turn a
problem into a linear relaxation and a linear restriction, which `solve` solves and `write` saves.
"""

from jaxcover.model.families import budget_problem, sparse_problem
from jaxcover.model.problem import Problem
from jaxcover.model.result import Result
from jaxcover.relax.choice import bound
from jaxcover.relax.cutting_planes import cutting_planes
from jaxcover.relax.extended import extended_form
from jaxcover.relax.heuristics.fixing import fix_x
from jaxcover.relax.linear import solve
from jaxcover.relax.solvers.writing import write
from jaxcover.rows import Row
from jaxcover.support.moved import keep_old_names

__all__ = [
    "Problem",
    "Result",
    "Row",
    "bound",
    "budget_problem",
    "cutting_planes",
    "extended_form",
    "fix_x",
    "solve",
    "sparse_problem",
    "write",
]

keep_old_names(__name__)
