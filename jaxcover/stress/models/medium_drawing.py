"""Draw the medium models of the stress run, which have 50 to 1,000 covering rows.

The stress run tests our methods for lower bounds on random models. A covering **row** is
`sum_i delta_i x_i y_i >= r` with integer `x`, the weights `delta` and the demand `r`. Each function
in `STRUCTURES` adds `m` rows, and linear constraints that tie them together as in some real model.
So the methods meet long chains of equalities, free columns and big Ms. A `DrawnModel` has the model
as `plain`, and a `Transformation` that gives the equivalent but badly scaled model which the
methods get. `runner.py` calls `draw`, and `medium_checks.py` has the checks. A stored report
resumes by the seed and a model's number alone, so the order of the draws must stay as it is.

A `MediumModelBuilder` collects the model, and holds the random generator `rng`. Its
`column(cost, lower, upper)` adds a variable and returns its number, and
`constrain(coefficients, lower, upper)` adds a linear constraint. Its `row()` adds a random `Row`,
which has the column numbers `x` and `y`. These are new columns, unless `shared` gives the `y`. An
`_Arc` is a flow in the variable `column` from node `tail`, or from outside if that is None, to node
`head`, where the fraction `gain` arrives.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem, append_constraints
from jaxcover.rows import Row, rows_in_arrays
from jaxcover.stress.models.building import DrawnModel, ModelBuilder, Transformation
from jaxcover.stress.models.medium_checks import hull_bound

_LEAST_ROWS = 50
_MOST_ROWS = 1000


class MediumModelBuilder(ModelBuilder):
    """A `ModelBuilder` that can also draw rows at random.

    Args:
        decades: the rows' demands spread over so many powers of ten.
    """

    def __init__(self, rng: np.random.Generator, decades: float) -> None:
        """Start an empty model, and draw the most products `x y` in a row and whether `delta` is 1.

        The rows' demands will spread over `decades` powers of ten.
        """
        super().__init__()
        self.rng = rng
        self._decades = decades
        self._most_terms = rng.integers(2, 7)
        self._has_weights = rng.random() < 0.5

    def row(self, y_cost: float = 0, shared: Collection[int] = ()) -> Row:
        """Add a random row on new integer columns `x`, and return it.

        Args:
            y_cost: about what each new column `y` costs.
            shared: existing columns to take as its `y`. By default it gets a few new ones.
        """
        rng = self.rng
        n = len(shared) or rng.integers(2, self._most_terms + 1)
        x_costs = rng.uniform(0.2, 4, n)
        x_bounds = rng.integers(2, 16, n)
        x = [
            self.column(cost, upper=u, integer=True)
            for cost, u in zip(x_costs, x_bounds, strict=True)
        ]
        y = list(shared)
        if not y:
            y = [self.column(y_cost * factor) for factor in rng.uniform(0.3, 2, n)]
        demand = rng.uniform(5, 80) * 10 ** rng.uniform(0, self._decades)
        weights = 2 ** rng.uniform(-1, 1, n) if self._has_weights else 1
        row = Row(x, y, demand, weights)
        self.rows.append(row)
        return row


class _Arc(NamedTuple):
    """A flow of material from node `tail` to node `head`, or from outside if `tail` is None.

    Attributes:
        column: the amount that leaves the tail.
        gain: the fraction of that which arrives.
    """

    tail: int | None
    head: int
    column: int
    gain: float = 1.0


def draw(seed: int, number: int) -> DrawnModel:
    """Return the random medium model with this `number` for this seed.

    Successive numbers cycle through the functions in `STRUCTURES`. The logarithm of the number of
    rows is uniform, and one model in four gets a constraint that brings it near infeasibility.
    """
    rng = np.random.default_rng([seed, number])
    # The rows' demands spread over `decades` powers of ten.
    builder = MediumModelBuilder(rng, decades=rng.choice([0, 0, 2, 4]))
    rows = round(_LEAST_ROWS * (_MOST_ROWS / _LEAST_ROWS) ** rng.random())
    add_structure = list(STRUCTURES.values())[number % len(STRUCTURES)]
    add_structure(builder, rows)
    plain = builder.problem()
    if rng.random() < 0.25:
        plain = _with_critical_budget(rng, plain)
    return DrawnModel(plain, _draw_units(rng, plain))


def _with_critical_budget(rng: np.random.Generator, problem: Problem) -> Problem:
    """Bound a weighted sum of all `y`, so that the relaxation is barely feasible, or barely not.

    The relaxation is the LP in which each row is replaced by its convex hull. The new upper bound,
    `budget`, lies 0.3% to 30% above or below the sum's minimum over that LP. If the LP is
    infeasible already, the model is returned as it is. This tests whether a method tells a feasible
    relaxation from an infeasible one.
    """
    y = rows_in_arrays(problem.rows).y
    coefficients = np.zeros_like(problem.c)
    coefficients[y] = rng.uniform(0.5, 2, len(y))
    least = hull_bound(problem.replace(c=coefficients))  # the sum's minimum over the relaxation
    if least == math.inf:
        return problem
    margin = rng.choice([-0.3, 0.3]) * 10 ** rng.uniform(-2, 0)
    budget = least * (1 + margin)
    rounded = float(f"{budget:.5g}")  # without the solver's noise
    return append_constraints(problem, sparse.csr_array(coefficients[None]), -np.inf, rounded)


def _draw_units(rng: np.random.Generator, plain: Problem) -> Transformation:
    """Draw a rescaling of the model, which at times also adds a column that equals the cost.

    Each continuous column, constraint and row, and the cost, is divided by its unit, a scale factor
    from 1e-6 to 1e6. This tests that the methods do not depend on good scaling.
    """
    max_exponent = rng.choice([0, 0, 3, 6])

    def powers_of_ten(count: int) -> np.ndarray:
        """Draw `count` scale factors, with exponents from `-max_exponent` to `max_exponent`."""
        return 10.0 ** rng.integers(-max_exponent, max_exponent + 1, count)

    constraints = plain.A.shape[0]
    column_units = np.where(plain.integer, 1, powers_of_ten(len(plain.c)))
    constraint_units = powers_of_ten(constraints)
    row_units = powers_of_ten(len(plain.rows))
    (cost_unit,) = powers_of_ten(1)
    has_objective_variable = rng.random() < 0.1
    return Transformation(
        column_units=column_units.tolist(),
        constraint_units=constraint_units.tolist(),
        row_units=row_units.tolist(),
        cost_unit=float(cost_unit),
        ulps=[0] * constraints,  # no right-hand side gets a rounding error
        copies=[],  # no column is duplicated
        objective=1.0 if has_objective_variable else 0.0,  # 1 adds the column for the cost
    )


def _add_network(builder: MediumModelBuilder, m: int, arcs: list[_Arc]) -> None:
    """Add a row for each of `m` nodes, and a flow balance by which the node supplies the row's `y`.

    What the arcs bring to a node equals what they take from it, plus the sum of those `y`.
    """
    balances = []
    for _ in range(m):
        row = builder.row()
        balances.append(dict.fromkeys(row.y.tolist(), -1.0))
    for arc in arcs:
        balances[arc.head][arc.column] = arc.gain
        if arc.tail is not None:
            balances[arc.tail][arc.column] = -1.0
    for balance in balances:
        builder.constrain(balance, 0, 0)


def _add_chain(builder: MediumModelBuilder, m: int) -> None:
    """Add `m` time periods with a row each, whose `y` use material bought only now and then.

    What is left is carried forward as inventory, which may spoil, and may cost nothing to hold.
    `_add_network` adds the rows, and a flow balance for each period.
    """
    rng = builder.rng
    periods_between_purchases = rng.choice([1, 5, 30])
    holding_cost = rng.choice([0, 0.02, 0.3])
    gain = rng.choice([1, 0.99])
    arcs = []
    for period in range(0, m, periods_between_purchases):
        bought = builder.column(cost=rng.uniform(1, 5))
        arcs.append(_Arc(tail=None, head=period, column=bought))
    for period in range(1, m):
        carried = builder.column(holding_cost)
        arcs.append(_Arc(tail=period - 1, head=period, column=carried, gain=gain))
    _add_network(builder, m, arcs)


def _add_tree(builder: MediumModelBuilder, m: int) -> None:
    """Add a tree of `m` nodes with a row each, whose `y` use material that enters at the root.

    Some of it is lost on each edge. `_add_network` adds the rows, and a flow balance for each node.
    """
    rng = builder.rng
    gains = rng.uniform(0.95, 1, m - 1)
    edges = []
    for node, gain in enumerate(gains, start=1):
        parent = int(rng.integers(node // 3, node))
        sent = builder.column(cost=rng.choice([0, 0.1, 0.5]))
        edges.append(_Arc(tail=parent, head=node, column=sent, gain=gain))
    supply = _Arc(tail=None, head=0, column=builder.column(cost=2))
    _add_network(builder, m, [supply, *edges])


def _add_flow(builder: MediumModelBuilder, m: int) -> None:
    """Add a grid of `m` nodes with a row each, whose `y` use material from a few sources.

    Successive nodes are joined by an arc in each direction. The arc that joins a node to the one
    `width` before it, its vertical neighbour, has a capacity, or is a free column of no cost.
    `_add_network` adds the rows, and a flow balance for each node.
    """
    rng = builder.rng
    width = math.isqrt(m)
    arcs = []
    for source in rng.choice(m, m // 20, replace=False):
        supplied = builder.column(cost=rng.uniform(1, 3))
        arcs.append(_Arc(tail=None, head=int(source), column=supplied))
    for node in range(1, m):
        cost = rng.uniform(0, 0.4)
        arcs.append(_Arc(tail=node - 1, head=node, column=builder.column(cost)))
        arcs.append(_Arc(tail=node, head=node - 1, column=builder.column(cost)))
        if node >= width:
            if rng.random() < 0.1:
                vertical_flow = builder.column(lower=-math.inf)
            else:
                vertical_flow = builder.column(cost, upper=40)
            arcs.append(_Arc(tail=node - width, head=node, column=vertical_flow))
    _add_network(builder, m, arcs)


def _add_patterns(builder: MediumModelBuilder, m: int) -> None:
    """Add `m` rows that share their `y`, and for each `y` a knapsack on the `x` that multiply it.

    This is the shape of cutting stock, where a `y` counts the rolls that are cut in one way, and
    each of its `x` the pieces of one width from such a roll.
    """
    rng = builder.rng
    ys = [builder.column(cost) for cost in rng.uniform(1, 3, m // 2)]
    knapsacks: dict[int, dict[int, float]] = {y: {} for y in ys}
    for _ in range(m):
        y_count = rng.integers(2, 7)
        row = builder.row(shared=rng.choice(ys, y_count, replace=False))
        for x, y in zip(row.x, row.y, strict=True):
            knapsacks[y][x] = rng.uniform(0.03, 0.25)
    for knapsack in knapsacks.values():
        builder.constrain(knapsack, -math.inf, 1)


def _add_set_ups(builder: MediumModelBuilder, m: int) -> None:
    """Add `m` rows that share their `y`, and for each `y` a fixed charge by a big M.

    A `y` can be positive only if its binary indicator is 1, which incurs a set-up cost. In each
    group of eight indicators, at most three may be 1.
    """
    rng = builder.rng
    ys = [builder.column(cost) for cost in rng.uniform(0.2, 2, m // 3)]
    for _ in range(m):
        builder.row(shared=rng.choice(ys, 3, replace=False))
    big_m = max(row.r for row in builder.rows) * rng.choice([0.5, 10, 1e4])
    set_up_costs = rng.uniform(20, 500, len(ys))
    indicators = [builder.column(cost, upper=1, integer=True) for cost in set_up_costs]
    for y, indicator in zip(ys, indicators, strict=True):
        builder.constrain({y: 1, indicator: -big_m}, -math.inf, 0)
    for group in _in_groups(indicators, 8):
        builder.constrain(dict.fromkeys(group, 1), -math.inf, 3)


def _add_totals(builder: MediumModelBuilder, m: int) -> None:
    """Add `m` rows, and a tree of free columns that sum their `y` with weights near 1.

    Each of these totals sums a group from the level below, and only the root has a cost. Some
    totals also have a target, and a deviation to either side is penalised.
    """
    rng = builder.rng
    group_size = rng.choice([2, 5, 25])
    level = []
    for _ in range(m):
        level += builder.row().y.tolist()
    while len(level) > 1:
        groups = _in_groups(level, group_size)
        cost = 1.0 if len(groups) == 1 else 0.0
        level = [builder.column(cost, lower=-math.inf) for _ in groups]
        for total, group in zip(level, groups, strict=True):
            parts = {part: rng.uniform(0.8, 1.2) for part in group}
            builder.constrain({total: -1, **parts}, 0, 0)
            if rng.random() < 0.2:
                target = rng.uniform(0, 50)
                over = builder.column(cost=0.3)
                under = builder.column(cost=0.2)
                builder.constrain({total: 1, over: -1, under: 1}, target, target)


def _add_resources(builder: MediumModelBuilder, m: int) -> None:
    """Add `m` rows that compete for resources, and one more row with a `y` from each of them.

    A resource is used by one `x` from each of eight rows, or by one `y` from each. A column for
    overtime raises its capacity at a cost, and its use may have a lower bound too.
    """
    rng = builder.rng
    rows = [builder.row(y_cost=1) for _ in range(m)]
    for x_or_y in rng.choice(["x", "y"], m // 2):
        consuming_columns = []
        for i in rng.choice(m, 8, replace=False):
            columns = rows[i].x if x_or_y == "x" else rows[i].y
            consuming_columns.append(rng.choice(columns))
        coefficients = {column: rng.uniform(0.5, 2) for column in consuming_columns}
        overtime = builder.column(cost=rng.uniform(2, 50))
        capacity = rng.uniform(3, 20)
        least_use = rng.choice([-math.inf, capacity / 2])
        builder.constrain(coefficients | {overtime: -1}, least_use, capacity)
    builder.row(shared=[row.y[0] for row in rows])


def _in_groups(columns: list[int], size: int) -> list[list[int]]:
    """Split the columns into consecutive groups of this size. The last may be smaller.

    The caller then puts one constraint on each group.
    """
    return [columns[first : first + size] for first in range(0, len(columns), size)]


STRUCTURES: dict[str, Callable[[MediumModelBuilder, int], None]] = {
    "chain": _add_chain,
    "tree": _add_tree,
    "flow": _add_flow,
    "patterns": _add_patterns,
    "set_ups": _add_set_ups,
    "totals": _add_totals,
    "resources": _add_resources,
}
"""Each structure by its name, in the order in which they take turns."""
