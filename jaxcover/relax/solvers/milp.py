"""Solve a MILP, with no solution that is feasible only to a solver's tolerances.

`relax.solve`, the public solver of linear problems, uses both steps below. The primal heuristics
use only the second.

1. Our own node-limited, depth-first branch and bound solves a small problem. Its LP bounds are
   **proven**: computed from the duals with safe rounding, so that no solver's tolerance matters.
2. A problem that is still unsolved goes to HiGHS, which counts a binary of value 1e-6 as 0. With a
   **big M**, a coefficient far larger than another in its constraint, that can change the optimum.
   So each solution is rounded, solved again for its continuous columns, and checked. If a gap is
   then left between its cost and the lower bound, we branch, and give HiGHS each child.

`CheckedMilp` does both steps, on a stack of open nodes. Each `_MilpNode` has bounds on the columns,
and a lower bound on the cost within them. A node is **closed** once it needs no more search, and
its bound then counts towards the final one. Solutions are **offered** to the **incumbent**, which
checks them against the user's model and keeps the cheapest. The **top** node is the last on the
stack, and is searched next.

The search works on the **scaled** problem: the user's with its numbers brought near 1 by powers of
two, which a `Prepared` makes and can undo. The incumbent's cost and the nodes' bounds are in the
user's units, and `_cost_unit` converts a scaled cost to those. `replace_unchecked` copies a
`Problem` with some fields changed, and skips the constructor's checks.

A `ProvenLP` is an LP with a proven `bound`, and its solution `point` or None. A `HighsMilp` is one
run of HiGHS, whose `state` has what it found. A bound that HiGHS **claims** is not proven. An
`Outcome` is a status, and `_SOLVED` means optimal or infeasible. A `Clock` is a budget of seconds
and of work, a deterministic estimate of running time. Its `left` is 0 once either has run out.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxcover.model.prepare import integrality
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem, replace_unchecked
from jaxcover.model.result import Outcome
from jaxcover.model.verify.solutions import Incumbent
from jaxcover.relax.solvers.highs import HighsMilp
from jaxcover.relax.solvers.lp import ProvenLP
from jaxcover.support.clock import Clock

# Limits on our own branch and bound.
MAX_OWN_NODES = 400
_MAX_NODES_TIMES_ENTRIES = 200_000  # so a model with many nonzeros gets fewer nodes
_BIG_M_NODE_FACTOR = 25  # times as many nodes where HiGHS cannot be trusted
_BUDGET_FRACTION = 1 / 4  # of the seconds and work that are left

_MAX_HIGHS_RUNS = 64  # after these a gap stays open
_COST_FACTOR = 2.0**10  # costs are scaled up, since HiGHS ignores improvements below 1e-6
_LOOSE_TOLERANCE = 1e-6  # HiGHS's own, for integrality and feasibility
_TIGHT_TOLERANCE = 1e-9  # for a second try
_BIG_M_RATIO = 1e4  # between two coefficients of one constraint of the scaled problem
_GRACE_SECONDS = 0.3  # past the time limit, in which the last solution may still be solved again

_SOLVED = (Outcome.OPTIMAL, Outcome.INFEASIBLE)


class _MilpNode(NamedTuple):
    """A branch-and-bound node: bounds on the columns of the scaled problem.

    Attributes:
        bound: a lower bound on the cost within those bounds, in the user's units.
        tolerance: the feasibility tolerance with which HiGHS is to solve it.
    """

    bound: float
    lower: np.ndarray
    upper: np.ndarray
    tolerance: float = _LOOSE_TOLERANCE

    def with_bound_at_least(self, bound: float) -> "_MilpNode":
        """Return the node with this lower bound on its cost, unless it already has a better one."""
        return self._replace(bound=max(self.bound, bound))


class CheckedMilp:
    """The solver of one LP or MILP. Its attributes are up to date after Ctrl-C too.

    Attributes:
        point: the last point that a solver gave, before rounding and checking, or None.
        nodes: how many nodes have been solved, HiGHS's own included.
    """

    def __init__(self, incumbent: Incumbent, problem: Problem, **options: Any) -> None:
        """Start the search with one open node, the root, which has the problem's own bounds.

        `point` will be the last solution from the LP solver or HiGHS, before rounding and checking.
        `nodes` counts solved nodes.

        Args:
            problem: the incumbent's scaled problem or a restriction of it, which must be linear.
            options: go to HiGHS's MILP solver.
        """
        self._incumbent = incumbent
        self._problem = problem
        self._options = options
        self._cost_unit = incumbent.prepared.units.cost
        self._has_integers = bool(problem.integer.any())
        self._has_big_m = _has_big_m(problem)
        # These round with a tolerance, so that an upper bound of 2.9999999999 still allows 3.
        self._root = _MilpNode(
            bound=-np.inf,
            lower=np.where(problem.integer, integrality.ceil(problem.lower), problem.lower),
            upper=np.where(problem.integer, integrality.floor(problem.upper), problem.upper),
        )
        self._open_nodes = [self._root]
        self._least_closed_bound = np.inf
        self.point: np.ndarray | None = None
        self.nodes = 0

    @property
    def bound(self) -> float:
        """The least bound of all nodes, open or closed.

        This is the lower bound that the search reports. For a MILP it is also at most the
        incumbent's cost, since a checked solution disproves any higher bound that HiGHS claims.
        """
        open_bounds = [node.bound for node in self._open_nodes]
        known_cost = self._incumbent.cost if self._has_integers else np.inf
        return min(self._least_closed_bound, *open_bounds, known_cost)

    def run(self, clock: Clock, max_own_nodes: int = MAX_OWN_NODES) -> Outcome:
        """Solve by our own branch and bound, or by HiGHS if that does not finish.

        Returns the status. `max_own_nodes` limits the nodes of our own search, which comes first
        since its bound is proven.
        """
        if not self._has_integers:
            return self._solve_as_lp(clock)
        status = self._branch_and_bound(clock, max_own_nodes)
        if status == Outcome.UNBOUNDED:
            # The LP relaxation is unbounded, so the MILP is either that or infeasible.
            return self._decide_infeasible_or_unbounded(clock, max_own_nodes)
        if status is not None:
            return status

        if self._has_big_m:
            # The warning says that we take HiGHS's bound without proof ("rests on"), and that it
            # can be wrong in a model that has ("beside") a big M.
            warnings.warn(
                "the MILP's bound rests on HiGHS, which can be wrong beside a big M: "
                "tighten the largest coefficients if you can",
                stacklevel=4,  # the caller of `relax.solve`
            )
        status = self.run_highs(clock)
        if status not in (Outcome.UNBOUNDED, Outcome.SOLVER_FAILED):
            return status
        # With no finite bound, our own search may not have solved even the root's LP.
        if self.bound == -np.inf and ProvenLP(self._problem).solve(clock) == Outcome.UNBOUNDED:
            return self._decide_infeasible_or_unbounded(clock, max_own_nodes)
        return Outcome.SOLVER_FAILED

    def run_highs(self, clock: Clock) -> Outcome:
        """Solve the whole problem with HiGHS, and return the status.

        Of any earlier search only the bound is kept. If rounding makes HiGHS's solution infeasible
        or more costly, we branch, and HiGHS runs again on each child. The heuristics call this
        directly, since they need a solution and no proof.
        """
        if not self._has_integers:
            return self._solve_as_lp(clock)
        self._open_nodes = [self._root._replace(bound=self.bound)]
        self._least_closed_bound = np.inf
        for _ in range(_MAX_HIGHS_RUNS):
            status = self._run_highs_on_top_node(clock)
            if status not in _SOLVED:
                return status
            if not self._open_nodes:
                break
        return self._final_status()

    def _solve_as_lp(self, clock: Clock) -> Outcome:
        """Solve a problem with no integer column, close the root, and offer the LP's solution.

        It needs no branching, so the LP's proven bound is the final one.
        """
        lp = ProvenLP(self._problem)
        status = lp.solve(clock)
        self.point = lp.point
        # The empty list says that the root has no children.
        self._close_or_replace_top_node(self._root._replace(bound=lp.bound * self._cost_unit), [])
        if lp.point is not None:
            self._incumbent.offer(lp.point)
        return status

    def _final_status(self) -> Outcome:
        """Return the status of a search that no failure and no time limit has stopped.

        The bound is infinite only if every node was infeasible. Otherwise the status is "optimal",
        and the caller still has to check that the bound equals the incumbent's cost.
        """
        return Outcome.INFEASIBLE if self.bound == np.inf else Outcome.OPTIMAL

    def _decide_infeasible_or_unbounded(self, clock: Clock, max_own_nodes: int) -> Outcome:
        """Return whether a MILP whose LP relaxation is unbounded is infeasible or unbounded.

        With rational data, such a MILP is itself unbounded unless it is infeasible. A branch and
        bound with a zero objective and the node limit `max_own_nodes` looks for any solution. If
        that proves neither, the status is "unbounded", which is then known only of the relaxation.
        """
        no_costs = replace_unchecked(self._problem, c=np.zeros_like(self._problem.c), offset=0.0)
        incumbent = Incumbent(Prepared(no_costs))
        feasibility_search = CheckedMilp(incumbent, incumbent.prepared.scaled)
        if feasibility_search._branch_and_bound(clock, max_own_nodes) != Outcome.INFEASIBLE:
            return Outcome.UNBOUNDED
        self._open_nodes = []
        return Outcome.INFEASIBLE

    def _branch_and_bound(self, clock: Clock, max_nodes: int) -> Outcome | None:
        """Branch depth first with `ProvenLP`, for a limited number of nodes and part of the budget.

        Returns the status if every node is closed or an LP is unbounded, and otherwise None. The
        problem then goes to HiGHS. If the problem has a big M, HiGHS cannot be trusted, so we
        search far more nodes.
        """
        # A problem with more nonzeros gets fewer nodes, since each LP takes longer.
        node_budget = min(max_nodes, _MAX_NODES_TIMES_ENTRIES // (1 + self._problem.A.nnz))
        if self._has_big_m:
            node_budget *= _BIG_M_NODE_FACTOR
        clock = clock.share(_BUDGET_FRACTION)  # this fraction of the budget, so HiGHS has the rest
        lp = ProvenLP(self._problem)
        for _ in range(node_budget):
            node = self._open_nodes[-1]
            lp.set_bounds(node.lower, node.upper)
            status = lp.solve(clock) if clock.left else Outcome.TIME_LIMIT
            if status == Outcome.UNBOUNDED:
                return status
            if status not in _SOLVED:
                return None
            self.nodes += 1
            node = node.with_bound_at_least(lp.bound * self._cost_unit)
            # This offers an integer point, and gives no children if the node can be closed.
            node, children = self._branch(node, lp.point, clock)
            self._close_or_replace_top_node(node, children)
            if not self._open_nodes:
                return self._final_status()
        return None

    def _branch(
        self, node: _MilpNode, point: np.ndarray | None, clock: Clock
    ) -> tuple[_MilpNode, list[_MilpNode]]:
        """Prune or branch on a node whose LP has the solution `point`.

        A point that is nearly integer is offered to the incumbent. If it is integer and yet the
        node cannot be pruned, a big M may have made the LP's solution inaccurate, so the LP is
        scaled anew for the node's bounds and solved again.

        Returns:
            The node, perhaps with a better bound, and its children: none if it is to be closed.
        """
        if point is None or self._can_prune(node):
            return node, []
        fractionality = np.abs(point - np.round(point))[self._problem.integer]
        if np.all(fractionality <= _LOOSE_TOLERANCE):
            self._round_and_offer(point, clock)
        if self._can_prune(node):
            return node, []
        # `_split` branches on a column that is fractional by more than a tolerance, if one is.
        children = _split(self._problem, node, point)
        if children:
            return node, children

        rescaled, lp = _solve_rescaled(self._problem, node.lower, node.upper, clock)
        # The two factors undo the node's own scaling, and then that of the whole problem.
        node = node.with_bound_at_least(lp.bound * rescaled.units.cost * self._cost_unit)
        if self._can_prune(node):
            return node, []
        # Multiplied by a big M, even a tiny fractional part can relax a constraint, so we branch
        # with no tolerance.
        return node, _split(self._problem, node, point, tolerance=0)

    def _run_highs_on_top_node(self, clock: Clock) -> Outcome:
        """Give HiGHS the node on top of the stack, and return the status that it claims.

        This is one run of step 2. `_record_highs_run` then checks HiGHS's solution, and closes
        or branches on the node, even if Ctrl-C has ended the run. Each node has its own feasibility
        `tolerance`, which is tightened if the node has to be solved again.
        """
        problem = self._problem
        node = self._open_nodes[-1]
        # HiGHS prunes nodes that improve the cost by less than 1e-6, so the costs are scaled up.
        restricted = replace_unchecked(
            problem,
            lower=node.lower,
            upper=node.upper,
            c=problem.c * _COST_FACTOR,
            offset=problem.offset * _COST_FACTOR,
        )
        options = {**self._options, "mip_feasibility_tolerance": node.tolerance}
        if self._has_big_m:  # HiGHS's presolve then often removes the optimum
            options["presolve"] = "off"
        highs = HighsMilp(restricted, **options)
        status = Outcome.RUNNING
        try:
            status = highs.run(clock)
        finally:
            # A little extra budget lets the last solution be rounded and checked after the limit.
            self._record_highs_run(highs, status, clock.with_grace(_GRACE_SECONDS))
        return status

    def _record_highs_run(self, highs: HighsMilp, status: Outcome, clock: Clock) -> None:
        """Offer HiGHS's solution for the top node, and close that node with HiGHS's bound.

        If HiGHS claims an optimum but a gap is left after rounding, the node is searched again: as
        two children, or with a tighter feasibility tolerance if no integer column is fractional.
        """
        # HiGHS was given the costs times `_COST_FACTOR`, since it ignores tiny improvements.
        claimed_bound = highs.claimed_bound(status) / _COST_FACTOR
        node = self._open_nodes[-1].with_bound_at_least(claimed_bound * self._cost_unit)
        self.nodes += highs.state.nodes
        point = highs.state.point
        children: list[_MilpNode] = []
        if point is not None and status != Outcome.UNBOUNDED:
            self._round_and_offer(point, clock)
            if status == Outcome.OPTIMAL and not self._can_prune(node):
                children = _split(self._problem, node, point)
                if not children and node.tolerance > _TIGHT_TOLERANCE:
                    children = [node._replace(tolerance=_TIGHT_TOLERANCE)]
        self._close_or_replace_top_node(node, children)

    def _round_and_offer(self, point: np.ndarray, clock: Clock) -> None:
        """Round a solver's point, solve for its continuous columns, and offer the result.

        A point that is integer only to a solver's tolerance would fail the incumbent's check.
        """
        self.point = point
        rounded = _round_and_solve_again(self._problem, point, clock)
        if rounded is not None:
            self._incumbent.offer(rounded)

    def _can_prune(self, node: _MilpNode) -> bool:
        """Return whether the node's bound reaches the incumbent's cost, up to a small tolerance.

        The node then has no better solution, and can be closed. The incumbent's `verdict` compares
        a bound with its cost, and `has_met` says that the two agree to that tolerance.
        """
        return node.bound >= self._incumbent.cost or self._incumbent.verdict(node.bound).has_met

    def _close_or_replace_top_node(self, node: _MilpNode, children: list[_MilpNode]) -> None:
        """Put the children in place of the top node. With none, close it at the bound of `node`.

        `node` is the top node with its latest bound. The least bound of the closed nodes is kept,
        since the final bound may not be above it.
        """
        if not children:
            self._least_closed_bound = min(self._least_closed_bound, node.bound)
        self._open_nodes[-1:] = children


def _round_and_solve_again(problem: Problem, point: np.ndarray, clock: Clock) -> np.ndarray | None:
    """Round the point's integer columns, fix them, and optimise its continuous columns again.

    Returns the new point, or None if that LP gives no optimum. The new solve is needed since
    rounding can violate a constraint, above all with a big M.
    """
    rounded = np.round(point)
    if problem.integer.all():
        return rounded
    lower = np.where(problem.integer, rounded, problem.lower)
    upper = np.where(problem.integer, rounded, problem.upper)
    # The LP is scaled anew for the fixed columns, and `rescaled.point` undoes that scaling.
    rescaled, lp = _solve_rescaled(problem, lower, upper, clock)
    return None if lp.point is None else rescaled.point(lp.point)


def _solve_rescaled(
    problem: Problem, lower: np.ndarray, upper: np.ndarray, clock: Clock
) -> tuple[Prepared, ProvenLP]:
    """Scale the problem's LP relaxation anew for these bounds on the columns, and solve it.

    A big M on a column that is fixed at zero then no longer makes the LP badly scaled.

    Returns:
        The new scaling, which converts values back to those of `problem`, and the LP after the
        attempt to solve it. That may have failed or run out of time, so its `point` may be None and
        its `bound` may be `-inf`.
    """
    no_integers = np.zeros_like(problem.integer)
    rescaled = Prepared(replace_unchecked(problem, lower=lower, upper=upper, integer=no_integers))
    lp = ProvenLP(rescaled.scaled)
    lp.solve(clock)
    return rescaled, lp


def _has_big_m(problem: Problem) -> bool:
    """Return whether some constraint has one coefficient that is far larger than another.

    HiGHS is then less to be trusted, so our own search gets more nodes and HiGHS no presolve.
    """
    A = problem.A
    if not A.nnz:
        return False
    is_nonempty = np.diff(A.indptr) > 0
    starts = A.indptr[:-1][is_nonempty]
    magnitudes = np.abs(A.data)
    largest = np.maximum.reduceat(magnitudes, starts)
    smallest = np.minimum.reduceat(magnitudes, starts)
    return bool(np.max(largest / smallest) > _BIG_M_RATIO)


def _split(
    problem: Problem, node: _MilpNode, point: np.ndarray, tolerance: float = _TIGHT_TOLERANCE
) -> list[_MilpNode]:
    """Return the node's two children, from branching on one integer column at `point`.

    It is the column whose rounding changes the constraints' left-hand sides most. Its score is its
    distance to an integer, times 1 plus the sum of its coefficients' magnitudes. There are no
    children if no score exceeds `tolerance`. The child nearer to the point comes last, and is
    searched first.
    """
    weights = 1 + np.bincount(problem.A.indices, np.abs(problem.A.data), len(point))
    can_branch = problem.integer & (node.lower < node.upper)
    scores = np.where(can_branch, np.abs(point - np.round(point)) * weights, 0)
    if scores.max() <= tolerance:
        return []
    column = np.argmax(scores)
    floor = np.clip(np.floor(point[column]), node.lower[column], node.upper[column] - 1)

    lowered_upper = node.upper.copy()
    lowered_upper[column] = floor
    down = node._replace(upper=lowered_upper)
    raised_lower = node.lower.copy()
    raised_lower[column] = floor + 1
    up = node._replace(lower=raised_lower)
    return [down, up] if point[column] > floor + 0.5 else [up, down]
