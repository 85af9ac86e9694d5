"""LP values from SciPy, for the environments to be held to."""

import numpy as np
from scipy.optimize import linprog

import jaxcover as jc


def lp_value(c, A, b, upper):
    c, A, b, upper = (np.asarray(part, float) for part in (c, A, b, upper))
    return linprog(c, -A, -b, bounds=np.c_[np.zeros(len(c)), upper]).fun


def value_with(instance, *indices):
    """The instance's LP with `sum x >= 1` and the blends of these indices, in float64."""
    cover = jc.Cover(
        *(v if v is None else np.asarray(v, float) for v in vars(instance.cover).values())
    )
    x, y = np.asarray(instance.x_columns), np.asarray(instance.y_columns)
    blocks, rows = [instance.A], np.arange(len(x))[:, None]
    for k in (np.ones(x.shape), *indices):
        cut, block = jc.blend(cover, np.asarray(k, float)), np.zeros((len(x), len(instance.c)))
        np.add.at(block, (rows, x), cut.a)
        np.add.at(block, (rows, y), cut.b)
        blocks.append(block)
    A = np.vstack(blocks)
    return lp_value(
        instance.c, A, np.r_[instance.b, np.ones(len(A) - len(instance.b))], instance.upper
    )


def gap_closed(instance, k):
    first, best = value_with(instance), jc.bound(instance.to_problem(), "extended").bound
    return (value_with(instance, k) - first) / (best - first)
