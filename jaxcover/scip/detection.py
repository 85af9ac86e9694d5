"""Find the covering rows in a SCIP model, and say why each other constraint is dropped.

A covering row is `sum_i delta_i x_i y_i >= r`, with integer `x` and all factors at least zero. A
`Problem` holds only such rows and linear constraints, so it is a relaxation of the model, and what
it leaves out is dropped. Users call `to_problem`. The command line and the SCIP separator call
`detect`, which does not warn. Both return a `Detected`, which has that `Problem`.

This module copies the linear, quadratic and indicator constraints of SCIP's original problem into a
`QuadraticModel`, whose column `i` is SCIP's variable `i`. The package `model.quadratic`, which
knows nothing of SCIP, infers the rows from that. A constraint's body is a `Polynomial`, which maps
a tuple of columns to the coefficient of their product, with `()` for the constant. An envelope is a
linear relaxation of a product, such as McCormick's.
"""

import collections
import dataclasses
import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyscipopt
from pyscipopt import SCIP_STAGE

from jaxcover.model.problem import Problem
from jaxcover.model.quadratic.inference import infer_rows
from jaxcover.model.quadratic.linearization import (
    Indicator,
    constraints_needing_envelopes,
    with_envelopes,
    with_indicators,
)
from jaxcover.model.quadratic.model import (
    OBJECTIVE_VARIABLES,
    Constraint,
    Polynomial,
    QuadraticModel,
    distinct_products,
)
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.heuristics.fixing import complete_solution
from jaxcover.scip.library import with_true_infinity
from jaxcover.scip.polynomials import quadratic_bodies
from jaxcover.support.clock import Clock

OBJECTIVE = "the objective"
"""The key of a nonlinear objective in `Detected.dropped`."""

_MAX_NAMES_IN_WARNING = 3
_LINEAR_HANDLERS = ("linear", "knapsack", "setppc", "logicor", "varbound")


@dataclasses.dataclass(frozen=True)
class Detected:
    """A relaxation of a SCIP model.

    Attributes:
        problem: its linear constraints and covering rows, with the upper bounds of the `x`
            tightened. Column `i` is `variables[i]`, and any further columns come after those.
        variables: those of SCIP's original problem. They must not be used after `freeProb()`.
        maximize: whether the model maximises, in which case `problem` has the negated objective.
        dropped: for each constraint that `problem` lacks, wholly or in part, the reason.
        inferred: a sentence for each sign, bound and row that the model only implies.
    """

    problem: Problem
    # Printing these would crash after `freeProb()`.
    variables: list[pyscipopt.Variable] = dataclasses.field(repr=False)
    maximize: bool
    dropped: dict[str, str]
    # The model owns the variables, so it must stay alive.
    _model: pyscipopt.Model = dataclasses.field(default=None, repr=False, compare=False)
    inferred: tuple[str, ...] = ()
    # The model's linear and quadratic constraints, with its indicators made linear.
    _quadratic: QuadraticModel = dataclasses.field(default=None, repr=False, compare=False)  # type: ignore[assignment]
    # Whether `_quadratic` is the whole model.
    _is_quadratic: bool = dataclasses.field(default=True, repr=False, compare=False)
    # Those of `dropped` that gave neither a covering row nor an envelope.
    _unused: tuple[str, ...] = dataclasses.field(default=(), repr=False, compare=False)

    def _complete(self, solution: np.ndarray, clock: Clock) -> Incumbent:
        """Try to turn a solution of the relaxation into one that meets all quadratic constraints.

        The relaxation lacks the dropped constraints, so its solution may violate them. The integer
        factors `x` are fixed, and the other variables are solved for. The result holds a checked
        `solution` and its cost. That is None if none was found within `clock`, a budget of time and
        iterations.
        """
        return complete_solution(self._quadratic, self.problem, solution, clock)


def to_problem(model: pyscipopt.Model, *, envelopes: bool = True) -> Detected:
    """Return the model's relaxation, which jaxcover's methods for lower bounds can take.

    The command `jaxcover bound` uses the same one. This function warns if it lacks a constraint,
    wholly or in part. A bound on it then still holds for the model, but a solution and the statuses
    `optimal` and `unbounded` are those of the relaxation.

    Args:
        envelopes: whether the products that the objective depends on get envelopes, and
            `sum x y >= r z`, with a binary `z`, is the covering row `sum x y + r (1 - z) >= r`.
            Each such product, and each such `1 - z`, is then a column, after the variables' own.
    """
    detected = detect(model, envelopes=envelopes)
    if detected.dropped:
        names = list(detected.dropped)
        listed = ", ".join(map(repr, names[:_MAX_NAMES_IN_WARNING]))
        if len(names) > _MAX_NAMES_IN_WARNING:
            listed += f" and {len(names) - _MAX_NAMES_IN_WARNING} more"
        warnings.warn(
            f"this problem is a relaxation that has dropped all or part of {listed} (see "
            "`dropped`): its bound holds for the model, but its solutions, `optimal` and "
            "`unbounded` may not",
            stacklevel=2,
        )
    return detected


def detect(model: pyscipopt.Model, *, envelopes: bool) -> Detected:
    """Return the model's relaxation as `to_problem` does, but with no warning of what it lacks.

    It is for a caller that tells the user itself, or that lets SCIP solve the whole model and only
    helps it. With `envelopes` the relaxation is stronger, and may have columns that are not SCIP's
    variables.
    """
    if model.getStage() == SCIP_STAGE.INIT:  # where any question about it would crash
        raise ValueError("the model holds no problem, as after freeProb()")
    variables = model.getVars(transformed=False)
    maximize = model.getObjectiveSense() == "maximize"

    read = _read_constraints(model, variables)
    dropped = read.dropped
    quadratic = QuadraticModel.of(_columns_of(model, variables, maximize), read.constraints)
    # Each indicator becomes a big-M constraint, unless the variables' bounds give it no M.
    quadratic, unbounded_indicators = with_indicators(quadratic, read.indicators)
    for name in unbounded_indicators:
        dropped[name] = "it is an indicator, and no bounds say how far it may be missed"
    is_quadratic = not dropped

    # An index below is one into `quadratic.constraints`, which are those with products.
    # `inferred.used` has those that gave a covering row, `inferred.lacking` says why one is not
    # kept in full, and `inferred.notes` has a sentence for each deduced sign, bound and row. The
    # option `with_indicators` makes `sum x y >= r z`, for a binary `z`, a row too.
    inferred = infer_rows(quadratic, with_indicators=envelopes)
    # Without these constraints the relaxation could be unbounded, so their products get envelopes.
    enveloped = constraints_needing_envelopes(quadratic, inferred) if envelopes else []
    for index, reason in inferred.lacking.items():
        name = quadratic.constraints[index].name
        if index in enveloped:
            dropped[name] = "its products are kept only within linear bounds"
        elif name == OBJECTIVE:  # SCIP's reader made this constraint of a nonlinear objective
            dropped[name] = "it has products"
        else:
            dropped[name] = reason
    used_names = {quadratic.constraints[index].name for index in (*inferred.used, *enveloped)}

    return Detected(
        problem=with_envelopes(quadratic, inferred.problem, enveloped),
        variables=variables,
        maximize=maximize,
        dropped=dropped,
        inferred=tuple(inferred.notes),
        _model=model,
        _quadratic=quadratic,
        # Whether `quadratic` is the whole model, so that we can check a solution without SCIP.
        _is_quadratic=is_quadratic,
        # The dropped constraints that gave neither a covering row nor an envelope.
        _unused=tuple(name for name in dropped if name not in used_names),
    )


def _columns_of(
    model: pyscipopt.Model, variables: list[pyscipopt.Variable], maximize: bool
) -> Problem:
    """Return the variables and the linear objective as a minimisation with no constraints.

    The `QuadraticModel` is built by adding the constraints to this. `c` is the cost vector, and
    `with_true_infinity` turns the large number that means infinity to SCIP into `inf`.
    """
    sign = -1 if maximize else 1
    return Problem(
        c=[sign * variable.getObj() for variable in variables],
        lower=[with_true_infinity(model, variable.getLbOriginal()) for variable in variables],
        upper=[with_true_infinity(model, variable.getUbOriginal()) for variable in variables],
        integer=[variable.vtype() in ("BINARY", "INTEGER") for variable in variables],
        offset=sign * model.getObjoffset(original=True),
        names=[variable.name for variable in variables],
    )


class _UnsupportedConstraint(Exception):
    """The constraint is dropped. The message is the reason that the user is given."""


class _ScipConstraints(NamedTuple):
    """A model's linear and quadratic constraints, its indicators, and why others are dropped."""

    constraints: list[Constraint]
    indicators: list[Indicator]
    dropped: dict[str, str]


def _read_constraints(
    model: pyscipopt.Model, variables: list[pyscipopt.Variable]
) -> _ScipConstraints:
    """Sort the original constraints into linear or quadratic ones, indicators, and dropped ones.

    SCIP lets constraints share a name, but the reasons for dropping them are reported by name. So
    one that may be reported gets its position in the model appended if its name is taken. `dropped`
    in the result maps each such name to its reason.
    """
    column_by_pointer = {variable.ptr(): column for column, variable in enumerate(variables)}
    columns_by_name: dict[str, list[int]] = {}
    for column, variable in enumerate(variables):
        columns_by_name.setdefault(variable.name, []).append(column)
    originals = model.getConss(transformed=False)
    # The polynomial of each quadratic constraint, by its index in `originals`.
    bodies = quadratic_bodies(model, originals)

    read = _ScipConstraints(constraints=[], indicators=[], dropped={})
    taken_names: set[str] = set()
    for index, original in enumerate(originals):
        name = _name_for_user(original, columns_by_name)
        unique_name = f"{name} (number {index + 1})" if name in taken_names else name
        try:
            if not original.isChecked() or original.isModifiable() or original.isLocal():
                raise _UnsupportedConstraint("it need not hold for every solution")
            if original.getConshdlrName() == "indicator":
                read.indicators.append(
                    _read_indicator(
                        model, original, unique_name, column_by_pointer, columns_by_name
                    )
                )
                taken_names.add(name)  # it is dropped later if it has no big M
                continue
            body = _read_body(model, original, column_by_pointer, bodies.get(index))
        except _UnsupportedConstraint as reason:
            read.dropped[unique_name] = str(reason)
            taken_names.add(name)
            continue

        constraint = _constraint_with_body(model, original, name, body)
        has_products = bool(distinct_products([constraint]))
        if has_products:  # a linear constraint is never dropped
            constraint = constraint._replace(name=unique_name)
            taken_names.add(name)
        read.constraints.append(constraint)
    return read


def _constraint_with_body(
    model: pyscipopt.Model, original: pyscipopt.Constraint, name: str, body: Polynomial
) -> Constraint:
    """Return SCIP's constraint `lhs <= body <= rhs` as ours, with the constant moved out of it.

    The `QuadraticModel` is made of such `Constraint`s. Their bounds have `inf` in place of the
    large number that means infinity to SCIP.
    """
    constant = body.pop((), 0.0)
    lower = with_true_infinity(model, model.getLhs(original)) - constant
    upper = with_true_infinity(model, model.getRhs(original)) - constant
    return Constraint(name, body, lower, upper)


def _read_body(
    model: pyscipopt.Model,
    constraint: pyscipopt.Constraint,
    column_by_pointer: dict[int, int],
    quadratic_body: Polynomial | None,
) -> Polynomial:
    """Return the body of a linear or quadratic constraint, or raise `_UnsupportedConstraint`.

    That exception's message is the reason for which the constraint is dropped. `_LINEAR_HANDLERS`
    are SCIP's types of linear constraint, such as knapsack and set packing.

    Args:
        column_by_pointer: the column of each original variable, by its address in SCIP. A negated
            variable, which equals `1 - z`, has an address of its own and no column.
        quadratic_body: the constraint's expression, if it is nonlinear and was parsed as quadratic.
    """
    handler = constraint.getConshdlrName()
    if handler == "nonlinear":
        if quadratic_body is None:
            raise _UnsupportedConstraint("it is not quadratic")
        return quadratic_body
    if handler not in _LINEAR_HANDLERS:
        raise _UnsupportedConstraint(f"it is of type {handler}")

    body: Polynomial = collections.defaultdict(float)
    variables = model.getConsVars(constraint)
    coefficients = model.getConsVals(constraint)
    for variable, coefficient in zip(variables, coefficients, strict=True):
        column = column_by_pointer.get(variable.ptr())
        if column is None:
            raise _UnsupportedConstraint("it has a negated variable")
        body[(column,)] += coefficient
    return body


def _read_indicator(
    model: pyscipopt.Model,
    constraint: pyscipopt.Constraint,
    name: str,
    column_by_pointer: dict[int, int],
    columns_by_name: dict[str, list[int]],
) -> Indicator:
    """Return an indicator constraint, which SCIP holds as "if the binary is 1, the slack is 0".

    One that is active at `z = 0` has the negated variable `1 - z` as its binary. PySCIPOpt reveals
    `z` only through the name `z_neg`, so the constraint is unsupported unless that name is unique.

    Args:
        name: what to call the constraint if it has to be reported as dropped.
        column_by_pointer: the column of each original variable, by its address in SCIP.
        columns_by_name: the columns of all variables that have each name.
    """
    binary = model.getConsVars(constraint)[0]
    slack = model.getSlackVarIndicator(constraint)
    is_active_at_one = binary.ptr() in column_by_pointer
    if is_active_at_one:
        binary_columns = [column_by_pointer[binary.ptr()]]
    else:
        binary_columns = columns_by_name.get(binary.name.removesuffix("_neg"), [])
    if len(binary_columns) != 1 or slack.ptr() not in column_by_pointer:
        raise _UnsupportedConstraint("it has a negated variable")
    # This says that the column `slack` is 0 whenever the column `binary` has the value `on`.
    return Indicator(
        name=name,
        binary=binary_columns[0],
        on=is_active_at_one,
        slack=column_by_pointer[slack.ptr()],
    )


def _name_for_user(constraint: pyscipopt.Constraint, variable_names: Collection[str]) -> str:
    """Return a constraint's name or, if SCIP's reader made it up, what the user wrote instead.

    SCIP's file reader makes a constraint of a nonlinear objective, and of a semi-continuous
    variable. The user would not recognise those names in a message about dropped constraints.
    """
    name: str = constraint.name
    # `OBJECTIVE_VARIABLES` maps the reader's name for an objective's constraint to that of its new
    # variable. `OBJECTIVE` is the text "the objective".
    if constraint.isNonlinear() and OBJECTIVE_VARIABLES.get(name) in variable_names:
        return OBJECTIVE
    variable = name.removeprefix("semicont_").removesuffix("_semibound")
    is_named_after_variable = variable != name and variable in variable_names
    if constraint.getConshdlrName() == "bounddisjunction" and is_named_after_variable:
        return f"the semi-continuous range of {variable}"
    return name
