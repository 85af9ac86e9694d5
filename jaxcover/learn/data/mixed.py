"""What "writer-v2" is trained on: each instance has its own constraints, units and sizes.

A planted solution sets the right sides, so that only a least load can make one infeasible.
"""

import math

import jax.numpy as jnp

from jaxcover.hull.cover import Cover
from jaxcover.learn.data.instances import Instance, uniforms
from jaxcover.support.types import Array, Key


def _between(low: float, high: Array | float, share: Array) -> Array:
    """Evenly in the logarithm."""
    return low * (high / low) ** share


def _times(left: Array, right: Array) -> Array:
    """Multiply at full precision. With less, the planted solution might break its constraints."""
    return jnp.matmul(left, right, precision="highest")


def mixed_instance(key: Key[Array, ""], n: int, m: int) -> Instance:
    """Each row holds `n` of at least `m / 3` patterns, each with a `y`, a switch and knapsacks.

    It may have a second knapsack or a least load for each pattern, bounds on `y`, costs on the
    switches, and a limit on all `x` or on all `y`.
    """
    patterns = max(n, m // 3)
    has, level, by_row, by_term, by_pattern, order = uniforms(
        key, (16,), (10,), (5, m, 1), (6, m, n), (6, patterns), (m, patterns)
    )
    pattern, x = jnp.argsort(order, axis=1)[:, :n], jnp.arange(m * n).reshape(m, n)

    def drawn(number: int, spread: Array | float, by_place: Array) -> Array:
        """Around 1: by row, and where `by_place` holds also by term."""
        own = jnp.where(by_place, 2 ** (2 * by_term[number] - 1), 1)
        return jnp.asarray(spread) ** (2 * by_row[number] - 1) * own

    def by_patterns(values: Array) -> Array:
        return jnp.zeros((patterns, m * n)).at[pattern, x].set(values)

    lengths, weights = drawn(0, 2.5, has[0] < 0.4), drawn(1, 1 + 2 * level[0], has[1] < 0.3)
    r, delta = drawn(2, _between(1.5, 20, level[1] ** 2), has[0] < 0), drawn(3, 1, has[2] < 0.4)
    first = jnp.arange(n) == 0
    planted = jnp.ceil(_between(1, 100, level[2] ** 2) / lengths) * first
    heights = jnp.zeros(patterns).at[pattern].max(first * r / (delta * jnp.maximum(planted, 1)))

    def room(sizes: Array, slack: Array) -> Array:
        loads = _times(by_patterns(sizes), planted.ravel())
        return jnp.maximum(loads, loads.mean()) * (1 + slack)

    stock = room(lengths, 0.5 * by_pattern[0])
    u = jnp.floor(stock[pattern] / lengths)
    lower_u = jnp.maximum(planted, jnp.ceil(u * (0.1 + by_row[4])))
    u = jnp.where(has[3] < 0.4, jnp.minimum(u, lower_u), u)
    typical = jnp.maximum(heights, heights.mean())
    capped = typical * _between(0.5, 2, by_pattern[1])
    y_upper = jnp.where(has[4] < 0.35, jnp.maximum(capped, heights), math.inf)
    most = jnp.minimum(y_upper, typical * _between(1, 10, level[3]))

    y_costs = _between(1, _between(1, 200, level[4] ** 2), by_pattern[2])
    y_costs /= y_costs.mean() * heights.mean()
    x_costs = drawn(4, 1 + 4 * level[5], has[5] < 0.8) * _between(0.01, 3, level[6])
    x_costs -= (has[12] < 0.12) * (has[11] < 0.88) * 0.3 * x_costs.mean() * by_term[5]
    x_costs = jnp.where(has[6] < 0.15, 0, x_costs * patterns / planted.sum())
    switched, on_y = has[7] < 0.35, jnp.where(has[7] < 0.1, 0, 1)
    switch_costs = switched * _between(0.1, 10, level[7]) * (0.5 + by_pattern[3])

    each, none = jnp.eye(patterns), jnp.zeros((patterns, patterns))
    second, least = has[8] < 0.35, has[8] > 0.85
    second_side = jnp.where(second, -room(weights, by_pattern[4]), least * 0.6 * level[8] * stock)
    second_sizes = by_patterns(jnp.where(second, -weights, least * lengths))
    packed = has[11] > 0.12
    budget = (has[9] < jnp.where(packed, 0.25, 0.8)) * weights.ravel()
    cheap = (by_pattern[2] < 0.6) | (has[13] < 0.4)
    shared = (has[10] < 0.3) * cheap * (0.5 + by_pattern[5])
    u = jnp.where(has[11] > 0.88, math.inf, u)
    u = jnp.where((has[14] < 0.25) & (by_term[5] < 0.3) & ~first, 0, u)
    reach = _times(second_sizes, jnp.where(u < math.inf, u, 0).ravel())
    second_side = jnp.minimum(second_side, jnp.where(least, reach / 2, 0))
    opened = switched * (has[15] < 0.4) * stock  # the switch opens the knapsack too
    A = jnp.block(
        [
            [-by_patterns(lengths) * packed, none, jnp.diag(opened)],
            [second_sizes, none, none],
            [0 * second_sizes, -each * switched, jnp.diag(most) * switched],
            [-budget[None], none[:1], none[:1]],
            [0 * budget[None], -shared[None], none[:1]],
        ]
    )
    totals = jnp.stack([_times(budget, planted.ravel()) * (1 + level[9]), _times(shared, heights)])
    return Instance(
        c=jnp.concatenate([x_costs.ravel(), on_y * y_costs, switch_costs]),
        A=A,
        b=jnp.concatenate([opened - stock, second_side, 0 * stock, -totals]),
        upper=jnp.concatenate([u.ravel(), y_upper, jnp.ones(patterns)]),
        cover=Cover(r[:, 0], u, delta),
        x_columns=x,
        y_columns=m * n + pattern,
    )


def shared_instance(key: Key[Array, ""], n: int, m: int) -> Instance:
    """Every row holds the same `n` columns `x`, such as machines, and its own `y`, their hours."""
    level, demands, by_term, by_x = uniforms(key, (5,), (m,), (2, m, n), (4, n))
    r, delta = _between(1, 10, demands), _between(1, 1 + 3 * level[0], by_term[0])
    u = jnp.ceil(_between(2, 100, level[1]) * (0.5 + by_x[0]))
    planted = jnp.ceil(u * (0.2 + 0.6 * level[2]))
    hours = r[:, None] / (n * delta * planted)
    sizes, x_costs = 0.5 + by_x[1], _between(0.05, 10, level[3]) * (0.5 + by_x[2]) / planted.sum()
    return Instance(
        c=jnp.append(x_costs, (0.5 + by_term[1]) / hours.sum()),
        A=-jnp.block(
            [[sizes[None], jnp.zeros((1, m * n))], [jnp.zeros((n, n)), jnp.tile(jnp.eye(n), m)]]
        ),
        b=-jnp.append(
            _times(sizes, planted), hours.sum(axis=0) * _between(1, 4, level[4] * by_x[3])
        ),
        upper=jnp.append(u, jnp.full(m * n, math.inf)),
        cover=Cover(r, jnp.broadcast_to(u, (m, n)), delta),
        x_columns=jnp.broadcast_to(jnp.arange(n), (m, n)),
        y_columns=n + jnp.arange(m * n).reshape(m, n),
    )
