"""The cuts of ragged rows in NumPy's own operations, a block in the cache at a time.

A quick first pass finds the violated rows, and only those go to the formula in `hull`.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxcover.backends.ragged import CompressedCuts, NotFiniteError, Query
from jaxcover.hull.boxes import hull_pieces, with_mccormick
from jaxcover.hull.precision import precision
from jaxcover.hull.ragged import RaggedCover
from jaxcover.hull.ragged_cuts import row_cuts
from jaxcover.hull.separation import best_index
from jaxcover.support.pytrees import assemble
from jaxcover.support.types import Array

_BLOCK = 2**14  # terms


def _violated_rows(query: Query) -> np.ndarray:
    """Return the rows that the point violates."""
    cover = query.cover
    totals = np.empty(len(cover.starts) - 1, query.z.dtype)
    for rows in _blocks(cover.starts):
        starts = cover.starts[rows.start : rows.stop + 1]
        block = _part(cover, slice(starts[0], starts[-1]), starts - starts[0])
        point = block.gather(query.z)
        with np.errstate(all="ignore"):
            if not np.isfinite(point.sum()) and not np.isfinite(point).all():
                raise NotFiniteError
            totals[rows] = block.layout.sum(_lowest_values(block, point, query))
    return np.flatnonzero(~(1 - totals <= query.tol))


def _lowest_values(cover: RaggedCover, point: Array, query: Query) -> Array:
    """Return the value of each term's lowest piece, at the point's nearest in the box."""
    box, tightened = cover.box_at(query.node)
    x, y = box.clip(point[:, 0], point[:, 1])
    w = cover.s * y
    if box.lower is None and box.y_lower is None and box.y_upper is None:
        return _plain_values(box.u, x, w)
    pieces = hull_pieces(cover.s, box, tightened, best_index(box.u, x, w, box.lower), x, y)
    return with_mccormick(pieces, cover.s, box, tightened, x, y)[0].value


def _plain_values(u: Array, x: Array, w: Array) -> np.ndarray:
    """Return the lesser of the cap and of piece `j + 1`, which is `(x + j (j + 1) w) / (2j + 1)`.

    Past `u` that piece is no lower than the cap, so `j` need not be clipped to `u`.
    """
    j = np.divide(x, w)
    np.floor(np.sqrt(j, out=j), out=j)
    np.fmin(j, precision(x.dtype).max_index - 1, out=j)
    values = j + 1
    denominator = values + j
    values *= j
    values *= w
    values += x
    values /= denominator
    return np.where(j < u, values, u * w)


def cuts_of(query: Query, rows: np.ndarray | None, *, with_matrix: bool) -> CompressedCuts:
    """Return the cuts of all rows, or of some in this order. A satisfied row has none."""
    rows = _violated_rows(query) if rows is None else rows
    cover, dtype = query.cover, query.z.dtype
    lengths = cover.starts[rows + 1] - cover.starts[rows]
    # Until the end, `indptr` holds a zero and then the size of each cut.
    parts = [CompressedCuts.empty(dtype, 0, 0)]
    for some in _blocks(np.append(0, np.cumsum(lengths))):
        starts = np.append(0, np.cumsum(lengths[some]))
        owners = np.repeat(np.arange(len(starts) - 1), lengths[some])
        terms = np.arange(starts[-1]) + (cover.starts[rows[some]] - starts[:-1])[owners]
        block = _part(cover, terms, starts, owners)
        with np.errstate(all="ignore"):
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
