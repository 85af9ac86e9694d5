"""Pad a program, and put it on one device or spread its terms over many."""

import contextlib
import dataclasses
import functools
import math
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcover.relax.dual.program import Iterate, Program
from jaxcover.support.compat import enable_x64

Tree = TypeVar("Tree")

_SMALL = 512  # terms, columns and entries: up to here compiling costs more than any padding
_OF_TERMS = "x", "y", "row", "scale", "u", "w", "on_x", "on_v", "on_w"
_OF_ENTRIES = "A_row", "A_column", "A_value"
_OF_PRODUCTS = "W_row", "W_term", "W_value"
_OF_COLUMNS, _OF_ROWS = ("c", "lower", "upper", "z"), ("wanted", "rows")
_OF_CONSTRAINTS = "A_lower", "A_upper", "duals"


def _padded(program: Program, at: Iterate, devices: int) -> tuple[Program, Iterate]:
    """With terms and entries that divide among the devices.

    Small programs get one of a few sizes, so that they are compiled once. All padding lies on a
    column that is fixed at 0, a constraint with no side, and a row that wants nothing.
    """
    columns, constraints, rows = len(at.z), len(at.duals), len(at.rows)
    sizes = np.array([len(at.w), len(program.A_value), columns + 1, constraints + 1, rows + 1])
    if sizes.max() <= _SMALL:
        size = _power_of_two(int(np.delete(sizes, 1).max()), 32)
        sizes = np.array([size, _power_of_two(int(sizes[1]), 2 * size), size, size, size])
    sizes[:2] = np.maximum(np.ceil(sizes[:2] / devices), 1) * devices
    groups = _OF_TERMS, _OF_ENTRIES, _OF_COLUMNS, _OF_CONSTRAINTS, _OF_ROWS
    lengths = {name: size for names, size in zip(groups, sizes, strict=True) for name in names}
    if more := len(program.W_row):
        more = _power_of_two(more, 2 * sizes[0]) if sizes[0] <= _SMALL else more
    lengths |= dict.fromkeys(_OF_PRODUCTS, -(-more // devices) * devices)
    fills: dict[str, float] = {"scale": 1, "A_lower": -math.inf, "A_upper": math.inf}
    fills |= {"x": columns, "y": columns, "A_column": columns, "A_row": constraints, "row": rows}
    fills["W_row"] = constraints

    def grown(name: str, values: Any) -> np.ndarray:
        return np.pad(values, (0, lengths[name] - len(values)), constant_values=fills.get(name, 0))

    return Program(*map(grown, Program._fields, program)), Iterate(*map(grown, at._fields, at))


def _power_of_two(size: int, least: int) -> int:
    return max(1 << (size - 1).bit_length(), least)


@dataclasses.dataclass(frozen=True)
class Placement:
    """The terms and the entries of `A` lie in even parts. Every device has all the rest."""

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

    def padded(self, program: Program, at: Iterate) -> tuple[Program, Iterate]:
        return _padded(program, at, len(self.devices))

    @staticmethod
    def precision(dtype: str) -> contextlib.AbstractContextManager[Any]:
        """Return a scope in which JAX computes in this dtype, whatever the process has set."""
        return enable_x64(dtype == "float64")

    def call(self, method: Any, name: str, data: Any, state: Any) -> Any:
        """Run the method's function of this name, compiled, and wait for it."""
        return jax.block_until_ready(_compiled(method, name, self, data, state))

    def _of(self, tree: Any) -> Any:
        """The sharding of each array of a model or of a method's state."""

        def choose(path: Any, value: Any) -> NamedSharding:
            listed = getattr(path[-1], "name", "") in _OF_TERMS + _OF_ENTRIES + _OF_PRODUCTS
            divides = listed and value.ndim and value.size and len(value) % len(self.devices) == 0
            return self._split if divides else self._whole

        return jax.tree.map_with_path(choose, tree)

    def put(self, tree: Tree) -> Tree:
        """Each process holds all of `tree`, and sends only its own devices' parts."""

        def put(value: np.ndarray, sharding: NamedSharding) -> jax.Array:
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


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(method: Any, name: str, placement: Placement, data: Any, state: Any) -> Any:
    return placement.kept(getattr(method, name)(data, state))
