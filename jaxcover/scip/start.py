"""Check a known solution of a SCIP model, for our bounding methods or for SCIP's own search.

A solution comes as values by column of `Detected.variables`. A column that is left out is zero,
unless SCIP's reader has added it to the user's model.
"""

from typing import Any

import numpy as np
import pyscipopt

from jaxcover.model.quadratic.model import OBJECTIVE_VARIABLES
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.start import start_of_model
from jaxcover.scip.detection import Detected

_SLACK_PREFIX = "indslack_"  # of the variable that SCIP adds for an indicator constraint


def checked_start(found: Detected, values: dict[int, float]) -> Incumbent:
    """Return an incumbent of the whole model that holds this solution, or raise a ValueError."""
    if not found._is_quadratic:
        raise ValueError(
            "a start can only be checked against linear, quadratic and bounded indicator "
            "constraints, and this model has others: jaxcover solve takes a start for any model"
        )
    auxiliary = [
        column
        for column, variable in enumerate(found.variables)
        if column not in values and _is_auxiliary(variable.name)
    ]
    return start_of_model(found._quadratic, _dense(found, values), auxiliary)


def give_start(model: Any, found: Detected, values: dict[int, float]) -> None:
    """Add this solution to SCIP's store, or raise a ValueError if it is not feasible."""
    if _add_if_feasible(model, found, _dense(found, values)):
        return
    if found._is_quadratic:  # our own check names the cause, or else repairs the point
        repaired = checked_start(found, values).solution
        assert repaired is not None
        if _add_if_feasible(model, found, repaired):
            return
    raise ValueError("the start is not feasible: it fails SCIP's check")


def _add_if_feasible(model: Any, found: Detected, point: np.ndarray) -> bool:
    if not passes_scips_check(model, found, point):
        return False
    model.addSol(_scip_solution(model, _in_scips_order(model, found, point)))
    return True


def columns_in_scips_order(model: Any, found: Detected) -> list[int]:
    """Return the column of each variable of `model.getVars()`."""
    by_index = {variable.getIndex(): column for column, variable in enumerate(found.variables)}
    return [by_index[variable.getIndex()] for variable in model.getVars()]


def _in_scips_order(model: Any, found: Detected, point: np.ndarray) -> list[float]:
    """Return the point's values for `model.getVars()`."""
    return [point[column] for column in columns_in_scips_order(model, found)]


def passes_scips_check(model: Any, found: Detected, point: np.ndarray) -> bool:
    """Check a point against the original problem.

    SCIP's handlers of SOS constraints fail on a violated one until the problem is transformed,
    which a presolve with no time does. That is done to a copy, since a model that is transformed
    a second time may take the values of its nonlinear expressions from a stale cache.
    """
    copy = pyscipopt.Model(sourceModel=model, origcopy=True)
    copy.hideOutput()
    solution = _scip_solution(copy, _in_scips_order(model, found, point))
    copy.setParam("limits/time", 0)
    copy.presolve()
    passes: bool = copy.checkSol(solution, printreason=False, original=True)
    copy.freeSol(solution)
    return passes


def _scip_solution(model: Any, values: list[float]) -> Any:
    solution = model.createOrigSol()
    for variable, value in zip(model.getVars(), values, strict=True):
        model.setSolVal(solution, variable, float(value))
    return solution


def _dense(found: Detected, values: dict[int, float]) -> np.ndarray:
    point = np.zeros(len(found.variables))
    point[list(values)] = list(values.values())
    return point


def _is_auxiliary(name: str) -> bool:
    return name in OBJECTIVE_VARIABLES.values() or name.startswith(_SLACK_PREFIX)
