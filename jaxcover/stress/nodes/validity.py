"""Prove that a cut `a . x + b . y >= rhs` holds on a row within a box, in floats and in rationals.

The shares `min(1, s x y)` of a feasible point sum to at least 1. So for any multiplier `m >= 0`,
`a . x + b . y` is at least `m` plus each term's least `a x + b y - m share` over its box. For a
given `x` that least value is at the lower bound of `y`, or where the share stops growing. It is
convex or linear in `x` between the values at which a bound of `y` covers the row.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from jaxcover.stress.nodes.drawing import Bounds

_FAR = 2.0**500  # stands for an unbounded x
_HALVINGS = 40  # a right-hand side is at most 2^this times the multiplier that proves it


def proving_multipliers(
    a: np.ndarray, b: np.ndarray, rhs: np.ndarray, s: np.ndarray, box: Bounds
) -> np.ndarray:
    """Return for each cut a multiplier that proves it up to rounding, or NaN if none does.

    Cuts are scaled by powers of two, so only those are tried. `0 >= 1` gets `inf`.
    """
    slack = (s.shape[1] + 8) * np.finfo(float).eps
    found = np.full(len(rhs), np.nan)
    reach = np.where((s > 0) & (box.u > 0) & (box.y_upper > 0), s * box.u * box.y_upper, 0)
    found[reach.sum(axis=1) < 1] = np.inf
    largest = 2.0 ** np.floor(np.log2(rhs * (1 + 1e-3)))
    for multipliers in (np.ones_like(rhs), *(largest / 2**i for i in range(_HALVINGS))):
        left = np.flatnonzero(np.isnan(found))
        if not len(left):
            break
        its_box = Bounds(*(bound[left] for bound in box))
        least = _least_values(a[left], b[left], s[left], its_box, multipliers[left, None])
        total = multipliers[left] + least.sum(axis=1)
        is_proven = total >= rhs[left] * (1 - slack)
        is_proven &= multipliers[left] <= largest[left]  # a larger one would drown it in rounding
        found[left[is_proven]] = multipliers[left[is_proven]]
    return found


def _least_values(
    a: np.ndarray, b: np.ndarray, s: np.ndarray, box: Bounds, multiplier: np.ndarray
) -> np.ndarray:
    last = np.minimum(box.u, _FAR)
    turns = np.floor([1 / (s * box.y_upper), 1 / (s * box.y_lower), np.sqrt(b / (s * a))])
    least = np.full(a.shape, np.inf)
    for x in (box.lower, last, *turns, *(turns + 1)):
        x = np.fmin(np.fmax(x, box.lower), last)
        covering = np.fmin(np.fmax(1 / (s * x), box.y_lower), np.minimum(box.y_upper, _FAR))
        for y in (box.y_lower, covering):
            least = np.fmin(least, a * x + b * y - multiplier * np.minimum(s * x * y, 1))
    return least


def is_valid_exactly(
    a: np.ndarray, b: np.ndarray, rhs: float, s: list[Fraction], box: Bounds, hint: float
) -> bool:
    """Return whether one cut is proven in rationals. `hint` is the multiplier to try first."""
    terms: list[list[Any]] = [
        [None if v == math.inf else Fraction(v) for v in term]
        for term in zip(a.tolist(), b.tolist(), s, *(bound.tolist() for bound in box), strict=True)
    ]
    reaches = [(s, u, v) for _, _, s, _, u, _, v in terms if 0 not in (s, u, v)]
    if all(None not in term for term in reaches) and sum(map(math.prod, reaches)) < 1:
        return True
    largest = Fraction(2) ** math.frexp(rhs)[1]
    multipliers = [Fraction(hint)] if math.isfinite(hint) else []
    multipliers += [largest / 2**i for i in range(_HALVINGS)]
    return any(
        m + sum(min(_exact_values(m, *term)) for term in terms) >= Fraction(rhs)
        for m in multipliers
    )


def _exact_values(
    multiplier: Fraction,
    a: Fraction,
    b: Fraction,
    s: Fraction,
    lower: Fraction,
    u: Fraction | None,
    y_lower: Fraction,
    y_upper: Fraction | None,
) -> Iterator[Fraction]:
    """Yield values of `a x + b y - multiplier share`, among which is its infimum over the box."""
    yield a * lower + b * y_lower - multiplier * min(s * lower * y_lower, Fraction(1))
    if s == 0:
        return
    if u is None and a == 0 and y_upper != 0:
        yield b * y_lower - multiplier
    turns = [math.floor(1 / (s * y)) for y in (y_lower, y_upper) if y]
    if a:
        turns.append(math.isqrt(math.floor(b / (s * a))))
    for whole in (lower, lower + 1, u or 0, *turns, *(turn + 1 for turn in turns)):
        x = Fraction(max(whole if u is None else min(whole, u), lower))
        if x:
            covering = max(1 / (s * x), y_lower)
            for y in (y_lower, covering if y_upper is None else min(covering, y_upper)):
                yield a * x + b * y - multiplier * min(s * x * y, Fraction(1))
