"""The one rule for numbers that are nearly whole.

`0.3 / 0.1` is 2.9999999999999996, and whoever limits an integer by it means 3. Solvers read it
so too. Every bound, block and pricer rounds through this module, so that they all agree.
"""

from fractions import Fraction

import numpy as np

from jaxcover.model.problem import Problem, unchecked
from jaxcover.support.rounding import ABSOLUTE_SLACK, EPS, RELATIVE_SLACK

_LARGEST_COEFFICIENT = 1e7  # past this, any ratio is close to one of whole numbers


def snapped(values: np.ndarray | float) -> np.ndarray:
    """Each value, or the nearest whole number if that is within tolerance.

    >>> snapped(np.array([0.3 / 0.1, 2.999, np.inf]))
    array([3.   , 2.999,   inf])
    """
    nearest = np.round(values)
    slack = np.maximum(ABSOLUTE_SLACK, RELATIVE_SLACK * np.abs(nearest))
    with np.errstate(invalid="ignore"):
        close = np.abs(values - nearest) <= slack
    return np.where(close, nearest, values)


def floor(values: np.ndarray | float) -> np.ndarray:
    """The largest integer that each upper limit allows."""
    return np.floor(snapped(values))


def ceil(values: np.ndarray | float) -> np.ndarray:
    """The least integer that each lower limit allows."""
    return np.ceil(snapped(values))


def whole_constraints(problem: Problem) -> np.ndarray:
    """Which constraints have only whole coefficients on integer columns, and so a whole value."""
    A = problem.A
    fractional = ~problem.integer[A.indices] | (A.data != np.round(A.data))
    sizes = np.diff(A.indptr)
    row = np.repeat(np.arange(len(sizes)), sizes)
    return (np.bincount(row, fractional, len(sizes)) == 0) & (sizes > 0)


def with_whole_limits(problem: Problem) -> Problem:
    """The problem with the rule applied to its integer columns and its whole constraints."""
    whole = whole_constraints(problem)
    return unchecked(
        problem,
        lower=np.where(problem.integer, snapped(problem.lower), problem.lower),
        upper=np.where(problem.integer, snapped(problem.upper), problem.upper),
        A_lower=np.where(whole, snapped(problem.A_lower), problem.A_lower),
        A_upper=np.where(whole, snapped(problem.A_upper), problem.A_upper),
    )


def in_lowest_terms(a: np.ndarray, b: float, upper: np.ndarray) -> tuple[np.ndarray, float]:
    """`a . x <= b`, for whole `x` from 0 to `upper`, in a form that needs no tolerance.

    It has the smallest whole coefficients if there are such, whatever units it came in.
    Otherwise its side is raised by the tolerance on its smallest coefficient.

    >>> in_lowest_terms(np.array([0.1, 0.2]), 0.3, np.array([5, 5]))
    (array([1., 2.]), 3.0)
    """
    if not a.any():
        return a, b
    unit = _common_unit(np.abs(a[a != 0]))
    if unit is None:
        rounding = (len(a) + 2) * EPS * (np.abs(a) @ upper)
        return a, float(b + ABSOLUTE_SLACK * np.abs(a[a != 0]).min() + rounding)
    whole = np.round(a / unit)
    moved = np.maximum(whole - a / unit, 0) @ upper  # the most that rounding adds to the left side
    return whole, float(floor(b / unit + moved))


def _common_unit(sizes: np.ndarray) -> float | None:
    """The largest number of which all sizes are multiples, up to their last digits."""
    if np.array_equal(sizes, np.round(sizes)) and sizes.max() < 2**53:
        return float(np.gcd.reduce(sizes.astype(np.int64)))
    unit = float(sizes.min())
    while (multiples := sizes / unit).max() <= _LARGEST_COEFFICIENT:
        off = np.abs(multiples - np.round(multiples)) > 16 * EPS * multiples
        if not off.any():
            return unit
        ratio = Fraction(multiples[np.argmax(off)]).limit_denominator(
            int(_LARGEST_COEFFICIENT**0.5)
        )
        if ratio.denominator == 1:
            break
        unit /= ratio.denominator
    return None
