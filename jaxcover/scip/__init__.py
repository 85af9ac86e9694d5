"""Read model files through SCIP, and add covering cuts to a SCIP solve. Needs the extra `scip`.

`read_model` gives a `pyscipopt.Model` for a file. `to_problem` finds its covering rows,
`sum x y >= r`, and returns a relaxation for jaxcover's own methods. `include_separator` instead
leaves the solving to SCIP, and adds those rows' cuts.
"""

try:
    import pyscipopt  # noqa: F401
except ImportError as error:
    raise ImportError(
        'SCIP models need PySCIPOpt: run pip install ".[scip]" in the jaxcover checkout, '
        "or pip install pyscipopt"
    ) from error

from jaxcover.scip.detection import Detected, to_problem
from jaxcover.scip.reading import read_model
from jaxcover.scip.separator import CoverSeparator, include_separator

__all__ = ["CoverSeparator", "Detected", "include_separator", "read_model", "to_problem"]
