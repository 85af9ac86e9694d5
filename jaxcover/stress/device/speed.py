"""Time the kernels on random data, and compare them with two baselines.

One baseline is a copy of as many bytes as a cut reads and writes, which is the limit that memory
sets. The other is the plain formula of the most violated cut `a . x + b . y >= 1`, with none of the
kernels' checks and safe rounding. `runner.py` uses this for `jaxcover check-device`, and so do the
benchmarks in experiments/.

The **kernels** are the library's functions of a `Cover`, a batch of rows `sum_i x_i y_i >= r` of
`n` products, or **terms**, with integers `0 <= x <= u`. Each row has a point `(x, y)` and costs `c`
and `d`. `separate` finds the most violated facet of its convex hull, or by the rules "deep" and
"deepest" one at least as far from the point. A cut specifies each term's linear function by an
index `k`. `minimize` finds the cheapest feasible point, `project` the nearest point of the hull,
and `sample` a random feasible point with a given mean.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover.hull.cover import Cover
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.kernels import minimize, project, sample, separate
from jaxcover.support.arrays import namespace
from jaxcover.support.types import Array

Calls = dict[str, Callable[[], Any]]
"""Functions that are ready to be timed, by their names."""

COPY = "copy"
FORMULA = "plain formula"

_BOUNDARY_SCALE = 2.7  # points that are drawn at this over `n` lie near the hull's boundary
_LONG_CALL_SECONDS = 1.0  # a longer call needs no warming up in each round
_PAUSE_SECONDS = 0.03  # lets the threads of the runtime that ran last stop spinning


def benchmark_data(rows: int, n: int, dtype: str) -> dict[str, np.ndarray]:
    """Return `r`, `u`, `x`, `y`, `c` and `d` of random rows, by name and always the same.

    The points lie near the hull's boundary, so that for small `n` about half are cut off. Fixed
    data makes the timings of different runs and devices comparable.
    """
    rng = np.random.default_rng(0)
    shape = (rows, n)
    scale = _BOUNDARY_SCALE / n  # this factor on the random points puts them near the boundary
    r = rng.uniform(10, 100, rows)
    u = rng.integers(1, 51, shape)
    x = rng.random(shape) * u * min(scale, 1)
    y = rng.random(shape) * r[:, None] / u * scale
    c = rng.uniform(-0.2, 1, shape)
    d = rng.random(shape)
    arrays = {"r": r, "u": u, "x": x, "y": y, "c": c, "d": d}
    return {name: values.astype(dtype) for name, values in arrays.items()}


def plain_formula(r: Array, u: Array, x: Array, y: Array) -> tuple[Array, ...]:
    """Return the most violated cut's `k`, `violation`, `status`, `a` and `b`, with no checks.

    With `s = 1 / r`, each term takes the index `k = ceil(sqrt(x / (s y)))` and the linear function
    `(x + k (k - 1) s y) / (2 k - 1)`. For `k > u` it takes `s u y`, which is called the cap. The
    time of this function is the baseline for what the kernels' checks and safe rounding cost.
    """
    xp = namespace(x)
    s = 1 / r[:, None]
    root = xp.sqrt(x / xp.maximum(s * y, 1e-30))
    k = xp.clip(xp.ceil(root), 1, u + 1)
    is_cap = k > u
    inverse = 1 / (2 * k - 1)
    a = xp.where(is_cap, 0, inverse)
    b = s * xp.where(is_cap, u, k * (k - 1) * inverse)
    violation = 1 - (a * x + b * y).sum(axis=-1)
    # The status says whether the violation exceeds the library's default tolerance.
    return k.astype("int32"), violation, violation > DEFAULT_TOL, a, b


@jax.jit
def copy(u: Array, x: Array, y: Array) -> tuple[Array, ...]:
    """Read three arrays and write three, as a cut with `k`, `a` and `b` does, and no more.

    Its time is the baseline for how fast memory would allow a kernel to be.
    """
    return u.astype("int32"), jnp.copy(x), jnp.copy(y)


def kernel_calls(rows: int, n: int, dtype: str) -> Calls:
    """Return a call of each kernel and of both baselines, with data on the default device.

    The calls take no arguments, so that they can be timed alike.
    """
    arrays = jax.device_put(benchmark_data(rows, n, dtype))
    r, u, x, y, c, d = (arrays[name] for name in ("r", "u", "x", "y", "c", "d"))
    cover = Cover(r, u)
    return {
        COPY: functools.partial(copy, u, x, y),
        FORMULA: functools.partial(jax.jit(plain_formula), r, u, x, y),
        "separate": functools.partial(separate, cover, x, y),
        "minimize": functools.partial(minimize, cover, c, d),
        "deep": functools.partial(separate, cover, x, y, "deep"),
        "deepest": functools.partial(separate, cover, x, y, "deepest"),
        "project": functools.partial(project, cover, x, y),
        "sample": functools.partial(sample, cover, x, y, jax.random.key(0)),
    }


def arrays_moved(name: str) -> int:
    """Return how many per-term arrays the kernel or baseline of this name reads and writes.

    Each reads three: `u`, and the point or the costs. It writes three for a cut, `k`, `a` and `b`,
    or two for a point, `x` and `y`. The count turns a time into bytes per second.
    """
    return 5 if name in ("minimize", "project", "sample") else 6


def race(calls: Calls, rounds: int = 7, burst: float = 0.1) -> dict[str, float]:
    """Return the median seconds that each call takes once it is warmed up.

    The calls take turns for so many `rounds`, so that noise hits all alike. In each round a call is
    repeated for at least `burst` seconds.
    """
    seconds_by_round: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            # The pause lets the threads of the previous call stop spinning.
            time.sleep(_PAUSE_SECONDS)
            earlier = seconds_by_round[name]
            # An untimed call warms up, unless the call has proved too slow to need that.
            if not earlier or earlier[-1] < _LONG_CALL_SECONDS:
                jax.block_until_ready(call())
            earlier.append(_median_seconds(call, burst))
    return {name: float(np.median(seconds)) for name, seconds in seconds_by_round.items()}


def _median_seconds(call: Callable[[], Any], burst: float) -> float:
    """Repeat a call for at least `burst` seconds, and return the median time until its result.

    JAX returns before it has computed, so each call is waited for.
    """
    seconds: list[float] = []
    while sum(seconds) < burst:
        start = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))
