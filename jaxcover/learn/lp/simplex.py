"""Solve a small dense LP by the dual simplex method, in fixed shapes, and prove its bound.

The LP is `min c . z` subject to `A z >= b` and `0 <= z <= upper`. The columns' bounds count as
constraints. Each constraint has a *number*, counted from 0: first the lower bounds, then the upper
bounds, and then the constraints of `A`. *The bound* is a proven lower bound on the LP's value.

A *basis* is a set of as many *tight* constraints as there are columns. They fix a vertex `z`, and
have nonnegative duals. The inverse of their matrix is stored as the *edges*: edge `i` is the
direction in which `z` moves when tight constraint `i` gains a unit of slack. The inverse does not
grow with the number of cuts, and a new cut leaves the basis dual feasible, which gives a warm
start. A constraint's *rates* say how fast its slack grows along each edge. In a *pivot*, a violated
constraint *enters* the basis, and the ratio test chooses one that *leaves*. A *walk* is a sequence
of pivots. It is *stuck* if no edge reduces the entering constraint's violation, which suggests that
the LP is infeasible.

The inverse is updated in each pivot and never refactorised, so rounding errors build up, above all
in float32. This is called *drift*. The bound therefore does not trust the vertex. It is computed
from the duals and rounded down, as Neumaier and Shcherbina (2004) describe. A column's *gain* is
the negative of its reduced cost, `(duals @ A - c)[j]`. The *loss* is the relative duality gap
between the vertex's cost and the duals' bound.

`LP` holds `c`, `A`, `b` and `upper`. A `Basis` holds the numbers of the `tight` constraints, the
`edges` as a matrix's columns, `z`, and the tight constraints' `duals`. A `_SimplexWalk` is the
state between two pivots: the `basis`, the `entering` constraint with its `violation` (0 if none is
violated), the count of `pivots`, and `can_move`, which is False if it is stuck. A `SimplexSolution`
has a basis, the bound and a status. That is `OPTIMAL`, `INFEASIBLE`, or `FAILED` if neither could
be shown, as after the pivot limit or too much drift. `tree_where` is `jnp.where` for pytrees.

In the reinforcement-learning environments, an agent adds cuts to an LP in each step. They call this
module through `solve_lp`, to solve that LP again inside `jit`. On a CPU, `solve_lp` runs the same
method in C++, from jaxcover/native/simplex/.
"""

import enum
import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcover.support.barrier import materialized
from jaxcover.support.pytrees import serializable

Tree = TypeVar("Tree")

_MAX_ATTEMPTS = 4
_WEIGHT_PERIOD = 7  # Later attempts weigh each violation by a number from 1 to this.

# These are multiples of the feasibility tolerance.
_RETRY_LOSS = 25  # A larger loss calls for another attempt.
_ACCEPTED_DRIFT = 1e3  # The largest loss and violation with which a solve counts as optimal.
_PIVOT_TOLERANCE = 10  # The least pivot element, relative to the largest.
_HARRIS_TOLERANCE = 0.1  # How far a dual may fall below 0, relative to the largest cost.

_LOSS_FLOOR = 1e-2  # This fraction of the largest cost keeps the loss meaningful near `z = 0`.
_CUTOFF_MARGIN = 1e-3  # A relative margin for the rounding of the cutoff and what follows from it.
_CANCELLATION_ULPS = 1e3  # What may be left of a gain that should be 0, in ulps of its terms.
_ASSUMED_REACH = 10.0  # A column with no bound and no cost stays below this times 1 + its value.


class LPStatus(enum.IntEnum):
    """How the last solve ended."""

    OPTIMAL = 0
    INFEASIBLE = 1
    FAILED = 2
    """Out of pivots, too inexact, or a negative cost on an unbounded column."""


@serializable
class LP(NamedTuple):
    """The LP `min c . z` subject to `A z >= b` and `0 <= z <= upper`, with a dense `A`."""

    c: Array
    A: Array
    b: Array
    upper: Array


@serializable
class Basis(NamedTuple):
    """A dual feasible basis, with its vertex and its inverse.

    Attributes:
        tight: `(columns,)`, the numbers of the tight constraints.
        edges: `(columns, columns)`. Column `i` is how `z` moves when `tight[i]` gains unit slack.
        z: the vertex.
        duals: those of the tight constraints, in their order.
    """

    tight: Array
    edges: Array
    z: Array
    duals: Array


class SimplexSolution(NamedTuple):
    """The result of a solve.

    Attributes:
        basis: the optimal basis. Unless the status is `OPTIMAL`, the one that the solve began with.
        status: an `LPStatus`.
        bound: if the status is `OPTIMAL`, the LP's value as its duals prove it.
    """

    basis: Basis
    status: Array
    bound: Array


class PivotLimits(NamedTuple):
    """The most pivots of one walk, and after how many Bland's rule takes over."""

    max_pivots: int
    bland_after: int


class _Attempts(NamedTuple):
    """The last attempt's solution, the number of attempts so far, and whether to make another."""

    solution: SimplexSolution
    made: Array
    needs_another: Array


class _SimplexWalk(NamedTuple):
    """The state between two pivots.

    Attributes:
        basis: the current one.
        entering: the number of the violated constraint that enters next.
        violation: its violation, or 0 if no constraint is violated beyond the tolerance.
        pivots: how many have been made.
        can_move: False if the walk is stuck.
    """

    basis: Basis
    entering: Array
    violation: Array
    pivots: Array
    can_move: Array


def feasibility_tolerance(dtype: jnp.dtype) -> float:
    """Return the primal feasibility tolerance: the relative violation that counts as none.

    A violation is measured against the absolute value of the constraint's right-hand side, or
    against the Euclidean norm of its coefficients if that side is 0. The simplex method's other
    tolerances are multiples of this one, so they all follow the dtype.
    """
    return 1e-9 if dtype == jnp.float64 else 4e-6


def default_pivot_limits(columns: int) -> PivotLimits:
    """Return the limits on the pivots of one walk, for an LP with so many columns.

    A walk gives up after `max_pivots`. After `bland_after` it turns to Bland's rule, in case it is
    cycling. The C++ method gets the same limits.
    """
    return PivotLimits(max_pivots=10 * columns + 100, bland_after=3 * columns)


def tree_where(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees of one structure by a scalar condition, which may be traced.

    Under `jit` this takes the place of an `if`.
    """
    chosen: Tree = jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)
    return chosen


def first_constraint_of_a(columns: int) -> int:
    """Return the number of the first constraint of `A`. Each column's two bounds come before."""
    return 2 * columns


def numbers_of_a(lp: LP) -> np.ndarray:
    """Return the numbers by which a basis refers to the constraints of `A`.

    Callers compare them with a basis's `tight`, to see which constraints or cuts are in it.
    """
    return first_constraint_of_a(len(lp.c)) + np.arange(len(lp.b), dtype="int32")


def initial_basis(lp: LP) -> Basis:
    """Return the dual feasible basis with each column at 0, or at `upper` where `c < 0`.

    Only columns' bounds are tight in it, so its inverse is exact. An LP's first solve starts here,
    and so does one that is repeated after the status `FAILED` or a large duality gap.
    """
    columns = len(lp.c)
    is_at_upper = lp.c < 0
    lower_bound_numbers = jnp.arange(columns, dtype="int32")
    directions = jnp.where(is_at_upper, -1, 1).astype(lp.c.dtype)
    return Basis(
        tight=jnp.where(is_at_upper, lower_bound_numbers + columns, lower_bound_numbers),
        edges=jnp.diag(directions),
        z=jnp.where(is_at_upper, lp.upper, 0),
        duals=jnp.abs(lp.c),
    )


def all_duals(lp: LP, basis: Basis) -> Array:
    """Return the dual of every constraint, by its number. It is 0 outside the basis.

    A basis stores only the tight constraints' duals. Iterative refinement, the proof of the bound
    and the bound's derivative with respect to the LP's data need them as one full vector.
    """
    constraints = first_constraint_of_a(len(lp.c)) + len(lp.b)
    return jnp.zeros(constraints, lp.c.dtype).at[basis.tight].set(basis.duals)


def split_duals(lp: LP, duals: Array) -> tuple[Array, Array, Array]:
    """Split the duals of all constraints into those of the lower bounds, the upper and `A`."""
    columns = len(lp.c)
    first_of_a = first_constraint_of_a(columns)
    return duals[:columns], duals[columns:first_of_a], duals[first_of_a:]


def duals_of_a(lp: LP, basis: Basis) -> Array:
    """Return the duals of `A z >= b` alone, which are part of the agent's observation.

    A product with a matrix of 0 and 1 sends each tight constraint's dual to its row of `A`. On a
    CPU that is faster than a scatter.
    """
    is_same_constraint = basis.tight[:, None] == numbers_of_a(lp)
    return _matmul(basis.duals, is_same_constraint.astype(lp.c.dtype))


# The dual simplex method


def solve(
    lp: LP, basis: Basis, max_pivots: int | None = None, bland_after: int | None = None
) -> SimplexSolution:
    """Solve the LP from any dual feasible basis, and again from scratch if that is not accurate.

    An *attempt* is one walk and a check of its result, and there are at most four. Another follows
    if the status is `FAILED`, or the loss exceeds `_RETRY_LOSS` times the feasibility tolerance. It
    starts from `initial_basis`, which has every column at one of its bounds, and so has no drift.

    A walk ends after `max_pivots` pivots, and turns to Bland's rule after `bland_after`. Both
    default to `default_pivot_limits`. Unless the status is `OPTIMAL`, the given basis comes back.
    """
    tolerance = feasibility_tolerance(lp.c.dtype)
    limits = default_pivot_limits(len(lp.c))
    if max_pivots is not None:
        limits = limits._replace(max_pivots=max_pivots)
    if bland_after is not None:
        limits = limits._replace(bland_after=bland_after)

    def should_attempt(attempts: _Attempts) -> Array:
        return attempts.needs_another & (attempts.made < _MAX_ATTEMPTS)

    def attempt(attempts: _Attempts) -> _Attempts:
        """Run the simplex method once and check its result. Only the first run is warm-started."""
        start = tree_where(attempts.made > 0, initial_basis(lp), attempts.solution.basis)
        # `variation` is a seed that perturbs the choice of the entering constraints, so that the
        # attempts from scratch do not all make the same pivots.
        variation = jnp.maximum(attempts.made - 1, 0)
        solution, loss = _solution_after_walk(lp, _walk(lp, start, limits, variation))
        has_failed = solution.status == LPStatus.FAILED.value
        return _Attempts(
            solution=solution,
            made=attempts.made + 1,
            needs_another=has_failed | (loss > _RETRY_LOSS * tolerance),
        )

    # The loop's scalars are computed from `basis`, so that under sharding they lie on its devices.
    zero = 0 * basis.tight[0]
    unsolved = SimplexSolution(basis, status=zero, bound=0 * basis.duals[0])
    no_attempts = _Attempts(unsolved, made=zero, needs_another=zero == 0)
    solution = jax.lax.while_loop(should_attempt, attempt, no_attempts).solution
    is_optimal = solution.status == LPStatus.OPTIMAL.value
    return solution._replace(basis=tree_where(is_optimal, solution.basis, basis))


def _walk(lp: LP, basis: Basis, limits: PivotLimits, variation: Array) -> _SimplexWalk:
    """Pivot until no constraint is violated, the walk is stuck, or the pivot limit is reached.

    The violated constraint that is farthest from the vertex enters. `variation` is a seed that
    lets a repeated solve make other pivots. Unless it is 0, each distance is multiplied by an
    integer from 1 to `_WEIGHT_PERIOD`, which depends on the seed and the constraint's number. After
    `limits.bland_after` pivots, Bland's rule takes over, which cannot cycle: of the constraints
    that may enter or leave, the one with the lowest number does.
    """
    largest_cost = jnp.max(jnp.abs(lp.c))
    norms = _constraint_norms(lp)
    tolerances = _allowed_violations(lp)
    extra_weights = jnp.arange(len(norms), dtype="int32") * variation % _WEIGHT_PERIOD
    weights = (1 + extra_weights.astype(norms.dtype)) / norms

    def choose_entering(basis: Basis, pivots: Array, can_move: Array) -> _SimplexWalk:
        """Return the walk's state at this basis, with the constraint that enters next."""
        violations = _violations(lp, basis.z)
        # Under Bland's rule all scores are equal, and `argmax` takes the first.
        scores = jnp.where(pivots < limits.bland_after, violations * weights, 1)
        entering = jnp.argmax(jnp.where(violations > tolerances, scores, -1)).astype("int32")
        is_violated = violations[entering] > tolerances[entering]
        return _SimplexWalk(
            basis=basis,
            entering=entering,
            violation=jnp.where(is_violated, violations[entering], 0),
            pivots=pivots,
            can_move=can_move,
        )

    def pivot_once(walk: _SimplexWalk) -> _SimplexWalk:
        rates = _rates(lp, walk.basis, walk.entering)
        leaving, can_move = _ratio_test(walk, rates, norms, largest_cost, limits.bland_after)
        basis = _pivot(walk, rates, leaving, can_move)
        return choose_entering(basis, walk.pivots + 1, can_move)

    def should_pivot(walk: _SimplexWalk) -> Array:
        return (walk.violation > 0) & (walk.pivots < limits.max_pivots) & walk.can_move

    # The 0 and True are computed from `variation` so that under sharding they lie on its devices.
    first = choose_entering(basis, pivots=0 * variation, can_move=variation >= 0)
    return jax.lax.while_loop(should_pivot, pivot_once, first)


def _ratio_test(
    walk: _SimplexWalk, rates: Array, norms: Array, largest_cost: Array, bland_after: int
) -> tuple[Array, Array]:
    """Return the index in the basis of the constraint that leaves, and whether any can leave.

    As the entering constraint's dual grows, each tight one's falls at its rate, and the first to
    reach 0 must leave. This is Harris's test in two passes. The first finds the longest step of the
    entering dual if the others may fall slightly below 0. The second takes, of the constraints
    whose duals reach 0 within that step, the one with the largest scaled rate (the pivot element).
    After `bland_after` pivots it follows Bland's rule, and takes the one with the lowest number.

    `rates` are the entering constraint's, and `norms` the Euclidean norms of all constraints.
    `largest_cost` is `max |c|`, which scales how far a dual may fall below 0.
    """
    basis = walk.basis
    tolerance = feasibility_tolerance(basis.z.dtype)
    # A slope is the rate per unit of distance from a tight constraint, instead of per unit of its
    # slack, so it does not depend on that constraint's scale.
    slopes = rates * norms[basis.tight]
    steepest = jnp.maximum(jnp.max(jnp.abs(slopes)), norms[walk.entering])
    # A pivot element that is tiny relative to the largest would be unstable.
    is_stable_pivot = slopes > _PIVOT_TOLERANCE * tolerance * steepest

    relaxed_duals = basis.duals + tolerance * _HARRIS_TOLERANCE * largest_cost / norms[basis.tight]
    longest_step = jnp.min(jnp.where(is_stable_pivot, relaxed_duals / rates, jnp.inf))

    lowest_number_first = 1 / (1 + basis.tight.astype(basis.z.dtype))
    priorities = jnp.where(walk.pivots < bland_after, slopes, lowest_number_first)
    may_leave = is_stable_pivot & (basis.duals / rates <= longest_step)
    leaving = jnp.argmax(jnp.where(may_leave, priorities, -1))
    return leaving, is_stable_pivot[leaving]


def _pivot(walk: _SimplexWalk, rates: Array, leaving: Array, can_move: Array) -> Basis:
    """Return the basis with the walk's entering constraint at the index `leaving`.

    The vertex moves along the leaving constraint's edge until the entering one is tight, and the
    edges get a rank-one update. `rates` are the entering constraint's. If the walk is stuck,
    `can_move` is False and the basis stays as it is.
    """
    basis = walk.basis
    is_leaving = jnp.arange(len(basis.z)) == leaving
    inverse_rate = jnp.where(can_move, 1 / rates[leaving], 0)
    entering_dual = basis.duals[leaving] * inverse_rate
    entering_edge = basis.edges[:, leaving] * inverse_rate

    is_replaced = is_leaving & can_move
    # The leaving edge equals `rate * entering_edge`, so this turns it into `entering_edge`.
    edges = basis.edges - entering_edge[:, None] * (rates - is_leaving)
    duals = jnp.where(is_replaced, entering_dual, basis.duals - entering_dual * rates)
    return Basis(
        tight=jnp.where(is_replaced, walk.entering, basis.tight),
        edges=edges,
        z=basis.z + walk.violation * entering_edge,
        duals=jnp.maximum(duals, 0),
    )


def _constraint_norms(lp: LP) -> Array:
    """Return the Euclidean norm of every constraint's coefficients. A bound's is 1.

    They turn violations into distances, so that the choice of pivots ignores a constraint's scale.
    """
    norms_of_a = jnp.sqrt(jnp.sum(lp.A**2, axis=1))
    return jnp.pad(norms_of_a, (first_constraint_of_a(len(lp.c)), 0), constant_values=1)


def _allowed_violations(lp: LP) -> Array:
    """Return for each constraint the largest violation that still counts as feasible.

    It is the feasibility tolerance times the absolute right-hand side, or times the Euclidean norm
    of the coefficients where that side is 0. A column's upper bound is first clipped to between 1
    and `1 / tolerance`, so that an infinite one allows a finite violation. Pivoting ends when no
    constraint is violated by more.
    """
    tolerance = feasibility_tolerance(lp.c.dtype)
    clipped_upper = jnp.clip(lp.upper, 1, 1 / tolerance)
    absolute_rhs = jnp.concatenate([jnp.ones_like(lp.c), clipped_upper, jnp.abs(lp.b)])
    return tolerance * jnp.where(absolute_rhs > 0, absolute_rhs, _constraint_norms(lp))


def _violations(lp: LP, z: Array) -> Array:
    """Return by how much `z` violates each constraint. Slack counts as a negative amount.

    The walk chooses the entering constraint by these.
    """
    # XLA's batched vector-matrix product is twice as fast as its matrix-vector product.
    activities = _matmul(z, lp.A.T)
    return jnp.concatenate([-z, z - lp.upper, lp.b - activities])


def _rates(lp: LP, basis: Basis, constraint: Array) -> Array:
    """Return how fast the slack of the constraint with this number grows along each edge.

    For the entering constraint this is the pivot row, which the ratio test and the pivot need.
    """
    columns = len(lp.c)
    first_of_a = first_constraint_of_a(columns)
    column_numbers = jnp.arange(columns, dtype="int32")
    is_its_lower_bound = column_numbers == constraint
    is_its_upper_bound = column_numbers + columns == constraint
    normal_of_bound = is_its_lower_bound.astype(lp.c.dtype) - is_its_upper_bound
    normal_in_a = lp.A[jnp.maximum(constraint - first_of_a, 0)]
    normal = jnp.where(constraint < first_of_a, normal_of_bound, normal_in_a)
    return _matmul(normal, basis.edges)


def _refine(lp: LP, basis: Basis) -> Basis:
    """Apply one step of iterative refinement to the vertex and the duals.

    The residuals are computed from the LP's data, not from the inverse, so this undoes most drift.
    """
    lower_duals, upper_duals, a_duals = split_duals(lp, all_duals(lp, basis))
    primal_residual = _violations(lp, basis.z)[basis.tight]
    z = basis.z + _matmul(basis.edges, primal_residual)
    dual_residual = lp.c - (lower_duals - upper_duals + _matmul(a_duals, lp.A))
    duals = basis.duals + _matmul(dual_residual, basis.edges)
    return basis._replace(z=z, duals=jnp.maximum(duals, 0))


def _farkas_ray(lp: LP, basis: Basis, entering: Array) -> Array:
    """Return duals for all constraints that may prove infeasibility, at the end of a stuck walk.

    No edge reduces the violation of the constraint `entering`, so its rates are not positive. With
    the multiplier 1 on it, and the negated rates on the tight constraints, the constraints add up
    to `0 >= violation`, a contradiction.
    """
    tight_multipliers = jnp.maximum(-_rates(lp, basis, entering), 0)
    ray = all_duals(lp, basis._replace(duals=tight_multipliers))
    return jnp.where(jnp.arange(len(ray)) == entering, 1, ray)


def _solution_after_walk(lp: LP, walk: _SimplexWalk) -> tuple[SimplexSolution, Array]:
    """Return the solution, with its status and bound, at the end of a walk, and the loss.

    The last basis first gets a step of iterative refinement. The status is `OPTIMAL` if the walk
    ended with no violated constraint, the vertex is still nearly feasible, and the loss is small.
    It is `INFEASIBLE` if the walk is stuck and its Farkas ray proves a positive bound for `c = 0`.
    Otherwise it is `FAILED`.
    """
    tolerance = feasibility_tolerance(lp.c.dtype)
    basis = _refine(lp, walk.basis)
    is_stuck = ~walk.can_move
    duals = jnp.where(is_stuck, _farkas_ray(lp, basis, walk.entering), all_duals(lp, basis))
    _, _, a_duals = split_duals(lp, duals)
    c = jnp.where(is_stuck, 0, lp.c)
    # `bound` is lowered by the worst possible rounding error, and `estimate` is not.
    bound, estimate = prove_bound(lp._replace(c=c), a_duals, basis.z)

    costs = lp.c * basis.z
    # The fraction `_LOSS_FLOOR` of `max |c|` keeps the loss's denominator away from 0 near `z = 0`.
    cost_scale = jnp.sum(jnp.abs(costs)) + _LOSS_FLOOR * jnp.max(jnp.abs(lp.c))
    cost_scale = cost_scale + jnp.finfo(bound.dtype).tiny
    loss = jnp.where(is_stuck, 0, (jnp.sum(costs) - estimate) / cost_scale)

    has_finished = walk.violation == 0
    # To allow for drift, these tolerances are `_ACCEPTED_DRIFT` times the walk's.
    is_nearly_satisfied = _violations(lp, basis.z) <= _ACCEPTED_DRIFT * _allowed_violations(lp)
    is_optimal = has_finished & jnp.all(is_nearly_satisfied) & (loss <= _ACCEPTED_DRIFT * tolerance)
    status = jnp.where(is_optimal, LPStatus.OPTIMAL.value, LPStatus.FAILED.value)
    status = jnp.where(is_stuck & (bound > 0), LPStatus.INFEASIBLE.value, status)
    return SimplexSolution(basis, status.astype("int32"), bound), loss


def _matmul(left: Array, right: Array) -> Array:
    """Multiply at the dtype's full precision, which is not the default on accelerators."""
    return jnp.matmul(left, right, precision="highest")


# The proof of the bound


def prove_bound(lp: LP, duals: Array, point: Array) -> tuple[Array, Array]:
    """Return a lower bound on the LP's value from any `duals >= 0` of `A z >= b`, and an estimate.

    Every feasible `z` has `c . z >= duals . b - gains . z`, where `gains` are the negated reduced
    costs. So the bound is `duals . b` less the largest possible `gains . z`. It is lowered by the
    worst rounding error that the LP's dtype allows. The estimate is the same value before it is
    lowered, and so shows how close to optimal the duals are.

    `point` is the LP's approximate solution. The *cutoff* is a value just above its cost. Only
    points that cost less than the cutoff matter, so the total cost of the columns of positive cost
    has a limit, the *budget*. A column is *on the budget* if that limits it more than its upper
    bound does. One thing is assumed: a column `j` with no upper bound and no positive cost, whose
    gain is small enough to be a rounding error, stays below `_ASSUMED_REACH * (1 + |point[j]|)`.
    """
    c = lp.c
    eps = jnp.finfo(c.dtype).eps
    absolute_sums = _matmul(duals, jnp.abs(lp.A))
    # A compensated sum: `duals @ A` is `high + low`, to within `gain_errors`.
    high, low, gain_errors = _split_sum(
        duals[:, None] * lp.A, absolute_sums, jnp.count_nonzero(duals)
    )
    gains = (high - c) + low
    gain_errors += 2 * eps * jnp.abs(gains)  # for the two operations that gave `gains`

    # The small relative margin covers the rounding of the cutoff, and of what follows from it.
    cutoff = jnp.sum(c * point + _CUTOFF_MARGIN * jnp.abs(c * point))
    # The columns of negative cost contribute at least this, which leaves the rest for the budget.
    lowest_negative_total = jnp.sum(jnp.where(c < 0, c * lp.upper, 0))
    budget = jnp.maximum(cutoff - lowest_negative_total, 0) * (1 + _CUTOFF_MARGIN)
    is_on_budget = (c > 0) & (c * lp.upper > budget)

    is_rounding_noise = gains <= _CANCELLATION_ULPS * eps * absolute_sums
    assumed_upper = jnp.where(is_rounding_noise, _ASSUMED_REACH * (1 + jnp.abs(point)), jnp.inf)
    upper = jnp.where(lp.upper < jnp.inf, lp.upper, assumed_upper)

    def summands_of_bound(gains: Array) -> Array:
        """Return the summands of `duals . b`, and those of minus the largest `gains . z`."""
        # `gains . z` is largest if the whole budget is spent on the best ratio of gain to cost.
        best_ratio = jnp.max(jnp.where(is_on_budget, gains / c, 0), initial=0)
        gain_from_budget = budget * best_ratio * (1 + _CUTOFF_MARGIN)
        gains_at_upper = jnp.where(is_on_budget | (gains <= 0), 0, gains * upper)
        return jnp.concatenate([duals * lp.b, -gains_at_upper, -gain_from_budget[None]])

    summands = summands_of_bound(gains + gain_errors)
    magnitude = jnp.sum(jnp.abs(summands))
    high, low, error = _split_sum(summands, magnitude, jnp.count_nonzero(summands))
    rounded_down = high + (low - error - eps * jnp.abs(high))
    # A proof that uses the budget covers only the points that cost less than the cutoff.
    bound = jnp.minimum(rounded_down, jnp.where(jnp.any(is_on_budget), cutoff, jnp.inf))
    return bound, jnp.sum(summands_of_bound(gains))


def _split_sum(summands: Array, magnitude: Array, count: Array) -> tuple[Array, Array, Array]:
    """Return the sum along the first axis as `(high, low, error)`: `high + low` within `error`.

    A plain sum could be off by an ulp for each of its `count` nonzero summands. Here adding and
    subtracting a large number rounds each summand to its *high part*, a multiple of one power of
    two, so that the high parts add up exactly to `high`. The remainders add up to `low`. `error`
    covers the half ulp by which each summand was rounded when the caller multiplied to get it, and
    the second-order error of `low`. `magnitude` is the sum of the summands' absolute values. With
    plain sums in float32, the proven bound would lie well below the LP's value.
    """
    half_ulp = jnp.finfo(magnitude.dtype).eps / 2
    large = 4 * magnitude
    # `materialized` makes XLA store the high parts, so that `high` and `low` use the same values.
    high_parts = materialized((summands + large) - large)
    second_order = 10 * count.astype(magnitude.dtype) ** 2 * half_ulp
    error = (1.01 + second_order) * half_ulp * magnitude
    return jnp.sum(high_parts, axis=0), jnp.sum(summands - high_parts, axis=0), error
