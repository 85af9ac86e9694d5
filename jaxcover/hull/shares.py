"""A term's share of its row at a point, for indices of any size.

`project` and `sample` move points, and return no index. They therefore keep indices in floats, and
are not bound by the largest index of a cut. Both count from the lower bound: `rise = x - lower`,
and piece `j` is the piece with `k = lower + j`.
"""

from typing import Any, NamedTuple

from jaxcover.hull.cover import Cover, term_data
from jaxcover.hull.division import reciprocal
from jaxcover.hull.precision import precision
from jaxcover.support.arrays import namespace
from jaxcover.support.types import Array

_BEYOND_RANGE = 2.0**20  # an index this many times the largest x stands for an unbounded term


class TermData(NamedTuple):
    """Each term's `s = delta / r`, its lower bound, and `width = u - lower`.

    An infinite `u` is replaced by one that is too large for its cap to matter.
    """

    s: Array
    lower: Array | float
    width: Array

    @classmethod
    def of(cls, cover: Cover, is_kept: Array) -> "TermData":
        """Return the cover's terms. Those that are not kept become harmless, with `u = 0`."""
        xp = namespace(cover.r)
        s, u, _ = term_data(cover)
        u = xp.minimum(u, _BEYOND_RANGE * precision(s.dtype).max_scale)
        lower = 0.0 if cover.lower is None else xp.where(is_kept, cover.lower, 0)
        return cls(xp.where(is_kept, s, 1), lower, xp.where(is_kept, u - lower, 0))

    def indexed(self, index: Any) -> "TermData":
        """Return the terms with this index applied to each of their arrays."""
        lower = self.lower if isinstance(self.lower, float) else self.lower[index]
        return TermData(self.s[index], lower, self.width[index])


def piece(terms: TermData, j: Array) -> tuple[Array, Array]:
    """Return `a` and `b / s` of piece `j >= 1`, which is `a rise + b y`. `j` may be fractional."""
    a = reciprocal(terms.lower + (2 * j - 1))
    # The limit never binds. It keeps XLA from forming `(j - 1) j`, which can overflow.
    return a, terms.lower + (j - 1) * namespace(j).minimum(j * a, 1)


def piece_or_cap(terms: TermData, j: Array, is_cap: Array) -> tuple[Array, Array]:
    """Return `a` and `b / s` of piece `j`, or of the cap."""
    xp = namespace(j)
    a, b_over_s = piece(terms, j)
    return xp.where(is_cap, 0, a), xp.where(is_cap, terms.lower + terms.width, b_over_s)


def lowest_piece(terms: TermData, rise: Array, y: Array) -> tuple[Array, Array]:
    """Return `a` and `b / s` of each term's lowest piece at a point with `rise, y >= 0`.

    Its index is the least `j` with `j (lower + j) s y >= rise`. Roots are taken before products,
    so that nothing overflows.
    """
    xp = namespace(rise, y)
    limits = precision(rise.dtype)
    root_of_sy = xp.maximum(xp.sqrt(terms.s) * xp.sqrt(y), limits.tiny)
    plain_root = xp.clip(xp.sqrt(rise) / root_of_sy, limits.tiny, limits.huge)
    ratio = 0.5 * terms.lower / plain_root
    root = plain_root / (ratio + xp.sqrt(ratio * ratio + 1))
    is_cap = (root > terms.width) | (terms.width == 0)
    j = xp.maximum(xp.ceil(xp.minimum(root, terms.width)), 1)
    return piece_or_cap(terms, j, is_cap)


def share_of_piece(terms: TermData, a: Array, b_over_s: Array, rise: Array, y: Array) -> Array:
    """Return `a rise + b y`. The product is formed in an order in which it cannot underflow."""
    xp = namespace(rise, y)
    b = terms.s * b_over_s
    return a * rise + xp.where(b <= precision(y.dtype).huge, b * y, (terms.s * y) * b_over_s)


def shares(terms: TermData, rise: Array, y: Array) -> Array:
    """Return each term's lowest piece at the point. They sum to 1 or more within the hull."""
    a, b_over_s = lowest_piece(terms, rise, y)
    return share_of_piece(terms, a, b_over_s, rise, y)


def rounding_of_total(like: Array) -> float:
    """Return a bound on the relative error in the sum of a row's `shares`."""
    return (0.5 * like.shape[-1] + 12) * precision(like.dtype).eps
