"""How a policy for `CutEnv` learns: it imitates the lookahead, then follows the policy gradient."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcover.learn.agents.network import Network, masked_scores
from jaxcover.learn.agents.policy import Policy
from jaxcover.learn.baselines import bounds_ahead
from jaxcover.learn.envs.compiling import jit_with_env
from jaxcover.learn.envs.cuts import CutEnv, State
from jaxcover.learn.fitting.runs import descended

GROUP = 8  # episodes that share an instance, and are each other's baseline

Apply = Callable[[Any, Any], Any] | None
"""A network's, or None for that of `Policy`."""
Scorer = Callable[[Any, Array], Any]


class _Steps(NamedTuple):
    """`(horizon, episodes, ...)`. The loss is `-sum(target * log softmax(scores))`."""

    observation: Any
    mask: Array
    target: Array


def _scorer(apply: Apply, params: Any) -> Scorer:
    """For a batch of observations and their masks."""
    if apply is None:
        return Policy(params).scores
    return jax.vmap(functools.partial(masked_scores, Network(params, apply)))


@functools.partial(jit_with_env, static_argnums=(1, 2, 3, 4))
def iterate(
    env: CutEnv,
    episodes: int,
    imitating: bool,
    apply: Apply,
    optimizer: Any,
    learner: tuple[Any, Any],
    key: Array,
    rate: Array,
) -> tuple[Any, Any, Array]:
    """Play a batch and learn from it. `learner` is the parameters and the optimiser's memory."""

    def update(learner: tuple[Any, Any], steps: _Steps) -> tuple[tuple[Any, Any], None]:
        def loss(params: Any) -> tuple[Array, None]:
            log_chance = jax.nn.log_softmax(_scorer(apply, params)(steps.observation, steps.mask))
            fit = jnp.sum(jnp.where(steps.mask, steps.target * log_chance, 0), axis=-1)
            return -jnp.mean(fit), None

        return descended(optimizer, loss, *learner, rate)[:2], None

    steps, area = _play(env, episodes, imitating, _scorer(apply, learner[0]), key)
    parts = GROUP if imitating else 1  # labels are dear, so they pay for several updates
    shape = parts, episodes * env.horizon // parts
    batches = jax.tree.map(lambda v: v.swapaxes(0, 1).reshape(*shape, *v.shape[2:]), steps)
    (params, memory), _ = jax.lax.scan(update, learner, batches)
    return params, memory, area


def _play(
    env: CutEnv, episodes: int, imitating: bool, scores: Scorer, key: Array
) -> tuple[_Steps, Array]:
    """A batch of episodes, with actions drawn from the policy."""

    def step(state: State, key: Array) -> tuple[State, tuple[_Steps, Array]]:
        mask = state.legal_action_mask
        action = jax.random.categorical(key, scores(state.observation, mask))
        target = jax.vmap(_teacher)(state) if imitating else jax.nn.one_hot(action, env.num_actions)
        after = jax.vmap(env.step)(state, action)
        return after, (_Steps(state.observation, mask, target), after.reward)

    draw, act = jax.random.split(key)
    repeats = 1 if imitating else GROUP
    states = jax.vmap(env.init)(jax.random.split(draw, episodes // repeats))
    states = jax.tree.map(lambda v: jnp.repeat(v, repeats, axis=0), states)
    played: Any = jax.lax.scan(step, states, jax.random.split(act, env.horizon))
    steps, rewards = played[1]
    if not imitating:
        steps = steps._replace(target=steps.target * _advantages(rewards)[..., None])
    return steps, jnp.mean(jnp.cumsum(rewards, axis=0))


def _teacher(state: State) -> Array:
    """Soft labels: near-best gains count almost as the best, and no gain teaches nothing."""
    gains = bounds_ahead(state) - state.bound
    useful = gains.max() > 1e-5 * jnp.abs(state.bound)
    return useful * jax.nn.softmax(8 * gains / jnp.where(useful, gains.max(), 1))


def _advantages(rewards: Array) -> Array:
    """`(horizon, episodes)`: how much area each action led to, beside others on its instance."""
    level = jnp.cumsum(rewards, axis=0).reshape(len(rewards), -1, GROUP)
    scale = jnp.max(jnp.abs(level), axis=(0, 2), keepdims=True)
    level /= jnp.where(scale > 0, scale, 1)
    level -= level.mean(axis=2, keepdims=True)
    # A lead fades by itself as the gap closes, so an action gets credit for what is new in it.
    news = level - 0.85 * jnp.pad(level, ((1, 0), (0, 0), (0, 0)))[:-1]
    _, ahead = jax.lax.scan(
        lambda rest, now: (now + 0.7 * rest,) * 2, 0 * news[0], news, reverse=True
    )
    return (ahead / (ahead.std() + 1e-12)).reshape(rewards.shape)
