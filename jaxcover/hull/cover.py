"""`Cover`, the data of a batch of covering rows, with the checks and views that the formulas need.

A row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, each `x_i` an
integer from `lower_i` to `u_i`, and `y_i >= 0`. Each product is a term. A `Cover`, or *cover*,
holds `r` with the batch's shape `(...)`, and the per-term arrays `u`, `delta` and `lower`, which
broadcast to `(..., n)`. Any of those three may be None, which means `inf`, 1 and 0.

The *formulas* are the routines of this package that separate, minimise, project and sample, in
NumPy or JAX. *Concrete* data, whose values are known, is checked when the cover is made. Data that
JAX traces cannot be, so each formula also asks `scaled_terms` which terms are usable.

`xp = namespace(...)` is NumPy or `jax.numpy`, as the arrays require, and `on_host` gives an array's
numbers in NumPy. `require(name, values, is_valid, wanted)` raises a ValueError that names the first
bad entry.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from jaxcover.hull.precision import precision, reciprocal
from jaxcover.support.arrays import as_array, is_traced, namespace, on_host
from jaxcover.support.checks import require
from jaxcover.support.pytrees import ADDED_LATER, assemble, map_arrays, pytree
from jaxcover.support.types import Array, ArrayLike, Float, Real


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Cover:
    """Rows `sum_i delta_i x_i y_i >= r`, with `x_i` integer in `[lower_i, u_i]` and `y_i >= 0`.

    It is a pytree. Leading axes are batch axes, and they broadcast. Concrete data is checked here,
    and bad traced data gives the status `INVALID` instead.

    To put rows of different lengths in one batch, pad them with terms that have `u = 0`. The `x` of
    such a term must be zero in every point, since any other value breaks its bound.

    Args:
        r: `(...)`, positive.
        u: `(..., n)`, integers `>= 0` or `inf`. None is `inf`.
        delta: `(..., n)`, positive. None is 1.
        lower: `(..., n)`, integers from 0 to `u`. None is 0.

    >>> Cover(20, u=[5, 6]).u
    array([5., 6.])
    >>> Cover(20, u=[5, 2.5])
    Traceback (most recent call last):
    ValueError: u must be an integer >= 0 or inf, but u[1] is 2.5
    """

    r: Float[Array, "*#batch"]
    u: Float[Array, "*#batch #n"] | None
    delta: Float[Array, "*#batch #n"] | None
    lower: Float[Array, "*#batch #n"] | None = dataclasses.field(default=None, metadata=ADDED_LATER)

    def __init__(
        self,
        r: Real[ArrayLike, "*#batch"],
        u: Real[ArrayLike, "*#batch #n"] | None = None,
        delta: Real[ArrayLike, "*#batch #n"] | None = None,
        lower: Real[ArrayLike, "*#batch #n"] | None = None,
    ) -> None:
        """Store the arguments as float arrays, and raise a ValueError if concrete ones are bad."""
        # The class is frozen, so its fields cannot be assigned.
        self.__dict__.update(
            r=_checked_field("r", r),
            u=None if u is None else _checked_field("u", u),
            delta=None if delta is None else _checked_field("delta", delta),
        )
        if lower is not None:
            # If it is not set, `lower` reads as the class's default, None.
            self.__dict__["lower"] = _checked_field("lower", lower)
        broadcast_shape(self)  # raises if the shapes do not fit
        _require_ordered_bounds(self)


def _checked_field(name: str, value: ArrayLike) -> Array:
    """Return the cover's field `name` as floats, or raise a ValueError if a concrete entry is bad.

    Even the integer bounds are floats, since JAX outside its 64-bit mode would overflow a large
    int64 into a wrong int32.
    """
    # This makes a NumPy or JAX array of real numbers, or raises an error that uses `name`.
    array = as_array(name, value)
    if not is_traced(array):
        values = on_host(array)
        if name == "u":
            is_valid = _is_nonnegative_integer(values)
            require(name, values, is_valid, "an integer >= 0 or inf")
        elif name == "lower":
            is_valid = _is_nonnegative_integer(values) & (values < np.inf)
            require(name, values, is_valid, "an integer >= 0")
        else:
            is_valid = (values > 0) & (values < np.inf)
            require(name, values, is_valid, "positive and finite")
    return array if array.dtype.kind == "f" else array.astype(float)


def _is_nonnegative_integer(values: np.ndarray) -> np.ndarray:
    """Return whether each value is one of 0, 1, 2, ... or `inf`.

    The bounds of `x` must be such values, though they may be stored as floats.
    """
    is_nonnegative = values >= 0
    if values.dtype.kind in "fV":  # bfloat16 has the kind V
        return is_nonnegative & (values == np.floor(values))
    return is_nonnegative


def _require_ordered_bounds(cover: Cover) -> None:
    """Raise a ValueError if some `lower` is above its `u`. Traced bounds are not compared."""
    if cover.lower is None or cover.u is None:
        return
    if is_traced(cover.lower) or is_traced(cover.u):
        return
    lower, u = np.broadcast_arrays(on_host(cover.lower), on_host(cover.u))
    require("lower", lower, lower <= u, "at most u")


def refuse_lower(cover: Cover, caller: str) -> None:
    """Raise a ValueError if the cover has lower bounds, which the call `caller` would ignore.

    Some public calls assume that every `x` starts at 0. They use this so as not to give a wrong
    answer silently, and pass their own name for the message.
    """
    if getattr(cover, "lower", None) is not None:
        raise ValueError(f"{caller} does not support a cover with `lower`: leave it out")


def broadcast_shape(cover: Cover, **terms: Array) -> tuple[int, ...]:
    """Return the shape `(..., n)` to which the cover and further per-term arrays broadcast.

    `terms` holds those further arrays by name, such as a point's `x` and `y`. The public calls use
    this to check their arguments. If there is no such shape, or if `n` is 0, raise a ValueError
    that calls each array by its name.
    """
    per_term = (*terms.values(), cover.u, cover.delta, cover.lower)
    arrays = [array for array in per_term if array is not None]
    if terms:
        # Usually nothing needs broadcasting, and checking for that is far cheaper.
        shape: tuple[int, ...] = arrays[0].shape
        fits_r = bool(shape) and shape[-1] != 0 and shape[:-1] == cover.r.shape
        if fits_r and all(array.shape == shape for array in arrays):
            return shape

    given = {"u": cover.u, "delta": cover.delta, "lower": cover.lower, **terms}
    shapes = {name: np.shape(array) for name, array in given.items() if array is not None}
    for name in terms:
        if not shapes[name]:
            raise ValueError(f"{name} must have shape (..., n), but it is a scalar")
    xp = namespace(cover.r, *arrays)
    try:
        shape = xp.broadcast_shapes((*cover.r.shape, 1), *shapes.values())
    except (ValueError, TypeError):
        listed = ", ".join(f"{name} has shape {own}" for name, own in shapes.items())
        raise ValueError(
            f"shapes do not broadcast: r has shape {np.shape(cover.r)}, {listed}; "
            "r must be (...) and the others (..., n)"
        ) from None
    if shape[-1] == 0:
        raise ValueError(f"a row needs at least one term, but the shape is {shape}")
    return shape


def cast_cover(cover: Cover, xp: ModuleType, dtype: npt.DTypeLike) -> Cover:
    """Return the same rows in `dtype`, as arrays of `xp`, which is `numpy` or `jax.numpy`.

    A formula needs the rows in the dtype and the library of the point that it is given.
    """
    # `map_arrays` rebuilds the cover with the function applied to each of its arrays.
    return map_arrays(lambda array: xp.asarray(array, dtype), cover)


def with_arrays(cover: Cover, r: Array, change: Callable[[Array], Array]) -> Cover:
    """Return a cover with this `r`, and with `change` applied to each of its per-term arrays.

    It serves to slice or reshape a batch, and does not check the data again.
    """
    per_term = {
        name: None if array is None else change(array)
        for name, array in vars(cover).items()
        if name != "r"
    }
    # `assemble` sets the fields without running the constructor.
    return assemble(Cover, r=r, **per_term)


def upper_bounds_of(cover: Cover) -> Array:
    """Return the upper bounds `u` of `x`, or a scalar `inf` if the cover has none.

    It spares each formula a separate case for `u = None`.
    """
    if cover.u is None:
        return namespace(cover.r).asarray(np.inf, cover.r.dtype)
    return cover.u


def above_lower(lower: Array | None, values: Array) -> Array:
    """Return `values - lower`, at no cost where there are no lower bounds.

    The facets of a row's convex hull measure each `x` from its lower bound. None means 0.
    """
    return values if lower is None else values - lower


class ScaledTerms(NamedTuple):
    """The terms of rows that are divided by `r`. Each field broadcasts to `(..., n)`.

    Attributes:
        s: `delta / r`.
        u: the upper bound of `x`, which may be `inf`.
        is_usable: whether the term's data is valid, and within the range of its dtype.
    """

    s: Array
    u: Array
    is_usable: Array


def scaled_terms(cover: Cover, r: Array | None = None) -> ScaledTerms:
    """Return each term's `s = delta / r`, its `u`, and whether its data is usable.

    The formulas work on rows that are scaled to a right-hand side of 1. A term is usable if `r`,
    `delta` and `s` lie from `1 / max_scale` to `max_scale`, so that no coefficient of a cut can
    overflow or underflow, and its bounds are integers with `0 <= lower <= u` and
    `lower < max_index`. `u` may be `inf`, and NaN is never usable. `max_scale` and `max_index` come
    from `precision(dtype)`.

    Args:
        cover: the rows.
        r: the cover's `r` with a last axis for the terms, by default `cover.r[..., None]`. A caller
            may pass the same values in a form that XLA fuses into fewer GPU kernels.
    """
    xp = namespace(cover.r)
    # That range is from 1 / max_scale to max_scale, and depends on the dtype.
    max_scale = precision(cover.r.dtype).max_scale

    def is_in_range(value: Array) -> Array:
        return (value >= 1 / max_scale) & (value <= max_scale)

    if r is None:
        r = cover.r[..., None]
    # This is 1 / r, with an error that is known on any device.
    s = reciprocal(r)
    is_usable = is_in_range(r)
    if cover.delta is not None:
        s = cover.delta * s
        is_usable = is_usable & is_in_range(cover.delta) & is_in_range(s)
    if cover.u is not None:
        is_usable = is_usable & (cover.u >= 0) & (cover.u == xp.floor(cover.u))
    u = upper_bounds_of(cover)
    if cover.lower is not None:
        lower = cover.lower
        # A facet of the row's convex hull is given by an integer `k > lower` for each term, and
        # `max_index` is the largest `k` that the formulas support in this dtype.
        max_index = precision(lower.dtype).max_index
        is_small_integer = (lower == xp.floor(lower)) & (lower < max_index)
        is_usable = is_usable & is_small_integer & (lower >= 0) & (lower <= u)
    return ScaledTerms(s=s, u=u, is_usable=is_usable)


def spread_over_terms(per_row: Array, like: Array) -> Array:
    """Broadcast each row's value over its terms, given any per-term array `like >= 0`.

    After an ordinary broadcast, XLA would do the arithmetic that follows once for each row, in a
    GPU kernel of its own. A `where` that depends on the terms makes it part of their kernel.
    """
    spread: Array = namespace(per_row, like).where(like >= 0, per_row[..., None], 0)
    return spread
