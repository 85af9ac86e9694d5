"""Rahman and Mahajan's extended formulation: one LP with the convex hull of every covering row.

A `Problem` minimises `c . z` over its variables `z`, called columns. It has linear **constraints**,
with the matrix `A`, and bilinear covering `rows`. A **row** always means one of the latter:
`sum_i delta_i x_i y_i >= r`, with `delta_i > 0` and `r > 0`. Each `x_i` is an integer column with
`0 <= x_i <= u_i`, and each `y_i` is a nonnegative column, continuous or integer.

Each product in a row is a **term**. Write `s = delta / r`. A term's **share** of its row is
`min(1, s x y)`, and at a feasible point a row's shares sum to at least 1. A **piece** is a linear
function `a x + b y` that is nowhere below a term's share. The piece with the **index**
`k = 1, ..., u` has `a = 1 / (2k - 1)` and `b = s k (k - 1) a`. That with `k = u + 1` is the **cap**
`s u y`.

The formulation gives each term a **share column** `w`, and has `sum_i w_i >= 1` for each row and
`w <= a x + b y` for each piece. A problem is **widened** once it has the share columns, with those
sums in place of its rows, but no piece yet. An **RLT constraint** comes from a knapsack constraint
on the `x` of terms that have the same `y`. It is that knapsack times `y`, with `w / s` in place of
each `x y`. The public name for RLT constraints is "products".

`extended_form` returns the formulation, and `jaxcover.bound` solves it as the method "extended",
through `ExtendedLoop`. `TermColumns` builds its constraints, as `Cuts`, which are `A z >= rhs`. It
has an entry for each term whose `x` can be positive: the term's columns `x` and `y`, its `row`, and
its `u` and `s`. A row may also have linear terms, each a coefficient times one column. In a
**folded** problem, the positive ones have been written as products with a column that is fixed at
1. A `TermTable` lists all terms of such a problem, row after row.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from jaxcover.hull.facets import piece_coefficients
from jaxcover.model.cuts import Cuts, cuts_from_padded, stack_cuts
from jaxcover.model.prepare.integrality import snap_integer_bounds
from jaxcover.model.prepare.presolve import fold_linear_terms
from jaxcover.model.prepare.rlt import find_rlt_constraints
from jaxcover.model.problem import (
    Problem,
    append_columns,
    replace_rows_by_constraints,
    replace_unchecked,
)
from jaxcover.model.result import Outcome
from jaxcover.model.terms import TermTable
from jaxcover.relax.context import SolveContext
from jaxcover.relax.loop import SeparationLoop
from jaxcover.relax.solvers.lp import ProvenLP
from jaxcover.rows import rows_in_arrays
from jaxcover.support.csr import repeat_indices

MAX_CONSTRAINTS = 2_000_000
_SLICE = 200_000  # pieces that are built at a time, between two checks of the time limit


def extended_form(problem: Problem, *, integer: bool = False, products: bool = False) -> Problem:
    """Return the linear problem that has each covering row's convex hull in place of the row.

    The hull is written with one new column `w_i` for each term:

        sum_i w_i >= 1,   w_i <= a_k x_i + b_k y_i  for k = 1, ..., u_i + 1.

    The result has the problem's columns first and the `w` last. If a row has linear terms, a column
    that is fixed at 1 comes between them. The problem's linear constraints are kept.

    Args:
        problem: the model. Each `x` needs an upper bound, and the result may have at most
            `MAX_CONSTRAINTS` constraints, not counting RLT ones.
        integer: keep the integrality of the columns, which gives Rahman and Mahajan's extended
            MILP. That is still a relaxation, but a tighter one.
        products: add RLT constraints. A knapsack constraint on the `x` of terms that have the same
            `y` is multiplied by that `y`, which gives a constraint on those terms' `w`.
    """
    # Round the nearly integer bounds of integer columns, and write linear terms as products.
    problem = fold_linear_terms(snap_integer_bounds(problem))
    check_size(count_constraints(problem))
    columns = TermColumns(problem)
    with_shares = columns.widened_problem(is_integer_kept=integer)
    # These are all pieces and any RLT constraints. No row is left, so the last line only adds them.
    cuts = stack_cuts(list(columns.all_cuts(with_rlt=products)), len(with_shares.c))
    return replace_rows_by_constraints(with_shares, cuts.A, cuts.rhs)


def count_constraints(problem: Problem) -> float:
    """Return the number of constraints in a folded problem's extended formulation, RLT ones aside.

    There is one for each piece, one sum of shares for each row, and the problem's own linear
    constraints. The count is infinite if some `x` has no upper bound. Callers use it to tell
    whether the formulation is small enough to build.
    """
    u = TermTable.of(problem).u
    piece_count = np.sum(u[u > 0] + 1)
    return float(piece_count + len(problem.rows) + problem.A.shape[0])


def check_size(constraints: float) -> None:
    """Raise a ValueError if a formulation would have more than `MAX_CONSTRAINTS` constraints.

    It is called before anything is built, so that the user gets advice and does not run out of
    memory.
    """
    if constraints > MAX_CONSTRAINTS:
        count = "infinitely many" if constraints == np.inf else f"{int(constraints):,}"
        raise ValueError(
            f"this formulation would have {count} constraints, since it needs one for every value "
            f"of every x, and the limit is {MAX_CONSTRAINTS:,}: use cutting planes"
        )


class ExtendedLoop(SeparationLoop[None]):
    """The method "extended". Its LP gets every piece at once, so it is solved only once."""

    def __init__(self, context: SolveContext, cuts: str = "bounded") -> None:
        """Set up the share columns, or raise a ValueError if the pieces would be too many.

        The LP starts with no piece, and `solve` adds them. It is a `ProvenLP`, whose bound is
        proven from its duals.

        Args:
            context: the problem, incumbent and time limit of one call of `jaxcover.bound`. The LP
                is built on `prepared.scaled`, the folded problem with its numbers scaled near 1.
            cuts: "bounded" for only the rows' convex hulls under the bounds `x <= u`, or "products"
                to add RLT constraints.
        """
        problem = context.prepared.scaled
        check_size(count_constraints(problem))
        columns = TermColumns(problem)
        self._has_rlt = cuts == "products"
        # A generator, which builds the constraints in batches as `solve` asks for them.
        self._batches_to_add = columns.all_cuts(with_rlt=self._has_rlt)
        lp = ProvenLP(columns.widened_problem(max_share=1))
        # The base class is a cutting-plane loop. With all pieces present, it solves the LP once.
        super().__init__(context, "extended", lp, max_rounds=None)

    def solve(self) -> Outcome:
        """Add the pieces that the LP still lacks, and solve it.

        They are built and added in batches, so that a time limit holds for the building too. The
        `Outcome` is the LP's status. `clock.left` is the seconds that remain, or 0 once a limit on
        work, a deterministic estimate of running time, is reached.
        """
        # This is a generator of `Cuts`, so a later call goes on where the time limit stopped it.
        for cuts in self._batches_to_add:
            self.lp.add_cuts(cuts)
            if not self.clock.left:
                return Outcome.TIME_LIMIT
        return super().solve()

    def relaxation(self) -> Callable[[], Problem]:
        """Return a function that builds the extended formulation of the original, unscaled problem.

        The `Result` of `jaxcover.bound` keeps the function, so that this large LP is built only if
        the user asks for `Result.relaxation`.
        """
        problem = self.context.prepared.problem
        return functools.partial(extended_form, problem, products=self._has_rlt)


class TermColumns:
    """The share columns of a folded problem: one for each term whose `x` can be positive.

    Attributes:
        x, y: for each of those terms, the columns of its two factors.
        row: its row. The terms are sorted by it.
        u: the upper bound of its `x`.
        s: its `delta / r`.
    """

    def __init__(self, problem: Problem, *, bounded: bool = True) -> None:
        """List the terms that get a share column, with the data that their pieces are built from.

        A term with `u = 0` is always zero, so it gets none. Unless `bounded`, every `x` is taken to
        have no upper bound, which gives the weaker hull that ignores `u`.
        """
        self._problem = problem
        self._all_terms = TermTable.of(problem, bounded=bounded)
        terms = self._all_terms
        # The rows as flat arrays, with `delta` for each term and `r` for each row.
        rows = rows_in_arrays(problem.rows)
        kept = np.flatnonzero(terms.u)
        self.x = terms.x[kept]
        self.y = terms.y[kept]
        self.row = terms.row[kept]
        self.u = terms.u[kept]
        self.s = rows.delta[kept] / rows.r[self.row]
        # Each term's position within its row, which goes into the name of its share column.
        # `starts` has the position in the table of each row's first term.
        self._position_in_row = kept - terms.starts[self.row]

    def __len__(self) -> int:
        """Return the number of share columns."""
        return len(self.u)

    def widened_problem(
        self, *, is_integer_kept: bool = False, max_share: float = np.inf
    ) -> Problem:
        """Return the problem with the share columns, and `sum_i w_i >= 1` in place of each row.

        The result is linear, and keeps the problem's own linear constraints. It has no piece yet.
        The caller adds them, either all at once or as they are violated.

        Args:
            is_integer_kept: whether to keep the integrality of the problem's columns.
            max_share: the upper bound of each share column.
        """
        problem = self._problem
        if problem.names:
            rows_and_positions = zip(self.row, self._position_in_row, strict=True)
            names = [f"w_{row}_{position}" for row, position in rows_and_positions]
        else:
            names = [""] * len(self)
        if not is_integer_kept:
            # Copy the problem with no integer column, and skip the constructor's checks.
            problem = replace_unchecked(problem, integer=np.zeros_like(problem.integer))
        with_shares = append_columns(problem, names, lower=0, upper=max_share)

        row_count = len(problem.rows)
        share_columns = len(problem.c) + np.arange(len(self))
        sums_of_shares = sparse.csr_array(
            (np.ones(len(self)), (self.row, share_columns)), shape=(row_count, len(with_shares.c))
        )
        return replace_rows_by_constraints(with_shares, sums_of_shares, np.ones(row_count))

    def pieces(self, terms: np.ndarray, k: np.ndarray) -> Cuts:
        """Return `a x + b y - w >= 0` for the piece with index `k[i]` of each term `terms[i]`.

        These are the constraints that tie each share column to its term's `x` and `y`. `terms` has
        positions in this object's arrays, such as `self.u`.
        """
        first_share_column = len(self._problem.c)
        is_cap = k > self.u[terms]
        a, b = piece_coefficients(self.s[terms], is_cap, k)
        columns = np.column_stack([self.x[terms], self.y[terms], first_share_column + terms])
        values = np.column_stack([a, b, -np.ones_like(a)])
        # `values[i]` and `columns[i]` are the entries of cut i. A coefficient of 0 is left out.
        return cuts_from_padded(values, columns, np.zeros_like(a), first_share_column + len(self))

    def rlt_constraints(self) -> Cuts:
        """Return the problem's RLT constraints, each as `capacity * y - sizes @ w >= 0`.

        Multiply a knapsack `sum_i weight_i x_i <= capacity` by `y`, and use `x_i y >= w_i / s_i`.
        That gives `w_i` the coefficient `weight_i / s_i`, and the matrix `sizes` holds those. These
        constraints tighten the LP beyond the hulls of single rows.
        """
        rlt = find_rlt_constraints(self._problem, self._all_terms)
        # `rhs_matrix` has the entry `capacity` in the column of each constraint's `y`.
        on_original_columns = rlt.rhs_matrix(len(self._problem.c))
        on_shares = -rlt.sizes[:, self._all_terms.u > 0]
        A = sparse.hstack([on_original_columns, on_shares], format="csr")
        return Cuts(A, np.zeros(len(rlt.y)))

    def all_cuts(self, *, with_rlt: bool) -> Iterator[Cuts]:
        """Yield every piece of every term, in batches of constraints, and then any RLT constraints.

        There may be millions of pieces. A batch has at most `_SLICE` of them, so that a caller can
        check its time limit between batches.
        """
        piece_counts = self.u.astype(int) + 1
        # Each term's position in `self.u`, repeated once for each of its pieces.
        term_of_piece = repeat_indices(piece_counts)
        # All terms' pieces are numbered in one sequence from 0, while each term's `k` starts at 1.
        first_piece_of_term = np.cumsum(piece_counts) - piece_counts
        for start in range(0, len(term_of_piece), _SLICE):
            terms = term_of_piece[start : start + _SLICE]
            piece_numbers = start + np.arange(len(terms))
            k = piece_numbers - first_piece_of_term[terms] + 1.0
            yield self.pieces(terms, k)
        if with_rlt:
            yield self.rlt_constraints()
