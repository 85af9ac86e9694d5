"""What the columns of a table hold, by their headings."""

import itertools
import re
import string
import unicodedata

from jaxcover.cutting_stock.foreign import SEVERAL_STOCKS
from jaxcover.cutting_stock.lengths import is_length, parts_of, unit_named
from jaxcover.cutting_stock.text import Fault, shown

# Earlier groups win, so a sheet with both a length and a width is cut by its length.
_NAMES = {
    "length": (
        "length len lange laenge longueur longitud largo lunghezza",
        "width size breite",
        "l w",
        "x",
    ),
    "demand": (
        "demand bedarf",
        "quantity qty menge anzahl quantite cantidad",
        "count pieces pcs amount",
        "d q",
        "copies",
    ),
}
_NOT_AN_ORDER = {"stock", "total", "roll", "sum", "max", "min"}
_PLURALS = {"pcs", "pieces", "copies", "species", "status", "thickness"}  # kept as they are
_UNIT_WORDS = {"mm", "cm", "m", "in", "inch", "inche", "ft", "feet"}
_LETTERS = set(string.ascii_lowercase)  # these name a column only by themselves
_DIVIDING = {
    *("material", "materiau", "materiale", "werkstoff", "wood", "species", "timber", "alloy"),
    *("grade", "quality", "section", "profile", "profil", "querschnitt", "type", "colour", "color"),
    *("finish", "width", "height", "thickness", "depth", "diameter", "dia", "gauge", "size", "y"),
    *("breite", "hohe", "dicke", "largeur", "epaisseur"),
}
_ENABLING = {"enabled", "enable", "active", "include", "included", "use", "actif", "aktiv"}
_DISABLING = {"disabled", "inactive", "exclude", "excluded", "skip", "ignore", "done", "cancelled"}
_YES = {"true", "yes", "y", "x", "1", "on", "ja", "oui", "wahr", "vrai"}
_NO = {"false", "no", "n", "", "0", "off", "nein", "non", "falsch", "faux"}

Table = list[tuple[int, list[str]]]
"""Each record's line and cells."""


def _words(heading: str) -> set[str]:
    bare = re.sub(r"\(.*?\)|\[.*?\]", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    ascii_only = unicodedata.normalize("NFKD", bare.casefold()).encode("ascii", "ignore").decode()
    return {
        word if word in _PLURALS else word.removesuffix("s")
        for word in re.findall(r"[a-z]+", ascii_only)
    }


def order_columns(number: int, headings: list[str]) -> tuple[int, int] | None:
    """Which headings name the length and the demand."""
    words = [_words(heading) for heading in headings]
    found = []
    for groups in _NAMES.values():
        names = [set(group.split()) for group in groups]
        whole = [[i for i, w in enumerate(words) if len(w) == 1 and w <= group] for group in names]
        partly = [
            [i for i, w in enumerate(words) if w & group - _LETTERS and not w & _NOT_AN_ORDER]
            for group in names
        ]
        found.append(next(filter(None, itertools.chain(*zip(whole, partly, strict=True))), []))
    if not all(found) or set(found[0]) & set(found[1]):
        return None
    for what, columns in zip(_NAMES, found, strict=True):
        if len(columns) > 1:
            both = " and ".join(shown(headings[i]) for i in columns[:2])
            raise Fault(number, f"the columns {both} could both be the {what}: rename one")
    return found[0][0], found[1][0]


def lone_length_column(headings: list[str]) -> int | None:
    """The one heading that says "length" and no more, in a table that may have no demands."""
    lengths = set(_NAMES["length"][0].split())
    words = [_words(heading) - _UNIT_WORDS for heading in headings]
    found = [i for i, own in enumerate(words) if len(own) == 1 and own <= lengths]
    return found[0] if len(found) == 1 else None


def unit_in(heading: str) -> str | None:
    """The unit of `Length (mm)`, `length_mm` or `Length in cm`."""
    words = re.findall(r"[a-z]+|[\"']", heading.lower())
    return unit_named(words[-1]) if len(words) > 1 else None


def unit_column(headings: list[str], table: Table) -> int | None:
    """The column that gives each length's unit."""
    for i, heading in enumerate(headings):
        named = _words(heading) & {"unit", "uom", "einheit", "unite"}
        if named and any(map(unit_named, _values(table, i))):
            return i
    return None


def has_other_numbers(headings: list[str], table: Table, column: int) -> bool:
    """Whether some other column could be a demand under a name that we do not know."""
    others = (i for i in range(len(headings)) if i != column)
    return any(is_length(value) for i in others for value in _values(table, i))


def notes_on_the_rest(headings: list[str], table: Table, used: tuple[int | None, ...]) -> list[str]:
    """Name the ignored columns that seem to matter, and refuse one with several stock lengths."""
    notes = []
    for i, heading in enumerate(headings):
        if i in used:
            continue
        words, values = _words(heading), _values(table, i)
        if words & {"stock", "roll", "bar"} and words & set(" ".join(_NAMES["length"][:2]).split()):
            if len({tuple(parts_of(value)) for value in values if is_length(value)}) > 1:
                raise Fault(
                    table[0][0], f"the column {shown(heading)} varies, and {SEVERAL_STOCKS}"
                )
        elif words & _DIVIDING and len(values) > 1:
            notes.append(
                f"the column {shown(heading)} is ignored, though it varies: "
                "all orders are cut from the same stock"
            )
        elif _may_disable(words, values):
            notes.append(f"the column {shown(heading)} is ignored: every order is cut")
    return notes


def _may_disable(words: set[str], values: set[str]) -> bool:
    if words & _ENABLING:
        return not values <= _YES
    if words & _DISABLING:
        return not values <= _NO
    return values in ({"true", "false"}, {"yes", "no"}) or ("status" in words and len(values) > 1)


def _values(table: Table, column: int) -> set[str]:
    return {cells[column].casefold() if column < len(cells) else "" for _, cells in table}
