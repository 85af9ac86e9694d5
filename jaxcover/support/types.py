"""Array types, with shapes in the notation of jaxtyping. Importing this loads no array library.

`Float[Array, "*batch n"]` is a NumPy or JAX array of floats, with any leading axes and then one
entry for each term. Type checkers see the array type, and `typing.get_type_hints` all three.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Protocol, TypeAlias, runtime_checkable

__all__ = ["Array", "ArrayLike", "Bool", "Float", "Int", "Key", "Real", "Sparse"]

if TYPE_CHECKING:
    from typing import Annotated as Bool
    from typing import Annotated as Float
    from typing import Annotated as Int
    from typing import Annotated as Key
    from typing import Annotated as Real

    import jax
    import numpy as np
    import numpy.typing as npt
    from scipy import sparse

    Array: TypeAlias = np.ndarray | jax.Array
    ArrayLike: TypeAlias = Array | npt.ArrayLike | Sequence[Any]
    Sparse: TypeAlias = sparse.csr_array
else:

    @runtime_checkable
    class Array(Protocol):
        """A NumPy or JAX array."""

        shape: tuple[int, ...]
        dtype: Any

    class _Kind:
        def __init__(self, name: str) -> None:
            self.name = name

        def __getitem__(self, array_and_shape: tuple[type, str]) -> Any:
            array, shape = array_and_shape
            return Annotated[array, self.name, shape]

    Bool, Float, Int, Key, Real = map(_Kind, ("Bool", "Float", "Int", "Key", "Real"))
    ArrayLike = Array | Sequence | float
    Sparse = Array
