"""Run the ascent on the devices, and prove its bound on the host."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcover.model.multipliers import Multipliers
from jaxcover.model.prepared import Prepared
from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome, Result
from jaxcover.relax.dual import ascent, polish
from jaxcover.relax.dual.building import Hulls
from jaxcover.relax.dual.climbers import Compiled, InNumpy, climber, size_of
from jaxcover.relax.dual.optimizers import Adam, as_multipliers, checked_optimizer
from jaxcover.relax.dual.run import Run
from jaxcover.support.checks import one_of, whole_number
from jaxcover.support.clock import Clock

_MAX_STEPS = 20_000
_STEPS_BEFORE_POLISH = 5_000  # at most: an ascent that takes longer is creeping along a ridge
_MAX_ASCENTS = 8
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
    run = Run(Prepared(problem), clock, start, bounded=cuts == "bounded")
    late = devices is None and not clock.left  # several processes must decide that together
    if run.proof.bound == math.inf or late or not max_steps:
        return run.result(Outcome.TIME_LIMIT if max_steps else Outcome.ROUND_LIMIT)
    polishes = isinstance(optimizer, Adam) and size_of(run.model) <= polish.LARGEST_MODEL
    try:
        if callback:
            callback(run.result(Outcome.RUNNING))
        limit = min(max_steps, _STEPS_BEFORE_POLISH) if polishes else max_steps
        for _ in range(_MAX_ASCENTS):
            before = run.proof
            ascending = climber(run.model, run.start, optimizer, dtype, devices, clock.left)
            status, limit = _ascend(run, ascending, limit, callback), max_steps
            if polishes and status != Outcome.TIME_LIMIT and run.steps < max_steps:
                status = _polish(run, ascending)
            # On a narrow ridge the pace can die out first, and then a new start gets further.
            can_go_on = status == Outcome.CONVERGED and run.steps < max_steps
            again = can_go_on and run.is_short() and run.has_gained(before.bound)
            if not ascending.any_process(again):
                break
            run.extrapolate(before.multipliers)
        return run.result(status)
    except KeyboardInterrupt:
        if callback:
            callback(run.result(Outcome.RUNNING))
        raise


def _ascend(
    run: Run,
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
    run: Run,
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


def _finish(run: Run, ascending: InNumpy | Compiled) -> None:
    """The best value may be an early one, where the last needs only a repair to beat it."""
    state = ascending.state
    best, mean, point = ascending.fetch((state.best, state.mean, state.centre))
    latest = as_multipliers(mean)
    run.offer(best, point)
    if not all(map(np.allclose, jax.tree.leaves(best), jax.tree.leaves(latest))):
        run.offer(latest, point)


def _polish(run: Run, ascending: InNumpy | Compiled) -> Outcome:
    """Go on from the best multipliers by L-BFGS, unless the point says that they are the top."""
    if not ascending.any_process(run.is_short() or run.leaves_a_hull()):
        return Outcome.CONVERGED
    start, point = run.proof, run.point
    assert point is not None
    for stage in polish.stages(run.model, start.multipliers, point, run.size):
        run.offer(*stage)
        if run.proof is start:  # a point goes with its multipliers
            run.point = point
        if ascending.any_process(not run.clock.left):
            return Outcome.TIME_LIMIT
    return Outcome.CONVERGED
