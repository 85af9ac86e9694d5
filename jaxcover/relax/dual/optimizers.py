"""The rule that turns slopes into steps, and the coordinates that it works in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcover.model.multipliers import Multipliers
from jaxcover.support.arrays import namespace
from jaxcover.support.checks import check_optimizer
from jaxcover.support.types import Array

# An optimiser sees a price p as asinh(p / _SMALL_PRICE). Its steps are then relative for large
# prices, whose size we cannot know, and can still reach zero and pass it.
_SMALL_PRICE = 0.05
LOGIT_RATE = 2.0


def seen_price(prices: Array) -> Array:
    return namespace(prices).arcsinh(prices / _SMALL_PRICE)


def as_position(natural: Multipliers) -> Multipliers:
    return each(natural, seen_price, lambda v: v / LOGIT_RATE)


def as_multipliers(position: Multipliers) -> Multipliers:
    xp = namespace(position.y)
    return each(position, lambda p: xp.sinh(p) * _SMALL_PRICE, lambda v: v * LOGIT_RATE)


def downhill(position: Multipliers, slope: Multipliers) -> Multipliers:
    """The gradient of the negated Lagrangian, in the position's coordinates."""
    xp = namespace(position.y)
    rates = each(position, lambda p: xp.cosh(p) * -_SMALL_PRICE, lambda _: -LOGIT_RATE)
    gradient: Multipliers = jax.tree.map(xp.multiply, rates, slope)
    return gradient


def each(
    given: Multipliers, price: Callable[[Array], Any], logit: Callable[[Array], Any]
) -> Multipliers:
    """One function on the prices, and another on the logits."""
    return Multipliers(
        constraints=price(given.constraints),
        y=logit(given.y),
        x=None if given.x is None else logit(given.x),
        columns=None if given.columns is None else price(given.columns),
    )


class Adam(NamedTuple):
    """The default. It is `optax.adam`, written out so that it runs on NumPy arrays too."""

    rate: float = 0.15
    b1: float = 0.9
    b2: float = 0.97
    eps: float = 1e-12

    def init(self, position: Multipliers) -> Any:
        xp = namespace(position.y)
        zeros = jax.tree.map(xp.zeros_like, position)
        return xp.zeros((), position.y.dtype), zeros, zeros

    def update(self, gradient: Multipliers, memory: Any) -> tuple[Multipliers, Any]:
        xp, (count, mean, square) = namespace(gradient.y), memory
        count = count + 1
        mean = jax.tree.map(lambda old, g: self.b1 * old + (1 - self.b1) * g, mean, gradient)
        square = jax.tree.map(
            lambda old, g: self.b2 * old + (1 - self.b2) * g * g, square, gradient
        )
        rate, unbias = -self.rate / (1 - self.b1**count), 1 / (1 - self.b2**count)
        step = jax.tree.map(lambda m, v: rate * m / (xp.sqrt(unbias * v) + self.eps), mean, square)
        return step, (count, mean, square)


def checked_optimizer(optimizer: Any) -> Any:
    return Adam() if optimizer is None else check_optimizer(optimizer)


def update(
    optimizer: Any,
    gradient: Multipliers,
    memory: Any,
    position: Multipliers,
    loss: Callable[..., Array],
) -> tuple[Multipliers, Any]:
    """The step, and the optimiser's next state. One with a line search asks for the loss."""
    if isinstance(optimizer, Adam):
        return optimizer.update(gradient, memory)
    import optax

    step, memory = optax.with_extra_args_support(optimizer).update(
        gradient, memory, position, value=loss(position), grad=gradient, value_fn=loss
    )
    return step, memory
