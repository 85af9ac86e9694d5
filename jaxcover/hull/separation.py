"""The most violated facet: the paper's Algorithms 1 and 2 as one formula."""

import dataclasses
import math
from typing import NamedTuple

from jaxcover.hull.cover import Cover, above, bounds_of, for_each_term, term_data
from jaxcover.hull.division import reciprocal
from jaxcover.hull.facets import (
    X_LOWER,
    X_UPPER,
    Y_LOWER,
    box_bound,
    coefficients,
    decode,
    first_index,
    has_cap,
    last_index,
    raised_side,
)
from jaxcover.hull.lengths import norm
from jaxcover.hull.precision import precision
from jaxcover.hull.status import Status
from jaxcover.support.arrays import cond, namespace, one_program, places
from jaxcover.support.barrier import materialized
from jaxcover.support.batched import Batched
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import least_and_sums, row_sum
from jaxcover.support.types import Array, Bool, Float, Int


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Cut(Batched):
    """The inequality `a . x + b . y >= rhs` that `separate` chose for each row.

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
        """`(...)`, whether the cut is worth adding: `VIOLATED` or `OUT_OF_BOUNDS`."""
        return _is_violated(self.status)

    @property
    def depth(self) -> Float[Array, "*batch"]:
        """`(...)`, the distance from the point to the cut, negative if the point satisfies it."""
        return _depth(self.a, self.b, self.violation)


@one_program
def is_satisfied(status: Array) -> Array:
    satisfied: Array = status == Status.SATISFIED.value
    return satisfied


@one_program
def _is_violated(status: Array) -> Array:
    return (status == Status.VIOLATED.value) | (status == Status.OUT_OF_BOUNDS.value)


@one_program
def _depth(a: Array, b: Array, violation: Array) -> Array:
    xp, length = namespace(a), norm(a, b)
    empty = xp.where(violation > 0, xp.inf, xp.zeros_like(length))  # 0 >= 1, 0 >= 0
    return xp.where(length > 0, violation * reciprocal(xp.where(length > 0, length, 1)), empty)


class Choice(NamedTuple):
    """A cut before its coefficients are written out. Its `rhs` leaves out the lower bounds."""

    k: Array
    cap: Array  # whether k is the cap
    rhs: Array
    violation: Array
    status: Array


def written_out(cover: Cover, choice: Choice) -> Cut:
    """The cut with its coefficients."""
    # Taken from the choice, s costs a GPU no kernel of its own.
    xp = namespace(cover.r)
    r = xp.where(choice.status == Status.INVALID.value, 1, cover.r)
    s = term_data(cover, r[..., None])[0]
    if cover.lower is None:
        a, b = decode(s, choice.cap, choice.k)
        return Cut(a, b, choice.rhs, choice.k, choice.violation, choice.status)
    lower = xp.where(choice.k > 0, cover.lower, 0)
    a, b = decode(s, choice.cap, choice.k, lower)
    a = materialized(a)  # the right-hand side must come from the very same numbers
    of_bound = choice.rhs + row_sum(xp.where(choice.k == X_LOWER, cover.lower, 0))
    rhs = xp.where(choice.status <= Status.VIOLATED.value, raised_side(a, lower), of_bound)
    return Cut(a, b, rhs, choice.k, choice.violation, choice.status)


def most_violated_cut(cover: Cover, x: Array, y: Array, tol: Array, branch: bool = False) -> Cut:
    """The rule "violation"."""
    return written_out(cover, first_choice(cover, x, y, tol, branch))


def first_choice(cover: Cover, x: Array, y: Array, tol: Array, branch: bool) -> Choice:
    """`most_violated`. With `branch`, by a quicker formula as long as every row is plain."""
    if not branch or cover.lower is not None:
        return most_violated(cover, x, y, tol)
    quick = most_violated_if_plain(cover, x, y, tol)
    plain = namespace(x).all(namespace(x).isfinite(quick.violation))
    choice = cond(plain, lambda: quick, lambda: most_violated(cover, x, y, tol))
    return choice._replace(cap=choice.k.astype(x.dtype) > bounds_of(cover))


def best_index(u: Array, x: Array, w: Array, lower: Array | None = None) -> Array:
    """Return the index of each term's lowest piece at `x` and `w = s y`.

    That is the least `k` with `k (k - lower) w >= x - lower`, clipped to `lower + 1 .. u + 1`.
    Without lower bounds it is `ceil(sqrt(x / w))`.
    """
    xp, limits = namespace(u, x, w), precision(x.dtype)
    rise = above(lower, x)
    # An unbounded term reads noise in y by its size. At that index the term's value is about
    # zero, where a larger one would magnify the noise into a violation.
    ratio = xp.maximum(rise, 0) / xp.maximum(xp.abs(w), limits.tiny)
    if lower is None:
        root = xp.sqrt(ratio)
    else:
        ratio = xp.minimum(ratio, 2 * limits.max_index**2)
        half = 0.5 * lower
        root = lower + ratio / xp.maximum(half + xp.sqrt(half * half + ratio), limits.tiny)
    # The root need only be near: a product decides between the two indices that it leaves.
    near = xp.floor(root + 0.5)
    k = xp.where(rise > near * above(lower, near) * xp.abs(w), near + 1, near)
    k = xp.minimum(xp.maximum(k, first_index(lower)), last_index(u))
    # A subnormal w counts as zero, as it does on a device that flushes it.
    return xp.where(has_cap(u) & (w < limits.tiny), u + 1, k)


def is_open(u: Array, rise: Array, w: Array) -> Array:
    """Return the terms whose value falls with `k` for ever, and so have no best index.

    `rise` is `x - lower`.
    """
    return ~has_cap(u) & (w == 0) & (rise > 0)


def open_index(shared: Array, lower: Array | None) -> Array:
    """Return the index of an open term whose row shares the index `shared`.

    With a lower bound the term moves up by that much, which only makes its `a` smaller.
    """
    if lower is None:
        return shared
    index: Array = namespace(shared).minimum(shared + lower, precision(lower.dtype).max_index)
    return index


def excess(u: Array, x: Array, y: Array, lower: Array | None = None) -> Array:
    """How far each term lies outside its bounds."""
    xp = namespace(u, x, y)
    return xp.maximum(xp.maximum(-above(lower, x), x - box_bound(u)), -y)


def most_violated(cover: Cover, x: Array, y: Array, tol: Array) -> Choice:
    """The most violated bound if there is one, else the most violated facet."""
    xp, lower = namespace(x), cover.lower
    s, u, usable = term_data(cover, for_each_term(cover.r, bounds_of(cover)))
    w = s * y
    rise = above(lower, x)
    k = best_index(u, x, w, lower)
    opened = is_open(u, rise, w)
    a, b = coefficients(s, k > u, k, lower)
    # A cap's index is negated, and an open term has 0.
    signed = materialized(xp.where(opened, 0, xp.where(k > u, -k, k)).astype("int32"))

    is_sound = usable & xp.isfinite(x) & xp.isfinite(y)
    beyond = xp.where(is_sound, excess(u, x, y, lower), math.inf)
    parts = [xp.where(opened, 0, a * rise + b * y), xp.where(opened, rise, 0)]
    box_and_point = (u, x, y) if lower is None else (u, x, y, lower)
    found = least_and_sums(-beyond, parts, _broken_bound, *box_and_point)
    worst, (value, spare), bound = -found.key, found.sums, found.carried
    t, violation = shared_index(1 - value, spare, tol)
    if lower is None:
        if_open = materialized(t.astype("int32"))[..., None]
    else:
        index = materialized(open_index(t[..., None], lower))
        open_values = xp.where(opened, coefficients(1, False, index, lower)[0] * rise, 0)
        # Every piece above a lower bound has a y, so its value can overflow.
        violation = xp.maximum(1 - value - row_sum(open_values), -precision(x.dtype).huge)
        if_open = index.astype("int32")

    invalid, is_facet = worst == math.inf, worst <= tol
    outside = ~(invalid | is_facet)
    facet = xp.where(signed == 0, if_open, xp.abs(signed))
    chosen = places(x) == xp.where(outside, found.place, -1)[..., None]
    mark = xp.where(bound < 0, bound, X_UPPER).astype("int32")[..., None]
    status = xp.where(violation > tol, Status.VIOLATED.value, Status.SATISFIED.value)
    status = xp.where(outside, Status.OUT_OF_BOUNDS.value, status)
    return Choice(
        k=xp.where(is_facet[..., None], facet, xp.where(chosen, mark, 0)),
        cap=signed < 0,
        rhs=xp.where(is_facet, 1, xp.where(outside & (bound > 0), -bound, 0)),
        violation=xp.where(is_facet, violation, xp.where(outside, worst, 0)),
        status=xp.where(invalid, Status.INVALID.value, status).astype("int32"),
    )


def _broken_bound(u: Array, x: Array, y: Array, lower: Array | None = None) -> Array:
    """Of the bound that each term breaks most, its mark if it is a lower one, or else its value."""
    xp, past = namespace(x), excess(u, x, y, lower)
    return xp.where(-above(lower, x) == past, X_LOWER, xp.where(-y == past, Y_LOWER, box_bound(u)))


def shared_index(limiting: Array, spare: Array, tol: Array) -> tuple[Array, Array]:
    """The index `t` that a row's open terms share, and the violation with it.

    Their `x - lower` add up to `spare` and cost `spare / (2t - 1)`. That may take half of what
    the `limiting` violation has beyond `tol`. A satisfied row gets the largest index.
    """
    xp, limits = namespace(limiting), precision(limiting.dtype)
    # XLA regroups the subtraction, so it can be zero even where limiting > tol.
    room = xp.maximum(limiting - tol, limits.tiny)
    t = xp.where(limiting > tol, xp.floor(spare * reciprocal(room) + 1.5), limits.max_index)
    t = xp.minimum(t, limits.max_index)
    return t, limiting - spare * coefficients(1, False, t)[0]


def most_violated_if_plain(cover: Cover, x: Array, y: Array, tol: Array) -> Choice:
    """`most_violated` with one sum in place of its reductions.

    The violation is not finite in a row that needs the others: bad, out of bounds or open.
    """
    xp = namespace(x)
    s, u, usable = term_data(cover)
    w = s * y
    k = best_index(u, x, w)
    a, b = coefficients(s, k > u, k)
    slack = tol[..., None]
    inside = (x >= -slack) & (y >= -slack) & (x - u <= slack)
    plain = usable & inside & (has_cap(u) | (w != 0) | (x == 0))
    values = xp.where(plain, a * x + b * y, xp.nan)
    violation = 1 - row_sum(values)
    status = (violation > tol).astype("int32")
    return Choice(k.astype("int32"), k > u, xp.ones_like(violation), violation, status)
