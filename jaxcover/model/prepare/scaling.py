"""Scale a problem's columns, constraints and objective, so that its numbers are near 1.

A solver's tolerances are absolute, so they mean something only for such numbers. This is
geometric-mean scaling, which `Prepared` applies before any bound is computed. A *unit* is what 1 in
the scaled problem equals in the original. Each is a power of two, so scaling is exact. Integer
columns keep the unit 1. `Units` has those of the columns, constraints and objective.

We start from the covering rows `sum delta x y >= r`, in which `delta` and `r` are positive
constants and each product is a *term*. A `y` is about as large as it takes to satisfy its rows.
Magnitudes then propagate through the linear constraints, on the assumption that the terms `a_j z_j`
of one constraint are alike. So the result hardly depends on the user's units.

We compute with *log-magnitudes*, or `logs`: base-2 logarithms of typical magnitudes, with NaN for
unknown. `_EntrySizes` lists the matrix's entries, each with its log-magnitude as `size`. A
`_ColumnSizer` estimates those of the columns. Its `_least` and `_largest` are the extreme ones that
each column's bounds allow.

A `Problem` minimises `c . z + offset` over its variables `z`, called columns, subject to
`A_lower <= A z <= A_upper`, `lower <= z <= upper` and its covering rows. In `Rows`, `x` and `y` are
the column numbers of all terms' factors. `replace_unchecked` copies a problem with some fields
changed, and `_with_infinities` makes a bound of 1e20 or more infinite. `_mean_by(group, logs, n)`
averages the known values in `n` groups, and `_fill_unknown(logs, fallback)` replaces each NaN.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.problem import INFINITE, Problem, replace_unchecked
from jaxcover.rows import Rows, linear_terms, row_of_each_term, rows_in_arrays
from jaxcover.support.csr import row_of_each_entry
from jaxcover.support.pytrees import assemble

TYPICAL_X = 100
"""The most that an `x` is taken to be. A larger upper bound says little about its value."""

_MAX_PASSES = 30  # how many constraints away from one of known magnitude a column may be
_MAX_LOG_ABOVE_LEAST = 3  # of the estimates for a column, so that a big M has little effect
_MAX_LOG_COST = 27  # after scaling. The rounding of a larger cost would reach the tolerance


class Units(NamedTuple):
    """The values in the original problem that correspond to 1 in the scaled one.

    Attributes:
        columns: for the value of each column.
        constraints: for the value of each linear constraint.
        cost: for the objective.
    """

    columns: np.ndarray
    constraints: np.ndarray
    cost: float


def find_units(problem: Problem) -> Units:
    """Choose the units in which the problem's numbers are near 1.

    We first estimate each column's magnitude. At those magnitudes, a constraint's unit is the
    geometric mean of its `|a_j z_j|`, and the objective's is that of the `|c_j z_j|`.
    """
    entries = _EntrySizes.of(problem)
    # A constraint with no finite bound, which presolve can leave behind, says nothing of scale.
    has_lower = np.isfinite(_with_infinities(problem.A_lower))
    has_upper = np.isfinite(_with_infinities(problem.A_upper))
    column_logs = _ColumnSizer(problem, entries.within(has_lower | has_upper)).estimate()

    term_logs = entries.size + column_logs[entries.column]
    constraint_logs = _mean_by(entries.constraint, term_logs, problem.A.shape[0])
    # A constraint with no entries takes the magnitude of its right-hand side.
    constraint_logs = _fill_unknown(constraint_logs, _rhs_log_magnitudes(problem))

    is_unfixed_with_cost = (problem.c != 0) & (problem.lower < problem.upper)
    cost_logs = (_log_magnitude(problem.c) + column_logs)[is_unfixed_with_cost]
    objective_log = 0.0
    if cost_logs.size:
        # No scaled cost may be so large that its rounding error reaches a solver's tolerance.
        objective_log = max(cost_logs.mean(), cost_logs.max() - _MAX_LOG_COST)

    return Units(
        columns=_unit_of(column_logs),
        constraints=_unit_of(constraint_logs),
        cost=float(_unit_of(objective_log)),
    )


def scaled(problem: Problem, units: Units) -> Problem:
    """Return the same problem in these units.

    A column that is fixed at 0 loses its cost and its entries. They have no effect, and might be
    far from 1 in any unit.
    """
    is_zero = _is_fixed_at_zero(problem)
    column_factors = np.where(is_zero, 0, units.columns)
    A = problem.A
    divisors = np.repeat(units.constraints, np.diff(A.indptr))
    data = A.data * column_factors[A.indices] / divisors
    scaled_A = sparse.csr_array((data, A.indices.copy(), A.indptr.copy()), shape=A.shape)
    scaled_A.eliminate_zeros()
    return replace_unchecked(
        problem,
        c=problem.c * column_factors / units.cost,
        offset=problem.offset / units.cost,
        rows=_scale_rows(rows_in_arrays(problem.rows), units.columns),
        A=scaled_A,
        A_lower=_with_infinities(problem.A_lower) / units.constraints,
        A_upper=_with_infinities(problem.A_upper) / units.constraints,
        lower=_with_infinities(problem.lower) / units.columns,
        upper=_with_infinities(problem.upper) / units.columns,
    )


def _scale_rows(rows: Rows, column_units: np.ndarray) -> Rows:
    """Return the covering rows over scaled columns. An `x` is integer, and so has the unit 1.

    Each `delta` is multiplied by the unit of the `y` in its product, and `r` stays. A row may also
    have summands `e z_j`, whose coefficients in `rows.linear` are scaled like any others.
    """
    fields = dict(vars(rows))
    fields["delta"] = rows.delta * column_units[rows.y]
    if rows.linear is not None:
        fields["linear"] = linear_terms(rows, len(column_units)) @ sparse.diags_array(column_units)
    return assemble(type(rows), **fields)  # without the constructor's checks


class _EntrySizes(NamedTuple):
    """Entries of the constraint matrix: each one's constraint, column and `log2(|value|)`."""

    constraint: np.ndarray
    column: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "_EntrySizes":
        """List the entries of the problem's matrix, but not those of columns fixed at 0.

        Those add nothing to a constraint, and so must not affect its scale.
        """
        A = problem.A
        can_contribute = ~_is_fixed_at_zero(problem)[A.indices]
        return cls(
            constraint=row_of_each_entry(A)[can_contribute],
            column=A.indices[can_contribute],
            size=_log_magnitude(A.data[can_contribute]),
        )

    def within(self, is_chosen: np.ndarray) -> "_EntrySizes":
        """Return only the entries of the constraints that this mask chooses.

        This keeps constraints with no finite bound from influencing the columns' units.
        """
        keep = is_chosen[self.constraint]
        return _EntrySizes(
            constraint=self.constraint[keep], column=self.column[keep], size=self.size[keep]
        )


class _ColumnSizer:
    """Estimates the log-magnitude of each column of a problem, from these entries of its matrix."""

    def __init__(self, problem: Problem, entries: _EntrySizes) -> None:
        """Collect what the bounds say of each column's magnitude, to propagate along `entries`."""
        self._problem = problem
        self._entries = entries
        self._rhs_log_magnitudes = _rhs_log_magnitudes(problem)

        # The logarithms of the largest and the least magnitude that each column's bounds allow.
        lower_magnitude = np.abs(_with_infinities(problem.lower))
        upper_magnitude = np.abs(_with_infinities(problem.upper))
        self._largest = _log_magnitude(np.maximum(lower_magnitude, upper_magnitude))
        self._least = _log_magnitude(np.maximum(np.maximum(problem.lower, -problem.upper), 0))

        # With no negative cost, a column stays at its lower bound unless a constraint moves it.
        self._stays_at_lower = (problem.lower > 0) & (problem.c >= 0)

    def estimate(self) -> np.ndarray:
        """Return every column's log-magnitude, from the best evidence that there is for it.

        There are three sources, and after each the estimates propagate through the constraints.
        First come the integer columns, the fixed ones and each `y`. Next come the columns' bounds.
        Any column that is left gets the magnitude at which its term in the objective is like the
        others, or else the magnitude 1.
        """
        problem = self._problem
        is_fixed = problem.lower == problem.upper
        # A `y` is about large enough to satisfy its rows. `_clip_to_bounds` also gives each integer
        # column the log-magnitude 0.
        logs = np.where(is_fixed, self._largest, _y_log_magnitudes(problem))
        logs = self._propagate(self._clip_to_bounds(logs))

        from_bounds = np.fmax(self._least, self._largest)
        logs = self._propagate(_fill_unknown(logs, from_bounds))

        coefficient_logs = _log_magnitude(problem.c)
        one_group = np.zeros(len(problem.c), int)
        typical_cost_log = _fill_unknown(_mean_by(one_group, coefficient_logs + logs, 1), 0.0)
        logs = self._propagate(_fill_unknown(logs, typical_cost_log - coefficient_logs))
        return _fill_unknown(logs, 0.0)

    def _clip_to_bounds(self, logs: np.ndarray) -> np.ndarray:
        """Clip each known log-magnitude to what its column's bounds allow. Integer columns get 0.

        An estimate outside the bounds cannot be typical. The logarithm 0 is the unit 1, which keeps
        an integer column integer.
        """
        clipped = np.fmin(np.fmax(logs, self._least), self._largest)
        clipped = np.where(np.isnan(logs), np.nan, clipped)
        return np.where(self._problem.integer, 0, clipped)

    def _propagate(self, logs: np.ndarray) -> np.ndarray:
        """Fill in the columns' unknown log-magnitudes, one constraint further in each pass.

        `_suggest` gives each column the magnitude at which its terms are as large as the known ones
        in the same constraints. The passes end when no further column gets an estimate.
        """
        for _ in range(_MAX_PASSES):
            if not np.isnan(logs[self._entries.column]).any():
                break
            suggested = self._suggest(logs)
            if not np.any(np.isnan(logs) & ~np.isnan(suggested)):
                break
            logs = self._clip_to_bounds(_fill_unknown(logs, suggested))
        return logs

    def _suggest(self, logs: np.ndarray) -> np.ndarray:
        """Return the log-magnitude that makes each column's terms typical of their constraints.

        A constraint's log-magnitude is the mean over its right-hand side and its terms for which
        that is known. A column with a positive lower bound and no negative cost tends to stay at
        that bound, so its estimate is kept near the bound. This is one pass of propagating the
        known `logs` to further columns.
        """
        entries = self._entries
        count = len(self._rhs_log_magnitudes)
        term_logs = entries.size + logs[entries.column]
        constraint_logs = _mean_by(
            np.concatenate([entries.constraint, np.arange(count)]),
            np.concatenate([term_logs, self._rhs_log_magnitudes]),
            count,
        )
        suggested_by_entry = constraint_logs[entries.constraint] - entries.size
        # The mean over a column's entries, but at most a little above the least of them.
        suggested = _clipped_mean_by(entries.column, suggested_by_entry, len(logs))
        near_lower_bound = np.minimum(suggested, self._least + _MAX_LOG_ABOVE_LEAST)
        return np.where(self._stays_at_lower, near_lower_bound, suggested)


def _y_log_magnitudes(problem: Problem) -> np.ndarray:
    """Return, for each column that is a `y`, the mean of `log2(r / (2 u delta))`.

    The mean is over the products `delta x y` in which the column occurs. The quotient is half of
    the `y` at which one product reaches its row's `r` when `x` is at its upper bound `u`, taken as
    at most `TYPICAL_X`, which is 100. A column that is not a `y` gets NaN, and its magnitude is
    later derived from these.

    The cutting-plane loop chooses cuts by their distance from the LP's solution. That depends on
    the unit of `y`, and the loop needs the fewest rounds with about this unit.
    """
    rows = rows_in_arrays(problem.rows)
    u = np.clip(problem.upper[rows.x], 1, TYPICAL_X)
    typical_y = rows.r[row_of_each_term(rows)] / (2 * u * rows.delta)
    return _mean_by(rows.y, _log_magnitude(typical_y), len(problem.c))


def _rhs_log_magnitudes(problem: Problem) -> np.ndarray:
    """Return the log-magnitude of each constraint's right-hand side: the smaller, if it has two.

    It is evidence of how large the constraint's terms are. A bound of 0, or an infinite one, gives
    none.
    """
    lower_logs = _log_magnitude(_with_infinities(problem.A_lower))
    upper_logs = _log_magnitude(_with_infinities(problem.A_upper))
    return np.fmin(lower_logs, upper_logs)


def _is_fixed_at_zero(problem: Problem) -> np.ndarray:
    """Mark the columns whose bounds are both 0.

    Their coefficients count for nothing, so the scaling ignores them.
    """
    return (problem.lower == 0) & (problem.upper == 0)


def _with_infinities(bounds: np.ndarray) -> np.ndarray:
    """Make bounds of 1e20 or more infinite, as a solver does, so that scaling keeps them so."""
    return np.where(np.abs(bounds) < INFINITE, bounds, np.copysign(np.inf, bounds))


def _log_magnitude(values: np.ndarray) -> np.ndarray:
    """Return `log2(|values|)`, and NaN for zero and infinity, which say nothing of a scale."""
    has_finite_log = np.isfinite(values) & (values != 0)
    return np.log2(np.where(has_finite_log, np.abs(values), np.nan))


def _unit_of(logs: np.ndarray | float) -> np.ndarray:
    """Return `2 ** round(log)` for each log-magnitude, and 1 for an unknown one.

    This turns the estimates into units, by which scaling is exact.
    """
    exponents = np.round(_fill_unknown(logs, 0.0)).astype(int)
    return np.ldexp(1.0, exponents)


def _fill_unknown(logs: np.ndarray | float, fallback: np.ndarray | float) -> np.ndarray:
    """Return the log-magnitudes, with `fallback` where one is unknown.

    Weaker evidence of a magnitude is thus used only where there is no better.
    """
    return np.where(np.isnan(logs), fallback, logs)


def _mean_by(group: np.ndarray, logs: np.ndarray, groups: int) -> np.ndarray:
    """Return the mean of the known `logs` with each group number, or NaN if there are none.

    This gives the geometric mean of the magnitudes, such as those in each constraint. The groups
    are numbered from 0 to `groups - 1`.
    """
    is_known = ~np.isnan(logs)
    totals = np.bincount(group[is_known], logs[is_known], groups)
    counts = np.bincount(group[is_known], minlength=groups)
    return totals / np.where(counts > 0, counts, np.nan)


def _clipped_mean_by(group: np.ndarray, logs: np.ndarray, groups: int) -> np.ndarray:
    """Return each group's mean of `logs`, but at most `_MAX_LOG_ABOVE_LEAST` above its least.

    It merges the log-magnitudes that a column's constraints suggest for it, of which that from a
    big-M constraint is far too large. `group` has each value's group number, from 0 to
    `groups - 1`.
    """
    least = np.full(groups, np.nan)
    np.fmin.at(least, group, logs)
    return np.minimum(_mean_by(group, logs, groups), least + _MAX_LOG_ABOVE_LEAST)
