"""One term's proximal step, which the projection onto a row's hull takes for each multiplier.

A covering row is `sum_i delta_i x_i y_i >= r`. Divided by `r`, its *terms* are `s x y`, with
`s = delta / r` and an integer `x` from `lower` to `u`. We write `rise = x - lower` and
`width = u - lower`. *Shifted* means that `x` is counted from `lower`. The term has these linear
functions `a rise + b y`, its *pieces*, of which the last is its *cap*:

    j = 1 .. width:    a = 1 / (lower + 2j - 1),    b = s (lower + j (j - 1) a)
    the cap:           a = 0,                       b = s u

Its *share* at a point is the value of its lowest piece. The row's convex hull is where the shares
sum to at least 1, and with a Lagrange multiplier on that sum, the projection onto it splits by
term.

For a multiplier `mu^2`, and the point `start` that is being projected, each term solves

    minimise |point - start|^2 / 2 - mu^2 share(point)    over    rise, y >= 0.

Each piece is the lowest on a cone in the `(rise, y)` plane. The cones of pieces `j` and `j + 1`
meet in *ray* `j`, which passes through the feasible point `(j, 1 / (s (lower + j)))`. "Above" a ray
means on the side where `y` is larger, which is the side of the earlier pieces. The minimiser is
`start + mu^2 (a, b)` projected onto the piece's cone, for the first piece `j` that moves the start
to ray `j` or above it. docs/mathematics.md has the proof.

`mu^2` itself can overflow or underflow, and is never formed.

`ShiftedTerms` holds each term's `s`, `lower` and `width`. A piece is passed as `a` and `b / s`,
which `shifted_piece` returns. A `PlaneVector` holds each term's `rise` and `y`. A `ProximalPoint`
holds the minimiser `point`, the `step` to it and its `share`. For Newton's method on `mu` and for
derivatives, it also describes the face on which the point lies: whether it `is_interior` to its
cone, else the `direction` of its ray, and `mu` times the share's `gradient` along the face.

`xp` is NumPy or `jax.numpy`, as the arrays require. `materialized` is the identity, but makes XLA
store a value, so that all its uses see one rounding. `precision(dtype)` has the dtype's limits,
such as its least normal number `tiny` and its largest number `huge`. `reciprocal` is `1 / v` with a
known error on any device.
"""

import math
from typing import NamedTuple

from jaxcover.hull.precision import newton_steps_for, precision, reciprocal
from jaxcover.hull.shares import ShiftedTerms, piece_value, shifted_piece, shifted_piece_or_cap
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.types import Array

_LAST_EXPONENT = 1 / 8  # Bisection finds log2 of an index to this, and Newton's method the rest.


class PlaneVector(NamedTuple):
    """A point or a direction in each term's plane of `rise = x - lower` and `y`."""

    rise: Array
    y: Array

    def plus(self, other: "PlaneVector") -> "PlaneVector":
        """Return the sum of two vectors, such as a point and the step by which it moves."""
        return PlaneVector(rise=self.rise + other.rise, y=self.y + other.y)

    def zero_unless(self, condition: Array) -> "PlaneVector":
        """Return the vector where the condition holds, and the zero vector elsewhere.

        The projection's derivative uses it to leave out the rows whose point did not have to move.
        """
        xp = namespace(condition, self.y)
        return PlaneVector(rise=xp.where(condition, self.rise, 0), y=xp.where(condition, self.y, 0))


class ProximalPoint(NamedTuple):
    """Each term's minimiser, and the face of its piece's cone on which that lies.

    Attributes:
        point: the minimiser.
        step: `point - start`, free of the cancellation in that difference.
        share: the term's share at the minimiser.
        is_interior: whether the point is inside its cone, where it can move in any direction.
        direction: if not, the one direction in which it can move, or zero at the origin. Its larger
            entry is 1.
        gradient: `mu` times the gradient of the share along the face.
    """

    point: PlaneVector
    step: PlaneVector
    share: Array
    is_interior: Array
    direction: PlaneVector
    gradient: PlaneVector


def proximal_step(terms: ShiftedTerms, start: PlaneVector, mu: Array) -> ProximalPoint:
    """Return each term's minimiser of `|point - start|^2 / 2 - mu^2 share(point)`.

    The projection calls this for each `mu > 0` that it tries, in search of the one at which a row's
    shares sum to 1. There is one `mu` for each row, so its shape is `(..., 1)`.

    We find the minimiser's piece, and move the start along its gradient. If the result lies outside
    that piece's cone, the minimiser is on the edge of the cone that the result lies beyond.
    """
    xp = namespace(start.y)
    # This is the least j, integer or not, whose piece moves the start to ray j or above it.
    fractional_index = materialized(_fractional_index(terms, start, mu))
    is_cap = fractional_index > terms.width
    j = xp.where(is_cap, terms.width + 1, xp.ceil(fractional_index))
    a, b_over_s = shifted_piece_or_cap(terms, j, is_cap)  # of piece j, or of the cap if `is_cap`
    # These are mu (a, b) and mu^2 (a, b).
    gradient, step = _gradient_and_step(terms, mu, a, b_over_s)
    moved = start.plus(step)

    # The piece's cone lies below `upper_ray`, and above ray j or, for the cap, the line y = 0.
    upper_ray = xp.where(is_cap, terms.width, j - 1)
    is_above = _is_above_ray(terms, moved, upper_ray)
    is_below = xp.where(is_cap, moved.y <= 0, ~_is_above_ray(terms, moved, j))
    is_above, is_below = materialized((is_above, is_below))
    on_ray = _minimiser_on_ray(terms, start, mu, xp.where(is_above, upper_ray, j))
    # Two edges have no feasible point to define a ray, and the share is 0 on them: the x axis
    # (y = 0) below the cap's cone and, if lower = 0, the y axis (x = 0) above the first cone.
    is_x_axis = is_cap & ~is_above
    is_y_axis = is_above & (terms.lower + upper_ray == 0)
    on_edge = _select_minimiser(is_x_axis | is_y_axis, _minimiser_on_axis(start, is_x_axis), on_ray)

    share = piece_value(terms, a, b_over_s, moved.rise, moved.y)  # a rise + b y
    is_interior = ~(is_above | is_below)
    in_interior = ProximalPoint(
        point=moved,
        step=step,
        share=share,
        is_interior=is_interior,
        direction=on_edge.direction,
        gradient=gradient,
    )
    return _select_minimiser(is_interior, in_interior, on_edge)


def _gradient_and_step(
    terms: ShiftedTerms, mu: Array, a: Array, b_over_s: Array
) -> tuple[PlaneVector, PlaneVector]:
    """Return `mu (a, b)` and `mu^2 (a, b)` for a piece, given its `a` and `b / s`.

    These are the piece's gradient times `mu`, and the step by which it moves the start. The first
    is clipped at the largest float, and that clipping also keeps XLA from forming `mu^2`.
    """
    xp = namespace(a)
    huge = precision(a.dtype).huge
    mu_s = xp.minimum(mu * terms.s, huge)
    gradient = PlaneVector(rise=xp.minimum(mu * a, huge), y=xp.minimum(mu_s * b_over_s, huge))
    step = PlaneVector(rise=mu * gradient.rise, y=mu * gradient.y)
    return gradient, step


def _step_along(terms: ShiftedTerms, mu: Array, a: Array, b_over_s: Array) -> PlaneVector:
    """Return the step `mu^2 (a, b)` along a piece's gradient, given its `a` and `b / s`.

    The search for the minimiser's piece adds it to the point that is being projected, and tests on
    which side of a ray the sum lies.
    """
    _, step = _gradient_and_step(terms, mu, a, b_over_s)
    return step


def _is_above_ray(terms: ShiftedTerms, point: PlaneVector, j: Array) -> Array:
    """Return whether the point is on ray `j` or above it: `y (lower + j) s j >= rise`.

    Such tests find the minimiser's piece, and tell whether a point has left that piece's cone.
    """
    xp = namespace(j)
    huge = precision(j.dtype).huge
    # In this order, which the clips make XLA keep, no product underflows before it must.
    product = xp.clip(point.y * (terms.lower + j), -huge, huge)
    term_value = xp.clip(product * terms.s, -huge, huge)  # s x y at x = lower + j
    return term_value * j >= point.rise


def _fractional_index(terms: ShiftedTerms, start: PlaneVector, mu: Array) -> Array:
    """Return the least `j >= 1`, integer or not, whose piece moves the start to or above ray `j`.

    A piece moves the start by `mu^2 (a, b)`, and the formulas for pieces and rays extend to any
    real `j`. Rounded up, the result is the index of the minimiser's piece. We bisect the logarithm
    of `j`, and finish by Newton's method within the bracket from `low` to `high`. Both take a fixed
    number of steps, so there is no loop at run time.
    """
    xp = namespace(start.y)
    limits = precision(start.y.dtype)

    # Each pass tries to multiply `low` by a factor. These are 2^64, 2^32 and so on in float32,
    # where `max_scale`, the largest s, is 2^100. The last is 2^_LAST_EXPONENT, just above 1.
    low = xp.ones_like(start.y)
    exponent = 2.0 ** int(math.log2(math.log2(limits.max_scale)))
    while exponent >= _LAST_EXPONENT:
        j = xp.minimum(low * 2.0**exponent, limits.huge / 16)
        step = _step_along(terms, mu, *shifted_piece(terms, j))
        low = xp.where(_is_above_ray(terms, start.plus(step), j), low, j)
        exponent /= 2

    high = low * 2.0**_LAST_EXPONENT
    # If lower = 0, the step in y is 0 at j = 1 and can be huge just above it. Newton's method
    # would overflow there and never come down to 1, so where `low` is 1 it starts at 1.
    j = xp.where(low == 1, low, 0.5 * (low + high))
    for _ in range(newton_steps_for(start.y.dtype)):  # 3 in float32, and 4 in float64
        # Unlike `clip`, these also replace a NaN.
        j = xp.fmin(xp.fmax(_newton_step(terms, start, mu, j), low), high)
    return j


def _newton_step(terms: ShiftedTerms, start: PlaneVector, mu: Array, j: Array) -> Array:
    """Return Newton's next guess at the fractional `j` whose piece moves the start onto ray `j`.

    A piece moves the start by `mu^2 (a, b)`. That `j`, rounded up, is the index of the minimiser's
    piece. With `k = lower + j`, the point reached must satisfy `y - rise / (s k j) = 0`. The
    equation is multiplied by `sqrt(s)`, so that neither `y` nor the quotient overflows or
    underflows. Slopes are taken with respect to `log j`.
    """
    xp = namespace(j)
    a, b_over_s = shifted_piece(terms, j)
    step = _step_along(terms, mu, a, b_over_s)  # mu^2 (a, b)
    moved = start.plus(step)
    sqrt_of_s = xp.sqrt(terms.s)
    inverse_k = reciprocal(terms.lower + j)
    rise_factor = reciprocal(sqrt_of_s * j)
    residual = moved.y * sqrt_of_s - (moved.rise * inverse_k) * rise_factor

    # This is j times the derivative of b / s = lower + j (j - 1) a.
    b_slope = (j * a) * ((2 * j - 1) - 2 * (j - 1) * xp.minimum(j * a, 1))
    y_slope = _step_along(terms, mu, a, b_slope).y + moved.y * (1 + j * inverse_k)
    rise_slope = -2 * (j * a) * step.rise
    slope = y_slope * sqrt_of_s - (rise_slope * inverse_k) * rise_factor
    return xp.where(slope > 0, j * (1 - residual / slope), j)


def _minimiser_on_ray(
    terms: ShiftedTerms, start: PlaneVector, mu: Array, j: Array
) -> ProximalPoint:
    """Return each term's minimiser among the points of its ray `j`.

    It is the overall minimiser where `start + mu^2 (a, b)`, for the minimiser's piece, lies outside
    that piece's cone and beyond this ray. Let `d = (j, feasible_y)` be the ray's feasible point. A
    multiple `t d` has the share `t`, and the best `t` is `max((start . d + mu^2) / |d|^2, 0)`.

    To avoid overflow and underflow, `direction` is `d` divided by its larger entry. In multiples of
    `direction`, the minimiser lies at `along`, of which the part `by_mu` comes from `mu^2`.
    `across` is the start's component perpendicular to the ray, in the same unit.
    """
    xp = namespace(j)
    limits = precision(j.dtype)
    feasible_y = reciprocal(terms.s) * reciprocal(xp.maximum(terms.lower + j, 1))
    inverse_max = reciprocal(xp.maximum(xp.maximum(j, feasible_y), limits.tiny))
    direction = PlaneVector(rise=j * inverse_max, y=feasible_y * inverse_max)
    inverse_norm_squared = reciprocal(direction.rise**2 + direction.y**2)

    def times_direction_y(values: Array) -> Array:
        """Return `values * direction.y`, also where that entry has underflowed."""
        product: Array = xp.where(feasible_y >= j, values, (values * inverse_max) * feasible_y)
        return product

    gradient_factor = xp.minimum(mu * inverse_max, limits.huge) * inverse_norm_squared
    by_mu = mu * gradient_factor
    along = (start.rise * direction.rise + start.y * direction.y) * inverse_norm_squared + by_mu
    across = (times_direction_y(start.rise) - start.y * direction.rise) * inverse_norm_squared
    is_origin = along <= 0

    def unless_origin(values: Array) -> Array:
        """Return the values, or 0 where the minimiser is the origin."""
        kept: Array = xp.where(is_origin, 0, values)
        return kept

    share = unless_origin(along * inverse_max)
    # A y that underflows is rounded up, so that the share at the point is not below `share`.
    y = xp.maximum(times_direction_y(along), 2 * limits.tiny)
    point = PlaneVector(rise=unless_origin(along * direction.rise), y=unless_origin(y))
    step = PlaneVector(
        rise=xp.where(is_origin, -start.rise, by_mu * direction.rise - across * direction.y),
        y=xp.where(is_origin, -start.y, times_direction_y(by_mu) + across * direction.rise),
    )
    return ProximalPoint(
        point=point,
        step=step,
        share=share,
        is_interior=xp.zeros_like(is_origin),
        direction=PlaneVector(rise=unless_origin(direction.rise), y=unless_origin(direction.y)),
        gradient=PlaneVector(
            rise=unless_origin(gradient_factor * direction.rise),
            y=unless_origin(gradient_factor * direction.y),
        ),
    )


def _minimiser_on_axis(start: PlaneVector, is_x_axis: Array) -> ProximalPoint:
    """Return each term's minimiser on the half axis of `rise` if `is_x_axis`, and else that of `y`.

    These are the outer edges of the cap's cone and, if `lower = 0`, of the first piece's. The share
    is 0 there, so this is the point of the half axis nearest to the start.
    """
    xp = namespace(start.y)
    dtype = start.y.dtype
    keeps_rise = is_x_axis & (start.rise > 0)
    keeps_y = ~is_x_axis & (start.y >= 0)
    point = PlaneVector(rise=xp.where(keeps_rise, start.rise, 0), y=xp.where(keeps_y, start.y, 0))
    zero = xp.zeros_like(start.y)
    return ProximalPoint(
        point=point,
        step=PlaneVector(rise=point.rise - start.rise, y=point.y - start.y),
        share=zero,
        is_interior=xp.zeros_like(is_x_axis),
        direction=PlaneVector(rise=keeps_rise.astype(dtype), y=keeps_y.astype(dtype)),
        gradient=PlaneVector(rise=zero, y=zero),
    )


def _select_minimiser(
    condition: Array, if_true: ProximalPoint, if_false: ProximalPoint
) -> ProximalPoint:
    """Choose between two minimisers in each term.

    Every candidate is computed for all terms at once, so this takes the place of an `if`.
    """
    xp = namespace(condition)

    def select_vector(first: PlaneVector, second: PlaneVector) -> PlaneVector:
        return PlaneVector(
            rise=xp.where(condition, first.rise, second.rise),
            y=xp.where(condition, first.y, second.y),
        )

    return ProximalPoint(
        point=select_vector(if_true.point, if_false.point),
        step=select_vector(if_true.step, if_false.step),
        share=xp.where(condition, if_true.share, if_false.share),
        is_interior=xp.where(condition, if_true.is_interior, if_false.is_interior),
        direction=select_vector(if_true.direction, if_false.direction),
        gradient=select_vector(if_true.gradient, if_false.gradient),
    )
