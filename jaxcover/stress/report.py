"""The reports of stress runs, which are also what an interrupted run resumes from.

The function `run` tests the cuts for random covering rows `sum_i delta_i x_i y_i >= r`, whose
products are called **terms**, and returns a `Report`. `run_models` tests the bounds computed for
random optimisation models, and returns a `ModelReport`. Each is stored as a **record**: a versioned
JSON object whose keys are the names of its fields. `records.save` and `records.load` add and check
the format's name and version. `records.count`, `records.text` and the like read one field, and
check its type.

A run checks each row in floating point on its device, and the `suspects`, which look wrong there,
again in rationals. A `Report` has the run's settings, the version `stream` of the random row
generator, and counts of rows. Of these, `separator_rows` also tested the class `Separator`, which
finds cuts over a model's columns, and `projected_rows` the projection onto a row's convex hull and
random rounding. Its `faults` count the rows by the message of each failed check, and its `cases`
are the files from which failures can be replayed. `failures` counts the rows with any fault, and
`smallest_failure` describes the one with the fewest terms and the plainest numbers.
"""

import dataclasses
import platform
from typing import Any

import jax
import jaxlib
import numpy as np

import jaxcover
from jaxcover import native
from jaxcover.support import files, records

VERSION = 2
"""The version of a stored `Report`. Version 1 lacks the fields of `_fields_added_in_version_2`."""
MODEL_VERSION = 1
"""The version of a stored `ModelReport`."""
MAX_CASES = 20
"""The most case files that one process saves, besides those for `smallest_failure`."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Failure:
    """One failing row. `str` gives its description.

    Attributes:
        row: its number in the run.
        size: ranks rows by how hard they are to read: the number of terms whose `x` has an upper
            bound `u > 0`, and then the sum of `|log2|` of the row's numbers.
        case: the file that replays it.
        description: the row, its faults, and the returned and the expected cut. For an invalid
            cut it also has a feasible point that the cut removes.
    """

    row: int
    size: tuple[int, float]
    case: str
    description: str

    def __str__(self) -> str:
        return self.description


@dataclasses.dataclass(frozen=True, kw_only=True)
class Report:
    """What `run` checked, where, and what failed.

    Attributes:
        seed, terms, dtypes: the settings that decide the rows.
        separator: the name of the function under test, and how it was called.
        stream: the version of the row generator. A run resumes on the one it began with.
        environment: the devices, and the versions of the libraries.
        rows: rows checked on the device: the seed's rows number 0 to `rows - 1`.
        exact_rows: those also checked in rationals: a sample, and every suspect.
        suspects: rows that failed a floating-point check on the device.
        failures: rows that failed the exact check. `cases` lists the files of the first few.
        seconds: the time that the run has taken, also before it was resumed.
        separator_rows: the rows that went to a `Separator` too.
        projected_rows: the rows on which `project` and `sample` were checked too.
        faults: how many rows had each kind of fault. A row can have several.
        smallest_failure: the failing row that is easiest to read, if there is one.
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
    separator_rows: int = 0
    projected_rows: int = 0
    faults: dict[str, int] = dataclasses.field(default_factory=dict)
    smallest_failure: Failure | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, and fill in the fields that one from an earlier release lacks."""
        self.__dict__.update(_fields_added_in_version_2() | state)

    def save(self, path: files.PathLike) -> None:
        """Write the report to a JSON file, from which `run` can resume."""
        records.save(path, "stress-report", VERSION, dataclasses.asdict(self))

    @classmethod
    def load(cls, path: files.PathLike) -> "Report":
        """Read a report that this release or an earlier one has saved."""
        return records.load(path, "stress-report", VERSION, _parse_report)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelReport:
    """What `run_models` checked, and what failed.

    Attributes:
        seed: it decides the models.
        methods: the names of the bounding methods that were checked.
        jaxcover: the version that they belong to.
        models: the seed's models number 0 to `models - 1` have been checked.
        failures: models on which some method was wrong. `cases` lists the files of the first few.
        seconds: the time that the run has taken, also before it was resumed.
    """

    seed: int
    methods: tuple[str, ...]
    jaxcover: str
    models: int = 0
    failures: int = 0
    cases: tuple[str, ...] = ()
    seconds: float = 0.0

    def save(self, path: files.PathLike) -> None:
        """Write the report to a JSON file, from which `run_models` can resume."""
        records.save(path, "stress-model-report", MODEL_VERSION, dataclasses.asdict(self))

    @classmethod
    def load(cls, path: files.PathLike) -> "ModelReport":
        """Read a report that this release or an earlier one has saved."""
        return records.load(path, "stress-model-report", MODEL_VERSION, _parse_model_report)


def _fields_added_in_version_2() -> dict[str, Any]:
    """Return the fields that a `Report` of version 1 lacks, with the values that it then gets.

    They let a run resume from a report that an earlier release has saved.
    """
    return {"separator_rows": 0, "projected_rows": 0, "faults": {}, "smallest_failure": None}


def _parse_report(record: dict[str, Any]) -> Report:
    """Return the `Report` that a record holds. A missing or malformed field raises an error.

    `terms` is the number of terms in a row, `exact_rows` counts the rows that were checked in
    rationals, and `separator` names the separation routine under test. `environment` has the
    devices and the versions of the libraries.
    """
    if record["version"] == 1:
        record = _fields_added_in_version_2() | record
    return Report(
        seed=records.count(record, "seed"),
        terms=records.count(record, "terms"),
        dtypes=records.texts(record, "dtypes"),
        separator=records.text(record, "separator"),
        stream=records.count(record, "stream"),
        environment=records.mapping(record, "environment"),
        rows=records.count(record, "rows"),
        exact_rows=records.count(record, "exact_rows"),
        suspects=records.count(record, "suspects"),
        failures=records.count(record, "failures"),
        cases=records.texts(record, "cases"),
        seconds=records.duration(record, "seconds"),
        separator_rows=records.count(record, "separator_rows"),
        projected_rows=records.count(record, "projected_rows"),
        faults=_parse_fault_counts(records.mapping(record, "faults")),
        smallest_failure=parse_failure(record["smallest_failure"]),
    )


def _parse_fault_counts(counts: dict[str, Any]) -> dict[str, int]:
    """Return the stored number of rows with each fault, after checking that each is a count."""
    return {str(fault): records.count(counts, fault) for fault in counts}


def _parse_model_report(record: dict[str, Any]) -> ModelReport:
    """Return the `ModelReport` in a record. A missing or malformed field raises an error.

    It has the names of the `methods` whose bounds on a model's optimum were checked, the version of
    `jaxcover`, and the number of `models` checked so far.
    """
    return ModelReport(
        seed=records.count(record, "seed"),
        methods=records.texts(record, "methods"),
        jaxcover=records.text(record, "jaxcover"),
        models=records.count(record, "models"),
        failures=records.count(record, "failures"),
        cases=records.texts(record, "cases"),
        seconds=records.duration(record, "seconds"),
    )


def parse_failure(record: dict[str, Any] | None) -> Failure | None:
    """Return the `Failure` whose fields this JSON object has, or None for a JSON null.

    Failures are stored in reports, and sent between the processes of a run, in this form. `row` is
    the failing row's number in the run.
    """
    if record is None:
        return None
    # `size` ranks rows by how hard they are to read: first by their number of terms whose `x` can
    # be positive, and then by the sum of `|log2 v|` over the numbers `v` in their data.
    terms, log_sum = record["size"]
    return Failure(
        row=records.count(record, "row"),
        size=(int(terms), float(log_sum)),
        case=records.text(record, "case"),
        description=records.text(record, "description"),
    )


def environment() -> dict[str, Any]:
    """Return the devices, the library versions, and as "kernel" which code computes the cuts.

    A report keeps them. A run resumes only with the same "device", "kernel", "jaxcover" and
    "jaxlib", so that its counts are all of one test.
    """
    device = jax.local_devices()[0]
    is_cpu = device.platform == "cpu"
    return {
        "device": f"cpu ({platform.machine()})" if is_cpu else device.device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
        # A CPU may use the C++ extension. Other devices always run "array", the version in JAX.
        "kernel": native.describe() if is_cpu else "array",
        "jaxcover": jaxcover.__version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
