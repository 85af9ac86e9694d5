"""Load a model into HiGHS, and run its MILP solver.

`solve_milp` runs in a child process, which relax/solvers/highs_milp.py starts. This module lies
outside `relax` so that the child imports only NumPy and HiGHS, and starts quickly.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_OPTIONS = {"output_flag": False, "threads": 1, "mip_rel_gap": 0.0, "mip_abs_gap": 0.0}
_ROW_WISE = 2  # HiGHS's codes for the layout of a matrix, the sense, and a feasible solution
_MINIMIZE = 1
_FEASIBLE = 2

HUNG = "hung"
"""The status of a solve that has a budget of work, and has stopped counting it."""
_PATIENCE = 20.0  # seconds of processor time between two callbacks, after which it counts as such


class Arrays(NamedTuple):
    """Minimise `c . z + offset`, with `A_lower <= A z <= A_upper`. `A` is in CSR form."""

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
        work: the work that it has done, as support/clock.py counts it.
    """

    status: str | None = None
    point: np.ndarray | None = None
    objective: float = math.inf
    bound: float = -math.inf
    nodes: int = 0
    work: float = 0.0


def load(model: Arrays, options: dict[str, Any]) -> Any:
    """Return a `highspy.Highs` that holds the model, or None if HiGHS refuses its numbers."""
    import highspy

    highs = highspy.Highs()
    set_options(highs, _OPTIONS | options)
    status = highs.passModel(
        *(len(model.c), len(model.A_lower), len(model.data), _ROW_WISE, _MINIMIZE, model.offset),
        *(model.c, model.lower, model.upper, model.A_lower, model.A_upper),
        *(model.indptr[:-1].astype(np.int32), model.indices.astype(np.int32), model.data),
        model.integer.astype(np.int32),
    )
    return None if status.name == "kError" else highs


def set_options(highs: Any, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value).name == "kError":
            raise ValueError(f"HiGHS refused the value {value!r} for its option {name}")


def set_up_work(model: Arrays) -> float:
    """Estimate the work that HiGHS does on a MILP without asking whether to go on.

    Its presolve and its cuts take time that is quadratic in a constraint's integer columns.
    """
    is_open = model.integer & (model.lower < model.upper)
    open_entries = np.append(0, np.cumsum(is_open[model.indices]))
    lengths = np.diff(open_entries[model.indptr]).astype(float)
    return float(1e-3 + 1e-5 * (len(model.c) + len(model.data)) + 2e-6 * (lengths @ lengths))


def solve_milp(
    model: Arrays, options: dict[str, Any], work: float, report: Callable[[MilpState], None]
) -> MilpState | None:
    """Solve a MILP within a budget of work. Return None if HiGHS refuses its numbers.

    HiGHS has no limit of its own on the work at the root node, which can take minutes. But it asks
    a callback whether to go on at the same points in every run, so those calls are what we count.

    Args:
        report: gets the state after each better solution and as the bound rises, so that neither
            is lost if the process ends early.
    """
    highs = load(model, options)
    if highs is None:
        return None
    monitor = _Monitor(model, work, report)
    highs.cbMipInterrupt.subscribe(monitor.at_checkpoint)
    highs.cbMipImprovingSolution.subscribe(monitor.at_solution)
    if work < math.inf:
        threading.Thread(target=monitor.end_process_on_hang, daemon=True).start()
    try:
        highs.run()
    finally:
        monitor.is_finished.set()

    info = highs.getInfo()
    state = MilpState(highs.getModelStatus().name, work=monitor.state.work)
    if info.valid:
        state = state._replace(bound=info.mip_dual_bound, nodes=max(info.mip_node_count, 0))
    if info.primal_solution_status == _FEASIBLE:
        point = np.array(highs.getSolution().col_value)
        state = state._replace(point=point, objective=highs.getObjectiveValue())
    return state


class _Monitor:
    """The callbacks of one MILP solve."""

    _REPORT_PERIOD = 0.2  # of work

    def __init__(self, model: Arrays, work: float, report: Callable[[MilpState], None]) -> None:
        # These are fitted to the heuristics' MILPs. A round of cuts costs far more than a node.
        size = len(model.c) + len(model.data)
        self._root_work = 7e-4 * size**0.5
        self._tree_work = 1e-4 + 2e-6 * size
        self._budget = work
        self._report = report
        self._reported_work = 0.0
        self._heard_at = time.process_time()
        self.is_finished = threading.Event()
        self.state = MilpState(work=set_up_work(model))

    def end_process_on_hang(self) -> None:
        """Watch from another thread. Processor time does not pass while others have the machine."""
        while not self.is_finished.wait(1.0):
            if time.process_time() > self._heard_at + _PATIENCE:
                self._report(self.state._replace(status=HUNG))
                os._exit(1)

    def at_checkpoint(self, event: Any) -> None:
        self._heard_at = time.process_time()
        nodes = event.data_out.mip_node_count
        work = self.state.work + (self._tree_work if nodes else self._root_work)
        self.state = self.state._replace(
            bound=event.data_out.mip_dual_bound, nodes=nodes, work=work
        )
        if work >= self._budget:
            event.interrupt()
        if work >= self._reported_work + self._REPORT_PERIOD:
            self._reported_work = work
            self._report(self.state)

    def at_solution(self, event: Any) -> None:
        point = np.array(event.data_out.mip_solution)
        objective = event.data_out.objective_function_value
        self.state = self.state._replace(point=point, objective=objective)
        self._report(self.state)
