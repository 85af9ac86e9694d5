import highspy
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import relax
from jaxcover.scip import read_model


def solved_from_file(problem, path):
    """Write the problem, and return HiGHS and SCIP once each has read and solved the file."""
    relax.write(problem, path)
    highs, scip = highspy.Highs(), read_model(path)
    highs.silent()
    highs.readModel(str(path))
    highs.run(), scip.optimize()
    return highs, scip


def optima_of_file(problem, path):
    highs, scip = solved_from_file(problem, path)
    return [highs.getObjectiveValue(), scip.getObjVal()]


def round_trip(names, path):
    problem = jc.Problem(
        [-1, -2], A=[[1, 1]], A_upper=7.5, upper=[10, 6], integer=True, names=names
    )
    highs, scip = solved_from_file(problem, path)
    assert highs.getObjectiveValue() == scip.getObjVal() == -13
    return highs.getLp().col_names_


@pytest.mark.parametrize(
    ("names", "suffix"),
    [
        *(([word, "b"], "mps") for word in ("NAME", "name", "ObjSense", "QCMATRIX", "csection")),
        (["a", "QSECTION"], "mps"),
        (["user", "cuts"], "lp"),
        (["Lazy", "constraints"], "lp"),
        (["subject", "to"], "lp"),
        (["a", "a"], "lp"),
    ],
)
def test_names_that_a_reader_would_misread_are_replaced_with_a_warning(tmp_path, names, suffix):
    with pytest.warns(UserWarning, match="named c0, c1 and so on, since"):
        assert round_trip(names, tmp_path / f"model.{suffix}") == ["c0", "c1"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize(
    "word", ["ROWS", "RHS", "RANGES", "MARKER", "QMATRIX", "INDICATORS", "UP", "obj", "r0", "max_y"]
)
def test_keywords_that_do_no_harm_are_kept(tmp_path, word, suffix):
    assert round_trip([word, "cuts"], tmp_path / f"model.{suffix}") == [word, "cuts"]


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_both_solvers_read_every_kind_of_bound_and_side_to_the_last_digit(tmp_path, suffix):
    rng, path = np.random.default_rng(0), tmp_path / f"model.{suffix}"
    lower = [0, -np.inf, -np.inf, -3, 1 / 3, 2, 0, 0, -np.inf]
    upper = [np.inf, np.inf, 0.1, -1, np.inf, 2, np.inf, 1, 7]
    problem = jc.Problem(
        np.append(rng.normal(size=8), 0),
        A=rng.normal(size=(6, 9)) * (rng.random((6, 9)) < 0.8) * (np.arange(9) < 8),
        A_lower=[0.7, -np.inf, -1 / 7, -9, -np.inf, -30],
        A_upper=[0.7, 5.1, np.inf, 9.3, np.inf, 30],
        lower=lower,
        upper=upper,
        integer=np.arange(9) >= 6,
        offset=-1 / 3,
        names=["a", "nine_long", "b", "a_name_that_is_longer_than_most", *"cdfgh"],
    )
    relax.write(problem, path)
    highs, scip = highspy.Highs(), read_model(path)
    highs.silent(), highs.readModel(str(path))
    lp = highs.getLp()
    assert (lp.col_lower_, lp.col_upper_, lp.offset_) == (lower, upper, -1 / 3)
    assert [*lp.col_cost_] == [*problem.c] and set(lp.a_matrix_.value_) <= set(problem.A.data)
    highs.run(), scip.optimize()
    best = relax.solve(problem).upper_bound
    assert [highs.getObjectiveValue(), scip.getObjVal()] == pytest.approx([best] * 2, rel=1e-6)


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("far", [7, 1e18, 1e20, 1e30])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_far_side_does_not_round_the_near_one_away(tmp_path, suffix, far, sign):
    A_lower, A_upper = sorted([-sign * far, sign * 5])
    problem = jc.Problem([-1], A=[[sign]], A_lower=A_lower, A_upper=A_upper, upper=100)
    assert optima_of_file(problem, tmp_path / f"m.{suffix}") == [-5, -5]


def test_both_sides_of_a_range_are_written(tmp_path):
    for cost, optimum in [(1, -7), (-1, -5)]:
        problem = jc.Problem([cost], A=[[1]], A_lower=-7, A_upper=5, lower=-100, upper=100)
        assert optima_of_file(problem, tmp_path / "m.mps") == [optimum, optimum]


def test_crossed_sides_are_not_written_as_a_range(tmp_path):
    with pytest.raises(ValueError, match="MPS cannot state"):
        relax.write(jc.Problem([1], A=[[1]], A_lower=5, A_upper=3), tmp_path / "m.mps")
    assert not list(tmp_path.iterdir())


def test_a_file_has_the_integer_that_a_bound_just_misses(tmp_path):
    problem = jc.Problem([-1], upper=1999999.999, integer=True)
    assert optima_of_file(problem, tmp_path / "m.lp") == [-2e6, -2e6]
