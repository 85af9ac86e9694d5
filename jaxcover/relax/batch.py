"""A problem's covering rows as one padded batch, and its cuts as sparse rows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.hull import backend, native
from jaxcover.hull.api import Rule, separate
from jaxcover.hull.chunks import separate_compiled
from jaxcover.hull.cover import Cover
from jaxcover.hull.separation import Cut
from jaxcover.relax.problem import Problem

MAX_TERMS = 20_000_000
"""Rows times the longest row."""
NOISE = 1e-9
"""An LP value below this is zero."""


class Cuts(NamedTuple):
    """`A z >= rhs`."""

    A: Any
    rhs: np.ndarray


def stacked(parts: list[Cuts], columns: int) -> Cuts:
    """All these cuts as one block."""
    if len(parts) == 1:
        return parts[0]
    blocks = [sparse.csr_array((0, columns)), *(part.A for part in parts)]
    return Cuts(sparse.vstack(blocks, format="csr"), np.concatenate([[], *(p.rhs for p in parts)]))


def sparse_cuts(values: np.ndarray, at: np.ndarray, rhs: np.ndarray, columns: int) -> Cuts:
    """Cuts from `(cuts, width)` coefficients and the columns they belong to."""
    count, width = values.shape
    starts = np.arange(count + 1) * width
    A = sparse.csr_array((values.flatten(), at.flatten(), starts), shape=(count, columns))
    A.eliminate_zeros()
    before = A.nnz
    A.sum_duplicates()
    if A.nnz < before:  # a column in several terms: its sum may have rounded down
        A.data[A.data > 0] *= 1 + width * np.finfo(float).eps
    return Cuts(A, np.asarray(rhs, float))


def whole_bound(upper: np.ndarray) -> np.ndarray:
    """The largest integer under each bound, as a solver with a tolerance would read it."""
    return np.maximum(np.floor(upper + 1e-6), 0)


def separate_all(cover: Cover, x: np.ndarray, y: np.ndarray, rule: Rule, tol: float) -> Cut:
    """One compiled call. The native kernel, where there is one, spares us starting JAX."""
    call = separate if native.active() else separate_compiled
    cut = call(cover, x, y, rule=rule, tol=tol)
    if rule == "deepest" and np.any(cut.violated & (cut.violation <= tol)):
        return call(cover, x, y, rule="violation", tol=tol)  # the LP would overlook that cut
    return cut


@dataclasses.dataclass(frozen=True)
class Batch:
    """`(rows, n)` column indices, and the cover they go with. Padding has `u = 0`."""

    cover: Cover
    x: np.ndarray
    y: np.ndarray
    columns: int

    @classmethod
    def of(cls, problem: Problem, *, bounded: bool = True) -> "Batch":
        sizes = np.array([len(row.x) for row in problem.rows], int)
        shape = len(sizes), sizes.max(initial=1)
        if shape[0] * shape[1] > MAX_TERMS:
            raise ValueError(
                f"{shape[0]:,} rows of up to {shape[1]:,} terms pass the "
                f"limit of {MAX_TERMS:,} terms"
            )
        x, y, delta = np.zeros(shape, int), np.zeros(shape, int), np.ones(shape)
        for j, row in enumerate(problem.rows):
            x[j, : sizes[j]], y[j, : sizes[j]], delta[j, : sizes[j]] = row.x, row.y, row.delta
        real = np.arange(shape[1]) < sizes[:, None]
        u = np.where(real, whole_bound(problem.upper[x]) if bounded else np.inf, 0)
        r = np.array([row.r for row in problem.rows], float)
        return cls(backend.assemble(Cover, r=r, u=u, delta=delta), x, y, len(problem.c))

    def at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`x` and `y` of every row, without the LP's noise."""
        clean = np.where(point > NOISE, point, 0)
        return np.minimum(clean[self.x], self.cover.u), clean[self.y]

    def select(self, rows: np.ndarray) -> Cover:
        """The cover of these rows."""
        return backend.assemble(Cover, **{name: v[rows] for name, v in vars(self.cover).items()})

    def cuts(self, rows: np.ndarray, a: np.ndarray, b: np.ndarray, rhs: np.ndarray) -> Cuts:
        """One cut for each of `rows`, over the problem's columns."""
        at = np.hstack([self.x[rows], self.y[rows]])
        return sparse_cuts(np.hstack([a, b]), at, rhs, self.columns)
