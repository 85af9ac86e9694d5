"""How the results move with their arguments. Each rule gives the fields that do.

Whole indices are locally constant, so these are the derivatives of a fixed facet, vertex or face.
"""

from jaxcover.hull.blends import neighbours
from jaxcover.hull.cover import Cover, term_data
from jaxcover.hull.facets import Facet
from jaxcover.hull.lengths import norm
from jaxcover.hull.minimize import Minimum
from jaxcover.hull.projection import ProjectionWithStep, Start
from jaxcover.hull.proximal import Pair, proximal_step
from jaxcover.hull.separation import Cut
from jaxcover.hull.status import Status
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.types import Array


def cut_tangent(
    cut: Cut, cover: Cover, x: Array, y: Array, d_cover: Cover, d_x: Array, d_y: Array
) -> dict[str, Array]:
    """A facet's `b` is proportional to `delta / r`, and its violation is linear in the point."""
    xp = namespace(x)
    d_b = xp.where(cut.k > 0, cut.b, 0) * _scale_tangent(cover, d_cover)
    change = -xp.sum(cut.a * d_x + cut.b * d_y + d_b * xp.where(cut.k > 0, y, 0), axis=-1)
    return {"b": d_b, "violation": change}


def blend_tangent(
    cut: Facet, cover: Cover, k: Array, d_cover: Cover, d_k: Array
) -> dict[str, Array]:
    """Between two whole indices, `a` and `b` are linear in `k`."""
    xp, (s, u, _), sound = namespace(k), term_data(cover), cut.rhs[..., None] > 0
    a, b, _ = neighbours(xp.where(sound, s, 1), xp.where(sound, u, 0), xp.where(sound, k, 1))
    d_b = (b[1] - b[0]) * d_k + cut.b * _scale_tangent(cover, d_cover)
    return {"a": (a[1] - a[0]) * d_k, "b": d_b}


def minimum_tangent(
    best: Minimum, cover: Cover, c: Array, d: Array, d_cover: Cover, d_c: Array, d_d: Array
) -> dict[str, Array]:
    """A minimiser's `y` is proportional to `r / delta`, and its value is linear in the costs."""
    xp = namespace(c)
    d_y = -best.y * _scale_tangent(cover, d_cover)
    # The term that runs off to infinity adds nothing to an infimum.
    counted = (best.status == Status.OPTIMAL.value)[..., None] | (best.y == 0)
    moves = best.x * d_c + best.y * d_d + xp.where(best.y > 0, d, 0) * d_y
    return {"y": d_y, "value": xp.sum(xp.where(counted, moves, 0), axis=-1)}


def projection_tangent(
    nearest: ProjectionWithStep,
    cover: Cover,
    x: Array,
    y: Array,
    d_cover: Cover,
    d_x: Array,
    d_y: Array,
) -> dict[str, Array]:
    """The projection stays on its face of the hull, so it moves by the part of a change along it.

    Multiplying `s` by `1 + e` shrinks the hull along `y`. That moves the face by `-e y` and turns
    its normal, whose effect is that of a change `e (y + step_y)` in the given point.
    """
    xp = namespace(x)
    is_found = (nearest.status == Status.OPTIMAL.value)[..., None]
    d_x, d_y = (xp.where(is_found, change, 0) for change in (d_x, d_y))
    stretch = _scale_tangent(cover, d_cover)
    pull = nearest.y * stretch
    along = _along_face(nearest, cover, x, y, Pair(d_x, d_y + pull + nearest.step_y * stretch))
    moved_y = along.y - pull

    distance = xp.where(nearest.distance > 0, nearest.distance, 1)[..., None]
    away_x = -nearest.step_x / distance
    away_y = -nearest.step_y / distance
    return {
        "x": along.rise,
        "y": moved_y,
        "distance": xp.sum(away_x * d_x + away_y * (d_y + pull), axis=-1),
        "step_x": along.rise - d_x,
        "step_y": moved_y - d_y,
    }


def _along_face(
    nearest: ProjectionWithStep, cover: Cover, x: Array, y: Array, change: Pair
) -> Pair:
    """Project a change onto the face of the hull on which each row's nearest point lies.

    Each term keeps to its own face, and the total share stays the same.
    """
    xp = namespace(x)
    x, y = xp.broadcast_arrays(x, y, nearest.x)[:2]
    start = Start.of(cover, x, y)
    mu = materialized(nearest.mu)[..., None]
    has_moved = mu > 0
    terms = start.terms._replace(s=start.terms.s * _scale_ratio(cover))
    face = proximal_step(terms, start.point, xp.where(has_moved, mu, 1))
    is_x_free = start.point.rise < terms.width
    d_x = xp.where(is_x_free, change.rise, 0)

    direction = Pair(*(xp.where(has_moved, entry, 0) for entry in face.direction))
    square = xp.maximum(direction.rise**2 + direction.y**2, 0.5)
    amount = (direction.rise * d_x + direction.y * change.y) / square
    keeps_x = xp.where(has_moved, face.is_interior, start.point.rise >= 0)
    keeps_y = xp.where(has_moved, face.is_interior, start.point.y >= 0)
    d_x = xp.where(keeps_x, d_x, amount * direction.rise)
    d_y = xp.where(keeps_y, change.y, amount * direction.y)

    gradient = Pair(*(xp.where(has_moved, entry, 0) for entry in face.gradient))
    length = norm(*gradient)[..., None]
    normal = Pair(*(entry / xp.where(length > 0, length, 1) for entry in gradient))
    off_face = xp.sum(normal.rise * d_x + normal.y * d_y, axis=-1, keepdims=True)
    return Pair(xp.where(is_x_free, d_x - off_face * normal.rise, 0), d_y - off_face * normal.y)


def _scale_ratio(cover: Cover) -> Array:
    """Return 1, with the derivative of `log(delta / r)`. It lets a second derivative see `s`."""

    def over_itself(value: Array) -> Array:
        xp = namespace(value)
        sound = xp.where((value > 0) & (value < xp.inf), value, 1)
        ratio: Array = 1 + (sound - materialized(sound)) / materialized(sound)
        return ratio

    ratio = 1 / over_itself(cover.r)[..., None]
    return ratio if cover.delta is None else ratio * over_itself(cover.delta)


def no_tangent(*_: object) -> dict[str, Array]:
    """Nothing moves: a random draw has no derivative."""
    return {}


def _scale_tangent(cover: Cover, tangent: Cover) -> Array:
    """The relative change of `delta / r`."""

    def relative(change: Array, value: Array) -> Array:
        # Bad data must not leak NaN into a gradient that other rows share.
        return change / namespace(value).where(value > 0, value, 1)

    shrink = relative(tangent.r, cover.r)[..., None]
    if cover.delta is None or tangent.delta is None:
        return -shrink
    return relative(tangent.delta, cover.delta) - shrink
