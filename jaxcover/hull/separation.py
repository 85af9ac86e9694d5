"""Find the facet of a covering row's convex hull that a point violates most.

A row `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, is written as
`sum_i s_i x_i y_i >= 1`, with `s = delta / r`, each `x_i` an integer from `lower_i` to `u_i`, and
`y_i >= 0`. Each product is a *term*. It has linear functions `a (x - lower) + b y`, its *pieces*,
with the indices `k = lower + 1, ..., u + 1`. The last one, `s u y`, is its *cap*. A facet takes one
piece for each term, and says that their sum is at least 1. We write `rise = x - lower` and
`w = s y`.

The most violated facet takes each term's lowest piece at the point, which has a closed form. That
is Algorithm 1 of Rahman and Mahajan (see docs/mathematics.md). Their Algorithm 2 is for *open*
terms, which have `y = 0 < rise` and no cap, since `u` is infinite or above the dtype's `max_index`.
Their pieces decrease with `k` for ever, so none is lowest, and all open terms of a row take one
large index. One formula does both. A point outside the bounds gets the most violated bound in place
of a facet.

The public call `separate` runs `most_violated_cut` for its default *rule*, "violation". Its other
rules start from that cut, and seek the facet that is farthest from the point. So a cut is first a
`CutChoice`, with indices `k` that they can still replace, and then a `Cut`, `a . x + b . y >= rhs`.
Both have each row's `violation` and `status`. That is `SATISFIED`, `VIOLATED` if a facet is broken
by more than `tol`, `OUT_OF_BOUNDS` if a bound is, or `INVALID` for *bad data*: a point that is not
finite, an `r`, `delta` or `s` that is not positive or could overflow or underflow a coefficient, or
bounds that are not integers with `0 <= lower <= u`. A cut that is a bound has the negative code
`X_LOWER`, `X_UPPER` or `Y_LOWER` in `k` at its term, and 0 at the others. A `CutChoice` also has
`is_cap`, which says where `k` is a cap's index, and `write_cut` turns it into a `Cut`.

A `Cover` holds the data of a batch of rows, with the terms along the last axis. A `lower` of None
is 0. `scaled_terms` returns its `s`, its `u`, and whether each term's data is usable. `xp` is NumPy
or `jax.numpy`, as the arrays require. `materialized` is the identity, but makes XLA store a value,
so that all its uses see one rounding. `precision(dtype)` has the dtype's limits, such as its least
normal number `tiny` and its largest number `huge`. `reciprocal` is `1 / v` with a known error on
any device. `piece_coefficients` returns a piece's `a` and `b`, `above_lower(lower, v)` is
`v - lower`, and `has_cap(u)` is `u <= max_index`.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxcover.hull.cover import (
    Cover,
    above_lower,
    scaled_terms,
    spread_over_terms,
    upper_bounds_of,
)
from jaxcover.hull.facets import (
    X_LOWER,
    X_UPPER,
    Y_LOWER,
    cut_coefficients,
    facet_rhs,
    first_index,
    has_cap,
    last_index,
    piece_coefficients,
    safe_upper_bound,
)
from jaxcover.hull.layouts import norm
from jaxcover.hull.precision import precision, reciprocal
from jaxcover.hull.status import Status
from jaxcover.support.arrays import cond, jit_if_jax, last_axis_indices, namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.pytrees import Batched, pytree
from jaxcover.support.reductions import least_and_sums, row_sum
from jaxcover.support.types import Array, Bool, Float, Int


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Cut(Batched):
    """The inequality `a . x + b . y >= rhs` that `separate` chose for each row.

    Once the point breaks a bound by more than `tol`, the cut is that bound and no longer a facet.
    So `violation` and `depth` jump at the edge of the box, and outside it their gradients see only
    that one bound. The `distance` of `project` is continuous, and makes a better loss.

    Attributes:
        a, b: `(..., n)`, rounded up so that the cut is valid in exact arithmetic.
        rhs: `(...)`. A facet has 1, or `1 + a . lower` rounded down.
        k: `(..., n)` int32, the facet's indices. A cut that is no facet has zeros, except
            that a bound marks its term: -1 for `x >= lower`, -2 for `x <= u`, -3 for `y >= 0`.
        violation: `(...)`, `rhs - a . x - b . y`.
        status: `(...)` int32, values of `Status`.
    """

    a: Float[Array, "*batch n"]
    b: Float[Array, "*batch n"]
    rhs: Float[Array, "*batch"]
    k: Int[Array, "*batch n"]
    violation: Float[Array, "*batch"]
    status: Int[Array, "*batch"]

    @property
    def violated(self) -> Bool[Array, "*batch"]:
        """For each row, whether the point violates the cut: `VIOLATED` or `OUT_OF_BOUNDS`."""
        return _is_violated(self.status)

    @property
    def depth(self) -> Float[Array, "*batch"]:
        """Each cut's distance from the point, negative if the point satisfies it."""
        return _depth(self.a, self.b, self.violation)


@jit_if_jax
def is_satisfied(status: Array) -> Array:
    """Return whether each status says that the point lies in its row's hull.

    This is the last step of the public membership test `contains`.
    """
    is_in_hull: Array = status == Status.SATISFIED.value
    return is_in_hull


@jit_if_jax
def _is_violated(status: Array) -> Array:
    """Return whether each status says that the point violates a facet or a bound.

    It computes `Cut.violated`, by which a user selects the cuts to add. For a JAX array it is
    compiled, and so runs as one operation.
    """
    return (status == Status.VIOLATED.value) | (status == Status.OUT_OF_BOUNDS.value)


@jit_if_jax
def _depth(a: Array, b: Array, violation: Array) -> Array:
    """Return the signed distance from the point to each cut: its violation over its norm.

    It computes `Cut.depth`, by which a user ranks cuts. Of the cuts with no coefficients, `0 >= 1`
    has the depth `inf`, and `0 >= 0` has 0.
    """
    xp = namespace(a)
    cut_norm = norm(a, b)
    depth_if_zero_norm = xp.where(violation > 0, xp.inf, xp.zeros_like(cut_norm))
    has_coefficients = cut_norm > 0
    depth = violation * reciprocal(xp.where(has_coefficients, cut_norm, 1))
    return xp.where(has_coefficients, depth, depth_if_zero_norm)


class CutChoice(NamedTuple):
    """The cut of each row, before its coefficients are written out.

    Attributes:
        k, violation, status: as in `Cut`.
        is_cap: `(..., n)`, whether `k` is the index of the term's cap.
        rhs: `(...)`, the right-hand side without the part that the lower bounds add.
    """

    k: Array
    is_cap: Array
    rhs: Array
    violation: Array
    status: Array


def most_violated_cut(cover: Cover, x: Array, y: Array, tol: Array, branch: bool = False) -> Cut:
    """Return each row's most violated bound or facet.

    With `branch`, a quicker formula is tried first, and the one that handles bad data, broken
    bounds and open terms runs only if some row has any. That saves time on a CPU.
    """
    return write_cut(cover, choose_first_cut(cover, x, y, tol, branch))


def choose_first_cut(cover: Cover, x: Array, y: Array, tol: Array, may_branch: bool) -> CutChoice:
    """Choose each row's most violated bound or facet, which every separation rule starts from.

    With `may_branch`, a quicker formula is tried first, and the general one runs only if some row
    has bad data, a broken bound or an open term, for which the quicker one gives a violation that
    is not finite. That saves time on a CPU, but the branch would stall an accelerator.
    """
    if not may_branch or cover.lower is not None:
        return choose_most_violated(cover, x, y, tol)
    xp = namespace(x)
    quick_choice = _choose_by_quick_formula(cover, x, y, tol)
    is_quick_choice_valid = xp.all(xp.isfinite(quick_choice.violation))
    # `cond` is an if-else that JAX can trace: it runs only one of the two functions.
    choice = cond(
        is_quick_choice_valid,
        lambda: quick_choice,
        lambda: choose_most_violated(cover, x, y, tol),
    )
    return choice._replace(is_cap=choice.k.astype(x.dtype) > upper_bounds_of(cover))


def write_cut(cover: Cover, choice: CutChoice) -> Cut:
    """Return the chosen cut with its coefficients and its right-hand side.

    This is the last step of every separation rule. `choice.rhs` lacks what the lower bounds add:
    `a . lower` in a facet, and `lower` itself in the bound `x >= lower`. Rounding only ever
    weakens the cut.
    """
    xp = namespace(cover.r)
    # r is made to depend on `choice.status`, so that computing s needs no GPU kernel of its own.
    # `cut_coefficients` then gives a and b of the pieces, or of the bound, that k encodes.
    r = xp.where(choice.status == Status.INVALID.value, 1, cover.r)
    s = scaled_terms(cover, r[..., None]).s
    if cover.lower is None:
        a, b = cut_coefficients(s, choice.is_cap, choice.k)
        rhs = choice.rhs
    else:
        lower = xp.where(choice.k > 0, cover.lower, 0)
        a, b = cut_coefficients(s, choice.is_cap, choice.k, lower)
        a = materialized(a)  # the right-hand side must come from the very same numbers
        bound_rhs = choice.rhs + row_sum(xp.where(choice.k == X_LOWER, cover.lower, 0))
        is_facet = choice.status <= Status.VIOLATED.value  # that is, SATISFIED or VIOLATED
        rhs = xp.where(is_facet, facet_rhs(a, lower), bound_rhs)  # a facet has 1 + a . lower
    return Cut(a=a, b=b, rhs=rhs, k=choice.k, violation=choice.violation, status=choice.status)


def lowest_piece_index(u: Array, x: Array, w: Array, lower: Array | None = None) -> Array:
    """Return the index of each term's lowest piece at `x` and `w = s y`, as a float.

    The lowest pieces make up the most violated facet. The index is the least `k` with
    `k (k - lower) w >= x - lower`, clipped to `lower + 1 .. u + 1`. Without lower bounds it is
    `ceil(sqrt(x / w))`.
    """
    xp = namespace(u, x, w)
    limits = precision(x.dtype)
    rise = above_lower(lower, x)
    # A slightly negative y is a solver's noise, so a term with no cap uses |w|. At that index its
    # value is about zero, where a larger index would magnify the noise into a violation.
    ratio = xp.maximum(rise, 0) / xp.maximum(xp.abs(w), limits.tiny)
    if lower is None:
        root = xp.sqrt(ratio)
    else:
        # This is the root of `k (k - lower) = ratio`, in the form that has no cancellation.
        ratio = xp.minimum(ratio, 2 * limits.max_index**2)
        half_lower = 0.5 * lower
        denominator = half_lower + xp.sqrt(half_lower * half_lower + ratio)
        root = lower + ratio / xp.maximum(denominator, limits.tiny)

    # The root need not be exact: the inequality itself decides between the two nearest indices.
    rounded_root = xp.floor(root + 0.5)
    is_next_piece_lower = rise > rounded_root * above_lower(lower, rounded_root) * xp.abs(w)
    k = xp.where(is_next_piece_lower, rounded_root + 1, rounded_root)
    # The limits are lower + 1 and u + 1, or `max_index` in a term with no cap.
    k = xp.minimum(xp.maximum(k, first_index(lower)), last_index(u))
    # A subnormal w counts as zero, as it does on a device that flushes it.
    return xp.where(has_cap(u) & (w < limits.tiny), u + 1, k)


def is_open_term(u: Array, rise: Array, w: Array) -> Array:
    """Return whether each term's pieces decrease with `k` for ever, so that none is lowest.

    That is so if it has no cap, `w = s y` is 0, and `rise = x - lower` is positive. Such a term is
    called open, and takes one large index in common with the other open terms of its row.
    """
    return ~has_cap(u) & (w == 0) & (rise > 0)


def shared_open_index(
    limiting_violation: Array, open_rise: Array, tol: Array
) -> tuple[Array, Array]:
    """Return the common index `t` of a row's open terms, and the row's violation with it.

    At index `t` the open terms take `open_rise / (2t - 1)` off the violation. We choose the least
    `t` for which that is under half of what the limiting violation has beyond `tol`. A satisfied
    row gets the dtype's largest index.

    Args:
        limiting_violation: the violation as `t` tends to infinity, where open terms count as 0.
        open_rise: the sum of `x - lower` over the row's open terms.
        tol: the violation that counts as none.
    """
    xp = namespace(limiting_violation)
    limits = precision(limiting_violation.dtype)
    # XLA regroups the subtraction, so it can be zero even where the violation is above tol.
    margin = xp.maximum(limiting_violation - tol, limits.tiny)
    t = xp.floor(open_rise * reciprocal(margin) + 1.5)
    t = xp.where(limiting_violation > tol, t, limits.max_index)
    t = xp.minimum(t, limits.max_index)
    a, _ = piece_coefficients(s=1, is_cap=False, k=t)
    return t, limiting_violation - open_rise * a


def open_term_index(shared_index: Array, lower: Array | None) -> Array:
    """Return the index of each open term, given the common index of its row's open terms.

    A term's indices start above its lower bound, so the common index moves up by that much. That
    only makes the term's `a` smaller, and the cut more violated.
    """
    if lower is None:
        return shared_index
    xp = namespace(shared_index)
    index: Array = xp.minimum(shared_index + lower, precision(lower.dtype).max_index)
    return index


class _WorstBound(NamedTuple):
    """The bound that the point breaks most in each row.

    Attributes:
        excess: by how much it is broken. That is `inf` in a row with bad data or a bad point.
        term: the position of its term in the row.
        code_or_u: `X_LOWER` or `Y_LOWER`, which are negative, or else the value of the upper bound.
    """

    excess: Array
    term: Array
    code_or_u: Array


def choose_most_violated(cover: Cover, x: Array, y: Array, tol: Array) -> CutChoice:
    """Choose each row's most violated bound if one is violated, and else its most violated facet.

    This is the general formula. It has no branch, and takes bad data and open terms too.
    """
    xp = namespace(x)
    lower = cover.lower
    # This is r at each term, written so that XLA fuses what follows into one GPU kernel.
    r = spread_over_terms(cover.r, upper_bounds_of(cover))
    s, u, is_usable = scaled_terms(cover, r)
    w = s * y
    rise = above_lower(lower, x)
    k = lowest_piece_index(u, x, w, lower)
    is_open = is_open_term(u, rise, w)
    is_cap = k > u
    a, b = piece_coefficients(s, is_cap, k, lower)
    # One array holds all that is decided for each term: a cap's index is negated, and an open term
    # has 0.
    signed_index = xp.where(is_open, 0, xp.where(is_cap, -k, k))
    signed_index = materialized(signed_index.astype("int32"))

    # A term's `excess` is its largest violation of a bound. One pass over each row finds two
    # `sums`, the least `-excess` (`key`), the term that has it (`place`), and `_most_broken_bound`
    # at that term (`carried`), which is a lower bound's negative code or an upper bound's `u`.
    is_valid = is_usable & xp.isfinite(x) & xp.isfinite(y)
    excess = xp.where(is_valid, _excess_over_bounds(u, x, y, lower), math.inf)
    values_unless_open = xp.where(is_open, 0, a * rise + b * y)
    open_rises = xp.where(is_open, rise, 0)
    bound_arguments = (u, x, y) if lower is None else (u, x, y, lower)
    reduced = least_and_sums(
        -excess, [values_unless_open, open_rises], _most_broken_bound, *bound_arguments
    )
    worst_bound = _WorstBound(excess=-reduced.key, term=reduced.place, code_or_u=reduced.carried)
    value_without_open, open_rise = reduced.sums

    # This chooses the open terms' index, and gives the row's violation with it.
    shared_index, violation = shared_open_index(1 - value_without_open, open_rise, tol)
    if lower is None:
        open_index = materialized(shared_index.astype("int32"))[..., None]
    else:
        open_index = materialized(open_term_index(shared_index[..., None], lower))
        open_a, _ = piece_coefficients(s=1, is_cap=False, k=open_index, lower=lower)
        open_value = row_sum(xp.where(is_open, open_a * rise, 0))
        # With a positive lower bound every piece has b > 0, so a huge y can overflow its value.
        violation = xp.maximum(1 - value_without_open - open_value, -precision(x.dtype).huge)
        open_index = open_index.astype("int32")

    facet_index = xp.where(signed_index == 0, open_index, xp.abs(signed_index))
    return _facet_or_bound(facet_index, signed_index < 0, violation, worst_bound, tol)


def _facet_or_bound(
    k: Array, is_cap: Array, violation: Array, bound: _WorstBound, tol: Array
) -> CutChoice:
    """Choose each row's worst bound if it is broken by more than `tol`, and else the facet `k`.

    `is_cap` and `violation` are those of the facet. `bound` has the `excess` by which the worst
    bound is broken, its `term`, and in `code_or_u` the negative code of a lower bound or the value
    of an upper one. A row with bad data has an infinite excess, and gets `0 >= 0`.
    """
    xp = namespace(k)
    is_invalid = bound.excess == math.inf
    is_facet = bound.excess <= tol
    is_bound = ~(is_invalid | is_facet)

    # `last_axis_indices` is 0, 1, ..., n - 1, so this marks the term whose bound is the cut.
    is_term_of_bound = last_axis_indices(k) == xp.where(is_bound, bound.term, -1)[..., None]
    code = xp.where(bound.code_or_u < 0, bound.code_or_u, X_UPPER).astype("int32")
    bound_k = xp.where(is_term_of_bound, code[..., None], 0)
    bound_rhs = xp.where(is_bound & (bound.code_or_u > 0), -bound.code_or_u, 0)  # -x >= -u
    bound_violation = xp.where(is_bound, bound.excess, 0)

    status = xp.where(violation > tol, Status.VIOLATED.value, Status.SATISFIED.value)
    status = xp.where(is_bound, Status.OUT_OF_BOUNDS.value, status)
    status = xp.where(is_invalid, Status.INVALID.value, status)
    return CutChoice(
        k=xp.where(is_facet[..., None], k, bound_k),
        is_cap=is_cap,
        rhs=xp.where(is_facet, 1, bound_rhs),
        violation=xp.where(is_facet, violation, bound_violation),
        status=status.astype("int32"),
    )


def _excess_over_bounds(u: Array, x: Array, y: Array, lower: Array | None) -> Array:
    """Return the largest of `lower - x`, `x - u` and `-y`, which is positive outside the bounds.

    A row in which this exceeds the tolerance gets a bound for its cut. `safe_upper_bound` first
    raises a very large `u` by a few ulps, since conversion to this dtype may have rounded it down.
    """
    xp = namespace(u, x, y)
    x_excess = xp.maximum(-above_lower(lower, x), x - safe_upper_bound(u))
    return xp.maximum(x_excess, -y)


def _most_broken_bound(u: Array, x: Array, y: Array, lower: Array | None = None) -> Array:
    """Return one number that names the bound which each term breaks most.

    It is one number so that the reduction which finds a row's most violated bound can return it
    too. For `x >= lower` and `y >= 0` it is their negative code. For `x <= u` it is `u` itself,
    which the cut needs for its right-hand side. `safe_upper_bound` raises a very large `u` by a few
    ulps, since conversion to this dtype may have rounded it down.
    """
    xp = namespace(x)
    excess = _excess_over_bounds(u, x, y, lower)  # the largest of lower - x, x - u and -y
    is_x_lower = -above_lower(lower, x) == excess
    is_y_lower = -y == excess
    return xp.where(is_x_lower, X_LOWER, xp.where(is_y_lower, Y_LOWER, safe_upper_bound(u)))


def _choose_by_quick_formula(cover: Cover, x: Array, y: Array, tol: Array) -> CutChoice:
    """Choose the most violated facet by a single sum, for a cover with no lower bounds.

    This is the fast path on a CPU. It is enough for an *ordinary* row: one with no bad data, no
    broken bound and no open term. Any other row gets a violation that is not finite, which tells
    the caller to run the slower `choose_most_violated`.
    """
    xp = namespace(x)
    s, u, is_usable = scaled_terms(cover)
    w = s * y
    k = lowest_piece_index(u, x, w)
    is_cap = k > u
    a, b = piece_coefficients(s, is_cap, k)

    term_tol = tol[..., None]
    is_within_bounds = (x >= -term_tol) & (y >= -term_tol) & (x - u <= term_tol)
    has_lowest_piece = has_cap(u) | (w != 0) | (x == 0)
    is_ordinary = is_usable & is_within_bounds & has_lowest_piece
    violation = 1 - row_sum(xp.where(is_ordinary, a * x + b * y, xp.nan))
    return CutChoice(
        k=k.astype("int32"),
        is_cap=is_cap,
        rhs=xp.ones_like(violation),
        violation=violation,
        status=(violation > tol).astype("int32"),  # VIOLATED is 1, and SATISFIED is 0
    )
