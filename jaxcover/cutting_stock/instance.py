"""One cutting-stock instance, validated and held in exact rational numbers.

Pieces are cut from stocks, which are bars or rolls of one length. An order asks for a number of
pieces, its demand, of one length. A pattern is one way to cut a stock, and a plan says how many
stocks to cut by each pattern. The kerf is the width of the blade, which is lost between two
neighbouring pieces. Since n pieces need n - 1 cuts, they fit a stock exactly if

    sum of (length + kerf) over the pieces  <=  stock + kerf.

Lengths are `Fraction`s, so that a stock of 0.3 holds three pieces of 0.1. An `Instance` holds the
`stock` length, the orders' `lengths` and `demands`, and the `kerf`. The readers and the generators
of this package make one, and its optimisation models and solvers take it.
"""

import dataclasses
import decimal
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from jaxcover.support import files

MAX_ORDERS = 5_000
MAX_DEMAND = 10**12
MAX_PIECES = 10**9
"""The most pieces of one order that may fit in one stock."""

# The solvers hold lengths as integers in floats, which are exact only below this.
_INTEGER_LENGTH_LIMIT = 2**53
_PRINTED_DIGITS = 40


@dataclasses.dataclass(frozen=True, init=False)
class Instance:
    """Orders for `demands[j]` pieces of `lengths[j]`, all cut from stock of one length.

    Equal lengths stay separate orders. Each cut between two pieces loses `kerf`, the blade's width.
    The last piece may end where the stock ends, and then needs no cut. `labels` name the orders in
    a printed plan.

    >>> Instance(0.3, lengths=[0.1, 0.25], demands=[30, 4]).pieces
    (3, 1)
    """

    stock: Fraction
    lengths: tuple[Fraction, ...]
    demands: tuple[int, ...]
    kerf: Fraction = Fraction(0)
    labels: tuple[str, ...] | None = dataclasses.field(default=None, repr=False)

    def __init__(
        self,
        stock: Any,
        lengths: Iterable[Any],
        demands: Iterable[Any],
        kerf: Any = 0,
        labels: Iterable[str] | None = None,
    ) -> None:
        """Convert the numbers to fractions, and raise a ValueError unless the orders are valid.

        `labels` are the user's names for the orders, which a printed plan shows.
        """
        kerf = as_fraction(kerf)
        if kerf < 0:
            raise ValueError(f"the kerf {decimal_text(kerf)} is negative")
        stock = as_fraction(stock)
        exact_lengths = tuple(map(as_fraction, lengths))
        exact_demands = tuple(map(as_fraction, demands))
        _check_orders(stock, exact_lengths, exact_demands)

        if labels is not None:
            labels = tuple(map(str, labels))
            if len(labels) != len(exact_lengths):
                raise ValueError(f"there are {len(exact_lengths)} lengths but {len(labels)} labels")

        # The class is frozen, so its fields cannot be assigned.
        self.__dict__.update(
            stock=stock,
            lengths=exact_lengths,
            demands=tuple(map(int, exact_demands)),
            kerf=kerf,
            labels=labels,
        )
        # The solvers scale the lengths to integers and hold them in floats, which must be exact.
        capacity, _ = integer_knapsack(self)
        if capacity >= _INTEGER_LENGTH_LIMIT:
            raise ValueError("the stock and the lengths need more than 15 digits: round them")

    @property
    def pieces(self) -> tuple[int, ...]:
        """How many pieces of each order one stock holds at most.

        The models use it as the upper bound on the order's pieces in a cutting pattern.
        """
        capacity = self.stock + self.kerf
        return tuple(capacity // (length + self.kerf) for length in self.lengths)

    @property
    def material_bound(self) -> float:
        """The number of stocks that would be needed if nothing but the kerf were wasted.

        No cutting plan uses fewer, so it is a simple lower bound to compare stronger bounds with.
        """
        orders = zip(self.lengths, self.demands, strict=True)
        material = sum((length + self.kerf) * demand for length, demand in orders)
        return float(material / (self.stock + self.kerf))

    def text(self) -> str:
        """Return the instance in the text format of Umetani's benchmarks, which has no labels.

        That is a line `L= stock`, a line `m= number of orders`, and each order's length and demand
        on a line of their own. It raises a ValueError if there is a kerf, or a length such as 1/3
        that has no exact decimal form.
        """
        if self.kerf:
            raise ValueError("Umetani's format has no kerf: add it to the stock and to each length")
        for value in (self.stock, *self.lengths):
            if Fraction(decimal_text(value)) != value:
                raise ValueError("a length has no decimal form: scale the lengths to whole numbers")

        lines = [f"L= {decimal_text(self.stock)}", f"m= {len(self.demands)}"]
        for length, demand in zip(self.lengths, self.demands, strict=True):
            lines.append(f"{decimal_text(length)}\t{demand}")
        return "\n".join(lines) + "\n"

    def write(self, path: files.PathLike) -> None:
        """Save the instance in the text format of Umetani's benchmarks, which `read` can load."""
        files.write_text(path, self.text())


def integer_knapsack(instance: Instance) -> tuple[int, list[int]]:
    """Return the capacity and the weights of the knapsack that says which pieces fit one stock.

    They are the stock and the lengths, each plus the kerf, in the largest unit that makes all
    weights integers. The capacity is rounded down, which changes nothing for integer weights. The
    models and solvers use these numbers, so that whether pieces fit is decided exactly.
    """
    lengths = [length + instance.kerf for length in instance.lengths]
    numerator = math.gcd(*(length.numerator for length in lengths))
    denominator = math.lcm(*(length.denominator for length in lengths))
    unit = Fraction(numerator, denominator)
    capacity = (instance.stock + instance.kerf) // unit
    weights = [length // unit for length in lengths]
    return capacity, weights


def _check_orders(
    stock: Fraction, lengths: tuple[Fraction, ...], demands: tuple[Fraction, ...]
) -> None:
    """Raise a ValueError unless there are from 1 to `MAX_ORDERS` orders, and each is valid."""
    if len(lengths) != len(demands):
        raise ValueError(f"there are {len(lengths)} lengths but {len(demands)} demands")
    if not 1 <= len(lengths) <= MAX_ORDERS:
        raise ValueError(f"there must be 1 to {MAX_ORDERS:,} orders, not {len(lengths):,}")
    for order, (length, demand) in enumerate(zip(lengths, demands, strict=True)):
        cause = why_order_is_invalid(stock, length, demand)
        if cause:
            raise ValueError(f"order {order}: {cause}")


def why_order_is_invalid(stock: Fraction, length: Fraction, demand: Fraction) -> str | None:
    """Return what is wrong with an order, or None if it is valid.

    It returns a message and does not raise, so that a file's reader can add the line number.
    """
    if length <= 0:
        return f"the length {decimal_text(length)} is not positive"
    if length > stock:
        return (
            f"the piece of {decimal_text(length)} is longer than the stock, {decimal_text(stock)}"
        )
    if stock > length * MAX_PIECES:
        return f"the piece of {decimal_text(length)} fits the stock more than {MAX_PIECES:,} times"
    if demand < 0:
        return f"the demand {decimal_text(demand)} is negative"
    if demand == 0:
        return "the demand 0 is zero"
    if demand.denominator > 1:
        return f"the demand {decimal_text(demand)} is not a whole number"
    if demand > MAX_DEMAND:
        return f"the demand {demand} is past the limit of {MAX_DEMAND:,}"
    return None


def as_fraction(value: Any) -> Fraction:
    """Return a number as the user wrote it: the float 0.1 becomes exactly one tenth."""
    try:
        return Fraction(str(value))
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{value!r} is not a finite number") from None


def decimal_text(value: Fraction) -> str:
    """Write a fraction as a decimal of up to 40 digits, with no exponent and no trailing zeros.

    Messages, printed plans and saved files show lengths this way, as 0.3 and not as 3/10.
    """
    with decimal.localcontext(prec=_PRINTED_DIGITS):
        quotient = decimal.Decimal(value.numerator) / value.denominator
        return f"{quotient.normalize():f}"
