"""Propose a pool of cuts, and describe each by features for a *policy*, which chooses among them.

A covering row is `sum_i delta_i x_i y_i >= r` with integers `0 <= x <= u` and `y >= 0`. Each
summand is a *term*. A *piece* `a x + b y` is the left side of one edge `a x + b y >= 1` of the
convex hull of `delta x y >= r`, and the index `k` says which. The last piece, `k = u + 1`, is the
*cap*, which uses `y` alone. One piece for each term, summed, gives a facet `a . x + b . y >= 1` of
the row's hull.

The *pool*, `Candidates`, holds such a facet of four *kinds* for each of `m` rows of `n` terms: the
most violated, the deepest, the *all-cap* one that takes every term's cap, and the deepest
*perturbed* by moving each index at random. A candidate is *legal* if the LP's solution violates it.
Its *depth* is its distance from that solution. Its features do not depend on `n`, `m` or the units
of cost, so that one policy fits any model.

A `Snapshot` records a model and its LP: the costs `c`, the solution `point`, the rows' data
`cover`, and each term's `x_columns` and `y_columns`. `namespace(array)` is NumPy or `jax.numpy`,
whichever the array belongs to. `fused_sums` sums several arrays along their last axis in one pass.

The reinforcement-learning environment `CutEnv` calls `propose_candidates` and `default_features` in
every step, and so does a policy that chooses cuts for SCIP, or for our cutting-plane loop on HiGHS.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover.hull.cover import upper_bounds_of
from jaxcover.hull.facets import has_cap, last_index
from jaxcover.kernels import facet, separate
from jaxcover.learn.lp.episodes import denoised_factors, violation_tolerance
from jaxcover.observe.snapshot import Snapshot
from jaxcover.support.arrays import is_jax, namespace
from jaxcover.support.pytrees import pytree
from jaxcover.support.reductions import fused_sums
from jaxcover.support.types import Array, Bool, Float, Int

CANDIDATE_KINDS = ("most_violated", "deepest", "all_cap", "perturbed")

FEATURES = (
    "violation",
    "depth",
    "parallelism",
    "support",
    "integer_support",
    "orthogonality",
    "row_dual",
    "price",
    "overlap",
    *CANDIDATE_KINDS,
)
"""The columns of `default_features`.

| feature | meaning |
| --- | --- |
| `violation` | `1 - a . x - b . y` |
| `depth` | distance to the cut, over the pool's largest |
| `parallelism` | cosine with the objective |
| `support` | fraction of the row's columns that it uses |
| `integer_support` | fraction of those that are `x` |
| `orthogonality` | 1 less its largest cosine with an earlier cut |
| `row_dual` | what this row's cuts add to the bound, over the largest row's |
| `price` | cost of meeting the cut with its cheapest column alone, over the pool's largest |
| `overlap` | fraction of its squared norm on columns that are nonzero now |
| the last four | which kind of candidate it is |

If no `x` or `y` has a cost, the cost features use `Snapshot.indirect_costs`.
"""

_NONZERO_VALUE = 1e-5  # A column above this counts as nonzero in the feature `overlap`.


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Candidates:
    """Four facets `a . x + b . y >= 1` for each row. Action `4 j + i` is row `j`'s `i`-th.

    They are the most violated, the deepest, the all-cap one, and the deepest with each index
    changed at random by up to one.

    Attributes:
        k, a, b: `(m, 4, n)`, each term's index, and the coefficients of its `x` and its `y`.
        violation, depth: `(m, 4)`, by how much the LP's solution violates the cut, and how far
            it is from the cut.
        legal: `(m, 4)`. A cut is legal if the LP's solution violates it.
    """

    k: Int[Array, "m 4 n"]
    a: Float[Array, "m 4 n"]
    b: Float[Array, "m 4 n"]
    violation: Float[Array, "m 4"]
    depth: Float[Array, "m 4"]
    legal: Bool[Array, "m 4"]


def propose_candidates(snapshot: Snapshot, key: Array) -> Candidates:
    """Return the pool at the snapshot's LP solution. The key draws the perturbed candidates.

    The snapshot's cover must have `u` of shape `(m, n)`. Indices are limited to `2^23` in float32
    and `2^30` in float64, and a term with a larger `u` has no cap. In the all-cap candidate it
    takes its piece from the most violated facet.
    """
    cover = snapshot.cover
    u = upper_bounds_of(cover)
    # Each term's `x` and `y` at the LP's solution, without the simplex method's rounding noise.
    x, y = denoised_factors(snapshot)
    # `separate` finds each row's best facet by the given measure, and `k` has its indices.
    most_violated = separate(cover, x, y, "violation").k
    deepest = separate(cover, x, y, "deepest").k
    last = last_index(u).astype("int32")  # the cap's index, or the limit if there is no cap
    perturbed = jnp.clip(deepest + _draw_index_moves(key, deepest.shape), 1, last)
    all_cap = jnp.where(has_cap(u), last, most_violated)
    k = jnp.stack([most_violated, deepest, all_cap, perturbed], axis=1)

    cover_for_each_kind = jax.tree.map(lambda value: value[:, None], cover)
    # `facet` builds the coefficients of the cuts that these indices name.
    cut = facet(cover_for_each_kind, k)
    term_activities = cut.a * x[:, None] + cut.b * y[:, None]
    activity, squared_norm = fused_sums([term_activities, cut.a**2 + cut.b**2])
    violation = cut.rhs - activity
    return Candidates(
        k=k,
        a=cut.a,
        b=cut.b,
        violation=violation,
        depth=_safe_ratio(violation, jnp.sqrt(squared_norm)),
        legal=violation > violation_tolerance(x.dtype),
    )


def _draw_index_moves(key: Array, shape: tuple[int, ...]) -> Array:
    """Return an array of random numbers from -1, 0 and 1.

    They move the indices of the perturbed candidates. They are the numbers that
    `jax.random.randint(key, shape, -1, 2)` gives, but compile to one call of the random bit
    generator in place of its two.
    """
    # Draw a 1-D array, or XLA would unroll the generator over the short axes of `shape`.
    draw_bits = functools.partial(jax.random.bits, shape=(math.prod(shape),), dtype="uint32")
    bits = jax.vmap(draw_bits)(jax.random.split(key))
    three = np.uint32(3)
    remainders = jax.lax.rem(bits, three)  # An old JAX loses the sharding in `%`.
    combined = jax.lax.rem(remainders[0] + remainders[1], three)
    return combined.astype("int32").reshape(shape) - 1


def default_features(
    snapshot: Snapshot, candidates: Candidates
) -> Float[Array, "actions features"]:
    """Return the `FEATURES` of each candidate, as a table of shape `(4 m, len(FEATURES))`.

    Each lies between -1 and 1. Illegal candidates get zeros. This is what a policy observes in
    `CutEnv` by default, where each candidate is an action. "parallelism" is the cut's cosine with
    the objective, and "orthogonality" is 1 less its largest cosine with an earlier cut. "price" is
    the cost of satisfying it with its cheapest column alone, and "overlap" the fraction of its
    squared norm on columns that are nonzero in the LP's solution.
    """
    xp = namespace(candidates.a)
    # Each cut is held over its row's `2 n` columns: first the `x`, and then the `y`.
    columns = xp.concatenate([snapshot.x_columns, snapshot.y_columns], axis=-1)
    cut = xp.concatenate([candidates.a, candidates.b], axis=-1)
    columns_per_row = cut.shape[-1]
    # If no `x` or `y` has a cost, `indirect_costs` estimates what each costs by forcing others up.
    c = snapshot.c if snapshot.indirect_costs is None else snapshot.indirect_costs
    costs = c[columns][:, None]
    in_support = (cut > 0).astype(cut.dtype)
    is_x = np.arange(columns_per_row) < columns_per_row // 2
    is_nonzero = snapshot.point[columns] > _NONZERO_VALUE

    # All sums are taken at once, which compiles and runs faster than one by one.
    squared_norm, squares_on_nonzero, dot_with_costs, support, x_support = fused_sums(
        [
            cut**2,
            cut**2 * is_nonzero[:, None],
            cut * costs,
            in_support,
            in_support * is_x[None, None],
        ]
    )
    norm = xp.sqrt(squared_norm)
    full_precision = {"precision": "highest"} if is_jax(cut) else {}
    # `earlier` holds the LP's earlier cuts, scaled to unit norm.
    dots_with_earlier = xp.matmul(cut, snapshot.earlier.T[columns], **full_precision)

    # What it costs to raise the cut's left side by 1, with each column alone.
    unit_costs = xp.where(cut > 0, _safe_ratio(xp.maximum(costs, 0), cut), xp.inf)
    least_unit_cost = xp.min(unit_costs, axis=-1)
    cost_to_meet = candidates.violation * xp.where(least_unit_cost < xp.inf, least_unit_cost, 0)

    features = {
        "violation": candidates.violation,
        "depth": _relative_to_best_legal(candidates.depth, candidates.legal),
        "parallelism": _safe_ratio(dot_with_costs, norm * xp.sqrt(xp.sum(c**2))),
        "support": support / columns_per_row,
        "integer_support": _safe_ratio(x_support, support),
        "orthogonality": 1 - _safe_ratio(xp.max(dots_with_earlier, axis=-1), norm),
        # `row_duals` sums dual times right-hand side over each row's earlier cuts.
        "row_dual": _safe_ratio(snapshot.row_duals, xp.max(snapshot.row_duals))[:, None],
        "price": _relative_to_best_legal(cost_to_meet, candidates.legal),
        "overlap": _safe_ratio(squares_on_nonzero, squared_norm),
    }
    one_hot = np.eye(len(CANDIDATE_KINDS), dtype=cut.dtype)
    for kind, is_of_kind in zip(CANDIDATE_KINDS, one_hot, strict=True):
        features[kind] = is_of_kind[None]

    # A sum of masked features is one loop for XLA, where a stack is one loop for each.
    positions = np.arange(len(FEATURES))[None, None]
    table = sum(
        xp.where(positions == position, features[name][..., None], 0)
        for position, name in enumerate(FEATURES)
    )
    return xp.where(candidates.legal[..., None], table, 0).reshape(-1, len(FEATURES))


def _safe_ratio(numerator: Array, denominator: Array) -> Array:
    """Return the quotient, taking a denominator that is not positive as 1.

    This keeps the features finite where a norm or a count is 0.
    """
    xp = namespace(numerator, denominator)
    return numerator / xp.where(denominator > 0, denominator, 1)


def _relative_to_best_legal(values: Array, is_legal: Array) -> Array:
    """Divide each candidate's value by the largest among the legal ones, if that is positive.

    This makes a feature independent of the model's units.
    """
    xp = namespace(values, is_legal)
    return _safe_ratio(values, xp.max(xp.where(is_legal, values, 0)))
