"""The record of a stress run, which is also what an interrupted run resumes from."""

import dataclasses
import platform
from typing import Any

import jax
import jaxlib
import numpy as np

import jaxcover
from jaxcover.backends import native
from jaxcover.support import files, records

VERSION = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Report:
    """What was checked, where, and what failed.

    Attributes:
        rows: rows checked on the device: numbers 0 to `rows - 1` of the seed's stream.
        exact_rows: those also checked in rationals: a sample, and every suspect.
        suspects: rows that tripped a check on the device.
        failures: rows that failed the exact check. `cases` lists the files of the first few.
        stream: the version of the row generator. A run resumes on the one it began with.
    """

    seed: int
    terms: int
    dtypes: tuple[str, ...]
    separator: str
    stream: int
    environment: dict[str, Any]
    rows: int = 0
    exact_rows: int = 0
    suspects: int = 0
    failures: int = 0
    cases: tuple[str, ...] = ()
    seconds: float = 0.0

    def save(self, path: files.PathLike) -> None:
        records.save(path, "stress-report", VERSION, dataclasses.asdict(self))

    @classmethod
    def load(cls, path: files.PathLike) -> "Report":
        def parse(record: dict[str, Any]) -> Report:
            counts = ("seed", "terms", "stream", "rows", "exact_rows", "suspects", "failures")
            whole: dict[str, Any] = {name: records.count(record, name) for name in counts}
            return cls(
                **whole,
                dtypes=tuple(record["dtypes"]),
                separator=record["separator"],
                environment=dict(record["environment"]),
                cases=tuple(map(str, record["cases"])),
                seconds=float(record["seconds"]),
            )

        return records.load(path, "stress-report", VERSION, parse)


def environment() -> dict[str, Any]:
    """The devices and versions in use."""
    device = jax.local_devices()[0]
    on_cpu = device.platform == "cpu"
    return {
        "device": f"cpu ({platform.machine()})" if on_cpu else device.device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
        "kernel": native.describe() if on_cpu else "array",
        "jaxcover": jaxcover.__version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
