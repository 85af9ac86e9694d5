"""The Euclidean projection of a point onto a covering row's convex hull, for the call `project`.

A row `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, is written as
`sum_i s_i x_i y_i >= 1`, with `s = delta / r`, each `x_i` an integer from `lower_i` to `u_i`, and
`y_i >= 0`. We write `rise = x - lower` and `width = u - lower`. Each product is a *term*. It has
linear functions `a rise + b y`, its *pieces*, and its *share* at a point is the lowest of them. The
bounds on `x` and `y` form the *box*, and the hull is the part of it in which the shares' sum, the
*total*, is at least 1.

With a Lagrange multiplier `mu^2` on that constraint, the terms separate, and `proximal_step` moves
each one from its `start` to the minimiser of `|point - start|^2 / 2 - mu^2 share(point)`. The total
at those minimisers is increasing and piecewise linear in the multiplier. *The search* finds the
`mu` at which it is 1 by Newton's method, safeguarded by bisection. The result is then rounded into
the hull. docs/mathematics.md has the derivation.

A `Cover` holds the data of a batch of rows, with the terms along the last axis. A `lower` of None
is 0. `ShiftedTerms` holds each term's `s`, `lower` and `width`. A `PlaneVector` holds each term's
`rise` and `y`. `_MultiplierSearch` is the state of the search in each row: the bracket from `low`
to `high`, the `mu` to try next, and whether the row `is_running`. `share_sum_error` bounds the
rounding error of a total.

`xp` is NumPy or `jax.numpy`, as the arrays require. `materialized` is the identity, but makes XLA
store a value, so that all its uses see one rounding. `precision(dtype)` has the dtype's limits,
such as its least normal number `tiny` and its largest number `huge`. Its `up(n)` and `down(n)` are
the factors `1 + n eps` and `1 - n eps`, which round by `n` ulps. `reciprocal` and `quotient` divide
with a known error on any device.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxcover.hull.cover import Cover, scaled_terms, upper_bounds_of
from jaxcover.hull.layouts import norm
from jaxcover.hull.precision import DEFAULT_TOL, precision, quotient, reciprocal
from jaxcover.hull.proximal import PlaneVector, proximal_step
from jaxcover.hull.shares import (
    ShiftedTerms,
    lowest_shifted_piece,
    piece_value,
    share_sum_error,
    shares_at,
)
from jaxcover.hull.status import Status
from jaxcover.support.arrays import namespace, repeat, while_loop
from jaxcover.support.barrier import materialized
from jaxcover.support.pytrees import Batched, pytree
from jaxcover.support.reductions import row_sum, two_sums
from jaxcover.support.types import Array, Bool, Float, Int

_MAX_STEPS = 200  # Every other step at least halves the bracket's logarithm, so 130 always do.
_STEPS_PER_TEST = 6  # On an accelerator, each test of a loop's condition is a round trip.
_LEAST_STEP_ULPS = 4  # A step of this size crosses a root that rounding hides.
_FIRST_REACH = 4  # the largest factor by which the first bisection may move mu


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Projection(Batched):
    """What `project` found for each row.

    Attributes:
        x, y: `(..., n)`, the nearest point of the hull. They are zero unless it is `OPTIMAL`.
        distance: `(...)`, the Euclidean distance to it: `inf` if `INFEASIBLE`, NaN if `INVALID`.
        status: `(...)` int32, values of `Status`.
    """

    x: Float[Array, "*batch n"]
    y: Float[Array, "*batch n"]
    distance: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class ProjectionWithStep(Projection):
    """A projection, with what its derivative needs.

    Attributes:
        step_x, step_y: the vector from the given point to its projection.
        mu: the square root of the multiplier, or 0 if the point only had to be clipped to the box.
    """

    step_x: Float[Array, "*batch n"]
    step_y: Float[Array, "*batch n"]
    mu: Float[Array, "*batch"]


class ProjectionStart(NamedTuple):
    """The rows and the points from which the search starts.

    Attributes:
        terms: the rows.
        point: the given point, with `x` clipped to `u`. The search then moves an `x` past `u` only
            once its term covers the row alone, so it can ignore that bound.
        excess: what was clipped off `x`.
        is_valid: whether a term's data is usable, and its point finite.
    """

    terms: ShiftedTerms
    point: PlaneVector
    excess: Array
    is_valid: Bool[Array, "*batch n"]


def projection_start(cover: Cover, x: Array, y: Array) -> ProjectionStart:
    """Return the rows, and the points with `x` clipped to `u`, as the search needs them.

    The search then moves an `x` past `u` only once that term's share alone reaches 1, so it can
    ignore that bound. The result also has the `excess` that was clipped off. A term with unusable
    data or a point that is not finite gets `u = 0` and the point 0 instead, so that no NaN spreads,
    and is not `is_valid`.
    """
    xp = namespace(x, y)
    # `is_usable` says that a term's bounds are integers with 0 <= lower <= u, and that its r, delta
    # and s are positive and safely within the dtype's range.
    is_valid = scaled_terms(cover).is_usable & xp.isfinite(x) & xp.isfinite(y)
    terms = ShiftedTerms.from_cover(cover, is_valid)
    rise = xp.where(is_valid, xp.minimum(x - terms.lower, terms.width), 0)
    excess = xp.where(is_valid, xp.maximum(x - upper_bounds_of(cover), 0), 0)
    point = PlaneVector(rise=rise, y=xp.where(is_valid, y, 0))
    # XLA must not regroup the factors of s with those of the search.
    s, point = materialized((terms.s, point))
    return ProjectionStart(terms=terms._replace(s=s), point=point, excess=excess, is_valid=is_valid)


def largest_entry(dtype: np.dtype | type | str) -> float:
    """Return the largest `|x - lower|` and `-y` that a point outside the hull may have.

    Past it, the search's arithmetic could overflow, so `project` gives the row the status `INVALID`
    and no nearest point.
    """
    # `max_scale` is the largest s or 1 / s that a row may have in this dtype.
    return math.sqrt(precision(dtype).max_scale)


def projection_kernel(
    cover: Cover, x: Array, y: Array, steps_per_test: int = _STEPS_PER_TEST
) -> ProjectionWithStep:
    """Return the nearest point of each row's hull. `x` and `y` have the full shape `(..., n)`.

    If the point clipped to the box is in the hull, that is the answer. Only the other rows search
    for a multiplier, and under JAX they take `steps_per_test` steps between convergence tests,
    since a test is costly on an accelerator. The result also has `mu` and the step from the point,
    which are needed to differentiate the projection.
    """
    xp = namespace(x, y)
    # `start.point` has x clipped to u, and `start.excess` is what that took off.
    start = projection_start(cover, x, y)
    terms = start.terms
    clipped = PlaneVector(rise=xp.maximum(start.point.rise, 0), y=xp.maximum(start.point.y, 0))
    total, first_mu = _total_and_first_guess(terms, clipped)

    # A point counts as inside only if the public membership test `contains`, whose tolerance is
    # `DEFAULT_TOL`, is sure to agree.
    allowed_shortfall = min(share_sum_error(x), DEFAULT_TOL / 2)
    is_inside = materialized(total >= 1 - allowed_shortfall)
    is_valid = xp.all(start.is_valid, axis=-1)
    is_every_u_zero = xp.all(terms.lower + terms.width == 0, axis=-1)
    largest_coordinate = xp.maximum(xp.abs(start.point.rise), -start.point.y)
    # Past `largest_entry`, the search could overflow, so such a row is reported as INVALID.
    is_in_range = xp.all(largest_coordinate <= largest_entry(x.dtype), axis=-1)
    must_move = is_valid & is_in_range & ~is_every_u_zero & ~is_inside

    search = _search_multiplier(terms, start.point, first_mu, must_move, steps_per_test)
    # This turns the bracket into the nearest point, the step to it, and its mu.
    moved, step, mu = _point_on_boundary(terms, start.point, search)
    is_moved = must_move[..., None]
    nearest_x = xp.where(is_moved, _x_rounded_up(cover, terms, moved.rise), x)
    nearest_x = _clip_x(cover, nearest_x)
    nearest_y = xp.where(is_moved, moved.y, xp.where(y < 0, 0, y))
    step_x = xp.where(is_moved, step.rise, clipped.rise - start.point.rise) - start.excess
    step_y = xp.where(is_moved, step.y, clipped.y - start.point.y)
    distance = norm(step_x, step_y)

    has_finite_point = xp.all(xp.isfinite(nearest_x + nearest_y) | ~is_moved, axis=-1)
    is_finite = xp.isfinite(distance) & has_finite_point
    has_converged = xp.where(must_move, ~search.is_running, is_inside)
    is_found = is_valid & is_finite & has_converged
    is_infeasible = is_valid & is_every_u_zero
    status = xp.where(is_infeasible, Status.INFEASIBLE.value, Status.INVALID.value)
    status = xp.where(is_found, Status.OPTIMAL.value, status).astype("int32")

    def if_found(per_term: Array) -> Array:
        kept: Array = xp.where(is_found[..., None], per_term, 0)
        return kept

    no_distance = xp.where(is_infeasible, math.inf, xp.full_like(distance, math.nan))
    return ProjectionWithStep(
        x=if_found(nearest_x),
        y=if_found(nearest_y),
        distance=xp.where(is_found, distance, no_distance),
        status=status,
        step_x=if_found(step_x),
        step_y=if_found(step_y),
        mu=xp.where(is_found & must_move, mu, 0),
    )


def _total_and_first_guess(terms: ShiftedTerms, clipped: PlaneVector) -> tuple[Array, Array]:
    """Return the sum of the shares at a point within the bounds, and a first `mu` for the search.

    That `mu` is Newton's step from a multiplier of 0, where only the terms with a positive share
    are expected to move. If this gives no step, the guess is 1. The total tells the caller whether
    the point is in the hull already.
    """
    xp = namespace(clipped.y)
    limits = precision(clipped.y.dtype)
    # These are a and b / s of each term's lowest piece, whose value is the share.
    a, b_over_s = lowest_shifted_piece(terms, clipped.rise, clipped.y)
    share = piece_value(terms, a, b_over_s, clipped.rise, clipped.y)
    squared_gradient = xp.where(share > 0, a * a + (terms.s * b_over_s) ** 2, 0)
    total, slope = two_sums(share, squared_gradient)
    mu = xp.sqrt((1 - total) / slope)
    is_usable = (mu > limits.tiny) & (mu < math.inf)
    return total, xp.where(is_usable, mu, 1)


class _MultiplierSearch(NamedTuple):
    """The state of the search for each row's `mu`.

    Attributes:
        low, high: the bracket. They are equal once a `mu` gives a total of 1, up to rounding.
        mu: the value to try next.
        reach: the largest factor by which a bisection may move `mu`. It grows with each one, so
            that a root nearby is bracketed quickly, and so is a distant one.
        last_step, step_before: the logarithms of the last two factors by which `mu` moved.
        is_running: whether the row's bracket is still too wide.
        steps: how many steps the whole batch has taken.
    """

    low: Array
    high: Array
    mu: Array
    reach: Array
    last_step: Array
    step_before: Array
    is_running: Array
    steps: Array


def _search_multiplier(
    terms: ShiftedTerms, start: PlaneVector, mu: Array, must_move: Array, steps_per_test: int
) -> _MultiplierSearch:
    """Return a tight bracket around the `mu` at which the total is 1, in the rows that must move.

    `must_move` flags the rows whose point, clipped to the box, is outside the hull. The search
    starts at the given `mu`. Under JAX it takes `steps_per_test` steps between convergence tests,
    which are costly on an accelerator. A row that is still running after `_MAX_STEPS` has failed.
    """
    xp = namespace(mu)
    limits = precision(mu.dtype)
    # The first bracket is the dtype's whole range. `reach` limits the factor by which a bisection
    # moves mu, and the lengths of the last two steps tell whether Newton's method converges.
    first_state = _MultiplierSearch(
        low=xp.full_like(mu, 2 * limits.tiny),
        high=xp.full_like(mu, limits.huge / 2),
        mu=mu,
        reach=xp.full_like(mu, _FIRST_REACH),
        last_step=xp.full_like(mu, math.inf),
        step_before=xp.full_like(mu, math.inf),
        is_running=must_move,
        steps=xp.zeros((), "int32"),
    )

    def step(state: _MultiplierSearch) -> _MultiplierSearch:
        # `slope` is the total's derivative by log(mu^2), which Newton's method needs.
        total, slope = _total_and_slope(terms, start, state)
        return _narrow_bracket(state, total, slope, tolerance=share_sum_error(start.y))

    def several_steps(state: _MultiplierSearch) -> _MultiplierSearch:
        # This applies `step` so many times. `like` only says whether the loop is JAX's or Python's.
        return repeat(step, state, steps_per_test, like=mu)

    def is_unfinished(state: _MultiplierSearch) -> Array:
        return xp.any(state.is_running) & (state.steps < _MAX_STEPS)

    tests_every_step = xp is np or steps_per_test == 1
    return while_loop(is_unfinished, step if tests_every_step else several_steps, first_state)


def _total_and_slope(
    terms: ShiftedTerms, start: PlaneVector, state: _MultiplierSearch
) -> tuple[Array, Array]:
    """Return each row's sum of shares at its current `mu`, and the derivative by `log(mu^2)`.

    The total is that of the point to which `mu` moves the `start`, and Newton's method needs both
    numbers. NumPy leaves out the rows that are done, and gives them 1 for both.
    """

    def evaluate(terms: ShiftedTerms, start: PlaneVector, mu: Array) -> tuple[Array, Array]:
        moved = proximal_step(terms, start, mu[..., None])
        # `gradient` is mu times the share's gradient. Where the moved point lies on a ray between
        # two pieces, or on an axis, it is only the component along that line.
        squared_gradient = moved.gradient.rise**2 + moved.gradient.y**2
        return two_sums(moved.share, squared_gradient)

    if namespace(state.mu) is not np:
        return evaluate(terms, start, state.mu)

    rows = state.is_running
    running_start = PlaneVector(rise=start.rise[rows], y=start.y[rows])
    running_mu = np.asarray(state.mu)[rows]
    total = np.ones_like(state.mu)
    slope = np.ones_like(state.mu)
    # `indexed` selects those rows of each array.
    total[rows], slope[rows] = evaluate(terms.indexed(rows), running_start, running_mu)
    return total, slope


def _narrow_bracket(
    state: _MultiplierSearch, total: Array, slope: Array, tolerance: float
) -> _MultiplierSearch:
    """Narrow the bracket by the total at the current `mu`, and choose the next `mu`.

    `slope` is the total's derivative by `log(mu^2)`, and a total within `tolerance` of 1 ends the
    search. Newton's step is taken if it stays inside the bracket, and is at most half as long as
    the step before the last. Otherwise `mu` moves towards the bracket's geometric middle, by a
    factor of at most `state.reach`, which is then squared. `last_step` and `step_before` are the
    lengths of the last two steps in `log mu`.
    """
    xp = namespace(total)
    limits = precision(total.dtype)
    mu = state.mu
    is_mu_too_small = total < 1  # A total that has overflowed to NaN counts as above 1.
    is_root = xp.abs(total - 1) <= tolerance
    low = xp.where(state.is_running & (is_mu_too_small | is_root), mu, state.low)
    high = xp.where(state.is_running & (~is_mu_too_small | is_root), mu, state.high)

    # Newton's step in mu^2 multiplies mu by this factor, which must differ from 1 by a few ulps.
    factor = xp.sqrt(1 + (1 - total) / slope)
    factor = xp.where(
        is_mu_too_small,
        xp.maximum(factor, limits.up(_LEAST_STEP_ULPS)),
        xp.minimum(factor, limits.down(_LEAST_STEP_ULPS)),
    )
    newton_mu = mu * factor
    is_converging = xp.abs(xp.log(factor)) <= 0.5 * state.step_before
    takes_newton = (newton_mu > low) & (newton_mu < high) & is_converging

    middle = xp.sqrt(low) * xp.sqrt(high)
    bisection_mu = xp.clip(middle, mu / state.reach, mu * state.reach)
    next_mu = xp.where(takes_newton, newton_mu, bisection_mu)
    can_narrow_further = high > low * limits.up(2 * _LEAST_STEP_ULPS)
    return _MultiplierSearch(
        low=low,
        high=high,
        mu=next_mu,
        reach=xp.where(takes_newton, state.reach, state.reach**2),
        last_step=xp.abs(xp.log(next_mu / mu)),
        step_before=state.last_step,
        is_running=state.is_running & can_narrow_further,
        steps=state.steps + 1,
    )


def _point_on_boundary(
    terms: ShiftedTerms, start: PlaneVector, search: _MultiplierSearch
) -> tuple[PlaneVector, PlaneVector, Array]:
    """Return the nearest point, rounded into the hull, the step from the start to it, and its `mu`.

    If the start has a large negative coordinate, adding the step to it loses digits, and the total
    can leap past 1 between two neighbouring floats `mu`. So we interpolate between the points at
    both ends of the search's bracket, to a total of 1. The bracket is widened first, since XLA may
    round differently here than in the search.
    """
    xp = namespace(start.y)
    limits = precision(start.y.dtype)
    low = search.low * limits.down(2 * _LEAST_STEP_ULPS)
    high = search.high * limits.up(2 * _LEAST_STEP_ULPS)

    # The two ends lie along a new axis before the terms, so that `proximal_step` is compiled only
    # once. `indexed` adds that axis to each array, and the result has each end's point and step.
    new_axis = np.s_[..., None, :]
    at_low = np.s_[..., 0, :]
    at_high = np.s_[..., 1, :]
    both_terms = terms.indexed(new_axis)
    both_starts = PlaneVector(rise=start.rise[new_axis], y=start.y[new_axis])
    both_ends = proximal_step(both_terms, both_starts, xp.stack([low, high], axis=-1)[..., None])
    points, steps = materialized((both_ends.point, both_ends.step))

    totals = xp.minimum(row_sum(shares_at(both_terms, points.rise, points.y)), limits.huge)
    total_at_low = totals[..., 0]
    total_at_high = totals[..., 1]
    shortfall = 1 - total_at_low
    total_increase = xp.maximum(total_at_high - total_at_low, limits.tiny)
    fraction = xp.clip(quotient(shortfall, total_increase), limits.tiny, 1)
    fraction = xp.where(shortfall > 0, fraction, 0)[..., None]

    def interpolate(ends: Array) -> Array:
        return ends[at_low] + fraction * (ends[at_high] - ends[at_low])

    # A positive y is raised by what may have underflowed, so that the term's share does not drop.
    has_y = (points.y[at_low] > 0) | ((points.y[at_high] > 0) & (fraction > 0))
    y = xp.where(has_y, interpolate(points.y) + 2 * limits.tiny, 0)
    point = materialized(PlaneVector(rise=interpolate(points.rise), y=y))
    point = _round_into_hull(terms, point)  # scales it up until the total is surely at least 1
    step = PlaneVector(rise=interpolate(steps.rise), y=interpolate(steps.y))
    return point, step, high


def _round_into_hull(terms: ShiftedTerms, point: PlaneVector) -> PlaneVector:
    """Scale up a point whose shares sum to about 1, until they reach 1 in exact arithmetic.

    This is the projection's last step, which makes sure that its result is in the hull. A term's
    share grows in proportion to its `(rise, y)`. The factor allows for the rounding of the total
    and of this scaling. Terms with a share of 0 stay where they are.
    """
    xp = namespace(point.y)
    share = shares_at(terms, point.rise, point.y)
    margin = 1 + share_sum_error(share) + 4 * precision(share.dtype).eps
    total = xp.minimum(row_sum(share), 2)
    row_factor = xp.maximum(reciprocal(total) * margin, 1)
    factor = xp.where(share > 0, row_factor[..., None], 1)
    return PlaneVector(rise=point.rise * factor, y=point.y * factor)


def _x_rounded_up(cover: Cover, terms: ShiftedTerms, rise: Array) -> Array:
    """Return `x = lower + rise`, never rounded down, since that could take it out of the hull."""
    if cover.lower is None:
        return rise
    x = terms.lower + rise
    return namespace(rise).where(rise > 0, x * precision(rise.dtype).up(1), x)


def _clip_x(cover: Cover, x: Array) -> Array:
    """Return `x` clipped to the cover's bounds. A value that is within them keeps all its bits.

    So a point that is already in the hull comes back from the projection unchanged.
    """
    xp = namespace(x)
    lower = 0 if cover.lower is None else cover.lower
    u = upper_bounds_of(cover)  # inf if the cover has none
    x = xp.where(x < lower, lower, x)
    return xp.where(x > u, u, x)
