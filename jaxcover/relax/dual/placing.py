"""Pad a Lagrangian, and put it on one device or spread its rows over many."""

import dataclasses
import functools
import math
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcover.hull.cover import Cover, bounds_of
from jaxcover.model.multipliers import Multipliers
from jaxcover.relax.dual.pricing import Lagrangian
from jaxcover.support.pytrees import assemble

Tree = TypeVar("Tree")

_SMALL = 512  # terms, columns and entries: up to here compiling costs more than any padding


def padded(model: Lagrangian, devices: int) -> Lagrangian:
    """The same model, with rows and entries that divide among the devices.

    Small models get one of a few sizes, so that they share their compiled programs. All padding
    lies on a last column that is fixed at 0, and on a last constraint with no side.
    """
    (m, n), columns, entries = model.x.shape, len(model.c), len(model.A_value)
    constraints, last = len(model.A_lower), len(model.c)
    small = max(m * n, columns, entries, constraints) <= _SMALL
    if small:
        m, n = _power_of_two(m, 4), _power_of_two(n, 4)
        columns = constraints = _power_of_two(max(columns, constraints) + 1, 32) - 1
        entries = max(_power_of_two(entries, 4), 2 * (columns + 1))
    m, entries = (max(math.ceil(size / devices), 1) * devices for size in (m, entries))
    columns, constraints = columns + 1, constraints + 1

    u = grown(bounds_of(model.cover), (m, n), 0)
    u[len(model.x) :, 0] = 1  # such a row costs nothing
    matter = np.zeros(0, bool) if small and model.bounds_matter is None else model.bounds_matter
    return Lagrangian(
        c=grown(model.c, (columns,), 0),
        offset=model.offset,
        lower=grown(model.lower, (columns,), 0),
        upper=grown(model.upper, (columns,), 0),
        A_row=grown(model.A_row, (entries,), constraints - 1),
        A_column=grown(model.A_column, (entries,), last),
        A_value=grown(model.A_value, (entries,), 0),
        A_lower=grown(model.A_lower, (constraints,), -np.inf),
        A_upper=grown(model.A_upper, (constraints,), np.inf),
        least_duals=grown(model.least_duals, (constraints,), 0),
        greatest_duals=grown(model.greatest_duals, (constraints,), 0),
        cover=assemble(
            Cover, r=grown(model.cover.r, (m,), 1), u=u, delta=grown(model.cover.delta, (m, n), 1)
        ),
        x=grown(model.x, (m, n), last),
        y=grown(model.y, (m, n), last),
        in_rows=grown(model.in_rows, (columns,), False),
        is_slack=grown(model.is_slack, (columns,), False),
        bounds_matter=None if matter is None else grown(matter, (columns,), False),
        x_is_shared=np.asarray(True) if small else model.x_is_shared,
        cost_unit=model.cost_unit,
        column_units=grown(model.column_units, (columns,), 1),
        constraint_units=grown(model.constraint_units, (constraints,), 1),
    )


def grown(values: Any, shape: tuple[int, ...], fill: float) -> np.ndarray:
    """`values` in the leading corner of an array of this shape, cut where they pass it."""
    result = np.full(shape, fill, values.dtype)
    corner = tuple(slice(min(sizes)) for sizes in zip(shape, values.shape, strict=True))
    result[corner] = values[corner]
    return result


def fitted(multipliers: Multipliers, model: Lagrangian) -> Multipliers:
    """Multipliers on the host, for the padded model or for the one that it came from."""
    fields = vars(model.zeros()).copy()
    for name, zeros in fields.items():
        if zeros is not None and (given := getattr(multipliers, name)) is not None:
            fields[name] = grown(given.astype(zeros.dtype), zeros.shape, 0)
    return Multipliers(**fields)


def _power_of_two(size: int, least: int) -> int:
    return max(1 << (size - 1).bit_length(), least)


@dataclasses.dataclass(frozen=True)
class Placement:
    """Terms lie by row, and the entries of `A` in even parts. Every device has all the rest."""

    devices: tuple[Any, ...]

    @functools.cached_property
    def _split(self) -> NamedSharding:
        mesh = Mesh(np.array(self.devices), ("rows",), axis_types=(AxisType.Auto,))
        return NamedSharding(mesh, PartitionSpec("rows"))

    @functools.cached_property
    def _whole(self) -> NamedSharding:
        return NamedSharding(self._split.mesh, PartitionSpec())

    @property
    def across_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def _of(self, tree: Any) -> Any:
        """The sharding of each array of a model, of multipliers or of an ascent's state."""

        def choose(path: Any, value: Any) -> NamedSharding:
            name = getattr(path[-1], "name", "")
            by_row = name in ("r", "A_row", "A_column", "A_value") or value.ndim == 2
            divides = by_row and value.shape[0] % len(self.devices) == 0
            return self._split if divides else self._whole

        return jax.tree.map_with_path(choose, tree)

    def put(self, tree: Tree, dtype: np.dtype) -> Tree:
        """Each process holds all of `tree`, and sends only its own devices' parts."""
        by_kind = {"f": dtype, "i": np.dtype("int32")}

        def put(value: np.ndarray, sharding: NamedSharding) -> jax.Array:
            with np.errstate(over="ignore"):
                value = value.astype(by_kind.get(value.dtype.kind, value.dtype))
            return jax.make_array_from_callback(value.shape, sharding, value.__getitem__)

        placed: Tree = jax.tree.map(put, tree, self._of(tree))
        return placed

    def kept(self, tree: Tree) -> Tree:
        """Inside `jit`: lay results as the next call expects them, or it would compile again."""
        held: Tree = jax.lax.with_sharding_constraint(tree, self._of(tree))
        return held

    def fetch(self, tree: Tree) -> Tree:
        """All of `tree` on the host, in every process."""
        if self.across_processes:
            tree = jax.device_put(tree, self._whole)
        fetched: Tree = jax.device_get(tree)
        return fetched

    def any_process(self, wish: bool) -> bool:
        """Processes must take each decision together, or one would wait for the others for ever."""
        if not self.across_processes:
            return wish
        shape = (len(self.devices),)
        votes = jax.make_array_from_callback(shape, self._split, lambda _: np.array([wish]))
        return bool(self.fetch(votes).any())
