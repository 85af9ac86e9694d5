"""The kernels under JAX: compiled, differentiable, and matched to the platform."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover.hull import backend, native
from jaxcover.hull.backend import Array
from jaxcover.hull.batching import folding_vmap, on_one_device, per_device
from jaxcover.hull.cover import Cover, broadcast_shape, cast
from jaxcover.hull.deepest import deepen
from jaxcover.hull.facets import Facet, facet_kernel
from jaxcover.hull.minimize import Minimum, minimize_kernel
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.hull.separation import Choice, Cut, most_violated, most_violated_if_plain, written_out
from jaxcover.hull.status import Status

backend.register_pytrees()
canonical = jax.dtypes.canonicalize_dtype
_most_violated = jax.jit(most_violated)  # traced once, though two branches use it


@functools.partial(jax.jit, static_argnums=4)
def separate(cover: Cover, x: Array, y: Array, tol: Array | None, rule: str) -> Cut:
    cover, x, y = _aligned(cover, x=x, y=y)
    tol = jnp.asarray(DEFAULT_TOL if tol is None else tol, x.dtype)
    if tol.ndim:
        raise ValueError(f"tol must be a scalar, but its shape is {tol.shape}")
    cut: Cut = _separate(rule, cover, x, y, tol.reshape((1,) * (x.ndim - 1)))
    return cut


@functools.partial(jax.jit, static_argnums=2)
def facet(cover: Cover, k: Array, dtype: Any) -> Facet:
    k = jnp.broadcast_to(k, broadcast_shape(cover, k=k))
    return facet_kernel(cast(cover, jnp, dtype), k)


@jax.jit
def minimize(cover: Cover, c: Array, d: Array) -> Minimum:
    best: Minimum = _minimize(*_aligned(cover, c=c, d=d))
    return best


def _aligned(cover: Cover, **terms: Array) -> tuple[Any, ...]:
    """The arguments in one dtype, with axes of size 1 in front up to one batch rank."""
    shape = broadcast_shape(cover, **{name: backend.as_array(name, v) for name, v in terms.items()})
    dtype = canonical(backend.float_dtype(*terms.values()))

    def lift(value: Array, rank: int) -> Array:
        if value is None:
            return None
        return jnp.expand_dims(jnp.asarray(value, dtype), range(rank - jnp.ndim(value)))

    rank = len(shape)
    r, u, delta = lift(cover.r, rank - 1), lift(cover.u, rank), lift(cover.delta, rank)
    lifted = [lift(value, rank) for value in terms.values()]
    return backend.assemble(Cover, r=r, u=u, delta=delta), *lifted


def _full(cover: Cover, *terms: Array, tol: Array | None = None) -> list[Array]:
    """The per-term arrays at the shape, and so the sharding, of the result."""
    others = [cover.r[..., None], cover.u, cover.delta, None if tol is None else tol[..., None]]
    return jnp.broadcast_arrays(*terms, *(v for v in others if v is not None))[: len(terms)]


def _plain_first(cover: Cover, x: Array, y: Array, tol: Array) -> Choice:
    quick = most_violated_if_plain(cover, x, y, tol)
    # A branch is cheap on a CPU. It would stall an accelerator and make devices talk.
    choice: Choice = jax.lax.cond(
        ~jnp.all(jnp.isfinite(quick.violation)),
        lambda _: _most_violated(cover, x, y, tol),
        lambda v: v,
        quick,
    )
    return choice


def _search(rule: str, cover: Cover, x: Array, y: Array, tol: Array) -> Any:
    def by_arrays(first: Any, cover: Cover, x: Array, y: Array, tol: Array) -> Any:
        choice = first(cover, x, y, tol)
        if rule == "deepest":
            choice = per_device(
                lambda x, y, *rest: deepen(rest[0], x, y, rest[1]), x, y, cover, choice
            )
        return written_out(cover, choice)

    x, y = _full(cover, x, y, tol=tol)
    anywhere = functools.partial(by_arrays, _most_violated)
    if not on_one_device(cover, x, y):
        return anywhere(cover, x, y, tol)
    if native.registered():
        on_cpu = functools.partial(native.separate_in_xla, rule=rule)
    elif rule == "violation":
        on_cpu = functools.partial(by_arrays, _plain_first)
    else:
        return anywhere(cover, x, y, tol)
    return jax.lax.platform_dependent(cover, x, y, tol, cpu=on_cpu, default=anywhere)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _separate(rule: str, cover: Cover, x: Array, y: Array, tol: Array) -> Any:
    return folding_vmap(functools.partial(_search, rule))(cover, x, y, tol)


def _no_tangent(value: Array) -> Array:
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def _scale_tangent(cover: Cover, tangent: Cover) -> Array:
    """The relative change of `delta / r`."""

    def relative(change: Array, value: Array) -> Array:
        # Bad data must not leak NaN into a gradient that other rows share.
        return change / jnp.where(value > 0, value, 1)

    shrink = relative(tangent.r, cover.r)[..., None]
    return -shrink if cover.delta is None else relative(tangent.delta, cover.delta) - shrink


@_separate.defjvp
def _separate_jvp(rule: str, primals: Any, tangents: Any) -> tuple[Cut, Cut]:
    """The indices are locally constant, so the violation moves as that of a fixed facet."""
    (cover, _, y, _), (d_cover, d_x, d_y, _) = primals, tangents
    cut = _separate(rule, *primals)
    d_b = jnp.where(cut.k > 0, cut.b, 0) * _scale_tangent(cover, d_cover)
    change = -jnp.sum(cut.a * d_x + cut.b * d_y + d_b * jnp.where(cut.k > 0, y, 0), axis=-1)
    return cut, dataclasses.replace(jax.tree.map(_no_tangent, cut), b=d_b, violation=change)


@jax.custom_jvp
@folding_vmap
def _minimize(cover: Cover, c: Array, d: Array) -> Any:
    c, d = _full(cover, c, d)
    if not (native.registered() and on_one_device(cover, c, d)):
        return minimize_kernel(cover, c, d)
    return jax.lax.platform_dependent(
        cover, c, d, cpu=native.minimize_in_xla, default=minimize_kernel
    )


@_minimize.defjvp
def _minimize_jvp(primals: Any, tangents: Any) -> tuple[Minimum, Minimum]:
    """The minimiser's `x` is locally constant, and its `y` is proportional to `r / delta`."""
    (cover, _, d), (d_cover, d_c, d_d) = primals, tangents
    best = _minimize(*primals)
    d_y = -best.y * _scale_tangent(cover, d_cover)
    # The term that runs off to infinity adds nothing to an infimum.
    counted = (best.status == Status.OPTIMAL.value)[..., None] | (best.y == 0)
    moves = best.x * d_c + best.y * d_d + jnp.where(best.y > 0, d, 0) * d_y
    change = jnp.sum(jnp.where(counted, moves, 0), axis=-1)
    return best, Minimum(change, _no_tangent(best.x), d_y, _no_tangent(best.status))
