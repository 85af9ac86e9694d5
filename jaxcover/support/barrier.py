"""Optimisation barriers, which make XLA compute a value once and store it.

XLA may fuse the computation of a value into each operation that reads it, and round each copy in
another way. An argmin between nearly equal values can then differ between the copies, and a result
that mixes both is wrong. Our formulas therefore pass such values through a barrier.

On an accelerator the barrier is `jax.lax.optimization_barrier`. On a CPU, XLA fuses across that,
but neither across a sort nor into the branch of a conditional, so we build it from those.

`optional_jax()` returns the `jax` module, which is imported only when it is needed.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jaxcover.support.arrays import by_platform, is_jax, optional_jax
from jaxcover.support.types import Array

Tree = TypeVar("Tree")

_RARE_VALUE = -123_456  # any number would do


def materialized(values: Tree) -> Tree:
    """Return the same array or tuple of arrays, which XLA must write to memory.

    The result has no derivative. NumPy arrays pass through untouched.
    """
    first = values[0] if isinstance(values, tuple) else values
    if not is_jax(first):
        return values
    # The identity function, in a form that XLA cannot fuse across.
    barrier = _make_barrier()
    stored: Tree = barrier(optional_jax().lax.stop_gradient(values))
    return stored


def materialized_on_cpu(values: Array) -> Array:
    """Put a barrier on a CPU alone, where the aim is only to save computing `values` again.

    On a GPU the barrier would cost the launch of another kernel. `by_platform` picks the branch for
    the device that the program is compiled for.
    """
    return by_platform(values, cpu=lambda: materialized(values), default=lambda: values)


@functools.cache
def _make_barrier() -> Callable[..., Any]:
    """Return the identity function on pytrees that is a barrier on every platform.

    `vmap` would turn the CPU's conditional into a `select`, which is no barrier. So the function
    has a batching rule of its own, which applies it to the whole batch at once.
    """
    jax = optional_jax()

    @jax.custom_batching.custom_vmap
    def barrier(values: Any) -> Any:
        """Return the values unchanged, through the barrier that works on this platform."""
        return jax.lax.platform_dependent(values, cpu=_on_cpu, default=jax.lax.optimization_barrier)

    @barrier.def_vmap
    def on_whole_batch(_batch_size: int, is_batched: list[Any], values: Any) -> tuple[Any, Any]:
        """Apply the barrier to the batched arrays as they are, and keep their batch axes."""
        return barrier(values), is_batched[0]

    return barrier


def _on_cpu(values: Any) -> Any:
    """Return `values` unchanged, by way of a conditional that XLA cannot fuse into.

    Both branches give the same result. One sorts, which is slow, but it is taken only if the first
    entry happens to equal `_RARE_VALUE`, an arbitrary number. XLA cannot rule that out, so it must
    keep the conditional. A computation that is split over several devices always sorts, since they
    would have to agree on the branch. So does an empty array, which has no entry to test.
    """
    from jaxcover.support.compat import on_one_device  # only here, since it imports JAX

    jax = optional_jax()
    first_array = jax.tree.leaves(values)[0]
    if 0 in first_array.shape or not on_one_device(values):
        return _identity_by_sort(values)
    first_entry = first_array[(0,) * first_array.ndim]
    if first_entry.dtype == bool:
        first_entry = first_entry.astype("int32")
    return jax.lax.cond(first_entry == _RARE_VALUE, _identity_by_sort, lambda same: same, values)


def _identity_by_sort(values: Any) -> Any:
    """Return `values` unchanged, by sorting two copies of each entry. XLA fuses across no sort."""
    jax = optional_jax()

    def through_sort(array: Array) -> Array:
        """Return the array unchanged, as the first of two sorted copies of each entry."""
        two_copies = jax.numpy.stack([array, array], axis=-1)
        return jax.lax.sort(two_copies)[..., 0]

    return jax.tree.map(through_sort, values)
