"""Solve a model with SCIP and the covering cuts."""

import argparse
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

from jaxcover.cli import process
from jaxcover.cli.models import add_explain, explain, naming, read_quietly
from jaxcover.cli.policies import add_policy, selector
from jaxcover.cli.solution_files import add_solution, add_start, read_solution, save_solution
from jaxcover.cli.terminal import (
    INTERRUPTED,
    add_json,
    add_time_limit,
    note,
    progress,
    report,
    whole,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="any file that SCIP reads: .lp, .mps, .osil, .cip, .nl")
    add_time_limit(parser)
    add(
        "--seed",
        type=whole(0, 2**31 - 1),
        default=0,
        metavar="S",
        help="SCIP's random seed (default 0)",
    )
    add_policy(parser)
    add_start(parser)
    add_solution(parser)
    add_explain(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from jaxcover.scip import include_separator, library
    from jaxcover.scip.detection import detect, real
    from jaxcover.scip.root_bound import RootBound
    from jaxcover.scip.start import give_start
    from jaxcover.support import files
    from jaxcover.support.streams import silenced

    if args.solution:
        files.check_writable(args.solution, keep=args.model)
    model, select = read_quietly(args.model), selector(args.policy)
    detected = detect(model, envelopes=False)
    if args.explain:
        explain(detected)
    if args.start is not None:
        names = [variable.name for variable in detected.variables]
        with naming(args.start), silenced(1):
            give_start(model, detected, read_solution(args.start, names))
    separator = include_separator(model, select=select)
    separator._assume(detected)
    model.setParam("limits/time", min(args.time_limit or math.inf, 1e20))
    model.setParam("randomization/randomseedshift", args.seed)
    at_root = RootBound.of(model)
    pressed = functools.partial(library.pressed_ctrl_c, model)
    hurry = functools.partial(library.interrupt_lp, model)
    with progress() as show, silenced(1), process.hearing(pressed, hurry):  # SCIP answers on stdout
        if sys.stderr and sys.stderr.isatty():
            _follow(model, show)
        try:
            model.optimizeNogil()
        except Exception as error:  # PySCIPOpt raises plain Exceptions
            raise ValueError(f"the solve failed: {separator.error or error}") from None

    status = {"userinterrupt": "interrupted", "timelimit": "time_limit"}.get(
        model.getStatus(), model.getStatus()
    )
    bound = real(model, model.getDualbound())
    fields = {
        "status": status,
        "objective": real(model, model.getPrimalbound()) if model.getNSols() else None,
        "bound": bound,
        "root_bound": bound if at_root.bound is None else real(model, at_root.bound),
        "nodes": model.getNTotalNodes(),
        "rows_found": len(detected.problem.rows),
    }
    report(fields, args.json)
    if args.solution and model.getNSols():
        best, variables = model.getBestSol(), detected.variables
        values = [model.getSolVal(best, variable) for variable in variables]
        save_solution(args.solution, variables, values, model.getSolObjVal(best))
    elif args.solution:
        note("there is no solution to save")
    return INTERRUPTED if status == "interrupted" else 0


def _follow(model: Any, show: Callable[[str], None]) -> None:
    from pyscipopt import SCIP_EVENTTYPE

    def update(model: Any, _: Any) -> None:
        best = f"{model.getPrimalbound():.6g}" if model.getNSols() else "none"
        show(f"{model.getNTotalNodes():,} nodes, bound {model.getDualbound():.6g}, best {best}")

    model.attachEventHandlerCallback(update, [SCIP_EVENTTYPE.NODESOLVED])
