"""Where the arrays of a traced computation lie."""

from typing import Any

import jax


def mesh_of(args: Any) -> Any:
    """The mesh that the arguments are spread over, or None."""
    for leaf in jax.tree.leaves(args):
        mesh = jax.typeof(leaf).sharding.mesh
        if not mesh.empty:
            return mesh
    return None


def on_one_device(*args: Any) -> bool:
    """Whether XLA is sure not to partition a computation on these arguments."""
    mesh = mesh_of(args)
    if mesh is None:  # shardings given to `jit` itself do not show on its tracers
        return bool(jax.device_count() == 1)
    return bool(mesh.size == 1 or mesh.are_all_axes_manual)
