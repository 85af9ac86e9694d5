"""Linear optimisation over one row, in O(n)."""

import dataclasses
import math

from jaxcover.hull.cover import Cover, above, term_data
from jaxcover.hull.division import quotient
from jaxcover.hull.precision import ULPS_Y, precision
from jaxcover.hull.status import Status
from jaxcover.support.arrays import namespace, places
from jaxcover.support.batched import Batched
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import least_and_sums
from jaxcover.support.types import Array, Float, Int

# A term's rank is what it would add to the cost by covering r, or one of these. The least rank
# decides the row. A free term beats one whose cost only tends to zero, so that a minimum that can
# be attained is.
_UNSOUND, _FALLS, _FREE, _VANISHING = -4, -3, -2, -1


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
    """Rest every `x` at its cheaper bound, then pay for the cheapest term to cover `r` alone."""
    xp, lower = namespace(c), cover.lower
    _, u, usable = term_data(cover)
    need = cover.r[..., None] if cover.delta is None else quotient(cover.r[..., None], cover.delta)
    k = cheapest_index(need, u, c, d, lower)
    rank = _rank(xp.maximum(c, 0) * above(lower, k) + d * quotient(need, k), usable, u, c, d, lower)
    resting_costs = xp.where(u < math.inf, xp.minimum(c, 0) * u, 0)
    term = [need, u, c, d]
    if lower is not None:
        resting_costs = resting_costs + xp.maximum(c, 0) * lower
        term.append(lower)
    best = least_and_sums(rank, [resting_costs, xp.minimum(u, 1)], cheapest_index, *term)
    resting_cost, live_terms = best.sums

    value = resting_cost + xp.maximum(best.key, 0)
    status = _status(best.key, value, live_terms == 0)
    found = (status == Status.OPTIMAL.value) | (status == Status.NOT_ATTAINED.value)
    rest = xp.where(c < 0, u, 0 if lower is None else lower)
    x, y = _point(need, xp.where(found, best.place, -1)[..., None], best.carried[..., None], rest)
    return Minimum(_reported(value, status), x, y, status)


def cheapest_index(need: Array, u: Array, c: Array, d: Array, lower: Array | None = None) -> Array:
    """The whole `k` in `[max(lower, 1), u]` of least `c k + d need / k`.

    For `c > 0` it is the least with `k (k + 1) >= need d / c`.
    """
    xp, limits = namespace(c), precision(c.dtype)
    # The ratio itself may overflow, its root not. A product settles what the root leaves open.
    positive = xp.where(c > 0, c, 1)
    root = xp.sqrt(need) * (xp.sqrt(xp.maximum(d, 0)) * xp.sqrt(positive) / positive)
    near = xp.floor(xp.minimum(root, limits.huge))
    k = xp.where(near * c * (near + 1) < need * d, near + 1, near)
    without_cost = xp.where(u < math.inf, u, xp.where(d > 0, limits.max_index, xp.ones_like(k)))
    least = 1 if lower is None else xp.maximum(lower, 1)
    return xp.maximum(xp.minimum(xp.where(c > 0, k, without_cost), u), least)


def _rank(extra: Array, usable: Array, u: Array, c: Array, d: Array, lower: Array | None) -> Array:
    xp, endless = namespace(c), u == math.inf
    rank = xp.where(endless & (c == 0), _VANISHING, xp.minimum(extra, precision(c.dtype).huge))
    has_free_x = c <= 0 if lower is None else (c <= 0) | (lower > 0)
    rank = xp.where(has_free_x & (d == 0), _FREE, rank)
    rank = xp.where(u > 0, rank, math.inf)
    rank = xp.where((d < 0) | ((c < 0) & endless), _FALLS, rank)
    return xp.where(usable & xp.isfinite(c) & xp.isfinite(d), rank, _UNSOUND)


def _status(rank: Array, value: Array, empty: Array) -> Array:
    """Each line overrules those before it."""
    xp, huge = namespace(value), precision(value.dtype).huge
    status = xp.where(rank == _VANISHING, Status.NOT_ATTAINED.value, Status.OPTIMAL.value)
    status = xp.where(xp.isfinite(value) & (rank < huge), status, Status.INVALID.value)
    status = xp.where(rank == _FALLS, Status.UNBOUNDED.value, status)
    status = xp.where(empty, Status.INFEASIBLE.value, status)
    return xp.where(rank == _UNSOUND, Status.INVALID.value, status).astype("int32")


def _reported(value: Array, status: Array) -> Array:
    xp = namespace(value)
    value = xp.where(status == Status.UNBOUNDED.value, -xp.inf, value)
    value = xp.where(status == Status.INFEASIBLE.value, xp.inf, value)
    return xp.where(status == Status.INVALID.value, xp.nan, value)


def _point(need: Array, place: Array, k: Array, rest: Array) -> tuple[Array, Array]:
    """`x` and `y`, with the term at `place` covering `r`. A row whose place is -1 gets zeros."""
    xp, limits = namespace(k), precision(k.dtype)
    active = places(rest) == place
    # Rounded up, like a cut's coefficients, so that the point covers r exactly.
    height = quotient(need, xp.where(place < 0, 1, k))
    y = xp.maximum(height * limits.up(ULPS_Y), 2 * limits.tiny)
    return xp.where(active, k, xp.where(place < 0, 0, rest)), xp.where(active, y, 0)
