"""Two reformulations that are applied to a problem before any method computes bounds on it.

**Folding linear terms.** A covering row `sum delta x y + sum e v >= r` may have linear terms `e v`,
but cuts are derived only for products. A term with `e > 0` becomes a product whose `x` is a new
last column, fixed at 1. A term with `e < 0` is at most `e` times its column's lower bound, so that
much moves to the right-hand side. What remains of the linear terms, in the rows' field `linear`, is
never positive: a cut may ignore it, and a solution is checked with it.

**Substituting an objective variable.** Many models minimise one continuous column, which a single
constraint defines in terms of the others. Putting that definition in the objective moves the costs
to the columns that cause them. Columns and constraints keep their numbers. A `Definition` holds
that constraint as the equation `pivot * z[column] + others . z = rhs`.

A `Problem` minimises `c . z` over its variables `z`, called columns, subject to
`A_lower <= A z <= A_upper`, `lower <= z <= upper` and its covering rows. `Rows` holds the terms of
all rows in flat arrays, where `x` and `y` are column numbers and row `j` begins at `starts[j]`.
`rows_in_arrays` gives a problem's rows in that form, and `linear_terms` their `e` as a matrix.
`replace_unchecked` copies a problem with some fields changed. `EPS` is the machine epsilon.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.cuts import Cuts
from jaxcover.model.problem import Problem, append_columns, replace_unchecked
from jaxcover.rows import (
    Rows,
    least_right_hand_sides,
    linear_terms,
    row_of_each_term,
    rows_in_arrays,
)
from jaxcover.support.pytrees import assemble
from jaxcover.support.rounding import EPS

_NEGLIGIBLE_RHS = 1e-12  # as a fraction of what it was before a constant was subtracted


# Folding linear terms


class _FoldedRows(Rows):
    """Rows whose linear terms have been folded. The type keeps them from being folded twice."""


def fold_linear_terms(problem: Problem) -> Problem:
    """Return an equivalent problem in which each positive linear term `e v` is a product `e 1 v`.

    A problem that has no linear terms, or is already folded, is returned as it is.
    """
    rows = rows_in_arrays(problem.rows)
    if rows.linear is None or isinstance(rows, _FoldedRows):
        return problem
    column_of_one = len(problem.c)
    linear = linear_terms(rows, len(problem.c)).tocoo()

    # The new products are appended, and a stable sort then moves each to the end of its row.
    is_positive = linear.data > 0
    x = np.append(rows.x, np.full(is_positive.sum(), column_of_one))
    y = np.append(rows.y, linear.col[is_positive])
    delta = np.append(rows.delta, linear.data[is_positive])
    row_of_term = np.append(row_of_each_term(rows), linear.row[is_positive])
    order = np.argsort(row_of_term, kind="stable")

    # Raise `r` by the magnitude of the negative terms at their columns' lower bounds. The same
    # amount is added on the left, as the new column's coefficient, so the row stays equivalent.
    r = least_right_hand_sides(rows, problem.lower)
    negative_terms = linear.multiply(linear < 0)
    added_to_r = sparse.csr_array((r - rows.r)[:, None])

    # `assemble` skips the constructor's checks. The subclass marks the rows as folded.
    folded_rows = assemble(
        _FoldedRows,
        x=x[order],
        y=y[order],
        delta=delta[order],
        r=r,
        starts=np.append(0, np.cumsum(np.bincount(row_of_term))),
        linear=sparse.hstack([negative_terms, added_to_r], format="csr"),
    )
    with_one = append_columns(problem, ["constant_one"], lower=1, upper=1, integer=True)
    return replace_unchecked(with_one, rows=folded_rows)


def unfold_cuts(cuts: Cuts, columns: int) -> Cuts:
    """Return cuts of a folded problem as cuts of the original one, which has `columns` columns.

    `Cuts` are inequalities `A z >= rhs`. The coefficient of the column that is fixed at 1 moves to
    the right-hand side, rounded down. This is done before cuts are returned from the library or
    passed to the solver SCIP, since the models there lack that column.
    """
    if cuts.A.shape[1] == columns:
        return cuts
    A = cuts.A[:, :columns]
    constants = cuts.A[:, [columns]].toarray().ravel()
    rhs = cuts.rhs - constants
    rhs -= 2 * EPS * np.abs(rhs)

    # A cut may later be scaled by its right-hand side, which must then not be mere rounding error.
    # A cut's columns are never negative, so 0 is valid in its place if no coefficient is negative.
    has_no_negative = (A < 0).sum(axis=1) == 0
    is_trivial = (rhs <= _NEGLIGIBLE_RHS * cuts.rhs) & has_no_negative
    rhs = np.where(is_trivial, 0, rhs)
    return Cuts(A, np.where(constants == 0, cuts.rhs, rhs))


# Substituting an objective variable


class Definition(NamedTuple):
    """The equation `pivot * z[column] + others . z = rhs`, which defines an objective variable.

    Attributes:
        constraint: the number of the linear constraint that it comes from.
        others: `(columns,)`, that constraint's coefficients, with 0 for the variable itself.
    """

    column: int
    constraint: int
    pivot: float
    others: np.ndarray
    rhs: float

    def value_at(self, point: np.ndarray) -> float:
        """Solve the defining equation for the objective variable, given the other columns.

        This restores the variable in a solution of the problem from which it was eliminated.
        """
        return math.fsum([self.rhs, *(-self.others * point)]) / self.pivot


def find_objective_variable(problem: Problem) -> Definition | None:
    """Return the definition of the problem's objective variable, or None if it has none.

    That is the only column with a cost, if it is continuous, lies in no covering row, and lies in
    exactly one linear constraint, which holds with equality at any optimum.
    """
    if np.count_nonzero(problem.c) != 1:
        return None
    column = int(np.flatnonzero(problem.c)[0])
    entries = np.flatnonzero(problem.A.indices == column)
    rows = rows_in_arrays(problem.rows)
    is_in_a_row = column in rows.y or column in linear_terms(rows, len(problem.c)).indices
    if problem.integer[column] or len(entries) != 1 or is_in_a_row:
        return None
    if problem.lower[column] > problem.upper[column]:
        return None  # the problem is infeasible, which substituting would hide

    constraint = int(np.searchsorted(problem.A.indptr, entries[0], side="right")) - 1
    others = problem.A[[constraint]].toarray().ravel()
    pivot = float(others[column])
    others[column] = 0
    rhs = _rhs_at_optimum(problem, column, constraint, pivot)
    if rhs is None:
        return None

    # Substituting rounds the new costs, unless it only multiplies by a power of two. A lower bound
    # stays valid under that rounding only if each column is bounded or cannot change its sign.
    is_unbounded = np.isinf(problem.upper - problem.lower)
    is_unsafe = (others != 0) & _has_either_sign(problem) & is_unbounded
    if is_unsafe.any() and not _is_ratio_power_of_two(problem.c[column], pivot):
        return None
    return Definition(column=column, constraint=constraint, pivot=pivot, others=others, rhs=rhs)


def _rhs_at_optimum(problem: Problem, column: int, constraint: int, pivot: float) -> float | None:
    """Return the bound at which an objective variable's constraint is tight at every optimum.

    There is one if the constraint is an equality. There is also one if it has only one bound, and
    that bound is all that stops the objective from driving the `column` to infinity. Otherwise
    return None. `pivot` is the column's coefficient in the constraint.
    """
    lower = problem.A_lower[constraint]
    upper = problem.A_upper[constraint]
    is_pushed_down = problem.c[column] > 0
    if lower != upper:
        own_bound = problem.lower[column] if is_pushed_down else problem.upper[column]
        is_range = np.isfinite(lower) and np.isfinite(upper)
        if is_range or np.isfinite(own_bound):
            return None
    is_activity_pushed_down = is_pushed_down == (pivot > 0)
    rhs = lower if is_activity_pushed_down else upper
    return None if np.isinf(rhs) else float(rhs)


def substitute_objective_variable(problem: Problem, definition: Definition) -> Problem:
    """Return the problem whose objective variable is replaced by the expression that defines it.

    The variable's column is fixed at 1, with the objective's new constant as its cost, or at 0 if
    there is no constant. Its constraint loses that column, and instead keeps the expression within
    the variable's former bounds. All rounding is such that no point costs more than before, so a
    lower bound on the result holds for `problem`.
    """
    column = definition.column
    c = _substituted_costs(problem, definition)
    fixed_value = 1.0 if c[column] else 0.0
    lower = problem.lower.copy()
    upper = problem.upper.copy()
    lower[column] = fixed_value
    upper[column] = fixed_value

    # `others . z = rhs - pivot * z[column]`, and each end of that range is rounded outwards.
    rhs = definition.rhs
    least, most = np.sort(
        [definition.pivot * problem.lower[column], definition.pivot * problem.upper[column]]
    )
    A_lower = problem.A_lower.copy()
    A_upper = problem.A_upper.copy()
    A_lower[definition.constraint] = rhs - most - 2 * EPS * (abs(rhs) + abs(most))
    A_upper[definition.constraint] = rhs - least + 2 * EPS * (abs(rhs) + abs(least))

    A = problem.A.copy()
    A.data[A.indices == column] = 0
    A.eliminate_zeros()
    return replace_unchecked(
        problem, c=c, A=A, A_lower=A_lower, A_upper=A_upper, lower=lower, upper=upper
    )


def _substituted_costs(problem: Problem, definition: Definition) -> np.ndarray:
    """Return the costs of `cost * (rhs - others . z) / pivot`, which replaces `cost * z[column]`.

    `cost` is the objective variable's own. The constant `cost * rhs / pivot` becomes the cost of
    its `column`, which the caller fixes at 1. So that a lower bound stays valid, each cost is
    rounded so that no point costs more: down for a nonnegative column, and up for a nonpositive
    one. For a column of either sign, the most that its error can add comes off the constant.
    """
    column = definition.column
    cost_per_pivot = problem.c[column] / definition.pivot
    c = 0.0 - cost_per_pivot * definition.others  # unlike a negation, this never gives -0.0
    c[column] = cost_per_pivot * definition.rhs
    if _is_ratio_power_of_two(problem.c[column], definition.pivot):
        return c

    error = 2 * EPS * np.abs(c)
    has_either_sign = _has_either_sign(problem) & (definition.others != 0)
    sign = np.where(problem.lower >= 0, 1, -1)
    sign[has_either_sign] = 0
    sign[column] = 1  # the constant is the cost of a column that is fixed at 1
    c -= error * sign
    widths = problem.upper[has_either_sign] - problem.lower[has_either_sign]
    c[column] -= (2 * error[has_either_sign]) @ widths
    return c


def _has_either_sign(problem: Problem) -> np.ndarray:
    """Mark the columns whose bounds allow both negative and positive values.

    Substituting an objective variable rounds the new costs, and no point may then cost more than
    before. No direction of rounding ensures that for such a column, so the rounding error in its
    cost needs a separate bound.
    """
    return (problem.lower < 0) & (problem.upper > 0)


def _is_ratio_power_of_two(cost: float, pivot: float) -> bool:
    """Return whether `|cost / pivot|` is a power of two, so that multiplying by it is exact.

    The costs that substituting an objective variable gives then need no margin for rounding.
    """
    cost_mantissa, _ = math.frexp(cost)
    pivot_mantissa, _ = math.frexp(pivot)
    return abs(cost_mantissa) == abs(pivot_mantissa)
