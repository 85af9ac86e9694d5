"""Solve an episode's LP by the fastest back end, and give its bound a derivative.

In an *episode* of a reinforcement-learning environment, an agent adds cuts to the LP of an
`Instance`, a small dense model with `m` covering rows `sum_i delta_i x_i y_i >= r`. A row has
positive constants `delta` and `r`, and `n` products, its *terms*. The LP is `min c . z` subject to
`A z >= b` and `0 <= z <= upper`.

A *basis* is the state from which the dual simplex method starts or at which it ends. Its `tight`
lists the constraints that hold with equality and fix its vertex `z`, as indices into the lower
bounds, the upper bounds and `A z >= b`, in that order. It also has their `duals`, and the inverse
of their matrix, `edges`. The *bound* is the LP's value as its duals prove it. A `SimplexSolution`
has a basis, the bound and a status. That is `OPTIMAL`, `INFEASIBLE`, or `FAILED` if the pivot limit
or rounding errors kept the method from showing either. On a single CPU device the method runs in
C++, as a foreign call of XLA: that is the *native* simplex. Everywhere else it runs as JAX array
operations.

Nothing is differentiated through the pivots. By the envelope theorem, the derivative of the LP's
value in its data is that of the Lagrangian, with the solution and the duals held fixed.

The environments call `solve_lp`. `lp_bound` offers users the same for a loss of their own.
"""

from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcover import native
from jaxcover.hull.facets import Facet
from jaxcover.learn.data.instances import Instance
from jaxcover.learn.lp import episodes, simplex
from jaxcover.learn.lp.simplex import LP, Basis, LPStatus, SimplexSolution
from jaxcover.support.compat import on_one_device, varying_alike
from jaxcover.support.types import Array as AnyArray
from jaxcover.support.types import Float


def lp_bound(instance: Instance, cuts: Facet) -> Float[AnyArray, ""]:
    """Return the dual bound of the instance's LP with `sum x >= 1` for each row, and these cuts.

    Its gradient comes from the duals: for a cut's `a` and `b` it is minus the cut's dual times the
    LP's solution. It is differentiable in the instance's `c`, `A`, `b` and `upper` too. The value
    is `inf` if the LP is infeasible, and `-inf` if it was not solved.

    Args:
        cuts: `a . x + b . y >= rhs` for each row, with `a` and `b` of shape `(..., m, n)`. The
            library's functions `blend`, `facet` and `separate` return such cuts.

    In the example, `instance.cover` holds the rows, and `k` has an index for each term. Integer
    indices select a facet of each row's convex hull. `blend` also takes fractional ones, and
    interpolates each term's coefficients between those of the two nearest integers. That gives a
    valid cut which is differentiable in `k`.

    >>> from jaxcover import blend
    >>> from jaxcover.learn import random_instance
    >>> instance = random_instance(jax.random.key(0), n=3, m=2)
    >>> slope = jax.grad(lambda k: lp_bound(instance, blend(instance.cover, k)))
    >>> slope(jnp.full((2, 3), 1.5)).shape
    (2, 3)
    """
    shape = np.shape(instance.x_columns)
    if len(shape) != 2 or cuts.a.shape[-2:] != shape:
        raise ValueError(
            f"lp_bound takes one instance and cuts of shape (..., m, n), not terms of shape "
            f"{shape} and cuts of shape {cuts.a.shape}: use jax.vmap for a batch"
        )
    m, n = shape
    # Check the shapes, and that a dense LP with `slots` more constraints is not too large. Cast all
    # data to JAX's float, rounded to relax the LP.
    instance = episodes.normalize_instance(instance, n, m, slots=m + cuts.rhs.size)
    a = episodes.round_towards(cuts.a, np.inf).reshape(-1, m, n)
    b = episodes.round_towards(cuts.b, np.inf).reshape(-1, m, n)
    right_hand_sides = episodes.round_towards(cuts.rhs, -np.inf).ravel()
    bound: Array = _bound_with_cuts(instance, a, b, right_hand_sides)
    return bound


@jax.jit
def _bound_with_cuts(instance: Instance, a: Array, b: Array, right_hand_sides: Array) -> Array:
    """Solve the instance's first LP with the cuts `a . x + b . y >= right_hand_sides` added.

    This is the compiled part of `lp_bound`. The first LP has the instance's constraints, and
    `sum x >= 1` for each row. `a` and `b` have shape `(cuts per row, m, n)`. The result is the
    bound, or `inf` if the LP is infeasible, or `-inf` if the solve failed.
    """
    lp = episodes.build_first_lp(instance, empty_slots=0)  # reserve no room in `A` for later cuts
    # Spread each cut's coefficients over all the LP's columns.
    cuts = jax.vmap(lambda a, b: episodes.dense_cuts(instance, a, b))(a, b)
    cuts = cuts.reshape(len(right_hand_sides), len(lp.c))
    lp = lp._replace(
        A=jnp.concatenate([lp.A, cuts]),
        b=jnp.concatenate([lp.b, right_hand_sides]),
    )
    solution = solve_lp(lp, simplex.initial_basis(lp))
    if_not_optimal = jnp.where(solution.status == LPStatus.INFEASIBLE, jnp.inf, -jnp.inf)
    return jnp.where(solution.status == LPStatus.OPTIMAL, solution.bound, if_not_optimal)


def solve_lp(lp: LP, basis: Basis) -> SimplexSolution:
    """Solve the LP from a dual feasible basis, natively if possible.

    Of the results only the bound has a derivative, which is that of the LP's value.
    """
    constants = jax.lax.stop_gradient((lp, basis))
    solution: SimplexSolution
    # The C++ extension must be available to XLA, and the arrays must not be sharded.
    if native.registered() and on_one_device(constants):
        solution = jax.lax.platform_dependent(
            *constants, cpu=_solve_natively, default=_solve_with_arrays
        )
    else:
        solution = _solve_with_arrays(*constants)
    return solution._replace(bound=_differentiable_bound(solution, lp))


_solve_with_arrays = jax.jit(simplex.solve)


# The native simplex


@jax.custom_batching.custom_vmap
def _solve_natively(lp: LP, basis: Basis) -> SimplexSolution:
    """Solve one LP or a batch of them in C++. All arrays must have the same leading batch axes.

    This is `solve_lp`'s fast path on a CPU. A symbolic batch size means that `jax.export` is
    serialising the program, which must then have no foreign call, so the JAX simplex runs instead.
    """
    batch_shape = lp.c.shape[:-1]
    if any(jax.export.is_symbolic_dim(size) for size in batch_shape):
        solve: Any = _solve_with_arrays
        for _ in batch_shape:
            solve = jax.vmap(solve)
        solution: SimplexSolution = solve(lp, basis)
        return solution

    limits = simplex.default_pivot_limits(columns=lp.c.shape[-1])
    return _call_native_simplex(
        lp,
        basis,
        max_pivots=limits.max_pivots,
        bland_after=limits.bland_after,
        tolerance=simplex.feasibility_tolerance(lp.c.dtype),
    )


@_solve_natively.def_vmap
def _solve_batch_natively(
    batch_size: int, is_batched: list[Any], lp: LP, basis: Basis
) -> tuple[SimplexSolution, SimplexSolution]:
    """Implement `vmap` of the native simplex as a single call with one more batch axis.

    `is_batched` says which arrays have that axis, and the others are broadcast. As `def_vmap`
    requires, the second result says which results have it: all do.
    """

    def with_batch_axis(array: Array, has_axis: bool) -> Array:
        return array if has_axis else jnp.broadcast_to(array, (batch_size, *array.shape))

    lp, basis = jax.tree.map(with_batch_axis, (lp, basis), tuple(is_batched))
    solution = _solve_natively(lp, basis)
    return solution, jax.tree.map(lambda _: True, solution)


def _call_native_simplex(
    lp: LP, basis: Basis, *, max_pivots: int, bland_after: int, tolerance: float
) -> SimplexSolution:
    """Make the foreign call to jaxcover/native/simplex/simplex.cc, for a batch of LPs.

    XLA passes arrays by position, so their order here must match that of `SolveBatch` there.

    Args:
        max_pivots: the most pivots in one attempt. The first attempt starts from `basis`. If it
            ends as `FAILED` or with a large duality gap, up to three more follow. They start from
            scratch, with every variable at one of its bounds.
        bland_after: the number of pivots after which Bland's rule takes over.
        tolerance: a constraint counts as satisfied if it is violated by at most this times its
            absolute right-hand side, or times the norm of its coefficients if that side is 0.
    """
    batch_shape = lp.c.shape[:-1]
    # Under `shard_map`, all arrays must be marked as varying over the same devices.
    inputs = varying_alike(
        [lp.c, lp.A, lp.b, lp.upper, basis.tight, basis.edges, basis.z, basis.duals]
    )
    result_shapes = [
        jax.ShapeDtypeStruct(basis.tight.shape, basis.tight.dtype),
        jax.ShapeDtypeStruct(basis.edges.shape, basis.edges.dtype),
        jax.ShapeDtypeStruct(basis.z.shape, basis.z.dtype),
        jax.ShapeDtypeStruct(basis.duals.shape, basis.duals.dtype),
        jax.ShapeDtypeStruct(batch_shape, "int32"),  # status
        jax.ShapeDtypeStruct(batch_shape, lp.c.dtype),  # bound
    ]
    results = jax.ffi.ffi_call(native.SIMPLEX, result_shapes)(
        *inputs,
        max_pivots=np.int64(max_pivots),
        bland_after=np.int64(bland_after),
        tolerance=np.float64(tolerance),
    )
    tight, edges, z, duals, status, bound = varying_alike(results, inputs)
    found = Basis(tight=tight, edges=edges, z=z, duals=duals)
    return SimplexSolution(basis=found, status=status, bound=bound)


# The derivative of the bound


@jax.custom_jvp
def _differentiable_bound(solution: SimplexSolution, lp: LP) -> Array:
    """Return the solution's bound, as a function of `lp` that JAX can differentiate.

    The value ignores `lp`. It is an argument so that the custom derivative rule gets its tangent.
    """
    return solution.bound


@_differentiable_bound.defjvp
def _bound_and_its_change(
    primals: tuple[SimplexSolution, LP], tangents: tuple[SimplexSolution, LP]
) -> tuple[Array, Array]:
    """Return the bound, and its first-order change for a change of the LP's data.

    This is the bound's JVP rule. The change is the Lagrangian's at the solution `z`, with the duals
    of the upper bounds and of `A z >= b`, or 0 if the LP was not solved:

        z . dc - upper_duals . dupper + a_duals . (db - dA z)
    """
    solution, lp = primals
    _, change = tangents
    is_solved = solution.status == LPStatus.OPTIMAL.value
    z = jnp.where(is_solved, solution.basis.z, 0)
    duals = jnp.where(is_solved, simplex.all_duals(lp, solution.basis), 0)
    _, upper_duals, a_duals = simplex.split_duals(lp, duals)
    change_from_constraints = jnp.sum(a_duals * change.b) - jnp.sum(a_duals[:, None] * z * change.A)
    change_from_columns = jnp.sum(z * change.c - upper_duals * change.upper)
    return _differentiable_bound(solution, lp), change_from_columns + change_from_constraints
