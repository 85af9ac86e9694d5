"""Draw the random rows of the stress test, which aim at jaxcover's weak spots.

A row is `sum_i delta_i x_i y_i >= r`, with integers `lower <= x <= u` and `y >= 0`. Each product is
a **term**. `DrawnRows` gives each row a point `(x, y)` to separate from its convex hull, and costs
`c` for `x` and `d` for `y` to minimise. `chunk.py` and `device/runner.py` call `draw` under
`jax.vmap`.

At a **vertex** a term satisfies the row alone: `x = k` for an integer `k`, and `y = r / (delta k)`.
**Piece** `k` is the linear function of `x - lower` and `y` that is 1 at the vertices `k - 1` and
`k`. A facet of the hull says that a sum of pieces, one for each term, is at least 1.

A row's **family** says where its point lies: anywhere (generic), where two pieces tie, at a vertex,
next to a facet, at zeros, at subnormal numbers, at extreme magnitudes, or outside the bounds (off
the box). A **corner** row has data near the least or greatest magnitudes that jaxcover accepts, and
is reported as the family "corners" wherever its point lies.

A row depends on the seed and on its own number alone, so that any device can draw any row. Its
**uniforms**, which are random numbers in (0, 1), come from the counter-based generator SplitMix64.
`per_term` and `per_row` hold those for each term and for the whole row, named after their main use,
and `_later_digits` makes a further uniform out of one. A saved run must resume on the same rows, so
every constant and every floating-point operation here is part of a file format.

A `Point` is a pair of arrays `x` and `y`. `vertices` holds for each term a random vertex `x`, `y`,
a random weight `share` in a convex combination of these vertices, its `u`, its `width = u - lower`,
and `reach`, a finite limit on the `x` that is drawn. Until `draw` adds `lower` at the end, every
`x` counts from its lower bound.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxcover.hull.precision import precision
from jaxcover.support.types import Array

STREAM = 3
"""The version of this generator. Raise it whenever a seed would give other rows."""
FIRST_STREAM_WITH_CORNERS = 2
FIRST_STREAM_WITH_LOWER_BOUNDS = 3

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
_TIES = FAMILIES.index("ties")
_VERTICES = FAMILIES.index("vertices")
_NEAR_FACET = FAMILIES.index("near_facet")
_ZEROS = FAMILIES.index("zeros")
_SUBNORMALS = FAMILIES.index("subnormals")
_MAGNITUDES = FAMILIES.index("magnitudes")
_OFF_BOX = FAMILIES.index("off_box")
_CORNERS = FAMILIES.index("corners")  # the last, and so the number of the other families

_SPLITMIX_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_UNIFORM_BITS = 23  # so that a uniform is exact in float32
_LOG_OF_TEN = 2.302585
_MODERATE_DECADES = 2
_EXTREME_DECADES = 12
_CORNER_PROBABILITY = 1 / 8


class DrawnRows(NamedTuple):
    """One row or a batch of them, with a point to separate and costs to minimise.

    Attributes:
        family: the position of the row's family in `FAMILIES`.
        r, u, delta, lower: the row.
        x, y: the point.
        c, d: the costs of `x` and of `y`.
        is_inside: whether the point was built as a convex combination of feasible points.
    """

    family: Array
    r: Array
    u: Array
    delta: Array
    x: Array
    y: Array
    c: Array
    d: Array
    is_inside: Array
    lower: Array


class Point(NamedTuple):
    """The values of every term's two factors."""

    x: Array
    y: Array


class _TermUniforms(NamedTuple):
    """Six uniforms for each term, named after their main use.

    `special` picks the terms that get a special value, such as no bound, a zero or a subnormal.
    """

    special: Array
    u: Array
    x: Array
    y: Array
    delta: Array
    cost: Array


class _RowUniforms(NamedTuple):
    """Twelve uniforms for the row as a whole, named after the main choice that each makes."""

    family: Array
    extreme_data: Array
    integer_r: Array
    r: Array
    unit_weights: Array
    small_u: Array
    special_u: Array
    padding: Array
    long_reach: Array
    y_scale: Array
    facet_side: Array
    offset: Array


class _CornerData(NamedTuple):
    """What replaces the data of a row that is to lie at the ends of the supported ranges.

    Attributes:
        u: a huge bound, or 0 for a term that keeps its own.
        c_factor, d_factor: factors on the row's own costs.
    """

    r: Array
    delta: Array
    u: Array
    c_factor: Array
    d_factor: Array


class _Vertices(NamedTuple):
    """A random vertex and a random weight for each term, from which the families build points.

    Attributes:
        u: the upper bound of `x`.
        width: `u - lower`.
        reach: the largest `x - lower` that is drawn, which is finite even if `width` is not.
        x: the vertex's `x - lower`.
        y: the vertex's `y`.
        share: the vertex's weight, which is 0 where `u = 0`. A row's weights sum to about 1.
    """

    u: Array
    width: Array
    reach: Array
    x: Array
    y: Array
    share: Array


def draw(
    seed: Array,
    number: Array,
    n: int,
    dtype: DTypeLike,
    stream: int = STREAM,
    has_lower: Array | bool = False,
) -> DrawnRows:
    """Return the random row with this `number` for this seed, with `n` terms.

    JAX's 64-bit mode must be on, also for float32 rows, since the generator works in uint64.
    Without `has_lower` all lower bounds are 0. `stream` is the version of this generator, and
    version 1 has no family "corners". `_with_padding` switches some terms off by `u = 0`, and
    `is_inside` says that the point is known to lie in the hull.
    """
    per_term, per_row = _main_uniforms(seed, number, n, dtype)
    # `_CORNERS` is the last family, so this picks one of the others.
    family = (per_row.family * _CORNERS).astype("int32")

    # In every family `delta` may be all ones, and `u` may be 0, huge or infinite. Otherwise `delta`
    # ranges from `10^-decades` to `10^decades`, as do the costs and, in most rows, `r`.
    is_extreme = (family == _MAGNITUDES) | (per_row.extreme_data < 0.1)
    decades = jnp.where(is_extreme, _EXTREME_DECADES, _MODERATE_DECADES)
    r = jnp.where(
        per_row.integer_r < 0.3,
        jnp.ceil(100 * per_row.r),
        _log_uniform(per_row.r, decades),
    )
    delta = jnp.where(per_row.unit_weights < 0.5, 1, _log_uniform(per_term.delta, decades))
    u = _upper_bounds(per_term, per_row)

    has_corners = stream >= FIRST_STREAM_WITH_CORNERS
    is_corner = (_later_digits(per_row.family) < _CORNER_PROBABILITY) & has_corners
    # A corner row takes `r`, `delta` and each nonzero `u` from this draw, and rescales its costs.
    corner = _corner_data(seed, number, n, dtype)
    r = jnp.where(is_corner, corner.r, r)
    delta = jnp.where(is_corner, corner.delta, delta)
    u = jnp.where(is_corner & (corner.u > 0), corner.u, u)

    u = _with_padding(u, per_row.padding)
    lower = jnp.where(has_lower, _lower_bounds(seed, number, u), 0)

    vertices = _random_vertices(r, delta, lower, u, per_term, per_row)
    point, is_inside = _point_of_family(family, vertices, per_term, per_row)
    # Adding a lower bound of 0 could flush a subnormal x.
    x = jnp.where(lower > 0, lower + point.x, point.x)

    c, d = _costs(u, decades, per_term, per_row)
    c = jnp.where(is_corner, c * corner.c_factor, c)
    d = jnp.where(is_corner, d * corner.d_factor, d)
    return DrawnRows(
        family=jnp.where(is_corner, _CORNERS, family),
        r=r.astype(dtype),
        u=u.astype(dtype),
        delta=delta.astype(dtype),
        x=x.astype(dtype),
        y=point.y.astype(dtype),
        c=c.astype(dtype),
        d=d.astype(dtype),
        is_inside=is_inside,
        lower=lower.astype(dtype),
    )


def mix_bits(word: Array) -> Array:
    """Return a hash of each uint64, by the output function of SplitMix64.

    Applied to a counter it gives random bits, with no state to carry from row to row.
    """
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


def _uniforms(seed: Array, number: Array, lines: int, length: int) -> Array:
    """Return a `lines` by `length` table of float32 uniforms, hashed from the seed and row number.

    On a CPU, `jax.random` would take longer than testing jaxcover on the row.
    """
    seed_hash = mix_bits(seed.astype("uint64") + _SPLITMIX_INCREMENT)
    row_hash = mix_bits(seed_hash + number.astype("uint64") * _SPLITMIX_INCREMENT)
    counters = jnp.arange(lines * length, dtype="uint64").reshape(lines, length)
    words = mix_bits(row_hash + counters * _SPLITMIX_INCREMENT)
    leading_bits = (words >> (64 - _UNIFORM_BITS)).astype("int32")
    return (leading_bits.astype("float32") + 0.5) * 2.0**-_UNIFORM_BITS


def _main_uniforms(
    seed: Array, number: Array, n: int, dtype: DTypeLike
) -> tuple[_TermUniforms, _RowUniforms]:
    """Draw the uniforms for each of a row's `n` terms and for the row as a whole, and name them.

    They are one array of shape `(6, n + 2)`, with a column for each term and two more for the row.
    Each name says which choice its uniform mainly decides: `special` picks the terms that get a
    special value such as 0 or no bound, `padding` whether most terms get `u = 0`, `long_reach`
    whether `x` may be large, and `facet_side` and `offset` how a point is displaced from a facet.
    Moving a name in the table would change the rows that a seed gives.
    """
    table = _uniforms(seed, number, lines=6, length=n + 2).astype(dtype)
    special, u, x, y, delta, cost = table[:, :n]
    per_term = _TermUniforms(special=special, u=u, x=x, y=y, delta=delta, cost=cost)
    rest = table[:, n:].ravel()
    per_row = _RowUniforms(
        family=rest[0],
        extreme_data=rest[1],
        integer_r=rest[2],
        r=rest[3],
        unit_weights=rest[4],
        small_u=rest[5],
        special_u=rest[6],
        padding=rest[7],
        long_reach=rest[8],
        y_scale=rest[9],
        facet_side=rest[10],
        offset=rest[11],
    )
    return per_term, per_row


def _later_digits(uniform: Array, skipped: int = 1) -> Array:
    """Return another, coarser uniform: this one without its first `skipped` digits in base 128.

    This gives a row more random choices at no further cost in hashing.
    """
    shifted = uniform * 128.0**skipped
    return shifted - jnp.floor(shifted)


def _log_uniform(uniform: Array, decades: Array | int) -> Array:
    """Map a uniform to a number from `10^-decades` to `10^decades` whose logarithm is uniform.

    Data drawn in this way tests every order of magnitude equally often.
    """
    logarithm = (2 * uniform - 1) * decades * _LOG_OF_TEN
    return jnp.exp(logarithm.astype("float32")).astype(uniform.dtype)


def _upper_bounds(per_term: _TermUniforms, per_row: _RowUniforms) -> Array:
    """Draw each term's `u`, which is mostly an integer up to 50, or up to 3 in some rows.

    In 40% of the rows, a tenth of the terms each have `u = 0`, no bound, or a bound of up to 1e12.
    In 5% of the rows no term has a bound. This mix tests the library on terms that are always 0,
    and on huge or missing bounds.
    """
    largest = jnp.where(per_row.small_u < 0.25, 3, 50)
    ordinary = jnp.ceil(per_term.u * largest)
    huge = jnp.ceil(_log_uniform(per_term.u, 6) * 1e6)
    infinite_or_huge = jnp.where(per_term.special < 0.2, jnp.inf, huge)
    special = jnp.where(per_term.special < 0.1, 0, infinite_or_huge)
    is_special = (per_row.special_u < 0.4) & (per_term.special < 0.3)
    is_row_unbounded = per_row.special_u > 0.95
    return jnp.where(is_special, special, jnp.where(is_row_unbounded, jnp.inf, ordinary))


def _with_padding(u: Array, uniform: Array) -> Array:
    """Return the upper bounds, in 15% of the rows with `u = 0` for all but the first 1 to 3 terms.

    A term with `u = 0` is always 0. So such a row has few enough facets for the stress test to try
    them all in exact rational arithmetic, although all rows have arrays of one length.
    """
    kept_terms = 1 + (20 * uniform).astype("int32")
    is_padding = (uniform < 0.15) & (jnp.arange(len(u)) >= kept_terms)
    return jnp.where(is_padding, 0, u)


def _corner_data(seed: Array, number: Array, n: int, dtype: DTypeLike) -> _CornerData:
    """Draw the data of a corner row: `r` and each `delta` tiny, near 1 or huge, and some huge `u`.

    Overflow and underflow are likeliest in such rows. `draw` puts the result in the place of its
    ordinary data, except where `u` is 0 here, and multiplies its costs by `c_factor` and
    `d_factor`. The numbers are drawn as logarithms to base 2.
    """
    # The changed seed makes these independent of the row's other uniforms.
    table = _uniforms(~seed, number, lines=4, length=n + 1)
    delta_end, huge_u, u_exponent, delta_jitter = table[:, 1:]
    r_end, c_end, balanced_costs, r_jitter = table[:, 0]
    # The library takes `r`, `delta` and `delta / r` from `1 / max_scale` to `max_scale`. The 1
    # leaves room for the random jitter of up to 0.5 on the logarithms of both `r` and `delta`.
    limit = math.log2(precision(np.dtype(dtype)).max_scale) - 1

    def end_of_range(uniform: Array) -> Array:
        """Return one of the exponents `-limit`, 0 and `limit`."""
        return limit * (jnp.floor(3 * uniform) - 1)

    def power_of_two(exponent: Array) -> Array:
        return jnp.exp2(exponent.astype("float64")).astype(dtype)

    log_r = end_of_range(r_end)
    log_delta = jnp.clip(end_of_range(delta_end), log_r - limit, log_r + limit)
    log_u = u_exponent * jnp.finfo(dtype).maxexp * 0.5
    u = jnp.where(huge_u < 0.3, jnp.ceil(power_of_two(log_u)), 0)

    # The costs of y are left unscaled, or scaled so that y costs about as much as x.
    log_c = 0.2 * end_of_range(c_end)
    balanced_log_d = jnp.clip(log_c + log_delta - log_r, -0.8 * limit, 0.8 * limit)
    log_d = jnp.where(balanced_costs < 0.5, balanced_log_d, 0)
    return _CornerData(
        r=power_of_two(log_r + r_jitter - 0.5),
        delta=power_of_two(log_delta + delta_jitter - 0.5),
        u=u,
        c_factor=power_of_two(log_c),
        d_factor=power_of_two(log_d),
    )


def _lower_bounds(seed: Array, number: Array, u: Array) -> Array:
    """Draw integer lower bounds of at most `u` for 70% of the terms, and 0 for the others.

    Each row draws a limit for them: 50, 1e5, or the largest lower bound that jaxcover accepts in
    this dtype. One term in ten gets the lesser of that limit and its `u`. Such bounds test jaxcover
    on rows as they are deep in a search tree.
    """
    # The changed seed makes these independent of the row's other uniforms.
    table = _uniforms(seed ^ 2**62, number, lines=2, length=len(u) + 1)
    term_choice, fraction = table[:, 1:].astype(u.dtype)
    row_choice, _ = table[:, 0]
    below_largest_index = precision(u.dtype).max_index - 1
    row_limit = jnp.where(
        row_choice < 0.7, 50, jnp.where(row_choice < 0.9, 1e5, below_largest_index)
    )
    largest = jnp.minimum(u, row_limit)
    anywhere = jnp.minimum(jnp.floor(fraction * (largest + 1)), largest)
    lower = jnp.where(term_choice < 0.1, largest, anywhere)
    return jnp.where(term_choice < 0.7, lower, 0)


def _random_vertices(
    r: Array, delta: Array, lower: Array, u: Array, per_term: _TermUniforms, per_row: _RowUniforms
) -> _Vertices:
    """Draw a vertex for each term, and weights that sum to about 1 over the terms with `u > 0`.

    The vertex lies up to 60 above the term's lower bound, or up to 1e5 in 30% of the rows. Every
    family builds its point from these, so that the point is on the scale of the hull.
    """
    width = u - lower
    required_product = r / delta
    reach = jnp.minimum(width, jnp.where(per_row.long_reach < 0.3, 1e5, 60))
    above_lower = jnp.ceil(per_term.x * reach)
    weights = jnp.where(u > 0, per_term.y**3, 0)
    share = weights / jnp.maximum(weights.sum(), jnp.finfo(u.dtype).tiny)
    k = jnp.maximum(lower + above_lower, 1)
    return _Vertices(
        u=u, width=width, reach=reach, x=above_lower, y=required_product / k, share=share
    )


def _point_of_family(
    family: Array, vertices: _Vertices, per_term: _TermUniforms, per_row: _RowUniforms
) -> tuple[Point, Array]:
    """Return the point of the row's family, and whether it is known to lie in the hull.

    The point's `x` counts from the lower bound. Under `vmap` there is no branching, so every
    family's point is computed and one is selected. The stress test fails a separator that cuts off
    a point of the hull.
    """
    point = _generic_point(vertices, per_term, per_row)
    point = _select(family == _TIES, _tied_point(vertices, per_term), point)
    point = _select(family == _VERTICES, _feasible_point(vertices, per_term), point)

    # `stretch` scales a point on a facet. It differs from 1 by 1e-15 to 0.1, to either side.
    side = jnp.sign(per_row.facet_side - 0.5)
    stretch = 1 + side * _log_uniform(per_row.offset, 7) * 1e-8
    is_near_facet = family == _NEAR_FACET
    point = _select(is_near_facet, _mixture_of_vertices(vertices, stretch), point)

    point = _select(family == _ZEROS, _with_zeros(point, per_term), point)
    # Only about half of the terms get an extreme or a subnormal value.
    is_changed = _later_digits(per_term.special, 2) < 0.5
    extreme = _extreme_point(vertices, per_term)
    point = _select((family == _MAGNITUDES) & is_changed, extreme, point)
    subnormal = _with_subnormals(point, vertices, per_term)
    point = _select((family == _SUBNORMALS) & is_changed, subnormal, point)
    point = _select(family == _OFF_BOX, _outside_bounds(point, vertices, per_term, per_row), point)

    is_convex_combination = (family == _VERTICES) | (is_near_facet & (stretch >= 1))
    tiny = jnp.finfo(point.y.dtype).tiny
    has_underflow = jnp.any((vertices.share > 0) & (point.y < tiny) & is_near_facet)
    is_inside = is_convex_combination & ~has_underflow & (vertices.u > 0).any()
    return point, is_inside


def _select(condition: Array, chosen: Point, otherwise: Point) -> Point:
    """Return `jnp.where` of two points, for both `x` and `y`.

    Under `vmap` this takes the place of an `if` on the row's family.
    """
    return Point(
        x=jnp.where(condition, chosen.x, otherwise.x),
        y=jnp.where(condition, chosen.y, otherwise.y),
    )


def _generic_point(vertices: _Vertices, per_term: _TermUniforms, per_row: _RowUniforms) -> Point:
    """Return a point within the bounds that may lie on either side of the hull's boundary.

    Each term is about its vertex in `vertices` times its weight `share`. A further random factor of
    up to 4 scales each `x`, and one of up to 3 scales all the row's `y`. This is the ordinary case,
    which some other families go on to alter.
    """
    x = per_term.x * vertices.reach * _later_digits(per_term.special) * vertices.share * 4
    y = vertices.y * vertices.share * 3 * per_row.y_scale
    return Point(x=jnp.minimum(x, vertices.reach), y=y)


def _tied_point(vertices: _Vertices, per_term: _TermUniforms) -> Point:
    """Return each term's vertex times a power of two from 1/256 to 1/2.

    On the ray through a vertex, the two pieces that meet there have the same value. So this point
    tests how a separator breaks ties.
    """
    halvings = jnp.ceil(8 * per_term.y).astype("int32")
    factor = 1 / (1 << halvings).astype(per_term.y.dtype)
    return Point(x=vertices.x * factor, y=vertices.y * factor)


def _feasible_point(vertices: _Vertices, per_term: _TermUniforms) -> Point:
    """Return a feasible point, at which the term with the largest `share` is at its vertex.

    The other terms have `y = 0`, and `x` either 0 or `reach` above its lower bound. No valid cut
    may remove such a point.
    """
    is_at_vertex = jnp.arange(len(vertices.x)) == jnp.argmax(vertices.share)
    other_x = jnp.where(_later_digits(per_term.special) < 0.5, vertices.reach, 0)
    return Point(
        x=jnp.where(is_at_vertex, vertices.x, other_x),
        y=jnp.where(is_at_vertex & (vertices.u > 0), vertices.y, 0),
    )


def _mixture_of_vertices(vertices: _Vertices, stretch: Array) -> Point:
    """Return the convex combination of the vertices with the weights `share`, times `stretch`.

    The combination lies on a facet, so a `stretch` above 1 moves it into the hull, and one below 1
    moves it out. A `stretch` very near 1 tests a separator where rounding decides whether there is
    a cut.
    """
    x = vertices.x * vertices.share * stretch
    y = vertices.y * vertices.share * stretch
    return Point(x=jnp.minimum(x, vertices.reach), y=y)


def _with_zeros(point: Point, per_term: _TermUniforms) -> Point:
    """Return the point with 40% of its `x` and 60% of its `y` set to zero.

    Which of a term's pieces gives the most violated facet depends on `x / y`, so zeros test the
    edge cases of that quotient.
    """
    keeps_x = _later_digits(per_term.special, 2) < 0.6
    keeps_y = _later_digits(per_term.cost, 2) < 0.4
    return Point(x=jnp.where(keeps_x, point.x, 0), y=jnp.where(keeps_y, point.y, 0))


def _extreme_point(vertices: _Vertices, per_term: _TermUniforms) -> Point:
    """Return a point within the bounds whose entries spread from 1e-12 to 1e12.

    It tests that the formulas for a cut neither overflow nor lose their accuracy.
    """
    x = _log_uniform(per_term.x, _EXTREME_DECADES)
    y = _log_uniform(per_term.y, _EXTREME_DECADES)
    return Point(x=jnp.minimum(x, vertices.width), y=y)


def _with_subnormals(point: Point, vertices: _Vertices, per_term: _TermUniforms) -> Point:
    """Return the point with a subnormal number in each term's `x`, its `y`, or both.

    An `x` with `lower = u` stays as it is. The numbers are built from bits, because arithmetic on
    the device may flush them to zero. They test the library on devices that do so.
    """
    dtype = per_term.delta.dtype
    mantissa = _later_digits(per_term.delta) * 2**23 + 1
    bits = mantissa.astype(f"uint{jnp.finfo(dtype).bits}")
    subnormal = jax.lax.bitcast_convert_type(bits, dtype)
    return Point(
        x=jnp.where((per_term.special < 0.7) & (vertices.width > 0), subnormal, point.x),
        y=jnp.where(per_term.special > 0.3, subnormal, point.y),
    )


def _outside_bounds(
    point: Point, vertices: _Vertices, per_term: _TermUniforms, per_row: _RowUniforms
) -> Point:
    """Return the point with some terms pushed past a bound, by a step from 1e-19 to 10.

    A tenth of the terms each get `x` below its lower bound, `x` above its upper bound if it has
    one, and `y` below 0. The point's `x` counts from the lower bound. This tests that a separator
    ignores a violation within its tolerance, and otherwise returns the violated bound as its cut.
    """
    term_scale = _log_uniform(_later_digits(per_term.delta), 7)
    step = term_scale * _log_uniform(per_row.offset, 3) * 1e-9
    which_bound = _later_digits(per_term.cost, 2)
    is_above = (which_bound < 0.2) & (vertices.u < jnp.inf)
    x = jnp.where(is_above, vertices.width * (1 + step) + step, point.x)
    return Point(
        x=jnp.where(which_bound < 0.1, -step, x),
        y=jnp.where(which_bound > 0.9, -step, point.y),
    )


def _costs(
    u: Array, decades: Array, per_term: _TermUniforms, per_row: _RowUniforms
) -> tuple[Array, Array]:
    """Draw the costs `c` of `x` and `d` of `y`, of magnitude `10^-decades` to `10^decades`.

    Most are positive, and some are 0 or negative. A negative cost on a variable with no upper bound
    leaves no minimum, so only a few rows may have one. The costs test the library's `minimize`,
    which finds a row's cheapest feasible point.
    """
    c_uniform = _later_digits(per_term.u)
    # `y_scale` and `facet_side` serve here only as random numbers for the whole row.
    may_c_be_negative = (u < jnp.inf) | (per_row.y_scale < 0.1)
    c_sign = jnp.where((c_uniform < 0.25) & may_c_be_negative, -1, 1)
    c = _log_uniform(per_term.cost, decades) * jnp.where(c_uniform < 0.1, 0, c_sign)

    d_uniform = _later_digits(per_term.y)
    may_d_be_negative = per_row.facet_side < 0.2
    d_sign = jnp.where((d_uniform > 0.99) & may_d_be_negative, -1, 1)
    d = _log_uniform(_later_digits(per_term.cost), decades) * jnp.where(d_uniform < 0.02, 0, d_sign)
    return c, d
