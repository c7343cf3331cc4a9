"""What a stage hands back, and what it may reuse."""

import json
import shutil
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import DATA, ROOT
from safetensors.numpy import load_file

import rmm_jax as rmm
from rmm_jax.config.legacy import stored_config, with_old_defaults
from rmm_jax.config.schema import Training
from rmm_jax.policies.record import read_record, write_record
from rmm_jax.policies.store import checksum
from rmm_jax.support.errors import Interrupted
from rmm_jax.support.files import read_csv
from rmm_jax.training import checkpoint
from rmm_jax.training.fingerprints import edited, fingerprints
from rmm_jax.training.migrations import from_version_2
from rmm_jax.training.selection import START, Average, Scores, choose, finalists


def race(means, penalties=None, **options):
    def play(step, number):
        shared = np.random.default_rng(number).normal(0, 0.3, (2, 50))
        score = means[step] + shared + np.random.default_rng([step, number]).normal(0, 0.1, (2, 50))
        return Scores(score, score + np.reshape((penalties or {}).get(step, 0), (-1, 1)))

    return choose(list(means), play, Training(), **options)


def test_a_higher_score_that_costs_pnl_in_one_flow_does_not_replace_the_start():
    means, penalties = {START: 1.0, 10: 1.1, 20: 1.2}, {START: 0.5, 10: 0.5, 20: [0.5, 0.2]}
    assert race(means, penalties).step == 20
    assert race(means, penalties, protect_pnl=True).step == 10
    assert race(means, penalties | {10: 0.3}, protect_pnl=True).step == START


def test_the_best_candidate_wins_and_a_poor_one_stops_early():
    choice = race({START: 0.5, 10: 1.05, 20: 1.0})
    start, best, _ = choice.rows()
    assert (choice.step, start["episodes"]) == (10, 100)
    assert 0.009 < best["score_sem"] / best["score"] <= 0.01


@pytest.mark.parametrize("later", [0.9, 1.0005])
def test_the_start_stays_unless_it_is_beaten(later):
    assert race({START: 1.0, 10: later}).step == START


def test_a_tie_between_checkpoints_goes_to_the_last():
    def winner(lead):
        scores = {10: 1 + lead + np.array([[0.01, -0.01] * 50]), 20: np.ones((1, 100))}
        return choose([10, 20], lambda step, _: Scores(*[scores[step]] * 2), Training()).step

    assert (winner(0.0005), winner(0.002)) == (20, 10)


def test_the_last_step_is_always_a_finalist():
    assert finalists({10: 0.2, 20: 0.9, 30: 0.5, 40: 0.1}, Training(finalists=3)) == [20, 30, 40]


def test_the_running_average_is_the_mean():
    average = Average(None)
    for value in (1.0, 2.0, 6.0):
        average = average.including({"w": np.float32(value)})
    assert average == ({"w": 3}, 3)


def test_a_stage_that_only_does_harm_hands_back_its_start(rmm, refusal, tmp_path):
    harmful = ("train", "--stage", "A", "--config", "smoke", "--no-summary")
    rmm(*harmful, "--out", tmp_path / "good")
    harmful += ("--init", tmp_path / "good" / "A", "--A.learning_rate", 3, "--A.steps", 50, "--out")
    assert "found nothing better" in rmm(*harmful, tmp_path / "best")[2]
    rmm(*harmful, tmp_path / "last", "--training.keep", "last")
    good, best, last = (tmp_path / name / "A" for name in ("good", "best", "last"))
    weights = [(folder / "policy.safetensors").read_bytes() for folder in (good, best, last)]
    assert weights[0] == weights[1] != weights[2]
    assert (read_record(best).chosen_step, read_record(last).chosen_step) == (0, 50)
    assert read_csv(best / "selection.csv")[0]["chosen"] == 1
    fewer = ("--training.validation_episodes", 8)
    assert "validation_episodes was" in refusal(*harmful, tmp_path / "best", *fewer)


def test_training_in_the_market_improves_a_policy(tmp_path):
    longer = {"A.steps": 5000, "training.episode_events": 500, "training.keep": "last"}
    config = rmm.load_config("smoke", longer)
    setup = rmm.training_setup(config, "A")
    untrained = setup.plan.agent.policy(setup.plan.agent.initial_weights(rmm.episode_key(0, 0)))
    policies = rmm.train(config, "A", tmp_path) | {"untrained": untrained, "at-best": "at-best"}
    for pair in rmm.compare(policies, config, episodes=1024).summary()["pairs"][:2]:
        assert pair["mean_diff"] > 4 * pair["sem_diff"], pair


def test_a_part_is_known_by_what_it_computes():
    config, table = rmm.load_config("smoke"), np.ones(3)

    def of(**parts):
        return fingerprints(config, "A", rmm.Parts(**parts))

    def lookup(view):
        return {"own": jnp.asarray(table)[view.spread]}

    edge = of(reward=lambda moment, weights: moment.edge)
    assert not edited(edge, of(reward=lambda m, w: m.edge))
    assert "reward has changed" in edited(edge, of(reward=lambda m, w: m.edge - 0.1))
    assert "flows has changed" in edited(*(of(flows=[lambda *_, p=p: (9, p)]) for p in (0.5, 0.6)))
    before, table = of(features=lookup), np.zeros(3)
    assert "features has changed" in edited(before, of(features=lookup))


@pytest.mark.core
@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="another release traces differently")
def test_fingerprints_are_those_that_released_runs_hold():
    parts = rmm.Parts(
        features=lambda view: {"lead": view.bid.lead},
        reward=lambda moment, weights: rmm.default_reward(moment, weights) - 1,
        flows=["random"],
    )
    digests = fingerprints(rmm.load_config("best"), "B", parts)
    assert [digests[part] for part in ("features", "reward", "flows")] == [
        "346a2c2937c8a0f2",
        "e56f644a216b94f8",
        "15aa981589ea956c",
    ]


@pytest.mark.parametrize("preset", ["default", "published", "best", "literal", "smoke"])
def test_a_changed_default_does_not_refuse_a_run_of_version_1(preset):
    stored = stored_config(json.loads((DATA / "v1" / "presets.json").read_text())[preset], 1)
    assert stored.training.keep == "last"
    assert with_old_defaults(rmm.load_config(preset), stored, 1) == stored
    assert with_old_defaults(rmm.load_config(preset, {"B.steps": 7}), stored, 1).B.steps == 7


@pytest.mark.parametrize("file", [checkpoint.ARRAYS, checkpoint.NOTES])
def test_a_flipped_bit_sends_a_run_back_one_checkpoint(file, tmp_path):
    stage = tmp_path / "odd [name]"
    for step in (1, 2):
        checkpoint.save(stage, step, {"x": np.arange(9.0) * step}, {"seconds": 1.25})
    path = stage / "checkpoints" / "step-0000000002" / file
    whole = path.read_bytes()
    for position in range(0, len(whole), 3):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :])
        assert checkpoint.latest(stage).restore({"x": np.zeros(9)})["x"][1] == 1
    checkpoint.save(stage, 2, {"x": np.arange(9.0)}, {})
    assert checkpoint.latest(stage).notes["step"] == 2
    for path in stage.rglob(file):
        path.write_bytes(b"{")
    with pytest.raises(rmm.InputError, match="no earlier one is whole"):
        checkpoint.latest(stage)


@pytest.mark.core
def test_stored_runs_resume_as_if_unbroken(tmp_path):
    config = rmm.load_config(DATA / "v1" / "config.toml", {"training.validations": 2})
    with pytest.raises(Interrupted):
        rmm.train(config, "C", tmp_path / "[new]", stop_signal=lambda: 15)
    for version in ("v2", "v3", "v4"):
        shutil.copytree(DATA / version / "run", tmp_path / version)
    unbroken, resumed, v2, v3, v4 = (
        rmm.train(config, "C", tmp_path / name, resume=True)["C"].params
        for name in ("unbroken", "[new]", "v2", "v3", "v4")
    )
    assert checksum(resumed) == checksum(unbroken)
    old = {"training.validations": 2, "bandit.harder": 1, "C.learning_rate": 5e-4}
    as_then = rmm.train(rmm.load_config(DATA / "v1" / "config.toml", old), "C", tmp_path / "old")
    for stored, whole in ((v2, as_then["C"].params), (v3, unbroken), (v4, unbroken)):
        assert np.allclose(stored["value"]["kernel"], whole["value"]["kernel"], atol=1e-4)


@pytest.mark.parametrize(("settings", "inherits"), [({}, False), ({"B.relearn": False}, True)])
def test_b_relearns_unless_told_to_build_on_a(settings, inherits, tmp_path):
    still = {"A.steps": 50, "B.steps": 50, "B.learning_rate": 1e-10, "training.keep": "last"}
    config = rmm.load_config("smoke", still | settings)
    a, b = (
        policy.params["value"]["kernel"] for policy in rmm.train(config, "B", tmp_path).values()
    )
    assert np.allclose(a, b, atol=1e-6) == inherits


@pytest.mark.core
def test_a_run_of_version_2_on_a_tape_resumes_with_its_money_and_memories(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    stored = DATA / "v2" / "tape"
    config, run = read_record(stored / "run" / "C").config, tmp_path / "run"
    resumed = rmm.train(config, "C", shutil.copytree(stored / "run", run), resume=True)["C"]
    unbroken = rmm.load_policy(stored / "finished" / "C")
    assert np.allclose(resumed.params["value"]["bias"], unbroken.params["value"]["bias"], atol=1e-4)
    old = load_file(next(stored.glob("run/C/checkpoints/*/state.safetensors")))
    held, account = np.array([100, -100], np.int32), "actors-env-account-"
    cash = -held.astype(np.int64) * 30_000_000 + 7  # which version 2 held wrapped round
    old |= {f"{account}inventory": held, f"{account}cash": cash.astype(np.int32)}
    new = from_version_2(old | {"actors-env-twice_mid": np.full(2, 60_000_000, np.int32)})
    words = (new[f"{account}cash-{word}"].astype(np.int64) for word in ("high", "low"))
    assert np.array_equal(next(words) * 2**32 + next(words), cash)


def test_a_policy_is_scaled_by_its_own_file(tmp_path):
    record = read_record(DATA / "v3" / "run" / "C")
    assert dict(zip(record.features, record.scaling, strict=True))["spread"] == [0.9, 0.25]
    folder = shutil.copytree(DATA / "v3" / "run" / "C", tmp_path / "C")
    write_record(folder, replace(record, scaling=[[0, 2]] * len(record.features)))
    assert set(rmm.load_policy(folder).act.scaling) == {(0, 2)}
