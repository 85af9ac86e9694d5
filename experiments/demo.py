"""Separate 100,000 ragged rows in one call, and bound a small model and a large one."""

import time

import numpy as np

import jaxcover as jc
from jaxcover import cutting_stock, relax


def separate_ragged_rows(count: int = 100_000) -> None:
    """Each term has an `x` of its own, and one of 1,000 `y` that the rows share."""
    rng, shared = np.random.default_rng(0), 1_000
    lengths = np.clip(rng.lognormal(2.5, 1, count), 2, 300).astype(int)
    starts, terms = np.append(0, np.cumsum(lengths)), lengths.sum()
    x, y = np.arange(terms), terms + np.arange(terms) % shared
    rows = jc.Rows(x, y, r=lengths * rng.uniform(0.5, 4, count), starts=starts)
    upper = np.append(rng.integers(1, 9, terms), np.full(shared, np.inf))
    separator = jc.Separator(rows, upper)
    z = rng.random(len(upper)) * np.minimum(upper, 4)

    separator(z)
    started = time.perf_counter()
    cuts = separator(z)
    milliseconds = 1e3 * (time.perf_counter() - started)
    print(f"Separated {count:,} rows of 2 to 300 terms in {milliseconds:.0f} ms.")
    print(f"The point violates {len(cuts):,} of them. Their cuts have {cuts.A.nnz:,} entries.")
    at_node = separator(z, top=100, lower=np.floor(z))
    print(
        f"At a node with lower bounds, {at_node.local.sum()} of the {len(at_node)} deepest cuts "
        "hold there only.\n"
    )


def main() -> None:
    separate_ragged_rows()

    instance = cutting_stock.cutgen(2, 40)
    print("CutGen02-40, a cutting-stock instance from the paper:")
    for cuts in ("bounded", "aggregated"):
        result = jc.cutting_planes(cutting_stock.bilinear_model(instance), cuts=cuts)
        print(
            f"  {cuts:<10} cuts: bound {result.bound:7.3f} after "
            f"{result.rounds} LPs ({result.status})"
        )

    problem = relax.sparse_problem(10_000)
    print(f"\n{problem}:", flush=True)
    result = jc.bound(problem)
    print(
        f"  bound {result.bound:,.0f}, solution {result.upper_bound:,.0f}, gap {result.gap:.1%}: "
        f"by method {result.method} and a search, in {result.seconds:.1f} s"
    )


if __name__ == "__main__":
    main()
