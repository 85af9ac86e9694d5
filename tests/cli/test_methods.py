import json
import re

import highspy
import pytest

import jaxcover as jc
from jaxcover import relax
from jaxcover.cli.bound import _LatestState
from jaxcover.cli.main import main
from jaxcover.relax.dual import driver


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bound(capsys, *words):
    assert main(["bound", *words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("method", ["lifted", "extended", "dual"])
def test_each_method_names_itself_and_writes_an_lp_as_strong_as_its_bound(capsys, method):
    assert (
        main(["generate", "budget", "--rows", "25", "--terms", "4", "--seed", "2", "-o", "m.lp"])
        == 0
    )
    found = bound(capsys, "m.lp", "--method", method, "--write", "out.mps")
    assert (found["method"], found["status"], found["upper_bound"]) == (method, "converged", None)
    wanted = jc.bound(relax.budget_problem(25, 4, 2), "extended").bound
    assert found["bound"] == pytest.approx(wanted, rel=1e-3)
    solver = highspy.Highs()
    solver.silent()
    solver.readModel("out.mps")
    solver.run()
    assert solver.getObjectiveValue() >= found["bound"] * (1 - 1e-7)


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ([], "dual"),
        (["--cuts", "bounded"], "dual"),
        (["--cuts", "aggregated"], "cuts"),
        (["--method", "cuts"], "cuts"),
        (["--rule", "deepest"], "cuts"),
        (["--max-rounds", "10000"], "cuts"),
    ],
)
def test_a_large_model_gets_the_dual_unless_a_flag_is_the_loops(capsys, flags, method):
    assert main(["generate", "sparse", "--rows", "400", "-o", "m.lp"]) == 0
    assert bound(capsys, "m.lp", "--time-limit", "1e-9", *flags)["method"] == method


def test_cut_lists_take_every_method(capsys):
    assert main(["generate", "cutgen", "--class", "2", "--index", "40", "-o", "orders.txt"]) == 0
    assert bound(capsys, "orders.txt")["status"] == "optimal"
    assert bound(capsys, "orders.txt", "--method", "dual")["bound"] == pytest.approx(26, rel=1e-3)
    assert bound(capsys, "orders.txt", "--method", "lifted", "--max-rounds", "2")["rounds"] == 2


def test_a_dual_that_has_not_converged_says_how_far_off_it_may_be(capsys, monkeypatch):
    assert main(["generate", "sparse", "--rows", "50", "-o", "m.lp"]) == 0
    assert main(["bound", "m.lp", "--method", "dual"]) == 0
    assert "not converged" not in capsys.readouterr().err
    monkeypatch.setattr(driver, "_MAX_STEPS", 100)
    assert main(["bound", "m.lp", "--method", "dual", "--json"]) == 0
    said = capsys.readouterr()
    found = json.loads(said.out)
    assert found["status"] == "round_limit" and 1e-3 < found["residual"] < 0.5
    assert f"may be off the relaxation's value by about {100 * found['residual']:.2g}%" in said.err


def test_no_finite_bound_is_explained(capsys, tmp_path):
    (tmp_path / "m.lp").write_text("Min\n x - uses\nst\n [ x * uses ] >= 2\nGeneral\n x\nEnd\n")
    assert main(["bound", "m.lp", "--method", "dual"]) == 0
    said = capsys.readouterr()
    assert "no_bound" in said.out and "column uses has no upper bound" in said.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("bound m.lp --method dual --cuts aggregated", "takes only bounded or unbounded"),
        ("bound m.lp --method dual --max-rounds 5", "no --max-rounds"),
        ("bound m.lp --method lifted --rule deepest", "no --policy or --rule"),
        ("generate sparse -o m.txt", "must end in .lp"),
        ("generate sparse --rows 1e9", "pass the limit"),
    ],
)
def test_refusals(capsys, words, message):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("method", ["auto", "lifted", "extended", "dual"])
def test_products_are_written_with_the_relaxation(capsys, method):
    assert main(["generate", "sparse", "--rows", "20", "-o", "m.lp"]) == 0
    found = bound(capsys, "m.lp", "--method", method, "--cuts", "products", "--write", "out.lp")
    assert found["bound"] == pytest.approx(328.106, rel=2e-4)
    assert (found["gap"] is not None) == (method == "auto")
    solver = highspy.Highs()
    solver.silent()
    solver.readModel("out.lp")
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(found["bound"], rel=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("m.lp --cuts products --method cuts", "cuts takes only"),
        ("m.lp --cuts products --rule deep", "products takes no --policy or --rule"),
        ("m.lp --solution m.lp", "it is the input"),
        ("m.lp --solution a.lp --write a.lp", "name the same file"),
        ("orders.txt --solution a.sol", "--solution is for a model file"),
    ],
)
def test_flags_that_do_not_go_together(capsys, words, message):
    assert main(["bound", *words.split()]) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "unused"),
    [
        ("m.lp --method extended", []),
        ("m.lp --method extended --stock-length 9", ["--stock-length"]),
        ("m.lp --method extended --decimal comma --plan", ["--decimal", "--plan"]),
        ("m.lp --method extended --rule deep", ["--rule"]),
        ("orders.txt --explain", ["--explain"]),
    ],
)
def test_an_option_that_has_no_effect_is_named(capsys, words, unused):
    assert main(["generate", "sparse", "--rows", "3", "-o", "m.lp"]) == 0
    assert main(["generate", "rand", "--orders", "3", "-o", "orders.txt"]) == 0
    assert main(["bound", *words.split()]) == 0
    assert re.findall(r"(--\S+) is not used", capsys.readouterr().err) == unused


def test_the_progress_line_shows_the_gap():
    lines = []
    _LatestState(lines.append)(jc.bound(relax.sparse_problem(3, 2)))
    assert re.fullmatch(r"round .*, bound [\d.]+, best [\d.]+, gap \d+\.\d\d%", lines[0])
