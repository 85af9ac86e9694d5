"""The SCIP separator's part in the stress run. Needs the extra `scip`."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyscipopt

from jaxcover.model.quadratic.model import Quadratic
from jaxcover.scip import include_separator
from jaxcover.scip.detection import real
from jaxcover.stress.models.checks import Truth
from jaxcover.stress.models.forms import written
from jaxcover.support.worker import Worker

_TOLERANCE = 1e-4  # of the objective's terms: well above SCIP's own
_LIMITS = {"limits/totalnodes": 500, "limits/time": 5}
_PATIENCE = 10.0  # seconds. SCIP can loop for ever on a coefficient of 1e15, deaf to its own limits
_WORKER = Worker(__name__)


def separator_faults(truth: Truth) -> Iterator[str]:
    """On some models SCIP is wrong by itself. The separator must add no such model.

    Heuristics are off in a second solve, so that a lucky solution cannot hide a wrong cut.
    """
    problem = written(truth.problem, truth.model.disguise.forms)

    def wrong_bounds(*, separator: bool) -> list[float]:
        bounds = (_bound_or_nan(problem, on, separator) for on in (True, False))
        return [bound for bound in bounds if truth.exceeds(bound, _TOLERANCE)]

    if (wrong := wrong_bounds(separator=True)) and not wrong_bounds(separator=False):
        yield "it fails" if math.isnan(wrong[0]) else "the bound is above the optimum"


def as_scip_model(quadratic: Quadratic) -> Any:
    """The model as a user of PySCIPOpt would write it."""
    model, problem = pyscipopt.Model(), quadratic.linear
    model.hideOutput()
    columns = zip(problem.integer, problem.lower, problem.upper, problem.c, strict=True)
    z = [
        model.addVar(vtype="I" if whole else "C", lb=max(lower, -1e20), ub=min(upper, 1e20), obj=c)
        for whole, lower, upper, c in columns
    ]
    model.addObjoffset(problem.offset)
    for a, lower, upper in zip(problem.A.toarray(), problem.A_lower, problem.A_upper, strict=True):
        total = pyscipopt.quicksum(a[j] * z[j] for j in np.flatnonzero(a))
        model.addCons(pyscipopt.ExprCons(total, max(lower, -1e20), min(upper, 1e20)))
    for _, body, low, high in quadratic.constraints:
        total = pyscipopt.quicksum(
            math.prod((z[j] for j in key), start=v) for key, v in body.items()
        )
        model.addCons(pyscipopt.ExprCons(total, max(low, -1e20), min(high, 1e20)))
    return model


def _bound_or_nan(problem: Quadratic, heuristics: bool, separator: bool) -> float:
    """A run that was suspended for a while looks like one that hangs, so that must happen twice."""
    for _ in range(2):
        with contextlib.suppress(ChildProcessError):
            return float(_WORKER.call(_PATIENCE, _bound, problem, heuristics, separator))
    return math.nan


def _bound(problem: Quadratic, heuristics: bool, separator: bool) -> float:
    """SCIP's final bound, or NaN if it gives up with an error."""
    try:
        model = as_scip_model(problem)
        model.setParams({**_LIMITS, "misc/catchctrlc": False})
        if not heuristics:
            model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    except Exception:  # PySCIPOpt raises plain Exceptions, here for numbers past its range
        return math.nan
    plugin = include_separator(model) if separator else None
    try:
        model.optimize()
    except Exception:
        if plugin and plugin.error:
            raise plugin.error from None
        return math.nan
    return real(model, model.getDualbound())
