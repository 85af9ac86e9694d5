"""Define the networks that `train` fits: the built-in `Policy`, and a user's own `Network`.

`CutEnv` and `RoundEnv` are reinforcement-learning environments, with the states `State` and
`RoundState`, in which an agent adds cuts for a model's covering rows `sum_i delta_i x_i y_i >= r`
to its LP. A row's cut sums one edge of each term's convex hull, and `k` holds those edges' indices.
In `CutEnv` a network scores the `Candidates`, four cuts for each row. The *mask* marks the *legal*
ones, which the LP's solution violates, and an action is a candidate's index. In `RoundEnv` a
network returns an `Action`, or only its `k` for all rows, where a fractional index interpolates
between two edges.

A `Snapshot` records a model, its LP's cuts and that LP's solution. A function `features` turns one,
and in `CutEnv` its candidates, into the network's input, the *observation*. `default_features`
makes a table with a line for each candidate. `graph`, the default in `RoundEnv`, makes the input of
a graph network.

`Policy` is a small permutation-equivariant network for `CutEnv`, with its weights by name in
`params`. `Network` wraps any `params` and a function `apply(params, observation)`. Each has a
`select`, the callback that chooses cuts in SCIP or in `cutting_planes`, our loop on HiGHS. That
returns `(rows, k)`: which rows to cut, and each cut's indices. Each can be saved to a checkpoint, a
file of named arrays that is marked with its kind, `POLICY` or `NETWORK`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover.learn.agents.selecting import (
    action_to_selection,
    best_of_each_row,
    candidates_at,
    without_cuts,
)
from jaxcover.learn.data.candidates import FEATURES, Candidates, default_features
from jaxcover.learn.data.graphs import graph
from jaxcover.learn.envs.cuts import State
from jaxcover.learn.envs.rounds import Action, RoundState
from jaxcover.learn.fitting import checkpoint
from jaxcover.observe.snapshot import Snapshot
from jaxcover.support import files, records
from jaxcover.support.pytrees import pytree
from jaxcover.support.types import Array, Bool, Float, Int, Key

_ILLEGAL_SCORE = -1e9  # It is finite, so that a softmax over illegal candidates alone is no NaN.


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """Encodes each candidate, then scores it given the legal ones' mean encoding. A pytree.

    It fits any number of candidates. Call it as `policy(state)` for the action of highest score.

    Attributes:
        params: the weights and biases, by name.
    """

    params: dict[str, Array]

    @classmethod
    def init(cls, key: Key[Array, ""], features: int = len(FEATURES), width: int = 32) -> "Policy":
        """Return an untrained policy, which scores every candidate alike.

        The hidden layers' weights get He's initialisation, and their biases and the output weights
        are 0. `features` is the number of features of a candidate, and `width` that of the hidden
        units.
        """
        shapes = _policy_shapes(features, width)
        keys = jax.random.split(key, len(shapes))
        params = {}
        for array_key, (name, shape) in zip(keys, shapes.items(), strict=True):
            is_matrix = len(shape) == 2
            deviation = (2 / shape[0]) ** 0.5 if is_matrix else 0.0
            params[name] = deviation * jax.random.normal(array_key, shape, "float32")
        return cls(params)

    @classmethod
    def load(cls, path: files.PathLike) -> "Policy":
        """Return the policy in a checkpoint written by `train` or `save`."""
        # A policy that was trained with the user's optimiser is in a file of kind `NETWORK`.
        is_network = records.kind_of(path) == checkpoint.NETWORK
        kind = checkpoint.NETWORK if is_network else checkpoint.POLICY
        arrays = checkpoint.load(path, kind).params
        # The first layer's matrix, "encode", gives the layers' widths. If it is damaged or missing,
        # the check below says so.
        features, width = np.atleast_2d(arrays.get("encode", 0)).shape[-2:]
        # The template has the expected shapes, and `restore_tree` checks the arrays against it.
        template = checkpoint.template_of(_policy_shapes(features, width))
        return cls(checkpoint.restore_tree(template, arrays, path))

    def save(self, path: files.PathLike) -> None:
        """Write a checkpoint that holds the policy alone, with no state of its training."""
        checkpoint.save(path, checkpoint.POLICY, self.params)

    def scores(
        self,
        observation: Float[Array, "*batch actions features"],
        mask: Bool[Array, "*batch actions"],
    ) -> Float[Array, "*batch actions"]:
        """Return a logit for each candidate from its features. It is very low where illegal.

        The first layer encodes each candidate alone. The second sees that encoding through the
        matrix "own", and the mean encoding of the legal candidates through "context". So a
        candidate is judged against the others that the agent could choose.
        """
        params = self.params
        features = len(params["encode"])
        if observation.shape[-1] != features:
            raise ValueError(f"the policy takes {features} features, not {observation.shape[-1]}")
        matmul = functools.partial(jnp.matmul, precision="highest")

        inputs = observation.astype("float32")
        encoded = jax.nn.relu(matmul(inputs, params["encode"]) + params["encode_bias"])
        legal_count = jnp.maximum(mask.sum(axis=-1), 1)[..., None, None]
        context = jnp.sum(encoded * mask[..., None], axis=-2, keepdims=True) / legal_count
        mixed = matmul(encoded, params["own"]) + matmul(context, params["context"])
        hidden = jax.nn.relu(mixed + params["bias"])
        return jnp.where(mask, matmul(hidden, params["score"]), _ILLEGAL_SCORE)

    def __call__(self, state: State, key: Key[Array, ""] | None = None) -> Int[Array, "*batch"]:
        """Return the legal action of highest score, for one state or a batch. The key is unused."""
        return jnp.argmax(self.scores(state.observation, state.legal_action_mask), axis=-1)

    def select(
        self,
        snapshot: Snapshot,
        cuts: int | None = None,
        features: Callable[[Snapshot, Candidates], Array] = default_features,
    ) -> tuple[Int[np.ndarray, "cuts"], Int[np.ndarray, "cuts n"]]:
        """Return each violated row's best candidate, for `cutting_planes` or SCIP to add.

        `cuts` is the most to return, taken in order of score. Use `functools.partial` to set it, or
        to pass the `features` that the policy was trained on.
        """
        if features is default_features:
            # These features do not read the LP's cuts, whose growing number would make `jit`
            # compile again.
            snapshot = without_cuts(snapshot)
        # Generate the candidates at the LP's solution, and score them, in one compiled call.
        scores, candidates = _score_with_policy(self, snapshot, features)
        return best_of_each_row(scores, candidates, cuts)


def _policy_shapes(features: int, width: int) -> dict[str, tuple[int, ...]]:
    """Return the shape of each of a `Policy`'s arrays, by the name that checkpoints give it.

    Both a new policy and the check of a loaded one go by this. "encode" is the first layer. The
    second applies "own" to a candidate's encoding, and "context" to the mean encoding of the legal
    ones. "score" is the output layer.
    """
    return {
        "encode": (features, width),
        "encode_bias": (width,),
        "own": (width, width),
        "context": (width, width),
        "bias": (width,),
        "score": (width,),
    }


@functools.partial(jax.jit, static_argnames="features")
def _score_with_policy(
    policy: Policy, snapshot: Snapshot, features: Callable[[Snapshot, Candidates], Array]
) -> tuple[Array, Candidates]:
    """Generate candidates at the snapshot's LP solution, and return the policy's scores and them.

    This is the part of `Policy.select` that is compiled, as one program.
    """
    candidates = candidates_at(snapshot)
    observation = features(snapshot, candidates)
    return policy.scores(observation, candidates.legal.ravel()), candidates


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Your own network, as parameters and a function. It is a policy, and a pytree.

    Attributes:
        params: any pytree of arrays.
        apply: `apply(params, observation)` takes one observation. For `CutEnv` it returns a score
            for each candidate. For `RoundEnv` it returns an `Action`, or only the indices `k` that
            specify each row's cut.
    """

    params: Any
    apply: Callable[[Any, Any], Any] = dataclasses.field(metadata={"static": True})

    def __call__(self, state: State | RoundState, key: Key[Array, ""] | None = None) -> Any:
        """Return its action in an unbatched state: in `CutEnv`, the legal one of highest score."""
        if isinstance(state, RoundState):
            return self.apply(self.params, state.observation)
        return jnp.argmax(masked_scores(self, state.observation, state.legal_action_mask))

    def select(
        self, snapshot: Snapshot, features: Callable[..., Any] = graph, cuts: int | None = None
    ) -> Any:
        """Return its cuts, for `cutting_planes` or SCIP to add.

        A network for `CutEnv` gives each violated row's best candidate, and at most `cuts` of them
        if that number is given.

        Args:
            features: the function that made its observations in training. It can be left out if it
                was `default_features` or `graph`.
        """
        # There are candidates only if the output is their scores. Otherwise it is an action.
        output, candidates = _apply_to_snapshot(self, snapshot, features)
        if candidates is None:
            # Check the action, and convert it to `(rows, k)`.
            return action_to_selection(snapshot, output)
        return best_of_each_row(output, candidates, cuts)

    def save(self, path: files.PathLike) -> None:
        """Write a file that holds the parameters alone, with no state of their training."""
        checkpoint.save(path, checkpoint.NETWORK, self.params)

    def load(self, path: files.PathLike) -> "Network":
        """Return this network with the parameters from a file that `train` or `save` wrote.

        A file holds only arrays, so this network supplies `apply`, and the pytree structure and
        shapes that they must fit.
        """
        arrays = checkpoint.load(path, checkpoint.NETWORK).params
        params = checkpoint.restore_tree(self.params, arrays, path)
        return Network(params, self.apply)


def masked_scores(network: Network, observation: Any, mask: Array) -> Array:
    """Return the network's score for each candidate of one observation, very low where illegal.

    Choosing an action and training both use this, so that an argmax or a softmax avoids illegal
    candidates.
    """
    scores = network.apply(network.params, observation)
    if jnp.shape(scores) != mask.shape:
        raise ValueError(
            f"the network must return {mask.size} scores, one for each action, "
            f"not an array of shape {jnp.shape(scores)}"
        )
    return jnp.where(mask, scores, _ILLEGAL_SCORE)


@functools.partial(jax.jit, static_argnames="features")
def _apply_to_snapshot(
    network: Network, snapshot: Snapshot, features: Callable[..., Any]
) -> tuple[Any, Candidates | None]:
    """Return the network's output at an LP, and the candidates if that output is their scores.

    A network does not say which environment it is for, so that is inferred from shapes. If
    `features` is the default, `graph`, but the network accepts the table of `default_features`, it
    gets that table. This is the compiled part of `Network.select`. A `features` function for
    `CutEnv` needs the candidates as a second argument.
    """
    candidates = candidates_at(snapshot)
    if features is graph and _can_score_table(network, default_features(snapshot, candidates)):
        features = default_features
    if _needs_candidates(features):
        observation = features(snapshot, candidates)
    else:
        observation = features(snapshot)
    output = network.apply(network.params, observation)
    is_scores = not isinstance(output, Action) and jnp.shape(output) == (candidates.legal.size,)
    return output, (candidates if is_scores else None)


def _needs_candidates(features: Callable[..., Any]) -> bool:
    """Return whether a `features` function requires a second argument after the snapshot.

    One for `CutEnv` takes the candidates there, and one for `RoundEnv` does not. `Network.select`
    accepts both, and must know how to call them.
    """
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = [
        parameter
        for parameter in inspect.signature(features).parameters.values()
        if parameter.kind in positional and parameter.default is parameter.empty
    ]
    return len(required) > 1


def _can_score_table(network: Network, table: Array) -> bool:
    """Return whether the network maps a table with a line for each candidate to one score a line.

    The network is traced for its output's shape, and not run. One that expects a graph fails on
    such a table. So `Network.select` can tell which observation to give a network whose user has
    specified none.
    """
    try:
        output = jax.eval_shape(network.apply, network.params, table)
        return bool(output.shape == (len(table),))
    except (AttributeError, TypeError, ValueError, IndexError):
        return False
