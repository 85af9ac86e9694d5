"""Minimise `c . x + d . y` over a covering row, in O(n) time. This is the call `minimize`.

A row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, each `x_i` an
integer from `lower_i` to `u_i`, and `y_i >= 0`. Each product is a *term*. At an extreme point of
its hull one term, the *active* one, covers the row alone. It has `x = k` and `y = need / k` for
some integer `k`, where `need = r / delta`. Every other term has `y = 0`, and its `x` at a bound.

So we put every `x` at its cheaper bound, and activate the term for which that adds least to the
cost. A term's *rank* is its sort key: that extra cost, or else a negative code for a special case.
The least rank of a row then gives both its active term and its status, in one reduction.

The codes are, from the least: `_RANK_INVALID` for bad data or costs, `_RANK_UNBOUNDED` for a cost
that falls without end, `_RANK_FREE` for no extra cost, and `_RANK_VANISHING` for one that only
tends to zero as `x` grows. A `Minimum` holds each row's `value`, `x`, `y` and `status`.

A `Cover` holds the data of a batch of rows, with the terms along the last axis. A `lower` of None
is 0. Data is *bad* if it is invalid or outside the dtype's range. `xp` is NumPy or `jax.numpy`, as
the arrays require. `precision(dtype)` has the dtype's limits, such as its least normal number
`tiny` and its largest number `huge`. Its `up(n)` is the factor `1 + n eps`. `quotient` divides with
a known error on any device.
"""

import dataclasses
import math

from jaxcover.hull.cover import Cover, above_lower, scaled_terms
from jaxcover.hull.precision import ULPS_Y, precision, quotient
from jaxcover.hull.status import Status
from jaxcover.support.arrays import last_axis_indices, namespace
from jaxcover.support.pytrees import Batched, pytree
from jaxcover.support.reductions import least_and_sums
from jaxcover.support.types import Array, Float, Int

# The special ranks. A term with no extra cost beats one whose extra cost only tends to zero, so
# that a minimum is reported as attained whenever it is.
_RANK_INVALID = -4  # the term's data or costs are bad
_RANK_UNBOUNDED = -3  # its cost falls without end
_RANK_FREE = -2  # it covers the row at no extra cost
_RANK_VANISHING = -1  # its extra cost tends to zero as x grows without end

_NO_TERM = -1  # in place of the active term of a row that has no minimiser


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Minimum(Batched):
    """What `minimize` found for each row.

    Attributes:
        value: `(...)`, the infimum: `-inf` if `UNBOUNDED`, `inf` if `INFEASIBLE`, NaN if `INVALID`.
        x, y: `(..., n)`, a point of the set in exact arithmetic: a minimiser if `OPTIMAL`,
            a point near the infimum if `NOT_ATTAINED`. Otherwise zeros.
        status: `(...)` int32, values of `Status`.
    """

    value: Float[Array, "*batch"]
    x: Float[Array, "*batch n"]
    y: Float[Array, "*batch n"]
    status: Int[Array, "*batch"]


def minimize_kernel(cover: Cover, c: Array, d: Array) -> Minimum:
    """Return each row's least value of `c . x + d . y`, with a point that attains it."""
    xp = namespace(c)
    lower = cover.lower
    # `is_usable` says whether each term's data is valid, and within the dtype's range.
    _, u, is_usable = scaled_terms(cover)
    r_over_delta = covering_product(cover)

    # This is the x with which each term covers the row most cheaply. `above_lower` is k - lower.
    k = cheapest_index(r_over_delta, u, c, d, lower)
    extra_cost = xp.maximum(c, 0) * above_lower(lower, k) + d * quotient(r_over_delta, k)
    rank = _rank_of_terms(extra_cost, is_usable, u, c, d, lower)

    inactive_costs = xp.where(u < math.inf, xp.minimum(c, 0) * u, 0)
    k_arguments = [r_over_delta, u, c, d]
    if lower is not None:
        inactive_costs = inactive_costs + xp.maximum(c, 0) * lower
        k_arguments.append(lower)
    can_cover = xp.minimum(u, 1)  # 1 or 0, so that the sum counts such terms
    # One pass finds the least rank (`key`), its term's position (`place`), the row's `sums` of both
    # arrays, and that term's k (`carried`), which it recomputes as `cheapest_index(*k_arguments)`.
    best = least_and_sums(rank, [inactive_costs, can_cover], cheapest_index, *k_arguments)
    cost_if_all_inactive, num_covering_terms = best.sums

    value = cost_if_all_inactive + xp.maximum(best.key, 0)
    # If every u is 0, the row's feasible set is empty.
    status = _status_of_rows(best.key, value, is_empty=num_covering_terms == 0)
    has_point = (status == Status.OPTIMAL.value) | (status == Status.NOT_ATTAINED.value)
    inactive_x = xp.where(c < 0, u, 0 if lower is None else lower)
    active_term = xp.where(has_point, best.place, _NO_TERM)[..., None]
    # The active term gets x = k and y = r / (delta k). A row with no such term gets zeros.
    x, y = _extreme_point(r_over_delta, active_term, best.carried[..., None], inactive_x)
    return Minimum(value=_reported_value(value, status), x=x, y=y, status=status)


def covering_product(cover: Cover) -> Array:
    """Return `need = r / delta`, the product `x y` with which each term covers its row alone.

    Callers divide it by an integer `x` to get the `y` of an extreme point. A `delta` of None is 1.
    """
    r = cover.r[..., None]
    return r if cover.delta is None else quotient(r, cover.delta)


def cheapest_index(need: Array, u: Array, c: Array, d: Array, lower: Array | None = None) -> Array:
    """Return the integer `k` from `max(lower, 1)` to `u` that minimises `c k + d need / k`.

    That is the `x` with which a term covers its row most cheaply, where `need` is `r / delta`. For
    `c > 0` it is the least `k` with `k (k + 1) >= need d / c`, clipped to its range. For `c <= 0`
    it is `u`. If that is infinite, the large integer `max_index` stands in for it, or the least `k`
    if `y` costs nothing.
    """
    xp = namespace(c)
    limits = precision(c.dtype)
    # The ratio `need d / c` may overflow where its root does not.
    positive_c = xp.where(c > 0, c, 1)
    root = xp.sqrt(need) * (xp.sqrt(xp.maximum(d, 0)) * xp.sqrt(positive_c) / positive_c)
    # The root leaves two candidates, and a comparison of products decides between them.
    floor = xp.floor(xp.minimum(root, limits.huge))
    k = xp.where(floor * c * (floor + 1) < need * d, floor + 1, floor)

    if_unbounded = xp.where(d > 0, limits.max_index, xp.ones_like(k))
    if_c_is_not_positive = xp.where(u < math.inf, u, if_unbounded)
    least = 1 if lower is None else xp.maximum(lower, 1)
    k = xp.where(c > 0, k, if_c_is_not_positive)
    return xp.maximum(xp.minimum(k, u), least)


def _rank_of_terms(
    extra_cost: Array, is_usable: Array, u: Array, c: Array, d: Array, lower: Array | None
) -> Array:
    """Return each term's extra cost of being active, or the negative code of its special case.

    The term with the least result becomes the row's active one. A term with `u = 0` cannot be
    active, and gets `inf`. An extra cost that has overflowed is clipped to `huge`, so that it still
    ranks before such a term. A row whose least rank is `huge` is later reported as `INVALID`.

    `is_usable` says whether a term's data is valid: `r`, `delta` and their ratio are positive and
    far from overflow and underflow, `0 <= lower <= u` are integers (`u` may be `inf`), and `lower`
    is below the dtype's largest index. The costs must also be finite. In the code, each case
    overrules those before it.
    """
    xp = namespace(c)
    is_x_unbounded = u == math.inf
    rank = xp.minimum(extra_cost, precision(c.dtype).huge)
    rank = xp.where(is_x_unbounded & (c == 0), _RANK_VANISHING, rank)

    x_adds_no_cost = c <= 0  # whether some x >= 1 costs no more than the cheaper bound
    if lower is not None:
        x_adds_no_cost = x_adds_no_cost | (lower > 0)
    rank = xp.where(x_adds_no_cost & (d == 0), _RANK_FREE, rank)
    rank = xp.where(u > 0, rank, math.inf)

    has_descent_ray = (d < 0) | ((c < 0) & is_x_unbounded)
    rank = xp.where(has_descent_ray, _RANK_UNBOUNDED, rank)
    is_valid = is_usable & xp.isfinite(c) & xp.isfinite(d)
    return xp.where(is_valid, rank, _RANK_INVALID)


def _status_of_rows(least_rank: Array, value: Array, is_empty: Array) -> Array:
    """Return each row's status, from the least rank of its terms and its value.

    The status tells the caller whether the value is a minimum, an infimum that is not attained, or
    neither. `is_empty` marks the rows with no feasible point, since every `u` is 0. A value or an
    extra cost that has overflowed gives `INVALID`. Each case overrules those before it.
    """
    xp = namespace(value)
    is_vanishing = least_rank == _RANK_VANISHING
    status = xp.where(is_vanishing, Status.NOT_ATTAINED.value, Status.OPTIMAL.value)
    is_in_range = xp.isfinite(value) & (least_rank < precision(value.dtype).huge)
    status = xp.where(is_in_range, status, Status.INVALID.value)
    status = xp.where(least_rank == _RANK_UNBOUNDED, Status.UNBOUNDED.value, status)
    status = xp.where(is_empty, Status.INFEASIBLE.value, status)
    status = xp.where(least_rank == _RANK_INVALID, Status.INVALID.value, status)
    return status.astype("int32")


def _reported_value(value: Array, status: Array) -> Array:
    """Return each row's value, with `-inf`, `inf` or NaN where its status says that it has none.

    The computed value means nothing in such a row, so the caller must not see it.
    """
    xp = namespace(value)
    value = xp.where(status == Status.UNBOUNDED.value, -xp.inf, value)
    value = xp.where(status == Status.INFEASIBLE.value, xp.inf, value)
    return xp.where(status == Status.INVALID.value, xp.nan, value)


def _extreme_point(
    need: Array, active_term: Array, k: Array, inactive_x: Array
) -> tuple[Array, Array]:
    """Return the extreme point at which the active term covers its row, with `x = k`.

    This is the minimiser that the caller gets. Every other term has `y = 0`, and its `x` at its
    cheaper bound, `inactive_x`. `active_term` is the active one's position in its row. Where that
    is negative, the row has no minimiser, and gets zeros.
    """
    xp = namespace(k)
    limits = precision(k.dtype)
    is_active = last_axis_indices(inactive_x) == active_term  # compares with 0, 1, ..., n - 1
    has_no_point = active_term < 0
    unrounded_y = quotient(need, xp.where(has_no_point, 1, k))
    # Rounded up by `ULPS_Y` ulps, which outweigh its rounding error, and kept from underflowing, so
    # that the point covers r in exact arithmetic.
    active_y = xp.maximum(unrounded_y * limits.up(ULPS_Y), 2 * limits.tiny)
    x = xp.where(is_active, k, xp.where(has_no_point, 0, inactive_x))
    y = xp.where(is_active, active_y, 0)
    return x, y
