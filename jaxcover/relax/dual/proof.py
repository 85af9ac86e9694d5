"""Turn any multipliers into one valid cut for each row, and a bound that is safely rounded.

A **row** is a covering constraint `sum_i delta_i x_i y_i >= r` with positive constants `delta` and
`r`, and each product is a **term**. A **point of a row** is any `(x, y)` that satisfies it, with
integer `x >= 0` and `y >= 0`. The argument `point` is instead a method's estimate of all columns.
Multipliers split each column's cost among the constraints, the column's bounds, and its terms. If a
row's terms get the costs `a` for their `x` and `b` for their `y`, then `a . x + b . y >= ` the
least such cost over the row's points is a valid cut. The LP with those cuts has a dual solution
that can be written down: the constraints' duals, and 1 for each cut. `model.verify` then proves its
bound as for any LP. With **RLT constraints** (knapsack constraints multiplied by a `y`) one **joint
cut**, the sum of all those cuts and constraints at their multipliers, takes the dual of 1 instead.

A first-order method only brings the reduced cost of a free column near zero. The bound needs it to
be zero, and that of a column with no upper bound not to be negative. A bound that is far from the
method's point counts as infinite here, and a column is **dual infeasible** if its reduced cost
pushes it towards such a bound. The **repair** moves the duals a little, by Newton's method, until
no column is.

All work is on the host, in float64 and in units in which the model's numbers are near 1, and relies
on nothing that a method has computed being right. A bound is **safely rounded** if it holds despite
floating-point errors. The caller is the loop of `solve`.

`model` is a `Lagrangian`, which holds the problem's arrays, with the RLT constraints in `products`.
Each dual has a **range**, from `least_duals` to `greatest_duals`, outside which the bound is
`-inf`. A `CostSplit` has the duals, and each term's costs on its `x` and `y` (`on_x`, `on_y`). An
RLT constraint reads `capacity y - S w >= 0`, where `w` has the fraction of its row that each term
covers, at most 1, and `on_w` is the cost that these constraints' duals put on `w`.

A `BoundProver` holds the model and `_lp`, its linear constraints and bounds. The constraints from
`_first_rlt` on are the RLT ones, without their `S w`. It returns a `ProvenBound`: the bound, its
cuts and multipliers, and `row_duals`, which are what each row adds to it. A `_DualCorrector` holds
the duals during a repair. `Cuts` are sparse inequalities `A z >= rhs`. A `Clock` is the time
budget, whose `left` is 0 once it is spent.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.cuts import Cuts, stack_cuts, weighted_sum_cut
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.prepare.propagation import implied_upper
from jaxcover.model.problem import Problem, append_constraints, replace_unchecked
from jaxcover.model.result import Multipliers
from jaxcover.model.verify.certificates import dual_bound_with_cutoff, proves_infeasible
from jaxcover.relax.dual.dual_function import (
    CostSplit,
    Lagrangian,
    build_on_host,
    lagrangian_value,
    row_minima,
    shrink_duals,
    split_costs,
)
from jaxcover.support.clock import Clock
from jaxcover.support.pytrees import map_arrays
from jaxcover.support.rounding import EPS
from jaxcover.support.types import Array

# This fraction of each term's cost stays out of its cut, so that rounding cannot leave its column
# a negative reduced cost.
_ROUNDING_MARGIN = 1e-12
# A term's cost below this counts as 0, since its cut would be too badly scaled for an LP.
_NEGLIGIBLE_COST = 1e-12
# A multiplier past this has diverged.
_LARGEST_MULTIPLIER = 1e100
# A proof that falls short of the estimate by this fraction is worth a repair.
_SHORTFALL = 1e-9
# A row's minimum is lowered by so many ulps.
_MINIMUM_ULPS = 32

# A column's bound counts as infinite if it is so many times `1 + |z|` away from its value `z`.
_REACH = 10.0
_MAX_PASSES = 60
# What looks like a ray gets few passes at first. Often it is none, and would never be repaired.
_TRIAL_PASSES = 4
# These run even past a time limit, since without them there may be no bound at all.
_LEAST_PASSES = 3
# A reduced cost below this fraction of `|c| + |duals| |A|` counts as zero.
_REDUCED_COST_NOISE = 1e-13
# A dual that falls below this fraction of what it has been is meant to be zero.
_CANCELLED_DUAL = 1e-9
# This is added to each `|dual|` in its least-squares weight, so that a zero can move, but last.
_ZERO_DUAL_WEIGHT = 1e-6
# An equation is unsolved if this fraction of the largest violation is left of it. That is more
# than rounding leaves.
_UNSOLVED = 1e-6

# This keeps the least-squares equations solvable where columns depend on each other.
_DAMPING = 1e-11
# Each step of iterative refinement takes out more of the damping's error.
_REFINEMENTS = 3
# The most unknowns that may fill in when the equations are factored. More would take minutes.
_LARGEST_CORE = 3_000
_MAX_LSQR_ITERATIONS = 300


class ProvenBound(NamedTuple):
    """A lower bound on the scaled model, which is `inf` if the model is proven infeasible.

    Attributes:
        cuts: valid cuts. The LP with them has a value of at least `bound`.
        multipliers: those that the cuts come from, after any repair.
        row_duals: what each row adds to the bound.
    """

    bound: float
    cuts: Cuts
    multipliers: Multipliers
    row_duals: np.ndarray


class _CutsAndDuals(NamedTuple):
    """The cuts that some multipliers define, and a dual solution of the LP with those cuts.

    Attributes:
        duals: one for each constraint, and then one for each cut.
        row_duals: what each row adds to the bound.
        estimate: the bound of these duals with all columns kept near the point, not rounded safely.
    """

    cuts: Cuts
    duals: np.ndarray
    row_duals: np.ndarray
    estimate: float


class BoundProver:
    """Proves bounds on one prepared problem.

    Args:
        cuts: the relaxation: "bounded", "unbounded" or "products".

    Attributes:
        model: the problem's Lagrangian, in NumPy's float64.
    """

    def __init__(self, prepared: Prepared, clock: Clock, cuts: str) -> None:
        """Build the model and its linear part, from the presolved and scaled `prepared.scaled`."""
        # `cuts` names the relaxation: the rows' convex hulls with or without the bounds on `x`, or
        # with RLT constraints too. The margin keeps each dual a little inside its range.
        built = build_on_host(prepared, cuts, margin=_ROUNDING_MARGIN)
        self.model = built.model
        self._terms = built.terms  # a table of the terms' columns, which builds the cuts
        # The LP has no integrality, and has the upper bounds that its constraints imply.
        lp = replace_unchecked(built.problem, integer=np.zeros_like(built.problem.integer))
        self._lp = replace_unchecked(lp, upper=np.minimum(lp.upper, implied_upper(lp)))
        self._clock = clock
        self._first_rlt = prepared.scaled.A.shape[0]

    def prove(self, multipliers: Multipliers, point: np.ndarray) -> ProvenBound:
        """Return the best bound that can be proven from these multipliers, or from nearby ones.

        They are tried as they are, then repaired, and then with all duals shrunk by one factor
        (Farley's bound). That ends as soon as a bound is tight, which means that it loses nothing
        to dual infeasible columns.

        Args:
            point: a guess at the LP's solution. Column bounds far from it count as infinite.
        """
        multipliers, point = self._sanitize(multipliers, point)
        as_given, is_tight = self._prove_unchanged(multipliers, point)
        if is_tight:
            return as_given
        repaired = _repair(self.model, self._lp, multipliers, point, _MAX_PASSES, self._clock)
        after_repair, is_tight = self._prove_unchanged(repaired, point)
        proofs = [as_given, after_repair]
        if not is_tight:
            after_shrinking, _ = self._prove_unchanged(shrink_duals(self.model, multipliers), point)
            proofs.append(after_shrinking)
        return max(proofs, key=lambda proof: proof.bound)

    def prove_infeasible(
        self, ray: Multipliers, point: np.ndarray, *, repair: bool
    ) -> ProvenBound | None:
        """Return a bound of `inf` if these multipliers are a Farkas ray, and else None.

        For the model without costs, a bound above zero shows that it is infeasible.

        Args:
            point: a guess at the columns' values. Bounds far from it count as infinite.
            repair: whether the duals may be moved. A few Newton steps are tried first, and more
                only if they leave the estimated bound above zero.
        """
        ray, point = self._sanitize(ray, point)
        model = self.model
        # A finite end of a dual's range is 0, or comes from the cost of a column that is only in
        # that constraint. Without costs, all are 0.
        without_costs = dataclasses.replace(
            model,
            c=0 * point,
            offset=np.zeros_like(model.offset),
            least_duals=np.where(np.isinf(model.least_duals), model.least_duals, 0),
            greatest_duals=np.where(np.isinf(model.greatest_duals), model.greatest_duals, 0),
        )
        # A short repair comes first, since what looks like a ray often is none.
        attempts = (_TRIAL_PASSES, _MAX_PASSES) if repair else (0,)
        for passes in attempts:
            ray = _repair(without_costs, self._lp, ray, point, passes, self._clock)
            # This has the multipliers' cuts, and a dual solution of the LP with those cuts.
            found = self._build_cuts(without_costs, ray, point)
            if proves_infeasible(self._lp_with(found.cuts), found.duals):
                return ProvenBound(
                    bound=np.inf, cuts=found.cuts, multipliers=ray, row_duals=found.row_duals
                )
            # `estimate` is the bound if the columns stay in a box around `point`. A ray makes
            # it positive.
            if found.estimate <= 0:
                break
        return None

    def _sanitize(
        self, multipliers: Multipliers, point: np.ndarray
    ) -> tuple[Multipliers, np.ndarray]:
        """Return both in float64, with zero for what has diverged, and the point in its bounds.

        A method that has overflowed leaves NaN or huge values, and must still get a valid bound.
        """
        point = np.clip(_zero_if_diverged(point), self.model.lower, self.model.upper)
        return map_arrays(_zero_if_diverged, multipliers), point

    def _lp_with(self, cuts: Cuts) -> Problem:
        """Return the model's linear part, with these cuts after its constraints.

        This is the LP on which a bound, or infeasibility, is proven.
        """
        return append_constraints(self._lp, cuts.A, cuts.rhs)

    def _prove_unchanged(
        self, multipliers: Multipliers, point: np.ndarray
    ) -> tuple[ProvenBound, bool]:
        """Return the bound of these very multipliers, and whether it is tight.

        It is tight if, up to a tolerance, it is as high as it would be with all columns confined to
        a box around `point`. A repair could then gain nothing.
        """
        # This has the multipliers' cuts, duals for the LP with them, and as its `estimate` the
        # bound with the columns in that box.
        found = self._build_cuts(self.model, multipliers, point)
        lp = self._lp_with(found.cuts)
        # With None for a Farkas ray, this only looks for bounds that contradict each other.
        if proves_infeasible(lp, None):
            bound = np.inf
            is_tight = True
        else:
            # The proof looks only at points that cost less than this cutoff, which gives many
            # columns a finite bound. Any cutoff is valid, and this one is well above the estimate.
            cutoff = 2 * abs(found.estimate - lp.offset) + np.abs(lp.c) @ np.abs(point)
            bound = dual_bound_with_cutoff(cutoff, lp, found.duals, point)
            is_tight = bound >= found.estimate - _SHORTFALL * cutoff
        proof = ProvenBound(
            bound=bound, cuts=found.cuts, multipliers=multipliers, row_duals=found.row_duals
        )
        return proof, is_tight

    def _build_cuts(
        self, model: Lagrangian, multipliers: Multipliers, point: np.ndarray
    ) -> _CutsAndDuals:
        """Return the multipliers' cut for each row, any joint cut, and the duals of their LP.

        The result also has an `estimate`: the bound that those duals would give if each column
        had to stay within the distance `_reach(point)` of its value in `point`.

        Args:
            model: the prover's own, or the same without costs.
        """
        split = split_costs(model, multipliers)
        a = _cut_coefficients(split.on_x)
        b = _cut_coefficients(split.on_y)
        cut_costs = split._replace(on_x=a, on_y=b)
        row_duals = _safe_row_minima(model, cut_costs._replace(on_w=None))
        # Each row's cut is `a . x + b . y >= row_dual`, over the problem's columns.
        cuts = self._terms.cuts(a, b, row_duals)
        duals = np.append(split.duals, np.ones_like(row_duals))

        if model.products and len(model.products.y):
            assert split.on_w is not None
            # `on_w` is a sum over the RLT constraints, which may be an ulp off per summand.
            # `products.term` has the term of each entry of `S`.
            summands = np.bincount(model.products.term).max()
            safe_on_w = split.on_w * (1 - summands * EPS)
            row_duals = _safe_row_minima(model, cut_costs._replace(on_w=safe_on_w))
            joint_cut = self._joint_cut(cuts, split.duals[self._first_rlt :], row_duals)
            cuts = stack_cuts([cuts, joint_cut], len(point))
            # The joint cut replaces the RLT constraints and the rows' cuts, which get no duals.
            duals[self._first_rlt :] = 0
            duals = np.append(duals, 1)

        lower = np.maximum(self._lp.lower, point - _reach(point))
        upper = np.minimum(self._lp.upper, point + _reach(point))
        estimate = float(lagrangian_value(model, split, row_duals, lower, upper))
        return _CutsAndDuals(cuts=cuts, duals=duals, row_duals=row_duals, estimate=estimate)

    def _joint_cut(self, row_cuts: Cuts, rlt_duals: Array, row_duals: np.ndarray) -> Cuts:
        """Return `sum (a . x + b . y) + sum dual capacity y >= sum row_duals`, rounded outwards.

        The first sum is of the rows' cuts. The second is over the RLT constraints, where `capacity`
        is the knapsack's right-hand side. Rounding only ever weakens the cut. `row_duals` must be
        the least cost over each row's points, with the costs `on_w` included.
        """
        left_sides = sparse.vstack([row_cuts.A, self._lp.A[self._first_rlt :]], format="csr")
        weights = np.append(np.ones_like(row_duals), rlt_duals)
        return weighted_sum_cut(left_sides, weights, row_duals)


def _cut_coefficients(term_costs: Array) -> np.ndarray:
    """Return the terms' costs as a cut takes them: a little lower, and 0 if they are negligible.

    They are lowered so that rounding cannot leave a column a negative reduced cost. A negligible
    one would make the cut too badly scaled for an LP.
    """
    return np.where(term_costs > _NEGLIGIBLE_COST, term_costs * (1 - _ROUNDING_MARGIN), 0)


def _safe_row_minima(model: Lagrangian, split: CostSplit) -> np.ndarray:
    """Return for each row a number that no point of it costs less than, at costs `>= 0`.

    These are the right-hand sides of the cuts. For fixed `x` the row is linear in `y`, so it is
    cheapest to let one term cover it alone, and to leave the others at 0. A computed minimum is
    thus the sum of that term's costs on `x`, `y` and perhaps `w`. Each is nonnegative and a few
    ulps off, so a relative margin is enough. NaN becomes 0, which always holds. A row with no point
    has the minimum `inf`, so that any right-hand side is valid, and gets 1.
    """
    minima = row_minima(model, split)
    lowered = minima * (1 - _MINIMUM_ULPS * EPS)
    return np.where(np.isnan(minima), 0, np.where(minima == np.inf, 1, lowered))


def _zero_if_diverged(values: np.ndarray) -> np.ndarray:
    """Return the values in float64, with zero for each one that is NaN or huge.

    Any finite multipliers give a valid bound, so this lets a proof go on after an overflow.
    """
    values = np.asarray(values, float)
    is_usable = np.abs(values) < _LARGEST_MULTIPLIER
    return values if is_usable.all() else np.where(is_usable, values, 0)


# The repair.


def _reach(point: np.ndarray) -> np.ndarray:
    """Return the distance from each column's value past which its bounds count as infinite.

    Even a small reduced cost, times so distant a bound on the column, would spoil the proven bound
    on the objective.
    """
    return _REACH * (1 + np.abs(point))


def _repair(
    model: Lagrangian,
    lp: Problem,
    multipliers: Multipliers,
    point: np.ndarray,
    passes: int,
    clock: Clock,
) -> Multipliers:
    """Return nearby multipliers with no dual infeasible column, if `passes` can find them.

    Each pass takes one Newton step on the duals, which brings the reduced costs of a working set of
    columns to zero. That set has the dual infeasible columns, and those that should have no reduced
    cost at the optimum. The passes end early if they cycle, or time is up.

    Args:
        lp: the model's linear part, with the tightest bounds that are known.
    """
    can_rise = lp.upper > point + _reach(point)
    can_fall = lp.lower < point - _reach(point)
    corrector = _DualCorrector(model, lp.A, multipliers.constraints)
    absolute_A = abs(lp.A)
    # At the optimum, a column between its bounds has no reduced cost. If those are in the working
    # set from the start, constraints that are linked by them are all repaired in the same pass.
    # `in_rows` marks the terms' `x` and `y`, whose reduced costs become the cuts' coefficients.
    is_interior = (model.lower < point) & (point < model.upper) & ~model.in_rows
    in_working_set = (can_rise & can_fall) | ((can_rise | can_fall) & is_interior)

    total_violations: list[str] = []  # before each pass, to seven digits
    for passes_done in range(passes):
        reduced = model.c - corrector.duals @ lp.A
        noise = _REDUCED_COST_NOISE * (np.abs(model.c) + np.abs(corrector.duals) @ absolute_A)
        is_infeasible = (can_rise & (reduced < -noise)) | (can_fall & (reduced > noise))
        total_violations.append(f"{np.abs(reduced[is_infeasible]).sum():.6e}")
        is_cycling = total_violations.count(total_violations[-1]) > 2
        if not is_infeasible.any() or is_cycling:
            break
        if passes_done >= _LEAST_PASSES and not clock.left:
            break
        if passes_done > 0:
            # A column whose reduced cost is still not zero leaves the working set, unless it is
            # dual infeasible. This resolves equations that contradict each other.
            in_working_set = in_working_set & (np.abs(reduced) <= noise)
        in_working_set = in_working_set | is_infeasible
        corrector.cancel_reduced_costs(in_working_set, reduced)

    # A negative cost on the bounds of a column that can rise would by itself spoil the bound.
    # `multipliers.columns` is the part of each cost that the column's bounds take.
    on_bounds = multipliers.columns
    if on_bounds is not None:
        on_bounds = np.where(can_rise, np.maximum(on_bounds, 0), on_bounds)
    return dataclasses.replace(multipliers, constraints=corrector.duals, columns=on_bounds)


class _DualCorrector:
    """Moves the duals by least-squares steps, and keeps each within its range."""

    def __init__(self, model: Lagrangian, A: sparse.csr_array, duals: Array) -> None:
        """Start from these duals, clipped to their ranges. `A` is the constraints' matrix."""
        self._A = A
        self._least = model.least_duals
        self._greatest = model.greatest_duals
        self.duals = np.clip(duals, self._least, self._greatest)
        # The repair's Newton steps are measured in these units, so that large duals move most. The
        # small constant lets a dual of zero move too.
        self._scales = np.sqrt(np.abs(self.duals) + _ZERO_DUAL_WEIGHT)
        # A dual that falls to a tiny fraction of this is taken to be zero.
        self._largest_so_far = np.abs(self.duals)
        # This marks the duals that are fixed at an end of their range, and take no part in a step.
        self._is_fixed = self._least == self._greatest

    def cancel_reduced_costs(self, in_working_set: np.ndarray, reduced: np.ndarray) -> None:
        """Take the shortest step of the duals that brings some columns' reduced costs to zero.

        This is one pass of the repair. `in_working_set` marks those columns, and `reduced` has all
        columns' reduced costs. A step is measured relative to `_scales`, so that large duals move
        most. Where there is no such step, it takes the best in the sense of least squares. As in an
        active-set method, a dual that passes an end of its range is fixed there for later steps,
        until moving it back inside would lower the squared residual.
        """
        duals = self.duals
        working_columns = self._A[:, in_working_set]
        violations = reduced[in_working_set]
        scales = np.where(self._is_fixed, 0, self._scales)
        system = (sparse.diags_array(scales) @ working_columns).T
        step = _solve_least_squares(system, violations)
        moved = duals + scales * step

        residuals = violations - system @ step
        is_unsolved = np.abs(residuals) > _UNSOLVED * np.abs(violations).max()
        descent = working_columns @ np.where(is_unsolved, residuals, 0)
        should_rise = (descent > 0) & (duals < self._greatest)
        should_fall = (descent < 0) & (duals > self._least)
        self._is_fixed &= ~(should_rise | should_fall)
        self._is_fixed |= (moved < self._least) | (moved > self._greatest)

        # A dual that has fallen to a tiny fraction of its largest value is meant to be zero.
        self._largest_so_far = np.maximum(self._largest_so_far, np.abs(moved))
        is_negligible = np.abs(moved) < _CANCELLED_DUAL * self._largest_so_far
        self.duals = np.clip(np.where(is_negligible, 0, moved), self._least, self._greatest)


def _solve_least_squares(system: sparse.sparray, target: np.ndarray) -> np.ndarray:
    """Return the shortest step that brings `system @ step` nearest to `target`.

    This is the repair's Newton step. Each equation is first scaled to norm 1, and those whose
    coefficients are all zero are dropped. A sparse factorisation solves them if it is cheap and
    succeeds, and LSQR does otherwise.
    """
    from scipy.sparse.linalg import lsqr, norm

    norms = norm(system, axis=1)
    is_used = norms > 0
    system = sparse.diags_array(1 / norms[is_used]) @ system.tocsr()[is_used]
    target = target[is_used] / norms[is_used]
    step = _solve_by_factoring(system, target)
    if step is not None:
        return step
    solution, *_ = lsqr(
        system, target, atol=1e-15, btol=1e-15, conlim=0, iter_lim=_MAX_LSQR_ITERATIONS
    )
    return np.asarray(solution)


def _solve_by_factoring(system: sparse.csr_array, target: np.ndarray) -> np.ndarray | None:
    """Return the shortest least-squares solution of `system @ step = target`, by sparse LU.

    This is the first attempt at the repair's Newton step. It factors the damped augmented matrix
    `[[I, M^T], [M, -damping I]]` of `M = system`. Unlike the normal equations, that stays sparse
    even if `M` has a dense column. Returns None if the factors might fill in too much, or a pivot
    is zero.
    """
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    equations, unknowns = system.shape
    augmented = sparse.block_array(
        [
            [sparse.eye_array(unknowns), system.T],
            [system, -_DAMPING * sparse.eye_array(equations)],
        ],
        format="csc",
    )
    # In the matrix's graph, nodes of degree 1 or 2 are eliminated cheaply. That leaves a core of at
    # most two nodes for each independent cycle, whose factors may be dense.
    components = connected_components(augmented, return_labels=False)
    cycles = system.nnz - equations - unknowns + components
    if min(equations, unknowns, 2 * cycles) > _LARGEST_CORE:
        return None
    with contextlib.suppress(RuntimeError):  # SuperLU's word for a pivot of zero
        # These options turn pivoting off.
        factors = splu(
            augmented, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        step = np.zeros(unknowns)
        for _ in range(_REFINEMENTS):
            right_side = np.append(np.zeros(unknowns), target - system @ step)
            step += factors.solve(right_side)[:unknowns]
        return step
    return None
