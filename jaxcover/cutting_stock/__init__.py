"""Cutting stock: instances, their files, the paper's models, and plans."""

from jaxcover.cutting_stock.generators import cutgen, rand
from jaxcover.cutting_stock.instance import Instance
from jaxcover.cutting_stock.models import bilinear_model, binary_model
from jaxcover.cutting_stock.optimizing import optimize
from jaxcover.cutting_stock.plan import Plan
from jaxcover.cutting_stock.readers import read

__all__ = [
    "Instance",
    "Plan",
    "bilinear_model",
    "binary_model",
    "cutgen",
    "optimize",
    "rand",
    "read",
]
