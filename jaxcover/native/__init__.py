"""Load the optional C++ extension for CPUs, which the docs call the native kernel.

The extension is one binary, built from the folders beside this file: separation and minimisation
over the convex hull of covering rows `sum x y >= r`, a batched simplex method, the steps of PDHG,
simulated annealing, and the subproblems of a Lagrangian decomposition. Each has a Python wrapper
elsewhere, which calls `module()` for NumPy arrays if the extension is `active()`. In a compiled JAX
program it makes a call through XLA's foreign function interface, if that is `registered()`.

The extension is inactive if it was not built, does not load, or `JAXCOVER_KERNEL=array` is set.
Separation and minimisation then run in NumPy or JAX, which is called the array kernel, and give the
same answers. `_load` tries the import once, and its `_LoadAttempt` holds the `module`, or else None
and the reason for the `failure`.
"""

import functools
import importlib
import os
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from jaxcover.support.arrays import optional_jax
from jaxcover.support.checks import checked_integer
from jaxcover.support.clock import Clock

SIMPLEX = "jaxcover_simplex"
"""The foreign call that solves a batch of small LPs."""
RAGGED = "jaxcover_ragged"
"""The foreign call that finds the cuts of covering rows of any lengths."""
ROWS = "jaxcover_rows"
"""The foreign call that separates or minimises over covering rows of equal length."""

_MAX_THREADS = 1024


class _LoadAttempt(NamedTuple):
    """The extension module, or else None and the reason."""

    module: ModuleType | None
    failure: str = ""


@functools.cache
def _load() -> _LoadAttempt:
    """Import the extension once, unless `JAXCOVER_KERNEL` turns it off, and return the outcome.

    That variable's default, "auto", uses the extension if it loads. A failed import is returned and
    not raised, since the library also works without the extension.
    """
    setting = os.environ.get("JAXCOVER_KERNEL", "").strip().lower() or "auto"
    if setting not in ("auto", "array"):
        raise ValueError(f"JAXCOVER_KERNEL must be 'auto' or 'array', not {setting!r}")
    if setting == "array":
        return _LoadAttempt(None, failure="JAXCOVER_KERNEL=array")
    try:
        return _LoadAttempt(importlib.import_module(f"{__name__}._native"))
    except ModuleNotFoundError:
        return _LoadAttempt(None, failure="the native kernel was not built")
    except (ImportError, OSError) as error:
        return _LoadAttempt(None, failure=f"the native kernel did not load: {error}")


def active() -> bool:
    """Return whether the extension is loaded, so that NumPy arrays can go to it."""
    return _load().module is not None


def module() -> ModuleType:
    """Return the extension module, for a wrapper that has checked that it is `active`."""
    extension = _load().module
    assert extension is not None
    return extension


def why_inactive() -> str:
    """Return why the extension is not loaded, for a message to the user, or "" if it is."""
    return _load().failure


@functools.cache
def registered() -> bool:
    """Return whether compiled JAX programs can call the extension on a CPU.

    The first call registers its three handlers with XLA, and warns if XLA refuses them. They serve
    covering rows that all have the same number of products `x y` (`ROWS`), covering rows with any
    numbers of them (`RAGGED`), and batches of small LPs (`SIMPLEX`). Those constants are the names
    by which a program calls the handlers. JAX must be installed.
    """
    if not active():
        return False
    jax = optional_jax()
    try:
        # Until its CPU back end starts, JAX only queues a handler, and a refusal then would keep
        # JAX itself from starting.
        jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return False
    try:
        jax.ffi.register_ffi_target(ROWS, module().handler(), platform="cpu")
        jax.ffi.register_ffi_target(SIMPLEX, module().simplex_handler(), platform="cpu")
        jax.ffi.register_ffi_target(RAGGED, module().ragged_handler(), platform="cpu")
    except Exception as error:  # whatever this jaxlib raises for a handler it cannot take
        warnings.warn(
            f"jaxcover uses its array kernel: XLA refused the native one ({error})", stacklevel=2
        )
        return False
    return True


def describe() -> str:
    """Return a phrase for the user that says which kernel runs on a CPU.

    It names the native kernel's instruction set, or says why the array kernel runs in its place.
    """
    extension, failure = _load()
    if extension is None:
        return f"array ({failure})"
    native_kernel = f"native ({extension.vector_width()})"
    if optional_jax() is not None and not registered():  # JAX is installed, but cannot call it
        return f"{native_kernel} for NumPy, array (XLA refused it) for JAX"
    return native_kernel


@functools.cache
def threads() -> int:
    """Return how many threads the extension may use for NumPy arrays.

    That is `JAXCOVER_THREADS` if it is set. Otherwise it is one for each core that the process may
    run on, or `OMP_NUM_THREADS` if that is fewer, which is how a cluster limits a process.
    """
    setting = os.environ.get("JAXCOVER_THREADS", "").strip()
    if setting:
        number = int(setting) if setting.isdecimal() else setting
        return checked_integer("JAXCOVER_THREADS", number, 1, _MAX_THREADS)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    openmp_setting = os.environ.get("OMP_NUM_THREADS", "")
    limit = int(openmp_setting) if openmp_setting.isdecimal() else _MAX_THREADS
    return max(min(cores or 1, limit), 1)


def call_within(
    clock: Clock, step_work: float, routine: Callable[..., int], *arguments: object
) -> None:
    """Call a long routine of the extension within the seconds and the work left on a clock.

    Work is a measure of effort that is counted from the routine's steps, and not timed. So a limit
    on it gives the same result on every machine. One unit takes about a second.

    Args:
        clock: the caller's budget, which has `left` seconds and `work_left`. The work of the call
            is deducted from it.
        step_work: how much of the clock's work one elementary step of the routine counts as.
        routine: takes a limit on seconds, a limit on steps and then the `arguments`. It stops
            soon after either limit is reached, and returns the number of steps that it took.
    """
    max_steps = clock.work_left / step_work
    steps = routine(clock.left, max_steps, *arguments)
    clock.charge(steps * step_work)
