"""The Lagrangian dual function of a model, which turns any multipliers into a lower bound.

The model minimises `c . z` over columns `z` with bounds, linear constraints
`A_lower <= A z <= A_upper`, and covering rows `sum_i delta_i x_i y_i >= r`, in which `delta` and
`r` are positive constants and each `x` is an integer column with the upper bound `u`. Dualising the
constraints leaves each column the reduced cost `c - duals A`. As in Lagrangian decomposition, that
cost is split among the products `x y` that hold the column and the column's own bounds, after which
each row is minimised by itself:

    L = duals . right-hand sides + sum_rows min (on_x . x + on_y . y) + min_bounds on_bounds . z

This is a lower bound for any duals and any split, and docs/mathematics.md derives it. The first
half of this file evaluates it, for NumPy and JAX alike, and the second builds a `Lagrangian`. The
callers are the rest of `relax.dual`, and the **policies**: neural networks that predict
multipliers. They train on a `learn.Instance`, which is a model in dense arrays of fixed shapes, and
their input is a `Snapshot`: the arrays of an LP with its covering rows, cuts and solution.

A `Lagrangian`, called `model` here, holds the data, **scaled** to units in which its numbers are
near 1. Its `cost_unit` and other units say what a scaled 1 is to the user. `A` is in coordinate
form, `cover` has the rows' `r`, `delta` and `u`, and `offset` is the objective's constant. A dual
outside its range, from `least_duals` to `greatest_duals`, would make `L = -inf`.

Each product `x y` is a **term**, which is **live** if `u > 0`. Its **need**, `r / delta`, is what
`x y` must be to cover the row alone, and its **share** is `w = min(1, x y / need)`. `model.x` and
`model.y` are the terms' columns, and `in_rows` marks those of live terms. Arrays over terms have
the shape `(rows, terms per row)`, or else `(terms, 1)` for a `Problem`, whose rows may differ in
length. Then `model.grid` converts them to the padded shape `(rows, longest row)` that users see.

An **RLT constraint** is a knapsack constraint on the `x` that multiply one `y`, times that `y`. It
reads `capacity y - S w >= 0`. The public interface calls these "products", and `model.products` has
the matrix `S`, or is None. They are the model's last constraints.

`Multipliers` have the duals in `constraints`. Their field `columns` is the part of each reduced
cost that goes to the column's bounds. The terms split the rest by a softmax of the **logits** in
the fields `x` and `y`. The resulting **split** is a `CostSplit`: the formula's duals, `on_x`,
`on_y` and `on_bounds`, and `on_w`, the cost that the RLT constraints' duals put on each share.

Two fields of `Multipliers` **cannot matter** to `L` in some models, and are then None: `columns` if
the rows already enforce their columns' bounds, and `x` if no `x` is in two terms. The model's
`bounds_matter` or `x_is_shared` is then None too. In their **internal form**, multipliers have the
RLT constraints' duals at the end of `constraints`, and logits of the shape of `model.x`. Users get
those duals in the field `products`.

`sum_by(index, values, n)` and `least_by` are a segment sum and minimum, `namespace` returns NumPy
or `jax.numpy`, and `assemble` builds a dataclass without its checks.
"""

import dataclasses
import functools
import math
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy import sparse

from jaxcover.hull.cover import Cover, upper_bounds_of
from jaxcover.kernels import blend_index, minimize
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.prepare.propagation import one_sided_origins
from jaxcover.model.prepare.rlt import find_rlt_constraints
from jaxcover.model.prepare.scaling import Units
from jaxcover.model.problem import Problem, append_constraints
from jaxcover.model.result import Multipliers
from jaxcover.model.terms import Grid, TermTable
from jaxcover.observe.joint import Joint
from jaxcover.observe.rlt import SnapshotRlt, snapshot_rlt_constraints
from jaxcover.observe.snapshot import (
    Entries,
    Snapshot,
    scale_snapshot,
    scaling_units_of,
    snapshot_of_instance,
)
from jaxcover.support.arrays import as_array, is_jax, jit_on_first_call, loaded_module, namespace
from jaxcover.support.checks import require_one_of
from jaxcover.support.pytrees import assemble, pytree
from jaxcover.support.reductions import least_by, sum_by
from jaxcover.support.types import Array, Bool, Float, Int

RelaxationKind = Literal["bounded", "unbounded", "products"]

LARGEST_LOGIT = 30.0
"""Logits are clipped to this absolute value, so that no sum of their exponentials overflows."""

# The value at which an x with no bound and no cost is taken to cover its row.
_LARGEST_X = 1e6
# A reduced cost may be off by so many ulps of its summands.
_ROUNDING_ULPS = 4
# In JAX, a dual stays this fraction away from the value at which the bound falls to `-inf`. It is
# more than float32 rounds a reduced cost.
_FLOAT32_MARGIN = 1e-6
_TINY = 1e-30
_INSTANCE_FIELDS = "c", "A", "b", "upper", "cover", "x_columns", "y_columns"


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class ProductSizes:
    """The matrix `S` of the RLT constraints `capacity y - S w >= 0`, where `w` are the shares.

    Attributes:
        row, term, value: its entries, ordered by term. `row` is the number of the RLT constraint
            among all of the model's constraints.
        y: the column that each knapsack constraint was multiplied by.
        side: the index of that knapsack constraint among the one-sided constraints of a `Snapshot`.
    """

    row: Int[Array, "entries"]
    term: Int[Array, "entries"]
    value: Float[Array, "entries"]
    y: Int[Array, "products"]
    side: Int[Array, "products"]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Lagrangian:
    """A model as a function of its `Multipliers`. It is a pytree, and `lagrangian` builds it.

    Its fields hold the scaled model, and are not part of the public interface.
    """

    # The objective, and the columns' bounds.
    c: Float[Array, "columns"]
    offset: Float[Array, ""]
    lower: Float[Array, "columns"]
    upper: Float[Array, "columns"]
    # The constraints: the entries of their matrix, and their lower and upper bounds.
    A_row: Int[Array, "entries"]
    A_column: Int[Array, "entries"]
    A_value: Float[Array, "entries"]
    A_lower: Float[Array, "constraints"]
    A_upper: Float[Array, "constraints"]
    # The range of each dual. Outside it, that dual alone would make the bound `-inf`.
    least_duals: Float[Array, "constraints"]
    greatest_duals: Float[Array, "constraints"]
    # The rows' data, and the two columns of each term.
    cover: Cover
    x: Int[Array, "lines width"]
    y: Int[Array, "lines width"]
    # Whether a column is a factor of some live term.
    in_rows: Bool[Array, "columns"]
    # Where `Multipliers.columns` and `Multipliers.x` can raise the bound. None means nowhere,
    # and saves their work.
    bounds_matter: Bool[Array, "columns"] | None
    x_is_shared: Bool[Array, ""] | None
    # What 1 in the scaled model is in the user's.
    cost_unit: Float[Array, ""]
    column_units: Float[Array, "columns"]
    constraint_units: Float[Array, "constraints"]
    # This is set if the terms' arrays have the shape `(terms, 1)`, and None if they go by row.
    grid: Grid | None = None
    products: ProductSizes | None = None

    def zeros(self) -> Multipliers:
        """Return multipliers of zero, with None for the fields that cannot matter.

        They have the shapes that the other methods expect, and are a start for an optimiser.
        """
        logits_shape = self.grid.shape if self.grid else None
        return _with_rlt_duals_apart(self, zero_multipliers(self, logits_shape))

    def value(self, multipliers: Multipliers) -> Float[Array, ""]:
        """Return the lower bound that these multipliers give, up to rounding.

        It is differentiable in them and in the model. It is `-inf` where a column's cost can fall
        without limit. For a bound that holds despite rounding errors, call
        `solve(problem, start=multipliers, max_steps=0)`.
        """
        return _bound_in_user_units(self, check_multipliers(self, multipliers))

    def indices(self, multipliers: Multipliers) -> Float[Array, "m n"]:
        """Return the indices with which `jaxcover.blend` makes a cut for each row.

        A facet of a row's convex hull is given by an integer index `k` for each term. It passes
        through the points where that term covers the row alone with `x = k - 1` and `x = k`. For
        `k = 1` it has no coefficient on that `y`, and for `k = u + 1` none on that `x`. The indices
        here may be fractional, which takes a convex combination of the two neighbouring integers'
        coefficients. The LP with those cuts has an optimum of at least `value(multipliers)`. With
        RLT constraints it may not, since only the cut of `joint` includes their duals. The shape is
        `(rows, longest row)`.
        """
        split = self._split_costs(multipliers)
        # In each term, the cut's coefficients of `x` and `y` have the ratio of these costs.
        indices = blend_index(self.cover, split.on_x, split.on_y)
        return _in_user_shape(self, indices, fill=1)

    def joint(self, multipliers: Multipliers) -> Joint:
        """Return the sum of all rows' cuts and the RLT constraints, at these multipliers.

        A row's cut says that the row's cost in `L` is at least its minimum. The LP with the summed
        cut has an optimum of at least `value(multipliers)`. A `Joint` specifies the cut by each
        term's costs on its `x` and `y`, and by the RLT constraints' duals.
        """
        split = self._split_costs(multipliers)
        if self.products:
            # An RLT constraint is identified by the index of its knapsack constraint, and its `y`.
            knapsack = self.products.side
            y = self.products.y
        else:
            knapsack = y = self.A_row[:0]
        first_rlt = len(split.duals) - len(y)
        rlt_duals = split.duals[first_rlt:] / self.constraint_units[first_rlt:]
        # `Entries` is a sparse matrix in coordinate form, here of knapsacks by columns.
        return joint_of(self, split, Entries(row=knapsack, column=y, value=rlt_duals))

    def _split_costs(self, multipliers: Multipliers) -> "CostSplit":
        """Check and scale a user's multipliers, and return how they split the columns' costs."""
        checked = check_multipliers(self, multipliers)
        return split_costs(self, scale_multipliers(self, checked))


class SolutionEstimate(NamedTuple):
    """What an iterative method takes for the optimum of the relaxation, in scaled units.

    Attributes:
        point: a value for each column.
        shares: each term's share of its row.
    """

    multipliers: Multipliers
    point: Array
    shares: Array


class CostSplit(NamedTuple):
    """How multipliers split the columns' costs among constraints, terms and bounds.

    Attributes:
        duals: those of the constraints, each within its range.
        on_x, on_y: what each term pays for one unit of its `x`, and of its `y`.
        on_bounds: the rest of each column's reduced cost, which is minimised over its bounds.
        x_fractions, y_fractions: each term's fraction of what all terms pay for that column.
        on_w: the cost that the RLT constraints' duals put on each term's share, or None.
    """

    duals: Array
    on_x: Array
    on_y: Array
    on_bounds: Array
    x_fractions: Array
    y_fractions: Array
    on_w: Array | None


class CoveringCosts(NamedTuple):
    """For each term, the `x` with which it covers its row most cheaply, and what that costs."""

    x: Array
    cost: Array


# Multipliers in the user's form and in the model's.


def zero_multipliers(model: Lagrangian, logits_shape: tuple[int, ...] | None = None) -> Multipliers:
    """Return zeros in the model's internal form, with None for the fields that cannot matter.

    Iterative methods start from these zeros, and other multipliers are brought into their shapes.
    `logits_shape`, if given, replaces the logits' usual shape.
    """
    xp = namespace(model.c)
    logits = xp.zeros(logits_shape or model.x.shape, model.c.dtype)
    return Multipliers(
        constraints=xp.zeros_like(model.A_lower),
        columns=None if model.bounds_matter is None else xp.zeros_like(model.c),
        x=None if model.x_is_shared is None else logits,
        y=logits,
    )


def fit_to_model(model: Lagrangian, multipliers: Multipliers) -> Multipliers:
    """Return the multipliers in the model's internal form and dtype.

    An iterative method's own arrays may be flat, and may end in padding to a fixed size, which is
    cut off so that the dual function can be evaluated at them. A field that is None becomes zeros,
    and one that cannot matter for this model becomes None.
    """
    fields = {}
    for name, zeros in vars(zero_multipliers(model)).items():
        given = getattr(multipliers, name)
        if zeros is None or given is None:
            fields[name] = zeros
        else:
            unpadded = given.ravel()[: zeros.size]
            fields[name] = unpadded.reshape(zeros.shape).astype(zeros.dtype)
    return Multipliers(**fields)


def check_multipliers(model: Lagrangian, multipliers: Multipliers) -> Multipliers:
    """Return a user's multipliers in the model's internal form, still in the user's units.

    The public functions that take multipliers call this first. A field that is None counts as
    zeros.

    Raises:
        TypeError, ValueError: if they are no `Multipliers`, or a field has the wrong shape.
    """
    if not isinstance(multipliers, Multipliers):
        raise TypeError(f"expected jaxcover's Multipliers, not {type(multipliers).__name__}")
    fields = {}
    for name, zeros in vars(_with_rlt_duals_apart(model, zero_multipliers(model))).items():
        if zeros is None or getattr(multipliers, name) is None:
            fields[name] = zeros
            continue
        given = as_array(f"multipliers.{name}", getattr(multipliers, name))
        grid = model.grid if name in ("x", "y") else None
        shape = grid.shape if grid else zeros.shape
        if given.shape != shape:
            raise ValueError(f"multipliers.{name} must have shape {shape}, not {given.shape}")
        # `gathered` picks each term's logit out of the padded shape.
        fields[name] = grid.gathered(given) if grid else given
    if model.products:
        all_duals = fields["constraints"], fields["products"]
        fields["constraints"] = namespace(*all_duals).concatenate(all_duals)
    return fit_to_model(model, Multipliers(**fields))


def scale_multipliers(model: Lagrangian, multipliers: Multipliers) -> Multipliers:
    """Convert multipliers from the user's units to the scaled model's. Logits have no unit.

    A user's multipliers pass through here before the dual function is evaluated at them.
    """
    constraints = multipliers.constraints * (model.constraint_units / model.cost_unit)
    columns = multipliers.columns
    if columns is not None:
        columns = columns * (model.column_units / model.cost_unit)
    return dataclasses.replace(multipliers, constraints=constraints, columns=columns)


def to_user_multipliers(model: Lagrangian, scaled: Multipliers) -> Multipliers:
    """Convert multipliers from the model's internal form to the user's units and shapes.

    Results report them in this form, and a later run can start from it.
    """
    x = None if scaled.x is None else _in_user_shape(model, scaled.x)
    y = _in_user_shape(model, scaled.y)
    constraints = scaled.constraints / (model.constraint_units / model.cost_unit)
    columns = scaled.columns
    if columns is not None:
        columns = columns / (model.column_units / model.cost_unit)
    unscaled = Multipliers(constraints=constraints, y=y, x=x, columns=columns)
    return _with_rlt_duals_apart(model, unscaled)


def _with_rlt_duals_apart(model: Lagrangian, multipliers: Multipliers) -> Multipliers:
    """Move the RLT constraints' duals from the end of `constraints` to the field `products`.

    Users get them in this form, so that `constraints` matches their own constraints.
    """
    if not model.products:
        return multipliers
    duals = multipliers.constraints
    first_rlt = len(model.A_lower) - len(model.products.y)
    return dataclasses.replace(
        multipliers, constraints=duals[:first_rlt], products=duals[first_rlt:]
    )


def _in_user_shape(model: Lagrangian, term_values: Array, fill: float = 0) -> Array:
    """Reshape a value for each term to `(rows, longest row)`, and pad short rows with `fill`.

    Users get every array over terms in this shape. With no `grid` they have it already.
    """
    if not model.grid:
        return term_values
    return model.grid.spread(term_values.ravel(), fill)


def joint_of(model: Lagrangian, split: CostSplit, rlt_duals: Entries) -> Joint:
    """Return the sum of all rows' cuts and the RLT constraints, in the user's units.

    A row's cut says that the row's cost in `L` is at least its minimum. A `Joint` specifies the
    summed cut by each term's costs on its `x` (`a`) and its `y` (`b`), and by the RLT constraints'
    duals (`prices`). `Entries` is a sparse matrix in coordinate form.

    Args:
        rlt_duals: the dual of each pair of a knapsack constraint and a `y`. It must be in the
            user's units of constraints and columns already, but in the scaled unit of cost.
    """

    def unscale(term_costs: Array, columns: Array) -> Array:
        """Return the terms' costs of these columns in the user's units and shape."""
        return _in_user_shape(model, term_costs * model.cost_unit / model.column_units[columns])

    return Joint(
        a=unscale(split.on_x, model.x),
        b=unscale(split.on_y, model.y),
        prices=dataclasses.replace(rlt_duals, value=rlt_duals.value * model.cost_unit),
    )


# The value of the dual function.


def term_needs(model: Lagrangian) -> Array:
    """Return `r / delta`, which is what `x y` must be for each term to cover its row alone."""
    # A `delta` of None means weights of 1.
    r = model.cover.r[:, None]
    delta = model.cover.delta
    return r if delta is None else r / delta


def row_of_each_term(model: Lagrangian) -> tuple[Array, int]:
    """Return the row of each term as a flat array, and the number of rows.

    With these, a sum or a minimum over each row's terms is the same code for both shapes of the
    terms' arrays.
    """
    if model.grid:
        # `outline` is an empty array whose first axis has the number of rows.
        return model.grid.row, len(model.grid.outline)
    row_count, row_length = model.x.shape
    terms = namespace(model.c).arange(row_count * row_length, dtype="int32")
    return terms // row_length, row_count


def reduced_costs(model: Lagrangian, duals: Array) -> Array:
    """Return `c - duals A`, which is what the constraints' duals leave of each column's cost."""
    weighted_entries = model.A_value * duals[model.A_row]
    return model.c - sum_by(model.A_column, weighted_entries, len(model.c))


def split_costs(model: Lagrangian, scaled: Multipliers) -> CostSplit:
    """Return how these scaled multipliers split each column's cost.

    The dual function, and every cut that it gives, is computed from this split. Of each reduced
    cost, the column's bounds take `scaled.columns`, where `bounds_matter` says that this can raise
    the bound. The terms split the rest by their logits. If that rest is negative, the bounds take
    all of the reduced cost. A row alone does not limit its `y` from above, so a term with a
    negative cost could make the row's minimum `-inf`.
    """
    xp = namespace(model.c, scaled.y)
    given = scaled.constraints
    least = model.least_duals
    greatest = model.greatest_duals
    # This is not `clip`, which would halve the gradient at an end of the range.
    duals = xp.where(given < least, least, xp.where(given > greatest, greatest, given))
    reduced = reduced_costs(model, duals)

    for_bounds = xp.zeros_like(model.c)
    if scaled.columns is not None and model.bounds_matter is not None:
        # A negative cost on a column with no upper bound would make the bound `-inf`.
        is_allowed = model.bounds_matter & ((scaled.columns >= 0) | (model.upper < math.inf))
        for_bounds = xp.where(is_allowed, scaled.columns, 0)
    has_rest_for_terms = model.in_rows & (reduced >= for_bounds)
    for_terms = xp.where(has_rest_for_terms, reduced - for_bounds, 0)

    x_fractions, y_fractions = _column_fractions(model, scaled)
    on_x = for_terms[model.x] * x_fractions
    on_y = for_terms[model.y] * y_fractions
    on_bounds = xp.where(has_rest_for_terms, for_bounds, reduced)

    on_w = None
    if model.products:
        rlt_matrix = model.products
        weighted_entries = rlt_matrix.value * duals[rlt_matrix.row]
        on_w = sum_by(rlt_matrix.term, weighted_entries, on_x.size).reshape(on_x.shape)
    return CostSplit(
        duals=duals,
        on_x=on_x,
        on_y=on_y,
        on_bounds=on_bounds,
        x_fractions=x_fractions,
        y_fractions=y_fractions,
        on_w=on_w,
    )


def _column_fractions(model: Lagrangian, scaled: Multipliers) -> tuple[Array, Array]:
    """Return the fraction that each term gets of its `x` column's cost, and of its `y` column's.

    It is a softmax of the logits over the live terms that hold the column, as `x` or as `y`. There
    are no logits for `x` if no `x` is in two terms, and each term then gets all of its own.
    """
    xp = namespace(model.c, scaled.y)
    is_live = upper_bounds_of(model.cover) > 0

    def weights_of(logits: Array) -> Array:
        return xp.where(is_live, xp.exp(xp.clip(logits, -LARGEST_LOGIT, LARGEST_LOGIT)), 0)

    y_weights = weights_of(scaled.y)
    column_totals = sum_by(model.y, y_weights, len(model.c))
    x_fractions = is_live.astype(model.c.dtype)
    if scaled.x is not None:
        x_weights = weights_of(scaled.x)
        column_totals = column_totals + sum_by(model.x, x_weights, len(model.c))
        x_fractions = x_weights / xp.where(is_live, column_totals[model.x], 1)
    y_fractions = y_weights / xp.where(is_live, column_totals[model.y], 1)
    return x_fractions, y_fractions


def covering_costs(model: Lagrangian, split: CostSplit) -> CoveringCosts:
    """Return how each term would cover its row alone, at costs `on_x, on_y >= 0`.

    With `x = k` it needs `y = need / k`, which costs `on_x k + on_y need / k + on_w`. The best
    integer `k` is the one nearest to `sqrt(on_y need / on_x + 1 / 4)`, clipped to `1..u`. The cost
    is `inf` for a term that is not live. The gradient ascent and the learned policies compare a
    row's terms by these costs.
    """
    xp = namespace(model.c)
    u = upper_bounds_of(model.cover)
    y_cost_at_one = split.on_y * term_needs(model)
    k = xp.round(xp.sqrt(y_cost_at_one / xp.maximum(split.on_x, _TINY) + 0.25))
    # An `x` with no bound and no cost would be infinite, and is taken to be `_LARGEST_X`.
    k = xp.maximum(xp.minimum(k, xp.minimum(u, _LARGEST_X)), 1)
    cost = split.on_x * k + y_cost_at_one / k
    if split.on_w is not None:
        cost = cost + split.on_w
    return CoveringCosts(x=k, cost=xp.where(u > 0, cost, xp.inf))


def row_minima(model: Lagrangian, split: CostSplit) -> Array:
    """Return the least cost of a point of each row, at costs `on_x, on_y >= 0`.

    At such a point one term covers the row alone. `jaxcover.minimize` minimises a linear cost over
    each row of a batch. Where it cannot take whole rows, because they differ in length or have
    costs `on_w`, it gets each term as a row of its own. These minima are the rows' part of `L`.
    """
    if not model.grid and split.on_w is None:
        return minimize(model.cover, split.on_x, split.on_y).value
    u = upper_bounds_of(model.cover)[..., None]
    single_terms = assemble(Cover, r=term_needs(model), u=u, delta=None)
    term_minima = minimize(single_terms, split.on_x[..., None], split.on_y[..., None]).value
    row, row_count = row_of_each_term(model)
    if split.on_w is not None:
        term_minima = term_minima + split.on_w
    return least_by(row, term_minima.ravel(), row_count)


def _minimum_over_box(costs: Array, lower: Array, upper: Array) -> Array:
    """Return the least `costs . z` for `lower <= z <= upper`, which may be `-inf`.

    `L` has two such minima: the duals' over `A_lower` to `A_upper`, and that of `on_bounds` over
    the columns' bounds. No infinite bound is multiplied, so the gradient stays finite.
    """
    xp = namespace(costs, lower)
    nearest_to_zero = xp.clip(xp.zeros_like(costs), lower, upper)
    z = xp.where(costs > 0, lower, xp.where(costs < 0, upper, nearest_to_zero))
    is_bounded = xp.all(xp.isfinite(z))
    finite_minimum = xp.sum(costs * xp.where(xp.isfinite(z), z, 0))
    return xp.where(is_bounded, finite_minimum, -np.inf)


def lagrangian_value(
    model: Lagrangian, split: CostSplit, row_costs: Array, lower: Array, upper: Array
) -> Array:
    """Return the sum `L`, with these costs as the rows' minima and these bounds on the columns.

    With the true minima and the model's own bounds it is a lower bound. For an estimate that is
    smooth, a caller passes a weighted mean of the terms' costs in place of each minimum. For one
    that is finite, it passes tighter bounds.
    """
    of_constraints = _minimum_over_box(split.duals, model.A_lower, model.A_upper)
    without_bounds = model.offset + of_constraints + row_costs.sum()
    return without_bounds + _minimum_over_box(split.on_bounds, lower, upper)


def scaled_bound(model: Lagrangian, scaled: Multipliers) -> Array:
    """Return the bound `L` of scaled multipliers, in scaled units and up to rounding errors.

    This is cheap enough for a method that maximises `L` to compare its iterates by.
    """
    split = split_costs(model, scaled)
    return lagrangian_value(model, split, row_minima(model, split), model.lower, model.upper)


@jit_on_first_call
def _bound_in_user_units(model: Lagrangian, multipliers: Multipliers) -> Array:
    """Return the bound `L` of these multipliers, where both are in the user's units.

    This is the compiled part of `Lagrangian.value`, which checks the multipliers' shapes first.
    """
    return scaled_bound(model, scale_multipliers(model, multipliers)) * model.cost_unit


def shrink_duals(model: Lagrangian, scaled: Multipliers) -> Multipliers:
    """Lower all duals by one factor, until no unbounded column of positive cost has `duals A > c`.

    A column with no upper bound and a negative reduced cost makes the bound `-inf`. The bound that
    is left after shrinking is Farley's bound. It needs no linear system to be solved, but cannot
    help a column of no cost.
    """
    xp = namespace(model.c)
    duals = xp.clip(scaled.constraints, model.least_duals, model.greatest_duals)
    weighted_entries = model.A_value * duals[model.A_row]
    rounding = _ROUNDING_ULPS * xp.finfo(weighted_entries.dtype).eps * xp.abs(weighted_entries)
    duals_times_A = sum_by(model.A_column, weighted_entries + rounding, len(model.c))
    exceeds_cost = (model.upper == math.inf) & (model.c > 0) & (duals_times_A > model.c)
    factors = xp.where(exceeds_cost, model.c / xp.where(exceeds_cost, duals_times_A, 1), 1)
    return dataclasses.replace(scaled, constraints=duals * xp.min(factors))


# Building a Lagrangian from a model.


def lagrangian(model: Problem | Any, cuts: RelaxationKind = "bounded") -> Lagrangian:
    """Return the Lagrangian of a `Problem` or a `learn.Instance`, in JAX's default float.

    For an instance this is a pure function, so it works under `jit`, `vmap` and `grad`.

    Args:
        model: a problem's constraints and columns keep their indices in the multipliers.
        cuts: "bounded" for each row's convex hull with the upper bounds on `x`, and "unbounded" for
            that without them. "products" adds to the first the RLT constraints: each knapsack times
            its `y`. For an instance, whose shapes are fixed, there is a multiplier for each pair of
            a constraint and a column, and most are not used.
    """
    import jax

    require_one_of("cuts", cuts, get_args(RelaxationKind))
    if isinstance(model, Problem):
        # `Prepared` scales the problem. The margin keeps float32 from rounding a dual out of range.
        on_host = build_on_host(Prepared(model), cuts, margin=_FLOAT32_MARGIN)
        on_device: Lagrangian = jax.device_put(on_host.model)
        return on_device
    if not all(hasattr(model, name) for name in _INSTANCE_FIELDS):
        raise TypeError(f"expected a Problem or a learn.Instance, not {type(model).__name__}")
    return _lagrangian_of_instance(model, cuts)


class HostLagrangian(NamedTuple):
    """A problem's `Lagrangian` in NumPy's float64, with what a proof of its bound needs.

    Attributes:
        problem: the scaled problem, with the RLT constraints' entries on `y` after its own.
    """

    model: Lagrangian
    terms: TermTable
    problem: Problem


def build_on_host(prepared: Prepared, cuts: str, margin: float) -> HostLagrangian:
    """Build the Lagrangian of a prepared problem from NumPy arrays, without JAX.

    `prepared` has the user's problem in scaled form, and the `units` by which its costs, columns
    and constraints were scaled. The result also has the terms' data and the scaled problem, from
    which `proof.py` computes a bound that holds despite rounding errors.

    Args:
        cuts: "bounded", "unbounded" to drop each `u`, or "products" to add RLT constraints.
        margin: each dual stays this fraction away from a value at which the bound falls to `-inf`,
            so that rounding cannot take it there.
    """
    problem = prepared.scaled
    units = prepared.units
    # This table has each term's columns `x` and `y`, its `u` and its need, in flat arrays.
    terms = TermTable.of(problem, bounded=cuts != "unbounded")
    constraint_units = units.constraints
    rlt_matrix = None
    if cuts == "products":
        problem, rlt_matrix = _append_rlt_constraints(problem, terms)
        # `side` is a knapsack's index among the `<=` constraints, where an equality counts twice.
        # `one_sided_origins` maps those indices back to the problem's constraints.
        knapsack_units = units.constraints[one_sided_origins(problem)[rlt_matrix.side]]
        rlt_units = knapsack_units * units.columns[rlt_matrix.y]
        constraint_units = np.append(constraint_units, rlt_units)

    is_live = terms.u > 0
    uses_as_x = np.bincount(terms.x[is_live], minlength=len(problem.c))
    uses_as_y = np.bincount(terms.y[is_live], minlength=len(problem.c))
    in_rows = uses_as_x + uses_as_y > 0
    is_shared_x = (uses_as_x > 0) & (uses_as_x + uses_as_y > 1)
    # Giving a part of a column's cost to its bounds helps only if the rows do not enforce them. A
    # row enforces `x, y >= 0` and, unless each `u` was dropped, the `u` of an x that it alone has.
    is_upper_in_row = (uses_as_x > 0) & ~is_shared_x & bool(np.isfinite(terms.u).any())
    has_other_upper = (problem.upper < np.inf) & ~is_upper_in_row
    bounds_matter = in_rows & ((problem.lower > 0) | has_other_upper)

    entries = problem.A.tocsc().tocoo()  # by column, since columns outnumber constraints
    least_duals, greatest_duals = _dual_ranges(problem, entries, in_rows, margin)
    model = Lagrangian(
        c=problem.c,
        offset=np.asarray(problem.offset),
        lower=problem.lower,
        upper=problem.upper,
        A_row=entries.row,
        A_column=entries.col,
        A_value=entries.data,
        A_lower=problem.A_lower,
        A_upper=problem.A_upper,
        least_duals=least_duals,
        greatest_duals=greatest_duals,
        cover=assemble(Cover, r=terms.need, u=terms.u[:, None], delta=None),
        x=terms.x[:, None],
        y=terms.y[:, None],
        in_rows=in_rows,
        bounds_matter=bounds_matter if bounds_matter.any() else None,
        x_is_shared=np.asarray(True) if is_shared_x.any() else None,
        cost_unit=np.asarray(units.cost),
        column_units=units.columns,
        constraint_units=constraint_units,
        grid=terms.grid,
        products=rlt_matrix,
    )
    return HostLagrangian(model=model, terms=terms, problem=problem)


def _append_rlt_constraints(problem: Problem, terms: TermTable) -> tuple[Problem, ProductSizes]:
    """Find the problem's RLT constraints, and return their two parts for its `Lagrangian`.

    The part `capacity y >= 0` becomes the last constraints of the problem that is returned. The
    entries on the shares `w`, which are no columns of a problem, are returned separately.
    """
    # The result has the matrix `S` in `sizes`, and each RLT constraint's knapsack in `origin`.
    rlt = find_rlt_constraints(problem, terms)
    by_term = rlt.sizes.tocsc().tocoo()
    rlt_matrix = ProductSizes(
        row=by_term.row + problem.A.shape[0],
        term=by_term.col,
        value=by_term.data,
        y=rlt.y,
        side=rlt.origin,
    )
    # `rhs_matrix` has each RLT constraint's capacity in the column of its `y`.
    return append_constraints(problem, rlt.rhs_matrix(len(problem.c)), 0), rlt_matrix


def _dual_ranges(
    problem: Problem, entries: sparse.coo_array, in_rows: np.ndarray, margin: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of each dual at which the bound can be finite.

    A dual may be positive only if its constraint has a finite `A_lower`, and negative only with a
    finite `A_upper`. A slack, which is a column in one constraint and in no covering row, limits
    the dual further if it is unbounded: its reduced cost changes sign at `cost / entry`. Duals are
    clipped to these ranges before the bound is evaluated.

    Args:
        entries: those of `problem.A`.
        in_rows: whether each column is a factor of a live term.
        margin: the fraction by which the range stays short of `cost / entry`.
    """
    least_by_sign = np.where(problem.A_upper < np.inf, -np.inf, 0)
    greatest_by_sign = np.where(problem.A_lower > -np.inf, np.inf, 0)

    has_finite_rhs = np.isfinite(problem.A_lower) | np.isfinite(problem.A_upper)
    constraints_per_column = np.bincount(entries.col, has_finite_rhs[entries.row], len(in_rows))
    is_slack = (constraints_per_column == 1) & ~in_rows
    is_slack_entry = has_finite_rhs[entries.row] & is_slack[entries.col]
    constraint = entries.row[is_slack_entry]
    column = entries.col[is_slack_entry]
    value = entries.data[is_slack_entry]

    can_rise = problem.upper[column] == np.inf
    can_fall = problem.lower[column] == -np.inf
    break_even = problem.c[column] / value
    # A free slack leaves the dual one value, and no room for a margin.
    distance = np.where(can_rise & can_fall, 0, margin * np.abs(break_even))
    limits_from_below = np.where(value > 0, can_fall, can_rise)
    limits_from_above = np.where(value > 0, can_rise, can_fall)

    least = least_by_sign.copy()
    greatest = greatest_by_sign.copy()
    np.maximum.at(least, constraint, np.where(limits_from_below, break_even + distance, -np.inf))
    np.minimum.at(greatest, constraint, np.where(limits_from_above, break_even - distance, np.inf))
    least = np.clip(np.minimum(least, greatest), least_by_sign, greatest_by_sign)
    greatest = np.clip(greatest, least_by_sign, greatest_by_sign)
    return least, greatest


@functools.partial(jit_on_first_call, static_argnames="cuts")
def _lagrangian_of_instance(instance: Any, cuts: str) -> Lagrangian:
    """Return the Lagrangian of a `learn.Instance`. For "unbounded", live terms lose their `u`.

    This is the compiled part of `lagrangian`, and `cuts` names the relaxation. For "products", it
    has the RLT constraints, and for "bounded" just each row's convex hull.
    """
    import jax.numpy as jnp

    model = lagrangian_of_snapshot(snapshot_of_instance(instance, jnp), products=cuts == "products")
    if cuts != "unbounded":
        return model
    u = upper_bounds_of(model.cover)
    cover_fields = vars(model.cover) | {"u": jnp.where(u > 0, jnp.inf, u)}
    return dataclasses.replace(model, cover=assemble(Cover, **cover_fields))


def lagrangian_of_snapshot(snapshot: Snapshot, *, products: bool = False) -> Lagrangian:
    """Scale the model in a policy's snapshot of an LP, and return its Lagrangian.

    Learned policies evaluate their multipliers with it. The snapshot's cuts are left out. The
    result is in the snapshot's own array library, and has the RLT constraints if `products` is set.
    No gradient flows through the choice of units.
    """
    if is_jax(snapshot.c):
        units = scaling_units_of(loaded_module("jax").lax.stop_gradient(snapshot))
    else:
        units = scaling_units_of(snapshot)
    scaled = scale_snapshot(snapshot, units)
    model = lagrangian_of_scaled_snapshot(scaled, units)
    return _with_rlt_constraints(model, snapshot_rlt_constraints(scaled)) if products else model


def lagrangian_of_scaled_snapshot(lp: Snapshot, units: Units) -> Lagrangian:
    """Return the Lagrangian of a snapshot of an LP that has been scaled by these units already.

    A policy that has scaled its snapshot for its own inputs calls this. `units` says what a scaled
    1 is to the user, in the cost and in each column and constraint. A snapshot's constraints read
    `A z >= b`. Its values may be traced by JAX, so every field of the multipliers is kept, whether
    or not it can matter.
    """
    xp = namespace(lp.c)
    live = (upper_bounds_of(lp.cover) > 0).astype(lp.c.dtype)
    uses_as_x = sum_by(lp.x_columns, live, len(lp.c))
    uses_as_y = sum_by(lp.y_columns, live, len(lp.c))
    in_rows = uses_as_x + uses_as_y > 0
    return Lagrangian(
        c=lp.c,
        offset=xp.zeros((), lp.c.dtype),
        lower=lp.lower,
        upper=lp.upper,
        A_row=lp.A.row,
        A_column=lp.A.column,
        A_value=lp.A.value,
        A_lower=lp.b,
        A_upper=xp.full_like(lp.b, np.inf),
        least_duals=xp.zeros_like(lp.b),
        greatest_duals=xp.full_like(lp.b, np.inf),
        cover=lp.cover,
        x=lp.x_columns,
        y=lp.y_columns,
        in_rows=in_rows,
        bounds_matter=in_rows & ((lp.lower > 0) | (lp.upper < np.inf)),
        x_is_shared=xp.ones((), bool),
        cost_unit=xp.asarray(units.cost),
        column_units=units.columns,
        constraint_units=units.constraints,
    )


def _with_rlt_constraints(model: Lagrangian, rlt: SnapshotRlt) -> Lagrangian:
    """Return the model with these scaled RLT constraints after its own.

    `rlt` has each constraint's `capacity` and `y`, the index `origin` of its knapsack, and the
    matrix `S` in the field `sizes`. To keep JAX's shapes fixed, it lists every pair of a constraint
    and a column, and most have no entries. Such a one gets infinite bounds, and its dual is fixed
    at 0.
    """
    xp = namespace(model.c)
    first_rlt = len(model.A_lower)
    zeros = xp.zeros_like(rlt.capacity)
    is_used = sum_by(rlt.sizes.row, rlt.sizes.value, len(zeros)) > 0
    appended = {
        "A_row": first_rlt + xp.arange(len(zeros), dtype="int32"),
        "A_column": rlt.y,
        "A_value": rlt.capacity,
        "A_lower": xp.where(is_used, zeros, -np.inf),
        "A_upper": zeros + np.inf,
        "least_duals": zeros,
        "greatest_duals": xp.where(is_used, np.inf, zeros),
        "constraint_units": model.constraint_units[rlt.origin] * model.column_units[rlt.y],
    }
    new_fields = {name: xp.append(getattr(model, name), tail) for name, tail in appended.items()}
    rlt_matrix = ProductSizes(
        row=first_rlt + rlt.sizes.row,
        term=rlt.sizes.column,
        value=rlt.sizes.value,
        y=rlt.y,
        side=rlt.origin,
    )
    return dataclasses.replace(model, **new_fields, products=rlt_matrix)
