"""What a bounding method found."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcover.model.multipliers import Multipliers
from jaxcover.model.problem import Problem
from jaxcover.support.types import Float

GAP = 1e-8
"""Bounds this close, relatively, have met."""


class Outcome(enum.StrEnum):
    """Why a bounding method stopped. Each member equals its name in lower case.

    >>> Outcome.TIME_LIMIT == "time_limit"
    True
    """

    OPTIMAL = "optimal"
    """The bounds have met."""
    CONVERGED = "converged"
    """No cut is left to add, the dual method has met its tolerance, or the gap is as asked."""
    ROUND_LIMIT = "round_limit"
    """A limit on rounds or steps is reached, or "auto" has used up a budget of work."""
    TIME_LIMIT = "time_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    """The relaxation is."""
    NO_BOUND = "no_bound"
    """The dual method could prove no finite bound."""
    SOLVER_FAILED = "solver_failed"
    RUNNING = "running"
    """In a callback."""
    INTERRUPTED = "interrupted"
    """By Ctrl-C, on the command line."""

    def __repr__(self) -> str:
        return repr(self.value)  # programs that print a status in a tuple see a plain string


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The outcome of a bounding method, or its state so far.

    Attributes:
        status: an `Outcome`, which is a string. `bound` holds under all of them.
        method: the one that gave `bound`: "cuts", "lifted", "extended" or "dual". "auto" may
            have raised its bound by pricing blocks. None for a linear problem.
        bound: no feasible point costs less. It is `inf` if there is none.
        reason: why the dual method's `bound` is `-inf`, or None.
        residual: how far the dual method is from converged: the least `tolerance` that its
            result meets. None for other methods, and before its first step.
        upper_bound: the cost of `solution`, or None.
        solution: a feasible point of the problem, or None.
        point: the last solution of the relaxation, or None.
        multipliers: the dual method's, to go on from, or None.
        rounds: LPs solved.
        steps: steps of the dual method.
        cuts: cuts added.
        nodes: branch-and-bound nodes, for a MILP.
        history: `bound` after each round, or each time that the dual method's was proven.
        relaxation: call it for the last relaxation with its cuts, as a linear `Problem`.
    """

    status: Outcome
    method: str | None = None
    bound: float
    reason: str | None = None
    residual: float | None = None
    upper_bound: float | None = None
    solution: Float[np.ndarray, "columns"] | None = dataclasses.field(default=None, repr=False)
    point: Float[np.ndarray, "columns"] | None = dataclasses.field(default=None, repr=False)
    multipliers: Multipliers | None = dataclasses.field(default=None, repr=False)
    rounds: int
    steps: int = 0
    cuts: int = 0
    nodes: int = 0
    seconds: float
    history: tuple[float, ...] = dataclasses.field(repr=False)
    relaxation: Callable[[], Problem] = dataclasses.field(repr=False)

    @property
    def gap(self) -> float | None:
        """`(upper_bound - bound) / |upper_bound|`, or None with no solution."""
        return None if self.upper_bound is None else relative_gap(self.bound, self.upper_bound)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if state["status"] in set(Outcome):  # it may have been pickled as a plain string
            self.__dict__["status"] = Outcome(state["status"])


def relative_gap(lower: float, upper: float) -> float:
    """Return `(upper - lower) / |upper|`. Beside an upper bound of 0, any gap is infinite."""
    if upper:
        return (upper - lower) / abs(upper)
    return math.inf if lower else 0.0


def bounds_meet(lower: float, upper: float | None) -> bool:
    """Whether the gap is closed."""
    return upper is not None and upper - lower <= GAP * abs(upper)
