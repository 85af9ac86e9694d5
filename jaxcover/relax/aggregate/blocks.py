"""Find the covering rows that can be summed, and what constrains the `x` that multiply each `y`.

A row is `sum_i delta_i x_i y_i >= r`. Each product is a **term**, and `delta` is its **weight**.
Rows that are linked by shared `y` columns form a **group**. The `x` columns that multiply one `y`
form a **block**, together with the linear constraints on them, in which all other columns are fixed
at the bound that restricts those `x` least. A **pattern** is one feasible integer value of a
block's `x`. In the cutting-stock problem, it is one way to cut a roll into items.

The caller is the `Aggregator`, which makes cuts from weighted sums of a group's rows. It finds the
rows' multipliers by column generation, with a **master LP** whose variables are patterns. Blocks
that are the same but for their column numbers are of one **kind**, and that LP treats them as one.
So that this does not depend on the model's units, a scale factor for each `y` (its **rate**) and
one for each row (its **unit**) are divided out of the weights.

A `Block` holds the constraints `A x <= b`, the bounds on `x`, and the matrix `yields` from its `x`
to what each unit of `y` adds to the rows. A `Group` holds its blocks' columns and rates, and one
`Block` of each kind. A `Clock` is a budget of seconds and of **work**, which is an estimate of
seconds that is the same in every run. `charge` spends work, and `left` is 0 once either has run
out.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.prepare.propagation import ConstraintProjector, implied_upper
from jaxcover.model.problem import Problem
from jaxcover.rows import Row
from jaxcover.support.clock import Clock
from jaxcover.support.csr import repeat_indices
from jaxcover.support.rounding import EPS

# A bound on an x past this is too large to price with.
_LARGEST_X = 1e9
# The most rows times kinds of block that a master LP may have.
_MAX_MASTER_SIZE = 20_000_000
# The work of building one block, and of each of its terms.
_BLOCK_WORK = 6e-4
_TERM_WORK = 2e-6

# A weight is snapped to a number with so many decimals if it is within so many ulps of one.
_SNAP_DECIMALS = 6
_SNAP_ULPS = 16
# The right-hand sides are lowered by so many ulps, which covers that snap and the divisions.
_RHS_ULPS = 20


@dataclasses.dataclass(frozen=True)
class Block:
    """The patterns open to one `y`: integer `x` with `lower <= x <= upper` and `A x <= b`.

    Each unit of that `y` then adds `yields @ x` to the rows of its group. The constraints are to be
    read exactly, since whatever tolerance there is has been put into `b`.
    """

    yields: sparse.csr_array
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def key(self) -> tuple[bytes, ...]:
        """Return a hashable value that is equal for blocks of one kind.

        The blocks of a group are sorted into kinds by this value.
        """
        yields = self.yields
        arrays = yields.data, yields.indices, yields.indptr, self.A, self.b, self.lower, self.upper
        return tuple(array.tobytes() for array in arrays)


@dataclasses.dataclass(frozen=True)
class Group:
    """Rows that are linked by shared `y` columns.

    Attributes:
        r: the rows' right-hand sides, in the units of the blocks' yields.
        y: each block's `y` column.
        x: each block's `x` columns.
        kind: each block's place in `blocks`.
        blocks: one block of each kind.
        rate: the yields of block `i` are for one unit of `y[i] * rate[i]`.
    """

    r: np.ndarray
    y: np.ndarray
    x: list[np.ndarray]
    kind: np.ndarray
    blocks: list[Block]
    rate: np.ndarray


def find_groups(problem: Problem, clock: Clock | None = None) -> list[Group]:
    """Return the groups of two or more rows, or that of the problem's only row.

    A row with an unbounded `x` is left out, since a pattern could add arbitrarily much to any sum
    that includes the row. So is a group whose rows times kinds of block exceed `_MAX_MASTER_SIZE`,
    or that is not built when the clock runs out. Any linear term of a row must have been written as
    a product with a fixed `x`.
    """
    # These upper bounds are the columns' own, tightened by the linear constraints.
    upper = implied_upper(problem)
    bounded_rows = [row for row in problem.rows if np.all(upper[row.x] <= _LARGEST_X)]
    # This gives the linear constraints on any block's `x` alone, within these upper bounds.
    constraints = ConstraintProjector(problem, upper)
    groups = []
    for rows in _linked_rows(bounded_rows, len(problem.c)):
        if len(rows) > 1 or len(problem.rows) == 1:
            group = _build_group(rows, constraints, clock or Clock())
            if group is not None:
                groups.append(group)
    return groups


def _linked_rows(rows: list[Row], column_count: int) -> list[list[Row]]:
    """Partition the rows into sets that are linked by shared `y` columns.

    These are the connected components of the graph with an edge from each row to each of its `y`.
    The rows keep their order, and the sets are in the order of their first rows. Each set is a
    candidate for a group.
    """
    from scipy.sparse.csgraph import connected_components

    if not rows:
        return []
    # `repeat_indices` repeats each row's number once for each of its terms.
    row_nodes = repeat_indices([len(row.y) for row in rows])
    y_nodes = len(rows) + np.concatenate([row.y for row in rows])
    node_count = len(rows) + column_count
    edges = sparse.coo_array(
        (np.ones(len(row_nodes)), (row_nodes, y_nodes)), shape=(node_count, node_count)
    )
    _, component_of_node = connected_components(edges, directed=False)
    members: dict[int, list[Row]] = {}
    for row, component in zip(rows, component_of_node[: len(rows)].tolist(), strict=True):
        members.setdefault(component, []).append(row)
    return list(members.values())


def _build_group(rows: list[Row], constraints: ConstraintProjector, clock: Clock) -> Group | None:
    """Return the group of these linked rows, with its blocks sorted into kinds.

    `constraints` has the columns' bounds, and its `project` gives the linear constraints on a
    block's `x` alone. Returns None if the clock runs out, or there are too many kinds for a master
    LP.
    """
    # `repeat_indices` repeats each row's number once for each of its terms.
    row_of_term = repeat_indices([len(row.x) for row in rows])
    x = np.concatenate([row.x for row in rows])
    y = np.concatenate([row.y for row in rows])
    delta = np.concatenate([row.delta for row in rows])
    by_block = np.argsort(y, kind="stable")
    y_columns, block_starts = np.unique(y[by_block], return_index=True)
    block_of_term = np.searchsorted(y_columns, y)
    # This has the blocks' rates, and the rows' `r` and `delta` with units and rates divided out.
    unitless = _divide_out_units([row.r for row in rows], row_of_term, block_of_term, delta)

    kind_of_key: dict[tuple[bytes, ...], int] = {}
    distinct_blocks: list[Block] = []
    x_columns = []
    kinds = []
    for terms in np.split(by_block, block_starts[1:]):
        if not clock.left or len(rows) * len(distinct_blocks) > _MAX_MASTER_SIZE:
            return None
        clock.charge(_BLOCK_WORK + _TERM_WORK * len(terms))
        columns, x_index_of_term = _distinct_in_order(x[terms])
        yields = sparse.csr_array(
            (unitless.delta[terms], (row_of_term[terms], x_index_of_term)),
            shape=(len(rows), len(columns)),
        )
        A, b = constraints.project(columns)
        block = Block(
            yields=yields,
            A=A,
            b=b,
            lower=constraints.lower[columns],
            upper=constraints.upper[columns],
        )
        kind = kind_of_key.setdefault(block.key(), len(distinct_blocks))
        if kind == len(distinct_blocks):
            distinct_blocks.append(block)
        kinds.append(kind)
        x_columns.append(columns)
    return Group(
        r=unitless.r,
        y=y_columns,
        x=x_columns,
        kind=np.array(kinds),
        blocks=distinct_blocks,
        rate=unitless.rate,
    )


def _distinct_in_order(columns: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Return the distinct columns in order of first appearance, and each given one's index there.

    A block's `x` thus come in the order of their rows, whatever their numbers, so that blocks of
    one kind get identical arrays.
    """
    given = columns.tolist()
    index_of_column = {column: index for index, column in enumerate(dict.fromkeys(given))}
    return np.array(list(index_of_column)), [index_of_column[column] for column in given]


class _UnitlessRows(NamedTuple):
    """A group's rows as `sum delta x (rate y) >= r`, in which each row's least `delta` is 1."""

    r: np.ndarray
    rate: np.ndarray
    delta: np.ndarray


def _divide_out_units(
    r: list[float], row_of_term: np.ndarray, block_of_term: np.ndarray, delta: np.ndarray
) -> _UnitlessRows:
    """Write each term's weight as its row's unit, times its block's rate, times a unitless weight.

    The first block gets the rate 1. In a breadth-first search, a row's unit is then its least
    `delta / rate` in the blocks reached so far, and a block's rate its least `delta / unit` in the
    rows reached. The rows must be linked, so that the search reaches every block. Blocks that
    differ only in the scale of their `y` then get equal weights, and are found to be of one kind.
    The rows that are returned are implied by the given ones, in spite of rounding.
    """
    rate = np.full(block_of_term.max() + 1, np.nan)
    row_unit = np.full(len(r), np.nan)
    rate[0] = 1
    while np.isnan(rate).any():  # NaN means "not reached yet", and `fmin` passes over it
        is_in_new_row = np.isnan(row_unit[row_of_term])
        units = np.where(is_in_new_row, delta / rate[block_of_term], np.nan)
        np.fmin.at(row_unit, row_of_term, units)
        is_in_new_block = np.isnan(rate[block_of_term])
        rates = np.where(is_in_new_block, delta / row_unit[row_of_term], np.nan)
        np.fmin.at(rate, block_of_term, rates)
    np.fmin.at(row_unit, row_of_term, delta / rate[block_of_term])

    # Round a weight to `_SNAP_DECIMALS` decimals if that moves it by only a few ulps, so that
    # rounding errors do not split one kind of block into several.
    weights = delta / rate[block_of_term] / row_unit[row_of_term]
    rounded = np.round(weights, _SNAP_DECIMALS)
    is_near = np.abs(weights - rounded) <= _SNAP_ULPS * EPS * weights
    # The rows become `sum delta x (rate y) >= r`. Lowering `r` covers all the rounding above.
    return _UnitlessRows(
        r=np.array(r) / row_unit * (1 - _RHS_ULPS * EPS),
        rate=rate,
        delta=np.where(is_near, rounded, weights),
    )
