"""Find weights for a group of covering rows, by Gilmore and Gomory's column generation.

The rows `sum delta x y >= r` share their `y` columns. Each `y` multiplies a **block** of integer
`x`, the **items**. Blocks with the same coefficients and constraints are of one **kind**. A
**pattern** is a feasible value of a block's `x`. The matrix `yields` has each item's coefficient in
each row, so a pattern adds `yields @ x` to the rows for each unit of `y`. For any weights `pi >= 0`
on the rows, pricing finds patterns of high **value** `pi . (yields @ x)`, and an upper bound `U_c`
on the value of every pattern of kind `c`. Then

    sum_i U_kind(i) y_i >= pi . r

is a valid cut. Given the **supply** `s_c`, the total `y` of each kind, the master LP is

    min t   such that the patterns cover r,   and those of kind c are used at most t s_c in all.

Its duals are the weights whose cut that supply violates most. The `Aggregator`, which separates
cuts from sums of rows, wants those cuts. The cutting-stock solver and a primal heuristic also want
the master's solution.

`ColumnGeneration` holds the master LP, whose `patterns` are kept between runs, and whose solution
is each pattern's `usage`, the amount of `y` that is given to it. It has a `Pricer` for each kind.
A row is **covered** once some pattern of the master adds to it. A kind is a knapsack if its only
constraint is `A[0] @ x <= b[0]`, with no negative number. `Weights` hold a cut's `pi`, `U` and
`need = pi . r`. Their **bound** is the least `t` for which `t s` satisfies the cut, and the best
weights have the highest. A `Clock` is a budget of seconds and of deterministic work. `charge`
spends work, and `left` is 0 once either has run out.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome
from jaxcover.relax.aggregate.blocks import Block
from jaxcover.relax.aggregate.pricing import Pricer
from jaxcover.relax.solvers.highs import PRIMAL_SIMPLEX, HighsLP
from jaxcover.support.clock import Clock

# So many patterns at a time are added even past the time limit.
_ALWAYS_ADDED = 100
# Dual smoothing prices this fraction of the way from the master's duals to the best weights so far.
# That steadies the duals of a degenerate master.
_SMOOTHING = 0.7
# The master's right-hand sides are scaled to at most this.
_LARGEST_RHS = 1e6
# Weights whose bound is within this fraction of the master's value are optimal.
_OPTIMALITY = 1e-12
# A pattern improves the master if its value passes its kind's dual by this fraction. The solver
# gets the same tolerance.
_DUAL_TOLERANCE = 1e-10
# The work of adding a pattern, and of each of its items and rows.
_COLUMN_WORK = 5e-5
_ENTRY_WORK = 1e-8
_TINY = 1e-300

# The master's first column is t, and each later one is a pattern.
_T_COLUMN = 0
_FIRST_PATTERN_COLUMN = 1

KindAndPattern = tuple[int, np.ndarray]


class Weights(NamedTuple):
    """The cut `sum_i U[kind_i] y_i >= need` from the row weights `pi`, safely rounded."""

    pi: np.ndarray
    U: np.ndarray
    need: float

    def bound(self, supply: np.ndarray) -> float:
        """Return the least multiple of this supply of each kind that satisfies the cut.

        That is a lower bound on the master LP with all patterns, by which weights are compared.
        """
        left_side = float(supply @ self.U)
        if left_side > 0:
            return self.need / left_side
        return np.inf if self.need > 0 else 0.0


class ColumnGeneration:
    """The master LP of one group. Its patterns are kept from one call to the next.

    Args:
        r: the rows' right-hand sides.
        blocks: one of each kind.

    Attributes:
        pricers: one for each kind.
        patterns: the kind and the `x` of each pattern in the master.
        usage: how often each of the first patterns is used in the master's last solution.
    """

    def __init__(self, r: np.ndarray, blocks: list[Block], clock: Clock) -> None:
        """Build the master LP in HiGHS with no patterns yet, from one block of each kind."""
        self.r = r
        self.blocks = blocks
        self.clock = clock
        self.pricers = [Pricer(block) for block in blocks]
        self.patterns: list[KindAndPattern] = []
        self.usage = np.zeros(0)
        self._seen: set[tuple[int, bytes]] = set()  # the patterns as keys, to skip repeats
        self._is_covered = np.zeros(len(r), bool)  # whether some pattern adds to the row

        # The master is scaled. Each row is divided by the largest coefficient of any item in it.
        # All right-hand sides, and so the solution, are then divided by `_usage_unit`, which brings
        # the largest of them to between 1 and `_LARGEST_RHS`.
        row_maxima = [block.yields.max(axis=1).toarray().ravel() for block in blocks]
        self._row_units = np.max(row_maxima, axis=0)
        largest_rhs = np.max(r / self._row_units)
        self._usage_unit = max(largest_rhs / _LARGEST_RHS, min(largest_rhs, 1.0))

        # The constraints are the rows, and then `t supply - usages >= 0` for each kind.
        t_entries = np.concatenate([np.zeros(len(r)), np.ones(len(blocks))])
        rhs = np.concatenate([r / self._row_units / self._usage_unit, np.zeros(len(blocks))])
        self._master = HighsLP(
            Problem([1.0], A=sparse.csr_array(t_entries[:, None]), A_lower=rhs),
            presolve="off",
            simplex_strategy=PRIMAL_SIMPLEX,
            dual_feasibility_tolerance=_DUAL_TOLERANCE,
        )

    def run(self, supply: np.ndarray) -> Iterator[Weights]:
        """Yield the best weights so far after each master LP, until none better can be found.

        The best are those whose cut needs the largest multiple of this supply of each kind. At
        least one set of weights is yielded, even if the clock has run out or no pattern is found
        that adds to some row.
        """
        # The supplies are the coefficients of t, in the master's constraints after the rows.
        for kind, amount in enumerate(supply):
            self._master.set_entry(len(self.r) + kind, _T_COLUMN, amount)
        best = max(self._initial_weights(), key=lambda weights: weights.bound(supply))
        # If some row has no pattern that adds to it, the master LP is infeasible.
        if not self._is_covered.all():
            yield best
            return
        while self._master.run(self.clock) == Outcome.OPTIMAL:
            # The master's first column is t. Its solution is scaled down by `_usage_unit`.
            usage = self._master.values()[_FIRST_PATTERN_COLUMN:]
            self.usage = np.maximum(usage, 0) * self._usage_unit
            # Weights whose bound reaches this, just below the master's value, are optimal.
            target = self._master.objective() * self._usage_unit * (1 - _OPTIMALITY)
            best, has_new_patterns = self._generate_columns(best, supply, target)
            yield best
            if best.bound(supply) >= target:
                return
            # With no new pattern, the last resort is to let the pricers search for longer.
            if not has_new_patterns and not self._try_harder():
                return
        yield best

    def add(self, patterns: Iterable[KindAndPattern]) -> bool:
        """Give the master these patterns, each with its kind, and say whether any was new.

        Each becomes a column of the master. Once the clock has run out, only the first few are
        taken.
        """
        count_before = len(self.patterns)
        for number, (kind, x) in enumerate(patterns):
            if number >= _ALWAYS_ADDED and not self.clock.left:
                break
            items = np.flatnonzero(x)
            key = kind, items.tobytes() + x[items].tobytes()
            if key in self._seen:
                continue
            self._seen.add(key)
            self.clock.charge(_COLUMN_WORK + _ENTRY_WORK * (len(x) + len(self.r)))
            yields = self.blocks[kind].yields @ x
            self._is_covered |= yields > 0
            supply_entries = np.zeros(len(self.blocks))
            supply_entries[kind] = -1.0
            # The master's rows are scaled: each is divided by its entry of `_row_units`.
            self._master.add_column(np.concatenate([yields / self._row_units, supply_entries]))
            self.patterns.append((kind, x.astype(np.int32)))
        return len(self.patterns) > count_before

    def plan(self) -> list[tuple[int, np.ndarray, float]]:
        """Return the kind, `x` and usage of each pattern in use, the most used first.

        This is the master's last solution, which heuristics turn into solutions of the model.
        """
        by_usage = np.argsort(-self.usage, kind="stable")
        plan = []
        for number in by_usage[: np.count_nonzero(self.usage)].tolist():
            kind, x = self.patterns[number]
            plan.append((kind, x, float(self.usage[number])))
        return plan

    def _price(self, pi: np.ndarray) -> tuple[Weights, list[KindAndPattern]]:
        """Price every kind at these row weights. Return their cut, and the patterns found.

        Both sides of the cut are sums over the rows, so each is moved by an ulp for each row, and a
        few more, in the direction that weakens the cut.
        """
        rounding = (len(pi) + 4) * np.finfo(float).eps
        bounds = []
        patterns = []
        for kind, (block, pricer) in enumerate(zip(self.blocks, self.pricers, strict=True)):
            result = pricer(pi @ block.yields, self.clock)
            bounds.append(result.bound)
            patterns += [(kind, x) for x in result.patterns]
        U = np.array(bounds) * (1 + rounding)
        return Weights(pi=pi, U=U, need=float(pi @ self.r * (1 - rounding))), patterns

    def _generate_columns(
        self, best: Weights, supply: np.ndarray, target: float
    ) -> tuple[Weights, bool]:
        """Price at the solved master's duals, and add the patterns that would improve the master.

        It first prices at a mix of those duals and the best weights so far, which is dual
        smoothing. Only if that adds no pattern does it price at the duals themselves. It stops once
        the best weights' bound reaches `target`, the master's value.

        Returns:
            The best weights so far, and whether a pattern was added.
        """
        duals = np.maximum(self._master.duals(), 0)
        # The master's rows were divided by `_row_units`, so this gives the unscaled rows' duals.
        pi = duals[: len(self.r)] / self._row_units
        # A pattern improves the master if its value exceeds the dual of its kind's supply limit.
        kind_duals = duals[len(self.r) :]
        for smoothing in (_SMOOTHING, 0.0):
            if best.bound(supply) >= target:
                break
            # The master's duals have `supply @ kind_duals = 1`, so `best` is scaled to match.
            stability_centre = best.pi / max(float(supply @ best.U), _TINY)
            weights, patterns = self._price(smoothing * stability_centre + (1 - smoothing) * pi)
            if weights.bound(supply) > best.bound(supply):
                best = weights
            item_values = [pi @ block.yields for block in self.blocks]
            improving = [
                (kind, x)
                for kind, x in patterns
                if item_values[kind] @ x > kind_duals[kind] * (1 + _DUAL_TOLERANCE)
            ]
            if self.add(improving):
                return best, True
        return best, False

    def _try_harder(self) -> bool:
        """Raise the search limits of every pricer that has left a gap, and say whether any rose.

        A gap is left if the pricer's upper bound exceeds the value of the best pattern it found.
        The limits are on branch-and-bound nodes and on the states of dynamic programming. This is
        the last resort when pricing finds no new pattern, and the master is not yet proven optimal.
        """
        has_risen = [pricer.try_harder() for pricer in self.pricers]
        return any(has_risen)

    def _initial_weights(self) -> Iterator[Weights]:
        """Yield first weights, while adding patterns until every row has one that covers it.

        The master LP is infeasible until then. After a first guess, it prices with a weight of 1 on
        each row that is not yet covered. It gives up when that covers none of them, or when the
        clock has run out and the master has more than `_ALWAYS_ADDED` patterns.
        """
        for kind, pricer in enumerate(self.pricers):
            # Before the master's first solve, add for each item the pattern that fills a knapsack
            # with that item alone.
            if pricer.is_knapsack and not self.usage.size:
                self.add((kind, x) for x in pricer.single_item_patterns())
        pi = self._guess_weights()
        while pi.any():
            weights, patterns = self._price(pi)
            covered_before = np.count_nonzero(self._is_covered)
            self.add(patterns)
            yield weights
            is_uncovered = ~self._is_covered
            has_covered_none = np.count_nonzero(self._is_covered) == covered_before
            is_stuck = has_covered_none and np.array_equal(pi, is_uncovered)
            is_late = not self.clock.left and len(self.patterns) > _ALWAYS_ADDED
            if is_stuck or is_late:
                return
            pi = is_uncovered.astype(float)

    def _guess_weights(self) -> np.ndarray:
        """Return row weights to start from, before there is a master's solution.

        If the first kind is a knapsack, a row's weight is in proportion to `yields @ A[0]`. In
        cutting stock that is the length of the item that the row demands, and the cut then says
        that the total length of the rolls used is at least the total length ordered. Otherwise the
        weights are in proportion to `1 / r`.
        """
        block = self.blocks[0]
        inverse_rhs: np.ndarray = 1 / self.r
        weights: np.ndarray = inverse_rhs
        if self.pricers[0].is_knapsack:
            weights = block.yields @ block.A[0]
        return weights / weights.max() if weights.any() else inverse_rhs
