"""Write a model's covering rows as users do, in forms that hide them but keep the optimum.

A covering row is `body >= r`, where its **body** is `sum_i delta_i x_i y_i` and any linear terms. A
**form** is an equivalent way to state it by general quadratic constraints, often with new columns.
To write it **plainly** is to add `body >= r` as it is. `checks.py` and `in_scip.py` use the forms
to test that the library's detection of covering rows, in `model.quadratic`, finds the rows again.

Each form is a function that adds to a `_QuadraticBuilder`. Its `problem` has the columns, the costs
`c` and the linear constraints, and its `constraints` are those that the forms have added. A
polynomial is a dict of coefficients by monomial, and a monomial is a sorted tuple of column
numbers, so `(j,)` is column `j` itself. `add_column` and `add_binary` return a new column as a
monomial, and `constrain(polynomial, lower, upper)` has no upper bound by default. A `Row` has the
column numbers `x` and `y`. `replace_unchecked` copies a `Problem` with some fields changed, without
validation.
"""

import collections
import functools
import math
from collections.abc import Callable

from jaxcover.model.problem import Problem, append_columns, replace_unchecked
from jaxcover.model.quadratic.model import Constraint, Polynomial, QuadraticModel
from jaxcover.rows import Row


class _QuadraticBuilder:
    """A problem's columns and linear constraints, and what the forms add in place of its rows."""

    def __init__(self, problem: Problem) -> None:
        """Start from the problem without its covering rows, which the forms then write."""
        self.problem = replace_unchecked(problem, rows=())
        self.constraints: list[Constraint] = []

    def add_column(
        self, lower: float, upper: float = math.inf, *, integer: bool = False
    ) -> tuple[int]:
        """Add a column of no cost, and return it as a monomial."""
        # The list has the names of the new columns: one, with no name.
        self.problem = append_columns(self.problem, [""], lower=lower, upper=upper, integer=integer)
        return (len(self.problem.c) - 1,)

    def add_binary(self) -> tuple[int]:
        """Add a binary column of no cost, and return it as a monomial."""
        return self.add_column(lower=0, upper=1, integer=True)

    def constrain(self, polynomial: Polynomial, lower: float, upper: float = math.inf) -> None:
        """Add the constraint `lower <= polynomial <= upper`."""
        self.constraints.append(Constraint(f"c{len(self.constraints)}", polynomial, lower, upper))

    def change_column(self, field: str, column: int, value: float) -> None:
        """Set one column's entry in a field of the problem, such as "c", "lower" or "integer".

        Some forms hide a row by moving a column's bound, cost or integrality into constraints.
        """
        values = getattr(self.problem, field).copy()
        values[column] = value
        self.problem = replace_unchecked(self.problem, **{field: values})


def _body(row: Row) -> Polynomial:
    """Return a row's body as a polynomial. Products of the same two columns are added up.

    Every form starts from this.
    """
    products: Polynomial = collections.defaultdict(float)
    for x, y, weight in zip(row.x.tolist(), row.y.tolist(), row.delta.tolist(), strict=True):
        products[min(x, y), max(x, y)] += weight
    linear_terms: Polynomial = {(column,): value for column, value in (row.linear or {}).items()}
    return products | linear_terms


def _write_plain(builder: _QuadraticBuilder, row: Row) -> None:
    """Write `body >= r`, which hides nothing."""
    builder.constrain(_body(row), row.r)


def _write_with_surplus(builder: _QuadraticBuilder, row: Row) -> None:
    """Write the equality `body - surplus = r`, with a new column `surplus >= 0`.

    This tests that a row is detected in an equality.
    """
    surplus = builder.add_column(lower=0)
    builder.constrain(_body(row) | {surplus: -1}, row.r, row.r)


def _write_with_variable_rhs(builder: _QuadraticBuilder, row: Row) -> None:
    """Write `body >= r t`, with a new column `t >= 1`.

    This tests that a right-hand side is detected from a column's lower bound.
    """
    multiple = builder.add_column(lower=1)
    builder.constrain(_body(row) | {multiple: -row.r}, 0)


def _write_with_indicator(builder: _QuadraticBuilder, row: Row) -> None:
    """Write `body >= r on`, for a binary `on` that only other constraints force to be 1.

    Two more binaries sum to 1, and `on` is at least their sum. This tests that a row is detected
    when a binary multiplies its right-hand side.
    """
    on = builder.add_binary()
    first = builder.add_binary()
    second = builder.add_binary()
    builder.constrain({first: 1, second: 1}, 1, 1)
    builder.constrain({first: -1, second: -1, on: 1}, 0)
    builder.constrain(_body(row) | {on: -row.r}, 0)


def _write_as_total(builder: _QuadraticBuilder, row: Row) -> None:
    """Write `body = free_part + bounded_part` for two new columns, whose sum is at least `r`.

    This tests that a row is detected when its right-hand side is in another constraint.
    """
    free_part = builder.add_column(lower=-math.inf)
    bounded_part = builder.add_column(lower=0, upper=row.r)
    builder.constrain(_body(row) | {free_part: -1, bounded_part: -1}, 0, 0)
    builder.constrain({free_part: 1, bounded_part: 1}, row.r)


def _write_with_product_columns(builder: _QuadraticBuilder, row: Row, *, is_equality: bool) -> None:
    """Write the row as a linear constraint, in which a new column `z` replaces each product.

    With `is_equality`, `z` is free and `r z = delta x y`. Without it, `z >= 0` and
    `r z <= delta x y`. This tests that a row is detected when each product is in a constraint of
    its own.
    """
    linear_body: Polynomial = {}
    for monomial, value in _body(row).items():
        if len(monomial) == 1:
            linear_body[monomial] = value
            continue
        product = builder.add_column(lower=-math.inf if is_equality else 0)
        builder.constrain({monomial: value, product: -row.r}, 0, 0 if is_equality else math.inf)
        linear_body[product] = row.r
    builder.constrain(linear_body, row.r)


def _write_with_implied_signs(builder: _QuadraticBuilder, row: Row) -> None:
    """Write the row plainly, but turn the lower bounds of its `x` and `y` into constraints.

    The bounds of the columns then no longer show that they are nonnegative.
    """
    for column in {*row.x.tolist(), *row.y.tolist()}:
        lower = builder.problem.lower[column]
        if lower > -math.inf:
            builder.constrain({(column,): -1}, -math.inf, -lower)
            builder.change_column("lower", column, -math.inf)
    _write_plain(builder, row)


def _write_with_binary_digits(builder: _QuadraticBuilder, row: Row) -> None:
    """Write the row plainly, but with each `x` a continuous column that equals a sum of binaries.

    The binaries are its digits in base 2, so `x` is an integer only by implication.
    """
    for column in row.x.tolist():
        if builder.problem.integer[column]:
            digit_count = int(builder.problem.upper[column]).bit_length()
            digits: Polynomial = {builder.add_binary(): 2**place for place in range(digit_count)}
            builder.constrain(digits | {(column,): -1}, 0, 0)
            builder.change_column("integer", column, False)
    _write_plain(builder, row)


def _write_with_product_in_cost(builder: _QuadraticBuilder, row: Row, *, is_direct: bool) -> None:
    """Write the row plainly, but move the cost of `y = row.y[0]`, if positive, onto products.

    Two binaries sum to 1, and a new column is at least the sum of their products with `y`. That
    column takes over the cost if `is_direct` is set. Otherwise a second one does, which a linear
    constraint makes at least the first. This tests the detection on models whose cost depends on
    products that are in no row.
    """
    y = int(row.y[0])
    cost = builder.problem.c[y]
    if cost > 0:
        first = builder.add_binary()
        second = builder.add_binary()
        column_with_cost = builder.add_column(lower=-math.inf)
        builder.constrain({first: 1, second: 1}, 1, 1)
        builder.constrain({(y, *first): -1, (y, *second): -1, column_with_cost: 1}, 0)
        if not is_direct:
            sum_of_products = column_with_cost
            column_with_cost = builder.add_column(lower=0)
            builder.constrain({column_with_cost: 1, sum_of_products: -1}, 0)
        (cost_column,) = column_with_cost
        builder.change_column("c", y, 0)
        builder.change_column("c", cost_column, cost)
    _write_plain(builder, row)


FORMS: dict[str, Callable[[_QuadraticBuilder, Row], None]] = {
    "plain": _write_plain,
    "surplus": _write_with_surplus,
    "variable right side": _write_with_variable_rhs,
    "total": _write_as_total,
    "z = x y": functools.partial(_write_with_product_columns, is_equality=True),
    "z <= x y": functools.partial(_write_with_product_columns, is_equality=False),
    "implied signs": _write_with_implied_signs,
    "binary digits": _write_with_binary_digits,
    "product in the objective": functools.partial(_write_with_product_in_cost, is_direct=True),
    "product in the cost's constraint": functools.partial(
        _write_with_product_in_cost, is_direct=False
    ),
    "switched demand": _write_with_indicator,
}
"""Each form by its name. Case files store the names, and the order decides what a seed draws."""

FORMS_WITH_PRODUCT_IN_COST = ("product in the objective", "product in the cost's constraint")
"""The forms whose relaxation may be weaker than that of the plain rows."""


def written_in_forms(problem: Problem, forms: list[str] | None) -> QuadraticModel:
    """Return the problem with each row in the form that is named for it, or all plain for None.

    The problem's own columns and linear constraints come first, and the latter are named by their
    numbers. `forms` has a key of `FORMS`, the table of forms, for each row. A `QuadraticModel` is a
    linear problem with added quadratic constraints, as it might be read from a user's file.
    """
    builder = _QuadraticBuilder(problem)
    for row, form in zip(problem.rows, forms or ["plain"] * len(problem.rows), strict=True):
        FORMS[form](builder, row)
    model = QuadraticModel.of(builder.problem, builder.constraints)
    own_names = tuple(map(str, range(problem.A.shape[0])))
    return model._replace(linear_names=own_names + model.linear_names)
