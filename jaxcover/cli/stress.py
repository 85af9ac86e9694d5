"""The command `jaxcover stress`, which tests the library on random input against exact answers.

By default it draws covering rows, `sum_i delta_i x_i y_i >= r`, and checks the kernels on them.
Those are the library's array functions for a batch of rows, above all the separator, which is the
function that finds a row's cut. Users can test their own separator in its place. With `--models` it
draws whole models and checks the methods that bound their optimum instead. `--middling` makes those
models medium in size.

A row's terms are its products `x_i y_i`, and a rule says which of its violated cuts to return. A
fault is one way in which an answer is wrong. A row or model with any fault is a failure, and is
saved to a file as a case, which `--replay` runs again. A `Report`, or a `ModelReport` for models,
holds a run's counts, and a run can resume from a saved one. A `Report` also has the smallest
failure, which is the failing row with the fewest terms and then the numbers nearest to 1. Its
description is a text that shows its faults, its data and the cut that was returned. A run on rows
can be spread over several processes by `jax.distributed`.
"""

import argparse
import contextlib
import dataclasses
import functools
import importlib
import os
import shlex
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from jaxcover.cli import options
from jaxcover.cli.terminal import (
    EXIT_CHECK_FAILED,
    EXIT_INTERRUPTED,
    EXIT_OK,
    STDOUT_DESCRIPTOR,
    print_line,
    print_note,
    print_result,
    printable,
    progress_line,
)

if TYPE_CHECKING:
    from jaxcover.stress import ModelReport, Report

_AnyReport = TypeVar("_AnyReport", "Report", "ModelReport")

_OPTIONS_ONLY_FOR_ROWS = (
    "terms",
    "dtype",
    "chunk_size",
    "rule",
    "arrays",
    "check",
    "separator",
    "distributed",
    "coordinator",
)
_MAX_PROCESSES = 2**20
_MAX_PORT = 2**16 - 1


def register(commands: options.Subcommands) -> None:
    """Add the command `stress` and its options to the command line."""
    parser = options.add_command(
        commands,
        "stress",
        summary="Test the kernels on random rows, or the bounding methods on random models.",
        details="Each failing case is saved to a file, and the exit status is then 1.",
    )
    parser.set_defaults(run=run)
    _add_input_options(parser.add_argument_group("what to test on"))
    _add_row_options(parser.add_argument_group("for rows only"))
    _add_output_options(parser.add_argument_group("failures and output"))
    _add_cluster_options(parser.add_argument_group("several processes, through jax.distributed"))


def _add_input_options(group: options.OptionGroup) -> None:
    """Add the options that choose between random rows, random models and one saved case.

    The dual method, which the medium models test, is our first-order method for bounding large
    models.
    """
    rows_or_models = group.add_mutually_exclusive_group()
    options.add_integer(
        rows_or_models,
        "--rows",
        default=1_000_000,
        help="Test the kernels on this many random rows.",
    )
    rows_or_models.add_argument(
        "--models",
        type=options.integer_in_range(1),
        metavar="N",
        help="Test the bounding methods on this many small random models instead.",
    )
    group.add_argument(
        "--middling",
        action="store_true",
        help="With --models, draw medium models of 50 to 1,000 rows, which test the dual method.",
    )
    options.add_seed(group)
    group.add_argument(
        "--replay", metavar="CASE", help="Run the one saved case in this file again."
    )


def _add_row_options(group: options.OptionGroup) -> None:
    """Add the options that shape the random rows, and choose the separator that is tested.

    `jaxcover.separate` is the library's own separator, and `(a, b, rhs)` is the cut
    `a . x + b . y >= rhs`. Besides a valid cut, it promises a facet of the row's convex hull: the
    most violated one (the rule "violation"), the one farthest from the point that is cut off
    ("deepest"), or one that is nearly as far ("deep").
    """
    options.add_integer(group, "--terms", default=16, help="Give a row this many terms.")
    group.add_argument(
        "--dtype",
        choices=["both", "float32", "float64"],
        default="both",
        help="Test in this precision. The default is both.",
    )
    group.add_argument(
        "--chunk-size",
        type=options.integer_in_range(1),
        metavar="N",
        help="Give a device this many rows at a time.",
    )
    group.add_argument(
        "--separator",
        metavar="MODULE:NAME",
        help="Test this function in place of jaxcover.separate.",
    )
    group.add_argument(
        "--check",
        choices=["all", "validity"],
        help="With 'validity' the separator may return just (a, b, rhs), and fails only if a cut "
        "removes a feasible point. The default, 'all', holds it to all that jaxcover.separate "
        "promises.",
    )
    group.add_argument(
        "--rule",
        choices=["violation", "deep", "deepest"],
        help="Test only this rule for choosing a row's cut.",
    )
    group.add_argument(
        "--arrays",
        choices=["jax", "numpy", "torch"],
        help="Give the separator this library's arrays. The default is the first that it accepts.",
    )


def _add_output_options(group: options.OptionGroup) -> None:
    """Add the options that say when failures end the run, and where its findings go."""
    options.add_integer(group, "--max-failures", default=100, help="Stop after this many failures.")
    group.add_argument(
        "--cases",
        default="stress-failures",
        metavar="DIR",
        help="Save the failing cases in this folder. The default is stress-failures.",
    )
    group.add_argument(
        "--report",
        metavar="FILE",
        help="Save the run's progress to this file, and resume from it if it exists.",
    )
    options.add_json(group)


def _add_cluster_options(group: options.OptionGroup) -> None:
    """Add the options by which several processes find each other, to share one run on rows."""
    group.add_argument(
        "--distributed",
        action="store_true",
        help="Let JAX find the cluster, under Slurm, Open MPI or Cloud TPU.",
    )
    group.add_argument(
        "--coordinator",
        metavar="HOST:PORT",
        help="Give the address of process 0, for a cluster that is started by hand.",
    )
    group.add_argument(
        "--processes",
        type=options.integer_in_range(1, _MAX_PROCESSES),
        metavar="N",
        help="Give the number of processes in that cluster.",
    )
    group.add_argument(
        "--process-id",
        type=options.integer_in_range(0, _MAX_PROCESSES),
        metavar="I",
        help="Give this process's number in that cluster, counted from 0.",
    )


def run(args: argparse.Namespace) -> int:
    """Run the test that the options ask for, print its report, and return the exit status."""
    if args.models:
        _refuse_row_options(args)
    elif args.middling:
        raise ValueError("--middling applies to --models, not to rows")
    _join_cluster(args)
    if args.replay:
        return _replay_case(args)

    report, status = _test_models(args) if args.models else _test_rows(args)
    if report.cases:
        what = "models" if args.models else "rows"
        command = _replay_command(report, args)
        print_note(f"{len(report.cases)} failing {what} are saved: try {command}")
    return EXIT_CHECK_FAILED if report.failures else status


def _refuse_row_options(args: argparse.Namespace) -> None:
    """Raise a ValueError if a run on models has an option for rows that is not at its default.

    Such an option would otherwise be silently ignored. A temporary parser supplies the defaults.
    """
    defaults = argparse.ArgumentParser()
    _add_row_options(defaults)
    _add_cluster_options(defaults)
    for name in _OPTIONS_ONLY_FOR_ROWS:
        if getattr(args, name) != defaults.get_default(name):
            raise ValueError(f"--{name.replace('_', '-')} applies to rows, not to --models")


def _join_cluster(args: argparse.Namespace) -> None:
    """Connect this process to the others of a distributed run, if the options ask for one."""
    import jax

    manual_settings = (args.coordinator, args.processes, args.process_id)
    if all(setting is None for setting in manual_settings):
        if args.distributed:
            jax.distributed.initialize()
        return
    if None in manual_settings or args.process_id >= args.processes:
        raise ValueError("give --coordinator, --processes and a smaller --process-id together")
    host, _, port = args.coordinator.rpartition(":")
    if not (host and port.isdecimal() and 1 <= int(port) <= _MAX_PORT):
        raise ValueError(f"--coordinator must read HOST:PORT, not {args.coordinator!r}")
    # Listen only on the address given, and look for no cluster.
    jax.distributed.initialize(
        coordinator_address=args.coordinator,
        num_processes=args.processes,
        process_id=args.process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=args.coordinator,
    )


def _separator_keyword(name: str | None) -> dict[str, Any]:
    """Import the function that `--separator MODULE:NAME` names, and return it as a keyword.

    The module may be in the current folder. The caller passes the dict on to the library's test as
    `**keywords`. Without that option there is no keyword, so the library tests its own separator.
    """
    if name is None:
        return {}
    module_name, _, function_name = name.partition(":")
    sys.path.append(os.getcwd())
    function = None
    if module_name and not module_name.startswith("."):
        function = getattr(importlib.import_module(module_name), function_name, None)
    if not callable(function):
        raise ValueError(f"--separator must name a function as MODULE:NAME, and {name!r} does not")
    return {"separator": function}


def _test_rows(args: argparse.Namespace) -> tuple["Report", int]:
    """Test the kernels on random rows, print the report, and return it with the exit status.

    `args.arrays` names the library whose arrays the separator gets. `args.check` says whether to
    test only the "validity" of its cuts, or "all" its results, such as whether a cut is the one
    that the rule asks for. In a cluster, only the first process saves a report after Ctrl-C.
    """
    import jax

    from jaxcover import stress
    from jaxcover.support.streams import silenced

    start_run = functools.partial(
        stress.run,
        terms=args.terms,
        dtype=args.dtype,
        chunk_size=args.chunk_size,
        rule=args.rule,
        arrays=args.arrays,
        check=args.check or "all",
        **_separator_keyword(args.separator),
    )
    # The library that connects CPU processes logs to stdout, where it would spoil the report.
    is_distributed = jax.process_count() > 1
    with silenced(STDOUT_DESCRIPTOR) if is_distributed else contextlib.nullcontext():
        is_first_process = jax.process_index() == 0
        report, status = _run_until_interrupted(start_run, "rows", args, may_save=is_first_process)
    _print_row_report(report, as_json=args.json)
    return report, status


def _print_row_report(report: "Report", *, as_json: bool) -> None:
    """Print the report of a run on rows, with its main counts first and its environment last.

    `exact_rows` counts the rows that were also checked in rational arithmetic. `separator_rows`
    counts those that also tested the class `Separator`, which separates the rows of a whole sparse
    model, and `projected_rows` those that tested the projection onto a row's convex hull. The
    environment is the devices and the libraries' versions.
    """
    fields = {
        "rows": report.rows,
        "exact_rows": report.exact_rows,
        "failures": report.failures,
        **dataclasses.asdict(report),
        **report.environment,
    }
    del fields["environment"]
    del fields["stream"]  # the version of the row generator, which only resuming needs
    if as_json:
        print_result(fields, as_json=True)
        return

    # Fields that are None are not printed. That hides the details of failures, and the counts of
    # checks that did not run.
    fields.update(
        dtypes=", ".join(report.dtypes),
        cases=None,
        faults=None,
        smallest_failure=None,
        separator_rows=report.separator_rows or None,
        projected_rows=report.projected_rows or None,
    )
    print_result(fields, as_json=False)
    if report.faults:
        print_line("\nrows with each fault:")
        for fault, count in report.faults.items():
            print_line(f"{count:>8,}  {printable(fault)}")
    if report.smallest_failure:
        print_line(f"\nthe smallest failing row is number {report.smallest_failure.row}")
        _print_description(report.smallest_failure.description)


def _print_description(description: str) -> None:
    """Print the description of a failing row, with all control characters but line ends escaped."""
    for line in description.splitlines():
        print_line(printable(line))


def _test_models(args: argparse.Namespace) -> tuple["ModelReport", int]:
    """Test the methods on random models, print the report, and return it with the exit status.

    The report's `methods` are the bounding methods that were tested, and its `cases` the files of
    the failures, which only JSON lists.
    """
    from jaxcover import stress

    start_run = functools.partial(stress.run_models, middling=args.middling)
    report, status = _run_until_interrupted(start_run, "models", args, may_save=True)
    fields = {"models": report.models, "failures": report.failures, **dataclasses.asdict(report)}
    if not args.json:
        fields.update(methods=", ".join(report.methods), cases=None)
    print_result(fields, as_json=args.json)
    return report, status


def _run_until_interrupted(
    start_run: Callable[..., _AnyReport],
    unit: Literal["rows", "models"],
    args: argparse.Namespace,
    *,
    may_save: bool,
) -> tuple[_AnyReport, int]:
    """Run a test with a progress line, and return its report and the exit status so far.

    After Ctrl-C it returns the latest progress report, which is saved so that the run can be
    resumed. With `--report` the library has saved it already, and otherwise it goes to a new file.

    Args:
        start_run: the library's function that runs the test, with its other options filled in.
        unit: what is counted. It names both the option with the total and the report's count.
        may_save: whether this process may write that new file, as only one in a cluster should.
    """
    total = getattr(args, unit)
    latest: _AnyReport | None = None
    with progress_line(total) as show:

        def on_progress(report: _AnyReport) -> None:
            nonlocal latest
            latest = report
            done = getattr(report, unit)
            show(f"{done:,} {unit}, {report.failures} failures", done)

        try:
            report = start_run(
                total,
                args.seed,
                callback=on_progress,
                max_failures=args.max_failures,
                cases_folder=args.cases,
                report=args.report,
            )
            return report, EXIT_OK
        except KeyboardInterrupt:
            if latest is None:
                raise

    report_file = args.report
    if not report_file and may_save:
        report_file = _unused_report_name(args.seed)
        latest.save(report_file)
    if report_file:
        print_note(f"interrupted: to go on, run the same command with --report {report_file}")
    else:
        print_note("interrupted: process 0 saves the report, and says how to go on")
    return latest, EXIT_INTERRUPTED


def _unused_report_name(seed: int) -> str:
    """Return a name for an interrupted run's report that no file in the current folder has yet."""
    name = f"stress-report-seed{seed}.json"
    copy = 1
    while os.path.exists(name):
        copy += 1
        name = f"stress-report-seed{seed}-{copy}.json"
    return name


def _replay_command(report: "Report | ModelReport", args: argparse.Namespace) -> str:
    """Return the shell command that replays a run's smallest failing row, or else its first case.

    It repeats the options that say what was tested, or the replay would test our own separator.
    They name the separator and the array library that it takes, and say whether only the validity
    of its cuts is checked.
    """
    smallest = getattr(report, "smallest_failure", None)
    case = smallest.case if smallest else report.cases[0]
    if case.startswith("-"):  # or it would be taken for an option
        case = f"./{case}"
    words = ["jaxcover", "stress", "--replay", case]
    for name in ("separator", "arrays", "check"):
        value = getattr(args, name)
        if value:
            words += [f"--{name}", value]
    return shlex.join(words)


def _replay_case(args: argparse.Namespace) -> int:
    """Test one saved row or model again, print its faults, and return the exit status.

    For a row, `args.arrays` names the library whose arrays the separator gets, and `args.check`
    says whether to test "all" its results or only the "validity" of its cut.
    """
    from jaxcover.stress.cases import replay, replay_row
    from jaxcover.stress.models.cases import KINDS
    from jaxcover.support.records import kind_of

    separator = _separator_keyword(args.separator)
    fields: dict[str, Any]
    # A case's file has a tag that says what it holds, and `KINDS` lists the tags of models.
    is_model_case = kind_of(args.replay) in KINDS
    if is_model_case:
        fields = {"models": 1}
        faults = replay(args.replay)
        description = ""
    else:
        # An exact row is one that is checked in rational arithmetic.
        fields = {"rows": 1, "exact_rows": 1}
        faults, description = replay_row(
            args.replay, arrays=args.arrays, check=args.check, **separator
        )

    fields["failures"] = 1 if faults else 0
    if args.json:
        print_result(fields | {"faults": faults}, as_json=True)
    else:
        print_result(fields | {"faults": "; ".join(faults) or None}, as_json=False)
        _, _, details = description.partition("\n")  # its first line has the faults again
        _print_description(details)
    return EXIT_CHECK_FAILED if faults else EXIT_OK
