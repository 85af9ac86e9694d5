"""Prove that a cut `a . x + b . y >= rhs` holds on a row within a box, by Lagrangian relaxation.

The row is `sum_i s_i x_i y_i >= 1` with integer `x`. Each product is a **term**, and its **box** is
`lower <= x <= u` and `y_lower <= y <= y_upper`. A term's **share** is `min(1, s x y)`, and the
shares of a feasible point sum to at least 1. So for any **multiplier** `m >= 0`, every feasible
point has

    a . x + b . y  >=  m + sum_i min over the box of (a_i x_i + b_i y_i - m share_i).

The multiplier **proves** the cut if this bound reaches `rhs`. The expression that is minimised is
the term's **Lagrangian**. For a given `x` it is least at `y_lower`, or at the `y` where the share
stops growing. As a function of `x`, that least value is convex or linear between the values at
which a bound of `y` makes `s x y = 1`, `x = 1 / (s y_upper)` and `x = 1 / (s y_lower)`. Its convex
part is `a x + b / (s x) - m`, which is least at `x = sqrt(b / (s a))`. So it suffices to try the
bounds of `x` and the integers next to these three **breakpoints**.

`FactorBounds` holds the boxes as arrays of shape `(rows, terms)`. `_ExactTerm` is one term's `a`,
`b`, `s` and box in rationals, with None for a missing upper bound.

The stress test in `nodes.py` uses this to catch invalid cuts of `Separator`, the library's cut
generator, with which it shares no formula. It runs the proof for all cuts in floats, and for a few
in rationals.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

_HUGE_BOUND = 2.0**500  # replaces a missing upper bound
_HALVINGS = 40  # a right-hand side is at most 2^this times the multiplier that proves it
_EXTRA_ULPS = 8  # of rounding error in the Lagrangian bound, on top of one for each term


class FactorBounds(NamedTuple):
    """The box of each term: `lower <= x <= u` and `y_lower <= y <= y_upper`.

    Each field has the shape `(rows, n)`, or `(n,)` for a single row.
    """

    lower: np.ndarray
    u: np.ndarray
    y_lower: np.ndarray
    y_upper: np.ndarray

    def of_rows(self, rows: np.ndarray | int) -> "FactorBounds":
        """Return the boxes of the row or the rows with these indices.

        This lets a proof skip the rows that have no cut, or whose cut is proven already.
        """
        return FactorBounds(
            lower=self.lower[rows],
            u=self.u[rows],
            y_lower=self.y_lower[rows],
            y_upper=self.y_upper[rows],
        )


class _ExactTerm(NamedTuple):
    """One term's cut coefficients, weight and box, in rationals. A missing bound is None."""

    a: Fraction
    b: Fraction
    s: Fraction
    lower: Fraction
    u: Fraction | None
    y_lower: Fraction
    y_upper: Fraction | None


def proving_multipliers(
    a: np.ndarray, b: np.ndarray, rhs: np.ndarray, s: np.ndarray, box: FactorBounds
) -> np.ndarray:
    """Return for each cut a multiplier that proves it up to rounding, or NaN if none is found.

    A `Separator` scales its cuts by powers of two, so only those are tried: 1 first, and then
    downwards from about `rhs`. A row that no point of the box satisfies allows any cut, such as
    `0 >= 1`, and gets `inf`. `a`, `b` and `s` have the shape `(cuts, terms)`. This is the fast
    first attempt, and a cut with NaN is then decided in rationals.
    """
    relative_error = (s.shape[1] + _EXTRA_ULPS) * np.finfo(float).eps
    found = np.full(len(rhs), np.nan)
    can_contribute = (s > 0) & (box.u > 0) & (box.y_upper > 0)
    largest_products = np.where(can_contribute, s * box.u * box.y_upper, 0)
    found[largest_products.sum(axis=1) < 1] = np.inf

    # With a larger multiplier, the sum's rounding error could be large compared with `rhs`.
    largest_multiplier = 2.0 ** np.floor(np.log2(rhs * (1 + 1e-3)))
    candidates = [
        np.ones_like(rhs),
        *(largest_multiplier / 2**halvings for halvings in range(_HALVINGS)),
    ]
    for candidate in candidates:
        unproven = np.flatnonzero(np.isnan(found))
        if not len(unproven):
            break
        multiplier = candidate[unproven]
        minima = _lagrangian_minima(
            a[unproven], b[unproven], s[unproven], box.of_rows(unproven), multiplier[:, None]
        )
        bound = multiplier + minima.sum(axis=1)
        is_proven = (bound >= rhs[unproven] * (1 - relative_error)) & (
            multiplier <= largest_multiplier[unproven]
        )
        found[unproven[is_proven]] = multiplier[is_proven]
    return found


def _lagrangian_minima(
    a: np.ndarray, b: np.ndarray, s: np.ndarray, box: FactorBounds, multiplier: np.ndarray
) -> np.ndarray:
    """Return the least value of each term's Lagrangian over its box, in floats.

    A breakpoint may be infinite, or NaN from `0 / 0`. `fmin` and `fmax` then make it a bound. The
    multiplier plus the sum of these minima is the bound that must reach a cut's `rhs`.
    """
    # A huge finite number replaces a missing upper bound.
    x_upper = np.minimum(box.u, _HUGE_BOUND)
    y_upper = np.minimum(box.y_upper, _HUGE_BOUND)
    breakpoints = np.floor([1 / (s * box.y_upper), 1 / (s * box.y_lower), np.sqrt(b / (s * a))])
    least = np.full(a.shape, np.inf)
    for candidate in (box.lower, x_upper, *breakpoints, *(breakpoints + 1)):
        x = np.fmin(np.fmax(candidate, box.lower), x_upper)
        # The `y` at which the share reaches 1, clipped to the box.
        saturating_y = np.fmin(np.fmax(1 / (s * x), box.y_lower), y_upper)
        for y in (box.y_lower, saturating_y):
            share = np.minimum(s * x * y, 1)
            least = np.fmin(least, a * x + b * y - multiplier * share)
    return least


def is_proven_exactly(
    a: np.ndarray, b: np.ndarray, rhs: float, s: list[Fraction], box: FactorBounds, hint: float
) -> bool:
    """Return whether one cut is proven in rationals, with no allowance for rounding.

    The multiplier `hint` is tried first if it is finite, and then the powers of two downwards from
    just above `rhs`. A cut with a negative or non-finite number is never proven. This decides the
    cuts for which the proof in floats fails, and `hint` is that proof's multiplier, or NaN.
    """
    numbers = [*a, *b, rhs]
    if not (np.isfinite(numbers).all() and min(numbers) >= 0):
        return False
    terms = [
        _ExactTerm(
            a=Fraction(a[i]),
            b=Fraction(b[i]),
            s=Fraction(s[i]),
            lower=Fraction(box.lower[i]),
            u=_exact_upper_bound(box.u[i]),
            y_lower=Fraction(box.y_lower[i]),
            y_upper=_exact_upper_bound(box.y_upper[i]),
        )
        for i in range(len(s))
    ]
    if not _is_row_feasible(terms):
        return True

    _, exponent = math.frexp(rhs)
    multipliers = [Fraction(hint)] if math.isfinite(hint) else []
    multipliers += [Fraction(2) ** (exponent - halvings) for halvings in range(_HALVINGS)]
    for multiplier in multipliers:
        minima = [min(_lagrangian_candidates(term, multiplier)) for term in terms]
        if multiplier + sum(minima) >= Fraction(rhs):
            return True
    return False


def _exact_upper_bound(bound: float) -> Fraction | None:
    """Return an upper bound as a rational, or None if it is infinite."""
    return None if bound == math.inf else Fraction(bound)


def _is_row_feasible(terms: list[_ExactTerm]) -> bool:
    """Return whether any point of the box satisfies the row. If none does, every cut is valid."""
    largest_sum = Fraction(0)
    for term in terms:
        if 0 in (term.s, term.u, term.y_upper):
            continue
        if term.u is None or term.y_upper is None:
            return True
        largest_sum += term.s * term.u * term.y_upper
    return largest_sum >= 1


def _lagrangian_candidates(term: _ExactTerm, multiplier: Fraction) -> Iterator[Fraction]:
    """Yield values of one term's Lagrangian, among which is its infimum over the box.

    They are its values at the bounds of `x` and next to the breakpoints, and its limit where `x`
    can grow without bound at no cost.
    """

    def lagrangian(x: Fraction, y: Fraction) -> Fraction:
        share = min(term.s * x * y, Fraction(1))
        return term.a * x + term.b * y - multiplier * share

    yield lagrangian(term.lower, term.y_lower)
    if term.s == 0:
        return
    if term.u is None and term.a == 0 and term.y_upper != 0:
        yield term.b * term.y_lower - multiplier

    breakpoints = [math.floor(1 / (term.s * y)) for y in (term.y_lower, term.y_upper) if y]
    if term.a:
        breakpoints.append(math.isqrt(math.floor(term.b / (term.s * term.a))))
    candidates = [term.lower, term.lower + 1]
    if term.u is not None:
        candidates.append(term.u)
    for below in breakpoints:
        candidates += [Fraction(below), Fraction(below + 1)]

    for candidate in candidates:
        x = candidate if term.u is None else min(candidate, term.u)
        x = max(x, term.lower)
        if x == 0:  # the share is 0 for every y, so the first value yielded is the least
            continue
        saturating_y = max(1 / (term.s * x), term.y_lower)
        if term.y_upper is not None:
            saturating_y = min(saturating_y, term.y_upper)
        yield lagrangian(x, term.y_lower)
        yield lagrangian(x, saturating_y)
