"""The loop of each LP-based bounding method: solve an LP, cut off its solution, and repeat.

A method, such as the cutting-plane method, is a subclass of `SeparationLoop`. It gives the loop a
first LP, and says how to **separate**: to find valid constraints that the LP's solution violates.
`Separated` is the type in which it passes those on. One pass is a **round**. The LP is a
`ProvenLP`, whose bound is proven from its duals in every round, so it holds wherever the loop
stops.

The LP relaxes the **scaled** problem, which is the user's with its numbers brought near 1 by powers
of two. The loop's `progress` records each round's bound in the **user's units**, those of the
unscaled model, and builds the `Result`. An `Outcome` is the status of a solve or of a result.

The `SolveContext` has what belongs to the user's call: the model in both forms (`prepared`), the
callback, the **incumbent**, which is the best checked solution so far, and the **clock**. That is a
budget of seconds and of work, a deterministic estimate of running time.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome, Result
from jaxcover.relax.context import SolveContext
from jaxcover.relax.heuristics import RelaxedSolution
from jaxcover.relax.solvers.lp import ProvenLP
from jaxcover.support.clock import Clock

MAX_ROUNDS = 10_000
# The work of separating and adding cuts in one round, on top of that of the LP.
_ROUND_WORK = 1e-3
_ROUND_WORK_PER_COLUMN = 5e-7

Separated = TypeVar("Separated")
"""The form in which a method's `separate` hands new constraints to its `add`."""


class SeparationLoop(Generic[Separated]):
    """The rounds of one bounding method.

    Attributes:
        lp: the present LP. Its first columns and constraints are those of the scaled problem.
        progress: the best bound after each round.
        cut_count: the constraints that the subclass has added, which `Result.cuts` reports.
    """

    def __init__(
        self, context: SolveContext, method: str, lp: ProvenLP, max_rounds: int | None
    ) -> None:
        """Start from this LP. `method` is the name that the results carry.

        `max_rounds` limits the LP solves, and None is no limit. `cut_count` counts the constraints
        that the subclass adds, for the result to report.
        """
        self.context = context
        self.lp = lp
        self.progress = context.progress(method, max_rounds)
        self.cut_count = 0
        column_count = len(context.prepared.scaled.c)
        # What each round charges to the clock for separating, on top of the LP's own work.
        self._round_work = _ROUND_WORK + _ROUND_WORK_PER_COLUMN * column_count

    # What a subclass fills in.

    def solve(self) -> Outcome:
        """Solve the present LP within the clock's budget, and return its status."""
        return self.lp.solve(self.clock)

    def separate(self, point: np.ndarray) -> Separated | None:
        """Return what to add to the LP, or None if nothing will ever cut off this solution.

        `point` is the LP's solution. This default suits a method whose first LP already has all its
        constraints, so that it takes one round.
        """
        return None

    def add(self, found: Separated) -> None:
        """Add to the LP what `separate` has returned."""
        raise NotImplementedError

    def relaxation(self) -> Callable[[], Problem]:
        """Return a function that builds the present LP in the user's units, and can be pickled.

        It becomes `Result.relaxation`, so that the LP is built only if the user asks for it.
        """
        raise NotImplementedError

    # The loop itself.

    @property
    def clock(self) -> Clock:
        """The loop's budget. A caller may renew it to resume a loop that has used it up."""
        return self.context.clock

    @property
    def latest_bound(self) -> float:
        """The best bound of all rounds so far, in the user's units. At least one must have run.

        `history` has the best bound after each round. The loop reads its last entry to decide when
        to stop, and a subclass to decide when to remove slack cuts from the LP.
        """
        return self.progress.history[-1]

    def is_close_enough(self) -> bool:
        """Return whether the gap between the bound and the incumbent's cost is small enough.

        It must be closed, or within the relative gap at which the user has asked to stop. Further
        cuts are then of no use, and nor is a search for a better solution.
        """
        return self.context.incumbent.is_close_enough(self.latest_bound)

    def run(self) -> Result:
        """Run rounds until no cut is left, the gap is small enough, or a limit is reached.

        It also stops at an LP that has no optimum. After a time limit, a caller may give the clock
        a new budget and call this again, and the loop goes on from its present LP.
        """
        while True:
            status = self._solve_and_record()
            if status != Outcome.OPTIMAL:
                return self._result(status)
            self._report()

            assert self.lp.point is not None
            # Count the estimated work of separating against the budget.
            self.clock.charge(self._round_work)
            found = None if self.is_close_enough() else self.separate(self.lp.point)
            if found is None:
                # "optimal" says that the bound has reached the incumbent's cost, and "converged"
                # only that the loop is done.
                is_gap_closed = self.progress.verdict.has_met
                return self._result(Outcome.OPTIMAL if is_gap_closed else Outcome.CONVERGED)
            # This is the status for a budget that has run out or for too many rounds, or else None.
            reached_limit = self.progress.limit
            if reached_limit is not None:
                return self._result(reached_limit)
            self.add(found)

    def relaxed(self) -> RelaxedSolution:
        """Return the LP's last point and duals, for the scaled problem's columns and constraints.

        The primal heuristics start from these, and so does the Lagrangian decomposition that may
        raise the bound later. The columns and cuts that the method has added to the LP are left
        out.
        """
        assert self.lp.point is not None
        constraint_count, column_count = self.context.prepared.scaled.A.shape
        # The LP has rescaled some constraints for HiGHS, and these factors undo that in the duals.
        scales = self.lp.constraint_scales[:constraint_count]
        return RelaxedSolution(
            point=self.lp.point[:column_count], duals=self.lp.duals[:constraint_count] * scales
        )

    def _solve_and_record(self) -> Outcome:
        """Solve the LP, record its proven bound as that of a new round, and return its status.

        If Ctrl-C ends the very first solve, the callback gets a result with the bound `-inf`, so
        that the user has at least the relaxation.
        """
        try:
            status = self.solve()
        except KeyboardInterrupt:
            if not self.progress.history:
                self.progress.record(-np.inf)
                self._report()
            raise
        # `units.cost` converts a cost of the scaled problem to the user's units.
        self.progress.record(self.lp.bound * self.context.prepared.units.cost)
        return status

    def _report(self) -> None:
        """Give the result so far to the user's callback, if there is one."""
        if self.context.callback:
            self.context.callback(self._result(Outcome.RUNNING))

    def _result(self, status: Outcome) -> Result:
        """Return the best bound, the incumbent and the present LP as a result with this status.

        It serves both for the final result and for those that the callback gets on the way.
        """
        return self.progress.result(status, self.relaxation(), self.lp.point, cuts=self.cut_count)
