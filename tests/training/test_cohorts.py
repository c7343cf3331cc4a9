"""Several runs as one `vmap`: each must be an ordinary run."""

import json
import shutil

import jax
import numpy as np
import pytest
from conftest import run_rmm

import rmm_jax
from rmm_jax.config.names import parse_seeds
from rmm_jax.policies.store import load_trained
from rmm_jax.support.errors import Interrupted
from rmm_jax.support.files import read_csv
from rmm_jax.support.progress import silent
from rmm_jax.training.pipeline import RunRequest, train_together

# The market and the network are those of `smoke`, so its programs for validation serve here too.
SMALL = {"training.envs": 32, "training.batch": 32, "training.replay": 2048, "C.warm_start": False}
SMALL |= {"C.steps": 400, "training.validations": 1, "training.keep": "last"}
SMALL |= {"bandit.refresh_episodes": 5, "training.summary_length": 1}
CONFIG = rmm_jax.load_config("smoke", SMALL)
FLAGS = [word for key, value in SMALL.items() for word in (f"--{key}", value)]
TRAIN = ("train", "--stage", "C", "--config", "smoke", *FLAGS)


def weights(folder):
    return np.concatenate(
        [np.ravel(x) for x in jax.tree.leaves(load_trained(folder / "C").weights)]
    )


def members(out):
    return [RunRequest(CONFIG, "C", out / f"seed-{seed}", seed, member=True) for seed in (0, 1)]


@pytest.fixture(scope="module")
def together(tmp_path_factory):
    out = tmp_path_factory.mktemp("together")
    train_together(members(out), silent, lambda: 0)
    return out


def test_a_member_learns_what_it_would_alone(together, tmp_path):
    rmm_jax.train(CONFIG, "C", tmp_path, seed=1)
    alone, (other, member) = weights(tmp_path), (weights(together / f"seed-{k}") for k in (0, 1))
    assert (
        read_csv(tmp_path / "C" / "metrics.csv")[-1]["episodes"] > 15
    )  # so the pool was refreshed
    assert np.linalg.norm(member - alone) < 0.05 * np.linalg.norm(other - alone)
    files = [
        {path.name for path in (run / "C").iterdir()} for run in (tmp_path, together / "seed-1")
    ]
    assert files[0] == files[1]


def test_members_resume_together_or_alone(together, rmm, tmp_path):
    with pytest.raises(Interrupted, match="step 50 of 400"):
        train_together(members(tmp_path), silent, lambda: 15)
    alone = shutil.copytree(tmp_path / "seed-1", tmp_path / "alone")
    status, _, err = rmm(*TRAIN, "--seed", 1, "--out", alone, "--resume", "--no-summary")
    assert status == 0 and "goes on from step 50" in err
    assert np.allclose(weights(alone), weights(together / "seed-1"), atol=1e-3)

    rmm(*TRAIN, "--seed", 2, "--out", tmp_path / "seed-2", "--no-summary")
    status, out, err = rmm(*TRAIN, "--seeds", "0-2", "--out", tmp_path, "--resume", "--json")
    assert status == 0 and err.count("goes on from step 50") == 2
    assert err.count("already finished") == 1
    assert json.loads(out)["tests"][0]["policies"][-1]["name"] == "C, seed 2"
    for seed in ("seed-0", "seed-1"):
        assert np.allclose(weights(tmp_path / seed), weights(together / seed), atol=1e-3)


def test_a_nan_in_one_member_spares_the_rest_on_two_devices(together, tmp_path):
    settings = "\n".join(f"{key} = {json.dumps(value)}" for key, value in SMALL.items())
    (tmp_path / "study.toml").write_text(
        f"""config = "smoke"
        grid = {{ "C.learning_rate" = [2.5e-4, 1e30, 1e-3] }}
        tests = [{{ flow = "regime:60", events = 200, episodes = 4 }}]
        [settings]
        {settings}"""
    )
    done = run_rmm("grid", tmp_path / "study.toml", "--out", tmp_path, "--devices", 2, status=1)
    assert "NaN" in done.stderr.splitlines()[-1]
    rows = read_csv(tmp_path / "study" / "results.csv")
    assert [row["variant"] for row in rows] == ["C.learning_rate=0.00025", "C.learning_rate=0.001"]
    same, faster = (weights(tmp_path / "study" / row["variant"] / "seed-0") for row in rows)
    assert np.allclose(same, weights(together / "seed-0"), atol=1e-3)
    assert not np.allclose(faster, same, atol=1e-3)


def test_seeds_as_people_type_them(refusal, tmp_path):
    assert parse_seeds("0-2, 7,10–11") == [0, 1, 2, 7, 10, 11]
    for text, cause in (("3-1", "0-7"), ("a", "0-7"), ("0-2,2", "twice"), ("0-99999", "10,000")):
        assert cause in refusal(*TRAIN, "--seeds", text, "--out", tmp_path)
    assert "not both" in refusal(*TRAIN, "--seeds", "0-1", "--seed", 0, "--out", tmp_path)
