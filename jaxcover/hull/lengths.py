"""The Euclidean length of a cut's `(a, b)`, whose squares may overflow or underflow."""

from collections.abc import Sequence

import numpy as np

from jaxcover.hull.division import reciprocal
from jaxcover.hull.precision import precision
from jaxcover.support.arrays import by_platform, is_jax, namespace
from jaxcover.support.barrier import kept_on_cpu
from jaxcover.support.reductions import folded, row_sum
from jaxcover.support.types import Array


def norm(a: Array, b: Array) -> Array:
    """The length along the last axis."""
    if is_jax(a, b):
        return _scaled_by_largest(a, b)
    with np.errstate(over="ignore", under="ignore"):
        squares = np.einsum("...i,...i->...", a, a) + np.einsum("...i,...i->...", b, b)
    limits = precision(squares.dtype)
    lengths = np.asarray(np.sqrt(squares))
    is_extreme = ~((squares > limits.tiny / limits.eps**2) & (squares < np.inf))
    if is_extreme.any():
        lengths[is_extreme] = _scaled_by_largest(a[is_extreme], b[is_extreme])
    return lengths[()]


def _scaled_by_largest(a: Array, b: Array) -> Array:
    """`norm` at any size, in several passes."""
    xp = namespace(a, b)
    largest = xp.max(xp.maximum(xp.abs(a), xp.abs(b)), axis=-1, keepdims=True)
    scale = reciprocal(xp.where(largest >= precision(largest.dtype).tiny, largest, 1))
    squares = xp.sum((a * scale) ** 2 + (b * scale) ** 2, axis=-1)
    # The floor changes only a zero or subnormal vector, where the root has no finite gradient.
    return largest[..., 0] * xp.sqrt(xp.maximum(squares, 0.25))


def sums_and_lengths(parts: Sequence[Array], facets: Sequence[tuple[Array, Array]]) -> list[Array]:
    """Each part's sum, and then each facet's length. An accelerator reads the rows once for all."""

    def one_by_one() -> list[Array]:
        return [*map(row_sum, parts), *(_scaled_by_mean(a, b) for a, b in facets)]

    def in_one_pass() -> list[Array]:
        steps = [namespace(*parts).add] * len(parts) + [_hypot] * len(facets)
        return folded([*parts, *(_hypot(a, b) for a, b in facets)], steps)

    return by_platform(parts[0], cpu=one_by_one, default=in_one_pass)


def _scaled_by_mean(a: Array, b: Array) -> Array:
    """`norm` for `a, b >= 0`, by sums alone."""
    xp = namespace(a, b)
    mean = row_sum(xp.maximum(a, b) * (1 / a.shape[-1]))
    scale = kept_on_cpu(reciprocal(xp.where(mean > 0, mean, 1)))[..., None]
    return mean * xp.sqrt(row_sum((a * scale) ** 2 + (b * scale) ** 2))


def _hypot(p: Array, q: Array) -> Array:
    """For `p, q >= 0`, with no rough division."""
    xp = namespace(p, q)
    larger = xp.maximum(p, q)
    ratio = xp.minimum(p, q) * reciprocal(xp.where(larger > 0, larger, 1))
    return larger * xp.sqrt(1 + ratio * ratio)
