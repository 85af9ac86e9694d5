"""Run the solver HiGHS within a budget, on a thread or in a process apart from its caller.

The budget is a `Clock`, which has seconds and **work**: an estimate of running time from iteration
counts, which is the same in every run. A unit of work is about a second, and the clock's `left` is
its seconds, or 0 once either has run out. To **charge** work is to take it off that budget. An
`Outcome` is the status of a solve, which is `TIME_LIMIT` if either the seconds or the work ran out.
Nothing here checks what HiGHS claims. lp.py and milp.py do that, and the heuristics check the
points that they get.

`HighsLP` runs the simplex method on a **solver thread**, not its caller's, for two reasons. HiGHS
keeps a task scheduler for each thread that has called it. One left on the caller's thread would
freeze the option `threads` for the user's own HiGHS runs, and hang a forked child. And Python sees
Ctrl-C, or a deadline, only while it waits. A call that overruns its time is **abandoned**: the
caller goes on, and the call is left to end by itself. `_SolverThread` makes the calls of one
`HighsLP`. The latter's `raw` is highspy's solver object, once any abandoned call has ended, and
`_raw` is the same without waiting.

`HighsMilp` runs the MILP solver in a child process, which is called a **worker**. That solver can
crash or loop for ever, with presolve on or off, on models of a few columns. In a child process
either is only a failed solve. Its `state` is a `MilpState`, with the status, point, bound and work
that HiGHS has last sent. Only `relax.solve` ever reports the bound that it claims.

Both take a `Problem` without its **covering rows**, which are its bilinear constraints. They first
**condition** it, which scales its constraints so that HiGHS drops no coefficient as too small.
HiGHS may still return an error status when a model is loaded or changed, as it does for a huge
coefficient. They then raise a `BadlyScaledError`, which tells the user to look for such numbers.
"""

import concurrent.futures
import contextlib
import os
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome
from jaxcover.relax.solvers.conditioning import BadlyScaledError, condition_problem
from jaxcover.support import highs_model
from jaxcover.support.clock import Clock
from jaxcover.support.highs_model import MilpState
from jaxcover.support.worker import Worker

if TYPE_CHECKING:
    from highspy import Highs as RawHighs
    from highspy import HighsStatus

# Values of HiGHS's option "simplex_strategy".
_DUAL_SIMPLEX = 1
PRIMAL_SIMPLEX = 4

_OUTCOMES = {
    "kOptimal": Outcome.OPTIMAL,
    "kInfeasible": Outcome.INFEASIBLE,
    "kUnbounded": Outcome.UNBOUNDED,
    "kSolutionLimit": Outcome.ROUND_LIMIT,
    # These three say that the clock has run out: of seconds, or of work in an LP or a MILP.
    "kTimeLimit": Outcome.TIME_LIMIT,
    "kIterationLimit": Outcome.TIME_LIMIT,
    "kInterrupt": Outcome.TIME_LIMIT,
}
_BAD_SCALING_MESSAGE = "HiGHS refused the model: check it for numbers of extreme size"

_MAX_ITERATIONS = 2**31 - 1  # the largest limit that HiGHS takes
_SET_UP_ITERATIONS = 60  # a solve costs as much as so many iterations before its first one
_GRACE_SECONDS = 0.4  # that a call gets to return once it should, before we go on without it
_POLL_SECONDS = 0.1  # the longest single wait, since not every platform can interrupt one

# For each calling thread: a weak reference to its `executor`, and the `process` that made it.
_thread_state = threading.local()
_idle_workers: list[Worker] = []  # a process takes 0.1 s to start, so it is kept for later solves


def iteration_work(constraints: int, columns: int, nonzeros: int) -> float:
    """Estimate the work of one simplex iteration. Sparsity makes it sublinear in the LP's size.

    The constants are rough, and make the result about the seconds that one takes. It turns a budget
    of work into a limit on iterations, and the iterations done back into work.
    """
    return float(4e-6 + 4e-8 * (constraints + columns + nonzeros) ** 0.8)


def _outcome_of(model_status: str) -> Outcome:
    """Translate the name of one of HiGHS's model statuses. Any unknown one is a failure.

    The rest of the library thus sees only an `Outcome`, and never HiGHS's own names.
    """
    return _OUTCOMES.get(model_status, Outcome.SOLVER_FAILED)


def _raise_on_error(status: "HighsStatus") -> None:
    """Raise a `BadlyScaledError` if HiGHS has answered a change to its model with an error.

    HiGHS raises no exception itself, so a change that has failed would otherwise pass unnoticed.
    """
    if status.name == "kError":
        raise BadlyScaledError(_BAD_SCALING_MESSAGE)


def _arrays_of(problem: Problem, integer: np.ndarray) -> highs_model.HighsArrays:
    """Return the problem without its covering rows as HiGHS takes it, with this integer mask.

    The result holds only NumPy arrays and a number, so that it can also be sent to a worker.
    """
    return highs_model.HighsArrays(
        c=problem.c,
        offset=problem.offset,
        lower=problem.lower,
        upper=problem.upper,
        integer=integer,
        A_lower=problem.A_lower,
        A_upper=problem.A_upper,
        indptr=problem.A.indptr,
        indices=problem.A.indices,
        data=problem.A.data,
    )


class HighsLP:
    """An LP in HiGHS that changes a little between solves. Each starts from the last basis.

    Attributes:
        loaded: the problem as HiGHS got it at first, which is conditioned.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        """Load the problem without its covering rows and its integrality. `options` go to HiGHS.

        `loaded` keeps the conditioned problem, so that a caller can check HiGHS's answers against
        exactly what HiGHS was given.
        """
        self.loaded = condition_problem(problem)
        self._thread = _SolverThread()
        no_integers = np.zeros_like(problem.integer)
        # This makes highspy's solver object, or gives None if loading the model returns an error.
        raw = highs_model.load(_arrays_of(self.loaded, no_integers), options)
        if raw is None:
            raise BadlyScaledError(_BAD_SCALING_MESSAGE)
        self._raw: RawHighs = raw

    @property
    def raw(self) -> "RawHighs":
        """The solver object of highspy, once any abandoned run that still uses it has ended."""
        self._thread.wait_until_idle()
        return self._raw

    def set_options(self, **options: Any) -> None:
        """Set options for all later solves. The keywords are HiGHS's own names for its options."""
        highs_model.set_options(self.raw, options)

    def add_constraints(self, A: sparse.csr_array, lower: np.ndarray) -> None:
        """Add the constraints `A z >= lower` on the columns `z`. The caller must condition them.

        A cutting-plane loop adds its cuts with this, and the next solve starts from the old basis.
        """
        count = len(lower)
        upper = np.full(count, np.inf)
        status = self.raw.addRows(count, lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
        _raise_on_error(status)

    def delete_constraints(self, indices: np.ndarray) -> None:
        """Delete the constraints with these indices. Later ones are renumbered to fill the gaps.

        A cutting-plane loop drops its slack cuts with this.
        """
        _raise_on_error(self.raw.deleteRows(len(indices), indices))

    def add_column(self, entries: np.ndarray) -> None:
        """Add a variable `>= 0` of cost zero, whose coefficient in constraint `i` is `entries[i]`.

        Column generation adds each new column to its master LP with this.
        """
        nonzero = np.flatnonzero(entries)
        cost = 0.0
        lower = 0.0
        status = self.raw.addCol(cost, lower, np.inf, len(nonzero), nonzero, entries[nonzero])
        _raise_on_error(status)

    def set_entry(self, constraint: int, column: int, value: float) -> None:
        """Change one coefficient of the constraint matrix.

        Column generation separates cuts, and updates its master LP with this for each new point
        that is to be cut off.
        """
        _raise_on_error(self.raw.changeCoeff(constraint, column, value))

    def set_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Change the bounds of all columns.

        A branch and bound does this for each node, and the next solve starts from the old basis.
        """
        columns = np.arange(len(lower))
        _raise_on_error(self.raw.changeColsBounds(len(columns), columns, lower, upper))

    def set_costs(self, costs: np.ndarray) -> None:
        """Change the costs of all columns.

        Column generation uses this to solve the same pricing LP again with new costs.
        """
        columns = np.arange(len(costs))
        _raise_on_error(self.raw.changeColsCost(len(columns), columns, costs))

    def run(self, clock: Clock) -> Outcome:
        """Solve the LP, and return the status that HiGHS claims.

        After a failure it tries again with no basis and no presolve, since a basis can be
        ill-conditioned after many changes, and presolve cannot always tell why there is no optimum.
        After a second failure it switches from the dual simplex method to the primal, or back.
        """
        status = self._run_once(clock)
        if status == Outcome.SOLVER_FAILED:
            self.start_afresh()
            status = self._run_once(clock)
        if status == Outcome.SOLVER_FAILED:
            status = self._run_other_simplex(clock)
        return status

    def start_afresh(self, **options: Any) -> None:
        """Forget the basis, leave out presolve from now on, and set these further options.

        This prepares a second try, after a solve that failed or whose answer lp.py could not prove.
        """
        self.raw.clearSolver()
        self.set_options(presolve="off", **options)

    def objective(self) -> float:
        """Return the objective value of the last solution."""
        return float(self.raw.getObjectiveValue())

    def values(self) -> np.ndarray:
        """Return each column's value in the last solution, whether that is feasible or not."""
        return np.array(self.raw.getSolution().col_value)

    def duals(self) -> np.ndarray:
        """Return each constraint's dual value in the last solution.

        Callers prove a lower bound from these, or price new columns with them.
        """
        return np.array(self.raw.getSolution().row_dual)

    def dual_ray(self) -> np.ndarray | None:
        """Return multipliers of the constraints that show the LP to be infeasible, or None.

        This is a Farkas ray, with which lp.py checks a claim of infeasibility. HiGHS may solve
        again to find it, so this too runs on the solver thread, with no time limit.
        """
        _, has_ray, ray = self._thread.call(self.raw.getDualRay, np.inf, self._interrupt)
        return np.array(ray) if has_ray else None

    def _run_other_simplex(self, clock: Clock) -> Outcome:
        """Solve once by the primal simplex method if HiGHS is set to the dual, or the reverse.

        This is the last try after two failed solves. Where coefficients span twelve orders of
        magnitude, the two methods seldom both fail.
        """
        _, original = self.raw.getOptionValue("simplex_strategy")
        other = _DUAL_SIMPLEX if original == PRIMAL_SIMPLEX else PRIMAL_SIMPLEX
        # Loading the LP again discards the basis, and the scale factors that HiGHS had chosen.
        _raise_on_error(self.raw.passModel(self.raw.getLp()))
        self.set_options(simplex_strategy=other)
        status = self._run_once(clock)
        # This uses `_raw`, since `raw` would wait for an abandoned run.
        self._raw.setOptionValue("simplex_strategy", original)
        return status

    def _run_once(self, clock: Clock) -> Outcome:
        """Run the simplex method within the clock's seconds and work, and charge its iterations.

        This is one attempt of `run`. The work that is left becomes a limit on iterations, so that a
        solve with no time limit stops at the same iteration in every run.
        """
        if not clock.work_left:
            return Outcome.TIME_LIMIT
        raw = self.raw
        seconds = clock.left
        work_per_iteration = iteration_work(raw.getNumRow(), raw.getNumCol(), raw.getNumNz())
        max_iterations = min(1 + clock.work_left / work_per_iteration, _MAX_ITERATIONS)
        # HiGHS's time limit counts all runs of `raw` so far, and its iteration limit only this one.
        self.set_options(
            time_limit=seconds + raw.getRunTime(), simplex_iteration_limit=int(max_iterations)
        )
        is_abandoned = self._thread.call(raw.run, seconds, self._interrupt) is None
        if is_abandoned:  # HiGHS does not look at its time limit while it sets up
            return Outcome.TIME_LIMIT

        status = raw.getModelStatus().name
        iterations = max_iterations if status == "kIterationLimit" else self._count_iterations()
        # Setting up a solve costs as much as a fixed number of iterations.
        clock.charge((_SET_UP_ITERATIONS + iterations) * work_per_iteration)
        return _outcome_of(status)

    def _count_iterations(self) -> int:
        """Return the simplex iterations of the last run, or 0 if HiGHS has no valid count.

        The work that is charged for the run is estimated from this count.
        """
        status, count = self._raw.getInfoValue("simplex_iteration_count")
        return max(int(count), 0) if status.name == "kOk" else 0

    def _interrupt(self) -> None:
        """Make a run on the solver thread stop soon, by setting its time limit to zero.

        It is called on Ctrl-C. HiGHS keeps reading that limit as it runs. So no interrupt callback
        from HiGHS into Python is needed, which would slow every run.
        """
        self._raw.setOptionValue("time_limit", 0.0)


class _SolverThread:
    """Makes the long calls of one HiGHS instance, one at a time, on a solver thread."""

    def __init__(self) -> None:
        """Start idle. The first `call` fetches the executor that owns the solver thread."""
        self._executor: concurrent.futures.ThreadPoolExecutor | None = None  # held to keep it alive
        self._last_call: concurrent.futures.Future[Any] | None = None

    @property
    def is_busy(self) -> bool:
        """Whether the last call is still running, as one that was abandoned may be."""
        return self._last_call is not None and not self._last_call.done()

    def wait_until_idle(self) -> None:
        """Wait until any abandoned call has ended.

        HiGHS's object must not be touched while a call still uses it. The waits are short, so that
        Ctrl-C gets through.
        """
        while self.is_busy:
            self._wait(_POLL_SECONDS)

    def call(
        self, function: Callable[[], Any], seconds: float, interrupt: Callable[[], None]
    ) -> Any:
        """Run `function` on the solver thread, and return its result, or None if it is abandoned.

        It is abandoned a short grace period after `seconds`. On Ctrl-C this calls `interrupt`,
        which should make the function return, and waits briefly before it raises again.
        """
        deadline = Clock(seconds + _GRACE_SECONDS)
        self._executor = _executor_of_calling_thread()
        try:
            self._last_call = self._executor.submit(function)
        except RuntimeError:  # the main thread has ended, so executors accept no more calls
            return function()
        try:
            while self.is_busy and deadline.left:
                self._wait(min(_POLL_SECONDS, deadline.left))
        except KeyboardInterrupt:
            interrupt()
            self._wait(_GRACE_SECONDS)
            raise
        finally:
            # The thread-local `_thread_state` has the id of the process that made the solver
            # thread. Clearing it makes the next call start a new one, and not wait for this call.
            if self.is_busy:
                _thread_state.process = None
        return None if self.is_busy else self._last_call.result()

    def _wait(self, seconds: float) -> None:
        """Wait for the last call to end, for at most this long, and raise none of its errors.

        Callers wait in such short steps so that they see Ctrl-C and their deadline in between.
        """
        if self._last_call is not None:
            with contextlib.suppress(concurrent.futures.TimeoutError):
                self._last_call.exception(seconds)


def _executor_of_calling_thread() -> concurrent.futures.ThreadPoolExecutor:
    """Return the executor whose one thread is the calling thread's solver thread.

    All HiGHS instances of the calling thread share it, and it lasts as long as any of them refers
    to it. A forked child gets a new one, since threads do not survive a fork. The thread-local
    `_thread_state` has a weak reference to it, and the id of the process that made it.
    """
    is_from_this_process = getattr(_thread_state, "process", None) == os.getpid()
    executor = _thread_state.executor() if is_from_this_process else None
    if executor is None:
        executor = concurrent.futures.ThreadPoolExecutor(1, thread_name_prefix="jaxcover-highs")
        _thread_state.executor = weakref.ref(executor)
        _thread_state.process = os.getpid()
    return executor


class HighsMilp:
    """One MILP for HiGHS, which is solved in a worker.

    Attributes:
        state: what HiGHS has found. It is up to date after a crash or Ctrl-C too.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        """Take the problem without its covering rows. `options` go to HiGHS.

        It is kept as NumPy arrays, which `run` sends to a worker.
        """
        self._model = _arrays_of(condition_problem(problem), problem.integer)
        self._options = options
        self.state = MilpState()

    def run(self, clock: Clock) -> Outcome:
        """Solve the MILP, and return the status that HiGHS claims.

        It does not start if HiGHS's set-up, the work such as presolve that cannot be interrupted,
        would alone exceed the budget. Most of HiGHS's failures occur only with presolve or only
        without it, so a failure before any solution is found is followed by a try with the other
        setting.
        """
        if highs_model.estimate_setup_work(self._model) > clock.work_left:
            return Outcome.TIME_LIMIT
        status = self._run_once(clock, self._options)
        if status == Outcome.SOLVER_FAILED and self.state.point is None and clock.left:
            other_presolve = "on" if self._options.get("presolve") == "off" else "off"
            status = self._run_once(clock, self._options | {"presolve": other_presolve})
        return status

    def claimed_bound(self, status: Outcome) -> float:
        """Return the lower bound that HiGHS claims, given the status of its run.

        milp.py has a branch and bound of its own, in which this MILP is one node, and takes this as
        that node's bound. A run that has failed, or has found the MILP unbounded, gives no bound.
        """
        if status == Outcome.INFEASIBLE:
            return np.inf
        if status in (Outcome.UNBOUNDED, Outcome.SOLVER_FAILED):
            return -np.inf
        return self.state.bound

    def _run_once(self, clock: Clock, options: dict[str, Any]) -> Outcome:
        """Solve with these options, and charge the work. A worker that dies is a failed solve.

        This is one attempt of `run`. A solve that has hung is charged all the work that is left, so
        that it is not tried again.
        """
        self.state = MilpState()
        try:
            final_state = self.solve_in_worker(clock, options)
        except ChildProcessError:
            # The worker sends this status if it finds that HiGHS has stopped making progress.
            has_hung = self.state.status == highs_model.HUNG
            clock.charge(clock.work_left if has_hung else self.state.work)
            return Outcome.SOLVER_FAILED if clock.left else Outcome.TIME_LIMIT
        if final_state is None:  # HiGHS returned an error when it loaded the model
            raise BadlyScaledError(_BAD_SCALING_MESSAGE)
        self.state = final_state
        clock.charge(final_state.work)
        return _outcome_of(str(final_state.status))

    def solve_in_worker(self, clock: Clock, options: dict[str, Any]) -> MilpState | None:
        """Return HiGHS's final state, or None if it cannot load the model. Keep `state` current.

        The worker sends its state as it goes, so what it has found survives a crash or Ctrl-C.

        Raises:
            ChildProcessError: if the worker cannot start, dies, or overruns the clock's seconds.
        """

        def keep_state(state: MilpState) -> None:
            """Keep what the worker has last sent, in case it never sends a final state."""
            self.state = state

        with _borrow_worker() as worker:
            seconds = clock.left
            final_state: MilpState | None = worker.call(
                seconds + _GRACE_SECONDS,  # after which the worker is killed
                highs_model.solve_milp,  # what it runs, on the next three arguments
                self._model,
                options | {"time_limit": seconds},
                clock.work_left,
                on_progress=keep_state,
            )
        return final_state


@contextlib.contextmanager
def _borrow_worker() -> Iterator[Worker]:
    """Lend a running worker to the calling thread: an idle one if there is any, or else a new one.

    A process is slow to start, so it goes back to the idle ones afterwards.

    Raises:
        ChildProcessError: after a warning, if no process can be started.
    """
    try:
        worker = _idle_workers.pop()
    except IndexError:
        # The arguments are the modules that the child process imports.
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
