"""The facet farthest from a point, by a search over the weight `mu` of tradeoff.py.

Two probes narrow the stretch between them in two ways. A facet's aim grows with `mu`, and the
deepest facet's aim is its own weight, so that lies between their aims. And `G` is convex in
`mu^2`, so its chord shows where no facet can beat the best so far. We halve what is left.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxcover.hull.cover import Cover, term_data
from jaxcover.hull.division import reciprocal
from jaxcover.hull.facets import coefficients, norm
from jaxcover.hull.precision import precision
from jaxcover.hull.separation import Choice, Cut, best_index, most_violated, written_out
from jaxcover.hull.status import Status
from jaxcover.hull.tradeoff import Probe, Terms, index_at, probe, side
from jaxcover.support.arrays import namespace, row_sum, while_loop
from jaxcover.support.types import Array

_MAX_STEPS = 400  # a guard: a batch takes about a dozen
_KEPT = 4  # probes. One more is forgotten, which can cost steps but not the answer


def deepest_cut(cover: Cover, x: Array, y: Array, tol: Array) -> Cut:
    """The rule "deepest"."""
    return written_out(cover, _deepened(_search, cover, x, y, most_violated(cover, x, y, tol)))


def _deepened(
    search: Callable[[Terms], Array], cover: Cover, x: Array, y: Array, choice: Choice
) -> Choice:
    """In the `VIOLATED` rows, take the facet at the weight that `search` finds, if it is deeper."""
    xp = namespace(x)
    s, u, _ = term_data(cover)
    violated = choice.status == Status.VIOLATED.value
    # Other rows become one with a single facet, so that they never hold up the search.
    live = violated[..., None] & (choice.k > 0)
    s, u = xp.where(live, s, 1), xp.where(live, u, 0)
    inside_x, inside_y = (xp.where(live, xp.maximum(v, 0), 0) for v in (x, y))
    terms = Terms(s, u, inside_x, xp.minimum(s * inside_y, precision(x.dtype).huge))
    best = index_at(terms, search(terms))

    def measure(k: Array) -> tuple[Array, Array]:
        a, b = coefficients(s, u, k)
        violation = 1 - row_sum(a * x + b * y)
        return violation, violation * reciprocal(norm(a, b))

    violation, depth = measure(best)
    deeper = violated & (depth > measure(xp.maximum(choice.k, 1).astype(x.dtype))[1])
    return choice._replace(
        k=xp.where(deeper[..., None], best.astype("int32"), choice.k),
        violation=xp.where(deeper, violation, choice.violation),
    )


def _ends(terms: Terms) -> tuple[Probe, Probe]:
    """The probe at weight 0, and a hopeful one at a weight that no facet's aim exceeds."""
    s, u, x, w = terms
    xp, limits = namespace(x), precision(x.dtype)
    a, b_over_s = coefficients(1.0, u, best_index(u, x, w))
    most = xp.maximum(side(x.dtype) - row_sum(a * x + b_over_s * w), 0)
    # No piece is shorter than this: q is 1 at k = 1, and q >= 2 a b >= 4 s / 9 up to the cap.
    shortest = xp.minimum(xp.minimum(s * u, 1), xp.sqrt(s) * (2 / 3))
    least = row_sum(shortest) * (1 / math.sqrt(x.shape[-1]))
    lengths = norm(a, s * b_over_s), least
    per_longest, per_least = (xp.where(least > 0, reciprocal(v), 0) for v in lengths)
    root, zero = xp.sqrt(most * 0.5), xp.zeros_like(most)
    last = xp.minimum(root * per_least * limits.up(16), limits.huge)
    return Probe(zero, most, root * per_longest, most * per_longest), Probe(
        last, most * 0.5, last, zero
    )


def _stretch(left: Probe, right: Probe, depth: Array) -> tuple[Array, Array]:
    """The middle of the weights between two probes where a facet could beat `depth`, and whether
    there are any."""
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
    high = right.mu * xp.minimum(xp.sqrt(reach / (4 * fall)), 1)
    high = xp.where(right.gain > 0, xp.minimum(high, right.aim), high)
    hopeful = (left.gain > 0) & (start > 0) & (spread > 0) & (high > low * (1 + 16 * eps))
    return xp.where(hopeful, xp.sqrt(low) * xp.sqrt(high), 1), hopeful


class _Search(NamedTuple):
    probes: tuple[
        Probe, ...
    ]  # by rising weight; nothing deeper lies before the first or past the last
    mu: Array  # to try next, between the first two
    going: Array
    best: Probe
    steps: Array


def _search(terms: Terms) -> Array:
    """The weight at which the deepest facet has the least `V + mu^2 Q`."""
    xp = namespace(terms.x)

    def step(at: _Search) -> _Search:
        new = probe(terms, at.mu)
        best = _either(at.going & (new.depth > at.best.depth), new, at.best)
        probes = [at.probes[0], new, *at.probes[1:]]
        stretches = [_stretch(*pair, best.depth) for pair in itertools.pairwise(probes)]
        # Go on from the first hopeful stretch. If that keeps all probes, give up one near the end.
        kept = (*probes[:-2], _either(stretches[-1][1], probes[-1], probes[-2]))
        mu, going = stretches[0]
        for first in range(1, _KEPT):
            rest = [*probes[first:], *[probes[-1]] * (first - 1)]
            kept = tuple(map(functools.partial(_either, going), kept, rest))
            mu, going = xp.where(going, mu, stretches[first][0]), going | stretches[first][1]
        return _Search(kept, mu, going & at.going, best, at.steps + 1)

    first, last = _ends(terms)
    probes = (first, *[last] * (_KEPT - 1))
    start = _Search(probes, *_stretch(first, last, first.depth), first, xp.zeros((), "int32"))
    return while_loop(lambda at: xp.any(at.going) & (at.steps < _MAX_STEPS), step, start).best.aim


def _either(test: Array, if_true: Probe, if_false: Probe) -> Probe:
    return Probe(*map(functools.partial(namespace(test).where, test), if_true, if_false))
