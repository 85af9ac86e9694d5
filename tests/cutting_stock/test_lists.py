"""Cut lists as people write them: bare, with units, or with columns that we cannot honour."""

import warnings

import pytest

from jaxcover.cli.main import main
from jaxcover.cutting_stock import Instance, read

METRIC = Instance(2400, [700, 1150.5], [2, 1])
IMPERIAL = Instance(96, [31.5, 30, 18, 0.75, 42.125], [1] * 5)


def reading(tmp_path, text, stock=2400, **options):
    (tmp_path / "list").write_text(text, "utf-8")
    with warnings.catch_warnings(record=True, action="always") as notes:
        instance = read(tmp_path / "list", stock_length=stock, **options)
    return instance, " ".join(str(note.message) for note in notes)


@pytest.mark.parametrize(
    ("text", "stock", "note"),
    [
        ("700\n1150.5\n700\n", 2400, "one piece"),
        ("Shelves\n\n700 mm\n1150,5 mm\n700mm\n", 2400, "read in mm"),
        ("Length (mm)\n700\n1150.5\n700\n", "2.4 m", ""),
        ("part,length\nleg,700\nrail,1150.5\nleg,700\n", 2400, "no demand column"),
        ("ID,X,COPIES\n0,700,2\n1,1150.5,1\n", 2400, ""),
        ("L,X,count,copies\n700,1,2,5\n1150.5,1,1,5\n", 2400, ""),
        ("Nom;Quantité;Longueur\npied;2;700 mm\ntraverse;1;1 150,5 MM\n", 2400, "read in mm"),
        ("length,qty\n700,2\n1150.5 mm,1\n", 2400, "read in mm"),
        ("length,qty\n70 cm,2\n1150.5 mm,1\n", "2.4m", ""),
        ("length,unit,qty\n0.7,m,2\n1150.5,mm,1\n", "240 cm", ""),
        ("700mm,2\n1150.5mm,1\n", 2400, "no header"),
        ("L= 2.4 m\nm= 2\n700mm 2\n1150.5mm 1\n", None, ""),
        ("length,qty\n700,2\n1150.5,1\n", "2400mm", "no unit"),
    ],
)
def test_metric_list(tmp_path, text, stock, note):
    instance, notes = reading(tmp_path, text, stock)
    assert instance == METRIC and note in notes and bool(notes) == bool(note)


@pytest.mark.parametrize("stock", [96, "8 ft", "8'", "7' 12\""])
@pytest.mark.parametrize(
    "text",
    [
        'length,qty\n31 1/2,1\n2\' 6",1\n"18""",1\n3/4,1\n3\'-6 1/8",1\n',
        "31\xbd in\n2.5 ft\n1 ft 6 in\n\xbe\u2033\n3\u2032 6\u215b\u2033\n",
        "size\tpcs\n31-1/2\t1\n2'6\t1\n18''\t1\n0.75 inches\t1\n42 1/8\t1\n",
    ],
)
def test_feet_inches_and_fractions(tmp_path, text, stock):
    assert reading(tmp_path, text, stock)[0] == IMPERIAL


def test_units_of_both_systems_meet_in_millimetres(tmp_path):
    instance, _ = reading(tmp_path, "1 in\n2 cm\n", "1 ft", kerf="1/8 in")
    assert instance == Instance(304.8, [25.4, 20], [1, 1], kerf=3.175)
    with pytest.raises(ValueError, match="the kerf needs one"):
        reading(tmp_path, "700 mm\n", "2.4 m", kerf=3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("length,qty\n70 cm,2\n1150 mm,1\n", "in cm and mm: give the stock length with its unit"),
        ("length,unit,qty\n0.7,m,2\n1150,mm,1\n", "in metres and mm"),
        ("length (m),qty\n0.7,2\n1150 mm,1\n", "in metres and mm"),
        ("length,qty\n2',2\n30,1\n", "line 3: '30' has no unit"),
        ("length,qty\n700 kg,2\n", "'700 kg' is not a number"),
        ("length,qty\n700/900,2\n", "'700/900' is not a number"),
        ("length,qty\n700,2 mm\n", "the demand '2 mm' is not a number"),
        ("length,qty\n700,1\n900\n", "line 3: the demand is missing"),
        ("length,Stk\n700,2\n900,3\n", "'demand' column"),
        ("5\n2400\n700\n900\n", "the count is 5"),
        ("length,qty,stock length\n700,2,2400\n900,1,3000\n", "several stock lengths"),
        ("L= 2400,3000\nm= 1\n700 2\n", "several stock lengths"),
        ("L= 2400\t3000\nm= 1\n700 2\n", "several stock lengths"),
        ("L= 2400\nL= 3000\nm= 1\n700 2\n", "line 2: .*several stock lengths"),
        ("L= 2400\nL= 2400\t3000\nm= 1\n700 2\n", "line 2: .*several stock lengths"),
        ('{\n "stock": 2400,\n "length": [700]\n}', "this is JSON, .* CSV"),
        ("[700, 900]", "this is JSON"),
        ("# orders\ndata;\nparam width := 2400;\n", "this is AMPL data"),
        ("1\n2400\n2\n700 2\n900 1\n", r"\.vbp"),
        ("2\n2400 10\n1\n700 3 2\n", r"\.vbp"),
    ],
)
def test_what_is_out_of_scope_or_in_doubt_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        reading(tmp_path, text)


@pytest.mark.parametrize(
    ("heading", "values", "named"),
    [
        ("Material", ["oak", "pine"], True),
        ("Material", ["oak", "Oak"], False),
        ("Cross section", ["2x4", "2x6"], True),
        ("Y", ["300", "400"], True),
        ("Enabled", ["TRUE", "FALSE"], True),
        ("Enabled", ["0", "0"], True),
        ("Enabled", ["true", "1"], False),
        ("Skip", ["", "x"], True),
        ("Wanted", ["yes", "no"], True),
        ("Part", ["leg", "rail"], False),
    ],
)
def test_ignored_column_that_matters_is_named(tmp_path, heading, values, named):
    text = "length,qty,{}\n700,2,{}\n1150.5,1,{}\n".format(heading, *values)
    instance, notes = reading(tmp_path, text)
    assert instance == METRIC and (f"'{heading}' is ignored" in notes) == named


@pytest.mark.parametrize(
    "words", [["3000,4500"], ["3000;4500"], ["3000/4500"], ["3m,4m"], ["96,120"], ["3000", "4500"]]
)
def test_several_stock_lengths_are_refused_on_the_command_line(capsys, words):
    with pytest.raises(SystemExit, match="2"):
        main(["bound", "a.csv", *(f"--stock-length={word}" for word in words)])
    assert "several" in capsys.readouterr().err


def test_a_unit_far_from_its_number_is_not_cut_off(tmp_path):
    instance, _ = reading(tmp_path, f"length,qty\n70{' ' * 70}cm,2\n", "2400 mm")
    assert instance == Instance(2400, [700], [2])
