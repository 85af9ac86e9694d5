"""Plans in whole stocks beside their rounded-up bound, and pricing on a very long stock."""

import math
import time
from collections.abc import Iterator
from typing import Any

import common
import numpy as np
import paper_instances

from jaxcover import cutting_stock
from jaxcover.cutting_stock import Instance

HEADER = ["instances", "number", "meet the bound", "most stocks above it", "longest (s)"]
LONG_HEADER = ["lengths", "gap", "rounds", "seconds"]
LONG_STOCK, LONG_ORDERS = 500_000, 125
LONG_LENGTHS = ((1_000, 100_000), (1_000, 250_000), (50_000, 250_000), (100_000, 400_000))


def families(args: Any) -> Iterator[tuple[str, list[Instance]]]:
    if files := sorted(args.data.glob("**/fiber*.txt")) if args.data else []:
        yield "Fiber", [cutting_stock.read(file) for file in files]
    for first in (1, 7, 13):  # each six draw their lengths from one range
        drawn = [
            cutting_stock.cutgen(family, index + 1)
            for family in range(first, first + 6)
            for index in range(args.instances)
        ]
        yield f"CUTGEN1, classes {first} to {first + 5}", drawn


def in_whole_stocks(name: str, instances: list[Instance]) -> list[Any]:
    above, seconds = [], []
    for instance in common.tracked(instances, lambda _: name):
        started = time.perf_counter()
        result, plan = cutting_stock.optimize(instance, whole=True)
        seconds.append(time.perf_counter() - started)
        above.append(int(plan.total) - math.ceil(result.bound))
    return [name, len(instances), above.count(0), max(above), f"{max(seconds):.2f}"]


def on_a_long_stock(shortest: int, longest: int, limit: float) -> list[Any]:
    rng = np.random.default_rng(0)
    lengths = rng.integers(shortest, longest, LONG_ORDERS)
    instance = Instance(LONG_STOCK, lengths, demands=rng.integers(1, 101, LONG_ORDERS))
    result, plan = cutting_stock.optimize(instance, time_limit=limit)
    gap = max(float(plan.total) / result.bound - 1, 0)
    return [f"{shortest:,} to {longest:,}", f"{gap:.4%}", result.rounds, f"{result.seconds:.1f}"]


def main() -> None:
    parser = common.parser(__doc__, "whole_stocks")
    paper_instances.add_arguments(parser, only=False)
    add = parser.add_argument
    add("--instances", type=common.count, default=10, help="of each CUTGEN1 class (default 10)")
    add("--time-limit", type=common.positive, default=60.0, metavar="S", help="on the long stock")
    args = parser.parse_args()
    print(common.hardware(), end="\n\n")
    rows = [in_whole_stocks(name, instances) for name, instances in families(args)]
    print(common.save_table(args.out / "whole", HEADER, rows), flush=True)
    rows = [on_a_long_stock(*lengths, args.time_limit) for lengths in common.tracked(LONG_LENGTHS)]
    print(common.save_table(args.out / "long_stock", LONG_HEADER, rows))


if __name__ == "__main__":
    common.run(main)
