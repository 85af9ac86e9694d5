"""Kernels on NumPy arrays: the native one if there is one, else the formula itself."""

import functools

import numpy as np

from jaxcover.backends import native
from jaxcover.backends.kernels import Kernel, Record
from jaxcover.hull.cover import Cover, broadcast_shape, cast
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
    task, fields = kernel.native if native.active() else None, None
    if task and terms[0].dtype is dtype:
        fields = native.as_they_are(task, cover, terms[0], terms[1], scalars)
    if fields is None:
        cover, terms = _aligned(dtype, cover, dict(zip(kernel.terms, terms, strict=True)))
    if task:
        record, fields = task.record, fields or native.on_host(task, cover, terms, scalars)
    else:
        with np.errstate(all="ignore"):
            result = kernel.formula(cover, *terms, *scalars)
        record, fields = type(result), vars(result)
    if terms[0].ndim == 1:
        fields = {name: value if value.ndim else value[()] for name, value in fields.items()}
    return assemble(record, **fields)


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
