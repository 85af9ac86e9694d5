"""Maximise the Lagrangian dual function for a fixed number of steps, as a pure JAX function.

Any `Multipliers` give a lower bound on the model, and `ascend` looks for good ones inside a user's
`jit`, `vmap` or `grad`. It uses restarted Halpern PDHG, or else `GradientAscent`, which runs an
optax optimiser on a smoothed dual function. `solve` can use either method too. It runs until
convergence, and then proves a bound that holds despite floating-point errors, which `ascend` does
not. JAX is imported only when a function needs it.

Both methods have the same pure functions. `prepare` and `begin` make the first state, `advance`
takes one **window**, which is a fixed number of steps, and `restart_if_due` follows it. `estimate`,
`estimate_ray` and `convergence_information` report on a state. A **ray** is a Farkas ray: a
direction of the multipliers along which the bound grows without limit, which proves the model
infeasible.

`model` is a `Lagrangian`: the arrays of `min c . z` over columns `z` with bounds, linear
constraints and rows. It is **scaled**, to units in which its numbers are near 1. A **row** is
always a covering constraint `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`,
integer columns `x >= 0` and columns `y >= 0`. Each product is a **term**, and its **share** is the
fraction of its row that it covers, `min(1, delta x y / r)`. An **RLT constraint** is a knapsack
constraint on some `x`, multiplied by their `y`.

The dual function dualises the linear constraints, and minimises a linear cost over the `(x, y)`
that satisfy each row by itself. So `Multipliers` hold the constraints' duals, and also **split**
each column's reduced cost. In a `CostSplit`, `on_x` and `on_y` are each term's parts of its two
columns' costs, and `on_bounds` is the rest, which is minimised over the column's bounds. A
`SolutionEstimate` holds multipliers, the primal **point** `z`, and the shares. A
`GradientAscentState` holds the multipliers, the optimiser's state, the count of steps, and
`averages`: a `SolutionEstimate` of exponential moving averages.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from jaxcover.model.result import Multipliers
from jaxcover.relax.dual.dual_function import (
    CostSplit,
    Lagrangian,
    SolutionEstimate,
    check_multipliers,
    covering_costs,
    fit_to_model,
    lagrangian_value,
    reduced_costs,
    row_of_each_term,
    scale_multipliers,
    scaled_bound,
    shrink_duals,
    split_costs,
    term_needs,
    to_user_multipliers,
    zero_multipliers,
)
from jaxcover.relax.dual.pdhg import STEPS_PER_WINDOW, RestartedHalpernPdhg
from jaxcover.relax.dual.program import ConvergenceInformation
from jaxcover.support.arrays import jit_on_first_call, namespace, repeat
from jaxcover.support.checks import checked_integer, checked_optimizer
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import least_by, sum_by
from jaxcover.support.types import Array, Float

if TYPE_CHECKING:
    import optax

DualMethod: TypeAlias = "RestartedHalpernPdhg | GradientAscent"

# After so many steps, a gradient ascent has halved its step size and its softmin's temperature.
_HALVING_STEPS = 100
# The first temperature of the softmin over a row's terms. A term that costs this fraction more than
# the cheapest gets 1 / e of the cheapest's weight.
_INITIAL_SOFTMIN_TEMPERATURE = 0.05
# The weight of each step in the moving averages that a gradient ascent reports.
_AVERAGING_RATE = 0.03
# A proximal step from `z` is at most so many times `1 + |z|` long. That is above 1, so that a
# column can pass zero from any value.
_LARGEST_PROXIMAL_STEP = 3.0
_TINY = 1e-9


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Ascent:
    """The result of `ascend`.

    Attributes:
        value: the best `Lagrangian.value` that it met, which is that of `multipliers`.
        point: `(columns,)`, the last primal iterate. It tends to a solution of the LP.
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
        model: what `lagrangian` builds from a problem.
        start: multipliers to go on from. The result is no worse than they are.
        steps: rounded up to a multiple of 25, which is one window.
        optimizer: one of optax's, for a gradient ascent in place of PDHG.

    The result has the best bound as its `value`, the multipliers that give it, and the last point.
    The gradient of `value` in the model's data is that of an LP's optimal value: it comes from the
    duals and the point, and is as accurate as they are. The multipliers and the point have none.
    """
    windows = math.ceil(checked_integer("steps", steps, 1) / STEPS_PER_WINDOW)
    if start is not None:
        start = check_multipliers(model, start)
    ascent: Ascent = _ascend(model, start, windows, choose_method(optimizer))
    return ascent


def choose_method(optimizer: "optax.GradientTransformation | None") -> DualMethod:
    """Return a gradient ascent with this optimiser, or restarted Halpern PDHG if it is None."""
    return RestartedHalpernPdhg() if optimizer is None else GradientAscent(optimizer)


class _AscentProgress(NamedTuple):
    """A method's state, and the best scaled multipliers that it has met, with their bound."""

    state: Any
    best: Multipliers
    best_bound: Array


@functools.partial(jit_on_first_call, static_argnums=(2, 3))
def _ascend(model: Lagrangian, start: Multipliers | None, windows: int, method: Any) -> Ascent:
    """Run PDHG or a gradient ascent, and return the best multipliers at the end of any window.

    This is the compiled part of `ascend`. `start` has been checked, but not yet scaled. No gradient
    flows through the steps. By the envelope theorem, the bound gets the gradient of the Lagrangian
    at the last primal-dual point.
    """
    import jax
    import jax.numpy as jnp

    constant_model, start = jax.lax.stop_gradient((model, start))
    if start is not None:
        start = scale_multipliers(constant_model, start)
    data, method_start = method.prepare(constant_model, start)

    def estimate_of(state: Any) -> SolutionEstimate:
        """Return the method's estimate, with multipliers of the shapes that the model takes."""
        estimate: SolutionEstimate = method.estimate(data, state)
        return estimate._replace(multipliers=fit_to_model(constant_model, estimate.multipliers))

    def take_window(progress: _AscentProgress) -> _AscentProgress:
        """Take one window of steps, and keep its multipliers if their bound is the best yet."""
        state = method.restart_if_due(data, method.advance(data, progress.state))
        # Scaling the duals down keeps an unbounded column from making the bound `-inf`.
        latest = shrink_duals(constant_model, estimate_of(state).multipliers)
        bound = scaled_bound(constant_model, latest)
        is_better = bound >= progress.best_bound
        return _AscentProgress(
            state=state,
            best=jax.tree.map(functools.partial(jnp.where, is_better), latest, progress.best),
            best_bound=jnp.where(is_better, bound, progress.best_bound),
        )

    first = start or zero_multipliers(constant_model)
    first_bound = jnp.fmax(scaled_bound(constant_model, first), -math.inf)  # a NaN becomes -inf
    progress = _AscentProgress(
        state=method.begin(data, method_start), best=first, best_bound=first_bound
    )
    # `repeat` is a loop of so many steps, and a `lax.scan` if `like` is a JAX array.
    progress = repeat(take_window, progress, windows, like=model.c)

    last = estimate_of(progress.state)
    split = split_costs(constant_model, last.multipliers)
    gradient_source = _lagrangian_at_point(model, split, last.point, last.shares)
    # This leaves the bound's value as it is, and gives it the Lagrangian's gradient.
    bound = progress.best_bound + (gradient_source - jax.lax.stop_gradient(gradient_source))
    # `cost_unit` and `column_units` convert scaled values back to the original units.
    return Ascent(
        value=bound * constant_model.cost_unit,
        multipliers=to_user_multipliers(constant_model, progress.best),
        point=last.point * constant_model.column_units,
    )


def _lagrangian_at_point(model: Lagrangian, split: CostSplit, point: Array, shares: Array) -> Array:
    """Return a function of the model's data whose gradient is the bound's. Its value is not used.

    `ascend` takes its gradient from this. It is the Lagrangian with the multipliers, the columns
    and the shares held fixed. The dual function's own minimisers would not do in their place, since
    at its maximum they are not unique. To cover its row alone, a term needs `y = r / (delta x)`.
    That is proportional to `r / delta`, which `term_needs` returns, so the cost `on_y * y` is the
    bound's derivative in `log(r / delta)`.
    """
    jnp = namespace(point)
    duals = split.duals
    term_summands = split.on_y * point[model.y] * jnp.log(term_needs(model))
    if model.products:
        # `products` is the matrix of the shares' coefficients in the RLT constraints.
        rlt_matrix = model.products
        rlt_summands = duals[rlt_matrix.row] * rlt_matrix.value * shares[rlt_matrix.term]
        term_summands = jnp.append(term_summands, rlt_summands)
    active_rhs = jnp.where(duals > 0, model.A_lower, jnp.where(duals < 0, model.A_upper, 0))
    active_bounds = jnp.where(split.on_bounds > 0, model.lower, model.upper)
    bound_summands = split.on_bounds * jnp.where(jnp.isfinite(active_bounds), active_bounds, 0)
    column_summands = reduced_costs(model, duals) * point + bound_summands
    return model.offset + jnp.sum(duals * active_rhs) + column_summands.sum() + term_summands.sum()


class GradientAscentState(NamedTuple):
    """All that changes during a gradient ascent.

    Attributes:
        averages: exponential moving averages of the scaled multipliers, and of the point and the
            shares that minimise the smoothed Lagrangian. They are steadier than the last iterate.
    """

    multipliers: Multipliers
    optimizer_state: "optax.OptState"
    steps: Array
    averages: SolutionEstimate


@dataclasses.dataclass(frozen=True)
class GradientAscent:
    """A gradient ascent on the multipliers with an optimiser of optax's. It runs in JAX alone."""

    optimizer: "optax.GradientTransformation"

    def __post_init__(self) -> None:
        """Refuse what is not an optimiser now, and not in the middle of a compiled run."""
        checked_optimizer(self.optimizer)

    def prepare(
        self, model: Lagrangian, start: Multipliers | None
    ) -> tuple[Lagrangian, Multipliers]:
        """Return the data that the steps work on, and the first multipliers: `start`, or zeros.

        A gradient ascent works on the model itself, while PDHG builds arrays of its own here.
        """
        return model, start or zero_multipliers(model)

    def begin(self, model: Lagrangian, start: Multipliers) -> GradientAscentState:
        """Return the state before the first step, with each column at its value nearest to 0."""
        import jax.numpy as jnp

        averages = SolutionEstimate(
            multipliers=start,
            point=jnp.clip(0, model.lower, model.upper),
            shares=jnp.zeros(model.x.size, model.c.dtype),
        )
        with _explain_optimizer_errors():
            optimizer_state = self.optimizer.init(start)
        return GradientAscentState(
            multipliers=start,
            optimizer_state=optimizer_state,
            steps=jnp.zeros_like(model.offset),
            averages=averages,
        )

    def advance(self, model: Lagrangian, state: GradientAscentState) -> GradientAscentState:
        """Take one window of gradient steps."""
        # `repeat` is a loop of so many steps, and a `lax.scan` if `like` is a JAX array.
        return repeat(functools.partial(self._step, model), state, STEPS_PER_WINDOW, like=model.c)

    def restart_if_due(self, model: Lagrangian, state: GradientAscentState) -> GradientAscentState:
        """Return the state as it is, since a gradient ascent never restarts."""
        return state

    def convergence_information(
        self, model: Lagrangian, state: GradientAscentState
    ) -> ConvergenceInformation:
        """Report no progress, so that a gradient ascent takes all the steps that it is given.

        An infinite infeasibility never meets a tolerance. `is_diverging` would make `solve` try to
        prove the model infeasible, and `is_noisy`, which says that rounding errors dominate the
        steps, would make it move to float64.
        """
        import jax.numpy as jnp

        return ConvergenceInformation(
            infeasibility=jnp.asarray(math.inf),
            is_diverging=jnp.asarray(False),
            is_noisy=jnp.asarray(False),
        )

    def estimate(self, model: Lagrangian, state: GradientAscentState) -> SolutionEstimate:
        """Return the moving averages of the multipliers, the point and the shares.

        Single iterates oscillate around the maximum, where the dual function has a kink and its
        minimisers jump. The averages are steadier, so the caller takes its bound from them.
        """
        return state.averages

    def estimate_ray(self, model: Lagrangian, state: GradientAscentState) -> SolutionEstimate:
        """Return the moving averages, which are this method's only guess at a Farkas ray.

        On an infeasible model the multipliers grow along such a ray, and `solve` tests whether
        these prove infeasibility.
        """
        return state.averages

    def _step(self, model: Lagrangian, state: GradientAscentState) -> GradientAscentState:
        """Take one step of the optimiser on the smoothed dual function, and update the averages.

        The function is smoothed by a softmin in place of each row's choice of its cheapest term,
        and by a proximal penalty on the columns. The proximal centre is the average of the past
        points. The step size and the softmin's temperature both fall as `1 / steps`. The new duals
        of the constraints are clipped to the range in which the bound can be finite.
        """
        import jax
        import jax.numpy as jnp
        import optax

        decay = 1 / (1 + state.steps / _HALVING_STEPS)

        def loss_and_shares(multipliers: Multipliers, c: Array) -> tuple[Array, Array]:
            """Return the negated smoothed dual function at the costs `c`, and the shares."""
            value, shares = _smoothed_dual_function(
                dataclasses.replace(model, c=c),
                multipliers,
                centre=state.averages.point,
                temperature=_INITIAL_SOFTMIN_TEMPERATURE * decay,
            )
            return -value, shares

        def loss(multipliers: Multipliers) -> Array:
            """Return the loss alone, for optimisers that search along a line."""
            value, _ = loss_and_shares(multipliers, model.c)
            return value

        old = state.multipliers
        differentiate = jax.grad(loss_and_shares, argnums=(0, 1), has_aux=True)
        (gradient, gradient_in_costs), shares = differentiate(old, model.c)
        with _explain_optimizer_errors():
            updates, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
                gradient, state.optimizer_state, old, value=loss(old), grad=gradient, value_fn=loss
            )
            moved = jax.tree.map(lambda value, update: value + decay * update, old, updates)
        duals = jnp.clip(moved.constraints, model.least_duals, model.greatest_duals)
        moved = dataclasses.replace(moved, constraints=duals)

        # The dual function's gradient in the costs is the point that minimises the Lagrangian.
        latest = SolutionEstimate(multipliers=moved, point=-gradient_in_costs, shares=shares)
        averages = jax.tree.map(
            lambda mean, new: mean + _AVERAGING_RATE * (new - mean), state.averages, latest
        )
        return GradientAscentState(
            multipliers=moved,
            optimizer_state=optimizer_state,
            steps=state.steps + 1,
            averages=averages,
        )


@contextlib.contextmanager
def _explain_optimizer_errors() -> Iterator[None]:
    """Turn any error from the user's optimiser into a TypeError that says what it is given."""
    try:
        yield
    except Exception as error:  # each optimiser has its own way to fail
        raise TypeError(
            "this optimizer cannot be driven: it gets Multipliers, their gradient, and value, "
            f"grad and value_fn, and with those it raises {error!r}"
        ) from error


def _smoothed_dual_function(
    model: Lagrangian, scaled: Multipliers, centre: Array, temperature: Array
) -> tuple[Array, Array]:
    """Return a smoothed value of the dual function, and each term's softmin weight as its share.

    `GradientAscent` differentiates this value by the scaled multipliers `scaled`. The true function
    is not differentiable at its maximum, so two minima in it are smoothed. First, a row costs the
    minimum, over its terms, of the cost of satisfying it with that term alone. This becomes a mean
    with softmin weights. Second, a column minimises `on_bounds * z` at its lower or upper bound.
    This becomes a proximal step on that cost. No gradient flows through the weights or those steps.

    Args:
        centre: the proximal centre, which is the point that the columns step from.
        temperature: the softmin's temperature, relative to the cost of each row's cheapest term. It
            is also the weight of the proximal penalty, so a lower value smooths both minima less.
    """
    import jax
    import jax.numpy as jnp

    split = split_costs(model, scaled)
    row, row_count = row_of_each_term(model)
    costs = covering_costs(model, split).cost.ravel()
    can_cover = costs < math.inf
    constant_costs = jax.lax.stop_gradient(costs)
    cheapest = least_by(row, constant_costs, row_count)[row]
    exponents = (cheapest - constant_costs) / (temperature * cheapest + _TINY)
    weights = jnp.where(can_cover, jnp.exp(exponents), 0)
    shares = weights / (sum_by(row, weights, row_count)[row] + _TINY)

    relative_steps = jax.lax.stop_gradient(split.on_bounds) / temperature
    relative_steps = jnp.clip(relative_steps, -_LARGEST_PROXIMAL_STEP, _LARGEST_PROXIMAL_STEP)
    z = jnp.clip(centre - relative_steps * (1 + jnp.abs(centre)), model.lower, model.upper)
    weighted_costs = shares * jnp.where(can_cover, costs, 0)
    # This sums the Lagrangian with these costs for the rows, and with the columns fixed at `z`.
    return lagrangian_value(model, split, weighted_costs, lower=z, upper=z), shares
