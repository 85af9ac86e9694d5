"""Read a cut list that is a table with a header, such as a CSV file from a spreadsheet.

A cut list is a file with the orders of a cutting-stock problem. `find_layout`, which tells their
formats apart, calls this module. Each record of the table is an order: a length to be cut from the
stock, and its demand, the number of such pieces. With no demand column, each record is a single
piece. The stock is the bars or rolls that are cut up, which must all have the same length, material
and cross section.

The header is the line that names the columns, and a heading is one such name. Title lines may come
before it, so each delimiter is tried on each of the opening lines, which are the first few dozen.
Headings are matched against known words in several languages, unless the user has named them in a
`GivenHeadings`, for the `length`, the `demand` or the `label`, which is an order's name. The result
is a `Layout`, which has the cells that hold the instance, still as text. Any other column is
ignored, with a note (a warning to the user) if it looks as if it should matter.

A `Line` is a line's `text` with its `number` in the file. A `TextRecord` is a line that is split
into `cells`, and a `Cell` is one field's text with the number of its line. A `LineError` is a
ValueError that names a line. `is_length` accepts a number, also with a fraction or a unit of
length, such as "mm". `texts_by_column` has each column's distinct texts, in lower case.
"""

import collections
import functools
import itertools
import re
import string
import unicodedata
from typing import NamedTuple

from jaxcover.cutting_stock.instance import MAX_ORDERS
from jaxcover.cutting_stock.lengths import is_length, split_length, unit_named
from jaxcover.cutting_stock.text import (
    SEVERAL_STOCKS,
    Cell,
    Line,
    LineError,
    TextRecord,
    quoted,
    split_line,
    split_records,
)

MAX_ORDER_LINES = 4 * MAX_ORDERS
"""More lines than orders are allowed: some may have no demand, or one length in two spellings."""
TOO_MANY_ORDERS = f"there are more orders than the limit of {MAX_ORDERS:,}"
HOW_TO_NAME_COLUMNS = "name the columns with --length-column, --count-column and --label-column"

_MAX_TITLE_LINES = 50
_MAX_TITLE_CHARACTERS = 50_000
_VISIBLE_DELIMITERS = ("\t", ";", ",", "|")
_DELIMITERS = (*_VISIBLE_DELIMITERS, " ")

# The words of headings. Earlier groups win, so a table with a length and a width is cut by length.
_LENGTH_WORDS = {"length", "len", "lange", "laenge", "longueur", "longitud", "largo", "lunghezza"}
_WIDTH_WORDS = {"width", "size", "breite"}
_LENGTH_HEADINGS = (_LENGTH_WORDS, _WIDTH_WORDS, {"l", "w"}, {"x"})
_DEMAND_HEADINGS = (
    {"demand", "bedarf"},
    {"quantity", "qty", "menge", "anzahl", "quantite", "cantidad"},
    {"count", "pieces", "pcs", "amount"},
    {"d", "q"},
    {"copies"},
)
_SINGLE_LETTERS = set(string.ascii_lowercase)
_WORDS_OF_OTHER_COLUMNS = {"stock", "total", "roll", "sum", "max", "min"}
_WORDS_THAT_KEEP_THEIR_S = {"pcs", "pieces", "copies", "species", "status", "thickness"}
_UNIT_WORDS = {"mm", "cm", "m", "in", "inch", "inche", "ft", "feet"}  # "inches" loses its "s"
_UNIT_HEADING_WORDS = {"unit", "uom", "einheit", "unite"}
_STOCK_WORDS = {"stock", "roll", "bar"}
# Orders that differ in such a column could not be cut from the same bar or roll.
_STOCK_PROPERTY_WORDS = {
    *("material", "materiau", "materiale", "werkstoff", "wood", "species", "timber", "alloy"),
    *("grade", "quality", "section", "profile", "profil", "querschnitt", "type", "colour", "color"),
    *("finish", "width", "height", "thickness", "depth", "diameter", "dia", "gauge", "size", "y"),
    *("breite", "hohe", "dicke", "largeur", "epaisseur"),
}
_ENABLING_WORDS = {"enabled", "enable", "active", "include", "included", "use", "actif", "aktiv"}
_DISABLING_WORDS = {
    *("disabled", "inactive", "exclude", "excluded"),
    *("skip", "ignore", "done", "cancelled"),
}

# The texts of cells.
_YES = {"true", "yes", "y", "x", "1", "on", "ja", "oui", "wahr", "vrai"}
_NO = {"false", "no", "n", "", "0", "off", "nein", "non", "falsch", "faux"}
_CROSS_SECTION = re.compile(
    r"\d[\d.,/]{0,9}(?: ?[x\xd7*] ?\d[\d.,/]{0,9})+"  # dimensions, such as 40 x 40 x 3
    r"|(?:\b(?:ipe|he[abm]|up[ne]|dn)|\xf8) ?\d+"  # a steel profile or a diameter, such as IPE 120
)
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|totale|average):?", re.IGNORECASE)

_TextsByColumn = dict[int, set[str]]


class OrderCells(NamedTuple):
    """The cells of one order. With no demand cell, the order is a single piece."""

    length: Cell
    demand: Cell | None = None


class Layout(NamedTuple):
    """The cells in which a cut list of any format keeps its numbers.

    Attributes:
        orders: the cells of each order, in the file's sequence.
        is_point_usual: whether, in this format, `1.250` has a decimal point where no other number
            shows the decimal mark.
        stock: the stock length, if the file gives it.
        declared_count: the number of order lines, if the file declares it.
        notes: what the user should be told about how the file was understood.
        unit: the unit that a table's header gives for the lengths.
        labels: the name of each order by its line number, if the user named a column for them.
        unnamed_lines: the first or last line of a table if it has fewer filled cells than all
            others. Such a line may hold totals.
    """

    orders: list[OrderCells]
    is_point_usual: bool
    stock: Cell | None = None
    declared_count: Cell | None = None
    notes: tuple[str, ...] = ()
    unit: str | None = None
    labels: dict[int, str] | None = None
    unnamed_lines: tuple[int, ...] = ()

    @property
    def lists_single_pieces(self) -> bool:
        """Whether the file has no demands, so that each of its lines is one piece.

        Pieces of equal length and label are then merged into one order when they are parsed.
        """
        return all(order.demand is None for order in self.orders)


class GivenHeadings(NamedTuple):
    """The headings that the user named for the columns of lengths, demands and labels."""

    length: str | None = None
    demand: str | None = None
    label: str | None = None

    @property
    def names(self) -> list[str]:
        """Those of the three headings that the user did name.

        If there are any, the file is read as a table, and its header must have them all.
        """
        return [name for name in (self.length, self.demand, self.label) if name]

    def missing_from(self, headings: list[str]) -> list[str]:
        """Return the user's headings that are not among those of a candidate header.

        A line can be the header only if none is missing. Letter case and spacing do not count.
        """
        return [name for name in self.names if not _columns_headed(name, headings)]


_NONE_GIVEN = GivenHeadings()


class TableHeader(NamedTuple):
    """A table's header.

    Attributes:
        line_index: its index in the list of the file's lines.
        delimiter: the character that separates the table's cells.
        headings: the text of each of its cells.
        length_column: the column of the lengths.
        demand_column: the column of the demands, or None if each record is a single piece.
    """

    line_index: int
    delimiter: str
    headings: list[str]
    length_column: int
    demand_column: int | None


# Finding the header.


def opening_lines(lines: list[Line]) -> list[Line]:
    """Return the first lines of a file, among which its header must be.

    They are limited in number and in characters, since each is split several times in the search.
    """
    opening = []
    characters = 0
    for line in lines[:_MAX_TITLE_LINES]:
        if characters > _MAX_TITLE_CHARACTERS:
            break
        opening.append(line)
        characters += len(line.text)
    return opening


def find_header(lines: list[Line], given: GivenHeadings = _NONE_GIVEN) -> TableHeader | None:
    """Return the header of a table with or without demands, or None if the file has none."""
    return _header_with_demands(lines, given) or _header_without_demands(lines, given)


def _header_with_demands(lines: list[Line], given: GivenHeadings) -> TableHeader | None:
    """Return the header that names both a length and a demand column, if there is one.

    Of several such lines before the first order, the last wins: a title may use the same words.
    """
    header = None
    for index, line in enumerate(opening_lines(lines)):
        if header is not None:
            number_count = sum(map(is_length, split_line(line, header.delimiter)))
            if number_count > 1:  # the orders have begun
                break
        for delimiter in _DELIMITERS:
            headings = split_line(line, delimiter)
            columns = length_and_demand_columns(line.number, headings, given)
            if columns is not None:
                length_column, demand_column = columns
                header = TableHeader(
                    line_index=index,
                    delimiter=delimiter,
                    headings=headings,
                    length_column=length_column,
                    demand_column=demand_column,
                )
                break
    return header


def _header_without_demands(lines: list[Line], given: GivenHeadings) -> TableHeader | None:
    """Return the header of a table that has lengths and no demands, so each record is one piece.

    A table with numbers in another column does not count, since those could be demands under a
    heading that we do not know. The user must have named the column of lengths, or its heading must
    say just "length", with at most a unit. A table of a single column counts only if the user has
    named that column. `_VISIBLE_DELIMITERS` are all the delimiters but the space.
    """
    if given.demand is not None:
        return None
    for index, line in enumerate(opening_lines(lines)):
        for delimiter in _VISIBLE_DELIMITERS:
            headings = split_line(line, delimiter)
            if given.missing_from(headings):
                continue
            if given.length:
                length_column = _column_headed(given.length, headings)
            else:
                length_column = plain_length_column(headings)
            is_one_named_column = bool(given.length) and delimiter not in line.text
            if length_column is None or not (len(headings) > 1 or is_one_named_column):
                continue

            records = list(split_records(lines[index + 1 :], delimiter))
            known_columns = (length_column, _column_headed(given.label, headings))
            if not _has_numbers_elsewhere(records, known_columns):
                return TableHeader(
                    line_index=index,
                    delimiter=delimiter,
                    headings=headings,
                    length_column=length_column,
                    demand_column=None,
                )
    return None


def _has_numbers_elsewhere(records: list[TextRecord], columns: tuple[int | None, ...]) -> bool:
    """Return whether a table has a number or a length in any column that is not in `columns`.

    The caller passes the columns of the lengths and the labels. Numbers elsewhere could be demands
    under an unknown heading, so the table must not be read as single pieces.
    """
    for column, texts in _texts_by_column(records).items():
        if column not in columns and any(map(is_length, texts)):
            return True
    return False


# Understanding the headings.


def length_and_demand_columns(
    line_number: int, headings: list[str], given: GivenHeadings = _NONE_GIVEN
) -> tuple[int, int] | None:
    """Return the columns of the lengths and of the demands, or None if the line is no header.

    A heading that the user has given decides, and otherwise the known words do. It raises a
    ValueError if two columns fit equally well. `line_number` is that of the line with these
    `headings`, for the message.
    """
    if given.missing_from(headings):
        return None
    given_length = _column_headed(given.length, headings)
    given_demand = _column_headed(given.demand, headings)
    if given_length is not None and given_length == given_demand:
        raise ValueError("the lengths and the demands must be in two columns")

    words_by_column = {
        column: _heading_words(heading)
        for column, heading in enumerate(headings)
        if column not in (given_length, given_demand)
    }
    if given_length is None:
        length_columns = _best_matches(words_by_column, _LENGTH_HEADINGS)
    else:
        length_columns = [given_length]
    if given_demand is None:
        demand_columns = _best_matches(words_by_column, _DEMAND_HEADINGS)
    else:
        demand_columns = [given_demand]
    if not length_columns or not demand_columns or set(length_columns) & set(demand_columns):
        return None

    for what, columns in (("length", length_columns), ("demand", demand_columns)):
        if len(columns) > 1:
            both = " and ".join(quoted(headings[column]) for column in columns[:2])
            raise LineError(
                line_number, f"the columns {both} could both be the {what}: {HOW_TO_NAME_COLUMNS}"
            )
    return length_columns[0], demand_columns[0]


def _best_matches(words_by_column: dict[int, set[str]], groups: tuple[set[str], ...]) -> list[int]:
    """Return the columns whose headings best match known words, which come in ranked groups.

    `words_by_column` has the words of each heading, and `groups` the known words for a length or
    for a demand, the preferred ones first. Within a group, a heading that is just one such word
    beats a heading that only contains one, as `Cut length` does. An abbreviation to one letter,
    such as `L`, counts only as a whole heading. `Stock length` and `Total quantity` do not count at
    all: words like "stock" and "total" (`_WORDS_OF_OTHER_COLUMNS`) show that something other than
    an order's length or demand is meant.
    """
    for group in groups:
        exact = [
            column
            for column, words in words_by_column.items()
            if len(words) == 1 and words <= group
        ]
        if exact:
            return exact
        multi_letter_words = group - _SINGLE_LETTERS
        containing = [
            column
            for column, words in words_by_column.items()
            if words & multi_letter_words and not words & _WORDS_OF_OTHER_COLUMNS
        ]
        if containing:
            return containing
    return []


def plain_length_column(headings: list[str]) -> int | None:
    """Return the one column whose heading says "length" and at most a unit, or else None.

    Without a demand column, only this heading shows that a table is a cut list. So "width" and
    "cut length", which can head the lengths in a table with demands, do not count here.
    """
    columns = []
    for column, heading in enumerate(headings):
        words = _heading_words(heading) - _UNIT_WORDS
        if len(words) == 1 and words <= _LENGTH_WORDS:
            columns.append(column)
    return columns[0] if len(columns) == 1 else None


def _columns_headed(name: str, headings: list[str]) -> list[int]:
    """Return all columns with this heading, whatever its letter case and spacing."""
    wanted = name.casefold().split()
    return [
        column for column, heading in enumerate(headings) if heading.casefold().split() == wanted
    ]


def _column_headed(name: str | None, headings: list[str]) -> int | None:
    """Return the column with a heading that the user gave, if any.

    It raises a ValueError if several columns have that heading.
    """
    if not name:
        return None
    columns = _columns_headed(name, headings)
    if len(columns) > 1:
        raise ValueError(f"two columns have the heading {quoted(name)}: rename one")
    return columns[0] if columns else None


@functools.lru_cache(maxsize=256)
def _heading_words(heading: str) -> set[str]:
    """Return a heading's words in the form in which they are compared with the known words.

    That is in lower case, in the singular and without accents. Anything in brackets is left out.

    >>> sorted(_heading_words("CutLengths (mm)"))
    ['cut', 'length']
    """
    camel_case_split = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    without_brackets = re.sub(r"\(.*?\)|\[.*?\]", " ", camel_case_split)
    decomposed = unicodedata.normalize("NFKD", without_brackets.casefold())
    without_accents = decomposed.encode("ascii", "ignore").decode()
    return {
        word if word in _WORDS_THAT_KEEP_THEIR_S else word.removesuffix("s")
        for word in re.findall(r"[a-z]+", without_accents)
    }


def unit_in_heading(heading: str) -> str | None:
    """Return the unit that ends a heading, as in `Length (mm)`, `length_mm` or `Length in cm`.

    It applies to the lengths in that column that have no unit of their own. Quotation marks count
    as words, since they stand for inches and feet.
    """
    words = re.findall(r"[a-z]+|[\"']", heading.lower())
    return unit_named(words[-1]) if len(words) > 1 else None


# Reading the records.


def layout_by_given_headings(lines: list[Line], given: GivenHeadings) -> Layout:
    """Return the cells of the orders in the table whose header has the user's headings.

    If no line has them all, the error names one that is missing from the line that has the most.
    """
    candidates = (
        split_line(line, delimiter) for line in opening_lines(lines) for delimiter in _DELIMITERS
    )
    closest = min(candidates, key=lambda cells: (len(given.missing_from(cells)), -len(cells)))
    missing = given.missing_from(closest)
    if missing:
        raise ValueError(f"there is no column with the heading {quoted(missing[0])}")

    header = find_header(lines, given)
    if header is None:
        raise ValueError(f"cannot tell the lengths and the demands: {HOW_TO_NAME_COLUMNS}")
    return table_layout(lines, header, _column_headed(given.label, header.headings))


def table_layout(lines: list[Line], header: TableHeader, label_column: int | None = None) -> Layout:
    """Return the cells of the orders under a table's header. A repeat of the header is skipped.

    A first record that only gives the columns' units is no order. `label_column` is the column of
    the orders' names, if the user chose one.
    """
    body = lines[header.line_index + 1 :]
    if header.demand_column is not None:
        check_order_line_count(body)
    records = [
        record
        for record in split_records(body, header.delimiter)
        if record.cells != header.headings
    ]
    unit = unit_in_heading(header.headings[header.length_column])
    if records and _is_record_of_units(records[0], header):
        unit = _unit_from_record(records.pop(0), header, unit)

    texts_by_column = _texts_by_column(records)
    unit_column = _find_unit_column(header.headings, texts_by_column)
    orders = [_order_cells(record, header, unit_column) for record in records]

    used_columns = (header.length_column, header.demand_column, unit_column)
    header_line = lines[header.line_index].number
    notes = _notes_on_ignored_columns(header_line, header.headings, texts_by_column, used_columns)
    if header.demand_column is None:
        notes.append("there is no demand column, so each line is read as one piece")

    labels = None
    if label_column is not None:
        labels = {record.line: record.text_at(label_column) for record in records}
    return Layout(
        orders,
        # Files with these delimiters usually write decimals with a point, so `1.250` means 1.25,
        # not 1250, unless another number shows that the file uses decimal commas.
        is_point_usual=header.delimiter in (",", " "),
        notes=tuple(notes),
        unit=unit,
        labels=labels,
        # A first or last line with fewer filled cells than the rest, as when it lacks an order's
        # name, may hold the columns' sums and be no order. That is checked once they are parsed.
        unnamed_lines=_possible_total_lines(records),
    )


def check_order_line_count(lines: list[Line]) -> None:
    """Refuse far more lines of orders than an instance can have, before they are parsed."""
    if len(lines) > MAX_ORDER_LINES:
        raise LineError(lines[MAX_ORDER_LINES].number, TOO_MANY_ORDERS)


def _order_cells(record: TextRecord, header: TableHeader, unit_column: int | None) -> OrderCells:
    """Return a record's length and demand. Any text in `unit_column` is appended to the length.

    It raises a `LineError` if the record is no order, such as a line of totals.
    """
    _check_is_order(record, header)
    length_text = f"{record.text_at(header.length_column)} {record.text_at(unit_column)}"
    length = Cell(record.line, length_text.strip())
    if header.demand_column is None:
        return OrderCells(length)
    return OrderCells(length, demand=Cell(record.line, record.text_at(header.demand_column)))


def _check_is_order(record: TextRecord, header: TableHeader) -> None:
    """Raise a `LineError` for a record that would be misread as one order.

    That is one with more cells than the header, one in which an unclosed quotation mark has made
    the next lines part of a cell, or one with a cell that says just "total", "sum" or the like.
    """
    column_count = len(header.headings)
    if any(record.cells[column_count:]):
        raise LineError(
            record.line,
            f"this line has {len(record.cells)} cells, but the header has {column_count}",
        )
    for text in filter(None, record.cells):
        if "\n" in text and header.delimiter in text and re.search(r"\n.*\d", text):
            raise LineError(
                record.line, "a quote opened here runs on over what looks like other orders"
            )
        if _TOTAL.fullmatch(text):
            raise LineError(record.line, "this looks like a total, not an order: remove the line")


def _is_record_of_units(record: TextRecord, header: TableHeader) -> bool:
    """Return whether the record under the header gives the columns' units, and is no order.

    It then has a unit in the column of lengths, and no digit in the column of demands.
    """
    has_unit = _unit_in_cell(record.text_at(header.length_column)) is not None
    return has_unit and not re.search(r"\d", record.text_at(header.demand_column))


def _unit_from_record(
    record: TextRecord, header: TableHeader, heading_unit: str | None
) -> str | None:
    """Return the lengths' unit from the record under the header that gives the columns' units.

    `heading_unit` is the one that the lengths' heading names, if any. A conflict between the two
    raises a `LineError`, since we cannot tell which is meant.
    """
    unit = _unit_in_cell(record.text_at(header.length_column))
    if heading_unit not in (None, unit):
        raise LineError(
            record.line, f"the lengths are in {unit} here, but in {heading_unit} in the header"
        )
    return unit


def _unit_in_cell(text: str) -> str | None:
    """Return the unit of a cell that holds just that, such as `mm`, `(mm)` or `[mm]`.

    Some tables have a line of such cells under the header. For any other text it returns None.
    """
    return unit_named(text.strip("()[] "))


def _find_unit_column(headings: list[str], texts_by_column: _TextsByColumn) -> int | None:
    """Return the column that is headed "unit" and holds units of length, if there is one.

    Some tables give each length's unit in a cell of its own, which is then appended to the length.
    """
    for column, heading in enumerate(headings):
        texts = texts_by_column.get(column, ())
        if _heading_words(heading) & _UNIT_HEADING_WORDS and any(map(unit_named, texts)):
            return column
    return None


def _texts_by_column(records: list[TextRecord]) -> _TextsByColumn:
    """Return the distinct texts, in lower case, of each column that is not wholly empty.

    A column in which only some cells are empty has "" among its texts. Callers judge from the texts
    whether a column holds numbers or units, and whether to warn that it is ignored.
    """
    filled: dict[int, list[str]] = collections.defaultdict(list)
    for record in records:
        for column in itertools.compress(itertools.count(), record.cells):
            filled[column].append(record.cells[column].casefold())

    distinct = {}
    for column, texts in filled.items():
        distinct[column] = set(texts)
        if len(texts) < len(records):
            distinct[column].add("")
    return distinct


def _possible_total_lines(records: list[TextRecord]) -> tuple[int, ...]:
    """Return the line of the first or the last record, if it has fewer filled cells than any other.

    A line of totals often looks like that: it has the numbers of an order, but not its name. Once
    the numbers are parsed, such a line is refused if they are also the sums of the other lines'.
    """
    if len(records) < 2:
        return ()
    filled_cells = [sum(map(bool, record.cells)) for record in records]
    if filled_cells[0] < min(filled_cells[1:]):
        return (records[0].line,)
    if filled_cells[-1] < min(filled_cells[:-1]):
        return (records[-1].line,)
    return ()


# The columns that are ignored.


def _notes_on_ignored_columns(
    header_line: int,
    headings: list[str],
    texts_by_column: _TextsByColumn,
    used_columns: tuple[int | None, ...],
) -> list[str]:
    """Return a note for each ignored column that seems to affect how the orders should be cut.

    Such a column suggests that the orders differ in material or cross section, or that some should
    not be cut at all. A column such as `Stock length` or `Roll width` raises a `LineError` instead
    if its values differ. `header_line` is the header's line number, and `used_columns` are those of
    the lengths, the demands and the units.
    """
    notes = []
    for column, heading in enumerate(headings):
        if column in used_columns:
            continue
        words = _heading_words(heading)
        texts = texts_by_column.get(column, {""})
        if words & _STOCK_WORDS and words & (_LENGTH_WORDS | _WIDTH_WORDS):
            stock_lengths = {tuple(split_length(text)) for text in texts if is_length(text)}
            if len(stock_lengths) > 1:
                # No single line is at fault, so the error names the one just below the header,
                # where the column's values usually begin.
                raise LineError(
                    header_line + 1, f"the column {quoted(heading)} varies, and {SEVERAL_STOCKS}"
                )
        elif _suggests_orders_need_different_stock(words, texts):
            notes.append(
                f"the column {quoted(heading)} is ignored, though it varies: "
                "all orders are cut from the same stock"
            )
        elif _may_mark_orders_as_not_to_cut(words, texts):
            notes.append(f"the column {quoted(heading)} is ignored: every order is cut")
    return notes


def _suggests_orders_need_different_stock(heading_words: set[str], texts: set[str]) -> bool:
    """Return whether a column suggests that its orders cannot all be cut from the same stock.

    It does if its cells differ under a heading such as "material", "colour" or "thickness", or if
    they name different cross sections of bars, such as `40 x 40 x 3` and `IPE 120`. Under the
    heading "description", two different texts with the same cross section are enough, as in
    `40 x 40 oak` and `40 x 40 pine`. The column is ignored all the same, with a warning.
    `heading_words` are the words of its heading, and `texts` its distinct cells, all in lower case.
    """
    if heading_words & _STOCK_PROPERTY_WORDS and len(texts) > 1:
        return True
    matches = filter(None, map(_CROSS_SECTION.search, texts))
    sections = ["".join(match.group().split()) for match in matches]
    if len(set(sections)) > 1:
        return True
    return "description" in heading_words and len(sections) > 1


def _may_mark_orders_as_not_to_cut(heading_words: set[str], texts: set[str]) -> bool:
    """Return whether a column looks as if it marks some orders as not to be cut.

    Under a heading such as "include" or "active" (`_ENABLING_WORDS`), any cell that does not say
    yes is such a mark. Under one such as "skip" or "done" (`_DISABLING_WORDS`), so is any filled
    cell that does not say no. Every order is cut all the same, and the caller warns of the column.
    `heading_words` are the words of its heading, and `texts` its distinct cells, all in lower case.
    """
    if heading_words & _ENABLING_WORDS:
        return not texts <= _YES
    if heading_words & _DISABLING_WORDS:
        return not texts <= _NO
    if texts in ({"true", "false"}, {"yes", "no"}):
        return True
    return "status" in heading_words and len(texts) > 1
