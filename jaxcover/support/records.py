"""Versioned JSON files: checkpoints, stress reports and failure cases."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

from jaxcover.support import files

MAX_BYTES = 64 * 2**20

T = TypeVar("T")


def save(path: files.PathLike, kind: str, version: int, fields: dict[str, Any]) -> None:
    """Write a record atomically, as strict JSON."""
    record = {"format": f"jaxcover-{kind}", "version": version, **fields}
    text = json.dumps(record, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:  # it could not be read again
        raise ValueError(f"{path} would pass the limit of {MAX_BYTES // 2**20} MiB")
    files.write_text(path, text)


def _read(path: files.PathLike) -> bytes:
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES // 2**20} MiB")
    return data


def kind_of(path: files.PathLike) -> str | None:
    """What kind of record the file says it is. `load` says what is wrong with one that is none."""
    try:
        return str(json.loads(_read(path))["format"]).removeprefix("jaxcover-")
    except (ValueError, RecursionError, KeyError, TypeError):
        return None


def load(path: files.PathLike, kind: str, version: int, parse: Callable[[dict[str, Any]], T]) -> T:
    """`parse(fields)` of a record, or a ValueError that names the file and what is wrong.

    `parse` must take every version from 1 to `version`.
    """
    data = _read(path)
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


def count(fields: dict[str, Any], name: str) -> int:
    """A field that must be a whole number >= 0."""
    value = fields[name]
    if type(value) is not int or value < 0:
        raise ValueError(f"{name} must be a whole number >= 0, not {value!r}")
    return value
