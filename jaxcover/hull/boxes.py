"""Each term's lowest piece within bounds on both of its factors.

A piece is a linear function that is nowhere below the term's share of its row, `min(1, s x y)`.
Those of the hull use `lower <= x <= u`. With `y_lower <= y <= y_upper`, McCormick's two
overestimators of `s x y` are pieces too. One piece for each term, summed, is at least 1 at every
feasible point.
"""

from typing import NamedTuple

from jaxcover.hull.cover import above
from jaxcover.hull.facets import coefficients, has_cap
from jaxcover.hull.precision import ULPS_B, precision
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.types import Array

LEAST_COEFFICIENT = 2.0**-26
"""No cut has a smaller one. It is 15 times what HiGHS and SCIP drop."""

_MARGIN_ULPS = 32  # by which a McCormick piece must be lower, so that the hull's piece wins a tie


class Box(NamedTuple):
    """Each term's bounds, whole for `x`. None stands for 0, or for `inf` in `y_upper`."""

    lower: Array | None
    u: Array
    y_lower: Array | None
    y_upper: Array | None

    def clip(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the point of the box that is nearest to `(x, y)`."""
        xp = namespace(x, y)
        x = xp.minimum(xp.maximum(x, 0 if self.lower is None else self.lower), self.u)
        y = xp.maximum(y, 0 if self.y_lower is None else self.y_lower)
        return x, y if self.y_upper is None else xp.minimum(y, self.y_upper)


class Tightened(NamedTuple):
    """For each bound of a `Box`, whether a node has made it tighter."""

    lower: Array | bool = False
    u: Array | bool = False
    y_lower: Array | bool = False
    y_upper: Array | bool = False


class Pieces(NamedTuple):
    """One piece `a x + b y - shift` for each term, with `a` and `b` rounded up.

    Attributes:
        shift: a single product, or None where it is 0 in every term.
        value: the piece at the point.
        is_local: whether the piece rests on a bound that a node has tightened.
    """

    a: Array
    b: Array
    shift: Array | None
    value: Array
    is_local: Array | bool


def hull_pieces(s: Array, box: Box, tightened: Tightened, k: Array, x: Array, y: Array) -> Pieces:
    """Return the pieces of the hull that have the indices `k`, with their values at `(x, y)`."""
    is_cap = k > box.u
    a, b = materialized(coefficients(s, is_cap, k, box.lower))
    is_local: Array | bool = False
    if tightened.u is not False:
        is_local = namespace(k).where(is_cap, tightened.u, tightened.lower)
    shift = None if box.lower is None else a * box.lower
    return Pieces(a, b, shift, a * above(box.lower, x) + b * y, is_local)


def with_mccormick(
    pieces: Pieces, s: Array, box: Box, tightened: Tightened, x: Array, y: Array
) -> tuple[Pieces, Array | bool]:
    """Replace each piece by one of McCormick's where that is lower at `(x, y)`, a point of the box.

    Returns:
        The pieces, and where they were replaced.
    """
    xp, limits = namespace(x), precision(x.dtype)
    s = s * limits.up(ULPS_B)
    candidates = []
    if box.y_upper is not None:
        # s (y_upper (x - lower) + lower y). At x = lower the hull has a piece that is as low.
        lower = xp.zeros_like(x) if box.lower is None else box.lower
        a, b = materialized((xp.maximum(s * box.y_upper, LEAST_COEFFICIENT), s * lower))
        value = xp.where(x > lower, a * (x - lower) + b * y, xp.inf)
        candidates.append(Pieces(a, b, a * lower, value, tightened.lower | tightened.y_upper))
    if box.y_lower is not None:
        # s (y_lower x + u (y - y_lower)). At x = u it is the cap.
        y_lower = box.y_lower * limits.down(2)  # a cast may have raised it
        a, b = materialized((xp.maximum(s * y_lower, LEAST_COEFFICIENT), s * box.u))
        shift = b * y_lower
        is_useful = has_cap(box.u) & (x < box.u) & (y_lower > 0) & (shift <= limits.max_shift)
        value = xp.where(is_useful, a * x + b * (y - y_lower), xp.inf)
        candidates.append(Pieces(a, b, shift, value, tightened.u | tightened.y_lower))

    is_replaced: Array | bool = False
    for candidate in candidates:
        is_lower = materialized(candidate.value * limits.up(_MARGIN_ULPS) < pieces.value)
        pieces = either(is_lower, candidate, pieces)
        is_replaced = is_replaced | is_lower
    return pieces, is_replaced


def either(test: Array, if_true: Pieces, if_false: Pieces) -> Pieces:
    """Choose between two pieces in each term."""
    xp = namespace(test)

    def chosen(first: Array | bool | None, second: Array | bool | None) -> Array | bool | None:
        if first is second:
            return first
        either_one: Array = xp.where(
            test, 0 if first is None else first, 0 if second is None else second
        )
        return either_one

    return Pieces._make(map(chosen, if_true, if_false))
