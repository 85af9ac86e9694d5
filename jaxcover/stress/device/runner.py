"""Check that JAX's default device gives right answers, and then time what was checked.

A device may divide roughly, multiply matrices in low precision, or lack an operation. Each check
here returns or yields **faults**, which are messages that say what is wrong.
`jaxcover check-device` runs the `stages` one after another, so that Ctrl-C keeps what is finished,
and `DeviceFindings` collects the faults and the timings.

The **kernels** are the library's functions of a `Cover`, a batch of rows
`sum_i delta_i x_i y_i >= r` with integers `0 <= x <= u`. Each product is a **term**. One kernel is
`separate`, which finds a cut by a `rule` such as the most violated facet of the row's convex hull.
A facet is specified by an integer **index** for each term. `DrawnRows` adds a random point and
costs to each row. The **suspects**, whose results look wrong in floating point, and a few other
rows get the **exact checks**, against the rational oracle `jaxcover.exact`.

The larger compiled **programs** are compared with HiGHS. Two are learning environments that add
cuts to an LP step by step: `CutEnv` one cut, and `RoundEnv` up to one for each row. The **dual
method** maximises a Lagrangian bound by first-order steps. The **writer** is a pretrained network
that outputs a **blend** for each row: a cut with fractional indices, which interpolates between
neighbouring facets. An instance is a small random model, and its **hull bound** is the value of its
LP with each row replaced by its convex hull, which no cuts of single rows can exceed. A
`CheckedProgram` has a program's faults and its compiled `call`, which does `amount` times the work
that `unit` names.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import linprog

from jaxcover import exact, learn
from jaxcover.backends.registry import SEPARATE
from jaxcover.hull.cover import Cover
from jaxcover.kernels import blend, blend_index, contains, facet
from jaxcover.relax import dual, sparse_problem
from jaxcover.relax.choice import bound
from jaxcover.stress import checks, families, points, verdict
from jaxcover.stress.device import speed
from jaxcover.stress.families import DrawnRows
from jaxcover.stress.subject import Subject
from jaxcover.support.compat import enable_x64
from jaxcover.support.types import Array

_KERNEL_ROWS = 20_000
_KERNEL_TERMS = 8
_EXACT_ROWS = 100  # the first so many get the exact checks, and at most as many suspects
_KERNEL_TOLERANCE = 1e-4  # for `contains` and `blend_index`

_INSTANCES = 256
_CHECKED_INSTANCES = 16
_INSTANCE_SIZE = 4  # rows, and terms in each
_EPISODE_STEPS = 3
_DUAL_ROWS = 100
_DUAL_STEPS = 1000
# Each is a fraction of HiGHS's value.
_SOLVER_ERROR = 1e-7
_FLOAT32_ERROR = 1e-4
_DUAL_CONVERGENCE = 2e-3

_TIMED_TERMS = 16
_TIMED_ROWS_ON_CPU = 2**16
_TIMED_ROWS_ON_ACCELERATOR = 2**20  # enough to hide the cost of a launch
_TIMED_ROUNDS = 3


@dataclasses.dataclass
class DeviceFindings:
    """What a run has found so far. `jaxcover check-device --json` prints these fields.

    Attributes:
        checks: the faults of each check that has finished, by its name.
        timings: the speed of each kernel and program, by its name.
    """

    checks: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    timings: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)


class CheckedProgram(NamedTuple):
    """The faults of a program, and the call that its check has compiled, for timing.

    One `call` does `amount` times the work that `unit` names.
    """

    faults: list[str]
    call: Callable[[], Any]
    amount: int
    unit: str


# The run


def platform() -> str:
    """Return the kind of device on which JAX puts a new array, such as "cpu", "gpu" or "tpu".

    It decides which dtypes are checked, and how many rows are timed.
    """
    (device,) = jax.numpy.zeros(()).devices()
    return str(device.platform)


def stages(found: DeviceFindings) -> dict[str, Callable[[], None]]:
    """Return the steps of a run by their names: each check, and at last the timing.

    They must be called in this order, and each adds its result to `found`.
    """
    programs: dict[str, CheckedProgram] = {}

    def program_faults(name: str) -> list[str]:
        """Run a program's check, and keep its compiled call for the timing."""
        programs[name] = PROGRAM_CHECKS[name]()
        return programs[name].faults

    def run_check(name: str, check: Callable[[], Iterable[str]]) -> None:
        """Run a check in JAX's default 32-bit mode, and record how often each fault came."""
        with enable_x64(False):
            counts = collections.Counter(_faults_or_error(check))
        found.checks[name] = [f"{fault} ({count} times)" for fault, count in counts.items()]

    def time_all() -> None:
        """Record the speed of every kernel and program, unless some check has failed."""
        if not any(found.checks.values()):  # the speed of a wrong answer is of no use
            with enable_x64(False):
                found.timings = _kernel_timings() | _program_timings(programs)

    all_checks = _kernel_checks()
    # `PROGRAM_CHECKS` has the check of each program by its name.
    for name in PROGRAM_CHECKS:
        all_checks[name] = functools.partial(program_faults, name)
    steps: dict[str, Callable[[], None]] = {
        name: functools.partial(run_check, name, check) for name, check in all_checks.items()
    }
    steps["timing"] = time_all
    return steps


def _kernel_checks() -> dict[str, Callable[[], Iterable[str]]]:
    """Return the checks of the kernels by their names, in both dtypes, or on a TPU in float32.

    A check's name lists the kernels that it covers, with `separate` named by its rule. The keys of
    `SEPARATE` are those rules.
    """
    dtypes = ["float32"] if platform() == "tpu" else ["float32", "float64"]
    found: dict[str, Callable[[], Iterable[str]]] = {}
    for dtype in dtypes:
        for rule in SEPARATE:
            name = f"{rule}, minimize and blend, {dtype}"
            found[name] = functools.partial(separation_faults, rule, dtype)
        name = f"facet, contains and blend_index, {dtype}"
        found[name] = functools.partial(other_kernel_faults, dtype)
        found[f"project and sample, {dtype}"] = functools.partial(projection_faults, dtype)
    return found


def _faults_or_error(check: Callable[[], Iterable[str]]) -> Iterator[str]:
    """Yield a check's faults, and if it raises an exception, the first line of that as one more.

    So one check that a device cannot run does not stop the others.
    """
    try:
        yield from check()
    except Exception as error:  # a device may lack an operation, or give invalid numbers
        first_line, _, _ = str(error).partition("\n")
        yield f"it raises {type(error).__name__}: {first_line}"


def _kernel_timings() -> dict[str, dict[str, Any]]:
    """Time each kernel in float32, and return its time per term, its bandwidth, and two ratios.

    `over_copy` is its time divided by that of a plain copy of the data. `over_formula` is its time
    divided by that of the textbook formula of a cut, with no checks or safe rounding. `speed.race`
    returns each call's median seconds, and `arrays_moved` counts the arrays it reads or writes.
    """
    rows = _TIMED_ROWS_ON_CPU if platform() == "cpu" else _TIMED_ROWS_ON_ACCELERATOR
    terms = rows * _TIMED_TERMS
    bytes_per_array = terms * np.dtype("float32").itemsize
    times = speed.race(speed.kernel_calls(rows, _TIMED_TERMS, "float32"), _TIMED_ROUNDS)
    return {
        name: {
            "nanoseconds": 1e9 * seconds / terms,
            "per": f"term of {rows:,} x {_TIMED_TERMS}",
            "gigabytes_a_second": speed.arrays_moved(name) * bytes_per_array / seconds / 1e9,
            "over_copy": seconds / times[speed.COPY],
            "over_formula": seconds / times[speed.FORMULA],
        }
        for name, seconds in times.items()
    }


def _program_timings(programs: dict[str, CheckedProgram]) -> dict[str, dict[str, Any]]:
    """Time each program's compiled call, and return the nanoseconds for one unit of its work."""
    calls = {name: program.call for name, program in programs.items()}
    times = speed.race(calls, _TIMED_ROUNDS)  # each call's median seconds
    return {
        name: {"nanoseconds": 1e9 * times[name] / program.amount, "per": program.unit}
        for name, program in programs.items()
    }


# The kernels, against the exact oracle


@functools.cache
def _stress_rows(dtype: str) -> DrawnRows:
    """Return a fixed batch of random rows on the host, in which every `x` has the lower bound 0.

    They aim at the kernels' weak spots, such as ties and extreme magnitudes, and several checks use
    them.
    """
    draw_one = functools.partial(families.draw, n=_KERNEL_TERMS, dtype=dtype)
    with enable_x64(True):
        draw_all = jax.jit(jax.vmap(draw_one, in_axes=(None, 0)))
        rows: DrawnRows = jax.device_get(draw_all(np.int64(0), np.arange(_KERNEL_ROWS)))
    return rows


def _positions_to_check(is_suspect: np.ndarray) -> set[int]:
    """Return the rows of a batch that get the exact checks: the first few, and some suspects.

    Rational arithmetic is too slow for all rows. The result has their positions in the batch.
    """
    return {*range(_EXACT_ROWS), *np.flatnonzero(is_suspect)[:_EXACT_ROWS].tolist()}


def _item_of(batch: Any, position: int) -> Any:
    """Return the entry at this position of every array in a pytree.

    The exact checks and HiGHS take one row or instance at a time.
    """
    return jax.tree.map(lambda values: values[position], batch)


def separation_faults(rule: str, dtype: str) -> Iterator[str]:
    """Yield the faults of `separate` by this rule, and of `minimize` and `blend`.

    The suspects are the rows whose cut or blend seems to remove a feasible point. The host looks
    for them, since the device may err in the same way twice. `minimize` finds a row's cheapest
    feasible point, and `blend` builds a blend.
    """
    rows = _stress_rows(dtype)
    with enable_x64(dtype == "float64"):
        # This runs all three kernels on the device, and copies their results to the host.
        answers = Subject().answers_on_host(rows, rule)
    cover = Cover(rows.r, rows.u, rows.delta)
    # `keeps_the_set` tests in floats that a cut holds at every feasible point of its row.
    is_cut_valid = checks.keeps_the_set(cover, answers.a, answers.b, answers.rhs)
    is_blend_valid = checks.keeps_the_set(cover, answers.blend_a, answers.blend_b, 1)
    for position in _positions_to_check(np.asarray(~(is_cut_valid & is_blend_valid))):
        # These are the exact checks of the row at this position in the batch.
        yield from verdict.faults(_item_of(rows, position), _item_of(answers, position), rule)


def projection_faults(dtype: str) -> Iterator[str]:
    """Yield the faults of `project` and `sample`.

    The host looks for the suspects, since the device may err in the same way twice. `project` finds
    the nearest point of a row's hull, and `sample` draws a feasible point with a given mean.
    """
    rows = _stress_rows(dtype)
    with enable_x64(dtype == "float64"):
        # This runs both kernels on the device, with no lower bounds on `x` other than 0.
        answers = points.point_answers(jax.device_put(rows), has_lower=False, key=jax.random.key(0))
        answers = jax.device_get(answers)
        with np.errstate(all="ignore"):
            is_suspect = np.any(list(points.suspects(rows, answers).values()), axis=0)
        for position in _positions_to_check(np.asarray(is_suspect)):
            # These are the exact checks of the row at this position in the batch. They draw more
            # samples, on JAX arrays, to test for bias.
            yield from points.exact_faults_at(rows, answers, position, arrays="jax", seed=0)


def other_kernel_faults(dtype: str) -> Iterator[str]:
    """Yield the faults of `facet`, `contains` and `blend_index`, on a few well-scaled rows.

    `facet` builds the facet with the indices `k`. It must be valid, and up to rounding no weaker
    than the exact one. `contains` says whether a point lies in the hull, and must be right unless
    the point is very near the boundary. For costs `c . x + d . y`, `blend_index` gives the indices
    of a blend `a . x + b . y >= 1` that must prove the least cost `m` of a feasible point:
    `m a <= c` and `m b <= d`.
    """
    # Random rows, each with a point `(x, y)` and costs `c` and `d`.
    arrays = speed.benchmark_data(_EXACT_ROWS, _KERNEL_TERMS, dtype)
    r, u, x, y, d = (arrays[name] for name in ("r", "u", "x", "y", "d"))
    c = np.abs(arrays["c"])
    k = np.ceil(d * (u + 1))  # random indices, since `d` is uniform from 0 to 1
    relative_tolerance = checks.rounding_allowance(dtype, _KERNEL_TERMS)

    @jax.jit
    def run_kernels(cover: Cover) -> tuple:
        """Call the kernels under test in one compiled program on the device."""
        return facet(cover, k), contains(cover, x, y), blend(cover, blend_index(cover, c, d))

    with enable_x64(dtype == "float64"):
        facets, is_inside, blends = jax.device_get(run_kernels(Cover(r, u)))
    for i in range(_EXACT_ROWS):
        row = exact.Row(r[i], u[i])
        coefficients = np.append(facets.a[i], facets.b[i])
        exact_coefficients = np.array(row.facet(k[i]), float).ravel()
        is_strong_enough = np.all(coefficients <= exact_coefficients * (1 + relative_tolerance))
        if not (row.is_valid(facets.a[i], facets.b[i]) and is_strong_enough):
            yield "facet is not that of its indices, rounded up"

        _, violation = row.most_violated(x[i], y[i])
        if is_inside[i] != (violation <= 0) and abs(violation) > _KERNEL_TOLERANCE:
            yield "contains is wrong"

        minimum = float(row.minimize(c[i], d[i]).value or 0) * (1 - _KERNEL_TOLERANCE)
        if not np.all(minimum * np.append(blends.a[i], blends.b[i]) <= np.append(c[i], d[i])):
            yield "the blend of blend_index does not imply the minimum"


# The programs, against HiGHS


@functools.cache
def _instances() -> learn.Instance:
    """Return the batch of random instances on which the environments and the writer run."""
    draw_one = functools.partial(learn.random_instance, n=_INSTANCE_SIZE, m=_INSTANCE_SIZE)
    keys = jax.random.split(jax.random.key(0), _INSTANCES)
    instances: learn.Instance = jax.jit(jax.vmap(draw_one))(keys)
    return instances


def _checked_items(batch: Any) -> list[Any]:
    """Copy a pytree with one entry per instance to the host, and return the first few entries.

    Only those are checked, since that takes LP solves with HiGHS.
    """
    on_host = jax.device_get(batch)
    return [_item_of(on_host, position) for position in range(_CHECKED_INSTANCES)]


@functools.cache
def _hull_bounds() -> np.ndarray:
    """Return the hull bound of the first few instances, the only ones that are checked.

    An environment's LP value may not exceed it, and the writer's cuts must bring the LP near it.
    """
    problems = [instance.to_problem() for instance in _checked_items(_instances())]
    # The method "extended" solves one LP that describes every row's hull in full.
    return np.array([bound(problem, "extended").bound for problem in problems])


def check_cut_env() -> CheckedProgram:
    """Check `CutEnv`, with an agent that always takes the first legal action."""
    env = learn.CutEnv(_INSTANCE_SIZE, _INSTANCE_SIZE, _EPISODE_STEPS)
    return _check_episodes(env, lambda state: state.legal_action_mask.argmax())


def check_round_env() -> CheckedProgram:
    """Check `RoundEnv`, with an agent that adds each row's most violated cut."""
    env = learn.RoundEnv(_INSTANCE_SIZE, _INSTANCE_SIZE, _EPISODE_STEPS)
    return _check_episodes(env, learn.baselines.most_violated)


def _check_episodes(
    env: learn.CutEnv | learn.RoundEnv, choose_action: Callable[[Any], Any]
) -> CheckedProgram:
    """Play an episode on each instance, and check the lower bounds that the environment reports.

    `choose_action` maps a state to the agent's action. HiGHS solves the final LP of the first few
    episodes. Its value may not exceed the hull bound, and the reported bound must agree with it. In
    most episodes that bound must have risen.
    """
    step = jax.jit(jax.vmap(lambda state: env.step(state, choose_action(state))))
    initial_states = env.start(_instances())
    states = initial_states
    for _ in range(_EPISODE_STEPS):
        states = step(states)

    faults = []
    for state, hull_bound in zip(_checked_items(states), _hull_bounds(), strict=True):
        # The LP minimises `c . z` with `A z >= b` and `0 <= z <= upper`, and has the episode's
        # cuts.
        c, A, b, upper = env.lp(state)
        value = _lp_value(c, A, b, upper)
        if value is None or value > hull_bound * (1 + _FLOAT32_ERROR):
            faults.append("a cut removes a part of the hull")
        elif not value * (1 - _FLOAT32_ERROR) <= state.bound <= value * (1 + _SOLVER_ERROR):
            faults.append("the bound is not that of its LP")
    if not np.mean(states.bound > states.initial_bound) > 0.5:
        faults.append("the cuts do not raise the bound")
    call = functools.partial(step, initial_states)
    return CheckedProgram(faults, call, amount=_INSTANCES, unit="step of an episode")


def check_dual_method() -> CheckedProgram:
    """Run the dual method on the device, and check the multipliers and the value that it finds.

    The bound that the multipliers prove must be near HiGHS's value of the same relaxation, and the
    Lagrangian's value as the device computed it must be near that bound.
    """
    # A random cutting-stock model. "products" adds RLT constraints, which multiply each pattern's
    # knapsack constraint on `x` by `y`, the number of times that the pattern is used.
    problem = sparse_problem(_DUAL_ROWS)
    lagrangian = jax.device_put(dual.lagrangian(problem, "products"))
    ascend = functools.partial(dual.ascend, lagrangian, steps=_DUAL_STEPS)
    found = jax.device_get(ascend())
    # "lifted" names the method that solves the same relaxation as an LP, in an extended
    # formulation whose constraints are added once they are violated.
    lp_value = bound(problem, "lifted", "products").bound
    # With no steps, this only evaluates the bound of the given multipliers.
    proven = dual.solve(problem, cuts="products", start=found.multipliers, max_steps=0).bound

    faults = []
    if not lp_value * (1 - _DUAL_CONVERGENCE) <= proven <= lp_value * (1 + _FLOAT32_ERROR):
        faults.append(f"its multipliers prove {proven:.6g}, where HiGHS finds {lp_value:.6g}")
    if not abs(found.value - proven) <= _FLOAT32_ERROR * lp_value:
        faults.append(f"it says {found.value:.6g}, where its multipliers prove {proven:.6g}")
    return CheckedProgram(faults, ascend, amount=_DUAL_STEPS, unit=f"step on {_DUAL_ROWS} rows")


def check_writer() -> CheckedProgram:
    """Run the pretrained writer on the instances, and check its cuts and its precision.

    The cuts must be valid, and take the LP to 90% of the hull bound. The network also predicts
    Lagrange multipliers, here the logits that split the reduced cost of each `y` among its terms.
    These must agree with those of the same network in NumPy, which shows how much precision the
    device has lost.
    """
    network = learn.pretrained("writer")

    def run_network(instance: learn.Instance) -> tuple[Any, Any]:
        """Return the network's cut for each row, and the Lagrange multipliers it predicts."""
        return blend(instance.cover, network(instance)), network.multipliers(instance).y

    call = functools.partial(jax.jit(jax.vmap(run_network)), _instances())
    instances = _checked_items(_instances())
    outputs = _checked_items(call())

    faults = []
    for instance, output, hull_bound in zip(instances, outputs, _hull_bounds(), strict=True):
        cuts, multipliers = output
        rows = map(exact.Row, instance.cover.r, instance.cover.u)
        if not all(map(exact.Row.is_valid, rows, cuts.a, cuts.b)):
            faults.append("a cut removes a feasible point")
        _, multipliers_on_host = run_network(instance)  # in NumPy, as its arrays are NumPy's
        if not np.allclose(multipliers, multipliers_on_host, rtol=0, atol=1e-3):
            faults.append("it differs from the same network on the host")
        if not _lp_value_with_cuts(instance, cuts) > 0.9 * hull_bound:
            faults.append("its cuts are weak")
    return CheckedProgram(faults, call, amount=_INSTANCES, unit="instance")


def _lp_value_with_cuts(instance: learn.Instance, cuts: Any) -> float:
    """Return the value of an instance's LP with one cut for each row, or 0 if it has no optimum.

    It shows how strong the writer's cuts `a . x + b . y >= rhs` are. The instance has the
    constraints `A z >= b`, and `x_columns` and `y_columns` say where each row's `x` and `y` are in
    `z`.
    """
    cut_matrix = np.zeros((len(cuts), len(instance.c)))
    cut_numbers = np.arange(len(cuts))[:, None]
    cut_matrix[cut_numbers, instance.x_columns] = cuts.a
    cut_matrix[cut_numbers, instance.y_columns] = cuts.b
    A = np.concatenate([instance.A, cut_matrix])
    b = np.concatenate([instance.b, cuts.rhs])
    return _lp_value(instance.c, A, b, instance.upper) or 0


def _lp_value(c: Array, A: Array, b: Array, upper: Array) -> float | None:
    """Return the least `c . z` with `A z >= b` and `0 <= z <= upper`, if HiGHS finds an optimum."""
    c, A, b, upper = (np.asarray(part, float) for part in (c, A, b, upper))
    bounds = np.column_stack([np.zeros(len(c)), upper])
    value: float | None = linprog(c, -A, -b, bounds=bounds).fun
    return value


PROGRAM_CHECKS: dict[str, Callable[[], CheckedProgram]] = {
    "CutEnv": check_cut_env,
    "RoundEnv": check_round_env,
    "dual": check_dual_method,
    "writer": check_writer,
}
