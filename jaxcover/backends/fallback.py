"""Separate and minimise over NumPy arrays where the C++ kernels were not built.

A row is `sum_i delta_i x_i y_i >= r`, with `x` integer in `[0, u]` and `y >= 0`. A `Cover` holds
that data for a batch of rows. Each product is a term, a per-term array has a number for each, and
`s = delta / r`. A piece is a linear function `a x + b y` that is at least a term's `min(1, s x y)`
at integer `x`. A term's pieces have the indices `k = 1, ..., u + 1`, and the last, `s u y`, is the
cap. A facet takes one piece for each term, and says that they sum to at least 1.

A formula is a general implementation from `jaxcover.hull`. It handles every row, at the cost of
many temporary arrays. Most rows are plain: their data is valid, their point is within its bounds,
and no index is huge. Data is valid if `u` is an integer >= 0 or infinite, and `r`, `delta` and `s`
are positive and far from overflow and underflow. So a fast path, the quick pass, first treats all
rows as plain, in a few in-place operations. It writes the result's fields into the dict `out`, and
says where they are right. Only the other rows go to the formula. The caller is `host`, the back end
for NumPy arrays.

A quick pass returns a `Settled`: a mask of terms and a mask of rows. A row's result is right if
both hold for it. A block is a run of rows that fits the cache. `precision(dtype)` has a float
type's limits, such as its largest and least normal numbers `huge` and `tiny`, and the largest index
`max_index`. Its `up(n)` is the factor `1 + n eps`, and each `ULPS` constant is an `n` that covers
the rounding error of one quantity.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcover.hull.cover import Cover, scaled_terms, with_arrays
from jaxcover.hull.precision import ULPS_A, ULPS_B, ULPS_Y, precision, quotient
from jaxcover.hull.status import Status
from jaxcover.support.types import Array

_BLOCK_TERMS = 2**14  # few enough to stay in the cache
_ULPS_SY = 4  # by which `s y` is raised when an index is chosen


class Settled(NamedTuple):
    """Where a quick pass is right: in each row whose own flag and whose terms' flags are all set.

    Attributes:
        terms: `(rows, n)` booleans.
        rows: `(rows,)` booleans.
    """

    terms: Array
    rows: Array


Fields = dict[str, np.ndarray]
"""The arrays of a result such as `Cut`, by name."""
QuickPass = Callable[..., Settled]
"""`(out, cover, *terms, *scalars) -> Settled`, for a block of rows with no lower bounds."""


def write_results(
    out: Fields,
    quick_pass: QuickPass,
    formula: Callable[..., Any],
    cover: Cover,
    terms: Sequence[np.ndarray],
    scalars: Sequence[np.ndarray],
) -> None:
    """Write every row's result into `out`, by the quick pass where it can and else by the formula.

    Both go a block of rows at a time, which stays in the cache.

    Args:
        formula: returns a dataclass with the same fields as `out`.
        cover: the rows, along one batch axis. Its per-term arrays may lack that axis, and then
            hold for all rows.
        terms: the point `(x, y)` or the costs `(c, d)`, each of shape `(rows, n)`.
        scalars: the remaining arguments of `quick_pass` and `formula`, such as the tolerance.
    """
    num_rows, n = terms[0].shape
    block_rows = max(_BLOCK_TERMS // n, 1)

    is_done = np.zeros(num_rows, bool)
    if cover.lower is None:  # the quick passes know no lower bounds
        for start in range(0, num_rows, block_rows):
            block = slice(start, start + block_rows)
            block_out = {name: array[block] for name, array in out.items()}
            block_cover, block_terms = select_rows(cover, terms, block)
            settled = quick_pass(block_out, block_cover, *block_terms, *scalars)
            if settled.terms.all():  # this is quicker than a test of each row
                is_done[block] = settled.rows
            else:
                is_done[block] = settled.terms.all(axis=-1) & settled.rows

    remaining_rows = np.flatnonzero(~is_done)
    for start in range(0, len(remaining_rows), block_rows):
        rows = remaining_rows[start : start + block_rows]
        block_cover, block_terms = select_rows(cover, terms, rows)
        record = formula(block_cover, *block_terms, *scalars)
        for name, array in vars(record).items():
            out[name][rows] = array


def select_rows(
    cover: Cover, terms: Sequence[np.ndarray], rows: slice | np.ndarray
) -> tuple[Cover, list[np.ndarray]]:
    """Return the cover and the per-term arrays for these rows only, to compute a block at a time.

    Args:
        cover: the rows, along one batch axis. Its per-term arrays, such as `u`, may lack that axis.
            They then hold for all rows, and stay as they are.
        terms: arrays of shape `(rows, n)` with a number for each term, such as the point's `x` and
            `y`.
    """

    def select(array: Array) -> Array:
        return array[rows] if array.ndim == 2 else array

    # This is the cover with a new `r`, and with `select` applied to each per-term array.
    selected_cover = with_arrays(cover, cover.r[rows], select)
    return selected_cover, [array[rows] for array in terms]


def write_lowest_pieces(
    s: Array, u: Array, x: Array, y: Array, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Write into `a` and `b` the coefficients of each term's piece of least value at `(x, y)`.

    These pieces make up a row's most violated facet. Return `j = min(floor(sqrt(x / (s y))), u)`,
    which is the piece's index minus 1. The piece has `a = 1 / (2j + 1)` and `b = s j (1 + a) / 2`.
    The cap, where `j = u`, has `a = 0` and `b = s u`. `a` and `b` are rounded up, so that the facet
    is valid in exact arithmetic.

    The result holds where the point is within its bounds, and `j` is below the dtype's largest
    index.
    """
    limits = precision(x.dtype)
    # Two pieces tie where the square root is an integer. Rounding `s y` up picks the lower index.
    j: np.ndarray = np.multiply(y, s * limits.up(_ULPS_SY))
    np.divide(x, j, out=j)
    np.sqrt(j, out=j)
    np.floor(j, out=j)
    np.fmin(j, u, out=j)  # this takes the cap where the square root is NaN, at x = y = 0
    zero_at_cap = (j < u).astype(x.dtype)  # multiplying by it is an in-place `where`

    # With the rounding factor on both sides of the fraction, j = 0 gives exactly 1.
    half_round_up = limits.up(ULPS_A) / 2
    np.multiply(j, zero_at_cap, out=a)
    a += half_round_up
    np.divide(half_round_up, a, out=a)

    np.add(a, 1, out=b)
    b *= j
    b *= s * (limits.up(ULPS_B) / 2)
    a *= zero_at_cap
    return j


def separate_plain_rows(
    out: Fields, cover: Cover, x: np.ndarray, y: np.ndarray, tol: np.ndarray
) -> Settled:
    """Write each row's most violated facet into `out`, and return masks of where that is right.

    That facet takes each term's piece of least value at `(x, y)`. It is right where the data is
    valid, the point is within its bounds, and no index exceeds `max_index`. A violation up to `tol`
    counts as none.
    """
    s, u, is_valid = scaled_terms(cover)
    # The cut is `a . x + b . y >= rhs`, and `k` has the indices of its pieces.
    a = out["a"]
    b = out["b"]
    j = write_lowest_pieces(s, u, x, y, a, b)
    np.add(j, 1, out=out["k"], casting="unsafe")

    violation = 1 - np.einsum("ij,ij->i", a, x) - np.einsum("ij,ij->i", b, y)
    out["rhs"][:] = 1
    out["violation"][:] = violation
    out["status"][:] = violation > tol  # Status.VIOLATED is 1, and Status.SATISFIED is 0

    is_within_bounds = (x >= 0) & (y >= 0) & (x <= u)
    is_plain = is_valid & is_within_bounds & (j < precision(x.dtype).max_index)
    return Settled(terms=is_plain, rows=np.isfinite(violation))


def separate_satisfied_rows(
    out: Fields, cover: Cover, x: np.ndarray, y: np.ndarray, tol: np.ndarray
) -> Settled:
    """Write each row's most violated facet into `out`, and return where that is the result.

    This is the quick pass of separation with `rule="deep"` or `"deepest"`. These choose a facet by
    its distance from the point, but only if some facet is violated by more than `tol`. Otherwise
    they return the most violated one. So only a row with such a violation, or one that is not
    plain, needs their formula.
    """
    settled = separate_plain_rows(out, cover, x, y, tol)
    is_satisfied = out["status"] == Status.SATISFIED.value
    return Settled(terms=settled.terms, rows=settled.rows & is_satisfied)


def minimize_plain_rows(out: Fields, cover: Cover, c: np.ndarray, d: np.ndarray) -> Settled:
    """Write each row's minimum of `c . x + d . y` into `out`, and return where that is right.

    At a minimiser one term, the active one, satisfies the row alone, with `x = k` and
    `y = need / k` for `need = r / delta`. Every other term is inactive: it has `y = 0` and `x` at
    its cheaper bound. So the minimum is the cost with all terms inactive, plus the least
    `max(c, 0) k + d need / k`.

    This is the quick pass of minimisation. It is right where the data is valid, the minimum is
    attained, no `k` exceeds `max_index`, and no cost comes close to overflow.
    """
    limits = precision(c.dtype)
    _, u, is_valid = scaled_terms(cover)
    r = cover.r[:, None]
    # A `delta` of None means 1. `quotient` divides to within 2 ulps.
    need = r if cover.delta is None else quotient(r, cover.delta)
    d_need = d * need
    positive_c = np.maximum(c, 0)
    k = _cheapest_x(positive_c, d_need, u)
    is_plain = is_valid & (d >= 0) & (d_need < np.inf) & (k <= limits.max_index)

    # These steps reuse the memory of `positive_c` and `d_need`.
    extra_cost = np.multiply(positive_c, k, out=positive_c)
    extra_cost += np.divide(d_need, k, out=d_need)
    cannot_be_active = u == 0
    if cannot_be_active.any():
        np.copyto(extra_cost, np.inf, where=cannot_be_active)
    active = (np.arange(len(c)), extra_cost.argmin(axis=-1))

    # An inactive x is u where c < 0, and else 0. u is made finite, since inf * 0 would be NaN.
    x = out["x"]
    np.multiply(np.minimum(u, limits.huge), c < 0, out=x)
    value = np.einsum("ij,ij->i", c, x) + extra_cost[active]
    out["value"][:] = value
    out["status"][:] = Status.OPTIMAL.value

    # The active y is rounded up and kept from underflowing, so that the row holds exactly.
    active_need = need[:, 0] if need.shape[1] == 1 else need[active]
    active_y = active_need / k[active] * limits.up(ULPS_Y)
    x[active] = k[active]
    out["y"][:] = 0
    out["y"][active] = np.maximum(active_y, 2 * limits.tiny)
    return Settled(terms=is_plain, rows=np.abs(value) < limits.huge / 2)


def _cheapest_x(c: np.ndarray, e: np.ndarray, u: Array) -> np.ndarray:
    """Return for each term the integer `k` in `[1, u]` of least `c k + e / k`, for `c, e >= 0`.

    Before it is clipped, that is the least `k` with `k (k + 1) >= e / c`, which is the integer
    nearest to `sqrt(e / c + 1 / 4)`. Where `c = 0` it is `u`, and where `u = 0` it is 1.

    This is the best `x` for a term that satisfies its row alone, when a linear cost is minimised
    over the row. `c` is the cost of its `x`, and `e` that of the `y` which it needs at `x = 1`.
    """
    k: np.ndarray = e / c
    k += 0.25
    np.sqrt(k, out=k)
    np.rint(k, out=k)
    np.fmin(k, u, out=k)
    np.maximum(k, 1, out=k)
    return k
