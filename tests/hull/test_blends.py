import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import exact
from tests.support import fraction

pytestmark = pytest.mark.both_kernels


def rows(dtype, count=60):
    """Small and vast bounds, padding, extreme scales, and indices an ulp from whole."""
    rng, shape = np.random.default_rng(0), (count, 4)
    u = rng.choice([0, 1, 2, 7, 40, 2**22, np.inf], shape)
    last = np.minimum(u + 1, 2**23)
    k = (1 + rng.random(shape) ** 3 * (last - 1)).astype(dtype)
    near = np.nextafter(np.round(k), rng.choice([0, np.inf], shape).astype(dtype))
    k = np.where(rng.random(shape) < 0.3, near, np.where(rng.random(shape) < 0.2, last - 0.3, k))
    r, delta = 10 ** rng.uniform(-12, 12, count), 10 ** rng.uniform(-12, 12, shape)
    return [v.astype(dtype) for v in (r, u, delta, np.clip(k, 1, last))]


def test_blend_is_valid_and_is_the_mixture_of_two_facets(backend):
    r, u, delta, k = rows(backend.dtype)
    cut = jax.device_get(jc.blend(jc.Cover(*map(backend, (r, u, delta))), backend(k)))
    assert cut.a.dtype == backend.dtype and (cut.rhs == 1).all()
    for j, index in enumerate(k):
        row = exact.Row(r[j], u[j], delta[j])
        assert row.is_valid(cut.a[j], cut.b[j])
        low, high = (sum(row.facet(whole(index)), ()) for whole in (np.floor, np.ceil))
        weights = [fraction(v) % 1 for v in index] * 2
        for ours, p, q, f in zip([*cut.a[j], *cut.b[j]], low, high, weights, strict=True):
            true = (1 - f) * p + f * q
            assert true <= fraction(ours) <= true * (1 + 16 * fraction(np.finfo(k.dtype).eps))


def test_blend_at_whole_indices_is_the_facet(backend):
    *data, k = rows(backend.dtype)
    cover, k = jc.Cover(*map(backend, data)), backend(np.round(k))
    # XLA may fuse a product and a sum in one program and not in the other.
    same = functools.partial(np.testing.assert_allclose, rtol=4 * backend.eps * (backend.xp is jnp))
    jax.tree.map(same, jc.blend(cover, k), jc.facet(cover, k))


@pytest.mark.parametrize("bad", [0.99, 6.01, np.nan, np.inf])
def test_index_out_of_range_is_refused_or_harmless(bad):
    cover = jc.Cover([20, 20], u=[5, 6])
    with pytest.raises(ValueError, match=r"k must be a number from 1 to u \+ 1.*k\[1, 0\]"):
        jc.blend(cover, [[2, 2], [bad, 2]])
    k = jnp.array([[2, 2], [bad, 2]])
    cut = jax.jit(jc.blend)(cover, k)
    assert cut.rhs.tolist() == [1, 0] and not cut.a[1].any() and not cut.b[1].any()
    slope = jax.grad(lambda k: jc.blend(cover, k).a.sum())(k)
    assert slope[0].all() and slope[1].tolist() == [0, 0]


def test_gradient_matches_differences_up_to_the_last_index(x64):
    def total(r, delta, k):
        cut = jc.blend(jc.Cover(r, [5, 5, 5, 0], delta), k)
        return (cut.a * jnp.arange(1, 5) + 30 * cut.b).sum()

    at = [jnp.array(20.0), jnp.array([1, 2, 0.5, 1]), jnp.array([1.3, 5.5, 6, 1])]
    slopes = jax.grad(total, (0, 1, 2))(*at)
    for i, way in enumerate([1.0, jnp.array([1.0, 2, 3, 4]), jnp.array([1.0, 2, 3, 0])]):
        before = [v - 1e-7 * way if i == j else v for j, v in enumerate(at)]
        change = (total(*at) - total(*before)) / 1e-7
        assert jnp.sum(slopes[i] * way) == pytest.approx(float(change), rel=1e-5) and change != 0


def test_blend_of_costs_implies_their_own_cut(backend):
    rng, shape = np.random.default_rng(1), (80, 3)
    r, u = rng.uniform(5, 500, 80), rng.choice([0, 1, 3, 12, 60], shape) + np.eye(3)[0]
    c, d = (10 ** rng.uniform(-2, 2, shape) * (rng.random(shape) < 0.9) for _ in "cd")
    r, c, d = (v.astype(backend.dtype) for v in (r, c, d))
    cover = jc.Cover(backend(r), backend(u))
    k = jc.blend_index(cover, backend(c), backend(d))
    cut, room = jax.device_get(jc.blend(cover, k)), Fraction(1001, 1000)
    assert np.mean(np.asarray(k) % 1 > 0) > 0.2
    for j in range(80):
        least = exact.Row(r[j], u[j]).minimize(c[j], d[j]).value
        live = u[j] > 0
        pairs = zip([*cut.a[j, live], *cut.b[j, live]], [*c[j, live], *d[j, live]], strict=True)
        assert all(fraction(ours) * least <= fraction(cost) * room for ours, cost in pairs)


def test_odd_costs_still_give_an_index():
    cover, odd = jc.Cover(20, u=[5, np.inf, 0]), [np.nan, -np.inf, -1, 0, 1e-300, 1, 1e300, np.inf]
    c, d = (grid[..., None] for grid in np.meshgrid(odd, odd))
    k = jc.blend_index(cover, c, d)
    assert (jc.blend(cover, k).rhs == 1).all()
    assert k[5, 2, 0] == 6 and k[3, 5, 0] == 1  # a free x takes the cap, and a free y the first
