"""Read a cutting-stock file in any of the formats that users have."""

import collections
import warnings
from fractions import Fraction
from typing import Any, Literal

from jaxcover.cutting_stock.instance import MAX_ORDERS, Instance, decimal_text, exact, order_fault
from jaxcover.cutting_stock.layouts import Layout, find_layout
from jaxcover.cutting_stock.text import Fault, Numbers, read_lines
from jaxcover.support.files import PathLike

_MARKS = {None: None, "point": ".", "comma": ","}


def read(
    path: PathLike, *, stock_length: Any = None, decimal: Literal["point", "comma"] | None = None
) -> Instance:
    """Read Umetani's format, BPPLIB's CSP or BPP format, or a CSV or TSV, told by content.

    Args:
        path: the file.
        stock_length: needed for a table, which holds only lengths and demands.
        decimal: the decimal mark, needed only where the file leaves `1,250` in doubt.

    A ValueError names the file, the line and the cause. An order with zero demand is dropped
    with a warning.
    """
    if decimal not in _MARKS:
        raise ValueError(f"decimal must be 'point' or 'comma', not {decimal!r}")
    given = None if stock_length is None else exact(stock_length)
    if given is not None and given <= 0:
        raise ValueError(f"the stock length must be positive, not {decimal_text(given)}")
    try:
        mark = _MARKS[decimal]
        instance, notes = _instance(find_layout(read_lines(path), mark), given, mark)
    except ValueError as error:
        raise ValueError(f"{path}{', ' if isinstance(error, Fault) else ': '}{error}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return instance


def _instance(
    layout: Layout, given: Fraction | None, mark: str | None
) -> tuple[Instance, list[str]]:
    cells = [layout.stock, layout.declared, *(cell for order in layout.orders for cell in order)]
    number = Numbers(filter(None, cells), mark, layout.point_is_usual)
    stock = given
    if layout.stock:
        stock = number(layout.stock, "stock length")
        if stock <= 0:
            raise Fault(
                layout.stock.line, f"the stock length {decimal_text(stock)} is not positive"
            )
        if given not in (None, stock):
            raise Fault(
                layout.stock.line,
                f"the stock length here, {decimal_text(stock)}, is not the one given",
            )
    if stock is None:
        raise ValueError("a table of lengths and demands needs --stock-length")

    # Single pieces of one length, as in BPP, are one order. Lines with a demand stay apart.
    repeats = collections.Counter(length.text for length, demand in layout.orders if not demand)
    demands: dict[tuple[int, Fraction], Fraction] = collections.defaultdict(Fraction)
    dropped = []
    for length_cell, demand_cell in layout.orders:
        if not demand_cell and length_cell.text not in repeats:
            continue
        length = number(length_cell, "length")
        demand = (
            number(demand_cell, "demand")
            if demand_cell
            else Fraction(repeats.pop(length_cell.text))
        )
        if demand == 0:
            dropped.append(length_cell.line)
            continue
        if fault := order_fault(stock, length, demand):
            raise Fault(length_cell.line, fault)
        demands[length_cell.line if demand_cell else 0, length] += demand
        if len(demands) > MAX_ORDERS:
            raise Fault(length_cell.line, f"there are more orders than the limit of {MAX_ORDERS:,}")

    if layout.declared and number(layout.declared, "count") != len(layout.orders):
        cause = (
            f"the count is {layout.declared.text}, but {len(layout.orders)} lines of orders follow"
        )
        raise Fault(layout.declared.line, cause)
    if not demands:
        raise ValueError("there is no order with a demand above zero")
    notes = [f"line {line}: dropped an order with zero demand" for line in dropped[:10]]
    notes += [f"dropped {len(dropped) - 10} more orders with zero demand"] * (len(dropped) > 10)
    instance = Instance(stock, [length for _, length in demands], demands.values())
    return instance, [*filter(None, [layout.note]), *notes]
