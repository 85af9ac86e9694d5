"""Train a network by playing episodes in `CutEnv` or `RoundEnv`.

In these reinforcement-learning environments, an agent adds cuts to the LP of a random model with
`m` constraints `sum_i delta_i x_i y_i >= r` of `n` products each, for at most `horizon` steps.
Their states are `State` and `RoundState`. The aim is the *area* under an episode's curve of
cumulative reward, taken as that curve's mean. With the default reward, it is large if the LP's
bound rises early. Each *iteration* plays a batch of fresh episodes, and updates the *learner*: the
parameters and the optimiser's state.

In `CutEnv` the network scores candidate cuts, and a softmax over the *legal* ones, which the LP's
solution violates and the *mask* marks, gives its action. It first *imitates* the lookahead, a rule
that solves the LP with every candidate. Then it follows the policy gradient (REINFORCE). For that,
a *group* of `_GROUP_SIZE` episodes plays the same instance, and each action's *advantage* is
measured against the group's mean. Both phases minimise the cross entropy
`-sum(target * log softmax(scores))`, and differ in their *targets*.

In `RoundEnv` the network outputs continuous parameters of cuts, in which the rewards are
differentiable through the LP's duals. There training follows the area's gradient.

A user's `Network` has `params` and a function `apply(params, observation)`. In `CutEnv`, None in
its place means `Policy`, the built-in network that scores a table of candidates' features. A
*scorer* maps a batch of observations and masks to scores. `gradient_step` applies one update of the
optimiser, times `rate`, and passes on the loss function's second result. `jit_with_env` is
`jax.jit` with the environment as a static argument.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import jax
import jax.numpy as jnp
from jax import Array

from jaxcover.learn.agents.network import Network, Policy, masked_scores
from jaxcover.learn.baselines import bounds_ahead
from jaxcover.learn.envs.compiling import jit_with_env
from jaxcover.learn.envs.cuts import CutEnv, State
from jaxcover.learn.envs.rounds import RoundEnv, RoundState
from jaxcover.learn.fitting.checkpoint import NETWORK, POLICY
from jaxcover.learn.fitting.runs import (
    LARGEST_SETTING,
    Learner,
    checkpoint_file,
    gradient_step,
    run_iterations,
)
from jaxcover.support import files
from jaxcover.support.checks import checked_integer, checked_optimizer
from jaxcover.support.clock import Clock
from jaxcover.support.forks import require_jax

if TYPE_CHECKING:
    import optax

Apply = Callable[[Any, Any], Any]
BatchScorer = Callable[[Any, Array], Any]

_GROUP_SIZE = 8  # The number of episodes that share an instance, and are each other's baseline.
_UPDATES_PER_IMITATION = 8  # Labels are costly, so each batch of them pays for several updates.

# The default learning rates.
_IMITATION_RATE = 1e-2
_GRADIENT_RATE = 4e-3
_RATE_HALVING_ITERATIONS = 200

_LEAST_USEFUL_GAIN = 1e-5  # A gain teaches nothing unless it is more than this times the bound.
_LABEL_SHARPNESS = 8  # The logit of the best candidate's label, where one with no gain has 0.
_LEAD_PERSISTENCE = 0.85  # The part of an episode's lead that is expected to last another step.
_DISCOUNT = 0.7  # An action's credit for a later lead shrinks by this factor with each step.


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

    In `CutEnv` that is done by the policy gradient. In `RoundEnv` the network's outputs are
    continuous parameters that determine the cuts' coefficients, so the rewards are differentiated
    directly, through the LP's duals. The same arguments give the same result.

    Args:
        network: the one to start from. In `CutEnv`, None is a fresh `Policy`.
        optimizer: any of optax's. By default Adam, with a falling learning rate.
        iterations: how many batches to play in all.
        imitation: in `CutEnv`, how many of them first imitate the greedy rule `lookahead`.
        episodes: how many make a batch. In `CutEnv`, a multiple of 8.
        checkpoint: a file to save to, also on Ctrl-C. If it exists, training goes on from it,
            and ends where an unbroken run would.
        time_limit: stop after the first iteration that ends past this many seconds.
        callback: gets the iterations done and the batch's mean area.
    """
    # JAX would hang in a forked process, so raise an error there.
    require_jax()
    settings = _checked_settings(env, network, seed=seed, episodes=episodes, imitation=imitation)
    checked_integer("iterations", iterations, 0, LARGEST_SETTING)
    clock = Clock(time_limit)
    params_key, training_key = jax.random.split(jax.random.key(seed))
    if network is None:
        apply = None
        params = Policy.init(params_key, _feature_count(env, training_key)).params
    else:
        apply = network.apply
        params = network.params
    has_default_optimizer = optimizer is None
    transformation = _adam_directions() if optimizer is None else checked_optimizer(optimizer)

    def iterate(learner: Learner, done: int) -> tuple[Learner, Array]:
        """Run the iteration that follows `done` others. Return the learner and the mean area."""
        key = jax.random.fold_in(training_key, done)
        rate = _default_rate(done, settings["imitation"]) if has_default_optimizer else 1.0
        if isinstance(env, RoundEnv):
            assert apply is not None  # `_checked_settings` requires a network here.
            return _iterate_in_round_env(env, episodes, apply, transformation, learner, key, rate)
        is_imitating = done < imitation
        return _iterate_in_cut_env(
            env, episodes, is_imitating, apply, transformation, learner, key, rate
        )

    # The built-in network with the default optimiser has a checkpoint format of its own.
    kind = POLICY if network is None and has_default_optimizer else NETWORK
    untrained = Learner(params, optimizer_state=transformation.init(params))
    # `file` saves and resumes the run. The loop stops early when `clock` reaches the time limit.
    file = checkpoint_file(checkpoint, kind, settings, untrained)
    params = run_iterations(iterate, untrained, iterations, file, clock, callback)
    return Policy(params) if network is None else Network(params, network.apply)


def _checked_settings(
    env: CutEnv | RoundEnv, network: Network | None, *, seed: int, episodes: int, imitation: int
) -> dict[str, int]:
    """Check `train`'s arguments, and return those that a checkpoint must agree on to be resumed.

    `episodes` is the size of a batch, and `imitation` the number of iterations that imitate.
    `RoundEnv` has no default network here, because the library's network for that environment has
    its own training function, `train_writer`.
    """
    if not isinstance(network, Network | None):
        raise TypeError(f"network must be Network(params, apply), not {type(network).__name__}")
    given = {
        "n": env.n,
        "m": env.m,
        "horizon": env.horizon,
        "seed": seed,
        "episodes": episodes,
        "imitation": imitation,
    }
    settings = {
        # The upper limit is that of JAX's 32-bit integers.
        name: checked_integer(name, value, 0, LARGEST_SETTING)
        for name, value in given.items()
    }
    episodes = settings["episodes"]
    if isinstance(env, RoundEnv):
        if network is None:
            raise ValueError("RoundEnv needs a network: pass yours, or use train_writer for ours")
        checked_integer("episodes", episodes, 1)
        return settings | {"imitation": 0}
    if episodes == 0 or episodes % _GROUP_SIZE != 0:
        raise ValueError(f"episodes must be a positive multiple of {_GROUP_SIZE}, not {episodes}")
    return settings


def _feature_count(env: CutEnv | RoundEnv, key: Array) -> int:
    """Return how many features the environment gives each candidate, for a fresh `Policy`.

    That is the size of its input layer. The observation must have the shape `(actions, features)`.
    The first state is only traced, and not computed.
    """
    observation = jax.eval_shape(env.init, key).observation
    shape: tuple[int, ...] = getattr(observation, "shape", ())
    if len(shape) != 2:
        raise ValueError(
            "Policy takes a table with a line for each action: for anything else, pass a network"
        )
    return shape[-1]


@functools.cache
def _adam_directions() -> "optax.GradientTransformation":
    """Return Adam without a learning rate. It is cached, or `jit` would compile again.

    This is the default optimiser. `train` multiplies its updates by its own learning rate.
    """
    import optax

    return optax.scale_by_adam()


def _default_rate(done: int, imitation: int) -> float:
    """Return minus the learning rate after `done` iterations, to multiply Adam's direction by.

    The rate is constant for the first `imitation` iterations, and then falls like `1 / done`. It
    does not depend on the total number of iterations, so a finished run can be extended.
    """
    if done < imitation:
        return -_IMITATION_RATE
    return -_GRADIENT_RATE / (1 + (done - imitation) / _RATE_HALVING_ITERATIONS)


# Training in RoundEnv


@functools.partial(jit_with_env, static_argnums=(1, 2, 3))
def _iterate_in_round_env(
    env: RoundEnv,
    episodes: int,
    apply: Apply,
    optimizer: "optax.GradientTransformation",
    learner: Learner,
    key: Array,
    rate: Array | float,
) -> tuple[Learner, Array]:
    """Take one step up the gradient of a batch's mean area. Return the learner and that area."""
    first_states = jax.vmap(env.init)(jax.random.split(key, episodes))

    def loss(params: Any) -> tuple[Array, Array]:
        """Play the batch with these parameters, and return minus the mean area, and that area."""

        def step(state: RoundState, _: None) -> tuple[RoundState, Array]:
            after = env.step(state, apply(params, state.observation))
            return after, after.reward

        _, rewards = jax.lax.scan(jax.vmap(step), first_states, length=env.horizon)
        area = _mean_area(rewards)
        return -area, area

    return gradient_step(optimizer, loss, learner, rate)


def _mean_area(rewards: Array) -> Array:
    """Return the episodes' mean area, from their rewards of shape `(steps, episodes)`.

    This is the objective of training, and the figure that it reports after each iteration.
    """
    return jnp.mean(jnp.cumsum(rewards, axis=0))


# Training in CutEnv


class _TrainingExamples(NamedTuple):
    """What the network saw in some steps, which actions were legal, and each action's target."""

    observation: Any
    mask: Array
    target: Array


@functools.partial(jit_with_env, static_argnums=(1, 2, 3, 4))
def _iterate_in_cut_env(
    env: CutEnv,
    episodes: int,
    is_imitating: bool,
    apply: Apply | None,
    optimizer: "optax.GradientTransformation",
    learner: Learner,
    key: Array,
    rate: Array | float,
) -> tuple[Learner, Array]:
    """Play a batch of episodes and learn from it. Return the learner and the batch's mean area.

    The policy gradient makes one update. Imitation makes several, each on a part of the episodes.
    """

    def update(learner: Learner, minibatch: _TrainingExamples) -> tuple[Learner, None]:
        def cross_entropy(params: Any) -> tuple[Array, None]:
            scores = _batch_scorer(apply, params)(minibatch.observation, minibatch.mask)
            log_probabilities = jax.nn.log_softmax(scores)
            weighted = jnp.where(minibatch.mask, minibatch.target * log_probabilities, 0)
            return -jnp.mean(jnp.sum(weighted, axis=-1)), None

        return gradient_step(optimizer, cross_entropy, learner, rate)

    scorer = _batch_scorer(apply, learner.params)
    examples, area = _collect_examples(env, episodes, is_imitating, scorer, key)

    updates = _UPDATES_PER_IMITATION if is_imitating else 1
    minibatch_size = episodes * env.horizon // updates

    def split_into_minibatches(array: Array) -> Array:
        """Turn the axes `(steps, episodes)` into `(updates, examples)`, episode by episode."""
        return array.swapaxes(0, 1).reshape(updates, minibatch_size, *array.shape[2:])

    learner, _ = jax.lax.scan(update, learner, jax.tree.map(split_into_minibatches, examples))
    return learner, area


def _batch_scorer(apply: Apply | None, params: Any) -> BatchScorer:
    """Return the function that scores a batch of observations and masks of legal actions.

    It hides from the training loop whether the network is the built-in one or a user's.
    """
    if apply is None:
        return Policy(params).scores
    return jax.vmap(functools.partial(masked_scores, Network(params, apply)))


def _collect_examples(
    env: CutEnv, episodes: int, is_imitating: bool, scorer: BatchScorer, key: Array
) -> tuple[_TrainingExamples, Array]:
    """Play episodes with actions drawn from the scores, and return examples and the mean area.

    An example is one step's observation, mask and targets, and the arrays start with the axes
    `(steps, episodes)`. In imitation the targets are a softmax of how much each candidate would
    raise the LP's bound. Otherwise the action taken has its advantage as target, and the others 0.
    """

    def step(states: State, key: Array) -> tuple[State, tuple[_TrainingExamples, Array]]:
        mask = states.legal_action_mask
        actions = jax.random.categorical(key, scorer(states.observation, mask))
        if is_imitating:
            target = jax.vmap(_lookahead_labels)(states)
        else:
            target = jax.nn.one_hot(actions, env.num_actions)
        after = jax.vmap(env.step)(states, actions)
        examples = _TrainingExamples(observation=states.observation, mask=mask, target=target)
        return after, (examples, after.reward)

    instances_key, actions_key = jax.random.split(key)
    episodes_per_instance = 1 if is_imitating else _GROUP_SIZE
    instance_keys = jax.random.split(instances_key, episodes // episodes_per_instance)
    states = jax.vmap(env.init)(instance_keys)
    states = jax.tree.map(lambda array: jnp.repeat(array, episodes_per_instance, axis=0), states)

    _, trajectory = jax.lax.scan(step, states, jax.random.split(actions_key, env.horizon))
    examples, rewards = trajectory
    if not is_imitating:
        examples = examples._replace(target=examples.target * _advantages(rewards)[..., None])
    return examples, _mean_area(rewards)


def _lookahead_labels(state: State) -> Array:
    """Return soft labels for imitation: a softmax of each candidate's gain in the LP's bound.

    `bounds_ahead` solves the LP with each candidate. The logits are the gains, scaled so that the
    best is `_LABEL_SHARPNESS`, so gains near the best count almost as much. If even the best gain
    is negligible beside the bound, all labels are 0, and the step teaches nothing.
    """
    gains = bounds_ahead(state) - state.bound
    best_gain = gains.max()
    is_useful = best_gain > _LEAST_USEFUL_GAIN * jnp.abs(state.bound)
    logits = _LABEL_SHARPNESS * gains / jnp.where(is_useful, best_gain, 1)
    return jnp.where(is_useful, jax.nn.softmax(logits), 0)


def _advantages(rewards: Array) -> Array:
    """Return each action's advantage, scaled to unit variance, for the policy gradient.

    `rewards` has shape `(steps, episodes)`, and consecutive episodes form a group. An episode's
    *lead* is its cumulative reward less its group's mean, divided by the largest absolute
    cumulative reward in the group. A lead fades by itself as the other episodes catch up, and only
    the fraction `_LEAD_PERSISTENCE` is expected to last another step. What exceeds that is the
    step's *new lead*. An action gets credit for the new lead of its own step and, discounted, for
    those of all later steps.
    """
    summed_rewards = jnp.cumsum(rewards, axis=0).reshape(len(rewards), -1, _GROUP_SIZE)
    largest = jnp.max(jnp.abs(summed_rewards), axis=(0, 2), keepdims=True)
    relative = summed_rewards / jnp.where(largest > 0, largest, 1)
    leads = relative - relative.mean(axis=2, keepdims=True)
    previous_leads = jnp.pad(leads, ((1, 0), (0, 0), (0, 0)))[:-1]
    new_leads = leads - _LEAD_PERSISTENCE * previous_leads

    def add_discounted(later_credit: Array, new_lead: Array) -> tuple[Array, Array]:
        credit = new_lead + _DISCOUNT * later_credit
        return credit, credit

    _, credits = jax.lax.scan(add_discounted, 0 * new_leads[0], new_leads, reverse=True)
    return (credits / (credits.std() + 1e-12)).reshape(rewards.shape)
