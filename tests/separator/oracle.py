"""Small ragged models, and exact answers about them by enumeration."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import jaxcover as jc

INTEGERS, COLUMNS = 4, 8  # the first columns are integer


class Model(NamedTuple):
    rows: list
    lower: np.ndarray
    upper: np.ndarray

    def separator(self):
        return jc.Separator(self.rows, self.upper, self.lower)


def draw_model(rng, *, count=12, repeats=True, linear=True, bounded=True):
    """Rows of one to four terms. With `repeats`, any column may be any `y`, several times."""
    lower, upper = np.zeros(COLUMNS), np.full(COLUMNS, np.inf)
    upper[:INTEGERS] = rng.integers(1, 5, INTEGERS)
    if bounded:
        lower[:INTEGERS] = rng.integers(0, 2, INTEGERS)
        lower[INTEGERS:] = rng.choice([0, 0, 0.3], COLUMNS - INTEGERS)
        upper[INTEGERS:] = rng.choice([np.inf, 4.1, 9], COLUMNS - INTEGERS)
    rows = []
    for n in rng.integers(1, 5, count):
        x = rng.choice(INTEGERS, n, replace=repeats)
        y = rng.choice(np.arange(0 if repeats else INTEGERS, COLUMNS), n, replace=repeats)
        terms = {int(rng.integers(COLUMNS)): rng.choice([0.7, -0.4])} if linear else {}
        terms = terms if rng.random() < 0.4 else {}
        rows.append(jc.Row(x, y, rng.uniform(1, 4) * n, rng.choice([1, 0.3, 2.5], n), terms))
    return Model(rows, lower, upper)


def draw_node(rng, model):
    """Bounds within the model's, of which about half are tighter."""
    reach = np.minimum(model.upper, model.lower + 6) - model.lower
    ends = np.sort(model.lower + reach * rng.random((2, COLUMNS)), axis=0)
    ends[:, :INTEGERS] = np.round(ends[:, :INTEGERS])
    is_kept = rng.random((2, COLUMNS)) < 0.5
    lower, upper = np.where(is_kept, [model.lower, model.upper], ends)
    return lower, upper


def draw_point(rng, lower, upper):
    reach = np.minimum(upper, lower + 3) - lower
    return lower + reach * rng.choice([0, 0.3, 1, 1], COLUMNS) * rng.random(COLUMNS) ** 0.3


def least_value(row, costs, lower, upper):
    """The least `costs . z` over the row's points within the bounds, or `inf` if it has none.

    Negative linear terms are taken at their lower bounds, where they do the least harm. Costs are
    not negative, so for fixed integers the rest is a continuous knapsack.
    """
    costs, least = [*map(Fraction, map(float, costs))], math.inf
    assert min(costs) >= 0
    ranges = [range(int(lower[j]), int(upper[j]) + 1) for j in range(INTEGERS)]
    for whole in itertools.product(*ranges):
        z = [*map(Fraction, whole), *map(Fraction, lower[INTEGERS:])]
        rates = [Fraction(0)] * COLUMNS
        for x, y, delta in zip(row.x, row.y, row.delta, strict=True):
            rates[y] += Fraction(delta) * z[x]
        for column, weight in (row.linear or {}).items():
            rates[column] += Fraction(weight)
        missing = Fraction(row.r) - sum(map(math.prod, zip(rates, z, strict=True)))
        value = sum(map(math.prod, zip(costs, z, strict=True)))
        useful = [j for j in range(INTEGERS, COLUMNS) if rates[j] > 0]
        for j in sorted(useful, key=lambda j, rates=rates: costs[j] / rates[j]):
            step = max(missing, 0) / rates[j]
            step = step if upper[j] == np.inf else min(step, Fraction(upper[j]) - z[j])
            value += costs[j] * step
            missing -= rates[j] * step
        if missing <= 0:
            least = min(least, value)
    return least


def lowest_sum(row, z, lower, upper):
    """The sum of each term's lowest piece, with every piece tried."""
    linear = row.linear or {}
    need = row.r - sum(weight * lower[j] for j, weight in linear.items() if weight < 0)
    total = sum(weight * z[j] for j, weight in linear.items() if weight > 0) / need
    for i, j, delta in zip(row.x, row.y, row.delta, strict=True):
        s, x, y, least, most = delta / need, z[i], z[j], int(lower[i]), int(upper[i])
        pieces = [s * most * y, s * (lower[j] * x + most * y - lower[j] * most)]
        for k in range(least + 1, most + 1):
            pieces.append((x - least + k * (k - 1) * s * y) / (2 * k - 1 - least))
        if upper[j] < np.inf:
            pieces.append(s * (upper[j] * x + least * y - upper[j] * least))
        total += min(pieces)
    return total


def as_dense(cuts):
    """The fields of the cuts that are in use, as NumPy arrays with a dense matrix."""
    is_used = np.asarray(cuts.rows) >= 0
    fields = cuts.A.todense(), cuts.rhs, cuts.rows, cuts.depth, cuts.local
    return jc.SparseCuts(*(np.asarray(field)[is_used] for field in fields))
