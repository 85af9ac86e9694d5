"""Turn the bytes of a user's cut list into lines, cells and exact numbers.

A cut list is a file of lengths to be cut and their demands, often saved from a spreadsheet. This is
the lowest layer of its reader. A `Line` is one line of the file, a `TextRecord` is one record of
it, split at a delimiter as in CSV, and a `Cell` is the text of one field. Each keeps its line
number, so that a `LineError` can say where the file is wrong.

The decimal mark is "." or ",", and the other of the two may separate thousands. So `1,250` is
either 1250 or 1.25. `NumberReader` decides that once for a whole file, and refuses to guess. Its
`_values` has each cell's value under every mark that makes it a number.
"""

import codecs
import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

from jaxcover.support.files import PathLike

MAX_BYTES = 4 * 2**20
MAX_LINES = 100_000
MAX_COLUMNS = 16_384
_LONGEST_NUMBER = 40  # characters
_LONGEST_QUOTATION = 40

SEVERAL_STOCKS = "several stock lengths are not supported: all stock must have one length"
"""The message with which every module of the reader refuses such a cut list."""

# The first bytes of a zip file (such as .xlsx), an .xls workbook and a gzip file.
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_ENCODING_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY_TO_ASCII = str.maketrans(
    {
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{IDEOGRAPHIC SPACE}": " ",
        "\N{MINUS SIGN}": "-",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{BYTE ORDER MARK}": None,
        "\N{ZERO WIDTH SPACE}": None,
        "\x1a": None,  # DOS's end of file
    }
)
# A line that starts with "#" and has a number in a later cell may be an order, as "#4,750,10" is.
_BLANK_OR_COMMENT = re.compile(r"""[\s,;|"]*$|\s*#(?![,;\t|]|.*[,;\t|][\s"]*\d)""")


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    """Return the regex for a number with these marks. A space or `'` may group thousands too."""
    grouped_digits = rf"[1-9]\d{{0,2}}(?:[{thousands_mark} ']\d{{3}})+"
    from_integer_part = rf"(?:\d+|{grouped_digits})(?:[{decimal_mark}]\d*)?"
    from_decimal_mark = rf"[{decimal_mark}]\d+"
    exponent = r"(?:[eE][+-]?\d{1,2})?"
    return re.compile(rf"[+-]?(?:{from_integer_part}|{from_decimal_mark}){exponent}")


_NUMBER_BY_DECIMAL_MARK = {
    ".": _number_pattern(".", thousands_mark=","),
    ",": _number_pattern(",", thousands_mark="."),
}


class LineError(ValueError):
    """Something wrong on one line of a file."""

    def __init__(self, line: int, cause: str) -> None:
        """Make the message, which puts the line's number before the cause."""
        super().__init__(f"line {line}: {cause}")


class Line(NamedTuple):
    """One line of the file, and its number there, counted from 1."""

    number: int
    text: str


class Cell(NamedTuple):
    """The text of one field, and the number of its line."""

    line: int
    text: str


class TextRecord(NamedTuple):
    """The fields of one CSV record, and the number of the line on which it starts."""

    line: int
    cells: list[str]

    def text_at(self, column: int | None) -> str:
        """Return the text in a column, or "" if the record is too short or the column is None."""
        if column is None or column >= len(self.cells):
            return ""
        return self.cells[column]


def read_lines(path: PathLike) -> list[Line]:
    """Return a file's lines, without blank ones and `#` comments.

    It raises a ValueError if the file is no text, or has too many bytes or lines.
    """
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is past the limit of {MAX_BYTES // 2**20} MiB")
    if data.startswith(_ARCHIVE_SIGNATURES):
        raise ValueError("this is a workbook or an archive: save the sheet as CSV, or unpack it")
    # Special spaces, minus signs and the like become their ASCII equivalents.
    content = _decode(data).translate(_TYPOGRAPHY_TO_ASCII)
    if "\0" in content:
        raise ValueError("this is not a text file")

    texts = content.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    skipped = {text for text in set(texts) if _BLANK_OR_COMMENT.match(text)}
    kept = (Line(number, text) for number, text in enumerate(texts, 1) if text not in skipped)
    lines = list(itertools.islice(kept, MAX_LINES + 1))
    if len(lines) > MAX_LINES:
        raise ValueError(
            f"the file is past the limit of {MAX_LINES:,} lines: give equal pieces a count"
        )
    return lines


def _decode(data: bytes) -> str:
    """Return a file's bytes as text, from UTF-8, UTF-16, UTF-32 or a legacy code page."""
    encoding = _likely_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"the file looks like {encoding} but is damaged") from None
        # Code pages agree on digits and separators, so a wrong guess can garble only words, such as
        # headings and labels.
        return data.decode("cp1252", errors="replace")


def _likely_encoding(data: bytes) -> str:
    """Return the encoding that a byte-order mark names or the zero bytes suggest, else UTF-8.

    In UTF-16 every ASCII character has a zero byte, which comes second if it is little-endian.
    """
    for byte_order_mark, encoding in _ENCODING_BY_BYTE_ORDER_MARK.items():
        if data.startswith(byte_order_mark):
            return encoding
    if data.count(0) <= len(data) / 4:
        return "utf-8"
    is_little_endian = data[1::2].count(0) > data[::2].count(0)
    return "utf-16-le" if is_little_endian else "utf-16-be"


def split_records(lines: list[Line], delimiter: str) -> Iterator[TextRecord]:
    """Yield the records of these lines by the rules of CSV, so a quoted cell may span lines.

    The delimiter " " means any run of white space.
    """
    texts = (line.text for line in lines)
    if delimiter == " ":
        texts = (" ".join(line.text.split()) for line in lines)
    reader = csv.reader((text + "\n" for text in texts), delimiter=delimiter, skipinitialspace=True)
    lines_consumed = 0
    try:
        for cells in reader:
            number = lines[lines_consumed].number
            if len(cells) > MAX_COLUMNS:
                raise LineError(number, f"it is past the limit of {MAX_COLUMNS:,} columns")
            yield TextRecord(number, [cell.strip() for cell in cells])
            lines_consumed = reader.line_num
    except csv.Error as error:
        number = lines[lines_consumed].number
        raise LineError(number, f"cannot split this line into cells: {error}") from None


def split_line(line: Line, delimiter: str) -> list[str]:
    """Return the texts of the cells of one line, split by the rules of CSV.

    The reader uses it to try delimiters on a line that may be a title or a header.
    """
    return next(split_records([line], delimiter)).cells


def is_number(text: str) -> bool:
    """Return whether the text is a number under either decimal mark.

    The reader needs this to recognise the file's format, before the mark is known.
    """
    if len(text) > _LONGEST_NUMBER:
        return False
    return any(pattern.fullmatch(text) for pattern in _NUMBER_BY_DECIMAL_MARK.values())


def values_by_decimal_mark(text: str) -> dict[str, Fraction]:
    """Return the value of a text under each decimal mark that makes it a number.

    Callers keep both readings until they know which mark the file uses.

    >>> values_by_decimal_mark("1,250")
    {'.': Fraction(1250, 1), ',': Fraction(5, 4)}
    """
    if len(text) > _LONGEST_NUMBER:
        return {}
    values = {}
    for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items():
        if pattern.fullmatch(text):
            without_thousands_marks = re.sub(rf"[^\deE+\-{mark}]", "", text)
            values[mark] = Fraction(without_thousands_marks.replace(mark, "."))
    return values


def quoted(text: str) -> str:
    """Return a user's text in quotes for an error message, cut short if it is long."""
    if len(text) > _LONGEST_QUOTATION:
        text = text[: _LONGEST_QUOTATION - len("...")] + "..."
    return repr(text)


class NumberReader:
    """Reads the numbers of one file, all with the same decimal mark."""

    def __init__(
        self, cells: Iterable[Cell], decimal_mark: str | None, is_point_usual: bool
    ) -> None:
        """Determine the file's decimal mark, if possible.

        Args:
            cells: all cells that will be read. The first that is a number under only one mark,
                such as `2,5`, shows which mark the file uses.
            decimal_mark: the mark that the user named, which overrides that.
            is_point_usual: whether files of this format, such as comma-separated ones, usually have
                a decimal point. `1.250` then means 1.25 where nothing else shows the mark.
        """
        texts = dict.fromkeys(cell.text for cell in cells)
        self._values = {text: values_by_decimal_mark(text) for text in texts}
        self._decimal_mark = decimal_mark or self._first_certain_mark()
        self._is_point_usual = is_point_usual

    def _first_certain_mark(self) -> str | None:
        """Return the decimal mark of the first number that can be read only one way, if any.

        Such a number, like `2,5`, determines the mark for the whole file.
        """
        for values in self._values.values():
            if len(values) == 1:
                (mark,) = values
                return mark
        return None

    def read(self, cell: Cell, what: str) -> Fraction:
        """Return a cell's exact value, or raise a `LineError` if it is no number or is ambiguous.

        Args:
            what: a name for the cell's content, such as "demand", for the error message.
        """
        values = self._values.get(cell.text)
        if not cell.text:
            raise LineError(cell.line, f"the {what} is missing")
        if not values:
            raise LineError(cell.line, f"the {what} {quoted(cell.text)} is not a number")

        mark = self._decimal_mark
        if mark is not None:
            if mark not in values:
                raise LineError(
                    cell.line,
                    f"the {what} {quoted(cell.text)} does not have {mark!r} as its decimal mark",
                )
            return values[mark]

        # Nothing has shown which mark the file uses. `_is_point_usual` says that its format then
        # makes `1.250` mean 1.25.
        has_usual_point = self._is_point_usual and "." in cell.text
        if values["."] != values[","] and not has_usual_point:
            raise LineError(
                cell.line,
                f"the {what} {quoted(cell.text)} may have a decimal mark or a thousands separator: "
                "pass --decimal point or --decimal comma",
            )
        return values["."]
