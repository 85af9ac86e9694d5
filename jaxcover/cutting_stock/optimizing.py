"""The optimum of model (CS): an aggregated cut from below, a checked plan from above."""

import functools
from collections.abc import Callable

import numpy as np

from jaxcover.cutting_stock.diving import Callback, whole_plan
from jaxcover.cutting_stock.instance import Instance
from jaxcover.cutting_stock.master import master_of, relaxation_of
from jaxcover.cutting_stock.plan import Plan, cost, exact_plan
from jaxcover.model.progress import Progress
from jaxcover.model.result import Outcome, Result, bounds_meet, relative_gap
from jaxcover.relax.aggregate import ColumnGeneration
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
    return optimize_to_gap(instance, None, whole, max_rounds, time_limit, callback)


def optimize_to_gap(
    instance: Instance,
    gap: float | None,
    whole: bool,
    max_rounds: int | None,
    time_limit: float | None,
    callback: Callback | None,
) -> tuple[Result, Plan]:
    """Run `optimize`, and stop as "converged" once the relative gap is at most `gap`."""
    progress = Progress("cuts", Clock(time_limit), max_rounds)
    if whole:
        return whole_plan(instance, progress, callback, gap or 0.0)
    master = master_of(instance, progress.clock)
    for rounds, weights in enumerate(master.run(np.ones(1)), 1):
        progress.record(weights.bound(np.ones(1)))
        relaxation = functools.partial(relaxation_of, instance, weights.U[0], weights.need)
        if callback:
            state = progress.result(Outcome.RUNNING, relaxation, cuts=1)
            callback(state, functools.partial(exact_plan, instance, master.plan()))
        is_close = gap is not None and _is_within(gap, progress.history[-1], instance, master)
        if is_close or rounds == max_rounds:
            break
    plan = exact_plan(instance, master.plan())
    status = Outcome.CONVERGED if is_close else progress.limit or Outcome.CONVERGED
    if bounds_meet(progress.history[-1], cost(plan)):
        status = Outcome.OPTIMAL
    return progress.result(status, relaxation, cuts=1, upper_bound=cost(plan)), plan


def _is_within(gap: float, bound: float, instance: Instance, master: ColumnGeneration) -> bool:
    """Whether the master's plan is this close to the bound. Floats rule out most rounds cheaply."""
    plan = master.plan()
    if relative_gap(bound, sum(usage for _, _, usage in plan)) > gap:
        return False
    return relative_gap(bound, cost(exact_plan(instance, plan))) <= gap
