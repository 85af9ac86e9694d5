"""Write one formula for both NumPy and JAX arrays.

The package's formulas call `xp = namespace(array)` and then use `xp` as they would NumPy. This
module has what that does not cover: converting a user's arguments, control flow, compilation and
random numbers. Each function uses JAX for JAX arrays, and NumPy or plain Python for all else.

JAX and PyTorch are optional and slow to import, so importing this module imports neither. A value
can be one of their arrays only if the library is already in `sys.modules`, so we look for it there.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from jaxcover.support.forks import require_jax
from jaxcover.support.types import Array

T = TypeVar("T")

_FLOAT32 = np.dtype(np.float32)
_FLOAT64 = np.dtype(np.float64)
_is_jax_type: dict[type, bool] = {}  # a cache: isinstance is slow enough to show in a small call


# Which library an array belongs to


def loaded_module(name: str) -> Any:
    """Return a module if the program has already imported it, and None if it has not.

    If another thread is still importing it, this waits until the module is complete. Callers use it
    to test for an optional library's types without paying for its import.
    """
    return importlib.import_module(name) if sys.modules.get(name) else None


@functools.cache
def optional_jax() -> Any:
    """Import and return the `jax` module, or return None where it is not installed.

    Modules that must also work without JAX call this in place of an import at their top.
    """
    try:
        import jax
    except ImportError:
        return None
    return jax


def is_jax(*values: object) -> bool:
    """Return whether any value is a JAX array or tracer, without importing JAX."""
    for value in values:
        kind = type(value)
        if kind not in _is_jax_type:  # a cache by type, since `isinstance` is slow here
            jax = loaded_module("jax")
            _is_jax_type[kind] = jax is not None and isinstance(value, jax.Array | jax.core.Tracer)
        if _is_jax_type[kind]:
            return True
    return False


def is_traced(value: object) -> bool:
    """Return whether the numbers in `value` cannot be read here.

    That is so for a JAX tracer, and for a JAX array of which another process holds a part. Checks
    of a user's values are skipped for such an array.
    """
    if not is_jax(value):
        return False
    array: Any = value
    return isinstance(array, sys.modules["jax"].core.Tracer) or not array.is_fully_addressable


def namespace(*values: object) -> ModuleType:
    """Return `jax.numpy` if any value is a JAX array, and `numpy` if none is."""
    return sys.modules["jax"].numpy if is_jax(*values) else np


# Conversions


def as_array(name: str, value: Any) -> Array:
    """Convert a user's argument to an array of real numbers.

    NumPy and JAX arrays pass through untouched, and a list that holds a JAX array becomes one.
    All else becomes a NumPy array. Bad input raises a ValueError that calls the argument `name`.
    """
    if type(value) is not np.ndarray and not is_jax(value):
        if isinstance(value, list | tuple) and is_jax(*value):
            return namespace(*value).asarray(value)
        value = _to_numpy(name, value)
    if value.dtype.kind not in "fiub" and value.dtype.name != "bfloat16":
        raise ValueError(f"{name} must hold real numbers, but its dtype is {value.dtype}")
    return value


def _to_numpy(name: str, value: Any) -> np.ndarray:
    """Convert a number, list or other library's array to NumPy, or raise a ValueError.

    Public functions take any of these, and their formulas need an array. The error calls the
    argument `name`.
    """
    parts = value if isinstance(value, list | tuple) else [value]
    if any(map(_has_masked_entries, parts)):  # NumPy would silently drop the mask
        raise ValueError(f"{name} has masked entries: fill them, or leave their rows out")
    try:
        array = np.asarray(_detach_if_torch(value))
        if array.dtype == object:  # Fractions, or integers past int64
            array = np.vectorize(float, otypes=[float])(array)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    return array


def _has_masked_entries(value: object) -> bool:
    """Return whether `value` is a NumPy masked array in which some entry is masked.

    Such input is refused, since converting it would silently use the hidden values.
    """
    masked = loaded_module("numpy.ma")
    return bool(masked and isinstance(value, masked.MaskedArray) and masked.is_masked(value))


def _detach_if_torch(value: Any) -> Any:
    """Return a PyTorch tensor in a form that NumPy can read, and anything else as it is.

    NumPy can read neither a tensor that records gradients nor one of bfloat16.
    """
    torch = loaded_module("torch")
    if not (torch and isinstance(value, torch.Tensor)):
        return value
    if value.dtype == torch.bfloat16:
        return value.detach().float()
    return value.detach()


def on_host(value: Array) -> np.ndarray:
    """Return a concrete array's numbers in NumPy.

    A JAX array is fetched by `device_get`, which `jax.transfer_guard` counts as explicit. Code
    that must read the numbers, such as a check of them, calls this.
    """
    if is_jax(value):
        value = sys.modules["jax"].device_get(value)
    return np.asarray(value)


def float_dtype(*values: object) -> np.dtype:
    """Return the dtype to compute in: that of the most precise float array, and at least float32.

    Lists and integer arrays are ignored. If no value is a float array, the result is float64.
    """
    widest_bytes = 0
    for value in values:
        dtype: Any = getattr(value, "dtype", None)
        # bfloat16 has kind V, and PyTorch's dtypes have no kind.
        if getattr(dtype, "kind", "-") in "fV" or getattr(dtype, "is_floating_point", False):
            widest_bytes = max(widest_bytes, dtype.itemsize)
    return _FLOAT32 if 0 < widest_bytes <= _FLOAT32.itemsize else _FLOAT64


def last_axis_indices(array: Array) -> Array:
    """Return 0, 1, 2 and so on along the last axis of `array`, in a shape that broadcasts to it.

    Formulas use it to tell positions apart, such as to compare each with an argmin.
    """
    indices: Array = namespace(array).arange(array.shape[-1], dtype="int32")
    leading_axes = (1,) * (array.ndim - 1)
    return indices.reshape((*leading_axes, -1))


# Control flow


def while_loop(should_continue: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """Apply `step` to a tuple of arrays for as long as `should_continue`, and return the result.

    This is `jax.lax.while_loop` if the tuple holds a JAX array, and a Python loop if not.
    """
    if is_jax(*state):  # type: ignore[misc]
        result: T = sys.modules["jax"].lax.while_loop(should_continue, step, state)
        return result
    while should_continue(state):
        state = step(state)
    return state


def repeat(step: Callable[[T], T], state: T, count: int, like: Array) -> T:
    """Apply `step` to `state` exactly `count` times, and return the result.

    This is a `jax.lax.scan` if `like` is a JAX array, and a Python loop if not.
    """
    if is_jax(like):
        scan = sys.modules["jax"].lax.scan
        state, _ = scan(lambda carry, _: (step(carry), None), state, length=count)
        return state
    for _ in range(count):
        state = step(state)
    return state


def cond(test: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Call one of two functions, by `jax.lax.cond` if `test` is a JAX array and by `if` if not."""
    if is_jax(test):
        result: T = sys.modules["jax"].lax.cond(test, if_true, if_false)
        return result
    return if_true() if test else if_false()


def by_platform(like: object, cpu: Callable[[], T], default: Callable[[], T]) -> T:
    """Return `cpu()` on a CPU, and `default()` on an accelerator.

    If `like` is a JAX array, the choice is made when the program is compiled. NumPy gets `cpu()`.
    This lets a formula take the form that is fastest on each kind of device.
    """
    if is_jax(like):
        result: T = sys.modules["jax"].lax.platform_dependent(cpu=cpu, default=default)
        return result
    return cpu()


# Compilation


def jit_on_first_call(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """Return `jax.jit(function, **options)`, but import JAX only when it is first called.

    A module can then define compiled functions at its top level, and still load without JAX.
    """

    @functools.cache
    def compiled() -> Callable[..., T]:
        """Import JAX and wrap the function in `jax.jit`, once."""
        import jax

        return jax.jit(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        """Call the function under `jax.jit`, which imports JAX if this is the first call."""
        return compiled()(*arguments, **keywords)

    return call


def jit_if_jax(function: Callable[..., T]) -> Callable[..., T]:
    """Decorate a formula so that it is compiled for JAX arrays, and runs as it is for others.

    If JAX ran it one operation at a time, each constant would be sent to the device separately.
    """
    compiled = jit_on_first_call(function)

    @functools.wraps(function)
    def call(*arrays: Array) -> T:
        """Run the compiled formula if any array is JAX's, and otherwise the original."""
        if is_jax(*arrays):
            return compiled(*arrays)
        return function(*arrays)

    return call


# Random numbers


def uniform_pair(
    key: Any, shape: tuple[int, ...], dtype: np.dtype, *, beside: tuple[Any, ...]
) -> tuple[Array, Array]:
    """Draw two independent arrays of this shape, uniform in [0, 1).

    A randomised formula gets its numbers from here, whichever library's generator the user gave.

    Args:
        key: one JAX key, or a NumPy generator.
        beside: the arrays that the numbers will be used with. If JAX is tracing that use, a NumPy
            generator is refused. It would be read only once, and every call of the traced function
            would repeat its numbers.
    """
    if isinstance(key, np.random.Generator):
        # Under jit, any operation gives a tracer, even on a constant. So `abs` detects tracing.
        if any(is_jax(array) and is_traced(abs(array)) for array in beside):
            raise TypeError("under jit, vmap or grad, key must be a JAX key: use jax.random.key")
        return key.random(shape, dtype), key.random(shape, dtype)
    if not is_jax(key):
        raise TypeError(
            "key must be a JAX key, such as jax.random.key(0), or a NumPy Generator, such as "
            f"np.random.default_rng(0), not {type(key).__name__}"
        )
    # One key of `jax.random.PRNGKey` is a vector of uint32, and one of `jax.random.key` a scalar.
    rank_of_one_key = 1 if key.dtype == np.uint32 else 0
    if key.ndim != rank_of_one_key:
        raise ValueError(
            f"key must be one JAX key, but its shape is {key.shape}: use jax.vmap for several"
        )
    require_jax()  # raises in a process forked after JAX had started, where JAX would hang
    # This splits the key and draws both arrays, under `jax.jit`.
    return _compiled_uniform_pair(key, shape=shape, dtype=dtype)


def _uniform_pair_from_key(
    key: Array, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[Array, Array]:
    """Split a JAX key into two, and draw one uniform array with each.

    This is the JAX case of `uniform_pair`, kept apart so that it can be compiled as one program.
    """
    jax = optional_jax()
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    first_key, second_key = jax.random.split(key)
    first = jax.random.uniform(first_key, shape, dtype)
    second = jax.random.uniform(second_key, shape, dtype)
    return first, second


_compiled_uniform_pair = jit_on_first_call(
    _uniform_pair_from_key, static_argnames=("shape", "dtype")
)
