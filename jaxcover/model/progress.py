"""A method's bounds so far. Every `Result` is built here."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome, Result
from jaxcover.model.verify.solutions import Incumbent, Verdict
from jaxcover.support.checks import whole_number
from jaxcover.support.clock import Clock


class Progress:
    """Its `history` has the best bound after each round, in the user's units."""

    def __init__(
        self,
        method: str | None,
        clock: Clock,
        max_rounds: int | None = None,
        incumbent: Incumbent | None = None,
    ) -> None:
        self.method, self.clock, self._incumbent = method, clock, incumbent
        self._most = math.inf if max_rounds is None else whole_number("max_rounds", max_rounds, 1)
        self.history: list[float] = []

    def record(self, bound: float) -> None:
        self.history.append(max([bound, *self.history[-1:]]))

    @property
    def limit(self) -> Outcome | None:
        """The one that has been reached, if any."""
        if not self.clock.left:
            return Outcome.TIME_LIMIT
        return Outcome.ROUND_LIMIT if len(self.history) >= self._most else None

    @property
    def verdict(self) -> Verdict:
        bound = self.history[-1]
        return self._incumbent.verdict(bound) if self._incumbent else Verdict(bound)

    def result(
        self,
        status: Outcome,
        relaxation: Callable[[], Problem],
        point: np.ndarray | None = None,
        **details: Any,
    ) -> Result:
        """`point` is one of the incumbent's scaled problem, and may have further columns."""
        bound, upper_bound, solution, met = self.verdict
        if met and status == Outcome.INFEASIBLE:  # the user's start is feasible to the tolerance
            status = Outcome.OPTIMAL
        if self._incumbent and point is not None:
            prepared = self._incumbent.prepared
            point = prepared.point(point[: len(prepared.scaled.c)])[: prepared.columns]
        usual: dict[str, Any] = {"rounds": len(self.history), "upper_bound": upper_bound}
        return Result(
            status=status,
            method=self.method,
            bound=bound,
            solution=solution,
            point=point,
            seconds=self.clock.spent,
            history=tuple(min(earlier, bound) for earlier in self.history),
            relaxation=relaxation,
            **usual | details,
        )
