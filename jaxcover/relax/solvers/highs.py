"""HiGHS's simplex solver, for an LP that changes a little between solves."""

from typing import Any

import numpy as np

from jaxcover.model.problem import Problem, unchecked
from jaxcover.model.result import Outcome
from jaxcover.relax.solvers.conditioning import Unsuitable, conditioned
from jaxcover.relax.solvers.solver_thread import SolverThread
from jaxcover.support import highs_model
from jaxcover.support.clock import Clock

REFUSED = "HiGHS refused the model: check it for numbers of extreme size"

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
_DUAL_SIMPLEX, PRIMAL_SIMPLEX = 1, 4  # values of HiGHS's option "simplex_strategy"
_MAX_ITERATIONS = 2**31 - 1
_SET_UP_ITERATIONS = 60  # what a solve costs before its first iteration


def outcome_of(model_status: str) -> Outcome:
    """Translate the name of one of HiGHS's model statuses."""
    return _OUTCOMES.get(model_status, Outcome.SOLVER_FAILED)


def iteration_work(constraints: int, columns: int, nonzeros: int) -> float:
    """Estimate the work of one simplex iteration. Sparsity makes it sublinear in the size."""
    return float(4e-6 + 4e-8 * (constraints + columns + nonzeros) ** 0.8)


def conditioned_problem(problem: Problem) -> Problem:
    """Return the problem with no coefficient that HiGHS would drop or refuse."""
    A, lower, upper = conditioned(problem.A, problem.A_lower, problem.A_upper, problem.lower)
    return unchecked(problem, A=A, A_lower=lower, A_upper=upper)


def arrays_of(problem: Problem, integer: np.ndarray) -> highs_model.Arrays:
    """Return the problem's linear part as HiGHS takes it, with these columns integer."""
    return highs_model.Arrays(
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


class Highs:
    """The LP relaxation of a problem's linear part. Later solves start from the last basis.

    Attributes:
        loaded: that problem, `conditioned` as HiGHS got it.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        self.loaded = conditioned_problem(problem)
        self._thread = SolverThread()
        no_integers = np.zeros_like(problem.integer)
        self._raw = highs_model.load(arrays_of(self.loaded, no_integers), options)
        if self._raw is None:
            raise Unsuitable(REFUSED)

    @property
    def raw(self) -> Any:
        """highspy's object, once no run is using it."""
        self._thread.finish()
        return self._raw

    @staticmethod
    def _check(status: Any) -> None:
        if status.name == "kError":
            raise Unsuitable(REFUSED)

    def set_options(self, **options: Any) -> None:
        highs_model.set_options(self.raw, options)

    def add_rows(self, A: Any, lower: np.ndarray) -> None:
        """Add `A z >= lower`, which must be `conditioned`."""
        upper = np.full(len(lower), np.inf)
        self._check(
            self.raw.addRows(len(lower), lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
        )

    def delete_rows(self, rows: np.ndarray) -> None:
        self._check(self.raw.deleteRows(len(rows), rows))

    def add_column(self, entries: np.ndarray) -> None:
        """Add a column `>= 0` of cost zero."""
        rows = np.flatnonzero(entries)
        self._check(self.raw.addCol(0.0, 0.0, np.inf, len(rows), rows, entries[rows]))

    def set_entry(self, row: int, column: int, value: float) -> None:
        self._check(self.raw.changeCoeff(row, column, value))

    def set_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._check(self.raw.changeColsBounds(len(lower), np.arange(len(lower)), lower, upper))

    def set_costs(self, costs: np.ndarray) -> None:
        self._check(self.raw.changeColsCost(len(costs), np.arange(len(costs)), costs))

    def run(self, clock: Clock) -> Outcome:
        """Solve. If that fails, try from a fresh start, and then by the other simplex method."""
        status = self._run_once(clock)
        if status == Outcome.SOLVER_FAILED:  # a worn basis, or presolve that cannot tell why
            self.start_afresh()
            status = self._run_once(clock)
        if status == Outcome.SOLVER_FAILED:
            status = self._run_other_simplex(clock)
        return status

    def _run_other_simplex(self, clock: Clock) -> Outcome:
        """Where coefficients span 1e12, the primal and the dual method seldom both fail."""
        _, usual = self.raw.getOptionValue("simplex_strategy")
        other = _DUAL_SIMPLEX if usual == PRIMAL_SIMPLEX else PRIMAL_SIMPLEX
        self._check(self.raw.passModel(self.raw.getLp()))  # this drops HiGHS's scaling too
        self.set_options(simplex_strategy=other)
        status = self._run_once(clock)
        self._raw.setOptionValue("simplex_strategy", usual)  # an overdue run is not waited for
        return status

    def _run_once(self, clock: Clock) -> Outcome:
        if not clock.work_left:
            return Outcome.TIME_LIMIT
        raw = self.raw
        seconds = clock.left
        work_each = iteration_work(raw.getNumRow(), raw.getNumCol(), raw.getNumNz())
        iterations = min(1 + clock.work_left / work_each, _MAX_ITERATIONS)
        # HiGHS's time limit counts all runs of this instance, and its iteration limit only one.
        self.set_options(
            time_limit=seconds + raw.getRunTime(), simplex_iteration_limit=int(iterations)
        )
        if self._thread.call(raw.run, seconds, self._stop) is None:
            return Outcome.TIME_LIMIT  # it does not look at the clock while it sets up
        status = raw.getModelStatus().name
        if status != "kIterationLimit":
            is_known, count = raw.getInfoValue("simplex_iteration_count")
            iterations = max(count, 0) if is_known.name == "kOk" else 0  # or else it is garbage
        clock.charge((_SET_UP_ITERATIONS + iterations) * work_each)
        return outcome_of(status)

    def _stop(self) -> None:
        """A run reads its limit again and again. That needs no callback, which would slow it."""
        self._raw.setOptionValue("time_limit", 0.0)

    def duals(self) -> np.ndarray:
        return np.array(self.raw.getSolution().row_dual)

    def values(self) -> np.ndarray:
        """The last solution, feasible or not."""
        return np.array(self.raw.getSolution().col_value)

    def ray(self) -> np.ndarray | None:
        """Multipliers that show an LP to be infeasible, if HiGHS has them."""
        _, found, ray = self._thread.call(self.raw.getDualRay, np.inf, self._stop)  # it may solve
        return np.array(ray) if found else None

    def start_afresh(self, **options: Any) -> None:
        """Forget the basis, and leave out presolve from now on."""
        self.raw.clearSolver()
        self.set_options(presolve="off", **options)

    def objective(self) -> float:
        return float(self.raw.getObjectiveValue())
