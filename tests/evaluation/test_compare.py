"""`rmm evaluate compare` and `sweep`, and the shipped policies."""

import json
import shutil

import numpy as np
import pytest
from conftest import DATA, ROOT
from scipy import stats

import rmm_jax
from rmm_jax.evaluation import batch
from rmm_jax.policies.record import read_record
from rmm_jax.policies.resolve import shipped
from rmm_jax.support.files import read_csv

COMPARE = ("evaluate", "compare", "--policy")


def test_the_json_the_csv_and_scipy_agree(rmm, tmp_path):
    names = ["glft:1e-3", "never-trade", "at-best"]
    status, out, _ = rmm(*COMPARE, *names, "--episodes", 60, "--json", "--out", tmp_path)
    summary, rows = json.loads(out), read_csv(tmp_path / "episodes.csv")
    glft, _, at_best = np.array([row["pnl"] for row in rows]).reshape(3, 60)
    assert (status, [row["name"] for row in summary["policies"]]) == (0, names)
    assert [(pair["a"], pair["b"]) for pair in summary["pairs"]] == [
        tuple(names[:2]),
        tuple(names[::2]),
        tuple(names[1:]),
    ]
    first, pair = summary["policies"][0], summary["pairs"][1]
    expected = (glft.mean(), stats.sem(glft), np.sort(glft)[:3].mean())
    assert (first["mean_pnl"], first["sem_pnl"], first["cvar5_pnl"]) == pytest.approx(expected)
    expected = (
        np.mean(glft - at_best),
        stats.ttest_rel(glft, at_best).pvalue,
        stats.wilcoxon((glft - at_best).round(6)).pvalue,
    )
    assert (pair["mean_diff"], pair["t_p_value"], pair["wilcoxon_p_value"]) == pytest.approx(
        expected
    )
    assert set(summary["policies"][1].values()) == {"never-trade", 0}
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("episodes", "error", "p"), [(1, None, None), (2, 0, 1)])
def test_one_episode_has_no_error_and_equal_policies_no_nan(rmm, tmp_path, episodes, error, p):
    words = (*COMPARE, "at-best", "at-best", "--episodes", episodes)
    summary = json.loads(rmm(*words, "--json")[1])
    assert list(summary["pairs"][0].values())[2:] == [0, error, p, p]
    assert (summary["policies"][0]["sem_pnl"] is None) == (episodes == 1)
    assert ("± n/a" in rmm(*words, "--out", tmp_path)[1]) == (episodes == 1)


def test_an_episode_does_not_depend_on_its_company():
    config = rmm_jax.load_config()
    b, at_best = rmm_jax.load_policy("B"), rmm_jax.load_policy("at-best")
    alone = rmm_jax.compare({"B": b}, config, "random", episodes=3).pnl("B")
    together = rmm_jax.compare({"other": at_best, "B": b}, config, "random", episodes=300).pnl("B")
    assert alone.tolist() == together[:3].tolist()
    assert (
        alone.tolist()
        != rmm_jax.compare({"B": b}, config, "random", episodes=3, seed=1).pnl("B").tolist()
    )
    paused = batch.run_episodes(
        b, rmm_jax.env_params(config, "random", reward=None), 3, snapshots=[0, 7, 999, 5000]
    )
    assert (paused.result.pnl[-1].astype(float) * 0.01).tolist() == alone.tolist()


def test_a_function_in_the_current_folder_is_a_policy(rmm, refusal, tmp_path, monkeypatch):
    code = "def join(view, key): return 0 * view.spread, (0 * view.bias).astype(int)\n"
    code += "def half(view, key): return 0.5, 0"
    (tmp_path / "my_policies.py").write_text(code)
    monkeypatch.chdir(tmp_path)
    out = rmm(*COMPARE, "my_policies:join", "at-best", "--episodes", 20)[1]
    assert "+0.000 ± 0.000" in out
    assert "not a whole number" in refusal(*COMPARE, "my_policies:half")
    assert "no attribute 'other'" in refusal(*COMPARE, "my_policies:other")


def test_a_sweep(rmm, tmp_path):
    rmm(
        "evaluate",
        "sweep",
        "--policy",
        "at-best",
        "--p",
        0.2,
        0.5,
        "--episodes",
        100,
        "--out",
        tmp_path,
    )
    skewed, even = read_csv(tmp_path / "sweep.csv")
    assert (skewed["p"], even["p"]) == (0.2, 0.5)
    assert skewed["mean_pnl"] < 0 < even["mean_pnl"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--set market.limit_rat=1", "did you mean 'market.limit_rate'"),
        ("--set levels=60", "did you mean 'market.levels'"),
        ("--market.cancel_rate -1", "must be positive"),
        ("--market.cancel_rate nan", "must be a number"),
        ("--market.levels 51", "even"),
        ("--market.limit_rate 1000", "resting orders"),
        ("--market.cancellation share", "did you mean 'shared'"),
        ("--regimes.persistence 1.5", "between 0 and 1"),
        ("--agent.actions sixx", "'six', 'nine'"),
        ("--agent.actions 0,0,0.5", "whole number of lots"),
        ("--config defualt", "did you mean 'default'"),
        ("--flow fixed:1.2", "probability"),
        ("--flow regime", "regime:TAU"),
        ("--flow pareto:1", "above 1"),
        ("--flow corelated", "did you mean 'correlated'"),
        ("--flow replay:nowhere", "does not exist"),
        ("--episodes 0", "episodes must be"),
        ("--events 99999999999", "events must be"),
        ("--seed -1", "seed"),
        ("--episodes many", "invalid int"),
        ("--policy at-bst", "did you mean 'at-best'"),
        ("--policy glft:-1", "glft:GAMMA"),
        ("--policy nowhere:thing", "No module named"),
        (f"--out {DATA}/v1/config.toml/below", "cannot write"),
    ],
)
def test_bad_input(refusal, words, cause):
    assert cause in refusal(*COMPARE, "at-best", *words.split())


@pytest.mark.parametrize(
    ("file", "damage", "cause"),
    [
        ("policy.safetensors", lambda data: data[:-9], "cut off"),
        ("policy.safetensors", lambda data: data[:-4] + b"flip", "checksum"),
        ("policy.json", lambda data: data[:99], "cut off"),
        (
            "policy.json",
            lambda data: data.replace(b'"format_version": 1', b'"format_version": 9'),
            "upgrade",
        ),
        ("policy.json", lambda data: data.replace(b'"stage"', b'"stag"'), "damaged"),
        (
            "policy.json",
            lambda data: data.replace(b'"dueling": true', b'"dueling": false'),
            "does not fit",
        ),
    ],
)
def test_a_damaged_policy(refusal, tmp_path, file, damage, cause):
    path = shutil.copytree(DATA / "v1" / "run" / "C", tmp_path / "C") / file
    path.write_bytes(damage(path.read_bytes()))
    assert cause in refusal(*COMPARE, path.parent)


def stored(study, variant, flow):
    rows = read_csv(ROOT / "studies" / f"{study}.csv")
    return next(
        row for row in rows if (row["variant"], row["seed"], row["flow"]) == (variant, 0, flow)
    )


SHIPPED = [line.values() for line in read_csv(ROOT / "studies" / "shipped.txt")]


@pytest.mark.parametrize(("market", "name", "study", "variant", "flow"), SHIPPED)
def test_a_shipped_policy_still_earns_what_its_study_recorded(market, name, study, variant, flow):
    preset = "contested" if name == "contested" else market
    config = rmm_jax.load_config(preset, {"maker.orders": 3 if name == "ladder" else 1})
    full = stored(study, variant, flow)
    events = int(min(full["events"], 50_000))
    policy = rmm_jax.load_policy(name, config)
    row = rmm_jax.compare(
        {name: policy}, config, flow, episodes=256, events=events, seed=1
    ).policy_summary(name)
    assert row["mean_pnl"] == pytest.approx(
        full["mean_pnl"] * events / full["events"], abs=5 * row["sem_pnl"]
    )
    record = read_record(shipped(config)[name])
    assert (record.config.market, record.finished, record.command[:9]) == (
        config.market,
        True,
        "rmm train",
    )
