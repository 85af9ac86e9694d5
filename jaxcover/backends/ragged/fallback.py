"""Find the cuts of ragged rows in NumPy's own operations, where the C++ kernel was not built.

Ragged rows are covering rows `sum s x y >= 1` of any lengths, held in a `RaggedCover`, or cover.
Each product, or term, has a coefficient `s > 0`. It takes its integer `x <= u` and its `y` from two
columns of a vector `z`, and has an entry in the row's cut for each. A query holds the rows, the
point `z`, the bounds at a node of a search tree, the rule that chooses a cut, and the tolerance on
violations.

A piece is a linear function `a x + b y` that is at least a term's `min(1, s x y)` at integer `x`.
The point violates a row if its terms' lowest pieces sum to less than 1, and that sum is then a cut.
Simple bounds are only `0 <= x <= u` and `y >= 0`. With `w = s y`, the pieces are then
`(x + j (j + 1) w) / (2j + 1)` for `j = 0, ..., u - 1`, and the cap `u w`.

A quick first pass finds the violated rows, and a second builds their cuts. Both take a block of
rows at a time, which stays in the cache. They have shortcuts for simple bounds, and otherwise use
the general formulas of `jaxcover.hull`. The caller is `host`, the back end for NumPy arrays.

A block is a `RaggedCover` too. In a cover, `starts` says where each row's terms begin, `columns`
has each term's two columns, and `layout.sum` adds up a value over each row's terms. Cuts first come
as `RowCuts`, with a place for every row and entry, and then as `CompressedCuts`, in CSR form. A
cut's depth is its distance from the point, and it is local if it holds only within the node's
bounds.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxcover.backends.fallback import write_lowest_pieces
from jaxcover.backends.ragged import CompressedCuts, NotFiniteError, RaggedQuery
from jaxcover.hull.boxes import LEAST_COEFFICIENT, TightenedBounds, hull_pieces, with_mccormick
from jaxcover.hull.precision import precision
from jaxcover.hull.ragged import LARGEST_COEFFICIENT, RaggedCover, RowCuts, row_cuts
from jaxcover.hull.separation import lowest_piece_index
from jaxcover.support.csr import repeat_indices
from jaxcover.support.pytrees import assemble
from jaxcover.support.types import Array

_BLOCK_TERMS = 2**15
_J_LIMIT = 2**22  # below it, `a = 1 / (2j + 1)` is above LEAST_COEFFICIENT


def find_cuts(query: RaggedQuery, rows: np.ndarray | None, *, with_matrix: bool) -> CompressedCuts:
    """Return the cuts of the query's rows. A row that the point satisfies has none.

    Args:
        rows: the rows to find cuts for, in this order, or None for all rows.
        with_matrix: whether to return the cuts' coefficients, or leave their matrix empty.
    """
    with np.errstate(all="ignore"):
        if rows is None:
            _require_finite_inputs(query)
            rows = _violated_rows(query)
        return _cuts_of_rows(query, rows, with_matrix)


def _require_finite_inputs(query: RaggedQuery) -> None:
    """Raise `NotFiniteError` if a term's `x` or `y` is not finite, or its `s` is out of range.

    The range is `[1 / max_scale, max_scale]`, and depends on the dtype. Outside it, a cut's
    coefficients could overflow or be subnormal. Every `s` that a user can give is within the range
    for float64. `gather` reads the `x` and `y` of every term from `z`.
    """
    cover = query.cover
    z = query.z
    # A column that no row uses may hold anything. Testing all of `z` first saves the gathering.
    if not (np.isfinite(z).all() or np.isfinite(cover.gather(z)).all()):
        raise NotFiniteError
    max_scale = precision(z.dtype).max_scale
    if z.dtype != np.float64 and np.any((cover.s < 1 / max_scale) | (cover.s > max_scale)):
        raise NotFiniteError


def _violated_rows(query: RaggedQuery) -> np.ndarray:
    """Return the rows whose lowest pieces sum to less than 1 - tol, or to NaN.

    This first pass builds no cuts, so that satisfied rows cost little.
    """
    cover = query.cover
    totals = np.empty(len(cover.starts) - 1, query.z.dtype)
    for rows in _blocks_of_rows(cover.starts):
        starts = cover.starts[rows.start : rows.stop + 1]
        terms = slice(starts[0], starts[-1])
        block = _select_terms(cover, terms, starts=starts - starts[0], row_of_term=None)
        if _has_simple_bounds(query):
            values = _lowest_values_for_simple_bounds(block, query.z)
        else:
            values = _lowest_values(block, query)
        totals[rows] = block.layout.sum(values)
    is_satisfied = 1 - totals <= query.tol
    return np.flatnonzero(~is_satisfied)


def _lowest_values(block: RaggedCover, query: RaggedQuery) -> np.ndarray:
    """Return the value of each term's lowest piece, at the point clipped to the node's bounds.

    The first pass sums these to find the violated rows. The candidates are the pieces that make up
    the facets of the row's convex hull, and McCormick's two overestimators of `s x y`, which use
    bounds on `y`.
    """
    # A box holds the bounds on each term's `x` and `y`, and `k` picks the hull's lowest piece.
    box, _ = block.box_at(query.node)
    given_x, given_y = _gather_point(block, query.z)
    x, y = box.clip(given_x, given_y)
    k = lowest_piece_index(box.u, x, block.s * y, box.lower)
    # `TightenedBounds` marks the bounds that come from the node. That decides whether a cut is
    # local, but not a piece's value, so none is marked.
    nothing_tightened = TightenedBounds()
    pieces = hull_pieces(block.s, box, nothing_tightened, k, x, y)
    pieces, _ = with_mccormick(pieces, block.s, box, nothing_tightened, x, y)
    return np.asarray(pieces.value)


def _lowest_values_for_simple_bounds(block: RaggedCover, z: Array) -> np.ndarray:
    """Return the value of each term's lowest piece at `z`, in a few operations in place.

    The first pass sums these to find the violated rows. Each is the lesser of the cap and the piece
    with `j = floor(sqrt(x / w))`, where `w = s y`. For `j >= u` that piece is no lower than the
    cap, so `j` needs no clipping. Nor does `x`, since clipping it to `u` would change no result
    below 1. Where `w` is 0 the piece is NaN, and the cap is taken.
    """
    x, y = _gather_point(block, z)
    x = _clipped_at_zero(x)
    y = _clipped_at_zero(y)
    w = np.multiply(y, block.s, out=y)
    j = x / w
    np.sqrt(j, out=j)
    np.floor(j, out=j)

    # The piece is (x + j (j + 1) w) / (2j + 1).
    piece = j + 1
    denominator = piece + j
    piece *= j
    piece *= w
    piece += x
    piece /= denominator

    cap = np.multiply(w, block.u, out=w)
    lowest: np.ndarray = np.fmin(piece, cap, out=piece)
    return lowest


def _cuts_of_rows(query: RaggedQuery, rows: np.ndarray, with_matrix: bool) -> CompressedCuts:
    """Return the cuts of these rows in this order, with their coefficients only if `with_matrix`.

    This is the second pass. A row that the point does not violate by more than the tolerance has
    none.
    """
    cover = query.cover
    dtype = query.z.dtype
    lengths = cover.starts[rows + 1] - cover.starts[rows]
    parts = []
    for positions in _blocks_of_rows(np.append(0, np.cumsum(lengths))):
        block = _select_rows(cover, rows[positions], lengths[positions])
        found = _try_simple_cuts(block, query)
        if found is None:
            # The shortcut for simple bounds does not apply, and `row_cuts` handles every case.
            found = row_cuts(block, query.z, query.node, query.rule, dtype.type(query.tol))
        parts.append(_compress(found, block, rows[positions], with_matrix))
    return _concatenate(parts, dtype)


def _try_simple_cuts(block: RaggedCover, query: RaggedQuery) -> RowCuts | None:
    """Return the most violated cut of each row in the block by a shortcut, or None if that fails.

    The result is that of the general formula `row_cuts`, in far fewer steps. The shortcut needs
    simple bounds, rows that use no column twice, and the rule "violation", which asks for the most
    violated cut. Every row must be violated, and no coefficient so small or large that the cut has
    to be rescaled for an LP solver.
    """
    # `merge_steps` says how to add up the entries of a column that a row uses twice.
    has_repeated_columns = block.merge_steps is not None
    if query.rule != "violation" or has_repeated_columns or not _has_simple_bounds(query):
        return None
    x, y = _gather_point(block, query.z)
    clipped_x = np.minimum(_clipped_at_zero(x), block.u)
    clipped_y = _clipped_at_zero(y)
    a = np.empty_like(x)
    b = np.empty_like(x)
    # This fills `a` and `b` with the coefficients of each term's lowest piece, and returns its `j`.
    j = write_lowest_pieces(block.s, block.u, clipped_x, clipped_y, a, b)

    # No positive a is below 1 / (2j + 1), and no positive b below 2 s / 3. `_J_LIMIT` keeps the
    # former above `LEAST_COEFFICIENT`, the smallest coefficient that a cut may have.
    is_none_too_small = j.max() < _J_LIMIT and block.s.min() >= 2 * LEAST_COEFFICIENT
    if not (is_none_too_small and b.max() <= LARGEST_COEFFICIENT):
        return None
    violation = 1 - block.layout.sum(a * x + b * y)
    squared_norm = block.layout.sum(a * a + b * b)
    if not (violation.min() > query.tol and squared_norm.min() > 0):
        return None
    return RowCuts(
        entries=np.stack([a, b], axis=-1),
        rhs=np.ones_like(violation),
        depth=violation / np.sqrt(squared_norm),
        is_local=np.zeros(len(violation), bool),
    )


def _compress(
    found: RowCuts, block: RaggedCover, rows: np.ndarray, with_matrix: bool
) -> CompressedCuts:
    """Return a block's cuts in sparse form, without its zero entries and its rows that have no cut.

    Args:
        found: a cut for every row of the block. That of a row with no cut is all zeros.
        rows: the number that each row of the block has among all rows.
        with_matrix: whether to keep any entries at all.
    """
    has_cut = found.rhs > 0
    nonzeros = np.flatnonzero(found.entries.ravel() > 0) if with_matrix else np.empty(0, np.intp)
    # Each term has two entries, and none is negative.
    nonzeros_before_row = np.searchsorted(nonzeros, 2 * block.starts)
    end_of_each_cut = nonzeros_before_row[1:][has_cut]
    return CompressedCuts(
        rows=rows[has_cut],
        rhs=found.rhs[has_cut],
        depth=found.depth[has_cut],
        is_local=found.is_local[has_cut],
        data=found.entries.take(nonzeros),
        indices=block.columns.take(nonzeros),
        indptr=np.append(0, end_of_each_cut),
    )


def _concatenate(parts: list[CompressedCuts], dtype: np.dtype) -> CompressedCuts:
    """Return the cuts of all the parts, one after another. There may be no parts.

    Each part comes from one block of rows, and the caller wants one matrix.
    """
    parts = [CompressedCuts.empty(dtype, cuts=0, entries=0), *parts]
    entries_per_cut = np.concatenate([np.diff(part.indptr) for part in parts])
    return CompressedCuts(
        rows=np.concatenate([part.rows for part in parts]),
        rhs=np.concatenate([part.rhs for part in parts]),
        depth=np.concatenate([part.depth for part in parts]),
        is_local=np.concatenate([part.is_local for part in parts]),
        data=np.concatenate([part.data for part in parts]),
        indices=np.concatenate([part.indices for part in parts]),
        indptr=np.cumsum(np.append(0, entries_per_cut), dtype=np.int32),
    )


def _has_simple_bounds(query: RaggedQuery) -> bool:
    """Return whether the only bounds are `0 <= x <= u` and `y >= 0`, and no node tightens them.

    Only then do the shortcuts' formulas for the pieces hold.
    """
    cover = query.cover
    other_bounds = (cover.lower, cover.y_lower, cover.y_upper, query.node)
    return all(bounds is None for bounds in other_bounds)


def _gather_point(block: RaggedCover, z: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's `x` and `y` from their columns of `z`, in new contiguous arrays."""
    x_columns, y_columns = block.columns.T
    # The columns are in range, so "clip" only saves the check of that.
    return np.take(z, x_columns, mode="clip"), np.take(z, y_columns, mode="clip")


def _clipped_at_zero(values: np.ndarray) -> np.ndarray:
    """Return `max(values, 0)`, which is the same array if none is negative.

    Looking first is quicker, since few points have a negative value.
    """
    return np.maximum(values, 0) if values.min() < 0 else values


def _blocks_of_rows(starts: Array) -> Iterator[slice]:
    """Yield slices that divide the rows into blocks, each with few enough terms for the cache.

    Row `i` has the terms from `starts[i]` up to `starts[i + 1]`.
    """
    row_count = len(starts) - 1
    first_rows = np.searchsorted(starts, np.arange(0, int(starts[-1]), _BLOCK_TERMS))
    # A row with more than `_BLOCK_TERMS` terms can repeat a boundary, so the set drops duplicates.
    boundaries = sorted({*first_rows.tolist(), row_count})
    for begin, end in itertools.pairwise(boundaries):
        yield slice(begin, end)


def _select_rows(cover: RaggedCover, rows: np.ndarray, lengths: Array) -> RaggedCover:
    """Return a cover of just these rows in this order. `lengths` are their numbers of terms.

    The second pass takes its blocks in this way, since the violated rows are scattered.
    """
    starts = np.append(0, np.cumsum(lengths))
    row_of_term = repeat_indices(np.asarray(lengths))
    offset_of_row = cover.starts[rows] - starts[:-1]  # its start in `cover` less its new start
    terms = np.arange(starts[-1]) + offset_of_row[row_of_term]
    return _select_terms(cover, terms, starts=starts, row_of_term=row_of_term)


def _select_terms(
    cover: RaggedCover, terms: slice | np.ndarray, starts: Array, row_of_term: np.ndarray | None
) -> RaggedCover:
    """Return a cover that has only these terms, which must make up whole rows.

    Both passes make their blocks with this.

    Args:
        starts: where each row starts among the selected terms. The last entry counts the terms.
        row_of_term: the row of each selected term in the new cover. It may be None if the caller
            only takes sums over rows.
    """
    per_term: dict[str, np.ndarray | None] = {}
    for name, values in vars(cover).items():
        if name in ("starts", "owners"):
            continue
        if values is None:
            per_term[name] = None
        elif isinstance(terms, slice):
            per_term[name] = values[terms]
        else:
            per_term[name] = values.take(terms, axis=0)
    # `assemble` builds the cover without the constructor's checks. `owners` is each term's row.
    return assemble(RaggedCover, starts=starts, owners=row_of_term, **per_term)
