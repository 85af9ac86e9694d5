"""Knapsacks are found in any model, and their RLT constraints hold in exact rationals."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import jaxcover as jc
from jaxcover.model.prepare.propagation import ConstraintProjector
from jaxcover.model.prepare.rlt import find_rlt_constraints
from jaxcover.model.terms import TermTable

INF = np.inf


def found(problem):
    rlt = find_rlt_constraints(problem, TermTable.of(problem))
    return rlt._replace(sizes=rlt.sizes.toarray())


def model(rows, A, lower=-INF, upper=INF, top=(5, 5, 5, INF, INF, 1)):
    """Columns 0 to 2 are x, 3 and 4 are y, and 5 is a binary."""
    integer = [True, True, True, False, False, True]
    return jc.Problem(
        np.ones(6), rows, A=A, A_lower=lower, A_upper=upper, upper=top, integer=integer
    )


ROWS = [jc.Row([0], [3], 10), jc.Row([1, 2], [3, 4], 20, [2, 1])]


@pytest.mark.parametrize(
    ("A", "lower", "upper", "wanted"),
    [
        ([[2, 3, 0, 0, 0, 0]], -INF, 7, [(3, 7, [20, 30, 0])]),
        ([[-2, -3, 0, 0, 0, 0]], -7, INF, [(3, 7, [20, 30, 0])]),
        ([[2, 3, 0, 0, 0, 0]], 7, 7, [(3, 7, [20, 30, 0])]),
        ([[2, 3, 0, 0, 0, -7]], -INF, 0, [(3, 7, [20, 30, 0])]),
        ([[2, 3, -1, 0, 0, 0]], -INF, 7, [(3, 12, [20, 30, 0])]),
        ([[2, 3, 4, 0, 0, 0]], -INF, 7, [(3, 7, [20, 30, 0]), (4, 7, [0, 0, 80])]),
        (
            [[2, 3, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0]],
            -INF,
            [7, 3],
            [(3, 7, [20, 30, 0]), (3, 3, [10, 10, 0])],
        ),
        ([[2, 3, 0, 0, -1, 0], [0, 0, 0, 0, 1, -9]], -INF, 0, [(3, 9, [20, 30, 0])]),
        ([[2, 3, 0, 0, 0, -1]], -INF, 0.5, [(3, 0, [20, 30, 0])]),
        ([[2, 3, 0, 0, 0, 0]], -INF, 2, [(3, 2, [20, 30, 0])]),
        ([[2, 3, 0, 0, 0, 0]], -INF, 2 - 1e-7, [(3, 2 - 1e-7, [20, 30, 0])]),
        ([[2, 3, 0, 0, -1, 0]], -INF, 7, []),
        ([[2, 3, 0, 0, 0, 0]], -INF, 25, []),
        ([[2, 3, 0, 0, 0, 0]], 7, INF, []),
    ],
    ids=[
        "plain",
        "negated",
        "equality",
        "binary",
        "other-x",
        "two-y",
        "several",
        "implied",
        "no-piece-fits",
        "one-piece-fits",
        "one-nearly-fits",
        "open",
        "slack",
        "covering",
    ],
)
def test_forms_of_a_knapsack(A, lower, upper, wanted):
    sizes, capacity, y, _ = found(model(ROWS, A, lower, upper))
    assert y.tolist() == [each[0] for each in wanted]
    np.testing.assert_allclose(
        np.c_[capacity, sizes], np.reshape([[b, *a] for _, b, a in wanted], (-1, 4))
    )


def test_an_x_that_meets_several_y_counts_for_each_and_a_shared_product_once():
    rows = [jc.Row([0, 0], [3, 4], 10), jc.Row([0, 1], [3, 3], 30)]
    sizes, capacity, y, _ = found(model(rows, [[2, 3, 0, 0, 0, 0]], upper=7))
    assert (y.tolist(), capacity.tolist()) == ([3, 4], [7, 7])
    np.testing.assert_allclose(sizes, [[0, 0, 60, 90], [0, 20, 0, 0]])


@pytest.mark.parametrize("seed", range(25))
def test_rlt_constraints_hold_exactly_at_every_integer_point(seed):
    rng = np.random.default_rng(seed)
    rows = [
        jc.Row(
            rng.integers(3, size=2),
            rng.integers(3, 5, 2),
            rng.uniform(5, 9),
            rng.uniform(0.5, 2, 2),
        )
        for _ in range(3)
    ]
    A = np.c_[
        rng.integers(1, 2**30, (3, 3)) * rng.choice([1, 1, 1, 0, -1], (3, 3)),
        np.zeros((3, 2)),
        -rng.integers(2**30, size=3),
    ]
    A = A * 2.0 ** rng.integers(-60, 20)
    lower = np.array([seed % 2, 0, 0, 0, 0, 0])
    problem = model(rows, A, upper=A @ [1, 1, seed % 2, 0, 0, 1], top=(3, 3, 3, INF, INF, 1))
    problem = problem.replace(lower=lower)
    sizes, capacity, ys, _ = found(problem)
    terms = [(row, *term) for row in rows for term in zip(row.x, row.y, row.delta, strict=True)]
    y, checked = [Fraction(1, 7), Fraction(3, 11)], 0
    for *x, binary in itertools.product(range(lower[0], 4), range(4), range(4), range(2)):
        if np.all(A @ [*x, 0, 0, binary] <= problem.A_upper):
            z = [*x, *y]
            shares = [min(1, Fraction(d) * z[i] * z[j] / Fraction(row.r)) for row, i, j, d in terms]
            for line, most, column in zip(sizes, capacity, ys, strict=True):
                assert np.dot([*map(Fraction, line)], shares) <= Fraction(most) * z[column]
                checked += 1
    assert checked


@pytest.mark.parametrize("seed", range(25))
def test_a_full_knapsack_keeps_its_rlt_constraint_to_the_last_bit(seed):
    rng = np.random.default_rng(seed)
    (r, delta), a = 10 ** rng.uniform(-5, 5, (2, 3)), rng.integers(1, 2**40, 3)
    rows = jc.Rows(np.arange(3)[:, None], 3, r, delta[:, None])
    ((sizes,), (capacity,), *_) = found(model(rows, [[*a, 0, 0, -7]], upper=a.sum() - 7))
    shares = [Fraction(d) / Fraction(side) for d, side in zip(delta, r, strict=True)]  # over y
    assert (
        capacity * (1 - 1e-13) < np.dot([*map(Fraction, sizes)], shares) <= int(a.sum()) <= capacity
    )


def test_work_stays_linear_where_one_x_meets_every_y_and_every_constraint():
    n = 2000
    rows = jc.Rows(np.c_[np.zeros(n, int), 1 + np.arange(n)], 1 + n + np.arange(n)[:, None], 10)
    A = np.c_[np.ones(n), np.eye(n), np.zeros((n, n))]
    integer = np.arange(2 * n + 1) <= n
    problem = jc.Problem(
        integer, rows, A=A, A_upper=3, upper=np.where(integer, 5, INF), integer=integer
    )
    rlt = find_rlt_constraints(problem, TermTable.of(problem))
    assert rlt.sizes.nnz == len(rlt.y) == n


@pytest.mark.parametrize(("huge", "capacities"), [(1e15, [4]), (1e17, [])])
def test_a_knapsack_holds_beside_huge_columns_that_cancel(huge, capacities):
    """`x0 + x1 + huge - 1 - huge <= 3` allows a total of 4, but at 1e17 the sum loses the 1."""
    problem = jc.Problem(
        c=np.zeros(5),
        A=[[1, 1, 1, -1, -1]],
        A_upper=3,
        lower=[0, 0, huge, 1, huge],
        upper=[5, 5, huge, 1, huge],
        integer=[True, True, False, False, False],
    )
    _, b = ConstraintProjector(problem, problem.upper).project(np.array([0, 1]))
    assert b.tolist() == capacities
