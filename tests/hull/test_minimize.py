import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcover as jc
from jaxcover import Status
from tests.support import bounds, fraction, host, magnitudes

INF = np.inf
costs = st.just(0.0) | magnitudes


def three(items):
    return st.lists(items, min_size=3, max_size=3)


@pytest.mark.both_kernels
@given(
    magnitudes,
    three(bounds),
    three(magnitudes),
    three(costs | magnitudes.map(lambda v: -v)),
    three(costs),
)
def test_matches_the_oracle(backend, r, u, delta, c, d):
    cover, row = backend.row(r, u, delta)
    best = jc.minimize(cover, backend(c), backend(d))
    c, d, x, y = host(backend(c), backend(d), best.x, best.y)
    status, value = row.minimize(c, d)
    assert Status(best.status).name == status
    if value is not None:
        assert row.is_feasible(x, y)
        parts = [fraction(p) * fraction(q) for p, q in zip([*c, *d], [*x, *y], strict=True)]
        slack = 30 * backend.eps * sum(map(abs, parts))
        assert abs(fraction(best.value) - value) <= slack
        assert status == "NOT_ATTAINED" or abs(sum(parts) - value) <= slack


def test_example_e(backend):
    best = jc.minimize(jc.Cover(20, [5, 6]), backend([-1, -2]), backend([10, 12]))
    assert best.status == Status.OPTIMAL and best.value == 23 and best.x.tolist() == [5, 6]
    np.testing.assert_allclose(best.y, [4, 0], rtol=2e-6)


@pytest.mark.both_kernels
@pytest.mark.parametrize(
    ("u", "c", "d", "status", "value"),
    [
        ([10, 10], [1, 1], [1, 1], Status.OPTIMAL, 9),
        ([5, 6], [-1, 0], [0, 0], Status.OPTIMAL, -5),
        ([INF, INF], [3, 2], [0, 0], Status.OPTIMAL, 2),
        ([INF, INF], [0, 0], [1, 0], Status.OPTIMAL, 0),
        ([INF, 4], [0, -1], [1, 1], Status.NOT_ATTAINED, -4),
        ([5, 6], [1, 1], [1, -1], Status.UNBOUNDED, -INF),
        ([5, INF], [1, -1], [1, 1], Status.UNBOUNDED, -INF),
        ([0, 0], [1, 1], [1, -1], Status.INFEASIBLE, INF),
        ([5, 6], [1, np.nan], [1, -1], Status.INVALID, np.nan),
        ([5, 6], [1, -INF], [1, 1], Status.INVALID, np.nan),
        ([2**40, 6], [-1, 1], [0, 1], Status.OPTIMAL, -(2**40)),
    ],
)
def test_cases_of_the_appendices(backend, u, c, d, status, value):
    best = jc.minimize(jc.Cover(20, [u, [10, 10]]), backend([c, [1, 1]]), backend([d, [1, 1]]))
    assert best.status.tolist() == [status, Status.OPTIMAL]
    np.testing.assert_array_equal(best.value, [value, 9])


def test_empty_batch(backend):
    assert jc.minimize(jc.Cover(1), *[backend(np.ones((0, 2)))] * 2).x.shape == (0, 2)


@pytest.mark.both_kernels
@pytest.mark.parametrize(("r", "u"), [(1e30, 1e9), (1e27, 1e12), (1e20, 1e19), (1e30, 3e38)])
def test_point_is_in_the_set_where_delta_times_u_overflows(backend, r, u):
    cover, row = backend.row(*map(backend, (r, [u, u], [r, r])))
    best = jc.minimize(cover, backend([0, 1]), backend([1, 1]))
    assert best.status == Status.OPTIMAL and row.is_feasible(*host(best.x, best.y))
    assert best.value == pytest.approx(1 / u, rel=1e-6, abs=1e-37)


@pytest.mark.both_kernels
def test_minimum_is_found_where_d_times_r_overflows(backend):
    best = jc.minimize(jc.Cover(1e30, [INF]), backend([1e10]), backend([1e20]))
    assert best.status == Status.OPTIMAL and best.value == pytest.approx(2e30, rel=1e-6)
