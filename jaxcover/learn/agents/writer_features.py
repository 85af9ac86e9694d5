"""Compute what a writer's network sees: its input, and the features that each layer reads.

A *writer* is a graph network that generates cuts by maximising a model's Lagrangian. Each layer
reads features of the current multipliers, and takes a step in them. The model has linear
constraints `A z >= b`, and `m` covering rows `sum_i delta_i x_i y_i >= r` of `n` terms, with
integers `x <= u`. A term is *live* unless `u = 0`, which marks padding. A term's *coverage* is
`w = min(1, delta x y / r)`. The model may have RLT constraints too: a knapsack on the `x` that
multiply one `y`, times that `y`, reads `sizes @ w <= capacity * y`. `Writer` and `train_writer`
call this module.

The multipliers are a dual for each linear constraint, and the *share*, or fraction, that each term
and each RLT constraint pays of its columns' reduced costs. The network updates their logarithms.
They *split* the costs, so that each row can be minimised alone:

- A term's *offer* is its least cost of covering its row alone, at `x = k` and
  `y = r / (delta k)`. A row's value is its least offer, and the *row unit* is a typical such value.
- A term's *excess* is the logarithm of its offer over the row's least.
- A softmin of the excesses gives each term a weight, at two temperatures: *sharp* and *soft*.
- The weighted mean of the terms' solutions is a *primal estimate*. Its violations of the
  constraints are a smoothed gradient of the Lagrangian.

A `Snapshot` holds the arrays of a model and its LP. A `Lagrangian` holds the model scaled to
numbers near 1: `A` in coordinate form, `b` as `A_lower`, the rows' data as `cover`, each term's
columns as `x` and `y`, and the mask `in_rows` of those columns. `SnapshotRlt` holds the RLT
constraints, and `WriterInput` both, as `model` and `rlt`. A `CostSplit` has the `duals`, what each
term pays per unit of `x`, `y` and coverage (`on_x`, `on_y`, `on_w`), the terms' shares
(`x_fractions`, `y_fractions`), and the reduced costs left over (`on_bounds`). A `WriterCostSplit`
holds one as `costs`, with the RLT constraints' duals and shares, and the share of each `y`'s cost
that they leave, `left_to_terms`.

The features are such quantities, mapped to magnitudes of about 1 by `tanh`, `arcsinh` or a scaled
logarithm. In a feature's name, *over* means "divided by", and *fine* means that small values are
magnified. Their constants cannot change without training anew. All values are in scaled units, and
all functions take NumPy and JAX arrays alike.

`namespace(array)` is the array's module, NumPy or `jax.numpy`. `sum_by(groups, values, count)` sums
the values of each group. `_SMOOTHING` and `_TINY` keep ratios and logarithms finite.
"""

import dataclasses
import math
from typing import NamedTuple

import jax

from jaxcover.hull.cover import upper_bounds_of
from jaxcover.model.result import Multipliers
from jaxcover.observe.rlt import SnapshotRlt, snapshot_rlt_constraints
from jaxcover.observe.snapshot import Entries, Snapshot, scale_snapshot, scaling_units_of
from jaxcover.relax.dual.dual_function import (
    CostSplit,
    Lagrangian,
    covering_costs,
    lagrangian_of_scaled_snapshot,
    lagrangian_of_snapshot,
    lagrangian_value,
    split_costs,
    term_needs,
)
from jaxcover.support.arrays import is_jax, namespace
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array

_ASSUMED_RANGE = 30.0  # How far a column with no bound is taken to reach.
_LARGEST_TYPICAL_X = 1e4  # A larger bound says nothing about the value of an `x`.
_LEAST_CAPACITY = 1e-6  # of an RLT constraint, relative to the sum of its coefficients
_EXCESS_OF_PADDING = 12.0  # The excess of a term that cannot cover its row.
_LARGEST_EXPONENT = 20  # A live term's weight is at least `exp(-20)` times the cheapest one's.
_SMOOTHING = 1e-3  # It is added to both parts of a ratio, or under a logarithm, that may be 0.
_TINY = 1e-9  # It keeps a denominator from being 0.

# The softmin's temperatures. A term with this excess weighs 1 / e of the cheapest.
_SHARP = 0.04
_SOFT = 0.25

NamedFeatures = dict[str, Array]


class WriterInput(NamedTuple):
    """A model as a writer takes it, in scaled units.

    Attributes:
        model: its Lagrangian, without RLT constraints.
        spans: how far each column is taken to move when its reduced cost is negative.
        bounded_columns: the model's last constraints are bounds, and these are their columns.
        rlt: the RLT constraints, if they are to be dualised.
    """

    model: Lagrangian
    spans: Array
    bounded_columns: Array
    rlt: SnapshotRlt | None = None


class LogMultipliers(NamedTuple):
    """The logarithms of the multipliers, which the layers update.

    Attributes:
        duals: for each linear constraint, in row units.
        y, x: for each term, the logits of its shares of its two columns' reduced costs.
        rlt: for each RLT constraint, the logit of its share of its `y`. All terms of that `y`
            together have the logit 0.
    """

    duals: Array
    y: Array
    x: Array
    rlt: Array


class WriterCostSplit(NamedTuple):
    """How a writer's multipliers split the costs.

    Attributes:
        costs: the duals, each term's costs per unit of `x`, `y` and coverage, and the reduced costs
            that are left over.
        rlt_duals: the dual of each RLT constraint.
        rlt_shares: the share that each RLT constraint pays of its `y`'s reduced cost.
        left_to_terms: for each column, the share that the RLT constraints leave to the terms.
    """

    costs: CostSplit
    rlt_duals: Array
    rlt_shares: Array
    left_to_terms: Array


class LayerFeatures(NamedTuple):
    """All that one layer of a writer reads.

    Attributes:
        lagrangian: the Lagrangian's value at the multipliers so far.
        terms, constraints, rlt: the features of each kind of node, by name.
        soft_weights: each term's softmin weight in its row, at the soft temperature.
        y_fractions: each term's share of its `y`.
        equal_share_logits: for each term, the logit that gives it an equal share of its `y`.
    """

    lagrangian: Array
    terms: NamedFeatures
    constraints: NamedFeatures
    rlt: NamedFeatures
    soft_weights: Array
    y_fractions: Array
    equal_share_logits: Array


class _TermOffers(NamedTuple):
    """Each term's cheapest way to cover its row alone. All but `least` have shape `(m, n)`.

    Attributes:
        k, y: the values of its `x` and its `y`.
        offer: what that costs, plus a small constant.
        least: `(m, 1)`, each row's least offer.
        excess: the logarithm of `offer / least`.
    """

    k: Array
    y: Array
    offer: Array
    least: Array
    excess: Array


class _PrimalEstimate(NamedTuple):
    """The point that the rows would choose at some multipliers, smoothed by a softmin.

    Attributes:
        z: the value of each column.
        weights: each term's softmin weight, which is taken as the fraction of its row that it
            covers.
        y_of_terms: for each column, the mean of its terms' weighted solutions `y`.
        y_of_rlt: for each RLT constraint, the least `y` that satisfies it.
    """

    z: Array
    weights: Array
    y_of_terms: Array
    y_of_rlt: Array


# The input


def basic_input(snapshot: Snapshot) -> WriterInput:
    """Return the input of a writer that dualises the model's linear constraints alone.

    `spans` says how far a column of negative reduced cost is taken to move in the primal estimate,
    here a fixed distance. `bounded_columns` lists the columns whose bounds are dualised, here none.
    The input has no RLT constraints either. It exists because a pretrained writer expects it.
    """
    model = lagrangian_of_snapshot(snapshot)
    return WriterInput(
        model=model,
        spans=namespace(model.c).full_like(model.c, _ASSUMED_RANGE),
        bounded_columns=model.A_row[:0],
    )


def extended_input(snapshot: Snapshot, *, with_rlt: bool = True) -> WriterInput:
    """Return the input of a writer that also dualises bounds, and RLT constraints if asked.

    The scaling takes each `x` to be about half its bound, so that the input does not depend on the
    magnitude of `x`. JAX's shapes are fixed, so there only a fixed number of the columns' bounds
    and RLT constraints are kept, the most restrictive ones. `spans` says how far a column of
    negative reduced cost is taken to move in the primal estimate: an `x` up to its bound, and any
    other a fixed distance, which also replaces an infinite `u`. `bounded_columns` has the column of
    each dualised bound.
    """
    xp = namespace(snapshot.c)
    u = upper_bounds_of(snapshot.cover)
    finite_u = xp.where(u < math.inf, u, _ASSUMED_RANGE)
    typical_x = xp.clip(finite_u / 2, 1, _LARGEST_TYPICAL_X)
    # These are the factors that scale the columns, the constraints and the costs.
    units = scaling_units_of(snapshot, typical_x)
    if is_jax(snapshot.c):
        units = jax.lax.stop_gradient(units)
    lp = scale_snapshot(snapshot, units)

    # JAX keeps about one bound for each column that is not an `x`, and at least `m + n`.
    most_bounds = max(len(lp.c) - u.size, sum(u.shape))
    model, bounded_columns = _add_bounds_as_constraints(
        lagrangian_of_scaled_snapshot(lp, units), most_bounds
    )
    rlt = None
    if with_rlt:
        rlt = _strongest_rlt_constraints(snapshot_rlt_constraints(lp), most=len(lp.b) + most_bounds)

    is_x = sum_by(lp.x_columns, xp.minimum(u, 1), len(lp.c)) > 0
    spans = xp.where(is_x & (lp.upper < math.inf), lp.upper, _ASSUMED_RANGE)
    return WriterInput(model=model, spans=spans, bounded_columns=bounded_columns, rlt=rlt)


def _pick_positive(priorities: Array, most: int) -> tuple[Array, Array]:
    """Return the indices of the positive priorities, and a mask that is False for padding.

    A priority says how much a bound or an RLT constraint matters, and those picked get dualised.
    For NumPy the result has all such indices. JAX needs a fixed shape, so it gets those of the
    `most` largest priorities, and the mask is False where one of them is not positive.
    """
    if is_jax(priorities):
        largest, indices = jax.lax.top_k(priorities, min(most, len(priorities)))
        return indices, largest > 0
    (positive_indices,) = (priorities > 0).nonzero()
    return positive_indices, priorities[positive_indices] > 0


def _add_bounds_as_constraints(model: Lagrangian, most: int) -> tuple[Lagrangian, Array]:
    """Append bounds on the terms' `x` and `y` as linear constraints, so that they get duals.

    These are the positive lower bounds, and the upper bounds that minimising one row alone ignores:
    those of a `y`, or of an `x` in several terms. They read `z / lower >= 1` and
    `-z / upper >= -1`. JAX keeps the `most` of greatest *tightness*, which is `lower` or
    `1 / upper`. The second result is the column of each new constraint.
    """
    xp = namespace(model.c)
    columns = len(model.c)
    is_live = xp.minimum(upper_bounds_of(model.cover), 1)
    uses_as_x = sum_by(model.x, is_live, columns)
    uses_as_y = sum_by(model.y, is_live, columns)
    upper_matters = ((uses_as_y > 0) | (uses_as_x > 1)) & (model.upper > 0)
    upper_tightness = xp.where(upper_matters, 1 / xp.where(upper_matters, model.upper, 1), 0)
    lower_tightness = xp.where(model.in_rows, model.lower, 0)
    # Pick the indices of the bounds of positive tightness, in JAX padded or truncated to `most`.
    # `is_used` is False for the padding.
    picked, is_used = _pick_positive(xp.append(upper_tightness, lower_tightness), most)

    column = picked % columns
    is_upper = picked < columns
    bound = xp.where(is_used, xp.where(is_upper, model.upper[column], model.lower[column]), 1)
    # This is also the right-hand side. An index that is only padding gets `0 >= 0`.
    sign = xp.where(is_used, xp.where(is_upper, -1, 1), 0).astype(model.c.dtype)
    new_constraints = len(model.A_lower) + xp.arange(len(sign), dtype="int32")
    with_bounds = dataclasses.replace(
        model,
        A_row=xp.append(model.A_row, new_constraints),
        A_column=xp.append(model.A_column, column),
        A_value=xp.append(model.A_value, sign / bound),
        A_lower=xp.append(model.A_lower, sign),
        A_upper=xp.append(model.A_upper, sign + math.inf),
        # Each new dual ranges over `[0, inf)`.
        least_duals=xp.append(model.least_duals, 0 * sign),
        greatest_duals=xp.append(model.greatest_duals, sign + math.inf),
        # This factor converts a new constraint back to the units of the unscaled model.
        constraint_units=xp.append(model.constraint_units, bound * model.column_units[column]),
        # This mask would give the columns' bounds multipliers of their own, but they are in `A`.
        bounds_matter=None,
    )
    return with_bounds, column


def _strongest_rlt_constraints(rlt: SnapshotRlt, most: int) -> SnapshotRlt:
    """Keep the RLT constraints that have terms, and in JAX only the `most` strongest.

    Each is a node of the network's graph, which this keeps small. A constraint's *strength* is the
    sum of its coefficients over its capacity, where a capacity of 0 counts as a very small one.
    `rlt.sizes` is the sparse matrix of coefficients, indexed by RLT constraint and term. A dropped
    constraint's entries stay in it, with a value of 0. `rlt.origin` is the index of each one's
    knapsack among the linear constraints.
    """
    xp = namespace(rlt.capacity)
    matrix = rlt.sizes
    coefficient_sums = sum_by(matrix.row, matrix.value, len(rlt.capacity))
    capacities = xp.where(
        coefficient_sums > 0, xp.maximum(rlt.capacity, _LEAST_CAPACITY * coefficient_sums), 1
    )
    # These are the indices of those to keep, and a mask that is False where JAX has padded them.
    kept, is_used = _pick_positive(coefficient_sums / capacities, most)

    # Each constraint that is kept gets its new number, counted from 1. The others get 0.
    numbers = xp.arange(1, len(kept) + 1, dtype="int32")
    new_numbers = sum_by(kept, xp.where(is_used, numbers, 0), len(capacities))
    number_of_entry = new_numbers[matrix.row]
    kept_matrix = Entries(
        row=xp.maximum(number_of_entry - 1, 0),
        column=matrix.column,
        value=xp.where(number_of_entry > 0, matrix.value, 0),
    )
    return rlt._replace(
        sizes=kept_matrix, capacity=capacities[kept], origin=rlt.origin[kept], y=rlt.y[kept]
    )


# The Lagrangian at a writer's multipliers


def mean_row_value(model: Lagrangian) -> Array:
    """Return the mean of the rows' least offers when all duals are 0 and all shares are equal.

    The row unit is based on this. A row that no term can cover counts as 0.
    """
    xp = namespace(model.c)
    # `model.zeros()` are those multipliers, and `covering_costs` gives each term's `k` and offer.
    _, offers = covering_costs(model, split_costs(model, model.zeros()))
    least_offers = offers.min(axis=1)
    return xp.mean(xp.where(least_offers < math.inf, least_offers, 0))


def split_costs_for_writer(
    inputs: WriterInput, logarithms: LogMultipliers, row_unit: Array
) -> WriterCostSplit:
    """Turn the logarithms into multipliers, and split the model's costs by them.

    The features, the Lagrangian's value and the final cuts all start from this split. Among the
    logarithms, `duals` are in row units, and `x`, `y` and `rlt` are the logits of shares.

    An RLT constraint takes a share of its `y`'s reduced cost as a term does, so that the shares
    never exceed that cost. Its dual is that amount over its capacity. That dual times a term's
    coefficient in `rlt.sizes` is added to `on_w`, which is what the term pays for covering its
    whole row.
    """
    xp = namespace(row_unit)
    model = inputs.model
    rlt = inputs.rlt
    duals = row_unit * xp.exp(logarithms.duals)
    costs = split_costs(model, Multipliers(constraints=duals, y=logarithms.y, x=logarithms.x))
    if rlt is None:
        empty = logarithms.rlt
        return WriterCostSplit(
            costs=costs, rlt_duals=empty, rlt_shares=empty, left_to_terms=xp.ones_like(model.c)
        )

    # A softmax for each `y`, over its RLT constraints and a weight of 1 for all its terms.
    columns = len(model.c)
    rlt_matrix = rlt.sizes
    has_terms = sum_by(rlt_matrix.row, rlt_matrix.value, len(rlt.y)) > 0
    weights = xp.where(has_terms, xp.exp(logarithms.rlt), 0)
    left_to_terms = 1 / (1 + sum_by(rlt.y, weights, columns))
    rlt_shares = weights * left_to_terms[rlt.y]

    y_costs = sum_by(model.y, costs.on_y, columns)
    rlt_duals = rlt_shares * y_costs[rlt.y] / rlt.capacity
    coverage_costs = sum_by(
        rlt_matrix.column, rlt_matrix.value * rlt_duals[rlt_matrix.row], model.y.size
    )
    costs = costs._replace(
        on_y=costs.on_y * left_to_terms[model.y],
        on_w=coverage_costs.reshape(model.y.shape),
    )
    return WriterCostSplit(
        costs=costs, rlt_duals=rlt_duals, rlt_shares=rlt_shares, left_to_terms=left_to_terms
    )


def finite_lagrangian(model: Lagrangian, costs: CostSplit) -> Array:
    """Return the Lagrangian's value for this split of the costs, with every column in a finite box.

    The true value is `-inf` where a column's cost can fall without limit, which would give
    training no gradient. `covering_costs` gives each term's best `k` and its offer.
    `lagrangian_value` adds the rows' values, `duals . b`, and the least cost of the leftover
    reduced costs within the box.
    """
    _, offers = covering_costs(model, costs)
    row_values = offers.min(axis=1)
    lower, upper = _finite_box(model)
    return lagrangian_value(model, costs, row_values, lower, upper)


def _finite_box(model: Lagrangian) -> tuple[Array, Array]:
    """Return the columns' bounds, with each infinite one replaced by a finite guess.

    The guess lies a fixed distance beyond both 0 and the column's other bound. It keeps training's
    objective and the primal estimates finite. It is never used to prove a lower bound.
    """
    xp = namespace(model.c)
    assumed_lower = xp.minimum(model.upper, 0) - _ASSUMED_RANGE
    assumed_upper = xp.maximum(model.lower, 0) + _ASSUMED_RANGE
    lower = xp.where(model.lower > -math.inf, model.lower, assumed_lower)
    upper = xp.where(model.upper < math.inf, model.upper, assumed_upper)
    return lower, upper


# The features


def compute_layer_features(
    inputs: WriterInput, logarithms: LogMultipliers, row_unit: Array, *, relative: bool
) -> LayerFeatures:
    """Return what a layer reads: which terms would cover their rows, and what that would violate.

    In the primal estimates, the value of a column in no covering row is a smooth step function of
    its reduced cost. If `relative`, that cost is measured against the column's gross cost,
    `|c| + |A|.T @ duals`, and else in row units. A column's *span* is the height of that step. The
    *influence* of an entry of `A` is the fraction of its column's gross cost that it contributes.
    The result also has what the layer needs to pass messages between terms, and to shift the logits
    of their shares of `y` so that 0 means an equal share.
    """
    model = inputs.model
    xp = namespace(model.c)
    columns = len(model.c)
    split = split_costs_for_writer(inputs, logarithms, row_unit)
    costs = split.costs
    is_live = upper_bounds_of(model.cover) > 0
    # This has each term's best `x` (as `k`) and `y`, its `offer` and its `excess`.
    offers = _compare_offers(model, costs, row_unit)

    entries_times_duals = xp.abs(model.A_value) * costs.duals[model.A_row]
    gross_costs = xp.abs(model.c) + sum_by(model.A_column, entries_times_duals, columns) + _TINY
    lower, upper = _finite_box(model)
    spans = xp.minimum(upper - lower, inputs.spans)

    def estimate_at(temperature: float) -> _PrimalEstimate:
        """Return the primal estimate for a softmin of this temperature."""
        weights = _softmin_weights(offers.excess, temperature, is_live)
        steepness = 1 / (temperature * gross_costs) if relative else 10 * spans / row_unit
        # A smooth step, from the far end of the span to the lower bound as the reduced cost rises.
        other_values = lower + spans * 0.5 * (1 - xp.tanh(costs.on_bounds * steepness))
        x_and_y_values = xp.where(costs.on_bounds < 0, spans, 0)
        # The terms' solutions are added to this point, to give the primal estimate.
        base_point = xp.where(model.in_rows, x_and_y_values, other_values)
        return _estimate_primal(inputs, split, offers, weights, base_point)

    sharp = estimate_at(_SHARP)
    soft = estimate_at(_SOFT)

    # For each term, this counts the live terms that have the same `y`.
    terms_on_y = sum_by(model.y, is_live.astype(offers.k.dtype), columns)[model.y]
    term_features = _term_features(model, split, offers, sharp, soft, terms_on_y, row_unit)
    entry_influences = entries_times_duals / gross_costs[model.A_column]
    constraint_features = _constraint_features(
        model, costs.duals, sharp, soft, entry_influences, row_unit
    )
    constraint_features["log dual"] = logarithms.duals * 0.25
    rlt_features = {}
    if inputs.rlt is not None and costs.on_w is not None:
        weighted_rlt_fractions = soft.weights * costs.on_w / offers.offer
        rlt_features = _rlt_features(inputs.rlt, split, sharp, soft, weighted_rlt_fractions)

    y_weights = xp.where(is_live, xp.exp(logarithms.y), 0)
    weight_on_y = sum_by(model.y, y_weights, columns)[model.y]
    equal_share_logits = xp.log((weight_on_y + _TINY) / (terms_on_y + _TINY))
    return LayerFeatures(
        lagrangian=finite_lagrangian(model, costs),
        terms=term_features,
        constraints=constraint_features,
        rlt=rlt_features,
        soft_weights=soft.weights,
        y_fractions=costs.y_fractions,
        equal_share_logits=equal_share_logits,
    )


def _compare_offers(model: Lagrangian, costs: CostSplit, row_unit: Array) -> _TermOffers:
    """Return each term's cheapest way to cover its row alone, its offer and its excess.

    A small constant is added to all offers, so that the excess is finite where a row costs nothing.
    The features and the softmin are built from these. `covering_costs` gives each term's best `k`
    and its offer, and `term_needs` is `r / delta`. A term that is not live gets a fixed, large
    excess.
    """
    xp = namespace(model.c)
    is_live = upper_bounds_of(model.cover) > 0
    k, offers = covering_costs(model, costs)
    floor = _SMOOTHING * row_unit
    least = offers.min(axis=1, keepdims=True)
    least = xp.where(least < math.inf, least, 0) + floor
    offers = xp.where(is_live, offers, 0) + floor
    excess = xp.where(is_live, xp.log(offers / least), _EXCESS_OF_PADDING)
    return _TermOffers(k=k, y=term_needs(model) / k, offer=offers, least=least, excess=excess)


def _softmin_weights(excess: Array, temperature: float, is_live: Array) -> Array:
    """Return weights in proportion to `exp(-excess / temperature)` that sum to 1 in each row.

    They smooth a row's choice of its cheapest term, for the primal estimate. The exponent is
    clipped, so that no live term's weight vanishes.
    """
    xp = namespace(excess)
    exponents = xp.minimum(excess / temperature, _LARGEST_EXPONENT)
    weights = xp.where(is_live, xp.exp(-exponents), 0)
    return weights / (weights.sum(axis=1, keepdims=True) + _TINY)


def _estimate_primal(
    inputs: WriterInput,
    split: WriterCostSplit,
    offers: _TermOffers,
    weights: Array,
    base_point: Array,
) -> _PrimalEstimate:
    """Return the primal estimate in which each term covers the fraction `weights` of its row.

    Each term and each RLT constraint proposes a value for its columns. A column gets the mean of
    those values, weighted by their shares of it, on top of its value in `base_point`, which comes
    from its leftover reduced cost. A term would cover its row alone at `x = offers.k` and
    `y = offers.y`, and proposes its weight times these. An RLT constraint proposes the `y` at which
    it is tight. The features compare these values with the resulting point `z`.
    """
    model = inputs.model
    rlt = inputs.rlt
    columns = len(base_point)
    y_of_terms = sum_by(model.y, split.costs.y_fractions * (weights * offers.y), columns)
    if rlt is None:
        y_of_rlt = split.rlt_duals  # an empty array
        y = y_of_terms
    else:
        summands = rlt.sizes.value * weights.ravel()[rlt.sizes.column]
        y_of_rlt = sum_by(rlt.sizes.row, summands, len(rlt.y)) / rlt.capacity
        y = y_of_terms * split.left_to_terms + sum_by(rlt.y, split.rlt_shares * y_of_rlt, columns)
    x = sum_by(model.x, split.costs.x_fractions * (weights * offers.k), columns)
    return _PrimalEstimate(
        z=x + y + base_point, weights=weights, y_of_terms=y_of_terms, y_of_rlt=y_of_rlt
    )


def _term_features(
    model: Lagrangian,
    split: WriterCostSplit,
    offers: _TermOffers,
    sharp: _PrimalEstimate,
    soft: _PrimalEstimate,
    terms_on_y: Array,
    row_unit: Array,
) -> NamedFeatures:
    """Return each term's features: how its offer and its solution compare with other terms'.

    `terms_on_y` is, for each term, the number of live terms that have the same `y`. `sharp` and
    `soft` are the two primal estimates, each with its point `z` and the terms' `weights`. `offers`
    has each term's solution, `x = k` and `y`, and its row's `least` offer. A writer reads only some
    of these features, which it picks by name. In the names:

    - "over column" divides the term's own `x` or `y` by that column's primal estimate.
    - "over equal" divides its share by `1 / terms_on_y`, which equal shares would give it.
    - "in column" subtracts the share-weighted mean of the terms that have the same `y`.
    - "index" is `k / u`, and "part of offer" is the fraction of the offer spent on `x` or on `y`.
    """
    xp = namespace(model.c)
    costs = split.costs
    sharp_y = sharp.z[model.y] + _SMOOTHING
    soft_y = soft.z[model.y] + _SMOOTHING
    soft_x = soft.z[model.x] + _SMOOTHING
    mean_excess_on_y = sum_by(model.y, costs.y_fractions * offers.excess, len(model.c))[model.y]
    return {
        "excess": xp.tanh(offers.excess),
        "fine excess": xp.tanh(10 * offers.excess),
        "sharp weight": sharp.weights,
        "soft weight": soft.weights,
        "y share": costs.y_fractions,
        "y share over equal": _scaled_log(costs.y_fractions * terms_on_y),
        "excess in column": xp.tanh(3 * (offers.excess - mean_excess_on_y)),
        "sharp y over column": _scaled_log((offers.y * sharp.weights + _SMOOTHING) / sharp_y),
        "soft y over column": _scaled_log((offers.y * soft.weights + _SMOOTHING) / soft_y),
        "y over column": _scaled_log(offers.y / soft_y),
        "index": offers.k / xp.maximum(upper_bounds_of(model.cover), 1),
        "x part of offer": costs.on_x * offers.k / offers.offer,
        "row value": _scaled_log(offers.least / row_unit),
        "row value over mean": _scaled_log(offers.least / offers.least.mean()),
        "y part of offer": costs.on_y * offers.y / offers.offer,
        "y left to terms": split.left_to_terms[model.y],
        "x share": costs.x_fractions,
        "soft x over column": _scaled_log((offers.k * soft.weights + _SMOOTHING) / soft_x),
    }


def _constraint_features(
    model: Lagrangian,
    duals: Array,
    sharp: _PrimalEstimate,
    soft: _PrimalEstimate,
    entry_influences: Array,
    row_unit: Array,
) -> NamedFeatures:
    """Return each linear constraint's features: its relative violations, and its dual's effect.

    From these the layer decides how to update the dual. A constraint's *activities* are the
    products `A_ij z_j`, and its *magnitude* is the sum of their absolute values and that of its
    right-hand side, plus 0.1. `entry_influences` is, for each entry of `A`, its absolute value
    times its dual, as a fraction of its column's `abs(c) + abs(A).T @ duals`. A constraint's
    influence is their sum, each weighted by its absolute activity over the magnitude, in the soft
    estimate.
    """
    xp = namespace(model.c)
    constraints = len(duals)

    def measure(estimate: _PrimalEstimate) -> tuple[Array, Array, Array]:
        """Return each `A_ij z_j`, each constraint's magnitude, and its violation over that."""
        activities = model.A_value * estimate.z[model.A_column]
        magnitudes = (
            sum_by(model.A_row, xp.abs(activities), constraints) + xp.abs(model.A_lower) + 0.1
        )
        violations = (model.A_lower - sum_by(model.A_row, activities, constraints)) / magnitudes
        return activities, magnitudes, violations

    _, _, sharp_violations = measure(sharp)
    activities, magnitudes, soft_violations = measure(soft)
    influences = (
        sum_by(model.A_row, xp.abs(activities) * entry_influences, constraints) / magnitudes
    )
    return {
        "sharp violation": sharp_violations,
        "fine sharp violation": xp.tanh(10 * sharp_violations),
        "soft violation": soft_violations,
        "fine soft violation": xp.tanh(10 * soft_violations),
        # Here "size" is the constraint's magnitude.
        "dual times size": xp.arcsinh(duals * magnitudes / row_unit),
        "influence": influences,
        "log influence": _scaled_log(influences),
        "dual": xp.arcsinh(10 * duals / row_unit) * 0.4,
    }


def _rlt_features(
    rlt: SnapshotRlt,
    split: WriterCostSplit,
    sharp: _PrimalEstimate,
    soft: _PrimalEstimate,
    weighted_rlt_fractions: Array,
) -> NamedFeatures:
    """Return each RLT constraint's features: whether it needs a larger `y` than is estimated.

    `rlt.y` is the column of the `y` on each constraint's right side. From the features the layer
    decides how to update the constraint's share of that column's cost. In a primal estimate, `z` is
    the point, `y_of_rlt` the least `y` that satisfies each RLT constraint, and `y_of_terms` each
    column's mean of its terms' weighted solutions `y`. The feature "y over terms" is based on
    `y_of_rlt / y_of_terms`.

    `weighted_rlt_fractions` is the fraction of each term's offer that comes from RLT duals, times
    its soft weight. An RLT constraint's *influence* is the mean of that fraction, weighted by what
    each term adds to the constraint's left side.
    """
    xp = namespace(soft.z)
    features: NamedFeatures = {}
    for name, estimate in (("sharp", sharp), ("soft", soft)):
        needed_y = estimate.y_of_rlt + _SMOOTHING
        ratio_to_z = needed_y / (estimate.z[rlt.y] + _SMOOTHING)
        # With a share near 1, `z` is just `y_of_rlt`, so compare with the terms' `y` too.
        ratio_to_y_of_terms = needed_y / (estimate.y_of_terms[rlt.y] + _SMOOTHING)
        features[f"{name} violation"] = _scaled_log(ratio_to_z)
        features[f"fine {name} violation"] = xp.tanh(10 * (ratio_to_z - 1))
        features[f"{name} y over terms"] = xp.tanh(2 * xp.log(ratio_to_y_of_terms))

    def left_sides_at(term_values: Array) -> Array:
        """Return each RLT constraint's sum of its coefficients times these values of its terms."""
        summands = rlt.sizes.value * term_values.ravel()[rlt.sizes.column]
        return sum_by(rlt.sizes.row, summands, len(rlt.y))

    left_sides = left_sides_at(soft.weights)
    return features | {
        "y share": split.rlt_shares,
        "log y share": _scaled_log(split.rlt_shares),
        "y left to terms": _scaled_log(split.left_to_terms[rlt.y]),
        "influence": left_sides_at(weighted_rlt_fractions) / (left_sides + _TINY),
        "y": _scaled_log(soft.z[rlt.y]),
    }


def _scaled_log(ratio: Array) -> Array:
    """Return `0.4 log(ratio + 0.001)`, which makes a ratio >= 0 a feature of magnitude near 1."""
    return namespace(ratio).log(ratio + _SMOOTHING) * 0.4
