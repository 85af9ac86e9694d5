"""Read SCIP's current LP in terms of our columns, and add covering cuts to it.

`CoverSeparator` decides when to separate, and calls this module to do it. SCIP's presolved
variables change whenever it restarts, so a `SeparationRun` lasts for one run, which is SCIP's term
for the stretch from one presolve to the next restart.

"Row" means a covering row, `sum_i delta_i x_i y_i >= r`, whose factors are its `x` and `y`. SCIP's
own rows are called LP rows. Our columns are the user's variables, and perhaps a constant column of
value 1, by which a row's linear term is written as a product. A `Detected` holds those variables
and our relaxation of the model: its linear constraints and rows. A `Prepared` has that relaxation
as `given`, and as `presolved`, in which a variable that only holds the objective's value is
substituted. `Cuts` are inequalities `A z >= rhs` over the columns `z`. A cut's owner is the row
that it comes from, or `SEVERAL_ROWS`, which is -1.

By default each violated row gives its deepest cut, the one farthest from the LP's point. A policy
(a `Selector`), such as a trained network, may choose instead. It gets a `Snapshot`, a record of the
LP with its solution, duals and cuts, which `ScipObserver` expresses in the user's columns and
constraints. It may also ask for a joint cut, which is one inequality from all rows together.
"""

import collections
import dataclasses
import itertools

import numpy as np
import pyscipopt
from scipy import sparse
from scipy.sparse import linalg

from jaxcover.model.cuts import Cuts, rows_and_cuts, stack_cuts
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.prepare.presolve import unfold_cuts
from jaxcover.model.terms import PaddedBatch
from jaxcover.observe import selection
from jaxcover.observe.observer import Observer, SolvedLP
from jaxcover.observe.selection import Selector
from jaxcover.observe.snapshot import Snapshot
from jaxcover.scip.detection import Detected
from jaxcover.scip.node_rows import BoundsInUse, ScipBounds, ScipNodeRows
from jaxcover.scip.numerics import ActiveVariables, find_hazard

SEVERAL_ROWS = -1
"""The owner of a cut that comes from several rows."""

_MIN_VIOLATION = 1e-4  # a smaller one is not worth an LP row
_MAX_CUTS_CHECKED_FOR_DUALS = 32  # a round's last so many cuts decide whether it helped
_MIN_BINDING_DUAL = 1e-9
_MAX_CUTS_OUTSIDE_LP = 10_000  # that the observer remembers
# SCIP does not keep the bounds of other variables, such as multi-aggregated ones, up to date.
_STATUSES_WITH_CURRENT_BOUNDS = ("COLUMN", "LOOSE", "FIXED")


class SeparationRun:
    """Our link to SCIP's LP, from one presolve to the next restart.

    Attributes:
        prepared: our relaxation of the model.
        active: the variables that presolve has left, over which cuts are written.
        hazard: why SCIP's tolerances make it unsafe to add cuts, or None if it is safe.
        observer: builds the snapshots for a policy, and is None if there is no policy.
        cuts_added: how many cuts SCIP has been given in this run.
    """

    def __init__(
        self,
        model: pyscipopt.Model,
        separator: pyscipopt.Sepa,
        detected: Detected,
        prepared: Prepared,
        *,
        has_policy: bool,
        bounds_in_use: BoundsInUse,
    ) -> None:
        """Match our columns with the variables of SCIP's presolved problem, which must exist.

        `separator` is our SCIP plug-in, to which SCIP attributes the cuts' LP rows.
        `prepared.columns` is the number of the user's variables, and `_is_cut_off` says whether a
        cut has proved the current node infeasible.
        """
        self._model = model
        self._separator = separator
        self.prepared = prepared
        # This finds the rows' cuts under a node's bounds. `bounds_in_use` says whether they may use
        # the lower bounds of `x`, and the bounds of `y`. Only experiments turn either off.
        self._rows = ScipNodeRows(prepared.given, bounds_in_use)
        self._variables = [model.getTransformedVar(variable) for variable in detected.variables]

        # The constant column is a factor too, but SCIP has no variable for it.
        factors = self._rows.factors[self._rows.factors < prepared.columns]
        # SCIP keeps the bounds at a node up to date only for these columns.
        self._columns_with_node_bounds = [
            column
            for column, variable in enumerate(self._variables)
            if variable.getStatus() in _STATUSES_WITH_CURRENT_BOUNDS
        ]
        self._factors_with_node_bounds = (
            np.intersect1d(self._columns_with_node_bounds, factors).astype(int).tolist()
        )

        # `active` rewrites cuts over the variables that presolve has left. `hazard` is None, or
        # names a number in the model so large or small that SCIP's tolerances could turn a valid
        # cut into a wrong answer. `_quadratic.constraints` are the user's quadratic constraints.
        self.active = ActiveVariables(model, separator, self._variables, factors)
        self.hazard = find_hazard(model, prepared, self._variables, detected._quadratic.constraints)
        self.observer = ScipObserver(model, detected, prepared) if has_policy else None
        self.cuts_added = 0
        # The newest cuts, whose duals later show whether separating was of any use.
        self._latest_cut_names: collections.deque[str] = collections.deque(
            maxlen=_MAX_CUTS_CHECKED_FOR_DUALS
        )
        self._is_cut_off = False

    def lp_point(self) -> np.ndarray:
        """Return the LP's solution over our columns, with 1 in the constant column.

        This is the point that the cuts are to cut off.
        """
        point = np.ones_like(self.prepared.given.c)
        point[: len(self._variables)] = [variable.getLPSol() for variable in self._variables]
        return point

    def _node_bounds(self, columns: list[int]) -> ScipBounds:
        """Return the lower and upper bounds of all our columns at SCIP's current node.

        Tighter bounds give stronger cuts. `columns` are those to ask SCIP about, which must be ones
        whose bounds it keeps up to date. The others keep their bounds from our relaxation.
        """
        variables = [self._variables[column] for column in columns]
        node_lower = self._as_bounds([variable.getLbLocal() for variable in variables])
        node_upper = self._as_bounds([variable.getUbLocal() for variable in variables])
        lower = self.prepared.given.lower.copy()
        upper = self.prepared.given.upper.copy()
        lower[columns] = np.maximum(lower[columns], node_lower)
        upper[columns] = np.minimum(upper[columns], node_upper)
        return ScipBounds(lower, upper)

    def _as_bounds(self, values: list[float]) -> np.ndarray:
        """Return SCIP's bounds as an array, with `inf` for the large value that means infinity."""
        bounds = np.array(values)
        is_infinite = np.abs(bounds) >= self._model.infinity()
        bounds[is_infinite] *= np.inf
        return bounds

    def separate_rows(self, point: np.ndarray, select: Selector | None) -> int:
        """Cut off the LP's point under the node's bounds, and return how many cuts SCIP took.

        The policy `select` goes first, if there is one. If it adds nothing, each violated row
        gives its deepest cut.
        """
        node_bounds = self._node_bounds(self._factors_with_node_bounds)
        # Global bounds are read only at the root. If SCIP tightens one later, a cut that uses it is
        # marked as local, which is needless but safe.
        if self._model.getDepth() == 0:
            self._rows.set_global_bounds(node_bounds)
        if select:
            added = self._add_policys_cuts(select, point, node_bounds)
            if added:
                return added

        # `_rows` finds the cuts that are violated by more than this tolerance.
        deepest = self._rows.deepest_cuts(point, node_bounds, _MIN_VIOLATION)
        # Split the answer into the cuts' owners, and the cuts as a matrix.
        owners, cuts = rows_and_cuts(deepest)
        if len(owners) == 0:
            return 0
        return self.add_cuts(cuts, owners, np.asarray(deepest.local))

    def _add_policys_cuts(
        self, select: Selector, point: np.ndarray, node_bounds: ScipBounds
    ) -> int:
        """Show a policy the node's LP, add the cuts that it chooses, and return their number.

        All of them are added if any cuts the point off, and otherwise none is. `node_bounds` are
        those of our columns at the current node.
        """
        assert self.observer is not None
        # The rows under the node's upper bounds, padded to the same number of products. `batch.x`
        # has the columns of each row's `x`.
        batch = self._rows.batch_for_policy(point, node_bounds.upper)
        # The policy sees the node's bounds on all columns for which SCIP keeps them up to date.
        bounds = self._node_bounds(self._columns_with_node_bounds)
        lower = np.minimum(bounds.lower, bounds.upper)
        snapshot = self.observer.snapshot(batch, point, lower, bounds.upper)
        # The policy specifies each cut by a row, in `chosen.rows`, and one index for each of that
        # row's products, in `chosen.k`. An index picks a linear overestimate of
        # `min(1, delta x y / r)`, and the cut says that these sum to at least 1.
        chosen = selection.ask_policy(select, snapshot)
        owners, cuts = selection.build_selected_cuts(snapshot, chosen)
        is_joint = owners == SEVERAL_ROWS

        # The joint cut comes with a right-hand side of 1, but sums over all rows, so it is
        # multiplied by their number. Rounding that up to a power of two keeps the scaling exact.
        joint_scale = 2.0 ** np.ceil(np.log2(len(batch.x)))
        scales = np.where(is_joint, joint_scale, 1)
        scaled = Cuts(sparse.diags_array(scales) @ cuts.A, scales * cuts.rhs)
        # SCIP would read a tiny coefficient as zero, which could make the cut invalid. Increasing
        # it only weakens the cut.
        cuts = self.active.with_tiny_coefficients_raised(scaled)
        violations = cuts.rhs - cuts.A @ point
        if not np.any(violations > _MIN_VIOLATION * scales):
            return 0

        # The joint cut may rely on any bound of the node, so it is local below the root. Another
        # cut is local only if it uses an upper bound that is tighter than the global one.
        is_local = np.full(len(owners), self._model.getDepth() > 0)
        is_local[~is_joint] = self._rows.is_local(batch, chosen.rows, chosen.k)
        return self.add_cuts(cuts, owners, is_local, is_forced=True)

    def add_cuts(
        self, cuts: Cuts, owners: np.ndarray, is_local: np.ndarray, is_forced: bool = False
    ) -> int:
        """Give SCIP the cuts that have no extreme coefficient, and return how many it took.

        SCIP may later remove a cut from its LP, unless it is global and comes from several rows.
        With `is_forced`, the cuts bypass SCIP's own test of efficacy and its cut selection.
        `owners` and `is_local` have an entry for each cut.
        """
        model = self._model
        added_before = self.cuts_added
        # Move the constant column to the right-hand side, and rewrite the cuts over the variables
        # that presolve has left. A cut is safe if each coefficient's magnitude is then well above
        # SCIP's epsilon, under which it would be read as zero, and well below the inverse of that.
        active_cuts, is_safe = self.active.rewrite(unfold_cuts(cuts, self.prepared.columns))
        for index in np.flatnonzero(is_safe).tolist():
            owner = owners[index]
            is_removable = owner != SEVERAL_ROWS or is_local[index]
            lp_row = self._new_lp_row(active_cuts, index, bool(is_local[index]), bool(is_removable))
            if not self._is_cut_off and (is_forced or model.isCutEfficacious(lp_row)):
                # SCIP answers whether the cut makes the node infeasible.
                self._is_cut_off = model.addCut(lp_row, forcecut=is_forced)
                self.cuts_added += 1
                self._latest_cut_names.append(lp_row.name)
                if self.observer:  # a policy is later shown which of our cuts are in the LP
                    cut = Cuts(cuts.A[[index]], cuts.rhs[[index]])
                    self.observer.remember_cut(lp_row.name, owner, cut)
            model.releaseRow(lp_row)
        return self.cuts_added - added_before

    def _new_lp_row(
        self, cuts: Cuts, index: int, is_local: bool, is_removable: bool
    ) -> pyscipopt.scip.Row:
        """Build the LP row for one of these cuts, which are over the variables left by presolve.

        Those variables are `self.active.variables`. With `is_removable`, SCIP may later take the
        cut out of its LP. The LP row is not in the LP yet, and the caller must release it.
        """
        model = self._model
        lp_row = model.createEmptyRowSepa(
            self._separator,
            f"jaxcover{self.cuts_added}",
            lhs=cuts.rhs[index],
            rhs=None,
            local=is_local,
            removable=is_removable,
        )
        entries = slice(cuts.A.indptr[index], cuts.A.indptr[index + 1])
        variable_indices = cuts.A.indices[entries].tolist()
        coefficients = cuts.A.data[entries].tolist()
        model.cacheRowExtensions(lp_row)
        for variable_index, coefficient in zip(variable_indices, coefficients, strict=True):
            model.addVarToRow(lp_row, self.active.variables[variable_index], coefficient)
        model.flushRowExtensions(lp_row)
        return lp_row

    def has_binding_cut(self, latest: int) -> bool:
        """Return whether any of our `latest` cuts has a positive dual in SCIP's current LP.

        `latest` is how many of the newest cuts to look at, of which only a few dozen are
        remembered. The separator asks this about its last round of cuts, and separates more rarely
        if the answer is no.
        """
        names = set(list(self._latest_cut_names)[-latest:])
        return any(
            lp_row.getDualsol() > _MIN_BINDING_DUAL and lp_row.name in names
            for lp_row in self._model.getLPRowsData()
        )

    def pop_cutoff(self) -> bool:
        """Return whether a cut has proved the node infeasible since the last call, and reset it.

        The separator asks after each round of cuts, so that it can tell SCIP to prune the node.
        """
        is_cut_off = self._is_cut_off
        self._is_cut_off = False
        return is_cut_off


class ScipObserver:
    """Builds a policy's view of SCIP's LP. It finds our cuts and the constraints there by name."""

    def __init__(self, model: pyscipopt.Model, detected: Detected, prepared: Prepared) -> None:
        """Prepare to build snapshots during one run, which starts with none of our cuts.

        `_constraint_names` are those of the user's linear constraints, by which their LP rows are
        found. `_objective_scale` is the factor by which SCIP's presolve has divided the objective.
        """
        self._model = model
        self._problem = prepared.presolved
        self._constraint_names = detected._quadratic.linear_names
        self._objective_scale = _objective_scale(model, detected)
        # This builds snapshots from an LP's solution, and knows nothing of SCIP.
        self._observer = Observer(self._problem)
        self._constraint_norms = linalg.norm(self._problem.A, axis=1)
        self._cuts: dict[str, tuple[int, Cuts]] = {}  # each owner and cut, by its LP row's name
        self._rounds = itertools.count()

    def remember_cut(self, name: str, owner: int, cut: Cuts) -> None:
        """Keep a cut over our columns, to show the policy while SCIP has the LP row `name`."""
        self._cuts[name] = (owner, cut)

    def snapshot(
        self, batch: PaddedBatch, point: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> Snapshot:
        """Return what a policy sees of SCIP's current LP. Each call advances its `round` by 1.

        Args:
            batch: the covering rows under the node's bounds, padded to the same number of products.
            point: the LP's solution over our columns.
            lower, upper: the node's bounds on those.
        """
        problem = self._problem
        lp_rows = {lp_row.name: lp_row for lp_row in self._model.getLPRowsData()}
        # `_cuts` maps an LP row's name to the owner and the cut that we added as that LP row.
        cuts_in_lp = {name: self._cuts[name] for name in lp_rows if name in self._cuts}
        if len(self._cuts) > len(cuts_in_lp) + _MAX_CUTS_OUTSIDE_LP:
            self._cuts = cuts_in_lp  # a forgotten cut that returns to the LP goes unseen

        # Presolve has divided the objective by `_objective_scale`, and so the duals too.
        cut_duals = np.array([lp_rows[name].getDualsol() for name in cuts_in_lp])
        solved = SolvedLP(
            point=point,
            bound=float(problem.c @ point) + problem.offset,
            duals=self._constraint_duals(lp_rows, point) * self._objective_scale,
            cuts=stack_cuts([cut for _, cut in cuts_in_lp.values()], len(point)),
            cut_duals=cut_duals.clip(0) * self._objective_scale,
            owners=np.array([owner for owner, _ in cuts_in_lp.values()], int),
            round=next(self._rounds),
        )
        # A column that is fixed in `presolved`, such as the substituted variable, stays fixed.
        is_fixed = problem.lower == problem.upper
        return dataclasses.replace(
            self._observer.snapshot(solved),
            cover=batch.cover,  # the rows' `r` and `delta`, and the upper bounds of their `x`
            x_columns=batch.x,
            y_columns=batch.y,
            lower=np.where(is_fixed, problem.lower, lower),
            upper=np.where(is_fixed, problem.upper, upper),
        )

    def _constraint_duals(
        self, lp_rows: dict[str, pyscipopt.scip.Row], point: np.ndarray
    ) -> np.ndarray:
        """Return the dual of each of the user's linear constraints, from the LP row of its name.

        Presolve may scale or negate a constraint. So the dual's magnitude is multiplied by the LP
        row's norm and divided by the constraint's. Its sign is positive if the point is nearer to
        the constraint's lower bound than to its upper one. A constraint that has no LP row gets 0.
        The duals go into a policy's snapshot.
        """
        magnitudes = np.zeros(len(self._constraint_names))
        for index, name in enumerate(self._constraint_names):
            if name in lp_rows:
                magnitudes[index] = abs(lp_rows[name].getDualsol()) * lp_rows[name].getNorm()

        problem = self._problem
        activity = problem.A @ point
        is_nearer_lower = activity - problem.A_lower <= problem.A_upper - activity
        norms = np.where(self._constraint_norms > 0, self._constraint_norms, np.inf)
        return np.where(is_nearer_lower, magnitudes, -magnitudes) / norms


def _objective_scale(model: pyscipopt.Model, detected: Detected) -> float:
    """Return the factor by which SCIP's presolve has divided the objective.

    The duals in a snapshot are multiplied by it, to be in the user's units. PySCIPOpt does not
    report it. It is the median ratio of a variable's original cost to its present one, since
    presolve changes few costs in any other way.
    """
    variables = [model.getTransformedVar(variable) for variable in detected.variables]
    costs = np.array([variable.getObj() if variable.isActive() else 0.0 for variable in variables])
    original_costs = detected.problem.c
    has_both_costs = (costs != 0) & (original_costs != 0)
    if not has_both_costs.any():
        return 1.0
    return float(np.median(np.abs(original_costs[has_both_costs] / costs[has_both_costs])))
