"""How close `jc.bound` brings a bound and a solution, beside SCIP in the same time."""

import faulthandler
import itertools
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

import common
import gap_models
import paper_instances

import jaxcover as jc
from jaxcover import relax
from jaxcover.model.lp_text import lp_lines
from jaxcover.stress.middling.oracle import hull_bound

Table = Iterator[list[Any]]  # its header first
MAKERS: dict[str, Callable[[int], jc.Problem]] = {
    "sparse_problem": relax.sparse_problem,
    "budget_problem": relax.budget_problem,
    **{
        name: getattr(gap_models, name) for name in ("plates", "trucks", "shifts", "coils", "kilns")
    },
}


def number(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "none"
    return f"{value:,.5g}" if abs(value) < 1e4 else f"{value:,.0f}"


def ratio(bound: float, solution: float | None) -> str:
    return f"{bound / solution:.3f}" if solution and bound > -math.inf else "none"


def products(args: Any) -> Table:
    """The bound with products by each method, beside an LP that shares no code with them."""
    yield ["model", "single rows", "with products, by that LP", "`extended`", "`lifted`", "`dual`"]
    for name, rows in [("sparse_problem", 20), ("sparse_problem", 100), ("budget_problem", 100)]:
        problem = MAKERS[name](rows)
        bounds = [hull_bound(problem), hull_bound(problem, products=True)]
        bounds += [jc.bound(problem, m, "products").bound for m in ("extended", "lifted", "dual")]
        yield [f"`{name}({rows})`", *(f"{bound:,.3f}" for bound in bounds)]


def ours(name: str, rows: int, seconds: float | None) -> tuple[float, float | None, float, float]:
    result = jc.bound(MAKERS[name](rows), time_limit=seconds)
    return result.bound, result.upper_bound, result.seconds, common.peak_memory() / 1e9


def by_scip(model: Any, seconds: float) -> tuple[float, float | None]:
    """With its defaults. Reading the model is not timed."""
    model.setParam("limits/time", seconds)
    model.optimize()
    bound = -math.inf if model.isInfinity(-model.getDualbound()) else model.getDualbound()
    return bound, model.getPrimalbound() if model.getNSols() else None


def _rival(name: str, rows: int, seconds: float) -> tuple[float, float | None]:
    from jaxcover.scip import read_model

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.lp"
        path.write_text("\n".join(lp_lines(MAKERS[name](rows))))
        model = read_model(path)
    with open(os.devnull, "w") as nowhere:
        faulthandler.dump_traceback_later(1.5 * seconds + 30, exit=True, file=nowhere)
        return by_scip(model, seconds)


def rival(name: str, rows: int, seconds: float) -> list[str]:
    """SCIP's bound and solution. Its LP presolve can ignore the limit, and then it is killed."""
    try:
        return [*map(number, common.fresh(_rival, name, rows, seconds))]
    except BrokenExecutor:
        return ["no answer"] * 2


def compared(names: list[str], sizes: list[int], seconds: float) -> Table:
    """Each run has a fresh process. A ratio is the bound over the solution's cost."""
    first = ["model", "defaults: ratio", "seconds", f"in {seconds:g} s: bound", "solution", "ratio"]
    yield [*first, "seconds taken", "GB", "SCIP's bound", "SCIP's solution"]
    for name, rows in itertools.product(names, sizes):
        *plain, taken, memory = common.fresh(ours, name, rows, None)
        *limited, spent, more = common.fresh(ours, name, rows, seconds)
        figures = *map(number, limited), ratio(*limited), f"{spent:.1f}", f"{max(memory, more):.2f}"
        others = rival(name, rows, seconds)
        yield [f"`{name}({rows:_})`", ratio(*plain), f"{taken:.1f}", *figures, *others]


def large(args: Any) -> Table:
    return compared(args.only, [times * args.rows for times in (1, 10, 100)], args.time_limit)


def huge(args: Any) -> Table:
    return compared(args.only, [1000 * args.rows], 2 * args.time_limit)


def minlplib(args: Any) -> Table:
    from jaxcover.scip import read_model, to_problem

    yield ["model", "bound", "solution", "SCIP's bound", "SCIP's solution"]
    for file in sorted(args.data.glob("minlplib/*.lp")) if args.data else ():
        result = jc.bound(to_problem(read_model(file)).problem, time_limit=args.time_limit / 6)
        figures = result.bound, result.upper_bound, *by_scip(read_model(file), args.time_limit / 6)
        yield [file.stem, *(number(value and round(value, 2)) for value in figures)]


PARTS = {part.__name__: part for part in (products, large, huge, minlplib)}


def main() -> None:
    parser = common.parser(__doc__, "gaps")
    paper_instances.add_arguments(parser, only=False)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--rows", type=common.count, default=100, help="of the smallest model")
    add("--only", nargs="+", choices=MAKERS, default=list(MAKERS), help="these families")
    about = "of each run. The huge models get twice as long, and MINLPLib's a sixth"
    add("--time-limit", type=common.positive, default=60.0, metavar="S", help=about)
    args = parser.parse_args()
    print(common.hardware())
    common.print_tables({name: PARTS[name](args) for name in args.parts}, args.out)


if __name__ == "__main__":
    common.run(main)
