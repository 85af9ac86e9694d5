import dataclasses
import itertools
import json
import os
import time
import unittest.mock

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import jaxcover as jc
from jaxcover import stress
from jaxcover.cli.main import main
from jaxcover.relax.heuristics import fixing
from jaxcover.stress.models import cases, checks, drawing, in_scip, oracle
from jaxcover.stress.models.building import DrawnModel, Transformation, transformed
from jaxcover.support.worker import Worker
from tests.support import ROOT


@pytest.mark.slow
def test_every_method_is_right_on_random_models(tmp_path):
    report = stress.run_models(30, 100, cases_folder=tmp_path)
    assert report.models == 30 and "SCIP separator" in report.methods
    assert not [json.loads(path.read_text())["faults"] for path in tmp_path.iterdir()]


def test_models_have_every_kind_of_structure():
    models = [drawing.draw(0, number) for number in range(300)]
    kinds = {
        "shared y": lambda p, _: len(p.rows) > 1 and set(p.rows[0].y) & set(p.rows[1].y),
        "integer y": lambda p, _: p.integer[p.rows[0].y].any(),
        "big M": lambda p, _: np.any(p.A.data <= -1e6),
        "equality": lambda p, _: np.any(p.A_lower == p.A_upper),
        "raised bound": lambda p, _: np.any(p.lower > 0),
        "linear terms": lambda p, _: any(row.linear for row in p.rows),
        "other forms": lambda _, d: d.forms,
        "copy": lambda _, d: d.copies,
        "objective variable": lambda _, d: d.objective,
        "an ulp off": lambda _, d: any(d.ulps),
        "tiny unit": lambda _, d: min(d.column_units) == 1e-9,
        "huge unit": lambda _, d: max(d.column_units) == 1e9,
    }
    rare = [name for name, has in kinds.items() if sum(bool(has(*model)) for model in models) < 5]
    assert not rare and 5 < sum(oracle.optimum(model.plain) is None for model in models[:100]) < 40


def test_oracle_agrees_with_a_solver_on_plain_models():
    def by_solver(problem):
        xs = np.unique(np.concatenate([row.x for row in problem.rows]))
        for x in itertools.product(
            *(np.arange(problem.lower[j], problem.upper[j] + 1) for j in xs)
        ):
            lower, upper = problem.lower.copy(), problem.upper.copy()
            lower[xs] = upper[xs] = x
            rows = [np.bincount(r.y, r.delta * lower[r.x], len(lower)) for r in problem.rows]
            for dense, row in zip(rows, problem.rows, strict=True):
                for column, value in (row.linear or {}).items():
                    dense[column] += value
            constraints = [
                LinearConstraint(problem.A, problem.A_lower, problem.A_upper),
                LinearConstraint(rows, [row.r for row in problem.rows]),
            ]
            found = milp(
                problem.c,
                integrality=problem.integer,
                bounds=(lower, upper),
                constraints=constraints,
            )
            yield found.fun + problem.offset if found.success else np.inf

    models = (drawing.draw(1, number).plain for number in itertools.count())
    easy = (p for p in models if abs(p.A.data).max(initial=0) < 100 and p.integer.sum() <= 3)
    for problem in itertools.islice(easy, 25):
        best = oracle.optimum(problem)
        assert (best.value if best else np.inf) == pytest.approx(min(by_solver(problem)), abs=1e-5)


def spoiled(**changes):
    def loop(*args, **options):
        result = jc.cutting_planes(*args, **options)
        if result.solution is None:
            return result
        return dataclasses.replace(result, **{name: f(result) for name, f in changes.items()})

    return loop


def tighter_cuts(result):
    relaxation = result.relaxation()
    return lambda: relaxation.replace(A_lower=relaxation.A_lower * (1 + 1e-6))


@pytest.mark.parametrize(
    ("loop", "fault"),
    [
        (spoiled(bound=lambda r: r.bound + 1e-8 * abs(r.bound)), "the bound is above the optimum"),
        (spoiled(bound=lambda r: r.bound - 0.1 * abs(r.bound)), "weaker than in plain units"),
        (spoiled(status=lambda _: "infeasible"), "calls a feasible model infeasible"),
        (spoiled(status=lambda _: "optimal"), "calls a worse solution optimal"),
        (spoiled(solution=lambda r: r.solution * (1 - 1e-7)), "the solution is not feasible"),
        (spoiled(upper_bound=lambda r: r.bound - abs(r.bound)), "upper bound is below the bound"),
        (spoiled(relaxation=tighter_cuts), "a cut removes a feasible point"),
        (lambda *_, **__: 1 / 0, "it raises ZeroDivisionError"),
    ],
)
def test_wrong_answer_is_caught(monkeypatch, loop, fault):
    monkeypatch.setattr(checks, "cutting_planes", loop)
    only = {"aggregated": checks.CHECKS["aggregated"]}
    assert any(fault in f for n in range(60) for f in checks.faults(drawing.draw(0, n), only))


@pytest.mark.parametrize(("off", "caught"), [(1e-12, False), (1e-7, True)])
def test_implied_integer_must_be_an_integer_to_the_tolerance(monkeypatch, off, caught):
    row = jc.Row([0], [1], 6)
    plain = jc.Problem([1, 1], [row], upper=[7, np.inf], integer=[True, False])
    transformation = Transformation(
        column_units=[1, 1],
        constraint_units=[],
        row_units=[1],
        cost_unit=1,
        ulps=[],
        copies=[],
        objective=0,
        forms=["binary digits"],
    )

    def completed(*args):
        best = fixing.complete_solution(*args)
        return unittest.mock.Mock(solution=best.solution * (1 + off), cost=best.cost)

    monkeypatch.setattr(checks, "complete_solution", completed)
    found = checks.faults(DrawnModel(plain, transformation), {"": checks.CHECKS["as written"]})
    assert found == [": the solution is not feasible"] * caught


@pytest.mark.slow
def test_failure_is_saved_and_replayed_and_a_run_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = ["stress", "--report", "run.json", "--json", "--models"]
    with monkeypatch.context() as patch:
        patch.setattr(checks, "solve", lambda _: 1 / 0)
        assert main([*words, "2"]) == 1
        case = json.loads(capsys.readouterr().out)["cases"][1]
        assert main(["stress", "--replay", case]) == 1
    assert main(["stress", "--replay", case]) == 0
    np.testing.assert_equal(
        *(transformed(m).A.toarray() for m in (cases.load(case), drawing.draw(0, 1)))
    )
    capsys.readouterr()
    assert main([*words, "3"]) == 1
    assert [*json.loads(capsys.readouterr().out).items()][:2] == [("models", 3), ("failures", 2)]
    assert main([*words, "3", "--seed", "1"]) == main([*words, "3", "--terms", "4"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", sorted(ROOT.glob("tests/data/failed-models/*.json")), ids=lambda p: p.stem
)
def test_model_that_once_failed_passes(case):
    assert stress.replay(case) == []


def test_stored_report_still_opens():
    assert (
        stress.ModelReport.load(ROOT / "tests/data/formats/stress-model-report-v1.json").models
        == 20
    )


def test_worker_outlives_a_call_that_hangs_or_crashes():
    worker = Worker()
    for call in ((0.2, time.sleep, 100), (100, os._exit, 1)):
        with pytest.raises(ChildProcessError):
            worker.call(*call)
    with pytest.raises(ZeroDivisionError):
        worker.call(100, divmod, 1, 0)
    assert worker.call(100, print, "noise") is None and worker.call(100, divmod, 7, 2) == (3, 1)


def test_one_timeout_of_scip_is_no_failure(monkeypatch):
    """As when the run is suspended."""
    answers = [ChildProcessError(), 3.0, ChildProcessError(), ChildProcessError()]
    monkeypatch.setattr(in_scip._WORKER, "call", unittest.mock.Mock(side_effect=answers))
    assert in_scip._bound_in_child_process(None, True, True) == 3
    assert np.isnan(in_scip._bound_in_child_process(None, True, True))


def test_a_check_that_raises_keeps_the_faults_that_it_had_found():
    def check(reference):
        yield "the bound is too high"
        raise RuntimeError("no solution")

    assert checks.faults(drawing.draw(0, 0), {"auto": check}) == [
        "auto: the bound is too high",
        "auto: it raises RuntimeError: no solution",
    ]
