"""Bounds on an LP that hold whatever tolerance its solver had (Neumaier and Shcherbina, 2004).

The LP minimises `c . z + offset` with `A_lower <= A z <= A_upper` and `lower <= z <= upper`. For
any *duals* `m`, one for each constraint,

    c . z = m . (A z) + (c - m A) . z.

The constraints' bounds limit the first part. The columns' bounds limit the second, whose
coefficients are the *reduced costs*. All of it is rounded down, so inexact duals only weaken the
result. A dual is positive on a constraint's lower bound, and negative on its upper bound.

A column with an infinite bound needs an assumption. Its reduced cost must have the right sign, or
be a mere rounding residue: at most `_CANCELLATION` times the magnitude of its summands. The column
then gets an *assumed bound*: 1,000 times one plus its magnitude in the solver's solution. The LP
should be scaled.

The subpackage `relax` proves all its bounds by this module, those of Lagrangian methods too. The LP
is a `Problem` with the fields above, whose variables `z` are called columns. `_ReducedCosts` has
the computed `costs`, a bound on the `error` of each, and their `magnitude`, `|c| + |m| |A|`.
`dot_down` is a dot product that is rounded down, and `replace_unchecked` copies an LP with some
fields changed.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem, replace_unchecked
from jaxcover.support.csr import row_of_each_entry
from jaxcover.support.rounding import EPS, dot_down

_CANCELLATION = 1e-11  # a sum this small relative to its terms' magnitudes is only rounding
_ASSUMED_BOUND_FACTOR = 1e3
_CUTOFF_MARGIN = 1e-6  # above the solver's objective, as a fraction of its terms' magnitudes
_MAX_REPAIRS = 4
_LEAST_SHRINKAGE = 1e-13  # of a dual. It is more than the rounding error of a reduced cost


class _ReducedCosts(NamedTuple):
    """The reduced costs `c - m A`, as computed in floating point.

    Attributes:
        costs: the computed values.
        error: how far the exact ones can be from them.
        magnitude: `|c| + |m| |A|`, the total magnitude of each one's summands.
    """

    costs: np.ndarray
    error: np.ndarray
    magnitude: np.ndarray


def dual_bound(lp: Problem, duals: np.ndarray, point: np.ndarray) -> float:
    """Return a lower bound on the LP from any `duals`. `point` is the solver's solution.

    Only points that cost less than a cutoff just above the solver's objective matter, and that
    bounds many columns. If columns with very large bounds still spoil the result, it is computed
    again with slightly smaller duals.
    """
    objective = float(lp.c @ point)
    magnitude = float(np.abs(lp.c) @ np.abs(point))
    cutoff = objective + _CUTOFF_MARGIN * magnitude
    lp = _restrict_to_cutoff(lp, cutoff)
    bound = _lagrangian_bound(lp, duals, point)

    is_weak = bound < objective + lp.offset - _CANCELLATION * magnitude
    has_large_bound = lp.upper > _assumed_bounds(point)
    if is_weak and has_large_bound.any():
        smaller_duals = _shrink_duals(lp, duals, has_large_bound)
        bound = max(bound, _lagrangian_bound(lp, smaller_duals, point))
    return min(bound, _add_down(cutoff, lp.offset))


def dual_bound_with_cutoff(
    cutoff: float, lp: Problem, duals: np.ndarray, point: np.ndarray
) -> float:
    """Return a lower bound on the LP from any `duals`, by way of the points with `c . z <= cutoff`.

    Any cutoff is valid, since all other points cost more. But the result is at most the cutoff, so
    that should lie above the LP's minimum. `point` is an approximate solution. This is for duals
    from a first-order or subgradient method, which has no optimal solution to take a cutoff from.
    """
    bound = _lagrangian_bound(_restrict_to_cutoff(lp, cutoff), duals, point)
    return min(bound, _add_down(cutoff, lp.offset))


def proves_infeasible(lp: Problem, ray: np.ndarray | None) -> bool:
    """Return whether the LP has contradictory bounds, or `ray` is a Farkas certificate for it.

    A ray has a dual for each constraint. It is a certificate if it gives a positive lower bound for
    the objective 0. A solver's claim of infeasibility holds only to its tolerances, so it is
    checked by this.
    """
    has_no_entries = np.diff(lp.A.indptr) == 0
    excludes_zero = (lp.A_lower > 0) | (lp.A_upper < 0)
    is_contradictory = (lp.A_lower > lp.A_upper) | (has_no_entries & excludes_zero)
    if is_contradictory.any() or np.any(lp.lower > lp.upper):
        return True
    if ray is None:
        return False
    zeros = np.zeros_like(lp.c)
    without_costs = replace_unchecked(lp, c=zeros, offset=0.0)
    return _lagrangian_bound(without_costs, ray, zeros) > 0


def ray_from_column_bounds(lp: Problem) -> np.ndarray:
    """Return a candidate for a Farkas certificate, from what the columns' bounds alone rule out.

    It is 1 for a constraint that cannot rise to its lower bound, -1 for one that cannot fall to its
    upper bound, and otherwise 0. It is not rounded safely: `proves_infeasible` must check it. This
    proves simple cases of infeasibility without a ray from the solver.
    """
    positive_part = lp.A.multiply(lp.A > 0)
    negative_part = lp.A.multiply(lp.A < 0)
    most_activity = positive_part @ lp.upper + negative_part @ lp.lower
    least_activity = positive_part @ lp.lower + negative_part @ lp.upper
    is_too_low = most_activity < lp.A_lower
    is_too_high = least_activity > lp.A_upper
    return np.where(is_too_low, 1.0, 0.0) - np.where(is_too_high, 1.0, 0.0)


def _assumed_bounds(point: np.ndarray) -> np.ndarray:
    """Return the magnitude that an unbounded column is assumed not to pass, given a solution.

    This stands in for an infinite bound, so that a negligible reduced cost leaves the lower bound
    finite.
    """
    return _ASSUMED_BOUND_FACTOR * (1 + np.abs(point))


def _add_down(first: float, second: float) -> float:
    """Return `first + second`, rounded down.

    Adding the objective's offset to a lower bound in this way keeps it valid.
    """
    return dot_down(np.array([first, second]), np.ones(2))


def _restrict_to_cutoff(lp: Problem, cutoff: float) -> Problem:
    """Return the LP with the column bounds that `c . z <= cutoff` implies.

    With every column at the bound where it costs least, `c . z` is some amount, the `budget`, below
    the cutoff. No column can move so far from there that it adds more than that. If one of those
    bounds is infinite, the LP is returned unchanged. Finite bounds limit the harm that a slightly
    wrong reduced cost does to the lower bound.
    """
    has_cost = lp.c != 0
    cheapest = np.where(has_cost, np.where(lp.c > 0, lp.lower, lp.upper), 0)
    if not np.isfinite(cheapest).all():
        return lp
    magnitude = abs(cutoff) + np.abs(lp.c) @ np.abs(cheapest)
    rounding_error = (len(lp.c) + 4) * EPS * magnitude
    budget = max(cutoff - lp.c @ cheapest, 0) + rounding_error
    with np.errstate(over="ignore"):
        costliest = cheapest + budget / np.where(has_cost, lp.c, 1)
    return replace_unchecked(
        lp,
        lower=np.where(lp.c < 0, np.maximum(lp.lower, costliest), lp.lower),
        upper=np.where(lp.c > 0, np.minimum(lp.upper, costliest), lp.upper),
    )


def _lagrangian_bound(lp: Problem, duals: np.ndarray, point: np.ndarray) -> float:
    """Return `duals . rhs + min_z (reduced costs . z) + offset`, rounded down.

    A dual on an infinite right-hand side counts as 0. The minimum is unbounded if a reduced cost is
    negative on a column with no upper bound, or positive on one with no lower bound. The duals that
    contribute to that sign are then set to 0, and we try again. If a few such repairs do not help,
    the result is `-inf`. This is the weak-duality bound behind every proof here. `point` is the
    solver's solution, and serves only to set the assumed bounds.
    """
    rhs = np.where(duals > 0, lp.A_lower, lp.A_upper)
    duals = np.where(np.isfinite(rhs) & np.isfinite(duals), duals, 0)
    for _ in range(_MAX_REPAIRS):
        reduced = _reduced_costs(lp, duals)
        negligible = _CANCELLATION * reduced.magnitude
        unbounded_up = (reduced.costs < -negligible) & (lp.upper == np.inf)
        unbounded_down = (reduced.costs > negligible) & (lp.lower == -np.inf)
        if not np.any(unbounded_up | unbounded_down):
            # Each column at its cheapest bound, allowing for the rounding of its reduced cost.
            costs, values = _cheapest_corner(lp, reduced, _assumed_bounds(point))
            return dot_down(np.r_[duals, costs, 1.0], np.r_[rhs, values, lp.offset])
        duals[_duals_to_drop(lp, duals, up=unbounded_up, down=unbounded_down)] = 0
    return -np.inf


def _shrink_duals(lp: Problem, duals: np.ndarray, has_large_bound: np.ndarray) -> np.ndarray:
    """Shrink the duals just so far that no column with a large bound has a negative reduced cost.

    Rounding or a solver's tolerance leaves a tiny one, which weakens the lower bound greatly if the
    column has a very large upper bound. `has_large_bound` marks such columns. Each dual shrinks by
    the largest fraction that is needed by any of them whose reduced cost it lowers.
    """
    reduced = _reduced_costs(lp, duals)
    # The duals that lower a negative reduced cost make up at least half of its magnitude, unless
    # the column's own cost does. So shrinking them by the fraction 2 |reduced cost| / magnitude
    # brings it up to 0.
    deficit = np.maximum(-reduced.costs, 0)
    needed = 2 * deficit / np.where(reduced.magnitude > 0, reduced.magnitude, 1)
    shrinkage_by_column = np.where(has_large_bound, np.minimum(_LEAST_SHRINKAGE + needed, 1), 0)

    constraint = row_of_each_entry(lp.A)
    lowers_cost = duals[constraint] * lp.A.data > 0
    shrinkage = np.zeros_like(duals)
    np.maximum.at(
        shrinkage, constraint[lowers_cost], shrinkage_by_column[lp.A.indices[lowers_cost]]
    )
    return np.asarray(duals * (1 - shrinkage))


def _duals_to_drop(lp: Problem, duals: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Mark the constraints whose duals lower a reduced cost in mask `up`, or raise one in `down`.

    `up` has the columns with a negative reduced cost and no upper bound, and `down` those with a
    positive one and no lower bound. The caller sets the marked duals to 0, to get a finite bound.
    """
    constraint = row_of_each_entry(lp.A)
    lowers_cost = duals[constraint] * lp.A.data > 0
    is_culprit = np.where(lowers_cost, up[lp.A.indices], down[lp.A.indices])
    return np.bincount(constraint, is_culprit, len(duals)) > 0


def _reduced_costs(lp: Problem, duals: np.ndarray) -> _ReducedCosts:
    """Compute the reduced costs `c - duals A`, with a bound on the rounding error of each.

    A proven bound must hold for any reduced cost within that error.
    """
    A = lp.A
    # This matrix holds first `|A|` and then ones, which saves building a second.
    scratch = sparse.csr_array((np.abs(A.data), A.indices, A.indptr), shape=A.shape)
    magnitude = np.abs(lp.c) + np.abs(duals) @ scratch
    scratch.data[:] = 1
    nonzero_products = (duals != 0) @ scratch
    # Each product and each addition is off by half an ulp at most, and so is the later calculation
    # of `costs - error` or `costs + error`.
    error = 2 * EPS * nonzero_products * magnitude
    return _ReducedCosts(costs=lp.c - duals @ A, error=error, magnitude=magnitude)


def _cheapest_corner(
    lp: Problem, reduced: _ReducedCosts, assumed_bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return costs and values whose dot product is at most `min_z (exact reduced costs . z)`.

    The minimum is over the columns' bounds, with `assumed_bounds` in place of an infinite one. Each
    exact cost is known only to lie in an interval. So `max(z, 0)` is multiplied by the low end of
    that, and `min(z, 0)` by the high end, each at the bound that makes the product least. Values
    that are zero, as most are, are left out. This is the columns' part of the proven bound, which
    the caller sums with the constraints' part.
    """
    low_costs = reduced.costs - reduced.error
    high_costs = reduced.costs + reduced.error
    lower = np.where(lp.lower == -np.inf, np.minimum(lp.upper, 0) - assumed_bounds, lp.lower)
    upper = np.where(lp.upper == np.inf, np.maximum(lp.lower, 0) + assumed_bounds, lp.upper)
    positive_part = np.maximum(np.where(low_costs >= 0, lower, upper), 0)
    negative_part = np.minimum(np.where(high_costs <= 0, upper, lower), 0)

    is_positive = positive_part != 0
    is_negative = negative_part != 0
    costs = np.append(low_costs[is_positive], high_costs[is_negative])
    values = np.append(positive_part[is_positive], negative_part[is_negative])
    return costs, values
