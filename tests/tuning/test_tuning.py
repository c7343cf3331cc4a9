"""Walk-forward tuning: it agrees with the backtest, finds an edge, and is not fooled."""

import json
import tempfile

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from scipy import stats

import rmm_jax as rmm
from benchmarks import not_fooled
from rmm_jax.data.tape import clock
from rmm_jax.support.progress import silent
from rmm_jax.tuning.evidence import luck_of, overfitting, p_value, sign_flip_p_value

TAPE = ROOT / "examples" / "tape"
SIGNAL = {"alpha": "planted:1:60"}


@pytest.mark.core
def test_each_fold_is_chosen_on_the_past_and_agrees_with_a_backtest():
    search = {"half_spread": (0, 3), "alpha": (0, 3), "take": (0, 3)}
    found = rmm.tune(TAPE, "fair:skew=0.2", search, signals=SIGNAL, folds=2, trials=128)
    assert found.evidence and "informed" in repr(found) and len(found.means) == 128
    assert "that day alone" in found.verdict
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


def test_days_that_trend_pass_one_time_in_twenty():
    """At an error rate of 20%, so few would pass with a chance of 1 in 100,000."""
    rng, days = np.random.default_rng(0), np.repeat(np.arange(8), 12)
    draws = rng.normal(size=(200, 8))[:, days] + 0.5 * rng.normal(size=(200, len(days)))
    luck = [luck_of(pnl, days, 0) for pnl in draws]
    assert sum(found.p_value < 0.05 for found in luck) <= 16
    assert sum(found.by_episode < 0.05 for found in luck) > 16


def test_flipping_signs_is_exact_and_finds_an_edge():
    assert sign_flip_p_value(np.array([1.0, 2, 3, 4]), 0) == 1 / 16
    assert sign_flip_p_value(np.array([1.0, 2, 3, 4, 0, 0]), 0) == 1 / 16
    assert sign_flip_p_value(np.array([-1.0, -2, -3, 50]), 0) == 1 / 2
    draws = 1.5 + np.random.default_rng(0).normal(size=(50, 10))
    assert sum(sign_flip_p_value(days, 0) < 0.05 for days in draws) >= 40


@pytest.mark.parametrize(
    ("trends", "evidence", "words"),
    [
        ([20, 20, 20, 20, 20, 20], True, "5 days were held out"),
        ([20, 20, 20, 20, 20], False, "fewer than 5 cannot pass"),
        ([20, -2, -2, -2, 90, 90], False, "the luck of a few days"),
    ],
)
def test_the_day_is_the_unit_of_evidence(trends, evidence, words):
    tape, options = not_fooled.trending_days(trends, [1.0] * len(trends), np.random.default_rng(0))
    search, folds = {"call": (-10, 10)}, len(trends) - 1
    found = rmm.tune(tape, not_fooled.TAKER, search, folds=folds, trials=16, **options)
    assert found.luck.by_episode < 0.05
    assert found.evidence == evidence and words in found.verdict
    assert found.summary()["sem"] >= 0.999 * stats.sem([fold.pnl.mean() for fold in found.folds])


def test_every_error_of_a_backtest_allows_for_the_days():
    tape, options = not_fooled.trending_days([40, -30, 35], [1.0] * 3, np.random.default_rng(0))
    name = not_fooled.TAKER + ",call=5"
    result = rmm.backtest(tape, [name, "never-trade"], **options)
    summary, by_day = result.summary(), result.pnl(name).reshape(3, -1).mean(axis=1)
    row, pair = summary["policies"][0], summary["pairs"][0]
    assert row["sem_pnl"] == pytest.approx(stats.sem(by_day))
    assert row["sem_bps"] / row["pnl_bps"] == pytest.approx(
        stats.sem(by_day) / by_day.mean(), rel=0.1
    )
    assert pair["t_p_value"] == pytest.approx(stats.ttest_1samp(by_day, 0).pvalue)


def test_the_bootstrap_keeps_its_level_on_pnl_with_a_long_left_tail():
    draws = 1 - np.random.default_rng(0).exponential(size=(60, 53))
    assert sum(p_value(pnl, 0) < 0.05 for pnl in draws) <= 6
    assert p_value(draws[0] + 1, 0) < 0.01 and p_value(0 * draws[0], 0) == 1


def test_overfitting_is_low_only_where_the_ranking_lasts():
    noise = np.random.default_rng(0).normal(size=(30, 40, 12))
    assert np.mean([overfitting(pnl) for pnl in noise]) == pytest.approx(0.5, abs=0.12)
    assert overfitting(noise[0] + np.arange(40)[:, None]) == 0
    days = np.repeat(np.arange(4), 3)  # and each candidate has its own luck on each
    assert np.mean([overfitting(pnl[:, days]) for pnl in noise]) < 0.3
    assert np.mean([overfitting(pnl[:, days], days) for pnl in noise]) > 0.35


def crossing(view, key, lots):
    return rmm.WITHDRAW, rmm.WITHDRAW, jnp.round(lots) * jnp.where(view.position > 0, -1, 1)


def test_a_function_that_can_only_lose_is_told_to_stop(rmm, tmp_path):
    words = ("tune", TAPE, "--policy", "test_tuning:crossing", "--search", "lots=1:3")
    status, out, _ = rmm(*words, "--trials", 8, "--to", "10:00", "--json", "--out", tmp_path)
    summary = json.loads(out)
    assert (status, summary["best"], summary["evidence"]) == (0, "never-trade", False)
    assert (summary["out_of_sample_pnl"], summary["p_value"], len(summary["folds"])) == (0, 1, 4)
    assert "stop quoting" in (tmp_path / "report.html").read_text(encoding="utf-8")


def patient(params, waited, view, key):
    """It follows the call, once it has counted enough decisions."""
    lots = jnp.where(waited >= params["wait"], jnp.round(view.signals["call"]), 0)
    return waited + 1.0, rmm.quotes_from_offsets(view, params["away"], params["away"], lots)


PATIENT = rmm.Policy(patient, {"wait": 3, "away": 10_000, "table": np.zeros(2)}, 0)


def test_a_strategy_with_a_memory_is_tuned_by_its_params():
    tape, options = not_fooled.trending_days([50, 50], [1.0, 1.0], np.random.default_rng(0))
    found = rmm.tune(tape, "test_tuning:PATIENT", "wait=0:16", folds=1, trials=16, **options)
    assert found.best.startswith("test_tuning:PATIENT:wait=0.")  # the sooner, the better
    assert np.ptp(found.means) > 500
    result = rmm.backtest(tape, found.best, **options)
    assert found.in_sample_pnl == pytest.approx(result.pnl(found.best).mean())
    direct = rmm.tune(tape, PATIENT, "wait=0:16", folds=1, trials=16, **options)
    assert direct.best == found.best.replace("test_tuning:PATIENT", "patient")


def sized(view, key, lots):
    """It takes up to a position of so many lots, and bids for a quarter of that, far away."""
    far = view.bid.best - 10_000
    return rmm.Quotes(far, far + 20_000, bid_size=lots / 4, ask_size=0, take=lots - view.position)


def test_sizes_are_tuned_in_fractions_of_a_lot():
    tape, options = not_fooled.trending_days([50, 50], [1.0, 1.0], np.random.default_rng(0))
    options["config"] = rmm.load_config("default", not_fooled.TERMS | {"maker.lot_size": 4})
    found = rmm.tune(tape, sized, {"lots": (0, 1.6)}, folds=1, trials=16, **options)
    shares = np.floor(4 * found.candidates[:, 0] + 0.5)
    assert found.means == pytest.approx(found.in_sample_pnl * shares / 6)
    assert found.folds[0].shares.tolist() == [6] * 10
    with pytest.raises(rmm.InputError, match="sized:lots=-"):
        rmm.tune(tape, sized, {"lots": (-1, 1)}, folds=1, trials=16, **options)


def test_a_tuning_has_no_scratch_file_to_leave_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    while_tuning = []

    def progress(title, *size):
        if title == "tuning":
            while_tuning.append(list(tmp_path.iterdir()))
        return silent(title, *size)

    tape, options = not_fooled.trending_days([1, 1], [1.0, 1.0], np.random.default_rng(0))
    rmm.tune(tape, not_fooled.TAKER, "call=0:1", trials=1, progress=progress, **options)
    assert while_tuning == [[]]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--search skew=2:1", "NAME=LOW:HIGH"),
        ("--search skew=0:1e-310", "too narrow"),
        ("--search skew=1:1.00000001", "too narrow"),
        ("--search skw=0:1", "did you mean 'skew'"),
        ("--search skew=0:1 --policy fair:skew=1", "both fixed"),
        ("--search skew=0:1 --policy at-best", "only fair and"),
        ("--search width=0:1 --policy test_tuning:crossing", "keyword argument 'width'"),
        ("--search wiat=0:1 --policy test_tuning:PATIENT", "did you mean 'wait'"),
        ("--search table=0:1 --policy test_tuning:PATIENT", "not one number"),
        ("--search skew=0:1 --trials 0", "the trials"),
        ("--search skew=0:1 --folds 40", "need 41 episodes"),
    ],
)
def test_bad_input(rmm, words, cause):
    status, _, err = rmm("tune", TAPE, *words.split())
    assert status == 2 and cause in err
