"""A bound above the products': the rows get prices, and each block is minimised as a whole."""

from jaxcover.relax.blockwise.ascent import Tightening, tightenings

__all__ = ["Tightening", "tightenings"]
