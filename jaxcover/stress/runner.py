"""The stress run of random rows: check chunk after chunk, keep the totals, and save what fails.

The run tests a separation routine, the `subject`, on numbered random **rows**: constraints
`sum_i delta_i x_i y_i >= r`, whose `terms` are the products. A **chunk** is the rows that all
devices take at one time, in **batches** of one dtype and one **rule**, which says whether the most
violated facet is sought or a deep one. `chunk.py` has the devices draw the rows, separate them, and
flag as **suspects** those that look wrong in floating point. `findings.py` gives these and a few
others the **exact checks** in rationals. A `Finding` is a row that has had those. It is a failure
if it has `faults`, the messages of failed checks, and is then saved as a **case** file for replay.
`jaxcover stress` and `jaxcover.stress.run` start here.

The `Report` is the whole state of a run, so a run resumes from its saved report. `_RunSettings`
adds the `rows` to reach, the subject, the folder for cases, `max_failures`, and `periods`: each
device takes so many **periods** of 32 consecutive rows, in which every dtype and rule has its turn.

Some rows also test the library's class `Separator`, which cuts off an LP's solution. Others test
`project` and `sample`, which find the nearest point of a row's convex hull and draw a feasible
point. A `_Tally` counts these `separator_rows` and `projected_rows`, all `rows`, and the
`exact_rows` that had the exact checks. It also keeps the **smallest** `Failure`: `size` orders rows
by their number of terms, and then by how far their numbers are from 1. Under `jax.distributed`
every process runs this code in step, and they add up their tallies after each chunk.
"""

import collections
import contextlib
import dataclasses
import json
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Literal, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcover.backends.registry import Rule
from jaxcover.kernels import separate
from jaxcover.stress import cases, chunk
from jaxcover.stress.families import STREAM
from jaxcover.stress.findings import (
    CheckPool,
    ExactChecker,
    Finding,
    processes_beside_an_accelerator,
)
from jaxcover.stress.report import MAX_CASES, Failure, Report, environment, parse_failure
from jaxcover.stress.subject import Check, Library, SeparatorFunction, Subject, probe_separator
from jaxcover.support import files
from jaxcover.support.checks import checked_integer, require_one_of
from jaxcover.support.compat import enable_x64
from jaxcover.support.forks import require_jax
from jaxcover.support.records import SaveFile, require_same_settings

MAX_TERMS = 4_096
MAX_CHUNK_TERMS = 2**26
_MAX_COUNT = 2**53
_BYTES_PER_TERM = 1_000  # for the data, answers and temporaries of two chunks, and some to spare


class _RunSettings(NamedTuple):
    """What a run is to do, in addition to what its report says.

    Attributes:
        rows: it stops when the report has so many.
        periods: each device takes `periods * PERIOD` rows at a time.
    """

    rows: int
    periods: int
    subject: Subject
    cases_folder: Path
    max_failures: int


@dataclasses.dataclass
class _Tally:
    """The fields of a `Report` that add up over chunks and processes."""

    rows: int = 0
    separator_rows: int = 0
    projected_rows: int = 0
    exact_rows: int = 0
    suspects: int = 0
    failures: int = 0
    faults: dict[str, int] = dataclasses.field(default_factory=dict)
    smallest_failure: Failure | None = None

    @classmethod
    def of(cls, report: Report) -> "_Tally":
        """Return the counts and the smallest failure that a report has so far.

        In this form they can be added to those of the next chunk, or of other processes.
        """
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(**{name: getattr(report, name) for name in names})

    def __add__(self, other: "_Tally") -> "_Tally":
        """Add the counts, list the commonest fault first, and keep the smaller of two failures."""
        faults = collections.Counter(self.faults) + collections.Counter(other.faults)
        commonest_first = sorted(faults, key=lambda fault: (-faults[fault], fault))
        failures = [each for each in (self.smallest_failure, other.smallest_failure) if each]
        return _Tally(
            rows=self.rows + other.rows,
            separator_rows=self.separator_rows + other.separator_rows,
            projected_rows=self.projected_rows + other.projected_rows,
            exact_rows=self.exact_rows + other.exact_rows,
            suspects=self.suspects + other.suspects,
            failures=self.failures + other.failures,
            faults={fault: faults[fault] for fault in commonest_first},
            smallest_failure=min(failures, key=lambda each: (each.size, each.row), default=None),
        )

    def written_into(self, report: Report) -> Report:
        """Return a copy of the report that has this tally in place of its own.

        This is how the sums after a chunk become the state that is saved.
        """
        return dataclasses.replace(report, **vars(self))

    def summed_over_processes(self) -> "_Tally":
        """Return the sum of each process's tally. Every process must call this at the same step.

        JAX can only gather arrays of one shape, so the tallies travel as JSON padded with spaces.
        """
        if jax.process_count() == 1:
            return self
        text = json.dumps(dataclasses.asdict(self)).encode()
        longest = multihost_utils.process_allgather(np.array(len(text))).max()
        padded = np.frombuffer(text.ljust(longest), np.uint8)
        total = _Tally()
        for characters in multihost_utils.process_allgather(padded):
            fields = json.loads(characters.tobytes())
            fields["smallest_failure"] = parse_failure(fields["smallest_failure"])
            total += _Tally(**fields)
        return total


def run(
    rows: int,
    seed: int = 0,
    *,
    terms: int = 16,
    dtype: Literal["both", "float32", "float64"] = "both",
    separator: SeparatorFunction = separate,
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
        separator: the function to test, by default jaxcover's `separate`. It is called on a batch
            as `separator(cover, x, y, rule=rule)`, where `cover` holds the rows' data and `(x, y)`
            are the points to cut off. It returns the cuts `a . x + b . y >= rhs`, in an object
            with the fields of `jaxcover.Cut`.
        check: "all" tests that the cuts are valid, and also that they are the ones that the rule
            asks for, with the right violation and status. With "validity" the separator may return
            just `(a, b, rhs)`, gets only points within the bounds, and fails only if a cut removes
            a feasible point.
        rule: the only rule for choosing a cut to test. A separator with no such parameter must
            follow "violation", which asks for the most violated facet.
        arrays: the library whose arrays the separator gets. By default, the first of "jax", "numpy"
            and "torch" that it accepts.
        chunk_size: rows that each device takes at a time. The default depends on its memory.
        max_failures: stop early once there are this many, since exact checks are slow.
        cases_folder: where failing rows are saved. It is made at the first failure.
        report: a file to save progress to, also on Ctrl-C. If it exists, the run goes on from it.
        callback: gets the report after each chunk.
    """
    # This raises an error in a forked process, where JAX would hang.
    require_jax()
    rows = checked_integer("rows", rows, 1, _MAX_COUNT)
    seed = checked_integer("seed", seed, 0, _MAX_COUNT)
    terms = checked_integer("terms", terms, 1, MAX_TERMS)
    checked_integer("max_failures", max_failures, 1, _MAX_COUNT)
    if chunk_size is None:
        chunk_size = default_chunk_terms(jax.local_devices()[0]) // terms
    checked_integer("chunk_size", chunk_size, 1, MAX_CHUNK_TERMS // terms)
    require_one_of("dtype", dtype, ("both", "float32", "float64"))
    with enable_x64(True):
        # A trial call shows which arrays the separator takes, and whether it runs under `jit`.
        subject = probe_separator(separator, rule, arrays, terms, check)

    empty_report = Report(
        seed=seed,
        terms=terms,
        dtypes=("float32", "float64") if dtype == "both" else (dtype,),
        separator=subject.name,
        # The version of the row generator.
        stream=STREAM,
        environment=environment(),
    )
    path = report if jax.process_index() == 0 else None
    # `resumed` returns the report that is saved at `path`, or the empty one if there is none.
    file = SaveFile(path, Report.save, lambda path: _load_to_resume(path, empty_report))
    start = file.resumed(empty_report)

    rows_per_device = _divide_rounding_up(rows, jax.device_count())
    settings = _RunSettings(
        rows=rows,
        periods=_divide_rounding_up(min(chunk_size, rows_per_device), chunk.PERIOD),
        subject=subject,
        cases_folder=Path(cases_folder),
        max_failures=max_failures,
    )
    with enable_x64(True):
        # Only process 0 has read the file, and every process must know where the run stands.
        start = _Tally.of(start).summed_over_processes().written_into(start)
        if jax.process_count() > 1:
            stream = multihost_utils.broadcast_one_to_all(np.array(start.stream))
            start = dataclasses.replace(start, stream=int(stream))
        reports = _check_chunks(start, settings)
        with contextlib.closing(reports):
            # This passes each report to `callback`, saves every few seconds, and returns the last.
            return file.follow(start, reports, callback)


def default_chunk_terms(device: jax.Device) -> int:
    """Return how many terms a device should take at a time, which is a power of two.

    They are few enough for a CPU's cache, or else as many as an accelerator's memory holds.
    """
    # `HOST_TERMS` is the number of terms for a CPU, and the least for any device.
    if device.platform == "cpu":
        return chunk.HOST_TERMS
    memory = (device.memory_stats() or {}).get("bytes_limit")
    if not memory:
        return chunk.HOST_TERMS
    fitting = int(memory) // _BYTES_PER_TERM
    power_of_two = 1 << (fitting.bit_length() - 1)
    return min(max(power_of_two, chunk.HOST_TERMS), MAX_CHUNK_TERMS)


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    """Return the ceiling of a quotient of integers, which may be too large for floats."""
    return -(-dividend // divisor)


def _is_on_accelerator() -> bool:
    """Return whether the devices are not CPUs, so that the host's cores are free for checks."""
    return bool(jax.local_devices()[0].platform != "cpu")


def _load_to_resume(path: files.PathLike, new_run: Report) -> Report:
    """Load a saved report, and raise a ValueError unless it is of the same test as `new_run`.

    The settings, the device, the code that computes the cuts ("kernel": C++ or JAX) and the library
    versions must be the same, or one report would add up the counts of two different tests. The
    saved run may be on an earlier version of the row generator, but not on a later one.
    """
    saved = Report.load(path)
    require_same_settings(
        path, vars(saved), vars(new_run), ("seed", "terms", "dtypes", "separator")
    )
    require_same_settings(
        path, saved.environment, new_run.environment, ("device", "kernel", "jaxcover", "jaxlib")
    )
    # A stream is a version of the row generator, and `STREAM` is the present one.
    if not 1 <= saved.stream <= STREAM:
        raise ValueError(f"{path} is a run on stream {saved.stream} of the rows: upgrade jaxcover")
    return saved


def _is_finished(report: Report, settings: _RunSettings) -> bool:
    """Return whether the run has checked all its rows, or has found enough failures to stop."""
    return report.rows >= settings.rows or report.failures >= settings.max_failures


def _check_chunks(report: Report, settings: _RunSettings) -> Generator[Report, None, None]:
    """Go on from a report until the run is finished, and yield the new report after each chunk.

    A background thread runs the exact checks of one chunk while the caller's thread gives the next
    to the devices. So a user's separation routine is only called from the caller's thread. Closing
    the generator cancels the exact checks that are under way.
    """
    if _is_finished(report, settings):
        return
    started = time.monotonic() - report.seconds
    # With an accelerator, child processes run the exact checks so that it need not wait.
    pool = CheckPool(processes_beside_an_accelerator() if _is_on_accelerator() else 0)
    cancelled = threading.Event()
    checking_thread = ThreadPoolExecutor(1, thread_name_prefix="jaxcover-stress")

    rows_per_chunk = jax.device_count() * settings.periods * chunk.PERIOD
    chunk_start = report.rows - report.rows % chunk.PERIOD  # a chunk starts at a period's first row
    # `launch` starts the devices on a chunk, and returns its batches without waiting for them.
    batches = chunk.launch(report, chunk_start, settings.periods, settings.subject)
    try:
        while not _is_finished(report, settings):
            chunk_start += rows_per_chunk
            row_numbers = range(report.rows, min(chunk_start, settings.rows))
            # `arrays` names the library whose arrays the separator gets.
            checker = ExactChecker(
                numbers=row_numbers,
                arrays=settings.subject.arrays,
                max_failures=settings.max_failures - report.failures,
                pool=pool,
                cancelled=cancelled,
            )
            findings = checking_thread.submit(checker.findings, batches)
            tally = _count_rows(batches, row_numbers)
            if chunk_start < settings.rows:
                batches = chunk.launch(report, chunk_start, settings.periods, settings.subject)
            report = _record_findings(report, tally, findings.result(), settings)
            yield dataclasses.replace(report, seconds=time.monotonic() - started)
    finally:
        cancelled.set()
        checking_thread.shutdown(wait=False)


def _count_rows(batches: list[chunk.DeviceBatch], numbers: range) -> _Tally:
    """Return a tally of the rows with these numbers that this process has tested.

    A chunk is made of complete periods, so its batches may hold rows that are past the run's end,
    or were counted before it resumed. A batch's `numbering` says which rows it holds. Its parts
    `for_separator` and `projected` are the rows that also test `Separator`, or `project` and
    `sample`.
    """
    tally = _Tally()
    for batch in batches:
        tally.rows += batch.numbering.count_within(numbers)
        if batch.for_separator is not None:
            tally.separator_rows += batch.for_separator.numbering.count_within(numbers)
        if batch.projected is not None:
            tally.projected_rows += batch.projected.numbering.count_within(numbers)
    return tally


def _record_findings(
    report: Report, tally: _Tally, findings: list[Finding], settings: _RunSettings
) -> Report:
    """Save a chunk's failures, and return the report with every process's counts added.

    A process saves its first `MAX_CASES` failures, and each one that is the smallest so far.

    Args:
        tally: this process's counts of the chunk's rows.
        findings: this process's findings in the chunk.
    """
    failures = [finding for finding in findings if finding.faults]
    rows_with_fault: collections.Counter[str] = collections.Counter()
    for failure in failures:
        rows_with_fault.update(set(failure.faults))
    tally += _Tally(
        exact_rows=len(findings),
        suspects=sum(finding.is_suspect for finding in findings),
        failures=len(failures),
        faults=rows_with_fault,
    )

    cases_left = max(MAX_CASES - len(report.cases), 0)
    saved = {each.number: _save_case(each, report, settings) for each in failures[:cases_left]}
    if failures:
        smallest = min(failures, key=lambda each: (cases.size_of(each.row), each.number))
        size = cases.size_of(smallest.row)
        if report.smallest_failure is None or size < report.smallest_failure.size:
            # `answers` are the results that the code under test gave for the row.
            tally.smallest_failure = Failure(
                row=smallest.number,
                size=size,
                case=saved.get(smallest.number) or _save_case(smallest, report, settings),
                description=cases.describe(
                    smallest.row, smallest.answers, smallest.rule, smallest.faults
                ),
            )

    total = _Tally.of(report) + tally.summed_over_processes()
    report = dataclasses.replace(report, cases=(*report.cases, *saved.values()))
    return total.written_into(report)


def _save_case(failure: Finding, report: Report, settings: _RunSettings) -> str:
    """Save a failing row in the run's folder of cases, and return the path of its file."""
    settings.cases_folder.mkdir(parents=True, exist_ok=True)
    name = f"seed{report.seed}-n{report.terms}-{failure.row.x.dtype}-row{failure.number}.json"
    path = settings.cases_folder / name
    # `check` says whether all of the separator's results were tested, or only the validity of its
    # cuts. It is stored so that a replay runs the same checks.
    cases.save(path, failure, report.seed, settings.subject.check)
    return str(path)
