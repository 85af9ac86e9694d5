"""The linear overestimators of one term of a covering row, within bounds on both of its factors.

A row `sum_i delta_i x_i y_i >= r` with integer `x_i` is written as `sum_i s_i x_i y_i >= 1`, where
`s = delta / r`. A term's *share* of its row is `min(1, s x y)`, and a *piece* is a linear function
that is at least that share at every integer `x`. The shares of a feasible point sum to at least 1,
so one piece for each term, summed, is a valid cut.

The pieces of the row's convex hull use `lower <= x <= u`. They have the indices
`k = lower + 1 .. u + 1`. Piece `k` is 1 at the points of `s x y = 1` with `x = k - 1` and `x = k`,
except for the last one, `s u y`, which is the *cap*. With `y_lower <= y <= y_upper`, McCormick's
two overestimators of `s x y` are pieces too. These four bounds are the term's *box*.

A `Separator`, which finds cuts for an LP, gives each term its lowest piece at the LP's point. A
piece that uses a bound which a branch-and-bound node has tightened is *local*: it holds only below
that node.

A `Box` holds each term's four bounds, where None means 0, or `inf` in `y_upper`.
`TightenedBounds` flags those that a node has tightened, and is a plain False for each at the root.
`TermPieces` holds one piece `a x + b y - shift` for each term, with its `value` at the point and
whether it `is_local`.

`xp` is NumPy or `jax.numpy`, as the arrays require. `materialized` is the identity, but makes XLA
store a value, so that all its uses see one rounding. `precision(dtype).up(n)` and `.down(n)` are
the factors `1 + n eps` and `1 - n eps`, which round in a safe direction. A coefficient below
`LEAST_COEFFICIENT` is raised to it, so that no LP solver drops it.
"""

from typing import NamedTuple

from jaxcover.hull.cover import above_lower
from jaxcover.hull.facets import has_cap, piece_coefficients
from jaxcover.hull.precision import ULPS_B, precision
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.types import Array

LEAST_COEFFICIENT = 2.0**-26
"""No cut has a smaller positive coefficient. It is 15 times what HiGHS and SCIP drop."""

_MARGIN_ULPS = 32  # by which a McCormick piece must be lower, so that the hull's piece wins a tie


class Box(NamedTuple):
    """Each term's bounds `lower <= x <= u` and `y_lower <= y <= y_upper`.

    Those of `x` are integers. None means 0, or `inf` in `y_upper`.
    """

    lower: Array | None
    u: Array
    y_lower: Array | None
    y_upper: Array | None

    def clip(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the point of each term's box that is nearest to `(x, y)`.

        An LP's point may lie just outside its bounds, and pieces are compared only within them.
        """
        xp = namespace(x, y)
        x = xp.maximum(x, 0 if self.lower is None else self.lower)
        x = xp.minimum(x, self.u)
        y = xp.maximum(y, 0 if self.y_lower is None else self.y_lower)
        if self.y_upper is not None:
            y = xp.minimum(y, self.y_upper)
        return x, y


class TightenedBounds(NamedTuple):
    """For each bound of a `Box`, whether a node has made it tighter. The default is the root."""

    lower: Array | bool = False
    u: Array | bool = False
    y_lower: Array | bool = False
    y_upper: Array | bool = False


class TermPieces(NamedTuple):
    """One piece `a x + b y - shift` for each term.

    Attributes:
        a, b: the coefficients, rounded up.
        shift: the constant, a coefficient times a bound. It is None if it is 0 in every term.
        value: the piece's value at the point.
        is_local: whether the piece uses a bound that a node has tightened.
    """

    a: Array
    b: Array
    shift: Array | None
    value: Array
    is_local: Array | bool


def hull_pieces(
    s: Array, box: Box, tightened: TightenedBounds, k: Array, x: Array, y: Array
) -> TermPieces:
    """Return the pieces of the hull that have the indices `k`, with their values at `(x, y)`.

    Each is `a (x - lower) + b y`, so its `shift` is `a lower`. These are the pieces that a cut
    takes unless one of McCormick's has a smaller value.
    """
    is_cap = k > box.u
    # `piece_coefficients` returns the `a` and `b` of piece `k`, both rounded up.
    a, b = materialized(piece_coefficients(s, is_cap, k, box.lower))
    is_local: Array | bool = False
    if tightened.u is not False:  # that is, at a node
        # The cap uses only the upper bound of x, and any other piece only the lower one.
        is_local = namespace(k).where(is_cap, tightened.u, tightened.lower)
    shift = None if box.lower is None else a * box.lower
    value = a * above_lower(box.lower, x) + b * y  # `above_lower` is x - lower
    return TermPieces(a=a, b=b, shift=shift, value=value, is_local=is_local)


def with_mccormick(
    pieces: TermPieces, s: Array, box: Box, tightened: TightenedBounds, x: Array, y: Array
) -> tuple[TermPieces, Array | bool]:
    """Replace each piece by one of McCormick's where that is lower at `(x, y)`, a point of the box.

    That makes the cut more violated where `y` has bounds, which the hull's pieces do not use.
    McCormick's piece from `y_upper` is `s (y_upper (x - lower) + lower y)`, and that from `y_lower`
    is `s (y_lower x + u (y - y_lower))`.

    Returns:
        The pieces, and a mask of the terms whose piece was replaced.
    """
    limits = precision(x.dtype)
    # Raise `s` by a few ulps, which outweigh the rounding errors in the coefficients made from it.
    s = s * limits.up(ULPS_B)
    candidates = []
    if box.y_upper is not None:
        candidates.append(_mccormick_from_y_upper(s, box, tightened, x, y))
    if box.y_lower is not None:
        candidates.append(_mccormick_from_y_lower(s, box, tightened, x, y))

    is_replaced: Array | bool = False
    for candidate in candidates:
        # The margin of a few ulps lets the piece that is already chosen win a tie.
        is_lower = materialized(candidate.value * limits.up(_MARGIN_ULPS) < pieces.value)
        pieces = select_pieces(is_lower, candidate, pieces)
        is_replaced = is_replaced | is_lower
    return pieces, is_replaced


def _mccormick_from_y_upper(
    s: Array, box: Box, tightened: TightenedBounds, x: Array, y: Array
) -> TermPieces:
    """Return the piece `s (y_upper (x - lower) + lower y)` of each term.

    This is McCormick's overestimator from the bounds `y <= y_upper` and `x >= lower`, which
    replaces the hull's piece where its value is smaller. At `x = lower` the hull has a piece whose
    value is as small, so this one gets the value `inf` there, and is not chosen.
    """
    assert box.y_upper is not None
    xp = namespace(x)
    lower = xp.zeros_like(x) if box.lower is None else box.lower
    a = xp.maximum(s * box.y_upper, LEAST_COEFFICIENT)
    b = s * lower
    a, b = materialized((a, b))
    value = xp.where(x > lower, a * (x - lower) + b * y, xp.inf)
    is_local = tightened.lower | tightened.y_upper
    return TermPieces(a=a, b=b, shift=a * lower, value=value, is_local=is_local)


def _mccormick_from_y_lower(
    s: Array, box: Box, tightened: TightenedBounds, x: Array, y: Array
) -> TermPieces:
    """Return the piece `s (y_lower x + u (y - y_lower))` of each term.

    This is McCormick's overestimator from the bounds `y >= y_lower` and `x <= u`, which replaces
    the hull's piece where its value is smaller. It gets the value `inf` where it is of no use:

    - `u` is so large that this dtype's formulas treat `x` as unbounded (`has_cap` is False).
    - The cap's value is as small, because `x = u` or `y_lower = 0`.
    - Its `shift` exceeds `max_shift`, beyond which the rounding error would hide a cut's violation.
    """
    assert box.y_lower is not None
    xp = namespace(x)
    limits = precision(x.dtype)
    y_lower = box.y_lower * limits.down(2)  # a cast to this dtype may have rounded it up
    a = xp.maximum(s * y_lower, LEAST_COEFFICIENT)
    b = s * box.u
    a, b = materialized((a, b))
    shift = b * y_lower
    is_useful = has_cap(box.u) & (x < box.u) & (y_lower > 0) & (shift <= limits.max_shift)
    value = xp.where(is_useful, a * x + b * (y - y_lower), xp.inf)
    is_local = tightened.u | tightened.y_lower
    return TermPieces(a=a, b=b, shift=shift, value=value, is_local=is_local)


def select_pieces(condition: Array, if_true: TermPieces, if_false: TermPieces) -> TermPieces:
    """Choose between two pieces in each term.

    Callers use it to replace some of the pieces of a cut. A `shift` of None, which means 0,
    or an `is_local` of False stays so if both pieces have it, and costs no array.
    """
    xp = namespace(condition)
    a = xp.where(condition, if_true.a, if_false.a)
    b = xp.where(condition, if_true.b, if_false.b)
    shift = None
    if if_true.shift is not None or if_false.shift is not None:
        shift = xp.where(
            condition,
            0 if if_true.shift is None else if_true.shift,
            0 if if_false.shift is None else if_false.shift,
        )
    value = xp.where(condition, if_true.value, if_false.value)
    is_local = if_true.is_local
    if if_true.is_local is not if_false.is_local:
        is_local = xp.where(condition, if_true.is_local, if_false.is_local)
    return TermPieces(a=a, b=b, shift=shift, value=value, is_local=is_local)
