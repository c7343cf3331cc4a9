"""A delay that varies."""

import json
import random

import numpy as np
import plain_tape as plain
import polars as pl
import pytest
from plain_tape import ASK, BID, MIDNIGHT, SECOND, TEN, Flow, PlainMaker, random_flow
from test_taking import MINUTE, taker

import rmm_jax as rmm
from rmm_jax.backtesting.variants import MEDIAN_DELAY

TAKES = [1, 0, -1, -2, 0, 3]


@pytest.fixture(scope="module")
def tape(tmp_path_factory):
    return plain.write_lobster(random_flow(0, 63), tmp_path_factory.mktemp("tape"))


def table(*rows):
    """From (seconds after 10:00, seconds of delay)."""
    times = pl.Series("time", [MIDNIGHT + TEN + round(second * SECOND) for second, _ in rows])
    delays = pl.Series("delay", [delay for _, delay in rows], pl.Float64)
    return pl.DataFrame([times.cast(pl.Datetime("ns")), delays])


def test_each_decision_has_the_delay_of_its_moment(tmp_path):
    flow = Flow()
    flow.add(-1, BID, 1000, 900)
    flow.add(-1, ASK, 1004, 900)
    flow.other(9, "cross")
    # The first row holds before its time too, a row holds from its very time, and the decisions
    # at 3 and 4 fall while quotes travel.
    latency = table((0.5, 0.25), (2, 2.5), (4.5, 0.125), (6.000001, 9))
    hours = {"start": "10:00", "end": "10:00:07", "episode_seconds": 7}
    tape = plain.write_lobster(flow, tmp_path)
    result = rmm.backtest(tape, [taker([1])], latency=latency, **hours)
    assert [float(time[6:]) for time in result.fills()["time"]] == [0.25, 1.25, 4.5, 5.125, 6.125]
    assert result.summary()["latency_seconds"] == pytest.approx({"median": 0.25, "p99": 2.41})


@pytest.mark.parametrize("wake", ["timer", "touch"])
@pytest.mark.parametrize(("seed", "longest"), [(0, 0.9), (1, 1), (2, 3.5), (3, 2)])
def test_random_tapes_agree_with_plain_python(seed, longest, wake, tmp_path):
    flow, rng = random_flow(seed, 63, halts=seed == 3), random.Random(seed)
    seconds = sorted(rng.sample(range(6, 120), 50))
    rows = [(half / 2, rng.choice([0, 0.1, 0.1, 0.5, longest])) for half in seconds]

    def delay(now):
        earlier = [delay for second, delay in rows if TEN + second * SECOND <= now]
        return round((earlier[-1] if earlier else rows[0][1]) * SECOND)

    config = rmm.load_config("default", {"maker.max_inventory": 2, "maker.wake": wake})
    tape = plain.write_lobster(flow, tmp_path)
    result = rmm.backtest(tape, [taker(TAKES, 0)], config, latency=table(*rows), **MINUTE)
    rules = [[0], [0]], delay, lambda decision: TAKES[decision % 6], wake == "touch"
    expected = [
        PlainMaker(flow.events, 5, 100, 2).run(TEN + start * SECOND, 20, *rules)
        for start in (0, 20, 40)
    ]
    episodes = result.episodes()
    ours = zip(np.rint(100 * episodes["pnl"].to_numpy()), episodes["shares_traded"], strict=True)
    assert list(ours) == [episode for episode in expected if episode is not None]


@pytest.mark.parametrize("delay", [0.1, 2.3])
def test_one_value_gives_exactly_what_that_delay_gives(tape, delay):
    config = rmm.load_config("default", {"maker.delay_seconds": delay})
    steady = rmm.backtest(tape, [taker(TAKES, 0)], config, **MINUTE)
    tabled = rmm.backtest(tape, [taker(TAKES, 0)], latency=table((30, delay)), **MINUTE)
    assert tabled.fills().equals(steady.fills()) and tabled.orders().equals(steady.orders())
    assert tabled.episodes().equals(steady.episodes())


def test_the_other_rules_replace_the_latency(tape, tmp_path):
    latency = table((0, 0.2), (50, 0.8))
    result = rmm.backtest(tape, [taker(TAKES, 0)], latency=latency, flattering=True, **MINUTE)
    for rules, delay in ((MEDIAN_DELAY, 0.2), ("no delay", 0)):
        config = rmm.load_config("default", {"maker.delay_seconds": delay})
        steady = rmm.backtest(tape, [taker(TAKES, 0)], config, **MINUTE).pnl("policy").tolist()
        assert result.variants["policy"][rules]["pnl"].tolist() == steady
        assert result.pnl("policy").tolist() != steady
    page = result.write_report(tmp_path).read_text(encoding="utf-8")
    assert "a median of 200 ms and a 99th percentile of 800 ms" in page and "median delay" in page


def test_a_day_begins_with_the_last_delay_of_the_day_before(tmp_path, caplog):
    for day in (5, 6, 7):
        plain.write_lobster(random_flow(day, 21), tmp_path, stem=f"XYZ_2026-01-0{day}_")
    latency = table((0, 0.1), (9999, 0.3), (86_400 + 10, 0.5))
    recording = rmm.read_recording(tmp_path, latency=latency, **MINUTE)
    delays = [(piece.delays.nanoseconds / SECOND).tolist() for piece in recording.pieces]
    assert delays == [[0.1], [0.3, 0.5], [0.5]]
    assert caplog.text.count("rows all lie") == 1 and "before the tape of 2026-01-07" in caplog.text
    with pytest.raises(rmm.InputError, match="has no dates"):
        rmm.read_recording(tmp_path, latency=pl.DataFrame({"time": [1, 2], "x": 1}), **MINUTE)
    with pytest.raises(rmm.InputError, match="latency varies"):
        recording.arrivals(0.1)


def test_hftbacktests_file_is_read_without_its_rejections(rmm, tape, tmp_path):
    fields = [(name, np.int64) for name in ("req_ts", "exch_ts", "resp_ts", "_padding")]
    sent = MIDNIGHT + TEN + SECOND * (5 * 3600 + np.array([0, 10, 40]))  # the tape is New York's
    rows = [(sent[0], sent[0] + 1, sent[0] + 10**8, 0), (sent[1], 0, sent[1] + 10**9, 0)]
    rows.append((sent[2], sent[2] + 1, sent[2] + 3 * 10**8, 0))
    np.savez_compressed(tmp_path / "latency.npz", data=np.array(rows, fields))
    table((0, 0.1), (40, 0.3)).with_columns(other=1).write_csv(tmp_path / "latency.csv")
    words = ("evaluate", "backtest", tape, "--policy", "at-best", "--episode-seconds", 20, "--json")
    theirs, ours = (
        json.loads(rmm(*words, "--from", "10:00", "--latency", tmp_path / name)[1])
        for name in ("latency.npz", "latency.csv:delay")
    )
    assert theirs["latency_seconds"] == ours["latency_seconds"] == {"median": 0.1, "p99": 0.3}
    assert theirs["policies"] == ours["policies"]


def two_clocks(lags):
    """Quotes every tenth of a second from 10:00, each received so many milliseconds later."""
    sent = MIDNIGHT + TEN + np.arange(len(lags)) * SECOND // 10
    received = sent + np.array(lags) * 10**6
    sizes = 900 + np.arange(len(lags))
    quotes = {"timestamp": sent, "local_timestamp": received, "bid": 10.0, "ask": 10.01}
    trades = {"timestamp": sent[:1] + 1, "price": 10.0, "size": 1}
    return [pl.DataFrame(quotes | {"bid_size": sizes, "ask_size": sizes}), pl.DataFrame(trades)]


def test_the_feeds_two_clocks_give_the_delay():
    lags = [10] * 10 + [40] * 10 + [-5] + [20] * 190
    hours = {"start": "10:00", "end": "10:00:20", "episode_seconds": 20}
    config = rmm.load_config("default", {"maker.lot_size": 100, "maker.max_inventory": 4})
    for latency, times in (("feed", [0.02, 1.08, 2, 3.04]), ("feed:1.5", [0.015, 1.06, 2, 3.03])):
        result = rmm.backtest(two_clocks(lags), [taker([1])], config, latency=latency, **hours)
        assert [float(time[6:]) for time in result.fills()["time"]] == times
        assert result.days[0]["notes"]["negative latencies, taken as 0"] == 1
    with pytest.raises(rmm.InputError, match="received before the venue sent them"):
        rmm.read_recording(two_clocks([10, -5, -5, *lags[3:]]), latency="feed", **hours)


@pytest.mark.parametrize(
    ("latency", "cause"),
    [
        (table((0, 0.1), (5, -0.1)), "10:00:05 is -0.1"),
        (table((0, None)), "is blank"),
        (table((0, 2e6)), "from 0 to 1,000,000 seconds"),
        (0.01, "set maker.delay_seconds"),
        ("feed", "has one clock"),
        ("feed:0", "feed:TIMES"),
        ("absent.npz", "cannot read absent.npz"),
    ],
)
def test_bad_latency(tape, latency, cause):
    with pytest.raises(rmm.InputError, match=cause):
        rmm.read_recording(tape, latency=latency, **MINUTE)
