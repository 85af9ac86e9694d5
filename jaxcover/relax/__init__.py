"""Bounds for models with many covering rows."""

import sys

from jaxcover.model import problem, result, snapshot
from jaxcover.model.families import budget_problem, sparse_problem
from jaxcover.model.problem import Problem
from jaxcover.model.result import Result
from jaxcover.model.rows import Row
from jaxcover.relax.aggregate import columns
from jaxcover.relax.cutting_planes import cutting_planes
from jaxcover.relax.extended import extended_form
from jaxcover.relax.fixing import fix_x
from jaxcover.relax.linear import solve
from jaxcover.relax.writing import write

__all__ = [
    "Problem",
    "Result",
    "Row",
    "budget_problem",
    "cutting_planes",
    "extended_form",
    "fix_x",
    "solve",
    "sparse_problem",
    "write",
]

# A pickle names the module that its class had when it was written.
sys.modules.update(
    {
        f"{__name__}.columns": columns,
        f"{__name__}.problem": problem,
        f"{__name__}.result": result,
        f"{__name__}.snapshot": snapshot,
    }
)
