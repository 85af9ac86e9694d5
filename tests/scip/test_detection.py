import json

import pytest
from pyscipopt import Model, exp

from jaxcover.cli.main import main
from jaxcover.scip import read_model, to_problem
from tests.support import data_folder, python


def detect(constraint):
    model = Model()
    model.hideOutput()
    names = {
        "y": model.addVar("y"),
        "z": model.addVar("z", ub=9),
        "i": model.addVar("i", vtype="I"),
        "j": model.addVar("j", vtype="I", ub=7),
        "free": model.addVar("free", lb=-1),
        "two": model.addVar("two", lb=2, ub=2),
    }
    model.addCons(3 * names["i"] + 2 * names["j"] <= 13)
    model.addCons(eval(constraint, {"exp": exp, **names}), "it")
    return to_problem(model)


@pytest.mark.parametrize(
    "constraint",
    [
        "2*i*y + z*j >= 5",
        "-2*y*i - j*z <= -5",
        "2*i*y + z*j == 5",
        "5 <= (2*i*y + z*j <= 80)",
        "i*y + y*i + z*j + two >= 7",
    ],
)
def test_covering_row_is_found_in_every_form(constraint):
    found = detect(constraint)
    (row,), names = found.problem.rows, found.problem.names
    terms = {
        (names[x], names[y], weight, found.problem.upper[x])
        for x, y, weight in zip(row.x, row.y, row.delta, strict=True)
    }
    assert row.r == 5 and terms == {("i", "y", 2, 4), ("j", "z", 1, 6)}
    assert bool(found.dropped) == ("==" in constraint or "80" in constraint)


@pytest.mark.parametrize(
    ("constraint", "reason"),
    [
        ("i*y - j*z >= 5", "negative coefficient"),
        ("i*y + j*z <= 5", "from above"),
        ("i*y + j*free >= 5", "free may be negative"),
        ("i*y + j*j >= 5", "square of j"),
        ("i*y + j**2 >= 5", "square of j"),
        ("i*y - free >= 1", "not positive"),
        ("i*y + y*z >= 5", "neither"),
        ("i*y*z >= 5", "not quadratic"),
        ("i*y + exp(z) >= 5", "not quadratic"),
        ("i*y >= -1", "not positive"),
    ],
)
def test_near_miss_is_left_alone_with_a_reason(constraint, reason):
    found = detect(constraint)
    assert not found.problem.rows and reason in found.dropped["it"]


CIP = """STATISTICS
  Problem name     : nested
OBJECTIVE
  Sense            : maximize
VARIABLES
  [integer] <x>: obj=0, original bounds=[0,4]
  [continuous] <y>: obj=-1, original bounds=[0,+inf]
CONSTRAINTS
  [nonlinear] <row>: 2*((<x>+1)*(3*<y>)+1.5)-6*<y> >= 27;
  [nonlinear] <curve>: exp(<y>) <= 99;
END
"""
OSIL = """<?xml version="1.0" encoding="UTF-8"?>
<osil xmlns="os.optimizationservices.org"><instanceHeader><name>small</name></instanceHeader>
<instanceData>
<variables numberOfVariables="2"><var name="x" type="I" ub="4"/><var name="y"/></variables>
<objectives numberOfObjectives="1">
<obj maxOrMin="max" numberOfObjCoef="1"><coef idx="1">-1</coef></obj></objectives>
<constraints numberOfConstraints="1"><con name="row" lb="24"/></constraints>
<quadraticCoefficients numberOfQuadraticTerms="1">
<qTerm idx="0" idxOne="0" idxTwo="1" coef="6"/></quadraticCoefficients>
</instanceData></osil>
"""


@pytest.mark.parametrize("suffix", ["cip", "osil", "lp", "mps", "nl"])
def test_commands_read_every_format_and_keep_the_constant(tmp_path, capfd, suffix):
    """6 x y >= 24 with x <= 4. Read without its constant, the CIP row would give -1.125."""
    path = tmp_path / f"model.{suffix}"
    (tmp_path / "model.osil").write_text(OSIL)
    (tmp_path / "model.cip").write_text(CIP)
    if not path.exists():
        read_model(tmp_path / "model.osil").writeProblem(str(path), verbose=False)
    capfd.readouterr()
    assert main(["solve", str(path), "--json", "--solution", str(tmp_path / "best.sol")]) == 0
    solved = json.loads(capfd.readouterr().out)
    assert list(solved) == ["status", "objective", "bound", "root_bound", "nodes", "rows_found"]
    assert (solved["status"], solved["objective"], solved["rows_found"]) == (
        "optimal",
        pytest.approx(-1),
        1,
    )
    assert "objective value" in (tmp_path / "best.sol").read_text()
    assert main(["bound", str(path), "--json"]) == 0
    out, err = capfd.readouterr()
    assert json.loads(out)["bound"] == pytest.approx(-1)
    assert ("dropped constraint curve: it is not quadratic" in err) == (suffix == "cip")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_byte_order_mark_changes_nothing(tmp_path, encoding):
    (tmp_path / "a.lp").write_text("Maximize\n obj: 3 x\nSubject to\n c: x <= 2\nEnd\n", encoding)
    found = to_problem(read_model(tmp_path / "a.lp"))
    assert found.maximize and found.problem.c.tolist() == [-3]


def test_trim_loss_rows_share_their_y():
    found = to_problem(read_model(data_folder() / "minlplib/tln7.lp"))
    assert not found.dropped and len(found.problem.rows) == 7
    assert len({column for row in found.problem.rows for column in row.y}) == 7


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.lp", "Minimize\n obj: x\nSubject to\n c: x >= >= 1\nEnd\n", "Syntax error in line 4"),
        ("a.lp", "hello\n", "no variables"),
        ("a.xyz", "hello\n", "suffix"),
        ("a.nl", "hello\n", "cannot read"),
        ("a.osil", "<osil>", "cannot read"),
    ],
)
def test_unreadable_model_gets_one_line(tmp_path, capfd, name, content, message):
    (tmp_path / name).write_text(content)
    assert main(["solve", str(tmp_path / name)]) == 2
    out, err = capfd.readouterr()
    assert not out and message in err and err.count("\n") == 1


def test_without_the_extra_both_commands_say_how_to_install_it():
    output = python("""
        import sys
        sys.modules["pyscipopt"], sys.stderr = None, sys.stdout
        from jaxcover.cli.main import main
        print(main(["solve", "a.lp"]), main(["bound", "a.mps"]))
    """)
    assert output.count('pip install ".[scip]"') == 2 and output.endswith("2 2\n")
