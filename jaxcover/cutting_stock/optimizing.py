"""Solve cutting stock by Gilmore and Gomory's column generation, with both bounds proven.

A stock is one bar or roll of raw material, and an order demands a number of pieces of one length.
A pattern is one way to cut a stock into pieces, and its usage is how many stocks are cut that way.
The aim is to meet all demands with the fewest stocks.

Users call `optimize`, and `jaxcover bound` calls `optimize_to_gap`. The master LP chooses the usage
of each known pattern, and a knapsack problem prices new patterns. A round is one solve of that LP.
Its final value is the optimum of the bilinear model (CS) of Rahman and Mahajan's paper. That model
minimises `sum_i y_i` subject to `sum_i x_ij y_i >= demand_j`, where pattern i has `x_ij` pieces of
order j and the continuous usage `y_i`.

After each round the LP's duals give a cut `U * sum_i y_i >= need`, where `U` is the most that one
pattern is worth at those duals and `need` is the worth of all demands. So `need / U` is a lower
bound, even before convergence. The upper bound is the LP's solution, made exactly feasible.

A `Plan` lists patterns and their usage, and a `Result` has the status and both bounds. A `Progress`
holds the limits on time and rounds and the best bound after each round, and its `limit` is the
status for a limit that has been reached, or None. A `ColumnGeneration` is the master LP with its
pricing. Its `plan()` lists each used pattern as (kind of stock, pieces of each order, usage).
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxcover.cutting_stock.diving import PlanCallback, dive_to_integer_plan
from jaxcover.cutting_stock.instance import Instance
from jaxcover.cutting_stock.models import master_lp, relaxation_of
from jaxcover.cutting_stock.plan import Plan, plan_from_lp, total_rounded_up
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

    The bound is the one that the cutting-plane loop reaches on that model,
    `cutting_planes(bilinear_model(instance))`, but the model is not built. The bound is valid and
    the plan feasible even if a limit ends the run. A round is one master LP, after which `callback`
    gets the result so far, with no `upper_bound` yet, and a function that gives its plan.

    With `whole`, a diving heuristic finds a plan that uses an integer number of stocks and yields
    exactly the pieces demanded. The bound is then an integer, and the status is "optimal" if the
    plan uses just that many stocks.

    >>> result, plan = optimize(Instance(10, lengths=[6, 4, 3], demands=[5, 2, 9]))
    >>> result.status, round(result.bound, 6), plan.total
    ('optimal', 7.0, Fraction(7, 1))
    >>> optimize(Instance(10, lengths=[6, 4, 3], demands=[5, 2, 8]), whole=True)[1].total
    Fraction(7, 1)
    """
    return optimize_to_gap(
        instance,
        gap=None,
        whole=whole,
        max_rounds=max_rounds,
        time_limit=time_limit,
        callback=callback,
    )


def optimize_to_gap(
    instance: Instance,
    *,
    gap: float | None,
    whole: bool,
    max_rounds: int | None,
    time_limit: float | None,
    callback: PlanCallback | None,
) -> tuple[Result, Plan]:
    """Run `optimize`, and stop as "converged" once the relative gap is at most `gap`.

    With `whole` the plan uses an integer number of stocks, and comes from a diving heuristic. After
    each round, `callback` gets the result so far and a function that builds its plan.
    """
    # The result names its method as "cuts", our cutting-plane loop on (CS), since that gives the
    # same bound. A `Clock` keeps the time limit.
    progress = Progress("cuts", Clock(time_limit), max_rounds)
    if whole:
        return dive_to_integer_plan(instance, progress, callback, gap or 0.0)
    return _generate_columns(instance, progress, callback, gap, max_rounds)


def _generate_columns(
    instance: Instance,
    progress: Progress,
    callback: PlanCallback | None,
    gap: float | None,
    max_rounds: int | None,
) -> tuple[Result, Plan]:
    """Run rounds until no better pattern is found, the gap is reached, or a limit is hit.

    It returns the best bound and the last round's plan. There is at least one round, even if no
    time is left. After each round, `callback` gets the result so far and a function that builds its
    plan.
    """
    master = master_lp(instance, progress.clock)
    # The master LP allows several kinds of stock, and minimises the multiple that is needed of a
    # given supply of each. With a supply of a single stock, that is the number of stocks.
    one_stock = np.ones(1)
    for rounds, dual_cut in enumerate(master.run(one_stock), start=1):
        progress.record(dual_cut.bound(one_stock))
        bound = progress.history[-1]
        # `dual_cut` is the cut `U * sum y >= need` with the highest `need / U` so far. The result
        # builds an LP with that one cut if asked, as the proof of its bound.
        relaxation = functools.partial(relaxation_of, instance, dual_cut.U[0], dual_cut.need)
        if callback:
            result_so_far = progress.result(Outcome.RUNNING, relaxation, cuts=1)
            callback(result_so_far, functools.partial(plan_from_lp, instance, master.plan()))
        has_reached_gap = gap is not None and _is_plan_within_gap(instance, master, bound, gap)
        if has_reached_gap or rounds == max_rounds:
            break

    plan = plan_from_lp(instance, master.plan())
    upper_bound = total_rounded_up(plan)  # its number of stocks, rounded up to the next float
    if bounds_meet(bound, upper_bound):
        status = Outcome.OPTIMAL
    elif has_reached_gap:
        status = Outcome.CONVERGED
    else:
        status = progress.limit or Outcome.CONVERGED
    return progress.result(status, relaxation, cuts=1, upper_bound=upper_bound), plan


def _is_plan_within_gap(
    instance: Instance, master: ColumnGeneration, bound: float, gap: float
) -> bool:
    """Return whether the master LP's current plan is within this relative gap of the bound.

    Making the plan exactly feasible, in rational numbers, is slow, so a test in floats first rules
    out most rounds.
    """
    lp_solution = master.plan()
    lp_stocks = sum(usage for _, _, usage in lp_solution)
    if relative_gap(bound, lp_stocks) > gap:
        return False
    # The exact plan's number of stocks is a fraction, which is rounded up to the next float.
    exact_stocks = total_rounded_up(plan_from_lp(instance, lp_solution))
    return relative_gap(bound, exact_stocks) <= gap
