"""Draw random instances: the benchmark's families, and varied mixtures for training.

A *generator* maps `(key, n, m)` to an `Instance` with `m` covering rows
`sum_i delta_i x_i y_i >= r` of `n` terms, where `x <= u` is an integer. An instance minimises
`c . z` subject to those rows, `A z >= b` and `0 <= z <= upper`. Its `Cover(r, u, delta)` holds the
rows' data, and `x_columns` and `y_columns` say where each term's factors are in `z`. A `Family` is
a generator with a name and a size. The benchmark `evaluate` draws from families, and so does
`train_writer`, which trains a network to predict cuts. A family's name always refers to the same
instances, so a change to its generator needs a new version in the name.

Most generators are modelled on cutting stock. A row is an *order*, with demand `r`. A *pattern* is
a `y`, which says how often it is cut, with the `x` that multiply it, which count its items of each
order. Its knapsack constraint limits the items' total length. An *indicator* is a column in
`[0, 1]` without which a pattern's `y` must be 0.

A *draw* is an array of uniform numbers in `[0, 1)`, and `draw_uniform_arrays` makes one for each
shape. The *mixtures*, `mixed_instance` and `shared_instance`, vary widely so that a trained network
generalises. They first choose a *planted* solution and then set the right-hand sides so that it is
feasible. Generators run under `jit`, where shapes are fixed, so a part that an instance lacks is
there with coefficients of 0.

`_MixedDraws` holds a mixed instance's draws, each under the name of what it decides. A `coin`
decides whether a part is present, and a `level` sets a scale or a spread for the whole instance.
Others are `by_row`, `by_term` or `by_pattern`. The coin "knapsacks and u" decides two things: a low
value removes the knapsacks, and a high one makes `u` infinite. `pattern_of_term` says which of the
`patterns` each term belongs to. `_PlantedMixture` holds the planted `x` and `y`, the rows' `r` and
`delta`, the knapsacks' item `lengths` and `capacities`, and the items' `weights` in a second
knapsack. A knapsack's *load* is its left side.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcover.hull.cover import Cover
from jaxcover.learn.data.instances import Instance, draw_uniform_arrays, random_instance
from jaxcover.support.checks import checked_integer, require_one_of
from jaxcover.support.types import Key

Generator = Callable[[Array, int, int], Instance]


# The benchmark's families


def sparse_instance(key: Key[Array, ""], n: int, m: int) -> Instance:
    """Draw sparse cutting stock, in which each order may come from `n` of about `m / 2` patterns.

    This is the benchmark's family "sparse-v1". Each pattern has a knapsack of capacity 1. The
    columns are the `x`, row by row, and the `y`.
    """
    patterns = max(m // 2, n)
    length_draw, demand_draw, order_cost_draw, x_cost_draw, y_cost_draw, pattern_draw = (
        draw_uniform_arrays(key, (m, 1), (m,), (m, 1), (m, n), (patterns,), (m, patterns))
    )
    lengths = 0.03 + 0.27 * length_draw
    x_columns = jnp.arange(m * n).reshape(m, n)
    pattern_of_term = jnp.argsort(pattern_draw, axis=1)[:, :n]
    u = jnp.floor(1 / lengths).repeat(n, axis=1)

    order_costs = 5 ** (2 * order_cost_draw - 1)
    x_costs = order_costs * (0.15 + 0.3 * x_cost_draw)
    y_costs = 1 + 2 * y_cost_draw
    no_entries = jnp.zeros((patterns, m * n + patterns))
    return Instance(
        c=jnp.append(x_costs, y_costs),
        A=no_entries.at[pattern_of_term, x_columns].set(-lengths),
        b=-jnp.ones(patterns),
        upper=jnp.append(u, jnp.full(patterns, jnp.inf)),
        cover=Cover(10 + 90 * demand_draw, u),
        x_columns=x_columns,
        y_columns=m * n + pattern_of_term,
    )


def trim_instance(key: Key[Array, ""], n: int, m: int) -> Instance:
    """Draw trim loss as in MINLPLib: `n` patterns, each with an integer `y` and a binary indicator.

    This is the benchmark's family "trim-v1". A pattern has a least and a greatest width, and a
    limit on its number of items. In three instances of four an item has a cost too. Without that
    cost, the one cut `sum_i u_i y_i >= r` for each row is so strong that a network would have
    little to learn. The columns are the `x`, pattern by pattern, then the `y`, and then the
    indicators.
    """
    width_draw, demand_draw, x_cost_draw, level_draws = draw_uniform_arrays(
        key, (m,), (m,), (n, m), (2,)
    )
    item_cost_draw, setup_cost_draw = level_draws
    widths = 0.15 + 0.2 * width_draw
    demands = jnp.floor(5 + 26 * demand_draw)
    stock_width = jnp.maximum(1, 2 * widths.sum() / n)
    most_items = max(5, math.ceil(2.5 * m / n))
    u = jnp.minimum(jnp.floor(stock_width / widths), most_items)
    item_cost = jnp.where(item_cost_draw < 0.25, 0, 0.01 * 50**item_cost_draw)
    y_upper = demands.max()

    identity = jnp.eye(n)
    zeros = jnp.zeros((n, n))
    total_width = jnp.kron(identity, widths)
    item_count = jnp.kron(identity, jnp.ones(m))
    A = jnp.block(
        [
            [-total_width, zeros, zeros],  # width <= stock_width
            [total_width, zeros, zeros],  # width >= 0.65 stock_width
            [-item_count, zeros, zeros],  # items <= most_items
            [0 * item_count, identity, -identity],  # y >= indicator
            [0 * item_count, -identity, y_upper * identity],  # y <= y_upper * indicator
        ]
    )
    b = jnp.array([-stock_width, 0.65 * stock_width, -most_items, 0, 0]).repeat(n)

    setup_costs = 0.1 * 10**setup_cost_draw * jnp.arange(1, n + 1)
    x_costs = item_cost * (0.5 + x_cost_draw.ravel())
    return Instance(
        c=jnp.concatenate([x_costs, jnp.ones(n), setup_costs]),
        A=A,
        b=b,
        upper=jnp.concatenate([jnp.tile(u, n), jnp.full(n, y_upper), jnp.ones(n)]),
        cover=Cover(demands, jnp.broadcast_to(u[:, None], (m, n))),
        x_columns=jnp.arange(n * m).reshape(n, m).T,
        y_columns=jnp.broadcast_to(n * m + jnp.arange(n), (m, n)),
        integer=jnp.ones(n * m + 2 * n, bool),
    )


@dataclasses.dataclass(frozen=True)
class Family:
    """Random instances of one kind and size: `generator(key, n, m)` has `m` rows of `n` terms."""

    name: str
    generator: Generator
    n: int
    m: int

    def __post_init__(self) -> None:
        """Check that the numbers of terms `n` and of rows `m` are positive integers."""
        checked_integer("n", self.n, 1)
        checked_integer("m", self.m, 1)

    def sample(self, key: Key[Array, ""]) -> Instance:
        """Draw one instance. The same key gives the same instance."""
        return self.generator(key, self.n, self.m)


FAMILIES = {
    known.name: known
    for known in (
        Family("grid-v1", random_instance, n=5, m=5),
        Family("sparse-v1", sparse_instance, n=4, m=16),
        Family("trim-v1", trim_instance, n=4, m=6),
    )
}


def family(name: str, n: int | None = None, m: int | None = None) -> Family:
    """Return the family "grid-v1", "sparse-v1" or "trim-v1", with `m` rows of `n` terms.

    They are cutting stock with every order in every pattern, cutting stock with each order in a few
    patterns, and trim loss as in MINLPLib. Each has its own defaults for `n` and `m`.

    >>> import jax
    >>> family("grid-v1", n=9, m=9).sample(jax.random.key(0)).x_columns.shape
    (9, 9)
    """
    require_one_of("the family", name, FAMILIES)
    known = FAMILIES[name]
    return dataclasses.replace(
        known,
        n=known.n if n is None else n,
        m=known.m if m is None else m,
    )


def as_family(given: Family | str) -> Family:
    """Return a family as it is, or look one up by its name.

    This lets the public functions accept either.
    """
    return given if isinstance(given, Family) else family(given)


# The training mixtures, in which each instance has its own constraints, units and sizes

# What each draw of a mixed instance decides. The order is that of the random numbers.
_COINS = (
    "length varies by term",
    "weight varies by term",
    "delta varies by term",
    "tighter u",
    "y upper",
    "x cost varies by term",
    "no x costs",
    "indicators",
    "second constraint",
    "x budget",
    "y budget",
    "knapsacks and u",
    "negative x costs",
    "every y in budget",
    "absent terms",
    "indicator opens knapsack",
)
_LEVELS = (
    "weight spread",
    "demand spread",
    "x size",
    "big M",
    "y cost spread",
    "x cost spread",
    "x cost",
    "indicator cost",
    "least load",
    "x budget slack",
)
_BY_ROW = ("length", "weight", "demand", "delta", "x cost")
_BY_TERM = (*_BY_ROW, "rebate or absence")
_BY_PATTERN = (
    "capacity slack",
    "y upper",
    "y cost",
    "indicator cost",
    "second capacity slack",
    "budget weight",
)


class _MixedDraws(NamedTuple):
    """The random numbers of a mixed instance, each under the name of what it decides.

    Attributes:
        coin: scalars, which are compared with a probability to decide whether a part is present.
        level: scalars, which set a scale or a spread for the entire instance.
        by_row, by_term, by_pattern: arrays of shape `(m, 1)`, `(m, n)` and `(patterns,)`.
        pattern_of_term: `(m, n)`, the number of each term's pattern. A row holds none twice.
        patterns: how many patterns there are.
    """

    coin: dict[str, Array]
    level: dict[str, Array]
    by_row: dict[str, Array]
    by_term: dict[str, Array]
    by_pattern: dict[str, Array]
    pattern_of_term: Array
    patterns: int

    def factors_around_one(self, name: str, spread: Array | float, varies: Array | bool) -> Array:
        """Return a log-uniform factor for each term, from the draws of this name.

        Each row gets one between `1 / spread` and `spread`. If `varies` is true, each of its terms
        gets a further one between 1/2 and 2. A mixed instance gets its lengths, weights, demands
        and costs from these.
        """
        term_factors = jnp.where(varies, 2 ** (2 * self.by_term[name] - 1), 1)
        row_factors = jnp.asarray(spread) ** (2 * self.by_row[name] - 1)
        return row_factors * term_factors

    def pattern_matrix(self, coefficients: Array) -> Array:
        """Return the part of `A` for one constraint on each pattern's items, such as its knapsack.

        Entry `(p, j)` is the coefficient of the `j`-th `x` if that is in pattern `p`, and else 0.
        """
        m, n = self.pattern_of_term.shape
        x_columns = jnp.arange(m * n).reshape(m, n)
        no_entries = jnp.zeros((self.patterns, m * n))
        return no_entries.at[self.pattern_of_term, x_columns].set(coefficients)

    def capacities(self, sizes: Array, planted_x: Array, slack: Array) -> Array:
        """Return a capacity for each pattern's knapsack, whose coefficients are `sizes`.

        It is `1 + slack` times the planted solution's load, or the mean load if that is larger. So
        the planted solution always fits.
        """
        loads = _matmul(self.pattern_matrix(sizes), planted_x.ravel())
        return jnp.maximum(loads, loads.mean()) * (1 + slack)


class _PlantedMixture(NamedTuple):
    """The rows and knapsacks of a mixed instance, and a solution that satisfies them.

    Attributes:
        r, delta: `(m, n)`, the rows' data. `r` is the same along each row.
        lengths, weights: `(m, n)`, each item's coefficient in a pattern's first and second
            knapsack.
        capacities: `(patterns,)`, of the first knapsacks.
        x, y: `(m, n)` and `(patterns,)`, the solution.
    """

    r: Array
    delta: Array
    lengths: Array
    weights: Array
    capacities: Array
    x: Array
    y: Array


def mixed_instance(key: Key[Array, ""], n: int, m: int) -> Instance:
    """Draw an instance in which each order may come from `n` of `max(n, m // 3)` patterns.

    Each pattern has a `y`, an indicator and a knapsack. At random, the instance has a second
    knapsack or a lower limit on the load for each pattern, bounds on `y`, costs on the indicators,
    and an upper limit on a weighted sum of the `x` or of the `y`. Only the lower limits on the
    loads can make the instance infeasible. The columns are the `x`, row by row, then the `y`, and
    then the indicators.
    """
    draws = _draw_mixed(key, n, m)
    planted = _plant_solution(draws)
    u = _mixed_x_bounds(draws, planted)
    y_upper, big_m = _mixed_y_bounds(draws, planted)
    A, b = _mixed_constraints(draws, planted, u, big_m)
    return Instance(
        c=_mixed_costs(draws, planted),
        A=A,
        b=b,
        upper=jnp.concatenate([u.ravel(), y_upper, jnp.ones(draws.patterns)]),
        cover=Cover(planted.r[:, 0], u, planted.delta),
        x_columns=jnp.arange(m * n).reshape(m, n),
        y_columns=m * n + draws.pattern_of_term,
    )


def _draw_mixed(key: Array, n: int, m: int) -> _MixedDraws:
    """Draw all the random numbers of a mixed instance, and give each row `n` distinct patterns.

    `_COINS`, `_LEVELS` and the `_BY_*` tuples list the names of the draws of each shape. All are
    drawn at once, which compiles faster.
    """
    patterns = max(n, m // 3)
    coins, levels, by_row, by_term, by_pattern, pattern_draw = draw_uniform_arrays(
        key,
        (len(_COINS),),
        (len(_LEVELS),),
        (len(_BY_ROW), m, 1),
        (len(_BY_TERM), m, n),
        (len(_BY_PATTERN), patterns),
        (m, patterns),
    )
    return _MixedDraws(
        coin=_name_draws(_COINS, coins),
        level=_name_draws(_LEVELS, levels),
        by_row=_name_draws(_BY_ROW, by_row),
        by_term=_name_draws(_BY_TERM, by_term),
        by_pattern=_name_draws(_BY_PATTERN, by_pattern),
        pattern_of_term=jnp.argsort(pattern_draw, axis=1)[:, :n],
        patterns=patterns,
    )


def _name_draws(names: tuple[str, ...], draws: Array) -> dict[str, Array]:
    """Split an array of draws along its first axis, and give each part a name.

    A generator can then read its random numbers by what they decide, and not by position.
    """
    return {name: draws[position] for position, name in enumerate(names)}


def _plant_solution(draws: _MixedDraws) -> _PlantedMixture:
    """Choose the rows' data, the knapsacks' coefficients, and a solution that fits in them.

    In that solution the first term of each row meets the demand alone, and all other `x` are 0.
    Each `y` is the largest that one of its terms needs. `factors_around_one(name, spread, varies)`
    gives each row a log-uniform factor between `1 / spread` and `spread`, which its terms vary
    further if `varies`.
    """
    coin = draws.coin
    level = draws.level
    weight_spread = 1 + 2 * level["weight spread"]
    demand_spread = _log_uniform(1.5, 20, level["demand spread"] ** 2)
    lengths = draws.factors_around_one("length", 2.5, coin["length varies by term"] < 0.4)
    weights = draws.factors_around_one("weight", weight_spread, coin["weight varies by term"] < 0.3)
    r = draws.factors_around_one("demand", demand_spread, varies=False)
    delta = draws.factors_around_one("delta", 1, coin["delta varies by term"] < 0.4)

    is_first_term = jnp.arange(r.shape[1]) == 0
    # The draw "x size" sets how large the planted `x` are, through the load that each one adds.
    load = _log_uniform(1, 100, level["x size"] ** 2)
    x = jnp.ceil(load / lengths) * is_first_term
    needed_y = is_first_term * r / (delta * jnp.maximum(x, 1))
    y = jnp.zeros(draws.patterns).at[draws.pattern_of_term].max(needed_y)

    capacities = draws.capacities(lengths, x, slack=0.5 * draws.by_pattern["capacity slack"])
    return _PlantedMixture(
        r=r, delta=delta, lengths=lengths, weights=weights, capacities=capacities, x=x, y=y
    )


def _mixed_x_bounds(draws: _MixedDraws, planted: _PlantedMixture) -> Array:
    """Return `u`, the upper bound of each term's `x`, which the planted solution satisfies.

    It starts as the number of items that fit the knapsack. At random it is tightened, made
    infinite, or set to 0 for some terms other than a row's first, which removes them.
    """
    coin = draws.coin
    u = jnp.floor(planted.capacities[draws.pattern_of_term] / planted.lengths)
    fraction = 0.1 + draws.by_row["x cost"]  # The draw for the costs is used again here.
    tighter_u = jnp.maximum(planted.x, jnp.ceil(u * fraction))
    u = jnp.where(coin["tighter u"] < 0.4, jnp.minimum(u, tighter_u), u)
    u = jnp.where(coin["knapsacks and u"] > 0.88, math.inf, u)

    is_first_term = jnp.arange(u.shape[1]) == 0
    # The draw that picks the terms to remove also sets a discount on their costs, hence its name.
    is_absent = (coin["absent terms"] < 0.25) & (draws.by_term["rebate or absence"] < 0.3)
    return jnp.where(is_absent & ~is_first_term, 0, u)


def _mixed_y_bounds(draws: _MixedDraws, planted: _PlantedMixture) -> tuple[Array, Array]:
    """Return each `y`'s upper bound, which may be infinite, and `M` of `y <= M * indicator`.

    Neither is below the planted `y`, which so stays feasible. Both are drawn as multiples of it, or
    of the mean planted `y` if that is larger, so that the instances vary in how tight these limits
    are.
    """
    typical_y = jnp.maximum(planted.y, planted.y.mean())
    drawn_upper = typical_y * _log_uniform(0.5, 2, draws.by_pattern["y upper"])
    has_upper = draws.coin["y upper"] < 0.35
    y_upper = jnp.where(has_upper, jnp.maximum(drawn_upper, planted.y), math.inf)
    drawn_big_m = typical_y * _log_uniform(1, 10, draws.level["big M"])
    return y_upper, jnp.minimum(y_upper, drawn_big_m)


def _mixed_costs(draws: _MixedDraws, planted: _PlantedMixture) -> Array:
    """Return the costs of the `x`, the `y` and the indicators, in that order.

    The costs of the `x` are divided by the planted solution's items per pattern, and those of the
    `y` by its mean `y`, so that each kind of column can matter. At random the `x` cost nothing or
    have a rebate, an amount taken off that can make a cost negative. Also at random, the `y` cost
    nothing and the indicators carry the patterns' costs.
    """
    coin = draws.coin
    level = draws.level
    y_cost_spread = _log_uniform(1, 200, level["y cost spread"] ** 2)
    y_costs = _log_uniform(1, y_cost_spread, draws.by_pattern["y cost"])
    y_costs /= y_costs.mean() * planted.y.mean()

    x_cost_spread = 1 + 4 * level["x cost spread"]
    # A log-uniform factor for each row, which its terms vary further if the coin says so.
    x_costs = draws.factors_around_one("x cost", x_cost_spread, coin["x cost varies by term"] < 0.8)
    x_costs = x_costs * _log_uniform(0.01, 3, level["x cost"])
    has_finite_u = coin["knapsacks and u"] < 0.88  # A negative cost needs an upper bound.
    has_rebates = (coin["negative x costs"] < 0.12) * has_finite_u
    # The draw that sets the rebates also picks the terms that get `u = 0`, hence its name.
    x_costs -= has_rebates * 0.3 * x_costs.mean() * draws.by_term["rebate or absence"]
    x_costs = jnp.where(coin["no x costs"] < 0.15, 0, x_costs * draws.patterns / planted.x.sum())

    has_indicators = coin["indicators"] < 0.35
    y_cost_factor = jnp.where(coin["indicators"] < 0.1, 0, 1)
    indicator_cost = has_indicators * _log_uniform(0.1, 10, level["indicator cost"])
    indicator_costs = indicator_cost * (0.5 + draws.by_pattern["indicator cost"])
    return jnp.concatenate([x_costs.ravel(), y_cost_factor * y_costs, indicator_costs])


def _mixed_constraints(
    draws: _MixedDraws, planted: _PlantedMixture, u: Array, big_m: Array
) -> tuple[Array, Array]:
    """Return `A` and `b` of a mixed instance's constraints `A z >= b`.

    Each pattern has a knapsack, a second constraint, and `y <= big_m * indicator`. Then come a
    budget, or upper limit on a weighted sum, for all `x` and one for the `y`. Any of them may be
    absent, and then has no coefficients.
    """
    coin = draws.coin
    has_knapsacks = coin["knapsacks and u"] > 0.12
    has_indicators = coin["indicators"] < 0.35
    # `pattern_matrix` puts each term's coefficient in its pattern's constraint, at its `x`.
    knapsacks = -draws.pattern_matrix(planted.lengths) * has_knapsacks
    # At random the indicator "opens" the knapsack, which reads `load <= capacity * indicator`.
    opens_knapsack = has_indicators * (coin["indicator opens knapsack"] < 0.4)
    opened_capacities = opens_knapsack * planted.capacities
    # The second constraint is another knapsack, a lower limit on the load, or absent.
    second_matrix, second_rhs = _second_constraints(draws, planted, u)

    has_x_budget = coin["x budget"] < jnp.where(has_knapsacks, 0.25, 0.8)
    x_budget_weights = has_x_budget * planted.weights.ravel()
    x_budget = _matmul(x_budget_weights, planted.x.ravel()) * (1 + draws.level["x budget slack"])
    is_cheap = draws.by_pattern["y cost"] < 0.6
    is_in_budget = (coin["y budget"] < 0.3) * (is_cheap | (coin["every y in budget"] < 0.4))
    y_budget_weights = is_in_budget * (0.5 + draws.by_pattern["budget weight"])
    y_budget = _matmul(y_budget_weights, planted.y)

    identity = jnp.eye(draws.patterns)
    zeros = jnp.zeros((draws.patterns, draws.patterns))
    A = jnp.block(
        [
            [knapsacks, zeros, jnp.diag(opened_capacities)],
            [second_matrix, zeros, zeros],
            [0 * second_matrix, -identity * has_indicators, jnp.diag(big_m) * has_indicators],
            [-x_budget_weights[None], zeros[:1], zeros[:1]],
            [0 * x_budget_weights[None], -y_budget_weights[None], zeros[:1]],
        ]
    )
    b = jnp.concatenate(
        [
            opened_capacities - planted.capacities,
            second_rhs,
            0 * planted.capacities,
            -jnp.stack([x_budget, y_budget]),
        ]
    )
    return A, b


def _second_constraints(
    draws: _MixedDraws, planted: _PlantedMixture, u: Array
) -> tuple[Array, Array]:
    """Return a second constraint `matrix @ x >= rhs` for each pattern, besides its knapsack.

    At random it is a knapsack on the items' weights, a "least load", or `0 >= 0`. A least load is a
    lower limit on the items' total length, at most half of what they reach within their finite `u`.
    """
    is_knapsack = draws.coin["second constraint"] < 0.35
    is_least_load = draws.coin["second constraint"] > 0.85
    slack = draws.by_pattern["second capacity slack"]
    # These capacities leave room for the planted solution.
    capacities = draws.capacities(planted.weights, planted.x, slack)
    least_loads = is_least_load * 0.6 * draws.level["least load"] * planted.capacities
    rhs = jnp.where(is_knapsack, -capacities, least_loads)

    coefficients = jnp.where(is_knapsack, -planted.weights, is_least_load * planted.lengths)
    matrix = draws.pattern_matrix(coefficients)
    finite_u = jnp.where(u < math.inf, u, 0)
    reachable_loads = _matmul(matrix, finite_u.ravel())
    return matrix, jnp.minimum(rhs, jnp.where(is_least_load, reachable_loads / 2, 0))


def shared_instance(key: Key[Array, ""], n: int, m: int) -> Instance:
    """Draw an instance whose rows all hold the same `n` columns `x`, and each its own `y`.

    Think of `x` as numbers of machines, and of `y` as their hours on each row's job. One knapsack
    limits the machines, and each kind of machine has a limit on its hours. In the planted solution
    every term equals `r / n`. The columns are the `x`, and then the `y`, row by row.
    """
    level_draws, demand_draw, term_draws, machine_draws = draw_uniform_arrays(
        key, (5,), (m,), (2, m, n), (4, n)
    )
    level = _name_draws(("delta spread", "u", "planted x", "x cost", "hours slack"), level_draws)
    by_term = _name_draws(("delta", "y cost"), term_draws)
    by_machine = _name_draws(("u", "size", "x cost", "hours slack"), machine_draws)

    r = _log_uniform(1, 10, demand_draw)
    delta = _log_uniform(1, 1 + 3 * level["delta spread"], by_term["delta"])
    u = jnp.ceil(_log_uniform(2, 100, level["u"]) * (0.5 + by_machine["u"]))
    planted_x = jnp.ceil(u * (0.2 + 0.6 * level["planted x"]))
    planted_y = r[:, None] / (n * delta * planted_x)

    knapsack_weights = 0.5 + by_machine["size"]  # the space that one machine takes
    x_cost = _log_uniform(0.05, 10, level["x cost"])
    x_costs = x_cost * (0.5 + by_machine["x cost"]) / planted_x.sum()
    y_costs = (0.5 + by_term["y cost"]) / planted_y.sum()

    left_sides = jnp.block(
        [
            [knapsack_weights[None], jnp.zeros((1, m * n))],
            [jnp.zeros((n, n)), jnp.tile(jnp.eye(n), m)],
        ]
    )
    capacity = _matmul(knapsack_weights, planted_x)
    hours_slack = _log_uniform(1, 4, level["hours slack"] * by_machine["hours slack"])
    most_hours = planted_y.sum(axis=0) * hours_slack
    return Instance(
        c=jnp.append(x_costs, y_costs),
        A=-left_sides,
        b=-jnp.append(capacity, most_hours),
        upper=jnp.append(u, jnp.full(m * n, math.inf)),
        cover=Cover(r, jnp.broadcast_to(u, (m, n)), delta),
        x_columns=jnp.broadcast_to(jnp.arange(n), (m, n)),
        y_columns=n + jnp.arange(m * n).reshape(m, n),
    )


def _log_uniform(low: float, high: Array | float, draw: Array) -> Array:
    """Map uniform numbers in `[0, 1)` to `[low, high)`, evenly in the logarithm.

    The generators use it for bounds, demands and costs that range over orders of magnitude.
    """
    return low * (high / low) ** draw


def _matmul(left: Array, right: Array) -> Array:
    """Multiply at full precision. With less, the planted solution might break its constraints."""
    return jnp.matmul(left, right, precision="highest")
