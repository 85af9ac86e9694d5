"""How the cuts of ragged rows are computed: for NumPy arrays in `host`, and for JAX in `xla`."""

from typing import Any, NamedTuple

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


class NotFiniteError(ArithmeticError):
    """A row reads a value of `z` that is not finite, or its `s` is out of range for the dtype."""
