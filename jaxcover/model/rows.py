"""A model's covering rows: one at a time, or many in arrays."""

import dataclasses
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcover.support.arrays import as_array
from jaxcover.support.checks import require, vector
from jaxcover.support.pytrees import assemble
from jaxcover.support.types import ArrayLike, Float, Int, Real


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Row:
    """`sum_i delta_i z[x_i] z[y_i] >= r`, where `x` and `y` list columns of a `Problem`."""

    x: Int[np.ndarray, "n"]
    y: Int[np.ndarray, "n"]
    r: float
    delta: Float[np.ndarray, "n"]

    def __init__(
        self,
        x: Int[ArrayLike, "n"],
        y: Int[ArrayLike, "n"],
        r: float,
        delta: Real[ArrayLike, "#n"] = 1.0,
    ) -> None:
        x, y = np.array(x), np.array(y)
        if x.ndim != 1 or x.shape != y.shape or not x.size:
            raise ValueError(f"x and y must list equally many columns, not {x.shape} and {y.shape}")
        _require_columns(x, y)
        weights, need = vector("delta", delta, len(x)), vector("r", r, 1)[0]
        _require_sizes(np.asarray(need), weights)
        self.__dict__.update(x=x.astype(int), y=y.astype(int), r=float(need), delta=weights)


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Rows(Sequence[Row]):
    """Many rows from a few arrays, far faster than a `Row` each. It reads as a sequence of them.

    Args:
        x, y: `(m, n)`, the columns of each term's factors. They broadcast.
        r: `(m,)`, or one for all.
        delta: `(m, n)`, or what broadcasts to it. A term of weight 0 is left out, whatever its
            columns, so that rows can differ in length.

    Attributes:
        x, y, delta: `(terms,)`, one row after another.
        starts: `(m + 1,)`, where each row begins in those.

    >>> rows = Rows(x=[[0, 1], [2, 3]], y=[4, 5], r=[20, 30], delta=[[1, 2], [1, 0]])
    >>> len(rows), rows[1]
    (2, Row(x=array([2]), y=array([4]), r=30.0, delta=array([1.])))
    """

    x: Int[np.ndarray, "terms"]
    y: Int[np.ndarray, "terms"]
    r: Float[np.ndarray, "m"]
    delta: Float[np.ndarray, "terms"]
    starts: Int[np.ndarray, "m+1"]

    def __init__(
        self,
        x: Int[ArrayLike, "#m #n"],
        y: Int[ArrayLike, "#m #n"],
        r: Real[ArrayLike, "#m"],
        delta: Real[ArrayLike, "#m #n"] = 1.0,
    ) -> None:
        given = [np.asarray(as_array(*pair)) for pair in (("x", x), ("y", y), ("delta", delta))]
        try:
            x, y, delta = np.broadcast_arrays(*given)
            _, _ = x.shape
        except ValueError:
            shapes = ", ".join(str(value.shape) for value in given)
            raise ValueError(f"x, y and delta must broadcast to (m, n), not {shapes}") from None
        _require_columns(x, y)
        need, used = vector("r", r, len(x)), delta != 0
        _require_sizes(need, np.where(used, delta, 1.0))
        sizes = used.sum(axis=1)
        if not sizes.all():
            raise ValueError(f"row {np.argmin(sizes)} has no term with a positive weight")
        self.__dict__.update(
            x=x[used].astype(int, copy=False),
            y=y[used].astype(int, copy=False),
            r=need,
            delta=delta[used].astype(float, copy=False),
            starts=np.append(0, np.cumsum(sizes)),
        )

    def __len__(self) -> int:
        return len(self.r)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[j] for j in range(len(self))[index])
        j = range(len(self))[operator.index(index)]
        span = slice(self.starts[j], self.starts[j + 1])
        terms = {name: getattr(self, name)[span] for name in ("x", "y", "delta")}
        return assemble(Row, r=float(self.r[j]), **terms)

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        return f"Rows({len(self)} rows, {len(self.x)} terms)"


def flat(rows: Sequence[Row]) -> Rows:
    """The same rows, in arrays."""
    if isinstance(rows, Rows):
        return rows
    return assemble(
        Rows,
        x=np.concatenate([np.zeros(0, int), *(row.x for row in rows)]),
        y=np.concatenate([np.zeros(0, int), *(row.y for row in rows)]),
        r=np.array([row.r for row in rows], float),
        delta=np.concatenate([np.zeros(0), *(row.delta for row in rows)]),
        starts=np.cumsum([0, *(len(row.x) for row in rows)]),
    )


def owners(rows: Rows) -> np.ndarray:
    """Each term's row."""
    return np.repeat(np.arange(len(rows)), np.diff(rows.starts))


def _require_columns(x: np.ndarray, y: np.ndarray) -> None:
    if x.dtype.kind not in "iu" or y.dtype.kind not in "iu":
        raise ValueError(f"x and y must hold column indices, not {x.dtype} and {y.dtype}")


def _require_sizes(r: np.ndarray, delta: np.ndarray) -> None:
    for name, value in (("r", r), ("delta", delta)):
        require(name, value, (value >= 1e-30) & (value <= 1e30), "positive, from 1e-30 to 1e30")
