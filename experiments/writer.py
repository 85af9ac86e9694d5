"""The writer beside the rules: on the benchmark, in the HiGHS loop, and as the dual's start."""

import contextlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np

import jaxcover as jc
from jaxcover import learn, relax
from jaxcover.relax import dual

BENCHMARK = [
    learn.family("grid-v1"),
    learn.family("grid-v1", 9, 9),
    learn.family("sparse-v1"),
    learn.family("trim-v1"),
]
TRIM_LOSS = ("tln2", "tln4", "tln5", "tln6", "tln7", "tln12", "tltr", "ex1263a")
STEPS = (0, 25, 50, 75, 100, 150, 200, 250, 300, 400, 600, 800, 1200, 1600)
LOOP_LIMIT = 10.0  # seconds

Table = tuple[list[str], list[list[str]]]


def benchmark(writer: learn.Writer, args: Any) -> Table:
    """Also saves each family's whole table, and the plot."""
    (drawn, axes), columns, text = common.figure(len(BENCHMARK), width=13, height=3.6), [], ""
    for family, ax in zip(common.tracked(BENCHMARK, lambda one: one.name), axes, strict=True):
        report = learn.evaluate(writer, family, instances=args.instances)
        text += f"{report}\n\n"
        common.save(args.out / "families.md", text)
        for name, curves in report.curves.items():
            ours = {"color": "black", "lw": 2.5, "label": "writer"} if name == "policy" else {}
            ax.plot(100 * curves.by_round(), ".-", **{"label": name, **ours})
        ax.set(xlabel="rounds", title=report.family)
        cells = [
            f"{100 * curves.by_round()[1]:.1f}, {median_text(curves.rounds_to(0.99), 'over 8')}"
            for curves in report.curves.values()
        ]
        lead = report.lead("dual ascent")
        cells += [f"{100 * lead.mean:+.1f} ± {100 * lead.radius:.1f} ({report.ascent_steps} steps)"]
        columns.append([report.family, *cells])
    axes[0].set(ylabel="gap closed (%)")
    drawn.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    common.save_figure(args.out / "writer.png", drawn)
    names = ["", "writer", *[*report.curves][1:], "the writer's lead on the dual"]
    header, *rows = map(list, zip(names, *columns, strict=True))
    return header, rows


def median_text(values: Any, otherwise: str, digits: int = 0) -> str:
    middle = np.sort(values)[len(values) // 2]
    return f"{middle:.{digits}f}" if middle < np.inf else otherwise


def models(args: Any) -> dict[str, list[jc.Problem]]:
    """Only the first has a size and a kind that the writer was trained on."""

    def grids(size: int, count: int) -> list[jc.Problem]:
        keys = jax.random.split(jax.random.key(size), min(count, args.instances))
        return [jax.device_get(learn.random_instance(key, size, size)).to_problem() for key in keys]

    found = {
        "grid, 5 x 5": grids(5, 15),
        "grid, 9 x 9": grids(9, 15),
        "grid, 20 x 20": grids(20, 5),
        "`sparse_problem(100)`": [relax.sparse_problem(100, seed=seed) for seed in range(3)],
        "`budget_problem(100)`": [relax.budget_problem(100, seed=seed) for seed in range(3)],
    }
    if args.data:
        from jaxcover.scip import read_model, to_problem

        for name in TRIM_LOSS:
            found[name] = [to_problem(read_model(args.data / f"minlplib/{name}.lp")).problem]
    return {name: group for name, group in found.items() if not args.only or name in args.only}


def cap_and_deepest(snapshot: learn.Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """Each violated row's deepest facet, and in the first round its all-cap facet too."""
    cover, point = snapshot.cover, snapshot.point.clip(0)
    x, y = np.minimum(point[snapshot.x_columns], cover.u), point[snapshot.y_columns]
    cut = jc.separate(cover, x, y, "deepest")
    rows = np.flatnonzero(cut.status == jc.Status.VIOLATED)
    if np.count_nonzero(snapshot.cut_sides) > len(x):
        return rows, cut.k[rows]
    return np.r_[rows, np.arange(len(x))], np.r_[cut.k[rows], cover.u + 1]


class Reached(Exception):
    pass


def to_target(method: Callable[..., jc.Result], target: float) -> tuple[float, float, float]:
    """The rounds of cuts and the seconds until the bound is there, and its value after one."""
    history, started = [], time.perf_counter()

    def watch(result: jc.Result) -> None:
        history.append(result.bound)
        if result.bound >= target:
            raise Reached

    with contextlib.suppress(Reached):
        method(time_limit=LOOP_LIMIT, callback=watch)
    seconds, second = time.perf_counter() - started, history[:2][-1]
    return (
        (len(history) - 1, seconds, second) if history[-1] >= target else (np.inf, np.inf, second)
    )


def in_the_loop(writer: learn.Writer, args: Any) -> Table:
    """Each cell: percent of the gap after one round, then median rounds and ms to 99% of it."""
    rules = {"deepest": None, "all-cap with deepest": cap_and_deepest, "writer": writer.select}
    rows = []
    for name, group in common.tracked([*models(args).items()], lambda item: item[0]):
        runs: dict[str, list[Any]] = {rule: [] for rule in rules}
        for problem in group:
            first = jc.cutting_planes(problem, cuts="bounded", max_rounds=1).bound
            gap = jc.bound(problem, "extended").bound - first
            for rule, select in rules.items():

                def loop(problem: Any = problem, select: Any = select, **limits: Any) -> jc.Result:
                    return jc.cutting_planes(problem, cuts="bounded", select=select, **limits)

                repeats = 5 if len(group) == 1 else 1
                rounds, seconds, second = min(
                    to_target(loop, first + 0.99 * gap) for _ in range(repeats)
                )
                runs[rule].append((rounds, 1e3 * seconds, 100 * (second - first) / gap))
        rows.append([name, *(loop_cell(*np.transpose(run)) for run in runs.values())])
    return ["models", *rules], rows


def loop_cell(rounds: np.ndarray, times: np.ndarray, closed: np.ndarray) -> str:
    late = f"over {LOOP_LIMIT:.0f} s"
    return f"{closed.mean():.1f}%, {median_text(rounds, '-')}, {median_text(times, late)}"


def steps_to(problem: jc.Problem, start: Any, targets: np.ndarray) -> np.ndarray:
    """The first of `STEPS` at which the ascent has each of these bounds."""
    found = np.full(len(targets), np.inf)
    for steps in STEPS:
        bound = dual.solve(problem, start=start, max_steps=steps).bound
        found = np.where(bound >= targets, np.minimum(found, steps), found)
        if np.isfinite(found).all():
            break
    return found


def as_a_start(writer: learn.Writer, args: Any) -> Table:
    """Median steps to a share of the extended LP's bound, from zero and from the writer."""
    rows, shares, never = [], np.array([0.99, 0.999]), f"over {STEPS[-1]}"
    for name, group in common.tracked([*models(args).items()], lambda item: item[0]):
        runs, firsts = [], []
        for problem in group[:5]:
            best, start = jc.bound(problem, "extended").bound, writer.multipliers(problem)
            firsts.append(dual.solve(problem, start=start, max_steps=0).bound / best)
            runs.append([steps_to(problem, begin, shares * best) for begin in (None, start)])
        cold, warm = np.transpose(runs, (1, 2, 0))
        pairs = (
            f"{median_text(c, never)} to {median_text(w, never)}"
            for c, w in zip(cold, warm, strict=True)
        )
        rows.append([name, f"{100 * np.mean(firsts):.1f}%", *pairs])
    return ["models", "the writer's own bound", "steps to 99%", "steps to 99.9%"], rows


PARTS = {"benchmark": benchmark, "loop": in_the_loop, "start": as_a_start}


def main() -> None:
    parser = common.parser(__doc__, "writer")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=[*PARTS])
    parser.add_argument("--instances", type=common.count, default=256, help="of each family")
    parser.add_argument("--writer", type=Path, help="a file from `jaxcover train-writer`")
    parser.add_argument("--only", nargs="+", metavar="MODELS", help="by their names in the tables")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("JAXCOVER_DATA") or None,
        help="the folder that holds minlplib/ (default: JAXCOVER_DATA)",
    )
    args = parser.parse_args()
    writer = learn.Writer.load(args.writer) if args.writer else learn.pretrained("writer")
    print(common.device())
    for name in args.parts:
        text = common.save_table(args.out / name, *PARTS[name](writer, args))
        common.save(args.out / f"{name}.md", text)
        print(f"\n{text}", end="", flush=True)


if __name__ == "__main__":
    common.run(main)
