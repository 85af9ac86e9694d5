"""The stress checks of `project` and `sample` pass, and fail where a fault is planted."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import stress
from jaxcover.stress import points
from tests.stress.test_stress import rows as drawn_rows
from tests.support import ROOT


@functools.cache
def answered(dtype):
    rows = jax.device_get(drawn_rows(dtype))
    with np.errstate(all="ignore"):
        return rows, points.point_answers(rows, False, np.random.default_rng(0))


def suspects(rows, answers):
    with np.errstate(all="ignore"):
        return points.suspects(rows, answers)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_kernels_pass(x64, dtype):
    rows, answers, tripped = points.answer_and_check(drawn_rows(dtype), False, "numpy", 0)
    assert tripped.sum() < 5
    for place in {*range(12), *np.flatnonzero(tripped)}:
        assert points.exact_faults_at(rows, answers, place, "numpy", 0) == []


@pytest.mark.parametrize(
    ("record", "field", "factor", "check", "fault"),
    [
        ("nearest", "y", 1.001, "project: nearest", "another point of the hull is nearer"),
        ("nearest", "y", 1.001, "project: unchanged", "project moves a point of the hull"),
        ("nearest", "y", 1 - 1e-12, "project: hull", "the projection is outside the hull"),
        ("nearest", "distance", 1.001, "project: distance", "distance is not that"),
        ("nearest", "status", 0, "project: status", "project should say OPTIMAL"),
        ("draw", "y", 1 - 1e-13, "sample: feasible", "a draw is not feasible"),
        ("draw", "x", 1 + 1e-9, "sample: feasible", "a draw is not feasible"),
        ("draw", "status", 0, "sample: status", "sample should not say SATISFIED"),
    ],
)
def test_a_wrong_answer_is_caught_and_confirmed(x64, record, field, factor, check, fault):
    rows, answers = answered("float64")
    right = getattr(answers, record)
    wrong = dataclasses.replace(right, **{field: getattr(right, field) * factor})
    answers = answers._replace(**{record: wrong})
    caught = np.flatnonzero(suspects(rows, answers)[check])
    assert len(caught) > 200
    found = (points.exact_faults_at(rows, answers, place, "numpy", 0) for place in caught[:5])
    assert any(fault in each for faults in found for each in faults)


def test_draws_that_are_feasible_but_biased_are_caught(x64):
    rows, answers = answered("float64")
    place = np.flatnonzero((answers.draw.status == 0) & (rows.u.max(axis=1) < 9))[0]
    row, answers = jax.tree.map(lambda v: v[place], (rows, answers))
    same = jax.tree.map(lambda v: np.broadcast_to(v, (4096, *v.shape)), answers.draw)
    assert points.exact_faults(row, answers, same) == [
        "the draws do not have the point as their mean"
    ]


@pytest.mark.parametrize("u", [1e6, np.inf])
def test_a_bias_is_caught_in_an_x_whose_bound_is_huge_or_missing(x64, u):
    rows, _ = answered("float64")
    row = jax.tree.map(lambda values: values[0], rows)
    row = row._replace(r=np.float64(20), u=np.array([u, 6]), delta=np.ones(2), lower=np.zeros(2))
    mean = points.Point(x=np.array([2.5, 3.0]), y=np.array([4.0, 4.0]))
    draws = points.many_draws(row, mean, "numpy", seed=0)
    assert points._is_mean_of(row, mean, draws)
    biased = dataclasses.replace(draws, x=draws.x + np.array([2, 0]))  # and still feasible
    assert not points._is_mean_of(row, mean, biased)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["constant-folding", "flushed-product", "face-decided-twice"])
def test_rows_on_which_xla_can_change_the_arithmetic_of_a_projection(name):
    assert stress.replay(ROOT / f"tests/data/failed-rows/projection-{name}.json") == []


@pytest.mark.slow
def test_a_run_reports_a_wrong_projection_and_its_case_replays(monkeypatch, tmp_path):
    def too_far(*arguments):
        nearest = jc.project(*arguments)
        return dataclasses.replace(nearest, distance=2 * nearest.distance)

    monkeypatch.setattr(points, "project", too_far)
    options = {"terms": 2, "dtype": "float64", "arrays": "numpy", "cases_folder": tmp_path}
    report = stress.run(1000, max_failures=5, **options)
    assert (report.separator_rows, report.projected_rows) == (248, 124)
    assert report.faults == {"distance is not that to the projection": 5}
    assert stress.replay(report.smallest_failure.case, arrays="numpy") == [*report.faults]
