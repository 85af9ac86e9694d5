"""Two dynamic programmes for the bounded knapsack problem, with a proven bound on its optimum.

The problem is to maximise `values . x` over integer `0 <= x <= upper` with `sizes . x <= capacity`.
An item's **size** is thus its knapsack weight. A `Block` gives the sizes as `A[0]` and the capacity
as `b[0]`, all integers `>= 0`. A feasible `x` is a **pattern**. Both methods split each item into
**bundles** of 1, 2, 4, ... units, which can make up any count, and then take or leave one bundle
after another. A **filling** is a partial pattern: a choice among the bundles so far.

- The **table** holds the best value for each capacity, as in Bellman's recursion.
- The **frontier** holds only the Pareto-optimal fillings, which no filling of less total size beats
  in value, so its work does not depend on the capacity.

The pricing of column generation is the caller. It passes `values >= 0`, wants several good patterns
from one call, and allows for the rounding of the sums itself.

A `PricingResult` is an upper bound on the optimum, with some patterns. A **step** records what
adding one bundle did, so that patterns can be traced back. A `Clock` is a budget of seconds and of
**work**, which is an estimate of seconds that is the same in every run. `charge` spends work, and
`left` is 0 once either has run out.
"""

from typing import NamedTuple

import numpy as np

from jaxcover.relax.aggregate.blocks import Block
from jaxcover.support.clock import Clock

SPARE_PATTERNS = 12
"""How many good patterns are returned besides the best, to save rounds of column generation."""

# A filling that could beat the best by no more than this fraction is not followed up.
_TIE = 1e-12
# The work of one bundle, and of each cell of the table or filling on the frontier that it meets.
_TABLE_WORK = 1e-5
_CELL_WORK = 1e-9
_FRONTIER_WORK = 5e-5
_FILLING_WORK = 8e-8
# The work of listing a bundle, which the frontier may never reach.
_LISTING_WORK = 1e-6


class PricingResult(NamedTuple):
    """The answer to a pricing problem.

    Attributes:
        bound: no pattern is worth more.
        patterns: `(patterns, items)`, feasible ones. There may be none.
    """

    bound: float
    patterns: np.ndarray

    @classmethod
    def without_patterns(cls, bound: float, item_count: int) -> "PricingResult":
        """Return a result that has only a bound, as when the clock has run out."""
        return cls(bound, np.empty((0, item_count)))


def _bundle_counts(units: int) -> list[int]:
    """Return 1, 2, 4, ... and a remainder, which together sum to `units`.

    These are the units in an item's bundles. Any smaller count is the sum of a subset of them, so
    they turn a bounded knapsack into a small 0-1 knapsack.
    """
    counts = []
    count = 1
    while units:
        counts.append(min(count, units))
        units -= counts[-1]
        count *= 2
    return counts


# The table.


class _TableStep(NamedTuple):
    """What adding one bundle did to the table.

    Attributes:
        size: that of the whole bundle.
        is_taken: packed bits. Bit `i` says whether the best filling of the capacity `size + i`
            takes this bundle.
    """

    item: int
    units: int
    size: int
    is_taken: bytes


def solve_by_table(values: np.ndarray, block: Block, clock: Clock) -> PricingResult:
    """Solve the knapsack exactly, by dynamic programming over all capacities.

    The first pattern is the best. Up to `SPARE_PATTERNS` more save rounds of column generation.
    Each of those is forced to take one unit of some item, and has the best filling of the capacity
    that remains. If the clock runs out, the bound is `inf` and there are no patterns.
    """
    sizes = block.A[0].astype(int)
    capacity = int(block.b[0])
    fitting = np.minimum(block.upper, capacity // np.maximum(sizes, 1))
    most_units = np.where(sizes > 0, fitting, 0).astype(int)
    weightless = np.where(sizes == 0, block.upper, 0)  # items of size 0 are always taken
    # The knapsack is unbounded if `upper` restricts no item more than the capacity does. Smaller
    # items can then always stand in for a larger one.
    is_unbounded = np.all(sizes * (most_units + 1) > capacity)

    best = np.zeros(capacity + 1)  # the best value for each capacity, from the bundles so far
    steps = []
    for item in np.argsort(sizes, kind="stable").tolist():
        item_size = int(sizes[item])
        if not most_units[item]:
            continue
        # Skip an item that is worth no more than the smaller ones that could take its place.
        value_without_it = best[item_size] if is_unbounded else 0
        if values[item] <= value_without_it:
            continue
        if not clock.left:
            return PricingResult.without_patterns(np.inf, len(values))
        for units in _bundle_counts(int(most_units[item])):
            size = units * item_size
            clock.charge(_TABLE_WORK + _CELL_WORK * capacity)
            with_bundle = best[:-size] + units * values[item]
            is_taken = np.packbits(with_bundle > best[size:]).tobytes()
            # The bits say at which capacities the best filling takes this bundle.
            steps.append(_TableStep(item, units, size, is_taken))
            np.maximum(best[size:], with_bundle, out=best[size:])

    forced_items = np.flatnonzero(most_units)
    totals = values[forced_items] + best[capacity - sizes[forced_items]]
    forced_items = forced_items[np.argsort(-totals)][:SPARE_PATTERNS]
    patterns = np.tile(weightless, (1 + len(forced_items), 1))
    _fill_from_table(patterns[0], capacity, steps)
    for pattern, item in zip(patterns[1:], forced_items.tolist(), strict=True):
        pattern[item] = 1
        _fill_from_table(pattern, capacity - int(sizes[item]), steps)
    # A forced unit plus the table's units of the same item may exceed `upper`.
    return PricingResult(best[-1] + values @ weightless, np.minimum(patterns, block.upper))


def _fill_from_table(pattern: np.ndarray, capacity: int, steps: list[_TableStep]) -> None:
    """Add to `pattern` the bundles of the table's best filling of this capacity, last to first.

    A step's `size` is that of its whole bundle. Its packed bits `is_taken` say, for each capacity
    from that size on, whether the best filling takes the bundle.
    """
    for step in reversed(steps):
        bit = capacity - step.size
        # `np.packbits` puts the first of each eight bits highest in its byte.
        if bit >= 0 and step.is_taken[bit >> 3] & (128 >> (bit & 7)):
            pattern[step.item] += step.units
            capacity -= step.size


# The frontier.


class _Bundle(NamedTuple):
    """So many units of one item, which are taken or left together."""

    item: int
    units: int


class _FrontierStep(NamedTuple):
    """What adding one bundle did to the frontier, from which a pattern can be traced back.

    The candidates for the new frontier were the old fillings, and then those of them in which the
    bundle fits, with the bundle.

    Attributes:
        old_count: the number of fillings before this step.
        kept: the candidate that each new filling is. So its parent is `kept % old_count`, and it
            takes the bundle if `kept >= old_count`.
        top_value: the value of the best candidate that takes the bundle, or `-inf`.
        top_parent: the old filling that this candidate adds the bundle to.
    """

    bundle: _Bundle
    old_count: int
    kept: np.ndarray
    top_value: float
    top_parent: int


def solve_by_frontier(
    values: np.ndarray, block: Block, width: int, clock: Clock
) -> tuple[PricingResult, bool]:
    """Solve the knapsack by keeping only the Pareto-optimal fillings, in size and value.

    This is for capacities that are too large for the table. Bundles come in order of falling ratio
    of value to size. A filling is dropped once it could not beat the best even if all its free
    capacity were filled at the next bundle's ratio. The frontier is thinned to at most `width`
    fillings, as in a beam search, and when the clock runs out it is emptied. The bound allows for
    what the fillings that were lost in this way could have reached.

    Returns:
        The result, and whether its bound is above its best pattern because fillings were lost.
    """
    capacity = int(block.b[0])
    sizes = np.minimum(block.A[0], capacity + 1).astype(np.int64)
    weightless = np.where(sizes == 0, block.upper, 0)  # items of size 0 are always taken
    bundles = _bundles_by_ratio(values, sizes, block.upper, capacity)
    next_ratios = [values[bundle.item] / sizes[bundle.item] for bundle in bundles[1:]] + [0.0]
    clock.charge(_LISTING_WORK * len(bundles))

    # The frontier, by rising size and so by rising value. It starts with the empty filling.
    filling_sizes = np.zeros(1, np.int64)
    filling_values = np.zeros(1)
    best = 0.0
    lost_bound = 0.0
    steps: list[_FrontierStep] = []
    for bundle, next_ratio in zip(bundles, next_ratios, strict=False):
        old_count = len(filling_sizes)
        clock.charge(_FRONTIER_WORK + _FILLING_WORK * old_count)
        size = bundle.units * sizes[bundle.item]
        value = bundle.units * values[bundle.item]
        fitting = int(np.searchsorted(filling_sizes, capacity - size, side="right"))
        filling_sizes = np.append(filling_sizes, filling_sizes[:fitting] + size)
        filling_values = np.append(filling_values, filling_values[:fitting] + value)
        top_value = filling_values[-1] if fitting else -np.inf
        best = max(best, top_value)

        bounds = filling_values + (capacity - filling_sizes) * next_ratio
        promising = np.flatnonzero(bounds > best * (1 + _TIE))
        kept = _undominated(promising, filling_sizes, filling_values)
        if len(kept) > width or not clock.left:
            lost_bound = max(lost_bound, bounds[kept].max(initial=0))
            kept = _thin_out(kept, bounds, width if clock.left else 0)
        # To trace patterns back, record which fillings stayed. The best filling that takes this
        # bundle is worth `top_value`, and is the old filling `top_parent` plus the bundle.
        step = _FrontierStep(
            bundle=bundle,
            old_count=old_count,
            kept=kept.astype(np.int32),
            top_value=top_value,
            top_parent=fitting - 1,
        )
        steps.append(step)
        filling_sizes = filling_sizes[kept]
        filling_values = filling_values[kept]
        if not len(kept):
            break

    # The margin covers the fillings that could have beaten the best by at most the fraction `_TIE`.
    bound = max(best, lost_bound) * (1 + 2 * _TIE) + values @ weightless
    has_lost_fillings = lost_bound > best * (1 + _TIE)
    return PricingResult(bound, _best_frontier_patterns(steps, weightless)), has_lost_fillings


def _bundles_by_ratio(
    values: np.ndarray, sizes: np.ndarray, upper: np.ndarray, capacity: int
) -> list[_Bundle]:
    """Return the bundles of all items of positive value and size, by falling `value / size`.

    In this order, the next bundle's ratio bounds what a filling's free capacity can still earn.
    """
    useful = np.flatnonzero((values > 0) & (sizes > 0))
    by_ratio = useful[np.argsort(-values[useful] / sizes[useful], kind="stable")]
    bundles = []
    for item in by_ratio.tolist():
        most_units = min(int(upper[item]), capacity // int(sizes[item]))
        for units in _bundle_counts(most_units):
            bundles.append(_Bundle(item, units))
    return bundles


def _undominated(candidates: np.ndarray, sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sort these fillings by size, and keep those worth more than all before them.

    `candidates` are indices into `sizes` and `values`. Those that stay are the next frontier.
    """
    by_size = candidates[np.argsort(sizes[candidates], kind="stable")]
    best_so_far = np.maximum.accumulate(values[by_size])
    return by_size[np.diff(best_so_far, prepend=-1) > 0]


def _thin_out(fillings: np.ndarray, bounds: np.ndarray, width: int) -> np.ndarray:
    """Return at most `width` of these fillings, which are in order of size.

    This limits the frontier's work. `fillings` are indices into `bounds`, which has the most that
    each filling could still become worth. They are cut into equal runs of neighbours, and of each
    run the one with the highest bound stays. In this way both small and large fillings are kept.
    """
    if not width:
        return fillings[:0]
    run_length = -(-len(fillings) // width)  # rounded up
    padding = -len(fillings) % run_length
    runs = np.pad(bounds[fillings], (0, padding), constant_values=-np.inf).reshape(-1, run_length)
    return fillings[run_length * np.arange(len(runs)) + runs.argmax(axis=1)]


def _best_frontier_patterns(steps: list[_FrontierStep], weightless: np.ndarray) -> np.ndarray:
    """Return the best patterns that the frontier found, by falling value.

    Each step offers one: its best filling that takes its bundle, which is worth `top_value`. The
    best and up to `SPARE_PATTERNS` more are returned, to save rounds of column generation. Each
    includes the counts `weightless` of the items of size 0. If no bundle fits, that is the only
    pattern.
    """
    by_value = np.argsort([-step.top_value for step in steps], kind="stable")
    patterns = []
    for last in by_value[: SPARE_PATTERNS + 1]:
        if steps[last].top_value > 0:
            patterns.append(_trace_back(steps[: last + 1], weightless))
    return np.array(patterns or [weightless])


def _trace_back(steps: list[_FrontierStep], weightless: np.ndarray) -> np.ndarray:
    """Return the pattern of the best filling that takes the last step's bundle, plus `weightless`.

    A filling's parent is the filling of the previous frontier that it was made from. This follows
    the parents back from `top_parent`, to which the last bundle was added. A step's `kept` has the
    index of each new filling's parent, plus `old_count`, the length of the previous frontier, if
    the filling takes that step's bundle. `weightless` has the counts of the items of size 0, which
    every pattern takes.
    """
    last = steps[-1]
    pattern = weightless.copy()
    pattern[last.bundle.item] += last.bundle.units
    filling = last.top_parent
    for step in reversed(steps[:-1]):
        filling = int(step.kept[filling])
        if filling >= step.old_count:
            pattern[step.bundle.item] += step.bundle.units
            filling -= step.old_count
    return pattern
