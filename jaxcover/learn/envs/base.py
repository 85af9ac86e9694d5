"""Hold what `CutEnv` and `RoundEnv` share, and play an episode in either.

These are reinforcement-learning environments. In `CutEnv` an agent selects one cut a step, and in
`RoundEnv` it gives one for each row. An `Instance` is a small dense model, with linear constraints
`A z >= b` and `m` covering rows `sum_i delta_i x_i y_i >= r` of `n` terms. Its `x_columns` has
shape `(m, n)`. An *episode* starts from an instance's LP relaxation. In each step the agent adds
cuts, and the LP is solved again. The *bound* is the LP's value as its duals prove it, and its gain
is the default reward. The *horizon* is the most steps of an episode. A *generator* maps
`(key, n, m)` to an instance, and a *policy* maps `(state, key)` to an action.

`init` and `step` are pure functions of a state of fixed shapes. So the LP has a fixed number of
*slots* for cuts. The first `m` hold each row's `sum x >= 1`, then come those for the agent's cuts
of single rows, and last any for *joint* cuts, each of which may have terms of all rows. A slot's
*owner* is the covering row that its cut comes from.

`Env` is the environments' base class, with `n`, `m`, `horizon` and `generator`. `EpisodeState` is
that of their states. It holds the `instance`, the `_lp` (the instance's constraints, then the
slots), its simplex `_basis` with the solution `z`, and the `_owners` of all slots but the joint
ones.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcover.learn.data.instances import (
    Instance,
    check_lp_size,
    convert_to_instance,
    is_batch,
    random_instance,
)
from jaxcover.learn.envs.compiling import OwnInstances, is_built_in, jit_with_env, trace_policy
from jaxcover.learn.lp import episodes, simplex
from jaxcover.learn.lp.simplex import LP, Basis, LPStatus
from jaxcover.learn.lp.solving import solve_lp
from jaxcover.model.problem import Problem
from jaxcover.observe.snapshot import Snapshot
from jaxcover.support.checks import checked_integer
from jaxcover.support.types import Float, Key

_POLICY_STREAM = 2  # It is folded into a rollout's key, to keep the policy's keys apart.


class EpisodeState:
    """The part that the states of both environments share."""

    instance: Instance
    bound: Array
    step_count: Array
    _lp: LP
    _basis: Basis
    _owners: Array  # The owner of each slot. The slots for joint cuts come after these.

    @property
    def snapshot(self) -> Snapshot:
        """The record of the model, its cuts and its LP's solution, from which features are made.

        The cutting-plane loops on SCIP and HiGHS make the same record, so a policy that is trained
        here also runs there. This is for one episode: use `vmap` on a batch.
        """
        snapshot = episodes.take_snapshot(
            self.instance, self._lp, self._basis, self._owners, self.bound
        )
        return dataclasses.replace(snapshot, round=self.step_count)

    @property
    def takes_joint_cuts(self) -> bool:
        """Whether its LP has slots for joint cuts.

        A policy sees only the state, and learns from this whether its action may include such a
        cut.
        """
        slots = self._lp.b.shape[-1] - self.instance.b.shape[-1]
        return slots > self._owners.shape[-1]


@dataclasses.dataclass(frozen=True)
class Env:
    """The settings that both environments have.

    A subclass adds the fields `features` and `reward`, and the methods `init`, `start` and `step`.
    """

    n: int = 5
    m: int = 5
    horizon: int = 30
    _: dataclasses.KW_ONLY
    generator: Callable[[Array, int, int], Instance] = random_instance

    def __post_init__(self) -> None:
        """Check `n`, `m` and `horizon`, and refuse an LP too large to hold as a dense matrix.

        The user of `RoundEnv` sets the number of slots by the option `capacity`, so an error uses
        that name.
        """
        for name in ("n", "m", "horizon"):
            checked_integer(name, getattr(self, name), 1)
        # The default generator has an `x` for each term, and `n` columns `y`. The columns of
        # another generator's instances are checked when an episode starts.
        columns = self.n * (self.m + 1) if self.generator is random_instance else 0
        cut_slots = checked_integer("capacity", self._cut_slots, 1)
        check_lp_size(columns, self.m + cut_slots, type(self).__name__)

    @classmethod
    def from_problem(cls, problem: Problem, horizon: int = 30) -> Self:
        """Return an environment in which every episode adds cuts to this problem.

        A `Problem` is a user's own model. It is converted to an instance, and the generator always
        returns that. Use `dataclasses.replace` to change other settings, such as the reward.
        """
        instance = convert_to_instance(problem, cls.__name__)
        m, n = instance.x_columns.shape
        return cls(n, m, horizon, generator=OwnInstances(instance))

    @classmethod
    def from_instances(cls, batch: Instance, horizon: int = 30) -> Self:
        """Return an environment in which each episode draws one of these instances at random.

        Make the batch with `learn.stack`, which pads your instances to one shape. `OwnInstances` is
        the generator that draws from it.
        """
        if not is_batch(batch):
            raise ValueError("from_instances takes a batch: make one with learn.stack")
        _, m, n = batch.x_columns.shape
        return cls(n, m, horizon, generator=OwnInstances(batch))

    def lp(self, state: Any) -> tuple[Array, Array, Array, Array]:
        """Return `c, A, b, upper` of the state's LP `min c . z`, `A z >= b`, `0 <= z <= upper`.

        A constraint that holds no cut yet is all zeros. This lets users inspect the LP, or pass it
        to another solver.
        """
        lp = state._lp
        return lp.c, lp.A, lp.b, lp.upper

    @property
    def _cut_slots(self) -> int:
        """The number of slots for the agent's cuts of single rows: by default, one a step."""
        return self.horizon

    @property
    def _joint_slots(self) -> int:
        """The number of slots for joint cuts: by default, none."""
        return 0

    def _normalize(self, instance: Instance) -> Instance:
        """Check an instance against this environment's `n` and `m`, and cast it to JAX's dtypes.

        Every episode starts with this, so that all states have the same shapes and dtypes. The cast
        rounds in the direction that relaxes the LP, which keeps the bound valid.
        """
        slots = self.m + self._cut_slots + self._joint_slots
        return episodes.normalize_instance(instance, self.n, self.m, slots)

    def _solve_first_lp(self, instance: Instance) -> dict[str, Any]:
        """Solve an episode's first LP, and return the fields that every initial state has.

        The instance must have been through `_normalize`, which checks and casts it. The LP has its
        constraints, and `sum x >= 1` for each row. If it is not solved, its point and its bound
        are 0.
        """
        lp = episodes.build_first_lp(instance, self._cut_slots + self._joint_slots)
        solution = solve_lp(lp, simplex.initial_basis(lp))
        is_solved = solution.status == LPStatus.OPTIMAL
        bound = jnp.where(is_solved, solution.bound, 0)
        point = jnp.where(is_solved, solution.basis.z, 0)
        # The first `m` slots belong to the rows in turn. An empty slot's owner is a placeholder 0.
        owners = np.pad(np.arange(self.m, dtype="int32"), (0, self._cut_slots))
        return {
            "reward": jnp.zeros_like(bound),
            "bound": bound,
            "initial_bound": bound,
            "step_count": jnp.zeros_like(solution.status),
            "lp_status": solution.status,
            "instance": instance,
            "_lp": lp,
            "_basis": solution.basis._replace(z=point),
            "_owners": jnp.asarray(owners),
        }


def key_to_words(key: Array) -> Array:
    """Derive two 32-bit words from a random key, which a state can hold as a plain array.

    Unlike JAX's typed keys, such an array converts to NumPy. `key_from_words` makes a key of it.
    """
    return jax.random.bits(key, (2,), "uint32")


def key_from_words(words: Array) -> Array:
    """Return the random key that two 32-bit words encode, whatever JAX's default kind of key.

    A state holds its randomness as such words, and a step needs a key to draw with.
    """
    key: Array = jax.random.wrap_key_data(words, impl="threefry2x32")
    return key


def bound_gain(before: Any, after: Any) -> Float[Array, ""]:
    """Return by how much a step raised the bound. This is both environments' default reward."""
    gain: Array = after.bound - before.bound
    return gain


def rollout(
    env: Any, policy: Callable[[Any, Array], Any], key: Key[Array, ""]
) -> tuple[Any, Float[Array, "horizon+1"]]:
    """Play the episode of `env.init(key)` with `policy(state, key) -> action`.

    It takes either environment, and returns the last state and the bound after 0 to `horizon`
    steps. A later call compiles nothing if its policy traces to the same operations, even with
    other parameters, unless the environment is of your own class.
    """
    first_state = env.init(key)
    # A user's class may not be hashable, so it cannot be a static argument of `jit`.
    if not is_built_in(env):
        return _play_episode(env, policy, first_state, key)
    # Split the policy into its jaxpr and its arrays, so that new arrays need no new compilation.
    traced_policy = trace_policy(policy, first_state, key)
    return _compiled_play_episode(env, traced_policy, first_state, key)


def _play_episode(
    env: Any, policy: Callable[[Any, Array], Any], first_state: Any, key: Array
) -> tuple[Any, Array]:
    """Take `env.horizon` steps, and return the last state and the bound before and after each.

    Steps after the episode's end change nothing, so the bound then stays as it is. This is the loop
    of `rollout`. The key has also drawn the instance, so a constant is folded in to give the policy
    other random numbers.
    """

    def step(state: Any, step_key: Array) -> tuple[Any, Array]:
        state = env.step(state, policy(state, step_key))
        return state, state.bound

    step_keys = jax.random.split(jax.random.fold_in(key, _POLICY_STREAM), env.horizon)
    last_state, bounds = jax.lax.scan(step, first_state, step_keys)
    return last_state, jnp.concatenate([last_state.initial_bound[None], bounds])


_compiled_play_episode = jit_with_env(_play_episode)
