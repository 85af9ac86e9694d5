"""Check a point against the user's own model before it counts as a solution, and keep the best.

A `Problem` minimises `c . z + offset` over its variables `z`, called columns, subject to their
bounds, to `A_lower <= A z <= A_upper`, and to covering rows `sum delta x y >= r`, which may have
linear terms too. A solver accepts a point to an absolute tolerance, which means little in the
user's units. Here the bounds, integrality and every constraint with integer coefficients on integer
columns must hold exactly. The other linear constraints and the covering rows may be violated by
1e-9 of the magnitude of their terms.

A `Prepared` holds two forms of the problem. `given` is unscaled, and so in the user's units. The
heuristics work on `scaled`, whose columns and constraints are rescaled, and whose costs are divided
by `units.cost`. `Prepared.point` converts a point of `scaled` to one of `given`.

Heuristics submit points to an `Incumbent`, which checks them in the unscaled problem. It keeps the
cheapest as `solution`, with its `cost` in the user's units. A lower bound within `_cost_tolerance`
of that cost closes the gap, which proves the solution optimal. The *start* is a solution that the
user supplied. A `Verdict` pairs a solution's cost with a proven lower bound, as they are reported
to the user, and `has_met` says whether the gap is closed.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcover.model.prepare.integrality import has_integer_activity
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem
from jaxcover.model.result import OPTIMALITY_GAP, relative_gap
from jaxcover.rows import linear_terms, row_of_each_term, rows_in_arrays
from jaxcover.support.rounding import EXACT_INTEGER_LIMIT, dot_up

SOLUTION_TOLERANCE = 1e-9
"""The fraction of the magnitude of its terms by which a solution may miss a constraint or a row."""

_NOISE_LEVELS = (0, 1e-13, 1e-9)  # scaled values up to these may have been meant as zero
_LEAST_IMPROVEMENT = 1e-5  # of the scaled cost, for which a search is worthwhile
_CANCELLATION = 1e-11  # of the objective's terms: a gap that rounding explains where they cancel


def is_feasible(problem: Problem, point: np.ndarray) -> bool:
    """Return whether the point passes the checks of all columns, constraints and covering rows."""
    return not (column_violation(problem, point) or constraint_violation(problem, point))


def column_violation(problem: Problem, point: np.ndarray) -> str | None:
    """Describe the first column that is outside its bounds or not integer, if there is one.

    The text goes into the error for a point that the user supplied. None means that all is well.
    """
    is_inside = np.isfinite(point) & (problem.lower <= point) & (point <= problem.upper)
    is_fractional = problem.integer & (point != np.round(point))
    is_valid = is_inside & ~is_fractional
    if is_valid.all():
        return None
    j = int(np.argmin(is_valid))
    wanted = "an integer" if is_inside[j] else _describe_range(problem.lower[j], problem.upper[j])
    name = problem.names[j] if problem.names else j
    return f"column {name} is {point[j]:.12g}, and must be {wanted}"


def constraint_violation(
    problem: Problem,
    point: np.ndarray,
    tolerance: float = SOLUTION_TOLERANCE,
    least_sizes: np.ndarray | float = 0.0,
    names: Sequence[str] = (),
) -> str | None:
    """Describe the first linear constraint or covering row that is violated, if there is one.

    The text goes into the error for a point that the user supplied. None means that all hold.

    Args:
        tolerance: the fraction of the magnitude of its terms by which each may be missed. A
            constraint with integer coefficients on integer columns must hold exactly.
        least_sizes: a lower limit on that magnitude, for each linear constraint. It makes the
            tolerance absolute where the terms are tiny, to suit a point from another solver.
        names: those of the linear constraints, which otherwise go by their numbers.
    """
    activity = problem.A @ point
    magnitude = np.maximum(abs(problem.A) @ np.abs(point), least_sizes)
    is_exact = has_integer_activity(problem) & (magnitude < EXACT_INTEGER_LIMIT)
    allowed = np.where(is_exact, 0, tolerance * magnitude)
    is_violated = (activity < problem.A_lower - allowed) | (activity > problem.A_upper + allowed)
    if not is_violated.any():
        return _row_violation(problem, point, tolerance)
    i = int(np.argmax(is_violated))
    name = names[i] if names else i
    wanted = _describe_range(problem.A_lower[i], problem.A_upper[i])
    return f"constraint {name} is {activity[i]:.12g}, and must be {wanted}"


def _row_violation(problem: Problem, point: np.ndarray, tolerance: float) -> str | None:
    """Describe the first covering row that is short of its `r`, if there is one.

    A row may be short by `tolerance` times `r`, or times the sum of its products if that is more.
    """
    # The terms of all rows in flat arrays, where `x` and `y` are the factors' column numbers.
    rows = rows_in_arrays(problem.rows)
    products = rows.delta * (point[rows.x] * point[rows.y])
    sum_of_products = np.bincount(row_of_each_term(rows), products, len(rows))
    # `linear_terms` is the matrix of the rows' linear coefficients.
    activity = sum_of_products + linear_terms(rows, len(point)) @ point
    is_covered = activity >= rows.r - tolerance * np.maximum(rows.r, sum_of_products)
    if is_covered.all():
        return None
    j = int(np.argmin(is_covered))
    return f"covering row {j} is short of its right-hand side by {rows.r[j] - activity[j]:.6g}"


def _describe_range(lower: float, upper: float) -> str:
    """Return the words for the values from `lower` to `upper`, to follow "must be"."""
    if lower == upper:
        return f"{lower:.12g}"
    if upper == np.inf:
        return f"at least {lower:.12g}"
    if lower == -np.inf:
        return f"at most {upper:.12g}"
    return f"between {lower:.12g} and {upper:.12g}"


class Verdict(NamedTuple):
    """A lower and an upper bound that do not cross.

    Attributes:
        bound: the lower bound, which is never above the upper one.
        upper_bound: the cost of `solution`, or None if there is no solution.
        has_met: whether the gap between the bounds is closed, so that the solution is optimal.
    """

    bound: float
    upper_bound: float | None = None
    solution: np.ndarray | None = None
    has_met: bool = False


class Incumbent:
    """The cheapest point so far that has passed the check.

    Attributes:
        solution: that point over the user's columns and in their units, or None.
        scaled: the same as a point of the scaled problem.
        cost: its cost in the user's units, rounded up, or `inf`.
        wanted_gap: the relative gap at which the user wants the solve to stop, or None.
        has_found: whether any point but the user's start has been feasible.
    """

    def __init__(self, prepared: Prepared, wanted_gap: float | None = None) -> None:
        """Start with no solution, and so with an infinite cost.

        `wanted_gap` is the relative gap at which the user wants the solve to stop, or None.
        """
        self.prepared = prepared
        self.wanted_gap = wanted_gap
        self.has_found = False  # whether any point but the user's start has been feasible
        self.solution: np.ndarray | None = None
        self.scaled: np.ndarray | None = None  # the solution as a point of the scaled problem
        self.cost = np.inf
        self._cost_tolerance = 0.0  # a bound this near `cost` closes the gap
        self._start: Incumbent | None = None  # a copy of this, from when it held the user's start

    @property
    def cutoff(self) -> float:
        """The most that a point of the scaled problem may cost, to be worth submitting.

        It lies a little below the incumbent's cost, so that a sub-MIP with this cutoff spends no
        time on negligible improvements.
        """
        if self.solution is None:
            return np.inf
        scaled_cost = self.cost / self.prepared.units.cost
        return scaled_cost - _LEAST_IMPROVEMENT * (1 + abs(scaled_cost))

    def offer(self, scaled: np.ndarray) -> bool:
        """Check a point of the scaled problem, keep it if it is best, and say if it is feasible.

        Its integers are rounded, and all columns are clipped to their bounds. If it then fails,
        it is tried again with its tiny values set to 0, since those may be a solver's noise.
        """
        problem = self.prepared.scaled
        given = self.prepared.given
        rounded = np.where(problem.integer, np.round(scaled), scaled)
        # The thresholds rise from 0, so the first try sets nothing to 0.
        for noise in _NOISE_LEVELS:
            cleaned = np.where(np.abs(rounded) > noise, rounded, 0)
            cleaned = np.clip(cleaned, problem.lower, problem.upper)
            point = np.clip(self.prepared.point(cleaned), given.lower, given.upper)
            if is_feasible(given, point):
                self.keep(point, cleaned)
                self.has_found = True  # a feasible point other than the user's start
                return True
        return False

    def keep(self, point: np.ndarray, scaled: np.ndarray) -> None:
        """Keep a point of the unscaled problem that has passed the check, if it is the cheapest.

        `scaled` is the same point in the scaled problem. This also sets how near a lower bound must
        come to the new cost: a small fraction `OPTIMALITY_GAP` of it, plus the objective's rounding
        error.
        """
        given = self.prepared.given
        # The cost is rounded up, so that it is a true upper bound.
        cost = dot_up(np.append(given.c, 1), np.append(point, given.offset))
        if cost < self.cost:
            # Keep only the user's columns. `given` may have one more, which is fixed at 1.
            self.solution = point[: self.prepared.columns]
            self.scaled = scaled
            self.cost = cost
            self._cost_tolerance = OPTIMALITY_GAP * abs(cost) + self._cancellation_error(point)

    def _cancellation_error(self, point: np.ndarray) -> float:
        """Return the gap that rounding explains where the objective's terms cancel at this point.

        `point` is one of the unscaled problem, and the result is a small fraction of its
        `|c| . |z|`. A purely relative tolerance could never close the gap at an optimal cost of 0,
        so the least that one unit of an unfixed column costs is added to that sum. That unit is the
        smaller of the user's and the scaled problem's, since a big M or a loose bound can make the
        scaled one far larger than any value that the column takes.
        """
        units = self.prepared.units
        scaled = self.prepared.scaled
        is_unfixed_with_cost = (scaled.lower < scaled.upper) & (scaled.c != 0)
        costs_per_unit = np.abs(scaled.c) / np.maximum(units.columns, 1)
        least_cost = units.cost * np.min(costs_per_unit, where=is_unfixed_with_cost, initial=1)
        magnitude: float = np.abs(self.prepared.given.c) @ np.abs(point) + least_cost
        return _CANCELLATION * magnitude

    def mark_as_start(self) -> None:
        """Record that the present solution is the user's, so that none worse is ever reported.

        A copy is kept to fall back on. `has_found` is reset, since it tells the heuristics whether
        they have found a feasible point themselves.
        """
        self.has_found = False
        self._start = copy.copy(self)

    def verdict(self, bound: float) -> Verdict:
        """Return what to report along with this proven lower bound.

        A solution that is clearly cheaper than the bound owes that to the check's tolerance. It is
        not reported, but the user's start is, if there was one: `_start` is a copy of this
        incumbent from when it held that. The bound is lowered to the cost of the reported solution
        if need be, so that the two never cross.
        """
        is_credible = self.cost >= bound - self._cost_tolerance
        best = self if is_credible else self._start
        if best is None or best.solution is None:
            return Verdict(bound)
        return Verdict(
            bound=min(bound, best.cost),
            upper_bound=best.cost,
            solution=best.solution,
            has_met=best.cost <= bound + best._cost_tolerance,
        )

    def is_close_enough(self, bound: float) -> bool:
        """Return whether this lower bound closes the gap, or brings it within the wanted gap.

        The algorithms that raise the lower bound stop once this is true. `wanted_gap` is the user's
        limit on the relative gap, or None.
        """
        verdict = self.verdict(bound)
        if verdict.has_met or verdict.upper_bound is None or self.wanted_gap is None:
            return verdict.has_met
        return relative_gap(verdict.bound, verdict.upper_bound) <= self.wanted_gap
