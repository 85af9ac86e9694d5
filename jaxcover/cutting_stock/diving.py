"""Find a cutting plan with an integer number of stocks, by diving on the column-generation LP.

A stock is one bar or roll of raw material, and an order demands a number of pieces of one length.
A pattern is one way to cut a stock, and its usage is the number of stocks that are cut that way.
Gilmore and Gomory's master LP gives fractional usages. A dive rounds them, commits to cutting the
rounded part, solves the master LP again for the pieces that remain, and repeats. The cutting-stock
solver `optimize` calls `dive_to_integer_plan`.

Each node is a `_PartialPlan`: the `committed` patterns with their usage, and each order's
`remaining` demand. It is completed by first-fit decreasing, which may improve the `best` plan, and
is pruned once its stocks plus the bound of its LP reach the best plan's. The search backtracks by
Harvey and Ginsberg's limited discrepancy search: taking a node's k-th best rounding costs k - 1
discrepancies, and a path from the root may spend only a few. The lower `bound` on the stocks is
that of the root's LP, rounded up. A round is one solve of any master LP.

A `ColumnGeneration` is a master LP with its pricing. Its `plan()` lists each used pattern as (kind
of stock, pieces of each order, usage). Here all stocks have the same length, so are of one kind. A
`Progress` holds the limits on time and rounds and the bounds so far, and its `limit` is the status
for a limit that has been reached, or None. A `Result` reports the status and the bounds, and a
`Plan` the patterns.
"""

import bisect
import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcover.cutting_stock.instance import Instance, integer_knapsack
from jaxcover.cutting_stock.models import master_lp, relaxation_of
from jaxcover.cutting_stock.plan import Plan, SparsePattern, checked_plan, sparse_pattern
from jaxcover.model.progress import Progress
from jaxcover.model.result import Outcome, Result, relative_gap
from jaxcover.relax.aggregate import ColumnGeneration

_MAX_DISCREPANCIES = 3
_MAX_NODES_AFTER_FIRST_DIVE = 300
_INTEGRALITY_TOLERANCE = 1e-6  # a usage this far below an integer counts as that integer

PlanCallback = Callable[[Result, Callable[[], Plan]], None]
"""Gets the `Result` so far after each round, and a function that builds the best plan so far."""


def dive_to_integer_plan(
    instance: Instance, progress: Progress, callback: PlanCallback | None, gap: float
) -> tuple[Result, Plan]:
    """Search until a plan is within this relative gap of the bound, or a limit is reached.

    The search is a heuristic, so if it ends with the status CONVERGED, a better plan may exist.
    After each round, `callback` gets the result so far and a function that builds the best plan.
    """
    search = _DivingSearch(instance, progress, callback, gap)
    search.run()
    stocks = search.best.stocks
    if stocks == search.bound:
        status = Outcome.OPTIMAL
    elif search.has_reached_gap:
        status = Outcome.CONVERGED
    else:
        status = progress.limit or Outcome.CONVERGED
    plan = _as_plan(instance, search.best)
    return search.result(status, upper_bound=float(stocks)), plan


@dataclasses.dataclass(frozen=True)
class _PartialPlan:
    """The stocks that a dive has committed to cutting, and the demand that they leave.

    Attributes:
        committed: patterns, each with the number of stocks that are cut by it.
        remaining: for each order, the pieces that are still to be cut.
    """

    committed: list[tuple[SparsePattern, int]]
    remaining: np.ndarray

    @property
    def stocks(self) -> int:
        """The number of stocks that the committed patterns use."""
        return sum(usage for _, usage in self.committed)

    def after_cutting(self, pattern: np.ndarray, stocks: int) -> "_PartialPlan":
        """Return this partial plan with up to `stocks` more stocks cut by a pattern.

        No order gets more than its demand. Pieces beyond the remaining demand are left out of the
        pattern, and a stock with no needed piece is not cut at all. A dive uses this to commit to a
        rounding of the LP's solution. `pattern` has a count of pieces for each order.
        """
        committed = list(self.committed)
        remaining = self.remaining
        while stocks > 0:
            pattern = np.minimum(pattern, remaining)
            if not pattern.any():
                break
            is_used = pattern > 0
            repeats_needed = int(np.min(remaining[is_used] // pattern[is_used]))
            repeats = min(stocks, repeats_needed)
            # A committed pattern is kept as `(order, count)` pairs.
            committed.append((sparse_pattern(pattern), repeats))
            remaining = remaining - repeats * pattern
            stocks -= repeats
        return _PartialPlan(committed, remaining)


class _OpenDiveNode(NamedTuple):
    """A partial plan that waits to be visited.

    Attributes:
        parent_master: the solved LP that was rounded to get it, whose patterns warm-start its own.
        discrepancies_left: how many its descendants may still spend.
    """

    plan: _PartialPlan
    parent_master: ColumnGeneration
    discrepancies_left: int


class _DivingSearch:
    """The state of the depth-first search.

    Attributes:
        best: the complete plan with the fewest stocks so far.
        bound: a lower bound on the stocks of any integer plan.
    """

    def __init__(
        self, instance: Instance, progress: Progress, callback: PlanCallback | None, gap: float
    ) -> None:
        """Start from the first-fit-decreasing plan, so that there is one whenever we stop.

        The search stops once its best plan is within the relative `gap` of the bound. After each
        round, `callback` gets the result so far and a function that builds the best plan.
        """
        self._instance = instance
        self._progress = progress
        self._callback = callback
        self._gap = gap
        self._root = _PartialPlan(committed=[], remaining=np.array(instance.demands))
        self.best = _completed_by_first_fit(instance, self._root)
        self.bound = 0

    @property
    def has_reached_gap(self) -> bool:
        """Whether the best plan is within the relative gap that the caller asked for."""
        return relative_gap(self.bound, self.best.stocks) <= self._gap

    def _should_stop(self) -> bool:
        """Return whether the wanted gap is reached, or the limit on time or on rounds."""
        return self.has_reached_gap or self._progress.limit is not None

    def run(self) -> None:
        """Solve the root's LP, and then visit partial plans depth first to improve `best`.

        Each node on the stack has its partial `plan`, and the discrepancies that its descendants
        may still spend. Once the first dive has ended, only a fixed number of further nodes is
        visited.
        """
        root_master = self._solve_root()
        stack = _children(self._root, root_master, _MAX_DISCREPANCIES)
        nodes_left = math.inf  # the first dive always runs to its end
        while stack and nodes_left > 0 and not self._should_stop():
            node = stack.pop()
            completed = _completed_by_first_fit(self._instance, node.plan)
            if completed.stocks < self.best.stocks:
                self.best = completed

            master = None if self.has_reached_gap else self._solve_or_prune(node)
            if master is None:
                nodes_left = min(nodes_left, _MAX_NODES_AFTER_FIRST_DIVE)
            else:
                stack += _children(node.plan, master, node.discrepancies_left)
            nodes_left -= 1

    def _solve_root(self) -> ColumnGeneration:
        """Solve and return the master LP for all demands, and set the lower bound from it."""
        # The clock is the time limit, at which column generation stops.
        master = master_lp(self._instance, self._progress.clock, self._root.remaining)
        for stocks_needed in _bounds_by_round(master):
            self.bound = stocks_needed
            self._report_round()
            if self._should_stop():
                break
        return master

    def _solve_or_prune(self, node: _OpenDiveNode) -> ColumnGeneration | None:
        """Solve and return the master LP for a node's remaining demand.

        It returns None if the node needs no children: its plan is complete, its bound shows that
        it cannot beat the best plan, or a limit is reached.
        """
        remaining = node.plan.remaining
        if not remaining.any():
            return None
        # The clock is the time limit, at which column generation stops.
        master = master_lp(self._instance, self._progress.clock, remaining)
        # Warm-start with the patterns of the parent's LP, cut down to the demand that remains.
        inherited = node.parent_master.patterns
        master.add((kind, np.minimum(pattern, remaining)) for kind, pattern in inherited)
        for stocks_needed in _bounds_by_round(master):
            self._report_round()
            if node.plan.stocks + stocks_needed >= self.best.stocks or self._progress.limit:
                return None
        return master

    def _report_round(self) -> None:
        """Count one master LP towards the limit on rounds, and report to the user's callback."""
        self._progress.record(float(self.bound))
        if self._callback:
            build_plan = functools.partial(_as_plan, self._instance, self.best)
            self._callback(self.result(Outcome.RUNNING), build_plan)

    def result(self, status: Outcome, upper_bound: float | None = None) -> Result:
        """Return the search's state as a `Result`, for the callback or as the final answer.

        A result's `relaxation` builds, on demand, an LP whose value is the bound. `upper_bound` is
        the number of stocks in the best plan, once the search has ended.
        """
        # That LP minimises the number of stocks, with one cutting plane: `1 * stocks >= bound`.
        relaxation = functools.partial(relaxation_of, self._instance, 1, self.bound)
        return self._progress.result(status, relaxation, cuts=1, upper_bound=upper_bound)


def _bounds_by_round(master: ColumnGeneration) -> Iterator[int]:
    """Run column generation, and after each round yield its lower bound on the stocks, rounded up.

    It is Farley's bound from the LP's duals on the orders, so it holds before the LP has converged,
    and the caller can prune a node early.
    """
    # The master LP takes a supply of each kind of stock, and minimises the multiple of it that is
    # needed. With a supply of one stock, that multiple is the number of stocks.
    one_stock = np.ones(1)
    for duals in master.run(one_stock):
        yield math.ceil(duals.bound(one_stock))


def _children(
    plan: _PartialPlan, master: ColumnGeneration, discrepancies: int
) -> list[_OpenDiveNode]:
    """Return the roundings of a node's solved LP that cost at most `discrepancies`.

    The most promising comes last, so that it is on top of the search's stack. Each child has the
    rounded plan, the parent's LP, whose patterns warm-start its own, and the discrepancies that it
    has left.
    """
    discrepancies_by_rank = range(discrepancies, -1, -1)
    children = [
        _OpenDiveNode(plan=child, parent_master=master, discrepancies_left=left)
        for left, child in zip(discrepancies_by_rank, _roundings(plan, master), strict=False)
    ]
    children.reverse()
    return children


def _roundings(plan: _PartialPlan, master: ColumnGeneration) -> Iterator[_PartialPlan]:
    """Yield ways to extend a partial plan by rounding its LP's solution, the most promising first.

    The first rounds all usages down at once. The second cuts one stock fewer of each pattern, which
    leaves the next LP more to rearrange. Either is skipped if it cuts nothing. Each of the others
    rounds a single pattern up, in decreasing order of the fractional part of its usage.
    """
    lp_solution = [(pattern.astype(np.int64), usage) for _, pattern, usage in master.plan()]
    rounded_down = _rounded_down(plan, lp_solution, held_back=0)
    if rounded_down.stocks > plan.stocks:
        yield rounded_down
        one_fewer_of_each = _rounded_down(plan, lp_solution, held_back=1)
        if one_fewer_of_each.stocks > plan.stocks:
            yield one_fewer_of_each

    fractional_parts = [usage % 1 for _, usage in lp_solution]
    for index in sorted(range(len(lp_solution)), key=lambda index: -fractional_parts[index]):
        pattern, usage = lp_solution[index]
        # Commit to cutting that many more stocks by the pattern.
        yield plan.after_cutting(pattern, math.floor(usage) + 1)


def _rounded_down(
    plan: _PartialPlan, lp_solution: list[tuple[np.ndarray, float]], held_back: int
) -> _PartialPlan:
    """Extend a partial plan by each pattern of the LP, cut `floor(usage) - held_back` times.

    `lp_solution` has each pattern's pieces of each order, and its usage. Holding a stock back
    leaves more demand for the next LP to rearrange. `after_cutting` commits to cutting so many more
    stocks by a pattern.
    """
    for pattern, usage in lp_solution:
        stocks = math.floor(usage + _INTEGRALITY_TOLERANCE) - held_back
        plan = plan.after_cutting(pattern, max(stocks, 0))
    return plan


def _completed_by_first_fit(instance: Instance, plan: _PartialPlan) -> _PartialPlan:
    """Return a partial plan with all its remaining demand cut by first-fit decreasing.

    Each pattern is repeated as often as all its pieces are still needed, so a large demand takes no
    longer than a small one. This gives the search a complete plan, and so an upper bound, at every
    node.
    """
    # These are the lengths of the stock and of the pieces, in a unit that makes them integers. Each
    # includes the width of one saw cut, so pieces fit if their lengths sum to at most `capacity`.
    capacity, lengths = integer_knapsack(instance)
    committed = list(plan.committed)
    remaining = plan.remaining.tolist()
    unmet_orders = sorted(np.flatnonzero(plan.remaining).tolist(), key=lengths.__getitem__)
    while unmet_orders:
        # Fill a stock with the longest pieces first. A position is an index into `unmet_orders`.
        count_by_position = _fill_one_stock(capacity, lengths, remaining, unmet_orders)
        pattern = sorted(
            (unmet_orders[position], count) for position, count in count_by_position.items()
        )
        repeats = min(remaining[order] // count for order, count in pattern)
        committed.append((tuple(pattern), repeats))

        # The positions decrease, so deleting one does not shift those that follow.
        for position, count in count_by_position.items():
            order = unmet_orders[position]
            remaining[order] -= repeats * count
            if remaining[order] == 0:
                del unmet_orders[position]
    return _PartialPlan(committed, remaining=np.zeros_like(plan.remaining))


def _fill_one_stock(
    capacity: int, lengths: list[int], remaining: list[int], unmet_orders: list[int]
) -> dict[int, int]:
    """Fill one stock greedily, always with the longest piece that is needed and still fits.

    This gives the next pattern of first-fit decreasing.

    Args:
        capacity: the stock's length.
        lengths: the length of each order's pieces.
        remaining: how many pieces each order still needs.
        unmet_orders: the orders that need any, sorted by increasing length.

    Returns:
        The number of pieces taken, by the order's position in `unmet_orders`, longest first.
    """
    count_by_position: dict[int, int] = {}
    position = len(unmet_orders)
    while True:
        fitting = bisect.bisect_right(unmet_orders, capacity, hi=position, key=lengths.__getitem__)
        if fitting == 0:
            return count_by_position
        position = fitting - 1
        order = unmet_orders[position]
        count = min(capacity // lengths[order], remaining[order])
        count_by_position[position] = count
        capacity -= count * lengths[order]


def _as_plan(instance: Instance, complete: _PartialPlan) -> Plan:
    """Return a finished dive as a checked `Plan`, with equal patterns merged, most used first.

    This is the form that the user gets. `checked_plan` verifies in exact arithmetic that each
    pattern fits and each demand is met. A `SparsePattern` is a tuple of `(order, count)` pairs.
    """
    usage: collections.Counter[SparsePattern] = collections.Counter()
    for pattern, stocks in complete.committed:
        usage[pattern] += stocks
    used_patterns = [(pattern, Fraction(stocks)) for pattern, stocks in usage.most_common()]
    return checked_plan(instance, used_patterns)
