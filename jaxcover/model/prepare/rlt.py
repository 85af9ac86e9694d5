"""RLT constraints: each knapsack over the `x` that multiply one `y`, times that `y`.

This is the reformulation-linearisation technique (RLT). In a covering row
`sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, each product is a *term*. Its
*need* is `r / delta`, and its *share* of the row is `w = min(1, x y / need)`. So `need w <= x y`.
Multiplying a knapsack `sum alpha x <= capacity`, with `alpha >= 0`, by `y >= 0` therefore gives

    sum alpha need w <= capacity y,

which is linear in the shares and `y`. It says that rows compete for one capacity, which no single
row's convex hull can. The methods that compute lower bounds add these constraints under the option
`cuts="products"`, and the Lagrangian decomposition and the heuristics read their knapsacks from
them.

A `Problem` holds the linear constraints and the bounds of its variables `z`, called columns. A
`TermTable` lists the terms of all rows in flat arrays: the column numbers `x` and `y`, the upper
bound `u` of `x`, and `need`. Its `columns` is the number of columns. `RltConstraints` holds the
result as `sizes @ w <= capacity * z[y]`, where `sizes` has each `alpha need`, and `origin` numbers
the inequality that each knapsack comes from.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.prepare import integrality
from jaxcover.model.prepare.propagation import (
    implied_bounds,
    least_contributions,
    one_sided_constraints,
)
from jaxcover.model.problem import Problem
from jaxcover.model.terms import TermTable
from jaxcover.support.csr import row_of_each_entry
from jaxcover.support.reductions import least_by
from jaxcover.support.rounding import EPS

# The RLT constraints may have this many nonzeros for each of the model's, plus a fixed number.
_MAX_GROWTH = 8
_ENTRIES_ALWAYS_ALLOWED = 100_000


class RltConstraints(NamedTuple):
    """The constraints `sizes @ w <= capacity * z[y]` on the terms' shares `w`, rounded outwards.

    They are ordered by `origin`, and then by `y`.

    Attributes:
        sizes: `(constraints, terms)`, each term's `alpha need`.
        capacity: each knapsack's capacity.
        y: the column that it was multiplied by.
        origin: the number of the one-sided linear constraint that it comes from.
    """

    sizes: sparse.csr_array
    capacity: np.ndarray
    y: np.ndarray
    origin: np.ndarray

    def rhs_matrix(self, columns: int) -> sparse.csr_array:
        """Return the right-hand sides `capacity y`, as a matrix of width `columns`.

        Its product with `z` has an entry for each RLT constraint. Callers join it with the
        left-hand sides' matrix, `sizes`, to write the constraints into an LP.
        """
        nonzero = np.flatnonzero(self.capacity)
        entries = (self.capacity[nonzero], (nonzero, self.y[nonzero]))
        return sparse.csr_array(entries, shape=(len(self.y), columns))


def find_rlt_constraints(problem: Problem, terms: TermTable) -> RltConstraints:
    """Return the model's RLT constraints, at most one for each linear inequality and each `y`.

    The knapsack of such a pair has the inequality's positive entries on the `x` that multiply that
    `y`. Every other column is fixed at the bound that leaves the most capacity. A knapsack that the
    bounds `x <= u` imply is left out.
    """
    # The constraints as `A z <= b`, and the least value of each `A_ij z_j` within the bounds.
    A, b = one_sided_constraints(problem)
    lower = problem.lower
    least = least_contributions(A, lower, problem.upper)
    if np.any(least < 0):  # these add capacity, which tighter bounds may limit
        lower, upper = implied_bounds(problem)
        least = least_contributions(A, lower, upper)

    # The least value of each inequality's left-hand side, and a bound on its rounding error.
    inequality = row_of_each_entry(A)
    least_activity = np.bincount(inequality, least, len(b))
    magnitude = np.bincount(inequality, np.abs(least), len(b))
    relative_error = (np.diff(A.indptr) + 4) * 2 * EPS
    margin = np.where(magnitude > 0, relative_error * (magnitude + np.abs(b)), 0)

    # An item is a positive entry of an inequality, paired with a term whose `x` is its column.
    is_usable = (A.data > 0) & np.isfinite(least_activity)[inequality]
    positive_part = sparse.csr_array(
        (A.data[is_usable], (inequality[is_usable], A.indices[is_usable])), shape=A.shape
    )
    items = (positive_part @ _column_term_incidence(terms, positive_part)).tocoo()
    alpha = items.data
    term = items.col

    # The items that agree in their inequality and their `y` form one knapsack.
    item_keys = items.row.astype(int) * terms.columns + terms.y[term]
    knapsack_keys, knapsack = np.unique(item_keys, return_inverse=True)
    origin, y = np.divmod(knapsack_keys, terms.columns)
    # Each knapsack's total weight `sum alpha x`, with every `x` at its lower or upper bound.
    least_weight = np.bincount(knapsack, alpha * lower[terms.x][term])
    most_weight = np.bincount(knapsack, alpha * terms.u[term])
    least_of_others = least_activity[origin] - least_weight
    capacity = b[origin] - least_of_others + margin[origin]

    # A capacity in which no item fits is 0. A tiny positive one would scale an LP badly.
    lightest_item = least_by(knapsack, alpha, len(y))  # the least `alpha` in each knapsack
    fits_nothing = (capacity > 0) & (integrality.floor(capacity / lightest_item) == 0)
    capacity[fits_nothing] = 0

    # `need` and this product are both rounded, and the left-hand side must not grow by that.
    coefficients = alpha * terms.need[term] * (1 - 2 * EPS)
    left_sides = sparse.csr_array((coefficients, (knapsack, term)), shape=(len(y), len(terms.x)))
    can_bind = most_weight > capacity
    return RltConstraints(
        sizes=left_sides[can_bind],
        capacity=capacity[can_bind],
        y=y[can_bind],
        origin=origin[can_bind],
    )


def _distinct_terms(terms: TermTable) -> np.ndarray:
    """Return one term for each distinct product `x y`, as indices in increasing order.

    A product that appears in several rows occurs only once in a knapsack times `y`, so only one of
    its terms may count. We take that with the largest need, which has the largest coefficient.
    Terms with `u = 0` are always zero and are left out.
    """
    nonzero_terms = np.flatnonzero(terms.u > 0)
    by_falling_need = nonzero_terms[np.argsort(-terms.need[nonzero_terms], kind="stable")]
    pair_keys = terms.x[by_falling_need].astype(int) * terms.columns + terms.y[by_falling_need]
    _, first_of_each_pair = np.unique(pair_keys, return_index=True)
    return np.sort(by_falling_need[first_of_each_pair])


def _column_term_incidence(terms: TermTable, inequalities: sparse.csr_array) -> sparse.csr_array:
    """Return the `(columns, terms)` matrix that has a 1 where the column is the term's `x`.

    Multiplying the `inequalities` by this matrix copies each coefficient `alpha` from an `x` to its
    terms, as the RLT constraints need it. A product `x y` that occurs in several rows keeps only
    one of its terms.

    An `x` that lies in `p` inequalities and multiplies `q` different `y` gives `p q` nonzeros of
    RLT constraints. The columns that give the most are left out, as far as it takes to keep the
    total linear in the number of the model's nonzeros and terms.
    """
    chosen = _distinct_terms(terms)
    inequalities_per_column = np.bincount(inequalities.indices, minlength=terms.columns)
    terms_per_column = np.bincount(terms.x[chosen], minlength=terms.columns)
    entries_per_column = inequalities_per_column * terms_per_column

    allowed_entries = _MAX_GROWTH * (inequalities.nnz + len(chosen)) + _ENTRIES_ALWAYS_ALLOWED
    by_rising_entries = np.argsort(entries_per_column, kind="stable")
    is_past_limit = np.cumsum(entries_per_column[by_rising_entries]) > allowed_entries
    chosen = chosen[~np.isin(terms.x[chosen], by_rising_entries[is_past_limit])]

    ones = np.ones(len(chosen))
    return sparse.csr_array((ones, (terms.x[chosen], chosen)), shape=(terms.columns, len(terms.x)))
