"""Define `CutEnv`, the environment in which the agent selects one cut in each step.

It is for reinforcement learning. An `Instance` is a small dense model, with linear constraints
`A z >= b` and `m` covering rows `sum_i delta_i x_i y_i >= r`. A row has positive constants `delta`
and `r`, and `n` products, its *terms*. An episode starts from the model's LP. In each step the
environment proposes four *candidate* cuts `a . x + b . y >= 1` for each row, all facets of its
convex hull. Their *kinds* are, in order: the most violated, the deepest (farthest from the LP's
solution), the all-cap one (in `y` alone, with each `x` replaced by its upper bound), and a random
neighbour of the deepest. The agent's *action* is the number of a candidate: `4 j + i` for the
`i`-th kind of row `j`. The action is *legal* if the LP's solution violates that cut. The cut is
added, and the LP is solved again from the last simplex basis. The *bound* is the LP's value as its
duals prove it, and the *horizon* is the most steps.

Shapes are fixed under `jit`, so after the instance's constraints the LP has a *slot* for each cut:
`m` for the rows' `sum x >= 1`, and then one for each step. A slot's *owner* is the covering row
that its cut comes from. A `CutTrial` is the outcome of solving the LP with one more cut, which
`is_added` if it was legal and the LP was solved.

A `State` holds one episode: what the agent sees, and privately the `_lp`, its `_basis`, the slots'
`_owners`, and a random `_key` as two 32-bit words. Its `snapshot` is the record of the model and
its solved LP. The environment's `generator` draws instances, its `features` turn a snapshot and the
candidates into the observation, and its `reward` compares two states. `jit_with_env` is `jax.jit`
with the environment as a static argument. `tree_where` is `jnp.where` for pytrees.

`rollout`, `train` and `evaluate` play this environment, and the rule `lookahead` calls `try_cut` on
every candidate to find the best.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcover.learn.data.candidates import (
    CANDIDATE_KINDS,
    Candidates,
    default_features,
    propose_candidates,
)
from jaxcover.learn.data.instances import Instance, is_batch
from jaxcover.learn.envs.base import Env, EpisodeState, bound_gain, key_from_words, key_to_words
from jaxcover.learn.envs.compiling import jit_with_env
from jaxcover.learn.lp import episodes
from jaxcover.learn.lp.simplex import LP, Basis, LPStatus, tree_where
from jaxcover.learn.lp.solving import solve_lp
from jaxcover.observe.snapshot import Snapshot
from jaxcover.support.pytrees import assemble, pytree
from jaxcover.support.types import Bool, Float, Int, Key


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class State(EpisodeState):
    """One episode of `CutEnv`. Fields that start with an underscore are private.

    Attributes:
        observation: `(4 m, features)`, a line for each candidate.
        legal_action_mask: `(4 m,)`, all False once the episode is over.
        reward: for the step that led here.
        terminated: the horizon is reached, no candidate is legal, or the LP was not solved.
        bound, initial_bound: the LP's value as its duals prove it, now and before any action.
        step_count: how many steps have been taken.
        lp_status: an `LPStatus`. Unless it is `OPTIMAL`, the LP and the bound are those from
            before the last cut; if the first LP is not solved, the bound is 0 and means nothing.
        instance: the model that is being played.
        candidates: the cuts that the next action chooses from.
    """

    observation: Float[Array, "actions features"]
    legal_action_mask: Bool[Array, "actions"]
    reward: Float[Array, ""]
    terminated: Bool[Array, ""]
    bound: Float[Array, ""]
    initial_bound: Float[Array, ""]
    step_count: Int[Array, ""]
    lp_status: Int[Array, ""]
    instance: Instance
    candidates: Candidates
    _lp: LP
    _basis: Basis
    _owners: Array
    _key: Array  # The two words of the random key that draws the random candidates.

    @property
    def truncated(self) -> Bool[Array, ""]:
        """Whether the episode is over only because it has reached the horizon.

        `terminated` holds at any end. A learner needs to tell this one apart, to bootstrap its
        value.
        """
        has_violated_candidate = self.candidates.legal.any(axis=(-2, -1))
        return self.terminated & (self.lp_status == LPStatus.OPTIMAL) & has_violated_candidate


class CutTrial(NamedTuple):
    """The outcome of solving an episode's LP with one more cut.

    Attributes:
        cut: its coefficients, over all columns.
        basis, bound: those of the new LP if the cut `is_added`, and else the old ones.
        status: the solve's `LPStatus`, or the old one if the action was illegal.
        is_added: whether the action was legal and the new LP was solved.
    """

    cut: Array
    basis: Basis
    status: Array
    bound: Array
    is_added: Array


@dataclasses.dataclass(frozen=True)
class CutEnv(Env):
    """Add one cut a step to an LP with `m` covering rows of `n` terms, to raise its bound.

    `init` and `step` are pure: apply `jit`, `vmap` and `scan` as you like. An illegal action
    spends the step, adds no cut and earns 0. A step after the end changes nothing and earns 0.
    The dtype is JAX's default float.

    Args:
        generator: `(key, n, m) -> Instance`.
        features: `(Snapshot, Candidates) -> observation`.
        reward: `(state before, state after) -> reward`.

    >>> env = CutEnv(n=3, m=2, horizon=5)
    >>> state = env.init(jax.random.key(0))
    >>> state = env.step(state, jnp.argmax(state.legal_action_mask))
    >>> state.observation.shape, bool(state.bound >= state.initial_bound)
    ((8, 13), True)
    """

    _: dataclasses.KW_ONLY
    features: Callable[[Snapshot, Candidates], Any] = default_features
    reward: Callable[[State, State], Array] = bound_gain

    @property
    def num_actions(self) -> int:
        """The number of candidates in each step, which is four for each row."""
        return len(CANDIDATE_KINDS) * self.m

    @jit_with_env
    def init(self, key: Key[Array, ""]) -> State:
        """Draw an instance and solve its first LP, which has `sum x >= 1` for each row."""
        instance_key, candidates_key = jax.random.split(key)
        return self.start(self.generator(instance_key, self.n, self.m), candidates_key)

    def start(self, instance: Instance, key: Key[Array, ""] | None = None) -> State:
        """Begin on this instance, or on each of a batch. The key draws the random candidates.

        Unlike `init`, it lets the caller choose the instance, such as one from a test set. The
        instance's shapes are checked, and it is cast to JAX's dtypes.
        """
        if key is None:
            key = jax.random.key(0)
        if is_batch(instance):
            keys = jax.random.split(key, len(instance.c))
            # `vmap` would round the data to the nearest floats of JAX's dtype, which could make the
            # bound invalid. So they are first rounded in the direction that relaxes the LP.
            return jax.vmap(self.start)(episodes.round_outwards(instance), keys)
        return self._first_state(self._normalize(instance), key)

    @jit_with_env
    def _first_state(self, instance: Instance, key: Array) -> State:
        """Solve the first LP of a checked and cast instance, and propose the first candidates.

        This is the compiled part of `start`.
        """
        key_words = key_to_words(key)
        # `assemble` skips the constructor, so the state can lack the candidates, the observation
        # and the other fields that `_observe` then computes from the solved LP.
        incomplete = assemble(State, **self._solve_first_lp(instance), _key=key_words)
        observed_fields = self._observe(incomplete, incomplete.step_count, incomplete.lp_status)
        return dataclasses.replace(incomplete, **observed_fields)

    @jit_with_env
    def step(self, state: State, action: Int[Array, ""] | int) -> State:
        """Add the chosen candidate, solve the LP again, and return the next state."""
        action = jnp.asarray(action)
        is_integer = jnp.issubdtype(action.dtype, jnp.integer)
        if action.shape or state.bound.shape or not is_integer:
            raise ValueError(
                f"step takes one state and one integer action, not {state.bound.shape} states and "
                f"{action.dtype}{list(action.shape)}: use jax.vmap for a batch"
            )
        trial = try_cut(state, action)
        after = self._apply_trial(state, action, trial)

        # A finished episode has no legal action, so its LP is unchanged. These fields must be too.
        # `_observe` gives the next candidates, the observation, the step count and the end flag.
        new_fields = self._observe(after, state.step_count + 1, trial.status)
        old_fields = {name: getattr(state, name) for name in new_fields}
        after = dataclasses.replace(after, **tree_where(state.terminated, old_fields, new_fields))

        reward = jnp.where(trial.is_added, self.reward(state, after), 0)
        return dataclasses.replace(after, reward=reward.astype(state.bound.dtype))

    def _apply_trial(self, state: State, action: Array, trial: CutTrial) -> State:
        """Return the state with the trial's bound and basis, and its cut if that is added.

        The reward is 0, and the observation and the step count are still the old ones. `step` fills
        those in afterwards, since they are computed from this new LP.
        """
        is_this_steps_slot = jnp.arange(len(state._owners)) == self.m + state.step_count
        row = (action // len(CANDIDATE_KINDS)).astype("int32")
        return dataclasses.replace(
            state,
            reward=jnp.zeros_like(state.reward),
            bound=trial.bound,
            _lp=_lp_with_cut(state, trial.cut, trial.is_added),
            _basis=trial.basis,
            _owners=jnp.where(is_this_steps_slot & trial.is_added, row, state._owners),
        )

    def _observe(self, state: State, step_count: Array, lp_status: Array) -> dict[str, Any]:
        """Propose candidates at the state's LP solution, and return new values of some fields.

        They are the fields of `State` that describe the agent's situation after `step_count` steps:
        what it observes, what it may do, and whether the episode is over. The first state and every
        later one get them from here.
        """
        key = jax.random.fold_in(key_from_words(state._key), step_count)
        snapshot = state.snapshot
        candidates = propose_candidates(snapshot, key)
        is_at_horizon = step_count >= self.horizon
        is_over = is_at_horizon | (lp_status != LPStatus.OPTIMAL) | ~candidates.legal.any()
        return {
            "observation": self.features(snapshot, candidates),
            "legal_action_mask": jnp.ravel(candidates.legal) & ~is_over,
            "terminated": is_over,
            "step_count": step_count,
            "lp_status": lp_status,
            "candidates": candidates,
        }


def try_cut(state: State, action: Array) -> CutTrial:
    """Solve the LP with the action's candidate, and return the trial without taking the step.

    An action that is illegal or out of range, or whose LP is not solved, keeps the old bound.
    """
    actions = jnp.arange(len(state.legal_action_mask))
    is_legal = jnp.any(state.legal_action_mask & (actions == action))
    row, kind = jnp.divmod(jnp.where(is_legal, action, 0), len(CANDIDATE_KINDS))
    a = state.candidates.a[row, kind]
    b = state.candidates.b[row, kind]
    # Spread the row's coefficients over all the LP's columns.
    cut = episodes.dense_cuts(state.instance, a, b, row)

    solution = solve_lp(_lp_with_cut(state, cut, is_legal), state._basis)
    is_added = is_legal & (solution.status == LPStatus.OPTIMAL)
    # Rounding could leave the new bound a little below the old, so take the larger.
    new_bound = episodes.monotone_bound(solution.bound, state.bound)
    return CutTrial(
        cut=cut,
        bound=jnp.where(is_added, new_bound, state.bound),
        # Even without a cut, the solver's iterative refinement may alter the vertex and the duals.
        # An illegal action must not change them.
        basis=tree_where(is_legal, solution.basis, state._basis),
        status=jnp.where(is_legal, solution.status, state.lp_status),
        is_added=is_added,
    )


def _lp_with_cut(state: State, cut: Array, is_wanted: Array) -> LP:
    """Return the state's LP with `cut . z >= 1` in this step's slot, or unchanged if not wanted.

    `is_wanted` is traced, so the cut is written through a mask. Both a trial and the step itself
    build their LP with this.
    """
    lp = state._lp
    rows = len(state.instance.x_columns)
    slot = len(state.instance.b) + rows + state.step_count
    is_written = is_wanted & (jnp.arange(len(lp.b)) == slot)
    return lp._replace(
        A=jnp.where(is_written[:, None], cut, lp.A),
        b=jnp.where(is_written, 1, lp.b),
    )
