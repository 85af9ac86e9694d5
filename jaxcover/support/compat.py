"""What has changed its name between the oldest JAX that we support and the newest."""

import contextlib
import importlib
from typing import Any, TypeVar

import jax

Tree = TypeVar("Tree")


def enable_x64(on: bool) -> contextlib.AbstractContextManager[Any]:
    """For this thread and this block only."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    scope: contextlib.AbstractContextManager[Any] = home.enable_x64(on)
    return scope


def reshard(tree: Tree, shardings: Any) -> Tree:
    home: Any = jax.sharding
    if not hasattr(home, "reshard"):
        home = importlib.import_module("jax.experimental.shard")
    moved: Tree = home.reshard(tree, shardings)
    return moved


def varying_alike(tree: Tree, like: Any = None) -> Tree:
    """Under `shard_map`, mark each array as differing between devices wherever any of `like` does.

    `like` is the tree itself by default. Elsewhere this changes nothing.
    """
    axes = {
        axis
        for value in jax.tree.leaves(tree if like is None else like)
        for axis in _varying(value)
    }

    def marked(value: Any) -> Any:
        missing = tuple(axes - _varying(value))
        if not missing:
            return value
        lax: Any = jax.lax
        return (
            lax.pcast(value, missing, to="varying")
            if hasattr(lax, "pcast")
            else lax.pvary(value, missing)
        )

    alike: Tree = jax.tree.map(marked, tree)
    return alike


def _varying(value: Any) -> frozenset[Any]:
    kind: Any = jax.typeof(value)
    return frozenset(
        kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
    )
