"""The method "auto": several methods take turns at the bound, and a search looks for a solution."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from jaxcover.model.cuts import Cuts, normalized
from jaxcover.model.prepare.products import find_products
from jaxcover.model.problem import Problem
from jaxcover.model.result import Outcome, Result
from jaxcover.model.rows import flat, owners
from jaxcover.model.terms import Terms
from jaxcover.relax.blockwise import tightenings
from jaxcover.relax.cutting_planes import CuttingPlanes
from jaxcover.relax.extended import MAX_CONSTRAINTS, Extended, constraints_of
from jaxcover.relax.heuristics import Effort, Relaxed, Search
from jaxcover.relax.lifted import Lifted, Priced
from jaxcover.relax.standings import LEVEL, Method, Standings
from jaxcover.relax.task import Task

if TYPE_CHECKING:
    from jaxcover.relax.dual.driver import Driver

_SMALL_TERMS = 200
_SMALL_DENSE_TERMS = 10_000  # sums of rows settle such a model in a few LPs
_MIDDLING_TERMS = 3_000  # past this, in a sparse model, no loop catches up with the dual
_HUGE_TERMS = 200_000  # past this, HiGHS takes gigabytes and does not get far
# With products, most steps on such a model go to a few last rows. Beside a wide gap that is waste.
_HUGE_TOLERANCE, _WIDE_GAP = 1e-2, 0.1
_FIRST_SHARE = 0.6  # of a time limit, after which a first search comes before a better bound
_BLOCKS_SHARE = 0.3  # of what is then left, for pricing whole blocks
_RESCUE_SHARE = 0.75  # of the dual's time, which it leaves to HiGHS if it is not converging
# With no time limit: for HiGHS after an unfinished dual, for the loop after a finished one, and for
# a first search.
_RESCUE_SECONDS, _SEQUEL_SECONDS, _SEARCH_SECONDS = 120.0, 10.0, 30.0
_TRIAL_SECONDS = 2.0  # for the loop to show that it can keep up with the products, and for pricing
_KEEPS_UP = 0.02  # of their bound
_UNFINISHED = Outcome.ROUND_LIMIT, Outcome.NO_BOUND, Outcome.SOLVER_FAILED


def dual_driver(task: Task, cuts: str) -> "Driver":
    # Only now, since it imports JAX. By its package, or two threads could wait for each other.
    from jaxcover.relax.dual import best, driver

    return driver.Driver(best.Best(task, cuts), task.callback)


class Automatic:
    """The constants above decide who has a turn. docs/models.md says what each method is for."""

    def __init__(self, task: Task, cuts: str | None) -> None:
        self._standings, self._cuts = Standings(task), cuts
        self._task, self._is_limited = self._standings.task, task.clock.left < math.inf
        self._search = Search(task.incumbent, done=self._is_closed)
        self._looked_from: Relaxed | None = None
        self._terms = len(flat(task.prepared.problem.rows).x)

    def run(self) -> Result:
        task, cuts, problem = self._task, self._cuts, self._task.prepared.scaled
        is_dense = self._terms > _SMALL_TERMS and _is_dense(task.prepared.problem)
        is_small = self._terms <= (_SMALL_DENSE_TERMS if is_dense else _SMALL_TERMS)
        if cuts == "products" and self._terms <= _SMALL_TERMS:
            self._standings.run(Lifted(task, cuts))
        elif cuts == "aggregated" or (is_small and cuts in ("bounded", "unbounded")):
            self._standings.run(CuttingPlanes(task, cuts, last=(Effort.ORDER,)))
        elif is_small and cuts is None:
            self._by_loop(math.inf, len(find_products(problem, Terms.of(problem)).y) > 0)
        else:
            proof = self._by_dual(cuts or "products").best.proof
            if cuts is None and (is_dense or self._terms <= _MIDDLING_TERMS):
                # In a sparse model sums of rows are slow, and the dual's cuts a better start.
                (A, rhs), rows = normalized(proof.cuts), len(proof.rows)
                start = None if is_dense else Cuts(A[:rows], rhs[:rows])
                self._by_loop(max(_SEQUEL_SECONDS, 2 * task.clock.spent), len(rhs) > rows, start)
        self._look(Effort.GENERAL, self._or_the_rest(_SEARCH_SECONDS))
        if self._is_limited:
            self._look(Effort.ALL_THE_TIME, task.clock.left)
        return self._standings.result()

    def _by_dual(self, cuts: str) -> "Driver":
        """Then by HiGHS, if that has not converged."""
        task, is_huge = self._task, self._terms > _HUGE_TERMS
        own = task.within(_FIRST_SHARE * task.clock.left)
        driver = dual_driver(own, cuts)
        driver.reserve = 0.0 if is_huge else _RESCUE_SHARE * own.clock.left
        usual, products = driver.tolerance, driver.best.model.products
        driver.tolerance = _HUGE_TOLERANCE if is_huge and products and len(products.y) else usual
        status = self._standings.run(driver)
        if status == Outcome.CONVERGED and driver.tolerance > usual:
            self._look(Effort.GENERAL, self._or_the_rest(_SEARCH_SECONDS))
            if (self._standings.result().gap or 0) < _WIDE_GAP:
                driver.tolerance, status = usual, Outcome.TIME_LIMIT
        if status == Outcome.TIME_LIMIT:
            driver.reserve = 0.0
            status = self._go_on(driver, own, math.inf)
        if status in _UNFINISHED and not is_huge:
            own = task.within(self._or_the_rest(max(_RESCUE_SECONDS, 5 * task.clock.spent)))
            fits = cuts != "unbounded" and constraints_of(task.prepared.scaled) <= MAX_CONSTRAINTS
            self._standings.run((Extended if fits else Lifted)(own, cuts))
        return driver

    def _by_loop(self, seconds: float, has_products: bool, start: Cuts | None = None) -> None:
        """Sums of rows, for so long if there is no time limit. Products may make them needless."""
        task, standings, left = self._task, self._standings, self._task.clock.left
        if standings.is_over or (standings.relaxed and not left):
            return
        first = _FIRST_SHARE * left if self._is_limited else seconds
        own = task.within(min(_TRIAL_SECONDS, left / 4) if has_products else first)
        loop = CuttingPlanes(own, start=start, last=(Effort.ORDER,))
        status = standings.run(loop)
        if has_products and not standings.is_over and task.clock.left:
            if self._terms <= _MIDDLING_TERMS:
                standings.run(Priced(task, loop.tight_cuts(), min(_TRIAL_SECONDS, left / 10)))
            elif seconds == math.inf:  # a small dense model, on which the dual has had no turn
                self._by_dual("products")
        bound = standings.result().bound
        keeps_up = loop.progress.history[-1] >= bound - _KEEPS_UP * abs(bound)
        if status == Outcome.TIME_LIMIT and (keeps_up if has_products else self._is_limited):
            self._go_on(loop, own, seconds)

    def _go_on(self, method: Method, own: Task, seconds: float) -> Outcome:
        """Under a time limit a solution comes first, since the method may take all of it."""
        if self._is_limited:
            self._look(Effort.GENERAL, self._task.clock.left / 3)
        own.clock.allow(self._or_the_rest(seconds))
        if self._standings.is_over or not own.clock.left:
            return Outcome.TIME_LIMIT
        return self._standings.run(method)

    def _or_the_rest(self, seconds: float) -> float:
        return self._task.clock.left if self._is_limited else seconds

    def _look(self, effort: Effort, seconds: float) -> None:
        """Once for each relaxation, unless that gave no solution. Its blocks follow the first."""
        relaxed, standings = self._standings.relaxed, self._standings
        is_new = relaxed is not self._looked_from or self._task.incumbent.solution is None
        if relaxed and not standings.is_over and (is_new or effort != Effort.GENERAL):
            self._search.run(relaxed, effort, self._task.clock.within(seconds))
            if relaxed is not self._looked_from and self._cuts is None:
                self._by_blocks(relaxed)
            self._looked_from = relaxed

    def _by_blocks(self, relaxed: Relaxed) -> None:
        task = self._task
        if task.clock.left and not self._is_closed():
            clock = task.clock.within(_BLOCKS_SHARE * task.clock.left)
            for found in tightenings(task.prepared.scaled, relaxed, clock):
                self._standings.tighten(found)

    def _is_closed(self) -> bool:
        """The search asks this after each attempt, which is also the time to report."""
        self._standings.report()
        gap = self._standings.result().gap
        return gap is not None and gap <= LEVEL


def _is_dense(problem: Problem) -> bool:
    """Whether rows that are linked by their `y` share most of them, as in cutting stock."""
    from scipy.sparse.csgraph import connected_components

    rows = flat(problem.rows)
    used, y = np.unique(rows.y, return_inverse=True)
    nodes = len(rows) + len(used)
    links = sparse.coo_array((np.ones(len(y)), (owners(rows), len(rows) + y)), (nodes, nodes))
    count, group = connected_components(links, directed=False)
    heights, widths = (np.bincount(part, minlength=count) for part in np.split(group, [len(rows)]))
    return bool(heights.mean() >= 2 and 2 * len(y) >= heights @ widths)
