"""What a release offered still works: its names, parameters, flags and pickled records."""

import json
import pickle

import jax
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import relax
from tests.support import ROOT
from tests.surface import surface


def keeps_working(old, new):
    """Whether every call that fitted the `old` parameters means the same under the `new`."""
    if not (isinstance(old, list) and isinstance(new, list)):
        return old == new
    by_position = [parameter for parameter in old if ": positional" in parameter]
    optional = all(" = " in parameter or ": var_" in parameter for parameter in {*new} - {*old})
    return new[: len(by_position)] == by_position and {*old} <= {*new} and optional


@pytest.mark.parametrize(
    "pinned", sorted(ROOT.glob("tests/data/surface-*.json")), ids=lambda p: p.stem
)
def test_every_released_name_parameter_and_flag_is_kept(pinned):
    released, now = json.loads(pinned.read_text()), surface()
    assert len(released) > 200
    # "auto" is "cuts" for cut lists, small models and the loop's flags, as test_methods.py checks.
    released["jaxcover bound --method"]["default"] = "auto"
    changed = [name for name, old in released.items() if not keeps_working(old, now.get(name))]
    assert not {name: (released[name], now.get(name)) for name in changed}


@pytest.mark.parametrize(
    ("new", "fine"),
    [
        (["x: positional", "tol: positional = 1", "more: positional = 2"], True),
        (["x: positional", "more: positional = 2", "tol: positional = 1"], False),
        (["x: positional", "tol: positional = 1", "more: keyword_only"], False),
        (["x: positional", "tol: positional = 2"], False),
        (["x: positional"], False),
        (None, False),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(new, fine):
    assert keeps_working(["x: positional", "tol: positional = 1"], new) == fine


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((ROOT / "tests/data/records-0.1.0.pickle").read_bytes())


def test_pickled_kernel_records_open(stored):
    assert jc.separate(stored["cover"], [5, 6], [1, 5 / 6]).k.tolist() == [6, 7]
    assert stored["cut"].violated and stored["cut"].k.tolist() == [6, 7]
    assert stored["facet"].a.tolist() == [1, 0] and stored["minimum"].value == 23
    assert stored["status"] is jc.Status.VIOLATED and len([*stored["hull"].facets()]) == 48


def test_pickled_models_and_results_open(stored):
    assert type(stored["problem"]) is jc.Problem and type(stored["problem"].rows[0]) is jc.Row
    assert jc.cutting_planes(stored["problem"]).bound == pytest.approx(23)
    stored["plan"].check(stored["orders"])
    assert type(stored["result"]) is jc.Result and stored["result"].status == "optimal"
    assert relax.solve(stored["result"].relaxation()).bound == pytest.approx(7)
    assert stored["report"].rows == 300


def test_pickled_episode_goes_on(stored):
    env, state = stored["env"], stored["state"]
    np.testing.assert_allclose(stored["snapshot"].point, state.snapshot.point)
    after = env.step(jax.device_put(state), stored["policy"](state))
    assert after.step_count == 2 and after.bound == pytest.approx(stored["next bound"], rel=1e-4)
