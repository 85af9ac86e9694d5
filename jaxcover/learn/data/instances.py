"""Define `Instance`, the small dense model on which a cutting-plane episode is played.

An instance minimises `c . z` subject to linear constraints `A z >= b`, bounds `0 <= z <= upper`,
and `m` covering rows `sum_i delta_i x_i y_i >= r`, each with `n` products, its *terms*. Each `x`
and `y` is a column of `z`, and `x` is an integer of at most `u`. A term with `u = 0` is padding,
and any other is *live*. The `cover` holds the rows' constants `r`, `u` and `delta`, and `x_columns`
and `y_columns` each term's columns.

An *episode* is one run of a reinforcement-learning environment, in which an agent adds cuts to an
instance's LP. The environments solve that LP by the dual simplex method, which starts with every
column at its cheaper bound. So an instance is in *standard form*: every column is at least 0, and
one of negative cost has a finite upper bound. `Instance.from_problem` brings a user's `Problem`,
the library's general sparse model with `A_lower <= A z <= A_upper` and any bounds, to that form. It
derives the bounds that the model only implies, and shifts columns that can be negative.
`replace_unchecked` copies a problem with some fields changed.

A *caller* is the name of the public class that the user has called, for error messages.
`random_instance` is the environments' default generator of instances.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxcover.hull.cover import Cover, refuse_lower, upper_bounds_of
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.prepare.propagation import implied_bounds, one_sided_constraints
from jaxcover.model.problem import Problem, append_columns, replace_unchecked
from jaxcover.model.quadratic.model import OBJECTIVE_VARIABLES
from jaxcover.model.terms import PaddedBatch
from jaxcover.observe.observer import indirect_costs
from jaxcover.relax.choice import bound
from jaxcover.rows import Row
from jaxcover.support.pytrees import pytree
from jaxcover.support.rounding import EPS, dot_down
from jaxcover.support.types import Array, Bool, Float, Int, Key

MAX_COLUMNS = 2_000
MAX_CONSTRAINTS = 10_000


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """Minimise `c . z` with `A z >= b`, `0 <= z <= upper`, and `m` covering rows of `n` terms.

    Attributes:
        c, upper: `(columns,)`. A negative cost needs a finite upper bound.
        A, b: `(constraints, columns)` and `(constraints,)`.
        cover: the rows, with `r` of shape `(m,)`.
        x_columns, y_columns: `(m, n)`, where each term's factors are in `z`.
        indirect_costs: if no `x` or `y` has a cost, estimates of what each column costs through the
            constraints. They replace `c` in an agent's features.
        integer: which columns are integers, other than the `x`. Only `to_problem` reads it.
    """

    c: Float[Array, "columns"]
    A: Float[Array, "constraints columns"]
    b: Float[Array, "constraints"]
    upper: Float[Array, "columns"]
    cover: Cover
    x_columns: Int[Array, "m n"]
    y_columns: Int[Array, "m n"]
    indirect_costs: Float[Array, "columns"] | None = None
    integer: Bool[Array, "columns"] | None = None

    def __post_init__(self) -> None:
        """Refuse rows with lower bounds on their `x`, which the environments would ignore."""
        refuse_lower(self.cover, "learn.Instance")

    @classmethod
    def from_problem(cls, problem: Problem) -> "Instance":
        """Return an instance with the problem's optimum, less its objective's constant `offset`.

        The problem's columns keep their numbers. Positive lower bounds become constraints. A
        column that can be negative is replaced by `z - lower`, where that bound may be an implied
        one. The constant that this adds to the objective is the cost of a new column fixed at 1.

        A variable that only represents the objective, as `t` does in `min t` with `t >= c . z`, is
        substituted, so that an agent observes the costs on the other columns. Its own column stays,
        fixed.

        A problem's covering rows may also have linear terms `e z[j]`. One with `e > 0` becomes a
        product with a new column that is fixed at 1. In one with `e < 0`, `z[j]` is replaced by its
        lower bound, which relaxes the model.
        """
        return convert_to_instance(problem, "learn.Instance")

    def to_problem(self) -> Problem:
        """Return this instance as a `Problem`, which the library's solvers take.

        It must be one instance and not a batch, and cannot be called under `jit`. Padding terms are
        left out. The `x` of each live term becomes an integer column of at most `u`, and so do the
        columns that `integer` marks, with their own bounds.
        """
        x_columns = np.asarray(self.x_columns)
        y_columns = np.asarray(self.y_columns)
        r = np.broadcast_to(self.cover.r, len(x_columns))
        u = np.broadcast_to(upper_bounds_of(self.cover), x_columns.shape)
        delta = 1.0 if self.cover.delta is None else self.cover.delta
        deltas = np.broadcast_to(delta, x_columns.shape)
        is_live = u > 0

        upper = np.array(self.upper, float)
        np.minimum.at(upper, x_columns[is_live], u[is_live])
        integer = np.zeros(len(self.c), bool)
        if self.integer is not None:
            integer |= np.asarray(self.integer)
        integer[x_columns[is_live]] = True

        rows = [
            Row(x=x_columns[row, live], y=y_columns[row, live], r=r[row], delta=deltas[row, live])
            for row, live in enumerate(is_live)
        ]
        return Problem(self.c, rows, A=self.A, A_lower=self.b, upper=upper, integer=integer)


def is_batch(instance: Instance) -> bool:
    """Return whether the arrays have a leading axis that counts several instances.

    Functions that take one instance or a batch branch on this.
    """
    if not isinstance(instance, Instance):
        raise TypeError(f"expected a learn.Instance, not {type(instance).__name__}")
    return np.ndim(instance.x_columns) == 3


def check_lp_size(columns: int, constraints: int, caller: str = "an environment") -> None:
    """Raise a ValueError if an LP is too large to be held as a dense matrix.

    The message points to the cutting-plane loop on HiGHS, which lets an agent choose the cuts for
    a model of any size.
    """
    if columns > MAX_COLUMNS or constraints > MAX_CONSTRAINTS:
        raise ValueError(
            f"{caller} holds a dense LP of at most {MAX_COLUMNS:,} columns and {MAX_CONSTRAINTS:,} "
            f"constraints, not {columns:,} and {constraints:,}: use cutting_planes(select=...)"
        )


# From a user's problem to an instance


def convert_to_instance(problem: Problem, caller: str) -> Instance:
    """Do the work of `Instance.from_problem`, with errors that name `caller`.

    The presolved problem is taken if each of its columns has a finite bound on the side where it
    costs least, as the dual simplex needs, and else the given one. Constraints are turned into
    `A z >= b`, and positive lower bounds join them.
    """
    if not problem.rows:
        raise ValueError("the problem has no covering row to cut")
    # A constraint with two sides counts twice, and the LP starts with `sum x >= 1` for each row.
    most_constraints = 2 * problem.A.shape[0] + len(problem.rows)
    check_lp_size(len(problem.c), most_constraints, caller)

    # A user's row may have linear terms `e z[j]`. In `given`, those with `e > 0` have become
    # products with a column fixed at 1. `presolved` also eliminates the `t` of an objective such as
    # `min t` with `t >= c . z`, which may leave a cost on an unbounded column.
    prepared = Prepared(problem)
    problem = prepared.presolved if _has_cheaper_bounds(prepared.presolved) else prepared.given
    problem = _to_standard_form(problem, caller)

    A, right_hand_sides = one_sided_constraints(problem)  # of `A z <= b`
    has_positive_lower = problem.lower > 0
    identity = sparse.eye_array(len(problem.c), format="csr")
    lower_bound_constraints = identity[has_positive_lower]

    batch = PaddedBatch.of(problem)  # all rows, padded to one length
    is_live = upper_bounds_of(batch.cover) > 0
    other_integers = problem.integer.copy()
    other_integers[batch.x[is_live]] = False
    return Instance(
        c=problem.c,
        A=sparse.vstack([-A, lower_bound_constraints]).toarray(),
        b=np.concatenate([-right_hand_sides, problem.lower[has_positive_lower]]),
        upper=problem.upper,
        cover=Cover(batch.cover.r, batch.cover.u, batch.cover.delta),
        x_columns=batch.x,
        y_columns=batch.y,
        # If no `x` or `y` has a cost, an agent observes what each costs by forcing others up.
        indirect_costs=indirect_costs(problem),
        integer=other_integers if other_integers.any() else None,
    )


def _has_cheaper_bounds(problem: Problem) -> bool:
    """Return whether each column has a finite upper bound if `c < 0`, and else a finite lower.

    The dual simplex starts at those bounds. Presolving can move costs onto unbounded columns, so
    this decides whether its result is used.
    """
    cheaper_bounds = np.where(problem.c < 0, problem.upper, problem.lower)
    return bool(np.all(np.isfinite(cheaper_bounds)))


def _to_standard_form(problem: Problem, caller: str) -> Problem:
    """Return a problem in standard form with the same optimum.

    A missing bound is taken from single constraints if they imply one, and else from an LP. If
    the model implies none, this raises a ValueError that names `caller`.
    """
    needs_upper = (problem.c < 0) & (problem.upper == np.inf)
    can_be_negative = problem.lower < 0
    if not (needs_upper.any() or can_be_negative.any()):
        return problem

    implied_lower, implied_upper = implied_bounds(problem)
    lower = np.where(can_be_negative, np.minimum(implied_lower, 0), problem.lower)
    upper = np.where(needs_upper, implied_upper, problem.upper)
    for column in np.flatnonzero(lower == -np.inf).tolist():
        least = _minimize_column(problem, column, sign=1, caller=caller)
        lower[column] = min(least, 0)
    for column in np.flatnonzero(needs_upper & (upper == np.inf)).tolist():
        upper[column] = -_minimize_column(problem, column, sign=-1, caller=caller)

    # An integer column must be shifted by an integer.
    lower = np.where(problem.integer, np.floor(lower), lower)
    return _shift_to_nonnegative(replace_unchecked(problem, lower=lower, upper=upper))


def _minimize_column(problem: Problem, column: int, sign: int, caller: str) -> float:
    """Return a proven lower bound on `sign * z[column]`, from the problem's LP relaxation.

    This supplies a bound that the standard form needs and the user has not given. `sign` is 1 for a
    lower bound, and -1 for an upper. If there is no finite bound, this raises a ValueError that
    names `caller`.
    """
    unit_vector = np.eye(1, len(problem.c), column)[0]
    auxiliary = replace_unchecked(problem, c=sign * unit_vector, offset=0.0)
    # The method that `relax.bound` calls "lifted" solves the LP over the rows' convex hulls.
    least = bound(auxiliary, "lifted").bound
    if least == np.inf:
        return 0.0  # The model is infeasible, so any bound holds.
    if least > -np.inf:
        return least

    if not problem.names:
        name = f"column {column}"
    # SCIP's file readers add a column for a nonlinear objective. The user would not know its name.
    elif problem.names[column] in OBJECTIVE_VARIABLES.values():
        name = "the nonlinear part of the objective"
    else:
        name = f"the variable {problem.names[column]}"
    missing = "a lower bound" if sign > 0 else "an upper bound, since its cost is negative"
    raise ValueError(f"in {caller}, {name} needs {missing}, and none follows from the model")


def _shift_to_nonnegative(problem: Problem) -> Problem:
    """Substitute `z = z' + lower` for each column whose finite lower bound is negative.

    Right-hand sides and upper bounds are rounded in the direction that relaxes the model. The
    constant `c . lower` becomes the cost of a new last column, which is fixed at 1.
    """
    shift = np.minimum(problem.lower, 0)
    if not shift.any():
        return problem
    activity = problem.A @ shift
    magnitude = abs(problem.A) @ -shift
    # One rounding for each entry of a constraint, and one for each of the two operations below.
    roundings = np.where(magnitude > 0, np.diff(problem.A.indptr) + 2, 0)

    def rounding_error(right_hand_side: np.ndarray) -> np.ndarray:
        """Return a bound on the error of `right_hand_side - activity`."""
        finite_side = np.where(np.isfinite(right_hand_side), right_hand_side, 0)
        return np.asarray(roundings * EPS * (magnitude + np.abs(finite_side)))

    upper = problem.upper - shift
    may_have_rounded = (shift < 0) & ~problem.integer
    shifted = replace_unchecked(
        problem,
        A_lower=problem.A_lower - activity - rounding_error(problem.A_lower),
        A_upper=problem.A_upper - activity + rounding_error(problem.A_upper),
        lower=problem.lower - shift,
        upper=np.where(may_have_rounded, np.nextafter(upper, np.inf), upper),
    )

    cost_of_shift = dot_down(problem.c, shift)  # the dot product, rounded down
    if not cost_of_shift:
        return shifted
    with_cost_column = append_columns(shifted, ["cost_of_shift"], lower=1, upper=1)
    return replace_unchecked(with_cost_column, c=np.append(problem.c, cost_of_shift))


# Random instances


def draw_uniform_arrays(key: Array, *shapes: tuple[int, ...]) -> list[jax.Array]:
    """Return an array of uniform numbers in `[0, 1)` for each shape.

    Generators of instances take their random numbers from here. They are slices of one random
    array, which compiles much faster than several.
    """
    sizes = [math.prod(shape) for shape in shapes]
    numbers = jax.random.uniform(key, (sum(sizes),))
    parts = jnp.split(numbers, np.cumsum(sizes[:-1]))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _uniform_between(low: float, high: float, draw: Array) -> Array:
    """Map uniform numbers in `[0, 1)` to uniform numbers in `[low, high)`."""
    return low + (high - low) * draw


def random_instance(key: Key[Array, ""], n: int, m: int) -> Instance:
    """Draw cutting stock with `n` patterns and `m` orders, and random costs on both `x` and `y`.

    An order is a demand for items of one length. An `x` counts the items of one order in one
    pattern, and a `y` says how many times its pattern is used. Each order is a covering row, and
    each pattern has a knapsack constraint. The columns are the `x`, pattern by pattern, and then
    the `y`.

    Without costs on `x` the one cut `sum_i u_i y_i >= r` for each row would raise the LP's value as
    far as any cuts of single rows can, and there would be nothing to learn.
    """
    length_draw, capacity_draw, x_cost_draw, y_cost_draw, demand_draw, order_cost_draw = (
        draw_uniform_arrays(key, (m,), (n,), (n, m), (n,), (m,), (m,))
    )
    lengths = _uniform_between(0.08, 0.4, length_draw)
    # Together the knapsacks hold two items of every order, so that the LP is feasible at any n, m.
    mean_capacity = jnp.maximum(1, 2.5 * lengths.sum() / n)
    capacities = mean_capacity * _uniform_between(0.8, 1.2, capacity_draw)
    u = jnp.floor(capacities / lengths[:, None])
    knapsacks_on_x = jnp.kron(jnp.eye(n), lengths)
    knapsacks = jnp.pad(knapsacks_on_x, ((0, 0), (0, n)))

    # Some orders cost far more than others, so that it matters which row gets the next cut.
    order_costs = 5 ** _uniform_between(-1.0, 1.0, order_cost_draw)
    x_costs = order_costs * _uniform_between(0.5, 1.5, x_cost_draw)
    y_costs = _uniform_between(1.0, 3.0, y_cost_draw)
    return Instance(
        c=jnp.concatenate([x_costs.ravel(), y_costs]),
        A=-knapsacks,
        b=-capacities,
        upper=jnp.concatenate([u.T.ravel(), jnp.full(n, jnp.inf)]),
        cover=Cover(_uniform_between(10.0, 100.0, demand_draw), u),
        x_columns=jnp.arange(n * m).reshape(n, m).T,
        y_columns=jnp.broadcast_to(n * m + jnp.arange(n), (m, n)),
    )
