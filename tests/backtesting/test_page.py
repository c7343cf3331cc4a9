"""What a backtest's page shows of many days, and of a slow tape."""

import itertools

import numpy as np
import polars as pl
import pytest

import rmm_jax as rmm
from benchmarks import not_fooled
from rmm_jax.backtesting import figures
from rmm_jax.backtesting.markouts import horizons, markout

FOLLOWER = not_fooled.TAKER + ",call=5"


def test_many_days_have_legible_dates_their_inventory_and_a_name(tmp_path):
    calls = [1.0] * 22 + [0.0]
    tape, options = not_fooled.trending_days([0] * 23, calls, np.random.default_rng(0))
    (tmp_path / "acme").mkdir()
    for frame, name in zip(tape, ("quotes.csv", "trades.csv"), strict=True):
        frame.write_csv(tmp_path / "acme" / name)
    result = rmm.backtest(tmp_path / "acme", FOLLOWER, **options)

    figure = figures.by_day(result)
    figure.draw_without_rendering()
    held = figure.axes[-1]
    boxes = [label.get_window_extent() for label in held.get_xticklabels()]
    assert len(boxes) > 3 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))
    assert held.lines[0].get_ydata() == pytest.approx(calls, abs=0.1)
    assert max(horizons(result)) == 60
    page = result.write_report(tmp_path / "out").read_text(encoding="utf-8")
    assert "<h1>Backtest: acme" in page


def test_markouts_reach_half_an_hour_on_a_slow_tape():
    seconds = np.arange(36_000, 40_000, 100)
    bids = 1000 + np.arange(len(seconds))  # a tick in 100 s
    quotes = pl.DataFrame({"time": seconds, "bid": bids, "ask": bids + 1})
    quotes = quotes.with_columns(bid_size=9, ask_size=9)
    trades = pl.DataFrame({"time": [36_001], "price": [1000], "size": [1]})
    config = rmm.load_config("default", not_fooled.TERMS | {"maker.max_inventory": 1})
    call = pl.DataFrame({"time": [36_000], "call": [1.0]})
    result = rmm.backtest([quotes, trades], FOLLOWER, config, signals={"call": call})
    assert max(horizons(result)) == 1800
    means = [markout(result.ledgers[FOLLOWER], seconds)[0] for seconds in (60, 300, 1800)]
    assert means == [-0.5, 2.5, 17.5]
