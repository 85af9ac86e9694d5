import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import learn
from jaxcover.observe.joint import joint_cut
from jaxcover.observe.snapshot import snapshot_of_instance
from jaxcover.relax import dual
from tests.support import fraction

LAYOUTS = [  # the x and the y of two rows of two terms. Column 6 is in no row
    ([[0, 1], [2, 3]], [[4, 5], [4, 5]]),
    ([[0, 1], [0, 3]], [[4, 5], [4, 4]]),  # a product that stands twice
    ([[0, 0], [2, 3]], [[4, 5], [5, 5]]),  # an x beside two y
]


def drawn(rng, dtype):
    """Numbers that the dtype holds exactly, so that the oracle sees the same model."""

    def held(values):
        return np.asarray(values, dtype).astype(float)

    x, y = map(np.array, LAYOUTS[rng.integers(3)])
    upper = np.r_[rng.integers(1, 4, 4), np.inf, np.inf, 1]
    A = -held(rng.uniform(0.2, 1, (2, 7))) * [[1, 0, 1, 0, 0, 0, -1], [1, 1, 1, -1, 0, 0, 0]]
    units = 10.0 ** rng.integers(-6, 7)
    cover = jc.Cover(
        held(units * rng.uniform(1, 9, 2)), upper[x], held(rng.uniform(0.5, 2, (2, 2)))
    )
    return learn.Instance(np.ones(7), A, -held(rng.uniform(0.3, 2, 2)), upper, cover, x, y)


def least_activity(one, cut):
    """Over every integer x that the constraints allow, and every vertex of its y, in rationals."""
    A, b = ([*map(fraction, np.ravel(v))] for v in (one.A, one.b))
    cut, least = [*map(fraction, cut)], None
    for x in itertools.product(*(range(int(u) + 1) for u in one.upper[:4])):
        z = [*x, 0, 0, 1]
        if any(sum(A[7 * i + j] * z[j] for j in range(7)) < b[i] for i in range(2)):
            continue
        lines = [[Fraction(0)] * 2 + [fraction(r)] for r in one.cover.r]
        for (i, j), column in np.ndenumerate(one.x_columns):
            lines[i][one.y_columns[i, j] - 4] += fraction(one.cover.delta[i, j]) * x[column]
        lines += [[1, 0, 0], [0, 1, 0]]
        for (p, q, r), (s, t, v) in itertools.combinations(lines, 2):
            if det := Fraction(p * t - q * s):
                y = (r * t - q * v) / det, (p * v - r * s) / det
                if all(line[0] * y[0] + line[1] * y[1] >= line[2] for line in lines):
                    value = sum(c * v for c, v in zip(cut, [*x, *y, 0], strict=True))
                    least = value if least is None else min(least, value)
    return least


@pytest.mark.parametrize(("xp", "dtype"), [(np, "float64"), (jnp, "float32")])
def test_any_numbers_name_a_cut_that_is_valid_in_exact_arithmetic(xp, dtype):
    rng, tight, refused = np.random.default_rng(0), 0, 0
    odd = [0, -1, 1e-45, 1e-38, 1e-30, 1e30, 3e38, np.inf, np.nan]
    cut_of = lambda one, joint: joint_cut(snapshot_of_instance(one, xp), joint)  # noqa: E731
    cut_of = jax.jit(cut_of) if xp is jnp else cut_of
    for number in range(120):
        one = drawn(rng, dtype)
        numbers = rng.uniform(0, 1, 10) * rng.choice([0, 1, 1, 1], 10)
        numbers[4:] /= one.cover.r[0]
        if number % 3 == 1:  # one row alone, whose cut is then often tight
            numbers[[2, 3, 6, 7, 9]] = 0
        if number % 3 == 0:
            numbers = numbers * 10.0 ** rng.integers(-36, 30)
            numbers[rng.integers(10)] = rng.choice(odd)
        with np.errstate(all="ignore"):
            cut, rhs = cut_of(one, learn.Joint(*numbers[:8].reshape(2, 2, 2), numbers[8:]))
        assert rhs in (0, 1) and np.all(np.asarray(cut) >= 0) and cut[6] == 0
        if (least := least_activity(one, cut)) is not None:
            assert least >= int(rhs), number
            tight, refused = tight + (0 < least < 1.001), refused + (int(rhs) == 0)
    assert tight >= 5 and 3 <= refused <= 50


@pytest.mark.slow
def test_the_duals_joint_cut_closes_the_gap_to_the_bound_with_rlt():
    one = jax.device_get(learn.random_instance(jax.random.key(0), n=3, m=3))
    problem, env = one.to_problem(), learn.RoundEnv(3, 3, horizon=2, joint=True)
    single, best = (jc.bound(problem, "extended", cuts).bound for cuts in ("bounded", "products"))
    state = env.start(one)
    action = jax.jit(lambda at: learn.baselines.dual_ascent(at, steps=1000, cuts="products"))(state)
    after = env.step(state, learn.Action(1.0, rows=False, joint=action.joint))
    assert 1.03 * single < 0.999 * best < after.bound <= best
    assert (after.cuts_asked, after.cuts_refused, after.cuts_held) == (1, 0, 4)
    seen = after.snapshot
    assert seen.cut_rows[-2] == -1 and seen.cut_sides[-2] == 1 and seen.round == 1
    assert learn.graph(seen).cuts[-2, 3] == pytest.approx(0, abs=1e-4)  # its slack

    found = dual.solve(problem, cuts="products").multipliers
    joint = jax.device_get(
        jax.jit(dual.Lagrangian.joint)(dual.lagrangian(problem, "products"), found)
    )
    loop = jc.cutting_planes(problem, cuts="bounded", select=lambda _: ([], [], joint))
    assert 0.999 * best < loop.history[1] <= loop.bound <= best * (1 + 1e-9)


def test_bound_has_the_slope_of_its_differences(x64):
    env = learn.RoundEnv(2, 2, horizon=1, joint=True)
    state, rng = env.init(jax.random.key(1)), np.random.default_rng(0)

    @jax.jit
    @jax.value_and_grad
    def bound(v):
        joint = learn.Joint(
            state.instance.c[state.instance.x_columns] * v[:4].reshape(2, 2),
            0.3 * v[4:8].reshape(2, 2),
            v[8:],
        )
        return env.step(state, learn.Action(1.0, rows=False, joint=joint)).bound

    at = rng.uniform(0.8, 1.2, 10)
    differences = [(bound(at + 1e-6 * e)[0] - bound(at - 1e-6 * e)[0]) / 2e-6 for e in np.eye(10)]
    slope = bound(at)[1]
    assert np.abs(slope[8:]).max() > 1
    np.testing.assert_allclose(slope, differences, rtol=1e-4, atol=1e-4)


def test_what_is_wrong_with_a_joint_cut_is_named():
    plain = learn.RoundEnv(2, 2, horizon=1)
    roomy = learn.RoundEnv(2, 2, horizon=1, joint=True)
    for env, joint, message in [
        (plain, learn.Joint(1, 1, 1), r"use RoundEnv\(joint=True\)"),
        (roomy, learn.Joint(np.ones(4), 1, 1), r"joint.a must have shape \(2, 2\), not \(4,\)"),
        (roomy, learn.Joint(1, 1, np.ones(3)), r"joint.prices must have shape \(2,\)"),
    ]:
        state = jax.eval_shape(env.init, jax.random.key(0))
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(env.step, state, learn.Action(1.0, joint=joint))


@pytest.mark.parametrize("cuts", ["bounded", "aggregated"])
def test_the_padding_of_a_short_row_puts_no_cost_on_a_negative_column(cuts):
    """Column 0 is in no row and falls to -5, and each of the two rows costs 2."""
    problem = jc.Problem(
        [1, 0, 0, 0, 1, 1, 1],
        [jc.Row([1, 2], [4, 5], 4), jc.Row([3], [6], 4)],
        lower=[-5, 0, 0, 0, 0, 0, 0],
        upper=[5, 2, 2, 2, np.inf, np.inf, np.inf],
        integer=[False, True, True, True, False, False, False],
    )

    def only_a_joint_cut(lp):
        return np.zeros(0, int), np.zeros((0, 2)), learn.Joint(a=0, b=1, prices=0)

    result = jc.cutting_planes(problem, cuts=cuts, select=only_a_joint_cut)
    assert result.bound == pytest.approx(-1)
