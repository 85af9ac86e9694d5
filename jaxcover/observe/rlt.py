"""The RLT constraints of a `Snapshot`, in NumPy or in JAX's fixed shapes.

In a covering row `sum_i delta_i x_i y_i >= r` with `x <= u`, each product is a *term*. Its *need*
is `r / delta`, and its *share* of the row is `w = min(1, x y / need)`. A knapsack
`sum alpha x <= capacity`, over `x` that all multiply one `y`, times that `y` gives the linear
constraint

    sum alpha need w <= capacity y.

This is the reformulation-linearisation technique (RLT). For NumPy arrays, `model.prepare.rlt` finds
the constraints. Under JAX their number must not depend on the data, so every pair of a linear
constraint and a column has one, its *slot*, and most are `0 <= 0`.

*Policies*, which are functions that choose cuts, and the Lagrangian dual method use these
constraints.

A `Snapshot`, always called `lp`, is what a policy sees: an LP with costs `c`, constraints
`A z >= b` and bounds on its variables `z`, called columns. It has `m` rows of `n` terms, which are
numbered here from 0 to `m n - 1`. Their `r`, `u` and `delta` are in its `cover`, and a term with
`u = 0` is padding. `x_columns` and `y_columns` have the column numbers of the terms' factors.
`_SnapshotTerms` has each term's column numbers `x` and `y`, its `u` and its need.

`SnapshotRlt` is the result, `sizes @ w <= capacity * z[y]`, where `origin` numbers each knapsack's
linear constraint. `sizes` and `A` are `Entries`: sparse matrices in coordinate form. `namespace`
returns NumPy or `jax.numpy`, and `sum_by(group, values, n)` sums values by their group number.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.hull.cover import upper_bounds_of
from jaxcover.hull.precision import quotient
from jaxcover.model.prepare.rlt import find_rlt_constraints
from jaxcover.model.problem import Problem
from jaxcover.model.terms import MAX_TERMS, TermTable
from jaxcover.observe.snapshot import Entries, Snapshot
from jaxcover.support.arrays import is_jax, namespace
from jaxcover.support.reductions import sum_by
from jaxcover.support.rounding import EPS
from jaxcover.support.types import Array

# Each `alpha need` is lowered by this: for a quotient, a product, and the casts of `r` and `delta`.
_COEFFICIENT_ULPS = 6


class SnapshotRlt(NamedTuple):
    """The constraints `sizes @ w <= capacity * z[y]` on the terms' shares `w`, rounded outwards.

    They are ordered by `origin`, and then by `y`.

    Attributes:
        sizes: each `alpha need`. An entry's `row` is an RLT constraint, and its `column` a term.
        capacity: each knapsack's capacity.
        origin: the number of the snapshot's linear constraint that it comes from.
        y: the column that it was multiplied by.
    """

    sizes: Entries
    capacity: Array
    origin: Array
    y: Array


class _SnapshotTerms(NamedTuple):
    """Each term's two columns, the bound of its `x`, and its need, as arrays of shape `(m n,)`."""

    x: Array
    y: Array
    u: Array
    need: Array


def snapshot_rlt_constraints(lp: Snapshot) -> SnapshotRlt:
    """Return a snapshot's RLT constraints: all slots for JAX, and else those that can bind."""
    return _in_fixed_slots(lp) if is_jax(lp.c) else _only_those_that_can_bind(lp)


def _flat_terms(lp: Snapshot) -> _SnapshotTerms:
    """List the snapshot's terms, row after row, so that a term's index is its number.

    The RLT constraints are built from this list, in NumPy as in JAX. A `delta` of None means that
    every `delta` is 1, and `quotient` is a division whose error is known on every device.
    """
    r = lp.cover.r[:, None]
    need = r if lp.cover.delta is None else quotient(r, lp.cover.delta)
    need = namespace(need).broadcast_to(need, lp.x_columns.shape)
    return _SnapshotTerms(
        x=lp.x_columns.ravel(),
        y=lp.y_columns.ravel(),
        u=upper_bounds_of(lp.cover).ravel(),
        need=need.ravel(),
    )


def _only_those_that_can_bind(lp: Snapshot) -> SnapshotRlt:
    """Find the RLT constraints of a NumPy snapshot, by turning it back into a `Problem`.

    A `Problem` is the package's own form of a model, and a `TermTable` its flat list of terms. They
    are the inputs of `model.prepare.rlt`, which works on sparse matrices. It lists only the
    constraints whose knapsacks the bounds `x <= u` do not imply, and so none that is `0 <= 0`.
    """
    m, n = lp.x_columns.shape
    columns = len(lp.c)
    A = sparse.csr_array((lp.A.value, (lp.A.row, lp.A.column)), shape=(len(lp.b), columns))
    linear_part = Problem(lp.c, A=A, A_lower=lp.b, lower=lp.lower, upper=lp.upper)
    terms = _flat_terms(lp)
    # `row` is each term's covering row, and `starts` the first term of each row.
    table = TermTable(
        x=np.asarray(terms.x),
        y=np.asarray(terms.y),
        row=np.arange(m).repeat(n),
        u=np.asarray(terms.u),
        need=np.asarray(terms.need),
        starts=np.arange(m + 1) * n,
        columns=columns,
    )
    found = find_rlt_constraints(linear_part, table)
    entries = found.sizes.tocoo()
    # Lower each coefficient by its possible rounding error, so that the constraints stay valid.
    values = entries.data * (1 - _COEFFICIENT_ULPS * EPS)
    left_sides = Entries(row=entries.row, column=entries.col, value=values)
    return SnapshotRlt(sizes=left_sides, capacity=found.capacity, origin=found.origin, y=found.y)


def _in_fixed_slots(lp: Snapshot) -> SnapshotRlt:
    """Find the RLT constraints of a JAX snapshot with dense arrays, so that JAX can trace it.

    Linear constraint `i` times column `y` has the slot `i * columns + y`. A slot is all zeros if
    its knapsack has no finite capacity, or if the bounds `x <= u` imply it.
    """
    _require_small_enough(lp)
    xp = namespace(lp.c)
    eps = xp.finfo(lp.c.dtype).eps
    constraints = len(lp.b)
    columns = len(lp.c)

    # The constraints as a dense `A z <= -b`, and the coefficient of each term's `x` in each.
    A = -sum_by(lp.A.row * columns + lp.A.column, lp.A.value, constraints * columns)
    A = A.reshape(constraints, columns)
    terms = _flat_terms(lp)
    on_x = A[:, terms.x]
    # A product that occurs in several rows counts in only one, that with the largest need.
    alpha = xp.where((on_x > 0) & _is_representative(terms)[None], on_x, 0)
    # The most capacity that the other columns can leave for the `x`, and whether it is finite.
    capacity, has_capacity = _capacities(lp, A, terms)

    constraint = xp.arange(constraints, dtype="int32")
    term = xp.arange(len(terms.x), dtype="int32")
    slot = constraint[:, None] * columns + terms.y[None]  # of each constraint and term
    # Each knapsack's left-hand side `sum alpha x`, which is largest at `x = u`.
    most_per_term = alpha * xp.where(alpha > 0, terms.u[None], 0)  # never 0 times infinity
    largest_activity = sum_by(slot, most_per_term, A.size).reshape(A.shape)
    can_bind = (largest_activity > xp.maximum(capacity, 0)[:, None]) & has_capacity[:, None]

    is_in_binding_slot = can_bind[constraint[:, None], terms.y[None]]
    # Each coefficient is lowered by its possible rounding error, so that it stays valid.
    values = alpha * terms.need[None] * (1 - _COEFFICIENT_ULPS * eps)
    values = xp.where(is_in_binding_slot, values, 0)
    return SnapshotRlt(
        sizes=Entries(row=slot.T.ravel(), column=term.repeat(constraints), value=values.T.ravel()),
        capacity=xp.where(can_bind, capacity[:, None], 0).ravel(),
        origin=constraint.repeat(columns),
        y=xp.tile(xp.arange(columns, dtype="int32"), constraints),
    )


def _require_small_enough(lp: Snapshot) -> None:
    """Raise a ValueError if the dense arrays that JAX needs for this snapshot are too large.

    Each has a row per linear constraint or term, and a column per variable or term. So they grow
    quadratically, and could exhaust the memory. `MAX_TERMS` is the package's limit on the entries
    of one such array. The message says "products", which is the public name for RLT constraints.
    """
    terms = lp.x_columns.size
    largest_array = max(len(lp.b), terms) * max(len(lp.c), terms)
    if largest_array > MAX_TERMS:
        raise ValueError(
            f"in JAX the products of this model take a table of {largest_array:,} numbers, "
            f"and the limit is {MAX_TERMS:,}: pass NumPy arrays"
        )


def _capacities(lp: Snapshot, A: Array, terms: _SnapshotTerms) -> tuple[Array, Array]:
    """Return the capacity for the `x` in each constraint `A z <= -lp.b`, and if it is finite.

    Every column is set to the bound that leaves the most capacity. But a positive lower bound of an
    `x` is replaced by 0, since that `x` may be on the knapsack's left-hand side, and must not count
    twice. The capacity is raised by its rounding error. It is the right-hand side of every knapsack
    that comes from this constraint.
    """
    xp = namespace(lp.c)
    is_x = sum_by(terms.x, xp.minimum(terms.u, 1), len(lp.c)) > 0
    lower = xp.where(is_x[None], xp.minimum(lp.lower, 0)[None], lp.lower[None])
    bounds = xp.where(A < 0, lp.upper[None], xp.where(A > 0, lower, 0))
    is_finite = xp.isfinite(bounds)
    least = A * xp.where(is_finite, bounds, 0)

    roundings = (xp.count_nonzero(least, axis=1) + 2).astype(A.dtype)
    relative_error = roundings * xp.finfo(lp.c.dtype).eps
    magnitude = xp.abs(least).sum(axis=1) + xp.abs(lp.b)
    capacity = -lp.b - least.sum(axis=1) + relative_error * magnitude
    return capacity, is_finite.all(axis=1)


def _is_representative(terms: _SnapshotTerms) -> Array:
    """Mark one term for each pair of factors `(x, y)`, among the terms with `u > 0`.

    A product that is in several rows occurs only once in a knapsack times `y`. So one term, its
    representative, counts: that with the largest need, and of several such the first.
    """
    index = namespace(terms.x).arange(len(terms.x), dtype="int32")
    is_term = terms.u > 0
    need = terms.need

    # Entry [i, j] of these compares term i with term j.
    is_same_product = (terms.x[:, None] == terms.x[None]) & (terms.y[:, None] == terms.y[None])
    wins_tie = (need[:, None] == need[None]) & (index[:, None] < index[None])
    outranks = (need[:, None] > need[None]) | wins_tie
    is_displaced = (is_same_product & is_term[:, None] & outranks).any(axis=0)
    return is_term & ~is_displaced
