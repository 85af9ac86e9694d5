"""Bring a problem's columns to the form that an episode's dual simplex starts from.

Every column must be at least 0, and one of negative cost needs an upper bound. A bound that the
model only implies is derived, and a column that can be negative is shifted.
"""

import numpy as np

from jaxcover.model.prepare.tightening import implied_bounds
from jaxcover.model.problem import Problem, unchecked, with_columns
from jaxcover.model.quadratic.model import OBJECTIVE_VARIABLES
from jaxcover.relax.choice import bound
from jaxcover.support.rounding import EPS, dot_down


def in_standard_form(problem: Problem, caller: str) -> Problem:
    """Return a problem with the same optimum, or raise a ValueError that names `caller`."""
    needs_upper = (problem.c < 0) & (problem.upper == np.inf)
    is_negative = problem.lower < 0
    if not (needs_upper.any() or is_negative.any()):
        return problem
    implied_lower, implied_upper = implied_bounds(problem)
    lower = np.where(is_negative, np.minimum(implied_lower, 0), problem.lower)
    upper = np.where(needs_upper, implied_upper, problem.upper)
    for column in np.flatnonzero(lower == -np.inf).tolist():
        lower[column] = min(_proven_least(problem, column, 1, caller), 0)
    for column in np.flatnonzero(needs_upper & (upper == np.inf)).tolist():
        upper[column] = -_proven_least(problem, column, -1, caller)
    lower = np.where(problem.integer, np.floor(lower), lower)
    return _shifted(unchecked(problem, lower=lower, upper=upper))


def _proven_least(problem: Problem, column: int, sign: int, caller: str) -> float:
    """Return a lower bound on `sign` times the column, where no single constraint gives one."""
    costs = sign * np.eye(1, len(problem.c), column)[0]
    least = bound(unchecked(problem, c=costs, offset=0.0), "lifted").bound
    if least > -np.inf:
        return least if least < np.inf else 0.0  # any bound holds for an infeasible model
    name = f"the variable {problem.names[column]}" if problem.names else f"column {column}"
    if problem.names and problem.names[column] in OBJECTIVE_VARIABLES.values():
        name = "the nonlinear part of the objective"
    side = "a lower bound" if sign > 0 else "an upper bound, since its cost is negative"
    raise ValueError(f"in {caller}, {name} needs {side}, and none follows from the model")


def _shifted(problem: Problem) -> Problem:
    """Count each column that can be negative from its lower bound. Rounding only relaxes.

    The cost of that shift goes on a new last column, which is fixed at 1.
    """
    shift = np.minimum(problem.lower, 0)
    if not shift.any():
        return problem
    moved = problem.A @ shift
    size = abs(problem.A) @ -shift
    ulps = np.where(size > 0, np.diff(problem.A.indptr) + 2, 0)

    def error(side: np.ndarray) -> np.ndarray:
        return np.asarray(ulps * EPS * (size + np.abs(np.where(np.isfinite(side), side, 0))))

    width = problem.upper - shift
    shifted = unchecked(
        problem,
        A_lower=problem.A_lower - moved - error(problem.A_lower),
        A_upper=problem.A_upper - moved + error(problem.A_upper),
        lower=problem.lower - shift,
        upper=np.where((shift < 0) & ~problem.integer, np.nextafter(width, np.inf), width),
    )
    constant = dot_down(problem.c, shift)
    if not constant:
        return shifted
    wider = with_columns(shifted, ["cost_of_shift"], lower=1, upper=1)
    return unchecked(wider, c=np.append(problem.c, constant))
