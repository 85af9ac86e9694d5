"""The simplified model on which simulated annealing and the greedy construction work.

A covering row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r` and an
integer `x`. Each product is a **term**. The heuristics of annealing.py assign each row to one term,
which then covers it alone. `AnnealingModel` restates a problem in that form, as flat arrays that
the C++ kernel can read. The problem is **scaled**, so that its numbers are near 1, and a term's `x`
and `y` are its **factors**. The model leaves out whatever does not fit the form, so a point of it
is only a suggestion, which the caller checks.

- A term's **share** is the fraction of its row that it covers, `delta x y / r`.
- An **assignment** is a row that is to be given to one term. A row that no term can cover alone is
  split into several assignments, which go to different terms. A term's **need** is the value of
  `x y` that it must reach when it has an assignment.
- A **block** is one `y` column with the terms that contain it.
- An **indicator** is a binary column that must be 1 for a factor to be positive, as `b` in
  `y <= M b`. It belongs to a term if it bounds that term's `x` alone. Otherwise it belongs to a
  block, and is 1 while the block's `y` is positive.
- The **variables** are what the heuristics set. In this order, they are each term's `x`, each
  block's `y`, each block's indicator and each term's indicator. The last two kinds represent any
  number of the problem's columns, which may be none. A variable starts at its lower bound, and
  raising it has a cost and uses capacity in the constraints.
- A **side** is a linear constraint's lower or upper bound, as `a z <= b`. Each gives a **hard
  constraint**, in which a column with a negative coefficient **adds capacity**, and is taken to be
  at its upper bound.
- A **soft constraint** is a second copy of a side, for when added capacity has a cost. The columns
  that **sell** it, which is to add it at their cost, are at their lower bounds. An excess costs
  what raising the cheapest of them would. They are `x` and `y` columns, and **slack columns**:
  those that have a cost and appear in one constraint alone, as overtime does.
- A column's **lot size** is the capacity that raising it by 1 adds if it is integer, and 0 if it is
  continuous and so sells any amount.
- A constraint is **dualised** if it has a column that is not fixed, and is neither a variable nor
  a slack column. The model cannot set such a column, so the variables pay the relaxation's dual
  value for what they use of the constraint.
- A constraint is **linking** if it has variables of more than one block.

The model's `variables` and `constraints` are arrays of records, and its `usage` is the matrix of
the capacity that one unit of each variable uses in each constraint. A constraint's **excess** is
its use minus its capacity, and costs its **weight** for each unit. `assignment_cost` is what the
relaxation pays for an average assignment, and is the unit of those penalties. A `TermTable` has
each term's columns `x` and `y`, its `row` and its `r / delta` as `need`, and where each row
`starts`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.hull.cone import largest_share
from jaxcover.model.indicator_links import find_indicator_links
from jaxcover.model.prepare import integrality
from jaxcover.model.prepare.propagation import (
    implied_bounds,
    least_contributions,
    one_sided_constraints,
    one_sided_origins,
)
from jaxcover.model.problem import Problem
from jaxcover.model.terms import TermTable
from jaxcover.support.csr import repeat_indices, row_of_each_entry, selection_matrix

VARIABLE = np.dtype(
    [
        ("cost", float),  # of raising it by 1
        ("lower", float),  # this and the next are 0 for an indicator
        ("upper", float),
        ("need", float),  # for a term's `x`, and 0 for the other variables
    ],
    align=True,
)
"""One variable, laid out as the struct `Variable` in native/annealing/anneal.cc."""

CONSTRAINT = np.dtype(
    [
        ("excess", float),  # the left-hand side minus the capacity, so positive if violated
        ("weight", float),  # the penalty for one unit of excess
        ("min_weight", float),  # the annealing adapts the weight, but never below this
        ("multiplier", float),  # a cost for each unit that is used, with or without an excess
        ("lot_size", float),  # capacity is bought in multiples of this, or in any amount if 0
        ("is_hard", bool),
    ],
    align=True,
)
"""One constraint, laid out as the struct `Constraint` in native/annealing/anneal.cc."""

# A factor with no upper bound is taken to end at this multiple of `max(lower, 1)`.
_LARGEST_FACTOR = 1e9
# The initial penalty weight of a hard constraint, in units of `assignment_cost`. A block can nearly
# always satisfy a constraint that it shares with no other, so that has a very high weight.
_LOCAL_WEIGHT = 100.0
_LINKING_WEIGHT = 2.0
_LEAST_DIVISOR = 1e-30  # keeps a constraint with no variable from being divided by zero


class _CapacityConstraints(NamedTuple):
    """The hard and then the soft constraints, as `A (z - lower) <= capacity` on all columns.

    Attributes:
        excess_cost: what one unit of excess costs, which is `inf` for a hard constraint.
        lot_size: capacity is bought in multiples of this, or in any amount if it is 0.
        origin: the constraint of the problem that each one is a side of.
    """

    A: sparse.csr_array
    capacity: np.ndarray
    excess_cost: np.ndarray
    lot_size: np.ndarray
    origin: np.ndarray


class _CapacityOffers(NamedTuple):
    """The cheapest way to buy capacity, for each one-sided constraint that has one.

    Attributes:
        side: the index of the constraint in `A z <= b`.
        unit_cost: the cost of one unit of capacity.
        lot_size: the capacity that one unit of an integer column adds, or 0 for a continuous one.
    """

    side: np.ndarray
    unit_cost: np.ndarray
    lot_size: np.ndarray


class AnnealingModel:
    """The variables, constraints and assignments of a scaled problem.

    Its terms are those of the problem that can take an assignment, numbered row by row.

    Attributes:
        variables: a `VARIABLE` record for each variable.
        constraints: a `CONSTRAINT` record for each constraint, with all variables at their lower
            bounds. Each constraint is divided by the mean capacity that its variables use at
            typical values.
        usage: `(variables, constraints)`, the capacity that one unit of a variable uses.
        block_of_term: the block that each term belongs to.
        is_integer_y: for each block, whether its `y` is an integer column.
        first_term, end_term: each assignment may go to the terms `first_term <= t < end_term`.
        initial_term: the term on which each assignment starts.
        assignment_cost: what the relaxation pays for an assignment on average. It is the unit of
            temperatures and penalties.
        sets_all_columns: whether every column that is not fixed belongs to a variable.
    """

    def __init__(self, problem: Problem, point: np.ndarray, duals: np.ndarray) -> None:
        """Build the model of a scaled problem around a solution of its relaxation.

        Args:
            point: the relaxation's point. It gives the assignments' initial terms and
                `assignment_cost`.
            duals: the relaxation's dual value for each linear constraint.
        """
        # The columns' bounds, tightened by the linear constraints.
        lower, upper = implied_bounds(problem)
        lower = np.where(problem.integer, integrality.ceil(lower), lower)
        finite_upper = np.minimum(upper, np.maximum(lower, 1) * _LARGEST_FACTOR)
        # Where each column stays unless a heuristic raises it.
        self._default_point = np.where(lower > -np.inf, lower, np.minimum(upper, 0))

        # The terms that can take an assignment, and their blocks.
        terms = TermTable.of(problem)
        max_shares = finite_upper[terms.x] * finite_upper[terms.y] / terms.need
        # A term's assigned share is what it must cover if it gets an assignment, or 0 if it cannot.
        assignments_per_row, assigned_shares = _split_rows(terms, max_shares)
        is_usable = assigned_shares > 0
        need = (terms.need * assigned_shares)[is_usable]
        self._x_columns = terms.x[is_usable]
        self._y_columns, self.block_of_term = np.unique(terms.y[is_usable], return_inverse=True)
        self.is_integer_y = problem.integer[self._y_columns]

        # The columns that each variable represents, and the roles of the other columns.
        factors = np.append(self._x_columns, self._y_columns)
        # This has a matrix row for each block and then each term, which marks its indicators.
        self._indicators = _indicators(
            problem, self._x_columns, self._y_columns, self.block_of_term
        )
        # This has a matrix row for each factor, with a 1 in its column.
        factor_columns = selection_matrix(factors, len(lower))
        columns_of_variables = sparse.vstack([factor_columns, self._indicators], format="csr")
        is_variable = columns_of_variables.sum(axis=0) > 0
        # These columns are not fixed, but the heuristics do not set them.
        is_uncontrolled = ~is_variable & (problem.lower < problem.upper)
        is_slack, is_dualised = _slack_columns_and_dualised_constraints(problem, is_uncontrolled)
        self.sets_all_columns = not is_uncontrolled.any()

        # The variables.
        reduced_costs = problem.c - np.where(is_dualised, duals, 0) @ problem.A
        costs = np.where(is_variable, reduced_costs.clip(0), 0)
        relaxation_cost = float(costs @ np.abs(point - self._default_point))
        self.assignment_cost = relaxation_cost / max(assignments_per_row.sum(), 1) or 1.0
        self.variables = np.zeros(columns_of_variables.shape[0], VARIABLE)
        self.variables["cost"] = columns_of_variables @ costs
        self.variables["lower"][: len(factors)] = lower[factors]
        self.variables["upper"][: len(factors)] = finite_upper[factors]
        self.variables["need"][: len(need)] = need

        # The constraints.
        y_column_of_term = self._y_columns[self.block_of_term]
        relaxed_x = point[self._x_columns].clip(0)
        relaxed_y = point[y_column_of_term].clip(0)
        least_x = np.ceil(need / finite_upper[y_column_of_term])
        is_factor = np.bincount(factors, minlength=len(lower)) > 0
        self._set_constraints(
            _capacity_constraints(problem, lower, upper, is_slack | is_factor, is_dualised),
            columns_of_variables,
            multipliers=np.where(is_dualised, 0, abs(duals)),
            typical_x=np.maximum(np.round(relaxed_x), np.maximum(least_x, 1)),
        )

        # The largest fraction of its need that the facets of the row's convex hull credit to each
        # term at the relaxation's point.
        relaxed_shares = largest_share(relaxed_x, relaxed_y / need, finite_upper[self._x_columns])
        self._set_assignments(assignments_per_row, terms.row[is_usable], np.asarray(relaxed_shares))

    @property
    def term_count(self) -> int:
        """The number of terms that can take an assignment. Their `x` are the first variables."""
        return len(self._x_columns)

    @property
    def block_count(self) -> int:
        """The number of blocks. Their `y` follow the terms' `x` among the variables."""
        return len(self._y_columns)

    @property
    def assignment_count(self) -> int:
        """The number of assignments, each of which has an entry in `initial_term`."""
        return len(self.initial_term)

    def point(self, term: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the point of the scaled problem that corresponds to a solution of this model.

        The heuristics return their results through this. An `x` column that several assignments use
        takes the largest of their values. The indicators of positive factors are 1. Every other
        column keeps its value in `_default_point`: its lower bound, or as near to 0 as it can be if
        it has none.

        Args:
            term: the term that has each assignment.
            x: for each assignment, the value of that term's `x`.
            y: the value of each block's `y`.
        """
        point = self._default_point.copy()
        factor_columns = np.append(self._x_columns[term], self._y_columns)
        np.maximum.at(point, factor_columns, np.append(x, y))
        # `_indicators` has a matrix row for each block and then each term, to mark its indicators.
        factor_values = np.append(y, point[self._x_columns])
        is_indicator_on = factor_values @ self._indicators > 0
        return np.where(is_indicator_on, 1, point)

    def _set_assignments(
        self, assignments_per_row: np.ndarray, row_of_term: np.ndarray, relaxed_shares: np.ndarray
    ) -> None:
        """Set the range of terms that each assignment may go to, and the term that it starts on.

        The heuristics thus start near the relaxation's solution, in which each term has the share
        `relaxed_shares`. A row's first assignment starts on the term with the largest share in the
        relaxation, its second on the term with the next largest, and so on. `row_of_term` must be
        sorted.
        """
        row = repeat_indices(assignments_per_row)  # the row of each assignment
        self.first_term = np.searchsorted(row_of_term, row)
        self.end_term = np.searchsorted(row_of_term, row + 1)
        rank_in_row = np.arange(len(row)) - np.searchsorted(row, row)
        by_falling_share = np.lexsort((-relaxed_shares, row_of_term))
        self.initial_term = by_falling_share[self.first_term + rank_in_row]

    def _set_constraints(
        self,
        given: _CapacityConstraints,
        columns_of_variables: sparse.csr_array,
        multipliers: np.ndarray,
        typical_x: np.ndarray,
    ) -> None:
        """Set `usage` and `constraints`, by restating the given constraints on the variables.

        Each constraint is divided by the mean capacity that one of its variables uses at a typical
        value. One unit of excess is then about what one assignment uses, so the same penalty
        weights suit all hard constraints.

        Args:
            given: the hard and soft constraints on the problem's columns. Each has a `capacity`,
                an `excess_cost` that is `inf` if it is hard, a `lot_size`, and the index `origin`
                of its source among the problem's constraints.
            columns_of_variables: `(variables, columns)`, the columns that each variable represents.
            multipliers: the Lagrange multiplier of each of the problem's constraints, a cost for
                each unit that is used, with or without an excess. It is charged only in hard
                linking constraints.
            typical_x: the value that each term's `x` is expected to take with an assignment.
        """
        count = len(given.capacity)
        entries = (columns_of_variables @ given.A.T).tocoo()
        variable, constraint = entries.coords

        typical_values = np.ones(len(self.variables))
        typical_values[: self.term_count] = typical_x
        typical_usage = abs(entries.data) * typical_values[variable]
        entry_counts = np.maximum(np.bincount(constraint, minlength=count), 1)
        divisor = np.bincount(constraint, typical_usage, count) / entry_counts + _LEAST_DIVISOR
        scaled_entries = entries.data / divisor[constraint]
        self.usage = sparse.csr_array((scaled_entries, (variable, constraint)), entries.shape)

        is_linking = self._is_linking(variable, constraint, count)
        is_hard = given.excess_cost == np.inf
        # A block can nearly always satisfy a constraint of its own, so its weight is far higher.
        hard_weight = self.assignment_cost * np.where(is_linking, _LINKING_WEIGHT, _LOCAL_WEIGHT)
        weight = np.where(is_hard, hard_weight, given.excess_cost * divisor)
        multiplier = np.where(is_linking & is_hard, multipliers[given.origin] * divisor, 0)

        self.constraints = np.zeros(count, CONSTRAINT)
        self.constraints["excess"] = -given.capacity / divisor
        self.constraints["weight"] = weight
        # The annealing adapts each weight, but never below its initial value.
        self.constraints["min_weight"] = weight
        self.constraints["multiplier"] = multiplier
        self.constraints["lot_size"] = given.lot_size / divisor
        self.constraints["is_hard"] = is_hard

    def _is_linking(self, variable: np.ndarray, constraint: np.ndarray, count: int) -> np.ndarray:
        """Return whether each of `count` constraints has variables of more than one block.

        `variable` and `constraint` are the coordinates of the constraints' nonzero entries. A
        linking constraint gets a lower weight than one within a block. If it is hard, the objective
        also charges its use at the relaxation's dual value.
        """
        blocks = np.arange(self.block_count)
        # In the variables' order: the `x`, the `y`, the blocks' indicators and the terms'.
        block_of_variable = np.concatenate([self.block_of_term, blocks, blocks, self.block_of_term])
        block_of_entry = block_of_variable[variable]
        some_block = np.zeros(count, int)  # any one of each constraint's blocks
        some_block[constraint] = block_of_entry
        is_of_another_block = block_of_entry != some_block[constraint]
        return np.bincount(constraint, is_of_another_block, count) > 0


def _split_rows(terms: TermTable, max_shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's number of assignments, and the share that each term covers if it has one.

    The heuristics give each assignment to a single term, so a row that needs several terms must be
    split. It is split into the least number `k` of equal parts such that `k` of its terms can each
    cover `1 / k` of it. Usually `k` is 1. A term that cannot cover so much gets the share 0, and is
    not used. If there is no such `k`, every term gets an assignment, with a share in proportion to
    its entry of `max_shares`.

    Args:
        max_shares: the share that each term covers with both factors at their upper bounds.
    """
    row_count = len(terms.starts) - 1
    # With each row's shares in falling order, `k` parts suffice if the `k`-th is at least `1 / k`.
    rank_in_row = np.arange(len(max_shares)) - terms.starts[terms.row] + 1
    falling_shares = max_shares[np.lexsort((-max_shares, terms.row))]
    is_enough_parts = falling_shares * rank_in_row >= 1
    rows, first_enough = np.unique(terms.row[is_enough_parts], return_index=True)
    equal_parts = np.zeros(row_count, int)  # `k`, or 0 if there is none
    equal_parts[rows] = rank_in_row[is_enough_parts][first_enough]

    parts = equal_parts[terms.row]
    equal_shares = np.where(max_shares * parts >= 1, 1 / np.maximum(parts, 1), 0)
    row_totals = np.bincount(terms.row, max_shares)
    proportional_shares = max_shares / np.maximum(row_totals[terms.row], 1)
    shares = np.where(parts > 0, equal_shares, proportional_shares)

    usable_terms = np.bincount(terms.row[shares > 0], minlength=row_count)
    return np.where(equal_parts > 0, equal_parts, usable_terms), shares


def _slack_columns_and_dualised_constraints(
    problem: Problem, is_uncontrolled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the slack columns, and a mask of the constraints that are dualised.

    These are the two ways in which the model accounts for columns that the heuristics do not set. A
    column in a dualised constraint does not count as a slack column, since the constraint's dual
    value already pays for its capacity.

    Args:
        is_uncontrolled: marks the columns that are not fixed, but belong to no variable.
    """
    magnitudes = abs(problem.A)
    has_cost = (problem.c > 0) & np.isfinite(problem.lower)
    is_in_one_constraint = (magnitudes > 0).sum(axis=0) == 1
    is_slack = is_uncontrolled & has_cost & is_in_one_constraint
    is_dualised = magnitudes @ (is_uncontrolled & ~is_slack) > 0
    is_in_no_dualised_constraint = is_dualised @ magnitudes == 0
    return is_slack & is_in_no_dualised_constraint, is_dualised


def _capacity_constraints(
    problem: Problem,
    lower: np.ndarray,
    upper: np.ndarray,
    may_sell: np.ndarray,
    is_dualised: np.ndarray,
) -> _CapacityConstraints:
    """Return the hard constraints, and then the soft ones, as `A (z - lower) <= capacity`.

    In this form the heuristics can start from the lower bounds, and add up what each raised
    variable uses. A soft constraint takes its `excess_cost` per unit and its `lot_size` from the
    column that sells its capacity at the least cost. For a hard one they are `inf` and 0. `origin`
    is the index of the problem's constraint that each comes from. One with an infinite capacity is
    left out. So is a soft one whose excess costs nothing.

    Args:
        lower, upper: the columns' bounds, tightened by the constraints.
        may_sell: marks the columns that a soft constraint may raise to add capacity.
        is_dualised: marks the problem's constraints that get no soft copy.
    """
    A, rhs = one_sided_constraints(problem)  # each finite side, as `A z <= rhs`
    origin = one_sided_origins(problem)  # the constraint that each side belongs to
    side_of_entry = row_of_each_entry(A)
    sells = may_sell & (lower < upper)

    def capacity_up_to(column_upper: np.ndarray) -> np.ndarray:
        """Return each right-hand side minus the least activity with these upper bounds.

        That is each side's capacity, with the columns that use it at their lower bounds, and those
        that add to it at `column_upper`. `least_contributions` is the least value of each `a_j z_j`
        within the bounds.
        """
        least_activity = np.bincount(
            side_of_entry, least_contributions(A, lower, column_upper), len(rhs)
        )
        return np.asarray(rhs - least_activity)

    positive_part = A.maximum(0)
    hard_capacity = capacity_up_to(upper)
    hard_sides = np.flatnonzero(hard_capacity < np.inf)
    hard_matrix = positive_part[hard_sides]

    # Mark the entries whose column can sell capacity. For each side that has one, `cheapest` holds
    # the side's index, and the cost per unit of capacity and the lot size of the cheapest.
    is_selling_entry = sells[A.indices] & (A.data < 0) & ~is_dualised[origin][side_of_entry]
    cheapest = _cheapest_capacity(problem, A, np.flatnonzero(is_selling_entry))
    soft_capacity = capacity_up_to(np.where(sells, lower, upper))
    is_kept = (soft_capacity[cheapest.side] < np.inf) & (cheapest.unit_cost > 0)
    soft_sides = cheapest.side[is_kept]
    selling_part = A.minimum(0).multiply(sells[None])
    soft_matrix = (positive_part + selling_part).tocsr()[soft_sides]

    return _CapacityConstraints(
        A=sparse.vstack([hard_matrix, soft_matrix]),
        capacity=np.append(hard_capacity[hard_sides], soft_capacity[soft_sides]),
        excess_cost=np.append(np.full(len(hard_sides), np.inf), cheapest.unit_cost[is_kept]),
        lot_size=np.append(np.zeros(len(hard_sides)), cheapest.lot_size[is_kept]),
        origin=np.append(origin[hard_sides], origin[soft_sides]),
    )


def _cheapest_capacity(
    problem: Problem, A: sparse.csr_array, entries: np.ndarray
) -> _CapacityOffers:
    """Return, for each constraint of `A z <= b`, the column that adds capacity most cheaply.

    A column with the cost `c` and the coefficient `-a` adds capacity at `max(c, 0) / a` a unit. The
    least of these is the cost of a unit of a soft constraint's excess. The result has the
    constraint's index as `side`, that cost, and the `lot_size`, which is `a` for an integer column
    and 0 for a continuous one.

    Args:
        entries: the positions in `A.data` of the negative coefficients to choose from. A constraint
            with none of them is left out.
    """
    side = row_of_each_entry(A)[entries]
    column = A.indices[entries]
    added_capacity = -A.data[entries]
    unit_cost = problem.c[column].clip(0) / added_capacity
    lot_size = np.where(problem.integer[column], added_capacity, 0.0)

    by_side_then_cost = np.lexsort((unit_cost, side))
    sides, first_of_side = np.unique(side[by_side_then_cost], return_index=True)
    cheapest = by_side_then_cost[first_of_side]
    return _CapacityOffers(side=sides, unit_cost=unit_cost[cheapest], lot_size=lot_size[cheapest])


def _indicators(
    problem: Problem, x_columns: np.ndarray, y_columns: np.ndarray, block_of_term: np.ndarray
) -> sparse.csr_array:
    """Return `(blocks + terms, columns)`: the indicator columns of each block, then of each term.

    The heuristics need these to add an indicator's cost when its factor becomes positive. A binary
    that is no factor is a term's indicator if that term's `x` is the only factor in the constraints
    to which it adds capacity. Otherwise it is a block's indicator if it adds capacity to a
    constraint that bounds factors of that block and of no other. That test ignores an `x` that is
    in several blocks.

    The entries of a column sum to 1, so the blocks or terms that have it divide its cost equally.

    Args:
        x_columns: the `x` column of each term.
        y_columns: the `y` column of each block.
    """
    A, _ = one_sided_constraints(problem)  # each finite side, as `A z <= b`
    column_count = len(problem.c)

    # (blocks, columns): the factors of each block. A `selection_matrix` has a matrix row for each
    # of the given indices, with a 1 at that index.
    terms_of_block = selection_matrix(block_of_term, len(y_columns)).T
    x_of_block = terms_of_block @ selection_matrix(x_columns, column_count)
    is_factor_of_block = (selection_matrix(y_columns, column_count) + x_of_block) > 0
    blocks_per_column = is_factor_of_block.sum(axis=0)
    is_factor = blocks_per_column > 0
    is_binary = problem.integer & (problem.lower == 0) & (problem.upper == 1) & ~is_factor

    # The terms' indicators come from the constraints on a single factor. `find_indicator_links`
    # takes masks of the constraints and the binaries to consider, and sets of columns, which here
    # are single factors. It marks each pair of a set and a binary that adds capacity to a
    # constraint in which a column of the set uses capacity.
    factors_per_constraint = (A > 0) @ is_factor.astype(int)
    each_factor = sparse.diags_array(is_factor.astype(float))
    links = find_indicator_links(A, factors_per_constraint == 1, is_binary, each_factor)
    is_in_no_multi_factor_constraint = (A[factors_per_constraint > 1] < 0).sum(axis=0) == 0
    serves_one_factor = (links.sum(axis=0) == 1) & is_in_no_multi_factor_constraint
    of_terms = links[x_columns].multiply(serves_one_factor[None])

    # The blocks' indicators come from the constraints on a single block's factors.
    unshared_factors = is_factor_of_block.multiply((blocks_per_column == 1)[None])
    blocks_per_constraint = ((A > 0) @ unshared_factors.T).sum(axis=1)
    is_remaining_binary = is_binary & (of_terms.sum(axis=0) == 0)
    of_blocks = find_indicator_links(
        A, blocks_per_constraint == 1, is_remaining_binary, unshared_factors
    )

    indicators = sparse.vstack([of_blocks, of_terms], format="csr")
    blocks_or_terms_per_column = np.maximum(indicators.sum(axis=0), 1)
    return sparse.csr_array(indicators @ sparse.diags_array(1 / blocks_or_terms_per_column))
