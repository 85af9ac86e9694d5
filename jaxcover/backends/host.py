"""Kernels on NumPy arrays: the native one if there is one, else the formula itself."""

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
    scalars = [np.array(value, dtype) for value in (kernel.settings | settings).values()]
    if not _aligned_already(dtype, cover, terms):
        cover, terms = _aligned(dtype, cover, dict(zip(kernel.terms, terms, strict=True)))
    if kernel.native and native.active():
        fields = native.on_host(kernel.native, cover, terms, scalars)
        record = kernel.native.record
    else:
        with np.errstate(all="ignore"):
            result = kernel.formula(cover, *terms, *scalars)
        fields, record = vars(result), type(result)
    if terms[0].ndim == 1:
        fields = {name: value[()] for name, value in fields.items()}
    return assemble(record, **fields)


def _aligned_already(dtype: np.dtype, cover: Cover, terms: list[np.ndarray]) -> bool:
    """For one small row, aligning would cost more than all the rest."""
    shape = terms[0].shape
    for value in (*terms, cover.u, cover.delta):
        if value is not None and (value.shape != shape or value.dtype != dtype):
            return False
    return shape[-1:] > (0,) and cover.r.shape == shape[:-1] and cover.r.dtype == dtype


def _aligned(
    dtype: np.dtype, cover: Cover, terms: dict[str, np.ndarray]
) -> tuple[Cover, list[np.ndarray]]:
    """The cover and the per-term arrays in `dtype`, the latter at full shape."""
    shape = broadcast_shape(cover, **terms)
    with np.errstate(over="ignore"):  # what overflows becomes INVALID
        cover, given = cast(cover, np, dtype), [np.asarray(v, dtype) for v in terms.values()]
    return cover, [v if v.shape == shape else np.broadcast_to(v, shape) for v in given]
