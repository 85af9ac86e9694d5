"""Climb the Lagrangian, in windows of steps that need nothing from the host.

After each window we judge the mean of its multipliers. Once that gains little, the `pace` falls,
and with it the step and the softness. The ascent is over when the pace is very low.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcover.backends.api import minimize
from jaxcover.model.multipliers import Multipliers
from jaxcover.relax.dual import pricing
from jaxcover.relax.dual.pricing import Lagrangian
from jaxcover.relax.dual.smoothing import estimate, respond
from jaxcover.support.checks import whole_number
from jaxcover.support.pytrees import pytree
from jaxcover.support.types import Array, Float

WINDOW = 25
LAST_PACE = 1e-3
_WARM_PACE = 0.2  # multipliers that were given should not be shaken loose at once
_SLOWDOWN = 0.8
_PATIENCE = 3  # windows over which the gain is measured
_WORTHWHILE = 0.01  # of the bound, at pace 1: a smaller gain lowers the pace
_CENTRE_RATE = 0.03  # the weight of each step's point in the running mean

# The optimiser sees a price p as asinh(p / _SMALL_PRICE). Its steps are then relative for large
# prices, whose size we cannot know, and can still reach zero and pass it.
_SMALL_PRICE = 0.05
_LARGEST_PRICE = 30.0  # as the optimiser sees it
_LOGIT_RATE = 2.0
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
    records: Array  # the best estimate so far, after each of the last windows
    latest: Multipliers  # the last window's mean
    best: Multipliers
    best_value: Array


def ascend(
    model: Lagrangian,
    start: Multipliers | None = None,
    *,
    steps: int = 1500,
    optimizer: optax.GradientTransformation | None = None,
) -> Ascent:
    """Raise the bound for a fixed number of steps. A pure function, for `jit`, `vmap` and `grad`.

    Args:
        model: from `lagrangian`.
        start: multipliers to go on from. The result is no worse than they are.
        steps: rounded up to a multiple of 25. The pace falls evenly over them.
        optimizer: any of optax's. Its updates are multiplied by the pace.

    The gradient of `value` is that of `model.value` at the multipliers found, which at the maximum
    is the bound's own. The multipliers and the point have none.
    """
    windows = math.ceil(whole_number("steps", steps, 1) / WINDOW)
    given = None if start is None else pricing.checked(model, start)
    found: Ascent = _ascend(model, given, windows, checked_optimizer(optimizer))
    return found


@jax.jit(static_argnums=(2, 3))
def _ascend(model: Lagrangian, start: Multipliers | None, windows: int, optimizer: Any) -> Ascent:
    still, start = jax.lax.stop_gradient((model, start))
    state = begin(still, start, optimizer)
    slowdown = (LAST_PACE / state.pace) ** (1 / windows)

    def window(state: State, _: None) -> tuple[State, None]:
        return advance(still, state, optimizer)._replace(pace=state.pace * slowdown), None

    state, _ = jax.lax.scan(window, state, length=windows)
    best = pricing.converted(still, state.best, to_natural=False)
    return Ascent(model.value(best), best, state.centre * still.column_units)


def checked_optimizer(optimizer: Any) -> Any:
    if optimizer is None:
        return _adam()
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer must be one of optax's, such as optax.adam(0.1), not {optimizer!r}"
        )
    return optimizer


@functools.cache
def _adam() -> Any:
    """Always the same object, so that its programs are compiled once."""
    return optax.adam(0.15, b1=0.9, b2=0.97, eps=1e-12)


def begin(model: Lagrangian, start: Multipliers | None, optimizer: Any) -> State:
    """From zero, or from multipliers in the user's units."""
    natural, value = model.zeros(), jnp.full_like(model.offset, -jnp.inf)
    if start is not None:
        natural = pricing.converted(model, start, to_natural=True)
        value = jnp.nan_to_num(pricing.natural_value(model, natural), nan=-jnp.inf, neginf=-jnp.inf)
    position = _as_seen(natural)
    return State(
        position=position,
        memory=optimizer.init(position),
        centre=jnp.clip(0, model.lower, model.upper),
        pace=jnp.full_like(value, 1 if start is None else _WARM_PACE),
        records=jnp.full(_PATIENCE, -jnp.inf, value.dtype),
        latest=natural,
        best=natural,
        best_value=value,
    )


def advance(model: Lagrangian, state: State, optimizer: Any) -> State:
    """One window of steps, and the verdict on it."""

    def step(carry: tuple[State, Multipliers], _: None) -> tuple[Any, None]:
        state = _step(model, carry[0], optimizer)
        return (state, jax.tree.map(jnp.add, carry[1], state.position)), None

    (state, total), _ = jax.lax.scan(step, (state, model.zeros()), length=WINDOW)
    latest = _as_prices(jax.tree.map(lambda value: value / WINDOW, total))
    at = pricing.prices(model, latest)
    rows = minimize(model.cover, at.on_x, at.on_y).value
    value = pricing.without_bounds(model, at, rows)
    value += pricing.least_over(at.on_bounds, model.lower, model.upper)

    record = jnp.fmax(estimate(model, at, rows, state.centre), state.records[-1])
    gaining = record - state.records[0] > _WORTHWHILE * state.pace * jnp.abs(record - model.offset)
    better = value >= state.best_value
    return state._replace(
        pace=jnp.where(gaining, state.pace, state.pace * _SLOWDOWN),
        records=jnp.append(state.records[1:], record),
        latest=latest,
        best=jax.tree.map(functools.partial(jnp.where, better), latest, state.best),
        best_value=jnp.where(better, value, state.best_value),
    )


def _step(model: Lagrangian, state: State, optimizer: Any) -> State:
    natural, pull_back = jax.vjp(_as_prices, state.position)
    response = respond(model, natural, state.centre, state.pace)
    (downhill,) = pull_back(jax.tree.map(jnp.negative, response.slope))

    def loss(position: Multipliers) -> Array:  # only a line search calls it
        return -respond(model, _as_prices(position), state.centre, state.pace).estimate

    updates, memory = optax.with_extra_args_support(optimizer).update(
        downhill,
        state.memory,
        state.position,
        value=-response.estimate,
        grad=downhill,
        value_fn=loss,
    )
    moved = jax.tree.map(lambda value, update: value + state.pace * update, state.position, updates)
    return state._replace(
        position=_within_limits(model, moved, state.pace),
        memory=memory,
        centre=state.centre + _CENTRE_RATE * (response.point - state.centre),
    )


def _within_limits(model: Lagrangian, position: Multipliers, pace: Array) -> Multipliers:
    widest = (_FIRST_LOGIT_LIMIT - jnp.log(pace)) / _LOGIT_RATE
    position = _each(
        position,
        price=lambda value: jnp.clip(value, -_LARGEST_PRICE, _LARGEST_PRICE),
        logit=lambda value: jnp.clip(value, -widest, widest),
    )
    columns = position.columns
    if columns is not None:
        columns = jnp.where(model.upper < jnp.inf, columns, jnp.maximum(columns, 0))
    duals = jnp.clip(position.constraints, *pricing.limits(model))
    return dataclasses.replace(position, constraints=duals, columns=columns)


def _as_seen(natural: Multipliers) -> Multipliers:
    return _each(natural, lambda p: jnp.arcsinh(p / _SMALL_PRICE), lambda v: v / _LOGIT_RATE)


def _as_prices(position: Multipliers) -> Multipliers:
    return _each(position, lambda p: jnp.sinh(p) * _SMALL_PRICE, lambda v: v * _LOGIT_RATE)


def _each(multipliers: Multipliers, price: Any, logit: Any) -> Multipliers:
    constraints, columns = jax.tree.map(price, (multipliers.constraints, multipliers.columns))
    y, x = jax.tree.map(logit, (multipliers.y, multipliers.x))
    return Multipliers(constraints, y, x, columns)
