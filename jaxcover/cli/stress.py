"""Check the kernels on random rows, on this machine's devices."""

import argparse
import contextlib
import dataclasses
import importlib
import os
import sys
from typing import Any

from jaxcover.cli.terminal import CHECK_FAILED, INTERRUPTED, note, progress, report, whole


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rows", type=whole(1), default=1_000_000, metavar="N", help="default 1e6")
    add("--seed", type=whole(0), default=0, metavar="S", help="default 0")
    add("--terms", type=whole(1), default=16, metavar="N", help="in a row (default 16)")
    add("--dtype", choices=["both", "float32", "float64"], default="both", help="default: both")
    add("--chunk-size", type=whole(1), metavar="N", help="rows that a device holds at a time")
    add(
        "--separator",
        metavar="MODULE:NAME",
        help="test this function in place of jaxcover.separate",
    )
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
        help="where failing rows go (default stress-failures)",
    )
    add("--report", metavar="FILE", help="save progress here, and resume from it if it exists")
    add("--replay", metavar="CASE", help="run one saved case again")
    add("--json", action="store_true", help="print one JSON object")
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
    _join(args)
    import jax

    from jaxcover import stress
    from jaxcover.support.streams import captured

    options = _separator(args.separator)
    if args.replay:
        found = stress.replay(args.replay, **options)
        faults = found if args.json else "; ".join(found) or None
        report(
            {"rows": 1, "exact_rows": 1, "failures": int(bool(found)), "faults": faults}, args.json
        )
        return CHECK_FAILED if found else 0

    options |= {
        name: getattr(args, name)
        for name in ("terms", "dtype", "chunk_size", "max_failures", "report")
    }
    latest: list[stress.Report] = []
    # The library that links CPU processes greets on stdout.
    quiet = captured(1) if jax.process_count() > 1 else contextlib.nullcontext()
    with progress(args.rows) as show, quiet:

        def callback(state: stress.Report) -> None:
            latest[:] = [state]
            show(f"{state.rows:,} rows, {state.failures} failures", state.rows)

        try:
            result, status = (
                stress.run(
                    args.rows, args.seed, cases_folder=args.cases, callback=callback, **options
                ),
                0,
            )
        except KeyboardInterrupt:
            if not latest:
                raise
            result, status = latest[0], INTERRUPTED
            if not args.report and jax.process_index() == 0:
                args.report = _unused_name(result.seed)
                result.save(args.report)
            note(f"interrupted: to go on, run the same command with --report {args.report}")

    fields = {name: getattr(result, name) for name in ("rows", "exact_rows", "failures")}
    fields |= {**dataclasses.asdict(result), **result.environment}
    del fields["environment"], fields["stream"]
    if not args.json:
        fields |= {"dtypes": ", ".join(result.dtypes), "cases": None}
    report(fields, args.json)
    if result.cases:
        note(
            f"{len(result.cases)} failing rows are saved: try jaxcover "
            f"stress --replay {result.cases[0]}"
        )
    return CHECK_FAILED if result.failures else status


def _unused_name(seed: int) -> str:
    name, copy = f"stress-report-seed{seed}.json", 1
    while os.path.exists(name):
        copy += 1
        name = f"stress-report-seed{seed}-{copy}.json"
    return name
