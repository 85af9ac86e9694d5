"""The search for a solution: which primal heuristic runs when, and for how long.

The cutting-plane loop, the SCIP plug-in and the method "auto", which combines several ways to get a
lower bound, all look for solutions through `SolutionSearch`. It works on the **scaled** problem,
which is the user's with its numbers brought near 1 by powers of two. The covering rows are
`sum_i delta_i x_i y_i >= r` with an integer `x`. Each product is a **term**, and its `x` and `y`
are its **factors**. The search starts from a `RelaxedSolution`, which is the point and duals of a
relaxation. These heuristics suggest points:

- **Patterns** are values for all the `x` that multiply one `y`, which the **master LPs** of a
  column generation have found while separating cuts from sums of rows.
- The **annealing** assigns each row to one term, in a simplified `AnnealingModel`. A **sweep**
  visits each assignment once. Without the C++ extension a greedy construction takes its place.
- A **sub-MIP** is a restriction of the problem, which HiGHS searches as a MILP in the binary
  **digits** of the `x` that are not fixed. The large neighbourhood search solves many small ones.

To **complete** a suggested point is to fix its `x`, which makes the rows linear, and to solve for
the other columns. The result is **offered** to the **incumbent**, which checks it against the
user's model and keeps the cheapest solution. Its `scaled` is that solution or None, its `cutoff` is
just below that one's cost, and `has_found` says whether any but the user's own starting solution
has passed. A **large** model has too many terms for a sub-MIP over all of it.

A `Clock` is a budget of seconds and of **work**, a deterministic estimate of those seconds. Its
`left` is the seconds that remain, or 0 once either has run out. Its `share(f)` gives a clock with
the fraction `f` of what is left, and `within` one with at most so many seconds or so much work.
`_may_go_on(clock)` says that budget is left and the caller still wants a better solution, and
`_attempt` runs a heuristic only then.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcover import native
from jaxcover.model.problem import Problem
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.heuristics.annealing import anneal, construct_greedily
from jaxcover.relax.heuristics.annealing_model import AnnealingModel
from jaxcover.relax.heuristics.fixing import (
    solve_and_offer,
    with_columns_fixed,
    with_factors_at_least,
    with_only_violating_rows_free,
    with_x_fixed,
)
from jaxcover.relax.heuristics.patterns import Masters, PatternPlanner
from jaxcover.relax.heuristics.sub_mip import LargeNeighbourhoodSearch, count_digits, solve_sub_mip
from jaxcover.relax.solvers.conditioning import BadlyScaledError
from jaxcover.rows import rows_in_arrays
from jaxcover.support.clock import Clock

# The relaxation's duals are multiplied by each of these in turn, until the annealing's point gives
# a solution. Larger duals make it leave more slack in the constraints.
_DUAL_FACTORS = (1, 3, 30, 1e4)
_INTEGRALITY_TOLERANCE = 1e-6  # an `x` this little above an integer is not rounded up
_LEAST_IMPROVEMENT = 1e-3  # a smaller relative fall in cost is no reason to go on with a method
_ROUGH_SEARCH: dict[str, Any] = {"mip_rel_gap": 1e-2, "mip_max_nodes": 20}  # HiGHS's options

_ALTERNATION_WORK = 1.0  # the budget for sub-MIPs with `y` fixed, in `find`
# The work of building the problem with `x` fixed, on top of that of solving it.
_FIXING_WORK = 5e-3
_FIXING_WORK_PER_COLUMN = 1e-6

# Fractions of a budget. Each leaves the rest to complete, repair and check the point.
_SUB_MIP_FRACTION = 0.9
_RAISING_FRACTION = 0.7  # for the sub-MIP that only raises factors
_LARGE_COOLING_FRACTION = 0.95  # for the one long annealing of a large model

# The turns of `improve`, each of which is an annealing followed by sub-MIPs.
_LEAST_FIRST_SECONDS = 0.1
_LAST_TURN_RATIO = 8  # with less than so many times the previous turn left, a turn takes all of it
_LAST_IMPROVER_FRACTION = 0.85  # of a turn, for the method that last improved the incumbent
_ALTERNATION_FRACTION = 1 / 4  # of what the annealing leaves of a turn


@dataclasses.dataclass(frozen=True)
class SearchSettings:
    """The thresholds by which the search decides which heuristics to run."""

    large_terms: int = 20_000
    """Past so many terms a model is large: annealing improves it far faster than sub-MIPs do."""
    improving_digits: int = 64
    """The most digits in a sub-MIP over the whole problem, if it is to improve on a solution."""
    first_solution_digits: int = 1_000
    """The same if there is no solution yet."""
    repair_digits: int = 20_000
    """The most digits in the sub-MIP that repairs the violated constraints of a large model."""

    visits: float = 1.5e6
    """The first annealing aims at this value for its sweeps times its assignments."""
    min_sweeps: int = 30
    """It has at least so many sweeps, however large the model is."""
    max_sweeps: int = 300
    """It has at most so many sweeps, however small the model is."""


class RelaxedSolution(NamedTuple):
    """A relaxation's solution, in the units of the scaled problem.

    Attributes:
        point: a value for each column.
        duals: a dual value for each linear constraint.
        row_multipliers: a multiplier for each covering row, if the method has them.
        rlt_multipliers: a multiplier for each RLT constraint (a knapsack constraint on some `x`,
            times their `y`), if the method has them.
    """

    point: np.ndarray
    duals: np.ndarray
    row_multipliers: np.ndarray | None = None
    rlt_multipliers: np.ndarray | None = None


class SolutionSearch:
    """Looks for solutions of the incumbent's problem, and offers them to the incumbent."""

    def __init__(
        self,
        incumbent: Incumbent,
        masters: Masters | None = None,
        is_done: Callable[[], bool] = lambda: False,
        settings: SearchSettings | None = None,
    ) -> None:
        """Prepare a search. Nothing runs until one of its methods is called.

        Args:
            masters: the master LPs whose patterns `try_patterns` uses.
            is_done: is asked between attempts. The search stops once it returns True.
            settings: the thresholds by which it chooses its heuristics, or None for the defaults.
        """
        self._incumbent = incumbent
        self._is_done = is_done
        self._settings = settings or SearchSettings()
        self._problem = incumbent.prepared.scaled  # `prepared` has the problem with its scaling
        self._rows = rows_in_arrays(self._problem.rows)
        self._is_large = len(self._rows.x) > self._settings.large_terms
        # The planner picks a pattern for the `x` of each `y`. `_tried_choices` keeps the same
        # choice from being completed twice.
        self._planner = PatternPlanner(self._problem, masters or [])
        self._tried_choices: set[bytes] = set()
        self._annealing_model: AnnealingModel | None = None  # the last one that was built
        self._seeds = itertools.count()  # a new random seed for each annealing

    def try_patterns(self, relaxed: RelaxedSolution, clock: Clock) -> None:
        """Complete the point whose `x` has the patterns of most weight in the master LP solutions.

        The cutting-plane loop calls this as it goes, so that it has a solution early.
        """
        self._attempt(self._try_patterns, relaxed, clock)

    def find(self, relaxed: RelaxedSolution, clock: Clock) -> None:
        """Look once for a good solution: by annealing, and then by the sub-MIPs that are small.

        This is the main search. It ends by itself, so it needs no time limit.
        """
        self._attempt(self._find, relaxed, clock)

    def improve(self, relaxed: RelaxedSolution, clock: Clock) -> None:
        """Look for better solutions until the clock's time limit, which it must have.

        The method "auto" spends on this whatever time is left once its lower bound is computed.
        """
        self._attempt(self._improve, relaxed, clock)

    def _attempt(
        self,
        heuristic: Callable[[RelaxedSolution, Clock], None],
        relaxed: RelaxedSolution,
        clock: Clock,
    ) -> None:
        """Run a heuristic unless the search is over, and drop it if HiGHS refuses a model.

        Fixing columns can leave coefficients of any magnitude, and the resulting error must not
        make the caller lose the lower bound that it has computed.
        """
        if self._may_go_on(clock):
            with contextlib.suppress(BadlyScaledError):
                heuristic(relaxed, clock)

    def _may_go_on(self, clock: Clock) -> bool:
        """Return whether the caller still wants a better solution, and the budget is not spent.

        `_is_done` is the caller's own test, such as whether the gap is closed. The heuristics ask
        this before each costly step.
        """
        return not self._is_done() and clock.left > 0

    def _has_improved(self, earlier_cost: float) -> bool:
        """Return whether the incumbent has become cheaper than this by enough to matter.

        That is by the small fraction `_LEAST_IMPROVEMENT` of its cost. The search uses this to
        decide whether a heuristic deserves more of the budget.
        """
        cost = self._incumbent.cost
        return cost + _LEAST_IMPROVEMENT * abs(cost) < earlier_cost

    def _complete(self, point: np.ndarray | None, clock: Clock) -> bool:
        """Fix `x` at this point, solve for the rest, and return whether that gave a point.

        This is how a heuristic's suggestion reaches the incumbent. It does nothing for None.
        """
        if point is None or not clock.left:
            return False
        # This is the estimated work of building the problem with `x` fixed.
        clock.charge(_FIXING_WORK + _FIXING_WORK_PER_COLUMN * len(point))
        return solve_and_offer(self._incumbent, with_x_fixed(self._problem, point), clock)

    def _try_sub_mip(
        self,
        restriction: Problem,
        clock: Clock,
        share: float,
        cutoff: float = np.inf,
        **options: Any,
    ) -> None:
        """Search a sub-MIP for the fraction `share` of the budget, and then complete its point.

        The rest of the budget is for the completion. If the sub-MIP finds no point that costs at
        most `cutoff`, nothing is completed or offered. `options` go to HiGHS.
        """
        result = solve_sub_mip(restriction, clock.share(share), cutoff, **options)
        self._complete(result.point, clock)

    def _try_patterns(self, relaxed: RelaxedSolution, clock: Clock) -> None:
        """Complete the master LPs' present choice of patterns, unless it has been tried before.

        An `x` that no pattern sets keeps its value in the relaxation, rounded.
        """
        # This is a point with the patterns of most weight in the master LPs' solutions in its `x`
        # columns, and NaN in the others.
        choice = self._planner.plan()
        if choice is None or choice.tobytes() in self._tried_choices:
            return
        self._tried_choices.add(choice.tobytes())
        self._complete(np.where(np.isnan(choice), relaxed.point, choice), clock)

    def _find(self, relaxed: RelaxedSolution, clock: Clock) -> None:
        """Anneal, or else round the relaxation's `x` up, and then polish the result by sub-MIPs.

        This is the body of `find`, the main search. HiGHS gets the problem with nothing fixed if
        that is small enough, and then `y` and `x` are fixed in turn while the cost falls.
        """
        self._anneal_until_feasible(relaxed, clock)
        if not self._incumbent.has_found:
            self._complete(np.ceil(relaxed.point - _INTEGRALITY_TOLERANCE), clock)
        self._try_whole_sub_mip(clock)
        self._alternate_factors(clock.within(work=_ALTERNATION_WORK))

    def _anneal_until_feasible(self, relaxed: RelaxedSolution, clock: Clock) -> None:
        """Anneal with ever larger multiples of the relaxation's duals, until there is a solution.

        The annealing's cost includes each linear constraint's dual times its left-hand side. So
        larger duals lead it to points with more slack, which are more likely to be feasible.
        """
        settings = self._settings
        for multiple in _DUAL_FACTORS:
            model = AnnealingModel(self._problem, relaxed.point, multiple * relaxed.duals)
            self._annealing_model = model
            # An assignment is a row's choice of a term. `visits` limits the sweeps times the
            # assignments, so a larger model gets fewer sweeps.
            affordable_sweeps = settings.visits / max(model.assignment_count, 1)
            sweeps = np.clip(affordable_sweeps, settings.min_sweeps, settings.max_sweeps)
            point = self._anneal_and_offer(model, sweeps, clock.share(1 / 2), clock)
            if not self._incumbent.has_found:
                # The point satisfies the covering rows, so one near it may be feasible.
                self._repair(point, clock)
            if self._incumbent.has_found:
                return
            if not relaxed.duals.any() or not self._may_go_on(clock):
                return

    def _anneal_and_offer(
        self, model: AnnealingModel, sweeps: float, cooling_clock: Clock, clock: Clock
    ) -> np.ndarray:
        """Anneal, try to make a solution of the point, and return the annealing's own point.

        The point is offered as it is, and then completed. The caller may repair it if no solution
        came of it.

        Args:
            sweeps: the length of the cooling schedule. With `inf`, `cooling_clock` sets it.
            cooling_clock: the budget for the cooling, which is a part of `clock`.
        """
        # The annealing needs the C++ extension, and at least one row to assign to a term.
        if native.active() and model.assignment_count:
            point = anneal(model, sweeps, next(self._seeds), cooling_clock, clock)
        else:
            point = construct_greedily(model, clock)

        is_feasible = self._incumbent.offer(point)
        # In a large model the completion is slow, and has little to gain if the annealing has
        # already chosen a value for every column that is not fixed.
        is_final = is_feasible and self._is_large and model.sets_all_columns
        if is_final:
            return point
        is_completed = self._complete(point, clock)
        if not is_feasible and not is_completed and clock.left:
            # The annealing ignores any constraint that needs a factor to be larger. So HiGHS looks
            # briefly for a point in which no factor is lower, so that the covering rows still hold.
            restriction = with_factors_at_least(self._problem, point)
            self._try_sub_mip(restriction, clock, _RAISING_FRACTION, **_ROUGH_SEARCH)
        return point

    def _repair(self, point: np.ndarray, clock: Clock) -> None:
        """Look for a solution near a point that violates linear constraints but no covering row.

        It is called when the annealing's point has given no solution. The sub-MIP keeps the point's
        `y`, and chooses `x` anew. A large model is too much for that, so there it chooses both
        factors, but only in the few rows that cause the violations.
        """
        if not self._is_large:
            self._try_with_y_fixed(point, clock.within(work=_ALTERNATION_WORK))
        elif self._may_go_on(clock):
            restriction = with_only_violating_rows_free(self._problem, point)
            if 0 < count_digits(restriction) <= self._settings.repair_digits:
                # Any feasible point will do, so HiGHS gets a wide gap and few nodes.
                self._try_sub_mip(restriction, clock, 1 / 2, **_ROUGH_SEARCH)

    def _try_whole_sub_mip(self, clock: Clock) -> None:
        """Search the sub-MIP in which nothing is fixed, if it has few enough digits.

        With no solution yet it may have up to `first_solution_digits`. If it has more than the far
        smaller `improving_digits`, it stops at its first solution. To improve on a solution, it
        runs only within that smaller limit, and if some `y` is an integer column. The limits on
        digits keep HiGHS from using up the budget on a MILP that is too hard.
        """
        settings = self._settings
        if not self._incumbent.has_found:
            max_digits = settings.first_solution_digits
        elif self._problem.integer[self._rows.y].any():
            max_digits = settings.improving_digits
        else:
            max_digits = 0
        digits = count_digits(self._problem)
        if not self._may_go_on(clock) or not 0 < digits <= max_digits:
            return
        options = {"mip_max_improving_sols": 1} if digits > settings.improving_digits else {}
        self._try_sub_mip(self._problem, clock, _SUB_MIP_FRACTION, **options)

    def _try_with_y_fixed(self, point: np.ndarray, clock: Clock) -> None:
        """Fix `y` at this point, search for an `x` that beats the incumbent, and complete it.

        This serves both to repair a point and to improve the incumbent. A `y` stays free if the
        problem fixes every `x` that multiplies it. Large models skip this. With `y` fixed the rows
        are linear in `x`, so this sub-MIP needs no digits.
        """
        if self._is_large or not self._may_go_on(clock):
            return
        problem = self._problem
        has_free_x = problem.lower[self._rows.x] < problem.upper[self._rows.x]
        restriction = with_columns_fixed(problem, point, self._rows.y[has_free_x])
        self._try_sub_mip(restriction, clock, _SUB_MIP_FRACTION, self._incumbent.cutoff)

    def _alternate_factors(self, clock: Clock) -> None:
        """Improve the incumbent by fixing its `y` and then the new `x`, while its cost falls.

        Each pass solves for the best `x` at the present `y`, and then for the best `y` at that `x`.
        Both problems are linear, so this is a cheap local search.
        """
        while self._incumbent.scaled is not None:
            earlier_cost = self._incumbent.cost
            self._try_with_y_fixed(self._incumbent.scaled, clock)
            if not self._has_improved(earlier_cost):
                return

    def _improve(self, relaxed: RelaxedSolution, clock: Clock) -> None:
        """Spend the time left: on one long annealing if the model is large, else in turns.

        This is the body of `improve`. A turn is an annealing followed by sub-MIPs. In a large model
        those lower the cost too slowly.
        """
        if self._annealing_model is None:
            self._annealing_model = AnnealingModel(self._problem, relaxed.point, relaxed.duals)
        model = self._annealing_model
        if not self._is_large:
            self._improve_in_turns(model, relaxed, clock)
        elif native.active():
            # With `inf` sweeps, the cooling lasts as long as the first clock, which leaves a little
            # time to complete the point.
            self._anneal_and_offer(model, np.inf, clock.share(_LARGE_COOLING_FRACTION), clock)

    def _improve_in_turns(
        self, model: AnnealingModel, relaxed: RelaxedSolution, clock: Clock
    ) -> None:
        """Take turns of doubling length, each with an annealing and then with sub-MIPs.

        Whichever of the two last improved the incumbent gets most of the next turn, and the
        sub-MIPs do while there is no solution. The turns end early once the large neighbourhood
        search has grown to the whole problem and solved it, which `is_exhausted` says.
        """
        neighbourhoods = LargeNeighbourhoodSearch(self._problem, relaxed.point)
        annealing_fraction = 0.5  # the fraction of a turn that the annealing gets
        # The first turn is twice as long as the whole run has taken so far.
        seconds = max(clock.spent, _LEAST_FIRST_SECONDS)
        while self._may_go_on(clock) and not neighbourhoods.is_exhausted:
            is_last_turn = clock.left < _LAST_TURN_RATIO * seconds
            seconds = clock.left if is_last_turn else 2 * seconds
            turn = clock.within(seconds)

            earlier_cost = self._incumbent.cost
            # With `inf` sweeps, the cooling lasts for the annealing's whole part of the turn.
            self._anneal_and_offer(model, np.inf, turn.share(annealing_fraction), clock)
            if self._has_improved(earlier_cost):
                annealing_fraction = _LAST_IMPROVER_FRACTION

            earlier_cost = self._incumbent.cost
            # First fix `y` and `x` in turn, and then search neighbourhoods of the incumbent.
            self._alternate_factors(turn.share(_ALTERNATION_FRACTION))
            while self._may_go_on(turn) and not neighbourhoods.is_exhausted:
                self._complete(neighbourhoods.search_once(self._incumbent, turn), clock)
            if self._has_improved(earlier_cost) or self._incumbent.solution is None:
                annealing_fraction = 1 - _LAST_IMPROVER_FRACTION
