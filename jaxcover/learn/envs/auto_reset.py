"""Turn an environment into an endless stream of episodes, for learners that step a fixed batch.

An algorithm such as PPO steps many episodes side by side, and they end at different times.
`AutoReset` wraps `env`, one of the cutting-plane environments `CutEnv` and `RoundEnv`, and starts a
new episode in the step that ends one. As in Gymnasium, an episode is *truncated* if it ends only
because it has reached the most steps allowed, and *terminated* if it ends by itself.

A `Transition` is what a step led to: the `state` to act on next, the reward, those two flags, and
the `final_observation` from before any reset. Its `_key` draws later episodes, and is held as two
32-bit *words*, an ordinary array. `jit_with_env` is `jax.jit` with the environment as a static
argument.
"""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxcover.learn.envs.base import key_from_words, key_to_words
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
    _key: Array  # The two words of the random key that draws later episodes.

    @property
    def observation(self) -> Any:
        """The observation to act on. After an episode's end, it is the first of the next."""
        return self.state.observation


@dataclasses.dataclass(frozen=True)
class AutoReset:
    """Start a new episode of `env` in the step that ends one. `init` and `step` are pure.

    Under `vmap` every step pays for a start, whether it needs one or not.
    """

    env: CutEnv | RoundEnv

    @jit_with_env
    def init(self, key: Key[Array, ""]) -> Transition:
        """Start the first episode, and return it as a transition with both of its flags False.

        `step` takes the last transition, so a loop needs this one to begin with.
        """
        first_key, later_key = jax.random.split(key)
        state = self.env.init(first_key)
        # This False is computed from the state, so that JAX puts it on the same devices.
        false = state.terminated & False
        return Transition(
            state=state,
            reward=state.reward,
            terminated=false,
            truncated=false,
            final_observation=state.observation,
            _key=key_to_words(later_key),
        )

    @jit_with_env
    def step(self, last: Transition, action: Any) -> Transition:
        """Take the action in the last transition's state, and start anew if the episode ends."""
        after = self.env.step(last.state, action)
        reset_key, later_key = jax.random.split(key_from_words(last._key))
        # An environment's own `terminated` is True whenever the episode is over, even if truncated.
        return Transition(
            state=jax.lax.cond(after.terminated, lambda: self.env.init(reset_key), lambda: after),
            reward=after.reward,
            terminated=after.terminated & ~after.truncated,
            truncated=after.truncated,
            final_observation=after.observation,
            _key=jax.random.key_data(later_key),
        )
