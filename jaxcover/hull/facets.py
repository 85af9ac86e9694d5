"""From indices to the coefficients of a cut, rounded so that it holds in exact arithmetic.

A row is `sum_i delta_i x_i y_i >= r`, with positive weights `delta_i`, each `x_i` an integer from
`lower_i` to `u_i`, and `y_i >= 0`. We divide it by `r`, and write `s = delta / r`. Each product is
a *term*. One term alone covers the row at the points `(k, 1 / (s k))`. Its *piece* `k` is the
linear function `a (x - lower) + b y` that is 1 at the points `k - 1` and `k`. Its last piece, the
*cap*, has the index `u + 1`, and is 1 wherever `y` is that of point `u`:

    lower < k <= u:    a = 1 / (2k - 1 - lower),    b = s k (k - 1) a
    k = u + 1:         a = 0,                       b = s u

A facet of the row's hull takes one piece for each term, and says that their sum is at least 1. A
*blend* is a valid cut with fractional indices: a term with `k = j + f` takes `1 - f` of piece `j`
and `f` of piece `j + 1`. No variable is negative, so it is safe to round `a` and `b` up and the
right-hand side down.

The three `_kernel` functions compute the public calls `facet`, `blend` and `blend_index`.
Separation uses the other functions to write out its cuts. A `Facet` is the cut
`a . x + b . y >= rhs` of each row. Indices are held in floats, and run from `first_index`, which is
`lower + 1`, to `last_index`, which is `u + 1`. A term with `u` above the dtype's `max_index` stops
there, and has no cap. A row with invalid data or indices gets the cut `0 >= 0`, since compiled code
cannot raise an error.

A `Cover` holds the data of a batch of rows, with the terms along the last axis. A `lower` of None
is 0. `scaled_terms` returns its `s`, its `u`, and whether each term's data is valid. `xp` is NumPy
or `jax.numpy`, as the arrays require. `materialized` is the identity, but makes XLA store a value,
so that all its uses see one rounding. `precision(dtype).up(n)` and `.down(n)` are the factors
`1 + n eps` and `1 - n eps`, and each `ULPS_` constant is the `n` that covers one quantity's
rounding error. `reciprocal` and `quotient` divide with a known error on any device.
"""

import dataclasses
from typing import NamedTuple

from jaxcover.hull.cover import Cover, above_lower, scaled_terms
from jaxcover.hull.minimize import cheapest_index
from jaxcover.hull.precision import (
    ULPS_A,
    ULPS_B,
    ULPS_BLEND,
    ULPS_RHS,
    precision,
    quotient,
    reciprocal,
)
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.pytrees import Batched, pytree
from jaxcover.support.reductions import fused_sums
from jaxcover.support.types import Array, Float

# A cut that is a bound has one of these codes in `k` at its term, and 0 at the others.
X_LOWER = -1
X_UPPER = -2
Y_LOWER = -3


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Facet(Batched):
    """The inequality `a . x + b . y >= rhs`. `a` and `b` are `(..., n)`, `rhs` is `(...)`."""

    a: Float[Array, "*batch n"]
    b: Float[Array, "*batch n"]
    rhs: Float[Array, "*batch"]


def has_cap(u: Array) -> Array:
    """Return whether `u` is small enough for its cap to have an index in this dtype.

    A term with a larger `u` is treated as if its `x` had no upper bound.
    """
    return u <= precision(u.dtype).max_index


def first_index(lower: Array | None) -> Array | int:
    """Return the index of each term's first piece.

    Callers check or clip indices against it.
    """
    return 1 if lower is None else lower + 1


def last_index(u: Array) -> Array:
    """Return the index of each term's cap, or the dtype's largest index where it has no cap.

    It is the largest index that a cut may use, so callers check or clip indices against it.
    """
    return namespace(u).where(has_cap(u), u + 1, precision(u.dtype).max_index)


def safe_upper_bound(u: Array) -> Array:
    """Return `u`, raised a little where its conversion to this dtype may have rounded it down.

    That can happen only above `max_index`, where a term has no cap. Separation may return `x <= u`
    as a cut, and that must hold for the `u` that the user gave.
    """
    return namespace(u).where(has_cap(u), u, u * precision(u.dtype).up(2))


def piece_coefficients(
    s: Array | float, is_cap: Array | bool, k: Array, lower: Array | None = None
) -> tuple[Array, Array]:
    """Return `a` and `b` of each term's piece `k`, both rounded up.

    `k` holds floats from `lower + 1` to `u + 1`, and `is_cap` says where it is `u + 1`. Since `b`
    is proportional to `s`, a caller can pass `s = 1` to get `b / s`.
    """
    xp = namespace(s, k)
    limits = precision(k.dtype)
    inverse = reciprocal(above_lower(lower, 2 * k - 1))  # 1 / (2k - 1 - lower)
    a = xp.where(is_cap, 0, xp.minimum(inverse * limits.up(ULPS_A), 1))
    # At the cap, k - 1 is u.
    b = (k - 1) * xp.where(is_cap, 1, k * inverse) * (s * limits.up(ULPS_B))
    return a, b


def cut_coefficients(
    s: Array, is_cap: Array, k: Array, lower: Array | None = None
) -> tuple[Array, Array]:
    """Return `a` and `b` of the facet or the bound that `k` encodes.

    Separation returns a variable's bound in place of a facet if the point breaks one, and records
    either in `k`. A positive `k` is the index of a piece, and 0 gives `a = b = 0`. A negative one
    is the code of a bound: it gives `a = 1` for `x >= lower`, `a = -1` for `-x >= -u`, and `b = 1`
    for `y >= 0`.
    """
    xp = namespace(s, k)
    dtype = s.dtype
    piece_a, piece_b = piece_coefficients(s, is_cap, xp.maximum(k, 1).astype(dtype), lower)
    is_piece = k > 0
    bound_a = (k == X_LOWER).astype(dtype) - (k == X_UPPER).astype(dtype)
    bound_b = (k == Y_LOWER).astype(dtype)
    return xp.where(is_piece, piece_a, bound_a), xp.where(is_piece, piece_b, bound_b)


def facet_rhs(a: Array, lower: Array) -> Array:
    """Return a facet's right-hand side `1 + a . lower`, rounded down by a few ulps.

    `a . lower` comes from moving each piece's constant to the right. The error of an ordinary sum
    would grow with the row's length. But each product is at most about 1, so we split it into a
    multiple of a power of two, `grid_step`, and a remainder. The multiples sum with no error, in
    any order. The remainders are so small that the error of their sum is negligible.
    """
    xp = namespace(a, lower)
    limits = precision(a.dtype)
    num_terms = a.shape[-1]
    grid_step = limits.eps * 2.0 ** num_terms.bit_length()
    products = (a * lower) * (1 / grid_step)
    multiples = xp.floor(products)
    # Both sums over each row's terms are taken in one pass.
    exact_sum, remainder_sum = fused_sums([multiples, products - multiples])
    round_down = max(1 - num_terms * limits.eps, 0)
    total = (exact_sum + remainder_sum * round_down) * grid_step
    return xp.where(total > 0, (1 + total) * limits.down(ULPS_RHS), 1)


def facet_kernel(cover: Cover, k: Array) -> Facet:
    """Return the facet with the indices `k`, or `0 >= 0` in a row with invalid input."""
    xp = namespace(cover.r, k)
    s, u, has_valid_data = scaled_terms(cover)
    # The caller may have rounded k from a value halfway between two integers. If XLA computed that
    # again for each use, `a` and `b` could come from different pieces.
    index = materialized(k.astype(cover.r.dtype))
    is_in_range = (index >= first_index(cover.lower)) & (index <= last_index(u))
    is_integer = index == xp.floor(index)
    is_valid_row = xp.all(has_valid_data & is_integer & is_in_range, axis=-1)
    is_in_valid_row = is_valid_row[..., None] & has_valid_data
    is_cap = index > u
    # `cut_coefficients` returns the a and b of each piece, and zeros for the index 0.
    index_or_zero = xp.where(is_in_valid_row, index, 0)
    if cover.lower is None:
        a, b = cut_coefficients(s, is_cap, index_or_zero)
        return Facet(a=a, b=b, rhs=is_valid_row.astype(index.dtype))

    lower = xp.where(is_in_valid_row, cover.lower, 0)
    a, b = cut_coefficients(s, is_cap, index_or_zero, lower)
    a = materialized(a)  # the right-hand side must come from the very same numbers
    # `facet_rhs` is 1 + a . lower, rounded down.
    return Facet(a=a, b=b, rhs=xp.where(is_valid_row, facet_rhs(a, lower), 0))


class NeighbouringPieces(NamedTuple):
    """The two pieces between which each term's fractional index lies.

    Attributes:
        a_low, b_low: the coefficients of the piece with the lower index.
        a_high, b_high: those of the next piece.
        weight: the next piece's part in their convex combination, from 0 to 1.
    """

    a_low: Array
    b_low: Array
    a_high: Array
    b_high: Array
    weight: Array


def neighbouring_pieces(s: Array, u: Array, k: Array) -> NeighbouringPieces:
    """Return the pieces on both sides of each fractional index `k`, for terms with `lower = 0`.

    A blend is their convex combination, in which the one with the higher index gets the fraction
    `weight`. The last index counts as the end of the interval before it, so that a blend has a
    derivative by `k` there too.
    """
    xp = namespace(s, k)
    last = last_index(u)
    low = xp.maximum(xp.minimum(xp.floor(k), last - 1), 1)
    high = xp.minimum(low + 1, last)
    a_low, b_low = piece_coefficients(s, low > u, low)
    a_high, b_high = piece_coefficients(s, high > u, high)
    return NeighbouringPieces(
        a_low=a_low, b_low=b_low, a_high=a_high, b_high=b_high, weight=k - low
    )


def blend_kernel(cover: Cover, k: Array) -> Facet:
    """Return the blend with the fractional indices `k`, or `0 >= 0` in a row with invalid input.

    This computes the public call `blend`, which allows no lower bounds. Unlike a facet, a blend is
    differentiable in `k`, so gradient methods and neural networks can choose it.
    """
    xp = namespace(cover.r, k)
    s, u, has_valid_data = scaled_terms(cover)
    k = materialized(k)  # or XLA might compute k twice, and round it differently for a and b
    is_valid_row = xp.all(has_valid_data & (k >= 1) & (k <= last_index(u)), axis=-1)
    is_in_valid_row = is_valid_row[..., None]
    # This has the a and b of the pieces with the integer indices below (`low`) and above (`high`)
    # each k, and the fraction of the higher one in the mix (`weight`).
    pieces = neighbouring_pieces(s, u, xp.where(is_in_valid_row, k, 1))
    weight = pieces.weight  # both it and 1 - weight are exact
    is_fractional = (weight > 0) & (weight < 1)
    round_up = precision(k.dtype).up(ULPS_BLEND)

    def interpolate(low: Array, high: Array) -> Array:
        """Mix a coefficient of both pieces. At an integer index this needs no rounding up."""
        mixed = (1 - weight) * low + weight * high
        mixed = xp.where(is_fractional, mixed * round_up, mixed)
        return xp.where(is_in_valid_row, mixed, 0)

    return Facet(
        a=interpolate(pieces.a_low, pieces.a_high),
        b=interpolate(pieces.b_low, pieces.b_high),
        rhs=is_valid_row.astype(k.dtype),
    )


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class BlendIndices:
    """A blend's fractional indices, wrapped because a kernel must return a dataclass of arrays."""

    k: Array


def blend_index_kernel(cover: Cover, c: Array, d: Array) -> BlendIndices:
    """Return the fractional index at which each term's `a : b` is `c : d`.

    This turns linear costs, such as Lagrange multipliers, into a cut. `c` and `d` are the costs of
    `x` and `y`, and a negative one counts as zero. A term gets the index 1 if its data is invalid,
    a cost is not finite, or its `u` is 0.

    Let `m` be a term's least `c x + d y` subject to `s x y >= 1`. Both pieces adjacent to the
    returned index are 1 at the point that attains `m`, so their blend is `(c x + d y) / m`. No
    term's `m` is below the minimum of `c . x + d . y` subject to the row. So the cut implies that
    `c . x + d . y` is at least that minimum.
    """
    xp = namespace(cover.r, c)
    s, u, has_valid_data = scaled_terms(cover)
    is_valid = has_valid_data & (u > 0) & xp.isfinite(c) & xp.isfinite(d)
    s = xp.where(is_valid, s, 1)
    u = xp.where(is_valid, u, 1)
    c = xp.where(is_valid, xp.maximum(c, 0), 0)
    d = xp.where(is_valid, xp.maximum(d, 0), 0)
    # Only the ratio of the costs matters, so the larger one is scaled to 1.
    larger_cost = xp.maximum(xp.maximum(c, d), precision(c.dtype).tiny)
    c = quotient(c, larger_cost)
    d = quotient(d, larger_cost)

    # `cheapest_index` is the integer x of the point that attains `m`.
    low = xp.minimum(cheapest_index(1 / s, u, c, d), last_index(u) - 1)
    # These are the a and b of the pieces `low` and `low + 1` (`high`).
    pieces = neighbouring_pieces(s, u, low)
    # `d a - c b` is linear in `weight`, the fraction of the higher piece in the mix. It falls from
    # `surplus` at one piece to `-deficit` at the next, and we want its zero.
    surplus = xp.maximum(d * pieces.a_low - c * pieces.b_low, 0)
    deficit = xp.maximum(c * pieces.b_high - d * pieces.a_high, 0)
    decrease = surplus + deficit
    weight = xp.minimum(quotient(surplus, xp.where(decrease > 0, decrease, 1)), 1)
    return BlendIndices(k=xp.where(is_valid, low + weight, 1))
