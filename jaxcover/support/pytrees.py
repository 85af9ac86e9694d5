"""Dataclasses that are pytrees as soon as JAX is there, without importing it."""

import dataclasses
import functools
import importlib.util
import json
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

from jaxcover.support.arrays import loaded

T = TypeVar("T")

LATE = {"late": True}
"""The metadata of a last field that is no child while it is None. A program that was exported
before the field was added then still takes the record."""

STATIC = {"static": True}
"""The metadata of a field that holds a plain number on which shapes depend. It is no child."""

_waiting: list[type] = []


def pytree(cls: type[T]) -> type[T]:
    """Make a dataclass a pytree of its fields: now if JAX is imported, and else when it is."""
    if loaded("jax"):
        _register(cls)
    else:
        if not _waiting:
            sys.meta_path.insert(0, _WHEN_JAX_LOADS)
        _waiting.append(cls)
    return cls


def assemble(cls: type[T], **fields: Any) -> T:
    """An instance with these fields, made without running its checks."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def map_arrays(function: Callable[[Any], Any], tree: T) -> T:
    """Apply a function to each array in nested NamedTuples and dataclasses, without JAX."""
    if tree is None:
        return tree
    if isinstance(tree, tuple):
        return type(tree)(*(map_arrays(function, part) for part in tree))
    if dataclasses.is_dataclass(tree):
        static = _static_names(type(tree))
        fields = {
            name: part if name in static else map_arrays(function, part)
            for name, part in vars(tree).items()
        }
        return assemble(type(tree), **fields)
    mapped: T = function(tree)
    return mapped


def _static_names(cls: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(cls) if field.metadata == STATIC)


def jit_on_first_call(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """Return `jax.jit(function, **options)`, but import JAX only when it is first called."""

    @functools.cache
    def compiled() -> Any:
        import jax

        return jax.jit(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        result: T = compiled()(*arguments, **keywords)
        return result

    return call


def serializable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a NamedTuple that a record holds."""
    import jax.export

    jax.export.register_namedtuple_serialization(cls, serialized_name=_name(cls))
    return cls


def _name(cls: type) -> str:
    """Stored in exported programs, so it must not follow the class to another module."""
    return f"jaxcover.{cls.__name__}"


def _register(cls: type) -> None:
    import jax.export

    static = _static_names(cls)
    children = [field for field in dataclasses.fields(cls) if field.name not in static]
    names = [field.name for field in children]
    always = sum(field.metadata != LATE for field in children)
    keys = [jax.tree_util.GetAttrKey(name) for name in names]

    def flatten(node: Any) -> tuple[list[Any], Any]:
        leaves = [getattr(node, name) for name in names]
        while len(leaves) > always and leaves[-1] is None:
            leaves.pop()
        return leaves, tuple(getattr(node, name) for name in static) if static else None

    def unflatten(numbers: Any, leaves: Any) -> Any:
        # JAX rebuilds trees around gradients and placeholders, which the checks would refuse.
        node: Any = object.__new__(cls)
        node.__dict__.update(zip(names, leaves, strict=False))  # an old export lacks later fields
        if static:
            node.__dict__.update(zip(static, numbers, strict=True))
        return node

    def with_keys(node: Any) -> tuple[list[Any], Any]:
        leaves, numbers = flatten(node)
        return list(zip(keys, leaves, strict=False)), numbers

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=_name(cls),
        serialize_auxdata=lambda numbers: json.dumps(numbers).encode() if numbers else b"",
        deserialize_auxdata=lambda text: tuple(json.loads(bytes(text))) if len(text) else None,
    )


class _AfterJax:
    """An import hook that finds no module itself. It leaves once JAX has been imported."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "jax" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec and spec.loader:
            spec.loader = _ThenRegister(spec.loader)  # type: ignore[assignment]
        return spec


class _ThenRegister:
    """JAX's own loader, with our step after it."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        if _WHEN_JAX_LOADS in sys.meta_path:
            sys.meta_path.remove(_WHEN_JAX_LOADS)
        while _waiting:
            _register(_waiting.pop())


_WHEN_JAX_LOADS = _AfterJax()
