"""Randomised tests of the library's cuts, of your own separator, and of bounds on models.

`run` draws random covering rows and checks the cuts and minima that are found for them.
`run_models` draws random models and checks every bounding method on them. Both save what fails,
and `replay` runs such a file again. docs/stress.md is the guide.
"""

from jaxcover.stress.cases import replay
from jaxcover.stress.models.runner import run_models
from jaxcover.stress.report import Failure, ModelReport, Report
from jaxcover.stress.runner import run

__all__ = ["Failure", "ModelReport", "Report", "replay", "run", "run_models"]
