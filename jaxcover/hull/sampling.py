"""Unbiased randomised rounding: a feasible point of a row whose mean is a given point of its hull.

One term is chosen to cover the row, with a probability in proportion to its share. When a term is
chosen, its `x` takes as much of its mean as its bound allows. Every `x` is then rounded up or down
at random. The chosen term gets the `y` that covers the row, and each term keeps the part of its
mean `y` that this does not use. docs/mathematics.md shows that no such part is negative.
"""

import dataclasses
import math

from jaxcover.hull.cover import Cover, bounds_of
from jaxcover.hull.division import quotient, reciprocal
from jaxcover.hull.precision import DEFAULT_TOL, ULPS_Y, precision
from jaxcover.hull.separation import most_violated
from jaxcover.hull.shares import TermData, rounding_of_total, shares
from jaxcover.hull.status import Status
from jaxcover.support.arrays import namespace, places
from jaxcover.support.barrier import materialized
from jaxcover.support.batched import Batched
from jaxcover.support.pytrees import pytree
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
    """Return one draw for each row. The last two arguments are uniform random numbers in [0, 1)."""
    xp = namespace(x, y)
    limits = precision(x.dtype)
    status = materialized(most_violated(cover, x, y, xp.asarray(DEFAULT_TOL, x.dtype)).status)
    is_kept = xp.broadcast_to((status == Status.SATISFIED.value)[..., None], x.shape)
    terms = TermData.of(cover, is_kept)
    rise = xp.where(is_kept, xp.maximum(xp.minimum(x, bounds_of(cover)) - terms.lower, 0), 0)
    y = xp.where(is_kept, xp.maximum(y, 0), 0)
    share = xp.minimum(shares(terms, xp.minimum(rise, terms.width), y), 1)
    terms = terms._replace(width=xp.maximum(terms.width, rise))  # past the stand-in for a vast u
    status = materialized(_final_status(cover, status, row_sum(share), x))

    # The random numbers are too coarse for a smaller probability.
    share = xp.where(share >= limits.eps, share, 0)
    probability = share * reciprocal(row_sum(share))[..., None]
    if_chosen, otherwise = _mean_rises(terms, rise, probability)
    is_chosen = _chosen(probability, to_choose)
    drawn_x = _rounded_at_random(terms, xp.where(is_chosen, if_chosen, otherwise), to_round)

    need = cover.r[..., None]  # the product x y with which a term covers the row
    if cover.delta is not None:
        need = quotient(need, cover.delta)
    used_y = probability * _mean_height(terms, need, if_chosen)
    spare_y = xp.maximum(y - used_y, 0)
    # Rounded up, like a cut's coefficients, so that the point covers r exactly.
    height = quotient(need, xp.maximum(drawn_x, 1)) * limits.up(ULPS_Y)
    drawn_y = spare_y + xp.where(is_chosen, xp.maximum(height, 2 * limits.tiny), 0)
    is_drawn = (status == Status.SATISFIED.value)[..., None]
    return Draw(
        x=xp.where(is_drawn, drawn_x, 0),
        y=xp.where(is_drawn, xp.minimum(drawn_y, limits.huge), 0),
        status=status,
    )


def _final_status(cover: Cover, separated: Array, total: Array, x: Array) -> Array:
    """Return the status of `separate`, or `INFEASIBLE` or `NOT_ATTAINED` where that applies.

    A cut's index is limited, so `separate` can accept a point that the hull only comes very near.
    That takes a vast `x` in an unbounded term, beside a `y` that is about zero.
    """
    xp = namespace(x)
    is_short = total < 1 - DEFAULT_TOL - 2 * rounding_of_total(x)
    is_only_near = (separated == Status.SATISFIED.value) & is_short
    status = xp.where(is_only_near, Status.NOT_ATTAINED.value, separated)
    if cover.u is not None:
        is_empty = xp.all(xp.broadcast_to(cover.u, x.shape) == 0, axis=-1)
        is_infeasible = is_empty & (separated != Status.INVALID.value)
        status = xp.where(is_infeasible, Status.INFEASIBLE.value, status)
    return status.astype("int32")


def _mean_rises(terms: TermData, rise: Array, probability: Array) -> tuple[Array, Array]:
    """Return the mean of `x - lower` for when a term is chosen, and for when it is not."""
    xp = namespace(rise)
    limits = precision(rise.dtype)
    all_of_it = rise * reciprocal(xp.maximum(probability, limits.tiny))
    least = xp.maximum(1 - terms.lower, xp.zeros_like(rise))  # the chosen x is at least 1
    if_chosen = xp.minimum(xp.maximum(all_of_it, least), terms.width)
    rest = (rise - probability * if_chosen) * reciprocal(xp.maximum(1 - probability, limits.eps))
    takes_all = (probability > 0) & (all_of_it < terms.width)
    return if_chosen, xp.where(takes_all, 0, xp.clip(rest, 0, terms.width))


def _chosen(probability: Array, uniform: Array) -> Array:
    """Mark one term in each row: the first to arrive, in a race of exponential waiting times."""
    xp = namespace(probability)
    waiting = precision(uniform.dtype).eps / 4 - xp.log1p(-uniform)  # never exactly zero
    arrival = xp.where(probability > 0, waiting / probability, math.inf)
    first = materialized(xp.argmin(arrival, axis=-1).astype("int32"))
    return places(probability) == first[..., None]


def _rounded_at_random(terms: TermData, rise: Array, uniform: Array) -> Array:
    """Return a whole `x` within its bounds, whose mean is `lower + rise`."""
    xp = namespace(rise)
    limits = precision(rise.dtype)
    below = xp.floor(rise)
    x = terms.lower + xp.where(uniform < rise - below, below + 1, below)
    # A bound this large may have been raised by a cast to this dtype.
    u = terms.lower + terms.width
    safe_u = xp.where(u >= 2 / limits.eps, xp.floor(u * limits.down(2)), u)
    return materialized(xp.minimum(x, safe_u))


def _mean_height(terms: TermData, need: Array, rise: Array) -> Array:
    """Return the mean of `need / x`, where `x >= 1` is `lower + rise` rounded at random."""
    xp = namespace(rise)
    below = xp.floor(rise)
    fraction = rise - below
    x = xp.maximum(terms.lower + below, 1)
    return (1 - fraction) * quotient(need, x) + fraction * quotient(need, x + 1)
