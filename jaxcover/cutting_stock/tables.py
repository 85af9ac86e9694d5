"""A cut list as a table with a header."""

import itertools
import re
from typing import NamedTuple

from jaxcover.cutting_stock import headings
from jaxcover.cutting_stock.headings import Named
from jaxcover.cutting_stock.instance import MAX_ORDERS
from jaxcover.cutting_stock.lengths import is_length, unit_named
from jaxcover.cutting_stock.text import Cell, Fault, Line, records, shown

MOST_LINES = 4 * MAX_ORDERS
"""Of orders: some may have no demand, or one length in two spellings."""
_TITLE_LINES, _TITLE_CHARACTERS = 50, 50_000  # before a header
TOO_MANY = f"there are more orders than the limit of {MAX_ORDERS:,}"
_DELIMITERS = "\t;,| "
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|totale|average):?", re.IGNORECASE)


class Layout(NamedTuple):
    """Where a file keeps its numbers. An order with no demand cell is a single piece."""

    stock: Cell | None
    declared: Cell | None  # the number of order lines
    orders: list[tuple[Cell, Cell | None]]
    point_is_usual: bool
    notes: tuple[str, ...] = ()
    unit: str | None = None  # as the heading of the lengths names it
    labels: dict[int, str] | None = None  # by line
    unnamed: tuple[int, ...] = ()  # a first or last line with only numbers, where others have more


class Header(NamedTuple):
    place: int  # among the lines
    delimiter: str
    names: list[str]
    length: int
    demand: int | None


def titles(lines: list[Line]) -> list[Line]:
    """The first lines, among which a header must be."""
    head = lines[:_TITLE_LINES]
    before = itertools.accumulate((len(line.text) for line in head), initial=0)
    return [line for line, size in zip(head, before, strict=False) if size <= _TITLE_CHARACTERS]


def check_orders(lines: list[Line]) -> None:
    if len(lines) > MOST_LINES:
        raise Fault(lines[MOST_LINES].number, TOO_MANY)


def _names(line: Line, delimiter: str) -> list[str]:
    return next(iter(records([line], delimiter)))[1]


def with_named_columns(lines: list[Line], named: Named) -> Layout:
    """The table whose header has the headings that the user gave."""
    candidates = (_names(line, mark) for line in titles(lines) for mark in _DELIMITERS)
    nearest = max(
        candidates, key=lambda names: (len(named.given) - len(named.missing(names)), len(names))
    )
    if missing := named.missing(nearest):
        raise ValueError(f"there is no column with the heading {shown(missing[0])}")
    header = header_of(lines, named) or header_of_singles(lines, named)
    if header is None:
        raise ValueError(f"cannot tell the lengths and the demands: {headings.HOW_TO_NAME}")
    return layout_of(lines, header, named.column("label", header.names))


def header_of(lines: list[Line], named: Named = headings.UNNAMED) -> Header | None:
    """The header of a CSV or TSV. Of several, the last wins: a title may use the same words."""
    header = None
    for i, line in enumerate(titles(lines)):
        if header and sum(map(is_length, _names(line, header.delimiter))) > 1:
            break
        for delimiter in _DELIMITERS:
            names = _names(line, delimiter)
            if columns := headings.order_columns(line.number, names, named):
                header = Header(i, delimiter, names, *columns)
                break
    return header


def header_of_singles(lines: list[Line], named: Named = headings.UNNAMED) -> Header | None:
    """A header with a length and no demand, so that each line is one piece."""
    for i, line in enumerate(titles(lines) if named.demand is None else []):
        for delimiter in _DELIMITERS.strip(" "):
            names = _names(line, delimiter)
            if named.missing(names):
                continue
            column = (
                named.column("length", names)
                if named.length
                else headings.lone_length_column(names)
            )
            if column is not None and (
                len(names) > 1 or (named.length and delimiter not in line.text)
            ):
                columns = headings.by_column(list(records(lines[i + 1 :], delimiter)))
                used = column, named.column("label", names)
                if not headings.has_other_numbers(columns, used):
                    return Header(i, delimiter, names, column, None)
    return None


def layout_of(lines: list[Line], header: Header, label: int | None = None) -> Layout:
    _, delimiter, names, length, demand = header
    if demand is not None:
        check_orders(lines[header.place + 1 :])
    table = [row for row in records(lines[header.place + 1 :], delimiter) if row[1] != names]
    length_unit = headings.unit_in(names[length])
    if table and _is_line_of_units(table[0][1], header):
        number, cells = table.pop(0)
        length_unit = _unit_under_heading(number, _at(cells, length), length_unit)
    columns, orders = headings.by_column(table), []
    unit = headings.unit_column(names, columns)
    for number, cells in table:
        _check_record(number, cells, header)
        text = f"{_at(cells, length)} {_at(cells, unit)}".strip()
        orders.append(
            (Cell(number, text), None if demand is None else Cell(number, _at(cells, demand)))
        )
    used = length, demand, unit
    notes = headings.notes_on_the_rest(lines[header.place].number, names, columns, used)
    notes += ["there is no demand column, so each line is read as one piece"] * (demand is None)
    layout = Layout(None, None, orders, delimiter in ", ", (*notes,), length_unit)
    labels = None if label is None else {number: _at(cells, label) for number, cells in table}
    return layout._replace(labels=labels, unnamed=_unnamed(table))


def _is_line_of_units(cells: list[str], header: Header) -> bool:
    """Whether the line has a unit under the length, and at most a word under the demand."""
    return bool(_unit_of(_at(cells, header.length))) and not re.search(
        r"\d", _at(cells, header.demand)
    )


def _unit_of(cell: str) -> str | None:
    """Return the unit of `mm`, `(mm)` or `[mm]`."""
    return unit_named(cell.strip("()[] "))


def _unit_under_heading(number: int, cell: str, in_heading: str | None) -> str | None:
    unit = _unit_of(cell)
    if in_heading not in (None, unit):
        raise Fault(number, f"the lengths are in {unit} here, but in {in_heading} in the header")
    return unit


def _at(cells: list[str], column: int | None) -> str:
    return cells[column] if column is not None and column < len(cells) else ""


def _unnamed(table: headings.Table) -> tuple[int, ...]:
    filled = [sum(map(bool, cells)) for _, cells in table]
    ends = [(0, filled[1:]), (-1, filled[:-1])] if len(table) > 1 else []
    return tuple(table[place][0] for place, others in ends if filled[place] < min(others))


def _check_record(number: int, cells: list[str], header: Header) -> None:
    width = len(header.names)
    if any(cells[width:]):
        raise Fault(number, f"this line has {len(cells)} cells, but the header has {width}")
    for cell in filter(None, cells):
        if "\n" in cell and header.delimiter in cell and re.search(r"\n.*\d", cell):
            raise Fault(number, "a quote opened here runs on over what looks like other orders")
        if _TOTAL.fullmatch(cell):
            raise Fault(number, "this looks like a total, not an order: remove the line")
