"""Hold a policy to the rules, on fixed instances."""

import functools
import math
import operator
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxcover.learn import baselines as rules
from jaxcover.learn.agents.following import Followed, act
from jaxcover.learn.agents.writer import Writer
from jaxcover.learn.benchmark.scores import OWN, Curves, Evaluation
from jaxcover.learn.data.families import Family, as_family
from jaxcover.learn.data.features import default_features
from jaxcover.learn.data.graphs import graph
from jaxcover.learn.data.instances import Instance, is_batch
from jaxcover.learn.envs.compiling import TracedPolicy, jit_with_env, traced
from jaxcover.learn.envs.cuts import CutEnv
from jaxcover.learn.envs.rounds import RoundEnv, RoundState, in_full
from jaxcover.learn.lp.episodes import relaxed
from jaxcover.model.result import Outcome
from jaxcover.relax.choice import bound
from jaxcover.relax.dual.pdhg import WINDOW
from jaxcover.support.checks import one_of, whole_number
from jaxcover.support.compat import enable_x64
from jaxcover.support.forks import require_jax

Act = Callable[[Any, Any], Any]

_RULES: dict[str, Act] = {
    "most violated": rules.most_violated,
    "deepest": rules.deepest,
    "all-cap": rules.all_cap,
    "all-cap with deepest": rules.all_cap_with_deepest,
}
BASELINES = (*_RULES, "dual ascent")
_SELECTING_RULES: dict[str, Act] = {
    "random": rules.random,
    "most violated": rules.most_violated,
    "deepest": rules.deepest,
    "weighted score": rules.weighted_score,
    "lookahead": rules.lookahead,
}
_TEST_SEED = 2**31 - 1
_NO_GAP = 1e-4  # of the bound: a smaller gap is within the error of float32, and counts as closed
_MOST_STEPS = 2000


def evaluate(
    policy: Act | Writer,
    family: Family | str | Instance,
    *,
    against: Literal["bounded", "products"] = "bounded",
    instances: int = 256,
    rounds: int = 8,
    baselines: Sequence[str] = BASELINES,
    features: Callable[..., Any] = graph,
) -> Evaluation:
    """Play a policy and the baselines on the family's test instances.

    A policy that writes cuts plays in `RoundEnv`. One that selects cuts plays in `CutEnv`, where a
    round is one cut. One that can do both plays in `RoundEnv`, unless a baseline is for `CutEnv`.

    Args:
        policy: `(state, key) -> action` for one episode, such as a `Network`, or one that is
            `Followed` by a rule. A `Writer` writes the first round, and the deepest facets follow.
        family: or your own instances, from `stack`.
        against: the bound that ends the gap: that of single rows, or that with the products.
            With "products" an action may hold a joint cut.
        instances: the first so many. Each is the same in every call, and is no training instance.
        baselines: by name. "dual ascent" is the yardstick: it writes the first round in at least
            the time that the policy took, up to 2,000 steps, and the deepest facets follow.
            In `CutEnv` they are "random", "most violated", "deepest", "weighted score" and
            "lookahead". The default is all of the environment's.
        features: the observation that the policy takes. The default is the environment's.
    """
    if not callable(policy):
        raise TypeError(f"evaluate takes a policy for an environment, not {type(policy).__name__}")
    one_of("against", against, ("bounded", "products"))
    for name in baselines:
        one_of("a baseline", name, {**dict.fromkeys(BASELINES), **_SELECTING_RULES})
    require_jax()
    title, batch, best = _test_set(family, whole_number("instances", instances, 2), against)
    _, m, n = batch.x_columns.shape
    own: Any = Followed(policy) if isinstance(policy, Writer) else policy
    envs: list[Any] = [
        RoundEnv(n, m, rounds, features=features, joint=against == "products"),
        CutEnv(n, m, rounds, features=default_features if features is graph else features),
    ]
    if not set(baselines) <= set(BASELINES):
        del envs[0]
    arena = _Arena(_first_that_suits(own, envs, batch), batch, best)
    known = _RULES if isinstance(arena.env, RoundEnv) else _SELECTING_RULES
    if known is _SELECTING_RULES:
        baselines = list(known) if baselines is BASELINES else baselines
        for name in baselines:
            one_of("a baseline for a policy that selects cuts", name, known)

    turns = arena.turns(own, rounds)
    curves, steps = {OWN: arena.play(turns)}, None
    for name in baselines:
        if name in known:
            curves[name] = arena.play(arena.turns(known[name], rounds))
        else:
            steps = _steps_in_the_time_of(turns[0], arena, against)
            curves[name] = arena.play(arena.turns(Followed(_ascent(steps, against)), rounds))
    return Evaluation(f"{title}, {n} x {m}", curves, steps)


def _first_that_suits(policy: Any, envs: list[Any], batch: Instance) -> Any:
    """Return the first environment in which the policy can act, or raise its error in the first."""
    errors = []
    for env in envs:
        try:
            jax.eval_shape(functools.partial(_first_step, env, policy), batch, jax.random.key(0))
        except Exception as error:  # whatever a user's code raises at a state of the wrong kind
            errors.append(error)
        else:
            return env
    for env, failure in zip(envs, errors, strict=True):
        line = str(failure).partition("\n")[0]
        errors[0].add_note(f"In {type(env).__name__}, the policy fails: {line}")
    raise errors[0]


def _first_step(env: Any, policy: Any, batch: Instance, key: Any) -> Any:
    state = env.start(jax.tree.map(operator.itemgetter(0), batch))
    return env.step(state, act(policy, state, key))


def _test_set(
    given: Family | str | Instance, count: int, cuts: str
) -> tuple[str, Instance, np.ndarray]:
    """A name, the instances as one batch, and the bound at which each one's gap ends."""
    if not isinstance(given, Instance):
        family = as_family(given)
        return family.name, *fixed_instances(family, count, cuts)
    if not is_batch(given) or len(given.c) < 2:
        raise ValueError("evaluate needs at least two instances: make a batch with learn.stack")
    batch = jax.tree.map(lambda v: np.asarray(v)[:count], given)
    return "your instances", relaxed(batch), _bounds(batch, "the batch", cuts)


@functools.lru_cache(maxsize=8)
def fixed_instances(family: Family, count: int, cuts: str) -> tuple[Instance, np.ndarray]:
    def draw(number: Any) -> Instance:
        return family.sample(jax.random.fold_in(jax.random.key(_TEST_SEED), number))

    with enable_x64(False):  # or the same key would give other numbers
        batch = jax.device_get(jax.jit(jax.vmap(draw))(np.arange(count, dtype="uint32")))
    return batch, _bounds(batch, family.name, cuts)


def _bounds(batch: Instance, name: str, cuts: Any) -> np.ndarray:
    best = []
    for i in range(len(batch.c)):
        result = bound(jax.tree.map(operator.itemgetter(i), batch).to_problem(), "lifted", cuts)
        if result.status != Outcome.CONVERGED:
            raise ValueError(f"instance {i} of {name} has no bound: it is {result.status}")
        best.append(result.bound)
    return np.array(best)


@jax.jit
def _actions(policy: TracedPolicy, states: Any, keys: Any) -> Any:
    """All policies' actions get one form, so that they share one compiled step."""

    def action(state: Any, key: Any) -> Any:
        chosen = policy(state, key)
        return in_full(state, chosen) if isinstance(state, RoundState) else jnp.int32(chosen)

    return jax.vmap(action)(states, keys)


@jit_with_env
def _started(env: Any, instances: Instance) -> Any:
    return env.start(instances)


@jit_with_env
def _stepped(env: Any, states: Any, actions: Any) -> Any:
    return jax.vmap(env.step)(states, actions)


def _ascent(steps: int, cuts: Any) -> Act:
    return functools.partial(rules.dual_ascent, steps=steps, cuts=cuts)


def _timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the least time of two calls after a first, which may compile."""
    result, times = jax.block_until_ready(call(*arguments)), []
    for _ in range(2):
        started = time.perf_counter()
        jax.block_until_ready(call(*arguments))
        times.append(time.perf_counter() - started)
    return result, min(times)


class _Arena:
    """An environment, with the first states of the test instances."""

    def __init__(self, env: RoundEnv | CutEnv, instances: Instance, best: np.ndarray) -> None:
        self.env = env
        self.size = len(best)
        self._best = best
        self._start = _started(env, instances)

    def turns(self, policy: Any, rounds: int) -> list[TracedPolicy]:
        """Return who plays each round."""
        if isinstance(policy, Followed):
            early = self.turns(policy.policy, rounds)[: policy.rounds]
            return early + self.turns(policy.rule, rounds)[policy.rounds :]
        state = jax.eval_shape(lambda states: jax.tree.map(lambda v: v[0], states), self._start)
        acting = functools.partial(act, policy) if hasattr(policy, "action") else policy
        return [traced(acting, state, jax.random.key(0))] * rounds

    def decide(self, policy: TracedPolicy, state: Any, number: int) -> tuple[Any, float]:
        """The actions in the round of this number, and the seconds that they took."""
        return _timed(_actions, policy, state, jax.random.split(jax.random.key(number), self.size))

    def first_seconds(self, policy: TracedPolicy) -> float:
        return self.decide(policy, self._start, 0)[1]

    def play(self, turns: list[TracedPolicy]) -> Curves:
        def cuts_asked(state: Any) -> Any:
            return state.cuts_asked if isinstance(state, RoundState) else state.step_count

        state = self._start
        bounds, cuts, seconds = [state.bound], [cuts_asked(state)], [0.0]
        for number, turn in enumerate(turns):
            actions, deciding = self.decide(turn, state, number)
            state, solving = _timed(_stepped, self.env, state, actions)
            bounds.append(state.bound)
            cuts.append(cuts_asked(state))
            seconds.append(seconds[-1] + (deciding + solving) / self.size)
        reached = np.array(bounds, float)
        gap = self._best - reached[0]
        real = gap > _NO_GAP * np.abs(self._best)
        closed = np.where(real, (reached - reached[0]) / np.where(real, gap, 1), 1)
        return Curves(closed.T, np.array(cuts).T, np.array(seconds), reached.T)


def _steps_in_the_time_of(policy: TracedPolicy, arena: _Arena, cuts: str) -> int:
    """Return the fewest steps that we find to take at least as long as the policy.

    Each guess has to be compiled, so the answer is kept for later calls with the same programs.
    """
    found = _steps_found_for(policy.program.digest, arena.env, arena.size)
    if not found:
        steps, allowed = WINDOW, arena.first_seconds(policy)
        while steps < _MOST_STEPS:
            taken = arena.first_seconds(arena.turns(_ascent(steps, cuts), 1)[0])
            if taken >= allowed:
                break
            steps = min(math.ceil(steps * allowed / taken / WINDOW) * WINDOW, _MOST_STEPS)
        found.append(steps)
    return found[0]


@functools.lru_cache(maxsize=32)
def _steps_found_for(*_: object) -> list[int]:
    """Return a list that is the same for the same arguments, and is empty at first."""
    return []
