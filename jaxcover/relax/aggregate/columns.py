"""Weights for a group's rows, by Gilmore and Gomory's column generation.

Given a share `w_c` of `y` for each kind of block, the master LP is

    min t   such that the patterns cover r,   and kind c's patterns are used at most t w_c.

Any weights `pi >= 0` give the valid cut `sum_i U_i(pi) y_i >= pi . r`. The master's duals
give the one that those shares violate most.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome
from jaxcover.relax.aggregate.blocks import Block
from jaxcover.relax.aggregate.pricing import Pricer
from jaxcover.relax.solvers.highs import PRIMAL_SIMPLEX, Highs
from jaxcover.support.clock import Clock

_ALWAYS_ADDED = 100  # patterns at a time, even past the time limit
_SMOOTHING = 0.7  # pricing near the best weights so far calms the duals of a degenerate master
_COLUMN_WORK, _ENTRY_WORK = 5e-5, 1e-8  # of adding a pattern, and of each of its items and rows


class Weights(NamedTuple):
    """The cut `sum_i U[kind_i] y_i >= need` from the row weights `pi`, safely rounded."""

    pi: np.ndarray
    U: np.ndarray
    need: float

    def bound(self, shares: np.ndarray) -> float:
        """The least multiple of `shares` that satisfies the cut."""
        supply = float(shares @ self.U)
        return self.need / supply if supply > 0 else np.inf if self.need > 0 else 0.0


class ColumnGeneration:
    """The master LP of one group. Its patterns are kept from one call to the next."""

    def __init__(self, r: np.ndarray, blocks: list[Block], clock: Clock) -> None:
        self.r, self.blocks, self.clock = r, blocks, clock
        self.pricers = [Pricer(block) for block in blocks]
        self.patterns: list[tuple[int, np.ndarray]] = []
        self.usage = np.zeros(0)
        """How often each of the first patterns is cut in the last master solution."""
        self._seen: set[tuple[int, bytes]] = set()
        self._covered = np.zeros(len(r), bool)
        m, kinds = len(r), len(blocks)
        # Rows are scaled to their largest yield, and right sides to at most 1e6.
        self._unit = np.max(
            [block.yields.max(axis=1).toarray().ravel() for block in blocks], axis=0
        )
        self._volume = max(np.max(r / self._unit) / 1e6, min(np.max(r / self._unit), 1.0))
        column = sparse.csr_array(np.repeat([0.0, 1.0], [m, kinds])[:, None])
        sides = np.concatenate([r / self._unit / self._volume, np.zeros(kinds)])
        options: dict[str, Any] = {
            "simplex_strategy": PRIMAL_SIMPLEX,
            "dual_feasibility_tolerance": 1e-10,
        }
        self._master = Highs(Problem([1.0], A=column, A_lower=sides), presolve="off", **options)

    def weigh(self, pi: np.ndarray) -> tuple[Weights, list[tuple[int, np.ndarray]]]:
        """The cut for these weights, and the patterns met on the way."""
        rounding = (len(pi) + 4) * np.finfo(float).eps
        priced = [
            pricer(pi @ block.yields, self.clock)
            for block, pricer in zip(self.blocks, self.pricers, strict=True)
        ]
        U = np.array([bound for bound, _ in priced]) * (1 + rounding)
        patterns = [(kind, x) for kind, (_, found) in enumerate(priced) for x in found]
        return Weights(pi, U, float(pi @ self.r * (1 - rounding))), patterns

    def run(self, shares: np.ndarray) -> Iterator[Weights]:
        """Yield the best weights so far after each master LP, until none better can be found."""
        for kind, share in enumerate(shares):
            self._master.set_entry(len(self.r) + kind, 0, share)
        best = max(self._start(), key=lambda weights: weights.bound(shares))
        if not self._covered.all():
            yield best
            return
        while self._master.run(self.clock) == Outcome.OPTIMAL:
            self.usage = np.maximum(self._master.values()[1:], 0) * self._volume
            target = self._master.objective() * self._volume * (1 - 1e-12)
            duals = np.maximum(self._master.duals(), 0)
            pi, prices = duals[: len(self.r)] / self._unit, duals[len(self.r) :]
            grew = False
            for smoothing in (_SMOOTHING, 0.0):
                if grew or best.bound(shares) >= target:
                    break
                centre = best.pi / max(float(shares @ best.U), 1e-300)
                weights, patterns = self.weigh(smoothing * centre + (1 - smoothing) * pi)
                best = max(best, weights, key=lambda weights: weights.bound(shares))
                values = [pi @ block.yields for block in self.blocks]
                better = [(c, x) for c, x in patterns if values[c] @ x > prices[c] * (1 + 1e-10)]
                grew = self.add(better)
            yield best
            if best.bound(shares) >= target or not (grew or self._try_harder()):
                return
        yield best

    def _try_harder(self) -> bool:
        return sum(pricer.try_harder() for pricer in self.pricers) > 0

    def _start(self) -> Iterator[Weights]:
        """First weights, and patterns enough to cover every row."""
        for kind, pricer in enumerate(self.pricers):
            if pricer.is_knapsack and not self.usage.size:
                self.add((kind, x) for x in pricer.single_item_patterns())
        # Weighing a row by the room its item takes gives the material bound.
        block, fair = self.blocks[0], 1 / self.r
        room = block.yields @ block.A[0] if self.pricers[0].is_knapsack else fair
        pi = room / room.max() if room.any() else fair
        while pi.any():
            weights, patterns = self.weigh(pi)
            missing = np.count_nonzero(~self._covered)
            self.add(patterns)
            yield weights
            stuck = (
                np.array_equal(pi, ~self._covered) and np.count_nonzero(~self._covered) == missing
            )
            is_late = not self.clock.left and len(self.patterns) > _ALWAYS_ADDED
            pi = np.zeros(0) if stuck or is_late else (~self._covered).astype(float)

    def add(self, patterns: Iterable[tuple[int, np.ndarray]]) -> bool:
        """Give the master these patterns, each with its kind, and say whether any was new."""
        before = len(self.patterns)
        for number, (kind, x) in enumerate(patterns):
            if number >= _ALWAYS_ADDED and not self.clock.left:
                break
            at = np.flatnonzero(x)
            key = kind, at.tobytes() + x[at].tobytes()
            if key not in self._seen:
                self._seen.add(key)
                self.clock.charge(_COLUMN_WORK + _ENTRY_WORK * (len(x) + len(self.r)))
                yields = self.blocks[kind].yields @ x
                self._covered |= yields > 0
                uses = -1.0 * (np.arange(len(self.blocks)) == kind)
                self._master.add_column(np.concatenate([yields / self._unit, uses]))
                self.patterns.append((kind, x.astype(np.int32)))
        return len(self.patterns) > before

    def plan(self) -> list[tuple[int, np.ndarray, float]]:
        """The kind, pattern and usage of each pattern in use, the most used first."""
        order = np.argsort(-self.usage, kind="stable")[: np.count_nonzero(self.usage)]
        return [(*self.patterns[p], float(self.usage[p])) for p in map(int, order)]
