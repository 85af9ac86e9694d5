"""Draw the convex hull of a covering row with one term, and a cut. This needs matplotlib.

The row is `delta x y >= r`, with an integer `x` from 0 to `u`. *The set* of its solutions has a
vertical half-line above each `(x, r / (delta x))`, and its hull is the polyhedron above those. A
`Cover` holds the row's `r`, `u` and `delta`. `separate` returns a cut `a x + b y >= rhs` for a
point, and its `rule` says whether that is the most violated facet ("violation"), the farthest one
("deepest") or nearly that ("deep"). A cover's `u` and `delta` may be None, for `inf` and 1.
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxcover.backends.registry import Rule
from jaxcover.hull.cover import Cover, broadcast_shape, refuse_lower
from jaxcover.kernels import separate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_hull"]

_MAX_DRAWN = 200  # values of x
_LEAST_UNBOUNDED_X = 10  # An unbounded x is drawn at least this far.


def plot_hull(
    cover: Cover,
    point: tuple[float, float] | None = None,
    *,
    rule: Rule = "violation",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a row of one term in the `(x, y)` plane, and return the matplotlib axes.

    Args:
        cover: one row with one term, such as `Cover(8, u=[6])`.
        point: `(x, y)`, drawn with the cut that `separate` finds for it under `rule`.
        rule: as in `separate`.
        ax: where to draw. The default is pyplot's current axes.
    """
    r_over_delta, u = _r_over_delta_and_u(cover)
    if point is not None and (np.shape(point) != (2,) or not np.isfinite(point).all()):
        raise ValueError(f"point must be two finite numbers, not {point}")
    if ax is None:
        ax = _current_axes()

    # The axes' limits include the origin, the point and the hull's vertices.
    point_x, point_y = (0.0, 0.0) if point is None else point
    if u < np.inf:
        last_x = u
        right = max(u, point_x) + 1
    else:
        last_x = max(_LEAST_UNBOUNDED_X, np.ceil(1.5 * point_x))
        right = last_x
    top = 1.2 * max(r_over_delta, point_y)
    x_limits = (min(point_x, 0), right)
    y_limits = (min(point_y, 0), top)

    # At most `_MAX_DRAWN` integers are drawn, most densely near 1, where the boundary bends most.
    x = np.unique(np.round(np.geomspace(1, last_x, _MAX_DRAWN)))
    least_y = r_over_delta / x
    ax.fill_between(x, least_y, top, color="C0", alpha=0.18, lw=0, label="convex hull")
    ax.vlines(x, least_y, top, color="C0", lw=1.2, label="the set")
    ax.plot(x, least_y, "o-", color="C0", ms=4, lw=1)
    if point is not None:
        cut = separate(cover, [point_x], [point_y], rule)
        _draw_cut(ax, float(cut.a[0]), float(cut.b[0]), float(cut.rhs), x_limits, y_limits)
        ax.plot(point_x, point_y, "kx", label="the point", clip_on=False)
    ax.set(xlim=x_limits, ylim=y_limits, xlabel="x", ylabel="y")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def _r_over_delta_and_u(cover: Cover) -> tuple[float, float]:
    """Return `r / delta` and `u` of a cover's only term, or raise if it cannot be drawn."""
    # The picture assumes that x starts at 0, so this raises for a lower bound.
    refuse_lower(cover, "plot_hull")
    shape = broadcast_shape(cover)  # any batch axes, and then the number of terms
    if shape != (1,):
        raise ValueError(f"plot_hull draws one row of one term, but the cover has shape {shape}")
    u = np.inf if cover.u is None else float(np.ravel(cover.u)[0])
    delta = 1 if cover.delta is None else float(np.ravel(cover.delta)[0])
    if u == 0:
        raise ValueError("with u = 0 the set is empty")
    return float(cover.r) / delta, u


def _current_axes() -> "Axes":
    """Return pyplot's current axes, or raise an ImportError that says how to get matplotlib."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('plot_hull needs matplotlib: run pip install ".[plot]"') from error
    return pyplot.gca()


def _draw_cut(
    ax: "Axes",
    a: float,
    b: float,
    rhs: float,
    x_limits: tuple[float, float],
    y_limits: tuple[float, float],
) -> None:
    """Draw the line `a x + b y = rhs` across the whole plot, whose axes have these limits."""
    if b != 0:
        x = np.array(x_limits)
        y = (rhs - a * x) / b
    else:
        x = np.full(2, rhs / a)
        y = np.array(y_limits)
    ax.plot(x, y, color="C3", label=f"{a:.3g} x + {b:.3g} y ≥ {rhs:g}")
