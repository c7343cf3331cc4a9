"""The checks on a tape, and what `rmm inspect` and `read_tape` show of it."""

import datetime
import gzip
import json
import logging
import zipfile
import zlib

import drawn_market as drawn
import plain_tape as plain
import polars as pl
import pytest
from conftest import ROOT, SHARED, needs_samples, run_rmm
from drawn_market import START

import rmm_jax as rmm
from rmm_jax.data.days import read_days
from rmm_jax.data.hours import Hours, find_windows

TIME = pl.col("time")
MARKET = drawn.draw(1)
BOOK, TRADES = drawn.true_book(MARKET), drawn.true_trades(MARKET)


def quotes(seconds, bid=10.0):
    times = [START + round(1000 * second) for second in seconds]
    return pl.DataFrame(
        {"time": times, "bid": bid, "bid_size": 5, "ask": bid + 0.01, "ask_size": 5}
    )


def starts(data, seconds=60, **settings):
    (tape,) = read_days(data, rmm.load_config("default", settings))
    return (find_windows(tape, Hours(episode_seconds=seconds)).starts - 36_000).tolist()


def on_days(frame, *days):
    return [frame.with_columns(TIME + pl.duration(days=day)) for day in days]


def test_a_silence_is_a_hole_by_the_days_own_pace():
    busy = [*range(1201), *range(1320, 1441)]
    assert starts(quotes(busy)) == [*range(0, 1200, 60), 1320, 1380]
    assert len(starts(quotes(busy), **{"market.max_silence_seconds": 200})) == 24
    assert len(starts(quotes([*range(1201), *range(1250, 1441)]))) == 24  # under a minute
    assert len(starts(quotes([*busy[::2], 1440]))) == 24  # a thin day may pause for an hour
    slow = [10 * second for second in range(1201)]
    assert len(starts(quotes([*slow, 12_180]))) == 203
    assert len(starts(quotes([*slow, 12_240]))) == 200


def test_nothing_is_quoted_on_the_book_from_before_a_hole():
    feed = pl.concat([quotes([0, 30, 60]), quotes([7260.5, 7290, 7320], bid=9.0)])
    result = rmm.backtest(feed, "at-best", episode_seconds=60)
    assert result.episodes()["start"].to_list() == ["10:00:00", "12:01:00"]
    assert result.fills().is_empty()


def test_a_day_with_no_trades_is_left_out_and_said_once(caplog):
    tapes = read_days([*on_days(BOOK, 0, 1, 2), TRADES], rmm.load_config())
    assert [len(find_windows(tape, Hours(episode_seconds=30)).starts) for tape in tapes] == [
        2,
        0,
        0,
    ]
    assert caplog.text.count("no trades") == 1 and "on 2026-01-06, 2026-01-07" in caplog.text


def test_trades_that_exceed_the_size_shown_are_pointed_out(caplog):
    book = quotes([0, 1, 2, 3])
    trades = pl.DataFrame({"time": [START + 100, START + 200, START + 1500], "price": 10.0})
    rmm.read_tape([book, trades.with_columns(size=pl.Series([2, 3, 5]))])
    assert not caplog.text.count("exceeds")
    rmm.read_tape([book, trades.with_columns(size=pl.Series([4, 3, 3]))])
    assert "20% of the volume at the best prices exceeds" in caplog.text


def test_a_book_that_is_often_locked_is_pointed_out(caplog):
    locked = pl.when(pl.row_index() % 10 == 3).then("bid").otherwise("ask")
    rmm.read_tape(quotes(range(101)).with_columns(ask=locked))
    assert "crossed for 10% of the time" in caplog.text and "locked" in caplog.text


@pytest.mark.parametrize("coarse_first", [True, False])
def test_a_day_on_a_coarser_grid_plays_only_on_its_own(coarse_first):
    fine, coarse = on_days(BOOK, int(coarse_first))[0], on_days(BOOK, int(not coarse_first))[0]
    coarse = coarse.with_columns((pl.selectors.matches(r"^(bid|ask)(_\d)?$") - 90) * 10)
    with pytest.raises(rmm.InputError, match="--dates 2026-01-05 and with --dates 2026-01-06"):
        rmm.read_tape([fine, coarse])
    ticks = [rmm.read_tape([fine, coarse], dates=f"2026-01-0{day}").tick_size for day in (5, 6)]
    assert ticks == ([0.1, 0.01] if coarse_first else [0.01, 0.1])


def test_a_known_inverse_contract_needs_its_setting():
    feed = quotes(range(61)).with_columns(
        exchange=pl.lit("deribit"), symbol=pl.lit("BTC-PERPETUAL")
    )
    with pytest.raises(rmm.InputError, match=r"--market\.contract inverse"):
        rmm.read_recording(feed, episode_seconds=60)
    config = rmm.load_config("default", {"market.contract": "inverse"})
    assert rmm.read_recording(feed, config, episode_seconds=60).episodes == 1
    assert rmm.read_recording(feed.with_columns(symbol=pl.lit("BTC_USDC")), episode_seconds=60)


def test_the_depth_is_a_setting_and_no_policy_sees_past_it(caplog):
    caplog.set_level(logging.INFO)
    three = rmm.load_config("default", {"market.depth": 3})
    tape = rmm.read_tape(BOOK, three)
    assert tape.book(None).equals(BOOK[:, :13]) and "the 3 a side that market.depth" in caplog.text
    with pytest.raises(rmm.InputError, match=r"market\.depth"):
        tape.book(4)
    deep = rmm.offset_policy(lambda view, key: (0, 0), sensor=rmm.Sensor(depth=3))
    with pytest.raises(rmm.InputError, match=r"market\.depth to 4"):
        rmm.backtest(BOOK, {"deep": deep}, three, episode_seconds=30)


def test_a_configurations_hours_are_played(caplog):
    caplog.set_level(logging.INFO)
    config = rmm.load_config("default", {"market.hours": ["10:01", "10:03"]})
    assert rmm.read_recording(quotes(range(301)), config, episode_seconds=60).episodes == 2
    assert (
        rmm.read_recording(quotes(range(301)), config, start="10:02", episode_seconds=60).episodes
        == 3
    )
    assert "market.hours (10:01 to 10:03) is not used" in caplog.text


@pytest.mark.parametrize("every", ["2s", 2, datetime.timedelta(seconds=2), "2000ms"])
def test_a_sampled_row_holds_only_what_was_known(every):
    sampled = rmm.read_tape(BOOK).book(every=every)
    assert sampled["time"].diff().drop_nulls().unique().to_list() == [datetime.timedelta(seconds=2)]
    assert sampled.equals(sampled.select("time").join_asof(BOOK[:, :5], on="time"))


def test_the_frames_of_an_order_by_order_tape_keep_their_zone(tmp_path):
    flow = plain.Flow()
    flow.add(0, plain.BID, 1000, 60)
    flow.add(1, plain.ASK, 1004, 70)
    flow.add(2, plain.BID, 1004, 5)  # which crosses the book
    book = rmm.read_tape(plain.write_lobster(flow, tmp_path)).book()
    assert book.drop("time").rows() == [(10, 60, None, None), (10, 60, 10.04, 70), (None,) * 4]
    assert str(book["time"][1]) == "2026-01-05 10:00:01-05:00"


def test_the_frames_backtest_as_the_files_do():
    levels = ROOT / "examples" / "levels"
    tape = rmm.read_tape(levels)
    files, frames = (rmm.backtest(x, "at-best") for x in (levels, [tape.book(None), tape.trades()]))
    assert files.fills().height > 100 and files.fills().equals(frames.fills())


def test_inspect_shows_the_plan_even_when_a_backtest_would_refuse(rmm, tmp_path):
    for symbol in ("AAA", "BBB"):
        drawn.write("tardis changes", drawn.draw(3, hole_at=60), tmp_path / "in", symbol)
    (tmp_path / "in" / "<b>.csv").write_text("a,b\n1,2\n")
    status, out, _ = rmm("inspect", tmp_path / "in", "--json")
    found = json.loads(out)
    assert (status, found["days"]) == (0, []) and "several symbols" in found["problems"][0]
    assert [(file["format"], file["holds"], file["instrument"]) for file in found["files"][:3]] == [
        ("unknown", "nothing", None),
        ("Tardis", "book", "kraken:AAA"),
        ("Tardis", "trades", "kraken:AAA"),
    ]
    words = ("inspect", tmp_path / "in", "--symbol", "BBB", "--episode-seconds", 10)
    (day,) = json.loads(rmm(*words, "--json", "--out", tmp_path / "out")[1])["days"]
    assert (day["tick_size"], day["usual_spread_ticks"], day["checks"]["holes"]) == (
        0.01,
        1,
        {"count": 1},
    )
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<img" in page and "<b>" not in page and "falls silent" in page
    assert rmm("inspect", tmp_path / "nowhere")[0] == 2


def test_inspect_loads_no_jax():
    done = run_rmm("inspect", ROOT / "examples" / "levels", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert "The plan" in done.stdout and "| jax\n" not in done.stderr.replace("  ", "")


def test_running_out_of_memory_is_one_line(rmm, monkeypatch):
    monkeypatch.setattr("rmm_jax.data.spool.Spool.take", lambda self: bytearray(2**60))
    status, _, err = rmm("evaluate", "backtest", ROOT / "examples/levels", "--policy", "at-best")
    assert (status, err.count("\n"), "out of memory" in err) == (1, 1, True)


def best_levels(sides, levels):
    bids, asks = sorted(sides[0].items(), reverse=True), sorted(sides[1].items())
    return tuple(
        x for bid, ask in list(zip(bids, asks, strict=False))[:levels] for x in (*bid, *ask)
    )


def apply(sides, bids, asks, replaces):
    for side, levels in zip(sides, (bids, asks), strict=True):
        if replaces:
            side.clear()
        for price, size, *_ in levels:
            side[float(price)] = float(size)
            if not float(size):
                del side[float(price)]


@needs_samples
@pytest.mark.parametrize("symbol", ["BTC-USDT", "UNI-USD-SWAP", "BTC-USD-220527"])
def test_the_okx_sample_matches_each_checksum(symbol):
    path, checked = SHARED / "venues" / "okx-stream.gz", 0
    book = rmm.read_tape(
        path, rmm.load_config("default", {"market.depth": 25}), symbol=symbol
    ).book(25)
    rows = dict(zip(book["time"].dt.epoch("ms"), book.drop("time").rows(), strict=True))
    for line in gzip.decompress(path.read_bytes()).decode().splitlines():
        if '"checksum"' in line and f'"{symbol}"' in line:
            (data,) = json.loads(line[line.index("{") :])["data"]
            numbers = (f"{x:.8f}".rstrip("0").rstrip(".") for x in rows[int(data["ts"])] if x)
            checked += zlib.crc32(":".join(numbers).encode()) == data["checksum"] % 2**32
    assert checked == len(rows) > 90


@needs_samples
def test_the_other_samples_end_on_the_book_of_a_plain_loop():
    folder, sides = SHARED / "venues", ({}, {})
    with zipfile.ZipFile(path := folder / "bybit-xrpusdt-ob500.data.zip") as archive:
        for message in map(json.loads, archive.read(archive.namelist()[0]).splitlines()):
            apply(sides, message["data"]["b"], message["data"]["a"], message["type"] == "snapshot")
    assert rmm.read_tape(path).book(16).row(-1)[1:] == best_levels(sides, 16)

    path = folder / "hyperliquid-btcusd_20250126.gz"
    last = [line for line in gzip.decompress(path.read_bytes()).splitlines() if b"l2Book" in line][
        -1
    ]
    levels = json.loads(last.partition(b" ")[2])["data"]["levels"]
    apply(sides, *([(x["px"], x["sz"]) for x in side] for side in levels), replaces=True)
    assert rmm.read_tape(path).book(16).row(-1)[1:] == best_levels(sides, 16)

    path = folder / "standx-orderbook.parquet"
    row = pl.read_parquet(path).filter(pl.col("best_bid") < pl.col("best_ask")).row(-1, named=True)
    pairs = (zip(row[f"{x}_prices"], row[f"{x}_quantities"], strict=True) for x in ("bid", "ask"))
    apply(sides, *pairs, replaces=True)
    assert rmm.read_tape(path).book(16).drop_nulls().row(-1)[1:] == best_levels(sides, 16)
