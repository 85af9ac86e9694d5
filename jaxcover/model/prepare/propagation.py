"""Bounds, integrality and knapsacks that a problem's linear constraints imply.

A `Problem` has variables `z`, called columns, with `lower <= z <= upper` and the constraints
`A_lower <= A z <= A_upper`. Its mask `integer` marks the integer columns.

The method is activity-based bound propagation, as in any MILP presolve. Each constraint is first
written in *one-sided* form `a . z <= b`. An entry's *least contribution* is the minimum of
`a_j z_j` over the bounds of its column. What the least contributions of the other entries leave of
`b` then bounds `z_j`. All results are rounded outwards, so that no feasible point is lost.
`integrality.floor` and `ceil` first move a number that is nearly an integer to that integer.
`_SUM_ERROR` and `_QUOTIENT_ERROR` are relative margins for rounding errors.

Tighter bounds give stronger cuts for the covering rows `sum delta x y >= r`, whose `x` must be
integer. A `ConstraintProjector` holds the one-sided constraints and the columns' bounds. It finds
the knapsacks on a few integer columns, such as the `x` that multiply one `y`.
"""

import numpy as np
from scipy import sparse

from jaxcover.model.prepare import integrality
from jaxcover.model.problem import Problem
from jaxcover.support.csr import row_of_each_entry
from jaxcover.support.rounding import EPS, EXACT_INTEGER_LIMIT

_MAX_PASSES = 4
_SUM_ERROR = 1e-12  # allowed for the rounding of a sum, as a fraction of its terms' magnitudes
_QUOTIENT_ERROR = 4 * EPS  # the same for a quotient of two rounded numbers
_LARGEST_INTEGER_RATIO = 1e9


def one_sided_constraints(problem: Problem) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the linear constraints as `A z <= b`.

    Those with a finite upper bound come first, and then those with a finite lower bound, negated.
    So an equality or a range appears twice. Code that reasons about constraints then has only one
    sense to handle.
    """
    upper = problem.A_upper[problem.A_upper < np.inf]
    lower = problem.A_lower[problem.A_lower > -np.inf]
    # The matrix rows of those constraints, in that order.
    A = problem.A[one_sided_origins(problem)]
    first_negated_entry = A.indptr[len(upper)]
    A.data[first_negated_entry:] *= -1
    return A, np.append(upper, -lower)


def one_sided_origins(problem: Problem) -> np.ndarray:
    """Return, for each one-sided constraint, the number of the constraint that it comes from.

    The order is that of `one_sided_constraints`. Callers use it to map multipliers and names
    between the two forms.
    """
    with_upper_bound = np.flatnonzero(problem.A_upper < np.inf)
    with_lower_bound = np.flatnonzero(problem.A_lower > -np.inf)
    return np.append(with_upper_bound, with_lower_bound)


def least_contributions(A: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the least that each stored entry of `A` adds to `A z`, for `lower <= z <= upper`.

    Their sum over a constraint is its least activity, from which implied bounds follow.
    """
    least: np.ndarray = A.data * _minimizing_bounds(A, lower, upper)
    return least


def _minimizing_bounds(A: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return, for each stored entry of `A`, the bound of its column at which it adds the least.

    Propagation puts the other columns there, since that leaves the most slack for the one that it
    bounds.
    """
    return np.where(A.data > 0, lower[A.indices], upper[A.indices])


def implied_upper(problem: Problem) -> np.ndarray:
    """Return the columns' upper bounds, tightened by a few passes of propagation.

    A bound is never lowered past the column's lower bound, even if the problem is infeasible.
    Finite upper bounds give stronger cuts. They also keep a dual bound on the objective finite when
    inexact multipliers leave a column with a negative reduced cost.
    """
    A, b = one_sided_constraints(problem)
    upper = problem.upper
    for _ in range(_MAX_PASSES):
        previous = upper
        upper = _propagate_upper(A, b, problem.lower, upper, problem.integer)
        if np.array_equal(upper, previous):
            break
    return np.maximum(upper, np.minimum(problem.lower, problem.upper))


def implied_bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' lower and upper bounds, tightened by a few passes of propagation.

    Where the two would cross, they are made equal instead. Tighter bounds give stronger McCormick
    inequalities and smaller big-M values.
    """
    A, b = one_sided_constraints(problem)
    lower = problem.lower
    upper = problem.upper
    for _ in range(_MAX_PASSES):
        previous = (lower, upper)
        # A lower bound on `z` is an upper bound on `-z`. Subtracting from 0.0 avoids a -0.0.
        lower = 0.0 - _propagate_upper(-A, b, -upper, -lower, problem.integer)
        lower = np.minimum(lower, np.maximum(upper, problem.lower))
        upper = _propagate_upper(A, b, lower, upper, problem.integer)
        upper = np.maximum(upper, np.minimum(lower, problem.upper))
        if np.array_equal((lower, upper), previous):
            break
    return lower, upper


def _propagate_upper(
    A: sparse.csr_array, b: np.ndarray, lower: np.ndarray, upper: np.ndarray, integer: np.ndarray
) -> np.ndarray:
    """Return the columns' upper bounds after one pass over the constraints `A z <= b`.

    An entry `a_j > 0` gives `z_j <= (b - sum of the others' least contributions) / a_j`, if that
    sum is finite. The bounds of the `integer` columns are then rounded down.
    """
    constraint = row_of_each_entry(A)

    def constraint_total(values: np.ndarray) -> np.ndarray:
        """Return, for each entry, the sum of `values` over all entries of its constraint."""
        return np.bincount(constraint, values, len(b))[constraint]

    least = least_contributions(A, lower, upper)
    is_infinite = np.isinf(least)
    least[is_infinite] = 0
    are_others_finite = constraint_total(is_infinite) == is_infinite
    gives_bound = (A.data > 0) & are_others_finite

    # A bound of exactly 0 fixes a column's sign, and any margin would lose that. So a sum gets no
    # margin if it is exact: if the other entries add nothing, or if all its numbers are integers.
    is_nonzero = least != 0
    are_others_zero = constraint_total(is_nonzero) == is_nonzero
    bounds = np.where(is_infinite, 0, _minimizing_bounds(A, lower, upper))
    is_fractional = is_nonzero & (A.data % 1 + bounds % 1 > 0)
    magnitude = np.abs(b[constraint]) + constraint_total(np.abs(least))
    is_exact = (constraint_total(is_fractional) == 0) & (magnitude < EXACT_INTEGER_LIMIT)
    margin = np.where(is_exact, 0, _SUM_ERROR * magnitude)

    least_of_others = np.where(are_others_zero, 0, constraint_total(least) - least - margin)
    residual_rhs = b[constraint] - least_of_others
    implied = residual_rhs[gives_bound] / A.data[gives_bound]
    implied += _QUOTIENT_ERROR * np.abs(implied)
    upper = upper.copy()
    np.minimum.at(upper, A.indices[gives_bound], implied)
    return np.where(integer, integrality.floor(upper), upper)


def implied_integer(problem: Problem) -> np.ndarray:
    """Mark the columns that are declared integer, and those that an equality forces to be so.

    A column is forced if all others in the equality are integer, and if their coefficients and the
    right-hand side are integer multiples of its own coefficient, the pivot. This lets a product
    count as a term of a covering row even if its integer factor was not declared so.
    """
    is_equality = problem.A_lower == problem.A_upper
    A = problem.A[is_equality]
    b = problem.A_upper[is_equality]
    constraint = row_of_each_entry(A)
    integer = problem.integer.copy()
    for _ in range(_MAX_PASSES):
        is_continuous = ~integer[A.indices]
        has_one_continuous = np.bincount(constraint, is_continuous, len(b)) == 1
        is_pivot = is_continuous & has_one_continuous[constraint]
        pivot = np.full(len(b), np.nan)
        pivot[constraint[is_pivot]] = A.data[is_pivot]

        is_fractional = ~_is_integer_ratio(A.data / pivot[constraint])
        fractional_entries = np.bincount(constraint, is_fractional, len(b))
        forces_pivot = (fractional_entries == 0) & _is_integer_ratio(b / pivot)
        forced = A.indices[is_pivot & forces_pivot[constraint]]
        if not forced.size:
            break
        integer[forced] = True
    return integer


def _is_integer_ratio(ratios: np.ndarray) -> np.ndarray:
    """Mark the quotients that are integers up to the rounding of decimals, as `0.3 / 0.1` is.

    Any very large number would pass that test, so those are refused, and so is NaN. This decides
    whether an equality forces a column to be integer.
    """
    is_near: np.ndarray = np.abs(ratios - np.round(ratios)) <= _QUOTIENT_ERROR * np.abs(ratios)
    return is_near & (np.abs(ratios) < _LARGEST_INTEGER_RATIO)


class ConstraintProjector:
    """Finds the constraints on a few integer columns alone that the linear constraints imply.

    Attributes:
        lower: the problem's lower bounds, rounded up for its integer columns.
        upper: the upper bounds that the caller gave, which may be tighter than the problem's.
    """

    def __init__(self, problem: Problem, upper: np.ndarray) -> None:
        """Store the one-sided constraints and the bounds, from which knapsacks are derived.

        `upper` replaces the problem's own upper bounds, and may be tighter.
        """
        self._A, self._b = one_sided_constraints(problem)
        self._A_by_column = self._A.tocsc()
        self.lower = np.where(problem.integer, integrality.ceil(problem.lower), problem.lower)
        self.upper = upper

    def project(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the dense constraints `A z[x] <= b` that hold for the integer columns `x` alone.

        They are the problem's constraints, with the least contribution in place of every other
        column. Each is scaled to the smallest integer coefficients, if it has any such form. Those
        that the bounds of `x` imply are left out, and so are duplicates. What is left are the
        knapsacks on `x`, which callers optimise over, or multiply by a `y` to get further valid
        constraints. `x` holds column numbers, and `_A`, `_b` are the one-sided constraints.
        """
        containing_x = np.unique(self._A_by_column[:, x].indices)
        constraints = self._A[containing_x]
        constraint = row_of_each_entry(constraints)

        def constraint_total(values: np.ndarray) -> np.ndarray:
            """Return the sum of `values` over the entries of each constraint."""
            return np.bincount(constraint, values, len(containing_x))

        is_in_x = np.isin(constraints.indices, x)
        bounds = np.where(is_in_x, 0, _minimizing_bounds(constraints, self.lower, self.upper))
        of_others = constraints.data * bounds
        b = self._b[containing_x] - constraint_total(of_others)
        # Integers multiply and add exactly unless they are huge, so they need no rounding margin.
        is_fractional = (constraints.data != np.round(constraints.data)) | (
            bounds != np.round(bounds)
        )
        is_huge = constraint_total(np.abs(of_others)) >= EXACT_INTEGER_LIMIT
        is_inexact = is_fractional | is_huge[constraint]
        b = b + _SUM_ERROR * constraint_total(np.where(is_inexact, np.abs(of_others), 0))

        A = constraints[:, x].toarray()
        largest_activity = np.sum(A * np.where(A > 0, self.upper[x], self.lower[x]), axis=1)
        can_bind = largest_activity > b
        rows_with_rhs = []
        for coefficients, rhs in zip(A[can_bind], b[can_bind], strict=True):
            coefficients, rhs = integrality.in_lowest_terms(coefficients, rhs, self.upper[x])
            rows_with_rhs.append(np.append(coefficients, rhs))
        distinct = np.unique(np.reshape(rows_with_rhs, (-1, len(x) + 1)), axis=0)  # [A | b]
        return distinct[:, :-1], distinct[:, -1]
