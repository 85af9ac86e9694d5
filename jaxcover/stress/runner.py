"""Run chunk after chunk, keep the totals, and save what fails."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

import jax

from jaxcover.backends.api import separate
from jaxcover.backends.kernels import Rule
from jaxcover.stress import cases, chunk
from jaxcover.stress.description import described, size_of
from jaxcover.stress.families import STREAM
from jaxcover.stress.report import MAX_CASES, Failure, Report, environment
from jaxcover.stress.subject import Check, Library, Separator, Subject, subject
from jaxcover.stress.tally import Tally
from jaxcover.stress.verdict import faults
from jaxcover.support import files
from jaxcover.support.checks import one_of, whole_number
from jaxcover.support.compat import enable_x64
from jaxcover.support.forks import require_jax
from jaxcover.support.resuming import SaveFile, require_same

MAX_TERMS = 4_096
MAX_CHUNK_TERMS = 2**26


def run(
    rows: int,
    seed: int = 0,
    *,
    terms: int = 16,
    dtype: Literal["both", "float32", "float64"] = "both",
    separator: Separator = separate,
    check: Check = "all",
    rule: Rule | None = None,
    arrays: Library | None = None,
    chunk_size: int | None = None,
    max_failures: int = 100,
    cases_folder: files.PathLike = "stress-failures",
    report: files.PathLike | None = None,
    callback: Callable[[Report], None] | None = None,
) -> Report:
    """Check `rows` random rows on every device that JAX has, also across `jax.distributed`.

    Args:
        seed: it alone decides the rows, with `terms` and `dtype`.
        separator: tested in place of `separate`. It is called on a batch, as
            `separator(cover, x, y, rule=rule)`, and returns something with the fields of `Cut`.
        check: "all" holds the separator to all that `separate` promises. With "validity" it may
            return just `(a, b, rhs)`, gets only points within the box, and fails only if a cut
            removes a feasible point.
        rule: the only one to test. A separator with no such parameter is held to "violation".
        arrays: whose arrays it gets. By default, the first of these kinds that it takes.
        chunk_size: rows that each device holds at a time.
        max_failures: stop early once there are this many, since exact checks are slow.
        cases_folder: where failing rows are saved. It is made at the first failure.
        report: a file to save progress to, also on Ctrl-C. If it exists, the run goes on from it.
        callback: gets the report after each chunk.
    """
    require_jax()
    rows, seed = whole_number("rows", rows, 1, 2**53), whole_number("seed", seed, 0, 2**53)
    terms = whole_number("terms", terms, 1, MAX_TERMS)
    whole_number("max_failures", max_failures, 1, 2**53)
    chunk_size = max(2**19 // terms, 1) if chunk_size is None else chunk_size
    whole_number("chunk_size", chunk_size, 1, MAX_CHUNK_TERMS // terms)
    one_of("dtype", dtype, ("both", "float32", "float64"))
    with enable_x64(True):
        tested = subject(separator, rule, arrays, terms, check)
    fresh = Report(
        seed=seed,
        terms=terms,
        dtypes=("float32", "float64") if dtype == "both" else (dtype,),
        separator=tested.name,
        stream=STREAM,
        environment=environment(),
    )
    path = report if jax.process_index() == 0 else None
    file = SaveFile(path, Report.save, lambda path: _resumed(path, fresh))
    first, devices = file.resumed(fresh), jax.device_count()
    periods = -(-min(chunk_size, -(-rows // devices)) // chunk.PERIOD)

    def steps(state: Report) -> Iterator[Report]:
        started = time.monotonic() - state.seconds
        while state.rows < rows and state.failures < max_failures:
            start = state.rows - state.rows % chunk.PERIOD
            stop = min(rows, start + devices * periods * chunk.PERIOD)
            state = _step(state, stop, periods, tested, Path(cases_folder), max_failures)
            yield dataclasses.replace(state, seconds=time.monotonic() - started)

    with enable_x64(True):
        # Only process 0 has read the file, and every process must know where the run stands.
        first = Tally.of(first).of_all_processes().written_into(first)
        return file.follow(first, steps(first), callback)


def _resumed(path: files.PathLike, fresh: Report) -> Report:
    old = Report.load(path)
    require_same(path, vars(old), vars(fresh), ("seed", "terms", "dtypes", "separator"))
    require_same(
        path, old.environment, fresh.environment, ("device", "kernel", "jaxcover", "jaxlib")
    )
    if not 1 <= old.stream <= STREAM:
        raise ValueError(f"{path} is a run on stream {old.stream} of the rows: upgrade jaxcover")
    return old


def _step(
    state: Report, stop: int, periods: int, tested: Subject, folder: Path, max_failures: int
) -> Report:
    """Return the report after the rows up to `stop`."""
    tally = Tally()
    if jax.process_index() == 0:
        before, after = (chunk.projected_rows(state, tested, end) for end in (state.rows, stop))
        tally = Tally(rows=stop - state.rows, projected_rows=after - before)
    saved = list(state.cases)
    failing = []
    for row in chunk.check(state, stop, periods, tested):
        tally += Tally(exact_rows=1, suspects=row.suspect)
        if found := faults(row.sample, row.said, row.rule) + row.other_faults:
            tally += Tally(failures=1, faults=dict.fromkeys(found, 1))
            failing.append((row, found))
            if len(saved) < MAX_CASES:
                saved.append(_saved(row, found, state, tested, folder))
            if state.failures + tally.failures >= max_failures:
                break

    if failing:
        row, found = min(failing, key=lambda each: (size_of(each[0].sample), each[0].number))
        size = size_of(row.sample)
        if state.smallest_failure is None or size < state.smallest_failure.size:
            tally.smallest_failure = Failure(
                row=row.number,
                size=size,
                case=_saved(row, found, state, tested, folder),
                description=described(row.sample, row.said, row.rule, found),
            )
    total = Tally.of(state) + tally.of_all_processes()
    return total.written_into(dataclasses.replace(state, cases=tuple(saved)))


def _saved(
    row: chunk.Finding, found: list[str], state: Report, tested: Subject, folder: Path
) -> str:
    """Save a failing row, and return the name of its file."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"seed{state.seed}-n{state.terms}-{row.sample.x.dtype}-row{row.number}.json"
    cases.save(path, row, found, state.seed, tested.check)
    return str(path)
