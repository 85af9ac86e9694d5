"""The few things that differ between NumPy and JAX. Importing this does not import JAX."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxcover.support.types import Array

T = TypeVar("T")

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_is_jax_type: dict[type, bool] = {}  # isinstance is slow enough to show in a small call


def is_jax(*values: object) -> bool:
    """Whether any value is a JAX array or tracer."""
    for value in values:
        kind = type(value)
        if kind not in _is_jax_type:
            jax = sys.modules.get("jax")
            _is_jax_type[kind] = jax is not None and isinstance(value, jax.Array | jax.core.Tracer)
        if _is_jax_type[kind]:
            return True
    return False


def is_traced(value: object) -> bool:
    """Whether the numbers in `value` are out of reach: traced, or held by another process."""
    if not is_jax(value):
        return False
    array: Any = value
    return isinstance(array, sys.modules["jax"].core.Tracer) or not array.is_fully_addressable


def namespace(*values: object) -> Any:
    """`jax.numpy` if any value is a JAX array, else `numpy`."""
    return sys.modules["jax"].numpy if is_jax(*values) else np


def as_array(name: str, value: Any) -> Array:
    """`value` as an array of real numbers. Arrays pass through untouched."""
    if type(value) is not np.ndarray and not is_jax(value):
        if isinstance(value, list | tuple) and is_jax(*value):
            return namespace(*value).asarray(value)
        try:
            value = np.asarray(value)
            if value.dtype == object:  # Fractions, or integers past int64
                value = np.vectorize(float, otypes=[float])(value)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.dtype.kind not in "fiub" and value.dtype.name != "bfloat16":
        raise ValueError(f"{name} must hold real numbers, but its dtype is {value.dtype}")
    return value


def float_dtype(*values: object) -> np.dtype:
    """The dtype to compute in: that of the widest float array, at least float32.

    Lists and integer arrays have no say, and alone they give float64.
    """
    size = 0
    for value in values:
        dtype = getattr(value, "dtype", None)
        if dtype is not None and dtype.kind in "fV":  # bfloat16 has kind V
            size = max(size, dtype.itemsize)
    return _FLOAT32 if 0 < size <= 4 else _FLOAT64


def row_sum(values: Array) -> Array:
    """The sum along the last axis."""
    import os

    xp = namespace(values)
    if os.environ.get("MM") and xp is not np:
        return xp.matmul(values, xp.ones(values.shape[-1], values.dtype), precision="highest")
    return xp.sum(values, axis=-1)


def while_loop(going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`, or its meaning in Python, over a tuple of arrays."""
    if is_jax(*state):  # type: ignore[misc]
        result: T = sys.modules["jax"].lax.while_loop(going, step, state)
        return result
    while going(state):
        state = step(state)
    return state


def cond(test: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`jax.lax.cond`, or its meaning in Python."""
    if is_jax(test):
        result: T = sys.modules["jax"].lax.cond(test, if_true, if_false)
        return result
    return if_true() if test else if_false()


@functools.cache
def optional_jax() -> Any:
    """The `jax` module, or None where it is not installed."""
    try:
        import jax
    except ImportError:
        return None
    return jax
