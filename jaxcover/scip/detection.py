"""Find the covering rows in a SCIP model, and say why the other constraints are none."""

import collections
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem
from jaxcover.model.rows import Row
from jaxcover.model.tightening import implied_upper
from jaxcover.scip import polynomials
from jaxcover.scip.polynomials import NotQuadratic, Polynomial

_LINEAR = ("linear", "knapsack", "setppc", "logicor", "varbound")


@dataclasses.dataclass(frozen=True)
class Detected:
    """A relaxation of a SCIP model.

    Attributes:
        problem: its linear constraints and covering rows, with `u` tightened.
            Column `i` is `variables[i]`.
        maximize: whether the model maximises, in which case `problem` has the negated objective.
        dropped: for each constraint that `problem` lacks, wholly or in part, the reason.
    """

    problem: Problem
    variables: list[Any]
    maximize: bool
    dropped: dict[str, str]
    _model: Any = dataclasses.field(default=None, repr=False, compare=False)  # owns `variables`
    _linear_names: tuple[str, ...] = dataclasses.field(default=(), repr=False, compare=False)


class _Left(Exception):
    """Why a constraint is left alone."""


class _Columns(NamedTuple):
    names: list[str]
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray


class _Terms(NamedTuple):
    """A covering row whose factors have no roles yet."""

    pairs: np.ndarray
    delta: np.ndarray
    r: float


def real(model: Any, value: float) -> float:
    """One of SCIP's numbers, with `inf` for what it counts as infinite."""
    return value * np.inf if model.isInfinity(abs(value)) else value


def to_problem(model: Any) -> Detected:
    """The model's original problem, as far as a `Problem` can hold it."""
    variables = model.getVars(transformed=False)
    number = {variable.ptr(): i for i, variable in enumerate(variables)}

    columns = _Columns(
        [variable.name for variable in variables],
        np.array([real(model, variable.getLbOriginal()) for variable in variables]),
        np.array([real(model, variable.getUbOriginal()) for variable in variables]),
        np.array([variable.vtype() in ("BINARY", "INTEGER") for variable in variables]),
    )
    constraints = model.getConss(transformed=False)
    bodies = _bodies(model, constraints)
    linear: list[tuple[Polynomial, float, float]] = []
    names: list[str] = []
    covering: list[_Terms] = []
    dropped: dict[str, str] = {}
    for place, constraint in enumerate(constraints):
        try:
            body = _polynomial(model, constraint, number, bodies.get(place))
            constant = body.pop((), 0.0)
            sides = (
                real(model, model.getLhs(constraint)) - constant,
                real(model, model.getRhs(constraint)) - constant,
            )
            if all(len(monomial) == 1 for monomial in body):
                linear.append((body, *sides))
                names.append(constraint.name)
                continue
            covering.append(_covering(body, *sides, columns))
            if np.isfinite(sides).all():
                raise _Left("only its covering side is kept")
        except _Left as reason:
            name = constraint.name
            dropped[name if name not in dropped else f"{name} (number {place + 1})"] = str(reason)

    maximize = model.getObjectiveSense() == "maximize"
    sign = -1 if maximize else 1
    entries = [value for body, *_ in linear for value in body.values()]
    at = [monomial[0] for body, *_ in linear for monomial in body]
    starts = np.cumsum([0, *(len(body) for body, *_ in linear)])
    problem = Problem(
        [sign * variable.getObj() for variable in variables],
        A=sparse.csr_array((entries, at, starts), shape=(len(linear), len(variables))),
        A_lower=[row[1] for row in linear],
        A_upper=[row[2] for row in linear],
        offset=sign * model.getObjoffset(original=True),
        **columns._asdict(),
    )
    upper = np.where(columns.integer, implied_upper(problem), columns.upper)
    rows = _with_roles(covering, columns._replace(upper=upper))
    problem = problem.replace(upper=upper, rows=rows)
    return Detected(problem, variables, maximize, dropped, model, tuple(names))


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
    if not constraint.isChecked() or constraint.isModifiable() or constraint.isLocal():
        raise _Left("it need not hold for every solution")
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


def _covering(body: Polynomial, low: float, high: float, columns: _Columns) -> _Terms:
    """`low <= body <= high` as a covering row."""
    products = {monomial: value for monomial, value in body.items() if len(monomial) == 2}
    for first, second in products:
        if first == second:
            raise _Left(f"it has the square of {columns.names[first]}")
    sign = 1 if min(products.values()) > 0 else -1
    if max(products.values()) > 0 > sign:
        raise _Left("its products have both signs, so one has a negative coefficient")
    r = low if sign > 0 else -high
    if r == -np.inf:
        raise _Left(
            "it limits its products from above: as a >= row, their coefficients are negative"
        )
    for (i, *rest), value in body.items():
        if not rest:
            if columns.lower[i] != columns.upper[i]:
                raise _Left(f"it has a linear term in {columns.names[i]}")
            r -= sign * value * columns.lower[i]
    pairs, delta = np.array(list(products)), sign * np.array(list(products.values()))
    for i in pairs[columns.lower[pairs] < 0][:1]:
        raise _Left(f"{columns.names[i]} may be negative")
    for first, second in pairs[~columns.integer[pairs].any(axis=1)][:1]:
        raise _Left(f"neither {columns.names[first]} nor {columns.names[second]} is integer")
    if r <= 0:
        raise _Left("its right side is not positive, so there is nothing to cover")
    if min(r, delta.min()) < 1e-19 or max(r, delta.max()) > 1e19:
        raise _Left("it has a number too small or too large for SCIP")
    return _Terms(pairs, delta, r)


def _with_roles(covering: list[_Terms], columns: _Columns) -> list[Row]:
    """Of two integer factors, `y` is the one in more rows, so that rows can be aggregated."""
    uses = np.zeros(len(columns.names))
    for terms in covering:
        uses[np.unique(terms.pairs)] += 1

    def fitness_as_y(i: int) -> tuple[bool, float, float]:
        return not columns.integer[i], uses[i], columns.upper[i]

    ordered = (
        np.array([sorted(pair, key=fitness_as_y) for pair in terms.pairs]) for terms in covering
    )
    return [
        Row(pairs[:, 0], pairs[:, 1], terms.r, terms.delta)
        for pairs, terms in zip(ordered, covering, strict=True)
    ]
