"""The optimum of model (CS): an aggregated cut from below, a checked plan from above."""

import dataclasses
import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from scipy import sparse

from jaxcover.cutting_stock.instance import Instance, whole_lengths
from jaxcover.cutting_stock.models import bilinear_model
from jaxcover.model.problem import Problem, with_constraints
from jaxcover.model.result import Outcome, Result, bounds_meet, check_rounds
from jaxcover.relax.aggregate import Block, ColumnGeneration, Weights
from jaxcover.support.clock import Clock


@dataclasses.dataclass(frozen=True)
class Plan:
    """Cut `patterns[i]`, the pieces of each order in one stock, `usage[i]` times.

    Usage is continuous, as in the paper's model. Round each up for whole stocks.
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
            if sum(count * length for count, length in pieces if count) > instance.stock:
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


def _exact_plan(instance: Instance, used: list[tuple[int, np.ndarray, float]]) -> Plan:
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


def _relaxation(instance: Instance, weights: Weights) -> Problem:
    model = bilinear_model(instance)
    cut = sparse.csr_array(model.c[None] * weights.U[0])
    return with_constraints(model, cut, np.array([weights.need]), integer=False)


def optimize(
    instance: Instance,
    *,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Result, Callable[[], Plan]], None] | None = None,
) -> tuple[Result, Plan]:
    """Solve model (CS), whose `y` is continuous, by column generation.

    The bound is that of `cutting_planes(bilinear_model(instance))`, without building the
    model. It and the plan hold at any limit. A round is one master LP, after which
    `callback` gets the state, with no `upper_bound` yet, and a function that gives its plan.

    >>> result, plan = optimize(Instance(10, lengths=[6, 4, 3], demands=[5, 2, 9]))
    >>> result.status, round(result.bound, 6), plan.total
    ('optimal', 7.0, Fraction(7, 1))
    """
    limit, clock = check_rounds(max_rounds), Clock(time_limit)
    stock, lengths = whole_lengths(instance)
    m = len(lengths)
    knapsack = np.array([lengths], float), np.array([stock], float)
    block = Block(
        sparse.eye_array(m, format="csr"), *knapsack, np.zeros(m), np.array(instance.pieces, float)
    )
    master = ColumnGeneration(np.array(instance.demands, float), [block], clock)

    history: list[float] = []
    for weights in master.run(np.ones(1)):
        history.append(weights.bound(np.ones(1)))
        result = Result(
            status=Outcome.RUNNING,
            method="cuts",
            bound=history[-1],
            rounds=len(history),
            cuts=1,
            seconds=clock.spent,
            history=tuple(history),
            relaxation=functools.partial(_relaxation, instance, weights),
        )
        if callback:
            callback(result, functools.partial(_exact_plan, instance, master.plan()))
        if len(history) >= limit:
            break
    plan = _exact_plan(instance, master.plan())
    stopped = (
        Outcome.TIME_LIMIT
        if not clock.left
        else Outcome.ROUND_LIMIT
        if len(history) >= limit
        else Outcome.CONVERGED
    )
    status = Outcome.OPTIMAL if bounds_meet(result.bound, cost(plan)) else stopped
    return dataclasses.replace(
        result, status=status, upper_bound=cost(plan), seconds=clock.spent
    ), plan


def cost(plan: Plan) -> float:
    """The plan's total as a float, rounded up."""
    nearest = float(plan.total)
    return nearest if nearest >= plan.total else math.nextafter(nearest, math.inf)
