"""Find the rows that share their `y`, and what constrains the `x` beside each `y`."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from jaxcover.model.prepare.limits import Limits
from jaxcover.model.prepare.tightening import implied_upper
from jaxcover.model.problem import Problem
from jaxcover.support.clock import Clock
from jaxcover.support.rounding import EPS

LARGEST_X = 1e9
"""A bound past this is too large to price with."""
_MAX_MASTER = 20_000_000  # rows times kinds of block
_BLOCK_WORK, _TERM_WORK = 6e-4, 2e-6


@dataclasses.dataclass(frozen=True)
class Block:
    """The patterns open to one `y`: whole `x` with `lower <= x <= upper` and `A x <= b`.

    Each unit of that `y` then adds `yields @ x` to the rows of its group. The constraints are
    to be read exactly: `model.whole` has put what tolerance there is into `b`.
    """

    yields: Any
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def key(self) -> tuple[bytes, ...]:
        """Equal for blocks that are the same but for their columns."""
        parts = self.yields.data, self.yields.indices, self.yields.indptr
        return tuple(v.tobytes() for v in (*parts, self.A, self.b, self.lower, self.upper))


@dataclasses.dataclass(frozen=True)
class Group:
    """Rows linked by shared `y` columns. Column `y[i]` multiplies `x[i]`, a `blocks[kind[i]]`.

    The blocks' yields are for `y[i] * rate[i]`, so that they do not depend on the model's units.
    """

    r: np.ndarray
    y: np.ndarray
    x: list[np.ndarray]
    kind: np.ndarray
    blocks: list[Block]
    rate: np.ndarray


def find_groups(problem: Problem, clock: Clock | None = None) -> list[Group]:
    """The groups of two or more rows, or the folded problem's only row.

    A row with an unbounded `x` is left out: any weight on it would make `U` infinite.
    So is a group that is too large for a master LP, or not ready when the `clock` runs out.
    """
    upper = implied_upper(problem)
    rows = [row for row in problem.rows if np.all(upper[row.x] <= LARGEST_X)]
    leader: dict[int, int] = {}

    def find(column: int) -> int:
        while (parent := leader.setdefault(column, column)) != column:
            leader[column] = leader[parent]
            column = parent
        return column

    for row in rows:
        first = find(int(row.y[0]))
        for column in row.y[1:].tolist():
            leader[find(column)] = first
    linked: dict[int, list[Any]] = {}
    for row in rows:
        linked.setdefault(find(int(row.y[0])), []).append(row)

    constraints = Limits(problem, upper)
    wanted = [members for members in linked.values() if len(members) > 1 or len(problem.rows) == 1]
    groups = (_group(members, constraints, clock or Clock()) for members in wanted)
    return [group for group in groups if group]


def _group(rows: list[Any], constraints: Limits, clock: Clock) -> Group | None:
    owner = np.repeat(np.arange(len(rows)), [len(row.x) for row in rows])
    x, y, delta = (
        np.concatenate([getattr(row, name) for row in rows]) for name in ("x", "y", "delta")
    )
    order = np.argsort(y, kind="stable")
    shared, starts = np.unique(y[order], return_index=True)
    r, rate, delta = _plain_weights(
        [row.r for row in rows], owner, np.searchsorted(shared, y), delta
    )
    kinds: dict[tuple[bytes, ...], int] = {}
    blocks: list[Block] = []
    columns, kind = [], []
    for terms in np.split(order, starts[1:]):
        if not clock.left or len(rows) * len(blocks) > _MAX_MASTER:
            return None
        clock.charge(_BLOCK_WORK + _TERM_WORK * len(terms))
        # Columns in the order of their rows, so that like blocks look alike.
        place = {column: i for i, column in enumerate(dict.fromkeys(x[terms].tolist()))}
        own = np.array(list(place))
        at = owner[terms], [place[column] for column in x[terms].tolist()]
        yields = sparse.csr_array((delta[terms], at), shape=(len(rows), len(own)))
        block = Block(yields, *constraints.on(own), constraints.lower[own], constraints.upper[own])
        kind.append(kinds.setdefault(block.key(), len(blocks)))
        if kind[-1] == len(blocks):
            blocks.append(block)
        columns.append(own)
    return Group(r, shared, columns, np.array(kind), blocks, rate)


def _plain_weights(
    r: list[float], row: np.ndarray, y: np.ndarray, delta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The right sides, a rate for each `y`, and weights with all units divided out.

    Each row's least weight becomes 1. Term `t` lies in `row[t]` and has the factor `y[t]`.
    """
    rate, row_unit = np.full(y.max() + 1, np.nan), np.full(len(r), np.nan)
    rate[0] = 1
    while np.isnan(rate).any():  # the rows are linked, so each pass reaches further
        np.fmin.at(row_unit, row, np.where(np.isnan(row_unit[row]), delta / rate[y], np.nan))
        np.fmin.at(rate, y, np.where(np.isnan(rate[y]), delta / row_unit[row], np.nan))
    np.fmin.at(row_unit, row, delta / rate[y])
    plain = delta / rate[y] / row_unit[row]
    nearest = np.round(plain, 6)  # so that like blocks look alike, and whole weights are whole
    plain = np.where(np.abs(plain - nearest) <= 16 * EPS * plain, nearest, plain)
    return np.array(r) / row_unit * (1 - 20 * EPS), rate, plain
