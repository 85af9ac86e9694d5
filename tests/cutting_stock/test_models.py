import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxcover import cutting_stock, relax
from jaxcover.cutting_stock import Instance, Plan

TINY = [
    Instance(10, [6, 4, 3], [5, 2, 9]),
    Instance(7, [2, 3], [11, 4]),
    Instance(0.9, [0.2, 0.35], [3, 8]),
]


def by_enumeration(instance, count):
    every = itertools.product(*(range(u + 1) for u in instance.pieces))
    fits = [x for x in every if np.dot(x, instance.lengths) <= instance.stock]
    runs = (
        linprog(np.ones(count), -np.transpose(chosen), np.negative(instance.demands))
        for chosen in itertools.combinations(fits, count)
    )
    return min((run.fun for run in runs if run.success), default=np.inf)


@pytest.mark.parametrize("instance", TINY)
@pytest.mark.parametrize("patterns", [1, 2])
def test_binary_model_is_exact(instance, patterns):
    result = relax.solve(cutting_stock.binary_model(instance, patterns=patterns))
    assert result.bound == pytest.approx(by_enumeration(instance, patterns), rel=1e-5)


@pytest.mark.parametrize("instance", TINY)
def test_optimize_is_exact(instance):
    result, plan = cutting_stock.optimize(instance)
    assert result.status == "optimal" and len(plan.patterns) <= len(instance.demands)
    assert result.bound <= plan.total <= result.upper_bound
    assert result.bound == pytest.approx(by_enumeration(instance, len(instance.demands)))
    assert relax.solve(result.relaxation()).bound == pytest.approx(result.bound)


@pytest.mark.parametrize("family", range(1, 19))
def test_every_cutgen_class_is_solved(family):
    instance = cutting_stock.cutgen(family, 100)
    result, plan = cutting_stock.optimize(instance)
    assert result.status == "optimal" and result.bound >= instance.material_bound * (1 - 1e-9)
    assert np.all(np.dot(plan.usage, np.array(plan.patterns, object)) >= instance.demands)


@pytest.mark.parametrize("limits", [{"time_limit": 0}, {"max_rounds": 1}])
def test_bound_and_plan_hold_at_any_limit(limits):
    instance = cutting_stock.cutgen(12, 1)
    early, plan = cutting_stock.optimize(instance, **limits)
    plan.check(instance)
    assert early.status.endswith("limit")
    assert early.bound <= cutting_stock.optimize(instance)[0].bound < early.upper_bound


@pytest.mark.parametrize(
    "instance",
    [
        Instance(10**12, [333_333_333_334, 250_000_000_001, 10**4 + 1], [10, 12, 10**9]),
        Instance(1000, [3, 501], [10**12, 1]),
        Instance(1000, ["333.333333333334", "166.666666666667"], [9, 7]),
    ],
)
def test_extreme_numbers(instance):
    result, plan = cutting_stock.optimize(instance, time_limit=20)
    plan.check(instance)
    assert instance.material_bound * (1 - 1e-8) <= result.bound <= result.upper_bound


def test_plan_check_is_exact():
    instance = Instance(0.3, [0.1], [3])
    Plan(((3,),), (Fraction(1),)).check(instance)
    with pytest.raises(ValueError, match="order 0 gets"):
        Plan(((3,),), (1 - Fraction(1, 10**30),)).check(instance)
    with pytest.raises(ValueError, match="longer than the stock"):
        Plan(((4,),), (Fraction(1),)).check(instance)


def test_a_fraction_over_zero_is_no_length():
    with pytest.raises(ValueError, match="'1/0' is not a finite number"):
        Instance("1/0", [1], [1])


def test_rand_follows_the_recipe_and_its_seed():
    instance = cutting_stock.rand(3000, seed=1)
    assert instance == cutting_stock.rand(3000, seed=1) != cutting_stock.rand(3000, seed=2)
    assert (instance.stock, min(instance.lengths), max(instance.lengths)) == (1030, 75, 600)
    assert 300 <= min(instance.demands) < max(instance.demands) <= 5000
    with pytest.raises(ValueError, match="the limit is 2,500,000"):
        cutting_stock.bilinear_model(instance)
