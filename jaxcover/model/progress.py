"""Track a bounding method from round to round, and build its `Result`.

A *bounding method* raises a lower bound on a minimisation problem in *rounds*, such as one LP solve
and the cuts after it. Its `Progress` keeps the best proven bound after each round in `history`, and
says when a limit is reached. Every `Result`, which is what the user gets, is built here, so that
its lower bound never exceeds its upper bound, and both are for the user's unscaled problem.

A `Clock` holds the limits on seconds and on work, which is a deterministic estimate of seconds. An
`Incumbent` keeps the best feasible solution. A `Verdict` pairs its cost with a lower bound that
never exceeds it, and `has_met` marks a closed gap. An `Outcome` is a reason to stop.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome, Result
from jaxcover.model.verify.solutions import Incumbent, Verdict
from jaxcover.support.checks import checked_integer
from jaxcover.support.clock import Clock


class Progress:
    """The bounds that one run of a method has proven, and its limits.

    Attributes:
        method: the bounding method's name, for the result, or None for a linear problem.
        clock: the run's budget of seconds and work.
        history: the best lower bound after each round, in the user's units.
    """

    def __init__(
        self,
        method: str | None,
        clock: Clock,
        max_rounds: int | None = None,
        incumbent: Incumbent | None = None,
    ) -> None:
        """Start a run, with no bound recorded yet.

        Args:
            method: the name that the result reports. It is None for a problem with only linear
                constraints, which is solved directly and needs no bounding method.
            max_rounds: `limit` says to stop once so many rounds are recorded. None is no limit.
            incumbent: with None, the result has no solution.
        """
        self.method = method
        self.clock = clock
        self.history: list[float] = []
        self._incumbent = incumbent
        self._max_rounds = math.inf
        if max_rounds is not None:
            self._max_rounds = checked_integer("max_rounds", max_rounds, 1)

    def record(self, bound: float) -> None:
        """End a round that has proven this lower bound. An earlier one stays if it is better.

        The latest entry of `history` is then always the best bound, which the result reports.
        """
        if self.history:
            bound = max(bound, self.history[-1])
        self.history.append(bound)

    @property
    def limit(self) -> Outcome | None:
        """The outcome to stop with if time, work or rounds have run out, and otherwise None."""
        if not self.clock.left:  # 0 once its seconds or its work are used up
            return Outcome.TIME_LIMIT
        if len(self.history) >= self._max_rounds:
            return Outcome.ROUND_LIMIT
        return None

    @property
    def verdict(self) -> Verdict:
        """The latest lower bound, with the best solution and whether their gap is closed."""
        bound = self.history[-1]
        return self._incumbent.verdict(bound) if self._incumbent else Verdict(bound)

    def result(
        self,
        status: Outcome,
        relaxation: Callable[[], Problem],
        point: np.ndarray | None = None,
        **details: Any,
    ) -> Result:
        """Build the result of the run so far. At least one bound must have been recorded.

        Args:
            status: why the method stopped.
            relaxation: builds the last relaxation, if the user asks for it.
            point: that relaxation's solution. If there is an incumbent, it is in the units of
                the scaled copy of the problem that methods work on, and may end with auxiliary
                variables that the method has added.
            details: further fields of the `Result`. They may override `rounds` and `upper_bound`.
        """
        verdict = self.verdict
        if verdict.has_met and status == Outcome.INFEASIBLE:
            status = Outcome.OPTIMAL  # the user gave a solution, feasible within tolerance
        if self._incumbent and point is not None:
            # `prepared` holds the scaled copy. Drop the auxiliary variables, undo the scaling, and
            # keep only the `prepared.columns` variables that the user's problem has.
            prepared = self._incumbent.prepared
            scaled_point = point[: len(prepared.scaled.c)]
            point = prepared.point(scaled_point)[: prepared.columns]
        details.setdefault("rounds", len(self.history))
        details.setdefault("upper_bound", verdict.upper_bound)
        return Result(
            status=status,
            method=self.method,
            bound=verdict.bound,
            solution=verdict.solution,
            point=point,
            seconds=self.clock.spent,
            history=tuple(min(earlier, verdict.bound) for earlier in self.history),
            relaxation=relaxation,
            **details,
        )
