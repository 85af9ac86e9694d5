"""What `separate` and `minimize` are measured against. All need a bound on every term."""

import math
from typing import Any

import numba
import numpy as np

Arrays = tuple[Any, ...]
TOL = 1e-6


def algorithm_1(r: Any, u: Any, x: Any, y: Any, k: Any, violation: Any, status: Any) -> None:
    """The paper's Algorithm 1, as it stands there, with each value computed once."""
    for j in numba.prange(len(r)):
        total, rj, uj, xj, yj, kj = 0.0, r[j], u[j], x[j], y[j], k[j]
        inverse = 1 / rj
        for i in range(len(uj)):
            bound, xi, w = uj[i], xj[i], yj[i] * inverse
            if w == 0:
                kj[i] = bound + 1
            elif xi == 0:
                kj[i] = 1
            else:
                q, value = 1.0, xi
                middle = 0.5 + math.sqrt(4 * xi / w - 1) / 2 if 4 * xi > w else 0.0
                if middle > 1:
                    q = min(float(math.floor(middle)), bound)
                    value = (xi + w * q * (q - 1)) / (2 * q - 1)
                    if middle < bound:
                        above = (xi + w * q * (q + 1)) / (2 * q + 1)
                        if above < value:
                            q, value = q + 1, above
                if value > w * bound:
                    q, value = bound + 1, w * bound
                kj[i] = q
                total += value
        violation[j] = 1 - total
        status[j] = 1 - total > TOL


def one_formula(r: Any, u: Any, x: Any, y: Any, k: Any, violation: Any, status: Any) -> None:
    """Our own closed form as a loop: a stronger rival than the paper's branches."""
    for j in numba.prange(len(r)):
        total, inverse = 0.0, 1 / r[j]
        for i in range(x.shape[1]):
            w, bound = y[j, i] * inverse, u[j, i]
            q = min(max(np.ceil(np.sqrt(x[j, i] / w)), 1.0), bound + 1) if w > 0 else bound + 1
            total += w * bound if q > bound else (x[j, i] + w * q * (q - 1)) / (2 * q - 1)
            k[j, i] = q
        violation[j] = 1 - total
        status[j] = 1 - total > TOL


def cheapest_term(r: Any, u: Any, c: Any, d: Any, value: Any, x: Any, y: Any) -> None:
    """The O(n) minimiser as a loop, for `d >= 0`."""
    for j in numba.prange(len(r)):
        rj, uj, cj, dj, xj, yj = r[j], u[j], c[j], d[j], x[j], y[j]
        base, least, at, best = 0.0, math.inf, 0, 1.0
        for i in range(len(uj)):
            k, rest = uj[i], uj[i] if cj[i] < 0 else 0.0
            if cj[i] > 0:
                k = max(min(float(math.ceil(math.sqrt(rj * dj[i] / cj[i] + 0.25) - 0.5)), k), 1.0)
            extra = cj[i] * (k - rest) + dj[i] * rj / k
            if extra < least:
                least, at, best = extra, i, k
            base += cj[i] * rest
            xj[i], yj[i] = rest, 0.0
        value[j], xj[at], yj[at] = base + least, best, rj / best


def copy_through(r: Any, u: Any, x: Any, y: Any, k: Any, violation: Any, status: Any) -> None:
    """The limit: read the same inputs and write the same outputs, with no other work."""
    for t in numba.prange(len(k)):
        k[t] = u[t] + x[t] + y[t]
    for j in numba.prange(len(r)):
        violation[j], status[j] = r[j], 0


COMPILED = {
    loop: numba.njit(loop, parallel=True, error_model="numpy")
    for loop in (algorithm_1, one_formula, cheapest_term, copy_through)
}


def _outputs(loop: Any, r: np.ndarray, x: np.ndarray) -> Arrays:
    if loop is cheapest_term:
        return np.empty_like(r), np.empty_like(x), np.empty_like(x)
    return np.empty(x.shape, np.int32), np.empty_like(r), np.empty(len(r), np.int32)


def in_numba(loop: Any, *inputs: np.ndarray) -> Arrays:
    outputs = _outputs(loop, inputs[0], inputs[2])
    arrays = (*inputs, *outputs)
    COMPILED[loop](*(map(np.ravel, arrays) if loop is copy_through else arrays))
    return outputs


def as_lists(loop: Any, *inputs: np.ndarray) -> list[Any]:
    """Arguments for running `loop` in plain Python, which is faster on lists."""
    return [array.tolist() for array in (*inputs, *_outputs(loop, inputs[0], inputs[2]))]


def separate_numpy(r: np.ndarray, u: np.ndarray, x: np.ndarray, y: np.ndarray) -> Arrays:
    w = y * (1 / r)[:, None]
    with np.errstate(all="ignore"):
        k = x / w
    np.ceil(np.sqrt(k, out=k), out=k)
    np.maximum(np.fmin(k, u + 1, out=k), 1, out=k)
    values = np.where(k > u, w * u, (x + w * k * (k - 1)) / (2 * k - 1))
    violation = 1 - values.sum(axis=1)
    return k.astype(np.int32), violation, (violation > TOL).astype(np.int32)


def minimize_numpy(r: np.ndarray, u: np.ndarray, c: np.ndarray, d: np.ndarray) -> Arrays:
    price, x, y = r[:, None] * d, u * (c < 0), np.zeros_like(c)
    with np.errstate(all="ignore"):
        k = np.where(c > 0, np.clip(np.ceil(np.sqrt(price / c + 0.25) - 0.5), 1, u), u)
    extra = c * (k - x) + price / k
    at = np.arange(len(r)), extra.argmin(axis=1)
    value = np.einsum("ij,ij->i", c, x) + extra[at]
    x[at], y[at] = k[at], r / k[at]
    return value, x, y
