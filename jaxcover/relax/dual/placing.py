"""Pad a program, and put it on one device or spread its terms over many."""

import contextlib
import dataclasses
import functools
import math
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcover.relax.dual.program import Iterate, Program
from jaxcover.support.compat import enable_x64

Tree = TypeVar("Tree")

_SMALL = 512  # terms, columns and entries: up to here compiling costs more than any padding
_SPARE_SHARE = 128  # the padding gets at least one column, constraint and row for so many
_OF_TERMS = "x", "y", "row", "scale", "u", "w", "on_x", "on_v", "on_w"
_OF_ENTRIES = "A_row", "A_column", "A_value"
_OF_PRODUCTS = "W_row", "W_term", "W_value"
_OF_COLUMNS, _OF_ROWS = ("c", "lower", "upper", "z"), ("wanted", "rows")
_OF_CONSTRAINTS = "A_lower", "A_upper", "duals"


def _padded(program: Program, at: Iterate, devices: int) -> tuple[Program, Iterate]:
    """Return the program in one of a few sizes, so that nearby sizes share what is compiled.

    Its terms and entries divide among the devices. All padding lies on columns that are fixed at
    0, constraints with no side, and rows that want nothing. It is spread over many of those, since
    a GPU would take turns to add into one.
    """
    columns, constraints, rows = len(at.z), len(at.duals), len(at.rows)
    own = _Sizes(len(at.w), len(program.A_value), len(program.W_row), columns, constraints, rows)
    sizes = _padded_sizes(own, devices)
    groups = _OF_TERMS, _OF_ENTRIES, _OF_PRODUCTS, _OF_COLUMNS, _OF_CONSTRAINTS, _OF_ROWS
    lengths = {name: size for names, size in zip(groups, sizes, strict=True) for name in names}
    spare_columns = range(columns, sizes.columns)
    spare_constraints = range(constraints, sizes.constraints)
    indices = {
        **dict.fromkeys(("x", "y", "A_column"), spare_columns),
        **dict.fromkeys(("A_row", "W_row"), spare_constraints),
        "row": range(rows, sizes.rows),
        "W_term": range(sizes.terms),  # any will do, since these entries are 0
    }
    fills = {"scale": 1, "A_lower": -math.inf, "A_upper": math.inf}

    def grown(name: str, values: Any) -> np.ndarray:
        count = lengths[name] - len(values)
        if name in indices:
            padding = indices[name].start + np.arange(count) * len(indices[name]) // max(count, 1)
        else:
            padding = np.full(count, fills.get(name, 0))
        return np.append(values, padding.astype(values.dtype))

    return Program(*map(grown, Program._fields, program)), Iterate(*map(grown, at._fields, at))


class _Sizes(NamedTuple):
    """The lengths of a program's arrays."""

    terms: int
    entries: int
    product_entries: int
    columns: int
    constraints: int
    rows: int


def _padded_sizes(own: _Sizes, devices: int) -> _Sizes:
    """Return the padded sizes. A large program gets up to a quarter more terms."""

    def divisible(size: int) -> int:
        return -(-size // devices) * devices

    largest = max(own.terms, own.columns + 1, own.constraints + 1, own.rows + 1)
    if max(largest, own.entries) <= _SMALL:
        size = _power_of_two(largest, 32)
        entries = _power_of_two(own.entries, 2 * size)
        products = _power_of_two(own.product_entries, 2 * size) if own.product_entries else 0
        return _Sizes(divisible(size), divisible(entries), divisible(products), size, size, size)

    # All grow with the terms, so that models of one kind change their sizes together.
    terms = _next_size(own.terms)
    growth = terms / max(own.terms, _SMALL)

    def grown(size: int) -> int:
        return _next_size(max(round(size * growth), size))

    def with_spares(size: int) -> int:
        return grown(size + 1 + size // _SPARE_SHARE)

    return _Sizes(
        terms=divisible(terms),
        entries=divisible(grown(own.entries)),
        product_entries=divisible(grown(own.product_entries)) if own.product_entries else 0,
        columns=with_spares(own.columns),
        constraints=with_spares(own.constraints),
        rows=with_spares(own.rows),
    )


def _next_size(size: int) -> int:
    """Round up to 4, 5, 6 or 7 times a power of two, and to at least `_SMALL`."""
    size = max(size, _SMALL)
    step = 1 << size.bit_length() - 3
    return -(-size // step) * step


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
