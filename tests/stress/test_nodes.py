"""The stress test's checks of lower bounds and of the `Separator` catch what they should."""

import dataclasses
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import stress
from jaxcover.stress import checks, families, nodes, verdict
from jaxcover.stress.subject import Subject
from jaxcover.support.compat import enable_x64
from tests.support import ROOT

CALL = jc.Separator.__call__
NUMBERS = np.arange(768)


@functools.cache
def rows():
    def draw(number):
        return families.draw(jnp.int64(3), number, 5, "float32", has_lower=True)

    with enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(draw))(NUMBERS))


def node_faults(kind="node", rule="violation", arrays="numpy", count=None):
    sample, numbers = jax.tree.map(lambda values: values[:count], (rows(), NUMBERS))
    found = nodes.faults(sample, numbers, kind, rule, arrays, numbers % 16 == 0)
    return {fault for faults in found.values() for fault in faults}


def test_the_rows_reach_the_weak_spots():
    lower, u = rows().lower, rows().u
    with np.errstate(all="ignore"):
        node = nodes.rows_at_node(rows(), NUMBERS, "node")
    spots = [lower == 0, (lower > 0) & (lower == u), lower > 2**22, (lower > 0) & (u == np.inf)]
    spots += [rows().x < lower, node.has_repeated_term, node.has_linear_term, node.delta == 0]
    spots += [node.node_box.y_upper == 0, node.node_box.y_lower > node.global_box.y_lower]
    assert min(map(np.sum, spots)) >= 10


@pytest.mark.parametrize(
    ("kind", "rule"), [("node", "violation"), ("bounded", "deep"), ("plain", "deepest")]
)
@pytest.mark.parametrize("arrays", ["numpy", "jax"])
def test_our_separator_passes(x64, kind, rule, arrays):
    assert not node_faults(kind, rule, arrays)


def without_node(call):
    def changed(self, z, rule, lower, upper):
        return call(self, z, rule)

    return changed


def with_field(name, change):
    def wrap(call):
        def changed(*arguments, **options):
            cuts = call(*arguments, **options)
            return dataclasses.replace(cuts, **{name: change(getattr(cuts, name))})

        return changed

    return wrap


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (with_field("local", np.zeros_like), "removes a feasible point"),
        (with_field("rhs", lambda rhs: rhs * (1 + 1e-12)), "removes a feasible point"),
        (with_field("A", lambda A: A * 1e-3), "out of range"),
        (with_field("A", lambda A: A * 1.01), "misses a lower piece"),
        (with_field("depth", lambda depth: depth * 1.01), "not the distance"),
        (with_field("rows", lambda rows: rows[::-1]), "another row's column"),
        (without_node, "misses a violated row"),
    ],
)
def test_a_broken_separator_is_caught(monkeypatch, spoil, fault):
    monkeypatch.setattr(jc.Separator, "__call__", spoil(CALL))
    assert any(fault in found for found in node_faults(count=160))


@pytest.mark.parametrize(
    ("factor", "check", "fault"),
    [(1.0001, "validity", "removes a feasible point"), (0.999, "report", "rhs is lower")],
)
def test_a_wrong_side_above_lower_bounds_is_caught(x64, factor, check, fault):
    answers = Subject(sees_lower=True).answers_on_host(rows(), "violation")
    suspects = jax.jit(checks.suspects, static_argnums=2)
    assert not suspects(rows(), answers, "violation")[check].any()
    answers = answers._replace(rhs=answers.rhs * np.float32(factor))
    caught = np.flatnonzero(suspects(rows(), answers, "violation")[check])
    assert len(caught) > 300
    some = (jax.tree.map(lambda values, i=i: values[i], (rows(), answers)) for i in caught[:10])
    assert any(fault in found for row in some for found in verdict.faults(*row, "violation"))


def test_a_saved_row_with_lower_bounds_replays_through_the_separator(monkeypatch, tmp_path):
    """In float32 an upper bound on `y` underflows, which once made its row seem infeasible."""
    case = ROOT / "tests/data/formats/stress-case-v2.json"
    assert stress.replay(case) == []
    (tmp_path / "case.json").write_text(json.dumps(json.loads(case.read_text()) | {"lower": [1]}))
    with pytest.raises(ValueError, match=r"damaged.*lists of one length"):
        stress.replay(tmp_path / "case.json")
    monkeypatch.setattr(nodes, "_is_invalid", lambda *_: [True])
    assert stress.replay(case) == ["a Separator's cut removes a feasible point"]
