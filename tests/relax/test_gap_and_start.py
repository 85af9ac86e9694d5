"""The arguments `gap` and `start` of `bound`."""

import numpy as np
import pytest

import jaxcover as jc
from jaxcover import cutting_stock, relax
from jaxcover.stress.models import oracle
from jaxcover.stress.models.checks import solution_faults
from tests.support import small_problem

INF = np.inf
METHODS = ["auto", "cuts", "lifted", "extended", "dual"]
# The paper's (E), with a constraint on each factor. Its optimum is 23, at (5, 6, 4, 0).
EXAMPLE = jc.Problem(
    [-1, -2, 10, 12],
    [jc.Row([0, 1], [2, 3], 20)],
    A=[[0, 0, 1, 1], [1, -1, 0, 0]],
    A_upper=[15, 2],
    upper=[5, 6, INF, INF],
    integer=[True, True, False, False],
)


@pytest.mark.parametrize(
    "problem",
    [relax.sparse_problem(150), cutting_stock.bilinear_model(cutting_stock.cutgen(2, 40))],
    ids=["dual", "loop"],
)
def test_a_gap_ends_the_work_early(needs_native, problem):
    full, early = jc.bound(problem), jc.bound(problem, gap=0.5)
    assert early.gap <= 0.5 and early.status in ("converged", "optimal")
    assert len(early.history) <= len(full.history) and early.bound <= full.upper_bound


def test_a_gap_that_is_met_leaves_the_time_limit_unused(needs_native):
    result = jc.bound(relax.sparse_problem(150), time_limit=1e6, gap=0.3)
    assert result.status == "converged" and 0.01 < result.gap <= 0.3


def test_a_gap_that_is_out_of_reach_costs_no_bound():
    problem = relax.sparse_problem(12, 3)
    assert jc.bound(problem, gap=0).bound == jc.bound(problem).bound


@pytest.mark.parametrize("method", ["lifted", "dual"])
def test_a_start_lets_any_method_stop_at_a_gap(method):
    problem = relax.sparse_problem(60)
    start = jc.bound(problem, cuts="bounded").solution
    full = jc.bound(problem, method, "products")
    early = jc.bound(problem, method, "products", gap=0.9, start=start)
    assert early.status == "converged" and early.gap <= 0.9
    assert early.rounds + early.steps < full.rounds + full.steps


@pytest.mark.parametrize("gap", [-0.1, INF, np.nan, "1%"])
def test_a_gap_must_be_a_share(gap):
    with pytest.raises(ValueError, match="gap must be a finite number >= 0"):
        jc.bound(EXAMPLE, gap=gap)


@pytest.mark.parametrize("time_limit", [None, 0])
@pytest.mark.parametrize("method", METHODS)
def test_a_start_is_never_lost(method, time_limit):
    start, states = np.array([2.0, 0, 10, 0]), []
    result = jc.bound(EXAMPLE, method, time_limit=time_limit, callback=states.append, start=start)
    assert all(each.bound <= 23 <= each.upper_bound + 1e-9 <= 98.001 for each in (*states, result))
    assert not [*solution_faults(EXAMPLE, result, 100)] and start.tolist() == [2, 0, 10, 0]


def test_a_poor_start_is_improved_and_an_optimal_one_is_proven():
    assert jc.bound(EXAMPLE, start=[2, 0, 10, 0]).upper_bound == pytest.approx(23)
    result = jc.bound(EXAMPLE, "lifted", start=[5, 6, 4, 0])
    assert (result.status, result.solution.tolist()) == ("optimal", [5, 6, 4, 0])


@pytest.mark.parametrize("seed", range(6))
def test_the_exact_optimum_as_a_start_is_the_result(seed):
    problem = small_problem(seed)
    best = oracle.optimum(problem)
    result = jc.bound(problem, start=[float(value) for value in best.point])
    assert result.upper_bound == pytest.approx(float(best.value), rel=1e-9)
    assert result.bound <= best.value


def test_a_start_from_another_solver_is_repaired():
    result = jc.bound(EXAMPLE, "dual", time_limit=0, start=[5 - 3e-7, 6, 4 - 1e-6, -1e-8])
    assert result.upper_bound == pytest.approx(23) and not [*solution_faults(EXAMPLE, result, 23)]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([5, 6, 4], r"the shape \(4,\), not \(3,\)"),
        ([5, 6, np.nan, 0], "finite"),
        ([4.5, 6, 5, 0], "not feasible: column 0 is 4.5, and must be an integer"),
        ([5, 7, 4, 0], "not feasible: column 1 is 7, and must be between 0 and 6"),
        ([5, 6, 16, 0], "not feasible: constraint 0 is 16, and must be at most 15"),
        ([5, 2, 4, 0], "not feasible: constraint 1 is 3, and must be at most 2"),
        ([5, 6, 3.9, 0], "not feasible: covering row 0 is short of its right-hand side by 0.5"),
    ],
)
def test_a_bad_start_is_refused_with_its_cause(start, message):
    with pytest.raises(ValueError, match=message):
        jc.bound(EXAMPLE, start=start)
