"""Families with a gap between bound and solution, which the search was not tuned on."""

import math

import numpy as np

import jaxcover as jc
from jaxcover.stress.middling.structures import Sketch


def with_patterns(m: int, seed: int, **column: float) -> tuple[Sketch, dict[int, list[int]]]:
    """Rows on five of `m / 3` shared `y`, and the `x` beside each."""
    sketch = Sketch(np.random.default_rng([m, seed]), decades=0.5)
    costs = sketch.rng.uniform(1, 2, max(m // 3, 5))
    beside: dict[int, list[int]] = {sketch.column(cost, **column): [] for cost in costs}
    ys = np.array([*beside])
    for _ in range(m):
        row = sketch.row(shared=sketch.rng.choice(ys, 5, replace=False))
        for x, y in zip(row.x.tolist(), row.y.tolist(), strict=True):
            beside[y].append(x)
    return sketch, beside


def plates(m: int, seed: int = 0) -> jc.Problem:
    """Each plate has 12 slots and a set-up cost, and five of every six may be used."""
    sketch, beside = with_patterns(m, seed)
    used = [sketch.column(sketch.rng.uniform(20, 60), upper=1, integer=True) for _ in beside]
    for (run, slots), binary in zip(beside.items(), used, strict=True):
        sketch.constrain(dict.fromkeys(slots, 1) | {binary: -12}, -math.inf, 0)
        sketch.constrain({run: 1, binary: -600}, -math.inf, 0)
    for first in range(0, len(used), 6):
        sketch.constrain(dict.fromkeys(used[first : first + 6], 1), -math.inf, 5)
    return sketch.problem()


def trucks(m: int, seed: int = 0) -> jc.Problem:
    """A load has a limit on weight and on volume, and is driven up to 60 whole times."""
    sketch, beside = with_patterns(m, seed, upper=60, integer=True)
    for load in beside.values():
        for _ in ("weight", "volume"):
            sketch.constrain({x: sketch.rng.integers(5, 25) for x in load}, -math.inf, 200)
    return sketch.problem()


def shifts(m: int, seed: int = 0) -> jc.Problem:
    """Patterns share machines with overtime, trim fills each width, and orders may go short."""
    sketch, beside = with_patterns(m, seed)
    for pieces in beside.values():
        widths = {x: sketch.rng.uniform(5, 20) for x in pieces}
        sketch.constrain(widths | {sketch.column(): 1}, 100, 100)
    for first in range(0, len(beside), 4):
        overtime = sketch.column(sketch.rng.uniform(1, 4))
        sketch.constrain(
            dict.fromkeys([*beside][first : first + 4], 1) | {overtime: -1}, -math.inf, 90
        )
    sketch.rows = [
        jc.Row(row.x, row.y, row.r, row.delta, {sketch.column(sketch.rng.uniform(0.3, 2)): 1})
        for row in sketch.rows
    ]
    return sketch.problem()
