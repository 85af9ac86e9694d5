"""Formats that hold cutting stock but are not read, so that each is refused by name."""

import re

from jaxcover.cutting_stock.text import Line

READ = "Umetani's format, BPPLIB's, a CSV or TSV of lengths and demands, or a list of lengths"
SEVERAL_STOCKS = "several stock lengths are not supported: all stock must have one length"

_JSON = re.compile(r"""\s*(\{\s*("[^"]*"\s*:|\})|\[\s*[\[{\]]|\[[\s\d.,eE+-]+\]\s*$)""")
_AMPL = re.compile(r"^\s*(param|set)\b[^;]{0,500}?:=", re.MULTILINE)


def refuse_foreign(lines: list[Line], name: str) -> None:
    text = "\n".join(line.text for line in lines)
    formats = {
        "JSON": _JSON.match(text),
        "AMPL data": _AMPL.search(text),
        "VPSolver's .vbp or .mvp format": name.lower().endswith((".vbp", ".mvp")) or _is_vbp(lines),
    }
    for what, found in formats.items():
        if found:
            raise ValueError(f"this is {what}, which is not read: use {READ}")


def _is_vbp(lines: list[Line]) -> bool:
    """The dimensions, a capacity in each, the number of items, and their sizes and demands."""
    if len(lines) < 4 or not all(re.fullmatch(r"[\d\s]+", line.text) for line in lines[:4]):
        return False
    dimensions, capacities, count, *items = (line.text.split() for line in lines)
    return (
        dimensions == [str(len(capacities))]
        and count == [str(len(items))]
        and all(len(item) == len(capacities) + 1 for item in items)
    )
