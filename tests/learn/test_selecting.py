"""One policy in the environments, in the HiGHS loop and in SCIP."""

import functools

import jax
import numpy as np
import pytest
from pyscipopt import SCIP_PARAMSETTING, Model

import jaxcover as jc
from experiments.helpers.scip_models import of_problem
from jaxcover import learn
from jaxcover.learn import baselines
from jaxcover.scip import include_separator, separator
from tests.learn.support import value_with
from tests.scip.test_separator import random_model

ONE = jax.device_get(learn.random_instance(jax.random.key(0), n=3, m=3))
PROBLEM = ONE.to_problem()
K = np.array([[2, 3.5, 1.5], [np.inf, -4, 2], [2, 2, 2]])


def history(select, rounds=2, **options):
    loop = jc.cutting_planes(PROBLEM, cuts="bounded", select=select, max_rounds=rounds, **options)
    return list(loop.history)


def solved(select, model=None, **params):
    model = model or of_problem(PROBLEM)
    plugin = include_separator(model, aggregated=False, select=select)
    model.setParams(params)
    model.optimize()
    return model, plugin


def test_every_form_of_a_selection_is_the_environments_action():
    env, mask = learn.RoundEnv(3, 3, horizon=2), np.array([True, True, False])
    expected = float(env.step(env.start(ONE), learn.Action(K, mask)).bound)
    unnamed = np.where(mask[:, None], K, np.nan)
    forms = ([0, 1], K[:2]), (mask, K), (mask, K[:2]), learn.Action(K, mask), ([0, 1, 2], unnamed)
    assert [history(lambda _, f=f: f)[1] for f in forms] == pytest.approx([expected] * 5, rel=1e-5)
    assert expected < history(lambda _: learn.Action(K))[1] - 1e-3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([0, 1], K[:, :2]), r"k must have shape \(2, 3\), not \(3, 2\)"),
        (([True, False], K), r"mask of rows must have shape \(3,\), not \(2,\)"),
        (([0.5], K[:1]), "row numbers from 0 to 2"),
        (([3], K[:1]), "row numbers from 0 to 2"),
        (K, r"must return \(rows, k\)"),
        (([0], K[:1], 7), "must be a Joint, not int"),
    ],
)
def test_a_wrong_selection_is_named_in_both_places(given, message, capfd):
    with pytest.raises((ValueError, TypeError), match=message) as in_the_loop:
        history(lambda _: given)
    model = of_problem(PROBLEM)
    plugin = include_separator(model, aggregated=False, select=lambda _: given)
    with pytest.raises(Exception, match="SCIP"):
        model.optimize()
    assert str(plugin.error) == str(in_the_loop.value)


def test_the_rule_steps_in_when_a_policy_cuts_nothing_off():
    idle = lambda seen: ([], [])  # noqa: E731
    assert history(idle, 6) == history(None, 6)
    (plain, own), (ours, plugin) = solved(None), solved(idle)
    assert plugin.cuts_added == own.cuts_added > 0
    assert ours.getDualboundRoot() == plain.getDualboundRoot()


@pytest.mark.parametrize("name", ["most_violated", "deepest", "all_cap", "all_cap_with_deepest"])
def test_a_rules_name_means_the_same_cuts_everywhere(name):
    env, rule = learn.RoundEnv(3, 3, horizon=2), getattr(baselines, name)
    state = env.start(ONE)
    assert history(rule)[1] == pytest.approx(float(env.step(state, rule(state)).bound), rel=1e-5)


def test_depth_in_the_given_units_is_the_environments():
    assert history(None, 4, units="given") == history(baselines.deepest, 4) != history(None, 4)


@pytest.mark.parametrize("name", ["random", "weighted_score", "lookahead", "dual_ascent"])
def test_the_other_baselines_select_too(name):
    named, rule = [], getattr(baselines, name)
    first, second = history(lambda seen: named.append(rule(seen)) or named[-1])
    rows, k = named[0]
    assert sorted(rows) == [0, 1, 2] and second > 2 * first
    assert second == pytest.approx(value_with(ONE, k[np.argsort(rows)]), rel=1e-6)


def test_lookahead_takes_the_cut_that_it_takes_in_the_environment():
    env = learn.CutEnv(3, 3, horizon=2)
    state = env.start(ONE)
    expected = float(env.step(state, baselines.lookahead(state)).bound)
    best_only = lambda seen: [part[:1] for part in baselines.lookahead(seen)]  # noqa: E731
    assert history(best_only)[1] == pytest.approx(expected, rel=1e-5)


def test_a_network_for_cut_env_selects_what_it_would_play():
    env = learn.CutEnv(3, 3, horizon=2)
    weights = np.eye(len(learn.FEATURES))[learn.FEATURES.index("all_cap")] + 0.01
    network, state = learn.Network(weights, lambda w, lines: lines @ w), env.start(ONE)
    expected = float(env.step(state, network(state)).bound)
    for options in ({}, {"features": learn.default_features}):
        select = functools.partial(network.select, cuts=1, **options)
        assert history(select)[1] == pytest.approx(expected, rel=1e-5)
    on_a_graph = learn.Network(1.0, lambda w, graph: w * graph.terms[:, :1, 1].repeat(4))
    assert len(on_a_graph.select(state.snapshot)[0]) == 3


def test_a_policy_hands_over_after_its_rounds():
    seen = []
    own = lambda at: seen.append(int(at.round)) or learn.Action(K + len(seen))  # noqa: E731
    assert history(learn.Followed(own, rounds=2), None)[-1] == pytest.approx(
        history(None, None)[-1]
    )
    assert seen == [0, 1]
    solved(learn.Followed(own))
    assert seen[2:] == [0]

    env, followed = learn.RoundEnv(3, 3, horizon=2), learn.Followed(lambda state, key: K)
    state = env.step(start := env.start(ONE), K)
    assert env.step(start, followed(start)).bound == state.bound
    np.testing.assert_array_equal(followed(state).k, baselines.deepest(state).k)


def test_a_nodes_snapshot_has_the_nodes_bounds(monkeypatch):
    monkeypatch.setattr(separator, "_ITERATIONS_PER_CALL", 0)
    seen, model = [], of_problem(PROBLEM)
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    solved(lambda at: seen.append(at) or learn.Action(np.full((3, 3), 2.5)), model)
    assert any((at.lower > 0).any() for at in seen) and len({at.upper.tobytes() for at in seen}) > 2
    for at in seen:
        assert np.all((at.lower - 1e-6 <= at.point) & (at.point <= at.upper + 1e-6))
        u = np.where(at.upper[at.y_columns] > 0, at.upper[at.x_columns], 0)
        np.testing.assert_array_equal(at.cover.u, u)


@pytest.mark.slow
def test_joint_cuts_at_every_node_leave_the_optimum(monkeypatch):
    monkeypatch.setattr(separator, "_ITERATIONS_PER_CALL", 0)
    rng, joint_cuts = np.random.default_rng(0), 0

    def priced(seen):
        """At the LP's own prices, which makes a cut that is often tight."""
        x, y = seen.x_columns, seen.y_columns
        b = seen.c[y] * rng.uniform(0, 1 / len(y), y.shape)
        return [], [], learn.Joint(seen.c[x].clip(0), b, rng.uniform(0, 0.1, len(seen.b)))

    for seed in range(40):
        plain = random_model(seed)
        plain.optimize()
        ours, plugin = solved(priced, random_model(seed))
        assert ours.getStatus() == plain.getStatus(), seed
        if plain.getStatus() == "optimal":
            assert ours.getObjVal() == pytest.approx(plain.getObjVal(), rel=1e-5, abs=1e-5), seed
        observer = plugin._run and plugin._run.observer
        joint_cuts += sum(owner < 0 for owner, _ in observer._cuts.values()) if observer else 0
    assert joint_cuts > 10


@pytest.mark.parametrize("aggregated", [False, True])
def test_a_solve_does_not_depend_on_the_clock(monkeypatch, aggregated):
    one = jax.device_get(learn.random_instance(jax.random.key(0), n=5, m=5))

    def tree():
        model = of_problem(one.to_problem())
        plugin = include_separator(model, aggregated=aggregated)
        model.setParam("limits/totalnodes", 150)
        model.optimize()
        return model.getNTotalNodes(), model.getNLPIterations(), plugin.cuts_added

    expected, ticks = tree(), iter(range(0, 10**9, 100))
    monkeypatch.setattr("time.perf_counter", lambda: next(ticks))
    assert tree() == expected and expected[0] > 20 and expected[2]


def overwriting_policy(lp):
    """Choose indices by lowering the snapshot's own `u`, and rescale its other data in place."""
    k = lp.cover.u
    k[k > 1] = 1
    for values in (lp.cover.r, lp.b, lp.A.value, lp.c):
        values *= 10
    return np.arange(len(k)), k + 1


def test_a_policy_that_changes_its_snapshot_in_place_gets_valid_cuts():
    def careful(lp):
        return np.arange(len(lp.cover.u)), np.minimum(lp.cover.u, 1) + 1

    assert history(overwriting_policy, rounds=4) == history(careful, rounds=4)


def test_a_policy_that_changes_its_snapshot_in_place_leaves_scips_optimum():
    model = Model()
    model.hideOutput()
    x = [model.addVar(vtype="I", ub=u, obj=cost) for u, cost in [(5, 1), (6, 2)]]
    y = [model.addVar(obj=cost) for cost in (10, 12)]
    model.addCons(x[0] * y[0] + x[1] * y[1] >= 20)
    for turn_off in (model.setHeuristics, model.setPresolve, model.setSeparating):
        turn_off(SCIP_PARAMSETTING.OFF)
    plug_in = include_separator(model, aggregated=False, select=overwriting_policy)
    model.optimize()
    assert plug_in.cuts_added and model.getObjVal() == pytest.approx(5 + 10 * 4)
