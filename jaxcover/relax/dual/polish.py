"""Finish the ascent of a small model with a quasi-Newton method, on the host.

The ascent moves shares, in which the Lagrangian is not concave: a row whose prices have died out
stays that way, and a narrow ridge takes it very many steps. Here the prices themselves move, on a
function that is smooth and concave, and so has no such traps.

`prices` is one vector here: the duals, then each term's price of x, then each term's price of y.
"""

from collections.abc import Iterator

import numpy as np

from jaxcover.hull.cover import bounds_of
from jaxcover.model.multipliers import Multipliers
from jaxcover.relax.dual import pricing
from jaxcover.relax.dual.pricing import Lagrangian
from jaxcover.relax.dual.smoothing import LARGEST_INDEX
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array

LARGEST_MODEL = 300  # terms, columns and entries together
_SOFTNESSES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-5)  # of the objective's terms
_OPTIONS = {"maxfun": 300, "maxcor": 30, "ftol": 0, "gtol": 1e-7}  # of L-BFGS, at each softness
# A term offers these values of x, around its cheapest: some neighbours, and some far away.
_NEAR, _FAR = np.arange(-3, 4), 2.0 ** np.array([-20, -3, -1, 1, 3, 20])
_TINY = 1e-300


def stages(
    model: Lagrangian, natural: Multipliers, point: Array, size: float
) -> Iterator[tuple[Multipliers, Array]]:
    """The multipliers and the point at the top of ever less smoothed Lagrangians.

    `size` is that of the objective's terms.
    """
    from scipy.optimize import Bounds, minimize
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    at = pricing.prices(model, natural)
    prices = _joined(at.duals, at.on_x, at.on_y)
    most = np.where(bounds_of(model.cover) > 0, np.inf, 0)
    none = np.zeros_like(most)
    limits = Bounds(
        _joined(model.least_duals, none, none), _joined(model.greatest_duals, most, most)
    )
    for softness in _SOFTNESSES:
        # BLAS would share out the tiny solves of L-BFGS, ten times slower on a busy CPU.
        with np.errstate(all="ignore"), pools.limit(limits=1, user_api="blas"):
            smooth = _Smoothed(model, prices, point, softness, size)
            prices = minimize(
                smooth.loss, prices, jac=True, method="L-BFGS-B", bounds=limits, options=_OPTIONS
            ).x
            natural, point = _as_multipliers(model, prices), smooth.columns(prices)[0]
        yield natural, point


class _Smoothed:
    """A Lagrangian whose rows take a soft minimum, and whose columns are held near `centre`."""

    def __init__(
        self,
        model: Lagrangian,
        prices: Array,
        centre: Array,
        softness: float,
        size: float,
    ) -> None:
        self._model, self._centre = model, centre
        self._activity = _activity(model, centre).clip(model.A_lower, model.A_upper)
        self._temperature = softness * size / max(len(model.x), 1)
        self._give = 1 / (np.sqrt(softness) * size)
        self._x = _candidates(model, prices)
        self._y = pricing.needs(model)[..., None] / self._x
        self._barred = np.where(bounds_of(model.cover) > 0, 0, np.inf)[..., None]

    def loss(self, prices: Array) -> tuple[float, Array]:
        """Its negative, and the gradient of that."""
        model = self._model
        duals, on_x, on_y = _split(model, prices)
        z, by_columns = self.columns(prices)
        sides, by_sides = self._held(duals, self._activity, model.A_lower, model.A_upper)
        x, y, by_rows = self._rows(on_x, on_y)
        slope = _joined(sides - _activity(model, z), x - z[model.x], y - z[model.y])
        return -(by_columns + by_sides + by_rows), -slope

    def columns(self, prices: Array) -> tuple[Array, float]:
        model = self._model
        return self._held(_left_over(model, prices), self._centre, model.lower, model.upper)

    def _held(self, costs: Array, centre: Array, lower: Array, upper: Array) -> tuple[Array, float]:
        """The best point of a box, and its cost, where a spring pulls it towards `centre`."""
        give = self._give * (1 + np.abs(centre)) ** 2
        z = np.clip(centre - give * costs, lower, upper)
        return z, costs @ z + np.sum((z - centre) ** 2 / (2 * give))

    def _rows(self, on_x: Array, on_y: Array) -> tuple[Array, Array, float]:
        """The mean x and y of the nearly cheapest offers, and the sum of the soft minima."""
        offers = on_x[..., None] * self._x + on_y[..., None] * self._y + self._barred
        least = offers.min(axis=(1, 2), keepdims=True)
        weights = np.exp((least - offers) / self._temperature)
        sums = weights.sum(axis=(1, 2), keepdims=True)
        x, y = (np.sum(weights / sums * values, axis=-1) for values in (self._x, self._y))
        return x, y, np.sum(least - self._temperature * np.log(sums))


def _candidates(model: Lagrangian, prices: Array) -> Array:
    """`(m, n, offers)` values of x. They stay fixed for a stage, so that its function is smooth."""
    _, on_x, on_y = _split(model, prices)
    most = np.clip(bounds_of(model.cover), 1, LARGEST_INDEX)[..., None]
    cheapest = np.round(np.sqrt(on_y * pricing.needs(model) / np.maximum(on_x, _TINY) + 0.25))
    cheapest = np.clip(cheapest[..., None], 1, most)
    return np.clip(np.concatenate([cheapest + _NEAR, np.round(cheapest * _FAR)], axis=-1), 1, most)


def _joined(duals: Array, on_x: Array, on_y: Array) -> Array:
    return np.concatenate([duals, on_x.ravel(), on_y.ravel()])


def _split(model: Lagrangian, prices: Array) -> tuple[Array, Array, Array]:
    count = len(model.A_lower)
    on_x, on_y = prices[count:].reshape(2, *model.x.shape)
    return prices[:count], on_x, on_y


def _activity(model: Lagrangian, z: Array) -> Array:
    return sum_by(model.A_row, model.A_value * z[model.A_column], len(model.A_lower))


def _taken_by_rows(model: Lagrangian, on_x: Array, on_y: Array) -> Array:
    return sum_by(model.x, on_x, len(model.c)) + sum_by(model.y, on_y, len(model.c))


def _left_over(model: Lagrangian, prices: Array) -> Array:
    """The part of each column's cost that falls to its bounds."""
    duals, on_x, on_y = _split(model, prices)
    return pricing.reduced_costs(model, duals) - _taken_by_rows(model, on_x, on_y)


def _as_multipliers(model: Lagrangian, prices: Array) -> Multipliers:
    duals, on_x, on_y = _split(model, prices)
    totals, zeros = _taken_by_rows(model, on_x, on_y) + _TINY, model.zeros()

    def logits(shares: Array) -> Array:
        return np.maximum(np.log(shares), -pricing.LARGEST_LOGIT)

    return Multipliers(
        constraints=duals,
        columns=None if zeros.columns is None else _left_over(model, prices),
        x=None if zeros.x is None else logits(on_x / totals[model.x]),
        y=logits(on_y / totals[model.y]),
    )
