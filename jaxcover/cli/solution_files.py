"""Read and write a model's solution in SCIP's format: a name and a value on each line.

A variable that is left out is zero. Gurobi's `.sol` files and MIPLIB's differ only in their
headers, so they are read too.
"""

import argparse
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcover.support.files import PathLike

_MAX_LINE_LENGTH = 65_536
_COST_LINE = re.compile(r"objective value:|=obj=|#\s*objective value", re.IGNORECASE)
_IGNORED_LINE = re.compile(r"$|#|solution status:", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COST_COLUMN = re.compile(r"\s\(obj:[^)]*\)$")


def add_solution(parser: argparse.ArgumentParser) -> None:
    about = "save the best solution, in SCIP's format"
    parser.add_argument("--solution", metavar="OUT", help=about)


def add_start(parser: argparse.ArgumentParser) -> None:
    about = "a known solution of the model, as --solution saves one. It is checked, and never lost"
    parser.add_argument("--start", metavar="FILE", help=about)


def save_solution(path: str, variables: list[Any], values: Iterable[float], cost: float) -> None:
    """Write the nonzero values as SCIP does, but with all their digits."""
    from jaxcover.support import files

    lines = [f"objective value: {float(cost)!r:>36}"]
    for variable, value in zip(variables, values, strict=False):
        if value:
            lines.append(
                f"{variable.name:<32} {float(value)!r:>20} \t(obj:{variable.getObj():.15g})"
            )
    files.write_text(path, "\n".join(lines) + "\n")


def read_solution(path: "PathLike", names: Sequence[str]) -> dict[int, float]:
    """Return the file's values by column, where `names` has the name of each column.

    Raises:
        ValueError: the file is not a solution in these variables. The message names the line.
    """
    columns: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        columns.setdefault(name, []).append(column)

    values: dict[int, float] = {}
    has_cost = False
    for number, line in _numbered_lines(path):
        if _COST_LINE.match(line):
            has_cost = True
        elif not _IGNORED_LINE.match(line):
            try:
                name, value = _entry(line)
                values[_new_column(name, columns, values)] = value
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None
    if not values and not has_cost:  # a solution of zeros still has its cost
        raise ValueError("it holds no solution")
    return values


def _numbered_lines(path: "PathLike") -> Iterator[tuple[int, str]]:
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        lines = iter(lambda: file.readline(_MAX_LINE_LENGTH + 1), "")
        for number, line in enumerate(lines, 1):
            if "\0" in line:
                raise ValueError("it is not UTF-8 text")
            if len(line) > _MAX_LINE_LENGTH:
                raise ValueError(f"line {number} has more than {_MAX_LINE_LENGTH:,} characters")
            yield number, line.strip()


def _entry(line: str) -> tuple[str, float]:
    """Return the name and the value on one line. A name may contain spaces."""
    if line in ("no solution available", "=infeas="):
        raise ValueError("it says that there is no solution")
    fields = _COST_COLUMN.sub("", line).rsplit(maxsplit=1)
    if len(fields) != 2:
        raise ValueError(f"expected a variable's name, a space and a value, not {_shown(line)}")
    name, text = fields
    if not (_NUMBER.fullmatch(text) and math.isfinite(float(text))):
        raise ValueError(f"the value {_shown(text)} is not a finite number such as 2.5")
    return name, float(text)


def _new_column(name: str, columns: dict[str, list[int]], values: dict[int, float]) -> int:
    """Return the one column of this name, which must not be among `values` yet."""
    if name not in columns:
        raise ValueError(f"the model has no variable {_shown(name)}")
    if len(columns[name]) > 1:
        raise ValueError(f"the model has several variables named {_shown(name)}")
    if columns[name][0] in values:
        raise ValueError(f"{_shown(name)} already has a value")
    return columns[name][0]


def _shown(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")
