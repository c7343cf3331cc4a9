"""A drawn market gives the same tape in every format, or a refusal that names the true cause.

`DRAWS=200 pytest tests/data/test_drawn_markets.py` runs it at length.
"""

import logging
import os
import re
import shutil

import drawn_market as drawn
import numpy as np
import polars as pl
import pytest
from drawn_market import DEPTH, FORMATS, Book

import rmm_jax as rmm
from rmm_jax.data.days import read_days
from rmm_jax.data.hours import Hours, find_windows

DRAWS = int(os.environ.get("DRAWS", "1"))
pytestmark = pytest.mark.parametrize("name", FORMATS)


def random(name, seed):
    return np.random.default_rng([seed, list(FORMATS).index(name)])


def episodes(folder, symbol=None):
    """And the units, which with the book and the trades are all that a backtest takes."""
    (tape,) = read_days(folder, rmm.load_config(), symbol)
    return tape.units, find_windows(tape, Hours(episode_seconds=10)).starts.tolist()


@pytest.mark.parametrize("seed", range(2 * DRAWS))
def test_each_formats_habits_change_nothing(name, seed, tmp_path):
    rng = random(name, seed)
    hole_at = int(rng.integers(30, 90)) if seed % 2 else None
    market, folder, symbol = drawn.draw(rng, hole_at=hole_at), tmp_path / "in", None
    drawn.write(name, market, folder, rng=rng)
    (folder / "funding.txt").write_text("day,rate\n2026-01-05,0.01\n")
    (folder / "bars.csv").write_text("time,open,high,low,close,volume\n2026-01-05,1,2,1,2,9\n")
    if rng.random() < 0.5:
        other = drawn.draw(rng, price=int(rng.choice([10_300, 2000])), first_number=1003)
        drawn.write(name, other, folder, "BBB", rng)
        with pytest.raises(rmm.InputError, match=r"several symbols|disagree"):
            rmm.read_tape(folder)
        symbol = "AAA"

    tape = rmm.read_tape(folder, symbol=symbol)
    assert tape.book(DEPTH).drop_nulls().equals(drawn.true_book(market))
    assert tape.trades().equals(drawn.true_trades(market))
    assert bool(tape.book()["bid"].null_count()) == bool(hole_at)
    drawn.write("plain", market, tmp_path / "plain")
    assert episodes(folder, symbol) == episodes(tmp_path / "plain")


def lose_a_message(name, market, folder, rng):
    """Only a feed that counts its messages, or checks its book, can know."""
    if not FORMATS[name].has_numbers:
        return copy_a_file(name, market, folder, rng)
    books = [message for message in market if isinstance(message, Book)]
    lost = rng.choice([book.time for book in books[1:-1] if not book.reconnects])
    for stream, rows in FORMATS[name].write(market, "AAA").items():
        drawn.save(
            [row for row in rows if not re.search(rf'": "?{lost}\b', str(row))], folder / stream
        )
    return ""


def copy_a_file(name, market, folder, rng):
    path = rng.choice(drawn.write(name, market, folder, rng=rng))
    shutil.copy(path, path.with_name(f"copy of {path.name}"))
    return ""


def cut_a_line_off(name, market, folder, rng):
    path = drawn.write(name, market, folder)[0]
    path.write_bytes(path.read_bytes()[:-30])
    return "cut off|cannot read"


def add_another_market(name, market, folder, rng):
    drawn.write(name, market, folder)
    drawn.write(name, drawn.draw(rng, price=10_040), folder / "more")
    return "disagree"


def take_another_markets_trades(name, market, folder, rng):
    mixed = [m if isinstance(m, Book) else m._replace(price=m.price // 2) for m in market]
    drawn.write(name, mixed, folder, rng=rng)
    return "far from the book"


SPOILERS = [
    lose_a_message,
    copy_a_file,
    cut_a_line_off,
    add_another_market,
    take_another_markets_trades,
]


@pytest.mark.parametrize("seed", range(DRAWS))
@pytest.mark.parametrize("spoil", SPOILERS)
def test_one_spoilt_thing_is_named_or_changes_no_number(name, spoil, seed, tmp_path, caplog):
    rng = random(name, seed)
    market = drawn.draw(rng)
    if cause := spoil(name, market, tmp_path, rng):
        with pytest.raises(rmm.InputError, match=cause):
            rmm.read_tape(tmp_path)
        return
    tape, truth = rmm.read_tape(tmp_path), drawn.true_book(market)
    book = tape.book(DEPTH)
    assert book.drop_nulls().join(truth, truth.columns, "anti").is_empty()
    assert tape.trades().equals(drawn.true_trades(market))
    if spoil is lose_a_message and FORMATS[name].has_numbers:
        # From the last good message on, nothing is shown that the lost one would have changed.
        seen = truth.select("time").join_asof(book, on="time").drop_nulls()
        if name != "okx with checksums":  # the next message may itself mend the book
            assert seen.join(truth, truth.columns, "anti").height <= ("gap" not in caplog.text)
    else:
        assert book.equals(truth)


JUNK = [
    "abc",
    "inf",
    "-inf",
    "NaN",
    "-1",
    "1e400",
    "null",
    "",
    "[]",
    "{}",
    "true",
    "9" * 30,
    "1,5,",
]


@pytest.mark.parametrize("seed", range(DRAWS))
def test_damage_never_crashes_and_never_passes_in_silence(name, seed, tmp_path, caplog):
    """A digit that becomes another is just other data, so only the junk must be noticed."""
    caplog.set_level(logging.INFO)
    rng = random(name, seed)
    market = drawn.draw(rng, books=25)
    paths = drawn.write(name, market, tmp_path)

    def outcome():
        caplog.clear()
        tape = rmm.read_tape(tmp_path)
        notes = [day._tape.notes for day in tape.days()]
        return (tape.book(None).rows(), tape.trades().rows()), (caplog.text, notes)

    numbers, said = outcome()
    for attempt in range(8):
        path = rng.choice(paths)
        whole = path.read_bytes()
        is_junk = attempt % 2 == 0 and path.suffix not in (".npz", ".parquet")
        if is_junk:
            values = list(re.finditer(rb"(?<![\w.:-])\d[\d.]*(?![\w:-])", whole))
            start, end = values[rng.integers(len(values))].span()
            new = rng.choice(JUNK).encode()
        else:
            start = int(rng.integers(len(whole)))
            end, new = start + int(rng.integers(0, 4)), rng.bytes(int(rng.integers(0, 4)))
        path.write_bytes(whole[:start] + new + whole[end:])
        try:
            now_numbers, now_said = outcome()
            damage = whole[max(start - 30, 0) : start], new
            assert not is_junk or now_numbers == numbers or now_said != said, damage
        except rmm.InputError:
            pass
        path.write_bytes(whole)


def test_the_frames_read_back_as_the_same_tape(name, tmp_path):
    drawn.write(name, drawn.draw(5), tmp_path)
    tape = rmm.read_tape(tmp_path, start="10:00:10", end="10:00:40")
    frames = [tape.book(DEPTH), tape.trades()]
    again = rmm.read_tape(frames)
    assert again.book(None).equals(frames[0]) and again.trades().equals(frames[1])
    assert frames[0]["time"].dt.second().cast(pl.Int64).gather([0, -1]).to_list() == [10, 40]
