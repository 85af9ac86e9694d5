"""Solve or write out a problem that has no covering rows."""

import re
from collections.abc import Callable
from pathlib import Path

from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome, Result
from jaxcover.relax.highs import Highs
from jaxcover.support import files
from jaxcover.support.clock import Clock

# LP readers take a leading e for an exponent, and these words for keywords.
_SAFE_NAME = re.compile(
    r"(?!e|inf|nan|(min|max|st|sub|such|bound|gen|int|bin|semi|sos|free)[a-z]*$)[a-z]\w{0,200}",
    re.ASCII | re.IGNORECASE,
)


def _require_linear(problem: Problem) -> None:
    if problem.rows:
        raise ValueError(
            "the problem has covering rows: pass extended_form(problem), "
            "or cutting_planes(problem).relaxation()"
        )


def solve(
    problem: Problem,
    *,
    time_limit: float | None = None,
    callback: Callable[[Result], None] | None = None,
) -> Result:
    """Solve an LP or MILP with HiGHS.

    `bound`, `upper_bound` and `solution` are those of this linear problem. On Ctrl-C,
    `callback` gets the bounds so far before the KeyboardInterrupt goes on.
    """
    _require_linear(problem)
    clock, highs = Clock(time_limit), Highs(problem, integer=True)

    def result(status: Outcome) -> Result:
        point, bound = None if status == Outcome.UNBOUNDED else highs.point(), highs.bound(status)
        return Result(
            status=status,
            bound=bound,
            upper_bound=None if point is None else highs.objective(),
            solution=point,
            point=point,
            rounds=1,
            nodes=max(highs.raw.getInfo().mip_node_count, 0),
            seconds=clock.spent,
            history=(bound,),
            relaxation=lambda: problem,
        )

    try:
        return result(highs.run(clock.left, interruptible=True))
    except KeyboardInterrupt:
        if callback:
            callback(result(Outcome.RUNNING))
        raise


def check_suffix(path: files.PathLike) -> None:
    """Raise a ValueError unless `write` knows the format."""
    if Path(path).suffix.lower() not in (".mps", ".lp"):
        raise ValueError(f"cannot tell the format of {path}: end its name in .mps or .lp")


def write(problem: Problem, path: files.PathLike) -> None:
    """Write an LP or MILP as MPS or LP, by the suffix of `path`.

    Columns keep their names if all are distinct and safe in these formats. Otherwise they
    are `c0`, `c1` and so on.
    """
    _require_linear(problem)
    check_suffix(path)
    highs, names = Highs(problem, integer=True), problem.names or ()
    if len(set(names)) == len(names) and all(map(_SAFE_NAME.fullmatch, names)):
        for column, name in enumerate(names):
            highs.raw.passColName(column, name)
    with files.replacing(path) as scratch:
        if highs.raw.writeModel(str(scratch)).name == "kError":
            raise OSError(f"cannot write {path}")
