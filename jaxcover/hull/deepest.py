"""The facet farthest from a point, by a search over the weight `mu` of tradeoff.py.

Two probes narrow the stretch between them in two ways. A facet's aim grows with `mu`, and the
deepest facet's aim is its own weight, so that lies between their aims. And `G` is convex in
`mu^2`, so its chord shows where no facet can beat the best so far. We halve what is left.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxcover.hull.cover import Cover, above, term_data
from jaxcover.hull.division import reciprocal
from jaxcover.hull.facets import coefficients
from jaxcover.hull.layouts import EqualRows
from jaxcover.hull.lengths import sums_and_lengths
from jaxcover.hull.precision import precision
from jaxcover.hull.separation import Choice, Cut, best_index, first_choice, written_out
from jaxcover.hull.status import Status
from jaxcover.hull.tradeoff import Probe, Terms, exact_steps, index_at, probe, side
from jaxcover.support.arrays import namespace, places, while_loop
from jaxcover.support.barrier import kept_on_cpu, materialized
from jaxcover.support.types import Array

_MAX_STEPS = 400  # a guard: a batch takes about a dozen
_GUESSES = 2  # probes of the rule "deep"
_KEPT = 4  # probes. One more is forgotten, which can cost steps but not the answer


def deepest_cut(cover: Cover, x: Array, y: Array, tol: Array, branch: bool = False) -> Cut:
    """The rule "deepest"."""
    first = first_choice(cover, x, y, tol, branch)
    return written_out(cover, _deepened(_search, cover, x, y, first))


def deep_cut(cover: Cover, x: Array, y: Array, tol: Array, branch: bool = False) -> Cut:
    """The rule "deep"."""
    first = first_choice(cover, x, y, tol, branch)
    return written_out(cover, _deepened(_guess, cover, x, y, first))


def deep_indices(rule: str, terms: Terms, k: Array, is_violated: Array) -> Array:
    """Return the indices that a deep rule proposes, given those of the most violated facet.

    They mean nothing in a row that is not violated.
    """
    left, right = _ends(terms, k)
    left = left._replace(gain=namespace(k).where(is_violated, left.gain, 0))
    search = _search if rule == "deepest" else _guess
    return materialized(search(terms, left, right))


def _deepened(
    search: Callable[[Terms, Probe, Probe], Array], cover: Cover, x: Array, y: Array, choice: Choice
) -> Choice:
    """In the `VIOLATED` rows, take the facet that `search` finds, if it is deeper."""
    xp, violated = namespace(x), choice.status == Status.VIOLATED.value
    lower = cover.lower
    rise = above(lower, x)

    def terms_with(r: Array) -> Terms:
        s, u, _ = term_data(cover, r)
        w = xp.minimum(s * xp.maximum(y, 0), precision(x.dtype).huge)
        return Terms(s, u, xp.maximum(rise, 0), w, lower, EqualRows(x.shape[-1]))

    # Both stand for r. Written in a new way each time, s costs a GPU no kernel of its own.
    terms = terms_with(xp.where(x < math.inf, cover.r[..., None], 1))
    inside = terms.rise if lower is None else xp.maximum(x, lower)
    left, right = _ends(terms, kept_on_cpu(best_index(terms.u, inside, terms.w, lower)))
    terms = s, u, *_ = terms_with(xp.where(violated, cover.r, 1)[..., None])
    left = left._replace(gain=xp.where(violated, left.gain, 0))  # no other row holds up the search
    best = materialized(search(terms, left, right))

    first = xp.maximum(choice.k, 1).astype(x.dtype)
    (a, b), before = (coefficients(s, k > u, k, lower) for k in (best, first))
    value, length, first_length = sums_and_lengths([a * rise + b * y], [(a, b), before])
    depth = (1 - value) * reciprocal(length)
    deeper = violated & (depth > choice.violation * reciprocal(first_length))
    violation, deeper = materialized((xp.where(deeper, 1 - value, choice.violation), deeper))
    return choice._replace(
        k=xp.where(deeper[..., None], best.astype("int32"), choice.k),
        cap=xp.where(deeper[..., None], best > u, choice.cap),
        violation=violation,
    )


def _ends(terms: Terms, k: Array) -> tuple[Probe, Probe]:
    """The probe at weight 0, which has the indices `k`, and a hopeful one past every aim."""
    s, u, rise, w, lower, layout = terms
    xp, limits = namespace(rise), precision(rise.dtype)
    a, b_over_s = coefficients(1.0, k > u, k, lower)
    # No piece is shorter than this: q is 1 at k = 1, and q >= 2 a b >= 4 s / 9 up to the cap.
    shortest = xp.broadcast_to(xp.minimum(xp.minimum(s * u, 1), xp.sqrt(s) * (2 / 3)), rise.shape)
    value, total, longest = layout.sums_and_lengths(
        [a * rise + b_over_s * w, shortest], [(a, s * b_over_s)]
    )
    most = xp.maximum(side(rise.dtype) - value, 0)
    least = total * (1 / layout.root_of_length(rise.dtype))
    per_longest, per_least = (xp.where(least > 0, reciprocal(v), 0) for v in (longest, least))
    root, zero = xp.sqrt(most * 0.5), xp.zeros_like(most)
    last = xp.minimum(root * per_least * limits.up(16), limits.huge)
    return Probe(zero, most, root * per_longest, most * per_longest), Probe(
        last, most * 0.5, last, zero
    )


def _middle(left: Probe, right: Probe, depth: Array) -> Array:
    """The middle of the weights between two probes at which a facet could beat `depth`, or 0."""
    xp, eps = namespace(depth), precision(depth.dtype).eps
    # The chord is `start - fall * t`, in units of the right end's `t = mu^2`.
    per_right = reciprocal(right.mu)
    ratio = (left.mu * per_right) ** 2
    fall = xp.maximum(left.gain - right.gain, 0) * reciprocal(1 - ratio)
    start = left.gain + fall * ratio - 4 * eps
    # `4 t` times the chord exceeds the squared depth between the roots of a parabola.
    spread = start * start - fall * (depth * per_right) ** 2
    reach = 2 * (start + xp.sqrt(spread))
    low = xp.maximum(xp.maximum(left.mu, left.aim), depth / xp.sqrt(reach))
    low = xp.maximum(low, precision(depth.dtype).tiny)  # a very long facet's aim can flush to 0
    high = right.mu * xp.minimum(xp.sqrt(reach / (4 * fall)), 1)
    high = xp.where(right.gain > 0, xp.minimum(high, right.aim), high)
    hopeful = (left.gain > 0) & (start > 0) & (spread > 0) & (high > low * (1 + 16 * eps))
    return xp.where(hopeful, xp.sqrt(low) * xp.sqrt(high), 0)


def _guess(terms: Terms, left: Probe, right: Probe) -> Array:
    """Indices near the deepest facet's: halve the stretch a few times, and take the best aim.

    Depth hardly changes near the best indices, so rough ones do as well here as exact ones.
    """
    best = left
    for _ in range(_GUESSES):
        mu = _middle(left, right, best.depth)
        new = probe(terms, mu, steps=0)
        best = _either((mu > 0) & (new.depth > best.depth), new, best)
        rising = new.aim > new.mu
        left, right = _either(rising & (mu > 0), new, left), _either(rising, right, new)
    return index_at(terms, kept_on_cpu(best.aim), steps=1)


class _Search(NamedTuple):
    probes: (
        Probe  # `(..., _KEPT)`, by rising weight. Nothing deeper lies outside the first and last
    )
    mu: Array  # to try next, between the first two
    going: Array
    best: Probe
    steps: Array


def _search(terms: Terms, first: Probe, last: Probe) -> Array:
    """The deepest facet's indices."""
    xp, exact = namespace(terms.rise), exact_steps(terms.rise.dtype)

    def step(at: _Search) -> _Search:
        new = probe(terms, at.mu, exact)
        best = _either(at.going & (new.depth > at.best.depth), new, at.best)
        pairs = zip(at.probes, new, strict=True)
        probes = [
            xp.concatenate([old[..., :1], one[..., None], old[..., 1:]], -1) for old, one in pairs
        ]
        left, right = (
            Probe(*(v[..., span] for v in probes)) for span in (slice(-1), slice(1, None))
        )
        middles = _middle(left, right, best.depth[..., None])
        first, kept = _worth_keeping(middles > 0)
        mu = xp.take_along_axis(middles, first, axis=-1)[..., 0]
        remaining = Probe(*(xp.take_along_axis(v, kept, axis=-1) for v in probes))
        return _Search(remaining, mu, at.going & (mu > 0), best, at.steps + 1)

    ends = zip(first, last, strict=True)
    probes = Probe(*(xp.stack([one, *[other] * (_KEPT - 1)], axis=-1) for one, other in ends))
    mu = _middle(first, last, first.depth)
    start = _Search(probes, mu, mu > 0, first, xp.zeros((), "int32"))
    end = while_loop(lambda at: xp.any(at.going) & (at.steps < _MAX_STEPS), step, start)
    return index_at(terms, kept_on_cpu(end.best.aim), exact)


def _worth_keeping(hopeful: Array) -> tuple[Array, Array]:
    """The first hopeful stretch, and the places of the probes to go on with from there.

    If that is all of them, one too many, the last two give way to the one that is still needed.
    """
    xp, order = namespace(hopeful), places(hopeful)
    first = xp.argmax(hopeful, axis=-1, keepdims=True).astype("int32")
    needs_end = hopeful[..., -1:] & (order == _KEPT - 1)
    return first, xp.where(needs_end, _KEPT, xp.minimum(first + order, _KEPT))


def _either(test: Array, if_true: Probe, if_false: Probe) -> Probe:
    return Probe(*map(functools.partial(namespace(test).where, test), if_true, if_false))
