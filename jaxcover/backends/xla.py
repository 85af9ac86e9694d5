"""Kernels under JAX: compiled, differentiable, and matched to the platform."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover.backends import native
from jaxcover.backends.batching import folding_vmap, on_one_device, per_device
from jaxcover.backends.kernels import Kernel, Record
from jaxcover.hull.cover import Cover, broadcast_shape
from jaxcover.support.pytrees import assemble, register_pytrees
from jaxcover.support.types import Array

register_pytrees()
canonical = jax.dtypes.canonicalize_dtype


def run(
    kernel: Kernel[Record],
    dtype: np.dtype,
    cover: Cover,
    terms: list[Array],
    settings: dict[str, Any],
) -> Record:
    """The kernel's result, from one compiled program."""
    # Floats before JAX sees them: without x64, it would wrap a large int64 round.
    terms = [v.astype(dtype, copy=False) if type(v) is np.ndarray else v for v in terms]
    result: Record = compiled(kernel, dtype, cover, terms, settings)
    return result


@functools.partial(jax.jit, static_argnums=(0, 1))
def compiled(
    kernel: Kernel, dtype: np.dtype, cover: Cover, terms: list[Array], settings: dict[str, Any]
) -> Any:
    """Bring the arguments to one dtype and one batch rank, with axes of size 1 in front."""
    rank = len(broadcast_shape(cover, **dict(zip(kernel.terms, terms, strict=True))))

    def lift(value: Any, rank: int) -> Any:
        if value is None:
            return None
        return jnp.expand_dims(jnp.asarray(value, canonical(dtype)), range(rank - jnp.ndim(value)))

    for name, value in settings.items():
        if jnp.ndim(value):
            raise ValueError(f"{name} must be a scalar, but its shape is {value.shape}")
    cover = assemble(
        Cover, r=lift(cover.r, rank - 1), u=lift(cover.u, rank), delta=lift(cover.delta, rank)
    )
    terms = [lift(value, rank) for value in terms]
    scalars = [lift(value, rank - 1) for value in (kernel.settings | settings).values()]
    call = _with_own_derivative if kernel.tangent else _on_platform
    return call(kernel, cover, terms, scalars)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_own_derivative(
    kernel: Kernel, cover: Cover, terms: list[Array], scalars: list[Array]
) -> Any:
    return folding_vmap(functools.partial(_on_platform, kernel))(cover, terms, scalars)


@_with_own_derivative.defjvp
def _derivative(kernel: Kernel, primals: Any, tangents: Any) -> tuple[Any, Any]:
    assert kernel.tangent
    (cover, terms, _), (d_cover, d_terms, _) = primals, tangents
    result = _with_own_derivative(kernel, *primals)
    moving = kernel.tangent(result, cover, *terms, d_cover, *d_terms)
    return result, dataclasses.replace(jax.tree.map(_no_tangent, result), **moving)


def _no_tangent(value: Array) -> Array:
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def _on_platform(kernel: Kernel, cover: Cover, terms: list[Array], scalars: list[Array]) -> Any:
    """The formula, or on a lone CPU its faster twin."""
    arguments = cover, *_full(cover, terms, scalars), *scalars
    anywhere = functools.partial(per_device, kernel.formula) if kernel.loops else kernel.formula
    on_cpu = kernel.on_cpu
    if kernel.native and native.registered():
        on_cpu = functools.partial(native.in_xla, kernel.native)
    if on_cpu is None or not on_one_device(*arguments):
        return anywhere(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=anywhere)


def _full(cover: Cover, terms: list[Array], scalars: list[Array]) -> list[jax.Array]:
    """The per-term arrays at the shape, and so the sharding, of the result."""
    others = [cover.u, cover.delta, *(value[..., None] for value in (cover.r, *scalars))]
    return jnp.broadcast_arrays(*terms, *(v for v in others if v is not None))[: len(terms)]
