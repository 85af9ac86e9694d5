"""Tables and figures from the runs of paper.py."""

from pathlib import Path
from typing import Any

import common
from paper_instances import PAPER

Runs = dict[str, dict[str, Any]]

# (heading, method, field). Where the paper has the same figure, it gets the next column.
TABLES = {
    "table1": (
        "Table 1: cutting planes with the most violated facet",
        [
            *(
                (f"S^U {field}", "bounded", field)
                for field in ("rounds", "cuts", "bound", "seconds")
            ),
            *(
                (f"S {field}", "unbounded", field)
                for field in ("rounds", "cuts", "bound", "seconds")
            ),
        ],
    ),
    "table2": (
        "Table 2: the extended formulation",
        [
            ("constraints", "extended", "constraints"),
            ("LP bound", "extended", "bound"),
            ("LP seconds", "extended", "seconds"),
            ("MILP bound", "extended_milp", "bound"),
            ("MILP seconds", "extended_milp", "seconds"),
            ("nodes", "extended_milp", "nodes"),
            ("upper bound, x fixed", "extended_milp", "fixed"),
        ],
    ),
    "table3": (
        "Table 3: the binary MILP",
        [
            ("lower", "binary", "bound"),
            ("upper", "binary", "upper"),
            ("relative gap", "binary", "gap"),
            ("nodes", "binary", "nodes"),
            ("S^U bound", "bounded", "bound"),
            ("S bound", "unbounded_lifted", "bound"),
        ],
    ),
    "lifted": (
        "Both bounds, converged: lifted cuts",
        [
            (f"{hull} {field}", method, field)
            for hull, method in (("S^U", "bounded_lifted"), ("S", "unbounded_lifted"))
            for field in ("rounds", "bound", "seconds")
        ],
    ),
    "table4": (
        "Past the paper: the deepest facet, and aggregated rows",
        [
            *(
                (f"S^U {field}", "bounded_deepest", field)
                for field in ("rounds", "bound", "seconds")
            ),
            *((f"S {field}", "unbounded_deepest", field) for field in ("rounds", "bound")),
            ("material bound", "material", "bound"),
            ("aggregated bound", "aggregated", "bound"),
            ("plan", "aggregated", "upper"),
            ("aggregated seconds", "aggregated", "seconds"),
        ],
    ),
}
CURVES = {
    "unbounded": "conv(S)",
    "bounded": "conv(S^U)",
    "unbounded_deepest": "conv(S), deepest",
    "bounded_deepest": "conv(S^U), deepest",
    "aggregated": "aggregated rows",
}
FIGURES = ("Fiber15-5180", "CutGen01-25", "Rand16")


def label(name: str) -> str:
    return f"{name} (drawn again)" if name.startswith("Rand") else name


def cell(run: dict[str, Any], field: str) -> str:
    value = run.get(field)
    if field == "gap" and run["upper"] and run["bound"]:
        value = run["upper"] / run["bound"] - 1
    if value is None:
        return "none"
    stopped = field == "bound" and run.get("status", "").endswith("limit")
    return (f"{value:.2f}" if isinstance(value, float) else str(value)) + "*" * stopped


def table(columns: list[tuple[str, str, str]], runs: Runs) -> tuple[list[str], list[list[str]]]:
    header, rows = ["instance"], [[label(name)] for name in runs]
    for heading, method, field in columns:
        key = method.removesuffix("_lifted") if field == "bound" else method, field
        in_paper = key in PAPER["Rand10"]
        header += [heading, *[f"paper's {heading}"] * in_paper]
        for row, (name, run) in zip(rows, runs.items(), strict=True):
            row += [cell(run[method], field), *([PAPER[name][key]] if in_paper else [])]
    return header, rows


def totals(runs: Runs) -> str:
    published = [name for name in runs if not name.startswith("Rand")]

    def took(method: str) -> str:
        rounds, seconds = (
            sum(runs[name][method][key] for name in published) for key in ("rounds", "seconds")
        )
        return f"{rounds:,} rounds in {seconds:.1f} s"

    paper = sum(int(PAPER[name]["bounded", "rounds"]) for name in published)
    return (
        f"Over the {len(published)} published instances, conv(S^U) took {took('bounded')} with the "
        f"most violated facet, {took('bounded_deepest')} with the deepest, and "
        f"{took('bounded_lifted')} with lifted cuts. The paper took {paper:,} rounds. "
        f"Lifted cuts reached conv(S) in {took('unbounded_lifted')}."
    )


def draw(ax: Any, name: str, run: dict[str, Any]) -> None:
    for colour, (method, text) in enumerate(CURVES.items()):
        history = [float("nan") if value is None else value for value in run[method]["history"]]
        ax.plot(
            range(1, len(history) + 1),
            history,
            f"C{colour}",
            label=text,
            marker="o",
            markevery=[-1],
            ms=3,
        )
        if (method, "rounds") in PAPER[name] and not name.startswith("Rand"):
            end = (float(PAPER[name][method, field]) for field in ("rounds", "bound"))
            ax.plot(*end, f"C{colour}x", label=f"{text}, where the paper ends")
    ax.axhline(run["material"]["bound"], color="grey", ls=":", label="material bound")
    ax.set(xlabel="LP round", ylabel="lower bound", title=label(name))


def write(folder: Path, instances: dict[str, Any], runs: Runs, setting: str) -> None:
    runs = {
        name: {**run, "material": {"bound": instances[name].material_bound}}
        for name, run in runs.items()
    }
    parts = [
        f"# The paper's tables, rebuilt\n\n{setting} A star marks a run "
        "that stopped at its limit.\n"
        "The paper's Rand instances were not published: ours are drawn again, and cannot match.\n"
    ]
    for stem, (title, columns) in TABLES.items():
        parts.append(f"## {title}\n\n" + common.save_table(folder / stem, *table(columns, runs)))
    parts.append(totals(runs) + "\n")
    shown = [name for name in FIGURES if name in runs]
    for stem, names in [*((name, [name]) for name in shown), *[("bounds", shown)] * bool(shown)]:
        drawn, axes = common.figure(len(names), width=3.5 + 3.2 * len(names), height=3.6)
        for ax, name in zip(axes, names, strict=True):
            draw(ax, name, runs[name])
        drawn.legend(
            *axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
        )
        common.save_figure(folder / f"{stem}.png", drawn)
    parts += ["![The bound by round](bounds.png)\n"] * bool(shown)
    common.save(folder / "tables.md", "\n".join(parts))
