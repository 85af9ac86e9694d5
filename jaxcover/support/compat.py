"""JAX's interfaces for precision and sharding, in one form for all the versions that we support.

Several have changed their names between the oldest and the newest. Unlike the rest of `support`,
this module imports JAX, so only code that already needs JAX may import it.

Under `jax.shard_map`, an array's type lists its *varying axes*: the mesh axes along which its
value may differ between devices. JAX refuses a loop or a call whose types disagree on them.
"""

import contextlib
import importlib
from collections.abc import Hashable
from typing import Any, TypeVar

import jax

Tree = TypeVar("Tree")


def enable_x64(is_enabled: bool) -> contextlib.AbstractContextManager[Any]:
    """Return a context that turns JAX's 64-bit types on or off, for this thread only."""
    module: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    context: contextlib.AbstractContextManager[Any] = module.enable_x64(is_enabled)
    return context


def reshard(tree: Tree, shardings: Any) -> Tree:
    """Return the arrays with these shardings, by JAX's `reshard` from wherever it is defined.

    Older versions have it in `jax.experimental.shard`, and newer ones in `jax.sharding`.
    """
    module: Any = jax.sharding
    if not hasattr(module, "reshard"):
        module = importlib.import_module("jax.experimental.shard")
    resharded: Tree = module.reshard(tree, shardings)
    return resharded


def varying_alike(tree: Tree, like: Any = None) -> Tree:
    """Mark each array of `tree` as varying along every mesh axis that any array of `like` does.

    `like` is the tree itself by default. No value changes, and outside `shard_map` nothing does.
    This makes the types agree where JAX demands it, as for the state of a loop.
    """
    axes: set[Hashable] = set()
    for array in jax.tree.leaves(tree if like is None else like):
        axes.update(_varying_axes(array))

    def mark(array: jax.Array) -> jax.Array:
        """Mark an array as varying along the axes that it lacks, by `pcast` or else `pvary`.

        `axes` are all that it must vary along. Older versions of JAX have only `pvary`.
        """
        missing_axes = tuple(axes - _varying_axes(array))
        if not missing_axes:
            return array
        lax: Any = jax.lax
        if hasattr(lax, "pcast"):
            return lax.pcast(array, missing_axes, to="varying")
        return lax.pvary(array, missing_axes)

    marked: Tree = jax.tree.map(mark, tree)
    return marked


def _varying_axes(array: jax.Array) -> frozenset[Hashable]:
    """Return the mesh axes along which the array may differ between devices under `shard_map`.

    Older versions of JAX call this attribute of the type `vma`.
    """
    array_type: Any = jax.typeof(array)
    if hasattr(array_type, "manual_axis_type"):
        return frozenset(array_type.manual_axis_type.varying)
    return frozenset(array_type.vma)


def mesh_of(tree: Any) -> Any:
    """Return the device mesh of the first array in `tree` that has one, or None if none has.

    Callers use it to learn whether, and over which devices, a computation may be partitioned.
    """
    for array in jax.tree.leaves(tree):
        mesh = jax.typeof(array).sharding.mesh
        if not mesh.empty:
            return mesh
    return None


def on_one_device(*arguments: Any) -> bool:
    """Return whether XLA is sure not to partition a computation on these arguments.

    That includes the body of a `shard_map` over all axes, where each device computes by itself.
    Callers ask before they use an implementation that works well only on one device, such as a
    branch on the data or a call into C++.
    """
    mesh = mesh_of(arguments)
    if mesh is None:  # shardings that are given to `jit` itself do not show on its tracers
        return bool(jax.device_count() == 1)
    return bool(mesh.size == 1 or mesh.are_all_axes_manual)
