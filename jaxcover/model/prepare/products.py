"""Each knapsack over the `x` beside one `y`, multiplied by that `y`.

A term's share of its row has `need w <= x y`. So `sum alpha x <= beta` with `alpha >= 0` gives
`sum alpha need w <= beta y`, which is linear. It says what no single row's hull can.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.prepare import whole
from jaxcover.model.prepare.tightening import implied_bounds, least_terms, one_sided
from jaxcover.model.problem import Problem
from jaxcover.model.terms import Terms
from jaxcover.support.reductions import least_by
from jaxcover.support.rounding import EPS

_GROWTH, _ANY_SIZE = 8, 100_000  # entries for each of the model's own, and for any model


class Products(NamedTuple):
    """`sizes @ w <= room * z[y]`, rounded outwards.

    Attributes:
        sizes: `(products, terms)`.
        side: the line of `one_sided` that each comes from, or -1.
    """

    sizes: Any
    room: np.ndarray
    y: np.ndarray
    side: np.ndarray

    def on_columns(self, columns: int) -> Any:
        """`(products, columns)`, the right sides."""
        at = np.flatnonzero(self.room)
        return sparse.csr_array((self.room[at], (at, self.y[at])), shape=(len(self.y), columns))


def find_products(problem: Problem, terms: Terms) -> Products:
    """One for each side of a constraint and each `y`, where the box does not imply it.

    The other columns of the constraint stand at their most lenient bounds.
    """
    (A, b), lower = one_sided(problem), problem.lower
    least = least_terms(A, lower, problem.upper)
    if np.any(least < 0):  # other constraints may limit what a column can give
        lower, upper = implied_bounds(problem)
        least = least_terms(A, lower, upper)
    row = np.repeat(np.arange(len(b)), np.diff(A.indptr))
    total, size = (np.bincount(row, v, len(b)) for v in (least, np.abs(least)))
    rounding = np.where(size > 0, (np.diff(A.indptr) + 4) * 2 * EPS * (size + np.abs(b)), 0)
    counted = (A.data > 0) & np.isfinite(total)[row]
    alpha = sparse.csr_array((A.data[counted], (row[counted], A.indices[counted])), shape=A.shape)

    entries = (alpha @ _terms_of_columns(terms, alpha)).tocoo()
    term = entries.col
    names, line = np.unique(
        entries.row.astype(int) * terms.columns + terms.y[term], return_inverse=True
    )
    side, y = np.divmod(names, terms.columns)
    own, most = (np.bincount(line, entries.data * v[term]) for v in (lower[terms.x], terms.u))
    room = b[side] - (total[side] - own) + rounding[side]
    # Room in which no whole x fits is none. What rounding leaves of it would spoil the scaling.
    room[(room > 0) & (whole.floor(room / least_by(line, entries.data, len(y))) == 0)] = 0
    sizes = sparse.csr_array(
        (safe_sizes(entries.data, terms.need[term]), (line, term)), shape=(len(y), len(terms.x))
    )
    binds = most > room
    return Products(sizes[binds], room[binds], y[binds], side[binds])


def safe_sizes(alpha: np.ndarray, need: np.ndarray) -> np.ndarray:
    return alpha * need * (1 - 2 * EPS)


def distinct_terms(terms: Terms) -> np.ndarray:
    """One for each pair of factors, since rows that share a product do not add up: the neediest."""
    live = np.flatnonzero(terms.u > 0)
    live = live[np.argsort(-terms.need[live], kind="stable")]
    pairs = terms.x[live].astype(int) * terms.columns + terms.y[live]
    return np.sort(live[np.unique(pairs, return_index=True)[1]])


def _terms_of_columns(terms: Terms, alpha: Any) -> Any:
    """`(columns, terms)`, 1 where the column is the term's `x`.

    An `x` in many constraints and beside many `y` gives their product of entries. The worst are
    left out, so that the work stays linear.
    """
    chosen = distinct_terms(terms)
    work = np.bincount(alpha.indices, minlength=terms.columns)
    work = work * np.bincount(terms.x[chosen], minlength=terms.columns)
    order = np.argsort(work, kind="stable")
    too_much = order[np.cumsum(work[order]) > _GROWTH * (alpha.nnz + len(chosen)) + _ANY_SIZE]
    chosen = chosen[~np.isin(terms.x[chosen], too_much)]
    shape = terms.columns, len(terms.x)
    return sparse.csr_array((np.ones(len(chosen)), (terms.x[chosen], chosen)), shape=shape)
