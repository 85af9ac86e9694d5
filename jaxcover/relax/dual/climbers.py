"""Where an ascent runs: compiled on devices, or in NumPy where that ends before compiling would."""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcover.model.multipliers import Multipliers
from jaxcover.relax.dual import ascent
from jaxcover.relax.dual.optimizers import Adam
from jaxcover.relax.dual.placing import Placement, fitted, padded
from jaxcover.relax.dual.pricing import Lagrangian
from jaxcover.support.compat import enable_x64

Tree = TypeVar("Tree")

_WORTH_COMPILING = 50_000  # terms, columns and entries together
_COMPILING_SECONDS = 5.0  # with less time than this, it takes a far larger model to be worth it


class InNumpy:
    """An ascent's `state`, and how to move it on."""

    alone = True

    def __init__(
        self, model: Lagrangian, start: Multipliers | None, optimizer: Any, dtype: str
    ) -> None:
        with np.errstate(all="ignore"):
            self._model, start = jax.tree.map(
                lambda v: v.astype(dtype) if v.dtype.kind == "f" else v, (model, start)
            )
            self._optimizer, self.state = optimizer, ascent.begin(self._model, start, optimizer)

    def advanced(self) -> ascent.State:
        with np.errstate(all="ignore"):
            return ascent.advance(self._model, self.state, self._optimizer)

    def fetch(self, tree: Tree) -> Tree:
        return tree

    def any_process(self, wish: bool) -> bool:
        return wish


class Compiled:
    """The same on devices. Its arrays are padded."""

    def __init__(
        self,
        model: Lagrangian,
        start: Multipliers | None,
        optimizer: Any,
        dtype: str,
        devices: Sequence[Any],
    ) -> None:
        placement, model = Placement(tuple(devices)), padded(model, len(devices))
        self.fetch, self.any_process = placement.fetch, placement.any_process
        self.alone = not placement.across_processes
        self._static, self._wide = (optimizer, placement), dtype == "float64"
        with enable_x64(self._wide):
            self._model, start = placement.put(
                (model, start and fitted(start, model)), np.dtype(dtype)
            )
            self.state: ascent.State = _begin(self._model, start, *self._static)

    def advanced(self) -> ascent.State:
        with enable_x64(self._wide):
            state: ascent.State = _advance(self._model, self.state, *self._static)
        return state


def size_of(model: Lagrangian) -> int:
    """Its terms, columns and entries together."""
    return int(model.x.size + model.c.size + model.A_value.size)


def climber(
    model: Lagrangian,
    start: Multipliers | None,
    optimizer: Any,
    dtype: str,
    devices: Sequence[Any] | None,
    seconds: float,
) -> InNumpy | Compiled:
    small = size_of(model) < _WORTH_COMPILING * (1 if seconds > _COMPILING_SECONDS else 20)
    if devices is None and small and isinstance(optimizer, Adam):
        return InNumpy(model, start, optimizer, dtype)
    devices = devices or [*jax.device_put(np.zeros((), "int32")).devices()]  # JAX's default
    return Compiled(model, start, optimizer, dtype, devices)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _begin(model: Any, start: Any, optimizer: Any, placement: Placement) -> ascent.State:
    return placement.kept(ascent.begin(model, start, optimizer))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _advance(model: Any, state: Any, optimizer: Any, placement: Placement) -> ascent.State:
    return placement.kept(ascent.advance(model, state, optimizer))
