"""A short search by SCIP on the whole model, where no solution of its relaxation will do."""

import contextlib
from typing import Any

import numpy as np
import pyscipopt

from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import unchecked
from jaxcover.model.verify.solutions import Incumbent, column_violation
from jaxcover.scip.detection import Detected
from jaxcover.scip.start import checked_start, columns_in_scips_order, passes_scips_check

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
    columns = columns_in_scips_order(found._model, found)
    for solution in copy.getSols():  # the best first
        point = np.empty(len(columns))
        point[columns] = [copy.getSolVal(solution, variable) for variable in variables]
        with contextlib.suppress(ValueError):
            return _checked(found, point)
    return None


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
