"""Choose the back end that runs a kernel: `xla` for JAX arrays, and `host` for NumPy arrays.

A kernel is a formula, such as separation or minimisation, that treats each covering row of a batch
independently. A row is `sum_i delta_i x_i y_i >= r`, with `x` integer in `[lower, u]`, and each
product is a term. A `Cover` holds that data. A `Kernel` holds a formula with faster implementations
of it, such as one in C++, and its result is a `Record`: a dataclass of arrays. The public calls in
`jaxcover.kernels` all come through here, and nothing else makes this choice.
"""

import functools
from types import ModuleType

import numpy as np

from jaxcover.backends import host
from jaxcover.backends.registry import Kernel, Record
from jaxcover.hull.cover import Cover
from jaxcover.support.arrays import as_array, is_jax
from jaxcover.support.types import Array, ArrayLike


def run_kernel(
    kernel: Kernel[Record],
    dtype: np.dtype,
    cover: Cover,
    *terms: ArrayLike,
    **settings: float | Array,
) -> Record:
    """Return the kernel's result in `dtype`, from the back end that suits the arguments.

    Args:
        terms: the arguments with a number for each term of each row, such as `x` and `y`.
        settings: the scalar arguments, such as `tol`. Those left out take the kernel's defaults.
    """
    # `as_array` converts each argument, and takes its name for an error message.
    arrays = list(map(as_array, kernel.term_names, terms))
    backend = choose_backend(cover, *arrays, *settings.values())
    result: Record = backend.run(kernel, dtype, cover, arrays, settings)
    return result


def choose_backend(cover: Cover, *values: object) -> ModuleType:
    """Return the module `xla` if the cover or the values hold a JAX array, and `host` if not.

    Each has `run(kernel, dtype, cover, terms, settings)`, and `canonical(dtype)`, which returns the
    dtype that it would compute in if asked for that one. The public calls thus work on either kind
    of array, and do not need JAX for NumPy arrays.
    """
    if not isinstance(cover, Cover):
        raise TypeError(f"cover must be a jaxcover.Cover, not {type(cover).__name__}")
    if is_jax(*values, cover.r, cover.u, cover.delta, cover.lower):
        return _import_xla_backend()
    return host


@functools.cache
def _import_xla_backend() -> ModuleType:
    """Return the module `xla`. It imports JAX, which a caller with NumPy arrays must not need."""
    from jaxcover.backends import xla

    return xla
