"""The host's side of a chunk: fetch the few rows that need the exact checks, and run those.

One flag for each row comes from the device, and then only the rows that are wanted.
"""

import collections
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcover.stress import validity, verdict
from jaxcover.stress.checks import Answers
from jaxcover.stress.chunk import Numbering, Part
from jaxcover.stress.families import Sample
from jaxcover.stress.nodes import checks as node_checks
from jaxcover.stress.points import checks as point_checks
from jaxcover.stress.points import rational
from jaxcover.stress.referees import Referees
from jaxcover.support.compat import enable_x64
from jaxcover.support.types import Array

_DENSE, _STRIDE = 256, 65_537  # the first rows are all checked exactly, then one in this prime
_PROJECTED_STRIDE = 16_411  # and one projection in this prime
_BATCH = 32  # rows that are fetched at a time, so that one compiled gather serves for all


class Finding(NamedTuple):
    """A row that has had the exact checks, with the very answers that the device gave.

    Attributes:
        is_projected: whether `project` and `sample` were checked on it too.
        faults: empty if it has passed.
    """

    number: int
    rule: str
    suspect: bool
    sample: Sample
    said: Answers | validity.Inequality
    has_lower: bool
    is_projected: bool
    faults: list[str]


class Judge(NamedTuple):
    """Runs the exact checks on the rows whose numbers lie in `numbers`.

    Attributes:
        arrays: whose arrays the kernels get.
        max_failures: it stops after so many.
        is_cancelled: once this is set it returns soon, and its result means nothing.
    """

    numbers: range
    arrays: str
    max_failures: int
    referees: Referees
    is_cancelled: threading.Event

    def findings(self, parts: list[Part]) -> list[Finding]:
        """Return the suspects and the sampled rows of this process's parts of a chunk."""
        found: list[Finding] = []
        failures = 0
        with enable_x64(True):  # JAX keeps this setting for each thread
            for part in parts:
                for finding in self._findings_of(part):
                    found.append(finding)
                    failures += bool(finding.faults)
                    if failures >= self.max_failures:
                        return found
        return found

    def _findings_of(self, part: Part) -> Iterator[Finding]:
        other_faults = collections.defaultdict(list, self._separator_faults(part))
        for number, faults in self._point_faults(part):
            other_faults[number] += faults
        tripped = part.numbering.numbers(np.flatnonzero(jax.device_get(part.tripped)))
        suspects = {*tripped.tolist(), *other_faults}
        wanted = {*suspects, *_sampled(part.numbering, _STRIDE)}
        rule = part.variant.rule
        for numbers, rows in self._fetched(wanted, part.numbering, (part.sample, part.said)):
            verdicts = self.referees.map(verdict.faults, [(*row, rule) for row in rows])
            for number, (sample, said), faults in zip(numbers, rows, verdicts, strict=True):
                yield Finding(
                    number=number,
                    rule=rule,
                    suspect=number in suspects,
                    sample=sample,
                    said=said,
                    has_lower=part.variant.has_lower,
                    is_projected=bool(part.projected and part.projected.numbering.has(number)),
                    faults=faults + other_faults.get(number, []),
                )

    def _separator_faults(self, part: Part) -> dict[int, list[str]]:
        """Return the faults of a `Separator`, by the numbers of their rows."""
        if part.at_nodes is None or self.is_cancelled.is_set():
            return {}
        numbering, rows, kind = part.at_nodes
        numbers = numbering.numbers(np.arange(len(rows.r)))
        exactly = np.isin(numbers, _sampled(numbering, _STRIDE))
        rule: Any = part.variant.rule
        on_host = jax.device_get(rows._replace(c=rows.c[:0]))  # its checks do not read `c`
        found = node_checks.faults(on_host, numbers, kind, rule, self.arrays, exactly)
        return {int(numbers[place]): faults for place, faults in found.items()}

    def _point_faults(self, part: Part) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the faults of each row on which `project` or `sample` is wrong."""
        if part.projected is None:
            return
        numbering, rows, said, tripped = part.projected
        suspects = numbering.numbers(np.flatnonzero(jax.device_get(tripped))).tolist()
        wanted = {*suspects, *_sampled(numbering, _PROJECTED_STRIDE)}
        failures = 0
        for numbers, fetched in self._fetched(wanted, numbering, (rows, said)):
            jobs = [
                (row, answers, point_checks.many_draws(row, answers.mean, self.arrays, number))
                for number, (row, answers) in zip(numbers, fetched, strict=True)
            ]
            for number, faults in zip(
                numbers, self.referees.map(rational.faults, jobs), strict=True
            ):
                if faults:
                    failures += 1
                    yield number, faults
            if failures >= self.max_failures:
                return

    def _fetched(
        self, wanted: set[int], numbering: Numbering, arrays: Any
    ) -> Iterator[tuple[list[int], list[Any]]]:
        """Yield the wanted rows that are ours to check, a few at a time, with their numbers."""
        numbers = sorted(number for number in wanted if number in self.numbers)
        for start in range(0, len(numbers), _BATCH):
            if self.is_cancelled.is_set():
                return
            some = numbers[start : start + _BATCH]
            places = np.resize(numbering.places(some), _BATCH)
            is_on_host = isinstance(arrays[0].r, np.ndarray)
            batch = (
                _rows_at(arrays, places) if is_on_host else jax.device_get(_gather(arrays, places))
            )
            yield some, [_rows_at(batch, place) for place in range(len(some))]


def _sampled(numbering: Numbering, stride: int) -> list[int]:
    """Return the numbers of the rows that get the exact checks even if nothing seems wrong."""
    span = numbering.span
    first_multiple = -(-span.start // stride) * stride
    candidates = {
        *range(span.start, min(span.stop, _DENSE)),
        *range(first_multiple, span.stop, stride),
    }
    return sorted(filter(numbering.has, candidates))


def _rows_at(arrays: Any, places: Array | int) -> Any:
    return jax.tree.map(lambda values: values[places].copy(), arrays)


_gather = jax.jit(_rows_at)
