"""The nearest point of a row's convex hull. docs/mathematics.md has the derivation.

With a multiplier `mu^2` on `sum_i share_i >= 1`, the terms separate, and `proximal.py` moves each
one. Their total share is increasing and piecewise linear in the multiplier. Newton's method finds
where it is 1, and bisection takes over wherever that makes too little progress.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxcover.hull.cover import Cover, bounds_of, term_data
from jaxcover.hull.division import quotient, reciprocal
from jaxcover.hull.lengths import norm
from jaxcover.hull.precision import DEFAULT_TOL, precision
from jaxcover.hull.proximal import Pair, proximal_step
from jaxcover.hull.shares import TermData, lowest_piece, rounding_of_total, share_of_piece, shares
from jaxcover.hull.status import Status
from jaxcover.support.arrays import namespace, repeat, while_loop
from jaxcover.support.barrier import materialized
from jaxcover.support.batched import Batched
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import row_sum, two_sums
from jaxcover.support.types import Array, Bool, Float, Int

_MAX_STEPS = 200  # Every other step at least halves the bracket's logarithm, so 130 always do.
_STEPS_PER_TEST = 6  # On an accelerator, each test of a loop's condition is a round trip.
_LEAST_STEP_ULPS = 4  # A step of this size crosses a root that rounding hides.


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
        mu: the root of the multiplier, or 0 if the point only had to be clipped to the box.
    """

    step_x: Float[Array, "*batch n"]
    step_y: Float[Array, "*batch n"]
    mu: Float[Array, "*batch"]


class Start(NamedTuple):
    """The rows and their points, with harmless numbers in place of those of unsound terms.

    Attributes:
        point: with `x` clipped to `u`. No term then passes `u` before it covers its row alone, so
            the search can ignore that bound.
        excess: what was clipped.
    """

    terms: TermData
    point: Pair
    excess: Array
    is_sound: Bool[Array, "*batch n"]

    @classmethod
    def of(cls, cover: Cover, x: Array, y: Array) -> "Start":
        xp = namespace(x, y)
        is_sound = term_data(cover)[2] & xp.isfinite(x) & xp.isfinite(y)
        terms = TermData.of(cover, is_sound)
        rise = xp.where(is_sound, xp.minimum(x - terms.lower, terms.width), 0)
        excess = xp.where(is_sound, xp.maximum(x - bounds_of(cover), 0), 0)
        point = Pair(rise, xp.where(is_sound, y, 0))
        # XLA must not regroup the factors of s with those of the search.
        s, point = materialized((terms.s, point))
        return cls(terms._replace(s=s), point, excess, is_sound)


def largest_entry(dtype: Any) -> float:
    """Return the largest `|x - lower|` and `-y` of a point that has to be moved.

    Past it, the products of the search could overflow.
    """
    return math.sqrt(precision(dtype).max_scale)


def projection_kernel(
    cover: Cover, x: Array, y: Array, steps_per_test: int = _STEPS_PER_TEST
) -> ProjectionWithStep:
    """Return each row's nearest point. `x` and `y` have the full shape."""
    xp = namespace(x, y)
    start = Start.of(cover, x, y)
    terms = start.terms
    clipped = Pair(xp.maximum(start.point.rise, 0), xp.maximum(start.point.y, 0))
    total, first_mu = _first_guess(terms, clipped)

    # A point counts as inside only if `contains` is sure to agree.
    is_inside = materialized(total >= 1 - min(rounding_of_total(x), DEFAULT_TOL / 2))
    is_sound = xp.all(start.is_sound, axis=-1)
    is_empty = xp.all(terms.lower + terms.width == 0, axis=-1)
    size = xp.maximum(xp.abs(start.point.rise), -start.point.y)
    is_in_range = xp.all(size <= largest_entry(x.dtype), axis=-1)
    must_move = is_sound & is_in_range & ~is_empty & ~is_inside

    found = _search(terms, start.point, first_mu, must_move, steps_per_test)
    moved, step, mu = _on_boundary(terms, start.point, found)
    moves = must_move[..., None]
    least_x = 0 if cover.lower is None else cover.lower
    nearest_x = xp.where(moves, _rounded_up_x(cover, terms, moved.rise), x)
    nearest_x = xp.where(nearest_x < least_x, least_x, nearest_x)
    nearest_x = xp.where(nearest_x > bounds_of(cover), bounds_of(cover), nearest_x)
    nearest_y = xp.where(moves, moved.y, xp.where(y < 0, 0, y))
    step_x = xp.where(moves, step.rise, clipped.rise - start.point.rise) - start.excess
    step_y = xp.where(moves, step.y, clipped.y - start.point.y)
    distance = norm(step_x, step_y)

    is_finite = xp.isfinite(distance) & xp.all(xp.isfinite(nearest_x + nearest_y) | ~moves, axis=-1)
    is_found = is_sound & is_finite & xp.where(must_move, ~found.is_going, is_inside)
    is_infeasible = is_sound & is_empty
    status = xp.where(is_infeasible, Status.INFEASIBLE.value, Status.INVALID.value)
    status = xp.where(is_found, Status.OPTIMAL.value, status).astype("int32")

    def if_found(values: Array) -> Array:
        kept: Array = xp.where(is_found[..., None], values, 0)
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


def _first_guess(terms: TermData, clipped: Pair) -> tuple[Array, Array]:
    """Return the total share at a point of the box, and Newton's step from a multiplier of 0.

    Only terms that have a share are expected to move. If that gives no step, the guess is 1.
    """
    xp = namespace(clipped.y)
    limits = precision(clipped.y.dtype)
    a, b_over_s = lowest_piece(terms, *clipped)
    share = share_of_piece(terms, a, b_over_s, *clipped)
    squares = xp.where(share > 0, a * a + (terms.s * b_over_s) ** 2, 0)
    total, slope = two_sums(share, squares)
    mu = xp.sqrt((1 - total) / slope)
    return total, xp.where((mu > limits.tiny) & (mu < math.inf), mu, 1)


class _Search(NamedTuple):
    """The state of the search for each row's `mu`.

    Attributes:
        low, high: the bracket. They are equal once a `mu` gives a total of 1, up to rounding.
        mu: the value to try next.
        reach: the largest factor by which a bisection may move `mu`. It grows with each one, so
            that a root nearby is bracketed quickly, and so is a distant one.
        last_step, step_before: the logarithms of the last two factors by which `mu` moved.
    """

    low: Array
    high: Array
    mu: Array
    reach: Array
    last_step: Array
    step_before: Array
    is_going: Array
    steps: Array


def _search(
    terms: TermData, start: Pair, mu: Array, is_going: Array, steps_per_test: int
) -> _Search:
    """Return a tight bracket around each row's root."""
    xp = namespace(mu)
    limits = precision(mu.dtype)
    filled = functools.partial(xp.full_like, mu)
    state = _Search(
        low=filled(2 * limits.tiny),
        high=filled(limits.huge / 2),
        mu=mu,
        reach=filled(4),
        last_step=filled(math.inf),
        step_before=filled(math.inf),
        is_going=is_going,
        steps=xp.zeros((), "int32"),
    )

    def step(state: _Search) -> _Search:
        total, slope = _total_and_slope(terms, start, state)
        return _advanced(state, total, slope, rounding_of_total(start.y))

    def several_steps(state: _Search) -> _Search:
        return repeat(step, state, steps_per_test, like=mu)

    def goes_on(state: _Search) -> Array:
        return xp.any(state.is_going) & (state.steps < _MAX_STEPS)

    return while_loop(goes_on, step if xp is np or steps_per_test == 1 else several_steps, state)


def _total_and_slope(terms: TermData, start: Pair, state: _Search) -> tuple[Array, Array]:
    """Return each row's total share at its `mu`, and the derivative by the logarithm of `mu^2`."""

    def evaluated(terms: TermData, start: Pair, mu: Array) -> tuple[Array, Array]:
        moved = proximal_step(terms, start, mu[..., None])
        return two_sums(moved.share, moved.gradient.rise**2 + moved.gradient.y**2)

    if namespace(state.mu) is not np:
        return evaluated(terms, start, state.mu)
    # NumPy can leave out the rows that are done.
    rows = state.is_going
    its_terms = terms.indexed(rows)
    total, slope = np.ones_like(state.mu), np.ones_like(state.mu)
    total[rows], slope[rows] = evaluated(
        its_terms, Pair(start.rise[rows], start.y[rows]), np.asarray(state.mu)[rows]
    )
    return total, slope


def _advanced(state: _Search, total: Array, slope: Array, tolerance: float) -> _Search:
    """Narrow the bracket by the total at `mu`, and choose the next `mu`."""
    xp = namespace(total)
    limits = precision(total.dtype)
    mu = state.mu
    is_short = total < 1  # a total that has overflowed to NaN is too large
    is_root = xp.abs(total - 1) <= tolerance
    low = xp.where(state.is_going & (is_short | is_root), mu, state.low)
    high = xp.where(state.is_going & (~is_short | is_root), mu, state.high)

    factor = xp.sqrt(1 + (1 - total) / slope)
    factor = xp.where(
        is_short,
        xp.maximum(factor, limits.up(_LEAST_STEP_ULPS)),
        xp.minimum(factor, limits.down(_LEAST_STEP_ULPS)),
    )
    newton = mu * factor
    is_shrinking = xp.abs(xp.log(factor)) <= 0.5 * state.step_before
    takes_newton = (newton > low) & (newton < high) & is_shrinking
    middle = xp.clip(xp.sqrt(low) * xp.sqrt(high), mu / state.reach, mu * state.reach)
    next_mu = xp.where(takes_newton, newton, middle)
    return _Search(
        low=low,
        high=high,
        mu=next_mu,
        reach=xp.where(takes_newton, state.reach, state.reach**2),
        last_step=xp.abs(xp.log(next_mu / mu)),
        step_before=state.last_step,
        is_going=state.is_going & (high > low * limits.up(2 * _LEAST_STEP_ULPS)),
        steps=state.steps + 1,
    )


def _on_boundary(terms: TermData, start: Pair, found: _Search) -> tuple[Pair, Pair, Array]:
    """Return the nearest point, rounded into the hull, the step to it, and the multiplier's root.

    Where a step cancels a large negative entry, the total can leap past 1 between two neighbouring
    values of `mu`. So the points at both ends of the bracket are blended to a total of 1. The
    bracket is widened first, since XLA may round differently here than in the loop.
    """
    xp = namespace(start.y)
    limits = precision(start.y.dtype)
    low = found.low * limits.down(2 * _LEAST_STEP_ULPS)
    high = found.high * limits.up(2 * _LEAST_STEP_ULPS)
    # The two ends lie side by side, so that the step is compiled once for both.
    twice = terms.indexed(np.s_[..., None, :])
    both = proximal_step(
        twice,
        Pair(start.rise[..., None, :], start.y[..., None, :]),
        xp.stack([low, high], axis=-1)[..., None],
    )
    points, steps = materialized((both.point, both.step))
    totals = xp.minimum(row_sum(shares(twice, *points)), limits.huge)
    lacking = 1 - totals[..., 0]
    growth = xp.maximum(totals[..., 1] - totals[..., 0], limits.tiny)
    weight = xp.where(lacking > 0, xp.clip(quotient(lacking, growth), limits.tiny, 1), 0)[..., None]

    def blended(ends: Array) -> Array:
        return ends[..., 0, :] + weight * (ends[..., 1, :] - ends[..., 0, :])

    # What may have underflowed is added to y.
    has_y = (points.y[..., 0, :] > 0) | ((points.y[..., 1, :] > 0) & (weight > 0))
    y = xp.where(has_y, blended(points.y) + 2 * limits.tiny, 0)
    point = materialized(Pair(blended(points.rise), y))
    return _rounded_into_hull(terms, point), Pair(*map(blended, steps)), high


def _rounded_into_hull(terms: TermData, point: Pair) -> Pair:
    """Scale a point whose total share is about 1, so that it is at least 1 in exact arithmetic."""
    xp = namespace(point.y)
    share = shares(terms, *point)
    margin = 1 + rounding_of_total(share) + 4 * precision(share.dtype).eps
    factor = xp.maximum(reciprocal(xp.minimum(row_sum(share), 2)) * margin, 1)
    factor = xp.where(share > 0, factor[..., None], 1)
    return Pair(point.rise * factor, point.y * factor)


def _rounded_up_x(cover: Cover, terms: TermData, rise: Array) -> Array:
    """Return `lower + rise`, never rounded down."""
    if cover.lower is None:
        return rise
    x = terms.lower + rise
    return namespace(rise).where(rise > 0, x * precision(rise.dtype).up(1), x)
