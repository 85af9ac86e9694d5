"""The paper's extended formulation."""

import numpy as np
from scipy import sparse

from jaxcover.hull.facets import coefficients
from jaxcover.model.batch import Batch
from jaxcover.model.cuts import sparse_cuts
from jaxcover.model.problem import Problem, with_constraints
from jaxcover.model.whole import with_whole_limits

MAX_CONSTRAINTS = 2_000_000


def check_size(constraints: float) -> None:
    """Raise a ValueError if a formulation would be too large to build."""
    if constraints > MAX_CONSTRAINTS:
        size = "infinitely many" if constraints == np.inf else f"{int(constraints):,}"
        raise ValueError(
            f"this formulation would have {size} constraints, since it needs one for every value "
            f"of every x, and the limit is {MAX_CONSTRAINTS:,}: use cutting planes"
        )


def extended_form(problem: Problem, *, integer: bool = False) -> Problem:
    """Each covering row's hull, written with one new column `w_i` for each term:

        sum_i w_i >= 1,   w_i <= a_k x_i + b_k y_i  for k = 1, ..., u_i + 1.

    The new columns follow the problem's own. With `integer` the integer columns stay so,
    which gives the paper's extended MILP: still a relaxation, but a tighter one.
    """
    problem = with_whole_limits(problem)
    batch = Batch.of(problem)
    row, term = np.nonzero(batch.u)
    u = batch.u[row, term]
    check_size(np.sum(u + 1) + len(problem.rows) + problem.A.shape[0])

    old, new = len(problem.c), len(u)
    counts = u.astype(int) + 1
    owner = np.repeat(np.arange(new), counts)
    k = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner] + 1.0
    s = batch.delta[row, term] / batch.cover.r[row]
    a, b = coefficients(s[owner], k > u[owner], k)
    at = np.column_stack([batch.x[row, term][owner], batch.y[row, term][owner], old + owner])
    pieces = sparse_cuts(np.column_stack([a, b, -np.ones_like(a)]), at, np.zeros_like(a), old + new)
    shape = len(problem.rows), old + new
    sums = sparse.csr_array((np.ones(new), (row, old + np.arange(new))), shape=shape)

    wider = problem.replace(
        c=np.pad(problem.c, (0, new)),
        A=sparse.hstack([problem.A, sparse.csr_array((problem.A.shape[0], new))]),
        lower=np.pad(problem.lower, (0, new)),
        upper=np.pad(problem.upper, (0, new), constant_values=np.inf),
        integer=np.pad(problem.integer & integer, (0, new)),
        names=problem.names and (*problem.names, *map("w_{}_{}".format, row, term)),
        rows=(),
    )
    sides = np.concatenate([np.ones(shape[0]), pieces.rhs])
    return with_constraints(wider, sparse.vstack([sums, pieces.A]), sides)
