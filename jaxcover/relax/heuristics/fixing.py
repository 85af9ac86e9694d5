"""Complete a partial solution: fix factors of the products, and solve what is left.

A **covering row**, or just row, is a constraint `sum_i delta_i x_i y_i >= r` with positive
constants `delta` and `r` and integer `x`. Each product is a **term**, and the row is linear once
one **factor**, `x` or `y`, of each is fixed. What is left is an LP or a MILP, and each of its
feasible points is feasible for the whole problem. This module builds such restrictions, solves
them, and **offers** their solutions to the `Incumbent`, which checks a point against the user's
model and keeps the cheapest.

The other heuristics end with this step. So do the repair of a starting solution from the user, and
the completion of a solution for a model with general quadratic constraints. A **scaled** problem is
the user's with its columns and constraints multiplied by powers of two, so that its numbers are
near 1.

`Rows` holds covering rows as flat arrays: `r` for each row, and `delta` and the columns `x` and `y`
for each term. A row may have **linear terms** as well as products. `replace_unchecked` copies
a `Problem` with some fields changed, and skips the constructor's checks. A `Clock` is a budget of
seconds and of **work**, an estimate of running time that is the same in every run.
"""

import numpy as np
from scipy import sparse

from jaxcover.model.prepare.integrality import snap_integer_bounds
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem, replace_rows_by_constraints, replace_unchecked
from jaxcover.model.quadratic.model import QuadraticModel, with_factors_fixed
from jaxcover.model.verify.solutions import SOLUTION_TOLERANCE, Incumbent
from jaxcover.relax.solvers.highs import iteration_work
from jaxcover.relax.solvers.milp import CheckedMilp
from jaxcover.rows import Rows, linear_terms, row_of_each_term, rows_in_arrays
from jaxcover.support.arrays import as_array
from jaxcover.support.checks import require
from jaxcover.support.clock import Clock
from jaxcover.support.pytrees import assemble
from jaxcover.support.types import ArrayLike, Real

# Limits on one solve of a linear restriction. That on work applies where there is no time limit.
_MAX_NODES = 100
_MAX_WORK = 20.0
_MAX_ALTERNATIONS = 3  # times that `complete_solution` fixes `y` and then `x` again


def fix_x(problem: Problem, point: Real[ArrayLike, "columns"]) -> Problem:
    """Return the linear problem that is left when each `x` column is fixed at `point`, rounded.

    Its feasible points are feasible for `problem`, so `solve(fix_x(...)).upper_bound` bounds
    the minimum from above. Entries of `point` past the problem's columns are ignored, so a
    solution of a relaxation that appends columns, such as `extended_form`, will do.
    """
    column_count = len(problem.c)
    point = np.asarray(as_array("point", point), float)
    if point.ndim != 1 or len(point) < column_count:
        raise ValueError(f"point must have shape ({column_count},), not {point.shape}")
    require("point", point, np.isfinite(point), "finite")

    rows = rows_in_arrays(problem.rows)
    # The nearly integer bounds of integer columns are first rounded.
    restricted = with_columns_fixed(snap_integer_bounds(problem), point[:column_count], rows.x)
    is_x = np.isin(np.arange(column_count), rows.x)
    # With `x` fixed, the rows say that `linear_rows` times the variables is at least `r`.
    linear_rows = linear_part_of_rows(restricted, rows, is_x_fixed=True)
    return replace_rows_by_constraints(
        restricted, linear_rows, rows.r, integer=restricted.integer & ~is_x
    )


def with_x_fixed(scaled: Problem, point: np.ndarray) -> Problem:
    """Return the linear problem that is left of a scaled one when each `x` is fixed at `point`.

    The rows become constraints with a right-hand side near 1, so the result is scaled too. Solving
    it turns a heuristic's choice of `x` into a full solution.
    """
    return fix_x(replace_unchecked(scaled, rows=normalized_rows(scaled)), point)


def with_columns_fixed(problem: Problem, point: np.ndarray, columns: np.ndarray) -> Problem:
    """Return the problem with these columns fixed at the point's values, rounded if integer.

    No bound is loosened, so a value outside its column's bounds makes the problem infeasible. The
    heuristics build their restrictions with this.
    """
    values = np.where(problem.integer, np.round(point), point)[columns]
    lower = problem.lower.copy()
    upper = problem.upper.copy()
    lower[columns] = np.maximum(lower[columns], values)
    upper[columns] = np.minimum(upper[columns], values)
    return replace_unchecked(problem, lower=lower, upper=upper)


def with_factors_at_least(problem: Problem, point: np.ndarray) -> Problem:
    """Return the linear problem in which no factor may fall below its value at `point`.

    The point is assumed to satisfy every covering row. Larger factors then do so too, and the rows
    can be dropped. Solving this repairs a heuristic's point in which some factor is too small for a
    linear constraint, such as a minimum lot size.
    """
    rows = rows_in_arrays(problem.rows)
    factors = np.append(rows.x, rows.y)
    lower = problem.lower.copy()
    lower[factors] = np.clip(point, problem.lower, problem.upper)[factors]
    return replace_unchecked(problem, rows=(), lower=lower)


def with_only_violating_rows_free(problem: Problem, point: np.ndarray) -> Problem:
    """Return the problem with the factors fixed at `point`, except in rows that cause a violation.

    A row causes one if it has a term with `x > 0` and with a factor in a linear constraint that the
    point violates. Few rows usually do, so HiGHS can repair the point even in a large model.
    """
    activity = problem.A @ point
    violation = np.abs(activity - activity.clip(problem.A_lower, problem.A_upper))
    magnitudes = abs(problem.A)
    is_violated = violation > SOLUTION_TOLERANCE * (magnitudes @ np.abs(point))
    is_in_violated_constraint = is_violated @ magnitudes > 0

    rows = rows_in_arrays(problem.rows)
    row_of_term = row_of_each_term(rows)
    is_involved = is_in_violated_constraint[rows.x] | is_in_violated_constraint[rows.y]
    is_violating_term = is_involved & (point[rows.x] > 0)
    is_violating_row = np.bincount(row_of_term, is_violating_term) > 0
    is_free_term = is_violating_row[row_of_term]
    free_factors = np.append(rows.x[is_free_term], rows.y[is_free_term])
    other_factors = np.setdiff1d(np.append(rows.x, rows.y), free_factors)
    return with_columns_fixed(problem, point, other_factors)


def normalized_rows(problem: Problem) -> Rows:
    """Return the covering rows, each times the power of two that brings its `r` into [1/2, 1).

    A solver's absolute tolerance then means the same in each row, once the rows are made linear.
    """
    rows = rows_in_arrays(problem.rows)
    _, exponents = np.frexp(rows.r)
    scales = np.ldexp(1.0, -exponents)
    changes = {
        "r": rows.r * scales,
        "delta": rows.delta * scales[row_of_each_term(rows)],
        "linear": sparse.diags_array(scales) @ linear_terms(rows, len(problem.c)),
    }
    # Build a copy with these fields changed, without running the constructor's checks.
    return assemble(type(rows), **vars(rows) | changes)


def linear_part_of_rows(
    problem: Problem, rows: Rows, is_x_fixed: np.ndarray | bool
) -> sparse.csr_array:
    """Return each row's linear terms plus its products with a fixed factor, as `(rows, columns)`.

    A term `delta x y` with `x` fixed at `v` gives `y` the coefficient `delta v`, and likewise the
    other way round. A restriction uses this matrix to write its covering rows as linear
    constraints.

    Args:
        is_x_fixed: for each term, whether to read `x` as the fixed factor, or else `y`. If the
            problem's bounds do not fix that factor, the term is left out.
    """
    column_count = len(problem.c)
    fixed_factor = np.where(is_x_fixed, rows.x, rows.y)
    other_factor = np.where(is_x_fixed, rows.y, rows.x)
    fixed_values = np.where(problem.lower >= problem.upper, problem.lower, 0)
    coefficients = rows.delta * fixed_values[fixed_factor]
    from_products = sparse.csr_array(
        (coefficients, (row_of_each_term(rows), other_factor)), shape=(len(rows), column_count)
    )
    return from_products + linear_terms(rows, column_count)


def solve_and_offer(incumbent: Incumbent, linear: Problem, clock: Clock) -> bool:
    """Solve an LP, or search a MILP for a few nodes, and offer the solution to the incumbent.

    This is the last step of each heuristic, and turns its fixed factors into a checked solution.

    Args:
        linear: a restriction, with no covering rows, of the scaled form of the user's problem.

    Returns:
        Whether the solver found any point, even one that the incumbent did not keep.
    """
    is_unfixed_integer = linear.integer & (linear.lower < linear.upper)
    clock = clock.bounded(_MAX_WORK)  # this limit applies only if there is no time limit
    if not is_unfixed_integer.any():
        linear = replace_unchecked(linear, integer=np.zeros_like(linear.integer))
        # While the heuristics have found no solution, the LP gets enough work to finish, even if
        # that is more than the clock has left.
        if not incumbent.has_found:
            clock = clock.with_least_work(_work_of_one_lp(linear))
    # This runs HiGHS, rounds the integer columns of its point, and offers that to the incumbent.
    milp = CheckedMilp(incumbent, linear, mip_max_nodes=_MAX_NODES)
    milp.run_highs(clock)
    return milp.point is not None


def _work_of_one_lp(linear: Problem) -> float:
    """Estimate the work of solving this LP, as that of one simplex iteration per constraint.

    An LP that is cut short gives no point, and a large one needs more than any fixed budget. So
    until the heuristics have found a solution, each of their LPs is allowed this much.
    """
    constraints, columns = linear.A.shape
    return float(constraints * iteration_work(constraints, columns, linear.A.nnz))


def complete_solution(
    model: QuadraticModel, relaxation: Problem, solution: np.ndarray, clock: Clock
) -> Incumbent:
    """Look for a solution of a quadratic model that has the `x` of a solution of its relaxation.

    The covering rows may only relax the model's quadratic constraints, so a solution of the rows
    need not be one of the model. If the model has one with that `x`, we try to improve it by fixing
    `y` and `x` in turn while the cost falls, since the relaxation may have misjudged their cost.

    Args:
        model: the model with all its quadratic constraints.
        relaxation: the problem with the covering rows that those constraints imply.
        solution: a feasible point of `relaxation`.

    Returns:
        The incumbent with the cheapest solution of `model`. Its `solution` may be None.
    """

    def solve_with_fixed(factors: np.ndarray, point: np.ndarray) -> Incumbent:
        """Fix these columns at the point, and one factor of each other product, and solve.

        That makes the quadratic `model` linear. The result is a new incumbent, which holds the
        linear problem's solution if one was found.
        """
        # `Prepared` scales the linear problem, and the new incumbent checks points against it.
        incumbent = Incumbent(Prepared(with_factors_fixed(model, point, factors)))
        solve_and_offer(incumbent, incumbent.prepared.scaled, clock)
        return incumbent

    rows = rows_in_arrays(relaxation.rows)
    best = solve_with_fixed(rows.x, solution)
    for _ in range(_MAX_ALTERNATIONS):
        if best.solution is None:
            break
        point = solve_with_fixed(rows.y, best.solution).solution
        if point is None:
            break
        point[rows.x] = np.round(point[rows.x])  # the model may only imply that they are integers
        candidate = solve_with_fixed(rows.x, point)
        if candidate.cost >= best.cost:
            break
        best = candidate
    return best
