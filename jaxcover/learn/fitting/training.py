"""Train a network in an environment."""

import functools
from collections.abc import Callable
from typing import Any, overload

import jax
import jax.numpy as jnp
from jax import Array

from jaxcover.learn.agents.network import Network
from jaxcover.learn.agents.policy import Policy
from jaxcover.learn.envs.compiling import jit_with_env
from jaxcover.learn.envs.cuts import CutEnv
from jaxcover.learn.envs.rounds import RoundEnv, RoundState
from jaxcover.learn.fitting import runs, selection
from jaxcover.learn.fitting.checkpoint import NETWORK, POLICY
from jaxcover.support import files
from jaxcover.support.checks import check_optimizer, whole_number
from jaxcover.support.clock import Clock
from jaxcover.support.forks import require_jax


@overload
def train(env: CutEnv, *, network: None = None, **options: Any) -> Policy: ...
@overload
def train(env: CutEnv | RoundEnv, *, network: Network, **options: Any) -> Network: ...
def train(  # type: ignore[misc]
    env: CutEnv | RoundEnv,
    *,
    network: Network | None = None,
    optimizer: Any = None,
    iterations: int = 300,
    imitation: int = 20,
    episodes: int = 128,
    seed: int = 0,
    checkpoint: files.PathLike | None = None,
    time_limit: float | None = None,
    callback: Callable[[int, float], None] | None = None,
) -> Policy | Network:
    """Maximise the area under the curve of `env`'s summed rewards, and return what was trained.

    In `CutEnv` that is done by the policy gradient. In `RoundEnv` it is done by the gradient of the
    rewards in the network's `k`, through the LP's duals. The same arguments give the same result.

    Args:
        network: the one to start from. In `CutEnv`, None is a fresh `Policy`.
        optimizer: any of optax's. By default Adam, with a falling rate.
        iterations: how many batches to play in all.
        imitation: in `CutEnv`, how many of them first imitate the lookahead.
        episodes: in a batch. In `CutEnv`, a multiple of 8.
        checkpoint: a file to save to, also on Ctrl-C. If it exists, training goes on from it,
            and ends where an unbroken run would.
        time_limit: stop after the first iteration that ends past this many seconds.
        callback: gets the iterations done and the batch's mean area.
    """
    require_jax()
    settings = _settings(env, network, seed=seed, episodes=episodes, imitation=imitation)
    whole_number("iterations", iterations, 0, 2**31 - 1)
    clock, (first_key, key) = Clock(time_limit), jax.random.split(jax.random.key(seed))
    apply = network.apply if network else None
    params = network.params if network else Policy.init(first_key, _width(env, key)).params
    rule = _adam() if optimizer is None else check_optimizer(optimizer)

    def iterate(run: runs.Run) -> tuple[Any, Any, Array]:
        rate = _adams_rate(run.done, settings["imitation"]) if optimizer is None else 1.0
        how: Any = apply, rule, run[:2], jax.random.fold_in(key, run.done), rate
        after: tuple[Any, Any, Array] = (
            _follow_the_duals(env, episodes, *how)
            if isinstance(env, RoundEnv)
            else selection.iterate(env, episodes, run.done < imitation, *how)
        )
        return after

    kind = POLICY if network is None and optimizer is None else NETWORK
    fresh = runs.Run(params, rule.init(params), 0)
    kept = runs.save_file(checkpoint, kind, settings, fresh)
    params = runs.trained(iterate, fresh, iterations, kept, clock, callback)
    return Network(params, network.apply) if network else Policy(params)


def _settings(env: CutEnv | RoundEnv, network: Network | None, **given: int) -> dict[str, int]:
    """What a checkpoint must agree on, checked."""
    if not isinstance(network, Network | None):
        raise TypeError(f"network must be Network(params, apply), not {type(network).__name__}")
    named = {"n": env.n, "m": env.m, "horizon": env.horizon, **given}
    settings = {name: whole_number(name, value, 0, 2**31 - 1) for name, value in named.items()}
    episodes, group = settings["episodes"], selection.GROUP
    if isinstance(env, RoundEnv):
        if network is None:
            raise ValueError("RoundEnv needs a network: pass yours, or use train_writer for ours")
        whole_number("episodes", episodes, 1)
        return settings | {"imitation": 0}
    if not episodes or episodes % group:
        raise ValueError(f"episodes must be a positive multiple of {group}, not {episodes}")
    return settings


def _width(env: CutEnv | RoundEnv, key: Array) -> int:
    observation = jax.eval_shape(env.init, key).observation
    if len(getattr(observation, "shape", ())) != 2:
        raise ValueError(
            "Policy takes a table with a line for each action: for anything else, pass a network"
        )
    width: int = observation.shape[-1]
    return width


@functools.cache
def _adam() -> Any:
    import optax

    return optax.scale_by_adam()


def _adams_rate(done: int, imitation: int) -> float:
    """Downhill. It depends on the iteration alone, so a run can be extended."""
    return -1e-2 if done < imitation else -4e-3 / (1 + (done - imitation) / 200)


@functools.partial(jit_with_env, static_argnums=(1, 2, 3))
def _follow_the_duals(
    env: RoundEnv,
    episodes: int,
    apply: Callable[[Any, Any], Any],
    optimizer: Any,
    learner: tuple[Any, Any],
    key: Array,
    rate: Array,
) -> tuple[Any, Any, Array]:
    starts = jax.vmap(env.init)(jax.random.split(key, episodes))

    def loss(params: Any) -> tuple[Array, Array]:
        def step(state: RoundState, _: None) -> tuple[RoundState, Array]:
            after = env.step(state, apply(params, state.observation))
            return after, after.reward

        _, rewards = jax.lax.scan(jax.vmap(step), starts, length=env.horizon)
        area = jnp.mean(jnp.cumsum(rewards, axis=0))
        return -area, area

    return runs.descended(optimizer, loss, *learner, rate)
