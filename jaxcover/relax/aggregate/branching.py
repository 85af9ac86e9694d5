"""Branch and bound over a block's patterns, for the blocks that have no exact method.

Each node's LP bound is proven from its duals, and so is its infeasibility. The search has a limit
on nodes, and whatever it leaves open counts with its LP bound. The result therefore holds
whatever tolerances the LP solver had, and wherever the search stops.
"""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxcover.model.problem import Problem, unchecked
from jaxcover.model.result import Outcome
from jaxcover.relax.aggregate.blocks import Block
from jaxcover.relax.aggregate.knapsacks import Priced
from jaxcover.relax.solvers.highs_milp import HighsMilp
from jaxcover.relax.solvers.lp import ProvenLP
from jaxcover.support.clock import Clock

_INTEGRALITY = 1e-7  # an LP value this close to an integer is not branched on
_OPTIMALITY = 1e-10  # a node whose bound passes the best pattern by no larger a share is closed
_FILLING_STEPS = 8  # items that the rounding heuristic adds
_NODE_WORK = 2e-4  # beside that of its LP
_PROPOSAL_WORK = 0.1
_PROPOSAL_REACH = 64  # from the LP's solution, in each column


class _Node(NamedTuple):
    """A box of patterns. Tuples order by their first fields, so a heap gives the best bound."""

    negated_bound: float
    number: int
    lower: np.ndarray
    upper: np.ndarray


class PatternSearch:
    """Maximises `values . x` over the patterns of one block."""

    def __init__(self, block: Block) -> None:
        self._block = block
        # The solver's tolerances are absolute, so each constraint is scaled, exactly, to about 1.
        scales = np.ldexp(1.0, -np.frexp(np.abs(block.A).max(axis=1))[1])
        self._problem = Problem(
            np.zeros(len(block.upper)),
            A=block.A * scales[:, None],
            A_upper=block.b * scales,
            lower=block.lower,
            upper=block.upper,
            integer=True,
        )
        self._lp = ProvenLP(self._problem)
        self._root_point = block.lower

    def maximize(self, values: np.ndarray, known: float, max_nodes: int, clock: Clock) -> Priced:
        """Search best bound first, and return a proven bound with the patterns that were met.

        Args:
            values: none of them is negative.
            known: the value of a pattern that the caller has, or `-inf`.
        """
        unit = _unit_of(values)
        self._lp.set_costs(-values / unit)
        numbers = itertools.count()
        open_nodes = [_Node(-math.inf, next(numbers), self._block.lower, self._block.upper)]
        closed_bound = -math.inf
        patterns = []
        for _ in range(max_nodes):
            if not open_nodes or not clock.left:
                break
            if -open_nodes[0].negated_bound <= known * (1 + _OPTIMALITY):
                break
            node = heapq.heappop(open_nodes)
            clock.charge(_NODE_WORK)
            self._lp.restrict(node.lower, node.upper)
            status = self._lp.solve(clock)
            bound = min(-node.negated_bound, -self._lp.bound * unit)

            boxes = []
            if status == Outcome.OPTIMAL:
                assert self._lp.point is not None
                point = self._lp.point.clip(node.lower, node.upper)
                if node.number == 0:
                    self._root_point = point
                boxes = _split(node, point)
                if (pattern := self._rounded(point, values)) is not None:
                    patterns.append(pattern)
                    known = max(known, values @ pattern)
            if not boxes:  # it is integral, or infeasible, or its LP was not solved
                closed_bound = max(closed_bound, bound)
            for lower, upper in boxes:
                heapq.heappush(open_nodes, _Node(-bound, next(numbers), lower, upper))

        open_bound = -open_nodes[0].negated_bound if open_nodes else -math.inf
        return Priced(max(closed_bound, open_bound, 0), np.reshape(patterns, (-1, len(values))))

    def proposal(self, values: np.ndarray, clock: Clock) -> np.ndarray:
        """Return what HiGHS takes for the best pattern, as an array of one line or of none.

        It looks only near the LP's solution in the last search. Over wide ranges, its propagation
        of an equality moves the bounds one unit at a time, for minutes, and counts no work.
        """
        centre = np.round(self._root_point)
        lower = np.maximum(centre - _PROPOSAL_REACH, self._block.lower)
        upper = np.minimum(centre + _PROPOSAL_REACH, self._block.upper)
        highs = HighsMilp(
            unchecked(self._problem, c=-values / _unit_of(values), lower=lower, upper=upper),
            mip_feasibility_tolerance=1e-9,
            mip_heuristic_run_feasibility_jump=False,
        )
        highs.run(clock.within(work=_PROPOSAL_WORK))
        if highs.state.point is None:
            return np.empty((0, len(values)))
        return np.round(highs.state.point).clip(self._block.lower, self._block.upper)[None]

    def _rounded(self, point: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """Round the point down, and fill up with the most valuable items that still fit."""
        A, b, upper = self._block.A, self._block.b, self._block.upper
        x = np.floor(point + _INTEGRALITY)
        for _ in range(_FILLING_STEPS):
            slack = np.maximum(b - A @ x, 0)
            counts = np.divide(slack[:, None], A, out=np.full(A.shape, np.inf), where=A > 0)
            fitting = np.minimum(np.floor(counts.min(axis=0)), upper - x)
            item = np.argmax(values * (fitting > 0))
            if not fitting[item] * values[item] > 0:
                break
            x[item] += fitting[item]
        return x if np.all(A @ x <= b) else None


def _unit_of(values: np.ndarray) -> float:
    """Return a power of two near the largest value, by which the values divide exactly."""
    return math.ldexp(1.0, math.frexp(values.max())[1])


def _split(node: _Node, point: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the bounds of the two children for the most fractional column, if there is one."""
    fractionality = np.abs(point - np.round(point))
    column = np.argmax(fractionality)
    if fractionality[column] <= _INTEGRALITY:
        return []
    upper = node.upper.copy()
    upper[column] = np.floor(point[column])
    lower = node.lower.copy()
    lower[column] = upper[column] + 1
    return [(lower, node.upper), (node.lower, upper)]
