"""Find which columns an indicator variable adds capacity for.

An **indicator** is an integer column that says whether something is in use, such as `s` in the
big-M constraint `y - M s <= 0`. In constraints of the form `A z <= b`, a column with a positive
entry takes capacity, and one with a negative entry adds capacity. A column and an indicator are
**linked** if they do so in the same constraint.

The Lagrangian decomposition and simulated annealing both count an indicator's cost as a set-up cost
of the columns that it is linked to. The decomposition proves a lower bound on the optimum, so it
may use only the constraints that force a column to zero when the indicator is 0. Annealing is a
heuristic, and can use others too.
"""

import numpy as np
from scipy import sparse


def find_indicator_links(
    A: sparse.csr_array,
    is_counted: np.ndarray,
    is_indicator: np.ndarray,
    groups: sparse.sparray | None = None,
) -> sparse.csr_array:
    """Return a matrix with 1 at `(group, indicator)` if they are linked, and with no other entry.

    A group is a set of columns that the caller charges one set-up cost for. It is linked to an
    indicator if any one of its columns is.

    Args:
        A: the matrix of the constraints `A z <= b`.
        is_counted: for each constraint, whether to look for links in it.
        is_indicator: for each column, whether it may be an indicator.
        groups: `(groups, columns)`, positive where a column belongs to a group. By default each
            column is a group by itself.

    >>> A = sparse.csr_array([[1.0, 0, -9], [0, 1, -9]])
    >>> find_indicator_links(A, np.array([True, False]), np.array([False, False, True])).toarray()
    array([[0., 0., 1.],
           [0., 0., 0.],
           [0., 0., 0.]])
    """
    counted = A[is_counted]
    takes_capacity = (counted > 0).astype(float).T
    if groups is not None:
        takes_capacity = groups @ takes_capacity
    adds_capacity = (counted < 0).multiply(is_indicator[None]).astype(float)
    return sparse.csr_array(takes_capacity @ adds_capacity > 0, dtype=float)
