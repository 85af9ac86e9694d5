import json
import os
import pty
import signal
import subprocess
import sys

import jax
import pytest

from jaxcover import cutting_stock, stress
from jaxcover.cli.main import main
from tests.support import ROOT, python


@pytest.fixture
def orders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cutting_stock.Instance(10, [6, 4, 3], [5, 2, 9]).write("orders.txt")
    return "orders.txt"


def result(capsys, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("options", "status", "bound", "upper"),
    [
        ([], "optimal", 7, 7),
        (["--cuts", "bounded"], "converged", 5, None),
        (["--cuts", "bounded", "--rule", "violation"], "converged", 5, None),
        (["--method", "extended"], "converged", 5, None),
        (["--cuts", "unbounded", "--max-rounds", "1"], "round_limit", 0, None),
    ],
)
def test_bound(orders, capsys, options, status, bound, upper):
    found = result(capsys, "bound", orders, *options, "--write", "out.lp")
    assert list(found)[:6] == ["status", "bound", "upper_bound", "rounds", "cuts", "seconds"]
    assert (found["status"], found["bound"], found["upper_bound"]) == (
        status,
        pytest.approx(bound),
        upper,
    )
    assert os.path.getsize("out.lp")


def test_plan(orders, capsys):
    assert sum(
        part["usage"] for part in result(capsys, "bound", orders, "--plan")["plan"]
    ) == pytest.approx(7)
    main(["bound", orders])
    text = capsys.readouterr().out
    assert "x 6 (#1)" in text and "continuous" in text


def test_generate(orders, capsys):
    assert main(["generate", "cutgen", "--class", "2", "--index", "40", "-o", orders]) == 0
    assert result(capsys, "bound", orders)["bound"] == pytest.approx(103.453)
    assert main(["generate", "rand", "--orders", "4", "--seed", "9"]) == 0
    assert capsys.readouterr().out == cutting_stock.rand(4, 9).text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("bound missing.txt", "missing.txt: No such file"),
        ("bound .", "Is a directory"),
        ("bound \x1b[2J", r"\x1b[2J"),
        ("bound table.csv", "needs --stock-length"),
        ("bound table.csv --stock-length 1e9 --method extended", "use cutting planes"),
        ("bound orders.txt --method extended --cuts unbounded", "extended takes only bounded"),
        ("bound orders.txt --method extended --policy writer", "takes no --policy"),
        ("bound orders.txt --write nowhere/out.lp", "folder does not exist"),
        ("bound orders.txt --policy orders.txt", "not a jaxcover checkpoint"),
        ("generate rand --orders 99999", "from 1 to 5,000"),
        ("train --checkpoint orders.txt --episodes 9", "multiple of 8"),
        ("stress --replay orders.txt", "not a jaxcover stress-case"),
        ("stress --report orders.txt", "not a jaxcover stress-report"),
        ("stress --separator json:nothing", "MODULE:NAME"),
        ("stress --rows 1 --terms 1 --separator math:sin", "TypeError"),
        ("stress --processes 2", "together"),
    ],
)
def test_bad_input_exits_with_2(orders, capsys, words, message):
    with open("table.csv", "w") as table:
        table.write("length,demand\n3,4\n")
    assert main(words.split(" ")) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and "\x1b" not in err
    assert cutting_stock.read(orders).stock == 10


@pytest.mark.parametrize(
    "words", ["bound x --time-limit nan", "stress --rows 0", "bound x --stock-length 1,250"]
)
def test_bad_usage_exits_with_2(words):
    with pytest.raises(SystemExit) as stop:
        main(words.split())
    assert stop.value.code == 2


def test_help_and_the_default_bound_import_nothing_needless(orders):
    assert python(f"""
        import contextlib, io, sys
        from jaxcover.cli.main import main
        for words in ["--help"], ["bound", {os.path.abspath(orders)!r}]:
            with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
                main(words)
            print([name for name in ("numpy", "scipy", "jax", "rich") if name in sys.modules])
    """).split() == ["[]", "['numpy',", "'scipy']"]


def test_a_terminal_shows_progress_and_ctrl_c_keeps_the_bound(orders):
    cutting_stock.cutgen(6, 1).write(orders)
    ours, theirs = pty.openpty()
    # A test run in the background would pass on an ignored SIGINT.
    launch = "import runpy, signal; signal.signal(2, signal.default_int_handler); "
    launch += "runpy.run_module('jaxcover', run_name='__main__')"
    command = [
        sys.executable,
        "-c",
        launch,
        "bound",
        orders,
        "--cuts",
        "unbounded",
        "--json",
        "--time-limit",
        "60",
    ]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=theirs,
        env={**os.environ, "TERM": "xterm"},
    ) as process:
        os.close(theirs)
        screen = b""
        while b"cuts, bound" not in screen:
            screen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        found = json.loads(process.communicate()[0])
    os.close(ours)
    assert process.returncode == 130 and found["status"] == "interrupted" and found["rounds"] >= 1


def test_only_the_first_process_of_a_cluster_names_an_interrupted_report(
    capsys, monkeypatch, tmp_path
):
    def interrupted_run(*_, callback, **__):
        callback(stress.Report.load(ROOT / "tests/data/formats/stress-report-v2.json"))
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stress, "run", interrupted_run)
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    assert main(["stress"]) == 1  # that report has failures
    assert "process 0 saves the report" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
