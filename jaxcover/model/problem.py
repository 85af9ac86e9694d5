"""`Problem`, a mixed-integer linear model with covering rows, and functions that derive others.

It minimises `c . z + offset` over its variables `z`, called *columns*. These are subject to their
bounds, to linear *constraints* `A_lower <= A z <= A_upper`, and to covering *rows*
`sum_i delta_i x_i y_i >= r`, where `delta` and `r` are positive constants, each `x` is an integer
column and each `y` a nonnegative one. Each product is a *term*. A row may also have *linear terms*,
each a coefficient times a column.

A problem is immutable, and its constructor checks and copies every argument. That is too slow for
the solvers' inner loops, so most of the functions below change a copy without those checks.

The field `rows` holds either a tuple with a `Row` for each covering row, or one `Rows`, which has
the terms of all rows in flat arrays. In both, `x` and `y` are the column numbers of the factors.
The other fields are the columns' bounds `lower` and `upper`, the mask `integer`, and their `names`.

`require(name, values, is_valid, wanted)` raises a ValueError that names the first invalid entry.
`INFINITE` is 1e20, from which on HiGHS and SCIP read a number as infinite.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxcover.rows import (
    Row,
    Rows,
    checked_csr,
    checked_rows,
    require_columns_within,
    row_of_each_term,
)
from jaxcover.support.checks import checked_vector, require
from jaxcover.support.pytrees import assemble
from jaxcover.support.types import ArrayLike, Bool, Float, Real, Sparse

INFINITE = 1e20
"""HiGHS and SCIP read this and beyond as infinite."""


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Minimise `c . z + offset` subject to linear constraints, bounds and covering rows.

    Args:
        c: `(columns,)`, the objective.
        rows: the covering rows, each a `Row` or all in one `Rows`. Their `x` columns must be
            integer, and take their upper bounds from `upper`. Both factors, and the columns of
            linear terms, need `lower >= 0`.
        A: `(constraints, columns)`, dense or sparse, with `A_lower <= A z <= A_upper`.
        lower, upper, integer: one value for all columns, or one for each.
        names: the columns' names in written files.

    The paper's example (E), with `z = (x1, x2, y1, y2)`:

    >>> Problem([-1, -2, 10, 12], [Row(x=[0, 1], y=[2, 3], r=20)],
    ...         upper=[5, 6, np.inf, np.inf], integer=[True, True, False, False])
    Problem(4 columns, 2 integer, 0 linear constraints, 1 covering rows)
    """

    c: Float[np.ndarray, "columns"]
    rows: tuple[Row, ...] | Rows
    A: Float[Sparse, "constraints columns"]
    A_lower: Float[np.ndarray, "constraints"]
    A_upper: Float[np.ndarray, "constraints"]
    lower: Float[np.ndarray, "columns"]
    upper: Float[np.ndarray, "columns"]
    integer: Bool[np.ndarray, "columns"]
    offset: float
    names: tuple[str, ...] | None

    def __init__(
        self,
        c: Real[ArrayLike, "columns"],
        rows: Iterable[Row] = (),
        *,
        A: Real[ArrayLike | Sparse, "constraints columns"] | None = None,
        A_lower: Real[ArrayLike, "#constraints"] = -np.inf,
        A_upper: Real[ArrayLike, "#constraints"] = np.inf,
        lower: Real[ArrayLike, "#columns"] = 0.0,
        upper: Real[ArrayLike, "#columns"] = np.inf,
        integer: Bool[ArrayLike, "#columns"] = False,
        offset: float = 0.0,
        names: Sequence[str] | None = None,
    ) -> None:
        """Copy the user's data, broadcast scalars to vectors, and refuse an invalid model."""
        if np.ndim(c) != 1 or not np.size(c):
            raise ValueError(f"c must have shape (columns,), not {np.shape(c)}")
        columns = np.size(c)
        matrix = _checked_matrix(A, columns)
        constraints = matrix.shape[0]
        # `checked_vector` broadcasts a scalar to this length, and refuses NaN and other shapes.
        mask = checked_vector("integer", integer, columns)
        require("integer", mask, (mask == 0) | (mask == 1), "True or False for each column")
        self.__dict__.update(  # since the dataclass is frozen
            c=checked_vector("c", c, columns),
            rows=rows if isinstance(rows, Rows) else tuple(rows),
            A=matrix,
            A_lower=checked_vector("A_lower", A_lower, constraints),
            A_upper=checked_vector("A_upper", A_upper, constraints),
            lower=checked_vector("lower", lower, columns),
            upper=checked_vector("upper", upper, columns),
            integer=mask.astype(bool),
            offset=float(offset),
            names=None if names is None else tuple(names),
        )
        self._check_magnitudes()
        if self.names is not None and len(self.names) != columns:
            raise ValueError(f"names must have {columns} entries, not {len(self.names)}")
        self._check_rows()

    def _check_magnitudes(self) -> None:
        """Refuse an infinite cost, a lower bound of `+inf` and an upper bound of `-inf`.

        A number of 1e20 or more counts as infinite, since the solvers read it so.
        """
        require("c", self.c, np.abs(self.c) < INFINITE, "finite and below 1e20 in size")
        require("offset", np.asarray(self.offset), np.isfinite(self.offset), "finite")
        require("lower", self.lower, self.lower < INFINITE, "below 1e20")
        require("A_lower", self.A_lower, self.A_lower < INFINITE, "below 1e20")
        require("upper", self.upper, self.upper > -INFINITE, "above -1e20")
        require("A_upper", self.A_upper, self.A_upper > -INFINITE, "above -1e20")

    def _check_rows(self) -> None:
        """Refuse a row that names a missing or possibly negative column, or a continuous `x`.

        The cuts derived from a row are valid only for nonnegative factors and an integer `x`.
        """
        # All rows as one `Rows`, in whichever form they were given.
        rows = checked_rows(self.rows)
        # Each column must exist and be nonnegative. Each right-hand side must be positive, once the
        # negative linear terms are moved to it.
        require_columns_within(rows, self.lower)
        is_integer = self.integer[rows.x]
        if not is_integer.all():
            # Report the row of the first term whose `x` is continuous.
            j = row_of_each_term(rows)[np.argmin(is_integer)]
            require(f"rows[{j}].x", rows[j].x, self.integer[rows[j].x], "integer columns")

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some of the constructor's arguments changed.

        The copy is checked like a new problem. This is how to vary one, since it is immutable.
        """
        arguments = vars(self) | changes
        return Problem(**arguments)

    def __repr__(self) -> str:
        return (
            f"Problem({len(self.c)} columns, {self.integer.sum()} integer, "
            f"{self.A.shape[0]} linear constraints, {len(self.rows)} covering rows)"
        )


def _checked_matrix(A: ArrayLike | Sparse | None, columns: int) -> sparse.csr_array:
    """Return a CSR copy of `A`, which must be finite. None stands for no constraints."""
    if A is None:
        return sparse.csr_array((0, columns))
    # This checks the shape. The string names the first axis, which may have any length.
    matrix = checked_csr("A", A, "constraints", columns)
    is_finite = np.isfinite(matrix.data)
    if not is_finite.all():
        entries = matrix.tocoo()
        first = np.argmin(is_finite)
        entry = f"A[{entries.row[first]}, {entries.col[first]}]"
        raise ValueError(f"A must be finite, but {entry} is {entries.data[first]}")
    return matrix


def require_linear(problem: Problem) -> None:
    """Raise a ValueError if the problem has covering rows, and say how to get a linear one.

    The functions that solve or write an LP or a MILP call this, since they would otherwise ignore
    the rows. The message names two public functions that give a linear relaxation.
    """
    if problem.rows:
        raise ValueError(
            "the problem has covering rows: pass extended_form(problem), "
            "or cutting_planes(problem).relaxation()"
        )


def replace_unchecked(problem: Problem, **changes: Any) -> Problem:
    """Return a copy with some fields changed, without the cost of the constructor's checks.

    Nothing is broadcast or cast, so each new array must already have the right shape and dtype.
    """
    fields = vars(problem) | changes
    return assemble(Problem, **fields)  # sets the fields without calling `__init__`


def append_constraints(
    problem: Problem, A: sparse.csr_array, lower: ArrayLike, upper: ArrayLike = np.inf
) -> Problem:
    """Return the problem with `lower <= A z <= upper` after its own constraints, unchecked.

    This is how cuts and other derived constraints are added to a relaxation.
    """
    count = A.shape[0]
    return replace_unchecked(
        problem,
        A=sparse.vstack([problem.A, A], format="csr"),
        A_lower=np.append(problem.A_lower, np.broadcast_to(lower, count)),
        A_upper=np.append(problem.A_upper, np.broadcast_to(upper, count)),
    )


def replace_rows_by_constraints(
    problem: Problem, A: sparse.csr_array, rhs: np.ndarray, **changes: Any
) -> Problem:
    """Return the linear problem that has `A z >= rhs` in place of the covering rows.

    `changes` are new values for other arguments of the constructor, and the result is checked. This
    builds the linear models that users get, such as a relaxation in which cuts stand in for the
    rows.
    """
    return append_constraints(problem, A, rhs).replace(rows=(), **changes)


def append_columns(
    problem: Problem,
    names: Sequence[str],
    *,
    lower: ArrayLike,
    upper: ArrayLike,
    integer: bool = False,
) -> Problem:
    """Return the problem with a new last column for each name, of no cost and in no constraint.

    The names are kept only if the problem's own columns have names. Nothing is checked.
    Reformulations use this for their auxiliary variables, and then add the constraints on them.
    """
    count = len(names)
    no_entries = sparse.csr_array((problem.A.shape[0], count))
    return replace_unchecked(
        problem,
        c=np.pad(problem.c, (0, count)),
        A=sparse.hstack([problem.A, no_entries], format="csr"),
        lower=np.append(problem.lower, np.broadcast_to(lower, count)),
        upper=np.append(problem.upper, np.broadcast_to(upper, count)),
        integer=np.pad(problem.integer, (0, count), constant_values=integer),
        names=(*problem.names, *names) if problem.names else None,
    )
