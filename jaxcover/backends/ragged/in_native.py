"""The two passes over ragged rows, by the C++ kernel of native/ragged.h."""

from typing import Any

import numpy as np

from jaxcover.backends import native
from jaxcover.backends.ragged import CompressedCuts, NotFiniteError, Query

RULES = {"violation": 0, "deep": 1, "deepest": 2}


def operands(query: Query, absent: Any) -> list[Any]:
    """Return the arrays of `RaggedRows` in rows.h, in its order. An empty array stands for None."""
    cover = query.cover
    arrays = [cover.starts, cover.columns, cover.merge_steps, cover.s]
    arrays += [cover.lower, cover.u, cover.y_lower, cover.y_upper]
    arrays += [query.z, *(query.node or (None, None))]
    return [absent if array is None else array for array in arrays]


def violated_rows(query: Query) -> np.ndarray:
    """Return the rows that the point violates, and those that `cuts_of` will refuse."""
    rows = np.empty(len(query.cover.starts) - 1, np.int64)
    inputs = operands(query, native.ABSENT)
    count = native.module().violated_rows(native.threads(), query.tol, *inputs, rows)
    return rows[:count]


def cuts_of(query: Query, rows: np.ndarray, *, with_matrix: bool) -> CompressedCuts:
    """Return the cuts of these rows in their order, less the rows that turn out to have none."""
    starts, dtype = query.cover.starts, query.z.dtype
    rows = np.array(rows, np.int64)  # the kernel moves them up
    room = 2 * native.module().count_terms(starts, rows) if with_matrix else 0
    rhs = np.empty(len(rows), dtype)
    depth = np.empty(len(rows), dtype)
    is_local = np.empty(len(rows), bool)
    data = np.empty(room, dtype)
    indices = np.empty(room, np.int32)
    indptr = np.empty(len(rows) + 1, np.int32)
    settings = native.threads(), query.tol, RULES[query.rule]
    outputs = rows, rhs, depth, is_local, data, indices, indptr
    count = native.module().cuts_of(*settings, *operands(query, native.ABSENT), *outputs)
    if count < 0:
        raise NotFiniteError
    size = indptr[count]
    per_cut = rows[:count], rhs[:count], depth[:count], is_local[:count]
    return CompressedCuts(*per_cut, data[:size], indices[:size], indptr[: count + 1])
