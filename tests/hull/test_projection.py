"""`project`, against least squares over a row's points and against exact rationals."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxcover as jc
from jaxcover import Status, exact
from tests.support import host

INF = np.inf
ROWS, TERMS = 60, 3  # one shape for all tests, so that JAX compiles little


def random_rows(seed):
    """Rows with weights, padding and lower bounds, and points inside and outside their boxes."""
    rng = np.random.default_rng(seed)
    shape = ROWS, TERMS
    u = rng.integers(0, 6, shape)
    u[:, 0] += 1
    lower = np.floor(rng.random(shape) * (u + 1)) * (rng.random(shape) < 0.4)
    r, delta = 2.0 ** rng.integers(-2, 7, ROWS), rng.choice([1, 0.25, 3], shape)
    x = rng.uniform(-0.5, 1.3, shape) * (u + 1)
    y = rng.normal(0, 0.4, shape) * r[:, None] / (u + 1)
    return jc.Cover(r, u, delta, lower), x.astype("float32"), y.astype("float32")


def exact_rows(cover):
    return list(map(exact.Row, cover.r, cover.u, cover.delta, cover.lower))


def nearest_mixture(row, point):
    """The nearest convex combination of the row's points, plus any more of each y."""
    points = np.array([[*x, *y] for x, y in row.points()], float) - point
    rays = np.eye(2 * TERMS)[TERMS:]
    # With the origin at the point, a last equation of any weight scales the answer, exactly.
    matrix = np.vstack([np.hstack([points.T, rays.T]), [1] * len(points) + [0] * TERMS])
    weights, _ = nnls(matrix, np.eye(len(matrix))[-1], maxiter=10_000)
    return point + (matrix @ weights)[:-1] / weights[: len(points)].sum()


@pytest.mark.parametrize("seed", [0, 1])
def test_it_is_the_nearest_mixture_of_the_rows_points(backend, seed):
    cover, x, y = random_rows(seed)
    nearest = jax.device_get(jc.project(cover, backend(x), backend(y)))
    assert nearest.x.dtype == nearest.distance.dtype == backend.dtype
    assert np.all(nearest.status == Status.OPTIMAL)
    assert np.all(jc.contains(cover, nearest.x, nearest.y))
    given = np.hstack([x, y]).astype(float)
    expected = np.array(list(map(nearest_mixture, exact_rows(cover), given)))
    allowed = 200 * backend.eps * np.abs(expected).max() + 1e-10
    np.testing.assert_allclose(np.hstack([nearest.x, nearest.y]), expected, atol=allowed, rtol=0)
    distance = np.linalg.norm(expected - given, axis=1)
    np.testing.assert_allclose(nearest.distance, distance, atol=allowed, rtol=0)


def test_a_moved_point_is_in_the_hull_exactly_and_then_stays_where_it_is(backend):
    cover, x, y = random_rows(2)
    first = jc.project(cover, backend(x), -abs(backend(y)))
    assert all(map(exact.Row.contains, exact_rows(cover), *host(first.x, first.y)))
    second = jc.project(cover, first.x, first.y)
    np.testing.assert_array_equal([second.x, second.y], [first.x, first.y])
    assert not np.any(second.distance)


def test_a_vertex_comes_back_unchanged(backend):
    cover, x, y = random_rows(3)
    vertex = jc.minimize(cover, backend(x), abs(backend(y)))
    nearest = jc.project(cover, vertex.x, vertex.y)
    np.testing.assert_array_equal([nearest.x, nearest.y], [vertex.x, vertex.y])


def test_a_bad_row_gets_its_status_and_leaves_the_others_alone(backend):
    cover, x, y = random_rows(4)
    good = jc.project(cover, backend(x), backend(y))
    u, lower = cover.u.copy(), cover.lower.copy()
    x[0, 1], y[1, 2], u[2], lower[2] = np.nan, INF, 0, 0
    y = y.astype(float)
    y[3] = -np.finfo(backend.dtype).max / 2
    found = jax.device_get(
        jc.project(jc.Cover(cover.r, u, cover.delta, lower), backend(x), backend(y))
    )
    assert found.status[:4].tolist() == [Status.INVALID] * 2 + [Status.INFEASIBLE, Status.INVALID]
    np.testing.assert_array_equal(found.distance[:4], [np.nan, np.nan, INF, np.nan])
    assert not np.any([found.x[:4], found.y[:4]])
    jax.tree.map(np.testing.assert_array_equal, found[4:], good[4:])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("r", [1e4, 1e12, 1e24])
def test_an_unbounded_term_is_projected_past_the_largest_index(dtype, r):
    """The nearest point of the hyperbola x y = r to the origin has x = y."""
    nearest = jc.project(jc.Cover(r), *np.zeros((2, 1), dtype))
    np.testing.assert_allclose([nearest.x, nearest.y], r**0.5, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_distance_far_below_the_size_of_x_keeps_its_digits(dtype):
    """The edge from (2, r / 2) to (3, r / 3) is nearly level, and 5 r / 12 above the point."""
    nearest = jc.project(jc.Cover(1e-9, u=[5]), np.array([2.5], dtype), np.zeros(1, dtype))
    assert nearest.distance == pytest.approx(5e-9 / 12, rel=1e-5)


def test_a_term_with_a_vast_weight_keeps_its_y():
    cover = jc.Cover(1, u=[40_000, 7], delta=[1.2, 6.6e29])
    nearest = jc.project(cover, np.float32([36_391, -6_986]), np.float32([-0.36, 0.18]))
    assert (nearest.x[1], nearest.y[1]) == (0, np.float32(0.18))


def test_the_distance_does_not_jump_at_the_box():
    y = np.array([[0, 0], [0, -1e-5], [0, 1e-5]])
    distance = jc.project(jc.Cover(20, [5, 6]), [0, 0], y).distance
    assert np.ptp(distance) < 3e-5
    assert distance[0] >= jc.separate(jc.Cover(20, [5, 6]), [0, 0], y[0], "deepest").depth


def test_batch_axes_broadcast_and_a_large_batch_is_the_same_as_its_rows():
    cover, x, y = random_rows(5)
    one = jc.project(cover, x, y)
    many = jc.project(cover, np.broadcast_to(x, (400, ROWS, TERMS)), y)
    assert many.distance.shape == (400, ROWS)
    jax.tree.map(np.testing.assert_array_equal, pickle.loads(pickle.dumps(many[-1])), one)
    assert jc.project(jc.Cover(1), np.zeros((0, 2)), np.zeros((0, 2))).x.shape == (0, 2)


def test_vmap_and_the_steps_of_an_accelerator_give_the_same():
    from jaxcover.hull.projection import projection_kernel

    arguments = jax.tree.map(lambda v: jnp.asarray(v, "float32"), random_rows(6))
    expected = jc.project(*jax.device_get(arguments))
    for call in (jax.vmap(jc.project), projection_kernel):
        found = jax.jit(call)(*arguments)
        np.testing.assert_allclose([found.x, found.y], [expected.x, expected.y], 1e-4, 1e-4)


def test_derivatives_match_finite_differences_and_a_bad_row_has_none(x64):
    cover, x, y = random_rows(7)
    x = x.astype(float)
    x[0, 0] = np.nan
    given = cover.r, cover.delta, x, y.astype(float)

    def outputs(r, delta, x, y):
        nearest = jc.project(dataclasses.replace(cover, r=r, delta=delta), x, y)
        return nearest.x, nearest.y, nearest.distance[1:]

    rng = np.random.default_rng(0)
    change = [rng.normal(size=value.shape) for value in given]
    ends = [
        outputs(*(v + step * d for v, d in zip(given, change, strict=True)))
        for step in (-1e-7, 1e-7)
    ]
    expected = [(after - before) / 2e-7 for before, after in zip(*ends, strict=True)]
    weights = tuple(rng.normal(size=value.shape) for value in expected)

    @jax.jit
    def both_modes(given):
        linear = jax.linearize(outputs, *given)[1]
        return linear(*change), jax.linear_transpose(linear, *given)(weights)

    forward, backward = both_modes(given)
    for found, wanted in zip(forward, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)
    total = sum(np.sum(w * wanted) for w, wanted in zip(weights, expected, strict=True))
    assert sum(map(np.vdot, backward, change)) == pytest.approx(total, rel=1e-5)
    assert not any(np.any(gradient[0]) for gradient in backward)


def test_second_derivatives_match_differences_of_the_first(x64):
    cover, x, y = random_rows(8)
    given = cover.r, cover.delta, x.astype(float), y.astype(float)

    @jax.grad
    def slope(given):
        r, delta, x, y = given
        nearest = jc.project(dataclasses.replace(cover, r=r, delta=delta), x, y)
        return jnp.sum(nearest.distance**2 + nearest.y[:, 0] * nearest.x[:, 1])

    change = tuple(np.random.default_rng(0).normal(size=value.shape) for value in given)
    slope_and_bend = jax.jit(lambda at: jax.jvp(slope, (at,), (change,)))
    before, after = (
        slope_and_bend(jax.tree.map(lambda v, d, step=step: v + step * d, given, change))[0]
        for step in (-1e-7, 1e-7)
    )
    for found, first, second in zip(slope_and_bend(given)[1], before, after, strict=True):
        np.testing.assert_allclose(found, (second - first) / 2e-7, rtol=1e-4, atol=1e-4)


def test_an_x_that_both_its_bound_and_the_row_hold_has_no_slope_also_in_strict_modes():
    cover, x, y = jax.device_put((jc.Cover(4, [1, 1]), np.array([1.0, 0]), np.array([8.0, -3])))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slope = jax.grad(lambda x: jc.project(cover, x, y).x[0])(x)
    assert not slope.any()
