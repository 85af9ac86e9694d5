"""A greedy point, for where there is no native kernel to anneal. levers.py defines the terms.

Each job first gets a term on which its fewest pieces still fit. Each block then takes the best `y`
on a geometric grid, with as many pieces for each job as that `y` needs. The point is only a
suggestion, which the caller checks.
"""

import numpy as np

from jaxcover.relax.heuristics.levers import Levers
from jaxcover.support.clock import Clock

_COST, _LOWER, _UPPER, _NEED = range(4)  # the columns of `Levers.table`
_EXCESS, _WEIGHT, _PRICE, _IS_HARD = 0, 1, 3, 4  # and those of `Levers.limits` that matter here
_LEVELS = 60  # values of each `y` that are tried
_SLACK = 1e-11  # an excess up to this is rounding
_VIOLATION_PENALTY = 1e3  # times the weight of a hard constraint, for a block that breaks it
_JOB_WORK, _ENTRY_WORK = 2e-5, 3e-8


def constructed(levers: Levers, clock: Clock) -> np.ndarray:
    """Return a point that covers every row, and keeps the constraints where that is easy."""
    clock.charge(_JOB_WORK * len(levers.start) + _ENTRY_WORK * _LEVELS * levers.sizes.nnz)
    term = _assigned_terms(levers, clock)
    pieces, y = _best_levels(levers, term)
    return levers.point(term, pieces, y)


def _assigned_terms(levers: Levers, clock: Clock) -> np.ndarray:
    """Keep each job on the relaxation's term if it fits there, or else on the first that does."""
    terms = len(levers.block)
    x = levers.table[:terms]
    largest_y = levers.table[terms + levers.block, _UPPER]
    added = np.maximum(np.ceil(x[:, _NEED] / largest_y) - x[:, _LOWER], 0)
    excess = np.where(levers.limits[:, _IS_HARD], levers.limits[:, _EXCESS], -np.inf)
    sizes = levers.sizes
    chosen = levers.start.copy()
    is_taken = np.zeros(terms, bool)
    for job, preferred in enumerate(levers.start):
        if not clock.left:
            break
        for term in (preferred, *range(levers.first[job], levers.last[job])):
            entries = slice(sizes.indptr[term], sizes.indptr[term + 1])
            limits = sizes.indices[entries]
            raised = excess[limits] + added[term] * sizes.data[entries]
            if not is_taken[term] and np.all(raised <= _SLACK):
                excess[limits] = raised
                chosen[job] = term
                break
        is_taken[chosen[job]] = True
    return chosen


def _best_levels(levers: Levers, term: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each job's pieces and each block's `y`, with the jobs on these terms.

    A block pays for its columns, and for the excess that it would cause with all others empty.
    """
    terms, blocks = len(levers.block), len(levers.is_whole)
    block = levers.block[term]
    x = levers.table[term]
    y = levers.table[terms : terms + blocks]

    def at_least(values: np.ndarray) -> np.ndarray:
        """Return the least `y` of each block that is no smaller than its jobs' values."""
        least = y[:, _LOWER].copy()
        np.maximum.at(least, block, values)
        return np.where(levers.is_whole, np.ceil(least), least)

    # The entries of the levers in use, grouped by their pair of a block and a constraint.
    in_use = np.append(term, terms + np.arange(blocks))
    owner = np.append(block, np.arange(blocks))
    entries = levers.sizes[in_use].tocoo()
    (pair_block, pair_limit), pair = np.unique(
        [owner[entries.row], entries.col], axis=1, return_inverse=True
    )
    limits = levers.limits[pair_limit]

    def costs_of(pieces: np.ndarray, heights: np.ndarray) -> np.ndarray:
        amounts = np.append(pieces, heights) - levers.table[in_use, _LOWER]
        used = np.bincount(pair.ravel(), entries.data * amounts[entries.row], len(limits))
        excess = np.maximum(limits[:, _EXCESS] + used, 0)
        is_broken = limits[:, _IS_HARD] * (excess > _SLACK)
        penalty = limits[:, _WEIGHT] * (excess + _VIOLATION_PENALTY * is_broken * (1 + excess))
        on_limits = np.bincount(pair_block, penalty + limits[:, _PRICE] * used, blocks)
        return np.bincount(owner, levers.table[in_use, _COST] * amounts, blocks) + on_limits

    highest = np.minimum(at_least(x[:, _NEED]), y[:, _UPPER])[block]
    lowest = at_least(x[:, _NEED] / x[:, _UPPER])[block]
    best_pieces = np.ones(len(term))
    best_costs = np.full(blocks, np.inf)
    for depth in np.linspace(0, 1, _LEVELS):
        level = highest * (lowest / highest) ** depth
        level = np.where(levers.is_whole[block], np.ceil(level), level)
        pieces = np.ceil(x[:, _NEED] / level).clip(x[:, _LOWER], x[:, _UPPER])
        costs = costs_of(pieces, at_least(x[:, _NEED] / pieces))
        best_pieces = np.where((costs < best_costs)[block], pieces, best_pieces)
        best_costs = np.minimum(costs, best_costs)
    return best_pieces, at_least(x[:, _NEED] / best_pieces)
