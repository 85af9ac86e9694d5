"""Time `separate` and `minimize` beside a tuned Numba rival, on the device that JAX finds."""

import functools
import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from typing import Any

import common
import jax
import numpy as np

import jaxcover as jc

SHAPES = [(4096, 16), (65536, 16), (4096, 256), (524288, 16), (20000, 7)]
SCAN_STEPS = 8
# Each ratio is the time of the first over that of the second.
RATIOS = {
    "speed-up, whole cut, NumPy arrays": ("rival, whole cut", "whole cut, NumPy arrays"),
    "speed-up, minimize, NumPy arrays": ("rival, minimize", "minimize, NumPy arrays"),
    "speed-up, whole cut, JAX arrays": ("rival, whole cut", "whole cut, JAX arrays"),
    "speed-up, whole cut, in scan": ("rival, whole cut", "whole cut, in scan"),
    "speed-up, no a and b, JAX arrays": ("rival, no a and b", "no a and b, JAX arrays"),
    "speed-up, no a and b, in scan": ("rival, no a and b", "no a and b, in scan"),
    "deep over violation": ("deep, NumPy arrays", "whole cut, NumPy arrays"),
}


def data(rows: int, n: int, dtype: str) -> dict[str, np.ndarray]:
    """Points near the hull's boundary, so that about half are cut where rows are short."""
    rng, shape = np.random.default_rng(0), (rows, n)
    r, u = rng.uniform(10, 100, rows), rng.integers(1, 51, shape)
    arrays = {
        "r": r,
        "u": u,
        "x": rng.random(shape) * u * min(2.7 / n, 1),
        "y": rng.random(shape) * r[:, None] / u * (2.7 / n),
        "c": rng.uniform(-0.2, 1, shape),
        "d": rng.random(shape),
    }
    return {name: value.astype(dtype) for name, value in arrays.items()}


def without_coefficients(cover: jc.Cover, x: Any, y: Any) -> Any:
    cut = jc.separate(cover, x, y)
    return cut.k, cut.violation, cut.status


def in_scan(call: Callable[..., Any]) -> Callable[..., Any]:
    """`SCAN_STEPS` calls, each with a new `r`, that write into the same buffers."""

    def run(cover: jc.Cover, x: Any, y: Any) -> Any:
        def step(_: Any, factor: Any) -> tuple[Any, None]:
            return call(jc.Cover(cover.r * factor, cover.u), x, y), None

        blank = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(call, cover, x, y))
        factors = 1 + jax.numpy.arange(SCAN_STEPS, dtype=x.dtype) / 1000
        return jax.lax.scan(step, blank, factors)[0]

    return jax.jit(run)


def contenders(host: dict[str, np.ndarray]) -> dict[str, Callable[[], Any]]:
    import kernel_baselines as rival

    r, u, x, y, c, d = (host[name] for name in "ruxycd")
    cover = jc.Cover(r, u)
    point, costs = jax.block_until_ready(jax.device_put([(cover, x, y), (cover, c, d)]))
    calls = {
        "rival, whole cut": (rival.cuts, r, u, x, y),
        "whole cut, NumPy arrays": (jc.separate, cover, x, y),
        "whole cut, JAX arrays": (jc.separate, *point),
        "whole cut, in scan": (in_scan(jc.separate), *point),
        "rival, no a and b": (rival.indices, r, u, x, y),
        "no a and b, JAX arrays": (jax.jit(without_coefficients), *point),
        "no a and b, in scan": (in_scan(without_coefficients), *point),
        "rival, minimize": (rival.minima, r, u, c, d),
        "minimize, NumPy arrays": (jc.minimize, cover, c, d),
        "minimize, JAX arrays": (jc.minimize, *costs),
        "deep, NumPy arrays": (jc.separate, cover, x, y, "deep"),
        "deepest, NumPy arrays": (jc.separate, cover, x, y, "deepest"),
    }
    return {name: functools.partial(*call) for name, call in calls.items()}


def check_agreement(calls: dict[str, Callable[[], Any]], dtype: str) -> None:
    """The rival must give the same answers, and must have been vectorised."""
    import kernel_baselines as rival

    slack = 1e3 * np.finfo(dtype).eps
    close = functools.partial(np.testing.assert_allclose, rtol=slack, atol=slack)
    cut, (k, violation, _, a, b) = calls["whole cut, JAX arrays"](), calls["rival, whole cut"]()
    same = k == np.asarray(cut.k)  # at a near tie either index will do
    assert same.mean() > 0.999
    close(a[same], np.asarray(cut.a)[same])
    close(b[same], np.asarray(cut.b)[same])
    close(violation, cut.violation)
    close(calls["rival, no a and b"]()[1], cut.violation)
    close(calls["rival, minimize"]()[0], calls["minimize, JAX arrays"]().value)
    if scalar := rival.scalar_loops():
        raise ValueError(
            f"Numba did not vectorise {', '.join(scalar)}, so it is no fair rival here"
        )


def measure(rows: int, n: int, dtype: str, rounds: int) -> dict[str, float]:
    """Nanoseconds a term for each way, and then the ratios."""
    calls = contenders(data(rows, n, dtype))
    check_agreement(calls, dtype)
    times = {
        name: 1e9 * seconds / (rows * n) / (SCAN_STEPS if "scan" in name else 1)
        for name, seconds in common.race(calls, rounds, burst=0.04).items()
    }
    return times | {name: times[over] / times[under] for name, (over, under) in RATIOS.items()}


def array_kernels(dtype: str) -> list[list[str]]:
    """The times of every kernel on JAX arrays, for a run with `JAXCOVER_KERNEL=array` too."""
    on = jax.device_put(data(65536, 16, dtype))
    cover, point = jc.Cover(on["r"], on["u"]), (on["x"], on["y"])
    calls = {
        "separate, no a and b": functools.partial(jax.jit(without_coefficients), cover, *point),
        "separate": functools.partial(jc.separate, cover, *point),
        "minimize": functools.partial(jc.minimize, cover, on["c"], on["d"]),
        "deep": functools.partial(jc.separate, cover, *point, "deep"),
        "deepest": functools.partial(jc.separate, cover, *point, "deepest"),
    }
    first = {}
    for name, call in calls.items():
        started = time.perf_counter()
        jax.block_until_ready(call())
        first[name] = time.perf_counter() - started
    times = common.race(calls, 5)
    return [
        [name, f"{1e9 * times[name] / on['x'].size:.3g}", f"{first[name]:.2f}"] for name in calls
    ]


def latency(dtype: str) -> list[list[str]]:
    rows, row = [], {name: value[0] for name, value in data(1, 16, dtype).items()}
    for library, arrays in (("NumPy", row), ("JAX", jax.device_put(row))):
        args = jc.Cover(arrays["r"], arrays["u"]), arrays["x"], arrays["y"]
        wait = (lambda v: v.block_until_ready()) if library == "JAX" else id
        times = timeit.repeat(
            lambda args=args, wait=wait: wait(jc.separate(*args).a), number=200, repeat=25
        )
        rows.append(
            [f"one row of 16 terms, {library} arrays", f"{np.median(times) / 200 * 1e6:.0f} µs"]
        )
    commands = {
        "import jaxcover": ["-c", "import jaxcover"],
        "jaxcover --help": ["-m", "jaxcover", "--help"],
    }
    for name, words in commands.items():
        launch = functools.partial(
            subprocess.run, [sys.executable, *words], check=True, capture_output=True
        )
        seconds = np.median(timeit.repeat(launch, number=1, repeat=5))
        rows.append([f"`{name}`, whole process", f"{seconds:.2f} s"])
    return rows


def plot(results: dict[str, dict[str, float]], path: Any) -> None:
    drawn, (ax,) = common.figure(width=8, height=3.4)
    ways = {
        "tuned Numba, with no checks": ("rival, whole cut", "#7f93ad"),
        "jaxcover, NumPy arrays": ("whole cut, NumPy arrays", "#d1495b"),
        "jaxcover, inside scan": ("whole cut, in scan", "#edae49"),
    }
    for i, (label, (way, colour)) in enumerate(ways.items()):
        speeds = [1e3 / times[way] for times in results.values()]
        ax.bar(np.arange(len(results)) + 0.26 * (i - 1), speeds, 0.25, color=colour, label=label)
    ax.set_xticks(range(len(results)), list(results))
    ax.set(xlabel="rows x terms", ylabel="million terms a second")
    drawn.legend(loc="outside upper center", ncols=3, frameon=False)
    common.save_figure(path, drawn)


def race_all(args: Any) -> str:
    results: dict[str, dict[str, float]] = {}
    for rows, n in common.tracked(args.shape or SHAPES):
        results[f"{rows:,} x {n}"] = measure(rows, n, args.dtype, args.rounds)
        columns = list(results.values())
        table = []
        for name in columns[0]:
            values = [column[name] for column in columns]
            table.append(
                [name, *(f"{v:.2f}" for v in (*values, statistics.geometric_mean(values)))]
            )
        text = common.save_table(
            args.out / "kernels", ["ns a term", *results, "geometric mean"], table
        )
    plot(results, args.out / "speed.png")
    return text


def main() -> None:
    parser = common.parser(__doc__, "benchmark")
    add = parser.add_argument
    add("--dtype", choices=["float32", "float64"], default="float64")
    add(
        "--shape",
        type=common.count,
        nargs=2,
        action="append",
        metavar=("ROWS", "TERMS"),
        help="only these",
    )
    add("--rounds", type=common.count, default=7, help="turns that each contender gets (default 7)")
    add(
        "--alone",
        action="store_true",
        help="no rival: only our kernels at 65,536 x 16, on JAX arrays",
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", args.dtype == "float64")
    command = [sys.executable, "-m", "jaxcover", "--version"]
    version = subprocess.run(command, capture_output=True, text=True).stdout
    if args.alone:
        tables = [
            common.markdown(
                ["65,536 x 16", "ns a term", "first call (s)"], array_kernels(args.dtype)
            )
        ]
    else:
        small_calls = common.markdown(
            ["call", "time"], latency(args.dtype)
        )  # before Numba has threads
        tables = [race_all(args), small_calls]
    text = "\n".join([f"{common.device()}, {args.dtype}. {version}", *tables])
    common.save(args.out / "benchmark.md", text)
    print(text)


if __name__ == "__main__":
    common.run(main)
