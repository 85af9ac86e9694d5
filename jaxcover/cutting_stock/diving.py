"""Plans in whole stocks: round the LP's plan, solve again for what is left, and back up."""

import bisect
import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from jaxcover.cutting_stock.instance import Instance, whole_lengths
from jaxcover.cutting_stock.master import master_of, relaxation_of
from jaxcover.cutting_stock.plan import Pieces, Plan, checked_plan, pieces_of
from jaxcover.model.progress import Progress
from jaxcover.model.result import Outcome, Result, relative_gap
from jaxcover.relax.aggregate import ColumnGeneration

_DETOURS = 3  # how often one dive may pass over the pattern that looks best
_SPARE_LPS = 300  # after the first dive
_NEARLY_WHOLE = 1e-6

Cut = list[tuple[Pieces, int]]
"""Patterns, and how many stocks each is cut from."""
Callback = Callable[[Result, Callable[[], Plan]], None]


def whole_plan(
    instance: Instance, progress: Progress, callback: Callback | None, gap: float
) -> tuple[Result, Plan]:
    """Run `optimize` for whole stocks, down to this relative gap. A round is one master LP."""
    search = _Search(instance, progress, callback, gap)
    search.run()
    status = Outcome.CONVERGED if search.is_close_enough else progress.limit or Outcome.CONVERGED
    if search.stocks == search.bound:
        status = Outcome.OPTIMAL
    plan = _as_plan(instance, search.best)
    return search.result(status, float(search.stocks)), plan


@dataclasses.dataclass(frozen=True)
class _Node:
    """The stocks that are cut so far, and the pieces that are `left`."""

    cut: Cut
    left: np.ndarray

    @property
    def stocks(self) -> int:
        return sum(count for _, count in self.cut)

    def after(self, pattern: np.ndarray, count: int) -> "_Node":
        """With that many more stocks, less the pieces and stocks that nobody needs."""
        cut, left = list(self.cut), self.left
        while count and (pattern := np.minimum(pattern, left)).any():
            used = pattern > 0
            times = min(count, int(np.min(left[used] // pattern[used])))
            cut.append((pieces_of(pattern), times))
            left, count = left - times * pattern, count - times
        return _Node(cut, left)


class _Search:
    """Depth first, with a limited number of detours (Harvey and Ginsberg's discrepancy search)."""

    def __init__(
        self, instance: Instance, progress: Progress, callback: Callback | None, gap: float
    ) -> None:
        self.instance, self.progress, self.callback = instance, progress, callback
        self.wanted_gap = gap
        self.root = _Node([], np.array(instance.demands))
        self.best = _filled_greedily(instance, self.root).cut
        self.bound = 0
        self.spare_lps = math.inf

    @property
    def stocks(self) -> int:
        return sum(count for _, count in self.best)

    @property
    def is_close_enough(self) -> bool:
        return relative_gap(self.bound, self.stocks) <= self.wanted_gap

    def run(self) -> None:
        master = master_of(self.instance, self.progress.clock, self.root.left)
        for weights in master.run(np.ones(1)):
            self.bound = math.ceil(weights.bound(np.ones(1)))
            self._count_a_round()
            if self.is_close_enough or self.progress.limit:
                break
        # The nodes that wait, each with its parent's master and the detours that it has left.
        waiting = self._children(self.root, master, _DETOURS)
        while waiting and self.spare_lps > 0 and not (self.is_close_enough or self.progress.limit):
            node, parent, detours = waiting.pop()
            self._offer(node)
            master_or_none = None if self.is_close_enough else self._solved(node, parent)
            if master_or_none is None:
                self.spare_lps = min(self.spare_lps, _SPARE_LPS)
            else:
                waiting += self._children(node, master_or_none, detours)
            self.spare_lps -= 1

    def _offer(self, node: _Node) -> None:
        filled = _filled_greedily(self.instance, node)
        if filled.stocks < self.stocks:
            self.best = filled.cut

    def _solved(self, node: _Node, parent: ColumnGeneration) -> ColumnGeneration | None:
        """The master of what is left, or None if that cannot lead to a better plan."""
        if not node.left.any():
            return None
        master = master_of(self.instance, self.progress.clock, node.left)
        master.add((0, np.minimum(x, node.left)) for _, x in parent.patterns)
        for weights in master.run(np.ones(1)):
            self._count_a_round()
            least = node.stocks + math.ceil(weights.bound(np.ones(1)))
            if least >= self.stocks or self.progress.limit:
                return None
        return master

    def _children(
        self, node: _Node, master: ColumnGeneration, detours: int
    ) -> list[tuple[_Node, ColumnGeneration, int]]:
        """The most promising comes last."""
        choices = zip(range(detours, -1, -1), _roundings(node, master), strict=False)
        return [(child, master, left) for left, child in choices][::-1]

    def _count_a_round(self) -> None:
        self.progress.record(float(self.bound))
        if self.callback:
            plan = functools.partial(_as_plan, self.instance, self.best)
            self.callback(self.result(Outcome.RUNNING), plan)

    def result(self, status: Outcome, upper_bound: float | None = None) -> Result:
        relaxation = functools.partial(relaxation_of, self.instance, 1, self.bound)
        return self.progress.result(status, relaxation, cuts=1, upper_bound=upper_bound)


def _roundings(node: _Node, master: ColumnGeneration) -> Iterator[_Node]:
    """All of the LP's whole stocks at once if it has any, and then each pattern rounded up."""
    plan = [(x.astype(np.int64), usage) for _, x, usage in master.plan()]
    down = node
    for x, usage in plan:
        down = down.after(x, math.floor(usage + _NEARLY_WHOLE))
    if down.stocks > node.stocks:
        yield down
        # A cut that is less bold leaves the LP more to rearrange.
        fewer = node
        for x, usage in plan:
            fewer = fewer.after(x, max(math.floor(usage + _NEARLY_WHOLE) - 1, 0))
        if fewer.stocks > node.stocks:
            yield fewer
    for x, usage in sorted(plan, key=lambda pair: -(pair[1] % 1)):
        yield node.after(x, math.floor(usage) + 1)


def _filled_greedily(instance: Instance, node: _Node) -> _Node:
    """Cut all that is left by first fit, longest first, and each pattern as often as it is due."""
    stock, lengths = whole_lengths(instance)
    cut, left = list(node.cut), node.left.tolist()
    due = sorted(np.flatnonzero(node.left).tolist(), key=lengths.__getitem__)
    while due:
        pieces, room, end = [], stock, len(due)
        while end := bisect.bisect_right(due, room, hi=end, key=lengths.__getitem__):
            j, end = due[end - 1], end - 1
            pieces.append((end, j, min(room // lengths[j], left[j])))
            room -= pieces[-1][2] * lengths[j]
        times = min(left[j] // count for _, j, count in pieces)
        for place, j, count in pieces:
            left[j] -= times * count
            if not left[j]:
                del due[place]
        cut.append((tuple(sorted((j, count) for _, j, count in pieces)), times))
    return _Node(cut, 0 * node.left)


def _as_plan(instance: Instance, cut: Cut) -> Plan:
    counts: collections.Counter[Pieces] = collections.Counter()
    for pieces, count in cut:
        counts[pieces] += count
    return checked_plan(instance, [(pieces, Fraction(n)) for pieces, n in counts.most_common()])
