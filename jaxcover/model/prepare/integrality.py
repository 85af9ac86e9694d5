"""The one rule for numbers that are nearly integers.

`0.3 / 0.1` is 2.9999999999999996, and whoever bounds an integer by it means 3. Solvers read it so
too. We *snap* a number to the nearest integer if that is within 1e-6, or within one part in 1e9.
Every method that computes bounds, and every knapsack solver, rounds through this module, so that
they all agree on which integer points are feasible.

A `Problem` has variables `z`, called columns, with `lower <= z <= upper` and the linear constraints
`A_lower <= A z <= A_upper`. Its mask `integer` marks the integer columns.
"""

from fractions import Fraction

import numpy as np

from jaxcover.model.problem import Problem, replace_unchecked
from jaxcover.support.csr import row_of_each_entry
from jaxcover.support.rounding import ABSOLUTE_SLACK, EPS, EXACT_INTEGER_LIMIT, RELATIVE_SLACK

_LARGEST_COEFFICIENT = 1e7  # past this, any ratio is close to a ratio of integers
_LARGEST_DENOMINATOR = int(_LARGEST_COEFFICIENT**0.5)
_DECIMAL_ERROR = 16 * EPS  # the relative error that we put down to the rounding of decimals


def snap(values: np.ndarray | float) -> np.ndarray:
    """Replace each value by the nearest integer, if that is within the tolerance.

    That is the larger of `ABSOLUTE_SLACK`, 1e-6, and `RELATIVE_SLACK`, 1e-9, times the integer.

    >>> snap(np.array([0.3 / 0.1, 2.999, np.inf]))
    array([3.   , 2.999,   inf])
    """
    nearest = np.round(values)
    tolerance = np.maximum(ABSOLUTE_SLACK, RELATIVE_SLACK * np.abs(nearest))
    with np.errstate(invalid="ignore"):  # inf - inf
        is_close = np.abs(values - nearest) <= tolerance
    return np.where(is_close, nearest, values)


def floor(values: np.ndarray | float) -> np.ndarray:
    """Return the largest integer that each upper bound allows, once it is snapped."""
    return np.floor(snap(values))


def ceil(values: np.ndarray | float) -> np.ndarray:
    """Return the least integer that each lower bound allows, once it is snapped."""
    return np.ceil(snap(values))


def has_integer_activity(problem: Problem) -> np.ndarray:
    """Mark each linear constraint whose left-hand side is an integer at every feasible point.

    Those are the nonempty ones that have only integer coefficients, on integer columns. Their
    bounds can be snapped, and a solution can be checked against them with no tolerance.
    """
    A = problem.A
    may_be_fractional = ~problem.integer[A.indices] | (A.data != np.round(A.data))
    fractional_entries = np.bincount(row_of_each_entry(A), may_be_fractional, A.shape[0])
    is_nonempty = np.diff(A.indptr) > 0
    return (fractional_entries == 0) & is_nonempty


def snap_integer_bounds(problem: Problem) -> Problem:
    """Snap the bounds of the integer columns, and of the constraints whose value is an integer.

    This is done before a problem is solved, so that the solvers and the exact check of a solution
    read the same bounds. `replace_unchecked` copies the problem with these fields changed.
    """
    is_integer_constraint = has_integer_activity(problem)
    return replace_unchecked(
        problem,
        lower=np.where(problem.integer, snap(problem.lower), problem.lower),
        upper=np.where(problem.integer, snap(problem.upper), problem.upper),
        A_lower=np.where(is_integer_constraint, snap(problem.A_lower), problem.A_lower),
        A_upper=np.where(is_integer_constraint, snap(problem.A_upper), problem.A_upper),
    )


def in_lowest_terms(a: np.ndarray, b: float, upper: np.ndarray) -> tuple[np.ndarray, float]:
    """Rewrite `a . x <= b`, for integer `x` from 0 to `upper`, so that it can be tested exactly.

    If the coefficients are multiples of one number, they are divided by it, which gives the
    smallest integers whatever units they came in. Otherwise they stay, and `b` is raised by the
    tolerance of 1e-6 times the smallest coefficient, and by the rounding error of `a . x`. The
    knapsack solvers need this, since they compare `a . x` with the capacity exactly.

    >>> in_lowest_terms(np.array([0.1, 0.2]), 0.3, np.array([5, 5]))
    (array([1., 2.]), 3.0)
    """
    if not a.any():
        return a, b
    magnitudes = np.abs(a[a != 0])
    # The largest real number of which all are integer multiples, or None if there is none.
    divisor = _greatest_common_divisor(magnitudes)
    if divisor is None:
        rounding_error = (len(a) + 2) * EPS * (np.abs(a) @ upper)
        return a, float(b + ABSOLUTE_SLACK * magnitudes.min() + rounding_error)
    multiples = a / divisor
    integers = np.round(multiples)
    most_added_by_rounding = np.maximum(integers - multiples, 0) @ upper
    return integers, float(floor(b / divisor + most_added_by_rounding))


def _greatest_common_divisor(values: np.ndarray) -> float | None:
    """Return the largest real number of which these positive values are integer multiples.

    Dividing by it turns decimal coefficients, such as 0.1 and 0.25, into the smallest integers. The
    quotients need be integers only up to rounding error. Any values have such a divisor if it is
    tiny enough, so the result is None if the quotients would have to be huge.
    """
    if np.array_equal(values, np.round(values)) and values.max() < EXACT_INTEGER_LIMIT:
        return float(np.gcd.reduce(values.astype(np.int64)))

    # Start from the smallest value. While some `value / divisor` is a fraction, divide the divisor
    # by that fraction's denominator.
    divisor = float(values.min())
    while True:
        multiples = values / divisor
        if not multiples.max() <= _LARGEST_COEFFICIENT:
            return None
        is_fractional = np.abs(multiples - np.round(multiples)) > _DECIMAL_ERROR * multiples
        if not is_fractional.any():
            return divisor
        first_fractional = Fraction(multiples[np.argmax(is_fractional)])
        denominator = first_fractional.limit_denominator(_LARGEST_DENOMINATOR).denominator
        if denominator == 1:
            return None
        divisor /= denominator
