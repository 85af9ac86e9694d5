"""Randomised tests of the kernels, or of your own separator, on your own hardware."""

from jaxcover.stress.cases import replay
from jaxcover.stress.report import Report
from jaxcover.stress.runner import run

__all__ = ["Report", "replay", "run"]
