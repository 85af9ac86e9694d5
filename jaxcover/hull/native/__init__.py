"""The optional C++ kernel for CPUs. Without it the array kernels give the same answers."""

import functools
import importlib
import os
import warnings
from typing import Any

import numpy as np

from jaxcover.hull import backend
from jaxcover.hull.backend import Array
from jaxcover.hull.cover import Cover
from jaxcover.hull.minimize import Minimum
from jaxcover.hull.separation import Cut

_TARGET = "jaxcover_rows"
_SMALL = 1024  # terms; up to here a call costs more than the work
_NO_WEIGHTS = {np.dtype(name): np.empty(0, name) for name in ("float32", "float64")}
_TASKS = {"violation": 0, "deepest": 1, "decode": 2, "minimize": 3}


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


def active() -> bool:
    """Whether NumPy arrays go to the native kernel."""
    return _load()[0] is not None


@functools.cache
def registered() -> bool:
    """Whether XLA can call the native kernel."""
    if not active():
        return False
    try:
        backend.optional_jax().ffi.register_ffi_target(
            _TARGET, _load()[0].handler(), platform="cpu"
        )
    except Exception as error:  # whatever this jaxlib raises for a handler it cannot take
        warnings.warn(
            f"jaxcover uses its array kernel: XLA refused the native one ({error})", stacklevel=2
        )
        return False
    return True


def describe() -> str:
    """The path that CPU calls take, and why."""
    module, reason = _load()
    if module is None:
        return f"array ({reason})"
    if backend.optional_jax() is not None and not registered():
        return "array (XLA refused the native kernel)"
    return f"native ({module.vector_width()})"


def _fit(xp: Any, value: Array, full: tuple[int, ...], shared: tuple[int, ...]) -> Array:
    """`value` with an entry for every row, or with one that all rows share."""
    if value.shape != full:
        if value.size == (value.shape[-1] if shared and value.ndim else 1):
            value = value if not shared else xp.broadcast_to(value.reshape(-1), shared)
        else:
            value = xp.broadcast_to(value, full)
    if xp is np and not (value.flags.c_contiguous and value.flags.aligned):
        return value.copy()
    return value


def operands(xp: Any, cover: Cover, shape: tuple[int, ...], *terms: Array) -> list[Array]:
    """`r`, `u`, `delta` (empty for none) and more per-term inputs, as the kernel reads them."""
    dtype, row = cover.r.dtype, shape[-1:]
    u = xp.full(row, np.inf, dtype) if cover.u is None else _fit(xp, cover.u, shape, row)
    delta = xp.empty(0, dtype) if cover.delta is None else _fit(xp, cover.delta, shape, row)
    return [_fit(xp, cover.r, shape[:-1], ()), u, delta, *[_fit(xp, v, shape, row) for v in terms]]


def as_they_are(cover: Cover, x: np.ndarray, y: Array) -> list[Array] | None:
    """The operands, if the kernel can read them with no casting or broadcasting.

    For one small row, the general way to find that out would cost more than all the rest.
    """
    shape, dtype = x.shape, x.dtype
    if not (type(cover) is Cover and dtype in _NO_WEIGHTS and x.size and shape and active()):
        return None
    r, u, delta = cover.r, cover.u, cover.delta
    for value in (r, u, x, y) if delta is None else (r, u, x, y, delta):
        if type(value) is not np.ndarray or value.dtype is not dtype or not value.flags.carray:
            return None
    if (
        r.shape != shape[:-1]
        or not shape == u.shape == y.shape == (u if delta is None else delta).shape
    ):
        return None
    return [r, u, _NO_WEIGHTS[dtype] if delta is None else delta, x, y]


def separate_on_host(data: list[Array], x: Array, tol: float, rule: str) -> Cut:
    """Separate NumPy operands. `x` has the result's shape and dtype."""
    shape, rows, dtype = x.shape, x.shape[:-1], x.dtype
    k, status = np.empty(shape, np.int32), np.empty(rows, np.int32)
    a, b = np.empty(shape, dtype), np.empty(shape, dtype)
    rhs, violation = np.empty(rows, dtype), np.empty(rows, dtype)
    _load()[0].run(
        _TASKS[rule], shape[-1], *data, np.array(tol, dtype), k, rhs, violation, status, a, b
    )
    return backend.assemble(
        Cut, a=a, b=b, rhs=rhs[()], k=k, violation=violation[()], status=status[()]
    )


def minimize_on_host(cover: Cover, c: Array, d: Array) -> Minimum:
    """Minimise over NumPy arrays. `c` and `d` have the result's shape and dtype."""
    value, status = np.empty(c.shape[:-1], c.dtype), np.empty(c.shape[:-1], np.int32)
    x, y = np.empty(c.shape, c.dtype), np.empty(c.shape, c.dtype)
    data = operands(np, cover, c.shape, c, d)
    _load()[0].run(_TASKS["minimize"], c.shape[-1], *data, value, x, y, status)
    return Minimum(value, x, y, status)


def _call(task: str, like: Array, inputs: list[Array], outputs: list[tuple[Any, Any]]) -> Any:
    jax = backend.optional_jax()
    call = jax.ffi.ffi_call(_TARGET, [jax.ShapeDtypeStruct(*output) for output in outputs])
    # Under shard_map, a foreign call does not work out which values differ between devices.
    axes = {axis for value in inputs for axis in jax.typeof(value).manual_axis_type.varying}

    def varying(value: Array) -> Array:
        missing = tuple(axes - jax.typeof(value).manual_axis_type.varying)
        return jax.lax.pcast(value, missing, to="varying") if missing else value

    results = call(*map(varying, inputs), task=np.int32(_TASKS[task]), n=np.int64(like.shape[-1]))
    return [varying(value) for value in results]


def separate_in_xla(cover: Cover, x: Array, y: Array, tol: Array, rule: str) -> Cut:
    """Separate inside a compiled program."""
    xp, shape, rows = backend.namespace(x), x.shape, x.shape[:-1]
    data = operands(xp, cover, shape, x, y)
    outputs = [(shape, np.int32), (rows, x.dtype), (rows, x.dtype), (rows, np.int32)]
    inputs, coefficients = [*data, _fit(xp, tol, rows, ())], [(shape, x.dtype)] * 2
    if x.size <= _SMALL:
        k, rhs, violation, status, a, b = _call(rule, x, inputs, outputs + coefficients)
    else:  # a second call, which XLA drops if the program does not use a and b
        k, rhs, violation, status = _call(rule, x, inputs, outputs)
        a, b = _call("decode", x, [*data[:3], k], coefficients)
    return Cut(a, b, rhs, k, violation, status)


def minimize_in_xla(cover: Cover, c: Array, d: Array) -> Minimum:
    """Minimise inside a compiled program."""
    shape, rows = c.shape, c.shape[:-1]
    outputs = [(rows, c.dtype), (shape, c.dtype), (shape, c.dtype), (rows, np.int32)]
    return Minimum(
        *_call("minimize", c, operands(backend.namespace(c), cover, shape, c, d), outputs)
    )
