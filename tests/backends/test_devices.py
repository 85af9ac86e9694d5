"""Sharding on simulated CPU devices, and lowering for accelerators."""

import functools
import re

import jax
import pytest

import jaxcover as jc
from jaxcover.learn import CutEnv, Policy
from tests.support import python

SHARDED = """
    import contextlib, re, jax, numpy as np, jaxcover as jc
    from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
    from jaxcover.learn import CutEnv

    def check(call, args, kind, quiet=True):
        rows = NamedSharding(jax.make_mesh((4,), ("rows",), (kind,)), P("rows"))
        split = jax.device_put(args, rows)
        with jax.set_mesh(rows.mesh) if kind == AxisType.Explicit else contextlib.nullcontext():
            program = jax.jit(call).lower(*split).compile()
        talk = re.findall("all-(?:reduce|gather|to)|collective-|reduce-scatter", program.as_text())
        assert not (quiet and talk), (call, kind, talk)
        result = program(*split)
        for leaf in jax.tree.leaves(result):
            assert leaf.sharding.is_equivalent_to(rows, leaf.ndim), (call, kind)
        return result, rows, split

    def same(one, other):
        jax.tree.map(lambda p, q: np.testing.assert_allclose(p, q, 1e-4, 1e-5), one, other)
"""
DEVICES = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}


@pytest.mark.slow
def test_kernels_stay_sharded_and_silent():
    code = """
    rng = np.random.default_rng(0)
    r, x, y = rng.uniform(9, 50, 64), *rng.random((2, 64, 5), "float32")
    args = jc.Cover(r, rng.integers(1, 9, (64, 5))), x, y
    deepest = lambda *args: jc.separate(*args, "deepest")
    for kind in AxisType.Auto, AxisType.Explicit:
        for call in jc.separate, jc.minimize, deepest, jax.vmap(deepest), jax.vmap(jc.minimize):
            result, rows, split = check(call, args, kind)
            same(result, call(*args))
        same(check(jc.project, args, kind)[0], jc.project(*args))
        draw = lambda cover, x, y: jc.sample(cover, x + 1, 50 * y, jax.random.key(0))
        same(check(draw, args, kind)[0], draw(*args))
    for call in jc.separate, jc.minimize, deepest, jc.project:
        by_hand = jax.shard_map(call, mesh=rows.mesh, in_specs=rows.spec, out_specs=rows.spec)
        same(jax.jit(by_hand)(*split), call(*args))
    slope = jax.grad(lambda cover, x, y: jc.separate(cover, x, y).violation.sum(), 1)
    same(check(slope, args, AxisType.Auto)[0], -jc.separate(*args).a)
    pull = jax.grad(lambda cover, x, y: jc.project(cover, x, y).y.sum(), 1)
    same(check(pull, args, AxisType.Auto)[0], pull(*args))
    print("done")
    """
    assert python(SHARDED + code, **DEVICES) == "done\n"


@pytest.mark.slow
def test_environment_stays_sharded():
    code = """
    env = CutEnv(2, 2, 3)
    states = jax.jit(jax.vmap(env.init))(jax.random.split(jax.random.key(0), 8))
    args = states, states.legal_action_mask.argmax(axis=1)
    expected = jax.jit(jax.vmap(env.step))(*args)
    same(check(jax.vmap(env.step), args, AxisType.Auto, quiet=False)[0].bound, expected.bound)
    with jax.set_mesh(jax.make_mesh((4,), ("rows",), (AxisType.Explicit,))):
        traced = jax.jit(jax.vmap(env.step)).trace(*jax.device_put(args, P("rows")))
    assert all(out.sharding.spec[0] == "rows" for out in traced.jaxpr.out_avals)
    print((expected.reward > 0).any())
    """
    assert python(SHARDED + code, **DEVICES) == "True\n"


def kernel(call):
    rows, terms = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(8,), (8, 4)])
    return lambda r, u, x, y: jax.tree.leaves(call(jc.Cover(r, u, x), x, y)), (
        rows,
        terms,
        terms,
        terms,
    )


def environment():
    env = CutEnv(2, 2, 3)
    leaves, tree = jax.tree.flatten(
        jax.eval_shape(jax.vmap(env.init), jax.random.split(jax.random.key(0), 4))
    )

    def step(*leaves):
        state = jax.tree.unflatten(tree, leaves)
        return jax.tree.leaves(jax.vmap(env.step)(state, Policy.init(jax.random.key(0))(state)))

    return step, leaves


PROGRAMS = {
    "separate": functools.partial(kernel, jc.separate),
    "deepest": functools.partial(kernel, functools.partial(jc.separate, rule="deepest")),
    "deep": functools.partial(kernel, functools.partial(jc.separate, rule="deep")),
    "contains": functools.partial(kernel, jc.contains),
    "facet": functools.partial(kernel, lambda cover, x, _: jc.facet(cover, x.astype(int))),
    "blend": functools.partial(
        kernel, lambda cover, *p: jc.blend(cover, jc.blend_index(cover, *p))
    ),
    "minimize": functools.partial(kernel, jc.minimize),
    "project": functools.partial(kernel, jc.project),
    "sample": functools.partial(kernel, lambda *a: jc.sample(*a, jax.random.key(0))),
    "gradient": functools.partial(
        kernel, jax.grad(lambda *a: (jc.separate(*a).depth + jc.minimize(*a).value).sum(), 1)
    ),
    "step": environment,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_accelerators_at_full_precision(name):
    call, args = PROGRAMS[name]()
    jitted = jax.jit(call)
    for platform in ("cuda", "rocm", "tpu"):
        text = jax.export.export(jitted, platforms=[platform])(*args).mlir_module()
        products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
        assert products or name != "step"
        loops = {"deepest": 1, "project": 2}.get(name, 0)  # the inner one has a fixed count
        assert text.count("stablehlo.while") == loops or name == "step"
        assert "@jaxcover_" not in text and "callback" not in text
