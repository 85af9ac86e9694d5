"""The library's questions about one covering row, answered in `Fraction`s by enumeration.

A row is the set of points with `sum_i delta_i x_i y_i >= r`, where each `x_i` is an integer from
`lower_i` to `u_i`, and `y_i >= 0`. Each product is a *term*. At `x = k`, a term covers the row
alone with `y = r / (delta k)`, which is its *height* there. Its *piece* with the *index* `k` is the
linear function `a (x - lower) + b y` that is 1 at both points `(x, height)` with `x = k - 1` and
`x = k`. Its last piece, the *cap*, has the index `u + 1`, and is `y` divided by the height at `u`.
A facet of the hull takes one piece for each term, and says that their sum is at least 1. A `u` of
None is infinite.

A `Row` holds one row's `r`, and tuples of its `u`, `delta` and `lower`. *The set* is its feasible
points, and *the hull* their closed convex hull. `Numbers` is any iterable of numbers, and `_vector`
makes it a `Vector`, a tuple of exact fractions. `_per_term` also checks its length.

This is the reference against which the tests and the fuzzer `jaxcover stress` check the
floating-point code. So it imports nothing from the rest of the library, and shares no formula with
that code: a piece is built here as the line through two points, and a best index is found by trying
them all or, where there are too many, by comparing neighbours.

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
"""Anything that yields Python's, NumPy's or JAX's numbers."""

Vector = tuple[Fraction, ...]

_ENUMERATE_UP_TO = 64  # candidates. More are searched by bisection.


class Optimum(NamedTuple):
    """The result of minimising over a row.

    Attributes:
        status: the name of a `Status`: "OPTIMAL", "NOT_ATTAINED", "UNBOUNDED" or "INFEASIBLE".
        value: the infimum, or None where it is not finite.
    """

    status: str
    value: Fraction | None


class Row:
    """One row `sum delta_i x_i y_i >= r`. Floats are taken at their exact binary value.

    Args:
        r: positive.
        u: an integer for each term, or None or `inf` for no bound.
        delta: positive weights. None is 1.
        lower: an integer from 0 to `u` for each term. None is 0.
    """

    def __init__(
        self, r: Any, u: Numbers, delta: Numbers | None = None, lower: Numbers | None = None
    ) -> None:
        """Store the row's data as exact numbers, and raise a ValueError if it is bad."""
        bounds = [None if bound is None or bound == math.inf else _exact(bound) for bound in u]
        num_terms = len(bounds)
        self.r = _exact(r)
        self.u = tuple(None if bound is None else int(bound) for bound in bounds)
        self.delta = self._per_term("delta", [1] * num_terms if delta is None else delta)
        if self.r <= 0 or any(weight <= 0 for weight in self.delta):
            raise ValueError(f"r and delta must be positive, not {r} and {delta}")
        if any(bound is not None and (bound < 0 or bound.denominator > 1) for bound in bounds):
            raise ValueError(f"u must hold integers >= 0, not {u}")
        lower = [0] * num_terms if lower is None else list(lower)
        self.lower = _checked_lower_bounds(lower, self.u)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. One from a release without lower bounds gets zeros for them."""
        self.lower = (0,) * len(state["u"])
        self.__dict__.update(state)

    # Facets and separation.

    def facet(self, k: Iterable[int]) -> tuple[Vector, Vector]:
        """Return `a` and `b` of the facet `a . (x - lower) + b . y >= 1` with the indices `k`."""
        pieces = [self._piece(i, int(index)) for i, index in enumerate(self._per_term("k", k))]
        a, b = zip(*pieces, strict=True)
        return a, b

    def indices(self) -> Iterator[tuple[int, ...]]:
        """Yield the indices of every facet. Every term must have an upper bound."""
        # A term's x runs from lower to u, so its indices run from lower + 1 to u + 1.
        ranges = [range(values.start + 1, values.stop + 1) for values in self._values_of_x()]
        return itertools.product(*ranges)

    def violation(self, k: Iterable[int], x: Numbers, y: Numbers) -> Fraction:
        """Return `1 - a . (x - lower) - b . y` for the facet with the indices `k`."""
        a, b = self.facet(k)
        return 1 - _dot(a, self._above_lower(x)) - _dot(b, self._per_term("y", y))

    def squared_depth(self, k: Sequence[int], x: Numbers, y: Numbers) -> Fraction:
        """Return the squared distance from the point to the facet `k`, negated if it is satisfied.

        The distance itself need not be rational. If every `u` is 0, the row has no feasible point
        and its only facet is `0 >= 1`. That has no distance, so a ValueError is raised.
        """
        if all(bound == 0 for bound in self.u):
            raise ValueError("every u is 0, so the row is infeasible and no facet has a depth")
        a, b = self.facet(k)
        violation = self.violation(k, x, y)
        return violation * abs(violation) / (_dot(a, a) + _dot(b, b))

    def most_violated(self, x: Numbers, y: Numbers) -> tuple[tuple[int | None, ...], Fraction]:
        """Return the most violated facet's indices, and the supremum of the violation.

        The point must have `x >= lower` and `y >= 0`. Each term takes its piece of least value
        there. A term with no `u`, `y = 0` and `x > lower` has none, since the values fall towards 0
        as the index grows, and gets None.
        """
        indices: list[int | None] = []
        total = Fraction(0)
        points = zip(self._above_lower(x), self._per_term("y", y), strict=True)
        for i, point in enumerate(points):
            x_above_lower, term_y = point
            if x_above_lower < 0 or term_y < 0:
                raise ValueError(f"x - lower and y must be >= 0, but term {i} is {point}")
            if self.u[i] is None and term_y == 0 and x_above_lower > 0:
                indices.append(None)
                continue
            k, value = self._lowest_piece(i, point)
            indices.append(k)
            total += value
        return tuple(indices), 1 - total

    def deepest(self, x: Numbers, y: Numbers) -> tuple[tuple[int, ...], Fraction]:
        """Return the indices of the deepest cut, and its squared distance from the point.

        That value is negated for a facet that the point satisfies. Every facet is tried, so every
        term must have an upper bound, and the row must be small.
        """
        x = self._per_term("x", x)
        y = self._per_term("y", y)
        best = max(self.indices(), key=lambda k: self.squared_depth(k, x, y))
        return best, self.squared_depth(best, x, y)

    # Points.

    def points(self) -> Iterator[tuple[Vector, Vector]]:
        """Yield each feasible `(x, y)` in which one term covers `r` exactly, with all other `y` 0.

        They include all vertices of the hull. Every term must have an upper bound.
        """
        for x in itertools.product(*self._values_of_x()):
            for i, term_x in enumerate(x):
                if term_x > 0:
                    y = [Fraction(0)] * len(x)
                    y[i] = self._height(i, term_x)
                    yield _vector(x), tuple(y)

    def contains(self, x: Numbers, y: Numbers) -> bool:
        """Return whether the point lies in the row's closed convex hull."""
        x = self._per_term("x", x)
        y = self._per_term("y", y)
        if not self._is_within_bounds(x, y):
            return False
        _, violation = self.most_violated(x, y)
        return violation <= 0

    def is_feasible(self, x: Numbers, y: Numbers) -> bool:
        """Return whether the point is within the bounds, has an integer `x`, and covers `r`."""
        x = self._per_term("x", x)
        y = self._per_term("y", y)
        terms = zip(self.delta, x, y, strict=True)
        covered = sum(weight * term_x * term_y for weight, term_x, term_y in terms)
        is_integer = all(term_x.denominator == 1 for term_x in x)
        return self._is_within_bounds(x, y) and is_integer and covered >= self.r

    # Optimisation, and the validity of cuts.

    def minimize(self, c: Numbers, d: Numbers) -> Optimum:
        """Return the infimum of `c . x + d . y` over the set.

        The result has a status and the value, which is None where it is not finite. At an optimal
        vertex of the hull one term covers the row. Every other `x` is at its cheaper bound, which
        is `u` if its cost is negative and else `lower`. So we try each term as the covering one.
        """
        c = self._per_term("c", c)
        d = self._per_term("d", d)
        if all(bound == 0 for bound in self.u):
            return Optimum("INFEASIBLE", None)
        costs_and_bounds = zip(c, self.u, strict=True)
        if min(d) < 0 or any(cost < 0 and bound is None for cost, bound in costs_and_bounds):
            return Optimum("UNBOUNDED", None)

        x_at_bounds = self._cheaper_bounds(c, self.u)
        cost_at_bounds = _dot(c, x_at_bounds)
        candidates = []  # each is a value, and whether it is only a limit
        for i, bound in enumerate(self.u):
            if bound is None and c[i] == 0 and d[i] > 0:
                # This x costs nothing, so the y that covers the row tends to 0 as it grows.
                candidates.append((cost_at_bounds, True))
            elif bound != 0:
                # This is the x at which term i covers the row at the least cost.
                x = self._cheapest_x(i, c[i], d[i], bound)
                extra_cost = c[i] * (x - x_at_bounds[i]) + d[i] * self._height(i, x)
                candidates.append((cost_at_bounds + extra_cost, False))
        value, is_only_limit = min(candidates)  # in a tie, one that is attained comes first
        return Optimum("NOT_ATTAINED" if is_only_limit else "OPTIMAL", value)

    def is_valid(self, a: Numbers, b: Numbers, rhs: Any = 1) -> bool:
        """Return whether every point of the set satisfies `a . x + b . y >= rhs`.

        For a facet `a . (x - lower) + b . y >= 1`, pass `rhs = 1 + a . lower`.
        """
        least = self.minimize(self._per_term("a", a), self._per_term("b", b))
        if least.status == "INFEASIBLE":
            return True
        return least.value is not None and least.value >= _exact(rhs)

    def removed_point(self, a: Numbers, b: Numbers, rhs: Any = 1) -> tuple[Vector, Vector] | None:
        """Return a point of the set that violates `a . x + b . y >= rhs`, or None if none does.

        It is the counterexample that is reported when a cut is found to be invalid.

        >>> Row(20, u=[5, 6]).removed_point([0, 0], [0.25, 0.25])
        ((Fraction(0, 1), Fraction(6, 1)), (Fraction(0, 1), Fraction(10, 3)))
        """
        a = self._per_term("a", a)
        b = self._per_term("b", b)
        if self.is_valid(a, b, rhs):
            return None

        def left_side(point: tuple[Vector, Vector]) -> Fraction:
            x, y = point
            return _dot(a, x) + _dot(b, y)

        # Such a point exists, but may lie far out. `_cheap_points` yields feasible points with a
        # low left side, at most `reach` along the unbounded directions, so that keeps growing.
        reach = 2
        while True:
            point = min(self._cheap_points(a, b, reach), key=left_side)
            if left_side(point) < _exact(rhs):
                return point
            reach *= reach

    # Helpers.

    def _per_term(self, name: str, values: Numbers) -> Vector:
        """Return an argument's exact values, or raise a ValueError unless each term has one."""
        vector = _vector(values)
        if len(vector) != len(self.u):
            raise ValueError(f"u has {len(self.u)} terms, but {name} has {len(vector)}")
        return vector

    def _height(self, i: int, x: int) -> Fraction:
        """Return the `y` with which term `i` covers `r` alone at this `x`."""
        return self.r / (self.delta[i] * x)

    def _piece(self, i: int, k: int) -> tuple[Fraction, Fraction]:
        """Return `a` and `b` of term `i`'s piece `k`, or raise a ValueError if there is none.

        The line `a (x - lower) + b y = 1` passes through `(x, height)` for `x = k - 1` and `x = k`.
        """
        lower = self.lower[i]
        u = self.u[i]
        if k <= lower or (u is not None and k > u + 1):
            raise ValueError(f"k[{i}] must lie from {lower + 1} to u + 1, but is {k}")
        if u == 0:  # the term can cover nothing
            return Fraction(0), Fraction(0)
        if u is not None and k == u + 1:  # the cap is the horizontal line at the height of x = u
            return Fraction(0), 1 / self._height(i, u)
        if k == 1:  # no y covers the row at x = 0, so this is the vertical line x = 1
            return Fraction(1), Fraction(0)
        # Cramer's rule solves the equations of the two points.
        left_y = self._height(i, k - 1)
        right_y = self._height(i, k)
        determinant = (k - 1 - lower) * right_y - (k - lower) * left_y
        return (right_y - left_y) / determinant, -1 / determinant

    def _lowest_piece(self, i: int, point: Vector) -> tuple[int, Fraction]:
        """Return the index and value of term `i`'s piece that is least at `point = (x - lower, y)`.

        These pieces, one for each term, make up the most violated facet.
        """

        def value(k: int) -> Fraction:
            return _dot(self._piece(i, k), point)

        u = self.u[i]
        # The values fall and then rise with k, so `_argmin` can search even an endless range.
        best = _argmin(value, first=self.lower[i] + 1, last=None if u is None else u + 1)
        return best, value(best)

    def _values_of_x(self) -> list[range]:
        """Return the integers that each `x` can take, or raise a ValueError if one is unbounded.

        The methods that list all facets or points enumerate these ranges.
        """
        ranges = []
        for lower, u in zip(self.lower, self.u, strict=True):
            if u is None:
                raise ValueError("this enumeration needs a bound on every term")
            ranges.append(range(lower, u + 1))
        return ranges

    def _above_lower(self, x: Numbers) -> Vector:
        """Return `x - lower`.

        A piece measures `x` from its lower bound, so it is evaluated at this difference.
        """
        x = self._per_term("x", x)
        return tuple(value - lower for value, lower in zip(x, self.lower, strict=True))

    def _is_within_bounds(self, x: Vector, y: Vector) -> bool:
        """Return whether `lower <= x <= u` and `y >= 0`."""
        if not all(u is None or value <= u for value, u in zip(x, self.u, strict=True)):
            return False
        return min((*self._above_lower(x), *y)) >= 0

    def _cheaper_bounds(self, c: Vector, upper: Sequence[int | None]) -> Vector:
        """Return each `x` at the bound that is cheaper for the costs `c`.

        That is where a minimiser has the terms that do not cover the row. `upper` is `u`, or a copy
        with finite bounds in place of the missing ones. A term with no upper bound stays at its
        lower one.
        """
        terms = zip(c, self.lower, upper, strict=True)
        return _vector(lower if cost >= 0 or u is None else u for cost, lower, u in terms)

    def _cheapest_x(self, i: int, c: Fraction, d: Fraction, u: int | None) -> int:
        """Return the `x <= u` at which term `i` covers `r` with least `c x + d y`, for `d >= 0`.

        A minimiser over the row has one such covering term. The cost is convex in `x`, so `_argmin`
        can search its integers even where `u` is None.
        """

        def cost(x: int) -> Fraction:
            return c * x + d * self._height(i, x)

        return _argmin(cost, first=max(self.lower[i], 1), last=u)

    def _cheap_points(self, c: Vector, d: Vector, reach: int) -> Iterator[tuple[Vector, Vector]]:
        """Yield, for each term that can cover `r`, a point of low `c . x + d . y` at which it does.

        These are the candidates for a point that an invalid cut removes. A point goes at most
        `reach` in the directions in which the set has no bound. As that grows, the cost of the
        cheapest one tends to the infimum.
        """
        bounds = zip(self.lower, self.u, strict=True)
        upper = [lower + reach if u is None else u for lower, u in bounds]
        for i, u in enumerate(upper):
            if u == 0:
                continue
            # The other x are at their cheaper bounds, and each y of negative cost is at `reach`.
            x = list(self._cheaper_bounds(c, upper))
            y = [Fraction(reach if cost < 0 else 0) for cost in d]
            covering_x = self._cheapest_x(i, c[i], max(d[i], Fraction(0)), u)
            x[i] = Fraction(covering_x)
            y[i] += self._height(i, covering_x)
            yield tuple(x), tuple(y)


def _exact(value: Any) -> Fraction:
    """Return the exact value of a Python number, or of a NumPy or JAX scalar."""
    return Fraction(value.item() if hasattr(value, "item") else value)


def _vector(values: Numbers) -> Vector:
    """Return the exact value of each number."""
    return tuple(_exact(value) for value in values)


def _dot(left: Vector, right: Vector) -> Fraction:
    """Return the inner product of two vectors, which must have one length."""
    return sum((p * q for p, q in zip(left, right, strict=True)), Fraction(0))


def _argmin(f: Callable[[int], Fraction], first: int, last: int | None) -> int:
    """Return the least integer minimiser, from `first` to `last`, of an `f` that falls, then rises.

    It lets this module minimise over a term's indices, or its `x`, without a closed form. A short
    range is tried in full. In a long or endless one, for which `last` is None, doubling finds a
    point at which `f` has stopped falling, and bisection then finds the first such point.
    """
    if last is not None and last - first < _ENUMERATE_UP_TO:
        return min(range(first, last + 1), key=f)

    def falls_after(k: int) -> bool:
        return f(k + 1) < f(k)

    low = first
    high = first
    while (last is None or high < last) and falls_after(high):
        low = high + 1
        high = 2 * high if last is None else min(2 * high, last)
    while low < high:
        middle = (low + high) // 2
        if falls_after(middle):
            low = middle + 1
        else:
            high = middle
    return low


def _checked_lower_bounds(lower: list[Any], u: tuple[int | None, ...]) -> tuple[int, ...]:
    """Return the lower bounds as ints, or raise a ValueError unless they are integers in `0..u`."""
    if len(lower) != len(u):
        raise ValueError(f"u has {len(u)} terms, but lower has {len(lower)}")
    for i, (least, most) in enumerate(zip(lower, u, strict=True)):
        is_in_range = 0 <= least < math.inf and (most is None or least <= most)
        if not is_in_range or least != int(least):
            raise ValueError(f"lower must hold integers from 0 to u, but lower[{i}] is {least}")
    return tuple(int(least) for least in lower)
