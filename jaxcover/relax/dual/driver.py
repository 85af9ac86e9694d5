"""Run a first-order method on a model's Lagrangian dual, and prove its bound on the host.

The model has linear constraints, and covering **rows** `sum delta x y >= r`. The option `cuts`
names the relaxation: the rows' convex hulls with the bounds on `x` ("bounded"), without them
("unbounded"), or with RLT constraints too ("products"), which are knapsack constraints multiplied
by a `y`. **Scaled** values are in internal units, in which the model's numbers are near 1. `solve`
is the public entry, and `jaxcover.bound` calls `dual_driver`, to run this alone or among others.

The method, restarted Halpern PDHG by default, runs in **windows** of a fixed number of steps. Its
**estimate** holds multipliers, a primal point, and the **shares**: the fraction of its row that
each product `x y` covers. None of that is trusted. Between windows `DualDriver` does three things,
each more rarely than the one before, since each costs more:

1. The **restart test** updates the method's estimate, and may restart the method.
2. A **check** reads the method's convergence information. It may start a proof, end the run, or
   move it from float32 to float64.
3. A **proof** turns the estimate's multipliers into valid cuts and a safely rounded bound.

To **offer** an estimate to `BestProof` is to have its bound proven, and kept if it is the best so
far. The **residual** is the larger of the relative gap between the best bound and the cost of the
method's point, and that point's relative infeasibility. The run has converged once the residual is
within the tolerance. On an infeasible model the multipliers grow along a Farkas **ray**, which
proves a bound of `inf`. `offer_ray` tests an estimate for one, and keeps it if it passes.

A driver's `best` is its `BestProof`, and its `_last_...` fields are the step counts at which each
thing last happened. Its `_runner` holds the method's state on the host or on devices, and calls the
method's function of a given name to change that state (`move`) or read it (`ask`). Processes that
share the devices take each decision together. In a `BestProof`, `model` has the scaled arrays,
`steps` and `point` are the method's latest, `proof` is the best proof, with what each row adds to
its bound (`row_duals`), and `progress` has the history of bounds in the user's units.

A `SolveContext` is what all methods of one call share: `prepared`, the user's problem with its
scaled form; `incumbent`, the best feasible solution with the **wanted gap** at which the user is
content; the callback; and `clock`, which has the seconds `spent` and `left`. `Outcome.ROUND_LIMIT`
here means that the run ended on its number of steps.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from jaxcover.model.cuts import Cuts, normalize_cuts
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem
from jaxcover.model.result import Multipliers, Outcome, Result
from jaxcover.relax.context import SolveContext
from jaxcover.relax.dual.ascent import DualMethod, choose_method
from jaxcover.relax.dual.dual_function import (
    RelaxationKind,
    SolutionEstimate,
    check_multipliers,
    fit_to_model,
    scale_multipliers,
    split_costs,
    to_user_multipliers,
    zero_multipliers,
)
from jaxcover.relax.dual.pdhg import STEPS_PER_WINDOW, RestartedHalpernPdhg
from jaxcover.relax.dual.program import (
    ConicProgram,
    ConvergenceInformation,
    objective_scale,
    relative_infeasibility,
)
from jaxcover.relax.dual.proof import BoundProver
from jaxcover.relax.dual.runner import MethodRunner, default_devices, expected_steps
from jaxcover.relax.heuristics.search import RelaxedSolution
from jaxcover.support.arrays import loaded_module
from jaxcover.support.checks import checked_integer, require_one_of
from jaxcover.support.clock import Clock
from jaxcover.support.types import Array

if TYPE_CHECKING:
    import jax

_MAX_STEPS = 20_000
_TOLERANCE = 1e-4

# A run is slow if it is still so infeasible after so many steps. Most are done by then, or nearly.
_SLOW_STEPS = 2_000
_SLOW_INFEASIBILITY = 1e-2

# A restart test and a check each cost as much as several steps. So they come only when the number
# of steps has grown by these fractions since the last.
_RESTART_TEST_GROWTH = 0.03
_LEAST_STEPS_BETWEEN_RESTART_TESTS = 2 * STEPS_PER_WINDOW
_CHECK_GROWTH = 0.08
# Proofs for a callback or for a wanted gap come in the same way. One costs about 50 steps.
_PROOF_GROWTH = 0.3
_LEAST_STEPS_BETWEEN_PROOFS = 100

# Float32 still gets so many steps once rounding errors dominate them, since float64 is far slower.
_NOISY_STEPS = 2000
# A bound that passes the objective's constant by no more than this fraction may be just that.
_CONSTANT_NOISE = 1e-9


def solve(
    problem: Problem,
    *,
    cuts: RelaxationKind = "bounded",
    start: Multipliers | None = None,
    optimizer: Any = None,
    dtype: Any = "float32",
    tolerance: float = _TOLERANCE,
    max_steps: int = _MAX_STEPS,
    time_limit: float | None = None,
    devices: Sequence[Any] | None = None,
    callback: Callable[[Result], None] | None = None,
) -> Result:
    """Bound a problem from below, with no LP solver. The bound is proven at any stop.

    Args:
        problem: the model. Integrality is relaxed, except that each row's hull is that of its
            points with integer `x`.
        cuts: "bounded" for each row's convex hull with the upper bounds on `x`, and "unbounded"
            for that without them. "products" adds RLT constraints to "bounded": each knapsack over
            the `x` that multiply one `y`, times that `y`.
        start: multipliers for a warm start, such as an earlier `Result.multipliers`.
        optimizer: one of optax's, for a gradient ascent in place of the primal-dual method.
            It takes all of `max_steps`, and even one that diverges gives a valid bound. One whose
            `update` needs extra arguments other than `value`, `grad` and `value_fn` is refused.
        dtype: of the steps, "float32" or "float64", whatever `jax_enable_x64` says. If float32
            stalls or overflows, the run switches to float64, and from a TPU to the host. The proof
            is always in float64.
        tolerance: the status is "converged" once the bound is within this fraction of the cost of
            a point that meets the constraints and the rows' hulls to this fraction.
        max_steps: 20,000 by default, and rounded up to a multiple of 25. With 0, this only proves
            the bound that `start` gives.
        time_limit: in seconds. Compiling and the last proof cannot be cut short.
        devices: to spread the rows over, such as `jax.devices()`. Where they belong to several
            processes, each must make the same call. By default a model runs on JAX's default
            device only if the host would take longer than compiling, and never on a CPU if the C++
            extension is built.
        callback: gets the result so far now and then, and on Ctrl-C before the KeyboardInterrupt
            goes on.

    >>> import numpy as np
    >>> from jaxcover import Row
    >>> problem = Problem([-1, -2, 10, 12], [Row(x=[0, 1], y=[2, 3], r=20)],
    ...                   upper=[5, 6, np.inf, np.inf], integer=[True, True, False, False])
    >>> round(solve(problem).bound, 3)
    23.0
    """
    require_one_of("cuts", cuts, get_args(RelaxationKind))
    # A dtype has a `name`, and a scalar type such as `np.float32` has a `__name__`.
    dtype = getattr(dtype, "name", getattr(dtype, "__name__", dtype))
    require_one_of("dtype", dtype, ("float32", "float64"))
    checked_integer("max_steps", max_steps, 0)
    device_list = None if devices is None else list(devices)
    if device_list == []:
        raise ValueError("devices must name at least one device")
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance!r}")
    method = choose_method(optimizer)
    driver = DualDriver(
        best=BestProof(SolveContext.of(problem, time_limit), cuts, start),
        callback=callback,
        method=method,
        dtype=dtype,
        tolerance=tolerance,
        max_steps=max_steps,
        devices=device_list,
    )
    return driver.run()


def dual_driver(context: SolveContext, cuts: str) -> "DualDriver":
    """Return a driver with the default options, for the relaxation that `cuts` names.

    It shares the context's prepared model, clock and best solution with any other method.
    """
    return DualDriver(BestProof(context, cuts), context.callback)


@dataclasses.dataclass(eq=False)
class DualDriver:
    """Decides when to test for a restart, to check, to prove and to stop.

    Its options are those of `solve`. The tolerance may be changed between two calls of `run`.

    Attributes:
        reserve: a run that is still far from feasible after many steps stops when only so many
            seconds are left, so that another method can have them.
    """

    best: "BestProof"
    callback: Callable[[Result], None] | None
    method: DualMethod = dataclasses.field(default_factory=RestartedHalpernPdhg)
    dtype: str = "float32"
    tolerance: float = _TOLERANCE
    max_steps: int = dataclasses.field(default_factory=lambda: _MAX_STEPS)
    devices: "list[jax.Device] | None" = None
    reserve: float = 0.0

    @property
    def clock(self) -> Clock:
        """The run's time budget, which it shares with its `BestProof`."""
        return self.best.clock

    def run(self) -> Result:
        """Take steps until the run converges or meets a limit, and return the best proven bound.

        After a time limit, a second call goes on from there. On Ctrl-C, the callback gets the bound
        so far before the KeyboardInterrupt goes on.
        """
        best = self.best
        # Processes that share devices must stop together, so there `_iterate` tests the time limit.
        is_out_of_time = self.devices is None and not best.clock.left
        if self._has_wanted_gap():
            return best.result(Outcome.CONVERGED)
        if not self.max_steps:
            return best.result(Outcome.ROUND_LIMIT)
        if best.proof.bound == math.inf or is_out_of_time:
            return best.result(Outcome.TIME_LIMIT)  # which a bound of `inf` turns into INFEASIBLE
        try:
            if not best.steps:
                self._begin()
            return best.result(self._iterate())
        except KeyboardInterrupt:
            # A proof needs all processes, and Ctrl-C may have stopped the others at another step.
            if best.steps and self._runner.is_single_process:
                self._prove()
            self._report()
            raise

    def relaxed(self) -> RelaxedSolution:
        """Return the last point and the best proof's duals, scaled, as the relaxation's solution.

        The primal heuristics start from it, and so does the search for a better bound by Lagrangian
        decomposition. The point is zero if there is none yet.
        """
        best = self.best
        point = np.zeros_like(best.model.c) if best.point is None else best.point
        duals = np.asarray(best.proof.multipliers.constraints)
        # Any RLT constraints, which `model.products` holds, come after the problem's own.
        first_rlt = best.prepared.scaled.A.shape[0]
        return RelaxedSolution(
            point=point,
            duals=duals[:first_rlt],
            row_multipliers=best.proof.row_duals,
            rlt_multipliers=duals[first_rlt:] if best.model.products else None,
        )

    def _begin(self) -> None:
        """Report the bound before any step, choose the host or devices, and set the method up."""
        best = self.best
        self._last_restart_test = 0
        self._last_check = 0
        self._last_proof = 0
        self._first_noisy_step = math.inf  # when rounding errors began to dominate the steps
        self._report()
        steps = min(expected_steps(self.tolerance), self.max_steps)
        # By default a device is used only if the expected steps repay compiling. None is the host.
        devices = self.devices or default_devices(self.method, best.model, best.clock.left, steps)
        self._runner = MethodRunner(self.method, best.model, best.start, self.dtype, devices)

    def _iterate(self) -> Outcome:
        """Take window after window, while there is time for one more and for a last proof.

        Returns the status with which the run ends.
        """
        best = self.best
        clock = best.clock
        window_seconds = 0.0
        while best.steps < self.max_steps:
            # `proof_seconds` is how long the last proof took.
            if self._runner.in_any_process(clock.left <= window_seconds + best.proof_seconds):
                return self._stop(Outcome.TIME_LIMIT)
            started = clock.spent
            self._runner.move("advance")  # takes one window of steps
            if best.steps:  # the time of the first window includes compiling
                window_seconds = clock.spent - started
            best.steps += STEPS_PER_WINDOW
            status = self._after_window()
            if status is not None:
                return status
        return self._stop(Outcome.ROUND_LIMIT)

    def _after_window(self) -> Outcome | None:
        """Do whichever of a restart test, a check and a proof are due, and report a new proof.

        A restart test or a check takes as long as several steps, so each waits until the count of
        steps has grown by a fixed fraction. Returns the status if the run ends, and else None.
        """
        steps = self.best.steps
        next_test = self._last_restart_test * (1 + _RESTART_TEST_GROWTH)
        if steps < next_test + _LEAST_STEPS_BETWEEN_RESTART_TESTS:
            return None
        self._test_for_restart()
        if steps > self._last_check * (1 + _CHECK_GROWTH):
            status = self._check()
            if status is not None:
                return status
        if self._runner.in_any_process(self._is_proof_due()):
            self._prove()
        if self._last_proof == steps:
            self._report()
            if self._has_wanted_gap():
                return Outcome.CONVERGED
        return None

    def _test_for_restart(self) -> None:
        """Update the method's estimate and let it restart, unless that was done at this step.

        A proof calls this too, since it needs an estimate that is up to date.
        """
        if self._last_restart_test < self.best.steps:
            self._runner.move("restart_if_due")
            self._last_restart_test = self.best.steps

    def _check(self) -> Outcome | None:
        """Act on the method's convergence information. Return the status if the run is over.

        That information says how infeasible the point is, whether the multipliers diverge, and
        whether the steps are noisy, which means not much larger than their rounding errors.
        Multipliers that diverge are tested for a ray, and a point that seems feasible leads to a
        proof. A run is slow if it is still far from feasible after many steps. It then stops once
        only `reserve` seconds are left, which are set aside for another method.
        """
        best = self.best
        self._last_check = best.steps
        information: ConvergenceInformation = self._runner.ask("convergence_information")
        if information.is_diverging:
            best.offer_ray(self._runner.ask("estimate_ray"))
        if information.infeasibility <= self.tolerance:
            self._prove()
        if self._is_done():
            return Outcome.CONVERGED
        is_slow = best.steps > _SLOW_STEPS and information.infeasibility > _SLOW_INFEASIBILITY
        if is_slow and best.clock.left < self.reserve:
            return self._stop(Outcome.ROUND_LIMIT)

        has_overflowed = math.isnan(information.infeasibility)
        if self._runner.dtype == "float64":
            return Outcome.SOLVER_FAILED if has_overflowed else None
        # Float32 gives way to float64 at an overflow, or a while after rounding began to dominate.
        if information.is_noisy:
            self._first_noisy_step = min(self._first_noisy_step, best.steps)
        if has_overflowed or best.steps > self._first_noisy_step + _NOISY_STEPS:
            self._runner.switch_to_float64(start_over=has_overflowed)
        return None

    def _is_proof_due(self) -> bool:
        """Return whether it is time to prove a newer bound, for the callback or the wanted gap.

        The time since the last proof is counted in steps, so that runs are reproducible.
        """
        incumbent = self.best.incumbent
        can_stop_on_gap = incumbent.wanted_gap is not None and incumbent.solution is not None
        next_proof = self._last_proof * (1 + _PROOF_GROWTH) + _LEAST_STEPS_BETWEEN_PROOFS
        return self.best.steps >= next_proof and (self.callback is not None or can_stop_on_gap)

    def _prove(self) -> None:
        """Prove the bound of the method's present estimate, unless that was done at this step."""
        if self._last_proof < self.best.steps:
            self._test_for_restart()
            self.best.offer(self._runner.ask("estimate"))
            self._last_proof = self.best.steps

    def _report(self) -> None:
        """Give the callback, if there is one, the result so far."""
        if self.callback:
            self.callback(self.best.result(Outcome.RUNNING))

    def _has_wanted_gap(self) -> bool:
        """Return whether the best bound is as near to the best solution as the user has asked."""
        return self.best.incumbent.is_close_enough(self.best.progress.history[-1])

    def _is_done(self) -> bool:
        """Return whether every process has met the tolerance, or proven the model infeasible."""
        residual = self.best.residual
        is_within_tolerance = residual is not None and residual <= self.tolerance
        must_go_on = not is_within_tolerance and self.best.proof.bound < math.inf
        return not self._runner.in_any_process(must_go_on)

    def _stop(self, limit: Outcome) -> Outcome:
        """Make a last proof, and return the status: `limit`, unless that proof shows convergence.

        `limit` is the limit that ended the run. If the run is out of steps, and took more than most
        runs need (`_SLOW_STEPS`), its multipliers are also tested for a ray. Large coefficients in
        the objective can hide from the checks that the multipliers of an infeasible model diverge.
        """
        self._prove()
        if limit == Outcome.ROUND_LIMIT and self.best.steps > _SLOW_STEPS and not self._is_done():
            self.best.offer_ray(self._runner.ask("estimate_ray"))
        return Outcome.CONVERGED if self._is_done() or self._has_wanted_gap() else limit


class BestProof:
    """Keeps the best bound that a run has proven and its last point, and builds the `Result`.

    It begins with the bound of `start`, or of zeros.

    Attributes:
        model: the problem's Lagrangian, on the host.
        start: the user's multipliers, scaled, or None.
        steps: those that the method has taken, which the driver counts.
        point: the method's last finite point, or None.
        residual: the least tolerance that the proof and the point meet, or None with no point.
        proof_seconds: how long the last proof took.
    """

    def __init__(
        self, context: SolveContext, cuts: str = "bounded", start: Multipliers | None = None
    ) -> None:
        """Prove a first bound from the user's multipliers `start`, or else from zeros."""
        self.prepared = context.prepared
        self.clock = context.clock
        self.incumbent = context.incumbent
        # The history of bounds is kept under this method's name.
        self.progress = context.progress("dual")
        self._prover = BoundProver(context.prepared, context.clock, cuts)
        self.model = self._prover.model
        if start is not None:
            start = scale_multipliers(self.model, check_multipliers(self.model, _on_host(start)))
        self.start = start
        self.steps = 0
        self.point: np.ndarray | None = None
        self.residual: float | None = None

        started = self.clock.spent
        # A proof also takes a guess at the primal solution, and avoids relying on column bounds far
        # from it, which would weaken the result. Any guess is valid, and so far there is only zero.
        origin = np.zeros_like(self.model.c)
        self.proof = self._prover.prove(start or zero_multipliers(self.model), origin)
        self.proof_seconds = self.clock.spent - started
        self._record_bound()
        if start is not None:
            # `start` may be the ray of an earlier run that proved the model infeasible. So it is
            # tested as it is: `repair=False` skips the search for a ray among nearby multipliers.
            estimate = SolutionEstimate(multipliers=start, point=origin, shares=origin)
            self.offer_ray(estimate, repair=False)

    def offer(self, estimate: SolutionEstimate) -> None:
        """Prove the bound of a method's estimate, and keep that if it is the best so far.

        The estimate's point is kept if it is finite, and the residual is brought up to date. Its
        arrays may end in padding, which is added on a device so that similar models share compiled
        code. `model.x` has an entry for each product `x y`, and so gives the number of shares.
        """
        started = self.clock.spent
        multipliers, point = self._without_padding(estimate)
        proof = self._prover.prove(multipliers, point)
        if proof.bound >= self.proof.bound:
            self.proof = proof
        self._record_bound()
        if np.isfinite(point).all():
            self.point = point
            self._shares = np.asarray(estimate.shares[: self.model.x.size], float)
        if self.point is not None:
            self.residual = self._residual_at(self.point, multipliers.constraints, proof.row_duals)
        self.proof_seconds = self.clock.spent - started

    def offer_ray(self, estimate: SolutionEstimate, *, repair: bool = True) -> None:
        """Keep the estimate's multipliers as the best proof, if they prove the model infeasible.

        Args:
            repair: whether to search for a ray near the given multipliers. Newton steps on those of
                the linear constraints then try to remove any dual infeasibility: a reduced cost
                that favours moving a column towards a bound that is infinite, or far from the
                estimate's point.
        """
        ray, point = self._without_padding(estimate)
        proof = self._prover.prove_infeasible(ray, point, repair=repair)
        if proof is not None:
            self.proof = proof
            self.progress.record(math.inf)

    def result(self, status: Outcome) -> Result:
        """Return the state of the run in the user's units, with `status` unless one below applies.

        A run that has ended is INFEASIBLE if its bound is `inf`, and OPTIMAL if its bound reaches
        the best solution's cost. It has NO_BOUND if it ran out of steps or failed numerically while
        its bound was still `-inf`.
        """
        bound = self.progress.history[-1]
        has_ended = status != Outcome.RUNNING
        has_given_up = self.steps > 0 and status in (Outcome.ROUND_LIMIT, Outcome.SOLVER_FAILED)
        if has_ended and bound == math.inf:
            status = Outcome.INFEASIBLE
        elif has_given_up and bound == -math.inf:
            status = Outcome.NO_BOUND
        elif has_ended and self.progress.verdict.has_met:  # the optimality gap is closed
            status = Outcome.OPTIMAL
        cuts = self.proof.cuts
        return self.progress.result(
            status,
            # The result builds its LP, with the proof's cuts, only if that is asked for.
            functools.partial(_relaxation, self.prepared, cuts),
            self.point,
            reason=self._explain_no_bound() if bound == -math.inf else None,
            residual=None if bound == math.inf else self.residual,
            multipliers=to_user_multipliers(self.model, self.proof.multipliers),
            rounds=0,  # this method solves no LPs
            steps=self.steps,
            cuts=len(cuts.rhs),
        )

    def _record_bound(self) -> None:
        """Add the best proof's bound to the run's history, in the user's unit of cost."""
        self.progress.record(self.proof.bound * self.prepared.units.cost)

    def _without_padding(self, estimate: SolutionEstimate) -> tuple[Multipliers, np.ndarray]:
        """Return the estimate's multipliers and point in the model's own shapes and in float64.

        A proof needs them in this form. On a device they end in dummy entries, so that models of
        similar size share compiled code. The point is also clipped to the columns' bounds.
        """
        point = np.asarray(estimate.point[: len(self.model.c)], float)
        multipliers = fit_to_model(self.model, estimate.multipliers)
        return multipliers, point.clip(self.model.lower, self.model.upper)

    @functools.cached_property
    def _program(self) -> ConicProgram:
        """The relaxation as a conic program in float64, on which the residual is measured."""
        return ConicProgram.of(self.model)

    def _residual_at(self, point: np.ndarray, duals: Array, row_duals: np.ndarray) -> float:
        """Return the larger of the point's relative gap to the best bound and its infeasibility.

        This is the residual, with `inf` for NaN. The infeasibility is the worst relative violation
        or, if that is larger, the sum of the violations times their duals, relative to the
        objective. `duals` are the linear constraints' and `row_duals` the rows'. `_program` is the
        relaxation as a conic program, and `_shares` are those that came with the point.
        """
        program = self._program
        offset = float(self.model.offset)
        with np.errstate(all="ignore"):
            fixed_values = np.where(program.lower < program.upper, 0, point)
            constant = float(program.c @ fixed_values) + offset
            # Unless the bound exceeds the objective's constant part by more than a rounding error,
            # the rest of the objective may be zero at the optimum.
            is_above_constant = self.proof.bound > constant + _CONSTANT_NOISE * abs(constant)
            # The gap and the sum of violations are divided by `cost_scale`, which is about the
            # objective's absolute value at the point. `may_be_zero` keeps it above zero.
            cost_scale = objective_scale(program, point, offset, may_be_zero=not is_above_constant)
            gap = abs(program.c @ point + offset - self.proof.bound) / cost_scale
            infeasibility = relative_infeasibility(
                program, point, self._shares, duals, row_duals, cost_scale
            )
            residual = np.maximum(gap, infeasibility)
        return float(residual) if residual < math.inf else math.inf

    def _explain_no_bound(self) -> str:
        """Return a message that names the column which does most to keep the bound at `-inf`."""
        model = self.model
        # `on_bounds` is the part of each column's reduced cost that is not passed to the rows'
        # subproblems. The Lagrangian minimises it times the column's value between the column's
        # bounds, which gives `-inf` if the bound on the cheaper side is infinite.
        costs = split_costs(model, self.proof.multipliers).on_bounds
        is_unbounded = np.where(costs < 0, model.upper == np.inf, model.lower == -np.inf)
        column = int(np.argmax(np.where(is_unbounded, np.abs(costs), 0)))
        side = "upper" if costs[column] < 0 else "lower"
        # `given` is the problem as the user wrote it.
        names = self.prepared.given.names
        return (
            f"column {names[column] if names else column} has no {side} bound, and the multipliers "
            "found leave it a cost that falls without limit: the relaxation may be unbounded, "
            "and a bound on that column would help"
        )


def _on_host(multipliers: Multipliers) -> Multipliers:
    """Return the multipliers with any JAX arrays as NumPy arrays, without importing JAX.

    The user's initial multipliers may lie on a device, and proofs are done in NumPy.
    """
    jax = loaded_module("jax")  # if it is not loaded, they cannot be anywhere else
    return jax.device_get(multipliers) if jax else multipliers


def _relaxation(prepared: Prepared, cuts: Cuts) -> Problem:
    """Return the LP with the proof's scaled cuts, in the user's units, for `Result.relaxation`.

    Here `cuts` are sparse inequalities. Each is first normalised to a right-hand side near 1, or 0.
    Pickled results refer to this function by name.
    """
    return prepared.relaxation(normalize_cuts(cuts))
