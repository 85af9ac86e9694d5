"""Keep linear constraints valid when a solver drops their tiny coefficients.

HiGHS and SCIP both read a coefficient of 1e-9 or less as zero. Dropping one can make a constraint
stricter, so that it removes feasible points and gives a bound that is too high. To **condition**
constraints is to scale them until their coefficients are in a safe range, and to round what is
still too small in the direction that relaxes the constraint. A constraint is
`lower <= a z <= upper`, and `Cuts` are constraints `A z >= rhs`. Every model that goes to HiGHS or
to a file is conditioned first.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.cuts import Cuts
from jaxcover.model.problem import INFINITE, Problem, replace_unchecked
from jaxcover.support.csr import row_of_each_entry

_SMALLEST_COEFFICIENT = 1e-8  # ten times what solvers read as zero
_TARGET_COEFFICIENT = 1e-6  # a constraint with a smaller one is scaled up, if it can be
_LARGEST_COEFFICIENT = 1e9
_LARGEST_RHS = 1e15
_NEGLIGIBLE = 1e-12  # a cut's coefficient, as a fraction of its right-hand side


class BadlyScaledError(ValueError):
    """A model has numbers that are too large or too small for HiGHS."""


class ConditionedConstraints(NamedTuple):
    """`lower <= A z <= upper`, with no coefficient that a solver would drop or refuse."""

    A: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray


def raise_negligible_coefficients(cuts: Cuts, column_lower: np.ndarray) -> Cuts:
    """Return the cuts `A z >= rhs` with each tiny positive coefficient raised to `1e-12 * rhs`.

    Only coefficients of columns `>= 0` are raised, so the cuts stay valid. Conditioning would
    otherwise scale a cut up so that the solver does not drop such a coefficient, and the solver
    could fail on the cut's other, now huge, numbers.
    """
    A = cuts.A.copy()
    least = (_NEGLIGIBLE * cuts.rhs)[row_of_each_entry(A)]
    may_rise = (A.data > 0) & (column_lower[A.indices] >= 0)
    A.data = np.where(may_rise, np.maximum(A.data, least), A.data)
    return Cuts(A, cuts.rhs)


def condition_problem(problem: Problem) -> Problem:
    """Return the problem with its linear constraints conditioned, or raise `BadlyScaledError`.

    That error means that a tiny coefficient can be neither scaled up nor safely rounded.
    """
    safe = condition_constraints(problem.A, problem.A_lower, problem.A_upper, problem.lower)
    # This copies the problem with these fields changed, and skips the constructor's checks.
    return replace_unchecked(problem, A=safe.A, A_lower=safe.lower, A_upper=safe.upper)


def condition_constraints(
    A: sparse.csr_array, lower: np.ndarray, upper: np.ndarray, column_lower: np.ndarray
) -> ConditionedConstraints:
    """Return `lower <= A z <= upper`, or a slight relaxation, in a form that a solver reads as is.

    Each constraint is scaled by a power of two, which is exact. A coefficient that is still too
    small becomes 0 or grows to 1e-8 in magnitude, whichever relaxes its constraint. That depends on
    the sign of its variable, so `column_lower` gives the variables' lower bounds.

    Raises:
        BadlyScaledError: if neither is a relaxation, because the constraint has both a lower and an
            upper bound, or the variable may be negative.
    """
    magnitudes = np.abs(A.data)
    # Nothing needs doing if all coefficients are between 1e-6 and 1e9.
    if not A.nnz or (
        magnitudes.min() >= _TARGET_COEFFICIENT and magnitudes.max() <= _LARGEST_COEFFICIENT
    ):
        return ConditionedConstraints(A=A, lower=lower, upper=upper)

    scales = _constraint_scales(A, lower, upper)
    constraint = row_of_each_entry(A)
    A = A.copy()
    A.data *= scales[constraint]
    is_tiny = (np.abs(A.data) < _SMALLEST_COEFFICIENT) & (magnitudes > 0)

    # On a column >= 0, raising a coefficient relaxes a >= constraint, and lowering it a <= one.
    relaxing_sign = np.select([upper == np.inf, lower == -np.inf], [1, -1], 0)[constraint]
    cannot_round = is_tiny & ((relaxing_sign == 0) | (column_lower[A.indices] < 0))
    if cannot_round.any():
        entry = np.argmax(cannot_round)
        raise BadlyScaledError(
            f"constraint {constraint[entry]} has the coefficient {magnitudes[entry]:g}, too small "
            "beside its other numbers for an LP solver: rescale the model"
        )
    must_grow = A.data * relaxing_sign > 0
    rounded = np.where(must_grow, relaxing_sign * _SMALLEST_COEFFICIENT, 0)
    A.data = np.where(is_tiny, rounded, A.data)
    A.eliminate_zeros()
    return ConditionedConstraints(A=A, lower=lower * scales, upper=upper * scales)


def _constraint_scales(A: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the power of two to multiply each constraint of `lower <= A z <= upper` by.

    It is the least one, of at least 1, that raises the constraint's smallest coefficient to 1e-6,
    well above what a solver drops. It is lowered, even below 1, as far as is needed to keep the
    largest coefficient and the finite right-hand sides within what a solver takes.
    """
    count = A.shape[0]
    constraint = row_of_each_entry(A)
    magnitudes = np.abs(A.data)
    # The initial values give a finite scale to a constraint with no coefficients.
    smallest = np.full(count, _LARGEST_COEFFICIENT)
    largest = np.full(count, _SMALLEST_COEFFICIENT / _LARGEST_RHS)
    np.minimum.at(smallest, constraint, np.where(magnitudes > 0, magnitudes, np.inf))
    np.maximum.at(largest, constraint, magnitudes)
    rhs_magnitudes = np.abs([lower, upper])
    largest_rhs = np.max(rhs_magnitudes, axis=0, where=rhs_magnitudes < INFINITE, initial=1.0)

    wanted_exponent = np.ceil(np.log2(_TARGET_COEFFICIENT) - np.log2(smallest))
    wanted_exponent = np.maximum(wanted_exponent, 0)
    allowed_scale = np.minimum(_LARGEST_COEFFICIENT / largest, _LARGEST_RHS / largest_rhs)
    allowed_exponent = np.floor(np.log2(allowed_scale))
    return np.ldexp(1.0, np.minimum(wanted_exponent, allowed_exponent).astype(int))
