"""Check which cuts a user's function has chosen, and build them.

A *policy* is a function that chooses cuts, which the user passes as `select`. The cutting-plane
loop and the SCIP plug-in both call it with a `Snapshot` of `m` covering rows
`sum_i delta_i x_i y_i >= r`, of `n` terms each, with integer `x <= u`. The policy gives no
coefficients. It gives row numbers, and an *index* `k` from 1 to `u + 1` for each of their terms.

Integer indices specify a facet of the row's convex hull, which says that a sum over the terms is at
least 1. A term adds `(x + k (k - 1) y delta / r) / (2k - 1)` to it, or `u y delta / r` if
`k = u + 1`. Fractional indices specify a *blend*, which interpolates between neighbouring facets.
The policy may also specify one *joint* cut, a single inequality over all rows.

Every such choice gives a valid cut, so no policy can cut off a feasible point. The `Snapshot`,
always called `lp`, has an LP with costs `c` and solution `point`. The rows' `r`, `u` and `delta`
are in its `cover`, and their factors' column numbers in `x_columns` and `y_columns`.

A policy's *answer* is what it returns: `(rows, k)`, `(rows, k, joint)`, or a `learn.Action` with
those three fields. A `Joint` has the multipliers that define a joint cut. A `CheckedSelection` is
an answer in standard form, with row numbers and valid indices. `Cuts` are sparse inequalities
`A z >= rhs` over the LP's variables `z`, called columns. `upper_bounds_of(cover)` is `u`, or `inf`
if there is none.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.backends.registry import Rule
from jaxcover.hull.cover import upper_bounds_of
from jaxcover.hull.facets import last_index
from jaxcover.kernels import separate
from jaxcover.model.cuts import Cuts, stack_cuts
from jaxcover.model.terms import PaddedBatch, denoised
from jaxcover.observe.joint import Joint, joint_cut
from jaxcover.observe.snapshot import Snapshot
from jaxcover.support.arrays import as_array

Selector = Callable[[Snapshot], Any]
"""Specifies cuts to add, as `(rows, k)`, `(rows, k, joint)` or a `learn.Action`.

`rows` is row numbers, with `k` of shape `(len(rows), n)`, or a mask, with `k` of shape `(m, n)`.
"""


class CheckedSelection(NamedTuple):
    """The cuts that a policy has specified.

    Attributes:
        rows: `(cuts,)`, the number of each cut's covering row.
        k: `(cuts, n)`, its terms' indices, each within its range.
        joint: the joint cut, if there is one.
    """

    rows: np.ndarray
    k: np.ndarray
    joint: Joint | None = None


def ask_policy(select: Selector, lp: Snapshot) -> CheckedSelection:
    """Call a policy on a copy of the snapshot, and return its checked answer.

    The cuts are then built from the original. So they stay valid even if the policy changes its
    arrays in place, as it might to normalise them.
    """
    return checked_selection(lp, select(copy.deepcopy(lp)))


def checked_selection(lp: Snapshot, answer: Any) -> CheckedSelection:
    """Bring a policy's answer into one form, or raise an error that says what is wrong with it.

    Each index is clipped to lie between 1 and `u + 1`, and a cut with a NaN index is left out.
    """
    m, n = lp.x_columns.shape
    rows, k, joint = _unpack_answer(answer, m, n)
    rows, k = _checked_rows_and_indices(rows, k, m, n)
    u = np.broadcast_to(np.asarray(upper_bounds_of(lp.cover), float), (m, n))
    has_no_nan = ~np.isnan(k).any(axis=1)
    k = np.clip(k, 1, last_index(u)[rows])  # `u + 1`, or 2^30 if `u` is above that
    return CheckedSelection(rows=rows[has_no_nan], k=k[has_no_nan], joint=joint)


def _unpack_answer(answer: Any, m: int, n: int) -> tuple[Any, Any, Joint | None]:
    """Return the `rows`, `k` and `joint` of a policy's tuple or `learn.Action`.

    In a `learn.Action`, which reinforcement-learning agents use, `rows` is a boolean mask. It and
    `k` may be scalars, which then hold for every row and term.
    """
    is_action = hasattr(answer, "k") and not isinstance(answer, tuple)
    if is_action:
        mask = np.asarray(answer.rows, bool)
        rows = np.full(m, mask) if mask.ndim == 0 else mask
        k = np.full((m, n), answer.k) if np.ndim(answer.k) == 0 else answer.k
        joint = answer.joint
    elif isinstance(answer, tuple | list) and len(answer) == 2:
        rows, k = answer
        joint = None
    elif isinstance(answer, tuple | list) and len(answer) == 3:
        rows, k, joint = answer
    else:
        raise TypeError(
            "select must return (rows, k), (rows, k, joint) or an Action, "
            f"not {type(answer).__name__}"
        )
    if not (joint is None or isinstance(joint, Joint)):
        raise TypeError(f"select's joint cut must be a Joint, not {type(joint).__name__}")
    return rows, k, joint


def _checked_rows_and_indices(rows: Any, k: Any, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a policy's rows as row numbers, and its indices in the shape `(len(rows), n)`.

    `rows` may be a mask. `k` may then be for all `m` rows, or only for the chosen ones. A user's
    policy may return anything, so a wrong shape or row number raises a ValueError here, before any
    cut is built.
    """
    rows = np.asarray(as_array("rows", rows))
    k = np.asarray(as_array("k", k), float)
    if rows.dtype == bool:
        if rows.shape != (m,):
            raise ValueError(f"select's mask of rows must have shape {(m,)}, not {rows.shape}")
        if k.shape == (m, n):
            k = k[rows]
        rows = np.flatnonzero(rows)
    if rows.ndim != 1 or not np.isin(rows, np.arange(m)).all():
        raise ValueError(f"select must return row numbers from 0 to {m - 1}, not {rows}")
    if k.shape not in ((len(rows), n), (len(rows) * n,)):
        raise ValueError(f"select's k must have shape {(len(rows), n)}, not {k.shape}")
    return rows.astype(int), k.reshape(-1, n)


def build_selected_cuts(lp: Snapshot, selection: CheckedSelection) -> tuple[np.ndarray, Cuts]:
    """Build the cuts that a policy has specified. Return each one's covering row, and the cuts.

    The joint cut comes last, with the row -1. It is left out if its multipliers give a number that
    is not finite, or a right-hand side too near 0 or overflow to divide the cut by.
    """
    # A `PaddedBatch` holds all rows as `(m, n)` arrays. Its `facets` turns row numbers and indices
    # into sparse cuts over the LP's columns.
    batch = PaddedBatch(
        cover=lp.cover, x=np.asarray(lp.x_columns), y=np.asarray(lp.y_columns), columns=len(lp.c)
    )
    cuts = batch.facets(selection.rows, selection.k)
    if selection.joint is None:
        return selection.rows, cuts

    with np.errstate(all="ignore"):
        coefficients, rhs = joint_cut(lp, selection.joint)
    if not rhs:  # it is 1, or 0 if the cut could not be built
        return selection.rows, cuts
    joint = Cuts(sparse.csr_array(coefficients[None]), np.ones(1))
    return np.append(selection.rows, -1), stack_cuts([cuts, joint], len(coefficients))


def select_by_rule(lp: Snapshot, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Act as a policy that takes, for each violated row, the facet that `rule` chooses.

    This is the baseline for learned policies, and what they can fall back on. The result is
    `(rows, k)`. The `rule` is "violation" for the most violated facet, "deepest" for the one
    farthest from the LP's solution, or "deep" for a cheaper search that finds one nearly as far.
    Distances are measured in the snapshot's variables as they are, with no scaling.
    """
    point = denoised(lp.point)  # with 0 for negative and tiny values
    x = np.minimum(point[lp.x_columns], upper_bounds_of(lp.cover))
    y = point[lp.y_columns]
    # Each row's best facet by the rule, with its indices `k` and whether the point violates it.
    cut = separate(lp.cover, x, y, rule)
    rows = np.flatnonzero(cut.violated)
    return rows, np.asarray(cut.k, float)[rows]
