"""The joint cut: one valid inequality over all covering rows, for NumPy and JAX alike.

A *row* is the constraint `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, and
integer `x <= u`. Each product is a *term*. Its *need* is `r / delta`, the `x y` at which it alone
satisfies the row. An *RLT constraint*, from the reformulation-linearisation technique, is a
knapsack `alpha . x <= capacity`, over `x` that all multiply one `y`, times that `y`.

Give each term costs `a, b >= 0`, and each RLT constraint a multiplier `pi >= 0`. Dualising the RLT
constraints and minimising over each row by itself then gives

    sum_terms (a x + b y) + sum_rlt pi capacity y
        >= sum_rows min_terms [min_k (a k + b need / k) + sum_rlt pi alpha need],

where `k` runs over the values of `x` from 1 to `u`. With the best `a`, `b` and `pi`, this one cut
gives the bound of the LP with all RLT constraints, with no new column. A *policy*, a function that
chooses cuts, gives those numbers in a `Joint`, where the multipliers are called `prices`. We build
the cut from the `Snapshot`, so it is always valid.

A `Snapshot`, always called `lp`, is what the policy sees: an LP with costs `c` and constraints
`A z >= b` over variables `z`, called columns. It has `m` rows of `n` terms. Their `r`, `u` and
`delta` are in its `cover`, and their factors' column numbers in `x_columns` and `y_columns`.
`Entries` is a sparse matrix in coordinate form. In `SnapshotRlt`, each RLT constraint has a
`capacity`, a column `y`, and the number `origin` of its linear constraint. Its `sizes` has each
`alpha need`, with the RLT constraint as `row` and the term as `column`.

`namespace` returns NumPy or `jax.numpy`, whichever an array belongs to. `sum_by(group, values, n)`
sums values by their group number. `precision(dtype)` has the machine epsilon `eps`, the least
normal number `tiny`, and a limit `max_scale` that is far below overflow. `upper_bounds_of(cover)`
is `u`, or `inf` if there is none.
"""

import dataclasses
import math

from jaxcover.hull.cover import Cover, upper_bounds_of
from jaxcover.hull.precision import precision, reciprocal
from jaxcover.kernels import minimize
from jaxcover.observe.rlt import SnapshotRlt, snapshot_rlt_constraints
from jaxcover.observe.snapshot import Entries, Snapshot
from jaxcover.support.arrays import as_array, namespace
from jaxcover.support.pytrees import assemble, pytree
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array, ArrayLike, Real

# The rounding error of a term's least cost, and of scaling the cut. Each summand adds one ulp more.
_BASE_ULPS = 16


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Joint:
    """Specifies the joint cut, which any numbers make valid. A negative one counts as 0.

        sum_terms (a x + b y) + sum_RLT price capacity y
            >= sum_rows min_terms [min_k (a k + b need / k) + price alpha need]

    An RLT (reformulation-linearisation technique) constraint is a knapsack `alpha . x <= capacity`
    over the `x` that multiply one `y`, times that `y`. Its price is its Lagrange multiplier. A term
    is one product `delta x y` of a covering row, and its `need` is `r / delta`.

    Attributes:
        a, b: `(m, n)`, each term's cost coefficients for its `x` and for its `y`.
        prices: one for each of the snapshot's constraints, which holds for its RLT constraints. Or
            `Entries`, whose `row` is a constraint and whose `column` is a `y`.
    """

    a: Real[ArrayLike, "m n"]
    b: Real[ArrayLike, "m n"]
    prices: Real[ArrayLike, "constraints"] | Entries


def joint_cut(lp: Snapshot, joint: Joint) -> tuple[Array, Array]:
    """Return the joint cut's coefficient for each column, and its right-hand side, which is 1.

    The cut is divided by its right-hand side. If that is too near 0 or overflow to divide by, or if
    any number is not finite, the result is the cut `0 >= 0`.
    """
    xp = namespace(lp.c)
    limits = precision(lp.c.dtype)
    rlt = snapshot_rlt_constraints(lp)
    a, b = _term_costs(lp, joint)
    # The policy's `pi` for each RLT constraint.
    multipliers = rlt_multipliers(rlt.origin, rlt.y, lp, joint.prices)
    is_valid = xp.all(xp.stack([xp.isfinite(values).all() for values in (a, b, multipliers)]))

    def sanitize(values: Array) -> Array:
        """Set to 0 each negative or subnormal number, and all of them if any is not finite.

        The cut is valid only for nonnegative numbers, and a policy may give any. `is_valid` says
        whether all that it gave are finite.
        """
        # Hardware may flush a subnormal number to 0 in the coefficients but not in the right-hand
        # side, which would make the cut invalid.
        # An exact 0 is passed through, so that it keeps its derivative.
        is_usable = (values >= limits.tiny) | (values == 0)
        return xp.where(is_valid & is_usable, values, 0)

    # A term with `u = 0` covers nothing, and so needs no cost. It must get none, since a term that
    # pads a short row names an arbitrary column, which may be negative.
    can_cover = upper_bounds_of(lp.cover) > 0
    a = xp.where(can_cover, sanitize(a), 0)
    b = xp.where(can_cover, sanitize(b), 0)
    multipliers = sanitize(multipliers)

    rhs = _right_hand_side(lp, rlt, a, b, multipliers)
    is_valid &= (rhs > 1 / limits.max_scale) & (rhs < limits.max_scale)
    coefficients = _coefficients(lp, rlt, a, b, multipliers, divisor=xp.where(is_valid, rhs, 1))
    is_valid &= xp.isfinite(coefficients).all()
    return xp.where(is_valid, coefficients, 0), is_valid.astype(a.dtype)


def _right_hand_side(
    lp: Snapshot, rlt: SnapshotRlt, a: Array, b: Array, multipliers: Array
) -> Array:
    """Return the joint cut's right-hand side, rounded down: the sum of each row's cheapest term.

    A term's cost is the least `a x + b y` at which it alone satisfies its row, plus `pi alpha need`
    for each RLT constraint. `rlt.sizes` has each `alpha need`.
    """
    xp = namespace(lp.c)
    rlt_cost_per_entry = rlt.sizes.value * multipliers[rlt.sizes.row]
    rlt_cost_per_term = sum_by(rlt.sizes.column, rlt_cost_per_entry, a.size)
    cost_per_term = _least_covering_costs(lp.cover, a, b) + rlt_cost_per_term.reshape(a.shape)
    # Allow an ulp for each row in the sum, one for each constraint that may add to a term's cost,
    # and a fixed number for a term's least cost and for dividing the cut by this result.
    ulps = len(a) + len(lp.b) + _BASE_ULPS
    return xp.min(cost_per_term, axis=1).sum() * (1 - ulps * precision(lp.c.dtype).eps)


def _coefficients(
    lp: Snapshot, rlt: SnapshotRlt, a: Array, b: Array, multipliers: Array, divisor: Array
) -> Array:
    """Return the joint cut's coefficient for each column, divided by `divisor` and rounded up.

    A column gets the `a` or `b` of each term that it is a factor of, and `pi capacity` from each
    RLT constraint whose `y` it is. A negative capacity counts as 0, which only weakens the cut.
    `divisor` is the cut's right-hand side, which this scales to 1.
    """
    xp = namespace(lp.c)
    limits = precision(lp.c.dtype)
    column = xp.concatenate([lp.x_columns.ravel(), lp.y_columns.ravel(), rlt.y])
    from_rlt = xp.where(multipliers * rlt.capacity > 0, multipliers * rlt.capacity, 0)
    # This counts a product of positive numbers even if it has underflowed to 0.
    is_positive = xp.concatenate(
        [a.ravel() > 0, b.ravel() > 0, (multipliers > 0) & (rlt.capacity > 0)]
    )
    summands = sum_by(column, is_positive.astype(a.dtype), len(lp.c))
    total = sum_by(column, xp.concatenate([a.ravel(), b.ravel(), from_rlt]), len(lp.c))

    underflow = summands * limits.tiny  # what may be lost, once before the scaling and once in it
    # Allow an ulp for each summand, and a fixed number for the scaling. `reciprocal` is `1 / x`
    # with a known rounding error on any CPU or accelerator.
    factor = (1 + (summands + _BASE_ULPS) * limits.eps) * reciprocal(divisor)
    return (total + underflow) * factor + underflow


def _least_covering_costs(cover: Cover, a: Array, b: Array) -> Array:
    """Return each term's `min_k (a k + b need / k)`, its least cost to satisfy its row alone.

    That is `inf` for a term with `u = 0`, which cannot. Where the computed minimum is NaN or
    infinite, the result is 0, which is always safe. The joint cut's right-hand side is built from
    these.
    """
    xp = namespace(a)
    u = upper_bounds_of(cover)
    # `minimize` gives the least `a . x + b . y` over each row, so each term is made a row of its
    # own. A `Cover` holds the rows' data, and `assemble` builds one without validating them.
    one_row_per_term = assemble(
        Cover,
        r=xp.broadcast_to(cover.r[:, None], u.shape),
        u=u[..., None],
        delta=None if cover.delta is None else cover.delta[..., None],
    )
    least = minimize(one_row_per_term, a[..., None], b[..., None]).value
    least = xp.where(least < math.inf, least, 0)
    return xp.where(u > 0, least, math.inf)


def with_dense_multipliers(lp: Snapshot, joint: Joint) -> Joint:
    """Return the same joint cut with a multiplier for every pair of a constraint and a column.

    A policy may give its multipliers, `prices`, for each linear constraint, or as `Entries` of any
    length. The result has one shape in either case, which a reinforcement-learning environment
    needs under JAX.
    """
    a, b = _term_costs(lp, joint)
    constraint, y = namespace(lp.c).indices((len(lp.b), len(lp.c)), "int32")
    constraint = constraint.ravel()
    y = y.ravel()
    multipliers = rlt_multipliers(constraint, y, lp, joint.prices)
    return Joint(a=a, b=b, prices=Entries(row=constraint, column=y, value=multipliers))


def rlt_multipliers(constraint: Array, y: Array, lp: Snapshot, given: ArrayLike | Entries) -> Array:
    """Look up the multiplier of each RLT constraint in the `prices` of a `Joint`.

    A policy may give its multipliers in either of two forms, and the cut needs one vector.

    Args:
        constraint, y: the linear constraint and the column that each RLT constraint is the product
            of. These pairs must be in increasing order.
        given: a multiplier for each linear constraint, or `Entries` for single pairs. Entries for
            the same pair add up, and those that match none of the pairs are ignored.
    """
    if not isinstance(given, Entries):
        # `_checked_array` broadcasts to the shape, or raises an error that uses this name.
        return _checked_array(lp, "joint.prices", given, lp.b.shape)[constraint]

    xp = namespace(lp.c)
    shape = (as_array("row", given.row).size,)
    values = _checked_array(lp, "joint.prices.value", given.value, shape)
    given_constraint = _checked_array(lp, "joint.prices.row", given.row, shape, int)
    given_y = _checked_array(lp, "joint.prices.column", given.column, shape, int)
    if not len(y):
        return values[:0]

    columns = len(lp.c)
    # Encode each pair as one integer, to find the given pairs by binary search.
    keys = constraint.astype(int) * columns + y
    position = xp.searchsorted(keys, given_constraint * columns + given_y)
    position = xp.minimum(position, len(y) - 1)
    is_match = (constraint[position] == given_constraint) & (y[position] == given_y)
    return sum_by(position, xp.where(is_match, values, 0), len(y))


def _term_costs(lp: Snapshot, joint: Joint) -> tuple[Array, Array]:
    """Return a policy's `a` and `b`, each checked and with a value for every term.

    A policy may give a scalar for either, so both are broadcast to `(m, n)`.
    """
    a = _checked_array(lp, "joint.a", joint.a, lp.x_columns.shape)
    b = _checked_array(lp, "joint.b", joint.b, lp.x_columns.shape)
    return a, b


def _checked_array(
    lp: Snapshot, name: str, given: ArrayLike, shape: tuple[int, ...], dtype: type | None = None
) -> Array:
    """Convert a policy's scalar or array to this shape, or raise a ValueError that names it.

    The result is in the snapshot's array library, and by default in its float dtype. A user's
    policy may return anything, so each of its arrays passes through here.
    """
    xp = namespace(lp.c)
    values = as_array(name, given)
    if values.shape not in (shape, ()):
        raise ValueError(f"{name} must have shape {shape}, not {values.shape}")
    return xp.broadcast_to(xp.asarray(values, dtype or lp.c.dtype), shape)
