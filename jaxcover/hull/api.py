"""The public calls: check the arguments, then hand over to JAX or NumPy."""

import functools
import numbers
from typing import Any, Literal

import numpy as np

from jaxcover.hull import backend, native
from jaxcover.hull.backend import Array, ArrayLike
from jaxcover.hull.cover import Cover, broadcast_shape, cast, require
from jaxcover.hull.deepest import deepen
from jaxcover.hull.facets import Facet, facet_kernel, last_index
from jaxcover.hull.minimize import Minimum, minimize_kernel
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.hull.separation import Cut, most_violated, written_out
from jaxcover.hull.status import Status

Rule = Literal["violation", "deepest"]


def separate(
    cover: Cover, x: ArrayLike, y: ArrayLike, rule: Rule = "violation", tol: float = DEFAULT_TOL
) -> Cut:
    """Find, for each row, a valid inequality that the point violates.

    A facet picks an index `k_i` for each term and reads `sum_i (a_i x_i + b_i y_i) >= 1`.
    The most violated has `k = clip(ceil(sqrt(r x / (delta y))), 1, u + 1)`.

    Args:
        cover: the rows.
        x, y: `(..., n)`, the points. They set the dtype.
        rule: "violation" for the most violated facet, "deepest" for the one farthest from
            the point. The status does not depend on the rule, and a satisfied row gets its
            tightest facet under both.
        tol: a violation up to this counts as none, for facets and for bounds.

    >>> cut = separate(Cover(20, u=[5, 6]), x=[5, 6], y=[1, 5 / 6])
    >>> cut.b, cut.violation.round(6), Status(cut.status).name
    (array([0.25, 0.3 ]), np.float64(0.5), 'VIOLATED')
    """
    if rule not in ("violation", "deepest"):
        raise ValueError(f"rule must be 'violation' or 'deepest', not {rule!r}")
    if tol is not DEFAULT_TOL and not backend.is_jax(tol):
        if not (isinstance(tol, numbers.Real) and 0 <= tol < np.inf):
            raise ValueError(f"tol must be a finite number >= 0, not {tol!r}")
        tol = float(tol)
    if type(x) is np.ndarray and type(tol) is float and (data := native.as_they_are(cover, x, y)):
        return native.separate_on_host(data, x, tol, rule)
    dtype, x, y = _prepared(cover, tol, x=x, y=y)
    if dtype is None:
        # The default goes in as a constant, which saves a transfer on every call.
        cut: Cut = _compiled().separate(cover, x, y, None if tol is DEFAULT_TOL else tol, rule)
        return cut
    cover, x, y = _on_host(cover, dtype, x=x, y=y)
    if native.active():
        return native.separate_on_host(native.operands(np, cover, x.shape, x, y), x, tol, rule)
    with np.errstate(all="ignore"):
        choice = most_violated(cover, x, y, np.asarray(tol, dtype))
        return written_out(cover, deepen(cover, x, y, choice) if rule == "deepest" else choice)


def contains(cover: Cover, x: ArrayLike, y: ArrayLike, tol: float = DEFAULT_TOL) -> Array:
    """`(...)`, whether each point lies in its row's convex hull, to within `tol`.

    >>> point = [5, 6], [1, 5 / 6]
    >>> bool(contains(Cover(20), *point)), bool(contains(Cover(20, u=[5, 6]), *point))
    (True, False)
    """
    return separate(cover, x, y, tol=tol).status == Status.SATISFIED.value


def facet(cover: Cover, k: ArrayLike) -> Facet:
    """The facet with indices `k`, in the cover's dtype.

    Index `k <= u` gives `a = 1 / (2k - 1)` and `b = delta k (k - 1) / (r (2k - 1))`.
    Index `u + 1`, the cap, gives `a = 0` and `b = delta u / r`.

    Args:
        cover: the rows.
        k: `(..., n)`, whole numbers from 1 to `u + 1`. Others raise a ValueError or, where
            they are traced, give that row the harmless `0 >= 0`.

    >>> cut = facet(Cover(20, u=[10, 10]), k=[3, 11])
    >>> cut.a, cut.b
    (array([0.2, 0. ]), array([0.06, 0.5 ]))
    """
    k = backend.as_array("k", k)
    on_device = _wants_jax(cover, k)
    shape = broadcast_shape(cover, k=k)
    dtype = backend.float_dtype(cover.r, cover.u, cover.delta)
    if on_device:
        dtype = _compiled().canonical(dtype)
    if not (backend.is_traced(k) or backend.is_traced(cover.u)):
        last = last_index(np.asarray(np.inf if cover.u is None else cover.u, dtype))
        index = np.broadcast_to(np.asarray(k), shape)
        good = (index >= 1) & (index <= last.astype(float)) & (index == np.floor(index))
        require("k", index, good, "a whole number from 1 to u + 1, within the dtype's limit")
    if on_device:
        result: Facet = _compiled().facet(cover, k, dtype)
        return result
    with np.errstate(all="ignore"):
        return facet_kernel(*_on_host(cover, dtype, k=k))


def minimize(cover: Cover, c: ArrayLike, d: ArrayLike) -> Minimum:
    """Minimise `c . x + d . y` over each row's set, in O(n).

    Args:
        cover: the rows.
        c, d: `(..., n)`, the costs of `x` and `y`. They set the dtype.

    >>> best = minimize(Cover(20, u=[5, 6]), c=[-1, -2], d=[10, 12])
    >>> best.value, best.x, best.y
    (np.float64(23.0), array([5., 6.]), array([4., 0.]))
    """
    dtype, c, d = _prepared(cover, None, c=c, d=d)
    if dtype is None:
        best: Minimum = _compiled().minimize(cover, c, d)
        return best
    with np.errstate(all="ignore"):
        kernel = native.minimize_on_host if native.active() else minimize_kernel
        best = kernel(*_on_host(cover, dtype, c=c, d=d))
    return Minimum(best.value[()], best.x, best.y, best.status[()])


def _wants_jax(cover: Cover, *values: Array) -> bool:
    if not isinstance(cover, Cover):
        raise TypeError(f"cover must be a jaxcover.Cover, not {type(cover).__name__}")
    return backend.is_jax(*values, cover.r, cover.u, cover.delta)


@functools.cache
def _compiled() -> Any:
    from jaxcover.hull import compiled

    return compiled


def _prepared(cover: Cover, tol: Any, **terms: ArrayLike) -> tuple[Any, ...]:
    """The dtype, or None if the call is for JAX, and then the per-term arguments as arrays."""
    first, second = terms.values()
    if type(cover) is Cover and backend.is_jax(first) and backend.is_jax(second):
        return None, first, second  # checked once, when they are traced
    dtype = backend.float_dtype(first, second)
    arrays = [backend.as_array(name, value) for name, value in terms.items()]
    if not _wants_jax(cover, tol, *arrays):
        return dtype, *arrays
    return None, *(v.astype(dtype, copy=False) if type(v) is np.ndarray else v for v in arrays)


def _on_host(cover: Cover, dtype: np.dtype, **terms: Array) -> list[Any]:
    """The cover and the per-term arrays in `dtype`, the latter at full shape."""
    shape = broadcast_shape(cover, **terms)
    given = [*terms.values()]
    if any([v is not None and v.dtype != dtype for v in (cover.r, cover.u, cover.delta, *given)]):
        with np.errstate(over="ignore"):  # what overflows becomes INVALID
            cover, given = cast(cover, np, dtype), [np.asarray(v, dtype) for v in given]
    return [cover, *[v if v.shape == shape else np.broadcast_to(v, shape) for v in given]]
