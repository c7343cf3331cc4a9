"""What PPO and a user's own learner get from everything around them."""

import json
import runpy
import shutil
from dataclasses import replace

import flax.linen as nn
import jax
import numpy as np
import pytest
from conftest import DATA, ROOT, run_rmm

import rmm_jax
from rmm_jax.config.loading import with_settings
from rmm_jax.policies.store import load_trained
from rmm_jax.support.errors import Interrupted
from rmm_jax.support.files import read_csv
from rmm_jax.training.fingerprints import fingerprints
from rmm_jax.training.validation import warn_if_rollouts_are_short

STORED = DATA / "v4" / "ppo"
# Stage C alone, with a memory and takes. Nothing divides evenly.
CONFIG = rmm_jax.load_config(STORED / "config.toml")
TRAIN = ("train", "--stage", "C", "--config", STORED / "config.toml", "--no-summary")


def weights(out):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(load_trained(out / "C").weights)])


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    rmm_jax.train(CONFIG, "C", out)
    return out


def test_a_stopped_run_ends_with_the_same_weights(unbroken, rmm, refusal, tmp_path):
    with pytest.raises(Interrupted, match="step 50 of 200"):
        rmm_jax.train(CONFIG, "C", tmp_path, stop_signal=lambda: 15)
    again = (*TRAIN, "--out", tmp_path, "--resume")
    assert "chunk_steps was 50" in refusal(*again, "--training.chunk_steps", 40)
    assert "ppo.clip was 0.2" in refusal(*again, "--ppo.clip", 0.1)
    assert rmm(*again)[0] == 0
    assert np.array_equal(weights(tmp_path), weights(unbroken))
    last = read_csv(tmp_path / "C" / "metrics.csv")[-1]
    assert last["bandit_max_weight"] > 1 / 256 and 0.1 < last["entropy"] < np.log(8)


def test_a_stored_policy_and_checkpoint_open(rmm, tmp_path):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    assert load_trained(run / "C").policy.memory.shape == (4,)
    status, _, err = rmm(*TRAIN, "--out", run, "--resume")
    assert (status, "goes on from step 50" in err) == (0, True)


def test_an_export_carries_the_memory(unbroken, tmp_path):
    """It checks its own graph against JAX."""
    rmm_jax.export_policy(unbroken / "C", tmp_path)
    about = json.loads((tmp_path / "policy.json").read_text())
    (port,) = (name for name in about["inputs"] if "memory" in name)
    assert about["initial"][port] == [0] * 4
    assert np.any(about["cases"][0]["outputs"][f"next_{port}"])


def test_settings_of_the_other_learner(refusal, rmm, unbroken, tmp_path):
    train = ("train", "--stage", "C", "--config", "smoke", "--out", tmp_path)
    assert "add --learner ppo" in refusal(*train, "--agent.memory", 8)
    assert "another learner" in refusal(*train, "--learner", "ppo", "--init", "B")
    _, _, err = rmm(*TRAIN, "--out", unbroken, "--training.epsilon", 0.5, "--agent.tail", 0.5)
    assert "ppo ignores agent.tail, training.epsilon" in err


def test_a_memory_with_too_few_decisions_in_a_rollout_gets_a_warning(caplog):
    for decisions in (20, 1.5):
        warn_if_rollouts_are_short("A", {"step": 100, "transitions": 4 * 7 * decisions}, CONFIG)
    assert len(caplog.records) == 1 and "1.5 decisions" in caplog.text


@pytest.mark.slow
def test_seeds_together_and_a_run_on_two_devices(unbroken, tmp_path):
    run_rmm(*TRAIN, "--seeds", "0-1", "--out", tmp_path, "--devices", 1)
    alone, member, other = map(weights, (unbroken, tmp_path / "seed-0", tmp_path / "seed-1"))
    assert np.linalg.norm(member - alone) < 0.05 * np.linalg.norm(other - alone)
    run_rmm(*TRAIN, "--training.envs", 67, "--out", tmp_path / "two", "--devices", 2)
    assert load_trained(tmp_path / "two" / "C").record.devices == 2


def test_an_own_learner_is_told_from_an_edited_one():
    own = runpy.run_path(str(ROOT / "examples" / "own_learner.py"))["ActorCritic"]()
    config = with_settings(CONFIG, {"agent.memory": 0})
    digests = [
        fingerprints(config, "A", rmm_jax.Parts(learner=learner))["learner"]
        for learner in (own, replace(own), replace(own, value_weight=1.0))
    ]
    assert digests[0] == digests[1] != digests[2]
    with pytest.raises(rmm_jax.InputError, match=r"set training\.learner to ppo"):
        rmm_jax.training_setup("smoke", "A", rmm_jax.Parts(learner=own))

    class Traced(rmm_jax.Learner):
        blocks: int = 5

    with pytest.raises(rmm_jax.InputError, match="no annotation"):
        rmm_jax.training_setup(config, "A", rmm_jax.Parts(learner=Traced()))


def test_an_own_network_serves_ppo_behind_its_memory():
    parts = rmm_jax.Parts(network=lambda actions, atoms: nn.DenseGeneral((actions, atoms)))
    setup = rmm_jax.training_setup(CONFIG, "A", parts)
    state, _ = jax.eval_shape(lambda: rmm_jax.train_step(rmm_jax.train_init(0, setup), setup))
    assert state.learner.weights["kernel"].shape == (6 + 4, 8, 2)
    assert "network" in fingerprints(CONFIG, "A", parts)
