"""From indices to inequalities, rounded so that they hold in exact arithmetic."""

import dataclasses

from jaxcover.hull.cover import Cover, above, term_data
from jaxcover.hull.division import reciprocal
from jaxcover.hull.precision import ULPS_A, ULPS_B, ULPS_RHS, precision
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.batched import Batched
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import sums
from jaxcover.support.types import Array, Float

# A cut that is a bound has one of these in `k` at its term, and 0 at the others.
X_LOWER, X_UPPER, Y_LOWER = -1, -2, -3


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Facet(Batched):
    """The inequality `a . x + b . y >= rhs`. `a` and `b` are `(..., n)`, `rhs` is `(...)`."""

    a: Float[Array, "*batch n"]
    b: Float[Array, "*batch n"]
    rhs: Float[Array, "*batch"]


def has_cap(u: Array) -> Array:
    """Whether `u` is small enough for its cap to have an index in this dtype."""
    return u <= precision(u.dtype).max_index


def box_bound(u: Array) -> Array:
    """`u`, raised a little where it is so large that a cast may have lowered it."""
    return namespace(u).where(has_cap(u), u, u * precision(u.dtype).up(2))


def coefficients(
    s: Array | float, cap: Array | bool, k: Array, lower: Array | None = None
) -> tuple[Array, Array]:
    """Return `a` and `b` of each term, rounded up, for indices `lower < k <= u + 1` in floats.

    Piece `k` is `a (x - lower) + b y`, with `a = 1 / (2k - 1 - lower)` and `b = s k (k - 1) a`.
    Where `cap` says that `k > u`, it has `a = 0` and `b = s u`.
    """
    xp = namespace(s, k)
    limits = precision(k.dtype)
    inverse = reciprocal(above(lower, 2 * k - 1))
    a = xp.where(cap, 0, xp.minimum(inverse * limits.up(ULPS_A), 1))
    b = (k - 1) * xp.where(cap, 1, k * inverse) * (s * limits.up(ULPS_B))
    return a, b


def decode(s: Array, cap: Array, k: Array, lower: Array | None = None) -> tuple[Array, Array]:
    """`a` and `b` of the cut that `k` stands for: a facet, a bound, or zeros where `k` is 0."""
    xp, dtype = namespace(s, k), s.dtype
    a, b = coefficients(s, cap, xp.maximum(k, 1).astype(dtype), lower)
    a = xp.where(k > 0, a, (k == X_LOWER).astype(dtype) - (k == X_UPPER).astype(dtype))
    return a, xp.where(k > 0, b, (k == Y_LOWER).astype(dtype))


def raised_side(a: Array, lower: Array) -> Array:
    """Return `1 + a . lower` for a facet's `a`, rounded down by a few ulps for any row length.

    Each product is at most about 1. Its leading bits sum with no error, in any order. The
    remainders are so small that the error of their sum does not show.
    """
    xp = namespace(a, lower)
    limits = precision(a.dtype)
    length = a.shape[-1]
    unit = limits.eps * 2.0 ** length.bit_length()
    products = (a * lower) * (1 / unit)
    leading = xp.floor(products)
    exact, remainder = sums([leading, products - leading])
    total = (exact + remainder * max(1 - length * limits.eps, 0)) * unit
    return xp.where(total > 0, (1 + total) * limits.down(ULPS_RHS), 1)


def facet_kernel(cover: Cover, k: Array) -> Facet:
    """The facet with indices `k`, or `0 >= 0` in a row whose data or indices are bad."""
    xp = namespace(cover.r, k)
    s, u, usable = term_data(cover)
    index = materialized(k.astype(cover.r.dtype))  # the caller's program may have rounded a tie
    in_range = (index >= first_index(cover.lower)) & (index <= last_index(u))
    good = xp.all(usable & (index == xp.floor(index)) & in_range, axis=-1)
    is_kept = good[..., None] & usable
    if cover.lower is None:
        return Facet(*decode(s, index > u, xp.where(is_kept, index, 0)), good.astype(index.dtype))
    lower = xp.where(is_kept, cover.lower, 0)
    a, b = decode(s, index > u, xp.where(is_kept, index, 0), lower)
    a = materialized(a)  # the right-hand side must come from the very same numbers
    return Facet(a, b, xp.where(good, raised_side(a, lower), 0))


def first_index(lower: Array | None) -> Array | int:
    """Return the least index of each term."""
    return 1 if lower is None else lower + 1


def last_index(u: Array) -> Array:
    """The largest index of each term: its cap, or the dtype's limit where it has none."""
    return namespace(u).where(has_cap(u), u + 1, precision(u.dtype).max_index)
