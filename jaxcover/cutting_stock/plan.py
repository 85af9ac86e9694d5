"""A cutting plan, checked in exact arithmetic."""

import dataclasses
import math
from fractions import Fraction

import numpy as np

from jaxcover.cutting_stock.instance import Instance
from jaxcover.cutting_stock.master import relaxation_of
from jaxcover.model.problem import Problem
from jaxcover.relax.aggregate import Weights


@dataclasses.dataclass(frozen=True)
class Plan:
    """Cut `patterns[i]`, the pieces of each order in one stock, `usage[i]` times.

    Usage is continuous, as in the paper's model, unless `optimize` was asked for whole stocks.
    """

    patterns: tuple[tuple[int, ...], ...]
    usage: tuple[Fraction, ...]

    @property
    def total(self) -> Fraction:
        """The stock used."""
        return sum(self.usage, Fraction(0))

    def check(self, instance: Instance) -> None:
        """Raise a ValueError unless every pattern fits and every demand is met, exactly."""
        for i, (pattern, usage) in enumerate(zip(self.patterns, self.usage, strict=True)):
            pieces = zip(pattern, instance.lengths, strict=True)
            if usage < 0 or any(count < 0 or count % 1 for count in pattern):
                raise ValueError(f"pattern {i} has a negative or fractional count")
            blade = instance.kerf * max(sum(pattern) - 1, 0)
            if sum(count * length for count, length in pieces if count) + blade > instance.stock:
                raise ValueError(f"pattern {i} is longer than the stock")
        for j, made in enumerate(_output(self, len(instance.demands))):
            if made < instance.demands[j]:
                raise ValueError(f"order {j} gets {made} of its {instance.demands[j]} pieces")


def _output(plan: Plan, orders: int) -> list[Fraction]:
    made = [Fraction(0)] * orders
    for pattern, usage in zip(plan.patterns, plan.usage, strict=True):
        for j in np.flatnonzero(pattern):
            made[j] += pattern[j] * usage
    return made


def exact_plan(instance: Instance, used: list[tuple[int, np.ndarray, float]]) -> Plan:
    """The LP's plan in fractions, topped up where its rounding leaves an order short."""
    usage = {}
    for _, x, amount in used:
        simple = Fraction(amount).limit_denominator(100_000)
        usage[tuple(x.tolist())] = (
            simple if abs(simple - amount) < 1e-12 * (1 + amount) else Fraction(amount)
        )
    m = len(instance.demands)
    made = _output(Plan(tuple(usage), tuple(usage.values())), m)
    for j, (demand, pieces) in enumerate(zip(instance.demands, instance.pieces, strict=True)):
        if made[j] < demand:
            alone = (0,) * j + (pieces,) + (0,) * (m - j - 1)
            pattern = max((p for p in usage if p[j]), key=lambda p: p[j], default=alone)
            usage[pattern] = usage.get(pattern, Fraction(0)) + (demand - made[j]) / pattern[j]
    plan = Plan(tuple(p for p in usage if usage[p]), tuple(v for v in usage.values() if v))
    plan.check(instance)
    return plan


def cost(plan: Plan) -> float:
    """The plan's total as a float, rounded up."""
    nearest = float(plan.total)
    return nearest if nearest >= plan.total else math.nextafter(nearest, math.inf)


def _relaxation(instance: Instance, weights: Weights) -> Problem:
    """Results that release 0.1.0 pickled call this."""
    return relaxation_of(instance, weights.U[0], weights.need)
