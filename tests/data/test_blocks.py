"""What is read does not depend on how a file falls into blocks, or on which way a block takes."""

import json

import numpy as np
import pytest

import rmm_jax as rmm
from rmm_jax.data import sources, spool

HEADER = "timestamp,is_snapshot,side,price,amount\n"
NOON = 1_709_294_400_000_000  # microseconds


def book_of(rows, tmp_path, levels=1):
    lines = (
        f"{NOON + 10**6 * second},false,{side},{price},{size}\n"
        for second, side, price, size in rows
    )
    (tmp_path / "book.csv").write_text(HEADER + "".join(lines))
    return rmm.read_tape(tmp_path / "book.csv").book(levels=levels)


def both_sides(seconds, size):
    return [(t, side, price, size) for t in seconds for side, price in (("bid", 99), ("ask", 101))]


def test_a_decimal_comma_in_one_block_holds_for_the_plain_ones_after_it(monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 2000)
    rows = both_sides(range(10), '"2,5"') + both_sides(range(10, 200), "7")
    book = book_of(rows + both_sides(range(200, 210), "1.000"), tmp_path)
    assert book["bid_size"].unique(maintain_order=True).to_list() == [2.5, 7, 1000]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((100, "bid", 99, "lots"), "row 201: 'lots' is not a valid amount"),
        ((100, "bid", 99, -5), "row 201: .*-5.* is not a valid amount"),
        ((100, "bid", "", 5), "row 201: the price is missing"),
        ((100, "middle", 99, 5), "row 201: 'middle' is not a valid side; it must be one of"),
    ],
)
def test_a_fault_in_a_later_block_is_named(row, cause, monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 2000)
    monkeypatch.setattr("rmm_jax.data.tables._SAMPLE_BYTES", 2000)
    with pytest.raises(rmm.InputError, match=cause):
        book_of([*both_sides(range(100), 1), row], tmp_path)


def test_times_that_gain_a_zone_part_way_are_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 2000)
    monkeypatch.setattr("rmm_jax.data.tables._SAMPLE_BYTES", 2000)
    times = [f"2024-03-01 10:{second // 60:02}:{second % 60:02}" for second in range(200)]
    times[150:] = [f"{time}-05:00" for time in times[150:]]
    rows = "".join(f"{time},99,5,101,5\n" for time in times)
    (tmp_path / "book.csv").write_text("time,bid,bid_size,ask,ask_size\n" + rows)
    with pytest.raises(rmm.InputError, match="some times name a zone"):
        rmm.read_tape(tmp_path / "book.csv")


@pytest.mark.parametrize("damage", [lambda line: line[:20], lambda line: 2 * line])
def test_a_bad_line_of_json_is_named(damage, monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 2000)
    monkeypatch.setattr("rmm_jax.data.tables._SAMPLE_BYTES", 2000)
    quote = {"bid": 99, "bid_size": 5, "ask": 101, "ask_size": 5}
    lines = [json.dumps({"time": NOON + second} | quote) for second in range(100)]
    lines[70] = damage(lines[70])
    (tmp_path / "book.jsonl").write_text("\n".join(lines))
    with pytest.raises(rmm.InputError, match="line 71: it is cut off"):
        rmm.read_tape(tmp_path / "book.jsonl")


def test_the_last_word_on_a_level_counts_in_a_long_packet(tmp_path):
    random = np.random.default_rng(0)
    prices, sizes = random.integers(84, 100, 600), random.integers(1, 1000, 600)
    rows = [(1, "bid", price, size) for price, size in zip(prices, sizes, strict=True)]
    last = book_of(both_sides([0], 1) + rows, tmp_path, levels=16).row(-1, named=True)
    sizes_shown = [size for name, size in last.items() if name.startswith("bid_size")]
    final = dict(zip(prices, sizes, strict=True))
    assert sizes_shown == [final[price] for price in range(99, 83, -1)]


def test_a_day_that_outgrows_memory_part_way_is_whole(monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(spool, "_MOST_IN_MEMORY", 5000)
    sizes = [1 + second * 61 % 100 for second in range(300)]
    rows = [row for second, size in enumerate(sizes) for row in both_sides([second], size)]
    assert book_of(rows, tmp_path)["bid_size"].to_list() == sizes


def test_changes_whose_sizes_only_rise_are_refused_with_the_flag_for_them(tmp_path):
    rows = [row for second in range(300) for row in both_sides([second], second + 1)]
    with pytest.raises(rmm.InputError, match="--columns size=amount"):
        book_of(rows, tmp_path)
