"""Rows of any lengths over the columns of one vector, and the bounds that a node gives them."""

import dataclasses

from jaxcover.hull.boxes import Box, Tightened
from jaxcover.hull.layouts import RaggedRows
from jaxcover.hull.precision import precision
from jaxcover.support.arrays import namespace
from jaxcover.support.pytrees import pytree
from jaxcover.support.rounding import ABSOLUTE_SLACK, RELATIVE_SLACK
from jaxcover.support.types import Array, Float, Int


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class RaggedCover:
    """Rows `sum s z[x] z[y] >= 1`, with their terms one after another.

    A term has two entries in its row's cut, one for each factor. A linear term names its column
    twice, and has `lower = u = 1`. Its `x` is then clipped to 1, and gets no coefficient.

    Attributes:
        starts, owners: as in `RaggedRows`.
        columns: those of each term's `x` and `y`.
        merge_steps: how far each entry lies from the one that stands for its column in its row,
            in entries. It is None if no row names a column twice.
        s: `delta / r`.
        lower, u, y_lower, y_upper: the bounds that hold at every node, as in `Box`.
    """

    starts: Int[Array, "rows+1"]
    owners: Int[Array, "terms"]
    columns: Int[Array, "terms 2"]
    merge_steps: Int[Array, "terms 2"] | None
    s: Float[Array, "terms"]
    lower: Float[Array, "terms"] | None
    u: Float[Array, "terms"]
    y_lower: Float[Array, "terms"] | None
    y_upper: Float[Array, "terms"] | None

    @property
    def layout(self) -> RaggedRows:
        return RaggedRows(self.starts, self.owners)

    def gather(self, values: Array) -> Array:
        """Return `(terms, 2)`, the value of each entry's column."""
        gathered: Array = values.take(self.columns, mode="clip")
        return gathered

    def box_at(self, node: tuple[Array, Array] | None) -> tuple[Box, Tightened]:
        """Return each term's bounds within a node's lower and upper bounds on all columns."""
        xp = namespace(self.u)
        largest_lower = precision(self.u.dtype).max_index - 1  # a smaller lower bound holds too
        if node is None:
            lower = None if self.lower is None else xp.minimum(self.lower, largest_lower)
            return Box(lower, self.u, self.y_lower, self.y_upper), Tightened()

        lower = xp.zeros_like(self.u) if self.lower is None else self.lower
        y_lower = 0 if self.y_lower is None else self.y_lower
        y_upper = xp.inf if self.y_upper is None else self.y_upper
        node_lower, node_upper = map(self.gather, node)
        u_here = xp.clip(whole_upper(node_upper[:, 0]), lower, self.u)
        lower_here = xp.clip(whole_lower(node_lower[:, 0]), lower, u_here)
        lower_here = xp.minimum(lower_here, largest_lower)
        box = Box(
            lower=lower_here,
            u=u_here,
            y_lower=xp.maximum(node_lower[:, 1], y_lower),
            y_upper=xp.minimum(node_upper[:, 1], y_upper),
        )
        tightened = Tightened(
            lower=lower_here > lower,
            u=u_here < self.u,
            y_lower=node_lower[:, 1] > y_lower,
            y_upper=node_upper[:, 1] < y_upper,
        )
        return box, tightened


def whole_upper(upper: Array) -> Array:
    """Return the largest whole number that each upper bound allows."""
    bound: Array = namespace(upper).floor(upper + _slack(upper))
    return bound


def whole_lower(lower: Array) -> Array:
    """Return the least whole number that each lower bound allows."""
    bound: Array = namespace(lower).ceil(lower - _slack(lower))
    return bound


def _slack(bound: Array) -> Array:
    slack: Array = namespace(bound).clip(bound * RELATIVE_SLACK, ABSOLUTE_SLACK, 0.5)
    return slack
