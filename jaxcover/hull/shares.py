"""How much of its covering row each term can cover at a point, for projection and sampling.

A row `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, is written as
`sum_i s_i x_i y_i >= 1`, with `s = delta / r`, each `x_i` an integer from `lower_i` to `u_i`, and
`y_i >= 0`. Each product is a *term*. Here everything is *shifted* to count from the lower bound:
`rise = x - lower` and `width = u - lower`. A term has the linear functions `a rise + b y` below,
its *pieces*, with the *index* `j`. The last one is its *cap*:

    j = 1 .. width:    a = 1 / (lower + 2j - 1),    b = s (lower + j (j - 1) a)
    the cap:           a = 0,                       b = s u

A term's *share* at a point is the value of its lowest piece there. A point within the bounds is in
the row's convex hull exactly if the shares sum to at least 1.

The public calls `project` and `sample` need the shares, to find the hull's nearest point and to
round a point at random. They never return a `j`, so unlike separation they put no limit on it.
Nothing here uses directed rounding: the callers allow for `share_sum_error` instead.

A `Cover` holds the data of a batch of rows, and `ShiftedTerms` holds each term's `s`, `lower` and
`width`. Its `lower` is the float 0 if there are no lower bounds. A piece is passed as `a` and
`b / s`, since `b` may overflow. `xp` is NumPy or `jax.numpy`, as the arrays require.
`precision(dtype)` has the dtype's limits, such as its least normal number `tiny` and its largest
number `huge`. `reciprocal` is `1 / v` with a known error on any device.
"""

from typing import Any, NamedTuple

from jaxcover.hull.cover import Cover, scaled_terms
from jaxcover.hull.precision import precision, reciprocal
from jaxcover.support.arrays import namespace
from jaxcover.support.types import Array

_BEYOND_RANGE = 2.0**20  # a bound of this many times `max_scale` replaces u = inf


class ShiftedTerms(NamedTuple):
    """Each term's `s = delta / r`, its lower bound, and `width = u - lower`.

    `lower` is the float 0 if the cover has no lower bounds.
    """

    s: Array
    lower: Array | float
    width: Array

    @classmethod
    def from_cover(cls, cover: Cover, is_kept: Array) -> "ShiftedTerms":
        """Return the cover's terms. Where `is_kept` is False, they get `s = 1` and `u = 0`.

        The caller sets `is_kept` to False where it cannot use the data or the point, such as one
        that is not finite, so that no NaN spreads. An infinite `u` is replaced by a finite one, so
        large that the cap is the lowest piece only where `y` is practically 0.
        """
        xp = namespace(cover.r)
        # This gives s and u. The third result, whether the data is valid, is the caller's to check.
        s, u, _ = scaled_terms(cover)
        # This is far above `max_scale`, the largest s or 1 / s that a row may have.
        u = xp.minimum(u, _BEYOND_RANGE * precision(s.dtype).max_scale)
        lower = 0.0 if cover.lower is None else xp.where(is_kept, cover.lower, 0)
        return cls(s=xp.where(is_kept, s, 1), lower=lower, width=xp.where(is_kept, u - lower, 0))

    def indexed(self, index: Any) -> "ShiftedTerms":
        """Return the terms with a NumPy index, such as a mask of rows, applied to each array.

        The projection uses it to leave out the rows whose search has ended, and to add an axis.
        """
        lower = self.lower if isinstance(self.lower, float) else self.lower[index]
        return ShiftedTerms(s=self.s[index], lower=lower, width=self.width[index])


def shifted_piece(terms: ShiftedTerms, j: Array) -> tuple[Array, Array]:
    """Return `a` and `b / s` of each term's piece `j >= 1`, where `j` may be fractional.

    A fractional `j` lets the projection search for a piece by bisection and Newton's method.
    """
    a = reciprocal(terms.lower + (2 * j - 1))
    # The minimum changes nothing, as j a <= 1. It keeps XLA from forming `(j - 1) j`, which can
    # overflow.
    j_times_a = namespace(j).minimum(j * a, 1)
    return a, terms.lower + (j - 1) * j_times_a


def shifted_piece_or_cap(terms: ShiftedTerms, j: Array, is_cap: Array) -> tuple[Array, Array]:
    """Return `a` and `b / s` of each term's piece `j`, or of its cap where `is_cap` says so.

    The terms of one array may need either formula, so both are computed.
    """
    xp = namespace(j)
    a, b_over_s = shifted_piece(terms, j)
    u = terms.lower + terms.width
    return xp.where(is_cap, 0, a), xp.where(is_cap, u, b_over_s)


def lowest_shifted_piece(terms: ShiftedTerms, rise: Array, y: Array) -> tuple[Array, Array]:
    """Return `a` and `b / s` of each term's lowest piece at a point with `rise, y >= 0`.

    That piece gives the term's share, and the share's gradient. Its index is the least `j` with
    `j (lower + j) s y >= rise`. In solving that quadratic, square roots are taken before products,
    so that nothing overflows.
    """
    xp = namespace(rise, y)
    limits = precision(rise.dtype)
    sqrt_of_sy = xp.maximum(xp.sqrt(terms.s) * xp.sqrt(y), limits.tiny)
    root_without_lower = xp.clip(xp.sqrt(rise) / sqrt_of_sy, limits.tiny, limits.huge)
    ratio = 0.5 * terms.lower / root_without_lower
    root = root_without_lower / (ratio + xp.sqrt(ratio * ratio + 1))
    is_cap = (root > terms.width) | (terms.width == 0)
    j = xp.maximum(xp.ceil(xp.minimum(root, terms.width)), 1)
    return shifted_piece_or_cap(terms, j, is_cap)


def piece_value(terms: ShiftedTerms, a: Array, b_over_s: Array, rise: Array, y: Array) -> Array:
    """Return the value `a rise + b y` of a piece, given its `a` and `b / s`.

    For a term's lowest piece, this is its share. `b y` is formed from `b` where that is finite,
    since `s y` could underflow.
    """
    xp = namespace(rise, y)
    b = terms.s * b_over_s
    is_b_finite = b <= precision(y.dtype).huge
    return a * rise + xp.where(is_b_finite, b * y, (terms.s * y) * b_over_s)


def shares_at(terms: ShiftedTerms, rise: Array, y: Array) -> Array:
    """Return the value of each term's lowest piece at a point with `rise, y >= 0`.

    These are the terms' shares, whose sum tells whether the point is in the row's hull.
    """
    a, b_over_s = lowest_shifted_piece(terms, rise, y)
    return piece_value(terms, a, b_over_s, rise, y)


def share_sum_error(like: Array) -> float:
    """Return a bound on the relative rounding error in the sum of a row's shares.

    Callers use it as their tolerance in comparing that sum with 1. It allows half an ulp for each
    addition, and 12 for a share itself. `like` is any per-term array, which gives the number of
    terms and the dtype.
    """
    num_terms = like.shape[-1]
    return (0.5 * num_terms + 12) * precision(like.dtype).eps
