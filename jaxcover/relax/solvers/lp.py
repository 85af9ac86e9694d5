"""An LP whose bound and infeasibility are proven, not taken on the solver's word."""

import functools

import numpy as np

from jaxcover.model.cuts import Cuts
from jaxcover.model.prepare.tightening import implied_upper
from jaxcover.model.problem import Problem, extended_by, unchecked
from jaxcover.model.result import Outcome
from jaxcover.model.verify.certificates import beyond_reach, dual_bound, proves_infeasible
from jaxcover.relax.solvers.conditioning import conditioned, without_noise
from jaxcover.relax.solvers.highs import Highs
from jaxcover.support.clock import Clock

TOLERANCE = 1e-9
"""HiGHS's, in natural units. It decides how strong a bound is, and never whether it holds."""
_LOSS = 1e-7  # of the objective's terms: a proof that falls short by more is worth another try
_PROOF_WORK, _PROOF_WORK_PER_ENTRY = 7e-4, 1e-7
_RAY_TOLERANCE = 1e-9  # of the size of a constraint's terms along a ray, and of the cost's
_RAY_NOISE = 1e-13  # an entry of a ray that is smaller than this is HiGHS's rounding of zero


class ProvenLP:
    """The linear part of a scaled problem, and cuts after its own constraints.

    Attributes:
        bound: what the last solve proved, or `-inf`.
        point, duals: those of the last solve that ended with an optimum.
    """

    def __init__(self, problem: Problem, feasibility: float = TOLERANCE) -> None:
        self._highs = Highs(
            problem, primal_feasibility_tolerance=feasibility, dual_feasibility_tolerance=TOLERANCE
        )
        lp = unchecked(self._highs.loaded, integer=problem.integer & False)
        self._implied = np.minimum(lp.upper, implied_upper(lp))
        self._lp = unchecked(lp, upper=self._implied)
        self._own, self._given = lp.A.shape[0], problem.A
        self.bound = -np.inf
        self.point: np.ndarray | None = None
        self.duals = np.zeros(0)

    @property
    def cuts(self) -> Cuts:
        return Cuts(self._lp.A[self._own :], self._lp.A_lower[self._own :])

    @functools.cached_property
    def row_scales(self) -> np.ndarray:
        """What each of the problem's constraints was multiplied by, and so its dual divided."""
        ones = np.ones(len(self._lp.c))
        before, after = abs(self._given) @ ones, abs(self._lp.A[: self._own]) @ ones
        return np.asarray(after / np.where(before > 0, before, 1))

    def add(self, cuts: Cuts) -> None:
        lp = self._lp
        cuts = without_noise(cuts, lp.lower)
        A, lower, _ = conditioned(*cuts, np.full(len(cuts.rhs), np.inf), lp.lower)
        self._highs.add_rows(A, lower)
        self._lp = extended_by(lp, A, lower)

    def keep(self, cuts: np.ndarray) -> None:
        """Drop the cuts for which this mask is False."""
        lp, kept = self._lp, np.concatenate([np.ones(self._own, bool), cuts])
        self._highs.delete_rows(np.flatnonzero(~kept))
        self._lp = unchecked(lp, A=lp.A[kept], A_lower=lp.A_lower[kept], A_upper=lp.A_upper[kept])

    def restrict(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Give the columns these bounds, which must lie within the problem's own."""
        self._highs.set_bounds(lower, upper)
        self._lp = unchecked(self._lp, lower=lower, upper=np.minimum(upper, self._implied))

    def set_costs(self, c: np.ndarray) -> None:
        self._highs.set_costs(c)
        self._lp = unchecked(self._lp, c=c)

    def solve(self, clock: Clock) -> Outcome:
        """Solve, and once more from a fresh start if the answer does not stand up."""
        self.bound = -np.inf
        status = self._highs.run(clock)
        clock.charge(_PROOF_WORK + _PROOF_WORK_PER_ENTRY * self._lp.A.nnz)
        if not self._stands_up(status, clock):
            self._highs.start_afresh(dual_feasibility_tolerance=TOLERANCE / 10)
            status = self._highs.run(clock)
            if not self._stands_up(status, clock) and status != Outcome.OPTIMAL:
                return Outcome.SOLVER_FAILED if clock.left else Outcome.TIME_LIMIT
        return status

    def _stands_up(self, status: Outcome, clock: Clock) -> bool:
        """Prove what can be proven of HiGHS's answer, and say whether that is all of it."""
        highs, lp = self._highs, self._lp
        if status == Outcome.INFEASIBLE:
            if proves_infeasible(lp, beyond_reach(lp)) or proves_infeasible(lp, highs.ray()):
                self.bound = np.inf
            return self.bound == np.inf
        if status == Outcome.UNBOUNDED:
            return _has_improving_ray(lp, clock)
        if status != Outcome.OPTIMAL:
            return True
        self.point, self.duals = highs.values(), highs.duals()
        self.bound = max(self.bound, dual_bound(lp, self.duals, self.point))
        size = 1 + np.abs(lp.c) @ np.abs(self.point)
        return bool(self.bound >= lp.c @ self.point + lp.offset - _LOSS * size)


def _has_improving_ray(lp: Problem, clock: Clock) -> bool:
    """Whether the cost falls along a direction that no bound or constraint ever stops.

    HiGHS looks for one in the recession cone within the unit box, and the check is our own.
    """

    def homogeneous(sides: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(sides), 0, sides)

    cone = unchecked(
        lp,
        offset=0.0,
        lower=homogeneous(lp.lower).clip(-1, 1),
        upper=homogeneous(lp.upper).clip(-1, 1),
        A_lower=homogeneous(lp.A_lower),
        A_upper=homogeneous(lp.A_upper),
    )
    highs = Highs(
        cone, primal_feasibility_tolerance=TOLERANCE, dual_feasibility_tolerance=TOLERANCE
    )
    if highs.run(clock) != Outcome.OPTIMAL:
        return False
    ray = highs.values().clip(cone.lower, cone.upper)
    ray[np.abs(ray) < _RAY_NOISE] = 0
    activity = lp.A @ ray
    violation = np.maximum(cone.A_lower - activity, activity - cone.A_upper)
    is_in_cone = np.all(violation <= _RAY_TOLERANCE * (abs(lp.A) @ np.abs(ray)))
    return bool(is_in_cone and lp.c @ ray < -_RAY_TOLERANCE * (np.abs(lp.c) @ np.abs(ray)))
