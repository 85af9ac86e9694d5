"""How the results move with their arguments. Each rule gives the fields that do.

Whole indices are locally constant, so these are the derivatives of a fixed facet or vertex.
"""

from jaxcover.hull.blends import neighbours
from jaxcover.hull.cover import Cover, term_data
from jaxcover.hull.facets import Facet
from jaxcover.hull.minimize import Minimum
from jaxcover.hull.separation import Cut
from jaxcover.hull.status import Status
from jaxcover.support.arrays import namespace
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


def _scale_tangent(cover: Cover, tangent: Cover) -> Array:
    """The relative change of `delta / r`."""

    def relative(change: Array, value: Array) -> Array:
        # Bad data must not leak NaN into a gradient that other rows share.
        return change / namespace(value).where(value > 0, value, 1)

    shrink = relative(tangent.r, cover.r)[..., None]
    if cover.delta is None or tangent.delta is None:
        return -shrink
    return relative(tangent.delta, cover.delta) - shrink
