"""Compile an environment's programs once for each shape, and not for each object.

`jit` tells static arguments apart by their hashes, and bakes the arrays that they hold into the
program. So an environment's own instances and a policy's parameters are passed as data.
"""

import dataclasses
import functools
import hashlib
import operator
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxcover.learn.data.instances import Instance, is_batch
from jaxcover.learn.lp import episodes
from jaxcover.support.arrays import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])


class OwnInstances:
    """A generator that gives one instance, or draws one from a batch. It pickles."""

    def __init__(self, instances: Instance, *, is_rounded: bool = False) -> None:
        self._instances = instances
        self._is_rounded = is_rounded
        self._by_dtype: dict[Any, Instance] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnInstances, (jax.device_get(self._instances),)

    def __call__(self, key: Any, *_: int) -> Instance:
        if not is_batch(self._instances):
            return self._instances
        batch = self.on_device()
        chosen = jax.random.randint(key, (), 0, len(batch.c))
        one: Instance = jax.tree.map(operator.itemgetter(chosen), batch)
        return one

    def on_device(self) -> Instance:
        """Return the instances in JAX's default float, rounded so that their LPs are relaxed."""
        if self._is_rounded:
            return self._instances
        dtype = jax.dtypes.canonicalize_dtype(float)
        if dtype not in self._by_dtype:
            with jax.ensure_compile_time_eval():
                rounded = jax.tree.map(jnp.asarray, episodes.relaxed(self._instances))
            if any(map(is_traced, jax.tree.leaves(rounded))):
                return cast(Instance, rounded)
            self._by_dtype[dtype] = rounded
        return self._by_dtype[dtype]


def is_built_in(env: Any) -> bool:
    """Return whether this is one of the library's environments, and wraps no other kind.

    Such an environment is its fields and nothing else, so equal ones can share a program. A user's
    subclass or wrapper may have other attributes, another constructor, or no hash.
    """
    if not type(env).__module__.startswith("jaxcover.learn.envs."):
        return False
    return is_built_in(env.env) if hasattr(env, "env") else True


def jit_with_env(function: Function, static_argnums: tuple[int, ...] = ()) -> Function:
    """Return `jax.jit` of a function whose first argument is an environment.

    Built-in environments that differ only in the numbers of their own instances share one program.
    """
    return cast(Function, _Jitted(function, static_argnums))


class _Jitted:
    """A compiled function or method, which passes an environment's own instances as data."""

    def __init__(self, function: Callable[..., Any], static_argnums: tuple[int, ...]) -> None:
        @functools.wraps(function)
        def joined(blank: Any, instances: Instance, *arguments: Any, **options: Any) -> Any:
            env = _with_generator(blank, OwnInstances(instances, is_rounded=True))
            return function(env, *arguments, **options)

        del joined.__wrapped__  # or jit would go by the function's own signature
        shifted = [place + 1 for place in static_argnums]
        self._shared: Any = jax.jit(joined, static_argnums=(0, *shifted))
        self._plain: Any = jax.jit(function, static_argnums=(0, *static_argnums))
        functools.update_wrapper(self, function)

    def __call__(self, env: Any, /, *arguments: Any, **options: Any) -> Any:
        generator = getattr(getattr(env, "env", env), "generator", None)
        if isinstance(generator, OwnInstances) and is_built_in(env):
            blank = _with_generator(env, None)
            return self._shared(blank, generator.on_device(), *arguments, **options)
        return self._plain(env, *arguments, **options)

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        return self if env is None else types.MethodType(self, env)

    def __getattr__(self, name: str) -> Any:
        """Give `jit`'s own methods. As attributes, an outer `jit` would copy them over its own."""
        if name in ("lower", "trace", "eval_shape", "clear_cache"):
            return getattr(self._plain, name)
        raise AttributeError(name)


def _with_generator(env: Any, generator: OwnInstances | None) -> Any:
    """Return a copy with this generator. `env` may be a wrapper, such as `AutoReset`."""
    if hasattr(env, "env"):
        return dataclasses.replace(env, env=_with_generator(env.env, generator))
    return dataclasses.replace(env, generator=generator)


@dataclasses.dataclass(frozen=True)
class _Program:
    """A function of a policy's arrays, a state and a key. Equal digests mean equal programs."""

    digest: Any
    run: Callable[..., Any] = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedPolicy:
    """A policy as a pytree of the arrays that it reads, which `jit` can take as an argument."""

    arrays: list[Any]
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, state: Any, key: Any) -> Any:
        return self.program.run(self.arrays, state, key)


def traced(policy: Callable[[Any, Any], Any], state: Any, key: Any) -> TracedPolicy:
    """Return the policy as it is now, for states and keys of these shapes.

    A function may read variables that change between calls, so its identity says nothing about its
    program. It is traced every time, and known by the text of what it does with its arrays.
    """
    if _is_baseline(policy):
        return TracedPolicy([], _Program(policy, lambda _, state, key: policy(state, key)))
    closed, shapes = jax.make_jaxpr(lambda *given: policy(*given), return_shape=True)(state, key)
    jaxpr, actions = closed.jaxpr, jax.tree.structure(shapes)

    def run(arrays: list[Any], state: Any, key: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves((state, key)))
        return jax.tree.unflatten(actions, outputs)

    digest: Any = object()  # equal to no other
    # The text shows neither a rule for a derivative, nor which function a callback calls.
    if not any(map(is_traced, closed.consts)) and not jaxpr.effects:
        like = jax.eval_shape(lambda *given: given, closed.consts, state, key)
        text = jax.jit(run, keep_unused=True).lower(*like).as_text()
        if "callback" not in text:
            digest = hashlib.sha256(text.encode()).digest(), actions
    return TracedPolicy(list(closed.consts), _Program(digest, run))


def _is_baseline(policy: Any) -> bool:
    """Return whether this is itself one of the built-in rules, which read nothing that changes."""
    from jaxcover.learn import baselines  # it imports this module

    return any(policy is getattr(baselines, name) for name in baselines.__all__)
