"""Draw small random models for stress tests of the methods that bound a model's optimum.

The **oracle** finds the exact optimum to compare with, by enumerating a model's integer points.

A model has one to three covering **rows** `sum_i delta_i x_i y_i >= r` with integer `x`, on one to
three columns `y`. Each product is a **term**. A **block** is one `y` with the `x` that multiply it,
and `blocks` maps each `y` to its `x`. Linear constraints put knapsacks on the blocks and tie the
blocks together. A `DrawnModel` has this model as `plain`, with short decimals as its numbers. Its
`Transformation` gives the equivalent but badly scaled model that the methods under test get.
`runner.py` calls `draw`.

A `ModelBuilder` collects a model. Its `column(cost, lower, upper)` adds a variable and returns its
number, and `constrain(coefficients, lower, upper)` adds a linear constraint. A `Row` takes the
numbers of its `x` and `y`, then `r`, `delta` and any linear terms.

`dice` is a random generator, with `chance(p)`, `pick` among options, `integer` in a range, and
`tenths` for a multiple of 0.1 in a range. It is seeded by the run's seed and the model's number.
A saved run resumes from those two alone, so the order of the draws must stay as it is.
"""

import math
import random
from typing import TypeVar

import numpy as np

from jaxcover.model.problem import Problem
from jaxcover.rows import Row
from jaxcover.stress.models.building import DrawnModel, ModelBuilder, Transformation
from jaxcover.stress.models.forms import FORMS

_MAX_INTEGER_POINTS = 700  # for the oracle to try
_MODELS_PER_SEED = 2**53

_Option = TypeVar("_Option")
_Blocks = dict[int, list[int]]
"""For each column `y`, the columns `x` that multiply it."""


class _Dice:
    """Random choices built on `random()`, the one method that is stable across Python versions."""

    def __init__(self, seed: int) -> None:
        """Start the sequence of random choices that this seed decides."""
        self._random = random.Random(seed).random

    def chance(self, probability: float) -> bool:
        """Return True with this probability."""
        return self._random() < probability

    def integer(self, least: int, most: int) -> int:
        """Return a uniformly random integer from `least` to `most`, both included."""
        return least + int(self._random() * (most - least + 1))

    def tenths(self, least: float, most: float) -> float:
        """Return a uniformly random multiple of 0.1 from `least` to `most`, both included.

        The oracle reads numbers as decimals, and short ones keep its rationals small.
        """
        return self.integer(round(10 * least), round(10 * most)) / 10

    def pick(self, *options: _Option) -> _Option:
        """Return one of the options at random. Listing one twice makes it twice as likely."""
        return options[self.integer(0, len(options) - 1)]


def draw(seed: int, number: int) -> DrawnModel:
    """Return the random small model with this `number` for this seed.

    Models are drawn until one has few enough integer points for the oracle.
    """
    dice = _Dice(seed * _MODELS_PER_SEED + number)
    builder = _draw_structure(dice)
    while _count_integer_points(builder) > _MAX_INTEGER_POINTS:
        builder = _draw_structure(dice)
    if dice.chance(0.3):
        _add_linear_terms(dice, builder)
    plain = builder.problem(offset=dice.pick(0, 0, 0, 100, -7.5))
    # From a dense array, A gets 32-bit indices. `medium_drawing.py` covers those of 64 bits.
    plain = plain.replace(A=plain.A.toarray())
    return DrawnModel(plain, _draw_transformation(dice, plain))


def _count_integer_points(builder: ModelBuilder) -> float:
    """Return how many combinations of values the bounds allow the integer columns.

    The oracle enumerates them, so a model with too many is drawn again.
    """
    integer_columns = [column for column in builder.columns if column.is_integer]
    return math.prod(column.upper - column.lower + 1 for column in integer_columns)


def _draw_structure(dice: _Dice) -> ModelBuilder:
    """Draw a model's columns, rows and constraints, but no linear terms in its rows yet."""
    builder = ModelBuilder()
    # An integer `y` gives terms in which both factors are integers.
    is_every_y_integer = dice.chance(0.15)
    blocks: _Blocks = {}
    for _ in range(dice.integer(1, 3)):
        is_integer = is_every_y_integer or dice.chance(0.1)
        y = _add_integer_y(dice, builder) if is_integer else _add_continuous_y(dice, builder)
        blocks[y] = []

    # This multiplies the cost of every `x`, so in some models none has a cost.
    x_cost_scale = 1 if dice.chance(0.6) else 0
    for _ in range(dice.integer(1, 3)):
        _add_row(dice, builder, blocks, x_cost_scale)
    for y, xs in blocks.items():
        if xs and dice.chance(0.75):
            _add_knapsack(dice, builder, xs)
        if dice.chance(0.25):
            _add_fixed_charge(dice, builder, y)
    _add_linking_constraints(dice, builder, blocks)
    return builder


def _every_x(blocks: _Blocks) -> list[int]:
    """Return the `x` columns of all blocks. A column is listed once for each term that has it.

    Later rows and constraints pick their columns from this list.
    """
    return [x for xs in blocks.values() for x in xs]


def _add_integer_y(dice: _Dice, builder: ModelBuilder) -> int:
    """Add an integer column `y` with a few values and a positive cost, and return its number.

    It gives rows in which both factors of a term are integers.
    """
    cost = dice.pick(1, 1, 2.5)
    lower = dice.pick(0, 0, 1)
    upper = dice.integer(3, 8)
    return builder.column(cost, lower, upper, integer=True)


def _add_continuous_y(dice: _Dice, builder: ModelBuilder) -> int:
    """Add a continuous column `y`, and return its number.

    It mostly has a positive cost and no upper bound. Only with a small bound may its cost be
    negative. That keeps the optimum finite.
    """
    upper = dice.pick(math.inf, math.inf, math.inf, dice.tenths(2, 15), 1e6)
    cost = dice.pick(1, dice.tenths(0.1, 4), dice.tenths(0.1, 4), dice.tenths(0.1, 4), 0.001, 0)
    if upper < 100 and dice.chance(0.2):
        cost = -dice.tenths(0.1, 1)
    lower = dice.pick(0, 0, 0, 0, dice.tenths(0.1, 2))
    return builder.column(cost, lower, upper)


def _add_row(dice: _Dice, builder: ModelBuilder, blocks: _Blocks, x_cost_scale: int) -> None:
    """Add a covering row on a random subset of the `y`, and add each term's `x` to its block.

    `x_cost_scale` multiplies the cost of each new `x`, and is 0 in a model where no `x` has a cost.
    """
    ys = [y for y in blocks if dice.chance(0.75)]
    if not ys:
        ys = [dice.pick(*blocks)]
    xs = [_new_or_shared_x(dice, builder, blocks, x_cost_scale) for _ in ys]
    weights = [dice.pick(1, 1, 1, 2, 3, 0.7) for _ in ys]
    r = dice.pick(dice.integer(1, 12), dice.tenths(0.5, 20))
    builder.rows.append(Row(xs, ys, r, weights))
    for x, y in zip(xs, ys, strict=True):
        blocks[y].append(x)


def _new_or_shared_x(dice: _Dice, builder: ModelBuilder, blocks: _Blocks, cost_scale: int) -> int:
    """Return the column for a term's `x`: mostly a new one, and at times an earlier row's.

    A new one's random cost is multiplied by `cost_scale`.
    """
    earlier = _every_x(blocks)
    if earlier and dice.chance(0.15):
        return dice.pick(*earlier)
    lower = dice.pick(0, 0, 0, 0, 0, 0, 1)
    upper = dice.pick(1, 2, 2, 3, 3, 5, 12)
    cost = dice.tenths(-0.5, 2) * cost_scale
    return builder.column(cost, lower, upper, integer=True)


def _add_knapsack(dice: _Dice, builder: ModelBuilder, xs: list[int]) -> None:
    """Add a knapsack on these columns whose capacity some integer point uses exactly.

    It is an inequality, a range or an equality. At times it is divided by 10, so that its numbers
    are not exact in binary. That point lies on the boundary, where a method that rounds wrongly
    would cut it off.
    """
    weights = {x: dice.pick(1, dice.integer(1, 5)) for x in xs}
    capacity = 0
    for x, weight in weights.items():
        largest_x = min(int(builder.columns[x].upper), 3)
        capacity += weight * dice.integer(1, largest_x)
    lower = dice.pick(-math.inf, -math.inf, capacity - 2, capacity)
    divisor = dice.pick(1, 1, 10)
    coefficients = {x: weight / divisor for x, weight in weights.items()}
    builder.constrain(coefficients, lower / divisor, capacity / divisor)


def _add_fixed_charge(dice: _Dice, builder: ModelBuilder, y: int) -> None:
    """Add a fixed charge: `y <= M indicator` for a new binary with a cost, and M up to 1e9.

    A big M tests the methods where an integrality tolerance would let `y` be positive for free.
    """
    indicator = builder.column(cost=dice.pick(0.5, 3, 100), upper=1, integer=True)
    big_m = dice.pick(20, 1e4, 1e6, 1e9)
    builder.constrain({y: 1, indicator: -big_m}, -math.inf, 0)


def _add_linking_constraints(dice: _Dice, builder: ModelBuilder, blocks: _Blocks) -> None:
    """Add up to five constraints across the blocks, to make the rows depend on each other.

    Real models have such constraints. Some are equalities, by which a presolve could eliminate a
    column.
    """
    xs = _every_x(blocks)
    x = dice.pick(*xs)
    other_x = dice.pick(*xs)
    y = dice.pick(*blocks)
    other_y = dice.pick(*blocks)

    if dice.chance(0.2):  # a budget on all y
        weights = {each: dice.tenths(0.5, 2) for each in blocks}
        builder.constrain(weights, -math.inf, dice.tenths(4, 30))
    if dice.chance(0.15) and y != other_y:  # one y fixes another, or bounds it
        rhs = dice.pick(0, 1, 0.3)
        ratio = dice.pick(1, 2)
        builder.constrain({y: 1, other_y: -ratio}, rhs, dice.pick(rhs, math.inf))
    if dice.chance(0.15) and x != other_x:  # an integer that is the sum or difference of two x
        cost = dice.tenths(-0.3, 0.5)
        total = builder.column(cost, lower=dice.pick(0, -1), upper=3, integer=True)
        builder.constrain({x: 1, other_x: dice.pick(1, -1), total: -1}, 0, 0)
    if dice.chance(0.1):  # y is a multiple of a half
        halves = builder.column(upper=12, integer=True)
        builder.constrain({y: 2, halves: -1}, 0, 0)
    if dice.chance(0.15):  # a capacity that can be raised at a cost
        extra_capacity = builder.column(cost=dice.tenths(0.1, 3))
        coefficients = {x: 1, y: dice.tenths(0.1, 1), extra_capacity: -1}
        builder.constrain(coefficients, -math.inf, dice.integer(1, 4))


def _add_linear_terms(dice: _Dice, builder: ModelBuilder) -> None:
    """Give each row up to three linear terms on its left side.

    They are a new column for shortage, which helps to satisfy the row at a cost, a new column for
    sales, which is subtracted and mostly has a negative cost, and a term in an existing column. A
    row may only have columns whose lower bound is at least 0. This tests the methods on rows that
    are not sums of products alone.
    """
    nonnegative = [j for j, column in enumerate(builder.columns) if column.lower >= 0]
    for i, row in enumerate(builder.rows):
        linear: dict[int, float] = {}
        if dice.chance(0.5):
            upper = dice.pick(math.inf, dice.tenths(0.5, 4))
            shortage = builder.column(cost=dice.pick(0.3, 2, 50), upper=upper)
            linear[shortage] = dice.pick(1, 1, 3, 0.7)
        if dice.chance(0.3):
            cost = dice.tenths(-1, 0.3)
            sales = builder.column(cost, lower=dice.pick(0, 1.5), upper=6)
            linear[sales] = -dice.pick(1, 0.7)
        if dice.chance(0.3):
            coefficient = dice.pick(1, 2, 0.7, -0.2)
            linear[dice.pick(*nonnegative)] = coefficient
        builder.rows[i] = Row(row.x, row.y, row.r, row.delta, linear)


def _draw_transformation(dice: _Dice, plain: Problem) -> Transformation:
    """Draw a transformation for this model, with scale factors from 1e-9 to 1e9.

    Each continuous column, constraint and row, and the objective, is divided by its scale factor, a
    power of ten that is called its unit. `ulps` perturbs right-hand sides in their last bit, and
    `copies` adds columns that equal multiples of others. A nonzero `objective` adds a column that
    equals the objective, by an equality with that factor on both sides. `forms` names for each row
    one of the `FORMS`, the ways to rewrite it as general quadratic constraints.
    """
    max_exponent = dice.pick(0, 2, 5, 9, 9)
    has_individual_units = dice.chance(0.6)

    def draw_units(count: int) -> list[float]:
        """Draw `count` scale factors: independent ones, or the same for all."""
        units = [10.0 ** dice.integer(-max_exponent, max_exponent) for _ in range(count)]
        return units if has_individual_units else units[:1] * count

    constraints = plain.A.shape[0]
    column_units = np.where(plain.integer, 1, draw_units(len(plain.c))).tolist()
    constraint_units = draw_units(constraints)
    row_units = draw_units(len(plain.rows))
    (cost_unit,) = draw_units(1)
    ulps = [dice.pick(0, 0, 0, -1, 1) for _ in range(constraints)]
    copies = []
    for column in np.flatnonzero(~plain.integer).tolist():
        if dice.chance(0.15):
            copies.append((column, dice.pick(0.5, 1e-4, 1e4, 1e6)))
    objective = dice.pick(0, 0, 0, 0, 1, -0.3)
    forms = None
    if dice.chance(0.3):
        forms = [dice.pick(*FORMS) for _ in plain.rows]
    return Transformation(
        column_units=column_units,
        constraint_units=constraint_units,
        row_units=row_units,
        cost_unit=cost_unit,
        ulps=ulps,
        copies=copies,
        objective=objective,
        forms=forms,
    )
