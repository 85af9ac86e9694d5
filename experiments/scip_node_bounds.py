"""What SCIP gains when the separator's cuts use a node's lower bounds, and its bounds on y."""

from collections.abc import Iterator
from typing import Any

import common
import jax
import numpy as np
import scip_policies

from jaxcover import learn
from jaxcover.scip.node_rows import BoundsInUse

CHOICES = {
    "upper bounds on `x`": BoundsInUse(lower_of_x=False, of_y=False),
    "and lower bounds on `x`": BoundsInUse(lower_of_x=True, of_y=False),
    "upper bounds on `x`, and bounds on `y`": BoundsInUse(lower_of_x=False, of_y=True),
    "all bounds": BoundsInUse(lower_of_x=True, of_y=True),
}


def table(args: Any) -> Iterator[list[Any]]:
    """Yield shifted geometric means, and their ratios to the first choice's."""
    family, runs = learn.family(args.family, args.n, args.m), []
    for key in common.tracked(jax.random.split(jax.random.key(36), args.instances), lambda _: ""):
        problem = jax.device_get(family.sample(key)).to_problem()
        runs.append(
            [
                [
                    scip_policies.solve(problem, {}, seed, args.time_limit, in_use)
                    for seed in range(args.seeds)
                ]
                for in_use in CHOICES.values()
            ]
        )
    return scip_policies.summary([*CHOICES], np.array(runs, float), "the first")


def main() -> None:
    args = scip_policies.parser(__doc__, "scip_node_bounds").parse_args()
    common.print_tables({"node_bounds": table(args)}, args.out)


if __name__ == "__main__":
    common.run(main)
