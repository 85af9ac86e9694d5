"""Give each block one of the patterns that a master LP uses. In cutting stock that is optimal."""

from collections.abc import Iterator

import numpy as np

from jaxcover.model.prepare.tightening import one_sided
from jaxcover.model.problem import Problem
from jaxcover.relax.aggregate.blocks import Group
from jaxcover.relax.aggregate.columns import ColumnGeneration

Masters = list[tuple[Group, ColumnGeneration]]


def in_turn(masters: Masters, columns: int, *, ordered: bool) -> Iterator[np.ndarray]:
    """The most used pattern goes to the first block and, if `ordered`, then to the last.

    Columns that get no value are NaN.
    """
    if not masters:
        return
    directions = (False, True) if ordered else (False,)
    for backwards in directions:
        plan = np.full(columns, np.nan)
        for group, master in masters:
            _place(group, master, plan, backwards=backwards)
        yield plan


def _place(group: Group, master: ColumnGeneration, point: np.ndarray, *, backwards: bool) -> None:
    """Write the patterns in use into `point`. Spare blocks repeat the least used one."""
    plan = master.plan()
    for kind in range(len(group.blocks)):
        patterns = [x for c, x, _ in plan if c == kind]
        patterns = patterns or [x for c, x in master.patterns if c == kind][:1]
        members = np.flatnonzero((group.kind == kind) & bool(patterns))
        for order, i in enumerate(members[::-1] if backwards else members):
            point[group.x[i]] = patterns[min(order, len(patterns) - 1)]


def is_ordered(problem: Problem, group: Group) -> bool:
    """Whether some constraint weighs one block's columns up and another's down."""
    block = np.full(len(problem.c), -1)
    for i, (x, y) in enumerate(zip(group.x, group.y, strict=True)):
        block[x] = block[y] = i
    entries = one_sided(problem)[0].tocoo()
    inside = block[entries.col] >= 0
    row, owner, value = entries.row[inside], block[entries.col[inside]], entries.data[inside]
    linking = np.bincount(np.unique([row, owner], axis=1)[0]) > 1
    ups, downs = np.bincount(row, value > 0), np.bincount(row, value < 0)
    return bool(np.any(linking & (ups > 0) & (downs > 0)))
