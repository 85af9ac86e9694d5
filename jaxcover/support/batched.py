"""Indexing for records that hold a batch of rows."""

from collections.abc import Iterator
from typing import Any, Self

from jaxcover.support.pytrees import assemble


class Batched:
    """A dataclass whose fields all start with the same batch axes. Indices apply to those."""

    def _batch_shape(self) -> tuple[int, ...]:
        shape: tuple[int, ...] = min((value.shape for value in vars(self).values()), key=len)
        return shape

    def __len__(self) -> int:
        if not self._batch_shape():
            raise TypeError(f"the {type(self).__name__} of a single row has no length")
        return self._batch_shape()[0]

    def __getitem__(self, index: Any) -> Self:
        """These rows, by NumPy's rules."""
        rank, index = len(self._batch_shape()), index if isinstance(index, tuple) else (index,)
        fields = {
            name: value[(*index, *[slice(None)] * (value.ndim - rank))]
            for name, value in vars(self).items()
        }
        return assemble(type(self), **fields)

    def __iter__(self) -> Iterator[Self]:
        return (
            self[i] for i in range(len(self))
        )  # JAX would never raise the IndexError that ends it

    def __bool__(self) -> bool:
        return True  # a result is there, however few rows it has
