"""Detect that this process was forked after JAX had started.

JAX's threads do not survive a fork, and a child that needs them would wait for ever. Hooks on
`os.fork` detect this, so that callers can use NumPy or raise an error instead. `import jaxcover`
imports this module, since the hooks must be there before any fork, so it has to stay light.
"""

import os
import sys

_had_jax_started_before_fork = False
_is_jax_lost = False


def jax_is_lost() -> bool:
    """Return whether this process was forked from one in which JAX had started.

    JAX would hang here, so a caller that has the choice computes with NumPy.
    """
    return _is_jax_lost


def require_jax(advice: str = 'multiprocessing.get_context("spawn")') -> None:
    """Raise a RuntimeError if a call into JAX would hang, with `advice` on how to start workers."""
    if _is_jax_lost:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot run in it: "
            f"start your workers with {advice}"
        )


def _before_fork() -> None:
    """Record in the parent whether JAX has started a back end, and so its threads.

    The child inherits this flag, and learns from it that JAX would hang there.
    """
    global _had_jax_started_before_fork
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    _had_jax_started_before_fork = bool(getattr(bridge, "_backends", None))


def _after_fork_in_child() -> None:
    """Mark JAX as unusable in this child, if the parent had started it.

    Callers then use NumPy or raise an error, where a call into JAX would hang.
    """
    global _is_jax_lost
    _is_jax_lost = _had_jax_started_before_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork_in_child)
