"""One front door to the bounding methods."""

from typing import Any, Literal, get_args

from jaxcover.model.problem import Problem
from jaxcover.model.result import Result
from jaxcover.relax.automatic import Automatic, dual_driver
from jaxcover.relax.cutting_planes import CuttingPlanes
from jaxcover.relax.extended import Extended
from jaxcover.relax.lifted import Lifted
from jaxcover.relax.task import Callback, Task
from jaxcover.support.checks import one_of

Method = Literal["auto", "cuts", "lifted", "extended", "dual"]
Kind = Literal["bounded", "unbounded", "aggregated", "products"]

_CUTS = {
    "auto": get_args(Kind),
    "cuts": ("bounded", "unbounded", "aggregated"),
    "lifted": ("bounded", "unbounded", "products"),
    "extended": ("bounded", "products"),
    "dual": ("bounded", "unbounded", "products"),
}


def bound(
    problem: Problem,
    method: Method = "auto",
    cuts: Kind | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
) -> Result:
    """Bound a problem from below. `Result.method` says which method gave the bound.

    Args:
        problem: the model.
        method: "cuts" is `cutting_planes`. "extended" solves the LP over all single-row hulls,
            and "lifted" reaches its value with far fewer constraints. "dual" reaches it to
            1e-4 with no LP, at any size. "auto" takes turns with those that suit the model,
            with products. It also looks for a solution, and prices whole blocks if a gap is left.
        cuts: as in `cutting_planes`. "products" is "bounded" with each knapsack times its `y`, for
            all methods but "cuts". None is "aggregated" for that, and "bounded" for the others.
        time_limit: most seconds. None is no limit. "auto" spends what is left on its solution.
        callback: gets the state as the work goes on. Keep the last to have it after Ctrl-C.

    >>> from math import inf
    >>> from jaxcover import Row
    >>> problem = Problem([-1, -2, 10, 12], [Row(x=[0, 1], y=[2, 3], r=20)],
    ...                   upper=[5, 6, inf, inf], integer=[True, True, False, False])
    >>> result = bound(problem)
    >>> result.method, result.status, round(result.bound, 6)
    ('cuts', 'optimal', 23.0)
    """
    check_choice(method, cuts)
    return by_method(Task.of(problem, time_limit, callback), method, cuts)


def by_method(task: Task, method: str, cuts: str | None, **options: Any) -> Result:
    """`bound`, with `options` for the loop of "cuts" or "lifted"."""
    if method == "auto":
        return Automatic(task, cuts).run()
    if method == "cuts":
        return CuttingPlanes(task, cuts or "aggregated", **options).run()
    if method == "lifted":
        return Lifted(task, cuts or "bounded", **options).run()
    if method == "extended":
        return Extended(task, cuts or "bounded").run()
    return dual_driver(task, cuts or "bounded").run()


def check_choice(method: str, cuts: str | None) -> None:
    one_of("method", method, _CUTS)
    if cuts is not None:
        one_of("cuts", cuts, get_args(Kind))
        if cuts not in _CUTS[method]:
            plain = " or ".join(kind for kind in _CUTS[method] if kind != "products")
            products = ", or products" * ("products" in _CUTS[method])
            raise ValueError(f"the method {method} takes only {plain} cuts{products}")
