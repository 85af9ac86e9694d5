"""Budgets in seconds, and in a deterministic estimate of seconds that is called work.

A limit in seconds makes a result depend on how busy the machine is. Whatever must end without the
user's time limit therefore has a budget of **work**, which is counted from iterations, nodes and
problem sizes, and is the same in every run. One unit of work is about one second on a current core.

A `Clock` holds a limit on each. A routine charges its work to the clock that it is given, and stops
when nothing is left. It hands a part of its budget to a subroutine as a *derived* clock, which
`_derive(seconds, work)` makes. That has limits of its own but shares the two counters, or *meters*:
`spent`, the seconds since the original clock was made, and `work_done`. A clock's budgets
`_seconds` and `_work` are `_Allowance`s: the readings of a meter at which the budget begins and
ends. `_is_stopped()` says whether the caller has asked for an early end.
"""

import copy
import dataclasses
import math
import numbers
import time
from collections.abc import Callable
from typing import NamedTuple


class _Allowance(NamedTuple):
    """A budget of seconds or of work: the meter's readings when it begins and when it ends."""

    begin: float
    end: float

    def share_used(self, reading: float) -> float:
        """Return the fraction of the budget that is gone when the meter has this reading.

        A budget of 0 counts as used up, and an infinite one as untouched. Heuristics set their
        parameters by this fraction, such as the temperature in simulated annealing.
        """
        if reading >= self.end:
            return 1.0
        return (reading - self.begin) / (self.end - self.begin)


@dataclasses.dataclass
class _WorkMeter:
    """The total work so far. It is an object so that derived clocks can share it."""

    reading: float = 0.0


class Clock:
    """Measures seconds and work, and says what is left of a limit on each.

    A clock that is derived from this one, such as by `within`, shares its meters. Work that is
    charged to either counts for both.

    Args:
        time_limit: in seconds, or None.
        work: the budget of work.
        is_stopped: a function that returns True once the caller wants no more work done.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        work: float = math.inf,
        is_stopped: Callable[[], bool] = bool,
    ) -> None:
        """Start both meters at 0, with a limit in seconds, or None, and a budget of work.

        `is_stopped` returns True once the caller wants no more work done. The default, `bool`,
        always returns False.
        """
        is_duration = isinstance(time_limit, numbers.Real) and time_limit >= 0
        if time_limit is not None and not is_duration:
            raise ValueError(f"time_limit must be a number of seconds >= 0, not {time_limit!r}")
        self._start = time.perf_counter()
        self._meter = _WorkMeter()
        self._is_stopped = is_stopped
        seconds = math.inf if time_limit is None else float(time_limit)
        self._seconds = _Allowance(begin=0.0, end=seconds)
        self._work = _Allowance(begin=0.0, end=work)

    @property
    def spent(self) -> float:
        """The seconds since the original clock was made, from which this one may be derived."""
        return time.perf_counter() - self._start

    @property
    def work_done(self) -> float:
        """The work that has been charged to this clock, or to any that shares its meters."""
        return self._meter.reading

    @property
    def has_time_limit(self) -> bool:
        """Whether this clock has a finite limit in seconds.

        Without one, a routine must limit its own work if it is to be sure of ending.
        """
        return self._seconds.end < math.inf

    @property
    def left(self) -> float:
        """The seconds that are left: 0 once the work is used up, or an early end is asked for.

        Routines test this one number to learn whether they may go on.
        """
        if not self.work_left or self._is_stopped():
            return 0.0
        return self._seconds_left

    @property
    def work_left(self) -> float:
        """The work that may still be charged before this clock runs out."""
        return max(self._work.end - self.work_done, 0.0)

    @property
    def share_used(self) -> float:
        """The fraction of this clock's seconds or of its work that has gone, whichever is more.

        Simulated annealing and subgradient ascent time their schedules by it, so that these end
        when the budget does.
        """
        of_seconds = self._seconds.share_used(self.spent)
        of_work = self._work.share_used(self.work_done)
        return max(of_seconds, of_work)

    def charge(self, work: float) -> None:
        """Count this work as done. The amount must not depend on any measured time."""
        self._meter.reading += work

    def within(self, seconds: float = math.inf, work: float = math.inf) -> "Clock":
        """Return a clock with these seconds and this work, or what is left of each if less.

        This limits a subroutine. With no arguments, it gives all that is left as a new budget,
        whose used fraction starts at 0.
        """
        return self._derive(min(seconds, self._seconds_left), min(work, self.work_left))

    def share(self, share: float) -> "Clock":
        """Return a clock with this positive fraction of the seconds and work that are left.

        A subroutine that gets it leaves the rest of the budget for the steps after it.
        """
        return self._derive(share * self._seconds_left, share * self.work_left)

    def bounded(self, work: float) -> "Clock":
        """Return a clock that is sure to run out: at the time limit if any, else after this work.

        This is for a routine that would otherwise run for too long when the user sets no time
        limit.
        """
        if self.has_time_limit:
            return self.within()
        return self.within(work=work)

    def with_least_work(self, work: float) -> "Clock":
        """Return a clock with what is left, but with its work raised to at least this amount.

        This lets an essential step run, such as the LP that gives a first feasible solution. The
        time limit still holds.
        """
        return self._derive(self._seconds_left, max(work, self.work_left))

    def with_grace(self, grace: float) -> "Clock":
        """Return a clock with what is left, plus `grace` seconds and `grace` units of work.

        This lets a last step finish, so that the effort before it is not lost.
        """
        return self._derive(self._seconds_left + grace, self.work_left + grace)

    def reset_to(self, other: "Clock") -> None:
        """Replace this clock's limits with those of another clock that has the same meters.

        A solver that has paused at the end of its budget keeps its clock. This gives it a new
        budget before it is resumed.
        """
        self._seconds = other._seconds
        self._work = other._work

    @property
    def _seconds_left(self) -> float:
        """The seconds until the time limit, whether or not any work is left."""
        return max(self._seconds.end - self.spent, 0.0)

    def _derive(self, seconds: float, work: float) -> "Clock":
        """Return a clock on the same meters, which allows these seconds and this work from now."""
        derived = copy.copy(self)
        now = self.spent
        derived._seconds = _Allowance(begin=now, end=now + seconds)
        derived._work = _Allowance(begin=self.work_done, end=self.work_done + work)
        return derived
