"""The exact checks of the stress test, which decide in rationals whether one row has failed.

A row is `sum_i delta_i x_i y_i >= r`, with integers `lower <= x <= u` and `y >= 0`. Each product is
a **term**. `drawn` holds a row as floats, with a point `(x, y)` and costs `c` and `d`. `row` is the
same in the rational oracle `jaxcover.exact`, with None for an infinite `u`. The checks return
**faults**, which are messages that say what is wrong. Reports count faults by their text, so it
must stay as it is. `findings.py` calls `faults` for rows that look wrong in floats and for a few
others, and `cases.py` for a saved row.

A term's **piece** of index `k` is the line through the two points at which it satisfies the row
alone with `x = k - 1` and `x = k`. The last, `k = u + 1`, is horizontal. A piece's **value** is
`a (x - lower) + b y`, which is 1 on that line. A facet of the row's convex hull says that the
values of one piece for each term sum to at least 1, and `row.facet(k)` gives its `a` and `b`. A
**blend** is a cut whose indices may be fractional, and interpolates between neighbouring pieces. A
facet's **depth** is its distance from the point. The separator's **rule** says which facet it must
return: the most violated ("violation"), one at least as deep as that ("deep"), or the deepest
("deepest").

`Answers` has the results under test. The separator's cut `a . x + b . y >= rhs` comes with its
indices `k`, `violation` and `status`: SATISFIED or VIOLATED for a facet, and OUT_OF_BOUNDS for a
violated bound. `best_*` is the cheapest feasible point that the library's `minimize` found, and
`blend_*` the blend that its `blend` built. A `BareCut` has only `a`, `b` and `rhs`.

A cut must be valid with no error at all. Everything else may be off by the relative **allowance**
for rounding. The **tolerance** is the violation up to which a point counts as satisfied. `limits`
has the dtype's least normal number `tiny`, its largest number `huge`, and `max_index`, the largest
index that the library can return. `fractions_of` lists the entries of arrays as rationals, and an
`_ExactPoint` is the point in rationals.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcover import exact
from jaxcover.hull.precision import DEFAULT_TOL, Precision, precision
from jaxcover.hull.status import Status
from jaxcover.stress.checks import Answers, BareCut, rounding_allowance
from jaxcover.stress.families import DrawnRows
from jaxcover.support.types import Array

REMOVES_A_POINT = "the cut removes a feasible point"
_NOT_FINITE = "the cut is not finite"

_TOLERANCE = Fraction(DEFAULT_TOL)
_MAX_FACETS = 300  # to try them all; with more, only neighbouring facets are compared
_LAST_NEIGHBOUR_INDEX = 2**23  # of an unbounded term; it is the largest index in float32


class _ExactPoint(NamedTuple):
    """The values of every term's two factors, in rationals."""

    x: list[Fraction]
    y: list[Fraction]


def faults(drawn: DrawnRows, answers: Answers | BareCut, rule: str) -> list[str]:
    """Return all that is wrong with the answers for one row. An empty list means that it passes.

    A `BareCut` comes from a separator that is only meant to be valid, and is checked for no more.
    """
    if isinstance(answers, BareCut):
        return _bare_cut_faults(drawn, answers)
    row = exact.Row(drawn.r, drawn.u, drawn.delta, drawn.lower)
    allowance = Fraction(rounding_allowance(drawn.x.dtype, len(drawn.x)))
    found = _cut_faults(row, drawn, answers, rule, allowance)

    # The hardware may read a subnormal y as zero, so the cut passes if it is right either way.
    is_subnormal = np.abs(drawn.y) < precision(drawn.y.dtype).tiny
    if found and np.any(is_subnormal):
        flushed = drawn._replace(y=np.where(is_subnormal, 0, drawn.y))
        if not _cut_faults(row, flushed, answers, rule, allowance):
            found = []

    found += _minimum_faults(row, drawn, answers, allowance)
    # A blend ignores the lower bounds, so it must be valid without them.
    without_lower_bounds = exact.Row(row.r, row.u, row.delta)
    return found + _blend_faults(without_lower_bounds, answers, allowance)


def fractions_of(*arrays: Array) -> list[Fraction]:
    """Return the exact values of all entries of these float arrays, in one list.

    The exact checks compute with these, so that they add no rounding of their own.
    """
    return [Fraction(value) for array in arrays for value in np.ravel(array).tolist()]


def _products(left: Iterable[Fraction], right: Iterable[Fraction | int]) -> list[Fraction]:
    """Multiply two sequences of the same length, entry by entry.

    The checks need a dot product's summands, since their absolute values bound its rounding error.
    """
    return [p * q for p, q in zip(left, right, strict=True)]


def _coefficients(row: exact.Row, k: Iterable[int]) -> tuple[Fraction, ...]:
    """Return the coefficients of the facet with the indices `k`: every `a`, and then every `b`."""
    a, b = row.facet(k)
    return a + b


def _squared_norm(coefficients: Iterable[Fraction]) -> Fraction:
    """Return the sum of the squares.

    Depths are compared by their squares, since a norm itself need not be rational.
    """
    return sum((value * value for value in coefficients), Fraction(0))


def _is_infeasible(row: exact.Row) -> bool:
    """Return whether every `u` is 0, so that no point satisfies the row and it has no facet."""
    return all(u == 0 for u in row.u)


def _wrong_status(answers: Answers) -> str:
    """Return the fault of a cut whose status does not fit its point."""
    return f"the status {int(answers.status)} is wrong"


def _bare_cut_faults(drawn: DrawnRows, cut: BareCut) -> list[str]:
    """Return the faults of a cut that need only be valid, on a row with no lower bounds.

    With `rhs = -inf` the separator gives no cut, which is allowed.
    """
    if not (np.isfinite([*cut.a, *cut.b]).all() and cut.rhs < np.inf):
        return [_NOT_FINITE]
    if cut.rhs == -np.inf:
        return []
    row = exact.Row(drawn.r, drawn.u, drawn.delta)
    return [] if row.is_valid(cut.a, cut.b, cut.rhs) else [REMOVES_A_POINT]


def _cut_faults(
    row: exact.Row, drawn: DrawnRows, answers: Answers, rule: str, allowance: Fraction
) -> list[str]:
    """Return the faults of the separator's cut, checked for all that `separate` promises.

    Any cut must be valid and report its own violation. If the point is outside its bounds by more
    than the tolerance, the cut must be the most violated bound. Otherwise it must be the facet that
    the rule asks for. `separate` is the library's own separator.
    """
    if not np.isfinite([*answers.a, *answers.b, answers.rhs, answers.violation]).all():
        return [_NOT_FINITE]
    limits = precision(drawn.x.dtype)
    point = _ExactPoint(x=fractions_of(drawn.x), y=fractions_of(drawn.y))
    found = []
    if not row.is_valid(answers.a, answers.b, answers.rhs):
        found.append(REMOVES_A_POINT)
    if not _has_right_violation(answers, point, limits, allowance):
        found.append("violation is not rhs - a . x - b . y")

    # The separator may round up a `u` beyond `max_index`, so a slight violation of it is excused.
    unexcused_violation = _largest_bound_violation(row, point, limits, allowance)
    if answers.status == Status.OUT_OF_BOUNDS:
        bound_violation = _largest_bound_violation(row, point, limits, Fraction(0))
        (violation,) = fractions_of(answers.violation)
        is_within_bounds = bound_violation < _TOLERANCE * (1 - allowance)
        if is_within_bounds or violation < unexcused_violation * (1 - allowance):
            found.append("the cut is not the most violated bound")
        return found
    # Only SATISFIED and VIOLATED, the two lowest statuses, come with a facet.
    if answers.status > Status.VIOLATED or unexcused_violation > _TOLERANCE * (1 + allowance):
        return [*found, _wrong_status(answers)]

    # Past the dtype's largest index a term counts as unbounded.
    bounds = [None if u is None or u > limits.max_index else u for u in row.u]
    row = exact.Row(row.r, bounds, row.delta, row.lower)
    if not _are_indices_in_range(row, answers.k.tolist()):
        return [*found, "k is out of range"]
    found += _coefficient_faults(row, answers, allowance)
    return found + _choice_faults(row, point, answers, rule, limits, allowance)


def _has_right_violation(
    answers: Answers, point: _ExactPoint, limits: Precision, allowance: Fraction
) -> bool:
    """Return whether the reported violation is `rhs - a . x - b . y`, up to rounding.

    Where that lies below the dtype's most negative number, this number is the right answer. This
    catches a separator that misreports how far its cut is violated.
    """
    (rhs,) = fractions_of(answers.rhs)
    (reported,) = fractions_of(answers.violation)
    products = _products(fractions_of(answers.a, answers.b), point.x + point.y)
    violation = max(rhs - sum(products), -Fraction(limits.huge))
    magnitude = 1 + sum(map(abs, products))
    return abs(violation - reported) <= allowance * magnitude


def _largest_bound_violation(
    row: exact.Row, point: _ExactPoint, limits: Precision, allowance: Fraction
) -> Fraction:
    """Return the point's largest violation of a bound on `x`, or of `y >= 0`.

    A `u` beyond `max_index` counts as larger by the allowance, since the separator may round it up.
    The result is 0 or less for a point within its bounds. If it exceeds the tolerance, the
    separator must return the most violated bound in place of a facet.
    """
    violations = [-y for y in point.y]
    for x, lower, u in zip(point.x, row.lower, row.u, strict=True):
        violations.append(lower - x)
        if u is not None:
            leeway = u * allowance if u > limits.max_index else 0
            violations.append(x - u - leeway)
    return max(violations)


def _are_indices_in_range(row: exact.Row, k: list[int]) -> bool:
    """Return whether each term has a piece of its index, that is `lower < k <= u + 1`.

    Only then does the cut specify a facet that it can be compared with.
    """
    return all(
        index > lower and (u is None or index <= u + 1)
        for index, lower, u in zip(k, row.lower, row.u, strict=True)
    )


def _coefficient_faults(row: exact.Row, answers: Answers, allowance: Fraction) -> list[str]:
    """Return the faults of a cut that is not the facet which its indices `k` name.

    That facet is `a . (x - lower) + b . y >= 1`, so its right-hand side is `1 + a . lower`.
    """
    found = []
    true_a, true_b = row.facet(answers.k.tolist())
    pairs = zip(fractions_of(answers.a, answers.b), true_a + true_b, strict=True)
    if any(abs(given - true) > allowance * true for given, true in pairs):
        found.append("a and b are not those of facet k")
    (rhs,) = fractions_of(answers.rhs)
    true_rhs = 1 + sum(_products(true_a, row.lower))
    if any(row.lower) and rhs < true_rhs * (1 - allowance):
        found.append("rhs is lower than that of facet k")
    return found


def _choice_faults(
    row: exact.Row,
    point: _ExactPoint,
    answers: Answers,
    rule: str,
    limits: Precision,
    allowance: Fraction,
) -> list[str]:
    """Return the faults of a facet that has the wrong status, or is not the one the rule asks for.

    The point may lie below its lower bounds by up to the tolerance. It is then clipped to them, and
    neither the status nor the depth is judged. Under every rule, a cut whose status is not VIOLATED
    must be the most violated facet.
    """
    clipped = _ExactPoint(
        x=[max(x, Fraction(lower)) for x, lower in zip(point.x, row.lower, strict=True)],
        y=[max(y, Fraction(0)) for y in point.y],
    )
    was_clipped = clipped != point
    best_k, violation_supremum = row.most_violated(clipped.x, clipped.y)
    # A separator returns no index above `max_index`. So the most violated facet may be out of its
    # reach if a term with no upper bound is at that limit, or has `y = 0`.
    reachable_k, is_best_out_of_reach = _limit_indices(row, best_k, clipped, limits)
    largest_violation = row.violation(reachable_k, clipped.x, clipped.y)
    error = allowance * (1 + abs(violation_supremum))

    found = []
    says_violated = answers.status == Status.VIOLATED
    if says_violated:
        is_status_wrong = largest_violation < _TOLERANCE - error
    else:
        is_status_wrong = largest_violation > _TOLERANCE + error
    if is_status_wrong and not was_clipped:
        found.append(_wrong_status(answers))

    k = answers.k.tolist()
    if says_violated and rule != "violation":
        # The rivals are the facets that the returned one must be at least as deep as.
        rivals = [k if is_best_out_of_reach else reachable_k]
        if rule == "deepest":
            rivals += _rivals_of_deepest(row, k, clipped)
        elif not is_best_out_of_reach:
            # Rounding may take any of several tied facets for the most violated one.
            rivals = [shallowest_at_ties(row, reachable_k, clipped.x, clipped.y, allowance)]
        if not was_clipped and _is_any_deeper(row, k, rivals, clipped, allowance, limits.tiny):
            found.append("another facet is deeper")
    elif not (was_clipped and is_best_out_of_reach):
        required = largest_violation
        if is_best_out_of_reach:  # Half of the largest violation is then enough.
            required = min(largest_violation, largest_violation / 2)
        if row.violation(k, clipped.x, clipped.y) < required - error:
            found.append("another facet is more violated")
    return found


def _limit_indices(
    row: exact.Row, best_k: Sequence[int | None], point: _ExactPoint, limits: Precision
) -> tuple[list[int], bool]:
    """Limit the indices of the most violated facet to those that a separator can return.

    In `best_k`, an unbounded term's index may be beyond `max_index`, or be None because each of its
    pieces has a lower value at the point than the one before. A separator cannot be blamed for
    missing such a facet.

    Returns:
        The limited indices, and whether some unbounded term is at the limit or has `y = 0`.
    """
    max_index = int(limits.max_index)
    reachable_k = []
    is_out_of_reach = False
    for best, u, y in zip(best_k, row.u, point.y, strict=True):
        index = max_index if best is None else best
        if u is None:
            index = min(index, max_index)
            if index == max_index or y <= 0:
                is_out_of_reach = True
        reachable_k.append(index)
    return reachable_k, is_out_of_reach


def shallowest_at_ties(
    row: exact.Row, best_k: list[int], x: list[Fraction], y: list[Fraction], allowance: Fraction
) -> list[int]:
    """Return the least deep facet that rounding may take for the most violated one, `best_k`.

    That facet has each term's piece of least value at the point. A neighbouring piece ties with it
    if its value is higher by no more than the allowance. Of the tied pieces, the one whose
    coefficients have the largest norm gives the least depth. The rule "deep" may take any of them
    for the most violated facet, so its cut need only be as deep as this one.
    """
    shallowest = []
    for i, best in enumerate(best_k):
        lower = row.lower[i]
        u = row.u[i]
        term = exact.Row(row.r, [u], [row.delta[i]], [lower])
        first = max(best - 1, lower + 1)
        last = best + 1 if u is None else min(best, u) + 1
        pieces = {k: _coefficients(term, [k]) for k in range(first, last + 1)}
        values = {k: a * (x[i] - lower) + b * y[i] for k, (a, b) in pieces.items()}
        tied = [k for k in pieces if values[k] <= values[best] * (1 + allowance)]
        norms = {k: _squared_norm(pieces[k]) for k in tied}
        shallowest.append(max(norms, key=norms.__getitem__))
    return shallowest


def _rivals_of_deepest(row: exact.Row, k: list[int], point: _ExactPoint) -> list[list[int]]:
    """Return the facets that facet `k` must be as deep as, if it claims to be the deepest.

    In a row with few facets that is the deepest of all, found by enumeration. Otherwise it is each
    facet that differs from `k` by 1 in one index, up to float32's `max_index` in an unbounded term.
    A row with no feasible point has no rivals.
    """
    if _is_infeasible(row):
        return []
    bounds = list(zip(row.lower, row.u, strict=True))
    piece_counts = [u + 1 - lower for lower, u in bounds if u is not None]
    if None not in row.u and math.prod(piece_counts) <= _MAX_FACETS:
        deepest_k, _ = row.deepest(point.x, point.y)
        return [list(deepest_k)]
    neighbours = []
    for i, (lower, u) in enumerate(bounds):
        last = _LAST_NEIGHBOUR_INDEX if u is None else u + 1
        for index in (k[i] - 1, k[i] + 1):
            if lower < index <= last:
                neighbours.append([*k[:i], index, *k[i + 1 :]])
    return neighbours


def _is_any_deeper(
    row: exact.Row,
    k: list[int],
    rivals: list[list[int]],
    point: _ExactPoint,
    allowance: Fraction,
    tiny: float,
) -> bool:
    """Return whether any of the facets `rivals` is deeper than facet `k`, beyond rounding.

    A depth is a violation over the norm of the coefficients, and is squared to stay rational. The
    violation of `k` is raised by `4 * allowance`, and that of each other facet lowered by as much.
    Depths near `tiny`, the smallest normal float, underflow in a separator and cannot be compared.
    If the result is True, a separator that returned `k` has broken its rule.
    """
    if _is_infeasible(row):
        return False
    margin = 4 * allowance
    own_violation = max(row.violation(k, point.x, point.y), Fraction(0)) + margin
    own_squared_depth = own_violation**2 / _squared_norm(_coefficients(row, k))
    own_squared_depth = max(own_squared_depth, Fraction(4 * tiny) ** 2)
    for rival in rivals:
        violation = row.violation(rival, point.x, point.y)
        if violation <= margin:
            continue
        squared_depth = row.squared_depth(rival, point.x, point.y) * (1 - margin / violation) ** 2
        if squared_depth > own_squared_depth:
            return True
    return False


def _minimum_faults(
    row: exact.Row, drawn: DrawnRows, answers: Answers, allowance: Fraction
) -> list[str]:
    """Return the faults of what `minimize` found for the costs `c . x + d . y`.

    Its status must be the oracle's. If the infimum is finite, its point must be feasible, and its
    value must be the infimum. So must the point's cost, if the infimum is attained.
    """
    status, infimum = row.minimize(drawn.c, drawn.d)
    limits = precision(drawn.c.dtype)
    # `minimize` may refuse, with the status INVALID, where its value could overflow.
    may_overflow = infimum is not None and abs(infimum) > limits.huge / 2
    if may_overflow and answers.best_status == Status.INVALID:
        return []
    if answers.best_status != Status[status]:
        return [f"minimize should say {status}"]
    if infimum is None:
        return []
    is_finite = np.isfinite([answers.best_value, *answers.best_x, *answers.best_y]).all()
    if not is_finite or not row.is_feasible(answers.best_x, answers.best_y):
        return ["minimize gave a point outside the set"]

    costs = _products(fractions_of(drawn.c, drawn.d), fractions_of(answers.best_x, answers.best_y))
    claimed_minima = fractions_of(answers.best_value)
    if status == "OPTIMAL":
        claimed_minima.append(sum(costs, Fraction(0)))
    underflow = 4 * Fraction(limits.tiny) * (1 + max(fractions_of(drawn.d)))  # of y, or its cost
    error = allowance * sum(map(abs, costs)) + underflow
    if any(abs(claim - infimum) > error for claim in claimed_minima):
        return ["minimize missed the minimum"]
    return []


def _blend_faults(row: exact.Row, answers: Answers, allowance: Fraction) -> list[str]:
    """Return the faults of the blend, for a `row` without lower bounds.

    It must be valid. No coefficient may exceed the linear interpolation between the pieces whose
    indices are the term's `blend_k` rounded down and up.
    """
    if not np.isfinite([*answers.blend_a, *answers.blend_b]).all():
        return ["the blend is not finite"]
    if not row.is_valid(answers.blend_a, answers.blend_b):
        return ["the blend removes a feasible point"]
    blend_k = fractions_of(answers.blend_k)
    below = _coefficients(row, map(math.floor, blend_k))
    above = _coefficients(row, map(math.ceil, blend_k))
    weights = [index % 1 for index in blend_k + blend_k]  # for every a, and then for every b
    returned = fractions_of(answers.blend_a, answers.blend_b)
    for given, low, high, weight in zip(returned, below, above, weights, strict=True):
        interpolated = low + weight * (high - low)
        if given > interpolated * (1 + allowance):
            return ["the blend is weaker than its indices say"]
    return []
