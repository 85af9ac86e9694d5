"""Sums of products, rounded in a chosen direction and otherwise exact."""

import math

import numpy as np

EPS = float(np.finfo(float).eps)
ABSOLUTE_SLACK = 1e-6
"""A bound this near a whole number is that number. It is the tolerance of HiGHS and SCIP."""
RELATIVE_SLACK = 1e-9
"""The same as a share of the bound, which the check of a solution allows from 1,000 on."""

_SPLITTER = 2.0**27 + 1  # Veltkamp's: it cuts a float64 into two halves whose products are exact
_EXACT_TERMS, _BLOCK = 20_000, 64


def dot_down(left: np.ndarray, right: np.ndarray) -> float:
    """The largest float64 that is not above `left . right`, or `-inf` if a product overflows.

    Past 20,000 terms it may be lower, by 2e-14 of their sizes.

    >>> dot_down(np.array([0.1, 1e20, -1e20]), np.array([3.0, 1, 1])), 0.1 * 3
    (0.3, 0.30000000000000004)
    """
    used = (left != 0) & (right != 0)
    if np.count_nonzero(used) > _EXACT_TERMS:
        return _long_dot_down(left[used], right[used])
    with np.errstate(all="ignore"):
        halves = [p * q for p in _halves(left[used]) for q in _halves(right[used])]
    parts = np.concatenate(halves)
    if not np.isfinite(parts).all():
        return -math.inf
    terms = parts[parts != 0].tolist()
    nearest = math.fsum(terms)
    return nearest if math.fsum([*terms, -nearest]) >= 0 else math.nextafter(nearest, -math.inf)


def dot_up(left: np.ndarray, right: np.ndarray) -> float:
    """The least float64 that is not below `left . right`."""
    return 0.0 - dot_down(-left, right)


def _long_dot_down(left: np.ndarray, right: np.ndarray) -> float:
    """Blocks are summed in any order, which is off by at most half an ulp for each term in one."""
    with np.errstate(all="ignore"):
        products, starts = left * right, np.arange(0, len(left), _BLOCK)
        sums, size = np.add.reduceat(products, starts), np.abs(products).sum()
    if not np.isfinite(size):
        return -math.inf
    return math.fsum([*sums.tolist(), -_BLOCK * EPS * size - np.finfo(float).tiny])


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    stretched = values * _SPLITTER
    high = stretched - (stretched - values)
    return high, values - high
