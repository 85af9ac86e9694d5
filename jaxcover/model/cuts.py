"""Cutting planes `A z >= rhs` over a problem's columns `z`, as a sparse matrix.

The methods that compute lower bounds, and the SCIP plug-in, pass their cuts around in this form. A
cut must never remove a feasible point. The columns in these cuts are nonnegative, so wherever a
function here has to round, it weakens the cut: it rounds a coefficient up, and a right-hand side
down.

A *covering row* is a constraint `sum delta x y >= r` of the problem. Most cuts come from one row.
`Cuts` is the pair `(A, rhs)`, and `EPS` is the machine epsilon of float64.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.support.rounding import EPS, dot_down
from jaxcover.support.types import Array, Float, Sparse

if TYPE_CHECKING:
    from jaxcover.separator import SparseCuts


class Cuts(NamedTuple):
    """The inequalities `A z >= rhs`, one for each cut."""

    A: Float[Sparse, "cuts columns"]
    rhs: Float[np.ndarray, "cuts"]


def rows_and_cuts(separated: "SparseCuts") -> tuple[np.ndarray, Cuts]:
    """Return the index of each cut's covering row, and the cuts, from a separator's result.

    `separated` is what a `Separator` returns for a NumPy point: the violated cuts `A z >= rhs`, and
    the `rows` that they come from. The cutting-plane loop and the SCIP plug-in need them as `Cuts`.
    """
    return np.asarray(separated.rows), Cuts(separated.A, np.asarray(separated.rhs))


def stack_cuts(parts: list[Cuts], columns: int) -> Cuts:
    """Return all these cuts, in order, in one matrix of width `columns`. The list may be empty.

    Cuts from several sources can then be added to an LP at once.
    """
    if len(parts) == 1:
        return parts[0]
    matrices = [part.A for part in parts]
    right_hand_sides = [part.rhs for part in parts]
    A = sparse.vstack([sparse.csr_array((0, columns)), *matrices], format="csr")
    rhs = np.concatenate([[], *right_hand_sides])
    return Cuts(A, rhs)


def cuts_from_padded(values: np.ndarray, indices: np.ndarray, rhs: Array, columns: int) -> Cuts:
    """Build cuts from `(cuts, width)` arrays of coefficients and of their column `indices`.

    Formulas that work on many covering rows at once give their cuts in this rectangular form, with
    a coefficient of 0 as padding. `columns` is the number of variables in the problem.
    """
    count, width = values.shape
    starts = np.arange(count + 1) * width
    return cuts_from_flat(values.flatten(), indices.flatten(), starts, rhs, columns)


def cuts_from_flat(
    values: np.ndarray, indices: np.ndarray, starts: np.ndarray, rhs: Array, columns: int
) -> Cuts:
    """Build cuts from their coefficients in CSR form. The arrays are modified, and not copied.

    Cut `i` has the `values` and column `indices` from `starts[i]` to `starts[i + 1]`. A column may
    occur several times in one cut, and then gets the sum of its coefficients. That happens where
    several products of a covering row have a factor in common. `columns` is the number of
    variables in the problem.
    """
    longest_cut = np.diff(starts).max(initial=0)
    A = sparse.csr_array((values, indices, starts), shape=(len(starts) - 1, columns))
    A.eliminate_zeros()
    entries_before = A.nnz
    A.sum_duplicates()
    if A.nnz < entries_before:  # each addition may have rounded a coefficient down
        A.data[A.data > 0] *= 1 + longest_cut * EPS
    return Cuts(A, np.asarray(rhs, float))


def weighted_sum_cut(A: sparse.csr_array, weights: np.ndarray, rhs_parts: np.ndarray) -> Cuts:
    """Return the one cut `(weights @ A) z >= sum(rhs_parts)`, for weights and columns `>= 0`.

    `rhs_parts` are numbers that add up to the right-hand side, and are already weighted. Each
    coefficient is raised by a bound on the rounding error of its sum, which is an ulp of its
    magnitude for each summand, and one more. A Lagrangian relaxation gets a valid inequality from
    each subproblem's minimum. Summed here, they give one cut with which an LP proves its bound.
    """
    entries_per_column = np.bincount(A.indices, minlength=A.shape[1])
    error = (entries_per_column + 1) * EPS * (weights @ abs(A))
    coefficients = weights @ A + error
    # The sum of the parts, rounded down.
    rhs = dot_down(rhs_parts, np.ones_like(rhs_parts))
    return Cuts(sparse.csr_array(coefficients[None]), np.array([rhs]))


def normalize_cuts(cuts: Cuts) -> Cuts:
    """Scale each cut so that its right-hand side is 0, or from 1/2 to 1 in magnitude.

    The factor is a power of two, so nothing is rounded. Cuts that were built from Lagrange
    multipliers can have any scale, and an LP solver's absolute tolerances suit only numbers near 1.
    """
    _, exponents = np.frexp(cuts.rhs)
    factors = np.ldexp(1.0, -exponents)
    A = cuts.A.copy()
    A.data *= np.repeat(factors, np.diff(A.indptr))
    return Cuts(A, cuts.rhs * factors)
