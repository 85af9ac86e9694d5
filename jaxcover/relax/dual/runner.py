"""Choose where the dual method runs, and run it there: on the host, or compiled on devices.

The dual method seeks Lagrange multipliers that prove a lower bound on the cost of a problem with
linear constraints and covering **rows**, `sum_i delta_i x_i y_i >= r` with integer `x`.

A **method**, which is restarted Halpern PDHG or a gradient ascent, is a set of pure functions.
`prepare` makes its data and its start from the `model`, a `Lagrangian` with the problem's arrays.
`begin` makes its first state, `advance` takes some steps, `restart_if_due` may restart, and the
others only report. The caller is the **driver**: the loop of `solve`, which decides when to stop.

PDHG's data is a conic program, and an `Iterate` is a primal-dual point of it. It has arrays over
its columns, linear constraints, covering rows and **terms** (the rows' products `x y`), and over
the entries of two sparse matrices: `A` on the columns, and `W`, which has the terms' coefficients
in the RLT constraints (knapsack constraints multiplied by a `y`).

On the host PDHG takes NumPy arrays and the native (C++) kernel, and nothing is compiled. On devices
each array is **padded** to one of a few lengths, or **sizes**, so that similar models share what
XLA has compiled. The terms and the entries are sharded evenly over the devices, and the rest is
replicated. The devices may belong to several processes, which then all make the same calls. JAX
takes a second or more to import, so it is imported only for a run that may use a device.

A `MethodRunner` holds the data and the state of one run, and `_start`, the multipliers that it
began from. A `DevicePlacement` is a tuple of devices, with the shardings `_sharded` and
`_replicated`. A runner's `_requested` is the placement that it was given, and `_placement` the one
in use. None means the host. A **tree** is a pytree of arrays.
"""

import contextlib
import dataclasses
import functools
import importlib.metadata
import importlib.util
import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import numpy as np

from jaxcover import native
from jaxcover.model.result import Multipliers
from jaxcover.relax.dual.ascent import DualMethod
from jaxcover.relax.dual.dual_function import Lagrangian
from jaxcover.relax.dual.pdhg import PdhgStart, RestartedHalpernPdhg
from jaxcover.relax.dual.program import ConicProgram, Iterate
from jaxcover.support.arrays import jit_on_first_call, loaded_module
from jaxcover.support.forks import jax_is_lost, require_jax
from jaxcover.support.pytrees import map_arrays

if TYPE_CHECKING:
    import jax
    from jax.sharding import NamedSharding

Tree = TypeVar("Tree")

_PLATFORM_WITHOUT_FLOAT64 = "tpu"

# These estimates decide where a model runs. They are constants, so that runs are reproducible.
_CPU_COMPILING_SECONDS = 4.0
_ACCELERATOR_COMPILING_SECONDS = 14.0
# The time of a step on the host, for each term, column and entry.
_NATIVE_SECONDS = 4.5e-9
_NUMPY_SECONDS = 27e-9
# The host must need so many times as long as compiling, since the device's steps take time too.
_REPAYMENT = 1.5
_TYPICAL_STEPS = 3_000
_TYPICAL_TOLERANCE = 1e-4

# Up to so many terms, columns and entries, compiling costs more than any padding.
_SMALL_SIZE = 512
_LEAST_PADDED_SIZE = 32
# The padding gets at least one spare column, constraint and row for so many of the model's own.
_ITEMS_PER_SPARE = 128

# The arrays of a `ConicProgram` and an `Iterate`, under the field of `_ProgramSizes` that is their
# length.
_ARRAYS_BY_LENGTH = {
    "terms": ("x", "y", "row", "scale", "u", "w", "on_x", "on_v", "on_w"),
    "entries": ("A_row", "A_column", "A_value"),
    "rlt_entries": ("W_row", "W_term", "W_value"),
    "columns": ("c", "lower", "upper", "z"),
    "constraints": ("A_lower", "A_upper", "duals"),
    "rows": ("required_share", "row_duals"),
}
_SHARDED_ARRAYS = (
    *_ARRAYS_BY_LENGTH["terms"],
    *_ARRAYS_BY_LENGTH["entries"],
    *_ARRAYS_BY_LENGTH["rlt_entries"],
)
# The values in the padding, where they are not 0.
_PADDING_VALUES = {"scale": 1, "A_lower": -math.inf, "A_upper": math.inf}


class MethodRunner:
    """Holds a method's data and state, and calls the method's functions on them by name.

    Args:
        start: scaled multipliers to go on from, or None.
        dtype: that of the steps, "float32" or "float64".
        devices: where the arrays lie. With None they are NumPy arrays.
    """

    def __init__(
        self,
        method: DualMethod,
        model: Lagrangian,
        start: Multipliers | None,
        dtype: str,
        devices: "Sequence[jax.Device] | None",
    ) -> None:
        """Set the method up from the multipliers `start`, on these devices or on the host."""
        self._method = method
        self._model = model
        self._start = start
        self.dtype = dtype
        # The devices that were asked for still set the padding, and say which processes take part,
        # after the arrays have left them for the host.
        self._requested: DevicePlacement | None = None
        if devices is not None:
            require_jax()  # this raises an error in a forked process in which JAX would hang
            self._requested = DevicePlacement(tuple(devices))
        self._placement = self._requested
        self._load(state=None)

    @property
    def is_single_process(self) -> bool:
        """Whether no other process takes part in this run.

        Only then may the driver act alone, as it does to prove a last lower bound after Ctrl-C.
        """
        return not (self._requested and self._requested.spans_processes)

    def in_any_process(self, condition: bool) -> bool:
        """Return whether the condition holds in any process of this run. All must ask together.

        The driver takes its decisions through this, so that no process waits for another that has
        decided otherwise.
        """
        return self._requested.in_any_process(condition) if self._requested else condition

    def move(self, function: Literal["begin", "advance", "restart_if_due"]) -> None:
        """Replace the state by what the method's function of this name makes of it.

        The driver takes its steps and restarts through this, wherever the arrays lie.
        """
        self._state = self._call(function)

    def ask(self, function: Literal["convergence_information", "estimate", "estimate_ray"]) -> Any:
        """Return what the method's function of this name says of the state, in NumPy arrays.

        The driver decides from these reports when to stop. `estimate` is the method's guess at the
        solution, and `estimate_ray` its guess at a Farkas ray, which would prove infeasibility.
        """
        return self._fetch(self._call(function))

    def switch_to_float64(self, *, start_over: bool) -> None:
        """Go on in float64, from the present state or else from the run's first point.

        A TPU has no float64 of its own, so there the host takes over.

        The driver calls this when float32 has stalled, and with `start_over` when it has
        overflowed.
        """
        state = None if start_over else self._fetch(self._state)
        if self._placement and self._placement.devices[0].platform == _PLATFORM_WITHOUT_FLOAT64:
            self._placement = None
        self.dtype = "float64"
        self._load(state)

    def _load(self, state: Any) -> None:
        """Put the method's data and this state in place, in `self.dtype`. None begins a new run.

        It runs when the runner is made, and again on the move to float64. PDHG's `start` is its
        first iterate with its primal weight.
        """
        with np.errstate(all="ignore"):
            data, start = self._method.prepare(self._model, self._start)
        if self._requested and isinstance(data, ConicProgram):
            assert isinstance(start, PdhgStart)
            data, iterate = pad_program(data, start.iterate, len(self._requested.devices))
            start = start._replace(iterate=iterate)
        self._data = self._put(data)
        if state is None:
            self._state = self._put(start)
            self.move("begin")
        else:
            self._state = self._put(state)

    def _put(self, tree: Tree) -> Tree:
        """Cast a tree of NumPy arrays to the run's dtypes, and send it to the devices, if any."""
        cast = map_arrays(functools.partial(_cast, dtype=self.dtype), tree)
        if not self._placement:
            return cast
        with _jax_precision(self.dtype):
            return self._placement.put(cast)

    def _fetch(self, tree: Tree) -> Tree:
        """Return a tree of the run's arrays as NumPy arrays on the host."""
        if not self._placement:
            return tree
        with _jax_precision(self.dtype):
            return self._placement.fetch(tree)

    def _call(self, function: str) -> Any:
        """Return the method's function of this name, applied to the data and the state.

        NumPy's warnings are off, since the driver finds an overflow by its NaN.
        """
        if not self._placement:
            with np.errstate(all="ignore"):
                return getattr(self._method, function)(self._data, self._state)
        with _jax_precision(self.dtype):
            return self._placement.call(self._method, function, self._data, self._state)


def _cast(array: np.ndarray, dtype: str) -> np.ndarray:
    """Return a contiguous array, in this dtype if it holds floats, and in int32 if integers.

    The native kernel reads arrays in this form, and the devices get the same.
    """
    dtype_of_kind = {"f": dtype, "i": "int32"}
    with np.errstate(over="ignore"):
        return np.asarray(array, dtype_of_kind.get(array.dtype.kind), order="C")


def _jax_precision(dtype: str) -> contextlib.AbstractContextManager[Any]:
    """Return a scope in which JAX computes in this dtype, whatever the process has set.

    The run's `dtype` option thus holds, and the user's `jax_enable_x64` stays as it is.
    """
    from jaxcover.support.compat import enable_x64

    return enable_x64(dtype == "float64")


# The choice between the host and a device.


def expected_steps(tolerance: float) -> float:
    """Estimate the steps of a run. A hundred times the tolerance takes about a third as many.

    `tolerance` is the relative error at which the run stops. The estimate decides whether compiling
    for a device would repay its time.
    """
    return float(_TYPICAL_STEPS * (_TYPICAL_TOLERANCE / tolerance) ** 0.25)


def default_devices(
    method: DualMethod, model: Lagrangian, seconds: float, steps: float = _TYPICAL_STEPS
) -> "list[jax.Device] | None":
    """Return JAX's default device, or None if the host would not be busy for longer than compiling.

    XLA on a CPU is chosen only over NumPy, and never over the native kernel.

    Args:
        seconds: the time that is left.
        steps: how many the run is expected to take.
    """
    if not isinstance(method, RestartedHalpernPdhg):  # any other runs in JAX alone
        return [_default_device()]
    # A step's time grows with the number of terms, columns and entries of `A`.
    element_count = model.x.size + model.c.size + model.A_value.size
    step_seconds = element_count * (_NATIVE_SECONDS if native.active() else _NUMPY_SECONDS)
    # Compiling pays off if it takes less than this. `_REPAYMENT` is a margin above 1, since the
    # device's steps take time too.
    compiling_budget = min(steps * step_seconds, seconds) / _REPAYMENT
    does_cpu_repay = not native.active() and compiling_budget > _CPU_COMPILING_SECONDS
    does_accelerator_repay = (
        compiling_budget > _ACCELERATOR_COMPILING_SECONDS and _may_have_accelerator()
    )
    # `jax_is_lost` says that this process was forked after JAX had started, so JAX would hang.
    if jax_is_lost() or not (does_cpu_repay or does_accelerator_repay):
        return None
    device = _default_device()
    does_repay = does_cpu_repay if device.platform == "cpu" else does_accelerator_repay
    return [device] if does_repay else None


def _default_device() -> "jax.Device":
    """Return the device on which JAX would put a new array here. This imports and starts JAX."""
    require_jax()  # this raises an error in a forked process in which JAX would hang
    import jax

    (device,) = jax.device_put(np.zeros((), "int32")).devices()
    return device


def _may_have_accelerator() -> bool:
    """Return whether JAX could have any device but a CPU, without importing JAX.

    JAX finds its back ends as the package `libtpu`, in the namespace package or the entry points
    `jax_plugins`, and through two environment variables. Once JAX is loaded the answer is yes,
    since it can then be asked at no cost of importing it.
    """
    if loaded_module("jax"):
        return True
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return False
    return bool(
        any(map(os.environ.get, ("PJRT_NAMES_AND_LIBRARY_PATHS", "TPU_LIBRARY_PATH")))
        or any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
        or importlib.metadata.entry_points(group="jax_plugins")
    )


# Padding.


class _ProgramSizes(NamedTuple):
    """The lengths of a program's arrays. `entries` are those of `A`, and `rlt_entries` of `W`."""

    terms: int
    entries: int
    rlt_entries: int
    columns: int
    constraints: int
    rows: int


def pad_program(
    program: ConicProgram, iterate: Iterate, device_count: int
) -> tuple[ConicProgram, Iterate]:
    """Return a program and its iterate, padded to sizes that similar programs get too.

    The terms and entries divide evenly among the devices. All padding lies on spare columns that
    are fixed at 0, constraints with infinite bounds, and rows with a right-hand side of 0, so it
    changes no result. These spares come after the program's own. The padding is spread over many of
    them, since a GPU would serialise the additions into a single one.
    """
    unpadded = _ProgramSizes(
        terms=len(iterate.w),
        entries=len(program.A_value),
        rlt_entries=len(program.W_row),
        columns=len(iterate.z),
        constraints=len(iterate.duals),
        rows=len(iterate.row_duals),
    )
    padded = _padded_sizes(unpadded, device_count)
    # `_ARRAYS_BY_LENGTH` lists the fields that have each of those sizes.
    lengths = {
        name: getattr(padded, size) for size, names in _ARRAYS_BY_LENGTH.items() for name in names
    }
    spare_columns = range(unpadded.columns, padded.columns)
    spare_constraints = range(unpadded.constraints, padded.constraints)
    # For each array of indices, those that its padding is spread over. `x`, `y` and `row` hold each
    # term's two columns and its covering row.
    index_ranges = {
        "x": spare_columns,
        "y": spare_columns,
        "A_column": spare_columns,
        "A_row": spare_constraints,
        "W_row": spare_constraints,
        "row": range(unpadded.rows, padded.rows),
        "W_term": range(padded.terms),  # any will do, since these entries are 0
    }

    def pad(name: str, values: np.ndarray) -> np.ndarray:
        """Return the field of this name at its padded length."""
        count = lengths[name] - len(values)
        if name in index_ranges:
            indices = index_ranges[name]
            padding = indices.start + np.arange(count) * len(indices) // max(count, 1)
        else:
            # Padding is 0, except that the constraints' bounds are infinite, and a term's `scale`,
            # which is `delta / r`, is 1.
            padding = np.full(count, _PADDING_VALUES.get(name, 0))
        return np.append(values, padding.astype(values.dtype))

    def pad_fields(record: ConicProgram | Iterate) -> dict[str, np.ndarray]:
        return {name: pad(name, values) for name, values in record._asdict().items()}

    return ConicProgram(**pad_fields(program)), Iterate(**pad_fields(iterate))


def _padded_sizes(unpadded: _ProgramSizes, device_count: int) -> _ProgramSizes:
    """Return the sizes that a program's arrays are padded to, with spare indices.

    At least one spare column, constraint and row give the padded terms and entries somewhere
    harmless to point. `entries` are those of `A`, and `rlt_entries` those of `W`. A small program
    gets powers of two, and a large one up to a quarter more terms. The sizes that are sharded
    become multiples of the number of devices. An empty `W` stays empty.
    """
    largest = max(unpadded.terms, unpadded.columns + 1, unpadded.constraints + 1, unpadded.rows + 1)
    if max(largest, unpadded.entries) <= _SMALL_SIZE:
        size = _next_power_of_two(largest, least=_LEAST_PADDED_SIZE)
        sizes = _ProgramSizes(
            terms=size,
            entries=_next_power_of_two(unpadded.entries, least=2 * size),
            rlt_entries=_next_power_of_two(unpadded.rlt_entries, least=2 * size),
            columns=size,
            constraints=size,
            rows=size,
        )
    else:
        sizes = _large_padded_sizes(unpadded)
    return sizes._replace(
        terms=_next_multiple(sizes.terms, device_count),
        entries=_next_multiple(sizes.entries, device_count),
        rlt_entries=_next_multiple(sizes.rlt_entries, device_count) if unpadded.rlt_entries else 0,
    )


def _large_padded_sizes(unpadded: _ProgramSizes) -> _ProgramSizes:
    """Round a large program's sizes up to standard ones, with spare columns, constraints and rows.

    A standard size is 4, 5, 6 or 7 times a power of two. The spares give the padded terms and
    entries somewhere harmless to point. All sizes first grow by the factor by which the terms do,
    so that models of similar proportions change all their sizes together, and few combinations of
    sizes are compiled.
    """
    terms = _next_standard_size(unpadded.terms)
    growth = terms / max(unpadded.terms, _SMALL_SIZE)

    def grow(size: int) -> int:
        return _next_standard_size(max(round(size * growth), size))

    def grow_with_spares(size: int) -> int:
        return grow(size + 1 + size // _ITEMS_PER_SPARE)

    return _ProgramSizes(
        terms=terms,
        entries=grow(unpadded.entries),
        rlt_entries=grow(unpadded.rlt_entries),
        columns=grow_with_spares(unpadded.columns),
        constraints=grow_with_spares(unpadded.constraints),
        rows=grow_with_spares(unpadded.rows),
    )


def _next_standard_size(size: int) -> int:
    """Round an array's length up to 4, 5, 6 or 7 times a power of two, and at least `_SMALL_SIZE`.

    This leaves four sizes to compile for each doubling, and adds at most a quarter to a length
    above that minimum.
    """
    size = max(size, _SMALL_SIZE)
    unit = 1 << (size.bit_length() - 3)  # so the three leading bits are kept
    return _next_multiple(size, unit)


def _next_power_of_two(size: int, least: int) -> int:
    """Round up to a power of two, and to at least `least`.

    Small programs are padded to such sizes, so that many share one compilation.
    """
    return max(1 << (size - 1).bit_length(), least)


def _next_multiple(size: int, unit: int) -> int:
    """Round up to a multiple of `unit`.

    Padding uses this, for instance to divide an array evenly among the devices.
    """
    return -(-size // unit) * unit


# Sharding.


@dataclasses.dataclass(frozen=True)
class DevicePlacement:
    """Lays a method's arrays over some devices. It is hashable, so `jit` can take it as static."""

    devices: "tuple[jax.Device, ...]"

    @functools.cached_property
    def _sharded(self) -> "NamedSharding":
        """The sharding in which each device has an even part of an array's first axis.

        The arrays over terms and matrix entries get this sharding, to divide the work of a step.
        "rows" is only the name of the mesh's axis, and does not mean the covering rows.
        """
        from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

        mesh = Mesh(np.array(self.devices), ("rows",), axis_types=(AxisType.Auto,))
        return NamedSharding(mesh, PartitionSpec("rows"))

    @functools.cached_property
    def _replicated(self) -> "NamedSharding":
        """The sharding in which each device has all of an array.

        The arrays over columns, constraints and rows get this sharding, since any term may read
        them.
        """
        from jax.sharding import NamedSharding, PartitionSpec

        return NamedSharding(self._sharded.mesh, PartitionSpec())

    @property
    def spans_processes(self) -> bool:
        """Whether the devices belong to more than one process.

        If they do, no process can read a sharded array or take a decision by itself.
        """
        return len({device.process_index for device in self.devices}) > 1

    def call(self, method: DualMethod, function: str, data: Any, state: Any) -> Any:
        """Run the method's function of this name, compiled, and wait for its result.

        Waiting lets the driver time its steps, and keep to a time limit.
        """
        import jax

        return jax.block_until_ready(_call_compiled(method, function, self, data, state))

    def shardings_of(self, tree: Any) -> Any:
        """Return a sharding for each array of a method's data or state.

        An array is sharded if its field's name marks it as one of terms or entries, and its length
        divides among the devices. All others are replicated. Arrays are first sent, and each
        compiled call returns them, in this sharding.
        """
        import jax

        def choose(path: Any, array: "jax.Array") -> "NamedSharding":
            field = getattr(path[-1], "name", "")
            if field not in _SHARDED_ARRAYS or not array.ndim or not array.size:
                return self._replicated
            return self._replicated if len(array) % len(self.devices) else self._sharded

        return jax.tree.map_with_path(choose, tree)

    def put(self, tree: Tree) -> Tree:
        """Send a tree of NumPy arrays to the devices.

        Each process must hold all of it, and sends only its own devices' parts.
        """
        import jax

        def put_array(array: np.ndarray, sharding: "NamedSharding") -> jax.Array:
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        placed: Tree = jax.tree.map(put_array, tree, self.shardings_of(tree))
        return placed

    def fetch(self, tree: Tree) -> Tree:
        """Return all of a tree of the devices' arrays as NumPy arrays, in every process.

        The driver reads a method's reports, and proves lower bounds on the cost, on the host.
        """
        import jax

        if self.spans_processes:
            tree = jax.device_put(tree, self._replicated)
        fetched: Tree = jax.device_get(tree)
        return fetched

    def in_any_process(self, condition: bool) -> bool:
        """Return whether the condition holds in any of the devices' processes.

        Processes must take each decision together, or one would wait for the others for ever.
        """
        import jax

        if not self.spans_processes:
            return condition
        shape = (len(self.devices),)
        votes = jax.make_array_from_callback(shape, self._sharded, lambda _: np.array([condition]))
        return bool(self.fetch(votes).any())


@functools.partial(jit_on_first_call, static_argnums=(0, 1, 2))
def _call_compiled(
    method: DualMethod, function: str, placement: DevicePlacement, data: Any, state: Any
) -> Any:
    """Apply the method's function of this name to the data and the state, under `jit`.

    The result is laid out as the next call expects its state, or that call would compile again.
    """
    import jax

    result = getattr(method, function)(data, state)
    return jax.lax.with_sharding_constraint(result, placement.shardings_of(result))
