"""Build the LP of a cutting-plane episode from an instance, and show it as a `Snapshot`.

In an *episode* of a reinforcement-learning environment, an agent adds cuts to the LP of an
`Instance`. That is a small dense model with linear constraints, and `m` covering rows
`sum_i delta_i x_i y_i >= r` of `n` terms, with `x <= u`. Its `cover` holds the rows' data, and
`x_columns` and `y_columns` each term's columns. A cut of one row is `a . x + b . y >= 1`. A *joint*
cut may have terms of all rows.

The LP is `min c . z` subject to `A z >= b` and `0 <= z <= upper`. Under `jit` its shape is fixed,
so `A` has the instance's constraints and then a fixed number of *slots* for cuts. The first `m`
hold `sum x >= 1`, and the last may be for joint cuts. An empty slot reads `0 >= 0`. A slot's
*owner* is the covering row that its cut comes from. Slots for joint cuts have no owner.

Data is rounded in the direction that relaxes the LP, so that a bound on the LP holds for the
instance. Since `z >= 0`, that is down for `c` and `b`, and up for `A` and `upper`.

A simplex `Basis` has the numbers of the `tight` constraints, their `duals`, and the solution `z`.
Those numbers count the columns' bounds first, and then `A`. A `Snapshot` is the record of a model,
its cuts and its LP's solution `point`, from which an agent's features are made. Its matrices are
`Entries`, in coordinate form.

The environments use this module, and so does `lp_bound`, which gives users the LP's bound as a
differentiable function of the cuts.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcover.hull.cover import Cover, scaled_terms, upper_bounds_of
from jaxcover.learn.data.instances import Instance, check_lp_size
from jaxcover.learn.lp import simplex
from jaxcover.learn.lp.simplex import LP, Basis
from jaxcover.observe.snapshot import Entries, Snapshot, snapshot_of_instance
from jaxcover.support import types
from jaxcover.support.arrays import as_array, is_jax, namespace
from jaxcover.support.pytrees import assemble

_NO_OWNER = -1


# From an instance to its LP


def normalize_instance(instance: Instance, n: int, m: int, slots: int) -> Instance:
    """Return the instance in JAX's default float, with its rows' data broadcast to full shape.

    All episodes then have the same shapes and dtypes, and share their compiled programs. This
    raises a ValueError if an array has the wrong shape, or if the LP with these slots has more
    columns or constraints than we allow in a dense matrix. The error names the generator, which is
    the function that made the instance.
    """
    columns = len(instance.c)
    expected_shapes = {
        "x_columns": (m, n),
        "y_columns": (m, n),
        "upper": (columns,),
        "A": (len(instance.b), columns),
    }
    for name, expected in expected_shapes.items():
        found = jnp.shape(getattr(instance, name))
        if found != expected:
            raise ValueError(f"the generator's {name} must have shape {expected}, not {found}")
    check_lp_size(columns, len(instance.b) + slots)

    def broadcast(value: types.Array | None, shape: tuple[int, ...]) -> Array | None:
        return None if value is None else jnp.broadcast_to(jnp.asarray(value, float), shape)

    # `assemble` builds the dataclass without running its constructor's checks.
    # `upper_bounds_of` returns the cover's `u`, or inf if that is None.
    cover = assemble(
        Cover,
        r=broadcast(instance.cover.r, (m,)),
        u=broadcast(upper_bounds_of(instance.cover), (m, n)),
        delta=broadcast(instance.cover.delta, (m, n)),
    )
    return dataclasses.replace(
        round_outwards(instance),
        cover=cover,
        x_columns=jnp.asarray(instance.x_columns, "int32"),
        y_columns=jnp.asarray(instance.y_columns, "int32"),
        # Indirect costs estimate what a column costs by forcing others up, as `y` does in
        # `y <= M * indicator`. If no `x` or `y` has a cost of its own, they replace `c` in an
        # agent's features. Otherwise they are None.
        indirect_costs=broadcast(instance.indirect_costs, (columns,)),
    )


def round_outwards(instance: Instance) -> Instance:
    """Return the instance with its LP's data in JAX's default float, rounded to relax the LP.

    The default may be float32, and a bound on the rounded LP must still hold for the instance.
    """
    return dataclasses.replace(
        instance,
        c=round_towards(instance.c, -np.inf),
        b=round_towards(instance.b, -np.inf),
        A=round_towards(instance.A, np.inf),
        upper=round_towards(instance.upper, np.inf),
    )


def round_towards(value: types.ArrayLike, direction: float) -> Array:
    """Return the value in JAX's default float, rounded towards `direction`, which is `±inf`.

    A cast to the nearest float32 could tighten the LP, and so spoil its bound. A JAX array is
    simply cast all the same: only NumPy and Python data is rounded towards `direction`.
    """
    # Convert to an array of real numbers. The string is the value's name in an error message.
    array = as_array("the generator's data", value)
    if is_jax(array):
        return jnp.asarray(array, float)
    exact = np.asarray(array, float)
    nearest = exact.astype(jax.dtypes.canonicalize_dtype(float))
    is_on_wrong_side = nearest < exact if direction > 0 else nearest > exact
    next_float = np.nextafter(nearest, nearest.dtype.type(direction))
    return jnp.asarray(np.where(is_on_wrong_side, next_float, nearest))


def build_first_lp(instance: Instance, empty_slots: int) -> LP:
    """Return the LP with the cut `sum x >= 1` for each row, followed by so many empty slots.

    Every episode starts from this LP. Those cuts are valid, since some integer `x` of a row must be
    positive. They leave out any `x` whose bound `u` is 0. A row with invalid data gets `0 >= 0`
    instead. The cover's `r` must already be broadcast to shape `(m,)`, and its `u` to `(m, n)`.
    """
    # `scaled_terms` returns each term's `delta / r`, its `u`, and whether its data is valid: `u` is
    # an integer >= 0 or inf, and `r`, `delta` and `delta / r` are positive and far from overflow
    # and underflow.
    _, u, is_usable_term = scaled_terms(instance.cover)
    right_hand_sides = jnp.all(is_usable_term, axis=1).astype(u.dtype)  # 1, or 0 for no cut
    x_coefficients = jnp.where(u > 0, right_hand_sides[:, None], 0)
    # `dense_cuts` spreads each cut's `n` coefficients over all the LP's columns. Its last argument
    # is for the coefficients of `y`, and None means that they are all 0.
    A = jnp.concatenate([instance.A, dense_cuts(instance, x_coefficients, None)])
    b = jnp.concatenate([instance.b, right_hand_sides])
    return LP(
        c=jnp.asarray(instance.c),
        A=jnp.pad(A, ((0, empty_slots), (0, 0))),
        b=jnp.pad(b, (0, empty_slots)),
        upper=jnp.asarray(instance.upper),
    )


def dense_cuts(
    instance: Instance, a: types.Array, b: types.Array | None, row: Array | slice = slice(None)
) -> Array:
    """Return the coefficients of cuts `a . x + b . y` over all the LP's columns.

    Given the index of a covering `row`, `a` and `b` have shape `(n,)` and give one cut. Otherwise
    they have shape `(m, n)` and give one for each row. A `b` of None stands for zeros. The LP's
    matrix is dense, so a cut must be spread out like this before it can be added.
    """
    term_columns = jnp.asarray(instance.x_columns)[row]
    values = a
    if b is not None:
        term_columns = jnp.concatenate([term_columns, instance.y_columns[row]], axis=-1)
        values = jnp.concatenate([a, b], axis=-1)
    all_columns = np.arange(len(instance.c), dtype="int32")
    is_same_column = term_columns[..., None, :] == all_columns[:, None]
    summands = jnp.where(is_same_column, values[..., None, :], 0)
    coefficients = jnp.sum(summands, axis=-1)

    # A column in several terms gets a sum, which may have rounded down. Raise it to stay valid.
    counts = jnp.count_nonzero(summands, axis=-1).astype(a.dtype)
    margins = counts * jnp.finfo(coefficients.dtype).eps * jnp.abs(coefficients)
    return coefficients + jnp.where(counts > 1, margins, 0)


# From the LP to what an agent sees


def take_snapshot(
    instance: Instance, lp: LP, basis: Basis, owners: Array, bound: Array
) -> Snapshot:
    """Return the LP and the solution in its simplex `basis` as a `Snapshot`, with no derivative.

    `owners` has the owner of each slot that has one, and `bound` is a lower bound on the LP's value
    that holds despite rounding. In the result, `duals` are the linear constraints', `cut_sides` the
    cuts' right-hand sides, `cut_rows` their owners or -1, and `row_duals` the sum of the duals of
    each covering row's cuts.
    """
    instance, lp, basis, bound = jax.lax.stop_gradient((instance, lp, basis, bound))
    first_slot = len(instance.b)
    model = snapshot_of_instance(instance, jnp)  # with no cuts and no solution yet
    cuts = lp.A[first_slot:]
    cut_sides = lp.b[first_slot:]
    duals = simplex.duals_of_a(lp, basis)  # one for each constraint of `A z >= b`
    squared_norms = jnp.sum(cuts**2, axis=1, keepdims=True)
    joint_slots = len(cut_sides) - len(owners)
    owner_of_each_slot = jnp.pad(owners, (0, joint_slots), constant_values=_NO_OWNER)
    return dataclasses.replace(
        model,
        point=basis.z,
        cover=instance.cover,
        row_duals=_sum_duals_by_row(instance, basis, owner_of_each_slot),
        # The cuts added so far, at unit norm, for features that compare a new cut with them.
        earlier=cuts / jnp.sqrt(jnp.where(squared_norms > 0, squared_norms, 1)),
        # Optional estimates of what each column costs by forcing other columns up.
        indirect_costs=instance.indirect_costs,
        duals=duals[:first_slot],
        cuts=_sparse_cuts(model, cuts, owners),
        cut_sides=cut_sides,
        cut_duals=duals[first_slot:],
        cut_rows=jnp.where(cut_sides > 0, owner_of_each_slot, _NO_OWNER),
        bound=bound,
    )


def _sum_duals_by_row(instance: Instance, basis: Basis, owner_of_each_slot: Array) -> Array:
    """Return for each covering row the sum of its cuts' duals, their part of the dual objective.

    Only the constraints that are tight in the simplex basis have duals. Going through those is less
    work than going through the slots. An agent gets the sums as a feature.
    """
    # Constraints are numbered: two bounds per column, the instance's constraints, then the slots.
    number_of_first_slot = simplex.first_constraint_of_a(len(instance.c)) + len(instance.b)
    slots = basis.tight - number_of_first_slot  # negative for a tight constraint that is no cut
    owners = jnp.where(slots >= 0, owner_of_each_slot[jnp.maximum(slots, 0)], _NO_OWNER)
    rows = np.arange(len(instance.x_columns), dtype="int32")
    is_owner = rows[:, None] == owners[None]
    return jnp.sum(jnp.where(is_owner, basis.duals[None], 0), axis=1)


def _sparse_cuts(model: Snapshot, cuts: Array, owners: Array) -> Entries:
    """Return the dense cuts in all slots as a sparse matrix with a fixed number of entries.

    A slot with an owner has an entry for each `x` and `y` of that row. A column that occurs in the
    row twice has its coefficient at the first, and 0 at the second. A slot for a joint cut has an
    entry for every column. A snapshot lists its cuts in this form, which gives a graph network its
    edges. `model` is the instance's snapshot. `owners` has the owner of each slot but those for
    joint cuts, which come last.
    """
    row_cuts = cuts[: len(owners)]
    joint_cuts = cuts[len(owners) :]
    columns_by_row = jnp.concatenate([model.x_columns, model.y_columns], axis=1)
    entries_per_cut = columns_by_row.shape[1]
    is_earlier = np.tri(entries_per_cut, k=-1, dtype=bool)
    is_same_column = columns_by_row[:, :, None] == columns_by_row[:, None, :]
    is_repeat = jnp.any(is_same_column & is_earlier, axis=-1)

    columns = columns_by_row[owners]
    values = jnp.where(is_repeat[owners], 0, jnp.take_along_axis(row_cuts, columns, axis=1))
    slots = np.arange(len(owners), dtype="int32").repeat(entries_per_cut)
    if not len(joint_cuts):
        return Entries(row=jnp.asarray(slots), column=columns.ravel(), value=values.ravel())

    joint_slots, joint_columns = np.indices(joint_cuts.shape, "int32")
    # With explicit sharding, JAX cannot append a constant to an array that `vmap` has batched. So
    # pad and add.
    columns_in_front = jnp.pad(columns.ravel(), (0, joint_cuts.size))
    joint_columns_behind = np.pad(joint_columns.ravel(), (len(slots), 0))
    return Entries(
        row=jnp.append(slots, len(owners) + joint_slots),
        column=columns_in_front + joint_columns_behind,
        value=jnp.append(values, joint_cuts),
    )


def denoised_factors(snapshot: Snapshot) -> tuple[Array, Array]:
    """Return each term's `x` and `y` at the LP's solution, without the simplex method's noise.

    A value within the simplex's tolerance of 0 becomes 0, and `x` is clipped to `u`. Cuts are
    separated at these values, so that rounding noise does not decide which are chosen.
    """
    xp = namespace(snapshot.point)  # NumPy or `jax.numpy`, whichever the array belongs to
    tolerance = simplex.feasibility_tolerance(snapshot.point.dtype)
    point = xp.where(snapshot.point > tolerance, snapshot.point, 0)
    x = xp.minimum(point[snapshot.x_columns], upper_bounds_of(snapshot.cover))
    return x, point[snapshot.y_columns]


def violation_tolerance(dtype: jnp.dtype) -> float:
    """Return the violation above which a cut counts as violated.

    It is well above the simplex's tolerance, so that a cut that is in the LP never counts.
    """
    return max(25 * simplex.feasibility_tolerance(dtype), 1e-7)


def monotone_bound(new_bound: Array, old_bound: Array) -> Array:
    """Return the larger of the LP's bounds after and before a step, with the new one's derivative.

    Cuts cannot lower the LP's value, but rounding can make the new lower bound on it a little less
    than the old. The agent's reward is the bound's gain, which must not be negative, and training
    needs its derivative.
    """
    larger = jax.lax.stop_gradient(jnp.maximum(new_bound, old_bound))
    return larger + _zero_with_derivative_of(new_bound)


@jax.custom_jvp
def _zero_with_derivative_of(value: Array) -> Array:
    """Return 0, but let it have the derivative of `value`.

    Adding this to a constant gives it that derivative and leaves its value exact. A custom rule
    passes the tangent through.
    """
    return jnp.zeros_like(value)


_zero_with_derivative_of.defjvps(lambda change, *_: change)
