"""Budgets in seconds and in counted work.

A limit in seconds makes a result depend on how busy the machine is. Whatever must end without
the user's time limit therefore has a budget of **work**, which is counted from iterations, nodes
and sizes, and is the same in every run. One unit of work is about one second on a current core.
"""

import copy
import dataclasses
import math
import numbers
import time
from collections.abc import Callable
from typing import NamedTuple


class _Span(NamedTuple):
    """An allowance of seconds or of work, as two readings of the meter that counts it."""

    begin: float
    end: float

    def share_used(self, reading: float) -> float:
        if reading >= self.end:
            return 1.0
        return (reading - self.begin) / (self.end - self.begin)


@dataclasses.dataclass
class _WorkMeter:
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
        if time_limit is not None and not (
            isinstance(time_limit, numbers.Real) and time_limit >= 0
        ):
            raise ValueError(f"time_limit must be a number of seconds >= 0, not {time_limit!r}")
        self._start = time.perf_counter()
        self._meter = _WorkMeter()
        self._is_stopped = is_stopped
        self._seconds = _Span(0.0, math.inf if time_limit is None else float(time_limit))
        self._work = _Span(0.0, work)

    @property
    def spent(self) -> float:
        """The seconds since the first of the related clocks was made."""
        return time.perf_counter() - self._start

    @property
    def work_done(self) -> float:
        """The work that has been charged to any of the related clocks."""
        return self._meter.reading

    @property
    def has_time_limit(self) -> bool:
        return self._seconds.end < math.inf

    @property
    def left(self) -> float:
        """The seconds that are left: 0 once the work is used up, or the caller has stopped."""
        if not self.work_left or self._is_stopped():
            return 0.0
        return self._seconds_left

    @property
    def work_left(self) -> float:
        return max(self._work.end - self.work_done, 0.0)

    @property
    def share_used(self) -> float:
        """How much of this clock's seconds or of its work has gone, whichever is more."""
        return max(self._seconds.share_used(self.spent), self._work.share_used(self.work_done))

    def charge(self, work: float) -> None:
        """Count this work as done. The amount must not depend on any measured time."""
        self._meter.reading += work

    def within(self, seconds: float = math.inf, work: float = math.inf) -> "Clock":
        """Return a clock that has at most these seconds and this work, and no more than ours."""
        return self._with(min(seconds, self._seconds_left), min(work, self.work_left))

    def share(self, share: float) -> "Clock":
        """Return a clock with this positive share of the seconds and of the work that are left."""
        return self._with(share * self._seconds_left, share * self.work_left)

    def bounded(self, work: float) -> "Clock":
        """Return a clock that is sure to run out: by our time limit, or else after this work."""
        return self.within(work=math.inf if self.has_time_limit else work)

    def with_least_work(self, work: float) -> "Clock":
        """Return a clock with our seconds and with at least this work, even if we have less."""
        return self._with(self._seconds_left, max(work, self.work_left))

    def with_grace(self, grace: float) -> "Clock":
        """Return a clock with so many more seconds and as much more work, to finish a last step."""
        return self._with(self._seconds_left + grace, self.work_left + grace)

    def reset_to(self, other: "Clock") -> None:
        """Take over the limits of a related clock, so that whatever holds this one can go on."""
        self._seconds = other._seconds
        self._work = other._work

    @property
    def _seconds_left(self) -> float:
        return max(self._seconds.end - self.spent, 0.0)

    def _with(self, seconds: float, work: float) -> "Clock":
        derived = copy.copy(self)
        now = self.spent
        derived._seconds = _Span(now, now + seconds)
        derived._work = _Span(self.work_done, self.work_done + work)
        return derived
