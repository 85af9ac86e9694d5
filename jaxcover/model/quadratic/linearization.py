"""Linear constraints for the parts of a quadratic model that are not covering rows.

A *covering row* is `sum delta x y >= r` with integer `x`, for which the package has its own cuts.
The SCIP interface calls this module when it reads a model. All rounding is outwards.

**Envelopes.** If the objective depends on a product `x y`, dropping its constraint could leave the
relaxation unbounded. Such a product gets a *column*, or variable, `w` of its own, bounded by
McCormick's four inequalities. Where a linear constraint limits several `x` that multiply one `y`,
that constraint times `y` bounds their `w` too, as in the reformulation-linearisation technique
(RLT).

**Indicators.** SCIP states an indicator constraint as a linear constraint with a slack column. An
`Indicator` says that column `slack` is 0 when column `binary` has the value `on`. We replace that
condition by a big-M constraint.

A `QuadraticModel` has its quadratic `constraints`, and in `linear` a `Problem` with the costs `c`,
the bounds and the linear constraints. A `Constraint` is `low <= body <= high`, whose body maps
*monomials* to coefficients: `(j,)` for a column, and `(i, j)` for a product. A *side* is one of its
inequalities, as `products + linear >= rhs`, and an *origin* is a quadratic constraint's index.
`implied_bounds` is bound propagation, and `one_sided_constraints` gives the form `A z <= b`.
`append_linear` adds `Constraint`s with no products to a `Problem`.
"""

import collections
import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.prepare.propagation import (
    ConstraintProjector,
    implied_bounds,
    least_contributions,
    one_sided_constraints,
)
from jaxcover.model.problem import Problem, append_columns, replace_unchecked
from jaxcover.model.quadratic.inference import InferredRelaxation
from jaxcover.model.quadratic.model import (
    Constraint,
    Monomial,
    Polynomial,
    QuadraticModel,
    append_linear,
    distinct_products,
    sides_of,
)
from jaxcover.support.rounding import EPS, dot_down, dot_up

_MAX_CHAIN_LENGTH = 8  # how many linear constraints may lie between a product and a cost
_LARGEST_BIG_M = 1e15


# Envelopes


def constraints_needing_envelopes(model: QuadraticModel, inferred: InferredRelaxation) -> list[int]:
    """Return the indices of the quadratic constraints without which the objective may be unbounded.

    Such a constraint has a linear term in a column that minimising would move until the constraint
    stops it, directly or by way of linear constraints. Unless the covering rows' cuts stop that
    column too, the constraint needs envelopes. `inferred` is the relaxation of the model to its
    linear constraints and the covering rows that it implies.
    """
    # The costs, after substituting an objective variable that a linear constraint defines.
    c = Prepared(model.linear).presolved.c
    is_pushed_down, is_pushed_up = _improving_directions(model.linear, c)
    lower, upper = implied_bounds(inferred.problem)
    cheaper_bounds = np.where(c < 0, upper[: len(c)], lower[: len(c)])
    may_be_unbounded = np.any((c != 0) & np.isinf(cheaper_bounds))

    def is_limiting(origin: int, column: int, value: float | Fraction) -> bool:
        """Return whether a side's term `value * z[column]` makes its constraint need envelopes.

        It does if minimising moves the column towards violating the side, and no covering row's
        cuts prevent that. `is_pushed_down` and `is_pushed_up` mark the columns that minimising
        would lower and raise. `inferred.lacking` has the constraints that the covering rows do not
        capture in full, and `inferred.used` those among them from which a row was still derived.
        """
        is_lacking = origin in inferred.lacking
        if value > 0:  # the products bound the column from below
            return bool(is_pushed_down[column]) and is_lacking
        # They bound it from above. A covering row's cuts drop its negative linear terms, so they
        # do not enforce that bound.
        gave_no_row = is_lacking and origin not in inferred.used
        may_be_on_ray = may_be_unbounded and upper[column] == math.inf
        return bool(c[column] < 0 or (is_pushed_up[column] and (gave_no_row or may_be_on_ray)))

    origins = []
    for origin in range(len(model.constraints)):
        for side in sides_of(model, origin):
            if any(is_limiting(origin, column, value) for column, value in side.linear.items()):
                origins.append(origin)
    return origins


def _improving_directions(problem: Problem, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the columns that minimising `c . z` tends to lower, and those that it tends to raise.

    A column's cost pushes it down or up, and that carries over through the linear constraints.
    Where one column is pushed so as to tighten a constraint, the others are pushed so as to loosen
    it. A column can be pushed both ways. This tells which quadratic constraints limit the
    objective, and so must not be dropped from a relaxation.
    """
    A, _ = one_sided_constraints(problem)
    constraint, column = A.tocoo().coords
    is_positive = A.data > 0
    is_pushed_down = c > 0
    is_pushed_up = c < 0
    for _ in range(_MAX_CHAIN_LENGTH):
        tightens = np.where(is_positive, is_pushed_up[column], is_pushed_down[column])
        tightening_entries = np.bincount(constraint, tightens)
        another_tightens = tightening_entries[constraint] > tightens
        is_pushed_down[column[another_tightens & is_positive]] = True
        is_pushed_up[column[another_tightens & ~is_positive]] = True
    return is_pushed_down, is_pushed_up


def with_envelopes(model: QuadraticModel, problem: Problem, origins: list[int]) -> Problem:
    """Add the quadratic constraints `origins` of `model` to its relaxation `problem`, linearised.

    Each of their products gets a new column, with McCormick's inequalities and RLT constraints.
    Any other quadratic constraint that has only the same products is added too, since it needs no
    further column.
    """
    pairs = distinct_products(model.constraints[origin] for origin in origins)
    if not pairs:
        return problem
    column_of_product = {pair: len(problem.c) + i for i, pair in enumerate(pairs)}
    lower, upper = implied_bounds(problem)

    added = []
    for constraint in model.constraints:
        if all(pair in column_of_product for pair in distinct_products([constraint])):
            added.append(_replace_products(constraint, column_of_product))
    for pair, product_column in column_of_product.items():
        added.extend(_mccormick(pair, product_column, lower, upper))
    tightened = replace_unchecked(problem, lower=lower, upper=upper)
    added.extend(_rlt_on_products(tightened, column_of_product))

    ranges = [_product_range(pair, lower, upper) for pair in pairs]
    least, most = zip(*ranges, strict=True)
    names = [f"product_{first}_{second}" for first, second in pairs]
    return append_linear(append_columns(problem, names, lower=least, upper=most), added)


def _replace_products(constraint: Constraint, column_of_product: dict[Monomial, int]) -> Constraint:
    """Return the linear constraint in which each product is replaced by its own column.

    With McCormick's inequalities on those columns, it relaxes the quadratic constraint.
    """
    body: Polynomial = {}
    for monomial, value in constraint.body.items():
        if monomial in column_of_product:
            monomial = (column_of_product[monomial],)
        body[monomial] = value
    return constraint._replace(body=body)


def _product_range(pair: Monomial, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """Return the least and the largest value of a product of two columns, within their bounds.

    These become the bounds of the column that replaces the product.
    """
    x, y = pair
    corners = list(itertools.product((lower[x], upper[x]), (lower[y], upper[y])))
    least = min(_rounded_product(p, q, upwards=False) for p, q in corners)
    most = max(_rounded_product(p, q, upwards=True) for p, q in corners)
    if x == y:  # a square
        least = max(least, 0)
    return least, most


def _rounded_product(p: float, q: float, *, upwards: bool) -> float:
    """Return `p q` for two bounds, rounded up or down. Zero times infinity is 0.

    The caller chooses the direction that keeps a bound or a McCormick inequality valid.
    """
    if math.isinf(p) or math.isinf(q):
        return p * q if p and q else 0.0
    dot = dot_up if upwards else dot_down
    return dot(np.array([p]), np.array([q]))


def _mccormick(
    pair: Monomial, product_column: int, lower: np.ndarray, upper: np.ndarray
) -> Iterator[Constraint]:
    """Yield McCormick's inequalities for the product column `w = x y`, where `pair` is `(x, y)`.

    If `p` is a finite bound of `x` and `q` one of `y`, then `(x - p) (y - q)` has a known sign.
    Multiplied out, that says `sign (w - q x - p y) >= -sign p q`.
    """
    x, y = pair
    # Each bound comes with the sign of the column's distance from it.
    x_bounds = [(lower[x], 1), (upper[x], -1)]
    y_bounds = [(lower[y], 1), (upper[y], -1)]
    if x == y:  # `x` then gets the coefficient `p + q`, which is exact if both are integers
        x_bounds = [(np.floor(lower[x]), 1), (np.ceil(upper[x]), -1)]
        y_bounds = x_bounds
    for (p, x_sign), (q, y_sign) in itertools.product(x_bounds, y_bounds):
        if not (math.isfinite(p) and math.isfinite(q)):
            continue
        sign = x_sign * y_sign
        body: Polynomial = collections.defaultdict(float)
        body[(product_column,)] = sign
        body[(x,)] = -sign * q
        body[(y,)] -= sign * p
        rhs = _rounded_product(-sign * p, q, upwards=False)
        yield Constraint(name="", body=body, low=rhs, high=math.inf)


def _rlt_on_products(
    problem: Problem, column_of_product: dict[Monomial, int]
) -> Iterator[Constraint]:
    """Yield `a . w <= b y` for each constraint `a . x <= b` on several `x` that multiply one `y`.

    Here `w` are the columns of the products `x y`. Each `x` must be a bounded nonnegative integer,
    and `y` nonnegative. These are tighter than McCormick's inequalities, which see each product
    alone.
    """
    is_nonnegative = problem.lower >= 0
    can_be_x = is_nonnegative & problem.integer & np.isfinite(problem.upper)
    products_by_y: dict[int, dict[int, int]] = collections.defaultdict(dict)
    for (first, second), column in column_of_product.items():
        for x, y in ((first, second), (second, first)):
            if can_be_x[x] and is_nonnegative[y]:
                products_by_y[y][x] = column

    projector = ConstraintProjector(problem, problem.upper)
    for y, product_of_x in products_by_y.items():
        if len(product_of_x) < 2:
            continue
        # What the linear constraints imply for these `x` alone, as a dense `A x <= b`.
        A, b = projector.project(np.array(list(product_of_x)))
        for coefficients, rhs in zip(A, b, strict=True):
            body: Polynomial = {}
            for column, coefficient in zip(product_of_x.values(), coefficients, strict=True):
                body[(column,)] = coefficient
            body[(y,)] = -rhs
            yield Constraint(name="", body=body, low=-math.inf, high=0)


# Indicators


class Indicator(NamedTuple):
    """The condition that the column `slack` is 0 when the column `binary` has the value `on`."""

    name: str
    binary: int
    on: bool
    slack: int


def with_indicators(
    model: QuadraticModel, indicators: list[Indicator]
) -> tuple[QuadraticModel, list[str]]:
    """Add a big-M constraint for each indicator: `slack` is 0 if `binary = on`, and else at most M.

    Returns:
        The model with those, and the names of the indicators that got none, because their M is
        unknown or at least `_LARGEST_BIG_M`.
    """
    if not indicators:
        return model, []
    added = []
    left_out = []
    for indicator, big_m in zip(indicators, _big_ms(model, indicators), strict=True):
        if big_m < _LARGEST_BIG_M:
            added.append(_big_m_constraint(indicator, big_m))
        else:
            left_out.append(indicator.name)
    with_big_ms = model._replace(
        linear=append_linear(model.linear, added),
        linear_names=model.linear_names + tuple(constraint.name for constraint in added),
    )
    return with_big_ms, left_out


def _big_ms(model: QuadraticModel, indicators: list[Indicator]) -> Iterator[float]:
    """Yield the largest value that each indicator's slack may need, or `inf` if that is unknown.

    That is the largest violation of `a . z <= b` within the columns' implied bounds, where the
    slack relaxes this to `a . z - slack <= b`. It is rounded up for an integer slack. If the slack
    has no cost and no other use, larger values of it serve no purpose, so M may exclude them.
    """
    problem = model.linear
    A, b = one_sided_constraints(problem)
    A_by_column = A.tocsc()
    lower, upper = implied_bounds(append_linear(problem, _implied_linear_constraints(model)))
    # The most that each stored entry of `A` can add to its constraint, within those bounds.
    most_contributions = -least_contributions(-A, lower, upper)
    nonlinear_columns = {indicator.binary for indicator in indicators}
    for constraint in model.constraints:
        nonlinear_columns.update(*constraint.body)

    for indicator in indicators:
        slack = indicator.slack
        has_other_use = (
            problem.c[slack] != 0 or problem.lower[slack] != 0 or slack in nonlinear_columns
        )
        entries = slice(A_by_column.indptr[slack], A_by_column.indptr[slack + 1])
        relaxes_one_constraint = A_by_column.data[entries].tolist() == [-1]
        if has_other_use or not relaxes_one_constraint:
            yield math.inf
            continue
        (i,) = A_by_column.indices[entries]
        in_constraint = slice(A.indptr[i], A.indptr[i + 1])
        # The slack is no part of `a . z`, and would lower the sum if its lower bound is now > 0.
        is_other_column = A.indices[in_constraint] != slack
        summands = np.append(most_contributions[in_constraint][is_other_column], -b[i])
        # Each summand is a rounded product, so these factors raise it by its possible error.
        raising_factors = 1 + np.sign(summands) * (2 * EPS)
        largest_violation = max(dot_up(summands, raising_factors), 0)
        yield np.ceil(largest_violation) if problem.integer[slack] else largest_violation


def _big_m_constraint(indicator: Indicator, big_m: float) -> Constraint:
    """Return `slack <= M (1 - binary)` for an indicator that is on at 1, or `slack <= M binary`.

    Either forces the slack to 0 when the indicator is on, and allows it up to `big_m` otherwise.
    """
    if indicator.on:
        coefficient = big_m
        rhs = big_m
    else:
        coefficient = -big_m
        rhs = 0.0
    body: Polynomial = {(indicator.slack,): 1, (indicator.binary,): coefficient}
    return Constraint(name=indicator.name, body=body, low=-math.inf, high=rhs)


def _implied_linear_constraints(model: QuadraticModel) -> list[Constraint]:
    """Return the linear part of each side whose products are never positive.

    Dropping those products only relaxes the side: for `x, y >= 0`, `z - x y >= 0` implies `z >= 0`.
    That lets bound propagation see a little of the quadratic constraints. Its tighter bounds give
    smaller big-M values.
    """
    lower, _ = implied_bounds(model.linear)
    is_nonnegative = lower >= 0
    implied = []
    for origin in range(len(model.constraints)):
        for side in sides_of(model, origin):
            are_products_nonpositive = all(
                value < 0 and is_nonnegative[x] and is_nonnegative[y]
                for (x, y), value in side.products.items()
            )
            if are_products_nonpositive:
                body: Polynomial = {(j,): float(value) for j, value in side.linear.items()}
                implied.append(Constraint(name="", body=body, low=float(side.rhs), high=math.inf))
    return implied
