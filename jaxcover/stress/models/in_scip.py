"""Check the SCIP plug-in on small random models, as a stress test. This needs the extra `scip`.

SCIP solves each model with and without jaxcover's separator, and its final dual bound is compared
with the exact optimum. `reference` holds the model and that optimum. A **fault** is a message that
says what is wrong. `runner.py` adds `separator_faults` to the checks if PySCIPOpt is installed.

`written_in_forms` states each covering row `sum_i delta_i x_i y_i >= r` by general quadratic
constraints, in one of the ways in which users write them. That gives a `QuadraticModel`: a `linear`
problem that minimises `c . z + offset` with `A_lower <= A z <= A_upper`, and quadratic
`constraints`. Each of those is `low <= body <= high`, where the body maps tuples of column numbers
to the coefficients of their products.

The models are badly scaled on purpose, so SCIP can be wrong by itself, or hang. It therefore runs
in a child process, and the separator is blamed only for a model that SCIP gets right without it.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import pyscipopt

from jaxcover.model.quadratic.model import QuadraticModel
from jaxcover.scip import include_separator
from jaxcover.scip.library import with_true_infinity
from jaxcover.stress.models.checks import ExactReference
from jaxcover.stress.models.forms import written_in_forms
from jaxcover.support.worker import Worker

_TOLERANCE = 1e-4  # relative to the objective's absolute terms, and well above SCIP's own
_SCIP_INFINITY = 1e20
_SCIP_PARAMETERS = {"limits/totalnodes": 500, "limits/time": 5, "misc/catchctrlc": False}
_SECONDS_PER_SOLVE = 10.0  # SCIP can loop for ever on a coefficient of 1e15, deaf to its own limits
_ATTEMPTS = 2
_WORKER = Worker(__name__)


def separator_faults(reference: ExactReference) -> Iterator[str]:
    """Yield a fault if SCIP fails or its bound is too high with the separator, but not without."""
    # The model's `transformation` describes another way to write it. Its `forms` name
    # a quadratic formulation for each row, or are None to write each as a single inequality.
    quadratic = written_in_forms(reference.problem, reference.model.transformation.forms)
    wrong = _wrong_bounds(reference, quadratic, with_separator=True)
    if wrong and not _wrong_bounds(reference, quadratic, with_separator=False):
        yield "it fails" if math.isnan(wrong[0]) else "the bound is above the optimum"


def _wrong_bounds(
    reference: ExactReference, quadratic: QuadraticModel, *, with_separator: bool
) -> list[float]:
    """Solve the model twice, and return those of SCIP's bounds that are too high, or NaN.

    A bound is too high if it exceeds the exact optimum, and NaN if SCIP has failed. Heuristics are
    off in the second solve, so that a lucky solution cannot hide a wrong cut.
    """
    bounds = [
        _bound_in_child_process(quadratic, with_heuristics, with_separator)
        for with_heuristics in (True, False)
    ]
    return [bound for bound in bounds if reference.is_above_optimum(bound, _TOLERANCE)]


def _bound_in_child_process(
    quadratic: QuadraticModel, with_heuristics: bool, with_separator: bool
) -> float:
    """Return SCIP's final bound, or NaN if it ends with an error, crashes or hangs.

    A process that was suspended for a while looks like one that hangs, so after a crash or a
    timeout the solve is tried once more.
    """
    arguments = (quadratic, with_heuristics, with_separator)
    for _ in range(_ATTEMPTS):
        with contextlib.suppress(ChildProcessError):
            # `_WORKER` is the child process. It raises this error if it dies or runs out of time.
            return float(_WORKER.call(_SECONDS_PER_SOLVE, _solve_for_bound, *arguments))
    return math.nan


def _solve_for_bound(
    quadratic: QuadraticModel, with_heuristics: bool, with_separator: bool
) -> float:
    """Run SCIP with node and time limits, and return its final bound, or NaN after an error.

    An exception in the separator is jaxcover's own, and is raised again.
    """
    try:
        model = _as_scip_model(quadratic)
        model.setParams(_SCIP_PARAMETERS)
        if not with_heuristics:
            model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    except Exception:  # PySCIPOpt raises plain Exceptions, here for numbers past its range
        return math.nan
    plugin = include_separator(model) if with_separator else None
    try:
        model.optimize()
    except Exception:
        if plugin and plugin.error:
            raise plugin.error from None
        return math.nan
    # This turns SCIP's large stand-in for infinity into `inf`.
    return with_true_infinity(model, model.getDualbound())


def _as_scip_model(quadratic: QuadraticModel) -> pyscipopt.Model:
    """Build the model in SCIP, as a user of PySCIPOpt would write it."""
    model = pyscipopt.Model()
    model.hideOutput()
    linear = quadratic.linear
    z = [
        model.addVar(
            vtype="I" if linear.integer[j] else "C",
            lb=max(linear.lower[j], -_SCIP_INFINITY),
            ub=min(linear.upper[j], _SCIP_INFINITY),
            obj=linear.c[j],
        )
        for j in range(len(linear.c))
    ]
    model.addObjoffset(linear.offset)

    def constrain(summands: list[pyscipopt.Expr], lower: float, upper: float) -> None:
        """Add `lower <= sum of summands <= upper`, with SCIP's own value for an infinite bound."""
        total = pyscipopt.quicksum(summands)
        lower = max(lower, -_SCIP_INFINITY)
        upper = min(upper, _SCIP_INFINITY)
        model.addCons(pyscipopt.ExprCons(total, lower, upper))

    for coefficients, lower, upper in zip(
        linear.A.toarray(), linear.A_lower, linear.A_upper, strict=True
    ):
        constrain([coefficients[j] * z[j] for j in np.flatnonzero(coefficients)], lower, upper)
    for constraint in quadratic.constraints:
        summands = []
        for monomial, coefficient in constraint.body.items():
            summands.append(math.prod((z[j] for j in monomial), start=coefficient))
        constrain(summands, constraint.low, constraint.high)
    return model
