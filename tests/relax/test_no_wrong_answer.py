"""Models on which a solver's tolerances, taken at their word, give a wrong answer."""

import numpy as np
import pytest

import jaxcover as jc
from jaxcover import cutting_stock, relax
from jaxcover.relax.solvers.highs import HighsLP
from jaxcover.support.clock import Clock
from tests.relax.helpers import solve_with

INF = np.inf


def example(unit=1.0, **changes):
    """The paper's (E), with y counted in this unit. Its optimum is 23."""
    row = jc.Row([0, 1], [2, 3], 20 / unit)
    c = [-1, -2, 10 * unit, 12 * unit]
    return jc.Problem(c, [row], upper=[5, 6, INF, INF], integer=[1, 1, 0, 0]).replace(**changes)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1, 1e9, 1e12])
def test_example_in_any_unit(unit):
    result = jc.cutting_planes(example(unit))
    assert result.status == "optimal" and 23 - 1e-11 <= result.bound <= 23
    assert result.upper_bound == pytest.approx(23, rel=1e-12)
    assert result.solution * [1, 1, unit, unit] == pytest.approx([5, 6, 4, 0])
    assert relax.solve(result.relaxation()).bound == pytest.approx(23)


@pytest.mark.parametrize("cuts", ["bounded", "aggregated"])
def test_units_change_neither_the_bound_nor_much_the_rounds(cuts):
    problem = cutting_stock.bilinear_model(cutting_stock.cutgen(2, 40))
    plain = jc.cutting_planes(problem, cuts=cuts)
    for unit in (1e-10, 1e10):
        other = problem.replace(
            c=problem.c * unit * 1e-7,
            rows=[jc.Row(row.x, row.y, row.r * 1e5, unit * 1e5) for row in problem.rows],
            A=problem.A * unit,
            A_upper=problem.A_upper * unit,
        )
        result = jc.cutting_planes(other, cuts=cuts)
        assert result.status == plain.status and result.rounds <= 1.5 * plain.rounds
        assert result.bound * 1e7 == pytest.approx(plain.bound, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the MILP's bound rests on HiGHS")
@pytest.mark.parametrize("own_nodes", [400, 0])
@pytest.mark.parametrize("big", [1e3, 1e6, 1e9])
def test_indicator_beside_a_big_m_is_paid_for(big, own_nodes):
    problem = jc.Problem(
        [0, 0, 1, 1, 100, 100],
        [jc.Row([0, 1], [2, 3], 5)],
        A=[[0, 0, 1, 0, -big, 0], [0, 0, 0, 1, 0, -big]],
        A_upper=0,
        upper=[5, 6, INF, INF, 1, 1],
        integer=[1, 1, 0, 0, 1, 1],
    )
    result = jc.cutting_planes(problem)
    fixed = solve_with(own_nodes, relax.fix_x(problem, [5, 6, 0, 0, 0, 0]))
    assert (result.status, fixed.status) == ("converged", "optimal")
    assert [result.upper_bound, fixed.upper_bound, fixed.bound] == pytest.approx([100 + 5 / 6] * 3)
    assert result.solution[4:].tolist() == [0, 1]


@pytest.mark.parametrize("side", [0.3 / 0.1, 3 - 5e-7, 3 + 5e-7])
@pytest.mark.parametrize("unit", [1, 1e-9, 7e11])
def test_side_next_to_a_whole_number_is_that_number(side, unit):
    if unit != 1 and abs(side - 3) > 1e-12:
        side = 3 * (1 + np.sign(side - 3) * 2**-52)  # in other units, only rounding is forgiven
    rows = [jc.Row([0], [2], 10), jc.Row([1], [2], 5)]
    sides = {"A_lower": side * unit, "A_upper": side * unit}
    problem = jc.Problem(
        [0, 0, 1], rows, A=[[unit, unit, 0]], upper=[side, 3, INF], integer=[1, 1, 0], **sides
    )
    assert 5 - 1e-6 <= jc.cutting_planes(problem).bound <= 5
    assert relax.solve(relax.fix_x(problem, [2, 1, 0])).upper_bound == pytest.approx(5)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
@pytest.mark.parametrize("rule", ["violation", "deepest"])
def test_costs_near_the_dual_tolerance(scale, rule):
    problem = jc.Problem(
        np.array([0, -5e-5, 1e-4, 1e-7, 3.5e-7, 2e-7]) * scale,
        [jc.Row([0, 1, 2], [3, 4, 5], 16000, [1, 1, 2])],
        upper=[2, 2, 5, INF, 3e4, 1.2e4],
        integer=[1, 1, 1, 0, 0, 0],
    )
    assert 7e-4 * (1 - 1e-6) <= jc.cutting_planes(problem, rule=rule).bound / scale <= 7e-4


def test_bound_holds_when_the_solver_is_sloppy(monkeypatch):
    rng, duals = np.random.default_rng(0), HighsLP.duals
    monkeypatch.setattr(
        HighsLP, "duals", lambda lp: duals(lp) * rng.uniform(0.99, 1.02, len(duals(lp)))
    )
    monkeypatch.setattr(HighsLP, "objective", lambda lp: 99.0)
    for _ in range(10):
        assert 20 < jc.cutting_planes(example(), cuts="bounded").bound <= 23


def test_infeasibility_that_is_not_proven_is_not_reported(monkeypatch):
    monkeypatch.setattr(HighsLP, "run", lambda *_, **__: jc.Outcome.INFEASIBLE)
    result = jc.cutting_planes(example())
    assert (result.status, result.bound) == ("solver_failed", -INF)


@pytest.mark.parametrize("pivot", [1, -0.3])
@pytest.mark.parametrize("equality", [True, False])
def test_policy_sees_the_costs_behind_an_objective_variable(pivot, equality):
    sides = [2 * pivot, 2 * pivot if equality else pivot * INF]
    problem = jc.Problem(
        [0, 0, 0, 0, 3],
        example().rows,
        A=[np.array([1, 2, -10, -12, 1]) * pivot],
        A_lower=min(sides),
        A_upper=max(sides),
        lower=[0, 0, 0, 0, -INF],
        upper=[5, 6, INF, INF, INF],
        integer=[1, 1, 0, 0, 0],
    )
    seen = []
    result = jc.cutting_planes(problem, select=lambda lp: seen.append(lp.c) or ([], []))
    assert seen[0][:4] == pytest.approx([-3, -6, 30, 36])
    assert (result.status, result.bound) == ("optimal", pytest.approx(75))
    assert result.solution == pytest.approx([5, 6, 4, 0, 25])
    assert jc.cutting_planes(problem.replace(upper=[5, 6, INF, INF, 24])).status == "infeasible"


def test_retries_share_the_clock_and_end_with_the_other_simplex_method(monkeypatch):
    tries = []

    def fail(highs, clock):
        tries.append((clock.work_left, highs.raw.getOptionValue("simplex_strategy")[1]))
        clock.charge(3)
        return "solver_failed"

    monkeypatch.setattr(HighsLP, "_run_once", fail)
    assert HighsLP(example(rows=[])).run(Clock(work=10)) == "solver_failed"
    assert tries == [(10, 1), (7, 1), (4, 4)]


def test_unboundedness_that_has_no_ray_is_not_reported(monkeypatch):
    answers, run = iter([jc.Outcome.UNBOUNDED, None] * 2), HighsLP.run
    monkeypatch.setattr(HighsLP, "run", lambda *arguments: next(answers) or run(*arguments))
    assert jc.cutting_planes(example(), cuts="bounded").status == "solver_failed"


def test_bound_that_rests_on_highs_beside_a_big_m_comes_with_a_warning():
    problem = jc.Problem(
        [1, 5], A=[[1, -1e7], [1, 0]], A_lower=[-INF, 2], A_upper=[0, INF], integer=[0, 1]
    )
    with pytest.warns(UserWarning, match="rests on HiGHS"):
        assert solve_with(0, problem).bound == pytest.approx(7)


@pytest.mark.parametrize(("big_m", "start"), [(1e9, 4.995), (1e12, 0)])
def test_a_big_m_does_not_widen_the_gap_that_counts_as_optimal(big_m, start):
    """Maximise `t`, with `t <= z <= 5`, `t <= M x` and `x y >= 1`."""
    problem = jc.Problem(
        [-1, 0, 0, 0],
        [jc.Row([2], [3], 1)],
        A=[[1, -1, 0, 0], [1, 0, -big_m, 0]],
        A_upper=0,
        upper=[np.inf, 5, 1, np.inf],
        integer=[False, False, True, False],
    )
    result = jc.bound(problem, start=[start, 5, 1, 1])
    assert result.bound <= -5
    assert result.status != "optimal" or result.upper_bound == pytest.approx(-5, rel=1e-8)


def test_a_loose_bound_does_not_widen_the_gap_that_counts_as_optimal():
    """Minimise `v`, with `v >= w >= 2`, where both have the upper bound 1e12."""
    problem = jc.Problem(
        [1, 0, 0, 0],
        [jc.Row([2], [3], 1)],
        A=[[1, -1, 0, 0]],
        A_lower=0,
        lower=[1, 2, 0, 0],
        upper=[1e12, 1e12, 3, np.inf],
        integer=[False, False, True, False],
    )
    result = jc.bound(problem, start=[7, 2, 1, 1])
    assert result.bound <= 2
    assert result.status != "optimal" or result.upper_bound == pytest.approx(2, rel=1e-8)


def test_branch_and_bound_beside_a_big_m_tells_two_close_solutions_apart():
    """Maximise `t`, which is at most whichever `z_i` has its binary at 0."""
    problem = jc.Problem(
        [-1, 0, 0, 0, 0],
        A=[[1, -1, 0, -1e7, 0], [1, 0, -1, 0, -1e7], [0, 0, 0, 1, 1]],
        A_upper=[0, 0, 1],
        upper=[np.inf, 5, 5.00005, 1, 1],
        integer=[False, False, False, True, True],
    )
    assert relax.solve(problem).upper_bound == pytest.approx(-5.00005, rel=1e-8)


def test_crossed_bounds_on_an_objective_variable_are_infeasible():
    problem = jc.Problem([1, 0], A=[[1, -1]], A_lower=0, A_upper=0, lower=[5, 0], upper=[3, 10])
    assert relax.solve(problem).status == "infeasible"


@pytest.mark.parametrize(("big_m", "start"), [(1e9, 2.015625), (1e12, 10)])
def test_a_big_m_that_defines_the_objective_does_not_widen_that_gap(big_m, start):
    """Minimise a free `t`, with `t >= v - M (1 - b)`, `v >= 2` and `b y >= 1`."""
    problem = jc.Problem(
        [1, 0, 0, 0],
        [jc.Row([2], [3], 1)],
        A=[[1, -1, -big_m, 0]],
        A_lower=-big_m,
        lower=[-INF, 2, 0, 0],
        upper=[INF, 100, 1, INF],
        integer=[False, False, True, False],
    )
    result = jc.bound(problem, start=[start, start, 1, 1])
    assert result.bound <= 2
    assert result.status != "optimal" or result.upper_bound == pytest.approx(2, rel=1e-8)
