"""Steps a second of `CutEnv`, beside the same environment written with NumPy and warm HiGHS."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import common
import highspy
import jax
import numpy as np

import jaxcover as jc
from jaxcover.learn import CutEnv, baselines


class HighsEnvs:
    """A batch of episodes. Candidates and features are batched in NumPy; only the LPs loop."""

    def __init__(self, env: CutEnv, state: Any, threads: int) -> None:
        self.c, A, b, upper = (np.asarray(v, float) for v in env.lp(state))
        instance = jax.device_get(state.instance)
        self.u = instance.cover.u.astype(float)
        self.cover, self.each = jc.Cover(instance.cover.r.astype(float), self.u), np.arange(len(b))
        self.wide = jc.Cover(self.cover.r[..., None], self.u[:, :, None])
        self.columns = np.concatenate([instance.x_columns, instance.y_columns], axis=-1)
        self.first, self.cuts, self.rng = instance.b.shape[1], env.m, np.random.default_rng(0)
        self.earlier = A[:, self.first :] / np.linalg.norm(
            A[:, self.first :], axis=-1, keepdims=True
        ).clip(1e-30)
        self.owners = np.tile(np.arange(env.m + env.horizon), (len(b), 1))
        self.z, self.duals = np.zeros_like(self.c), np.zeros(self.owners.shape)
        self.pool, self.shares = ThreadPoolExecutor(threads), np.array_split(self.each, threads)
        self.lps = [highspy.Highs() for _ in b]
        for i, lp in enumerate(self.lps):
            lp.silent()
            for option, value in {
                "presolve": "off",
                "simplex_scale_strategy": 0,
                "simplex_dual_edge_weight_strategy": 0,
            }.items():
                lp.setOptionValue(option, value)
            lp.addCols(len(upper[i]), self.c[i], 0 * self.c[i], upper[i], 0, [], [], [])
            for row, side in zip(A[i, : self.first + env.m], b[i], strict=False):
                lp.addRow(side, np.inf, np.count_nonzero(row), np.flatnonzero(row), row[row != 0])
            self.solve(i)
        self.observe()

    def solve(self, i: int) -> None:
        self.lps[i].run()
        solution = self.lps[i].getSolution()
        duals = solution.row_dual[self.first :]
        self.z[i], self.duals[i, : len(duals)] = solution.col_value, duals

    def observe(self) -> None:
        n, gather = self.u.shape[-1], (self.each[:, None, None], self.columns)
        point, costs = np.where(self.z > 1e-9, self.z, 0)[gather], self.c[gather][:, :, None]
        x, y = np.minimum(point[..., :n], self.u), point[..., n:]
        most, deepest = (jc.separate(self.cover, x, y, rule).k for rule in ("violation", "deepest"))
        moved = np.clip(deepest + self.rng.integers(-1, 2, most.shape), 1, self.u + 1)
        facet = jc.facet(self.wide, np.stack([most, deepest, self.u + 1, moved], axis=2))
        cut = self.cut = np.concatenate([facet.a, facet.b], axis=-1)
        violation, length = (
            1 - np.einsum("emkn,emn->emk", cut, point),
            np.sqrt(np.einsum("...n,...n", cut, cut)),
        )
        legal, unit, used = violation > 1e-4, cut / length[..., None], cut > 0
        self.depth = np.where(legal, violation / length, 0)
        cosines = unit @ self.earlier[:, : self.cuts].swapaxes(1, 2)[gather]
        row_duals = np.einsum(
            "eh,ehm->em", self.duals, self.owners[..., None] == np.arange(x.shape[1])
        )
        price = legal * violation * np.min(costs / np.maximum(cut, 1e-30), axis=-1)

        def of_the_best(value: np.ndarray) -> np.ndarray:
            return value / value.max(axis=(1, 2), keepdims=True).clip(1e-30)

        table = [
            violation,
            of_the_best(self.depth),
            np.sum(unit * costs, axis=-1) / np.linalg.norm(self.c, axis=1)[:, None, None],
            used.mean(axis=-1),
            used[..., :n].sum(axis=-1) / used.sum(axis=-1),
            1 - cosines.max(axis=-1),
            of_the_best(row_duals[..., None]),
            of_the_best(price),
            np.einsum("emkn,emn->emk", unit**2, point > 1e-5),
            *np.eye(4),
        ]
        self.observation = np.stack(np.broadcast_arrays(*table), axis=-1) * legal[..., None]

    def step(self) -> None:
        """Add each episode's deepest candidate."""
        rows, kinds = np.divmod(self.depth.reshape(len(self.each), -1).argmax(axis=1), 4)
        cuts, columns = self.cut[self.each, rows, kinds], self.columns[self.each, rows]
        live = self.depth[self.each, rows, kinds] > 0

        def work(share: np.ndarray) -> None:
            for i in share[live[share]].tolist():
                self.lps[i].addRow(1.0, np.inf, cuts.shape[1], columns[i], cuts[i])
                self.solve(i)

        list(self.pool.map(work, self.shares))
        self.earlier[self.each[:, None], self.cuts, columns] = cuts / np.linalg.norm(
            cuts, axis=1, keepdims=True
        )
        self.owners[:, self.cuts] = rows
        self.cuts += 1
        self.observe()


def compiled(env: CutEnv, keys: Any) -> tuple[Any, Any, float]:
    """The first states, the compiled step, and the seconds that compiling both took."""
    started = time.perf_counter()
    init = jax.jit(jax.vmap(env.init)).lower(keys).compile()
    step = jax.jit(jax.vmap(lambda state: env.step(state, baselines.deepest(state))))
    step = step.lower(init.out_info).compile()
    seconds = time.perf_counter() - started
    return init(keys), step, seconds


def race(size: int, environments: int) -> list[str]:
    """A line of the table. The rival's time is that of its better number of threads."""
    env = CutEnv(size, size)
    state, step, compiling = compiled(env, jax.random.split(jax.random.key(0), environments))
    jax.block_until_ready(step(state))
    rivals = [HighsEnvs(env, state, threads) for threads in (1, 2)]
    for rival in rivals:  # the same task; only the random candidate may differ
        ours = np.asarray(state.observation).reshape(rival.observation.shape)
        np.testing.assert_allclose(rival.observation[:, :, 2, 0], ours[:, :, 2, 0], atol=1e-3)

    seconds = np.zeros(3)
    for _ in common.tracked(range(env.horizon), f"{size} x {size}, step {{}}".format):
        stamps = [time.perf_counter()]  # in turns, so noise hits all alike
        state = jax.block_until_ready(step(state))
        stamps.append(time.perf_counter())
        for rival in rivals:
            rival.step()
            stamps.append(time.perf_counter())
        seconds += np.diff(stamps)
    ours, *theirs = environments * env.horizon / seconds
    their_bound = np.sum(rivals[0].c * rivals[0].z, axis=1).mean()
    return [
        f"{size} x {size}",
        f"{compiling:.1f}",
        *(f"{rate:,.0f}" for rate in (ours, max(theirs))),
        f"{ours / max(theirs):.1f}",
        f"{state.bound.mean():.3f} and {their_bound:.3f}",
    ]


def main() -> None:
    parser = common.parser(__doc__, "env_benchmark")
    parser.add_argument("--environments", type=common.count, default=1024)
    parser.add_argument("--sizes", type=common.count, nargs="+", default=[5, 10, 16])
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", args.dtype == "float64")
    header = ["size", "compiling (s)", "CutEnv, steps a second", "NumPy and HiGHS", "ratio"]
    header, rows = [*header, "mean last bounds"], []
    for size in args.sizes:
        rows.append(race(size, args.environments))
        text = f"{common.device()}, {args.environments} environments, CutEnv in {args.dtype}.\n\n"
        text += common.save_table(args.out / "steps", header, rows)
        common.save(args.out / "steps.md", text)
    print(text)


if __name__ == "__main__":
    common.run(main)
