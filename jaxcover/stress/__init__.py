"""Randomised tests of the kernels, of your own separator, and of the bounds on whole models."""

from jaxcover.stress.cases import replay
from jaxcover.stress.models.runner import run_models
from jaxcover.stress.report import Failure, ModelReport, Report
from jaxcover.stress.runner import run

__all__ = ["Failure", "ModelReport", "Report", "replay", "run", "run_models"]
