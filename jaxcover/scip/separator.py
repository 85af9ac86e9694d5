"""The SCIP plug-in that separates covering rows, and its rules for when that is worth the time.

Users and `jaxcover solve` call `include_separator`. A covering row is `sum_i delta_i x_i y_i >= r`,
with integer `x`. SCIP calls `CoverSeparator` after it solves an LP, and each call that we act on is
a round. There are two kinds of cut:

- A single-row cut is a facet of one row's convex hull. Each row gives its deepest, the one farthest
  from the LP's point, unless a policy (a `Selector`), such as a trained network, chooses.
- An aggregated cut comes from a weighted sum of rows that share their `y`. The aggregator finds the
  weights by column generation, whose columns are patterns: values for all the `x` that multiply one
  `y`. A solution of the model thus has one pattern for each `y`.

At the root, the first rounds try aggregated cuts and later ones single-row cuts, until the bound
stalls. In the tree there are only single-row cuts, with exponential back-off while none of them has
a positive dual. A `Clock` is a budget of seconds and of work, which is counted from iterations so
that a solve can be repeated. One unit of work takes about a second.

A run is SCIP's term for the stretch from one presolve to the next restart. A `SeparationRun` reads
the LP and adds the cuts during one run, and a `_RunSchedule` has the record of its rounds. There,
`cuts_on_trial` counts the latest round's cuts until we have checked whether they helped. A
`Detected` holds our relaxation of the model: its linear constraints and covering rows. A `Prepared`
has that both in the user's units and scaled.
"""

import dataclasses
import traceback
import warnings

import numpy as np
import pyscipopt
from pyscipopt import SCIP_RESULT, SCIP_STAGE

from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.model.cuts import Cuts
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.observe.selection import Selector
from jaxcover.relax.aggregate import Aggregator
from jaxcover.scip.detection import Detected, detect
from jaxcover.scip.heuristic import SolutionHeuristic
from jaxcover.scip.library import has_caught_ctrl_c
from jaxcover.scip.lp import SEVERAL_ROWS, SeparationRun
from jaxcover.scip.node_rows import BoundsInUse
from jaxcover.support.clock import Clock

_PRIORITY = 1000
_AGGREGATED_ROUNDS = 10  # at the root of each run
_AGGREGATED_WORK = 10.0  # for all of them together
_MAX_STALLED_ROUNDS = 3  # successive rounds at the root that give no cut, or no better bound
_MIN_RELATIVE_GAIN = 1e-6  # for a bound to count as better
_ITERATIONS_PER_CALL = 500  # of SCIP's LP, for each round in the tree: some 3% of the time


def include_separator(
    model: pyscipopt.Model, *, aggregated: bool = True, select: Selector | None = None
) -> "CoverSeparator":
    """Add covering cuts to a `pyscipopt.Model`. Call it before `optimize()`.

    Args:
        aggregated: also cut from weighted sums of rows at the root, and offer SCIP the
            solutions that jaxcover's primal heuristics find.
        select: a function that chooses the cuts, such as a trained network's `Policy.select`.
            Without it, or whenever it chooses no violated cut, each row gives its deepest cut.

    An exception in the separator, or in `select`, stops the solve: its traceback is printed,
    `optimize()` raises PySCIPOpt's own Exception, and the separator's `error` holds the original.
    """
    if not isinstance(model, pyscipopt.Model):
        raise TypeError(f"model must be a pyscipopt.Model, not {type(model).__name__}")
    if model.getStage() > SCIP_STAGE.PROBLEM:
        raise ValueError(
            "include the separator before optimize() or presolve(), or after freeTransform()"
        )
    if _has_separator(model):
        raise ValueError("this model has the separator already")

    separator = CoverSeparator(aggregated, select)
    model.includeSepa(
        separator, "jaxcover", "facets of bilinear covering rows", priority=_PRIORITY, freq=1
    )
    model.setParam("separating/jaxcover/expbackoff", 1)  # SCIP's back-off is off: we have our own
    separator._heuristic.include(model)
    return separator


def _has_separator(model: pyscipopt.Model) -> bool:
    """Return whether the model has our separator, for which SCIP then has parameters."""
    try:
        model.getParam("separating/jaxcover/freq")
    except KeyError:
        return False
    return True


@dataclasses.dataclass
class _RunSchedule:
    """What the separator has learnt in one run, from which it decides whether to separate again.

    Attributes:
        root_rounds: the rounds at the root so far.
        stalled_rounds: how many of the latest, in succession, did not raise the bound.
        root_bound: the LP's value in the latest of them.
        has_raised_root_bound: whether the bound ever rose after we had added cuts.
        cuts_on_trial: the number of cuts in the latest round, until we know if they helped.
        has_too_few_y: whether the aggregator's solution needs more patterns than the model
            has `y`, each of which can take only one. The aggregated cut cannot close the gap then.
        last_root_lp: SCIP's count of LPs at our latest call at the root, or None before the first.
    """

    root_rounds: int = 0
    stalled_rounds: int = 0
    root_bound: float = -np.inf
    has_raised_root_bound: bool = False
    cuts_on_trial: int = 0
    has_too_few_y: bool = False
    last_root_lp: int | None = None


class CoverSeparator(pyscipopt.Sepa):
    """The separator that `include_separator` adds to a model and returns.

    Attributes:
        cuts_added: the number of cuts that SCIP took in the last solve.
        error: the exception that stopped that solve, or None.
    """

    _detected: Detected | None
    _bounds_in_use = BoundsInUse()  # an experiment sets this, to compare the choices

    def __init__(self, aggregated: bool, select: Selector | None) -> None:
        """Keep the options of `include_separator`, and make the heuristic that goes with it.

        `aggregated` turns aggregated cuts on, and `select` is the policy, if any. The heuristic is
        a primal one, which offers SCIP the solutions that it builds from the aggregator's patterns.
        It gets our functions that make a `Clock` and that stop the solve on an error.
        """
        self._aggregated = aggregated
        self._select = select
        # Rows that a caller has found already, which then need not be sought again.
        self._assumed: Detected | None = None
        self._heuristic = SolutionHeuristic(self._make_clock, self._stop_solve)
        self.sepainit()

    @property
    def detected(self) -> Detected:
        """Our relaxation of the model, with the covering rows that were found in `.problem.rows`.

        Its `.dropped` names each constraint that it does not capture in full, with the reason. SCIP
        still enforces those.
        """
        # Between solves the user may change the model, so nothing is cached then.
        if self._detected is None or self.model.getStage() == SCIP_STAGE.PROBLEM:
            # Products outside the covering rows get no McCormick envelopes: SCIP relaxes those.
            self._detected = detect(self.model, envelopes=False)
        return self._detected

    def _assume(self, detected: Detected) -> None:
        """Use these rows in each solve, and do not search the model for them again.

        `jaxcover solve` calls this, since it has found them already and will not change the model.
        """
        self._assumed = detected

    def sepainit(self) -> None:
        """Forget the previous solve, since the model may have changed. SCIP calls this.

        `_assumed` is a `Detected` that a caller has supplied, so that the rows need not be sought
        again, or None.
        """
        self.cuts_added = 0
        self.error: BaseException | None = None
        self._detected = self._assumed
        self._prepared: Prepared | None = None
        self._aggregator: Aggregator | None = None
        self._run: SeparationRun | None = None
        self._schedule = _RunSchedule()
        # The back-off in the tree goes on across restarts. After a round, the next
        # `2**_backoff_exponent - 1` of SCIP's calls are skipped.
        self._calls_to_skip = 0
        self._backoff_exponent = 0
        self._tree_rounds = 0

    def sepainitsol(self) -> None:
        """Forget the previous run, since a restart changes the variables. SCIP calls this."""
        self._run = None
        self._schedule = _RunSchedule()

    def sepaexeclp(self) -> dict[str, int]:
        """Separate the current LP's solution when SCIP calls. An exception stops the solve."""
        try:
            return {"result": self._separate()}
        except BaseException as error:
            return {"result": self._stop_solve(error)}

    def _stop_solve(self, error: BaseException) -> int:
        """Keep and print an error, and return a result code that makes `optimize()` raise.

        PySCIPOpt would swallow the exception and solve on. A code that a plug-in is not allowed to
        return is the one way to stop it.
        """
        self.error = error
        traceback.print_exception(error)
        return SCIP_RESULT.SUSPENDED

    def _separate(self) -> int:
        """Separate at the current node if that is worth the time, and return SCIP's result code."""
        if self._run is None:
            if not self.detected.problem.rows:
                return SCIP_RESULT.DIDNOTRUN
            self._run = self._start_run()
        run = self._run
        # `hazard` names any number in the model that is too large or small for SCIP's tolerances.
        if run.hazard:
            return SCIP_RESULT.DIDNOTRUN

        added_before = run.cuts_added
        if self.model.getDepth() == 0:
            # Where our aggregated cut cannot close the gap, SCIP's own separators go first.
            if self._should_delay(run):
                return SCIP_RESULT.DELAYED
            self._separate_at_root(run)
        # The tree gets no cuts if ours never raised the root's bound and the aggregator's master LP
        # uses more patterns than the model has `y`.
        elif self._schedule.has_raised_root_bound or not self._schedule.has_too_few_y:
            self._separate_in_tree(run)
        added = run.cuts_added - added_before
        self.cuts_added += added

        if run.pop_cutoff():  # a cut has proved the node infeasible
            return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED if added else SCIP_RESULT.DIDNOTFIND

    def _start_run(self) -> SeparationRun:
        """Return the `SeparationRun` that maps our rows to the variables of the presolved problem.

        This warns if the run has a `hazard`: a phrase that names a number in the model so large or
        so small that SCIP's tolerances could turn a valid cut into a wrong answer.
        """
        if self._prepared is None:
            self._prepared = Prepared(self.detected.problem)
        run = SeparationRun(
            self.model,
            self,
            self.detected,
            self._prepared,
            has_policy=bool(self._select),
            # Whether cuts may use the lower bounds of `x`, and the bounds of `y`. By default, both.
            bounds_in_use=self._bounds_in_use,
        )
        if run.hazard:
            warnings.warn(
                f"jaxcover adds no cuts: {run.hazard}, where SCIP's tolerances could turn a valid "
                "cut into a wrong answer. Rescale the model to get them",
                stacklevel=1,
            )
        return run

    def _should_delay(self, run: SeparationRun) -> bool:
        """Return whether to wait at the root until SCIP's own separators find no more cuts.

        We wait if the aggregator's master LP uses more patterns than the model has `y`. The
        aggregated cut cannot close the gap then. Where SCIP reaches the same bound without that
        cut, it only makes the LP degenerate, which leaves SCIP's branching with little to go by.

        SCIP calls a delayed separator again on the same LP once the others have found nothing, so a
        second call on one LP ends the wait. `last_root_lp` is SCIP's count of LPs at our previous
        call, or None at the first.
        """
        schedule = self._schedule
        if self._aggregated and schedule.last_root_lp is None:
            self._find_aggregated_cuts(run, run.lp_point())  # only to generate the patterns
            assert self._aggregator is not None
            # A block is one `y` with the `x` that multiply it.
            schedule.has_too_few_y = self._aggregator.is_short_of_blocks()
        current_lp = self.model.getNLPs()
        is_first_call_on_lp = schedule.last_root_lp != current_lp
        schedule.last_root_lp = current_lp
        return schedule.has_too_few_y and is_first_call_on_lp

    def _separate_at_root(self, run: SeparationRun) -> None:
        """Add aggregated cuts if any are due and violated, and else single-row cuts.

        Aggregated cuts are due in the first few rounds, if the user has not turned them off.
        Nothing is added once several successive rounds have failed to raise the bound. `_select` is
        the policy, if any.
        """
        schedule = self._schedule
        self._record_root_progress()
        if schedule.stalled_rounds >= _MAX_STALLED_ROUNDS:
            return
        point = run.lp_point()
        if self._aggregated and schedule.root_rounds <= _AGGREGATED_ROUNDS:
            cuts = self._find_aggregated_cuts(run, point)
            count = len(cuts.rhs)
            if count > 0:
                # These cuts belong to no single row, hold at every node, and bypass SCIP's cut
                # selection.
                row_of_each_cut = np.full(count, SEVERAL_ROWS)
                is_local = np.zeros(count, bool)
                schedule.cuts_on_trial = run.add_cuts(
                    cuts, row_of_each_cut, is_local, is_forced=True
                )
                return
        schedule.cuts_on_trial = run.separate_rows(point, self._select)

    def _record_root_progress(self) -> None:
        """Record whether the previous round's cuts raised the root's bound, and begin a new round.

        A round has stalled if it did not raise the bound, or added no cut. The first round has no
        previous one. The caller stops separating at the root after several stalled rounds in
        succession.
        """
        schedule = self._schedule
        bound = self.model.getLPObjVal()
        has_risen = bound > schedule.root_bound + _MIN_RELATIVE_GAIN * abs(bound)
        if schedule.cuts_on_trial > 0 and has_risen:
            schedule.has_raised_root_bound = True
            schedule.stalled_rounds = 0
        elif schedule.root_rounds > 0:
            schedule.stalled_rounds += 1
        schedule.root_bound = bound
        schedule.root_rounds += 1
        schedule.cuts_on_trial = 0

    def _find_aggregated_cuts(self, run: SeparationRun, point: np.ndarray) -> Cuts:
        """Return the aggregated cuts `sum_i U_i y_i >= R` that an LP's point violates.

        `R` is the weighted sum of the rows' `r`, and `U_i` is the most that any pattern of `y_i`
        adds to that sum of rows, per unit of `y_i`. The aggregator works on our scaled problem, so
        the point and the cuts are converted. Our primal heuristic builds solutions from the
        patterns that were found on the way.
        """
        prepared = run.prepared
        if self._aggregator is None:
            self._aggregator = Aggregator(prepared.scaled, self._make_clock(_AGGREGATED_WORK))
            self._heuristic.set_problem(self.detected, prepared, self._aggregator)
        # `units.columns` has the scale factor of each column.
        scaled_point = point / prepared.units.columns
        # `facets=False` leaves out the aggregated cuts that also have terms in `x`.
        scaled_cuts = self._aggregator.separate(scaled_point, "deepest", DEFAULT_TOL, facets=False)
        # The heuristic keeps the LP's point, and builds its solutions on the aggregator's budget.
        self._heuristic.note_root_lp(scaled_point, self._aggregator.clock)
        # Convert the cuts back to the user's units.
        return prepared.cuts(scaled_cuts)

    def _make_clock(self, work: float) -> Clock:
        """Return a budget of this much work for the aggregator or our primal heuristic.

        If SCIP has a time limit, the budget also ends after half of the time that is left. Ctrl-C
        ends it at once.
        """
        seconds_left = self.model.getParam("limits/time") - self.model.getSolvingTime()
        return Clock(max(seconds_left, 0) / 2, work, lambda: has_caught_ctrl_c(self.model))

    def _separate_in_tree(self, run: SeparationRun) -> None:
        """Add single-row cuts below the root, ever more rarely while none has a positive dual.

        There is also at most one round for every `_ITERATIONS_PER_CALL` of SCIP's simplex
        iterations, so that the rounds take little of the time.
        """
        schedule = self._schedule
        if schedule.cuts_on_trial > 0:
            self._back_off(was_useful=run.has_binding_cut(latest=schedule.cuts_on_trial))
            schedule.cuts_on_trial = 0
        if self._calls_to_skip > 0:
            self._calls_to_skip -= 1
            return
        if self._tree_rounds * _ITERATIONS_PER_CALL > self.model.getNLPIterations():
            return

        self._tree_rounds += 1
        schedule.cuts_on_trial = run.separate_rows(run.lp_point(), self._select)
        if schedule.cuts_on_trial == 0:
            self._back_off(was_useful=False)

    def _back_off(self, *, was_useful: bool) -> None:
        """Set how many calls to skip: about twice as many after a useless round, else half.

        A round in the tree was useful if one of its cuts has a positive dual. The calls are those
        in which SCIP asks this separator for cuts.
        """
        if was_useful:
            self._backoff_exponent = max(self._backoff_exponent - 1, 0)
        else:
            self._backoff_exponent += 1
        self._calls_to_skip = 2**self._backoff_exponent - 1
