"""A MILP by HiGHS, with no solution that lives on its integrality tolerance.

HiGHS takes a binary at 1e-6 for 0, and beside a big M that is a different answer. So each of its
solutions is rounded, solved again and checked. Where that spoils it, we branch on the column.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcover.model import whole
from jaxcover.model.prepared import Prepared
from jaxcover.model.problem import Problem, unchecked
from jaxcover.model.result import Outcome
from jaxcover.model.solutions import Incumbent
from jaxcover.relax.highs import Highs
from jaxcover.relax.lp import ProvenLP
from jaxcover.support.clock import Clock

_MAX_PARTS = 64  # runs of HiGHS; after these a gap stays open
_COST_FACTOR = 2.0**10  # HiGHS prunes what gains less than 1e-6, so make that a small gain
_LOOSE, _TIGHT = 1e-6, 1e-9  # HiGHS's own tolerance, and the one for a second try
_BIG_M = 1e4  # between two coefficients of a constraint, in natural units
_GRACE = 1.0  # seconds past the time limit in which the last solution may be solved again


def with_integers_fixed(problem: Problem, point: np.ndarray, clock: Clock) -> np.ndarray | None:
    """The point with its integers rounded and its other columns solved for, if they can be."""
    values, integer = np.round(point), problem.integer
    if integer.all():
        return values
    lower, upper = (np.where(integer, values, bound) for bound in (problem.lower, problem.upper))
    # Scaled anew, since a big M on a column that is now zero no longer counts.
    rest = Prepared(unchecked(problem, lower=lower, upper=upper, integer=integer & False))
    lp = ProvenLP(rest.scaled)
    lp.solve(clock)
    return None if lp.point is None else rest.point(lp.point)


class _Part(NamedTuple):
    """A box of the scaled problem, and a bound on it in the user's units."""

    bound: float
    lower: np.ndarray
    upper: np.ndarray
    tolerance: float = _LOOSE


class Milp:
    """The search. Its attributes are up to date after Ctrl-C too. `options` go to HiGHS."""

    def __init__(self, prepared: Prepared, **options: Any) -> None:
        self.prepared, self.incumbent, self._options = prepared, Incumbent(prepared), options
        self.point: np.ndarray | None = None
        self.nodes = 0
        problem = prepared.scaled
        if _has_big_m(problem):  # there HiGHS's presolve can remove the optimum
            self._options["presolve"] = "off"
        lower = np.where(problem.integer, whole.ceil(problem.lower), problem.lower)
        upper = np.where(problem.integer, whole.floor(problem.upper), problem.upper)
        self._open = [_Part(-np.inf, lower, upper)]
        self._closed: list[float] = []

    @property
    def bound(self) -> float:
        """HiGHS's bound over all parts. A checked solution overrules it."""
        return min(*self._closed, *(part.bound for part in self._open), self.incumbent.cost)

    def run(self, clock: Clock, *, interruptible: bool = False) -> Outcome:
        for _ in range(_MAX_PARTS):
            status = self._solve_last_part(clock, interruptible)
            if status not in (Outcome.OPTIMAL, Outcome.INFEASIBLE):
                return status
            if not self._open:
                break
        return Outcome.INFEASIBLE if self.bound == np.inf else Outcome.OPTIMAL

    def _solve_last_part(self, clock: Clock, interruptible: bool) -> Outcome:
        problem, part = self.prepared.scaled, self._open[-1]
        costs = {"c": problem.c * _COST_FACTOR, "offset": problem.offset * _COST_FACTOR}
        boxed = unchecked(problem, lower=part.lower, upper=part.upper, **costs)
        options = {**self._options, "mip_feasibility_tolerance": part.tolerance}
        highs, status = Highs(boxed, integer=True, **options), Outcome.RUNNING
        try:
            status = highs.run(clock.left, interruptible=interruptible)
        finally:
            self._take(highs, status, Clock(clock.left + _GRACE))
        return status

    def _take(self, highs: Highs, status: Outcome, clock: Clock) -> None:
        """Close the last part with HiGHS's answer, or split it."""
        problem, part = self.prepared.scaled, self._open[-1]
        claimed = highs.bound(status) / _COST_FACTOR * self.prepared.units.cost
        part = part._replace(bound=max(part.bound, claimed))
        self.nodes += max(highs.raw.getInfo().mip_node_count, 0)
        point, tries = None if status == Outcome.UNBOUNDED else highs.point(), []
        if point is not None:
            self.point = point
            if (solved := with_integers_fixed(problem, point, clock)) is not None:
                self.incumbent.offer(solved)
            closed = self.incumbent.verdict(min(part.bound, self.incumbent.cost)).met
            if status == Outcome.OPTIMAL and not closed:
                tries = _next_tries(problem, part, point)
        self._closed.append(np.inf if tries else part.bound)
        self._open[-1:] = tries


def _has_big_m(problem: Problem) -> bool:
    A = problem.A
    starts, sizes = A.indptr[:-1][np.diff(A.indptr) > 0], np.abs(A.data)
    spread = np.maximum.reduceat(sizes, starts) / np.minimum.reduceat(sizes, starts) if A.nnz else 1
    return bool(np.max(spread) > _BIG_M)


def _next_tries(problem: Problem, part: _Part, point: np.ndarray) -> list[_Part]:
    """What to try in place of a part whose solution did not survive rounding.

    That is its halves, split at the integer column whose rounding moves the constraints most.
    If none moves them, it is the same part under a tighter tolerance.
    """
    inside = np.clip(point, part.lower, part.upper)
    weight = 1 + np.bincount(problem.A.indices, np.abs(problem.A.data), len(point))
    movable = problem.integer & (part.lower < part.upper)
    harm = np.abs(point - np.round(point)) * weight * movable
    if harm.max() <= _TIGHT and part.tolerance > _TIGHT:
        return [part._replace(tolerance=_TIGHT)]
    if not harm.any():
        return []
    column = np.argmax(harm)
    below = min(np.floor(inside[column]), part.upper[column] - 1)
    lower, upper = part.lower.copy(), part.upper.copy()
    lower[column], upper[column] = below + 1, below
    return [part._replace(upper=upper), part._replace(lower=lower)]
