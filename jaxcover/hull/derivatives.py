"""The forward-mode derivative rules of `separate`, `blend`, `minimize` and `project`.

These public calls act on covering rows `sum_i delta_i x_i y_i >= r`, with positive constants
`delta` and `r`, and each `x_i` an integer from `lower_i` to `u_i`. We write `s = delta / r`. A
`Cover` holds `r`, `delta` and the bounds of a batch of rows. `separate` finds a violated cut,
`blend` builds the cut with given indices, `minimize` optimises over a row, and `project` finds the
nearest point of its convex hull. They round, search and call C++, so JAX cannot differentiate them.
But integer indices are locally constant, and so the derivatives are those of a fixed facet, vertex
or face of the hull.

Each rule takes the call's result, its arguments, and their tangents, whose names begin with `d_`.
It returns the tangents of those fields of the result that move, by name. The XLA back end hands it
to `jax.custom_jvp`. docs/mathematics.md derives the rule of the projection.

Each product `s_i x_i y_i` is a *term*. A cut is `a . x + b . y >= rhs`, and a *piece* is one term's
part of it, with an integer index `k`: the linear function of `x - lower` and `y` that is 1 where
`s x y = 1` at `x = k - 1` and at `x = k`. Piece 1 is `x`, and the last, `k = u + 1`, is `s u y`. A
*blend* has fractional indices, which mix neighbouring pieces. A term's *share* at a point is the
least value of its pieces there, and the hull is where the shares sum to at least 1 within the
bounds. A `PlaneVector` has a `rise`, which is the coordinate `x - lower`, and a `y` for each term.

`xp` is NumPy or `jax.numpy`, as the arrays require. `materialized` returns a copy that XLA must
store, and that has no derivative. `_relative_change_of_s` is the tangent of `log s`.
"""

from jaxcover.hull.cover import Cover, scaled_terms
from jaxcover.hull.facets import Facet, neighbouring_pieces
from jaxcover.hull.layouts import norm
from jaxcover.hull.minimize import Minimum
from jaxcover.hull.projection import ProjectionWithStep, projection_start
from jaxcover.hull.proximal import PlaneVector, proximal_step
from jaxcover.hull.separation import Cut
from jaxcover.hull.status import Status
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.types import Array


def cut_tangent(
    cut: Cut, cover: Cover, x: Array, y: Array, d_cover: Cover, d_x: Array, d_y: Array
) -> dict[str, Array]:
    """Return the tangents of the `b` and the `violation` of a cut from `separate`.

    A facet's `b` is proportional to `s`, and its violation is linear in the point. If the point
    breaks a variable's bound, the cut is that bound. It then has no positive index in `cut.k`, and
    does not depend on `s`.
    """
    xp = namespace(x)
    is_piece = cut.k > 0
    d_b = xp.where(is_piece, cut.b, 0) * _relative_change_of_s(cover, d_cover)
    d_values = cut.a * d_x + cut.b * d_y + d_b * xp.where(is_piece, y, 0)
    return {"b": d_b, "violation": -xp.sum(d_values, axis=-1)}


def blend_tangent(
    cut: Facet, cover: Cover, k: Array, d_cover: Cover, d_k: Array
) -> dict[str, Array]:
    """Return the tangents of the `a` and `b` of a cut from `blend`.

    Between two integer indices both are linear in `k`, and `b` is proportional to `s`. `blend`
    gives the cut `0 >= 0` to a row with invalid data or indices. Such a row gets `s = 1`, `u = 0`
    and `k = 1` here, with which its tangents are zero.
    """
    xp = namespace(k)
    s, u, _ = scaled_terms(cover)  # the third result is whether the data is valid
    is_valid = cut.rhs[..., None] > 0
    # These are the pieces at the integers below (`low`) and above (`high`) each k.
    pieces = neighbouring_pieces(
        s=xp.where(is_valid, s, 1), u=xp.where(is_valid, u, 0), k=xp.where(is_valid, k, 1)
    )
    d_b = (pieces.b_high - pieces.b_low) * d_k + cut.b * _relative_change_of_s(cover, d_cover)
    d_a = (pieces.a_high - pieces.a_low) * d_k
    return {"a": d_a, "b": d_b}


def minimum_tangent(
    best: Minimum, cover: Cover, c: Array, d: Array, d_cover: Cover, d_c: Array, d_d: Array
) -> dict[str, Array]:
    """Return the tangents of the `y` and the `value` that `minimize` found for the costs `c`, `d`.

    `best` holds each row's minimiser `x` and `y`, its `value` and its `status`. In a minimiser, one
    term has `s x y = 1` and the others have `y = 0`. So `y` is proportional to `1 / s`, and the
    value `c . x + d . y` is linear in the costs.
    """
    xp = namespace(c)
    d_y = -best.y * _relative_change_of_s(cover, d_cover)
    # Where the infimum is not attained, the x of the only term with y > 0 tends to infinity at no
    # cost, and its y to 0. So that term adds nothing to the value's tangent.
    is_counted = (best.status == Status.OPTIMAL.value)[..., None] | (best.y == 0)
    d_costs = best.x * d_c + best.y * d_d + xp.where(best.y > 0, d, 0) * d_y
    return {"y": d_y, "value": xp.sum(xp.where(is_counted, d_costs, 0), axis=-1)}


def projection_tangent(
    nearest: ProjectionWithStep,
    cover: Cover,
    x: Array,
    y: Array,
    d_cover: Cover,
    d_x: Array,
    d_y: Array,
) -> dict[str, Array]:
    """Return the tangents of the nearest point from `project`, the step to it and the distance.

    `nearest` holds that point, the `step` to it from the given point `(x, y)`, and the `distance`.
    The nearest point stays on its face of the hull, so it moves by the part of the given point's
    change that lies along that face.

    Multiplying `s` by `1 + e` shrinks the hull along `y`. That moves the face by `-e y` and turns
    its normal, whose effect is that of a change `e (y + step_y)` in the given point. Here `y` is
    that of the nearest point.
    """
    xp = namespace(x)
    # A row with another status is infeasible or has invalid input, and so has no nearest point.
    is_found = (nearest.status == Status.OPTIMAL.value)[..., None]
    d_x = xp.where(is_found, d_x, 0)
    d_y = xp.where(is_found, d_y, 0)
    e = _relative_change_of_s(cover, d_cover)
    face_shift_y = nearest.y * e
    change = PlaneVector(rise=d_x, y=d_y + face_shift_y + nearest.step_y * e)
    # This is the orthogonal projection of that change onto the nearest point's face.
    along_face = _part_along_face(nearest, cover, x, y, change)
    d_nearest_y = along_face.y - face_shift_y

    # The gradient of the distance is the unit vector from the nearest point to the given one.
    distance = xp.where(nearest.distance > 0, nearest.distance, 1)[..., None]
    away_x = -nearest.step_x / distance
    away_y = -nearest.step_y / distance
    return {
        "x": along_face.rise,
        "y": d_nearest_y,
        "distance": xp.sum(away_x * d_x + away_y * (d_y + face_shift_y), axis=-1),
        "step_x": along_face.rise - d_x,
        "step_y": d_nearest_y - d_y,
    }


def _part_along_face(
    nearest: ProjectionWithStep, cover: Cover, x: Array, y: Array, change: PlaneVector
) -> PlaneVector:
    """Project a change onto the face of the hull that holds the nearest point to `(x, y)`.

    That is the derivative of the nearest point, which `nearest` holds, for this `change` in
    `(x, y)`. Two conditions define the face. In each term's `(rise, y)` plane, the points at which
    one piece equals the share form a cone, and the term stays in the same cone's interior, on the
    same edge (a ray) or at the origin. And the sum of the shares stays the same. In a row whose
    point only had to be clipped to the bounds, just the clipped coordinates are held fixed.
    """
    xp = namespace(x)
    x, y, _ = xp.broadcast_arrays(x, y, nearest.x)
    # This has each term's s, lower and `width = u - lower`, and the point with x clipped to u.
    start = projection_start(cover, x, y)
    # mu^2 is the Lagrange multiplier of the sum of the shares, and 0 if clipping was enough.
    mu = materialized(nearest.mu)[..., None]
    has_multiplier = mu > 0
    # The factor is 1, and restores the derivative of s, which `projection_start` has stopped.
    # `proximal_step` repeats the projection's last step, and so yields each term's face: whether it
    # `is_interior` to a cone, else the `direction` of its ray, and a multiple of the share's
    # `gradient` along the face.
    terms = start.terms._replace(s=start.terms.s * _one_with_derivative_of_s(cover))
    face = proximal_step(terms, start.point, xp.where(has_multiplier, mu, 1))
    is_x_free = start.point.rise < terms.width  # an x that was clipped to u stays there
    d_x = xp.where(is_x_free, change.rise, 0)

    # Project each term's change onto its own face. A direction is zero, or has an entry of 1.
    direction = face.direction.zero_unless(has_multiplier)
    squared_norm = xp.maximum(direction.rise**2 + direction.y**2, 0.5)
    along_direction = (direction.rise * d_x + direction.y * change.y) / squared_norm
    keeps_x = xp.where(has_multiplier, face.is_interior, start.point.rise >= 0)
    keeps_y = xp.where(has_multiplier, face.is_interior, start.point.y >= 0)
    d_x = xp.where(keeps_x, d_x, along_direction * direction.rise)
    d_y = xp.where(keeps_y, change.y, along_direction * direction.y)

    # Take out the part that would change the sum of the shares.
    gradient = face.gradient.zero_unless(has_multiplier)
    gradient_norm = norm(gradient.rise, gradient.y)[..., None]
    normal_x = gradient.rise / xp.where(gradient_norm > 0, gradient_norm, 1)
    normal_y = gradient.y / xp.where(gradient_norm > 0, gradient_norm, 1)
    normal_component = xp.sum(normal_x * d_x + normal_y * d_y, axis=-1, keepdims=True)
    return PlaneVector(
        rise=xp.where(is_x_free, d_x - normal_component * normal_x, 0),
        y=d_y - normal_component * normal_y,
    )


def no_tangent(*_: object) -> dict[str, Array]:
    """Return no tangents. This is the rule of `sample`, which draws a random point of a row."""
    return {}


def _relative_change_of_s(cover: Cover, d_cover: Cover) -> Array:
    """Return the tangent of `log s`, which is `d_delta / delta - d_r / r`.

    The results depend on `r` and `delta` only through `s`, so the rules all use this.
    """

    def relative(change: Array, value: Array) -> Array:
        # An invalid r or delta must not leak NaN into a gradient that other rows share.
        return change / namespace(value).where(value > 0, value, 1)

    change_of_r = relative(d_cover.r, cover.r)[..., None]
    if cover.delta is None or d_cover.delta is None:
        return -change_of_r
    return relative(d_cover.delta, cover.delta) - change_of_r


def _one_with_derivative_of_s(cover: Cover) -> Array:
    """Return a factor whose value is exactly 1, and whose derivative is that of `log s`.

    The projection passes `s` through `materialized`, which drops its derivative. Multiplying it by
    this factor restores that, as the second derivatives of `project` need.
    """

    def over_itself(value: Array) -> Array:
        """Return `value` over a constant copy of itself, or 1 unless it is finite and > 0."""
        xp = namespace(value)
        value = xp.where((value > 0) & (value < xp.inf), value, 1)
        ratio: Array = 1 + (value - materialized(value)) / materialized(value)
        return ratio

    ratio = 1 / over_itself(cover.r)[..., None]
    return ratio if cover.delta is None else ratio * over_itself(cover.delta)
