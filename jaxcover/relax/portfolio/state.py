"""The portfolio's state: what each bounding method has found, and the one `Result` that they make.

The portfolio, which is the method "auto", runs several bounding methods, such as "cuts" (cutting
planes) and "dual" (the **dual method**, a first-order method on the Lagrangian dual). Each is a
`ResumableMethod`, which can be run again with more budget. `PortfolioState` runs them, keeps the
latest result of each, and merges those into the **combined** result that the user sees. The
**best** method has the highest bound, and supplies that result's method, point and relaxation. A
Lagrangian **decomposition** may then prove a still higher bound, which comes with one cut that
raises that relaxation's value to it. The solution comes from the **incumbent**, which keeps the
cheapest feasible point of all methods and heuristics. Its **verdict** on a bound pairs the bound
with that solution and its cost, and `has_met` says whether they prove the solution optimal.

A method has **converged** if it has solved its relaxation. A status is **final** if it is one of
"optimal", "infeasible" and "unbounded". A method is **cut short** if its **clock** runs out,
and it then has the status "time_limit". A clock is a budget of seconds and of work, a deterministic
estimate of running time.

The `SolveContext` of the user's call has the incumbent, the clock, the callback and `prepared`.
That holds the model and its **scaled** form, whose numbers are brought near 1 by powers of two. The
methods work on the scaled form, and results are in the user's units. A `Result` has a lower
`bound`, the best solution with its cost as `upper_bound`, their relative `gap`, a status, and the
`history` of the bound. Its `relaxation` is a function that builds the LP behind the bound.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Protocol

from scipy import sparse

from jaxcover.model.cuts import Cuts
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.prepare.presolve import unfold_cuts
from jaxcover.model.problem import Problem, replace_rows_by_constraints
from jaxcover.model.result import Outcome, Result
from jaxcover.relax.context import SolveContext
from jaxcover.relax.decomposition import DecompositionBound
from jaxcover.relax.heuristics import RelaxedSolution
from jaxcover.support.clock import Clock

_FINAL = (Outcome.OPTIMAL, Outcome.INFEASIBLE, Outcome.UNBOUNDED)
_ROUNDING = 1e-9  # a bound that is better by no more than this fraction is no better


class ResumableMethod(Protocol):
    """A bounding method that can be run again, and then goes on from where its clock stopped it."""

    @property
    def clock(self) -> Clock:
        """The method's budget, which the portfolio resets before it runs the method again."""

    def run(self) -> Result:
        """Run until the method converges, can get no further or runs out of its clock.

        The result has the method's best bound so far. If the clock ran out, the portfolio may look
        for a solution, reset the clock and call this again. The method must then continue from
        where it stopped, so that its earlier work is not lost.
        """

    def relaxed(self) -> RelaxedSolution:
        """Return the point and duals of the method's relaxation, for the scaled problem.

        The heuristics and the decomposition start from them. The method's last result must have had
        a point.
        """


class PortfolioState:
    """Runs the methods that it is given, and keeps the best of their results.

    Attributes:
        context: the context to give to the methods. Through its callback the user sees the best
            bound of all methods, and not only that of the running one.
        relaxed: the solution of the best method's relaxation, or None.
    """

    def __init__(self, context: SolveContext, closed_gap: float) -> None:
        """Start with no result. Two bounds within the fraction `closed_gap` count as the same.

        `relaxed` will be the point and duals of the best method's relaxation. The methods get a
        copy of the context whose callback reports the combined result, so that the user sees the
        best bound of all of them and not only that of the running one.
        """
        self._user_callback = context.callback
        self._closed_gap = closed_gap
        self.context = context._replace(callback=self._on_progress if context.callback else None)
        self.relaxed: RelaxedSolution | None = None
        self._results: dict[ResumableMethod, Result] = {}  # in the order of their first runs
        self._running: ResumableMethod | None = None
        self._decomposition: DecompositionBound | None = None  # its best bound, with its cut

    def run(self, method: ResumableMethod) -> Outcome:
        """Run or resume a method, keep its result, and return its own status.

        Its relaxation's solution becomes `relaxed` if it has the best bound, or is the first one.
        The heuristics and the decomposition start from that point and its duals.
        """
        self._running = method
        result = method.run()
        self._results[method] = result
        if result.point is not None and (self.relaxed is None or result is self._best_result()):
            self.relaxed = method.relaxed()
        return result.status

    def has_converged(self, method: ResumableMethod) -> bool:
        """Return whether this method, which must have run, has solved its relaxation.

        If the method "cuts" has not, the portfolio also runs another method.
        """
        return self._results[method].status == Outcome.CONVERGED

    def was_cut_short(self, method: ResumableMethod) -> bool:
        """Return whether this method, which must have run, last stopped because its clock ran out.

        Only such a method is worth resuming.
        """
        return self._results[method].status == Outcome.TIME_LIMIT

    def offer_decomposition_bound(self, found: DecompositionBound) -> None:
        """Keep a bound from the decomposition and report it, if it beats the earlier ones.

        The decomposition gives a sequence of bounds, and the combined result uses the highest.
        `found` has a bound on the scaled problem, and a cut that raises the LP relaxation's value
        to that bound.
        """
        if self._decomposition is None or found.bound > self._decomposition.bound:
            self._decomposition = found
            self.report()

    def report(self) -> None:
        """Give the user's callback the combined result so far, with the status "running".

        The user can thus follow the run, and keep the latest result after Ctrl-C.
        """
        if self._user_callback:
            self._user_callback(dataclasses.replace(self.result(), status=Outcome.RUNNING))

    @property
    def is_over(self) -> bool:
        """Whether the combined status is final, or the gap is as small as the user asked.

        The portfolio then starts no further method or heuristic.
        """
        if not self._results:
            return False
        result = self.result()
        return result.status in _FINAL or self.context.incumbent.is_close_enough(result.bound)

    @property
    def is_gap_closed(self) -> bool:
        """Whether the gap is within the limit that the user set, or else within a default one.

        The user's limit is the incumbent's `wanted_gap`, which `is_over` tests. The default is the
        relative gap `_closed_gap`, which is about the dual method's accuracy. The search for a
        solution and the decomposition do not go on once this holds.
        """
        if self.context.incumbent.wanted_gap is not None:
            return self.is_over
        gap = self.result().gap
        return gap is not None and gap <= self._closed_gap

    def result(self) -> Result:
        """Return the best bound, with the best solution and the rounds and steps of all methods.

        This is what the user gets, at the end and in each callback. A round is one LP solve, and a
        step is one iteration of the dual method. At least one method must have given a result.
        """
        results = self._results.values()
        best = self._best_result()
        # This takes the decomposition's bound if that is higher.
        combined = self._with_decomposition(best)
        verdict = self.context.incumbent.verdict(combined.bound)
        status = Outcome.OPTIMAL if verdict.has_met else self._status_with_gap(best, verdict.bound)
        # Only the dual method has Lagrange multipliers and steps. They are kept even if another
        # method has the best bound.
        of_dual = next((result for result in results if result.method == "dual"), best)
        # The residual says how far the dual method is from converging. It is left out if the
        # status comes from another method that has converged, since the two would disagree.
        is_residual_outdated = status != best.status and self._has_another_converged(best)
        return dataclasses.replace(
            combined,
            status=status,
            bound=verdict.bound,
            upper_bound=verdict.upper_bound,
            solution=verdict.solution,
            residual=None if is_residual_outdated else best.residual,
            multipliers=of_dual.multipliers,
            rounds=sum(result.rounds for result in results),
            steps=of_dual.steps,
            seconds=self.context.clock.spent,
            history=tuple(min(earlier, verdict.bound) for earlier in combined.history),
        )

    def _on_progress(self, result: Result) -> None:
        """Keep an interim result of the running method, and report the combined one to the user.

        This is the callback that the methods get in place of the user's.
        """
        assert self._running is not None
        self._results[self._running] = result
        self.report()

    def _best_result(self) -> Result:
        """Return the result with the highest bound.

        The combined result takes its method, point and relaxation from it. Of two bounds that
        differ only by rounding the earlier method wins, unless the later one is final.
        """
        best, *later_results = self._results.values()
        for later in later_results:
            margin = _ROUNDING * abs(best.bound) if math.isfinite(best.bound) else 0
            is_higher = later.bound > best.bound + margin
            is_final_and_no_lower = later.status in _FINAL and later.bound >= best.bound - margin
            if is_higher or is_final_and_no_lower:
                best = later
        return best

    def _with_decomposition(self, best: Result) -> Result:
        """Return this result with the decomposition's bound and cut, if that bound is higher.

        The cut is added to the result's relaxation, so that the LP which the user can ask for has
        the reported bound as its value.
        """
        if self._decomposition is None:
            return best
        prepared = self.context.prepared
        # The decomposition bounds the scaled problem, and this converts that to the user's units.
        bound = self._decomposition.bound * prepared.units.cost
        if not bound > best.bound:
            return best
        cut = self._decomposition.cut
        return dataclasses.replace(
            best,
            bound=bound,
            history=(*best.history, bound),
            cuts=best.cuts + 1,
            relaxation=functools.partial(_relaxation, best.relaxation, prepared, cut),
        )

    def _status_with_gap(self, best: Result, bound: float) -> Outcome:
        """Return the combined status of a run whose bound proves no solution optimal.

        The best method's own status can mislead, since it may have been cut short by its part of
        the budget while the run as a whole was not.

        Args:
            best: the best method's result.
            bound: the combined bound, which the decomposition may have raised above that result's.
        """
        clock = self.context.clock
        if best.status in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            return best.status
        # This holds if the gap is as small as the user asked.
        if self.context.incumbent.is_close_enough(bound):
            return Outcome.CONVERGED
        was_cut_short = best.status == Outcome.TIME_LIMIT
        if was_cut_short and not clock.left:
            return Outcome.TIME_LIMIT
        if best.status in (Outcome.CONVERGED, Outcome.OPTIMAL) or self._has_another_converged(best):
            return Outcome.CONVERGED
        if was_cut_short and not clock.has_time_limit:
            return Outcome.ROUND_LIMIT  # this status also stands for a spent budget of work
        return best.status

    def _has_another_converged(self, best: Result) -> bool:
        """Return whether a method other than that of `best` has solved its relaxation.

        If so, the best bound is at least the value of a solved relaxation, and the whole run is
        reported as converged even if the best method was not. If both solved the same relaxation,
        the other's bound must be within the fraction `_closed_gap` of the best. A far lower one
        only shows that rounding errors weakened that bound. Of the portfolio's methods, only "cuts"
        has a relaxation that differs from the others'.
        """
        least_equal_bound = best.bound - self._closed_gap * abs(best.bound)
        for other in self._results.values():
            if other is best or other.status != Outcome.CONVERGED:
                continue
            is_another_relaxation = "cuts" in (other.method, best.method)
            if is_another_relaxation or other.bound >= least_equal_bound:
                return True
        return False


def _relaxation(build_lp: Callable[[], Problem], prepared: Prepared, scaled_cut: Cuts) -> Problem:
    """Return a method's relaxation with the decomposition's cut added, in the user's units.

    It runs when the user asks for `Result.relaxation`. Pickled results call it by its name, with
    its arguments in this order.

    Args:
        build_lp: returns that relaxation as an LP. Its columns (variables) are the user's, and
            then any that the method added. The cut gets coefficients of 0 on those further columns.
        prepared: the model and its scaled form. `prepared.columns` counts the user's variables.
        scaled_cut: the cut `A z >= rhs`, over the variables `z` of the scaled form.
    """
    lp = build_lp()
    # `prepared.cuts` undoes the scaling. The scaled form may have one variable that the user's
    # model lacks, which is fixed at 1 so that a linear term can be written as a product with it.
    # `unfold_cuts` removes that variable, and moves its coefficient to the right-hand side.
    cut = unfold_cuts(prepared.cuts(scaled_cut), prepared.columns)
    on_further_columns = sparse.csr_array((len(cut.rhs), len(lp.c) - prepared.columns))
    # This replaces a model's bilinear constraints by linear ones. The LP has none to replace, so
    # it only gains the cut.
    return replace_rows_by_constraints(lp, sparse.hstack([cut.A, on_further_columns]), cut.rhs)
