"""Save a failing row of a stress run as a small file, replay that file, and describe the failure.

A **case** is a versioned JSON file of one failing row `sum_i delta_i x_i y_i >= r`, with integers
`lower <= x <= u` and `y >= 0`, a point `(x, y)` to separate, and costs `c` and `d` to minimise.
Each product in the row is a **term**. A case holds the data, so it needs no row generator. A
**description** is the failure in words and numbers. `runner.py` saves and describes cases, and
`jaxcover stress --replay` replays them.

`DrawnRows` holds a row with its point and costs, `Cover` is a row as the library takes it, and
`_RowCase` is a parsed case: the row and how it was tested. The `rule` says which facet of the row's
convex hull to return, such as the most violated. `arrays` names the library whose arrays the
separator gets: "jax", "numpy" or "torch". The run's `check` is "all", or "validity" for a separator
whose cuts are only meant to be valid.

The **answers** for a row are the separator's cut `a . x + b . y >= rhs`, as a `BareCut` under
"validity". Otherwise they are an `Answers`, which adds the results of jaxcover's `minimize`, the
cheapest feasible point, and of `blend`, a cut between two facets. `verdict.py` runs the **exact
checks** on them in rationals, and returns **faults**, the messages of those that fail.

The default separator is jaxcover's own `separate`. With it and the check "all", a run also tests
`project`, which finds the nearest point of a row's hull, `sample`, which draws a random feasible
point with a given mean, and the class `Separator`, which generates cuts for sparse models.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcover import exact
from jaxcover.backends.registry import SEPARATE, Rule
from jaxcover.hull.cover import Cover
from jaxcover.hull.precision import precision
from jaxcover.hull.status import Status
from jaxcover.kernels import separate
from jaxcover.stress import nodes, points, verdict
from jaxcover.stress.checks import Answers, BareCut
from jaxcover.stress.families import FAMILIES, DrawnRows
from jaxcover.stress.findings import Finding
from jaxcover.stress.models import cases as model_cases
from jaxcover.stress.models.runner import replay_model
from jaxcover.stress.subject import CHECKS, Check, Library, SeparatorFunction, probe_separator
from jaxcover.support import files, records
from jaxcover.support.checks import require, require_one_of
from jaxcover.support.compat import enable_x64

VERSION = 2
"""The version of a case. Version 1 has no `lower`, `check` or `projected`."""

_PER_TERM_FIELDS = ("u", "delta", "x", "y", "c", "d")
_CUT_FIELDS = ("a", "b", "rhs", "k", "violation", "status")
_LARGEST_EXPONENT = 1_100  # of two, which an infinite number counts as
_LARGEST_PLAIN_INTEGER = 1e16  # from here on, a description shows an integer as a float


class _RowCase(NamedTuple):
    """What a case file says.

    Attributes:
        number: the row's number in its run if it has lower bounds, and else None. The number
            decides which terms are dropped, repeated or made linear to test a `Separator`.
        is_projected: whether the run checked `project` and `sample` on it.
    """

    row: DrawnRows
    rule: Rule
    number: int | None
    check: str
    is_projected: bool

    @property
    def has_lower(self) -> bool:
        """Whether the separator was given the row's lower bounds, as it must be in a replay too.

        The field `number`, the row's number in its run, is set only for such a row.
        """
        return self.number is not None


def save(path: files.PathLike, failure: Finding, seed: int, check: str) -> None:
    """Write a failing row to a case file.

    Numbers are written in full, so they read back bit for bit. An infinite `u` is written as null.
    `failure` is the run's record of the row: its number, its data, its faults and how it was
    tested. `seed` and `check` are the run's.
    """
    row = failure.row
    fields = {
        "seed": seed,
        "row": failure.number,
        # The kind of point that was drawn, such as "vertices". Only a human reads it.
        "family": FAMILIES[row.family],
        "faults": failure.faults,
        "check": check,
        # Whether `project` and `sample` were tested on the row too.
        "projected": failure.is_projected,
        "dtype": row.x.dtype.name,
        "rule": failure.rule,
        "r": float(row.r),
    }
    names = (*_PER_TERM_FIELDS, "lower") if failure.has_lower else _PER_TERM_FIELDS
    for name in names:
        values = getattr(row, name).tolist()
        fields[name] = [None if value == math.inf else value for value in values]
    # This writes the fields as JSON, with the format's name and version.
    records.save(path, "stress-case", VERSION, fields)


def _load(path: files.PathLike) -> _RowCase:
    """Read a case file, or raise a ValueError that says what is wrong with it."""
    # This checks the format's name and version, and then parses the JSON object.
    return records.load(path, "stress-case", VERSION, _parse_case)


def _parse_case(record: dict[str, Any]) -> _RowCase:
    """Return the case that a file's JSON object holds. A missing or bad field raises an error."""
    # The keys of `SEPARATE` are the known rules.
    if record["dtype"] not in ("float32", "float64") or record["rule"] not in SEPARATE:
        raise ValueError(f"unknown dtype {record['dtype']!r} or rule {record['rule']!r}")
    row = _parse_row(record)
    check = record.get("check", "all")
    require_one_of("check", check, CHECKS)
    return _RowCase(
        row=row,
        rule=record["rule"],
        # The row's number in its run, an integer >= 0. Only a row with lower bounds needs it,
        # since it decides which terms are dropped, repeated or made linear to test a `Separator`.
        number=records.count(record, "row") if "lower" in record else None,
        check=check,
        # Whether `project` and `sample` were tested on the row too.
        is_projected=record.get("projected") is True,
    )


def _parse_row(record: dict[str, Any]) -> DrawnRows:
    """Return the row, point and costs of a case, after checking that the library takes them."""
    dtype = record["dtype"]
    r = np.array(float(record["r"]), dtype)
    per_term = {}
    for name in _PER_TERM_FIELDS:
        values = [math.inf if value is None else value for value in record[name]]
        per_term[name] = np.array(values, dtype)
    u = per_term["u"]
    lower = np.array(record["lower"], dtype) if "lower" in record else np.zeros_like(u)

    shape = (max(len(u), 1),)
    if any(values.shape != shape for values in (lower, *per_term.values())):
        raise ValueError("lower, u, delta, x, y, c and d must be lists of one length")
    if not np.isfinite([per_term[name] for name in ("x", "y", "c", "d")]).all():
        raise ValueError("x, y, c and d must be finite")
    Cover(r, u, per_term["delta"], lower)  # which refuses data outside its ranges
    # A facet is named by an integer for each term, its index, which is at least `lower + 1`.
    # `max_index` is the largest one that the library can use in this dtype.
    require("lower", lower, lower < precision(r.dtype).max_index, "an index")
    # The exact checks need neither how the point was drawn (`family`) nor if it is in the hull.
    return DrawnRows(
        family=np.zeros((), int), r=r, lower=lower, is_inside=np.zeros((), bool), **per_term
    )


def replay(
    path: files.PathLike,
    separator: SeparatorFunction = separate,
    *,
    arrays: Library | None = None,
    check: Check | None = None,
) -> list[str]:
    """Run a saved case again, and return its faults: none, if it now passes.

    This shows whether a failure has been mended. In place of a row, the file may hold a whole
    optimisation problem, a *model*, from a stress test of the solvers. `separator`, `arrays` and
    `check` apply only to rows. By default a row gets the check of the run that saved it.
    """
    # The file's format name tells whether it holds a model or a single row.
    if records.kind_of(path) in model_cases.KINDS:
        return replay_model(path)
    _, faults = _rerun(_load(path), path, separator, arrays, check)
    return faults


def replay_row(
    path: files.PathLike,
    separator: SeparatorFunction = separate,
    *,
    arrays: Library | None = None,
    check: Check | None = None,
) -> tuple[list[str], str]:
    """Replay a saved row, and return its faults and its description, or none if it passes.

    The command line uses this to show what is still wrong. `check=None` means the check of the run
    that saved the row.
    """
    case = _load(path)
    answers, faults = _rerun(case, path, separator, arrays, check)
    if not faults:
        return faults, ""
    return faults, describe(case.row, answers, case.rule, faults)


def _rerun(
    case: _RowCase,
    path: files.PathLike,
    separator: SeparatorFunction,
    arrays: Library | None,
    check: Check | None,
) -> tuple[Answers | BareCut, list[str]]:
    """Give a case's row to the separator, and return the answers and their distinct faults.

    This is the work of a replay: it shows whether a saved failure still occurs. The row always gets
    the exact checks. `path` is the case's file, for error messages. `check=None` means the check of
    the run that saved the case, and `arrays=None` the first library whose arrays the separator
    accepts.
    """
    batch = jax.tree.map(lambda values: values[None], case.row)
    terms = len(case.row.x)
    with enable_x64(True):
        # The subject is the separator, with what a trial call has shown about how to call it.
        subject = probe_separator(separator, case.rule, arrays, terms, check or case.check)
        if subject.check == "validity" and case.has_lower:
            raise ValueError(f'{path} has lower bounds, which the check "validity" does not use')
        # `sees_lower` says whether the separator is given the row's lower bounds.
        subject = subject._replace(sees_lower=case.has_lower)
        # Compute the answers as NumPy arrays, for a batch of this one row.
        batch_answers = subject.answers_on_host(jax.device_put(batch), case.rule)
        answers = jax.tree.map(lambda values: values[0], batch_answers)
        faults = verdict.faults(case.row, answers, case.rule)
        # `is_ours` means that the separator is jaxcover's own `separate` and the check is "all".
        # Such a run also tests `Separator`, `project` and `sample`, so the replay adds their
        # faults.
        if subject.is_ours:
            faults += _faults_beyond_separate(case, batch, subject.arrays)
    return answers, list(dict.fromkeys(faults))


def _faults_beyond_separate(case: _RowCase, batch: DrawnRows, arrays: str) -> list[str]:
    """Return the faults of the class `Separator`, of `project` and of `sample` on a case's row.

    A run tests these three along with `separate`, so a replay must too. `batch` holds just this
    row, and `arrays` names the library whose arrays they get.

    A run gives a `Separator` one of three kinds of bounds on `x` and `y`: global bounds that a
    branch-and-bound node tightens, global bounds alone, or only `0 <= x <= u` and `y >= 0`. The
    case does not say which, so a row with lower bounds is tested with each.
    """
    found = []
    if case.has_lower:
        numbers = np.array([case.number])
        # The row's cut is to be proven valid in rationals, and not only in floats.
        needs_exact_proof = np.array([True])
        for kind in nodes.BOUNDS_KINDS:
            by_index = nodes.faults(batch, numbers, kind, case.rule, arrays, needs_exact_proof)
            # The faults are keyed by a row's position in the batch.
            found += by_index.get(0, [])
    # `is_projected` says that the run tested `project` and `sample` on the row. `answer_and_check`
    # calls both, and `exact_faults_at` checks their results for the row at index `place` of the
    # batch.
    if case.is_projected:
        results = points.answer_and_check(jax.device_put(batch), case.has_lower, arrays, seed=0)
        rows, answers, _ = jax.device_get(results)
        found += points.exact_faults_at(rows, answers, place=0, arrays=arrays, seed=0)
    return found


def size_of(row: DrawnRows) -> tuple[int, float]:
    """Return a key that is least for the row that is easiest to read.

    The key is the number of terms with `u > 0`, and then how far the numbers are from 1: the sum of
    `|log2|` over `r` and over the nonzero data and point of those terms. A run describes only the
    failure with the least key.
    """
    is_used = row.u > 0
    per_term = [values[is_used] for values in (row.u, row.delta, row.x, row.y)]
    numbers = np.abs(np.concatenate([[row.r], *per_term]), dtype=float)
    exponents = np.abs(np.log2(numbers[numbers > 0]))
    # The limit on the exponents keeps the sum finite if some `u` is infinite.
    return int(is_used.sum()), float(np.minimum(exponents, _LARGEST_EXPONENT).sum())


def describe(row: DrawnRows, answers: Answers | BareCut, rule: Any, faults: list[str]) -> str:
    """Return the text that shows a failure: its faults, the row, and the cut that was returned.

    Under the check "all" it also shows the cut that `separate` finds by the same rule. For an
    invalid cut it shows a feasible point that the cut removes. `_field_lines` writes a line
    `name = value` for each field that is named.
    """
    lines = [f"faults: {'; '.join(faults)}", f"row ({row.x.dtype}):"]
    lines += _field_lines(row, ["r", "u", "delta"])
    if row.lower.any():
        lines += _field_lines(row, ["lower"])
    lines += _field_lines(row, ["x", "y"])

    lines.append("returned cut, a . x + b . y >= rhs:")
    if isinstance(answers, BareCut):
        lines += _field_lines(answers, BareCut._fields)
    else:
        lines += _field_lines(answers, _CUT_FIELDS)
        expected = separate(Cover(row.r, row.u, row.delta, row.lower), row.x, row.y, rule)
        lines.append(f'expected cut, by the rule "{rule}":')
        lines += _field_lines(expected, _CUT_FIELDS)
    if verdict.REMOVES_A_POINT in faults:
        lines += _removed_point_lines(row, BareCut(a=answers.a, b=answers.b, rhs=answers.rhs))
    return "\n".join(lines)


def _field_lines(record: object, names: Iterable[str]) -> list[str]:
    """Return a line `name = value` for each of these attributes, for a description.

    Numbers have the digits that give them back exactly. A cut's `status`, the integer code for the
    outcome of separation, is shown by its name if the enum `Status` has one.
    """
    lines = []
    for name in names:
        value = np.asarray(getattr(record, name))
        text = _bracketed(map(str, value)) if value.ndim else str(value)
        if name == "status" and int(value) in list(Status):
            text = Status(int(value)).name
        lines.append(f"  {name} = {text}")
    return lines


def _bracketed(texts: Iterable[str]) -> str:
    """Join the texts into a list as Python writes one, but without quotes."""
    return f"[{', '.join(texts)}]"


def _removed_point_lines(drawn: DrawnRows, cut: BareCut) -> list[str]:
    """Return the lines of a description that show a feasible point which an invalid cut removes.

    The last line gives the largest right-hand side with which the cut would be valid. `_as_text`
    writes a rational briefly, and `_bracketed` joins texts into a list.
    """
    # The same row in rationals, where the point can be found with no rounding.
    row = exact.Row(drawn.r, drawn.u, drawn.delta, drawn.lower)
    point = row.removed_point(cut.a, cut.b, cut.rhs)
    assert point is not None
    x, y = point
    pairs = zip(verdict.fractions_of(cut.a, cut.b), x + y, strict=True)
    left_side = sum((coefficient * value for coefficient, value in pairs), Fraction(0))
    shortfall = Fraction(float(cut.rhs)) - left_side
    lines = [
        "feasible point that it removes, rounded to float64:",
        f"  x = {_bracketed(map(_as_text, x))}",
        f"  y = {_bracketed(map(_as_text, y))}",
        f"  a . x + b . y = {_as_text(left_side)}, which is below rhs by {_as_text(shortfall)}",
    ]
    # The least `a . x + b . y` over the row's feasible points, or None if there is no least.
    largest_valid_rhs = row.minimize(cut.a, cut.b).value
    if largest_valid_rhs is None:
        return [*lines, "expected: no rhs is valid, since a . x + b . y has no lower bound"]
    return [*lines, f"expected: rhs <= {_as_text(largest_valid_rhs)}"]


def _as_text(value: Fraction) -> str:
    """Write a rational in full if it is an integer below 1e16, and else as the nearest float64.

    This keeps the exact numbers in a description short enough to read.
    """
    if value.denominator == 1 and abs(value) < _LARGEST_PLAIN_INTEGER:
        return str(value)
    try:
        return repr(float(value))
    except OverflowError:
        return str(math.inf if value > 0 else -math.inf)
