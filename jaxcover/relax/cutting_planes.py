"""Rahman and Mahajan's cutting-plane method, which `cutting_planes` and `bound` run as "cuts".

`CuttingPlaneLoop` is the method. Its base class solves `self.lp`, and calls `separate` and `add`,
until no cut is left. It works on the **scaled** problem, which is the user's with its numbers
brought near 1 by powers of two. In each **round** it solves the LP. For each covering row
`sum_i delta_i x_i y_i >= r` whose convex hull does not hold the solution, it adds a facet of that
hull as a **single-row cut**, and no column. A **rule** says which violated facet that is, or a
**selector**, a callback such as a trained network, chooses the cuts. Cuts that stay slack are
dropped. `Cuts` are constraints `A z >= rhs`, and `_CutsOfRows` also has each one's covering row. In
a row, `delta` and `r` are positive constants, and each product is a **term**.

**Aggregated cuts** come from weighted sums of rows that share `y` columns, and an `Aggregator`
separates them, which is called **aggregation**. Its column generation finds **patterns**, which are
values for all the `x` that multiply one `y`, and the loop tries those as solutions.

The `SolveContext` has the model both scaled and unscaled (`prepared`), the best solution so far
(`incumbent`) and the `Clock`. That is a budget of seconds and of work, a deterministic estimate of
running time. Its `left` is 0 once either has run out, and `share(f)` gives a clock with the
fraction `f` of what is left.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jaxcover.backends.registry import SEPARATE, Rule
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.model.cuts import Cuts, rows_and_cuts
from jaxcover.model.problem import Problem
from jaxcover.model.result import Result
from jaxcover.model.terms import TermTable, denoised
from jaxcover.observe import selection
from jaxcover.observe.observer import Observer, SolvedLP
from jaxcover.observe.selection import Selector
from jaxcover.relax.aggregate import Aggregator
from jaxcover.relax.context import SolveContext
from jaxcover.relax.heuristics import SolutionSearch
from jaxcover.relax.loop import MAX_ROUNDS, SeparationLoop
from jaxcover.relax.solvers.lp import ProvenLP
from jaxcover.rows import rows_in_arrays, without_linear_terms
from jaxcover.separator import Separator
from jaxcover.support.checks import require_one_of
from jaxcover.support.clock import Clock

_NO_ROW = -1  # in place of the row of a cut that comes from several

# HiGHS's feasibility tolerance is a tenth of the cuts' violation tolerance, clipped to these.
_TIGHTEST_LP_TOLERANCE = 1e-10
_LOOSEST_LP_TOLERANCE = 1e-7

_SLACK_TOLERANCE = 1e-6  # a cut is slack if `a z - rhs` is above this times `1 + |rhs|`
_MAX_SLACK_ROUNDS = 20  # a cut that has been slack for longer may be dropped
_DROP_BELOW_FRACTION = 0.8  # cuts are dropped only if that keeps less than this fraction of them
_LEAST_RISE = 1e-9  # the bound's least relative rise between two times that cuts are dropped

# The fraction of the remaining budget that aggregation gets in one round.
_AGGREGATION_FRACTION = 0.2  # if single rows have cuts too
_SOLE_AGGREGATION_FRACTION = 0.5  # if they have none
_SEARCH_WORK = 10.0  # the budget of the primal heuristics, once no cut is left


def cutting_planes(
    problem: Problem,
    *,
    cuts: Literal["bounded", "unbounded", "aggregated"] = "aggregated",
    rule: Rule = "deepest",
    units: Literal["natural", "given"] = "natural",
    max_rounds: int | None = MAX_ROUNDS,
    time_limit: float | None = None,
    tol: float = DEFAULT_TOL,
    select: Selector | None = None,
    callback: Callable[[Result], None] | None = None,
) -> Result:
    """Bound a problem from below: solve its LP, cut off the solution, and repeat.

    Args:
        problem: the model. Integrality counts only through the cuts.
        cuts: "bounded" for facets of a row's convex hull, and "unbounded" for those of the hull
            that ignores the upper bounds of `x`. "aggregated" adds to "bounded" the cuts from
            weighted sums of rows that share `y`. Only that choice looks for a feasible point.
        rule: which facet each row gives, as in `jaxcover.separate`. "deepest" is the one that is
            furthest from the point, and that distance is its depth.
        units: the scaling in which a facet's depth is measured. "natural" is the scaled problem, so
            the cuts do not depend on the units of `y`. With "given" they are the model's own, as in
            `jaxcover.separate`, the environments for learning to select cuts, and the SCIP plug-in.
        max_rounds, time_limit: most LPs to solve (10,000), and most seconds. None is no limit.
        tol: the largest violation that is ignored.
        select: chooses the cuts in place of `rule`, such as `Policy.select`, which asks a trained
            network. `rule` is used whenever `select` chooses no violated cut.
        callback: gets a `Result` after each round. Keep the last to have it after Ctrl-C.

    >>> from jaxcover import Row
    >>> problem = Problem([-1, -2, 10, 12], [Row(x=[0, 1], y=[2, 3], r=20)],
    ...                   upper=[5, 6, np.inf, np.inf], integer=[True, True, False, False])
    >>> [round(cutting_planes(problem, cuts=kind).bound, 4) for kind in ("unbounded", "bounded")]
    [3.0, 23.0]
    """
    require_one_of("cuts", cuts, ("bounded", "unbounded", "aggregated"))
    require_one_of("rule", rule, SEPARATE)
    require_one_of("units", units, ("natural", "given"))
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol!r}")
    context = SolveContext.of(problem, time_limit, callback)
    loop = CuttingPlaneLoop(
        context, cuts, max_rounds, rule=rule, units=units, tol=tol, select=select
    )
    return loop.run()


class _CutsOfRows(NamedTuple):
    """Some cuts, and the covering row that each comes from, or -1 if it comes from several."""

    rows: np.ndarray
    cuts: Cuts


class CuttingPlaneLoop(SeparationLoop[list[_CutsOfRows]]):
    """The rounds of the method "cuts"."""

    def __init__(
        self,
        context: SolveContext,
        cuts: str = "aggregated",
        max_rounds: int | None = MAX_ROUNDS,
        *,
        rule: Rule = "deepest",
        units: str = "natural",
        tol: float = DEFAULT_TOL,
        select: Selector | None = None,
        searches_at_end: bool = True,
    ) -> None:
        """Set up the first LP, and the separation of single-row and aggregated cuts.

        Args:
            cuts: "bounded" for facets of each row's convex hull, "unbounded" for those of the hull
                that ignores the upper bounds of `x`, or "aggregated" to add aggregated cuts.
            units: where a cut's depth, its distance from the point, is measured: "natural" for the
                scaled problem, or "given" for the user's.
            tol: the largest violation that is ignored.
            select: a selector to ask before the rule, or None.
            searches_at_end: whether a loop with aggregated cuts runs the primal heuristics once no
                cut is left. A caller that runs them itself passes False.
        """
        problem = context.prepared.scaled
        lp_tolerance = min(max(tol / 10, _TIGHTEST_LP_TOLERANCE), _LOOSEST_LP_TOLERANCE)
        super().__init__(context, "cuts", ProvenLP(problem, feasibility=lp_tolerance), max_rounds)
        self._rule = rule
        self._tol = tol
        self._is_bounded = cuts != "unbounded"
        self._has_rows = len(problem.rows) > 0
        self._searches_at_end = searches_at_end

        self._selectors = [select] if select else []
        # A selector sees the unscaled model, so the rule is wrapped as one, to measure depth there.
        if units == "given":
            self._selectors.append(functools.partial(selection.select_by_rule, rule=rule))
        # For each term `delta x y` of a row, this lists the `x` column and its upper bound `u`.
        terms = TermTable.of(problem, bounded=self._is_bounded)
        # The rows' convex hulls use no bounds but the upper ones of x.
        upper = np.full(len(problem.c), np.inf)
        upper[terms.x] = terms.u
        # It finds violated facets. A row may also have linear terms, but presolve has rewritten the
        # positive ones as `delta x y`, so dropping the rest only relaxes the row.
        self._separator = Separator(without_linear_terms(rows_in_arrays(problem.rows)), upper)

        self._row_of_cut = np.zeros(0, int)
        self._slack_rounds = np.zeros(0, int)  # of each cut, since it was last tight
        self._bound_at_last_drop = -np.inf
        if self._has_rows:
            # Each row starts with the cut `sum_i x_i >= 1`.
            self._add_to_lp(_first_cuts(terms, len(problem.rows)))

        self._aggregator: Aggregator | None = None
        # Until this clock runs out, rounds that find single-row cuts skip aggregation.
        self._aggregation_pause: Clock | None = None
        if cuts == "aggregated":
            # The aggregator's `masters` are the master LPs of its column generation.
            # `is_close_enough` tells the heuristics when the optimality gap is small enough.
            self._aggregator = Aggregator(problem, context.clock.share(1 / 2))
            self._search = SolutionSearch(
                context.incumbent, self._aggregator.masters, self.is_close_enough
            )

    def separate(self, point: np.ndarray) -> list[_CutsOfRows] | None:
        """Return the single-row cuts and the aggregated cuts that the LP's point violates.

        Returns None if the loop is done. With aggregated cuts and `_searches_at_end`, the primal
        heuristics of `_search` then look for a solution first. The list is empty if no cut was
        found but aggregation ran out of time, so that another round follows.
        """
        found = []
        of_single_rows = self._separate_single_rows(point)
        if len(of_single_rows.rows):
            found.append(of_single_rows)
        if self._aggregator is None:
            return found or None
        # After aggregation has run out of time, it is skipped until `_aggregation_pause`, a clock,
        # runs out or no single-row cut is found.
        if found and self._aggregation_pause is not None and self._aggregation_pause.left:
            return found

        # The fraction of the budget that aggregation gets, larger if no single-row cut was found.
        fraction = _AGGREGATION_FRACTION if found else _SOLE_AGGREGATION_FRACTION
        aggregated, is_finished = self._separate_aggregated(self._aggregator, point, fraction)
        # Build solutions from the patterns found. `relaxed()` is the LP's point and duals.
        self._search.try_patterns(self.relaxed(), self.clock.share(fraction / 2))
        if len(aggregated.rhs):
            found.append(_CutsOfRows(np.full(len(aggregated.rhs), _NO_ROW), aggregated))
        if found:
            return found
        # `is_close_enough` says that the gap to the incumbent is closed, or as small as asked.
        if not is_finished and not self.is_close_enough():
            return []

        if self._searches_at_end and self._has_rows:
            self._search.find(self.relaxed(), self.clock.share(1 / 2).within(work=_SEARCH_WORK))
        return None

    def add(self, found: list[_CutsOfRows]) -> None:
        """Drop cuts that have long been slack, and add these new ones to the LP.

        `found` is what `separate` has returned. `cut_count` is the total that the result reports.
        """
        self._drop_slack_cuts()
        for new in found:
            self._add_to_lp(new)
            self.cut_count += len(new.rows)

    def relaxation(self) -> Callable[[], Problem]:
        """Return a function that builds the LP relaxation of the unscaled problem.

        That LP has the current cuts in place of the covering rows. The function becomes
        `Result.relaxation`, so that the LP is built only if the user asks for it.
        """
        return functools.partial(self.context.prepared.relaxation, self.lp.cuts)

    def _add_to_lp(self, new: _CutsOfRows) -> None:
        """Add the cuts to the LP, record their covering rows, and give each an age of 0.

        A selector is shown each cut's row. A cut's age, in `_slack_rounds`, is the number of rounds
        since it was last tight, and decides whether it is dropped.
        """
        self.lp.add_cuts(new.cuts)
        self._row_of_cut = np.concatenate([self._row_of_cut, new.rows])
        self._slack_rounds = np.concatenate([self._slack_rounds, np.zeros_like(new.rows)])

    def _drop_slack_cuts(self) -> None:
        """Count the rounds since each cut was tight, and drop those long slack if they are many.

        This keeps the LP small. The bound must have risen since cuts were last dropped, or else the
        loop could cycle.
        """
        cuts = self.lp.cuts
        is_slack = cuts.A @ self.lp.point > cuts.rhs + _SLACK_TOLERANCE * (1 + np.abs(cuts.rhs))
        self._slack_rounds = np.where(is_slack, self._slack_rounds + 1, 0)
        is_kept = self._slack_rounds <= _MAX_SLACK_ROUNDS
        if not is_kept.size or is_kept.mean() >= _DROP_BELOW_FRACTION:
            return
        bound = self.latest_bound
        if bound > self._bound_at_last_drop + _LEAST_RISE * abs(bound):
            self.lp.keep_cuts(is_kept)
            self._row_of_cut = self._row_of_cut[is_kept]
            self._slack_rounds = self._slack_rounds[is_kept]
            self._bound_at_last_drop = bound

    def _separate_single_rows(self, point: np.ndarray) -> _CutsOfRows:
        """Return the cuts of the first selector that cuts the point off, or else the rule's.

        These are the cuts that do not come from aggregation. The rule comes last so that the loop
        converges however badly a selector chooses.
        """
        if self._has_rows:
            for selector in self._selectors:
                selected = self._ask_selector(selector, point)
                violations = selected.cuts.rhs - selected.cuts.A @ point
                if np.any(violations > self._tol):
                    return selected
        # The separator gives one facet for each violated row. `denoised` zeroes tiny entries.
        rows, cuts = rows_and_cuts(self._separator(denoised(point), self._rule, self._tol))
        return _CutsOfRows(rows, cuts)

    def _separate_aggregated(
        self, aggregator: Aggregator, point: np.ndarray, share: float
    ) -> tuple[Cuts, bool]:
        """Return aggregated cuts that the point violates, and whether the separation finished.

        The separation gets only the fraction `share` of the budget that is left, so that the next
        LP can still be solved. If it uses that up, this starts the clock `_aggregation_pause`.
        Until that runs out, aggregation is skipped in each round that finds single-row cuts, so
        that it cannot take all the time.
        """
        aggregator.clock.reset_to(self.clock.share(share))
        cuts = aggregator.separate(point, self._rule, self._tol)
        is_finished = aggregator.clock.left > 0
        if is_finished:
            self._aggregation_pause = None
        else:
            # Pause for as long as aggregation may run in a round with single-row cuts. That is the
            # fraction `f` of the budget before it ran, or `f / (1 - f)` of the budget after.
            pause_fraction = _AGGREGATION_FRACTION / (1 - _AGGREGATION_FRACTION)
            self._aggregation_pause = self.clock.share(pause_fraction)
        return cuts, is_finished

    @functools.cached_property
    def _observer(self) -> Observer:
        """The builder of snapshots, which are the arrays that describe a solved LP to a selector.

        It is made on first use, since most runs have no selector. It gets the `presolved` problem,
        which has the scaled one's columns and constraints, but in the user's units. Unless
        `bounded`, it ignores the upper bounds of `x`.
        """
        return Observer(self.context.prepared.presolved, bounded=self._is_bounded)

    def _ask_selector(self, selector: Selector, point: np.ndarray) -> _CutsOfRows:
        """Show a selector the solved LP, and return the cuts that it picks, for the scaled problem.

        A selector sees a snapshot: arrays that describe the LP and its solution in the user's
        unscaled model. `units` has the factor from scaled to unscaled values for each column, each
        constraint and the cost. The selector only says which cuts it wants, and their coefficients
        are computed here, so they are valid whatever it returns.
        """
        prepared = self.context.prepared
        units = prepared.units
        # `prepared.point` and `prepared.cuts` undo the scaling. `history` has an entry per round.
        solved = SolvedLP(
            point=prepared.point(point),
            bound=self.latest_bound,
            duals=self.relaxed().duals * units.cost / units.constraints,
            cuts=prepared.cuts(self.lp.cuts),
            cut_duals=self.lp.duals[len(units.constraints) :] * units.cost,
            owners=self._row_of_cut,  # the covering row that each cut comes from
            round=len(self.progress.history) - 1,
        )
        snapshot = self._observer.snapshot(solved)
        chosen = selection.ask_policy(selector, snapshot)
        rows, cuts = selection.build_selected_cuts(snapshot, chosen)
        cuts.A.data *= units.columns[cuts.A.indices]  # back to the scaled problem's columns
        return _CutsOfRows(rows, cuts)


def _first_cuts(terms: TermTable, row_count: int) -> _CutsOfRows:
    """Return the cut `sum_i x_i >= 1` for each row, over the terms whose `x` can be positive.

    They hold since some `x` of each row must be positive. Rahman and Mahajan's first LP has these,
    and they do not count among the cuts that a result reports. `terms` has an entry for each term
    `delta x y`, in which `u` is the upper bound of the `x`. Its `cuts(a, b, rhs)` builds
    `sum_i (a_i x_i + b_i y_i) >= rhs` for each row.
    """
    on_x = np.minimum(terms.u, 1)
    on_y = np.zeros_like(terms.need)  # `need` is each term's `r / delta`, used only for its shape
    return _CutsOfRows(np.arange(row_count), terms.cuts(on_x, on_y, np.ones(row_count)))
