"""Versioned JSON files, and long runs that save their state in one and resume from it.

A *record* is one JSON object, with `"format": "jaxcover-<kind>"`, a `"version"` and the fields of
that kind. The kinds are checkpoints from training neural networks, and the reports and failing
cases of the randomised stress tests. A release reads its own version of each kind, and all earlier
ones. Training and the stress runs resume by a `SaveFile`. It holds a `path`, which is None for a
run that is not saved, and the functions `save(state, path)` and `load(path)` for that kind of run.
"""

import json
import math
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxcover.support import files

MAX_BYTES = 64 * 2**20
"""No larger record is read or written."""

_SECONDS_BETWEEN_SAVES = 5.0

T = TypeVar("T")
State = TypeVar("State")


def save(path: files.PathLike, kind: str, version: int, fields: dict[str, Any]) -> None:
    """Write a record atomically, as strict JSON: a NaN or an infinity raises a ValueError."""
    record = {"format": f"jaxcover-{kind}", "version": version, **fields}
    content = json.dumps(record, allow_nan=False) + "\n"
    if len(content) > MAX_BYTES:  # it could not be read again
        raise ValueError(f"{path} would pass the limit of {MAX_BYTES // 2**20} MiB")
    files.write_text(path, content)


def load(path: files.PathLike, kind: str, version: int, parse: Callable[[dict[str, Any]], T]) -> T:
    """Read a record and return `parse(fields)`, or raise a ValueError that says what is wrong.

    `parse` must take every version from 1 to `version`. It need not guard against missing or
    ill-typed fields: the errors that those cause are reported as damage to the file.
    """
    data = _read_bytes(path)
    try:
        record = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a jaxcover {kind}: it is not valid JSON ({error})"
        ) from None
    if not isinstance(record, dict) or record.get("format") != f"jaxcover-{kind}":
        raise ValueError(f"{path} is not a jaxcover {kind}")
    if record.get("version") not in range(1, version + 1):
        raise ValueError(
            f"{path} has format version {record.get('version')!r}, and this release reads "
            f"version {version}: upgrade jaxcover"
        )
    try:
        return parse(record)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no {error}") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def kind_of(path: files.PathLike) -> str | None:
    """Return the kind of record that a file claims to be, or None if it is no record.

    Callers that accept several kinds use this to choose the reader. It is left to `load` to say
    what is wrong with a file that is no record.
    """
    try:
        record = json.loads(_read_bytes(path))
        return str(record["format"]).removeprefix("jaxcover-")
    except (ValueError, RecursionError, KeyError, TypeError):
        return None


def count(fields: dict[str, Any], name: str) -> int:
    """Return a field of a record that must be an integer `>= 0`, or raise a ValueError.

    Parsers read counters with it, such as the steps done, so that a damaged file is refused.
    """
    value = fields[name]
    if type(value) is not int or value < 0:
        raise ValueError(f"{name} must be an integer >= 0, not {value!r}")
    return value


def text(fields: dict[str, Any], name: str) -> str:
    """Return a field of a record that must be a string, or raise a ValueError."""
    value = fields[name]
    if not isinstance(value, str):
        raise ValueError(f"{name} must be a string, not {value!r}")
    return value


def texts(fields: dict[str, Any], name: str) -> tuple[str, ...]:
    """Return a field of a record that must be a list of strings, or raise a ValueError."""
    values = fields[name]
    if not isinstance(values, list) or not all(isinstance(item, str) for item in values):
        raise ValueError(f"{name} must be a list of strings, not {values!r}")
    return tuple(values)


def mapping(fields: dict[str, Any], name: str) -> dict[str, Any]:
    """Return a field of a record that must be a JSON object, or raise a ValueError."""
    value = fields[name]
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be an object, not {value!r}")
    return value


def duration(fields: dict[str, Any], name: str) -> float:
    """Return a field of a record that must be a finite number `>= 0`, or raise a ValueError."""
    value = fields[name]
    if type(value) not in (int, float) or not 0 <= value < math.inf:
        raise ValueError(f"{name} must be a finite number >= 0, not {value!r}")
    return float(value)


def _read_bytes(path: files.PathLike) -> bytes:
    """Return a file's bytes, or raise a ValueError if it has more than `MAX_BYTES`.

    Reading stops at that limit, so that a wrong or damaged file cannot exhaust the memory.
    """
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES // 2**20} MiB")
    return data


class SaveFile(NamedTuple):
    """The file in which a long run keeps its state.

    Attributes:
        path: the file, or None for a run that is not saved.
        save: writes a state, as `save(state, path)`.
        load: reads a state, as `load(path)`.
    """

    path: files.PathLike | None
    save: Callable[[Any, files.PathLike], None]
    load: Callable[[files.PathLike], Any]

    def resumed(self, fresh: State) -> State:
        """Return the state to start from: the one in the file if that exists, and else `fresh`.

        A new file is written at once, so that a bad path is noticed before any work is done.
        """
        if self.path is None:
            return fresh
        files.check_writable(self.path)
        if not Path(self.path).exists():
            self.save(fresh, self.path)  # what cannot be stored is refused now, not after the work
            return fresh
        state: State = self.load(self.path)
        return state

    def follow(
        self,
        state: State,
        steps: Iterable[State],
        callback: Callable[[State], object] | None,
    ) -> State:
        """Run through the states that `steps` yields after `state`, and return the last.

        Each goes to `callback`. The newest is saved every few seconds and when the run ends, even
        by an error or Ctrl-C. So a run that was interrupted can be resumed from its last step.
        """
        last_save_time = time.monotonic()
        try:
            for state in steps:
                if callback:
                    callback(state)
                is_save_due = time.monotonic() - last_save_time > _SECONDS_BETWEEN_SAVES
                if self.path is not None and is_save_due:
                    self.save(state, self.path)
                    last_save_time = time.monotonic()
        finally:
            if self.path is not None:
                self.save(state, self.path)
        return state


def require_same_settings(
    path: files.PathLike, saved: Mapping[str, Any], wanted: Mapping[str, Any], names: Iterable[str]
) -> None:
    """Refuse to resume the run in `path` if any of the named settings differs from the wanted.

    `saved` has the settings in the file, and `wanted` those of this call. Going on with others
    would mix two different runs in one result.
    """
    for name in names:
        if saved.get(name) != wanted[name]:
            raise ValueError(
                f"{path} is a run with {name} = {saved.get(name)}, not {wanted[name]}: "
                "use the same settings, or another file"
            )
