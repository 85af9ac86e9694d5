"""Gilmore and Gomory's LP for an instance, and the cut that it gives."""

import numpy as np
from scipy import sparse

from jaxcover.cutting_stock.instance import Instance, whole_lengths
from jaxcover.cutting_stock.models import bilinear_model
from jaxcover.model.problem import Problem, with_constraints
from jaxcover.relax.aggregate import Block, ColumnGeneration
from jaxcover.support.clock import Clock


def master_of(instance: Instance, clock: Clock, left: np.ndarray | None = None) -> ColumnGeneration:
    """With `left`, it is for only those pieces, and no pattern has more of an order than is left.

    Whole stocks lose nothing by that limit. Fractional ones would.
    """
    stock, lengths = whole_lengths(instance)
    demands = np.array(instance.demands if left is None else left, float)
    most = np.minimum(instance.pieces, np.inf if left is None else demands)
    yields = sparse.eye_array(len(lengths), format="csr")[demands > 0]
    knapsack = np.array([lengths], float), np.array([stock], float)
    block = Block(yields, *knapsack, np.zeros_like(most), most)
    return ColumnGeneration(demands[demands > 0], [block], clock)


def relaxation_of(instance: Instance, rate: float, need: float) -> Problem:
    """The linear part of model (CS), with the cut `rate * sum y >= need`."""
    model = bilinear_model(instance)
    cut = sparse.csr_array(model.c[None] * rate)
    return with_constraints(model, cut, np.array([need]), integer=False)
