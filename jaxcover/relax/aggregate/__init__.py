"""Cuts from weighted sums of rows that share their `y`, found by column generation."""

from jaxcover.relax.aggregate.aggregator import Aggregator
from jaxcover.relax.aggregate.blocks import Block
from jaxcover.relax.aggregate.columns import ColumnGeneration, Weights

__all__ = ["Aggregator", "Block", "ColumnGeneration", "Weights"]
