"""A small dense dual simplex of fixed shape, for `min c . z`, `A z >= b`, `0 <= z <= upper`.

A basis is as many tight constraints as there are columns, bounds included. So its inverse
does not grow with the cuts, and a new cut leaves it dual feasible: that is the warm start.
Constraints are numbered lower bounds first, then upper bounds, then the rows of `A`.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class LPStatus(enum.IntEnum):
    """How the last solve ended."""

    OPTIMAL = 0
    INFEASIBLE = 1
    FAILED = 2
    """Out of pivots, too inexact, or a negative cost on an unbounded column."""


class LP(NamedTuple):
    c: Array
    A: Array
    b: Array
    upper: Array


class Basis(NamedTuple):
    tight: Array  # the constraints' numbers
    edges: Array  # column i is the way z moves when tight[i] gains a unit of slack
    z: Array
    duals: Array


def tolerance(dtype: jnp.dtype) -> float:
    """The violation, relative to a constraint's size, that counts as none."""
    return 1e-9 if dtype == jnp.float64 else 4e-6


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def start(lp: LP) -> Basis:
    """Every column at its cheaper bound."""
    size, up = len(lp.c), lp.c < 0
    tight = jnp.arange(size, dtype="int32") + size * up.astype("int32")
    edges = jnp.diag(jnp.where(up, -1, 1).astype(lp.c.dtype))
    return Basis(tight, edges, jnp.where(up, lp.upper, 0), jnp.abs(lp.c))


def solve(
    lp: LP, basis: Basis, max_pivots: int | None = None, bland_after: int | None = None
) -> tuple[Basis, Array]:
    """The optimal basis and an `LPStatus`, from any dual feasible basis."""
    size, tol = len(lp.c), tolerance(lp.c.dtype)
    max_pivots = 10 * size + 100 if max_pivots is None else max_pivots
    bland_after = 3 * size if bland_after is None else bland_after
    lengths = jnp.pad(jnp.sqrt(jnp.sum(lp.A**2, axis=1)), (2 * size, 0), constant_values=1)
    sides = jnp.concatenate([jnp.clip(lp.upper, 1, 1 / tol), jnp.abs(lp.b)])
    sides = jnp.pad(sides, (size, 0), constant_values=1)
    allowed = tol * jnp.where(sides > 0, sides, lengths)
    columns = jnp.arange(size, dtype="int32")
    transposed = lp.A.T  # XLA's batched vector-matrix product is twice as fast as matrix-vector

    def violations_at(z: Array) -> Array:
        return jnp.concatenate([-z, z - lp.upper, lp.b - _times(z, transposed)])

    def worst(z: Array, pivots: Array) -> tuple[Array, Array]:
        violations = violations_at(z)
        score = jnp.where(pivots < bland_after, violations / lengths, 1)
        p = jnp.argmax(jnp.where(violations > allowed, score, -1))
        return p.astype("int32"), jnp.where(violations[p] > allowed[p], violations[p], 0)

    def pivot(
        state: tuple[Basis, Array, Array, Array, Array],
    ) -> tuple[Basis, Array, Array, Array, Array]:
        (tight, edges, z, duals), p, violation, pivots, _ = state
        bound = (columns == p).astype(z.dtype) - (columns + size == p)
        rates = _times(jnp.where(p < 2 * size, bound, lp.A[jnp.maximum(p - 2 * size, 0)]), edges)
        usable = rates > 10 * tol * jnp.maximum(jnp.max(jnp.abs(rates)), lengths[p])
        # Harris's test takes the largest rate among near ties. After many pivots Bland's rule,
        # the lowest number on both sides, takes over: it cannot cycle.
        ceiling = jnp.min(jnp.where(usable, (duals + tol * 0.1 * scale) / rates, jnp.inf))
        merit = jnp.where(pivots < bland_after, rates, 1 / (1 + tight.astype(z.dtype)))
        q = jnp.argmax(jnp.where(usable & (duals / rates <= ceiling), merit, -1))
        possible, leaves = usable[q], columns == q
        inverse = jnp.where(possible, 1 / rates[q], 0)
        step, edge = duals[q] * inverse, edges[:, q] * inverse
        moved = Basis(
            jnp.where(leaves & possible, p, tight),
            edges - edge[:, None] * (rates - leaves),
            z + violation * edge,
            jnp.maximum(jnp.where(leaves & possible, step, duals - step * rates), 0),
        )
        return moved, *worst(moved.z, pivots + 1), pivots + 1, possible

    # The counter comes from the data, so that it lies on the same devices.
    scale, zero = jnp.max(jnp.abs(lp.c)), 0 * basis.tight[0]
    p, violation = worst(basis.z, zero)
    basis, _, violation, _, possible = jax.lax.while_loop(
        lambda state: (state[2] > 0) & (state[3] < max_pivots) & state[4],
        pivot,
        (basis, p, violation, zero, violation >= 0),
    )

    # One step of refinement against the data undoes the drift of the updates.
    z = basis.z + _times(basis.edges, violations_at(basis.z)[basis.tight])
    spread = all_duals(lp, basis)
    residual = lp.c - (spread[:size] - spread[size : 2 * size] + _times(spread[2 * size :], lp.A))
    duals = basis.duals + _times(residual, basis.edges)
    sound = jnp.all(violations_at(z) <= 1e3 * allowed) & jnp.all(
        duals >= -1e3 * tol * (scale + duals.max())
    )
    status = jnp.where(sound & (violation == 0), LPStatus.OPTIMAL.value, LPStatus.FAILED.value)
    status = jnp.where(possible | ~jnp.all(jnp.isfinite(z)), status, LPStatus.INFEASIBLE.value)
    return basis._replace(z=z, duals=jnp.maximum(duals, 0)), status.astype("int32")


def all_duals(lp: LP, basis: Basis) -> Array:
    """The dual of every constraint, by its number."""
    return jnp.zeros(2 * len(lp.c) + len(lp.b), lp.c.dtype).at[basis.tight].set(basis.duals)
