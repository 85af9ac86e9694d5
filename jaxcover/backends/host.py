"""Kernels on NumPy arrays: the native one if there is one, else NumPy's own operations."""

import functools
from typing import Any

import numpy as np

from jaxcover.backends import fallback, native
from jaxcover.backends.kernels import Kernel, Record
from jaxcover.hull.cover import Cover, broadcast_shape, cast, with_arrays
from jaxcover.support.pytrees import assemble

canonical = np.dtype


def run(
    kernel: Kernel[Record],
    dtype: np.dtype,
    cover: Cover,
    terms: list[np.ndarray],
    settings: dict[str, float],
) -> Record:
    """The kernel's result. That of a single row has scalars, not arrays with no axis."""
    scalars = _scalars(kernel, dtype, settings) if settings else _defaults(kernel, dtype)
    task, fields = kernel.native, None
    if task and native.active() and terms[0].dtype is dtype:
        fields = native.as_they_are(task, cover, terms[0], terms[1], scalars)
    if fields is None:
        cover, terms = _aligned(dtype, cover, dict(zip(kernel.terms, terms, strict=True)))
    if task is None:
        with np.errstate(all="ignore"):
            result = kernel.formula(cover, *terms, *scalars)
        record, fields = type(result), vars(result)
    elif native.active():
        record, fields = task.record, fields or native.on_host(task, cover, terms, scalars)
    else:
        record, fields = task.record, _in_numpy(kernel, cover, terms, scalars)
    if terms[0].ndim == 1:
        fields = {name: value if value.ndim else value[()] for name, value in fields.items()}
    return assemble(record, **fields)


def _in_numpy(
    kernel: Kernel, cover: Cover, terms: list[np.ndarray], scalars: list[np.ndarray]
) -> dict[str, np.ndarray]:
    assert kernel.native and kernel.in_numpy
    shape, batch = terms[0].shape, terms[0].ndim - 1

    def by_row(value: Any, full: tuple[int, ...]) -> np.ndarray:
        whole = value if value.shape == full else np.broadcast_to(value, full)
        return whole if batch == 1 else whole.reshape(-1, *full[batch:])

    r = by_row(cover.r, shape[:-1])
    cover = with_arrays(cover, r, lambda value: value if value.ndim < 2 else by_row(value, shape))
    arrays = [by_row(value, shape) for value in terms]
    fields = native.empty_outputs(kernel.native, shape, terms[0].dtype)
    out = {name: by_row(value, value.shape) for name, value in fields.items()}
    with np.errstate(all="ignore"):
        fallback.fill(out, kernel.in_numpy, kernel.formula, cover, arrays, *scalars)
    return fields


def _scalars(kernel: Kernel, dtype: np.dtype, settings: dict[str, float]) -> list[np.ndarray]:
    return [np.array(value, dtype) for value in (kernel.settings | settings).values()]


@functools.cache
def _defaults(kernel: Kernel, dtype: np.dtype) -> list[np.ndarray]:
    return _scalars(kernel, dtype, {})


def _aligned(
    dtype: np.dtype, cover: Cover, terms: dict[str, np.ndarray]
) -> tuple[Cover, list[np.ndarray]]:
    """The cover and the per-term arrays in `dtype`, the latter at full shape."""
    shape = broadcast_shape(cover, **terms)
    with np.errstate(over="ignore"):  # what overflows becomes INVALID
        cover, given = cast(cover, np, dtype), [np.asarray(v, dtype) for v in terms.values()]
    return cover, [v if v.shape == shape else np.broadcast_to(v, shape) for v in given]
