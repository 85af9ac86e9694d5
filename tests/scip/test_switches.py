"""Demands that are switched on, products behind linear constraints, and what is dropped."""

import itertools
import json

import numpy as np
import pytest
from pyscipopt import Model, quicksum, sqrt

from jaxcover.cli.main import main
from jaxcover.scip import include_separator, read_model, to_problem
from tests.scip.test_forms import DEMANDS, LENGTHS, ORDERS, PATTERNS, orders_model


def forced_on(model):
    """A binary that is 1 in every solution, though no bound shows it."""
    on, day, night = (model.addVar(vtype="B") for _ in range(3))
    model.addCons(day + night == 1)
    model.addCons(on >= day + night)
    return on


def total_of(model, products):
    total = model.addVar(lb=None)
    model.addCons(quicksum(products) == total)
    return total


def by_binary(model, products, demand):
    model.addCons(quicksum(products) >= demand * forced_on(model))


def in_part(model, products, demand):
    model.addCons(quicksum(products) >= 10 + (demand - 10) * forced_on(model))


def through_a_total(model, products, demand):
    model.addCons(total_of(model, products) >= demand * forced_on(model))


def by_indicator(model, products, demand):
    model.addConsIndicator(total_of(model, products) >= demand, forced_on(model))


def by_indicator_at_zero(model, products, demand):
    off = model.addVar(vtype="B")
    model.addCons(off + forced_on(model) == 1)
    model.addConsIndicator(total_of(model, products) >= demand, off, activeone=False)


def bound_of(model, tmp_path, capfd, *flags):
    model.writeProblem(str(tmp_path / "model.cip"), verbose=False)
    capfd.readouterr()
    assert main(["bound", str(tmp_path / "model.cip"), "--json", *flags]) == 0
    said = capfd.readouterr()
    return json.loads(said.out), said.err


def saved_cost(tmp_path):
    """Of the solution in best.sol, which SCIP must read and find feasible."""
    model = read_model(tmp_path / "model.cip")
    solution = model.readSolFile(str(tmp_path / "best.sol"))
    assert model.checkSol(solution, original=True)
    return model.getSolObjVal(solution)


@pytest.mark.parametrize(
    "form", [by_binary, in_part, through_a_total, by_indicator, by_indicator_at_zero]
)
def test_a_switched_demand_gives_the_bound_of_a_plain_one(form, tmp_path, capfd):
    plain, _ = bound_of(orders_model()[0], tmp_path, capfd)
    flags = "--solution", str(tmp_path / "best.sol")
    found, notes = bound_of(orders_model(form)[0], tmp_path, capfd, *flags)
    assert plain["bound"] - 1 <= found["bound"] <= plain["upper_bound"] and "dropped" not in notes
    assert found["upper_bound"] == pytest.approx(saved_cost(tmp_path)) and found["gap"] < 0.1


@pytest.mark.parametrize("indicator", [False, True])
def test_an_order_that_does_not_pay_is_switched_off(indicator, tmp_path, capfd):
    def optional(model, products, demand):
        on = model.addVar(vtype="B", obj=-60)
        if indicator:
            model.addConsIndicator(total_of(model, products) >= demand, on)
        else:
            model.addCons(quicksum(products) >= demand * on)

    found, _ = bound_of(orders_model(optional)[0], tmp_path, capfd)
    model = orders_model(optional)[0]
    include_separator(model)
    model.optimize()
    assert -70 < found["bound"] <= model.getObjVal() <= found["upper_bound"] < -30


def test_an_indicator_with_no_bound_is_dropped_by_name():
    model = orders_model()[0]
    model.addConsIndicator(model.addVar(lb=None) >= 1, model.addVar(vtype="B"), name="far")
    assert "no bounds say" in to_problem(model).dropped["far"]


def test_products_reach_the_cost_through_linear_constraints(tmp_path, capfd):
    model, x, y = orders_model()
    used, ordered = [model.addVar() for _ in PATTERNS], sum(map(int.__mul__, LENGTHS, DEMANDS))
    for i in PATTERNS:
        model.chgVarUb(y[i], 500)
        model.addCons(quicksum(LENGTHS[j] * x[i][j] * y[i] for j in ORDERS) == used[i])
    total, waste = model.addVar(), model.addVar()
    model.addCons(total == quicksum(used))
    model.addCons(total - waste <= ordered - 300)
    model.setObjective(waste)
    found, _ = bound_of(model, tmp_path, capfd, "--solution", str(tmp_path / "best.sol"))
    assert found["bound"] == pytest.approx(300) and found["upper_bound"] == pytest.approx(
        saved_cost(tmp_path)
    )


def test_a_model_is_not_called_unbounded_for_a_dropped_constraint(tmp_path, capfd):
    model, _, y = orders_model()
    cost = model.addVar(lb=None)
    model.addCons(sqrt(y[0]) + quicksum(y) <= cost)
    model.setObjective(cost)
    found, notes = bound_of(model, tmp_path, capfd, "--solution", str(tmp_path / "best.sol"))
    assert found["status"] == "no_bound" and "without the dropped constraints" in notes
    assert found["upper_bound"] == pytest.approx(saved_cost(tmp_path))  # SCIP has found it


def test_with_no_solution_of_the_whole_model_none_is_saved(tmp_path, capfd):
    model, _, y = orders_model()
    model.addCons(sqrt(y[0] + 4) <= 1)
    found, notes = bound_of(model, tmp_path, capfd, "--solution", str(tmp_path / "best.sol"))
    assert found["upper_bound"] is None
    assert "no solution to save" in notes and not (tmp_path / "best.sol").exists()


def test_solution_of_a_model_that_maximises(tmp_path, capfd):
    model, _, y = orders_model()
    model.setObjective(1000 - quicksum(y), "maximize")
    found, _ = bound_of(model, tmp_path, capfd, "--solution", str(tmp_path / "best.sol"))
    assert 0.99 * found["bound"] < saved_cost(tmp_path) <= found["bound"]
    assert float((tmp_path / "best.sol").read_text().split()[2]) == saved_cost(tmp_path)


def test_an_indicator_that_can_never_hold_does_not_limit_its_variable(tmp_path, capfd):
    """Propagation raises the slack's lower bound to 3, which must not come off the big M of 8."""
    model = Model()
    x = model.addVar(lb=5, ub=10, obj=-1)
    model.addConsIndicator(x <= 2, model.addVar(vtype="B"))
    pieces, uses = model.addVar(vtype="I", ub=4), model.addVar(obj=1)
    model.addCons(pieces * uses >= 8)
    found, _ = bound_of(model, tmp_path, capfd)
    assert found["bound"] == pytest.approx(-10 + 2)


@pytest.mark.parametrize("seed", range(4))
def test_big_ms_keep_every_point_that_the_indicators_allow(seed):
    """Every integer point of a small box is tried, with the least slacks that SCIP allows it."""
    rng = np.random.default_rng(seed)
    for _ in range(25):
        model = Model()
        lowest = rng.integers(-4, 5, size=2).tolist()
        vtype = str(rng.choice(["C", "I"]))
        x = [model.addVar(f"x{j}", vtype, lb=low, ub=low + 3) for j, low in enumerate(lowest)]
        binary = model.addVar("binary", "B")
        model.addCons(model.addVar("pieces", "I", ub=1) * model.addVar("uses") >= 1)
        a = rng.choice([-3, -1, 1, 2], size=2).tolist()
        b = float(rng.integers(-24, 25) / 2)
        on = bool(rng.integers(2))
        indicator = model.addConsIndicator(a[0] * x[0] + a[1] * x[1] <= b, binary, activeone=on)
        slack_variable = model.getSlackVarIndicator(indicator)
        has_integer_slack = bool(rng.integers(2))
        if has_integer_slack:
            model.chgVarType(slack_variable, "I")
        detected = to_problem(model)
        problem = detected.problem
        assert not detected.dropped

        names = [variable.name for variable in detected.variables]
        for point in itertools.product(*(range(low, low + 4) for low in lowest)):
            slack = max(np.dot(a, point) - b, 0)
            values = {"x0": point[0], "x1": point[1], "binary": not on, "pieces": 1, "uses": 1}
            values[slack_variable.name] = np.ceil(slack) if has_integer_slack else slack
            z = np.array([values[name] for name in names], float)
            assert np.all((problem.lower <= z) & (z <= problem.upper))
            assert np.all((problem.A_lower <= problem.A @ z) & (problem.A @ z <= problem.A_upper))


def test_dropped_indicators_of_one_name_are_all_reported():
    model = orders_model()[0]
    for _ in range(2):
        model.addConsIndicator(model.addVar(lb=None) >= 1, model.addVar(vtype="B"), name="far")
    assert len(to_problem(model).dropped) == 2


def test_a_row_limits_a_column_that_the_objective_raises_through_another(tmp_path, capfd):
    """The row `x y - made >= 0` has cuts, but they do not keep `made` below 15."""
    model = Model()
    x, y = model.addVar(vtype="I", ub=5), model.addVar(ub=3)
    made, sold = model.addVar(), model.addVar(lb=4)
    model.addCons(x * y >= made)
    model.addCons(sold <= made)
    model.setObjective(3 * sold - x - y, "maximize")
    found, _ = bound_of(model, tmp_path, capfd)
    assert (found["status"], found["bound"]) == ("optimal", pytest.approx(3 * 15 - 5 - 3))


def test_a_surplus_gets_no_envelope_where_the_cost_cannot_fall_without_limit():
    model = Model()
    x, y = model.addVar(vtype="I", ub=5), model.addVar(ub=3, obj=1)
    surplus, bought = model.addVar(), model.addVar(obj=1)
    model.addCons(x * y - surplus >= 4)
    model.addCons(surplus + bought >= 3)
    assert len(to_problem(model).problem.c) == 4
