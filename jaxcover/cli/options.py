"""What the commands' parsers share: the types of arguments, and options that several commands have.

An argument type is a function that `argparse` calls on an option's text. It returns the value, or
raises an `ArgumentTypeError` whose message follows the option's name.

The option `--policy` names a trained network that chooses the cuts. That is either a `Policy`,
which selects among candidate cuts, or a `Writer`, which outputs a cut for each covering row,
`sum_i delta_i x_i y_i >= r`, directly. A `Selector` is the function by which either chooses cuts
from the state of an LP. An `OptionGroup` is a parser, or a group of options in its help.
"""

import argparse
import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from jaxcover.observe.selection import Selector

Subcommands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
OptionGroup: TypeAlias = argparse._ActionsContainer
"""A parser, or a group of options in its help."""

MAX_INT32 = 2**31 - 1
_LARGEST_EXACT_INTEGER = 2**53  # integers are parsed by way of a float
_PRETRAINED_WRITERS = ("writer", "writer-v2")


def add_command(
    commands: Subcommands, name: str, summary: str, details: str = ""
) -> argparse.ArgumentParser:
    """Add and return a command's parser. The list of commands shows only its `summary`.

    `commands` is what `add_subparsers` returned, and `details` follows the summary in the command's
    own help.
    """
    description = f"{summary} {details}".strip()
    return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)


def integer_in_range(least: int, most: int = _LARGEST_EXACT_INTEGER) -> Callable[[str], int]:
    """Return the argument type for integers in this range, which may read `1e8` or `100_000`."""
    wanted = f"from {least} to {most:,}" if most < _LARGEST_EXACT_INTEGER else f">= {least}"

    def parse(text: str) -> int:
        with contextlib.suppress(ValueError):
            value = float(text)
            if least <= value <= most and value.is_integer():
                return int(value)
        raise argparse.ArgumentTypeError(f"must be an integer {wanted}, not {text!r}")

    return parse


def positive_number(text: str) -> float:
    """Parse an argument that must be a finite number above zero."""
    with contextlib.suppress(ValueError):
        value = float(text)
        if 0 < value < math.inf:
            return value
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def fraction_or_percentage(text: str) -> float:
    """Parse an argument such as `0.01` or `1%`, which must be finite and not negative."""
    with contextlib.suppress(ValueError):
        value = float(text.removesuffix("%"))
        if text.endswith("%"):
            value /= 100
        if 0 <= value < math.inf:
            return value
    raise argparse.ArgumentTypeError(f"must be a fraction such as 0.01 or 1%, not {text!r}")


def add_integer(
    group: OptionGroup,
    flag: str,
    *,
    default: int,
    help: str,
    least: int = 1,
    most: int = _LARGEST_EXACT_INTEGER,
    metavar: str = "N",
) -> None:
    """Add an option that takes an integer from `least` to `most`. Its help names the default."""
    group.add_argument(
        flag,
        type=integer_in_range(least, most),
        default=default,
        metavar=metavar,
        help=f"{help} The default is {default:,}.",
    )


def add_seed(group: OptionGroup, most: int = _LARGEST_EXACT_INTEGER) -> None:
    """Add the option `--seed`, for a random generator that takes seeds from 0 to `most`."""
    add_integer(
        group, "--seed", least=0, most=most, default=0, metavar="S", help="Set the random seed."
    )


def add_time_limit(group: OptionGroup, help: str = "Stop after this many seconds.") -> None:
    """Add the option `--time-limit`, in seconds. By default there is none."""
    group.add_argument("--time-limit", type=positive_number, metavar="S", help=help)


def add_json(group: OptionGroup) -> None:
    """Add the flag `--json`, which turns a command's table of results into one JSON object."""
    group.add_argument("--json", action="store_true", help="Print the result as one JSON object.")


def add_policy(group: OptionGroup) -> None:
    """Add the option `--policy`, which names a network's saved file or one that we ship.

    We ship two of the class `Writer`. "writer-v2" can also output a cut over all rows together.
    """
    group.add_argument(
        "--policy",
        metavar="CHECKPOINT",
        help="Let the trained network in this file choose the cuts. The networks 'writer' and "
        "'writer-v2' ship with the package.",
    )


def load_selector(policy: str | None) -> "Selector | None":
    """Return the function by which the network of `--policy` chooses cuts, or None without one.

    `policy` is a checkpoint file, or else the name of a network that ships with the package.
    """
    if not policy:
        return None
    from jaxcover import learn
    from jaxcover.support.records import kind_of

    if policy in _PRETRAINED_WRITERS and not Path(policy).exists():
        return learn.pretrained(policy).select
    # A checkpoint says which kind of network it holds.
    if kind_of(policy) == "writer":
        return learn.Writer.load(policy).select
    return learn.Policy.load(policy).select
