"""One term of a covering row as a polyhedral cone, and the projection onto that cone.

A row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`. A term is one
product `delta x y`, with an integer `x` from 0 to `u`. Let `v = delta y / r`. In the row's convex
hull, the term can cover the part `w` of the row, its *share*, if `(x, v, w)` lies in the cone of
these rays:

    ray 0:             (0, 1, 0)
    ray k = 1 .. u:    (k, 1 / k, 1)
    ray u + 1:         (1, 0, 0)
    and                (0, 0, -1)

*Face* `k` lies between rays `k` and `k + 1`, so the last face is face `u`. The hull is then given
by the variables' bounds, this cone for each term, and `sum w >= 1`. So replacing each row of a
model by its hull gives a conic program, which the caller, `relax.dual`, solves by PDHG (primal-dual
hybrid gradient) with a projection in every step.

The projection is in the norm whose square is `x^2 / balance + balance v^2 + 2 w^2`. The positive
number `balance` comes from the ratio of PDHG's step sizes for `w` and `x`. `xp` is NumPy or
`jax.numpy`, as the arrays require.
"""

from jaxcover.support.arrays import namespace
from jaxcover.support.types import Array

# The square of this index fits float32, and later rays differ from (1, 0, 0) by less than 1e-15.
_LAST_RAY = 2.0**50
_TINY = 1e-30  # the least divisor


def project_onto_cone(
    x: Array, v: Array, w: Array, u: Array, balance: Array
) -> tuple[Array, Array, Array]:
    """Return the point of each term's cone that is nearest to `(x, v, w)`.

    In the projection's norm, the rays lie on a circular cone. So the point's angle around that
    cone's axis lies between those of two neighbouring rays, and the face between them is the
    nearest. The running time does not depend on `u`, which may be `inf`.

    >>> import numpy as np
    >>> np.round(project_onto_cone(*np.array([0.0, 0, 1, 5, 1])), 6)
    array([0.5, 0.5, 0.5])
    """
    xp = namespace(x, v, w, u, balance)
    # The nearest face k lies in the plane w = a x + b v.
    k = _nearest_face(x, v, w, u, balance)
    is_last_face = k == u
    a, b = _face_coefficients(k, is_last_face)

    # Project onto the plane of that face.
    excess = w - a * x - b * v
    multiplier = excess / (a * a * balance + b * b / balance + 0.5)
    face_x = x + multiplier * a * balance
    face_v = v + multiplier * b / balance
    face_w = w - multiplier / 2

    # If that projection lies outside the face, the nearest point is on the edge that it is past:
    # ray k (`is_before`) or ray k + 1 (`is_after`). The last face ends at the x axis, (1, 0, 0).
    is_before = face_x < k * face_w
    is_after = face_v < xp.where(is_last_face, 0, face_w / (k + 1))
    ray = xp.where(is_before, k, k + 1)
    ray_x, ray_v, ray_w = _project_onto_ray(x, v, w, ray, is_last_face & ~is_before, balance)
    is_on_ray = is_before | is_after

    # A point that is in the cone, or has w <= 0, only has x and v clipped at 0.
    needs_no_face = (w <= 0) | ((excess <= 0) & (x >= 0) & (v >= 0))
    return (
        xp.where(needs_no_face, xp.maximum(x, 0), xp.where(is_on_ray, ray_x, face_x)),
        xp.where(needs_no_face, xp.maximum(v, 0), xp.where(is_on_ray, ray_v, face_v)),
        xp.where(needs_no_face, w, xp.where(is_on_ray, ray_w, face_w)),
    )


def largest_share(x: Array, v: Array, u: Array) -> Array:
    """Return the largest `w` for which `(x, v, w)` is in each term's cone, given `x, v >= 0`.

    That `w` is the term's share: how much of its row it covers at a point of the conic program. Ray
    `k` has `x / v = k^2`, so `(x, v, w)` lies on the face `floor(sqrt(x / v))`, or on the last.

    >>> import numpy as np
    >>> float(largest_share(*np.array([4.0, 0.25, 5])).round(9))
    1.0
    """
    xp = namespace(x, v, u)
    # `_TINY` only keeps the divisor positive, and the limit `_LAST_RAY` keeps k^2 finite.
    root = xp.sqrt(x) / xp.maximum(xp.sqrt(v), _TINY)
    k = xp.floor(xp.minimum(root, xp.minimum(u, _LAST_RAY)))
    a, b = _face_coefficients(k, is_last_face=k == u)  # the face's plane is w = a x + b v
    return a * x + b * v


def _nearest_face(x: Array, v: Array, w: Array, u: Array, balance: Array) -> Array:
    """Return the face that is nearest to a point with `w > 0`, in the projection's norm.

    The projection needs it, since the cone's nearest point lies on that face or its edges. It is
    the floor of the positive root `k` of `k - balance / k = (x - balance v) / w`, clipped to `u`.
    Of the two forms of the quadratic formula, we take the one with no cancellation.
    """
    xp = namespace(x, v, w, u, balance)
    difference = x - balance * v
    stable_sum = xp.abs(difference) + xp.sqrt(difference * difference + 4 * balance * w * w)
    is_positive = difference > 0
    numerator = xp.where(is_positive, stable_sum, 2 * balance * w)
    denominator = xp.where(is_positive, 2 * w, stable_sum)
    # This keeps the divisor positive, and the root small enough for its square to fit float32.
    denominator = xp.maximum(denominator, xp.maximum(numerator / _LAST_RAY, _TINY))
    return xp.floor(xp.clip(numerator / denominator, 0, u))


def _face_coefficients(k: Array, is_last_face: Array) -> tuple[Array, Array]:
    """Return `a` and `b` of the inequality `w <= a x + b v` that face `k` defines.

    The last face is `w <= u v`, with `k = u`. The coefficients serve to project and to measure
    shares. Their rounding errors may make the inequality invalid, so they must not go into a cut.
    """
    xp = namespace(k)
    a = 1 / (2 * k + 1)
    return xp.where(is_last_face, 0, a), xp.where(is_last_face, k, k * (k + 1) * a)


def _project_onto_ray(
    x: Array, v: Array, w: Array, k: Array, is_x_axis: Array, balance: Array
) -> tuple[Array, Array, Array]:
    """Return the nearest point of ray `k`, or of the ray `(1, 0, 0)` where `is_x_axis` says so.

    This is the projection onto the cone when the projection onto the nearest face's plane falls
    outside that face. Ray `k` has the direction `(k^2, 1, k)`. Divided by `k^2 + balance`, that has
    the squared length `1 / balance` in the norm `x^2 / balance + balance v^2 + 2 w^2`, as
    `(1, 0, 0)` has. So the nearest multiple of it is `balance` times its inner product with the
    point, or 0 if that is negative.
    """
    xp = namespace(x, k)
    direction_v = xp.where(is_x_axis, 0, 1 / (k * k + balance))
    direction_x = xp.where(is_x_axis, 1, k * k * direction_v)
    direction_w = k * direction_v
    multiple = direction_x * x + balance * (balance * direction_v * v + 2 * direction_w * w)
    multiple = xp.maximum(multiple, 0)
    return multiple * direction_x, multiple * direction_v, multiple * direction_w
