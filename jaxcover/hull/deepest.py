"""The facet farthest from a point. The proofs are in docs/mathematics.md.

With `V = a . x + b . y` and `Q = |a|^2 + |b|^2`, the greatest depth `(1 - V) / sqrt(Q)` is

    max over mu > 0 of  2 mu sqrt(G(mu)),   G(mu) = 1 - min over facets of (V + mu^2 Q).

The inner minimum splits by term, and `G` is convex in `mu^2`, so a chord bounds it from above.
We walk along `mu`, stepping over a stretch only when its chord shows no deeper facet in it.
Memory is O(n) a row, and time grows with log u.
"""

from typing import NamedTuple

from jaxcover.hull.cover import Cover, term_data
from jaxcover.hull.facets import coefficients, last_index, norm
from jaxcover.hull.precision import precision
from jaxcover.hull.separation import Choice, Cut, best_index, most_violated, written_out
from jaxcover.hull.status import Status
from jaxcover.support.arrays import namespace, while_loop
from jaxcover.support.types import Array

_MAX_STEPS = 400  # a guard: the walk takes a few dozen
_MAX_STRIDE = 8.0  # in log mu; keeps the square of a step's ratio within float32


class _Walk(NamedTuple):
    mu: Array  # nothing deeper than `depth` lies below this
    gain: Array  # G(mu)
    k: Array  # the facet that attains G(mu)
    stride: Array  # the next step to try, in log mu; 0 when the row is done
    depth: Array
    best: Array  # the facet of that depth
    steps: Array


def deepest_cut(cover: Cover, x: Array, y: Array, tol: Array) -> Cut:
    """The rule "deepest"."""
    return written_out(cover, deepen(cover, x, y, most_violated(cover, x, y, tol)))


def deepen(cover: Cover, x: Array, y: Array, choice: Choice) -> Choice:
    """Replace the most violated facet by the deepest, in the rows that are `VIOLATED`."""
    xp = namespace(x)
    s, u, _ = term_data(cover)
    violated = choice.status == Status.VIOLATED.value
    # Other rows become one with a single facet, so that they never hold up the loops.
    live = violated[..., None] & (choice.k > 0)
    s, u = xp.where(live, s, 1), xp.where(live, u, 0)
    inside = (xp.where(live, xp.maximum(v, 0), 0) for v in (x, y))
    best = _search(s, u, *inside)

    def measure(k: Array) -> tuple[Array, Array]:
        a, b = coefficients(s, u, k)
        violation = 1 - xp.sum(a * x + b * y, axis=-1)
        return violation, violation / norm(a, b)

    violation, depth = measure(best)
    deeper = violated & (depth > measure(xp.maximum(choice.k, 1).astype(x.dtype))[1])
    return choice._replace(
        k=xp.where(deeper[..., None], best.astype("int32"), choice.k),
        violation=xp.where(deeper, violation, choice.violation),
    )


def _search(s: Array, u: Array, x: Array, y: Array) -> Array:
    xp = namespace(x)
    eps = precision(x.dtype).eps
    side = 1 - 4 * eps  # or rounding alone could make a short facet the deepest
    w = s * y
    lowest, shortest = best_index(u, x, w), _shortest_index(s, u)

    def ends(k: Array) -> tuple[Array, Array]:
        a, b = coefficients(s, u, k)
        return side - xp.sum(a * x + b * y, axis=-1), xp.maximum(
            norm(a, b), precision(x.dtype).tiny
        )

    # The best mu is sqrt(depth / (2 length)) of the deepest facet, and the two ends bracket it.
    (most, longest), (violation, least) = ends(lowest), ends(shortest)
    depth = xp.maximum(most / longest, violation / least)
    best = xp.where((violation / least > most / longest)[..., None], shortest, lowest)
    first = xp.maximum(xp.sqrt(most / 2) / longest, depth / (2 * xp.sqrt(most)))
    last = xp.sqrt(most / 2) / least
    first = xp.minimum(first, last)

    def step(walk: _Walk) -> _Walk:
        going = walk.stride > 0
        mu = xp.minimum(walk.mu * xp.exp(walk.stride), last)
        mu = xp.where(walk.steps == 0, first, mu)
        k = _index_at(
            s, u, x, w, mu[..., None], walk.k, xp.where(going[..., None], shortest, walk.k)
        )
        a, b = coefficients(s, u, k)
        violation = side - xp.sum(a * x + b * y, axis=-1)
        squares = xp.sum((mu[..., None] * a) ** 2 + (mu[..., None] * b) ** 2, axis=-1)
        gain, depth = violation - squares, violation * mu / xp.sqrt(squares)
        deeper = going & (depth > walk.depth)
        depth = xp.where(deeper, depth, walk.depth)

        # Along the chord, 4 mu^2 G is a parabola; here in units of the left end's mu.
        run, drop = (mu / walk.mu) ** 2 - 1, walk.gain - gain
        peak = xp.clip((walk.gain * run - drop) / (2 * run * drop), 0, 1)
        bound = 4 * (1 + peak * run) * (walk.gain - peak * drop)
        at_end = ~((peak > 0) & (peak < 1) & (drop > 0))  # where the facets were measured
        clear = at_end | (bound <= (depth / walk.mu) ** 2 * (1 + 16 * eps)) | (run < 64 * eps)
        neighbours = xp.sum(xp.abs(k - walk.k), axis=-1) <= 1  # no facet lies between
        clear = going & (clear | neighbours)

        tried = xp.log(mu / walk.mu)
        stride = xp.where(clear, xp.minimum(2 * walk.stride, _MAX_STRIDE), tried / 3)
        done = ~going | (clear & ~((mu < last) & (gain > 0)))
        return _Walk(
            xp.where(clear, mu, walk.mu),
            xp.where(clear, gain, walk.gain),
            xp.where(clear[..., None], k, walk.k),
            xp.where(done, 0, stride),
            depth,
            xp.where(deeper[..., None], k, walk.best),
            walk.steps + 1,
        )

    stride = xp.where(last > first, xp.minimum(xp.log(last / first) / 4, _MAX_STRIDE / 2), 0)
    walk = _Walk(first, most, lowest, stride, depth, best, xp.zeros((), "int32"))
    return while_loop(lambda at: xp.any(at.stride > 0) & (at.steps < _MAX_STEPS), step, walk).best


def _shortest_index(s: Array, u: Array) -> Array:
    """The index with the least `a^2 + b^2`: the least `k` with `s^2 k^2 (k^2 - 1/2) >= 1`."""
    xp = namespace(s)
    k = xp.maximum(xp.ceil(xp.sqrt(0.25 + xp.hypot(0.25, 1 / s))), 1)
    cap_is_shorter = (s * u) ** 2 * u * (3 * u - 2) < 1
    return xp.minimum(xp.where(k < u, k, u + cap_is_shorter), last_index(u))


def _index_at(s: Array, u: Array, x: Array, w: Array, mu: Array, one: Array, other: Array) -> Array:
    """Each term's index of least `v + mu^2 q`, by bisection between two that enclose it."""
    xp = namespace(x)

    low, high = xp.minimum(one, other), xp.maximum(one, other)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, jump = state
        k = low + (jump - 1)
        # Whether k is no worse than k + 1, which at k = u is the cap.
        square, at_cap = k * k, k == u
        weight = xp.where(at_cap, 1, 4 * k) / xp.where(at_cap, 2 * k - 1, 4 * square - 1)
        growth = xp.where(at_cap, 3 * square - 2 * k, square - 0.5)
        enough = x + weight * mu * mu <= square * w + (mu * (s * k)) ** 2 * (weight * growth)
        return xp.where(enough | (k >= high), low, k + 1), xp.floor(jump / 2)

    mantissa, _ = xp.frexp(widest := xp.max(high - low, initial=1))
    jump = xp.round(widest / (2 * mantissa))  # the largest power of two that fits
    return while_loop(lambda state: state[1] >= 1, halve, (low, jump))[0]
