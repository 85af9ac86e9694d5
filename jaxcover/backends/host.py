"""Run a kernel on NumPy arrays, with no need for JAX. The module `dispatch` calls this one.

A kernel is a formula that treats each covering row `sum_i delta_i x_i y_i >= r` of a batch
independently, and returns a record: a dataclass whose fields are arrays. Its arguments are a
`Cover` with the rows' positive constants `delta` and `r` and bounds on `x`, the `terms`, and some
scalar settings. The `terms` are arrays such as `x` and `y` of shape `(..., n)`, which has any
number of batch axes and then one number for each term, or product, of a row. Their full shape is
that to which all arguments broadcast.

The kernels that find a row's cut or minimise a linear cost over it run in C++ if that was built,
and otherwise by the quick passes of `fallback`: a few NumPy operations that are right for most
rows, and leave the rest to the formula. Every other kernel runs as its formula.

A `Kernel` holds the formula, the names of its `terms`, its default settings, and any quick pass and
C++ routine (`native_operation`), which names the class of its `record`. `Fields` are a record's
arrays by name. `scalars` are the settings as arrays, and `native.active()` says whether the C++ is
in use.
"""

import functools

import numpy as np

from jaxcover import native
from jaxcover.backends import fallback, native_calls
from jaxcover.backends.fallback import Fields
from jaxcover.backends.registry import Kernel, Record
from jaxcover.hull.cover import Cover, broadcast_shape, cast_cover, with_arrays
from jaxcover.support.pytrees import assemble
from jaxcover.support.types import Array

canonical = np.dtype
"""Return the dtype that this back end computes in if asked for one. NumPy has them all."""

_BLOCK_TERMS = 2**15  # few enough for a formula's many temporary arrays to stay in the cache


def run(
    kernel: Kernel[Record],
    dtype: np.dtype,
    cover: Cover,
    terms: list[np.ndarray],
    settings: dict[str, float],
) -> Record:
    """Return the kernel's record in `dtype`, by the quickest way that is available.

    The arguments may have any dtypes, and shapes that broadcast.
    """
    scalars = _as_scalars(kernel, dtype, settings) if settings else _default_scalars(kernel, dtype)
    operation = kernel.native_operation
    if operation is not None and native.active() and terms[0].dtype is dtype:
        # This returns None if an array would first have to be cast, broadcast or made contiguous.
        fields = native_calls.try_call_without_copies(operation, cover, terms, scalars)
        if fields is not None:
            return _make_record(operation.record, fields, terms[0].ndim)

    cover, terms = _cast_and_broadcast(kernel, dtype, cover, terms)
    if operation is None:
        with np.errstate(all="ignore"):
            record_type, fields = _run_formula(kernel, cover, terms, scalars)
        return _make_record(record_type, fields, terms[0].ndim)
    if native.active():
        fields = native_calls.call_on_numpy(operation, cover, terms, scalars)
    else:
        fields = _run_fallback(kernel, cover, terms, scalars)
    return _make_record(operation.record, fields, terms[0].ndim)


def _make_record(record_type: type[Record], fields: Fields, term_ndim: int) -> Record:
    """Return the record with these fields, for per-term arrays that have `term_ndim` axes.

    For a single row, with no batch axis, a field with one number becomes a NumPy scalar.
    """
    if term_ndim == 1:
        fields = {name: value if value.ndim else value[()] for name, value in fields.items()}
    # `assemble` skips the dataclass's constructor, to keep small calls quick.
    return assemble(record_type, **fields)


def _as_scalars(kernel: Kernel, dtype: np.dtype, settings: dict[str, float]) -> list[np.ndarray]:
    """Return all the kernel's settings as 0-d arrays, with the default for any that is not given.

    The formula and the C++ both take them in the order of `default_settings`, and in the result's
    dtype.
    """
    all_settings = kernel.default_settings | settings
    return [np.array(value, dtype) for value in all_settings.values()]


@functools.cache
def _default_scalars(kernel: Kernel, dtype: np.dtype) -> list[np.ndarray]:
    """Return the kernel's default settings as arrays, made only once to keep small calls quick."""
    return _as_scalars(kernel, dtype, {})


def _cast_and_broadcast(
    kernel: Kernel, dtype: np.dtype, cover: Cover, terms: list[np.ndarray]
) -> tuple[Cover, list[np.ndarray]]:
    """Return the cover and the per-term arrays in `dtype`, the latter broadcast to the full shape.

    The formulas and the C++ need this form. Raise a ValueError that names the arguments if their
    shapes do not broadcast.
    """
    named_terms = dict(zip(kernel.term_names, terms, strict=True))
    shape = broadcast_shape(cover, **named_terms)
    with np.errstate(over="ignore"):  # a row that overflows gets an error status from the kernel
        cover = cast_cover(cover, np, dtype)
        terms = [np.asarray(array, dtype) for array in terms]
    terms = [array if array.shape == shape else np.broadcast_to(array, shape) for array in terms]
    return cover, terms


def _run_formula(
    kernel: Kernel, cover: Cover, terms: list[np.ndarray], scalars: list[np.ndarray]
) -> tuple[type, Fields]:
    """Run the kernel's formula, and return the class of its record and the fields by name.

    A large batch goes a block of rows at a time, so that the formula's temporary arrays stay in the
    cache. The arrays in `terms` must already be broadcast to the full shape `(..., n)`.
    """
    shape = terms[0].shape
    if terms[0].size <= _BLOCK_TERMS or len(shape) == 1:
        record = kernel.formula(cover, *terms, *scalars)
        return type(record), vars(record)

    cover, terms = _flatten_batch(cover, terms)
    block_rows = max(_BLOCK_TERMS // shape[-1], 1)
    records = []
    for start in range(0, len(cover.r), block_rows):
        block = slice(start, start + block_rows)
        block_cover, block_terms = fallback.select_rows(cover, terms, block)
        records.append(kernel.formula(block_cover, *block_terms, *scalars))

    fields = {}
    for name in vars(records[0]):
        joined = np.concatenate([getattr(record, name) for record in records])
        fields[name] = joined.reshape(*shape[:-1], *joined.shape[1:])
    return type(records[0]), fields


def _run_fallback(
    kernel: Kernel, cover: Cover, terms: list[np.ndarray], scalars: list[np.ndarray]
) -> Fields:
    """Return by name the fields that the kernel's C++ would write, from NumPy's own operations.

    This stands in for the C++ where that was not built. The arrays in `terms` must already be
    broadcast to the full shape `(..., n)`.
    """
    assert kernel.native_operation is not None and kernel.quick_pass is not None
    shape = terms[0].shape
    fields = native_calls.empty_outputs(kernel.native_operation, shape, terms[0].dtype)
    batch_axes = len(shape) - 1
    flat_views = {name: _merge_batch_axes(array, batch_axes) for name, array in fields.items()}
    with np.errstate(all="ignore"):
        cover, terms = _flatten_batch(cover, terms)
        # This fills the fields through their views: by the quick pass, and else by the formula.
        fallback.write_results(flat_views, kernel.quick_pass, kernel.formula, cover, terms, scalars)
    return fields


def _flatten_batch(cover: Cover, terms: list[np.ndarray]) -> tuple[Cover, list[np.ndarray]]:
    """Return the cover and the per-term arrays with one batch axis, so that rows can be sliced.

    The arrays in `terms` must already be broadcast to the full shape `(..., n)`. The cover has
    per-term arrays too: `delta` and the bounds of `x`. One of those that has no batch axis stays as
    it is, and holds for all rows.
    """
    shape = terms[0].shape
    batch_axes = len(shape) - 1

    def flatten(array: Array, full_shape: tuple[int, ...]) -> Array:
        """Broadcast the array to `full_shape`, and merge its batch axes."""
        if array.shape != full_shape:
            array = np.broadcast_to(array, full_shape)
        return _merge_batch_axes(np.asarray(array), batch_axes)

    def flatten_if_batched(array: Array) -> Array:
        return array if array.ndim < 2 else flatten(array, shape)

    # This is the cover with a new `r`, and with `flatten_if_batched` applied to its other arrays.
    flat_cover = with_arrays(cover, flatten(cover.r, shape[:-1]), flatten_if_batched)
    return flat_cover, [_merge_batch_axes(array, batch_axes) for array in terms]


def _merge_batch_axes(array: np.ndarray, batch_axes: int) -> np.ndarray:
    """Return the array with its first `batch_axes` axes merged into one.

    The rows of any batch can then be sliced along one axis. With no batch axis, the array gets a
    leading axis of length 1.
    """
    if batch_axes == 1:
        return array
    return array.reshape(-1, *array.shape[batch_axes:])
