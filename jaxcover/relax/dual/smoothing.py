"""The slope of a smoothed Lagrangian.

The true one has a kink wherever two terms of a row tie, or a column's cost changes its sign, and
its maximum lies on very many of them. Here each choice is soft, by a `softness` that falls to 0.
"""

from typing import NamedTuple

from jaxcover.hull.cover import bounds_of
from jaxcover.model.multipliers import Multipliers
from jaxcover.relax.dual.pricing import Lagrangian, Prices, needs, prices, total
from jaxcover.support.arrays import namespace
from jaxcover.support.reductions import row_sum, sum_by
from jaxcover.support.types import Array

# At softness 1, a term that costs this share more than the cheapest has 1 / e of its weight,
_TERM_SOFTNESS = 0.04
# and this cost moves a column by its own size.
_COLUMN_SOFTNESS = 0.01
_LARGEST_MOVE = 3.0  # times its size. Above 1, so that it can pass zero from any centre
_LEAST_PRICE = 1e-4  # added, so that the shares of a column with no cost yet still learn
LARGEST_INDEX = 1e6  # for an x with no bound and no cost
_REACH = 10.0  # how many times its own size a column is taken to move, when progress is judged
_HOPELESS = 20.0  # a weight of less than exp(-20) is none, which keeps subnormals away
_INDIFFERENT = 1e-4  # of a slack's cost: a reduced cost that counts as none
_NUDGE = 0.03  # of a column's size, at softness 1
_TINY = 1e-30


class Response(NamedTuple):
    """What the columns do at some multipliers, and so how these should move."""

    point: Array
    slope: Multipliers
    prices: Prices
    row_values: Array


def respond(model: Lagrangian, natural: Multipliers, centre: Array, softness: Array) -> Response:
    """A column outside the rows moves from `centre`, as in the method of multipliers."""
    xp = namespace(model.c)
    at, size = prices(model, natural), len(model.c)
    row_values, x, y = _cover_softly(model, at, softness)
    by_rows = sum_by(model.x, at.x_shares * x, size) + sum_by(model.y, at.y_shares * y, size)
    push = (at.on_bounds / (_COLUMN_SOFTNESS * softness)).clip(-_LARGEST_MOVE, _LARGEST_MOVE)
    by_bounds = xp.clip(centre - push * (1 + xp.abs(centre)), model.lower, model.upper)
    # Where the rows get none of a column's cost, the slope is still the one that leads back.
    point = xp.where(at.cut_off, xp.maximum(by_rows, by_bounds), by_rows)
    point = xp.where(model.in_rows, point, by_bounds)

    # Bounds that take more than a column's whole cost change nothing, and would never come back.
    # The nudge fades with the softness, or it would outweigh the slope of a gentle ridge.
    matter, wanted = model.bounds_matter, by_bounds - point
    nudge = _NUDGE * xp.sqrt(softness) * (1 + xp.abs(centre))
    wanted = xp.where(at.cut_off, wanted - nudge, wanted)
    slope = Multipliers(
        constraints=_shortfall(model, at, point),
        columns=None if matter is None else xp.where(matter, wanted, 0),
        x=None
        if natural.x is None
        else (at.on_x + _LEAST_PRICE * at.x_shares) * (x - by_rows[model.x]),
        y=(at.on_y + _LEAST_PRICE * at.y_shares) * (y - by_rows[model.y]),
    )
    return Response(point, slope, at, row_values)


def _shortfall(model: Lagrangian, at: Prices, point: Array) -> Array:
    """How far each constraint is from the side that its dual prices, or else from holding."""
    xp = namespace(model.c)
    activity = sum_by(model.A_row, model.A_value * point[model.A_column], len(at.duals))
    side = xp.where(at.duals < 0, model.A_upper, xp.clip(activity, model.A_lower, model.A_upper))
    return xp.where(at.duals > 0, model.A_lower, side) - activity


def with_slacks(model: Lagrangian, at: Prices, point: Array) -> Array:
    """A slack that holds its dual at a limit is never pushed, so let it take up the shortfall."""
    xp = namespace(model.c)
    indifferent = model.is_slack & (xp.abs(at.on_bounds) <= _INDIFFERENT * xp.abs(model.c))
    takes = indifferent[model.A_column].astype(point.dtype)
    each = _shortfall(model, at, point) / xp.maximum(sum_by(model.A_row, takes, len(at.duals)), 1)
    moves = takes * each[model.A_row] / xp.where(takes > 0, model.A_value, 1)
    return xp.clip(point + sum_by(model.A_column, moves, len(point)), model.lower, model.upper)


def estimate(model: Lagrangian, at: Prices, row_values: Array, centre: Array) -> Array:
    """The Lagrangian with each column held near `centre`, and so finite. It is no bound."""
    xp = namespace(centre)
    reach = _REACH * (1 + xp.abs(centre))
    lower, upper = xp.maximum(model.lower, centre - reach), xp.minimum(model.upper, centre + reach)
    return total(model, at, row_values, lower, upper)


def offers_of(model: Lagrangian, at: Prices) -> tuple[Array, Array]:
    """For prices >= 0, each term's cheapest `x`, and what it costs to cover the row with it."""
    xp, u, price = namespace(model.c), bounds_of(model.cover), at.on_y * needs(model)
    k = xp.round(xp.sqrt(price / xp.maximum(at.on_x, _TINY) + 0.25))
    k = xp.maximum(xp.minimum(k, xp.minimum(u, LARGEST_INDEX)), 1)
    return k, xp.where(u > 0, at.on_x * k + price / k, xp.inf)


def _cover_softly(model: Lagrangian, at: Prices, softness: Array) -> tuple[Array, Array, Array]:
    """`minimize` for prices >= 0, with `x` and `y` a mean over the nearly cheapest terms."""
    xp, need, (k, offers) = namespace(model.c), needs(model), offers_of(model, at)
    least = offers.min(axis=1, keepdims=True)
    handicap = (offers - least) / (_TERM_SOFTNESS * softness * least + _TINY)
    weights = xp.where(handicap < _HOPELESS, xp.exp(-xp.minimum(handicap, _HOPELESS)), 0)
    weights = weights / row_sum(weights)[:, None]
    return least[:, 0], weights * k, weights * need / k
