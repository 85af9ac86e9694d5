"""Run HiGHS's MILP solver in a child process, within a budget of time and of work.

That solver can crash or loop for ever, with presolve on or off, on models of a few columns. In a
child process either is only a failed solve. Its answers are not proven: the heuristics take its
points and check them, and only `relax.solve` ever reports its bound.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome
from jaxcover.relax.solvers.conditioning import Unsuitable
from jaxcover.relax.solvers.highs import REFUSED, arrays_of, conditioned_problem, outcome_of
from jaxcover.relax.solvers.solver_thread import GRACE
from jaxcover.support import highs_model
from jaxcover.support.clock import Clock
from jaxcover.support.highs_model import MilpState
from jaxcover.support.worker import Worker

_idle_workers: list[Worker] = []  # a process takes 0.1 s to start, so it is kept for later solves


class HighsMilp:
    """One MILP for HiGHS, with HiGHS's `options`.

    Attributes:
        state: what HiGHS has found. It is up to date after a crash or Ctrl-C too.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        self._model = arrays_of(conditioned_problem(problem), problem.integer)
        self._options = options
        self.state = MilpState()

    def run(self, clock: Clock) -> Outcome:
        """Solve, and return the status that HiGHS claims."""
        if highs_model.set_up_work(self._model) > clock.work_left:
            return Outcome.TIME_LIMIT
        status = self._run_once(clock, self._options)
        if status == Outcome.SOLVER_FAILED and self.state.point is None and clock.left:
            # Most of HiGHS's failures occur only with presolve, or only without it.
            other = "on" if self._options.get("presolve") == "off" else "off"
            status = self._run_once(clock, self._options | {"presolve": other})
        return status

    def bound(self, status: Outcome) -> float:
        """Return the lower bound that HiGHS claims, given the status of its run."""
        if status == Outcome.INFEASIBLE:
            return np.inf
        if status in (Outcome.UNBOUNDED, Outcome.SOLVER_FAILED):
            return -np.inf
        return self.state.bound

    def _run_once(self, clock: Clock, options: dict[str, Any]) -> Outcome:
        self.state = MilpState()
        try:
            final = self._solve(clock, options)
        except ChildProcessError:
            has_hung = self.state.status == highs_model.HUNG
            clock.charge(clock.work_left if has_hung else self.state.work)
            return Outcome.SOLVER_FAILED if clock.left else Outcome.TIME_LIMIT
        if final is None:
            raise Unsuitable(REFUSED)
        self.state = final
        clock.charge(final.work)
        return outcome_of(str(final.status))

    def _solve(self, clock: Clock, options: dict[str, Any]) -> MilpState | None:
        with _a_worker() as worker:
            seconds = clock.left
            arguments = self._model, options | {"time_limit": seconds}, clock.work_left
            final: MilpState | None = worker.call(
                seconds + GRACE, highs_model.solve_milp, *arguments, on_progress=self._keep
            )
        return final

    def _keep(self, state: MilpState) -> None:
        self.state = state


@contextlib.contextmanager
def _a_worker() -> Iterator[Worker]:
    """Lend a running worker to the calling thread."""
    try:
        worker = _idle_workers.pop()
    except IndexError:
        worker = Worker(highs_model.__name__, "highspy")
    try:
        try:
            worker.start()
        except OSError as error:
            message = f"jaxcover solves no MILP, since it cannot start a Python process: {error}"
            warnings.warn(message, stacklevel=1)
            raise ChildProcessError(message) from error
        yield worker
    finally:
        _idle_workers.append(worker)
