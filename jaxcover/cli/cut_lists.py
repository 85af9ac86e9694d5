"""What `jaxcover bound` needs for a cut list: its options, and the printing of a cutting plan.

A cut list is a file of cutting-stock orders, each of which demands a number of pieces of one
length. It may be a CSV or TSV table, a plain list of lengths or a benchmark file, and is read as an
`Instance`. The pieces are cut from stocks, which are bars or rolls of one length, and the kerf is
the width that the blade loses between two pieces. A plan lists patterns, which say how many pieces
of each order one stock gives, with the usage of each, which is the number of stocks that are cut
that way. The command finds a plan, and a lower bound on the number of stocks that any plan needs.

A length on the command line may have a unit or a fraction, as in `2.4m` or `1/8`. It is passed on
as text, so that 0.3 stays exact.
"""

import argparse
import itertools
import re
from typing import TYPE_CHECKING, Any

from jaxcover.cli.options import OptionGroup
from jaxcover.cli.terminal import print_line, print_note, printable

if TYPE_CHECKING:
    from jaxcover.cutting_stock import Instance, Plan


def add_cut_list_options(group: OptionGroup) -> None:
    """Add the options of `jaxcover bound` that apply only to a cut list.

    The command's other kind of input is a model file, such as an .lp file. `group` is the section
    of its help in which these options are listed.
    """
    group.add_argument(
        "--stock-length",
        type=_parse_stock_length,
        action=_StoreOneStockLength,
        metavar="L",
        help="Cut the pieces from stocks of this length. A table or a list of lengths needs it. "
        "It may have a unit, as in 2.4m or 8ft.",
    )
    group.add_argument(
        "--kerf",
        type=_parse_length,
        metavar="K",
        help="Allow for a blade of this width, which is lost between two pieces.",
    )
    group.add_argument(
        "--whole",
        action="store_true",
        help="Find a plan with an integer number of stocks, and round the bound up. By default a "
        "pattern may be cut a fractional number of times.",
    )
    group.add_argument(
        "--decimal",
        choices=["point", "comma"],
        help="Name the file's decimal mark, where a number such as 1,250 is ambiguous.",
    )
    group.add_argument(
        "--length-column",
        metavar="NAME",
        help="Read a table's lengths from the column with this heading.",
    )
    group.add_argument(
        "--count-column",
        metavar="NAME",
        help="Read a table's demands from the column with this heading.",
    )
    group.add_argument(
        "--label-column",
        metavar="NAME",
        help="Name the orders in the plan after the column with this heading.",
    )
    group.add_argument(
        "--plan", action="store_true", help="Add the cutting plan to the output of --json."
    )


def read_cut_list(args: argparse.Namespace) -> "Instance":
    """Read the cut list that the command line names, for `jaxcover bound` to solve.

    `args.decimal` names the file's decimal mark. The `_column` options give the headings under
    which a table has the orders' lengths, demands and names.
    """
    from jaxcover import cutting_stock

    return cutting_stock.read(
        args.file,
        stock_length=args.stock_length,
        decimal=args.decimal,
        kerf=args.kerf or 0,
        length_column=args.length_column,
        count_column=args.count_column,
        label_column=args.label_column,
    )


class _StoreOneStockLength(argparse.Action):
    """The action of `--stock-length`."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: Any,
        option_string: str | None = None,
    ) -> None:
        """Store the length, and refuse a different second one, which would silently replace it.

        This is the action of `--stock-length`. The library supports only one length of stock.
        """
        from jaxcover.cutting_stock.text import SEVERAL_STOCKS

        if getattr(namespace, self.dest) not in (None, value):
            raise argparse.ArgumentError(self, f"is given twice, and {SEVERAL_STOCKS}")
        setattr(namespace, self.dest, value)


def _parse_stock_length(text: str) -> str:
    """Check that an argument is one positive length, and return it as text with a decimal point.

    The user is told if a comma was taken for the decimal mark, since it might have been a list. A
    list is refused, because the library supports only one length of stock. `argparse` calls this on
    the value of `--stock-length`.
    """
    from jaxcover.cutting_stock.lengths import Length, is_list_of_lengths
    from jaxcover.cutting_stock.text import SEVERAL_STOCKS

    is_two_integers = re.fullmatch(r"\d+ \d+", text.strip()) is not None
    if is_list_of_lengths(text) or is_two_integers:
        raise argparse.ArgumentTypeError(f"{text!r} looks like a list, and {SEVERAL_STOCKS}")
    with_point = _parse_length(text)
    if Length.from_argument(with_point).value == 0:
        raise argparse.ArgumentTypeError(f"must be a positive length, not {text!r}")
    if with_point != text:
        print_note(f"the stock length {text} is read as {with_point}")
    return with_point


def _parse_length(text: str) -> str:
    """Check that an argument is a length of at least zero, and return it with a decimal point.

    A comma counts as the decimal mark, except before three digits: `1,250` is ambiguous. This
    checks `--kerf` and `--stock-length`, so that `argparse` refuses a bad value at once.
    """
    from jaxcover.cutting_stock.lengths import Length, is_length

    if re.search(r",\d{3}(?!\d)", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} may have a decimal comma or a thousands separator, or list several lengths: "
            "write one length, with a point or no mark"
        )
    with_point = text.replace(",", ".")
    without_underscores = with_point.strip().replace("_", "")
    try:
        is_valid = is_length(without_underscores) and Length.from_argument(with_point).value >= 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise argparse.ArgumentTypeError(
            f"must be a length such as 2400, 2.4m or 1/8, not {text!r}"
        )
    return with_point


def plan_as_json(plan: "Plan") -> list[dict[str, Any]]:
    """Return a plan as plain data: for each pattern, its count of every order, and its usage.

    `jaxcover bound --json --plan` prints this.
    """
    return [
        {"pattern": pattern, "usage": float(usage)}
        for pattern, usage in zip(plan.patterns, plan.usage, strict=True)
    ]


def print_plan(instance: "Instance", plan: "Plan", *, has_integer_usage: bool) -> None:
    """Print a plan as a table, with a line for each pattern.

    A pattern's waste is the stock's length less that of its pieces, so it includes the kerf. An
    order is shown by its label, which is the user's name for it, or else by its number. The library
    has checked the plan in rational arithmetic. Without `has_integer_usage` the usage may be
    fractional. It is so in Rahman and Mahajan's model of cutting stock, which the output calls "the
    paper's model".
    """
    from jaxcover.cutting_stock.instance import decimal_text

    labels = instance.labels or [""] * len(instance.lengths)
    names = [printable(label) or f"#{number}" for number, label in enumerate(labels, start=1)]
    orders = list(range(len(names)))
    decimals = 0 if has_integer_usage else 4

    stock = decimal_text(instance.stock)
    with_kerf = f" and a kerf of {decimal_text(instance.kerf)}" if instance.kerf else ""
    print_line(f"\nPlan for stock of length {stock}{with_kerf}, checked exactly:")
    print_line(f"{'stocks':>12} {'waste':>8}  pieces x length (order)")
    for pattern, usage in zip(plan.patterns, plan.usage, strict=True):
        waste = instance.stock
        pieces = []
        for order in itertools.compress(orders, pattern):
            length = instance.lengths[order]
            waste -= pattern[order] * length
            pieces.append(f"{pattern[order]} x {decimal_text(length)} ({names[order]})")
        print_line(f"{float(usage):12.{decimals}f} {decimal_text(waste):>8}  {' + '.join(pieces)}")
    if not has_integer_usage:
        print_line(
            "These counts are continuous, as in the paper's model. Pass --whole for whole stocks."
        )
