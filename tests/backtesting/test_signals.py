"""Signals: what a decision sees of one, in any format, and what the report says of it."""

import datetime
import gzip
from dataclasses import replace

import jax
import numpy as np
import pandas
import plain_tape as plain
import polars as pl
import pytest
from conftest import ROOT
from plain_tape import MIDNIGHT, SECOND, TEN, random_flow

import rmm_jax as rmm
from rmm_jax.adapters.gymnasium import MarketMakingEnv

HOURS = {"start": "10:00", "end": "10:00:08", "episode_seconds": 8}
SECONDS, VALUES = [1, 2.5, 3, 3, 4.000001, 6], [1.0, 2, 3, 4, None, -6]
TIMES = pl.Series("time", [MIDNIGHT + TEN + round(s * SECOND) for s in SECONDS])
FRAME = pl.DataFrame({"time": TIMES.cast(pl.Datetime("ns")), "value": VALUES})
SEEN = [0, 1, 1, 4, 4, 0, -6, -6]
EXAMPLE = ROOT / "examples" / "tape"


@pytest.fixture(scope="module")
def tape(tmp_path_factory):
    return plain.write_lobster(random_flow(2, 30), tmp_path_factory.mktemp("tape"))


@rmm.jit
def views(params, key=0):
    def decision(state, _):
        view = rmm.observe(state, params)
        return rmm.step(state, rmm.quotes_from_offsets(view, 0, 0), params)[0], view

    return jax.lax.scan(decision, rmm.reset(key, params), length=8)[1]


def seen(tape, signal, **settings):
    config = rmm.load_config("default", {f"signal.{k}": v for k, v in settings.items()})
    return views(rmm.read_recording(tape, config, signals={"a": signal}, **HOURS).params())


@pytest.mark.core
def test_a_decision_sees_the_last_row_and_its_age(tape):
    view, late, old = (
        seen(tape, FRAME),
        seen(tape, FRAME, lag_seconds=0.5),
        seen(tape, FRAME, max_age_seconds=0.5),
    )
    assert view.signals["a"].tolist() == SEEN
    assert view.has_signal["a"].tolist() == list(map(bool, SEEN))
    assert view.signal_age["a"].tolist() == [0, 0, 1, 0, 1, 0, 0, 1]
    assert late.signals["a"].tolist() == [0, 0, 1, 2, 4, 0, 0, -6]
    assert old.signals["a"].tolist() == [0, 1, 0, 4, 0, 0, -6, 0]


def saved(name, content):
    def write(folder):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(folder / name)

    return write


NEW_YORK = FRAME.with_columns(pl.col("time").dt.replace_time_zone("America/New_York"))
FORMS = {
    "csv": saved("a.csv", FRAME.write_csv()),
    "no header": saved("a.csv.gz", gzip.compress(FRAME.write_csv(include_header=False).encode())),
    "times of day": saved(
        "a", FRAME.with_columns(pl.col("time").dt.time()).write_csv(separator=";")
    ),
    "microseconds": lambda _: NEW_YORK.with_columns(pl.col("time").dt.epoch("us")),
    "another zone": saved(
        "a.csv", NEW_YORK.with_columns(pl.col("time").dt.convert_time_zone("UTC")).write_csv()
    ),
    "a zoned frame": lambda _: NEW_YORK,
    "a zoned pandas series": lambda _: pandas.Series(
        VALUES, pandas.DatetimeIndex(TIMES.to_numpy().view("M8[ns]"), tz="America/New_York")
    ),
    "a clock with an offset": lambda _: NEW_YORK.with_columns(
        pl.col("time").dt.strftime("%H:%M:%S%.f%:z")
    ),
    "with row numbers": saved("a.csv", FRAME.rename({"time": "at"}).with_row_index("").write_csv()),
    "beside a column that differs in case": lambda _: FRAME.select("time", A=-1, a="value"),
    "a column": lambda f: saved("a.csv", FRAME.with_columns(b=1).write_csv())(f) + ":value",
    "a pandas series": lambda _: pandas.Series(VALUES, TIMES.to_numpy().view("M8[ns]")),
    "as pandas saves one": saved(
        "a.csv", pandas.Series(VALUES, TIMES.to_numpy().view("M8[ns]")).to_csv()
    ),
    "out of order": lambda _: pl.concat([FRAME[4:], FRAME[:4]]),
    "yesterday's too": lambda _: pl.concat(
        [FRAME.with_columns(pl.col("time").dt.offset_by("-1d")), FRAME]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same(form, tape, tmp_path):
    assert seen(tape, FORMS[form](tmp_path)).signals["a"].tolist() == SEEN


@pytest.mark.parametrize(
    "terms",
    [{}, {"signal.lag_seconds": 0.3}, {"maker.wake": "touch"}, {"maker.delay_seconds": 1.5}],
)
def test_later_rows_change_no_earlier_decision(terms, tape):
    rng, config = (
        np.random.default_rng(0),
        rmm.load_config("default", {"maker.delay_seconds": 0.1} | terms),
    )
    times = np.sort(np.append(rng.integers(0, 25 * SECOND, 200), [10 * SECOND, 10 * SECOND + 1]))
    values = rng.normal(size=len(times))
    cut = 10 * SECOND - round(config.signal.lag_seconds * SECOND)
    played = []
    for own in (values, np.where(times > cut, -9 * values, values)):
        signal = pl.DataFrame({"time": (MIDNIGHT + TEN + times).view("M8[ns]"), "a": own})
        hours = {"start": "10:00", "episode_seconds": 25}
        played.append(
            rmm.backtest(tape, "fair:a=3", config, signals={"a": signal}, **hours).orders()
        )
    arrives = f"10:00:{10 + config.maker.delay_seconds:012.9f}"
    early = [
        orders.filter(pl.col("time") <= arrives)["time", "shares", "price"] for orders in played
    ]
    assert early[0].equals(early[1]) and len(early[0]) > 5 and not played[0].equals(played[1])


@pytest.mark.parametrize(
    ("signal", "policy", "cause"),
    [
        (
            FRAME.with_columns(pl.col("time") + datetime.timedelta(hours=5)),
            "fair",
            "15:00:01 to.*10:00:00 to",
        ),
        (FRAME.with_columns(b=1), "fair", "a=FILE:COLUMN"),
        (FRAME.with_columns(value=pl.lit("x")), "fair", "row 1: 'x' is not a valid value"),
        ("planted:2", "fair", "IC from -1 to 1"),
        ([1, 2], "fair", "neither a path nor a frame"),
        (FRAME, "fair:b=1", "no parameter 'b'"),
        (FRAME, rmm.offset_policy(lambda view, _: (view.signals["b"], 0)), "no signal 'b', only a"),
    ],
)
def test_bad_input(signal, policy, cause, tape):
    with pytest.raises(rmm.InputError, match=cause):
        rmm.backtest(tape, [policy], signals={"a": signal}, **HOURS)


def test_the_report_tells_a_leak_from_a_forecast(tmp_path, caplog):
    (book,), (messages,) = (EXAMPLE.glob(f"*{role}*") for role in ("orderbook", "message"))
    prices, times = (pl.read_csv(file, has_header=False) for file in (book, messages))
    mids = pl.DataFrame({"time": times[:, 0], "mid": prices[:, 0] + prices[:, 2]})
    bars = mids.group_by(pl.col("time") // 20 * 20, maintain_order=True).last()
    signals = {
        "early": bars,
        "early_filled": mids.select(pl.col("time") // 1)
        .unique(maintain_order=True)
        .join_asof(bars, on="time"),
        "fair_bars": bars.with_columns(pl.col("time") + 20),
        "p": "planted:0.6",
    }
    result = rmm.backtest(EXAMPLE, "fair:p=1", signals=signals, flattering=True)
    early, filled, honest, planted = result.summary()["signals"]
    assert [row["leaks"] for row in (early, filled, honest, planted)] == [True, True, False, False]
    assert "early may leak the future: its change" in caplog.text
    assert planted["after"]["10"] == pytest.approx(0.6, abs=0.07) and planted["informed"]
    lags = result.variants["fair:p=1"]
    assert lags["honest"]["pnl"].sum() > lags["lag 30 s"]["pnl"].sum()
    page = result.write_report(tmp_path).read_text(encoding="utf-8")
    assert "informed by a planted signal" in page and "informed" in repr(result)


def test_a_models_target_is_told_from_a_forecast():
    seconds = np.arange(34_200, 35_000)
    bids = 10_000 + np.cumsum(np.random.default_rng(0).integers(-2, 3, len(seconds)))
    quotes = pl.DataFrame({"time": seconds, "bid": bids, "ask": bids + 1})
    target = quotes.select("time", a=pl.col("bid").shift(-10) - pl.col("bid"))
    quotes = quotes.with_columns(bid_size=1, ask_size=1)
    bars = target.with_columns(pl.when(pl.col("time") % 10 == 0).then("a").forward_fill())
    noise = pl.Series(np.random.default_rng(1).normal(0, 0.01, len(seconds)))
    wild = pl.when(pl.col("time") == 34_505).then(1e6).otherwise("a").alias("a")
    blurred = bars.with_columns(pl.col("a") + noise).with_columns(wild)
    result = rmm.backtest(quotes, "fair", signals={"a": target, "b": blurred})
    found, of_bars = result.summary()["signals"]
    assert of_bars["leaks"]
    assert found["leaks"] and "1.00 with the mid's move over the next 10 s" in found["warning"]


def test_a_planted_signal_has_its_correlation_on_a_day_that_opens_wild():
    seconds = np.arange(34_200, 45_000)
    steps = np.random.default_rng(0).normal(size=len(seconds)) * np.where(seconds < 36_000, 9, 3)
    bids = 10_000 + np.round(np.cumsum(steps))
    quotes = pl.DataFrame({"time": seconds, "bid": bids, "ask": bids + 1})
    quotes = quotes.with_columns(bid_size=1, ask_size=1)
    trades = pl.DataFrame({"time": [34_201], "price": [bids[1]], "size": [1]})
    recording = rmm.read_recording([quotes, trades], signals={"p": "planted:0.6"})
    planted = recording.pieces[0].signals["p"].value[: len(bids) - 10]
    assert np.corrcoef(planted, bids[10:] - bids[:-10])[0, 1] == pytest.approx(0.6, abs=0.03)


def test_a_planted_signal_is_the_same_in_any_hours_but_fresh_in_training():
    def planted(seed=0, **hours):
        recording = rmm.read_recording(EXAMPLE, signals={"p": "planted:0.6"}, seed=seed, **hours)
        return recording, recording.params().market.joined["p"].value

    (recording, whole), (_, late) = planted(), planted(start="10:30")
    assert np.array_equal(whole[12], late[0]) and not np.array_equal(whole, planted(seed=1)[1])
    params = replace(recording, fresh_noise=True).params()
    one, other = (views(replace(params, windows=1), key).signals["p"] for key in (0, 1))
    assert 0.3 < np.std(one - other) < 2.5


def test_a_network_trains_on_a_signal_and_names_it(tape, tmp_path):
    settings = {
        "market.kind": "recorded",
        "market.tape": str(EXAMPLE),
        "signal.sources": "a=planted:0.9",
    }
    settings |= {"A.features": ["book", "signals"], "agent.mirror": True, "A.steps": 50}
    config = rmm.load_config(
        "smoke", settings | {"training.keep": "last", "training.validations": 1}
    )
    rmm.train(config, "A", tmp_path)
    policy = rmm.load_policy(tmp_path / "A")
    assert policy.act.feature_names[-2:] == ["signal:a", "has:a"]
    assert 0.7 < policy.act.scaling[-2][1] < 1.5
    assert rmm.backtest(tape, [policy], signals={"a": FRAME, "b": FRAME}, **HOURS).events
    with pytest.raises(rmm.InputError, match="needs the signal a"):
        rmm.backtest(tape, [policy], signals={"b": FRAME}, **HOURS)
    recording = rmm.read_recording(tape, signals={"a": FRAME}, **HOURS)
    gymnasium = MarketMakingEnv(
        rmm.load_config("default", {"B.features": "signals"}), recording=recording
    )
    gymnasium.reset(seed=0)
    assert gymnasium.step(0)[0].tolist() == [1, 1]
