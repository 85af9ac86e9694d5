"""Parse the command line, run the chosen command, and turn its failures into one-line messages.

Each command's module adds its own parser, whose default for `run` is the function that carries the
command out and returns its exit status. `main` changes no signal handler, so tests can call it in
their own process. The installed command wraps it in `process.run`, which handles Ctrl-C. A note is
one line on stderr.
"""

import argparse
import sys
import warnings
from collections.abc import Sequence

import jaxcover
from jaxcover.cli import bound, check_device, generate, process, solve, stress, train
from jaxcover.cli.terminal import (
    EXIT_BAD_INPUT,
    EXIT_INTERRUPTED,
    EXIT_OK,
    discard_stream,
    print_line,
    print_note,
)


def _parser() -> argparse.ArgumentParser:
    """Build the parser of the whole command line, with a subparser for each command.

    In the help text, a check is one of the self-tests that `stress` and `check-device` run, and the
    CPU kernel is the library's optional C++ extension or the Python code that stands in for it.
    """
    parser = argparse.ArgumentParser(
        prog="jaxcover",
        description=(jaxcover.__doc__ or "").partition("\n")[0],
        epilog="The exit status is 0 when done, 1 if a check or the solver failed, 2 for bad input "
        "or usage, and 130 after Ctrl-C.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action="store_true", help="Show the version, and which CPU kernel is in use."
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    bound.register(commands)
    solve.register(commands)
    generate.register(commands)
    train.register(commands)
    stress.register(commands)
    check_device.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxcover` with these arguments and return its exit status."""
    parser = _parser()
    args = parser.parse_args(argv)
    if not args.version and "run" not in args:
        parser.print_help(sys.stderr)
        return EXIT_BAD_INPUT
    try:
        return _run_command(args)
    except KeyboardInterrupt:
        print_note("interrupted")
        return EXIT_INTERRUPTED
    except BrokenPipeError:  # the reader has gone, as after `| head`
        # Point stdout at the null device, or Python would try to flush it again at exit.
        discard_stream(sys.stdout)
        return EXIT_OK
    except Exception as error:
        if process.was_interrupted:  # native code may turn Ctrl-C into any error
            print_note("interrupted")
            return EXIT_INTERRUPTED
        print_note(f"error: {_error_message(error)}")
        return EXIT_BAD_INPUT


def _run_command(args: argparse.Namespace) -> int:
    """Run the chosen command, with its warnings shown as notes, and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print_note(f"note: {message}")
        status = _print_version() if args.version else args.run(args)
    if sys.stdout:
        sys.stdout.flush()  # now, so that `main` can report a failed write as an error
    return status


def _print_version() -> int:
    """Print the version and whether the native CPU kernel is in use, and return success.

    That kernel is the optional C++ extension, which makes the library faster on a CPU.
    """
    from jaxcover import native

    print_line(f"jaxcover {jaxcover.__version__}, CPU kernel: {native.describe()}")
    return EXIT_OK


def _error_message(error: Exception) -> str:
    """Return the line that tells the user of an error, in place of a traceback.

    An error of an unexpected type comes from a user's own function that the command
    `jaxcover stress` is testing, from `jax.distributed`, or from a bug of ours. In Python's
    development mode it is raised again, so that its traceback shows.
    """
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, OSError | ValueError | ImportError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    if sys.flags.dev_mode:
        raise error
    return f"{type(error).__name__}: {error} (PYTHONDEVMODE=1 shows where)"
