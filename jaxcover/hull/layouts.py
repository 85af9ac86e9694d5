"""Sums and Euclidean norms over the terms of each covering row, however those lie in memory.

A row is `sum_i delta_i x_i y_i >= r`, and each product is a *term*. In `EqualRows`, every row has
`length` terms, which lie along the last axis. In `RaggedRows`, the rows have any lengths and lie
one after another in flat arrays: `starts` says where each row begins, and `owners` has the row of
each term. The two classes have the same methods, so that one routine can find the deepest cut, the
one farthest from a point, in either. `row_sum` sums along the last axis.

The norms are those of a cut `a . x + b . y >= rhs`, which has one `a` and one `b` for each term:
`sqrt(|a|^2 + |b|^2)`. A cut's violation over its norm is its distance from the point. The squares
can overflow or underflow where the norm does not, so each routine scales the coefficients first.

`xp` is NumPy or `jax.numpy`, as the arrays require. `precision(dtype)` has the dtype's limits, such
as its least normal number `tiny` and its largest number `huge`. `reciprocal` is `1 / v` with a
known error on any device.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcover.hull.cover import spread_over_terms
from jaxcover.hull.precision import precision, reciprocal
from jaxcover.support.arrays import by_platform, is_jax, namespace, optional_jax
from jaxcover.support.barrier import materialized_on_cpu
from jaxcover.support.reductions import fused_reduce, row_sum, two_sums
from jaxcover.support.types import Array


class EqualRows(NamedTuple):
    """Rows of `length` terms each, which lie along the last axis."""

    length: int

    def root_of_length(self, dtype: np.dtype) -> float:
        """Return the square root of the number of terms in a row. A Python float suits any dtype.

        By Cauchy-Schwarz, a cut's norm is at least `sum_i hypot(a_i, b_i)` divided by this root.
        The search for the deepest cut uses that lower bound.
        """
        return math.sqrt(self.length)

    def spread(self, values: Array, like: Array | None = None) -> Array:
        """Return each row's value in a shape that broadcasts over its terms.

        Given a per-term array `like >= 0`, it returns `where(like >= 0, values, 0)`. The values are
        the same, but XLA then fuses what is computed from them into the GPU kernel over the terms,
        which saves a launch.
        """
        if like is None:
            return values[..., None]
        return spread_over_terms(values, like)

    def two_sums(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the sums of two per-term arrays over each row.

        They are taken together since a GPU can then fuse both into one pass.
        """
        return two_sums(first, second)

    def sums_and_norms(
        self, summands: Sequence[Array], cuts: Sequence[tuple[Array, Array]]
    ) -> list[Array]:
        """Return the row sums of each per-term array in `summands`, then each cut's norm.

        A cut is a pair `(a, b)` with no negative entry. The search for the deepest cut needs both
        results: a sum gives the violation, which it divides by the norm. An accelerator reads the
        rows once for all of them, and a CPU takes them one by one.
        """

        def one_by_one() -> list[Array]:
            totals = [row_sum(summand) for summand in summands]
            # This norm needs no reduction other than sums.
            norms = [_norm_scaled_by_mean(a, b) for a, b in cuts]
            return totals + norms

        def in_one_pass() -> list[Array]:
            add = namespace(*summands).add
            # `_hypot(p, q)` is sqrt(p^2 + q^2), so reducing a row by it gives the row's norm.
            term_norms = [_hypot(a, b) for a, b in cuts]
            reducers = [add] * len(summands) + [_hypot] * len(cuts)
            # Each array is reduced along its last axis by its own operation.
            return fused_reduce([*summands, *term_norms], reducers)

        # This runs the first function on a CPU, and the second on any other device.
        return by_platform(summands[0], cpu=one_by_one, default=in_one_pass)


class RaggedRows(NamedTuple):
    """Rows of any positive lengths, whose terms lie one after another in flat arrays.

    Attributes:
        starts: `(rows + 1,)`, where each row begins.
        owners: `(terms,)`, the row of each term.
    """

    starts: Array
    owners: Array

    @property
    def length(self) -> Array:
        """The number of terms in each row."""
        return self.starts[1:] - self.starts[:-1]

    def root_of_length(self, dtype: np.dtype) -> Array:
        """Return the square root of the number of terms in each row.

        By Cauchy-Schwarz, a cut's norm is at least `sum_i hypot(a_i, b_i)` divided by this root.
        The search for the deepest cut uses that lower bound.
        """
        root: Array = namespace(self.starts).sqrt(self.length.astype(dtype))
        return root

    def spread(self, values: Array, like: Array | None = None) -> Array:
        """Return each row's value at each of its terms. `like` is ignored.

        That argument is there to match `EqualRows`, where it helps XLA to fuse kernels.
        """
        per_term: Array = values.take(self.owners, mode="clip")
        return per_term

    def sum(self, values: Array) -> Array:
        """Return the sum of a per-term array over each row."""
        return self._reduce(values, np.add, "segment_sum")

    def min(self, values: Array) -> Array:
        """Return the least entry of a per-term array in each row."""
        return self._reduce(values, np.minimum, "segment_min")

    def max(self, values: Array) -> Array:
        """Return the largest entry of a per-term array in each row."""
        return self._reduce(values, np.maximum, "segment_max")

    def any(self, flags: Array) -> Array:
        """Return whether each row has a term whose flag is set."""
        return self.max(flags.astype("int8")) > 0

    def norm(self, a: Array, b: Array) -> Array:
        """Return the norm of each row's coefficients `a, b >= 0`, scaling them against overflow."""
        xp = namespace(a, b)
        largest = self.max(xp.maximum(a, b))
        scale = self.spread(reciprocal(xp.where(largest > 0, largest, 1)))
        scaled_squares = self.sum((a * scale) ** 2 + (b * scale) ** 2)
        return largest * xp.sqrt(scaled_squares)

    def two_sums(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the sums of two per-term arrays over each row.

        It exists to match `EqualRows`, where a GPU computes both sums in one pass over the terms.
        """
        return self.sum(first), self.sum(second)

    def sums_and_norms(
        self, summands: Sequence[Array], cuts: Sequence[tuple[Array, Array]]
    ) -> list[Array]:
        """Return the row sums of each per-term array in `summands`, then each cut's norm.

        A cut is a pair `(a, b)` with no negative entry. The search for the deepest cut needs both
        results: a sum gives the violation, which it divides by the norm.
        """
        totals = [self.sum(summand) for summand in summands]
        norms = [self.norm(a, b) for a, b in cuts]
        return totals + norms

    def _reduce(self, values: Array, ufunc: np.ufunc, segment_op: str) -> Array:
        """Reduce a per-term array over each row, by `ufunc` or by `jax.ops.<segment_op>`.

        It is the common code of `sum`, `min` and `max`, for NumPy arrays and for JAX arrays.
        """
        if not is_jax(values):
            return ufunc.reduceat(values, self.starts[:-1])
        # `optional_jax()` is the module `jax`, which is not a required dependency.
        reduce = getattr(optional_jax().ops, segment_op)
        num_rows = len(self.starts) - 1
        reduced: Array = reduce(values, self.owners, num_rows, indices_are_sorted=True)
        return reduced


RowLayout = EqualRows | RaggedRows


def norm(a: Array, b: Array) -> Array:
    """Return `sqrt(|a|^2 + |b|^2)` along the last axis, for entries of any sign and magnitude.

    NumPy tries the unscaled sum of squares, and scales only the rows in which that has overflowed
    or may have lost digits to underflow.
    """
    if is_jax(a, b):
        return _norm_scaled_by_largest(a, b)
    with np.errstate(over="ignore", under="ignore"):
        squares = np.einsum("...i,...i->...", a, a) + np.einsum("...i,...i->...", b, b)
    limits = precision(squares.dtype)
    norms = np.asarray(np.sqrt(squares))
    is_accurate = (squares > limits.tiny / limits.eps**2) & (squares < np.inf)
    needs_scaling = ~is_accurate
    if needs_scaling.any():
        norms[needs_scaling] = _norm_scaled_by_largest(a[needs_scaling], b[needs_scaling])
    return norms[()]  # a single row gets a scalar


def _norm_scaled_by_largest(a: Array, b: Array) -> Array:
    """Return the norm along the last axis, after dividing each row by its largest entry.

    That keeps the squares from overflowing or underflowing, whatever the entries' magnitude.
    """
    xp = namespace(a, b)
    largest = xp.max(xp.maximum(xp.abs(a), xp.abs(b)), axis=-1, keepdims=True)
    is_normal = largest >= precision(largest.dtype).tiny
    scale = reciprocal(xp.where(is_normal, largest, 1))
    scaled_squares = xp.sum((a * scale) ** 2 + (b * scale) ** 2, axis=-1)
    # Scaling makes this sum about 1 or more, except for a zero or subnormal vector. There the lower
    # limit of 0.25 keeps the square root's gradient finite.
    return largest[..., 0] * xp.sqrt(xp.maximum(scaled_squares, 0.25))


def _norm_scaled_by_mean(a: Array, b: Array) -> Array:
    """Return the norm of coefficients `a, b >= 0` along the last axis, with no reduction but sums.

    JAX uses this version on a CPU. Each row is divided by the mean of `max(a, b)`, which is
    within a factor of the row's length of its largest entry.
    """
    xp = namespace(a, b)
    mean = row_sum(xp.maximum(a, b) * (1 / a.shape[-1]))
    inverse_mean = reciprocal(xp.where(mean > 0, mean, 1))
    # This is the identity, but makes XLA store the value, and not compute it again for each term.
    scale = materialized_on_cpu(inverse_mean)[..., None]
    scaled_squares = row_sum((a * scale) ** 2 + (b * scale) ** 2)
    return mean * xp.sqrt(scaled_squares)


def _hypot(p: Array, q: Array) -> Array:
    """Return `sqrt(p^2 + q^2)` for `p, q >= 0`, by a reciprocal whose error is known.

    Reducing a row by this operation gives its norm in one pass, with no overflow.
    """
    xp = namespace(p, q)
    larger = xp.maximum(p, q)
    ratio = xp.minimum(p, q) * reciprocal(xp.where(larger > 0, larger, 1))
    return larger * xp.sqrt(1 + ratio * ratio)
