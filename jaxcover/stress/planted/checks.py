"""Hold the methods to a known feasible point, and to their budgets.

The point's cost is an upper bound on the optimum, so no bound may pass it, and no cut may remove
the point. Each solve runs in a child process, so that a crash or a hang is a failure like any
other.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from jaxcover.model.result import Result
from jaxcover.relax.choice import bound
from jaxcover.relax.cutting_planes import cutting_planes
from jaxcover.stress.models.checks import in_child_process, solution_faults
from jaxcover.stress.planted.drawing import Planted

_TIME_LIMIT = 0.1  # seconds, and as much again for each 1,000 rows
_LOOP_ROUNDS, _LOOP_SECONDS = 5, 1.0  # the plain loop has no budget of its own
_LOOP_ROWS = 100  # past this, the plain loop is no method that anyone would choose
_OPTIMALITY = 1e-7  # of the cost: by so much an "optimal" solution may be dearer than the point


def _auto(model: Planted) -> Iterator[str]:
    result = in_child_process(bound, model.problem)
    yield from _result_faults(model, result, ("optimal", "converged", "round_limit"))


def _auto_under_a_limit(model: Planted) -> Iterator[str]:
    """A busy machine can delay one run, so a limit counts as overrun only if two runs pass it."""
    limit = _TIME_LIMIT * (1 + len(model.problem.rows) / 1000)
    allowed = 1 + 1.2 * limit  # as docs/processes.md promises
    for _ in range(2):
        result = in_child_process(bound, model.problem, time_limit=limit)
        yield from _result_faults(model, result, ("optimal", "converged", "time_limit"))
        if result.seconds <= allowed:
            return
    yield f"a limit of {limit:.1f} s takes {result.seconds:.1f} s"


def _aggregated(model: Planted) -> Iterator[str]:
    if len(model.problem.rows) <= _LOOP_ROWS:
        limits = {"max_rounds": _LOOP_ROUNDS, "time_limit": _LOOP_SECONDS}
        result = in_child_process(cutting_planes, model.problem, **limits)
        endings = "optimal", "converged", "round_limit", "time_limit"
        yield from _result_faults(model, result, endings)


def _result_faults(model: Planted, result: Result, endings: tuple[str, ...]) -> Iterator[str]:
    problem = model.problem
    cost = _exact_product(problem.c, model.point) + Fraction(problem.offset)
    if result.status == "infeasible":
        yield "it calls a feasible model infeasible"
        return
    if not all(found <= cost for found in (result.bound, *result.history)):
        yield "the bound is above the cost of a feasible point"
    if result.status not in endings:
        yield f"it ends as {result.status}"
    if result.status == "optimal" and (result.upper_bound or 0) > cost + _OPTIMALITY * abs(cost):
        yield "it calls a worse solution optimal"
    yield from solution_faults(problem, result, float(abs(cost)))
    if _removes_the_point(model, result):
        yield "a cut removes a feasible point"


def _removes_the_point(model: Planted, result: Result) -> bool:
    """Check, in rationals, each cut of the result that has only the model's own columns."""
    relaxation = result.relaxation()
    A = relaxation.A
    for cut in range(model.problem.A.shape[0], A.shape[0]):
        entries = slice(A.indptr[cut], A.indptr[cut + 1])
        columns = A.indices[entries]
        if np.any(columns >= len(model.point)):
            continue
        if _exact_product(A.data[entries], model.point[columns]) < float(relaxation.A_lower[cut]):
            return True
    return False


def _exact_product(left: np.ndarray, right: np.ndarray) -> Fraction:
    pairs = zip(left.tolist(), right.tolist(), strict=True)
    return sum((Fraction(p) * Fraction(q) for p, q in pairs), Fraction(0))


CHECKS: dict[str, Callable[[Planted], Iterator[str]]] = {
    "auto": _auto,
    "auto under a time limit": _auto_under_a_limit,
    "aggregated": _aggregated,
}
