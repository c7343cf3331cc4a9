"""Feeds of price levels: every format makes the same tape, however it was saved."""

import gzip
import json

import databento_dbn as dbn
import numpy as np
import pandas
import plain_levels as levels
import polars as pl
import pytest
from conftest import SHARED, needs_samples
from plain_tape import ASK, BID, SECOND, TEN, binary, random_flow, record

import rmm_jax as rmm
from rmm_jax.data.days import read_days
from rmm_jax.data.hours import Hours, find_windows
from rmm_jax.data.tape import Kind
from rmm_jax.data.units import divisor_of

FLOW = random_flow(4, seconds=20)
DIFFS, TOP = levels.feed_of(FLOW), levels.feed_of(FLOW, 1)
QUOTES = levels.wide_table(TOP, 1).rename(lambda name: name.replace("s[0].", "_"))
TRADES = levels.trades_table(TOP)
TIME = pl.from_epoch("timestamp", "us")


def tapes(data, **settings):
    return list(read_days(data, rmm.load_config("default", settings)))


def contents(data, **settings):
    (tape,) = tapes(data, **settings)
    rows = tape.kind != Kind.NOTHING
    columns = (tape.time, tape.kind, tape.side, tape.price, tape.size, tape.prices, tape.sizes)
    return tape.label, tape.units[:2], [column[rows].tolist() for column in columns]


def test_every_feed_of_changes_makes_the_same_tape(tmp_path):
    feed = [m for m in DIFFS if getattr(m, "side", BID)]  # Binance's trades all have a side
    expected = contents([levels.incremental_table(feed), levels.trades_table(feed)])
    np.savez_compressed(tmp_path / "day.npz", data=levels.hftbacktest_events(feed))
    lines = levels.binance_lines(feed)
    for name, part in (("b", lines[:90]), ("a", lines[80:])):  # cut anywhere, and overlapping
        (tmp_path / name).write_bytes(gzip.compress("\n".join(part).encode()))
    assert contents(tmp_path / "day.npz") == contents([tmp_path / "a", tmp_path / "b"]) == expected
    assert expected[:2] == ("2026-01-05", (0.01, 1))


def test_databentos_best_prices_make_the_same_tape(tmp_path):
    rows = []
    for message in TOP:
        if isinstance(message, levels.Trade):
            row = record(message.time, "T", -message.side, message.price, message.size, 0)
        else:
            row, book = record(message.time, "A", BID, 1000, 1, 0), message.book
        for side, name in levels.NAMES.items():
            price, size = next(iter(book[side].items()), (dbn.UNDEF_PRICE // 10**7, 0))
            row |= {f"{name}_px_00": price * 10**7, f"{name}_sz_00": size}
        rows.append(row)
    pl.DataFrame(rows).drop("order_id").write_csv(tmp_path / "mbp.csv")
    ours, theirs = contents(tmp_path / "mbp.csv"), contents([QUOTES, TRADES])
    assert ours[2][1:] == theirs[2][1:]


@pytest.mark.parametrize("flag", [dbn.F_TOB, dbn.F_MBP])
def test_order_records_flagged_as_levels_are_read_as_levels(flag, tmp_path):
    steps = [("A", BID, 1000, 5), ("A", ASK, 1003, 7), ("M", BID, 1000, 2), ("T", BID, 1003, 1)]
    rows = [record(TEN + k, *step, 0, flag | 128) for k, step in enumerate(steps)]
    (tmp_path / "day.dbn").write_bytes(binary(rows))
    (tape,) = tapes(tmp_path / "day.dbn")
    assert tape.kind.tolist() == [Kind.ADD, Kind.ADD, Kind.CANCEL, Kind.EXECUTE]
    assert tape.sizes[-1, :, 0].tolist() == [2, 7]


SPELLINGS = {
    "dates with a clock": lambda t: t.with_columns(TIME.dt.strftime("%Y-%m-%d %H:%M:%S%.6f")),
    "a terminal's times": lambda t: t.with_columns(TIME.dt.strftime("%d-%b-%Y %I:%M:%S%.6f %p")),
    "another zone": lambda t: t.with_columns(
        TIME.dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo").cast(pl.String)
    ),
    "a date apart": lambda t: t.with_columns(Date=TIME.dt.date(), timestamp=TIME.dt.time()),
    "seconds": lambda t: t.with_columns(pl.col("timestamp").cast(pl.Decimal(30, 6)) / 10**6),
    "capitals, backwards": lambda t: t.select(t.columns[::-1]).rename(str.upper),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("separator", "encoding"), [(",", "utf-8"), (";", "utf-16")])
def test_tables_as_people_save_them(spelling, separator, encoding, tmp_path):
    for name, table in (("q", QUOTES), ("t", TRADES)):
        text = SPELLINGS[spelling](table).write_csv(
            separator=separator, decimal_comma=separator == ";"
        )
        (tmp_path / f"{name}.csv").write_bytes(f"My export\n\n{text}\n\n".encode(encoding))
    assert contents(tmp_path) == contents([QUOTES, TRADES])


def test_a_long_table_pandas_frames_and_columns_of_other_names():
    expected = contents([QUOTES, TRADES.drop("side")])
    sides = [
        QUOTES.select("timestamp", type=pl.lit(s.upper()), price=f"{s}_price", volume=f"{s}_amount")
        for s in ("bid", "ask")
    ]
    trades = TRADES.select("timestamp", type=pl.lit("Trade"), price="price", volume="amount")
    long = pl.concat([trades, *sides]).sort("timestamp", maintain_order=True)
    frame = pandas.DataFrame(long.to_dict(as_series=False))
    frame.index = pandas.to_datetime(frame.pop("timestamp"), unit="us", utc=True).rename(None)
    odd = long.rename({"timestamp": "when", "price": "level"})
    assert contents(long.lazy()) == contents(frame) == expected
    assert contents(odd, **{"market.columns": "time=When,price=level"}) == expected
    with pytest.raises(rmm.InputError, match=r"understand <frame 1>.*columns are when.*--columns"):
        tapes(odd)


def test_what_is_odd_in_a_table_is_counted_or_pointed_out(caplog):
    shuffled = pl.concat([QUOTES[50:], QUOTES[:50], QUOTES[49]])
    (tape,) = tapes([shuffled, sales := TRADES.with_columns(side=pl.lit("sell"))])
    assert tape.notes["rows out of time order, sorted"] == 1
    assert tape.notes["rows that repeat the one before, kept"] == 1 + len(sales) - sales.n_unique()
    assert "contradicts their price" in caplog.text
    assert contents([shuffled, TRADES]) == contents([QUOTES, TRADES])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([TRADES], "trades but no book"),
        ([QUOTES, TRADES.with_columns(side=pl.lit("up"))], "row 1: 'up' is not a valid side"),
        ([QUOTES.with_columns(bid_amount=-1)], "-1 is not a valid bid_amount"),
        ([QUOTES.with_columns(timestamp=pl.lit("01/02/2026 10:00"))], "day or its month first"),
        ([QUOTES.with_columns(pl.col("bid_price").sqrt())], "no grid of ticks"),
        ([QUOTES.with_columns(symbol=pl.row_index() % 2)], "several symbols"),
        ([{"bid": 1}], "a dict is neither"),
    ],
)
def test_what_cannot_be_read_is_refused(data, cause):
    with pytest.raises(rmm.InputError, match=cause):
        tapes(data)


def test_trades_that_outlast_their_book_are_not_played():
    later = [levels.Trade(TEN + (30 + k) * SECOND, BID, 1000, 1) for k in range(300)]
    (tape,) = tapes([QUOTES, levels.trades_table(TOP + later)])
    assert find_windows(tape, Hours(36_000, None, 10)).starts.tolist() == [36_000, 36_010]


def test_a_divisor_is_found_at_any_scale():
    for step in (1e-8, 0.00025, 0.1, 0.5, 5.0):
        assert divisor_of(step * np.array([7, 1_000_003, 12, 98_765_432])) == step


@needs_samples
def test_the_rebuilt_binance_book_equals_its_own_ticker():
    folder, best, ends = SHARED / "levels" / "binance-spot", {}, {}
    for file in sorted(folder.iterdir()):
        for line in gzip.decompress(file.read_bytes()).splitlines():
            data = json.loads(line[line.index(b"{") :]).get("data", {})
            if "B" in data:
                best[data["u"]] = [float(data[name]) for name in "baBA"]
            elif data.get("e") == "depthUpdate":
                ends[data["E"] * 10**6] = data["u"]
    checked = 0
    for tape in tapes(folder):
        times = tape.time + tape.date * 86_400 * SECOND
        rows = np.flatnonzero(np.append(np.diff(times) > 0, True) & tape.trading)
        ours = np.hstack([tape.prices[rows, :, 0] / 1000, tape.sizes[rows, :, 0] / 100])
        for time, book in zip(times[rows].tolist(), ours.tolist(), strict=True):
            checked += ends.get(time) in best
            assert book == best.get(ends.get(time), book)
    assert checked > 17_300


def test_a_spreadsheets_count_of_days_is_not_taken_for_seconds():
    days = [round(44929 + second / 86_400, 10) for second in range(36_001, 36_020)]
    quotes = pl.DataFrame({"time": days, "bid": 9.0, "bid_size": 1, "ask": 9.5, "ask_size": 1})
    with pytest.raises(rmm.InputError, match="count of days"):
        rmm.read_recording(quotes)
