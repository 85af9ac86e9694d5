"""The pattern heuristic: fix `x` at the patterns that a column generation's master LP uses most.

A covering row is `sum_i delta_i x_i y_i >= r`, with an integer `x`. A **block** is one `y` column
with the `x` columns that multiply it, and a **pattern** is a feasible value of those `x`. Blocks of
one **kind** have the same patterns. To find cuts from weighted sums of rows, `relax.aggregate`
solves a **master LP** by column generation, which says how much of each pattern would cover a
**group**: some rows that are linked by their `y`. That amount is the pattern's **usage**. This
heuristic fixes the blocks' `x` at the most used patterns, and `SolutionSearch` then solves for the
other columns. In cutting stock that is optimal.

A model may break the symmetry between blocks of one kind, with constraints such as `y_1 >= y_2`. It
then sorts them by a **key**, which is a linear function of a block's `(x, y)`, and the patterns are
assigned in that order.

`PatternPlanner` is the heuristic. It is given `Masters`, a list of each group with its master LP.
"""

import graphlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.prepare.propagation import one_sided_constraints
from jaxcover.model.problem import Problem
from jaxcover.relax.aggregate.blocks import Group
from jaxcover.relax.aggregate.columns import ColumnGeneration

Masters = list[tuple[Group, ColumnGeneration]]
"""Each group of rows, with its master LP."""


class _BlocksOfOneKind(NamedTuple):
    """The blocks of one kind, in an order in which `key @ (x, y)` must not fall.

    Attributes:
        master: the master LP of their group.
        kind: the number of their kind in that LP.
        x_columns: `(blocks, length of a pattern)`, the `x` columns of each.
        key: all zeros if the model asks for no order.
    """

    master: ColumnGeneration
    kind: int
    x_columns: np.ndarray
    key: np.ndarray


class _OrderingConstraint(NamedTuple):
    """A constraint `key @ (x, y) of one block <= key @ (x, y) of another`.

    Attributes:
        first, second: the numbers of the two blocks, with `first < second`.
        on_first, on_second: the coefficients on each one's `(x, y)`, in the form `... <= 0` and
            scaled to at most 1. They are opposite, so `on_first` is the key if `first` comes first.
    """

    first: int
    second: int
    on_first: np.ndarray
    on_second: np.ndarray


class PatternPlanner:
    """Turns the present solutions of the master LPs into values for the problem's `x` columns."""

    def __init__(self, problem: Problem, masters: Masters) -> None:
        """Find the order in which the problem's constraints sort each kind of block.

        This is done once, so that each later call of `plan` can assign patterns in that order.
        """
        self._column_count = len(problem.c)
        self._kinds: list[_BlocksOfOneKind] = []
        if not masters:
            return
        A, rhs = one_sided_constraints(problem)  # as `A z <= rhs`
        homogeneous = A[rhs == 0]
        for group, master in masters:
            # `group.blocks` has one block of each kind. Its `kind`, `x` and `y` list every block.
            for kind in range(len(group.blocks)):
                members = np.flatnonzero(group.kind == kind)
                x_columns = np.array([group.x[block] for block in members])
                columns = np.column_stack([x_columns, group.y[members]])
                # `homogeneous` has the constraints `A z <= 0`, which include any that order blocks.
                order, key = _required_order(homogeneous, columns)
                self._kinds.append(
                    _BlocksOfOneKind(master=master, kind=kind, x_columns=x_columns[order], key=key)
                )

    def plan(self) -> np.ndarray | None:
        """Return a point with a pattern in each block's `x`, and NaN in all other columns.

        Returns None if the master LPs have no pattern yet. The caller fixes `x` there, and solves
        for the other columns to get a solution.
        """
        point = np.full(self._column_count, np.nan)
        for blocks in self._kinds:
            patterns = _choose_patterns(blocks)
            if patterns is not None:
                point[blocks.x_columns] = patterns
        return None if np.isnan(point).all() else point


def _choose_patterns(blocks: _BlocksOfOneKind) -> np.ndarray | None:
    """Return a pattern for each of these blocks, or None if their master LP knows none.

    The most used patterns are chosen. If there are more blocks than patterns in use, the rest
    repeat the least used one. The patterns are then sorted by the key, with a pattern's usage in
    the master LP in place of its block's `y`, and 0 for that of a repeat.
    """
    master = blocks.master
    # `master.patterns` has all that column generation has found, used or not.
    known = [pattern for kind, pattern in master.patterns if kind == blocks.kind]
    if not known:
        return None
    patterns = []
    usages = []
    # `master.plan()` lists the patterns in the master LP's solution, the most used first.
    for kind, pattern, usage in master.plan():
        if kind == blocks.kind:
            patterns.append(pattern)
            usages.append(usage)

    block_count = len(blocks.x_columns)
    repeat_count = max(block_count - len(patterns), 0)
    repeated_pattern = patterns[-1] if patterns else known[0]
    x = np.array(patterns[:block_count] + [repeated_pattern] * repeat_count)
    y = np.array(usages[:block_count] + [0.0] * repeat_count)
    keys = np.column_stack([x, y]) @ blocks.key
    return x[np.argsort(keys, kind="stable")]


def _required_order(
    homogeneous: sparse.csr_array, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an order of the blocks of one kind, and the key by which the model sorts them.

    Patterns that were assigned in another order would violate the model's constraints. A
    constraint `key @ block_i - key @ block_j <= 0` puts block i before block j. The first such
    constraint sets the key, and those with another key are ignored until `SolutionSearch` solves
    for the other columns. The key is all zeros if there is no such constraint.

    Args:
        homogeneous: the matrix of the constraints `A z <= 0`.
        columns: `columns[i]` has block i's `x` columns and then its `y` column.
    """
    block_count, width = columns.shape
    key = np.zeros(width)
    predecessors = graphlib.TopologicalSorter({block: () for block in range(block_count)})
    for constraint in _ordering_constraints(homogeneous, columns):
        if not key.any():
            key = constraint.on_first
        if np.allclose(constraint.on_first, key):
            predecessors.add(constraint.second, constraint.first)
        elif np.allclose(constraint.on_second, key):
            predecessors.add(constraint.first, constraint.second)
    try:
        return np.array(list(predecessors.static_order())), key
    except graphlib.CycleError:  # the keys must be equal, so no order is better than another
        return np.arange(block_count), np.zeros(width)


def _ordering_constraints(
    homogeneous: sparse.csr_array, columns: np.ndarray
) -> Iterator[_OrderingConstraint]:
    """Yield the constraints that compare two blocks by a key, and hold no other column.

    These are the ones that break symmetry, and so fix the order in which patterns are assigned.
    Each result has the two blocks' numbers, and the coefficients on each one's `(x, y)`.

    Args:
        homogeneous: the matrix of the constraints `A z <= 0`.
        columns: `columns[i]` has block i's `x` columns and then its `y` column.
    """
    _, width = columns.shape
    on_blocks = homogeneous[:, columns.ravel()]
    entry_counts = np.diff(on_blocks.indptr)
    has_no_other_column = entry_counts == np.diff(homogeneous.indptr)
    for constraint in np.flatnonzero((entry_counts > 0) & has_no_other_column):
        entries = slice(on_blocks.indptr[constraint], on_blocks.indptr[constraint + 1])
        block_of_entry, place_in_block = np.divmod(on_blocks.indices[entries], width)
        blocks, which_block = np.unique(block_of_entry, return_inverse=True)
        if len(blocks) != 2:
            continue
        values = on_blocks.data[entries]
        coefficients = np.zeros((2, width))
        coefficients[which_block, place_in_block] = values / np.abs(values).max()
        first, second = blocks
        on_first, on_second = coefficients
        if np.allclose(on_first, -on_second):
            yield _OrderingConstraint(
                first=first, second=second, on_first=on_first, on_second=on_second
            )
