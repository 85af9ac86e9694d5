"""What a bounding method found."""

import dataclasses
import math
import numbers
import time
from collections.abc import Callable

import numpy as np

from jaxcover.relax.problem import Problem

GAP = 1e-8
"""Bounds this close, relatively, have met."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The outcome of a bounding method, or its state so far.

    Attributes:
        status: "optimal" (the bounds have met), "converged" (no cut is left to add),
            "round_limit", "time_limit", "infeasible", "unbounded" (the relaxation is),
            "solver_failed", or "running" in a callback. `bound` holds under all of them.
        bound: no feasible point costs less. It is `inf` if there is none.
        upper_bound: the cost of `solution`, or None.
        solution: a feasible point of the problem, or None.
        point: the last solution of the relaxation, or None.
        rounds: LPs solved.
        cuts: cuts added.
        nodes: branch-and-bound nodes, for a MILP.
        history: `bound` after each round.
        relaxation: call it for the last relaxation with its cuts, as a linear `Problem`.
    """

    status: str
    bound: float
    upper_bound: float | None = None
    solution: np.ndarray | None = dataclasses.field(default=None, repr=False)
    point: np.ndarray | None = dataclasses.field(default=None, repr=False)
    rounds: int
    cuts: int = 0
    nodes: int = 0
    seconds: float
    history: tuple[float, ...] = dataclasses.field(repr=False)
    relaxation: Callable[[], Problem] = dataclasses.field(repr=False)


def bounds_meet(lower: float, upper: float | None) -> bool:
    """Whether the gap is closed."""
    return upper is not None and upper - lower <= GAP * abs(upper)


class Clock:
    """Time spent, and time left under a limit in seconds."""

    def __init__(self, time_limit: float | None = None) -> None:
        if time_limit is not None and not (
            isinstance(time_limit, numbers.Real) and time_limit >= 0
        ):
            raise ValueError(f"time_limit must be a number of seconds >= 0, not {time_limit!r}")
        self._start = time.perf_counter()
        self._limit = math.inf if time_limit is None else float(time_limit)

    @property
    def spent(self) -> float:
        return time.perf_counter() - self._start

    @property
    def left(self) -> float:
        return max(self._limit - self.spent, 0.0)


def check_rounds(max_rounds: int | None) -> float:
    """The round limit as a number."""
    if max_rounds is not None and not (
        isinstance(max_rounds, numbers.Integral) and max_rounds >= 1
    ):
        raise ValueError(f"max_rounds must be a whole number >= 1, not {max_rounds!r}")
    return math.inf if max_rounds is None else max_rounds
