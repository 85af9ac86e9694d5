"""A MILP, with no answer that lives on a solver's tolerances.

A short branch and bound over proven LPs comes first, and settles a small problem. What it cannot
finish goes to HiGHS, which takes a binary at 1e-6 for 0. Beside a big M that is a different
answer, so each solution is rounded, solved again and checked. Where that spoils it, we branch.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxcover.model.prepare import whole
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem, unchecked
from jaxcover.model.result import Outcome
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.solvers.highs_milp import HighsMilp
from jaxcover.relax.solvers.lp import ProvenLP
from jaxcover.support.clock import Clock

_PROOF_NODES, _PROOF_WORK = 400, 200_000  # the most LPs of our own, and LPs times entries of A
_BIG_M_PATIENCE = 25  # times as much where HiGHS cannot be trusted
_MAX_PARTS = 64  # runs of HiGHS; after these a gap stays open
_COST_FACTOR = 2.0**10  # HiGHS prunes what gains less than 1e-6, so make that a small gain
_LOOSE, _TIGHT = 1e-6, 1e-9  # HiGHS's own tolerance, and the one for a second try
_BIG_M = 1e4  # between two coefficients of a constraint, in natural units
_GRACE = 0.3  # seconds past the time limit in which the last solution may be solved again


def with_integers_fixed(problem: Problem, point: np.ndarray, clock: Clock) -> np.ndarray | None:
    """The point with its integers rounded and its other columns solved for, if they can be."""
    values, integer = np.round(point), problem.integer
    if integer.all():
        return values
    lower, upper = (np.where(integer, values, bound) for bound in (problem.lower, problem.upper))
    rest, lp = _solved_afresh(problem, lower, upper, clock)
    return None if lp.point is None else rest.point(lp.point)


def _solved_afresh(
    problem: Problem, lower: np.ndarray, upper: np.ndarray, clock: Clock
) -> tuple[Prepared, ProvenLP]:
    """The LP in this box, scaled anew, since a big M on a column at zero no longer counts."""
    boxed = Prepared(unchecked(problem, lower=lower, upper=upper, integer=problem.integer & False))
    lp = ProvenLP(boxed.scaled)
    lp.solve(clock)
    return boxed, lp


class _Part(NamedTuple):
    """A box of the scaled problem, and a bound on it in the user's units."""

    bound: float
    lower: np.ndarray
    upper: np.ndarray
    tolerance: float = _LOOSE


class Milp:
    """The search, in the incumbent's scaled problem or a linear part of it. `options` go to HiGHS.

    Its attributes are up to date after Ctrl-C too.
    """

    def __init__(self, incumbent: Incumbent, problem: Problem, **options: Any) -> None:
        self.incumbent, self._problem, self._options = incumbent, problem, options
        self._cost_unit = incumbent.prepared.units.cost
        self.point: np.ndarray | None = None
        self.nodes = 0
        self._big_m = _has_big_m(problem)
        lower = np.where(problem.integer, whole.ceil(problem.lower), problem.lower)
        upper = np.where(problem.integer, whole.floor(problem.upper), problem.upper)
        self._whole = _Part(-np.inf, lower, upper)
        self._open = [self._whole]
        self._closed = np.inf  # the least bound of the parts that are done

    @property
    def bound(self) -> float:
        """The least over all parts. A checked solution overrules HiGHS's word on a MILP."""
        known = self.incumbent.cost if self._problem.integer.any() else np.inf
        return min(self._closed, *(part.bound for part in self._open), known)

    def run(self, clock: Clock) -> Outcome:
        if not self._problem.integer.any():
            return self._run_lp(clock)
        status = self._prove(clock)
        if status == Outcome.UNBOUNDED:
            return self._unbounded_or_infeasible(clock)
        if status is not None:
            return status
        if self._big_m:
            warnings.warn(
                "the MILP's bound rests on HiGHS, which can be wrong beside a big M: "
                "tighten the largest coefficients if you can",
                stacklevel=3,
            )
        status = self.run_highs(clock)
        is_unexplained = status in (Outcome.UNBOUNDED, Outcome.SOLVER_FAILED)
        if is_unexplained and self.bound == -np.inf:  # our own search may have had no turn
            is_unbounded = ProvenLP(self._problem).solve(clock) == Outcome.UNBOUNDED
            return self._unbounded_or_infeasible(clock) if is_unbounded else Outcome.SOLVER_FAILED
        return Outcome.SOLVER_FAILED if is_unexplained else status

    def _unbounded_or_infeasible(self, clock: Clock) -> Outcome:
        """Settle a MILP whose LP relaxation is unbounded, by a short search for any point.

        With rational data, such a MILP is itself unbounded unless it has no point at all. If the
        search proves neither, the status speaks of the relaxation.
        """
        no_costs = unchecked(self._problem, c=np.zeros_like(self._problem.c), offset=0.0)
        incumbent = Incumbent(Prepared(no_costs))
        if Milp(incumbent, incumbent.prepared.scaled)._prove(clock) != Outcome.INFEASIBLE:
            return Outcome.UNBOUNDED
        self._open = []
        return Outcome.INFEASIBLE

    def run_highs(self, clock: Clock) -> Outcome:
        """Leave the whole problem to HiGHS."""
        if not self._problem.integer.any():
            return self._run_lp(clock)
        self._open, self._closed = [self._whole._replace(bound=self.bound)], np.inf
        for _ in range(_MAX_PARTS):
            status = self._run_highs_on_last_part(clock)
            if status not in (Outcome.OPTIMAL, Outcome.INFEASIBLE):
                return status
            if not self._open:
                break
        return self._ending()

    def _run_lp(self, clock: Clock) -> Outcome:
        lp = ProvenLP(self._problem)
        status, self.point = lp.solve(clock), lp.point
        self._replace_last(self._whole._replace(bound=lp.bound * self._cost_unit), [])
        if lp.point is not None:
            self.incumbent.offer(lp.point)
        return status

    def _ending(self) -> Outcome:
        return Outcome.INFEASIBLE if self.bound == np.inf else Outcome.OPTIMAL

    def _prove(self, clock: Clock) -> Outcome | None:
        """Branch depth first for a while. Return the status, or None if parts are still open."""
        budget = min(_PROOF_NODES, _PROOF_WORK // (1 + self._problem.A.nnz))
        share = clock.share(1 / 4)
        lp = ProvenLP(self._problem)
        for _ in range(budget * (_BIG_M_PATIENCE if self._big_m else 1)):
            part = self._open[-1]
            lp.restrict(part.lower, part.upper)
            status = lp.solve(share) if share.left else Outcome.TIME_LIMIT
            if status not in (Outcome.OPTIMAL, Outcome.INFEASIBLE):
                return status if status == Outcome.UNBOUNDED else None
            self.nodes += 1
            part = part._replace(bound=max(part.bound, lp.bound * self._cost_unit))
            self._replace_last(*self._branches(part, lp.point, share))
            if not self._open:
                return self._ending()
        return None

    def _branches(
        self, part: _Part, point: np.ndarray | None, clock: Clock
    ) -> tuple[_Part, list[_Part]]:
        """A part whose LP has this solution, and the parts to look at in its place."""
        if point is None or self._is_closed(part):
            return part, []
        if np.all(np.abs(point - np.round(point))[self._problem.integer] <= _LOOSE):
            self._offer(point, clock)
        if self._is_closed(part):
            return part, []
        if halves := _halves(self._problem, part, point):
            return part, halves
        boxed, lp = _solved_afresh(self._problem, part.lower, part.upper, clock)
        bound = lp.bound * boxed.units.cost * self._cost_unit
        part = part._replace(bound=max(part.bound, bound))
        # Beside a big M, a binary can open its constraint while far closer to 0 than `_TIGHT`.
        return part, [] if self._is_closed(part) else _halves(self._problem, part, point, 0)

    def _run_highs_on_last_part(self, clock: Clock) -> Outcome:
        problem, part = self._problem, self._open[-1]
        costs = {"c": problem.c * _COST_FACTOR, "offset": problem.offset * _COST_FACTOR}
        boxed = unchecked(problem, lower=part.lower, upper=part.upper, **costs)
        options = {**self._options, "mip_feasibility_tolerance": part.tolerance}
        if self._big_m:  # there presolve often removes the optimum
            options["presolve"] = "off"
        highs, status = HighsMilp(boxed, **options), Outcome.RUNNING
        try:
            status = highs.run(clock)
        finally:
            self._take(highs, status, clock.with_grace(_GRACE))
        return status

    def _take(self, highs: HighsMilp, status: Outcome, clock: Clock) -> None:
        """Close the last part with HiGHS's answer, or try it again in halves or more strictly."""
        part, claimed = self._open[-1], highs.bound(status) / _COST_FACTOR
        part = part._replace(bound=max(part.bound, claimed * self._cost_unit))
        self.nodes += highs.state.nodes
        point, tries = None if status == Outcome.UNBOUNDED else highs.state.point, []
        if point is not None:
            self._offer(point, clock)
            if status == Outcome.OPTIMAL and not self._is_closed(part):
                stricter = [part._replace(tolerance=_TIGHT)] if part.tolerance > _TIGHT else []
                tries = _halves(self._problem, part, point) or stricter
        self._replace_last(part, tries)

    def _offer(self, point: np.ndarray, clock: Clock) -> None:
        self.point = point
        if (solved := with_integers_fixed(self._problem, point, clock)) is not None:
            self.incumbent.offer(solved)

    def _is_closed(self, part: _Part) -> bool:
        cost = self.incumbent.cost
        return part.bound >= cost or self.incumbent.verdict(part.bound).met

    def _replace_last(self, part: _Part, others: list[_Part]) -> None:
        if not others:
            self._closed = min(self._closed, part.bound)
        self._open[-1:] = others


def _has_big_m(problem: Problem) -> bool:
    A = problem.A
    starts, sizes = A.indptr[:-1][np.diff(A.indptr) > 0], np.abs(A.data)
    spread = np.maximum.reduceat(sizes, starts) / np.minimum.reduceat(sizes, starts) if A.nnz else 1
    return bool(np.max(spread) > _BIG_M)


def _halves(
    problem: Problem, part: _Part, point: np.ndarray, harmless: float = _TIGHT
) -> list[_Part]:
    """The part, split at the integer column whose rounding moves the constraints most, if any.

    The half that is nearer to the point comes last.
    """
    weight = 1 + np.bincount(problem.A.indices, np.abs(problem.A.data), len(point))
    movable = problem.integer & (part.lower < part.upper)
    harm = np.abs(point - np.round(point)) * weight * movable
    if harm.max() <= harmless:
        return []
    column = np.argmax(harm)
    below = np.clip(np.floor(point[column]), part.lower[column], part.upper[column] - 1)
    lower, upper = part.lower.copy(), part.upper.copy()
    lower[column], upper[column] = below + 1, below
    halves = [part._replace(upper=upper), part._replace(lower=lower)]
    return halves if point[column] > below + 0.5 else halves[::-1]
