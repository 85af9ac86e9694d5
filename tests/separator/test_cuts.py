"""What the cuts of a `Separator` are, on every back end."""

import numpy as np
import pytest

import jaxcover as jc
from jaxcover import exact
from tests.separator.oracle import (
    as_dense,
    draw_model,
    draw_node,
    draw_point,
    least_value,
    lowest_sum,
)
from tests.support import fraction

pytestmark = pytest.mark.both_kernels
INF = np.inf


@pytest.mark.parametrize("rule", ["violation", "deepest"])
def test_cuts_hold_exactly_at_their_node_and_everywhere_unless_local(backend, rule):
    rng = np.random.default_rng(0)
    model = draw_model(rng)
    separator, seen = model.separator(), set()
    for _ in range(6):
        lower, upper = draw_node(rng, model)
        z = draw_point(rng, lower, upper)
        cuts = as_dense(separator(backend(z), rule, lower=lower, upper=upper))
        for A, rhs, j, local in zip(cuts.A, cuts.rhs, cuts.rows, cuts.local, strict=True):
            bounds = (lower, upper) if local else (model.lower, model.upper)
            assert least_value(model.rows[j], A, *bounds) >= fraction(rhs)
            seen.add((bool(local), bool(A.any())))
    assert seen >= {(True, True), (False, True), (True, False)}


@pytest.mark.parametrize("kind", ["plain", "bounded", "node"])
def test_each_term_takes_its_lowest_piece(backend, kind):
    rng = np.random.default_rng(1)
    model = draw_model(rng, count=60, bounded=kind != "plain")
    separator, checked = model.separator(), 0
    for _ in range(10):
        lower, upper = draw_node(rng, model) if kind == "node" else model[1:]
        z = draw_point(rng, lower, upper)
        node = {"lower": lower, "upper": upper} if kind == "node" else {}
        cuts = as_dense(separator(backend(z), **node))
        most = 1 - np.array([lowest_sum(row, z, lower, upper) for row in model.rows])
        assert cuts.rows.tolist() == np.flatnonzero(most > 1e-6).tolist()
        assert kind == "node" or not cuts.local.any()
        is_proper = cuts.A.any(axis=1)
        violation = (cuts.rhs - cuts.A @ z)[is_proper]
        np.testing.assert_allclose(violation, most[cuts.rows[is_proper]], atol=500 * backend.eps)
        lengths = np.linalg.norm(cuts.A[is_proper], axis=1)
        np.testing.assert_allclose(cuts.depth[is_proper] * lengths, violation, atol=1e-5)
        checked += is_proper.sum()
    assert checked > 100


@pytest.mark.parametrize("rule", ["violation", "deep", "deepest"])
@pytest.mark.parametrize("has_lower", [False, True])
def test_it_agrees_with_separate_on_rows_of_many_lengths(rule, has_lower):
    rng = np.random.default_rng(2)
    lengths = np.append(rng.integers(1, 40, 1500), [700, 20_000, 1])
    starts, terms = np.append(0, np.cumsum(lengths)), lengths.sum()
    u = rng.choice([0, 1, 7, 50, 10**6, INF], terms, p=[0.05, 0.2, 0.4, 0.3, 0.03, 0.02])
    lower = np.floor(rng.random(terms) * np.minimum(u, 9)) * has_lower
    x = lower + rng.random(terms) * np.minimum(u - lower, 9)
    y = rng.random(terms) * (rng.random(terms) < 0.8)
    r, delta = (
        (1 + has_lower) * lengths * rng.uniform(1, 8, len(lengths)),
        rng.uniform(0.5, 2, terms),
    )
    rows = jc.Rows(np.arange(terms), terms + np.arange(terms), r, delta, starts=starts)
    separator = jc.Separator(rows, np.append(u, y + INF), np.append(lower, 0 * y))
    cuts = separator(np.append(x, y), rule)

    depths = {}
    for j, span in enumerate(map(slice, starts, starts[1:])):
        cover = jc.Cover(r[j], u[span], delta[span], lower[span] if has_lower else None)
        if j % 10 == 0 or j >= 1500:
            cut = jc.separate(cover, x[span], y[span], rule)
            depths[j] = cut.depth if cut.violated else 0
    ours = np.zeros(len(lengths))
    ours[cuts.rows] = cuts.depth
    assert 20 < np.count_nonzero([*depths.values()]) < 140
    # "deep" starts from rough roots, which differ in their last bits between the kernels.
    np.testing.assert_allclose(
        ours[[*depths]], [*depths.values()], 1e-2 if rule == "deep" else 1e-6
    )
    assert cuts.A.data.min() > 1e-8


def test_a_deep_rule_is_never_shallower_and_cuts_the_same_rows():
    rng = np.random.default_rng(3)
    model = draw_model(rng, count=200)
    lower, upper = draw_node(rng, model)
    z = draw_point(rng, lower, upper)
    first, *others = (
        model.separator()(z, rule, lower=lower, upper=upper)
        for rule in ("violation", "deep", "deepest")
    )
    for cuts in others:
        assert cuts.rows.tolist() == first.rows.tolist()
        assert (cuts.depth >= first.depth).all() and (cuts.depth > 1.01 * first.depth).any()


@pytest.mark.parametrize("top", [0, 1, 7, 500])
def test_top_gives_the_deepest_cuts_first(backend, top):
    rng = np.random.default_rng(4)
    model = draw_model(rng, count=60)
    model = model._replace(rows=model.rows * 2)  # so that depths tie
    z = backend(draw_point(rng, *model[1:]))
    every, some = as_dense(model.separator()(z)), model.separator()(z, top=top)
    assert len(some) == (top if backend.xp is not np else min(top, len(every)))
    order = np.argsort(-every.depth, kind="stable")[:top]
    assert 7 < len(every) < 120
    if top:
        for name, field in vars(as_dense(some)).items():
            np.testing.assert_allclose(field, getattr(every, name)[order], rtol=1e-5)


def test_a_row_that_the_node_makes_infeasible_says_so(backend):
    rows = jc.Rows([[0, 1], [0], [1]], [[2, 3], [2], [3]], r=[20, 0.3, 100])
    separator = jc.Separator(rows, [5, 6, INF, 10])
    cuts = as_dense(separator(backend([1, 1, 0.1, 1]), upper=[3, 6, 0.1, 3]))
    assert cuts.rows.tolist() == [0, 1, 2]
    assert cuts.A.any(axis=1).tolist() == [False, True, False]  # 3 * 0.1 does cover 0.3
    assert cuts.rhs[[0, 2]].tolist() == [1, 1] and cuts.depth[[0, 2]].tolist() == [INF, INF]
    assert cuts.local.tolist() == [True, True, False]


def test_an_upper_bound_that_underflows_makes_no_row_infeasible(backend):
    separator = jc.Separator(jc.Rows([[0]], [[1]], 20), [INF, INF])
    assert as_dense(separator(backend([3, 0]), upper=[INF, 1e-50])).A.any()


def test_a_negative_linear_term_counts_at_the_nodes_lower_bound(backend):
    separator = jc.Separator([jc.Row([0], [1], 2, linear={2: -1})], [2, 3, 9])
    z = backend([2, 1.5, 2])
    assert not len(as_dense(separator(z)))
    cuts = as_dense(separator(z, lower=[0, 0, 2]))
    np.testing.assert_allclose(cuts.A / cuts.rhs, [[0, 0.5, 0]], rtol=1e-5)
    assert cuts.local.all()
    assert not as_dense(separator(backend([2, 1.5, 5]), lower=[0, 0, 5])).A.any()


def test_bounds_that_no_piece_uses_leave_a_cut_global(backend):
    separator = jc.Separator(jc.Rows([[0]], [[1]], 20), [9, INF])
    cuts = as_dense(separator(backend([2, 4]), lower=-INF, upper=[8, 100]))
    assert cuts.local.tolist() == [False]
    np.testing.assert_allclose(cuts.A, [[1 / 7, 0.6 / 7]], rtol=1e-5)


def test_noise_outside_the_bounds_is_clipped(backend):
    separator = jc.Separator(jc.Rows([[0, 1]], [[2, 3]], 20), [5 - 1e-9, 6 + 1e-7, INF, INF])
    clean = as_dense(separator(backend([5, 0, 1, 0])))
    noisy = as_dense(separator(backend([5 + 1e-5, -1e-5, 1, -1e-5])))
    np.testing.assert_array_equal(noisy.A, clean.A)
    np.testing.assert_allclose(clean.A, [[0, 0, 0.25, 0.3]], rtol=1e-5)


@pytest.mark.parametrize(
    ("r", "delta", "y"),
    [(1e13, [1, 1], [1e11, 1e11]), (20, [1, 1e-25], [1, 1]), (1e-13, [1, 1], [1e-15, 0])],
)
def test_no_coefficient_is_out_of_a_solvers_range(backend, r, delta, y):
    separator = jc.Separator(jc.Rows([[0, 1]], [[2, 3]], r, delta), [5, 6, INF, INF])
    z = np.array([5, 6, *y])
    cuts = as_dense(separator(backend(z)))
    (A,), (rhs,) = cuts.A, cuts.rhs
    assert A[A != 0].min() > 1e-8 and max(A.max(), rhs) < 2e9
    assert exact.Row(r, [5, 6], delta).is_valid(A[:2], A[2:], rhs)
    assert A @ z < 0.3 * rhs


def test_unbounded_terms_with_no_y_get_moderate_coefficients(backend):
    separator = jc.Separator(jc.Rows([[0, 1]], [[2, 3]], 20), [INF] * 4)
    cuts = as_dense(separator(backend([5, 6, 0, 0])))
    expected = jc.separate(jc.Cover(20), [5, 6], [0, 0])
    np.testing.assert_allclose(cuts.A, [[*expected.a, *expected.b]], rtol=1e-5)


def test_tol_is_the_violation_that_counts_as_none(backend):
    separator = jc.Separator(jc.Rows([[0]], [[1]], 20), [5, INF])
    counts = [len(as_dense(separator(backend([5, 3.6]), tol=tol))) for tol in (0, 0.09, 0.11)]
    assert counts == [1, 1, 0]


def test_no_rows_give_no_cuts(backend):
    for top in (None, 2):
        cuts = jc.Separator([], [1, 2])(backend([0, 0]), top=top)
        assert cuts.A.shape[1] == 2 and not (np.asarray(cuts.rows) >= 0).any()
