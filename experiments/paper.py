"""Rebuild the tables and figures of Rahman and Mahajan, with their figures beside ours.

Each finished run is saved, so the same command goes on after an interruption.
"""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import common
import paper_instances
import paper_report

import jaxcover
from jaxcover import cutting_stock, relax

VERSION = 1
LOOPS = {
    "bounded": {"cuts": "bounded", "rule": "violation", "max_rounds": 800},
    "unbounded": {"cuts": "unbounded", "rule": "violation", "max_rounds": 800},
    "bounded_deepest": {"cuts": "bounded", "rule": "deepest", "max_rounds": 800},
    "unbounded_deepest": {"cuts": "unbounded", "rule": "deepest", "max_rounds": 800},
}
LIFTED = {"bounded_lifted": "bounded", "unbounded_lifted": "unbounded"}
METHODS = [*LOOPS, *LIFTED, "aggregated", "extended", "extended_milp", "binary"]


def solve(
    instance: cutting_stock.Instance, method: str, limit: float | None, most: float | None
) -> dict[str, Any]:
    problem, extra = cutting_stock.bilinear_model(instance), {}
    if method in LOOPS:
        result = relax.cutting_planes(problem, time_limit=limit, **LOOPS[method])  # type: ignore[arg-type]
    elif method in LIFTED:
        result = jaxcover.bound(problem, "lifted", LIFTED[method])
    elif method == "aggregated":
        result, _ = cutting_stock.optimize(instance)
    elif method == "binary":
        result = relax.solve(cutting_stock.binary_model(instance, most), time_limit=limit)
    else:
        model = relax.extended_form(problem, integer=method == "extended_milp")
        result, extra = relax.solve(model, time_limit=limit), {"constraints": model.A.shape[0]}
        if method == "extended_milp" and result.solution is not None:
            extra["fixed"] = relax.solve(relax.fix_x(problem, result.solution)).upper_bound
    fields = {
        name: getattr(result, name) for name in ("status", "rounds", "cuts", "nodes", "seconds")
    }
    history = [value if math.isfinite(value) else None for value in result.history]
    return {
        **fields,
        **extra,
        "bound": history[-1],
        "upper": result.upper_bound,
        "history": history,
    }


def stored(path: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The saved run, if it was made with these settings."""
    try:
        record = json.loads(path.read_bytes())
        return (
            dict(record["run"])
            if (record["version"], record["settings"]) == (VERSION, settings)
            else None
        )
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def main() -> None:
    parser = common.parser(__doc__, "paper")
    paper_instances.add_arguments(parser)
    parser.add_argument(
        "--time-limit",
        type=common.positive,
        default=3.0,
        metavar="S",
        help="for each MILP (default 3; the paper took 7200)",
    )
    parser.add_argument(
        "--loop-time-limit",
        type=common.positive,
        default=12.0,
        metavar="S",
        help="for each cutting-plane loop (default 12; the paper took 7200)",
    )
    args = parser.parse_args()
    instances = paper_instances.instances(args.data, args.only or list(paper_instances.PAPER))
    runs: dict[str, dict[str, Any]] = {name: {} for name in instances}
    jobs = [(name, method) for name in instances for method in METHODS]
    try:
        for name, method in common.tracked(jobs, " ".join):
            limit = (
                args.loop_time_limit
                if method in LOOPS
                else args.time_limit
                if method in METHODS[-2:]
                else None
            )
            most = (
                runs[name]["extended_milp"].get("fixed") if method == "binary" else None
            )  # the paper's B
            settings = {
                "instance": hashlib.sha256(instances[name].text().encode()).hexdigest(),
                "limit": limit,
                "most": most,
            }
            path = args.out / "runs" / f"{name}-{method}.json"
            if (run := stored(path, settings)) is None:
                run = solve(instances[name], method, limit, most)
                common.save(
                    path, json.dumps({"version": VERSION, "settings": settings, "run": run})
                )
            runs[name][method] = run
    finally:
        done = {name: found for name, found in runs.items() if len(found) == len(METHODS)}
        limits = (
            f"Limits: {args.loop_time_limit:g} s or 800 rounds for a loop, "
            f"{args.time_limit:g} s for a MILP."
        )
        paper_report.write(args.out, instances, done, f"{common.hardware()}. {limits}")
    print(f"Wrote {args.out / 'tables.md'}, with CSV and PNG files beside it.")


if __name__ == "__main__":
    common.run(main)
