"""Sums and minima of NumPy or JAX arrays, in the form that each platform's compiler handles best.

Most reduce the last axis, which holds the terms of a covering row `sum delta x y >= r`, and so give
one result for each row. The formulas for cuts spend much of their time here. On an accelerator,
several reductions are fused into one variadic `jax.lax.reduce`, so that each row is read from
memory once. `LeastAndSums` is the result of one such pass: each row's least `key`, its index
`place`, the `sums` of other arrays, and the value `carried` that one more array has at that index.

`sum_by` and `least_by` are segment reductions: they combine the values that have the same group
number.

`namespace` returns NumPy or `jax.numpy`, whichever an array belongs to, and `optional_jax()` the
`jax` module. `by_platform(array, cpu, default)` calls `cpu` for NumPy and for JAX on a CPU, and
`default` on an accelerator.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcover.support.arrays import by_platform, is_jax, last_axis_indices, namespace, optional_jax
from jaxcover.support.barrier import materialized
from jaxcover.support.types import Array

_LARGEST_INT32 = 2**31 - 1


def row_sum(values: Array) -> Array:
    """Return the sum along the last axis.

    Under JAX on a CPU it is a product with a vector of ones, which is faster for short rows.
    """
    if not is_jax(values):
        return values.sum(axis=-1)
    return by_platform(values, cpu=lambda: _sum_by_matmul(values), default=lambda: values.sum(-1))


def _sum_by_matmul(values: Array) -> Array:
    """Sum the last axis as a product with ones, which XLA does faster on a CPU if it is short."""
    xp = namespace(values)
    ones = xp.ones(values.shape[-1], values.dtype)
    total: Array = xp.matmul(values, ones, precision="highest")
    return total


def two_sums(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the sums of two arrays along their last axis.

    On an accelerator they are the real and imaginary parts of one complex sum. On a GPU, XLA fuses
    a costly formula for the arrays into the kernel of one such sum, but not into two real sums.
    """

    def separately() -> tuple[Array, Array]:
        """Sum each array by itself, which is the way for a CPU."""
        return row_sum(first), row_sum(second)

    def as_complex() -> tuple[Array, Array]:
        """Sum both arrays in one complex reduction if they are float32, and else apart."""
        if first.dtype != np.float32:  # a TPU has no complex128
            return first.sum(axis=-1), second.sum(axis=-1)
        total = optional_jax().lax.complex(first, second).sum(axis=-1)
        return total.real, total.imag

    return by_platform(first, cpu=separately, default=as_complex)


def fused_sums(arrays: Sequence[Array]) -> list[Array]:
    """Return each array's sum along its last axis, in one pass. They share a shape and a dtype.

    An accelerator then reads the data that they are computed from only once.
    """
    if not is_jax(*arrays):
        return [array.sum(axis=-1) for array in arrays]
    return fused_reduce(arrays, [optional_jax().lax.add] * len(arrays))


def fused_reduce(
    arrays: Sequence[Array], operations: Sequence[Callable[..., Array]]
) -> list[Array]:
    """Reduce each JAX array along its last axis by its own binary operation, all in one pass.

    The arrays share a shape and a dtype, and 0 must be neutral for every operation.
    """
    zeros = [np.zeros((), arrays[0].dtype)] * len(arrays)
    combine = _variadic_combiner(tuple(operations))
    last_axis = arrays[0].ndim - 1
    return list(optional_jax().lax.reduce(list(arrays), zeros, combine, [last_axis]))


@functools.cache
def _variadic_combiner(operations: tuple[Callable[..., Array], ...]) -> Callable[..., list[Array]]:
    """Return the function for `jax.lax.reduce` that applies operation `i` to the `i`th operands.

    It is cached because, outside `jit`, JAX would compile again for each new function.
    """

    def combine(lefts: list[Array], rights: list[Array]) -> list[Array]:
        triples = zip(operations, lefts, rights, strict=True)
        return [operation(left, right) for operation, left, right in triples]

    return combine


def sum_by(group: Array, values: Array, groups: int) -> Array:
    """Return the sum of the values of each group, from 0 to `groups - 1`.

    `group` has each value's group number, which must be in range. `values` has the same shape, or
    one more axis at the end, which the result keeps.
    """
    extra_axis = values.shape[group.ndim :]
    values = values.reshape(group.size, *extra_axis)
    group = group.ravel()
    if is_jax(group, values):
        zeros = optional_jax().numpy.zeros((groups, *extra_axis), values.dtype)
        total: Array = zeros.at[group].add(values, mode="promise_in_bounds")
        return total
    if not extra_axis:
        return np.bincount(group, values, groups).astype(values.dtype, copy=False)
    # `bincount` takes only vectors, so each entry of the result becomes a group of its own.
    width = extra_axis[0]
    flat_group = group[:, None] * width + np.arange(width)
    return sum_by(flat_group, values, groups * width).reshape(groups, *extra_axis)


def least_by(group: Array, values: Array, groups: int) -> Array:
    """Return the least value of each group from 0 to `groups - 1`, or `inf` for an empty one.

    `group` has each value's group number, which must be in range.
    """
    least: Any = namespace(group, values).full(groups, np.inf, values.dtype)
    if is_jax(least):
        return least.at[group].min(values, mode="promise_in_bounds")
    np.minimum.at(least, group, values)
    return least


class LeastAndSums(NamedTuple):
    """What `least_and_sums` finds for each row.

    Attributes:
        key: the least key.
        place: the first index along the row that has that key.
        sums: the sum of each array that was to be summed.
        carried: the value of `carry` at that index.
    """

    key: Array
    place: Array
    sums: list[Array]
    carried: Any = None


def least_and_sums(
    key: Array, summands: Sequence[Array], carry: Callable[..., Array], *arguments: Array
) -> LeastAndSums:
    """Find the minimum and argmin of `key` along the last axis, and sum other arrays on the way.

    The result also has `carry(*arguments)`, an elementwise function, at the argmin. `key` must hold
    no NaN, and the other arrays must broadcast to its shape. This serves to pick each row's term
    of least `key`, and to get that term's data and the row's totals in the same pass.

    `materialized` makes XLA store the results. It might otherwise compute them again for each use,
    with other rounding errors and so with another argmin.
    """
    xp = namespace(key)
    key, *others = xp.broadcast_arrays(key, *summands, *arguments)
    arguments = tuple(others[len(summands) :])
    summands = others[: len(summands)]

    def gather(argmin: Array, sums: list[Array]) -> LeastAndSums:
        """Complete the result from the argmin, and evaluate `carry` only there.

        `argmin` is each row's index of the least `key`. `carry` is the caller's elementwise
        function of the arrays `arguments`, whose value is wanted at that index.
        """
        least_key, *arguments_there = (
            xp.take_along_axis(array, argmin[..., None], axis=-1) for array in (key, *arguments)
        )
        return LeastAndSums(
            key=least_key[..., 0], place=argmin, sums=sums, carried=carry(*arguments_there)[..., 0]
        )

    if xp is np:
        argmin = np.argmin(key, axis=-1).astype("int32")
        return gather(argmin, [row_sum(summand) for summand in summands])

    def on_cpu() -> LeastAndSums:
        """Find the argmin and the sums in one pass, and evaluate `carry` only at the argmin."""
        # Both calls below read `key`, so XLA computes it in a separate loop, which it vectorises.
        # It would not vectorise that work inside the reduction.
        found = _reduce_in_one_pass(key, summands, carried=None)
        return gather(found.place, found.sums)

    def on_accelerator() -> LeastAndSums:
        """Evaluate `carry` everywhere, so that one pass gives the whole result."""
        return _reduce_in_one_pass(key, summands, carried=carry(*arguments))

    return materialized(by_platform(key, cpu=on_cpu, default=on_accelerator))


def _reduce_in_one_pass(
    key: Array, summands: Sequence[Array], carried: Array | None
) -> LeastAndSums:
    """Find the least key, its first index, `carried` at that index, and the sums, in one pass.

    It is one JAX reduction, so an accelerator reads each row once. All arrays have the shape of
    `key`. `carried` may be None, and the result then has None for it.
    """
    jax = optional_jax()

    def combine(left: LeastAndSums, right: LeastAndSums) -> LeastAndSums:
        """Merge two partial results: the lesser key wins, or the first at a tie, and sums add."""
        is_less = left.key < right.key
        wins_tie = (left.key == right.key) & (left.place < right.place)
        select_winner = functools.partial(jax.lax.select, is_less | wins_tie)
        winner: LeastAndSums = jax.tree.map(select_winner, left, right)
        return winner._replace(sums=list(map(jax.lax.add, left.sums, right.sums)))

    # Broadcasting the indices against the keys also shards them like the keys.
    indices, _ = namespace(key).broadcast_arrays(last_axis_indices(key), key)
    operands = LeastAndSums(key=key, place=indices, sums=list(summands), carried=carried)
    zeros = jax.tree.map(lambda array: np.zeros((), array.dtype), operands)
    neutral = zeros._replace(
        key=np.array(np.inf, key.dtype), place=np.array(_LARGEST_INT32, "int32")
    )
    found: LeastAndSums = jax.lax.reduce(operands, neutral, combine, [key.ndim - 1])
    return found
