"""Count and list the extreme points, extreme rays and facets of one row's hull."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcover.hull.cover import Cover, bounds_of, broadcast_shape, refuse_lower
from jaxcover.hull.facets import Facet, facet_kernel
from jaxcover.hull.precision import ULPS_Y, precision
from jaxcover.support.types import Float

Point = tuple[Float[np.ndarray, "n"], Float[np.ndarray, "n"]]


class Hull:
    """The closed convex hull of a single row. Lists are lazy, and may be endless.

    Args:
        cover: one row, with no batch axes.
        n: the number of terms, needed only where neither `u` nor `delta` shows it.

    >>> hull = Hull(Cover(20, u=[5, 6]))
    >>> hull.num_vertices, hull.num_rays, hull.num_facets
    (22, 2, 48)
    >>> next(hull.vertices())
    (array([1., 0.]), array([20.,  0.]))
    """

    def __init__(self, cover: Cover, n: int | None = None) -> None:
        refuse_lower(cover, "Hull")
        shape = broadcast_shape(cover) if n is None else broadcast_shape(cover, n=np.empty(n))
        if len(shape) > 1:
            raise ValueError(f"Hull takes a single row, but the cover has shape {shape}")
        if n is None and not any(v is not None and v.ndim for v in (cover.u, cover.delta)):
            raise ValueError("the cover does not show how many terms it has: pass n")
        u = np.broadcast_to(np.asarray(bounds_of(cover), float), shape)
        delta = np.broadcast_to(np.asarray(1 if cover.delta is None else cover.delta, float), shape)
        self._cover = Cover(np.asarray(cover.r, float), u, delta)
        self._need = float(cover.r) / delta
        self._u = [int(bound) if bound < math.inf else math.inf for bound in u.tolist()]
        self._live = [i for i, bound in enumerate(self._u) if bound > 0]

    @property
    def num_vertices(self) -> int | float:
        """`2^(n - 1) sum(u)`, with `n` the terms that are not padding, or `inf`."""
        if math.inf in self._u:
            return math.inf
        return (1 << len(self._live)) * sum(self._u) // 2

    @property
    def num_rays(self) -> int:
        """One for each `y` and each unbounded `x`."""
        return len(self._u) + self._u.count(math.inf) if self._live else 0

    @property
    def num_facets(self) -> int | float:
        """`prod(u + 1)` and the bounds that are facets, or `inf`."""
        if math.inf in self._u:
            return math.inf
        return math.prod(self._index_counts()) + sum(1 for _ in self._bounds()) if self._live else 0

    def vertices(self) -> Iterator[Point]:
        """Each `(x, y)`: one term covers `r` alone, and every other `x` rests at a bound."""
        rests = [(0, bound) if 0 < bound < math.inf else (0,) for bound in self._u]
        margin = precision(np.float64).up(ULPS_Y)
        for k in itertools.count(1):
            able = [i for i in self._live if self._u[i] >= k]
            if not able:
                return
            for i in able:
                for x in itertools.product(*rests[:i], (k,), *rests[i + 1 :]):
                    yield np.array(x, float), self._unit(i) * (self._need[i] / k * margin)

    def rays(self) -> Iterator[Point]:
        """Each direction `(x, y)` in which the hull is unbounded."""
        for i, bound in enumerate(self._u if self._live else []):
            yield self._unit(None), self._unit(i)
            if bound == math.inf:
                yield self._unit(i), self._unit(None)

    def facets(self) -> Iterator[Facet]:
        """The bounds that are facets, then the others in order of their largest index."""
        if self._live:
            yield from self._bounds()
            # A lone term with u = 1 has x fixed: the hull is a ray in y, which its cap bounds.
            ray = sum(self._u) == 1
            indices = [np.add(self._u, 1)] if ray else _by_largest(self._index_counts())
            yield from (facet_kernel(self._cover, np.asarray(k)) for k in indices)

    def _unit(self, i: int | None) -> np.ndarray:
        return (np.arange(len(self._u)) == i).astype(float)

    def _index_counts(self) -> list[int | float]:
        counts = [bound + 1 for bound in self._u]
        if len(self._live) == 1:
            counts[self._live[0]] -= 1  # a lone term's cap touches the hull in one vertex only
        return counts

    def _bounds(self) -> Iterator[Facet]:
        zero, alone = np.zeros(())[()], len(self._live) == 1
        for i, bound in enumerate(self._u):
            # With term i idle the others must cover r. That is a facet only if their x can vary.
            roomy = sum(min(self._u[j], 2) for j in self._live if j != i) > 1
            if bound == 0 or roomy:
                yield Facet(self._unit(None), self._unit(i), zero)
            if bound > 0 and roomy:
                yield Facet(self._unit(i), self._unit(None), zero)
            if 0 < bound < math.inf and not (alone and bound == 1):
                yield Facet(self._unit(None) - self._unit(i), self._unit(None), zero - bound)


def _by_largest(counts: Sequence[int | float]) -> Iterator[tuple[int, ...]]:
    """All index tuples, shell by shell, so that each is reached even if there is no end."""
    for top in itertools.count(1):
        if top > max(counts):
            return
        for first, count in enumerate(counts):
            if count >= top:
                before = [range(1, int(min(c, top - 1)) + 1) for c in counts[:first]]
                after = [range(1, int(min(c, top)) + 1) for c in counts[first + 1 :]]
                yield from itertools.product(*before, (top,), *after)
