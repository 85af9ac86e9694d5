"""Everything that looks for a solution."""

from jaxcover.relax.heuristics.search import Relaxed, Search

__all__ = ["Relaxed", "Search"]
