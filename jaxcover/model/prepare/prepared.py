"""A problem as the solvers get it, and the way back to the user's.

A `Problem` is a mixed-integer linear model with *covering rows* `sum delta x y >= r`, whose
variables are called columns. Preparing it takes four steps. Bounds that are nearly integers are
rounded, or *snapped*, to them. The rows' linear terms are *folded* into products with a new last
column that is fixed at 1. If the objective is one variable that a constraint defines, that variable
is eliminated by substitution. Last, columns, constraints and costs are scaled by powers of two, the
`units`: a value in the user's problem is its unit times the scaled value.

A `Prepared` holds every stage. `problem` is the user's, which has `columns` columns, and `_own` is
that after the first step. `given` is the problem after two steps, and `presolved` after three. The
methods that compute bounds work on `scaled`, after all four. This is done once for each call of the
public function `relax.bound`, however many methods it runs.

`Cuts` are linear inequalities `A z >= rhs` over the columns `z`.
"""

import numpy as np

from jaxcover.model.cuts import Cuts
from jaxcover.model.prepare import presolve, scaling
from jaxcover.model.prepare.integrality import snap_integer_bounds
from jaxcover.model.problem import Problem, replace_rows_by_constraints, replace_unchecked
from jaxcover.rows import rows_in_arrays


class Prepared:
    """The forms of a user's problem. Columns and constraints have the same numbers in all.

    Attributes:
        problem: the user's own.
        given: that with its nearly integer bounds snapped, and its linear terms folded.
        presolved: that with its objective variable substituted, if it has one.
        scaled: that in the `units` of the scaling. A bound on it, times `units.cost`, is a bound
            on `given`.
        columns: how many columns are the user's own. Folding may have added one.
    """

    def __init__(self, problem: Problem) -> None:
        """Snap, fold, substitute and scale the user's problem, and keep each stage."""
        self.problem = problem
        self.columns = len(problem.c)
        # Pickled results hold this object, so the names of its attributes are fixed.
        self._own = snap_integer_bounds(
            replace_unchecked(problem, rows=rows_in_arrays(problem.rows))
        )
        self.given = presolve.fold_linear_terms(self._own)
        # The equation that defines the objective variable, or None if there is no such variable.
        self._definition = presolve.find_objective_variable(self.given)
        self.presolved = self.given
        if self._definition:
            self.presolved = presolve.substitute_objective_variable(self.given, self._definition)
        self.units = scaling.find_units(self.presolved)
        self.scaled = scaling.scaled(self.presolved, self.units)

    def point(self, scaled: np.ndarray) -> np.ndarray:
        """Undo the scaling and the substitution in a point, so that it can be checked or reported.

        An objective variable that was eliminated gets its value back from `_definition`, the
        equation that defines it. The result is a point of the problem `given`.
        """
        point: np.ndarray = scaled * self.units.columns
        if self._definition:
            point[self._definition.column] = self._definition.value_at(point)
        return point

    def cuts(self, scaled: Cuts) -> Cuts:
        """Convert cuts of the scaled problem to cuts of the unscaled problem `given`.

        They may end in auxiliary columns of an extended formulation, which are not scaled. Cuts are
        converted before they go to the user, to SCIP, or to a callback that selects cuts.
        """
        A = scaled.A.copy()
        further_columns = A.shape[1] - len(self.units.columns)
        column_units = np.pad(self.units.columns, (0, further_columns), constant_values=1)
        A.data /= column_units[A.indices]
        return Cuts(A, scaled.rhs)

    def relaxation(self, scaled: Cuts) -> Problem:
        """Return the user's problem as an LP, with these cuts in place of its covering rows.

        The cuts are given for the scaled problem, and integrality is dropped. The user gets this LP
        from `Result.relaxation()`, to save to a file or solve.
        """
        # Undo the scaling, and move the column that is fixed at 1 to the right-hand side.
        cuts = presolve.unfold_cuts(self.cuts(scaled), self.columns)
        return replace_rows_by_constraints(self._own, cuts.A, cuts.rhs, integer=False)
