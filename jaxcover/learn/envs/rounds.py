"""Define `RoundEnv`, the environment in which the agent specifies the cuts, a round at a time.

It is for reinforcement learning. An `Instance` is a small dense model, with linear constraints
`A z >= b` and `m` covering rows `sum_i delta_i x_i y_i >= r` of `n` terms, where `x <= u`. Its
`cover` holds the rows' data. An episode starts from the model's LP. In a *round* the agent gives
each term an index `k` in `[1, u + 1]`. An integer selects one edge `a x + b y = 1` of the convex
hull of `delta x y >= r` with integer `x`, and a fractional one a convex combination of two
neighbouring edges. Summing over a row's terms gives a valid cut `a . x + b . y >= 1`, and a `Facet`
holds such cuts. The agent may also specify one *joint* cut, over all rows, by a `Joint`:
coefficients `a` and `b` for each term, and Lagrange multipliers for RLT constraints, which are
linear constraints times a `y`. The LP is then solved again. The *bound* is its value as its duals
prove it, and is differentiable in the action. The *horizon* is the most rounds.

Shapes are fixed under `jit`, so the LP has the instance's constraints and then *slots* for cuts:
`m` for the rows' `sum x >= 1`, then those for cuts of single rows, and last one for each round's
joint cut. A free slot reads `0 >= 0`. A slot's *owner* is the row that its cut comes from.

An `Action` has `k`, masks of the `rows` to cut and the slots to `drop`, a flag to `stop`, and
perhaps a `joint`. A `RoundState` holds one episode: what the agent sees, and privately the `_lp`,
its simplex `_basis`, and the `_owners` of all slots but the joint ones. A *snapshot* is the record
of the model and its solved LP. The environment's `generator` draws instances, its `features` turn a
snapshot into the observation, its `reward` compares two states, and `joint` says whether joint cuts
are allowed. `jit_with_env` is `jax.jit` with the environment as a static argument. `tree_where` is
`jnp.where` for pytrees.

`rollout`, `train` and `evaluate` run episodes of this environment.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcover.hull.cover import Cover, upper_bounds_of
from jaxcover.hull.facets import Facet, last_index
from jaxcover.kernels import blend, separate
from jaxcover.learn.data.graphs import graph
from jaxcover.learn.data.instances import Instance, is_batch
from jaxcover.learn.envs.base import Env, EpisodeState, bound_gain
from jaxcover.learn.envs.compiling import jit_with_env
from jaxcover.learn.lp import episodes
from jaxcover.learn.lp.simplex import LP, Basis, LPStatus, numbers_of_a, tree_where
from jaxcover.learn.lp.solving import solve_lp
from jaxcover.model.problem import Problem
from jaxcover.observe.joint import Joint, joint_cut, with_dense_multipliers
from jaxcover.observe.snapshot import Snapshot, snapshot_of_instance
from jaxcover.support.pytrees import ADDED_LATER, assemble, pytree
from jaxcover.support.types import ArrayLike, Bool, Float, Int, Key, Real


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Action:
    """One round's action. A bare array of indices is taken as `Action(k)`.

    Attributes:
        k: for each term, the index of an edge of its convex hull, which may be fractional. A row's
            indices specify its cut. They are clipped to `[1, u + 1]`.
        rows: which rows to cut.
        drop: which cuts to drop first, in the order of the snapshot's. Only slack ones go.
        stop: whether the episode ends with this round.
        joint: one more cut, over all rows, for `RoundEnv(joint=True)`.
    """

    k: Real[ArrayLike, "m n"]
    rows: Bool[ArrayLike, "#m"] = True
    drop: Bool[ArrayLike, "#cuts"] = False
    stop: Bool[ArrayLike, ""] = False
    joint: Joint | None = dataclasses.field(default=None, metadata=ADDED_LATER)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class RoundState(EpisodeState):
    """One episode of `RoundEnv`. Fields that start with an underscore are private.

    Attributes:
        observation: what the environment's `features` make of the LP.
        reward: for the step that led here.
        terminated: the episode is over, for any reason.
        truncated: it is over only because it has reached the horizon.
        violated: `(m,)`, the rows that have a cut which the LP's solution violates.
        bound, initial_bound, step_count, lp_status, instance: as in `State`.
        cuts_asked: how many the agent has asked for so far, whatever came of them.
        cuts_refused: how many of those had a NaN, or found the LP full.
        cuts_held: how many are in the LP now, including the `m` cuts `sum x >= 1`.
    """

    observation: Any
    reward: Float[Array, ""]
    terminated: Bool[Array, ""]
    truncated: Bool[Array, ""]
    violated: Bool[Array, "m"]
    bound: Float[Array, ""]
    initial_bound: Float[Array, ""]
    step_count: Int[Array, ""]
    lp_status: Int[Array, ""]
    cuts_asked: Int[Array, ""]
    cuts_refused: Int[Array, ""]
    cuts_held: Int[Array, ""]
    instance: Instance
    _lp: LP
    _basis: Basis
    _owners: Array


@dataclasses.dataclass(frozen=True)
class RoundEnv(Env):
    """Add up to one cut for each of `m` rows of `n` terms, solve the LP, and repeat.

    `init` and `step` are pure, and `bound` is differentiable in the actions' `k` and `joint`.
    Every step before the end earns what `reward` returns, whatever the action. One after it changes
    nothing and earns 0.

    Args:
        horizon: the most rounds.
        generator: `(key, n, m) -> Instance`.
        features: `Snapshot -> observation`, any pytree.
        reward: `(state before, state after) -> reward`.
        capacity: the most cuts of single rows that the LP holds, besides each row's `sum x >= 1`.
            By default, `m * horizon`.
        joint: whether it has room for a joint cut in each round too. An episode then goes on when
            no single row is violated.

    >>> env = RoundEnv(n=3, m=2)
    >>> state = env.init(jax.random.key(0))
    >>> state = env.step(state, Action(k=jnp.full((2, 3), 2.5), stop=True))
    >>> bool(state.reward > 0), int(state.cuts_asked), bool(state.terminated)
    (True, 2, True)
    """

    horizon: int = 8
    _: dataclasses.KW_ONLY
    features: Callable[[Snapshot], Any] = graph
    reward: Callable[[RoundState, RoundState], Array] = bound_gain
    capacity: int | None = None
    joint: bool = False

    @classmethod
    def from_problem(cls, problem: Problem, horizon: int = 8) -> "RoundEnv":
        """Return an environment in which every episode starts from this problem.

        A `Problem` is a user's own model. This overrides the base class only for a shorter default
        horizon. Use `dataclasses.replace` to change other settings, such as the reward.
        """
        return super().from_problem(problem, horizon)

    @classmethod
    def from_instances(cls, batch: Instance, horizon: int = 8) -> "RoundEnv":
        """Return an environment in which each episode draws one of these instances at random.

        Make the batch with `learn.stack`, which pads your instances to one shape. This overrides
        the base class only for a shorter default horizon.
        """
        return super().from_instances(batch, horizon)

    @property
    def _cut_slots(self) -> int:
        """The number of slots for the agent's cuts of single rows: by default, `m` a round.

        It fixes the LP's shape. A user can set `capacity` for a smaller LP.
        """
        return self.m * self.horizon if self.capacity is None else self.capacity

    @property
    def _joint_slots(self) -> int:
        """The number of slots for joint cuts: one for each round, if they are allowed."""
        return self.horizon if self.joint else 0

    @jit_with_env
    def init(self, key: Key[Array, ""]) -> RoundState:
        """Draw an instance from the generator, and `start` an episode on it."""
        return self.start(self.generator(key, self.n, self.m))

    def start(self, instance: Instance) -> RoundState:
        """Solve this instance's first LP, which has `sum x >= 1` for each row.

        Unlike `init`, it lets the caller choose the instance, such as one from a test set. The
        instance's shapes are checked, and it is cast to JAX's dtypes. A batch from `learn.stack`
        gives a batch of states.
        """
        if is_batch(instance):
            # `vmap` would cast the data to the nearest floats, which could make the bound invalid.
            # So cast it first, with each number rounded in the direction that relaxes the LP.
            return jax.vmap(self.start)(episodes.round_outwards(instance))
        return self._first_state(self._normalize(instance))

    @jit_with_env
    def _first_state(self, instance: Instance) -> RoundState:
        """Solve the first LP of a checked and cast instance, and return the initial state.

        This is the compiled part of `start`. The counts of the cuts that the agent has asked for,
        and of those that could not be added, start at 0.
        """
        fields = self._solve_first_lp(instance)
        zero = fields["step_count"]  # Reusing this 0 keeps the counters on the same devices.
        # `assemble` skips the constructor, so the fields that `_observe` computes can be left out.
        unobserved = assemble(RoundState, **fields, cuts_asked=zero, cuts_refused=zero)
        return self._observe(unobserved, wants_to_stop=zero > 0)

    @jit_with_env
    def step(self, state: RoundState, action: Action | Real[ArrayLike, "m n"]) -> RoundState:
        """Drop cuts, add the new ones, solve the LP again, and return the next state.

        A bare array is taken as `Action(k)`. A step after the episode's end changes nothing and
        has a reward of 0.
        """
        full_action = broadcast_action(state, action)
        after = _play_round(state, full_action)
        after = self._observe(after, wants_to_stop=jnp.asarray(full_action.stop))
        reward = jnp.asarray(self.reward(state, after), state.reward.dtype)
        return tree_where(
            state.terminated,
            dataclasses.replace(state, reward=jnp.zeros_like(state.reward)),
            dataclasses.replace(after, reward=reward),
        )

    def _observe(self, state: RoundState, wants_to_stop: Array) -> RoundState:
        """Return the state with the observation of its LP, and the flags for the episode's end.

        An episode ends by itself if the agent stops, the LP was not solved, or no cut is left to
        add. If joint cuts are allowed, one may be left even when no single row is violated, so the
        episode goes on.
        """
        snapshot = state.snapshot
        # Take each term's `x` and `y` without rounding noise, and ask which rows have a violated
        # cut.
        x, y = episodes.denoised_factors(snapshot)
        tolerance = episodes.violation_tolerance(state.bound.dtype)
        # `separate` looks for each row's most violated facet.
        is_violated = separate(snapshot.cover, x, y, tol=tolerance).violated
        may_have_cut = is_violated.any() | self.joint
        has_ended = wants_to_stop | (state.lp_status != LPStatus.OPTIMAL) | ~may_have_cut
        is_at_horizon = state.step_count >= self.horizon
        return dataclasses.replace(
            state,
            observation=self.features(snapshot),
            terminated=has_ended | is_at_horizon,
            truncated=is_at_horizon & ~has_ended,
            violated=jnp.asarray(is_violated),
            # `cut_sides` has each slot's right-hand side: 1 if it holds a cut, and 0 if it is free.
            cuts_held=(snapshot.cut_sides > 0).sum(dtype="int32"),
        )


def broadcast_action(state: RoundState, action: Action | ArrayLike) -> Action:
    """Check an action against one state, and return it with each field at its full shape and dtype.

    A bare array is taken as the indices `k`. All actions of an episode that have a joint cut then
    have one pytree structure, and so have all that have none. So they can share a compiled step, or
    be the branches of a `jax.lax.cond`.
    """
    if state.bound.shape:
        raise ValueError(f"step takes one state, not {state.bound.shape}: use jax.vmap for a batch")
    if not isinstance(action, Action):
        action = Action(k=action)
    if not isinstance(action.joint, Joint | None):
        raise TypeError(f"the action's joint must be a Joint, not {type(action.joint).__name__}")
    if action.joint is not None and not state.takes_joint_cuts:
        raise ValueError("the action holds a joint cut: use RoundEnv(joint=True)")

    def broadcast(name: str, value: ArrayLike, shape: tuple[int, ...], dtype: Any) -> Array:
        array = jnp.asarray(value, dtype)
        if array.shape not in (shape, ()):
            raise ValueError(f"the action's {name} must have shape {shape}, not {array.shape}")
        return jnp.broadcast_to(array, shape)

    m, n = state.instance.x_columns.shape
    slots = len(state._lp.b) - len(state.instance.b)
    full_action = Action(
        k=broadcast("k", action.k, (m, n), state.bound.dtype),
        rows=broadcast("rows", action.rows, (m,), bool),
        drop=broadcast("drop", action.drop, (slots,), bool),
        stop=broadcast("stop", action.stop, (), bool),
    )
    if action.joint is None:
        return full_action
    # The agent may give a multiplier for each linear constraint, or for any list of pairs of a
    # constraint and a `y`. Expand either form to one fixed shape.
    joint = with_dense_multipliers(snapshot_of_instance(state.instance, jnp), action.joint)
    return dataclasses.replace(full_action, joint=joint)


def _play_round(state: RoundState, action: Action) -> RoundState:
    """Apply a checked action to the LP, solve it, and count the cuts asked for and refused.

    If the new LP is not solved, the old LP and bound stay. The result has a reward of 0, and its
    observation and its flags for the episode's end are still the old ones. `step` fills those in
    afterwards. A cut that was asked for is *refused* if its indices or multipliers give no cut, as
    with a NaN, or if it finds no free slot.
    """
    cover = state.instance.cover
    # `blend` builds each row's cut from its indices, which may be fractional.
    cuts = blend(cover, _clip_indices(cover, jnp.asarray(action.k)))
    is_asked = jnp.asarray(action.rows)
    lp = _drop_slack_cuts(state, jnp.asarray(action.drop))
    lp, owners, is_placed = _add_row_cuts(lp, state, cuts, is_asked)
    if action.joint is not None:
        lp, is_joint_asked, is_joint_placed = _add_joint_cut(lp, state, action.joint)
        is_asked = jnp.append(is_asked, is_joint_asked)
        is_placed = jnp.append(is_placed, is_joint_placed)

    solution = solve_lp(lp, state._basis)
    is_solved = solution.status == LPStatus.OPTIMAL
    # Rounding could leave the new bound a little below the old, so take the larger.
    new_bound = episodes.monotone_bound(solution.bound, state.bound)
    return dataclasses.replace(
        state,
        reward=jnp.zeros_like(state.reward),
        bound=jnp.where(is_solved, new_bound, state.bound),
        step_count=state.step_count + 1,
        lp_status=solution.status,
        cuts_asked=state.cuts_asked + is_asked.sum(dtype="int32"),
        cuts_refused=state.cuts_refused + (is_asked & ~is_placed).sum(dtype="int32"),
        _lp=tree_where(is_solved, lp, state._lp),
        _basis=solution.basis,
        _owners=jnp.where(is_solved, owners, state._owners),
    )


def _clip_indices(cover: Cover, k: Array) -> Array:
    """Clip the agent's indices to `[1, u + 1]`, so that any real values give a valid cut.

    At either end of the range the derivative is 1, for training, where `jnp.clip` would halve it.
    `last_index` is `u + 1`, but no more than the largest index that the dtype allows.
    """
    last = last_index(jnp.asarray(upper_bounds_of(cover)))
    return jnp.where(k < 1, 1, jnp.where(k > last, last, k))


def _drop_slack_cuts(state: RoundState, drop: Array) -> LP:
    """Return the state's LP with the slots that `drop` marks emptied, unless their cuts are tight.

    The basis lists the tight constraints that define the LP's vertex. Any other cut can go without
    a change to the solution or the basis. Dropping lets the agent make room for new cuts.
    """
    lp = state._lp
    first_slot = len(state.instance.b)
    # `numbers_of_a` gives the index by which the basis refers to each constraint of `lp.A`.
    is_tight = jnp.any(state._basis.tight[None] == numbers_of_a(lp)[:, None], axis=1)
    is_dropped = jnp.pad(drop, (first_slot, 0)) & ~is_tight
    return lp._replace(
        A=jnp.where(is_dropped[:, None], 0, lp.A),
        b=jnp.where(is_dropped, 0, lp.b),
    )


def _add_row_cuts(
    lp: LP, state: RoundState, cuts: Facet, is_asked: Array
) -> tuple[LP, Array, Array]:
    """Put the cuts of the rows that `is_asked` marks into the LP's first free slots.

    An invalid index, such as NaN, gives the cut `0 >= 0`, which is left out. The result is the new
    LP, each slot's owner, and for each row whether its cut was placed.
    """
    first_slot = len(state.instance.b)
    end_slot = first_slot + len(state._owners)
    is_free = lp.b[first_slot:end_slot] == 0
    is_wanted = is_asked & (cuts.rhs > 0)

    # The i-th free slot takes the i-th wanted cut. `takes` has an entry for each slot and row.
    rank_of_cut = jnp.cumsum(is_wanted)
    rank_of_slot = jnp.cumsum(is_free)
    takes = is_free[:, None] & is_wanted[None] & (rank_of_slot[:, None] == rank_of_cut[None])
    is_filled = takes.any(axis=1)
    new_owners = takes.argmax(axis=1).astype("int32")

    # Spread each row's coefficients over all the LP's columns.
    new_cuts = episodes.dense_cuts(state.instance, cuts.a, cuts.b)[new_owners]
    cuts_in_slots = jnp.where(is_filled[:, None], new_cuts, lp.A[first_slot:end_slot])
    is_new_constraint = jnp.pad(is_filled, (first_slot, len(lp.b) - end_slot))
    lp = lp._replace(
        A=jnp.concatenate([lp.A[:first_slot], cuts_in_slots, lp.A[end_slot:]]),
        b=jnp.where(is_new_constraint, 1, lp.b),
    )
    owners = jnp.where(is_filled, new_owners, state._owners)
    return lp, owners, takes.any(axis=0)


def _add_joint_cut(lp: LP, state: RoundState, joint: Joint) -> tuple[LP, Any, Any]:
    """Put the joint cut into the slot that is reserved for it in this round.

    The result is the new LP, whether a cut was asked for, and whether one was placed. A `Joint`
    gives `0 >= 0`, which is no cut, if it has a number that is not finite or its right-hand side
    cannot be scaled to 1. It still counts as asking for one unless its `a` and `b` are all zeros.
    """
    # Build the cut over all columns. Its right-hand side is 1, or 0 if there is no cut.
    cut, right_hand_side = joint_cut(snapshot_of_instance(state.instance, jnp), joint)
    slot = len(state.instance.b) + len(state._owners) + state.step_count
    is_reserved_slot = jnp.arange(len(lp.b)) == slot
    lp = lp._replace(
        A=jnp.where(is_reserved_slot[:, None], cut[None], lp.A),
        b=jnp.where(is_reserved_slot, right_hand_side, lp.b),
    )
    is_placed = right_hand_side > 0
    is_asked = is_placed | jnp.any(joint.a != 0) | jnp.any(joint.b != 0)
    return lp, is_asked, is_placed
