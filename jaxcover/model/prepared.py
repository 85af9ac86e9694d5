"""A problem as the solvers get it, and the way back to the user's."""

import numpy as np

from jaxcover.model import presolve, scaling
from jaxcover.model.cuts import Cuts
from jaxcover.model.problem import Problem
from jaxcover.model.whole import with_whole_limits


class Prepared:
    """Three forms of one problem. Columns and constraints have the same numbers in all.

    Attributes:
        given: the user's, with its nearly whole limits made whole.
        presolved: with its objective variable substituted, if it has one.
        scaled: that in natural `units`. A bound on it is a bound on `given`.
    """

    def __init__(self, problem: Problem) -> None:
        self.given = self.presolved = with_whole_limits(problem)
        self._definition = presolve.objective_variable(self.given)
        if self._definition:
            self.presolved = presolve.substituted(self.given, self._definition)
        self.units = scaling.natural_units(self.presolved)
        self.scaled = scaling.scaled(self.presolved, self.units)

    def point(self, scaled: np.ndarray) -> np.ndarray:
        """A point of the scaled problem as one of the given."""
        point: np.ndarray = scaled * self.units.columns
        if self._definition:
            point[self._definition.column] = self._definition.value_at(point)
        return point

    def cuts(self, scaled: Cuts) -> Cuts:
        """Cuts of the scaled problem as cuts of the given."""
        A = scaled.A.copy()
        A.data /= self.units.columns[A.indices]
        return Cuts(A, scaled.rhs)
