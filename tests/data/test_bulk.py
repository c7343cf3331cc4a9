"""Lines of JSON that are read many at once must come out as they do one by one."""

import json

import numpy as np
import polars as pl
import pytest

from rmm_jax import InputError
from rmm_jax.data import sources
from rmm_jax.data.levels.messages import Met
from rmm_jax.data.levels.streams import lines
from rmm_jax.data.levels.streams.binance import Binance

NOON = 1_709_294_400_000  # milliseconds
DECIMALS = ["0.1", "61809.50", "7", "0.00000000", "1.21400000", "123456789012.00000000"]
DECIMALS += ["9007199254740993", "0.30000000000000004", "1e-5", "90071992.5474099300"]


class OneByOne(Binance):
    def take_many(self, block, rows):
        return rows


def recording(count, separators=(",", ":")):
    random = np.random.default_rng(0)

    def decimal():
        if random.random() < 0.1:
            return str(random.choice(DECIMALS))
        return f"{random.exponential(100):.{random.integers(9)}f}"

    def levels():
        return [[decimal(), decimal()] for _ in range(random.integers(4))]

    for number in range(count):
        symbol = str(random.choice(["BTCUSDT", "1000SHIBUSDT"]))
        data = {"E": NOON + number, "T": (NOON + number - 1) * (number % 7 > 0), "s": symbol}
        kind = str(random.choice(["depthUpdate", "trade", "aggTrade", "bookTicker"]))
        if kind == "depthUpdate":
            data |= {"U": number + 1, "u": number + 2, "b": levels(), "a": levels()}
            data |= {"pu": number} if symbol == "BTCUSDT" else {}
        elif kind == "bookTicker":
            data |= {"u": number} | {key: decimal() for key in "bBaA"}
        else:
            data |= {"t" if kind == "trade" else "a": number, "p": decimal(), "q": decimal()}
            data |= {"X": "NA" if number % 11 == 0 else "MARKET", "m": number % 3 == 0}
        message = {"stream": f"{symbol.lower()}@{kind}", "data": {"e": kind} | data}
        yield f"{1000 * (NOON + number) + 5} {json.dumps(message, separators=separators)}"


def read(text, dialect, tmp_path):
    (tmp_path / "feed").write_bytes(text.encode())
    (source,), met = sources.find(tmp_path / "feed", tmp_path), Met()
    try:
        return list(lines.read(source, dialect, met, lambda _: None)), met
    except InputError as error:
        return str(error), None


def assert_read_alike(text, tmp_path):
    (ours, met), (expected, expected_met) = (read(text, d, tmp_path) for d in (Binance, OneByOne))
    assert met == expected_met
    if met is None:
        assert ours == expected
        return
    for batch, expected_batch in zip(ours, expected, strict=True):
        assert batch.stream == expected_batch.stream
        assert pl.DataFrame.equals(batch.messages, expected_batch.messages)


@pytest.mark.parametrize(("separators", "end"), [((",", ":"), "\n"), ((", ", ": "), "\r\n")])
def test_a_recording_is_read_alike_and_mostly_at_once(separators, end, tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_BLOCK_BYTES", 2**17)
    text = end.join(recording(4000, separators))
    assert_read_alike(text, tmp_path)
    alone, take = [], Binance.take
    monkeypatch.setattr(Binance, "take", lambda *inputs: alone.append(take(*inputs)))
    read(text, Binance, tmp_path)
    assert len(alone) < 1500


def test_a_damaged_line_is_refused_or_read_alike(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_FIRST_ALONE", 30)
    random, whole = np.random.default_rng(1), list(recording(60))
    for _ in range(150):
        row = random.integers(30, 60)
        place, length = random.integers(len(whole[row])), random.choice([0, 1, 1, 1000])
        sign = random.choice(["", *'09.,"[]{} -e'])
        damaged = whole[row][:place] + sign + whole[row][place + length :]
        assert_read_alike("\n".join([*whole[:row], damaged, *whole[row + 1 :]]), tmp_path)
