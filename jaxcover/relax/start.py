"""Check a MIP start, which is a solution that the user already has, and make it the incumbent.

The **incumbent** holds the best solution that has passed our check against the user's model. To
**offer** it a point is to have that point checked, and kept if it is the cheapest. A solution from
another solver satisfies the constraints only to that solver's tolerance of 1e-6, which is far wider
than ours. Such a start is repaired: its `x`, the integer factors of the covering rows
`sum_i delta_i x_i y_i >= r`, are fixed, and the linear problem that is left is solved. A start with
a larger violation is refused.

The public function `bound` calls `accept_start`. A start for a model file goes through
`incumbent_from_start`. A `Prepared`, such as `incumbent.prepared`, holds two forms of the model.
The **given** problem is the user's, except that any positive linear term in a covering row is
written as a product with a new last column, fixed at 1. The **scaled** one is that with its columns
and constraints multiplied by powers of two. `units` has the factors from scaled to given values,
and `columns` counts the user's columns.
"""

from collections.abc import Sequence

import numpy as np

from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem
from jaxcover.model.quadratic.model import QuadraticModel, with_factors_fixed
from jaxcover.model.verify.solutions import Incumbent, column_violation, constraint_violation
from jaxcover.relax.heuristics.fixing import solve_and_offer, with_x_fixed
from jaxcover.support.arrays import as_array
from jaxcover.support.checks import require
from jaxcover.support.clock import Clock
from jaxcover.support.types import ArrayLike

_SOLVER_TOLERANCE = 1e-6  # the default of SCIP, Gurobi and HiGHS for a MILP


def accept_start(incumbent: Incumbent, start: ArrayLike, names: Sequence[str] = ()) -> None:
    """Check `start`, repair it if need be, and give it to the incumbent, or raise a ValueError.

    The public function `jaxcover.bound` calls this before it solves, so that the solution which it
    returns is never worse than the user's.

    Args:
        start: a value for each of the user's columns.
        names: those of the linear constraints, for the error message.
    """
    prepared = incumbent.prepared
    given = prepared.given
    values = _as_checked_vector(start, prepared.columns)
    point = _snap_to_bounds_and_integers(given, _as_point_of_given(prepared, values))

    # This describes the first constraint that fails our own tight tolerance, or is None.
    violation = constraint_violation(given, point, names=names)
    if violation is None:
        incumbent.keep(point, _as_point_of_scaled(prepared, point))
    else:
        # Check again with the wider tolerance, which is a fraction of each constraint's magnitude
        # `|a| @ |point|`. Other solvers use an absolute tolerance where that is small, so it counts
        # as at least `least_magnitudes`, which corresponds to 1 in the scaled constraint.
        least_magnitudes = prepared.units.constraints
        large_violation = constraint_violation(
            given, point, _SOLVER_TOLERANCE, least_magnitudes, names
        )
        if large_violation:
            raise _infeasible_start(large_violation)
        offer_or_repair(incumbent, point, Clock())  # this clock sets no time limit
    if incumbent.solution is None:
        raise _infeasible_start(
            f"{violation}, and no values of the other columns mend that for its x"
        )
    # The incumbent keeps a copy of the start. It reports that in place of a later solution which
    # costs less than the proven lower bound, and so is feasible only within our tolerance.
    incumbent.mark_as_start()


def incumbent_from_start(
    model: QuadraticModel, start: np.ndarray, auxiliary: Sequence[int] = ()
) -> Incumbent:
    """Check a start against a model with all its quadratic constraints, or raise a ValueError.

    With one factor of each product fixed at its value in `start`, the model is linear. The result
    is an incumbent of that linear problem, which holds the start or its repair. A `QuadraticModel`
    is a model as read from a file: its `linear` part, and its quadratic `constraints`. The covering
    rows derived from those can be weaker, so a check against the rows is not enough.

    Args:
        auxiliary: columns whose values follow from the others, such as one that stands for a
            nonlinear objective. They are in no product, and no two share a constraint. Their values
            are computed here.
    """
    point = _snap_to_bounds_and_integers(model.linear, start)
    # `with_factors_fixed` fixes the columns that it is given, here none, and then the factor with
    # the narrower bounds in each product, preferring an integer one.
    no_columns = np.zeros(0, int)
    linear = with_factors_fixed(model, point, no_columns)
    if auxiliary:
        point[auxiliary] = _cheapest_values(linear, point, auxiliary)
    incumbent = Incumbent(Prepared(linear))
    quadratic_names = [constraint.name for constraint in model.constraints]
    accept_start(incumbent, point, [*model.linear_names, *quadratic_names])
    return incumbent


def offer_or_repair(incumbent: Incumbent, values: np.ndarray, clock: Clock) -> None:
    """Offer the incumbent a point. If it is not feasible, fix its `x` and solve for the rest.

    This repairs a start that is feasible only to another solver's tolerance.

    Args:
        values: the point, in the given problem. If it has too few entries, the remaining columns
            are as near 0 as their bounds allow.
        clock: limits the time that the repair may take.
    """
    prepared = incumbent.prepared
    point = _as_point_of_scaled(prepared, _as_point_of_given(prepared, values))
    if not incumbent.offer(point):
        # With `x` fixed the problem is linear. HiGHS solves it, and its solution is offered.
        solve_and_offer(incumbent, with_x_fixed(prepared.scaled, point), clock)


def _cheapest_values(linear: Problem, point: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """Return the cheapest value that the constraints allow each of these columns, at this point.

    This fills in the columns of a start that follow from the others, such as one that stands for a
    nonlinear objective. No two of them may share a constraint, so each constraint gives an interval
    for one of them. If the cheaper end of a column's interval is infinite, it takes the value
    nearest to 0. Its own bounds hold in any case, so an interval that conflicts with them shows as
    a violated constraint.
    """
    without_them = point.copy()
    without_them[columns] = 0
    entries = linear.A[:, columns].tocoo()
    entries.eliminate_zeros()
    other_activity = (linear.A @ without_them)[entries.row]
    rhs = np.array([linear.A_lower[entries.row], linear.A_upper[entries.row]])
    # A negative coefficient swaps the two ends, so they are sorted.
    least, most = np.sort((rhs - other_activity) / entries.data, axis=0)

    lower = linear.lower[columns]
    upper = linear.upper[columns]
    np.maximum.at(lower, entries.col, least)
    np.minimum.at(upper, entries.col, most)
    cheapest = np.where(linear.c[columns] < 0, upper, lower)
    cheapest = np.where(np.isfinite(cheapest), cheapest, np.clip(0, lower, upper))
    return np.clip(cheapest, linear.lower[columns], linear.upper[columns])


def _as_checked_vector(start: ArrayLike, column_count: int) -> np.ndarray:
    """Return the start as floats, or raise a ValueError unless each column has a finite value."""
    values = np.asarray(as_array("start", start), float)
    if values.shape != (column_count,):
        raise ValueError(
            f"start must have a value for each column, so the shape ({column_count},), "
            f"not {values.shape}"
        )
    require("start", values, np.isfinite(values), "finite")
    return values


def _as_point_of_given(prepared: Prepared, values: np.ndarray) -> np.ndarray:
    """Pad `values` at the end to a point of the given problem, which may have more columns.

    Each missing column, such as the one that is fixed at 1, is as near 0 as its bounds allow.
    """
    given = prepared.given
    nearest_to_zero = np.clip(0, given.lower, given.upper)
    return np.append(values, nearest_to_zero[len(values) :])


def _as_point_of_scaled(prepared: Prepared, point: np.ndarray) -> np.ndarray:
    """Convert a point of the given problem to one of the scaled problem, clipped to its bounds.

    That is the form in which the incumbent takes a point.
    """
    return np.clip(point / prepared.units.columns, prepared.scaled.lower, prepared.scaled.upper)


def _snap_to_bounds_and_integers(problem: Problem, point: np.ndarray) -> np.ndarray:
    """Move each value that nearly meets its column's bounds and integrality so that it does.

    Another solver's solution may miss those by its tolerance, and would then fail our check. The
    tolerance is absolute for an integer column, and relative for a large continuous value.

    Raises:
        ValueError: if a column is further from an integer, or further outside its bounds.
    """
    nearest = np.where(problem.integer, np.round(point), point).clip(problem.lower, problem.upper)
    scale = np.where(problem.integer, 1, np.maximum(np.abs(nearest), 1))
    is_noise = np.abs(point - nearest) <= _SOLVER_TOLERANCE * scale
    point = np.where(is_noise, nearest, point)
    violation = column_violation(problem, point)
    if violation:
        raise _infeasible_start(violation)
    return point


def _infeasible_start(violation: str) -> ValueError:
    """Return the error that refuses a start, given a description of what it violates."""
    return ValueError(f"the start is not feasible: {violation}")
