"""The most violated facet: the paper's Algorithms 1 and 2 as one formula."""

import dataclasses
from typing import NamedTuple

from jaxcover.hull.cover import Cover, term_data
from jaxcover.hull.division import reciprocal
from jaxcover.hull.facets import (
    X_LOWER,
    X_UPPER,
    Y_LOWER,
    box_bound,
    coefficients,
    decode,
    has_cap,
    last_index,
    norm,
)
from jaxcover.hull.precision import precision
from jaxcover.hull.status import Status
from jaxcover.support.arrays import cond, namespace
from jaxcover.support.pytrees import pytree
from jaxcover.support.types import Array, Bool, Float, Int


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Cut:
    """The inequality `a . x + b . y >= rhs` that `separate` chose for each row.

    Attributes:
        a, b: `(..., n)`, rounded up so that the cut is valid in exact arithmetic.
        rhs: `(...)`, 1 for a facet.
        k: `(..., n)` int32, the facet's indices. A cut that is no facet has zeros, except
            that a bound marks its term: -1 for `x >= 0`, -2 for `x <= u`, -3 for `y >= 0`.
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
        status = self.status
        return (status == Status.VIOLATED.value) | (status == Status.OUT_OF_BOUNDS.value)

    @property
    def depth(self) -> Float[Array, "*batch"]:
        """`(...)`, the distance from the point to the cut, negative if the point satisfies it."""
        xp = namespace(self.a)
        length = norm(self.a, self.b)
        empty = xp.where(self.violation > 0, xp.inf, xp.zeros_like(length))  # 0 >= 1, 0 >= 0
        return xp.where(
            length > 0, self.violation * reciprocal(xp.where(length > 0, length, 1)), empty
        )


class Choice(NamedTuple):
    """A cut before its coefficients are written out."""

    k: Array
    rhs: Array
    violation: Array
    status: Array


def written_out(cover: Cover, choice: Choice) -> Cut:
    """The cut with its coefficients."""
    a, b = decode(cover, choice.k)
    return Cut(a, b, choice.rhs, choice.k, choice.violation, choice.status)


def most_violated_cut(cover: Cover, x: Array, y: Array, tol: Array) -> Cut:
    """The rule "violation"."""
    return written_out(cover, most_violated(cover, x, y, tol))


def most_violated_cut_branching(cover: Cover, x: Array, y: Array, tol: Array) -> Cut:
    """The same, by a quicker formula as long as every row is plain."""
    xp = namespace(x)
    quick = most_violated_if_plain(cover, x, y, tol)
    plain = xp.all(xp.isfinite(quick.violation))
    return written_out(cover, cond(plain, lambda: quick, lambda: most_violated(cover, x, y, tol)))


def best_index(u: Array, x: Array, w: Array) -> Array:
    """Each term's lowest piece at `x` and `w = s y`: `clip(ceil(sqrt(x / w)), 1, u + 1)`."""
    xp = namespace(u, x, w)
    # An unbounded term reads noise in y by its size. At that index the term's value is about
    # zero, where a larger one would magnify the noise into a violation.
    ratio = xp.maximum(x, 0) / xp.maximum(xp.abs(w), precision(x.dtype).tiny)
    # The root need only be near: a product decides between the two indices that it leaves.
    near = xp.floor(xp.sqrt(ratio) + 0.5)
    k = xp.where(x > near * near * xp.abs(w), near + 1, near)
    k = xp.minimum(xp.maximum(k, 1), last_index(u))
    return xp.where(has_cap(u) & (w <= 0), u + 1, k)


def is_open(u: Array, x: Array, w: Array) -> Array:
    """Terms whose value falls with `k` for ever, and so have no best index."""
    return ~has_cap(u) & (w == 0) & (x > 0)


def excess(u: Array, x: Array, y: Array) -> Array:
    """How far each term lies outside its bounds."""
    xp = namespace(u, x, y)
    return xp.maximum(xp.maximum(-x, x - box_bound(u)), -y)


def most_violated(cover: Cover, x: Array, y: Array, tol: Array) -> Choice:
    """The most violated bound if there is one, else the most violated facet."""
    xp = namespace(x)
    s, u, usable = term_data(cover)
    w = s * y
    k = best_index(u, x, w)
    a, b = coefficients(s, u, k)

    # Open terms share one index t and cost `spare / (2t - 1)`. It may take half of what
    # the limiting violation has beyond tol; a satisfied row gets the largest index.
    opened = is_open(u, x, w)
    limiting = 1 - xp.sum(xp.where(opened, 0, a * x + b * y), axis=-1)
    spare = xp.sum(xp.where(opened, x, 0), axis=-1)
    largest = precision(x.dtype).max_index
    # XLA regroups the subtraction, so it can be zero even where limiting > tol.
    room = xp.maximum(limiting - tol, precision(x.dtype).tiny)
    t = xp.where(limiting > tol, xp.floor(spare * reciprocal(room) + 1.5), largest)
    t = xp.minimum(t, largest)
    violation = limiting - spare * coefficients(1, xp.inf, t)[0]
    k = xp.where(opened, t[..., None], k)

    sound = usable & xp.isfinite(x) & xp.isfinite(y)
    beyond = xp.where(sound, excess(u, x, y), xp.inf)
    worst = xp.max(beyond, axis=-1)
    invalid = worst == xp.inf
    outside = (worst > tol) & ~invalid
    chosen = outside[..., None] & (xp.arange(k.shape[-1]) == xp.argmax(beyond, axis=-1)[..., None])
    side = xp.where(-x == beyond, X_LOWER, xp.where(-y == beyond, Y_LOWER, X_UPPER))
    upper = xp.sum(xp.where(chosen & (side == X_UPPER), box_bound(u), 0), axis=-1)

    is_facet = ~(invalid | outside)
    k = xp.where(is_facet[..., None], k.astype("int32"), xp.where(chosen, side, 0).astype("int32"))
    status = xp.where(outside, Status.OUT_OF_BOUNDS.value, violation > tol)
    return Choice(
        k,
        is_facet.astype(x.dtype) - upper,
        xp.where(is_facet, violation, xp.where(outside, worst, 0)),
        xp.where(invalid, Status.INVALID.value, status).astype("int32"),
    )


def most_violated_if_plain(cover: Cover, x: Array, y: Array, tol: Array) -> Choice:
    """`most_violated` with one reduction in place of five.

    The violation is not finite in a row that needs the other four: bad, out of bounds or open.
    """
    xp = namespace(x)
    s, u, usable = term_data(cover)
    w = s * y
    k = best_index(u, x, w)
    a, b = coefficients(s, u, k)
    slack = tol[..., None]
    inside = (x >= -slack) & (y >= -slack) & (x - u <= slack)
    plain = usable & inside & (has_cap(u) | (w != 0) | (x == 0))
    values = xp.where(plain, a * x + b * y, xp.nan)
    # XLA's product with ones is faster than its sum over a short last axis.
    violation = 1 - xp.matmul(values, xp.ones(values.shape[-1], x.dtype), precision="highest")
    return Choice(
        k.astype("int32"), xp.ones_like(violation), violation, (violation > tol).astype("int32")
    )
