"""Tell the formats apart by content, and find the cells that hold the instance."""

import itertools
import re
import unicodedata
from typing import NamedTuple

from jaxcover.cutting_stock.text import Cell, Fault, Line, is_number, records, shown

_TITLE_LINES = 50
_DELIMITERS = "\t;,| "
# Earlier groups win, so a sheet with both a length and a width is cut by its length.
_NAMES = {
    "length": (
        "length len lange laenge longueur longitud largo lunghezza",
        "width size breite",
        "l w",
    ),
    "demand": (
        "demand bedarf",
        "quantity qty menge anzahl quantite cantidad",
        "count pieces pcs amount",
        "d q",
    ),
}
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|totale|average):?", re.IGNORECASE)
_NOT_AN_ORDER = {"stock", "total", "roll", "sum", "max", "min"}


class Layout(NamedTuple):
    """Where a file keeps its numbers. An order with no demand cell is a single piece."""

    stock: Cell | None
    declared: Cell | None  # the number of order lines
    orders: list[tuple[Cell, Cell | None]]
    point_is_usual: bool
    note: str = ""


def find_layout(lines: list[Line], mark: str | None) -> Layout:
    """Umetani's format, BPPLIB's CSP or BPP, or a table. `mark` is the decimal mark, if known."""
    if not lines:
        raise ValueError("the file is empty")
    head = lines[:_TITLE_LINES]
    first = next((i for i, line in enumerate(head) if _starts_with_number(line)), len(head))
    stock, count = (_setting(head[:first], letter) for letter in "Lm")
    if stock and count:
        return _listing(
            stock, count, [line for line in lines if line.number > max(stock.line, count.line)]
        )
    start = next(
        (i for i in range(len(head) - 1) if _lone(head[i]) and _lone(head[i + 1], ",")), None
    )
    if start is not None and not any(len(_numbers(line)) > 1 for line in head[:start]):
        return _bpplib(lines[start:], mark)
    if table := _table(lines):
        return table._replace(stock=stock)
    if setting := stock or count:
        raise Fault(
            setting.line, "Umetani's format needs both an 'L= stock' and an 'm= orders' line"
        )
    return _bare_table(lines, first if first < len(head) else 0)


def _setting(lines: list[Line], letter: str) -> Cell | None:
    for line in lines:
        if match := re.match(rf'[\s"]*{letter}\s*=[\s,;"]*([^\t;"]*)', line.text, re.IGNORECASE):
            return Cell(line.number, match[1].strip(" ,"))
    return None


def _delimiter(lines: list[Line]) -> str:
    """The separator of a file with no header. A comma is one only if nothing else is."""
    for delimiter in "\t;|":
        if all(delimiter in line.text.strip() for line in lines):
            return delimiter
    spaced = all(re.search(r"[^\s,]\s+[^\s,]", line.text) for line in lines)
    return "," if not spaced and any("," in line.text for line in lines) else " "


def _cells(line: Line) -> list[str]:
    return next(iter(records([line], _delimiter([line]))))[1]


def _numbers(line: Line) -> list[str]:
    return list(itertools.takewhile(is_number, _cells(line)))


def _starts_with_number(line: Line) -> bool:
    return len(_numbers(line)) > 1 or bool(_lone(line))


def _lone(line: Line, allowed: str = "") -> str:
    """The line's text if it is one number. A comma makes it two unless it is `allowed`."""
    text = line.text.strip(' \t,;"')
    return text if is_number(text) and not set(text) & set(", ") - set(allowed) else ""


def _bpplib(lines: list[Line], mark: str | None) -> Layout:
    """A count, a stock length, and then `length demand` lines (CSP) or lone lengths (BPP)."""
    count, stock = (Cell(line.number, _lone(line, ",")) for line in lines[:2])
    body = lines[2:]
    with_comma = [line for line in body if "," in _lone(line, ",")]
    if with_comma and "," not in lines[0].text and mark != ".":
        if mark is None and "," not in stock.text and len(with_comma) == len(body):
            raise Fault(
                body[0].number,
                f"{shown(body[0].text)} may be one length, or a length and a demand: "
                "pass --decimal comma or --decimal point",
            )
        rows = list(records(body, ";"))
    elif body and len(_numbers(body[0])) == 1:
        rows = list(records(body, _delimiter(body)))
    else:
        return _listing(stock, count, body)
    for number, cells in rows:
        if cells[1:] and is_number(cells[1]):
            raise Fault(
                number, "expected one length, as on the lines above, but here is a demand too"
            )
    return Layout(stock, count, [(Cell(number, cells[0]), None) for number, cells in rows], True)


def _listing(stock: Cell, count: Cell, lines: list[Line]) -> Layout:
    """`length demand` lines, perhaps under a heading and with more columns."""
    if lines and _columns(lines[0].number, _cells(lines[0])) == (0, 1):
        lines = lines[1:]
    delimiter = _delimiter(lines)
    rows = list(records(lines, delimiter))
    widths = [len(list(itertools.takewhile(is_number, cells))) for _, cells in rows]
    for (number, _), width in zip(rows, widths, strict=True):
        # There a stray separator inside a number would shift the columns.
        if delimiter in ", " and width > max(min(widths), 2):
            raise Fault(number, f"this line has {width} numbers, and others have {min(widths)}")
    if len(rows) > 1 and min(widths) > 2 and _counts_up([cells[0] for _, cells in rows]):
        raise Fault(rows[0][0], "the first column looks like a row number: start with the length")
    return Layout(stock, count, [_order(*row, (0, 1)) for row in rows], delimiter != ";")


def _counts_up(texts: list[str]) -> bool:
    return any(texts == [str(start + i) for i in range(len(texts))] for start in (0, 1))


def _order(number: int, cells: list[str], columns: tuple[int, int]) -> tuple[Cell, Cell | None]:
    length, demand = (Cell(number, cells[i] if i < len(cells) else "") for i in columns)
    return length, demand


def _words(heading: str) -> set[str]:
    bare = re.sub(r"\(.*?\)|\[.*?\]", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    ascii_only = unicodedata.normalize("NFKD", bare.casefold()).encode("ascii", "ignore").decode()
    return {
        word if word in ("pcs", "pieces") else word.removesuffix("s")
        for word in re.findall(r"[a-z]+", ascii_only)
    }


def _columns(number: int, headings: list[str]) -> tuple[int, int] | None:
    """Which headings name the length and the demand."""
    words = [_words(heading) for heading in headings]
    found = []
    for groups in _NAMES.values():
        names = [set(group.split()) for group in groups]
        whole = [[i for i, w in enumerate(words) if len(w) == 1 and w <= group] for group in names]
        partly = [
            [i for i, w in enumerate(words) if w & group and not w & _NOT_AN_ORDER]
            for group in names[:-1]
        ]
        found.append(next(filter(None, itertools.chain(*itertools.zip_longest(whole, partly))), []))
    if not all(found) or set(found[0]) & set(found[1]):
        return None
    for what, columns in zip(_NAMES, found, strict=True):
        if len(columns) > 1:
            both = " and ".join(shown(headings[i]) for i in columns[:2])
            raise Fault(number, f"the columns {both} could both be the {what}: rename one")
    return found[0][0], found[1][0]


def _table(lines: list[Line]) -> Layout | None:
    """A CSV or TSV under a header. Of several, the last wins: a title may use the same words."""
    header = None
    for i, line in enumerate(lines[:_TITLE_LINES]):
        if header and sum(map(is_number, next(iter(records([line], header[1])))[1])) > 1:
            break
        for delimiter in _DELIMITERS:
            headings = next(iter(records([line], delimiter)))[1]
            if columns := _columns(line.number, headings):
                header = i, delimiter, headings, columns
                break
    if header is None:
        return None
    i, delimiter, headings, columns = header
    orders = []
    for number, cells in records(lines[i + 1 :], delimiter):
        if any(cells[len(headings) :]):
            raise Fault(
                number, f"this line has {len(cells)} cells, but the header has {len(headings)}"
            )
        if any("\n" in cell and delimiter in cell and re.search(r"\n.*\d", cell) for cell in cells):
            raise Fault(number, "a quote opened here runs on over what looks like other orders")
        if any(map(_TOTAL.fullmatch, cells)):
            raise Fault(number, "this looks like a total, not an order: remove the line")
        if cells != headings:
            orders.append(_order(number, cells, columns))
    return Layout(None, None, orders, delimiter in ", ")


def _bare_table(lines: list[Line], first: int) -> Layout:
    """Two columns of numbers and no header."""
    delimiter = _delimiter(lines[first:])
    rows = [
        (number, [cell for cell in cells if cell])
        for number, cells in records(lines[first:], delimiter)
    ]
    headed = (
        first > 0
        and len(next(iter(records([lines[first - 1]], delimiter)))[1]) == 2
        and delimiter != " "
    )
    if headed or len(rows[0][1]) != 2 or not all(map(is_number, rows[0][1])):
        raise Fault(
            lines[first - headed].number,
            "this is not Umetani's or BPPLIB's format, nor a table with a header that names "
            "a 'length' and a 'demand' column",
        )
    for number, cells in rows:
        if len(cells) != 2:
            raise Fault(number, f"expected a length and a demand, but found {len(cells)} cells")
    note = "there is no header, so the columns are read as length, then demand"
    return Layout(None, None, [_order(*row, (0, 1)) for row in rows], delimiter in ", ", note)
