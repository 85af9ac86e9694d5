import itertools
import types

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcover as jc
from jaxcover import learn
from jaxcover.learn import Curves, Evaluation
from jaxcover.learn.benchmark import evaluation
from tests.learn.support import gap_closed


def test_summaries_of_known_curves():
    closed = np.array([[0, 0.5, 0.995], [0, 0.99, 1], [0, 0.2, 0.6]])
    ours = Curves(closed, np.array([[0, 2, 4], [0, 1, 2], [0, 3, 6]]), np.array([0, 1e-3, 2e-3]))
    theirs = Curves(closed * [[0.9], [0.5], [1]], ours.cuts, ours.seconds)
    assert ours.by_round() == pytest.approx([0, 1.69 / 3, 2.595 / 3])
    assert ours.by_cut([0, 2, 6]) == pytest.approx([0, 1.5 / 3, 2.595 / 3])
    assert ours.rounds_to(0.99).tolist() == [2, 1, np.inf]
    report = Evaluation("made up", {"policy": ours, "deepest": theirs})
    mean, radius = report.lead("deepest")
    expected = stats.ttest_rel(closed[:, 1], theirs.gap_closed[:, 1]).confidence_interval()
    assert [mean - radius, mean + radius] == pytest.approx(list(expected))
    assert "| policy | 56.3 |  | 86.5 | 2 | 33 | 1.00 |" in str(report)


@pytest.mark.slow
def test_policy_is_scored_on_fixed_instances_against_the_extended_lp(monkeypatch):
    # By this clock every timed call takes one second, so the first guess of dual ascent is enough.
    clock = types.SimpleNamespace(perf_counter=itertools.count().__next__)
    monkeypatch.setattr(evaluation, "time", clock)
    family = learn.family("grid-v1", 3, 3)
    report = learn.evaluate(
        lambda state, key: 1.7, family, instances=6, rounds=2, baselines=["deepest", "dual ascent"]
    )
    batch, few = (evaluation.fixed_instances(family, count, "bounded")[0] for count in (6, 2))
    np.testing.assert_array_equal(batch.c[:2], few.c)
    k = np.full((3, 3), 1.7)
    expected = [gap_closed(jax.tree.map(lambda v, i=i: v[i], batch), k) for i in range(6)]
    ours = report.curves["policy"]
    np.testing.assert_allclose(ours.gap_closed[:, 1], expected, atol=1e-4)
    assert (ours.cuts == [0, 3, 6]).all()
    assert ours.seconds == pytest.approx([0, 2 / 6, 4 / 6])
    assert report.ascent_steps == 25 and report.lead("dual ascent").mean < 0
    assert report.lead("deepest", rounds=2).mean < 0


@pytest.mark.parametrize(("policy_seconds", "steps"), [(10, 25), (110, 125), (10**6, 2000)])
def test_dual_ascent_gets_at_least_the_policys_time(policy_seconds, steps):
    """Here a step of dual ascent takes one second."""
    arena = types.SimpleNamespace(
        schedule=lambda rule, rounds: [rule],
        seconds_for_first_round=lambda rule: rule.keywords["steps"],
    )
    assert evaluation._search_ascent_steps(policy_seconds, arena, "bounded") == steps


def test_policy_that_has_changed_is_scored_as_it_is_now():
    weights, family = {"k": 1.0}, learn.family("grid-v1", 3, 3)

    def policy(state, key):
        return weights["k"]

    def closed():
        report = learn.evaluate(policy, family, instances=6, rounds=2, baselines=[])
        return report.curves["policy"].by_round()[1]

    before, weights["k"] = closed(), 1.7
    assert before == pytest.approx(0, abs=1e-4) and closed() > 0.05


def test_network_writes_the_cuts_of_the_highs_loop():
    """Row 0 gets its all-cap facet, row 1 is not wanted, and row 2 has no index."""
    k = np.array([[np.inf], [2], [np.nan]])
    network = learn.Network(k, lambda k, graph: learn.Action(k, rows=np.array([True, False, True])))
    rows = [jc.Row([i], [3 + i], r=20) for i in range(3)]
    problem = jc.Problem(
        [0] * 3 + [1] * 3, rows, upper=[5] * 3 + [99] * 3, integer=np.arange(6) < 3
    )
    result = jc.cutting_planes(problem, cuts="bounded", select=network.select, max_rounds=2)
    assert result.bound == pytest.approx(20 / 5)


def test_a_policy_that_selects_cuts_plays_against_the_rules_of_cut_env():
    family, options = learn.family("grid-v1", 2, 2), {"instances": 4, "rounds": 2}
    column = learn.FEATURES.index("depth")
    by_depth = learn.Network((), lambda _, observation: observation[:, column])
    report = learn.evaluate(by_depth, family, **options)
    rules = ["random", "most violated", "deepest", "weighted score", "lookahead"]
    assert list(report.curves) == ["policy", *rules]
    np.testing.assert_allclose(report.curves["policy"].bound, report.curves["deepest"].bound)
    assert report.curves["policy"].cuts.max() == 2
    first_cut = {name: curves.gap_closed[:, 1] for name, curves in report.curves.items()}
    assert all(np.all(closed <= first_cut["lookahead"] + 1e-5) for closed in first_cut.values())
    assert first_cut["random"].mean() < first_cut["lookahead"].mean()

    either = learn.evaluate(learn.baselines.deepest, family, baselines=["lookahead"], **options)
    np.testing.assert_array_equal(either.curves["policy"].bound, report.curves["deepest"].bound)
    with pytest.raises(ValueError, match="a baseline for a policy that selects cuts must be"):
        learn.evaluate(by_depth, family, baselines=["all-cap"], **options)
    with pytest.raises(ZeroDivisionError) as raised:
        learn.evaluate(lambda *_: 1 / 0, family, **options)
    assert "In CutEnv, the policy fails" in raised.value.__notes__[-1]


def test_what_cannot_be_evaluated_is_named():
    with pytest.raises(TypeError, match="policy for an environment, not str"):
        learn.evaluate("deepest", "grid-v1")
    with pytest.raises(ValueError, match="family must be 'grid-v1', "):
        learn.evaluate(learn.baselines.deepest, "grid")
    with pytest.raises(ValueError, match="a baseline must be"):
        learn.evaluate(learn.baselines.deepest, "grid-v1", baselines=["best"])
