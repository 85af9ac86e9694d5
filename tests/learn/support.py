"""LP values from SciPy, for the environments to be held to, and a comparison of training runs."""

import jax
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


def same_training(one, other):
    """Whether two runs gave the same parameters: bit for bit on a CPU, and elsewhere nearly.

    A GPU adds scattered gradients in no fixed order, and Adam magnifies the last digits of those
    that are about zero. So there the parameters are compared as a whole.
    """
    first, second = (np.concatenate([*map(np.ravel, jax.tree.leaves(v))]) for v in (one, other))
    allowed = 0 if jax.default_backend() == "cpu" else 0.05
    return np.linalg.norm(first - second) <= allowed * np.linalg.norm(first)
