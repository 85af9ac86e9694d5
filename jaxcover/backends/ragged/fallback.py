"""The cuts of ragged rows in NumPy's own operations, a block in the cache at a time.

A quick first pass finds the violated rows, and a second writes their cuts. Blocks that are
not plain go to the formula in `hull`.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxcover.backends.fallback import write_lowest_pieces
from jaxcover.backends.ragged import CompressedCuts, NotFiniteError, Query
from jaxcover.hull.boxes import LEAST_COEFFICIENT, Tightened, hull_pieces, with_mccormick
from jaxcover.hull.precision import precision
from jaxcover.hull.ragged import RaggedCover
from jaxcover.hull.ragged_cuts import LARGEST_COEFFICIENT, RowCuts, row_cuts
from jaxcover.hull.separation import best_index
from jaxcover.support.pytrees import assemble
from jaxcover.support.types import Array

_BLOCK = 2**15  # terms
_MODERATE_INDEX = 2**22


def cuts_of(query: Query, rows: np.ndarray | None, *, with_matrix: bool) -> CompressedCuts:
    """Return the cuts of all rows, or of some in this order. A satisfied row has none."""
    with np.errstate(all="ignore"):
        return _cuts_of_listed(query, _violated_rows(query) if rows is None else rows, with_matrix)


def _violated_rows(query: Query) -> np.ndarray:
    """Return the rows that the point may violate."""
    cover, z = query.cover, query.z
    limit = precision(z.dtype).max_scale
    if not (np.isfinite(z).all() or np.isfinite(cover.gather(z)).all()):
        raise NotFiniteError
    if z.dtype != np.float64 and np.any((cover.s < 1 / limit) | (cover.s > limit)):
        raise NotFiniteError
    totals = np.empty(len(cover.starts) - 1, z.dtype)
    for rows in _blocks(cover.starts):
        starts = cover.starts[rows.start : rows.stop + 1]
        block = _part(cover, slice(starts[0], starts[-1]), starts - starts[0])
        values = _plain_values(block, z) if _is_plain(query) else _lowest_values(block, query)
        totals[rows] = block.layout.sum(values)
    return np.flatnonzero(~(1 - totals <= query.tol))


def _is_plain(query: Query) -> bool:
    """Return whether the only bounds are `0 <= x <= u` and `y >= 0`."""
    bounds = query.cover.lower, query.cover.y_lower, query.cover.y_upper, query.node
    return all(bound is None for bound in bounds)


def _factors(cover: RaggedCover, z: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's `x` and `y`, in new contiguous arrays."""
    x, y = (np.take(z, cover.columns[:, factor], mode="clip") for factor in (0, 1))
    return x, y


def _without_negatives(values: np.ndarray) -> np.ndarray:
    """Return the values clipped at 0. Looking first is quicker, since few need it."""
    return np.maximum(values, 0) if values.min() < 0 else values


def _lowest_values(cover: RaggedCover, query: Query) -> Array:
    """Return the value of each term's lowest piece, at the point's nearest in the box."""
    box, _ = cover.box_at(query.node)
    x, y = box.clip(*_factors(cover, query.z))
    k = best_index(box.u, x, cover.s * y, box.lower)
    pieces = hull_pieces(cover.s, box, Tightened(), k, x, y)
    return with_mccormick(pieces, cover.s, box, Tightened(), x, y)[0].value


def _plain_values(cover: RaggedCover, z: Array) -> np.ndarray:
    """Return the lesser of the cap and of piece `j + 1`, which is `(x + j (j + 1) w) / (2j + 1)`.

    Past `u` that piece is no lower than the cap, so neither `j` nor `x` need be clipped to `u`.
    Where `w` is 0 the piece is NaN, and the cap is taken.
    """
    x, w = map(_without_negatives, _factors(cover, z))
    w *= cover.s
    j = x / w
    np.floor(np.sqrt(j, out=j), out=j)
    piece = j + 1
    denominator = piece + j
    piece *= j
    piece *= w
    piece += x
    piece /= denominator
    w *= cover.u
    lowest: np.ndarray = np.fmin(piece, w, out=piece)
    return lowest


def _plain_cuts(cover: RaggedCover, query: Query) -> RowCuts | None:
    """Return what `row_cuts` would in far fewer steps, or None if these rows need all of them."""
    if query.rule != "violation" or cover.merge_steps is not None or not _is_plain(query):
        return None
    x, y = _factors(cover, query.z)
    inside_x = np.minimum(_without_negatives(x), cover.u)
    inside_y = _without_negatives(y)
    a, b = np.empty_like(x), np.empty_like(x)
    j = write_lowest_pieces(cover.s, cover.u, inside_x, inside_y, a, b)
    # No positive b is below 2 s / 3, and no positive a below 1 / (2j + 1).
    is_moderate = j.max() < _MODERATE_INDEX and cover.s.min() >= 2 * LEAST_COEFFICIENT
    if not (is_moderate and b.max() <= LARGEST_COEFFICIENT):
        return None
    violation = 1 - cover.layout.sum(a * x + b * y)
    squares = cover.layout.sum(a * a + b * b)
    if not (violation.min() > query.tol and squares.min() > 0):
        return None
    rhs, is_local = np.ones_like(violation), np.zeros(len(violation), bool)
    return RowCuts(np.stack([a, b], axis=-1), rhs, violation / np.sqrt(squares), is_local)


def _cuts_of_listed(query: Query, rows: np.ndarray, with_matrix: bool) -> CompressedCuts:
    cover, dtype = query.cover, query.z.dtype
    lengths = cover.starts[rows + 1] - cover.starts[rows]
    # Until the end, `indptr` holds a zero and then the size of each cut.
    parts = [CompressedCuts.empty(dtype, 0, 0)]
    for some in _blocks(np.append(0, np.cumsum(lengths))):
        starts = np.append(0, np.cumsum(lengths[some]))
        owners = np.repeat(np.arange(len(starts) - 1), lengths[some])
        terms = np.arange(starts[-1]) + (cover.starts[rows[some]] - starts[:-1])[owners]
        block = _part(cover, terms, starts, owners)
        found = _plain_cuts(block, query)
        if found is None:
            found = row_cuts(block, query.z, query.node, query.rule, dtype.type(query.tol))
        kept = found.rhs > 0
        used = np.flatnonzero(found.entries.ravel() > 0) if with_matrix else rows[:0]
        sizes = np.diff(np.searchsorted(used, 2 * starts))
        per_cut = rows[some][kept], found.rhs[kept], found.depth[kept], found.is_local[kept]
        matrix = found.entries.take(used), block.columns.take(used), sizes[kept]
        parts.append(CompressedCuts(*per_cut, *matrix))
    joined = CompressedCuts(*map(np.concatenate, zip(*parts, strict=True)))
    return joined._replace(indptr=np.cumsum(joined.indptr, dtype=np.int32))


def _blocks(starts: Array) -> Iterator[slice]:
    """Yield runs of whole rows that have about `_BLOCK` terms each."""
    firsts = np.searchsorted(starts, np.arange(0, int(starts[-1]), _BLOCK))
    edges = sorted({*firsts.tolist(), len(starts) - 1})
    return itertools.starmap(slice, itertools.pairwise(edges))


def _part(
    cover: RaggedCover,
    terms: slice | np.ndarray,
    starts: Array,
    owners: np.ndarray | None = None,
) -> RaggedCover:
    """Return the rows that consist of these terms. Only a sum can do without their `owners`."""

    def picked(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        return values[terms] if isinstance(terms, slice) else values.take(terms, axis=0)

    per_term = {
        name: picked(values)
        for name, values in vars(cover).items()
        if name not in ("starts", "owners")
    }
    return assemble(RaggedCover, starts=starts, owners=owners, **per_term)
