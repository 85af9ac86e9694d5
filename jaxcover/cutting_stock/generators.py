"""Draw the two kinds of random cutting-stock instance in Rahman and Mahajan's paper.

An instance has a stock length and orders, each of which demands a number of pieces of one length.
`cutgen` reproduces Gau and Wäscher's generator CUTGEN1, which has 18 classes of 100 instances.
`rand` follows the recipe of the paper's own "Rand" instances. Both give the same instance on every
platform. Users call them directly, or through `jaxcover generate`.
"""

import collections
import itertools
import math
import random
from collections.abc import Iterator

from jaxcover.cutting_stock.instance import MAX_ORDERS, Instance
from jaxcover.support.checks import checked_integer

# CUTGEN1's source of random numbers is the congruential generator `state = 16807 state mod M`.
_MULTIPLIER = 16807
_MODULUS = 2**31 - 1
_CUTGEN_SEED = 1994
_CUTGEN_STOCK = 1000

# Its classes are all combinations of these three parameters. The last varies fastest.
_RELATIVE_LENGTH_RANGES = ((0.01, 0.2), (0.01, 0.8), (0.2, 0.8))
_ORDER_COUNTS = (10, 20, 40)
_MEAN_DEMANDS = (10, 100)
_CUTGEN_CLASSES = tuple(itertools.product(_RELATIVE_LENGTH_RANGES, _ORDER_COUNTS, _MEAN_DEMANDS))
_INSTANCES_PER_CLASS = 100

_RAND_STOCK = 1030


def cutgen(family: int, index: int) -> Instance:
    """Return instance `index` (1 to 100) of class `family` (1 to 18) of Gau and Wäscher's CUTGEN1.

    A class fixes the range of the orders' lengths, as fractions of the stock length, the number of
    orders and the mean demand. Orders of equal length are merged. The paper's CutGen01-25 is
    `cutgen(1, 25)`.

    >>> cutgen(2, 40).demands
    (130, 149, 152, 149, 75, 5, 76, 91, 72, 101)
    """
    family = checked_integer("the class", family, 1, len(_CUTGEN_CLASSES))
    index = checked_integer("the index", index, 1, _INSTANCES_PER_CLASS)
    (shortest, longest), order_count, mean_demand = _CUTGEN_CLASSES[family - 1]

    # A class's instances draw in turn from one sequence of random numbers, two for each order.
    stream = _cutgen_stream(skipped=2 * order_count * (index - 1))
    length_draws = [next(stream) for _ in range(order_count)]
    demand_draws = [next(stream) for _ in range(order_count)]

    lengths = []
    for draw in length_draws:
        relative_length = shortest + (longest - shortest) * draw
        lengths.append(math.floor(relative_length * _CUTGEN_STOCK + draw))
    lengths.sort(reverse=True)
    demands = _split_demand(order_count * mean_demand, demand_draws)

    demand_by_length: dict[int, int] = collections.defaultdict(int)
    for length, demand in zip(lengths, demands, strict=True):
        demand_by_length[length] += demand
    return Instance(_CUTGEN_STOCK, demand_by_length.keys(), demand_by_length.values())


def _cutgen_stream(skipped: int) -> Iterator[float]:
    """Yield CUTGEN1's uniform random numbers in (0, 1), leaving out the first `skipped`.

    They come from a multiplicative congruential generator, so one modular power jumps to the
    numbers of any instance.
    """
    state = _CUTGEN_SEED * pow(_MULTIPLIER, skipped, _MODULUS)
    while True:
        state = _MULTIPLIER * state % _MODULUS
        yield state / _MODULUS


def _split_demand(total: int, weights: list[float]) -> list[int]:
    """Divide a total demand among the orders in proportion to their weights, as CUTGEN1 does.

    Each demand is rounded to the nearest integer, and the last order takes the remainder. Every
    order gets at least 1, so the sum may exceed the total.
    """
    total_weight = sum(weights)
    demands = []
    for weight in weights[:-1]:
        rounded = math.floor(total * weight / total_weight + 0.5)
        demands.append(max(1, rounded))
    demands.append(max(1, total - sum(demands)))
    return demands


def rand(orders: int, seed: int = 0) -> Instance:
    """Draw an instance with this many orders, by the paper's Rand recipe.

    The stock length is 1030, and the orders have lengths of 75 to 600 and demands of 300 to 5000.
    The paper's own five instances were not published, so these are drawn again and reproduce none
    of its results.
    """
    orders = checked_integer("orders", orders, 1, MAX_ORDERS)
    seed = checked_integer("seed", seed, 0, 2**32 - 1)
    generator = random.Random(seed * 2**16 + orders)  # a stream for each pair of arguments
    lengths = [_uniform_integer(generator, 75, 600) for _ in range(orders)]
    demands = [_uniform_integer(generator, 300, 5000) for _ in range(orders)]
    return Instance(_RAND_STOCK, lengths, demands)


def _uniform_integer(generator: random.Random, least: int, most: int) -> int:
    """Draw an integer from `least` to `most`, both included.

    It avoids `randint`, since `random()` is the one method whose stream Python promises to keep.
    """
    return least + int((most - least + 1) * generator.random())
