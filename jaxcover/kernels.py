"""The public calls on a batch of covering rows, which a `Cover` holds.

A row is the set of points with `sum_i delta_i x_i y_i >= r`, where each `x_i` is an integer from
`lower_i` to `u_i`, and `y_i >= 0`. Each product is a *term*, and the bounds are the row's *box*. A
*padding* term has `u = 0`, and only fills up a short row. A `Cover` holds `r`, `u`, `delta` and
`lower`, where None means `inf`, 1 and 0.

The row's convex hull has a facet for each choice of an *index* `k_i` from `lower_i + 1` to
`u_i + 1`. An index picks a linear function of the term's `x` and `y`, its *piece* `k`, and the
facet says that the pieces sum to at least 1. The last piece, `delta u y / r`, is the term's *cap*.
A *blend* is a valid cut with fractional indices, mixing neighbouring pieces.

    separate, separate_chunks, contains    find a cut that a point violates, or that there is none
    facet, blend, blend_index              write the cut that has given indices, or find indices
    minimize                               minimise a linear function over each row
    project, sample                        find the hull's nearest point, or round a point at random

Arrays have the shape `(..., n)`: any batch axes, which broadcast, and then the terms. NumPy arrays
give NumPy arrays. With any JAX array the call runs in JAX, also under `jit`, `vmap` and `grad`.

Each function here checks its arguments, and calls `run_kernel(kernel, dtype, cover, *arrays)`. A
*kernel*, such as `MINIMIZE`, is one computation of `jaxcover.hull`, which a *back end* runs in
NumPy, JAX or C++. `float_dtype` is the floating-point type in which to compute with given arrays. A
`Facet` is the inequality `a . x + b . y >= rhs` of each row. A `Cut` also has its indices `k`, its
`violation` and its `depth`, the distance from the point. A `Cut`, `Minimum`, `Projection` or `Draw`
has a `status` for each row, since compiled code cannot raise.
"""

import numbers
from collections.abc import Iterator

import numpy as np

from jaxcover.backends.dispatch import choose_backend, run_kernel
from jaxcover.backends.registry import (
    BLEND,
    BLEND_INDEX,
    FACET,
    MINIMIZE,
    PROJECT,
    SAMPLE,
    SEPARATE,
    Kernel,
    Rule,
)
from jaxcover.hull.cover import Cover, broadcast_shape, refuse_lower, with_arrays
from jaxcover.hull.facets import Facet, last_index
from jaxcover.hull.minimize import Minimum
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.hull.projection import Projection
from jaxcover.hull.sampling import Draw
from jaxcover.hull.separation import Cut, is_satisfied
from jaxcover.support.arrays import (
    as_array,
    float_dtype,
    is_jax,
    is_traced,
    on_host,
    optional_jax,
    uniform_pair,
)
from jaxcover.support.checks import checked_integer, require, require_one_of
from jaxcover.support.forks import jax_is_lost
from jaxcover.support.types import Array, ArrayLike, Bool, Float, Real


def separate(
    cover: Cover,
    x: Real[ArrayLike, "*#batch n"],
    y: Real[ArrayLike, "*#batch n"],
    rule: Rule = "violation",
    tol: float | Float[Array, ""] = DEFAULT_TOL,
) -> Cut:
    """Find, for each row, a valid inequality that the point violates.

    A facet picks an index `k_i` for each term and reads `sum_i (a_i x_i + b_i y_i) >= 1`.
    The most violated has `k = clip(ceil(sqrt(r x / (delta y))), 1, u + 1)`. If the cover has
    lower bounds, the facets are those of the hull for `lower <= x <= u`, as `facet` gives them.

    A point that breaks a bound by more than `tol` gets that bound for its cut, and the status
    `OUT_OF_BOUNDS`. This has two consequences:

    - The `x` of a padding term, which has `u = 0`, must be zero.
    - The cut's `violation` and `depth` jump at the edge of the box, and outside it `grad` sees
      only that one bound. For a continuous loss, use the `distance` of `project`.

    Args:
        cover: the rows.
        x, y: `(..., n)`, the points. They set the dtype.
        rule: "violation" for the most violated facet, "deepest" for the one farthest from
            the point, and "deep" for nearly the farthest, found in a fixed number of steps. The
            status does not depend on the rule. Under every rule, a point in the hull gets the facet
            with the least slack.
        tol: a violation up to this counts as none, for facets and for bounds.

    >>> cut = separate(Cover(20, u=[5, 6]), x=[5, 6], y=[1, 5 / 6])
    >>> cut.b, cut.violation.round(6), cut.violated
    (array([0.25, 0.3 ]), np.float64(0.5), np.True_)
    """
    # `SEPARATE` maps the name of each rule to its kernel.
    require_one_of("rule", rule, SEPARATE)
    # The kernel has the default built in, which saves a transfer to the device on every call.
    settings = {} if tol is DEFAULT_TOL else {"tol": checked_tol(tol)}
    return run_kernel(SEPARATE[rule], float_dtype(x, y), cover, x, y, **settings)


def contains(
    cover: Cover,
    x: Real[ArrayLike, "*#batch n"],
    y: Real[ArrayLike, "*#batch n"],
    tol: float | Float[Array, ""] = DEFAULT_TOL,
) -> Bool[Array, "*batch"]:
    """Return whether each point lies in its row's convex hull, to within `tol`.

    The hull lies in the box, so the `x` of a padding term, which has `u = 0`, must be zero.

    >>> point = [5, 6], [1, 5 / 6]
    >>> bool(contains(Cover(20), *point)), bool(contains(Cover(20, u=[5, 6]), *point))
    (True, False)
    """
    return is_satisfied(separate(cover, x, y, tol=tol).status)


def facet(cover: Cover, k: Real[ArrayLike, "*#batch n"]) -> Facet:
    """Return the facet with the indices `k`, in the cover's dtype.

    Index `k <= u` gives `a = 1 / (2k - 1)` and `b = delta k (k - 1) / (r (2k - 1))`.
    Index `u + 1`, the cap, gives `a = 0` and `b = delta u / r`. With lower bounds,
    `2k - 1 - lower` takes the place of `2k - 1`, and the right-hand side is `1 + a . lower`.

    Args:
        cover: the rows.
        k: `(..., n)`, integers from `lower + 1` to `u + 1`. Others raise a ValueError or,
            where they are traced, give that row the harmless `0 >= 0`.

    >>> cut = facet(Cover(20, u=[10, 10]), k=[3, 11])
    >>> cut.a, cut.b
    (array([0.2, 0. ]), array([0.06, 0.5 ]))
    """
    return _cut_from_indices(FACET, cover, k)


def blend(cover: Cover, k: Real[ArrayLike, "*#batch n"]) -> Facet:
    """Return the valid cut with the indices `k`, which may be fractional, in the cover's dtype.

    A term with `k = j + f` takes `1 - f` of piece `j` and `f` of piece `j + 1`. At integer indices
    this is `facet`. It is differentiable in `k`, and every valid cut with `a, b >= 0` is implied by
    a blend.

    Only indices from 1 to `u + 1` give a cut, and they are not clipped for you. So if a neural
    network predicts them, map its output into that range first, by clipping or with a sigmoid.

    Args:
        cover: the rows, with no `lower`.
        k: `(..., n)`, from 1 to `u + 1`, and at most `2^23` in float32 or `2^30` in float64 where
            `u` is larger than that. Others raise a ValueError or, where they are traced, give that
            row the harmless `0 >= 0`, whose gradient is zero.

    >>> cut = blend(Cover(20, u=[10, 10]), k=[1.5, 11])
    >>> cut.a.round(4), cut.b.round(4)
    (array([0.6667, 0.    ]), array([0.0167, 0.5   ]))
    """
    # Blends are defined only for x that start at 0, so this raises for lower bounds.
    refuse_lower(cover, "blend")
    return _cut_from_indices(BLEND, cover, k)


def blend_index(
    cover: Cover, c: Real[ArrayLike, "*#batch n"], d: Real[ArrayLike, "*#batch n"]
) -> Float[Array, "*batch n"]:
    """Return the fractional indices of the blend that matches the costs `c` of `x` and `d` of `y`.

    In each term, the blend's coefficients `(a, b)` are proportional to `(c, d)`. With the bounds on
    `x` and `y`, it implies `c . x + d . y >= minimize(cover, c, d).value`. So it turns a row's
    Lagrange multipliers into a cut. A negative cost counts as zero. A term gets the index 1 if its
    `r`, `u`, `delta` or costs are invalid, such as NaN.

    >>> blend_index(Cover(20, u=[10, 10]), c=[2, 0], d=[0.05, 3]).round(4)
    array([ 1.5, 11. ])
    """
    # Blends are defined only for x that start at 0, so this raises for lower bounds.
    refuse_lower(cover, "blend_index")
    return run_kernel(BLEND_INDEX, float_dtype(c, d), cover, c, d).k


def minimize(
    cover: Cover, c: Real[ArrayLike, "*#batch n"], d: Real[ArrayLike, "*#batch n"]
) -> Minimum:
    """Minimise `c . x + d . y` over each row's set, in O(n).

    Args:
        cover: the rows.
        c, d: `(..., n)`, the costs of `x` and `y`. They set the dtype.

    >>> best = minimize(Cover(20, u=[5, 6]), c=[-1, -2], d=[10, 12])
    >>> best.value, best.x, best.y
    (np.float64(23.0), array([5., 6.]), array([4., 0.]))
    """
    return run_kernel(MINIMIZE, float_dtype(c, d), cover, c, d)


def project(
    cover: Cover, x: Real[ArrayLike, "*#batch n"], y: Real[ArrayLike, "*#batch n"]
) -> Projection:
    """Find the point of each row's convex hull that is nearest to `(x, y)`, and its distance.

    The point may lie anywhere, also outside the box. One that is in the hull comes back
    unchanged, and `contains` accepts every result. The distance is continuous in the point, and
    JAX gets the exact derivatives of the result by the point, by `r` and by `delta`.

    The `x` of a padding term, which has `u = 0`, counts in the distance unless it is zero.

    Args:
        cover: the rows.
        x, y: `(..., n)`, the points. They set the dtype.

    >>> nearest = project(Cover(20, u=[5, 6]), x=[7, 1], y=[3, -1])
    >>> nearest.x.round(4), nearest.y.round(4), nearest.distance.round(4)
    (array([5., 1.]), array([3.9016, 0.082 ]), np.float64(2.4461))
    """
    found = run_kernel(PROJECT, float_dtype(x, y), cover, x, y)
    # The kernel's result has more fields, which only its derivative needs.
    return Projection(x=found.x, y=found.y, distance=found.distance, status=found.status)


def sample(
    cover: Cover,
    x: Real[ArrayLike, "*#batch n"],
    y: Real[ArrayLike, "*#batch n"],
    key: "Array | np.random.Generator",
) -> Draw:
    """Draw a feasible point of each row, whose mean over many draws is `(x, y)`.

    Every draw has an integer `x`, and satisfies its row in exact arithmetic. Rows are drawn
    independently. A point that `contains` rejects gets the status of `separate`, and no draw.

    Args:
        cover: the rows.
        x, y: `(..., n)`, points of the hull. They set the dtype.
        key: a JAX random key, which gives JAX arrays, or a NumPy `Generator`.

    >>> drawn = sample(Cover(20, u=[5, 6]), [2.5, 2], [2, 2.5], np.random.default_rng(0))
    >>> drawn.x, drawn.y.round(4)
    (array([0., 4.]), array([0., 5.]))
    """
    dtype = float_dtype(x, y)
    x = as_array("x", x)
    y = as_array("y", y)
    choose_backend(cover)  # only to raise a TypeError if `cover` is not a Cover
    shape = broadcast_shape(cover, x=x, y=y)
    arguments = (x, y, *vars(cover).values())
    # A draw chooses one term whose product reaches r alone, and rounds every x. Each term gets a
    # uniform number for each purpose. A NumPy generator is refused if JAX traces any `arguments`.
    to_choose, to_round = uniform_pair(key, shape, dtype, beside=arguments)
    return run_kernel(SAMPLE, dtype, cover, x, y, to_choose, to_round)


def separate_chunks(
    cover: Cover,
    x: Real[ArrayLike, "*#batch n"],
    y: Real[ArrayLike, "*#batch n"],
    rule: Rule = "violation",
    tol: float = DEFAULT_TOL,
    *,
    chunk_size: int = 65536,
) -> Iterator[tuple[slice, Cut]]:
    """Run `separate` on JAX's default device, `chunk_size` rows of the first axis at a time.

    Yields each slice of rows with its cuts, as NumPy arrays in the dtype of `x` and `y`.
    Only one chunk is read at a time, so the inputs may be memory-mapped. The last chunk is
    filled up with copies of its last row, so that JAX compiles for one shape only.

    >>> x, y = np.ones((5, 2)), np.zeros((5, 2))
    >>> [(rows.stop, len(cut.k)) for rows, cut in separate_chunks(Cover(20), x, y, chunk_size=2)]
    [(2, 2), (4, 2), (5, 1)]
    """
    checked_integer("chunk_size", chunk_size, 1)  # raises unless it is an integer >= 1
    dtype = float_dtype(x, y)
    x = as_array("x", x)
    y = as_array("y", y)
    shape = broadcast_shape(cover, x=x, y=y)
    if len(shape) < 2:
        raise ValueError(f"a batch of rows has shape (rows, ..., n), not {shape}")
    num_rows = shape[0]
    rows_per_chunk = min(chunk_size, num_rows)

    def separate_rows(rows: slice) -> Cut:
        """Return the cuts of one chunk, without those of the rows that fill it up."""

        def chunk_of(per_term: Array) -> Array:
            return _padded_chunk(per_term, rows, rows_per_chunk, full_rank=len(shape))

        # `full_rank` is an array's number of axes once broadcast, and r has none for the terms.
        chunk_r = _padded_chunk(cover.r, rows, rows_per_chunk, full_rank=len(shape) - 1)
        # This cover has the chunk's r, and `chunk_of` applied to its u, delta and lower.
        chunk_cover = with_arrays(cover, chunk_r, chunk_of)
        chunk_x = np.asarray(chunk_of(x), dtype)
        chunk_y = np.asarray(chunk_of(y), dtype)
        cut = _separate_on_device(chunk_cover, chunk_x, chunk_y, rule, tol)
        return cut[: rows.stop - rows.start]

    # This function is no generator itself, so that the checks above raise at once.
    starts = range(0, num_rows, max(rows_per_chunk, 1))
    chunks = (slice(start, min(start + rows_per_chunk, num_rows)) for start in starts)
    return ((rows, separate_rows(rows)) for rows in chunks)


def _padded_chunk(array: Array, rows: slice, size: int, full_rank: int) -> Array:
    """Return these rows of an array's first axis, with the last repeated until there are `size`.

    All chunks of a batch then have one shape, so JAX compiles once. An array that broadcasts along
    the rows is returned as it is. That is one with a single row, or with fewer axes than the
    `full_rank` that it would have if it were broadcast.
    """
    if array.ndim < full_rank or len(array) == 1:
        return array
    chunk = np.asarray(array[rows])
    padding = [(0, size - len(chunk))] + [(0, 0)] * (full_rank - 1)
    return np.pad(chunk, padding, mode="edge")


def _separate_on_device(cover: Cover, x: np.ndarray, y: np.ndarray, rule: Rule, tol: float) -> Cut:
    """Run `separate` from NumPy arrays to NumPy arrays, by way of JAX's default device.

    This is the work on one chunk of a large batch. Where JAX is not installed (`optional_jax` is
    None), or cannot run since the process was forked (`jax_is_lost`), NumPy does the work.
    """
    jax = optional_jax()
    if jax is None or jax_is_lost():
        return separate(cover, x, y, rule, tol)
    from jaxcover.support.compat import enable_x64  # only now, since it imports JAX

    # This is scoped to the call and the thread, so the caller's setting is left as it is.
    with enable_x64(x.dtype == np.float64):
        on_device = separate(cover, jax.device_put(x), y, rule, tol)
        cut: Cut = jax.tree.map(np.asarray, on_device)
    return cut


def _cut_from_indices(kernel: Kernel[Facet], cover: Cover, k: ArrayLike) -> Facet:
    """Run the kernel of `facet` or `blend` in the cover's dtype, after checking the indices.

    It is the common body of those two public calls. Indices or bounds that JAX traces have no
    values to check, so the kernel gives a row with bad ones the cut `0 >= 0`.
    """
    k = as_array("k", k)
    backend = choose_backend(cover, k)
    # `canonical` is the dtype that the back end really uses: JAX has only float32 without x64.
    dtype = backend.canonical(float_dtype(cover.r, cover.u, cover.delta))
    if not (is_traced(k) or is_traced(cover.u) or is_traced(cover.lower)):
        _require_valid_indices(cover, k, dtype, must_be_integer=kernel is FACET)
    return run_kernel(kernel, dtype, cover, k)


def _require_valid_indices(cover: Cover, k: Array, dtype: np.dtype, must_be_integer: bool) -> None:
    """Raise a ValueError unless each index lies from `lower + 1` to `u + 1`.

    Any other index gives no piece. A facet's indices must also be integers, while a blend's need
    not. Where `u` exceeds `2^23` in float32, or `2^30` in float64, that number is the last index.
    """
    # `on_host` gives an array's numbers in NumPy, and `last_index` is u + 1 within that limit.
    u = np.inf if cover.u is None else on_host(cover.u)
    last = last_index(np.asarray(u, dtype)).astype(float)
    first = 1 if cover.lower is None else on_host(cover.lower).astype(float) + 1
    index = np.broadcast_to(on_host(k), broadcast_shape(cover, k=k))
    is_valid = (index >= first) & (index <= last)
    if must_be_integer:
        is_valid = is_valid & (index == np.floor(index))
    kind = "an integer" if must_be_integer else "a number"
    start = "1" if cover.lower is None else "lower + 1"
    # This raises a ValueError that names the first bad entry, and says what was wanted.
    require("k", index, is_valid, f"{kind} from {start} to u + 1, within the dtype's limit")


def checked_tol(tol: float | Array) -> float | Array:
    """Return the tolerance if it is a JAX array or a finite number `>= 0`, and raise if not.

    The tolerance is the violation that counts as none. A JAX array may be traced, so its value is
    not checked.
    """
    if is_jax(tol):
        return tol
    if not (isinstance(tol, numbers.Real) and 0 <= tol < np.inf):
        raise ValueError(f"tol must be a finite number >= 0, not {tol!r}")
    return float(tol)
