"""Pad records of different sizes to one shape, and stack them into a batch for `vmap`.

A *record* is any pytree of arrays. Most are padded with zeros. An `Instance` is a small dense
model: `min c . z` with `A z >= b`, `0 <= z <= upper`, and `m` covering rows
`sum_i delta_i x_i y_i >= r` of `n` terms, with `x <= u`. Its `cover` holds `r`, `u` and `delta`,
and `x_columns` and `y_columns` each term's columns. It needs more care, because it must keep its
optimum, so each row has to be satisfiable. So an instance with too few rows first gets rows that
always hold. Zeros do for the rest: a term with `u = 0`, a column with an upper bound of 0, and the
constraint `0 >= 0` all have no effect.

A `Problem` is a user's sparse model, and a `Snapshot` the record of a model and its solved LP.

Users call `stack` to train or evaluate a neural network that selects cuts on their own instances,
and to make data sets for imitation learning.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxcover.hull.cover import Cover, upper_bounds_of
from jaxcover.learn.data.instances import Instance
from jaxcover.model.problem import Problem
from jaxcover.observe.snapshot import Snapshot
from jaxcover.support.types import ArrayLike

_NONZERO_PADDING = {".cover.r": 1, ".cover.delta": 1, ".cut_rows": -1}
"""The padding of the fields for which 0 is no neutral value, by the end of their paths."""


def stack(records: Iterable[Any]) -> Any:
    """Return one batch of NumPy arrays, whose first axis counts the records.

    An `Instance` or a `Problem` is padded to an equivalent instance, which keeps its own columns,
    constraints and rows first. So is an `Instance` inside a record, such as `(instance, label)`.
    Other pytrees of one structure, such as snapshots or a network's inputs and training labels, are
    padded with zeros.

    >>> from jaxcover.learn import random_instance
    >>> sizes = (3, 2), (2, 4)
    >>> stack(random_instance(jax.random.key(0), n, m) for n, m in sizes).x_columns.shape
    (2, 4, 3)
    """
    trees = [
        Instance.from_problem(record) if isinstance(record, Problem) else record
        for record in records
    ]
    if not trees:
        raise ValueError("there is nothing to stack")
    trees = jax.device_get(trees)
    trees = _equalize_row_counts_within(trees)
    trees = _fill_indirect_costs(trees)

    structures = {jax.tree.structure(tree) for tree in trees}
    if len(structures) > 1:
        raise ValueError(f"the records must be of one kind, not of {len(structures)}")
    return jax.tree_util.tree_map_with_path(_pad_and_stack, *trees)


def _pad_and_stack(path: jax.tree_util.KeyPath, *leaves: ArrayLike) -> np.ndarray:
    """Stack the arrays that the records have at this path, each padded at the end of every axis.

    `stack` maps this over the records' leaves. The padding is 0, except in the fields of
    `_NONZERO_PADDING`: `r` and `delta` must stay positive, and a snapshot's `cut_rows`, the number
    of the covering row that each cut came from, gets -1 for none.
    """
    arrays = [np.asarray(leaf) for leaf in leaves]
    name = jax.tree_util.keystr(path)
    if len({array.ndim for array in arrays}) > 1:
        raise ValueError(f"the records' {name or 'arrays'} must all have one number of axes")

    padding = 0
    for ending, value in _NONZERO_PADDING.items():
        if name.endswith(ending):
            padding = value
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    dtype = np.result_type(*{array.dtype for array in arrays})
    batch = np.full((len(arrays), *shape), padding, dtype)
    for number, array in enumerate(arrays):
        member = batch[number, ...]  # This is a view, even of a scalar.
        unpadded_part = tuple(slice(size) for size in array.shape)
        member[unpadded_part] = array
    return batch


def _fill_indirect_costs(records: list[Any]) -> list[Any]:
    """Give every instance and snapshot in the records `indirect_costs`, if any one has them.

    The records then have one pytree structure, as stacking requires. If no `x` or `y` has a cost of
    its own, `indirect_costs` estimates what each column costs by forcing other columns up, and
    replaces `c` in a network's features. None means that `c` is used, so it is filled with `c`.
    """

    def is_model(node: Any) -> bool:
        return isinstance(node, Instance | Snapshot)

    def fill(node: Any) -> Any:
        if is_model(node) and node.indirect_costs is None:
            return dataclasses.replace(node, indirect_costs=node.c)
        return node

    models = [node for node in jax.tree.leaves(records, is_leaf=is_model) if is_model(node)]
    if all(model.indirect_costs is None for model in models):
        return records
    return [jax.tree.map(fill, record, is_leaf=is_model) for record in records]


def _equalize_row_counts_within(records: list[Any]) -> list[Any]:
    """Give one number of covering rows to the instances that the records have in the same place.

    Records whose structures differ are returned as they are, for `stack` to refuse.
    """

    def is_instance(node: Any) -> bool:
        return isinstance(node, Instance)

    structures = {jax.tree.structure(record, is_leaf=is_instance) for record in records}
    if len(structures) > 1:
        return records
    (structure,) = structures
    leaves_by_record = [jax.tree.leaves(record, is_leaf=is_instance) for record in records]
    leaves_by_place = []
    for leaves in map(list, zip(*leaves_by_record, strict=True)):
        holds_instances = all(map(is_instance, leaves))
        leaves_by_place.append(_equalize_row_counts(leaves) if holds_instances else leaves)
    return [
        jax.tree.unflatten(structure, [leaves[number] for leaves in leaves_by_place])
        for number in range(len(records))
    ]


def _equalize_row_counts(instances: list[Instance]) -> list[Instance]:
    """Return equivalent instances that all have as many covering rows as the largest.

    This comes before the padding with zeros, which would give rows that cannot be satisfied.
    """
    if any(np.ndim(instance.x_columns) != 2 for instance in instances):
        raise ValueError("stack takes single instances, not batches")
    most_rows = max(len(instance.x_columns) for instance in instances)
    return [
        _add_trivial_rows(instance, new_rows=most_rows - len(instance.x_columns))
        for instance in instances
    ]


def _add_trivial_rows(instance: Instance, new_rows: int) -> Instance:
    """Return an equivalent instance with more covering rows, and with `delta` and `integer` set.

    Each new row is `x y >= 1`. They share two new columns, which cost nothing and are held at 1 by
    their upper bounds and by two new constraints. With no new row there is no new column. The
    optional `delta`, and the mask `integer` of integer columns, are filled in so that all instances
    of a batch have one pytree structure.
    """
    m, n = np.shape(instance.x_columns)
    columns = len(instance.c)
    constraints = len(instance.b)
    new_columns = 2 if new_rows else 0

    def append_rows(values: ArrayLike, first_term: float, other_terms: float) -> np.ndarray:
        """Extend an array that has a value for each term by the new rows."""
        new_row = np.where(np.arange(n) == 0, first_term, other_terms)
        added = np.tile(new_row, (new_rows, 1)).astype(np.asarray(values).dtype)
        return np.vstack([np.broadcast_to(values, (m, n)), added])

    def append_copies(values: ArrayLike, fill: float, count: int = new_columns) -> np.ndarray:
        """Extend a vector by `count` copies of `fill`."""
        return np.pad(np.asarray(values), (0, count), constant_values=fill)

    A = np.asarray(instance.A).reshape(constraints, columns)
    A = np.pad(A, (0, new_columns))
    A[constraints:, columns:] = np.eye(new_columns)

    cover = instance.cover
    r = append_copies(np.broadcast_to(cover.r, m), fill=1, count=new_rows)
    u = append_rows(upper_bounds_of(cover), first_term=1, other_terms=0)
    delta = np.ones(1, r.dtype) if cover.delta is None else cover.delta
    integer = np.zeros(columns, bool) if instance.integer is None else instance.integer
    indirect_costs = instance.indirect_costs
    if indirect_costs is not None:
        indirect_costs = append_copies(indirect_costs, fill=0)

    new_x = columns
    new_y = columns + 1
    return Instance(
        c=append_copies(instance.c, fill=0),
        A=A,
        b=append_copies(instance.b, fill=1),
        upper=append_copies(instance.upper, fill=1),
        cover=Cover(r, u, append_rows(delta, first_term=1, other_terms=1)),
        x_columns=append_rows(instance.x_columns, first_term=new_x, other_terms=new_x),
        y_columns=append_rows(instance.y_columns, first_term=new_y, other_terms=new_y),
        indirect_costs=indirect_costs,
        integer=append_copies(integer, fill=False),
    )
