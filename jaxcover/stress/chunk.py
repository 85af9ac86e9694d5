"""The devices' side of a stress run: draw a chunk of rows, separate them, and check the results.

The run tests a separator, the `subject`, on numbered random rows `sum_i delta_i x_i y_i >= r` with
positive constants `delta` and `r`, and integers `lower <= x <= u`. Each product is a **term**, and
all rows of a run have equally many. `DrawnRows` holds each row with a point `(x, y)` to separate,
and a linear cost to minimise over it. A **chunk** is the rows that all devices take at one time.
The **answers** are the subject's cuts, as a `BareCut` if only their validity is tested, or else as
an `Answers`. That also holds the results of the library's `minimize`, for the row's cost, and of
its `blend`, which interpolates between facets. The **quick checks** test the answers in floating
point, and a row that fails one is a **suspect**. Drawing, answering and checking are three
**programs**, or separately jitted functions, so that XLA cannot recompute a value with other
rounding. `runner.py` calls `launch`, and `findings.py` gives the suspects the **exact checks** in
rationals. Nothing here waits for a result, or copies one to the host, unless the code under test
needs NumPy arrays.

A **period** is 32 consecutive row numbers, from a multiple of 32, and a row's **residue** is its
number modulo 32. The residue decides the row's **variant**: its dtype, the `rule` that says which
facet of its convex hull to cut with, and whether `lower` may be above 0. It also decides whether
the row tests the class `Separator`, which generates cuts for sparse models, or `project` and
`sample`, which find the nearest point of the hull and draw a feasible point.

Each device takes consecutive periods, and holds a `DeviceBatch` for each variant: its rows,
answers, suspects and `Numbering`. That says which rows it holds: those with its `residues`, in
`periods` periods from the number `first`. A row's **place** is its index in the batch. A
`SeparatorBatch` or `ProjectedBatch` is the part that tests a `Separator`, or `project` and
`sample`. `run` is the run's `Report`, with its seed, its dtypes, the number of `terms` in a row,
and `stream`, the version of the row generator.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcover.kernels import separate
from jaxcover.stress import checks, families, nodes, points
from jaxcover.stress.checks import Answers, BareCut
from jaxcover.stress.families import DrawnRows
from jaxcover.stress.report import Report
from jaxcover.stress.subject import Subject
from jaxcover.support.types import Array

PERIOD = 32
HOST_TERMS = 2**19
"""The number of terms in a chunk on a CPU. It also limits the rows that test a `Separator`."""

_HALF = PERIOD // 2  # the second half of a period repeats the first, and may have lower bounds
_ROWS_PER_DEEP_RULE = 2  # in each half of a period, so that each dtype gets one
_SEPARATOR_RESIDUES = range(_HALF, _HALF + 8)
_PROJECTED_RESIDUES = (_HALF - 2, _HALF - 1, PERIOD - 2, PERIOD - 1)

_MESH_AXIS = "rows"
_SPLIT_BY_ROWS = PartitionSpec(_MESH_AXIS)
_REPLICATED = PartitionSpec()


class Variant(NamedTuple):
    """The rows whose number is one of `residues`, modulo `PERIOD`, have this dtype and rule."""

    dtype: str
    rule: str
    residues: tuple[int, ...]
    has_lower: bool


class Numbering(NamedTuple):
    """Which rows a batch holds, in the order of their numbers.

    Attributes:
        first: the number at which its first period starts.
        periods: how many periods it has rows from.
        residues: those of the rows that it takes from each period, in increasing order.
    """

    first: int
    periods: int
    residues: tuple[int, ...]

    @property
    def span(self) -> range:
        """All numbers of the batch's periods, also those of rows that it does not hold.

        The host picks evenly spaced numbers from this range, whose rows get the exact checks even
        if they are not suspects.
        """
        return range(self.first, self.first + self.periods * PERIOD)

    def has(self, number: int) -> bool:
        """Return whether the batch holds the row with this number.

        The host uses this to pick, from a list of row numbers, those to fetch from this batch.
        """
        return number in self.span and number % PERIOD in self.residues

    def numbers(self, places: np.ndarray) -> np.ndarray:
        """Return the numbers of the rows at these places of the batch.

        The host uses this to identify the suspects, since their mask is indexed by place.
        """
        period, position = np.divmod(places, len(self.residues))
        numbers: np.ndarray = self.first + PERIOD * period + np.array(self.residues)[position]
        return numbers

    def places(self, numbers: Sequence[int]) -> np.ndarray:
        """Return the places of the rows with these numbers, which the batch must hold.

        The host uses this to fetch those rows from the device for the exact checks.
        """
        period, residue = np.divmod(np.array(numbers) - self.first, PERIOD)
        places: np.ndarray = period * len(self.residues) + np.searchsorted(self.residues, residue)
        return places

    def count_within(self, numbers: range) -> int:
        """Return how many of the batch's rows have their numbers in this range.

        A chunk is made of complete periods, so it may overrun the range of rows that the run is to
        test. The report counts only the rows in that range.
        """
        start = max(numbers.start, self.first)
        stop = min(numbers.stop, self.span.stop)
        count = 0
        for residue in self.residues:
            first_with_residue = start + (residue - start) % PERIOD
            count += len(range(first_with_residue, stop, PERIOD))
        return count


class SeparatorBatch(NamedTuple):
    """The rows of a batch that go to a `Separator`. Its constructor and checks run on the host."""

    numbering: Numbering
    rows: DrawnRows
    kind: nodes.BoundsKind


class ProjectedBatch(NamedTuple):
    """The rows of a batch that went to `project` and `sample`, with answers and suspects."""

    numbering: Numbering
    rows: DrawnRows
    answers: points.PointAnswers
    is_suspect: Array


class DeviceBatch(NamedTuple):
    """One device's rows of one variant, with their answers and the suspects among them.

    Attributes:
        for_separator, projected: the rows that also test a `Separator`, or `project` and `sample`.
    """

    variant: Variant
    numbering: Numbering
    rows: DrawnRows
    answers: Answers | BareCut
    is_suspect: Array
    for_separator: SeparatorBatch | None = None
    projected: ProjectedBatch | None = None


def launch(run: Report, origin: int, periods: int, subject: Subject) -> list[DeviceBatch]:
    """Start the work on a chunk, and return the batches that this process's devices hold.

    Each device takes `periods * PERIOD` rows, and the first device's start at row `origin`. The
    devices may still be computing the batches' arrays when this returns.
    """
    # A user's separator need not support lower bounds or the rule "deep", which asks for a facet at
    # least as far from the point as the most violated facet. A run tests only what existed in its
    # version of the row generator, and "deep" came with the version `FIRST_STREAM_WITH_CORNERS`.
    has_deep = subject.separator is separate and run.stream >= families.FIRST_STREAM_WITH_CORNERS
    # `is_ours` says that the subject is jaxcover's `separate`, and gets every check, not only that
    # of validity. Only then are lower bounds, `Separator`, `project` and `sample` tested too.
    tests_whole_library = subject.is_ours and run.stream >= families.FIRST_STREAM_WITH_LOWER_BOUNDS
    chunk_number = origin // (periods * PERIOD * jax.device_count())
    # The chunks take turns at the kinds of variable bounds that a `Separator` is tested with.
    bounds_kind = nodes.BOUNDS_KINDS[chunk_number % len(nodes.BOUNDS_KINDS)]

    batches = []
    for variant in variants(
        run.dtypes, deep=has_deep, lower=tests_whole_library, only=subject.rule
    ):
        for batch in _launch_variant(run, origin, periods, subject, variant):
            if tests_whole_library:
                batch = batch._replace(for_separator=_separator_batch(batch, bounds_kind))
            # `subject.rule` is set if the user has asked to test one rule alone.
            if tests_whole_library and subject.rule is None:
                # `subject.arrays` names the array library under test.
                batch = batch._replace(projected=_projected_batch(batch, subject.arrays, run.seed))
            batches.append(batch)
    return batches


def variants(
    dtypes: tuple[str, ...], *, deep: bool, lower: bool = False, only: str | None = None
) -> list[Variant]:
    """Share out the residues of a period among the dtypes and the rules.

    The dtypes take turns. One row in eight uses the rule "deepest", for the facet farthest from the
    point, and the rest "violation", for the most violated. The rule "deep" asks for one that is at
    least as far as the most violated. Each variant becomes one batch, since a compiled program has
    one dtype and one rule.

    Args:
        deep: give another row in eight to the rule "deep".
        lower: give lower bounds to the rows in the second half of each period.
        only: use this rule for all rows.
    """
    # The rules are assigned in the first half of a period, and the second half repeats them.
    rule_of_residue: list[str] = []
    if not only:
        rule_of_residue += ["deepest"] * _ROWS_PER_DEEP_RULE
        if deep:
            rule_of_residue += ["deep"] * _ROWS_PER_DEEP_RULE
    rule_of_residue += [only or "violation"] * (_HALF - len(rule_of_residue))

    found = []
    for turn, dtype in enumerate(dtypes):
        own_residues = range(turn, _HALF, len(dtypes))
        for rule in dict.fromkeys(rule_of_residue):
            first_half = tuple(each for each in own_residues if rule_of_residue[each] == rule)
            second_half = tuple(_HALF + each for each in first_half)
            found.append(Variant(dtype, rule, first_half, has_lower=False))
            found.append(Variant(dtype, rule, second_half, has_lower=lower))
    return found


def _launch_variant(
    run: Report, origin: int, periods: int, subject: Subject, variant: Variant
) -> Iterator[DeviceBatch]:
    """Start the three programs for one variant of a chunk, and yield each local device's batch.

    Each device takes `periods` periods, and the first device's start at row number `origin`.
    """
    # If only validity is tested, each point `(x, y)` is clipped to its row's variable bounds.
    clips_points = subject.check == "validity"
    draw = _drawing_program(variant.dtype, run.terms, periods, run.stream, clips_points)
    # `sees_lower` says whether the subject is given the rows' lower bounds.
    answer = _answering_program(subject._replace(sees_lower=variant.has_lower), variant.rule)
    check = _checking_program(variant.rule)

    rows = draw(np.int64(run.seed), np.int64(origin), np.array(variant.residues), variant.has_lower)
    answers = answer(rows)
    is_suspect = check(rows, answers)

    on_each_device = _local_shards((rows, answers, is_suspect))
    for shard, arrays in zip(is_suspect.addressable_shards, on_each_device, strict=True):
        (own_places,) = shard.index
        periods_before = (own_places.start or 0) // len(variant.residues)
        numbering = Numbering(origin + periods_before * PERIOD, periods, variant.residues)
        own_rows, own_answers, own_suspects = arrays
        yield DeviceBatch(
            variant=variant,
            numbering=numbering,
            rows=own_rows,
            answers=own_answers,
            is_suspect=own_suspects,
        )


def _on_all_devices(
    function: Callable[..., Any], inputs: PartitionSpec = _SPLIT_BY_ROWS
) -> Callable[..., Any]:
    """Compile a function so that every device of every process runs it on its own rows.

    `inputs` says whether the arguments are split by rows, as the results are, or replicated.
    """
    mesh = Mesh(np.array(jax.devices()), (_MESH_AXIS,))
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=inputs, out_specs=_SPLIT_BY_ROWS, check_vma=False
    )
    return jax.jit(mapped, in_shardings=NamedSharding(mesh, inputs))


@functools.lru_cache(maxsize=16)
def _drawing_program(
    dtype: str, terms: int, periods: int, stream: int, clips_points: bool
) -> Callable[..., DrawnRows]:
    """Return the program with which each device draws its batch of one variant.

    It takes the seed, the chunk's first row number, and the variant's `residues` and `has_lower`.
    With `clips_points`, each row's point is replaced by the nearest one within its bounds. Each
    device draws from `periods` periods, and `terms` is the number of terms in a row.
    """

    def on_device(seed: Array, origin: Array, residues: Array, has_lower: Array) -> DrawnRows:
        """Draw this device's rows, which follow those of the devices before it."""

        def draw_one(number: Array) -> DrawnRows:
            return families.draw(seed, number, terms, dtype, stream, has_lower)

        device = jax.lax.axis_index(_MESH_AXIS).astype("int64")
        first = origin + device * periods * PERIOD
        period_starts = first + PERIOD * jnp.arange(periods)[:, None]
        rows = jax.vmap(draw_one)((period_starts + residues).ravel())
        if clips_points:
            return rows._replace(x=jnp.clip(rows.x, rows.lower, rows.u), y=jnp.maximum(rows.y, 0))
        return rows

    return _on_all_devices(on_device, _REPLICATED)


@functools.lru_cache(maxsize=16)
def _answering_program(subject: Subject, rule: str) -> Callable[[DrawnRows], Any]:
    """Return a function from rows that are split over the devices to answers that are split alike.

    It runs between drawing and checking the rows. `subject.answers` computes the answers, and
    `is_traceable` says whether it can run under `jit`. If it cannot, it is called on the host for
    one device's rows at a time, and its answers are sent back to that device.
    """
    if subject.is_traceable:
        return _on_all_devices(functools.partial(subject.answers, rule=rule))

    def through_the_host(rows: Any) -> Answers | BareCut:
        """Answer each local device's rows on the host, and put the answers on that device."""
        answers = [subject.answers_on_host(own_rows, rule) for own_rows in _local_shards(rows)]
        devices = [shard.device for shard in rows.r.addressable_shards]

        def join(*shards: np.ndarray) -> Array:
            """Make one array, split as the rows are, from each local device's part."""
            shape = (len(rows.r), *shards[0].shape[1:])
            placed = list(map(jax.device_put, shards, devices))
            return jax.make_array_from_single_device_arrays(shape, rows.r.sharding, placed)

        joined: Answers | BareCut = jax.tree.map(join, *answers)
        return joined

    return through_the_host


@functools.cache
def _checking_program(rule: str) -> Callable[..., jax.Array]:
    """Return the program that takes rows and their answers, and flags those that are suspects."""

    def on_device(rows: DrawnRows, answers: Answers | BareCut) -> Array:
        """Flag each of this device's rows that fails any quick check."""
        if isinstance(answers, BareCut):
            return checks.bare_cut_suspects(rows, answers)
        return functools.reduce(jnp.logical_or, checks.suspects(rows, answers, rule).values())

    return _on_all_devices(on_device)


def _local_shards(arrays: Any) -> Iterator[Any]:
    """Yield, for each of this process's devices, the part of a pytree of arrays that it holds.

    This copies nothing, so each device's batch can be handled where it is.
    """
    leaves, structure = jax.tree.flatten(arrays)
    shards_of_each_leaf = [leaf.addressable_shards for leaf in leaves]
    for shards in zip(*shards_of_each_leaf, strict=True):
        yield jax.tree.unflatten(structure, [shard.data for shard in shards])


def _separator_batch(batch: DeviceBatch, kind: nodes.BoundsKind) -> SeparatorBatch | None:
    """Pick the rows of a batch that go to a `Separator`, or return None if it has none.

    They are those with a residue in `_SEPARATOR_RESIDUES`. Copying them to the host is slow, so
    only the batch's first `ceil(HOST_TERMS / (PERIOD * terms))` periods are used, where `terms` is
    the number of terms in one row.

    Args:
        kind: which bounds on `x` and `y` the test will give these rows. With "node", the
            `Separator` is built with one set of bounds and called with tighter ones, as at a node
            of a branch-and-bound tree. With "bounded", it is built with lower and upper bounds that
            no node tightens. With "plain", there are only `0 <= x <= u` and `y >= 0`.
    """
    terms = batch.rows.x.shape[-1]
    periods = min(batch.numbering.periods, math.ceil(HOST_TERMS / (terms * PERIOD)))
    picked = _pick_rows(batch, periods, _SEPARATOR_RESIDUES)
    if picked is None:
        return None
    numbering, rows = picked
    return SeparatorBatch(numbering, rows, kind)


def _projected_batch(batch: DeviceBatch, library: str, seed: int) -> ProjectedBatch | None:
    """Start `project` and `sample` on the rows of a batch that test them, if it has any.

    `library` names the array library of their inputs, such as "jax" or "numpy". The seed for
    `sample` is the run's `seed` plus the number of the first of these rows. The result has the
    points that they return, and the suspects that the quick checks of those points flag.
    """
    picked = _pick_rows(batch, batch.numbering.periods, _PROJECTED_RESIDUES)
    if picked is None:
        return None
    numbering, rows = picked
    seed += numbering.first + numbering.residues[0]
    rows, answers, is_suspect = points.answer_and_check(
        rows, batch.variant.has_lower, library, seed
    )
    return ProjectedBatch(numbering=numbering, rows=rows, answers=answers, is_suspect=is_suspect)


def _pick_rows(
    batch: DeviceBatch, periods: int, residues: Sequence[int]
) -> tuple[Numbering, DrawnRows] | None:
    """Return the rows with these residues from the batch's first `periods`, if it has any.

    They come with their own numbering, and go on to a `Separator`, or to `project` and `sample`.
    """
    own_residues = batch.numbering.residues
    kept = tuple(residue for residue in own_residues if residue in residues)
    if not kept:
        return None
    positions = tuple(map(own_residues.index, kept))
    rows = _rows_at_positions(batch.rows, periods, len(own_residues), positions)
    return Numbering(batch.numbering.first, periods, kept), rows


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _rows_at_positions(
    rows: DrawnRows, periods: int, rows_per_period: int, positions: tuple[int, ...]
) -> DrawnRows:
    """Gather, from each of a batch's first `periods`, the rows at these positions in the period.

    They go on to test a `Separator`, or `project` and `sample`. This is compiled, so that they are
    picked on their device.
    """
    period_starts = rows_per_period * jnp.arange(periods)[:, None]
    places = (period_starts + jnp.array(positions)).ravel()
    gathered: DrawnRows = jax.tree.map(lambda values: values[places], rows)
    return gathered
