"""Compare a policy for choosing cuts with fixed rules, the *baselines*, on fixed test instances.

An `Instance` is a small model with `m` covering rows `sum_i delta_i x_i y_i >= r` of `n` terms, or
a batch of them, and a `Family` draws random ones. In an *episode* of a reinforcement-learning
environment, cuts are added to an instance's LP to raise its *bound*. A *policy* maps an episode's
state and a JAX random `key` to an action. One that *writes* (generates) cuts plays in `RoundEnv`,
where a *round* adds a cut for each covering row. One that *selects* among candidates plays in
`CutEnv`, where a round adds one cut. A `Writer` is a neural network that writes one round from the
model alone. A `Followed` policy lets its `policy` play the first `rounds` rounds, and its `rule`
the rest. By default that rule adds each row's *deepest facet*: the facet of its convex hull that
cuts off the LP's solution by the greatest distance. A `TracedPolicy` is a policy split into a
`program` and its arrays, so that `jit` can take it as an argument. A *schedule* lists the traced
policy that plays each round.

An instance's *gap* runs from its initial LP bound to a *target bound*. That is the best that cuts
of single rows can reach if `against` is "bounded", and the bound with RLT constraints (each a
knapsack on the `x` that multiply one `y`, times that `y`) if it is "products". A policy's *curves*
record the fraction of the gap closed after each round. Its *lead* is how much more it has closed
than a baseline.

`Curves` holds one policy's `gap_closed` and count of `cuts` by instance and round, from round 0. An
`Evaluation` holds the `curves` of the evaluated policy, under `_OWN_NAME`, and of each baseline. A
`_TestSet` is a named batch of instances with their target bounds. An `_Arena` holds an environment
and a test set's first states, so that all policies are played and timed alike.

The baseline "dual ascent" maximises the Lagrangian by a first-order method, and writes the cuts
that its multipliers determine. For a fair comparison, it gets as many steps as fit the time that
the policy takes for its first round.
"""

import collections
import dataclasses
import functools
import math
import operator
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcover.learn import baselines as rules
from jaxcover.learn.agents.following import Followed, call_policy, is_writer
from jaxcover.learn.agents.writer import Writer
from jaxcover.learn.data.candidates import default_features
from jaxcover.learn.data.families import Family, as_family
from jaxcover.learn.data.graphs import graph
from jaxcover.learn.data.instances import Instance, is_batch
from jaxcover.learn.envs.compiling import TracedPolicy, jit_with_env, trace_policy
from jaxcover.learn.envs.cuts import CutEnv, State
from jaxcover.learn.envs.rounds import RoundEnv, RoundState, broadcast_action
from jaxcover.learn.lp.episodes import round_outwards
from jaxcover.model.result import Outcome
from jaxcover.relax.choice import bound
from jaxcover.relax.dual.pdhg import STEPS_PER_WINDOW
from jaxcover.support.checks import checked_integer, require_one_of
from jaxcover.support.compat import enable_x64
from jaxcover.support.forks import require_jax
from jaxcover.support.types import ArrayLike, Float, Int

PolicyFunction = Callable[[Any, Any], Any]
Against = Literal["bounded", "products"]

_OWN_NAME = "policy"  # The name of the evaluated policy's curves.
_DUAL_ASCENT = "dual ascent"
_ROUND_ENV_RULES: dict[str, PolicyFunction] = {
    "most violated": rules.most_violated,
    "deepest": rules.deepest,
    "all-cap": rules.all_cap,
    "all-cap with deepest": rules.all_cap_with_deepest,
}
_CUT_ENV_RULES: dict[str, PolicyFunction] = {
    "random": rules.random,
    "most violated": rules.most_violated,
    "deepest": rules.deepest,
    "weighted score": rules.weighted_score,
    "lookahead": rules.lookahead,
}
BASELINES = (*_ROUND_ENV_RULES, _DUAL_ASCENT)
"""The baselines of `RoundEnv`."""

_TEST_SEED = 2**31 - 1
_NEGLIGIBLE_GAP = 1e-4  # A smaller gap, relative to the bound, is within the error of float32.
_TIMED_CALLS = 2
_MAX_ASCENT_STEPS = 2000
_MAX_CACHED_STEP_COUNTS = 32

_cached_ascent_steps: collections.OrderedDict[Hashable, int] = collections.OrderedDict()
"""The results of `_ascent_steps_matching`, with the one that was used last at the end."""


# The results


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """One policy on every test instance. The last axis counts the rounds played, from 0.

    Attributes:
        gap_closed: the fraction of the way from the LP's initial bound to the target bound.
        cuts: how many the policy has asked for so far.
        seconds: the time so far per instance, which includes the LP solves but no compiling.
        bound: the LP's proven value.
    """

    gap_closed: Float[np.ndarray, "instances rounds+1"]
    cuts: Int[np.ndarray, "instances rounds+1"]
    seconds: Float[np.ndarray, "rounds+1"]
    bound: Float[np.ndarray, "instances rounds+1"] | None = None

    def by_round(self) -> Float[np.ndarray, "rounds+1"]:
        """Return the gap closed after each round, as a mean over the instances."""
        return np.asarray(self.gap_closed.mean(axis=0))

    def by_cut(self, budgets: Int[ArrayLike, "budgets"]) -> Float[np.ndarray, "budgets"]:
        """Return the mean gap closed by the last round that stays within each number of cuts.

        This compares policies fairly if their rounds add different numbers of cuts.
        """
        is_within_budget = self.cuts[..., None] <= np.asarray(budgets)
        closed_within_budget = np.where(is_within_budget, self.gap_closed[..., None], 0)
        best_of_each_instance = closed_within_budget.max(axis=1)
        return np.asarray(best_of_each_instance.mean(axis=0))

    def rounds_to(self, share: float = 0.99) -> Float[np.ndarray, "instances"]:
        """Return how many rounds each instance took to close the fraction `share` of its gap.

        It is `inf` for an instance that never got there.
        """
        has_reached = self.gap_closed >= share
        return np.where(has_reached.any(axis=1), has_reached.argmax(axis=1), np.inf)


class Interval(NamedTuple):
    """A mean, and half the width of its 95% confidence interval."""

    mean: float
    radius: float


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of `evaluate`. Printed, it is a Markdown table.

    Attributes:
        family: the name and size of the test instances.
        curves: by name: "policy" first, then the baselines.
        ascent_steps: how many steps the baseline "dual ascent" took, if it was played.
    """

    family: str
    curves: dict[str, Curves]
    ascent_steps: int | None = None

    def lead(self, baseline: str, rounds: int = 1) -> Interval:
        """Return how much more of the gap the policy has closed after so many rounds.

        The policy and the baseline are compared instance by instance, as in a paired t-test. The
        result is the mean lead, and half the width of its 95% confidence interval.
        """
        from scipy.stats import t

        require_one_of("baseline", baseline, self.curves)
        differences = self.curves[_OWN_NAME].gap_closed - self.curves[baseline].gap_closed
        last_round = differences.shape[1] - 1
        leads = differences[:, checked_integer("rounds", rounds, 0, last_round)]
        standard_error = leads.std(ddof=1) / len(leads) ** 0.5
        quantile = t.ppf(0.975, len(leads) - 1)
        return Interval(mean=float(leads.mean()), radius=float(quantile * standard_error))

    def __str__(self) -> str:
        """Return a Markdown table with a line for the policy, and one for each baseline."""
        last_round = self.curves[_OWN_NAME].gap_closed.shape[1] - 1
        header = [
            self.family,  # the name and size of the test instances
            "round 1 (%)",
            "policy's lead",
            f"round {last_round} (%)",
            "median rounds to 99%",
            "never (%)",
            "ms, round 1",
        ]
        lines = [header, ["---"] * len(header)]
        lines += [self._table_cells(name) for name in self.curves]
        return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)

    def _table_cells(self, name: str) -> list[str]:
        """Return the cells of the printed table for the policy or the baseline of this name.

        They are its label, the percentage of the gap closed after the first round, the policy's
        lead over it, that percentage after the last round, the median rounds to close 99%, the
        percentage of instances that never get there, and the milliseconds of the first round.
        """
        curves = self.curves[name]
        lead = self.lead(name)
        percent_closed = 100 * curves.by_round()
        last_round = len(percent_closed) - 1
        rounds_needed = curves.rounds_to()
        median_rounds = np.sort(rounds_needed)[len(rounds_needed) // 2]
        return [
            f"{name}, {self.ascent_steps} steps" if name == _DUAL_ASCENT else name,
            f"{percent_closed[1]:.1f}",
            "" if name == _OWN_NAME else f"{100 * lead.mean:+.1f} ± {100 * lead.radius:.1f}",
            f"{percent_closed[last_round]:.1f}",
            f"{median_rounds:.0f}" if median_rounds < np.inf else f"over {last_round}",
            f"{100 * np.mean(rounds_needed == np.inf):.0f}",
            f"{1e3 * curves.seconds[1]:.2f}",
        ]


# The evaluation


def evaluate(
    policy: PolicyFunction | Writer,
    family: Family | str | Instance,
    *,
    against: Literal["bounded", "products"] = "bounded",
    instances: int = 256,
    rounds: int = 8,
    baselines: Sequence[str] = BASELINES,
    features: Callable[..., Any] = graph,
) -> Evaluation:
    """Measure how much of the gap a policy and each baseline close on the same test instances.

    A policy that writes cuts plays in `RoundEnv`. One that selects cuts plays in `CutEnv`, where a
    round is one cut. One that can do both plays in `RoundEnv`, unless a baseline is for `CutEnv`.

    Args:
        policy: `(state, key) -> action` for one episode, where `key` is a JAX random key. It may be
            a `Network`, which wraps your own neural network as a policy, or be `Followed` by a
            rule. A `Writer` writes the first round, and the deepest facets follow.
        family: a `Family`, its name, or your own instances, padded into a batch by `learn.stack`.
        against: the target bound: that of the LP with each row's convex hull ("bounded"), or that
            with RLT constraints ("products"). With "products" an action may add one more cut, the
            *joint* cut, which spans all rows and includes a weighted sum of the RLT constraints.
        instances: how many to test. Each is the same in every call, and is no training instance.
        rounds: how many rounds each episode is played for.
        baselines: by name. "dual ascent" is the main one: it writes the first round in at least
            the time that the policy took, up to 2,000 steps, and the deepest facets follow.
            In `CutEnv` they are rules for picking a candidate: "random", "most violated",
            "deepest", "weighted score" (like SCIP's hybrid cut selector) and "lookahead" (which
            solves the LP with each candidate). The default is every baseline of the environment.
        features: the function that turns the current LP into the policy's observation. The default
            gives a graph of the LP in `RoundEnv`, and a table of features in `CutEnv`.
    """
    if not callable(policy):
        raise TypeError(f"evaluate takes a policy for an environment, not {type(policy).__name__}")
    require_one_of("against", against, ("bounded", "products"))
    all_baselines = dict.fromkeys([*BASELINES, *_CUT_ENV_RULES])
    for name in baselines:
        require_one_of("a baseline", name, all_baselines)
    # JAX would hang in a forked process, so raise an error there.
    require_jax()

    test_set = _build_test_set(family, checked_integer("instances", instances, 2), against)
    _, m, n = test_set.instances.x_columns.shape
    # A writer sees only the model and would repeat its cuts, so a fixed rule plays later rounds.
    full_policy = Followed(policy) if isinstance(policy, Writer) else policy
    cut_features = default_features if features is graph else features
    env = _choose_env(
        full_policy,
        test_set.instances,
        round_env=RoundEnv(n, m, rounds, features=features, joint=against == "products"),
        cut_env=CutEnv(n, m, rounds, features=cut_features),
        needs_cut_env=any(name not in BASELINES for name in baselines),
    )
    arena = _Arena(env, test_set)
    if isinstance(env, RoundEnv):
        env_rules = _ROUND_ENV_RULES
    else:
        env_rules = _CUT_ENV_RULES
        baselines = _cut_env_baselines(baselines)

    schedule = arena.schedule(full_policy, rounds)
    curves = {_OWN_NAME: arena.play(schedule)}
    ascent_steps = None
    for name in baselines:
        if name == _DUAL_ASCENT:
            ascent_steps = _ascent_steps_matching(schedule[0], arena, against)
            baseline: PolicyFunction = Followed(_dual_ascent_rule(ascent_steps, against))
        else:
            baseline = env_rules[name]
        curves[name] = arena.play(arena.schedule(baseline, rounds))
    return Evaluation(f"{test_set.name}, {n} x {m}", curves, ascent_steps)


def _cut_env_baselines(names: Sequence[str]) -> Sequence[str]:
    """Return the baselines to play in `CutEnv`: the given ones, or by default all that it has.

    This raises a ValueError if a given one is only for `RoundEnv`. `evaluate`'s default lists the
    baselines of `RoundEnv`, so it must be swapped once the policy has turned out to select cuts.
    """
    if names is BASELINES:  # the default of `evaluate`
        return list(_CUT_ENV_RULES)
    for name in names:
        require_one_of("a baseline for a policy that selects cuts", name, _CUT_ENV_RULES)
    return names


def _choose_env(
    policy: PolicyFunction,
    instances: Instance,
    *,
    round_env: RoundEnv,
    cut_env: CutEnv,
    needs_cut_env: bool,
) -> RoundEnv | CutEnv:
    """Return `round_env` if the policy can play it and no baseline `needs_cut_env`, else `cut_env`.

    A policy does not say which environment it is for, so one step of it is traced. If it can play
    in neither, its first error is raised, annotated with how it failed in each environment tried.
    """
    round_error = None
    if not needs_cut_env:
        round_error = _error_in_first_step(policy, round_env, instances)
        if round_error is None:
            return round_env

    cut_error = _error_in_first_step(policy, cut_env, instances)
    if cut_error is None:
        return cut_env

    if round_error is None:
        cut_error.add_note(_describe_failure(cut_env, cut_error))
        raise cut_error
    round_error.add_note(_describe_failure(round_env, round_error))
    round_error.add_note(_describe_failure(cut_env, cut_error))
    raise round_error


def _error_in_first_step(
    policy: PolicyFunction, env: RoundEnv | CutEnv, instances: Instance
) -> Exception | None:
    """Trace the policy's first step on the first of the instances, and return its error or None.

    This finds out, without computing anything, whether the policy takes this environment's states
    and returns actions that it accepts.
    """

    def first_step(instances: Instance, key: Array) -> Any:
        # `start` gives the first state. `call_policy` calls a `Writer` or any other policy alike.
        state: Any = env.start(_take_member(instances, 0))
        return env.step(state, call_policy(policy, state, key))

    try:
        jax.eval_shape(first_step, instances, jax.random.key(0))
    except Exception as error:  # whatever a user's code raises at another environment's state
        return error
    return None


def _describe_failure(env: RoundEnv | CutEnv, error: Exception) -> str:
    """Return a message that names an environment and the first line of the policy's error in it.

    It is attached to the error when a policy fits no environment, to show the user what was tried.
    """
    first_line, _, _ = str(error).partition("\n")
    return f"In {type(env).__name__}, the policy fails: {first_line}"


def _take_member(batch: Any, number: int) -> Any:
    """Return one member of a pytree whose arrays all have a leading batch axis.

    It picks one test instance, or one episode's state, for code that takes no batch.
    """
    return jax.tree.map(operator.itemgetter(number), batch)


# The test instances


class _TestSet(NamedTuple):
    """A name, a batch of instances, and the bound at which each one's gap ends."""

    name: str
    instances: Instance
    target_bounds: np.ndarray


def _build_test_set(source: Family | str | Instance, count: int, against: Against) -> _TestSet:
    """Return the first `count` test instances of a family or a batch, with their target bounds.

    A family may be given by its name, and `fixed_instances` draws the same ones in every call. A
    user's batch is rounded by `round_outwards` to JAX's default float type, in the direction that
    relaxes its LPs. `learn.stack` pads instances into such a batch, and `c` holds their objectives.
    """
    if not isinstance(source, Instance):
        family = as_family(source)
        instances, target_bounds = fixed_instances(family, count, against)
        return _TestSet(family.name, instances, target_bounds)
    if not is_batch(source) or len(source.c) < 2:
        raise ValueError("evaluate needs at least two instances: make a batch with learn.stack")
    instances = jax.tree.map(lambda array: np.asarray(array)[:count], source)
    return _TestSet(
        name="your instances",
        instances=round_outwards(instances),
        target_bounds=_solve_target_bounds(instances, "the batch", against),
    )


@functools.lru_cache(maxsize=8)
def fixed_instances(family: Family, count: int, against: Against) -> tuple[Instance, np.ndarray]:
    """Return a family's first `count` test instances as one batch, and their target bounds.

    Each is drawn from a fixed seed and its index in the batch, so it does not depend on `count`.
    Policies are thus always compared on the same instances. The result is cached, since each target
    bound takes an LP solve.
    """

    def draw(number: Array) -> Instance:
        return family.sample(jax.random.fold_in(jax.random.key(_TEST_SEED), number))

    with enable_x64(False):  # In float64 the same key would give other numbers.
        instances = jax.jit(jax.vmap(draw))(np.arange(count, dtype="uint32"))
        instances = jax.device_get(instances)
    return instances, _solve_target_bounds(instances, family.name, against)


def _solve_target_bounds(instances: Instance, name: str, against: Against) -> np.ndarray:
    """Return each instance's target bound, from HiGHS, so that its gap can be measured.

    Errors call the batch `name`. `c` has an objective for each instance, and `to_problem` converts
    an instance to the library's general class of models.
    """
    target_bounds = []
    for number in range(len(instances.c)):
        problem = _take_member(instances, number).to_problem()
        # The method "lifted" of `jaxcover.bound` solves an LP that holds each row's convex hull,
        # and the RLT constraints too if `against` is "products".
        result = bound(problem, "lifted", against)
        if result.status != Outcome.CONVERGED:
            raise ValueError(f"instance {number} of {name} has no bound: it is {result.status}")
        target_bounds.append(result.bound)
    return np.array(target_bounds)


# Playing and timing


class _Arena:
    """An environment with the first states of a test set, to play and time policies in."""

    def __init__(self, env: RoundEnv | CutEnv, test_set: _TestSet) -> None:
        """Solve each test instance's first LP once, so that all policies start from its state."""
        self.env = env
        self.instance_count = len(test_set.target_bounds)
        self._target_bounds = test_set.target_bounds
        self._first_states = _start_batch(env, test_set.instances)

    def schedule(self, policy: PolicyFunction, rounds: int) -> list[TracedPolicy]:
        """Return the traced policy that plays each round.

        The `policy` and the `rule` of a `Followed` policy are traced separately, so that each round
        runs and times only the one whose turn it is.
        """
        if isinstance(policy, Followed):
            early = self.schedule(policy.policy, rounds)[: policy.rounds]
            late = self.schedule(policy.rule, rounds)[policy.rounds :]
            return early + late
        # A writer takes a model, so adapt it to take `(state, key)`.
        if is_writer(policy):
            policy = functools.partial(call_policy, policy)
        state_shapes = jax.eval_shape(lambda states: _take_member(states, 0), self._first_states)
        return [trace_policy(policy, state_shapes, jax.random.key(0))] * rounds

    def play(self, schedule: list[TracedPolicy]) -> Curves:
        """Play all test instances through the schedule, and return the curves.

        The seconds are cumulative and per instance, and count both choosing the cuts and solving
        the LPs.
        """
        states = self._first_states
        bounds = [states.bound]
        cuts = [_count_cuts(states)]
        seconds = [0.0]
        for round_number, policy in enumerate(schedule):
            actions, deciding_seconds = self._decide(policy, states, round_number)
            states, solving_seconds = _timed(_step_batch, self.env, states, actions)
            bounds.append(states.bound)
            cuts.append(_count_cuts(states))
            seconds.append(seconds[-1] + (deciding_seconds + solving_seconds) / self.instance_count)

        bounds_by_round = np.array(bounds, float)
        return Curves(
            gap_closed=_fraction_of_gap_closed(bounds_by_round, self._target_bounds).T,
            cuts=np.array(cuts).T,
            seconds=np.array(seconds),
            bound=bounds_by_round.T,
        )

    def seconds_for_first_round(self, policy: TracedPolicy) -> float:
        """Return how long the policy takes to choose its first actions, on all instances.

        Dual ascent's number of steps is matched to this time.
        """
        _, seconds = self._decide(policy, self._first_states, round_number=0)
        return seconds

    def _decide(self, policy: TracedPolicy, states: Any, round_number: int) -> tuple[Any, float]:
        """Return the policy's actions in these states, and the seconds that they took.

        The round's number seeds the keys, so every policy gets the same ones.
        """
        keys = jax.random.split(jax.random.key(round_number), self.instance_count)
        return _timed(_choose_actions, policy, states, keys)


def _count_cuts(states: RoundState | State) -> Any:
    """Return how many cuts the policy has tried to add so far in each episode of a batch.

    A cut counts even if the environment rejected it, and in `CutEnv` each step counts as one. The
    curves record this, so that policies can also be compared by their numbers of cuts.
    """
    # `RoundState` is the state of `RoundEnv`, and `State` that of `CutEnv`.
    return states.cuts_asked if isinstance(states, RoundState) else states.step_count


def _fraction_of_gap_closed(bounds: np.ndarray, target_bounds: np.ndarray) -> np.ndarray:
    """Return the fraction of its instance's gap that each of the LP's bounds closes.

    `bounds` has shape `(rounds + 1, instances)`. A gap within the rounding error of float32 counts
    as closed from the start.
    """
    first_bounds = bounds[0]
    gaps = target_bounds - first_bounds
    has_gap = gaps > _NEGLIGIBLE_GAP * np.abs(target_bounds)
    fractions = (bounds - first_bounds) / np.where(has_gap, gaps, 1)
    return np.where(has_gap, fractions, 1)


@jit_with_env
def _start_batch(env: RoundEnv | CutEnv, instances: Instance) -> Any:
    """Solve the first LP of each instance in a batch, and return the episodes' first states.

    `jit_with_env` is `jax.jit` with the environment as a static argument.
    """
    return env.start(instances)


@jit_with_env
def _step_batch(env: Any, states: Any, actions: Any) -> Any:
    """Take one step in each episode of a batch, and return the next states.

    `jit_with_env` is `jax.jit` with the environment as a static argument. The step is compiled
    separately from the choice of actions, so that all policies share it.
    """
    return jax.vmap(env.step)(states, actions)


@jax.jit
def _choose_actions(policy: TracedPolicy, states: Any, keys: Array) -> Any:
    """Return the policy's action in each state of a batch.

    All policies' actions get the same shapes and dtypes, so that they share one compiled step.
    """

    def choose_action(state: Any, key: Array) -> Any:
        action = policy(state, key)
        # An action of `RoundEnv` is a pytree of arrays. One of `CutEnv` is a candidate's index.
        if isinstance(state, RoundState):
            return broadcast_action(state, action)
        return jnp.int32(action)

    return jax.vmap(choose_action)(states, keys)


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return a call's result and its seconds.

    The first call may compile, so the time is the least of two further calls.
    """
    result = jax.block_until_ready(function(*arguments))
    seconds = []
    for _ in range(_TIMED_CALLS):
        started = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - started)
    return result, min(seconds)


# The baseline "dual ascent"


def _dual_ascent_rule(steps: int, against: Against) -> PolicyFunction:
    """Return the policy that writes the cuts found by so many steps of dual ascent.

    It dualises the RLT constraints only if the target bound has them.
    """
    return functools.partial(rules.dual_ascent, steps=steps, cuts=against)


def _ascent_steps_matching(policy: TracedPolicy, arena: _Arena, against: Against) -> int:
    """Return how many steps of dual ascent take at least as long as the policy's first round.

    The search compiles dual ascent for each number of steps that it tries, so the latest results
    are cached. One is used again for the same program of the policy, which its hash `digest`
    identifies, the same environment and the same number of instances.
    """
    key = (policy.program.digest, arena.env, arena.instance_count)
    steps = _cached_ascent_steps.pop(key, None)
    if steps is None:
        steps = _search_ascent_steps(arena.seconds_for_first_round(policy), arena, against)
    _cached_ascent_steps[key] = steps
    if len(_cached_ascent_steps) > _MAX_CACHED_STEP_COUNTS:
        _cached_ascent_steps.popitem(last=False)
    return steps


def _search_ascent_steps(least_seconds: float, arena: _Arena, against: Against) -> int:
    """Return a number of steps for which dual ascent takes at least `least_seconds`.

    A number of steps is timed, and scaled up in proportion for as long as it is too quick. Dual
    ascent runs a *window* of `STEPS_PER_WINDOW` steps at a time, so each number tried is a multiple
    of that. The result is at most 2,000.
    """
    steps = STEPS_PER_WINDOW
    while steps < _MAX_ASCENT_STEPS:
        (ascent,) = arena.schedule(_dual_ascent_rule(steps, against), rounds=1)
        seconds = arena.seconds_for_first_round(ascent)
        if seconds >= least_seconds:
            break
        windows = math.ceil(steps * least_seconds / seconds / STEPS_PER_WINDOW)
        steps = min(windows * STEPS_PER_WINDOW, _MAX_ASCENT_STEPS)
    return steps
