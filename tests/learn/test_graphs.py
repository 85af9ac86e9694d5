import dataclasses

import jax
import numpy as np
import pyscipopt
import pytest

import jaxcover as jc
from jaxcover import learn
from jaxcover.learn import GRAPH_FEATURES, CutEnv, RoundEnv, graph
from jaxcover.scip import include_separator


@pytest.fixture(scope="module")
def problem():
    return jax.device_get(learn.random_instance(jax.random.key(3), 3, 4)).to_problem()


def snapshots(problem, **options):
    seen = []

    def select(snapshot):
        seen.append(snapshot)
        return [], []

    jc.cutting_planes(problem, cuts="bounded", select=select, max_rounds=4, **options)
    return seen


def dense(entries, rows, columns):
    matrix = np.zeros((rows, columns))
    np.add.at(matrix, (entries.row, entries.column), entries.value)
    return matrix


def assert_is_a_solved_lp(lp):
    """Feasible, complementary, and with reduced costs that only the bounds account for."""
    lp, size = jax.device_get(lp), len(lp.c)
    A = np.vstack([dense(lp.A, len(lp.b), size), dense(lp.cuts, len(lp.cut_sides), size)])
    sides, duals = np.r_[lp.b, lp.cut_sides], np.r_[lp.duals, lp.cut_duals]
    slack, reduced = A @ lp.point - sides, lp.c - duals @ A
    assert slack.min() > -1e-4 and duals.min() >= 0 and np.abs(slack * duals).max() < 1e-3
    inside = (lp.point > lp.lower + 1e-5) & (lp.point < lp.upper - 1e-5)
    assert inside.any() and np.abs(reduced[inside]).max() < 1e-3
    assert lp.bound == pytest.approx(lp.c @ lp.point, rel=1e-4)


def test_both_environments_and_the_loop_show_one_graph(problem):
    expected = graph(snapshots(problem)[0])
    envs = (
        dataclasses.replace(CutEnv.from_problem(problem, 2), features=graph),
        RoundEnv.from_problem(problem, 1),
    )
    for env in envs:
        found = env.init(jax.random.key(0)).observation
        assert_is_a_solved_lp(found.lp)
        for name, features in GRAPH_FEATURES.items():
            ours, theirs = (
                getattr(one, name)[: 4 if name == "cuts" else None] for one in (found, expected)
            )
            assert ours.shape[-1] == len(features) and not np.any(found.cuts[4:])
            np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_loop_shows_its_cuts_and_duals_in_any_units():
    trim = learn.family("trim-v1", 2, 3).sample(jax.random.key(1))
    problem = jax.device_get(trim).to_problem().replace(offset=7)
    rescaled = problem.replace(
        c=problem.c * 2.0**20, A=problem.A * 2.0**-30, A_lower=problem.A_lower * 2.0**-30
    )
    for one, other in zip(snapshots(problem), snapshots(rescaled), strict=True):
        assert_is_a_solved_lp(one)
        assert_is_a_solved_lp(graph(other).lp)
        for name in GRAPH_FEATURES:
            np.testing.assert_allclose(
                getattr(graph(one), name), getattr(graph(other), name), atol=1e-6
            )
    assert np.count_nonzero(one.cut_sides) > 3 and one.duals.any()


def test_graph_does_not_depend_on_the_unit_of_y(problem):
    lp = snapshots(problem)[2]
    unit = np.where(np.arange(len(lp.c)) >= 12, 1e4, 1)
    cuts = dataclasses.replace(lp.cuts, value=lp.cuts.value * unit[lp.cuts.column])
    cover = jc.Cover(lp.cover.r, lp.cover.u, lp.cover.delta * 1e4)
    other = dataclasses.replace(lp, c=lp.c * unit, point=lp.point / unit, cuts=cuts, cover=cover)
    for name in GRAPH_FEATURES:
        np.testing.assert_allclose(getattr(graph(lp), name), getattr(graph(other), name), atol=1e-9)


def test_scip_shows_a_solved_lp_and_takes_real_indices(problem):
    model = pyscipopt.Model()
    model.hideOutput()
    z = [
        model.addVar(vtype="I" if whole else "C", ub=min(upper, 500), obj=cost)
        for cost, upper, whole in zip(problem.c, problem.upper, problem.integer, strict=True)
    ]
    for i, line in enumerate(problem.A.toarray()):
        model.addCons(
            pyscipopt.quicksum(a * v for a, v in zip(line, z, strict=True)) >= problem.A_lower[i],
            f"k{i}",
        )
    for row in problem.rows:
        model.addCons(
            pyscipopt.quicksum(z[i] * z[j] for i, j in zip(row.x, row.y, strict=True)) >= row.r
        )
    plain = pyscipopt.Model(sourceModel=model, origcopy=True)
    plain.hideOutput()
    plain.optimize()
    seen, writer = [], learn.pretrained("writer")

    def select(snapshot):
        seen.append(snapshot)
        return writer.select(snapshot)

    separator = include_separator(model, aggregated=False, select=select)
    model.optimize()
    assert model.getObjVal() == pytest.approx(plain.getObjVal(), rel=1e-5)
    assert separator.cuts_added >= 4 and not seen[0].cut_sides.any()
    later, tables = seen[1], graph(seen[1])
    np.testing.assert_allclose(dense(later.A, 3, 15), problem.A.toarray())
    slack = dense(later.cuts, len(later.cut_sides), 15) @ later.point - later.cut_sides
    assert later.cut_duals.any() and np.abs(slack * later.cut_duals).max() < 1e-4
    assert later.row_duals.sum() == pytest.approx(later.cut_duals.sum())
    assert all(np.isfinite(getattr(tables, name)).all() for name in GRAPH_FEATURES)


def test_snapshot_built_without_the_lp_is_refused(problem):
    lp = snapshots(problem)[0]
    bare = learn.Snapshot(
        lp.c, lp.point, lp.cover, lp.x_columns, lp.y_columns, lp.row_duals, lp.earlier
    )
    with pytest.raises(ValueError, match="has no A"):
        graph(bare)
