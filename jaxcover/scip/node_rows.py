"""The covering rows as a node of the search tree sees them."""

import numpy as np

from jaxcover.hull.cover import Cover
from jaxcover.model.batch import Batch, separate_all, whole_bound
from jaxcover.model.problem import Problem
from jaxcover.support.pytrees import assemble


class NodeRows:
    """Where both factors are integer, either may play `x`."""

    def __init__(self, problem: Problem) -> None:
        self.batch = Batch.of(problem)
        self.real = np.zeros(self.batch.x.shape, bool)
        for j, row in enumerate(problem.rows):
            self.real[j, : len(row.x)] = True
        self.swappable = self.real & problem.integer[self.batch.y]

    def under(self, upper: np.ndarray, x: np.ndarray, y: np.ndarray) -> Batch:
        """The rows with these roles and bounds. A term whose `y` is held at zero drops out."""
        u = np.where(self.real & (upper[y] > 0), whole_bound(upper[x]), 0)
        cover = assemble(Cover, r=self.batch.cover.r, u=u, delta=self.batch.cover.delta)
        return Batch(cover, x, y, self.batch.columns)

    def at_node(self, point: np.ndarray, upper: np.ndarray) -> Batch:
        """The rows under the node's bounds, each term in the role that makes it worth less."""
        x, y = self.batch.x, self.batch.y
        if self.swappable.any():
            xs, ys = (
                np.stack([x, np.where(self.swappable, y, x)]),
                np.stack([y, np.where(self.swappable, x, y)]),
            )
            trial = self.under(upper, xs, ys)
            at_x, at_y = trial.at(point)
            cut = separate_all(trial.cover, at_x, at_y, "violation", 0.0)
            values = cut.a * at_x + cut.b * at_y
            swap = values[1] < values[0] - 1e-9
            x, y = np.where(swap, y, x), np.where(swap, x, y)
        return self.under(upper, x, y)

    def is_local(
        self, batch: Batch, rows: np.ndarray, k: np.ndarray, global_upper: np.ndarray
    ) -> np.ndarray:
        """Whether each facet has a cap that rests on a bound of this node alone."""
        here = batch.u[rows]
        everywhere = self.under(global_upper, batch.x, batch.y).u[rows]
        local: np.ndarray = np.any((k > here) & (here < everywhere), axis=1)
        return local
