"""A mixed-integer model with linear and quadratic constraints, as its user wrote it.

Files and SCIP models are read into this form, so that *covering rows* `sum delta x y >= r` can be
found in them. The body of a `Constraint` is a polynomial: a dict from monomials to coefficients. A
monomial is a sorted tuple of column (variable) numbers, `(j,)` for a linear term and `(i, j)` for a
*product* of two *factors*. A `QuadraticModel` has the quadratic `constraints`, and the rest in
`linear`. That is a `Problem`: the objective, the linear constraints, and the columns' `lower`,
`upper` and `integer`.

A *side* of a constraint `low <= body <= high` is one of its two inequalities, written with `>=`. A
`Side` holds it as `products + linear >= rhs`. Its `origin` is the constraint's number, and
`substituted` lists any columns that were later eliminated from it.
"""

import collections
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem, append_constraints

OBJECTIVE_VARIABLES = {"quadobj": "quadobjvar", "qmatrix": "qmatrixvar", "objcons": "nlobjvar"}
"""SCIP's readers move a nonlinear objective into a constraint, on a new variable. This maps the
names that they give such a constraint to the names of its variable."""

Monomial = tuple[int, ...]
"""The sorted column numbers of a term's factors."""

Polynomial = dict[Monomial, float]
"""The coefficient of each monomial."""


class Constraint(NamedTuple):
    """The linear or quadratic constraint `low <= body <= high`. The body has no constant."""

    name: str
    body: Polynomial
    low: float
    high: float


class QuadraticModel(NamedTuple):
    """A model with a linear objective, and linear and quadratic constraints.

    Attributes:
        linear: the columns, the objective and the linear constraints.
        linear_names: the names of those constraints.
        constraints: the quadratic ones.
    """

    linear: Problem
    linear_names: tuple[str, ...]
    constraints: list[Constraint]

    @classmethod
    def of(cls, columns: Problem, constraints: Sequence[Constraint]) -> "QuadraticModel":
        """Build a model, sorting its constraints into the linear ones and those with products.

        `columns` is a `Problem` that gives the objective and the columns' bounds, and has no
        covering rows. The linear constraints are appended to it.
        """
        linear = []
        quadratic = []
        for constraint in constraints:
            if distinct_products([constraint]):
                quadratic.append(constraint)
            else:
                linear.append(constraint)
        return cls(
            linear=append_linear(columns, linear),
            linear_names=tuple(constraint.name for constraint in linear),
            constraints=quadratic,
        )


class Side(NamedTuple):
    """The inequality `products + linear >= rhs`. Its numbers are floats or `Fraction`s, and exact.

    Attributes:
        origin: the number of the constraint that it comes from. The model's linear constraints
            are counted after its quadratic ones.
        products: the coefficient of each pair of columns.
        linear: the coefficient of each single column.
        substituted: for each column that was eliminated, the origin of the side that was used.
    """

    origin: int
    products: Mapping[Monomial, float | Fraction]
    linear: Mapping[int, float | Fraction]
    rhs: float | Fraction
    substituted: dict[int, int]


def sides_of(model: QuadraticModel, origin: int) -> Iterator[Side]:
    """Yield the finite sides of quadratic constraint number `origin`. The upper one is negated.

    Callers can then treat every constraint as `>=`, such as when they test it for a covering row.
    """
    constraint = model.constraints[origin]
    for sign, rhs in ((1, constraint.low), (-1, -constraint.high)):
        if rhs > -math.inf:
            yield _as_side(origin, constraint.body, sign, rhs)


def _as_side(origin: int, body: Polynomial, sign: int, rhs: float) -> Side:
    """Return the side `sign * body >= rhs`, with its products apart from its linear terms.

    `sign` is 1 for a constraint's lower bound, and -1 for its upper bound, whose `rhs` the caller
    has negated.
    """
    products: Polynomial = {}
    linear = {}
    for monomial, value in body.items():
        if len(monomial) == 2:
            products[monomial] = sign * value
        elif len(monomial) == 1:
            (column,) = monomial
            linear[column] = sign * value
    return Side(origin=origin, products=products, linear=linear, rhs=rhs, substituted={})


def distinct_products(constraints: Iterable[Constraint]) -> list[Monomial]:
    """Return the pair of factors of each distinct product, in the order of first appearance.

    The list is empty just if all the constraints are linear. Callers use it to test for that, and
    to check, fix or linearise each product once.
    """
    pairs: dict[Monomial, None] = {}
    for constraint in constraints:
        for monomial in constraint.body:
            if len(monomial) == 2:
                pairs[monomial] = None
    return list(pairs)


def append_linear(problem: Problem, constraints: Sequence[Constraint], **changes: Any) -> Problem:
    """Return the problem with these constraints too, which must have no products.

    This moves them from polynomials into the problem's sparse matrix. `changes` are new values for
    other arguments of `Problem`'s constructor, which checks the result.
    """
    values = []
    indices = []
    starts = [0]
    for constraint in constraints:
        for (column,), value in constraint.body.items():
            values.append(value)
            indices.append(column)
        starts.append(len(values))
    A = sparse.csr_array((values, indices, starts), shape=(len(constraints), len(problem.c)))
    lower = [constraint.low for constraint in constraints]
    upper = [constraint.high for constraint in constraints]
    return append_constraints(problem, A, lower, upper).replace(**changes)


def with_factors_fixed(model: QuadraticModel, point: np.ndarray, preferred: np.ndarray) -> Problem:
    """Fix a factor of each product at its value in `point`, and return the linear problem left.

    Whatever is feasible for that problem is feasible for the model. The columns whose numbers are
    in `preferred` are fixed in any case. Of a product that has none of them, the factor with the
    smaller `upper - lower` is fixed, which counts as infinite for a continuous column. This lets a
    linear solver find values of the other columns that make an approximate solution feasible.
    """
    problem = model.linear
    fixed = set(preferred.tolist())
    domain_width = np.where(problem.integer, problem.upper - problem.lower, np.inf)
    for pair in distinct_products(model.constraints):
        if fixed.isdisjoint(pair):
            fixed.add(min(pair, key=lambda column: domain_width[column]))

    columns = sorted(fixed)
    lower = problem.lower.copy()
    upper = problem.upper.copy()
    lower[columns] = point[columns]
    upper[columns] = point[columns]
    linear = [_insert_fixed_factors(constraint, fixed, point) for constraint in model.constraints]
    return append_linear(problem, linear, lower=lower, upper=upper)


def _insert_fixed_factors(constraint: Constraint, fixed: set[int], point: np.ndarray) -> Constraint:
    """Make a constraint linear, by putting in the value at `point` for a factor of each product.

    Every product must have a factor among the `fixed` columns. A linear solver can then optimise
    over the other columns.
    """
    body: Polynomial = collections.defaultdict(float)
    for monomial, value in constraint.body.items():
        # Fixed factors sort first, and the last factor stays a variable. So a linear term, which
        # has only one factor, is unchanged.
        *factors_to_replace, column = sorted(monomial, key=lambda factor: factor not in fixed)
        body[(column,)] += value * float(point[factors_to_replace].prod())
    return constraint._replace(body=body)
