"""Put `CutEnv` or `RoundEnv` behind Gymnasium's interface, for libraries that expect it.

In those environments an agent adds cuts to an LP to raise its *bound*, the lower bound on the
optimum that the LP's duals prove. The model has `m` covering rows `sum_i delta_i x_i y_i >= r` with
integer `x`, each of `n` products, or *terms*. In `CutEnv` an action is the number of one candidate
cut, which is *legal* if the LP's solution violates it.

In `RoundEnv` an `Action` adds a round of cuts. Its `k` has an *index* for each term, which selects
an edge `a x + b y = 1` of the convex hull of `delta x y >= r`, or mixes two edges if it is
fractional. A row's cut is `sum_i (a_i x_i + b_i y_i) >= 1`. The action may also hold a `Joint`,
which specifies one more cut over all rows.

The environments are pure functions of a state of JAX arrays. `GymEnv` holds that `state` and its
`env`, and converts actions and observations to the NumPy arrays and dicts that Gymnasium's *spaces*
describe. It needs the extra `gym`.
"""

from typing import Any

import jax
import numpy as np

from jaxcover.hull.precision import precision
from jaxcover.learn.envs.cuts import CutEnv
from jaxcover.learn.envs.rounds import Action, RoundEnv, RoundState
from jaxcover.learn.fitting.checkpoint import arrays_by_path
from jaxcover.observe.joint import Joint
from jaxcover.support.forks import require_jax

try:
    import gymnasium
    from gymnasium import spaces
except ModuleNotFoundError as error:
    raise ImportError('jaxcover.learn.gym needs Gymnasium: pip install ".[gym]"') from error

__all__ = ["GymEnv"]


class GymEnv(gymnasium.Env[Any, Any]):
    """One episode at a time, with NumPy arrays. For speed, `vmap` the environment itself.

    An observation that is a pytree becomes a dict of its arrays, by their paths. An entry that is
    not finite becomes 0. An action is a number for `CutEnv`, and a dict of the fields of `Action`
    for `RoundEnv`. `info` has `bound`, and `action_mask` for `CutEnv`.

    Args:
        largest_index: the upper limit of `k` in the action space. It only guides sampling, and
            `step` accepts larger values.

    Attributes:
        state: the environment's own, or None before `reset`.
    """

    def __init__(
        self, env: CutEnv | RoundEnv, largest_index: float = 16, render_mode: None = None
    ) -> None:
        """Wrap the environment, and work out the spaces of its observations and actions.

        `largest_index` is the upper limit for sampling `RoundEnv`'s indices `k`. It may not exceed
        the largest index that float32 handles exactly.
        """
        if render_mode is not None:
            raise ValueError(
                f"there is nothing to render, so render_mode must be None, not {render_mode!r}"
            )
        # `max_index` is that limit, 2**23.
        if not 1 < largest_index <= precision(np.float32).max_index:
            raise ValueError(f"largest_index must lie between 1 and 2**23, not {largest_index!r}")
        self.env = env
        self.state: Any = None

        # The state is only traced, and not computed. JAX cannot run in a forked worker, and `reset`
        # is left to say so, since the parent process shows the errors that are raised there.
        state_shapes = jax.eval_shape(lambda: env.init(jax.random.key(0)))
        self.observation_space = _observation_space(state_shapes.observation)
        if isinstance(env, CutEnv):
            self.action_space = spaces.Discrete(env.num_actions)
        else:
            self.action_space = _round_action_space(env, state_shapes, largest_index)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start a new episode, and return its first observation and `info`."""
        # JAX would hang in a forked worker. Raise an error there, which advises the call below.
        require_jax('AsyncVectorEnv(..., context="spawn")')
        super().reset(seed=seed)
        episode_seed = int(self.np_random.integers(2**31))
        self.state = self.env.init(jax.random.key(episode_seed))
        return _to_gym_observation(self.state.observation), self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take the action, and return `(observation, reward, terminated, truncated, info)`."""
        if self.state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        self.state = self.env.step(self.state, _from_gym_action(action))
        # The state's own `terminated` is True after a truncation too, but Gymnasium's is not.
        truncated = bool(self.state.truncated)
        terminated = bool(self.state.terminated) and not truncated
        observation = _to_gym_observation(self.state.observation)
        return observation, float(self.state.reward), terminated, truncated, self._info()

    def _info(self) -> dict[str, Any]:
        """Return Gymnasium's `info`: the LP's bound, and for `CutEnv` which actions are legal."""
        info: dict[str, Any] = {"bound": float(self.state.bound)}
        if isinstance(self.env, CutEnv):
            info["action_mask"] = np.array(self.state.legal_action_mask, np.int8)
        return info


def _from_gym_action(action: Any) -> Any:
    """Turn a dict into an `Action`, and a dict under "joint" into a `Joint`. Keep all else.

    Gymnasium's spaces yield plain dicts, where `RoundEnv.step` takes those dataclasses.
    """
    if not isinstance(action, dict):
        return action
    if isinstance(action.get("joint"), dict):
        action = action | {"joint": Joint(**action["joint"])}
    return Action(**action)


def _to_gym_observation(observation: Any) -> np.ndarray | dict[str, np.ndarray]:
    """Return a lone array as a NumPy array, and a pytree as a dict of its nonempty arrays by path.

    Gymnasium's spaces cannot describe dataclasses. A path is a leaf's field names, joined by
    "/". Entries that are not finite become 0.
    """
    arrays = {
        path: np.where(np.isfinite(array), array, np.zeros_like(array))
        for path, array in arrays_by_path(observation).items()
    }
    if "" in arrays:  # the observation is a single array, whose path is empty
        return arrays[""]
    return {path: array for path, array in arrays.items() if array.size}


def _observation_space(observation_shapes: Any) -> spaces.Space[Any]:
    """Return Gymnasium's space of observations, given a pytree of their shapes and dtypes.

    It converts an observation of zeros to NumPy arrays just as `step` converts a real one, so that
    the two always match.
    """
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), observation_shapes)
    example = _to_gym_observation(zeros)
    if isinstance(example, dict):
        return spaces.Dict(jax.tree.map(_widest_box, example))
    return _widest_box(example)


def _widest_box(example: np.ndarray) -> spaces.Box:
    """Return the space of all arrays that have the example's shape and dtype.

    Gymnasium requires limits for an observation, but ours may come from a function that the user
    supplies, and so may take any value.
    """
    dtype = example.dtype
    if dtype.kind == "f":
        return spaces.Box(-np.inf, np.inf, example.shape, dtype.type)
    if dtype.kind == "b":
        return spaces.Box(0, 1, example.shape, dtype.type)
    limits = np.iinfo(dtype)
    return spaces.Box(limits.min, limits.max, example.shape, dtype.type)


def _round_action_space(
    env: RoundEnv, state_shapes: RoundState, largest_index: float
) -> spaces.Dict:
    """Return the space of `RoundEnv`'s actions, as a dict of the fields of `Action`.

    `state_shapes` is a state whose arrays need only have shapes. The indices `k` go up to
    `largest_index`. `rows` marks the rows to cut, `drop` the LP's earlier cuts to remove, and
    `stop` ends the episode. A joint cut has coefficients `a` and `b` for each term's `x` and `y`,
    and `prices`, a Lagrange multiplier for each linear constraint.
    """
    term_shape = (env.m, env.n)
    # The model, `instance`, has the linear constraints `A z >= b`. The LP has those, and then room
    # for a fixed number of cuts.
    constraints = len(state_shapes.instance.b)
    most_cuts = len(state_shapes._lp.b) - constraints
    space = spaces.Dict(
        k=spaces.Box(1, largest_index, term_shape, np.float32),
        rows=spaces.MultiBinary(env.m),
        drop=spaces.MultiBinary(most_cuts),
        stop=spaces.Discrete(2),
    )
    if env.joint:
        # Only the ratios of a joint cut's numbers count, so `[0, 1]` holds every such cut.
        space["joint"] = spaces.Dict(
            {
                "a": spaces.Box(0, 1, term_shape),
                "b": spaces.Box(0, 1, term_shape),
                "prices": spaces.Box(0, 1, (constraints,)),
            }
        )
    return space
