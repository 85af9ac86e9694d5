"""The check "validity", and what a failing run tells its user."""

import dataclasses
import json
import pickle
import re
import shlex
from fractions import Fraction

import numpy as np
import pytest

import jaxcover as jc
from jaxcover import exact, stress
from jaxcover.cli.main import main
from jaxcover.stress import cases
from tests.support import ROOT

INF = np.inf
REMOVES = "the cut removes a feasible point"


def run(separator, folder, **options):
    options = {"terms": 4, "dtype": "float64", "check": "validity", **options}
    return stress.run(300, separator=separator, cases_folder=folder, **options)


def any_blend(cover, x, y):
    """A stand-in for a learned separator: its cuts are valid, and seldom the most violated."""
    x, y = np.asarray(x), np.asarray(y)
    assert np.all((x >= 0) & (x <= cover.u) & (y >= 0))
    cut = jc.blend(cover, np.minimum(1 + x / 3, np.minimum(cover.u + 1, 1e6)))
    return cut.a, cut.b, cut.rhs


def too_strong(cover, x, y):
    a, b, rhs = any_blend(cover, x, y)
    return a, b, rhs * (1 + 1e-12)


def careless(cover, x, y):
    cut = jc.separate(cover, np.asarray(x), np.asarray(y))
    return vars(cut) | {"b": cut.b * 0.999}


@pytest.mark.parametrize(
    "separator",
    [
        any_blend,
        lambda *arguments: dict(zip(["a", "b", "rhs"], any_blend(*arguments), strict=True)),
        lambda cover, x, y: (np.asarray(x), -np.ones(1), -INF),
    ],
    ids=["tuple", "dict", "no cut"],
)
def test_any_valid_cut_passes(tmp_path, separator):
    report = run(separator, tmp_path)
    assert (report.failures, report.faults, report.smallest_failure) == (0, {}, None)
    assert report.separator.endswith("validity only")


def test_an_invalid_cut_is_shown_with_a_point_that_it_removes(tmp_path):
    report = run(too_strong, tmp_path, max_failures=60, report=tmp_path / "report.json")
    assert report.faults == {REMOVES: 60}
    smallest = report.smallest_failure
    assert smallest.size[0] <= 2
    assert stress.replay(smallest.case, too_strong) == [REMOVES]
    assert stress.replay(smallest.case, any_blend) == []
    assert stress.Report.load(tmp_path / "report.json") == report

    text = str(smallest).replace("inf", "Infinity")
    shown = re.findall(r"^  (\w+) = (.*)", text, re.MULTILINE)
    numbers = {name: np.array(json.loads(value)) for name, value in shown}  # the last x and y win
    r, u, delta, a, b, rhs, x, y = (
        numbers[name] for name in ["r", "u", "delta", "a", "b", "rhs", "x", "y"]
    )
    assert exact.Row(r, u, delta).is_feasible(x, y * (1 + 1e-15))
    assert a @ x + b @ y < rhs


def test_a_case_is_written_once_and_replays_without_a_description(monkeypatch, tmp_path):
    written = []

    def save(path, *arguments, real=cases.save):
        written.append(str(path))
        real(path, *arguments)

    monkeypatch.setattr(cases, "save", save)
    report = run(too_strong, tmp_path, max_failures=3)
    assert written == list(report.cases) and report.smallest_failure.case in written
    monkeypatch.delattr(cases, "describe")
    assert stress.replay(report.smallest_failure.case, too_strong) == [REMOVES]


@pytest.mark.parametrize(
    ("separator", "message"),
    [
        (lambda c, x, y: (np.asarray(x), y), r"\(a, b, rhs\), not 2 values"),
        (lambda c, x, y: {"a": np.asarray(x)}, r"\(a, b, rhs\), but its result has no 'b'"),
    ],
)
def test_a_result_that_is_no_cut_is_refused(tmp_path, separator, message):
    with pytest.raises(ValueError, match=message):
        run(separator, tmp_path)


def test_a_nan_is_a_failure(tmp_path):
    report = run(lambda c, x, y: (np.asarray(x) * np.nan, y, 0), tmp_path, max_failures=2)
    assert report.faults == {"the cut is not finite": 2}


@pytest.mark.parametrize(
    ("name", "check", "expected"),
    [("careless", [], "expected cut"), ("too_strong", ["--check", "validity"], "expected: rhs <=")],
)
def test_the_command_names_the_faults_and_its_hint_fails_again(
    tmp_path, capsys, name, check, expected
):
    words = ["stress", "--separator", f"tests.stress.test_validity:{name}", "--rows", "300"]
    words += ["--terms", "4", "--dtype", "float64", "--max-failures", "9", *check]
    assert main([*words, "--cases", str(tmp_path / "my cases")]) == 1
    printed = capsys.readouterr()
    assert re.search(rf"\d+  {REMOVES}", printed.out)
    assert "returned cut" in printed.out and expected in printed.out
    hint = shlex.split(printed.err.partition("try jaxcover ")[2])
    assert main(hint) == 1
    assert printed.out.partition("row (float64):")[2] in capsys.readouterr().out


def test_a_report_from_before_the_counts_of_faults_loads():
    report = stress.Report.load(ROOT / "tests/data/formats/stress-report-v1.json")
    assert (report.faults, report.smallest_failure, report.projected_rows) == ({}, None, 0)
    old = dataclasses.replace(report)
    for name in ("faults", "smallest_failure", "separator_rows", "projected_rows"):
        del vars(old)[name]
    assert pickle.loads(pickle.dumps(old)) == report
    assert stress.Report.load(ROOT / "tests/data/formats/stress-report-v2.json").faults == {
        REMOVES: 3
    }


@pytest.mark.parametrize(
    ("stored", "field", "value"),
    [
        ("stress-report-v2", "dtypes", "float32"),
        ("stress-report-v2", "cases", [3]),
        ("stress-report-v2", "separator", None),
        ("stress-report-v2", "environment", []),
        ("stress-report-v2", "faults", ""),
        ("stress-report-v2", "seconds", -1),
        ("stress-report-v2", "seconds", "nan"),
        ("stress-model-report-v1", "methods", "auto"),
        ("stress-model-report-v1", "jaxcover", 3),
        ("stress-model-report-v1", "seconds", True),
    ],
)
def test_a_report_with_a_field_of_the_wrong_type_is_refused(tmp_path, stored, field, value):
    record = json.loads((ROOT / f"tests/data/formats/{stored}.json").read_text())
    (tmp_path / "report.json").write_text(json.dumps(record | {field: value}))
    report_class = stress.ModelReport if "model" in stored else stress.Report
    with pytest.raises(ValueError, match=f"is damaged: {field} must be"):
        report_class.load(tmp_path / "report.json")


@pytest.mark.parametrize(
    ("u", "a", "b", "rhs"),
    [
        ([5, 6], [0, 0], [0.25, 0.25], 1),
        ([5, 6], [-1, 2], [1, 1], 0),
        ([5, 0], [1, 1], [1, -1e-30], -1e30),
        ([5, INF], [1, -1e-9], [1, 1], -1e9),
        ([INF, 0], [0, 0], [1, 1], 1e-300),
    ],
)
def test_the_oracle_finds_a_removed_point(u, a, b, rhs):
    row = exact.Row(20, u, lower=[1, 0])
    x, y = row.removed_point(a, b, rhs)
    assert row.is_feasible(x, y)
    assert sum(Fraction(p) * q for p, q in zip(a + b, x + y, strict=True)) < rhs
    assert row.removed_point([0, 0], [1, 1], 0) is None
