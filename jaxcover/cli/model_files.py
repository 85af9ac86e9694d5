"""What `jaxcover bound` and `jaxcover solve` need for a model file, such as an .lp or .mps file.

SCIP reads the file, and a `Detected` then holds the part of the model that our methods can use: its
linear constraints and its covering rows, `sum_i delta_i x_i y_i >= r`. Any other constraint is
dropped, wholly or in part, so that part is a relaxation. This module tells the user what was
dropped, in notes, which are lines on stderr.

A `Result` is a bounding method's outcome: a status, a lower `bound`, and perhaps a solution with
its cost, `upper_bound`. A lower bound on the relaxation holds for the model, but the relaxation's
solution and status may not. `result_for_whole_model` makes them true of the model. An `Incumbent`
holds a checked solution, if it has one, and a start is a solution that the user has given. To
complete a solution of the relaxation is to keep its integer factors `x` and solve for the other
variables, so that the dropped constraints hold too.
"""

import dataclasses
from typing import TYPE_CHECKING

from jaxcover.cli.options import OptionGroup
from jaxcover.cli.terminal import STDERR_DESCRIPTOR, STDOUT_DESCRIPTOR, print_note

if TYPE_CHECKING:
    import pyscipopt

    from jaxcover.model.verify.solutions import Incumbent
    from jaxcover.relax import Result
    from jaxcover.scip import Detected
    from jaxcover.support.clock import Clock

_MAX_DROPPED_LISTED = 20  # without --explain
_COMPLETION_WORK = 5.0
_COMPLETION_SECONDS_AFTER_CTRL_C = 0.2
_SCIP_SECONDS = 10.0  # with no time limit. SCIP's limit on nodes ends a small search long before
_LEAST_EXTRA_SECONDS = 0.3


def add_model_file_options(group: OptionGroup) -> None:
    """Add the options that `bound` and `solve` share for a model file."""
    group.add_argument(
        "--start",
        metavar="FILE",
        help="Start from the solution in this file, in the format that --solution writes. It is "
        "checked first, and the result is never worse.",
    )
    group.add_argument(
        "--solution", metavar="OUT", help="Save the best solution to this file, in SCIP's format."
    )
    group.add_argument(
        "--explain",
        action="store_true",
        help="Say how the covering rows were inferred from the model, and why each other "
        "constraint gave none.",
    )


def read_model_quietly(path: str) -> "pyscipopt.Model":
    """Read a model file with SCIP's own output hidden, which would only repeat our error.

    If the file cannot be read, `read_model` raises an error that has the cause. `silenced` discards
    all that is written to a file descriptor.
    """
    from jaxcover.scip import read_model
    from jaxcover.support.streams import silenced

    with silenced(STDOUT_DESCRIPTOR), silenced(STDERR_DESCRIPTOR):
        return read_model(path)


def print_explanation(detected: "Detected") -> None:
    """Print all that was inferred from the model, and the reason for each dropped constraint.

    This is for `--explain`. The inferences are the signs, bounds and covering rows that the model
    implies but does not state.
    """
    for sentence in detected.inferred:
        print_note(sentence)
    for name, reason in detected.dropped.items():
        print_note(f"{_describe_constraint(name)}: {reason}")


def print_unused_constraints(detected: "Detected") -> None:
    """List the constraints that were dropped wholly, up to a limit, and count the rest.

    This is the short form of `--explain`, which `bound` prints by default, so that the user knows
    that the bound ignores them.
    """
    # `_unused` names those constraints, and `dropped` gives the reason for each name.
    listed = detected._unused[:_MAX_DROPPED_LISTED]
    for name in listed:
        print_note(f"dropped {_describe_constraint(name)}: {detected.dropped[name]}")
    unlisted = len(detected._unused) - len(listed)
    if unlisted > 0:
        print_note(f"dropped {unlisted} more constraints")


def _describe_constraint(name: str) -> str:
    """Return the words by which a note refers to a dropped constraint.

    A name such as "the objective" is our own description of something that SCIP's reader made into
    a constraint, and is used as it is.
    """
    return name if name.startswith("the ") else f"constraint {name}"


def result_for_whole_model(
    detected: "Detected", result: "Result", time_limit: float | None, start: "Incumbent | None"
) -> "Result":
    """Turn the result for a model's relaxation into one for the model.

    The user's `start` is reported unless a cheaper solution of the whole model has been found.
    """
    if detected.dropped:
        result = _enforce_dropped_constraints(detected, result, time_limit)
    if start is not None and (result.upper_bound is None or start.cost < result.upper_bound):
        result = _with_solution_of(start, result)
    return result


def _enforce_dropped_constraints(
    detected: "Detected", result: "Result", time_limit: float | None
) -> "Result":
    """Return the result with a solution that satisfies the dropped constraints too, or with none.

    The relaxation's solution counts only if it can be completed to such a one. Failing that, SCIP
    searches briefly. An unbounded relaxation only means that there is no bound. `time_limit` is the
    user's, and each of the two attempts may run a little past it.
    """
    from jaxcover.model.result import Outcome
    from jaxcover.scip.solutions import search_with_scip

    best = None
    if result.status == Outcome.UNBOUNDED:
        reason = "without the dropped constraints the cost can fall without limit"
        result = dataclasses.replace(result, status=Outcome.NO_BOUND, reason=reason)
    # We can complete a solution only if the model has nothing but linear and quadratic constraints.
    elif detected._is_quadratic and result.solution is not None:
        best = detected._complete(result.solution, _completion_clock(result, time_limit))

    has_solution = best is not None and best.solution is not None
    if not has_solution and result.status not in (Outcome.INTERRUPTED, Outcome.INFEASIBLE):
        try:
            best = search_with_scip(detected, _extra_seconds(time_limit) or _SCIP_SECONDS)
        except KeyboardInterrupt:
            result = dataclasses.replace(result, status=Outcome.INTERRUPTED)
    return _with_solution_of(best, result)


def _completion_clock(result: "Result", time_limit: float | None) -> "Clock":
    """Return the limits on completing the relaxation's solution, which are short after Ctrl-C.

    A `Clock` limits the seconds, and also the work, which is counted from iterations so that
    results are reproducible. One unit of work takes about a second. Without Ctrl-C the seconds are
    a small allowance beyond the user's `time_limit`, if there is one.
    """
    from jaxcover.support.clock import Clock

    if result.status == "interrupted":
        return Clock(_COMPLETION_SECONDS_AFTER_CTRL_C)
    return Clock(_extra_seconds(time_limit), work=_COMPLETION_WORK)


def _extra_seconds(time_limit: float | None) -> float | None:
    """Return the seconds past the time limit that one search for a feasible solution may take.

    The bounding method may have used up that limit, and the user should still get a solution.
    """
    if time_limit is None:
        return None
    return _LEAST_EXTRA_SECONDS + time_limit / 10


def _with_solution_of(incumbent: "Incumbent | None", result: "Result") -> "Result":
    """Give the result this incumbent's solution, or none, and the status that goes with it.

    Callers use this to put a solution of the whole model in the place of the relaxation's. A method
    that has finished is "optimal" only if its bound reaches the cost of this solution, and is
    otherwise "converged". Even "infeasible" can become "optimal", since a start need be feasible
    only to a tolerance.
    """
    from jaxcover.model.result import Outcome
    from jaxcover.model.verify.solutions import Verdict

    # A verdict has the bound, the solution and its cost, and `has_met` says if the gap is closed.
    verdict = Verdict(result.bound) if incumbent is None else incumbent.verdict(result.bound)
    status = result.status
    has_finished = status in (Outcome.OPTIMAL, Outcome.CONVERGED, Outcome.INFEASIBLE)
    if has_finished and verdict.has_met:
        status = Outcome.OPTIMAL
    elif status == Outcome.OPTIMAL:
        status = Outcome.CONVERGED
    return dataclasses.replace(
        result,
        status=status,
        bound=verdict.bound,
        upper_bound=verdict.upper_bound,
        solution=verdict.solution,
    )
