"""Random models of any size, with many short covering rows over shared columns.

Both families are cutting-stock models. An *order* asks for a number of items of one kind, and is
a row `sum_i delta_i x_i y_i >= demand` with a term for each *pattern* that may supply it. There `x`
is the number of that order's items in the pattern, and `y` is how often the pattern is used. Each
pattern has a knapsack constraint on the total length of its items.

`relax` exports both generators, as examples and benchmarks, and `jaxcover generate` writes their
models to files. A model is a `Problem(costs, rows, ...)`, whose *columns* are its variables.
`Rows(x, y, demand, delta)` holds the covering rows, where `x` and `y` are the column numbers of
each term's factors, and `delta` are the terms' *weights*. The linear constraints are
`A z <= A_upper` over the columns `z`.
"""

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem
from jaxcover.model.terms import MAX_TERMS
from jaxcover.rows import Rows
from jaxcover.support.checks import checked_integer

_PATTERNS_PER_GROUP = 10
_CHEAP_COST_FACTOR = 0.02
_PLANTED_ITEMS = 2  # of an order, in the one pattern that supplies it in the planted solution
_LEAST_PLANTED_USES = 0.5


def sparse_problem(m: int, n: int = 8, seed: int = 0) -> Problem:
    """Draw a cutting-stock model in which each of `m` orders may come from `n` of `m / 2` patterns.

    Term `i` of row `j` has the column `j n + i` for its `x`. The `y` follow, and each has a
    knapsack over the `x` that it multiplies. Every column has a cost, and the `x` of some orders
    cost far more than those of others.

    >>> sparse_problem(1000)
    Problem(8500 columns, 8000 integer, 500 linear constraints, 1000 covering rows)
    """
    rng, pattern, pattern_count = _draw_patterns(m, n, seed)
    length = rng.uniform(0.03, 0.3, (m, 1))  # of an item, where each knapsack's capacity is 1
    order_cost_factor = 5 ** rng.uniform(-1, 1, (m, 1))
    x_costs = order_cost_factor * rng.uniform(0.15, 0.45, (m, n))
    y_costs = rng.uniform(1, 3, pattern_count)
    demand = rng.uniform(10, 100, m)

    x = np.arange(m * n).reshape(m, n)
    y = x.size + pattern
    column_count = x.size + pattern_count
    most_items = np.floor(1 / length).repeat(n)
    return Problem(
        np.append(x_costs, y_costs),
        Rows(x, y, demand),
        A=_constraint_matrix(length, pattern, x, shape=(pattern_count, column_count)),
        A_upper=1,
        upper=np.append(most_items, np.full(pattern_count, np.inf)),
        integer=np.arange(column_count) < x.size,
    )


def budget_problem(m: int, n: int = 8, seed: int = 0) -> Problem:
    """Draw a model like `sparse_problem`'s, with budgets and rows of 2 to `n` weighted terms.

    Patterns form groups of ten, and the `y` of a group may add up to at most its budget. Every
    second group has very low costs, so that its budget tends to bind. A few `x` have a negative
    cost. There are `m` orders, and `Rows` leaves out a term whose coefficient `delta` is 0. The
    model is always feasible, since it is built around a *planted* solution that is chosen first.
    """
    rng, pattern, pattern_count = _draw_patterns(m, n, seed)
    terms_per_row = rng.integers(min(n, 2), n + 1, (m, 1))
    is_term = np.arange(n) < terms_per_row
    term_count = int(is_term.sum())
    column_count = term_count + pattern_count
    x = np.cumsum(is_term).reshape(m, n) - 1
    weight = 2 ** rng.uniform(-1.5, 1.5, (m, n))
    demand = rng.uniform(10, 100, m)
    length = rng.uniform(0.03, 0.3, (m, 1)) * rng.uniform(0.7, 1.3, (m, n))
    group = np.arange(pattern_count) // _PATTERNS_PER_GROUP
    is_expensive = group % 2 == 1

    # Capacities and budgets are set so that one planted solution is feasible. In it, each order
    # comes from one pattern, which is an expensive one if possible.
    planted = (np.arange(m), np.argmax(is_expensive[pattern] & is_term, axis=1))
    # Each order puts `_PLANTED_ITEMS` items in its pattern, which is used often enough to meet the
    # demand.
    planted_lengths = np.bincount(pattern[planted], _PLANTED_ITEMS * length[planted], pattern_count)
    capacity = np.maximum(planted_lengths, 1)
    planted_uses = np.full(pattern_count, _LEAST_PLANTED_USES)
    np.maximum.at(planted_uses, pattern[planted], demand / (_PLANTED_ITEMS * weight[planted]))
    budget = np.bincount(group, planted_uses)

    knapsacks = _constraint_matrix(
        length[is_term], pattern[is_term], x[is_term], shape=(pattern_count, column_count)
    )
    y_columns = np.arange(term_count, column_count)
    budgets = _constraint_matrix(np.ones(1), group, y_columns, shape=(len(budget), column_count))
    y_costs = rng.uniform(1, 3, pattern_count) * np.where(is_expensive, 1, _CHEAP_COST_FACTOR)
    x_costs = rng.uniform(-0.05, 1, term_count)
    most_items = np.floor(capacity[pattern] / length)[is_term]
    return Problem(
        np.append(x_costs, y_costs),
        Rows(x, term_count + pattern, demand, np.where(is_term, weight, 0)),
        A=sparse.vstack([knapsacks, budgets]),
        A_upper=np.append(capacity, budget),
        upper=np.append(most_items, np.full(pattern_count, np.inf)),
        integer=np.arange(column_count) < term_count,
    )


def _draw_patterns(m: int, n: int, seed: int) -> tuple[np.random.Generator, np.ndarray, int]:
    """Check a generator's arguments, and draw `n` distinct patterns for each of `m` orders.

    Both generators start with this. `MAX_TERMS` is the most terms that a problem may have.

    Returns:
        The seeded RNG, the `(m, n)` pattern numbers, and how many patterns there are in all.
    """
    m = checked_integer("m", m, 1)
    n = checked_integer("n", n, 1)
    if m * n > MAX_TERMS:
        raise ValueError(f"{m:,} rows of {n:,} terms pass the limit of {MAX_TERMS:,} terms")
    rng = np.random.default_rng(checked_integer("seed", seed, 0))
    pattern_count = max(m // 2, n)
    # Adding 0, 1, 2, ... to sorted draws makes them distinct.
    sorted_draws = np.sort(rng.integers(pattern_count - n + 1, size=(m, n)), axis=1)
    distinct = sorted_draws + np.arange(n)
    return rng, rng.permuted(distinct, axis=1), pattern_count


def _constraint_matrix(
    values: np.ndarray, constraint: np.ndarray, column: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the matrix with `A[constraint, column] = values`, which broadcast to those indices.

    The generators build their linear constraints with it, from an index pair for each entry.
    """
    data = np.broadcast_to(values, constraint.shape).ravel()
    return sparse.csr_array((data, (constraint.ravel(), column.ravel())), shape=shape)
