"""Write a linear problem as an LP or MPS file."""

import re
from pathlib import Path

from jaxcover.model.problem import Problem
from jaxcover.relax.highs import Highs
from jaxcover.relax.linear import require_linear
from jaxcover.support import files

# LP readers take a leading e for an exponent, and these words for keywords.
_SAFE_NAME = re.compile(
    r"(?!e|inf|nan|(min|max|st|sub|such|bound|gen|int|bin|semi|sos|free)[a-z]*$)[a-z]\w{0,200}",
    re.ASCII | re.IGNORECASE,
)


def check_suffix(path: files.PathLike) -> None:
    """Raise a ValueError unless `write` knows the format."""
    if Path(path).suffix.lower() not in (".mps", ".lp"):
        raise ValueError(f"cannot tell the format of {path}: end its name in .mps or .lp")


def write(problem: Problem, path: files.PathLike) -> None:
    """Write an LP or MILP as MPS or LP, by the suffix of `path`.

    Columns keep their names if all are distinct and safe in these formats. Otherwise they
    are `c0`, `c1` and so on.
    """
    require_linear(problem)
    check_suffix(path)
    highs, names = Highs(problem, integer=True), problem.names or ()
    if len(set(names)) == len(names) and all(map(_SAFE_NAME.fullmatch, names)):
        for column, name in enumerate(names):
            highs.raw.passColName(column, name)
    with files.replacing(path) as scratch:
        if highs.raw.writeModel(str(scratch)).name == "kError":
            raise OSError(f"cannot write {path}")
