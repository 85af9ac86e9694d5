"""Train a writer to maximise the Lagrangian of random instances.

A *writer* is a network that reads a model, with linear constraints and `m` covering rows
`sum_i delta_i x_i y_i >= r` of `n` terms, and outputs multipliers for its Lagrangian, which
determine cuts. Any multipliers give a lower bound, and that bound is differentiable in them. So
training is simply gradient ascent on the bound, and needs no LP and no labels.

A *family* draws random instances of one kind and size, and a *mixture* is a list of families that
take turns. Each iteration draws a batch from one family, and updates the *learner*: the weights and
the optimiser's state. A `WriterInput` is an instance as the network reads it. Its `model` is
scaled to numbers near 1, with its constraint matrix in coordinate form. Its `rlt` may hold RLT
constraints (each a knapsack on the `x` that multiply one `y`, times that `y`), with the coefficient
matrix `sizes`. Public names call those "products". `Entries` is a matrix in coordinate form, and
`_NonzeroCounts` says how many entries of each matrix to keep.

Users and the command `jaxcover train-writer` call `train_writer`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcover.learn.agents.writer import (
    DESIGNS,
    Writer,
    WriterParams,
    initial_params,
    prepare_input,
    run_network,
)
from jaxcover.learn.agents.writer_features import WriterInput
from jaxcover.learn.data.families import Family, as_family, family, mixed_instance, shared_instance
from jaxcover.learn.fitting.checkpoint import WRITER
from jaxcover.learn.fitting.runs import (
    LARGEST_SETTING,
    Learner,
    checkpoint_file,
    gradient_step,
    run_iterations,
)
from jaxcover.observe.snapshot import Entries, snapshot_of_instance
from jaxcover.support import files
from jaxcover.support.checks import checked_integer, checked_optimizer, require_one_of
from jaxcover.support.clock import Clock
from jaxcover.support.forks import require_jax

if TYPE_CHECKING:
    import optax

MIXTURES = {
    "bounded": (
        family("grid-v1", n=5, m=5),
        family("sparse-v1", n=4, m=16),
        family("trim-v1", n=4, m=6),
        family("grid-v1", n=7, m=4),
        family("trim-v1", n=6, m=5),
        family("grid-v1", n=4, m=8),
    ),
    "products": (
        Family("mixed", mixed_instance, n=5, m=6),
        family("grid-v1", n=5, m=5),
        Family("mixed", mixed_instance, n=4, m=21),
        family("trim-v1", n=4, m=6),
        Family("mixed", mixed_instance, n=5, m=6),
        Family("shared", shared_instance, n=4, m=5),
        Family("mixed", mixed_instance, n=4, m=21),
    ),
}
"""What `pretrained("writer")` and `pretrained("writer-v2")` were trained on, by their `cuts`."""

_PEAK_RATE = 5e-3
_WARM_UP_ITERATIONS = 30
_LARGEST_GRADIENT_NORM = 0.3
_SAMPLE_SIZE = 256  # The number of instances from which a family's nonzeros are estimated.
_TRAINING_STREAM = 15  # It keeps the training keys apart from those of `evaluate`.
_WITHOUT_RLT_PERIOD = 4  # One instance in so many is shown without its RLT constraints.
_LEAST_OBJECTIVE = 1e-3  # It is added to `abs(objective)`, which may be 0, before dividing.


class _NonzeroCounts(NamedTuple):
    """How many entries to keep of an input's linear constraints, and of its RLT constraints."""

    constraints: int
    rlt: int


def train_writer(
    families: Family | str | Sequence[Family | str] | None = None,
    *,
    cuts: Literal["bounded", "products"] = "bounded",
    iterations: int = 9000,
    batch: int = 16,
    width: int = 32,
    optimizer: Any = None,
    seed: int = 0,
    checkpoint: files.PathLike | None = None,
    time_limit: float | None = None,
    callback: Callable[[int, float], None] | None = None,
) -> Writer:
    """Train a writer and return it. The defaults reproduce the weights in `pretrained("writer")`.

    Args:
        families: what to draw instances from, in turns. By default the three families on which
            `evaluate` scores networks, at six sizes. With `cuts="products"`, it is two of those,
            and more varied ones that help the network to generalise.
        cuts: "bounded" for a writer that dualises the linear constraints alone. "products" for
            one that dualises the RLT constraints too, like the shipped `pretrained("writer-v2")`.
        iterations, batch: how many updates to make, and on how many fresh instances each.
        width: of the network's layers.
        optimizer: any of optax's. By default Adam, whose learning rate falls over `iterations`.
        checkpoint: a file to save to. If it exists, training goes on from it.
        time_limit: stop after the first iteration that ends past this many seconds.
        callback: gets the iterations done and the batch's mean bound.
    """
    # JAX would hang in a forked process, so raise an error there.
    require_jax()
    require_one_of("cuts", cuts, MIXTURES)
    mixture = MIXTURES[cuts] if families is None else _as_mixture(families)
    settings = {
        "families": [f"{member.name} {member.n} x {member.m}" for member in mixture],
        "iterations": checked_integer("iterations", iterations, 0, LARGEST_SETTING),
        "batch": checked_integer("batch", batch, 1),
        "width": checked_integer("width", width, 1),
        "seed": checked_integer("seed", seed, 0, LARGEST_SETTING),
    }
    if optimizer is None:
        transformation = _default_optimizer(iterations)
    else:
        transformation = checked_optimizer(optimizer)
    # Folding in a constant keeps the training instances apart from those of `evaluate`.
    root_key = jax.random.fold_in(jax.random.key(seed), _TRAINING_STREAM)
    params_key, training_key = jax.random.split(root_key)
    # `DESIGNS[cuts]` is the architecture: the number of layers, and the input features.
    params = initial_params(params_key, width, DESIGNS[cuts])
    clock = Clock(time_limit)
    # Training drops the zeros of each instance's matrices. Under `jit` it needs a fixed count.
    nonzeros_of = functools.cache(functools.partial(_count_nonzeros, params=params))

    def iterate(learner: Learner, done: int) -> tuple[Learner, Array]:
        """Train on a batch of the family whose turn it is after `done` iterations."""
        member = mixture[done % len(mixture)]
        result: tuple[Learner, Array] = _train_on_batch(
            member, nonzeros_of(member), batch, transformation, learner, training_key, done
        )
        return result

    untrained = Learner(params, optimizer_state=transformation.init(params))
    # `file` saves and resumes the run. The loop stops early when `clock` reaches the time limit.
    file = checkpoint_file(checkpoint, WRITER, settings, untrained)
    return Writer(run_iterations(iterate, untrained, iterations, file, clock, callback))


def _as_mixture(families: Family | str | Sequence[Family | str]) -> tuple[Family, ...]:
    """Return one family or several, each given itself or by its name, as a nonempty mixture.

    `train_writer` accepts all of these from its user.
    """
    if isinstance(families, Family | str):
        families = [families]
    mixture = tuple(as_family(member) for member in families)
    if not mixture:
        raise ValueError("families must name at least one family")
    return mixture


@functools.cache
def _default_optimizer(iterations: int) -> "optax.GradientTransformation":
    """Return Adam with clipped gradients, and a learning rate with warm-up and cosine decay to 0.

    It is the same object for the same number of iterations, or `jit` would compile again.
    """
    import optax

    rate = optax.warmup_cosine_decay_schedule(
        init_value=0,
        peak_value=_PEAK_RATE,
        warmup_steps=_WARM_UP_ITERATIONS,
        decay_steps=max(iterations, _WARM_UP_ITERATIONS + 1),
    )
    return optax.chain(
        optax.zero_nans(),
        # A gradient through all layers is now and then a hundred times as large as usual.
        optax.clip_by_global_norm(_LARGEST_GRADIENT_NORM),
        optax.adam(rate, b2=0.99),
    )


def _draw_inputs(source: Family, params: WriterParams, keys: Array) -> WriterInput:
    """Draw an instance for each key, and return them as a batch of inputs to the network.

    The names of the weights `params` tell whether the writer reads RLT constraints.
    """

    def draw_input(key: Array) -> WriterInput:
        # A snapshot holds the instance's arrays in the sparse form that `prepare_input` scales.
        snapshot = snapshot_of_instance(source.sample(key), jnp)
        return prepare_input(params, snapshot, with_rlt=True)

    return jax.vmap(draw_input)(keys)


_compiled_draw_inputs = jax.jit(_draw_inputs, static_argnames="source")


def _count_nonzeros(source: Family, params: WriterParams) -> _NonzeroCounts:
    """Return the most nonzeros in the linear and in the RLT constraints of a sample of instances.

    An instance's matrices are dense and mostly 0. For speed, training keeps only so many entries of
    each, and `jit` needs that number in advance. The sample has the fixed seed
    `_TRAINING_STREAM`, so the counts are the same in every run.
    """
    keys = jax.random.split(jax.random.key(_TRAINING_STREAM), _SAMPLE_SIZE)
    inputs = _compiled_draw_inputs(source, params, keys)

    def most_nonzeros(values: Array) -> int:
        return int(np.count_nonzero(values, axis=1).max())

    return _NonzeroCounts(
        constraints=most_nonzeros(inputs.model.A_value),
        rlt=0 if inputs.rlt is None else most_nonzeros(inputs.rlt.sizes.value),
    )


def _largest_entries(matrix: Entries, count: int) -> Entries:
    """Return the `count` entries of a sparse matrix that are largest in absolute value.

    This drops a matrix's stored zeros, with the fixed shape that `jit` needs.
    """
    _, kept = jax.lax.top_k(jnp.abs(matrix.value), count)
    return Entries(row=matrix.row[kept], column=matrix.column[kept], value=matrix.value[kept])


def _sparsify_input(inputs: WriterInput, nonzeros: _NonzeroCounts, keeps_rlt: Array) -> WriterInput:
    """Return an input without the zeros that its matrices store, which would take most of the time.

    Each matrix keeps as many of its largest entries as `nonzeros` says. Unless `keeps_rlt`, the RLT
    constraints get coefficients of 0, which switches them off.
    """
    model = inputs.model
    dense = Entries(row=model.A_row, column=model.A_column, value=model.A_value)
    A = _largest_entries(dense, nonzeros.constraints)
    model = dataclasses.replace(model, A_row=A.row, A_column=A.column, A_value=A.value)

    rlt = inputs.rlt
    if rlt is not None:
        rlt_matrix = _largest_entries(rlt.sizes, nonzeros.rlt)
        rlt_matrix = dataclasses.replace(
            rlt_matrix, value=jnp.where(keeps_rlt, rlt_matrix.value, 0)
        )
        rlt = rlt._replace(sizes=rlt_matrix)
    return inputs._replace(model=model, rlt=rlt)


@functools.partial(jax.jit, static_argnames=("source", "nonzeros", "batch", "optimizer"))
def _train_on_batch(
    source: Family,
    nonzeros: _NonzeroCounts,
    batch: int,
    optimizer: "optax.GradientTransformation",
    learner: Learner,
    key: Array,
    iteration: int,
) -> tuple[Learner, Array]:
    """Draw this iteration's instances, and take one step that raises their Lagrangian bounds.

    The result is the new learner, and the batch's mean bound in the instances' own units. `batch`
    is the number of instances. Each layer of the network updates the multipliers, and so gives a
    bound. Its `objective` is a weighted mean of those bounds, mostly the last. That is for the
    scaled model, whose costs were divided by `cost_unit`.
    """
    keys = jax.random.split(jax.random.fold_in(key, iteration), batch)
    inputs = _draw_inputs(source, learner.params, keys)
    # Some instances lose their RLT constraints, so that a writer also learns to do without them.
    keeps_rlt = jnp.arange(batch) % _WITHOUT_RLT_PERIOD < _WITHOUT_RLT_PERIOD - 1
    inputs = jax.vmap(_sparsify_input, in_axes=(0, None, 0))(inputs, nonzeros, keeps_rlt)

    def loss(params: WriterParams) -> tuple[Array, Array]:
        """Return the loss and the mean bound. Each objective is divided by its absolute value."""
        run = functools.partial(run_network, params, training=True)
        objectives = jax.vmap(run)(inputs).objective
        magnitudes = jax.lax.stop_gradient(jnp.abs(objectives)) + _LEAST_OBJECTIVE
        return -jnp.mean(objectives / magnitudes), jnp.mean(objectives * inputs.model.cost_unit)

    return gradient_step(optimizer, loss, learner)
