"""Find the cuts of ragged rows for NumPy arrays: in C++ if that was built, and else in `fallback`.

Ragged rows are constraints `sum_i s_i x_i y_i >= 1` with any numbers of terms. Each `s_i > 0` is a
constant, and the integer `x_i` and `y_i >= 0` are entries of one vector `z`. A row is violated if
the point `z` lies outside its convex hull, and a violation up to `tol` counts as none. A cut's
depth is its distance from the point. `fallback` is the same computation in NumPy.

A query holds the rows, the point, the bounds at a branch-and-bound node, and a rule, which asks for
each violated row's most violated cut or for a deep one. Cuts are returned as `CompressedCuts`: a
CSR matrix, with each cut's row, right-hand side and depth. `Separator`, the public class that finds
a model's cuts, is the caller.
"""

import functools

import numpy as np

from jaxcover import native
from jaxcover.backends.native_calls import ABSENT
from jaxcover.backends.ragged import (
    NATIVE_RULE_CODES,
    CompressedCuts,
    NotFiniteError,
    RaggedQuery,
    fallback,
)


def cuts(query: RaggedQuery, top: int | None) -> CompressedCuts:
    """Return a cut for each violated row in order, or the `top` deepest with the deepest first.

    For the deepest, a first pass computes every cut's depth and keeps no coefficients. A second
    pass then stores the coefficients of the chosen rows' cuts alone.

    Raises:
        NotFiniteError: if a row reads a value of `z` that is not finite, or has an `s` so large
            or small that a cut's coefficients could overflow or underflow in the dtype.
    """
    find_cuts = _find_cuts_natively if native.active() else fallback.find_cuts
    if top is None:
        return find_cuts(query, None, with_matrix=True)
    without_matrix = find_cuts(query, None, with_matrix=False)
    deepest = _positions_of_deepest(np.asarray(without_matrix.depth), top)
    rows = np.asarray(without_matrix.rows)[deepest]
    if len(rows) == 0:
        return CompressedCuts.empty(query.z.dtype, cuts=0, entries=0)
    return find_cuts(query, rows, with_matrix=True)


def _positions_of_deepest(depth: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the `count` largest depths, largest first. Ties keep their order.

    This picks the cuts to keep when the caller has limited their number.
    """
    candidates = np.arange(len(depth))
    if 0 < count < len(depth):  # only those that can be among the largest need to be sorted
        least_kept_depth = np.partition(depth, -count)[-count]
        candidates = np.flatnonzero(depth >= least_kept_depth)
    order = np.argsort(-depth[candidates], kind="stable")
    return candidates[order[:count]]


def _find_cuts_natively(
    query: RaggedQuery, rows: np.ndarray | None, *, with_matrix: bool
) -> CompressedCuts:
    """Return the cuts that the C++ kernel finds. A row that the point satisfies has none.

    Args:
        rows: the numbers of one or more rows to separate in this order, or None for all rows.
        with_matrix: whether to store the cuts' coefficients, or leave their matrix empty.
    """
    allocate = functools.partial(CompressedCuts.empty, query.z.dtype)
    found: CompressedCuts | None = native.module().ragged_cuts(
        # The kernel calls this for its result, with the numbers of cuts and of matrix entries.
        allocate,
        native.threads(),
        query.tol,
        NATIVE_RULE_CODES[query.rule],
        with_matrix,
        # `ABSENT` is an empty array, which the C++ takes for None.
        *query.native_inputs(ABSENT),
        ABSENT if rows is None else rows,
    )
    if found is None:  # it met a `z` that is not finite, or an `s` too extreme for the dtype
        raise NotFiniteError
    return found
