"""The command `jaxcover check-device`, which tests and times the library on JAX's default device.

The work is a list of stages from `jaxcover.stress`. A stage either runs one check, whose faults are
short texts that say what was wrong, or times the library's calls. Each writes into one
`DeviceFindings`, which has the faults and the timings by name. This module runs the stages in turn
and prints what they have found, also after Ctrl-C.
"""

import argparse
from typing import Any

from jaxcover.cli import options
from jaxcover.cli.terminal import (
    EXIT_CHECK_FAILED,
    EXIT_INTERRUPTED,
    EXIT_OK,
    print_line,
    print_note,
    print_result,
    printable,
    progress_line,
)

_HEADING_BY_METRIC = {
    "gigabytes_a_second": "GB/s",
    "over_copy": "/ copy",
    "over_formula": "/ formula",
}


def register(commands: options.Subcommands) -> None:
    """Add the command `check-device` to the command line."""
    parser = options.add_command(
        commands,
        "check-device",
        summary="Check the library's results on JAX's default device, and time it there.",
    )
    parser.set_defaults(run=run)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    """Run all stages, print their findings, and return the exit status.

    The summary also names the devices and the versions of the libraries, which `environment` gives.
    """
    from jaxcover.stress.device import runner
    from jaxcover.stress.report import environment

    findings = runner.DeviceFindings()
    summary = {"platform": runner.platform(), **environment()}
    stages = runner.stages(findings)
    was_interrupted = False
    try:
        with progress_line(total=len(stages)) as show:
            for done, (name, stage) in enumerate(stages.items()):
                show(name, done)
                stage()
    except KeyboardInterrupt:
        print_note("interrupted: these are the checks that were finished")
        was_interrupted = True

    failed_checks = [name for name, faults in findings.checks.items() if faults]
    summary["failures"] = len(failed_checks)
    if args.json:
        details = {"checks": findings.checks, "timings": findings.timings}
        print_result(summary | details, as_json=True)
    else:
        _print_checks(findings.checks)
        _print_timings(findings.timings)
        print_line("")
        print_result(summary, as_json=False)

    if was_interrupted:
        return EXIT_INTERRUPTED
    return EXIT_CHECK_FAILED if failed_checks else EXIT_OK


def _print_checks(faults_by_check: dict[str, list[str]]) -> None:
    """Print a line for each check, with "ok" or with its faults."""
    for name, faults in faults_by_check.items():
        verdict = "FAILED: " + "; ".join(faults) if faults else "ok"
        print_line(f"{name:<42} {printable(verdict)}")


def _print_timings(timings: dict[str, dict[str, Any]]) -> None:
    """Print a table of the timed calls, if there are any.

    Each has its nanoseconds for one unit of work, such as one problem instance, which its entry
    "per" names. Some have three more metrics: their throughput, and their time relative to two
    baselines. One baseline copies the data, and the other computes a cutting plane with no checks
    or safe rounding.
    """
    if not timings:
        return
    headings = "".join(f"{heading:>10}" for heading in _HEADING_BY_METRIC.values())
    print_line(f"\n{'float32':<14}{'ns':>11}  {'for each':<23}{headings}")
    for name, timing in timings.items():
        metrics = "".join(f"{timing[key]:>10.2f}" for key in _HEADING_BY_METRIC if key in timing)
        line = f"{name:<14}{timing['nanoseconds']:>11,.3f}  {timing['per']:<23}{metrics}"
        print_line(line.rstrip())
