"""A model as its user wrote it, and the linear problem that is left when factors are fixed."""

import collections
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem, extended_by

OBJECTIVE_VARIABLES = {"quadobj": "quadobjvar", "qmatrix": "qmatrixvar", "objcons": "nlobjvar"}
"""SCIP's readers move a nonlinear objective into one of these constraints, on a new variable."""

Polynomial = dict[tuple[int, ...], float]
"""Coefficients by monomial, a sorted tuple of column numbers."""


class Constraint(NamedTuple):
    """`low <= body <= high`. The body has no constant."""

    name: str
    body: Polynomial
    low: float
    high: float


class Quadratic(NamedTuple):
    """`linear` has the columns, the objective and the linear constraints, named `linear_names`."""

    linear: Problem
    linear_names: tuple[str, ...]
    constraints: list[Constraint]

    @classmethod
    def of(cls, columns: Problem, constraints: Sequence[Constraint]) -> "Quadratic":
        """From a problem with no rows, and further constraints of either kind."""
        linear = [each for each in constraints if not pairs_of([each])]
        others = [each for each in constraints if pairs_of([each])]
        return cls(with_linear(columns, linear), tuple(each.name for each in linear), others)


def pairs_of(constraints: Iterable[Constraint]) -> list[tuple[int, ...]]:
    """The factors of each distinct product."""
    monomials = (monomial for each in constraints for monomial in each.body)
    return list(dict.fromkeys(monomial for monomial in monomials if len(monomial) == 2))


def with_linear(problem: Problem, constraints: Sequence[Constraint], **changes: Any) -> Problem:
    """The problem with these constraints too, which must have no products."""
    entries = [value for each in constraints for value in each.body.values()]
    at = [column for each in constraints for (column,) in each.body]
    starts = np.cumsum([0, *(len(each.body) for each in constraints)])
    A = sparse.csr_array((entries, at, starts), shape=(len(constraints), len(problem.c)))
    sides = [each.low for each in constraints], [each.high for each in constraints]
    return extended_by(problem, A, *sides).replace(**changes)


def with_factors_fixed(model: Quadratic, point: np.ndarray, first: np.ndarray) -> Problem:
    """Fix one factor of each product at `point`. What is feasible then is so for the model.

    The columns `first` are fixed in any case. Of two other factors, the one with less choice is.
    """
    problem, fixed = model.linear, set(first.tolist())
    choice = np.where(problem.integer, problem.upper - problem.lower, np.inf)
    for pair in pairs_of(model.constraints):
        if fixed.isdisjoint(pair):
            fixed.add(min(pair, key=lambda column: choice[column]))

    def made_linear(constraint: Constraint) -> Constraint:
        body: Polynomial = collections.defaultdict(float)
        for monomial, value in constraint.body.items():
            *held, free = sorted(monomial, key=lambda column: column not in fixed)
            body[free,] += value * float(point[held].prod())
        return constraint._replace(body=body)

    lower, upper, columns = problem.lower.copy(), problem.upper.copy(), sorted(fixed)
    lower[columns] = upper[columns] = point[columns]
    linear = [made_linear(each) for each in model.constraints]
    return with_linear(problem, linear, lower=lower, upper=upper)
