"""Cold, warm, damaged, edited or deleted, the cache changes no result and no message."""

import logging
import os
import shutil
from pathlib import Path

import drawn_market as drawn
import pytest

import rmm_jax as rmm
from rmm_jax.data.days import read_days
from rmm_jax.data.levels import cache, table

MARKET = drawn.draw(1)


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def outcome(caplog):
    caplog.set_level(logging.INFO)

    def read(*paths):
        caplog.clear()
        tape = rmm.read_tape(list(paths))
        return tape.book(None).rows(), tape.trades().rows(), caplog.text

    return read


def test_a_warm_run_parses_nothing_and_says_the_same(outcome, tmp_path, monkeypatch):
    for name in "ab":
        drawn.write("plain", MARKET, tmp_path / name)
    both = outcome(tmp_path / "a", tmp_path / "b")
    assert both[1] == drawn.true_trades(MARKET).rows() and "has too" in both[2]
    monkeypatch.setattr(table.TableReader, "batches", None)
    for name in "ab":
        monkeypatch.chdir(tmp_path / name)
        assert outcome(Path())[:2] == both[:2]
    monkeypatch.chdir(tmp_path.anchor + "usr")
    assert outcome(tmp_path / "a", tmp_path / "b") == both


def test_an_edit_that_keeps_the_size_and_the_time_is_seen(outcome, tmp_path):
    _, trades = drawn.write("plain", MARKET, tmp_path / "in")
    before, status = outcome(tmp_path / "in"), trades.stat()
    trades.write_text(trades.read_text().replace(",3,", ",4,"))
    os.utime(trades, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert [row[2] for row in outcome(tmp_path / "in")[1]] == [
        4 if row[2] == 3 else row[2] for row in before[1]
    ]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-200] + bytes([data[-200] ^ 1]) + data[-199:],
    ],
)
@pytest.mark.parametrize("pattern", ["index", "0"])
def test_a_damaged_entry_is_made_again(damage, pattern, outcome, store, tmp_path, monkeypatch):
    drawn.write("plain", MARKET, tmp_path / "in")
    cold = outcome(tmp_path / "in")
    files = list(store.rglob(pattern))
    for file in files:
        file.write_bytes(damage(file.read_bytes()))
    assert len(files) == 2 and outcome(tmp_path / "in") == cold
    monkeypatch.setattr(table.TableReader, "batches", None)
    assert outcome(tmp_path / "in") == cold


@pytest.mark.parametrize("is_warm", [True, False])
def test_it_may_be_deleted_during_a_run(is_warm, store, tmp_path, monkeypatch):
    for day in range(3):
        market = drawn.draw(day, start=drawn.START + day * 86_400_000)
        drawn.write("plain", market, tmp_path / "in" / str(day))
    expected = [tape.size.tolist() for tape in read_days(tmp_path / "in", rmm.load_config())]
    if not is_warm:
        shutil.rmtree(store)
    load = cache.Parsed.load

    def load_once_it_is_gone(parsed, run):
        shutil.rmtree(store, ignore_errors=True)
        return load(parsed, run)

    monkeypatch.setattr(cache.Parsed, "load", load_once_it_is_gone)
    assert [
        tape.size.tolist() for tape in read_days(tmp_path / "in", rmm.load_config())
    ] == expected


def test_it_need_not_be_writable(outcome, store, tmp_path):
    store.write_text("a file is in the way")
    drawn.write("plain", MARKET, tmp_path / "in")
    assert outcome(tmp_path / "in")[0] == drawn.true_book(MARKET).rows()
