"""Dataclasses that are pytrees where JAX is installed."""

import dataclasses
from typing import Any, TypeVar

from jaxcover.support.arrays import optional_jax

T = TypeVar("T")

_unregistered: list[type] = []


def pytree(cls: type[T]) -> type[T]:
    """Mark a dataclass as a pytree of its fields. `register_pytrees` tells JAX."""
    _unregistered.append(cls)
    return cls


def assemble(cls: type[T], **fields: Any) -> T:
    """An instance with these fields, made without running its checks."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def register_pytrees() -> None:
    """Register the marked classes with JAX, if it is installed."""
    while _unregistered and optional_jax() is not None:
        _register(_unregistered.pop())


def _register(cls: type) -> None:
    tree_util = optional_jax().tree_util
    names = [field.name for field in dataclasses.fields(cls)]
    keys = [tree_util.GetAttrKey(name) for name in names]

    def flatten(node: Any) -> tuple[list[Any], None]:
        return [getattr(node, name) for name in names], None

    def unflatten(_: None, leaves: Any) -> Any:
        # JAX rebuilds trees around gradients and placeholders, which the checks would refuse.
        node: Any = object.__new__(cls)
        node.__dict__.update(zip(names, leaves, strict=True))
        return node

    tree_util.register_pytree_with_keys(
        cls, lambda node: (list(zip(keys, flatten(node)[0], strict=True)), None), unflatten, flatten
    )
