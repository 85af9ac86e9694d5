"""Write a `Problem` as text, in the LP format or the MPS format.

The LP format is the one that SCIP reads. It holds the covering rows `sum delta x y >= r` too, as
quadratic constraints. MPS is for linear problems only. The text comes one line at a time, and each
number has all its digits. `relax.write` and `jaxcover generate` call this.

A `Problem` minimises `c . z + offset` over its columns (variables) `z`, subject to
`A_lower <= A z <= A_upper`, `lower <= z <= upper` and its covering `rows`. The mask `integer` marks
the integer columns. In a row, `x` and `y` are the column numbers of each product's factors, and
`linear` maps columns to the coefficients of any further linear terms.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxcover.model.problem import Problem

_LP_TERMS_PER_LINE = 6  # LP parsers limit the length of a line
_MPS_OBJECTIVE = "Obj"


# The LP format


def lp_lines(problem: Problem, names: Sequence[str] = (), label: str = "limit") -> Iterator[str]:
    """Yield the lines of an LP file.

    Args:
        names: those of the columns. By default, column `j` is named `z{j}`.
        label: linear constraint `i` is named `{label}{i}`.
    """
    names = names or [f"z{j}" for j in range(len(problem.c))]

    yield "Minimize"
    costs = _lp_terms(problem.c.tolist(), range(len(names)), names)
    offset = f"{problem.offset:+}" if problem.offset else ""
    yield from _lp_wrap("cost:", costs, offset)

    yield "Subject To"
    yield from _lp_constraints(problem, names, label)
    yield from _lp_covering_rows(problem, names)

    yield "Bounds"
    for name, lower, upper in zip(
        names, problem.lower.tolist(), problem.upper.tolist(), strict=True
    ):
        if (lower, upper) != (0, np.inf):  # which is the format's default
            yield f" {lower:+} <= {name} <= {upper:+}"

    if problem.integer.any():
        yield "Generals"
        integer_columns = np.flatnonzero(problem.integer).tolist()
        yield from _lp_wrap("", (names[j] for j in integer_columns), "")
    yield "End"


def _lp_constraints(problem: Problem, names: Sequence[str], label: str) -> Iterator[str]:
    """Yield the linear constraints in the LP format. One with no entries gets a zero term.

    Constraint `i` is named `{label}{i}`. One with two bounds is written as two, with a suffix on
    each name. `names` are those of the columns.
    """
    A = problem.A
    bounds = zip(problem.A_lower.tolist(), problem.A_upper.tolist(), strict=True)
    for i, (lower, upper) in enumerate(bounds):
        span = slice(A.indptr[i], A.indptr[i + 1])
        terms = _lp_terms(A.data[span].tolist(), A.indices[span].tolist(), names)
        if not terms:
            terms = [f"0 {names[0]}"]
        for suffix, relation in _lp_relations(lower, upper).items():
            yield from _lp_wrap(f"{label}{i}{suffix}:", terms, relation)


def _lp_covering_rows(problem: Problem, names: Sequence[str]) -> Iterator[str]:
    """Yield each covering row in the LP format: its linear terms, then its products in brackets."""
    for j, row in enumerate(problem.rows):
        linear = row.linear or {}
        linear_terms = _lp_terms(linear.values(), linear.keys(), names)
        weighted_x = _lp_terms(row.delta.tolist(), row.x.tolist(), names)
        products = [f"{x} * {names[y]}" for x, y in zip(weighted_x, row.y.tolist(), strict=True)]
        bracket = "+ [" if linear_terms else "["
        yield from _lp_wrap(f"cover{j}:", [*linear_terms, bracket, *products], f"] >= {row.r}")


def _lp_terms(values: Iterable[float], columns: Iterable[int], names: Sequence[str]) -> list[str]:
    """Return a signed term such as `+2.5 z3` for each coefficient and its column."""
    return [f"{value:+} {names[j]}" for value, j in zip(values, columns, strict=True)]


def _lp_relations(lower: float, upper: float) -> dict[str, str]:
    """Return the relations, such as `>= 3`, that say `lower <= a . z <= upper` in an LP file.

    Not every parser takes a two-sided constraint, so that becomes two constraints. Each key is a
    suffix for the constraint's name, which tells them apart. A constraint with no finite bound gets
    no relation.
    """
    has_lower = lower > -np.inf
    has_upper = upper < np.inf
    if lower == upper:
        return {"": f"= {lower}"}
    if has_lower and has_upper:
        return {"lo": f">= {lower}", "up": f"<= {upper}"}
    if has_lower:
        return {"": f">= {lower}"}
    if has_upper:
        return {"": f"<= {upper}"}
    return {}


def _lp_wrap(start: str, terms: Iterable[str], end: str) -> Iterator[str]:
    """Yield one statement of an LP file, broken into lines that are short enough for any parser.

    `start` is its label, such as `cost:`, and `end` is what follows the terms, such as `>= 3`.
    """
    words = itertools.chain([start], terms, [end])
    while line := list(itertools.islice(words, _LP_TERMS_PER_LINE)):
        yield " " + " ".join(line).strip()


# The MPS format


def mps_lines(problem: Problem, names: Sequence[str]) -> Iterator[str]:
    """Yield the lines of an MPS file for a linear problem, whose columns have these names.

    Constraint `i` is named `r{i}`. One with two bounds is written with the bound of smaller
    magnitude and a range, so that a huge bound cannot round the other away. A range has no sign, so
    bounds that cross raise a ValueError.
    """
    lower = problem.A_lower
    upper = problem.A_upper
    if np.any(lower > upper):
        raise ValueError(
            f"constraint {np.argmax(lower > upper)} has A_lower > A_upper, which MPS cannot state: "
            "write an .lp file"
        )
    is_free = (lower == -np.inf) & (upper == np.inf)
    # MPS's codes: Equal, N for a constraint with no bound, Greater and Less.
    senses = np.select(
        [lower == upper, is_free, np.abs(lower) <= np.abs(upper)], ["E", "N", "G"], "L"
    )

    yield "NAME"
    yield "ROWS"
    yield f" N  {_MPS_OBJECTIVE}"
    for i, sense in enumerate(senses.tolist()):
        yield f" {sense}  r{i}"

    yield "COLUMNS"
    yield from _mps_columns(problem, names)

    yield "RHS"
    if problem.offset:
        yield _mps_line("", "RHS_V", _MPS_OBJECTIVE, -problem.offset)
    rhs = np.select([senses == "L", senses == "N"], [upper, 0], lower)
    for i in np.flatnonzero(rhs).tolist():
        yield _mps_line("", "RHS_V", f"r{i}", float(rhs[i]))

    ranged = np.flatnonzero((-np.inf < lower) & (lower < upper) & (upper < np.inf)).tolist()
    if ranged:
        yield "RANGES"
    for i in ranged:
        yield _mps_line("", "RANGE", f"r{i}", _mps_range(lower[i], upper[i]))

    yield "BOUNDS"
    yield from _mps_bounds(problem, names)
    yield "ENDATA"


def _mps_line(code: str, first: str, second: str, value: object = "") -> str:
    """Format a line of MPS data, in the fixed format if no name has more than 8 characters.

    `code` is a type such as `UP`, or empty. `first` and `second` are the line's two names, such as
    a column and a constraint.
    """
    return f" {code:2} {first:8}  {second:8}  {value}".rstrip()


def _mps_range(lower: float, upper: float) -> float:
    """Return `upper - lower`, rounded so that a parser reaches either bound from the other.

    MPS states a two-sided constraint by one bound and this width. A width that was rounded down
    would cut off feasible points.
    """
    width = float(upper - lower)
    if lower + width >= upper and upper - width <= lower:
        return width
    return float(np.nextafter(width, np.inf))


def _mps_columns(problem: Problem, names: Sequence[str]) -> Iterator[str]:
    """Yield each column's cost and coefficients, with markers around a run of integer columns."""
    A = problem.A.tocsc()
    costs = problem.c.tolist()
    for is_integer, run in itertools.groupby(range(len(names)), key=lambda j: problem.integer[j]):
        if is_integer:
            yield _mps_marker("INTORG")
        for j in run:
            span = slice(A.indptr[j], A.indptr[j + 1])
            is_in_no_constraint = span.start == span.stop
            if costs[j] or is_in_no_constraint:  # a column exists only if it has a line
                yield _mps_line("", names[j], _MPS_OBJECTIVE, costs[j])
            for i, value in zip(A.indices[span].tolist(), A.data[span].tolist(), strict=True):
                yield _mps_line("", names[j], f"r{i}", value)
        if is_integer:
            yield _mps_marker("INTEND")


def _mps_marker(keyword: str) -> str:
    """Return the line that opens or closes a run of integer columns, in the fixed format.

    `keyword` is `INTORG` to open the run, and `INTEND` to close it.
    """
    empty_field = " " * 15
    return _mps_line("", "MARK", "'MARKER'", f"{empty_field}'{keyword}'")


def _mps_bounds(problem: Problem, names: Sequence[str]) -> Iterator[str]:
    """Yield the columns' bounds in MPS's codes: FRee, MInus infinity, LOwer, UPper, PLus infinity.

    Parsers differ on an integer with no upper bound, and on a negative upper bound with no lower
    one. So in those cases the default bound is spelled out.
    """
    for name, lower, upper, is_integer in zip(
        names, problem.lower.tolist(), problem.upper.tolist(), problem.integer.tolist(), strict=True
    ):
        if lower == -np.inf:
            yield _mps_line("FR" if upper == np.inf else "MI", "BOUND", name)
        elif lower != 0 or upper < 0:
            yield _mps_line("LO", "BOUND", name, lower)
        if upper < np.inf:
            yield _mps_line("UP", "BOUND", name, upper)
        elif is_integer and lower > -np.inf:
            yield _mps_line("PL", "BOUND", name)
