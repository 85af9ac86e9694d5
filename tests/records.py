"""A sample of every public record. `python -m tests.records FILE` pickles it, to pin a release."""

import dataclasses
import importlib
import inspect
import pickle
import sys

import jax
import numpy as np

import jaxcover as jc
from jaxcover import cutting_stock, learn, relax, stress
from tests.surface import PACKAGES


def definitions():
    """Every public class and function. A pickle holds these by the module that defines them."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                found[package.__name__, name] = value
    return found


def halved(params, observation):
    """A network's `apply`."""
    return params["k"] / 2


def models():
    problem = relax.sparse_problem(6, 3)
    shortage = jc.Problem(
        [-1, -2, 10, 12, 9],
        jc.Rows(x=[[0, 1]], y=[[2, 3]], r=20, linear=[[0, 0, 0, 0, 1]]),
        upper=[5, 6, np.inf, np.inf, 4],
        integer=[True, True, False, False, False],
    )
    orders = cutting_stock.Instance(10, lengths=[6, 4, 3], demands=[5, 2, 8])
    return {
        "problem": problem,
        "shortage": shortage,
        "lifted": jc.bound(shortage, "lifted"),
        "dual": dataclasses.replace(jc.bound(problem, "dual"), relaxation=None),
        "orders": orders,
        "continuous": cutting_stock.optimize(orders),
        "whole": cutting_stock.optimize(orders, whole=True),
        "model report": stress.ModelReport(seed=3, methods=("dual",), jaxcover="0.1.0", models=7),
    }


def results():
    """One of each kind, since each names a function of its own that builds its relaxation."""
    problem = relax.sparse_problem(8, 3)
    found = {method: jc.bound(problem, method) for method in ("auto", "cuts")}
    for method in ("lifted", "extended", "dual"):
        found[method] = jc.bound(problem, method, "products")
    found["auto after the dual"] = jc.bound(relax.sparse_problem(30))
    found["linear"] = relax.solve(relax.extended_form(problem))
    return found


def joint_cuts():
    writer = learn.pretrained("writer-v2")
    family = learn.family("sparse-v1", n=2, m=3)
    env = learn.RoundEnv(2, 3, 2, generator=family.generator, joint=True)
    state = env.init(jax.random.key(0))
    action = writer.action(state.instance)
    arrays = {"state": state, "action": action, "bound": env.step(state, action).bound}
    followed = learn.Followed(jax.device_get(writer))
    return {**jax.device_get(arrays), "env": env, "followed": followed}


def episodes():
    key, writer = jax.random.key(0), learn.pretrained("writer")
    family = learn.family("sparse-v1", n=2, m=3)
    rounds = learn.RoundEnv(2, 3, 2, generator=family.generator)
    state = rounds.init(key)
    action = learn.Action(writer(state.instance))
    resetting = learn.AutoReset(learn.CutEnv(2, 2, 3))
    transition = resetting.init(key)
    chosen = learn.baselines.deepest(transition.state)
    arrays = {
        "round state": state,
        "action": action,
        "round bound": rounds.step(state, action).bound,
        "transition": transition,
        "chosen": chosen,
        "cut bound": resetting.step(transition, chosen).state.bound,
        "network": learn.Network({"k": np.full((3, 2), 4.0)}, halved),
        "writer": writer,
    }
    return {
        **jax.device_get(arrays),
        "rounds": rounds,
        "resetting": resetting,
        "families": [family, learn.family("trim-v1")],
        "evaluation": learn.evaluate(writer, family, instances=2, rounds=1, baselines=["deepest"]),
    }


if __name__ == "__main__":
    from tests import records  # so that `halved` is not stored as part of `__main__`

    sample = {"definitions": definitions(), **models(), **records.episodes()}
    sample |= {"results": results(), "joint cuts": joint_cuts()}
    with open(sys.argv[1], "wb") as file:
        pickle.dump(sample, file, protocol=5)
