"""Read a cutting-stock file in any of the formats that users have."""

import collections
import warnings
from fractions import Fraction
from typing import Any, Literal

from jaxcover.cutting_stock.foreign import SEVERAL_STOCKS, refuse_foreign
from jaxcover.cutting_stock.instance import MAX_ORDERS, Instance, decimal_text, order_fault
from jaxcover.cutting_stock.layouts import Layout, find_layout
from jaxcover.cutting_stock.lengths import Measure, Units, number_cells, units_of
from jaxcover.cutting_stock.text import Cell, Fault, Numbers, read_lines
from jaxcover.support.files import PathLike

_MARKS = {None: None, "point": ".", "comma": ","}
_HINT = ". If these are all pieces, pass --stock-length and put the header 'length' above them"


def read(
    path: PathLike,
    *,
    stock_length: Any = None,
    decimal: Literal["point", "comma"] | None = None,
    kerf: Any = 0,
) -> Instance:
    """Read Umetani's format, BPPLIB's, a CSV or TSV, or a list of lengths, told by content.

    Args:
        path: the file.
        stock_length: needed for a table or a list. As text it may have a unit, such as "2.4 m".
        decimal: the decimal mark, needed only where the file leaves `1,250` in doubt.
        kerf: the blade's width, which may have a unit too.

    A ValueError names the file, the line and the cause. Warnings name what was dropped, ignored or
    assumed.
    """
    if decimal not in _MARKS:
        raise ValueError(f"decimal must be 'point' or 'comma', not {decimal!r}")
    if isinstance(stock_length, list | tuple | set):
        raise ValueError(SEVERAL_STOCKS)
    given = None if stock_length is None else Measure.given(stock_length)
    if given is not None and given.value <= 0:
        raise ValueError(f"the stock length must be positive, not {decimal_text(given.value)}")
    blade, mark = Measure.given(kerf), _MARKS[decimal]
    try:
        lines = read_lines(path)
        refuse_foreign(lines, str(path))
        layout = find_layout(lines, mark, given.value if given else None)
        instance, notes = _instance(layout, given, blade, mark)
    except ValueError as error:
        raise ValueError(f"{path}{', ' if isinstance(error, Fault) else ': '}{error}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return instance


def _instance(
    layout: Layout, given: Measure | None, blade: Measure, mark: str | None
) -> tuple[Instance, list[str]]:
    cells = [layout.stock, layout.declared, *(cell for order in layout.orders for cell in order)]
    number = Numbers(number_cells(filter(None, cells)), mark, layout.point_is_usual)
    stock = Measure.read(layout.stock, number, "stock length") if layout.stock else given
    if stock is None:
        raise ValueError("a table or a list of lengths needs --stock-length")
    orders = _orders(layout, number)
    kept = {cell: Measure.read(cell, number, "length") for cell, demand in orders if demand}
    units = units_of(kept, layout.unit, stock if stock.unit or not given else given)
    stock_length = _stock_length(layout, stock, given, units)

    # Single pieces of one length, as in BPP, are one order. Lines with a demand stay apart.
    singles = not any(demand for _, demand in layout.orders)
    demands: dict[tuple[int, Fraction], Fraction] = collections.defaultdict(Fraction)
    for cell, demand in (order for order in orders if order[1]):
        length = kept[cell].to(units.common, units.bare)
        if fault := order_fault(stock_length, length, demand):
            raise Fault(cell.line, fault)
        demands[0 if singles else cell.line, length] += demand
        if len(demands) > MAX_ORDERS:
            raise Fault(cell.line, f"there are more orders than the limit of {MAX_ORDERS:,}")

    if layout.declared and number(layout.declared, "count") != len(layout.orders):
        cause = (
            f"the count is {layout.declared.text}, but {len(layout.orders)} lines of orders follow"
        )
        raise Fault(layout.declared.line, cause + _HINT * singles)
    if not demands:
        raise ValueError("there is no order with a demand above zero")
    if blade.value and not blade.unit and (stock.unit or units.common) != units.common:
        raise ValueError("the stock and the lengths differ in their units, so the kerf needs one")
    if blade.unit and not units.common:
        raise ValueError("the kerf has a unit, so the stock length needs one too")
    dropped = [cell.line for cell, demand in orders if not demand]
    notes = [f"line {line}: dropped an order with zero demand" for line in dropped[:10]]
    notes += [f"dropped {len(dropped) - 10} more orders with zero demand"] * (len(dropped) > 10)
    lengths, kerf = [length for _, length in demands], blade.to(units.common, units.common)
    instance = Instance(stock_length, lengths, demands.values(), kerf)
    return instance, [*layout.notes, *filter(None, [units.note]), *notes]


def _orders(layout: Layout, number: Numbers) -> list[tuple[Cell, Fraction]]:
    """Each length's cell and its demand. Of single pieces that read the same, the first has all."""
    repeats = collections.Counter(length.text for length, demand in layout.orders if not demand)
    orders = []
    for length, demand in layout.orders:
        if demand or length.text in repeats:
            Measure.read(length, number, "length")  # so that faults come in the file's order
            count = number(demand, "demand") if demand else Fraction(repeats.pop(length.text))
            orders.append((length, count))
    return orders


def _stock_length(layout: Layout, stock: Measure, given: Measure | None, units: Units) -> Fraction:
    length = stock.to(units.common, units.common)
    if layout.stock and length <= 0:
        raise Fault(layout.stock.line, f"the stock length {decimal_text(length)} is not positive")
    if layout.stock and given and given.to(units.common, units.common) != length:
        cause = f"the stock length here, {decimal_text(length)}, is not the one given"
        singles = not any(demand for _, demand in layout.orders)
        raise Fault(layout.stock.line, cause + _HINT * singles)
    return length
