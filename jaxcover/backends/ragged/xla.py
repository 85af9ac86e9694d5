"""Find the cuts of ragged rows inside a compiled JAX program, where all shapes are fixed.

Ragged rows are covering rows `sum s x y >= 1` of any lengths over the columns of one vector `z`. A
`RaggedCover` holds them, with where each row's products, or terms, begin (`starts`), and each
term's coefficient `s` and two `columns`. A term has two entries in the row's cut, one for each
factor. A query holds the rows, the point `z`, the columns' bounds at a `node` of a search tree, the
violation `tol` that counts as none, and the `rule` that chooses each violated row's cut: the most
violated one, or roughly or exactly the deepest. A cut's depth is its distance from the point, and
it is local if it holds only within the node's bounds.

The cuts first come as `RowCuts`, which has a place for every row and entry, and zeros where a row
has no cut. They then become `CompressedCuts`, a CSR matrix in which an unused cut is `0 >= 0` and
has the row -1. `Separator`, the public class that finds a model's cuts, is the caller.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover import native
from jaxcover.backends.ragged import NATIVE_RULE_CODES, CompressedCuts, RaggedQuery
from jaxcover.hull.ragged import RaggedCover, RowCuts, row_cuts
from jaxcover.support.compat import on_one_device, varying_alike
from jaxcover.support.types import Array

_NO_ROW = -1


def cuts(query: RaggedQuery, top: int | None, longest: int) -> CompressedCuts:
    """Return one cut for each row, or the `top` deepest with the deepest first.

    The shapes are fixed, so the result is padded with the cut `0 >= 0`, whose row is -1.

    Args:
        longest: the number of terms in the longest row, which bounds the entries of `top` cuts.
    """
    cover = query.cover
    found = _row_cuts_on_platform(query)  # by the C++ kernel or by JAX's own operations
    has_cut = found.rhs > 0
    all_cuts = CompressedCuts(
        rows=jnp.where(has_cut, jnp.arange(len(found.rhs), dtype="int32"), _NO_ROW),
        rhs=found.rhs,
        depth=found.depth,
        is_local=found.is_local,
        data=found.entries.ravel(),
        indices=cover.columns.ravel(),
        indptr=2 * cover.starts,
    )
    if top is None:
        return all_cuts
    max_entries = min(top * 2 * longest, cover.columns.size)
    return _keep_deepest(all_cuts, top, max_entries)


def _row_cuts_on_platform(query: RaggedQuery) -> RowCuts:
    """Return every row's cut, from the C++ kernel on a single CPU and from `row_cuts` elsewhere.

    `row_cuts` computes the cuts in JAX's own operations, and the kernel is quicker. No gradient
    flows through the result.
    """
    arguments = (query.cover, query.z, query.node, jnp.asarray(query.tol))
    # `varying_alike` changes no value. It tells `shard_map` that they may differ between devices.
    arguments = varying_alike(jax.lax.stop_gradient(arguments))

    def in_jax(
        cover: RaggedCover, z: Array, node: tuple[Array, Array] | None, tol: Array
    ) -> RowCuts:
        return row_cuts(cover, z, node, query.rule, tol)

    def natively(
        cover: RaggedCover, z: Array, node: tuple[Array, Array] | None, tol: Array
    ) -> RowCuts:
        return _native_row_cuts(query._replace(cover=cover, z=z, node=node, tol=tol))

    has_no_rows = len(query.cover.s) == 0
    if has_no_rows:
        empty = jnp.zeros(0, query.z.dtype)
        return RowCuts(entries=empty.reshape(0, 2), rhs=empty, depth=empty, is_local=empty > 0)
    # XLA must know the C++ kernel, and be sure not to partition the call.
    if not (native.registered() and on_one_device(arguments)):
        return in_jax(*arguments)
    found: RowCuts = jax.lax.platform_dependent(*arguments, cpu=natively, default=in_jax)
    return found


def _native_row_cuts(query: RaggedQuery) -> RowCuts:
    """Return every row's cut, from a foreign call to the C++ kernel. There must be some rows."""
    dtype = query.z.dtype
    row_count = len(query.cover.starts) - 1
    per_row = functools.partial(jax.ShapeDtypeStruct, (row_count,))
    output_types = (
        jax.ShapeDtypeStruct(query.cover.columns.shape, dtype),  # entries
        per_row(dtype),  # rhs
        per_row(dtype),  # depth
        per_row(bool),  # is_local
    )
    # `native.RAGGED` is the name under which XLA knows the C++ kernel.
    call = jax.ffi.ffi_call(native.RAGGED, output_types, vmap_method="sequential")
    # These are the query's arrays in the C++'s order, with an empty one for each that is None.
    inputs = [*query.native_inputs(absent=jnp.zeros(0, dtype)), query.tol]
    outputs = call(*varying_alike(inputs), rule=np.int32(NATIVE_RULE_CODES[query.rule]))
    # `varying_alike` changes no value. It tells `shard_map` which arrays may differ between
    # devices, which a foreign call does not work out.
    entries, rhs, depth, is_local = varying_alike(outputs, query.z)
    return RowCuts(entries=entries, rhs=rhs, depth=depth, is_local=is_local)


def _keep_deepest(all_cuts: CompressedCuts, count: int, max_entries: int) -> CompressedCuts:
    """Return exactly `count` cuts: the deepest in order, padded with `0 >= 0` if too few.

    This is for a caller that has limited the number of cuts. Their entries are packed into arrays
    of length `max_entries`, which must be enough. The unused end of those arrays is filled with
    zeros, which count as entries of the last cut.
    """
    padding = (0, max(count - len(all_cuts.rows), 0))
    depth, order = jax.lax.top_k(jnp.pad(all_cuts.depth, padding), count)
    is_used = depth > 0

    def of_kept_cuts(per_cut: Array, if_unused: int | bool) -> jax.Array:
        """Return a per-cut array's values for the kept cuts, or `if_unused`."""
        return jnp.where(is_used, jnp.pad(per_cut, padding)[order], if_unused)

    lengths = of_kept_cuts(jnp.diff(all_cuts.indptr), 0)
    indptr = jnp.pad(jnp.cumsum(lengths, dtype="int32"), (1, 0))
    if max_entries == 0:
        data = all_cuts.data[:0]
        indices = all_cuts.indices[:0]
    else:
        # All entries of one cut move by the same offset.
        offset_of_cut = of_kept_cuts(all_cuts.indptr[:-1], 0) - indptr[:-1]
        targets = jnp.arange(max_entries, dtype="int32")
        sources = targets + jnp.repeat(offset_of_cut, lengths, total_repeat_length=max_entries)
        is_filled = targets < indptr[-1]
        data = jnp.where(is_filled, all_cuts.data.take(sources, mode="clip"), 0)
        indices = jnp.where(is_filled, all_cuts.indices.take(sources, mode="clip"), 0)
        indptr = indptr.at[-1].set(max_entries)
    return CompressedCuts(
        rows=of_kept_cuts(all_cuts.rows, _NO_ROW),
        rhs=of_kept_cuts(all_cuts.rhs, 0),
        depth=depth,
        is_local=of_kept_cuts(all_cuts.is_local, False),
        data=data,
        indices=indices,
        indptr=indptr,
    )
