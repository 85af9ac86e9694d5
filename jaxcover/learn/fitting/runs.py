"""Run a training loop that saves as it goes, and that can resume from its checkpoint file.

Each function that trains a network to choose cutting planes supplies one *iteration*: a function
from the state of training to the next parameters and optimiser state, and a *score* to report,
which says how well the network did on that iteration's batch. An iteration's index seeds its random
numbers, so a run that is resumed ends where an unbroken one would. A run's *settings* are the
arguments that must be the same for that.

A `Learner` is a network's parameters with the optimiser's state. A `TrainingState` adds the number
of iterations done and the last score. A `SaveFile` is a path, or None for a run that is not saved,
with the functions that save and load a state there. A file holds each array by its path in the
pytree, and `restore_tree` puts them back into a template of the same structure.
"""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from jaxcover.learn.fitting import checkpoint
from jaxcover.support import files
from jaxcover.support.clock import Clock
from jaxcover.support.records import SaveFile, require_same_settings
from jaxcover.support.types import Array

if TYPE_CHECKING:
    import optax

LARGEST_SETTING = 2**31 - 1
"""The limit on a seed or a number of iterations, which JAX takes as a 32-bit integer."""


class Learner(NamedTuple):
    """The two pytrees that a gradient step changes."""

    params: Any
    optimizer_state: Any


class TrainingState(NamedTuple):
    """A learner, the number of iterations that it has had, and the score of the last."""

    learner: Learner
    iterations_done: int
    score: float = math.nan


def checkpoint_file(
    path: files.PathLike | None, kind: str, settings: dict[str, Any], template: Learner
) -> SaveFile:
    """Return the means to save and load the state of training at `path`, if that is not None.

    Loading refuses a file from a run with other settings, or whose arrays do not have the shapes of
    those in `template`. It also refuses one with only a trained network (a policy) and no optimiser
    state. `kind` names the file's format, which depends on the network's class and the optimiser.
    """

    def save(state: TrainingState, path: files.PathLike) -> None:
        training = checkpoint.StoredTraining(
            settings=settings,
            iteration=state.iterations_done,
            optimizer=checkpoint.arrays_by_path(state.learner.optimizer_state),
        )
        checkpoint.save(path, kind, state.learner.params, training)

    def load(path: files.PathLike) -> TrainingState:
        stored = checkpoint.load(path, kind)
        training = stored.training
        if training is None:
            raise ValueError(f"{path} holds a policy but no training state: train to another file")
        require_same_settings(path, training.settings, settings, settings.keys())
        optimizer_state = checkpoint.restore_tree(
            template.optimizer_state, training.optimizer, path
        )
        params = checkpoint.restore_tree(template.params, stored.params, path)
        return TrainingState(Learner(params, optimizer_state), iterations_done=training.iteration)

    return SaveFile(path, save, load)


def run_iterations(
    iterate: Callable[[Learner, int], tuple[Learner, Array]],
    untrained: Learner,
    iterations: int,
    file: SaveFile,
    clock: Clock,
    callback: Callable[[int, float], None] | None,
) -> Any:
    """Train until so many iterations are done or the time is up, and return the last parameters.

    Training goes on from `file` if that exists, and else starts from `untrained`. The file is
    written every few seconds and when training stops, even by an error or Ctrl-C.

    Args:
        iterate: maps a learner and the number of iterations done to the next learner and a score.
        clock: the time limit. Its `left` is the seconds that remain.
        callback: gets the number of iterations done and the score, after each iteration.
    """

    def later_states(state: TrainingState) -> Iterator[TrainingState]:
        while state.iterations_done < iterations and clock.left:
            learner, score = iterate(state.learner, state.iterations_done)
            state = TrainingState(learner, state.iterations_done + 1, float(score))
            yield state

    def report(state: TrainingState) -> None:
        if callback:
            callback(state.iterations_done, state.score)

    # `resumed` gives the state in the file if there is one, and else its argument.
    first_state = file.resumed(TrainingState(untrained, iterations_done=0))
    # `follow` runs through the states, reports each, saves them, and returns the last.
    last_state = file.follow(first_state, later_states(first_state), report)
    return last_state.learner.params


def gradient_step(
    optimizer: "optax.GradientTransformation",
    loss: Callable[[Any], tuple[Array, Any]],
    learner: Learner,
    rate: Array | float = 1,
) -> tuple[Learner, Any]:
    """Apply one update of the optimiser, times `rate`. Return the new learner and `aux`.

    `loss` maps parameters to the value to minimise and an auxiliary output `aux`, as in JAX's
    `has_aux`. The optimiser is also given the value, the gradient and the function, in case it does
    a line search. All training loops share this step, and report its auxiliary output, such as the
    score.
    """
    import optax

    def loss_value(params: Any) -> Array:
        value, _ = loss(params)
        return value

    (value, aux), gradient = jax.value_and_grad(loss, has_aux=True)(learner.params)
    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient,
        learner.optimizer_state,
        learner.params,
        value=value,
        grad=gradient,
        value_fn=loss_value,
    )
    scaled_updates = jax.tree.map(lambda update: rate * update, updates)
    params = optax.apply_updates(learner.params, scaled_updates)
    return Learner(params, optimizer_state), aux
