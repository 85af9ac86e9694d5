"""The one way in to the heuristics. All that they find goes to the incumbent, which checks it."""

import contextlib
import enum
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcover.backends import native
from jaxcover.model.rows import flat
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.heuristics import patterns
from jaxcover.relax.heuristics.annealing import annealed
from jaxcover.relax.heuristics.completion import offer_best
from jaxcover.relax.heuristics.diving import bits_of, by_bits, by_choices
from jaxcover.relax.heuristics.fixing import (
    fixed,
    with_factors_above,
    with_faults_free,
    with_x_fixed,
)
from jaxcover.relax.heuristics.levers import Levers
from jaxcover.relax.heuristics.neighbourhoods import Neighbourhoods
from jaxcover.relax.solvers.conditioning import Unsuitable
from jaxcover.support.clock import Clock

_MAX_OPTIONS = 600  # blocks times the patterns that each may take
# Binary digits of all x together: for a dive that may improve a solution, and for one with none.
_FEW_BITS, _MANY_BITS = 64, 1_000
_MILP_TERMS = 20_000  # past this, HiGHS takes far longer than the annealing for any gain
_VISITS, _LEAST_SWEEPS, _MOST_SWEEPS = 1.5e6, 30, 300  # of a first annealing
_FRUGAL = (1, 3, 30, 1e4)  # times the relaxation's prices, until the annealing's point can be used
_TURN_SECONDS = 1.0  # for fixing x and y in turn
_ROUGHLY: dict[str, Any] = {"mip_rel_gap": 1e-2, "mip_max_nodes": 20}
_LEADERS_SHARE = 0.85  # of a turn
_LARGE_SHARE = 0.95  # of the time, which leaves the rest to mend and to check the point
_GAIN = 1e-3  # of the cost: less is no reason to go on with one method


class Relaxed(NamedTuple):
    """A relaxation's solution, in natural units.

    Attributes:
        duals: those of the problem's constraints.
        rows, products: those of its rows and its products, if the method has them.
    """

    point: np.ndarray
    duals: np.ndarray
    rows: np.ndarray | None = None
    products: np.ndarray | None = None


class Effort(enum.Enum):
    """How to look."""

    PATTERNS = enum.auto()
    """The masters' patterns go to the blocks in the order of their use."""
    ORDER = enum.auto()
    """Where that order matters, a MILP gives them out, which keeps whatever links the blocks."""
    GENERAL = enum.auto()
    """Anneal from the relaxation's shares, and fix `x` and `y` in turn. It needs no patterns."""
    ALL_THE_TIME = enum.auto()
    """After that, anneal ever longer and free a few blocks at a time, until the clock runs out."""


class Search:
    """It tries nothing twice, and stops when `done()`, which it asks after each attempt."""

    def __init__(
        self,
        incumbent: Incumbent,
        masters: patterns.Masters | None = None,
        done: Callable[[], bool] = lambda: False,
    ) -> None:
        self._incumbent, self._masters, self._done = incumbent, masters or [], done
        self._problem = problem = incumbent.prepared.scaled
        self._is_large = len(flat(problem.rows).x) > _MILP_TERMS
        self._tried: set[bytes] = set()
        self._levers: Levers | None = None
        self._seeds = itertools.count()
        self._ordered = any(patterns.is_ordered(problem, group) for group, _ in self._masters)
        self._order_is_open = self._ordered

    def run(self, relaxed: Relaxed, effort: Effort, clock: Clock) -> None:
        ways = {
            Effort.PATTERNS: self._by_patterns,
            Effort.ORDER: self._in_any_order,
            Effort.GENERAL: self._in_general,
            Effort.ALL_THE_TIME: self._all_the_time,
        }
        if self._goes_on(clock):
            with contextlib.suppress(Unsuitable):  # fixing can leave numbers of any size
                ways[effort](relaxed, clock)

    def _goes_on(self, clock: Clock) -> bool:
        return not self._done() and clock.left > 0

    def _try(self, point: np.ndarray | None, clock: Clock) -> bool:
        """Keep its `x`, solve for the rest, and say whether that can be done."""
        if point is None or not clock.left:
            return False
        return offer_best(self._incumbent, with_x_fixed(self._problem, point), clock)

    def _by_patterns(self, relaxed: Relaxed, clock: Clock) -> None:
        for plan in patterns.in_turn(self._masters, len(relaxed.point), ordered=self._ordered):
            if clock.left and plan.tobytes() not in self._tried:
                self._tried.add(plan.tobytes())
                self._try(np.where(np.isnan(plan), relaxed.point, plan), clock)

    def _in_any_order(self, relaxed: Relaxed, clock: Clock) -> None:
        choices = patterns.choices_of(self._masters) if self._order_is_open else []
        self._order_is_open = False
        if 0 < sum(len(choice.options) for choice in choices) <= _MAX_OPTIONS:
            self._try(by_choices(self._problem, choices, relaxed.point, clock), clock)

    def _in_general(self, relaxed: Relaxed, clock: Clock) -> None:
        problem, incumbent, duals = self._problem, self._incumbent, relaxed.duals
        for times in _FRUGAL:
            self._levers = Levers(problem, relaxed.point, times * duals)
            sweeps = np.clip(_VISITS / max(len(self._levers.start), 1), _LEAST_SWEEPS, _MOST_SWEEPS)
            point = self._anneal(sweeps, clock.left / 2, clock)
            if incumbent.solution is None:
                self._mend(point, clock)
            if incumbent.solution is not None or not (duals.any() and self._goes_on(clock)):
                break
        if incumbent.solution is None:
            self._try(np.ceil(relaxed.point - 1e-6), clock)
        lost, bits = incumbent.solution is None, bits_of(problem).shape[1]
        whole_y = problem.integer[flat(problem.rows).y].any()
        if self._goes_on(clock) and 0 < bits <= (_MANY_BITS if lost else _FEW_BITS * whole_y):
            first_only = {"mip_max_improving_sols": 1} if bits > _FEW_BITS else {}
            self._try(by_bits(problem, clock, **first_only), clock)
        self._in_turn(clock.within(_TURN_SECONDS))

    def _anneal(self, sweeps: float, seconds: float, clock: Clock) -> np.ndarray:
        assert self._levers
        point = annealed(self._levers, sweeps, next(self._seeds), seconds, clock)
        is_feasible = self._incumbent.offer(point)
        if not (is_feasible and self._is_large and self._levers.are_all):
            is_feasible |= self._try(point, clock)
        if not is_feasible and clock.left:  # it knows nothing of what asks for more of a factor
            above = with_factors_above(self._problem, point)
            self._try(by_bits(above, clock.within(0.7 * clock.left), **_ROUGHLY), clock)
        return point

    def _mend(self, point: np.ndarray, clock: Clock) -> None:
        """In a large model, HiGHS can only be given the few rows that are at fault."""
        if not self._is_large:
            self._with_y_of(point, clock.within(_TURN_SECONDS))
        elif self._goes_on(clock):
            near = with_faults_free(self._problem, point)
            if 0 < bits_of(near).shape[1] <= _MILP_TERMS:
                self._try(by_bits(near, clock.within(clock.left / 2), **_ROUGHLY), clock)

    def _with_y_of(self, point: np.ndarray, clock: Clock) -> None:
        problem, rows = self._problem, flat(self._problem.rows)
        if not self._is_large and self._goes_on(clock):
            y = rows.y[problem.lower[rows.x] < problem.upper[rows.x]]
            cutoff = self._incumbent.cutoff
            self._try(
                by_bits(fixed(problem, point, y), clock.within(0.9 * clock.left), cutoff), clock
            )

    def _in_turn(self, clock: Clock) -> None:
        """Fix `y` and then `x`, for as long as that gains."""
        while (point := self._incumbent.scaled) is not None:
            before = self._incumbent.cost
            self._with_y_of(point, clock)
            if not self._gained(before):
                return

    def _gained(self, before: float) -> bool:
        return self._incumbent.cost + _GAIN * abs(self._incumbent.cost) < before

    def _all_the_time(self, relaxed: Relaxed, clock: Clock) -> None:
        """In ever longer turns, of which the method that last gained gets the most."""
        self._levers = self._levers or Levers(self._problem, relaxed.point, relaxed.duals)
        if self._is_large:
            if native.active():
                self._anneal(np.inf, _LARGE_SHARE * clock.left, clock)
            return
        near = Neighbourhoods(self._problem, relaxed.point)
        share, seconds = 0.5, max(clock.spent, 0.1)
        while self._goes_on(clock) and not near.is_exhausted:
            seconds = clock.left if clock.left < 8 * seconds else 2 * seconds
            turn, before = clock.within(seconds), self._incumbent.cost
            self._anneal(np.inf, share * seconds, clock)
            share, before = _LEADERS_SHARE if self._gained(before) else share, self._incumbent.cost
            self._in_turn(turn.within(turn.left / 4))
            while self._goes_on(turn) and not near.is_exhausted:
                self._try(near.better(self._incumbent, turn), clock)
            if self._gained(before) or self._incumbent.solution is None:
                share = 1 - _LEADERS_SHARE
