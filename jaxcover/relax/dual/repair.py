"""Move the duals a little, so that no column is paid to run far away.

An ascent brings the reduced cost of a free column near zero, but the bound needs it to be zero.
"""

import dataclasses

import numpy as np
from scipy import sparse

from jaxcover.model.multipliers import Multipliers
from jaxcover.model.problem import Problem
from jaxcover.relax.dual import pricing
from jaxcover.relax.dual.pricing import Lagrangian

_FAR = 10.0  # times a column's size
_PASSES = 12
_SETTLED = 1e-13  # of a reduced cost's terms
_IDLE_WEIGHT = 1e-6  # a dual of zero moves last
_MAX_ITERATIONS = 300  # of one least-squares solve


def repaired(
    model: Lagrangian, lp: Problem, natural: Multipliers, point: np.ndarray
) -> Multipliers:
    """The nearest duals, relatively, under which the straying columns have a reduced cost of 0."""
    from scipy.sparse.linalg import lsqr

    reach = _FAR * (1 + np.abs(point))
    rises, sinks = lp.upper > point + reach, lp.lower < point - reach
    least, most = model.least_duals, model.greatest_duals
    duals, sizes = np.clip(natural.constraints, least, most), abs(lp.A)
    held, stuck = np.zeros_like(rises), least == most
    for _ in range(_PASSES):
        reduced = pricing.reduced_costs(model, duals)
        noise = _SETTLED * (np.abs(model.c) + np.abs(duals) @ sizes)
        straying = (rises & (reduced < -noise)) | (sinks & (reduced > noise))
        if not straying.any():
            break
        held |= straying
        weights = np.where(stuck, 0, np.sqrt(np.abs(duals) + _IDLE_WEIGHT))
        system = (sparse.diags_array(weights) @ lp.A[:, held]).T
        step = lsqr(
            system, reduced[held], atol=1e-15, btol=1e-15, conlim=0, iter_lim=_MAX_ITERATIONS
        )
        moved = duals + weights * step[0]
        stuck |= (moved < least) | (moved > most)
        duals = np.clip(moved, least, most)
    kept = natural.columns
    kept = None if kept is None else np.where(rises, np.maximum(kept, 0), kept)
    return dataclasses.replace(natural, constraints=duals, columns=kept)
