"""The quick checks of the stress test, which every row gets in floating point on its device.

A **row** is the constraint `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`,
integers `lower <= x <= u`, and `y >= 0`. Each product is a **term**. `DrawnRows` holds a batch of
shape `(rows, terms)`, each with a point `(x, y)` and costs `c` and `d`, and `Cover` is the rows as
the library takes them. `chunk.py` calls the checks under `jit`. They round too, so each has an
**allowance** for relative error, and a row that fails one is only a **suspect**, which `verdict.py`
then decides in rationals. Comparisons are written so that a NaN fails.

A term satisfies the row alone at its **vertices** `(k, need / k)`, where `need = r / delta`. Its
**piece** of index `k` is the line `a (x - lower) + b y = 1` through the vertices `k - 1` and `k`,
and the **cap** is the horizontal piece `k = u + 1`. A facet of the row's convex hull sums one piece
for each term. A **blend** is a cut whose indices may be fractional, and interpolates between
neighbouring pieces. A cut's **depth** is its distance from the point. The separator's **rule** says
which facet it must return: the most violated ("violation"), one at least as deep as that ("deep"),
or the deepest ("deepest").

`Answers` has the results under test: the separator's cut `a . x + b . y >= rhs` with its indices
`k`, `violation` and `status`, the cheapest feasible point `best_*` from the library's `minimize`,
and the blend `blend_*` from its `blend`. A `BareCut` has only `a`, `b` and `rhs`. `separate` is the
library's own separator. `_PieceTable` computes any piece independently of the library, and
`_NamedFacet` is the facet that it gives for the cut's `k`. `quotient` and `reciprocal` divide
accurately on any device. `precision(dtype)` has the dtype's `eps`, least normal number `tiny`,
largest number `huge`, and `max_index`, the largest `k` that the library uses in that dtype. A term
whose `u` is beyond that has no cap.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcover.hull.cover import Cover
from jaxcover.hull.minimize import Minimum
from jaxcover.hull.precision import DEFAULT_TOL, precision, quotient, reciprocal
from jaxcover.hull.status import Status
from jaxcover.kernels import minimize, separate
from jaxcover.stress.families import DrawnRows
from jaxcover.support.types import Array

_ULPS_BESIDE_THE_SUM = 32


class Answers(NamedTuple):
    """What the separator, `minimize` and `blend` returned for some rows.

    Attributes:
        a, b, rhs, k, violation, status: the fields of the separator's `Cut`.
        best_value, best_x, best_y, best_status: the fields of the `Minimum` for the rows' costs.
        blend_k: the possibly fractional indices that `blend` was given.
        blend_a, blend_b: the coefficients that it returned.
    """

    a: Array
    b: Array
    rhs: Array
    k: Array
    violation: Array
    status: Array
    best_value: Array
    best_x: Array
    best_y: Array
    best_status: Array
    blend_k: Array
    blend_a: Array
    blend_b: Array


class BareCut(NamedTuple):
    """A cut `a . x + b . y >= rhs`, which is all that the check "validity" asks of a separator."""

    a: Array
    b: Array
    rhs: Array


class _PieceTable(NamedTuple):
    """The data from which the checks compute any piece, independently of the library.

    Attributes:
        last_k: the index of the cap, or the dtype's largest index if `u` is beyond that.
    """

    need: Array
    lower: Array
    u: Array
    last_k: Array

    @classmethod
    def of(cls, rows: DrawnRows) -> "_PieceTable":
        """Collect what the pieces of these rows depend on.

        `last_k` is each term's last index: that of its cap, or `max_index` if it has none. The
        checks then compute the pieces for themselves, to compare them with a separator's cut.
        """
        max_index = precision(rows.x.dtype).max_index
        return cls(
            need=quotient(rows.r[:, None], rows.delta),
            lower=rows.lower,
            u=rows.u,
            last_k=jnp.where(rows.u <= max_index, rows.u + 1, max_index),
        )

    def coefficients(self, k: Array) -> tuple[Array, Array]:
        """Return `a` and `b` of each term's piece of index `k`, from the vertices that it joins.

        In units of `need`, the vertices are at the heights `low = 1 / k` and `high = 1 / (k - 1)`.
        The line through them has `b need = 1 / (low + high - lower low high)` and
        `a = b need low high`. For `k = 1` it is the vertical line `x = 1`, and the cap has `a = 0`,
        `b need = u`. The checks compare a separator's cut with these, so they come from a formula
        of their own.
        """
        low = reciprocal(k)
        high = reciprocal(jnp.maximum(k - 1, 1))
        is_cap = k > self.u
        is_sloped = k > 1
        sloped_b = reciprocal(low + high - self.lower * low * high)
        b_times_need = jnp.where(is_cap, self.u, jnp.where(is_sloped, sloped_b, 0))
        a = jnp.where(is_cap, 0, jnp.where(is_sloped, b_times_need * low * high, 1))
        return a, b_times_need * reciprocal(self.need)


class _NamedFacet(NamedTuple):
    """The facet that a cut's indices name, as the checks compute it.

    Attributes:
        k: the indices, as floats.
        norm: the Euclidean norm of each row's `a` and `b`.
    """

    k: Array
    a: Array
    b: Array
    norm: Array


def rounding_allowance(dtype: np.dtype | str, n: int) -> float:
    """Return the relative error that is allowed in a sum over a row's `n` terms.

    It is `(32 + n) eps`, where `eps` is the dtype's machine epsilon. A check multiplies it by the
    magnitude of what it compares: the sum of the summands' absolute values, a single coefficient,
    or a facet's right-hand side 1. Each of the `n` additions may lose one `eps`. The 32 is a round
    margin for the operations that compute a summand, whose number does not grow with `n`. The test
    in rationals of whether a cut removes a feasible point allows no error.
    """
    return (_ULPS_BESIDE_THE_SUM + n) * precision(dtype).eps


def suspects(rows: DrawnRows, answers: Answers, rule: str) -> dict[str, Array]:
    """Return for each quick check, by its name, a flag for each row that fails it.

    "validity": the cut may remove a feasible point.
    "hull": it cuts off a point that is known to lie in the hull.
    "report": its `violation` or its `status` does not fit the point.
    "coefficients": its `a` and `b` are not those of the facet with its indices `k`.
    "neighbours": a facet with one index changed by 1 is better by the rule, or under the rules
        "deep" and "deepest" the most violated facet is deeper.
    "minimize", "blend": the result of that function is wrong.

    The rows that fail any of them go on to the checks in rationals.
    """
    allowance = rounding_allowance(rows.x.dtype, rows.x.shape[-1])
    cover = Cover(rows.r, rows.u, rows.delta, rows.lower)
    pieces = _PieceTable.of(rows)
    k = answers.k.astype(rows.x.dtype)
    a, b = pieces.coefficients(k)
    facet = _NamedFacet(k=k, a=a, b=b, norm=_norm(a, b))
    # SATISFIED and VIOLATED come with a facet, and OUT_OF_BOUNDS with a violated bound.
    is_facet = answers.status <= Status.VIOLATED.value
    is_violated = answers.status == Status.VIOLATED.value
    # The point's largest violation of a bound. Up to `DEFAULT_TOL`, a violation is tolerated.
    bound_violation = _largest_bound_violation(rows)
    is_best = _beats_its_neighbours(rows, facet, pieces, is_violated, rule, allowance)

    status: Array
    if rule == "violation":
        facet_status = answers.violation > DEFAULT_TOL  # False is SATISFIED, and True VIOLATED
        status = jnp.where(bound_violation > DEFAULT_TOL, Status.OUT_OF_BOUNDS.value, facet_status)
    else:  # The other rules need the most violated facet's status, and at least its depth.
        most_violated = separate(cover, rows.x, rows.y)
        status = most_violated.status
        least_violation = (most_violated.violation - allowance) * (1 - allowance)
        least_depth = least_violation / _norm(most_violated.a, most_violated.b)
        is_deep_enough = (answers.violation + allowance) / facet.norm >= least_depth
        is_best &= (~is_violated | is_deep_enough)[:, None]

    is_worst_bound = answers.violation >= bound_violation * (1 - allowance)
    is_reported_right = (
        _has_right_violation(rows, answers, allowance)
        & (answers.status == status)
        & (is_facet | is_worst_bound)
    )
    matches_pieces = _matches_its_pieces(answers, facet, pieces, allowance)
    minimum = Minimum(
        value=answers.best_value, x=answers.best_x, y=answers.best_y, status=answers.best_status
    )
    return {
        "validity": ~keeps_the_set(cover, answers.a, answers.b, answers.rhs),
        "hull": rows.is_inside & ~(answers.violation <= allowance),
        "report": ~is_reported_right,
        "coefficients": is_facet & ~_all_terms(matches_pieces),
        "neighbours": is_facet & ~_all_terms(is_best),
        "minimize": ~_is_minimum(rows, minimum, allowance),
        "blend": ~_is_right_blend(rows, answers, allowance),
    }


def bare_cut_suspects(rows: DrawnRows, cut: BareCut) -> Array:
    """Return the rows whose cut may remove a feasible point, as computed in float64.

    This is the only quick check of a separator that promises valid cuts, but not facets. The rows
    that such a separator is given have `lower = 0`.
    """
    r, u, delta = (values.astype("float64") for values in (rows.r, rows.u, rows.delta))
    a, b, rhs = (values.astype("float64") for values in (cut.a, cut.b, cut.rhs))
    # This minimises the cut's left side over the row's feasible set, and compares that with `rhs`.
    return ~keeps_the_set(Cover(r, u, delta), a, b, rhs)


def keeps_the_set(cover: Cover, a: Array, b: Array, rhs: Array | int) -> Array:
    """Return whether `a . x + b . y >= rhs` holds on each row's feasible set, up to rounding.

    `minimize` finds the feasible point with the least left side. Any cut is valid for an infeasible
    row.
    """
    minimum = minimize(cover, a, b)
    return (minimum.value >= rhs) | (minimum.status == Status.INFEASIBLE.value)


def _largest_bound_violation(rows: DrawnRows) -> Array:
    """Return for each row its point's largest violation of a bound on `x`, or of `y >= 0`.

    A `u` beyond `max_index` may have been rounded down to fit the dtype, so it counts as two units
    in the last place larger. If the result exceeds the separator's tolerance, the separator must
    return the most violated bound in place of a facet.
    """
    limits = precision(rows.x.dtype)
    # `up(2)` is the factor `1 + 2 eps`.
    upper = rows.u * jnp.where(rows.u > limits.max_index, limits.up(2), 1)
    below = jnp.maximum(rows.lower - rows.x, -rows.y)
    return jnp.max(jnp.maximum(below, rows.x - upper), axis=-1)


def _has_right_violation(rows: DrawnRows, answers: Answers, allowance: float) -> Array:
    """Return for each row whether the reported violation is `rhs - a . x - b . y`.

    Where that sum overflows, the dtype's most negative number is the right answer. This catches a
    separator that misreports how far its cut is violated.
    """
    term_values = answers.a * rows.x + answers.b * rows.y
    magnitude = 1 + jnp.sum(jnp.abs(term_values), axis=-1)
    error = jnp.abs(answers.rhs - jnp.sum(term_values, axis=-1) - answers.violation)
    is_close = error <= allowance * magnitude
    overflow_ok = (magnitude == jnp.inf) & (answers.violation == -precision(rows.x.dtype).huge)
    return is_close | overflow_ok


def _matches_its_pieces(
    answers: Answers, facet: _NamedFacet, pieces: _PieceTable, allowance: float
) -> Array:
    """Return for each term whether the cut's `k` is in range, and `a` and `b` are its piece's.

    This catches a cut that is not the facet which it claims to be. A term's indices range from
    `lower + 1` to `pieces.last_k`.
    """
    return (
        (jnp.abs(answers.a - facet.a) <= allowance * facet.a)
        & (jnp.abs(answers.b - facet.b) <= allowance * facet.b)
        & (facet.k > pieces.lower)
        & (facet.k <= pieces.last_k)
    )


def _beats_its_neighbours(
    rows: DrawnRows,
    facet: _NamedFacet,
    pieces: _PieceTable,
    is_violated: Array,
    rule: str,
    allowance: float,
) -> Array:
    """Return for each term whether changing its index `k` by 1 would give no better facet.

    A violated cut of the rule "deepest" is compared by depth, unless the point is below a lower
    bound, in which case it passes. So does every violated cut of the rule "deep". All other cuts
    are compared by violation: each piece's left side at the point must be no higher than its
    neighbours'. This is a cheap, local test that the separator has obeyed its rule. `is_violated`
    marks the rows whose cut has the status VIOLATED, `facet.norm` is the norm of its coefficients,
    and `pieces.last_k` is each term's last index.
    """
    limits = precision(rows.x.dtype)
    a = facet.a
    b = facet.b
    x_above_lower = jnp.maximum(rows.x - rows.lower, 0)
    y = jnp.maximum(rows.y, 0)
    value = a * x_above_lower + b * y
    norm = facet.norm[:, None]
    violation = 1 - jnp.sum(value, axis=-1, keepdims=True)

    is_by_depth = is_violated[:, None] & (rule != "violation")
    is_below_a_bound = jnp.any((rows.y < 0) | (rows.x < rows.lower), axis=-1, keepdims=True)
    may_be_shallower = is_below_a_bound | (rule == "deep")
    # With no cap and y = 0, the left side falls as `k` grows, so no piece has the lowest.
    is_y_negligible = rows.y <= limits.tiny * jnp.maximum(pieces.need, 1)
    has_no_lowest_piece = (rows.u > limits.max_index) & is_y_negligible

    is_best = jnp.ones(value.shape, bool)
    for step in (-1, 1):
        neighbour_k = jnp.clip(facet.k + step, rows.lower + 1, pieces.last_k)
        neighbour_a, neighbour_b = pieces.coefficients(neighbour_k)
        # This is by how much the violation grows if the neighbour is taken.
        gain = value - (neighbour_a * x_above_lower + neighbour_b * y)
        is_lowest = (gain <= allowance * (1 + value)) | (value == jnp.inf) | has_no_lowest_piece

        # The neighbouring facet's norm over this one's, computed so that no square overflows.
        change_by_a = ((neighbour_a - a) / norm) * ((neighbour_a + a) / norm)
        change_by_b = ((neighbour_b - b) / norm) * ((neighbour_b + b) / norm)
        norm_ratio = jnp.sqrt(jnp.maximum(1 + change_by_a + change_by_b, 0) + allowance)
        is_deepest = violation + gain <= (violation + allowance) * norm_ratio + allowance
        is_best &= jnp.where(is_by_depth, is_deepest | may_be_shallower, is_lowest)
    return is_best


def _is_right_blend(rows: DrawnRows, answers: Answers, allowance: float) -> Array:
    """Return for each row whether its blend is valid, and is tight at one vertex of each term.

    Both pieces that a term's blend interpolates pass through the vertex at the integer part of its
    index, so the blend must too. A blend has the right-hand side 1, and ignores the lower bounds.
    """
    is_valid = keeps_the_set(Cover(rows.r, rows.u, rows.delta), answers.blend_a, answers.blend_b, 1)
    vertex_x = jnp.maximum(jnp.minimum(jnp.floor(answers.blend_k), rows.u), 1)
    need = quotient(rows.r[:, None], rows.delta)
    value_at_vertex = answers.blend_a * vertex_x + answers.blend_b * need / vertex_x
    return is_valid & _all_terms((value_at_vertex <= 1 + allowance) | (rows.u == 0))


def _all_terms(holds: Array) -> Array:
    """Return `all(holds, axis=-1)`, by counting the false entries in a matrix product.

    XLA would fuse a plain `all` with the test before it, into a loop that it cannot vectorise.
    """
    failures = jnp.matmul((~holds).astype("float32"), jnp.ones(holds.shape[-1], "float32"))
    return failures == 0


def _norm(a: Array, b: Array) -> Array:
    """Return the Euclidean norm of each row's coefficients, which must not be negative.

    They are divided by the largest first, so that no square overflows. The result is never 0. A
    cut's depth is its violation over this norm.
    """
    largest = jnp.max(jnp.maximum(a, b), axis=-1, keepdims=True)
    largest = jnp.maximum(largest, jnp.finfo(a.dtype).tiny)
    squares = jnp.sum((a / largest) ** 2 + (b / largest) ** 2, axis=-1)
    return largest[:, 0] * jnp.sqrt(jnp.maximum(squares, 1))


def _is_minimum(rows: DrawnRows, minimum: Minimum, allowance: float) -> Array:
    """Return for each row whether `minimum` seems the least feasible `c . x + d . y`.

    Its status must be the one that the bounds and the signs of the costs imply. If its value is
    finite, then its point must be feasible, cost that value, and be no dearer than a few other
    feasible points. `minimum` is what `minimize` returned.
    """
    c = rows.c
    d = rows.d
    u = rows.u
    is_infeasible = jnp.all(u == 0, axis=-1)
    is_unbounded = jnp.any((d < 0) | ((c < 0) & (u == jnp.inf)), axis=-1)
    # As an x with no cost and no bound grows, the y that the row needs tends to 0. The infimum is
    # then attained only if some term can satisfy the row at no extra cost.
    tends_to_no_cost = jnp.any((u == jnp.inf) & (c == 0), axis=-1)
    satisfies_at_no_cost = jnp.any((u > 0) & ((c <= 0) | (rows.lower > 0)) & (d == 0), axis=-1)
    is_not_attained = tends_to_no_cost & ~satisfies_at_no_cost
    status = jnp.where(is_not_attained, Status.NOT_ATTAINED.value, Status.OPTIMAL.value)
    status = jnp.where(is_unbounded, Status.UNBOUNDED.value, status)
    status = jnp.where(is_infeasible, Status.INFEASIBLE.value, status)

    x = minimum.x
    y = minimum.y
    need = quotient(rows.r[:, None], rows.delta)
    is_in_domain = (x >= rows.lower) & (x <= u) & (x == jnp.round(x)) & (y >= 0)
    is_row_satisfied = jnp.sum(x * y * reciprocal(need), axis=-1) >= 1
    is_feasible = _all_terms(is_in_domain) & is_row_satisfied

    cost = jnp.sum(c * x + d * y, axis=-1)
    error = allowance * jnp.sum(jnp.abs(c) * x + d * y, axis=-1)
    error += 4 * precision(rows.x.dtype).tiny * (1 + jnp.max(d, axis=-1))  # y may underflow
    costs_its_value = is_not_attained | (jnp.abs(cost - minimum.value) <= error)

    # For each term, whether it gives a cheaper feasible point by satisfying the row alone.
    is_beaten = _has_cheaper_vertex(rows, minimum, need, error, allowance)
    has_right_point = is_feasible & costs_its_value & _all_terms(~is_beaten)
    return (minimum.status == status) & (is_infeasible | is_unbounded | has_right_point)


def _has_cheaper_vertex(
    rows: DrawnRows, minimum: Minimum, need: Array, error: Array, allowance: float
) -> Array:
    """Return for each term whether it can satisfy the row for less than `minimum.value - error`.

    The feasible points that are tried have the term at one of its vertices. Every other term is
    idle, with `y = 0` and `x` at its cheaper bound. Two vertices are tried: those on either side of
    the minimiser's `x` in the term where its `y` is positive, and of `rows.x` in the other terms.
    `minimum` is what `minimize` returned, so a cheaper point shows that it is wrong. `error` is the
    rounding error that its value may have.
    """
    idle_cost = jnp.where(rows.c < 0, rows.c * rows.u, rows.c * rows.lower)
    extra_cost_to_beat = minimum.value - error - jnp.sum(idle_cost, axis=-1)
    middle_x = jnp.where(minimum.y > 0, minimum.x, jnp.round(rows.x))
    is_cheaper = jnp.zeros(rows.u.shape, bool)
    for step in (-1, 1):
        vertex_x = jnp.clip(middle_x + step, jnp.maximum(rows.lower, 1), rows.u)
        extra_cost = rows.c * vertex_x - idle_cost + rows.d * quotient(need, vertex_x)
        extra_cost = jnp.where(rows.u > 0, extra_cost, jnp.inf)
        is_cheaper |= extra_cost * (1 + allowance) < extra_cost_to_beat[:, None]
    return is_cheaper
