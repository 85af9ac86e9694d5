"""Draw and check one chunk of rows, on all devices."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcover.backends.api import separate
from jaxcover.stress import validity
from jaxcover.stress.checks import Answers, suspects
from jaxcover.stress.families import Sample, draw
from jaxcover.stress.nodes import checks as node_checks
from jaxcover.stress.nodes.drawing import KINDS, Kind
from jaxcover.stress.points import checks as point_checks
from jaxcover.stress.report import Report
from jaxcover.stress.subject import Subject
from jaxcover.support.types import Array

PERIOD = 32
_HALF = PERIOD // 2  # the second half of a period repeats the first, and may have lower bounds
_AT_NODES = 8  # so many rows at the start of that half go to a `Separator` too
_PROJECTED = 2  # so many rows at the end of each half go to `project` and `sample` too
_PROJECTED_STRIDE = 509  # and of those, one in this prime is checked exactly
_DENSE, _STRIDE = 256, 65_537  # the first rows are all checked exactly, then one in this prime
_SPLIT = PartitionSpec("rows")


class Variant(NamedTuple):
    """The rows whose number is one of `residues`, modulo `PERIOD`, have this dtype and rule."""

    dtype: str
    rule: str
    residues: tuple[int, ...]
    has_lower: bool


class Finding(NamedTuple):
    """A row for the exact checks, with the very answers that the device gave.

    Attributes:
        is_projected: whether `project` and `sample` were checked on it.
        other_faults: what was wrong with those two, or with a `Separator`.
    """

    number: int
    rule: str
    suspect: bool
    sample: Sample
    said: Answers | validity.Inequality
    has_lower: bool
    is_projected: bool
    other_faults: list[str]


def variants(
    dtypes: tuple[str, ...], *, deep: bool, lower: bool = False, only: str | None = None
) -> list[Variant]:
    """The dtypes take turns. One row in eight uses "deepest" and, if it is wanted, one "deep".

    With `lower`, half of the rows have lower bounds.
    """
    rules = [] if only else ["deepest"] * 2 + ["deep"] * (2 if deep else 0)
    rules += [only or "violation"] * (_HALF - len(rules))
    found = []
    for (i, dtype), rule in itertools.product(enumerate(dtypes), dict.fromkeys(rules)):
        residues = [p for p in range(i, _HALF, len(dtypes)) if rules[p] == rule]
        found.append(Variant(dtype, rule, tuple(residues), False))
        found.append(Variant(dtype, rule, tuple(_HALF + p for p in residues), lower))
    return found


def _on_all_devices(function: Callable[..., Any], given: PartitionSpec = _SPLIT) -> Any:
    mesh = Mesh(np.array(jax.devices()), ("rows",))
    mapped = jax.shard_map(function, mesh=mesh, in_specs=given, out_specs=_SPLIT, check_vma=False)
    return jax.jit(mapped, in_shardings=NamedSharding(mesh, given))


# Drawing, answering and checking are three programs, so that XLA computes nothing in two ways.
@functools.lru_cache(maxsize=16)
def _drawing(dtype: str, terms: int, periods: int, stream: int, is_in_box: bool) -> Any:
    def on_device(
        seed: Array, start: Array, residues: Array, has_lower: Array
    ) -> tuple[Array, Sample]:
        first = start + jax.lax.axis_index("rows").astype("int64") * periods * PERIOD
        numbers = (first + PERIOD * jnp.arange(periods)[:, None] + residues).ravel()
        sample = jax.vmap(lambda number: draw(seed, number, terms, dtype, stream, has_lower))(
            numbers
        )
        return numbers, validity.within_box(sample) if is_in_box else sample

    return _on_all_devices(on_device, PartitionSpec())


@functools.lru_cache(maxsize=16)
def _answering(subject: Subject, rule: str) -> Any:
    def outside_jit(sample: Any) -> Answers:
        parts = [subject.answers_now(rows, rule) for rows in _shards(sample)]
        devices = [shard.device for shard in sample.r.addressable_shards]

        def joined(*leaves: np.ndarray) -> Array:
            shape = len(sample.r), *leaves[0].shape[1:]
            placed = list(map(jax.device_put, leaves, devices))
            return jax.make_array_from_single_device_arrays(shape, sample.r.sharding, placed)

        said: Answers = jax.tree.map(joined, *parts)
        return said

    under_jit = functools.partial(subject.answers, rule=rule)
    return _on_all_devices(under_jit) if subject.traced else outside_jit


@functools.cache
def _checking(rule: str) -> Any:
    def on_device(sample: Sample, said: Answers | validity.Inequality) -> Array:
        if isinstance(said, validity.Inequality):
            return validity.suspects(sample, said)
        return functools.reduce(jnp.logical_or, suspects(sample, said, rule).values())

    return _on_all_devices(on_device)


def _shards(arrays: Any) -> Iterator[Any]:
    """The part of a pytree that each of this process's devices holds."""
    leaves, tree = jax.tree.flatten(arrays)
    for shards in zip(*(leaf.addressable_shards for leaf in leaves), strict=True):
        yield jax.tree.unflatten(tree, [shard.data for shard in shards])


def projected_rows(state: Report, subject: Subject, stop: int) -> int:
    """Return how many of the run's rows before `stop` go to `project` and `sample`."""
    if not (subject.is_ours and subject.rule is None and state.stream >= 3):
        return 0
    halves, rest = divmod(stop, _HALF)
    return halves * _PROJECTED + max(rest - (_HALF - _PROJECTED), 0)


def check(state: Report, stop: int, periods: int, subject: Subject) -> Iterator[Finding]:
    """Check the run's next rows, up to `stop`, and yield this process's suspects and sampled rows.

    Each device takes `periods * PERIOD` rows, counted from the start of the first row's period.
    """
    start = state.rows
    seed, origin = np.int64(state.seed), np.int64(start - start % PERIOD)
    # A user's separator need only know the other two rules, and no lower bounds.
    deep = subject.separator is separate and state.stream >= 2
    lower = subject.is_ours and state.stream >= 3
    is_in_box = subject.check == "validity"
    launched = []
    for variant in variants(state.dtypes, deep=deep, lower=lower, only=subject.rule):
        drawing = _drawing(variant.dtype, state.terms, periods, state.stream, is_in_box)
        numbers, sample = drawing(seed, origin, np.array(variant.residues), variant.has_lower)
        said = _answering(subject._replace(sees_lower=variant.has_lower), variant.rule)(sample)
        tripped = _checking(variant.rule)(sample, said)
        launched.append((variant, _Answered(numbers, tripped, sample, said)))
    kind = KINDS[start // (periods * PERIOD * jax.device_count()) % len(KINDS)]
    for variant, answered in launched:
        for part in _shards(answered):
            yield from _findings(part, variant, kind, subject, state, stop)


class _Answered(NamedTuple):
    """Rows on a device, with their answers and whether each has tripped a quick check."""

    numbers: Array
    tripped: Array
    sample: Sample
    said: Answers | validity.Inequality


def _findings(
    part: _Answered, variant: Variant, kind: Kind, subject: Subject, state: Report, stop: int
) -> Iterator[Finding]:
    """Run the other kernels on one device's rows, and yield those that the exact checks get."""
    numbers, tripped = jax.device_get((part.numbers, part.tripped))
    is_sampled = (numbers < _DENSE) | (numbers % _STRIDE == 0)
    is_projected = (numbers % _HALF >= _HALF - _PROJECTED) & (
        projected_rows(state, subject, stop) > 0
    )
    other_faults: dict[int, list[str]] = collections.defaultdict(list)
    if variant.has_lower:
        other_faults |= _separator_faults(part.sample, numbers, is_sampled, kind, variant, subject)
    if is_projected.any():
        places = np.flatnonzero(is_projected)
        exactly = (is_sampled | (numbers % _PROJECTED_STRIDE == 0))[places]
        rows, seed = _taken(part.sample, places), state.seed + int(numbers[0])
        found = point_checks.faults(rows, variant.has_lower, subject.arrays, seed, exactly)
        for at, faults in found.items():
            if faults:
                other_faults[int(places[at])] += faults

    tripped = tripped | np.isin(np.arange(len(numbers)), [*other_faults])
    wanted = np.flatnonzero((tripped | is_sampled) & (numbers >= state.rows) & (numbers < stop))
    on_host = jax.device_get((part.sample, part.said)) if len(wanted) else None
    for at in wanted.tolist():
        sample, said = jax.tree.map(lambda v, at=at: v[at].copy(), on_host)
        yield Finding(
            number=int(numbers[at]),
            rule=variant.rule,
            suspect=bool(tripped[at]),
            sample=sample,
            said=said,
            has_lower=variant.has_lower,
            is_projected=bool(is_projected[at]),
            other_faults=other_faults[at],
        )


def _separator_faults(
    sample: Sample,
    numbers: np.ndarray,
    sampled: np.ndarray,
    kind: Kind,
    variant: Variant,
    subject: Subject,
) -> dict[int, list[str]]:
    """Return the faults of a `Separator` on its share of these rows, by their places."""
    places = np.flatnonzero(numbers % _HALF < _AT_NODES)
    rows = jax.device_get(_taken(sample, places))
    rule: Any = variant.rule
    found = node_checks.faults(rows, numbers[places], kind, rule, subject.arrays, sampled[places])
    return {int(places[at]): faults for at, faults in found.items()}


@jax.jit
def _taken(sample: Sample, places: Array) -> Sample:
    return Sample(*(values[places] for values in sample))
