import bz2
import gzip

import pytest

from jaxcover.cli.main import main
from jaxcover.scip import read_model

# Its optimum is 7 + 4 + 2 * 2.5, at a = 4 and y = 2.5, since the range holds `a` to 4.
JUMP = """minimize
obj: {objective}
subject to
wear: [ 1 y_1_ ^ 2 ] <= 100
need_1_: [ 1 a_1,1_ * y_1_ ] >= 10
{range}
Bounds
0 <= a_1,1_ <= 9
y_1_ >= 0
General
a_1,1_
End
"""
USUAL = {"objective": "7 + 1 a_1,1_ + 2 y_1_", "range": "knives: 3 <= 1 a_1,1_ <= 4"}


def optimum(path):
    model = read_model(path)
    model.optimize()
    return model.getObjVal()


@pytest.mark.parametrize(
    ("change", "value"),
    [
        ({}, 16),
        ({"range": "knives: 6 <= 1 a_1,1_ <= 8"}, 7 + 6 + 20 / 6),
        ({"range": " 3 >= a_1,1_\n + 0 y_1_ >= -inf"}, 7 + 3 + 20 / 3),
        ({"range": "k: -2 <= - 1 a_1,1_ <= -1e0"}, 7 + 2 + 10),
        ({"objective": "-1.5e1 + 1 a_1,1_\n + 2 y_1_"}, -6),
        ({"objective": "1e+0 a_1,1_ + 2 y_1_ + 3"}, 12),
        ({"objective": "2 - 1 a_1,1_ + [ 2 y_1_ ^ 2 ]/2"}, 2 - 4 + 6.25),
    ],
)
def test_jumps_dialect(tmp_path, change, value):
    (path := tmp_path / "m.lp").write_text(JUMP.format(**USUAL | change))
    assert optimum(path) == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(("suffix", "packer"), [("gz", gzip), ("bz2", bz2)])
def test_packed_files_are_read_whole_or_refused(tmp_path, suffix, packer):
    path, data = tmp_path / f"m.lp.{suffix}", packer.compress(JUMP.format(**USUAL).encode())
    path.write_bytes(data)
    assert optimum(path) == pytest.approx(16) and main(["bound", str(path)]) == 0
    path.write_bytes(data[:-12])
    with pytest.raises(ValueError, match="damaged"):
        read_model(path)


@pytest.mark.parametrize("command", ["bound", "solve"])
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.lp", "Minimize\n z\nGeneral Constraints\n z = MAX ( x )\nEnd", "'General Constraints'"),
        ("m.mps", "NAME\nROWS\n N OBJ\nGENCONS\n MAX z\nENDATA", "'GENCONS'"),
        ("m.gms", "Variables x;", "a GAMS model"),
        ("m.MOF.json.gz", "{}", "MathOptFormat"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, capfd, command, name, text, message):
    (tmp_path / name).write_text(text)
    assert main([command, str(tmp_path / name)]) == 2
    said = capfd.readouterr().err
    assert message in said and said.count("\n") == 1


def test_a_fault_keeps_its_line_and_is_said_once(tmp_path, capfd):
    text = JUMP.format(**USUAL | {"range": "a: 1 <= a_1,1_\n <= 4\nb: 3 y_1_ 5"})
    (tmp_path / "m.lp").write_text(text)
    assert main(["bound", str(tmp_path / "m.lp")]) == 2
    said = capfd.readouterr().err
    assert "line 9 ('Bounds')" in said and said.count("\n") == 1


def lp_file(tmp_path, objective, constraints, rest):
    path = tmp_path / "m.lp"
    path.write_text(f"Maximize\n obj: {objective}\nSubject To\n{constraints}\n{rest}\nEnd\n")
    return path


@pytest.mark.parametrize(
    "labels", [("i:", "j:"), ("", ""), ("i:", "i :\n"), ("", "indicator_1:"), ("i[0]:", "i[0]:")]
)
def test_indicators_beside_indexed_names_are_kept_apart(tmp_path, labels):
    first, second = labels
    path = lp_file(
        tmp_path,
        "x[0] + x[1] + 100 b[0] + b[1]",
        f" {first} b[0] = 1 -> x[0] <= 2\n {second}b[1]=1->x[1] <= 2",
        "Bounds\n x[0] <= 10\n x[1] <= 10\nBinaries\n b[0] b[1]",
    )
    assert optimum(path) == pytest.approx(112)


@pytest.mark.parametrize("section", ["", "Lazy Constraints\n"])
def test_the_last_constraint_before_the_user_cuts_is_enforced(tmp_path, section):
    constraints = f" a: x - y <= 1\n{section} c: x + 2 y <= 6"
    rest = "User Cuts\n l: y <= 3\nBounds\n x <= 10\n y <= 10"
    assert optimum(lp_file(tmp_path, "x + y", constraints, rest)) == pytest.approx(13 / 3)


@pytest.mark.parametrize("name", ["x[a]", "x[0,1]"])
def test_an_indexed_name_may_touch_the_sign_before_it(tmp_path, name):
    path = lp_file(tmp_path, f"- {name}", f" c: {name} <= -1", f"Bounds\n -5<={name}<=4")
    assert optimum(path) == pytest.approx(5)


def test_a_range_that_an_indicator_implies_is_refused(tmp_path):
    path = lp_file(tmp_path, "x", " i: b = 1 ->\n 2 <= x <= 4", "Bounds\n x <= 10\nBinaries\n b")
    with pytest.raises(ValueError, match="SCIP cannot read"):
        read_model(path)
