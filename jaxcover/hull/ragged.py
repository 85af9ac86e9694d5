"""From an LP's point to one cut for each covering row: the work of the public `Separator`.

The rows `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, are written as
`sum_i s_i x_i y_i >= 1`, where `s = delta / r`. Each product is a *term*, and each `x_i` and `y_i`
is a column of one vector `z`. The rows are *ragged*: they have any lengths, and their terms lie one
after another in flat arrays. A term's *box* is `lower <= x <= u`, in integers, and
`y_lower <= y <= y_upper`. A *node* of a search tree may tighten those, and a cut that uses a
tightened bound is *local*.

A *piece* is a linear function `a x + b y - shift` that is at least `min(1, s x y)` in the box, for
integer `x`. It is part of a facet of the row's convex hull, with an index `k` from `lower + 1` to
`u + 1`, or one of McCormick's two overestimators of `s x y`. A cut takes one piece for each term,
and says that their sum is at least 1. So each term has two *entries* in it, its coefficients `a`
and `b`. A term's *lowest* piece is the one with the least value at the point.

`row_cuts` chooses the pieces, and forms each cut so that an LP solver can take it as it is: valid
in exact arithmetic, with no column twice, and with coefficients that the solver neither drops nor
refuses. A C++ kernel does the same where it can be used. A cut's *depth* is its distance from the
point.

A `RaggedCover`, *the cover*, holds the rows: each term's two `columns`, its `s`, and its box at the
root. Its `layout`, a `RaggedRows`, reduces over each row's terms, and its `spread` broadcasts over
them. `NodeBounds` is the pair of all columns' lower and upper bounds at a node. In a `Box`, None
means 0, or `inf` in `y_upper`, and `TightenedBounds` flags the bounds that a node has tightened.
`TermPieces` holds a piece for each term, with its `value` at the point. `RowCuts` holds each term's
two `entries`, and each row's `rhs`, `depth` and `is_local`.

`xp` is NumPy or `jax.numpy`, as the arrays require. `materialized` is the identity, but makes XLA
store a value, so that all its uses see one rounding. `precision(dtype)` has the dtype's limits:
`eps`, the largest number `huge`, the largest index `max_index`, and the largest allowed `s` and
`1 / s`, `max_scale`. `above_lower(lower, x)` is `x - lower`. `tol` is the violation that counts as
none.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcover.hull.boxes import (
    LEAST_COEFFICIENT,
    Box,
    TermPieces,
    TightenedBounds,
    hull_pieces,
    select_pieces,
    with_mccormick,
)
from jaxcover.hull.cover import above_lower
from jaxcover.hull.deepest import TermsAtPoint, deep_indices
from jaxcover.hull.layouts import RaggedRows
from jaxcover.hull.precision import precision
from jaxcover.hull.separation import (
    is_open_term,
    lowest_piece_index,
    open_term_index,
    shared_open_index,
)
from jaxcover.support.arrays import namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import sum_by
from jaxcover.support.rounding import ABSOLUTE_SLACK, RELATIVE_SLACK
from jaxcover.support.types import Array, Float, Int

LARGEST_COEFFICIENT = 2.0**30
"""No cut has a larger coefficient, or a larger right-hand side."""

NodeBounds = tuple[Array, Array]
"""The lower and the upper bounds of all columns at a node."""


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class RaggedCover:
    """Rows `sum s z[x] z[y] >= 1`, with their terms one after another.

    A term has two entries in its row's cut, one for each factor. A linear term lists its column
    twice, and has `lower = u = 1`. Its `x` is then clipped to 1, and gets no coefficient.

    Attributes:
        starts: where each row's terms begin.
        owners: the row of each term.
        columns: the columns of each term's `x` and `y`.
        merge_steps: each entry's offset, in the flattened order, to the entry that collects all its
            row's coefficients of that column. It is None if no row uses a column twice.
        s: `delta / r`.
        lower, u, y_lower, y_upper: the bounds that hold at every node, as in `Box`.
    """

    starts: Int[Array, "rows+1"]
    owners: Int[Array, "terms"]
    columns: Int[Array, "terms 2"]
    merge_steps: Int[Array, "terms 2"] | None
    s: Float[Array, "terms"]
    lower: Float[Array, "terms"] | None
    u: Float[Array, "terms"]
    y_lower: Float[Array, "terms"] | None
    y_upper: Float[Array, "terms"] | None

    @property
    def layout(self) -> RaggedRows:
        """A view of which terms belong to which row, for sums and other reductions over each row.

        `starts` says where each row's terms begin, and `owners` has the row of each term.
        """
        return RaggedRows(starts=self.starts, owners=self.owners)

    def gather(self, values: Array) -> Array:
        """Look up a per-column array, such as `z`, at the columns of each term's `x` and `y`.

        The result has the shape `(terms, 2)`.
        """
        gathered: Array = values.take(self.columns, mode="clip")
        return gathered

    def box_at(self, node: NodeBounds | None) -> tuple[Box, TightenedBounds]:
        """Return each term's box at a node, and which of its bounds the node has tightened.

        The box decides which pieces are valid, and the flags which of them make a cut local. The
        box lies within the bounds at the root, and with no node it equals them.
        """
        xp = namespace(self.u)
        # The least index k, lower + 1, must fit the dtype. Reducing a lower bound keeps it valid.
        largest_lower = precision(self.u.dtype).max_index - 1
        if node is None:
            lower = None if self.lower is None else xp.minimum(self.lower, largest_lower)
            box = Box(lower=lower, u=self.u, y_lower=self.y_lower, y_upper=self.y_upper)
            return box, TightenedBounds()

        root_lower = xp.zeros_like(self.u) if self.lower is None else self.lower
        root_y_lower = 0 if self.y_lower is None else self.y_lower
        root_y_upper = xp.inf if self.y_upper is None else self.y_upper
        column_lower, column_upper = node
        # Look up the node's bounds at the columns of each term's x and y.
        node_x_lower, node_y_lower = _split_factors(self.gather(column_lower))
        node_x_upper, node_y_upper = _split_factors(self.gather(column_upper))

        # The bounds of x are rounded inwards to integers, within a solver's tolerance.
        u = xp.clip(integer_upper_bound(node_x_upper), root_lower, self.u)
        lower = xp.clip(integer_lower_bound(node_x_lower), root_lower, u)
        lower = xp.minimum(lower, largest_lower)
        box = Box(
            lower=lower,
            u=u,
            y_lower=xp.maximum(node_y_lower, root_y_lower),
            y_upper=xp.minimum(node_y_upper, root_y_upper),
        )
        tightened = TightenedBounds(
            lower=lower > root_lower,
            u=u < self.u,
            y_lower=node_y_lower > root_y_lower,
            y_upper=node_y_upper < root_y_upper,
        )
        return box, tightened


def _split_factors(pairs: Array) -> tuple[Array, Array]:
    """Return the part of a `(terms, 2)` array that belongs to each term's `x`, and to its `y`."""
    return pairs[:, 0], pairs[:, 1]


def integer_upper_bound(upper: Array) -> Array:
    """Return the largest integer that each upper bound allows, within a solver's tolerance.

    A solver may report an integer column's bound as 2.9999999, which must still allow 3.
    """
    bound: Array = namespace(upper).floor(upper + _integrality_slack(upper))
    return bound


def integer_lower_bound(lower: Array) -> Array:
    """Return the least integer that each lower bound allows, within a solver's tolerance.

    A solver may report an integer column's bound as 3.0000001, which must still allow 3.
    """
    bound: Array = namespace(lower).ceil(lower - _integrality_slack(lower))
    return bound


def _integrality_slack(bound: Array) -> Array:
    """Return by how much a bound may miss an integer and still allow it.

    It lets a bound such as 2.9999999 round to 3. It is an LP solver's tolerance: `ABSOLUTE_SLACK`,
    or the fraction `RELATIVE_SLACK` of a large bound, but at most a half.
    """
    slack: Array = namespace(bound).clip(bound * RELATIVE_SLACK, ABSOLUTE_SLACK, 0.5)
    return slack


class LowestPieces(NamedTuple):
    """The pieces of each row's most violated cut.

    Attributes:
        pieces: each term's lowest piece.
        k: the index of its lowest piece of the hull, also where one of McCormick's is lower.
        violation: for each row, 1 less the sum of the pieces.
    """

    pieces: TermPieces
    k: Array
    violation: Array


def most_violated_pieces(
    s: Array,
    box: Box,
    tightened: TightenedBounds,
    layout: RaggedRows,
    x: Array,
    y: Array,
    tol: Array,
) -> LowestPieces:
    """Return each term's lowest piece at a point of the box, and each row's violation with those.

    Their sum is the row's most violated cut. The result also has the index `k` of each term's
    lowest piece of the hull. A term with an unbounded `x > lower` and `y = 0` is *open*: its pieces
    only tend to 0 as `k` grows, so none is lowest. The open terms of a row all get one index, which
    is so large that their pieces take less than half of the margin by which the violation would
    otherwise exceed `tol`.
    """
    xp = namespace(x)
    sy = s * y
    k = materialized(lowest_piece_index(box.u, x, sy, box.lower))
    pieces = hull_pieces(s, box, tightened, k, x, y)
    # One of McCormick's pieces replaces the hull's wherever it is lower.
    pieces, is_mccormick = with_mccormick(pieces, s, box, tightened, x, y)
    rise = above_lower(box.lower, x)
    is_open = is_open_term(box.u, rise, sy) & xp.logical_not(is_mccormick)
    if xp is np and not is_open.any():
        return LowestPieces(pieces=pieces, k=k, violation=1 - layout.sum(pieces.value))

    # This is the violation as the open terms' index tends to infinity, where they count as 0.
    limiting_violation = 1 - layout.sum(xp.where(is_open, 0, pieces.value))
    open_rise = layout.sum(xp.where(is_open, rise, 0))
    shared_index, violation = shared_open_index(limiting_violation, open_rise, tol)
    # Each open term's index is the common one plus the term's lower bound.
    open_index = open_term_index(layout.spread(shared_index), box.lower)
    k = materialized(xp.where(is_open, open_index, k))
    pieces = select_pieces(is_open, hull_pieces(s, box, tightened, k, x, y), pieces)
    return LowestPieces(pieces=pieces, k=k, violation=violation)


class RowCuts(NamedTuple):
    """A cut for each row. A row with none has zeros in every field.

    Attributes:
        entries: `(terms, 2)`, the coefficients of the cover's `columns`. If a row uses a column
            several times, only one of those entries is not zero.
        rhs: `(rows,)`, the right-hand side, which is positive in every cut.
        depth: `(rows,)`, the distance from the point to the cut.
        is_local: `(rows,)`, whether the cut holds only within the node's bounds.
    """

    entries: Array
    rhs: Array
    depth: Array
    is_local: Array


def row_cuts(
    cover: RaggedCover, z: Array, node: NodeBounds | None, rule: str, tol: Array
) -> RowCuts:
    """Return the cut that `rule` chooses for each row, if `z` violates it by more than `tol`.

    The rule "violation" takes the most violated cut. The rules "deep" and "deepest" seek the hull's
    facet of greatest depth, roughly or exactly, and take it if it is deeper than that. A row that
    no point of the box satisfies gets `0 >= 1`. A row gets no cut if `z` is not finite in one of
    its columns, or if its `s` is out of the dtype's range.
    """
    xp = namespace(z)
    limits = precision(z.dtype)
    layout = cover.layout
    s = cover.s
    box, tightened = cover.box_at(node)
    given_x, given_y = _split_factors(cover.gather(z))
    x, y = box.clip(given_x, given_y)
    # This has each term's lowest piece at the point clipped to the box, and each row's violation.
    lowest = most_violated_pieces(s, box, tightened, layout, x, y, tol)

    is_valid = xp.isfinite(given_x) & xp.isfinite(given_y)
    is_valid &= (s >= 1 / limits.max_scale) & (s <= limits.max_scale)
    is_violated = materialized((lowest.violation > tol) & ~layout.any(~is_valid))
    # The pieces are summed into cuts, whose depth is measured at the unclipped point.
    cuts = _sum_into_cuts(cover, lowest.pieces, given_x, given_y, tol)

    if rule != "violation":
        deep_k = _indices_of_deep_rule(rule, s, box, layout, x, y, is_violated)
        deep_pieces = hull_pieces(s, box, tightened, deep_k, x, y)
        deep_cuts = _sum_into_cuts(cover, deep_pieces, given_x, given_y, tol)
        is_deeper = materialized(deep_cuts.depth > cuts.depth)
        cuts = _select_cuts(layout, is_deeper, deep_cuts, cuts)

    is_infeasible = _is_unsatisfiable(s, box, layout, tol)
    if node is None:
        is_local = xp.zeros_like(is_infeasible)
    else:
        # The cut `0 >= 1` is local if the row can be satisfied at the root.
        root_box, _ = cover.box_at(None)
        is_local = ~_is_unsatisfiable(s, root_box, layout, tol)
    contradiction = _constant_cuts(rhs=1, depth=xp.inf, is_local=is_local)
    cuts = _select_cuts(layout, is_infeasible, contradiction, cuts)

    has_cut = materialized(is_violated & (cuts.depth > 0))
    return _select_cuts(layout, has_cut, cuts, _constant_cuts(rhs=0, depth=0, is_local=False))


def _indices_of_deep_rule(
    rule: str, s: Array, box: Box, layout: RaggedRows, x: Array, y: Array, is_violated: Array
) -> Array:
    """Return the facet's indices that the rule "deep" or "deepest" finds at a point of the box.

    Those rules seek the facet of greatest depth, roughly or exactly. The search uses only the
    hull's pieces, and starts from the lowest ones. Its result means nothing in a row that is not
    violated.
    """
    sy = namespace(y).minimum(s * y, precision(y.dtype).huge)
    rise = above_lower(box.lower, x)
    # This only bundles the search's arrays, where `rise` is x - lower and `w` is s y.
    terms = TermsAtPoint(s=s, u=box.u, rise=rise, w=sy, lower=box.lower, layout=layout)
    lowest_k = lowest_piece_index(box.u, x, sy, box.lower)
    # The search runs in the violated rows, and returns each term's k.
    return deep_indices(rule, terms, lowest_k, is_violated)


def _sum_into_cuts(
    cover: RaggedCover, pieces: TermPieces, x: Array, y: Array, tol: Array
) -> RowCuts:
    """Sum each row's pieces into a cut, and measure its depth at the LP's point `(x, y)`.

    The right-hand side is 1 plus the pieces' constants `shift`, rounded down, so that the cut is
    valid in exact arithmetic. Coefficients of one column are added and rounded up. The depth is 0
    where the point, which may lie outside the box, does not violate the cut by more than `tol`.
    """
    xp = namespace(x)
    layout = cover.layout
    # A sum over a row's `length` terms, in any order, has a smaller relative error than this.
    sum_error = (layout.length + 4).astype(x.dtype) * (precision(x.dtype).eps / 2)
    rhs = xp.ones_like(sum_error)
    if pieces.shift is not None:
        shift = layout.sum(pieces.shift)
        rhs = xp.where(shift > 0, (1 + shift) * (1 - sum_error), 1)

    entries = xp.stack([pieces.a, pieces.b], axis=-1)
    if cover.merge_steps is not None:
        # Some row uses a column twice. Its entries in that row are summed into one of them, the
        # target, and `merge_steps` is each entry's offset to its target.
        positions = xp.arange(entries.size, dtype="int32").reshape(entries.shape)
        targets = positions + cover.merge_steps
        entries = sum_by(targets, entries, entries.size).reshape(entries.shape)
        entries = entries * layout.spread(1 + 4 * sum_error)[:, None]

    # A power of two for each cut brings its coefficients into the range that solvers accept.
    entries, scale = _scale_into_range(layout, entries, rhs)
    rhs = rhs * scale
    a, b = _split_factors(entries)
    violation = rhs - layout.sum(a * x + b * y)
    norm = xp.sqrt(layout.sum(a * a + b * b))
    is_violated = (violation > tol * scale) & (norm > 0)
    depth = xp.where(is_violated, violation / norm, 0)

    if isinstance(pieces.is_local, bool):  # there is no node
        is_local = xp.zeros(rhs.shape, bool)
    else:
        is_local = layout.any(pieces.is_local)
    return RowCuts(entries=entries, rhs=rhs, depth=depth, is_local=is_local)


def _scale_into_range(layout: RaggedRows, entries: Array, rhs: Array) -> tuple[Array, Array]:
    """Scale each cut by a power of two, so that no solver drops or refuses a coefficient.

    Such a factor causes no rounding error. The coefficients must lie from `LEAST_COEFFICIENT` to
    `LARGEST_COEFFICIENT`. One that is still too small is raised to the former, which is valid since
    every variable is nonnegative. `entries` has the shape `(terms, 2)`.

    Returns:
        The new entries, and each cut's factor, by which the caller must multiply `rhs`.
    """
    xp = namespace(entries)
    is_nonzero = entries != 0  # a NaN stays, so that its cut is discarded
    nonzero_entries = xp.where(is_nonzero, entries, 1)
    if xp is np and _is_in_range(nonzero_entries, rhs):
        return entries, xp.ones_like(rhs)

    x_entries, y_entries = _split_factors(nonzero_entries)
    least = layout.min(xp.minimum(x_entries, y_entries))
    largest = xp.maximum(layout.max(xp.maximum(x_entries, y_entries)), rhs)
    # The factor 2 makes up for rounding down to a power of two.
    wanted_scale = xp.where(least < LEAST_COEFFICIENT, 2 * LEAST_COEFFICIENT / least, 1)
    allowed_scale = xp.minimum(wanted_scale, LARGEST_COEFFICIENT / largest)
    scale = materialized(_power_of_two_below(allowed_scale))
    scaled = xp.maximum(entries * layout.spread(scale)[:, None], LEAST_COEFFICIENT)
    return xp.where(is_nonzero, scaled, 0), scale


def _is_in_range(coefficients: Array, rhs: Array) -> bool:
    """Return whether these positive coefficients and right-hand sides all suit a solver.

    If so, no cut needs scaling. A solver may drop a number below `LEAST_COEFFICIENT`, and refuse
    one above `LARGEST_COEFFICIENT`.
    """
    least = coefficients.min()
    largest = max(coefficients.max(), rhs.max())
    return bool(LEAST_COEFFICIENT <= least <= largest <= LARGEST_COEFFICIENT)


def _power_of_two_below(values: Array) -> Array:
    """Round positive numbers down to a power of two, by clearing their mantissas.

    A cut that is scaled by such a factor suffers no rounding error, and so stays valid.
    """
    bits = values.view(f"int{8 * values.dtype.itemsize}")
    mantissa_bits = np.finfo(values.dtype).nmant
    return ((bits >> mantissa_bits) << mantissa_bits).view(values.dtype)


def _is_unsatisfiable(s: Array, box: Box, layout: RaggedRows, tol: Array) -> Array:
    """Return whether each row sums to below `1 - tol` with every `x` and `y` at its upper bound.

    Such a row gets the cut `0 >= 1`. The sum is rounded up, so that a row which can be satisfied is
    never called infeasible.
    """
    xp = namespace(s)
    if box.y_upper is None:
        # With y unbounded, any x > 0 can satisfy the row. If every u is 0, it is violated by 1.
        return (layout.max(box.u) == 0) & (tol < 1)
    can_be_positive = (box.u > 0) & (box.y_upper > 0)  # this avoids 0 * inf
    largest_sum = layout.sum(xp.where(can_be_positive, s * box.u * box.y_upper, 0))
    error = (layout.length + 8).astype(s.dtype) * precision(s.dtype).eps
    return largest_sum * (1 + error) < 1 - tol


def _constant_cuts(rhs: float, depth: float, is_local: Array | bool) -> RowCuts:
    """Return the cut `0 >= rhs` for every row, in scalars that `_select_cuts` broadcasts.

    `0 >= 1` marks a row that cannot be satisfied, and `0 >= 0` a row that has no cut.
    """
    return RowCuts(entries=0, rhs=rhs, depth=depth, is_local=is_local)  # type: ignore[arg-type]


def _select_cuts(
    layout: RaggedRows, condition: Array, if_true: RowCuts, if_false: RowCuts
) -> RowCuts:
    """Choose between two cuts in each row.

    Both alternatives are computed for all rows at once, so this takes the place of an `if`.
    """
    xp = namespace(condition)
    at_entries = layout.spread(condition)[:, None]
    return RowCuts(
        entries=xp.where(at_entries, if_true.entries, if_false.entries),
        rhs=xp.where(condition, if_true.rhs, if_false.rhs),
        depth=xp.where(condition, if_true.depth, if_false.depth),
        is_local=xp.where(condition, if_true.is_local, if_false.is_local),
    )
