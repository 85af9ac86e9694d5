"""The library's questions for one row, answered in `Fraction`s by enumeration.

This is the oracle of the tests and of `jaxcover stress`. It shares no formula with the
kernels: a facet is built here as the line through two points of the set, and a best index
is found by trying them all or, where there are too many, by comparing neighbours.

>>> row = Row(20, u=[5, 6])
>>> row.most_violated([5, 6], [1, Fraction(5, 6)])
((6, 7), Fraction(1, 2))
>>> row.minimize([-1, -2], [10, 12]).value
Fraction(23, 1)
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

__all__ = ["Optimum", "Row"]

Numbers = Iterable[Any]
Vector = tuple[Fraction, ...]

_ENUMERATE_UP_TO = 64


def _exact(value: Any) -> Fraction:
    return Fraction(value.item() if hasattr(value, "item") else value)


def _vector(values: Numbers) -> Vector:
    return tuple(_exact(value) for value in values)


def _dot(left: Vector, right: Vector) -> Fraction:
    return sum((p * q for p, q in zip(left, right, strict=True)), Fraction(0))


def _argmin(f: Callable[[int], Fraction], first: int, last: int | None) -> int:
    """The least minimiser over `first..last` of a function that falls and then rises."""
    if last is not None and last - first < _ENUMERATE_UP_TO:
        return min(range(first, last + 1), key=f)
    low = high = first
    while (last is None or high < last) and f(high + 1) < f(high):
        low, high = high + 1, 2 * high if last is None else min(2 * high, last)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if f(middle + 1) < f(middle) else (low, middle)
    return low


def _lower_bounds(lower: list[Any], u: tuple[int | None, ...]) -> tuple[int, ...]:
    if len(lower) != len(u):
        raise ValueError(f"u has {len(u)} terms, but lower has {len(lower)}")
    for i, (least, most) in enumerate(zip(lower, u, strict=True)):
        in_range = 0 <= least < math.inf and (most is None or least <= most)
        if not in_range or least != int(least):
            raise ValueError(
                f"lower must hold whole numbers from 0 to u, but lower[{i}] is {least}"
            )
    return tuple(map(int, lower))


class Optimum(NamedTuple):
    """`status` is the name of a `Status`. `value` is None where the infimum is not finite."""

    status: str
    value: Fraction | None


class Row:
    """One row `sum delta_i x_i y_i >= r`. Floats are taken at their exact binary value.

    Args:
        r: positive.
        u: a whole number for each term, or None or `inf` for no bound.
        delta: positive weights. None is 1.
        lower: a whole number from 0 to `u` for each term. None is 0.
    """

    def __init__(
        self, r: Any, u: Numbers, delta: Numbers | None = None, lower: Numbers | None = None
    ) -> None:
        bounds = [None if bound is None or bound == math.inf else _exact(bound) for bound in u]
        self.r = _exact(r)
        self.u = tuple(None if bound is None else int(bound) for bound in bounds)
        self.delta = _vector([1] * len(self.u) if delta is None else delta)
        if len(self.delta) != len(self.u):
            raise ValueError(f"u has {len(self.u)} terms, but delta has {len(self.delta)}")
        if self.r <= 0 or any(weight <= 0 for weight in self.delta):
            raise ValueError(f"r and delta must be positive, not {r} and {delta}")
        if any(bound is not None and (bound < 0 or bound.denominator > 1) for bound in bounds):
            raise ValueError(f"u must hold whole numbers >= 0, not {u}")
        self.lower = _lower_bounds([0] * len(self.u) if lower is None else list(lower), self.u)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, which may have no lower bounds."""
        self.__dict__.update({"lower": (0,) * len(state["u"])} | state)

    def _height(self, i: int, x: int) -> Fraction:
        """The `y` with which term `i` covers `r` alone at this `x`."""
        return self.r / (self.delta[i] * x)

    def _piece(self, i: int, k: int) -> tuple[Fraction, Fraction]:
        """The line `a (x - lower) + b y = 1` through term `i`'s points at `k - 1` and `k`."""
        least, bound = self.lower[i], self.u[i]
        if k <= least or (bound is not None and k > bound + 1):
            raise ValueError(f"k[{i}] must lie from {least + 1} to u + 1, but is {k}")
        if bound is not None and k == bound + 1:  # level with the last point
            return Fraction(0), 1 / self._height(i, bound) if bound else Fraction(0)
        if k == 1:  # upright through the first point
            return Fraction(1), Fraction(0)
        y0, y1 = self._height(i, k - 1), self._height(i, k)
        determinant = (k - 1 - least) * y1 - (k - least) * y0
        return (y1 - y0) / determinant, -1 / determinant

    def _bounded(self) -> list[int]:
        if None in self.u:
            raise ValueError("this enumeration needs a bound on every term")
        return [bound for bound in self.u if bound is not None]

    def facet(self, k: Iterable[int]) -> tuple[Vector, Vector]:
        """`a` and `b` of the facet `a . (x - lower) + b . y >= 1` with these indices."""
        a, b = zip(*(self._piece(i, int(index)) for i, index in enumerate(k)), strict=True)
        return a, b

    def _above_lower(self, x: Numbers) -> Vector:
        return tuple(value - least for value, least in zip(_vector(x), self.lower, strict=True))

    def _whole_values(self) -> list[range]:
        """The values that each `x` of a bounded row can take."""
        pairs = zip(self.lower, self._bounded(), strict=True)
        return [range(least, bound + 1) for least, bound in pairs]

    def indices(self) -> Iterator[tuple[int, ...]]:
        """The indices of every facet of a bounded row."""
        return itertools.product(*([x + 1 for x in values] for values in self._whole_values()))

    def points(self) -> Iterator[tuple[Vector, Vector]]:
        """Every whole `x` of a bounded row, with each least `y` that has one nonzero entry."""
        for x in itertools.product(*self._whole_values()):
            for i in (i for i, count in enumerate(x) if count):
                y = [self._height(i, x[i]) if j == i else 0 for j in range(len(x))]
                yield _vector(x), _vector(y)

    def violation(self, k: Iterable[int], x: Numbers, y: Numbers) -> Fraction:
        """`1 - a . (x - lower) - b . y` for the facet with these indices."""
        a, b = self.facet(k)
        return 1 - _dot(a, self._above_lower(x)) - _dot(b, _vector(y))

    def squared_depth(self, k: Sequence[int], x: Numbers, y: Numbers) -> Fraction:
        """The squared distance from the point to this facet, negative if it is satisfied."""
        (a, b), violation = self.facet(k), self.violation(k, x, y)
        return violation * abs(violation) / (_dot(a, a) + _dot(b, b))

    def most_violated(self, x: Numbers, y: Numbers) -> tuple[tuple[int | None, ...], Fraction]:
        """The indices and the supremum of the violation, for `x >= lower` and `y >= 0`.

        An unbounded term with `y = 0` and `x > lower` has no best index, and gets None.
        """
        indices: list[int | None] = []
        total = Fraction(0)
        for i, point in enumerate(zip(self._above_lower(x), _vector(y), strict=True)):
            if min(point) < 0:
                raise ValueError(f"x - lower and y must be >= 0, but term {i} is {point}")
            bound = self.u[i]
            if bound is None and point[1] == 0 < point[0]:
                indices.append(None)
                continue

            def value(k: int, i: int = i, point: Vector = point) -> Fraction:
                return _dot(self._piece(i, k), point)

            best = _argmin(value, self.lower[i] + 1, None if bound is None else bound + 1)
            indices.append(best)
            total += value(best)
        return tuple(indices), 1 - total

    def deepest(self, x: Numbers, y: Numbers) -> tuple[tuple[int, ...], Fraction]:
        """The indices and squared depth of the facet farthest from the point, out of all."""
        x, y = _vector(x), _vector(y)
        best = max(self.indices(), key=lambda k: self.squared_depth(k, x, y))
        return best, self.squared_depth(best, x, y)

    def _in_box(self, x: Vector, y: Vector) -> bool:
        below = all(bound is None or v <= bound for v, bound in zip(x, self.u, strict=True))
        return below and min(self._above_lower(x) + y) >= 0

    def contains(self, x: Numbers, y: Numbers) -> bool:
        """Whether the point lies in the closed convex hull."""
        x, y = _vector(x), _vector(y)
        return self._in_box(x, y) and self.most_violated(x, y)[1] <= 0

    def is_feasible(self, x: Numbers, y: Numbers) -> bool:
        """Whether the point lies in the set itself."""
        x, y = _vector(x), _vector(y)
        covered = sum(w * p * q for w, p, q in zip(self.delta, x, y, strict=True))
        return self._in_box(x, y) and all(v.denominator == 1 for v in x) and covered >= self.r

    def minimize(self, c: Numbers, d: Numbers) -> Optimum:
        """The infimum of `c . x + d . y` over the set."""
        c, d = _vector(c), _vector(d)
        if all(bound == 0 for bound in self.u):
            return Optimum("INFEASIBLE", None)
        if min(d) < 0 or any(
            cost < 0 and bound is None for cost, bound in zip(c, self.u, strict=True)
        ):
            return Optimum("UNBOUNDED", None)
        resting = self._resting(c, self.u)
        total, options = _dot(c, resting), []
        for i, bound in enumerate(self.u):
            if bound is None and c[i] == 0 < d[i]:
                options.append((total, True))
            elif bound != 0:
                x = self._cheapest_x(i, c[i], d[i], bound)
                options.append((total + c[i] * (x - resting[i]) + d[i] * self._height(i, x), False))
        value, only_a_limit = min(options)
        return Optimum("NOT_ATTAINED" if only_a_limit else "OPTIMAL", value)

    def _resting(self, c: Vector, bounds: Sequence[int | None]) -> Vector:
        """Each `x` at its cheaper bound, or at its lower one if it has no upper one."""
        ends = zip(c, self.lower, bounds, strict=True)
        return _vector(
            least if cost >= 0 or bound is None else bound for cost, least, bound in ends
        )

    def _cheapest_x(self, i: int, c: Fraction, d: Fraction, bound: int | None) -> int:
        """The `x <= bound` at which term `i` covers `r` at the least cost, for `d >= 0`."""
        return _argmin(lambda x: c * x + d * self._height(i, x), max(self.lower[i], 1), bound)

    def removed_point(self, a: Numbers, b: Numbers, rhs: Any = 1) -> tuple[Vector, Vector] | None:
        """A point of the set that violates `a . x + b . y >= rhs`, or None if that is valid.

        >>> Row(20, u=[5, 6]).removed_point([0, 0], [0.25, 0.25])
        ((Fraction(0, 1), Fraction(6, 1)), (Fraction(0, 1), Fraction(10, 3)))
        """
        a, b = _vector(a), _vector(b)
        if self.is_valid(a, b, rhs):
            return None
        reach = 2  # how far the point may go in the directions in which the set has no bound
        while True:
            candidates = self._cheap_points(a, b, reach)
            x, y = min(candidates, key=lambda point: _dot(a + b, point[0] + point[1]))
            if _dot(a + b, x + y) < _exact(rhs):
                return x, y
            reach *= reach

    def _cheap_points(self, c: Vector, d: Vector, reach: int) -> Iterator[tuple[Vector, Vector]]:
        """For each term, a point at which it covers `r`. They get cheaper as `reach` grows."""
        ends = zip(self.lower, self.u, strict=True)
        bounds = [least + reach if bound is None else bound for least, bound in ends]
        for i in (i for i, bound in enumerate(bounds) if bound):
            x = list(self._resting(c, bounds))
            y = [Fraction(reach if cost < 0 else 0) for cost in d]
            whole = self._cheapest_x(i, c[i], max(d[i], Fraction(0)), bounds[i])
            x[i] = Fraction(whole)
            y[i] += self._height(i, whole)
            yield tuple(x), tuple(y)

    def is_valid(self, a: Numbers, b: Numbers, rhs: Any = 1) -> bool:
        """Whether every point of the set satisfies `a . x + b . y >= rhs`.

        With lower bounds a cut's `rhs` is not 1, so pass it.
        """
        status, value = self.minimize(a, b)
        return status == "INFEASIBLE" or (value is not None and value >= _exact(rhs))
