"""The exact optimum of a small model: try every whole point, and solve the rest in `Fraction`s.

It knows nothing of facets, duals or scaling, and has no tolerance.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcover.model.problem import Problem

MAX_POINTS = 100_000

Vector = list[Fraction]


class Optimum(NamedTuple):
    """`others` are the further feasible points that were met on the way."""

    value: Fraction
    point: Vector
    others: list[Vector]


@functools.lru_cache(maxsize=4096)
def decimal(value: float) -> Fraction:
    """The number as it is written: 0.1 is one tenth."""
    return Fraction(repr(float(value)))


def check_solvable(problem: Problem) -> None:
    """Raise a ValueError unless `optimum` can take this problem."""
    ranges = (problem.upper - problem.lower + 1)[problem.integer]
    if np.isinf(problem.lower).any() or np.any((problem.c < 0) & np.isinf(problem.upper)):
        raise ValueError(
            "every column needs a lower bound, and an upper one if its cost is negative"
        )
    if not math.prod(np.maximum(ranges, 1).tolist()) <= MAX_POINTS:
        raise ValueError(f"the model has more than {MAX_POINTS:,} whole points")


def optimum(problem: Problem) -> Optimum | None:
    """The minimum, or None if no point is feasible."""
    whole, rest = np.flatnonzero(problem.integer), np.flatnonzero(~problem.integer)
    c, limits = _decimals(problem.c), list(_limits(problem))
    cheapest = _decimals(np.where(problem.c < 0, problem.upper, problem.lower))
    ranges = (range(math.ceil(problem.lower[j]), math.floor(problem.upper[j]) + 1) for j in whole)

    def start(values: tuple[int, ...]) -> Vector:
        chosen = dict(zip(whole.tolist(), map(Fraction, values), strict=True))
        return [chosen.get(j, value) for j, value in enumerate(cheapest)]

    found: list[Vector] = []
    best: Fraction | float = math.inf
    starts = ((_dot(c, z), z) for z in map(start, itertools.product(*ranges)))
    for least, z in sorted(starts):
        if least >= best:
            break
        point = _cheapest_move(c, z, rest.tolist(), [*limits, *_covering(problem, z)])
        if point is not None:
            found.append(point)
            best = min(best, _dot(c, point))
    if not found:
        return None
    point = min(found, key=lambda z: _dot(c, z))
    return Optimum(_dot(c, point) + decimal(problem.offset), point, found)


class _Limit(NamedTuple):
    """The sum of `terms[j] * z[j]` is at least `side`."""

    terms: dict[int, Fraction]
    side: Fraction


def _decimals(values: Iterable[float]) -> Vector:
    return [decimal(value) for value in values]


def _dot(left: Vector, right: Vector) -> Fraction:
    return sum((p * q for p, q in zip(left, right, strict=True) if p and q), Fraction(0))


def _limits(problem: Problem) -> Iterator[_Limit]:
    """The linear constraints, and the bounds of the continuous columns."""
    rest = ~problem.integer
    A = np.vstack([problem.A.toarray(), np.eye(len(rest))[rest]])
    lower = np.concatenate([problem.A_lower, problem.lower[rest]])
    upper = np.concatenate([problem.A_upper, problem.upper[rest]])
    for a, side in zip([*A, *-A], [*lower, *-upper], strict=True):
        if side > -math.inf:
            yield _Limit({j: decimal(value) for j, value in enumerate(a) if value}, decimal(side))


def _covering(problem: Problem, z: Vector) -> Iterator[_Limit]:
    """The covering rows with `x` as in `z`."""
    for row in problem.rows:
        terms = {j: decimal(value) for j, value in (row.linear or {}).items()}
        for x, y, weight in zip(row.x.tolist(), row.y.tolist(), row.delta, strict=True):
            terms[y] = terms.get(y, 0) + decimal(weight) * z[x]
        yield _Limit(terms, decimal(row.r))


def _cheapest_move(c: Vector, z: Vector, free: list[int], limits: list[_Limit]) -> Vector | None:
    """The dual simplex method with Bland's rule, from the columns' cheaper bounds in `z`.

    Each line of the table is a constant and then its rate in each of the moves that may grow.
    """
    away = [Fraction(-1 if c[j] < 0 else 1) for j in free]
    slacks = []
    for terms, side in limits:
        slack = sum((value * z[j] for j, value in terms.items()), -side)
        rates = [terms.get(j, 0) * sign for j, sign in zip(free, away, strict=True)]
        if slack < 0 and not any(rates):
            return None
        slacks.append([slack, *rates])
    values = [[z[j], *(sign * (i == j) for i in free)] for j, sign in zip(free, away, strict=True)]
    table = [*slacks, *values, [Fraction(0), *(abs(c[j]) for j in free)]]
    names = list(range(-len(free) - 1, 0))  # of the moves; a slack is named by its line

    while (short := next((i for i in range(len(slacks)) if table[i][0] < 0), None)) is not None:
        line = table[short]
        helpful = [q for q in range(1, len(line)) if line[q] > 0]
        if not helpful:
            return None
        _, _, q = min((table[-1][q] / line[q], names[q], q) for q in helpful)
        table, names[q] = [_exchanged(other, line, q) for other in table], short
    moved = dict(zip(free, (line[0] for line in table[len(slacks) : -1]), strict=True))
    return [moved.get(j, value) for j, value in enumerate(z)]


def _exchanged(line: Vector, pivot: Vector, q: int) -> Vector:
    """`line` with the slack of `pivot` in the place of move `q`."""
    if not line[q]:
        return line
    rate = line[q] / pivot[q]
    return [rate if i == q else line[i] - rate * pivot[i] for i in range(len(line))]
