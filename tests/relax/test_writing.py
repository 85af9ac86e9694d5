import highspy
import pytest

import jaxcover as jc
from jaxcover import relax
from jaxcover.scip import read_model


def round_trip(names, path):
    problem = jc.Problem(
        [-1, -2], A=[[1, 1]], A_upper=7.5, upper=[10, 6], integer=True, names=names
    )
    relax.write(problem, path)
    highs, scip = highspy.Highs(), read_model(path)
    highs.silent()
    highs.readModel(str(path))
    highs.run(), scip.optimize()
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
