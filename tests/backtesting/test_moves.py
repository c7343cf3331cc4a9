"""One instrument's return as another's signal."""

import numpy as np
import polars as pl
import pytest
from drawn_days import HOURS, write_days

import rmm_jax as rmm
from rmm_jax.config.loading import save_config
from rmm_jax.config.names import parse_move
from rmm_jax.config.schema import Config, Market, Signal
from rmm_jax.data.moves import read_moves
from rmm_jax.data.signals import Rows
from rmm_jax.data.tape import SECOND
from rmm_jax.support.progress import silent
from rmm_jax.support.workers import Workers

MIDNIGHT = 1_767_571_200  # 5 January 2026


def seen(source, seconds, **market):
    """The signal at some seconds after midnight; None where it is missing."""
    table = read_moves(
        parse_move(f"move:{source}"), Config(Market(**market)), Workers(None), silent
    )
    times = MIDNIGHT * SECOND + np.rint(np.array(seconds) * SECOND).astype(np.int64)
    values, ages = Rows(table.time, table.value).as_of(times, Signal())
    return [round(value, 6) if age >= 0 else None for value, age in zip(values, ages, strict=True)]


def written(path, seconds, prices, kind="book", late=None):
    time = (MIDNIGHT * 10**6 + np.rint(np.array(seconds) * 10**6)).astype(np.int64)
    prices = np.array(prices)
    columns = {"timestamp": time}
    if late is not None:
        columns["local_timestamp"] = time + round(late * 10**6)
    if kind == "book":
        columns |= {"bid": prices - 1, "bid_size": 5, "ask": prices + 1, "ask_size": 5}
    else:
        columns |= {"price": prices, "size": 5}
    pl.DataFrame(columns).write_csv(path)
    return path


@pytest.mark.parametrize("kind", ["book", "trades"])
def test_the_return_over_the_last_second_or_more(tmp_path, kind):
    path = written(tmp_path / "x.csv", [10, 12, 12.5, 20], [1000, 1001, 1003, 1003], kind)
    times = [9, 10.5, 11, 11.999, 12, 12.5, 13, 13.5]
    assert seen(path, times) == [None, None, 0, 0, 10, 30, round(2e4 / 1001, 6), 0]
    assert seen(f"{path}:2.5", [12, 12.5, 14.4, 15]) == [None, 30, 30, 0]


@pytest.mark.parametrize("kind", ["book", "trades"])
def test_it_is_known_only_on_receipt(tmp_path, kind):
    path = written(tmp_path / "x.csv", [10, 12, 20], [1000, 1001, 1001], kind, late=0.4)
    assert seen(path, [12, 12.399, 12.4, 13.399, 13.4]) == [0, 0, 10, 10, 0]


def test_it_is_missing_across_a_hole_but_not_across_midnight(tmp_path):
    seconds = np.r_[85_000:85_100, 85_400:86_500]
    path = written(tmp_path / "x.csv", seconds, 1000 + (seconds > 85_200) + (seconds >= 86_400))
    assert seen(path, [85_099, 85_300, 85_400, 85_401]) == [0, None, None, 0]
    assert seen(f"{path}:350", [85_440, 85_760]) == [None, 0]
    assert seen(path, [85_300, 85_400], max_silence_seconds=400) == [0, 10]
    assert seen(path, [86_400, 86_600]) == [round(1e4 / 1001, 6), None]


@pytest.mark.parametrize("change", ["prices", "the end", "a slower feed"])
def test_changing_the_leader_after_a_time_changes_no_earlier_decision(tmp_path, change):
    follower = write_days(tmp_path / "follower", "AAA", days=1)
    rng, moment = np.random.default_rng(0), 330.5
    # Its pause of 80 s would be no hole, if a later and slower feed could say what is usual.
    seconds = np.r_[0:100:0.3, 180:700:0.3]
    prices = 1000 + np.cumsum(rng.integers(-1, 2, len(seconds)))
    early = seconds + 0.2 <= moment
    changed = {
        "prices": (seconds, np.where(early, prices, 2000 - prices)),
        "the end": (seconds[early], prices[early]),
        "a slower feed": (np.where(early, seconds, 100 * seconds - 99 * 330), prices),
    }
    orders = []
    for number, leader in enumerate([(seconds, prices), changed[change]]):
        signals = {"lead": f"move:{written(tmp_path / f'{number}.csv', *leader, late=0.2)}"}
        result = rmm.backtest(follower, "fair:lead=0.3", signals=signals, **HOURS)
        orders.append(result.orders().select("time", "shares", "price"))
    before, before_too = (table.filter(pl.col("time") < "00:05:30.6") for table in orders)
    assert before.equals(before_too) and before.height > 100
    assert not orders[0].equals(orders[1])


@pytest.mark.parametrize("kind", ["book", "trades"])
def test_one_tape_with_a_zone_and_one_without_need_the_flag(tmp_path, kind):
    follower = write_days(tmp_path / "follower", "AAA", days=1)
    leader = pl.read_csv(
        written(tmp_path / "x.csv", np.arange(700), 1000 + np.arange(700) % 7, kind)
    )
    in_tokyo = pl.from_epoch("timestamp", "us") + pl.duration(hours=9)
    leader.with_columns(timestamp=in_tokyo).write_csv(tmp_path / "tokyo.csv")

    def signal(file, **options):
        signals = {"lead": f"move:{tmp_path / file}"}
        return rmm.backtest(follower, "fair:lead=0.3", signals=signals, **HOURS, **options).signals

    with pytest.raises(rmm.InputError, match=r"tokyo\.csv name no zone.*--zone"):
        signal("tokyo.csv")
    assert signal("tokyo.csv", zone="Asia/Tokyo") == signal("x.csv")


def test_a_leader_that_lacks_a_day_or_has_rounded_times(tmp_path, caplog):
    follower = write_days(tmp_path / "follower", "AAA", days=2)
    leader = written(tmp_path / "x.csv", np.arange(700), 1000 + np.arange(700) % 7)
    options = {"signals": {"lead": f"move:{leader}"}, **HOURS}
    rmm.backtest(follower, "fair:lead=0.3", settings={"signal.lag_seconds": 1}, **options)
    assert "its times are rounded" not in caplog.text
    (signal,) = rmm.backtest(follower, "fair:lead=0.3", **options).signals
    assert signal["share"] == pytest.approx(4 / 9)
    assert "the signal lead: its times are rounded to 1 s" in caplog.text


def test_a_leader_among_several_symbols(tmp_path):
    one = write_days(tmp_path / "a", "AAA", days=1)
    write_days(tmp_path / "b", "BBB", days=1, seed=1)
    with pytest.raises(rmm.InputError, match=r"AAA, BBB.*move:PATH@SYMBOL"):
        seen(tmp_path, [])
    assert seen(f"{tmp_path}@aaa", range(50)) == seen(one, range(50))


def test_in_a_file_of_settings_its_path_is_from_that_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = rmm.load_config("default", {"signal.sources": ["lead=move:data/spy:2.0"]})
    save_config(tmp_path / "runs" / "terms.toml", config)
    (source,) = rmm.load_config("runs/terms.toml").signal.sources
    assert source == "lead=move:runs/../data/spy:2.0"


@pytest.mark.parametrize(
    ("source", "cause"),
    [("move:", "as move:PATH"), ("move:x:0", "as move:PATH"), ("move:x", "lead: x does not exist")],
)
def test_bad_input(refusal, tmp_path, source, cause):
    words = ["--policy", "fair", "--signal", f"lead={source}"]
    assert cause in refusal("evaluate", "backtest", write_days(tmp_path, "AAA", days=1), *words)
