"""The dual bound: its speed beside LP solvers, its quality, and how it scales."""

import concurrent.futures
import functools
import multiprocessing
import time
from collections.abc import Callable, Iterator
from typing import Any

import common
import jax
import lp_rivals
import numpy as np
import optax
import paper_instances
from lp_rivals import Reached

import jaxcover as jc
from jaxcover import cutting_stock, learn, relax
from jaxcover.relax import dual

SHARE = 1e-3
Table = Iterator[list[Any]]  # its header first


def rivals(rows: int, wanted: float, seconds: float) -> dict[str, Callable[[], Reached]]:
    """The methods that give a bound as they go, each stopped at 99.9% of `wanted`."""
    problem, target = relax.sparse_problem(rows), wanted * (1 - SHARE)
    ours = functools.partial(lp_rivals.until, target, jc.bound, problem, time_limit=seconds)
    simplex = {"solver": "simplex", "objective_bound": target, "presolve": "off"}
    return {
        "HiGHS, dual simplex": lambda: lp_rivals.highs(problem, seconds, **simplex)[0],
        '`method="cuts"`, `cuts="bounded"`': lambda: ours(method="cuts", cuts="bounded"),
        '`method="lifted"`': lambda: ours(method="lifted"),
        "SCIP, on the bilinear model": lambda: lp_rivals.scip(rows, target, seconds),
    }


def line(name: str, reached: Reached, wanted: float) -> list[str]:
    share = f"{reached.value / wanted:.2%}" if reached.value > 0 else "none above 0"
    return [name, share, f"{reached.seconds:.2f}"]


def race(args: Any) -> Table:
    """Time to 99.9% of the extended LP's bound."""
    problem = relax.sparse_problem(args.rows)
    wanted = lp_rivals.highs(problem, np.inf, solver="hipdlp", kkt_tolerance=1e-6)[0].value
    yield [f"{args.rows:,} x 8, of {wanted:.1f}", "share", "seconds"]
    ours = functools.partial(lp_rivals.until, wanted * (1 - SHARE), dual.solve, problem)
    yield line('`method="dual"`', ours(), wanted)
    yield line("the same, made to compile", ours(devices=jax.devices()[:1]), wanted)
    for name, solver in lp_rivals.HIGHS.items():
        bound, estimate = lp_rivals.by_tolerance(problem, solver, wanted, SHARE, args.time_limit)
        yield line(f"HiGHS, {name}", bound, wanted)
        yield line("the same, by its primal objective, which is no bound", estimate, wanted)
    for name, run in rivals(args.rows, wanted, args.time_limit).items():
        yield line(name, run(), wanted)


def handicap(args: Any) -> Table:
    """Ten times the rows. Shares are of our last bound, and the others get 20 times our time."""
    problem, states = relax.sparse_problem(10 * args.rows), []
    last = dual.solve(problem, callback=states.append)
    first = next(state for state in [*states, last] if state.bound >= last.bound * (1 - SHARE))
    yield [f"{10 * args.rows:,} x 8, of {last.bound:.1f}", "share", "seconds"]
    yield line('`method="dual"`, to 99.9%', Reached(first.bound, first.seconds), last.bound)
    yield line('`method="dual"`, to its end', Reached(last.bound, last.seconds), last.bound)
    for name, solver in lp_rivals.HIGHS.items():
        options = {"solver": solver, "kkt_tolerance": SHARE, "run_crossover": "off"}
        yield line(
            f"HiGHS, {name}", lp_rivals.highs(problem, 20 * first.seconds, **options)[0], last.bound
        )
    for name, run in rivals(10 * args.rows, last.bound, 20 * first.seconds).items():
        yield line(name, run(), last.bound)


def families(args: Any) -> Iterator[tuple[str, list[jc.Problem]]]:
    published = [name for name in paper_instances.PAPER if not name.startswith("Rand")]
    instances = paper_instances.instances(args.data, published).values()
    yield "the paper's instances", list(map(cutting_stock.bilinear_model, instances))
    if files := sorted(args.data.glob("minlplib/*.lp")) if args.data else []:
        from jaxcover.scip import read_model, to_problem

        yield "MINLPLib's trim loss", [to_problem(read_model(file)).problem for file in files]
    keys = jax.random.split(jax.random.key(0), 64)
    yield (
        "`random_instance`, 5 x 5",
        [learn.random_instance(key, 5, 5).to_problem() for key in keys],
    )
    yield (
        "`budget_problem`, 300 x 8",
        [relax.budget_problem(300, seed=seed) for seed in range(10, 18)],
    )


def hull_bound(problem: jc.Problem) -> float:
    return jc.bound(problem, "extended").bound


def quality(args: Any) -> Table:
    """Shares of the extended LP's bound, with the defaults."""
    yield ["family", "models", "least share", "mean share", "mean steps", "mean seconds"]
    for name, problems in families(args):
        results = [jc.bound(problem, "dual") for problem in problems]
        shares = [r.bound / hull_bound(p) for r, p in zip(results, problems, strict=True)]
        steps, seconds = np.mean([(result.steps, result.seconds) for result in results], axis=0)
        yield [
            name,
            len(shares),
            f"{min(shares):.3%}",
            f"{np.mean(shares):.3%}",
            f"{steps:.0f}",
            f"{seconds:.1f}",
        ]


def optimizers(args: Any) -> Table:
    """The share on the last model of each family, at the best of three learning rates."""
    names, problems = zip(*((name, found[-1]) for name, found in families(args)), strict=True)
    wanted = list(map(hull_bound, problems))
    yield ["optimizer", *names]

    def shares(optimizer: Any) -> np.ndarray:
        return np.divide([dual.solve(p, optimizer=optimizer).bound for p in problems], wanted)

    yield ["the default, Adam", *map("{:.3%}".format, shares(None))]
    makers = {
        "RMSProp": optax.rmsprop,
        "Lion": optax.lion,
        "SGD, momentum 0.9": functools.partial(optax.sgd, momentum=0.9),
    }
    for name, make in makers.items():
        best = max((shares(make(rate)) for rate in (0.03, 0.1, 0.3)), key=min)
        yield [name, *map("{:.3%}".format, best)]


def one_size(rows: int, steps: int | None) -> tuple[Any, ...]:
    """For a process of its own: seconds to build, the result's figures, and the peak in GB."""
    started = time.perf_counter()
    problem = relax.sparse_problem(rows)
    built = time.perf_counter() - started
    result = dual.solve(problem, max_steps=steps) if steps else jc.bound(problem)
    peak = common.peak_memory() / 1e9
    # Compiled by now, so two more runs differ by their steps alone.
    short, long = (dual.solve(problem, max_steps=count).seconds for count in (25, 125))
    return built, result.bound, result.steps, result.seconds, (long - short) * 10, peak


def scale(args: Any) -> Table:
    """Each size in a fresh process, with compiling included."""
    yield ["rows x 8", "build (s)", "bound", "steps", "seconds", "ms a step", "peak memory (GB)"]
    for times, steps in ((10, None), (100, None), (1000, 50)):
        spawn = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, spawn) as fresh:
            figures = fresh.submit(one_size, times * args.rows, steps).result()
        formats = ".2f", ".1f", "d", ".1f", ".1f", ".2f"
        yield [f"{times * args.rows:,}", *map(format, figures, formats)]
        if times == 100:
            problem, many = relax.sparse_problem(times * args.rows), 5 * figures[2]
            started = time.perf_counter()
            found = dual.ascend(dual.lagrangian(problem), steps=many)
            bound = dual.solve(problem, start=found.multipliers, max_steps=0).bound
            seconds = f"{time.perf_counter() - started:.1f}"
            yield ["the same, five times the steps", "", f"{bound:.1f}", many, seconds, "", ""]


PARTS = {part.__name__: part for part in (race, handicap, quality, optimizers, scale)}


def main() -> None:
    parser = common.parser(__doc__, "large_models")
    paper_instances.add_arguments(parser, only=False)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--rows", type=common.count, default=1000, help="of the race; other parts take multiples")
    add(
        "--time-limit",
        type=common.positive,
        default=30.0,
        metavar="S",
        help="for each rival in the race",
    )
    args = parser.parse_args()
    print(common.device())
    for name in common.tracked(args.parts):
        table = PARTS[name](args)
        header, rows = next(table), []
        for row in table:
            rows.append(row)
            text = common.save_table(args.out / name, header, rows)
        common.save(args.out / f"{name}.md", text)
        print(f"\n{text}", flush=True)


if __name__ == "__main__":
    common.run(main)
