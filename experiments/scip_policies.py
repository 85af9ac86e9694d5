"""What plain SCIP, the rules and the writers cost in nodes and time, on one family."""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import common
import jax
import numpy as np
from scip_models import of_problem
from scipy import stats

import jaxcover as jc
from jaxcover import learn
from jaxcover.scip import include_separator
from jaxcover.scip.node_rows import BoundsInUse

SHIFTS = np.array([100, 0.1])  # of the geometric means of nodes and of seconds


def contenders() -> dict[str, dict[str, Any] | None]:
    """The arguments of `include_separator`."""
    writers = {
        f"`{name}`, then deepest": {"aggregated": False, "select": learn.pretrained(name).select}
        for name in ("writer", "writer-v2")
    }
    rules = {"deepest": {"aggregated": False}, "deepest, and sums of rows": {}}
    return {"plain SCIP": None, **rules, **writers}


def solve(
    problem: jc.Problem,
    how: dict[str, Any] | None,
    seed: int,
    limit: float,
    in_use: BoundsInUse | None = None,
) -> list[float]:
    """Nodes, seconds of this thread, whether it is solved, the root's bound, and the best cost."""
    model = of_problem(problem)
    model.setParams({"limits/time": limit, "randomization/randomseedshift": seed})
    model.setParam("limits/gap", 1e-4)
    started = time.thread_time()
    if how is not None:
        separator = include_separator(model, **how)
        separator._bounds_in_use = in_use or separator._bounds_in_use
    model.optimize()
    if model.getStatus() == "userinterrupt":
        raise KeyboardInterrupt
    seconds, solved = time.thread_time() - started, model.getStatus() != "timelimit"
    root = min(model.getDualboundRoot(), model.getDualbound())
    return [model.getNTotalNodes(), seconds, solved, root, model.getPrimalbound()]


def table(args: Any) -> Iterator[list[Any]]:
    family, runs, named = learn.family(args.family, args.n, args.m), [], contenders()
    for key in common.tracked(jax.random.split(jax.random.key(26), args.instances), lambda _: ""):
        problem = jax.device_get(family.sample(key)).to_problem()
        runs.append(
            [
                [solve(problem, how, seed, args.time_limit) for seed in range(args.seeds)]
                for how in named.values()
            ]
        )
    return summary([*named], np.array(runs, float), "plain")


def summary(names: list[str], found: np.ndarray, first: str) -> Iterator[list[Any]]:
    """Yield a table of `found`, which has the axes instances, contenders, seeds and measures."""
    best = found[..., 4].min(axis=(1, 2), keepdims=True)
    if np.any((found[..., 2] > 0) & (found[..., 4] > best + 2e-4 * np.abs(best))):
        raise ValueError("two solves disagree on an optimum")
    logs = np.log(found[..., :2] + SHIFTS).mean(axis=2)
    yield [
        "",
        "solved",
        "root bound (%)",
        "nodes",
        f"against {first}",
        "seconds",
        f"against {first}",
    ]
    for place, name in enumerate(names):
        root = 100 * np.mean(found[:, place, :, 3] / best[:, 0])
        cells = [name, int(found[:, place, :, 2].sum()), f"{root:.1f}"]
        for measure, digits in enumerate((0, 2)):
            mean = np.exp(logs[:, place, measure].mean()) - SHIFTS[measure]
            leads = logs[:, place, measure] - logs[:, 0, measure]
            cells += [f"{mean:,.{digits}f}", ratio(leads) if place else ""]
        yield cells


def ratio(logarithms: np.ndarray) -> str:
    """With its paired 95% interval."""
    low, high = np.exp(stats.ttest_1samp(logarithms, 0).confidence_interval())
    return f"{np.exp(logarithms.mean()):.2f} ({low:.2f} to {high:.2f})"


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = common.parser(description, name)
    parser.add_argument("--family", default="grid-v1")
    parser.add_argument("-n", type=common.count, default=3, help="terms in a row")
    parser.add_argument("-m", type=common.count, default=4, help="rows")
    parser.add_argument("--instances", type=common.count, default=50)
    parser.add_argument("--seeds", type=common.count, default=3)
    parser.add_argument("--time-limit", type=common.positive, default=10.0, metavar="S")
    return parser


def main() -> None:
    args = parser(__doc__, "scip_policies").parse_args()
    common.print_tables({"policies": table(args)}, args.out)


if __name__ == "__main__":
    common.run(main)
