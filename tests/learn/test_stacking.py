import jax
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import learn, relax

SOURCES = [learn.family("grid-v1", 3, 2), learn.family("trim-v1", 2, 3)]
SINGLE = [jax.device_get(family.sample(jax.random.key(0))) for family in SOURCES]
PROBLEMS = [*(one.to_problem() for one in SINGLE), relax.sparse_problem(4, 2)]
BATCH = learn.stack([*SINGLE, PROBLEMS[-1]])


@pytest.mark.parametrize("number", range(3))
def test_a_padded_instance_has_the_bounds_of_its_own(number):
    padded = jax.tree.map(lambda v: v[number], BATCH).to_problem()
    for cuts in ("bounded", "products"):
        expected = jc.bound(PROBLEMS[number], "extended", cuts).bound
        assert jc.bound(padded, "extended", cuts).bound == pytest.approx(expected)


@pytest.mark.slow
def test_both_environments_start_on_a_batch_and_offer_no_cut_for_padding():
    first = [jc.cutting_planes(p, cuts="bounded", max_rounds=1).bound for p in PROBLEMS]
    real = np.arange(4) < np.array([2, 3, 4])[:, None]
    rounds, cuts = (kind.from_instances(BATCH, 2) for kind in (learn.RoundEnv, learn.CutEnv))
    by_rounds, by_cuts = rounds.start(BATCH), cuts.start(BATCH)
    for state in (by_rounds, by_cuts):
        np.testing.assert_allclose(state.bound, first, rtol=1e-5)
    np.testing.assert_array_equal(by_rounds.violated, real)
    np.testing.assert_array_equal(by_cuts.candidates.legal.any(axis=-1), real)
    draws = jax.vmap(lambda key: rounds.generator(key, 3, 4).c[0])(
        jax.random.split(jax.random.key(0), 30)
    )
    assert np.unique(draws) == pytest.approx(np.sort(BATCH.c[:, 0]), rel=1e-6)


@pytest.mark.slow
def test_evaluate_takes_a_batch_and_plays_against_the_products():
    writer, options = learn.pretrained("writer-v2"), {"rounds": 2, "against": "products"}
    report = learn.evaluate(writer, BATCH, baselines=["deepest"], **options)
    ours = report.curves["policy"]
    best = [jc.bound(problem, "extended", "products").bound for problem in PROBLEMS]
    expected = (ours.bound[:, 1] - ours.bound[:, 0]) / (best - ours.bound[:, 0])
    np.testing.assert_allclose(ours.gap_closed[:, 1], expected, rtol=1e-4)
    assert 0.9 < expected.min() <= expected.max() <= 1 + 1e-6
    assert report.curves["deepest"].by_round()[2] < 0.8


def test_snapshots_of_different_sizes_keep_their_graphs():
    seen = []
    for problem in PROBLEMS:
        record = lambda at: seen.append(at) or ([], [])  # noqa: E731
        jc.cutting_planes(problem, cuts="bounded", select=record, max_rounds=2)
    graphs = jax.vmap(learn.graph)(learn.stack(seen))
    for number, snapshot in enumerate(seen):
        own = learn.graph(snapshot)
        for name in ("terms", "cuts"):
            table = getattr(own, name)
            found = getattr(graphs, name)[number][tuple(map(slice, table.shape))]
            np.testing.assert_allclose(found, table, atol=1e-3)


def test_what_cannot_be_stacked_is_named():
    for records, message in [
        ([], "nothing to stack"),
        ([BATCH], "not batches"),
        ([SINGLE[0], {"k": 1}], "of one kind"),
        ([{"k": np.ones(2)}, {"k": 1}], "'k'.* one number of axes"),
    ]:
        with pytest.raises(ValueError, match=message):
            learn.stack(records)


def test_an_instance_inside_a_record_is_padded_as_it_is_alone():
    batch = learn.stack({"instance": one, "label": number} for number, one in enumerate(SINGLE))
    jax.tree.map(np.testing.assert_array_equal, batch["instance"], learn.stack(SINGLE))
    assert batch["label"].tolist() == [0, 1]
