"""Raise a relaxation's bound by Lagrangian decomposition, with a subgradient ascent.

A covering row is `sum_i delta_i x_i y_i >= r`. Each product is a **term**, its **need** is
`r / delta`, and its **share** of the row is `min(1, x y / need)`. Dualising each row's "the shares
sum to at least 1" and the linear constraints makes the model fall apart into **blocks**. A block is
one `y`, with

- the `x` that it multiplies, which stay integer,
- the knapsack constraints on those `x`. One of them multiplied by `y` is an RLT constraint,
- its **indicators**, the integer columns that must be at least 1 for it to have any share. Their
  cost is the block's set-up cost.

Each block is minimised as a whole, which gives more than the **RLT bound**: that of the LP with
each row's convex hull and the RLT constraints. It has its own **copy** of each of its columns, so a
column in several blocks splits its reduced cost among its copies, by **cost fractions** that sum
to 1. A block's knapsacks count as one surrogate constraint, which is their sum with some
**weights**.

The **multipliers** are thus the rows' duals, the constraints' duals, the copies' cost fractions and
those weights. Any multipliers give one valid cut. A **proof** builds that cut, and a safely rounded
bound on the LP with it. The multipliers start from the relaxation's, and follow the subgradient
with momentum. docs/mathematics.md has the derivation, and the blocks are minimised in C++. All
values are those of the **scaled** problem, whose units bring its numbers near 1. It minimises
`c . z` over the columns `z`, and its linear constraints are `A_lower <= A z <= A_upper`.

`BlockSubproblems` holds the blocks. Its copies are ordered as the terms' `x`, the blocks' `y`, and
the indicators. `lower` and `upper` are the columns' bounds, tightened by the constraints, and
`_last_y` is each block's `y` at its latest minimum. `BlockMinima` has a lower bound for each block,
and the copies and shares at a near-optimal point. `_SubgradientAscent` holds the multipliers and
moves them. An **evaluation** holds some multipliers with the copies' costs, the blocks' minima and
the Lagrangian's value at them. A `RelaxedSolution` is the point and the duals of the relaxation
that the ascent starts from. A `Clock` is a budget of seconds and of deterministic work, and its
`left` is 0 once either is spent.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover import native
from jaxcover.model.cuts import Cuts, normalize_cuts, weighted_sum_cut
from jaxcover.model.indicator_links import find_indicator_links
from jaxcover.model.prepare.propagation import implied_bounds, implied_upper, one_sided_constraints
from jaxcover.model.prepare.rlt import find_rlt_constraints
from jaxcover.model.problem import Problem, append_constraints, replace_unchecked
from jaxcover.model.terms import TermTable
from jaxcover.model.verify.certificates import dual_bound_with_cutoff
from jaxcover.relax.heuristics.search import RelaxedSolution
from jaxcover.support.clock import Clock
from jaxcover.support.reductions import least_by

# With no time limit, the steps times the terms are about this many, within these limits on steps.
_TERM_VISITS = 1e6
_LEAST_STEPS = 12
_MOST_STEPS = 200
# A run proves its bound so many times, for the progress line and for Ctrl-C.
_PROOFS_PER_RUN = 4

# The fraction by which a multiplier moves in the first step. In the last it is this / steps.
_FIRST_RELATIVE_STEP = 0.25
_MOMENTUM = 0.5
# The knapsacks' weights move so many times as fast, since their subgradients are smaller.
_WEIGHT_SPEEDUP = 10.0
# A row's dual moves as if it were larger by this fraction of its first value, so it can leave zero.
_ROW_DUAL_FLOOR = 0.3
# This fraction of a block's first weights is spread equally, so that a weight can leave zero too.
_EQUAL_WEIGHT = 0.1
# A column's magnitude is its absolute value in the relaxation plus this, so that it is positive.
_MAGNITUDE_AT_ZERO = 0.02

# This fraction of each cost stays out of the cut, so that rounding cannot leave its column a
# negative reduced cost.
_HELD_BACK = 1e-12
# A capacity is widened by this factor. That is more than the tolerance for nearly integer numbers
# and rounding together let a solution exceed it.
_CAPACITY_MARGIN = 1 + 2e-6
# The work that one elementary step of the C++ kernel is charged as.
_KERNEL_STEP_WORK = 4e-9
_TINY = 1e-30


class DecompositionBound(NamedTuple):
    """A proven bound on the scaled problem. Its linear part with this one cut is worth as much."""

    bound: float
    cut: Cuts


def decomposition_bounds(
    problem: Problem, relaxed: RelaxedSolution, clock: Clock
) -> Iterator[DecompositionBound]:
    """Yield ever better bounds for a scaled problem, from a relaxation's point and duals.

    The step size falls over the whole run, so the number of steps is planned from the model's size
    or from the time limit, and is lowered as soon as the clock turns out not to allow it. Each
    bound comes with the cut that proves it. Nothing is yielded without the C++ extension, or if the
    blocks could not beat the rows' convex hulls.
    """
    if not (native.active() and problem.rows and clock.left):
        return
    blocks = BlockSubproblems(problem)
    if not blocks.can_beat_hulls:
        return
    ascent = _SubgradientAscent(problem, blocks, relaxed)
    # This clock starts now, so its `share_used` is the fraction of the budget spent on steps.
    clock = clock.within()
    if clock.has_time_limit:
        most_steps = _MOST_STEPS
    else:
        # A larger model gets fewer steps, so that steps times terms stay about the same.
        most_steps = np.clip(_TERM_VISITS // blocks.term_count, _LEAST_STEPS, _MOST_STEPS)

    planned_steps = most_steps
    steps = 0
    proofs = 0
    best: _LagrangianEvaluation | None = None
    while steps < planned_steps and clock.left:
        # A multiplier may move by about this fraction of its absolute value.
        relative_step = _FIRST_RELATIVE_STEP / planned_steps ** (steps / planned_steps)
        evaluation = ascent.step(relative_step, clock)
        steps += 1
        if math.isfinite(evaluation.value):
            affordable_steps = steps / max(clock.share_used, _TINY)
            planned_steps = np.floor(min(most_steps, affordable_steps))
        else:  # as when the clock ran out before every block was minimised
            planned_steps = steps
        if evaluation.value > (best.value if best else -math.inf):
            best = evaluation
        # A run makes a few proofs, so that there is a bound to report before it ends.
        is_proof_due = steps * _PROOFS_PER_RUN >= planned_steps * (proofs + 1)
        if best and (is_proof_due or steps >= planned_steps):
            proofs += 1
            yield ascent.prove(best)


# The blocks.


class BlockMinima(NamedTuple):
    """The result of minimising every block.

    Attributes:
        bounds: a lower bound on each block's cost.
        copies: the value of each copy at a point that comes near those bounds.
        shares: each term's share of its row at that point.
    """

    bounds: np.ndarray
    copies: np.ndarray
    shares: np.ndarray


class BlockSubproblems:
    """A scaled problem cut into blocks. Its terms are ordered by block.

    Attributes:
        column_of_copy: the copies are the terms' `x`, then the blocks' `y`, then the indicators.
        lower, upper: the implied bounds of the problem's columns.
        knapsack_scales: what each knapsack's RLT constraint was divided by, to bring the larger of
            its capacity and its largest coefficient to 1.
    """

    def __init__(self, problem: Problem) -> None:
        """Sort the terms into blocks, and find each block's indicators and knapsacks."""
        # This table has each term's columns `x` and `y`, its row and its need.
        terms = TermTable.of(problem)
        by_block = np.argsort(terms.y, kind="stable")
        self.lower, self.upper = implied_bounds(problem)
        x = terms.x[by_block]
        y, starts, self.block_of_term = np.unique(
            terms.y[by_block], return_index=True, return_inverse=True
        )
        self.term_count = len(x)
        self.row_of_term = terms.row[by_block]
        self._need = terms.need[by_block]
        self._starts = np.append(starts, self.term_count)  # where each block's terms begin
        self._x_lower = self.lower[x]
        self._x_upper = self.upper[x]
        self._y_lower = self.lower[y]
        self._y_upper = self.upper[y]
        self._is_y_integer = problem.integer[y]
        # Each block's y at its last minimum, which is the guess for the next.
        self._last_y = np.zeros(len(y))

        self._block_of_indicator, indicators = _find_indicators(problem, x, y, self.block_of_term)
        self.column_of_copy = np.concatenate([x, y, indicators])

        # An RLT constraint reads `rlt.sizes @ shares <= capacity y`, and `rlt.y` is the column of
        # that y. Divided by the terms' needs, its coefficients are those of the knapsack on x.
        rlt = find_rlt_constraints(problem, terms)
        matrix = (rlt.sizes[:, by_block] @ sparse.diags_array(1 / self._need)).tocoo()
        # Each knapsack is divided by the larger of its capacity and its largest coefficient.
        largest_coefficients = -least_by(matrix.row, -matrix.data, len(rlt.y))
        self.knapsack_scales = np.maximum(rlt.capacity, largest_coefficients)
        self.block_of_knapsack = np.searchsorted(y, rlt.y)
        self._knapsack_matrix = sparse.diags_array(1 / self.knapsack_scales) @ matrix
        self._capacities = rlt.capacity / self.knapsack_scales

    @property
    def can_beat_hulls(self) -> bool:
        """Whether any block could give a better bound than the rows' convex hulls do.

        That takes a block with several terms, with an indicator, or with an integer `y`. Otherwise
        the ascent could not raise the relaxation's bound, and is skipped.
        """
        has_shared_y = len(self._last_y) < self.term_count
        return bool(has_shared_y or len(self._block_of_indicator) or self._is_y_integer.any())

    def minimize(
        self, costs: np.ndarray, row_duals: np.ndarray, weights: np.ndarray, clock: Clock
    ) -> BlockMinima:
        """Bound the least of `costs . copies - sum row_dual share` over each block's points.

        Each step of the ascent calls this. A block that is not finished before the clock runs out
        gets the bound `-inf`.

        Args:
            costs: one for each copy. Only an `x` with an upper bound may have a negative one.
            row_duals: one for each row, `>= 0`.
            weights: one for each knapsack, `>= 0`, for its block's surrogate constraint.
        """
        block_count = len(self._last_y)
        first_indicator = self.term_count + block_count
        x_costs, y_costs, indicator_costs = np.split(costs, [self.term_count, first_indicator])
        # The surrogate constraint sums `_knapsack_matrix @ x <= _capacities` with the weights, and
        # reads `size . x <= capacity`. `_CAPACITY_MARGIN` widens it for tolerances and rounding.
        capacities = np.bincount(self.block_of_knapsack, weights * self._capacities, block_count)
        y = self._last_y
        bounds, x = minimize_blocks_natively(
            clock,
            starts=self._starts,
            y=y,
            y_cost=y_costs,
            setup_cost=np.bincount(self._block_of_indicator, indicator_costs, block_count),
            capacity=capacities * _CAPACITY_MARGIN,
            y_lower=self._y_lower,
            y_upper=self._y_upper,
            is_y_integer=self._is_y_integer,
            x_cost=x_costs,
            row_dual=row_duals[self.row_of_term],
            size=weights @ self._knapsack_matrix,
            need=self._need,
            x_lower=self._x_lower,
            x_upper=self._x_upper,
        )
        # The C++ code gives y = 0 if all of a block's shares are 0, even below y's lower bound.
        is_indicator_on = y[self._block_of_indicator] > 0
        copies = np.concatenate([x, np.maximum(y, self._y_lower), is_indicator_on])
        shares = np.minimum(x * y[self.block_of_term] / self._need, 1)
        return BlockMinima(bounds=bounds, copies=copies, shares=shares)

    def knapsack_excess(self, minima: BlockMinima) -> np.ndarray:
        """Return by how much the latest minima overfill each knapsack, relative to its scale.

        This is the subgradient for the knapsacks' weights. It is negative where there is capacity
        left, and 0 in a block whose `y` is 0. A knapsack's scale is the larger of its capacity
        and its largest coefficient, and both have been divided by it.
        """
        x = minima.copies[: self.term_count]
        excess = self._knapsack_matrix @ x - self._capacities
        return np.where(self._last_y[self.block_of_knapsack] > 0, excess, 0)


def _find_indicators(
    problem: Problem, x: np.ndarray, y: np.ndarray, block_of_term: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair of a block and one of its indicators, as an array of each.

    An indicator is an integer column `s >= 0` in no covering row, and `s = 0` must force the
    block's `y` or all of its `x` to 0. A column is forced so by a big-M constraint
    `a . z - M s <= b` with `b <= 0` and `a, z >= 0` in which it has a positive entry.

    Args:
        x: each term's column.
        y: each block's column.
    """
    # These are all linear constraints, written as `A z <= b`.
    A, b = one_sided_constraints(problem)
    has_one_negative_entry = (A < 0).sum(axis=1) == 1
    has_nonnegative_columns = abs(A) @ (problem.lower < 0) == 0
    is_forcing = (b <= 0) & has_one_negative_entry & has_nonnegative_columns
    is_in_rows = np.bincount(np.append(x, y), minlength=len(problem.c)) > 0
    is_indicator = problem.integer & (problem.lower == 0) & ~is_in_rows
    # This has a 1 for each pair of a column and an indicator that forces it to 0.
    links = find_indicator_links(A, is_forcing, is_indicator)

    # For each block and indicator, count the x that it forces, and keep it if that is all of them.
    terms = np.arange(len(x))
    membership = sparse.csr_array((np.ones(len(x)), (block_of_term, terms)), (len(y), len(x)))
    forced_x = (membership @ links[x]).tocoo()
    forces_all_x = forced_x.data == np.bincount(block_of_term)[forced_x.row]
    forced_x.data = np.where(forces_all_x, forced_x.data, 0)
    blocks, indicators = (forced_x + links[y]).nonzero()
    return blocks, indicators.astype(np.intp)


def minimize_blocks_natively(
    clock: Clock,
    *,
    starts: np.ndarray,
    y: np.ndarray,
    y_cost: np.ndarray,
    setup_cost: np.ndarray,
    capacity: np.ndarray,
    y_lower: np.ndarray,
    y_upper: np.ndarray,
    is_y_integer: np.ndarray,
    x_cost: np.ndarray,
    row_dual: np.ndarray,
    size: np.ndarray,
    need: np.ndarray,
    x_lower: np.ndarray,
    x_upper: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a lower bound on each block's subproblem, and each term's near-optimal `x`.

    The C++ kernel minimises `y_cost y + setup_cost [any share] + sum (x_cost x - row_dual share)`
    over integer `x` within the surrogate knapsack constraint `size . x <= capacity`. `[any share]`
    is 1 if some share is positive, and else 0. The arrays from `x_cost` on have a value for each
    term, and the others one for each block. A block that is not finished before the clock runs out
    gets the bound `-inf`.

    Args:
        starts: where each block's terms begin, and then the number of terms.
        y: a contiguous float64 array of guesses, which is overwritten with the near-optimal `y`.
    """
    floats = {
        "y_cost": y_cost,
        "setup_cost": setup_cost,
        "capacity": capacity,
        "y_lower": y_lower,
        "y_upper": y_upper,
        "x_cost": x_cost,
        "row_dual": row_dual,
        "size": size,
        "need": need,
        "x_lower": x_lower,
        "x_upper": x_upper,
    }
    arrays = {name: np.ascontiguousarray(values, float) for name, values in floats.items()}
    arrays["starts"] = np.ascontiguousarray(starts, "int64")
    arrays["is_y_integer"] = np.ascontiguousarray(is_y_integer, bool)
    bounds = np.full(len(y), -np.inf)
    x = np.zeros(len(need))
    arrays.update(y=y, x=x, bounds=bounds)
    # This keeps the kernel within the clock's budget, and charges `_KERNEL_STEP_WORK` for each of
    # its elementary steps.
    native.call_within(clock, _KERNEL_STEP_WORK, native.module().minimize_blocks, arrays)
    return bounds, x


# The ascent.


class _BlockMultipliers(NamedTuple):
    """A point of the ascent.

    Attributes:
        duals: those of the constraints.
        cost_fractions: each copy's part of its column's reduced cost. A column's sum to 1.
        weights: each knapsack's, in its block's surrogate constraint. A block's sum to 1.
    """

    row_duals: np.ndarray
    duals: np.ndarray
    cost_fractions: np.ndarray
    weights: np.ndarray


class _Subgradient(NamedTuple):
    """What the blocks' minima violate, which says where each kind of multiplier should move.

    Attributes:
        shortfalls: 1 less the sum of each row's shares.
        activities: the value of each constraint, which has yet to be compared with its bounds.
        disagreements: how far each copy lies above its column's mean, relative and within +-1. It
            is negated for a copy of negative cost.
        excess: how far each knapsack is overfilled, relative and within +-1.
    """

    shortfalls: np.ndarray
    activities: np.ndarray
    disagreements: np.ndarray
    excess: np.ndarray


class _LagrangianEvaluation(NamedTuple):
    """The Lagrangian's value at some multipliers, not rounded safely, and what a proof needs."""

    value: float
    multipliers: _BlockMultipliers
    copy_costs: np.ndarray
    minima: BlockMinima


class _SubgradientAscent:
    """Holds the present multipliers and the momentum, and moves them one step at a time."""

    def __init__(
        self, problem: Problem, blocks: BlockSubproblems, relaxed: RelaxedSolution
    ) -> None:
        """Start from the relaxation's duals, with equal cost fractions for a column's copies.

        The ascent divides violations by magnitudes. A column's magnitude is its absolute value at
        the relaxation's point plus a small constant. The constraints' magnitudes are
        `|A| @ column magnitudes + |rhs|`.
        """
        self._problem = problem
        self._blocks = blocks
        self._point = relaxed.point
        # Within these ranges of the duals, the bound stays finite.
        self._least_duals, self._greatest_duals = _safe_dual_ranges(problem, blocks, relaxed.duals)

        self._column_magnitudes = np.abs(relaxed.point) + _MAGNITUDE_AT_ZERO
        absolute_A = abs(problem.A)
        absolute_rhs = np.minimum(np.abs(problem.A_lower), np.abs(problem.A_upper))
        finite_rhs = np.where(absolute_rhs < np.inf, absolute_rhs, 0)
        self._constraint_magnitudes = absolute_A @ self._column_magnitudes + finite_rhs + _TINY
        # A dual's scale is estimated as the cost of its constraint's columns at their magnitudes,
        # divided by the constraint's magnitude.
        costs_of_columns = (absolute_A > 0) @ np.abs(problem.c * self._column_magnitudes)
        self._typical_duals = costs_of_columns / self._constraint_magnitudes

        duals = relaxed.duals.clip(self._least_duals, self._greatest_duals)
        cost_fractions = _equal_fractions(blocks.column_of_copy)
        if relaxed.row_multipliers is None:
            row_duals = self._estimate_row_duals(duals, cost_fractions)
        else:
            row_duals = relaxed.row_multipliers.clip(0)
        # A step is in proportion to a row's dual plus this positive floor, so that the dual can
        # leave zero.
        positive_row_duals = np.where(row_duals > 0, row_duals, row_duals.mean() or 1)
        self._row_dual_floors = _ROW_DUAL_FLOOR * positive_row_duals
        self._multipliers = _BlockMultipliers(
            row_duals=row_duals,
            duals=duals,
            cost_fractions=cost_fractions,
            weights=_initial_weights(blocks, relaxed.rlt_multipliers),
        )
        self._direction: _Subgradient | None = None  # the running mean of the subgradients

    def step(self, rate: float, clock: Clock) -> _LagrangianEvaluation:
        """Return the evaluation of the present multipliers, and then move them.

        The direction is a running mean of the subgradients. `rate` is the relative step size: a
        dual moves by up to about that fraction of its absolute value. Cost fractions and weights
        take an exponentiated-gradient step, and are then scaled to sum to 1 again. The direction
        has the `shortfalls` of each row's sum of shares from 1, the constraints' `activities`, the
        `disagreements` of the copies with their column's mean, and the `excess` by which each
        knapsack is overfilled.
        """
        blocks = self._blocks
        old = self._multipliers
        evaluation, direction = self._evaluate(old, clock)
        if self._direction is not None:
            direction = _Subgradient(*map(_with_momentum, direction, self._direction))
        self._direction = direction

        # A row's floor is a positive constant, added so that its dual can leave zero.
        row_step_sizes = rate * (old.row_duals + self._row_dual_floors) / (1 + _ROW_DUAL_FLOOR)
        row_duals = old.row_duals + row_step_sizes * direction.shortfalls
        cost_fractions = old.cost_fractions * np.exp(rate * direction.disagreements)
        weights = old.weights * np.exp(_WEIGHT_SPEEDUP * rate * direction.excess)
        self._multipliers = _BlockMultipliers(
            row_duals=row_duals.clip(0),
            duals=self._move_duals(old.duals, direction.activities, rate),
            cost_fractions=_fractions_of_group(cost_fractions, blocks.column_of_copy),
            weights=_fractions_of_group(weights, blocks.block_of_knapsack),
        )
        return evaluation

    def prove(self, evaluation: _LagrangianEvaluation) -> DecompositionBound:
        """Return the cut of an evaluation, and the safely rounded bound of the LP with that cut.

        At a feasible point each row's shares sum to at least 1. So the copies together cost at
        least the sum of the blocks' minima and of the rows' duals, which is the cut.
        """
        problem = self._problem
        columns = self._blocks.column_of_copy
        copies = np.arange(len(columns))
        costs_by_copy = sparse.csr_array(
            (evaluation.copy_costs, (copies, columns)), shape=(len(columns), len(problem.c))
        )
        summands = np.append(evaluation.multipliers.row_duals, evaluation.minima.bounds)
        # This sums the copies' costs by column, and rounds so that the cut stays valid.
        cut = weighted_sum_cut(costs_by_copy, np.ones(len(columns)), summands)

        # The LP is the problem without its covering rows and integrality, and with the cut.
        lp = replace_unchecked(problem, rows=(), integer=np.zeros_like(problem.integer))
        lp = replace_unchecked(lp, upper=np.minimum(lp.upper, implied_upper(lp)))
        lp = append_constraints(lp, cut.A, cut.rhs)
        lp_duals = np.append(evaluation.multipliers.duals, 1)
        # The proof looks only at points that cost less than this cutoff, which gives many columns a
        # finite bound. `_column_magnitudes` are about `|_point|`, the relaxation's solution.
        cutoff = 2 * abs(evaluation.value) + np.abs(lp.c) @ self._column_magnitudes
        bound = dual_bound_with_cutoff(cutoff, lp, lp_duals, self._point)
        # The cut is scaled to a right-hand side near 1.
        return DecompositionBound(bound=bound, cut=normalize_cuts(cut))

    def _copy_costs(self, duals: np.ndarray, cost_fractions: np.ndarray) -> np.ndarray:
        """Return each copy's part of its column's reduced cost.

        The blocks' solver allows a negative cost only on an `x` with an upper bound. Any other copy
        gets 0 instead, and the Lagrangian minimises that cost separately, over the column's bounds.
        """
        blocks = self._blocks
        reduced = self._problem.c - duals @ self._problem.A
        costs = reduced[blocks.column_of_copy] * cost_fractions
        is_x = np.arange(len(costs)) < blocks.term_count
        is_bounded_x = is_x & (blocks.upper[blocks.column_of_copy] < np.inf)
        # A tiny part is held back, so that rounding cannot leave the column a negative cost.
        return np.where((costs > 0) | is_bounded_x, costs * (1 - _HELD_BACK), 0)

    def _estimate_row_duals(self, duals: np.ndarray, cost_fractions: np.ndarray) -> np.ndarray:
        """Return what the relaxation's point spends on each row, as a guess at the row's dual.

        The ascent starts from this if the relaxation has no duals for the rows. A term spends the
        cost of its `x`, and a part of the cost of its block's `y` that is in proportion to the
        absolute value of that `x` at the point, plus a small constant.
        """
        blocks = self._blocks
        costs = self._copy_costs(duals, cost_fractions)
        spent = (costs * self._point[blocks.column_of_copy]).clip(0)
        on_x, on_other_copies = np.split(spent, [blocks.term_count])
        x_magnitudes = self._column_magnitudes[blocks.column_of_copy[: blocks.term_count]]
        parts_of_y = _fractions_of_group(x_magnitudes, blocks.block_of_term)
        on_y = on_other_copies[blocks.block_of_term] * parts_of_y
        return np.bincount(blocks.row_of_term, on_x + on_y)

    def _evaluate(
        self, multipliers: _BlockMultipliers, clock: Clock
    ) -> tuple[_LagrangianEvaluation, _Subgradient]:
        """Minimise the blocks at these multipliers. Return the Lagrangian's value and subgradient.

        The value is the sum of the rows' duals, the blocks' minima, the constraints' duals times
        their right-hand sides, and the minimum over the columns' bounds of the part of the reduced
        costs that is assigned to no copy. Where such a bound is infinite, the relaxation's point
        stands in for it.
        """
        problem = self._problem
        blocks = self._blocks
        columns = blocks.column_of_copy
        column_count = len(problem.c)
        duals = multipliers.duals
        costs = self._copy_costs(duals, multipliers.cost_fractions)
        minima = blocks.minimize(costs, multipliers.row_duals, multipliers.weights, clock)

        reduced = problem.c - duals @ problem.A
        leftover_costs = reduced - np.bincount(columns, costs, column_count)
        cheapest_values = np.where(leftover_costs < 0, blocks.upper, blocks.lower)
        cheapest_values = np.where(np.isfinite(cheapest_values), cheapest_values, self._point)
        active_rhs = np.select([duals > 0, duals < 0], [problem.A_lower, problem.A_upper])
        of_rows_and_blocks = multipliers.row_duals.sum() + minima.bounds.sum()
        value = of_rows_and_blocks + leftover_costs @ cheapest_values + duals @ active_rhs

        # A column is at the mean of its copies, unless it has a reduced cost and theirs are all 0.
        determines_column = (costs != 0) | (reduced[columns] == 0)
        follows_copies = np.bincount(columns, determines_column, column_count) > 0
        means = np.bincount(columns, multipliers.cost_fractions * minima.copies, column_count)
        # `_column_magnitudes` are the columns' absolute values in the relaxation, kept above 0.
        deviations = (minima.copies - means[columns]) / (means + self._column_magnitudes)[columns]
        # These four parts move the rows' duals, the constraints' duals, the cost fractions and the
        # weights, in this order.
        subgradient = _Subgradient(
            shortfalls=1 - np.bincount(blocks.row_of_term, minima.shares),
            activities=problem.A @ np.where(follows_copies, means, cheapest_values),
            disagreements=np.sign(costs) * deviations.clip(-1, 1),
            excess=blocks.knapsack_excess(minima).clip(-1, 1),
        )
        evaluation = _LagrangianEvaluation(
            value=float(value), multipliers=multipliers, copy_costs=costs, minima=minima
        )
        return evaluation, subgradient

    def _move_duals(self, duals: np.ndarray, activities: np.ndarray, rate: float) -> np.ndarray:
        """Return the constraints' duals after a projected step along their relative violations.

        `activities` are the constraints' values. A violation is relative to the constraint's
        magnitude: the sum of the absolute values of its summands and its right-hand side. A dual
        moves by up to about the fraction `rate` of its absolute value. It is positive for `A_lower`
        and negative for `A_upper`, and stays in the range that keeps the bound finite.
        """
        problem = self._problem
        below_lower = ((problem.A_lower - activities) / self._constraint_magnitudes).clip(-1, 1)
        below_upper = ((problem.A_upper - activities) / self._constraint_magnitudes).clip(-1, 1)
        # `_typical_duals` estimate each dual's scale from the costs, and let a dual leave 0.
        step_sizes = rate * (np.abs(duals) + self._typical_duals)
        positive_duals = (duals + step_sizes * below_lower).clip(0)
        negative_duals = (duals + step_sizes * below_upper).clip(None, 0)
        moved: np.ndarray = positive_duals + negative_duals
        return moved.clip(self._least_duals, self._greatest_duals)


def _with_momentum(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return the next running mean of a subgradient, from its new value and the old mean.

    The mean damps the zigzag of an ascent along single subgradients.
    """
    mean: np.ndarray = new + _MOMENTUM * (old - new)
    return mean


def _fractions_of_group(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return each value divided by the sum of all values that have the same number in `group`.

    This makes the cost fractions of each column, or the weights of each block, sum to 1.
    """
    fractions: np.ndarray = values / np.bincount(group, values)[group]
    return fractions


def _equal_fractions(group: np.ndarray) -> np.ndarray:
    """Return for each item 1 over the count of the items that have the same number in `group`.

    The ascent starts from these as a column's cost fractions, or as a block's weights.
    """
    return _fractions_of_group(np.ones(len(group)), group)


def _initial_weights(blocks: BlockSubproblems, rlt_duals: np.ndarray | None) -> np.ndarray:
    """Return the knapsacks' first weights in their blocks' surrogate constraints.

    They are mostly in proportion to the duals of the knapsacks' RLT constraints, so that the first
    bound is about the RLT bound. Without such duals they are equal. A small part is always spread
    equally, since a weight moves by factors and could never leave zero.
    """
    equal = _equal_fractions(blocks.block_of_knapsack)
    if rlt_duals is None:
        return equal
    # The blocks hold each knapsack divided by a scale that brings its numbers to at most 1, so its
    # dual grows by that factor.
    scaled_duals = rlt_duals.clip(0) * blocks.knapsack_scales + _TINY
    by_duals = _fractions_of_group(scaled_duals, blocks.block_of_knapsack)
    return by_duals + _EQUAL_WEIGHT * (equal - by_duals)


def _safe_dual_ranges(
    problem: Problem, blocks: BlockSubproblems, duals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of a box around these duals, in which the bound stays finite.

    A dual may be positive only if `A_lower` is finite, and negative only if `A_upper` is. A column
    with an infinite bound also needs a reduced cost that does not push it that way. The slack in
    that condition at these duals is divided equally among the column's constraints, so that all
    duals can move at once. The ascent clips its duals to this box.
    """
    least = np.where(problem.A_upper < np.inf, -np.inf, 0)
    greatest = np.where(problem.A_lower > -np.inf, np.inf, 0)
    duals = duals.clip(least, greatest)
    entries = problem.A.tocoo()
    reduced = problem.c - duals @ problem.A
    reduced_per_entry = reduced[entries.col] / np.bincount(entries.col)[entries.col]

    for direction, bounds in ((1, blocks.upper), (-1, blocks.lower)):
        # Only a column that is unbounded in this direction limits a dual.
        is_limiting = np.isinf(bounds[entries.col]) & (entries.data != 0)
        constraint = entries.row[is_limiting]
        # A rise of the dual by 1 lowers the entry's part of the slack by `slope`.
        slope = direction * entries.data[is_limiting]
        slack = (direction * reduced_per_entry[is_limiting]).clip(0)
        ends = duals[constraint] + slack / slope
        np.minimum.at(greatest, constraint[slope > 0], ends[slope > 0])
        np.maximum.at(least, constraint[slope < 0], ends[slope < 0])
    return least, greatest
