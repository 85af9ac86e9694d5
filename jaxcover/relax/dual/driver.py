"""Run the ascent on the devices, and prove its bound on the host."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcover.backends.api import separate
from jaxcover.model.cuts import normalized
from jaxcover.model.multipliers import Multipliers
from jaxcover.model.prepared import Prepared
from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome, Result
from jaxcover.relax.dual import ascent, pricing
from jaxcover.relax.dual.building import Hulls
from jaxcover.relax.dual.climbers import Compiled, InNumpy, climber
from jaxcover.relax.dual.optimizers import as_multipliers, checked_optimizer
from jaxcover.relax.dual.placing import fitted
from jaxcover.relax.dual.proof import Proof, Prover
from jaxcover.relax.dual.smoothing import with_slacks
from jaxcover.support.checks import one_of, whole_number
from jaxcover.support.clock import Clock
from jaxcover.support.types import Array

_MAX_STEPS = 20_000
_MAX_ASCENTS = 8
_SETTLED, _GAIN = 3e-3, 3e-4  # of the objective's terms
_LEAST_SIZE = 0.01  # for those terms, where the optimum is zero
_STRIDES = (0.5, 1, 2, 4, 8, 16)
_BLUR = 7.0  # in natural units. A far larger one has not faded when the pace dies out
_ROW_NOISE = 0.1  # a violation that a mean point can have at the top
_PROOF_SHARE = 0.1  # of the time, at most, for the proofs on the way


def solve(
    problem: Problem,
    *,
    cuts: Hulls = "bounded",
    start: Multipliers | None = None,
    optimizer: Any = None,
    dtype: Any = "float32",
    max_steps: int = _MAX_STEPS,
    time_limit: float | None = None,
    devices: Sequence[Any] | None = None,
    callback: Callable[[Result], None] | None = None,
) -> Result:
    """Bound a problem from below, until the ascent gains no more. The bound is proven at any stop.

    Args:
        problem: the model. Integrality counts only through the rows' hulls.
        cuts: "bounded" for conv(S^U), and "unbounded" for conv(S).
        start: multipliers to go on from, such as an earlier `Result.multipliers`.
        optimizer: any of optax's, in place of Adam. Its updates are multiplied by the pace.
        dtype: of the ascent, "float32" or "float64". The proof is always in float64.
        max_steps: rounded up to a multiple of 25. With 0, this only proves `start`.
        time_limit: in seconds. Compiling and the last proof cannot be cut short.
        devices: to spread the rows over, such as `jax.devices()`. Where they belong to several
            processes, each must make the same call. By default a large model is compiled for JAX's
            default device, and a small one runs in NumPy, which ends before compiling would.
        callback: gets the state now and then, and on Ctrl-C before the KeyboardInterrupt goes on.

    >>> from jaxcover import Row
    >>> problem = Problem([-1, -2, 10, 12], [Row(x=[0, 1], y=[2, 3], r=20)],
    ...                   upper=[5, 6, np.inf, np.inf], integer=[True, True, False, False])
    >>> round(solve(problem).bound, 3)
    23.0
    """
    one_of("cuts", cuts, ("bounded", "unbounded"))
    dtype = getattr(dtype, "name", getattr(dtype, "__name__", dtype))
    one_of("dtype", dtype, ("float32", "float64"))
    whole_number("max_steps", max_steps, 0)
    if devices is not None and not len(devices):
        raise ValueError("devices must name at least one device")
    optimizer, clock = checked_optimizer(optimizer), Clock(time_limit)
    run = _Run(Prepared(problem), clock, start, bounded=cuts == "bounded")
    late = devices is None and not clock.left  # several processes must decide that together
    if run.proof.bound == math.inf or late or not max_steps:
        return run.result(Outcome.TIME_LIMIT if max_steps else Outcome.ROUND_LIMIT)
    try:
        if callback:
            callback(run.result(Outcome.RUNNING))
        for _ in range(_MAX_ASCENTS):
            before = run.proof
            ascending = climber(
                run.model, run.start, run.blur, optimizer, dtype, devices, clock.left
            )
            status = _ascend(run, ascending, max_steps, callback)
            again = status == Outcome.CONVERGED and run.steps < max_steps and run.in_doubt()
            if not ascending.any_process(again):
                break
            if ascending.any_process(run.gained_on(before)):
                run.extrapolate(before.multipliers)
            elif not run.has_blurred:
                run.start_blurred()
            else:
                break
        return run.result(status)
    except KeyboardInterrupt:
        if callback:
            callback(run.result(Outcome.RUNNING))
        raise


class _Run:
    """The best proof so far, and its report in the user's units."""

    def __init__(
        self, prepared: Prepared, clock: Clock, start: Multipliers | None, *, bounded: bool
    ) -> None:
        self.prepared, self.clock = prepared, clock
        self.prover = Prover(prepared, bounded=bounded)
        model = self.model = self.prover.model
        self.start = None if start is None else pricing.checked(model, jax.device_get(start))
        self.steps, self.history = 0, list[float]()
        self.point: np.ndarray | None = None
        self.blur: float | None = None  # for the next ascent
        self.has_blurred = False
        first = pricing.converted(model, self.start or model.zeros(), to_natural=True)
        self.proof = self._proven(first, np.zeros_like(model.c))
        self.history.append(self.proof.bound * prepared.units.cost)

    def offer(self, natural: Multipliers, point: Array) -> None:
        """Multipliers and a point of the padded model."""
        mean = np.asarray(point[: len(self.model.c)], float)
        proof = self._proven(fitted(natural, self.model), mean)
        if np.isfinite(mean).all():
            at = pricing.prices(self.model, proof.multipliers)
            self.point = np.asarray(with_slacks(self.model, at, mean))
        self.proof = proof if proof.bound >= self.proof.bound else self.proof
        self.history.append(self.proof.bound * self.prepared.units.cost)

    def _proven(self, natural: Multipliers, point: np.ndarray) -> Proof:
        started = self.clock.spent
        proof = self.prover.prove(natural, point)
        self.proof_seconds = self.clock.spent - started
        return proof

    @property
    def multipliers(self) -> Multipliers:
        return pricing.converted(self.model, self.proof.multipliers, to_natural=False)

    def in_doubt(self) -> bool:
        """Whether the last ascent's point says that it ended short of the top.

        There the point is feasible and costs as much as the bound. On a narrow ridge the pace can
        die out first, and then a new start at a higher pace gets further.
        """
        problem, point, bound = self.prepared.scaled, self.point, self.proof.bound
        if point is None or not math.isfinite(bound):
            return False
        activity = problem.A @ point
        missed = np.abs(activity - activity.clip(problem.A_lower, problem.A_upper)).sum()
        batch = self.prover.batch
        violations = separate(batch.cover, *batch.at(point)).violation
        missed += np.fmax(violations - _ROW_NOISE, 0).sum()
        gap = abs(problem.c @ point + problem.offset - bound)
        return bool(gap + missed > _SETTLED * self._size)

    def gained_on(self, before: Proof) -> bool:
        return bool(self.proof.bound - before.bound > _GAIN * self._size)

    @property
    def _size(self) -> float:
        """Of the objective's terms, at the last ascent's point."""
        assert self.point is not None
        return float(_LEAST_SIZE + np.abs(self.prepared.scaled.c) @ np.abs(self.point))

    def extrapolate(self, before: Multipliers) -> None:
        """Move the prices further along the way that they came, while that gains. Start there."""
        assert self.point is not None
        now = self.proof.multipliers
        for stride in _STRIDES:
            further = jax.tree.map(lambda new, old, t=stride: new + t * (new - old), now, before)
            proof = self._proven(dataclasses.replace(further, x=now.x, y=now.y), self.point)
            if proof.bound <= self.proof.bound:
                break
            self.proof = proof
        self.history.append(self.proof.bound * self.prepared.units.cost)
        self.start, self.blur = self.multipliers, None

    def start_blurred(self) -> None:
        """Where a row's prices have all died out, the noise of the steps hides the way up."""
        self.start, self.blur, self.has_blurred = self.multipliers, _BLUR, True

    def result(self, status: Outcome) -> Result:
        prepared, cuts, bound = self.prepared, self.proof.cuts, self.history[-1]
        if status != Outcome.RUNNING and bound == math.inf:
            status = Outcome.INFEASIBLE
        elif status == Outcome.CONVERGED and bound == -math.inf:
            status = Outcome.NO_BOUND
        return Result(
            status=status,
            method="dual",
            reason=self._reason() if bound == -math.inf else None,
            bound=bound,
            point=None if self.point is None else prepared.point(self.point)[: prepared.columns],
            multipliers=self.multipliers,
            rounds=0,
            steps=self.steps,
            cuts=len(cuts.rhs),
            seconds=self.clock.spent,
            history=tuple(self.history),
            relaxation=lambda: prepared.relaxation(normalized(cuts)),
        )

    def _reason(self) -> str:
        model, names = self.model, self.prepared.given.names
        costs = pricing.prices(model, self.proof.multipliers).on_bounds
        endless = np.where(costs < 0, model.upper == np.inf, model.lower == -np.inf)
        column = int(np.argmax(np.abs(costs) * endless))
        side = "upper" if costs[column] < 0 else "lower"
        return (
            f"column {names[column] if names else column} has no {side} bound, and the multipliers "
            "found leave it a cost that falls without limit: the relaxation may be unbounded, "
            "and a bound on that column would help"
        )


def _ascend(
    run: _Run,
    ascending: InNumpy | Compiled,
    max_steps: int,
    callback: Callable[[Result], None] | None,
) -> Outcome:
    """Climb, and prove what was reached, after Ctrl-C too."""
    before = run.steps
    try:
        status = _climb(run, ascending, max_steps, callback)
    except KeyboardInterrupt:
        # Other processes may have stopped elsewhere, and would not answer.
        if ascending.alone and run.steps > before:
            _finish(run, ascending)
        raise
    if run.steps > before:
        _finish(run, ascending)
    return status


def _climb(
    run: _Run,
    ascending: InNumpy | Compiled,
    max_steps: int,
    callback: Callable[[Result], None] | None,
) -> Outcome:
    """Window after window, as long as there is time for one more and for the proof."""
    clock, proven_at, window_seconds = run.clock, run.clock.spent, 0.0
    while not ascending.any_process(clock.left <= window_seconds + run.proof_seconds):
        started, state = clock.spent, ascending.advanced()
        done = ascending.fetch(state.pace) < ascent.LAST_PACE
        window_seconds = clock.spent - started if run.steps else 0.0  # the first one compiles
        ascending.state, run.steps = state, run.steps + ascent.WINDOW
        if done or run.steps >= max_steps:
            return Outcome.CONVERGED if done else Outcome.ROUND_LIMIT
        due = _PROOF_SHARE * (clock.spent - proven_at) > run.proof_seconds
        if ascending.any_process(due and callback is not None):
            run.offer(*ascending.fetch((state.best, state.centre)))
            proven_at = clock.spent
            if callback:
                callback(run.result(Outcome.RUNNING))
    return Outcome.TIME_LIMIT


def _finish(run: _Run, ascending: InNumpy | Compiled) -> None:
    """The best value may be an early one, where the last needs only a repair to beat it."""
    state = ascending.state
    best, mean, point = ascending.fetch((state.best, state.mean, state.centre))
    latest = as_multipliers(mean)
    run.offer(best, point)
    if not all(map(np.allclose, jax.tree.leaves(best), jax.tree.leaves(latest))):
        run.offer(latest, point)
