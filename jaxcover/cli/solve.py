"""The command `jaxcover solve`, which solves a model file with SCIP and our covering cuts.

SCIP keeps the whole model and does the branch and bound. We find the covering rows
`sum_i delta_i x_i y_i >= r` in the model, and add a plug-in, the separator, that gives SCIP their
cuts. A `Detected` holds those rows, in `problem.rows`, and SCIP's variables. `--policy` names a
trained network that chooses the cuts, and `--start` a file with a solution to begin from.
"""

import argparse
import functools
from typing import TYPE_CHECKING, Any

from jaxcover.cli import model_files, options, process
from jaxcover.cli.solution_files import errors_naming_file, read_solution, save_solution
from jaxcover.cli.terminal import (
    EXIT_INTERRUPTED,
    EXIT_OK,
    STDOUT_DESCRIPTOR,
    ShowProgress,
    print_note,
    print_result,
    progress_line,
    shows_progress,
)

if TYPE_CHECKING:
    import pyscipopt

    from jaxcover.scip import CoverSeparator, Detected

_SCIP_NO_TIME_LIMIT = 1e20  # the largest value that SCIP's parameter takes
_OUR_STATUS_BY_SCIPS = {"userinterrupt": "interrupted", "timelimit": "time_limit"}


def register(commands: options.Subcommands) -> None:
    """Add the command `solve` and its options to the command line."""
    parser = options.add_command(
        commands,
        "solve",
        summary="Solve a model file with SCIP, which gets the covering cuts from a plug-in.",
        details="After Ctrl-C it prints the bounds that it has so far.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="This is any file that SCIP reads: .lp, .mps, .osil, .cip or .nl.",
    )
    search = parser.add_argument_group("the search")
    options.add_time_limit(search)
    search.add_argument(
        "--seed",
        type=options.integer_in_range(0, options.MAX_INT32),
        default=0,
        metavar="S",
        help="Set SCIP's random seed. The default is 0.",
    )
    options.add_policy(search)

    input_and_output = parser.add_argument_group("input and output")
    model_files.add_model_file_options(input_and_output)
    options.add_json(input_and_output)


def run(args: argparse.Namespace) -> int:
    """Read the model, solve it, print and save the results, and return the exit status."""
    from jaxcover.scip import include_separator
    from jaxcover.scip.detection import detect
    from jaxcover.scip.library import RootBound
    from jaxcover.scip.solutions import give_start_to_scip
    from jaxcover.support import files
    from jaxcover.support.streams import silenced

    if args.solution:
        # Fail now, and not after the solve, if the file cannot be written or is the model's own.
        files.check_writable(args.solution, keep=args.model)
    model = model_files.read_model_quietly(args.model)
    # This is the function by which the network chooses cuts, or None without `--policy`.
    select = options.load_selector(args.policy)
    # Find the covering rows. SCIP relaxes the model's other products of variables itself, so we
    # need no envelopes (linear bounds) for them.
    detected = detect(model, envelopes=False)
    # `--explain` asks how the rows were inferred, and why other constraints gave none.
    if args.explain:
        model_files.print_explanation(detected)
    if args.start is not None:
        with errors_naming_file(args.start), silenced(STDOUT_DESCRIPTOR):
            give_start_to_scip(detected, read_solution(args.start, detected.variables))

    separator = include_separator(model, select=select)
    separator._assume(detected)  # so that it does not search for the rows again
    time_limit = args.time_limit or _SCIP_NO_TIME_LIMIT
    model.setParam("limits/time", min(time_limit, _SCIP_NO_TIME_LIMIT))
    model.setParam("randomization/randomseedshift", args.seed)
    root = RootBound.attach(model)  # records the bound when SCIP first branches
    _optimize(model, separator)

    fields = _result_fields(model, detected, root.bound)
    print_result(fields, as_json=args.json)
    if args.solution:
        _save_best_solution(model, detected, args.solution)
    return EXIT_INTERRUPTED if fields["status"] == "interrupted" else EXIT_OK


def _optimize(model: "pyscipopt.Model", separator: "CoverSeparator") -> None:
    """Run SCIP, show its progress on the terminal, and make it stop promptly on Ctrl-C.

    SCIP runs without Python's global lock, so that another thread can watch for Ctrl-C. Its stdout
    is hidden, since it prints a message of its own there on Ctrl-C. A failure is raised as a
    ValueError, with the separator's exception if that was the cause.
    """
    from jaxcover.scip import library
    from jaxcover.support.streams import silenced

    # SCIP catches Ctrl-C itself, but acts on it only between two LPs. So a thread polls for it, and
    # stops the running LP.
    was_pressed = functools.partial(library.has_caught_ctrl_c, model)
    stop_lp = functools.partial(library.interrupt_lp, model)
    with (
        progress_line() as show,
        silenced(STDOUT_DESCRIPTOR),
        process.polling_for_ctrl_c(was_pressed, stop_lp),
    ):
        if shows_progress():
            _show_progress_at_each_node(model, show)
        try:
            model.optimizeNogil()
        except Exception as error:  # PySCIPOpt raises plain Exceptions
            raise ValueError(f"the solve failed: {separator.error or error}") from None


def _show_progress_at_each_node(model: "pyscipopt.Model", show: ShowProgress) -> None:
    """Have SCIP report its count of nodes and its bounds after each node.

    `show` rewrites one live line on the terminal, so that the user can follow a long solve.
    """
    from pyscipopt import SCIP_EVENTTYPE

    def update(model: "pyscipopt.Model", event: "pyscipopt.scip.Event") -> None:
        best = f"{model.getPrimalbound():.6g}" if model.getNSols() else "none"
        show(f"{model.getNTotalNodes():,} nodes, bound {model.getDualbound():.6g}, best {best}")

    model.attachEventHandlerCallback(update, [SCIP_EVENTTYPE.NODESOLVED])


def _result_fields(
    model: "pyscipopt.Model", detected: "Detected", root_bound: float | None
) -> dict[str, Any]:
    """Return the fields to print for a finished solve.

    `root_bound` is the dual bound when SCIP first branched. If it never did, that is None, and the
    final bound is the root's. SCIP's large stand-in for infinity is printed as `inf`.
    """
    from jaxcover.scip.library import with_true_infinity

    status = model.getStatus()
    bound = model.getDualbound()
    objective = with_true_infinity(model, model.getPrimalbound()) if model.getNSols() else None
    return {
        "status": _OUR_STATUS_BY_SCIPS.get(status, status),
        "objective": objective,
        "bound": with_true_infinity(model, bound),
        "root_bound": with_true_infinity(model, bound if root_bound is None else root_bound),
        "nodes": model.getNTotalNodes(),
        "rows_found": len(detected.problem.rows),
    }


def _save_best_solution(model: "pyscipopt.Model", detected: "Detected", path: str) -> None:
    """Write SCIP's best solution to a file, or tell the user that there is none."""
    if not model.getNSols():
        print_note("there is no solution to save")
        return
    best = model.getBestSol()
    values = [model.getSolVal(best, variable) for variable in detected.variables]
    save_solution(path, detected.variables, values, model.getSolObjVal(best))
