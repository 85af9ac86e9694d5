"""`Hull`, which counts and lists the vertices, extreme rays and facets of one covering row's hull.

A row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, each `x_i` an
integer from 0 to `u_i`, and `y_i >= 0`. Each product is a term.

At a vertex, one term reaches, or *covers*, `r` alone, and every other `x` is at a bound. A facet is
a variable's bound, or else says that a sum of one linear function for each term is at least 1. An
*index* from 1 to `u + 1` picks that function, and the last picks the term's *cap* `delta u y / r`.
There are exponentially many vertices and facets, and infinitely many if some `u` is infinite, so
the lists are lazy. docs/mathematics.md has the counts.

A `Hull` is made from a `Cover`, the record of a row's `r`, `u` and `delta`. It keeps that in
`_cover`, the upper bounds in the list `_u`, the positions of the terms with `u > 0` in `_live`, and
each term's `r / delta` in `_need`. A `Point` is a pair of arrays `(x, y)`, and a `Facet` is the
inequality `a . x + b . y >= rhs`.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcover.hull.cover import Cover, broadcast_shape, refuse_lower, upper_bounds_of
from jaxcover.hull.facets import Facet, facet_kernel
from jaxcover.hull.precision import ULPS_Y, precision
from jaxcover.support.types import Float

Point = tuple[Float[np.ndarray, "n"], Float[np.ndarray, "n"]]
"""The `x` and `y` of a point or of a direction."""


class Hull:
    """The closed convex hull of a single row. Lists are lazy, and may be endless.

    Args:
        cover: one row, with no batch axes and no `lower`.
        n: the number of terms, needed only where neither `u` nor `delta` shows it.

    >>> hull = Hull(Cover(20, u=[5, 6]))
    >>> hull.num_vertices, hull.num_rays, hull.num_facets
    (22, 2, 48)
    >>> next(hull.vertices())
    (array([1., 0.]), array([20.,  0.]))
    """

    def __init__(self, cover: Cover, n: int | None = None) -> None:
        """Keep the cover's single row in float64, with a `u` and a `delta` for each term.

        `n` is the number of terms, and is needed only if neither `u` nor `delta` shows it.
        """
        # The counts and lists assume that every x starts at 0, so this raises for lower bounds.
        refuse_lower(cover, "Hull")
        shape = _shape_of_single_row(cover, n)
        # A cover's `u` and `delta` may be None, which means inf and 1.
        u = np.broadcast_to(np.asarray(upper_bounds_of(cover), float), shape)
        delta = 1 if cover.delta is None else cover.delta
        delta = np.broadcast_to(np.asarray(delta, float), shape)
        self._cover = Cover(np.asarray(cover.r, float), u, delta)
        self._need = float(cover.r) / delta  # the x y with which each term covers r alone
        # These are Python's integers, with which the counts cannot overflow.
        self._u = [int(bound) if bound < math.inf else math.inf for bound in u.tolist()]
        self._live = [i for i, bound in enumerate(self._u) if bound > 0]

    @property
    def num_vertices(self) -> int | float:
        """The number of vertices: `2^(n - 1) sum(u)` for `n` terms with `u > 0`, or `inf`."""
        if math.inf in self._u:
            return math.inf
        return 2 ** len(self._live) * sum(self._u) // 2

    @property
    def num_rays(self) -> int:
        """The number of extreme rays: one for each `y`, and one for each unbounded `x`."""
        if not self._live:
            return 0
        return len(self._u) + self._u.count(math.inf)

    @property
    def num_facets(self) -> int | float:
        """The number of facets: `prod(u + 1)` and the bounds that are facets, or `inf`."""
        if math.inf in self._u:
            return math.inf
        if not self._live:
            return 0
        num_bounds = sum(1 for _ in self._bound_facets())
        # Besides the bounds, there is a facet for each choice of an index in every term.
        return math.prod(self._index_counts()) + num_bounds

    def vertices(self) -> Iterator[Point]:
        """Yield each vertex `(x, y)`: one term covers `r` alone, and every other `x` is at a bound.

        They come in the order of `k`, the covering term's `x`. Its `y` is rounded up, so that the
        point is feasible in exact arithmetic.
        """
        finite_bounds = [(0, bound) if 0 < bound < math.inf else (0,) for bound in self._u]
        # This factor is a few ulps above 1, which outweighs the rounding errors in y.
        round_up = precision(np.float64).up(ULPS_Y)
        for k in itertools.count(1):
            covering_terms = [i for i in self._live if self._u[i] >= k]
            if not covering_terms:
                return
            for i in covering_terms:
                choices = [*finite_bounds[:i], (k,), *finite_bounds[i + 1 :]]
                covering_y = self._need[i] / k * round_up
                for x in itertools.product(*choices):
                    yield np.array(x, float), self._unit_vector(i) * covering_y

    def rays(self) -> Iterator[Point]:
        """Yield each extreme ray `(x, y)`, a direction in which the hull is unbounded."""
        if not self._live:
            return
        for i, bound in enumerate(self._u):
            yield self._zeros(), self._unit_vector(i)
            if bound == math.inf:
                yield self._unit_vector(i), self._zeros()

    def facets(self) -> Iterator[Facet]:
        """Yield the variables' bounds that are facets, and then the other facets.

        Each of the latter has an index for each term, and they come in order of the largest one.
        """
        if not self._live:
            return
        yield from self._bound_facets()
        if sum(self._u) == 1:
            # The only term with u > 0 has u = 1, so its x is fixed: the hull is a ray in y, which
            # its cap bounds.
            yield facet_kernel(self._cover, np.add(self._u, 1))
            return
        # `facet_kernel` writes out the facet that has the given index for each term.
        # `_index_counts` says how many indices each term has, and every combination is a facet.
        for k in _indices_by_largest(self._index_counts()):
            yield facet_kernel(self._cover, np.asarray(k))

    def _zeros(self) -> np.ndarray:
        """Return a new vector with a 0 for each term."""
        return np.zeros(len(self._u))

    def _unit_vector(self, i: int) -> np.ndarray:
        """Return a new vector with a 1 for term `i`, and a 0 for each other term."""
        vector = self._zeros()
        vector[i] = 1
        return vector

    def _index_counts(self) -> list[int | float]:
        """Return how many indices, from 1 on, each term can have in a facet.

        Every combination of them is a facet, so this serves both to count and to list those.
        """
        counts = [bound + 1 for bound in self._u]
        if len(self._live) == 1:
            # If only one term has u > 0, its cap touches the hull in just one vertex.
            counts[self._live[0]] -= 1
        return counts

    def _bound_facets(self) -> Iterator[Facet]:
        """Yield those of the bounds `y >= 0`, `x >= 0` and `-x >= -u` that are facets.

        A bound that touches the hull in a face of too low a dimension is left out, so that the list
        and the count of the facets have nothing redundant.
        """
        zero = np.zeros(())[()]  # a NumPy scalar, like the `rhs` of any single row
        for i, bound in enumerate(self._u):
            # With x or y of term i at 0, other terms must cover r. That face is a facet only if
            # their x can vary, which takes two terms with u > 0, or one with u >= 2.
            others_can_vary = sum(min(self._u[j], 2) for j in self._live if j != i) > 1
            if bound == 0 or others_can_vary:
                yield Facet(a=self._zeros(), b=self._unit_vector(i), rhs=zero)
            if bound > 0 and others_can_vary:
                yield Facet(a=self._unit_vector(i), b=self._zeros(), rhs=zero)
            is_x_fixed = len(self._live) == 1 and bound == 1
            if 0 < bound < math.inf and not is_x_fixed:
                negated = self._zeros() - self._unit_vector(i)  # with no -0.0
                yield Facet(a=negated, b=self._zeros(), rhs=zero - bound)


def _shape_of_single_row(cover: Cover, n: int | None) -> tuple[int, ...]:
    """Return the shape `(n,)` of a cover's one row, from its arrays or from the caller's `n`.

    Raise a ValueError if the cover has several rows, or if `n` is None and neither `u` nor `delta`
    has an axis whose length is the number of terms.
    """
    # `broadcast_shape` gives the common shape of the cover's per-term arrays and any others. A
    # dummy array of length n makes them broadcast against that length.
    shape = broadcast_shape(cover) if n is None else broadcast_shape(cover, n=np.empty(n))
    if len(shape) > 1:
        raise ValueError(f"Hull takes a single row, but the cover has shape {shape}")
    shows_n = any(array is not None and array.ndim > 0 for array in (cover.u, cover.delta))
    if n is None and not shows_n:
        raise ValueError("the cover does not show how many terms it has: pass n")
    return shape


def _indices_by_largest(counts: Sequence[int | float]) -> Iterator[tuple[int, ...]]:
    """Yield every tuple `k` with `1 <= k[i] <= counts[i]`, in order of its largest entry.

    The tuples are the indices of the facets. In this order each one comes after finitely many
    others, even if some counts are infinite.
    """
    for largest in itertools.count(1):
        if largest > max(counts):
            return
        for first, count in enumerate(counts):  # `first` is the first term with the largest entry
            if count < largest:
                continue
            before = [range(1, int(min(other, largest - 1)) + 1) for other in counts[:first]]
            after = [range(1, int(min(other, largest)) + 1) for other in counts[first + 1 :]]
            yield from itertools.product(*before, (largest,), *after)
