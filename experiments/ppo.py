"""PPO in `RoundEnv`: a small network learns which cuts to write, when each has a price."""

import functools
from typing import Any

import common
import jax
import jax.numpy as jnp
import optax

from jaxcover import learn

STEPS, EPOCHS = 3, 4
DISCOUNT, TRACE, CLIP, PRICE = 0.9, 0.9, 0.2, 0.02
OPTIMIZER = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(5e-3))


def reward(before: learn.RoundState, after: learn.RoundState) -> jax.Array:
    return jnp.log(after.bound / before.bound) - PRICE * (after.cuts_asked - before.cuts_asked)


ENV = learn.AutoReset(
    learn.RoundEnv(5, 5, horizon=3, features=lambda lp: learn.graph(lp).terms, reward=reward)
)


def initial(key: jax.Array, width: int = 32) -> dict[str, jax.Array]:
    one, two = jax.random.split(key)
    features = len(learn.GRAPH_FEATURES["terms"])
    return {
        "first": jax.random.normal(one, (features, width)) / features**0.5,
        "second": jax.random.normal(two, (3 * width, width)) / (3 * width) ** 0.5,
        "heads": jnp.zeros((width, 3)),
        "log_spread": jnp.array(-1.0),
    }


def network(params: Any, terms: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean of each term's `log k`, each row's logit of being cut, and the state's value."""
    hidden = jnp.tanh(terms @ params["first"])
    pooled = (jnp.broadcast_to(hidden.mean(axis, keepdims=True), hidden.shape) for axis in (-2, -3))
    out = jnp.tanh(jnp.concatenate([hidden, *pooled], axis=-1) @ params["second"]) @ params["heads"]
    return 0.7 + out[..., 0], out[..., 1].mean(axis=-1), out[..., 2].mean(axis=(-2, -1))


def log_chance(params: Any, terms: jax.Array, log_k: jax.Array, rows: jax.Array) -> jax.Array:
    mean, logits, _ = network(params, terms)
    of_k = jax.scipy.stats.norm.logpdf(log_k, mean, jnp.exp(params["log_spread"])).sum(axis=-1)
    return jnp.sum(jax.nn.log_sigmoid(jnp.where(rows, logits, -logits)) + rows * of_k, axis=-1)


def play(params: Any, now: learn.Transition, key: jax.Array) -> tuple[learn.Transition, Any]:
    (mean, logits, value), (one, two) = network(params, now.observation), jax.random.split(key)
    log_k = mean + jnp.exp(params["log_spread"]) * jax.random.normal(one, mean.shape)
    rows = jax.random.bernoulli(two, jax.nn.sigmoid(logits))
    after = jax.vmap(lambda t, k, rows: ENV.step(t, learn.Action(k, rows)))(
        now, jnp.exp(log_k), rows
    )
    # An episode that was only cut short is still worth what its final observation promises.
    ahead = jnp.where(after.terminated, 0, network(params, after.final_observation)[2])
    surprise, over = after.reward + DISCOUNT * ahead - value, after.terminated | after.truncated
    return after, ((now.observation, log_k, rows), value, surprise, over, after.reward)


def advantages(surprises: jax.Array, over: jax.Array) -> jax.Array:
    def back(later: jax.Array, step: Any) -> tuple[jax.Array, jax.Array]:
        total = step[0] + DISCOUNT * TRACE * jnp.where(step[1], 0, later)
        return total, total

    return jax.lax.scan(back, jnp.zeros_like(surprises[0]), (surprises, over), reverse=True)[1]


@jax.jit
def iterate(params: Any, memory: Any, now: learn.Transition, key: jax.Array) -> Any:
    now, played = jax.lax.scan(functools.partial(play, params), now, jax.random.split(key, STEPS))
    moves, values, surprises, over, rewards = played
    advantage, old = advantages(surprises, over), log_chance(params, *moves)
    weight = (advantage - advantage.mean()) / (advantage.std() + 1e-8)

    def loss(params: Any) -> jax.Array:
        ratio = jnp.exp(log_chance(params, *moves) - old)
        gain = jnp.minimum(ratio * weight, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * weight)
        return jnp.mean((network(params, moves[0])[2] - values - advantage) ** 2) - gain.mean()

    def epoch(learner: Any, _: None) -> tuple[Any, None]:
        step, memory = OPTIMIZER.update(jax.grad(loss)(learner[0]), learner[1])
        return (optax.apply_updates(learner[0], step), memory), None

    (params, memory), _ = jax.lax.scan(epoch, (params, memory), length=EPOCHS)
    return params, memory, now, rewards.mean(), moves[2].mean()


def main() -> None:
    parser = common.parser(__doc__, "ppo")
    parser.add_argument("--iterations", type=common.count, default=150)
    parser.add_argument("--episodes", type=common.count, default=256, help="played side by side")
    args = parser.parse_args()
    weights, starts, moves = jax.random.split(jax.random.key(0), 3)
    params, now = (
        initial(weights),
        jax.jit(jax.vmap(ENV.init))(jax.random.split(starts, args.episodes)),
    )
    memory, rows = OPTIMIZER.init(params), []
    try:
        for i in common.tracked(range(args.iterations), "iteration {}".format):
            params, memory, now, *seen = iterate(params, memory, now, jax.random.fold_in(moves, i))
            rows.append([i + 1, *(f"{value:.3f}" for value in seen)])
    finally:
        header = ["iteration", "mean reward a step", "share of rows cut"]
        common.save_table(args.out / "progress", header, rows)
        print(common.markdown(header, rows[:: max(len(rows) // 10, 1)]))


if __name__ == "__main__":
    common.run(main)
