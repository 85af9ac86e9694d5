"""Parse the command line, run a command, and turn failures into messages."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

import jaxcover
from jaxcover.cli import bound, generate, solve, stress, train, train_writer
from jaxcover.cli.terminal import BAD_INPUT, INTERRUPTED, note


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcover",
        description=jaxcover.__doc__,
        epilog="Exit status: 0 done, 1 a check failed, 2 bad input or usage, 130 Ctrl-C.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action="store_true", help="show the version and the CPU kernel in use"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (bound, generate, stress, train, train_writer, solve):
        name = module.__name__.rpartition(".")[2].replace("_", "-")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _version(_: argparse.Namespace) -> int:
    from jaxcover.backends import native

    print(f"jaxcover {jaxcover.__version__}, CPU kernel: {native.describe()}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxcover` with these arguments and return its exit status."""
    parser = _parser()
    args = parser.parse_args(argv)
    if not args.version and "run" not in args:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"note: {message}")
            status = _version(args) if args.version else args.run(args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        note("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # the reader has gone, as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        note(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except (ValueError, ImportError) as error:
        note(f"error: {error}")
    except MemoryError:
        note("error: out of memory")
    except Exception as error:  # from a user's separator, a cluster, or a fault of ours
        if sys.flags.dev_mode:
            raise
        note(f"error: {type(error).__name__}: {error} (PYTHONDEVMODE=1 shows where)")
    return BAD_INPUT
