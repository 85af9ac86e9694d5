"""How a `Separator` and its `Rows` are built and called."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxcover as jc
from jaxcover import exact, native, relax
from tests.separator.oracle import as_dense, draw_model, draw_node, draw_point
from tests.support import python

INF = np.inf
ROWS = jc.Rows([[0, 1], [2]], [[3, 4], [5]], r=20)
UPPER = [5, 6, 4, INF, INF, INF]
POINT = np.array([5.0, 6, 1, 1, 1, 1])


def assert_same(found, expected, rtol=1e-5):
    for name, field in vars(as_dense(found)).items():
        np.testing.assert_allclose(field, getattr(as_dense(expected), name), rtol, atol=rtol)


def test_rows_come_from_ragged_lists_flat_arrays_and_padding():
    x, y, delta = [[0, 1], [2]], [np.array([3, 4]), (5,)], [[1, 2], [3]]
    forms = [
        jc.Rows(x, y, 20, delta),
        jc.Rows(np.array(x, object), y, [20, 20], delta),
        jc.Rows([0, 1, 2], [3, 4, 5], 20, [1, 2, 3], starts=[0, 2, 3]),
        jc.Rows([0, 9, 1, 2], [3, 9, 4, 5], 20, [1, 0, 2, 3], starts=np.uint8([0, 3, 4])),
        jc.Rows([[0, 1], [2, 0]], [[3, 4], [5, 0]], 20, [[1, 2], [3, 0]]),
    ]
    for rows in forms:
        fields = [getattr(rows, name).tolist() for name in ("x", "y", "delta", "starts", "r")]
        assert fields == [[0, 1, 2], [3, 4, 5], [1, 2, 3], [0, 2, 3], [20, 20]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [[3], [4, 5]]}, r"y\[0\] has 1 entries, but x\[0\] has 2"),
        ({"y": [3, 4]}, "y must hold a list for each of the 2 rows"),
        ({"delta": [1, 2]}, "delta must hold a list for each"),
        ({"x": [[0, 1], []], "y": [[3, 4], []]}, "row 1 has no term"),
        ({"x": [[0, 1.5], [2]]}, "column indices"),
        ({"x": [[0, 1], 2]}, "x must hold a list for each"),
        ({"x": [0, 1, 2], "y": [3, 4, 5]}, "Flat arrays need `starts`"),
        ({"x": [0, 1, 2], "y": [3, 4], "starts": [0, 3]}, "flat arrays of one length"),
        ({"x": [0, 1, 2], "y": [3, 4, 5], "starts": [0, 2]}, "from 0 to the 3 terms"),
        ({"x": [0, 1, 2], "y": [3, 4, 5], "starts": [0, 2, 1, 3]}, r"starts\[2\] is 1"),
        ({"x": [0, 1, 2], "y": [3, 4, 5], "starts": [0, 1.5, 3]}, "integers"),
    ],
)
def test_bad_rows_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.Rows(**{"x": [[0, 1], [2]], "y": [[3, 4], [5]], "r": 20} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"upper": UPPER[:5]}, r"rows\[1\].y must be columns from 0 to 4"),
        ({"upper": 5}, r"upper must have shape \(columns,\)"),
        ({"upper": [5, np.nan, *UPPER[2:]]}, r"upper\[1\] is nan"),
        ({"lower": [0, 0, 0, -1, 0, 0]}, r"rows\[0\].y must be columns with lower >= 0"),
        ({"lower": [0, 7, 0, 0, 0, 0]}, r"lower\[1\] is 7.0, and upper\[1\] is 6.0"),
        ({"lower": [0, 0, 0, INF, 0, 0]}, r"lower\[3\] is inf"),
    ],
)
def test_bad_bounds_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.Separator(**{"rows": ROWS, "upper": UPPER} | arguments)


@pytest.mark.both_kernels
@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": [5, 6, 1, 1, np.nan, 1]}, r"z\[4\] is nan"),
        ({"z": [INF, 6, 1, 9, 9, 1]}, r"z\[0\] is inf"),
        ({"z": POINT[:5]}, r"z must have shape \(6,\), an entry for each column, not \(5,\)"),
        ({"lower": np.zeros(7)}, r"lower must have shape \(6,\)"),
        ({"lower": [0, 3, 0, 0, 0, 0], "upper": [5, 2, 4, 9, 9, 9]}, r"lower\[1\] is 3.*is 2"),
        ({"lower": [0, 7, 0, 0, 0, 0], "upper": 9}, r"separator's upper\[1\] is 6"),
        ({"upper": [5, 6, 4, 9, np.nan, 9]}, r"upper\[4\] is nan"),
        ({"upper": [5, 6, 4, 9, -1, 9]}, r"upper\[4\] is -1"),
        ({"rule": "best"}, "rule must be"),
        ({"top": -1}, "top must be"),
        ({"tol": -1}, "tol must be"),
    ],
)
def test_bad_calls_are_named(xp, arguments, message):
    arguments = {"z": POINT} | arguments
    with pytest.raises(ValueError, match=message):
        jc.Separator(ROWS, UPPER)(**arguments | {"z": xp.asarray(arguments["z"])})


def test_data_past_the_range_of_float32_is_refused_there():
    separator = jc.Separator(jc.Rows([[0], [0]], [[1], [1]], [1, 1e20], 1e-20), [5, INF])
    with pytest.raises(ValueError, match="row 1 has a delta / r outside the range of float32"):
        separator(jnp.ones(2))


@pytest.mark.both_kernels
def test_bad_traced_values_give_their_rows_no_cut():
    call = jax.jit(lambda z, lower: jc.Separator(ROWS, UPPER)(z, lower=lower))
    zeros = jnp.zeros(6)
    assert call(POINT, zeros).rows.tolist() == [0, 1]
    for z, lower in [
        (jnp.array(POINT).at[3].set(np.nan), zeros),
        (POINT, zeros.at[1].set(7)),
        (POINT, zeros.at[4].set(np.nan)),
    ]:
        cuts = call(z, lower)
        assert cuts.rows.tolist() == [-1, 1]
        assert not cuts.A.todense()[0].any() and cuts.rhs[0] == cuts.depth[0] == 0


@pytest.mark.both_kernels
@pytest.mark.parametrize("top", [None, 5])
def test_jit_vmap_and_scan_give_the_cuts_of_numpy(x64, top):
    rng = np.random.default_rng(0)
    model = draw_model(rng)
    separator = model.separator()
    nodes = [draw_node(rng, model) for _ in range(3)]
    batch = np.array([(draw_point(rng, *node), *node) for node in nodes])

    def cuts_at(separator, arrays):
        z, lower, upper = arrays
        cuts = separator(z, top=top, lower=lower, upper=upper)
        return cuts, cuts.rhs - cuts.A @ z

    mapped, slack = jax.jit(jax.vmap(cuts_at, (None, 0)))(separator, batch)
    scanned = jax.lax.scan(lambda _, arrays: (None, cuts_at(separator, arrays)[1]), None, batch)[1]
    np.testing.assert_allclose(scanned, slack, atol=1e-5)
    assert mapped.A.todense().shape == (3, top or 12, 8)
    assert ((slack > 0) == (mapped.rows >= 0)).all()
    for i, (z, lower, upper) in enumerate(batch):
        fields = mapped.rhs, mapped.rows, mapped.depth, mapped.local
        one = jc.SparseCuts(sparse.csr_array(mapped.A.todense()[i]), *(v[i] for v in fields))
        assert_same(one, separator(z, top=top, lower=lower, upper=upper))


def test_the_cuts_slack_is_differentiable_in_the_point():
    def slack(z):
        cuts = jc.Separator(ROWS, UPPER)(z, top=1)
        return (cuts.rhs - cuts.A @ z).sum()

    expected = -jc.Separator(ROWS, UPPER)(POINT, top=1).A.toarray()[0]
    np.testing.assert_allclose(jax.grad(slack)(jnp.array(POINT)), expected, rtol=1e-5)


@pytest.mark.both_kernels
def test_a_separator_that_jax_has_cast_to_float32_still_gives_valid_cuts():
    r = 3 + np.arange(50) / 7
    separator = jax.device_put(jc.Separator(jc.Rows([[0]] * 50, [[1]] * 50, r), [3, INF]))
    cuts = separator(np.array([3, 0.1]))
    assert isinstance(cuts.A, sparse.csr_array) and len(cuts) == 50
    for need, (a, b), rhs in zip(r, cuts.A.toarray(), cuts.rhs, strict=True):
        assert exact.Row(need, [3]).is_valid([a], [b], rhs)


def test_it_pickles_and_keeps_no_view_of_its_arguments():
    upper = np.array(UPPER)
    separator = jc.Separator(ROWS, upper)
    expected = separator(POINT)
    upper[:] = 0
    assert_same(pickle.loads(pickle.dumps(separator))(POINT[::-1].copy()[::-1]), expected)
    assert_same(pickle.loads(pickle.dumps(expected)), expected)
    assert repr(separator) == "Separator(2 rows, 3 terms, 6 columns)"


@pytest.mark.both_kernels
def test_threads_share_one_separator():
    problem = relax.sparse_problem(5000)
    separator = jc.Separator.from_problem(problem)
    points = np.random.default_rng(1).random((12, len(problem.c))) * 3
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(separator, points))
    for cuts, z in zip(found, points, strict=True):
        alone = separator(z)
        assert 0 < len(cuts) == len(alone) and not (cuts.A != alone.A).nnz
        assert (cuts.A @ z < cuts.rhs).all()


def test_every_vector_width_gives_the_same_cuts(needs_native):
    rng = np.random.default_rng(2)
    model = draw_model(rng, count=100)
    lower, upper = draw_node(rng, model)
    z = draw_point(rng, lower, upper)
    found = []
    try:
        for width in range(3):
            native.module().vector_width(width)
            found.append(model.separator()(z, "deepest", lower=lower, upper=upper))
    finally:
        native.module().vector_width(2)
    for cuts in found[1:]:
        assert_same(cuts, found[0], rtol=1e-9)


def test_numpy_arrays_need_neither_jax_nor_the_native_kernel():
    code = """
        import sys
        sys.modules["jax"] = None
        import jaxcover as jc
        separator = jc.Separator(jc.Rows([[0, 1], [1]], [[2, 3], [3]], 20), [5, 6, 30, 30])
        print(separator([5, 6, 1, 1], "deepest", top=1, lower=1).rows)
    """
    assert python(code, JAXCOVER_KERNEL="array") == "[1]\n"


def test_stacked_separators_work_under_vmap_and_are_refused_without():
    pair = [jc.Separator(jc.Rows([[0]], [[1]], r), [5, INF]) for r in (2, 20)]
    stacked, points = jax.tree.map(lambda *arrays: np.stack(arrays), *pair), np.full((2, 2), 2.0)
    assert jax.vmap(jc.Separator.__call__)(stacked, points).rows.tolist() == [[-1], [0]]
    with pytest.raises(ValueError, match=r"under jax\.vmap"):
        stacked(points)
    with pytest.raises(ValueError, match="must stay int32"):
        jax.tree.map(np.float32, pair[0])(points[0])


def test_a_negative_tol_makes_no_row_infeasible():
    separator = jc.Separator(jc.Rows([[0]], [[1]], 20), [5, 5])
    assert jax.jit(lambda tol: separator(jnp.ones(2), tol=tol))(-0.5).A.todense().any()
    for tol in (-0.5, np.nan, [1, 2]):
        with pytest.raises(ValueError, match="tol must be"):
            separator([1, 1], tol=jnp.array(tol))


@pytest.mark.filterwarnings("error")
def test_numbers_past_float32_only_relax_a_row():
    row = jc.Row([0], [1], 1e-20, 1e-20, linear={2: -1e20})
    separator = jc.Separator([row], [5, 1e100, 1e100])
    cuts = as_dense(separator(jnp.array([1.0, 1, 0]), lower=[0, 0, 1e-30], upper=[5, 1e10, 1]))
    assert np.all(cuts.rhs <= cuts.A @ [5, 1e10, 1e-30])


@pytest.mark.parametrize("xp", [np, jnp])
def test_bounds_may_cross_by_noise(xp):
    separator, lower = jc.Separator(ROWS, UPPER), np.array([5.0, 0, 0, 0, 0, 0])
    noisy = separator(xp.asarray(POINT), lower=lower + 3e-7 * (lower > 0))
    assert_same(noisy, separator(POINT, lower=lower))


def test_a_problems_integer_y_may_take_the_integer_that_its_bound_just_misses():
    problem = jc.Problem([0, 1], [jc.Row([0], [1], 12)], upper=[4, 2.9999995], integer=True)
    assert len(jc.Separator.from_problem(problem)([4, 3], tol=1e-9)) == 0
