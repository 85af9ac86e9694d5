"""A scaled problem as the annealing sees it: simpler, so that its points are only suggestions.

Each row goes to one term. A row that no term can cover alone is split into parts. Such a row
or part is a **job**, and a `y` with its jobs is a **block**.

- Raising a **lever**, which is an `x`, a `y` or a switch, has a cost and uses up **limits**. These
  are the constraints, with whatever makes room in them at its most lenient bound.
- A binary that makes room for one block alone is its **switch**, and is on while `y > 0`. One that
  does so for one `x` alone is that term's.
- An `x` or a `y` that makes room gives a **soft** limit, whose excess costs what raising it would.
  So does a column with a cost in one constraint alone, as overtime is. Where other columns can make
  room, the levers pay the relaxation's price for it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.hull.cone import largest_share
from jaxcover.model.prepare import whole
from jaxcover.model.prepare.tightening import implied_bounds, least_terms, one_sided, origins
from jaxcover.model.problem import Problem
from jaxcover.model.terms import Terms

_LARGEST = 1e9  # where an `x` or a `y` with no bound is taken to end
# The weight of a broken limit at first, in costs of a job. A block can nearly always keep its own.
_OWN_WEIGHT, _SHARED_WEIGHT = 100.0, 2.0
_TINY = 1e-30


class Levers:
    """From a problem, and the point and the constraints' duals of its relaxation.

    Attributes:
        table: each lever's cost, bounds and need. The terms come first, then `y`, then the
            blocks' switches and the terms'.
        sizes: `(levers, limits)`, in units of a limit's typical entry.
        limits: each one's excess with all levers down, its weight, its least weight, its price,
            whether it is hard, and the grain in which more room is bought, or 0.
        block, first, last, start: each term's block, and each job's terms and the one to start on.
        worth: what the relaxation pays for a job.
        are_all: whether no other column can move.
    """

    def __init__(self, problem: Problem, point: np.ndarray, duals: np.ndarray) -> None:
        lower, upper = implied_bounds(problem)
        lower, terms = np.where(problem.integer, whole.ceil(lower), lower), Terms.of(problem)
        self._rest = np.where(lower > -np.inf, lower, np.minimum(upper, 0))
        ends = np.minimum(upper, np.maximum(lower, 1) * _LARGEST)
        parts, shares = _parts(terms, ends[terms.x] * ends[terms.y] / terms.need)
        usable = shares > 0
        row, self._x = terms.row[usable], terms.x[usable]
        self._y, self.block = np.unique(terms.y[usable], return_inverse=True)
        self.is_whole, need = problem.integer[self._y], (terms.need * shares)[usable]

        factors = np.append(self._x, self._y)
        self._switches = _switches(problem, self._x, self._y, self.block)
        columns = sparse.vstack([_picks(factors, len(lower)), self._switches], format="csr")
        is_lever = columns.sum(axis=0) > 0
        others = ~is_lever & (problem.lower < problem.upper)
        is_slack, is_priced = _slacks(problem, others)
        costs = (problem.c - np.where(is_priced, duals, 0) @ problem.A).clip(0) * is_lever
        self.are_all = not others.any()
        self.worth = float(costs @ np.abs(point - self._rest)) / max(parts.sum(), 1) or 1.0
        padded = (
            np.pad(v, (0, columns.shape[0] - len(v))) for v in (lower[factors], ends[factors], need)
        )
        self.table = np.column_stack([columns @ costs, *padded])

        x, y = point[self._x].clip(0), point[self._y][self.block].clip(0)
        fewest = np.ceil(need / ends[self._y][self.block])
        usual_pieces = np.maximum(np.round(x), np.maximum(fewest, 1))
        is_factor = np.bincount(factors, minlength=len(lower)) > 0
        limits = _limits(problem, lower, upper, is_slack | is_factor, is_priced)
        self._set_limits(columns, limits, np.where(is_priced, 0, abs(duals)), usual_pieces)
        self._set_jobs(parts, row, largest_share(x, y / need, ends[self._x]))

    def _set_jobs(self, parts: np.ndarray, row: np.ndarray, shares: Any) -> None:
        """The jobs of a row start on its terms with the largest shares."""
        job = np.repeat(np.arange(len(parts)), parts)
        self.first, self.last = np.searchsorted(row, [job, job + 1])
        rank = np.arange(len(job)) - np.searchsorted(job, job)
        self.start = np.lexsort((-shares, row))[self.first + rank]

    def _set_limits(
        self, columns: Any, limits: "_Limits", prices: np.ndarray, usual_pieces: np.ndarray
    ) -> None:
        entries, room = (columns @ limits.A.T).tocoo(), limits.room
        lever, limit = entries.coords

        def mean(values: np.ndarray) -> np.ndarray:
            counts = np.maximum(np.bincount(limit, minlength=len(room)), 1)
            return np.bincount(limit, values, len(room)) / counts

        usual = np.append(usual_pieces, np.ones(2 * len(self._y) + len(self._x)))
        unit = mean(abs(entries.data) * usual[lever]) + _TINY
        blocks = np.arange(len(self._y))
        owner = np.concatenate([self.block, blocks, blocks, self.block])[lever]
        shared = mean(owner != mean(owner)[limit]) > 0
        hard = limits.rate == np.inf
        weight = self.worth * np.where(shared, _SHARED_WEIGHT, _OWN_WEIGHT)
        weight = np.where(hard, weight, limits.rate * unit)
        price = prices[limits.origin] * unit * (shared & hard)
        self.limits = np.column_stack(
            [-room / unit, weight, weight, price, hard, limits.grain / unit]
        )
        self.sizes = sparse.csr_array((entries.data / unit[limit], (lever, limit)), entries.shape)

    def point(self, term: np.ndarray, pieces: np.ndarray, y: np.ndarray) -> np.ndarray:
        """With each job's term and pieces, and each block's `y`. Other columns are at rest."""
        point = self._rest.copy()
        np.maximum.at(point, np.append(self._x[term], self._y), np.append(pieces, y))
        return np.where(np.append(y, point[self._x]) @ self._switches > 0, 1, point)


def _slacks(problem: Problem, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that make soft limits, and the constraints that have other such columns."""
    sizes, is_paid = abs(problem.A), (problem.c > 0) & np.isfinite(problem.lower)
    is_slack = others & is_paid & ((sizes > 0).sum(axis=0) == 1)
    is_priced = sizes @ (others & ~is_slack) > 0
    return is_slack & (is_priced @ sizes == 0), is_priced


class _Limits(NamedTuple):
    """`A (z - lower) <= room`. An excess costs `rate` a unit, in multiples of `grain` if not 0."""

    A: Any
    room: np.ndarray
    rate: np.ndarray
    grain: np.ndarray
    origin: np.ndarray


def _limits(
    problem: Problem, lower: np.ndarray, upper: np.ndarray, buys: np.ndarray, is_priced: np.ndarray
) -> _Limits:
    """The hard ones, and then the soft ones, in which the columns that `buys` marks make room."""
    (A, b), origin = one_sided(problem), origins(problem)
    row, buys = A.tocoo().row, buys & (lower < upper)
    hard, soft = (
        b - np.bincount(row, least_terms(A, lower, ends), len(b))
        for ends in (upper, np.where(buys, lower, upper))
    )
    helps = np.flatnonzero(buys[A.indices] & (A.data < 0) & ~is_priced[origin][row])
    rates = problem.c[A.indices[helps]].clip(0) / -A.data[helps]
    order = np.lexsort((rates, row[helps]))
    softened, first = np.unique(row[helps][order], return_index=True)
    cheapest, rate = helps[order[first]], rates[order[first]]
    grain = -A.data[cheapest] * problem.integer[A.indices[cheapest]]
    is_hard, is_soft = hard < np.inf, (soft[softened] < np.inf) & (rate > 0)
    sides, ups = softened[is_soft], A.maximum(0)
    return _Limits(
        sparse.vstack([ups[is_hard], (ups + A.minimum(0).multiply(buys[None])).tocsr()[sides]]),
        np.append(hard[is_hard], soft[sides]),
        np.append(np.full(is_hard.sum(), np.inf), rate[is_soft]),
        np.append(np.zeros(is_hard.sum()), grain[is_soft]),
        np.append(origin[is_hard], origin[sides]),
    )


def _picks(columns: np.ndarray, width: int) -> Any:
    entries = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
    return sparse.csr_array(entries, shape=(len(columns), width))


def _parts(terms: Terms, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Into how many jobs each row splits, and each term's share as a job, given its largest share.

    Parts are equal if they can be. If not, every term has a job, in proportion to its reach.
    """
    rank = np.arange(len(reach)) - terms.starts[terms.row] + 1
    enough = reach[np.lexsort((-reach, terms.row))] * rank >= 1
    rows, first = np.unique(terms.row[enough], return_index=True)
    equal = np.zeros(len(terms.starts) - 1, int)
    equal[rows] = rank[enough][first]
    count = equal[terms.row]
    in_proportion = reach / np.maximum(np.bincount(terms.row, reach)[terms.row], 1)
    shares = np.where(count, (reach * count >= 1) / np.maximum(count, 1), in_proportion)
    return np.where(equal, equal, np.bincount(terms.row[shares > 0], minlength=len(equal))), shares


def _switches(problem: Problem, x: np.ndarray, y: np.ndarray, block: np.ndarray) -> Any:
    """`(blocks + terms, columns)`. A switch of several is shared out among them."""
    A, columns = one_sided(problem)[0], len(problem.c)
    holds = (_picks(y, columns) + _picks(block, len(y)).T @ _picks(x, columns)) > 0
    holders = holds.sum(axis=0)
    blocks = sparse.csr_array((A > 0).multiply((holders == 1)[None]) @ holds.T)
    alone = blocks.multiply((blocks.sum(axis=1) == 1)[:, None])
    is_binary = problem.integer & (problem.lower == 0) & (problem.upper == 1) & (holders == 0)
    opens = sparse.csr_array((A < 0).multiply(is_binary[None]))
    factors = sparse.csr_array((A > 0).multiply((holders > 0)[None]))
    counts = factors.sum(axis=1)
    opened = sparse.csr_array(factors[counts == 1].T @ opens[counts == 1])
    opens_one = (opened.sum(axis=0) == 1) & (opens[counts > 1].sum(axis=0) == 0)
    of_terms = opened[x].multiply(opens_one[None])
    of_blocks = (alone.T @ opens).multiply((of_terms.sum(axis=0) == 0)[None])
    found = sparse.vstack([of_blocks, of_terms]).astype(float)
    return sparse.csr_array(found @ sparse.diags_array(1 / np.maximum(found.sum(axis=0), 1)))
