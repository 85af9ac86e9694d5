"""Separate a batch that does not fit on the device."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcover.backends.api import separate
from jaxcover.backends.kernels import Rule
from jaxcover.hull.cover import Cover, broadcast_shape, with_arrays
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.hull.separation import Cut
from jaxcover.support.arrays import as_array, float_dtype, optional_jax
from jaxcover.support.checks import whole_number
from jaxcover.support.forks import jax_is_lost
from jaxcover.support.types import Array, ArrayLike, Real


def separate_chunks(
    cover: Cover,
    x: Real[ArrayLike, "*#batch n"],
    y: Real[ArrayLike, "*#batch n"],
    rule: Rule = "violation",
    tol: float = DEFAULT_TOL,
    *,
    chunk_size: int = 65536,
) -> Iterator[tuple[slice, Cut]]:
    """`separate` on JAX's default device, `chunk_size` rows of the first axis at a time.

    Yields each slice of rows with its cuts, as NumPy arrays in the dtype of `x` and `y`.
    Only one chunk is read at a time, so the inputs may be memory-mapped. The last chunk is
    padded, so there is one compilation.

    >>> x, y = np.ones((5, 2)), np.zeros((5, 2))
    >>> [(rows.stop, len(cut.k)) for rows, cut in separate_chunks(Cover(20), x, y, chunk_size=2)]
    [(2, 2), (4, 2), (5, 1)]
    """
    whole_number("chunk_size", chunk_size, 1)
    dtype = float_dtype(x, y)
    x, y = as_array("x", x), as_array("y", y)
    shape = broadcast_shape(cover, x=x, y=y)
    if len(shape) < 2:
        raise ValueError(f"a batch of rows has shape (rows, ..., n), not {shape}")
    size = min(chunk_size, shape[0])

    def piece(rows: slice, value: Array, rank: int = len(shape)) -> Array:
        if value.ndim < rank or len(value) == 1:
            return value
        part = np.asarray(value[rows])
        return np.pad(part, [(0, size - len(part))] + [(0, 0)] * (rank - 1), mode="edge")

    def run(rows: slice) -> Cut:
        take = functools.partial(piece, rows)
        part = with_arrays(cover, take(cover.r, len(shape) - 1), take)
        point = (np.asarray(take(value), dtype) for value in (x, y))
        cut = separate_compiled(part, *point, rule=rule, tol=tol)
        return Cut(**{name: value[: rows.stop - rows.start] for name, value in vars(cut).items()})

    slices = (slice(at, min(at + size, shape[0])) for at in range(0, shape[0], max(size, 1)))
    return ((rows, run(rows)) for rows in slices)


def separate_compiled(cover: Cover, x: np.ndarray, y: np.ndarray, **options: Any) -> Cut:
    """`separate` from NumPy to NumPy by way of the compiled path, where JAX can run."""
    jax = optional_jax()
    if jax is None or jax_is_lost():
        return separate(cover, x, y, **options)
    from jaxcover.support.compat import enable_x64

    # Scoped to this call and this thread: the caller's setting is left as it is.
    with enable_x64(x.dtype == np.float64):
        cut: Cut = jax.tree.map(np.asarray, separate(cover, jax.device_put(x), y, **options))
    return cut
