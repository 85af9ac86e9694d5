"""How a batch's terms lie in arrays, for formulas that serve equal and ragged rows alike."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcover.hull import lengths
from jaxcover.hull.cover import for_each_term
from jaxcover.hull.division import reciprocal
from jaxcover.support import reductions
from jaxcover.support.arrays import is_jax, namespace, optional_jax
from jaxcover.support.types import Array


class EqualRows(NamedTuple):
    """Rows of `length` terms each, which lie along the last axis."""

    length: int

    def root_of_length(self, dtype: Any) -> float:
        """Return the square root of each row's number of terms."""
        return math.sqrt(self.length)

    def spread(self, values: Array, like: Array | None = None) -> Array:
        """Return each row's value at its terms. See `for_each_term` for the use of `like`."""
        return values[..., None] if like is None else for_each_term(values, like)

    def two_sums(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return each row's sum of both arrays."""
        return reductions.two_sums(first, second)

    def sums_and_lengths(
        self, parts: Sequence[Array], facets: Sequence[tuple[Array, Array]]
    ) -> list[Array]:
        """Return each row's sum of each part, and then the Euclidean length of each `(a, b)`."""
        return lengths.sums_and_lengths(parts, facets)


class RaggedRows(NamedTuple):
    """Rows of any positive lengths, whose terms lie one after another in flat arrays.

    The methods that it shares with `EqualRows` mean the same.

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

    def root_of_length(self, dtype: Any) -> Array:
        root: Array = namespace(self.starts).sqrt(self.length.astype(dtype))
        return root

    def spread(self, values: Array, like: Array | None = None) -> Array:
        spread: Array = values.take(self.owners, mode="clip")
        return spread

    def sum(self, values: Array) -> Array:
        """Return the sum of each row's values."""
        return self._reduced(values, np.add, "segment_sum")

    def min(self, values: Array) -> Array:
        """Return the least of each row's values."""
        return self._reduced(values, np.minimum, "segment_min")

    def max(self, values: Array) -> Array:
        """Return the largest of each row's values."""
        return self._reduced(values, np.maximum, "segment_max")

    def any(self, flags: Array) -> Array:
        """Return whether each row has a term whose flag is set."""
        return self.max(flags.astype("int8")) > 0

    def norm(self, a: Array, b: Array) -> Array:
        """Return the Euclidean length of each row's `(a, b) >= 0`, whose squares may overflow."""
        xp = namespace(a, b)
        largest = self.max(xp.maximum(a, b))
        scale = self.spread(reciprocal(xp.where(largest > 0, largest, 1)))
        return largest * xp.sqrt(self.sum((a * scale) ** 2 + (b * scale) ** 2))

    def two_sums(self, first: Array, second: Array) -> tuple[Array, Array]:
        return self.sum(first), self.sum(second)

    def sums_and_lengths(
        self, parts: Sequence[Array], facets: Sequence[tuple[Array, Array]]
    ) -> list[Array]:
        return [*map(self.sum, parts), *(self.norm(a, b) for a, b in facets)]

    def _reduced(self, values: Array, in_numpy: np.ufunc, in_jax: str) -> Array:
        if not is_jax(values):
            return in_numpy.reduceat(values, self.starts[:-1])
        reduce = getattr(optional_jax().ops, in_jax)
        reduced: Array = reduce(values, self.owners, len(self.starts) - 1, indices_are_sorted=True)
        return reduced


Layout = EqualRows | RaggedRows
