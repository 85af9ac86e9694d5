import itertools

import numpy as np
import pytest
from pyscipopt import SCIP_PARAMSETTING, Model, quicksum

import jaxcover as jc
from experiments.helpers.scip_models import of_problem
from jaxcover import cutting_stock, exact
from jaxcover.learn import Policy
from jaxcover.scip import include_separator, read_model, separator, to_problem
from jaxcover.scip.node_rows import BoundsInUse, ScipBounds, ScipNodeRows
from tests.support import ROOT, data_folder, reference


def random_model(seed):
    """Covering rows and near misses, with things for presolve to fix and to aggregate."""
    rng, model = np.random.default_rng(seed), Model()
    model.hideOutput()
    n, m = rng.integers(2, 4, 2)
    y = [
        model.addVar(vtype=str(rng.choice(["I", "C"])), ub=30, obj=rng.uniform(0.5, 2))
        for _ in range(n)
    ]
    x = [
        [model.addVar(vtype="I", ub=rng.integers(1, 6), obj=rng.uniform(-0.2, 1)) for _ in range(m)]
        for _ in y
    ]
    spare = model.addVar(vtype="I", lb=-2, ub=4, obj=0.4)
    for pattern in x:
        model.addCons(quicksum(int(rng.integers(2, 6)) * v for v in pattern) <= rng.integers(6, 14))
    for j in range(m):
        body = quicksum(rng.choice([1, 1, 2, 0.7]) * x[i][j] * y[i] for i in range(n))
        misses = [spare, spare * y[0], -x[0][j] * y[1], x[0][j] ** 2, y[0] * y[1], y[0]]
        body, r = (
            body + (misses[rng.integers(6)] if rng.random() < 0.25 else 0),
            rng.integers(3, 30),
        )
        model.addCons([body >= r, -body <= -r, r <= (body <= r + 9)][rng.integers(3)])
    ties = [
        x[0][0] == 1,
        x[0][0] + x[1][1] == 2,
        x[0][0] == x[1][0] + x[1][1] - spare,
        y[0] == 2 * y[1] + 1,
    ]
    if seed % 5 < 4:
        model.addCons(ties[seed % 5])
    model.setHeuristics(SCIP_PARAMSETTING.OFF)  # so that a wrong cut is not hidden by a lucky find
    if seed % 2:
        model.setSeparating(SCIP_PARAMSETTING.OFF)  # more branching, so more local cuts
    return model


@pytest.mark.slow
def test_optimum_is_unchanged_on_random_models(monkeypatch):
    monkeypatch.setattr(separator, "_ITERATIONS_PER_CALL", 0)
    cuts = dropped = 0
    for seed in range(60):
        plain, ours = random_model(seed), random_model(seed)
        plugin = include_separator(ours, aggregated=seed % 3 > 0)
        plain.optimize(), ours.optimize()
        assert ours.getStatus() == plain.getStatus(), seed
        if plain.getStatus() == "optimal":
            assert ours.getObjVal() == pytest.approx(plain.getObjVal(), rel=1e-5, abs=1e-5), seed
        cuts, dropped = cuts + plugin.cuts_added, dropped + len(plugin.detected.dropped)
    assert cuts > 100 and dropped > 10


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("tln2", 5.3),
        ("tln4", 8.3),
        ("tln5", 10.3),
        ("tln6", 15.3),
        ("tltr", 48.066667),
        ("ex1263a", 19.6),
    ],
)
def test_minlplib_optimum(name, optimum):
    model = read_model(data_folder() / f"minlplib/{name}.lp")
    include_separator(model)
    model.optimize()
    assert model.getStatus() == "optimal" and model.getObjVal() == pytest.approx(optimum)


def test_restart_and_a_changed_model():
    model = read_model(data_folder() / "minlplib/tln4.lp")
    model.setParams({"limits/autorestartnodes": 2, "limits/restarts": -1})
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    plugin = include_separator(model, aggregated=False)
    model.optimize()
    assert model.getNRuns() > 1 and plugin.cuts_added and model.getObjVal() == pytest.approx(8.3)
    model.freeTransform()
    for constraint in [c for c in model.getConss() if c.isNonlinear()][1:]:
        model.delCons(constraint)
    model.optimize()
    assert len(plugin.detected.problem.rows) == 1 and model.getObjVal() < 8


@pytest.mark.parametrize("number", [0, 10])
def test_papers_instance_is_solved_at_the_root(number):
    row = reference()[number]
    model = of_problem(
        cutting_stock.bilinear_model(cutting_stock.read(data_folder() / row["file"]))
    )
    include_separator(model)
    model.setParam("limits/nodes", 1)
    model.optimize()
    assert model.getStatus() == "optimal" and model.getDualbound() == pytest.approx(
        float(row["optimum"]), rel=1e-6
    )


def test_node_cuts_are_valid_where_they_claim_to_be():
    rng, local_cuts, swaps = np.random.default_rng(0), [0, 0], 0
    top, row = np.array([4.0, 5, 6, 3]), jc.Row([0, 1], [2, 3], 11)
    problem = jc.Problem(np.ones(4), [row], upper=top, integer=[1, 1, 1, 0])
    rows = ScipNodeRows(problem, BoundsInUse())
    whole = np.array([*itertools.product(range(5), range(6), range(7), [0, 0.7, 1, 2, 3])])
    feasible = whole[whole[:, 0] * whole[:, 2] + whole[:, 1] * whole[:, 3] >= 11]
    for _ in range(100):
        upper = np.minimum(top, rng.integers(0, 9, 4))
        lower = np.minimum(upper, rng.integers(0, 2, 4))
        point = lower + rng.random(4) * (upper - lower)
        cuts = rows.deepest_cuts(point, ScipBounds(lower, upper), 1e-4)
        for a, rhs, local in zip(cuts.A.toarray(), cuts.rhs, cuts.local, strict=True):
            is_inside = np.all((lower <= feasible) & (feasible <= upper), axis=1)
            assert np.all(feasible[is_inside | ~local] @ a >= rhs - 1e-12)
            local_cuts[0] += local

        batch = rows.batch_for_policy(point, upper)
        cut = jc.separate(batch.cover, np.minimum(point[batch.x], batch.u), point[batch.y])
        (local,) = rows.is_local(batch, np.array([0]), cut.k)
        bounds = upper if local else top
        u = np.where(bounds[batch.y[0]] > 0, bounds[batch.x[0]], 0)
        assert exact.Row(11, u).is_valid(cut.a[0], cut.b[0]) and batch.x[0, 1] == 1
        local_cuts[1] += local
        swaps += batch.x[0, 0] == 2
    assert all(8 < count < 92 for count in (*local_cuts, swaps))


def test_policy_chooses_the_cuts():
    plain, ours = random_model(4), random_model(4)
    plugin = include_separator(
        ours,
        aggregated=False,
        select=Policy.load(ROOT / "tests/data/formats/checkpoint-v1.json").select,
    )
    plain.optimize(), ours.optimize()
    assert plugin.cuts_added and ours.getObjVal() == pytest.approx(plain.getObjVal(), rel=1e-5)


def test_exception_in_the_callback_reaches_the_user(capfd):
    model = random_model(4)
    plugin = include_separator(model, aggregated=False, select=lambda _: 1 / 0)
    with pytest.raises(Exception, match="SCIP"):
        model.optimize()
    assert (
        isinstance(plugin.error, ZeroDivisionError)
        and "ZeroDivisionError" in capfd.readouterr().err
    )
    fresh = random_model(4)
    include_separator(fresh)
    with pytest.raises(ValueError, match="already"):
        include_separator(fresh)


def test_a_freed_model_does_not_crash():
    solved, unsolved = random_model(4), random_model(4)
    plugins = include_separator(solved), include_separator(unsolved)
    solved.optimize()
    solved.freeProb(), unsolved.freeProb()
    assert plugins[0].detected.problem.rows and "covering rows" in repr(plugins[0].detected)
    for ask in (lambda: plugins[1].detected, lambda: to_problem(solved)):
        with pytest.raises(ValueError, match="holds no problem"):
            ask()


def test_the_users_log_has_the_solve_and_not_the_model(tmp_path):
    model = random_model(4)
    model.setLogfile(str(tmp_path / "log"))
    plugin = include_separator(model)
    model.optimize()
    model.setLogfile(None)
    log = (tmp_path / "log").read_text()
    assert plugin.cuts_added and "[nonlinear] <" not in log
    assert "presolving" in log and "Primal Bound" in log
