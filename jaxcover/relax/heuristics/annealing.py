"""Choose the term that covers each row: by simulated annealing, or else by a greedy construction.

A **row** is a covering constraint `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and
`r` and integer `x`, and each product is a **term**. Both heuristics work on an `AnnealingModel`,
which is built from a solution of the problem's LP relaxation. `SolutionSearch` calls them and
checks their points. Those are returned in the columns of the **scaled** problem, whose numbers are
near 1.

An **assignment** is a row, or a part of its `r`, that is to be given to a single term. That term
must then have `x y >= need`, where `need` is that amount divided by its `delta`. A **block** is one
`y` column with the terms that contain it, and is **empty** if none of them has an assignment.

The **variables** are the terms' `x`, the blocks' `y`, and the **indicators**, in that order in the
model's `variables`. An indicator is a binary column that must be 1 for an `x` or `y` to be
positive, as `b` in `y <= M b`. Raising a variable above its lower bound has a cost and uses
capacity in the linear constraints. The sparse matrix `usage` has what one unit of each uses in each
constraint. A constraint's **excess** is its use minus its capacity. A **hard** constraint must have
none, and a **soft** one pays its `weight` for each unit.

The annealing runs in native/annealing/anneal.cc, the **native kernel**. This module sets its
temperatures, and an `AnnealingRun` holds its state between calls: each assignment's term and `x`,
each block's `y`, and the constraints' excesses and weights. A **sweep** proposes for each
assignment a move to another term. It then tries to empty each block that has a fixed charge, such
as the cost of its indicator, which no single move could save. A violated hard constraint has a
penalty weight that grows until it holds. A hard constraint on several blocks also costs its
`multiplier`, the relaxation's dual value, times its use, since a penalty alone would freeze the
first assignments in place. The multipliers shrink in the last sweeps, which have the temperature 0.
**Repair sweeps** are further sweeps at 0 after the cooling schedule has ended, to remove any excess
of the hard constraints.

The greedy construction stands in where there is no native kernel. It gives each assignment a term
on which its least `x` still fits, and then gives each block the best `y` on a geometric grid.

A `Clock` is a budget of seconds and of **work**, a deterministic estimate of running time. Its
`left` is 0 once either has run out, `share_used` is the fraction that is gone, and `charge` deducts
work from it.
"""

import numpy as np

from jaxcover import native
from jaxcover.relax.heuristics.annealing_model import AnnealingModel
from jaxcover.support.clock import Clock

_FEASIBILITY_TOLERANCE = 1e-11  # an excess up to this is rounding. anneal.cc has the same value

# Temperatures, in units of the model's `assignment_cost`.
_FIRST_TEMPERATURE = 0.35
_LAST_TEMPERATURE = 0.06
_QUENCH_FRACTION = 0.04  # this last part of the schedule has the temperature 0
_LEAST_PROGRESS_PER_SWEEP = 1e-9  # as a fraction of the cooling schedule
_VISITS_PER_CALL = 30_000  # sweeps times assignments in one native call, unless one sweep is more
# Sweeps at the temperature 0 after the schedule has ended.
_MIN_REPAIR_SWEEPS = 2
_MAX_REPAIR_SWEEPS = 40
_SEED_SHIFT = 40  # the low bits of a native call's seed count the sweeps before it
_WORK_PER_STEP = 1.6e-8  # of one elementary step that the native kernel counts

_GRID_POINTS = 60  # values of each `y` that the construction tries
_VIOLATION_PENALTY = 1e3  # times the weight of a hard constraint, for a block that violates it
_WORK_PER_ASSIGNMENT = 2e-5
_WORK_PER_ENTRY = 3e-8


def anneal(
    model: AnnealingModel, sweeps: float, seed: int, cooling_clock: Clock, clock: Clock
) -> np.ndarray:
    """Run the simulated annealing, and return its last state as a point of the scaled problem.

    The cooling is followed by at least `_MIN_REPAIR_SWEEPS` sweeps at the temperature 0, and by up
    to `_MAX_REPAIR_SWEEPS` while a hard constraint is violated. The search for a solution takes the
    point as a candidate. This needs the native kernel, and a model with at least one assignment.

    Args:
        sweeps: the planned number of sweeps. With `inf`, `cooling_clock` alone sets the pace.
        cooling_clock: the temperature falls faster where that is needed to end within this budget.
            It must be derived from `clock`, as by `clock.share`, so that the two count the same
            work.
        clock: the budget of the whole run, to which all work is charged. Once it has run out,
            even the minimum number of sweeps after the cooling is skipped.
    """
    run = AnnealingRun(model, seed)
    progress = 0.0  # the part of the schedule that is done
    while progress < 1:
        # One call of the kernel runs a few sweeps, one at each of these temperatures.
        run.sweep(_next_temperatures(model, sweeps, run.sweeps_done, progress), clock)
        budget_used = cooling_clock.share_used if clock.left else 1
        progress = max(run.sweeps_done / sweeps, budget_used)

    for repair_sweeps in range(_MAX_REPAIR_SWEEPS):
        if not clock.left:
            break
        if repair_sweeps >= _MIN_REPAIR_SWEEPS and not run.has_violation():
            break
        run.sweep(np.zeros(1), clock)
    return run.point()


def _next_temperatures(
    model: AnnealingModel, sweeps: float, sweeps_done: int, progress: float
) -> np.ndarray:
    """Return a temperature for each sweep of the next native call.

    At the position `p` between 0 and 1 in the schedule, the temperature is
    `first * (last / first) ** p`. In the quench, which is the schedule's last part, it is 0.

    A sweep advances `p` by `1 / sweeps`, or by the mean so far if the clock has forced faster
    cooling. A call is kept short so that this rate can be corrected. It covers at most half of the
    quench's length, and at most doubles the sweeps done. `sweeps` is the planned length of the
    schedule, and `progress` the present `p`. `first` and `last` are fixed multiples of
    `assignment_cost`, the relaxation's mean cost per assignment.
    """
    progress_per_sweep = max(1 / sweeps, progress / max(sweeps_done, 1), _LEAST_PROGRESS_PER_SWEEP)
    most_sweeps = min(
        _QUENCH_FRACTION / progress_per_sweep / 2,
        sweeps_done,
        _VISITS_PER_CALL / model.assignment_count,  # this limits the moves proposed in one call
    )
    positions = progress + progress_per_sweep * np.arange(max(most_sweeps // 1, 1))
    cooling = (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** positions
    temperatures = model.assignment_cost * _FIRST_TEMPERATURE * cooling
    return np.where(positions < 1 - _QUENCH_FRACTION, temperatures, 0)


class AnnealingRun:
    """The state of one annealing, which each call of the native kernel changes in place.

    Attributes:
        sweeps_done: the sweeps that have been asked of the kernel so far.
    """

    def __init__(self, model: AnnealingModel, seed: int) -> None:
        """Start with each assignment on its initial term, and with no block's `y` chosen yet.

        The initial term comes from the relaxation's solution. The arrays are made once here, so
        that each call of the kernel can go on from the state that the last one left.
        """
        self._model = model
        self._seed = seed
        self.sweeps_done = 0
        # What the kernel only reads, by the names and types that it expects. `usage` goes as its
        # CSR arrays, and an assignment may take the terms `first_term <= t < end_term`.
        self._model_arrays = {
            "variables": model.variables,
            "usage_starts": model.usage.indptr.astype("int32"),
            "usage_constraints": model.usage.indices.astype("int32"),
            "usage_amounts": model.usage.data,
            "block_of_term": model.block_of_term.astype("int32"),
            "is_integer_y": model.is_integer_y.astype("int32"),
            "first_term": model.first_term.astype("int32"),
            "end_term": model.end_term.astype("int32"),
        }
        self._constraints = model.constraints.copy()
        self._term = model.initial_term.astype("int32")  # of each assignment
        self._x = np.zeros(model.assignment_count)
        self._y = np.zeros(model.block_count)  # the kernel chooses any `y` that is 0

    def sweep(self, temperatures: np.ndarray, clock: Clock) -> None:
        """Run one sweep at each of these temperatures in the native kernel, and charge its work.

        `anneal` calls this again and again, so that it can fit the cooling to the time left. The
        kernel stops early if the clock runs out, and the state then still covers every row.
        """
        # The kernel adds the use of every variable to the excesses, so they are reset first.
        self._constraints["excess"] = self._model.constraints["excess"]
        arrays = self._model_arrays | {
            "temperatures": temperatures,
            "constraints": self._constraints,
            "term": self._term,
            "x": self._x,
            "y": self._y,
        }
        # The count of sweeps goes into the low bits, so that each call has a seed of its own.
        seed = (self._seed << _SEED_SHIFT) + self.sweeps_done
        # This limits the kernel's seconds and elementary operations, or steps, to what the clock
        # has left, and charges the clock for the steps taken.
        native.call_within(clock, _WORK_PER_STEP, native.module().anneal, seed, arrays)
        self.sweeps_done += len(temperatures)

    def has_violation(self) -> bool:
        """Return whether a hard constraint has an excess after the last sweep.

        While one has, `anneal` adds sweeps at the temperature 0, up to a limit, to remove it.
        """
        has_excess = self._constraints["excess"] > _FEASIBILITY_TOLERANCE
        return bool(np.any(self._constraints["is_hard"] & has_excess))

    def point(self) -> np.ndarray:
        """Return the present state as a point of the scaled problem.

        This is the annealing's result, which the caller has yet to check.
        """
        return self._model.point(self._term, self._x, self._y)


def construct_greedily(model: AnnealingModel, clock: Clock) -> np.ndarray:
    """Return a point that covers every row, and satisfies the constraints where that is easy.

    It takes the place of the annealing where there is no native kernel.
    """
    # Charge an estimate of the work of the two steps: choosing terms, and then `x` and `y`.
    assigning_work = _WORK_PER_ASSIGNMENT * model.assignment_count
    grid_work = _WORK_PER_ENTRY * _GRID_POINTS * model.usage.nnz
    clock.charge(assigning_work + grid_work)
    term = _assign_first_fit(model, clock)
    x, y = _search_grid_of_y(model, term)
    return model.point(term, x, y)


def _assign_first_fit(model: AnnealingModel, clock: Clock) -> np.ndarray:
    """Return a term for each assignment: its initial one if it fits, or else the first that does.

    This is the first step of the greedy construction. The initial term comes from the relaxation's
    solution. An assignment fits on a term that is not yet taken, if the hard constraints still have
    capacity for the least `x` that reaches `need` with `y` at its upper bound. An assignment that
    fits nowhere, or is not reached before the clock runs out, stays on its initial term.
    """
    x_variables = model.variables[: model.term_count]
    largest_y = model.variables["upper"][model.term_count + model.block_of_term]
    least_x = np.ceil(x_variables["need"] / largest_y)
    x_above_lower = np.maximum(least_x - x_variables["lower"], 0)
    excess = np.where(model.constraints["is_hard"], model.constraints["excess"], -np.inf)
    usage = model.usage

    chosen = model.initial_term.copy()
    is_taken = np.zeros(model.term_count, bool)
    for assignment, initial in enumerate(model.initial_term):
        if not clock.left:
            break
        # These are the terms of the assignment's row.
        allowed_terms = range(model.first_term[assignment], model.end_term[assignment])
        for term in (initial, *allowed_terms):
            entries = slice(usage.indptr[term], usage.indptr[term + 1])
            constraints = usage.indices[entries]
            new_excess = excess[constraints] + x_above_lower[term] * usage.data[entries]
            if not is_taken[term] and np.all(new_excess <= _FEASIBILITY_TOLERANCE):
                excess[constraints] = new_excess
                chosen[assignment] = term
                break
        is_taken[chosen[assignment]] = True
    return chosen


def _search_grid_of_y(model: AnnealingModel, term: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each assignment's `x` and each block's `y`, with the assignments on these terms.

    This is the second step of the greedy construction. Each block tries a geometric grid of `y`. It
    runs from the value at which `x = 1` covers all of the block's assignments down to the value at
    which some `x` reaches its upper bound. Each value gives `x = ceil(need / y)`, and the block
    keeps the value that costs it least. `term` has the term of each assignment.
    """
    block = model.block_of_term[term]  # of each assignment
    x_variables = model.variables[term]
    y_variables = model.variables[model.term_count : model.term_count + model.block_count]
    need = x_variables["need"]
    costs = _IsolatedBlockCosts(model, term)  # each block's cost if all others were empty

    def least_y_for(x: np.ndarray | float) -> np.ndarray:
        """Return the least `y` of each block at which these `x` cover all its assignments.

        `x` has a value for each assignment, which then needs `y >= need / x`. The greedy
        construction uses this for the highest and lowest `y` of its grid, and to lower `y` once the
        `x` have been rounded up.
        """
        y = y_variables["lower"].copy()
        np.maximum.at(y, block, need / x)
        return np.where(model.is_integer_y, np.ceil(y), y)

    highest_y = np.minimum(least_y_for(1.0), y_variables["upper"])[block]
    lowest_y = least_y_for(x_variables["upper"])[block]
    best_x = np.ones(len(term))
    best_costs = np.full(model.block_count, np.inf)
    for position in np.linspace(0, 1, _GRID_POINTS):
        trial_y = highest_y * (lowest_y / highest_y) ** position
        trial_y = np.where(model.is_integer_y[block], np.ceil(trial_y), trial_y)
        x = np.ceil(need / trial_y).clip(x_variables["lower"], x_variables["upper"])
        trial_costs = costs.at(x, least_y_for(x))
        is_better = trial_costs < best_costs
        best_x = np.where(is_better[block], x, best_x)
        best_costs = np.minimum(trial_costs, best_costs)
    return best_x, least_y_for(best_x)


class _IsolatedBlockCosts:
    """The cost of each block if all other blocks were empty, for fixed terms of the assignments."""

    def __init__(self, model: AnnealingModel, term: np.ndarray) -> None:
        """Group the nonzeros of `usage` by their pair of a block and a constraint.

        Only the variables in use count: the `x` of each assignment's `term`, and each block's `y`.
        The method `at` computes each block's cost as if all other blocks were empty. Grouping once
        makes that cheap for each value of `y` that the greedy construction tries.
        """
        blocks = np.arange(model.block_count)
        in_use = np.append(term, model.term_count + blocks)
        self._block_count = model.block_count
        self._variables = model.variables[in_use]
        self._block_of_variable = np.append(model.block_of_term[term], blocks)
        # An entry's `row` is its variable among those in use, and its `col` is its constraint.
        self._entries = model.usage[in_use].tocoo()

        block_of_entry = self._block_of_variable[self._entries.row]
        pairs, pair_of_entry = np.unique(
            [block_of_entry, self._entries.col], axis=1, return_inverse=True
        )
        self._block_of_pair, constraint_of_pair = pairs
        self._pair_of_entry = pair_of_entry.ravel()
        self._constraints = model.constraints[constraint_of_pair]

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each block's cost, given each assignment's `x` and each block's `y`.

        A block pays its variables' costs, each constraint's `multiplier` times the capacity that it
        uses there, and a penalty for the excess that it would cause with all other blocks empty.
        That penalty is far larger for a hard constraint. The greedy construction compares these
        costs to choose each block's `y`.
        """
        constraints = self._constraints  # one for each pair of a block and a constraint
        # `_variables` are these `x` and `y`. `_entries` has their nonzeros in `usage`, with the
        # variable as `row`, and `_pair_of_entry` says to which pair each nonzero belongs.
        above_lower = np.append(x, y) - self._variables["lower"]
        use_of_entry = self._entries.data * above_lower[self._entries.row]
        use = np.bincount(self._pair_of_entry, use_of_entry, len(constraints))
        excess = np.maximum(constraints["excess"] + use, 0)
        is_violated = constraints["is_hard"] & (excess > _FEASIBILITY_TOLERANCE)
        hard_penalty = np.where(is_violated, _VIOLATION_PENALTY * (1 + excess), 0)
        pair_costs = (
            constraints["weight"] * (excess + hard_penalty) + constraints["multiplier"] * use
        )

        variable_costs = self._variables["cost"] * above_lower
        for_variables = np.bincount(self._block_of_variable, variable_costs, self._block_count)
        for_constraints = np.bincount(self._block_of_pair, pair_costs, self._block_count)
        return for_variables + for_constraints
