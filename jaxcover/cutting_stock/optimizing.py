"""The optimum of model (CS): an aggregated cut from below, a checked plan from above."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxcover.cutting_stock.diving import whole_plan
from jaxcover.cutting_stock.instance import Instance
from jaxcover.cutting_stock.master import master_of, relaxation_of
from jaxcover.cutting_stock.plan import Plan, cost, exact_plan
from jaxcover.model.result import Outcome, Result, bounds_meet, check_rounds
from jaxcover.support.clock import Clock


def optimize(
    instance: Instance,
    *,
    whole: bool = False,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Result, Callable[[], Plan]], None] | None = None,
) -> tuple[Result, Plan]:
    """Solve model (CS), whose `y` is continuous, by column generation.

    The bound is that of `cutting_planes(bilinear_model(instance))`, without building the
    model. It and the plan hold at any limit. A round is one master LP, after which
    `callback` gets the state, with no `upper_bound` yet, and a function that gives its plan.

    With `whole`, it dives to a plan of whole stocks that cuts each demand exactly. The bound is
    then a whole number, and the status is "optimal" if the plan meets it.

    >>> result, plan = optimize(Instance(10, lengths=[6, 4, 3], demands=[5, 2, 9]))
    >>> result.status, round(result.bound, 6), plan.total
    ('optimal', 7.0, Fraction(7, 1))
    >>> optimize(Instance(10, lengths=[6, 4, 3], demands=[5, 2, 8]), whole=True)[1].total
    Fraction(7, 1)
    """
    limit, clock = check_rounds(max_rounds), Clock(time_limit)
    if whole:
        return whole_plan(instance, limit, clock, callback)
    master = master_of(instance, clock)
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
            relaxation=functools.partial(relaxation_of, instance, weights.U[0], weights.need),
        )
        if callback:
            callback(result, functools.partial(exact_plan, instance, master.plan()))
        if len(history) >= limit:
            break
    plan = exact_plan(instance, master.plan())
    status = Outcome.ROUND_LIMIT if len(history) >= limit else Outcome.CONVERGED
    if bounds_meet(result.bound, cost(plan)):
        status = Outcome.OPTIMAL
    elif not clock.left:
        status = Outcome.TIME_LIMIT
    result = dataclasses.replace(result, status=status, upper_bound=cost(plan), seconds=clock.spent)
    return result, plan
