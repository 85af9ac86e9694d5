"""Linear optimisation over one row, in O(n)."""

import dataclasses

from jaxcover.hull import backend
from jaxcover.hull.backend import Array
from jaxcover.hull.cover import Cover, term_data
from jaxcover.hull.precision import ULPS_Y, precision
from jaxcover.hull.status import Status


@backend.pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
    """What `minimize` found for each row.

    Attributes:
        value: `(...)`, the infimum: `-inf` if `UNBOUNDED`, `inf` if `INFEASIBLE`, NaN if `INVALID`.
        x, y: `(..., n)`, a point of the set in exact arithmetic: a minimiser if `OPTIMAL`,
            a point near the infimum if `NOT_ATTAINED`. Otherwise zeros.
        status: `(...)` int32, values of `Status`.
    """

    value: Array
    x: Array
    y: Array
    status: Array


def minimize_kernel(cover: Cover, c: Array, d: Array) -> Minimum:
    """Rest every `x` at its cheaper bound, then pay for the cheapest term to cover `r` alone."""
    xp = backend.namespace(c)
    limits = precision(c.dtype)
    _, u, usable = term_data(cover)
    need = cover.r[..., None] if cover.delta is None else cover.r[..., None] / cover.delta
    endless = u == xp.inf
    rest = xp.where((c < 0) & ~endless, u, 0)

    # The least k with k (k + 1) >= need d / c. The ratio itself may overflow, its root not.
    root = xp.sqrt(need * xp.maximum(d, 0)) / xp.sqrt(xp.where(c > 0, c, 1))
    k = xp.ceil(xp.where(root < 1 / limits.eps, xp.sqrt(root * root + 0.25) - 0.5, root))
    k = xp.where(c > 0, k, xp.where(endless, xp.where(d > 0, limits.max_index, 1), u))
    k = xp.maximum(xp.minimum(k, u), 1)

    vanishing = endless & (c == 0) & (d > 0)  # its cost tends to zero as x grows
    free = (u > 0) & (c <= 0) & (d == 0)
    extra = xp.where(vanishing, 0, c * (k - rest) + d * need / k)
    # A free term wins every tie at zero, so that a minimum that can be attained is.
    rank = xp.where(free, -2, xp.where(vanishing, -1, xp.minimum(extra, limits.huge)))
    rank = xp.where(u > 0, rank, xp.inf)
    active = xp.arange(rank.shape[-1]) == xp.argmin(rank, axis=-1)[..., None]
    value = xp.sum(
        xp.where(active, xp.where(vanishing, 0, c * k + d * need / k), c * rest), axis=-1
    )

    # The worst thing that any one term shows decides the row.
    sound = usable & xp.isfinite(c) & xp.isfinite(d)
    falls = (d < 0) | ((c < 0) & endless)
    trouble = xp.max(xp.where(sound, xp.where(falls, 2, active & vanishing), 3), axis=-1)
    status = xp.where(xp.isfinite(value), Status.OPTIMAL.value, Status.INVALID.value)
    status = xp.where((trouble == 1) & xp.isfinite(value), Status.NOT_ATTAINED.value, status)
    status = xp.where(trouble == 2, Status.UNBOUNDED.value, status)
    status = xp.where(xp.min(rank, axis=-1) == xp.inf, Status.INFEASIBLE.value, status)
    status = xp.where(trouble == 3, Status.INVALID.value, status).astype("int32")

    found = (status == Status.OPTIMAL.value) | (status == Status.NOT_ATTAINED.value)
    value = xp.where(status == Status.UNBOUNDED.value, -xp.inf, value)
    value = xp.where(status == Status.INFEASIBLE.value, xp.inf, value)
    value = xp.where(status == Status.INVALID.value, xp.nan, value)
    # Rounded up, like a cut's coefficients, so that the point covers r exactly.
    y = xp.maximum(need / k * limits.up(ULPS_Y), 2 * limits.tiny)
    x = xp.where(found[..., None], xp.where(active, k, rest), 0)
    return Minimum(value, x, xp.where(found[..., None] & active, y, 0), status)
