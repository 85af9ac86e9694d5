import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcover as jc
from jaxcover import cutting_stock
from jaxcover.cli.main import main
from jaxcover.learn import CutEnv, Network, Policy, train
from tests.learn.support import same_training
from tests.support import ROOT

ENV = CutEnv(n=2, m=2, horizon=3)
run = functools.partial(train, ENV, episodes=16, imitation=3)
STORED = ROOT / "tests/data/formats/checkpoint-v1.json"


def equal(one, other):
    return all(jax.tree.leaves(jax.tree.map(np.array_equal, one, other)))


@pytest.mark.slow
def test_training_learns_is_reproducible_and_resumes(tmp_path, capsys):
    areas, path = [], tmp_path / "policy.json"
    run(iterations=60, callback=lambda _, area: areas.append(area))
    assert np.mean(areas[-20:]) > 1.1 * np.mean(areas[:2])

    def interrupt(done, _):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(iterations=6, checkpoint=path, callback=interrupt)
    words = (
        "train --n 2 --m 2 --horizon 3 --episodes 16 --imitation 3 "
        f"--iterations 6 --json --checkpoint {path}"
    )
    assert main(words.split()) == 0 and json.loads(capsys.readouterr().out)["iterations"] == 6
    assert same_training(Policy.load(path), run(iterations=6))
    assert not same_training(Policy.load(path), run(iterations=6, seed=1))
    with pytest.raises(ValueError, match="seed = 0, not 1"):
        run(seed=1, checkpoint=path)


def test_stored_checkpoint_still_opens_and_chooses_cuts_for_highs(tmp_path):
    policy, calls = Policy.load(STORED), []
    policy.save(tmp_path / "copy.json")
    assert equal(policy, Policy.load(tmp_path / "copy.json"))

    def select(snapshot):
        calls.append(policy.select(snapshot))
        return calls[-1]

    problem = cutting_stock.bilinear_model(cutting_stock.cutgen(2, 40))
    result = jc.cutting_planes(problem, cuts="bounded", select=select)
    assert result.bound == pytest.approx(26) and len(calls[0][0]) == 10


def test_scores_follow_the_candidates_in_any_order_and_number():
    policy, rng = Policy.load(STORED), np.random.default_rng(0)
    table, mask, order = rng.random((9, 13)), np.arange(9) < 6, rng.permutation(9)
    scores = np.asarray(policy.scores(table, mask))
    np.testing.assert_allclose(policy.scores(table[order], mask[order]), scores[order], atol=1e-4)
    np.testing.assert_allclose(policy.scores(table[:6], mask[:6]), scores[:6], atol=1e-4)
    assert np.ptp(scores[:6]) > 0 and scores[6:].max() < scores[:6].min()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda record: record.update(version=2), "format version 2"),
        (lambda record: record.update(format="other"), "not a jaxcover checkpoint"),
        (lambda record: record["params"].pop("bias"), "'bias' is none"),
        (lambda record: record["params"]["own"].pop(), r"'own' is \(31, 32\)"),
        (lambda record: record["params"]["bias"].append(float("inf")), "bias must be finite"),
        (lambda record: record["training"].update(iteration="many"), "iteration must be"),
    ],
)
def test_damaged_checkpoint_is_named(tmp_path, damage, message):
    record = json.loads(STORED.read_text())
    damage(record)
    (tmp_path / "bad.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match=rf"bad\.json.*{message}"):
        Policy.load(tmp_path / "bad.json")


@pytest.mark.slow
def test_any_network_and_optimizer_train_on_a_pytree_and_resume(tmp_path):
    env = CutEnv(2, 2, 3, features=lambda _, pool: {"depth": pool.depth, "k": (pool.k,)})
    network = Network({"w": [jnp.array(-1.0)]}, lambda p, seen: p["w"][0] * seen["depth"].ravel())
    options = {"network": network, "optimizer": optax.sgd(1.0, 0.5), "episodes": 16, "imitation": 0}
    path = tmp_path / "network.json"
    train(env, **options, iterations=10, checkpoint=path)
    resumed = train(env, **options, iterations=30, checkpoint=path)
    assert same_training(resumed, train(env, **options, iterations=30))
    assert equal(resumed, network.load(path))
    assert resumed.params["w"][0] > 0  # it has learnt to prefer deep cuts
    with pytest.raises(ValueError, match="another network or optimizer"):
        train(env, **options | {"optimizer": optax.adam(0.1)}, checkpoint=path)
    with pytest.raises(ValueError, match="for anything else, pass a network"):
        train(env)


def test_stored_network_still_opens():
    like = Network({"w": [jnp.zeros(2)], "key": jax.random.key(0)}, None)
    found = like.load(ROOT / "tests/data/formats/network-v1.json").params
    assert found["w"][0].tolist() == [1.5, -2] and found["key"] == jax.random.key(7)


def test_policy_from_another_optimizer_loads(tmp_path):
    policy = run(optimizer=optax.lion(1e-3), iterations=0, checkpoint=tmp_path / "policy.json")
    assert equal(policy, Policy.load(tmp_path / "policy.json"))
