"""Parse lengths as people write them in a cut list: `700 mm`, `31 1/2`, `2' 6"`.

A cut list is a file that gives a cutting-stock instance: the lengths and quantities of the pieces
to cut from stock of one length.

A length is read in two steps, because its decimal mark ("." or ",") is known only once the whole
file has been seen. `split_length` first cuts the text into `LengthPart`s: one, or two for feet and
inches. A part has a `number`, which is still text, a `fraction` to add to it, and a `unit`. A
`Length` is then their exact `value` with its `unit`. Finally `choose_units` picks the one unit in
which the instance holds all its lengths, including the stock's.

A `Cell` is the text of one field of the file, with its line number, and a `LineError` is a
ValueError that names a line. A `NumberReader` reads all numbers of a file with one decimal mark.

A unit is one of "mm", "cm", "m", "in" and "ft". A bare length is one that is written without a
unit. The reader of cut lists calls this module, and so does the command line for its options.
"""

import functools
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

from jaxcover.cutting_stock.instance import as_fraction
from jaxcover.cutting_stock.text import Cell, LineError, NumberReader, is_number, quoted

_MICRONS_PER_UNIT = {"mm": 1_000, "cm": 10_000, "in": 25_400, "ft": 304_800, "m": 1_000_000}
_INCHES_PER_FOOT = 12
_IMPERIAL_UNITS = {"in", "ft"}
_UNIT_IN_WORDS = {"mm": "mm", "cm": "cm", "in": "inches", "ft": "feet", "m": "metres"}
_UNIT_SPELLINGS = {
    "mm": r"mm|millimet(?:er|re)s?",
    "cm": r"cm|centimet(?:er|re)s?",
    "m": r"m|met(?:er|re)s?",
    "in": r"in\.?|inch(?:es)?|\"|''",
    "ft": r"ft\.?|feet|foot|'",
}
_ANY_UNIT = "|".join(_UNIT_SPELLINGS.values())
_AMOUNT_WITH_UNIT = re.compile(rf"(?P<amount>.*?\d[.,]?) ?(?P<unit>{_ANY_UNIT})", re.IGNORECASE)
_FEET_AND_INCHES = re.compile(
    rf"(?P<feet>\d+) ?(?:{_UNIT_SPELLINGS['ft']})[ -]*(?P<inches>\d.*)", re.IGNORECASE
)
_MIXED_FRACTION = re.compile(
    r"(?:(?P<integer>\d+)[ -])?(?P<numerator>\d{1,3})/(?P<denominator>\d{1,3})"
)
_LARGEST_DENOMINATOR = 128
_LONGEST_LENGTH = 60  # characters
_SYMBOLS_TO_ASCII = str.maketrans(
    {
        "\N{PRIME}": "'",
        "\N{DOUBLE PRIME}": '"',
        "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
        "\N{FRACTION SLASH}": "/",
        "\N{VULGAR FRACTION ONE QUARTER}": " 1/4",
        "\N{VULGAR FRACTION ONE HALF}": " 1/2",
        "\N{VULGAR FRACTION THREE QUARTERS}": " 3/4",
        "\N{VULGAR FRACTION ONE EIGHTH}": " 1/8",
        "\N{VULGAR FRACTION THREE EIGHTHS}": " 3/8",
        "\N{VULGAR FRACTION FIVE EIGHTHS}": " 5/8",
        "\N{VULGAR FRACTION SEVEN EIGHTHS}": " 7/8",
    }
)
_LIST_SEPARATOR = re.compile(r"\s*[,;/|+&]\s*|\s+(?:and\s+|or\s+)?(?=\d)")
_FOUR_DIGITS_AFTER_COMMA = re.compile(r"\d+,\d{4,}\D*")


class LengthPart(NamedTuple):
    """`number + fraction` of a unit. The number is text, as its decimal mark is not known yet."""

    number: str
    fraction: Fraction = Fraction(0)
    unit: str | None = None


def unit_named(text: str) -> str | None:
    """Return the unit that the text spells, such as "in" for `Inches` or `"`, or else None.

    Callers use it to recognise the unit after a number, in a heading, or in a cell of its own.
    """
    for unit, spellings in _UNIT_SPELLINGS.items():
        if re.fullmatch(spellings, text, re.IGNORECASE):
            return unit
    return None


def split_length(text: str) -> list[LengthPart]:
    """Return a length's parts: one, or feet and inches. There are none if the text is no length.

    Unicode's marks for feet and inches, and its one-character fractions, are first spelt in ASCII.
    """
    if is_number(text):
        return [LengthPart(text)]
    text = " ".join(text.translate(_SYMBOLS_TO_ASCII).split())
    if len(text) > _LONGEST_LENGTH:
        return []
    part = _parse_part(text)
    if part is not None:
        return [part]

    match = _FEET_AND_INCHES.fullmatch(text)
    if match is None:
        return []
    inches = _parse_part(match["inches"])
    if inches is None or inches.unit not in (None, "in"):
        return []
    return [LengthPart(match["feet"], unit="ft"), inches._replace(unit="in")]


def _parse_part(text: str) -> LengthPart | None:
    """Parse a number or a mixed fraction such as `31 1/2`, with or without a unit after it.

    It returns None for any other text. That includes an improper fraction or one with a large
    denominator, such as `3/2` or `100/250`, in which the slash more likely separates two numbers.
    """
    unit = None
    with_unit = _AMOUNT_WITH_UNIT.fullmatch(text)
    if with_unit:
        text = with_unit["amount"]
        unit = unit_named(with_unit["unit"])
    if is_number(text):
        return LengthPart(text, unit=unit)

    mixed = _MIXED_FRACTION.fullmatch(text)
    if mixed is None:
        return None
    numerator = int(mixed["numerator"])
    denominator = int(mixed["denominator"])
    if not numerator < denominator <= _LARGEST_DENOMINATOR:
        return None
    return LengthPart(mixed["integer"] or "0", Fraction(numerator, denominator), unit)


@functools.lru_cache(maxsize=8192)
def is_length(text: str) -> bool:
    """Return whether the text is one length. A number without a unit counts as one.

    The reader uses this to tell the lines that list pieces from a file's title and column headers,
    and the command line to check its options.
    """
    return bool(split_length(text))


def is_list_of_lengths(text: str) -> bool:
    """Return whether a text that should be one stock length is a list of several instead.

    `3000,4500` could be read as 3000.45, but with four digits after the comma it counts as a list.
    Only one stock length is supported, so callers refuse a list and do not misread it.
    """
    items = _LIST_SEPARATOR.split(text.strip())
    if len(items) == 1 or not all(map(is_length, items)):
        return False
    return bool(_FOUR_DIGITS_AFTER_COMMA.fullmatch(text.strip())) or not is_length(text)


def numbers_in(cells: Iterable[Cell]) -> list[Cell]:
    """Return the numbers in these cells, without units or fractions. Repeated cells count once.

    A `NumberReader` finds the file's decimal mark from them. A cell that is no length is passed on
    as it is, and is refused when it is read.
    """
    distinct_cells = {cell.text: cell for cell in cells}
    numbers = []
    for cell in distinct_cells.values():
        for part in split_length(cell.text) or [LengthPart(cell.text)]:
            numbers.append(Cell(cell.line, part.number))
    return numbers


class Length(NamedTuple):
    """An exact length, and its unit, which is None if the length is bare."""

    value: Fraction
    unit: str | None

    @classmethod
    def from_argument(cls, value: Any) -> "Length":
        """Read a length that a user passes, such as the stock's, and not one from a file.

        It is a number, or text with a decimal point and perhaps a unit.
        """
        parts = split_length(value.strip()) if isinstance(value, str) else []
        if not parts:
            return cls(as_fraction(value), unit=None)
        return _sum_of_parts(parts, [as_fraction(part.number) for part in parts])

    @classmethod
    def from_cell(cls, cell: Cell, numbers: NumberReader, what: str) -> "Length":
        """Read the length in a cell of a file, or raise a `LineError` if it is none.

        `what` names the cell's content in the error message, such as "stock length".
        """
        # A text that is no length goes to `numbers` as it is, which refuses it.
        parts = split_length(cell.text) or [LengthPart(cell.text)]
        values = [numbers.read(Cell(cell.line, part.number), what) for part in parts]
        return _sum_of_parts(parts, values)

    def in_unit(self, unit: str | None, if_bare: str | None) -> Fraction:
        """Return the length's value in `unit`, taking a bare length to be in the unit `if_bare`.

        The value stays as it is where either unit is unknown.
        """
        own_unit = self.unit or if_bare
        if own_unit is None or unit is None:
            return self.value
        return self.value * _MICRONS_PER_UNIT[own_unit] / _MICRONS_PER_UNIT[unit]


def _sum_of_parts(parts: list[LengthPart], numbers: list[Fraction]) -> Length:
    """Return the length of one part, or of feet and inches, given the value of each `number`.

    The caller has read `numbers` from the parts' texts, with the right decimal mark. Feet and
    inches give a length in inches.
    """
    amounts = [number + part.fraction for number, part in zip(numbers, parts, strict=True)]
    if len(parts) == 1:
        return Length(amounts[0], parts[0].unit)
    feet, inches = amounts
    return Length(_INCHES_PER_FOOT * feet + inches, "in")


class LengthUnits(NamedTuple):
    """The units of a cut list. Both are None if it names no unit at all.

    Attributes:
        common: the unit to which all lengths are converted. A bare stock length is in it too.
        bare: the unit of the pieces whose length is bare.
        note: tells the user of a unit that was assumed, and is empty if none was.
    """

    common: str | None
    bare: str | None
    note: str = ""


def choose_units(
    pieces: dict[Cell, Length], heading_unit: str | None, stock: Length
) -> LengthUnits:
    """Choose the unit of the instance and that of its bare lengths.

    It raises a ValueError if the unit of a piece or of the stock is in doubt. The result has the
    unit to which all lengths are converted (`common`), that of the bare pieces (`bare`), and a
    `note` that warns the user of any unit that was assumed.

    Args:
        pieces: the length of each piece, by the cell from which it was read.
        heading_unit: the unit that the table's header gives for the lengths, if any.
        stock: the stock length.
    """
    written_units = {length.unit for length in pieces.values() if length.unit}
    bare_cells = [cell for cell, length in pieces.items() if length.unit is None]
    bare_unit = heading_unit or _unit_suggested_by(written_units)
    if bare_cells and written_units and not bare_unit:
        cell = bare_cells[0]
        raise LineError(
            cell.line,
            f"{quoted(cell.text)} has no unit, and other lengths are in {_in_words(written_units)}",
        )

    piece_units = set(written_units)
    if bare_cells and bare_unit:
        piece_units.add(bare_unit)

    if stock.unit:
        if piece_units:
            return LengthUnits(common=_common_unit(piece_units | {stock.unit}), bare=bare_unit)
        note = f"the lengths have no unit, so they are read in {_UNIT_IN_WORDS[stock.unit]}"
        return LengthUnits(common=stock.unit, bare=stock.unit, note=note)

    if len(piece_units) > 1 and piece_units != _IMPERIAL_UNITS:
        raise ValueError(
            f"the lengths are in {_in_words(piece_units)}: "
            "give the stock length with its unit, such as 2400mm"
        )
    if not written_units:
        return LengthUnits(common=bare_unit, bare=bare_unit)
    common_unit = _common_unit(piece_units)
    note = f"the stock length is read in {_UNIT_IN_WORDS[common_unit]}"
    return LengthUnits(common=common_unit, bare=bare_unit, note=note)


def _unit_suggested_by(written_units: set[str]) -> str | None:
    """Return the unit of a bare length among lengths in these units, or None if it is in doubt.

    A user may write the unit on only some lines of a cut list. Among both feet and inches, a bare
    length is taken to be in inches.
    """
    if written_units == _IMPERIAL_UNITS:
        return "in"
    if len(written_units) == 1 and written_units != {"ft"}:  # among feet, it may be inches
        (unit,) = written_units
        return unit
    return None


def _common_unit(units: set[str]) -> str:
    """Return a unit to which lengths in all these units convert as terminating decimals.

    That is the smallest of them, or millimetres if metric and imperial units are mixed.
    """
    has_imperial = bool(units & _IMPERIAL_UNITS)
    has_metric = bool(units - _IMPERIAL_UNITS)
    if has_imperial and has_metric:
        return "mm"
    return min(units, key=_MICRONS_PER_UNIT.__getitem__)


def _in_words(units: set[str]) -> str:
    """Return units as an error message lists them, such as "inches and mm"."""
    return " and ".join(_UNIT_IN_WORDS[unit] for unit in sorted(units))
