"""Families with a gap between bound and solution. Nothing was tuned on `coils` or `kilns`."""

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


def coils(m: int, seed: int = 0) -> jc.Problem:
    """An order may go on a few nearby coils. One that is used has nine knives and a least run."""
    sketch = Sketch(np.random.default_rng([m, seed, 1]), decades=1)
    rng, count = sketch.rng, max(m // 2, 12)
    runs = np.array([sketch.column(cost) for cost in rng.uniform(0.5, 1.5, count)])
    widths: list[dict[int, int]] = [{} for _ in runs]
    for order in range(m):
        near = (order // 2 + rng.choice(12, rng.integers(3, 8), replace=False)) % count
        row, width = sketch.row(shared=runs[near]), rng.integers(60, 400)
        for coil, x in zip(near, row.x.tolist(), strict=True):
            widths[coil][x] = width
    for run, strips in zip(runs.tolist(), widths, strict=True):
        used = sketch.column(rng.uniform(5, 15), upper=1, integer=True)
        sketch.constrain(strips | {used: -1200}, -math.inf, 0)
        sketch.constrain(dict.fromkeys(strips, 1) | {used: -9}, -math.inf, 0)
        sketch.constrain({run: 1, used: -10}, 0, math.inf)
    return sketch.problem()


def kilns(m: int, seed: int = 0) -> jc.Problem:
    """Loads are fired whole times, may have more shelves, and share a limit on gas in eights."""
    sketch, beside = with_patterns(m, seed + 1, upper=200, integer=True)
    rng, firings = sketch.rng, [*beside]
    for load in beside.values():
        shelves = {sketch.column(rng.uniform(2, 8), upper=2, integer=True): -25}
        sketch.constrain({x: rng.uniform(4, 20) for x in load} | shelves, -math.inf, 70)
    for first in range(0, len(firings), 8):
        gas = {y: rng.uniform(0.7, 1.3) for y in firings[first : first + 8]}
        sketch.constrain(gas, -math.inf, 22 * len(gas))
    return sketch.problem()
