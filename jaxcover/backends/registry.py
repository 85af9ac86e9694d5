"""List the kernels, with all that the back ends need to know about each.

A kernel is a formula of `jaxcover.hull` that treats each covering row `sum_i delta_i x_i y_i >= r`
of a batch independently, and returns a record: a dataclass of arrays. Each product in a row is a
term. A `Kernel` holds what is known about a kernel. It may have a derivative rule, and faster
equivalents for CPUs: in C++, as a quick pass in NumPy that is right for most rows, or as a variant
of the formula. A rule of separation says which facet of a row's convex hull becomes its cut, and
each rule is a kernel of its own.

The public calls in `jaxcover.kernels` pass these entries to `dispatch`. A new kernel is a formula
in `jaxcover.hull` and an entry here.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, Literal, TypeVar

from jaxcover.backends import fallback, native_calls
from jaxcover.hull.deepest import deep_cut, deepest_cut
from jaxcover.hull.derivatives import (
    blend_tangent,
    cut_tangent,
    minimum_tangent,
    no_tangent,
    projection_tangent,
)
from jaxcover.hull.facets import blend_index_kernel, blend_kernel, facet_kernel
from jaxcover.hull.minimize import minimize_kernel
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.hull.projection import projection_kernel
from jaxcover.hull.sampling import sampling_kernel
from jaxcover.hull.separation import most_violated_cut

Record = TypeVar("Record")
"""The dataclass of arrays that a kernel returns, such as `Cut`."""
Rule = Literal["violation", "deep", "deepest"]
"""The most violated facet, one that is nearly the farthest from the point, or the farthest."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Kernel(Generic[Record]):
    """A formula that treats rows independently, and what the back ends may know about it.

    Attributes:
        formula: `(cover, *terms, *settings) -> record`, for NumPy and JAX arrays alike.
        term_names: the names of its arguments of shape `(..., n)`, with a number for each term.
        default_settings: the names and defaults of its scalar arguments, in their order.
        tangent: its derivative rule. Without one, JAX differentiates the formula.
        native_operation: the same computation in C++.
        quick_pass: for NumPy arrays where the C++ was not built, a few operations in place that
            compute most rows. A kernel has this if and only if it has a `native_operation`.
        on_cpu: the formula with more branches, which save a CPU work. They would stall an
            accelerator, and make several devices communicate.
        has_many_passes: whether it goes over its arrays so often that a CPU should take them in
            blocks that fit its cache.
        has_loop: whether it iterates until all of its rows are done.
    """

    formula: Callable[..., Record]
    term_names: tuple[str, ...]
    default_settings: dict[str, float] = dataclasses.field(default_factory=dict)
    tangent: Callable[..., dict[str, Any]] | None = None
    native_operation: native_calls.RowOperation | None = None
    quick_pass: fallback.QuickPass | None = None
    on_cpu: Callable[..., Record] | None = None
    has_many_passes: bool = False
    has_loop: bool = False


def _separation_kernel(
    formula: Callable[..., Record],
    native_operation: native_calls.RowOperation,
    quick_pass: fallback.QuickPass,
    *,
    has_many_passes: bool = False,
    has_loop: bool = False,
) -> Kernel[Record]:
    """Return the kernel of one rule of separation, filled in with what all have in common.

    They all take a point `(x, y)` and a tolerance up to which a violation counts as none, and they
    share one derivative rule. On a CPU each gets `branch=True`. It then first tries a formula that
    omits special cases, such as invalid data or a point outside its bounds, and runs the complete
    one only if some row is such a case.

    `native_operation` names the rule's C++ routine. `has_many_passes` says that the formula goes
    over its arrays so often that a CPU should take them in parts that fit its cache. `has_loop`
    says that it iterates until all rows are done.
    """
    return Kernel(
        formula=formula,
        term_names=("x", "y"),  # the arguments that have a number for each term of a row
        default_settings={"tol": DEFAULT_TOL},
        tangent=cut_tangent,  # the derivative rule
        native_operation=native_operation,
        quick_pass=quick_pass,
        on_cpu=functools.partial(formula, branch=True),
        has_many_passes=has_many_passes,
        has_loop=has_loop,
    )


SEPARATE = {
    "violation": _separation_kernel(
        most_violated_cut,
        native_calls.SEPARATE_BY_VIOLATION,
        fallback.separate_plain_rows,
    ),
    "deep": _separation_kernel(
        deep_cut,
        native_calls.SEPARATE_DEEP,
        fallback.separate_satisfied_rows,
        has_many_passes=True,
    ),
    "deepest": _separation_kernel(
        deepest_cut,
        native_calls.SEPARATE_DEEPEST,
        fallback.separate_satisfied_rows,
        has_many_passes=True,
        has_loop=True,
    ),
}
"""The kernel of each `Rule`."""

MINIMIZE = Kernel(
    formula=minimize_kernel,
    term_names=("c", "d"),
    tangent=minimum_tangent,
    native_operation=native_calls.MINIMIZE_COSTS,
    quick_pass=fallback.minimize_plain_rows,
)
PROJECT = Kernel(
    formula=projection_kernel,
    term_names=("x", "y"),
    tangent=projection_tangent,
    on_cpu=functools.partial(projection_kernel, steps_per_test=1),
    has_many_passes=True,
    has_loop=True,
)
SAMPLE = Kernel(
    formula=sampling_kernel,
    term_names=("x", "y", "to_choose", "to_round"),
    tangent=no_tangent,
)
FACET = Kernel(formula=facet_kernel, term_names=("k",))
BLEND = Kernel(formula=blend_kernel, term_names=("k",), tangent=blend_tangent)
BLEND_INDEX = Kernel(formula=blend_index_kernel, term_names=("c", "d"))
