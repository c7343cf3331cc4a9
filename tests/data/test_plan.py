"""The plan: which file and column is what. Where two readings fit, a refusal names both."""

import json
import logging

import drawn_market as drawn
import numpy as np
import pandas
import polars as pl
import pytest
from drawn_market import DEPTH, START, Book

import rmm_jax as rmm
from rmm_jax.data.time_tables import read_table

MARKET = drawn.draw(1)
CONNECTED = [
    MARKET[0],
    *(m._replace(reconnects=False) if type(m) is Book else m for m in MARKET[1:]),
]
BOOK, TRADES = drawn.true_book(MARKET), drawn.true_trades(MARKET)
BEST = BOOK.select("time", "bid", "bid_size", "ask", "ask_size")
SIZE, TIME = pl.col("size"), pl.col("time")


def saved(folder, **tables):
    for name, table in tables.items():
        table.write_csv(folder / f"{name}.csv")
    return folder


def assert_reads_right(data, book=BEST, trades=TRADES, **options):
    tape = rmm.read_tape(data, **options)
    assert tape.book(None).equals(book)
    assert tape.trades().equals(trades)


@pytest.mark.parametrize(
    "trades",
    [
        TRADES.select("time", "price", amount=SIZE * pl.col("price"), size=SIZE, side="side"),
        TRADES.select("time", "price", "side", amount=SIZE * pl.col("price"), qty=SIZE),
        TRADES.select("time", "price", "side", volume=SIZE.cum_sum(), quantity=SIZE),
        TRADES.with_columns(Size=SIZE),
        TRADES.with_row_index(""),
        TRADES.with_columns(datetime=TIME.dt.truncate("1s")).select("datetime", *TRADES.columns),
        TRADES.with_columns(exchange_timestamp=TIME, time=TIME + pl.duration(seconds=3)),
        TRADES.with_columns(pl.col("side").replace({"buy": "ask", "sell": "bid"})),
        TRADES.with_columns(pl.col("side").replace({"buy": "bid", "sell": "ask"})),
        TRADES.join_asof(BEST, on="time"),
        TRADES.with_columns(note=pl.lit('one, "two"')),
        TRADES.with_columns(exchange=pl.row_index() % 3),
        TRADES.with_columns(TIME.dt.strftime("%Y.%m.%dD%H:%M:%S%.9f")),
        TRADES.with_columns(date=TIME.dt.strftime("%Y%m%d"), time=TIME.dt.strftime("%H%M%S%.3f")),
    ],
)
def test_tables_of_trades_that_have_one_reading(trades, tmp_path):
    assert_reads_right(saved(tmp_path, quotes=BEST, trades=trades))


@pytest.mark.parametrize(
    ("table", "cause", "options"),
    [
        (
            TRADES.rename({"size": "qty"}).with_columns(amount=pl.row_index() % 7 + 1),
            "size may be 'qty' or 'amount'; choose with --columns",
            {"columns": "size=qty"},
        ),
        (
            TRADES.with_columns(ts=TIME + pl.duration(seconds=5)),
            "time may be 'time' or 'ts'",
            {"columns": {"time": "time"}},
        ),
        (
            TRADES.with_columns(volume=SIZE.cum_sum()).drop("size"),
            "may be a running total",
            None,
        ),
        (
            TRADES.join_asof(BEST, on="time"),
            "--holds .*data.csv=KIND",
            {"holds": "data.csv=trades"},
        ),
        (
            TRADES.with_columns(pl.col("side").replace({"buy": "ask", "sell": "bid"})),
            "may be a book, as .*quotes.csv is, or trades",
            {"holds": {"data.csv": "trades"}},
        ),
        (
            TRADES.rename({"size": "lots"}),
            "understand .*data.csv .*columns are time, price, lots, side.*no trades",
            {"columns": "size=lots"},
        ),
    ],
)
def test_two_readings_are_refused_and_a_flag_settles_them(table, cause, options, tmp_path):
    saved(tmp_path, quotes=BEST, data=table)
    with pytest.raises(rmm.InputError, match=cause):
        rmm.read_tape(tmp_path)
    if options:
        assert_reads_right(tmp_path, **options)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (BEST.drop("bid_size"), "quotes, but no size for bid; its columns are time, bid, ask"),
        (BEST.drop("ask", "ask_size"), "quotes, but no ask"),
        (BEST.drop("time").with_row_index(""), "no time"),
        (BEST.with_columns(bid_size=None), "the column bid_size is empty"),
        (BEST.clear(), "it has no rows"),
        (pl.DataFrame(), "it is empty"),
        (BOOK.drop("bid_3", "bid_size_3"), "price of bid level 3"),
        (TRADES.with_columns(action=pl.lit("created")), "single orders"),
    ],
)
def test_a_book_that_lacks_something_is_refused_for_that(table, cause, tmp_path):
    with pytest.raises(rmm.InputError, match=cause):
        rmm.read_tape(saved(tmp_path, quotes=table, trades=TRADES))


def test_a_running_volume_gives_trades(caplog):
    caplog.set_level(logging.INFO)
    totals = TRADES.select("time", last_price="price", volume=1000 + SIZE.cum_sum())
    snapshots = BEST.join_asof(totals, on="time").with_columns(pl.col("volume").fill_null(1000))
    tape = rmm.read_tape(snapshots)
    assert tape.trades().select("price", "size").equals(TRADES.select("price", "size"))
    assert "inferred from the rises of volume" in caplog.text


def test_levels_as_rows_or_as_lists_in_text(tmp_path):
    books = [message for message in MARKET if isinstance(message, Book)]
    rows = [
        (book.time, side, price / 100, size)
        for book in books
        for side, levels in (("bid", book.bids), ("ask", book.asks))
        for price, size in levels.items()
    ]
    assert_reads_right(
        [pl.DataFrame(rows, ["time", "side", "price", "size"], orient="row"), TRADES], BOOK
    )
    records = [json.loads(line) for line in drawn.ccxt(MARKET, "AAA")["book.jsonl"]]
    assert_reads_right([pandas.DataFrame(records), TRADES], BOOK)
    pandas.DataFrame(records).to_csv(tmp_path / "book.csv")
    assert_reads_right([tmp_path, TRADES], BOOK)


def test_changes_with_no_snapshot_column_are_not_taken_for_best_prices(tmp_path):
    changes = pl.DataFrame(drawn.tardis_changes(CONNECTED, "AAA")["incremental_book_L2.csv"])
    changes = changes.select(
        "side", "price", "amount", time=pl.max("timestamp").over("local_timestamp")
    )
    saved(tmp_path, book=changes, trades=TRADES)
    with pytest.raises(rmm.InputError, match="best bids and asks, or changes at any level"):
        rmm.read_tape(tmp_path)
    assert rmm.read_tape(tmp_path, holds="book.csv=changes").book(DEPTH).equals(BOOK)


@pytest.mark.parametrize(("mark", "thousands"), [(",", "."), (".", ","), (".", "'")])
def test_one_file_has_one_decimal_mark(mark, thousands, tmp_path):
    def written(number, decimals):
        return f"{number:_.{decimals}f}".replace(".", mark).replace("_", thousands)

    large = BEST.with_columns(pl.col("bid", "ask") + 1000, pl.col("bid_size", "ask_size") * 1000)
    lines = [
        f"{time};{written(bid, 2)};{written(bids, 0)};{written(ask, 2)};{written(asks, 0)}"
        for time, bid, bids, ask, asks in large.rows()
    ]
    (tmp_path / "quotes.csv").write_text("\n".join([";".join(large.columns), *lines]))
    assert np.allclose(rmm.read_tape(tmp_path).book().drop("time"), large.drop("time"))


def test_venues_are_chosen_among(tmp_path):
    other = BEST.with_columns(
        TIME + pl.duration(microseconds=1, time_unit="ns"), pl.col("bid") - 1, venue=pl.lit("P")
    )
    quotes = pl.concat([BEST.with_columns(venue=pl.lit("N")), other]).sort("time")
    with pytest.raises(rmm.InputError, match=r"several venues \(N, P\).*--symbol N:"):
        rmm.read_tape([quotes, TRADES])
    assert_reads_right([quotes, TRADES], symbol="N:")
    with pytest.raises(rmm.InputError, match="no symbol 'ZZZ'"):
        rmm.read_tape(saved(tmp_path, quotes=BEST), symbol="zzz")


def test_a_second_table_of_trades_must_agree_or_say_what_it_is(tmp_path, caplog):
    others = TRADES[::9].with_columns(TIME + pl.duration(milliseconds=1))
    assert_reads_right(saved(tmp_path, quotes=BEST, trades=TRADES, liquidations=others))
    assert "liquidations.csv: by its name" in caplog.text
    (tmp_path / "liquidations.csv").rename(tmp_path / "mine.csv")
    with pytest.raises(rmm.InputError, match=r"mine.csv .*both have trades.*disagree"):
        rmm.read_tape(tmp_path)
    assert_reads_right(tmp_path, holds={"mine.csv": "nothing"})
    with pytest.raises(rmm.InputError, match=r"names other\.csv, which is none of"):
        rmm.read_tape(tmp_path, holds={"other.csv": "nothing"})


@pytest.mark.parametrize("with_ids", [True, False])
def test_trades_are_whole_however_their_files_overlap(with_ids):
    trades = TRADES.with_row_index("trade_id", 50) if with_ids else TRADES
    cuts = [[trades[30:], trades[:40]], [pl.concat([trades[:10], trades[50:]]), trades[10:50]]]
    cuts += [[trades[:21], trades[20:]], [trades.filter(pl.row_index() != 9), trades[5:]]]
    if with_ids:
        cuts.append([trades[1::2], trades[::2]])
    for pieces in cuts:
        assert_reads_right([BEST, *pieces])


def test_each_day_takes_its_own_fullest_book_and_its_own_trades(tmp_path):
    later = drawn.draw(2, start=START + 86_400_000, first_number=9000)
    lines = drawn.binance(MARKET, "AAA")["stream.jsonl"]
    summed = [
        line.replace('"e": "trade"', '"e": "aggTrade"').replace('"t"', '"a"') for line in lines
    ]
    drawn.save([*lines, *(line for line in summed if "aggTrade" in line)], tmp_path / "one.jsonl")
    second = drawn.binance(later, "AAA")["stream.jsonl"]
    drawn.save(
        [x.replace('"e": "trade"', '"e": "aggTrade"') for x in second if "@trade" in x],
        tmp_path / "two.jsonl",
    )
    drawn.true_book(later).select(BEST.columns).write_csv(tmp_path / "quotes.csv")
    tape = rmm.read_tape(tmp_path)
    assert tape.trades().equals(pl.concat([TRADES, drawn.true_trades(later)]))
    assert [day.book(None).width for day in sorted(tape.days(), key=lambda day: day.day)] == [65, 5]


def test_a_snapshot_must_meet_its_stream_and_may_lie_in_another_file(tmp_path):
    lines = drawn.binance(CONNECTED, "AAA")["stream.jsonl"]
    snapshot = json.loads(lines.pop(1).partition(" ")[2])
    drawn.save(lines, tmp_path / "stream.jsonl")
    with pytest.raises(rmm.InputError, match="no snapshot for them to change"):
        rmm.read_tape(tmp_path)
    (tmp_path / "z.json").write_text(json.dumps(snapshot | {"lastUpdateId": 10}))
    with pytest.raises(rmm.InputError, match="begin at update 1001, and the snapshots end at 10"):
        rmm.read_tape(tmp_path)
    (tmp_path / "z.json").write_text(json.dumps(snapshot, indent=2))
    assert rmm.read_tape(tmp_path).book(DEPTH).equals(BOOK)


def test_hftbacktests_files_are_read_as_it_reads_them(tmp_path):
    def events(*rows):
        return [[(3 << 30 | kind, time, time, price, size) for kind, time, price, size in rows]]

    bid, ask, now = 2**29, 2**28, START * 10**6
    opening = events((4 | bid, 0, 10.0, 5), (4 | bid, 0, 9.9, 6), (4 | ask, 0, 10.1, 7))
    drawn.save(opening, tmp_path / "x_20260104_eod.npz")
    drawn.save(events((4 | bid, 0, 55.0, 1)), tmp_path / "x_20260105_eod.npz")
    day = events((1 | bid, now, 9.9, 3), (103, now + 1, 0, 0), (1 | ask, now + 10**9, 10.0, 4))
    drawn.save(day, tmp_path / "x_20260105.npz")
    drawn.save(events((2 | ask, now + 5, 10.0, 1)), tmp_path / "trades.npz")
    tape = rmm.read_tape(tmp_path)
    assert tape.book().drop("time").rows() == [(10.0, 5, 10.1, 7), (9.9, 3, 10.0, 4)]
    assert tape.trades().drop("time").rows() == [(10.0, 1, "sell")]


def test_tardis_rows_keep_their_order_and_wait_for_a_snapshot():
    rows = [
        (0, 1, False, "bid", 1.0, 9),
        (5, 6, True, "bid", 10.0, 5),
        (5, 6, True, "ask", 10.1, 5),
        (9, 10, False, "bid", 10.0, 0),
        (8, 11, False, "bid", 10.0, 2),  # its time steps back, and it still has the last word
        (12, 13, True, "bid", 9.8, 1),
        (12, 13, True, "ask", 9.9, 1),
        (14, 15, True, "bid", 9.5, 1),
        (14, 15, True, "ask", 10.5, 1),
    ]
    names = ["timestamp", "local_timestamp", "is_snapshot", "side", "price", "amount"]
    table = pl.DataFrame(rows, names, orient="row").with_columns(pl.col(*names[:2]) + START)
    book = rmm.read_tape(table).book()
    assert book["time"].dt.millisecond().to_list() == [5, 9, 12, 14]
    assert book.drop("time").rows() == [
        (10, 5, 10.1, 5),
        (10, 2, 10.1, 5),
        (9.8, 1, 9.9, 1),
        (9.5, 1, 10.5, 1),
    ]


def test_a_zone_puts_local_times_and_others_on_one_clock():
    in_tokyo = TIME.dt.convert_time_zone("Asia/Tokyo")
    local = [frame.with_columns(in_tokyo.dt.replace_time_zone(None)) for frame in (BEST, TRADES)]
    with pytest.raises(rmm.InputError, match=r"no time in common.*--zone"):
        rmm.read_tape([local[0], TRADES])
    zoned = [frame.with_columns(in_tokyo) for frame in (BEST, TRADES)]
    assert_reads_right([local[0], TRADES], *zoned, zone="Asia/Tokyo")
    assert_reads_right([BEST, local[1]], zone="Asia/Tokyo")
    assert_reads_right(zoned, *zoned, zone="asia/tokyo")
    with pytest.raises(rmm.InputError, match="did you mean 'Asia/Tokyo'"):
        rmm.read_tape(local, zone="Asia/Tokio")


@pytest.mark.parametrize("header", [",0", ",a", "time,a"])
def test_no_row_of_a_signal_is_taken_for_its_header(header, tmp_path):
    values = [0.5, 0, 1, -0.25, 0.125]
    rows = [f"2026-01-05 10:00:1{k},{value}" for k, value in enumerate(values)]
    (tmp_path / "a.csv").write_text("\n".join([header, *rows[:3], header, *rows[3:]]))
    table = read_table(str(tmp_path / "a.csv"), "a", "a", rmm.load_config().market)
    assert table.value.tolist() == values
