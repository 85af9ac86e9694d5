"""A cutting plan, and its check in exact arithmetic.

A stock is one bar or roll of raw material, and an order demands a number of pieces of one length.
A pattern says how many pieces of each order are cut from one stock, and its usage is the number of
stocks that are cut that way. A `Plan` lists `patterns` with their `usage`. It is feasible if each
pattern fits the stock, with one kerf (the blade's width) between any two pieces, and every demand
is met. An `Instance` has the `stock` length, the `kerf`, and the orders' `lengths` and `demands`.

Most orders are in few patterns, so the solvers keep a pattern as a `SparsePattern`, which is a
tuple of `(order, count)` pairs. The master LP is that of column generation, and chooses the usage.
The cutting-stock solver `optimize` and its diving heuristic turn their patterns into a `Plan` here,
so that no plan reaches the user unchecked.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from jaxcover.cutting_stock.instance import Instance
from jaxcover.cutting_stock.models import relaxation_of
from jaxcover.model.problem import Problem
from jaxcover.relax.aggregate import Weights

SparsePattern = tuple[tuple[int, int], ...]
"""The `(order, count)` pairs of a pattern whose count is not zero, sorted by order."""

# A usage from the LP is taken for a simple fraction if one lies within its rounding error.
_LARGEST_SIMPLE_DENOMINATOR = 100_000
_USAGE_ROUNDING_ERROR = 1e-12


@dataclasses.dataclass(frozen=True)
class Plan:
    """Cut `patterns[i]`, the pieces of each order in one stock, `usage[i]` times.

    Usage is continuous, as in the paper's model, unless `optimize` was asked for integers.
    """

    patterns: tuple[tuple[int, ...], ...]
    usage: tuple[Fraction, ...]

    @property
    def total(self) -> Fraction:
        """The number of stocks that the plan uses."""
        return sum(self.usage, Fraction(0))

    def check(self, instance: Instance) -> None:
        """Raise a ValueError unless every pattern fits and every demand is met, exactly."""
        orders = list(range(len(instance.lengths)))
        if any(len(pattern) != len(orders) for pattern in self.patterns):
            raise ValueError(f"each pattern must have {len(orders)} counts, one for each order")
        sparse_patterns = []
        for pattern in self.patterns:
            used_orders = itertools.compress(orders, pattern)
            sparse_patterns.append(tuple((order, pattern[order]) for order in used_orders))
        _check_feasible(instance, zip(sparse_patterns, self.usage, strict=True))


def sparse_pattern(counts: np.ndarray) -> SparsePattern:
    """Return the `(order, count)` pairs of a pattern that is given as a count for every order."""
    orders = np.flatnonzero(counts)
    return tuple(zip(orders.tolist(), counts[orders].tolist(), strict=True))


def _check_feasible(
    instance: Instance, used_patterns: Iterable[tuple[SparsePattern, Fraction]]
) -> None:
    """Raise a ValueError unless these patterns fit the stock and, at this usage, meet demand.

    A usage may be fractional, as in the solution of an LP.
    """
    produced = [Fraction(0)] * len(instance.demands)
    for number, (pattern, usage) in enumerate(used_patterns):
        if usage < 0:
            raise ValueError(f"pattern {number} has a negative usage")
        if any(count < 0 or count % 1 != 0 for _, count in pattern):
            raise ValueError(f"pattern {number} has a negative or fractional count")
        pieces = sum(count for _, count in pattern)
        kerf_loss = instance.kerf * max(pieces - 1, 0)
        pieces_length = sum(count * instance.lengths[order] for order, count in pattern)
        if pieces_length + kerf_loss > instance.stock:
            raise ValueError(f"pattern {number} is longer than the stock")
        for order, count in pattern:
            produced[order] += count * usage

    for order, demand in enumerate(instance.demands):
        if produced[order] < demand:
            raise ValueError(f"order {order} gets {produced[order]} of its {demand} pieces")


def checked_plan(instance: Instance, used_patterns: list[tuple[SparsePattern, Fraction]]) -> Plan:
    """Return the `Plan` of these patterns and their usage, or raise a ValueError if infeasible."""
    _check_feasible(instance, used_patterns)
    dense_patterns = []
    for pattern, _ in used_patterns:
        counts = [0] * len(instance.demands)
        for order, count in pattern:
            counts[order] = count
        dense_patterns.append(tuple(counts))
    usages = tuple(usage for _, usage in used_patterns)
    return Plan(patterns=tuple(dense_patterns), usage=usages)


def plan_from_lp(instance: Instance, lp_solution: list[tuple[int, np.ndarray, float]]) -> Plan:
    """Turn a solution of the master LP, which is in floats, into an exactly feasible plan.

    If the LP's rounding errors leave an order short of its demand, this raises the usage of the
    pattern with the most pieces of that order. If no pattern has any, as after a time limit, it
    adds a pattern of those pieces alone.

    Args:
        lp_solution: what `ColumnGeneration.plan` returns: for each pattern in use, an index that is
            ignored here, its number of pieces of every order, and its usage.
    """
    usage: dict[SparsePattern, Fraction] = collections.defaultdict(Fraction)
    shortfall = [Fraction(demand) for demand in instance.demands]
    largest_count: dict[int, int] = {}
    pattern_with_most: dict[int, SparsePattern] = {}
    for _, counts, lp_usage in lp_solution:
        pattern = sparse_pattern(counts)
        usage[pattern] = _simplest_fraction(lp_usage)
        for order, count in pattern:
            shortfall[order] -= count * usage[pattern]
            if count > largest_count.get(order, 0):
                largest_count[order] = count
                pattern_with_most[order] = pattern

    # `instance.pieces` has the most pieces of each order that fit one stock.
    for order, most_pieces in enumerate(instance.pieces):
        if shortfall[order] > 0:
            count = largest_count.get(order, most_pieces)
            pattern = pattern_with_most.get(order, ((order, most_pieces),))
            usage[pattern] += shortfall[order] / count

    used_patterns = [(pattern, amount) for pattern, amount in usage.items() if amount]
    return checked_plan(instance, used_patterns)


def _simplest_fraction(usage: float) -> Fraction:
    """Return the simple fraction, such as 1/3, that a float approximates, or else its exact value.

    The LP gives a pattern's usage with a rounding error. Undoing that lets a plan meet its demands
    exactly, without adding a tiny usage to make up a shortfall.
    """
    simple = Fraction(usage).limit_denominator(_LARGEST_SIMPLE_DENOMINATOR)
    if abs(simple - usage) < _USAGE_ROUNDING_ERROR * (1 + usage):
        return simple
    return Fraction(usage)


def total_rounded_up(plan: Plan) -> float:
    """Return the stocks that a plan uses as a float, rounded up so that it is an upper bound."""
    nearest = float(plan.total)
    if nearest >= plan.total:
        return nearest
    return math.nextafter(nearest, math.inf)


def _relaxation(instance: Instance, weights: Weights) -> Problem:
    """Return the LP that proves a bound of `optimize`, from the master LP's duals on the orders.

    `weights` has the valid inequality `U * (number of stocks) >= need`, where `U` bounds
    `duals @ pattern` over all patterns, and `need` is `duals @ demands`. Nothing in the package
    calls this. Results that release 0.1.0 pickled refer to it by name.
    """
    return relaxation_of(instance, rate=weights.U[0], need=weights.need)
