"""Check model after model, keep the totals, and save what fails."""

import dataclasses
import importlib.util
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jaxcover
from jaxcover.stress.middling import checks as lp_checks
from jaxcover.stress.middling.drawing import draw as draw_middling
from jaxcover.stress.models import cases
from jaxcover.stress.models.checks import CHECKS, Truth, faults
from jaxcover.stress.models.drawing import draw
from jaxcover.stress.planted import checks as planted_checks
from jaxcover.stress.planted.drawing import draw_tall, draw_wide
from jaxcover.stress.report import MAX_CASES, ModelReport
from jaxcover.support import files, records
from jaxcover.support.checks import whole_number
from jaxcover.support.forks import require_jax
from jaxcover.support.resuming import SaveFile, require_same

# One model in so many has a planted point: among the small models, and among the middling ones.
_WIDE_PERIOD = 40
_TALL_PERIOD = 25


def run_models(
    models: int,
    seed: int = 0,
    *,
    middling: bool = False,
    max_failures: int = 100,
    cases_folder: files.PathLike = "stress-failures",
    report: files.PathLike | None = None,
    callback: Callable[[ModelReport], None] | None = None,
) -> ModelReport:
    """Hold every bounding method, and SCIP's separator if it is installed, to exact answers.

    The seed alone decides the models. The other arguments are as in `run`, and `callback` gets
    the report after each model. With `middling`, the models have 50 to 1,000 rows, and the dual
    method and "auto" are held to an LP solver's answer. In both runs a few models have no exact
    optimum, and are built around a feasible point.
    """
    require_jax()
    whole_number("models", models, 1, 2**53)
    whole_number("max_failures", max_failures, 1, 2**53)
    seed, suite = whole_number("seed", seed, 0, 2**53), _suite(middling)
    fresh = ModelReport(seed=seed, methods=tuple(suite.checks), jaxcover=jaxcover.__version__)
    file = SaveFile(report, ModelReport.save, ModelReport.load)
    first = file.resumed(fresh)
    require_same(report or "", vars(first), vars(fresh), ("seed", "methods", "jaxcover"))

    def steps(state: ModelReport) -> Iterator[ModelReport]:
        started = time.monotonic() - state.seconds
        while state.models < models and state.failures < max_failures:
            next_suite = _planted_suite(state.models, middling) or suite
            state = _step(state, next_suite, Path(cases_folder))
            yield dataclasses.replace(state, seconds=time.monotonic() - started)

    return file.follow(first, steps(first), callback)


def replay_model(path: files.PathLike) -> list[str]:
    kind = records.kind_of(path)
    suite = _WIDE if kind == cases.PLANTED_KIND else _suite(middling=kind == cases.MIDDLING_KIND)
    return faults(cases.load(path, suite.kind), suite.checks, suite.truth)


class _Suite(NamedTuple):
    kind: str  # of its files
    draw: Callable[[int, int], Any]
    truth: Callable[[Any], Any]
    checks: dict[str, Any]


_WIDE = _Suite(cases.PLANTED_KIND, draw_wide, lambda model: model, planted_checks.CHECKS)
_TALL = _WIDE._replace(draw=draw_tall)


def _planted_suite(number: int, middling: bool) -> _Suite | None:
    """Return the suite of this model, if it is one of those with a planted point."""
    if middling:
        return _TALL if (number + 1) % _TALL_PERIOD == 0 else None
    return _WIDE if (number + 1) % _WIDE_PERIOD == 0 else None


def _suite(middling: bool) -> _Suite:
    if middling:
        return _Suite(cases.MIDDLING_KIND, draw_middling, lp_checks.Truth, lp_checks.CHECKS)
    if importlib.util.find_spec("pyscipopt") is None:
        return _Suite(cases.KIND, draw, Truth, CHECKS)
    from jaxcover.stress.models.in_scip import separator_faults

    return _Suite(cases.KIND, draw, Truth, {**CHECKS, "SCIP separator": separator_faults})


def _step(state: ModelReport, suite: _Suite, folder: Path) -> ModelReport:
    model, saved = suite.draw(state.seed, state.models), state.cases
    found = faults(model, suite.checks, suite.truth)
    if found and len(saved) < MAX_CASES:
        folder.mkdir(parents=True, exist_ok=True)
        name = f"seed{state.seed}-{suite.kind.removeprefix('stress-')}{state.models}.json"
        saved = (*saved, str(folder / name))
        cases.save(saved[-1], suite.kind, model, found, state.seed, state.models)
    failures = state.failures + bool(found)
    return dataclasses.replace(state, models=state.models + 1, failures=failures, cases=saved)
