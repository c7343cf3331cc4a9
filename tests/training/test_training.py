"""Whole stages at a tiny size, and what the compiled step looks like."""

import json
import shutil
import subprocess
import sys
from dataclasses import asdict

import jax
import numpy as np
import pytest
from conftest import DATA, ROOT

import rmm_jax
from rmm_jax.config.loading import flatten
from rmm_jax.policies.store import load_trained
from rmm_jax.support.files import read_csv

V1 = DATA / "v1"
TINY = ("--config", V1 / "config.toml", "--no-summary")


def train(stage, out, *words):
    return ("train", "--stage", stage, *TINY, "--out", out, *words)


def weights(folder):
    return (folder / "policy.safetensors").read_bytes()


@pytest.mark.core
def test_all_three_stages(rmm, refusal, tmp_path):
    status, out, _ = rmm("train", "--stage", "C", "--config", "smoke", "--out", tmp_path, "--json")
    tests = json.loads(out)["tests"]
    assert (status, [test["flow"] for test in tests]) == (
        0,
        ["stationary", "regime:60", "random", "correlated"],
    )
    assert [row["name"] for row in tests[0]["policies"]] == [
        "at-best",
        "glft:1e-6",
        "glft:1e-3",
        "A",
        "B",
        "C",
    ]
    for stage in "ABC":
        assert (tmp_path / stage / "curves.png").exists()
        assert len(list((tmp_path / stage / "tensorboard").iterdir())) == 1
        assert load_trained(tmp_path / stage).record.config.training.envs == 256
    last, arms = (
        read_csv(tmp_path / "C" / "metrics.csv")[-1],
        read_csv(tmp_path / "C" / "bandit.csv"),
    )
    assert last["bandit_min_weight"] < 1 / 256 < last["bandit_max_weight"] < 0.050001
    hardest = max(arms, key=lambda arm: arm["difficulty"])
    assert hardest["weight"] == max(arm["weight"] for arm in arms)  # others may tie, at the cap

    again = ("train", "--config", "smoke", "--out", tmp_path, "--no-summary", "--stage")
    before = weights(tmp_path / "A")
    assert "stage C is already finished" in rmm(*again, "C")[2]
    assert "seed was 0, now 1" in refusal(*again, "A", "--seed", 1)
    shutil.rmtree(tmp_path / "C")
    assert "market.limit_rate was 0.06, now 0.07" in refusal(
        *again, "C", "--market.limit_rate", 0.07
    )
    assert "another network" in refusal(*again, "C", "--init", "B")

    for seed in (0, 1):
        rmm(*again, "A", "--out", tmp_path / str(seed), "--seed", seed)
    assert weights(tmp_path / "0" / "A") == before != weights(tmp_path / "1" / "A")


def test_a_nan_stops_training_and_keeps_the_last_good_policy(rmm, tmp_path):
    status, _, err = rmm(
        "train", "--stage", "A", "--config", "smoke", "--out", tmp_path, "--A.learning_rate", 1e30
    )
    kept = load_trained(tmp_path / "A")
    assert (status, "NaN" in err, kept.record.finished) == (1, True, False)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(kept.weights))


def test_an_unwritable_folder(refusal):
    assert "cannot write" in refusal(*train("A", V1 / "config.toml" / "below"))


@pytest.mark.parametrize("folder", ["run", "run[1]"])
@pytest.mark.core
def test_a_policy_and_a_checkpoint_of_format_version_1_open(rmm, tmp_path, folder):
    run = shutil.copytree(V1 / "run", tmp_path / folder)
    if "[" in folder:  # there, version 1 left out the file that joins each process's arrays
        next(run.rglob("state/manifest.ocdbt")).unlink()
        (run / "C" / "policy.json").unlink()
    assert load_trained(V1 / "run" / "C").record.steps == 2
    status, _, err = rmm(*train("C", run, "--resume"))
    assert (status, "goes on from step 2" in err) == (0, True)
    assert jax.tree.all(
        jax.tree.map(
            lambda a, b: np.allclose(a, b, atol=1e-5),
            load_trained(run / "C").weights,
            load_trained(V1 / "finished").weights,
        )
    )
    assert "already finished" in rmm(*train("C", run))[2]


def test_a_policy_of_format_version_1_is_a_start(rmm, tmp_path):
    # It learns as version 1 did, to share a program. The network's old settings are not given.
    as_then = flatten(asdict(load_trained(V1 / "finished").record.config))
    learning = [
        f"--set={key}={json.dumps(value)}"
        for key, value in as_then.items()
        if key.startswith(("training.", "bandit.", "C."))
    ]
    start = ("--init", V1 / "finished", *learning, "--C.learning_rate", 1e-9)
    assert rmm(*train("C", tmp_path / "new", *start))[0] == 0
    started = load_trained(tmp_path / "new" / "C").weights["value"]["kernel"]
    assert np.allclose(started, load_trained(V1 / "finished").weights["value"]["kernel"], atol=1e-6)


def test_a_grid_skips_and_shares_what_is_finished(rmm, refusal, tmp_path):
    study = tmp_path / "study.toml"
    text = """
        config = "smoke"
        stage = "B"
        seeds = [0, 1]
        settings = { training.keep = "last", A.steps = 50, B.steps = 100 }
        grid = { "B.discount" = [0.999, 0.97] }
        tests = [{ flow = "regime:60", events = 1000, episodes = 20 }]
    """
    study.write_text(text)
    status, out, err = rmm("grid", study, "--out", tmp_path)
    rows = read_csv(tmp_path / "study" / "results.csv")
    assert (status, len({row["mean_pnl"] for row in rows}), err.count("A is already finished")) == (
        0,
        4,
        2,
    )
    assert (
        f"{np.mean([rows[k + 2]['mean_pnl'] - rows[k]['mean_pnl'] for k in (0, 1)]):+.3f} ±" in out
    )
    assert rmm("grid", study, "--out", tmp_path)[2].count("already finished") == 8
    for record in tmp_path.glob("study/*/seed-0/*/policy.json"):
        record.write_text(record.read_text().replace('"devices": 1', '"devices": 3'))
    assert "devices was 3, now 1" in rmm("grid", study, "--out", tmp_path)[2]
    study.write_text(text.replace("seeds", "sedes"))
    assert "did you mean 'seeds'" in refusal("grid", study, "--out", tmp_path)


def test_replicas_stay_equal_and_learn_on_four_devices():
    code = """if True:
        import jax, numpy as np, rmm_jax as rmm
        jax.config.update("jax_num_cpu_devices", 4)
        from rmm_jax.support import devices
        from rmm_jax.training import sharded
        mesh, config = devices.mesh(), rmm.load_config("smoke", {"training.envs": 130})
        setup = rmm.training_setup(config, "C", devices=4, axis=devices.AXIS)
        key, setup = devices.put((rmm.episode_key(0, 0), setup), mesh, devices.WHOLE)
        state = sharded.initialiser(mesh)(key, setup, None)
        state, first = sharded.chunk_runner(mesh, 200)(state, setup)
        state, second = sharded.chunk_runner(mesh, 200)(state, setup)
        def distinct(leaf):
            return len({np.asarray(shard.data).tobytes() for shard in leaf.addressable_shards})
        assert {distinct(leaf) for leaf in jax.tree.leaves((state.learner, state.bandit))} == {1}
        assert distinct(state.replay.rows) == 4
        assert state.bandit.episodes == first.episodes.sum() + second.episodes.sum() > 100
        assert second.learning.loss.sum() < first.learning.loss.sum()
    """
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "change",
    [
        {"market.limit_rate": 0.1, "market.market_rate": 0.3, "market.cancel_rate": 0.05},
        {"reward.inventory_penalty": 0.0, "B.discount": 0.9},
    ],
)
def test_a_sweep_traces_to_the_same_program(change):
    def signature(config, flow, gamma):
        setup = rmm_jax.training_setup(config, "B", rmm_jax.Parts(flows=[flow]))
        return jax.tree.flatten(
            jax.tree.map(jax.typeof, (setup, rmm_jax.load_policy(f"glft:{gamma}", config)))
        )

    usual = signature(rmm_jax.load_config(), "stationary", 1e-6)
    for flow in ("fixed:0.3", "regime:15", "correlated", "pareto:2"):
        assert signature(rmm_jax.load_config("default", change), flow, 0.1) == usual
