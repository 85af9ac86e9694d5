"""A model file on the command line: what was read from it, and a result in its terms."""

import argparse
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from jaxcover.cli.terminal import note

if TYPE_CHECKING:
    from jaxcover.model.verify.solutions import Incumbent
    from jaxcover.relax import Result
    from jaxcover.scip import Detected
    from jaxcover.support.clock import Clock

_LISTED = 20  # constraints, without --explain
_COMPLETION_WORK = 5.0
_SCIP_SECONDS = 10.0  # with no time limit. Its limit on nodes ends a small search long before
_AFTER_CTRL_C = 0.2  # seconds for the completion


def read_quietly(path: str) -> Any:
    """SCIP's own lines about a bad file would only repeat our message."""
    from jaxcover.scip import read_model
    from jaxcover.support.streams import silenced

    with silenced(1), silenced(2):
        return read_model(path)


def add_explain(parser: argparse.ArgumentParser) -> None:
    about = "say what was inferred from a model, and why each other constraint is no covering row"
    parser.add_argument("--explain", action="store_true", help=about)


def explain(found: "Detected") -> None:
    """All that was inferred, and all that was left out."""
    for sentence in found.inferred:
        note(sentence)
    for name, reason in found.dropped.items():
        note(f"{_subject(name)}: {reason}")


def note_the_unused(found: "Detected") -> None:
    for name in found._unused[:_LISTED]:
        note(f"dropped {_subject(name)}: {found.dropped[name]}")
    if len(found._unused) > _LISTED:
        note(f"dropped {len(found._unused) - _LISTED} more constraints")


def _subject(name: str) -> str:
    """A name that starts so is our description of something that SCIP made a constraint of."""
    return name if name.startswith("the ") else f"constraint {name}"


@contextlib.contextmanager
def naming(path: str) -> Iterator[None]:
    """Put this file's name before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def for_the_model(
    found: "Detected", result: "Result", time_limit: float | None, start: "Incumbent | None" = None
) -> "Result":
    """Turn the result for a model's relaxation into one for the model.

    Where constraints were dropped, the relaxation's solution counts only if it can be completed to
    one that keeps them. Failing that, SCIP searches briefly. The user's `start` stays unless the
    solution is cheaper.
    """
    from jaxcover.model.result import Outcome
    from jaxcover.scip.last_resort import solution_by_scip

    best = None
    if found.dropped:
        if result.status == Outcome.UNBOUNDED:
            reason = "without the dropped constraints the cost can fall without limit"
            result = dataclasses.replace(result, status=Outcome.NO_BOUND, reason=reason)
        elif found._is_quadratic and result.solution is not None:
            best = found._completed(result.solution, _completion_clock(result, time_limit))
        is_over = result.status in (Outcome.INTERRUPTED, Outcome.INFEASIBLE)
        if (best is None or best.solution is None) and not is_over:
            try:
                best = solution_by_scip(found, _extra_seconds(time_limit) or _SCIP_SECONDS)
            except KeyboardInterrupt:
                result = dataclasses.replace(result, status=Outcome.INTERRUPTED)
        result = _with_solution_of(best, result)
    if start and (result.upper_bound is None or start.cost < result.upper_bound):
        result = _with_solution_of(start, result)
    return result


def _completion_clock(result: "Result", time_limit: float | None) -> "Clock":
    from jaxcover.support.clock import Clock

    if result.status == "interrupted":
        return Clock(_AFTER_CTRL_C)
    return Clock(_extra_seconds(time_limit), work=_COMPLETION_WORK)


def _extra_seconds(time_limit: float | None) -> float | None:
    """Return the time that each way to a solution of the whole model gets, past a time limit."""
    return None if time_limit is None else 0.3 + time_limit / 10


def _with_solution_of(incumbent: "Incumbent | None", result: "Result") -> "Result":
    """Give the result this incumbent's solution, or none, and the status that goes with it."""
    from jaxcover.model.result import Outcome
    from jaxcover.model.verify.solutions import Verdict

    verdict = incumbent.verdict(result.bound) if incumbent else Verdict(result.bound)
    status = result.status
    if status in (Outcome.OPTIMAL, Outcome.CONVERGED, Outcome.INFEASIBLE) and verdict.met:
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
