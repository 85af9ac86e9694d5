"""What a cut-selection policy sees of an LP."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxcover.hull.cover import Cover
from jaxcover.model.batch import Batch
from jaxcover.model.cuts import Cuts
from jaxcover.model.problem import Problem
from jaxcover.model.rows import flat
from jaxcover.model.tightening import one_sided
from jaxcover.support.pytrees import pytree
from jaxcover.support.types import Array, ArrayLike, Float, Int

MEMORY = 32
"""How many earlier cuts a policy is shown outside `CutEnv`."""


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot:
    """An LP and its solution: the same in `CutEnv`, the HiGHS loop and SCIP.

    Attributes:
        c, point: `(columns,)`, the objective and the LP's solution.
        cover: the `m` covering rows, `(m, n)`.
        x_columns, y_columns: `(m, n)`, where their factors are in `point`.
        row_duals: `(m,)`, what each row's cuts add to the bound: the sum of dual times right side.
        earlier: `(cuts, columns)`, earlier cuts scaled to length 1. Unused places are zero.
        indirect_costs: `(columns,)` if no factor has a cost, and None otherwise: what a unit of
            each column costs by way of a constraint, as `y` does under `y <= M b`.
    """

    c: Float[Array, "columns"]
    point: Float[Array, "columns"]
    cover: Cover
    x_columns: Int[Array, "m n"]
    y_columns: Int[Array, "m n"]
    row_duals: Float[Array, "m"]
    earlier: Float[Array, "cuts columns"]
    indirect_costs: Float[Array, "columns"] | None = None


Selector = Callable[[Snapshot], tuple[Int[ArrayLike, "cuts"], Int[ArrayLike, "cuts n"]]]
"""Names facets to add: `(cuts,)` row numbers and their `(cuts, n)` indices `k`."""


def indirect_costs(problem: Problem) -> np.ndarray | None:
    """`Snapshot.indirect_costs`: the dearest of a column's constraints, each at its cheapest."""
    rows = flat(problem.rows)
    if problem.c[rows.x].any() or problem.c[rows.y].any():
        return None
    A, b = one_sided(problem)
    row, cost = np.repeat(np.arange(len(b)), np.diff(A.indptr)), problem.c[A.indices]
    makes_room = (A.data < 0) & (cost > 0)
    price, costs = np.full(len(b), np.inf), np.zeros(len(problem.c))
    np.minimum.at(price, row[makes_room], cost[makes_room] / -A.data[makes_room])
    np.maximum.at(costs, A.indices, A.data * np.where(price < np.inf, price, 0)[row])
    return costs


def selected_indices(
    select: Selector,
    batch: Batch,
    problem: Problem,
    point: np.ndarray,
    row_duals: np.ndarray,
    added: Cuts,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and indices that `select` names. We build the cuts from them, so they are valid."""
    recent = added.A[-MEMORY:].toarray()
    earlier = np.zeros((MEMORY, len(point)))
    earlier[: len(recent)] = recent / np.linalg.norm(recent, axis=1, keepdims=True).clip(1e-300)
    rows_seen = batch.cover, batch.x, batch.y, row_duals
    chosen = select(Snapshot(problem.c, point, *rows_seen, earlier, indirect_costs(problem)))
    rows, k = np.asarray(chosen[0], int), np.asarray(chosen[1])
    if rows.ndim != 1 or np.any((rows < 0) | (rows >= len(batch.x))):
        raise ValueError(f"select must return row numbers from 0 to {len(batch.x) - 1}, not {rows}")
    return rows, k.reshape(len(rows), batch.x.shape[1])
