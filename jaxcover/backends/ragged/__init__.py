"""How the cuts of ragged rows are computed: for NumPy arrays in `host`, and for JAX in `xla`."""

from typing import Any, NamedTuple

import numpy as np

from jaxcover.hull.ragged import RaggedCover
from jaxcover.support.types import Array


class Query(NamedTuple):
    """What one call asks for. All float arrays have one dtype.

    Attributes:
        node: the lower and upper bounds of all columns, or None for those of the cover.
    """

    cover: RaggedCover
    z: Array
    node: tuple[Array, Array] | None
    rule: str
    tol: Any


class CompressedCuts(NamedTuple):
    """Cuts, with the three arrays of their matrix in CSR form."""

    rows: Array
    rhs: Array
    depth: Array
    is_local: Array
    data: Array
    indices: Array
    indptr: Array

    @classmethod
    def empty(cls, dtype: np.dtype, cuts: int, entries: int) -> "CompressedCuts":
        """Return NumPy arrays with room for so many cuts and entries."""
        return cls(
            np.empty(cuts, np.int64),
            np.empty(cuts, dtype),
            np.empty(cuts, dtype),
            np.empty(cuts, bool),
            np.empty(entries, dtype),
            np.empty(entries, np.int32),
            np.zeros(cuts + 1, np.int32),
        )


class NotFiniteError(ArithmeticError):
    """A row reads a value of `z` that is not finite, or its `s` is out of range for the dtype."""
