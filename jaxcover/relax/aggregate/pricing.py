"""The most valuable pattern of a block, with a proven upper bound on its value.

Cuts rest on that bound, so it never comes from a MILP solver. It comes from dynamic programming
for a knapsack, from a list for a block with few patterns, and otherwise from our own branch and
bound. Column generation, in columns.py, is the caller.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from jaxcover.relax.aggregate.blocks import Block
from jaxcover.relax.aggregate.branching import PatternSearch
from jaxcover.relax.aggregate.knapsacks import SPARE_PATTERNS, Priced, by_frontier, by_table
from jaxcover.support.clock import Clock
from jaxcover.support.rounding import EPS

_MAX_CELLS = 2_000_000_000  # bits in the dynamic programme's table
_MAX_CAPACITY = 20_000  # past this, a frontier is usually faster
_TABLE_GRACE = 0.1  # past the clock's end, so that a small table is always finished
_BATCH = 100  # patterns that are made at a time
_MAX_LISTED = 30_000  # patterns
_CAPACITY_BITS = 50  # of a knapsack whose weights have been rounded to integers
_CALL_WORK, _ENTRY_WORK = 1e-4, 1e-9  # of any call, and of an entry in the list of patterns

# A call that leaves its bound above its best pattern can be repeated with so many times the effort.
_EFFORT_GROWTH = 8
# Fillings on a frontier: at first, and at most, as counted over all items.
_FIRST_WIDTH, _MAX_FILLINGS = 500, 50_000_000
_FIRST_NODES, _MAX_NODES = 4, 256
# The relative gaps that are worth more effort. Only a knapsack's is likely to close altogether.
_KNAPSACK_GAP, _BRANCHING_GAP = 1e-9, 1e-3


class Pricer:
    """Maximises `values . x` over a block, for `values >= 0`.

    Attributes:
        is_knapsack: whether the block is one constraint with no negative number, and `x >= 0`.
    """

    def __init__(self, block: Block) -> None:
        self.block = block
        self._knapsack = _knapsack_relaxation(block)
        self.is_knapsack = (
            len(block.b) == 1 and self._knapsack is not None and not block.lower.any()
        )
        self._is_integral = np.array_equal(block.A, np.round(block.A))
        self._is_integer_knapsack = self.is_knapsack and self._is_integral and block.b[0] < 2**53
        self._bundles = np.log2(2 * block.upper + 2).sum()
        self._round_up = 1 + (self._bundles + 4) * EPS  # an ulp for each summand of a value
        self._width = _FIRST_WIDTH
        self._nodes = _FIRST_NODES
        self._could_widen = self._could_branch = False

    def __call__(self, values: np.ndarray, clock: Clock) -> Priced:
        """Return a bound that holds even if the clock has run out, and some good patterns."""
        block = self.block
        clock.charge(_CALL_WORK)
        self._could_widen = self._could_branch = False
        box_bound = float(values @ block.upper) * self._round_up
        if not len(block.b):
            return Priced(box_bound, block.upper[None])
        if self._is_integer_knapsack:
            found = self._by_knapsack(values, clock)
        elif not (clock.left or self.is_knapsack):
            return Priced(box_bound, np.empty((0, len(values))))
        elif self._listed is not None:
            found = self._by_list(self._listed, values, clock)
        elif self.is_knapsack:
            found = self._by_knapsack(values, clock)
        else:
            found = self._by_branching(values, clock)
        return Priced(min(found.bound, box_bound), found.patterns)

    def try_harder(self) -> bool:
        """Raise the effort of later calls if the last one left a gap, and say whether it rose."""
        fillings = _EFFORT_GROWTH * self._width * self._bundles
        widens = self._could_widen and fillings <= _MAX_FILLINGS
        branches = self._could_branch and self._nodes < _MAX_NODES
        if widens:
            self._width *= _EFFORT_GROWTH
        if branches:
            self._nodes *= _EFFORT_GROWTH
        return widens or branches

    @functools.cached_property
    def _listed(self) -> np.ndarray | None:
        return _list_patterns(self.block)

    @functools.cached_property
    def _search(self) -> PatternSearch:
        return PatternSearch(self.block)

    def _by_list(self, patterns: np.ndarray, values: np.ndarray, clock: Clock) -> Priced:
        clock.charge(_ENTRY_WORK * (patterns.size + 100 * len(patterns)))
        worth = patterns @ values
        best = np.argsort(-worth, kind="stable")[:SPARE_PATTERNS]
        return Priced(worth.max(initial=0) * self._round_up, self._feasible(patterns[best]))

    def _by_knapsack(self, values: np.ndarray, clock: Clock) -> Priced:
        """Solve the knapsack relaxation, and keep those of its patterns that the block allows."""
        knapsack = self._knapsack
        assert knapsack is not None
        weights, capacity = knapsack.A[0], knapsack.b[0]
        clock = clock.with_grace(_TABLE_GRACE)
        is_thinned = False
        if self._bundles * capacity <= _MAX_CELLS and capacity <= _MAX_CAPACITY:
            bound, patterns = by_table(values, knapsack, clock)
        else:
            (bound, patterns), is_thinned = by_frontier(values, knapsack, self._width, clock)
        if np.all(weights > 0):  # this is all that is known if the clock has stopped the programme
            bound = min(bound, np.max(values / weights) * capacity)
        if not self._is_integer_knapsack:
            patterns = self._feasible(np.maximum(patterns, self.block.lower))
        found = Priced(bound * self._round_up, patterns)
        is_worth_it = self._is_integral or _is_coarse(found, values)
        is_open = is_thinned and _has_gap(found, values, _KNAPSACK_GAP)
        self._could_widen = self.is_knapsack and is_open and is_worth_it
        return found

    def _by_branching(self, values: np.ndarray, clock: Clock) -> Priced:
        """Start from the knapsack relaxation, which settles the block if its best pattern fits."""
        found = Priced(math.inf, np.empty((0, len(values))))
        if self._knapsack is not None:
            found = self._by_knapsack(values, clock)
        if not _has_gap(found, values, _KNAPSACK_GAP):
            return found
        searched = self._search.maximize(values, _best_value(found, values), self._nodes, clock)
        found = Priced(
            min(found.bound, searched.bound),
            np.vstack([found.patterns, self._feasible(searched.patterns)]),
        )
        is_open = _has_gap(found, values, _BRANCHING_GAP)
        self._could_branch = is_open and _is_coarse(found, values)
        needs_patterns = not len(found.patterns) or self._nodes > _FIRST_NODES
        if is_open and needs_patterns and clock.left:
            proposed = self._feasible(self._search.proposal(values, clock))
            found = found._replace(patterns=np.vstack([found.patterns, proposed]))
        return found

    def single_item_patterns(self) -> Iterator[np.ndarray]:
        """For a knapsack, each item as often as it fits alone."""
        items = np.arange(len(self.block.upper))
        for start in items[::_BATCH]:
            yield from self._feasible(
                (items[start : start + _BATCH, None] == items) * self.block.upper
            )

    def _feasible(self, patterns: np.ndarray) -> np.ndarray:
        """Return those that keep every constraint: exactly, for a knapsack of integer weights."""
        A, b = self.block.A, self.block.b
        sums_are_rounded = np.any(np.abs(A) @ self.block.upper >= 2**53)
        if not (sums_are_rounded and self.is_knapsack and self._is_integral):
            return patterns[np.all(patterns @ A.T <= b, axis=1)]
        sizes = [int(size) for size in A[0]]
        used = (sum(sizes[i] * int(x[i]) for i in np.flatnonzero(x)) for x in patterns)
        return patterns[[total <= Fraction(b[0]) for total in used]]


def _best_value(found: Priced, values: np.ndarray) -> float:
    return float(np.max(found.patterns @ values, initial=-math.inf))


def _has_gap(found: Priced, values: np.ndarray, share: float) -> bool:
    """Whether the bound passes the best pattern's value by more than this share."""
    return found.bound > max(_best_value(found, values), 0) * (1 + share)


def _is_coarse(found: Priced, values: np.ndarray) -> bool:
    """Whether one piece is a noticeable part of the bound. If not, integrality is worth little."""
    return bool(values.max() > _BRANCHING_GAP * found.bound)


def _knapsack_relaxation(block: Block) -> Block | None:
    """Relax the block to its tightest knapsack constraint, with integer weights and `x >= 0`.

    Other weights are scaled by a power of two, which is exact, and then rounded down, which only
    admits more patterns. Returns None if no constraint is a knapsack.
    """
    knapsacks = np.flatnonzero(np.all(block.A >= 0, axis=1) & (block.b >= 0))
    if not len(knapsacks):
        return None
    demand = block.A[knapsacks] @ block.upper
    fitting_share = block.b[knapsacks] / np.where(demand > 0, demand, 1)
    tightest = knapsacks[np.argmin(fitting_share)]
    weights, capacity = block.A[[tightest]], block.b[[tightest]]
    if capacity[0] >= 2**53 or not np.array_equal(weights, np.round(weights)):
        exponent = _CAPACITY_BITS - math.frexp(capacity[0])[1]
        weights = np.floor(np.ldexp(weights, exponent))
        capacity = np.floor(np.ldexp(capacity, exponent))
    return dataclasses.replace(block, A=weights, b=capacity, lower=np.zeros_like(block.lower))


def _list_patterns(block: Block) -> np.ndarray | None:
    """Every pattern, if there are few. That beats a search for each price by far."""
    A, lower, upper = block.A, block.lower, block.upper
    least = A * np.where(A > 0, lower, upper)
    # Past 2**53 sums are rounded. Be lenient then, so that this can only add patterns.
    room = block.b + (np.abs(A) @ upper >= 2**53) * 1e-12 * (np.abs(A) @ upper)
    patterns, used = np.zeros((1, 0)), np.zeros((1, len(A)))
    for i in range(A.shape[1]):
        if len(patterns) * (upper[i] - lower[i] + 1) * (len(A) + 1) > 64 * _MAX_LISTED:
            return None
        counts = np.arange(lower[i], upper[i] + 1)
        grown = used[:, None] + counts[:, None] * A[:, i]
        parent, child = np.nonzero(np.all(grown + least[:, i + 1 :].sum(axis=1) <= room, axis=2))
        if len(parent) > _MAX_LISTED:
            return None
        patterns, used = np.column_stack([patterns[parent], counts[child]]), grown[parent, child]
    return patterns
