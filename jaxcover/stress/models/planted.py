"""Stress models with too many integer points for an exact optimum, built around a feasible point.

The **planted point** is drawn first, and then a model that it only just satisfies. The covering
rows `sum_i x_i y_i >= r`, with integers `x <= u`, and most knapsacks are tight at the point. So it
is often optimal, and a bound that is slightly too high shows. All rows have the same `y`, and a
**block** is one `y` with the `x` that multiply it. A **wide** model has a few rows with huge `u`,
and a **tall** one thousands of rows. On these a MILP solver's tolerances fail, and a search can
take very long. `runner.py` mixes them into its runs. A stored report resumes by the seed and a
model's number alone, so the order of the random draws must stay as it is.

A `PlantedModel` is a `Problem` with its planted `point`. No lower bound may exceed the point's
cost, and no cut may remove the point. A check runs one method and yields **faults**, which are
messages that say what is wrong. `in_child_process(method, problem)` makes the call in a child
process, so that a crash or a hang is a failure like any other.

`bound` runs the default portfolio of methods, "auto". A method returns a `Result`, with a `status`,
a lower `bound`, the `history` of earlier bounds, and the cost `upper_bound` of any solution. Its
`relaxation()` is the model's LP with the method's cuts. The status "converged" means that the
relaxation is solved, and "round_limit" that a limit on iterations or on deterministic work is hit.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem, append_columns, append_constraints
from jaxcover.model.result import Result
from jaxcover.relax.choice import bound
from jaxcover.relax.cutting_planes import cutting_planes
from jaxcover.rows import Rows
from jaxcover.stress.models.checks import ModelCheck, in_child_process, solution_faults
from jaxcover.support.rounding import dot_down, dot_up

_LARGEST_CAPACITY = 1e9
_LEAST_TALL_ROWS = 1_000
_MOST_TALL_ROWS = 9_000
_BIG_M = 100.0  # of a fixed charge, and above any planted y

_TIME_LIMIT = 0.1  # seconds, and as much again for each 1,000 rows
_TIMED_ATTEMPTS = 2
# The cutting-plane loop has no budget of its own, so it gets these.
_LOOP_ROUNDS = 5
_LOOP_SECONDS = 1.0
_LOOP_ROWS = 100  # past this, the loop is no method that anyone would choose
_OPTIMALITY = 1e-7  # of the cost: by so much an "optimal" solution may be dearer than the point


class PlantedModel(NamedTuple):
    """A model, and a point that satisfies it in exact arithmetic."""

    problem: Problem
    point: np.ndarray


# Drawing


def draw_wide(seed: int, number: int) -> PlantedModel:
    """Draw a few rows with `u` up to 1e7, and one to three knapsacks for each of one or two `y`.

    The stress test's `seed` and the model's `number` in it decide all choices. Every `x` of the
    first row gets the huge `u`, and so do some or all of the others.
    """
    rng = np.random.default_rng([seed, number])
    rows = rng.integers(2, 7)
    blocks = rng.choice([1, 1, 2])
    shape = (rows, blocks)
    has_huge_u = rng.random(shape) < rng.choice([0.3, 1])
    has_huge_u[0] = True
    huge_u = 10 ** rng.integers(3, 8)
    u = np.where(has_huge_u, huge_u, rng.integers(2, 9, shape))
    x_costs = rng.uniform(0, 1, shape) / u
    if rng.random() >= 0.3:
        x_costs = np.zeros(shape)

    model = _rows_around_a_point(rng, u, x_costs)
    for block_columns in _x_columns(u).T:
        for _ in range(rng.choice([1, 1, 2, 3])):
            model = _with_knapsack(rng, model, block_columns)
    return model


def draw_tall(seed: int, number: int) -> PlantedModel:
    """Draw thousands of rows in one or two blocks, which may have fixed charges or knapsacks.

    The stress test's `seed` and the model's `number` in it decide all choices.
    """
    rng = np.random.default_rng([seed, number])
    rows = rng.integers(_LEAST_TALL_ROWS, _MOST_TALL_ROWS)
    blocks = rng.choice([1, 2, 2])
    u = np.full((rows, blocks), rng.choice([10, 100, 10_000]))
    x_costs = rng.uniform(5e-4, 15e-4, u.shape)

    model = _rows_around_a_point(rng, u, x_costs)
    for block, block_columns in enumerate(_x_columns(u).T):
        if rng.random() < 0.6:
            model = _with_fixed_charge(rng, model, y=u.size + block)
        if rng.random() < 0.4:
            model = _with_knapsack(rng, model, block_columns)
    return model


def _x_columns(u: np.ndarray) -> np.ndarray:
    """Return the column of each `x`, in the shape `(rows, blocks)` of their bounds `u`.

    They are the model's first columns, row by row, and each block's `y` follows them.
    """
    return np.arange(u.size).reshape(u.shape)


def _rows_around_a_point(
    rng: np.random.Generator, u: np.ndarray, x_costs: np.ndarray
) -> PlantedModel:
    """Draw an integer point, and return a model with just covering rows, which it satisfies.

    `u` and `x_costs` have the shape `(rows, blocks)`. Mostly each row's right-hand side, its
    demand, equals its left side at the point. In 30% of the models the demands are lowered by up to
    a half.
    """
    blocks = u.shape[1]
    x = rng.integers(1, u + 1)
    y = rng.integers(1, 20, blocks)
    demands = x @ y
    if rng.random() < 0.3:
        demands = demands * rng.uniform(0.5, 1, len(demands))
    y_costs = rng.choice([1, 1.5], blocks)
    y_columns = u.size + np.arange(blocks)
    problem = Problem(
        np.append(x_costs, y_costs),
        Rows(_x_columns(u), y_columns, demands),
        upper=np.append(u, np.full(blocks, np.inf)),
        integer=np.arange(u.size + blocks) < u.size,
    )
    return PlantedModel(problem, np.append(x, y).astype(float))


def _with_knapsack(
    rng: np.random.Generator, model: PlantedModel, columns: np.ndarray
) -> PlantedModel:
    """Add a knapsack on these columns that the planted point fills to its capacity.

    It is an inequality, a range or an equality, with integer or real weights. Its lower and upper
    bounds are rounded outwards, so that the point satisfies it exactly.
    """
    x = model.point[columns]
    largest_weight = np.clip(_LARGEST_CAPACITY / x.sum(), 2, 1000)
    weights = rng.uniform(1, largest_weight, len(x))
    sense = rng.choice(["at most", "at most", "range", "equality"])
    if rng.random() < 0.6:
        weights = np.floor(weights)
    elif sense == "equality":
        weights = np.floor(weights * 2**16) / 2**16  # so that the right-hand side is exact

    # `dot_up` and `dot_down` are dot products that are rounded up and down.
    capacity = dot_up(weights, x)
    if sense == "equality":
        lower = dot_down(weights, x)
    elif sense == "range":
        lower = 0.99 * capacity
    else:
        lower = -np.inf
    return _with_constraint(model, columns, weights, lower, capacity)


def _with_fixed_charge(rng: np.random.Generator, model: PlantedModel, y: int) -> PlantedModel:
    """Add a fixed charge: a binary with a cost, which must be 1 if column `y` is positive."""
    indicator = len(model.point)
    # The list has the names of the new columns: one, with no name.
    problem = append_columns(model.problem, [""], lower=0, upper=1, integer=True)
    problem = problem.replace(c=np.append(model.problem.c, rng.uniform(10, 100)))
    return _with_constraint(
        PlantedModel(problem, point=np.append(model.point, 1)),
        columns=np.array([y, indicator]),
        weights=np.array([1.0, -_BIG_M]),
        lower=-np.inf,
        upper=0,
    )


def _with_constraint(
    model: PlantedModel, columns: np.ndarray, weights: np.ndarray, lower: float, upper: float
) -> PlantedModel:
    """Add `lower <= weights . z <= upper` on columns `z`. The planted point must satisfy it."""
    A = sparse.csr_array((weights, columns, [0, len(columns)]), shape=(1, len(model.point)))
    return model._replace(problem=append_constraints(model.problem, A, lower, upper))


# The checks


def _check_auto(model: PlantedModel) -> Iterator[str]:
    """Check the default method, the portfolio "auto", with no time limit."""
    result = in_child_process(bound, model.problem)
    # These are the statuses with which it may end.
    yield from _result_faults(model, result, ("optimal", "converged", "round_limit"))


def _check_auto_under_time_limit(model: PlantedModel) -> Iterator[str]:
    """Check the portfolio "auto" under a short time limit, and that it returns in time.

    A busy machine can delay one run, so the limit counts as overrun only if two runs exceed it.
    """
    limit = _TIME_LIMIT * (1 + len(model.problem.rows) / 1000)
    allowed_seconds = 1 + 1.2 * limit  # as docs/processes.md promises
    for _ in range(_TIMED_ATTEMPTS):
        result = in_child_process(bound, model.problem, time_limit=limit)
        # These are the statuses with which it may end.
        yield from _result_faults(model, result, ("optimal", "converged", "time_limit"))
        if result.seconds <= allowed_seconds:
            return
    yield f"a limit of {limit:.1f} s takes {result.seconds:.1f} s"


def _check_aggregated(model: PlantedModel) -> Iterator[str]:
    """Check a few rounds of the cutting-plane method with its default cuts, if there are few rows.

    Those cuts are "aggregated": facets of the convex hull of a row, or of a weighted sum of rows.
    """
    if len(model.problem.rows) > _LOOP_ROWS:
        return
    result = in_child_process(
        cutting_planes, model.problem, max_rounds=_LOOP_ROUNDS, time_limit=_LOOP_SECONDS
    )
    # These are the statuses with which it may end.
    yield from _result_faults(model, result, ("optimal", "converged", "round_limit", "time_limit"))


def _result_faults(
    model: PlantedModel, result: Result, allowed_statuses: tuple[str, ...]
) -> Iterator[str]:
    """Yield each way in which a result contradicts the planted point, or is wrong in itself."""
    if result.status == "infeasible":
        yield "it calls a feasible model infeasible"
        return
    problem = model.problem
    cost = _exact_dot(problem.c, model.point) + Fraction(problem.offset)
    if not all(found <= cost for found in (result.bound, *result.history)):
        yield "the bound is above the cost of a feasible point"
    if result.status not in allowed_statuses:
        yield f"it ends as {result.status}"
    if result.status == "optimal" and (result.upper_bound or 0) > cost + _OPTIMALITY * abs(cost):
        yield "it calls a worse solution optimal"
    # Any solution must be feasible, and cost what the result says to a fraction of `|cost|`.
    yield from solution_faults(problem, result, float(abs(cost)))
    if _removes_the_point(model, result.relaxation()):
        yield "a cut removes a feasible point"


def _removes_the_point(model: PlantedModel, relaxation: Problem) -> bool:
    """Return whether a cut removes the planted point, in exact arithmetic.

    The cuts are the constraints of `relaxation` that follow the model's own. Those with a column
    that the model lacks are skipped, since the point has no value for it.
    """
    A = relaxation.A
    for cut in range(model.problem.A.shape[0], A.shape[0]):
        entries = slice(A.indptr[cut], A.indptr[cut + 1])
        columns = A.indices[entries]
        if np.any(columns >= len(model.point)):
            continue
        if _exact_dot(A.data[entries], model.point[columns]) < float(relaxation.A_lower[cut]):
            return True
    return False


def _exact_dot(left: np.ndarray, right: np.ndarray) -> Fraction:
    """Return the dot product of two float vectors, with no rounding.

    The planted point is often optimal and lies on cuts, so rounding could decide a comparison.
    """
    pairs = zip(left.tolist(), right.tolist(), strict=True)
    return sum((Fraction(p) * Fraction(q) for p, q in pairs), Fraction(0))


CHECKS: dict[str, ModelCheck] = {
    "auto": _check_auto,
    "auto under a time limit": _check_auto_under_time_limit,
    "aggregated": _check_aggregated,
}
"""Each check by its name, which is put in front of its faults."""
