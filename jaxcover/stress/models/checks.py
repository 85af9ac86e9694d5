"""Run each bounding method on a small model, and compare what it says with the exact answer.

A model minimises a linear cost subject to linear constraints and covering **rows**
`sum_i delta_i x_i y_i >= r` with integer `x`. Each product is a **term** of its row. A check runs
one method and yields **faults**, which are messages that say what is wrong. A method must be valid:
no bound may exceed the optimum, and no cut may remove a feasible point. It must also be strong, and
reach the **hull bound**, which is that of the LP with each row replaced by its convex hull. A
method with the option `cuts="unbounded"` need not: it cuts with facets of the weaker hull that
ignores the upper bounds of `x`, which has infinitely many. `runner.py` calls `faults`, also with
the checks of other kinds of model, which use some helpers from here.

A `DrawnModel` is a random model. It has the `plain` problem, which an oracle solves in rationals,
and a `transformation` into the equivalent, badly scaled problem that the methods get. Its scale
factors are called **units**, and it divides the objective by `cost_unit > 0`. An `ExactReference`
has that `model`, the transformed `problem`, its optimum `value`, and feasible `points`, an optimal
one first. Tolerances on costs are relative to its `size`, about the sum of the objective's absolute
terms at the optimum.

`bound(problem, method, cuts)` runs a method by its name. "extended" solves the **extended
formulation**, an LP that describes every hull in full by a column for each term's **share**
`min(1, delta x y / r)`. "lifted", or `LiftedLoop`, adds its constraints only as they are violated.
"dual" maximises a Lagrangian bound by first-order steps, and "auto" is a portfolio of methods.
`cuts="products"` adds **RLT constraints**: each knapsack constraint whose `x` all multiply one `y`,
times that `y` and written in the shares. `solve` solves a linear problem. A `SolveContext` holds a
problem, its scaled copy, and the `clock` that limits the work on it.

A method returns a `Result`, with a `status`, a lower `bound`, the `history` of earlier bounds, and
perhaps a `solution` whose cost is `upper_bound`. Its `relaxation()` is the model's LP with the
method's cuts. A **round** is one iteration of a method, such as an LP solve and the cuts added
after it. The status "optimal" means that the two bounds agree, "converged" that the relaxation is
solved, and "round_limit" that a limit on iterations or on work was reached.
"""

import functools
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import Any, Literal

import jax
import numpy as np

from jaxcover.model.prepare.presolve import fold_linear_terms
from jaxcover.model.prepare.rlt import RltConstraints, find_rlt_constraints
from jaxcover.model.problem import Problem
from jaxcover.model.quadratic.inference import infer_rows
from jaxcover.model.quadratic.linearization import constraints_needing_envelopes, with_envelopes
from jaxcover.model.quadratic.model import QuadraticModel
from jaxcover.model.result import Result
from jaxcover.model.terms import TermTable
from jaxcover.relax import cutting_planes, dual, extended_form, fix_x, solve
from jaxcover.relax.choice import bound
from jaxcover.relax.context import SolveContext
from jaxcover.relax.decomposition import decomposition_bounds
from jaxcover.relax.heuristics.fixing import complete_solution
from jaxcover.relax.lifted import LiftedLoop
from jaxcover.stress.models import oracle
from jaxcover.stress.models.building import DrawnModel, transformed
from jaxcover.stress.models.forms import FORMS_WITH_PRODUCT_IN_COST, written_in_forms
from jaxcover.support.clock import Clock
from jaxcover.support.worker import Worker

# Each tolerance is relative to the absolute values of the terms that are compared.
_ROUNDING = 1e-11  # a change of units rounds the data, which moves the optimum by less than this
_FEASIBILITY = Fraction(2, 10**9)
_OPTIMALITY = 1e-7
_CONVERGENCE = 1e-4  # between two bounds that are equal in exact arithmetic
_DUAL_CONVERGENCE = 1e-3  # where one of them is the dual's, whose point is only nearly feasible
_DECIMAL_ERROR = Fraction(1, 10**15)  # between a float and the oracle's decimal, such as 0.3

_MAX_ROUNDS = 200  # far more than any of these models needs, except with `cuts="unbounded"`
_UNBOUNDED_ROUNDS = 12
_FURTHER_EXACT_POINTS = 3  # besides the optimal one, on which the RLT constraints are checked
_SECONDS_PER_SOLVE = 120.0  # after which a solve counts as hanging

_per_thread = threading.local()


class ExactReference:
    """A small model as the methods get it, and its exact answer in the same units.

    Attributes:
        problem: the transformed model.
        value: its optimum, which is `inf` if it is infeasible.
        size: 1 plus the absolute terms of the plain objective at the optimum, in the new units.
        points: feasible points over the plain model's columns, an optimal one first.
        exact_points: the first few of them in rationals, and in the plain model's units.
    """

    def __init__(self, model: DrawnModel) -> None:
        """Transform the model, solve the plain one exactly, and rescale its optimum and points.

        This is done once for all checks of a model. `exact_points` keeps the first few feasible
        points in rationals, and in the plain model's units. The transformation divides each
        column's value by its entry of `column_units`.
        """
        self.model = model
        self.problem = transformed(model)
        plain, transformation = model
        best = oracle.optimum(plain)
        if best is None:
            self.value = math.inf
            self.exact_points = []
            plain_points = np.zeros((0, len(plain.c)))
            absolute_cost_sum = 0.0
        else:
            self.value = float(best.value) / transformation.cost_unit
            self.exact_points = [best.point, *best.feasible_points[:_FURTHER_EXACT_POINTS]]
            plain_points = np.array([best.point, *best.feasible_points], float)
            absolute_cost_sum = np.sum(np.abs(plain.c * plain_points[0]))
        self.size = (1 + abs(plain.offset) + absolute_cost_sum) / transformation.cost_unit
        self.points = plain_points / transformation.column_units

    @property
    def is_feasible(self) -> bool:
        """Whether the model has a feasible point, and so a finite optimum.

        A method may call the model infeasible only if it has none, and need be strong only if it
        has one.
        """
        return self.value < math.inf

    @functools.cached_property
    def hull_bound(self) -> float:
        """The hull bound. It is found for the plain model, where an LP solver is reliable."""
        return self.from_plain_units(solve(extended_form(self.model.plain)).bound)

    def from_plain_units(self, cost: float) -> float:
        """Convert a value of the plain model's objective to the transformed model's units.

        A bound that was found for the plain model can then be compared with a method's.
        """
        return cost / self.model.transformation.cost_unit

    def is_above_optimum(self, cost: float, tolerance: float = _ROUNDING) -> bool:
        """Return whether a cost exceeds the optimum by more than the tolerance, or is NaN.

        A lower bound for which this holds is invalid. The default allows only for round-off.
        """
        return not cost <= self.value + tolerance * self.size

    def is_below_optimum(self, cost: float) -> bool:
        """Return whether a solution's cost is below the optimum by more than a small tolerance.

        A method that reports such a cost has an infeasible solution, or has miscomputed its cost.
        """
        return bool(cost < self.value - _OPTIMALITY * self.size)


ModelCheck = Callable[[Any], Iterator[str]]
"""A function that takes a reference, runs one method on its problem, and yields the faults."""


def faults(
    model: Any,
    checks: Mapping[str, ModelCheck],
    make_reference: Callable[[Any], Any] = ExactReference,
) -> list[str]:
    """Run these checks on a model, and return each fault with its check's name in front.

    An exception counts as a fault, since every model here is one that the method should accept.
    `make_reference` turns the model into what the checks take, and is called once for all of them.
    """
    reference = make_reference(model)
    found = []
    for name, check in checks.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                for fault in check(reference):
                    found.append(f"{name}: {fault}")
        except Exception as error:
            found.append(f"{name}: it raises {type(error).__name__}: {error}")
    return found


def in_child_process(method: Callable[..., Result], problem: Problem, **options: Any) -> Result:
    """Return `method(problem, **options)`, run in a child process that each thread keeps for reuse.

    A crash or a hang then raises a ChildProcessError, and the other checks can go on.
    """
    if not hasattr(_per_thread, "worker"):
        # The child imports the module of the bounding methods when it starts.
        _per_thread.worker = Worker(bound.__module__)
    call = functools.partial(method, **options)
    result: Result = _per_thread.worker.call(_SECONDS_PER_SOLVE, call, problem)
    return result


# The checks


def _check_cutting_planes(
    reference: ExactReference, cuts: Literal["aggregated", "bounded", "unbounded"], **options: Any
) -> Iterator[str]:
    """Check the bound, the solution and the cuts of the cutting-plane loop with these options.

    With `cuts="bounded"` it adds facets of single rows' hulls, and with "aggregated" also those of
    weighted sums of rows. With "unbounded" the loop may never converge, so it gets only a few
    rounds, and `may_stop` accepts the status "round_limit".
    """
    may_never_converge = cuts == "unbounded"
    max_rounds = _UNBOUNDED_ROUNDS if may_never_converge else _MAX_ROUNDS
    result = cutting_planes(reference.problem, max_rounds=max_rounds, cuts=cuts, **options)
    yield from _bound_faults(reference, result, may_stop=may_never_converge)
    yield from solution_faults(reference.problem, result, reference.size)
    yield from _optimality_faults(reference, result)
    if not may_never_converge:
        yield from _strength_faults(reference, result)
    yield from _cut_faults(reference, result.relaxation())


def _check_lifted(reference: ExactReference, cuts: str) -> Iterator[str]:
    """Check the bound of the method "lifted", which generates the extended formulation lazily.

    With `cuts="unbounded"` it may never converge, so it gets only a few rounds, and `may_stop`
    accepts the status "round_limit".
    """
    may_never_converge = cuts == "unbounded"
    max_rounds = _UNBOUNDED_ROUNDS if may_never_converge else _MAX_ROUNDS
    result = LiftedLoop(SolveContext.of(reference.problem), cuts, max_rounds).run()
    yield from _bound_faults(reference, result, may_stop=may_never_converge)
    if not may_never_converge:
        yield from _strength_faults(reference, result)


def _check_dual(reference: ExactReference) -> Iterator[str]:
    """Check the dual method's bound and cuts, and that the LP with those cuts reaches that bound.

    It is given a JAX device, so it is JIT-compiled. That is cheap, since all the small models reuse
    a few compilations. On an infeasible model its bound may rise for ever, so there `may_stop`
    accepts the status "round_limit". Being a first-order method, it need reach the hull bound only
    to a looser tolerance.
    """
    result = dual.solve(reference.problem, devices=jax.local_devices()[:1])
    yield from _bound_faults(reference, result, may_stop=not reference.is_feasible)
    yield from _cut_faults(reference, result.relaxation())
    yield from _strength_faults(reference, result, _DUAL_CONVERGENCE)
    if reference.is_feasible:
        lp_bound = solve(result.relaxation()).bound
        if lp_bound < result.bound - _OPTIMALITY * reference.size:
            yield "its relaxation is weaker than its bound"


def _check_rlt(reference: ExactReference) -> Iterator[str]:
    """Check that the model's RLT constraints, if it has any, hold at the oracle's points.

    The constraints are found for the plain model, and tested at `exact_points`, which are feasible
    points of that model in rationals. Each of the three methods that can use them must then, on the
    transformed model, reach the bound that they give on the plain one.
    """
    plain = reference.model.plain
    problem = fold_linear_terms(plain)
    # A `TermTable` lists the terms of all rows. `rlt.y` has the column `y` of each constraint.
    rlt = find_rlt_constraints(problem, TermTable.of(problem))
    if not len(rlt.y):
        return
    # A row may also have linear terms. `fold_linear_terms` writes each positive one as a product
    # with a new last column, which is fixed at 1.
    points = [[*point, Fraction(1)] for point in reference.exact_points]
    if any(_violates_rlt(problem, rlt, point) for point in points):
        # In this message, "a product" is an RLT constraint.
        yield "a product removes a feasible point"

    rlt_bound = reference.from_plain_units(bound(plain, "extended", "products").bound)
    for method in ("extended", "lifted", "dual"):
        tolerance = _DUAL_CONVERGENCE if method == "dual" else _CONVERGENCE
        result = bound(reference.problem, method, "products")
        # On an infeasible model a method may never converge, so `may_stop` accepts "round_limit".
        found = list(_bound_faults(reference, result, may_stop=not reference.is_feasible))
        found += _strength_faults(reference, result, tolerance, rlt_bound)
        if method == "dual":
            found += _cut_faults(reference, result.relaxation())
        for fault in found:
            yield f"{method}, {fault}"


def _violates_rlt(problem: Problem, rlt: RltConstraints, z: list[Fraction]) -> bool:
    """Return whether a point breaks some RLT constraint `weights . shares <= capacity * y`.

    This is decided in rationals, with each term's share as large as it can be at the point. `rlt`
    has each constraint's weights in the matrix `sizes`, its `capacity`, and its column
    `y`. At a feasible point `z`, a violation shows that the constraint is invalid.
    """
    shares = []
    for row in problem.rows:
        for x, y, delta in zip(row.x, row.y, row.delta, strict=True):
            shares.append(min(Fraction(1), Fraction(delta) * z[x] * z[y] / Fraction(row.r)))
    for weights, capacity, y in zip(rlt.sizes.toarray(), rlt.capacity, rlt.y, strict=True):
        lhs = sum(Fraction(weight) * share for weight, share in zip(weights, shares, strict=True))
        # The oracle takes a float such as 0.3 to be exactly 3/10. The margin allows for that error.
        if lhs > Fraction(capacity) * z[y] * (1 + _DECIMAL_ERROR):
            return True
    return False


def _check_decomposition(reference: ExactReference) -> Iterator[str]:
    """Check each bound and cut of the Lagrangian decomposition, started from the LP with RLT.

    It is called directly, since "auto" skips it once a solution is proven optimal. Each subproblem
    has one `y` and all the `x` that multiply it, and the bound can exceed the hull bound.
    `prepared` is the scaled copy of the problem with the units that convert it back.
    """
    context = SolveContext.of(reference.problem)
    prepared = context.prepared
    loop = LiftedLoop(context, "products", _MAX_ROUNDS)
    if loop.run().point is None:  # the LP has given no solution to start from
        return
    # `relaxed()` is the LP's last point and duals. Each improvement is a bound and a cut for the
    # scaled copy, which `prepared` converts back.
    for improvement in decomposition_bounds(prepared.scaled, loop.relaxed(), context.clock):
        if reference.is_above_optimum(improvement.bound * prepared.units.cost):
            yield "the bound is above the optimum"
        yield from _cut_faults(reference, prepared.relaxation(improvement.cut))


def _check_auto(reference: ExactReference) -> Iterator[str]:
    """Check the bound and the solution of the default method, the portfolio "auto"."""
    # In a child process, a crash or a hang raises an error, and the other checks can go on.
    result = in_child_process(bound, reference.problem)
    yield from _bound_faults(reference, result)
    yield from solution_faults(reference.problem, result, reference.size)
    yield from _optimality_faults(reference, result)
    yield from _strength_faults(reference, result)


def _check_extended_form(reference: ExactReference, *, integer: bool) -> Iterator[str]:
    """Check `solve` on the extended formulation, as an LP or, with `integer`, as a MILP."""
    linear = extended_form(reference.problem, integer=integer)
    result = solve(linear)
    yield from _bound_faults(reference, result)
    yield from solution_faults(linear, result, reference.size)
    yield from _strength_faults(reference, result)


def _check_fixed_x(reference: ExactReference) -> Iterator[str]:
    """Fix `x` at the oracle's optimum, and check that the linear problem left has that optimum.

    Users turn a choice of `x` into a solution in this way, with `fix_x`.
    """
    if not len(reference.points):
        return
    optimal_point = reference.points[0]
    added_columns = len(reference.problem.c) - len(optimal_point)  # by the transformation
    result = solve(fix_x(reference.problem, np.pad(optimal_point, (0, added_columns))))
    yield from _bound_faults(reference, result)
    yield from solution_faults(reference.problem, result, reference.size)
    yield from _optimality_faults(reference, result)
    if result.status != "optimal":
        yield f"it ends as {result.status}, short of the optimum"


def _check_rewritten_rows(reference: ExactReference) -> Iterator[str]:
    """Rewrite the rows as a user might, and check that `infer_rows` still recognises them.

    A **form** is a way to express a row by general quadratic constraints, such as an equality with
    a surplus column. A model is checked only if its transformation names a form for each row. The
    bound must be valid, and as strong as when each row is written directly as its inequality, which
    is the form "plain". If a form puts a product `x y` in the objective, any finite valid bound
    will do.
    """
    forms = reference.model.transformation.forms
    if forms is None:
        return
    written = written_in_forms(reference.problem, forms)
    # `with_indicators` also recognises a row that applies only if a binary column is 1.
    inferred = infer_rows(written, with_indicators=True)
    # Keeping only the rows could leave the objective unbounded. The quadratic constraints that
    # prevent this are kept too, as McCormick envelopes.
    relaxed = with_envelopes(
        written, inferred.problem, constraints_needing_envelopes(written, inferred)
    )
    result = cutting_planes(relaxed, max_rounds=_MAX_ROUNDS)
    yield from _bound_faults(reference, result)
    yield from _bound_faults(reference, bound(relaxed, "lifted", "products"))

    bound_to_exceed = (
        _bound_with_rows_written_directly(reference.problem) - _CONVERGENCE * reference.size
    )
    if any(form in FORMS_WITH_PRODUCT_IN_COST for form in forms):
        bound_to_exceed = -math.inf
    if reference.is_feasible and result.bound <= bound_to_exceed:
        yield "the bound is weaker than with plain rows"
    if result.solution is not None:
        # The solution is extended to the columns that the forms added, and then checked.
        yield from _completion_faults(reference, written, relaxed, result.solution)


def _bound_with_rows_written_directly(problem: Problem) -> float:
    """Write each row as a quadratic inequality, detect the rows again, and return their hull bound.

    The same rows must give this bound when they are written in less obvious ways. It may differ
    from the problem's own hull bound: if both factors of a product are integer, `infer_rows`, which
    detects the rows, may choose either as `x`. It lists the problem's own rows first. Any others
    are derived with the help of linear constraints, and are dropped.
    """
    # With None, each row is written directly as `sum delta x y >= r`.
    inferred = infer_rows(written_in_forms(problem, None)).problem
    own_rows = list(inferred.rows)[: len(problem.rows)]
    context = SolveContext.of(inferred.replace(rows=own_rows))
    return LiftedLoop(context, max_rounds=_MAX_ROUNDS).run().bound


# What the checks have in common


def _completion_faults(
    reference: ExactReference, written: QuadraticModel, relaxed: Problem, solution: np.ndarray
) -> Iterator[str]:
    """Complete a solution of `relaxed` to one of the quadratic model `written`, and check it.

    `written` is the reference's problem with its rows rewritten as general quadratic constraints,
    perhaps with extra columns. `relaxed` is its relaxation by the rows that those imply.
    `complete_solution` fixes the `x` and solves for the other columns, here with no limit on its
    work. If it finds a solution, the first columns must be feasible for the reference's problem,
    and cost no less than the optimum. `written.linear` has the quadratic model's columns and linear
    constraints.
    """
    incumbent = complete_solution(written, relaxed, solution, Clock())
    if incumbent.solution is None:
        return
    if reference.is_below_optimum(incumbent.cost):
        yield "the upper bound is below the optimum"
    z = incumbent.solution[: len(reference.problem.c)]
    # A column whose integrality is only implied by an equality is integral only to that equality's
    # tolerance, so it is rounded.
    is_implied_integer = reference.problem.integer & ~written.linear.integer[: len(z)]
    is_near_integer = np.isclose(z, np.round(z), rtol=2 * float(_FEASIBILITY), atol=0)
    z = np.where(is_implied_integer & is_near_integer, np.round(z), z)
    if not _is_solution(reference.problem, z):
        yield "the solution is not feasible"


def _bound_faults(
    reference: ExactReference, result: Result, *, may_stop: bool = False
) -> Iterator[str]:
    """Yield the faults of a result's status and of its bounds, the final one and those before.

    The method must have run to completion, unless `may_stop` allows the status "round_limit".
    """
    if result.status == "infeasible" and reference.is_feasible:
        yield "it calls a feasible model infeasible"
    elif any(map(reference.is_above_optimum, [result.bound, *result.history])):
        yield "the bound is above the optimum"
    allowed_statuses = ["optimal", "converged", "infeasible"]
    if may_stop:
        allowed_statuses.append("round_limit")
    if result.status not in allowed_statuses:
        yield f"it ends as {result.status}"


def _strength_faults(
    reference: ExactReference,
    result: Result,
    tolerance: float = _CONVERGENCE,
    also_reach: float = -math.inf,
) -> Iterator[str]:
    """Yield a fault if the bound on a feasible model is below the hull bound or `also_reach`.

    This catches a method that is valid, but whose bound on the badly scaled model is weaker than
    the one found for the plain model. `also_reach` is a further bound that the method should
    attain, such as that with RLT constraints.
    """
    if reference.is_feasible:
        required = max(also_reach, reference.hull_bound)
        if result.bound < required - tolerance * reference.size:
            yield "the bound is weaker than in plain units"


def _cut_faults(reference: ExactReference, relaxation: Problem) -> Iterator[str]:
    """Yield a fault if a cut removes one of the oracle's feasible points by more than round-off.

    The cuts are the constraints of `relaxation` that follow the problem's own.
    """
    first_cut = reference.problem.A.shape[0]
    # The points have only the plain model's columns, which come first.
    plain_columns = reference.points.shape[1]
    cuts = relaxation.A[first_cut:, :plain_columns].toarray()
    rhs = relaxation.A_lower[first_cut:]
    if np.any(reference.points @ cuts.T < rhs - _ROUNDING * np.abs(rhs)):
        yield "a cut removes a feasible point"


def _optimality_faults(reference: ExactReference, result: Result) -> Iterator[str]:
    """Yield a fault if a result's solution beats the optimum, or is worse but called optimal.

    Either contradicts the oracle's exact answer.
    """
    if result.upper_bound is None:
        return
    if reference.is_below_optimum(result.upper_bound):
        yield "the upper bound is below the optimum"
    if result.status == "optimal" and reference.is_above_optimum(result.upper_bound, _OPTIMALITY):
        yield "it calls a worse solution optimal"


def solution_faults(problem: Problem, result: Result, size: float) -> Iterator[str]:
    """Yield the faults of a result's solution that can be seen without knowing the optimum.

    It must be feasible, and its cost must be the result's upper bound, to a tolerance relative to
    `size`, a typical magnitude of the cost. The upper bound must be no less than the lower bound.
    An "optimal" result must have a solution.
    """
    if result.solution is None or result.upper_bound is None:
        if result.status == "optimal":
            yield "it is optimal without a solution"
        return
    if result.upper_bound < result.bound:
        yield "the upper bound is below the bound"
    cost = problem.c @ result.solution + problem.offset
    if abs(cost - result.upper_bound) > _OPTIMALITY * size:
        yield "the upper bound is not the solution's cost"
    if not _is_solution(problem, result.solution):
        yield "the solution is not feasible"


def _is_solution(problem: Problem, point: np.ndarray) -> bool:
    """Return whether a point satisfies the constraints, the rows and the bounds, in rationals.

    Each may be off by a small tolerance, but an integer column must be an integer exactly. This
    shares no code with the library's own test of feasibility, which it checks.
    """
    z = [Fraction(value) for value in point.tolist()]
    A = problem.A
    constraint_bounds = zip(problem.A_lower.tolist(), problem.A_upper.tolist(), strict=True)
    for i, (lower, upper) in enumerate(constraint_bounds):
        entries = range(A.indptr[i], A.indptr[i + 1])
        summands = [Fraction(A.data[entry]) * z[A.indices[entry]] for entry in entries]
        if not _is_sum_within(summands, lower, upper):
            return False
    for row in problem.rows:
        terms = zip(row.delta, row.x, row.y, strict=True)
        summands = [Fraction(delta) * z[x] * z[y] for delta, x, y in terms]
        # A row may also have linear terms, as a mapping from column to coefficient.
        summands += [Fraction(value) * z[j] for j, value in (row.linear or {}).items()]
        if not _is_sum_within(summands, row.r, math.inf):
            return False
    columns = zip(z, problem.lower.tolist(), problem.upper.tolist(), problem.integer, strict=True)
    for value, lower, upper, is_integer in columns:
        if not _is_sum_within([value], lower, upper) or (is_integer and value.denominator != 1):
            return False
    return True


def _is_sum_within(summands: list[Fraction], lower: float, upper: float) -> bool:
    """Return whether a sum lies in a range, to a tolerance relative to the sum of `|summand|`.

    A solution is tested in this way so that the verdict does not depend on the model's units.
    """
    total = sum(summands)
    allowed = _FEASIBILITY * sum(map(abs, summands))
    return bool(total + allowed >= lower and total - allowed <= upper)


CHECKS: dict[str, ModelCheck] = {
    "aggregated": functools.partial(_check_cutting_planes, cuts="aggregated"),
    "bounded": functools.partial(_check_cutting_planes, cuts="bounded"),
    "bounded by violation": functools.partial(
        _check_cutting_planes, cuts="bounded", rule="violation"
    ),
    "bounded by deep": functools.partial(_check_cutting_planes, cuts="bounded", rule="deep"),
    "unbounded": functools.partial(_check_cutting_planes, cuts="unbounded"),
    "lifted": functools.partial(_check_lifted, cuts="bounded"),
    "lifted, unbounded": functools.partial(_check_lifted, cuts="unbounded"),
    "dual": _check_dual,
    "products": _check_rlt,
    "blocks": _check_decomposition,
    "auto": _check_auto,
    "extended LP": functools.partial(_check_extended_form, integer=False),
    "extended MILP": functools.partial(_check_extended_form, integer=True),
    "fixed x": _check_fixed_x,
    "as written": _check_rewritten_rows,
}
"""Each check by its name. A report stores the names, and resumes only if they are the same."""
