import dataclasses
import functools
import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import exact, native, stress
from jaxcover.cli.main import main
from jaxcover.stress import checks, chunk, families, report, verdict
from jaxcover.stress.subject import Subject
from jaxcover.support.compat import enable_x64
from tests.stress import broken
from tests.support import ROOT


@functools.cache
def rows(dtype):
    with enable_x64(True):
        return jax.jit(jax.vmap(lambda number: families.draw(jnp.int64(3), number, 6, dtype)))(
            jnp.arange(4000)
        )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_families_reach_the_weak_spots(x64, dtype):
    sample = rows(dtype)
    cut = jc.separate(jc.Cover(sample.r, sample.u, sample.delta), sample.x, sample.y)
    drawn = jax.device_get(sample)
    r, u, delta, x, y = drawn.r, drawn.u, drawn.delta, drawn.x, drawn.y
    with np.errstate(all="ignore"):
        root = np.sqrt(r[:, None] / delta * x / y)
        ties = (root > 1) & (np.abs(root - np.round(root)) < 1e-5)
    subnormal = (y > 0) & (y < np.finfo(dtype).tiny)
    corner = {"float32": 2.0**97, "float64": 2.0**397}[dtype]
    close = [(side * cut.violation > 0) & (side * cut.violation < 1e-4) for side in (1, -1)]
    for spot in (
        ties,
        subnormal,
        *close,
        u == 0,
        u == np.inf,
        (u > 2**31) & (u < np.inf),
        r > 1e10,
        r < 1e-10,
        x < 0,
        (r[:, None] > corner) & (delta > corner) & (u > 2**31) & (u < np.inf),
        (r[:, None] < 1 / corner) & (delta / r[:, None] > corner),
        x > u,
    ):
        assert np.sum(spot) >= 10


@pytest.mark.parametrize(
    ("separator", "rule", "check", "fault"),
    [
        (broken.index_off_by_one, "violation", "neighbours", "another facet is more violated"),
        (broken.wrong_cap, "violation", "validity", "the cut removes a feasible point"),
        (broken.too_flat, "violation", "hull", "the cut removes a feasible point"),
        (broken.wrong_cap, "violation", "coefficients", "a and b are not those of facet k"),
        (broken.rounded_down, "violation", "validity", "the cut removes a feasible point"),
        (broken.shallow, "deep", "neighbours", "another facet is deeper"),
        (broken.never_deepest, "deepest", "neighbours", "another facet is deeper"),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_broken_separator_is_caught_on_the_device_and_confirmed(
    x64, dtype, separator, rule, check, fault
):
    answers, tripped = checked_answers(dtype, separator, rule)
    assert tripped[check].sum() > 20
    some = (
        jax.tree.map(lambda v, i=i: v[i], (jax.device_get(rows(dtype)), answers))
        for i in np.flatnonzero(tripped[check])[:10]
    )
    assert any(fault in verdict.faults(*row, rule) for row in some)


@functools.cache
def checked_answers(dtype, separator, rule):
    answers = Subject(separator).answers_on_host(rows(dtype), rule)
    return jax.device_get((answers, suspects(rows(dtype), answers, rule)))


suspects = jax.jit(checks.suspects, static_argnums=2)


@pytest.mark.parametrize(
    ("field", "change", "check"),
    [
        ("best_y", 0.999, "minimize"),
        ("blend_b", 0.999, "blend"),
        ("blend_a", 1.01, "blend"),
        ("best_value", 1.01, "minimize"),
        ("best_status", 0, "minimize"),
        ("violation", 1.01, "report"),
        ("status", 0, "report"),
        ("a", np.nan, "validity"),
    ],
)
def test_wrong_answer_is_caught(x64, field, change, check):
    answers, tripped = checked_answers("float32", jc.separate, "violation")
    assert not any(found.any() for found in tripped.values())
    answers = answers._replace(**{field: getattr(answers, field) * change})
    caught = np.flatnonzero(suspects(rows("float32"), answers, "violation")[check])
    assert len(caught) > 500
    assert verdict.faults(
        *jax.tree.map(lambda v: np.asarray(v)[caught[0]], (rows("float32"), answers)), "violation"
    )


@pytest.mark.slow
def test_clean_run_is_the_same_when_interrupted_and_resumed(tmp_path):
    run = functools.partial(
        stress.run, 70_001, 5, terms=4, chunk_size=8192, cases_folder=tmp_path / "cases"
    )
    whole = run()
    assert whole.suspects <= 2  # a minimum that overflows is left to the exact checks
    assert (whole.rows, whole.exact_rows - whole.suspects, whole.failures, whole.dtypes) == (
        70_001,
        257,
        0,
        ("float32", "float64"),
    )

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(report=tmp_path / "report.json", callback=interrupt)
    assert stress.Report.load(tmp_path / "report.json").rows == 8192
    resumed = run(report=tmp_path / "report.json")
    assert dataclasses.asdict(resumed) | {"seconds": 0} == dataclasses.asdict(whole) | {
        "seconds": 0
    }
    assert not (tmp_path / "cases").exists()
    with pytest.raises(ValueError, match="seed = 5, not 6"):
        stress.run(10, 6, report=tmp_path / "report.json")


def test_every_row_belongs_to_one_variant():
    for dtypes in (("float32",), ("float32", "float64")):
        variants = chunk.variants(dtypes, deep=True)
        assert sorted(p for v in variants for p in v.residues) == list(range(chunk.PERIOD))
        assert len({(v.dtype, v.rule) for v in variants if v.residues}) == 3 * len(dtypes)


def test_stored_files_still_open():
    assert stress.Report.load(ROOT / "tests/data/formats/stress-report-v1.json").rows == 300
    case = ROOT / "tests/data/formats/stress-case-v1.json"
    assert stress.replay(case) == [] and "the cut removes a feasible point" in stress.replay(
        case, broken.wrong_cap
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_subnormal_that_is_not_flushed_leaves_no_deep_cut_shallow(monkeypatch, dtype):
    case = ROOT / f"tests/data/failed-rows/kept-subnormal-{dtype}.json"
    assert stress.replay(case, arrays="numpy") == []
    monkeypatch.setattr(native, "active", lambda: False)
    assert stress.replay(case, arrays="numpy") == []


def test_deep_may_start_from_either_side_of_a_tie(monkeypatch):
    monkeypatch.setattr(native, "active", lambda: False)
    assert stress.replay(ROOT / "tests/data/failed-rows/deep-at-a-tie.json", arrays="numpy") == []


@pytest.mark.parametrize(("off", "caught"), [(0, False), (1e-4, True)])
def test_the_shallow_side_of_a_tie_passes_only_within_rounding(tmp_path, off, caught):
    case = json.loads((ROOT / "tests/data/failed-rows/deep-at-a-tie.json").read_text())
    case["x"][0] = float(np.float32(0.5 + off))  # the first piece ties with the second at 0.5
    (tmp_path / "case.json").write_text(json.dumps(case))
    found = stress.replay(tmp_path / "case.json", broken.first_piece)
    assert found == ["another facet is deeper"] * caught


def test_row_where_rounding_could_hide_the_deepest_facet():
    assert stress.replay(ROOT / "tests/data/failed-rows/near-tie.json") == []


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["native", "array"])
def test_rows_where_a_flushed_number_could_hide_the_deepest_facet(kernel):
    flushed = ("y", "depth", "squares")
    cases = [str(ROOT / f"tests/data/failed-rows/flushed-{what}.json") for what in flushed]
    program = f"from jaxcover import stress; print([stress.replay(case) for case in {cases}])"
    settings = os.environ | ({"JAXCOVER_KERNEL": "array"} if kernel == "array" else {})
    done = subprocess.run(
        [sys.executable, "-c", program], env=settings, capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "[[], [], []]"


@pytest.mark.slow
@pytest.mark.needs_cpu
def test_two_processes_find_what_one_finds_and_a_case_replays(tmp_path, capsys):
    """Chunk sizes and device counts differ too. The broken separator makes the rows visible."""
    separator = ["--separator", "tests.stress.broken:wrong_cap", "--json"]
    words = [
        "stress",
        "--rows",
        "333",
        "--terms",
        "3",
        "--dtype",
        "float32",
        "--rule",
        "violation",
        "--max-failures",
        "999",
        *separator,
    ]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = [
            "--coordinator",
            f"127.0.0.1:{probe.getsockname()[1]}",
            "--processes",
            "2",
            "--chunk-size",
            "50",
        ]
    command = [sys.executable, "-m", "jaxcover", *words, *cluster, "--cases", str(tmp_path / "two")]
    processes = [
        subprocess.Popen([*command, "--process-id", i], stdout=subprocess.PIPE, cwd=ROOT)
        for i in "01"
    ]
    try:
        assert main([*words, "--cases", str(tmp_path / "one")]) == 1
        alone = json.loads(capsys.readouterr().out)
        together = [json.loads(process.communicate(timeout=200)[0]) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert (
        alone["rows"] == 333
        and alone["failures"] > 20
        and [p.returncode for p in processes] == [1, 1]
    )
    for shared in together:
        assert shared["processes"] == 2
        assert all(
            shared[key] == alone[key]
            for key in ("rows", "exact_rows", "suspects", "failures", "faults")
        )
        assert shared["smallest_failure"]["row"] == alone["smallest_failure"]["row"]
    both = [
        path for path in (tmp_path / "one").iterdir() if (tmp_path / "two" / path.name).exists()
    ]
    assert both and all(
        path.read_text() == (tmp_path / "two" / path.name).read_text() for path in both
    )
    assert main(["stress", "--replay", str(both[0]), *separator]) == 1


def test_run_on_the_first_stream_goes_on_without_corners(tmp_path):
    options = {"terms": 4, "dtype": "float32", "chunk_size": 2000, "report": tmp_path / "run.json"}
    stored = stress.Report.load(ROOT / "tests/data/formats/stress-report-v1.json")
    here = {"seed": 0, "terms": 4, "dtypes": ("float32",), "environment": report.environment()}
    dataclasses.replace(stored, **here).save(tmp_path / "run.json")
    resumed = stress.run(2000, **options)
    assert (resumed.stream, resumed.rows, resumed.failures) == (1, 2000, 0)


def test_a_row_with_more_facets_than_a_float_can_count_gets_its_neighbours_as_rivals():
    row = exact.Row(20, u=[10**6] * 60 + [None])
    rivals = verdict._rivals_of_deepest(row, [1] * 61, point=None)
    assert rivals == (1 + np.eye(61, dtype=int)).tolist()
