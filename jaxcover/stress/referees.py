"""Run the exact checks, in child processes where the device would otherwise wait for them."""

import os
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxcover.support.worker import Worker

_MAX_PROCESSES = 16
_SPARE_CORES = 2  # for the threads that drive the device and collect its rows
_PATIENCE = 600.0  # seconds for one row


def processes_beside_an_accelerator() -> int:
    """Return how many child processes the host has cores for. Fewer than 2 are not worth it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    spare = min((cores or 1) - _SPARE_CORES, _MAX_PROCESSES)
    return spare if spare >= 2 else 0


class Referees:
    """Calls a check on many rows. Rational arithmetic holds the GIL, so threads alone cannot help.

    Args:
        processes: with 0, the checks run in the calling thread. A child starts at its first row.
    """

    def __init__(self, processes: int) -> None:
        self._processes = processes
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for _ in range(processes):
            self._idle.put(Worker("jaxcover.stress"))

    def map(
        self, check: Callable[..., list[str]], rows: Sequence[tuple[Any, ...]]
    ) -> list[list[str]]:
        """Return `check(*row)` for each row, in order."""
        if not self._processes:
            return [check(*row) for row in rows]

        def in_a_child(row: tuple[Any, ...]) -> list[str]:
            worker = self._idle.get()
            try:
                faults: list[str] = worker.call(_PATIENCE, check, *row)
            finally:
                self._idle.put(worker)
            return faults

        with ThreadPoolExecutor(self._processes) as threads:
            return list(threads.map(in_a_child, rows))
