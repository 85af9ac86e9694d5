"""Rows aimed at the weak spots. A row depends on the seed and its own number alone."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover.hull.precision import precision
from jaxcover.support.types import Array

STREAM = 3
"""Raise this whenever a seed would give other rows. Stream 1 has no corners, and neither it
nor stream 2 has lower bounds."""

FAMILIES = (
    "generic",
    "ties",
    "vertices",
    "near_facet",
    "zeros",
    "subnormals",
    "magnitudes",
    "off_box",
    "corners",
)
GENERIC, TIES, VERTICES, NEAR_FACET, ZEROS, SUBNORMALS, MAGNITUDES, OFF_BOX, CORNERS = range(
    len(FAMILIES)
)


class Sample(NamedTuple):
    """Rows, a point for each, and costs for `minimize`."""

    family: Array
    r: Array
    u: Array
    delta: Array
    x: Array
    y: Array
    c: Array
    d: Array
    inside: Array
    """Whether the point was built as a convex combination of feasible points."""
    lower: Array


def mix(z: Any) -> Any:
    """The output function of SplitMix64."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _uniforms(seed: Array, number: Array, count: int, size: int) -> Array:
    """`(count, size)` in (0, 1). On a CPU, `jax.random` would cost more than all the checks."""
    step = np.uint64(0x9E3779B97F4A7C15)
    start = mix(mix(seed.astype("uint64") + step) + number.astype("uint64") * step)
    words = mix(start + jnp.arange(count * size, dtype="uint64").reshape(count, size) * step)
    return ((words >> 41).astype("int32").astype("float32") + 0.5) * 2.0**-23


class _Corner(NamedTuple):
    r: Array
    delta: Array
    u: Array  # or 0, to keep the row's own
    c: Array  # factors on the costs
    d: Array


def _corner(uniforms: Array, dtype: Any) -> _Corner:
    """`r`, `delta`, `delta / r` and `u` at the ends of their ranges, in any combination."""
    (weight, huge, size, blur), (side, scale, price, last) = uniforms[:, 1:], uniforms[:, 0]
    limit = math.log2(precision(np.dtype(dtype)).max_scale) - 1

    def end(p: Array) -> Array:
        """The exponent of the least, the middle or the largest."""
        return limit * (jnp.floor(3 * p) - 1)

    def power(exponent: Array) -> Array:
        return jnp.exp2(exponent.astype("float64")).astype(dtype)

    r = end(side)
    delta = jnp.clip(end(weight), r - limit, r + limit)
    u = jnp.where(huge < 0.3, jnp.ceil(power(size * jnp.finfo(dtype).maxexp * 0.5)), 0)
    # Costs are as drawn, or such that y costs about as much as x.
    c = 0.2 * end(scale)
    d = jnp.where(price < 0.5, jnp.clip(c + delta - r, -0.8 * limit, 0.8 * limit), 0)
    return _Corner(power(r + last - 0.5), power(delta + blur - 0.5), u, power(c), power(d))


def _lower_bounds(uniforms: Array, u: Array) -> Array:
    """Lower bounds for most terms: small, anywhere up to `u`, or next to the largest index."""
    (dice, size), (reach, _) = uniforms[:, 1:].astype(u.dtype), uniforms[:, 0]
    largest = precision(u.dtype).max_index - 1
    most = jnp.minimum(u, jnp.where(reach < 0.7, 50, jnp.where(reach < 0.9, 1e5, largest)))
    lower = jnp.where(dice < 0.1, most, jnp.minimum(jnp.floor(size * (most + 1)), most))
    return jnp.where(dice < 0.7, lower, 0)


def draw(
    seed: Array,
    number: Array,
    n: int,
    dtype: Any,
    stream: int = STREAM,
    has_lower: Array | bool = False,
) -> Sample:
    """Row `number` of the seed's stream. Needs x64, also for float32 rows."""
    table = _uniforms(seed, number, 6, n + 2).astype(dtype)
    (dice, size, along, height, weight, price), row = table[:, :n], table[:, n:].ravel()
    info = jnp.finfo(dtype)

    def again(p: Array, step: int = 1) -> Array:
        """Another, coarser uniform number from the later digits of this one."""
        return p * 128.0**step - jnp.floor(p * 128.0**step)

    def decades(p: Array, span: Array | int) -> Array:
        return jnp.exp(((2 * p - 1) * span * 2.302585).astype("float32")).astype(dtype)

    family = (row[0] * CORNERS).astype("int32")
    # Any family can have any kind of data: plain, weighted, of extreme size, with odd bounds.
    span = jnp.where((family == MAGNITUDES) | (row[1] < 0.1), 12, 2)
    r = jnp.where(row[2] < 0.3, jnp.ceil(100 * row[3]), decades(row[3], span))
    delta = jnp.where(row[4] < 0.5, 1, decades(weight, span))
    u = jnp.ceil(size * jnp.where(row[5] < 0.25, 3, 50))
    odd = jnp.where(dice < 0.1, 0, jnp.where(dice < 0.2, jnp.inf, jnp.ceil(decades(size, 6) * 1e6)))
    u = jnp.where((row[6] < 0.4) & (dice < 0.3), odd, jnp.where(row[6] > 0.95, jnp.inf, u))
    # A row of any of those families may lie at the corners of the documented ranges.
    cornered = (again(row[0]) < 1 / 8) & (stream >= 2)
    corner = _corner(_uniforms(~seed, number, 4, n + 1), dtype)
    r, delta = jnp.where(cornered, corner.r, r), jnp.where(cornered, corner.delta, delta)
    u = jnp.where(cornered & (corner.u > 0), corner.u, u)
    # Mostly padding leaves a row small enough to try every facet of.
    u = jnp.where((row[7] < 0.15) & (jnp.arange(n) >= 1 + (20 * row[7]).astype("int32")), 0, u)
    lower = jnp.where(has_lower, _lower_bounds(_uniforms(seed ^ 2**62, number, 2, n + 1), u), 0)
    # Until the end, x and k count from the lower bound.
    width = u - lower
    need, top = r / delta, jnp.minimum(width, jnp.where(row[8] < 0.3, 1e5, 60))
    k = jnp.ceil(along * top)

    # Each term has a share of the right side, and the shares sum to about one.
    share = jnp.where(u > 0, height**3, 0)
    share /= jnp.maximum(share.sum(), info.tiny)
    whole = jnp.maximum(lower + k, 1)
    x, y = along * top * again(dice) * share * 4, need / whole * share * 3 * row[9]
    x = jnp.minimum(x, top)

    def where(test: Array, new_x: Array, new_y: Array) -> tuple[jax.Array, jax.Array]:
        return jnp.where(test, new_x, x), jnp.where(test, new_y, y)

    power = 1 / (1 << jnp.ceil(8 * height).astype("int32")).astype(dtype)
    x, y = where(family == TIES, k * power, need / whole * power)
    active = jnp.arange(n) == jnp.argmax(share)
    resting = jnp.where(again(dice) < 0.5, top, 0)
    x, y = where(
        family == VERTICES,
        jnp.where(active, k, resting),
        jnp.where(active & (u > 0), need / whole, 0),
    )
    # A mixture of vertices with one term each lies on a facet, or inside it by `nudge`.
    nudge = 1 + jnp.sign(row[10] - 0.5) * decades(row[11], 7) * 1e-8
    x, y = where(
        family == NEAR_FACET, jnp.minimum(k * share * nudge, top), need / whole * share * nudge
    )
    x, y = where(family == ZEROS, x * (again(dice, 2) < 0.6), y * (again(price, 2) < 0.4))
    x, y = where(
        (family == MAGNITUDES) & (again(dice, 2) < 0.5),
        jnp.minimum(decades(along, 12), width),
        decades(height, 12),
    )
    # Built from bits, because arithmetic on this device may flush them.
    bits = (again(weight) * 2**23 + 1).astype(f"uint{info.bits}")
    small = jax.lax.bitcast_convert_type(bits, dtype)
    x, y = where(
        (family == SUBNORMALS) & (again(dice, 2) < 0.5),
        jnp.where((dice < 0.7) & (width > 0), small, x),
        jnp.where(dice > 0.3, small, y),
    )
    step, side = decades(again(weight), 7) * decades(row[11], 3) * 1e-9, again(price, 2)
    off_x = jnp.where(
        side < 0.1, -step, jnp.where((side < 0.2) & (u < jnp.inf), width * (1 + step) + step, x)
    )
    x, y = where(family == OFF_BOX, off_x, jnp.where(side > 0.9, -step, y))

    c = decades(price, span) * jnp.where(
        again(size) < 0.1,
        0,
        jnp.where((again(size) < 0.25) & ((u < jnp.inf) | (row[9] < 0.1)), -1, 1),
    )
    d = decades(again(price), span) * jnp.where(
        again(height) < 0.02, 0, jnp.where((again(height) > 0.99) & (row[10] < 0.2), -1, 1)
    )
    c, d = jnp.where(cornered, c * corner.c, c), jnp.where(cornered, d * corner.d, d)
    mixture = (family == VERTICES) | ((family == NEAR_FACET) & (nudge >= 1))
    mixture &= ~jnp.any((share > 0) & (y < info.tiny) & (family == NEAR_FACET))  # y underflowed
    x = jnp.where(lower > 0, lower + x, x)
    values = (value.astype(dtype) for value in (r, u, delta, x, y, c, d))
    return Sample(
        jnp.where(cornered, CORNERS, family), *values, mixture & (u > 0).any(), lower.astype(dtype)
    )  # type: ignore[call-arg]
