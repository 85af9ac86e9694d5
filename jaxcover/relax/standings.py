"""The best of several methods' results, as they take turns on one task."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Protocol

from scipy import sparse

from jaxcover.model.cuts import Cuts
from jaxcover.model.prepare.folding import unfolded
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem, with_constraints
from jaxcover.model.result import Outcome, Result
from jaxcover.relax.blockwise import Tightening
from jaxcover.relax.heuristics import Relaxed
from jaxcover.relax.task import Task

LEVEL = 2e-4
"""Two numbers this close, relatively, are the same to the dual's tolerance."""
_FINAL = Outcome.OPTIMAL, Outcome.INFEASIBLE, Outcome.UNBOUNDED


class Method(Protocol):
    def run(self) -> Result: ...

    def relaxed(self) -> Relaxed: ...


class Standings:
    """Methods must get `task` from here, so that the user's callback sees the best bound.

    Attributes:
        relaxed: the solution of the best relaxation, or None.
    """

    def __init__(self, task: Task) -> None:
        self._callback, self.task = (
            task.callback,
            task._replace(callback=task.callback and self.report),
        )
        self.relaxed: Relaxed | None = None
        self._results: dict[Method, Result] = {}
        self._tightening: Tightening | None = None

    @property
    def is_over(self) -> bool:
        return bool(self._results) and self.result().status in _FINAL

    def run(self, method: Method) -> Outcome:
        """Give it its first turn, or a further one."""
        self._running = method
        result = self._results[method] = method.run()
        if result.point is not None and (not self.relaxed or result is self._best()):
            self.relaxed = method.relaxed()
        return result.status

    def tighten(self, found: Tightening) -> None:
        """Keep it if it is the best so far. It has no say in the status, or in who is best."""
        if self._tightening is None or found.bound > self._tightening.bound:
            self._tightening = found
            self.report()

    def report(self, state: Result | None = None) -> None:
        if state:
            self._results[self._running] = state
        if self._callback:
            self._callback(dataclasses.replace(self.result(), status=Outcome.RUNNING))

    def result(self) -> Result:
        """The best, with the best solution and the work of all."""
        best, results = self._best(), self._results.values()
        dual = next((each for each in results if each.method == "dual"), best)
        tight = self._tightened(best)
        bound, upper_bound, solution, met = self.task.incumbent.verdict(tight.bound)
        status = Outcome.OPTIMAL if met else self._status(best)
        return dataclasses.replace(
            tight,
            status=status,
            bound=bound,
            upper_bound=upper_bound,
            solution=solution,
            residual=best.residual if status == best.status or not self._vouched(best) else None,
            multipliers=dual.multipliers,
            rounds=sum(each.rounds for each in results),
            steps=dual.steps,
            seconds=self.task.clock.spent,
            history=tuple(min(earlier, bound) for earlier in tight.history),
        )

    def _tightened(self, best: Result) -> Result:
        prepared, found = self.task.prepared, self._tightening
        if found is None or not (bound := found.bound * prepared.units.cost) > best.bound:
            return best
        return dataclasses.replace(
            best,
            bound=bound,
            history=(*best.history, bound),
            cuts=best.cuts + 1,
            relaxation=functools.partial(_relaxation, best.relaxation, prepared, found.cut),
        )

    def _best(self) -> Result:
        """A later one must be better by more than rounding."""
        best, *later = self._results.values()
        for each in later:
            margin = 1e-9 * abs(best.bound) if math.isfinite(best.bound) else 0
            explains = each.status in _FINAL and each.bound >= best.bound - margin
            if each.bound > best.bound + margin or explains:
                best = each
        return best

    def _status(self, best: Result) -> Outcome:
        """A method that stopped short of its end says so, unless another has converged."""
        was_cut_off = best.status == Outcome.TIME_LIMIT and not self.task.clock.left
        first = next(iter(self._results.values()))
        if best.status in _FINAL or was_cut_off:
            return best.status
        if first.status == Outcome.CONVERGED or self._vouched(best):
            return Outcome.CONVERGED
        return best.status

    def _vouched(self, best: Result) -> bool:
        """Whether another method has converged at about that bound."""
        others = (each for each in self._results.values() if each is not best)
        least = best.bound - LEVEL * abs(best.bound)
        return any(each.status == Outcome.CONVERGED and each.bound >= least for each in others)


def _relaxation(before: Callable[[], Problem], prepared: Prepared, scaled: Cuts) -> Problem:
    """That one, which may have further columns, with this cut. Pickled results call this."""
    lp, (A, rhs) = before(), unfolded(prepared.cuts(scaled), prepared.columns)
    further = sparse.csr_array((len(rhs), len(lp.c) - prepared.columns))
    return with_constraints(lp, sparse.hstack([A, further]), rhs)
