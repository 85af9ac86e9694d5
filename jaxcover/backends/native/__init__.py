"""The optional C++ kernel for CPUs. Without it the array kernels give the same answers."""

import functools
import importlib
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcover.hull.cover import Cover
from jaxcover.hull.minimize import Minimum
from jaxcover.hull.separation import Cut
from jaxcover.support.arrays import namespace, optional_jax
from jaxcover.support.checks import whole_number
from jaxcover.support.clock import Clock
from jaxcover.support.types import Array

SIMPLEX = "jaxcover_simplex"
"""The foreign call that solves a batch of small LPs."""
RAGGED = "jaxcover_ragged"
"""The foreign call that finds the cuts of ragged rows."""
ABSENT = np.empty(0)
"""What the kernels take for an array that is None."""
_TARGET = "jaxcover_rows"
_INDEX = np.dtype(np.int32)
_MAX_THREADS = 1024
_ANNEALING_STEP_WORK = 1.6e-8
_BLOCK_STEP_WORK = 4e-9


class _Output(NamedTuple):
    name: str
    per_term: bool = False
    whole: bool = False

    def layout(self, shape: tuple[int, ...], dtype: np.dtype) -> tuple[tuple[int, ...], Any]:
        return shape if self.per_term else shape[:-1], _INDEX if self.whole else dtype


class Task(NamedTuple):
    """One job of module.cc: its number there, and the record's fields in its order."""

    code: int
    record: type
    outputs: tuple[_Output, ...]


_STATUS = _Output("status", whole=True)
_CUT = (
    _Output("k", per_term=True, whole=True),
    _Output("rhs"),
    _Output("violation"),
    _STATUS,
    _Output("a", per_term=True),
    _Output("b", per_term=True),
)
_POINT = _Output("x", per_term=True), _Output("y", per_term=True)

VIOLATION = Task(0, Cut, _CUT)
DEEP = Task(1, Cut, _CUT)
DEEPEST = Task(2, Cut, _CUT)
MINIMIZE = Task(3, Minimum, (_Output("value"), *_POINT, _STATUS))


@functools.cache
def _load() -> tuple[Any, str]:
    """The extension module, or None and the reason."""
    setting = os.environ.get("JAXCOVER_KERNEL", "").strip().lower() or "auto"
    if setting not in ("auto", "array"):
        raise ValueError(f"JAXCOVER_KERNEL must be 'auto' or 'array', not {setting!r}")
    if setting == "array":
        return None, "JAXCOVER_KERNEL=array"
    try:
        return importlib.import_module(f"{__name__}._rows"), ""
    except ModuleNotFoundError:
        return None, "the native kernel was not built"
    except (ImportError, OSError) as error:
        return None, f"the native kernel did not load: {error}"


@functools.cache
def threads() -> int:
    """How many threads NumPy arrays get: `JAXCOVER_THREADS`, or else one for each free core."""
    if setting := os.environ.get("JAXCOVER_THREADS", "").strip():
        number = int(setting) if setting.isdecimal() else setting
        return whole_number("JAXCOVER_THREADS", number, 1, _MAX_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")  # how clusters tell a process its share
    return max(min(cores or 1, int(limit) if limit.isdecimal() else _MAX_THREADS), 1)


def active() -> bool:
    """Whether NumPy arrays go to the native kernel."""
    return _load()[0] is not None


def module() -> Any:
    """Return the extension module, which must be `active`."""
    return _load()[0]


def why_inactive() -> str:
    """Say why there is no native kernel, or return an empty string if there is one."""
    return _load()[1]


@functools.cache
def registered() -> bool:
    """Whether XLA can call the native kernel."""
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
        jax.ffi.register_ffi_target(_TARGET, module().handler(), platform="cpu")
        jax.ffi.register_ffi_target(SIMPLEX, module().simplex_handler(), platform="cpu")
        jax.ffi.register_ffi_target(RAGGED, module().ragged_handler(), platform="cpu")
    except Exception as error:  # whatever this jaxlib raises for a handler it cannot take
        warnings.warn(
            f"jaxcover uses its array kernel: XLA refused the native one ({error})", stacklevel=2
        )
        return False
    return True


def describe() -> str:
    """The path that CPU calls take, and why."""
    loaded, reason = _load()
    if loaded is None:
        return f"array ({reason})"
    if optional_jax() is not None and not registered():
        return f"native ({loaded.vector_width()}) for NumPy, array (XLA refused it) for JAX"
    return f"native ({loaded.vector_width()})"


def _fit(xp: Any, value: Any, full: tuple[int, ...], shared: tuple[int, ...]) -> Array:
    """`value` with an entry for every row, or with one that all rows share."""
    if value.shape != full:
        if value.size == (value.shape[-1] if shared and value.ndim else 1):
            value = value if not shared else xp.broadcast_to(value.reshape(-1), shared)
        else:
            value = xp.broadcast_to(value, full)
    if xp is np and not ((flags := value.flags).c_contiguous and flags.aligned):
        return value.copy()
    return value


def _operands(xp: Any, cover: Cover, shape: tuple[int, ...], terms: Sequence[Array]) -> list[Array]:
    """`r`, `u`, `delta`, `lower` and more per-term inputs, as the kernel reads them.

    An empty `delta` or `lower` stands for none.
    """
    dtype, row = cover.r.dtype, shape[-1:]
    u = xp.full(row, np.inf, dtype) if cover.u is None else _fit(xp, cover.u, shape, row)
    others = [
        xp.empty(0, dtype) if value is None else _fit(xp, value, shape, row)
        for value in (cover.delta, cover.lower, *terms)
    ]
    return [_fit(xp, cover.r, shape[:-1], ()), u, *others]


def on_host(
    task: Task, cover: Cover, terms: list[np.ndarray], scalars: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """The record's fields, for NumPy arrays. `terms` have the result's shape and dtype."""
    shape, dtype = terms[0].shape, terms[0].dtype
    outputs = empty_outputs(task, shape, dtype)
    inputs = _operands(np, cover, shape, terms)
    done = module().run(task.code, shape[-1], threads(), *inputs, *scalars, *outputs.values())
    assert done
    return outputs


def as_they_are(
    task: Task, cover: Cover, p: np.ndarray, q: np.ndarray, scalars: Sequence[np.ndarray]
) -> dict[str, np.ndarray] | None:
    """The same with no copy or cast, or None if one is needed. For a small call that saves most."""
    shape, dtype, r, u, delta = p.shape, p.dtype, cover.r, cover.u, cover.delta
    if not (shape and shape[-1] and r.shape == shape[:-1] and r.dtype is dtype):
        return None
    lower = cover.lower
    for value in (q, u, delta, lower):
        if value is not None and (value.shape != shape or value.dtype is not dtype):
            return None
    outputs = empty_outputs(task, shape, dtype)
    u = np.full(shape[-1], np.inf, dtype) if u is None else u
    delta = ABSENT if delta is None else delta
    inputs = r, u, delta, ABSENT if lower is None else lower, p, q, *scalars
    done = module().run(task.code, shape[-1], threads(), *inputs, *outputs.values())
    return outputs if done else None


def empty_outputs(task: Task, shape: tuple[int, ...], dtype: np.dtype) -> dict[str, np.ndarray]:
    """The task's outputs, in its order. Its two float arrays of full shape share one allocation.

    glibc hands memory back to the system once twice its largest recent block is free. With two
    blocks that happens after every call, and faulting them in again costs more than the kernel.
    """
    empty, rows = np.empty, shape[:-1]
    both, number, status = empty((2, *shape), dtype), empty(rows, dtype), empty(rows, _INDEX)
    if task.record is Minimum:
        return {"value": number, "x": both[0], "y": both[1], "status": status}
    k, rhs = empty(shape, _INDEX), empty(rows, dtype)
    return {"k": k, "rhs": rhs, "violation": number, "status": status, "a": both[0], "b": both[1]}


def halpern(program: Any, steps: Any, anchor: Any, at: Any, pulls: Array, reach: int) -> Any:
    """`pdhg.halpern` for NumPy arrays. Indices must be int32, and the entries lie by column."""
    dtype = program.c.dtype
    moved = at._make(np.array(part, dtype) for part in at)
    fixed = [np.ascontiguousarray(part, dtype) for part in (*steps, *anchor)]
    work = [np.zeros(size, dtype) for size in (2 * len(at.z), 2 * len(at.duals), len(at.rows))]
    module().halpern(reach, *program, *fixed, *moved, pulls.astype(dtype), *work)
    return moved


def anneal(clock: Clock, seed: int, *arrays: np.ndarray) -> None:
    """Run sweeps of `relax.heuristics.annealing`, which change the last four arrays."""
    _call_within(clock, _ANNEALING_STEP_WORK, module().anneal, seed, *arrays)


def price_blocks(clock: Clock, *arrays: np.ndarray) -> None:
    """Write the minima of `relax.blockwise.blocks` into the last three arrays.

    Blocks that are not reached before the clock runs out are left as they were.
    """
    _call_within(clock, _BLOCK_STEP_WORK, module().price_blocks, *arrays)


def _call_within(clock: Clock, step_work: float, routine: Any, *arguments: Any) -> None:
    """Call a routine that counts its steps with watch.h, and charge each as `step_work`."""
    steps = routine(clock.left, clock.work_left / step_work, *arguments)
    clock.charge(steps * step_work)


def in_xla(task: Task, cover: Cover, *arguments: Array) -> Any:
    """The record, inside a compiled program. The arguments are the formula's."""
    from jaxcover.support.compat import varying_alike  # only now, since it imports JAX

    jax = optional_jax()
    lead, xp = arguments[0], namespace(*arguments)
    terms = [value for value in arguments if value.ndim == lead.ndim]
    inputs = _operands(xp, cover, lead.shape, terms)
    inputs += [_fit(xp, value, lead.shape[:-1], ()) for value in arguments[len(terms) :]]
    layouts = [jax.ShapeDtypeStruct(*out.layout(lead.shape, lead.dtype)) for out in task.outputs]
    call = jax.ffi.ffi_call(_TARGET, layouts)
    results = call(*varying_alike(inputs), task=np.int32(task.code), n=np.int64(lead.shape[-1]))
    # Under shard_map, a foreign call does not work out which values differ between devices.
    fields = zip(task.outputs, varying_alike(results, lead), strict=True)
    return task.record(**{out.name: value for out, value in fields})
