"""The method "auto": a portfolio of bounding methods and heuristics that run one after another."""

from jaxcover.relax.portfolio.settings import Settings
from jaxcover.relax.portfolio.stages import Portfolio

__all__ = ["Portfolio", "Settings"]
