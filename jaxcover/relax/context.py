"""The solve context of one call by the user, which is given to every bounding method.

A **bounding method** is an algorithm that proves a lower bound on a problem's minimum, such as a
cutting-plane loop. The user gets a `Result`, with that bound and the best solution found.

A `SolveContext` has the model, the incumbent, the clock and the user's callback. The model is a
`Prepared`: the user's problem and its **scaled** form, whose numbers are brought near 1 by powers
of two. The **incumbent** keeps the best solution that has passed a check against the user's model.
The **clock** is a budget of seconds and of work, an estimate of running time that is the same in
every run.

The method "auto" is a portfolio, which runs several methods in one call. They share the model and
the incumbent, so the model is scaled only once, and each gets a copy of the context with a clock of
its own.
"""

import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem
from jaxcover.model.progress import Progress
from jaxcover.model.result import Result
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.support.clock import Clock

Callback = Callable[[Result], None]


class SolveContext(NamedTuple):
    """The model, the best solution and the budget of one call.

    Attributes:
        prepared: the user's problem, its scaled form, and the conversions between the two.
        incumbent: the best solution so far. It also has the gap at which the user wants to stop.
        clock: the budget of the method that has this context.
        callback: gets a `Result` with the status "running" as the work goes on, or is None.
    """

    prepared: Prepared
    incumbent: Incumbent
    clock: Clock
    callback: Callback | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        time_limit: float | None = None,
        callback: Callback | None = None,
        gap: float | None = None,
    ) -> "SolveContext":
        """Check the user's arguments, start the clock, and scale the problem.

        The public functions `bound`, `cutting_planes` and `relax.solve` all begin with this. `gap`
        is the relative gap between the bound and the best solution at which the user wants the work
        to stop.
        """
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a jaxcover.Problem, not {type(problem).__name__}")
        if gap is not None and not (isinstance(gap, numbers.Real) and 0 <= gap < math.inf):
            raise ValueError(f"gap must be a finite number >= 0, such as 0.01 for 1%, not {gap!r}")
        clock = Clock(time_limit)  # first, so that the scaling counts towards the limit
        prepared = Prepared(problem)
        incumbent = Incumbent(prepared, gap)
        return cls(prepared=prepared, incumbent=incumbent, clock=clock, callback=callback)

    def progress(self, method: str | None, max_rounds: int | None = None) -> Progress:
        """Return a new log for a method's lower bounds, from which it builds its `Result`.

        A method records its bound there after each round, such as one LP solve, and asks it whether
        the clock or `max_rounds` has run out. `method` is the method's name, for the result. It is
        None if the problem is an LP or a MILP, which is solved directly.
        """
        return Progress(method, self.clock, max_rounds, self.incumbent)
