"""Build a random model column by column, and transform it into an equivalent, badly scaled one.

A `Problem` minimises `c . z + offset` subject to the constraints `A_lower <= A z <= A_upper`,
bounds on its columns `z`, and covering **rows** `sum_i delta_i x_i y_i >= r`. A `Row` has the
column numbers `x` and `y`, and may have `linear` terms on its left side. `drawing.py` and
`medium_drawing.py` collect the stress test's models in a `ModelBuilder`.

A `DrawnModel` has such a model as `plain`, with ordinary numbers, so that a reference solver can
solve it. The methods under test, which compute bounds on its optimum, get it only after its
`Transformation`, which is meant to provoke rounding errors. That divides each column, constraint
and row, and the cost, by a scale factor called its **unit**. It also moves the constraints'
right-hand sides by about `ulps` units in the last place. For each `(column, factor)` in `copies`,
it adds a column that equals `factor * z[column]`. If its number `objective` is not 0, a new column
`w` is minimised in place of `c . z`, subject to `objective * w = objective * c . z`.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem
from jaxcover.rows import Row
from jaxcover.support.csr import repeat_indices


class ColumnData(NamedTuple):
    """The cost and the domain of one column."""

    cost: float
    lower: float
    upper: float
    is_integer: bool


class _LinearConstraint(NamedTuple):
    """`lower <= sum of coefficients[j] * z[j] <= upper`."""

    coefficients: dict[int, float]
    lower: float
    upper: float


class ModelBuilder:
    """Collects a model's columns, constraints and rows, and makes a `Problem` of them.

    Attributes:
        columns: those that have been added, by their numbers.
        rows: the covering rows. The caller appends to this list, or changes it.
    """

    def __init__(self) -> None:
        """Start a model with no columns, constraints or rows."""
        self.columns: list[ColumnData] = []
        self.rows: list[Row] = []
        self._constraints: list[_LinearConstraint] = []

    def column(
        self, cost: float = 0, lower: float = 0, upper: float = math.inf, integer: bool = False
    ) -> int:
        """Add a column, and return its number."""
        self.columns.append(ColumnData(cost=cost, lower=lower, upper=upper, is_integer=integer))
        return len(self.columns) - 1

    def constrain(self, coefficients: Mapping[int, Any], lower: float, upper: float) -> None:
        """Add the constraint `lower <= sum of coefficients[j] * z[j] <= upper`."""
        self._constraints.append(_LinearConstraint(dict(coefficients), lower=lower, upper=upper))

    def problem(self, offset: float = 0.0) -> Problem:
        """Return the model as it stands, with this constant in its objective."""
        values: list[float] = []
        columns: list[int] = []
        for constraint in self._constraints:
            values += constraint.coefficients.values()
            columns += constraint.coefficients.keys()
        lengths = np.array([len(each.coefficients) for each in self._constraints], int)
        # These are the constraint's number and the column's number for each of the `values`.
        coordinates = (repeat_indices(lengths), np.array(columns, int))
        A = sparse.csr_array(
            (values, coordinates), shape=(len(self._constraints), len(self.columns))
        )
        return Problem(
            [column.cost for column in self.columns],
            self.rows,
            A=A,
            A_lower=[constraint.lower for constraint in self._constraints],
            A_upper=[constraint.upper for constraint in self._constraints],
            lower=[column.lower for column in self.columns],
            upper=[column.upper for column in self.columns],
            integer=[column.is_integer for column in self.columns],
            offset=offset,
        )


class Transformation(NamedTuple):
    """Another way to write a plain model. Case files store these fields by their names.

    Attributes:
        column_units: one for each column, and 1 for an integer one.
        constraint_units: one for each linear constraint.
        row_units: one for each covering row.
        cost_unit: that of the objective.
        ulps: by how many units in the last place each constraint's right-hand sides are off.
        copies: `(column, factor)` pairs. Each adds a column that equals `factor * z[column]`.
        objective: if not 0, the coefficient of a new free column that equals the objective.
        forms: for each row, the name of a form in which a user might have written it. With None,
            all are written as they are. `transformed` ignores these, since only some checks can
            take them.
    """

    column_units: list[float]
    constraint_units: list[float]
    row_units: list[float]
    cost_unit: float
    ulps: list[int]
    copies: list[tuple[int, float]]
    objective: float
    forms: list[str] | None = None


class DrawnModel(NamedTuple):
    """A plain model, and the transformation with which the methods get it.

    The exact oracle reads the numbers of `plain` as decimals: there 0.1 is one tenth.
    """

    plain: Problem
    transformation: Transformation


def transformed(model: DrawnModel) -> Problem:
    """Return the model after its transformation, as the methods under test get it.

    The plain model's columns come first. Up to rounding, the optimum is the plain model's divided
    by the unit of the cost.
    """
    transformation = model.transformation
    problem = _in_other_units(model.plain, transformation)
    for column, factor in transformation.copies:
        weights = np.where(np.arange(len(problem.c)) == column, factor, 0.0)
        problem = _with_auxiliary_column(problem, weights, factor=1.0, lower=0.0)
    if transformation.objective:
        factor = transformation.objective
        problem = _with_auxiliary_column(problem, factor * problem.c, factor=factor, lower=-np.inf)
        c = np.zeros(len(problem.c))
        c[-1] = 1
        problem = problem.replace(c=c)
    return problem


def _in_other_units(plain: Problem, transformation: Transformation) -> Problem:
    """Rescale a model's columns, constraints, rows and costs, and perturb its right-hand sides.

    This tests that the computed bounds do not depend on good scaling, or on exact data.
    """
    column_units = np.array(transformation.column_units)
    constraint_units = np.array(transformation.constraint_units)
    perturbation = 1 + np.finfo(float).eps * np.array(transformation.ulps)
    A = plain.A.tocoo(copy=True)
    if (len(constraint_units), len(column_units)) != A.shape:
        raise ValueError("each column and each constraint needs one unit")
    A.data = A.data * column_units[A.col] / constraint_units[A.row]
    rows = [
        _row_in_other_units(row, column_units, row_unit)
        for row, row_unit in zip(plain.rows, transformation.row_units, strict=True)
    ]
    return Problem(
        plain.c * column_units / transformation.cost_unit,
        rows,
        A=A,
        A_lower=plain.A_lower / constraint_units * perturbation,
        A_upper=plain.A_upper / constraint_units * perturbation,
        lower=plain.lower / column_units,
        upper=plain.upper / column_units,
        integer=plain.integer,
        offset=plain.offset / transformation.cost_unit,
    )


def _row_in_other_units(row: Row, column_units: np.ndarray, row_unit: float) -> Row:
    """Rescale a covering row. Its `x` are integers and keep their scale, unlike its `y`.

    The whole row is divided by `row_unit`.
    """
    linear = {
        column: value * column_units[column] / row_unit
        for column, value in (row.linear or {}).items()
    }
    delta = row.delta * column_units[row.y] / row_unit
    return Row(row.x, row.y, r=row.r / row_unit, delta=delta, linear=linear)


def _with_auxiliary_column(
    problem: Problem, weights: np.ndarray, factor: float, lower: float
) -> Problem:
    """Add a continuous column `w >= lower` of no cost, defined by `factor w = weights . z`.

    This makes a copy of a column, or a column that equals the objective, and leaves the optimum as
    it is.
    """
    old_constraints = [problem.A, None]
    definition = [sparse.csr_array([weights]), np.array([[-factor]])]
    return problem.replace(
        c=np.append(problem.c, 0),
        A=sparse.block_array([old_constraints, definition]),
        A_lower=np.append(problem.A_lower, 0),
        A_upper=np.append(problem.A_upper, 0),
        lower=np.append(problem.lower, lower),
        upper=np.append(problem.upper, np.inf),
        integer=np.append(problem.integer, False),
    )
