"""The terms of a problem's covering rows, laid out in arrays for the solvers.

A row is `sum_i delta_i x_i y_i >= r` with positive constants `delta` and `r`, and each product is a
*term*. Here `x` and `y` hold the column (variable) indices of a term's two factors, and `u` is the
upper bound of its integer `x`. A term's *need* is `r / delta`. There are `m` rows, and the longest
has `n` terms. Rows must have no positive linear terms: presolve turns those into products first. A
`Problem` is the model, with the covering `rows` and the bounds `upper`. `Cuts` is a sparse system
`A z >= rhs` over all columns `z`, whose number is called `columns`.

Terms are stored in two ways, each with at most `MAX_TERMS` entries. A `TermTable` lists all terms
one after another, with each term's `row`, and the offsets `starts` at which the rows begin. The
methods that compute lower bounds use it. A `PaddedBatch` has the shape `(m, n)`, which the
vectorised formulas and the *policies*, functions that choose cuts, take. Its `cover`, a `Cover`,
holds the arrays `r`, `u` and `delta`, and a padding term has `u = 0`.

A `Grid` converts a value for each term, such as a Lagrange multiplier, between the flat order and
the *users' shape*, which the public API takes and returns. That is `(m, n)`, or still flat if
padding would take more than `MAX_TERMS` entries. A grid holds each term's `row`, and an empty array
`outline` of shape `(m, n, 0)`, which keeps `m` and `n` known under `jax.jit`. `namespace` returns
NumPy or `jax.numpy`, whichever its arguments belong to.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxcover.hull.cover import Cover, with_arrays
from jaxcover.kernels import blend
from jaxcover.model.cuts import Cuts, cuts_from_flat, cuts_from_padded
from jaxcover.model.prepare import integrality
from jaxcover.model.problem import Problem
from jaxcover.rows import row_of_each_term, rows_in_arrays
from jaxcover.support.arrays import is_jax, namespace
from jaxcover.support.pytrees import assemble, pytree
from jaxcover.support.types import Array, Bool, Int

MAX_TERMS = 20_000_000
"""The most terms in a problem, and the most entries in a padded batch."""

LP_NOISE = 1e-9
"""A value of a scaled LP's solution that is below this counts as zero."""


def denoised(point: Array) -> np.ndarray:
    """Return an LP's solution with 0 for each value that is negative, or only rounding noise.

    Separation needs nonnegative factors, and should not fit a cut to a solver's noise. `LP_NOISE`
    is the threshold, 1e-9.
    """
    return np.where(point > LP_NOISE, point, 0)


def _integer_upper_bound(upper: np.ndarray) -> np.ndarray:
    """Return the `u` that each column bound gives: its floor, but at least 0.

    `integrality.floor` allows for rounding errors, so that a bound of 2.9999999999999996 gives 3.
    """
    return np.maximum(integrality.floor(upper), 0)


@dataclasses.dataclass(frozen=True)
class TermTable:
    """All terms, row after row, in arrays of shape `(terms,)`.

    Attributes:
        x, y: the columns of the term's factors.
        row: the row that it belongs to.
        u: the upper bound of its `x`, an integer or `inf`.
        need: `r / delta` to half an ulp: the `x y` at which the term alone satisfies its row.
        starts: `(m + 1,)`, where each row begins.
        columns: how many columns the problem has.
    """

    x: np.ndarray
    y: np.ndarray
    row: np.ndarray
    u: np.ndarray
    need: np.ndarray
    starts: np.ndarray
    columns: int

    @classmethod
    def of(cls, problem: Problem, *, bounded: bool = True) -> "TermTable":
        """List the problem's terms, row after row.

        Unless `bounded`, every `u` is infinite. That gives the weaker cuts that ignore `x <= u`.
        """
        # The rows' own data, with `x`, `y` and `delta` in flat arrays.
        rows = rows_in_arrays(problem.rows)
        if len(rows.x) > MAX_TERMS:
            raise ValueError(f"{len(rows.x):,} terms pass the limit of {MAX_TERMS:,} terms")
        x = rows.x.astype("int32")
        row = row_of_each_term(rows).astype("int32")
        return cls(
            x=x,
            y=rows.y.astype("int32"),
            row=row,
            u=_integer_upper_bound(problem.upper[x]) if bounded else np.full(len(x), np.inf),
            need=rows.r[row] / rows.delta,
            starts=rows.starts,
            columns=len(problem.c),
        )

    @property
    def grid(self) -> "Grid":
        """The conversion between these terms and the padded shape `(m, n)`.

        The solver of the Lagrangian dual keeps it, to read and return its multipliers in the users'
        shape.
        """
        m = len(self.starts) - 1
        n = int(np.diff(self.starts).max(initial=1))
        return Grid(row=self.row, outline=np.zeros((m, n, 0), bool))

    def cuts(self, a: np.ndarray, b: np.ndarray, rhs: np.ndarray) -> Cuts:
        """Return the cut `sum_i (a_i x_i + b_i y_i) >= rhs` of each row, given its terms' a, b.

        This turns coefficients that were computed term by term into constraints for an LP. Those
        that fall on the same column are added up.
        """
        values = np.column_stack([a, b]).ravel()
        indices = np.column_stack([self.x, self.y]).ravel()
        starts = 2 * self.starts.astype("int32")
        return cuts_from_flat(values, indices, starts, rhs, self.columns)


@dataclasses.dataclass(frozen=True)
class PaddedBatch:
    """All rows, padded to the length of the longest. A padding term has `u = 0`, so adds nothing.

    Attributes:
        cover: the rows' `r`, `u` and `delta`, as the vectorised formulas take them.
        x, y: `(m, n)`, the columns of each term's factors.
        columns: how many columns the problem has.
    """

    cover: Cover
    x: np.ndarray
    y: np.ndarray
    columns: int

    @classmethod
    def of(cls, problem: Problem, *, bounded: bool = True) -> "PaddedBatch":
        """Lay out the problem's rows in the shape `(m, n)`, and pad short ones with `u = 0`.

        Unless `bounded`, `u` is infinite except in the padding. That gives the weaker cuts that
        ignore `x <= u`.
        """
        # The rows' own data, with `x`, `y` and `delta` in flat arrays.
        rows = rows_in_arrays(problem.rows)
        lengths = np.diff(rows.starts)
        m = len(lengths)
        n = lengths.max(initial=1)
        if m * n > MAX_TERMS:
            raise ValueError(
                f"{m:,} rows of up to {n:,} terms pass the limit of {MAX_TERMS:,} terms"
            )
        is_term = np.arange(n) < lengths[:, None]
        x = np.zeros((m, n), int)
        y = np.zeros((m, n), int)
        delta = np.ones((m, n))
        x[is_term] = rows.x
        y[is_term] = rows.y
        delta[is_term] = rows.delta
        u = _integer_upper_bound(problem.upper[x]) if bounded else np.inf
        # `assemble` skips the constructor's checks, since the problem's data are already checked.
        cover = assemble(Cover, r=rows.r, u=np.where(is_term, u, 0), delta=delta)
        return cls(cover=cover, x=x, y=y, columns=len(problem.c))

    @property
    def u(self) -> np.ndarray:
        """`(m, n)`, the upper bound of each term's `x`."""
        return np.asarray(self.cover.u)

    def facets(self, rows: np.ndarray, k: np.ndarray) -> Cuts:
        """Return one cut for each row whose index is in `rows`, over the problem's columns.

        Each facet of a row's convex hull is specified by one integer from 1 to `u + 1` for each
        term, and `k` has these indices. Fractional ones give a *blend*: a valid cut that
        interpolates between neighbouring facets. This turns a policy's choice of rows and indices
        into constraints for the LP.
        """
        # Copy the cover with the chosen rows' `r`, and with those rows of each per-term array.
        cover = with_arrays(self.cover, self.cover.r[rows], lambda values: values[rows])
        # The coefficients of each row's cut `sum (a x + b y) >= rhs`.
        cut = blend(cover, k)
        values = np.hstack([cut.a, cut.b])
        indices = np.hstack([self.x[rows], self.y[rows]])
        return cuts_from_padded(values, indices, cut.rhs, self.columns)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Converts a value for each term to the shape in which users have them, in NumPy or JAX.

    Attributes:
        row: each term's row, in increasing order.
        outline: an empty array of shape `(m, n, 0)`. It keeps `m` and `n` known under `jit`.
    """

    row: Int[Array, "terms"]
    outline: Bool[Array, "m n 0"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The users' shape of an array with a value for each term: `(m, n)` or `(terms,)`."""
        m, n, _ = self.outline.shape
        return (m, n) if m * n <= MAX_TERMS else self.row.shape

    def spread(self, values: Array, fill: float) -> Array:
        """Arrange `(terms,)` values in the users' shape, with `fill` where a row is short.

        The solver of the Lagrangian dual uses this to return its multipliers.
        """
        needs_no_padding = math.prod(self.shape) == values.size
        if needs_no_padding:
            return values.reshape(self.shape)
        padded: Any = namespace(self.row, values).full(self.shape, fill, values.dtype)
        if is_jax(padded):
            return padded.at[self._padded_indices()].set(values)
        padded[self._padded_indices()] = values
        return padded

    def gathered(self, values: Array) -> Array:
        """Return values in the users' shape as `(terms,)`, with no padding.

        The solver of the Lagrangian dual uses this to read the multipliers that a user gives it.
        """
        has_no_padding = values.size == self.row.size
        if has_no_padding:
            return values.ravel()
        padded: Array = namespace(self.row, values).asarray(values)
        return padded[self._padded_indices()]

    def _padded_indices(self) -> tuple[Array, Array]:
        """Return each term's index in an `(m, n)` array: its row, and its position in that row.

        It serves both to pad flat values and to flatten padded ones. `self.row` is sorted, so a
        search finds where each row begins.
        """
        xp = namespace(self.row)
        terms = xp.arange(len(self.row))
        first_term_of_row = xp.searchsorted(self.row, self.row)
        return self.row, terms - first_term_of_row
