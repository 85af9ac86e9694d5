"""The paper's cutting-plane loop."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from jaxcover.backends.api import facet
from jaxcover.backends.kernels import SEPARATE, Rule
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.model.batch import Batch, separate_all
from jaxcover.model.conditioning import conditioned
from jaxcover.model.cuts import Cuts, stacked
from jaxcover.model.problem import Problem, with_constraints
from jaxcover.model.result import Outcome, Result, bounds_meet, check_rounds
from jaxcover.model.snapshot import Selector, selected_facets
from jaxcover.relax.aggregate.aggregator import Aggregator
from jaxcover.relax.highs import Highs
from jaxcover.support.checks import one_of
from jaxcover.support.clock import Clock

_PATIENCE = 20  # rounds that a cut may lie slack before it leaves the LP


def cutting_planes(
    problem: Problem,
    *,
    cuts: Literal["bounded", "unbounded", "aggregated"] = "aggregated",
    rule: Rule = "deepest",
    max_rounds: int | None = 10_000,
    time_limit: float | None = None,
    tol: float = DEFAULT_TOL,
    select: Selector | None = None,
    callback: Callable[[Result], None] | None = None,
) -> Result:
    """Bound a problem from below: solve its LP, cut off the solution, and repeat.

    Args:
        problem: the model. Integrality counts only through the cuts.
        cuts: "bounded" for facets of conv(S^U), "unbounded" for those of conv(S), and
            "aggregated" for the bounded ones and those of weighted sums of rows that share `y`.
            Only "aggregated" looks for a feasible point.
        rule: which facet each row gives, as in `separate`.
        max_rounds, time_limit: most LPs to solve, and most seconds. None is no limit.
        tol: the violation that counts as none.
        select: chooses the single-row cuts in place of `rule`, such as `Policy.select`.
            `rule` steps in whenever it names no violated cut.
        callback: gets the state after each round. Keep the last to have it after Ctrl-C.

    >>> from jaxcover import Row
    >>> problem = Problem([-1, -2, 10, 12], [Row(x=[0, 1], y=[2, 3], r=20)],
    ...                   upper=[5, 6, np.inf, np.inf], integer=[True, True, False, False])
    >>> [round(cutting_planes(problem, cuts=kind).bound, 4) for kind in ("unbounded", "bounded")]
    [3.0, 23.0]
    """
    one_of("cuts", cuts, ("bounded", "unbounded", "aggregated"))
    one_of("rule", rule, SEPARATE)
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol!r}")
    limit, clock = check_rounds(max_rounds), Clock(time_limit)
    loop = _Loop(problem, Batch.of(problem, bounded=cuts != "unbounded"), clock, tol)
    aggregator = Aggregator(problem, clock) if cuts == "aggregated" else None

    while (status := loop.solve()) == Outcome.OPTIMAL:
        if callback:
            callback(loop.result(Outcome.RUNNING, aggregator))
        if aggregator and bounds_meet(loop.history[-1], aggregator.upper_bound):
            return loop.result(Outcome.OPTIMAL, aggregator)
        assert loop.point is not None
        found = [loop.separate(rule, select)]
        if aggregator:
            shared = aggregator.separate(loop.point, rule, tol)
            found.append((np.full(len(shared.rhs), -1), shared))
        if not any(len(rows) for rows, _ in found):
            met = aggregator and bounds_meet(loop.history[-1], aggregator.upper_bound)
            cut_short = aggregator and not clock.left
            return loop.result(
                Outcome.OPTIMAL if met else Outcome.TIME_LIMIT if cut_short else Outcome.CONVERGED,
                aggregator,
            )
        if len(loop.history) >= limit or not clock.left:
            return loop.result(
                Outcome.TIME_LIMIT if clock.left == 0 else Outcome.ROUND_LIMIT, aggregator
            )
        loop.purge()
        for rows, new in found:
            loop.add(rows, new)
    return loop.result(status, aggregator)


class _Loop:
    """The LP as it grows."""

    def __init__(self, problem: Problem, batch: Batch, clock: Clock, tol: float) -> None:
        self.problem, self.batch, self.clock, self.tol = problem, batch, clock, tol
        self.lp = Highs(problem, primal_feasibility_tolerance=min(max(tol / 10, 1e-10), 1e-7))
        self.point: np.ndarray | None = None
        self.history: list[float] = []
        self.cuts = stacked([], len(problem.c))
        self.owners = np.zeros(0, int)  # each cut's covering row, or -1
        self.idle = np.zeros(0, int)  # rounds since it was last tight
        self.purged_at = -np.inf
        rows = np.arange(len(batch.x))
        self.count = -len(rows)  # the paper starts from sum x >= 1, and does not count those
        first = facet(batch.cover, np.ones_like(batch.x))
        self.add(rows, batch.cuts(rows, first.a, first.b, first.rhs))

    def add(self, rows: np.ndarray, cuts: Cuts) -> None:
        if len(rows):
            A, rhs, _ = conditioned(*cuts, np.full(len(rows), np.inf), self.problem.lower)
            self.lp.add_rows(A, rhs)
            self.cuts = stacked([self.cuts, Cuts(A, rhs)], A.shape[1])
            self.owners = np.concatenate([self.owners, rows])
            self.idle = np.concatenate([self.idle, np.zeros_like(rows)])
            self.count += len(rows)

    def purge(self) -> None:
        """Drop long-idle cuts. Only after the bound has risen, or the loop could cycle."""
        slack = self.cuts.A @ self.point > self.cuts.rhs + 1e-6 * (1 + np.abs(self.cuts.rhs))
        self.idle = np.where(slack, self.idle + 1, 0)
        keep, bound = self.idle <= _PATIENCE, self.history[-1]
        if keep.size and keep.mean() < 0.8 and bound > self.purged_at + 1e-9 * abs(bound):
            self.lp.delete_rows(self.problem.A.shape[0] + np.flatnonzero(~keep))
            self.cuts = Cuts(self.cuts.A[keep], self.cuts.rhs[keep])
            self.owners, self.idle, self.purged_at = self.owners[keep], self.idle[keep], bound

    def solve(self) -> Outcome:
        status = self.lp.run(self.clock.left)
        self.history.append(max([self.lp.bound(status), *self.history[-1:]]))
        if status == Outcome.OPTIMAL:
            self.point = np.array(self.lp.raw.getSolution().col_value)
        return status

    def separate(self, rule: Rule, select: Selector | None) -> tuple[np.ndarray, Cuts]:
        assert self.point is not None
        if select and self.problem.rows:
            state = self.problem.c, self.point, self._row_duals(), self.cuts
            rows, _, cuts = selected_facets(select, self.batch, *state)
            if np.any(cuts.rhs - cuts.A @ self.point > self.tol):
                return rows, cuts
        cut = separate_all(self.batch.cover, *self.batch.at(self.point), rule, self.tol)
        rows = np.flatnonzero(cut.violated)
        return rows, self.batch.cuts(rows, cut.a[rows], cut.b[rows], cut.rhs[rows])

    def _row_duals(self) -> np.ndarray:
        worth = self.lp.duals()[self.problem.A.shape[0] :] * self.cuts.rhs
        return np.bincount(self.owners + 1, worth, len(self.batch.x) + 1)[1:]

    def result(self, status: Outcome, aggregator: Aggregator | None) -> Result:
        problem, cuts = self.problem, self.cuts
        return Result(
            status=status,
            bound=self.history[-1],
            upper_bound=aggregator.upper_bound if aggregator else None,
            solution=aggregator.solution if aggregator else None,
            point=self.point,
            rounds=len(self.history),
            cuts=self.count,
            seconds=self.clock.spent,
            history=tuple(self.history),
            relaxation=lambda: with_constraints(problem, *cuts, integer=False),
        )
