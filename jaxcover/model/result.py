"""What a bounding method returns: its `Result`, its `Outcome`, and Lagrange `Multipliers`.

A *bounding method* computes bounds on the optimal value of a problem, which is minimised. So a
result's `bound` is a proven lower bound, its `upper_bound` is the cost of a feasible solution, and
the gap between them says how far from optimal that solution can be. An `Outcome` is a string
enumeration of the reasons to stop, and is a result's `status`.

A covering *row* is a constraint `sum_i delta_i x_i y_i >= r` with positive constants `delta` and
`r`. Each product is a *term*, and its `x` and `y` are its *factors*.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcover.model.problem import Problem
from jaxcover.support.pytrees import ADDED_LATER, pytree
from jaxcover.support.types import Array, Float

OPTIMALITY_GAP = 1e-8
"""A relative gap this small counts as closed."""


class Outcome(enum.StrEnum):
    """Why a bounding method stopped. Each member equals its name in lower case.

    >>> Outcome.TIME_LIMIT == "time_limit"
    True
    """

    OPTIMAL = "optimal"
    """The gap between the lower and the upper bound is closed."""
    CONVERGED = "converged"
    """No cut is left to add, the dual method has met its tolerance, or the gap is as asked."""
    ROUND_LIMIT = "round_limit"
    """A limit on rounds or steps is reached, or `method="auto"` has used up a budget of work."""
    TIME_LIMIT = "time_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    """The relaxation is unbounded."""
    NO_BOUND = "no_bound"
    """The dual method could prove no finite bound."""
    SOLVER_FAILED = "solver_failed"
    RUNNING = "running"
    """The method has not stopped. Only a callback sees this."""
    INTERRUPTED = "interrupted"
    """The user pressed Ctrl-C, on the command line."""

    def __repr__(self) -> str:
        return repr(self.value)  # programs that print a status in a tuple see a plain string


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Multipliers:
    """Lagrange multipliers for a model's constraints, and a split of each column's cost.

    The dual bound is a function of these, and any real numbers give a bound. The constraints'
    multipliers leave each column a reduced cost, which is split among the covering rows in which it
    is a factor.

    Attributes:
        constraints: `(constraints,)`, as an LP's duals: positive on a lower bound, and negative on
            an upper bound. One that would make the dual bound `-inf` by itself is clipped.
        y, x: `(m, n)`, a logit for each factor of each product in the `m` covering rows. A column's
            reduced cost is split among its products by their softmax. `n` is the length of the
            longest row. None is zeros. Where `m n` would pass 20 million, the shape is `(terms,)`,
            one row after another.
        columns: `(columns,)`, the part of that cost that is first charged to the column's own
            bounds. None is zeros.
        products: `(products,)`, with `cuts="products"`: the multiplier of each RLT constraint,
            which is a knapsack times its `y`. They are ordered by constraint, upper bounds first,
            and then by `y`. None is zeros.
    """

    constraints: Float[Array, "constraints"]
    y: Float[Array, "m n"]
    x: Float[Array, "m n"] | None = None
    columns: Float[Array, "columns"] | None = None
    products: Float[Array, "products"] | None = dataclasses.field(
        default=None, metadata=ADDED_LATER
    )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The outcome of a bounding method, or its state so far.

    Attributes:
        status: an `Outcome`, which is a string. `bound` holds under all of them.
        method: the one that gave `bound`: "cuts", "lifted", "extended" or "dual". "auto" may
            have raised its bound by Lagrangian decomposition. None for a linear problem.
        bound: no feasible point costs less. It is `inf` if there is none.
        reason: why the dual method's `bound` is `-inf`, or None.
        residual: how far the dual method is from converged: the least `tolerance` that its
            result meets. None for other methods, and before its first step.
        upper_bound: the cost of `solution`, or None.
        solution: a feasible point of the problem, or None.
        point: the last solution of the relaxation, or None.
        multipliers: the dual method's, for a warm start, or None.
        rounds: LPs solved.
        steps: steps of the dual method.
        cuts: cuts added.
        nodes: branch-and-bound nodes, for a MILP.
        seconds: the time that it took.
        history: `bound` after each round, or each time that the dual method's was proven.
        relaxation: call it for the last relaxation with its cuts, as a linear `Problem`.
    """

    status: Outcome
    method: str | None = None
    bound: float
    reason: str | None = None
    residual: float | None = None
    upper_bound: float | None = None
    solution: Float[np.ndarray, "columns"] | None = dataclasses.field(default=None, repr=False)
    point: Float[np.ndarray, "columns"] | None = dataclasses.field(default=None, repr=False)
    multipliers: Multipliers | None = dataclasses.field(default=None, repr=False)
    rounds: int
    steps: int = 0
    cuts: int = 0
    nodes: int = 0
    seconds: float
    history: tuple[float, ...] = dataclasses.field(repr=False)
    relaxation: Callable[[], Problem] = dataclasses.field(repr=False)

    @property
    def gap(self) -> float | None:
        """`(upper_bound - bound) / |upper_bound|`, or None with no solution."""
        if self.upper_bound is None:
            return None
        return relative_gap(self.bound, self.upper_bound)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled result, whose status an earlier release stored as a plain string."""
        self.__dict__.update(state)
        if state["status"] in set(Outcome):
            self.__dict__["status"] = Outcome(state["status"])


def relative_gap(lower: float, upper: float) -> float:
    """Return `(upper - lower) / |upper|`. If `upper` is 0, any nonzero gap is infinite.

    This is the one definition of the gap that results report, and that a user's limit on the gap is
    compared with.
    """
    if upper:
        return (upper - lower) / abs(upper)
    return math.inf if lower else 0.0


def bounds_meet(lower: float, upper: float | None) -> bool:
    """Return whether there is an upper bound, and the relative gap to it counts as closed.

    It does if it is at most `OPTIMALITY_GAP`, which is 1e-8. The solution that gave `upper` is then
    reported as optimal.
    """
    return upper is not None and upper - lower <= OPTIMALITY_GAP * abs(upper)
