"""The heuristic that gives SCIP the solutions of our search, as `jc.bound` finds them.

A new solution can change SCIP's bounds. In the middle of a separation round, the separators that
run after ours can then cut off the optimum. So the separator only says where the LP stands, and
SCIP gets a solution when it calls this heuristic.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_HEURTIMING, SCIP_RESULT

from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.aggregate import Aggregator
from jaxcover.relax.heuristics import Relaxed, Search
from jaxcover.scip.detection import Detected
from jaxcover.support.clock import Clock

_SEARCH_WORK = 1.0
_PATIENCE = 100  # nodes. A model that SCIP solves within so many is not worth that work


class SolutionHeuristic(pyscipopt.Heur):
    """Tries the aggregator's patterns at each root LP, and runs the whole search once.

    Args:
        clock: returns a clock with this much work, within SCIP's own limits.
        on_error: is given an exception, and returns the result that stops the solve.
    """

    def __init__(
        self, clock: Callable[[float], Clock], on_error: Callable[[BaseException], Any]
    ) -> None:
        self._clock = clock
        self._on_error = on_error
        self.heurinit()

    def include(self, model: Any) -> None:
        timing = SCIP_HEURTIMING.DURINGLPLOOP | SCIP_HEURTIMING.AFTERLPLOOP
        timing |= SCIP_HEURTIMING.AFTERLPNODE
        about = "patterns, annealing and fixing, for bilinear covering rows"
        model.includeHeur(self, "jaxcover", about, "j", priority=10**6, freq=1, timingmask=timing)

    def heurinit(self) -> None:
        self._relaxed: Relaxed | None = None
        self._offered: np.ndarray | None = None
        self._has_searched = False

    def begin(self, detected: Detected, prepared: Prepared, aggregator: Aggregator) -> None:
        """Take the model and the aggregator of this solve."""
        self._detected = detected
        self._incumbent = Incumbent(prepared)
        self._search = Search(self._incumbent, aggregator.masters)

    def at_root_lp(self, scaled_point: np.ndarray, clock: Clock) -> None:
        """Note the LP's point, and try the patterns that the aggregator has found for it."""
        no_duals = np.zeros(self._incumbent.prepared.scaled.A.shape[0])
        self._relaxed = Relaxed(scaled_point, no_duals)
        self._search.try_patterns(self._relaxed, clock)

    def heurexec(self, heurtiming: Any, nodeinfeasible: bool) -> dict[str, Any]:
        try:
            return {"result": self._run(heurtiming)}
        except BaseException as error:
            return {"result": self._on_error(error)}

    def _run(self, timing: Any) -> Any:
        if self._relaxed is None:
            return SCIP_RESULT.DIDNOTRUN
        if timing & SCIP_HEURTIMING.AFTERLPNODE and self._is_search_due():
            self._has_searched = True
            self._search.find(self._relaxed, self._clock(_SEARCH_WORK))
        if self._incumbent.solution is self._offered:
            return SCIP_RESULT.DIDNOTRUN
        self._offered = self._incumbent.solution
        return SCIP_RESULT.FOUNDSOL if self._is_taken(self._offered) else SCIP_RESULT.DIDNOTFIND

    def _is_search_due(self) -> bool:
        """Whether SCIP has no solution, finds the model hard, or is at its limit on nodes."""
        if self._has_searched:
            return False
        limit = self.model.getParam("limits/nodes")
        patience = _PATIENCE if limit < 0 else min(_PATIENCE, limit)
        return bool(self.model.getNTotalNodes() >= patience or not self.model.getNSols())

    def _is_taken(self, solution: Any) -> bool:
        """Offer the solution to SCIP, which checks it against the whole model."""
        if self._detected.dropped:  # surplus and product variables need their values
            solution = self._detected._completed(solution, self._clock(np.inf)).solution
        if solution is None:
            return False
        offered = self.model.createOrigSol(self)
        for variable, value in zip(self._detected.variables, solution, strict=True):
            self.model.setSolVal(offered, variable, value)
        return bool(self.model.trySol(offered, printreason=False))
