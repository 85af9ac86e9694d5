"""Combine two policies, so that one chooses the first cuts and the other all later ones.

In an episode, each *round* adds cuts to the LP of a model, the state's `instance`, that has
covering rows `sum_i delta_i x_i y_i >= r`. A *policy* maps the episode's `(state, key)` to an
action. In the environment `RoundEnv` those are a `RoundState` and an `Action`, which specifies a
cut for each row. A *writer* is a network that reads only the model, and so would give the same cuts
in every round. It is the usual first policy, and is followed by a *baseline*, a policy that is not
learned. A writer is recognised by its method `action`. A *joint* cut is one over all covering rows,
which only some environments accept. A `select` is a policy for a real solver: SCIP, or
`cutting_planes`, our loop on HiGHS. It maps a `Snapshot`, the record of the solver's model, LP
solution and round, to cuts.

`Followed` uses its `policy` in the first `rounds` rounds, and a second policy, `rule`, in the rest.
It is public, and the benchmark `evaluate` wraps every writer in it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxcover.learn import baselines
from jaxcover.learn.envs.rounds import Action, RoundState, broadcast_action
from jaxcover.observe.joint import Joint
from jaxcover.observe.snapshot import Snapshot
from jaxcover.support.arrays import is_traced
from jaxcover.support.checks import checked_integer


@dataclasses.dataclass(frozen=True, eq=False)
class Followed:
    """`policy` plays the first `rounds` rounds, and `rule` all later ones.

    It is a policy for either environment and for `evaluate`, and a `select`.

    Args:
        policy: a `Writer`, `Network` or `Policy`, a function of a state and a key, or a `select`.
        rule: one of `baselines`, or another such policy.
    """

    policy: Callable[..., Any]
    rule: Callable[..., Any] = baselines.deepest
    rounds: int = 1

    def __post_init__(self) -> None:
        checked_integer("rounds", self.rounds, 0)
        for name in ("policy", "rule"):
            given = getattr(self, name)
            if not callable(given):
                raise TypeError(f"{name} must be a policy or a baseline, not {given!r}")

    def __call__(self, state: Any, key: Any = None) -> Any:
        """Return the action of `policy` in the first rounds, and that of `rule` afterwards.

        The state's `step_count` counts the rounds that are done, and `key` is a PRNG key. Given a
        snapshot in place of a state, it acts as a `select`.
        """
        if isinstance(state, Snapshot):
            return self.select(state)

        def action_of(policy: Callable[..., Any]) -> Any:
            # A writer is called on the model, and any other policy on the state.
            action = call_policy(policy, state, key)
            # Both branches of `cond` below must return the same pytree structure.
            return _in_fixed_structure(state, action) if isinstance(state, RoundState) else action

        is_early = state.step_count < self.rounds
        if not is_traced(is_early):  # Outside `jit`, `cond` would compile at every call.
            return action_of(self.policy if is_early else self.rule)
        return jax.lax.cond(is_early, lambda: action_of(self.policy), lambda: action_of(self.rule))

    def select(self, snapshot: Snapshot) -> Any:
        """Return the cuts of `policy` or `rule`, by the round, for `cutting_planes` or SCIP.

        The snapshot's `round` counts the rounds that are done. Each of the two policies may be a
        writer, an object with a method `select`, or itself a `select`.
        """
        rounds_done = snapshot.round or 0
        current_policy: Any = self.policy if rounds_done < self.rounds else self.rule
        # A writer has a method `select` too, but that switches to a baseline after one round.
        if is_writer(current_policy):
            return current_policy.action(snapshot)
        if hasattr(current_policy, "select"):
            return current_policy.select(snapshot)
        return current_policy(snapshot)


def _in_fixed_structure(state: RoundState, action: Any) -> Action:
    """Return the action in the one pytree structure that all actions in this state can take.

    The two branches of `jax.lax.cond` must agree on that. So if the environment accepts joint cuts,
    an action without one gets zeros, which specify no cut. `broadcast_action` expands each field to
    its full shape and dtype. A `Joint` specifies its cut by the coefficients `a` and `b` of each
    `x_i` and `y_i`, and by `prices`, the Lagrange multipliers of the model's RLT constraints (each
    a knapsack on the `x` that multiply one `y`, times that `y`).
    """
    full_action = broadcast_action(state, action)
    if full_action.joint is not None or not state.takes_joint_cuts:
        return full_action
    no_cut = Joint(a=0, b=0, prices=0)
    return broadcast_action(state, dataclasses.replace(full_action, joint=no_cut))


def is_writer(policy: Any) -> bool:
    """Return whether this policy is a writer, which is called on a model and not on a state."""
    return hasattr(policy, "action")


def call_policy(policy: Any, state: Any, key: Any) -> Any:
    """Return a policy's action. A writer adds its joint cut if the environment accepts one.

    This lets callers treat writers like other policies. A writer's `action` includes the joint cut,
    whereas calling it gives only the cuts of single rows.
    """
    if not is_writer(policy):
        return policy(state, key)
    if state.takes_joint_cuts:
        return policy.action(state.instance)
    return policy(state.instance)
