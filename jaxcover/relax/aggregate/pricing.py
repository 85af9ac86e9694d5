"""The pricing problem of column generation: a block's most valuable pattern, with a proven bound.

A **block** is a set of integer columns, or **items**, with `lower <= x <= upper` and `A x <= b`.
A **pattern** is one feasible `x`, and takes `x_i` **units** of item `i`. Given `values >= 0`,
pricing bounds `values . x` from above, and finds some good patterns. Cuts depend on that bound, so
it never comes from a MILP solver. It comes

- from dynamic programming if the block is a **knapsack**: lower bounds of 0, and one constraint
  with no negative number, whose coefficients are the items' **sizes**. Any block with such a
  constraint has a **knapsack relaxation**,
- from a list of all patterns, if there are few,
- and otherwise from our own branch and bound. Each node's LP bound is proven from its duals, and so
  is its infeasibility. The search has a limit on nodes, and whatever it leaves open counts with its
  LP bound. The result therefore holds whatever tolerances the LP solver had, and wherever it stops.

The dynamic programme splits each item into **bundles** of 1, 2, 4, ... units, and takes or leaves
one bundle after another. It keeps either a **table** of the best value for each capacity, or a
**frontier** of the partial patterns that are Pareto-optimal in size and value. A call has a limited
**effort**: the most partial patterns on a frontier (its **width**), and the most nodes. Column
generation raises the effort when it is stuck. The other caller is the `Aggregator`, which needs the
bound to prove its cuts valid.

A `Pricer` prices one block, and a `PatternSearch` is its branch and bound. Both return a
`PricingResult`: the bound, and a matrix whose rows are patterns. It has a **gap** if the bound is
above the best pattern's value. A `ProvenLP` is an LP in HiGHS whose `bound` is checked from its
duals. A node's **box** is its bounds on the items. A `Clock` is a budget of seconds and of
**work**, which is an estimate of seconds that is the same in every run. `charge` spends work, and
`left` is 0 once either has run out. `_EXACT_INTEGERS` is `2^53`, past which float64 skips integers.
"""

import dataclasses
import functools
import heapq
import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcover.model.problem import Problem, replace_unchecked
from jaxcover.model.result import Outcome
from jaxcover.relax.aggregate.blocks import Block
from jaxcover.relax.aggregate.knapsacks import (
    SPARE_PATTERNS,
    PricingResult,
    solve_by_frontier,
    solve_by_table,
)
from jaxcover.relax.solvers.highs import HighsMilp
from jaxcover.relax.solvers.lp import ProvenLP
from jaxcover.support.clock import Clock
from jaxcover.support.rounding import EPS

# From here on, a float64 does not hold every integer, and sums of integers may be rounded.
_EXACT_INTEGERS = 2**53
# The work of any call.
_CALL_WORK = 1e-4

# The dynamic programme's table has at most so many bits, and this capacity. Past that capacity, a
# frontier is usually faster.
_MAX_CELLS = 2_000_000_000
_MAX_CAPACITY = 20_000
# A dynamic programme may run so far past the clock's end, so that a small table is always finished.
_TABLE_GRACE = 0.1
# The capacity of a knapsack whose sizes have been rounded to integers has so many bits.
_CAPACITY_BITS = 50
# Patterns with a single item are made so many at a time.
_BATCH = 100

# A list has at most so many patterns, and its making at most so many numbers for each of those.
_MAX_LISTED = 30_000
_NUMBERS_PER_LISTED = 64
# The work of one entry of that list. Sorting a pattern costs as much as so many entries.
_ENTRY_WORK = 1e-9
_ENTRIES_PER_SORTED = 100
# Where sums are rounded, a listed pattern may violate a constraint by this part of `|A| @ upper`.
_LIST_TOLERANCE = 1e-12

# A call that leaves its bound above its best pattern can be repeated with so many times the effort.
_EFFORT_GROWTH = 8
# The partial patterns on a frontier at first, and at most as counted over all its bundles.
_FIRST_WIDTH = 500
_MAX_FILLINGS = 50_000_000
_FIRST_NODES = 4
_MAX_NODES = 256
# The relative gaps that are worth more effort. Only a knapsack's is likely to close altogether.
_KNAPSACK_GAP = 1e-9
_BRANCHING_GAP = 1e-3

# An LP value this close to an integer is not branched on.
_INTEGRALITY = 1e-7
# A node whose bound passes the best pattern by no larger a fraction is closed.
_OPTIMALITY = 1e-10
# The rounding heuristic adds at most so many items.
_GREEDY_STEPS = 8
# The work of a node, on top of that of its LP.
_NODE_WORK = 2e-4
# HiGHS gets this work to propose a pattern, within this distance of the LP's solution in each item.
_PROPOSAL_WORK = 0.1
_PROPOSAL_RADIUS = 64


class Pricer:
    """Maximises `values . x` over the patterns of one block, for `values >= 0`.

    Attributes:
        is_knapsack: whether the block is one constraint with no negative number, and `x >= 0`.
    """

    def __init__(self, block: Block) -> None:
        """Find out which methods suit the block, and start with the least effort."""
        self.block = block
        self._knapsack = _knapsack_relaxation(block)
        self.is_knapsack = (
            len(block.b) == 1 and self._knapsack is not None and not block.lower.any()
        )
        self._has_integer_entries = np.array_equal(block.A, np.round(block.A))
        # A knapsack with integer sizes needs no rounding, so it is its own knapsack relaxation.
        self._is_integer_knapsack = (
            self.is_knapsack and self._has_integer_entries and block.b[0] < _EXACT_INTEGERS
        )
        # This is an upper bound on the number of bundles of all items together.
        self._bundle_count = np.log2(2 * block.upper + 2).sum()
        # A rounded sum times this factor is at least the exact sum. It allows an ulp per summand.
        self._round_up = 1 + (self._bundle_count + 4) * EPS
        # The effort: the most partial patterns on a frontier, and the most nodes in a search.
        self._width = _FIRST_WIDTH
        self._nodes = _FIRST_NODES
        # Whether more of either kind of effort might have closed the last call's gap.
        self._needs_more_width = False
        self._needs_more_nodes = False

    def __call__(self, values: np.ndarray, clock: Clock) -> PricingResult:
        """Return a bound that holds even if the clock has run out, and some good patterns.

        It picks the cheapest method that suits the block. The bound is never worse than the value
        of all items at their upper bounds.
        """
        block = self.block
        clock.charge(_CALL_WORK)
        # These will say whether more effort might close a gap that this call leaves.
        self._needs_more_width = False
        self._needs_more_nodes = False
        # `_round_up` is a factor just above 1, which covers the rounding of a sum.
        box_bound = float(values @ block.upper) * self._round_up
        if not len(block.b):
            return PricingResult(box_bound, block.upper[None])
        if self._is_integer_knapsack:  # a knapsack whose sizes are integers
            result = self._price_by_knapsack(values, clock)
        elif not (clock.left or self.is_knapsack):
            return PricingResult.without_patterns(box_bound, len(values))
        elif self._all_patterns is not None:  # they are few enough to list
            result = self._price_by_list(self._all_patterns, values, clock)
        elif self.is_knapsack:
            result = self._price_by_knapsack(values, clock)
        else:
            result = self._price_by_branching(values, clock)
        return PricingResult(min(result.bound, box_bound), result.patterns)

    def try_harder(self) -> bool:
        """Raise the effort of later calls if the last one left a gap, and say whether it rose.

        The last call has recorded whether a wider frontier or more nodes might close its gap. Each
        of the two is raised only up to a limit.
        """
        # One frontier is stored for each bundle. `_MAX_FILLINGS` limits the partial patterns on all
        # of them together, to save memory.
        partial_patterns = _EFFORT_GROWTH * self._width * self._bundle_count
        gets_more_width = self._needs_more_width and partial_patterns <= _MAX_FILLINGS
        gets_more_nodes = self._needs_more_nodes and self._nodes < _MAX_NODES
        if gets_more_width:
            self._width *= _EFFORT_GROWTH
        if gets_more_nodes:
            self._nodes *= _EFFORT_GROWTH
        return gets_more_width or gets_more_nodes

    def single_item_patterns(self) -> Iterator[np.ndarray]:
        """Yield each feasible pattern with one item at its upper bound, and no other item.

        In a knapsack, an item's upper bound is as many units as fit on their own. So these are good
        first columns for column generation. They are made in batches, to save memory.
        """
        upper = self.block.upper
        items = np.arange(len(upper))
        for first in range(0, len(items), _BATCH):
            is_on_diagonal = items[first : first + _BATCH, None] == items
            yield from self._keep_feasible(np.where(is_on_diagonal, upper, 0))

    @functools.cached_property
    def _all_patterns(self) -> np.ndarray | None:
        """The list of the block's patterns, or None if there are too many. It is made once.

        Pricing from this list is far quicker than a search.
        """
        return _list_patterns(self.block)

    @functools.cached_property
    def _search(self) -> "PatternSearch":
        """The block's branch and bound, which keeps its LP from one call to the next."""
        return PatternSearch(self.block)

    def _price_by_list(
        self, patterns: np.ndarray, values: np.ndarray, clock: Clock
    ) -> PricingResult:
        """Price by enumeration: return the largest value in `patterns`, and the best few of them.

        The list has every pattern of the block, so that value is a valid bound. It may also have an
        `x` that is infeasible by a rounding error, and no such `x` is returned.
        """
        # The work is that of multiplying the list's entries by the values, and then of the sort.
        clock.charge(_ENTRY_WORK * (patterns.size + _ENTRIES_PER_SORTED * len(patterns)))
        pattern_values = patterns @ values
        # Returning several (`SPARE_PATTERNS`) saves rounds of column generation.
        best = np.argsort(-pattern_values, kind="stable")[:SPARE_PATTERNS]
        # `_round_up` is a factor just above 1, which covers the rounding of a sum.
        bound = pattern_values.max(initial=0) * self._round_up
        return PricingResult(bound, self._keep_feasible(patterns[best]))

    def _price_by_knapsack(self, values: np.ndarray, clock: Clock) -> PricingResult:
        """Solve the knapsack relaxation, and keep those of its patterns that the block allows.

        A small capacity gets an exact table, and a large one a frontier of limited width. If that
        limit has left a gap that is worth closing, this records it, so that `try_harder` widens the
        frontier for later calls.
        """
        knapsack = self._knapsack
        assert knapsack is not None
        sizes = knapsack.A[0]
        capacity = knapsack.b[0]
        # A little time past the budget lets a small table always be finished.
        clock = clock.with_grace(_TABLE_GRACE)
        # The table has a cell for each bundle and each capacity.
        if self._bundle_count * capacity <= _MAX_CELLS and capacity <= _MAX_CAPACITY:
            solved = solve_by_table(values, knapsack, clock)
            was_truncated = False
        else:
            solved, was_truncated = solve_by_frontier(values, knapsack, self._width, clock)

        bound = solved.bound
        if np.all(sizes > 0):
            # The best ratio of value to size gives a bound even if the clock has stopped the work.
            bound = min(bound, np.max(values / sizes) * capacity)
        patterns = solved.patterns
        if not self._is_integer_knapsack:
            patterns = self._keep_feasible(np.maximum(patterns, self.block.lower))
        # `_round_up` is a factor just above 1, which covers the rounding of a sum.
        result = PricingResult(bound * self._round_up, patterns)

        # With fractional sizes, a gap matters only if one unit of some item is worth more than 0.1%
        # of the bound.
        is_worth_closing = self._has_integer_entries or _does_integrality_matter(result, values)
        has_gap = was_truncated and _has_gap(result, values, _KNAPSACK_GAP)
        self._needs_more_width = self.is_knapsack and has_gap and is_worth_closing
        return result

    def _price_by_branching(self, values: np.ndarray, clock: Clock) -> PricingResult:
        """Price a general block by branch and bound, after any knapsack relaxation.

        No search is needed if that relaxation's best pattern is feasible. If a gap is left, and
        there is no pattern yet or the effort has been raised, the MILP solver HiGHS is asked to
        `propose` a pattern. The two `_GAP` constants are relative tolerances on the gap.
        """
        if self._knapsack is None:
            relaxed = PricingResult.without_patterns(math.inf, len(values))
        else:
            relaxed = self._price_by_knapsack(values, clock)
        if not _has_gap(relaxed, values, _KNAPSACK_GAP):
            return relaxed

        searched = self._search.maximize(values, _best_value(relaxed, values), self._nodes, clock)
        result = PricingResult(
            bound=min(relaxed.bound, searched.bound),
            patterns=np.vstack([relaxed.patterns, self._keep_feasible(searched.patterns)]),
        )
        has_gap = _has_gap(result, values, _BRANCHING_GAP)
        # Later calls may get more nodes, if one unit of an item is worth over 0.1% of the bound.
        self._needs_more_nodes = has_gap and _does_integrality_matter(result, values)
        needs_patterns = not len(result.patterns) or self._nodes > _FIRST_NODES
        if has_gap and needs_patterns and clock.left:
            proposed = self._keep_feasible(self._search.propose(values, clock))
            result = result._replace(patterns=np.vstack([result.patterns, proposed]))
        return result

    def _keep_feasible(self, patterns: np.ndarray) -> np.ndarray:
        """Return those of these candidates, which must be within their bounds, with `A x <= b`.

        Relaxations and solvers may suggest an `x` that is no pattern, so their results are checked
        here. For a knapsack with integer sizes the test is exact, also where floats would round the
        sum.
        """
        block = self.block
        are_sums_rounded = np.any(np.abs(block.A) @ block.upper >= _EXACT_INTEGERS)
        if not (are_sums_rounded and self.is_knapsack and self._has_integer_entries):
            return patterns[np.all(patterns @ block.A.T <= block.b, axis=1)]
        sizes = [int(size) for size in block.A[0]]
        capacity = Fraction(block.b[0])

        def fits(pattern: np.ndarray) -> bool:
            used = sum(sizes[item] * int(pattern[item]) for item in np.flatnonzero(pattern))
            return used <= capacity

        return patterns[[fits(pattern) for pattern in patterns]]


def _best_value(result: PricingResult, values: np.ndarray) -> float:
    """Return the value of the result's best pattern, or `-inf` if it has none.

    It is a lower bound on the optimum, against which gaps are measured and nodes are pruned.
    """
    return float(np.max(result.patterns @ values, initial=-math.inf))


def _has_gap(result: PricingResult, values: np.ndarray, tolerance: float) -> bool:
    """Return whether the bound exceeds the best pattern's value by more than this fraction.

    If it does not, the block counts as solved, and more effort would be wasted.
    """
    return result.bound > max(_best_value(result, values), 0) * (1 + tolerance)


def _does_integrality_matter(result: PricingResult, values: np.ndarray) -> bool:
    """Return whether one unit of some item is worth more than 0.1% of the bound.

    If none is, then integrality changes the optimum little, and more effort would be wasted. That
    fraction, `_BRANCHING_GAP`, is also the relative gap at which a general block counts as solved.
    """
    return bool(values.max() > _BRANCHING_GAP * result.bound)


def _knapsack_relaxation(block: Block) -> Block | None:
    """Relax the block to its tightest knapsack constraint, with integer sizes and `x >= 0`.

    The tightest has the least ratio of its capacity to the size of all items at their upper bounds.
    The dynamic programme needs integers. So if the sizes are fractional, or the capacity is `2^53`
    or more, they are scaled exactly, by the power of two that gives the capacity `_CAPACITY_BITS`
    bits. They are then rounded down, which only admits more patterns. Returns None if no constraint
    is a knapsack.
    """
    knapsacks = np.flatnonzero(np.all(block.A >= 0, axis=1) & (block.b >= 0))
    if not len(knapsacks):
        return None
    largest_activities = block.A[knapsacks] @ block.upper
    fitting_fractions = block.b[knapsacks] / np.where(largest_activities > 0, largest_activities, 1)
    tightest = knapsacks[np.argmin(fitting_fractions)]
    A = block.A[[tightest]]
    b = block.b[[tightest]]
    if b[0] >= _EXACT_INTEGERS or not np.array_equal(A, np.round(A)):
        _, capacity_bits = math.frexp(b[0])
        A = np.floor(np.ldexp(A, _CAPACITY_BITS - capacity_bits))
        b = np.floor(np.ldexp(b, _CAPACITY_BITS - capacity_bits))
    return dataclasses.replace(block, A=A, b=b, lower=np.zeros_like(block.lower))


def _list_patterns(block: Block) -> np.ndarray | None:
    """Return every pattern of the block, or None if there are too many.

    Such a list beats a search for each set of values by far. It grows by one item at a time, and a
    partial pattern stays if, in each constraint, the later items could still make it feasible.
    Where floats would round the sums the test has a tolerance, so that it can only add patterns.
    """
    A = block.A
    constraint_count, item_count = A.shape
    least_contributions = A * np.where(A > 0, block.lower, block.upper)
    largest_sums = np.abs(A) @ block.upper
    tolerance = np.where(largest_sums >= _EXACT_INTEGERS, _LIST_TOLERANCE * largest_sums, 0)
    rhs = block.b + tolerance

    patterns = np.zeros((1, 0))
    activities = np.zeros((1, constraint_count))
    for item in range(item_count):
        lower = block.lower[item]
        upper = block.upper[item]
        # The next step's arrays may hold only so many numbers per listed pattern, to save memory.
        array_entries = len(patterns) * (upper - lower + 1) * (constraint_count + 1)
        if array_entries > _NUMBERS_PER_LISTED * _MAX_LISTED:
            return None
        units = np.arange(lower, upper + 1)
        # The axes are the partial patterns, the item's numbers of units, and the constraints.
        next_activities = activities[:, None] + units[:, None] * A[:, item]
        is_possible = next_activities + least_contributions[:, item + 1 :].sum(axis=1) <= rhs
        parents, choices = np.nonzero(np.all(is_possible, axis=2))
        if len(parents) > _MAX_LISTED:
            return None
        patterns = np.column_stack([patterns[parents], units[choices]])
        activities = next_activities[parents, choices]
    return patterns


# Branch and bound.


class _NodeBox(NamedTuple):
    """The bounds on the items at one node of the search."""

    lower: np.ndarray
    upper: np.ndarray


@dataclasses.dataclass(order=True)
class _SearchNode:
    """An open node. A heap of these gives the best bound first, and in a tie the oldest."""

    negated_bound: float
    number: int
    box: _NodeBox = dataclasses.field(compare=False)

    @property
    def bound(self) -> float:
        """No pattern in the node's box is worth more than this.

        It is stored negated, so that a min-heap of nodes gives the largest bound first.
        """
        return -self.negated_bound


class PatternSearch:
    """Maximises `values . x` over the patterns of one block, by branch and bound on proven LPs."""

    def __init__(self, block: Block) -> None:
        """Set up the block's LP once. Each search changes only its costs and bounds."""
        self._block = block
        # The solver's tolerances are absolute, so each constraint is scaled, exactly, to about 1.
        _, exponents = np.frexp(np.abs(block.A).max(axis=1))
        scales = np.ldexp(1.0, -exponents)
        self._problem = Problem(
            np.zeros(len(block.upper)),
            A=block.A * scales[:, None],
            A_upper=block.b * scales,
            lower=block.lower,
            upper=block.upper,
            integer=True,
        )
        self._lp = ProvenLP(self._problem)
        # Each search stores its root LP's solution here. If the search leaves a gap, a MILP solver
        # may be asked for a pattern near that point.
        self._root_point = block.lower

    def maximize(
        self, values: np.ndarray, known_value: float, max_nodes: int, clock: Clock
    ) -> PricingResult:
        """Search best bound first, and return a proven bound with the patterns found on the way.

        The bound is the largest over the nodes that were closed without children and those that are
        still open.

        Args:
            values: none of them is negative.
            known_value: the value of a pattern that the caller has, or `-inf`.
        """
        # The LP minimises, with the values divided by a power of two that brings them near 1.
        scale = _cost_scale(values)
        self._lp.set_costs(-values / scale)
        serials = itertools.count()  # In a tie between bounds, the older node comes first.
        root = _NodeBox(self._block.lower, self._block.upper)
        open_nodes = [_SearchNode(negated_bound=-math.inf, number=next(serials), box=root)]
        closed_bound = -math.inf
        patterns = []
        for _ in range(max_nodes):
            if not open_nodes or not clock.left:
                break
            # Stop once the gap is within the relative tolerance `_OPTIMALITY`.
            if open_nodes[0].bound <= known_value * (1 + _OPTIMALITY):
                break
            node = heapq.heappop(open_nodes)
            point = self._solve_lp(node, clock)
            bound = min(node.bound, -self._lp.bound * scale)

            children = []
            if point is not None:
                children = _branch(node.box, point)
                pattern = self._round_to_pattern(point, values)
                if pattern is not None:
                    patterns.append(pattern)
                    known_value = max(known_value, values @ pattern)
            if not children:  # it is integral, or infeasible, or its LP was not solved
                closed_bound = max(closed_bound, bound)
            for box in children:
                child = _SearchNode(negated_bound=-bound, number=next(serials), box=box)
                heapq.heappush(open_nodes, child)

        open_bound = open_nodes[0].bound if open_nodes else -math.inf
        return PricingResult(
            bound=max(closed_bound, open_bound, 0), patterns=np.reshape(patterns, (-1, len(values)))
        )

    def propose(self, values: np.ndarray, clock: Clock) -> np.ndarray:
        """Return HiGHS's best pattern, unchecked, as a matrix of one row, or of none if it fails.

        This finds patterns where our own search has not. HiGHS's MILP solver looks only near the
        root LP's solution in the last search. The reason is that where an item's bounds are far
        apart, its propagation of an equality can tighten them by 1 at a time, for minutes, without
        spending any of the clock's work.
        """
        block = self._block
        rounded_root = np.round(self._root_point)
        # This copies the block's integer program with new costs and bounds.
        neighbourhood = replace_unchecked(
            self._problem,
            c=-values / _cost_scale(values),
            lower=np.maximum(rounded_root - _PROPOSAL_RADIUS, block.lower),
            upper=np.minimum(rounded_root + _PROPOSAL_RADIUS, block.upper),
        )
        highs = HighsMilp(
            neighbourhood, mip_feasibility_tolerance=1e-9, mip_heuristic_run_feasibility_jump=False
        )
        # HiGHS gets a small part of the clock's work, and `state.point` is its best solution.
        highs.run(clock.within(work=_PROPOSAL_WORK))
        if highs.state.point is None:
            return np.empty((0, len(values)))
        return np.round(highs.state.point).clip(block.lower, block.upper)[None]

    def _solve_lp(self, node: _SearchNode, clock: Clock) -> np.ndarray | None:
        """Solve the LP over the node's box, and return its solution, or None if it has none.

        In either case the LP then holds a proven bound. The solution of the root, which is node 0,
        is kept for `propose`, which asks a MILP solver for a pattern near it.
        """
        box = node.box
        clock.charge(_NODE_WORK)
        self._lp.set_bounds(box.lower, box.upper)
        if self._lp.solve(clock) != Outcome.OPTIMAL:
            return None
        assert self._lp.point is not None
        point: np.ndarray = self._lp.point.clip(box.lower, box.upper)
        if node.number == 0:
            self._root_point = point
        return point

    def _round_to_pattern(self, point: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """Round an LP's point down, and fill up with the most valuable items that still fit.

        This is the search's primal heuristic. Returns None if the result is no pattern, as can
        happen where `A` has negative entries.
        """
        block = self._block
        A = block.A
        x = np.floor(point + _INTEGRALITY)
        # Each of a few steps adds as many units of one item as fit.
        for _ in range(_GREEDY_STEPS):
            slacks = np.maximum(block.b - A @ x, 0)
            # How many more units of each item each constraint has capacity for.
            counts = np.divide(slacks[:, None], A, out=np.full(A.shape, np.inf), where=A > 0)
            fitting = np.minimum(np.floor(counts.min(axis=0)), block.upper - x)
            item = np.argmax(np.where(fitting > 0, values, 0))
            if not fitting[item] * values[item] > 0:
                break
            x[item] += fitting[item]
        return x if np.all(A @ x <= block.b) else None


def _cost_scale(values: np.ndarray) -> float:
    """Return a power of two near the largest value, by which the values divide exactly.

    The solver's tolerances are absolute, so its costs should be about 1.
    """
    _, exponent = math.frexp(values.max())
    return math.ldexp(1.0, exponent)


def _branch(box: _NodeBox, point: np.ndarray) -> list[_NodeBox]:
    """Split the box at the LP point's most fractional item, and return the upper part first.

    These are a node's children in the branch and bound. The list is empty if the point is integral.
    """
    fractionality = np.abs(point - np.round(point))
    item = np.argmax(fractionality)
    if fractionality[item] <= _INTEGRALITY:
        return []
    upper = box.upper.copy()
    upper[item] = np.floor(point[item])
    lower = box.lower.copy()
    lower[item] = upper[item] + 1
    return [_NodeBox(lower=lower, upper=box.upper), _NodeBox(lower=box.lower, upper=upper)]
