"""Store a network's parameters, and the state of its training, in a JSON checkpoint.

A file holds no code and no pytree structure, only each array under its *path* in the pytree, such
as `"w/0"`. `ArraysByPath` is such a dict. Reading a file needs a *template*: a pytree with the
right structure, shapes and dtypes.

There are three *kinds* of file. `NETWORK` is for a user's own neural network, and `WRITER` for the
library's graph network that generates cutting planes for an integer program. Both hold each array
in base64, with its dtype and shape. `POLICY` is for the library's small network that scores
candidate cutting planes, trained with the default optimiser, Adam. It holds float32 arrays as
nested lists, and Adam's state under names of its own. docs/environments.md describes the formats.

A `Checkpoint` is a file's contents: the `params`, and perhaps a `StoredTraining` with the run's
settings, its number of iterations and the optimiser's state. The module `records` reads and writes
the JSON, marked with its kind and the format's version.

The networks' `save` and `load` methods use this module, and so does training when it resumes.
"""

import base64
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover.support import files, records
from jaxcover.support.checks import require

VERSION = 1

# The kinds of file.
POLICY = "checkpoint"
NETWORK = "network"
WRITER = "writer"

_DTYPES = ("bool", "bfloat16", "float16", "float32", "float64", "int8", "int32", "int64", "uint32")

_ADAM_MOMENTS = {"first_moments": "mu/", "second_moments": "nu/"}
"""For each of Adam's moments, its field in a `POLICY` file and the start of its paths in optax."""

ArraysByPath = dict[str, np.ndarray]


class StoredTraining(NamedTuple):
    """What training needs to go on exactly where it stopped.

    Attributes:
        settings: those that a run must share with the stored one, to go on from it.
        iteration: how many iterations are done.
        optimizer: the optimiser's state.
    """

    settings: dict[str, Any]
    iteration: int
    optimizer: ArraysByPath


class Checkpoint(NamedTuple):
    """The contents of a file. `training` is None if it holds the parameters alone."""

    params: ArraysByPath
    training: StoredTraining | None


# Between pytrees and arrays by path


def arrays_by_path(tree: Any) -> ArraysByPath:
    """Return a pytree's leaves as NumPy arrays, by their paths. A random key gives its raw data.

    This is the flat form in which a file stores parameters and an optimiser's state.
    """
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    arrays = {}
    for path, leaf in leaves:
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        arrays[name] = np.asarray(jax.random.key_data(leaf) if _is_random_key(leaf) else leaf)
    if len(arrays) < len(leaves):
        raise ValueError("two arrays have the same path: take the '/' out of the tree's keys")
    return arrays


def template_of(shapes: dict[str, tuple[int, ...]]) -> ArraysByPath:
    """Return a template of float32 arrays with these shapes.

    Its arrays are broadcast, and so take no memory, whatever sizes a damaged file suggests. The
    library's own networks need that, since they read their layers' widths from the file itself.
    """
    return {name: np.broadcast_to(np.float32(0), shape) for name, shape in shapes.items()}


def restore_tree(template: Any, arrays: ArraysByPath, path: files.PathLike) -> Any:
    """Return the pytree `template` with a file's arrays in place of its own, cast to its dtypes.

    If an array is missing, extra or of another shape, this raises a ValueError that names the file
    `path`.
    """
    expected = arrays_by_path(template)
    for name in sorted(expected.keys() | arrays.keys()):
        expected_shape = expected[name].shape if name in expected else "none"
        stored_shape = arrays[name].shape if name in arrays else "none"
        if expected_shape != stored_shape:
            raise ValueError(
                f"{path} is from another network or optimizer: "
                f"the shape of its array {name!r} is {stored_shape}, not {expected_shape}"
            )

    old_leaves, structure = jax.tree.flatten(template)
    new_leaves = []
    for old_leaf, name in zip(old_leaves, expected, strict=True):
        leaf = jnp.asarray(arrays[name].astype(expected[name].dtype))
        if _is_random_key(old_leaf):
            leaf = jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(old_leaf))
        new_leaves.append(leaf)
    return jax.tree.unflatten(structure, new_leaves)


def _is_random_key(leaf: Any) -> bool:
    """Return whether the leaf is one of JAX's typed random keys, which NumPy cannot hold.

    Such a leaf is stored as its raw data, and wrapped again on loading.
    """
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


# Files


def save(
    path: files.PathLike, kind: str, params: Any, training: StoredTraining | None = None
) -> None:
    """Write a file of this kind, with a pytree of parameters and perhaps the state of training."""
    encode_params = _to_lists if kind == POLICY else _to_base64
    fields: dict[str, Any] = {"params": encode_params(arrays_by_path(params)), "training": None}
    if training is not None:
        if kind == POLICY:
            optimizer_fields = _adam_to_lists(training.optimizer)
        else:
            optimizer_fields = {"optimizer": _to_base64(training.optimizer)}
        fields["training"] = {
            "settings": training.settings,
            "iteration": training.iteration,
            **optimizer_fields,
        }
    records.save(path, kind, VERSION, fields)


def load(path: files.PathLike, kind: str) -> Checkpoint:
    """Read a file of this kind. One that is damaged or of another kind raises a ValueError."""

    def parse(record: dict[str, Any]) -> Checkpoint:
        decode_params = _from_lists if kind == POLICY else _from_base64
        params = decode_params(record["params"])
        fields = record["training"]
        if fields is None:
            return Checkpoint(params, training=None)
        if kind == POLICY:
            optimizer = _adam_from_lists(fields)
        else:
            optimizer = _from_base64(fields["optimizer"])
        training = StoredTraining(
            iteration=records.count(fields, "iteration"),
            settings=records.mapping(fields, "settings"),
            optimizer=optimizer,
        )
        return Checkpoint(params, training)

    return records.load(path, kind, VERSION, parse)


def _to_base64(arrays: ArraysByPath) -> dict[str, Any]:
    """Return each array as JSON fields: its dtype, its shape, and its bytes in base64.

    JSON cannot hold arrays, and this form keeps every bit. `_DTYPES` are those that loading
    accepts.
    """
    encoded = {}
    for name, array in arrays.items():
        if array.dtype.name not in _DTYPES:
            raise ValueError(f"cannot store {name!r}: its dtype is {array.dtype}")
        encoded[name] = {
            "dtype": array.dtype.name,
            "shape": array.shape,
            "data": base64.b64encode(array.tobytes()).decode(),
        }
    return encoded


def _from_base64(encoded: dict[str, Any]) -> ArraysByPath:
    """Rebuild arrays from their dtypes, shapes and base64 data, and check each of the three.

    This reads the arrays of a `NETWORK` or `WRITER` file, which may be damaged.
    """
    arrays = {}
    for name, fields in encoded.items():
        dtype = fields["dtype"]
        if dtype not in _DTYPES:
            raise ValueError(f"{name!r} has the unknown dtype {dtype!r}")
        shape = fields["shape"]
        if not all(type(size) is int and size >= 0 for size in shape):
            raise ValueError(f"the shape of {name!r} must be integers, not {shape}")
        data = base64.b64decode(fields["data"], validate=True)
        values = np.frombuffer(data, jnp.dtype(dtype))
        if values.size != math.prod(shape):
            raise ValueError(f"{name!r} has {values.size} numbers for the shape {shape}")
        arrays[name] = values.reshape(shape)
    return arrays


def _to_lists(arrays: ArraysByPath, prefix: str = "") -> dict[str, Any]:
    """Return the arrays whose paths start with `prefix` as nested lists, without the prefix.

    This is how a `POLICY` file holds arrays. The prefix picks one of Adam's moments out of its
    state.
    """
    return {
        name.removeprefix(prefix): array.tolist()
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


def _from_lists(lists: dict[str, Any], prefix: str = "") -> ArraysByPath:
    """Return nested lists of finite numbers as float32 arrays, with `prefix` before each path.

    This reads the arrays of a `POLICY` file. The prefix puts one of Adam's moments back at its path
    in optax. `require` raises a ValueError that names an array which is not finite.
    """
    arrays = {prefix + name: np.array(values, "float32") for name, values in lists.items()}
    for name, array in arrays.items():
        require(name, array, np.isfinite(array), "finite")
    return arrays


def _adam_to_lists(state: ArraysByPath) -> dict[str, Any]:
    """Return the state of optax's Adam as a `POLICY` file has it: a step count and two moments.

    `_ADAM_MOMENTS` maps each moment's field in the file to the start of its paths in optax.
    """
    fields: dict[str, Any] = {"updates": int(state["count"])}
    for field, prefix in _ADAM_MOMENTS.items():
        fields[field] = _to_lists(state, prefix)
    return fields


def _adam_from_lists(fields: dict[str, Any]) -> ArraysByPath:
    """Return the state of optax's Adam, from the step count and two moments in a `POLICY` file.

    Training needs it to resume. `_ADAM_MOMENTS` maps each moment's field in the file to the start
    of its paths in optax. `records.count` reads a field that must be an integer `>= 0`.
    """
    state = {"count": np.array(records.count(fields, "updates"), "int32")}
    for field, prefix in _ADAM_MOMENTS.items():
        state |= _from_lists(fields[field], prefix)
    return state
