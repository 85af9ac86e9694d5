"""The Lagrangian of a model, for NumPy and JAX alike. docs/dual.md has the mathematics."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxcover.backends.api import blend_index, minimize
from jaxcover.hull.cover import Cover, bounds_of
from jaxcover.model.multipliers import Multipliers
from jaxcover.support.arrays import as_array, namespace
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array, Bool, Float, Int

LARGEST_LOGIT = 30.0  # so that no sum of exponentials overflows


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Lagrangian:
    """A model as a function of its `Multipliers`. It is a pytree, and `lagrangian` builds it.

    Its fields are in natural units, and are not part of the public interface.
    """

    c: Float[Array, "columns"]
    offset: Float[Array, ""]
    lower: Float[Array, "columns"]
    upper: Float[Array, "columns"]
    A_row: Int[Array, "entries"]
    A_column: Int[Array, "entries"]
    A_value: Float[Array, "entries"]
    A_lower: Float[Array, "constraints"]
    A_upper: Float[Array, "constraints"]
    least_duals: Float[Array, "constraints"]
    greatest_duals: Float[Array, "constraints"]
    cover: Cover
    x: Int[Array, "m n"]
    y: Int[Array, "m n"]
    in_rows: Bool[Array, "columns"]
    is_slack: Bool[Array, "columns"]  # in no row, and in one constraint
    # Where multipliers can matter. None stands for nowhere, and saves their work.
    bounds_matter: Bool[Array, "columns"] | None
    x_is_shared: Bool[Array, ""] | None
    cost_unit: Float[Array, ""]
    column_units: Float[Array, "columns"]
    constraint_units: Float[Array, "constraints"]

    def zeros(self) -> Multipliers:
        """Multipliers of zero, with None for the kinds that cannot raise this model's bound."""
        zeros_like = namespace(self.c).zeros_like
        terms = zeros_like(self.x, dtype=self.c.dtype)
        return Multipliers(
            constraints=zeros_like(self.A_lower),
            columns=None if self.bounds_matter is None else zeros_like(self.c),
            x=None if self.x_is_shared is None else terms,
            y=terms,
        )

    def value(self, multipliers: Multipliers) -> Float[Array, ""]:
        """The lower bound that these multipliers give, up to rounding.

        It is differentiable in them and in the model. It is `-inf` where a column's cost can fall
        without limit. `solve(problem, start=multipliers, max_steps=0)` rounds it safely.
        """
        return _value(self, checked(self, multipliers))

    def indices(self, multipliers: Multipliers) -> Float[Array, "m n"]:
        """Real indices for `blend`. The LP with that one cut a row is worth at least `value`."""
        at = prices(self, converted(self, checked(self, multipliers), to_natural=True))
        return blend_index(self.cover, at.on_x, at.on_y)


class Prices(NamedTuple):
    """The costs, split among the constraints, the rows' terms and the columns' bounds."""

    duals: Array
    on_x: Array
    on_y: Array
    on_bounds: Array
    x_shares: Array
    y_shares: Array
    cut_off: Array  # columns whose reduced cost is too low to leave the rows anything


def checked(model: Lagrangian, multipliers: Multipliers) -> Multipliers:
    """The multipliers that `model.zeros` has, in the model's dtype."""
    if not isinstance(multipliers, Multipliers):
        raise TypeError(f"expected jaxcover's Multipliers, not {type(multipliers).__name__}")
    fields = vars(model.zeros()).copy()
    for name, zeros in fields.items():
        if zeros is not None and getattr(multipliers, name) is not None:
            given = as_array(f"multipliers.{name}", getattr(multipliers, name))
            if given.shape != zeros.shape:
                raise ValueError(
                    f"multipliers.{name} must have shape {zeros.shape}, not {given.shape}"
                )
            fields[name] = given.astype(zeros.dtype)
    return Multipliers(**fields)


def converted(model: Lagrangian, multipliers: Multipliers, *, to_natural: bool) -> Multipliers:
    """From the user's units to the model's, or back."""

    def convert(values: Array, units: Array) -> Array:
        rate = units / model.cost_unit
        return values * rate if to_natural else values / rate

    columns = multipliers.columns
    return dataclasses.replace(
        multipliers,
        constraints=convert(multipliers.constraints, model.constraint_units),
        columns=None if columns is None else convert(columns, model.column_units),
    )


def needs(model: Lagrangian) -> Array:
    """What `x y` must be for each term to cover its row alone."""
    assert model.cover.delta is not None
    return model.cover.r[:, None] / model.cover.delta


def reduced_costs(model: Lagrangian, duals: Array) -> Array:
    return model.c - sum_by(model.A_column, model.A_value * duals[model.A_row], len(model.c))


def prices(model: Lagrangian, natural: Multipliers) -> Prices:
    """No term gets a negative price, since a row's hull is open upwards but for its box."""
    xp = namespace(model.c, natural.y)
    given, least, most = natural.constraints, model.least_duals, model.greatest_duals
    # Not clip, which would halve the slope at a limit.
    duals = xp.where(given < least, least, xp.where(given > most, most, given))
    reduced, kept = reduced_costs(model, duals), xp.zeros_like(model.c)
    if natural.columns is not None and model.bounds_matter is not None:
        allowed = model.bounds_matter & ((natural.columns >= 0) | (model.upper < math.inf))
        kept = xp.where(allowed, natural.columns, 0)
    passed_on = model.in_rows & (reduced >= kept)
    for_rows = xp.where(passed_on, reduced - kept, 0)
    x_shares, y_shares = _shares(model, natural)
    on_x, on_y = for_rows[model.x] * x_shares, for_rows[model.y] * y_shares
    on_bounds = xp.where(passed_on, kept, reduced)
    return Prices(duals, on_x, on_y, on_bounds, x_shares, y_shares, cut_off=~passed_on)


def _shares(model: Lagrangian, natural: Multipliers) -> tuple[Array, Array]:
    """A softmax over the terms that hold each column. One whose `x` must be 0 gets nothing."""
    xp, live = namespace(model.c, natural.y), bounds_of(model.cover) > 0

    def weights(logits: Array) -> Array:
        return xp.where(live, xp.exp(xp.clip(logits, -LARGEST_LOGIT, LARGEST_LOGIT)), 0)

    y_weights = weights(natural.y)
    sums = sum_by(model.y, y_weights, len(model.c))
    x_shares = live.astype(model.c.dtype)
    if natural.x is not None:
        x_weights = weights(natural.x)
        sums = sums + sum_by(model.x, x_weights, len(model.c))
        x_shares = x_weights / xp.where(live, sums[model.x], 1)
    return x_shares, y_weights / xp.where(live, sums[model.y], 1)


def _least_over(costs: Array, lower: Array, upper: Array) -> Array:
    """The least of `costs . z` over a box, with a finite gradient where a side is infinite."""
    xp = namespace(costs, lower)
    at_rest = xp.clip(xp.zeros_like(costs), lower, upper)
    z = xp.where(costs > 0, lower, xp.where(costs < 0, upper, at_rest))
    return xp.where(xp.all(xp.isfinite(z)), xp.sum(costs * xp.where(xp.isfinite(z), z, 0)), -np.inf)


def total(model: Lagrangian, at: Prices, row_values: Array, lower: Array, upper: Array) -> Array:
    """The Lagrangian, with the columns between these bounds."""
    sides = _least_over(at.duals, model.A_lower, model.A_upper)
    return model.offset + sides + row_values.sum() + _least_over(at.on_bounds, lower, upper)


def natural_value(model: Lagrangian, natural: Multipliers) -> Array:
    at = prices(model, natural)
    rows = minimize(model.cover, at.on_x, at.on_y).value
    return total(model, at, rows, model.lower, model.upper)


@jax.jit
def _value(model: Lagrangian, multipliers: Multipliers) -> Array:
    return natural_value(model, converted(model, multipliers, to_natural=True)) * model.cost_unit
