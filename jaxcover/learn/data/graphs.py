"""Describe an LP as a graph for a graph neural network, in NumPy or JAX alike.

This extends the usual bipartite graph of columns and constraints by two kinds of node: the cuts in
the LP, and the *terms*, or products, of the covering rows `sum_i delta_i x_i y_i >= r`, in which
`x <= u`. A term with `u = 0` is padding. Each kind of node has a *table* with one line of features
for each node, and `GRAPH_FEATURES` names them. A `Graph` holds the four tables, and the LP for its
edges. A row's *dual* is what its cuts add to the LP's bound.

A `Snapshot` records the LP `min c . z` with `A z >= b`, `cuts z >= cut_sides` and bounds, its
solution `point` and its duals. Its matrices are `Entries`, in coordinate form. Its `cover` holds
the rows' data, and `x_columns` and `y_columns` each term's columns. `lp` is a snapshot that has
been scaled, so that the features do not depend on the units of the costs, the constraints or `y`.
`namespace(array)` is NumPy or `jax.numpy`, whichever the array belongs to.
`sum_by(groups, values, count)` sums the values of each of `count` groups.

`graph` is what an agent observes by default in the reinforcement-learning environment `RoundEnv`,
and when its network chooses cuts for a real solver.
"""

import dataclasses
from typing import Any

from jaxcover.hull.cover import upper_bounds_of
from jaxcover.observe.snapshot import Entries, Snapshot, scale_snapshot, scaling_units_of
from jaxcover.support.arrays import namespace
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array, Float

GRAPH_FEATURES = {
    "columns": ("cost", "lower", "upper", "bounded", "is_x", "is_y", "value", "reduced_cost"),
    "constraints": ("side", "length", "slack", "dual"),
    "cuts": ("present", "single_row", "length", "slack", "dual"),
    "terms": ("present", "need", "u", "bounded", "x_cost", "y_cost", "x", "y", "row_dual"),
}
"""The last axis of each of a `Graph`'s tables.

`bounded` says whether there is an upper bound, `side` is the right-hand side, and `length` the
Euclidean norm of the coefficients. `single_row` says whether a cut is not over several rows, and
`need` is `r / delta`. Each feature is passed through `asinh`, and an infinite one is 0. Padding is
all zeros.
"""


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Four tables of node features, and the LP that holds the edges. A pytree.

    The LP is scaled, so nothing changes with the units of the costs, the constraints or `y`.

    Attributes:
        columns, constraints, cuts, terms: the features that `GRAPH_FEATURES` names.
        lp: `lp.A` and `lp.cuts` are the edges from constraints and cuts to columns.
            `lp.x_columns` and `lp.y_columns` are those from terms to columns, and `lp.cut_rows`
            those from cuts to rows of terms.
    """

    columns: Float[Array, "columns 8"]
    constraints: Float[Array, "constraints 4"]
    cuts: Float[Array, "cuts 5"]
    terms: Float[Array, "m n 9"]
    lp: Snapshot


def graph(snapshot: Snapshot, candidates: Any = None) -> Graph:
    """Return the graph of the snapshot's LP, after scaling the LP so that its numbers are near 1.

    `candidates` is ignored. It is there so that this function can also make the observations of
    `CutEnv`, the environment that passes its candidate cuts along with the snapshot.
    """
    if snapshot.A is None:
        raise ValueError("the snapshot has no A: take one from an environment or from `select`")
    lp = scale_snapshot(snapshot, scaling_units_of(snapshot))
    return Graph(
        columns=_column_table(lp),
        constraints=_constraint_table(lp),
        cuts=_cut_table(lp),
        terms=_term_table(lp),
        lp=lp,
    )


def _column_table(lp: Snapshot) -> Array:
    """Return each column's cost, bounds, value, reduced cost, and whether it is an `x` or `y`."""
    xp = namespace(lp.c)
    columns = len(lp.c)
    is_not_padding = (upper_bounds_of(lp.cover) > 0).astype(lp.c.dtype)
    is_x = sum_by(lp.x_columns, is_not_padding, columns) > 0
    is_y = sum_by(lp.y_columns, is_not_padding, columns) > 0
    reduced_costs = lp.c - _transposed_product(lp.A, lp.duals, columns)
    reduced_costs = reduced_costs - _transposed_product(lp.cuts, lp.cut_duals, columns)
    return _build_table(
        "columns",
        cost=lp.c,
        lower=lp.lower,
        upper=lp.upper,
        bounded=xp.isfinite(lp.upper),
        is_x=is_x,
        is_y=is_y,
        value=lp.point,
        reduced_cost=reduced_costs,
    )


def _constraint_table(lp: Snapshot) -> Array:
    """Return each linear constraint's right-hand `side`, norm (`length`), slack and dual."""
    norms, slacks = _norms_and_slacks(lp.A, lp.b, lp.point)
    return _build_table("constraints", side=lp.b, length=norms, slack=slacks, dual=lp.duals)


def _cut_table(lp: Snapshot) -> Array:
    """Return the table of the cuts' nodes, in which `length` is the norm of a cut's coefficients.

    Under `jit` the cuts are padded to a fixed number. Padding has no coefficients, and is not
    `present`. `cut_rows` is the covering row that each cut was derived from, or -1 for a cut from
    several rows and for padding.
    """
    norms, slacks = _norms_and_slacks(lp.cuts, lp.cut_sides, lp.point)
    return _build_table(
        "cuts",
        present=norms > 0,
        single_row=lp.cut_rows >= 0,
        length=norms,
        slack=slacks,
        dual=lp.cut_duals,
    )


def _term_table(lp: Snapshot) -> Array:
    """Return each term's bound `u`, its row's dual, and the costs and values of its `x` and `y`.

    A term's `need` is the value of `x y` at which it satisfies its row alone. `present` is false
    for padding, whose features are all zero.
    """
    xp = namespace(lp.c)
    u = upper_bounds_of(lp.cover)
    assert lp.cover.delta is not None  # Scaling has multiplied it by the scale of each `y`.
    table = _build_table(
        "terms",
        present=u > 0,
        need=lp.cover.r[:, None] / lp.cover.delta,
        u=u,
        bounded=xp.isfinite(u),
        x_cost=lp.c[lp.x_columns],
        y_cost=lp.c[lp.y_columns],
        x=lp.point[lp.x_columns],
        y=lp.point[lp.y_columns],
        row_dual=lp.row_duals[:, None],
    )
    return xp.where((u > 0)[..., None], table, 0)


def _build_table(node_kind: str, **features: Array) -> Array:
    """Stack one kind of node's features along a last axis, in the order of `GRAPH_FEATURES`.

    Each value goes through `asinh`, so that a network's inputs grow only logarithmically, and an
    infinite one becomes 0. `node_kind` is the table's name, such as "columns".
    """
    ordered = [features[name] for name in GRAPH_FEATURES[node_kind]]
    xp = namespace(*ordered)
    dtype = next(feature.dtype for feature in ordered if feature.dtype.kind == "f")
    as_floats = [feature.astype(dtype) for feature in ordered]
    table = xp.stack(xp.broadcast_arrays(*as_floats), axis=-1)
    return xp.arcsinh(xp.where(xp.isfinite(table), table, 0))


def _transposed_product(matrix: Entries, duals: Array, columns: int) -> Array:
    """Return `matrix.T @ duals`, which is what these constraints take off each column's cost.

    The columns' table needs it for the reduced costs.
    """
    return sum_by(matrix.column, matrix.value * duals[matrix.row], columns)


def _norms_and_slacks(
    matrix: Entries, right_hand_sides: Array, point: Array
) -> tuple[Array, Array]:
    """Return the Euclidean norm and the slack of each of `matrix @ point >= right_hand_sides`.

    The tables of the constraints and of the cuts both have these two features.
    """
    count = len(right_hand_sides)
    squared_norms = sum_by(matrix.row, matrix.value**2, count)
    activities = sum_by(matrix.row, matrix.value * point[matrix.column], count)
    return namespace(point).sqrt(squared_norms), activities - right_hand_sides
