"""The exact optimum of a small model: try every integer point, and solve the rest in `Fraction`s.

A `Problem` minimises `c . z + offset` subject to `A_lower <= A z <= A_upper`, bounds on its columns
`z`, and covering rows `sum_i delta_i x_i y_i >= r`. A row's `x` and `y` list the indices of its
columns, and the `x` are integer. It may also have `linear` terms. With the integer columns fixed,
an LP is left, and the dual simplex method solves it. `checks.py` tests the library's lower bounds
and cuts against the result. This solver uses no cuts, scaling or tolerances, and reads each float
as the decimal that Python prints for it.

The method begins at a **start**: an integer point with each continuous column at its **cheaper
bound**, which is the upper one if its cost is negative and else the lower one. Its tableau has each
constraint's slack, each continuous column and the cost as a function of the nonbasic variables,
which are at 0 and may grow. At first these are the columns' distances from their cheaper bounds. A
`_TableLine` is one row of the tableau: its `value`, and its `rates` of change in the nonbasic
variables. A `Vector` is a list of `Fraction`s, and an `_ExactConstraint` is
`sum of coefficients[j] z[j] >= rhs`.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcover.model.problem import Problem

MAX_INTEGER_POINTS = 100_000

Vector = list[Fraction]


class ExactOptimum(NamedTuple):
    """The minimum of a model, and a point that attains it.

    Attributes:
        feasible_points: all those that were met on the way, the optimal one among them.
    """

    value: Fraction
    point: Vector
    feasible_points: list[Vector]


class _ExactConstraint(NamedTuple):
    """The sum of `coefficients[j] * z[j]` is at least `rhs`."""

    coefficients: dict[int, Fraction]
    rhs: Fraction


class _TableLine(NamedTuple):
    """A quantity that equals `value + sum of rates[q] * t[q]`, for the nonbasic variables `t`."""

    value: Fraction
    rates: Vector


def check_solvable(problem: Problem) -> None:
    """Raise a ValueError unless `optimum` can take this problem, as a model from a file may not."""
    has_no_cheaper_bound = (problem.c < 0) & np.isinf(problem.upper)
    if np.isinf(problem.lower).any() or has_no_cheaper_bound.any():
        raise ValueError(
            "every column needs a lower bound, and an upper one if its cost is negative"
        )
    value_counts = (problem.upper - problem.lower + 1)[problem.integer]
    if not math.prod(np.maximum(value_counts, 1).tolist()) <= MAX_INTEGER_POINTS:
        raise ValueError(f"the model has more than {MAX_INTEGER_POINTS:,} integer points")


def optimum(problem: Problem) -> ExactOptimum | None:
    """Return the minimum of a problem that passes `check_solvable`, or None if it is infeasible.

    With the continuous columns at their cheaper bounds, an integer point's cost is a lower bound on
    its LP. The points are tried in that order, until none that is left can improve on the best. The
    result also has all feasible points that were met, on which the library's cuts are tested.
    """
    c = _decimals(problem.c)
    continuous = np.flatnonzero(~problem.integer).tolist()
    linear_constraints = list(_linear_constraints(problem))
    starts = sorted((_dot(c, start), start) for start in _starts(problem))

    feasible_points: list[Vector] = []
    least_cost: Fraction | float = math.inf
    for lower_bound, start in starts:
        if lower_bound >= least_cost:
            break
        constraints = [*linear_constraints, *_rows_with_x_fixed(problem, start)]
        point = _solve_lp(c, start, continuous, constraints)
        if point is not None:
            feasible_points.append(point)
            least_cost = min(least_cost, _dot(c, point))
    if not feasible_points:
        return None
    best = min(feasible_points, key=lambda point: _dot(c, point))
    value = _dot(c, best) + _decimal(problem.offset)
    return ExactOptimum(value=value, point=best, feasible_points=feasible_points)


@functools.lru_cache(maxsize=4096)
def _decimal(value: float) -> Fraction:
    """Return the number as it is written, and not its binary value: 0.1 is one tenth.

    The random test models have short decimals as data, so this keeps their equalities exact.
    """
    return Fraction(repr(float(value)))


def _decimals(values: Iterable[float]) -> Vector:
    """Return each float as the decimal that Python prints for it, for exact arithmetic."""
    return [_decimal(value) for value in values]


def _dot(left: Vector, right: Vector) -> Fraction:
    """Return the dot product. Zeros are skipped, since arithmetic on `Fraction`s is slow."""
    return sum((p * q for p, q in zip(left, right, strict=True) if p and q), Fraction(0))


def _starts(problem: Problem) -> Iterator[Vector]:
    """Yield every choice of values for the integer columns within their bounds, as a start.

    The continuous columns are at their cheaper bounds, where the dual simplex method begins.
    """
    cheaper_bounds = _decimals(np.where(problem.c < 0, problem.upper, problem.lower))
    integer_columns = np.flatnonzero(problem.integer).tolist()
    ranges = [
        range(math.ceil(problem.lower[j]), math.floor(problem.upper[j]) + 1)
        for j in integer_columns
    ]
    for values in itertools.product(*ranges):
        start = cheaper_bounds.copy()
        for column, value in zip(integer_columns, values, strict=True):
            start[column] = Fraction(value)
        yield start


def _linear_constraints(problem: Problem) -> Iterator[_ExactConstraint]:
    """Yield each finite bound of a linear constraint or a continuous column, written as `>=`.

    These are the part of the LP that is the same for every integer point.
    """
    is_continuous = ~problem.integer
    identity = np.eye(len(problem.c))
    A = np.vstack([problem.A.toarray(), identity[is_continuous]])
    lower = np.concatenate([problem.A_lower, problem.lower[is_continuous]])
    upper = np.concatenate([problem.A_upper, problem.upper[is_continuous]])
    for dense_row, rhs in zip([*A, *-A], [*lower, *-upper], strict=True):
        if rhs > -math.inf:
            coefficients = {j: _decimal(value) for j, value in enumerate(dense_row) if value}
            yield _ExactConstraint(coefficients, _decimal(rhs))


def _rows_with_x_fixed(problem: Problem, z: Vector) -> Iterator[_ExactConstraint]:
    """Yield each covering row as the linear constraint that it is when its `x` are as in `z`."""
    for row in problem.rows:
        coefficients = {j: _decimal(value) for j, value in (row.linear or {}).items()}
        for x, y, weight in zip(row.x.tolist(), row.y.tolist(), row.delta, strict=True):
            coefficients[y] = coefficients.get(y, 0) + _decimal(weight) * z[x]
        yield _ExactConstraint(coefficients, _decimal(row.r))


def _solve_lp(
    c: Vector, start: Vector, continuous: list[int], constraints: list[_ExactConstraint]
) -> Vector | None:
    """Return the cheapest feasible point that differs from `start` only in the continuous columns.

    In `start` those must be at their cheaper bounds, so that the tableau is dual feasible. Each
    pivot takes the first negative slack to 0, by the nonbasic variable that does so at the least
    cost. Bland's rule breaks ties by the variables' labels, so the method cannot cycle. The result
    is None if no point is feasible.
    """
    directions = {j: Fraction(-1 if c[j] < 0 else 1) for j in continuous}
    slacks = []
    for constraint in constraints:
        slack = _slack_row(constraint, start, directions)
        if slack.value < 0 and not any(slack.rates):
            return None
        slacks.append(slack)
    columns = []
    for j in continuous:
        rates = [directions[j] if i == j else Fraction(0) for i in continuous]
        columns.append(_TableLine(start[j], rates))
    cost = _TableLine(Fraction(0), [abs(c[j]) for j in continuous])
    # Labels order the variables: negative for a column's distance from its bound, and a
    # constraint's number for its slack. The list has those of the nonbasic variables.
    labels = list(range(-len(continuous), 0))

    while True:
        leaving = next((i for i, slack in enumerate(slacks) if slack.value < 0), None)
        if leaving is None:
            break
        pivot = slacks[leaving]
        ratios = {
            q: (cost.rates[q] / rate, labels[q]) for q, rate in enumerate(pivot.rates) if rate > 0
        }
        if not ratios:
            return None
        entering = min(ratios, key=ratios.__getitem__)
        slacks = [_after_pivot(row, pivot, entering) for row in slacks]
        columns = [_after_pivot(row, pivot, entering) for row in columns]
        cost = _after_pivot(cost, pivot, entering)
        labels[entering] = leaving

    point = start.copy()
    for j, row in zip(continuous, columns, strict=True):
        point[j] = row.value
    return point


def _slack_row(
    constraint: _ExactConstraint, start: Vector, directions: dict[int, Fraction]
) -> _TableLine:
    """Return a constraint's slack at `start`, and its rate of change in each continuous column.

    This is its row in the first tableau. A column moves away from its cheaper bound, so
    `directions` has 1 for each that moves up, and -1 for each that moves down.
    """
    products = (value * start[j] for j, value in constraint.coefficients.items())
    slack = sum(products, -constraint.rhs)
    rates = [constraint.coefficients.get(j, 0) * sign for j, sign in directions.items()]
    return _TableLine(slack, rates)


def _after_pivot(line: _TableLine, pivot: _TableLine, entering: int) -> _TableLine:
    """Return a tableau row after the slack `pivot` has replaced nonbasic variable `entering`.

    The equation `pivot` is solved for the entering variable, and that is substituted in the tableau
    row `line`. The slack then takes over its position in `rates`.
    """
    if not line.rates[entering]:
        return line
    factor = line.rates[entering] / pivot.rates[entering]
    rates = [own - factor * other for own, other in zip(line.rates, pivot.rates, strict=True)]
    rates[entering] = factor
    return _TableLine(line.value - factor * pivot.value, rates)
