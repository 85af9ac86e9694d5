"""Sub-MIPs: let HiGHS look for a solution of a restricted problem, written as a MILP.

A covering row is `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r` and an
integer `x`. Each product is a **term**. Each `x` is expanded in binary **digits**,
`x = sum_k 2^k b_k`. A term `x y` is then `sum_k 2^k w_k`, where the **digit product** `w_k`
replaces `b_k y`: it is at most `y`, and is 0 unless `b_k` is 1. A term with a **fixed factor**, an
`x` or `y` whose bounds are equal, is linear as it is, and needs no digits. HiGHS searches that MILP
for a few nodes. The caller, `SolutionSearch`, keeps only the `x` that it finds, and solves for the
other columns again.

The large neighbourhood search solves one such sub-MIP after another. Each **neighbourhood** frees
the `x` of a few related rows or blocks, and fixes all other `x` at the incumbent, which is the best
solution so far. A **block** is one `y` column with the terms that contain it.
`LargeNeighbourhoodSearch` adapts the number of terms to free.

All of this works on the **scaled** problem, which is the user's with its numbers brought near 1 by
powers of two. `Rows` holds its covering rows as flat arrays: `r` for each row, and `delta` and the
columns `x` and `y` for each term. The rows are **normalized** if each is scaled so that its `r` is
near 1. A `Clock` is a budget of seconds and of **work**, a deterministic estimate of those seconds.
Its `left` is the seconds that remain, or 0 once either has run out.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from jaxcover.model.prepare.propagation import implied_upper
from jaxcover.model.prepare.rlt import find_rlt_constraints
from jaxcover.model.problem import Problem, append_columns, replace_unchecked
from jaxcover.model.result import Outcome
from jaxcover.model.terms import TermTable
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.heuristics.fixing import (
    linear_part_of_rows,
    normalized_rows,
    with_columns_fixed,
)
from jaxcover.relax.solvers.highs import HighsMilp
from jaxcover.rows import Rows, row_of_each_term, rows_in_arrays
from jaxcover.support.clock import Clock
from jaxcover.support.csr import repeat_indices, selection_matrix

_MAX_NODES = 200  # of one sub-MIP
_MAX_DIGITS = 12  # of one `x`
# The work of building a sub-MIP.
_BUILDING_WORK = 5e-3
_BUILDING_WORK_PER_COLUMN = 2e-6

_FIRST_NEIGHBOURHOOD_TERMS = 24
_NEIGHBOURHOOD_GROWTH = 1.2
_NEIGHBOURHOOD_SECONDS = 2.0  # for one neighbourhood, unless it is the whole problem
_UNUSED_TERM_PROBABILITY = 0.2  # that a term which no solution uses links its row and its block
_BLOCKS_PROBABILITY = 0.7  # that a neighbourhood consists of blocks, and not of rows


class SubMipResult(NamedTuple):
    """What HiGHS claims of a sub-MIP. `point` is in the problem's columns, and is not checked."""

    status: Outcome
    point: np.ndarray | None


def solve_sub_mip(
    problem: Problem, clock: Clock, cutoff: float = np.inf, **options: Any
) -> SubMipResult:
    """Write a scaled problem as a MILP in the digits of its `x`, and let HiGHS search that.

    The heuristics call this on a restriction of their problem, to get good values of `x`. The
    result has HiGHS's status, and its point in the problem's own columns or None. That point is not
    checked.

    Args:
        cutoff: a point that costs more than this is not returned.
        options: go to HiGHS.
    """
    if not clock.left:
        return SubMipResult(Outcome.TIME_LIMIT, None)
    column_count = len(problem.c)
    options = {"mip_max_nodes": _MAX_NODES, "objective_bound": cutoff, **options}
    clock.charge(_BUILDING_WORK + _BUILDING_WORK_PER_COLUMN * column_count)
    highs = HighsMilp(_binary_expansion(problem), **options)
    status = highs.run(clock)
    # `state` has the best point that HiGHS has found, and that point's cost.
    if highs.state.point is None or highs.state.objective > cutoff:
        return SubMipResult(status, None)
    return SubMipResult(status, highs.state.point[:column_count])


def count_digits(problem: Problem) -> int:
    """Return how many binary digits the problem's sub-MIP has, as a measure of how hard it is.

    The search for a solution skips a sub-MIP that has too many.
    """
    # `_digit_values` is the matrix that gives each `x` from its digits, with a column for each.
    return int(_digit_values(problem).shape[1])


def _digit_values(problem: Problem) -> sparse.csr_array:
    """Return the matrix `(columns, digits)` that gives each `x` from its digits, as `sum 2^k b_k`.

    The sub-MIP links `x` to its digits by this matrix. Only the `x` of a term with no fixed factor
    has digits. It gets enough of them to reach its upper bound, up to a limit. Leaving out its
    larger values only restricts the problem.
    """
    rows = rows_in_arrays(problem.rows)
    is_unfixed = problem.lower < problem.upper
    x_columns = np.unique(rows.x[is_unfixed[rows.x] & is_unfixed[rows.y]])
    # `implied_upper` is each column's upper bound, tightened by the linear constraints.
    x_upper = np.maximum(implied_upper(problem)[x_columns], 1)
    digit_counts = np.clip(np.floor(np.log2(x_upper)) + 1, 1, _MAX_DIGITS).astype(int)

    # For each digit, the position of its `x` in `x_columns`.
    x_of_digit = repeat_indices(digit_counts)
    digits = np.arange(len(x_of_digit))
    first_digit = np.cumsum(digit_counts) - digit_counts
    exponents = digits - first_digit[x_of_digit]
    return sparse.csr_array(
        (2.0**exponents, (x_columns[x_of_digit], digits)), shape=(len(problem.c), len(digits))
    )


class _DigitProducts(NamedTuple):
    """The columns `w` of a sub-MIP, one for each pair of a digit and a `y` that it multiplies.

    Attributes:
        digit, y_column: the two factors of each.
        upper: the upper bound of each.
        in_rows: `(rows, products)`, their coefficients in the normalized covering rows.
        in_shares: `(terms, products)`, their coefficients in each term's `delta x y / r`.
    """

    digit: np.ndarray
    y_column: np.ndarray
    upper: np.ndarray
    in_rows: sparse.csr_array
    in_shares: sparse.csr_array


def _digit_products(problem: Problem, rows: Rows, digit_values: sparse.csr_array) -> _DigitProducts:
    """Return the digit products that the terms with no fixed factor need.

    Terms with the same two factors use the same ones. The upper bound of a digit product is that of
    its `y`, or the value at which it alone satisfies each of its rows if that is less, since more
    is of no use. The result has each product's digit, `y` column and upper bound, and its
    coefficients in the rows and in each term's share of its row, `delta x y / r`. The sub-MIP's
    constraints are built from those.

    Args:
        rows: the problem's covering rows, each scaled so that its `r` is near 1.
        digit_values: `(columns, digits)`, the value of each digit in its `x`.
    """
    is_unfixed = problem.lower < problem.upper
    is_bilinear = is_unfixed[rows.x] & is_unfixed[rows.y]

    # One entry for each digit of each bilinear term.
    entries = (sparse.diags_array(is_bilinear.astype(float)) @ digit_values[rows.x]).tocoo()
    entries.eliminate_zeros()
    term = entries.row
    row = row_of_each_term(rows)[term]
    coefficient = rows.delta[term] * entries.data

    pairs, product = np.unique([entries.col, rows.y[term]], axis=1, return_inverse=True)
    digit, y_column = pairs
    product = product.ravel()
    count = len(digit)

    useful_values = np.minimum(rows.r[row] / coefficient, problem.upper[rows.y[term]])
    upper = np.zeros(count)
    np.maximum.at(upper, product, useful_values)
    share_coefficient = coefficient / rows.r[row]
    return _DigitProducts(
        digit=digit,
        y_column=y_column,
        upper=upper,
        in_rows=sparse.csr_array((coefficient, (row, product)), (len(rows), count)),
        in_shares=sparse.csr_array((share_coefficient, (term, product)), (len(rows.x), count)),
    )


class _ConstraintFamily(NamedTuple):
    """Constraints `lower <= on_columns z + on_digits b + on_products w <= upper`. None is zero."""

    on_columns: sparse.csr_array
    on_digits: sparse.csr_array | None = None
    on_products: sparse.csr_array | None = None
    lower: np.ndarray | float = 0.0
    upper: np.ndarray | float = np.inf


def _binary_expansion(problem: Problem) -> Problem:
    """Return the sub-MIP of a scaled problem, as a problem with no covering rows.

    Its columns are the problem's own `z`, then the digits `b`, and then the digit products `w`.
    Each `_ConstraintFamily` is a set of constraints, with a matrix on each of those three, and is
    `>= 0` unless it says otherwise.
    """
    digit_values = _digit_values(problem)
    column_count, digit_count = digit_values.shape
    rows = normalized_rows(problem)  # each scaled so that its `r` is near 1
    products = _digit_products(problem, rows, digit_values)
    product_count = len(products.digit)
    each_product = sparse.eye_array(product_count)
    x_columns = np.flatnonzero(np.diff(digit_values.indptr))
    is_x_fixed = problem.lower[rows.x] >= problem.upper[rows.x]
    rlt = find_rlt_constraints(problem, TermTable.of(problem))

    families = [
        _ConstraintFamily(on_columns=problem.A, lower=problem.A_lower, upper=problem.A_upper),
        # x = sum_k 2^k b_k. A `selection_matrix` picks these columns, one in each constraint.
        _ConstraintFamily(
            on_columns=selection_matrix(x_columns, column_count),
            on_digits=-digit_values[x_columns],
            upper=0.0,
        ),
        # w <= y
        _ConstraintFamily(
            on_columns=selection_matrix(products.y_column, column_count),
            on_products=-each_product,
        ),
        # w <= upper b
        _ConstraintFamily(
            on_columns=sparse.csr_array((product_count, column_count)),
            on_digits=selection_matrix(products.digit, digit_count, products.upper),
            on_products=-each_product,
        ),
        # The covering rows: their terms with a fixed factor are linear in `z`, and the rest in `w`.
        _ConstraintFamily(
            on_columns=linear_part_of_rows(problem, rows, is_x_fixed),
            on_products=products.in_rows,
            lower=rows.r,
        ),
        # The RLT constraints, each a knapsack constraint on `x` times a `y`, tighten the LP. They
        # are `capacity y - sizes @ shares >= 0`, where a term's share is `delta x y / r` and
        # `sizes` has the knapsacks' weights on the shares. `rhs_matrix` gives `capacity y`, and
        # `in_shares` the shares in terms of `w`.
        _ConstraintFamily(
            on_columns=rlt.rhs_matrix(column_count),
            on_products=-rlt.sizes @ products.in_shares,
        ),
    ]
    expanded = append_columns(problem, [""] * digit_count, lower=0, upper=1, integer=True)
    expanded = append_columns(expanded, [""] * product_count, lower=0, upper=products.upper)
    return _with_only_these_constraints(expanded, families)


def _with_only_these_constraints(problem: Problem, families: list[_ConstraintFamily]) -> Problem:
    """Return the problem with these families in place of its constraints and its covering rows.

    This is the last step in building a sub-MIP. A family is a set of constraints
    `lower <= A z <= upper`, with `A` in three parts: on the original columns, the digits and the
    digit products. A part that is None is zero.
    """
    matrices = []
    lower = []
    upper = []
    for family in families:
        count = family.on_columns.shape[0]
        matrices.append([family.on_columns, family.on_digits, family.on_products])
        lower.append(np.broadcast_to(family.lower, count))
        upper.append(np.broadcast_to(family.upper, count))
    A = sparse.block_array(matrices, format="csr")
    A.eliminate_zeros()
    # This copies the problem with these fields changed, and skips the constructor's checks.
    return replace_unchecked(
        problem, rows=(), A=A, A_lower=np.concatenate(lower), A_upper=np.concatenate(upper)
    )


class LargeNeighbourhoodSearch:
    """Solves sub-MIPs around the incumbent, and adapts their size.

    Attributes:
        is_exhausted: whether HiGHS has finished the sub-MIP of the whole problem, so that further
            calls are of no use.
    """

    def __init__(self, problem: Problem, relaxed_point: np.ndarray) -> None:
        """Prepare the search in a scaled problem, whose relaxation has this solution.

        The terms whose `x` is positive in that solution help to decide which rows and blocks are
        related, and so are freed together.
        """
        self._problem = problem
        self._rows = rows_in_arrays(problem.rows)
        self._relaxed_point = relaxed_point
        self._rng = np.random.default_rng(0)
        self._terms_to_free = float(_FIRST_NEIGHBOURHOOD_TERMS)  # in one neighbourhood
        self.is_exhausted = False  # whether HiGHS has solved the sub-MIP of the whole problem

    def search_once(self, incumbent: Incumbent, clock: Clock) -> np.ndarray | None:
        """Search one neighbourhood, and return a point that is cheaper than the incumbent, or None.

        The neighbourhood is the whole problem if there is no incumbent, or once `_terms_to_free`
        has reached the number of all terms. HiGHS's node limit then rises in proportion to any
        further increase. `_terms_to_free` grows when HiGHS solves a sub-MIP and finds nothing
        better, or cannot solve that of the whole problem. It shrinks when HiGHS cannot solve a
        smaller one.

        `is_exhausted` tells the caller that the sub-MIP of the whole problem is solved, so that it
        can stop.
        """
        x_columns = self._rows.x
        term_count = len(x_columns)
        point = incumbent.scaled  # its solution in the scaled problem, or None
        if point is None or self._terms_to_free >= term_count:
            is_whole_problem = True
            problem = self._problem
            max_nodes = int(_MAX_NODES * max(self._terms_to_free / max(term_count, 1), 1))
        else:
            is_whole_problem = False
            free_x = x_columns[self._draw_neighbourhood(point)]
            problem = with_columns_fixed(self._problem, point, np.setdiff1d(x_columns, free_x))
            max_nodes = _MAX_NODES
            clock = clock.within(_NEIGHBOURHOOD_SECONDS)  # at most so many seconds

        # The cutoff is just below the incumbent's cost.
        result = solve_sub_mip(problem, clock, incumbent.cutoff, mip_max_nodes=max_nodes)
        is_finished = result.status in (Outcome.OPTIMAL, Outcome.INFEASIBLE)
        self.is_exhausted = is_whole_problem and is_finished
        if is_finished:
            if result.point is None:
                self._terms_to_free *= _NEIGHBOURHOOD_GROWTH
        elif is_whole_problem:
            self._terms_to_free *= _NEIGHBOURHOOD_GROWTH
        else:
            self._terms_to_free *= 1 / _NEIGHBOURHOOD_GROWTH
        return result.point

    def _draw_neighbourhood(self, point: np.ndarray) -> np.ndarray:
        """Return the indices of the terms to free: all those of some blocks, or of some rows.

        They should be related, so that the sub-MIP can change which terms satisfy each row. Take
        the graph with a node for each row and each column, in which a term is an edge between its
        row and its `y`. It has the terms with `x y > 0` at the incumbent `point` or with `x > 0` in
        the relaxation's solution, and a random few of the others. A breadth-first search from the
        row of a random term puts the nodes in order. The first blocks in that order are taken, or
        the first rows, until they have more terms than `_terms_to_free`.
        """
        rows = self._rows
        rng = self._rng
        node_count = len(rows) + len(point)
        is_used = (point[rows.x] * point[rows.y] > 0) | (self._relaxed_point[rows.x] > 0)
        is_edge = is_used | (rng.random(len(rows.x)) < _UNUSED_TERM_PROBABILITY)

        # The search takes neighbours in the order of their numbers, so those are shuffled.
        node_numbers = rng.permutation(node_count)
        row_node = node_numbers[row_of_each_term(rows)]  # of each term
        y_node = node_numbers[len(rows) + rows.y]
        edges = (row_node[is_edge], y_node[is_edge])
        graph = sparse.csr_array((np.ones(is_edge.sum(), bool), edges), (node_count, node_count))
        reached, _ = breadth_first_order(graph, rng.choice(row_node), directed=False)

        rank_of_node = node_count + rng.permutation(node_count)  # those not reached come last
        rank_of_node[reached] = np.arange(len(reached))
        frees_blocks = rng.random() < _BLOCKS_PROBABILITY
        rank_of_term = rank_of_node[y_node if frees_blocks else row_node]
        last_rank = np.sort(rank_of_term)[int(self._terms_to_free)]
        return np.flatnonzero(rank_of_term <= last_rank)
