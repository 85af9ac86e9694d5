"""Train a policy: first imitate the lookahead, then follow the policy gradient."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcover.learn import checkpoint as checkpoints
from jaxcover.learn.baselines import bounds_ahead
from jaxcover.learn.env import CutEnv, State
from jaxcover.learn.policy import Policy
from jaxcover.support import files
from jaxcover.support.checks import whole_number
from jaxcover.support.clock import Clock

_GROUP = 8  # episodes that share an instance, and are each other's baseline
_SAVE_EVERY = 10.0  # seconds


class _Steps(NamedTuple):
    """`(horizon, episodes, ...)`. The loss is `-sum(target * log softmax(scores))`."""

    observation: Array
    mask: Array
    target: Array


def train(
    env: CutEnv,
    *,
    iterations: int = 300,
    imitation: int = 20,
    episodes: int = 128,
    seed: int = 0,
    checkpoint: files.PathLike | None = None,
    time_limit: float | None = None,
    callback: Callable[[int, float], None] | None = None,
) -> Policy:
    """Train a policy to raise the bound early, and return it. The same arguments give the same one.

    Args:
        iterations: how many batches to play in all. The first `imitation` of them imitate the
            lookahead. The rest maximise the area under the curve of `env`'s summed rewards.
        episodes: in a batch; a multiple of 8.
        checkpoint: a file to save to, also on Ctrl-C. If it exists, training goes on from it,
            and ends where an unbroken run would.
        time_limit: stop after the first iteration that ends past this many seconds.
        callback: gets the iterations done and the batch's mean area.
    """
    import optax

    settings = {
        "n": env.n,
        "m": env.m,
        "horizon": env.horizon,
        "seed": seed,
        "episodes": episodes,
        "imitation": imitation,
    }
    settings = {name: whole_number(name, value, 0, 2**31 - 1) for name, value in settings.items()}
    whole_number("iterations", iterations, 0, 2**31 - 1)
    if not episodes or episodes % _GROUP:
        raise ValueError(f"episodes must be a positive multiple of {_GROUP}, not {episodes}")
    clock, (first_key, key) = Clock(time_limit), jax.random.split(jax.random.key(seed))
    policy = Policy.init(first_key, jax.eval_shape(env.init, key).observation.shape[-1])
    adam, done = optax.scale_by_adam().init(policy), 0
    if checkpoint is not None:
        files.check_writable(checkpoint)
        if Path(checkpoint).exists():
            policy, adam, done = _resume(checkpoint, settings, adam)

    def save(policy: Policy, adam: Any, done: int) -> None:
        if checkpoint is not None:
            progress = checkpoints.Progress(
                settings, done, int(adam.count), adam.mu.params, adam.nu.params
            )
            checkpoints.save(checkpoint, checkpoints.Checkpoint(policy.params, progress))

    run, saved = (policy, adam, done), time.monotonic()
    try:
        while (done := run[2]) < iterations and clock.left:
            # The rate depends on the iteration alone, so a run can be extended.
            rate = 1e-2 if done < imitation else 4e-3 / (1 + (done - imitation) / 200)
            policy, adam, area = _iterate(
                env, episodes, done < imitation, *run[:2], jax.random.fold_in(key, done), rate
            )
            area = float(area)
            run = policy, adam, done + 1  # one assignment, so that Ctrl-C finds it whole
            if callback:
                callback(done + 1, area)
            if time.monotonic() - saved > _SAVE_EVERY:
                save(*run)
                saved = time.monotonic()
    finally:
        save(*run)
    return run[0]


def _resume(path: files.PathLike, settings: dict[str, int], adam: Any) -> tuple[Policy, Any, int]:
    params, progress = checkpoints.load(path)
    if progress is None:
        raise ValueError(f"{path} holds a policy but no training state: train to another file")
    for name, value in settings.items():
        if progress.settings[name] != value:
            raise ValueError(
                f"{path} was trained with {name} = {progress.settings[name]}, not {value}: "
                "use the same settings, or another file"
            )
    moments = {"mu": Policy(progress.first_moments), "nu": Policy(progress.second_moments)}
    adam = adam._replace(count=jnp.int32(progress.updates), **moments)
    policy, adam = jax.tree.map(jnp.asarray, (Policy(params), adam))
    return policy, adam, progress.iteration


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _iterate(
    env: CutEnv, episodes: int, imitating: bool, policy: Policy, adam: Any, key: Array, rate: Array
) -> tuple[Policy, Any, Array]:
    import optax

    def loss(policy: Policy, steps: _Steps) -> Array:
        log_chance = jax.nn.log_softmax(policy.scores(steps.observation, steps.mask))
        return -jnp.mean(jnp.sum(jnp.where(steps.mask, steps.target * log_chance, 0), axis=-1))

    def update(carry: tuple[Policy, Any], steps: _Steps) -> tuple[tuple[Policy, Any], None]:
        policy, adam = carry
        direction, adam = optax.scale_by_adam().update(jax.grad(loss)(policy, steps), adam)
        return (
            optax.apply_updates(policy, jax.tree.map(lambda d: -rate * d, direction)),
            adam,
        ), None

    steps, area = _play(env, episodes, imitating, policy, key)
    parts = _GROUP if imitating else 1  # labels are dear, so they pay for several updates
    batches = jax.tree.map(lambda v: v.swapaxes(0, 1).reshape(parts, -1, *v.shape[2:]), steps)
    (policy, adam), _ = jax.lax.scan(update, (policy, adam), batches)
    return policy, adam, area


def _play(
    env: CutEnv, episodes: int, imitating: bool, policy: Policy, key: Array
) -> tuple[_Steps, Array]:
    """A batch of episodes, with actions drawn from the policy."""

    def step(state: State, key: Array) -> tuple[State, tuple[_Steps, Array]]:
        mask = state.legal_action_mask
        action = jax.random.categorical(key, policy.scores(state.observation, mask))
        target = jax.vmap(_teacher)(state) if imitating else jax.nn.one_hot(action, env.num_actions)
        after = jax.vmap(env.step)(state, action)
        return after, (_Steps(state.observation, mask, target), after.reward)

    draw, act = jax.random.split(key)
    repeats = 1 if imitating else _GROUP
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
    level = jnp.cumsum(rewards, axis=0).reshape(len(rewards), -1, _GROUP)
    scale = jnp.max(jnp.abs(level), axis=(0, 2), keepdims=True)
    level /= jnp.where(scale > 0, scale, 1)
    level -= level.mean(axis=2, keepdims=True)
    # A lead fades by itself as the gap closes, so an action gets credit for what is new in it.
    news = level - 0.85 * jnp.pad(level, ((1, 0), (0, 0), (0, 0)))[:-1]
    _, ahead = jax.lax.scan(
        lambda rest, now: (now + 0.7 * rest,) * 2, 0 * news[0], news, reverse=True
    )
    return (ahead / (ahead.std() + 1e-12)).reshape(rewards.shape)
