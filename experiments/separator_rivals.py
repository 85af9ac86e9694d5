"""What `jc.Separator` is measured against: the same job in tuned Numba, and a user's glue.

Unlike ours they check no input, do not round safely, know no bounds but finite upper ones on `x`,
and take each column to occur once in a row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax.experimental.sparse import BCSR
from scipy import sparse

import jaxcover as jc

TOL = 1e-6
_CHUNK = 1024  # rows that a thread takes at a time, with one buffer

tuned = numba.njit(parallel=True, fastmath=True, error_model="numpy")
inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")


class Model(NamedTuple):
    """Rows `sum s z[x] z[y] >= 1` in flat arrays, with each term's bound `u` at hand.

    The indices are unsigned, so that Numba does not test them for a negative sign.
    """

    starts: np.ndarray
    x: np.ndarray
    y: np.ndarray
    s: np.ndarray
    u: np.ndarray

    @classmethod
    def of(cls, rows: jc.Rows, upper: np.ndarray) -> "Model":
        s = rows.delta / np.repeat(rows.r, np.diff(rows.starts))
        return cls(*(v.astype(np.uint32) for v in (rows.starts, rows.x, rows.y)), s, upper[rows.x])


@inlined
def _piece(x, y, s, u):
    k = max(min(np.ceil(np.sqrt(x / max(y * s, 1e-300))), u + 1), 1.0)
    inverse = 1 / (k + k - 1)
    return 0.0 if k > u else inverse, s * (k - 1) * (1.0 if k > u else k * inverse)


@tuned
def _violations_by_row(starts, xs, ys, s, u, z, violation):
    for j in numba.prange(len(violation)):
        total = 0.0
        for t in range(starts[j], starts[j + 1]):
            x, y = z[xs[t]], z[ys[t]]
            a, b = _piece(x, y, s[t], u[t])
            total += a * x + b * y
        violation[j] = 1 - total


@tuned
def _violations_in_blocks(starts, xs, ys, s, u, z, violation):
    """Gather a block of terms, take them in a loop that vectorises, and then sum by row."""
    room = 512 + np.max(starts[1:] - starts[:-1])
    for chunk in numba.prange(-(-len(violation) // _CHUNK)):
        x, y = np.empty(room), np.empty(room)
        row, last = chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(violation))
        while row < last:
            first, end = starts[row], row + 1
            while end < last and starts[end] - first < 512:
                end += 1
            block = slice(first, starts[end])
            x_at, y_at, scales, bounds = xs[block], ys[block], s[block], u[block]
            for i in range(len(x_at)):
                x[i], y[i] = z[x_at[i]], z[y_at[i]]
            for i in range(len(x_at)):
                a, b = _piece(x[i], y[i], scales[i], bounds[i])
                x[i] = a * x[i] + b * y[i]
            for j in range(row, end):
                total = 0.0
                for t in range(starts[j] - first, starts[j + 1] - first):
                    total += x[np.uint32(t)]
                violation[j] = 1 - total
            row = end


@tuned
def _write(starts, xs, ys, s, u, z, rows, violation, indptr, data, indices, depth):
    for j in numba.prange(len(rows)):
        terms = slice(starts[rows[j]], starts[rows[j] + 1])
        x_at, y_at, scales, bounds = xs[terms], ys[terms], s[terms], u[terms]
        on_x, on_y = (
            slice(indptr[j], indptr[j] + len(x_at)),
            slice(indptr[j] + len(x_at), indptr[j + 1]),
        )
        a, b, a_at, b_at = data[on_x], data[on_y], indices[on_x], indices[on_y]
        for i in range(len(x_at)):
            a[i], b[i], a_at[i], b_at[i] = z[x_at[i]], z[y_at[i]], x_at[i], y_at[i]
        squares = 0.0
        for i in range(len(x_at)):
            on_term = _piece(a[i], b[i], scales[i], bounds[i])
            a[i], b[i] = on_term
            squares += on_term[0] * on_term[0] + on_term[1] * on_term[1]
        depth[j] = violation[rows[j]] / np.sqrt(squares)


@numba.njit
def _listed(starts, violation):
    rows, indptr = np.empty(len(violation) + 1, np.int64), np.empty(len(violation) + 2, np.int32)
    count = indptr[0] = 0
    for j in range(len(violation)):
        rows[count], indptr[count + 1] = j, indptr[count] + 2 * (starts[j + 1] - starts[j])
        count += violation[j] > TOL
    return rows[:count], indptr[: count + 1]


def in_numba(model: Model, z: np.ndarray, *, in_blocks: bool) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the matrix, the rows and the depths. The matrix keeps its explicit zeros."""
    violation = np.empty(len(model.starts) - 1)
    (_violations_in_blocks if in_blocks else _violations_by_row)(*model, z, violation)
    rows, indptr = _listed(model.starts, violation)
    data, indices, depth = np.empty(indptr[-1]), np.empty(indptr[-1], np.int32), np.empty(len(rows))
    _write(*model, z, rows, violation, indptr, data, indices, depth)
    return sparse.csr_array((data, indices, indptr), shape=(len(rows), len(z))), rows, depth


class Bucket(NamedTuple):
    """Rows of similar lengths, padded with terms that have `u = 0`."""

    rows: np.ndarray
    x: np.ndarray
    y: np.ndarray
    cover: jc.Cover


def buckets_of(rows: jc.Rows, upper: np.ndarray) -> list[Bucket]:
    """Group the rows by powers of two. A user does this once, so it is not timed."""
    lengths, buckets = np.diff(rows.starts), []
    groups = np.ceil(np.log2(lengths))
    for group in np.unique(groups):
        some = np.flatnonzero(groups == group)
        places = np.arange(lengths[some].max())
        is_term = places < lengths[some, None]
        terms = rows.starts[some, None] + places * is_term
        x, y = rows.x[terms].astype(np.int32), rows.y[terms].astype(np.int32)
        cover = jc.Cover(rows.r[some], upper[x] * is_term, rows.delta[terms])
        buckets.append(Bucket(some, x, y, cover))
    return buckets


def glue_in_numpy(buckets: list[Bucket], z: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the matrix, the rows and the depths, from one `jc.separate` for each bucket."""
    blocks, rows, depths = [], [], []
    for bucket in buckets:
        cut = jc.separate(
            bucket.cover, np.minimum(z.take(bucket.x), bucket.cover.u), z.take(bucket.y)
        )
        is_violated = cut.violated
        cut = cut[is_violated]
        data = np.hstack([cut.a, cut.b])
        indices = np.hstack([bucket.x[is_violated], bucket.y[is_violated]])
        indptr = np.arange(len(data) + 1, dtype=np.int32) * data.shape[1]
        block = sparse.csr_array((data.ravel(), indices.ravel(), indptr), shape=(len(data), len(z)))
        block.eliminate_zeros()
        blocks.append(block)
        rows.append(bucket.rows[is_violated])
        depths.append(cut.depth)
    matrix = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
    return matrix, np.concatenate(rows), np.concatenate(depths)


def glue_under_jit(buckets: list[Bucket], columns: int) -> Callable[[jax.Array], Any]:
    """Return the same as a compiled function of `z`, with one cut for each row."""
    indices = np.concatenate([np.hstack([bucket.x, bucket.y]).ravel() for bucket in buckets])
    widths = [np.full(len(bucket.rows), 2 * bucket.x.shape[1]) for bucket in buckets]
    indptr = np.append(0, np.cumsum(np.concatenate(widths))).astype(np.int32)
    buckets, indices, indptr = jax.device_put((buckets, indices, indptr))

    @jax.jit
    def fields(buckets: list[Bucket], z: jax.Array) -> list[jax.Array]:
        parts = []
        for rows, x, y, cover in buckets:
            at_x, at_y = (z.at[at].get(mode="promise_in_bounds") for at in (x, y))
            cut = jc.separate(cover, jnp.minimum(at_x, cover.u), at_y)
            data = jnp.hstack([cut.a, cut.b]) * cut.violated[:, None]
            parts.append(
                (data.ravel(), jnp.where(cut.violated, rows, -1), cut.depth * cut.violated)
            )
        return [jnp.concatenate(field) for field in zip(*parts, strict=True)]

    def call(z: jax.Array) -> Any:
        data, rows, depth = fields(buckets, z)
        return BCSR((data, indices, indptr), shape=(len(rows), columns)), rows, depth

    return call
