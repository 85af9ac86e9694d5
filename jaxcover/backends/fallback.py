"""NumPy arrays with no native kernel: its quick pass over plain rows, in NumPy's own operations.

A block of rows at a time stays in the cache. The rows that the quick pass cannot settle go to the
formula in `hull`. Each pass writes into `out`, and returns where terms and rows are settled.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcover.hull.cover import Cover, term_data, with_arrays
from jaxcover.hull.division import quotient
from jaxcover.hull.precision import ULPS_A, ULPS_B, ULPS_Y, precision
from jaxcover.hull.status import Status
from jaxcover.support.types import Array

Fields = dict[str, np.ndarray]
Settled = tuple[Array, Array]
QuickPass = Callable[..., Settled]

_BLOCK = 2**14  # terms


def fill(
    out: Fields,
    quick: QuickPass,
    formula: Callable[..., Any],
    cover: Cover,
    terms: Sequence[np.ndarray],
    *scalars: Any,
) -> None:
    """Write the record of each row into `out`. All rows may share a per-term array of the cover."""
    count, n = terms[0].shape
    size = max(_BLOCK // n, 1)

    def arguments(rows: slice | np.ndarray) -> tuple[Any, ...]:
        return *rows_of(cover, terms, rows), *scalars

    is_settled = np.zeros(count, bool)
    if cover.lower is None:  # the quick passes know no lower bounds
        for start in range(0, count, size):
            block = slice(start, start + size)
            plain, finite = quick({k: v[block] for k, v in out.items()}, *arguments(block))
            is_settled[block] = finite if plain.all() else plain.all(axis=-1) & finite
    unsettled = np.flatnonzero(~is_settled)
    for start in range(0, len(unsettled), size):
        some = unsettled[start : start + size]
        for name, value in vars(formula(*arguments(some))).items():
            out[name][some] = value


def rows_of(cover: Cover, terms: Sequence[np.ndarray], rows: slice | np.ndarray) -> tuple[Any, ...]:
    """Return the cover and the per-term arrays of these rows."""
    some = with_arrays(cover, cover.r[rows], lambda v: v[rows] if v.ndim == 2 else v)
    return some, *(value[rows] for value in terms)


def write_lowest_pieces(
    s: Array, u: Array, x: Array, y: Array, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Write `a` and `b` of each term's lowest piece, and return `j`, its index less 1.

    Piece `j + 1` has `a = 1 / (2j + 1)` and `b = s j (1 + a) / 2`, and the cap the `b` of `a = 1`.
    The result holds where the point is in the box and `j` is below the largest index.
    """
    limits = precision(x.dtype)
    up = limits.up(ULPS_A)
    # A little too large, so that a whole root falls to the lower index.
    j: np.ndarray = np.multiply(y, s * limits.up(4))
    np.floor(np.sqrt(np.divide(x, j, out=j), out=j), out=j)
    np.fmin(j, u, out=j)
    uncapped = (j < u).astype(x.dtype)
    # With `up` on both sides, j = 0 gives exactly 1.
    np.multiply(j, uncapped, out=a)
    a += up / 2
    np.divide(up / 2, a, out=a)
    np.add(a, 1, out=b)
    b *= j
    b *= s * (limits.up(ULPS_B) / 2)
    a *= uncapped
    return j


def separate(out: Fields, cover: Cover, x: np.ndarray, y: np.ndarray, tol: np.ndarray) -> Settled:
    """The most violated facet."""
    limits, (s, u, usable) = precision(x.dtype), term_data(cover)
    a, b = out["a"], out["b"]
    j = write_lowest_pieces(s, u, x, y, a, b)
    np.add(j, 1, out=out["k"], casting="unsafe")

    violation = 1 - np.einsum("ij,ij->i", a, x) - np.einsum("ij,ij->i", b, y)
    out["rhs"][:], out["violation"][:], out["status"][:] = 1, violation, violation > tol
    plain = usable & (x >= 0) & (y >= 0) & (x <= u) & (j < limits.max_index)
    return plain, np.isfinite(violation)


def satisfied(out: Fields, cover: Cover, x: np.ndarray, y: np.ndarray, tol: np.ndarray) -> Settled:
    """For the deep rules, which differ only where a row is violated."""
    terms, rows = separate(out, cover, x, y, tol)
    return terms, rows & (out["status"] == Status.SATISFIED.value)


def minimize(out: Fields, cover: Cover, c: np.ndarray, d: np.ndarray) -> Settled:
    """A term offers to cover `r` at `k`, the nearest whole number to `sqrt(price / c + 1 / 4)`."""
    limits, (_, u, usable) = precision(c.dtype), term_data(cover)
    need = cover.r[:, None] if cover.delta is None else quotient(cover.r[:, None], cover.delta)
    x, y, price, offer = out["x"], out["y"], d * need, np.maximum(c, 0)
    k = price / offer
    k += 0.25
    np.rint(np.sqrt(k, out=k), out=k)
    np.maximum(np.fmin(k, u, out=k), 1, out=k)
    plain = usable & (d >= 0) & (price < np.inf) & (k <= limits.max_index)
    offer *= k
    offer += np.divide(price, k, out=price)
    if (padding := u == 0).any():
        np.copyto(offer, np.inf, where=padding)

    best = np.arange(len(c)), offer.argmin(axis=-1)
    np.multiply(np.minimum(u, limits.huge), c < 0, out=x)
    value = np.einsum("ij,ij->i", c, x) + offer[best]
    height = (need[:, 0] if need.shape[1] == 1 else need[best]) / k[best]
    out["value"][:], out["status"][:], y[:] = value, Status.OPTIMAL.value, 0
    x[best], y[best] = k[best], np.maximum(height * limits.up(ULPS_Y), 2 * limits.tiny)
    return plain, np.abs(value) < limits.huge / 2
