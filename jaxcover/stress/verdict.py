"""The last word on one row, in exact rationals."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from jaxcover import exact
from jaxcover.hull.precision import DEFAULT_TOL, precision
from jaxcover.hull.status import Status
from jaxcover.stress import validity
from jaxcover.stress.checks import Answers, slack
from jaxcover.stress.families import Sample
from jaxcover.support.types import Array

_MAX_FACETS = 300  # to try them all; in larger rows the deepest meets its neighbours only


def _fractions(values: Array) -> list[Fraction]:
    return list(map(Fraction, np.ravel(values).tolist()))


def faults(sample: Sample, said: Answers | validity.Inequality, rule: str) -> list[str]:
    """What is wrong with the answers for this row: nothing, if the list is empty."""
    if isinstance(said, validity.Inequality):
        return validity.faults(sample, said)
    row = exact.Row(sample.r, sample.u, sample.delta, sample.lower)
    room = Fraction(slack(sample.x.dtype, len(sample.x)))
    found = _cut_faults(row, sample, said, rule, room)
    subnormal = np.abs(sample.y) < precision(sample.y.dtype).tiny
    if found and np.any(subnormal):  # a device may read those as zero
        flushed = sample._replace(y=np.where(subnormal, 0, sample.y))
        found = found if _cut_faults(row, flushed, said, rule, room) else []
    found += _minimum_faults(row, sample, said, room)
    return found + _blend_faults(exact.Row(row.r, row.u, row.delta), said, room)


def _blend_faults(row: exact.Row, said: Answers, room: Fraction) -> list[str]:
    if not np.isfinite([*said.blend_a, *said.blend_b]).all():
        return ["the blend is not finite"]
    if not row.is_valid(said.blend_a, said.blend_b):
        return ["the blend removes a feasible point"]
    k = _fractions(said.blend_k)
    low, high = (sum(row.facet(map(whole, k)), ()) for whole in (math.floor, math.ceil))
    mixed = (p + (index % 1) * (q - p) for p, q, index in zip(low, high, k + k, strict=True))
    ours = _fractions(np.r_[said.blend_a, said.blend_b])
    weak = any(given > true * (1 + room) for given, true in zip(ours, mixed, strict=True))
    return ["the blend is weaker than its indices say"] * weak


def _cut_faults(
    row: exact.Row, sample: Sample, said: Answers, rule: str, room: Fraction
) -> list[str]:
    if not np.isfinite([*said.a, *said.b, said.rhs, said.violation]).all():
        return ["the cut is not finite"]
    found = []
    if not row.is_valid(said.a, said.b, said.rhs):
        found.append(validity.REMOVES_A_POINT)
    x, y, a, b, (rhs,), (violation,) = map(
        _fractions, (sample.x, sample.y, said.a, said.b, said.rhs, said.violation)
    )
    terms = [p * q for p, q in zip(a + b, x + y, strict=True)]
    least = -Fraction(precision(sample.x.dtype).huge)
    if abs(max(rhs - sum(terms), least) - violation) > room * (1 + sum(map(abs, terms))):
        found.append("violation is not rhs - a . x - b . y")

    limits, tol = precision(sample.x.dtype), Fraction(DEFAULT_TOL)
    past = [
        (v - u, u > limits.max_index and u * room)
        for v, u in zip(x, row.u, strict=True)
        if u is not None
    ]
    rises = [v - least for v, least in zip(x, row.lower, strict=True)]
    surely, perhaps = (
        max([-min(rises + y), *(amount - blur * keep for amount, blur in past)]) for keep in (1, 0)
    )
    if said.status == Status.OUT_OF_BOUNDS:
        wrong = perhaps < tol * (1 - room) or violation < surely * (1 - room)
        return found + ["the cut is not the most violated bound"] * wrong
    if said.status > Status.VIOLATED or surely > tol * (1 + room):
        return [*found, f"the status {int(said.status)} is wrong"]

    # Past the dtype's largest index a term counts as unbounded.
    bounds = [None if u is None or u > limits.max_index else u for u in row.u]
    row = exact.Row(row.r, bounds, row.delta, row.lower)
    k = said.k.tolist()
    if any(
        index <= least or (u is not None and index > u + 1)
        for index, least, u in zip(k, row.lower, row.u, strict=True)
    ):
        return [*found, "k is out of range"]
    true_a, true_b = row.facet(k)
    if any(
        abs(ours - true) > room * true for ours, true in zip(a + b, true_a + true_b, strict=True)
    ):
        found.append("a and b are not those of facet k")
    true_rhs = 1 + sum(p * least for p, least in zip(true_a, row.lower, strict=True))
    if any(row.lower) and rhs < true_rhs * (1 - room):
        found.append("rhs is lower than that of facet k")
    noisy = min(rises + y) < 0
    x = [max(v, Fraction(least)) for v, least in zip(x, row.lower, strict=True)]
    y = [max(v, Fraction(0)) for v in y]
    best, most = row.most_violated(x, y)
    # Terms with no best index in reach are held only to half of the violation.
    reach = [
        min(index or math.inf, int(limits.max_index)) if u is None else index
        for index, u in zip(best, row.u, strict=True)
    ]
    loose = any(
        u is None and (index == limits.max_index or w <= 0)
        for index, u, w in zip(reach, row.u, y, strict=True)
    )
    most, error = row.violation(reach, x, y), room * (1 + abs(most))  # type: ignore[arg-type]
    violated = said.status == Status.VIOLATED
    if not noisy and (most < tol - error if violated else most > tol + error):
        found.append(f"the status {int(said.status)} is wrong")
    if violated and rule != "violation":
        rivals: list[Any] = [k if loose else reach]
        if rule == "deepest":
            rivals += _other_facets(row, k, x, y)
        elif not loose:
            rivals = [_longest_at_ties(row, rivals[0], x, y, room)]
        if not noisy and _deeper_exists(row, k, rivals, x, y, room, limits.tiny):
            found.append("another facet is deeper")
    elif (
        not (noisy and loose)
        and row.violation(k, x, y) < (min(most, most / 2) if loose else most) - error
    ):
        found.append("another facet is more violated")
    return found


def _longest_at_ties(
    row: exact.Row, best: list[int], x: list[Fraction], y: list[Fraction], room: Fraction
) -> list[int]:
    """The shallowest facet that rounding may take for the most violated one, which is `best`."""

    def longest(
        k: int, lower: int, u: int | None, delta: Fraction, p: Fraction, q: Fraction
    ) -> int:
        term = exact.Row(row.r, [u], [delta], [lower])
        near = range(max(k - 1, lower + 1), k + 2 if u is None else min(k, u) + 2)
        pieces = {j: sum(term.facet([j]), ()) for j in near}
        values = {j: a * (p - lower) + b * q for j, (a, b) in pieces.items()}
        tied = [j for j in near if values[j] <= values[k] * (1 + room)]
        return max(tied, key=lambda j: sum(v * v for v in pieces[j]))

    return list(map(longest, best, row.lower, row.u, row.delta, x, y))


def _other_facets(
    row: exact.Row, k: list[int], x: list[Fraction], y: list[Fraction]
) -> list[list[int]]:
    """The deepest of all if the row has few facets, and else the neighbours of `k`."""
    if not any(u != 0 for u in row.u):
        return []
    pairs = zip(row.lower, row.u, strict=True)
    counts = (math.inf if u is None else u + 1 - lower for lower, u in pairs)
    if math.prod(counts) <= _MAX_FACETS:
        return [list(row.deepest(x, y)[0])]
    steps = ((i, k[i] + step) for i in range(len(k)) for step in (-1, 1))
    return [
        [*k[:i], j, *k[i + 1 :]]
        for i, j in steps
        if row.lower[i] < j <= (2**23 if (u := row.u[i]) is None else u + 1)
    ]


def _deeper_exists(
    row: exact.Row,
    k: list[int],
    rivals: list[list[int]],
    x: list[Fraction],
    y: list[Fraction],
    room: Fraction,
    tiny: float,
) -> bool:
    if not any(u != 0 for u in row.u):
        return False
    a, b = row.facet(k)
    ours = (max(row.violation(k, x, y), Fraction(0)) + 4 * room) ** 2 / sum(v * v for v in a + b)
    ours = max(ours, Fraction(4 * tiny) ** 2)  # smaller depths underflow, and cannot be compared
    return any(
        (theirs := row.violation(rival, x, y)) > 4 * room
        and row.squared_depth(rival, x, y) * (1 - 4 * room / theirs) ** 2 > ours
        for rival in rivals
    )


def _minimum_faults(row: exact.Row, sample: Sample, said: Answers, room: Fraction) -> list[str]:
    status, value = row.minimize(sample.c, sample.d)
    limits = precision(sample.c.dtype)
    if said.best_status == Status.INVALID and value is not None and abs(value) > limits.huge / 2:
        return []  # the minimum overflows
    if said.best_status != Status[status]:
        return [f"minimize should say {status}"]
    if value is None:
        return []
    if not np.isfinite([said.best_value, *said.best_x, *said.best_y]).all() or not row.is_feasible(
        said.best_x, said.best_y
    ):
        return ["minimize gave a point outside the set"]
    costs, point = (
        _fractions(np.r_[sample.c, sample.d]),
        _fractions(np.r_[said.best_x, said.best_y]),
    )
    parts = [p * q for p, q in zip(costs, point, strict=True)]
    claims = [*_fractions(said.best_value), *[sum(parts, Fraction(0))] * (status == "OPTIMAL")]
    underflow = 4 * Fraction(limits.tiny) * (1 + max(_fractions(sample.d)))  # of y, or of its cost
    wrong = any(abs(claim - value) > room * sum(map(abs, parts)) + underflow for claim in claims)
    return ["minimize missed the minimum"] * wrong
