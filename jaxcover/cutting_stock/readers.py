"""Read a cutting-stock instance from a cut list, in any of the formats that users have.

A cut list has orders, each of which is a length and its demand, the number of such pieces. Some
lists have no demands, and each of their lines is a single piece. The length of the stock comes from
the file or from the user, who may also give a kerf, the width that the blade loses between pieces.

`read` splits the file into lines and has `find_layout` return a `Layout`, which points at the cells
that hold these numbers: `orders`, `stock`, and `declared_count`, which is the number of orders that
the file announces. A `Cell` is a field's text with its line number. This module then reads the
cells, converts all lengths to one unit, checks the orders, and builds the `Instance`. What is in
doubt raises a ValueError, and a `LineError` is one that names a line. What was dropped, ignored or
assumed gives a note, which becomes a warning.

A `NumberReader` reads all numbers of a file with one decimal mark, "." or ",". A `Length` is an
exact `value` with its `unit`, and is bare if it has none. `LengthUnits` has the `common` unit to
which all lengths are converted, and the unit that `bare` pieces are taken to be in. A
`_ParsedOrder` is an order's length and demand before they are converted and checked, with its
length's `cell`. A label is the user's name for an order.
"""

import collections
import warnings
from fractions import Fraction
from typing import Any, Literal, NamedTuple

from jaxcover.cutting_stock.instance import (
    MAX_ORDERS,
    Instance,
    decimal_text,
    why_order_is_invalid,
)
from jaxcover.cutting_stock.layouts import find_layout, refuse_unsupported_formats
from jaxcover.cutting_stock.lengths import Length, LengthUnits, choose_units, numbers_in
from jaxcover.cutting_stock.tables import MAX_ORDER_LINES, TOO_MANY_ORDERS, GivenHeadings, Layout
from jaxcover.cutting_stock.text import SEVERAL_STOCKS, Cell, LineError, NumberReader, read_lines
from jaxcover.support.files import PathLike

_DECIMAL_MARKS = {None: None, "point": ".", "comma": ","}
_MAX_NOTES_ON_ZERO_DEMANDS = 10


def read(
    path: PathLike,
    *,
    stock_length: Any = None,
    decimal: Literal["point", "comma"] | None = None,
    kerf: Any = 0,
    length_column: str | None = None,
    count_column: str | None = None,
    label_column: str | None = None,
) -> Instance:
    """Read a cutting-stock instance from a file, whose format is told by its content.

    The formats are those of Umetani's and BPPLIB's benchmark instances, a CSV or TSV table, and a
    list of lengths.

    Args:
        path: the file.
        stock_length: needed for a table or a list. As text it may have a unit, such as "2.4 m".
        decimal: the decimal mark, needed only if the file does not show whether `1,250` means 1.25
            or 1250.
        kerf: the blade's width, which may have a unit too.
        length_column, count_column: the headings of a table's lengths and demands, where they are
            not recognised.
        label_column: the heading of the orders' names, which become the instance's `labels`.

    A ValueError names the file, the line and the cause. Warnings name what was dropped, ignored or
    assumed.
    """
    if decimal not in _DECIMAL_MARKS:
        raise ValueError(f"decimal must be 'point' or 'comma', not {decimal!r}")
    decimal_mark = _DECIMAL_MARKS[decimal]
    given_stock = _parse_stock_argument(stock_length)
    given_kerf = Length.from_argument(kerf)
    given_headings = GivenHeadings(length=length_column, demand=count_column, label=label_column)

    try:
        lines = read_lines(path)
        refuse_unsupported_formats(lines, str(path))
        stock_value = None if given_stock is None else given_stock.value
        layout = find_layout(lines, decimal_mark, stock_value, given_headings)
        instance, notes = _build_instance(layout, given_stock, given_kerf, decimal_mark)
    except LineError as error:
        raise ValueError(f"{path}, {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return instance


def _parse_stock_argument(stock_length: Any) -> Length | None:
    """Return the stock length that the user gave, if any. It must be one positive length."""
    if stock_length is None:
        return None
    if isinstance(stock_length, list | tuple | set):
        raise ValueError(SEVERAL_STOCKS)
    stock = Length.from_argument(stock_length)
    if stock.value <= 0:
        raise ValueError(f"the stock length must be positive, not {decimal_text(stock.value)}")
    return stock


class _ParsedOrder(NamedTuple):
    """An order as the file has it: not yet checked, and with its length in its own unit.

    Attributes:
        cell: the cell from which the length was read.
    """

    cell: Cell
    length: Length
    demand: Fraction


class _OrderKey(NamedTuple):
    """What makes an order distinct. `line` is None for single pieces, so that equal ones merge."""

    line: int | None
    length: Fraction
    label: str


def _build_instance(
    layout: Layout, given_stock: Length | None, kerf: Length, decimal_mark: str | None
) -> tuple[Instance, list[str]]:
    """Read and check the numbers in a `Layout`'s cells, and return the instance with its notes.

    Args:
        given_stock: the stock length that the user gave. The file's own must agree with it.
        decimal_mark: "." or "," if the user gave it, and otherwise None.
    """
    numbers = _number_reader(layout, decimal_mark)
    if layout.stock is not None:
        stock = Length.from_cell(layout.stock, numbers, "stock length")
    elif given_stock is not None:
        stock = given_stock
    else:
        raise ValueError("a table or a list of lengths needs --stock-length")

    all_orders = _parse_orders(layout, numbers)
    # `_notes_on_totals` warns of an order that looks like a spreadsheet's sum of the others.
    notes = [*layout.notes, *_notes_on_totals(layout, all_orders)]
    orders = [order for order in all_orders if order.demand != 0]

    # If the file's stock length has no unit, the user's may supply one.
    stock_with_unit = stock if stock.unit or given_stock is None else given_stock
    piece_lengths = {order.cell: order.length for order in orders}
    # `layout.unit` is the one that the header gives for the lengths, if any.
    units = choose_units(piece_lengths, layout.unit, stock_with_unit)
    stock_length = stock.in_unit(units.common, if_bare=units.common)
    _check_stock_in_file(layout, stock_length, given_stock, units)

    demand_by_order = _checked_demands(layout, orders, stock_length, units)
    _check_declared_count(layout, numbers)
    if not demand_by_order:
        raise ValueError("there is no order with a demand above zero")
    instance = Instance(
        stock=stock_length,
        lengths=[order.length for order in demand_by_order],
        demands=demand_by_order.values(),
        kerf=_kerf_in_common_unit(kerf, stock, units),
        labels=[order.label for order in demand_by_order] if layout.labels else None,
    )

    if units.note:  # a unit had to be assumed
        notes.append(units.note)
    notes += _notes_on_zero_demands(all_orders)
    return instance, notes


def _number_reader(layout: Layout, decimal_mark: str | None) -> NumberReader:
    """Return a `NumberReader` for a `Layout`'s numbers, from which it infers the decimal mark.

    `decimal_mark` is the one that the user named, if any. `is_point_usual` says whether the file's
    format makes `1.250` mean 1.25 where no other number decides that.
    """
    cells = [layout.stock, layout.declared_count]
    for order in layout.orders:
        cells += [order.length, order.demand]
    present = [cell for cell in cells if cell is not None]
    # `numbers_in` splits the cells into plain numbers, without units or fractions.
    return NumberReader(numbers_in(present), decimal_mark, layout.is_point_usual)


def _parse_orders(layout: Layout, numbers: NumberReader) -> list[_ParsedOrder]:
    """Read each order's length and demand, line by line, so that the first error is reported.

    Single pieces with the same text and label become one order, on the line of the first. A long
    list of pieces is thus parsed only once for each distinct length. `layout.labels` has each
    order's label by its line number, and a single piece has no `demand` cell.
    """
    labels = layout.labels or {}
    pieces = [(order.length.text, labels.get(order.length.line)) for order in layout.orders]
    count_by_unparsed_piece = collections.Counter(pieces)
    orders = []
    for cells, piece in zip(layout.orders, pieces, strict=True):
        if cells.demand is None and piece not in count_by_unparsed_piece:
            continue
        length = Length.from_cell(cells.length, numbers, "length")
        if cells.demand is None:
            demand = Fraction(count_by_unparsed_piece.pop(piece))
        else:
            demand = numbers.read(cells.demand, "demand")
        orders.append(_ParsedOrder(cell=cells.length, length=length, demand=demand))
        if len(orders) > MAX_ORDER_LINES:
            raise LineError(cells.length.line, TOO_MANY_ORDERS)
    return orders


def _notes_on_totals(layout: Layout, orders: list[_ParsedOrder]) -> list[str]:
    """Return a note if the last or the first order looks like the total of all the others.

    Its length is then the sum of the others' lengths or of their lengths times their demands, and
    its demand is the sum of theirs. That can be chance, so it is still read as an order. But if it
    is also the only line with fewer filled cells, as when a spreadsheet's total has no part name,
    it raises a `LineError`.
    """
    if layout.declared_count is not None or len(orders) < 3:
        return []
    total_length = sum(order.length.value for order in orders)
    total_demand = sum(order.demand for order in orders)
    total_length_times_demand = sum(order.length.value * order.demand for order in orders)

    for order in (orders[-1], orders[0]):
        length = order.length.value
        other_lengths = total_length - length
        others_length_times_demand = total_length_times_demand - length * order.demand
        if length not in (other_lengths, others_length_times_demand):
            continue
        has_demands = not layout.lists_single_pieces
        if has_demands and order.demand != total_demand - order.demand:
            continue
        line = order.cell.line
        # `unnamed_lines` has the first or last line, if that has fewer filled cells than the rest.
        if line in layout.unnamed_lines:
            raise LineError(line, "this has no name, and is the sum of the others: remove the line")
        if has_demands:
            return [f"line {line} is read as an order, though it is the sum of the others"]
    return []


def _check_stock_in_file(
    layout: Layout, stock_length: Fraction, given_stock: Length | None, units: LengthUnits
) -> None:
    """Raise a `LineError` if the file has a stock length that is not positive, or not the user's.

    `stock_length` is the file's, converted to the common unit. `given_stock` is the user's, if any.
    If the two differ, we cannot tell which is meant.
    """
    if layout.stock is None:
        return
    line = layout.stock.line
    if stock_length <= 0:
        raise LineError(line, f"the stock length {decimal_text(stock_length)} is not positive")
    if given_stock is None:
        return
    if given_stock.in_unit(units.common, if_bare=units.common) != stock_length:
        cause = f"the stock length here, {decimal_text(stock_length)}, is not the one given"
        raise LineError(line, _with_hint_if_only_lengths(cause, layout))


def _checked_demands(
    layout: Layout, orders: list[_ParsedOrder], stock_length: Fraction, units: LengthUnits
) -> dict[_OrderKey, Fraction]:
    """Convert each order to the common unit, check it, and return the demand of each distinct one.

    Single pieces of one length and label are one order, even if they are spelt differently. Each
    line that has a demand is an order of its own. The keys of the result have the lengths and the
    labels for the `Instance`, and the line number of an order that has a demand.
    """
    labels = layout.labels or {}
    merges_lines = layout.lists_single_pieces
    demands: dict[_OrderKey, Fraction] = collections.defaultdict(Fraction)
    for order in orders:
        line = order.cell.line
        length = order.length.in_unit(units.common, if_bare=units.bare)
        cause = why_order_is_invalid(stock_length, length, order.demand)
        if cause:
            raise LineError(line, cause)
        key = _OrderKey(
            line=None if merges_lines else line, length=length, label=labels.get(line, "")
        )
        demands[key] += order.demand
        if len(demands) > MAX_ORDERS:
            raise LineError(line, TOO_MANY_ORDERS)
    return demands


def _check_declared_count(layout: Layout, numbers: NumberReader) -> None:
    """Raise a `LineError` if the file declares a number of orders, and has another number.

    A mismatch suggests that the file is cut short, or that its format was misread.
    """
    count = layout.declared_count
    if count is not None and numbers.read(count, "count") != len(layout.orders):
        cause = f"the count is {count.text}, but {len(layout.orders)} lines of orders follow"
        raise LineError(count.line, _with_hint_if_only_lengths(cause, layout))


def _with_hint_if_only_lengths(cause: str, layout: Layout) -> str:
    """Add advice to an error about a file's count or stock length, if it has only single pieces.

    Such a file may be just a list of lengths, whose first two were taken for the count and the
    stock length. `cause` is the error's message.
    """
    if not layout.lists_single_pieces:
        return cause
    return (
        f"{cause}. If these are all pieces, pass --stock-length and put the header 'length' "
        "above them"
    )


def _kerf_in_common_unit(kerf: Length, stock: Length, units: LengthUnits) -> Fraction:
    """Return the kerf in the common unit, or raise a ValueError if the kerf's unit is in doubt.

    A bare kerf is in doubt if the stock's unit is not the common one, since it could be in either.
    A kerf with a unit cannot be converted if no other length has one.
    """
    is_stock_converted = stock.unit is not None and stock.unit != units.common
    if kerf.value and not kerf.unit and is_stock_converted:
        raise ValueError("the stock and the lengths differ in their units, so the kerf needs one")
    if kerf.unit and not units.common:
        raise ValueError("the kerf has a unit, so the stock length needs one too")
    return kerf.in_unit(units.common, if_bare=units.common)


def _notes_on_zero_demands(orders: list[_ParsedOrder]) -> list[str]:
    """Return notes that say which orders were dropped for a demand of zero, naming a few lines."""
    lines = [order.cell.line for order in orders if order.demand == 0]
    listed = lines[:_MAX_NOTES_ON_ZERO_DEMANDS]
    notes = [f"line {line}: dropped an order with zero demand" for line in listed]
    if len(lines) > len(listed):
        notes.append(f"dropped {len(lines) - len(listed)} more orders with zero demand")
    return notes
