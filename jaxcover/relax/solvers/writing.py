"""Write a linear problem as an LP or MPS file that other solvers read as it was meant.

`relax.write` is public, and the command line calls it for `--write`. `jaxcover.model.text` makes
the text. This module first replaces column names that a *reader*, a solver's parser, could take for
a keyword or a number, and scales constraints whose tiny coefficients a reader would drop.
"""

import re
import warnings
from pathlib import Path

from jaxcover.model.prepare.integrality import snap_integer_bounds
from jaxcover.model.problem import Problem, require_linear
from jaxcover.model.text import lp_lines, mps_lines
from jaxcover.relax.solvers.conditioning import condition_problem
from jaxcover.support import files

_SAFE_NAME = re.compile(
    r"""
    (?! e | inf | nan )  # an LP reader takes these for an exponent or a number
    (?! (min|max|st|sub|such|bound|gen|int|bin|semi|sos|free) [a-z]* $ )  # and these for keywords
    [a-z] \w{0,200}
    """,
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
# HiGHS starts an MPS section at these words wherever they stand, and SCIP an LP section at
# "user cuts" and "lazy constraints".
_SECTION_WORDS = {
    ".mps": {"name", "objsense", "qsection", "qcmatrix", "csection"},
    ".lp": {"user", "lazy"},
}
_QUOTED_LENGTH = 40  # characters of a name that a warning shows


def check_suffix(path: files.PathLike) -> None:
    """Raise a ValueError unless the path ends in the suffix of a format that `write` knows.

    The command line also calls it before it solves, so that a bad file name does not waste a run.
    """
    if Path(path).suffix.lower() not in (".mps", ".lp"):
        raise ValueError(f"cannot tell the format of {path}: end its name in .mps or .lp")


def write(problem: Problem, path: files.PathLike) -> None:
    """Write an LP or MILP as MPS or LP, by the suffix of `path`.

    Columns keep their names if all are distinct and no solver could misread one, say as a keyword
    or a number. Otherwise they are `c0`, `c1` and so on, and a warning says why.
    """
    require_linear(problem)
    check_suffix(path)
    suffix = Path(path).suffix.lower()
    names = problem.names or ()
    reason = _why_names_are_unusable(names, suffix)
    if reason:
        warnings.warn(
            f"{path}: the columns are named c0, c1 and so on, since {reason}", stacklevel=2
        )
    if reason or not names:
        names = tuple(f"c{column}" for column in range(len(problem.c)))

    # Read a nearly integer bound as our own solvers do.
    problem = snap_integer_bounds(problem)
    # Scale any constraint that has a coefficient which a reader would take for zero.
    problem = condition_problem(problem)
    # HiGHS's own writer is not used, since it does not notice when the disk is full.
    # The "r" is the prefix of the constraints' names.
    lines = mps_lines(problem, names) if suffix == ".mps" else lp_lines(problem, names, "r")
    files.write_lines(path, lines)


def _why_names_are_unusable(names: tuple[str, ...], suffix: str) -> str | None:
    """Return why a file with this suffix cannot have these column names, or None if it can.

    `write` then numbers the columns instead, and warns with this reason. `_SAFE_NAME` matches names
    that no reader takes for a number or a keyword, and `_SECTION_WORDS` has further words that
    start a section in each format.
    """
    seen = set()
    for name in names:
        if not _SAFE_NAME.fullmatch(name) or name.lower() in _SECTION_WORDS[suffix]:
            return f"a reader of {suffix} files could misread the name {name[:_QUOTED_LENGTH]!r}"
        if name in seen:
            return f"two are named {name!r}"
        seen.add(name)
    return None
