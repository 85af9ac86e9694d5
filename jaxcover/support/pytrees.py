"""Dataclasses of arrays, which are JAX pytrees as soon as JAX is there, without importing it.

The package's results and states are frozen dataclasses, which we call *records*. A user of NumPy
should not pay for importing JAX, yet a user of JAX must be able to pass a record to `jit` or
`vmap`, whichever was imported first. So `pytree` registers a class at once if JAX is loaded.
Otherwise it queues the class in `_classes_awaiting_jax`. A `_JaxImportHook` on `sys.meta_path` then
wraps JAX's loader in a `_RegisteringLoader`, which registers the queue right after the import.

A record's fields are its children as a pytree, except those whose metadata is `STATIC`, and those
whose metadata is `ADDED_LATER` while they are None. That marks a field of a later release, so that
programs saved by `jax.export` before then still take the record.

A record may hold the results for many *rows*, which are constraints of an optimisation model, along
leading *batch axes*. `Batched` is the base class that lets it be indexed like an array of them.
"""

import dataclasses
import importlib.util
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self, TypeVar

from jaxcover.support.arrays import loaded_module

T = TypeVar("T")

ADDED_LATER = {"late": True}
"""The metadata of a last field that is no child while it is None. A program that was exported
before the field was added then still takes the record."""

STATIC = {"static": True}
"""The metadata of a field that holds a plain number on which shapes depend. It is no child."""

_classes_awaiting_jax: list[type] = []


def pytree(cls: type[T]) -> type[T]:
    """Make a dataclass a pytree of its fields: now if JAX is imported, and else when it is."""
    if loaded_module("jax"):
        _register(cls)
        return cls
    if not _classes_awaiting_jax:
        sys.meta_path.insert(0, _IMPORT_HOOK)
    _classes_awaiting_jax.append(cls)
    return cls


def serializable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a NamedTuple that a record holds. This imports JAX.

    `jax.export` refuses to serialise a program with a NamedTuple that is not registered. The name
    that is stored leaves out the module, so the class may move.
    """
    import jax.export

    jax.export.register_namedtuple_serialization(cls, serialized_name=_exported_name(cls))
    return cls


def assemble(cls: type[T], **fields: Any) -> T:
    """Return an instance with these fields, without running its constructor.

    The package builds its frozen dataclasses in this way from data that it knows to be valid. The
    constructor's input checks would cost time, and cannot read JAX's tracers.
    """
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def map_arrays(function: Callable[[Any], Any], tree: T) -> T:
    """Apply a function to each array in nested NamedTuples and dataclasses, without JAX.

    None and static fields are kept as they are. This stands in for `jax.tree.map` in code that must
    also run with NumPy alone.
    """
    if tree is None:
        return tree
    if isinstance(tree, tuple):
        parts = [map_arrays(function, part) for part in tree]
        return type(tree)(*parts)
    if dataclasses.is_dataclass(tree):
        static_names = _static_field_names(type(tree))
        fields = {
            name: part if name in static_names else map_arrays(function, part)
            for name, part in vars(tree).items()
        }
        return assemble(type(tree), **fields)
    mapped: T = function(tree)
    return mapped


class Batched:
    """A base for records whose fields all start with the same batch axes, one entry for each row.

    It gives them a length, indexing and iteration over those axes.
    """

    def _batch_shape(self) -> tuple[int, ...]:
        """Return the leading axes that all fields share: the shape of the one with the fewest.

        Some field has just one value for each row, so its shape is the batch's. The length and
        indexing rely on this.
        """
        shapes = (array.shape for array in vars(self).values())
        batch_shape: tuple[int, ...] = min(shapes, key=len)
        return batch_shape

    def __len__(self) -> int:
        """Return the length of the first batch axis."""
        batch_shape = self._batch_shape()
        if not batch_shape:
            raise TypeError(f"the {type(self).__name__} of a single row has no length")
        return batch_shape[0]

    def __getitem__(self, index: Any) -> Self:
        """Return a record of the chosen rows. NumPy's rules apply, to the batch axes alone."""
        batch_rank = len(self._batch_shape())
        batch_index = index if isinstance(index, tuple) else (index,)
        fields = {}
        for name, array in vars(self).items():
            # A `:` for each of the other axes keeps an Ellipsis in the index from reaching them.
            other_axes = (slice(None),) * (array.ndim - batch_rank)
            fields[name] = array[batch_index + other_axes]
        return assemble(type(self), **fields)

    def __iter__(self) -> Iterator[Self]:
        """Yield each row. Python's default would wait for an IndexError, which JAX never raises."""
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        """Count as true even with no rows, or no batch axes, where Python would use the length."""
        return True


def _static_field_names(cls: type) -> tuple[str, ...]:
    """Return the names of the dataclass's fields that are marked `STATIC`.

    They hold plain numbers on which shapes depend, so they must not be traced or mapped as arrays.
    """
    return tuple(field.name for field in dataclasses.fields(cls) if field.metadata == STATIC)


def _exported_name(cls: type) -> str:
    """Return the name under which programs saved by `jax.export` store a class.

    It leaves out the module, so that they still load after the class has moved.
    """
    return f"jaxcover.{cls.__name__}"


def _register(cls: type) -> None:
    """Tell JAX how to flatten and rebuild a record, and `jax.export` how to serialise it.

    The values of its static fields are the pytree's auxiliary data, or None if it has none.
    """
    import jax.export

    static_names = _static_field_names(cls)
    child_fields = [field for field in dataclasses.fields(cls) if field.name not in static_names]
    child_names = [field.name for field in child_fields]
    required_child_count = sum(field.metadata != ADDED_LATER for field in child_fields)
    keys = [jax.tree_util.GetAttrKey(name) for name in child_names]

    def flatten(record: Any) -> tuple[list[Any], Any]:
        """Return a record's children and static values, without late-added fields that are None.

        `required_child_count` is the number of children that are not `ADDED_LATER`.
        """
        children = [getattr(record, name) for name in child_names]
        while len(children) > required_child_count and children[-1] is None:
            children.pop()
        if not static_names:
            return children, None
        return children, tuple(getattr(record, name) for name in static_names)

    def flatten_with_keys(record: Any) -> tuple[list[Any], Any]:
        """Flatten a record, and pair each child with its field's name for JAX's key paths."""
        children, static_values = flatten(record)
        return list(zip(keys, children, strict=False)), static_values

    def unflatten(static_values: Any, children: Iterable[Any]) -> Any:
        """Rebuild a record from its static values and children, without its constructor."""
        # JAX may pass gradients or dummy objects as the children, which the constructor's input
        # checks would refuse.
        record: Any = object.__new__(cls)
        # Fields that were added later may be missing. They then have the class's default.
        record.__dict__.update(zip(child_names, children, strict=False))
        if static_names:
            record.__dict__.update(zip(static_names, static_values, strict=True))
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=_exported_name(cls),
        serialize_auxdata=lambda values: json.dumps(values).encode() if values else b"",
        deserialize_auxdata=lambda text: tuple(json.loads(bytes(text))) if len(text) else None,
    )


class _JaxImportHook:
    """A finder on `sys.meta_path` that wraps JAX's loader, and ignores every other module."""

    def __init__(self) -> None:
        """Clear the flag that keeps `find_spec` from recursing while it looks JAX up itself."""
        self._is_searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Let the other finders locate JAX, and give it a loader that then registers our records.

        That search comes through this finder again, which must then stand aside.
        """
        if name != "jax" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec and spec.loader:
            spec.loader = _RegisteringLoader(spec.loader)  # type: ignore[assignment]
        return spec


class _RegisteringLoader:
    """JAX's own loader, with the registration of the queued records after it."""

    def __init__(self, loader: Any) -> None:
        """Keep JAX's own loader, which does the actual import."""
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        """Forward all else to JAX's own loader, so that the import system sees no difference."""
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        """Import JAX with its own loader, remove the hook, and register the queued records."""
        assert module.__spec__
        module.__loader__ = self._loader
        module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        if _IMPORT_HOOK in sys.meta_path:
            sys.meta_path.remove(_IMPORT_HOOK)
        while _classes_awaiting_jax:
            _register(_classes_awaiting_jax.pop())


_IMPORT_HOOK = _JaxImportHook()
