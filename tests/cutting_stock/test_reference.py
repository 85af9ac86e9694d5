"""The 16 published instances against values computed without jaxcover."""

import pytest

import jaxcover as jc
from jaxcover import cutting_stock, relax
from tests.support import data_folder, reference


def case(number):
    row = reference()[number]
    return row, cutting_stock.read(data_folder() / row["file"])


@pytest.mark.parametrize("number", range(16))
@pytest.mark.slow
def test_bounds_and_optimum(number):
    row, instance = case(number)
    problem = cutting_stock.bilinear_model(instance)
    extended = relax.extended_form(problem)
    assert extended.A.shape[0] == int(row["paper_extended_rows"])
    for result in (relax.solve(extended), jc.cutting_planes(problem, cuts="bounded")):
        assert result.bound == pytest.approx(float(row["bound_bounded"]), rel=1e-5)
    assert instance.material_bound == pytest.approx(float(row["material_bound"]), abs=1e-6)
    for result in (cutting_stock.optimize(instance)[0], jc.cutting_planes(problem)):
        assert result.status == "optimal"
        assert [result.bound, result.upper_bound] == pytest.approx(
            [float(row["optimum"])] * 2, rel=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 1, 10, 15])  # the larger ones take up to minutes
def test_conv_s(number):
    row, instance = case(number)
    result = jc.cutting_planes(cutting_stock.bilinear_model(instance), cuts="unbounded")
    assert result.status == "converged"
    assert result.bound == pytest.approx(float(row["bound_unbounded"]), abs=0.001)


@pytest.mark.parametrize("number", range(10, 16))
def test_cutgen_gives_the_published_files(number):
    row, instance = case(number)
    assert (
        cutting_stock.cutgen(*map(int, row["instance"].removeprefix("CutGen").split("-")))
        == instance
    )
