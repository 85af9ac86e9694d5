"""Guard against SCIP's tolerances, which can turn a valid cut into a wrong answer.

The SCIP plug-in adds no cuts at all if `find_hazard` finds a hazard: a number in the model that
comes within a safety factor of the trouble below. It is reported as a phrase for a warning. The
factors, `_MAGNITUDE_MARGIN` and `_COEFFICIENT_MARGIN`, come from stress runs, and are no proof.

A variable is active if SCIP's presolve has neither fixed it nor substituted others for it. SCIP
expresses a cut in active variables, and then reads a coefficient under `numerics/epsilon` as zero.
`ActiveVariables` therefore rewrites each cut in the same way, and says whether SCIP would keep it
intact. But SCIP also drops coefficients in all that it derives from our cuts, such as its own cuts
and OBBT's bounds. That is harmless unless a variable is so large that such a coefficient matters,
and scaling the cut does not help then.

SCIP also counts a constraint as met within `numerics/feastol`. Where that is large beside the
constraint's terms, presolve may keep only solutions that our cuts then rightly remove. Where it is
only a few ulps of a row, a vertex of our rounded cut fails SCIP's check, and its LP gives up.

A row is a covering row, `sum_i delta_i x_i y_i >= r`, with positive constants `delta` and `r`, and
the columns `x` and `y` as factors. A column is linked if a chain of linear constraints ties it to a
factor, so that our cuts can reach it. A `Problem` is our relaxation of the model: costs `c`, linear
constraints `A`, bounds and `rows`. A `Prepared` has it as `given`, and as `presolved`, in which a
variable that only holds the objective's value is substituted. Its `units` are our scaling's
estimates of the typical magnitudes of the `columns`, and of the terms of the `constraints` and of
the `cost`. `variables` are those of SCIP's presolved problem, one for each of our columns.
"""

import numpy as np
import pyscipopt
from scipy import sparse
from scipy.sparse import csgraph

from jaxcover.model.cuts import Cuts
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.prepare.scaling import find_units
from jaxcover.model.problem import Problem, replace_unchecked
from jaxcover.model.quadratic.model import Constraint
from jaxcover.rows import row_of_each_term, rows_in_arrays
from jaxcover.support.csr import row_of_each_entry
from jaxcover.support.rounding import EPS

# The factor that we keep between a magnitude and that at which one of SCIP's tolerances matters.
_MAGNITUDE_MARGIN = 1e3
# The same for a coefficient.
_COEFFICIENT_MARGIN = 1e2
_LARGE_COEFFICIENT = 2.0**20


def find_hazard(
    model: pyscipopt.Model,
    prepared: Prepared,
    variables: list[pyscipopt.Variable],
    quadratic_constraints: list[Constraint],
) -> str | None:
    """Return the first hazard in the model, or None if it is safe to add cuts.

    The tests look in turn at the variables' magnitudes, the upper bounds of the `y`, the scaling of
    the constraints, the objective's magnitude, costs under epsilon, and columns whose values are so
    large that a reduced cost within SCIP's tolerance would matter to the objective.

    Args:
        prepared: our relaxation of the model.
        variables: for each of its columns, the variable of SCIP's presolved problem.
        quadratic_constraints: those with products, as the user wrote them.
    """
    problem = prepared.presolved
    is_linked = _is_linked_to_rows(problem)
    return (
        _variable_magnitude_hazard(model, problem, variables, is_linked)
        or _y_bound_hazard(model, problem, variables)
        or _constraint_hazard(model, prepared, is_linked)
        or _objective_magnitude_hazard(model, prepared, is_linked)
        or _tiny_cost_hazard(model)
        or _reduced_cost_hazard(model, prepared, is_linked, quadratic_constraints)
    )


def _is_linked_to_rows(problem: Problem) -> np.ndarray:
    """Return whether each column is a factor, or is tied to one by a chain of constraints.

    Our cuts affect only those columns, so most hazards are sought among them alone.
    """
    bipartite_graph = sparse.block_array([[None, problem.A.T], [problem.A, None]])
    _, component = csgraph.connected_components(bipartite_graph, directed=False)
    component_of_column = component[: len(problem.c)]
    # `rows.x` and `rows.y` have the columns of the factors of all products.
    rows = rows_in_arrays(problem.rows)
    factors = np.append(rows.x, rows.y)
    return np.isin(component_of_column, component_of_column[factors])


def _column_name(problem: Problem, column: int) -> str:
    """Return a column's name for a message, or its number if the problem has no names."""
    return problem.names[column] if problem.names else str(column)


def _variable_magnitude_hazard(
    model: pyscipopt.Model,
    problem: Problem,
    variables: list[pyscipopt.Variable],
    is_linked: np.ndarray,
) -> str | None:
    """Name the largest linked and active variable that is too large or too small, if any.

    It is too large if a coefficient that SCIP reads as zero could matter when multiplied by it. A
    continuous one is too small if SCIP's feasibility tolerance is a noticeable part of it.
    """
    typical_magnitudes, largest_magnitudes = _column_magnitudes(problem)
    is_too_large = largest_magnitudes * model.epsilon() * _MAGNITUDE_MARGIN > 1
    is_too_small = (typical_magnitudes < model.feastol() * _MAGNITUDE_MARGIN) & ~problem.integer
    is_unfixed = problem.lower < problem.upper
    suspects = np.flatnonzero((is_too_large | is_too_small) & is_unfixed & is_linked).tolist()
    for column in sorted(suspects, key=lambda column: -largest_magnitudes[column]):
        if variables[column].isActive():
            value = (
                largest_magnitudes[column] if is_too_large[column] else typical_magnitudes[column]
            )
            return f"the variable {_column_name(problem, column)} takes values of about {value:.0e}"
    return None


def _column_magnitudes(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the typical magnitude of each column, and the largest that it is likely to reach.

    The latter also allows for each `y` being as large as `r / delta`, at which its term alone
    satisfies its row with `x = 1`. The caller compares both with SCIP's tolerances.
    """
    rows = rows_in_arrays(problem.rows)
    # `find_units` estimates the magnitudes, and gives every integer column 1. So it gets a copy of
    # the problem in which only the `x` are integer. Other integers then get their magnitudes from
    # the constraints, such as an integer `w` from `w = 1e4 y`.
    is_x = np.zeros(len(problem.c), bool)
    is_x[rows.x] = True
    typical_magnitudes = find_units(replace_unchecked(problem, integer=is_x)).columns

    # Estimate them again with each `y` forced up to `r / delta`, or to its upper bound if less.
    y_to_cover_alone = np.minimum(
        rows.r[row_of_each_term(rows)] / rows.delta, problem.upper[rows.y]
    )
    raised_lower = problem.lower.copy()
    np.maximum.at(raised_lower, rows.y, y_to_cover_alone)
    raised_magnitudes = find_units(
        replace_unchecked(problem, integer=is_x, lower=raised_lower)
    ).columns
    return typical_magnitudes, np.maximum(typical_magnitudes, raised_magnitudes)


def _y_bound_hazard(
    model: pyscipopt.Model, problem: Problem, variables: list[pyscipopt.Variable]
) -> str | None:
    """Name a `y` whose upper bound in SCIP is finite but huge, if there is one.

    The bound becomes a coefficient, in SCIP's McCormick envelope of a product or where presolve
    fixes the `y` at it.
    """
    for column in np.unique(rows_in_arrays(problem.rows).y):
        bound = variables[column].getUbGlobal()
        if bound * model.epsilon() * _MAGNITUDE_MARGIN >= 1 and not model.isInfinity(bound):
            return f"the variable {_column_name(problem, column)} has the bound {bound:.0e}"
    return None


def _constraint_hazard(
    model: pyscipopt.Model, prepared: Prepared, is_linked: np.ndarray
) -> str | None:
    """Describe a row, or a constraint on linked columns, that is badly scaled, if there is one.

    Its coefficients may differ too widely, or its terms may be nearly as small as SCIP's
    feasibility tolerance. Or the rounding error of a row's right-hand side may approach that
    tolerance.
    """
    problem = prepared.presolved
    rows = rows_in_arrays(problem.rows)
    is_unfixed = problem.lower < problem.upper
    has_linked_column = abs(problem.A) @ is_linked > 0

    ratio = _largest_coefficient_ratio(problem.A[has_linked_column][:, is_unfixed])
    if ratio * model.epsilon() * _COEFFICIENT_MARGIN > 1:
        return f"a constraint's coefficients differ by a factor of {ratio:.0e}"

    smallest_magnitude = min([*rows.r, *prepared.units.constraints[has_linked_column]])
    if smallest_magnitude < model.feastol() * _MAGNITUDE_MARGIN:
        return f"a constraint's terms are only about {smallest_magnitude:.0e}"

    # `EPS` is the machine epsilon, so `r * EPS` is the rounding error of `r`. SCIP also holds each
    # row's left-hand side in an auxiliary variable as large as `r`, which could make a coefficient
    # under SCIP's epsilon matter.
    largest_r = rows.r.max()
    if largest_r * _MAGNITUDE_MARGIN * max(EPS / model.feastol(), model.epsilon()) > 1:
        return f"a row's right-hand side is as large as {largest_r:.0e}"
    return None


def _largest_coefficient_ratio(A: sparse.csr_array) -> float:
    """Return the greatest ratio between the magnitudes of two coefficients of one constraint.

    It matters because SCIP's own cuts divide one coefficient by another.
    """
    magnitudes = np.abs(A.data)
    has_entries = np.diff(A.indptr) > 0
    starts = A.indptr[:-1][has_entries]
    ratios = np.maximum.reduceat(magnitudes, starts) / np.minimum.reduceat(magnitudes, starts)
    return float(ratios.max(initial=1))


def _objective_magnitude_hazard(
    model: pyscipopt.Model, prepared: Prepared, is_linked: np.ndarray
) -> str | None:
    """Describe an objective that does not suit SCIP's tolerance on reduced costs, if it does not.

    Either its terms are nearly as small as that tolerance, or the cost of a linked column is so
    large that its rounding error exceeds it. `EPS` is the machine epsilon.
    """
    problem = prepared.presolved
    dual_tolerance = model.getParam("numerics/dualfeastol")
    if prepared.units.cost < dual_tolerance * _MAGNITUDE_MARGIN:
        return f"the objective's terms are only about {prepared.units.cost:.0e}"
    is_unfixed = problem.lower < problem.upper
    largest_cost = np.abs(problem.c[is_unfixed & is_linked]).max(initial=0)
    if largest_cost * EPS > dual_tolerance:
        return f"a cost is as large as {largest_cost:.0e}"
    return None


def _tiny_cost_hazard(model: pyscipopt.Model) -> str | None:
    """Name a variable whose cost is under SCIP's epsilon while cost times range is not, if any.

    SCIP's LP counts such a cost, and its objective propagator omits it. The propagator then
    requires the other variables' costs alone to reach the LP's value, and so may tighten their
    bounds wrongly. SCIP puts `t_` before the names in its presolved problem.
    """
    epsilon = model.epsilon()
    # A wider or infinite range counts as the largest magnitude that is no hazard in a variable.
    largest_safe_range = 1 / (epsilon * _MAGNITUDE_MARGIN)
    for variable in model.getVars(transformed=True):
        cost = abs(variable.getObj())
        variable_range = min(variable.getUbGlobal() - variable.getLbGlobal(), largest_safe_range)
        if cost <= epsilon < cost * variable_range:
            users_name = variable.name.removeprefix("t_")
            return f"the variable {users_name} costs only {cost:.0e}"
    return None


def _reduced_cost_hazard(
    model: pyscipopt.Model,
    prepared: Prepared,
    is_linked: np.ndarray,
    quadratic_constraints: list[Constraint],
) -> str | None:
    """Name a column whose values are far larger than the objective's terms, if there is one.

    SCIP's LP takes a reduced cost under `numerics/dualfeastol` for zero. If such a column is far
    from its optimal value, the LP then stops short of its optimum, and SCIP takes the LP's value
    for a bound. `quadratic_constraints` are the model's constraints with products, as the user
    wrote them.
    """
    problem = prepared.given
    linked_magnitudes = np.where(is_linked, prepared.units.columns, 0.0)
    # A slack or surplus variable of a quadratic constraint is as large as its products.
    magnitudes = np.maximum(linked_magnitudes, _surplus_magnitudes(prepared, quadratic_constraints))
    ranges = np.minimum(magnitudes, problem.upper - problem.lower)
    column = int(np.argmax(ranges))
    tolerance = model.getParam("numerics/dualfeastol") * _COEFFICIENT_MARGIN
    if ranges[column] * tolerance <= prepared.units.cost:
        return None
    return (
        f"the variable {_column_name(problem, column)} takes values of about "
        f"{ranges[column]:.0e}, and the objective's terms only {prepared.units.cost:.0e}"
    )


def _surplus_magnitudes(prepared: Prepared, quadratic_constraints: list[Constraint]) -> np.ndarray:
    """Return the magnitude of each column with no cost in a quadratic constraint's linear part.

    Such a column, like the surplus `w` in `x y - w = 20`, takes up the value of the products. So
    its magnitude is that of the constraint's largest product, divided by its own coefficient. Other
    columns get 0. The caller tests whether that is too large for SCIP's tolerance on reduced costs.
    A constraint's `body` maps each tuple of columns to the coefficient of their product.
    """
    column_magnitudes = prepared.units.columns
    magnitudes = np.zeros_like(column_magnitudes)
    for constraint in quadratic_constraints:
        product_magnitudes = []
        for monomial, coefficient in constraint.body.items():
            if len(monomial) == 2:
                first, second = monomial
                product_magnitudes.append(
                    abs(coefficient) * column_magnitudes[first] * column_magnitudes[second]
                )
        largest_product = max(product_magnitudes)

        for monomial, coefficient in constraint.body.items():
            if len(monomial) == 1 and coefficient != 0:
                (column,) = monomial
                if prepared.given.c[column] == 0:
                    magnitudes[column] = max(magnitudes[column], largest_product / abs(coefficient))
    return magnitudes


class ActiveVariables:
    """Our columns as affine functions of the variables that SCIP's presolve has left.

    Attributes:
        variables: those active variables, in the order of a rewritten cut's coefficients.
    """

    def __init__(
        self,
        model: pyscipopt.Model,
        separator: pyscipopt.Sepa,
        column_variables: list[pyscipopt.Variable],
        cut_columns: np.ndarray,
    ) -> None:
        """Find `column = matrix @ active variables + constant` for each column that cuts can have.

        Args:
            column_variables: for each of our columns, the variable of SCIP's presolved problem.
            cut_columns: the columns that can appear in a cut.
            separator: our plug-in. SCIP wants it as the origin of the temporary LP rows from which
                we read what presolve has substituted for a column.
        """
        self._least_coefficient = model.epsilon() * _COEFFICIENT_MARGIN
        self._constants = np.zeros(len(column_variables))
        self.variables: list[pyscipopt.Variable] = []
        index_by_pointer: dict[int, int] = {}
        entry_columns = []
        entry_variables = []
        entry_values = []
        for column in cut_columns.tolist():
            terms, constant = _substitution(model, separator, column_variables[column])
            self._constants[column] = constant
            for variable, coefficient in terms:
                if variable.ptr() not in index_by_pointer:
                    index_by_pointer[variable.ptr()] = len(self.variables)
                    self.variables.append(variable)
                entry_columns.append(column)
                entry_variables.append(index_by_pointer[variable.ptr()])
                entry_values.append(coefficient)
        shape = (len(column_variables), len(self.variables))
        self._matrix = sparse.csr_array(
            (entry_values, (entry_columns, entry_variables)), shape=shape
        )

    def with_tiny_coefficients_raised(self, cuts: Cuts) -> Cuts:
        """Return cuts `A z >= rhs` with each positive coefficient large enough for SCIP to keep.

        Raising a coefficient only weakens a cut, since its columns are at least zero. SCIP would
        read a tiny one as zero, which could make the cut invalid. `_least_coefficient` is SCIP's
        epsilon times a safety margin.
        """
        A = sparse.csr_array(cuts.A, copy=True)
        raised = np.maximum(A.data, 2 * self._least_coefficient)
        A.data = np.where(A.data > 0, raised, A.data)
        return Cuts(A, cuts.rhs)

    def rewrite(self, cuts: Cuts) -> tuple[Cuts, np.ndarray]:
        """Return the cuts over the active variables, and whether each is safe to give to SCIP.

        A cut is safe if each coefficient's magnitude lies between `_least_coefficient`, which is
        SCIP's epsilon times a safety factor, and the inverse of that.
        """
        # Our columns are `_matrix @ active variables + _constants`.
        A = cuts.A @ self._matrix
        rhs = cuts.rhs - cuts.A @ self._constants
        magnitudes = np.abs(A.data)
        is_tiny = magnitudes < self._least_coefficient
        is_huge = magnitudes > 1 / self._least_coefficient
        is_safe = np.ones(A.shape[0], bool)
        is_safe[row_of_each_entry(A)[is_tiny | is_huge]] = False
        return Cuts(A, rhs), is_safe


def _substitution(
    model: pyscipopt.Model, separator: pyscipopt.Sepa, variable: pyscipopt.Variable
) -> tuple[list[tuple[pyscipopt.Variable, float]], float]:
    """Return the terms in active variables, and the constant, that SCIP puts in a variable's place.

    They are read off a temporary LP row, in which SCIP makes the substitution. The variable enters
    it with a coefficient so large that SCIP drops nothing of what replaces it. `ActiveVariables`
    needs this to rewrite cuts as SCIP will hold them. `separator` is our plug-in, which SCIP wants
    as that LP row's origin.
    """
    if variable.isActive():
        return [(variable, 1.0)], 0.0
    lp_row = model.createEmptyRowSepa(separator, "jaxcover_trial", lhs=0.0, rhs=None)
    model.addVarToRow(lp_row, variable, _LARGE_COEFFICIENT)
    terms = [
        (lp_column.getVar(), coefficient / _LARGE_COEFFICIENT)
        for lp_column, coefficient in zip(lp_row.getCols(), lp_row.getVals(), strict=True)
    ]
    constant = lp_row.getConstant() / _LARGE_COEFFICIENT
    model.releaseRow(lp_row)
    return terms, constant
