"""Find the facet of a covering row's hull that is farthest from a point, exactly or nearly.

A *covering row*, or row, is the constraint `sum_i delta_i x_i y_i >= r`, with positive constants
`delta` and `r`, each `x_i` an integer from `lower_i` to `u_i`, and `y_i >= 0`. With `s = delta / r`
it is `sum_i s_i x_i y_i >= 1`. Each product is a *term*. It has linear functions
`a (x - lower) + b y`, its *pieces*, with the indices `k = lower + 1, ..., u + 1`. The last one,
`s u y`, is its *cap*. A facet takes one piece for each term, and says that their sum is at least 1.
We write `rise = x - lower` and `w = s y`.

Let `V` be that sum at the point to be cut off, and `Q = |a|^2 + |b|^2`. The facet's violation is
`1 - V`, and its *depth*, its distance from the point, is `(1 - V) / sqrt(Q)`. The deepest facet
minimises `V + mu^2 Q` for some penalty *weight* `mu > 0`, and for a given weight each term chooses
its piece alone. So we search over one number for each row. A *probe* finds the best facet for one
weight, and records:

- its *gain* `G = 1 - V - mu^2 Q`. The greatest depth is the maximum of `2 mu sqrt(G)` over `mu`.
- its *aim* `sqrt((1 - V) / (2 Q))`, the weight at which this facet's `2 mu sqrt(G)` is largest.

Two probes narrow the interval between them in two ways. The aim grows with the weight, and the
deepest facet's aim is its own weight, so that weight lies between their aims. And `G` is convex in
`mu^2`, so its chord shows where no facet can beat the best so far. We bisect what is left. The
*rule* "deepest" goes on until nothing is left, and "deep" stops after two probes.
docs/mathematics.md has the proofs.

The public call `separate` runs `deepest_cut` and `deep_cut` on a `Cover`, a batch of rows of one
length. A `Separator`, which cuts off an LP's point in rows of any lengths, runs `deep_indices`.

`TermsAtPoint` holds each term's `s`, `u`, `lower` (None for 0), `rise` and `w`. Its `layout` sums
over each row's terms, and its `spread` broadcasts over them. A `WeightProbe` holds each row's
weight `mu` with its `gain`, `aim` and `depth`. A `CutChoice` is each row's cut before its
coefficients are written: its indices `k`, its `violation` and the row's `status`.
`piece_coefficients(s, is_cap, k, lower)` returns `a` and `b`, or `b / s` if given `s = 1`.

`xp` is NumPy or `jax.numpy`, as the arrays require. `materialized` is the identity, but makes XLA
store a value, so that all its uses see one rounding. `materialized_on_cpu` does so on a CPU alone,
to save recomputing it. `precision(dtype)` has the dtype's limits, such as its least normal number
`tiny` and its largest number `huge`. Its `up(n)` and `down(n)` are the factors `1 + n eps` and
`1 - n eps`, which round by `n` ulps. `reciprocal` is `1 / v` with a known error on any device.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcover.hull.cover import Cover, above_lower, scaled_terms
from jaxcover.hull.facets import last_index, piece_coefficients
from jaxcover.hull.layouts import EqualRows, RowLayout
from jaxcover.hull.precision import newton_steps_for, precision, reciprocal
from jaxcover.hull.separation import (
    Cut,
    CutChoice,
    choose_first_cut,
    lowest_piece_index,
    write_cut,
)
from jaxcover.hull.status import Status
from jaxcover.support.approximate import approximate_exp2, approximate_log2
from jaxcover.support.arrays import last_axis_indices, namespace, while_loop
from jaxcover.support.barrier import materialized, materialized_on_cpu
from jaxcover.support.types import Array

_MAX_STEPS = 400  # only a guard: a batch takes about a dozen
_PROBES_OF_DEEP_RULE = 2
_KEPT_PROBES = 4  # The search drops a probe past these, which can only cost it more steps.
_MAX_LOG2_OF_ROOT = 40  # past the largest index of any dtype


class TermsAtPoint(NamedTuple):
    """The rows and the point for which the deepest facet is sought.

    Attributes:
        s, u, lower: each term's `delta / r`, and the bounds of its `x`. None is a `lower` of 0.
        rise, w: the point, as `x - lower >= 0` and `s y >= 0`.
        layout: how the terms of each row lie in these arrays.
    """

    s: Array
    u: Array
    rise: Array
    w: Array
    lower: Array | None
    layout: RowLayout


class WeightProbe(NamedTuple):
    """A weight for each row, and the gain, aim and depth of the best facet for that weight."""

    mu: Array
    gain: Array
    aim: Array
    depth: Array


_WeightSearch = Callable[[TermsAtPoint, WeightProbe, WeightProbe], Array]
"""A search between two probes, which returns the indices of the facet that it finds."""


def deepest_cut(cover: Cover, x: Array, y: Array, tol: Array, branch: bool = False) -> Cut:
    """Return the deepest facet of each violated row, and the most violated cut of any other.

    A row is violated if the point breaks one of its facets by more than `tol`, but no variable's
    bound. A broken bound is itself the cut. With `branch`, a quick formula for the most violated
    cut is tried first, and the general one runs only if that fails. This saves time on a CPU.
    """
    most_violated = choose_first_cut(cover, x, y, tol, branch)
    # `_deepen` swaps in the facet that the search over the weight finds, if that is deeper, and
    # `write_cut` computes the coefficients.
    return write_cut(cover, _deepen(_search_exactly, cover, x, y, most_violated))


def deep_cut(cover: Cover, x: Array, y: Array, tol: Array, branch: bool = False) -> Cut:
    """Return a nearly deepest facet of each violated row, and the most violated cut of any other.

    A row is violated if the point breaks one of its facets by more than `tol`, but no variable's
    bound. A broken bound is itself the cut. With `branch`, a quick formula for the most violated
    cut is tried first, and the general one runs only if that fails. This saves time on a CPU.
    """
    most_violated = choose_first_cut(cover, x, y, tol, branch)
    # `_deepen` swaps in the facet that the search over the weight finds, if that is deeper, and
    # `write_cut` computes the coefficients.
    return write_cut(cover, _deepen(_search_roughly, cover, x, y, most_violated))


def deep_indices(rule: str, terms: TermsAtPoint, k: Array, is_violated: Array) -> Array:
    """Return the indices of the deepest facet, or for the rule "deep" of a nearly deepest one.

    `k` holds those of the most violated facet, from which the search starts. The result means
    nothing in a row that is not violated.
    """
    # The deepest facet's weight lies between those of these two probes.
    first, last = _end_probes(terms, k)
    # A gain of 0 ends the search at once in the rows that are not violated.
    first = _without_gain_unless(is_violated, first)
    search = _search_exactly if rule == "deepest" else _search_roughly
    return materialized(search(terms, first, last))


def _deepen(
    search: _WeightSearch, cover: Cover, x: Array, y: Array, choice: CutChoice
) -> CutChoice:
    """Replace each violated row's chosen facet by the one that `search` finds, if it is deeper.

    `choice` holds the most violated cuts. `search` is one of the two searches over the weight: it
    takes the terms and two probes that bracket the deepest facet's weight, and returns a facet's
    indices.
    """
    xp = namespace(x)
    is_violated = choice.status == Status.VIOLATED.value
    lower = cover.lower
    rise = above_lower(lower, x)
    layout = EqualRows(x.shape[-1])

    def terms_with(r: Array) -> TermsAtPoint:
        """Return the terms with `s = delta / r`, and with the point raised to its lower bounds."""
        # The third result, whether r, delta and the bounds are in range, is already in the status.
        s, u, _ = scaled_terms(cover, r)
        w = xp.minimum(s * xp.maximum(y, 0), precision(x.dtype).huge)
        return TermsAtPoint(s=s, u=u, rise=xp.maximum(rise, 0), w=w, lower=lower, layout=layout)

    # Both calls of `terms_with` get r in every violated row. Since r is written in two ways, XLA
    # recomputes s where it is used, and launches no GPU kernel just to store it.
    terms = terms_with(xp.where(x < math.inf, cover.r[..., None], 1))
    clipped_x = terms.rise if lower is None else xp.maximum(x, lower)
    # The most violated facet takes each term's piece of least value at the point.
    lowest_k = materialized_on_cpu(lowest_piece_index(terms.u, clipped_x, terms.w, lower))
    first, last = _end_probes(terms, lowest_k)

    terms = terms_with(xp.where(is_violated, cover.r, 1)[..., None])
    first = _without_gain_unless(is_violated, first)
    deep_k = materialized(search(terms, first, last))

    # Both facets are measured at the unclipped point, with the coefficients of the final cut.
    # A row has k <= 0 if its cut is a variable's bound, or its input is NaN or out of range. Its
    # status is then not VIOLATED, so any index will do.
    chosen_k = xp.maximum(choice.k, 1).astype(x.dtype)
    is_cap = deep_k > terms.u
    a, b = piece_coefficients(terms.s, is_cap, deep_k, lower)
    chosen_a, chosen_b = piece_coefficients(terms.s, chosen_k > terms.u, chosen_k, lower)
    # For each row, this is the new facet's V, and then sqrt(Q) of both facets.
    value, deep_norm, chosen_norm = layout.sums_and_norms(
        [a * rise + b * y], [(a, b), (chosen_a, chosen_b)]
    )
    deep_violation = 1 - value
    deep_depth = deep_violation * reciprocal(deep_norm)
    chosen_depth = choice.violation * reciprocal(chosen_norm)
    is_deeper = is_violated & (deep_depth > chosen_depth)
    violation = xp.where(is_deeper, deep_violation, choice.violation)
    violation, is_deeper = materialized((violation, is_deeper))
    return choice._replace(
        k=xp.where(is_deeper[..., None], deep_k.astype("int32"), choice.k),
        is_cap=xp.where(is_deeper[..., None], is_cap, choice.is_cap),
        violation=violation,
    )


def _without_gain_unless(is_violated: Array, first: WeightProbe) -> WeightProbe:
    """Return the first probe, with its gain set to 0 in the rows that are not violated.

    The first probe is the one at the weight 0, whose gain bounds all others. With a gain of 0 no
    weight is worth probing, so those rows do not keep the batch's search running.
    """
    xp = namespace(first.gain)
    return first._replace(gain=xp.where(is_violated, first.gain, 0))


# The search over the weight.


def _end_probes(terms: TermsAtPoint, k: Array) -> tuple[WeightProbe, WeightProbe]:
    """Return two probes between which the deepest facet's weight must lie.

    The first is at the weight 0, where the best facet is the most violated one, with the indices
    `k`. The last has a weight above every facet's aim, since no facet has a larger violation than
    that one, or a smaller norm than a bound that we derive. No facet is sought at the last weight.
    Its gain is set to an upper bound, half the first probe's violation.
    """
    s = terms.s
    rise = terms.rise
    xp = namespace(rise)
    limits = precision(rise.dtype)
    a, b_over_s = piece_coefficients(1.0, k > terms.u, k, terms.lower)
    # No piece has a smaller norm than this. The cap's norm is `s u`, that of piece `k = 1` is 1,
    # and all others have `a^2 + b^2 >= 2 a b >= 4 s / 9`.
    least_piece_norm = xp.minimum(xp.minimum(s * terms.u, 1), xp.sqrt(s) * (2 / 3))
    least_piece_norm = xp.broadcast_to(least_piece_norm, rise.shape)
    # For each row, this gives V of the facet k, the sum of those norms, and the facet's sqrt(Q).
    value, sum_of_least_norms, first_norm = terms.layout.sums_and_norms(
        [a * rise + b_over_s * terms.w, least_piece_norm], [(a, s * b_over_s)]
    )
    # The right-hand side is a few ulps below 1, so that rounding alone is no violation.
    violation = xp.maximum(_reduced_rhs(rise.dtype) - value, 0)
    # By Cauchy-Schwarz, no facet of n terms has a norm below `sum_of_least_norms / sqrt(n)`.
    least_norm = sum_of_least_norms * (1 / terms.layout.root_of_length(rise.dtype))

    inverse_first_norm = xp.where(least_norm > 0, reciprocal(first_norm), 0)
    inverse_least_norm = xp.where(least_norm > 0, reciprocal(least_norm), 0)
    aim_times_norm = xp.sqrt(violation * 0.5)
    zero = xp.zeros_like(violation)
    largest_aim = xp.minimum(aim_times_norm * inverse_least_norm * limits.up(16), limits.huge)
    first = WeightProbe(
        mu=zero,
        gain=violation,
        aim=aim_times_norm * inverse_first_norm,
        depth=violation * inverse_first_norm,
    )
    last = WeightProbe(mu=largest_aim, gain=violation * 0.5, aim=largest_aim, depth=zero)
    return first, last


def _next_weight(left: WeightProbe, right: WeightProbe, depth: Array) -> Array:
    """Return the weight to probe next between two probes, or 0 if no facet there can beat `depth`.

    `depth` is the greatest found so far, and `left` has the smaller weight. The gain is convex in
    `mu^2`, so the chord between the two probes bounds it from above. The result is the geometric
    middle of the weights that lie between both aims, and at which that bound still allows a greater
    depth.
    """
    xp = namespace(depth)
    limits = precision(depth.dtype)
    # With `t = (mu / right.mu)^2`, the chord is `intercept - descent * t`. It is lowered by a few
    # ulps so that rounding alone does not keep the search going.
    inverse_right_mu = reciprocal(right.mu)
    left_t = (left.mu * inverse_right_mu) ** 2
    descent = xp.maximum(left.gain - right.gain, 0) * reciprocal(1 - left_t)
    intercept = left.gain + descent * left_t - 4 * limits.eps

    # `4 mu^2` times the chord exceeds `depth^2` between the two roots of a parabola. They are at
    # `mu^2 = depth^2 / root_factor` and at `t = root_factor / (4 descent)`.
    discriminant = intercept * intercept - descent * (depth * inverse_right_mu) ** 2
    root_factor = 2 * (intercept + xp.sqrt(discriminant))
    low = xp.maximum(xp.maximum(left.mu, left.aim), depth / xp.sqrt(root_factor))
    low = xp.maximum(low, limits.tiny)  # the aim of a facet with a huge norm can flush to 0
    high = right.mu * xp.minimum(xp.sqrt(root_factor / (4 * descent)), 1)
    # The aim grows with the weight only as long as the gain is positive.
    high = xp.where(right.gain > 0, xp.minimum(high, right.aim), high)

    has_roots = (left.gain > 0) & (intercept > 0) & (discriminant > 0)
    is_promising = has_roots & (high > low * limits.up(16))
    return xp.where(is_promising, xp.sqrt(low) * xp.sqrt(high), 0)


def _search_roughly(terms: TermsAtPoint, left: WeightProbe, right: WeightProbe) -> Array:
    """Return indices near the deepest facet's: bisect a few times, and take the best probe's aim.

    This is the rule "deep", whose cost is fixed. `left` and `right` bracket the deepest facet's
    weight. The best facet at a probe's aim is at least as deep as the probe's own. For a given
    weight, each term's best index is near the root of a quartic in `k`. The depth hardly changes
    near the best indices, so the probes only estimate that root, and the result refines it by one
    Newton step.
    """
    best = left
    for _ in range(_PROBES_OF_DEEP_RULE):
        # This is 0 where no facet between the two probes can beat the best so far.
        mu = _next_weight(left, right, best.depth)
        is_promising = mu > 0
        probe = _probe_at(terms, mu, newton_steps=0)
        best = _select_probe(is_promising & (probe.depth > best.depth), probe, best)
        # The search goes on in the half that holds the probe's aim.
        aims_higher = probe.aim > probe.mu
        left = _select_probe(aims_higher & is_promising, probe, left)
        right = _select_probe(aims_higher, right, probe)
    return _indices_at_weight(terms, materialized_on_cpu(best.aim), newton_steps=1)


class _WeightSearchState(NamedTuple):
    """The state of the exact search in each row.

    Attributes:
        probes: `(..., _KEPT_PROBES)`, by rising weight. No deeper facet lies outside the first and
            the last.
        mu: the weight to try next, which lies between the first two probes.
        is_running: whether any interval may still hold a deeper facet.
        best: the probe of the deepest facet so far.
        steps: how many steps the whole batch has taken.
    """

    probes: WeightProbe
    mu: Array
    is_running: Array
    best: WeightProbe
    steps: Array


def _search_exactly(terms: TermsAtPoint, first: WeightProbe, last: WeightProbe) -> Array:
    """Return the deepest facet's indices, by branch and bound on the weights between two probes.

    This is the rule "deepest". Each row keeps a list of a fixed number of probes, by rising weight,
    and always bisects the leftmost interval between them that may still hold a deeper facet.
    `first` is the probe at the weight 0, that of the most violated facet. `last` is not evaluated
    and has no facet: it holds a weight above every facet's aim, and an upper bound on the gain
    there.

    A probe does not keep its indices, so they are chosen again at the best probe's aim. The best
    facet for that weight is at least as deep as the probe's own. After `_MAX_STEPS` steps the
    search stops silently, and returns a facet that is valid but may not be the deepest.
    """
    xp = namespace(terms.rise)
    # So many steps of Newton's method make each term's best index for a weight exact.
    newton_steps = newton_steps_for(terms.rise.dtype)

    def is_unfinished(state: _WeightSearchState) -> Array:
        return xp.any(state.is_running) & (state.steps < _MAX_STEPS)

    def step(state: _WeightSearchState) -> _WeightSearchState:
        return _bisect_first_interval(terms, state, newton_steps)

    def stack_ends(of_first: Array, of_last: Array) -> Array:
        """Start one field of the list of probes. Copies of the last probe pad it to length."""
        copies = [of_last] * (_KEPT_PROBES - 1)
        return xp.stack([of_first, *copies], axis=-1)

    probes = _map_probes(stack_ends, first, last)
    # This is the first weight to probe, or 0 if no facet can be deeper than the first probe's.
    mu = _next_weight(first, last, first.depth)
    start = _WeightSearchState(
        probes=probes, mu=mu, is_running=mu > 0, best=first, steps=xp.zeros((), "int32")
    )
    # The state has the list, the next weight, the deepest probe so far, and a count of steps.
    end = while_loop(is_unfinished, step, start)
    return _indices_at_weight(terms, materialized_on_cpu(end.best.aim), newton_steps)


def _bisect_first_interval(
    terms: TermsAtPoint, state: _WeightSearchState, newton_steps: int
) -> _WeightSearchState:
    """Take one step of the exact search: probe at the state's weight, and choose the next one.

    The state holds each row's list of `probes` by rising weight, the weight `mu` to try, the `best`
    probe so far, and whether the row `is_running`, that is, still searching. `newton_steps` is how
    often a probe refines each term's index by Newton's method. The new probe splits the first
    interval of the state's list. The probes before the first interval that may still hold a deeper
    facet are then dropped.
    """
    xp = namespace(terms.rise)
    probe = _probe_at(terms, state.mu, newton_steps)
    is_better = state.is_running & (probe.depth > state.best.depth)
    best = _select_probe(is_better, probe, state.best)

    def insert_second(listed: Array, new: Array) -> Array:
        return xp.concatenate([listed[..., :1], new[..., None], listed[..., 1:]], axis=-1)

    probes = _map_probes(insert_second, state.probes, probe)
    left_ends = _map_probes(lambda field: field[..., :-1], probes)
    right_ends = _map_probes(lambda field: field[..., 1:], probes)
    # Each interval gets its next weight, or 0 if it can hold no deeper facet.
    next_weights = _next_weight(left_ends, right_ends, best.depth[..., None])
    # These are positions: of the first interval with such a weight, and of the probes that stay in
    # the list, whose length is fixed.
    first_interval, kept = _probes_to_keep(is_promising=next_weights > 0)
    mu = xp.take_along_axis(next_weights, first_interval, axis=-1)[..., 0]
    return _WeightSearchState(
        probes=_map_probes(lambda field: xp.take_along_axis(field, kept, axis=-1), probes),
        mu=mu,
        is_running=state.is_running & (mu > 0),
        best=best,
        steps=state.steps + 1,
    )


def _probes_to_keep(is_promising: Array) -> tuple[Array, Array]:
    """Return the first interval that may hold a deeper facet, and the probes to keep from there.

    `is_promising` has a flag for each interval between neighbouring probes, and both results are
    positions. JAX needs fixed shapes, so the search keeps only `_KEPT_PROBES` probes for each row,
    and has just added one more. If the last interval is promising, the last probe must stay, so the
    one before it is dropped where necessary, and two intervals merge.
    """
    xp = namespace(is_promising)
    new_positions = last_axis_indices(is_promising)  # 0, 1, ... for the probes that are kept
    first_interval = xp.argmax(is_promising, axis=-1, keepdims=True).astype("int32")
    last_probe = _KEPT_PROBES
    takes_last_probe = is_promising[..., -1:] & (new_positions == _KEPT_PROBES - 1)
    consecutive = xp.minimum(first_interval + new_positions, last_probe)
    return first_interval, xp.where(takes_last_probe, last_probe, consecutive)


def _map_probes(function: Callable[..., Array], *probes: WeightProbe) -> WeightProbe:
    """Return the probe in which each field is `function` of that field of the given probes.

    It lets the search stack, slice or choose whole probes as if each were one array.
    """
    return WeightProbe(
        mu=function(*[probe.mu for probe in probes]),
        gain=function(*[probe.gain for probe in probes]),
        aim=function(*[probe.aim for probe in probes]),
        depth=function(*[probe.depth for probe in probes]),
    )


def _select_probe(condition: Array, if_true: WeightProbe, if_false: WeightProbe) -> WeightProbe:
    """Choose between two probes in each row.

    All rows of a batch run the same array operations, so this takes the place of an `if`.
    """
    xp = namespace(condition)
    return _map_probes(lambda one, other: xp.where(condition, one, other), if_true, if_false)


# The best facet for one weight.


def _reduced_rhs(dtype: np.dtype) -> float:
    """Return the right-hand side, just below 1, against which the search measures violations.

    At exactly 1, rounding alone could make a facet with a very small norm seem the deepest.
    """
    return precision(dtype).down(4)


def _probe_at(terms: TermsAtPoint, mu: Array, newton_steps: int) -> WeightProbe:
    """Find each row's facet of least `V + mu^2 Q`, and return its gain, aim and depth.

    `newton_steps` is how often each term's index is refined by Newton's method. With too few for
    the dtype, the facet is only near the best one.
    """
    xp = namespace(mu)
    limits = precision(mu.dtype)
    mu = materialized_on_cpu(mu)
    k = materialized_on_cpu(_indices_at_weight(terms, mu, newton_steps))
    term_mu = terms.layout.spread(mu)
    a, b_over_s = piece_coefficients(1.0, k > terms.u, k, terms.lower)
    values = a * terms.rise + b_over_s * terms.w
    squares = (term_mu * a) ** 2 + (term_mu * (terms.s * b_over_s)) ** 2
    value, penalty = terms.layout.two_sums(values, squares)  # V, and mu^2 Q
    # The right-hand side is a few ulps below 1, so that rounding alone is no violation.
    violation = _reduced_rhs(mu.dtype) - value

    # Each square may have been flushed to zero, and a facet must never seem deeper than it is.
    # `length` is the number of terms in a row.
    flush_allowance = 2 * xp.asarray(terms.layout.length, mu.dtype) * limits.tiny
    inverse_norm = mu * reciprocal(xp.sqrt(penalty + flush_allowance))
    aim = xp.sqrt(xp.maximum(violation, 0) * 0.5) * inverse_norm
    return WeightProbe(mu=mu, gain=violation - penalty, aim=aim, depth=violation * inverse_norm)


def _indices_at_weight(terms: TermsAtPoint, mu: Array, newton_steps: int) -> Array:
    """Return the index of each term's piece of least `a rise + b y + mu^2 (a^2 + b^2)`.

    Together these indices are the best facet for the weight `mu`. Without lower bounds each is
    within one of the positive root of `t s^2 k^4 + s y k^3 - x k - t`, where `t = mu^2`. Newton's
    method comes near that root, and one comparison of two neighbouring pieces decides the index.
    With too few `newton_steps` for the dtype, the result is only near the best index. With lower
    bounds it is found by bisection, and is always exact.
    """
    xp = namespace(mu)
    # This is u + 1, unless u is past a limit on indices that depends on the dtype.
    last = last_index(terms.u)
    mu = terms.layout.spread(mu, terms.u)  # the second argument only helps XLA to fuse kernels
    # A coefficient of the quartic above this limit outweighs the others, so clipping it leaves the
    # index as it is. Then nothing below overflows.
    clip_limit = math.sqrt(precision(mu.dtype).huge)
    x = xp.minimum(terms.rise, clip_limit)  # with no lower bound, rise is x
    sy = xp.minimum(terms.w, clip_limit)
    t = xp.minimum(mu * mu, clip_limit)
    t_s_squared = xp.minimum((mu * terms.s) ** 2, clip_limit)
    if terms.lower is not None:
        return _indices_by_bisection(terms._replace(rise=x, w=sy), t, t_s_squared)

    k = xp.clip(_approximate_root(terms, mu), 1, last)
    for _ in range(newton_steps):
        k = _newton_step(k, x, sy, t, t_s_squared, last)
    k = xp.minimum(xp.floor(k + 0.5), terms.u)
    is_next_better = _is_next_index_better(k, terms.u, x, sy, t, t_s_squared)
    return xp.clip(xp.where(is_next_better, k + 1, k), 1, last)


def _newton_step(k: Array, x: Array, w: Array, t: Array, t_s_squared: Array, last: Array) -> Array:
    """Return Newton's next guess, from 1 to `last`, at the root of `t s^2 k^4 + w k^3 - x k - t`.

    With `t = mu^2`, that root is near the term's best index for the weight `mu`. `w` is `s y`,
    `t_s_squared` is `t s^2`, and `last` is the term's largest index.
    """
    xp = namespace(k)
    quartic_over_k = t_s_squared * k * k * k
    cubic_over_k = w * k * k
    slope = 4 * quartic_over_k + 3 * cubic_over_k - x
    next_k = xp.clip(((3 * quartic_over_k + 2 * cubic_over_k) * k + t) / slope, 1, last)
    # The slope fails to be positive only where the root lies past the last index.
    return xp.where(slope > 0, next_k, last)


def _is_next_index_better(
    k: Array, u: Array, x: Array, w: Array, t: Array, t_s_squared: Array
) -> Array:
    """Return whether piece `k + 1` has a smaller `a x + b y + t (a^2 + b^2)` than piece `k`.

    This decides the best index once Newton's method has come within one of it. Here `t = mu^2`,
    `w = s y`, and `t_s_squared` is `t s^2`. For a term with no lower bound, the answer is yes if

        x - k^2 w + t (1 - s^2 k^2 growth) numerator / denominator > 0.

    `growth`, `numerator` and `denominator` are the polynomials in `k` that come of subtracting the
    two pieces, and differ where `k + 1` is the cap. The test is cleared of the fraction.
    """
    xp = namespace(k)
    square = k * k
    is_next_cap = k == u
    numerator = xp.where(is_next_cap, 1, 4 * k)
    denominator = xp.where(is_next_cap, 2 * k - 1, 4 * square - 1)
    growth = xp.where(is_next_cap, 3 * square - 2 * k, square - 0.5)
    value_saved = (x - square * w) * denominator
    return value_saved + (t - t_s_squared * square * growth) * numerator > 0


def _approximate_root(terms: TermsAtPoint, mu: Array) -> Array:
    """Return a start for Newton's method on `t s^2 k^4 + w k^3 = x k + t`, where `t = mu^2`.

    Its root is near the term's best index for the weight `mu`. Here `x` is `terms.rise`, and `w` is
    `s y`. The start is the `k` at which the larger monomial on the left equals the larger one on
    the right. In logarithms each such crossing is a linear equation, and rough logarithms will do.
    """
    xp = namespace(mu)
    log_s = approximate_log2(terms.s)
    log_x = approximate_log2(terms.rise)
    log_w = approximate_log2(terms.w)
    log_mu = approximate_log2(mu)
    # In each minimum, the first crossing is that of the quartic, and the second that of the cubic.
    crossing_with_x_k = xp.minimum((log_x - 2 * (log_mu + log_s)) * (1 / 3), (log_x - log_w) * 0.5)
    crossing_with_t = xp.minimum(log_s * -0.5, (2 * log_mu - log_w) * (1 / 3))
    log_root = xp.maximum(crossing_with_x_k, crossing_with_t)
    # The clip keeps the start at least 1, and finite. No piece has an index beyond its upper end.
    return approximate_exp2(xp.clip(log_root, 0, _MAX_LOG2_OF_ROOT))


def _indices_by_bisection(terms: TermsAtPoint, t: Array, t_s_squared: Array) -> Array:
    """Return each term's best index for the weight `sqrt(t)`, where there are lower bounds.

    The best index has the least `a rise + b y + t (a^2 + b^2)`, and `t_s_squared` is `t s^2`. It is
    the first index which the next one does not beat. With `w = s y`, index `k + 1` beats `k` if

        rise + t (a_k + a_(k+1)) > k (k - lower) (w + t s (b_k + b_(k+1))).

    The left side falls with `k` and the right side grows, so bisection finds where that ends.
    """
    xp = namespace(t)
    lower = terms.lower
    assert lower is not None

    def is_unfinished(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        return xp.any(low < high)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        """Test the middle index of each term's bracket, and keep the half with the best index."""
        low, high = bracket
        k = low + xp.floor(0.5 * (high - low))
        is_next_cap = k == terms.u
        # Both sides are multiplied by the common denominator of the two pieces' coefficients. Piece
        # k has a = 1 / inverse_a, and b = s k (k - 1) a.
        inverse_a = 2 * k - 1 - lower
        denominator = xp.where(is_next_cap, inverse_a, inverse_a * (inverse_a + 2))
        a_sum = xp.where(is_next_cap, 1, 2 * inverse_a + 2)
        b_sum_over_s = k * xp.where(is_next_cap, k - 1 + inverse_a, 2 * (k * (inverse_a + 1) - 1))
        left_side = terms.rise * denominator + t * a_sum
        right_side = k * (k - lower) * (terms.w * denominator + t_s_squared * b_sum_over_s)
        is_next_better = (left_side > right_side) & (low < high)
        return xp.where(is_next_better, k + 1, low), xp.where(is_next_better, high, k)

    # `last_index` is u + 1, unless u is past a limit on indices that depends on the dtype. Under
    # JAX, `lower` and `u` may be invalid without raising an error. So the bracket's ends are made
    # ordered integers, with which the loop must stop.
    last = xp.maximum(last_index(terms.u), 1)
    first = xp.clip(lower + 1, 1, last)
    low, high, *_ = xp.broadcast_arrays(xp.floor(first), xp.floor(last), terms.rise, terms.w, t)
    best, _ = while_loop(is_unfinished, halve, (low, high))
    return best
