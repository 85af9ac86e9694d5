"""Linear optimisation over one row, in O(n)."""

import dataclasses
import math
from typing import NamedTuple

from jaxcover.hull.cover import Cover, term_data
from jaxcover.hull.division import quotient
from jaxcover.hull.precision import ULPS_Y, precision
from jaxcover.hull.status import Status
from jaxcover.support.arrays import namespace
from jaxcover.support.pytrees import pytree
from jaxcover.support.types import Array, Float, Int

_FADES, _FALLS, _UNSOUND = 1, 2, 3  # what a term may show, from the mildest


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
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


class _Offers(NamedTuple):
    """What each term would do if it had to cover `r` alone, and what it does otherwise."""

    k: Array  # its x, if it covers r
    height: Array  # its y then
    rest: Array  # its x, if it does not
    cost: Array  # of k and height
    rank: Array  # the least wins
    vanishing: Array  # whether its cost only tends to zero, as x grows


def minimize_kernel(cover: Cover, c: Array, d: Array) -> Minimum:
    """Rest every `x` at its cheaper bound, then pay for the cheapest term to cover `r` alone."""
    xp = namespace(c)
    _, u, usable = term_data(cover)
    need = cover.r[..., None] if cover.delta is None else quotient(cover.r[..., None], cover.delta)
    offers = _offers(need, u, c, d)
    active = xp.arange(c.shape[-1]) == xp.argmin(offers.rank, axis=-1)[..., None]
    value = xp.sum(xp.where(active, offers.cost, c * offers.rest), axis=-1)

    sound = usable & xp.isfinite(c) & xp.isfinite(d)
    falls = (d < 0) | ((c < 0) & (u == xp.inf))
    empty = xp.min(offers.rank, axis=-1) == xp.inf
    status = _status(value, sound, falls, active & offers.vanishing, empty)
    return Minimum(_reported(value, status), *_point(offers, active, status), status)


def cheapest_index(need: Array, u: Array, c: Array, d: Array) -> Array:
    """The whole `k` in `[1, u]` of least `c k + d need / k`.

    For `c > 0` it is the least with `k (k + 1) >= need d / c`.
    """
    xp, limits = namespace(c), precision(c.dtype)
    # The ratio itself may overflow, its root not. A product settles what the root leaves open.
    root = xp.sqrt(need) * xp.sqrt(xp.maximum(d, 0)) / xp.sqrt(xp.where(c > 0, c, 1))
    near = xp.floor(xp.minimum(root, limits.huge))
    k = xp.where(near * c * (near + 1) < need * d, near + 1, near)
    without_cost = xp.where(u == xp.inf, xp.where(d > 0, limits.max_index, 1), u)
    return xp.maximum(xp.minimum(xp.where(c > 0, k, without_cost), u), 1)


def _offers(need: Array, u: Array, c: Array, d: Array) -> _Offers:
    xp, endless = namespace(c), u == math.inf
    k, rest = cheapest_index(need, u, c, d), xp.where((c < 0) & ~endless, u, 0)
    vanishing = endless & (c == 0) & (d > 0)
    height = quotient(need, k)
    extra = xp.minimum(c * (k - rest) + d * height, precision(c.dtype).huge)
    # A free term wins every tie at zero, so that a minimum that can be attained is.
    free = (c <= 0) & (d == 0)
    rank = xp.where(free, -2, xp.where(vanishing, -1, extra))
    cost = xp.where(vanishing, 0, c * k + d * height)
    return _Offers(k, height, rest, cost, xp.where(u > 0, rank, xp.inf), vanishing)


def _status(value: Array, sound: Array, falls: Array, fades: Array, empty: Array) -> Array:
    """The worst thing that any one term shows decides the row, in a single reduction."""
    xp = namespace(value)
    worst = xp.max(xp.where(sound, xp.where(falls, _FALLS, fades * _FADES), _UNSOUND), axis=-1)
    status = xp.where(worst == _FADES, Status.NOT_ATTAINED.value, Status.OPTIMAL.value)
    status = xp.where(xp.isfinite(value), status, Status.INVALID.value)
    status = xp.where(worst == _FALLS, Status.UNBOUNDED.value, status)
    status = xp.where(empty, Status.INFEASIBLE.value, status)
    return xp.where(worst == _UNSOUND, Status.INVALID.value, status).astype("int32")


def _reported(value: Array, status: Array) -> Array:
    xp = namespace(value)
    value = xp.where(status == Status.UNBOUNDED.value, -xp.inf, value)
    value = xp.where(status == Status.INFEASIBLE.value, xp.inf, value)
    return xp.where(status == Status.INVALID.value, xp.nan, value)


def _point(offers: _Offers, active: Array, status: Array) -> tuple[Array, Array]:
    """`x` and `y`. The latter is rounded up, so that the point covers `r` exactly."""
    xp, limits = namespace(active), precision(offers.k.dtype)
    found = ((status == Status.OPTIMAL.value) | (status == Status.NOT_ATTAINED.value))[..., None]
    y = xp.maximum(offers.height * limits.up(ULPS_Y), 2 * limits.tiny)
    x = xp.where(active, offers.k, offers.rest)
    return xp.where(found, x, 0), xp.where(found & active, y, 0)
