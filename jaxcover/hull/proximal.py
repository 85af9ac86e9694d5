"""The proximal step of one term, which `projection.py` takes for each value of its multiplier.

For a multiplier `mu^2`, each term minimises `distance^2 / 2 - mu^2 share` over `rise, y >= 0`.
The share is linear on each piece's cone, where the gradient is `(a, b)`. The cones of pieces `j`
and `j + 1` meet in ray `j`, which passes through the feasible point `(j, 1 / (s (lower + j)))`.
So the minimiser is the start plus `mu^2 (a, b)` of the right piece, projected onto its cone.

`mu^2` itself can overflow or underflow, and is never formed.
"""

import math
from typing import Any, NamedTuple

from jaxcover.hull.division import reciprocal
from jaxcover.hull.precision import precision
from jaxcover.hull.shares import TermData, piece, piece_or_cap, share_of_piece
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.types import Array

_LAST_EXPONENT = 1 / 8  # Bisection finds log2 of an index to this, and Newton's method the rest.


class Pair(NamedTuple):
    """A vector in each term's plane."""

    rise: Array
    y: Array


class Proximal(NamedTuple):
    """Each term's minimiser, and the face of its cone on which that lies.

    Attributes:
        step: `point - start`, free of the cancellation in that difference.
        is_interior: whether the point is inside its cone, where it can move in any direction.
        direction: if not, the one direction in which it can move, or zero at the origin. Its larger
            entry is 1.
        gradient: `mu` times the gradient of the share along the face.
    """

    point: Pair
    step: Pair
    share: Array
    is_interior: Array
    direction: Pair
    gradient: Pair


def proximal_step(terms: TermData, start: Pair, mu: Array) -> Proximal:
    """Return each term's minimiser. `mu > 0` has the shape `(..., 1)`."""
    xp = namespace(start.y)
    root = materialized(_real_index(terms, start, mu))
    is_cap = root > terms.width
    j = xp.where(is_cap, terms.width + 1, xp.ceil(root))
    a, b_over_s = piece_or_cap(terms, j, is_cap)
    gradient, step = _scaled_gradient(terms, mu, a, b_over_s)
    moved = _sum(start, step)

    upper_ray = xp.where(is_cap, terms.width, j - 1)
    is_above = _is_above_ray(terms, moved, upper_ray)
    is_below = xp.where(is_cap, moved.y <= 0, ~_is_above_ray(terms, moved, j))
    is_above, is_below = materialized((is_above, is_below))
    on_ray = _on_ray(terms, start, mu, xp.where(is_above, upper_ray, j))
    # Below the cap's cone lies the x axis. Without a lower bound, the y axis lies above the first.
    is_x_axis = is_cap & ~is_above
    is_y_axis = is_above & (terms.lower + upper_ray == 0)
    on_boundary = _either(is_x_axis | is_y_axis, _on_axis(start, is_x_axis), on_ray)

    share = share_of_piece(terms, a, b_over_s, *moved)
    is_interior = ~(is_above | is_below)
    interior = Proximal(moved, step, share, is_interior, on_boundary.direction, gradient)
    return _either(is_interior, interior, on_boundary)


def _scaled_gradient(terms: TermData, mu: Array, a: Array, b_over_s: Array) -> tuple[Pair, Pair]:
    """Return `mu (a, b)` and `mu^2 (a, b)`. The limits also keep XLA from forming `mu^2`."""
    xp = namespace(a)
    huge = precision(a.dtype).huge
    mu_s = xp.minimum(mu * terms.s, huge)
    gradient = Pair(xp.minimum(mu * a, huge), xp.minimum(mu_s * b_over_s, huge))
    return gradient, Pair(mu * gradient.rise, mu * gradient.y)


def _is_above_ray(terms: TermData, point: Pair, j: Array) -> Array:
    """Return whether the point is on ray `j`, or on the side of it where `y` is larger."""
    xp = namespace(j)
    huge = precision(j.dtype).huge
    # In this order, which the limits make XLA keep, no product underflows before it must.
    product = xp.clip(point.y * (terms.lower + j), -huge, huge)
    share_on_ray = xp.clip(product * terms.s, -huge, huge)
    return share_on_ray * j >= point.rise


def _real_index(terms: TermData, start: Pair, mu: Array) -> Array:
    """Return the least real `j >= 1` whose piece moves the start to ray `j` or above it.

    The right piece is the next whole index. Both searches take a fixed number of steps.
    """
    xp = namespace(start.y)
    limits = precision(start.y.dtype)

    # Bisect the exponent, with factors of 2^64, 2^32 and so on in float32.
    low = xp.ones_like(start.y)
    exponent = 2.0 ** int(math.log2(math.log2(limits.max_scale)))
    while exponent >= _LAST_EXPONENT:
        j = xp.minimum(low * 2.0**exponent, limits.huge / 16)
        step = _scaled_gradient(terms, mu, *piece(terms, j))[1]
        low = xp.where(_is_above_ray(terms, _sum(start, step), j), low, j)
        exponent /= 2

    high = low * 2.0**_LAST_EXPONENT
    # Without a lower bound, the step in y is 0 at j = 1 and can be vast just above it. Newton's
    # method would overflow there and never come down to 1, so in that bracket it starts at 1.
    j = xp.where(low == 1, low, 0.5 * (low + high))
    for _ in range(3 if limits.eps > 1e-10 else 4):
        j = xp.fmin(xp.fmax(_newton_step(terms, start, mu, j), low), high)
    return j


def _newton_step(terms: TermData, start: Pair, mu: Array, j: Array) -> Array:
    """Return Newton's next `j` for `y - rise / (s k j) = 0`, at the point that piece `j` gives.

    Here `k = lower + j`. The equation is multiplied by `sqrt(s)`, which keeps both sides in range.
    Slopes are taken with respect to `log j`.
    """
    xp = namespace(j)
    a, b_over_s = piece(terms, j)
    step = _scaled_gradient(terms, mu, a, b_over_s)[1]
    moved = _sum(start, step)
    root_of_s = xp.sqrt(terms.s)
    per_k = reciprocal(terms.lower + j)
    rise_weight = reciprocal(root_of_s * j)
    residual = moved.y * root_of_s - (moved.rise * per_k) * rise_weight

    # This is j times the derivative of b / s = lower + j (j - 1) a.
    b_slope = (j * a) * ((2 * j - 1) - 2 * (j - 1) * xp.minimum(j * a, 1))
    y_slope = _scaled_gradient(terms, mu, a, b_slope)[1].y + moved.y * (1 + j * per_k)
    rise_slope = -2 * (j * a) * step.rise
    slope = y_slope * root_of_s - (rise_slope * per_k) * rise_weight
    return xp.where(slope > 0, j * (1 - residual / slope), j)


def _sum(first: Pair, second: Pair) -> Pair:
    return Pair(first.rise + second.rise, first.y + second.y)


def _on_ray(terms: TermData, start: Pair, mu: Array, j: Array) -> Proximal:
    """Return the minimiser on ray `j`, where the point `share d` has that share.

    Here `d = (j, height)`, and the best share is `(start . d + mu^2) / |d|^2`, or else 0. To keep
    the numbers in range, `direction` is `d` over its larger entry. In multiples of `direction`, the
    point lies at `along`, of which the multiplier adds `pull`, and the start is `across` off it.
    """
    xp = namespace(j)
    limits = precision(j.dtype)
    height = reciprocal(terms.s) * reciprocal(xp.maximum(terms.lower + j, 1))
    per_size = reciprocal(xp.maximum(xp.maximum(j, height), limits.tiny))
    direction = Pair(j * per_size, height * per_size)
    per_square = reciprocal(direction.rise**2 + direction.y**2)

    def times_y_entry(values: Array) -> Array:
        """Return `values * direction.y`, also where that entry has underflowed."""
        product: Array = xp.where(height >= j, values, (values * per_size) * height)
        return product

    mu_per_size = xp.minimum(mu * per_size, limits.huge) * per_square
    pull = mu * mu_per_size
    along = (start.rise * direction.rise + start.y * direction.y) * per_square + pull
    across = (times_y_entry(start.rise) - start.y * direction.rise) * per_square
    is_origin = along <= 0

    def unless_origin(values: Array) -> Array:
        kept: Array = xp.where(is_origin, 0, values)
        return kept

    share = unless_origin(along * per_size)
    # A y that underflows is rounded up, so that the point has its share.
    y = xp.maximum(times_y_entry(along), 2 * limits.tiny)
    return Proximal(
        point=Pair(unless_origin(along * direction.rise), unless_origin(y)),
        step=Pair(
            xp.where(is_origin, -start.rise, pull * direction.rise - across * direction.y),
            xp.where(is_origin, -start.y, times_y_entry(pull) + across * direction.rise),
        ),
        share=share,
        is_interior=xp.zeros_like(is_origin),
        direction=Pair(*map(unless_origin, direction)),
        gradient=Pair(*(unless_origin(mu_per_size * entry) for entry in direction)),
    )


def _on_axis(start: Pair, is_x_axis: Array) -> Proximal:
    """Return the minimiser on the x axis or the y axis, where a term has no share."""
    xp = namespace(start.y)
    keeps_rise = is_x_axis & (start.rise > 0)
    keeps_y = ~is_x_axis & (start.y >= 0)
    point = Pair(xp.where(keeps_rise, start.rise, 0), xp.where(keeps_y, start.y, 0))
    step = Pair(point.rise - start.rise, point.y - start.y)
    direction = Pair(keeps_rise.astype(start.y.dtype), keeps_y.astype(start.y.dtype))
    zero = xp.zeros_like(start.y)
    return Proximal(point, step, zero, xp.zeros_like(is_x_axis), direction, Pair(zero, zero))


def _either(test: Array, if_true: Proximal, if_false: Proximal) -> Proximal:
    """Choose between two minimisers in each term."""
    xp = namespace(test)

    def chosen(first: Any, second: Any) -> Any:
        if isinstance(first, Pair):
            return Pair(*map(chosen, first, second))
        return xp.where(test, first, second)

    return Proximal(*map(chosen, if_true, if_false))
