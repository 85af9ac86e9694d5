"""Compile an environment's programs once for each shape, and not once for each object.

A *program* is the computation that JAX traces from a function and compiles. `jit` tells static
arguments apart by their hashes, and bakes the arrays that they hold into the program. An
environment and a policy would be static arguments, so each new optimisation problem or set of
parameters would be compiled anew. Here their arrays are taken out and passed as data.

The environments are for reinforcement learning of cuts. An environment's *generator*,
`(key, n, m) -> Instance`, draws the small mixed-integer model that an episode is played on, with
`m` nonlinear constraints of `n` products each. An `Instance` is a pytree of arrays, such as the
costs `c`, and may be a batch. An environment's *own instances* are those that a user gave to
`from_problem` or `from_instances`, and `OwnInstances` is the generator that holds them. Its
`on_device` makes their *rounded copies*: JAX arrays in JAX's default float, which may be float32.
`jit_with_env` makes a `_JittedWithEnv`, which passes those as data to its jitted function
`_shared`. For any other generator it uses `_plain`, the ordinary `jit`.

An environment is *built-in* if it is of one of the library's own classes. A *wrapper*, such as
`AutoReset`, holds an environment in its field `env`. A *policy* is a function
`(state, key) -> action`. `trace_policy` splits it into the arrays that it reads and a program,
which is identified by a hashable value, its *digest*. A `TracedPolicy` holds the two, and `jit`
compiles once for each digest.

The environments' methods, and the functions that play, train and evaluate policies, are compiled
through this module.
"""

import dataclasses
import functools
import hashlib
import operator
import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcover.learn.data.instances import Instance, is_batch
from jaxcover.learn.lp.episodes import round_outwards
from jaxcover.support.arrays import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])


class OwnInstances:
    """A generator that gives one instance, or draws one from a batch. It pickles.

    Args:
        is_rounded: whether the instances have come from `on_device` already.
    """

    def __init__(self, instances: Instance, *, is_rounded: bool = False) -> None:
        """Hold one instance or a batch, with an empty cache of their rounded copies.

        `is_rounded` says that they are such copies already.
        """
        self._instances = instances
        self._is_rounded = is_rounded
        self._rounded_by_dtype: dict[np.dtype, Instance] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the instances as NumPy arrays, without their rounded copies on the device.

        An environment can then be sent to a worker process, which makes its own copies.
        """
        return OwnInstances, (jax.device_get(self._instances),)

    def __call__(self, key: Array, *_: int) -> Instance:
        """Return the one instance, or a random one of the batch. The sizes `n, m` are ignored."""
        if not is_batch(self._instances):
            return self._instances
        # A traced index needs JAX arrays.
        batch = self.on_device()
        number = jax.random.randint(key, (), 0, len(batch.c))
        instance: Instance = jax.tree.map(operator.itemgetter(number), batch)
        return instance

    def on_device(self) -> Instance:
        """Return the instances in JAX's default float, as compiled functions need them.

        Costs are rounded down, and constraints outwards. A lower bound from a copy's LP relaxation
        then holds for the original instance too. `_is_rounded` says that the instances are such
        copies already. The result is cached for each dtype, unless it holds tracers, which must not
        outlive their trace.
        """
        if self._is_rounded:
            return self._instances
        dtype = jax.dtypes.canonicalize_dtype(float)
        if dtype in self._rounded_by_dtype:
            return self._rounded_by_dtype[dtype]
        with jax.ensure_compile_time_eval():
            rounded: Instance = jax.tree.map(jnp.asarray, round_outwards(self._instances))
        if not any(is_traced(leaf) for leaf in jax.tree.leaves(rounded)):
            self._rounded_by_dtype[dtype] = rounded
        return rounded


def is_built_in(env: Any) -> bool:
    """Return whether this environment, and any that it wraps, is of one of the library's classes.

    Such an environment is fully described by its dataclass fields, so equal ones can share a
    program. A user's subclass or wrapper may have other attributes, another constructor or no hash.
    """
    if not type(env).__module__.startswith("jaxcover.learn.envs."):
        return False
    return is_built_in(env.env) if hasattr(env, "env") else True


def jit_with_env(function: Function, static_argnums: tuple[int, ...] = ()) -> Function:
    """Return `jax.jit` of a function whose first argument, a static one, is an environment.

    Built-in environments that differ only in the values in their own instances share one program.
    `static_argnums` are the positions of any further static arguments.
    """
    return cast(Function, _JittedWithEnv(function, static_argnums))


class _JittedWithEnv:
    """A compiled function or method, which passes an environment's own instances as data."""

    def __init__(self, function: Callable[..., Any], static_argnums: tuple[int, ...]) -> None:
        """Wrap the function in `jit` twice: as it is, and with the instances as an argument."""

        @functools.wraps(function)
        def with_instances_as_data(
            env_without_generator: Any, instances: Instance, *arguments: Any, **options: Any
        ) -> Any:
            generator = OwnInstances(instances, is_rounded=True)
            env = _replace_generator(env_without_generator, generator)
            return function(env, *arguments, **options)

        del with_instances_as_data.__wrapped__  # Or `jit` would go by the function's own signature.
        argnums_after_instances = [position + 1 for position in static_argnums]
        self._shared: Any = jax.jit(
            with_instances_as_data, static_argnums=(0, *argnums_after_instances)
        )
        self._plain: Any = jax.jit(function, static_argnums=(0, *static_argnums))
        functools.update_wrapper(self, function)

    def __call__(self, env: Any, /, *arguments: Any, **options: Any) -> Any:
        """Call the function, with a built-in environment's own instances passed as data."""
        inner_env = getattr(env, "env", env)
        generator = getattr(inner_env, "generator", None)
        if isinstance(generator, OwnInstances) and is_built_in(env):
            env_without_generator = _replace_generator(env, None)
            return self._shared(env_without_generator, generator.on_device(), *arguments, **options)
        return self._plain(env, *arguments, **options)

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        """Bind to the environment as a function would, so that this can decorate a method."""
        return self if env is None else types.MethodType(self, env)

    def __getattr__(self, name: str) -> Any:
        """Forward the methods that a jitted function has, such as `lower`.

        They are not stored as attributes, because a `jit` around this object copies the object's
        attributes, which would then hide that `jit`'s own methods.
        """
        if name in ("lower", "trace", "eval_shape", "clear_cache"):
            return getattr(self._plain, name)
        raise AttributeError(name)


def _replace_generator(env: Any, generator: OwnInstances | None) -> Any:
    """Return a copy of an environment, or of a wrapper around one, with this generator.

    With None, the copy holds no arrays and can be a static argument that many problems share.
    Inside the compiled function, the instances are put back the same way.
    """
    if hasattr(env, "env"):
        return dataclasses.replace(env, env=_replace_generator(env.env, generator))
    return dataclasses.replace(env, generator=generator)


@dataclasses.dataclass(frozen=True)
class _PolicyProgram:
    """A function `run(arrays, state, key) -> action`. Equal digests mean equal programs."""

    digest: Hashable
    run: Callable[..., Any] = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedPolicy:
    """A policy as a pytree of the arrays that it reads, which `jit` can take as an argument."""

    arrays: list[Any]
    program: _PolicyProgram = dataclasses.field(metadata={"static": True})

    def __call__(self, state: Any, key: Array) -> Any:
        """Return the policy's action, by running its program on its arrays."""
        return self.program.run(self.arrays, state, key)


def trace_policy(policy: Callable[[Any, Any], Any], state: Any, key: Array) -> TracedPolicy:
    """Split the policy as it is now into arrays and a program, for a state and key of these shapes.

    A function may read variables that change between calls, so its identity says nothing about its
    program. It is traced every time, and its digest is a hash of the program's lowered text.
    """
    # The library's baseline policies read nothing that changes, so they need no tracing.
    if _is_baseline(policy):
        program = _PolicyProgram(digest=policy, run=lambda _, state, key: policy(state, key))
        return TracedPolicy(arrays=[], program=program)

    # JAX caches a trace by the function's identity, so it gets a new function each time.
    trace = jax.make_jaxpr(lambda *arguments: policy(*arguments), return_shape=True)
    closed_jaxpr, action_shapes = trace(state, key)
    jaxpr = closed_jaxpr.jaxpr
    arrays = closed_jaxpr.consts
    action_structure = jax.tree.structure(action_shapes)

    def run(arrays: list[Any], state: Any, key: Array) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves((state, key)))
        return jax.tree.unflatten(action_structure, outputs)

    # The lowered text shows neither a custom derivative rule, nor which function a callback calls.
    # Where those may matter, the program gets a digest that is equal to no other.
    digest: Hashable = object()
    may_be_differentiated = any(is_traced(array) for array in arrays)
    if not may_be_differentiated and not jaxpr.effects:
        argument_shapes = jax.eval_shape(lambda *arguments: arguments, arrays, state, key)
        text = jax.jit(run, keep_unused=True).lower(*argument_shapes).as_text()
        if "callback" not in text:
            digest = (hashlib.sha256(text.encode()).digest(), action_structure)
    return TracedPolicy(arrays=list(arrays), program=_PolicyProgram(digest=digest, run=run))


def _is_baseline(policy: Callable[..., Any]) -> bool:
    """Return whether the policy is itself one of the fixed heuristics in `learn.baselines`.

    Those read nothing that changes between calls, so their identity can serve as their digest.
    """
    from jaxcover.learn import baselines  # It imports this module.

    return any(policy is getattr(baselines, name) for name in baselines.__all__)
