"""Reductions, in the form that each platform's compiler handles best."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcover.support.arrays import by_platform, is_jax, namespace, optional_jax, places
from jaxcover.support.barrier import materialized
from jaxcover.support.types import Array


class Reduced(NamedTuple):
    """For each row, its least `key`, the first `place` that has it, and the `sums`."""

    key: Array
    place: Array
    sums: list[Array]
    carried: Any = None


def row_sum(values: Array) -> Array:
    if not is_jax(values):
        return values.sum(axis=-1)
    return by_platform(values, cpu=lambda: _by_product(values), default=lambda: values.sum(-1))


def two_sums(first: Array, second: Array) -> tuple[Array, Array]:
    """`row_sum` of each. A GPU fuses costly terms into one complex sum, and not into two real."""

    def at_once() -> tuple[Array, Array]:
        if first.dtype != np.float32:  # a TPU has no wider complex numbers
            return first.sum(axis=-1), second.sum(axis=-1)
        total = optional_jax().lax.complex(first, second).sum(axis=-1)
        return total.real, total.imag

    return by_platform(first, cpu=lambda: (row_sum(first), row_sum(second)), default=at_once)


def sums(parts: Sequence[Array]) -> list[Array]:
    """Each array's sum along its last axis, in one pass. They have one shape and one dtype."""
    if not is_jax(*parts):
        return [part.sum(axis=-1) for part in parts]
    return folded(parts, [optional_jax().lax.add] * len(parts))


def folded(parts: Sequence[Array], steps: Sequence[Callable[..., Array]]) -> list[Array]:
    """Each JAX array reduced along its last axis by its own step, from zero, in one pass."""

    zeros = [np.zeros((), parts[0].dtype)] * len(parts)
    combine = _side_by_side(tuple(steps))
    return list(optional_jax().lax.reduce(list(parts), zeros, combine, [parts[0].ndim - 1]))


@functools.cache
def _side_by_side(steps: tuple[Callable[..., Array], ...]) -> Callable[..., list[Array]]:
    """Return one function for these steps. Outside `jit`, a new one would be compiled again."""

    def combine(ones: list[Array], others: list[Array]) -> list[Array]:
        return [step(*pair) for step, *pair in zip(steps, ones, others, strict=True)]

    return combine


def sum_by(group: Array, values: Array, groups: int) -> Array:
    """For each group, the sum of its values. These have the shape of `group`, or one more axis."""
    width = values.shape[group.ndim :]
    group, values = group.ravel(), values.reshape(group.size, *width)
    if is_jax(group, values):
        zeros = optional_jax().numpy.zeros((groups, *width), values.dtype)
        total: Array = zeros.at[group].add(values, mode="promise_in_bounds")
        return total
    if width:
        cells = group[:, None] * width[0] + np.arange(width[0])
        return sum_by(cells, values, groups * width[0]).reshape(groups, *width)
    return np.bincount(group, values, groups).astype(values.dtype, copy=False)


def least_by(group: Array, values: Array, groups: int) -> Array:
    """For each group, the least of its values, or `inf`."""
    least: Any = namespace(group, values).full(groups, np.inf, values.dtype)
    if is_jax(least):
        least = least.at[group].min(values, mode="promise_in_bounds")
    else:
        np.minimum.at(least, group, values)
    found: Array = least
    return found


def least_and_sums(
    key: Array, summed: Sequence[Array], carry: Callable[..., Array], *arguments: Array
) -> Reduced:
    """Also `carried`: the elementwise `carry(*arguments)` at the place of the least key.

    `key` holds no NaN, and the others broadcast to its shape. The results are `materialized`.
    """
    xp = namespace(key)
    key, *rest = xp.broadcast_arrays(key, *summed, *arguments)
    summed, arguments = rest[: len(summed)], tuple(rest[len(summed) :])

    def look_up(place: Array, sums: list[Array]) -> Reduced:
        there = [xp.take_along_axis(v, place[..., None], axis=-1) for v in (key, *arguments)]
        return Reduced(there[0][..., 0], place, sums, carry(*there[1:])[..., 0])

    if xp is np:
        return look_up(np.argmin(key, axis=-1).astype("int32"), list(map(row_sum, summed)))

    def on_cpu() -> Reduced:
        # Read twice, the keys get a loop of their own. XLA vectorises that, but no reduction.
        found = _in_one_pass(key, summed, None)
        return look_up(found.place, found.sums)

    found: Reduced = optional_jax().lax.platform_dependent(
        cpu=on_cpu, default=lambda: _in_one_pass(key, summed, carry(*arguments))
    )
    return materialized(found)


def _by_product(values: Array) -> Array:
    """XLA's product with ones is faster than its sum over a short last axis."""
    xp = namespace(values)
    total: Array = xp.matmul(values, xp.ones(values.shape[-1], values.dtype), precision="highest")
    return total


def _in_one_pass(key: Array, summed: Sequence[Array], carried: Array | None) -> Reduced:
    """One reduction for all, so that an accelerator reads each row once."""
    jax = optional_jax()

    def combine(one: Reduced, other: Reduced) -> Reduced:
        first = (one.key < other.key) | ((one.key == other.key) & (one.place < other.place))
        chosen: Reduced = jax.tree.map(functools.partial(jax.lax.select, first), one, other)
        return chosen._replace(sums=list(map(jax.lax.add, one.sums, other.sums)))

    place, _ = namespace(key).broadcast_arrays(places(key), key)  # and so sharded like the keys
    terms = Reduced(key, place, [*summed], carried)
    zeros = jax.tree.map(lambda v: np.zeros((), v.dtype), terms)
    start = zeros._replace(key=np.array(np.inf, key.dtype), place=np.array(2**31 - 1, "int32"))
    found: Reduced = jax.lax.reduce(terms, start, combine, [key.ndim - 1])
    return found
