"""Files that overlap, fall short or mix two things. Each is read rightly, warned of, or refused."""

import json

import drawn_market as drawn
import polars as pl
import pytest
from drawn_market import START

import rmm_jax as rmm
from rmm_jax.data.days import read_days
from rmm_jax.data.time_tables import read_table

MARKET = drawn.draw(1)
BOOK, TRADES = drawn.true_book(MARKET), drawn.true_trades(MARKET)
BEST = BOOK.select("time", "bid", "bid_size", "ask", "ask_size")
TIME, PRICES = pl.col("time"), pl.col("bid", "ask")
MIDNIGHT = START // 86_400_000 * 86_400_000 + 86_400_000


def quotes(times, bid=10.0, **more):
    columns = {"time": times, "bid": bid, "bid_size": 5, "ask": bid + 0.01, "ask_size": 5}
    return pl.DataFrame(columns | more)


def trades(times, price=10.0, **more):
    return pl.DataFrame({"time": times, "price": price, "size": 1} | more)


def test_a_trade_just_before_midnight_is_not_a_days_trades(caplog):
    times = range(MIDNIGHT - 600_000, MIDNIGHT + 600_000, 1000)
    tape = rmm.read_tape([quotes(times), trades([MIDNIGHT - 10, MIDNIGHT + 60_000])])
    assert len(list(tape.days())) == 1
    assert "a book but no trades" in caplog.text


def test_a_sliver_of_a_deeper_book_does_not_take_the_day():
    best = quotes(range(MIDNIGHT - 600_000, MIDNIGHT, 1000))
    deeper = {"bid_2": 9.99, "bid_size_2": 1, "ask_2": 10.02, "ask_size_2": 1}
    deep = quotes(range(MIDNIGHT - 3000, MIDNIGHT + 600_000, 1000), **deeper)
    days = sorted(rmm.read_tape([best, deep]).days(), key=lambda day: day.day)
    assert [day.book(None).width for day in days] == [5, 9]


def test_a_whole_recording_beats_one_that_lost_rows():
    sizes = quotes(range(START, START + 300_000, 1000)).with_columns(bid_size=pl.row_index() + 1)
    lossy = sizes.filter(pl.row_index() % 25 != 24)
    assert rmm.read_tape([lossy, sizes[1:]]).book()["bid_size"].to_list() == [*range(1, 301)]


def test_books_a_few_ticks_apart_are_not_copies_at_a_high_price():
    times = range(START, START + 300_000, 1000)
    with pytest.raises(rmm.InputError, match="disagree"):
        rmm.read_tape([quotes(times, 60_000.0), quotes(times, 60_001.0)])


def test_one_bad_day_among_good_ones_is_named(caplog):
    days = [range(START + k * 86_400_000, START + k * 86_400_000 + 60_000, 1000) for k in range(5)]
    sides = ["sell", "sell", "buy", "sell", "sell"]
    rising = [quotes(times).with_columns(bid_size=pl.row_index() + 2) for times in days]
    traded = [trades([t + 1 for t in times], side=s) for times, s in zip(days, sides, strict=True)]
    tape = rmm.read_tape([pl.concat(rising), pl.concat(traded)])
    third = sorted(str(day.day) for day in tape.days())[2]
    assert f"100% of the trades contradicts their price on {third}," in caplog.text


@pytest.mark.parametrize(
    ("column", "second", "cause"),
    [
        ("level", PRICES, "a row for each level"),
        ("contract", PRICES + 30, "may name instruments"),
        ("code", PRICES + 30, "--columns symbol=code"),
    ],
)
def test_rows_that_take_turns_are_not_one_book(column, second, cause):
    one, other = BEST.with_columns(pl.lit(1).alias(column)), BEST.with_columns(second)
    both = pl.concat([one, other.with_columns(pl.lit(2).alias(column))]).sort("time")
    with pytest.raises(rmm.InputError, match=cause):
        rmm.read_tape(both)


def test_a_column_that_leaves_the_prices_alone_is_passed_over():
    assert rmm.read_tape(BEST.with_columns(code=pl.row_index() % 2)).book().equals(BEST)


def test_with_the_newest_first_the_first_row_of_a_time_is_its_last():
    stale = BEST.with_columns(pl.col("bid_size") + 100)
    newest_first = pl.concat([stale, BEST]).sort("time", maintain_order=True).reverse()
    assert rmm.read_tape(newest_first).book().equals(BEST)


def test_a_type_tells_trades_from_reminders_of_the_last():
    types = ["quote", "trade", "quote", "quote", "trade", "quote"]
    table = quotes(
        range(START, START + 6000, 1000), type=types, price=10.0, size=[9, 2, 2, 2, 3, 3]
    )
    assert rmm.read_tape(table).trades()["size"].to_list() == [2, 3]


def test_a_few_rising_sizes_are_no_running_total_and_a_lapse_does_not_end_one():
    times = range(START, START + 7000, 1000)
    sized = quotes(times, price=10.0, qty=[None, 1, None, 2, None, 5, None])
    assert rmm.read_tape(sized).trades()["size"].to_list() == [1, 2, 5]
    summed = quotes(times, last=10.0, volume=[500, 501, 503, 0, 503, 508, 508])
    assert rmm.read_tape(summed).trades()["size"].to_list() == [1, 2, 5]


def test_sides_that_are_objects_in_json(tmp_path):
    line = {"bid": {"price": 10, "size": 5}, "ask": {"price": 10.01, "size": 7}}
    lines = [json.dumps({"time": START + 1000 * k} | line) for k in range(3)]
    (tmp_path / "feed.jsonl").write_text("\n".join(lines))
    assert rmm.read_tape(tmp_path).book().row(0)[1:] == (10, 5, 10.01, 7)


def test_holds_makes_a_book_of_sides_that_are_letters(tmp_path):
    times = [START + 1000 * (k // 2) for k in range(8)]
    trades(times, [10.0, 10.01] * 4, side=["b", "a"] * 4).write_csv(tmp_path / "x.csv")
    assert rmm.read_tape(tmp_path, holds="x.csv=quotes").book().row(0)[1:] == (10, 1, 10.01, 1)


def test_a_receipt_on_another_clock_gives_no_lag():
    table = quotes(range(START, START + 5000, 1000)).with_columns(bid_size=pl.row_index() + 1)
    config = rmm.load_config("default")
    local = table.with_columns(pl.from_epoch("time", "ms"), recv_ts=TIME + 5 * 3_600_000)
    (tape,) = read_days(local, config)
    assert tape.lags is None


def test_summed_trades_show_that_single_ones_are_missing(caplog):
    singles = TRADES.with_row_index("trade_id").filter(pl.col("trade_id") % 4 != 1)
    rmm.read_tape([BEST, singles, TRADES.with_row_index("agg_trade_id")])
    assert "of the volume that the summed ones" in caplog.text


def test_a_spot_symbol_does_not_take_its_swaps_files(tmp_path):
    BEST.write_csv(tmp_path / "BTC-USDT_quotes.csv")
    BEST.with_columns(TIME + pl.duration(days=1)).write_csv(tmp_path / "BTC-USDT-SWAP_quotes.csv")
    assert rmm.read_tape(tmp_path, symbol="BTC-USDT").book().equals(BEST)


def test_a_stray_negative_price_is_pointed_out(caplog):
    marked = pl.when(pl.row_index() == 50).then(-1).otherwise("bid").alias("bid")
    rmm.read_tape(BEST.with_columns(marked))
    assert "some prices on 2026-01-05 are negative" in caplog.text


def test_dotnet_ticks_are_not_nanoseconds():
    with pytest.raises(rmm.InputError, match="neither seconds after midnight"):
        rmm.read_tape(quotes([638_452_000_000_000_000 + k * 10**7 for k in range(5)]))


def test_a_signals_files_are_of_one_symbol(tmp_path):
    for symbol in ("BTC", "ETH"):
        (tmp_path / f"{symbol}.csv").write_text(f"time,symbol,a\n{START},{symbol},1\n")
    with pytest.raises(rmm.InputError, match="several symbols"):
        read_table(str(tmp_path), "a", "the signal", rmm.load_config("default").market)


def lobster(folder, rows, size=10):
    """Each row adds to the best bid."""
    folder.mkdir()
    messages = [f"{34_200 + k},1,{k + 1},{size + k},100000,1" for k in range(400)]
    books = [f"100100,5,100000,{5 + (k + 1) * size + k * (k + 1) // 2}" for k in range(400)]
    (folder / "AAA_2024-01-02_message_1.csv").write_text("\n".join(messages[rows]))
    (folder / "AAA_2024-01-02_orderbook_1.csv").write_text("\n".join(books[rows]))
    return folder


def test_lobster_files_that_overlap_are_one_day_or_are_refused(tmp_path):
    early = lobster(tmp_path / "early", slice(0, 210))
    late = lobster(tmp_path / "late", slice(200, 400))
    (tape,) = read_days([early, late], rmm.load_config("default"))
    assert tape.size.tolist() == [*range(10, 410)]
    other = lobster(tmp_path / "other", slice(50, 150), size=1000)
    with pytest.raises(rmm.InputError, match="are no copies"):
        rmm.read_tape([early, other])


def test_a_file_of_one_row_from_within_a_message_keeps_its_place(tmp_path):
    rows = drawn.tardis_changes(MARKET, "AAA")["incremental_book_L2.csv"]
    # The row after this one has an earlier time, so its file sorts first.
    cut = next(
        k
        for k in range(100, 200)
        if rows[k]["local_timestamp"] == rows[k + 1]["local_timestamp"]
        and rows[k]["timestamp"] > rows[k + 1]["timestamp"]
    )
    for name, piece in (("a", rows[:cut]), ("b", rows[cut : cut + 1]), ("c", rows[cut + 1 :])):
        drawn.save(piece, tmp_path / f"{name}.csv")
    assert rmm.read_tape(tmp_path).book(drawn.DEPTH).equals(BOOK)
