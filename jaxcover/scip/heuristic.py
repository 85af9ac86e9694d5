"""A SCIP primal heuristic that offers SCIP the solutions that jaxcover's own search finds.

`include_separator` adds it along with our separator, the SCIP plug-in that generates cuts for
covering rows `sum_i delta_i x_i y_i >= r`. It searches our relaxation of SCIP's model, a
`Detected`, which keeps the linear constraints and those rows, and drops all others. A `Prepared`
holds that relaxation in the user's units and as a scaled copy. An `Incumbent` checks the solutions
that our search finds, and keeps the cheapest.

The separator's `Aggregator` finds cuts from weighted sums of rows by column generation, whose
columns are patterns: integer values for the `x` that multiply one `y`. Solutions are built cheaply
from those patterns at each root LP for which such cuts are sought. The full search adds simulated
annealing, and fixes one factor of each product to solve for the other. It runs at most once, from
the last of those LP solutions. A `Clock` is a budget of seconds and of work, which is counted from
iterations so that runs repeat. One unit of work takes about a second.

A new solution can change SCIP's bounds. In the middle of a separation round, the separators that
run after ours can then cut off the optimum. So our separator only hands the LP's solution to this
heuristic, which offers SCIP a solution only when SCIP calls it.
"""

from collections.abc import Callable

import numpy as np
import pyscipopt
from pyscipopt import SCIP_HEURTIMING, SCIP_RESULT

from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.aggregate import Aggregator
from jaxcover.relax.heuristics.search import RelaxedSolution, SolutionSearch
from jaxcover.scip.detection import Detected
from jaxcover.support.clock import Clock

_FULL_SEARCH_WORK = 1.0
_NODES_BEFORE_FULL_SEARCH = 100  # a model that SCIP solves within so many is not worth that work
_TIMING = SCIP_HEURTIMING.DURINGLPLOOP | SCIP_HEURTIMING.AFTERLPLOOP | SCIP_HEURTIMING.AFTERLPNODE
_PRIORITY = 10**6


class SolutionHeuristic(pyscipopt.Heur):
    """Builds solutions from the aggregator's patterns at the root, and runs one full search."""

    def __init__(
        self, make_clock: Callable[[float], Clock], on_error: Callable[[BaseException], int]
    ) -> None:
        """Make a heuristic that does nothing until the separator reports a root LP.

        Args:
            make_clock: takes an amount of work, and returns a `Clock` for it within SCIP's limits.
            on_error: is given an exception, and returns the result code that stops the solve.
        """
        self._make_clock = make_clock
        self._on_error = on_error
        self.heurinit()

    def include(self, model: pyscipopt.Model) -> None:
        """Register the heuristic with a model, to be called at every node."""
        model.includeHeur(
            self,
            name="jaxcover",
            desc="patterns, annealing and fixing, for bilinear covering rows",
            dispchar="j",
            priority=_PRIORITY,
            freq=1,
            timingmask=_TIMING,
        )

    def heurinit(self) -> None:
        """Forget the previous solve. SCIP calls this when a new one begins.

        That clears the last root LP's solution, the last solution that SCIP was offered, and the
        record that the full search has run.
        """
        self._root_solution: RelaxedSolution | None = None
        self._last_offered: np.ndarray | None = None
        self._has_searched = False

    def set_problem(self, detected: Detected, prepared: Prepared, aggregator: Aggregator) -> None:
        """Set up the search for this solve's relaxation, over the aggregator's patterns.

        The separator calls this once in a solve, before it reports the first root LP.
        """
        self._detected = detected
        self._incumbent = Incumbent(prepared)
        # `masters` are the master LPs of the column generation, which hold the patterns.
        self._search = SolutionSearch(self._incumbent, aggregator.masters)

    def note_root_lp(self, scaled_point: np.ndarray, clock: Clock) -> None:
        """Keep a root LP's solution for the full search, and build solutions from the patterns.

        `scaled_point` is the LP's solution in our scaled problem. A feasible solution that is built
        is kept in `_incumbent` if it is our cheapest so far, and is offered to SCIP later.
        """
        # A `RelaxedSolution` is a point with a dual for each linear constraint. It gets zeros here.
        no_duals = np.zeros(self._incumbent.prepared.scaled.A.shape[0])
        self._root_solution = RelaxedSolution(scaled_point, no_duals)
        self._search.try_patterns(self._root_solution, clock)

    def heurexec(self, heurtiming: int, nodeinfeasible: bool) -> dict[str, int]:
        """Run the heuristic when SCIP calls it. An exception stops the solve, and is not lost.

        `_on_error` keeps the exception, which PySCIPOpt would swallow, and returns the result code
        that stops SCIP.
        """
        try:
            return {"result": self._search_and_offer(heurtiming)}
        except BaseException as error:
            return {"result": self._on_error(error)}

    def _search_and_offer(self, timing: int) -> int:
        """Run the full search if it is due, and offer SCIP our best solution if that is new.

        `timing` says at which point of a node SCIP has called. The result is one of SCIP's codes.
        `_root_solution` is that of the last root LP that the separator reported, if any, and
        `_search.find` is the full search.
        """
        if self._root_solution is None:
            return SCIP_RESULT.DIDNOTRUN
        is_after_node = bool(timing & SCIP_HEURTIMING.AFTERLPNODE)
        if is_after_node and self._is_full_search_due():
            self._has_searched = True
            self._search.find(self._root_solution, self._make_clock(_FULL_SEARCH_WORK))

        solution = self._incumbent.solution
        if solution is None or solution is self._last_offered:
            return SCIP_RESULT.DIDNOTRUN
        self._last_offered = solution
        is_accepted = self._offer(solution)
        return SCIP_RESULT.FOUNDSOL if is_accepted else SCIP_RESULT.DIDNOTFIND

    def _is_full_search_due(self) -> bool:
        """Return whether to run the full search now, if it has not run yet.

        It is due if SCIP has no solution, has needed many nodes, or is at its limit on nodes. A
        model that SCIP solves quickly by itself is not worth the search's cost.
        """
        if self._has_searched:
            return False
        due_at = _NODES_BEFORE_FULL_SEARCH
        node_limit = self.model.getParam("limits/nodes")
        if node_limit >= 0:
            due_at = min(due_at, node_limit)
        return bool(self.model.getNTotalNodes() >= due_at or self.model.getNSols() == 0)

    def _offer(self, solution: np.ndarray) -> bool:
        """Offer SCIP a solution of our relaxation, and return whether SCIP has stored it.

        If the relaxation dropped constraints, the solution's `x` are fixed and the other variables
        are solved for again, so that those constraints hold too. SCIP checks it against the whole
        model.
        """
        if self._detected.dropped:
            completed = self._detected._complete(solution, self._make_clock(np.inf)).solution
            if completed is None:
                return False
            solution = completed
        offered = self.model.createOrigSol(self)
        for variable, value in zip(self._detected.variables, solution, strict=True):
            self.model.setSolVal(offered, variable, value)
        return bool(self.model.trySol(offered, printreason=False))
