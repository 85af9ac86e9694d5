"""A short search by SCIP on the whole model, where no solution of its relaxation will do."""

import contextlib
from typing import Any

import numpy as np
import pyscipopt

from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import unchecked
from jaxcover.model.verify.solutions import Incumbent, column_violation
from jaxcover.scip.detection import Detected
from jaxcover.scip.start import checked_start, passes_scips_check

_LIMITS = {"limits/totalnodes": 2_000, "limits/stallnodes": 200}


def solution_by_scip(found: Detected, seconds: float) -> Incumbent | None:
    """Return an incumbent of the whole model with a checked solution, if SCIP finds one in time.

    It raises KeyboardInterrupt if SCIP has caught Ctrl-C.
    """
    copy = pyscipopt.Model(sourceModel=found._model, origcopy=True)
    copy.hideOutput()
    copy.setEmphasis(pyscipopt.SCIP_PARAMEMPHASIS.FEASIBILITY)
    copy.setParams({**_LIMITS, "limits/time": seconds})
    variables = copy.getVars()
    copy.optimize()
    if copy.getStatus() == "userinterrupt":
        raise KeyboardInterrupt
    for solution in copy.getSols():  # the best first
        values = [copy.getSolVal(solution, variable) for variable in variables]
        with contextlib.suppress(ValueError):
            return _checked(found, _by_column(found, values))
    return None


def _by_column(found: Detected, values: list[float]) -> np.ndarray:
    """Bring values from the order of `getVars()` into that of `found.variables`."""
    indices = [variable.getIndex() for variable in found._model.getVars()]
    by_index = dict(zip(indices, values, strict=True))
    return np.array([by_index[variable.getIndex()] for variable in found.variables])


def _checked(found: Detected, point: np.ndarray) -> Incumbent:
    """Return an incumbent that holds the point, or raise a ValueError if it fails its check.

    We check a quadratic model ourselves. Any other constraint is known only to SCIP, whose check
    then gets the point with its integers rounded.
    """
    if found._is_quadratic:
        return checked_start(found, dict(enumerate(point)))
    columns: Any = found._quadratic.linear
    point = np.where(columns.integer, np.round(point), point).clip(columns.lower, columns.upper)
    if column_violation(columns, point) or not passes_scips_check(found._model, found, point):
        raise ValueError("SCIP's solution fails its own check")
    prepared = Prepared(unchecked(columns, rows=()))
    incumbent = Incumbent(prepared)
    incumbent.keep(point, point / prepared.units.columns)
    return incumbent
