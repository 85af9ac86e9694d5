"""Define the *writer*, a graph network that generates a round of cuts for a model of any size.

The model has linear constraints, and `m` covering rows `sum_i delta_i x_i y_i >= r` of `n` terms.
It comes as a user's `Problem`, a small dense `Instance`, a `Snapshot` (the arrays of a model and
its LP, with constraints `A z >= b`), or a `Graph` that holds a snapshot. It may have RLT
constraints too, each a knapsack on the `x` that multiply one `y`, times that `y`. Public names and
stored weights call those "products".

A writer is a learned optimiser for the model's Lagrangian dual. The multipliers are a dual for each
linear constraint, and the *share*, or fraction, that each term and each RLT constraint pays of its
columns' reduced costs. They *split* the costs, so that each row can be minimised alone. The graph's
*nodes* are the terms, the linear constraints and the RLT constraints. Each has a vector, its
*memory*, that it keeps from layer to layer. All layers share their weights. Each reads *features*
of the Lagrangian at the multipliers so far, updates the memories, and moves the multipliers'
logarithms. The *progress* runs from 0 to 1 over the layers. A *design* says which features a kind
of writer reads, and how many layers it has. The design "bounded" ignores RLT constraints, and
"products" dualises them.

A facet of a row's convex hull is `sum_i (a_i x_i + b_i y_i) >= 1`, where an integer *index* `k_i`
picks each term's `(a_i, b_i)` from a known sequence. A *blend* has fractional indices, which
interpolate linearly in that sequence. The final multipliers determine a blend for each row, and one
*joint cut*. That cut says that the sum of all terms' costs, with the RLT constraints dualised, is
at least the sum of the rows' minima. Any multipliers give valid cuts, so a poor network can only
weaken the bound. An `Action` holds those cuts for the reinforcement-learning environment
`RoundEnv`, and a `Joint` the terms' costs and the RLT duals that specify the joint cut.

A `Writer` holds the weights by name, as `params`. A `WriterInput` holds the scaled model as
`model`, whose `x` and `y` are each term's columns, and any RLT constraints as `rlt`.
`LayerFeatures` are what one layer reads. A `_LayerState` passes the logarithms, the memories and
the progress to the next layer. `namespace(array)` is NumPy or `jax.numpy`, whichever the array
belongs to. `sum_by(groups, values, count)` sums the values of each of `count` groups.

The network works on a model that is scaled to numbers near 1, on NumPy and JAX arrays alike.
`train_writer` trains it, and `pretrained` loads the two sets of weights in this file's directory.
"""

import dataclasses
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover.kernels import blend_index
from jaxcover.learn.agents.selecting import action_to_selection
from jaxcover.learn.agents.writer_features import (
    LayerFeatures,
    LogMultipliers,
    NamedFeatures,
    WriterCostSplit,
    WriterInput,
    basic_input,
    compute_layer_features,
    extended_input,
    finite_lagrangian,
    mean_row_value,
    split_costs_for_writer,
)
from jaxcover.learn.data.graphs import Graph
from jaxcover.learn.data.instances import Instance
from jaxcover.learn.envs.rounds import Action
from jaxcover.learn.fitting import checkpoint
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.problem import Problem
from jaxcover.model.result import Multipliers
from jaxcover.observe.joint import Joint
from jaxcover.observe.observer import Observer
from jaxcover.observe.selection import select_by_rule
from jaxcover.observe.snapshot import Entries, Snapshot, snapshot_of_instance
from jaxcover.relax.dual.dual_function import joint_of
from jaxcover.support import files
from jaxcover.support.arrays import is_jax, is_traced, namespace, repeat
from jaxcover.support.checks import require_one_of
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array, Float

Model = Instance | Graph | Snapshot | Problem
WriterParams = dict[str, Array]

_INITIAL_DEVIATION = 0.7  # of a matrix's entries, times the root of its number of inputs
_STEP_DECAY = 0.9  # The steps shrink by this fraction from the first layer to the last.

# The objective of training mixes the final Lagrangian with its mean over the layers.
_WEIGHT_OF_MEAN = 0.3
_WEIGHT_OF_FINAL = 0.7


# The public interface


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Writer:
    """A network that writes a round of cuts for a model of any size. A pytree.

    JAX arrays are run by a compiled program. NumPy arrays, and so a `Problem`, need no compiling.

    >>> from jaxcover.learn import random_instance
    >>> instance = jax.device_get(random_instance(jax.random.key(0), n=3, m=2))
    >>> pretrained("writer")(instance).shape
    (2, 3)
    """

    params: dict[str, Array]

    @property
    def prices_products(self) -> bool:
        """Whether it dualises the products (RLT constraints), and so can give a joint cut."""
        return design_of(self.params).has_rlt

    def __call__(self, model: Model) -> Float[Array, "m n"]:
        """Return the indices `k` of each row's blend. They do not depend on an LP's solution.

        For a `Problem`, `n` is the length of its longest row. The public function `blend` turns
        them, with the rows' data, into the coefficients of one cut for each row.
        """
        return self._write(model, with_rlt=False).k

    def action(self, model: Model) -> Action:
        """Return a cut for each row, and a joint cut if this writer dualises RLT constraints.

        An action with a joint cut needs `RoundEnv(joint=True)`.
        """
        cuts = self._write(model, with_rlt=self.prices_products)
        return Action(k=cuts.k, joint=cuts.joint if self.prices_products else None)

    def multipliers(self, model: Instance | Problem, *, products: bool = True) -> Multipliers:
        """Return the multipliers behind the cuts, to warm-start `dual.solve` or `dual.ascend`.

        Those are first-order methods for the same Lagrangian dual.

        Args:
            products: False to leave out the RLT constraints, even if this writer dualises them.
        """
        with_rlt = products & self.prices_products
        if not isinstance(model, Problem):
            return self._write(model, with_rlt).multipliers

        # A snapshot holds a two-sided constraint as two, so map the duals back to the problem.
        # The observer converts between them. `unsolved` is the snapshot before any LP is solved.
        observer = _observe_problem(model)
        cuts = self._write(observer.unsolved, with_rlt)
        duals = observer.two_sided_duals(np.asarray(cuts.multipliers.constraints))
        # A joint cut's `prices` are the duals of the RLT constraints.
        rlt_duals = observer.rlt_multipliers_of(cuts.joint.prices) if with_rlt else None
        return dataclasses.replace(cuts.multipliers, constraints=duals, products=rlt_duals)

    def select(self, snapshot: Snapshot) -> Any:
        """Return the network's cuts in the first round, and the deepest facets in later ones.

        A writer reads only the model, so in later rounds it would repeat itself. This is the
        callback with which SCIP, or our loop `cutting_planes`, asks for cuts. It returns which rows
        to cut, the indices `k` of their cuts, and any joint cut. A row's deepest facet is the
        violated one that is farthest from the LP's solution.
        """
        # `round` counts the rounds of cuts that the solver has added so far.
        if snapshot.round:
            return select_by_rule(snapshot, "deepest")
        return action_to_selection(snapshot, self.action(snapshot))

    @classmethod
    def load(cls, path: files.PathLike) -> "Writer":
        """Return the writer in a file from `train_writer` or `save`."""
        arrays = checkpoint.load(path, checkpoint.WRITER).params
        # The weights "term_move" turn a term's memory into a step, so they have its length.
        width = arrays.get("term_move", np.zeros(1)).size
        # The template has the expected shapes, and `restore_tree` checks the arrays against it.
        template = checkpoint.template_of(_parameter_shapes(width, design_of(arrays)))
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError(f"{path} is damaged: its weights are not finite")
        return cls(jax.device_get(checkpoint.restore_tree(template, arrays, path)))

    def save(self, path: files.PathLike) -> None:
        """Write a file that holds the weights alone, with no state of their training."""
        checkpoint.save(path, checkpoint.WRITER, self.params)

    def _write(self, model: Any, with_rlt: bool) -> "_WrittenCuts":
        """Run the network on one model of any accepted type, and return its cuts and multipliers.

        It runs compiled if the model holds JAX arrays or the weights are traced, and else in NumPy.
        The public methods share this. `with_rlt` says whether to dualise the RLT constraints.
        """
        if isinstance(model, Problem):
            model = _observe_problem(model).unsolved  # its snapshot before any LP is solved
        elif isinstance(model, Graph):
            model = model.lp  # the graph's snapshot
        elif not isinstance(model, Instance | Snapshot):
            raise TypeError(
                "a writer takes an Instance, a Graph, a Snapshot or a Problem, "
                f"not {type(model).__name__}"
            )
        if np.ndim(model.c) != 1:
            raise ValueError(f"a writer takes one model, not {model.c.shape[:-1]}: use jax.vmap")

        if is_jax(*jax.tree.leaves(model)) or any(map(is_traced, self.params.values())):
            cuts: _WrittenCuts = _compiled_write_cuts(self.params, model, with_rlt)
            return cuts
        # Array code computes both sides of a `where`, and the unused one may divide by 0.
        with np.errstate(all="ignore"):
            return _write_cuts(self.params, model, with_rlt)


def pretrained(name: str) -> Writer:
    """Return a writer that ships with the package: "writer", or "writer-v2" for joint cuts too."""
    require_one_of("name", name, ("writer", "writer-v2"))
    return Writer.load(Path(__file__).with_name(f"{name}.json"))


def _observe_problem(problem: Problem) -> Observer:
    """Presolve a problem, and return the `Observer` that converts it to a `Snapshot`.

    The network cannot read a `Problem` itself. The observer also maps the snapshot's duals back to
    the problem's constraints. `Prepared` does the presolving.
    """
    if not len(problem.rows):
        raise ValueError("the problem has no covering row to cut")
    return Observer(Prepared(problem).presolved)


class _WrittenCuts(NamedTuple):
    """A writer's indices for each row's blend, joint cut and multipliers, in the user's units."""

    k: Array
    joint: Joint
    multipliers: Multipliers


def _write_cuts(params: WriterParams, given: Instance | Snapshot, with_rlt: bool) -> _WrittenCuts:
    """Run the network on a model, and convert its multipliers to cuts in the user's units.

    This is the computation behind all of a `Writer`'s outputs. `with_rlt` says whether to dualise
    the RLT constraints. The result has the indices `k` of each row's blend, the joint cut, and the
    multipliers, which can warm-start a first-order solver of the same Lagrangian dual. The user's
    units are those of `given`, before it is scaled for the network.
    """
    xp = jnp if is_jax(*jax.tree.leaves(given)) else np
    lp = snapshot_of_instance(given, xp) if isinstance(given, Instance) else given
    constraints = len(lp.b)
    columns = len(lp.c)
    inputs = prepare_input(params, lp, with_rlt=with_rlt)
    model = inputs.model
    output = run_network(params, inputs)
    costs = output.split.costs  # the duals, and what each term pays for its `x` and its `y`

    # The costs were divided by `cost_unit`, and the constraints by `constraint_units`.
    duals = costs.duals * model.cost_unit / model.constraint_units
    # `Multipliers` has the duals of the `constraints`, of the `columns`' bounds and of the RLT
    # constraints (`products`), and as `x` and `y` the logits of the terms' shares.
    multipliers = Multipliers(constraints=duals[:constraints], y=output.logarithms.y)
    if design_of(params).has_rlt:
        # This design appends columns' bounds to the scaled constraints `A z >= A_lower`. There the
        # right-hand side `A_lower` is 1 for a lower bound and -1 for an upper, so it gives the sign
        # of the dual. `bounded_columns` has the column of each such bound.
        signed_duals = model.A_lower[constraints:] * duals[constraints:]
        bound_duals = sum_by(inputs.bounded_columns, signed_duals, columns)
        multipliers = dataclasses.replace(multipliers, x=output.logarithms.x, columns=bound_duals)

    # List each RLT constraint's dual under its knapsack, `origin`, and its `y`. Undo the scaling
    # of those two, but not that of the costs, as `joint_of` expects.
    rlt = inputs.rlt
    if rlt is None:
        rlt_duals = Entries(row=lp.A.row[:0], column=lp.A.row[:0], value=duals[:0])
    else:
        rlt_units = model.constraint_units[rlt.origin] * model.column_units[rlt.y]
        rlt_duals = Entries(row=rlt.origin, column=rlt.y, value=output.split.rlt_duals / rlt_units)
    # `Entries` is a sparse matrix in coordinate form. `joint_of` builds the `Joint`.
    joint = joint_of(model, costs, rlt_duals)

    if with_rlt and isinstance(given, Instance):
        # For an instance, the RLT duals are a flattened dense matrix of constraints by columns.
        flat_indices = rlt_duals.row * columns + rlt_duals.column
        dense_duals = sum_by(flat_indices, rlt_duals.value * model.cost_unit, constraints * columns)
        multipliers = dataclasses.replace(multipliers, products=dense_duals)

    # With the bounds on `x` and `y`, this blend implies that a row's terms cost at least their
    # minimum over the row, at these costs. `cover` holds the rows' data.
    k = blend_index(model.cover, costs.on_x, costs.on_y)
    return _WrittenCuts(k=k, joint=joint, multipliers=multipliers)


_compiled_write_cuts = jax.jit(_write_cuts, static_argnames="with_rlt")


# The designs and their weights


class WriterDesign(NamedTuple):
    """A kind of writer: its depth, where its multipliers start, and which features it reads.

    Attributes:
        layers: how many it runs.
        trained_layers: how many it runs in training. Fewer will do, since the steps shrink with
            the progress, and not with the number of layers passed.
        least_row_unit: added to the mean cost of covering a row, which gives the duals' unit.
        first_log_dual: the logarithm at which each constraint's dual starts, in that unit.
        largest_logarithm: the limit on the absolute value of each multiplier's logarithm.
        features: for each kind of node, the names of its features in the order of the weights.
    """

    layers: int
    trained_layers: int
    least_row_unit: float
    first_log_dual: float
    largest_logarithm: float
    features: dict[str, tuple[str, ...]]

    @property
    def has_rlt(self) -> bool:
        """Whether this design has nodes for RLT constraints, and so can give a joint cut.

        `features` lists the features' names for each kind of node, and that kind is "product".
        """
        return "product" in self.features


_COMMON_TERM_FEATURES = (
    "excess",
    "fine excess",
    "sharp weight",
    "soft weight",
    "y share",
    "y share over equal",
    "excess in column",
    "sharp y over column",
    "soft y over column",
    "y over column",
    "index",
    "x part of offer",
)
_VIOLATION_FEATURES = (
    "sharp violation",
    "fine sharp violation",
    "soft violation",
    "fine soft violation",
)
DESIGNS = {
    "bounded": WriterDesign(
        layers=16,
        trained_layers=16,
        least_row_unit=0.01,
        first_log_dual=-4.0,
        largest_logarithm=12.0,
        features={
            "term": (*_COMMON_TERM_FEATURES, "row value"),
            "constraint": (*_VIOLATION_FEATURES, "dual times size", "log dual"),
        },
    ),
    "products": WriterDesign(
        layers=120,
        trained_layers=40,
        least_row_unit=1.0,
        first_log_dual=-2.5,
        largest_logarithm=8.0,
        features={
            "term": (
                *_COMMON_TERM_FEATURES,
                "row value over mean",
                "y part of offer",
                "y left to terms",
                "x share",
                "soft x over column",
            ),
            "constraint": (*_VIOLATION_FEATURES, "influence", "log influence", "dual"),
            "product": (
                *_VIOLATION_FEATURES,
                "sharp y over terms",
                "soft y over terms",
                "y share",
                "log y share",
                "y left to terms",
                "influence",
                "y",
            ),
        },
    ),
}
"""The designs, by the value of `train_writer`'s `cuts`."""


def design_of(parameter_names: Collection[str]) -> WriterDesign:
    """Return the design whose weights have these names.

    A writer and its file hold nothing but weights, so their names must tell the design. Only the
    design "products" has the weights "product_move", which give the RLT constraints' steps.
    """
    return DESIGNS["products" if "product_move" in parameter_names else "bounded"]


def _parameter_shapes(width: int, design: WriterDesign) -> dict[str, tuple[int, ...]]:
    """Return the shape of each of the network's arrays, by the name that stored files give it.

    For each kind of node, `signals` maps its features, the progress and a bias to an encoding of
    length `width`, and `state` adds its old memory to that. `update` turns the encoding into the
    new memory, and `move` turns that into a step. Terms also have matrices for the messages from
    the other terms of their `row`, and from those with the same `y` (`column`). The order decides
    which random key initialises each array. `x_move` gives the step of a term's share of its `x`.
    Both a new network and the check of a loaded one go by these shapes.
    """
    shapes: dict[str, tuple[int, ...]] = {}
    for node, features in design.features.items():
        shapes[f"{node}_signals"] = (len(features) + 2, width)
        shapes[f"{node}_state"] = (width, width)
        if node == "term":
            shapes["term_row"] = (width, width)
            shapes["term_column"] = (width, width)
        shapes[f"{node}_update"] = (width, width)
        shapes[f"{node}_move"] = (width,)
    if design.has_rlt:
        shapes["x_move"] = (width,)
    return shapes


def initial_params(key: Array, width: int, design: WriterDesign) -> WriterParams:
    """Return the weights of an untrained network, which leaves the multipliers where they start.

    Its matrices are random. Its vectors, which turn a memory into a step, are 0. `width` is the
    length of a memory. Training starts from these weights.
    """
    shapes = _parameter_shapes(width, design)
    keys = jax.random.split(key, len(shapes))
    params: WriterParams = {}
    for array_key, (name, shape) in zip(keys, shapes.items(), strict=True):
        is_matrix = len(shape) == 2
        deviation = _INITIAL_DEVIATION / math.sqrt(shape[0]) if is_matrix else 0.0
        params[name] = jax.random.normal(array_key, shape, "float32") * deviation
    return params


# The network


class _LayerState(NamedTuple):
    """What one layer passes to the next.

    Attributes:
        logarithms: of the multipliers.
        term_memory, constraint_memory, rlt_memory: each node's, along a last axis.
        progress: the fraction of the layers that have been run.
        mean_lagrangian: the part so far of a mean over the layers, in which late ones count most.
    """

    logarithms: LogMultipliers
    term_memory: Array
    constraint_memory: Array
    rlt_memory: Array
    progress: Array
    mean_lagrangian: Array


class WriterOutput(NamedTuple):
    """The network's result, in scaled units.

    Attributes:
        logarithms: of the final multipliers.
        split: how they split the costs.
        objective: what training maximises, a mean of the Lagrangian that favours late layers.
    """

    logarithms: LogMultipliers
    split: WriterCostSplit
    objective: Array


def prepare_input(params: WriterParams, lp: Snapshot, *, with_rlt: bool) -> WriterInput:
    """Return the snapshot's model in the form that a writer with these weights takes.

    `basic_input` only scales the model. `extended_input`, for a design with RLT constraints, also
    turns columns' bounds into constraints, and holds the RLT constraints if `with_rlt`.
    """
    if design_of(params).has_rlt:
        return extended_input(lp, with_rlt=with_rlt)
    return basic_input(lp)


def run_network(
    params: WriterParams, inputs: WriterInput, *, training: bool = False
) -> WriterOutput:
    """Run all layers, and return the final multipliers and the objective of training.

    In `training` the design may run fewer layers. The features of a design with RLT constraints
    then pass no gradient, since it learns better that way. The objective mixes the final Lagrangian
    with its mean over the layers.
    """
    model = inputs.model
    xp = namespace(model.c)
    design = design_of(params)
    params = {name: xp.asarray(value, model.c.dtype) for name, value in params.items()}
    depth = design.trained_layers if training else design.layers
    # The duals are measured in a typical cost of covering one row, which must be above 0.
    # The design's `least_row_unit` is the constant that keeps it so.
    row_unit = mean_row_value(model) + design.least_row_unit

    def run_layer(state: _LayerState) -> _LayerState:
        # `relative` measures reduced costs against `|c| + |A|.T @ duals`, and not `row_unit`.
        features = compute_layer_features(
            inputs, state.logarithms, row_unit, relative=design.has_rlt
        )
        # The weights `3 progress**2 / depth` sum to about 1 over the layers.
        weighted_lagrangian = features.lagrangian * state.progress**2 * (3 / depth)
        mean_lagrangian = state.mean_lagrangian + weighted_lagrangian
        if training and design.has_rlt:
            features = jax.lax.stop_gradient(features)
        moved = _apply_layer(params, inputs, state, features)
        return moved._replace(progress=state.progress + 1 / depth, mean_lagrangian=mean_lagrangian)

    # The weights "term_move" turn a term's memory into a step, so they have its length.
    first_state = _first_layer_state(inputs, design, width=len(params["term_move"]))
    # This is a `scan` of `depth` steps if `like` is a JAX array, and a Python loop if not.
    last_state = repeat(run_layer, first_state, depth, like=model.c)
    # Turn the final logarithms into duals and shares, and so into each term's costs.
    split = split_costs_for_writer(inputs, last_state.logarithms, row_unit)
    mean_part = _WEIGHT_OF_MEAN * last_state.mean_lagrangian
    # Infinite bounds are made finite here, or the value could be `-inf`, with no gradient.
    final_part = _WEIGHT_OF_FINAL * finite_lagrangian(model, split.costs)
    return WriterOutput(
        logarithms=last_state.logarithms, split=split, objective=mean_part + final_part
    )


def _first_layer_state(inputs: WriterInput, design: WriterDesign, width: int) -> _LayerState:
    """Return the state before the first layer: small duals, equal shares and memories of zeros.

    `width` is the length of a memory. The zeros are made from the model's arrays, to get their
    shapes and dtype: `A_lower` has the right-hand side of each linear constraint, `capacity` that
    of each RLT constraint's knapsack, and `offset` is a scalar. `mean_lagrangian` will be the
    Lagrangian's weighted mean over the layers, for training. Among the logarithms, `x`, `y` and
    `rlt` are the logits of shares.
    """
    model = inputs.model
    term_zeros = namespace(model.c).zeros(model.y.shape, model.c.dtype)
    constraint_zeros = 0 * model.A_lower
    rlt_zeros = constraint_zeros[:0] if inputs.rlt is None else 0 * inputs.rlt.capacity
    zero = 0 * model.offset
    return _LayerState(
        logarithms=LogMultipliers(
            duals=constraint_zeros + design.first_log_dual,
            y=term_zeros,
            x=term_zeros,
            rlt=rlt_zeros,
        ),
        term_memory=term_zeros[..., None].repeat(width, axis=-1),
        constraint_memory=constraint_zeros[..., None].repeat(width, axis=-1),
        rlt_memory=rlt_zeros[..., None].repeat(width, axis=-1),
        progress=zero,
        mean_lagrangian=zero,
    )


def _apply_layer(
    params: WriterParams, inputs: WriterInput, state: _LayerState, features: LayerFeatures
) -> _LayerState:
    """Update every node's memory from its features, and move its multipliers by that memory.

    This is one step of the learned optimiser. Among the logarithms, `duals` are the linear
    constraints', and `x`, `y` and `rlt` are logits of shares. The weights of each kind of node are
    named by their role: `signals` reads its features, `state` its old memory, `update` gives its
    new memory, and `move` its step. The RLT constraints are the kind "product". For each term,
    `features.equal_share_logits` is the logit at which it would pay an equal part of its `y`'s
    cost.
    """
    xp = namespace(features.lagrangian)
    design = design_of(params)

    def encode(node: str, node_features: NamedFeatures, memory: Array) -> Array:
        """Return one ReLU layer's encoding of the nodes of one kind, from features and memory."""
        columns = [node_features[name] for name in design.features[node]]
        bias = xp.ones_like(columns[0])
        table = xp.stack(xp.broadcast_arrays(*columns, state.progress, bias), axis=-1)
        from_features = _matmul(table, params[f"{node}_signals"])
        from_memory = _matmul(memory, params[f"{node}_state"])
        return xp.maximum(from_features + from_memory, 0)

    def move(logarithms: Array, memory: Array, weights: Array) -> Array:
        """Return the logarithms after a step, linear in the memory and smaller in late layers."""
        step = (1 - _STEP_DECAY * state.progress) * _matmul(memory, weights)
        return (logarithms + step).clip(-design.largest_logarithm, design.largest_logarithm)

    hidden = encode("term", features.terms, state.term_memory)
    # A term also gets messages from the others in its row, and from those with the same `y`.
    term_memory = _exchange_term_messages(params, inputs, features, hidden)
    hidden = encode("constraint", features.constraints, state.constraint_memory)
    constraint_memory = _softsign(_matmul(hidden, params["constraint_update"]))

    logarithms = state.logarithms
    if design.has_rlt:
        logarithms = logarithms._replace(
            x=move(logarithms.x, term_memory, params["x_move"]),
            # Shift the logits of each `y`, so that 0 means an equal share. Then only terms with a
            # negligible share have their logits clipped.
            y=logarithms.y - features.equal_share_logits,
        )
    logarithms = logarithms._replace(
        duals=move(logarithms.duals, constraint_memory, params["constraint_move"]),
        y=move(logarithms.y, term_memory, params["term_move"]),
    )

    rlt_memory = state.rlt_memory
    if inputs.rlt is not None:
        hidden = encode("product", features.rlt, rlt_memory)
        rlt_memory = _softsign(_matmul(hidden, params["product_update"]))
        rlt_logits = move(logarithms.rlt, rlt_memory, params["product_move"])
        logarithms = logarithms._replace(rlt=rlt_logits)

    return state._replace(
        logarithms=logarithms,
        term_memory=term_memory,
        constraint_memory=constraint_memory,
        rlt_memory=rlt_memory,
    )


def _exchange_term_messages(
    params: WriterParams, inputs: WriterInput, features: LayerFeatures, hidden: Array
) -> Array:
    """Return each term's new memory, from its own encoding and from two messages.

    `hidden` has each term's encoding, a vector that this layer has just computed from the term's
    features and its old memory. One message is the mean encoding of its row, in which cheap terms
    weigh most. The other is that of the terms with the same `y`, weighted by their shares of it. So
    a term learns of the others that could cover its row, and of those that help to pay for its `y`.
    `soft_weights` is a softmin of the terms' costs of covering their row, and `y_fractions` are the
    shares. The three weight matrices act on the two messages and on the term's own encoding.
    """
    xp = namespace(hidden)
    model = inputs.model
    row_means = xp.sum(hidden * features.soft_weights[..., None], axis=1)
    from_row = _matmul(row_means, params["term_row"])
    column_means = sum_by(model.y, hidden * features.y_fractions[..., None], len(model.c))
    from_itself = _matmul(hidden, params["term_update"])
    from_column = _matmul(column_means[model.y], params["term_column"])
    return _softsign(from_itself + from_row[:, None] + from_column)


def _matmul(values: Array, weights: Array) -> Array:
    """Multiply at the dtype's full precision, which is not JAX's default on accelerators."""
    full_precision = {"precision": "highest"} if is_jax(values, weights) else {}
    return namespace(values, weights).matmul(values, weights, **full_precision)


def _softsign(values: Array) -> Array:
    """Map values into `(-1, 1)` by the softsign activation, which keeps the memories bounded."""
    return values / (1 + namespace(values).abs(values))
