"""Fixed rules for choosing cuts, to compare a trained network's choices with.

Each rule maps `(state, key)` to an action in one episode of a reinforcement-learning environment,
where a step adds cuts to an LP. Most ignore the random key. They are for `CutEnv` unless they say
otherwise. Its `State` holds `Candidates`, four cuts for each of `m` covering rows, and an action is
the number of one. A candidate is *legal* if the LP's solution violates it. In `RoundEnv`, whose
state is a `RoundState`, an `Action` has indices `k` that specify a cut for each row, a mask of the
`rows` to cut, a flag to `stop`, and perhaps a *joint* cut, which is over all rows.

Each rule is also a `select`, the callback that chooses the cuts in our cutting-plane loop on HiGHS,
or in SCIP. It is then given a `Snapshot`, the record of a model, its LP's cuts and that LP's
solution `point`. It returns `(rows, k)` to that *solver*: which rows to cut, and each cut's
indices. There a rule for `CutEnv` gives the best legal candidate of each row that has one.

A covering row is `sum_i delta_i x_i y_i >= r` with integers `x <= u`, and a snapshot's `cover`
holds the rows' data. Each product is a *term*. A *piece* is one edge `a x + b y` of a term's convex
hull, and `k` is its number. The last piece, `k = u + 1`, is the *cap*. A *facet* is the cut
`a . x + b . y >= 1` that sums one piece for each term, and its *depth* is its distance from the
LP's solution. The *all-cap* facet takes every term's cap. `facet` builds the cut that `k`
specifies, and `separate` finds each row's most violated facet, or its deepest. `denoised_factors`
gives each term's `x` and `y` at the LP's solution, with rounding noise removed.
"""

from typing import Any, Literal

import jax
import jax.numpy as jnp

from jaxcover.backends.registry import Rule
from jaxcover.hull.cover import upper_bounds_of
from jaxcover.hull.facets import has_cap
from jaxcover.kernels import facet, separate
from jaxcover.learn.agents.selecting import (
    action_to_selection,
    best_of_each_row,
    candidates_at,
    key_from_point,
    lookahead_scores,
    propose_and_score,
    without_cuts,
)
from jaxcover.learn.data.candidates import FEATURES, Candidates, default_features
from jaxcover.learn.envs.cuts import State, try_cut
from jaxcover.learn.envs.rounds import Action, RoundState
from jaxcover.learn.lp.episodes import denoised_factors, violation_tolerance
from jaxcover.observe.selection import select_by_rule
from jaxcover.observe.snapshot import Snapshot
from jaxcover.relax import dual
from jaxcover.relax.dual.dual_function import lagrangian_of_snapshot
from jaxcover.support.arrays import namespace
from jaxcover.support.checks import require_one_of
from jaxcover.support.types import Array, Float, Int, Key

__all__ = [
    "all_cap",
    "all_cap_with_deepest",
    "bounds_ahead",
    "deepest",
    "dual_ascent",
    "lookahead",
    "most_violated",
    "random",
    "weighted_score",
]

_TIE_ULPS = 16  # The lookahead takes bounds that are this close to the best as equal to it.


def _best_legal_action(state: State, scores: Array) -> Int[Array, ""]:
    """Return the number of the legal candidate with the highest score.

    The rules for `CutEnv` differ only in their scores, and share this last step.
    """
    return jnp.argmax(jnp.where(state.legal_action_mask, scores.ravel(), -jnp.inf))


def _snapshot_of(state: RoundState | Snapshot) -> Snapshot:
    """Return the snapshot that a rule was called on, whether by an environment or as a `select`."""
    return state if isinstance(state, Snapshot) else state.snapshot


def _in_callers_form(state: RoundState | Snapshot, action: Action) -> Any:
    """Return the action unchanged to an environment, or as `(rows, k)` to a solver.

    This lets one rule serve both. A snapshot in place of a state shows that a solver is calling.
    """
    return action_to_selection(state, action) if isinstance(state, Snapshot) else action


def random(state: State | Snapshot, key: Key[Array, ""] | None = None) -> Any:
    """Choose a legal candidate at random. As a `select`, it is seeded by the LP's solution.

    It is the baseline that a network trained to choose cuts must at least beat.
    """
    if isinstance(state, Snapshot):
        # Make the candidates that `CutEnv` would, and take each row's best. The snapshot's growing
        # list of cuts is left out, or every round would compile anew.
        scores, candidates = propose_and_score(_random_scores, without_cuts(state))
        return best_of_each_row(scores, candidates)
    if key is None:
        raise TypeError("in an environment, the rule `random` needs a key")
    return _best_legal_action(state, jax.random.uniform(key, state.legal_action_mask.shape))


def _random_scores(snapshot: Snapshot, candidates: Candidates) -> Array:
    """Return a random score for each candidate, seeded by the LP's solution.

    The rule `random` needs this as a `select`, since solvers pass no random key.
    """
    # The key from the LP's solution has already drawn one candidate of each row, so derive another.
    key = jax.random.fold_in(key_from_point(snapshot), 1)
    return jax.random.uniform(key, candidates.legal.shape)


def most_violated(state: State | RoundState | Snapshot, key: Key[Array, ""] | None = None) -> Any:
    """Choose the most violated candidate, as in Rahman and Mahajan (arXiv:1707.06712).

    In `RoundEnv`, choose the most violated facet of each row that has a violated one.
    """
    if isinstance(state, State):
        return _best_legal_action(state, state.candidates.violation)
    return _separate_each_row(state, "violation")


def deepest(state: State | RoundState | Snapshot, key: Key[Array, ""] | None = None) -> Any:
    """Choose the candidate that is farthest from the LP's solution.

    In `RoundEnv`, choose the deepest facet of each row that has a violated one.
    """
    if isinstance(state, State):
        return _best_legal_action(state, state.candidates.depth)
    return _separate_each_row(state, "deepest")


def _separate_each_row(state: RoundState | Snapshot, rule: Rule) -> Any:
    """Choose the most violated facet, or the deepest, of each row that has a violated one.

    This is the body of the rules `most_violated` and `deepest` outside `CutEnv`, for which `rule`
    is "violation" and "deepest". A solver gets `(rows, k)`, and `RoundEnv` an `Action`.
    """
    if isinstance(state, Snapshot):
        # This does the same separation for a solver, and returns `(rows, k)`.
        return select_by_rule(state, rule)
    snapshot = state.snapshot
    x, y = denoised_factors(snapshot)
    return Action(k=separate(snapshot.cover, x, y, rule).k, rows=state.violated)


def all_cap(state: RoundState | Snapshot, key: Key[Array, ""] | None = None) -> Any:
    """For `RoundEnv`: choose each row's all-cap facet where it is violated, and stop if none is.

    A term whose `u` is above 2^23 in float32, or 2^30 in float64, has no cap and takes the piece
    that it has in the most violated facet. The rule is a strong baseline where the `x` cost
    nothing, since the all-cap facet then gives most of the rise in the LP's value that all facets
    would.
    """
    # An environment gets the `Action`, and a solver gets it as `(rows, k)`.
    return _in_callers_form(state, _all_cap_action(_snapshot_of(state)))


def _all_cap_action(snapshot: Snapshot) -> Action:
    """Return the action that adds each row's all-cap facet, where the LP's solution violates it.

    A term whose `u` is above 2^23 in float32, or 2^30 in float64, has no cap and takes the piece
    that it has in the most violated facet. The action stops the episode if no all-cap facet is
    violated. The rules `all_cap` and `all_cap_with_deepest` share this.
    """
    u = upper_bounds_of(snapshot.cover)
    x, y = denoised_factors(snapshot)
    most_violated_k = separate(snapshot.cover, x, y).k
    k = namespace(x).where(has_cap(u), u + 1, most_violated_k)
    cut = facet(snapshot.cover, k)
    activity = (cut.a * x + cut.b * y).sum(axis=1)
    is_violated = cut.rhs - activity > violation_tolerance(x.dtype)
    return Action(k=k, rows=is_violated, stop=~is_violated.any())


def all_cap_with_deepest(state: RoundState | Snapshot, key: Key[Array, ""] | None = None) -> Any:
    """For `RoundEnv`: choose a row's all-cap facet while that is violated, and then its deepest.

    Unlike the rule `all_cap`, it goes on for as long as any facet is violated.
    """
    snapshot = _snapshot_of(state)
    xp = namespace(snapshot.point)
    caps = _all_cap_action(snapshot)
    x, y = denoised_factors(snapshot)
    tolerance = violation_tolerance(snapshot.point.dtype)
    deepest_cut = separate(snapshot.cover, x, y, "deepest", tolerance)
    is_all_cap_violated = xp.asarray(caps.rows)
    k = xp.where(is_all_cap_violated[:, None], caps.k, deepest_cut.k)
    # An environment gets the `Action`, and a solver gets it as `(rows, k)`.
    return _in_callers_form(state, Action(k=k, rows=deepest_cut.violated))


def dual_ascent(
    state: RoundState | Snapshot,
    key: Key[Array, ""] | None = None,
    *,
    steps: int = 100,
    cuts: Literal["bounded", "products"] = "bounded",
) -> Any:
    """For `RoundEnv`: choose the cuts found by `steps` iterations of `dual.ascend`.

    That is a first-order method that maximises the model's Lagrangian, and its multipliers
    determine one cut for each row. It is the baseline for a network that predicts such cuts. With
    `cuts="bounded"` it dualises the linear constraints alone. With `cuts="products"` it dualises
    the RLT constraints too (each a knapsack on the `x` that multiply one `y`, times that `y`), and
    the action has their joint cut.
    """
    require_one_of("cuts", cuts, ("bounded", "products"))
    with_rlt = cuts == "products"
    if isinstance(state, Snapshot):
        model = jax.device_put(lagrangian_of_snapshot(state, products=with_rlt))
    else:
        model = dual.lagrangian(state.instance, cuts)
    # `model` is the Lagrangian. It turns multipliers into the `indices` of each row's cut, and into
    # the numbers that specify the `joint` cut.
    multipliers = dual.ascend(model, steps=steps).multipliers
    k = model.indices(multipliers)
    joint = model.joint(multipliers) if with_rlt else None
    # An environment gets the `Action`, and a solver gets it as `(rows, k)`, with any joint cut.
    return _in_callers_form(state, Action(k=k, joint=joint))


def weighted_score(
    state: State | Snapshot,
    key: Key[Array, ""] | None = None,
    *,
    parallelism: float = 0.1,
    integer_support: float = 0.1,
    orthogonality: float = 0.0,
) -> Any:
    """Choose the candidate with the highest sum of its depth and three weighted features.

    `parallelism` weighs the cut's cosine with the objective, `integer_support` the fraction of its
    nonzeros that are on the integer columns `x`, and `orthogonality` 1 less its largest cosine with
    an earlier cut. This is in the manner of SCIP's hybrid cut selector, whose weights are the
    defaults.
    """
    weights = {
        "parallelism": parallelism,
        "integer_support": integer_support,
        "orthogonality": orthogonality,
    }
    if isinstance(state, Snapshot):
        # Make the candidates that `CutEnv` would, and take each row's best. The snapshot's growing
        # list of cuts is left out, or every round would compile anew.
        scores, candidates = propose_and_score(_weighted_scores, without_cuts(state), weights)
        return best_of_each_row(scores, candidates)
    return _best_legal_action(state, _weighted_scores(state.snapshot, state.candidates, weights))


def _weighted_scores(
    snapshot: Snapshot, candidates: Candidates, weights: dict[str, float]
) -> Array:
    """Return each candidate's depth plus a weighted sum of the features that are keys of `weights`.

    These are the scores of the rule `weighted_score`. `default_features` gives a table of
    candidates by features, and `FEATURES` lists the features' names, such as "parallelism".
    """
    table = default_features(snapshot, candidates)
    features = dict(zip(FEATURES, table.T, strict=True))
    weighted_sum = sum(weight * features[name] for name, weight in weights.items())
    return candidates.depth.ravel() + weighted_sum


def bounds_ahead(state: State) -> Float[Array, "actions"]:
    """Return the LP's value after each of the `4 m` actions, by solving the LP for every one.

    The rule `lookahead` picks the best of them, and a network that imitates it is trained on them.
    """
    bounds: Array = _try_every_action(state)
    return bounds


@jax.jit
def _try_every_action(state: State) -> Array:
    """Solve the LP with each candidate in turn, and return its values, in one compiled program.

    The rule `lookahead` ranks the candidates by these. `try_cut` leaves the episode as it is, and
    its `bound` is the LP's value with the candidate, or the old value for an illegal one.
    """
    actions = jnp.arange(len(state.legal_action_mask))
    bounds: Array = jax.lax.map(lambda action: try_cut(state, action).bound, actions)
    return bounds


def lookahead(state: State | Snapshot, key: Key[Array, ""] | None = None) -> Any:
    """Solve the LP with every candidate, and choose the best bound. The deepest wins a tie.

    This greedy rule is costly, so a network is trained to imitate it. A bound is the LP's value, as
    its duals prove it. Bounds within a few units in the last place of the best count as tied.
    """
    if isinstance(state, Snapshot):
        # Make the candidates that `CutEnv` would, score each by an LP in HiGHS, and take each row's
        # best. The growing list of cuts is not passed to `jit`, which would compile anew.
        candidates = jax.device_get(jax.jit(candidates_at)(without_cuts(state)))
        return best_of_each_row(lookahead_scores(state, candidates), candidates)
    bounds = bounds_ahead(state)
    best_bound = bounds.max()
    rounding = _TIE_ULPS * jnp.finfo(bounds.dtype).eps * jnp.abs(best_bound)
    is_tied_for_best = bounds >= best_bound - rounding
    depths = state.candidates.depth.ravel()
    return _best_legal_action(state, jnp.where(is_tied_for_best, depths, -1))
