"""Rules to compare a policy with. Each maps `(state, key)` to an action, for one episode."""

import jax
import jax.numpy as jnp

from jaxcover.learn.env import State, try_cut
from jaxcover.learn.features import FEATURES, default_features
from jaxcover.support.types import Array, Float, Int, Key

__all__ = ["bounds_ahead", "deepest", "lookahead", "most_violated", "random", "weighted_score"]


def _best(state: State, scores: Array) -> Int[Array, ""]:
    return jnp.argmax(jnp.where(state.legal_action_mask, scores.ravel(), -jnp.inf))


def random(state: State, key: Key[Array, ""]) -> Int[Array, ""]:
    """Any legal candidate."""
    return _best(state, jax.random.uniform(key, state.legal_action_mask.shape))


def most_violated(state: State, key: Key[Array, ""] | None = None) -> Int[Array, ""]:
    """The paper's rule."""
    return _best(state, state.candidates.violation)


def deepest(state: State, key: Key[Array, ""] | None = None) -> Int[Array, ""]:
    """The candidate farthest from the LP's solution."""
    return _best(state, state.candidates.depth)


def weighted_score(
    state: State,
    key: Key[Array, ""] | None = None,
    *,
    parallelism: float = 0.1,
    integer_support: float = 0.1,
    orthogonality: float = 0.0,
) -> Int[Array, ""]:
    """Depth plus weighted features, in the manner of SCIP's hybrid selector, with its defaults."""
    table = dict(zip(FEATURES, default_features(state.snapshot, state.candidates).T, strict=True))
    weights = {
        "parallelism": parallelism,
        "integer_support": integer_support,
        "orthogonality": orthogonality,
    }
    return _best(
        state, state.candidates.depth.ravel() + sum(w * table[name] for name, w in weights.items())
    )


def bounds_ahead(state: State) -> Float[Array, "actions"]:
    """`(4 m,)`, the bound that each action would give."""
    return jax.lax.map(
        lambda action: try_cut(state, action).bound, jnp.arange(len(state.legal_action_mask))
    )


def lookahead(state: State, key: Key[Array, ""] | None = None) -> Int[Array, ""]:
    """Try every candidate and take the best bound. The deepest wins a tie."""
    bounds = bounds_ahead(state)
    tied = bounds >= bounds.max() - 16 * jnp.finfo(bounds.dtype).eps * jnp.abs(bounds.max())
    return _best(state, jnp.where(tied, state.candidates.depth.ravel(), -1))
