"""Argument checks, each of which raises a ValueError that names the cause."""

import numbers
from collections.abc import Collection
from typing import TypeVar

import numpy as np

from jaxcover.support.arrays import as_array
from jaxcover.support.types import ArrayLike

T = TypeVar("T")


def require(name: str, array: np.ndarray, good: ArrayLike, wanted: str) -> None:
    """Raise a ValueError that names the first entry of `array` that is not `good`."""
    if not np.all(good):
        where = np.unravel_index(np.argmin(good), array.shape)
        place = f"{name}[{', '.join(map(str, where))}]" if where else name
        raise ValueError(f"{name} must be {wanted}, but {place} is {array[where]}")


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int, if it is a whole number in this range."""
    if isinstance(value, numbers.Integral):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    wanted = f">= {least}" if most is None else f"from {least} to {most:,}"
    raise ValueError(f"{name} must be a whole number {wanted}, not {value!r}")


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` that is none of these words."""
    if not (isinstance(value, str) and value in choices):
        *others, last = map(repr, choices)
        wanted = f"{', '.join(others)} or {last}" if others else last
        raise ValueError(f"{name} must be {wanted}, not {value!r}")


def check_optimizer(optimizer: T) -> T:
    """The same, if it has the methods of one of optax's."""
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer must be one of optax's, such as optax.adam(0.1), not {optimizer!r}"
        )
    return optimizer


def vector(name: str, value: ArrayLike, size: int) -> np.ndarray:
    """A number, or `size` of them, as a new float array of that size."""
    array = np.asarray(as_array(name, value), float)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a number or have shape ({size},), not {array.shape}")
    require(name, array, ~np.isnan(array), "a number")
    return np.array(np.broadcast_to(array, size))
