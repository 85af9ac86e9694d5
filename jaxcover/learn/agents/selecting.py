"""Let a policy from a reinforcement-learning environment choose the cuts of a real solver.

A *policy* is a neural network, or a fixed rule from `baselines`, that picks cuts to add to an LP.
The solvers are SCIP and our cutting-plane loop on HiGHS. They take a callback `select`: a function
from a `Snapshot` to a *selection* `(rows, k)`. A snapshot records a model, its LP's cuts and that
LP's solution `point`. `rows` are the numbers of the covering rows `sum_i delta_i x_i y_i >= r` to
cut. For each term `delta_i x_i y_i`, an index in `k` picks an edge `a_i x_i + b_i y_i` of its
convex hull. A row's edges sum to its cut `a . x + b . y >= 1`. A selection may have a third part, a
*joint* cut, which is a single cut over all rows.

A policy for the environment `RoundEnv` returns an `Action`, with `k` for all rows and a mask of
those to cut, which only needs converting. A policy for the environment `CutEnv` gives scores to
`Candidates`, four cuts for each row, which this module builds just as `CutEnv` does. A candidate's
*kind* says which of the four it is, such as the most violated. It is *legal* if the LP's solution
violates it, and its *depth* is its distance from that solution.

The policies call this module when they serve as a `select`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxcover.learn.data.candidates import CANDIDATE_KINDS, Candidates, propose_candidates
from jaxcover.learn.envs.rounds import Action
from jaxcover.model.problem import Problem
from jaxcover.observe.selection import checked_selection
from jaxcover.observe.snapshot import Entries, Snapshot
from jaxcover.relax.choice import bound
from jaxcover.support.pytrees import assemble
from jaxcover.support.types import Array

_TIE_BREAK = 1e-8  # The most that depth adds to a lookahead score, relative to the bound.


def action_to_selection(snapshot: Snapshot, action: Any) -> tuple[Any, ...]:
    """Return an `Action`, or just an array `k` for all rows, as a selection of NumPy arrays.

    That is `(rows, k)`, or `(rows, k, joint)` if the action has a joint cut. A malformed action
    raises an error. Each index in `k` is clipped to the range of its term's edges, and a cut with a
    NaN index is left out. A solver cannot take an `Action` itself.
    """
    if not isinstance(action, Action):
        action = Action(k=action)
    chosen = checked_selection(snapshot, jax.device_get(action))
    if chosen.joint is None:
        return chosen.rows, chosen.k
    return chosen.rows, chosen.k, chosen.joint


def candidates_at(snapshot: Snapshot) -> Candidates:
    """Return the candidates that `CutEnv` would propose, for a policy that was trained there.

    One candidate of each row is drawn at random. Solvers pass no random key, so the LP's solution
    seeds the draw.
    """
    return propose_candidates(snapshot, key_from_point(snapshot))


def key_from_point(snapshot: Snapshot) -> Array:
    """Return a random key that is seeded by the bits of the sum of the LP's solution.

    A `select` is given no key. This one differs from one round of cuts to the next, and repeats
    from run to run.
    """
    point_sum = jnp.sum(snapshot.point).astype("float32")
    seed = jax.lax.bitcast_convert_type(point_sum, "int32")
    return jax.random.key(seed)


def without_cuts(snapshot: Snapshot) -> Snapshot:
    """Return the snapshot with None in the fields that list the LP's cuts.

    These are the cuts' coefficients, right-hand sides, duals and covering rows. Their shapes grow
    with each round of cuts, which would recompile even a jitted function that ignores them.
    """
    no_cuts = {"cuts": None, "cut_sides": None, "cut_duals": None, "cut_rows": None}
    # `assemble` builds the dataclass without running its constructor.
    return assemble(Snapshot, **(vars(snapshot) | no_cuts))


@functools.partial(jax.jit, static_argnames="score")
def propose_and_score(
    score: Callable[..., Array], snapshot: Snapshot, *arguments: Any
) -> tuple[Array, Candidates]:
    """Return `score(snapshot, candidates, *arguments)` and the candidates, under one `jit`.

    Fixed rules that score the candidates call this, so that each round of cuts costs one compiled
    call. `arguments` are a rule's own settings, such as weights.
    """
    candidates = candidates_at(snapshot)
    return score(snapshot, candidates, *arguments), candidates


def best_of_each_row(
    scores: Array, candidates: Candidates, most_cuts: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the selection of each row's legal candidate of highest score.

    Rows without a legal candidate are left out. The others come in order of falling score, and
    there are at most `most_cuts`. A score of NaN counts as 0. This turns a policy's scores into a
    whole round of cuts for a solver.
    """
    scores, is_legal, k = jax.device_get((scores, candidates.legal, candidates.k))
    scores = np.nan_to_num(scores).reshape(-1, len(CANDIDATE_KINDS))
    scores = np.where(is_legal, scores, -np.inf)
    rows_by_score = np.argsort(-scores.max(axis=1), kind="stable")
    violated_rows = is_legal.any(axis=1).sum()
    rows = rows_by_score[:violated_rows]
    if most_cuts is not None:
        rows = rows[:most_cuts]
    best_kinds = scores[rows].argmax(axis=1)
    return rows, k[rows, best_kinds]


def lookahead_scores(snapshot: Snapshot, candidates: Candidates) -> np.ndarray:
    """Return the value of the snapshot's LP with each legal candidate added, solved by HiGHS.

    A tiny multiple of the candidate's depth is added, to break ties. An illegal candidate gets 0.
    The candidates must be NumPy arrays. The policy `baselines.lookahead` ranks the candidates by
    these values, as strong branching does with its candidates.
    """
    lp = jax.device_get(snapshot)
    columns = len(lp.c)
    # The LP is `min c . z` with `A z >= b`, `cuts z >= cut_sides` and the columns' bounds.
    constraints = _to_csr(lp.A, shape=(len(lp.b), columns))
    earlier_cuts = _to_csr(lp.cuts, shape=(len(lp.cut_sides), columns))

    lp_values = np.zeros(candidates.legal.shape)
    for row, kind in np.argwhere(candidates.legal):
        # These are the columns of the row's `x` and `y`, whose coefficients in the cut are the
        # candidate's `a` and `b`.
        cut_columns = np.append(lp.x_columns[row], lp.y_columns[row])
        cut_values = np.append(candidates.a[row, kind], candidates.b[row, kind])
        cut = np.bincount(cut_columns, cut_values, minlength=columns)
        with_cut = Problem(
            lp.c,
            A=sparse.vstack([constraints, earlier_cuts, cut[None]]),
            A_lower=np.concatenate([lp.b, lp.cut_sides, [1]]),
            lower=lp.lower,
            upper=lp.upper,
        )
        # `bound` gives a proven lower bound on a `Problem`. Its method "extended" has HiGHS solve
        # an extended formulation of the covering rows' convex hulls. `with_cut` has no covering
        # rows, so that is simply its own LP.
        lp_values[row, kind] = bound(with_cut, "extended").bound

    tie_break = _TIE_BREAK * np.abs(lp_values) * candidates.depth / candidates.depth.max()
    return np.asarray(lp_values + tie_break)


def _to_csr(entries: Entries, shape: tuple[int, int]) -> sparse.csr_array:
    """Return a snapshot's list of matrix entries as a SciPy matrix of this shape.

    A snapshot holds its matrices in coordinate form, and building an LP for HiGHS takes SciPy's.
    """
    return sparse.csr_array((entries.value, (entries.row, entries.column)), shape=shape)
