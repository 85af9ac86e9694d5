"""Facets that trade violation for shortness. The proofs are in docs/mathematics.md.

With `V = a . (x - lower) + b . y` and `Q = |a|^2 + |b|^2`, a facet's depth is `(1 - V) / sqrt(Q)`.
The deepest has the least `V + mu^2 Q` for some weight `mu`, and for each weight the terms choose
alone.
"""

import math
from typing import NamedTuple

from jaxcover.hull.division import reciprocal
from jaxcover.hull.facets import coefficients, last_index
from jaxcover.hull.layouts import Layout
from jaxcover.hull.precision import precision
from jaxcover.support.approximate import approximate_exp2, approximate_log2
from jaxcover.support.arrays import namespace, while_loop
from jaxcover.support.barrier import kept_on_cpu
from jaxcover.support.types import Array


class Terms(NamedTuple):
    """Each term's `s = delta / r` and bounds, and the point as `rise = x - lower` and `w = s y`."""

    s: Array
    u: Array
    rise: Array
    w: Array
    lower: Array | None
    layout: Layout


class Probe(NamedTuple):
    """What the facet of least `V + mu^2 Q` shows, for each row.

    Attributes:
        gain: `G = 1 - V - mu^2 Q`. The greatest depth is the maximum of `2 mu sqrt(G)`.
        aim: the weight that suits this facet best, `sqrt((1 - V) / (2 Q))`.
    """

    mu: Array
    gain: Array
    aim: Array
    depth: Array


def side(dtype: object) -> float:
    """The right side that facets are measured against. At 1, rounding alone could make a very
    short facet the deepest."""
    return 1 - 4 * precision(dtype).eps


def exact_steps(dtype: object) -> int:
    """How many of Newton's steps make `index_at` exact. Each squares an error of 0.25 at first."""
    return 3 if precision(dtype).eps > 1e-10 else 4


def probe(terms: Terms, mu: Array, steps: int) -> Probe:
    xp, limits = namespace(mu), precision(mu.dtype)
    mu = kept_on_cpu(mu)
    k, weight = kept_on_cpu(index_at(terms, mu, steps)), terms.layout.spread(mu)
    a, b_over_s = coefficients(1.0, k > terms.u, k, terms.lower)
    values = a * terms.rise + b_over_s * terms.w
    squares = (weight * a) ** 2 + (weight * (terms.s * b_over_s)) ** 2
    value, squares = terms.layout.two_sums(values, squares)
    violation = side(mu.dtype) - value
    # Each square may have been flushed to zero, and a facet must never seem deeper than it is.
    lost = 2 * xp.asarray(terms.layout.length, mu.dtype) * limits.tiny
    per_length = mu * reciprocal(xp.sqrt(squares + lost))
    aim = xp.sqrt(xp.maximum(violation, 0) * 0.5) * per_length
    return Probe(mu, violation - squares, aim, violation * per_length)


def index_at(terms: Terms, mu: Array, steps: int) -> Array:
    """Each term's index of least `v + mu^2 q`, or after fewer than `exact_steps`, one near it.

    Without lower bounds it is within one of the positive root of `t s^2 k^4 + w k^3 - x k - t`,
    with `t = mu^2`. Newton's method comes near that root, and one test in products settles the
    index. With lower bounds it is found by bisection, and is exact for any `steps`.
    """
    xp, limits = namespace(mu), precision(mu.dtype)
    u, last, mu = terms.u, last_index(terms.u), terms.layout.spread(mu, terms.u)
    # A number past this decides the index alone. Held there, nothing below overflows.
    most = math.sqrt(limits.huge)
    x, w = xp.minimum(terms.rise, most), xp.minimum(terms.w, most)
    t, quartic = xp.minimum(mu * mu, most), xp.minimum((mu * terms.s) ** 2, most)
    if terms.lower is not None:
        return _index_by_bisection(terms._replace(rise=x, w=w), t, quartic)

    k = xp.clip(_approximate_root(terms, mu), 1, last)
    for _ in range(steps):
        steep, cubic = quartic * k * k * k, w * k * k
        slope = 4 * steep + 3 * cubic - x  # not positive only where the root lies past `last`
        k = xp.where(slope > 0, xp.clip(((3 * steep + 2 * cubic) * k + t) / slope, 1, last), last)

    # Whether k + 1, which at k = u is the cap, beats k. Both sides are cleared of fractions.
    k = xp.minimum(xp.floor(k + 0.5), u)
    square, at_cap = k * k, k == u
    above, below = xp.where(at_cap, 1, 4 * k), xp.where(at_cap, 2 * k - 1, 4 * square - 1)
    growth = xp.where(at_cap, 3 * square - 2 * k, square - 0.5)
    further = (x - square * w) * below + (t - quartic * square * growth) * above > 0
    return xp.clip(xp.where(further, k + 1, k), 1, last)


def _index_by_bisection(terms: Terms, t: Array, quartic: Array) -> Array:
    """Return the first index that the next one does not beat, for `t = mu^2` and `t s^2`.

    Index `k + 1` beats `k` if `rise + t (a_k + a_(k+1)) > k (k - lower) (w + t s (b_k + b_(k+1)))`.
    The left side falls with `k` and the right side grows. Both are cleared of fractions here.
    """
    xp, lower = namespace(t), terms.lower
    assert lower is not None

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        k = low + xp.floor(0.5 * (high - low))
        at_cap = k == terms.u
        this = 2 * k - 1 - lower
        common = xp.where(at_cap, this, this * (this + 2))
        a_sum = xp.where(at_cap, 1, 2 * this + 2)
        b_sum = k * xp.where(at_cap, k - 1 + this, 2 * (k * (this + 1) - 1))
        saved = terms.rise * common + t * a_sum
        added = k * (k - lower) * (terms.w * common + quartic * b_sum)
        is_beaten = (saved > added) & (low < high)
        return xp.where(is_beaten, k + 1, low), xp.where(is_beaten, high, k)

    # Bad traced bounds must not keep the loop going.
    last = xp.maximum(last_index(terms.u), 1)
    first = xp.clip(lower + 1, 1, last)
    low, high, *_ = xp.broadcast_arrays(xp.floor(first), xp.floor(last), terms.rise, terms.w, t)
    return while_loop(lambda ends: xp.any(ends[0] < ends[1]), halve, (low, high))[0]


def _approximate_root(terms: Terms, mu: Array) -> Array:
    """Where the larger of the two rising terms passes the larger of the two others."""
    xp = namespace(mu)
    s, x, w, mu = (approximate_log2(v) for v in (terms.s, terms.rise, terms.w, mu))
    past_x = xp.minimum((x - 2 * (mu + s)) * (1 / 3), (x - w) * 0.5)
    past_t = xp.minimum(s * -0.5, (2 * mu - w) * (1 / 3))
    return approximate_exp2(xp.clip(xp.maximum(past_x, past_t), 0, 40))
