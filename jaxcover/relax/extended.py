"""The paper's extended formulation."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import sparse

from jaxcover.hull.facets import coefficients
from jaxcover.model.batch import Batch
from jaxcover.model.cuts import Cuts, sparse_cuts
from jaxcover.model.folding import folded
from jaxcover.model.problem import Problem, unchecked, with_columns, with_constraints
from jaxcover.model.result import Outcome, Result
from jaxcover.model.whole import with_whole_limits
from jaxcover.relax.linear import solve
from jaxcover.support.clock import Clock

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

    The new columns follow the problem's own, after one fixed at 1 if a row has linear terms.
    With `integer` the integer columns stay so, which gives the paper's extended MILP: still a
    relaxation, but a tighter one.
    """
    problem = folded(with_whole_limits(problem))
    terms = TermColumns(problem, Batch.of(problem))
    check_size(np.sum(terms.u + 1) + len(problem.rows) + problem.A.shape[0])
    counts = terms.u.astype(int) + 1
    owner = np.repeat(np.arange(len(counts)), counts)
    k = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner] + 1.0
    return with_constraints(terms.widened(integer=integer), *terms.pieces(owner, k))


def extended_bound(
    problem: Problem,
    *,
    time_limit: float | None = None,
    callback: Callable[[Result], None] | None = None,
) -> Result:
    """Solve the extended LP. Its solution is a `point` for the problem, and no solution of it."""

    def as_bound(result: Result) -> Result:
        return dataclasses.replace(
            result,
            status=Outcome.CONVERGED if result.status == Outcome.OPTIMAL else result.status,
            method="extended",
            upper_bound=None,
            solution=None,
            point=None if result.point is None else result.point[: len(problem.c)],
            seconds=clock.spent,
        )

    clock, report = Clock(time_limit), callback and (lambda result: callback(as_bound(result)))
    return as_bound(solve(extended_form(problem), time_limit=clock.left, callback=report))


class TermColumns:
    """A column `w_i` for each term whose `x` can be positive. Terms are numbered row by row."""

    def __init__(self, problem: Problem, batch: Batch) -> None:
        self._problem, self._batch = problem, batch
        self.places = np.nonzero(batch.u)
        """Where each term is in the batch."""
        self.u = batch.u[self.places]

    def widened(self, *, integer: bool = False, most: float = np.inf) -> Problem:
        """The problem with these columns, up to `most`, and `sum_i w_i >= 1` for each row."""
        problem, (row, term) = self._problem, self.places
        old, new, rows = len(problem.c), len(row), len(problem.rows)
        wider = with_columns(
            unchecked(problem, integer=problem.integer & integer),
            list(map("w_{}_{}".format, row, term)) if problem.names else [""] * new,
            lower=0,
            upper=most,
        )
        sums = sparse.csr_array(
            (np.ones(new), (row, old + np.arange(new))), shape=(rows, old + new)
        )
        return with_constraints(wider, sums, np.ones(rows))

    def pieces(self, terms: np.ndarray, k: np.ndarray) -> Cuts:
        """`a_k x + b_k y - w >= 0` for each of these terms, with its index `k`."""
        batch, old = self._batch, len(self._problem.c)
        row, term = (place[terms] for place in self.places)
        a, b = coefficients(batch.delta[row, term] / batch.cover.r[row], k > self.u[terms], k)
        at = np.column_stack([batch.x[row, term], batch.y[row, term], old + terms])
        values = np.column_stack([a, b, -np.ones_like(a)])
        return sparse_cuts(values, at, np.zeros_like(a), old + len(self.u))
