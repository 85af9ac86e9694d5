"""Time `separate` and `minimize` beside Python, Numba and NumPy, on the device that JAX finds."""

import functools
import subprocess
import sys
import time
import timeit
from typing import Any

import common
import jax
import numpy as np

import jaxcover as jc

SHAPES = [(4096, 16), (65536, 16), (65536, 10), (4096, 256), (1048576, 16)]
PYTHON_TERMS = 16384  # plain Python is timed on this many terms only


def data(rows: int, n: int, dtype: str) -> dict[str, np.ndarray]:
    """Points near the hull's boundary, so that about half are cut."""
    rng = np.random.default_rng(0)
    r, u = rng.uniform(10, 100, rows), rng.integers(1, 51, (rows, n))
    x, y = (
        rng.random((rows, n)) * u * min(2.7 / n, 1),
        rng.random((rows, n)) * r[:, None] / u * (2.7 / n),
    )
    arrays = {
        "r": r,
        "u": u,
        "x": x,
        "y": y,
        "c": rng.uniform(-0.2, 1, (rows, n)),
        "d": rng.random((rows, n)),
    }
    return {name: value.astype(dtype) for name, value in arrays.items()}


def indices_only(rule: str = "violation") -> Any:
    def call(cover: jc.Cover, x: Any, y: Any) -> Any:
        cut = jc.separate(cover, x, y, rule)  # type: ignore[arg-type]
        return cut.k, cut.violation, cut.status

    return jax.jit(call)


def measure(rows: int, n: int, dtype: str) -> dict[str, float]:
    """Nanoseconds a term for each way, after checking that they agree."""
    import kernel_baselines as base

    host = data(rows, n, dtype)
    point, costs = [host[name] for name in "ruxy"], [host[name] for name in "rucd"]
    on = jax.block_until_ready(jax.device_put(host))
    cover, ours = jc.Cover(on["r"], on["u"]), indices_only()
    started = time.perf_counter()
    _, violation, _ = jax.block_until_ready(ours(cover, on["x"], on["y"]))
    first_call = time.perf_counter() - started

    few = max(PYTHON_TERMS // n, 1)
    lists = base.as_lists(base.algorithm_1, *(v[:few] for v in point))
    cost_lists = base.as_lists(base.cheapest_term, *(v[:few] for v in costs))
    limit = jax.jit(lambda r, u, x, y: ((u + x + y).astype("int32"), r + 1, r.astype("int32")))
    calls = {
        "separate": functools.partial(ours, cover, on["x"], on["y"]),
        "separate, with a and b": functools.partial(jc.separate, cover, on["x"], on["y"]),
        "Numba, Algorithm 1": functools.partial(base.in_numba, base.algorithm_1, *point),
        "Numba, one formula": functools.partial(base.in_numba, base.one_formula, *point),
        "NumPy": functools.partial(base.separate_numpy, *point),
        "Python": functools.partial(base.algorithm_1, *lists),
        "limit, Numba": functools.partial(base.in_numba, base.copy_through, *point),
        "limit, XLA": functools.partial(limit, *(on[name] for name in "ruxy")),
        "minimize": functools.partial(jc.minimize, cover, on["c"], on["d"]),
        "minimize, Numba": functools.partial(base.in_numba, base.cheapest_term, *costs),
        "minimize, NumPy": functools.partial(base.minimize_numpy, *costs),
        "minimize, Python": functools.partial(base.cheapest_term, *cost_lists),
    }
    some = [v[: 16 * few] for v in (on["r"], on["u"], on["x"], on["y"])]
    calls["separate, deepest"] = functools.partial(
        indices_only("deepest"), jc.Cover(*some[:2]), *some[2:]
    )
    close = functools.partial(
        np.testing.assert_allclose, rtol=1e3 * np.finfo(dtype).eps, atol=1e3 * np.finfo(dtype).eps
    )
    for name in ("Numba, Algorithm 1", "Numba, one formula", "NumPy"):
        close(calls[name]()[1], violation)
    close(calls["limit, Numba"]()[0], calls["limit, XLA"]()[0], atol=1)
    for name in ("minimize, Numba", "minimize, NumPy"):
        close(calls[name]()[0], calls["minimize"]().value)

    sizes = {
        "Python": min(few, rows),
        "minimize, Python": min(few, rows),
        "separate, deepest": len(some[0]),
    }
    times = common.race(calls, rounds=3 if rows * n > 10**7 else 7, burst=0.06)
    return {name: 1e9 * t / sizes.get(name, rows) / n for name, t in times.items()} | {
        "first call (s)": first_call
    }


def ratios(times: dict[str, float]) -> dict[str, float]:
    ours, limit = times["separate"], min(times["limit, Numba"], times["limit, XLA"])
    return {
        "speed-up on Numba, Algorithm 1": times["Numba, Algorithm 1"] / ours,
        "speed-up on Numba, one formula": times["Numba, one formula"] / ours,
        "speed-up on NumPy": times["NumPy"] / ours,
        "time over the limit": ours / limit,
        "minimize, speed-up on Numba": times["minimize, Numba"] / times["minimize"],
    }


def scaling(dtype: str) -> list[list[str]]:
    rows, piece = (
        [],
        jax.device_put({k: v for k, v in data(100_000, 16, dtype).items() if k in "ruxy"}),
    )
    for copies in common.tracked([1, 10, 100], "{}00,000 rows".format):
        big = {name: jax.numpy.concatenate([value] * copies) for name, value in piece.items()}
        args = jc.Cover(big["r"], big["u"]), big["x"], big["y"]
        program = indices_only().lower(*args).compile()
        seconds, memory = (
            common.race({"": functools.partial(program, *args)}, 3)[""],
            program.memory_analysis(),
        )
        sizes = (
            f"{size / 1e6:.0f}" for size in (memory.temp_size_in_bytes, memory.output_size_in_bytes)
        )
        rows.append([f"{len(big['r']):,}", f"{1e9 * seconds / big['x'].size:.1f}", *sizes])
    return rows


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
    for name, words in {
        "import jaxcover": ["-c", "import jaxcover"],
        "jaxcover --help": ["-m", "jaxcover", "--help"],
    }.items():
        launch = functools.partial(
            subprocess.run, [sys.executable, *words], check=True, capture_output=True
        )
        rows.append(
            [
                f"`{name}`, whole process",
                f"{np.median(timeit.repeat(launch, number=1, repeat=5)):.2f} s",
            ]
        )
    return rows


def plot(results: dict[str, dict[str, float]], path: Any) -> None:
    drawn, (ax,) = common.figure(width=8, height=3.4)
    ways = {
        "NumPy": "#b0b7c0",
        "Numba, Algorithm 1": "#7f93ad",
        "Numba, one formula": "#4f6d94",
        "separate": "#d1495b",
    }
    for i, (way, colour) in enumerate(ways.items()):
        speeds = [1e3 / times[way] for times in results.values()]
        ax.bar(
            np.arange(len(results)) + 0.2 * i - 0.3,
            speeds,
            0.19,
            color=colour,
            label=way.replace("separate", "jaxcover"),
        )
    ax.set_xticks(range(len(results)), list(results))
    ax.set(xlabel="rows x terms", ylabel="million terms a second")
    drawn.legend(loc="outside upper center", ncols=4, frameon=False)
    common.save_figure(path, drawn)


def main() -> None:
    parser = common.parser(__doc__, "benchmark")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument(
        "--shape",
        type=common.count,
        nargs=2,
        action="append",
        metavar=("ROWS", "TERMS"),
        help="only these, and no scaling run (which needs 8 GB)",
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", args.dtype == "float64")
    version = subprocess.run(
        [sys.executable, "-m", "jaxcover", "--version"], capture_output=True, text=True
    ).stdout
    small_calls = latency(args.dtype)  # before Numba starts its threads
    results: dict[str, dict[str, float]] = {}
    for rows, n in common.tracked(args.shape or SHAPES):
        times = measure(rows, n, args.dtype)
        results[f"{rows:,} x {n}"] = times | ratios(times)
        table = [
            [
                name,
                *(
                    f"{column[name]:.3g}" if column[name] < 1e3 else f"{column[name]:.0f}"
                    for column in results.values()
                ),
            ]
            for name in times | ratios(times)
        ]
        text = f"{common.device()}, {args.dtype}. {version}\n" + common.save_table(
            args.out / "kernels", ["ns a term", *results], table
        )
        common.save(args.out / "benchmark.md", text)
    plot(results, args.out / "speed.png")
    text += "\n" + common.markdown(["call", "time"], small_calls)
    if not args.shape:
        text += "\n" + common.markdown(
            ["rows", "ns a term", "temporaries (MB)", "outputs (MB)"], scaling(args.dtype)
        )
    common.save(args.out / "benchmark.md", text)
    print(text)


if __name__ == "__main__":
    common.run(main)
