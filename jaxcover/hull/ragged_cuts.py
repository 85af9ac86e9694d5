"""From a point to one cut for each ragged row, in a form that an LP solver can take as it is."""

from typing import NamedTuple

import numpy as np

from jaxcover.hull.boxes import (
    LEAST_COEFFICIENT,
    Box,
    Pieces,
    Tightened,
    either,
    hull_pieces,
    with_mccormick,
)
from jaxcover.hull.cover import above
from jaxcover.hull.deepest import deep_indices
from jaxcover.hull.layouts import RaggedRows
from jaxcover.hull.precision import precision
from jaxcover.hull.ragged import RaggedCover
from jaxcover.hull.separation import best_index, is_open, open_index, shared_index
from jaxcover.hull.tradeoff import Terms
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array

LARGEST_COEFFICIENT = 2.0**30
"""No cut has a larger one, or a larger right-hand side."""


class RowCuts(NamedTuple):
    """A cut for each row. A row with none has zeros in every field.

    Attributes:
        entries: `(terms, 2)`, the coefficients of the cover's `columns`. If a row names a column
            several times, only one of those entries is not zero.
        rhs, depth, is_local: `(rows,)`. The right-hand side of a cut is positive.
    """

    entries: Array
    rhs: Array
    depth: Array
    is_local: Array


class MostViolated(NamedTuple):
    """Each term's lowest piece and the index of its hull's, and each row's violation with them."""

    pieces: Pieces
    k: Array
    violation: Array


def most_violated_pieces(
    s: Array, box: Box, tightened: Tightened, layout: RaggedRows, x: Array, y: Array, tol: Array
) -> MostViolated:
    """Choose each term's lowest piece at a point of the box.

    Unbounded terms with `y = 0` have no lowest one. They share an index, as in `most_violated`.
    """
    xp = namespace(x)
    w = s * y
    k = materialized(best_index(box.u, x, w, box.lower))
    pieces = hull_pieces(s, box, tightened, k, x, y)
    pieces, is_replaced = with_mccormick(pieces, s, box, tightened, x, y)
    rise = above(box.lower, x)
    opened = is_open(box.u, rise, w) & xp.logical_not(is_replaced)
    if xp is np and not opened.any():
        return MostViolated(pieces, k, 1 - layout.sum(pieces.value))

    limiting = 1 - layout.sum(xp.where(opened, 0, pieces.value))
    shared, violation = shared_index(limiting, layout.sum(xp.where(opened, rise, 0)), tol)
    k = materialized(xp.where(opened, open_index(layout.spread(shared), box.lower), k))
    pieces = either(opened, hull_pieces(s, box, tightened, k, x, y), pieces)
    return MostViolated(pieces, k, violation)


def row_cuts(
    cover: RaggedCover, z: Array, node: tuple[Array, Array] | None, rule: str, tol: Array
) -> RowCuts:
    """Return the cut that `rule` chooses for each row, if `z` violates it by more than `tol`.

    A row gets none if it reads a value of `z` that is not finite, or if its `s` is out of range.
    """
    xp, limits = namespace(z), precision(z.dtype)
    layout, s = cover.layout, cover.s
    box, tightened = cover.box_at(node)
    point = cover.gather(z)
    x, y = box.clip(point[:, 0], point[:, 1])
    first = most_violated_pieces(s, box, tightened, layout, x, y, tol)

    is_sound = xp.isfinite(point[:, 0]) & xp.isfinite(point[:, 1])
    is_sound &= (s >= 1 / limits.max_scale) & (s <= limits.max_scale)
    is_violated = materialized((first.violation > tol) & ~layout.any(~is_sound))
    cuts = _written_out(cover, first.pieces, point, tol)
    if rule != "violation":
        w = xp.minimum(s * y, limits.huge)
        terms = Terms(s, box.u, above(box.lower, x), w, box.lower, layout)
        k = deep_indices(rule, terms, best_index(box.u, x, w, box.lower), is_violated)
        deep = _written_out(cover, hull_pieces(s, box, tightened, k, x, y), point, tol)
        cuts = _either(layout, materialized(deep.depth > cuts.depth), deep, cuts)

    is_infeasible = _cannot_cover(s, box, layout, tol)
    is_local = xp.zeros_like(is_infeasible)
    if node is not None:
        is_local = ~_cannot_cover(s, cover.box_at(None)[0], layout, tol)
    cuts = _either(layout, is_infeasible, RowCuts(0, 1, xp.inf, is_local), cuts)  # type: ignore[arg-type]
    has_cut = materialized(is_violated & (cuts.depth > 0))
    return _either(layout, has_cut, cuts, RowCuts(0, 0, 0, False))  # type: ignore[arg-type]


def _written_out(cover: RaggedCover, pieces: Pieces, point: Array, tol: Array) -> RowCuts:
    """Sum the pieces into cuts. The depth is 0 where the point does not violate one enough."""
    xp, limits = namespace(point), precision(point.dtype)
    layout = cover.layout
    # A sum of that many products, in any order, is off by less than this share of itself.
    sum_error = (layout.length + 4).astype(point.dtype) * (limits.eps / 2)
    rhs = xp.ones_like(sum_error)
    if pieces.shift is not None:
        shift = layout.sum(pieces.shift)
        rhs = xp.where(shift > 0, (1 + shift) * (1 - sum_error), 1)
    entries = xp.stack([pieces.a, pieces.b], axis=-1)
    if cover.merge_steps is not None:
        places = xp.arange(entries.size, dtype="int32").reshape(entries.shape)
        entries = sum_by(places + cover.merge_steps, entries, entries.size).reshape(entries.shape)
        entries = entries * layout.spread(1 + 4 * sum_error)[:, None]

    entries, scale = _within_range(layout, entries, rhs)
    rhs = rhs * scale
    a, b = entries[:, 0], entries[:, 1]
    violation = rhs - layout.sum(a * point[:, 0] + b * point[:, 1])
    length = xp.sqrt(layout.sum(a * a + b * b))
    depth = xp.where((violation > tol * scale) & (length > 0), violation / length, 0)
    is_local = xp.zeros(rhs.shape, bool)
    if not isinstance(pieces.is_local, bool):
        is_local = layout.any(pieces.is_local)
    return RowCuts(entries, rhs, depth, is_local)


def _within_range(layout: RaggedRows, entries: Array, rhs: Array) -> tuple[Array, Array]:
    """Scale each cut by a power of two, so that no solver drops or refuses a coefficient.

    One that is still too small is rounded up, which is valid since no column is negative.

    Returns:
        The new entries, and each cut's factor.
    """
    xp = namespace(entries)
    is_used = entries != 0  # a NaN stays, and so spoils its cut
    sizes = xp.where(is_used, entries, 1)
    if (
        xp is np
        and LEAST_COEFFICIENT <= sizes.min() <= max(sizes.max(), rhs.max()) <= LARGEST_COEFFICIENT
    ):
        return entries, xp.ones_like(rhs)
    least = layout.min(xp.minimum(sizes[:, 0], sizes[:, 1]))
    largest = xp.maximum(layout.max(xp.maximum(sizes[:, 0], sizes[:, 1])), rhs)
    wanted = xp.where(least < LEAST_COEFFICIENT, 2 * LEAST_COEFFICIENT / least, 1)
    scale = materialized(_power_of_two_below(xp.minimum(wanted, LARGEST_COEFFICIENT / largest)))
    scaled = xp.maximum(entries * layout.spread(scale)[:, None], LEAST_COEFFICIENT)
    return xp.where(is_used, scaled, 0), scale


def _power_of_two_below(values: Array) -> Array:
    """Round positive numbers down to a power of two, by clearing their mantissas."""
    bits = values.view(f"int{8 * values.dtype.itemsize}")
    mantissa = np.finfo(values.dtype).nmant
    return ((bits >> mantissa) << mantissa).view(values.dtype)


def _cannot_cover(s: Array, box: Box, layout: RaggedRows, tol: Array) -> Array:
    """Return the rows that fall short by more than `tol` with every factor at its upper bound."""
    xp = namespace(s)
    if box.y_upper is None:
        return (layout.max(box.u) == 0) & (tol < 1)
    reach = layout.sum(xp.where((box.u > 0) & (box.y_upper > 0), s * box.u * box.y_upper, 0))
    error = (layout.length + 8).astype(s.dtype) * precision(s.dtype).eps
    return reach * (1 + error) < 1 - tol


def _either(layout: RaggedRows, test: Array, if_true: RowCuts, if_false: RowCuts) -> RowCuts:
    """Choose between two cuts in each row."""
    xp = namespace(test)
    entries = xp.where(layout.spread(test)[:, None], if_true.entries, if_false.entries)
    per_row = (xp.where(test, *pair) for pair in zip(if_true[1:], if_false[1:], strict=True))
    return RowCuts(entries, *per_row)
