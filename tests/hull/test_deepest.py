import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxcover as jc
from jaxcover import exact
from jaxcover.stress.verdict import shallowest_at_ties
from tests.support import host, rows_and_points


def test_the_papers_last_example(backend):
    args = jc.Cover(20, [10, 10]), backend([1, 0]), backend([0, 0])
    assert jc.separate(*args).depth == pytest.approx(2**0.5, rel=1e-5)
    cut = jc.separate(*args, rule="deepest")
    assert cut.k.tolist() == [6, 5] and cut.depth == pytest.approx(4.003956, abs=1e-5)


@pytest.mark.both_kernels
@given(rows_and_points(bounds=st.integers(0, 4)))
def test_matches_enumeration(backend, case):
    cover, row = backend.row(*case[:3])
    x, y = backend(case[3]), backend(case[4])
    cut, plain = jc.separate(cover, x, y, "deepest"), jc.separate(cover, x, y)
    x, y, k = host(x, y, cut.k)
    assert cut.status == plain.status and row.is_valid(*host(cut.a, cut.b))
    if not cut.violated:
        assert cut.k.tolist() == plain.k.tolist()
    elif any(row.u):
        indices, best = row.deepest(x, y)
        slack = 200 * backend.eps / float(row.violation(indices, x, y))
        assert float(row.squared_depth(k, x, y) / best) >= 1 - slack


def test_exact_at_large_u(backend):
    """Against a table of every pair of indices, built from the oracle's lines."""
    rng = np.random.default_rng(1)
    for r in (3.0, 4e3, 6e5, 3e7):
        u = [1500, 700]
        row = exact.Row(r, u)
        lines = [
            np.array([row.facet([k, min(k, 701)]) for k in range(1, 1502)], float)[..., i]
            for i in (0, 1)
        ]
        x = backend(rng.random((12, 2)) ** 3 * u * (rng.random((12, 2)) < 0.7))
        y = backend(rng.random((12, 2)) ** 3 * r / 3000 * (rng.random((12, 2)) < 0.7))
        cut = jc.separate(jc.Cover(r, u), x, y, "deepest")
        assert cut.violated.all()
        length = np.sqrt(np.add.outer(*(np.sum(line**2, axis=1) for line in lines)))
        for depth, point in zip(cut.depth, np.stack(host(x, y), axis=-1), strict=True):
            value = np.add.outer(lines[0] @ point[0], lines[1] @ point[1])
            assert depth == pytest.approx(np.max((1 - value) / length), rel=300 * backend.eps)


@pytest.mark.both_kernels
@pytest.mark.parametrize("rule", ["deep", "deepest"])
@given(rows_and_points())
@example(case=(1.0, [2, 0, 0], [1.0] * 3, [1.0, 0, 0], [225 / 256, 0, 0]))
@example(case=(23.0, [6, 4, 2], [1.0, 17, 11], [1, 0.75, 67 / 64], [0, 23 / 204, 1541 / 2816]))
def test_never_shallower_than_the_most_violated(backend, rule, case):
    cover, row = backend.row(*case[:3])
    x, y = backend(case[3]), backend(case[4])
    cut, plain = jc.separate(cover, x, y, rule), jc.separate(cover, x, y)
    assert row.is_valid(*host(cut.a, cut.b))
    least = plain.depth
    if plain.violated and cut.depth < least:
        # Rounding can break a tie either way, and moves a violation by ulps of 1.
        k, room = plain.k.tolist(), 16 * backend.eps
        point = [list(map(Fraction, v.tolist())) for v in host(x, y)]
        a, b = row.facet(shallowest_at_ties(row, k, *point, Fraction(room)))
        least = (row.violation(k, *point) - room) / math.hypot(*a, *b)
    assert cut.depth >= least


def test_facet_violated_only_by_rounding_does_not_hide_the_deepest(backend):
    """The point lies on facet (1, 1, 1), which is a trillion times shorter than the others."""
    delta, x = np.array([2.0**58, 2.0**38, 1]), np.array([1 / 64, 1 / 16, 59 / 64])
    y = backend(x / delta * [0.25, 0.25, 4])
    for nudge in (0, 1, 2):
        point = backend(x * [1, 1, 1 - nudge * backend.eps]), y
        assert jc.separate(jc.Cover(1, [3, 3, 1], delta), *point, "deepest").k.tolist() == [1, 2, 1]


@pytest.mark.both_kernels
@pytest.mark.parametrize("n", [2, 16])
def test_deep_is_nearly_the_deepest(backend, n):
    rng, shape = np.random.default_rng(n), (500, n)
    r, u = 10 ** rng.uniform(1, 3.5, 500), rng.integers(1, 51, shape)
    sparse = rng.random((2, *shape)) * (rng.random((2, *shape)) < 0.5) * 2.7 / max(n, 3)
    args = jc.Cover(r, u), backend(sparse[0] * u), backend(sparse[1] * r[:, None] / u)
    plain, deep, deepest = (jc.separate(*args, rule) for rule in ("violation", "deep", "deepest"))
    shares = np.asarray(deep.depth / deepest.depth)[np.asarray(plain.violated)]
    assert np.array_equal(deep.status, plain.status) and len(shares) > 300
    assert shares.mean() > 0.99 and shares.max() <= 1 + 200 * backend.eps


def test_the_oracle_says_why_an_infeasible_row_has_no_deepest_facet():
    with pytest.raises(ValueError, match="every u is 0"):
        exact.Row(20, u=[0, 0]).deepest([0, 0], [1, 1])
