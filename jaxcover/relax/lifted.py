"""The method "lifted": the extended formulation, with constraints added only once violated.

A covering row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r` and an
integer `0 <= x_i <= u_i`. Each product is a **term**, and its **share** of its row is
`min(1, delta x y / r)`. A **piece** is a linear function `a x + b y` that is nowhere below that
share. A term has one for each **index** `k = 1, ..., u`, and a last one with `k = u + 1` and
`a = 0`, which is its **cap**. A facet of the row's convex hull sums one piece of each term.

The LP gives each term a **share column** `w`, with `sum_i w_i >= 1` for each row. Each round adds
the constraint `w <= a x + b y` for each term's **lowest** piece, the one of least value at the LP's
solution, if `w` exceeds it there. A few constraints of three entries thus imply exponentially many
facets, and the bound converges to that of all facets. With the cuts "products" the LP also has
**RLT constraints**, each a knapsack constraint on `x` times a `y`, which limit the share columns.

`LiftedLoop` is the method, which `jaxcover.bound` runs alone or as part of "auto". Its base class
solves `self.lp`, and calls `separate` and `add`, until nothing is violated. It works on the
**scaled** problem, which is the user's with its numbers brought near 1 by powers of two.
`TermColumns`, the loop's `_columns`, builds the LP's parts, and has each term's columns `x` and
`y`, its `row`, its `u` and its `s = delta / r`. A `_PieceList` names pieces by their terms and
indices, and `Cuts` are constraints `A z >= rhs`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcover.hull.boxes import Box, TightenedBounds
from jaxcover.hull.facets import has_cap
from jaxcover.hull.layouts import RaggedRows
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.hull.ragged import most_violated_pieces
from jaxcover.model.cuts import Cuts, stack_cuts
from jaxcover.model.problem import Problem, replace_rows_by_constraints
from jaxcover.model.terms import denoised
from jaxcover.relax.context import SolveContext
from jaxcover.relax.extended import TermColumns
from jaxcover.relax.loop import MAX_ROUNDS, SeparationLoop
from jaxcover.relax.solvers.lp import ProvenLP

_SHARE_TOLERANCE = 1e-7  # how far a `w` may exceed its piece in a row that is within its hull


class _PieceList(NamedTuple):
    """Some pieces: for each one its term, and its index `k` as a float."""

    terms: np.ndarray
    k: np.ndarray

    def keys(self) -> np.ndarray:
        """Return one integer for each piece, from its term and its index, to look pieces up by.

        Separation uses these to leave out the pieces that the LP already has.
        """
        return (self.terms << 32) + self.k.astype(int)


class LiftedLoop(SeparationLoop[_PieceList]):
    """The rounds of the method "lifted"."""

    def __init__(
        self, context: SolveContext, cuts: str = "bounded", max_rounds: int | None = MAX_ROUNDS
    ) -> None:
        """Set up the first LP, with each term's piece `k = 1` and cap, and any RLT constraints.

        Args:
            context: the model, the best solution and the time limit of the user's call.
            cuts: "bounded" for each row's convex hull, "products" for that with RLT constraints, or
                "unbounded" for the hull that ignores `u`.
            max_rounds: the most LPs to solve, or None for no limit.
        """
        problem = context.prepared.scaled
        self._uses_bounds_on_x = cuts != "unbounded"
        self._columns = TermColumns(problem, bounded=self._uses_bounds_on_x)
        # The problem is widened by a column `w <= 1` for each term, with `sum_i w_i >= 1` in place
        # of each row. A `ProvenLP` proves its bound from its duals.
        lp = ProvenLP(self._columns.widened_problem(max_share=1))
        super().__init__(context, "lifted", lp, max_rounds)

        self._pieces_in_lp = _PieceList(terms=np.zeros(0, int), k=np.zeros(0))
        u = self._columns.u
        # A term has no cap if its `u` is infinite, or above the largest index that the
        # floating-point formulas for pieces allow.
        capped_terms = np.flatnonzero(has_cap(u))
        first_pieces_and_caps = _PieceList(
            terms=np.append(np.arange(len(u)), capped_terms),
            k=np.append(np.ones_like(u), u[capped_terms] + 1),
        )
        self.add(first_pieces_and_caps)

        if cuts == "products":
            self._rlt = self._columns.rlt_constraints()
            self.lp.add_cuts(self._rlt)
            self.cut_count += len(self._rlt.rhs)
        else:
            self._rlt = stack_cuts([], len(problem.c) + len(self._columns))  # no constraints

    def separate(self, point: np.ndarray) -> _PieceList | None:
        """Return the pieces that cut off the point's share columns, or None if there is no new one.

        `point` is the LP's solution. Each `w` is compared with the piece of its term that is lowest
        at the point's `(x, y)`. In a row whose `(x, y)` is already within its hull, a `w` above
        that piece needs cutting off only if the LP has RLT constraints, which `_rlt` holds.
        """
        columns = self._columns
        if not len(columns):
            return None
        # A row with no term has made the LP infeasible, so each has one here.
        row_count = columns.row[-1] + 1
        row_starts = np.searchsorted(columns.row, np.arange(row_count + 1))
        # `layout` says which terms belong to each row, and `box` has the bounds of `x` and `y`.
        layout = RaggedRows(row_starts, columns.row)
        box = Box(lower=None, u=columns.u, y_lower=None, y_upper=None)
        # Values that are negative, or only the LP's rounding noise, become 0.
        clean_point = denoised(point)
        x, y = box.clip(clean_point[columns.x], clean_point[columns.y])
        # This gives each term's lowest piece, and by how much each row's sum of them is below 1.
        # `TightenedBounds` with no arguments says that no branching has changed a bound.
        with np.errstate(all="ignore"):
            lowest = most_violated_pieces(
                columns.s, box, TightenedBounds(), layout, x, y, np.array(DEFAULT_TOL)
            )

        shares = point[-len(columns) :]
        excess = shares - lowest.pieces.value
        is_row_violated = lowest.violation > DEFAULT_TOL
        allowed_within_hull = _SHARE_TOLERANCE if len(self._rlt.rhs) else np.inf
        allowed_excess = np.where(is_row_violated, 0, allowed_within_hull)
        # `spread` gives each term the value of its row.
        terms = np.flatnonzero(excess > layout.spread(allowed_excess))
        violated = _PieceList(terms=terms, k=np.asarray(lowest.k)[terms])

        is_new = ~np.isin(violated.keys(), self._pieces_in_lp.keys())
        if not is_new.any():
            return None
        return _PieceList(terms=violated.terms[is_new], k=violated.k[is_new])

    def add(self, found: _PieceList) -> None:
        """Add the constraints of these pieces to the LP, and record them in `_pieces_in_lp`.

        `separate` reads that list so as to add no piece twice, and `relaxation` to rebuild the LP.
        """
        # `pieces` gives each as `a x + b y - w >= 0`.
        self.lp.add_cuts(self._columns.pieces(found.terms, found.k))
        self._pieces_in_lp = _PieceList(
            terms=np.append(self._pieces_in_lp.terms, found.terms),
            k=np.append(self._pieces_in_lp.k, found.k),
        )
        self.cut_count += len(found.k)

    def relaxation(self) -> Callable[[], Problem]:
        """Return a function that builds the present LP with the problem's scaling undone.

        It becomes `Result.relaxation`, so that the unscaled LP is built only if the user asks.
        """
        prepared = self.context.prepared
        pieces = self._pieces_in_lp
        # `prepared.cuts` undoes the scaling, and `prepared.given` is the unscaled problem.
        rlt = prepared.cuts(self._rlt)  # empty if the LP has no RLT constraints
        return functools.partial(
            _relaxation, prepared.given, self._uses_bounds_on_x, pieces.terms, pieces.k, rlt
        )


def _relaxation(
    problem: Problem, bounded: bool, terms: np.ndarray, k: np.ndarray, *other_cuts: Cuts
) -> Problem:
    """Return the LP with share columns, the piece `k[i]` of each `terms[i]`, and the other cuts.

    It rebuilds the loop's LP when the user asks for `Result.relaxation`. Pickled results call it by
    its name, with its arguments in this order.

    Args:
        problem: the user's problem, unscaled.
        bounded: whether the pieces use the bounds `x <= u`. If not, every `u` counts as infinite.
        other_cuts: the RLT constraints, if there are any.
    """
    columns = TermColumns(problem, bounded=bounded)
    # Widening appends a column `0 <= w <= 1` for each term, writes `sum_i w_i >= 1` in place of
    # each row, and drops integrality.
    with_shares = columns.widened_problem(max_share=1)
    cuts = stack_cuts([columns.pieces(terms, k), *other_cuts], len(with_shares.c))
    # `with_shares` has no covering row left to replace, so this only appends the cuts.
    return replace_rows_by_constraints(with_shares, cuts.A, cuts.rhs)
