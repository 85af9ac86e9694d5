from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcover as jc
from jaxcover.model.prepare import integrality
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.verify.certificates import dual_bound, proves_infeasible
from jaxcover.model.verify.solutions import Incumbent, is_feasible
from jaxcover.stress.models import oracle
from jaxcover.support.rounding import dot_down, dot_up

INF = np.inf
numbers = st.floats(-1e30, 1e30).filter(lambda v: v == 0 or abs(v) > 1e-30)


@given(st.lists(st.tuples(numbers, numbers), min_size=1))
def test_dot_products_are_the_nearest_floats_on_each_side(pairs):
    left, right = np.transpose(pairs)
    low, high = dot_down(left, right), dot_up(left, right)
    assert low <= sum(Fraction(p) * Fraction(q) for p, q in pairs) <= high <= np.nextafter(low, INF)


@pytest.mark.parametrize("seed", range(40))
def test_any_duals_give_a_bound(seed):
    rng = np.random.default_rng(seed)
    A, inside = rng.integers(-4, 5, (4, 3)), rng.integers(0, 3, 3)
    lp = jc.Problem(
        [rng.integers(-3, 4), rng.integers(0, 4), 1],
        A=A,
        A_lower=A @ inside - rng.choice([0, 1, INF], 4),
        A_upper=A @ inside + rng.choice([0, 2, INF], 4),
        lower=[-2, 0, -1],
        upper=[5, INF, INF],
    )
    best = oracle.optimum(lp).value
    for duals in rng.normal(size=(50, 4)) * (rng.random((50, 4)) < 0.6):
        assert dual_bound(lp, duals, rng.uniform(0, 5, 3)) <= best
        assert not proves_infeasible(lp, duals)


@pytest.mark.parametrize("error", [1e-16, 1e-13, 1e-10])
def test_a_dual_within_tolerance_costs_little_beside_a_cheap_column(error):
    lp = jc.Problem([1, 1e-7], A=[[1, 0], [1, 1]], A_lower=[2, 1.999])
    duals = np.array([1 - 1e-7 - error, 1e-7 + error])
    assert 2 - 1e-9 < dual_bound(lp, duals, np.array([2.0, 0])) <= 2


def test_duals_that_drive_a_free_column_are_given_up():
    lp = jc.Problem([1, 0], A=[[1, 0], [1, 1e-12]], A_lower=[2, 3], lower=[0, -INF])
    assert dual_bound(lp, np.array([0.5, 0.5]), np.array([3.0, 0])) == pytest.approx(1)
    assert dual_bound(lp.replace(c=[1, -1e-12]), np.zeros(2), np.array([3.0, 0])) == -INF
    assert proves_infeasible(lp.replace(upper=[1, INF]), np.array([1.0, 0]))


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ([460e-9, 570e-9], 1900e-9, ([46, 57], 190)),
        ([3e9, 6e9], 0.3 / 0.1 * 3e9, ([1, 2], 3)),
        ([-0.7, 0.35], -0.7, ([-2, 1], -2)),
        ([10**12 + 1, 10**12], 2 * 10**12, ([10**12 + 1, 10**12], 2 * 10**12)),
        ([1, np.pi], 4, ([1, np.pi], pytest.approx(4 + 1e-6, abs=1e-12))),
    ],
)
def test_lowest_terms(a, b, expected):
    found, rhs = integrality.in_lowest_terms(np.array(a, float), b, np.array([5.0, 5]))
    assert (found.tolist(), rhs) == expected


@pytest.mark.parametrize(
    ("point", "feasible"),
    [
        ([2, 1e-8, 1, 1], True),
        ([2, 1e-8 * (1 - 1e-12), 1, 1], True),
        ([2, 0.999e-8, 1, 1], False),  # the covering row, though it is short by only 2e-11
        ([2, 1e-8, 0, 1], False),  # the big-M constraint
        ([2, 1e-8, 1e-6, 1], False),
        ([3, 1e-8, 1, 1], False),  # an integer constraint, by one part in 1e12
        ([2, np.nan, 1, 1], False),
    ],
)
def test_solutions_are_checked_in_relative_terms(point, feasible):
    problem = jc.Problem(
        np.ones(4),
        [jc.Row([0], [1], 2e-8)],
        A=[[0, 1, -1e6, 0], [1, 0, 0, 10**12]],
        A_upper=[0, 10**12 + 2],
        integer=[1, 0, 1, 1],
    )
    assert is_feasible(problem, np.array(point, float)) == feasible


def test_upper_bound_is_never_below_the_bound():
    incumbent = Incumbent(Prepared(jc.Problem([1], integer=True)))
    assert incumbent.offer(np.array([5.0]))
    verdicts = [incumbent.verdict(bound) for bound in (4, 5 + 1e-12, 6, INF)]
    assert [(v.bound, v.upper_bound, v.has_met) for v in verdicts] == [
        (4, 5, False),
        (5, 5, True),
        (6, None, False),
        (INF, None, False),
    ]


def test_a_long_dot_product_is_still_rounded_down():
    left, right = np.random.default_rng(0).normal(size=(2, 30_000)) * [[1e6], [1]]
    exact = sum(Fraction(p) * Fraction(q) for p, q in zip(left, right, strict=True))
    assert 0 <= exact - Fraction(dot_down(left, right)) <= 2e-14 * np.abs(left) @ np.abs(right)


def test_dot_products_stay_on_their_side_at_the_ends_of_the_range():
    huge = np.full(2, 1e154)  # each product is finite, and their sum is not
    assert (dot_down(huge, huge), dot_up(huge, huge)) == (-np.inf, np.inf)
    tiny = np.array([1e-200])
    assert dot_down(-tiny, tiny) < 0 < dot_up(tiny, tiny) < 1e-300
