"""Run a kernel on JAX arrays: compiled, differentiable, and matched to the platform.

A kernel is a formula that treats each covering row `sum_i delta_i x_i y_i >= r` of a batch
independently, and returns a record: a dataclass whose fields are arrays. Its arguments are a
`Cover` with the rows' positive constants `r` and `delta` and bounds `lower <= x <= u`, the `terms`,
and the `scalars`, which are the values of settings such as the tolerance. The `terms` are arrays
such as `x` and `y` of shape `(..., n)`, which has any number of batch axes and then one number for
each term, or product, of a row. Their full shape is that to which all arguments broadcast. The
caller is `dispatch.py`, which picks a back end for each public call.

A call passes through three layers. The first gives all arguments one dtype and the same number of
batch axes. The second adds the kernel's own rules for `grad` and `vmap`. The third picks the code
for the platform: the C++ kernel or a variant of the formula on a single CPU device, and the formula
itself anywhere else.

A `Kernel` holds the formula, its default settings, and any derivative rule (`tangent`), C++ routine
(`native_operation`) and variant for CPUs (`on_cpu`). It also says whether the formula iterates
until all rows are done (`has_loop`), and whether it goes over its arrays so often that a CPU should
take them in blocks of rows that fit its cache (`has_many_passes`).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxcover import native
from jaxcover.backends import native_calls
from jaxcover.backends.registry import Kernel, Record
from jaxcover.hull.cover import Cover, broadcast_shape, with_arrays
from jaxcover.support import compat
from jaxcover.support.arrays import is_jax
from jaxcover.support.compat import mesh_of, on_one_device
from jaxcover.support.forks import require_jax
from jaxcover.support.types import Array

canonical = jax.dtypes.canonicalize_dtype
"""Return the dtype that this back end computes in if asked for one. Without x64 it has 32 bits."""

_BLOCK_TERMS = 2**18  # few enough for the cache, and enough for XLA to divide among threads


def run(
    kernel: Kernel[Record],
    dtype: np.dtype,
    cover: Cover,
    terms: list[Array],
    settings: dict[str, Any],
) -> Record:
    """Return the kernel's record in `dtype`, from one compiled program.

    The arguments may mix NumPy and JAX arrays of any dtypes, whose shapes broadcast.
    """
    # This raises an error in a forked process in which JAX would hang.
    require_jax()
    # NumPy arrays become floats before JAX sees them. Without x64, it would wrap a large int64
    # round to a small int32.
    terms = [
        array.astype(dtype, copy=False) if type(array) is np.ndarray else array for array in terms
    ]
    settings = {
        name: value if is_jax(value) else jax.device_put(np.array(value, dtype))
        for name, value in settings.items()
    }
    result: Record = run_compiled(kernel, dtype, cover, terms, settings)
    return result


@functools.partial(jax.jit, static_argnums=(0, 1))
def run_compiled(
    kernel: Kernel, dtype: np.dtype, cover: Cover, terms: list[Array], settings: dict[str, Any]
) -> Any:
    """Check the arguments' shapes, bring them into a uniform form, and return the kernel's record.

    All arguments get `dtype`, and axes of size 1 in front until they have equally many batch axes.
    That goes for the settings too, so that `vmap` can add one more batch axis to any of them.
    """
    named_terms = dict(zip(kernel.term_names, terms, strict=True))
    term_ndim = len(broadcast_shape(cover, **named_terms))
    for name, value in settings.items():
        if jnp.ndim(value):
            raise ValueError(f"{name} must be a scalar, but its shape is {value.shape}")

    def cast_and_expand(value: Any, ndim: int) -> jax.Array:
        """Return the value in the call's dtype, with leading axes of size 1 up to `ndim`."""
        new_axes = range(ndim - jnp.ndim(value))
        return jnp.expand_dims(jnp.asarray(value, canonical(dtype)), new_axes)

    per_term = functools.partial(cast_and_expand, ndim=term_ndim)
    per_row = functools.partial(cast_and_expand, ndim=term_ndim - 1)
    # The cover gets a new `r`, and `per_term` is applied to each of its other arrays.
    cover = with_arrays(cover, per_row(cover.r), per_term)
    terms = [per_term(array) for array in terms]
    all_settings = kernel.default_settings | settings
    scalars: list[Array] = [per_row(value) for value in all_settings.values()]

    # Under `shard_map`, all arguments must be marked as varying over the same mesh axes.
    cover, terms, scalars = compat.varying_alike((cover, terms, scalars))
    if kernel.tangent is None:
        return _run_on_platform(kernel, cover, terms, scalars)
    return _run_with_derivative_rule(kernel, cover, terms, scalars)


def _run_with_derivative_rule(
    kernel: Kernel, cover: Cover, terms: list[Array], scalars: list[Array]
) -> Any:
    """Return the kernel's record, such that JAX differentiates it by the kernel's `tangent` rule.

    The record is computed from arguments that carry no gradient, so JAX never differentiates the
    loops or foreign calls inside. Its float fields then get back their dependence on `cover` and
    `terms`. The `scalars` get no derivative: they count as constants.
    """
    run_batched = _vmap_as_batch_axis(functools.partial(_run_on_platform, kernel))
    constant_arguments = jax.lax.stop_gradient((cover, terms, scalars))
    record = run_batched(*constant_arguments)
    return dataclasses.replace(record, **_differentiable_fields(kernel, record, cover, terms))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable_fields(
    kernel: Kernel, record: Any, cover: Cover, terms: list[Array]
) -> dict[str, Array]:
    """Return the record's float fields by name, unchanged but with a custom derivative.

    The cover and the per-term arrays `terms` are arguments only so that the kernel's rule can
    differentiate by them. Integer fields stay out, since `shard_map` refuses their zero tangents.
    """
    return {
        name: array
        for name, array in vars(record).items()
        if jnp.issubdtype(array.dtype, jnp.floating)
    }


@_differentiable_fields.defjvp
def _differentiable_fields_jvp(
    kernel: Kernel, primals: Any, tangents: Any
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return a record's float fields, and their tangents from those of the cover and `terms`.

    The kernel's derivative rule, `tangent`, computes them. A field that it omits stays constant.
    """
    assert kernel.tangent is not None
    record, cover, terms = primals
    _, cover_tangent, term_tangents = tangents
    # The rule gets the differentiable fields, so that it can itself be differentiated.
    fields = _differentiable_fields(kernel, record, cover, terms)
    record = dataclasses.replace(record, **fields)
    field_tangents = kernel.tangent(record, cover, *terms, cover_tangent, *term_tangents)
    zero_tangents = jax.tree.map(jnp.zeros_like, fields)
    return fields, zero_tangents | field_tangents


def _vmap_as_batch_axis(function: Callable[..., Record]) -> Callable[..., Record]:
    """Return the function such that `vmap` adds a batch axis to its arguments, and calls it once.

    By default `vmap` would map the function's body. In this way the function sees the whole batch,
    so its branches stay branches and its loops stay one loop. All arguments must have equally many
    batch axes, of size 1 where they broadcast.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    def with_leading_axis(array: Array, is_mapped: bool) -> Array:
        return array if is_mapped else array[None]

    @wrapped.def_vmap
    def vmap_rule(_axis_size: int, is_mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        """Call the function once, with the mapped axis as one more batch axis."""
        arguments = jax.tree.map(with_leading_axis, arguments, tuple(is_mapped))
        result = wrapped(*arguments)
        is_result_mapped = jax.tree.map(lambda _: True, result)
        return result, is_result_mapped

    return wrapped


def _run_on_platform(kernel: Kernel, cover: Cover, terms: list[Array], scalars: list[Array]) -> Any:
    """Return the kernel's record from its formula, or on a single CPU from a faster equivalent."""
    terms = _broadcast_terms(cover, terms, scalars)
    arguments = (cover, *terms, *scalars)

    # With lower bounds on `x`, the kernels that make many passes may loop too: those that search
    # for a cut far from the point then find each term's coefficients in it by bisection.
    may_bisect = kernel.has_many_passes and cover.lower is not None
    on_any_platform = kernel.formula
    if kernel.has_loop or may_bisect:
        on_any_platform = functools.partial(_run_per_device, kernel.formula)

    on_cpu = _cpu_variant(kernel, terms[0].shape)
    if on_cpu is None or not on_one_device(*arguments):
        return on_any_platform(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=on_any_platform)


def _cpu_variant(kernel: Kernel, shape: tuple[Any, ...]) -> Callable[..., Any] | None:
    """Return the quickest function for arrays of this shape on one CPU, or None for the formula.

    That is the C++ kernel if XLA can call it, and otherwise the kernel's variant for CPUs, in
    blocks of rows if it makes many passes over its arrays. A shape is symbolic under `jax.export`,
    which takes no foreign call and leaves the number of blocks unknown.
    """
    if any(jax.export.is_symbolic_dim(size) for size in shape):
        return kernel.on_cpu
    if kernel.native_operation is not None and native.registered():
        return functools.partial(native_calls.call_in_xla, kernel.native_operation)
    if kernel.on_cpu is not None and kernel.has_many_passes:
        return functools.partial(run_in_blocks, kernel.on_cpu)
    return kernel.on_cpu


def _broadcast_terms(cover: Cover, terms: list[Array], scalars: list[Array]) -> list[Array]:
    """Broadcast the per-term arrays against all arguments, to the result's shape and sharding.

    The code for each platform reads the batch's shape and sharding from the first of them.
    """
    per_row = [array[..., None] for array in (cover.r, *scalars)]
    per_term = [array for array in (cover.u, cover.delta, cover.lower) if array is not None]
    broadcast = jnp.broadcast_arrays(*terms, *per_term, *per_row)
    return list(broadcast[: len(terms)])


def _run_per_device(
    formula: Callable[..., Record], cover: Cover, first_terms: Array, *others: Array
) -> Record:
    """Return the formula's record, with each device of a mesh running it on its own rows alone.

    The formula has a loop that goes on until all rows are done. Without this, the devices would
    have to agree at every step on whether to stop. `first_terms` is the first per-term array, such
    as `x`, and must have the full shape.
    """
    arguments = (cover, first_terms, *others)
    mesh = mesh_of(arguments)
    batch_partition = _partition_of_batch(mesh, first_terms)
    if batch_partition is None:
        return formula(*arguments)

    def spec_of(array: Array) -> PartitionSpec:
        """Return how to split an argument. An axis of size 1 is broadcast, and is not split."""
        pairs = zip(batch_partition, array.shape, strict=False)
        return PartitionSpec(*(mesh_axes if size > 1 else None for mesh_axes, size in pairs))

    in_specs = jax.tree.map(spec_of, arguments)
    if mesh.are_all_axes_explicit:
        shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), in_specs)
        arguments = compat.reshard(arguments, shardings)
    per_device = jax.shard_map(
        formula,
        mesh=mesh,
        in_specs=in_specs,
        out_specs=PartitionSpec(*batch_partition),
        check_vma=False,
    )
    return per_device(*arguments)


def _partition_of_batch(
    mesh: jax.sharding.AbstractMesh | None, terms: Array
) -> tuple[Any, ...] | None:
    """Return for each batch axis of `terms` the mesh axes that split it, as in a `PartitionSpec`.

    On a mesh with automatic axes the sharding is not known yet, and the rows are taken to be split
    along the first axis. Return None if there is no mesh or no batch axis, if the caller's own
    `shard_map` has split the rows already, or if no even split is known.
    """
    if mesh is None or mesh.manual_axes or terms.ndim == 1:
        return None
    if mesh.are_all_axes_explicit:
        return tuple(jax.typeof(terms).sharding.spec)[:-1]
    if mesh.are_all_axes_auto and terms.shape[0] % math.prod(mesh.axis_sizes) == 0:
        other_batch_axes = [None] * (terms.ndim - 2)
        return (mesh.axis_names, *other_batch_axes)
    return None


def run_in_blocks(
    formula: Callable[..., Record], cover: Cover, first_terms: Array, *others: Array
) -> Record:
    """Return the formula's record, computed for one block of the first batch axis at a time.

    For a whole large batch on a CPU, XLA would get the memory for its temporary arrays afresh from
    the operating system on every call. `first_terms` is the first per-term array, such as `x`. It
    must have the full shape, and all arguments equally many batch axes.
    """
    arguments = (cover, first_terms, *others)
    if first_terms.ndim == 1 or first_terms.size <= 2 * _BLOCK_TERMS:
        return formula(*arguments)
    num_rows = first_terms.shape[0]
    num_blocks = min(math.ceil(first_terms.size / _BLOCK_TERMS), num_rows)
    block_size = math.ceil(num_rows / num_blocks)
    formula_traced_once = jax.jit(formula)

    def block_arguments(start: Array | int) -> Any:
        """Return the arguments for the block that begins at this row."""

        def block_of(array: Array) -> Array:
            if len(array) <= 1:  # it is broadcast along this axis
                return array
            return jax.lax.dynamic_slice_in_dim(array, start, block_size)

        return jax.tree.map(block_of, arguments)

    def write_block(block: Array, record: Record) -> Record:
        """Compute the block of this number, and write it into the record of all rows."""
        # All blocks have one size, so the last may overlap the one before it.
        start = jnp.minimum(block * block_size, num_rows - block_size)
        block_record = formula_traced_once(*block_arguments(start))
        write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        updated: Record = jax.tree.map(write, record, block_record)
        return updated

    def zeros_for_all_rows(block_field: jax.ShapeDtypeStruct) -> jax.Array:
        return jnp.zeros((num_rows, *block_field.shape[1:]), block_field.dtype)

    block_shapes = formula_traced_once.eval_shape(*block_arguments(0))
    blank_record = jax.tree.map(zeros_for_all_rows, block_shapes)
    # Under `shard_map`, the loop's carry must vary over the same mesh axes as its updates.
    blank_record = compat.varying_alike(blank_record, first_terms)
    record: Record = jax.lax.fori_loop(0, num_blocks, write_block, blank_record)
    return record
