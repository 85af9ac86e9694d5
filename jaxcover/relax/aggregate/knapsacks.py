"""Two dynamic programmes for a block that is one knapsack with whole sizes."""

from typing import NamedTuple

import numpy as np

from jaxcover.relax.aggregate.blocks import Block
from jaxcover.support.clock import Clock

SPARE_PATTERNS = 12  # good ones beside the best, which save rounds of column generation
_TIE = 1e-12  # a filling that could gain no more than this share is not followed up
# The work of one bundle, and of each cell of the table or filling on the frontier that it meets.
_TABLE_WORK, _CELL_WORK = 1e-5, 1e-9
_FRONTIER_WORK, _FILLING_WORK = 5e-5, 8e-8
_LISTING_WORK = 1e-6  # of a bundle that the frontier may never reach


class Priced(NamedTuple):
    """No pattern is worth more than `bound`. `patterns` are feasible, and there may be none."""

    bound: float
    patterns: np.ndarray


def by_table(values: np.ndarray, block: Block, clock: Clock) -> Priced:
    """Dynamic programming over the capacity, with each item split into bundles of 1, 2, 4, ..."""
    sizes, capacity, upper = block.A[0].astype(int), int(block.b[0]), block.upper
    most = np.where(sizes > 0, np.minimum(upper, capacity // np.maximum(sizes, 1)), 0).astype(int)
    free = np.where(sizes == 0, upper, 0)
    unlimited = np.all(sizes * (most + 1) > capacity)  # only the capacity stops any item
    best = np.zeros(capacity + 1)
    bundles = []
    for item in np.argsort(sizes, kind="stable").tolist():
        left, count, size = int(most[item]), 1, int(sizes[item])
        if not left or values[item] <= (best[size] if unlimited else 0):
            continue  # smaller items are worth as much in its place
        if not clock.left:
            return Priced(np.inf, np.empty((0, len(values))))
        while left:
            count = min(count, left)
            span = count * size
            clock.charge(_TABLE_WORK + _CELL_WORK * capacity)
            with_it = best[:-span] + count * values[item]
            bundles.append((item, count, span, np.packbits(with_it > best[span:]).tobytes()))
            np.maximum(best[span:], with_it, out=best[span:])
            left, count = left - count, 2 * count

    # Beside the best pattern, the best ones that start with some one item.
    starts = np.flatnonzero(most)
    starts = starts[np.argsort(-values[starts] - best[capacity - sizes[starts]])][:SPARE_PATTERNS]
    patterns = np.tile(free, (len(starts) + 1, 1))
    patterns[1 + np.arange(len(starts)), starts] = 1
    for x, room in zip(patterns, [capacity, *(capacity - sizes[starts]).tolist()], strict=True):
        for item, count, span, taken in reversed(bundles):
            if (at := room - span) >= 0 and taken[at >> 3] & (128 >> (at & 7)):
                x[item] += count
                room -= span
    return Priced(best[-1] + values @ free, np.minimum(patterns, upper))


def by_frontier(values: np.ndarray, block: Block, width: int, clock: Clock) -> tuple[Priced, bool]:
    """Keep only the fillings that no lighter one beats, so that the capacity does not matter.

    Items come in order of value for size, and a filling is dropped once the next item's rate on
    all its room could not beat the best. Past `width` fillings the frontier is thinned, and the
    bound allows for what that may have lost. The flag says whether it was.
    """
    capacity = int(block.b[0])
    sizes = np.minimum(block.A[0], capacity + 1).astype(np.int64)
    free = np.where(sizes == 0, block.upper, 0)
    bundles = _bundles(values, sizes, block.upper, capacity)
    rates = [values[item] / sizes[item] for item, _ in bundles[1:]] + [0.0]
    used, worth = np.zeros(1, np.int64), np.zeros(1)
    steps: list[_Step] = []
    best = lost = 0.0
    clock.charge(_LISTING_WORK * len(bundles))
    for (item, count), rate in zip(bundles, rates, strict=False):
        span, before = count * sizes[item], len(used)
        clock.charge(_FRONTIER_WORK + _FILLING_WORK * before)
        fitting = int(np.searchsorted(used, capacity - span, side="right"))
        used = np.append(used, used[:fitting] + span)
        worth = np.append(worth, worth[:fitting] + count * values[item])
        top = worth[-1] if fitting else -np.inf
        best = max(best, top)
        hopes = worth + (capacity - used) * rate
        kept = np.flatnonzero(hopes > best * (1 + _TIE))
        kept = kept[np.argsort(used[kept], kind="stable")]
        kept = kept[np.diff(np.maximum.accumulate(worth[kept]), prepend=-1) > 0]
        if len(kept) > width or not clock.left:
            lost = max(lost, hopes[kept].max(initial=0))
            kept = _thinned(kept, hopes, width if clock.left else 0)
        steps.append(_Step(item, count, before, kept.astype(np.int32), top, fitting - 1))
        used, worth = used[kept], worth[kept]
        if not len(kept):
            break
    tops = np.argsort([-step.top for step in steps], kind="stable")[: SPARE_PATTERNS + 1]
    patterns = [_traced(steps[: last + 1], free) for last in tops if steps[last].top > 0]
    bound = max(best, lost) * (1 + 2 * _TIE) + values @ free
    return Priced(bound, np.array(patterns or [free])), lost > best * (1 + _TIE)


class _Step(NamedTuple):
    """Filling `i` after this step is filling `kept[i] % before`, with the bundle if it wrapped."""

    item: int
    pieces: int
    before: int
    kept: np.ndarray
    top: float  # the value of the best filling that takes the bundle,
    top_parent: int  # which it adds to this one


def _bundles(
    values: np.ndarray, sizes: np.ndarray, upper: np.ndarray, capacity: int
) -> list[tuple[int, int]]:
    """Items in counts of 1, 2, 4, ..., the most valuable for its size first."""
    useful = np.flatnonzero((values > 0) & (sizes > 0))
    bundles = []
    for item in useful[np.argsort(-values[useful] / sizes[useful], kind="stable")].tolist():
        left, count = min(int(upper[item]), capacity // int(sizes[item])), 1
        while left:
            bundles.append((item, min(count, left)))
            left, count = left - min(count, left), 2 * count
    return bundles


def _thinned(kept: np.ndarray, hopes: np.ndarray, width: int) -> np.ndarray:
    """The most promising of each run of neighbours, so that light and heavy ones both stay."""
    if not width:
        return kept[:0]
    run = -(-len(kept) // width)
    padded = np.pad(hopes[kept], (0, -len(kept) % run), constant_values=-np.inf).reshape(-1, run)
    return kept[run * np.arange(len(padded)) + padded.argmax(axis=1)]


def _traced(steps: list[_Step], start: np.ndarray) -> np.ndarray:
    """The pattern of the last step's best filling."""
    x, filling = start.copy(), steps[-1].top_parent
    x[steps[-1].item] += steps[-1].pieces
    for step in reversed(steps[:-1]):
        took, filling = divmod(int(step.kept[filling]), step.before)
        x[step.item] += took * step.pieces
    return x
