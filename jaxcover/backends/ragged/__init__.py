"""Find the cuts of ragged rows for a `Separator`: in `host` for NumPy, and in `xla` for JAX.

Ragged rows are covering rows `sum s x y >= 1` of any lengths, held in a `RaggedCover`. Each
product, or term, takes its `x` and `y` from two columns of one vector `z`. So a term has two
entries in its row's cut, which is a row of a sparse matrix. A node of a search tree may tighten the
columns' bounds.

This module has what both back ends share: a call's inputs, which are called the query
(`RaggedQuery`), and its result (`CompressedCuts`). That is the cuts `A @ z >= rhs` in CSR form,
each with the row that it comes from, its depth (its distance from the point), and whether it is
local, or holds only within the node's bounds. Either back end uses the C++ kernel where it can.
"""

from typing import NamedTuple

import numpy as np

from jaxcover.hull.ragged import RaggedCover
from jaxcover.support.types import Array

NATIVE_RULE_CODES = {"violation": 0, "deep": 1, "deepest": 2}
"""The number of each rule in the C++ enum `Rule`."""


class RaggedQuery(NamedTuple):
    """The inputs of one call. All float arrays have one dtype.

    Attributes:
        cover: the rows, with the bounds that hold at every node.
        z: the point to cut off.
        node: the lower and upper bounds of all columns, or None for those of the cover.
        rule: which cut a violated row gets, as in `jaxcover.separate`.
        tol: the violation that counts as none.
    """

    cover: RaggedCover
    z: Array
    node: tuple[Array, Array] | None
    rule: str
    tol: float | Array

    def native_inputs(self, absent: Array) -> list[Array]:
        """Return the query's arrays in the order of `RaggedInput` in native/hull/calls.h.

        Both back ends pass these to the C++ kernel by position. The C++ cannot take None, so the
        empty array `absent` is passed instead.
        """
        cover = self.cover
        node_lower, node_upper = (None, None) if self.node is None else self.node
        arrays = (
            cover.starts,  # where each row's terms begin
            cover.columns,  # the two columns of each term
            cover.merge_steps,  # which of a cut's entries have the same column, and are added up
            cover.s,  # each term's coefficient
            # The bounds `lower <= x <= u` and `y_lower <= y <= y_upper` hold at every node.
            cover.lower,
            cover.u,
            cover.y_lower,
            cover.y_upper,
            self.z,
            node_lower,
            node_upper,
        )
        return [absent if array is None else array for array in arrays]


class CompressedCuts(NamedTuple):
    """The cuts `A @ z >= rhs`. The C++ fills these fields in this order.

    Attributes:
        rows: the covering row that each cut comes from.
        rhs: each cut's right-hand side.
        depth: each cut's distance from the point.
        is_local: whether a cut uses the node's bounds, and so holds only within them.
        data, indices, indptr: the matrix `A` in CSR form.
    """

    rows: Array
    rhs: Array
    depth: Array
    is_local: Array
    data: Array
    indices: Array
    indptr: Array

    @classmethod
    def empty(cls, dtype: np.dtype, cuts: int, entries: int) -> "CompressedCuts":
        """Allocate NumPy arrays for so many cuts, whose matrix has so many entries in all.

        Only `indptr` is initialised, with zeros. So with `cuts=0` there is nothing left to fill.

        The C++ kernel calls this to get the arrays that it fills.
        """
        return cls(
            rows=np.empty(cuts, np.int64),
            rhs=np.empty(cuts, dtype),
            depth=np.empty(cuts, dtype),
            is_local=np.empty(cuts, bool),
            data=np.empty(entries, dtype),
            indices=np.empty(entries, np.int32),
            indptr=np.zeros(cuts + 1, np.int32),
        )


class NotFiniteError(ArithmeticError):
    """A row reads a value of `z` that is not finite, or its `s` is out of range for the dtype."""
