"""Make a compiler decide once.

XLA may compute a value again for each of its readers, with other roundings. An index at a tie
then comes out two ways, and a cut or a point that is mixed from both is wrong.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jaxcover.support.arrays import by_platform, is_jax, optional_jax
from jaxcover.support.types import Array

Arrays = TypeVar("Arrays")

_RARE = -123_456  # any number would do


def materialized(values: Arrays) -> Arrays:
    """The same array or tuple, which XLA must write to memory. They have no derivative."""
    if not is_jax(values[0] if isinstance(values, tuple) else values):
        return values
    held: Arrays = _under_any_vmap()(optional_jax().lax.stop_gradient(values))
    return held


def kept_on_cpu(values: Array) -> Array:
    """`materialized` on a CPU alone, for speed. A GPU would pay with a kernel."""
    return by_platform(values, cpu=lambda: materialized(values), default=lambda: values)


@functools.cache
def _under_any_vmap() -> Callable[..., Any]:
    """`vmap` would turn our branch into a `select`, so it is made to hand over the whole batch."""
    jax = optional_jax()

    @jax.custom_batching.custom_vmap
    def hold(values: Any) -> Any:
        return jax.lax.platform_dependent(values, cpu=_on_cpu, default=jax.lax.optimization_barrier)

    hold.def_vmap(lambda _, batched, values: (hold(values), batched[0]))
    return hold


def _on_cpu(values: Any) -> Any:
    """There XLA fuses across a barrier, but neither across a sort nor into a branch.

    Both sides of the branch give the same, and the slow one is hardly ever taken. Several devices
    would have to agree on the side, so they sort.
    """
    from jaxcover.support.placement import on_one_device  # only now, since it imports JAX

    jax = optional_jax()
    first = jax.tree.leaves(values)[0]
    if 0 in first.shape or not on_one_device(values):
        return _through_sort(values)
    entry = first[(0,) * first.ndim]
    if entry.dtype == bool:
        entry = entry.astype("int32")
    return jax.lax.cond(entry == _RARE, _through_sort, lambda v: v, values)


def _through_sort(values: Any) -> Any:
    jax = optional_jax()
    return jax.tree.map(lambda v: jax.lax.sort(jax.numpy.stack([v, v], axis=-1))[..., 0], values)
