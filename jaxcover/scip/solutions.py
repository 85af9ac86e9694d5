"""Check solutions of a whole SCIP model: a start that the user gives, or one that SCIP finds.

The commands `bound` and `solve` call this module. Our bounding methods see only a relaxation, but a
solution must satisfy the whole model. A `Detected` has that relaxation, SCIP's model as `_model`,
and our copy of the linear and quadratic constraints as `_quadratic`. If `_is_quadratic`, that copy
is the whole model, with any indicators made linear, and we check solutions ourselves. Otherwise
only SCIP can, with its own tolerances.

A point has a value for each of `Detected.variables`, whose indices are called columns. A start is
an initial solution, as a dict of values by column. A column that it leaves out is zero, unless it
is an auxiliary variable, which SCIP's reader has added for a nonlinear objective or as an
indicator's slack. An `Incumbent` holds a checked solution and its cost.
"""

import contextlib

import numpy as np
import pyscipopt

from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import replace_unchecked
from jaxcover.model.quadratic.model import OBJECTIVE_VARIABLES
from jaxcover.model.verify.solutions import Incumbent, column_violation
from jaxcover.relax.start import incumbent_from_start
from jaxcover.scip.detection import Detected

_INDICATOR_SLACK_PREFIX = "indslack_"
_SEARCH_NODE_LIMITS = {"limits/totalnodes": 2_000, "limits/stallnodes": 200}


def checked_start(detected: Detected, values: dict[int, float]) -> Incumbent:
    """Return an incumbent that holds this start, or raise a ValueError that says what it violates.

    The check is our own, and not SCIP's. It fills in the auxiliary variables, and repairs a start
    that is feasible only to a solver's tolerance. Callers use the result as a solution of the whole
    model, which can be reported. An indicator constraint can be checked only if it is "bounded",
    which means that the variables' bounds give it a big M.
    """
    if not detected._is_quadratic:
        raise ValueError(
            "a start can only be checked against linear, quadratic and bounded indicator "
            "constraints, and this model has others: jaxcover solve takes a start for any model"
        )
    missing_auxiliaries = [
        column
        for column, variable in enumerate(detected.variables)
        if column not in values and _is_auxiliary(variable.name)
    ]
    return incumbent_from_start(
        detected._quadratic, _as_point(detected, values), missing_auxiliaries
    )


def give_start_to_scip(detected: Detected, values: dict[int, float]) -> None:
    """Add a start to the solutions of SCIP's model, or raise a ValueError if it is not feasible.

    `jaxcover solve --start` calls this before the solve, so that SCIP has a solution to beat.
    """
    if _add_if_feasible(detected, _as_point(detected, values)):
        return
    if detected._is_quadratic:  # our own check names the cause, or else repairs the point
        repaired = checked_start(detected, values).solution
        assert repaired is not None
        if _add_if_feasible(detected, repaired):
            return
    raise ValueError("the start is not feasible: it fails SCIP's check")


def search_with_scip(detected: Detected, seconds: float) -> Incumbent | None:
    """Let SCIP search a copy of the whole model briefly, and return its best checked solution.

    This is the last resort where no solution of the relaxation can be turned into one of the whole
    model. It returns None if SCIP finds none, and raises KeyboardInterrupt if SCIP catches Ctrl-C.
    """
    copy = _quiet_copy(detected._model)
    copy.setEmphasis(pyscipopt.SCIP_PARAMEMPHASIS.FEASIBILITY)
    copy.setParams({**_SEARCH_NODE_LIMITS, "limits/time": seconds})
    variables = copy.getVars()
    copy.optimize()
    if copy.getStatus() == "userinterrupt":
        raise KeyboardInterrupt

    columns = _columns_in_scips_order(detected)
    for solution in copy.getSols():  # the best first
        point = np.empty(len(columns))
        point[columns] = [copy.getSolVal(solution, variable) for variable in variables]
        with contextlib.suppress(ValueError):
            return _checked_point(detected, point)
    return None


def _checked_point(detected: Detected, point: np.ndarray) -> Incumbent:
    """Return an incumbent that holds a point of SCIP's, or raise a ValueError if it is infeasible.

    We check a quadratic model ourselves. Any other constraint is known only to SCIP, whose check
    then gets the point with its integers rounded. `column_violation` tests the variables' bounds
    and integrality.
    """
    if detected._is_quadratic:
        return checked_start(detected, dict(enumerate(point)))
    # This has the model's variables, objective and linear constraints.
    linear = detected._quadratic.linear
    rounded = np.where(linear.integer, np.round(point), point)
    point = rounded.clip(linear.lower, linear.upper)
    if column_violation(linear, point) or not _passes_scips_check(detected, point):
        raise ValueError("SCIP's solution fails its own check")

    # An `Incumbent` takes a point both as it is and divided by the columns' scale factors,
    # `units.columns`. A `Prepared` is a problem with those factors. Its bilinear constraints,
    # `rows`, can be left out here, since the point has been checked already.
    prepared = Prepared(replace_unchecked(linear, rows=()))
    incumbent = Incumbent(prepared)
    scaled_point = point / prepared.units.columns
    incumbent.keep(point, scaled_point)
    return incumbent


def _add_if_feasible(detected: Detected, point: np.ndarray) -> bool:
    """Add a point to the solutions of SCIP's model if it passes SCIP's check, and say if it did."""
    if not _passes_scips_check(detected, point):
        return False
    model = detected._model
    model.addSol(_scip_solution(model, detected, point))
    return True


def _passes_scips_check(detected: Detected, point: np.ndarray) -> bool:
    """Return whether SCIP finds a point feasible for the original problem.

    SCIP's handlers of SOS constraints fail on a violated one until the problem is transformed,
    which a presolve with no time does. That is done to a copy, since a model that is transformed
    a second time may take the values of its nonlinear expressions from a stale cache.
    """
    copy = _quiet_copy(detected._model)
    solution = _scip_solution(copy, detected, point)
    copy.setParam("limits/time", 0)
    copy.presolve()
    is_feasible: bool = copy.checkSol(solution, printreason=False, original=True)
    copy.freeSol(solution)
    return is_feasible


def _quiet_copy(model: pyscipopt.Model) -> pyscipopt.Model:
    """Return a copy of the model's original problem, which prints nothing.

    A copy can be presolved or solved without changing the state of the user's model.
    """
    copy = pyscipopt.Model(sourceModel=model, origcopy=True)
    copy.hideOutput()
    return copy


def _scip_solution(
    model: pyscipopt.Model, detected: Detected, point: np.ndarray
) -> pyscipopt.scip.Solution:
    """Return a point as a solution object of `model`, which is `detected._model` or its copy."""
    columns = _columns_in_scips_order(detected)
    solution = model.createOrigSol()
    for variable, column in zip(model.getVars(), columns, strict=True):
        model.setSolVal(solution, variable, float(point[column]))
    return solution


def _columns_in_scips_order(detected: Detected) -> list[int]:
    """Return the column of each variable, in the order in which SCIP lists them at present.

    That need not be the order of `detected.variables`, but it is that of a copy of the model. So
    callers use it to move values between our points and a copy's variables.
    """
    column_by_index = {
        variable.getIndex(): column for column, variable in enumerate(detected.variables)
    }
    return [column_by_index[variable.getIndex()] for variable in detected._model.getVars()]


def _as_point(detected: Detected, values: dict[int, float]) -> np.ndarray:
    """Return a start as an array over all columns, with zero for those that it leaves out."""
    point = np.zeros(len(detected.variables))
    point[list(values)] = list(values.values())
    return point


def _is_auxiliary(name: str) -> bool:
    """Return whether SCIP's reader added this variable, for an objective or for an indicator."""
    return name in OBJECTIVE_VARIABLES.values() or name.startswith(_INDICATOR_SLACK_PREFIX)
