"""Walk-forward tuning: it agrees with the backtest, finds an edge, and is not fooled."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT

import rmm_jax as rmm
from benchmarks import not_fooled
from rmm_jax.data.tape import clock
from rmm_jax.tuning.evidence import overfitting, p_value

TAPE = ROOT / "examples" / "tape"
SIGNAL = {"alpha": "planted:1:60"}


@pytest.mark.core
def test_each_fold_is_chosen_on_the_past_and_agrees_with_a_backtest():
    search = {"half_spread": (0, 3), "alpha": (0, 3), "take": (0, 3)}
    found = rmm.tune(TAPE, "fair:skew=0.2", search, signals=SIGNAL, folds=2, trials=128)
    assert found.evidence and "informed" in repr(found) and len(found.means) == 128
    names = [*(fold.policy for fold in found.folds), found.best]
    result = rmm.backtest(TAPE, dict(zip("abc", names, strict=True)), signals=SIGNAL)
    for name, fold, end in zip("ab", found.folds, (12, 24), strict=True):
        assert fold.in_sample_pnl == pytest.approx(result.pnl(name)[:end].mean())
        assert fold.pnl == pytest.approx(result.pnl(name)[end : end + 12])
    assert found.in_sample_pnl == pytest.approx(result.pnl("c").mean())
    earlier = {"end": clock(found.starts[24][1]), "folds": 1, "trials": 128}
    shorter = rmm.tune(TAPE, "fair:skew=0.2", search, signals=SIGNAL, **earlier)
    assert [shorter.folds[0].policy, shorter.best] == names[:2]


def test_tapes_with_no_edge_show_a_profit_in_sample_and_no_evidence():
    found = [not_fooled.tuned(seed, episodes=30, trials=64) for seed in range(10)]
    assert sum(own.in_sample_pnl > 0 for own in found) >= 6
    assert sum(own.evidence for own in found) <= 2


def test_the_bootstrap_keeps_its_level_on_pnl_with_a_long_left_tail():
    draws = 1 - np.random.default_rng(0).exponential(size=(60, 53))
    assert sum(p_value(pnl, 0) < 0.05 for pnl in draws) <= 6
    assert p_value(draws[0] + 1, 0) < 0.01 and p_value(0 * draws[0], 0) == 1


def test_overfitting_is_low_only_where_the_ranking_lasts():
    noise = np.random.default_rng(0).normal(size=(30, 40, 12))
    assert np.mean([overfitting(pnl) for pnl in noise]) == pytest.approx(0.5, abs=0.12)
    assert overfitting(noise[0] + np.arange(40)[:, None]) == 0


def crossing(view, key, lots):
    return rmm.WITHDRAW, rmm.WITHDRAW, jnp.round(lots) * jnp.where(view.position > 0, -1, 1)


def test_a_function_that_can_only_lose_is_told_to_stop(rmm, tmp_path):
    words = ("tune", TAPE, "--policy", "test_tuning:crossing", "--search", "lots=1:3")
    status, out, _ = rmm(*words, "--trials", 8, "--to", "10:00", "--json", "--out", tmp_path)
    summary = json.loads(out)
    assert (status, summary["best"], summary["evidence"]) == (0, "never-trade", False)
    assert (summary["out_of_sample_pnl"], summary["p_value"], len(summary["folds"])) == (0, 1, 4)
    assert "stop quoting" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--search skew=2:1", "NAME=LOW:HIGH"),
        ("--search skw=0:1", "did you mean 'skew'"),
        ("--search skew=0:1 --policy fair:skew=1", "both fixed"),
        ("--search skew=0:1 --policy at-best", "only fair and"),
        ("--search width=0:1 --policy test_tuning:crossing", "keyword argument 'width'"),
        ("--search skew=0:1 --trials 0", "the trials"),
        ("--search skew=0:1 --folds 40", "need 41 episodes"),
    ],
)
def test_bad_input(rmm, words, cause):
    status, _, err = rmm("tune", TAPE, *words.split())
    assert status == 2 and cause in err
