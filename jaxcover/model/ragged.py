"""Turn a model's `Rows` and the bounds of its columns into the `RaggedCover` of the kernels."""

import dataclasses

import numpy as np
from scipy import sparse

from jaxcover.hull.division import reciprocal
from jaxcover.hull.precision import precision
from jaxcover.hull.ragged import RaggedCover, whole_lower, whole_upper
from jaxcover.model.rows import Rows, least_needs, linear_terms, owners
from jaxcover.support.arrays import namespace
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array, Float, Int

MAX_TERMS = 2**30 - 1
"""The entries of all cuts, two for each term, are counted in 32 bits."""

# Each of these limits keeps a number within its dtype, and only relaxes a row.
_LARGEST_WEIGHT = 2.0**100
_LEAST_SCALE = 2.0**-300
_LEAST_UPPER = float(np.finfo(np.float32).tiny)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class NegativeTerms:
    """The linear terms with negative coefficients, which count at their columns' lower bounds.

    Attributes:
        weights: each coefficient's size, over what its row has to cover.
    """

    rows: Int[Array, "terms"]
    columns: Int[Array, "terms"]
    weights: Float[Array, "terms"]

    def at_node(
        self, cover: RaggedCover, lower: Array, node_lower: Array
    ) -> tuple[RaggedCover, Array]:
        """Return the rows with what a node's lower bounds add to them, and those that gain any."""
        xp, limits = namespace(node_lower), precision(node_lower.dtype)
        # Each bound may have been cast to this dtype.
        rise = node_lower[self.columns] * limits.down(2) - lower[self.columns] * limits.up(2)
        count = len(cover.starts) - 1
        added = sum_by(self.rows, self.weights * xp.maximum(rise, 0), count)
        lengths = sum_by(self.rows, xp.ones_like(self.weights), count)
        added = added * (1 - (lengths + 4) * limits.eps)
        # The limit keeps s within its range. Less to cover is a relaxation.
        shrink = reciprocal(1 + xp.minimum(added, 2.0**64)) * limits.up(4)
        is_raised = shrink < 1
        s = cover.s * cover.layout.spread(xp.where(is_raised, shrink, 1))
        return dataclasses.replace(cover, s=s), is_raised


def ragged_cover(rows: Rows, lower: np.ndarray, upper: np.ndarray) -> RaggedCover:
    """Return the rows under these bounds on the columns, which the caller has checked.

    A positive linear term becomes a product with a factor that is fixed at 1.
    """
    x, y, delta, owner = rows.x, rows.y, rows.delta, owners(rows)
    x_lower, u = whole_lower(lower)[x], whole_upper(upper)[x]
    if rows.linear is not None:
        linear = linear_terms(rows, len(lower)).tocoo()
        is_positive = linear.data > 0
        owner = np.append(owner, linear.row[is_positive])
        order = np.argsort(owner, kind="stable")
        owner = owner[order]
        x, y = (np.append(factor, linear.col[is_positive])[order] for factor in (x, y))
        delta = np.append(delta, linear.data[is_positive])[order]
        x_lower, u = (np.append(v, np.ones(is_positive.sum()))[order] for v in (x_lower, u))
    if len(x) > MAX_TERMS:
        raise ValueError(f"{len(x):,} terms pass the limit of {MAX_TERMS:,} terms")

    starts = np.append(0, np.cumsum(np.bincount(owner, minlength=len(rows)))).astype(np.int32)
    columns = np.stack([x, y], axis=-1, dtype=np.int32, casting="unsafe")
    y_lower = lower[y]
    y_upper = np.where(upper > 0, np.maximum(upper, _LEAST_UPPER), 0)[y]
    return RaggedCover(
        starts=starts,
        owners=owner.astype(np.int32),
        columns=columns,
        merge_steps=_merge_steps(columns, starts, len(lower)),
        s=np.fmax(delta / _needs(rows, lower)[owner], _LEAST_SCALE),
        lower=np.minimum(x_lower, u) + 0.0 if x_lower.any() else None,  # the sum clears a -0.0
        u=u,
        y_lower=y_lower if y_lower.any() else None,
        y_upper=y_upper if np.isfinite(y_upper).any() else None,
    )


def negative_terms(rows: Rows, lower: np.ndarray) -> NegativeTerms | None:
    """Return the rows' linear terms that have negative coefficients, if there are any."""
    if rows.linear is None or not np.any(rows.linear.data < 0):
        return None
    linear = linear_terms(rows, len(lower)).tocoo()
    is_negative = linear.data < 0
    owner = linear.row[is_negative].astype(np.int32)
    weights = -linear.data[is_negative] / _needs(rows, lower)[owner]
    weights = np.minimum(weights, _LARGEST_WEIGHT)
    return NegativeTerms(owner, linear.col[is_negative].astype(np.int32), weights)


def _needs(rows: Rows, lower: np.ndarray) -> np.ndarray:
    return rows.r if rows.linear is None else least_needs(rows, lower)


def _merge_steps(columns: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray | None:
    """Return `RaggedCover.merge_steps`, found by sorting the entries of each row by column."""
    places = np.arange(columns.size, dtype=np.int32)
    parts = places.copy(), columns.flatten(), 2 * starts
    by_column = sparse.csr_array(parts, shape=(len(starts) - 1, width))
    by_column.sort_indices()
    is_first = np.ones(columns.size, bool)
    is_first[1:] = by_column.indices[1:] != by_column.indices[:-1]
    is_first[2 * starts[:-1]] = True
    if is_first.all():
        return None
    chosen = by_column.data[np.maximum.accumulate(np.where(is_first, places, 0))]
    steps = np.empty_like(places)
    steps[by_column.data] = chosen - by_column.data
    return steps.reshape(columns.shape)
