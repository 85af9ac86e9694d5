"""A model's relaxation as a conic program, and the measures of how well a point solves it.

A covering row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r` and integer
`x_i <= u_i`. Each product is a **term**, and its **share** `w` is the fraction of the row that it
covers. With `scale = delta / r` and `v = scale y`, the term can cover the share `w` if `(x, v, w)`
lies in a polyhedral cone, which `jaxcover.hull` defines. Replacing each row by its convex hull
therefore gives

    minimise    c . z                             over the columns z and the shares w
    subject to  A_lower <= A z + W w <= A_upper   with the multipliers `duals`
                sum of each row's w >= 1          with the multipliers `row_duals`
                (x, v, w) in each term's cone     with the multipliers `on_x`, `on_v` and `on_w`
                lower <= z <= upper

Only RLT constraints, which are knapsack constraints multiplied by a `y`, have entries in `W`. A
cone's multipliers are the coefficients of one of its valid inequalities,
`on_x x + on_v v >= on_w w`.

pdhg.py solves this program. The measures here prove nothing, and only tell `solve` when to compute
a safely rounded bound and when to stop. All arrays are flat, in NumPy or JAX, and scaled so that
their numbers are near 1.

A `ConicProgram` holds the data. `A` and `W` are in coordinate form, `x`, `y` and `row` are each
term's columns and row, and `required_share` is each row's right-hand side: 1, or 0 for a row that
only pads the arrays to a fixed length. An `Iterate` holds `z`, `w` and all the multipliers.
`sum_by(index, values, n)` and `least_by` are a segment sum and minimum, and `namespace` returns
NumPy or `jax.numpy`.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxcover.hull.cone import largest_share
from jaxcover.hull.cover import upper_bounds_of
from jaxcover.relax.dual.dual_function import (
    Lagrangian,
    ProductSizes,
    row_of_each_term,
    term_needs,
)
from jaxcover.support.arrays import namespace
from jaxcover.support.reductions import least_by, sum_by
from jaxcover.support.types import Array, Float, Int

# An objective below this fraction of `sum |c z|` has cancelled, and counts as that large.
_CANCELLATION = 1e-3
# A dual ray is worth a proof if it rules out all points within so many times `1 + |z|` of zero.
_RAY_RADIUS = 1.5
_TINY = 1e-30


class ConicProgram(NamedTuple):
    """The data of the conic program. The C++ kernel and the padding find its fields by name.

    Attributes:
        A_row, A_column, A_value: the entries of `A`. `A_row` holds numbers of constraints.
        x, y, row: each term's two columns, and its row.
        required_share: what each row's shares must sum to: 1, or 0 for a row of padding.
        W_row, W_term, W_value: the entries of `W`, ordered by term.
    """

    c: Float[Array, "columns"]
    lower: Float[Array, "columns"]
    upper: Float[Array, "columns"]
    A_row: Int[Array, "entries"]
    A_column: Int[Array, "entries"]
    A_value: Float[Array, "entries"]
    A_lower: Float[Array, "constraints"]
    A_upper: Float[Array, "constraints"]
    x: Int[Array, "terms"]
    y: Int[Array, "terms"]
    row: Int[Array, "terms"]
    scale: Float[Array, "terms"]
    u: Float[Array, "terms"]
    required_share: Float[Array, "rows"]
    W_row: Int[Array, "rlt_entries"]
    W_term: Int[Array, "rlt_entries"]
    W_value: Float[Array, "rlt_entries"]

    @classmethod
    def of(cls, model: Lagrangian) -> "ConicProgram":
        """Return the conic program of a model. Its optimum is the best Lagrangian bound.

        PDHG solves this program. A `Lagrangian` holds the model's arrays. Its `cover` has the rows'
        `r`, `delta` and `u`. Its `products` are None, or a `ProductSizes`, which lists the entries
        of `-W`. A row in which every `x` must be 0 is treated as padding, and requires no share.
        """
        xp = namespace(model.c)
        row, row_count = row_of_each_term(model)
        u = upper_bounds_of(model.cover).ravel()
        rlt = model.products
        if rlt is None:
            empty = row[:0]
            # With no RLT constraints, `W` has no entries. Only `row`, `term` and `value` are read.
            rlt = ProductSizes(row=empty, term=empty, value=u[:0], y=empty, side=empty)
        return cls(
            c=model.c,
            lower=model.lower,
            upper=model.upper,
            A_row=model.A_row,
            A_column=model.A_column,
            A_value=model.A_value,
            A_lower=model.A_lower,
            A_upper=model.A_upper,
            x=model.x.ravel(),
            y=model.y.ravel(),
            row=row,
            # `term_needs` returns `r / delta`.
            scale=1 / term_needs(model).ravel(),
            u=u,
            required_share=xp.minimum(sum_by(row, xp.minimum(u, 1), row_count), 1),
            W_row=rlt.row,
            W_term=rlt.term,
            W_value=-rlt.value,
        )

    def activities(self, z: Array, w: Array) -> Array:
        """Return `A z + W w`, the value of each constraint at these columns and shares.

        A PDHG step and the measure of infeasibility compare these with `A_lower` and `A_upper`.
        """
        xp = namespace(z)
        of_columns = self.A_value * z[self.A_column]
        of_shares = self.W_value * w[self.W_term]
        constraint = xp.concatenate([self.A_row, self.W_row])
        return sum_by(constraint, xp.concatenate([of_columns, of_shares]), len(self.A_lower))

    def row_sums(self, w: Array) -> Array:
        """Return the sum of each row's shares.

        A PDHG step and the measure of infeasibility compare these with `required_share`.
        """
        return sum_by(self.row, w, len(self.required_share))

    def column_charges(self, duals: Array, on_x: Array, on_v: Array) -> Array:
        """Return the transposed constraint matrix times the multipliers, for the columns `z`.

        That is `duals A`, plus the cones' multipliers on each column. `c` minus it is the reduced
        cost.
        """
        xp = namespace(self.c)
        by_constraints = self.A_value * duals[self.A_row]
        on_y = on_v * self.scale
        column = xp.concatenate([self.A_column, self.x, self.y])
        return sum_by(column, xp.concatenate([by_constraints, on_x, on_y]), len(self.c))

    def share_rewards(self, duals: Array, row_duals: Array) -> Array:
        """Return the transposed constraint matrix times the multipliers, for the shares `w`.

        For each term that is its row's dual, plus `duals W`. The cone's multiplier `on_w` minus it
        is the share's reduced cost.
        """
        from_rows = row_duals[self.row]
        if not len(self.W_row):
            return from_rows
        return from_rows + sum_by(self.W_term, self.W_value * duals[self.W_row], len(self.row))

    def with_absolute_entries(self) -> "ConicProgram":
        """Return the program with `|A|` and `|W|`, to compute sums such as `|A| |z| + |W| w`.

        PDHG's step sizes and the relative violations of constraints are both based on such sums.
        """
        xp = namespace(self.c)
        return self._replace(A_value=xp.abs(self.A_value), W_value=xp.abs(self.W_value))


class Iterate(NamedTuple):
    """A primal-dual point of the program, or a number for each of its entries, such as a step size.

    `z` and `w` are the primal part, and the other fields are the multipliers.
    """

    z: Float[Array, "columns"]
    w: Float[Array, "terms"]
    duals: Float[Array, "constraints"]
    row_duals: Float[Array, "rows"]
    on_x: Float[Array, "terms"]
    on_v: Float[Array, "terms"]
    on_w: Float[Array, "terms"]


def map_iterates(function: Callable[..., Array], *iterates: Iterate) -> Iterate:
    """Return the iterate whose every field is `function` of that field of the given iterates.

    PDHG does its arithmetic on whole iterates with this, also where there is no JAX.
    """
    return Iterate(*map(function, *iterates))


class ConvergenceInformation(NamedTuple):
    """What a method sees of its own progress.

    Attributes:
        infeasibility: the `relative_infeasibility` of its iterate, which is NaN after an overflow.
        is_diverging: whether the multipliers look like a ray that proves the model infeasible.
        is_noisy: whether its steps are not much larger than their rounding errors.
    """

    infeasibility: Array
    is_diverging: Array
    is_noisy: Array


def objective_scale(
    program: ConicProgram, z: Array, offset: float = 0.0, *, may_be_zero: bool = True
) -> Array:
    """Return the objective's order of magnitude at `z`: the denominator of a relative gap.

    That is `|c . z + offset|`, but no more than the sum of `|c_j z_j|` over the columns that are
    not fixed, so that a constant cannot hide a gap. It is no less than a small fraction of that
    sum, in case the summands cancel.

    Args:
        offset: the objective's constant.
        may_be_zero: whether the optimum may be zero. A small fraction of the least nonzero `|c_j|`,
            or of 1 if that is less, is then added to the sum, so that the scale stays positive.
    """
    xp = namespace(z)
    costs = xp.where(program.lower < program.upper, xp.abs(program.c), 0)
    absolute_sum = xp.sum(costs * xp.abs(z))
    if may_be_zero:
        least_cost = xp.min(xp.where(costs > 0, costs, 1), initial=1)
        absolute_sum = absolute_sum + _CANCELLATION * least_cost
    absolute_objective = xp.abs(xp.sum(program.c * z) + offset)
    scale: Array = xp.clip(absolute_objective, _CANCELLATION * absolute_sum, absolute_sum)
    return scale


def relative_infeasibility(
    program: ConicProgram, z: Array, w: Array, duals: Array, row_duals: Array, cost_scale: Array
) -> Array:
    """Return how far the columns `z` are from feasible, as the larger of two relative errors.

    The first is the worst violation of a row, or of a constraint relative to the sum of its
    summands' absolute values. The second is the sum of all violations times their multipliers,
    relative to the objective's magnitude `cost_scale`. The first alone would not do, since along a
    chain of constraints violations that are each small add up. PDHG has converged only once this
    is within its tolerance.

    Each term counts with the largest share that its cone allows at `z`. But a larger share can
    violate an RLT constraint, so if there are any, it counts with no more than its `w`.
    """
    xp = namespace(z)
    absolute = program.with_absolute_entries()
    shares = largest_share(z[program.x], z[program.y] * program.scale, program.u)
    if len(program.W_row):
        shares = xp.minimum(shares, w)

    activities = program.activities(z, shares)
    violations = xp.abs(activities - xp.clip(activities, program.A_lower, program.A_upper))
    # A constraint's summands may all be 0, so we divide by at least its least nonzero `|A_ij|`.
    nonzero_entries = xp.where(absolute.A_value > 0, absolute.A_value, xp.inf)
    least_entries = least_by(absolute.A_row, nonzero_entries, len(violations))
    absolute_sums = absolute.activities(xp.abs(z), shares)
    denominators = xp.maximum(absolute_sums, xp.where(least_entries < xp.inf, least_entries, 1))

    shortfalls = xp.maximum(program.required_share - program.row_sums(shares), 0)
    worst = xp.maximum(xp.max(violations / denominators, initial=0), xp.max(shortfalls, initial=0))
    weighted_sum = xp.sum(violations * xp.abs(duals)) + xp.sum(shortfalls * row_duals)
    infeasibility: Array = xp.maximum(worst, weighted_sum / xp.maximum(cost_scale, _TINY))
    return infeasibility


def looks_like_dual_ray(program: ConicProgram, iterate: Iterate) -> Array:
    """Return whether the multipliers suggest that the model is infeasible.

    On an infeasible model the multipliers grow along a Farkas ray. Summing the constraints and the
    cones' inequalities with them gives `coefficients . z >= required`. The test is that no point
    satisfies this within the bounds and within `_RAY_RADIUS (1 + |iterate.z|)` of 0 in each column.
    That makes a proof of infeasibility worth trying.
    """
    xp = namespace(iterate.z)
    duals = iterate.duals
    coefficients = program.column_charges(duals, iterate.on_x, iterate.on_v)
    radius = _RAY_RADIUS * (1 + xp.abs(iterate.z))
    best_corner = xp.where(coefficients > 0, program.upper, program.lower).clip(-radius, radius)

    active_rhs = xp.where(duals > 0, program.A_lower, xp.where(duals < 0, program.A_upper, 0))
    # A row's shares sum to 1, so it adds at least the least of their coefficients to `required`.
    # A term with `u = 0` can take no share, and is left out.
    share_coefficients = iterate.on_w - program.share_rewards(
        duals, xp.zeros_like(iterate.row_duals)
    )
    eligible_coefficients = xp.where(program.u > 0, share_coefficients, xp.inf)
    least_of_row = least_by(program.row, eligible_coefficients, len(iterate.row_duals))
    by_constraints = xp.sum(duals * active_rhs)
    by_rows = xp.sum(xp.where(program.required_share > 0, least_of_row, 0))
    required = by_constraints + by_rows
    is_ray: Array = required > xp.sum(coefficients * best_corner)
    return is_ray
