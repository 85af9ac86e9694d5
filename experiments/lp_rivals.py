"""Other ways to the bound over all single-row hulls, each set up to reach a target soon.

HiGHS's values are its own word: they are not proven, and may lie above the LP's minimum.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxcover as jc
from jaxcover import relax

# Loosest first. Only the run that comes near enough is timed, as if its user had known the value.
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4)
HIGHS = {"interior point": "ipm", "PDLP (cuPDLP-C)": "pdlp", "PDLP (HiPDLP)": "hipdlp"}


class Reached(NamedTuple):
    value: float
    seconds: float


def highs(problem: jc.Problem, seconds: float, **options: Any) -> tuple[Reached, float]:
    """The dual objective on the extended LP, and the primal one. Building the LP is not timed."""
    import highspy

    lp, solver = relax.extended_form(problem), highspy.Highs()
    for name, value in {"output_flag": False, "time_limit": float(seconds), **options}.items():
        if solver.setOptionValue(name, value).name == "kError":
            raise ValueError(f"HiGHS does not take {name} = {value}")
    A = lp.A
    solver.addVars(len(lp.c), lp.lower, lp.upper)
    solver.changeColsCost(len(lp.c), np.arange(len(lp.c)), lp.c)
    solver.addRows(A.shape[0], lp.A_lower, lp.A_upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    started = time.perf_counter()
    solver.run()
    taken, solution = time.perf_counter() - started, solver.getSolution()
    if not solution.dual_valid:
        return Reached(np.nan, taken), np.nan
    duals = np.array(solution.row_dual)
    reduced = lp.c - duals @ A
    prices = np.append(duals, reduced)
    limits = np.where(prices > 0, np.append(lp.A_lower, lp.lower), np.append(lp.A_upper, lp.upper))
    finite = np.isfinite(limits)  # what is infeasible about the duals is forgiven
    return Reached(prices[finite] @ limits[finite], taken), lp.c @ np.array(solution.col_value)


def by_tolerance(
    problem: jc.Problem, solver: str, wanted: float, share: float, seconds: float
) -> tuple[Reached, Reached]:
    """The first run whose dual objective is within `share` of `wanted`; then for the primal."""
    estimate = None
    for tolerance in TOLERANCES:
        options = {"solver": solver, "kkt_tolerance": tolerance, "run_crossover": "off"}
        dual, primal = highs(problem, seconds, **options)
        if estimate is None and abs(primal - wanted) <= share * wanted:
            estimate = Reached(primal, dual.seconds)
        if abs(dual.value - wanted) <= share * wanted or dual.seconds >= seconds:
            break
    return dual, estimate or Reached(primal, dual.seconds)


class _Enough(Exception):
    pass


def until(target: float, solve: Any, problem: jc.Problem, **options: Any) -> Reached:
    """One of jaxcover's methods, stopped at the first bound that reaches the target."""

    def watch(result: jc.Result) -> None:
        if result.bound >= target:
            raise _Enough(Reached(result.bound, time.perf_counter() - started))

    started = time.perf_counter()
    try:
        return Reached(
            solve(problem, callback=watch, **options).bound, time.perf_counter() - started
        )
    except _Enough as enough:
        return enough.args[0]


def scip(rows: int, target: float, seconds: float) -> Reached:
    """Plain SCIP on the bilinear `sparse_problem`, with heuristics off, since only bounds count."""
    from pyscipopt import SCIP_PARAMSETTING

    from jaxcover.scip import read_model

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.lp"
        words = ["generate", "sparse", "--rows", str(rows), "-o", path]
        subprocess.run([sys.executable, "-m", "jaxcover", *words], check=True)
        model = read_model(path)
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setParams({"limits/time": seconds, "limits/dual": min(target, 1e20)})
    started = time.perf_counter()
    model.optimize()
    bound = model.getDualbound()
    return Reached(np.nan if model.isInfinity(-bound) else bound, time.perf_counter() - started)
