"""The function `bound`, which checks the user's choice of a bounding method and runs it.

A covering row is `sum_i delta_i x_i y_i >= r`, with an integer `0 <= x_i <= u_i`. A **method** is
the algorithm that bounds a model with such rows. "cuts" is a cutting-plane loop. "extended" solves
an LP that holds every row's convex hull, and "lifted" adds that LP's constraints only as they are
violated. "dual" is a first-order method, and "auto" a portfolio of all these and of heuristics. The
argument **cuts** selects the relaxation of the covering rows that a method solves:

- "bounded": the convex hull of each single row.
- "unbounded": the weaker hull that ignores the upper bounds of `x`.
- "aggregated": the hulls, and cuts from weighted sums of rows.
- "products": the hulls, and constraints from the reformulation-linearisation technique (RLT). Each
  takes a knapsack constraint `sum_i a_i x_i <= b` of the model, whose `x_i` all multiply the same
  variable `y` in covering rows, multiplies both sides by that `y`, and linearises the products.

A `SolveContext` holds one call's model, its best solution so far (the incumbent), its time limit
and its callback. The command line builds one of its own, and calls `run_method` with it.
"""

import functools
import warnings
from typing import Any, Literal, get_args

from jaxcover import native
from jaxcover.model.problem import Problem
from jaxcover.model.result import Result
from jaxcover.relax.context import Callback, SolveContext
from jaxcover.relax.cutting_planes import CuttingPlaneLoop
from jaxcover.relax.dual.driver import dual_driver
from jaxcover.relax.extended import ExtendedLoop
from jaxcover.relax.lifted import LiftedLoop
from jaxcover.relax.portfolio import Portfolio
from jaxcover.relax.start import accept_start
from jaxcover.support.checks import require_one_of
from jaxcover.support.types import ArrayLike, Real

MethodName = Literal["auto", "cuts", "lifted", "extended", "dual"]
CutKind = Literal["bounded", "unbounded", "aggregated", "products"]

_CUTS_OF_METHOD = {
    "auto": get_args(CutKind),
    "cuts": ("bounded", "unbounded", "aggregated"),
    "lifted": ("bounded", "unbounded", "products"),
    "extended": ("bounded", "products"),
    "dual": ("bounded", "unbounded", "products"),
}


def bound(
    problem: Problem,
    method: MethodName = "auto",
    cuts: CutKind | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    *,
    gap: float | None = None,
    start: Real[ArrayLike, "columns"] | None = None,
) -> Result:
    """Bound a problem from below. `Result.method` says which method gave the bound.

    Args:
        problem: the model, which minimises a linear cost under linear constraints and covering
            rows. In the example, a `Row` gives the indices of its variables `x` and `y`.
        method: "cuts" is the loop of `jaxcover.cutting_planes`. "extended" solves the LP that holds
            each row's convex hull, and "lifted" gets the same bound with far fewer constraints.
            "dual" gets it to a relative 1e-4 with no LP solver, for a model of any size. "auto" is
            a portfolio that picks among these by the model's size and structure, and adds RLT
            constraints. It also looks for a solution, and runs a Lagrangian decomposition if a gap
            is left.
        cuts: the relaxation. "bounded" is each row's convex hull, "unbounded" the hull without the
            upper bounds of `x`, and "aggregated" adds cuts from sums of rows to "bounded".
            "products", which is for all methods but "cuts", adds RLT constraints to "bounded": if
            the `x_i` of a constraint `sum_i a_i x_i <= b` all multiply the same `y` in covering
            rows, it is multiplied by `y` and linearised. With None, "auto" chooses for itself,
            "cuts" takes "aggregated", and the others take "bounded".
        time_limit: the limit in seconds. "auto" spends what is left on improving its solution. With
            None, each algorithm that it runs has a budget of work, which is estimated from
            iteration counts and matrix sizes, and the same model gives the same result.
        callback: is called with each interim `Result`. Keep the last to have it after Ctrl-C.
        gap: stop with the status "converged" once the relative gap between the bound and the best
            solution's cost is at most this, such as 0.01 for 1%. Only "auto", and "cuts" with
            aggregated cuts, look for solutions. The others need `start` for this.
        start: a known solution, with a value for each variable. The result's solution is no worse.
            If it is feasible only to a solver's tolerance of 1e-6, its `x` are kept and the other
            variables are solved for again. One that is not feasible raises a ValueError.

    >>> from math import inf
    >>> from jaxcover import Row
    >>> problem = Problem([-1, -2, 10, 12], [Row(x=[0, 1], y=[2, 3], r=20)],
    ...                   upper=[5, 6, inf, inf], integer=[True, True, False, False])
    >>> result = bound(problem)
    >>> result.method, result.status, round(result.bound, 6)
    ('cuts', 'optimal', 23.0)
    """
    check_choice(method, cuts)
    context = SolveContext.of(problem, time_limit, callback, gap)
    if start is not None:
        accept_start(context.incumbent, start)
    return run_method(context, method, cuts)


def check_choice(method: str, cuts: str | None) -> None:
    """Raise a ValueError unless this method exists and takes these cuts. Each method takes None.

    The command line calls it too, to refuse a bad pair of options early.
    """
    require_one_of("method", method, _CUTS_OF_METHOD)
    if cuts is None:
        return
    require_one_of("cuts", cuts, get_args(CutKind))
    allowed = _CUTS_OF_METHOD[method]
    if cuts in allowed:
        return
    # The message lists "products" apart, since those are RLT constraints and not cuts.
    plain_kinds = " or ".join(kind for kind in allowed if kind != "products")
    message = f"the method {method} takes only {plain_kinds} cuts"
    if "products" in allowed:
        message += ", or products"
    raise ValueError(message)


def run_method(context: SolveContext, method: str, cuts: str | None, **options: Any) -> Result:
    """Run a bounding method, with its default cuts if they are None. The choice is not checked.

    `bound` and the command line both end here. Each method is an object whose `run` does the work.

    Args:
        options: further arguments for the class that runs "auto", "cuts" or "lifted".
    """
    if method == "auto":
        # `native` is the optional C++ extension, without which "auto" gives worse results.
        if not native.active():
            _warn_once_of_no_native_kernel()
        return Portfolio(context, cuts, **options).run()
    if method == "cuts":
        return CuttingPlaneLoop(context, cuts or "aggregated", **options).run()
    if method == "lifted":
        return LiftedLoop(context, cuts or "bounded", **options).run()
    if method == "extended":
        return ExtendedLoop(context, cuts or "bounded").run()
    return dual_driver(context, cuts or "bounded").run()


@functools.cache
def _warn_once_of_no_native_kernel() -> None:
    """Tell the user what "auto" loses without the C++ extension. The cache silences later calls.

    The Lagrangian decomposition, which raises the bound, and the simulated annealing, which finds
    solutions, exist only in that optional extension, so without this warning the results would be
    worse for no visible reason.
    """
    warnings.warn(
        f"jaxcover runs without its native kernel ({native.why_inactive()}). So bound() has no "
        "Lagrangian decomposition, which weakens its bound, and no annealing, which makes its "
        "solution worse. It is also slower. The kernel is built when jaxcover is installed where "
        "there is a C++17 compiler.",
        stacklevel=4,  # the caller of `bound`
    )
