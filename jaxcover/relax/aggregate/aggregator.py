"""Separate cuts from weighted sums of covering rows that share their `y` columns.

A row is `sum_i delta_i x_i y_i >= r`, and rows that are linked by shared `y` form a **group**. The
integer `x` that multiply one `y` form a **block**, and equal blocks are of one **kind**. A
**pattern** is a feasible value of a block's `x`. Adding a group's rows with weights `pi >= 0` gives
the **aggregated row**

    sum_i z_i y_i >= pi . r,        where z_i is the weighted sum of block i's x.

Pricing, by a `Pricer` for each kind, gives an upper bound `U_i` on `z_i` over the block's patterns.
The **all-cap cut** `sum_i U_i y_i >= pi . r` puts each `z_i` at that bound, and holds even for
fractional weights. Column generation, in a master LP, finds the weights whose all-cap cut a point
violates most. With integer weights each `z_i` is an integer, so the aggregated row is a covering
row of its own, and every facet of its hull is a valid cut too. docs/mathematics.md derives this.

The cutting-plane loop and the SCIP plug-in are the callers, and pass the problem scaled so that its
numbers are near 1. An `Aggregator` has a `_GroupSeparator` for each group, which keeps the group's
master LP and its aggregated rows between calls. Such a row has its `rhs`, each block's `U`, and for
each kind the `coefficients` with which `z = coefficients @ x`.

A `Group` has the rows' right-hand sides `r`, one of `blocks` for each kind, and each block's
columns `x` and `y`, its `kind` and its `rate`: a scale factor on `y`, by which blocks that differ
only in units become equal. A block's `yields` are the matrix from its `x` to what one unit of
`rate y` adds to each row. The **supply** of a kind is the sum of `rate y` over its blocks at a
point. `Weights` hold `pi`, each kind's `U`, and `need = pi . r`. `Cuts` are sparse inequalities
over all columns. A `Clock` is a budget of time and work, whose `left` is 0 once it is spent.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcover.backends.registry import Rule
from jaxcover.hull.cover import Cover
from jaxcover.kernels import separate
from jaxcover.model.cuts import Cuts, cuts_from_padded, stack_cuts
from jaxcover.model.prepare import integrality
from jaxcover.model.problem import Problem
from jaxcover.model.terms import LP_NOISE
from jaxcover.relax.aggregate.blocks import Group, find_groups
from jaxcover.relax.aggregate.columns import ColumnGeneration, Weights
from jaxcover.support.clock import Clock
from jaxcover.support.pytrees import assemble
from jaxcover.support.rounding import EPS

# Fractional weights are rounded to integers several times, with each of these as the largest.
_LARGEST_INTEGER_WEIGHTS = (1, 2, 3, 5, 8, 16)
# Each group keeps at most so many aggregated rows.
_MAX_AGGREGATED_ROWS = 64
# An aggregated row in which some x has a larger coefficient is not kept.
_LARGEST_COEFFICIENT = 1e9
# A fractional coefficient is raised by this factor before it is rounded up, for its rounding error.
_ROUND_UP = 1 + 1e-12
# Each kind counts as having at least this fraction of the largest supply of y: the first if that
# gives a violated cut, and else the second.
_SUPPLY_FLOORS = (1e-2, 1e-6)
# Coefficients that differ by less than this fraction count as equal.
_EQUAL_COEFFICIENTS = 1e-9


class Aggregator:
    """Separates the groups of a scaled problem, for as long as its `clock` allows.

    Attributes:
        masters: each group with its master LP, whose patterns suggest solutions.
    """

    def __init__(self, problem: Problem, clock: Clock) -> None:
        """Find the problem's groups, and give each a master LP with no patterns yet."""
        self.clock = clock
        groups = find_groups(problem, clock)
        self._separators = [_GroupSeparator(problem, group, clock) for group in groups]
        self.masters = [(separator.group, separator.master) for separator in self._separators]

    def is_short_of_blocks(self) -> bool:
        """Return whether a master's solution uses more patterns than its group has blocks.

        Each block takes one pattern, so the model cannot hold that solution. The all-cap cut then
        cannot close the gap, and the SCIP plug-in lets SCIP's own separators go first. `masters`
        pairs each group with its master LP, whose `plan` lists the patterns that it uses.
        """
        return any(len(master.plan()) > len(group.y) for group, master in self.masters)

    def separate(self, point: np.ndarray, rule: Rule, tol: float, *, facets: bool = True) -> Cuts:
        """Return the cuts that the point violates by more than `tol`, from all groups.

        Each group gives at most one all-cap cut and, with `facets`, one facet for each of its
        aggregated rows with integer weights. `rule` chooses that facet: the most violated, or one
        that is far from the point.
        """
        # Values this small are an LP solver's rounding errors.
        point = np.where(np.abs(point) > LP_NOISE, point, 0)
        cuts = [separator.all_cap_cut(point, tol) for separator in self._separators]
        if facets:
            for separator in self._separators:
                cuts += separator.facet_cuts(point, rule, tol)
        return stack_cuts(cuts, len(point))


class _CutOnY(NamedTuple):
    """The cut `coefficients . y >= rhs`, over the `y` columns of one group."""

    coefficients: np.ndarray
    rhs: float


class _AggregatedRow(NamedTuple):
    """The covering row `sum_i z_i (rate_i y_i) >= rhs`, with an integer `z_i <= U[i]` per block.

    Attributes:
        coefficients: for each kind, the integers with which `z = coefficients @ x`.
    """

    rhs: float
    U: np.ndarray
    coefficients: list[np.ndarray]


class _GroupSeparator:
    """Finds the cuts of one group. It keeps its master LP and its aggregated rows between calls."""

    def __init__(self, problem: Problem, group: Group, clock: Clock) -> None:
        """Set up the group's master LP, with no weights and no aggregated rows yet."""
        self.group = group
        self.master = ColumnGeneration(group.r, group.blocks, clock)
        self._column_count = len(problem.c)
        self._is_y_integer = problem.integer[group.y]
        # In a block whose x are all fixed, the products with y are linear terms.
        self._is_linear = np.array([np.all(problem.lower[x] == problem.upper[x]) for x in group.x])
        # The latest row weights from column generation, and the supply that it ran for. That supply
        # is None if the clock cut the run short.
        self._weights: Weights | None = None
        self._solved_supply: np.ndarray | None = None
        self._aggregated_rows: dict[bytes, _AggregatedRow] = {}  # by their weights

    def all_cap_cut(self, point: np.ndarray, tol: float) -> Cuts:
        """Return `sum_i U_i y_i >= pi . r` for the weights that make it most violated, if it is.

        The weights may be fractional, and depend only on the point's supply of each kind. Every
        supply is raised to at least `floor` times the largest, or the `U` of a kind that the point
        does not use could be anything, and the cut weak. A lower `floor` is tried if no violated
        cut is found. The cut's mixed-integer rounding is preferred, where it has one and that is
        violated. `tol` is relative to the right-hand side.
        """
        group = self.group
        y = np.maximum(point[group.y], 0)
        supply = np.bincount(group.kind, y * group.rate) if y.any() else np.ones(len(group.blocks))
        for floor in _SUPPLY_FLOORS:
            weights = self._best_weights(np.maximum(supply / supply.max(), floor))
            # The last factor allows for the rounding of the product.
            coefficients = weights.U[group.kind] * group.rate * (1 + EPS)
            all_cap = _CutOnY(coefficients, weights.need)
            for cut in (self._round_up(all_cap), all_cap):
                if cut is not None and cut.coefficients @ y < cut.rhs * (1 - tol):
                    return self._to_sparse(cut)
        return stack_cuts([], self._column_count)

    def facet_cuts(self, point: np.ndarray, rule: Rule, tol: float) -> list[Cuts]:
        """Return a violated facet of each aggregated row that has one, as a list of one `Cuts`.

        It first stores more aggregated rows: those for the last all-cap cut's weights, rounded to
        integers, and that with a weight of 1 on every row. `rule` says which facet a row gets, such
        as the most violated, and a violation up to `tol` counts as none. The list is empty if there
        is no aggregated row.
        """
        assert self._weights is not None
        pi = self._weights.pi
        # Each rounding scales the weights so that the largest is one of a few small integers.
        for largest in _LARGEST_INTEGER_WEIGHTS:
            self._add_aggregated_row(np.round(pi / pi.max() * largest))
        self._add_aggregated_row(np.ones_like(pi))
        rows = list(self._aggregated_rows.values())
        if not rows:
            return []

        group = self.group
        # For each block, the matrix from its x to its z in every aggregated row.
        to_z = [_stack_coefficients(rows, kind) for kind in group.kind]
        z = np.column_stack([matrix @ point[x] for matrix, x in zip(to_z, group.x, strict=True)])
        # A `Cover` is a batch of covering rows, here with `z <= u`. `assemble` builds it without
        # checks, and `separate` returns a facet of each row's convex hull.
        cover = assemble(
            Cover,
            r=np.array([row.rhs for row in rows]),
            u=np.array([row.U for row in rows]),
            delta=group.rate,
        )
        facets = separate(cover, np.maximum(z, 0), np.maximum(point[group.y], 0), rule, tol)

        # The facets' coefficients on z become ones on x, which are rounded up.
        # A facet reads `a . z + b . y >= rhs`.
        on_x = np.hstack([facets.a[:, [block]] * matrix for block, matrix in enumerate(to_z)])
        on_x[on_x > 0] *= 1 + 2 * EPS
        is_violated = facets.violation > tol
        values = np.hstack([on_x, facets.b])
        columns = np.broadcast_to(np.concatenate([*group.x, group.y]), values.shape)
        # This builds sparse cuts from each one's coefficients and their column indices.
        cuts = cuts_from_padded(
            values[is_violated], columns[is_violated], facets.rhs[is_violated], self._column_count
        )
        return [cuts]

    def _best_weights(self, supply: np.ndarray) -> Weights:
        """Return the row weights whose all-cap cut this supply of `y` of each kind violates most.

        Column generation runs unless it has finished for the same supply in the last call.
        """
        is_solved = self._solved_supply is not None and np.array_equal(supply, self._solved_supply)
        if not is_solved:
            for weights in self.master.run(supply):  # the last are the best
                best = weights
            self._weights = best
        self._solved_supply = supply if self.master.clock.left else None
        assert self._weights is not None
        return self._weights

    def _round_up(self, cut: _CutOnY) -> _CutOnY | None:
        """Return the mixed-integer rounding of an all-cap cut, or None if it has none.

        If the `y` of all blocks with a variable `x` are integers with the same coefficient, their
        sum must reach the right-hand side over that coefficient, rounded up. Any other `y` is in a
        linear term, which is a block whose `x` are all fixed, and is treated as the continuous part
        of the rounding. In a group with only linear terms, every `y` must be such an integer.
        """
        U = cut.coefficients
        must_be_in_sum = ~self._is_linear | self._is_linear.all()
        largest = U[must_be_in_sum].max()
        equals_largest = (largest * (1 - _EQUAL_COEFFICIENTS) < U) & (largest >= U)
        is_in_sum = self._is_y_integer & equals_largest
        if not is_in_sum[must_be_in_sum].all():
            return None
        # The factors with `EPS` cover rounding errors, by lowering `needed` and raising the
        # coefficients of the continuous part.
        needed = cut.rhs / largest * (1 - EPS)
        # This ceiling takes a number that is nearly an integer for that integer.
        rhs = float(integrality.ceil(needed))
        if not rhs > 0:
            return None
        fraction = min(needed - (rhs - 1), 1)
        return _CutOnY(np.where(is_in_sum, 1, U / (largest * fraction) * (1 + 4 * EPS)), rhs)

    def _to_sparse(self, cut: _CutOnY) -> Cuts:
        """Return a cut on the group's `y` as one over all columns, with `rhs` near 1.

        A single row's facet has a right-hand side of about 1 too, so an LP's tolerances treat them
        alike. The cut is scaled by a power of two, which adds no rounding error.
        """
        _, exponent = math.frexp(cut.rhs)
        scale = 2.0**-exponent
        values = cut.coefficients[None] * scale
        rhs = np.array([cut.rhs * scale])
        # This builds sparse cuts from each one's coefficients and their column indices.
        return cuts_from_padded(values, self.group.y[None], rhs, self._column_count)

    def _add_aggregated_row(self, pi: np.ndarray) -> None:
        """Sum the rows with these integer weights, price each kind for its `U`, and keep the sum.

        `facet_cuts` separates the rows that are kept. A sum is not kept if it is known already or
        has a coefficient above `_LARGEST_COEFFICIENT`, or if the group has `_MAX_AGGREGATED_ROWS`
        already or no time is left.
        """
        key = pi.tobytes()
        clock = self.master.clock
        is_full = len(self._aggregated_rows) >= _MAX_AGGREGATED_ROWS
        if key in self._aggregated_rows or is_full or not clock.left:
            return
        coefficients = []
        bounds = []
        for block, pricer in zip(self.group.blocks, self.master.pricers, strict=True):
            sums = pi @ block.yields
            # With fractional yields, rounding up keeps z an integer and the aggregated row true.
            if not np.array_equal(block.yields.data, np.round(block.yields.data)):
                sums = sums * _ROUND_UP
            coefficients.append(np.ceil(sums))
            # The pricer bounds `z`. This floor takes a nearly integer number for that integer.
            bounds.append(integrality.floor(pricer(coefficients[-1], clock).bound))
        if max(of_kind.max() for of_kind in coefficients) <= _LARGEST_COEFFICIENT:
            self._aggregated_rows[key] = _AggregatedRow(
                rhs=float(pi @ self.group.r) * (1 - len(pi) * EPS),  # an ulp for each summand
                U=np.array(bounds)[self.group.kind],
                coefficients=coefficients,
            )


def _stack_coefficients(rows: list[_AggregatedRow], kind: int) -> np.ndarray:
    """Return the matrix that takes the `x` of a block of this kind to its `z` in each row.

    The rows are aggregated ones. With this matrix they are all separated in one call.
    """
    return np.array([row.coefficients[kind] for row in rows])
