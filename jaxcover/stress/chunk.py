"""Draw and check one chunk of rows, on all devices."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcover.backends.api import separate
from jaxcover.stress.checks import Answers, Separator, answer, suspects
from jaxcover.stress.families import Sample, draw
from jaxcover.stress.report import Report
from jaxcover.support.types import Array

PERIOD = 16
_DENSE, _STRIDE = 256, 65_537  # the first rows are all checked exactly, then one in this prime


class Variant(NamedTuple):
    """The rows whose number is one of `residues`, modulo `PERIOD`, have this dtype and rule."""

    dtype: str
    rule: str
    residues: tuple[int, ...]


class Finding(NamedTuple):
    """A row for the exact checks, with the very answers that the device gave."""

    number: int
    rule: str
    suspect: bool
    sample: Sample
    said: Answers


def variants(dtypes: tuple[str, ...], *, deep: bool) -> list[Variant]:
    """The dtypes take turns. One row in eight uses "deepest" and, if it is wanted, one "deep"."""
    rules = ["deepest"] * 2 + ["deep"] * (2 if deep else 0)
    rules += ["violation"] * (PERIOD - len(rules))
    return [
        Variant(dtype, rule, tuple(p for p in range(i, PERIOD, len(dtypes)) if rules[p] == rule))
        for i, dtype in enumerate(dtypes)
        for rule in dict.fromkeys(rules)
    ]


@functools.lru_cache(maxsize=16)
def _program(variant: Variant, terms: int, separator: Separator, periods: int, stream: int) -> Any:
    mesh = Mesh(np.array(jax.devices()), ("rows",))

    def on_device(seed: Array, start: Array) -> tuple[Array, Array, Sample, Answers]:
        first = start + jax.lax.axis_index("rows").astype("int64") * periods * PERIOD
        numbers = (
            first + PERIOD * jnp.arange(periods)[:, None] + jnp.array(variant.residues)
        ).ravel()
        sample = jax.vmap(lambda number: draw(seed, number, terms, variant.dtype, stream))(numbers)
        # Otherwise XLA may draw a row twice, with different rounding, for answer and check.
        sample = jax.lax.optimization_barrier(sample)
        said = jax.lax.optimization_barrier(answer(sample, separator, variant.rule))
        tripped = functools.reduce(jnp.logical_or, suspects(sample, said, variant.rule).values())
        return numbers, tripped, sample, said

    whole, split = PartitionSpec(), PartitionSpec("rows")
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    return jax.jit(mapped, in_shardings=NamedSharding(mesh, whole))


def check(state: Report, stop: int, periods: int, separator: Separator) -> Iterator[Finding]:
    """Check the run's next rows, up to `stop`, and yield this process's suspects and sampled rows.

    Each device takes `periods * PERIOD` rows, counted from the start of the first row's period.
    """
    start = state.rows
    seed, origin = np.int64(state.seed), np.int64(start - start % PERIOD)
    deep = (
        separator is separate and state.stream >= 2
    )  # a user's need only know the other two rules
    launched = [
        (v, _program(v, state.terms, separator, periods, state.stream)(seed, origin))
        for v in variants(state.dtypes, deep=deep)
    ]
    for variant, result in launched:
        leaves, tree = jax.tree.flatten(result)
        for shards in zip(*(leaf.addressable_shards for leaf in leaves), strict=True):
            numbers, tripped = (np.asarray(shard.data) for shard in shards[:2])
            sampled = (numbers < _DENSE) | (numbers % _STRIDE == 0)
            wanted = np.flatnonzero((tripped | sampled) & (numbers >= start) & (numbers < stop))
            arrays = [np.asarray(shard.data) for shard in shards] if len(wanted) else []
            for at in wanted:
                number, suspect, sample, said = jax.tree.unflatten(
                    tree, [v[at].copy() for v in arrays]
                )
                yield Finding(int(number), variant.rule, bool(suspect), sample, said)
