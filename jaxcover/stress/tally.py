"""What one step of a stress run has found, and its sum over all processes."""

import collections
import dataclasses
import json

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcover.stress.report import Failure, Report, parse_failure

_COUNTS = ("rows", "separator_rows", "projected_rows", "exact_rows", "suspects", "failures")


@dataclasses.dataclass
class Tally:
    """The fields of a `Report` that add up over steps and processes."""

    rows: int = 0
    separator_rows: int = 0
    projected_rows: int = 0
    exact_rows: int = 0
    suspects: int = 0
    failures: int = 0
    faults: dict[str, int] = dataclasses.field(default_factory=dict)
    smallest_failure: Failure | None = None

    @classmethod
    def of(cls, report: Report) -> "Tally":
        return cls(**{each.name: getattr(report, each.name) for each in dataclasses.fields(cls)})

    def __add__(self, other: "Tally") -> "Tally":
        counts = {name: getattr(self, name) + getattr(other, name) for name in _COUNTS}
        faults = collections.Counter(self.faults) + collections.Counter(other.faults)
        commonest_first = sorted(faults.items(), key=lambda item: (-item[1], item[0]))
        failures = [each for each in (self.smallest_failure, other.smallest_failure) if each]
        smallest = min(failures, key=lambda failure: (failure.size, failure.row), default=None)
        return Tally(**counts, faults=dict(commonest_first), smallest_failure=smallest)

    def written_into(self, report: Report) -> Report:
        return dataclasses.replace(report, **vars(self))

    def of_all_processes(self) -> "Tally":
        """Return the sum of each process's tally. Every process must call this at the same step."""
        if jax.process_count() == 1:
            return self
        text = json.dumps(dataclasses.asdict(self)).encode()
        longest = multihost_utils.process_allgather(np.array(len(text))).max()
        texts = multihost_utils.process_allgather(np.frombuffer(text.ljust(longest), np.uint8))
        total = Tally()
        for characters in texts:
            fields = json.loads(characters.tobytes())
            total += Tally(
                **fields | {"smallest_failure": parse_failure(fields["smallest_failure"])}
            )
        return total
