"""Make a policy's `Snapshot` of an LP that HiGHS or SCIP holds.

The cutting-plane loop and the SCIP plug-in call this in every round, so that a policy sees there
just what it saw in training. That takes three conversions. The problem's constraints
`A_lower <= A z <= A_upper` become `A z >= b`: first those with an upper bound, negated, and then
those with a lower bound. Each cut is divided by its right-hand side. And the arrays of cuts are
padded with zeros, so that a compiled policy meets few shapes.

A *policy* is a function, often learned, that chooses cuts for the covering rows
`sum delta x y >= r` of a `Problem`. Its variables `z` are called columns, and each product's
*factors* `x` and `y` are two of them. A `Snapshot` is the policy's input: the LP's data, cuts,
solution and duals, with sparse matrices as `Entries` in coordinate form. A `SolvedLP` has what the
solver knows: the `point`, the objective `bound`, the `cuts` `A z >= rhs` from oldest to newest, the
duals, and in `owners` the number of each cut's covering row.

An `Observer` makes the snapshots of one problem. It keeps the rows in `batch`, padded to one
length, and in `unsolved` the snapshot before the first LP, which has all that never changes. Its
masks `_has_upper` and `_has_lower` mark the constraints with such a bound.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.cuts import Cuts
from jaxcover.model.prepare.propagation import one_sided_constraints
from jaxcover.model.prepare.rlt import find_rlt_constraints
from jaxcover.model.problem import Problem
from jaxcover.model.terms import PaddedBatch, TermTable
from jaxcover.observe.joint import rlt_multipliers
from jaxcover.observe.snapshot import Entries, Snapshot, unsolved_snapshot
from jaxcover.rows import rows_in_arrays
from jaxcover.support.csr import row_of_each_entry
from jaxcover.support.types import ArrayLike

_EARLIER_CUTS = 32  # how many `Snapshot.earlier` has, except in a learning environment
_LEAST_PADDED_LENGTH = 32
_LEAST_NORM = 1e-300  # so that a cut of all zeros is not divided by 0


class SolvedLP(NamedTuple):
    """An LP with cuts and its solution, in the problem's units.

    Attributes:
        point: the solution.
        bound: the LP's value, including the problem's offset.
        duals: those of the problem's constraints, which are positive on a lower bound.
        cuts, cut_duals: the cuts in the LP, the oldest first, and their duals.
        owners: each cut's covering row, or -1 for a cut over several rows.
        round: how many rounds of cuts came before.
    """

    point: np.ndarray
    bound: float
    duals: np.ndarray
    cuts: Cuts
    cut_duals: np.ndarray
    owners: np.ndarray
    round: int


class Observer:
    """Makes the snapshots of one problem, and holds the part that is the same in every round.

    Attributes:
        batch: the problem's covering rows. Unless `bounded`, their `x` have no upper bounds.
        unsolved: the snapshot before the first LP.
    """

    def __init__(self, problem: Problem, *, bounded: bool = True) -> None:
        """Build the part of a snapshot that never changes.

        Unless `bounded`, the rows ignore the upper bounds of their `x`, which gives weaker cuts.
        """
        self._problem = problem
        self._has_upper = problem.A_upper < np.inf
        self._has_lower = problem.A_lower > -np.inf
        self.batch = PaddedBatch.of(problem, bounded=bounded)

        A, b = one_sided_constraints(problem)  # `A z <= b`, which a snapshot negates
        entries = A.tocoo()
        # The batch's `cover` has the rows' `r`, `delta` and bounds on `x`. Its `x` and `y` are the
        # column numbers of each product's factors.
        unsolved = unsolved_snapshot(
            c=problem.c,
            A=Entries(row=entries.row, column=entries.col, value=-entries.data),
            b=-b,
            lower=problem.lower,
            upper=problem.upper,
            cover=self.batch.cover,
            x_columns=self.batch.x,
            y_columns=self.batch.y,
        )
        # `indirect_costs` estimates what each column costs by forcing other columns up.
        self.unsolved = dataclasses.replace(unsolved, indirect_costs=indirect_costs(problem))

    def snapshot(self, lp: SolvedLP) -> Snapshot:
        """Return what a policy sees of this solved LP.

        Among the fields, `row_duals` is what each covering row's cuts add to the LP's value, and
        `earlier` has the unit normals of the newest cuts. `cut_sides` are the cuts' right-hand
        sides, and `cut_rows` their covering rows. `round` is how many rounds of cuts came before,
        and `_pad` pads a vector until its length is a power of two.
        """
        rhs = lp.cuts.rhs
        cut_factors = 1 / np.where(rhs > 0, rhs, 1)
        entries = sparse.coo_array(lp.cuts.A)
        cuts = Entries(
            row=_pad(entries.row),
            column=_pad(entries.col),
            value=_pad(entries.data * cut_factors[entries.row]),
        )

        # A cut over several rows has -1 in `owners`. It falls into bin 0, which is dropped.
        row_count = len(self.batch.x)
        row_duals = np.bincount(lp.owners + 1, lp.cut_duals * rhs, row_count + 1)[1:]
        one_sided_duals = np.append(-lp.duals[self._has_upper], lp.duals[self._has_lower])
        return dataclasses.replace(
            self.unsolved,
            point=lp.point,
            row_duals=row_duals,
            earlier=_newest_cut_normals(lp),
            duals=one_sided_duals.clip(0),
            cuts=cuts,
            cut_sides=_pad(rhs * cut_factors),
            cut_duals=_pad(lp.cut_duals / cut_factors),
            cut_rows=_pad(lp.owners, fill=-1),
            bound=np.asarray(lp.bound - self._problem.offset),
            round=np.asarray(lp.round, "int32"),
        )

    def two_sided_duals(self, duals: np.ndarray) -> np.ndarray:
        """Convert duals of a snapshot's constraints `A z >= b` to duals of the problem's own.

        Those are positive on a lower bound, and negative on an upper bound. This lets the
        multipliers that a neural network predicts from a snapshot warm-start `dual.solve`, which
        maximises the problem's Lagrangian bound.
        """
        upper_bounds = np.count_nonzero(self._has_upper)
        merged = np.zeros(len(self._has_upper))
        merged[self._has_upper] -= duals[:upper_bounds]
        merged[self._has_lower] += duals[upper_bounds:]
        return merged

    def rlt_multipliers_of(self, prices: ArrayLike | Entries) -> np.ndarray:
        """Return a multiplier for each of the problem's RLT constraints, from those of a policy.

        An RLT constraint is a linear constraint on some factors `x`, multiplied by the factor `y`
        that they share. The result can warm-start `dual.solve`, which maximises the problem's
        Lagrangian bound, and is in the order in which that lists the RLT constraints.

        Args:
            prices: the policy's Lagrange multipliers. A vector has one for each of the snapshot's
                linear constraints, which all its RLT constraints get. `Entries` give them one by
                one, with the linear constraint as `row` and the `y` as `column`.
        """
        # `TermTable` lists the rows' products. Each RLT constraint is the linear constraint number
        # `origin`, times the column `y`.
        rlt = find_rlt_constraints(self._problem, TermTable.of(self._problem))
        return np.asarray(rlt_multipliers(rlt.origin, rlt.y, self.unsolved, prices))


def _newest_cut_normals(lp: SolvedLP) -> np.ndarray:
    """Return the LP's newest cuts as dense vectors of length 1, padded with zero vectors.

    A policy uses them to tell how nearly parallel a new cut would be to those in the LP. Their
    number is fixed, so that a compiled policy always meets one shape.
    """
    newest = lp.cuts.A[-_EARLIER_CUTS:].toarray()
    norms = np.linalg.norm(newest, axis=1, keepdims=True)
    normals = np.zeros((_EARLIER_CUTS, len(lp.point)))
    normals[: len(newest)] = newest / norms.clip(_LEAST_NORM)
    return normals


def _pad(values: np.ndarray, fill: int = 0) -> np.ndarray:
    """Pad a vector to a length that is a power of two, so that a policy compiles few times."""
    next_power_of_two = 1 << (len(values) - 1).bit_length()
    length = max(next_power_of_two, _LEAST_PADDED_LENGTH)
    padding = np.full(length - len(values), fill, values.dtype)
    return np.concatenate([values, padding])


def indirect_costs(problem: Problem) -> np.ndarray | None:
    """Estimate what a unit of each column costs by forcing other columns up.

    For example, `y <= M t` makes a unit of `y` cost `1 / M` of a unit of `t`. A learned policy's
    features compare the costs of a row's factors, and use these estimates if all of those are 0. If
    any factor has a cost of its own, the result is None.

    In a constraint `a . z <= b`, a column with `a_j < 0` and `c_j > 0` adds slack at a cost of
    `c_j / -a_j` per unit. The least of these is the cost of that constraint's slack. A column with
    `a_j > 0` uses slack up, and its estimate is the largest `a_j` times that cost over its
    constraints.
    """
    # The column numbers of all factors are in `rows.x` and `rows.y`.
    rows = rows_in_arrays(problem.rows)
    if problem.c[rows.x].any() or problem.c[rows.y].any():
        return None
    A, b = one_sided_constraints(problem)  # `A z <= b`
    constraint = row_of_each_entry(A)
    cost = problem.c[A.indices]

    adds_slack = (A.data < 0) & (cost > 0)
    slack_cost = np.full(len(b), np.inf)
    np.minimum.at(slack_cost, constraint[adds_slack], cost[adds_slack] / -A.data[adds_slack])
    slack_cost = np.where(slack_cost < np.inf, slack_cost, 0)

    costs = np.zeros(len(problem.c))
    np.maximum.at(costs, A.indices, A.data * slack_cost[constraint])
    return costs
