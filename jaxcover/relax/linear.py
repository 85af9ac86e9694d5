"""The function `relax.solve`, for a problem that has no covering rows: an LP or a MILP.

Users call it on the linear relaxations and restrictions that `extended_form`, `Result.relaxation`
and `fix_x` build from a problem with covering rows, which are the bilinear constraints
`sum_i delta_i x_i y_i >= r`. `CheckedMilp` does the solving, first by a few nodes of our own branch
and bound, with proven LP bounds, and then by HiGHS. This module turns what it finds into a
`Result`.

A `SolveContext` has what belongs to one call: the problem and a well-scaled copy of it
(`prepared`), the best checked solution (`incumbent`), the time limit (`clock`) and the callback.
Its `progress` records bounds, and builds the `Result`. An `Outcome` is a status: "optimal" says
that the bound has met the cost of a checked solution, and "converged" only that the solver is done.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable

from jaxcover.model.problem import Problem, require_linear
from jaxcover.model.result import Outcome, Result
from jaxcover.relax.context import SolveContext
from jaxcover.relax.solvers.milp import MAX_OWN_NODES, CheckedMilp


def solve(
    problem: Problem,
    *,
    time_limit: float | None = None,
    callback: Callable[[Result], None] | None = None,
) -> Result:
    """Solve an LP or MILP with HiGHS.

    The result has a lower `bound` on this linear problem's minimum, which for an LP is proven from
    its duals, and any `solution`, checked against the problem, with its cost as `upper_bound`. The
    status is "optimal" only if the two bounds meet. On Ctrl-C, `callback` gets the bounds so far
    before the KeyboardInterrupt propagates.
    """
    require_linear(problem)
    return solve_linear(SolveContext.of(problem, time_limit, callback))


def solve_linear(context: SolveContext, max_own_nodes: int = MAX_OWN_NODES) -> Result:
    """Solve the context's problem, which must have no covering rows, as `solve` describes.

    It is separate from `solve` so that tests can set the limit on nodes.

    Args:
        max_own_nodes: the node limit of our own branch and bound, which runs before HiGHS's. With
            0, a MILP goes straight to HiGHS.
    """
    milp = CheckedMilp(context.incumbent, context.prepared.scaled)
    progress = context.progress(method=None)  # the result of a linear problem names no method
    # A result has a function that builds its relaxation, and a linear problem is its own.
    relaxation = functools.partial(copy.copy, context.prepared.problem)

    def result_with(status: Outcome) -> Result:
        """Return the result so far. A solver's "optimal" stands only if the bounds meet."""
        # `has_met` is whether the recorded bound equals the incumbent's cost, to a tolerance.
        progress.record(milp.bound)
        if status == Outcome.OPTIMAL and not progress.verdict.has_met:
            status = Outcome.CONVERGED
        result = progress.result(status, relaxation, milp.point, nodes=milp.nodes)
        if result.solution is None:
            return result
        # `point` was the solver's unchecked point, and the checked solution takes its place.
        return dataclasses.replace(result, point=result.solution)

    try:
        return result_with(milp.run(context.clock, max_own_nodes))
    except KeyboardInterrupt:
        if context.callback:
            context.callback(result_with(Outcome.RUNNING))
        raise
