"""Dot products with directed rounding, and the tolerances that the package shares.

A proven bound must be rounded down, and the cost of a solution up. NumPy cannot set the rounding
mode, so we form the products exactly. Veltkamp's splitting cuts each float64 into two halves whose
products need no rounding, and `math.fsum` adds those with a single rounding at the end.
"""

import math

import numpy as np

EPS = float(np.finfo(float).eps)
"""The gap between 1 and the next float64. One operation has a relative error of half of this."""

EXACT_INTEGER_LIMIT = 2**53
"""Below this magnitude, float64 holds every integer, and so adds and multiplies them exactly."""

ABSOLUTE_SLACK = 1e-6
"""A bound this near an integer is read as that integer. It is the tolerance of HiGHS and SCIP."""

RELATIVE_SLACK = 1e-9
"""The same as a fraction of a bound past 1,000. The check of a solution allows this much."""

_VELTKAMP_FACTOR = 2.0**27 + 1
_MAX_EXACT_TERMS = 20_000
_TERMS_PER_BLOCK = 64
# Summands of a greater total magnitude could overflow in `math.fsum`, which would then raise.
_LARGEST_MAGNITUDE = 2.0**1022
# The products of the halves of a smaller product may underflow, and are then not exact.
_LEAST_EXACT_PRODUCT = 2.0**-960
# An underflow loses less than the least subnormal number, so this covers 2^52 of them.
_UNDERFLOW_MARGIN = float(np.finfo(float).tiny)


def dot_down(left: np.ndarray, right: np.ndarray) -> float:
    """Return the largest float64 that is not above `left . right`, or `-inf` on an overflow.

    Zero times infinity counts as 0. Past 20,000 nonzero products a faster method is used, whose
    result may be lower by 2e-14 of the sum of their magnitudes. A product that underflows lowers
    the result too, by the least normal number.

    >>> dot_down(np.array([0.1, 1e20, -1e20]), np.array([3.0, 1, 1])), 0.1 * 3
    (0.3, 0.30000000000000004)
    """
    is_nonzero = (left != 0) & (right != 0)
    left = left[is_nonzero]
    right = right[is_nonzero]
    if len(left) > _MAX_EXACT_TERMS:
        return _long_dot_down(left, right)

    with np.errstate(all="ignore"):
        # Veltkamp's splitting, into halves whose products are exact.
        left_high, left_low = _split(left)
        right_high, right_low = _split(right)
        exact_products = np.concatenate(
            [
                left_high * right_high,
                left_high * right_low,
                left_low * right_high,
                left_low * right_low,
            ]
        )
        magnitude = np.abs(exact_products).sum()
        may_underflow = np.any(np.abs(left * right) < _LEAST_EXACT_PRODUCT)
    if not magnitude < _LARGEST_MAGNITUDE:
        return -math.inf

    summands = exact_products[exact_products != 0].tolist()
    if may_underflow:
        summands.append(-_UNDERFLOW_MARGIN)
    nearest = math.fsum(summands)
    remainder = math.fsum([*summands, -nearest])
    return nearest if remainder >= 0 else math.nextafter(nearest, -math.inf)


def dot_up(left: np.ndarray, right: np.ndarray) -> float:
    """Return the least float64 that is not below `left . right`, or `inf` on an overflow.

    This is for numbers that must not be too low, such as the cost of a solution.
    """
    return 0.0 - dot_down(-left, right)  # unlike a negation, this never gives -0.0


def _long_dot_down(left: np.ndarray, right: np.ndarray) -> float:
    """Return a lower bound on `left . right`, faster than exact summation and slightly weaker.

    The products are summed in short blocks, in any order. Each term of a block adds an error of at
    most half an ulp of the block's total magnitude. The blocks are added exactly, and twice that
    error and a margin for underflow are subtracted. `dot_down` uses this for long vectors. `EPS` is
    the machine epsilon.
    """
    with np.errstate(all="ignore"):
        products = left * right
        block_starts = np.arange(0, len(left), _TERMS_PER_BLOCK)
        block_sums = np.add.reduceat(products, block_starts)
        magnitude = np.abs(products).sum()
    if not magnitude < _LARGEST_MAGNITUDE:
        return -math.inf
    error = _TERMS_PER_BLOCK * EPS * magnitude + _UNDERFLOW_MARGIN
    return math.fsum([*block_sums.tolist(), -error])


def _split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split each value into `high + low`, of 26 bits each, so that products of halves are exact."""
    scaled = values * _VELTKAMP_FACTOR  # 2^27 + 1
    high = scaled - (scaled - values)
    return high, values - high
