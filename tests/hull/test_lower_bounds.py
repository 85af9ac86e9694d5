"""The kernels on rows with `lower <= x <= u`."""

import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxcover as jc
from jaxcover import exact
from jaxcover.plot import plot_hull
from tests.support import fraction, host

pytestmark = pytest.mark.both_kernels


def random_rows(seed, count=40, n=3, most=5):
    """Rows with lower bounds, and points of their boxes of which about half are in the hull."""
    rng = np.random.default_rng(seed)
    shape = count, n
    u = rng.integers(0, most + 1, shape)
    u[:, 0] = np.maximum(u[:, 0], 1)
    lower = np.floor(rng.random(shape) * (u + 1) * (rng.random(shape) < 0.7))
    r, delta = 10.0 ** rng.uniform(-2, 2, count), rng.choice([1, 0.3, 7], shape)
    x = lower + (u - lower) * rng.choice([0, 0.1, 0.5, 1], shape) * rng.random(shape) ** 0.3
    y = r[:, None] / delta / np.maximum(x, 1) * rng.random(shape) * (rng.random(shape) < 0.8)
    return r, u, delta, lower, x, y


def exact_rows(r, u, delta, lower):
    return [exact.Row(*row) for row in zip(r, u, delta, lower, strict=True)]


def is_mixture_of_points(row, x, y):
    """Whether a convex combination of the row's points has this `x`, and at most this `y`."""
    points = np.array([[*xs, *ys] for xs, ys in row.points()], float).T
    n = len(x)
    equal = np.vstack([points[:n], np.ones(points.shape[1])])
    return linprog(0 * equal[0], points[n:], y, equal, [*x, 1]).status == 0


def test_the_facets_describe_the_convex_hull():
    r, u, delta, lower, x, y = random_rows(0, count=150)
    cut = jc.separate(jc.Cover(r, u, delta, lower), x, y)
    rows = exact_rows(r, u, delta, lower)
    inside = [is_mixture_of_points(*each) for each in zip(rows, x, y, strict=True)]
    assert 30 < sum(inside) < 120
    assert inside == list(jc.contains(jc.Cover(r, u, delta, lower), x, y)) == list(~cut.violated)
    assert inside == [row.contains(*point) for row, *point in zip(rows, x, y, strict=True)]


def test_a_point_outside_only_the_nodes_hull_is_cut_off(backend):
    x, y = backend([2, 2]), backend([3, 3])
    assert jc.contains(jc.Cover(20, [5, 5]), x, y)
    cut = jc.separate(jc.Cover(20, [5, 5], lower=2), x, y)
    assert cut.status == jc.Status.VIOLATED
    np.testing.assert_allclose(
        [*cut.a, *cut.b, cut.rhs, cut.violation], [1 / 3, 1 / 3, 0.1, 0.1, 7 / 3, 0.4], rtol=1e-5
    )


@pytest.mark.parametrize("rule", ["violation", "deep", "deepest"])
def test_cuts_are_valid_and_the_best_of_their_rule(backend, rule):
    r, u, delta, lower, x, y = random_rows(1)
    x, y = host(backend(x), backend(y))
    cut = jax.device_get(jc.separate(jc.Cover(r, u, delta, lower), backend(x), backend(y), rule))
    assert cut.violated.sum() > 10
    for j, row in enumerate(exact_rows(r, u, delta, lower)):
        assert row.is_valid(cut.a[j], cut.b[j], cut.rhs[j])
        assert abs(cut.rhs[j] - cut.a[j] @ x[j] - cut.b[j] @ y[j] - cut.violation[j]) < (
            64 * backend.eps
        )
        best, most = row.most_violated(x[j], y[j])
        assert cut.violated[j] == (most > 1e-6)
        if rule == "violation" or not cut.violated[j]:
            assert row.violation(cut.k[j], x[j], y[j]) > most - 64 * backend.eps
            continue
        rival = row.deepest(x[j], y[j])[0] if rule == "deepest" else best
        depths = [row.squared_depth(k, x[j], y[j]) for k in (cut.k[j], rival)]
        assert depths[0] > depths[1] * Fraction(999, 1000)


def test_no_index_of_a_wide_term_is_deeper_than_the_deepest(backend):
    r, u, delta, lower, x, y = random_rows(2, count=12, n=1, most=400)
    x, y = host(backend(x), backend(y))
    cut = jc.separate(jc.Cover(r, u, delta, lower), backend(x), backend(y), "deepest")
    assert cut.violated.sum() > 6
    for j, row in enumerate(exact_rows(r, u, delta, lower)):
        if cut.violated[j]:
            depth = float(row.deepest(x[j], y[j])[1]) ** 0.5
            assert float(cut.depth[j]) == pytest.approx(depth, rel=1e-3)


def test_the_right_side_of_a_long_row_is_rounded_down_by_a_few_ulps(backend):
    lower = np.random.default_rng(3).integers(1, 10**6, 3000)
    cut = jc.separate(jc.Cover(1e12, lower + 5, lower=lower), backend(lower), backend(lower**0))
    true = 1 + sum(fraction(a) * int(least) for a, least in zip(*host(cut.a, lower), strict=True))
    assert true > 2900
    assert true * (1 - 5 * Fraction(backend.eps)) < fraction(cut.rhs) <= true


def test_unbounded_terms_with_no_y_keep_half_of_the_violation(backend):
    cover, row = jc.Cover(20, lower=[3, 0, 2]), exact.Row(20, [None] * 3, lower=[3, 0, 2])
    cut = jc.separate(cover, backend([9, 4, 2]), backend([0, 0, 5]))
    assert 0.25 < cut.violation < 0.5
    assert row.is_valid(*host(cut.a, cut.b, cut.rhs))
    assert float(cut.violation) == pytest.approx(row.violation(cut.k, [9, 4, 2], [0, 0, 5]), 1e-5)


def test_a_point_below_its_lower_bound_gets_that_bound(backend):
    cut = jc.separate(jc.Cover(20, [5, 6], lower=[1, 3]), backend([1, 2.5]), backend([9, 9]))
    assert cut.status == jc.Status.OUT_OF_BOUNDS
    assert (cut.a.tolist(), cut.b.tolist(), cut.k.tolist()) == ([0, 1], [0, 0], [0, -1])
    assert (cut.rhs, cut.violation) == (3, 0.5)


def test_minimize_finds_the_cheapest_point(backend):
    r, u, delta, lower, *_ = random_rows(4)
    rng = np.random.default_rng(4)
    c, d = host(backend(rng.choice([-1, 0, 0.3, 2], u.shape)), backend(rng.random(u.shape)))
    best = jax.device_get(jc.minimize(jc.Cover(r, u, delta, lower), backend(c), backend(d)))
    for j, row in enumerate(exact_rows(r, u, delta, lower)):
        least = min(c[j] @ np.array(x, float) + d[j] @ np.array(y, float) for x, y in row.points())
        assert row.is_feasible(best.x[j], best.y[j])
        values = best.value[j], c[j] @ best.x[j] + d[j] @ best.y[j], row.minimize(c[j], d[j]).value
        assert [*map(float, values)] == pytest.approx([least] * 3, rel=1e-5, abs=1e-5)


def test_a_raised_term_with_a_free_y_attains_what_another_only_nears(backend):
    best = jc.minimize(jc.Cover(20, lower=[0, 2]), backend([0, 3]), backend([1, 0]))
    assert (best.status, best.value, best.x.tolist()) == (jc.Status.OPTIMAL, 6, [0, 2])


def test_the_violation_stays_finite_where_a_piece_overflows(backend):
    huge = np.finfo(backend.dtype).max
    cut = jc.separate(jc.Cover(1e-9, [5], lower=[2]), backend([3]), backend([huge / 2]))
    assert (cut.status, cut.violation) == (jc.Status.SATISFIED, -huge)


def test_facet_takes_the_indices_above_the_lower_bound(backend):
    cover = jc.Cover(backend(20), backend([5, 6]), lower=backend([2, 6]))
    cut = jc.facet(cover, backend([4, 7]))
    np.testing.assert_allclose([*cut.a, *cut.b, cut.rhs], [0.2, 0, 0.12, 0.3, 1.4], rtol=1e-5)
    assert exact.Row(20, [5, 6], lower=[2, 6]).is_valid(*host(cut.a, cut.b, cut.rhs))
    with pytest.raises(ValueError, match=r"from lower \+ 1 to u \+ 1.*k\[0\] is 2"):
        jc.facet(cover, [2, 7])
    assert jax.jit(jc.facet)(cover, jnp.array([2, 7])).rhs == 0


def test_derivatives_hold_the_facet_and_the_vertex_fixed(x64):
    def violation(r, x, y):
        return jc.separate(jc.Cover(r, [5, 5], lower=2), x, y).violation

    def value(r, c, d):
        return jc.minimize(jc.Cover(r, [5, 5], lower=2), c, d).value

    for function in (violation, value):
        at = jnp.array([20, 2.3, 2.1, 2.9, 3.1])

        def flat(v, function=function):
            return function(v[0], v[1:3], v[3:])

        slopes = [(flat(at + step) - flat(at - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
        np.testing.assert_allclose(jax.grad(flat)(at), slopes, atol=1e-7)


def test_vmap_and_chunks_take_lower_bounds():
    r, u, delta, lower, x, y = (np.float32(v) for v in random_rows(5))
    cover = jc.Cover(r, u, delta, lower)
    whole = jc.separate(cover, x, y)
    np.testing.assert_allclose(jax.vmap(jc.separate)(cover, x, y).rhs, whole.rhs, rtol=1e-5)
    chunks = [cut.rhs for _, cut in jc.separate_chunks(cover, x, y, chunk_size=16)]
    np.testing.assert_allclose(np.concatenate(chunks), whole.rhs, rtol=1e-5)
    assert (pickle.loads(pickle.dumps(cover)).lower == lower).all()


@pytest.mark.parametrize("rule", ["violation", "deepest"])
def test_bad_traced_lower_bounds_spoil_their_own_row_alone(rule):
    lower = jnp.array([[2.0], [6], [-1], [1.5], [np.nan], [np.inf]])

    @jax.jit
    def both(lower):
        cover, ones = jc.Cover(20, [5], lower=lower), jnp.ones(1)
        return jc.separate(cover, 3 * ones, ones, rule), jc.minimize(cover, ones, ones)

    cut, best = both(lower)
    assert cut.status.tolist() == [jc.Status.VIOLATED] + [jc.Status.INVALID] * 5
    assert best.status.tolist() == [jc.Status.OPTIMAL] + [jc.Status.INVALID] * 5
    assert not (cut.a[1:].any() or cut.b[1:].any() or cut.rhs[1:].any())


def test_a_lower_bound_past_the_largest_index_is_invalid():
    cover = jc.Cover(20, lower=[2**24 + 3])  # float32 would round it up
    assert jc.separate(cover, np.float32([2**25]), np.float32([0])).status == jc.Status.INVALID
    assert jc.separate(cover, [2**25], [0]).status == jc.Status.VIOLATED


@pytest.mark.parametrize("lower", [[0, 7], [0, -1], [0, 0.5], [0, np.inf], [0, np.nan]])
def test_bad_lower_bounds_are_named(lower):
    for make in (jc.Cover, exact.Row):
        with pytest.raises(ValueError, match=r"lower\[1\] is"):
            make(20, [5, 6], lower=lower)


def test_calls_that_know_no_lower_bounds_refuse_them_by_name():
    from jaxcover import learn

    cover = jc.Cover(20, [5], lower=[1])
    calls = {
        "blend": lambda: jc.blend(cover, [2.5]),
        "blend_index": lambda: jc.blend_index(cover, [1], [1]),
        "Hull": lambda: jc.Hull(cover),
        "plot_hull": lambda: plot_hull(cover),
        "learn.Instance": lambda: learn.Instance(*[None] * 4, cover, None, None),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"^{name} does not support a cover with `lower`"):
            call()
