"""Unbiased randomised rounding: draw a feasible point whose mean is a given point of a row's hull.

A row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, each `x_i` an
integer from `lower_i` to `u_i`, and `y_i >= 0`. We write `rise = x - lower` and
`width = u - lower`. Each product is a *term*, and covers the row alone if its `x y` reaches
`need = r / delta`. With `s = delta / r`, its *share* at a point is the least of `s u y` and, for
`j = 1 .. width`, of

    (rise + s y (lower + j) (lower + j - 1)) / (lower + 2j - 1).

A point within the bounds is in the row's convex hull exactly if the shares sum to at least 1. Each
choice of one such linear function for each term thus gives a *cut*: their sum is at least 1.

1. One term is *chosen* to cover the row, with a probability in proportion to its share.
2. The given `x` is split into two conditional means: as large a one as its bound allows for when
   the term is chosen, and the rest for when it is not.
3. Every `x` is rounded up or down at random.
4. The chosen term gets the `y` that covers the row, and each term keeps the part of its mean `y`
   that this does not use. docs/mathematics.md shows that no such part is negative.

This is the work of the public call `sample`, which supplies the random numbers. A `Draw` holds each
row's sampled `x` and `y`, and its `status`. That is `SATISFIED` if the point was in the hull, and
`VIOLATED` or `OUT_OF_BOUNDS` if it violates a cut or a bound. It is `INVALID` if the input holds
NaN or a value out of range, and `INFEASIBLE` if the row has no feasible point. `NOT_ATTAINED` says
that the hull only comes very near the point. `DEFAULT_TOL` is the tolerance on violations.

A `Cover` holds the data of a batch of rows, with the terms along the last axis. A `lower` of None
is 0, and a `u` of None is infinite. `ShiftedTerms` holds each term's `s`, `lower` and `width`,
which describe it with `x` shifted down to `rise`.

`xp` is NumPy or `jax.numpy`, as the arrays require. `materialized` is the identity, but makes XLA
store a value, so that all its uses see one rounding. `precision(dtype)` has the dtype's limits,
such as its least normal number `tiny` and its largest number `huge`. Its `up(n)` and `down(n)` are
the factors `1 + n eps` and `1 - n eps`, which round by `n` ulps. `reciprocal` and `quotient` divide
with a known error on any device.
"""

import dataclasses
import math

from jaxcover.hull.cover import Cover, upper_bounds_of
from jaxcover.hull.minimize import covering_product
from jaxcover.hull.precision import DEFAULT_TOL, ULPS_Y, precision, quotient, reciprocal
from jaxcover.hull.separation import choose_most_violated
from jaxcover.hull.shares import ShiftedTerms, share_sum_error, shares_at
from jaxcover.hull.status import Status
from jaxcover.support.arrays import last_axis_indices, namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.pytrees import Batched, pytree
from jaxcover.support.reductions import row_sum
from jaxcover.support.types import Array, Float, Int


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Draw(Batched):
    """What `sample` drew for each row.

    Attributes:
        x, y: `(..., n)`, a point that is feasible in exact arithmetic. They are zero unless the
            status is `SATISFIED`.
        status: `(...)` int32, values of `Status`.
    """

    x: Float[Array, "*batch n"]
    y: Float[Array, "*batch n"]
    status: Int[Array, "*batch"]


def sampling_kernel(cover: Cover, x: Array, y: Array, to_choose: Array, to_round: Array) -> Draw:
    """Return one draw for each row whose point `(x, y)` is in its hull, and zeros for any other.

    `to_choose` and `to_round` hold a uniform random number in [0, 1) for each term. The first
    chooses the term that covers the row, and the second rounds `x`.
    """
    xp = namespace(x, y)
    limits = precision(x.dtype)
    # The search for the most violated cut or bound gives the status SATISFIED if a point is in its
    # hull, within the tolerance. The other rows get u = 0 and the point 0, so that no NaN spreads.
    separation = choose_most_violated(cover, x, y, tol=xp.asarray(DEFAULT_TOL, x.dtype))
    status = materialized(separation.status)
    is_in_hull = xp.broadcast_to((status == Status.SATISFIED.value)[..., None], x.shape)
    terms = ShiftedTerms.from_cover(cover, is_in_hull)
    rise = xp.minimum(x, upper_bounds_of(cover)) - terms.lower
    rise = xp.where(is_in_hull, xp.maximum(rise, 0), 0)
    y = xp.where(is_in_hull, xp.maximum(y, 0), 0)
    share = xp.minimum(shares_at(terms, xp.minimum(rise, terms.width), y), 1)
    # An infinite u was replaced by a large finite one, and x may lie past that.
    terms = terms._replace(width=xp.maximum(terms.width, rise))
    # This also flags a row whose shares sum to less than 1 after all, or whose every u is 0.
    status = materialized(_final_status(cover, status, row_sum(share), x))

    # Drop the shares below eps: the random numbers are too coarse for so small a probability.
    share = xp.where(share >= limits.eps, share, 0)
    probability = share * reciprocal(row_sum(share))[..., None]
    rise_if_chosen, rise_otherwise = _conditional_mean_rises(terms, rise, probability)
    is_chosen = _choose_term(probability, to_choose)
    mean_rise = xp.where(is_chosen, rise_if_chosen, rise_otherwise)
    drawn_x = _round_at_random(terms, mean_rise, to_round)

    r_over_delta = covering_product(cover)
    # This is the part of each term's mean y that goes into covering the row when it is chosen.
    used_y = probability * _mean_covering_y(terms, r_over_delta, rise_if_chosen)
    spare_y = xp.maximum(y - used_y, 0)
    # Rounded up by `ULPS_Y` ulps, which outweigh its rounding error, so that the point covers r in
    # exact arithmetic.
    covering_y = quotient(r_over_delta, xp.maximum(drawn_x, 1)) * limits.up(ULPS_Y)
    covering_y = xp.maximum(covering_y, 2 * limits.tiny)
    drawn_y = spare_y + xp.where(is_chosen, covering_y, 0)

    is_drawn = (status == Status.SATISFIED.value)[..., None]
    return Draw(
        x=xp.where(is_drawn, drawn_x, 0),
        y=xp.where(is_drawn, xp.minimum(drawn_y, limits.huge), 0),
        status=status,
    )


def _final_status(cover: Cover, separation_status: Array, total_share: Array, x: Array) -> Array:
    """Return each row's status for its `Draw`. Only a `SATISFIED` row gets a sampled point.

    This is `separation_status`, from the search for a cut that the point violates, with two
    corrections:

    - Where some `u` is infinite, the search tests finitely many of the infinitely many cuts. So it
      can accept a point whose shares sum to a `total_share` below 1, if an unbounded term has a
      huge `x` and a `y` near zero. No draw has that mean, and the status becomes `NOT_ATTAINED`.
    - A row in which every `u` is 0 becomes `INFEASIBLE`, unless bad input has made it `INVALID`.
    """
    xp = namespace(x)
    # Allow for the search's tolerance and for rounding. `share_sum_error` bounds the relative
    # rounding error of the sum, and takes only the number of terms and the dtype from `x`.
    is_sum_below_one = total_share < 1 - DEFAULT_TOL - 2 * share_sum_error(x)
    is_not_attained = (separation_status == Status.SATISFIED.value) & is_sum_below_one
    status = xp.where(is_not_attained, Status.NOT_ATTAINED.value, separation_status)
    if cover.u is not None:
        is_every_u_zero = xp.all(xp.broadcast_to(cover.u, x.shape) == 0, axis=-1)
        is_infeasible = is_every_u_zero & (separation_status != Status.INVALID.value)
        status = xp.where(is_infeasible, Status.INFEASIBLE.value, status)
    return status.astype("int32")


def _conditional_mean_rises(
    terms: ShiftedTerms, rise: Array, probability: Array
) -> tuple[Array, Array]:
    """Return each term's mean of `x - lower` for when it is chosen, and for when it is not.

    This is step 2. A term is chosen with this `probability`, and the two means must average to
    `rise`. If the term's bound allows it, the first is `rise / probability` and the second is 0.
    """
    xp = namespace(rise)
    limits = precision(rise.dtype)
    unclipped_if_chosen = rise * reciprocal(xp.maximum(probability, limits.tiny))
    least = xp.maximum(1 - terms.lower, xp.zeros_like(rise))  # the chosen x is at least 1
    if_chosen = xp.minimum(xp.maximum(unclipped_if_chosen, least), terms.width)

    left_over = rise - probability * if_chosen
    otherwise = left_over * reciprocal(xp.maximum(1 - probability, limits.eps))
    is_nothing_left_over = (probability > 0) & (unclipped_if_chosen < terms.width)
    return if_chosen, xp.where(is_nothing_left_over, 0, xp.clip(otherwise, 0, terms.width))


def _choose_term(probability: Array, uniform: Array) -> Array:
    """Return a mask of one term in each row, drawn with these probabilities.

    This is step 1. Each term's uniform number gives an exponential waiting time whose rate is its
    probability, and the first term to arrive is chosen.
    """
    xp = namespace(probability)
    waiting_time = precision(uniform.dtype).eps / 4 - xp.log1p(-uniform)  # never exactly zero
    arrival = xp.where(probability > 0, waiting_time / probability, math.inf)
    first = materialized(xp.argmin(arrival, axis=-1).astype("int32"))
    return last_axis_indices(probability) == first[..., None]  # compares with 0, 1, ..., n - 1


def _round_at_random(terms: ShiftedTerms, rise: Array, uniform: Array) -> Array:
    """Return an integer `x` within its bounds, whose mean over `uniform` is `lower + rise`.

    This is step 3. `uniform` holds a random number in [0, 1) for each term.
    """
    xp = namespace(rise)
    limits = precision(rise.dtype)
    floor = xp.floor(rise)
    rounds_up = uniform < rise - floor
    x = terms.lower + xp.where(rounds_up, floor + 1, floor)
    # From 2 / eps on, not every integer is a float, so a cast to this dtype may have rounded u up.
    u = terms.lower + terms.width
    safe_u = xp.where(u >= 2 / limits.eps, xp.floor(u * limits.down(2)), u)
    return materialized(xp.minimum(x, safe_u))


def _mean_covering_y(terms: ShiftedTerms, need: Array, rise: Array) -> Array:
    """Return the mean of the `y = need / x` with which a chosen term covers its row.

    Here `need` is `r / delta`, and `x >= 1` is `lower + rise`, rounded up or down at random so as
    to keep that mean. Step 4 needs the result to know how much of the term's given `y` is left
    over.
    """
    xp = namespace(rise)
    floor = xp.floor(rise)
    fraction = rise - floor
    x = xp.maximum(terms.lower + floor, 1)
    return (1 - fraction) * quotient(need, x) + fraction * quotient(need, x + 1)
