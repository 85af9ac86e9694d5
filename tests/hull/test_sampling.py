"""`sample`: every draw is feasible in rationals, and their mean is the point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import Status, exact
from jaxcover.hull.sampling import sampling_kernel
from tests.hull.test_projection import exact_rows, random_rows

INF = np.inf


def key_for(backend, seed=0):
    return np.random.default_rng(seed) if backend.xp is np else jax.random.key(seed)


def test_draws_are_feasible_and_have_the_point_as_their_mean(backend):
    cover, x, y = random_rows(0)
    nearest = jc.project(cover, x.astype(backend.dtype), y)
    count = 10_000
    many = backend(np.broadcast_to(nearest.x, (count, *x.shape)))
    drawn = jax.device_get(jc.sample(cover, many, backend(nearest.y), key_for(backend)))
    assert drawn.x.dtype == backend.dtype
    assert np.all(drawn.status == Status.SATISFIED)
    for some in drawn[:8]:
        assert all(map(exact.Row.is_feasible, exact_rows(cover), some.x, some.y))
    for values, mean in ((drawn.x, nearest.x), (drawn.y, nearest.y)):
        error = np.abs(values.mean(axis=0, dtype=float) - mean)
        for_rare_values = 10 / count * values.max(axis=(0, 2))[:, None]
        assert np.all(error <= 5 * values.std(axis=0) / count**0.5 + for_rare_values)


@pytest.mark.parametrize(
    ("u", "lower", "x", "y"),
    [
        ([5, 6], [0, 0], [2.2, 1.7], [2.9, 2.4]),
        ([5, 6], [2, 1], [4.9, 1.1], [3.9, 1.4]),
        ([INF, 3], [0, 3], [7.3, 3], [0.9, 3.3]),
        ([4, INF], [0, 0], [3.5, 2.5], [6, 0]),  # an unbounded term with y = 0 is only rounded
    ],
)
def test_the_mean_over_a_grid_of_the_random_numbers_is_the_point(u, lower, x, y):
    """The grid is a quadrature rule, so this is far sharper than a test of random draws."""
    grid = (np.arange(400) + 0.5) / 400
    to_choose = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2)
    to_round = (np.arange(to_choose.size).reshape(-1, 2) * 0.6180339887498949) % 1
    cover = jc.Cover(np.array(20.0), u, lower=lower)
    point = [np.broadcast_to(np.array(v, float), to_choose.shape) for v in (x, y)]
    with np.errstate(all="ignore"):
        drawn = sampling_kernel(cover, *point, to_choose, to_round)
    np.testing.assert_allclose([drawn.x.mean(axis=0), drawn.y.mean(axis=0)], [x, y], rtol=2e-3)


@pytest.mark.parametrize(("dtype", "vast"), [("float32", 1e38), ("float64", 1e300)])
def test_a_vast_x_keeps_its_size(dtype, vast):
    drawn = jc.sample(
        jc.Cover(20), np.array([vast], dtype), np.ones(1, dtype), np.random.default_rng(0)
    )
    assert (drawn.x[0], drawn.y[0]) == pytest.approx((vast, 1), rel=1e-6)


def test_each_kind_of_point_gets_its_status(backend):
    rows = [
        ([5, 6], [5, 0], [4, 0], Status.SATISFIED),
        ([5, 6], [5, -1e-7], [4 - 1e-6, 0], Status.SATISFIED),  # within the tolerance
        ([5, 6], [5, 6], [1, 5 / 6], Status.VIOLATED),
        ([5, 6], [6, 6], [9, 9], Status.OUT_OF_BOUNDS),
        ([5, 6], [5, np.nan], [9, 9], Status.INVALID),
        ([0, 0], [0, 0], [9, 9], Status.INFEASIBLE),
        ([5, INF], [0, 1e10], [0, 0], Status.NOT_ATTAINED),
    ]
    u, x, y, statuses = zip(*rows, strict=True)
    drawn = jax.device_get(jc.sample(jc.Cover(20, u), backend(x), backend(y), key_for(backend)))
    assert drawn.status.tolist() == list(statuses)
    assert all(exact.Row(20, [5, 6]).is_feasible(one.x, one.y) for one in drawn[:2])
    assert drawn.x[:2].tolist() == [[5, 0]] * 2
    assert not np.any([drawn.x[2:], drawn.y[2:]])


def test_a_key_decides_the_draw_under_jit_and_vmap():
    cover, point = jc.Cover(20, [5, 6]), (jnp.array([2.5, 3]), jnp.array([2.0, 2]))
    keys = jax.random.split(jax.random.key(0), 50)
    drawn = jax.jit(jax.vmap(lambda key: jc.sample(cover, *point, key)))(keys)
    assert len(np.unique(drawn.x, axis=0)) > 1
    raw_key = jax.random.key_data(keys[7])
    np.testing.assert_array_equal(jc.sample(cover, *point, raw_key).x, drawn.x[7])


def test_a_key_that_would_repeat_itself_or_is_none_is_refused():
    cover, rng = jc.Cover(20, [5, 6]), np.random.default_rng(0)
    with pytest.raises(TypeError, match="must be a JAX key: use"):
        jax.jit(lambda x: jc.sample(cover, x, x, rng))(jnp.ones(2))
    constant = jnp.ones(2)
    with pytest.raises(TypeError, match="must be a JAX key: use"):
        jax.jit(lambda: jc.sample(cover, constant, constant, rng))()
    with pytest.raises(ValueError, match=r"one JAX key, but its shape is \(3,\)"):
        jc.sample(cover, [1, 1], [1, 1], jax.random.split(jax.random.key(0), 3))
    with pytest.raises(TypeError, match=r"or a NumPy Generator.*not int"):
        jc.sample(cover, [1, 1], [1, 1], 0)
