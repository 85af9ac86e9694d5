"""Covering cuts inside SCIP. Needs the extra `scip`."""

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
