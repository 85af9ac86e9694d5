"""Find the covering rows that a quadratic model implies, and say why other constraints give none.

The result is a relaxation of the model, on which `scip.to_problem` and the SCIP plug-in are built.
A covering row is `sum delta x y + sum e v >= r`, with `delta > 0`, integer `x`, and no column
(variable) that can be negative. Its *demand* is the amount that its positive terms must reach. A
*side* is one inequality `products + linear >= rhs` of a constraint. Its *origin* is that
constraint's index, with the linear constraints counted after the quadratic ones. Rows are found in
three ways, in exact arithmetic that is rounded outwards at the end.

1. A side of a quadratic constraint may be a row as it stands, once bound propagation has shown
   which columns are nonnegative or integer.
2. A side with a negative term in a column `v`, such as `x y - v >= 0`, is an *upper limit* on `v`,
   or just a *limit*. Adding a multiple of it to a linear constraint such as `v1 + v2 >= demand`
   eliminates `v`, and gives a *derived* side with products. The limit is a *definition* if it only
   says that `v` is at most a sum of products, and of columns that have limits themselves.
3. A binary *indicator* `z` may turn a demand on, as in `x y >= r z`. That is the row
   `x y + r (1 - z) >= r`, in which the *complement* `1 - z` is a new column.

A `QuadraticModel` has its quadratic `constraints`, and in `linear` a `Problem` with the linear
constraints and the columns' bounds and integrality. A `Side` maps pairs of columns to coefficients
in `products`, and single columns in `linear`. Its `substituted` maps each eliminated column to the
origin of the limit used. `_ColumnFacts` has each column's name, and its bounds and integrality
after propagation. `_NotARow` is raised with the reason why a side gives no row.

A *draft*, or `_DraftRow`, is a row in which it is still open which factor in each of its `pairs` is
the `x`. It keeps its `side`, the `indicators` that it complements, and in `at_bounds` the columns
that may be negative and were replaced by a bound. *Notes* are sentences that tell the user what was
inferred. An `InferredRelaxation` has the resulting `problem` and the notes. Its `lacking` says why
each constraint was dropped wholly or in part, and `used` lists those of them that still gave a row.
`replace_unchecked` copies a `Problem` with some fields changed.
"""

import collections
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.prepare.propagation import (
    implied_bounds,
    implied_integer,
    implied_upper,
    one_sided_constraints,
    one_sided_origins,
)
from jaxcover.model.problem import Problem, append_columns, replace_unchecked
from jaxcover.model.quadratic.model import (
    Constraint,
    Monomial,
    QuadraticModel,
    Side,
    append_linear,
    distinct_products,
    sides_of,
)
from jaxcover.rows import Row
from jaxcover.support.csr import row_of_each_entry

# A row's numbers must be within what both SCIP and a `Row` take.
_SMALLEST_NUMBER = 1e-19
_LARGEST_NUMBER = 1e19

_CANCELLATION = 1e-12  # a right-hand side this small relative to its parts is a rounded zero
_HUGE_INTEGER_RANGE = 1e6  # an integer with more values than this is as good as continuous
_MAX_NAMES_IN_NOTE = 3
_MAX_SUBSTITUTION_DEPTH = 3  # how many linear constraints may lie between a demand and its products
_MAX_DERIVED_TERMS = 100_000  # of one side
_NEARLY_MET = 1e-9  # bounds that miss a constraint by only this fraction say as much as it does


class InferredRelaxation(NamedTuple):
    """A relaxation of a quadratic model, and an account of how it was made.

    Attributes:
        problem: the model's linear part with the covering rows. The model's columns come first.
        lacking: the reason for each quadratic constraint, by its number, that `problem` lacks
            wholly or in part.
        used: those among them that still gave it a row.
        notes: a sentence for each bound, integrality or row that the model only implies.
    """

    problem: Problem
    lacking: dict[int, str]
    used: set[int]
    notes: list[str]


class _NotARow(Exception):
    """A side is no covering row. The message tells the user why."""


class _ColumnFacts(NamedTuple):
    """What is known of each column, including what the linear constraints imply.

    Attributes:
        is_factor: whether it is in any product.
        is_fixed: whether its own two bounds are equal.
        is_indicator: whether it is a binary that may be taken to turn a demand on.
    """

    names: Sequence[str]
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    is_factor: np.ndarray
    is_fixed: np.ndarray
    is_indicator: np.ndarray

    def list_names(self, columns: Iterable[int]) -> str:
        """Return the names of the first few of these columns, and how many more there are.

        This keeps a note short, however many columns it is about.
        """
        names = [self.names[column] for column in columns]
        listed = ", ".join(names[:_MAX_NAMES_IN_NOTE])
        if len(names) > _MAX_NAMES_IN_NOTE:
            listed += f" and {len(names) - _MAX_NAMES_IN_NOTE:,} more"
        return listed


class _DraftRow(NamedTuple):
    """A covering row in which it is not yet decided which factor of a product is the `x`.

    Attributes:
        side: the side that it was made from.
        pairs: `(terms, 2)`, the factors of each product.
        delta, linear, r: as in a `Row`.
        at_bounds: the columns that may be negative, and so were replaced by one of their bounds.
        indicators: the columns of `linear` that are replaced by their complements.
    """

    side: Side
    pairs: np.ndarray
    delta: list[float]
    linear: dict[int, float]
    r: float
    at_bounds: list[int]
    indicators: list[int]


def infer_rows(model: QuadraticModel, *, with_indicators: bool = False) -> InferredRelaxation:
    """Relax a model to its linear part and every covering row that can be found in the rest.

    Args:
        with_indicators: whether a demand that a binary indicator turns on counts as a row too.
    """
    columns = _column_facts(model, allow_indicators=with_indicators)

    covering_sides = []
    drafts = []
    why_not_a_row = {}
    for origin in range(len(model.constraints)):
        try:
            side = _covering_side(model, origin, columns)
            covering_sides.append(side)  # even if it is no row, it may be an upper limit
            drafts += _draft_rows(side, columns)
        except _NotARow as reason:
            why_not_a_row[origin] = str(reason)
    # Linear constraints, with products substituted for the columns that have upper limits.
    for side in _derived_sides(model, covering_sides, columns):
        try:
            drafts += _draft_rows(side, columns)
        except _NotARow:
            continue

    used = set()
    for draft in drafts:
        used.add(draft.side.origin)
        used.update(draft.side.substituted.values())
    lacking = _explain_dropped(model, drafts, why_not_a_row, used)

    # The linear part, with the implied bounds and integrality that the rows rely on.
    tightened = _with_implied_bounds(model.linear, drafts, columns)
    notes = _column_notes(model.linear, tightened, columns) + _row_notes(model, drafts, columns)
    return InferredRelaxation(
        problem=_with_rows(tightened, drafts, columns),
        lacking=lacking,
        used=used & set(lacking),
        notes=notes,
    )


def _column_facts(model: QuadraticModel, *, allow_indicators: bool) -> _ColumnFacts:
    """Propagate the linear constraints, and collect what is then known of each column.

    These facts decide which sides are covering rows. A column that the constraints force to be
    integer is marked so only if it is a factor of a product. No column counts as an indicator
    unless `allow_indicators`.
    """
    given = model.linear
    is_factor = np.zeros(len(given.c), bool)
    is_factor[np.array(distinct_products(model.constraints), int)] = True
    is_integer = given.integer | (is_factor & implied_integer(given))
    lower, upper = implied_bounds(replace_unchecked(given, integer=is_integer))
    is_binary = is_integer & (lower == 0) & (upper == 1)
    return _ColumnFacts(
        names=given.names or [f"column {j}" for j in range(len(given.c))],
        lower=lower,
        upper=upper,
        is_integer=is_integer,
        is_factor=is_factor,
        is_fixed=given.lower == given.upper,
        is_indicator=is_binary if allow_indicators else np.zeros_like(is_binary),
    )


# From a side to its rows


def _covering_side(model: QuadraticModel, origin: int, columns: _ColumnFacts) -> Side:
    """Return the side of a quadratic constraint on which all its products are positive.

    Only such a side can be a covering row or an upper limit. A constraint's `body` maps each pair
    of factors to its coefficient.

    Raises:
        _NotARow: there is no such side, or a product is not of the kind that a row has: two
            different nonnegative columns, of which at least one is integer.
    """
    constraint = model.constraints[origin]
    names = columns.names
    pairs = distinct_products([constraint])
    for first, second in pairs:
        if first == second:
            raise _NotARow(f"it has the square of {names[first]}")
    signs = {constraint.body[pair] > 0 for pair in pairs}
    if len(signs) > 1:
        raise _NotARow("its products have both signs, so one has a negative coefficient")

    sides = [side for side in sides_of(model, origin) if min(side.products.values()) > 0]
    if not sides:
        raise _NotARow(
            "it limits its products from above: as a >= row, their coefficients are negative"
        )

    factors = np.array(pairs)
    negative_factors = factors[columns.lower[factors] < 0]
    if len(negative_factors):
        raise _NotARow(f"{names[negative_factors[0]]} may be negative")
    continuous_pairs = factors[~columns.is_integer[factors].any(axis=1)]
    if len(continuous_pairs):
        first, second = continuous_pairs[0]
        raise _NotARow(f"neither {names[first]} nor {names[second]} is integer")
    return sides[0]


def _draft_rows(side: Side, columns: _ColumnFacts) -> list[_DraftRow]:
    """Return the one or two covering rows that a side with positive products gives.

    Complementing an indicator with a negative coefficient adds that coefficient's magnitude to the
    right-hand side. One row complements no indicator or, if that gives no covering row, only the
    one with the most negative coefficient. The other row complements all such indicators, if the
    side has any. The caller adds each of these rows to the relaxation.

    Raises:
        _NotARow: every attempt fails. The reason is that of the attempt with no complement.
    """
    indicators = [j for j, value in side.linear.items() if value < 0 and columns.is_indicator[j]]
    indicators.sort(key=lambda j: side.linear[j])
    drafts = []
    reasons = []

    def try_complementing(chosen: list[int]) -> None:
        """Add the draft that complements the `chosen` indicators, or record why it is no row."""
        try:
            drafts.append(_draft_row(side, columns, chosen))
        except _NotARow as reason:
            reasons.append(reason)

    try_complementing([])
    if not drafts and len(indicators) > 1:
        try_complementing(indicators[:1])
    if indicators:
        try_complementing(indicators)
    if not drafts:
        raise reasons[0]
    return drafts


def _draft_row(side: Side, columns: _ColumnFacts, indicators: list[int]) -> _DraftRow:
    """Turn a side into a covering row that it implies, with the given indicators complemented.

    The linear term of a nonnegative column stays. A column that is fixed, or may be negative, is
    replaced by the bound at which its term is largest. Coefficients are rounded up, and `r` down.

    Raises:
        _NotARow: such a bound is infinite, the demand is not positive, the side has no products, or
            a number's magnitude is outside the range that SCIP accepts.
    """
    r = Fraction(side.rhs)
    least_subtracted = Fraction(0)  # by the negative linear terms, at their columns' lower bounds
    linear = {}
    at_bounds = []
    for column, value in side.linear.items():
        lower = columns.lower[column]
        if column in indicators:  # value z = value - value (1 - z)
            linear[column] = _round_up(-value)
            r -= Fraction(value)
        elif lower >= 0 and not columns.is_fixed[column]:
            linear[column] = _round_up(value)
            if value < 0:
                least_subtracted -= Fraction(value) * Fraction(lower)
        else:
            maximizing_bound = columns.upper[column] if value > 0 else lower
            if math.isinf(maximizing_bound):
                name = columns.names[column]
                raise _NotARow(f"its linear term in {name} has no sign and no limit")
            r -= Fraction(value) * Fraction(maximizing_bound)
            if not columns.is_fixed[column]:
                at_bounds.append(column)

    # A demand within the rounding error of the numbers that it is summed from counts as 0.
    demand = r + least_subtracted
    rounding_noise = _CANCELLATION * (abs(float(side.rhs)) + float(least_subtracted))
    if demand <= rounding_noise or not side.products:
        raise _NotARow("its right side is not positive, so there is nothing to cover")

    delta = [_round_up(value) for value in side.products.values()]
    magnitudes = [float(demand), *delta, *map(abs, linear.values())]
    if min(magnitudes) < _SMALLEST_NUMBER or max(*magnitudes, abs(float(r))) > _LARGEST_NUMBER:
        raise _NotARow("it has a number too small or too large for SCIP")
    return _DraftRow(
        side=side,
        pairs=np.array(list(side.products)),
        delta=delta,
        linear=linear,
        r=_round_down(r),
        at_bounds=at_bounds,
        indicators=indicators,
    )


def _round_up(value: float | Fraction) -> float:
    """Return the least float that is not below this exact number.

    Rounding a row's coefficients up only weakens it, so no feasible point is lost.
    """
    nearest = float(value)
    return nearest if nearest >= value else math.nextafter(nearest, math.inf)


def _round_down(value: float | Fraction) -> float:
    """Return the largest float that is not above this exact number.

    Rounding a row's right-hand side down only weakens it, so no feasible point is lost.
    """
    nearest = float(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)


# Substituting products into linear constraints


def _derived_sides(
    model: QuadraticModel, covering_sides: list[Side], columns: _ColumnFacts
) -> Iterator[Side]:
    """Yield linear constraints as sides, with columns replaced by the products that bound them.

    `covering_sides` are the sides of quadratic constraints whose products are all positive. This is
    the second way to find rows: the caller tests each side that results.
    """
    # The linear constraints as `A v <= b`. `reached` has, by its index there, each one that
    # bounds from below a column that has an upper limit.
    A, b = one_sided_constraints(model.linear)
    limits, reached = _trace_upper_limits(model, A, b, covering_sides, columns)
    definitions = {column: side for column, side in limits.items() if _is_definition(side, limits)}

    # A constraint may already hold with every column at its lower bound, and each indicator that
    # tightens it at 1. It is skipped, since its derived row would follow from the rows that the
    # upper limits give by themselves, with the limited columns at those bounds.
    activity = A @ columns.lower + A.maximum(0) @ columns.is_indicator
    is_met_by_bounds = activity <= b + _NEARLY_MET * np.abs(b)

    for i, side in reached.items():
        if is_met_by_bounds[i]:
            continue
        # Limits that are no definitions are used only where the definitions give no products.
        derived = _substitute(side, definitions, definitions)
        if not derived.products:
            derived = _substitute(side, limits, definitions)
        yield derived


def _trace_upper_limits(
    model: QuadraticModel,
    A: sparse.csr_array,
    b: np.ndarray,
    covering_sides: list[Side],
    columns: _ColumnFacts,
) -> tuple[dict[int, Side], dict[int, Side]]:
    """Search breadth first from the sides with products to the linear constraints `A v <= b`.

    This finds the constraints into which products can be substituted. Each side limits the columns
    that have a negative coefficient in it. A linear constraint is reached if it bounds such a
    column from below, and may then limit further columns itself. Factors of products, indicators
    and fixed columns are never eliminated, and so get no limit.

    Returns:
        The first upper limit that was found for each column, and the side of each constraint that
        was reached, by its index in `A`.
    """
    can_be_eliminated = ~(columns.is_factor | columns.is_fixed | columns.is_indicator)
    # The origin of each constraint of `A`, and the constraint of each stored entry.
    origins = len(model.constraints) + one_sided_origins(model.linear)
    constraint = row_of_each_entry(A)

    limits: dict[int, Side] = {}
    origin_of_limit = np.full(len(can_be_eliminated), -1)  # -1 for a column that has none
    reached: dict[int, Side] = {}
    frontier = covering_sides
    for _ in range(_MAX_SUBSTITUTION_DEPTH):
        for side in frontier:
            for column, value in side.linear.items():
                if value < 0 and can_be_eliminated[column] and column not in limits:
                    limits[column] = side
                    origin_of_limit[column] = side.origin

        limited_by = origin_of_limit[A.indices]
        is_limited_elsewhere = (limited_by >= 0) & (limited_by != origins[constraint])
        bounds_from_below = A.data < 0
        frontier = []
        for i in np.unique(constraint[bounds_from_below & is_limited_elsewhere]).tolist():
            if i not in reached:
                reached[i] = _linear_side(A, b, i, origin=int(origins[i]))
                frontier.append(reached[i])
    return limits, reached


def _linear_side(A: sparse.csr_array, b: np.ndarray, i: int, origin: int) -> Side:
    """Return constraint `i` of `A v <= b` as a side, which reads `-A[i] . v >= -b[i]`.

    In that form, upper limits can be added to it to eliminate its columns.
    """
    span = slice(A.indptr[i], A.indptr[i + 1])
    linear = dict(zip(A.indices[span].tolist(), (-A.data[span]).tolist(), strict=True))
    return Side(origin=origin, products={}, linear=linear, rhs=float(-b[i]), substituted={})


def _is_definition(limit: Side, limits: dict[int, Side]) -> bool:
    """Return whether an upper limit only bounds one column, by products and by limited columns.

    So it has one negative linear term, a right-hand side of at most 0, and positive linear terms
    only in columns that are in `limits`, which maps columns to their upper limits. Such a limit
    makes its column a stand-in for a sum of products, so it is the first choice for substitution.
    """
    positive_columns = [column for column, value in limit.linear.items() if value > 0]
    limits_one_column = len(limit.linear) == len(positive_columns) + 1
    has_nonpositive_rhs = limit.rhs <= 0
    are_others_limited = all(column in limits for column in positive_columns)
    return limits_one_column and has_nonpositive_rhs and are_others_limited


def _substitute(side: Side, limits: dict[int, Side], definitions: dict[int, Side]) -> Side:
    """Eliminate a linear side's columns with positive coefficients, by adding their `limits`.

    This puts products into a linear constraint, so that it may become a covering row. `limits` and
    `definitions` map columns to sides. The columns that a limit brings in are eliminated in turn.
    But one that comes in along with products is better left in the row as a linear term, like a
    variable for unmet demand. So it stays, unless it has one of the `definitions`. Each constraint
    is used at most once, so that this ends.
    """
    products: dict[Monomial, float | Fraction] = collections.defaultdict(Fraction)
    linear: dict[int, Fraction] = collections.defaultdict(Fraction)
    for column, value in side.linear.items():
        linear[column] = Fraction(value)
    rhs = Fraction(side.rhs)
    substituted = {}
    used_origins = {side.origin}

    waiting = collections.deque(linear)
    while waiting and len(products) + len(linear) <= _MAX_DERIVED_TERMS:
        column = waiting.popleft()
        limit = limits.get(column)
        if limit is None or limit.origin in used_origins or linear[column] <= 0:
            continue
        multiple = -linear[column] / Fraction(limit.linear[column])
        for pair, value in limit.products.items():
            products[pair] += multiple * Fraction(value)
        for other, value in limit.linear.items():
            linear[other] += multiple * Fraction(value)
            if other in definitions or not limit.products:
                waiting.append(other)
        rhs += multiple * Fraction(limit.rhs)
        substituted[column] = limit.origin
        used_origins.add(limit.origin)

    return Side(
        origin=side.origin,
        products=products,
        linear={column: value for column, value in linear.items() if value},
        rhs=rhs,
        substituted=substituted,
    )


# Building the relaxation


def _with_implied_bounds(given: Problem, drafts: list[_DraftRow], columns: _ColumnFacts) -> Problem:
    """Return the model's linear part with the implied integrality and bounds that the rows need.

    Integer columns get both implied bounds. Another column gets its implied lower bound only if a
    row relies on it: to be nonnegative, or because its term is negative and so adds to the demand.
    """
    is_integer = columns.is_integer
    lower = np.where(is_integer, columns.lower, given.lower)
    for draft in drafts:
        in_row = [*draft.pairs.ravel(), *draft.linear]
        needed_nonnegative = [j for j in in_row if given.lower[j] < 0]
        adding_demand = [j for j, value in draft.linear.items() if value < 0]
        needed = needed_nonnegative + adding_demand
        lower[needed] = columns.lower[needed]
    upper = implied_upper(replace_unchecked(given, lower=lower, integer=is_integer))
    upper = np.where(is_integer, np.minimum(upper, columns.upper), given.upper)
    return replace_unchecked(given, lower=lower, upper=upper, integer=is_integer)


def _with_rows(problem: Problem, drafts: list[_DraftRow], columns: _ColumnFacts) -> Problem:
    """Return the problem with the drafts as its covering rows.

    This decides which factor of each product is the `x`. It also adds a column for each indicator's
    complement, and a constraint that the two sum to 1.
    """
    all_pairs = np.vstack([np.zeros((0, 2), int), *(draft.pairs for draft in drafts)])
    distinct_pairs = np.unique(all_pairs, axis=0)
    products_per_column = np.bincount(distinct_pairs.ravel(), minlength=len(problem.c))

    def preference_as_y(j: int) -> tuple[bool, bool, float, float]:
        """Return a sort key for column `j`. A product's factor with the larger key becomes its `y`.

        A continuous factor must be the `y`, and so should an integer with so many values that it
        is as good as continuous. Otherwise `y` is the one in more products, since rows can be
        aggregated for further cuts where they share their `y` columns.
        """
        has_huge_range = _HUGE_INTEGER_RANGE < problem.upper[j] < math.inf
        return not problem.integer[j], has_huge_range, products_per_column[j], problem.upper[j]

    complement_of: dict[int, int] = {}
    rows = []
    for draft in drafts:
        for j in draft.indicators:
            complement_of.setdefault(j, len(problem.c) + len(complement_of))
        x, y = np.array([sorted(pair, key=preference_as_y) for pair in draft.pairs]).T
        linear = {
            complement_of[j] if j in draft.indicators else j: value
            for j, value in draft.linear.items()
        }
        # `Row` is a covering row, and `linear` maps columns to their coefficients `e`.
        rows.append(Row(x, y, draft.r, draft.delta, linear))

    names = [f"not_{columns.names[j]}" for j in complement_of]
    with_complements = append_columns(problem, names, lower=0, upper=1, integer=True)
    # A `Constraint` is `low <= body <= high`, where the key `(j,)` means column `j`.
    sums_to_one = [
        Constraint(name="", body={(j,): 1, (complement,): 1}, low=1, high=1)
        for j, complement in complement_of.items()
    ]
    return append_linear(with_complements, sums_to_one, rows=rows)


# Explaining it to the user


def _explain_dropped(
    model: QuadraticModel, drafts: list[_DraftRow], why_not_a_row: dict[int, str], used: set[int]
) -> dict[int, str]:
    """Return a reason for each quadratic constraint, by its number, that the rows do not capture.

    The user is told these reasons, and the caller may still relax a listed constraint with
    McCormick envelopes. A constraint is `low <= body <= high`, and its *covering side* is the one
    whose products are positive.

    Args:
        why_not_a_row: for each constraint that is no covering row as it stands, the reason.
        used: the constraints that went into some row, if only by substitution.
    """
    lacking = {
        origin: "only the rows that it implies are kept" if origin in used else reason
        for origin, reason in why_not_a_row.items()
    }
    for draft in drafts:
        if draft.side.substituted:
            continue
        origin = draft.side.origin
        constraint = model.constraints[origin]
        has_two_sides = math.isfinite(constraint.high - constraint.low)
        if draft.at_bounds:
            lacking[origin] = "only the row that it implies is kept"
        elif has_two_sides:
            lacking[origin] = "only its covering side is kept"
    return lacking


def _column_notes(given: Problem, tightened: Problem, columns: _ColumnFacts) -> list[str]:
    """Return a note for each kind of fact that `tightened` has and the `given` problem has not.

    `given` is the model's linear part as the user wrote it, and `tightened` is that with the
    implied bounds and integrality that the rows rely on.
    """
    has_tighter_upper = columns.is_factor & (tightened.upper < given.upper)
    changes = {
        "integer, since an equality sums integers": tightened.integer & ~given.integer,
        "a lower bound from the linear constraints": tightened.lower > given.lower,
        "an upper bound from the linear constraints": has_tighter_upper,
    }
    notes = []
    for description, is_changed in changes.items():
        if is_changed.any():
            notes.append(f"{columns.list_names(np.flatnonzero(is_changed))}: {description}")
    return notes


def _row_notes(model: QuadraticModel, drafts: list[_DraftRow], columns: _ColumnFacts) -> list[str]:
    """Return a note for each row that has linear terms or is derived, to say how it was found.

    Each key of `treatments` is the phrase that the user reads after the names of the columns that
    were treated so. The "most helpful" bound is the one at which a column's term is largest.
    `linear_names` are the names of the model's linear constraints.
    """
    quadratic_names = [constraint.name for constraint in model.constraints]
    constraint_names = [*quadratic_names, *model.linear_names]
    notes = []
    for draft in drafts:
        positive = [j for j, e in draft.linear.items() if e > 0 and j not in draft.indicators]
        negative = [j for j, e in draft.linear.items() if e < 0]
        treatments = {
            "replaced from other constraints": list(draft.side.substituted),
            "in linear terms": positive,
            "switching its demand on": draft.indicators,
            "at the lower bound": negative,
            "at the most helpful bound": draft.at_bounds,
        }
        phrases = [
            f"{columns.list_names(treated)} {treatment}"
            for treatment, treated in treatments.items()
            if treated
        ]
        if phrases:
            name = constraint_names[draft.side.origin]
            notes.append(f"constraint {name}: a row, with {'; '.join(phrases)}")
    return notes
