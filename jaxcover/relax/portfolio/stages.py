"""The stages of the method "auto", in the order in which they run, and their settings.

1. Relaxations give a bound. A small model gets the cutting-plane loop and then the RLT bound. A
   large one gets the dual method, and HiGHS if that does not converge.
2. Heuristics look for a solution near the best relaxation's point.
3. While a gap is left, a Lagrangian decomposition raises the bound.
4. Under a time limit, the rest of the time goes to the solution.

A covering row is `sum_i delta_i x_i y_i >= r`, and a model's size is its number of **terms**
`x_i y_i`. A **huge** model has too many for HiGHS. The **RLT bound** is that of the rows' convex
hulls together with RLT constraints, each a knapsack constraint on `x` times a `y`. The **lifted**
and the **extended** method reach it by the simplex method. The **dual method**, which a
`DualDriver` runs, is a first-order method that reaches it to a tolerance. The **loop** is the
cutting-plane method with aggregated cuts. Those come from sums of rows, and suit a **dense** model,
in which rows share most of their `y`. The loop first gets a short **trial**, and goes on only if
its bound is near the best. The argument `cuts` selects a relaxation: "bounded" for the hulls,
"unbounded" for hulls that ignore the upper bounds of `x`, "aggregated" for the one with aggregated
cuts, and "products" for that of the RLT bound.

A `Clock` is a budget of seconds and of **work**, a deterministic estimate of running time. Its
`share(f)` gives a clock with the fraction `f` of what is left, and `bounded(work)` one that has
only so much work unless there is a time limit. So with no time limit a run always ends, and ends
with the same result on a busy machine. A method whose clock runs out of either has the status
`TIME_LIMIT`, and `reset_to(other)` gives that clock the limits of another. Under a time limit a
bounding method first gets only a fraction of the time. If it needs more, it **pauses** for stages 2
and 3, so that the result has a solution in any case.

`Portfolio` is one run, which `jaxcover.bound` starts, and `Settings` has its thresholds. Its
`_context` is a `SolveContext`: the user's model `prepared.problem`, its scaled form
`prepared.scaled`, the clock, and the **incumbent**, which is the best solution so far. Its `_state`
runs each bounding method, and combines their results. `_state.relaxed` is the point and duals of
the relaxation with the highest bound. A `ResumableMethod` is a bounding method whose `run` goes on
from where its `clock` stopped it. See also docs/models.md.
"""

import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxcover.model.prepare.rlt import find_rlt_constraints
from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome, Result
from jaxcover.model.terms import TermTable
from jaxcover.relax.context import SolveContext
from jaxcover.relax.cutting_planes import CuttingPlaneLoop
from jaxcover.relax.decomposition import decomposition_bounds
from jaxcover.relax.dual.driver import DualDriver, dual_driver
from jaxcover.relax.extended import MAX_CONSTRAINTS, ExtendedLoop, count_constraints
from jaxcover.relax.heuristics import RelaxedSolution, SearchSettings, SolutionSearch
from jaxcover.relax.lifted import LiftedLoop
from jaxcover.relax.portfolio.state import PortfolioState, ResumableMethod
from jaxcover.rows import row_of_each_term, rows_in_arrays
from jaxcover.support.clock import Clock

_NOT_CONVERGED = (Outcome.ROUND_LIMIT, Outcome.NO_BOUND, Outcome.SOLVER_FAILED)


@dataclasses.dataclass(frozen=True)
class Settings:
    """Every threshold and budget by which the portfolio decides what to run, and for how long.

    A model's size is its number of terms. Work is counted as by `Clock`, where one unit is about a
    second. Under a time limit, fractions of that time apply in place of the budgets of work, except
    for the trial's.
    """

    small_terms: int = 200
    """Up to this size, a model starts with the cutting-plane loop and not with the dual method."""
    small_dense_terms: int = 10_000
    """The same for a model whose rows share most of their `y`, which aggregated cuts suit."""
    lifted_terms: int = 3_000
    """Up to this size, the simplex method is faster than the dual method at the RLT bound."""
    huge_terms: int = 200_000
    """Past this size, HiGHS takes gigabytes and does not get far."""

    trial_work: float = 2.0
    """The budget for the cutting-plane loop to show that it can come near the RLT bound."""
    trial_share: float = 0.25
    """The trial also ends after this fraction of a time limit."""
    trial_shortfall: float = 0.02
    """The loop goes on after its trial if its bound is within this fraction of the best."""
    loop_work: float = 20.0
    """The largest budget for the loop after its trial."""
    loop_work_per_term: float = 0.25
    """A limit on it for each term, so that hard pricing problems do not hold up a tiny model."""
    lp_work: float = 300.0
    """The budget for an LP-based method that the bound depends on, as when the dual one fails."""
    search_work: float = 30.0
    """The budget for one search for a solution."""
    decomposition_work: float = 30.0
    """The budget for the Lagrangian decomposition."""

    first_share: float = 0.6
    """After this fraction of the time left, a method pauses so that a solution comes first."""
    paused_search_share: float = 1 / 3
    """The fraction of the time left that the primal heuristics get during such a pause."""
    decomposition_share: float = 0.3
    """The fraction of the time left that the Lagrangian decomposition gets."""
    rescue_share: float = 0.75
    """A dual method that is not converging leaves this fraction of its time to HiGHS."""

    coarse_tolerance: float = 1e-2
    """The dual method's first tolerance on a huge model, where the last rows converge slowly."""
    wide_gap: float = 0.1
    """With a relative gap this wide, the coarse tolerance is enough."""
    tolerance_per_gap: float = 0.1
    """If the user asks for a gap, the dual method's first tolerance is this fraction of it."""
    closed_gap: float = 2e-4
    """Two bounds this close are the same to the dual method's tolerance, so the search stops."""

    search: SearchSettings = dataclasses.field(default_factory=SearchSettings)
    """The thresholds by which the search for a solution chooses its heuristics."""


class Portfolio:
    """One run of "auto"."""

    def __init__(
        self, context: SolveContext, cuts: str | None = None, settings: Settings | None = None
    ) -> None:
        """Count the model's terms, and set up `_state` and the heuristic search for a solution.

        Args:
            cuts: the one relaxation that the user has asked for. With None, they are chosen by the
                model's size and density, and the decomposition runs too.
            settings: None for the defaults.
        """
        self._settings = settings or Settings()
        self._cuts = cuts
        # Two bounds that are within the fraction `closed_gap` count as the same.
        self._state = PortfolioState(context, self._settings.closed_gap)
        # This copy of the context has a callback that shows the user the best bound of all methods.
        self._context = self._state.context
        self._clock = context.clock
        # `rows_in_arrays` concatenates the rows, so its `x` has one entry for each term.
        self._term_count = len(rows_in_arrays(context.prepared.problem.rows).x)
        self._is_huge = self._term_count > self._settings.huge_terms
        # This runs the heuristics of stages 2 and 4, and stops once `is_done` returns True.
        self._search = SolutionSearch(
            context.incumbent, is_done=self._report_and_check_gap, settings=self._settings.search
        )
        # The solutions of relaxations from which stages 2 and 3 have last started.
        self._searched_from: RelaxedSolution | None = None
        self._decomposed_from: RelaxedSolution | None = None

    def run(self) -> Result:
        """Run the four stages, and return the best bound and the best solution of all of them."""
        self._solve_relaxations()
        self._find_solution(self._clock)
        self._decompose()
        self._improve_solution()
        return self._state.result()

    def _may_go_on(self) -> bool:
        """Return whether the run should go on. Each stage asks this before it starts.

        The clock's `left` is 0 once its seconds or its work have run out. `is_over` holds once the
        model is solved or shown to be infeasible or unbounded, or the gap is as small as the user
        asked.
        """
        return self._clock.left > 0 and not self._state.is_over

    # Stage 1: the relaxations.

    def _solve_relaxations(self) -> None:
        """Choose the bounding methods by the model's size and density, and run them.

        `cuts` is None unless the user has asked for one relaxation, and then only a method for that
        one runs. A tiny model has at most `small_terms` terms. A small one is tiny, or dense with
        at most `small_dense_terms`. The loop does not run its own heuristics when it ends, since
        stage 2 runs them.
        """
        settings = self._settings
        cuts = self._cuts
        is_tiny = self._term_count <= settings.small_terms
        is_dense = not is_tiny and _is_dense(self._context.prepared.problem)
        is_small = is_tiny or (is_dense and self._term_count <= settings.small_dense_terms)

        if cuts is None and is_small:
            loop = self._run_trial_of_loop()
            if self._has_rlt_constraints() or not self._state.has_converged(loop):
                self._solve_rlt_relaxation()
            self._resume_loop_if_promising(loop)
        elif cuts is None:
            self._run_dual("products")
            if is_dense and self._may_go_on():
                self._resume_loop_if_promising(self._run_trial_of_loop())
        elif cuts == "products" and is_tiny:
            self._run_lifted(cuts)
        elif cuts == "aggregated" or (is_small and cuts != "products"):
            # The loop gets a fraction of any time limit, or else `lp_work` units of work.
            context = self._context_until_pause(settings.lp_work)
            self._run_with_pause(CuttingPlaneLoop(context, cuts, searches_at_end=False))
        else:
            self._run_dual(cuts)

    def _run_trial_of_loop(self) -> CuttingPlaneLoop:
        """Run the cutting-plane loop for its short trial, and return it to be resumed later.

        Aggregated cuts may beat the RLT bound or stay far below it, and the trial shows which. It
        ends after the fraction `trial_share` of the budget, or sooner after `trial_work` units of
        work. The loop does not run its own heuristics when it ends, since stage 2 runs them.
        """
        settings = self._settings
        # `within` caps a clock's work. Unlike `bounded`, it does so under a time limit too.
        trial_clock = self._clock.share(settings.trial_share).within(work=settings.trial_work)
        loop = CuttingPlaneLoop(self._context._replace(clock=trial_clock), searches_at_end=False)
        self._state.run(loop)
        return loop

    def _resume_loop_if_promising(self, loop: CuttingPlaneLoop) -> None:
        """Resume a loop whose trial ran out of budget, if its bound is near the best so far.

        Near means within the fraction `trial_shortfall`. A loop that is still well below the RLT
        bound is not worth more of the budget.
        """
        # A method was cut short if it stopped because its clock ran out.
        if not self._state.was_cut_short(loop) or not self._may_go_on():
            return
        settings = self._settings
        best_bound = self._state.result().bound
        if loop.latest_bound >= best_bound - settings.trial_shortfall * abs(best_bound):
            work = min(settings.loop_work, settings.loop_work_per_term * self._term_count)
            # Give the loop a new budget: a fraction of any time limit, or else this much work.
            loop.clock.reset_to(self._context_until_pause(work).clock)
            self._run_with_pause(loop)

    def _has_rlt_constraints(self) -> bool:
        """Return whether the model has RLT constraints, which may raise the bound of the hulls."""
        problem = self._context.prepared.scaled
        # A `TermTable` lists the terms. The result's `y` has one entry for each RLT constraint.
        return len(find_rlt_constraints(problem, TermTable.of(problem)).y) > 0

    def _solve_rlt_relaxation(self) -> None:
        """Compute the RLT bound by the method that is faster at the model's size.

        Up to `lifted_terms` terms that is the lifted method, and beyond that the dual method.
        Nothing runs if the budget is spent, or the gap is already as small as the user asked.
        """
        if not self._may_go_on():
            return
        if self._term_count <= self._settings.lifted_terms:
            self._run_lifted("products")
        else:
            self._run_dual("products")

    def _run_lifted(self, cuts: str) -> None:
        """Run the lifted method on the relaxation that `cuts` selects.

        It solves LPs with only those constraints of the rows' hulls that have been violated, and is
        faster than the dual method on a small model. `lp_work` is its budget if there is no time
        limit.
        """
        self._run_with_pause(LiftedLoop(self._context_until_pause(self._settings.lp_work), cuts))

    def _run_dual(self, cuts: str) -> None:
        """Run the dual method on the relaxation that `cuts` selects, and HiGHS if that fails.

        Its work is not limited, since it has its own limit on iterations. It may first stop at a
        looser tolerance than its default. Stages 2 and 3 then show the gap, and that decides
        whether it goes on to the default. A huge model is too much for HiGHS, and keeps the dual
        method's bound.
        """
        driver = dual_driver(self._context_until_pause(work=np.inf), cuts)
        if not self._is_huge:
            # If it is not converging, it stops when `reserve` seconds are left, so that HiGHS can
            # have them. `rescue_share` is the fraction of its time that is set aside for this.
            driver.reserve = self._settings.rescue_share * driver.clock.left
        default_tolerance = driver.tolerance
        driver.tolerance = max(default_tolerance, self._first_tolerance(driver))
        status = self._state.run(driver)

        # If it is resumed, it may use all of its time.
        driver.reserve = 0.0
        if status == Outcome.TIME_LIMIT:
            status = self._pause_and_resume(driver)
        if status == Outcome.CONVERGED and driver.tolerance > default_tolerance:
            self._find_solution(self._clock)
            self._decompose()
            if self._needs_default_tolerance():
                driver.tolerance = default_tolerance
                driver.clock.reset_to(self._clock)
                status = self._state.run(driver)
        # These statuses mean that it gave up, proved no finite bound, or failed.
        if status in _NOT_CONVERGED and not self._is_huge:
            self._fall_back_on_highs(cuts)

    def _first_tolerance(self, driver: DualDriver) -> float:
        """Return the tolerance at which the dual method first stops, or 0 for no such stop.

        It stops early on a huge model with RLT constraints, where full convergence takes far more
        iterations. It also does if the user has asked to stop at a relative gap, `wanted_gap`,
        which a rough bound may already meet. The tolerance is then a fraction of that gap.
        """
        settings = self._settings
        # These are the dual method's RLT constraints, if any. `rlt.y` has one entry for each.
        rlt = driver.best.model.products
        if self._is_huge and rlt and len(rlt.y):
            return settings.coarse_tolerance
        wanted_gap = self._context.incumbent.wanted_gap or 0.0
        return min(settings.tolerance_per_gap * wanted_gap, settings.coarse_tolerance)

    def _needs_default_tolerance(self) -> bool:
        """Return whether the dual method should go on to its default tolerance.

        It may first stop at a looser one, so that stages 2 and 3 can show the relative gap between
        the bound and the incumbent. On a huge model, going on is not worth the time if that gap is
        at least `wide_gap` anyway.
        """
        if not self._may_go_on():
            return False
        gap = self._state.result().gap
        return not self._is_huge or gap is None or gap < self._settings.wide_gap

    def _fall_back_on_highs(self, cuts: str) -> None:
        """Use the simplex method on a relaxation where the dual method has not converged.

        The extended method builds one LP with all constraints of the rows' hulls, and is used if
        that is small enough. Otherwise the lifted method adds them as they are violated. Hulls that
        ignore the upper bounds of `x` have infinitely many constraints, and always get the lifted
        method. `lp_work` is the budget of work if there is no time limit.
        """
        if not self._may_go_on():
            return
        context = self._context_until_pause(self._settings.lp_work)
        if cuts != "unbounded" and count_constraints(context.prepared.scaled) <= MAX_CONSTRAINTS:
            self._run_with_pause(ExtendedLoop(context, cuts))
        else:
            self._run_with_pause(LiftedLoop(context, cuts))

    def _context_until_pause(self, work: float) -> SolveContext:
        """Return the context in which a bounding method starts.

        Its clock has the fraction `first_share` of the time that is left, or this much work if
        there is no time limit. The rest of the time is held back, so that a slow method cannot
        leave the result without a solution.
        """
        clock = self._clock.share(self._settings.first_share).bounded(work)
        return self._context._replace(clock=clock)

    def _run_with_pause(self, method: ResumableMethod) -> None:
        """Run a bounding method. If it uses up its fraction of the time, pause and resume it."""
        if self._state.run(method) == Outcome.TIME_LIMIT:
            self._pause_and_resume(method)

    def _pause_and_resume(self, method: ResumableMethod) -> Outcome:
        """Run stages 2 and 3, give a method the rest of the time, and return its status after that.

        This is the pause, which makes sure of a solution before a slow method uses up the time
        limit. The method's clock must have run out. With no time limit, that was its whole budget
        of work, and nothing is done. The heuristics get the fraction `paused_search_share` of the
        time that is left.
        """
        if not self._clock.has_time_limit:
            return Outcome.TIME_LIMIT
        self._find_solution(self._clock.share(self._settings.paused_search_share))
        self._decompose()
        if not self._may_go_on():
            return Outcome.TIME_LIMIT
        method.clock.reset_to(self._clock)
        return self._state.run(method)

    # Stages 2 to 4.

    def _find_solution(self, clock: Clock) -> None:
        """Run the heuristics from the best relaxation's point, within this clock.

        This is stage 2. It may be called several times in a run, so `_searched_from` remembers the
        last point. Only under a time limit, and while there is no solution, is the same point
        searched again. With no time limit, the search gets `search_work` units of work.
        """
        relaxed = self._state.relaxed
        if relaxed is None or not self._may_go_on():
            return
        is_repeat = relaxed is self._searched_from
        # `has_found` says whether the run has found a solution. One from the user does not count.
        if is_repeat and (self._context.incumbent.has_found or not clock.has_time_limit):
            return
        self._searched_from = relaxed
        self._search.find(relaxed, clock.bounded(self._settings.search_work))

    def _decompose(self) -> None:
        """Raise the bound by Lagrangian decomposition, from the best relaxation's multipliers.

        This is stage 3. It may be called several times in a run, so `_decomposed_from` remembers
        the last multipliers, and the same ones are not used twice. It does not run if the user
        has asked for the bound of one relaxation. Nor does it if the gap is closed, which means
        within the user's limit on it, or by default about the dual method's accuracy. Each `found`
        is a proven bound, with a cut that raises the LP relaxation's value to it.
        """
        relaxed = self._state.relaxed
        if self._cuts is not None or relaxed is None or relaxed is self._decomposed_from:
            return
        if not self._may_go_on() or self._state.is_gap_closed:
            return
        self._decomposed_from = relaxed
        settings = self._settings
        clock = self._clock.share(settings.decomposition_share).bounded(settings.decomposition_work)
        for found in decomposition_bounds(self._context.prepared.scaled, relaxed, clock):
            self._state.offer_decomposition_bound(found)  # kept if it is the highest so far
            # `is_over` holds once the bound proves the incumbent optimal, or the gap is as small as
            # the user asked.
            if self._state.is_over:
                break

    def _improve_solution(self) -> None:
        """Spend what is left of a time limit, if there is one, on looking for better solutions.

        This is stage 4. The heuristics of `_search` start from the best relaxation's point.
        """
        relaxed = self._state.relaxed
        if self._clock.has_time_limit and relaxed is not None and self._may_go_on():
            self._search.improve(relaxed, self._clock)

    def _report_and_check_gap(self) -> bool:
        """Call the user's callback, and return whether the gap is small enough to stop searching.

        The search for a solution calls this between its attempts, so the user sees each solution.
        The gap counts as closed within the user's limit on it, or by default within `closed_gap`.
        """
        self._state.report()
        return self._state.is_gap_closed


def _is_dense(problem: Problem) -> bool:
    """Return whether rows that share any `y` tend to share most of them, as in cutting stock.

    Aggregated cuts suit such a model, so `Portfolio` gives it the cutting-plane loop. Take the
    bipartite graph of rows and `y` columns, with an edge for each term. Its connected components
    must have two rows on average, and at least half of the edges that they could have.
    """
    rows = rows_in_arrays(problem.rows)  # concatenated, so `rows.y` has each term's `y` column
    row_count = len(rows)
    term_count = len(rows.y)
    y_columns, y_of_term = np.unique(rows.y, return_inverse=True)
    node_count = row_count + len(y_columns)
    # The graph's nodes are the rows, and then the distinct `y` columns.
    edges = (row_of_each_term(rows), row_count + y_of_term)
    graph = sparse.coo_array((np.ones(term_count), edges), (node_count, node_count))
    component_count, component = connected_components(graph, directed=False)

    rows_per_component = np.bincount(component[:row_count], minlength=component_count)
    y_per_component = np.bincount(component[row_count:], minlength=component_count)
    possible_edges = rows_per_component @ y_per_component
    return bool(rows_per_component.mean() >= 2 and 2 * term_count >= possible_edges)
