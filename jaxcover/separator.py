"""`Separator`, which turns an LP's point into sparse cuts, at any node of a search tree.

The LP has one vector `z` of variables, its *columns*. Each covering row over them is
`sum_i delta_i z[x_i] z[y_i] >= r`, where the columns `x_i` are integer. Each product is a *term*. A
row may also have *linear terms* `e z[j]` of either sign. The separator's own bounds on the columns
are those of the *root*. A *node* has tighter ones, and a cut that uses those is *local*: it holds
only within them.

`Rows` is the user's form of the rows, with flat arrays `x`, `y` and `delta`, and a sparse matrix
`linear` or None. The constructor converts them once to a `RaggedCover`, *the cover*. That is flat
arrays of each term's two `columns`, its bounds `lower <= x <= u` and `y_lower <= y <= y_upper`, and
its `s = delta / r`. `starts` says where each row begins, and `owners` has each term's row. A
positive linear term becomes a product with a factor that is fixed at 1. A negative one counts at
its column's lower bound, and so raises `r`.

A call checks the point and the node's bounds, and has a *back end* find the cuts: `host` for NumPy
arrays, by a C++ kernel if that was built, and `xla` for JAX. With NumPy arrays it returns just the
cuts that there are. With JAX arrays it is compiled, and so returns arrays of fixed shapes.

A separator keeps the cover in `_cover`, the columns' bounds at the root in `_lower` and `_upper`,
and in `_negative_terms` a `NegativeTerms` or None. That has the row and the column of each negative
linear term, and its *weight*: its absolute coefficient over the row's right-hand side. `NodeBounds`
is the pair of all columns' lower and upper bounds at a node. `SparseCuts` holds the cuts
`A @ z >= rhs`, with each one's row, its *depth* or distance from `z`, and whether it is local.

A call's `rule` chooses each row's cut: "violation" the most violated, "deepest" the deepest, and
"deep" nearly that. A violation up to `tol` counts as none, and `top` keeps only so many of the
deepest cuts. A value is *concrete* unless JAX traces it. `on_host` gives an array's numbers in
NumPy, `precision(dtype)` has the dtype's limits, and `require(name, values, is_valid, wanted)`
raises a ValueError that names the first bad entry.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from jaxcover.backends.ragged import CompressedCuts, NotFiniteError, RaggedQuery, host
from jaxcover.backends.registry import SEPARATE, Rule
from jaxcover.hull.precision import DEFAULT_TOL, precision, reciprocal
from jaxcover.hull.ragged import NodeBounds, RaggedCover, integer_lower_bound, integer_upper_bound
from jaxcover.kernels import checked_tol
from jaxcover.rows import (
    Row,
    Rows,
    checked_rows,
    least_right_hand_sides,
    linear_terms,
    require_columns_within,
    row_of_each_term,
)
from jaxcover.support.arrays import (
    as_array,
    float_dtype,
    is_jax,
    is_traced,
    jit_on_first_call,
    namespace,
    on_host,
)
from jaxcover.support.checks import checked_integer, checked_vector, require, require_one_of
from jaxcover.support.csr import trusted_csr
from jaxcover.support.forks import require_jax
from jaxcover.support.pytrees import STATIC, assemble, map_arrays, pytree
from jaxcover.support.reductions import sum_by
from jaxcover.support.types import Array, ArrayLike, Bool, Float, Int, Real

# Columns are counted in 32 bits, and so are the entries of all cuts, two for each term.
_MAX_COLUMNS = 2**31 - 1
_MAX_TERMS = 2**30 - 1

_CROSSING_TOLERANCE = 1e-6  # bounds that cross by no more than this are a solver's noise

# Each of these limits keeps a number within its dtype, and only relaxes a row.
_LEAST_S = 2.0**-300
_LEAST_Y_UPPER = float(np.finfo(np.float32).tiny)
_LARGEST_NEGATIVE_WEIGHT = 2.0**100
_LARGEST_RHS_GROWTH = 2.0**64


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class SparseCuts:
    """The cuts `A @ z >= rhs` that a `Separator` found. `len` counts them.

    For a JAX array `z` the shapes are fixed. An unused cut is then `0 >= 0`, and its row is -1.

    Attributes:
        A: `(cuts, columns)`, a SciPy CSR array, or for a JAX array `z` a `BCSR` array of
            `jax.experimental.sparse`. Each coefficient lies between 1.4e-8 and 1.1e9.
        rhs: `(cuts,)`. The cut of a row that no point within the bounds can cover is `0 >= 1`.
        rows: `(cuts,)`, the row that each cut comes from.
        depth: `(cuts,)`, the distance from `z` to each cut. It is `inf` for `0 >= 1`.
        local: `(cuts,)`, whether a cut uses the node's bounds, and so holds only within them.
    """

    A: Any  # which of its two types it has depends on the call
    rhs: Float[Array, "cuts"]
    rows: Int[Array, "cuts"]
    depth: Float[Array, "cuts"]
    local: Bool[Array, "cuts"]

    def __len__(self) -> int:
        return len(self.rhs)


@runtime_checkable
class ModelWithRows(Protocol):
    """What a `Separator` needs of a `Problem`: its covering rows and the bounds of its columns."""

    @property
    def rows(self) -> Iterable[Row]:
        """The covering rows, which `Separator.from_problem` builds a separator for."""
        ...

    @property
    def lower(self) -> np.ndarray:
        """The lower bound of each column, which the separator takes for that of the root."""
        ...

    @property
    def upper(self) -> np.ndarray:
        """The upper bound of each column, which the separator takes for that of the root."""
        ...


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Separator:
    """Finds cuts for covering rows whose factors are columns of one vector `z`.

    It is a pytree that holds no state between calls, so threads can share it.

    Args:
        rows: a `Rows`, or any number of `Row`. The columns that they use as `x` must be integer.
        upper, lower: `(columns,)`, the bounds that hold at every node. One of them may be a
            single number. A column that a row uses needs `lower >= 0`.

    >>> rows = Rows(x=[[0, 1], [2]], y=[[3, 4], [4]], r=[20, 2])
    >>> separator = Separator(rows, upper=[5, 6, 4, np.inf, np.inf])
    >>> cuts = separator([5, 6, 4, 1, 5 / 6])
    >>> cuts.rows, cuts.A.toarray(), cuts.rhs
    (array([0]), array([[0.  , 0.  , 0.  , 0.25, 0.3 ]]), array([1.]))
    """

    _cover: RaggedCover
    _negative_terms: "NegativeTerms | None"
    _lower: Float[Array, "columns"]
    _upper: Float[Array, "columns"]
    _longest_row: int = dataclasses.field(metadata=STATIC)  # its number of terms

    def __init__(
        self,
        rows: Rows | Iterable[Row],
        upper: Real[ArrayLike, "#columns"],
        lower: Real[ArrayLike, "#columns"] = 0,
    ) -> None:
        """Check the rows against the columns' bounds, and build the cover for all later calls."""
        lower, upper = _checked_column_bounds(lower, upper)
        rows = checked_rows(rows)
        # This raises unless each column that a row uses exists and is nonnegative.
        require_columns_within(rows, lower)
        cover = _build_cover(rows, lower, upper)
        # The class is frozen, so its fields cannot be assigned.
        self.__dict__.update(
            _cover=cover,
            _negative_terms=_collect_negative_terms(rows, lower),
            _lower=lower,
            _upper=upper,
            # The most terms in any row. JAX needs it to reserve space for a cut's coefficients.
            _longest_row=int(np.diff(cover.starts).max(initial=0)),
        )

    @classmethod
    def from_problem(cls, problem: ModelWithRows) -> "Separator":
        """Return the separator of a problem's rows, under the bounds of its columns.

        A `Problem` is a whole model. Any object with its `rows`, `lower` and `upper` will do.
        """
        if not isinstance(problem, ModelWithRows):
            raise TypeError(f"problem must be a jaxcover.Problem, not {type(problem).__name__}")
        lower = np.asarray(problem.lower)
        upper = np.asarray(problem.upper)
        is_integer = np.asarray(getattr(problem, "integer", None))
        if is_integer.dtype == bool and is_integer.shape == upper.shape:
            # An integer `y` may take an integer that its bound only just misses, as an `x` may.
            lower = np.where(is_integer, np.minimum(lower, integer_lower_bound(lower)), lower)
            upper = np.where(is_integer, np.maximum(upper, integer_upper_bound(upper)), upper)
        return cls(problem.rows, upper=upper, lower=lower)

    def __call__(
        self,
        z: Real[ArrayLike, "columns"],
        rule: Rule = "violation",
        tol: float | Float[Array, ""] = DEFAULT_TOL,
        top: int | None = None,
        lower: Real[ArrayLike, "#columns"] | None = None,
        upper: Real[ArrayLike, "#columns"] | None = None,
    ) -> SparseCuts:
        """Return one cut for each row that `z` violates, in the order of the rows.

        Every cut is valid in exact arithmetic, and `z` violates it by more than `tol`. A value
        that is not finite and crossed bounds raise a ValueError. Where they are traced, the rows
        that use those columns get no cut.

        Args:
            z: `(columns,)`, the point. It is clipped to the bounds while the cuts are chosen.
            rule: "violation", "deep" or "deepest". The last two search for a deep facet of the
                row's convex hull, and give the most violated cut if that is deeper.
            tol: the violation that counts as none, as a fraction of a row's right-hand side.
            top: return only so many cuts, the deepest first.
            lower, upper: `(columns,)`, the bounds at a node. Those of the root still hold.
        """
        # The keys of `SEPARATE` are the names of the rules.
        require_one_of("rule", rule, SEPARATE)
        self._require_intact()  # raises if `jax.tree.map` has stacked or recast its arrays
        if tol is not DEFAULT_TOL:
            tol = _checked_scalar_tol(tol)
        if top is not None:
            top = checked_integer("top", top, 0, _MAX_COLUMNS)
        z = self._checked_per_column("z", z)
        node = self._checked_node(lower, upper)

        # The type of z chooses NumPy or JAX, unless something else is traced and so needs JAX.
        others = (self._lower, tol) if node is None else (self._lower, tol, *node)
        if is_jax(z) or (is_jax(*others) and any(map(is_traced, others))):
            return self._cuts_in_jax(z, node, rule, tol, top)
        return self._cuts_in_numpy(z, node, rule, float(tol), top)

    def __repr__(self) -> str:
        num_rows = self._cover.starts.shape[-1] - 1
        num_terms = self._cover.s.shape[-1]
        num_columns = self._upper.shape[-1]
        return f"Separator({num_rows} rows, {num_terms} terms, {num_columns} columns)"

    def _cuts_in_numpy(
        self, z: Array, node: NodeBounds | None, rule: str, tol: float, top: int | None
    ) -> SparseCuts:
        """Return the cuts of the violated rows, with a SciPy matrix.

        To save a pass over the data, we look for an input that is not finite or is out of range
        only once the back end has raised an error.
        """
        separator = self
        # A separator is a pytree, so JAX may have moved its arrays to a device.
        if type(self._upper) is not np.ndarray:
            separator = map_arrays(on_host, self)
        dtype = separator._upper.dtype  # float32 only if JAX has cast the separator
        z = _contiguous_array(z, dtype)
        if node is not None:
            node = _node_on_host(node, dtype)
        # A node can raise a row's right-hand side, by the lower bound of a negative linear term.
        cover, is_rhs_raised = separator._cover_at(node)
        try:
            found = host.cuts(RaggedQuery(cover=cover, z=z, node=node, rule=rule, tol=tol), top)
        except NotFiniteError:
            # Find the cause, so as to raise an error that names it.
            separator._require_finite(z)
            if node is not None:
                node_lower, _ = map(on_host, node)
                require("lower", node_lower, node_lower < np.inf, "below inf")
            _require_s_in_range(cover, dtype)
            raise
        data = found.data.astype(float, copy=False)
        # This makes the CSR array without SciPy's checks, which would slow every call.
        A = trusted_csr(data, found.indices, found.indptr, shape=(len(found.rows), len(z)))
        return _as_sparse_cuts(A, found, is_rhs_raised)

    def _cuts_in_jax(
        self, z: Array, node: NodeBounds | None, rule: str, tol: float | Array, top: int | None
    ) -> SparseCuts:
        """Return cuts of fixed shapes from a compiled program, after checking concrete values."""
        # This raises in a forked process, in which a call into JAX would hang.
        require_jax()
        if not (is_traced(z) or is_traced(self._upper)):
            self._require_finite(on_host(z))
        dtype = self._jax_dtype(z, node, tol)
        has_numpy_arrays = not is_jax(self._upper)
        if has_numpy_arrays:
            # This raises if some s is so large or small that a cut would overflow or underflow.
            _require_s_in_range(self._cover, dtype)

        def as_float(value: Any) -> Any:
            """Cast what is not a JAX array, since a large int64 could overflow JAX's int32."""
            return value if is_jax(value) else np.asarray(value, dtype)

        with np.errstate(over="ignore"):
            separator = _cast_separator(self, dtype) if has_numpy_arrays else self
            z = as_float(z)
            tol = as_float(tol)
            if node is not None:
                node_lower, node_upper = node
                node = (as_float(node_lower), as_float(node_upper))
        # This is the function that finds the cuts in JAX, `_fixed_shape_cuts`, under `jax.jit`.
        cuts: SparseCuts = _compiled_cuts(separator, z, node, tol, dtype=dtype, rule=rule, top=top)
        return cuts

    def _jax_dtype(self, z: Array, node: NodeBounds | None, tol: float | Array) -> np.dtype:
        """Return the dtype in which JAX computes the cuts.

        It is the narrower of the separator's own and that of the first JAX array given, since a cut
        from numbers that were rounded to float32 is valid only if it allows for that rounding.
        Outside JAX's 64-bit mode it is always float32.
        """
        arrays = (z, self._upper) if node is None else (z, self._upper, *node)
        jax_arrays = [array for array in arrays if is_jax(array)]
        itemsize = float_dtype(self._upper).itemsize
        if jax_arrays:
            itemsize = min(itemsize, float_dtype(jax_arrays[0]).itemsize)
        # The namespace is `jax.numpy`, whose `result_type` narrows to float32 outside that mode.
        dtype: np.dtype = namespace(*jax_arrays, tol).result_type(f"float{8 * itemsize}")
        return dtype

    def _cover_at(self, node: NodeBounds | None) -> tuple[RaggedCover, Array | None]:
        """Return the rows at a node, and whether the node has raised each one's right-hand side.

        Only a negative linear term can do that, when the node raises its column's lower bound. The
        cuts of such a row are local. With no such term, or with no node, the flags are None.
        """
        if node is None or self._negative_terms is None:
            return self._cover, None
        node_lower, _ = node
        # The cover stores only s = delta / r, so a larger r becomes a smaller s.
        return self._negative_terms.raise_rhs(self._cover, self._lower, node_lower)

    def _require_intact(self) -> None:
        """Raise a ValueError if `jax.tree.map` has stacked separators, or changed their dtypes.

        A separator is a JAX pytree, so a user can do that. But the C++ kernel could not read such
        arrays.
        """
        if self._upper.ndim != 1:
            raise ValueError("this is a stack of separators: call it under jax.vmap")
        is_float32_or_64 = self._upper.dtype.char in "fd"
        if self._cover.starts.dtype != np.int32 or not is_float32_or_64:
            raise ValueError("a separator's arrays must stay int32, and float32 or float64")

    def _checked_per_column(
        self, name: str, value: ArrayLike, *, broadcasts: bool = False
    ) -> Array:
        """Return the argument `name` as an array with an entry for each column, or else raise.

        With `broadcasts`, a single number applies to all columns.
        """
        array = as_array(name, value)
        shape = self._upper.shape
        if broadcasts and array.ndim == 0:
            array = namespace(array).broadcast_to(array, shape)
        if array.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape}, an entry for each column, not {array.shape}"
            )
        return array

    def _checked_node(self, lower: ArrayLike | None, upper: ArrayLike | None) -> NodeBounds | None:
        """Return a node's lower and upper bounds, or None if the caller gave neither.

        One that is missing is the separator's own. Raise a ValueError if concrete bounds leave a
        column no value.
        """
        if lower is None and upper is None:
            return None
        node_lower = self._lower
        if lower is not None:
            node_lower = self._checked_per_column("lower", lower, broadcasts=True)
        node_upper = self._upper
        if upper is not None:
            node_upper = self._checked_per_column("upper", upper, broadcasts=True)
        _require_ordered("lower", node_lower, "upper", node_upper)
        _require_ordered("lower", node_lower, "the separator's upper", self._upper)
        _require_ordered("the separator's lower", self._lower, "upper", node_upper)
        return node_lower, node_upper

    def _require_finite(self, z: np.ndarray) -> None:
        """Raise a ValueError if `z` is not finite in a column that is a factor of some term."""
        is_finite = np.isfinite(z)
        if not is_finite.all():
            is_factor = np.zeros(len(z), bool)
            is_factor[on_host(self._cover.columns)] = True
            require("z", z, is_finite | ~is_factor, "finite")


# The steps of a call.


def _fixed_shape_cuts(
    separator: Separator,
    z: Array,
    node: NodeBounds | None,
    tol: Array,
    dtype: np.dtype,
    rule: str,
    top: int | None,
) -> SparseCuts:
    """Return one cut for each row, or `top` cuts, computed in `dtype`. This is what JAX compiles.

    Traced bounds cannot raise an error. Where a lower one is above its upper one by more than a
    small tolerance, `z` is set to NaN instead, so that the rows that read that column get no cut.
    """
    # These are imported only now, so that the module works without JAX.
    import jax.numpy as jnp
    from jax.experimental.sparse import BCSR

    from jaxcover.backends.ragged import xla

    separator = _cast_separator(separator, dtype)
    z = z.astype(dtype)
    if node is not None:
        node_lower, node_upper = (bounds.astype(dtype) for bounds in node)
        lower = jnp.maximum(node_lower, separator._lower)
        upper = jnp.minimum(node_upper, separator._upper)
        z = jnp.where(lower <= upper + _CROSSING_TOLERANCE, z, jnp.nan)
        # A tiny upper bound must not flush to zero, which would make a cut invalid.
        node = (node_lower, _kept_positive(node_upper))
    # A node can raise a row's right-hand side, by the lower bound of a negative linear term.
    cover, is_rhs_raised = separator._cover_at(node)
    query = RaggedQuery(
        cover=cover, z=z, node=node, rule=rule, tol=jnp.maximum(tol.astype(dtype), 0)
    )
    # The number of terms in the longest row says how many nonzeros to reserve for each cut.
    found = xla.cuts(query, top, separator._longest_row)
    csr_parts: Any = (found.data, found.indices, found.indptr)
    A = BCSR(csr_parts, shape=(len(found.rows), len(z)))
    return _as_sparse_cuts(A, found, is_rhs_raised)


_compiled_cuts = jit_on_first_call(_fixed_shape_cuts, static_argnames=("dtype", "rule", "top"))


def _as_sparse_cuts(A: Any, found: CompressedCuts, is_rhs_raised: Array | None) -> SparseCuts:
    """Return a back end's cuts as `SparseCuts`, with `A` for their matrix.

    `found` has the back end's arrays, and `is_rhs_raised` a flag for each covering row, or None. A
    cut is also local if the node has raised its row's right-hand side, which the back end cannot
    know. A cut that is only padding for JAX's fixed shapes has the row -1, and is never local.
    """
    local = found.is_local
    if is_rhs_raised is not None:
        local = local | (is_rhs_raised[found.rows] & (found.rows >= 0))
    # `assemble` sets the fields without running the constructor.
    return assemble(SparseCuts, A=A, rhs=found.rhs, rows=found.rows, depth=found.depth, local=local)


def _cast_separator(separator: Separator, dtype: np.dtype) -> Separator:
    """Return the separator with its float arrays in `dtype`, and its integer arrays as they are.

    JAX computes all cuts in one dtype, which may be narrower than the separator's own.
    """

    def cast(array: Array) -> Array:
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return map_arrays(cast, separator)


def _node_on_host(node: NodeBounds, dtype: np.dtype) -> NodeBounds:
    """Return a node's lower and upper bounds as NumPy arrays that the C++ kernel can read."""
    lower, upper = node
    lower = _contiguous_array(lower, dtype)
    upper = _contiguous_array(upper, dtype)
    if dtype != np.float64:
        # The cast may have flushed a tiny bound to zero, which would make a cut invalid.
        upper = _kept_positive(upper)
    return lower, upper


def _kept_positive(upper: Array) -> Array:
    """Return a node's upper bounds, each raised to at least the dtype's least normal number.

    A cast or a device may have flushed a tiny bound to zero, which would make a cut invalid.
    """
    raised: Array = namespace(upper).maximum(upper, precision(upper.dtype).tiny)
    return raised


def _contiguous_array(values: Array, dtype: np.dtype) -> np.ndarray:
    """Return the values as the C++ kernel reads them: contiguous, aligned, and in `dtype`.

    They are copied only if they are not so already.
    """
    if type(values) is np.ndarray and values.dtype == dtype:
        flags = values.flags
        if flags.c_contiguous and flags.aligned:
            return values
    with np.errstate(over="ignore"):
        return np.array(on_host(values), dtype)


# Checks.


def _checked_column_bounds(lower: ArrayLike, upper: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return copies of a new separator's lower and upper bounds, with an entry for each column.

    Raise a ValueError if they are traced, are both single numbers, or leave a column no value.
    """
    lower = as_array("lower", lower)
    upper = as_array("upper", upper)
    if is_traced(lower) or is_traced(upper):
        raise ValueError("a Separator needs concrete bounds: pass traced ones to its call")
    shape = upper.shape if upper.ndim else lower.shape
    if len(shape) != 1 or not 0 < shape[0] <= _MAX_COLUMNS:
        raise ValueError(
            f"upper must have shape (columns,), which says how many there are, not {upper.shape}"
        )
    (num_columns,) = shape
    lower = checked_vector("lower", lower, num_columns)
    upper = checked_vector("upper", upper, num_columns)
    _require_ordered("lower", lower, "upper", upper)
    require("lower", lower, lower < np.inf, "below inf")
    return lower, upper


def _checked_scalar_tol(tol: float | Array) -> float | Array:
    """Return the tolerance as a float `>= 0` or a traced scalar, or else raise a ValueError."""
    if is_jax(tol):
        if np.ndim(tol) > 0:
            raise ValueError(f"tol must be a scalar, but its shape is {np.shape(tol)}")
        if not is_traced(tol):
            tol = float(tol)
    return checked_tol(tol)


def _require_ordered(lower_name: str, lower: Array, upper_name: str, upper: Array) -> None:
    """Raise a ValueError that names a column whose concrete bounds are NaN or crossed."""
    if is_traced(lower) or is_traced(upper):
        return
    lower = on_host(lower)
    upper = on_host(upper)
    if np.all(lower <= upper):
        return
    # A bound that was cast to float32 must not seem to cross the one that it was equal to.
    narrower = min(float_dtype(lower), float_dtype(upper), key=lambda dtype: dtype.itemsize)
    with np.errstate(over="ignore"):
        is_ordered = lower.astype(narrower) <= upper.astype(narrower) + _CROSSING_TOLERANCE
    if not is_ordered.all():
        column = np.argmin(is_ordered)
        raise ValueError(
            f"the bounds leave column {column} no value: {lower_name}[{column}] is "
            f"{lower[column]}, and {upper_name}[{column}] is {upper[column]}"
        )


def _require_s_in_range(cover: RaggedCover, dtype: np.dtype) -> None:
    """Raise a ValueError that names a row whose `delta / r` is too large or small for `dtype`.

    Outside that range, a cut's coefficients could overflow or be flushed to zero.
    """
    largest = precision(dtype).max_scale  # the largest s or 1 / s that this dtype allows
    least = 1 / largest
    if cover.s.size == 0 or least <= cover.s.min() <= cover.s.max() <= largest:
        return
    is_in_range = (cover.s >= least) & (cover.s <= largest)
    row = cover.owners[np.argmin(is_in_range)]
    raise ValueError(
        f"row {row} has a delta / r outside the range of {dtype}, {least:.0e} to "
        f"{largest:.0e}: rescale it or use float64"
    )


# Building the cover.


class _ProductTerms(NamedTuple):
    """The products of all rows, one row after another.

    Attributes:
        row: the row of each term.
        x, y: the columns of its two factors.
        delta: its weight.
        x_lower, u: the integer bounds of its `x`.
    """

    row: np.ndarray
    x: np.ndarray
    y: np.ndarray
    delta: np.ndarray
    x_lower: Array
    u: Array


def _build_cover(rows: Rows, lower: np.ndarray, upper: np.ndarray) -> RaggedCover:
    """Return the rows as the back ends read them, given the columns' checked bounds.

    The result's `lower` and `y_lower` are None if they are all 0, and `y_upper` if it is all
    infinite, so that the back ends can skip them. `merge_steps` tells the back ends which
    coefficients to add up where a row uses a column twice.
    """
    # These are flat arrays with an entry for each term. The bounds of x are rounded to integers.
    terms = _ProductTerms(
        row=row_of_each_term(rows),
        x=rows.x,
        y=rows.y,
        delta=rows.delta,
        x_lower=integer_lower_bound(lower)[rows.x],
        u=integer_upper_bound(upper)[rows.x],
    )
    if rows.linear is not None:
        terms = _with_positive_linear_terms(terms, linear_terms(rows, len(lower)))
    if len(terms.x) > _MAX_TERMS:
        raise ValueError(f"{len(terms.x):,} terms pass the limit of {_MAX_TERMS:,} terms")

    row_lengths = np.bincount(terms.row, minlength=len(rows))
    starts = np.append(0, np.cumsum(row_lengths)).astype(np.int32)
    columns = np.stack([terms.x, terms.y], axis=-1, dtype=np.int32, casting="unsafe")
    x_lower = None
    if terms.x_lower.any():
        x_lower = np.minimum(terms.x_lower, terms.u) + 0.0  # the sum clears a -0.0
    y_lower = lower[terms.y]
    # A tiny bound is raised so that float32 does not flush it to zero, and a tiny s so that it
    # does not underflow. Both only relax the row.
    y_upper = np.where(upper > 0, np.maximum(upper, _LEAST_Y_UPPER), 0)[terms.y]
    # `_right_hand_sides` is r, raised by the negative linear terms at their lower bounds.
    return RaggedCover(
        starts=starts,
        owners=terms.row.astype(np.int32),
        columns=columns,
        merge_steps=_merge_offsets(columns, starts, len(lower)),
        s=np.fmax(terms.delta / _right_hand_sides(rows, lower)[terms.row], _LEAST_S),
        lower=x_lower,
        u=terms.u,
        y_lower=y_lower if y_lower.any() else None,
        y_upper=y_upper if np.isfinite(y_upper).any() else None,
    )


def _with_positive_linear_terms(terms: _ProductTerms, linear: sparse.csr_array) -> _ProductTerms:
    """Return the terms with a product for each positive entry of `linear`, at the end of its row.

    The back ends know only products, and `linear` has the linear terms' coefficients by row and
    column. The new product has the entry's column as both factors, and its bounds `x_lower = u = 1`
    clip the first to 1. `terms` has each product's `row`, its columns `x` and `y`, its `delta`, and
    those two bounds.
    """
    entries = linear.tocoo()
    is_positive = entries.data > 0
    columns = entries.col[is_positive]
    ones = np.ones(len(columns))
    row = np.append(terms.row, entries.row[is_positive])
    by_row = np.argsort(row, kind="stable")
    return _ProductTerms(
        row=row[by_row],
        x=np.append(terms.x, columns)[by_row],
        y=np.append(terms.y, columns)[by_row],
        delta=np.append(terms.delta, entries.data[is_positive])[by_row],
        x_lower=np.append(terms.x_lower, ones)[by_row],
        u=np.append(terms.u, ones)[by_row],
    )


def _right_hand_sides(rows: Rows, lower: np.ndarray) -> np.ndarray:
    """Return each row's `r`, raised by its negative linear terms at their columns' `lower`.

    That is the least sum that the row's other terms must reach, so their `delta` is divided by it.
    """
    return rows.r if rows.linear is None else least_right_hand_sides(rows, lower)


def _merge_offsets(columns: np.ndarray, starts: np.ndarray, num_columns: int) -> np.ndarray | None:
    """Return how the coefficients of a column that a row uses several times are added up.

    An LP solver wants each column once in a cut. But a cut has a coefficient for each entry of
    `columns`, the `(terms, 2)` array of each term's x and y. Of a row's entries with the same
    column, one collects the sum of their coefficients. The result has, for each entry, the offset
    to that one in the flattened array. It is None if no row uses a column twice.
    """
    # SciPy sorts each row's entries by column, and their positions go along as the data.
    positions = np.arange(columns.size, dtype=np.int32)
    entry_starts = 2 * starts
    by_column = sparse.csr_array(
        (positions.copy(), columns.flatten(), entry_starts), shape=(len(starts) - 1, num_columns)
    )
    by_column.sort_indices()
    sorted_columns = by_column.indices
    sorted_positions = by_column.data

    is_first_of_column = np.ones(columns.size, bool)
    is_first_of_column[1:] = sorted_columns[1:] != sorted_columns[:-1]
    is_first_of_column[entry_starts[:-1]] = True
    if is_first_of_column.all():
        return None
    first_of_column = np.maximum.accumulate(np.where(is_first_of_column, positions, 0))
    offsets = np.empty_like(positions)
    offsets[sorted_positions] = sorted_positions[first_of_column] - sorted_positions
    return offsets.reshape(columns.shape)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class NegativeTerms:
    """The linear terms with negative coefficients, which count at their columns' lower bounds.

    Attributes:
        rows, columns: the row and the column of each.
        weights: each coefficient's absolute value, over its row's right-hand side at the root.
    """

    rows: Int[Array, "terms"]
    columns: Int[Array, "terms"]
    weights: Float[Array, "terms"]

    def raise_rhs(
        self, cover: RaggedCover, lower: Array, node_lower: Array
    ) -> tuple[RaggedCover, Array]:
        """Return the rows at a node, and whether the node has raised each one's right-hand side.

        Where the lower bound of a negative linear term rises from `lower` to `node_lower`, its
        row's right-hand side grows by a factor of `1 + growth`. We divide the row's `s` by that.
        Each step is rounded so that the growth comes out too small, which only relaxes the row.
        """
        xp = namespace(node_lower)
        limits = precision(node_lower.dtype)
        num_rows = len(cover.starts) - 1
        # A cast to float32 may have rounded either bound, so we allow for that. `down(n)` and
        # `up(n)` are 1 - n eps and 1 + n eps.
        increase = node_lower[self.columns] * limits.down(2) - lower[self.columns] * limits.up(2)
        # `sum_by` adds up the values of each row's negative terms.
        growth = sum_by(self.rows, self.weights * xp.maximum(increase, 0), num_rows)
        terms_per_row = sum_by(self.rows, xp.ones_like(self.weights), num_rows)
        growth = growth * (1 - (terms_per_row + 4) * limits.eps)
        growth = xp.minimum(growth, _LARGEST_RHS_GROWTH)  # this keeps s within its range
        s_factor = reciprocal(1 + growth) * limits.up(4)
        is_raised = s_factor < 1
        # `spread` repeats each row's factor at each of its terms.
        s = cover.s * cover.layout.spread(xp.where(is_raised, s_factor, 1))
        return dataclasses.replace(cover, s=s), is_raised


def _collect_negative_terms(rows: Rows, lower: np.ndarray) -> NegativeTerms | None:
    """Return the rows' linear terms that have negative coefficients, or None if there are none.

    They are kept so that a node which raises their columns' lower bounds gets stronger cuts. A
    term's weight is the absolute value of its coefficient, divided by its row's right-hand side
    under the columns' `lower` bounds. It is clipped to fit float32, which only relaxes the row.
    """
    if rows.linear is None or not np.any(rows.linear.data < 0):
        return None
    entries = linear_terms(rows, len(lower)).tocoo()
    is_negative = entries.data < 0
    row = entries.row[is_negative].astype(np.int32)
    weights = -entries.data[is_negative] / _right_hand_sides(rows, lower)[row]
    return NegativeTerms(
        rows=row,
        columns=entries.col[is_negative].astype(np.int32),
        weights=np.minimum(weights, _LARGEST_NEGATIVE_WEIGHT),
    )
