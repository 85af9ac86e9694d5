"""An LP whose bound, infeasibility and unboundedness are proven, not taken on the solver's word.

HiGHS solves only to its tolerances, so its optimal value may lie above the true one. But by weak
duality any vector of duals gives a valid lower bound, and `model.verify` computes that bound with
safe rounding. Likewise "infeasible" needs a Farkas ray that passes our own check, and "unbounded" a
direction that does. The cutting-plane loops, the branch and bound of milp.py and the pricing
problems of the column generation in `relax.aggregate` all take their bounds from `ProvenLP`.

`ProvenLP` holds the LP twice: in HiGHS, as `_highs`, and as our own `Problem` `_lp`, on which the
proofs are done. It has the problem's original constraints, and then any cuts `A z >= rhs` that are
added. All are **conditioned**: multiplied by a power of two, and relaxed a little if need be, so
that HiGHS reads no coefficient as zero. `replace_unchecked` copies a `Problem` with some fields
changed, and skips the constructor's checks.

An `Outcome` is the status of a solve. A `Clock` is a budget of seconds and of work, a deterministic
estimate of running time that is charged to it. Its `left` is 0 once either has run out.
"""

import functools

import numpy as np

from jaxcover.model.cuts import Cuts
from jaxcover.model.prepare.propagation import implied_upper
from jaxcover.model.problem import Problem, append_constraints, replace_unchecked
from jaxcover.model.result import Outcome
from jaxcover.model.verify.certificates import dual_bound, proves_infeasible, ray_from_column_bounds
from jaxcover.relax.solvers.conditioning import (
    condition_constraints,
    raise_negligible_coefficients,
)
from jaxcover.relax.solvers.highs import HighsLP
from jaxcover.support.clock import Clock

# HiGHS's feasibility tolerance. It decides how strong a bound is, and never whether it holds.
_TOLERANCE = 1e-9
# A proven bound that is further below HiGHS's value, relative to `1 + |c| @ |point|`, is worth
# another solve.
_ACCEPTABLE_LOSS = 1e-7
_PROOF_WORK = 7e-4
_PROOF_WORK_PER_ENTRY = 1e-7
_RAY_TOLERANCE = 1e-9  # relative to `|a| @ |ray|`, where `a` is a constraint or the cost vector
_RAY_NOISE = 1e-13  # an entry of a ray that is smaller than this is HiGHS's rounding of zero


class ProvenLP:
    """The LP in HiGHS, together with our own copy of it, on which the proofs are done.

    Attributes:
        bound: the lower bound that the last solve proved. It is `inf` for an infeasible LP, and
            `-inf` if nothing was proven.
        point, duals: those of the last solve that ended with an optimum.
    """

    def __init__(self, problem: Problem, feasibility: float = _TOLERANCE) -> None:
        """Load a well-scaled problem as an LP, without its bilinear constraints and integrality.

        Our copy also gets the upper bounds that the constraints imply, since inexact duals prove a
        higher bound on the cost if the columns' bounds are tighter.

        Args:
            feasibility: HiGHS's primal feasibility tolerance.
        """
        self._highs = HighsLP(
            problem, primal_feasibility_tolerance=feasibility, dual_feasibility_tolerance=_TOLERANCE
        )
        # `loaded` is the problem as HiGHS got it, which is after conditioning.
        lp = replace_unchecked(self._highs.loaded, integer=np.zeros_like(problem.integer))
        self._implied_upper = np.minimum(lp.upper, implied_upper(lp))
        self._lp = replace_unchecked(lp, upper=self._implied_upper)
        # The number of the problem's original constraints. The cuts come after them.
        self._original_count = lp.A.shape[0]
        # `constraint_scales` compares with this, to undo the conditioning in the duals.
        self._unconditioned_matrix = problem.A
        self.bound = -np.inf
        self.point: np.ndarray | None = None
        self.duals = np.zeros(0)

    @property
    def cuts(self) -> Cuts:
        """The cuts that are now in the LP, as they are after conditioning.

        A cutting-plane loop reads them to find the slack ones, and to report its relaxation.
        """
        return Cuts(self._lp.A[self._original_count :], self._lp.A_lower[self._original_count :])

    @functools.cached_property
    def constraint_scales(self) -> np.ndarray:
        """The factor by which conditioning has multiplied each of the original constraints.

        A constraint's value in `duals`, times this, is its dual in the problem as it was given.
        """
        ones = np.ones(len(self._lp.c))
        norms_before = abs(self._unconditioned_matrix) @ ones
        norms_after = abs(self._lp.A[: self._original_count]) @ ones
        return np.asarray(norms_after / np.where(norms_before > 0, norms_before, 1))

    def add_cuts(self, cuts: Cuts) -> None:
        """Condition these cuts, and add them after those that the LP has."""
        column_lower = self._lp.lower
        # Raising a tiny coefficient of a nonnegative column keeps a cut valid, and conditioning
        # then scales the cut up less.
        cuts = raise_negligible_coefficients(cuts, column_lower)
        no_upper = np.full(len(cuts.rhs), np.inf)
        conditioned = condition_constraints(cuts.A, cuts.rhs, no_upper, column_lower)
        self._highs.add_constraints(conditioned.A, conditioned.lower)
        self._lp = append_constraints(self._lp, conditioned.A, conditioned.lower)

    def keep_cuts(self, is_cut_kept: np.ndarray) -> None:
        """Drop the cuts for which this mask is False.

        A cutting-plane loop thus removes those that have long been slack, to keep the LP small.
        """
        lp = self._lp
        is_kept = np.concatenate([np.ones(self._original_count, bool), is_cut_kept])
        self._highs.delete_constraints(np.flatnonzero(~is_kept))
        self._lp = replace_unchecked(
            lp, A=lp.A[is_kept], A_lower=lp.A_lower[is_kept], A_upper=lp.A_upper[is_kept]
        )

    def set_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Give the columns these bounds, which must lie within the problem's own.

        A branch and bound calls this for each node. Our copy keeps the upper bounds that the
        constraints imply where those are tighter, since they strengthen the proofs.
        """
        self._highs.set_bounds(lower, upper)
        self._lp = replace_unchecked(
            self._lp, lower=lower, upper=np.minimum(upper, self._implied_upper)
        )

    def set_costs(self, c: np.ndarray) -> None:
        """Give the columns these costs, both in HiGHS and in the copy for the proofs.

        The pricing of a column generation solves one LP with ever new costs.
        """
        self._highs.set_costs(c)
        self._lp = replace_unchecked(self._lp, c=c)

    def solve(self, clock: Clock) -> Outcome:
        """Solve the LP, set `bound`, the primal `point` and `duals`, and return the status.

        If HiGHS's answer cannot be proven, it solves once more, from no basis and with a tighter
        tolerance. After that an optimum is accepted with whatever bound was proven, but an unproven
        "infeasible" or "unbounded" is a failure.
        """
        self.bound = -np.inf
        status = self._highs.run(clock)
        # This is the estimated work of checking HiGHS's answer.
        clock.charge(_PROOF_WORK + _PROOF_WORK_PER_ENTRY * self._lp.A.nnz)
        if self._prove(status, clock):
            return status

        self._highs.start_afresh(dual_feasibility_tolerance=_TOLERANCE / 10)
        status = self._highs.run(clock)
        is_proven = self._prove(status, clock)
        if is_proven or status == Outcome.OPTIMAL:
            return status
        return Outcome.SOLVER_FAILED if clock.left else Outcome.TIME_LIMIT

    def _prove(self, status: Outcome, clock: Clock) -> bool:
        """Try to prove what HiGHS claims with this status, and return whether all of it is proven.

        `solve` tries again if it is not. This raises `bound` to what the proof gives. A status such
        as a time limit claims nothing.
        """
        if status == Outcome.OPTIMAL:
            return self._prove_bound()
        if status == Outcome.INFEASIBLE:
            return self._prove_infeasibility()
        if status == Outcome.UNBOUNDED:
            return _has_improving_ray(self._lp, clock)
        return True

    def _prove_bound(self) -> bool:
        """Keep HiGHS's solution and the bound that its duals prove, and say whether they agree.

        They agree if the bound is nearly the solution's cost. If not, `solve` tries once more.
        """
        lp = self._lp
        self.point = self._highs.values()
        self.duals = self._highs.duals()
        # `dual_bound` holds for any duals. The point only helps to tighten it.
        self.bound = max(self.bound, dual_bound(lp, self.duals, self.point))
        claimed_value = lp.c @ self.point + lp.offset
        objective_magnitude = 1 + np.abs(lp.c) @ np.abs(self.point)
        return bool(self.bound >= claimed_value - _ACCEPTABLE_LOSS * objective_magnitude)

    def _prove_infeasibility(self) -> bool:
        """Return whether a Farkas ray proves the LP infeasible, and if so set `bound` to `inf`.

        This checks HiGHS's claim of infeasibility. The first ray to try has a multiplier for each
        constraint that no point within the columns' bounds satisfies. The second is HiGHS's own.
        """
        lp = self._lp
        if proves_infeasible(lp, ray_from_column_bounds(lp)) or proves_infeasible(
            lp, self._highs.dual_ray()
        ):
            self.bound = np.inf
        return self.bound == np.inf


def _has_improving_ray(lp: Problem, clock: Clock) -> bool:
    """Return whether the cost falls along a direction in which the feasible set is unbounded.

    This checks HiGHS's claim that the LP is unbounded. Such directions form the recession cone,
    which is the LP with 0 for each finite bound and right-hand side. HiGHS minimises the cost over
    that cone within the unit box, and we check its solution ourselves.
    """

    def zero_where_finite(bounds: np.ndarray) -> np.ndarray:
        """Return the recession cone's bounds: 0 for a finite one, while an infinite one stays."""
        return np.where(np.isfinite(bounds), 0, bounds)

    cone = replace_unchecked(
        lp,
        offset=0.0,
        lower=zero_where_finite(lp.lower).clip(-1, 1),
        upper=zero_where_finite(lp.upper).clip(-1, 1),
        A_lower=zero_where_finite(lp.A_lower),
        A_upper=zero_where_finite(lp.A_upper),
    )
    highs = HighsLP(
        cone, primal_feasibility_tolerance=_TOLERANCE, dual_feasibility_tolerance=_TOLERANCE
    )
    if highs.run(clock) != Outcome.OPTIMAL:
        return False
    ray = highs.values().clip(cone.lower, cone.upper)
    ray[np.abs(ray) < _RAY_NOISE] = 0

    activity = lp.A @ ray
    violation = np.maximum(cone.A_lower - activity, activity - cone.A_upper)
    is_in_cone = np.all(violation <= _RAY_TOLERANCE * (abs(lp.A) @ np.abs(ray)))
    is_improving = lp.c @ ray < -_RAY_TOLERANCE * (np.abs(lp.c) @ np.abs(ray))
    return bool(is_in_cone and is_improving)
