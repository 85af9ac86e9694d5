"""Check a solution that the user already has, and make it the incumbent.

A solution from another solver keeps the constraints only to that solver's tolerance, which is far
wider than ours. Such a start is repaired. One that misses by more is refused.
"""

from collections.abc import Sequence

import numpy as np

from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem
from jaxcover.model.quadratic.model import Quadratic, with_factors_fixed
from jaxcover.model.verify.solutions import Incumbent, column_violation, constraint_violation
from jaxcover.relax.heuristics.completion import offer_best
from jaxcover.relax.heuristics.fixing import with_x_fixed
from jaxcover.support.arrays import as_array
from jaxcover.support.checks import require
from jaxcover.support.clock import Clock
from jaxcover.support.types import ArrayLike

_SOLVER_TOLERANCE = 1e-6  # the default of SCIP, Gurobi and HiGHS for a MILP


def accept_start(incumbent: Incumbent, start: ArrayLike, names: Sequence[str] = ()) -> None:
    """Make `start` a solution that the incumbent never loses, or raise a ValueError.

    Args:
        names: those of the linear constraints, for the error message.
    """
    prepared = incumbent.prepared
    given = prepared.given
    point = _snapped(given, _padded(prepared, _checked_vector(start, prepared.columns)))
    violation = constraint_violation(given, point, names=names)
    if violation is None:
        incumbent.keep(point, _scaled(prepared, point))
    else:
        floors = prepared.units.constraints
        if wide := constraint_violation(given, point, _SOLVER_TOLERANCE, floors, names):
            raise _infeasible(wide)
        offer_near(incumbent, point, Clock())
    if incumbent.solution is None:
        raise _infeasible(f"{violation}, and no values of the other columns mend that for its x")
    incumbent.mark_as_start()


def start_of_model(model: Quadratic, start: np.ndarray, auxiliary: Sequence[int] = ()) -> Incumbent:
    """Check a start against a model with all its quadratic constraints, or raise a ValueError.

    Args:
        auxiliary: columns whose values follow from the others, such as an objective's variable.
            They are in no product, and no two share a constraint.
    """
    point = _snapped(model.linear, start)
    linear = with_factors_fixed(model, point, np.zeros(0, int))
    if auxiliary:
        point[auxiliary] = _cheapest_values(linear, point, auxiliary)
    incumbent = Incumbent(Prepared(linear))
    names = [*model.linear_names, *(constraint.name for constraint in model.constraints)]
    accept_start(incumbent, point, names)
    return incumbent


def offer_near(incumbent: Incumbent, values: np.ndarray, clock: Clock) -> None:
    """Offer the point that has these values first. If that fails, keep its `x` and solve again."""
    prepared = incumbent.prepared
    scaled = _scaled(prepared, _padded(prepared, values))
    if not incumbent.offer(scaled):
        offer_best(incumbent, with_x_fixed(prepared.scaled, scaled), clock)


def _cheapest_values(linear: Problem, point: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """Return the best value that the constraints leave each of these columns, at this point."""
    others = point.copy()
    others[columns] = 0
    entries = linear.A[:, columns].tocoo()
    entries.eliminate_zeros()
    activity = (linear.A @ others)[entries.row]
    sides = np.array([linear.A_lower[entries.row], linear.A_upper[entries.row]])
    least, most = np.sort((sides - activity) / entries.data, axis=0)
    lower = linear.lower[columns]
    upper = linear.upper[columns]
    np.maximum.at(lower, entries.col, least)
    np.minimum.at(upper, entries.col, most)
    cheapest = np.where(linear.c[columns] < 0, upper, lower)
    cheapest = np.where(np.isfinite(cheapest), cheapest, np.clip(0, lower, upper))
    return np.clip(cheapest, linear.lower[columns], linear.upper[columns])


def _checked_vector(start: ArrayLike, columns: int) -> np.ndarray:
    values = np.asarray(as_array("start", start), float)
    if values.shape != (columns,):
        raise ValueError(
            f"start must have a value for each column, so the shape ({columns},), "
            f"not {values.shape}"
        )
    require("start", values, np.isfinite(values), "finite")
    return values


def _padded(prepared: Prepared, values: np.ndarray) -> np.ndarray:
    """Give the further columns, such as the constant one, the value that is nearest to zero."""
    given = prepared.given
    resting = np.clip(0, given.lower, given.upper)
    return np.append(values, resting[len(values) :])


def _scaled(prepared: Prepared, point: np.ndarray) -> np.ndarray:
    return np.clip(point / prepared.units.columns, prepared.scaled.lower, prepared.scaled.upper)


def _snapped(problem: Problem, point: np.ndarray) -> np.ndarray:
    """Take out a solver's noise in integrality and bounds, and raise if more than that is wrong."""
    nearest = np.where(problem.integer, np.round(point), point).clip(problem.lower, problem.upper)
    scale = np.where(problem.integer, 1, np.maximum(np.abs(nearest), 1))
    point = np.where(np.abs(point - nearest) <= _SOLVER_TOLERANCE * scale, nearest, point)
    if violation := column_violation(problem, point):
        raise _infeasible(violation)
    return point


def _infeasible(violation: str) -> ValueError:
    return ValueError(f"the start is not feasible: {violation}")
