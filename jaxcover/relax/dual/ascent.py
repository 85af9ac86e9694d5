"""Climb the Lagrangian, in windows of steps that need nothing from the host.

The `pace` sets the size of the steps and their softness. A first sprint lowers it after every
window, which gives a good bound soon. Then it starts again, and falls only when the mean of a
window's multipliers has gained little. The ascent is over when the pace is very low.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax

from jaxcover.backends.api import minimize
from jaxcover.model.multipliers import Multipliers
from jaxcover.relax.dual import optimizers, pricing
from jaxcover.relax.dual.optimizers import as_multipliers, checked_optimizer
from jaxcover.relax.dual.pricing import Lagrangian
from jaxcover.relax.dual.smoothing import estimate, respond, with_slacks
from jaxcover.support.arrays import namespace, repeat
from jaxcover.support.checks import whole_number
from jaxcover.support.pytrees import pytree
from jaxcover.support.storing import stored
from jaxcover.support.types import Array, Float

WINDOW = 25
LAST_PACE = 1e-3
_SPRINT_WINDOWS, _SPRINT_SLOWDOWN = 12, 0.68
_SECOND_PACE = 0.3  # after the sprint, or from given multipliers
_SLOWDOWN = 0.8
_PATIENCE = 3  # windows over which the gain is measured
_WORTHWHILE = 0.01  # of the bound, at pace 1: a smaller gain lowers the pace
_MOMENTUM = 0.8  # from one window to the next
_CENTRE_RATE = 0.03  # the weight of each step's point in the running mean
_LARGEST_PRICE = 30.0  # as the optimiser sees it
# Logits stay within this at pace 1. Left free, a share falls so far that it cannot come back.
_FIRST_LOGIT_LIMIT = 3.0


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Ascent:
    """Where `ascend` got to.

    Attributes:
        value: the best `Lagrangian.value` that it met, which is that of `multipliers`.
        point: `(columns,)`, a running mean of the minimisers. It tends to a solution of the LP.
    """

    value: Float[Array, ""]
    multipliers: Multipliers
    point: Float[Array, "columns"]


class State(NamedTuple):
    """All in natural units."""

    position: Multipliers  # as the optimiser sees them
    memory: Any  # the optimiser's
    centre: Array
    pace: Array
    sprint: Array  # its windows that are left
    records: Array  # the best estimate so far, after each of the last windows
    mean: Multipliers  # position, over the last window
    estimate: Array  # of the Lagrangian there
    best: Multipliers
    best_value: Array


def ascend(
    model: Lagrangian,
    start: Multipliers | None = None,
    *,
    steps: int = 1500,
    optimizer: Any = None,
) -> Ascent:
    """Raise the bound for a fixed number of steps. A pure function, for `jit`, `vmap` and `grad`.

    Args:
        model: from `lagrangian`.
        start: multipliers to go on from. The result is no worse than they are.
        steps: rounded up to a multiple of 25. The pace falls evenly over them.
        optimizer: any of optax's. Its updates are multiplied by the pace.

    The gradient of `value` in the model's data is an LP's: it comes from the duals and the mean
    point, and is as accurate as they are. The multipliers and the point have none.
    """
    windows = math.ceil(whole_number("steps", steps, 1) / WINDOW)
    given = None if start is None else pricing.checked(model, start)
    found: Ascent = _ascend(model, given, windows, checked_optimizer(optimizer))
    return found


@functools.partial(jax.jit, static_argnums=(2, 3))
def _ascend(model: Lagrangian, start: Multipliers | None, windows: int, optimizer: Any) -> Ascent:
    still, start = jax.lax.stop_gradient((model, start))
    state = begin(still, start, optimizer)
    slowdown = (LAST_PACE / state.pace) ** (1 / windows)

    def window(state: State) -> State:
        return advance(still, state, optimizer)._replace(pace=state.pace * slowdown)

    state = repeat(window, state, windows, like=model.c)
    best = pricing.converted(still, state.best, to_natural=False)
    last = pricing.prices(still, as_multipliers(state.mean))
    point = with_slacks(still, last, state.centre)
    moving = _with_the_bounds_gradient(model, last, point)
    value = state.best_value + (moving - jax.lax.stop_gradient(moving))
    return Ascent(value * still.cost_unit, best, point * still.column_units)


def _with_the_bounds_gradient(model: Lagrangian, at: pricing.Prices, point: Array) -> Array:
    """The Lagrangian at a fixed point. Its own minimisers would not do: at the maximum they tie."""
    xp = namespace(model.c)
    by_terms = at.on_y * point[model.y] * xp.log(pricing.needs(model))
    sides = xp.where(at.duals > 0, model.A_lower, xp.where(at.duals < 0, model.A_upper, 0))
    ends = xp.where(at.on_bounds > 0, model.lower, model.upper)
    by_bounds = at.on_bounds * xp.where(xp.isfinite(ends), ends, 0)
    by_columns = pricing.reduced_costs(model, at.duals) * point + by_bounds
    return model.offset + xp.sum(at.duals * sides) + by_columns.sum() + by_terms.sum()


def begin(model: Lagrangian, start: Multipliers | None, optimizer: Any) -> State:
    """From zero, or from multipliers in the user's units."""
    xp = namespace(model.c)
    natural, value = model.zeros(), xp.full_like(model.offset, -math.inf)
    if start is not None:
        natural = pricing.converted(model, start, to_natural=True)
        value = xp.fmax(pricing.natural_value(model, natural), value)
    position = optimizers.as_position(natural)
    return State(
        position=position,
        memory=optimizer.init(position),
        centre=xp.clip(xp.zeros_like(model.c), model.lower, model.upper),
        pace=xp.full_like(value, 1 if start is None else _SECOND_PACE),
        sprint=xp.asarray(_SPRINT_WINDOWS if start is None else 0, "int32"),
        records=xp.full(_PATIENCE, -math.inf, value.dtype),
        mean=position,
        estimate=xp.full_like(value, math.inf),
        best=natural,
        best_value=value,
    )


def advance(model: Lagrangian, state: State, optimizer: Any) -> State:
    """One window of steps, and the verdict on it."""
    xp = namespace(model.c)

    def step(carry: tuple[State, Multipliers]) -> tuple[State, Multipliers]:
        state = _step(model, carry[0], optimizer)
        return state, jax.tree.map(xp.add, carry[1], state.position)

    state, total = repeat(step, (state, model.zeros()), WINDOW, like=model.c)
    mean = jax.tree.map(lambda value: value / WINDOW, total)
    latest = as_multipliers(mean)
    at = pricing.prices(model, latest)
    rows = minimize(model.cover, at.on_x, at.on_y).value
    value = pricing.total(model, at, rows, model.lower, model.upper)
    better = value >= state.best_value
    guess = estimate(model, at, rows, state.centre)
    return _paced(model, _extrapolated(model, state, mean, guess), guess)._replace(
        mean=mean,
        estimate=guess,
        best=jax.tree.map(functools.partial(xp.where, better), latest, state.best),
        best_value=xp.where(better, value, state.best_value),
    )


def _extrapolated(model: Lagrangian, state: State, mean: Multipliers, estimate: Array) -> State:
    """Go on the way that the mean went, if uphill. Along a ridge, single steps only zigzag."""
    uphill = (estimate > state.estimate) & (state.sprint == 0)
    carry = _MOMENTUM * uphill.astype(estimate.dtype)
    moved = jax.tree.map(
        lambda at, new, old: at + carry * (new - old), state.position, mean, state.mean
    )
    return state._replace(position=_within_limits(model, moved, state.pace))


def _paced(model: Lagrangian, state: State, estimate: Array) -> State:
    xp = namespace(model.c)
    record = xp.fmax(estimate, state.records[-1])
    gaining = record > state.records[0] + _WORTHWHILE * state.pace * xp.abs(record - model.offset)
    pace = xp.where(gaining, state.pace, state.pace * _SLOWDOWN)
    pace = xp.where(state.sprint > 0, state.pace * _SPRINT_SLOWDOWN, pace)
    again = state.sprint == 1
    return state._replace(
        pace=xp.where(again, _SECOND_PACE, pace),
        sprint=xp.maximum(state.sprint - 1, 0),
        records=xp.where(again, -math.inf, xp.append(state.records[1:], record)),
    )


def _step(model: Lagrangian, state: State, optimizer: Any) -> State:
    def loss(position: Multipliers) -> Array:
        there = respond(model, as_multipliers(position), state.centre, state.pace)
        return -estimate(model, there.prices, there.row_values, state.centre)

    natural = as_multipliers(state.position)
    # Or XLA would work out each dual anew for every entry of its constraint.
    natural = dataclasses.replace(natural, constraints=stored(natural.constraints))
    response = respond(model, natural, state.centre, state.pace)
    gradient = optimizers.downhill(state.position, response.slope)
    step, memory = optimizers.update(optimizer, gradient, state.memory, state.position, loss)
    moved = jax.tree.map(lambda value, change: value + state.pace * change, state.position, step)
    return state._replace(
        position=_within_limits(model, moved, state.pace),
        memory=memory,
        centre=state.centre + _CENTRE_RATE * (response.point - state.centre),
    )


def _within_limits(model: Lagrangian, position: Multipliers, pace: Array) -> Multipliers:
    xp = namespace(model.c)
    widest = (_FIRST_LOGIT_LIMIT - xp.log(pace)) / optimizers.LOGIT_RATE
    position = optimizers.each(
        position,
        price=lambda value: value.clip(-_LARGEST_PRICE, _LARGEST_PRICE),
        logit=lambda value: value.clip(-widest, widest),
    )
    columns = position.columns
    if columns is not None:
        columns = xp.where(model.upper < math.inf, columns, xp.maximum(columns, 0))
    least, greatest = map(optimizers.seen_price, (model.least_duals, model.greatest_duals))
    duals = xp.clip(position.constraints, least, greatest)
    return dataclasses.replace(position, constraints=duals, columns=columns)
