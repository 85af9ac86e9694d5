"""Raise the bound for a fixed number of steps, as a pure function."""

import dataclasses
import functools
import math
from typing import Any

from jaxcover.model.multipliers import Multipliers
from jaxcover.relax.dual import pricing
from jaxcover.relax.dual.pdhg import WINDOW
from jaxcover.relax.dual.pricing import Guess, Lagrangian
from jaxcover.relax.dual.runners import method_for
from jaxcover.support.arrays import namespace, repeat
from jaxcover.support.checks import whole_number
from jaxcover.support.pytrees import jit_on_first_call, pytree
from jaxcover.support.types import Array, Float


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Ascent:
    """Where `ascend` got to.

    Attributes:
        value: the best `Lagrangian.value` that it met, which is that of `multipliers`.
        point: `(columns,)`, the method's last. It tends to a solution of the LP.
    """

    value: Float[Array, ""]
    multipliers: Multipliers
    point: Float[Array, "columns"]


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
        steps: rounded up to a multiple of 25.
        optimizer: one of optax's, for a plain gradient ascent in place of the primal-dual method.

    The gradient of `value` in the model's data is an LP's: it comes from the duals and the
    point, and is as accurate as they are. The multipliers and the point have none.
    """
    windows = math.ceil(whole_number("steps", steps, 1) / WINDOW)
    given = None if start is None else pricing.checked(model, start)
    method = method_for(optimizer)
    found: Ascent = _ascend(model, given, windows, method)
    return found


@functools.partial(jit_on_first_call, static_argnums=(2, 3))
def _ascend(model: Lagrangian, start: Multipliers | None, windows: int, method: Any) -> Ascent:
    import jax
    import jax.numpy as jnp

    still, start = jax.lax.stop_gradient((model, start))
    start = start and pricing.converted(still, start, to_natural=True)
    data, first = method.prepare(still, start)

    def guessed(state: Any) -> Guess:
        found: Guess = method.guess(data, state)
        return found._replace(multipliers=pricing.fitted(still, found.multipliers))

    def window(carry: tuple[Any, Multipliers, Any]) -> tuple[Any, Multipliers, Any]:
        state, best, best_value = carry
        state = method.review(data, method.advance(data, state))
        latest = pricing.shrunk(still, guessed(state).multipliers)
        value = pricing.natural_value(still, latest)
        keep = functools.partial(jnp.where, value >= best_value)
        return state, jax.tree.map(keep, latest, best), keep(value, best_value)

    best = start or pricing.no_multipliers(still)
    value = jnp.fmax(pricing.natural_value(still, best), -math.inf)
    state, best, value = repeat(window, (method.begin(data, first), best, value), windows, model.c)
    last, point, shares = guessed(state)
    moving = _with_the_bounds_gradient(model, pricing.prices(still, last), point, shares)
    value = value + (moving - jax.lax.stop_gradient(moving))
    return Ascent(
        value * still.cost_unit, pricing.for_the_user(still, best), point * still.column_units
    )


def _with_the_bounds_gradient(
    model: Lagrangian, at: pricing.Prices, point: Array, shares: Array
) -> Array:
    """The Lagrangian at a fixed point. Its own minimisers would not do: at the maximum they tie."""
    jnp = namespace(point)
    by_terms = at.on_y * point[model.y] * jnp.log(pricing.needs(model))
    if sizes := model.products:
        by_terms = jnp.append(by_terms, at.duals[sizes.row] * sizes.value * shares[sizes.term])
    sides = jnp.where(at.duals > 0, model.A_lower, jnp.where(at.duals < 0, model.A_upper, 0))
    ends = jnp.where(at.on_bounds > 0, model.lower, model.upper)
    by_bounds = at.on_bounds * jnp.where(jnp.isfinite(ends), ends, 0)
    by_columns = pricing.reduced_costs(model, at.duals) * point + by_bounds
    return model.offset + jnp.sum(at.duals * sides) + by_columns.sum() + by_terms.sum()
