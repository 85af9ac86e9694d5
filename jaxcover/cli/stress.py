"""Check the kernels on random rows, or the bounding methods on random models."""

import argparse
import contextlib
import dataclasses
import functools
import importlib
import os
import shlex
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxcover.cli.terminal import (
    CHECK_FAILED,
    INTERRUPTED,
    add_json,
    note,
    printable,
    progress,
    report,
    say,
    whole,
)

if TYPE_CHECKING:
    from jaxcover.stress import ModelReport, Report

_RUN_OPTIONS = "terms", "dtype", "chunk_size", "rule", "arrays", "check"
_ROW_OPTIONS = *_RUN_OPTIONS, "separator", "distributed", "coordinator"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    either = parser.add_mutually_exclusive_group().add_argument
    either("--rows", type=whole(1), default=1_000_000, metavar="N", help="default 1e6")
    either("--models", type=whole(1), metavar="N", help="check this many small models instead")
    add("--middling", action="store_true", help="with --models: 50 to 1,000 rows, for the dual")
    add("--seed", type=whole(0), default=0, metavar="S", help="default 0")
    add("--terms", type=whole(1), default=16, metavar="N", help="in a row (default 16)")
    add("--dtype", choices=["both", "float32", "float64"], default="both", help="default: both")
    add("--chunk-size", type=whole(1), metavar="N", help="rows that a device takes at a time")
    add(
        "--separator",
        metavar="MODULE:NAME",
        help="test this function in place of jaxcover.separate",
    )
    add(
        "--check",
        choices=["all", "validity"],
        help="validity: the separator may return just (a, b, rhs), and fails only if a cut removes "
        "a feasible point (default: all)",
    )
    add("--rule", choices=["violation", "deep", "deepest"], help="test this rule alone")
    add("--arrays", choices=["jax", "numpy", "torch"], help="default: the first that it takes")
    add(
        "--max-failures",
        type=whole(1),
        default=100,
        metavar="N",
        help="stop after this many (default 100)",
    )
    add(
        "--cases",
        default="stress-failures",
        metavar="DIR",
        help="where failing cases go (default stress-failures)",
    )
    add("--report", metavar="FILE", help="save progress here, and resume from it if it exists")
    add("--replay", metavar="CASE", help="run one saved case again")
    add_json(parser)
    add = parser.add_argument_group("several processes, through jax.distributed").add_argument
    add(
        "--distributed",
        action="store_true",
        help="let JAX find the cluster (Slurm, Open MPI, Cloud TPU)",
    )
    add(
        "--coordinator",
        metavar="HOST:PORT",
        help="process 0's address, for a cluster started by hand",
    )
    add("--processes", type=whole(1, 2**20), metavar="N")
    add("--process-id", type=whole(0, 2**20), metavar="I")


def _separator(name: str | None) -> dict[str, Any]:
    if name is None:
        return {}
    module, _, attribute = name.partition(":")
    sys.path.append(os.getcwd())
    found = (
        getattr(importlib.import_module(module), attribute, None)
        if module and module[0] != "."
        else None
    )
    if not callable(found):
        raise ValueError(f"--separator must name a function as MODULE:NAME, and {name!r} does not")
    return {"separator": found}


def _join(args: argparse.Namespace) -> None:
    import jax

    by_hand = args.coordinator, args.processes, args.process_id
    if by_hand == (None, None, None):
        if args.distributed:
            jax.distributed.initialize()
        return
    if None in by_hand or args.process_id >= args.processes:
        raise ValueError("give --coordinator, --processes and a smaller --process-id together")
    host, _, port = args.coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must read HOST:PORT, not {args.coordinator!r}")
    # Listen only on the address given, and look for no cluster.
    jax.distributed.initialize(
        *by_hand, cluster_detection_method="deactivate", coordinator_bind_address=args.coordinator
    )


def run(args: argparse.Namespace) -> int:
    if args.models:
        _refuse_row_options(args)
    elif args.middling:
        raise ValueError("--middling applies to --models, not to rows")
    _join(args)
    if args.replay:
        return _replay(args)
    result, status = _run_models(args) if args.models else _run_rows(args)
    if result.cases:
        what = "models" if args.models else "rows"
        note(f"{len(result.cases)} failing {what} are saved: try {_replay_command(result, args)}")
    return CHECK_FAILED if result.failures else status


def _replay_command(result: "Report | ModelReport", args: argparse.Namespace) -> str:
    """Return the command that replays the smallest failure, or the first, with what was tested."""
    smallest = getattr(result, "smallest_failure", None)
    case = smallest.case if smallest else result.cases[0]
    words = ["jaxcover", "stress", "--replay", f"./{case}" if case.startswith("-") else case]
    for name in ("separator", "arrays", "check"):
        if value := getattr(args, name):
            words += [f"--{name}", value]
    return shlex.join(words)


def _refuse_row_options(args: argparse.Namespace) -> None:
    defaults = argparse.ArgumentParser()
    add_arguments(defaults)
    for name in _ROW_OPTIONS:
        if getattr(args, name) != defaults.get_default(name):
            raise ValueError(f"--{name.replace('_', '-')} applies to rows, not to --models")


def _replay(args: argparse.Namespace) -> int:
    from jaxcover.stress.cases import replay, replay_row
    from jaxcover.stress.models.cases import KINDS
    from jaxcover.support.records import kind_of

    options = {"arrays": args.arrays, "check": args.check, **_separator(args.separator)}
    if kind_of(args.replay) in KINDS:
        counts = {"models": 1}
        found, description = replay(args.replay), ""
    else:
        counts = {"rows": 1, "exact_rows": 1}
        found, description = replay_row(args.replay, **options)
    faults = found if args.json else "; ".join(found) or None
    report({**counts, "failures": int(bool(found)), "faults": faults}, args.json)
    if not args.json:
        _say_lines(description.partition("\n")[2])  # its first line has the faults again
    return CHECK_FAILED if found else 0


def _run_rows(args: argparse.Namespace) -> tuple["Report", int]:
    import jax

    from jaxcover import stress
    from jaxcover.support.streams import silenced

    options = {name: getattr(args, name) for name in _RUN_OPTIONS}
    options["check"] = args.check or "all"
    start = functools.partial(stress.run, **options, **_separator(args.separator))
    # The library that links CPU processes greets on stdout.
    with silenced(1) if jax.process_count() > 1 else contextlib.nullcontext():
        result, status = _follow(start, "rows", args, saves=jax.process_index() == 0)
    fields = {name: getattr(result, name) for name in ("rows", "exact_rows", "failures")}
    fields |= {**dataclasses.asdict(result), **result.environment}
    del fields["environment"], fields["stream"]
    if not args.json:
        fields["dtypes"] = ", ".join(result.dtypes)
        fields |= dict.fromkeys(["cases", "faults", "smallest_failure"])
        fields |= {name: fields[name] or None for name in ("separator_rows", "projected_rows")}
    report(fields, args.json)
    if not args.json:
        _say_failures(result)
    return result, status


def _say_failures(result: "Report") -> None:
    if result.faults:
        say("\nrows with each fault:")
        for fault, count in result.faults.items():
            say(f"{count:>8,}  {printable(fault)}")
    if result.smallest_failure:
        say(f"\nthe smallest failing row is number {result.smallest_failure.row}")
        _say_lines(result.smallest_failure.description)


def _say_lines(text: str) -> None:
    for line in text.splitlines():
        say(printable(line))


def _run_models(args: argparse.Namespace) -> tuple["ModelReport", int]:
    from jaxcover import stress

    start = functools.partial(stress.run_models, middling=args.middling)
    result, status = _follow(start, "models", args, saves=True)
    fields = {"models": result.models, "failures": result.failures, **dataclasses.asdict(result)}
    if not args.json:
        fields |= {"methods": ", ".join(result.methods), "cases": None}
    report(fields, args.json)
    return result, status


def _follow(
    start: Callable[..., Any], what: str, args: argparse.Namespace, *, saves: bool
) -> tuple[Any, int]:
    """The report of a run of "rows" or "models", shown as it goes, and kept on Ctrl-C."""
    latest: list[Any] = []
    options = {"max_failures": args.max_failures, "cases_folder": args.cases, "report": args.report}
    with progress(getattr(args, what)) as show:

        def callback(state: Any) -> None:
            latest[:] = [state]
            done = getattr(state, what)
            show(f"{done:,} {what}, {state.failures} failures", done)

        try:
            return start(getattr(args, what), args.seed, callback=callback, **options), 0
        except KeyboardInterrupt:
            if not latest:
                raise
    if not args.report and saves:
        args.report = _unused_name(args.seed)
        latest[0].save(args.report)
    note(f"interrupted: to go on, run the same command with --report {args.report}")
    return latest[0], INTERRUPTED


def _unused_name(seed: int) -> str:
    name, copy = f"stress-report-seed{seed}.json", 1
    while os.path.exists(name):
        copy += 1
        name = f"stress-report-seed{seed}-{copy}.json"
    return name
