"""Backtests on price levels: the queue models, real terms, and what a desk reads."""

import json

import numpy as np
import plain_levels as levels
import polars as pl
import pytest
from conftest import ROOT, SHARED, needs_samples
from plain_levels import Packet, PlainLevelMaker, Trade, feed_of
from plain_tape import ASK, BID, SECOND, TEN, random_flow

import rmm_jax as rmm
from rmm_jax.backtesting.variants import QUEUE_MODELS
from rmm_jax.support.files import read_csv

TERMS = {"maker.delay_seconds": 0.1, "maker.max_inventory": 2, "maker.lot_size": 100}
TERMS |= {"market.tick_size": 0.01}
MINUTE = {"start": "10:00", "end": "10:01", "episode_seconds": 20}


def played(feed, depth, policies, settings, **hours):
    book = levels.wide_table(feed, depth) if depth < 99 else levels.incremental_table(feed)
    config = rmm.load_config("default", TERMS | settings)
    return rmm.backtest([book, levels.trades_table(feed)], policies, config, **hours)


def drawn(*steps, settings=None):
    """The bid is 1000 for 200. A step is a new size there, or minus the size of a sale."""
    feed = []
    for tenths, step in zip((-5, *range(2, 2 + len(steps)), 15), (200, *steps, 1), strict=True):
        time, book = TEN + tenths * SECOND // 10, {BID: {1000: step}, ASK: {1004: 50}}
        feed.append(Packet(time, book) if step > 0 else Trade(time, BID, 1000, -step))
    hours = {"start": "10:00", "end": "10:00:01", "episode_seconds": 1}
    return played(feed, 1, "offset:0,withdraw", settings or {}, **hours)


@pytest.mark.parametrize(
    ("steps", "fills"),
    [
        ((400, 300, -210), (10, 60, 100)),  # of the 100 cancelled, none, half or all stood ahead
        ((400, 90, -100), (10, 55, 100)),  # no more can be ahead than the level holds
        ((400, -100, 300, -130), (30, 30, 30)),  # a fall that a trade explains is no cancellation
        ((400, -100, 350, 300, -130), (30, 30, 30)),  # what a fall does not use stays owed
        ((400, -100, 500, 400, -130), (30, 50, 100)),  # a rise forgets it
    ],
)
@pytest.mark.core
def test_a_drawn_queue_under_each_model(steps, fills):
    results = (drawn(*steps, settings={"market.queue": model}) for model in QUEUE_MODELS)
    assert tuple(result.fills()["shares"].sum() for result in results) == fills


@pytest.mark.parametrize("model", QUEUE_MODELS)
@pytest.mark.parametrize(
    ("seed", "depth", "every", "sided"), [(0, 1, 1, True), (1, 5, 3, False), (2, 99, 4, True)]
)
@pytest.mark.core
def test_random_feeds_agree_with_plain_python(seed, depth, every, sided, model):
    feed = feed_of(random_flow(seed), depth, every, sided)
    offsets = {f"offset:{b},{a}": [[b], [a]] for b, a in ((0, 0), (-1, -1), (2, 1))}
    result = played(feed, depth, list(offsets), {"market.queue": model}, **MINUTE)
    for name, pair in offsets.items():
        expected = [
            PlainLevelMaker(feed, depth, 100, 2, model).run(
                TEN + k * SECOND, 20, pair, SECOND // 10
            )
            for k in (0, 20, 40)
        ]
        episodes = result.ledgers[name].episodes
        ours = zip(np.rint(100 * episodes["pnl"]), episodes["shares_traded"], strict=True)
        assert list(ours) == expected and episodes["shares_traded"].sum() > 100


def test_an_offer_that_crosses_the_book_fills_the_bid_before_the_halt():
    def packet(tenths, asks):
        return Packet(TEN + tenths * SECOND // 10, {BID: {1000: 200}, ASK: asks})

    feed = [
        packet(-5, {1004: 50}),
        packet(3, {999: 5, 1000: 30, 1004: 20}),
        packet(4, {1000: 90, 1004: 20}),  # the halt has cancelled the rest of the order
        packet(5, {1004: 50}),
        Trade(TEN + 6 * SECOND // 10, BID, 1000, 500),
        packet(15, {1004: 1}),
    ]
    hours = {"start": "10:00", "end": "10:00:01", "episode_seconds": 1}
    result = played(feed, 99, "offset:0,withdraw", {}, **hours)
    assert result.fills()["shares", "price"].rows() == [(5, 10.0), (30, 10.0)]


def test_fees_the_multiplier_and_an_orders_life_by_hand():
    terms = {"maker.fee_bps": 10, "maker.fee": 0.5, "market.multiplier": 50}
    result = drawn(400, 300, -210, settings=terms)
    (row,), (order,) = result.summary()["policies"], result.orders().rows(named=True)
    assert (row["value_traded"], row["fees"], row["total_pnl"]) == (30_000, -45, -90)
    assert (row["pnl_bps"], row["share_of_orders_filled"]) == (pytest.approx(-30), 1)
    assert list(order.values())[3:] == [
        *("10:00:00.100000000", 100, 10, 0.9, "open at the end", 60, 200, 150)
    ]


def test_every_fill_belongs_to_an_order_of_a_ladder():
    feed = feed_of(random_flow(3), 5)
    result = played(feed, 5, "offset:0/0/1,-1/0/0", {"maker.orders": 3}, **MINUTE)
    orders, fills = result.orders(), result.fills()
    signed = orders.select("price", shares=pl.col("filled") * pl.col("shares").sign())
    by_price = (table.group_by("price").agg(pl.sum("shares")) for table in (signed, fills))
    assert len({frozenset(table.filter(pl.col("shares") != 0).rows()) for table in by_price}) == 1
    assert set(orders["fate"]) == {"filled", "cancelled", "open at the end"}
    assert (orders["seconds"] >= 0).all() and (orders["filled"] <= orders["shares"].abs()).all()


def test_days_of_unequal_length_and_their_sharpe_ratio(tmp_path):
    feed = []
    for day in range(12):
        own = feed_of(random_flow(day, seconds=40 + day), 1)
        feed += [message._replace(time=message.time + day * 86_400 * SECOND) for message in own]
    result = played(feed, 1, "at-best", {}, episode_seconds="day", dates="2026-01-06:2026-01-31")
    (row,), pnl = result.summary()["policies"], result.pnl("at-best")
    assert [day["played_seconds"] - day["episodes"] for day in result.days] >= [*range(41, 52)]
    assert row["sharpe"] == pytest.approx(pnl.mean() / pnl.std(ddof=1) * 365**0.5)
    start, seconds = (TEN - SECOND) + 86_400 * SECOND, result.days[0]["played_seconds"]
    own = [message for message in feed if start <= message.time < start + 999 * SECOND]
    ticks, _ = PlainLevelMaker(own, 1, 100, 2, "even").run(start, seconds, [[0], [0]], 10**8)
    assert (len(pnl), round(100 * pnl[0])) == (11, ticks)
    page = result.write_report(tmp_path).read_text(encoding="utf-8")
    assert "<th>Sharpe</th>" in page and len(repr(result)) < 400
    assert len(read_csv(tmp_path / "orders.csv")) == row["orders"]


def test_the_command_infers_and_says_its_units(rmm, tmp_path):
    words = ("evaluate", "backtest", ROOT / "examples/levels", "--policy", "at-best", "--json")
    status, out, err = rmm(*words, "--to", "09:40", "--dates", "2026-01-02", "--out", tmp_path)
    assert "tick_size = 0.5, market.size_step = 0.01, maker.lot_size = 0.2" in err
    assert status == 0 and 0 < json.loads(out)["policies"][0]["shares_traded"] < 50
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<td>front</td>") == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--market.tick_size 0.01", "set market.tick_size to 0.5"),
        ("--market.tick_size 1", "set market.tick_size to 0.5"),
        ("--market.size_step 0.1", "set market.size_step to 0.01"),
        ("--market.size_step 0.25 --maker.lot_size 0.3", "a multiple of the size step, 0.25"),
        ("--maker.lot_size 1e9", "can be at most"),
        ("--dates 2026-01-03", "it has 2026-01-02 to"),
        ("--dates 3/1/2026", "write the dates"),
        ("--columns prize=px", "did you mean 'price'"),
        ("--episode-seconds week", "'day'"),
    ],
)
def test_bad_input(refusal, words, cause):
    command = ("evaluate", "backtest", ROOT / "examples/levels", "--policy", "at-best")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rmm_jax.data.days.inferred", lambda *_: [])
        assert cause in refusal(*command, *words.split())


@needs_samples
@pytest.mark.parametrize(
    ("folder", "hours", "lot", "expected"),
    [
        (
            "binance-spot",
            ("2024-07-24", "02:00", "15:00", 1800),
            100,
            [(-33.3608, 65103.28), (-32.4424, 68483.81), (-30.0691, 71647.14)],
        ),
        (
            "binance-futures",
            ("2024-08-08", "23:55", "23:59", 60),
            0.01,
            [(-11.7626, 1.5), (-11.867, 1.62), (-11.8262, 1.912)],
        ),
        (
            "tardis-quotes",
            ("2020-02-22", "00:00:10", "00:03:40", 30),
            0.1,
            [(-8.08916, 12.271), (-8.05116, 12.571), (-7.6348, 12.795)],
        ),
    ],
)
@pytest.mark.core
def test_real_feeds_under_each_model(folder, hours, lot, expected):
    hours = dict(zip(("dates", "start", "end", "episode_seconds"), hours, strict=True))
    for model, (pnl, size) in zip(QUEUE_MODELS, expected, strict=True):
        terms = {"maker.lot_size": lot, "maker.delay_seconds": 0.1, "market.queue": model}
        config = rmm.load_config("default", terms)
        result = rmm.backtest(SHARED / "levels" / folder, "at-best", config, **hours)
        (row,) = result.summary()["policies"]
        assert (row["total_pnl"], row["shares_traded"]) == (pytest.approx(pnl, abs=5e-5), size)


@needs_samples
@pytest.mark.parametrize(
    ("stock", "pnl", "shares"), [("ibm", -3917.96, 1_274_601), ("bac", -147.46, 350_399)]
)
def test_consolidated_quotes_which_often_lock(stock, pnl, shares):
    config = rmm.load_config("default", {"maker.lot_size": 100, "maker.delay_seconds": 0.001})
    hours = {"start": "09:45", "end": "15:55", "episode_seconds": 1850}
    summary = rmm.backtest(SHARED / "instruments" / stock, "at-best", config, **hours).summary()
    (row,) = summary["policies"]
    assert (summary["episodes"], row["total_pnl"], row["shares_traded"]) == (60, pnl, shares)
