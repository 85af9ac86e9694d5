"""Compare the dual method and "auto" with an LP solver's value, on models of 50 to 1,000 rows.

A model minimises a linear cost subject to linear constraints and covering **rows**
`sum_i delta_i x_i y_i >= r` with integers `0 <= x <= u`. Each product is a **term**. The model's
**hull bound** is the value of the LP in which each row is replaced by its convex hull. A term
satisfies its row alone at the **extreme points** `(k, r / (delta k))` for `k = 1 .. u`, and the
hull is all that lies above a convex combination of a row's extreme points. So the **oracle** here
is an LP with a weight for each such point, which HiGHS solves. It shares no formula with the
methods. A check runs one method and yields **faults**, which are messages that say what is wrong.
`runner.py` runs the checks, and `medium_drawing.py` uses the oracle to put models near
infeasibility.

The **dual method** maximises a Lagrangian bound by first-order steps, and "auto" is the default
portfolio of methods. `bound(problem, method, cuts)` runs either, and returns a `Result` with a
`status`, a lower `bound`, the `history` of earlier bounds, and the cost `upper_bound` of any
solution. `cuts="products"` adds **RLT constraints**: each knapsack `sum alpha x <= beta` on the `x`
of one `y`, times that `y`.

A `DrawnModel` has the `plain` problem, which the oracle solves, and a `transformation` that
rescales it badly for the methods. An `LPReference` has that `model`, the rescaled `problem`, and
the oracle's `value` on the same scale. An `_OracleLP` minimises `c . v` with `A v <= b` and
`bounds`. `rows_in_arrays` gives the column numbers `x` and `y` and the `delta` of all terms as flat
arrays.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxcover.model.problem import Problem
from jaxcover.model.result import Result
from jaxcover.relax.choice import bound
from jaxcover.relax.context import SolveContext
from jaxcover.relax.decomposition import decomposition_bounds
from jaxcover.relax.dual.driver import dual_driver
from jaxcover.rows import row_of_each_term, rows_in_arrays
from jaxcover.stress.models.building import DrawnModel, transformed
from jaxcover.stress.models.checks import ModelCheck, in_child_process, solution_faults
from jaxcover.support.csr import repeat_indices

_MAX_EXTREME_POINTS = 1_000_000
_INFEASIBLE_VIOLATION = 1e-6  # ten times HiGHS's tolerance

# Each is a fraction of the LP's value.
_SOLVER_ERROR = 1e-6
_CONVERGENCE = 1e-3  # ten times the dual's tolerance, since its point is only nearly feasible
_START_TOLERANCE = 1e-2  # the dual's tolerance, where it only gives a start


# The oracle


class _TermKnapsack(NamedTuple):
    """The sum of `weights[i]` times the `x` of term `terms[i]` is at most `capacity`.

    Attributes:
        terms: numbered through all rows.
        y: the column that all these terms have as their other factor.
    """

    terms: list[int]
    weights: np.ndarray
    capacity: float
    y: int


class _OracleLP(NamedTuple):
    """Minimise `c . v` subject to `A v <= b`. `bounds` has a pair `(lower, upper)` for each `v`."""

    c: np.ndarray
    A: sparse.sparray
    b: np.ndarray
    bounds: np.ndarray


def check_solvable(problem: Problem) -> None:
    """Raise a ValueError unless the oracle can solve this problem, which may come from a file.

    The oracle cannot take too many extreme points, or a row with linear terms beside its products.
    """
    rows = rows_in_arrays(problem.rows)
    if rows.linear is not None or not problem.upper[rows.x].sum() <= _MAX_EXTREME_POINTS:
        raise ValueError(
            f"rows need no linear terms, and at most {_MAX_EXTREME_POINTS:,} values of x"
        )


def hull_bound(problem: Problem, *, products: bool = False) -> float:
    """Return the hull bound as HiGHS finds it, or `inf` if that LP has no feasible point.

    The interior point method is tried first, and then the dual simplex method. After a failure, the
    LP counts as infeasible if its constraints cannot all be nearly satisfied.

    Args:
        products: add the RLT constraint of each knapsack.
    """
    lp = _extreme_point_lp(problem, with_rlt=products)
    for method in ("highs-ipm", "highs-ds"):
        found = optimize.linprog(lp.c, lp.A, lp.b, bounds=lp.bounds, method=method)
        if found.success:
            return float(found.fun + problem.offset)
        if _least_total_violation(lp) > _INFEASIBLE_VIOLATION:
            return math.inf
    raise ValueError(f"HiGHS could not solve the model: {found.message}")


def _extreme_point_lp(problem: Problem, *, with_rlt: bool) -> _OracleLP:
    """Build the oracle's LP, whose columns are the problem's and a weight for each extreme point.

    Each row's weights sum to at least 1, and each term's `x` and `y` are no less than the weighted
    sum of its own extreme points. At all of these `x y = r / delta`. So under `with_rlt`, a
    knapsack gives `sum alpha (r / delta) weight <= beta y`, where `alpha` is the knapsack's own
    `weights` and `beta` its `capacity`.
    """
    rows = rows_in_arrays(problem.rows)
    point_counts = problem.upper[rows.x].astype(int)
    term_count = len(point_counts)
    # Each of these has an entry for each extreme point.
    # `repeat_indices` lists each term's number once for each of its points.
    term = repeat_indices(point_counts)
    row = row_of_each_term(rows)[term]
    k = np.concatenate([np.arange(1.0, count + 1) for count in point_counts])

    def weighted_sums(values: np.ndarray, group: np.ndarray, groups: int) -> sparse.csr_array:
        """Return the matrix that sums `values * weights` over the points of each group."""
        return sparse.csr_array((values, (group, np.arange(len(k)))), shape=(groups, len(k)))

    combined_x = weighted_sums(k, term, term_count)
    combined_y = weighted_sums(rows.r[row] / (rows.delta[term] * k), term, term_count)
    total_weight = weighted_sums(np.ones_like(k), row, len(rows))
    identity = sparse.eye_array(len(problem.c), format="csr")
    has_upper = problem.A_upper < np.inf
    has_lower = problem.A_lower > -np.inf
    matrix_blocks = [
        [problem.A[has_upper], None],
        [-problem.A[has_lower], None],
        [-identity[rows.x], combined_x],
        [-identity[rows.y], combined_y],
        [None, -total_weight],
    ]
    right_hand_sides = [
        problem.A_upper[has_upper],
        -problem.A_lower[has_lower],
        np.zeros(term_count),
        np.zeros(term_count),
        -np.ones(len(rows)),
    ]
    if with_rlt:
        combined_products = weighted_sums(rows.r[row] / rows.delta[term], term, term_count)
        for knapsack in _knapsacks(problem):
            load = knapsack.weights @ combined_products[knapsack.terms]
            capacity = knapsack.capacity * identity[[knapsack.y]]
            matrix_blocks.append([-capacity, sparse.csr_array(load[None])])
            right_hand_sides.append(np.zeros(1))

    lower = np.append(problem.lower, np.zeros(len(k)))
    upper = np.append(problem.upper, np.full(len(k), np.inf))
    return _OracleLP(
        c=np.append(problem.c, np.zeros(len(k))),
        A=sparse.block_array(matrix_blocks),
        b=np.concatenate(right_hand_sides),
        bounds=np.column_stack([lower, upper]),
    )


def _knapsacks(problem: Problem) -> Iterator[_TermKnapsack]:
    """Yield each constraint `weights . x <= capacity` with weights > 0 on the `x` of one `y`.

    The oracle makes its own RLT constraints from these. In each, `terms` has the positions of its
    `x` in the flat arrays of all terms.
    """
    rows = rows_in_arrays(problem.rows)
    A = problem.A
    term_of_x = {x: term for term, x in enumerate(rows.x.tolist())}
    for i in np.flatnonzero(problem.A_upper < np.inf):
        entries = slice(A.indptr[i], A.indptr[i + 1])
        columns = A.indices[entries].tolist()
        if not columns or any(column not in term_of_x for column in columns):
            continue
        terms = [term_of_x[column] for column in columns]
        weights = A.data[entries]
        ys = set(rows.y[terms].tolist())
        if weights.min() > 0 and len(ys) == 1:
            (y,) = ys
            yield _TermKnapsack(terms=terms, weights=weights, capacity=problem.A_upper[i], y=y)


def _least_total_violation(lp: _OracleLP) -> float:
    """Return the least sum of the constraints' violations, or NaN if HiGHS cannot find it.

    On an infeasible LP, HiGHS often ends with no verdict. It can solve this elastic LP, in which
    each constraint has a slack that costs 1.
    """
    constraints = len(lp.b)
    A = sparse.hstack([lp.A, -sparse.eye_array(constraints)])
    c = np.append(np.zeros(len(lp.c)), np.ones(constraints))
    slack_bounds = np.tile([0, np.inf], (constraints, 1))
    bounds = np.vstack([lp.bounds, slack_bounds])
    found = optimize.linprog(c, A, lp.b, bounds=bounds, method="highs-ipm")
    return float(found.fun) if found.success else math.nan


# The checks


class LPReference:
    """A medium model as the methods get it, and the oracle's value on the same scale.

    Attributes:
        problem: the transformed model.
        value: its hull bound, with the RLT constraints if `with_rlt` is set. It is `inf` if that
            LP is infeasible.
    """

    def __init__(self, model: DrawnModel, *, with_rlt: bool = False) -> None:
        """Transform the model, and solve the oracle's LP for the plain one.

        `with_rlt` adds the RLT constraints to that LP. The transformation divides every cost by
        `cost_unit`, so the value is converted to match.
        """
        self.model = model
        self.problem = transformed(model)
        self.value = hull_bound(model.plain, products=with_rlt) / model.transformation.cost_unit


def status_faults(reference: LPReference, result: Result) -> Iterator[str]:
    """Yield a fault if a bound exceeds the oracle's value, or if the status claims too much.

    The status must be "infeasible" exactly if the oracle's LP is, and may be "converged" only near
    its value.
    """
    value = reference.value
    status = result.status
    if value == math.inf:
        if status != "infeasible":
            yield f"it misses that the model is infeasible, and ends as {status}"
    elif status == "infeasible":
        yield "it calls a feasible model infeasible"
    elif not max(result.bound, *result.history) <= value + _SOLVER_ERROR * abs(value):
        yield "the bound is above the LP's value"
    elif status == "converged" and result.bound < value - _CONVERGENCE * abs(value):
        yield f"it says converged at {result.bound:.6g}, short of {value:.6g}"


def _check_dual(reference: LPReference) -> Iterator[str]:
    """Check the dual method. It may stop before it converges, as long as its status says so.

    `status_faults` compares the result's bounds and status with the oracle's value.
    """
    return status_faults(reference, bound(reference.problem, "dual"))


def _check_auto(reference: LPReference) -> Iterator[str]:
    """Check that the portfolio "auto" converges to the hull bound.

    `cuts="bounded"` allows it only the facets of single rows' hulls, so it cannot exceed that
    bound. If it finds a solution, that also serves to check the bounds of another method,
    Lagrangian decomposition.
    """
    # In a child process, a crash or a hang raises an error and does not end the run.
    result = in_child_process(bound, reference.problem, cuts="bounded")
    yield from status_faults(reference, result)
    if result.status not in ("optimal", "converged", "infeasible"):
        yield f"it ends as {result.status}"
    # Any solution must be feasible, and cost what the result says, to a tolerance relative to the
    # bound's absolute value.
    yield from solution_faults(reference.problem, result, abs(result.bound))
    if result.upper_bound is not None:
        yield from _decomposition_faults(reference.problem, result.upper_bound)


def _decomposition_faults(problem: Problem, solution_cost: float) -> Iterator[str]:
    """Yield a fault for each bound of the Lagrangian decomposition above a solution's cost.

    The decomposition solves a subproblem for each block, which is a `y` with the `x` that multiply
    it. Its bounds may rightly exceed the oracle's value, so they are compared with `solution_cost`,
    the cost of a feasible solution that another method found. A rough run of the dual method gives
    the decomposition its first point and multipliers.
    """
    # The context holds a scaled copy of the problem, and the clock that limits the work on it.
    context = SolveContext.of(problem)
    # The driver runs the dual method, here with the RLT constraints and a loose tolerance.
    driver = dual_driver(context, "products")
    driver.tolerance = _START_TOLERANCE
    driver.run()
    largest_valid = solution_cost + _SOLVER_ERROR * abs(solution_cost)
    # The decomposition starts from `relaxed()`, the driver's last point and duals. Its bounds are
    # for the scaled copy, and `units.cost` converts them back.
    for improvement in decomposition_bounds(
        context.prepared.scaled, driver.relaxed(), context.clock
    ):
        if not improvement.bound * context.prepared.units.cost <= largest_valid:
            yield "the blocks' bound is above a solution's cost"


def _check_rlt(reference: LPReference) -> Iterator[str]:
    """Check the dual method with RLT constraints against the oracle with them, if there are any."""
    if any(_knapsacks(reference.model.plain)):
        result = bound(reference.problem, "dual", "products")
        yield from status_faults(LPReference(reference.model, with_rlt=True), result)


CHECKS: dict[str, ModelCheck] = {
    "dual": _check_dual,
    "auto": _check_auto,
    "products": _check_rlt,
}
"""Each check by its name. A report stores the names, and resumes only if they are the same."""
