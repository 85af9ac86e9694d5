"""The host's side of a stress run: fetch the few rows that need the exact checks, and run those.

A stress run tests a separator on many random rows `sum_i delta_i x_i y_i >= r`. The devices check
each in floating point, and flag those that look wrong as **suspects**. Only the flags come to the
host at first. Then the suspects are fetched for the **exact checks** in rationals, and so is a
**fixed selection**: the run's first 256 rows, and later ones at a regular stride. The checks return
**faults**, the messages of those that fail. A `Finding` is a row that has had them, with its faults
if any. `runner.py` runs an `ExactChecker` on a thread for each **chunk**, the rows that the devices
take at one time, while they work on the next.

A `DeviceBatch` has `rows`, each with a point and costs, and the `answers` of the functions under
test, such as cuts and minima. Its `numbering` maps between the rows' numbers in the run and their
`places`, which are their indices in its arrays. Its `variant` has what the rows have in common: the
`rule` that says which facet to cut with, and whether they have lower bounds. Some of them also test
the class `Separator`, which generates cuts for sparse models, or `project` and `sample`, which find
the nearest point of a row's convex hull and draw a feasible point with a given mean.

An `ExactChecker` checks the rows in its range `numbers`, until `max_failures` have failed or the
event `cancelled` is set. Its `arrays` names the array library under test, and its `pool` is a
`CheckPool`, which spreads the exact checks over child processes.
"""

import collections
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcover.stress import nodes, points, verdict
from jaxcover.stress.checks import Answers, BareCut
from jaxcover.stress.chunk import DeviceBatch, Numbering
from jaxcover.stress.families import DrawnRows
from jaxcover.support.compat import enable_x64
from jaxcover.support.types import Array
from jaxcover.support.worker import Worker

# The first rows of a run always get the exact checks, and so do the multiples of a stride. The
# strides are prime, so that every variant is met.
_FIRST_ROWS = 256
_SELECTION_STRIDE = 65_537
_PROJECTED_SELECTION_STRIDE = 16_411

_ROWS_PER_FETCH = 32  # always so many, so that one compiled gather serves for all
_MAX_PROCESSES = 16
_SPARE_CORES = 2  # for the threads that drive the device and collect its rows
_SECONDS_PER_ROW = 600.0  # after which a child process counts as hanging


class Finding(NamedTuple):
    """A row that has had the exact checks, with the very answers that the device gave.

    Attributes:
        number: the row's number in its run.
        rule: the rule by which it was separated.
        is_suspect: whether it failed a floating-point check, or whether a `Separator`, `project` or
            `sample` was wrong on it.
        has_lower: whether the separator was given its lower bounds.
        is_projected: whether `project` and `sample` were checked on it too.
        faults: empty if it has passed.
    """

    number: int
    rule: str
    is_suspect: bool
    row: DrawnRows
    answers: Answers | BareCut
    has_lower: bool
    is_projected: bool
    faults: list[str]


def processes_beside_an_accelerator() -> int:
    """Return how many child processes the host has cores for, to run the exact checks.

    Fewer than 2 are not worth it, and give 0. Two cores are left to drive the device and to collect
    its rows.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    processes = min((cores or 1) - _SPARE_CORES, _MAX_PROCESSES)
    return processes if processes >= 2 else 0


class CheckPool:
    """Child processes that run an exact check on many rows, so that a fast device need not wait.

    Rational arithmetic holds the GIL, so threads alone cannot help.

    Args:
        processes: with 0, the checks run in the calling thread. A child starts at its first row.
    """

    def __init__(self, processes: int) -> None:
        """Prepare so many child processes for the exact checks. None is started yet."""
        self._processes = processes
        self._idle_workers: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for _ in range(processes):
            # A worker runs calls in a child process, which imports this package first.
            self._idle_workers.put(Worker("jaxcover.stress"))

    def map(
        self, check: Callable[..., list[str]], calls: Sequence[tuple[Any, ...]]
    ) -> list[list[str]]:
        """Return the faults `check(*arguments)` for the arguments of each call, in order.

        If there are child processes, a thread for each hands it one call after another.
        """
        if not self._processes:
            return [check(*arguments) for arguments in calls]

        def in_a_child(arguments: tuple[Any, ...]) -> list[str]:
            """Borrow an idle child process for one call, which has a limit on its time."""
            worker = self._idle_workers.get()
            try:
                faults: list[str] = worker.call(_SECONDS_PER_ROW, check, *arguments)
            finally:
                self._idle_workers.put(worker)
            return faults

        with ThreadPoolExecutor(self._processes) as threads:
            return list(threads.map(in_a_child, calls))


class ExactChecker(NamedTuple):
    """Runs the exact checks for one chunk.

    Attributes:
        numbers: only these rows count. A chunk has a fixed size, so it may hold others too.
        arrays: the library whose arrays the functions under test get.
        max_failures: it stops after so many.
        cancelled: once this is set it returns soon, and its result means nothing.
    """

    numbers: range
    arrays: str
    max_failures: int
    pool: CheckPool
    cancelled: threading.Event

    def findings(self, batches: list[DeviceBatch]) -> list[Finding]:
        """Check these batches' suspects and fixed selection of rows, until `max_failures` fail.

        The runner counts the findings in its report, and saves those that have faults.
        """
        found: list[Finding] = []
        failures = 0
        with enable_x64(True):  # JAX keeps this setting for each thread
            for batch in batches:
                for finding in self._findings_of(batch):
                    found.append(finding)
                    if finding.faults:
                        failures += 1
                    if failures >= self.max_failures:
                        return found
        return found

    def _findings_of(self, batch: DeviceBatch) -> Iterator[Finding]:
        """Yield a finding for each suspect and each row of the fixed selection, in one batch.

        They come in the order of their numbers. A row on which a `Separator`, `project` or `sample`
        is wrong counts as a suspect too.
        """
        further_faults = collections.defaultdict(list, self._separator_faults(batch))
        for number, faults in self._projection_faults(batch):
            further_faults[number] += faults
        suspects = {*_flagged_numbers(batch.numbering, batch.is_suspect), *further_faults}
        wanted = {*suspects, *_selected_numbers(batch.numbering, _SELECTION_STRIDE)}

        rule = batch.variant.rule
        # These are the batch's rows that also tested `project` and `sample`, or None.
        projected = batch.projected
        for numbers, fetched in self._fetch(wanted, batch.numbering, batch.rows, batch.answers):
            calls = [(row, answers, rule) for row, answers in fetched]
            # `verdict.faults` runs the exact checks on one row.
            verdicts = self.pool.map(verdict.faults, calls)
            for number, (row, answers), faults in zip(numbers, fetched, verdicts, strict=True):
                yield Finding(
                    number=number,
                    rule=rule,
                    is_suspect=number in suspects,
                    row=row,
                    answers=answers,
                    has_lower=batch.variant.has_lower,
                    is_projected=projected is not None and projected.numbering.has(number),
                    faults=faults + further_faults.get(number, []),
                )

    def _separator_faults(self, batch: DeviceBatch) -> dict[int, list[str]]:
        """Test the class `Separator` on some of a batch's rows, and return faults by row number.

        `batch.for_separator` has those rows, with their own numbering. Its `kind` says how their
        `x` and `y` are bounded: by global bounds that a branch-and-bound node tightens, by global
        bounds alone, or only by `0 <= x <= u` and `y >= 0`. `nodes.faults` runs the test.
        """
        picked = batch.for_separator
        if picked is None or self.cancelled.is_set():
            return {}
        numbers = picked.numbering.numbers(np.arange(len(picked.rows.r)))
        is_selected = np.isin(numbers, _selected_numbers(picked.numbering, _SELECTION_STRIDE))
        # Its checks do not read the costs `c`, so those are not copied.
        rows = jax.device_get(picked.rows._replace(c=picked.rows.c[:0]))
        rule: Any = batch.variant.rule
        # The cuts of the fixed selection are proven valid in rationals even if floats leave no
        # doubt.
        found = nodes.faults(rows, numbers, picked.kind, rule, self.arrays, is_selected)
        return {int(numbers[place]): faults for place, faults in found.items()}

    def _projection_faults(self, batch: DeviceBatch) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the faults of each row on which `project` or `sample` is wrong.

        These two functions have their own suspects and their own fixed selection of rows. For each
        such row, `sample` draws many more points, whose average must be near `answers.mean`, the
        mean that it was given.
        """
        # These are the batch's rows that tested them, with their own numbering and answers.
        picked = batch.projected
        if picked is None:
            return
        suspects = _flagged_numbers(picked.numbering, picked.is_suspect)
        wanted = {*suspects, *_selected_numbers(picked.numbering, _PROJECTED_SELECTION_STRIDE)}
        failures = 0
        for numbers, fetched in self._fetch(wanted, picked.numbering, picked.rows, picked.answers):
            calls = []
            for number, (row, answers) in zip(numbers, fetched, strict=True):
                draws = points.many_draws(row, answers.mean, self.arrays, seed=number)
                calls.append((row, answers, draws))
            verdicts = self.pool.map(points.exact_faults, calls)
            for number, faults in zip(numbers, verdicts, strict=True):
                if faults:
                    failures += 1
                    yield number, faults
            if failures >= self.max_failures:
                return

    def _fetch(
        self, wanted: set[int], numbering: Numbering, rows: DrawnRows, answers: Any
    ) -> Iterator[tuple[list[int], list[Any]]]:
        """Copy the wanted rows of a batch to the host, a few at a time, until the run is cancelled.

        Numbers outside `self.numbers` are skipped. Only these few rows are copied, since a whole
        batch is large.

        Yields:
            Some numbers in increasing order, and for each the pair of its row and its answers.
        """
        all_numbers = sorted(number for number in wanted if number in self.numbers)
        for start in range(0, len(all_numbers), _ROWS_PER_FETCH):
            if self.cancelled.is_set():
                return
            numbers = all_numbers[start : start + _ROWS_PER_FETCH]
            # The places are repeated up to a fixed count, so that one compiled gather serves.
            places = np.resize(numbering.places(numbers), _ROWS_PER_FETCH)
            if isinstance(rows.r, np.ndarray):
                fetched = _copy_rows((rows, answers), places)
            else:
                fetched = jax.device_get(_copy_rows_on_device((rows, answers), places))
            yield numbers, [_copy_rows(fetched, place) for place in range(len(numbers))]


def _flagged_numbers(numbering: Numbering, flags: Array) -> list[int]:
    """Fetch a batch's flags, and return the numbers of the rows whose flag is set.

    The flags mark the suspects, so this tells which rows to fetch for the exact checks.
    """
    places = np.flatnonzero(jax.device_get(flags))
    numbers: list[int] = numbering.numbers(places).tolist()
    return numbers


def _selected_numbers(numbering: Numbering, stride: int) -> list[int]:
    """Return the numbers of a batch's rows that get the exact checks even if nothing seems wrong.

    They are the numbers below `_FIRST_ROWS`, and the multiples of `stride`. These rows would show a
    fault that the floating-point checks cannot see. `numbering.span` is a range that contains all
    of the batch's numbers.
    """
    span = numbering.span
    early_rows = range(span.start, min(span.stop, _FIRST_ROWS))
    first_multiple = span.start + (-span.start) % stride
    multiples = range(first_multiple, span.stop, stride)
    return sorted(filter(numbering.has, {*early_rows, *multiples}))


def _copy_rows(arrays: Any, places: Array | int) -> Any:
    """Return a copy of the rows at these indices, from each array of a pytree.

    A view would keep the whole batch in memory for as long as a finding lives.
    """
    return jax.tree.map(lambda values: values[places].copy(), arrays)


_copy_rows_on_device = jax.jit(_copy_rows)
