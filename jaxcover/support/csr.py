"""Helpers for sparse matrices in the compressed sparse row (CSR) form.

In that form, row `i` has the values `data[indptr[i]:indptr[i + 1]]`, and the same slice of
`indices` has their columns. Ragged arrays are stored in the same way, with `starts` for `indptr`.
This module builds SciPy arrays, and expands such offsets into indices.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxcover.support.types import Array


def trusted_csr(
    data: Array, indices: Array, indptr: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return `csr_array((data, indices, indptr), shape=shape)` for int32 indices, with no copy.

    The arrays must form a valid CSR matrix, since nothing checks them. SciPy's constructor would
    take a tenth of the time of finding 5,000 cutting planes, which are returned in such a matrix.
    So this sets the attributes itself, unless the installed SciPy has some that we do not know.
    """
    defaults = _default_attributes()  # all but the shape and arrays, or None if any is unknown
    if defaults is None:
        return sparse.csr_array((data, indices, indptr), shape=shape)
    array = sparse.csr_array.__new__(sparse.csr_array)
    vars(array).update(defaults, _shape=shape, data=data, indices=indices, indptr=indptr)
    return array


@functools.cache
def _default_attributes() -> dict[str, Any] | None:
    """Return the attributes that SciPy's constructor sets besides a matrix's shape and arrays.

    They are read off a tiny example. If that has any that we do not know, the result is None, and
    the constructor must not be bypassed. `trusted_csr` needs them to build a matrix without that
    slow constructor.
    """
    data = np.ones(1)
    indices = np.zeros(1, np.int32)
    indptr = np.arange(2, dtype=np.int32)
    attributes = vars(sparse.csr_array((data, indices, indptr), shape=(1, 2)))
    is_known = attributes.keys() == {"_shape", "data", "indices", "indptr", "maxprint"}
    return {"maxprint": attributes["maxprint"]} if is_known else None


def segment_of_each_item(starts: np.ndarray) -> np.ndarray:
    """Return the segment that each item lies in, if segment `i` is `starts[i]:starts[i + 1]`.

    This expands a ragged array's offsets, so that its items can be summed or indexed by segment.

    >>> segment_of_each_item(np.array([0, 2, 2, 3]))
    array([0, 0, 2])
    """
    return repeat_indices(np.diff(starts))


def row_of_each_entry(matrix: sparse.csr_array) -> np.ndarray:
    """Return the row of each stored entry of a CSR matrix, in the order of `matrix.data`.

    With it, a sum over each row is one `np.bincount`, and a row's value can be spread to its
    entries by indexing.
    """
    return segment_of_each_item(matrix.indptr)


def repeat_indices(counts: np.ndarray | Sequence[int]) -> np.ndarray:
    """Return an array in which each index `i` stands `counts[i]` times, in increasing order.

    Given the lengths of a ragged array's segments, this is the segment of each item.
    """
    return np.repeat(np.arange(len(counts)), counts)


def selection_matrix(
    columns: np.ndarray, width: int, values: np.ndarray | float = 1.0
) -> sparse.csr_array:
    """Return the matrix `M` with `M @ z == values * z[columns]` for each `z` of length `width`.

    The primal heuristics use it to write sparse constraints on chosen variables of an optimisation
    model, and to map their own variables to the model's.
    """
    count = len(columns)
    coordinates = (np.arange(count), columns)
    return sparse.csr_array((np.broadcast_to(values, count), coordinates), shape=(count, width))
