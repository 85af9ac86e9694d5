"""The random instances of the paper."""

import collections
import math
import random
from collections.abc import Iterator

from jaxcover.cutting_stock.instance import MAX_ORDERS, Instance
from jaxcover.support.checks import whole_number

_MODULUS = 2**31 - 1
_STOCK = 1000
_LENGTH_RANGES = (0.01, 0.2), (0.01, 0.8), (0.2, 0.8)


def _uniform(seed: int) -> Iterator[float]:
    while True:
        seed = 16807 * seed % _MODULUS
        yield seed / _MODULUS


def cutgen(family: int, index: int) -> Instance:
    """Instance `index` (1 to 100) of class `family` (1 to 18) of Gau and Wäscher's CUTGEN1.

    The paper's CutGen01-25 is `cutgen(1, 25)`.

    >>> cutgen(2, 40).demands
    (130, 149, 152, 149, 75, 5, 76, 91, 72, 101)
    """
    family, index = (
        whole_number("the class", family, 1, 18) - 1,
        whole_number("the index", index, 1, 100),
    )
    low, high = _LENGTH_RANGES[family // 6]
    orders = (10, 20, 40)[family % 6 // 2]
    total = orders * (10, 100)[family % 2]
    # One stream runs through a class, so skip what the earlier instances drew.
    stream = _uniform(1994 * pow(16807, 2 * orders * (index - 1), _MODULUS))
    sizes, shares = ([next(stream) for _ in range(orders)] for _ in range(2))
    lengths = sorted(
        (math.floor((low + (high - low) * p) * _STOCK + p) for p in sizes), reverse=True
    )
    demands = [max(1, math.floor(total * q / sum(shares) + 0.5)) for q in shares[:-1]]
    merged: dict[int, int] = collections.defaultdict(int)
    for length, demand in zip(lengths, [*demands, max(1, total - sum(demands))], strict=True):
        merged[length] += demand
    return Instance(_STOCK, merged.keys(), merged.values())


def rand(orders: int, seed: int = 0) -> Instance:
    """The paper's Rand recipe: stock 1030, lengths 75 to 600, demands 300 to 5000.

    The paper's own five were not published, so these are drawn again and match no figure in it.
    """
    orders = whole_number("orders", orders, 1, MAX_ORDERS)
    # random() is the one method whose stream Python promises to keep.
    draw = random.Random(whole_number("seed", seed, 0, 2**32 - 1) * 2**16 + orders).random
    lengths = [75 + int(526 * draw()) for _ in range(orders)]
    return Instance(1030, lengths, [300 + int(4701 * draw()) for _ in range(orders)])
