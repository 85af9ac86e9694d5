"""Cuts over a problem's columns, as sparse rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.support.rounding import EPS, dot_down
from jaxcover.support.types import Array, Float, Sparse


class Cuts(NamedTuple):
    """`A z >= rhs`."""

    A: Float[Sparse, "cuts columns"]
    rhs: Float[np.ndarray, "cuts"]


def cuts_with_rows(found: Any) -> tuple[np.ndarray, Cuts]:
    """Return the rows and the cuts of a `SparseCuts` for a NumPy point."""
    return found.rows, Cuts(found.A, found.rhs)


def stacked(parts: list[Cuts], columns: int) -> Cuts:
    """All these cuts as one block."""
    if len(parts) == 1:
        return parts[0]
    blocks = [sparse.csr_array((0, columns)), *(part.A for part in parts)]
    return Cuts(sparse.vstack(blocks, format="csr"), np.concatenate([[], *(p.rhs for p in parts)]))


def sparse_cuts(values: np.ndarray, at: np.ndarray, rhs: Array, columns: int) -> Cuts:
    """Cuts from `(cuts, width)` coefficients and the columns they belong to."""
    count, width = values.shape
    return ragged_cuts(values.flatten(), at.flatten(), np.arange(count + 1) * width, rhs, columns)


def ragged_cuts(
    values: np.ndarray, at: np.ndarray, starts: np.ndarray, rhs: Array, columns: int
) -> Cuts:
    """The same from flat arrays, which it takes over, and where each cut starts in them."""
    width = np.diff(starts).max(initial=0)
    A = sparse.csr_array((values, at, starts), shape=(len(starts) - 1, columns))
    A.eliminate_zeros()
    before = A.nnz
    A.sum_duplicates()
    if A.nnz < before:  # a column in several terms: its sum may have rounded down
        A.data[A.data > 0] *= 1 + width * np.finfo(float).eps
    return Cuts(A, np.asarray(rhs, float))


def summed(A: Any, weights: np.ndarray, sides: np.ndarray) -> Cuts:
    """The one cut `weights @ A z >= sum(sides)`, rounded outwards for columns `>= 0`."""
    counts = np.bincount(A.indices, minlength=A.shape[1])
    total = weights @ A + (counts + 1) * EPS * (weights @ abs(A))
    return Cuts(sparse.csr_array(total[None]), np.array([dot_down(sides, np.ones_like(sides))]))


def normalized(cuts: Cuts) -> Cuts:
    """The same cuts, each times the power of two that brings its right side near 1."""
    scale, A = np.ldexp(1.0, -np.frexp(cuts.rhs)[1]), cuts.A.copy()
    A.data *= np.repeat(scale, np.diff(A.indptr))
    return Cuts(A, cuts.rhs * scale)
