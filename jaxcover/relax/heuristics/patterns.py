"""The pattern heuristic: give each block one of the patterns that a master LP uses.

In cutting stock that is optimal. A model may break the symmetry of like blocks with constraints
such as `y_1 >= y_2`, and the patterns are then given out in the order that those ask for.
"""

import graphlib
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.prepare.tightening import one_sided
from jaxcover.model.problem import Problem
from jaxcover.relax.aggregate.blocks import Group
from jaxcover.relax.aggregate.columns import ColumnGeneration

Masters = list[tuple[Group, ColumnGeneration]]


class _LikeBlocks(NamedTuple):
    """The blocks of one kind, in an order in which `key @ (x, y)` must not fall.

    Attributes:
        columns: for each block, its `x` columns and then its `y` column.
        key: all zeros if the model asks for no order.
    """

    master: ColumnGeneration
    kind: int
    columns: np.ndarray
    key: np.ndarray


class PatternPlanner:
    """Turns the present solutions of the master LPs into values for the problem's `x` columns."""

    def __init__(self, problem: Problem, masters: Masters) -> None:
        self._columns = len(problem.c)
        self._kinds: list[_LikeBlocks] = []
        if not masters:
            return
        constraints, sides = one_sided(problem)
        homogeneous = constraints[sides == 0]
        for group, master in masters:
            for kind in range(len(group.blocks)):
                members = np.flatnonzero(group.kind == kind)
                columns = np.array([np.append(group.x[i], group.y[i]) for i in members])
                order, key = _required_order(homogeneous, columns)
                self._kinds.append(_LikeBlocks(master, kind, columns[order], key))

    def plan(self) -> np.ndarray | None:
        """Return a point with NaN in the columns that get no value, or None if none gets one."""
        point = np.full(self._columns, np.nan)
        for blocks in self._kinds:
            _place(blocks, point)
        return None if np.isnan(point).all() else point


def _place(blocks: _LikeBlocks, point: np.ndarray) -> None:
    """Write the most used patterns into `point`. Spare blocks repeat the least used one."""
    master = blocks.master
    used = [np.append(x, usage) for kind, x, usage in master.plan() if kind == blocks.kind]
    known = [x for kind, x in master.patterns if kind == blocks.kind]
    if not known:
        return
    spare = used[-1][:-1] if used else known[0]
    count = len(blocks.columns)
    values = np.array(used[:count] + [np.append(spare, 0.0)] * (count - len(used)))
    order = np.argsort(values @ blocks.key, kind="stable")
    point[blocks.columns[:, :-1]] = values[order, :-1]


def _required_order(
    homogeneous: sparse.csr_array, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an order of these like blocks, and the key by which the model sorts them.

    A constraint `key @ block_i - key @ block_j <= 0` puts block i before block j. The first such
    constraint sets the key, and those with another key are left to the solve that follows.

    Args:
        homogeneous: the matrix of the constraints `A z <= 0`.
        columns: each block's columns, in a line of its own.
    """
    count, width = columns.shape
    key = np.zeros(width)
    sorter = graphlib.TopologicalSorter({block: () for block in range(count)})
    inside = homogeneous[:, columns.ravel()]
    lengths = np.diff(inside.indptr)
    is_candidate = (lengths > 0) & (lengths == np.diff(homogeneous.indptr))
    for constraint in np.flatnonzero(is_candidate):
        entries = slice(inside.indptr[constraint], inside.indptr[constraint + 1])
        block, place = np.divmod(inside.indices[entries], width)
        pair, which = np.unique(block, return_inverse=True)
        if len(pair) != 2:
            continue
        weights = np.zeros((2, width))
        weights[which, place] = inside.data[entries] / np.abs(inside.data[entries]).max()
        if not np.allclose(weights[0], -weights[1]):
            continue
        if not key.any():
            key = weights[0]
        if np.allclose(weights[0], key):
            sorter.add(pair[1], pair[0])
        elif np.allclose(weights[1], key):
            sorter.add(pair[0], pair[1])
    try:
        return np.array(list(sorter.static_order())), key
    except graphlib.CycleError:  # the keys must be equal, so no order is better than another
        return np.arange(count), np.zeros(width)
