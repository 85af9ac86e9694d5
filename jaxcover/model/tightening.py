"""Upper bounds that the linear constraints imply."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxcover.model import whole
from jaxcover.model.problem import Problem

_PASSES = 4


def one_sided(problem: Problem) -> tuple[Any, np.ndarray]:
    """The linear constraints as `A z <= b`."""
    above, below = problem.A_upper < np.inf, problem.A_lower > -np.inf
    A = sparse.vstack([problem.A[above], -problem.A[below]], format="csr")
    return A, np.concatenate([problem.A_upper[above], -problem.A_lower[below]])


def least_terms(A: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The least that each entry of `A` can add to its row."""
    least: np.ndarray = A.data * np.where(A.data > 0, lower[A.indices], upper[A.indices])
    return least


def implied_upper(problem: Problem) -> np.ndarray:
    """`problem.upper`, lowered where one constraint and the other bounds prove less."""
    A, b = one_sided(problem)
    row = np.repeat(np.arange(len(b)), np.diff(A.indptr))
    upper, useful = problem.upper.copy(), (A.data > 0) & np.isfinite(problem.lower[A.indices])
    for _ in range(_PASSES):
        least = least_terms(A, problem.lower, upper)
        # The allowance outweighs rounding in the sum, even where its terms cancel.
        allowance = 1e-12 * (np.abs(b) + np.bincount(row, np.abs(least), len(b)))
        room = (b - np.bincount(row, least, len(b)) + allowance)[row[useful]]
        columns, before = A.indices[useful], upper.copy()
        np.minimum.at(upper, columns, problem.lower[columns] + room / A.data[useful])
        upper = np.where(problem.integer, whole.floor(upper), upper)
        if np.array_equal(upper, before):
            break
    return np.maximum(upper, np.minimum(problem.lower, problem.upper))
