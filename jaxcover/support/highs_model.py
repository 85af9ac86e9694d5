"""Load a model into HiGHS, and run its MILP solver.

`solve_milp` runs in a child process, which `relax.solvers` starts. This module lies outside
`relax` so that the child imports only NumPy and HiGHS, and starts quickly.

A solve has a budget of *work*: a deterministic estimate of seconds. HiGHS asks a callback whether
to go on at the same points in every run. We charge an amount of work for each such call, by the
model's size (its columns plus its nonzeros), and interrupt when the budget is spent.

`HighsArrays` is the model `min c . z + offset` with `A_lower <= A z <= A_upper` and
`lower <= z <= upper`, where `A` is in CSR form and `integer` marks the integer variables, or
columns. A `MilpState` is what a solve has found so far: its status, best point, dual bound, nodes
and work. A `_MilpMonitor` holds one solve's callbacks. They keep its `state` up to date, and pass
it to `report`, which sends it to the parent process.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import highspy

_DEFAULT_OPTIONS = {"output_flag": False, "threads": 1, "mip_rel_gap": 0.0, "mip_abs_gap": 0.0}

# Values of HiGHS's enumerations.
_ROW_WISE = 2  # the layout of the matrix
_MINIMIZE = 1  # the sense of the objective
_FEASIBLE = 2  # the status of a solution

HUNG = "hung"
"""The status of a solve that has a budget of work, but makes no more callbacks to count it."""

_HANG_SECONDS = 20.0  # of processor time without a callback, after which a solve counts as hung
_REPORT_PERIOD = 0.2  # the work between two reports of the bound


class HighsArrays(NamedTuple):
    """A linear model in plain NumPy arrays, which a child process can read without SciPy.

    It minimises `c . z + offset` subject to `A_lower <= A z <= A_upper` and `lower <= z <= upper`.
    `integer` marks the integer columns, and `indptr`, `indices` and `data` are `A` in CSR form.
    """

    c: np.ndarray
    offset: float
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    A_lower: np.ndarray
    A_upper: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray


class MilpState(NamedTuple):
    """What HiGHS's MILP solver has found so far. Nothing in it is checked.

    Attributes:
        status: the name of HiGHS's model status, or None while it runs.
        point, objective: its best solution and that solution's cost.
        bound: its dual bound, which holds only to its tolerances.
        nodes: how many nodes of branch and bound it has solved.
        work: the work that it has done, as an estimate of seconds.
    """

    status: str | None = None
    point: np.ndarray | None = None
    objective: float = math.inf
    bound: float = -math.inf
    nodes: int = 0
    work: float = 0.0


def load(model: HighsArrays, options: dict[str, Any]) -> Any:
    """Return a `highspy.Highs` that holds the model, or None if HiGHS rejects the model.

    It does so for a huge coefficient, for example. `options` are HiGHS's own. They override our
    defaults: no output, one thread and a MIP gap of 0.
    """
    import highspy

    highs = highspy.Highs()
    set_options(highs, _DEFAULT_OPTIONS | options)
    status = highs.passModel(
        len(model.c),  # columns
        len(model.A_lower),  # constraints
        len(model.data),  # nonzeros
        _ROW_WISE,
        _MINIMIZE,
        model.offset,
        model.c,
        model.lower,
        model.upper,
        model.A_lower,
        model.A_upper,
        model.indptr[:-1].astype(np.int32),
        model.indices.astype(np.int32),
        model.data,
        model.integer.astype(np.int32),
    )
    return None if status.name == "kError" else highs


def set_options(highs: "highspy.Highs", options: dict[str, Any]) -> None:
    """Set these options of HiGHS, or raise a ValueError for one that it refuses.

    HiGHS only returns a status for a bad option, which would otherwise go unnoticed.
    """
    for name, value in options.items():
        if highs.setOptionValue(name, value).name == "kError":
            raise ValueError(f"HiGHS refused the value {value!r} for its option {name}")


def estimate_setup_work(model: HighsArrays) -> float:
    """Estimate the work that HiGHS does on a MILP without asking whether to go on.

    That is a constant, a part that is linear in the model's size, and one for presolve and cuts.
    Those take time that is quadratic in the number of unfixed integer columns in a constraint. A
    solve is charged this at its start, and is skipped if its budget is smaller. The coefficients
    are in seconds.
    """
    is_unfixed_integer = model.integer & (model.lower < model.upper)
    running_count = np.append(0, np.cumsum(is_unfixed_integer[model.indices]))
    integers_per_constraint = np.diff(running_count[model.indptr]).astype(float)
    linear_work = 1e-5 * (len(model.c) + len(model.data))
    quadratic_work = 2e-6 * (integers_per_constraint @ integers_per_constraint)
    return float(1e-3 + linear_work + quadratic_work)


def solve_milp(
    model: HighsArrays, options: dict[str, Any], work: float, report: Callable[[MilpState], None]
) -> MilpState | None:
    """Solve a MILP within a budget of work. Return None if HiGHS refuses to load the model.

    HiGHS has no limit of its own on the work at the root node, which can take minutes. So a
    callback counts the work, and a thread ends the whole process if the callbacks stop coming.

    Args:
        report: gets the state after each better solution and as the bound rises, so that neither
            is lost if the process ends early.
    """
    highs = load(model, options)
    if highs is None:
        return None
    monitor = _MilpMonitor(model, work, report)
    # A checkpoint is a place where HiGHS asks whether to go on.
    highs.cbMipInterrupt.subscribe(monitor.at_checkpoint)
    highs.cbMipImprovingSolution.subscribe(monitor.at_solution)
    if work < math.inf:
        threading.Thread(target=monitor.end_process_on_hang, daemon=True).start()
    try:
        highs.run()
    finally:
        monitor.is_finished.set()

    info = highs.getInfo()
    state = MilpState(status=highs.getModelStatus().name, work=monitor.state.work)
    if info.valid:
        state = state._replace(bound=info.mip_dual_bound, nodes=max(info.mip_node_count, 0))
    if info.primal_solution_status == _FEASIBLE:
        point = np.array(highs.getSolution().col_value)
        state = state._replace(point=point, objective=highs.getObjectiveValue())
    return state


class _MilpMonitor:
    """The callbacks of one MILP solve, which count its work and report its `state`."""

    def __init__(
        self, model: HighsArrays, work: float, report: Callable[[MilpState], None]
    ) -> None:
        """Set the work that each callback counts for, in a solve whose budget is `work`.

        The count starts at an estimate of what HiGHS does without callbacks, such as presolve.
        """
        # The work between two callbacks, as fitted to the MILPs that our primal heuristics solve.
        # A round of cuts at the root costs far more than a node of the tree.
        model_size = len(model.c) + len(model.data)
        self._root_work = 7e-4 * model_size**0.5
        self._tree_work = 1e-4 + 2e-6 * model_size
        self._budget = work
        self._report = report
        self._reported_work = 0.0
        self._last_callback_time = time.process_time()
        self.is_finished = threading.Event()
        self.state = MilpState(work=estimate_setup_work(model))

    def end_process_on_hang(self) -> None:
        """Report `HUNG` and end this process if HiGHS computes for too long with no callback.

        This runs on a thread of its own. It measures processor time, which does not pass while
        other programs have the machine. The status `HUNG` tells the parent why the process ended. A
        solve that makes no callbacks counts no work, so its budget would never stop it.
        """
        while not self.is_finished.wait(1.0):
            if time.process_time() > self._last_callback_time + _HANG_SECONDS:
                self._report(self.state._replace(status=HUNG))
                os._exit(1)

    def at_checkpoint(self, event: "highspy.HighsCallbackEvent") -> None:
        """Answer HiGHS's question whether to go on, and interrupt it once the budget is spent.

        Each call counts as a fixed amount of work: `_root_work` at the root node, and `_tree_work`
        after it. The state is reported after every `_REPORT_PERIOD` of work, so that the parent has
        a recent bound even if this process dies.
        """
        self._last_callback_time = time.process_time()
        nodes = event.data_out.mip_node_count
        work = self.state.work + (self._tree_work if nodes else self._root_work)
        bound = event.data_out.mip_dual_bound
        self.state = self.state._replace(bound=bound, nodes=nodes, work=work)
        if work >= self._budget:
            event.interrupt()
        if work >= self._reported_work + _REPORT_PERIOD:
            self._reported_work = work
            self._report(self.state)

    def at_solution(self, event: "highspy.HighsCallbackEvent") -> None:
        """Record a better solution that HiGHS has found, and report it at once.

        The parent then has it even if this process is killed or crashes later.
        """
        point = np.array(event.data_out.mip_solution)
        objective = event.data_out.objective_function_value
        self.state = self.state._replace(point=point, objective=objective)
        self._report(self.state)
