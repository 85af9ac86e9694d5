"""Call the C++ kernels that separate or minimise over covering rows of equal length.

A row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, and `x` integer in
`[lower, u]`. A `Cover` holds that data for a batch of rows. Each product is a term. A per-term
array has the shape `(..., n)`, and a per-row array the shape `(...)`. A call also takes two
per-term arrays, which are the point `(x, y)` to separate, or the costs `(c, d)` of the objective
`c . x + d . y` to minimise. Separation also takes `scalars`, which hold the violation that it
tolerates. A call returns the fields of a record, which is a `Cut` or a `Minimum`. A `Cut` is
`a . x + b . y >= rhs`, with its `violation` and the indices `k` that specify it among the row's
facets. A `Minimum` is a `value` with its `x` and `y`. Each has a `status` code for each row.

The C++ takes contiguous arrays of one dtype by position, in the order that native/hull/calls.h
names. Each input has either numbers for every row, or the numbers of one row, which all rows then
use. `host` calls it with NumPy arrays, and `xla` from inside a compiled JAX program.

An operation is a `RowOperation`: the number of a C++ routine, the class of its record, and the
fields that it writes. `native.module()` is the compiled extension. Its `run` takes that number, the
row length, the number of threads and the arrays, and returns whether it could use them. `ABSENT` is
an empty array, which is passed in place of None.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcover import native
from jaxcover.hull.cover import Cover
from jaxcover.hull.minimize import Minimum
from jaxcover.hull.separation import Cut
from jaxcover.support.arrays import namespace, optional_jax
from jaxcover.support.types import Array

ABSENT = np.empty(0)
"""What the C++ takes for an array that is None."""

_INT32 = np.dtype(np.int32)


class _OutputField(NamedTuple):
    """One array that the C++ writes. By default it has one float for each row."""

    name: str
    is_per_term: bool = False
    is_integer: bool = False


class RowOperation(NamedTuple):
    """One computation that the C++ offers for rows of equal length.

    Attributes:
        code: its number in the C++ enum of the same name.
        record: the class of its result.
        outputs: that record's fields, in the order in which the C++ takes them.
    """

    code: int
    record: type
    outputs: tuple[_OutputField, ...]


_CUT_FIELDS = (
    _OutputField("k", is_per_term=True, is_integer=True),
    _OutputField("rhs"),
    _OutputField("violation"),
    _OutputField("status", is_integer=True),
    _OutputField("a", is_per_term=True),
    _OutputField("b", is_per_term=True),
)
_MINIMUM_FIELDS = (
    _OutputField("value"),
    _OutputField("x", is_per_term=True),
    _OutputField("y", is_per_term=True),
    _OutputField("status", is_integer=True),
)

SEPARATE_BY_VIOLATION = RowOperation(code=0, record=Cut, outputs=_CUT_FIELDS)
SEPARATE_DEEP = RowOperation(code=1, record=Cut, outputs=_CUT_FIELDS)
SEPARATE_DEEPEST = RowOperation(code=2, record=Cut, outputs=_CUT_FIELDS)
MINIMIZE_COSTS = RowOperation(code=3, record=Minimum, outputs=_MINIMUM_FIELDS)


def call_on_numpy(
    operation: RowOperation, cover: Cover, terms: list[np.ndarray], scalars: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """Run the operation on NumPy arrays of any strides, and return its record's fields by name.

    `terms` are the two per-term arrays, the point or the costs. All arrays must have the result's
    dtype, and those two its full shape `(..., n)`.
    """
    shape = terms[0].shape
    outputs = empty_outputs(operation, shape, terms[0].dtype)
    inputs = _row_inputs(np, cover, shape, terms)
    has_run = native.module().run(
        operation.code, shape[-1], native.threads(), *inputs, *scalars, *outputs.values()
    )
    assert has_run
    return outputs


def try_call_without_copies(
    operation: RowOperation, cover: Cover, terms: list[np.ndarray], scalars: Sequence[np.ndarray]
) -> dict[str, np.ndarray] | None:
    """Run the operation on NumPy arrays just as they are, and return its record's fields by name.

    `terms` are the two per-term arrays, the point or the costs. Return None if any array would
    first have to be cast, broadcast or made contiguous. With few terms, that preparation would take
    most of a call's time.
    """
    x_or_c, y_or_d = terms
    shape = x_or_c.shape
    dtype = x_or_c.dtype
    if not shape or shape[-1] == 0:
        return None
    r = cover.r
    if r.shape != shape[:-1] or r.dtype is not dtype:
        return None
    u = cover.u
    delta = cover.delta
    lower = cover.lower
    for array in (y_or_d, u, delta, lower):
        if array is not None and (array.shape != shape or array.dtype is not dtype):
            return None

    n = shape[-1]
    outputs = empty_outputs(operation, shape, dtype)
    has_run = native.module().run(
        operation.code,
        n,
        native.threads(),
        r,
        np.full(n, np.inf, dtype) if u is None else u,
        ABSENT if delta is None else delta,
        ABSENT if lower is None else lower,
        x_or_c,
        y_or_d,
        *scalars,
        *outputs.values(),
    )
    return outputs if has_run else None


def call_in_xla(
    operation: RowOperation, cover: Cover, x_or_c: Array, y_or_d: Array, *scalars: Array
) -> Any:
    """Run the operation as a foreign call in a compiled JAX program, and return its record.

    All arrays must have the result's dtype, and the two per-term arguments its full shape. Under
    `vmap`, the tolerance in `scalars` may have a value for each row.
    """
    from jaxcover.support.compat import varying_alike  # only now, since it imports JAX

    jax = optional_jax()
    xp = namespace(x_or_c, y_or_d, *scalars)  # this is `jax.numpy` for JAX arrays
    shape = x_or_c.shape
    inputs = _row_inputs(xp, cover, shape, [x_or_c, y_or_d])
    inputs += [_per_row_input(xp, scalar, shape[:-1]) for scalar in scalars]

    output_types = []
    for field in operation.outputs:
        field_shape = shape if field.is_per_term else shape[:-1]
        field_dtype = _INT32 if field.is_integer else x_or_c.dtype
        output_types.append(jax.ShapeDtypeStruct(field_shape, field_dtype))

    # `native.ROWS` is the name under which XLA knows the C++ kernels. `varying_alike` changes no
    # value. It only tells `shard_map` that the arrays may differ between devices.
    call = jax.ffi.ffi_call(native.ROWS, output_types)
    outputs = call(
        *varying_alike(inputs), operation=np.int32(operation.code), n=np.int64(shape[-1])
    )
    # Under shard_map, a foreign call does not work out which values differ between devices.
    outputs = varying_alike(outputs, x_or_c)
    names = [field.name for field in operation.outputs]
    return operation.record(**dict(zip(names, outputs, strict=True)))


def empty_outputs(
    operation: RowOperation, shape: tuple[int, ...], dtype: np.dtype
) -> dict[str, np.ndarray]:
    """Allocate the operation's outputs for rows of `shape`, in the order that the C++ takes them.

    The two per-term arrays of floats share one allocation. glibc hands memory back to the system
    once twice its largest recent allocation is free. With two allocations that would happen after
    every call, and the page faults of the next one cost more than the kernel.
    """
    batch_shape = shape[:-1]
    per_term = np.empty((2, *shape), dtype)
    per_row = np.empty(batch_shape, dtype)
    status = np.empty(batch_shape, _INT32)
    if operation.record is Minimum:
        return {"value": per_row, "x": per_term[0], "y": per_term[1], "status": status}
    return {
        "k": np.empty(shape, _INT32),
        "rhs": np.empty(batch_shape, dtype),
        "violation": per_row,
        "status": status,
        "a": per_term[0],
        "b": per_term[1],
    }


def _row_inputs(
    xp: ModuleType, cover: Cover, shape: tuple[int, ...], terms: Sequence[Array]
) -> list[Array]:
    """Return `r`, `u`, `delta`, `lower` and the `terms`, as the C++ reads them for rows of `shape`.

    `terms` are the two per-term arrays, the point or the costs. A `u` of None becomes infinite, and
    a `delta` or `lower` of None an empty array. `xp` is the arrays' library, `numpy` or
    `jax.numpy`.
    """
    dtype = cover.r.dtype
    inputs = [_per_row_input(xp, cover.r, shape[:-1])]
    if cover.u is None:
        inputs.append(xp.full(shape[-1:], np.inf, dtype))
    else:
        inputs.append(_per_term_input(xp, cover.u, shape))
    for array in (cover.delta, cover.lower, *terms):
        if array is None:
            inputs.append(xp.empty(0, dtype))
        else:
            inputs.append(_per_term_input(xp, array, shape))
    return inputs


def _per_row_input(xp: ModuleType, array: Array, batch_shape: tuple[int, ...]) -> Array:
    """Return a per-row array as the C++ reads it: a number for every row, or one for them all.

    `xp` is the array's library, `numpy` or `jax.numpy`.
    """
    if array.shape != batch_shape and array.size != 1:
        array = xp.broadcast_to(array, batch_shape)
    return _contiguous(array)


def _per_term_input(xp: ModuleType, array: Array, shape: tuple[int, ...]) -> Array:
    """Return a per-term array as the C++ reads it: at the full `shape`, or as a single row.

    One that is the same in all rows stays a single row, so that it is never copied for each. `xp`
    is the array's library, `numpy` or `jax.numpy`.
    """
    if array.shape != shape:
        is_same_in_all_rows = array.ndim == 0 or array.size == array.shape[-1]
        if is_same_in_all_rows:
            array = xp.broadcast_to(array.reshape(-1), shape[-1:])
        else:
            array = xp.broadcast_to(array, shape)
    return _contiguous(array)


def _contiguous(array: Array) -> Array:
    """Return the array, or a copy if C++ cannot read it in place. XLA sees to JAX arrays."""
    if not isinstance(array, np.ndarray):
        return array
    flags = array.flags
    return array if flags.c_contiguous and flags.aligned else array.copy()
