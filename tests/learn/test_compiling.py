"""No public function of `learn` compiles on its second call."""

import dataclasses
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcover as jc
from jaxcover import learn
from jaxcover.learn import baselines

KEY = jax.random.key(0)
FAMILY = learn.family("grid-v1", 2, 2)
CUTS, ROUNDS = learn.CutEnv(2, 2, 2), learn.RoundEnv(2, 2, 2)


@functools.cache
def compilations():
    """The list to which each compilation of this process is added, from now on."""
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event) if "backend_compile" in event else None
    )
    return events


def compiles(call):
    before = len(compilations())
    jax.block_until_ready(call())
    return len(compilations()) - before


def problem(demand):
    return jc.Problem([2, 1, 5, 3], [jc.Row([0, 1], [2, 3], demand)], upper=9, integer=[1, 1, 0, 0])


def linear_scores(weights, observation):
    return observation @ weights


def scorer(number):
    return learn.Network(jnp.full(len(learn.FEATURES), 1.0 + number), linear_scores)


def in_both(rule, *envs):
    return lambda number: [rule(env.init(jax.random.key(number)), KEY) for env in envs]


def evaluations(number):
    options = {"instances": 2, "rounds": 1}
    writing = learn.evaluate(
        learn.pretrained("writer"), FAMILY, baselines=["dual ascent"], **options
    )
    return writing, learn.evaluate(scorer(number), FAMILY, baselines=["random"], **options)


def lp_bound(number):
    instance = FAMILY.sample(jax.random.key(number))
    return learn.lp_bound(instance, jc.blend(instance.cover, jnp.ones((2, 2))))


def own_environment(number):
    env = learn.RoundEnv.from_problem(problem(12 + number), 2)
    resetting = learn.AutoReset(env)
    stacked = learn.RoundEnv.from_instances(learn.stack([problem(3), problem(5 + number)]), 2)
    return env.step(env.init(KEY), 1.0), resetting.step(resetting.init(KEY), 1.0), stacked.init(KEY)


def training(number):
    env = learn.CutEnv.from_problem(problem(12 + number), 2)
    return learn.train(env, iterations=1, imitation=0, episodes=8, seed=number)


QUICK = {
    "rollout": lambda number: learn.rollout(CUTS, scorer(number), jax.random.key(number)),
    "own environment": own_environment,
    "Followed": in_both(learn.Followed(baselines.most_violated), CUTS),
    "bounds_ahead": lambda number: baselines.bounds_ahead(CUTS.init(jax.random.key(number))),
}
SLOW = {
    "evaluate": evaluations,
    "train": training,
    "train_writer": lambda n: learn.train_writer(FAMILY, iterations=1, width=8, batch=2, seed=n),
    "lp_bound": lp_bound,
    "bound_gain": lambda _: learn.bound_gain(CUTS.init(KEY), CUTS.init(KEY)),
    "graph": lambda _: learn.graph(ROUNDS.init(KEY).snapshot),
    "default_features": lambda _: learn.default_features(
        CUTS.init(KEY).snapshot, CUTS.init(KEY).candidates
    ),
    "random_instance": lambda number: learn.random_instance(jax.random.key(number), 2, 2),
    "family": lambda number: learn.family("trim-v1", 2, 2).sample(jax.random.key(number)),
    "pretrained": lambda number: learn.pretrained("writer")(FAMILY.sample(jax.random.key(number))),
    "stack": lambda number: ROUNDS.start(learn.stack([FAMILY.sample(jax.random.key(number))] * 2)),
    "Policy": lambda number: learn.Policy.init(jax.random.key(number))(CUTS.init(KEY)),
    **{
        name: in_both(getattr(baselines, name), *envs)
        for envs, names in [
            ((CUTS, ROUNDS), ["most_violated", "deepest"]),
            ((CUTS,), ["random", "weighted_score", "lookahead"]),
            ((ROUNDS,), ["all_cap", "all_cap_with_deepest", "dual_ascent"]),
        ]
        for name in names
    },
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_a_second_call_with_other_numbers_compiles_nothing(name):
    call = (QUICK | SLOW)[name]
    compiles(lambda: call(0))
    assert compiles(lambda: call(1)) == 0


def test_every_public_function_is_in_that_test_and_the_count_sees_a_compilation():
    functions = {name for name in learn.__all__ if inspect.isfunction(getattr(learn, name))}
    assert functions | {*baselines.__all__} <= {*QUICK, *SLOW}
    assert compiles(lambda: jax.jit(lambda v: 3 * v)(np.ones(2))) == 1


@pytest.mark.slow
def test_rollout_follows_what_a_policy_reads_and_has_a_derivative():
    settings = {}

    def policy(state, key):
        return settings["k"] * jnp.ones((2, 2))

    def last_bound(k):
        settings["k"] = k
        return learn.rollout(ROUNDS, policy, KEY)[1][-1]

    by_hand = ROUNDS.step(ROUNDS.init(KEY), 2.5).bound
    assert last_bound(1.0) < last_bound(2.5) == pytest.approx(float(by_hand))
    slope = jax.grad(lambda k: ROUNDS.step(ROUNDS.init(KEY), k).bound)(2.5)
    assert jax.grad(last_bound)(2.5) == pytest.approx(float(slope), rel=1e-4)


def small_problem():
    return jc.Problem([1, 2], [jc.Row([0], [1], 3.5)], upper=[4, np.inf], integer=[True, False])


def test_rollout_follows_a_policy_that_wraps_a_baseline():
    settings = {}

    @functools.wraps(baselines.deepest)
    def policy(state, key):
        return jnp.int32(settings["action"])

    first = CUTS.init(KEY)
    by_hand = {action: float(CUTS.step(first, action).bound) for action in (0, 3)}
    assert by_hand[0] != pytest.approx(by_hand[3])
    for settings["action"], bound in by_hand.items():
        assert learn.rollout(CUTS, policy, KEY)[1][1] == pytest.approx(bound)


@pytest.mark.slow
def test_a_users_subclass_or_wrapper_is_played_as_it_is_now():
    class Scaled(learn.CutEnv):
        def __init__(self, env):
            super().__init__(env.n, env.m, env.horizon, generator=env.generator)

        def step(self, state, action):
            return dataclasses.replace(super().step(state, action), reward=jnp.array(self.scale))

    class Wrapper:
        def __getattr__(self, name):
            return getattr(built_in, name)

    built_in = learn.CutEnv.from_problem(small_problem(), 1)
    env = Scaled(built_in)
    for env.scale in (1.0, 100.0):
        assert learn.rollout(env, baselines.deepest, KEY)[0].reward == env.scale
    wrapped = learn.AutoReset(Wrapper()).init(KEY)
    assert wrapped.state.bound == pytest.approx(float(built_in.init(KEY).bound))


def test_an_environments_methods_can_be_lowered_like_any_jitted_function():
    assert "func.func" in learn.CutEnv.init.lower(CUTS, KEY).as_text()


def test_an_instance_whose_only_whole_columns_are_its_x_has_no_leaf_for_others():
    assert learn.Instance.from_problem(small_problem()).integer is None
