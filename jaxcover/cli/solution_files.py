"""Read and write a model's solution in SCIP's format, for the options `--start` and `--solution`.

A first line gives the objective value. Each further line has a variable's name and its value, and
perhaps its cost as `(obj:2)`. A variable that is left out is zero. Gurobi's `.sol` files and
MIPLIB's differ only in their headers, so they are read too. A variable's column is its place in the
model's list of variables.
"""

import contextlib
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyscipopt

_MAX_LINE_LENGTH = 65_536
_OBJECTIVE_LINE = re.compile(r"objective value:|=obj=|#\s*objective value", re.IGNORECASE)
_IGNORED_LINE = re.compile(r"$|#|solution status:", re.IGNORECASE)
_NO_SOLUTION_LINES = ("no solution available", "=infeas=")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COST_SUFFIX = re.compile(r"\s\(obj:[^)]*\)$")


def save_solution(
    path: str, variables: "list[pyscipopt.Variable]", values: Iterable[float], objective: float
) -> None:
    """Write the nonzero values as SCIP does, but with all their digits.

    There may be more `values` than `variables`. The rest belong to auxiliary variables that
    jaxcover has added to the model, and are left out.
    """
    from jaxcover.support import files

    lines = [f"objective value: {float(objective)!r:>36}"]
    for variable, value in zip(variables, values, strict=False):
        if value != 0:
            cost = variable.getObj()
            lines.append(f"{variable.name:<32} {float(value)!r:>20} \t(obj:{cost:.15g})")
    files.write_text(path, "\n".join(lines) + "\n")


@contextlib.contextmanager
def errors_naming_file(path: str) -> Iterator[None]:
    """Put a file's name before the message of any ValueError that is raised in the context.

    The code that parses and checks a solution does not name the file, and the user needs to know
    which one is wrong.
    """
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_solution(path: str, variables: "Sequence[pyscipopt.Variable]") -> dict[int, float]:
    """Return the values that a solution file gives these variables, by column.

    Blank lines, comments and a line with the solution's status are skipped.

    Raises:
        ValueError: the file is not a solution in these variables. The message names the line.
    """
    columns_by_name: dict[str, list[int]] = {}
    for column, variable in enumerate(variables):
        columns_by_name.setdefault(variable.name, []).append(column)

    values: dict[int, float] = {}
    has_objective = False
    for number, line in _numbered_lines(path):
        if _OBJECTIVE_LINE.match(line):
            has_objective = True
        elif not _IGNORED_LINE.match(line):
            try:
                name, value = _parse_entry(line)
                column = _column_named(name, columns_by_name)
                if column in values:
                    raise ValueError(f"{_quoted(name)} already has a value")
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None
            values[column] = value
    if not values and not has_objective:  # a solution of zeros still has its objective value
        raise ValueError("it holds no solution")
    return values


def _numbered_lines(path: str) -> Iterator[tuple[int, str]]:
    """Yield each line of a text file, stripped, with its number. Refuse a file that is no text.

    A line is read only up to a limit, so that a huge file with no line ends cannot fill the memory.
    """
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        lines = iter(lambda: file.readline(_MAX_LINE_LENGTH + 1), "")
        for number, line in enumerate(lines, start=1):
            if "\0" in line:
                raise ValueError("it is not UTF-8 text")
            if len(line) > _MAX_LINE_LENGTH:
                raise ValueError(f"line {number} has more than {_MAX_LINE_LENGTH:,} characters")
            yield number, line.strip()


def _parse_entry(line: str) -> tuple[str, float]:
    """Return the variable's name and its value on one line. A name may contain spaces."""
    if line in _NO_SOLUTION_LINES:
        raise ValueError("it says that there is no solution")
    fields = _COST_SUFFIX.sub("", line).rsplit(maxsplit=1)
    if len(fields) != 2:
        raise ValueError(f"expected a variable's name, a space and a value, not {_quoted(line)}")
    name, text = fields
    if not (_NUMBER.fullmatch(text) and math.isfinite(float(text))):
        raise ValueError(f"the value {_quoted(text)} is not a finite number such as 2.5")
    return name, float(text)


def _column_named(name: str, columns_by_name: dict[str, list[int]]) -> int:
    """Return the column of the variable with this name, or raise unless there is exactly one."""
    columns = columns_by_name.get(name, [])
    if not columns:
        raise ValueError(f"the model has no variable {_quoted(name)}")
    if len(columns) > 1:
        raise ValueError(f"the model has several variables named {_quoted(name)}")
    return columns[0]


def _quoted(text: str) -> str:
    """Return a text from the file in quotes for an error message, cut short if it is long."""
    from jaxcover.cutting_stock.text import quoted  # only now, since it imports NumPy and SciPy

    return quoted(text)
