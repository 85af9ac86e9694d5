import pytest

from jaxcover.cutting_stock import Instance, read, text

ORDERS = Instance(100, [12.5, 30, 30], [4, 2, 1200])
FORMS = {
    "umetani": "L= 100\nm= 3\n12.50\t4\n30.00\t2\n30\t1200\n\n",
    "umetani, typed": (
        "Week 3 orders\nl=100\nM = 3\n\nLength Demand\n12.5 4 red\n30   2 blue\n30 1200 green\n"
    ),
    "umetani, spreadsheet": "L= 100;\nm= 3;\n12,5;4\n30;2\n30;1200\n;\n",
    "csp": "3\n100\n12.5 4\n30 2\n30 1200\n",
    "csp, title": "Größe 7\n3\n100,0\n12,5\t4\t7\n30\t2\t9\n30\t1200\t8\n",
    "csv": "length,demand\n12.5,4\n30,2\n30,1200\n",
    "csv, reordered": (
        "Lengths and demands,,\n\nID,QTY,Stock length,Length (mm),note\n"
        '1,4,100,12.5,"a,\nb"\n2,2,100,30,\n3,"1,200",100,30,é\n,,,,\n'
    ),
    "csv, units": "length,demand\n[mm],pcs\n12.5,4\n30,2\n30,1200\n",
    "tsv": "Width\tPieces\n12.5\t4\n30\t2\n30\t1 200\n",
    "semicolons": "sep=;\nLänge;Menge\n12,5;4\n30;2\n30;1.200\n",
}


def written(tmp_path, content):
    path = tmp_path / "orders"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_every_form_gives_the_same_instance(tmp_path, form, encoding, newline):
    assert (
        read(
            written(tmp_path, FORMS[form].replace("\n", newline).encode(encoding)), stock_length=100
        )
        == ORDERS
    )


@pytest.mark.parametrize(
    "content",
    [
        "4\r\n10\r\n3\r\n7\r\n3.0\r\n3\r\n",
        "4\n10\n3\ta\n7\tb\n3\tc\n3\td\n",
        "4\n10\n3,0\n7\n3\n3,0\n",
    ],
)
def test_bpp_merges_equal_lengths(tmp_path, content):
    assert read(written(tmp_path, content)) == Instance(10, [3, 7], [3, 1])


def test_fractions_are_exact_and_survive_a_round_trip(tmp_path):
    instance = read(written(tmp_path, "length,demand\n0.1,6\n"), stock_length=0.3)
    assert instance.pieces == (3,)
    instance.write(tmp_path / "again")
    assert read(tmp_path / "again") == instance


@pytest.mark.parametrize("content", ["length;qty\ncm;\n45;1\n", "name,length\n,(cm)\nleg,45\n"])
def test_a_line_of_units_gives_the_lengths_their_unit(tmp_path, content, recwarn):
    orders = read(written(tmp_path, content), stock_length="1 m")
    assert orders.lengths[0] / orders.stock == pytest.approx(0.45)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("length (mm),qty\ncm,pcs\n45,1\n", "line 2: the lengths are in cm here, but in mm"),
        ("length,qty\nmm,3\n45,1\n", "line 2"),  # an order whose length has lost its number
    ],
)
def test_a_line_that_only_looks_like_units_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, content), stock_length=100)


def test_zero_demand_is_dropped_with_a_note(tmp_path):
    with pytest.warns(UserWarning, match="line 3: dropped an order with zero demand"):
        assert read(written(tmp_path, "2\n10\n4 0\n3 2\n")) == Instance(10, [3], [2])


def test_table_without_a_header_is_read_with_a_note(tmp_path):
    with pytest.warns(UserWarning, match="no header"):
        assert read(written(tmp_path, "4,1\n3,2\n"), stock_length=10) == Instance(
            10, [4, 3], [1, 2]
        )


def test_doubt_about_the_decimal_mark_needs_the_option(tmp_path):
    path = written(tmp_path, "length;demand\n1.250;4\n750;2\n")
    with pytest.raises(ValueError, match=r"line 2: the length '1.250' may have .* --decimal"):
        read(path, stock_length=5000)
    assert read(path, stock_length=5000, decimal="comma").lengths[0] == 1250
    assert read(path, stock_length=5000, decimal="point").lengths[0] == 1.25


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("L= 10\nm= 3\n4 1\n3 2\n", "line 2: the count is 3, but 2 lines"),
        ("1\n10\n4\n3\n", "line 1: the count is 1, but 2 lines"),
        ("L= 10\nm= 1\n\n11 1\n", "line 4: the piece of 11 is longer than the stock, 10"),
        ("1\n10\n4 -1\n", "line 3: the demand -1 is negative"),
        ("1\n10\n4 1.5\n", "line 3: the demand 1.5 is not a whole number"),
        ("1\n10\n0 1\n", "line 3: the length 0 is not positive"),
        ("2\n10\n4 1\n3\n", "line 4: the demand is missing"),
        ("2\n10\n4,5\n3,1\n", "line 3: '4,5' may be one length, or a length and a demand"),
        ("2\n10\n4\n3 1\n", "line 4: expected one length"),
        ("L= 10\nm= 1\nnan 1\n", "line 3: the length 'nan' is not a number"),
        ("L= 10\nm= 1\n1e999999999 1\n", "line 3: the length .* is not a number"),
        ("L= 10\n4 1\n", "line 1: Umetani's format needs both"),
        ("L= 12\nm= 1\n4 1\n", "line 1: the stock length here, 12, is not the one given"),
        ("L= 10\nm= 2\n1 4 1\n2 3 2\n", "line 3: the first column looks like a row number"),
        ("L= 10\nm= 2\n4 1\n3 1 200\n", "line 4: this line has 3 numbers"),
        ("length,demand\n4,5,1\n", "line 2: this line has 3 cells"),
        ("name,length,demand\na,4,1\nTotal,4,1\n", "line 3: this looks like a total"),
        ("length\tdemand\n#DIV/0!\t1\n4\t1\n", "line 2: the length '#DIV/0!' is not a number"),
        ('length,demand,note\n4,1,"6\n3,2,x\n', "line 2: a quote opened here"),
        ("length;demand\n4,5;1\n3.5;1\n", "line 3: the length '3.5' does not have ','"),
        ("length,length,demand\n4,3,1\n", "line 1: the columns 'length' and 'length'"),
        ("this,that\n4,1\n", "line 1: this is not Umetani's"),
        ("length,demand\n", "no order"),
        ("\n\n", "empty"),
        (b"PK\x03\x04", "workbook"),
        (b"\x7fELF\x00\x01\x02\x03", "not a text file"),
        ("length,demand\n" + "1,1\n" * 5001, "line 5002: there are more orders than the limit"),
        (b"1" * (text.MAX_BYTES + 1), "past the limit of 4 MiB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_faults_name_the_file_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"orders.*{message}"):
        read(written(tmp_path, content), stock_length=10)
