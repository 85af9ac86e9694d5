"""The data of a batch of covering rows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcover.hull.division import reciprocal
from jaxcover.hull.precision import precision
from jaxcover.support.arrays import as_array, is_traced, namespace, on_host
from jaxcover.support.checks import require
from jaxcover.support.pytrees import LATE, assemble, map_arrays, pytree
from jaxcover.support.types import Array, ArrayLike, Float, Real


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Cover:
    """Rows `sum_i delta_i x_i y_i >= r`, with `x_i` integer in `[lower_i, u_i]` and `y_i >= 0`.

    A pytree. Leading axes are batch axes, and they broadcast. Concrete data is checked here;
    bad traced data gives the status `INVALID` instead.

    Args:
        r: `(...)`, positive.
        u: `(..., n)`, whole numbers or `inf`. None is `inf`.
        delta: `(..., n)`, positive. None is 1.
        lower: `(..., n)`, whole numbers from 0 to `u`. None is 0.

    >>> Cover(20, u=[5, 6]).u
    array([5., 6.])
    >>> Cover(20, u=[5, 2.5])
    Traceback (most recent call last):
    ValueError: u must be a whole number >= 0 or inf, but u[1] is 2.5
    """

    r: Float[Array, "*#batch"]
    u: Float[Array, "*#batch #n"] | None
    delta: Float[Array, "*#batch #n"] | None
    lower: Float[Array, "*#batch #n"] | None = dataclasses.field(default=None, metadata=LATE)

    def __init__(
        self,
        r: Real[ArrayLike, "*#batch"],
        u: Real[ArrayLike, "*#batch #n"] | None = None,
        delta: Real[ArrayLike, "*#batch #n"] | None = None,
        lower: Real[ArrayLike, "*#batch #n"] | None = None,
    ) -> None:
        self.__dict__.update(
            r=_checked("r", r),
            u=None if u is None else _checked("u", u),
            delta=None if delta is None else _checked("delta", delta),
        )
        if lower is not None:
            self.__dict__["lower"] = _checked("lower", lower)
        broadcast_shape(self)
        _require_ordered_bounds(self)


def _checked(name: str, value: ArrayLike) -> Array:
    array = as_array(name, value)
    if not is_traced(array):
        host = on_host(array)
        if name == "u":
            require(name, host, _is_count(host), "a whole number >= 0 or inf")
        elif name == "lower":
            require(name, host, _is_count(host) & (host < np.inf), "a whole number >= 0")
        else:
            require(name, host, (host > 0) & (host < np.inf), "positive and finite")
    # Floats throughout: without x64, JAX would wrap a large int64 round to a small int32.
    return array if array.dtype.kind == "f" else array.astype(float)


def _is_count(values: np.ndarray) -> np.ndarray:
    is_whole = values == np.floor(values) if values.dtype.kind in "fV" else True
    return (values >= 0) & is_whole


def _require_ordered_bounds(cover: Cover) -> None:
    if cover.lower is None or cover.u is None or is_traced(cover.lower) or is_traced(cover.u):
        return
    lower, u = np.broadcast_arrays(on_host(cover.lower), on_host(cover.u))
    require("lower", lower, lower <= u, "at most u")


def refuse_lower(cover: Cover, caller: str) -> None:
    """Raise a ValueError if the cover has lower bounds, which `caller` would overlook."""
    if getattr(cover, "lower", None) is not None:
        raise ValueError(f"{caller} does not support a cover with `lower`: leave it out")


def broadcast_shape(cover: Cover, **terms: Array) -> tuple[int, ...]:
    """The shape `(..., n)` that the cover and the per-term arrays share."""
    shape = cover.r.shape
    per_term = (*terms.values(), cover.u, cover.delta, cover.lower)
    arrays = [value for value in per_term if value is not None]
    first: tuple[int, ...] = arrays[0].shape if terms else ()
    if first and first[-1] != 0 and first[:-1] == shape and all(v.shape == first for v in arrays):
        return first  # the usual case, at a fraction of the cost
    given = {"u": cover.u, "delta": cover.delta, "lower": cover.lower, **terms}
    shapes = {name: np.shape(value) for name, value in given.items() if value is not None}
    for name in terms:
        if not shapes[name]:
            raise ValueError(f"{name} must have shape (..., n), but it is a scalar")
    try:
        shape = namespace(cover.r, *arrays).broadcast_shapes((*cover.r.shape, 1), *shapes.values())
    except (ValueError, TypeError):
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"shapes do not broadcast: r has shape {np.shape(cover.r)}, {listed}; "
            "r must be (...) and the others (..., n)"
        ) from None
    if shape[-1] == 0:
        raise ValueError(f"a row needs at least one term, but the shape is {shape}")
    return shape


def cast(cover: Cover, xp: Any, dtype: Any) -> Cover:
    """The same rows as arrays of `xp` in `dtype`."""
    return map_arrays(lambda value: xp.asarray(value, dtype), cover)


def with_arrays(cover: Cover, r: Array, change: Callable[[Array], Array]) -> Cover:
    """Return a cover with this `r`, and with `change` applied to each of its per-term arrays."""
    per_term = {
        name: None if value is None else change(value)
        for name, value in vars(cover).items()
        if name != "r"
    }
    return assemble(Cover, r=r, **per_term)


def bounds_of(cover: Cover) -> Array:
    """`u`, or `inf` where the cover has none."""
    return namespace(cover.r).asarray(np.inf, cover.r.dtype) if cover.u is None else cover.u


def above(lower: Array | None, values: Array) -> Array:
    """Return `values - lower`, at no cost where there are no lower bounds."""
    return values if lower is None else values - lower


def term_data(cover: Cover, r: Array | None = None) -> tuple[Array, Array, Array]:
    """`s = delta / r`, `u`, and whether each term's data is usable. All broadcast to `(..., n)`.

    `r` stands in for the cover's, and has a last axis already.
    """
    xp, limit = namespace(cover.r), precision(cover.r.dtype).max_scale

    def in_range(value: Array) -> Array:
        return (value >= 1 / limit) & (value <= limit)

    r = cover.r[..., None] if r is None else r
    s, usable = reciprocal(r), in_range(r)
    if cover.delta is not None:
        s = cover.delta * s
        usable = usable & in_range(cover.delta) & in_range(s)
    if cover.u is not None:
        usable = usable & (cover.u >= 0) & (cover.u == xp.floor(cover.u))
    if cover.lower is not None:
        lower = cover.lower
        is_whole = (lower == xp.floor(lower)) & (lower < precision(lower.dtype).max_index)
        usable = usable & is_whole & (lower >= 0) & (lower <= bounds_of(cover))
    return s, bounds_of(cover), usable


def for_each_term(value: Array, terms: Array) -> Array:
    """A row's number at each of its `terms >= 0`, so that what follows costs a GPU no kernel."""
    spread: Array = namespace(value, terms).where(terms >= 0, value[..., None], 0)
    return spread
