"""The public API as a researcher would use it: own transforms, own parts, adapters, examples."""

import runpy
import subprocess
import sys
from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp
import pytest
from conftest import ROOT

import rmm_jax as rmm
from rmm_jax.support import compiler
from rmm_jax.support.files import read_csv


def test_importing_changes_no_jax_setting():
    code = """if True:
        import os, jax
        before = dict(jax.config.values), os.environ.get("XLA_FLAGS")
        from rmm_jax import *
        assert all(jax.config.values[name] == value for name, value in before[0].items())
        assert os.environ.get("XLA_FLAGS") == before[1]
        jax.config.update("jax_num_cpu_devices", 3)  # which fails once a backend has started
    """
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_rollout_under_the_users_own_vmap_is_the_commands_episode():
    config, policy = rmm.load_config(), rmm.load_policy("glft:1e-3")
    params = rmm.env_params(config, "regime:60")

    def pnl(rate, index):
        return rmm.rollout(policy, replace(params, market_rate=rate), rmm.episode_key(0, index)).pnl

    sweep = jax.jit(jax.vmap(jax.vmap(pnl, (None, 0)), (0, None)))(
        jnp.array([0.1, 0.2]), jnp.arange(8)
    )
    assert (
        sweep[0].tolist()
        == rmm.compare({"": policy}, config, "regime:60", episodes=8).runs[""].result.pnl.tolist()
    )
    assert sweep[0].tolist() != sweep[1].tolist()


def test_a_policys_memory_moves_once_a_decision():
    def act(params, count, view, key):
        offset = jnp.where(count < params, 0, rmm.WITHDRAW)
        return count + 1, rmm.quotes_from_offsets(view, offset, offset)

    params, key = rmm.env_params(rmm.load_config()), jax.random.key(0)

    def decision(carry, _):
        count, quotes = act(400, carry[1], rmm.observe(carry[0], params), key)
        return (rmm.step(carry[0], quotes, params)[0], count), None

    (state, _), _ = jax.lax.scan(decision, (rmm.reset(key, params), 0), length=1000)
    result = jax.jit(rmm.rollout)(rmm.Policy(act, 400, memory=0), params, key)
    assert (result.fills, result.inventory) == (state.account.fills, state.account.inventory)
    assert result.fills > 10


class Linear(nn.Module):
    actions: int
    atoms: int

    @nn.compact
    def __call__(self, features):
        return nn.DenseGeneral((self.actions, self.atoms))(nn.PReLU()(features))


def test_training_with_every_part_replaced(tmp_path):
    parts = rmm.Parts(
        features=lambda view: {"held": view.inventory},
        reward=lambda moment, weights: 0.1,
        network=Linear,
        flows=[lambda key, number, previous: (5, 1.0)],
    )
    settings = {"A.features": [], "A.discount": 0.9, "A.learning_rate": 0.1, "A.target_period": 10}
    config = rmm.load_config("smoke", settings)
    rmm.train(config, "A", tmp_path, parts=parts)
    last = read_csv(tmp_path / "A" / "metrics.csv")[-1]
    assert last["value"] == pytest.approx(0.1 / (1 - 0.9), abs=0.03)
    # The same reward written again finds the stage finished, and an edited one is refused.
    rmm.train(config, "A", tmp_path, parts=replace(parts, reward=lambda m, w: 0.1))
    with pytest.raises(rmm.InputError, match="reward has changed"):
        rmm.train(config, "A", tmp_path, parts=replace(parts, reward=lambda m, w: -0.1))
    with pytest.raises(rmm.InputError, match="its own features"):
        rmm.load_policy(tmp_path / "A")
    policy = rmm.load_policy(tmp_path / "A", features=parts.features, network=Linear)
    assert policy.params["PReLU_0"]["negative_slope"].shape == ()
    held = (
        rmm.compare({"": policy}, config, parts.flows[0], episodes=32, events=500)
        .runs[""]
        .result.inventory
    )
    assert held.max() <= 0 > held.min()


def test_the_training_step_maps_over_seeds_and_penalties():
    setup = rmm.training_setup(
        rmm.load_config("smoke", {"training.envs": 8, "training.batch": 8, "training.replay": 512}),
        "A",
    )

    def run(key, penalty):
        penalised = replace(
            setup,
            env=replace(setup.env, weights=setup.env.weights._replace(inventory_penalty=penalty)),
        )
        return jax.lax.scan(
            lambda state, _: rmm.train_step(state, penalised),
            rmm.train_init(key, penalised),
            length=400,
        )[1]

    sweep = compiler.jit_for(jax.vmap(run), brief=True)
    metrics = sweep(jax.random.split(jax.random.key(0)), jnp.array([0.0, 0.1]))
    free, charged = (metrics.pnl - metrics.score).sum(1)
    assert free == 0 < charged


def test_only_an_informed_policy_is_told_the_truth():
    config = rmm.load_config("default", {"B.features": ["truth"]})
    assert rmm.training_setup(config, "B").plan.agent.feature_names == ["true_bias"]
    assert not any(
        rmm.load_policy(name).sensor.informed for name in ("at-best", "A", "B", "C", "best")
    )


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("own_policy", "rest "),
        ("own_feature", "with imbalance"),
        ("own_observer", "rest "),
        ("own_reward", "drawdown-averse"),
        pytest.param("own_learner", "actor-critic", marks=pytest.mark.slow),
        ("own_regimes", "in bursts"),
        ("vwap", "vwap"),
        ("stop_loss", "stop loss"),
        pytest.param("grid", "grid", marks=pytest.mark.slow),
        pytest.param("glft_online", "glft", marks=pytest.mark.slow),
        ("belief_alone", "nats a sign"),
        ("stable_baselines", "trained"),
    ],
)
def test_example(name, printed, monkeypatch, capsys):
    if name == "stable_baselines":
        pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(sys, "argv", [name, "--tiny"])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    out = capsys.readouterr().out
    assert printed in out
    assert "nan" not in out
