"""`Snapshot`, what a cut-selection policy sees of an LP, and how to build and scale one.

A snapshot holds the LP `min c . z` with `A z >= b`, its cuts and its solution. It also holds `m`
covering rows `sum_i delta_i x_i y_i >= r` of `n` terms each, whose integer `x` are at most `u`. A
term with `u = 0` is padding. The rows' `r`, `u` and `delta` are in its `cover`, a `Cover`. The
variables `z` are called columns, and `x_columns` and `y_columns` have the column numbers of each
term's *factors* `x` and `y`. The LP's solution is `point`, and its value `bound`. Matrices are
`Entries`, in coordinate form. A *policy* is a function that chooses cuts.

The arrays are all NumPy's or all JAX's, and JAX can trace every function here. `namespace` returns
the library of an array, and `assemble` builds a dataclass without its constructor's checks.
`upper_bounds_of(cover)` is `u`, or `inf` if the rows have none, and `_weights(cover)` is `delta`.

Scaling makes a policy independent of the units of the user's model. A *unit* is what 1 in the
scaled snapshot equals in the original. A *log-magnitude* is the natural logarithm of a typical
magnitude. The method is the geometric-mean scaling of `model.prepare.scaling`, cut down to two
passes over the constraints, so that its work does not depend on the data. `Units` has a unit for
each column, for each constraint and for the objective.
"""

import dataclasses
from types import ModuleType
from typing import Any

from jaxcover.hull.cover import Cover, upper_bounds_of
from jaxcover.model.prepare.scaling import TYPICAL_X, Units
from jaxcover.support.arrays import namespace
from jaxcover.support.pytrees import ADDED_LATER, assemble, pytree
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array, ArrayLike, Float, Int

_ABSENT: Any = None  # the default of a field that the library always fills, and so is not Optional


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix in coordinate form, and so a graph's edges. A value of 0 is padding."""

    row: Int[Array, "entries"]
    column: Int[Array, "entries"]
    value: Float[Array, "entries"]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot:
    """An LP and its solution: the same in the environments, the HiGHS loop and SCIP.

    The LP is `min c . z` with `A z >= b`, `cuts z >= cut_sides` and `lower <= z <= upper`. The
    library fills every field. Those from `lower` on are None in a snapshot built without them.

    Attributes:
        c, point: `(columns,)`, the objective and the LP's solution.
        cover: the `m` covering rows, `(m, n)`.
        x_columns, y_columns: `(m, n)`, where their factors are in `point`.
        row_duals: `(m,)`, what each row's cuts add to the bound: the sum of dual times right-hand
            side.
        earlier: `(cuts, columns)`, earlier cuts scaled to length 1. Padding is zero.
        indirect_costs: `(columns,)` if no factor has a cost, and None otherwise: what a unit of
            each column costs by way of a constraint, as `y` does under `y <= M b`.
        A, b, duals: the linear constraints. One with two bounds appears twice.
        cuts, cut_sides, cut_duals: the cuts in the LP, their right-hand sides and their duals. A
            right-hand side is 1, and 0 for padding.
        cut_rows: each cut's covering row, or -1 for a cut over several rows or for padding.
        bound: the LP's value, less the problem's `offset`.
        round: how many rounds of cuts came before. In SCIP it starts again at a restart.
    """

    c: Float[Array, "columns"]
    point: Float[Array, "columns"]
    cover: Cover
    x_columns: Int[Array, "m n"]
    y_columns: Int[Array, "m n"]
    row_duals: Float[Array, "m"]
    earlier: Float[Array, "earlier columns"]
    indirect_costs: Float[Array, "columns"] | None = None
    lower: Float[Array, "columns"] = _ABSENT
    upper: Float[Array, "columns"] = _ABSENT
    A: Entries = _ABSENT
    b: Float[Array, "constraints"] = _ABSENT
    duals: Float[Array, "constraints"] = _ABSENT
    cuts: Entries = _ABSENT
    cut_sides: Float[Array, "cuts"] = _ABSENT
    cut_duals: Float[Array, "cuts"] = _ABSENT
    cut_rows: Int[Array, "cuts"] = _ABSENT
    bound: Float[Array, ""] = _ABSENT
    round: Int[Array, ""] = dataclasses.field(default=_ABSENT, metadata=ADDED_LATER)


def unsolved_snapshot(
    *,
    c: Array,
    A: Entries,
    b: Array,
    lower: Array,
    upper: Array,
    cover: Cover,
    x_columns: Array,
    y_columns: Array,
) -> Snapshot:
    """Return the snapshot of a model before its first LP: no cuts, and a solution of all zeros.

    It holds all that never changes, and later snapshots are copies with a solution and cuts filled
    in. Those include `row_duals`, the sum of dual times right-hand side over each row's cuts, and
    `earlier`, the coefficients of previous cuts, scaled to length 1. `cut_sides` and `cut_rows` are
    each cut's right-hand side and covering row.
    """
    xp = namespace(c)
    no_values = c[:0]
    no_indices = xp.zeros(0, "int32")
    return Snapshot(
        c=c,
        point=xp.zeros_like(c),
        cover=cover,
        x_columns=x_columns,
        y_columns=y_columns,
        row_duals=xp.zeros_like(cover.r),
        earlier=c[None][:0],  # of shape (0, columns)
        lower=lower,
        upper=upper,
        A=A,
        b=b,
        duals=xp.zeros_like(b),
        cuts=Entries(row=no_indices, column=no_indices, value=no_values),
        cut_sides=no_values,
        cut_duals=no_values,
        cut_rows=no_indices,
        bound=xp.zeros((), c.dtype),
    )


def snapshot_of_instance(instance: Any, xp: ModuleType) -> Snapshot:
    """Return the snapshot of a `learn.Instance` before its first LP.

    An instance is the form of a model on which policies are trained, with a dense `A` and lower
    bounds of 0. This lets code that is written for snapshots take one too. The arrays are those of
    `xp`, NumPy or `jax.numpy`, in that library's default float. Every entry of `A` is listed, zeros
    too, so that no shape depends on the data.
    """
    c = xp.asarray(instance.c, float)
    A = xp.asarray(instance.A, float)
    x_columns = xp.asarray(instance.x_columns, "int32")
    m, n = x_columns.shape

    def broadcast(value: ArrayLike, shape: tuple[int, ...]) -> Array:
        return xp.broadcast_to(xp.asarray(value, float), shape)

    cover = assemble(
        Cover,
        r=broadcast(instance.cover.r, (m,)),
        u=broadcast(upper_bounds_of(instance.cover), (m, n)),
        delta=broadcast(_weights(instance.cover), (m, n)),
    )
    row, column = xp.indices(A.shape, "int32")
    return unsolved_snapshot(
        c=c,
        A=Entries(row=row.ravel(), column=column.ravel(), value=A.ravel()),
        b=xp.asarray(instance.b, float),
        lower=xp.zeros_like(c),
        upper=xp.asarray(instance.upper, float),
        cover=cover,
        x_columns=x_columns,
        y_columns=xp.asarray(instance.y_columns, "int32"),
    )


def scaling_units_of(lp: Snapshot, typical_x: Array | None = None) -> Units:
    """Choose the units in which a snapshot's numbers are near 1.

    An `x` keeps the unit 1, and a `y` gets about the value that satisfies its rows. Any other
    column gets the value at which its summands `a_j z_j` are as large as those of the `x` and `y`
    in its constraints. The unit of a constraint, and of the objective, is then the geometric mean
    of its summands' magnitudes.

    Args:
        typical_x: `(m, n)`, how large to take each `x` to be in its row, constraints and costs.
    """
    xp = namespace(lp.c)
    A = lp.A
    columns = len(lp.c)
    constraints = len(lp.b)
    # The log-magnitudes of the factors' columns, and masks of the `x` and of all factors.
    logs, is_x, is_factor = _factor_log_magnitudes(lp, typical_x)

    # The factors give their constraints a magnitude, and those give one to their other columns.
    # `_masked_mean_by(group, values, mask, n)` gives each group's mean, and whether it has one.
    is_entry = A.value != 0
    entry_logs = _log_magnitude(A.value)
    constraint_logs, has_factor = _masked_mean_by(
        A.row, entry_logs + logs[A.column], is_entry & is_factor[A.column], constraints
    )
    logs_from_constraints, _ = _masked_mean_by(
        A.column, constraint_logs[A.row] - entry_logs, is_entry & has_factor[A.row], columns
    )
    logs = xp.where(is_factor, logs, logs_from_constraints)

    constraint_logs, _ = _masked_mean_by(A.row, entry_logs + logs[A.column], is_entry, constraints)
    has_variable_cost = (lp.c != 0) & (lp.lower < lp.upper)
    one_group = xp.zeros(columns, "int32")
    objective_log, _ = _masked_mean_by(one_group, _log_magnitude(lp.c) + logs, has_variable_cost, 1)
    return Units(
        columns=xp.exp(xp.where(is_x, 0, logs)),
        constraints=xp.exp(constraint_logs),
        cost=xp.exp(objective_log[0]),
    )


def _factor_log_magnitudes(lp: Snapshot, typical_x: Array | None) -> tuple[Array, Array, Array]:
    """Return the log-magnitude of each column that is a factor of a term, and 0 for any other.

    The scaling starts from these, and derives all others from them. `typical_x` is a guess at each
    term's `x`. An `x` gets `log(typical_x)`, and a `y` gets `log(r / (typical_x delta))`, as means
    over their terms. With no guess, an `x` gets 0 and a `y` gets `log(r / (2 u delta))`, for half
    the value that satisfies the row at `x = u`. There `u` is capped at `TYPICAL_X`, which is 100.

    Returns:
        The log-magnitudes, a mask of the columns that are an `x`, and one of those that are any
        factor.
    """
    xp = namespace(lp.c)
    u = upper_bounds_of(lp.cover)
    is_term = u > 0
    assumed_x = 2 * xp.clip(u, 1, TYPICAL_X) if typical_x is None else typical_x
    y_log_per_term = xp.log(lp.cover.r[:, None] / (assumed_x * _weights(lp.cover)))
    x_log_per_term = xp.zeros_like(y_log_per_term) if typical_x is None else xp.log(typical_x)
    x_logs, is_x = _masked_mean_by(lp.x_columns, x_log_per_term, is_term, len(lp.c))
    y_logs, is_y = _masked_mean_by(lp.y_columns, y_log_per_term, is_term, len(lp.c))
    return xp.where(is_x, x_logs, y_logs), is_x, is_x | is_y


def scale_snapshot(lp: Snapshot, units: Units) -> Snapshot:
    """Return the same LP and solution in these units, as a network's input.

    Cuts keep their right-hand sides, and a `y`'s unit goes into its terms' `delta`. `row_duals`,
    the sums of dual times right-hand side over each row's cuts, scale like the objective.

    Three fields are left out: `earlier`, the normals of previous cuts; `indirect_costs`, what a
    column costs by forcing up another, as `y` does under `y <= M b` if `b` has a cost; and `round`,
    the number of separation rounds so far. `_ABSENT` is None.
    """

    def scale_matrix(entries: Entries, row_units: Array | float) -> Entries:
        """Multiply each entry by its column's unit, and divide it by its matrix row's."""
        values = entries.value * units.columns[entries.column] / row_units
        return Entries(row=entries.row, column=entries.column, value=values)

    delta = _weights(lp.cover) * units.columns[lp.y_columns]
    cover_fields = vars(lp.cover) | {"delta": delta}
    return dataclasses.replace(
        lp,
        c=lp.c * units.columns / units.cost,
        point=lp.point / units.columns,
        cover=assemble(Cover, **cover_fields),
        row_duals=lp.row_duals / units.cost,
        earlier=lp.earlier[:0],
        indirect_costs=None,
        round=_ABSENT,
        lower=lp.lower / units.columns,
        upper=lp.upper / units.columns,
        A=scale_matrix(lp.A, units.constraints[lp.A.row]),
        b=lp.b / units.constraints,
        duals=lp.duals * units.constraints / units.cost,
        cuts=scale_matrix(lp.cuts, 1.0),
        cut_duals=lp.cut_duals / units.cost,
        bound=lp.bound / units.cost,
    )


def _weights(cover: Cover) -> Array | float:
    """Return the terms' coefficients `delta`, which are 1 if the rows have none.

    The scaling can then treat weighted and unweighted rows alike.
    """
    return 1.0 if cover.delta is None else cover.delta


def _log_magnitude(values: Array) -> Array:
    """Return `log(|values|)`, with 0 in place of the `-inf` that a zero would give.

    Callers mask the zeros out. A finite value keeps NaN out of their arithmetic.
    """
    xp = namespace(values)
    return xp.log(xp.where(values == 0, 1, xp.abs(values)))


def _masked_mean_by(
    group: Array, values: Array, is_counted: Array, groups: int
) -> tuple[Array, Array]:
    """Return the mean of the counted values with each group number, and which groups have any.

    A group with none gets the mean 0. The groups are numbered from 0 to `groups - 1`, such as the
    constraints over whose entries the scaling averages. A mask keeps the shapes fixed for JAX, as
    indexing would not.
    """
    xp = namespace(values)
    counts = sum_by(group, is_counted.astype(values.dtype), groups)
    totals = sum_by(group, xp.where(is_counted, values, 0), groups)
    return totals / xp.maximum(counts, 1), counts > 0
