"""The stress run of random models: check model after model, keep the totals, and save what fails.

A model minimises a linear cost subject to linear constraints and covering rows
`sum_i delta_i x_i y_i >= r`. A check runs one bounding method on it, compares the result with a
**reference**, and yields **faults**, which are messages that say what is wrong. A model with faults
is a failure, and is saved as a **case** file. `jaxcover stress --models` and
`jaxcover.stress.run_models` start here.

A **small** model's reference is its exact optimum, and a **medium** one's an LP solver's bound. A
**planted** model has only the feasible point that it was built around. A few are mixed into either
run: wide ones, with huge bounds, among the small models, and tall ones, with thousands of rows,
among the medium ones. A `_Suite` is one kind of model, with `draw`, `make_reference`, the `checks`
by their names, and `file_kind`, the format name of its case files.

A `ModelReport` counts the `models` checked and the `failures`, and lists the saved `cases`. It is
the whole state of a run, so a run resumes from its saved report.
"""

import dataclasses
import importlib.util
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jaxcover
from jaxcover.stress.models import cases, checks, drawing, medium_checks, medium_drawing, planted
from jaxcover.stress.models.checks import ModelCheck
from jaxcover.stress.report import MAX_CASES, ModelReport
from jaxcover.support import files, records
from jaxcover.support.checks import checked_integer
from jaxcover.support.forks import require_jax
from jaxcover.support.records import SaveFile, require_same_settings

_MAX_COUNT = 2**53
# One model in so many has a planted point: among the small models, and among the medium ones.
_WIDE_PERIOD = 40
_TALL_PERIOD = 25


class _Suite(NamedTuple):
    """One kind of model, and how it is checked.

    Attributes:
        file_kind: the format name of its case files.
        draw: returns a model for a seed and a number.
        make_reference: turns a model into what the checks take.
    """

    file_kind: str
    draw: Callable[[int, int], Any]
    make_reference: Callable[[Any], Any]
    checks: dict[str, ModelCheck]


_MEDIUM_SUITE = _Suite(
    file_kind=cases.MEDIUM_KIND,
    draw=medium_drawing.draw,
    make_reference=medium_checks.LPReference,
    checks=medium_checks.CHECKS,
)
_WIDE_SUITE = _Suite(
    file_kind=cases.PLANTED_KIND,
    draw=planted.draw_wide,
    make_reference=lambda model: model,  # its planted point is the reference
    checks=planted.CHECKS,
)
_TALL_SUITE = _WIDE_SUITE._replace(draw=planted.draw_tall)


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
    """Check every bounding method against the exact optima of random models.

    If PySCIPOpt is installed, SCIP's bound with jaxcover's cuts is checked too.

    The seed alone decides the models. The run stops after `models` models or `max_failures`
    failures, and saves failing models in `cases_folder`. It saves its progress to the file
    `report`, and resumes from that if it exists. `callback` gets the report after each model. With
    `middling`, the models are of medium size, with 50 to 1,000 rows, and two methods of
    `jaxcover.bound` are checked against an LP solver's value: the first-order method "dual", and
    the default "auto", which combines the others. In both runs a few models have no known optimum,
    and are built around a feasible point.
    """
    # This raises an error in a forked process, where JAX would hang.
    require_jax()
    checked_integer("models", models, 1, _MAX_COUNT)
    checked_integer("max_failures", max_failures, 1, _MAX_COUNT)
    seed = checked_integer("seed", seed, 0, _MAX_COUNT)
    main_suite = _MEDIUM_SUITE if middling else _small_suite()
    planted_suite = _TALL_SUITE if middling else _WIDE_SUITE
    # One model in so many is a planted one.
    planted_period = _TALL_PERIOD if middling else _WIDE_PERIOD

    fresh = ModelReport(seed=seed, methods=tuple(main_suite.checks), jaxcover=jaxcover.__version__)
    # This keeps the report's file. `resumed` returns the saved report if there is one, else
    # `fresh`.
    file = SaveFile(report, ModelReport.save, ModelReport.load)
    start = file.resumed(fresh)
    require_same_settings(report or "", vars(start), vars(fresh), ("seed", "methods", "jaxcover"))

    def report_after_each_model(state: ModelReport) -> Iterator[ModelReport]:
        """Go on from this report until the run is finished, and yield each new one."""
        started = time.monotonic() - state.seconds
        while state.models < models and state.failures < max_failures:
            is_planted = (state.models + 1) % planted_period == 0
            suite = planted_suite if is_planted else main_suite
            state = _check_next_model(state, suite, Path(cases_folder))
            yield dataclasses.replace(state, seconds=time.monotonic() - started)

    # This passes each new report to `callback`, saves one every few seconds, and returns the last.
    return file.follow(start, report_after_each_model(start), callback)


def replay_model(path: files.PathLike) -> list[str]:
    """Run the checks of its suite on a saved model again, and return its faults.

    This shows whether a failure has been mended, and `jaxcover.stress.replay` calls it for a model.
    """
    file_kind = records.kind_of(path)
    if file_kind == cases.PLANTED_KIND:
        suite = _WIDE_SUITE  # a tall model has the same checks
    elif file_kind == cases.MEDIUM_KIND:
        suite = _MEDIUM_SUITE
    else:
        suite = _small_suite()
    model = cases.load(path, suite.file_kind)
    return checks.faults(model, suite.checks, suite.make_reference)


def _small_suite() -> _Suite:
    """Return the suite of the small models, which has one more check if PySCIPOpt is installed.

    That check runs SCIP with jaxcover's cuts. The suite is built on demand, so that the optional
    PySCIPOpt is imported only by a run that needs it.
    """
    small_checks = dict(checks.CHECKS)
    if importlib.util.find_spec("pyscipopt") is not None:
        from jaxcover.stress.models.in_scip import separator_faults

        small_checks["SCIP separator"] = separator_faults
    # `ExactReference` solves a model in rationals.
    return _Suite(
        file_kind=cases.SMALL_KIND,
        draw=drawing.draw,
        make_reference=checks.ExactReference,
        checks=small_checks,
    )


def _check_next_model(report: ModelReport, suite: _Suite, cases_folder: Path) -> ModelReport:
    """Draw and check the model that follows those in the report, and return the new report.

    A failure is saved, unless the report has `MAX_CASES` files already.
    """
    number = report.models
    model = suite.draw(report.seed, number)
    faults = checks.faults(model, suite.checks, suite.make_reference)
    report = dataclasses.replace(report, models=number + 1)
    if not faults:
        return report

    saved = report.cases
    if len(saved) < MAX_CASES:
        cases_folder.mkdir(parents=True, exist_ok=True)
        name = f"seed{report.seed}-{suite.file_kind.removeprefix('stress-')}{number}.json"
        path = str(cases_folder / name)
        cases.save(path, suite.file_kind, model, faults, seed=report.seed, number=number)
        saved = (*saved, path)
    return dataclasses.replace(report, failures=report.failures + 1, cases=saved)
