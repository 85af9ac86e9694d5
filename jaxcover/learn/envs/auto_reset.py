"""An endless stream of episodes, for learners that step a fixed batch."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxcover.learn.envs.compiling import jit_with_env
from jaxcover.learn.envs.cuts import CutEnv
from jaxcover.learn.envs.rounds import RoundEnv
from jaxcover.support.pytrees import pytree
from jaxcover.support.types import Bool, Float, Key


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Transition:
    """What a step of `AutoReset` led to.

    Attributes:
        state: the one to act on. If the step ended an episode, it is the first of the next.
        reward: the step's.
        terminated, truncated: whether it ended an episode, by itself or at the horizon.
            At most one holds.
        final_observation: the step's own, before any reset. Bootstrap from it where `truncated`.
    """

    state: Any
    reward: Float[Array, ""]
    terminated: Bool[Array, ""]
    truncated: Bool[Array, ""]
    final_observation: Any
    _key: Array

    @property
    def observation(self) -> Any:
        """The one to act on."""
        return self.state.observation


@dataclasses.dataclass(frozen=True)
class AutoReset:
    """Start a new episode of `env` in the step that ends one. `init` and `step` are pure.

    Under `vmap` every step pays for a start, whether it needs one or not.
    """

    env: CutEnv | RoundEnv

    @jit_with_env
    def init(self, key: Key[Array, ""]) -> Transition:
        first, later = jax.random.split(key)
        state = self.env.init(first)
        no = state.terminated & False
        keys = jax.random.bits(later, (2,), "uint32")  # so that a transition is plain arrays
        return Transition(state, state.reward, no, no, state.observation, keys)

    @jit_with_env
    def step(self, last: Transition, action: Any) -> Transition:
        after = self.env.step(last.state, action)
        now, later = jax.random.split(jax.random.wrap_key_data(last._key, impl="threefry2x32"))
        return Transition(
            state=jax.lax.cond(after.terminated, lambda: self.env.init(now), lambda: after),
            reward=after.reward,
            terminated=after.terminated & ~after.truncated,
            truncated=after.truncated,
            final_observation=after.observation,
            _key=jax.random.key_data(later),
        )
