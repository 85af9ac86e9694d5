"""Uniform random numbers from a JAX key or from a NumPy generator."""

from typing import Any

import numpy as np

from jaxcover.support.arrays import is_jax, is_traced, optional_jax
from jaxcover.support.forks import require_jax
from jaxcover.support.pytrees import jit_on_first_call
from jaxcover.support.types import Array


def uniforms(
    key: Any, shape: tuple[int, ...], dtype: np.dtype, *, beside: tuple[Any, ...]
) -> tuple[Array, Array]:
    """Return two independent arrays of this shape, uniform in [0, 1).

    Args:
        beside: the arrays that the numbers are for. If JAX is tracing their use, a NumPy generator
            is refused. It would be read only once, and every call would repeat its numbers.
    """
    if isinstance(key, np.random.Generator):
        # Under jit, even a constant gives a traced result.
        if any(is_jax(array) and is_traced(abs(array)) for array in beside):
            raise TypeError("under jit, vmap or grad, key must be a JAX key: use jax.random.key")
        return key.random(shape, dtype), key.random(shape, dtype)
    if not is_jax(key):
        raise TypeError(
            "key must be a JAX key, such as jax.random.key(0), or a NumPy Generator, such as "
            f"np.random.default_rng(0), not {type(key).__name__}"
        )
    is_raw = key.dtype == np.uint32
    if key.ndim != is_raw:
        raise ValueError(
            f"key must be one JAX key, but its shape is {key.shape}: use jax.vmap for several"
        )
    require_jax()
    both: tuple[Array, Array] = _compiled(key, shape=shape, dtype=dtype)
    return both


def _from_key(key: Any, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Array, Array]:
    jax = optional_jax()
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    first, second = jax.random.split(key)
    return jax.random.uniform(first, shape, dtype), jax.random.uniform(second, shape, dtype)


_compiled = jit_on_first_call(_from_key, static_argnames=("shape", "dtype"))
