"""`Row` and `Rows`, which say where the covering rows lie among the columns of a model.

A model has one vector `z` of variables, its *columns*. A covering row over them is

    sum_i delta_i z[x_i] z[y_i] + sum_j e_j z[j] >= r,

where `x` and `y` list columns. Each product is a *term*, with the *weight* `delta_i`, and each
`e_j z[j]` is a *linear term*. Every column that a row uses must be nonnegative. A negative linear
term is at most its value at its column's lower bound, so it can be moved to the right-hand side.
The row's other terms must then *cover*, that is, reach, that right-hand side.

A `Row` is one row. `Rows` holds many of any lengths in flat arrays, one row after another, with
`starts` to say where each begins. Both have the fields `x`, `y`, `delta`, `r` and `linear`. The
last is `{column: e}` in a `Row` and a CSR matrix in `Rows`, or None if there is no linear term. A
`Problem`, which is a whole model, and a `Separator`, which finds cuts for the rows, take either,
and work on `Rows`.

The user may give `Rows` its arguments in three forms: rectangular arrays, *ragged* lists of lists
of different lengths, or flat arrays with `starts`. Each is brought into one `_FlatTerms`: each
term's `x`, `y` and `delta`, with the rows' `starts`. In shapes, `m` counts the rows and `n` a row's
terms.

`assemble(cls, **fields)` makes an instance without its constructor's checks. `checked_vector` turns
one number or many into a float array of a given length. `require(name, values, is_valid, wanted)`
raises a ValueError that names the first bad entry.
"""

import dataclasses
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.support.arrays import as_array
from jaxcover.support.checks import checked_vector, require
from jaxcover.support.csr import segment_of_each_item
from jaxcover.support.pytrees import assemble
from jaxcover.support.rounding import EPS
from jaxcover.support.types import ArrayLike, Float, Int, Real, Sparse

# The range of the absolute values of `r`, the weights and the linear coefficients.
_LEAST_MAGNITUDE = 1e-30
_LARGEST_MAGNITUDE = 1e30


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Row:
    """One row `sum_i delta_i z[x_i] z[y_i] >= r`, where `x` and `y` list columns of a `Problem`.

    Args:
        x, y: `(n,)`, the columns of each term's integer factor, and of its other factor.
        r: the right-hand side.
        delta: `(n,)`, the positive weights, or one for all.
        linear: `{j: e}` adds `e z[j]` on the left, for `e` of either sign and a column `>= 0`. With
            the negative terms moved to the right at their columns' lower bounds, `r` must be > 0.
    """

    x: Int[np.ndarray, "n"]
    y: Int[np.ndarray, "n"]
    r: float
    delta: Float[np.ndarray, "n"]
    linear: dict[int, float] | None = None

    def __init__(
        self,
        x: Int[ArrayLike, "n"],
        y: Int[ArrayLike, "n"],
        r: float,
        delta: Real[ArrayLike, "#n"] = 1.0,
        linear: Mapping[int, float] | None = None,
    ) -> None:
        """Check one row's arguments, and store copies of them."""
        x = np.array(x)
        y = np.array(y)
        if x.ndim != 1 or x.shape != y.shape or not x.size:
            raise ValueError(f"x and y must list equally many columns, not {x.shape} and {y.shape}")
        _require_integer_dtypes(x, y)
        weights = checked_vector("delta", delta, len(x))
        (rhs,) = checked_vector("r", r, 1)
        coefficients = {} if linear is None else _checked_linear_terms(linear)
        _require_data_in_range(np.asarray(rhs), weights, np.array(list(coefficients.values())))
        # The class is frozen, so its fields cannot be assigned.
        self.__dict__.update(
            x=x.astype(int),
            y=y.astype(int),
            r=float(rhs),
            delta=weights,
            linear=coefficients or None,
        )


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Rows(Sequence[Row]):
    """Many rows from a few arrays, far faster than a `Row` each. It reads as a sequence of them.

    Args:
        x, y: the columns of each term's factors. They are arrays that broadcast to `(m, n)`, or
            lists of `m` lists of any lengths, or with `starts` flat arrays of shape `(terms,)`.
        r: `(m,)`, or one for all.
        delta: the weights in the same form, or one for all. A term of weight 0 is left out,
            whatever its columns.
        linear: `(m, columns)`, dense or sparse: the coefficients of linear terms, as in `Row`.
        starts: `(m + 1,)`, from 0 to `terms`. Row `j` has the terms `starts[j]:starts[j + 1]`.

    Attributes:
        x, y, delta: `(terms,)`, one row after another.
        r: `(m,)`, the right-hand sides.
        starts: `(m + 1,)`, where each row begins in `x`, `y` and `delta`.
        linear: a CSR array of the linear terms, or None if there are none.

    >>> rows = Rows(x=[[0, 1], [2, 3]], y=[4, 5], r=[20, 30], delta=[[1, 2], [1, 0]])
    >>> len(rows), rows[1]
    (2, Row(x=array([2]), y=array([4]), r=30.0, delta=array([1.]), linear=None))
    >>> Rows(x=[[0, 1], [2]], y=[[4, 5], [4]], r=20).starts
    array([0, 2, 3])
    """

    x: Int[np.ndarray, "terms"]
    y: Int[np.ndarray, "terms"]
    r: Float[np.ndarray, "m"]
    delta: Float[np.ndarray, "terms"]
    starts: Int[np.ndarray, "m+1"]
    linear: Float[Sparse, "m columns"] | None = None

    def __init__(
        self,
        x: Int[ArrayLike, "#m #n"],
        y: Int[ArrayLike, "#m #n"],
        r: Real[ArrayLike, "#m"],
        delta: Real[ArrayLike, "#m #n"] = 1.0,
        linear: Real[ArrayLike | Sparse, "m columns"] | None = None,
        *,
        starts: Int[ArrayLike, "m+1"] | None = None,
    ) -> None:
        """Check the arguments of many rows, and store their terms of nonzero weight, flattened."""
        terms = _flatten_terms(x, y, delta, starts)
        _require_integer_dtypes(terms.x, terms.y)
        num_rows = len(terms.starts) - 1
        rhs = checked_vector("r", r, num_rows)
        if linear is None:
            linear_matrix = sparse.csr_array((num_rows, 0))
        else:
            # The string allows any number of columns, and names that axis in an error message.
            linear_matrix = checked_csr("linear", linear, num_rows, "columns")
        is_kept = terms.delta != 0
        _require_data_in_range(rhs, np.where(is_kept, terms.delta, 1.0), linear_matrix.data)

        kept_starts = terms.starts
        if not is_kept.all():
            num_kept_before = np.append(0, np.cumsum(is_kept))
            kept_starts = num_kept_before[terms.starts]
        is_empty = np.diff(kept_starts) == 0
        if is_empty.any():
            raise ValueError(f"row {np.argmax(is_empty)} has no term with a positive weight")
        # The class is frozen, so its fields cannot be assigned.
        self.__dict__.update(
            x=terms.x[is_kept].astype(int, copy=False),
            y=terms.y[is_kept].astype(int, copy=False),
            r=rhs,
            delta=terms.delta[is_kept].astype(float, copy=False),
            starts=kept_starts,
            linear=linear_matrix if linear_matrix.nnz else None,
        )

    def __len__(self) -> int:
        return len(self.r)

    def __getitem__(self, index: Any) -> Any:
        """Return one `Row`, or a tuple of them for a slice. The arrays are views, not copies."""
        positions = range(len(self))  # this resolves a negative index, and refuses a bad one
        if isinstance(index, slice):
            return tuple(self[j] for j in positions[index])
        j = positions[operator.index(index)]
        terms = slice(self.starts[j], self.starts[j + 1])
        return assemble(
            Row,
            r=float(self.r[j]),
            linear=self._linear_terms_of_row(j),
            x=self.x[terms],
            y=self.y[terms],
            delta=self.delta[terms],
        )

    def __iter__(self) -> Iterator[Row]:
        return (self[j] for j in range(len(self)))

    def __repr__(self) -> str:
        return f"Rows({len(self)} rows, {len(self.x)} terms)"

    def _linear_terms_of_row(self, j: int) -> dict[int, float] | None:
        """Return the coefficients of row `j`'s linear terms by column, or None if it has none.

        That is the form in which a single `Row` holds them.
        """
        if self.linear is None:
            return None
        entries = slice(self.linear.indptr[j], self.linear.indptr[j + 1])
        columns = self.linear.indices[entries].tolist()
        coefficients = self.linear.data[entries].tolist()
        return dict(zip(columns, coefficients, strict=True)) or None


# Views of the rows.


def rows_in_arrays(rows: Sequence[Row]) -> Rows:
    """Return a sequence of rows as one `Rows`, which costs nothing if it is one already.

    The library computes on flat arrays, while a user may pass a list of `Row`.
    """
    if isinstance(rows, Rows):
        return rows
    lengths = [len(row.x) for row in rows]
    # An empty array comes first in each list, so that there may be no rows.
    return assemble(
        Rows,
        x=np.concatenate([np.zeros(0, int), *(row.x for row in rows)]),
        y=np.concatenate([np.zeros(0, int), *(row.y for row in rows)]),
        r=np.array([row.r for row in rows], float),
        delta=np.concatenate([np.zeros(0), *(row.delta for row in rows)]),
        starts=np.cumsum([0, *lengths]),
        linear=_stack_linear_terms([row.linear or {} for row in rows]),
    )


def _stack_linear_terms(terms_by_row: list[dict[int, float]]) -> sparse.csr_array | None:
    """Return each row's `{column: coefficient}` as a row of a matrix, or None if all are empty.

    That is the form in which `Rows` holds the linear terms of a list of `Row`.
    """
    if not any(terms_by_row):
        return None
    columns = []
    coefficients = []
    starts = [0]
    for terms in terms_by_row:
        for column, coefficient in sorted(terms.items()):
            columns.append(column)
            coefficients.append(coefficient)
        starts.append(len(columns))
    shape = (len(terms_by_row), max(columns) + 1)
    return sparse.csr_array((coefficients, columns, np.array(starts)), shape=shape)


def row_of_each_term(rows: Rows) -> np.ndarray:
    """Return the row to which each term belongs, in the order of `rows.x`.

    Callers use it to sum over each row's terms, or to give each term its row's `r`.
    """
    # This repeats each row's number j for the positions from starts[j] to starts[j + 1].
    return segment_of_each_item(rows.starts)


def without_linear_terms(rows: Rows) -> Rows:
    """Return the rows with their products alone.

    It serves the solvers that find cuts for the products only. The result is a relaxation if every
    linear term is negative, as it is once a model's positive ones have been rewritten as products
    with a factor that is fixed at 1.
    """
    fields = vars(rows) | {"linear": None}
    return assemble(Rows, **fields)


def linear_terms(rows: Rows, columns: int) -> sparse.csr_array:
    """Return the linear terms' coefficients as a new matrix, for a model with this many `columns`.

    `rows.linear` may be None or have fewer columns than the model, while the result can always
    multiply `z`. It is a copy because SciPy sorts a matrix's entries in place.
    """
    shape = (len(rows), columns)
    if rows.linear is None:
        return sparse.csr_array(shape)
    parts = (rows.linear.data, rows.linear.indices, rows.linear.indptr)
    return sparse.csr_array(parts, shape=shape, copy=True)


def least_right_hand_sides(rows: Rows, lower: np.ndarray) -> np.ndarray:
    """Return the least sum that each row's positive terms must reach.

    Cuts are derived for rows with no negative term, which need this right-hand side. It is `r` plus
    the absolute value of the negative linear terms at the columns' lower bounds, `lower`. It is
    rounded down, so that the row without those terms is a relaxation. Raise a ValueError if it is
    not positive.
    """
    linear = linear_terms(rows, len(lower))
    negative_part = linear.multiply(linear < 0)
    moved_to_rhs = -(negative_part @ np.maximum(lower, 0))
    num_linear_terms = np.diff(linear.indptr)
    rounding_error = (num_linear_terms + 2) * EPS * (moved_to_rhs + np.abs(rows.r))
    rhs = np.where(moved_to_rhs > 0, rows.r + moved_to_rhs - rounding_error, rows.r)
    if np.any(rhs < _LEAST_MAGNITUDE):
        raise ValueError(
            f"rows[{np.argmin(rhs)}] has nothing to cover: r must be positive once the negative "
            "linear terms are moved to the right, at their columns' lower bounds"
        )
    return rhs


# Checks.


def checked_rows(rows: Iterable[Row]) -> Rows:
    """Return a user's rows as one `Rows`, or raise a TypeError that names one that is no `Row`."""
    if isinstance(rows, Rows):
        return rows
    if not isinstance(rows, Iterable):
        raise TypeError(f"rows must be a Rows or a list of Row, not {type(rows).__name__}")
    listed = tuple(rows)
    for j, row in enumerate(listed):
        if not isinstance(row, Row):
            raise TypeError(f"rows[{j}] must be a jaxcover.Row, not {type(row).__name__}")
    return rows_in_arrays(listed)


def require_columns_within(rows: Rows, lower: np.ndarray) -> None:
    """Raise a ValueError unless the rows fit a model whose columns have these lower bounds.

    Every column that they use must exist and be nonnegative, and each row must have a positive
    right-hand side once its negative linear terms are moved to the right.
    """
    num_columns = len(lower)
    is_nonnegative = lower >= 0

    def exists(columns: np.ndarray) -> np.ndarray:
        return (columns >= 0) & (columns < num_columns)

    def is_allowed(columns: np.ndarray) -> np.ndarray:
        return exists(columns) & is_nonnegative.take(columns, mode="clip")

    is_good_term = is_allowed(rows.x) & is_allowed(rows.y)
    if not is_good_term.all():
        # Only the first bad row is looked at in detail, to say what is wrong with it.
        j = row_of_each_term(rows)[np.argmin(is_good_term)]
        for name, columns in ((f"rows[{j}].x", rows[j].x), (f"rows[{j}].y", rows[j].y)):
            require(name, columns, exists(columns), f"columns from 0 to {num_columns - 1}")
            require(name, columns, is_nonnegative[columns], "columns with lower >= 0")
    if rows.linear is None:
        return

    linear = rows.linear.tocoo()
    is_bad = ~is_allowed(linear.col)
    if is_bad.any():
        first = np.argmax(is_bad)
        raise ValueError(
            f"rows[{linear.row[first]}].linear must name columns from 0 to {num_columns - 1} "
            f"with lower >= 0, not column {linear.col[first]}"
        )
    least_right_hand_sides(rows, lower)  # raises if a row has nothing to cover


def checked_csr(name: str, value: Any, *shape: int | str) -> sparse.csr_array:
    """Return a dense or sparse matrix as a new float CSR array, with no duplicate or zero entry.

    Raise a ValueError, which calls it `name`, unless it has this shape. A string in `shape` stands
    for any length, and names that axis in the message. It serves for any matrix that a user passes
    in.
    """
    if not sparse.issparse(value):
        value = np.asarray(as_array(name, value))
    has_shape = value.ndim == 2 and all(
        isinstance(wanted, str) or wanted == length
        for wanted, length in zip(shape, value.shape, strict=True)
    )
    if not has_shape:
        raise ValueError(f"{name} must have shape ({shape[0]}, {shape[1]}), not {value.shape}")
    matrix = sparse.csr_array(value, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _require_integer_dtypes(x: np.ndarray, y: np.ndarray) -> None:
    """Raise a ValueError unless `x` and `y` are integer arrays, as lists of columns must be."""
    if x.dtype.kind not in "iu" or y.dtype.kind not in "iu":
        raise ValueError(f"x and y must hold column indices, not {x.dtype} and {y.dtype}")


def _require_data_in_range(r: np.ndarray, delta: np.ndarray, linear: np.ndarray) -> None:
    """Raise a ValueError unless `r`, `delta` and the linear coefficients are within range.

    Their magnitudes must be from 1e-30 to 1e30, so that computing with them cannot overflow or
    underflow. The first two must be positive. But with a negative linear term `r` need not be,
    since only the columns' bounds can show whether it is positive once that term is moved to the
    right.
    """
    least_r = -_LARGEST_MAGNITUDE if np.any(linear < 0) else _LEAST_MAGNITUDE
    positive = "positive, from 1e-30 to 1e30"
    require("r", r, (r >= least_r) & (r <= _LARGEST_MAGNITUDE), positive)
    require("delta", delta, (delta >= _LEAST_MAGNITUDE) & (delta <= _LARGEST_MAGNITUDE), positive)
    magnitude = np.abs(linear)
    is_in_range = (magnitude >= _LEAST_MAGNITUDE) & (magnitude <= _LARGEST_MAGNITUDE)
    require("linear", linear, is_in_range, "from 1e-30 to 1e30 in size")


def _checked_linear_terms(linear: Mapping[int, float]) -> dict[int, float]:
    """Return the nonzero items of a user's `{column: coefficient}`, or raise if it is not that."""
    if not isinstance(linear, Mapping):
        raise TypeError(f"linear must map columns to coefficients, not be {type(linear).__name__}")
    for column in linear:
        if not isinstance(column, int | np.integer) or column < 0:
            raise ValueError(f"linear must have column indices for keys, not {column!r}")
    return {int(column): float(value) for column, value in linear.items() if value}


# The three forms of the arguments of `Rows`.


class _FlatTerms(NamedTuple):
    """The terms of many rows, as a user gave them.

    Attributes:
        x, y, delta: each term's columns and weight, row after row. They have one shape, which may
            still be `(m, n)`, so that a broadcast array is not copied twice.
        starts: where each row begins in their flattened order.
    """

    x: np.ndarray
    y: np.ndarray
    delta: np.ndarray
    starts: np.ndarray


def _flatten_terms(
    x: ArrayLike, y: ArrayLike, delta: ArrayLike, starts: ArrayLike | None
) -> _FlatTerms:
    """Return the terms that these arguments of `Rows` describe, or raise a ValueError.

    They are flat arrays with `starts`, lists of lists of different lengths, or rectangular arrays.
    """
    arguments = {"x": x, "y": y, "delta": delta}
    if starts is not None:
        return _from_flat_arrays(arguments, starts)
    if any(_is_ragged(value) for value in arguments.values()):
        return _from_ragged_lists(arguments)
    return _from_rectangular_arrays(arguments)


def _as_numpy(name: str, value: ArrayLike) -> np.ndarray:
    """Return an argument as a NumPy array of real numbers, or raise a ValueError that names it."""
    return np.asarray(as_array(name, value))


def _from_rectangular_arrays(arguments: dict[str, Any]) -> _FlatTerms:
    """Return the terms of rows whose `x`, `y` and `delta` broadcast to one shape `(m, n)`."""
    x = _as_numpy("x", arguments["x"])
    y = _as_numpy("y", arguments["y"])
    delta = _as_numpy("delta", arguments["delta"])
    shapes = f"{x.shape}, {y.shape}, {delta.shape}"
    try:
        x, y, delta = np.broadcast_arrays(x, y, delta)
        num_rows, row_length = x.shape
    except ValueError:
        raise ValueError(
            f"x, y and delta must broadcast to (m, n), not {shapes}. Flat arrays need `starts`"
        ) from None
    return _FlatTerms(x=x, y=y, delta=delta, starts=np.arange(num_rows + 1) * row_length)


def _from_flat_arrays(arguments: dict[str, Any], starts: ArrayLike) -> _FlatTerms:
    """Return the terms of rows whose `x`, `y` and `delta` are flat, after checking their `starts`.

    `delta` may also be a single number.
    """
    x = _as_numpy("x", arguments["x"])
    y = _as_numpy("y", arguments["y"])
    delta = _as_numpy("delta", arguments["delta"])
    if x.ndim != 1 or y.shape != x.shape or delta.shape not in ((), x.shape):
        raise ValueError(
            "with `starts`, x, y and delta must be flat arrays of one length, "
            f"not {x.shape}, {y.shape}, {delta.shape}"
        )
    starts = _as_numpy("starts", starts)
    if starts.ndim != 1 or starts.dtype.kind not in "iu" or not starts.size:
        raise ValueError(f"starts must list integers, not be {starts.shape} {starts.dtype}")
    if starts[0] != 0 or starts[-1] != len(x):
        raise ValueError(
            f"starts must run from 0 to the {len(x)} terms, not from {starts[0]} to {starts[-1]}"
        )
    is_in_order = np.append(True, starts[1:] >= starts[:-1])
    require("starts", starts, is_in_order, "in rising order")
    return _FlatTerms(x=x, y=y, delta=np.broadcast_to(delta, x.shape), starts=starts.astype(int))


def _from_ragged_lists(arguments: dict[str, Any]) -> _FlatTerms:
    """Return the terms of rows whose `x`, `y` and `delta` each hold one list for each row.

    The first argument whose lists differ in length sets the lengths, and the others must agree
    with it. `delta` may also be a single number.
    """
    reference = next(name for name, value in arguments.items() if _is_ragged(value))
    lengths = _lengths_of_lists(arguments[reference]) or []
    flat_arguments = {}
    for name, value in arguments.items():
        own_lengths = _lengths_of_lists(value)
        if own_lengths is None and name == "delta" and np.ndim(value) == 0:
            flat_arguments[name] = value
            continue
        if own_lengths is None or len(own_lengths) != len(lengths):
            raise ValueError(f"{name} must hold a list for each of the {len(lengths)} rows")
        if own_lengths != lengths:
            j = np.argmax(np.not_equal(own_lengths, lengths))
            raise ValueError(
                f"{name}[{j}] has {own_lengths[j]} entries, but {reference}[{j}] has {lengths[j]}"
            )
        flat_arguments[name] = _concatenate_lists(name, value)
    return _from_flat_arrays(flat_arguments, starts=np.cumsum([0, *lengths]))


def _lengths_of_lists(value: Any) -> list[int] | None:
    """Return the length of each list in a list of lists, or None if `value` is something else.

    The lengths show whether a user's rows are ragged, and where each begins. Tuples and arrays
    count as lists.
    """
    is_object_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    if not (isinstance(value, list | tuple) or is_object_array or np.ndim(value) == 2):
        return None
    # An array with no axes has a `__len__` too, which raises.
    if not all(isinstance(item, Sized) and getattr(item, "ndim", 1) > 0 for item in value):
        return None
    return [len(item) for item in value]


def _is_ragged(value: Any) -> bool:
    """Return whether an argument holds one list for each row, and is no rectangular array.

    That is so if its lists differ in length, and also if a NumPy array holds them as objects. Such
    an argument cannot be broadcast, so `Rows` must concatenate its lists.
    """
    if hasattr(value, "dtype") and value.dtype != object:
        return False
    lengths = _lengths_of_lists(value)
    if not lengths:
        return False
    is_array_of_lists = isinstance(value, np.ndarray) and value.ndim == 1
    return is_array_of_lists or len(set(lengths)) > 1


def _concatenate_lists(name: str, lists: Iterable[Any]) -> np.ndarray:
    """Return the numbers of all the lists in the argument `name` as one flat array.

    An empty list has no say in the dtype, since NumPy would take it for floats.
    """
    arrays = [_as_numpy(name, numbers) for numbers in lists if len(numbers)]
    if any(array.ndim != 1 for array in arrays):
        raise ValueError(f"each row of {name} must be a flat list of numbers")
    return np.concatenate(arrays) if arrays else np.zeros(0, int)
