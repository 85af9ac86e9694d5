"""Train three policies, and compare them with the baselines on instances kept apart."""

import functools
import itertools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np

from jaxcover import relax
from jaxcover.learn import CutEnv, Policy, baselines, train

SEEDS = (0, 1, 2)
TUNING_KEY, TEST_KEY = 1000, 2000  # training draws from the keys of SEEDS
RULES = ("random", "most violated", "deepest", "weighted score", "tuned score")


class Arena:
    """Fixed instances, their extended LP's values, and one compiled step for all policies."""

    def __init__(self, env: CutEnv, count: int) -> None:
        self.env, self.count = env, count
        self.init, self.step = jax.jit(jax.vmap(env.init)), jax.jit(jax.vmap(env.step))

    def load(self, key: int) -> None:
        self.start = self.init(jax.random.split(jax.random.key(key), self.count))
        instances = jax.device_get(self.start.instance)
        problems = (
            jax.tree.map(lambda v, i=i: v[i], instances).to_problem() for i in range(self.count)
        )
        self.best = np.array(
            [relax.solve(relax.extended_form(problem)).bound for problem in problems]
        )

    def gap_closed(self, act: Callable[..., Any]) -> np.ndarray:
        """`(instances, horizon + 1)`, for a policy that acts on the whole batch."""
        state, bounds = self.start, [self.start.bound]
        for step in range(self.env.horizon):
            state = self.step(state, act(state, jax.random.split(jax.random.key(step), self.count)))
            bounds.append(state.bound)
        gain = np.array(bounds, float).T - np.array(bounds[0])[:, None]
        return gain / (self.best - np.array(bounds[0]))[:, None]


def area(curves: np.ndarray) -> np.ndarray:
    return curves[:, 1:].mean(axis=1)


def batched(policy: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(jax.vmap(policy))


@jax.jit
def scored(weights: dict[str, float], state: Any, _: Any) -> Any:
    return jax.vmap(functools.partial(baselines.weighted_score, **weights))(state)


def tune(arena: Arena) -> dict[str, float]:
    """The best weights for the score, one weight at a time, on instances of their own."""
    arena.load(TUNING_KEY)
    weights = {"parallelism": 0.1, "integer_support": 0.1, "orthogonality": 0.0}
    for name in common.tracked(list(weights), "tuning {}".format):
        trials = [{**weights, name: value} for value in (0.0, 0.1, 0.5, 2.0, 8.0)]
        weights = max(
            trials, key=lambda w: area(arena.gap_closed(functools.partial(scored, w))).mean()
        )
    return weights


def trained(folder: Path, seed: int, iterations: int) -> tuple[Policy, float]:
    """The policy, and the seconds that all its training took. Both survive Ctrl-C."""
    log, started = folder / f"seed{seed}-seconds.json", time.perf_counter()
    seconds, bar = json.loads(log.read_text()) if log.exists() else 0.0, None
    steps = common.tracked(range(iterations + 1), lambda _: f"training seed {seed}")

    def advance(done: int, _: float) -> None:
        nonlocal bar
        bar = next(at for at in steps if at >= done)

    try:
        policy = train(
            CutEnv(),
            iterations=iterations,
            seed=seed,
            checkpoint=folder / f"seed{seed}.json",
            callback=advance,
        )
    finally:
        if bar:
            seconds += time.perf_counter() - started
            common.save(log, json.dumps(seconds))
    return policy, seconds


def interval(differences: np.ndarray) -> str:
    half = 1.96 * differences.std(ddof=1) / len(differences) ** 0.5
    return f"{100 * differences.mean():+.2f} ± {100 * half:.2f}"


def main() -> None:
    parser = common.parser(__doc__, "learning")
    parser.add_argument(
        "--instances", type=common.count, default=1024, help="to test on, at each size"
    )
    parser.add_argument("--iterations", type=common.count, default=300, help="of training")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    policies, seconds = zip(
        *(trained(args.out, seed, args.iterations) for seed in SEEDS), strict=True
    )
    arenas = [Arena(env, args.instances) for env in (CutEnv(), CutEnv(n=8, m=8, horizon=40))]
    weights = tune(arenas[0])
    learned = jax.jit(lambda policy, state, _: policy(state))
    acts = {
        "random": batched(baselines.random),
        "most violated": batched(baselines.most_violated),
        "deepest": batched(baselines.deepest),
        "weighted score": batched(baselines.weighted_score),
        "tuned score": functools.partial(scored, weights),
        **{
            f"learned, seed {s}": functools.partial(learned, p)
            for s, p in zip(SEEDS, policies, strict=True)
        },
        "lookahead": batched(baselines.lookahead),
    }

    drawn, axes = common.figure(2, width=10)
    columns = []
    for arena, ax in zip(arenas, axes, strict=True):
        arena.load(TEST_KEY)
        curves = {name: arena.gap_closed(acts[name]) for name in common.tracked(list(acts))}
        rival = max(RULES, key=lambda name: area(curves[name]).mean())
        size = f"{arena.env.n} x {arena.env.m}"
        columns.append([f"area, {size}", *(f"{100 * area(c).mean():.2f}" for c in curves.values())])
        columns.append(
            [f"beside {rival}", *(interval(area(c) - area(curves[rival])) for c in curves.values())]
        )
        for (name, curve), style in zip(curves.items(), itertools.cycle(["-", "--"])):
            ours = name.startswith("learned")
            label = {"learned, seed 0": "learned (3 seeds)"}.get(name, None if ours else name)
            ax.plot(
                100 * curve.mean(axis=0),
                "-" if ours else style,
                label=label,
                **({"color": "black", "lw": 1} if ours else {}),
            )
        ax.set(
            xlabel="cuts added",
            ylabel="gap closed (%)",
            title=size + (", not trained on" if ax is axes[1] else ""),
        )
    axes[0].legend(frameon=False)
    common.save_figure(args.out / "gap_closed.png", drawn)
    header, *rows = zip(["policy", *acts], *columns, strict=True)
    text = (
        f"{common.device()}. {args.instances} instances a size; paired 95% intervals.\n"
        f"Training took {', '.join(f'{s:.0f}' for s in seconds)} s. Tuned weights: {weights}.\n\n"
        + common.save_table(args.out / "learning", header, rows)
    )
    common.save(args.out / "learning.md", text)
    print(text)


if __name__ == "__main__":
    common.run(main)
