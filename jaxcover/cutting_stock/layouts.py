"""Tell the formats of cut lists apart by their content, and find the cells that hold the instance.

The reader, `read`, calls `refuse_unsupported_formats` and then `find_layout`. A cut list has
orders, each of which is a length and its demand, the number of such pieces. It may also give the
length of the stock from which they are cut. These formats are read, perhaps after title lines:

- Umetani's: a line `L= stock`, a line `m= count`, and then that many `length demand` lines.
- BPPLIB's: a count, the stock length, and then `length demand` lines (its CSP format, for cutting
  stock) or one length on each line (its BPP format, for bin packing).
- A list of lengths, in which each line is a single piece.
- A table with a header, or else two columns of numbers with no header.

The result is a `Layout`, which has the cells of each order, of the stock length and of the declared
count of orders, all still as text. Its `notes` become warnings, and its `is_point_usual` says
whether `1.250` means 1.25 where no other number shows the decimal mark. A comma may be a delimiter
or a decimal mark, so `700,5` is one number or two. `decimal_mark` is "." or "," if the user has
given it, and otherwise None.

A `Line` is a line's `text` with its `number` in the file. A `TextRecord` is a line that is split
into `cells`, and a `Cell` is one field's `text` with the number of its `line`. A `LineError` is a
ValueError that names a line. `is_length` accepts a number, also with a unit or a fraction. The
opening lines are the first few dozen, among which any titles and header must be. A header is the
line that names the columns, and a heading is one of its cells.
"""

import itertools
import re
from collections.abc import Callable
from fractions import Fraction

from jaxcover.cutting_stock import tables
from jaxcover.cutting_stock.lengths import is_length, is_list_of_lengths
from jaxcover.cutting_stock.tables import GivenHeadings, Layout, OrderCells
from jaxcover.cutting_stock.text import (
    SEVERAL_STOCKS,
    Cell,
    Line,
    LineError,
    TextRecord,
    is_number,
    quoted,
    split_line,
    split_records,
    values_by_decimal_mark,
)

_SUPPORTED_FORMATS = (
    "Umetani's format, BPPLIB's, a CSV or TSV of lengths and demands, or a list of lengths"
)
_JSON_START = re.compile(r"""\s*(\{\s*("[^"]*"\s*:|\})|\[\s*[\[{\]]|\[[\s\d.,eE+-]+\]\s*$)""")
_AMPL_STATEMENT = re.compile(r"^\s*(param|set)\b[^;]{0,500}?:=", re.MULTILINE)
# A spreadsheet may put these around the only filled cell of a line.
_DELIMITERS_AND_QUOTES = ' \t,;"'

# Where no header says otherwise, a line has the length and then the demand.
_LENGTH_COLUMN = 0
_DEMAND_COLUMN = 1


def refuse_unsupported_formats(lines: list[Line], file_name: str) -> None:
    """Raise a ValueError that names the file's format, if we recognise it but cannot read it.

    Such a file would otherwise be misread, or fail later with a less helpful message.
    """
    text = "\n".join(line.text for line in lines)
    if _JSON_START.match(text):
        name = "JSON"
    elif _AMPL_STATEMENT.search(text):
        name = "AMPL data"
    elif file_name.lower().endswith((".vbp", ".mvp")) or _is_vector_packing(lines):
        name = "VPSolver's .vbp or .mvp format"
    else:
        return
    raise ValueError(f"this is {name}, which is not read: use {_SUPPORTED_FORMATS}")


def _is_vector_packing(lines: list[Line]) -> bool:
    """Return whether the lines are in VPSolver's .vbp format, which resembles BPPLIB's.

    It has the number of dimensions, a capacity in each, the number of items, and then a line for
    each item with its sizes and its demand. The caller raises an error for such a file, so that it
    is not misread as BPPLIB's.
    """
    if len(lines) < 4 or not all(re.fullmatch(r"[\d\s]+", line.text) for line in lines[:4]):
        return False
    dimensions, capacities, item_count, *items = (line.text.split() for line in lines)
    return (
        dimensions == [str(len(capacities))]
        and item_count == [str(len(items))]
        and all(len(item) == len(capacities) + 1 for item in items)
    )


def find_layout(
    lines: list[Line],
    decimal_mark: str | None,
    stock_length: Fraction | None,
    given_headings: GivenHeadings,
) -> Layout:
    """Return the cells that hold the instance, trying each format, or raise a ValueError.

    Args:
        stock_length: the stock length that the user gave, if any. It helps to tell a list of
            lengths from BPPLIB's format.
        given_headings: the headings that the user gave for the columns of lengths, demands or
            orders' names. With any of them, the file is a table.
    """
    if not lines:
        raise ValueError("the file is empty")
    opening = tables.opening_lines(lines)
    first_numeric_line = _index_of_first(opening, _is_line_of_numbers)
    titles = opening if first_numeric_line is None else opening[:first_numeric_line]
    # The values on Umetani's lines `L=` and `m=`, or None.
    stock = _declared_stock(titles)
    count = _declared_count(titles)

    if given_headings.names:
        return tables.layout_by_given_headings(lines, given_headings)._replace(stock=stock)

    if stock and count:  # Umetani's format
        body = [line for line in lines if line.number > max(stock.line, count.line)]
        return _length_demand_layout(body, stock, count)

    list_layout = _list_of_lengths_layout(lines, decimal_mark, stock_length)
    if list_layout is not None:
        return list_layout._replace(stock=stock)

    bpplib_start = _find_bpplib_start(opening)
    if bpplib_start is not None:
        return _bpplib_layout(lines[bpplib_start:], decimal_mark)

    header = tables.find_header(lines)
    if header is not None:
        return tables.table_layout(lines, header)._replace(stock=stock)

    stock_or_count = stock or count
    if stock_or_count:
        raise LineError(
            stock_or_count.line, "Umetani's format needs both an 'L= stock' and an 'm= orders' line"
        )
    return _headerless_table_layout(lines, first_numeric_line or 0)


# Umetani's format.


def _declared_stock(titles: list[Line]) -> Cell | None:
    """Return the value on the line `L= stock` of Umetani's format, if there is one.

    `titles` are the lines before the first line of numbers. Only one stock length is supported, so
    several raise a `LineError`. `_find_assignments` gives the value on each `L=` line, and the text
    after it.
    """
    assignments = _find_assignments(titles, "L")
    if not assignments:
        return None
    stock, _ = assignments[0]
    for value, rest_of_line in assignments:
        has_second_number = re.match(r"[\s;]+\d", rest_of_line) is not None
        # The value itself may hold several lengths, as in `L= 3000,4500`.
        if has_second_number or value.text != stock.text or is_list_of_lengths(value.text):
            raise LineError(value.line, SEVERAL_STOCKS)
    return stock


def _declared_count(titles: list[Line]) -> Cell | None:
    """Return the number of orders on the first `m= count` line of Umetani's format, if any.

    `titles` are the lines before the first line of numbers. The reader later checks the count
    against the orders that it finds. `_find_assignments` gives the value on each `m=` line, and the
    text after it.
    """
    assignments = _find_assignments(titles, "m")
    if not assignments:
        return None
    count, _ = assignments[0]
    return count


def _find_assignments(lines: list[Line], letter: str) -> list[tuple[Cell, str]]:
    """Return the value on each line that reads `letter= value`, and the rest of that line.

    It finds the lines `L= stock` and `m= count` of Umetani's format. The rest shows whether a
    second value follows.
    """
    pattern = re.compile(
        rf'[\s"]*{letter}\s*=[\s,;"]*(?P<value>[^\t;"]*)(?P<rest>.*)', re.IGNORECASE
    )
    assignments = []
    for line in lines:
        match = pattern.match(line.text)
        if match:
            value = Cell(line.number, match["value"].strip(" ,"))
            assignments.append((value, match["rest"]))
    return assignments


def _length_demand_layout(body: list[Line], stock: Cell, count: Cell) -> Layout:
    """Return the cells of the `length demand` lines of Umetani's format or of BPPLIB's CSP.

    `body` is those lines. They may have a header, and further columns, which are ignored. `stock`
    and `count` are the cells before them that give the stock length and the number of orders.
    """
    if body:
        first_line = body[0]
        columns = tables.length_and_demand_columns(first_line.number, _guess_cells(first_line))
        # Skip the first line if it is a header that names the length and then the demand.
        if columns == (_LENGTH_COLUMN, _DEMAND_COLUMN):
            body = body[1:]
    # Raise an error before parsing if there are far more lines than an instance may have orders.
    tables.check_order_line_count(body)
    delimiter = _guess_delimiter(body)
    records = list(split_records(body, delimiter))
    _check_length_and_demand_come_first(records, delimiter)
    return Layout(
        orders=[_length_then_demand(record) for record in records],
        is_point_usual=delimiter != ";",  # semicolons suggest a locale with decimal commas
        stock=stock,
        declared_count=count,
    )


def _check_length_and_demand_come_first(records: list[TextRecord], delimiter: str) -> None:
    """Raise a `LineError` if some record's first two numbers may not be its length and demand.

    If the delimiter is a comma or a space, a number such as `1,250` or `1 250` splits in two, and
    its line then has more numbers than the others. And a first column that counts 1, 2, 3 only
    numbers the lines. Either would put the wrong numbers in the first two cells.
    """
    number_counts = [len(list(itertools.takewhile(is_number, record.cells))) for record in records]
    fewest_numbers = min(number_counts, default=0)
    if delimiter in (",", " "):
        for record, number_count in zip(records, number_counts, strict=True):
            if number_count > max(fewest_numbers, 2):
                raise LineError(
                    record.line,
                    f"this line has {number_count} numbers, and others have {fewest_numbers}",
                )

    if len(records) > 1 and fewest_numbers > 2:
        first_column = [record.cells[_LENGTH_COLUMN] for record in records]
        line_numbering = [str(number) for number in range(len(records) + 1)]
        if first_column in (line_numbering[:-1], line_numbering[1:]):  # from 0 or from 1
            raise LineError(
                records[0].line, "the first column looks like a row number: start with the length"
            )


def _length_then_demand(record: TextRecord) -> OrderCells:
    """Return a record's first two cells as an order's length and demand, empty if missing."""
    return OrderCells(
        length=Cell(record.line, record.text_at(_LENGTH_COLUMN)),
        demand=Cell(record.line, record.text_at(_DEMAND_COLUMN)),
    )


# A list of lengths.


def _list_of_lengths_layout(
    lines: list[Line], decimal_mark: str | None, stock_length: Fraction | None
) -> Layout | None:
    """Return the cells of a file with one length on each line, or None if it is not such a list.

    A heading such as "Length" above the list shows that it is. Without one, the lines must not also
    fit BPPLIB's format or a table. `stock_length` is the one that the user gave, if any.
    """
    start = _index_of_first(
        tables.opening_lines(lines), lambda line: _line_as_one_length(line, decimal_mark) != ""
    )
    if start is None:
        return None
    titles = lines[:start]
    if any(map(_is_line_of_numbers, titles)):
        return None
    cells = [Cell(line.number, _line_as_one_length(line, decimal_mark)) for line in lines[start:]]
    if not all(cell.text for cell in cells):
        return None

    heading = titles[-1].text.strip(_DELIMITERS_AND_QUOTES) if titles else ""
    notes: tuple[str, ...] = ()
    # A plain heading is the word "length" and at most a unit. This gives None for any other.
    if tables.plain_length_column([heading]) is None:
        if _could_be_bin_packing(cells, stock_length) or tables.find_header(titles):
            return None
        could_be_two_columns = all(is_number(cell.text) and "," in cell.text for cell in cells)
        if could_be_two_columns:
            return None
        notes = ("there is no header, so each line is read as one piece",)
    return Layout(
        orders=[OrderCells(length=cell) for cell in cells],
        is_point_usual=True,
        notes=notes,
        unit=tables.unit_in_heading(heading),
    )


def _could_be_bin_packing(cells: list[Cell], stock_length: Fraction | None) -> bool:
    """Return whether a column of numbers should be read as BPPLIB's count, stock and pieces.

    Such a column could also be just a list of lengths. It is taken for BPPLIB's unless two things
    speak against that: the user's `stock_length` differs from its second number, and its first
    number is not the number of lines after those two.
    """
    if len(cells) < 3:
        return False
    count, stock, *pieces = (cell.text for cell in cells)
    if not (count.isdecimal() and is_number(stock)):
        return False
    # The second number is read both ways, with a point and with a comma as its decimal mark.
    if stock_length is None or stock_length in values_by_decimal_mark(stock).values():
        return True
    return count == str(len(pieces))


def _line_as_one_length(line: Line, decimal_mark: str | None) -> str:
    """Return a line's text if it is one length and nothing else, and otherwise "".

    A list of lengths consists of such lines. A number with a space in it may be two numbers, and so
    gives "". So does one with a comma, unless that is known to be the decimal mark.
    """
    text = line.text.strip(" \t,;")
    if text.startswith('"') and text.endswith('"'):  # CSV's quoting, as around the inches in 2' 6"
        text = text[1:-1].replace('""', '"')
    may_be_two_numbers = " " in text or ("," in text and decimal_mark != ",")
    if may_be_two_numbers and is_number(text):
        return ""
    return text if is_length(text) else ""


# BPPLIB's formats.


def _find_bpplib_start(opening: list[Line]) -> int | None:
    """Return the index of BPPLIB's count among a file's first lines, or None for another format.

    The count and the stock length are the first two successive lines with one number each. No line
    before them may look like an order, by starting with two numbers. A comma within the stock
    length is allowed, since it may be a decimal mark.
    """
    for index, (count_line, stock_line) in enumerate(itertools.pairwise(opening)):
        if _line_as_one_number(count_line) and _line_as_one_number(stock_line, may_have_comma=True):
            has_earlier_order = any(_count_leading_numbers(line) > 1 for line in opening[:index])
            return None if has_earlier_order else index
    return None


def _bpplib_layout(lines: list[Line], decimal_mark: str | None) -> Layout:
    """Return the cells of the instance in lines that start with BPPLIB's count and stock length.

    The rest are `length demand` lines (CSP) or single lengths (BPP).
    """
    count_line, stock_line, *body = lines
    count = Cell(count_line.number, _line_as_one_number(count_line, may_have_comma=True))
    stock = Cell(stock_line.number, _line_as_one_number(stock_line, may_have_comma=True))
    # A semicolon as the delimiter keeps a length such as `700,5` in one cell.
    if _has_lengths_with_decimal_commas(body, count_line, stock, decimal_mark):
        delimiter = ";"
    elif body and _count_leading_numbers(body[0]) == 1:
        delimiter = _guess_delimiter(body)
    else:
        return _length_demand_layout(body, stock, count)

    records = list(split_records(body, delimiter))
    for record in records:
        if is_number(record.text_at(_DEMAND_COLUMN)):
            raise LineError(
                record.line, "expected one length, as on the lines above, but here is a demand too"
            )
    pieces = [Cell(record.line, record.cells[_LENGTH_COLUMN]) for record in records]
    return Layout(
        orders=[OrderCells(length=piece) for piece in pieces],
        is_point_usual=True,
        stock=stock,
        declared_count=count,
    )


def _has_lengths_with_decimal_commas(
    body: list[Line], count_line: Line, stock: Cell, decimal_mark: str | None
) -> bool:
    """Return whether lines such as `700,5` in a BPPLIB file are single lengths, and not orders.

    They are not if the decimal mark is a point, or if a comma on the count's line shows that it is
    the delimiter. It raises a `LineError` if nothing in the file shows whether the comma is a
    delimiter or a decimal mark. `body` is the lines after the count and the stock length.
    """
    lines_with_comma = sum("," in _line_as_one_number(line, may_have_comma=True) for line in body)
    if lines_with_comma == 0 or "," in count_line.text or decimal_mark == ".":
        return False
    if decimal_mark is None and "," not in stock.text and lines_with_comma == len(body):
        raise LineError(
            body[0].number,
            f"{quoted(body[0].text)} may be one length, or a length and a demand: "
            "pass --decimal comma or --decimal point",
        )
    return True


# Two columns with no header.


def _headerless_table_layout(lines: list[Line], first_numeric_line: int) -> Layout:
    """Return the orders' cells in two columns of numbers, from `lines[first_numeric_line]` on.

    This is the last format that is tried, so its error says that the file fits none. A line of two
    cells just above the numbers raises that error too. It is a header that we do not understand, so
    the columns could be in either order.
    """
    body = lines[first_numeric_line:]
    delimiter = _guess_delimiter(body)
    records = [
        record._replace(cells=list(filter(None, record.cells)))
        for record in split_records(body, delimiter)
    ]
    if first_numeric_line > 0:
        line_above = lines[first_numeric_line - 1]
        if len(split_line(line_above, delimiter)) == 2 and delimiter != " ":
            raise _unknown_format_error(line_above)
    first_cells = records[0].cells
    if len(first_cells) != 2 or not all(map(is_length, first_cells)):
        raise _unknown_format_error(body[0])

    for record in records:
        if len(record.cells) != 2:
            raise LineError(
                record.line, f"expected a length and a demand, but found {len(record.cells)} cells"
            )
    return Layout(
        orders=[_length_then_demand(record) for record in records],
        is_point_usual=delimiter in (",", " "),
        notes=("there is no header, so the columns are read as length, then demand",),
    )


def _unknown_format_error(line: Line) -> LineError:
    """Return the error for a file that fits none of the formats, as seen on this line."""
    return LineError(
        line.number,
        "this is not Umetani's or BPPLIB's format, nor a list of lengths, nor a table with "
        f"a header that names a 'length' and a 'demand' column: {tables.HOW_TO_NAME_COLUMNS}",
    )


# Looking at lines before the format is known.


def _index_of_first(lines: list[Line], is_wanted: Callable[[Line], bool]) -> int | None:
    """Return the index of the first line for which `is_wanted` is true, or None."""
    return next((index for index, line in enumerate(lines) if is_wanted(line)), None)


def _guess_delimiter(lines: list[Line]) -> str:
    """Return the delimiter of lines that have no header.

    It is a comma only if no other delimiter splits every line, since a comma may be part of a
    number.
    """
    for delimiter in ("\t", ";", "|"):
        if all(delimiter in line.text.strip() for line in lines):
            return delimiter
    if all(re.search(r"[^\s,]\s+[^\s,]", line.text) for line in lines):
        return " "
    return "," if any("," in line.text for line in lines) else " "


def _guess_cells(line: Line) -> list[str]:
    """Return the cells of one line, split at the delimiter that this line alone suggests.

    It serves to tell titles and headers from orders before the file's delimiter is known.
    """
    return split_line(line, _guess_delimiter([line]))


def _count_leading_numbers(line: Line) -> int:
    """Return how many of a line's first cells are numbers, perhaps with units.

    This tells an order's line, which starts with a length and a demand, from a title or a single
    length.
    """
    return len(list(itertools.takewhile(is_length, _guess_cells(line))))


def _is_line_of_numbers(line: Line) -> bool:
    """Return whether a line is data and not a title: it is one number, or starts with two.

    Callers use it to find where the title lines end.
    """
    return _count_leading_numbers(line) > 1 or _line_as_one_number(line) != ""


def _line_as_one_number(line: Line, may_have_comma: bool = False) -> str:
    """Return a line's text if it is one number and nothing else, and otherwise "".

    BPPLIB's count and stock length are such lines. A space inside makes it two numbers, and so does
    a comma unless `may_have_comma`.
    """
    text = line.text.strip(_DELIMITERS_AND_QUOTES)
    may_be_two_numbers = " " in text or ("," in text and not may_have_comma)
    return text if is_number(text) and not may_be_two_numbers else ""
