"""Separate the covering rows under the bounds of one node of SCIP's branch-and-bound tree.

The SCIP plug-in calls this module, which itself needs no SCIP. A covering row is
`sum_i delta_i x_i y_i >= r`, with integer `x` up to a bound `u`, and `s = delta / r`. Each product
is a term, and the columns `x` and `y` are its factors. A piece is a linear function that is nowhere
below a term's `min(1, s x y)`, so one piece for each term, summed, gives the valid cut `sum >= 1`.
A term's pieces are numbered by `k`, and the last, `s u y` for `k = u + 1`, is its cap. A row's
deepest cut is the one that is farthest from the LP's point. A policy is a rule, such as a trained
network, that chooses the pieces instead.

Branching tightens the bounds, which lowers the pieces and so strengthens the cuts. A cut that
relies on a bound tighter than the global one is local: it holds only below its node. Where both
factors of a term are integer, either may serve as `x`, which is chosen anew at each LP solution.

A `Rows` has the arrays `x`, `y` and `delta`, with the two columns and the coefficient of every
term. A `PaddedBatch` has the rows padded to equal length. `ScipBounds` are the lower and upper
bounds of all columns. The usable bounds are those that cuts may rely on. By default these are all
bounds of the factors. To measure what they gain, a `BoundsInUse` can turn off the lower bounds of
integer factors (`lower_of_x`), or both bounds of continuous ones (`of_y`).
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcover.hull.boxes import Box, TightenedBounds, hull_pieces
from jaxcover.hull.cover import Cover
from jaxcover.hull.precision import precision
from jaxcover.hull.ragged import integer_lower_bound, integer_upper_bound
from jaxcover.hull.separation import lowest_piece_index
from jaxcover.model.problem import Problem, replace_unchecked
from jaxcover.model.terms import PaddedBatch, denoised
from jaxcover.rows import Rows, row_of_each_term, rows_in_arrays, without_linear_terms
from jaxcover.separator import Separator, SparseCuts
from jaxcover.support.pytrees import assemble

_SWAP_MARGIN = 1e-9  # by which a term's lowest piece must fall for its factors to be swapped


class ScipBounds(NamedTuple):
    """The lower and the upper bound of every column."""

    lower: np.ndarray
    upper: np.ndarray


class BoundsInUse(NamedTuple):
    """Which bounds cuts may use, besides the upper ones of `x`. Only experiments turn any off.

    Attributes:
        lower_of_x: the lower bounds of the integer factors.
        of_y: both bounds of the continuous factors.
    """

    lower_of_x: bool = True
    of_y: bool = True


class ScipNodeRows:
    """The rows of a problem, ready to be separated at any node.

    Attributes:
        factors: the columns that are an `x` or a `y` of some row.
    """

    def __init__(self, problem: Problem, in_use: BoundsInUse) -> None:
        """Take the rows of a problem, and start with its own bounds as the global ones.

        A row may also have linear summands, each a coefficient times one column. These are dropped,
        which only relaxes the row if they are negative. So the positive ones must already have been
        rewritten as products with a column that is fixed at 1.
        """
        rows = without_linear_terms(rows_in_arrays(problem.rows))
        self._problem = problem
        self._in_use = in_use
        self._rows = rows
        # Each term gets the `r` of its row.
        self._s = rows.delta / rows.r[row_of_each_term(rows)]
        self._can_swap = problem.integer[rows.y]
        self.factors = np.union1d(rows.x, rows.y)
        self._is_factor = np.isin(np.arange(len(problem.c)), self.factors)
        self._is_integer_factor = self._is_factor & problem.integer

        self._global = ScipBounds(problem.lower, problem.upper)
        self._usable_global = self._usable(self._global)
        # The `Separator` finds the cuts. It is kept until the global bounds change, or a term takes
        # its other factor as `x`.
        self._separator: Separator | None = None
        self._x_of_separator = rows.x

    def set_global_bounds(self, bounds: ScipBounds) -> None:
        """Take these as the bounds that hold at every node from now on.

        The plug-in calls this at the root, where SCIP tightens them. The cached `Separator`, which
        finds the cuts, was built for the old ones and is dropped.
        """
        if not np.array_equal(bounds, self._global):
            self._global = bounds
            self._usable_global = self._usable(bounds)
            self._separator = None

    def deepest_cuts(self, point: np.ndarray, node_bounds: ScipBounds, tol: float) -> SparseCuts:
        """Return the deepest cut of each row that the point violates by over `tol` at this node.

        The result has the cuts' coefficients and right-hand sides, the row of each, and whether it
        is local.
        """
        # Negative values and rounding noise become 0.
        point = denoised(point)
        global_bounds = self._usable_global
        usable = self._usable(node_bounds)
        lower = np.clip(usable.lower, global_bounds.lower, global_bounds.upper)
        upper = np.clip(usable.upper, global_bounds.lower, global_bounds.upper)
        # Swap `x` and `y` in each term where that gives a more violated cut.
        rows = self._with_factors_swapped_if_lower(point, ScipBounds(lower, upper))

        # A `Separator` finds the cuts of all rows at once, and marks those that are local.
        if self._separator is None or not np.array_equal(rows.x, self._x_of_separator):
            self._separator = Separator(rows, upper=global_bounds.upper, lower=global_bounds.lower)
            self._x_of_separator = rows.x
        return self._separator(point, "deepest", tol, lower=lower, upper=upper)

    def batch_for_policy(self, point: np.ndarray, upper: np.ndarray) -> PaddedBatch:
        """Return the rows as a policy sees them, which is under the node's upper bounds alone.

        `point` is the LP's solution, and `upper` has the node's upper bound of every column. In the
        batch, `x` and `y` are each term's columns, and short rows are padded with terms whose `u`
        is 0.
        """
        bounds = self._usable(ScipBounds(np.zeros_like(upper), upper))
        # Swap `x` and `y` in each term where that gives a lower piece at the LP's point, in which
        # negative values and rounding noise count as 0.
        rows = self._with_factors_swapped_if_lower(denoised(point), bounds)
        batch = PaddedBatch.of(replace_unchecked(self._problem, rows=rows, upper=upper))
        # A term whose `y` is fixed at 0 adds nothing to its row, which `u = 0` expresses too.
        u = np.where(upper[batch.y] > 0, batch.u, 0)
        # A `Cover` holds the rows' `r`, `u` and `delta`. `assemble` constructs an object and
        # `replace_unchecked` copies one with changes, both without validation.
        cover = assemble(Cover, r=batch.cover.r, u=u, delta=batch.cover.delta)
        return dataclasses.replace(batch, cover=cover)

    def is_local(self, batch: PaddedBatch, rows: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return whether each of a policy's cuts holds at its node alone.

        Cut `j` takes piece `k[j, i]` for term `i` of row `rows[j]`. Only a cap depends on `u`, so a
        cut is local if it has the cap of a term whose `u` is tighter than the global one. SCIP must
        be told, so that it does not use such a cut elsewhere in the tree.
        """
        global_upper = self._global.upper
        node_u = batch.u[rows]
        global_u = integer_upper_bound(global_upper[batch.x[rows]])
        can_y_be_positive = global_upper[batch.y[rows]] > 0
        is_tightened = can_y_be_positive & (node_u < global_u)
        is_cap = k > node_u

        # `starts` has the offset of each row's first term. The batch pads short rows at their end.
        terms_per_row = np.diff(self._rows.starts)
        is_not_padding = np.arange(k.shape[1]) < terms_per_row[rows, None]
        is_local: np.ndarray = np.any(is_not_padding & is_tightened & is_cap, axis=1)
        return is_local

    def _usable(self, bounds: ScipBounds) -> ScipBounds:
        """Return these bounds, with 0 or `inf` in place of each one that cuts may not use.

        They are clipped to `0 <= lower <= upper`, which SCIP's own keep only to its tolerance.
        """
        uses_upper = self._is_factor if self._in_use.of_y else self._is_integer_factor
        uses_lower = (
            uses_upper if self._in_use.lower_of_x else uses_upper & ~self._is_integer_factor
        )
        upper = np.where(uses_upper, np.maximum(bounds.upper, 0), np.inf)
        lower = np.where(uses_lower, np.clip(bounds.lower, 0, upper), 0)
        return ScipBounds(lower, upper)

    def _with_factors_swapped_if_lower(self, point: np.ndarray, bounds: ScipBounds) -> Rows:
        """Return the rows with `x` and `y` swapped in each term where that gives a lower piece.

        A lower piece at the point makes the row's cut more violated. Only an integer `y` can swap.
        """
        if not self._can_swap.any():
            return self._rows
        x = self._rows.x
        y = self._rows.y
        as_given = self._lowest_pieces(x, y, point, bounds)
        if_swapped = self._lowest_pieces(y, x, point, bounds)
        is_swapped = self._can_swap & (as_given - if_swapped > _SWAP_MARGIN)

        fields = dict(vars(self._rows))
        fields["x"] = np.where(is_swapped, y, x)
        fields["y"] = np.where(is_swapped, x, y)
        # `assemble` builds the object without the constructor's validation.
        return assemble(Rows, **fields)

    def _lowest_pieces(
        self, x_columns: np.ndarray, y_columns: np.ndarray, point: np.ndarray, bounds: ScipBounds
    ) -> np.ndarray:
        """Return the value of each term's lowest piece at the point, with these columns as factors.

        The caller tries each factor as `x`, and keeps the one that gives the lower value. Only the
        bounds of `x` count here.
        """
        u = integer_upper_bound(bounds.upper[x_columns])
        # A piece's number `k` exceeds the lower bound of `x`. That bound must therefore stay below
        # `max_index`, the library's limit on `k` in float64.
        largest_lower = np.minimum(u, precision(float).max_index - 1)
        lower = np.minimum(integer_lower_bound(bounds.lower[x_columns]), largest_lower)
        # A `Box` holds the bounds of each term. None leaves `y` between 0 and infinity.
        box = Box(lower=lower, u=u, y_lower=None, y_upper=None)
        x, y = box.clip(point[x_columns], point[y_columns])
        with np.errstate(all="ignore"):
            # This gives the `k` of the piece that is lowest at `(x, y)`.
            k = lowest_piece_index(u, x, self._s * y, lower)
            # Evaluate piece `k`. The empty `TightenedBounds` says that no bound is tighter than at
            # the root, since only the value matters here.
            pieces = hull_pieces(self._s, box, TightenedBounds(), k, x, y)
        return np.asarray(pieces.value)
