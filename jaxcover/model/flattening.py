"""Read the terms of many rows from arrays of equal rows, from ragged lists or from flat arrays."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from jaxcover.support.arrays import as_array
from jaxcover.support.checks import require


class FlatTerms(NamedTuple):
    """Each term's columns and weight in one shape, row after row, and where each row begins."""

    x: np.ndarray
    y: np.ndarray
    delta: np.ndarray
    starts: np.ndarray


def flattened_terms(x: Any, y: Any, delta: Any, starts: Any) -> FlatTerms:
    """Return the terms that these arguments of `Rows` describe, or raise a ValueError."""
    given = {"x": x, "y": y, "delta": delta}
    if starts is not None:
        return _from_flat_arrays(given, starts)
    if any(map(_is_ragged, given.values())):
        return _from_ragged_lists(given)
    arrays = [np.asarray(as_array(name, value)) for name, value in given.items()]
    try:
        x, y, delta = np.broadcast_arrays(*arrays)
        count, length = x.shape
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(
            f"x, y and delta must broadcast to (m, n), not {shapes}. Flat arrays need `starts`"
        ) from None
    return FlatTerms(x, y, delta, np.arange(count + 1) * length)


def _lengths(value: Any) -> list[int] | None:
    """Return the length of each list in a list of lists, or None if `value` is something else."""
    is_object_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    if not (isinstance(value, list | tuple) or is_object_array or np.ndim(value) == 2):
        return None
    if not all(isinstance(row, Sized) and getattr(row, "ndim", 1) for row in value):
        return None
    return [len(row) for row in value]


def _is_ragged(value: Any) -> bool:
    if hasattr(value, "dtype") and value.dtype != object:
        return False
    lengths = _lengths(value) or []
    holds_lists = isinstance(value, np.ndarray) and value.ndim == 1 and bool(lengths)
    return holds_lists or len(set(lengths)) > 1


def _from_ragged_lists(given: dict[str, Any]) -> FlatTerms:
    leader = next(name for name, value in given.items() if _is_ragged(value))
    lengths = _lengths(given[leader]) or []
    arrays = {}
    for name, value in given.items():
        own = _lengths(value)
        if own is None and name == "delta" and np.ndim(value) == 0:
            arrays[name] = value
            continue
        if own is None or len(own) != len(lengths):
            raise ValueError(f"{name} must hold a list for each of the {len(lengths)} rows")
        if own != lengths:
            j = np.argmax(np.not_equal(own, lengths))
            raise ValueError(
                f"{name}[{j}] has {own[j]} entries, but {leader}[{j}] has {lengths[j]}"
            )
        arrays[name] = _joined(name, value)
    return _from_flat_arrays(arrays, np.cumsum([0, *lengths]))


def _joined(name: str, rows: Any) -> np.ndarray:
    """Return the entries of all rows in one array. An empty row has no say in its dtype."""
    arrays = [np.asarray(as_array(name, row)) for row in rows if len(row)]
    if any(array.ndim != 1 for array in arrays):
        raise ValueError(f"each row of {name} must be a flat list of numbers")
    return np.concatenate(arrays) if arrays else np.zeros(0, int)


def _from_flat_arrays(given: dict[str, Any], starts: Any) -> FlatTerms:
    x, y, delta = (np.asarray(as_array(name, value)) for name, value in given.items())
    if x.ndim != 1 or y.shape != x.shape or delta.shape not in ((), x.shape):
        raise ValueError(
            "with `starts`, x, y and delta must be flat arrays of one length, "
            f"not {x.shape}, {y.shape}, {delta.shape}"
        )
    starts = np.asarray(as_array("starts", starts))
    if starts.ndim != 1 or starts.dtype.kind not in "iu" or not starts.size:
        raise ValueError(f"starts must list whole numbers, not be {starts.shape} {starts.dtype}")
    if starts[0] != 0 or starts[-1] != len(x):
        raise ValueError(
            f"starts must run from 0 to the {len(x)} terms, not from {starts[0]} to {starts[-1]}"
        )
    require("starts", starts, np.append(True, starts[1:] >= starts[:-1]), "in rising order")
    return FlatTerms(x, y, np.broadcast_to(delta, x.shape), starts.astype(int))
