"""Three formulations of cutting stock: the paper's two, and Gilmore and Gomory's master LP.

The paper is Rahman and Mahajan's. An `Instance` has m orders, and order j demands d_j pieces of
length l_j. They are cut from stocks, which are bars or rolls of length L. A pattern is one way to
cut a stock, and `instance.pieces[j]` is the most pieces of order j that it can have. With n
patterns, the paper's bilinear model (CS) is

    min sum_i y_i   such that   sum_i x_ij y_i >= d_j   for each order j    (a covering row),
                                sum_j l_j x_ij <= L     for each pattern i  (a knapsack),

where the integer `x_ij` counts the pieces of order j in pattern i, and the continuous `y_i >= 0`
says how often pattern i is cut. Its model (R_CS) is an exact linearisation with binary variables.
Both are built as a `Problem`, which minimises `c @ z` under linear constraints `A`, bounds, and
covering `rows`.

The master LP has a column for every pattern that fits, and is solved by column generation. Its
duals `pi` give the cut `rate * sum_i y_i >= need`, where `rate` is the largest `pi . x` of any
pattern `x`, and `need = pi . d`. This *aggregated cut*, a weighted sum of the covering rows, proves
the lower bound that the solver `optimize` reports.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.cutting_stock.instance import Instance, integer_knapsack
from jaxcover.model.problem import Problem, replace_rows_by_constraints
from jaxcover.relax.aggregate import Block, ColumnGeneration
from jaxcover.relax.extended import check_size
from jaxcover.rows import Row
from jaxcover.support.checks import checked_integer
from jaxcover.support.clock import Clock
from jaxcover.support.csr import repeat_indices

MAX_INTEGER_COLUMNS = 2_500_000


def bilinear_model(instance: Instance, patterns: int | None = None) -> Problem:
    """Build the paper's (CS): cut pattern `i` a real number `y_i` of times, and minimise `sum y`.

    With `m` orders, `x_ij`, the pieces of order `j` in pattern `i`, is column `i m + j`. The `y`
    follow. There are as many patterns as orders unless `patterns` says otherwise.
    """
    m = len(instance.demands)
    n = m if patterns is None else checked_integer("patterns", patterns, 1)
    x_count = n * m
    if x_count > MAX_INTEGER_COLUMNS:
        raise ValueError(
            f"the model would have {x_count:,} integer columns, and the limit is "
            f"{MAX_INTEGER_COLUMNS:,}: aggregated cuts need no such model"
        )

    x_columns = np.arange(x_count).reshape(n, m)
    y_columns = x_count + np.arange(n)
    is_x = np.arange(x_count + n) < x_count
    # A `Row` takes the columns of its `x`, those of its `y`, and its right-hand side.
    rows = [Row(x_columns[:, j], y_columns, demand) for j, demand in enumerate(instance.demands)]

    # L and the l_j, each plus the kerf (the width that sawing loses), scaled to integers.
    capacity, lengths = integer_knapsack(instance)
    entries = np.tile(np.array(lengths, float), n)
    starts = m * np.arange(n + 1)
    knapsacks = sparse.csr_array((entries, x_columns.ravel(), starts), shape=(n, x_count + n))

    x_upper = np.tile(instance.pieces, n)
    y_upper = np.full(n, np.inf)
    x_names = [f"x_{i}_{j}" for i in range(n) for j in range(m)]
    y_names = [f"y_{i}" for i in range(n)]
    return Problem(
        c=np.where(is_x, 0.0, 1.0),
        rows=rows,
        A=knapsacks,
        A_upper=capacity,
        upper=np.concatenate([x_upper, y_upper]),
        integer=is_x,
        names=x_names + y_names,
    )


def check_extended_formulation_size(instance: Instance) -> None:
    """Raise a ValueError if the method "extended" would need too many constraints for model (CS).

    That method bounds the optimum by an LP with an extended formulation of each covering row's
    convex hull, which has about one constraint for each value of each `x`. The command line calls
    this first, to spare building a model that the method would refuse. `check_size` raises if the
    count is past its limit.
    """
    m = len(instance.demands)
    constraints_per_pattern = sum(instance.pieces) + m + 2
    check_size(m * constraints_per_pattern)


def binary_model(
    instance: Instance, most: float | None = None, patterns: int | None = None
) -> Problem:
    """Build the paper's exact MILP (R_CS), with a binary for each value of each `x`.

    The binary `w_ijh` is 1 where `x_ij = h`, and big-M constraints make `z_ijh = w_ijh y_i`. The
    paper's `z >= y + B w` is a misprint, and reads `z >= y - B (1 - w)` here. `most` is the big M,
    `B`, an upper bound on every `y`. Its default, the largest demand, loses no optimum. The columns
    of `bilinear_model` come first, then `w`, then `z`.
    """
    m = len(instance.demands)
    big_m = float(max(instance.demands) if most is None else most)
    if not 0 < big_m < np.inf:
        raise ValueError(f"most must be positive and finite, not {most!r}")
    binaries_per_pattern = sum(instance.pieces) + m
    check_size(3 * (patterns or m) * binaries_per_pattern)  # each has three big-M constraints
    bilinear = bilinear_model(instance, patterns)
    n = bilinear.A.shape[0]

    # List all triples (i, j, h), with h running from 0 to the upper bound of x_ij.
    values_per_x = np.tile(instance.pieces, n) + 1
    # Each column of `x` is repeated once for each of its values.
    x_column = repeat_indices(values_per_x)
    triple_count = len(x_column)
    first_triple_of_x = np.cumsum(values_per_x) - values_per_x
    h = np.arange(triple_count) - first_triple_of_x[x_column]

    # A group is `size` constraints of one form, with a matrix on each of `(x, y)`, `w` and `z`.
    groups = _binary_model_constraints(instance, bilinear, big_m, x_column, h)
    subscripts = list(map("{}_{}_{}".format, x_column // m, x_column % m, h))
    w_names = [f"w_{subscript}" for subscript in subscripts]
    z_names = [f"z_{subscript}" for subscript in subscripts]
    return Problem(
        c=np.pad(bilinear.c, (0, 2 * triple_count)),
        A=sparse.block_array([[group.on_xy, group.on_w, group.on_z] for group in groups]),
        A_lower=np.concatenate([np.broadcast_to(group.lower, group.size) for group in groups]),
        A_upper=np.concatenate([np.broadcast_to(group.upper, group.size) for group in groups]),
        upper=np.concatenate(
            [bilinear.upper, np.ones(triple_count), np.full(triple_count, np.inf)]
        ),
        integer=np.concatenate(
            [bilinear.integer, np.ones(triple_count, bool), np.zeros(triple_count, bool)]
        ),
        names=[*(bilinear.names or ()), *w_names, *z_names],
    )


class _ConstraintGroup(NamedTuple):
    """`size` constraints `lower <= on_xy @ (x, y) + on_w @ w + on_z @ z <= upper` of (R_CS).

    A matrix that is None is zero.
    """

    size: int
    on_xy: sparse.sparray | None = None
    on_w: sparse.sparray | None = None
    on_z: sparse.sparray | None = None
    lower: float | tuple[int, ...] = -np.inf
    upper: float = np.inf


def _binary_model_constraints(
    instance: Instance, bilinear: Problem, big_m: float, x_column: np.ndarray, h: np.ndarray
) -> list[_ConstraintGroup]:
    """Return the constraints of (R_CS), in which `w_ijh` says `x_ij = h` and `z_ijh = w_ijh y_i`.

    Each group has its number of constraints, its matrices on `(x, y)`, on `w` and on `z`, and its
    lower and upper bounds. `binary_model` stacks them.

    Args:
        bilinear: model (CS) of the instance, whose knapsacks are kept.
        big_m: `B`, an upper bound on every `y`.
        x_column: for each triple `(i, j, h)`, the column of `x_ij`.
        h: for each triple, the value of `x_ij` at which its `w_ijh` is 1.
    """
    m = len(instance.demands)
    n = bilinear.A.shape[0]
    x_count = n * m
    triple_count = len(x_column)
    ones = np.ones(triple_count)
    identity = sparse.eye_array(triple_count)
    # `pick_x` selects the `x` from `(x, y)`, and `pick_y` the `y_i` of each triple.
    # `_one_entry_per_column(values, rows, height)` has `values[t]` at `(rows[t], t)`.
    pick_x = sparse.eye_array(x_count, x_count + n)
    y_column = x_count + x_column // m
    pick_y = _one_entry_per_column(ones, y_column, x_count + n).T
    pieces_by_order = _one_entry_per_column(h, x_column % m, m)
    sum_by_x = _one_entry_per_column(ones, x_column, x_count)
    value_by_x = _one_entry_per_column(h, x_column, x_count)
    return [
        # Each pattern fits the stock.
        _ConstraintGroup(n, on_xy=bilinear.A, upper=bilinear.A_upper[0]),
        # sum_ih h z_ijh >= d_j
        _ConstraintGroup(m, on_z=pieces_by_order, lower=instance.demands),
        # sum_h w_ijh = 1
        _ConstraintGroup(x_count, on_w=sum_by_x, lower=1, upper=1),
        # sum_h h w_ijh = x_ij
        _ConstraintGroup(x_count, on_xy=-pick_x, on_w=value_by_x, lower=0, upper=0),
        # z >= y - B (1 - w)
        _ConstraintGroup(
            triple_count, on_xy=-pick_y, on_w=-big_m * identity, on_z=identity, lower=-big_m
        ),
        # z <= y
        _ConstraintGroup(triple_count, on_xy=-pick_y, on_z=identity, upper=0),
        # z <= B w
        _ConstraintGroup(triple_count, on_w=-big_m * identity, on_z=identity, upper=0),
    ]


def _one_entry_per_column(
    values: np.ndarray, row_indices: np.ndarray, height: int
) -> sparse.csr_array:
    """Return a matrix of this height whose column `t` has only `values[t]`, at `row_indices[t]`.

    The constraints of (R_CS) are made of such matrices, with a column for each binary variable.
    Multiplying by one sums those variables in groups, with `values` as their coefficients.
    """
    width = len(values)
    return sparse.csr_array((values, (row_indices, np.arange(width))), shape=(height, width))


def master_lp(
    instance: Instance, clock: Clock, remaining: np.ndarray | None = None
) -> ColumnGeneration:
    """Set up Gilmore and Gomory's master LP for an instance, with no patterns in it yet.

    Args:
        clock: the time limit, at which the column generation stops.
        remaining: demands to use in place of the instance's, such as those that a partial solution
            leaves unmet. No pattern may then have more pieces of an order than remain. That limit
            keeps the optimum over integer `y`, but may raise the one over continuous `y`.
    """
    if remaining is None:
        demands = np.array(instance.demands, float)
        most_pieces = np.array(instance.pieces, float)
    else:
        demands = np.array(remaining, float)
        most_pieces = np.minimum(instance.pieces, demands)

    # L and the l_j, each plus the kerf (the width that sawing loses), scaled to integers.
    capacity, lengths = integer_knapsack(instance)
    has_demand = demands > 0
    # A `Block` describes the pricing problem: a pattern is an integer `x` within these bounds with
    # `A x <= b`. Its column in the master LP is `yields @ x`, which leaves out the orders with no
    # demand.
    pricing_problem = Block(
        yields=sparse.eye_array(len(lengths), format="csr")[has_demand],
        A=np.array([lengths], float),
        b=np.array([capacity], float),
        lower=np.zeros_like(most_pieces),
        upper=most_pieces,
    )
    return ColumnGeneration(demands[has_demand], [pricing_problem], clock)


def relaxation_of(instance: Instance, rate: float, need: float) -> Problem:
    """Return the LP of model (CS) with the cut `rate * sum y >= need` and no covering rows.

    A result of `optimize` offers it as `relaxation`, so that the user can save or solve an LP that
    proves the result's lower bound. It is built only on demand, since (CS) can be far larger than
    the master LP.
    """
    model = bilinear_model(instance)
    cut = sparse.csr_array(model.c[None] * rate)  # the objective is `sum y`
    return replace_rows_by_constraints(model, cut, np.array([need]), integer=False)
