"""Tables and figures from the runs of paper.py."""

from pathlib import Path
from typing import Any

import common
from paper_instances import PAPER

Runs = dict[str, dict[str, Any]]

# The CSV files, by (heading, method, field). The paper's own figure gets the next column.
TABLES = {
    "table1": [
        *((f"S^U {field}", "bounded", field) for field in ("rounds", "cuts", "bound", "seconds")),
        *((f"S {field}", "unbounded", field) for field in ("rounds", "cuts", "bound", "seconds")),
    ],
    "table2": [
        ("constraints", "extended", "constraints"),
        ("LP bound", "extended", "bound"),
        ("LP seconds", "extended", "seconds"),
        ("MILP bound", "extended_milp", "bound"),
        ("MILP seconds", "extended_milp", "seconds"),
        ("nodes", "extended_milp", "nodes"),
        ("upper bound, x fixed", "extended_milp", "fixed"),
    ],
    "table3": [
        ("lower", "binary", "bound"),
        ("upper", "binary", "upper"),
        ("relative gap", "binary", "gap"),
        ("nodes", "binary", "nodes"),
        ("S^U bound", "bounded", "bound"),
        ("S bound", "unbounded_lifted", "bound"),
    ],
    "lifted": [
        (f"{hull} {field}", method, field)
        for hull, method in (("S^U", "bounded_lifted"), ("S", "unbounded_lifted"))
        for field in ("rounds", "bound", "seconds")
    ],
    "table4": [
        *((f"S^U {field}", "bounded_deepest", field) for field in ("rounds", "bound", "seconds")),
        *((f"S {field}", "unbounded_deepest", field) for field in ("rounds", "bound")),
        ("material bound", "material", "bound"),
        ("aggregated bound", "aggregated", "bound"),
        ("plan", "aggregated", "upper"),
        ("aggregated seconds", "aggregated", "seconds"),
    ],
}
# What a reader compares: for each heading, a CSV file and one of its columns.
PAGE = {
    "The bounded hull": {
        "bound": ("table1", "S^U bound"),
        "paper's bound": ("table1", "paper's S^U bound"),
        "paper's rounds": ("table1", "paper's S^U rounds"),
        "rounds, most violated": ("table1", "S^U rounds"),
        "rounds, deepest": ("table4", "S^U rounds"),
        "rounds, lifted": ("lifted", "S^U rounds"),
    },
    "The unbounded hull": {
        "paper's bound": ("table1", "paper's S bound"),
        "bound, the paper's loop": ("table1", "S bound"),
        "bound, lifted": ("lifted", "S bound"),
        "seconds, lifted": ("lifted", "S seconds"),
    },
    "The extended formulation": {
        heading: ("table2", heading)
        for ours in ("constraints", "MILP bound", "upper bound, x fixed")
        for heading in (ours, f"paper's {ours}")
    },
    "The binary MILP": {
        heading: ("table3", heading)
        for heading in ("lower", "paper's lower", "upper", "paper's upper")
    },
    "Aggregated rows": {
        "single-row bound": ("lifted", "S^U bound"),
        "material bound": ("table4", "material bound"),
        "aggregated bound": ("table4", "aggregated bound"),
        "our plan": ("table4", "plan"),
        "seconds": ("table4", "aggregated seconds"),
    },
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


def page_table(columns: dict[str, tuple[str, str]], runs: Runs) -> str:
    """Only the published instances, since the others cannot match the paper's."""
    published = {name: run for name, run in runs.items() if not name.startswith("Rand")}
    cells = [list(published)]
    for stem, heading in columns.values():
        header, rows = table(TABLES[stem], published)
        cells.append([row[header.index(heading)] for row in rows])
    return common.markdown(["instance", *columns], zip(*cells, strict=True))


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
        "The CSV files have every figure, and also the Rand instances, which are drawn again.\n"
    ]
    for stem, columns in TABLES.items():
        common.save_table(folder / stem, *table(columns, runs))
    parts += [f"## {title}\n\n{page_table(columns, runs)}" for title, columns in PAGE.items()]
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
