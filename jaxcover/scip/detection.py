"""Find the covering rows in a SCIP model, and say why the other constraints are none."""

import collections
import dataclasses
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
from pyscipopt import SCIP_STAGE

from jaxcover.model.problem import Problem
from jaxcover.model.quadratic.envelopes import priced, with_envelopes
from jaxcover.model.quadratic.indicators import Indicator, with_indicators
from jaxcover.model.quadratic.inference import infer
from jaxcover.model.quadratic.model import (
    OBJECTIVE_VARIABLES,
    Constraint,
    Polynomial,
    Quadratic,
    pairs_of,
)
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.heuristics.completion import completed
from jaxcover.scip import polynomials
from jaxcover.scip.polynomials import NotQuadratic
from jaxcover.support.clock import Clock

OBJECTIVE = "the objective"
"""Its name in `Detected.dropped`."""
_LISTED = 3  # names in a warning
_LINEAR = ("linear", "knapsack", "setppc", "logicor", "varbound")


@dataclasses.dataclass(frozen=True)
class Detected:
    """A relaxation of a SCIP model.

    Attributes:
        problem: its linear constraints and covering rows, with `u` tightened.
            Column `i` is `variables[i]`, and any further columns come after those.
        maximize: whether the model maximises, in which case `problem` has the negated objective.
        dropped: for each constraint that `problem` lacks, wholly or in part, the reason.
        inferred: a sentence for each sign, bound and row that the model only implies.
    """

    problem: Problem
    variables: list[Any] = dataclasses.field(repr=False)  # after `freeProb()` that would crash
    maximize: bool
    dropped: dict[str, str]
    _model: Any = dataclasses.field(default=None, repr=False, compare=False)  # owns `variables`
    inferred: tuple[str, ...] = ()
    _quadratic: Any = dataclasses.field(default=None, repr=False, compare=False)
    # Whether that is the whole model, and which of `dropped` gave `problem` nothing.
    _is_quadratic: bool = dataclasses.field(default=True, repr=False, compare=False)
    _unused: tuple[str, ...] = dataclasses.field(default=(), repr=False, compare=False)

    def _completed(self, solution: np.ndarray, clock: Clock) -> Incumbent:
        """From a solution of `problem`, one that keeps all quadratic constraints, if any."""
        return completed(self._quadratic, self.problem, solution, clock)


class _Left(Exception):
    """Why a constraint is left alone."""


def real(model: Any, value: float) -> float:
    """One of SCIP's numbers, with `inf` for what it counts as infinite."""
    return value * np.inf if model.isInfinity(abs(value)) else value


def to_problem(model: Any, *, envelopes: bool = True) -> Detected:
    """Return the relaxation of the model that `jaxcover bound` uses.

    It warns if that lacks a constraint, wholly or in part. A bound on it then still holds for the
    model, but a solution and the statuses `optimal` and `unbounded` are those of the relaxation.

    Args:
        envelopes: whether the products that the objective depends on get linear bounds, and a
            demand that a binary switches on is a row too. Each such product, and each such binary's
            complement, is then a column, after those of the variables.
    """
    found = detect(model, envelopes=envelopes)
    if found.dropped:
        names = list(found.dropped)
        listed = ", ".join(map(repr, names[:_LISTED]))
        if len(names) > _LISTED:
            listed += f" and {len(names) - _LISTED} more"
        warnings.warn(
            f"this problem is a relaxation that has dropped all or part of {listed} (see "
            "`dropped`): its bound holds for the model, but its solutions, `optimal` and "
            "`unbounded` may not",
            stacklevel=2,
        )
    return found


def detect(model: Any, *, envelopes: bool) -> Detected:
    """`to_problem`, for a caller that tells the user what was dropped, or that keeps the model."""
    if model.getStage() == SCIP_STAGE.INIT:  # where any question about it would crash
        raise ValueError("the model holds no problem, as after freeProb()")
    variables = model.getVars(transformed=False)
    maximize = model.getObjectiveSense() == "maximize"
    constraints, indicators, dropped = _constraints(model, variables)
    quadratic = Quadratic.of(_columns(model, variables, -1 if maximize else 1), constraints)
    quadratic, left = with_indicators(quadratic, indicators)
    dropped |= dict.fromkeys(left, "it is an indicator, and no bounds say how far it may be missed")
    is_quadratic, inferred = not dropped, infer(quadratic, switched=envelopes)
    held = priced(quadratic, inferred) if envelopes else []
    used = {quadratic.constraints[origin].name for origin in (*inferred.used, *held)}
    for origin, reason in inferred.lacking.items():
        name = quadratic.constraints[origin].name
        if origin in held:
            reason = "its products are kept only within linear bounds"
        dropped[name] = "it has products" if name == OBJECTIVE and origin not in held else reason
    return Detected(
        with_envelopes(quadratic, inferred.problem, held),
        variables,
        maximize,
        dropped,
        inferred=tuple(inferred.notes),
        _model=model,
        _quadratic=quadratic,
        _unused=tuple(name for name in dropped if name not in used),
        _is_quadratic=is_quadratic,
    )


def _columns(model: Any, variables: list[Any], sign: int) -> Problem:
    return Problem(
        [sign * variable.getObj() for variable in variables],
        lower=[real(model, variable.getLbOriginal()) for variable in variables],
        upper=[real(model, variable.getUbOriginal()) for variable in variables],
        integer=[variable.vtype() in ("BINARY", "INTEGER") for variable in variables],
        offset=sign * model.getObjoffset(original=True),
        names=[variable.name for variable in variables],
    )


def _constraints(
    model: Any, variables: list[Any]
) -> tuple[list[Constraint], list[Indicator], dict[str, str]]:
    """The linear and quadratic ones, the indicators, and for each other one the reason."""
    number = {variable.ptr(): i for i, variable in enumerate(variables)}
    names: dict[str, list[int]] = {}
    for i, variable in enumerate(variables):
        names.setdefault(variable.name, []).append(i)
    constraints = model.getConss(transformed=False)
    bodies, read, dropped, taken = _bodies(model, constraints), [], {}, set()
    indicators = []
    for place, constraint in enumerate(constraints):
        name = _users_name(constraint, names)
        distinct = name if name not in taken else f"{name} (number {place + 1})"
        try:
            if not constraint.isChecked() or constraint.isModifiable() or constraint.isLocal():
                raise _Left("it need not hold for every solution")
            if constraint.getConshdlrName() == "indicator":
                indicators.append(_indicator(model, constraint, distinct, number, names))
                continue
            body = _polynomial(model, constraint, number, bodies.get(place))
        except _Left as reason:
            dropped[distinct] = str(reason)
            taken.add(name)
            continue
        constant = body.pop((), 0.0)
        sides = (real(model, side(constraint)) - constant for side in (model.getLhs, model.getRhs))
        read.append(Constraint(name, body, *sides))
        if pairs_of(read[-1:]):
            read[-1] = read[-1]._replace(name=distinct)
            taken.add(name)
    return read, indicators, dropped


def _indicator(
    model: Any, constraint: Any, name: str, number: dict[int, int], names: dict[str, list[int]]
) -> Indicator:
    """PySCIPOpt tells of a negated binary only by its name."""
    binary, slack = model.getConsVars(constraint)[0], model.getSlackVarIndicator(constraint)
    on = binary.ptr() in number
    meant = [number[binary.ptr()]] if on else names.get(binary.name.removesuffix("_neg"), [])
    if len(meant) != 1 or slack.ptr() not in number:
        raise _Left("it has a negated variable")
    return Indicator(name, meant[0], on, number[slack.ptr()])


def _users_name(constraint: Any, variables: Collection[str]) -> str:
    """What the user wrote, where the constraint is one that SCIP made of something else."""
    name: str = constraint.name
    if constraint.isNonlinear() and OBJECTIVE_VARIABLES.get(name) in variables:
        return OBJECTIVE
    variable = name.removeprefix("semicont_").removesuffix("_semibound")
    if (
        constraint.getConshdlrName() == "bounddisjunction"
        and variable != name
        and variable in variables
    ):
        return f"the semi-continuous range of {variable}"
    return name


def _bodies(model: Any, constraints: list[Any]) -> dict[int, Polynomial]:
    """The nonlinear constraints that are quadratic, by their place in `constraints`."""
    places = [i for i, constraint in enumerate(constraints) if constraint.isNonlinear()]
    texts, numbers = polynomials.expressions(model) if places else ([], {})
    if places and (len(texts), len(numbers)) != (len(places), model.getNVars(transformed=False)):
        raise ValueError(
            "this version of SCIP writes its models in a way that jaxcover cannot follow"
        )
    bodies = {}
    for place, text in zip(places, texts, strict=True):
        try:
            bodies[place] = polynomials.parse(text, numbers)
        except NotQuadratic:
            continue
    return bodies


def _polynomial(
    model: Any, constraint: Any, number: dict[int, int], parsed: Polynomial | None
) -> Polynomial:
    kind = constraint.getConshdlrName()
    if kind == "nonlinear":
        if parsed is None:
            raise _Left("it is not quadratic")
        return parsed
    if kind not in _LINEAR:
        raise _Left(f"it is of type {kind}")
    body: Polynomial = collections.defaultdict(float)
    for variable, value in zip(
        model.getConsVars(constraint), model.getConsVals(constraint), strict=True
    ):
        if variable.ptr() not in number:
            raise _Left("it has a negated variable")
        body[number[variable.ptr()],] += value
    return body
