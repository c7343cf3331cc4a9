"""Several instruments in one run: each as if alone, and their sum."""

import json
import re

import numpy as np
import polars as pl
import pytest
from conftest import SHARED, needs_samples
from drawn_days import FLAGS, HOURS, write_days

import rmm_jax as rmm
from rmm_jax import backtest
from rmm_jax.backtesting.portfolio import joint_episodes

FAIR = "fair:half_spread=0.5,skew=0.5"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coins")
    write_days(folder / "a", "AAA")
    write_days(folder / "b", "BBB", seed=1, mid=500, tick=0.5, step=0.001, spread=4)
    return folder


@pytest.fixture(scope="module")
def paths(folder):
    return {"a": folder / "a", "b": folder / "b"}


@pytest.fixture(scope="module")
def both(paths):
    return rmm.backtest(paths, FAIR, settings={"b.maker.fee": -0.25}, **HOURS)


def test_each_instrument_is_exactly_a_run_of_it_alone(paths, both):
    (policy,) = both.summary()["policies"]
    for name, fee in (("a", 0), ("b", -0.25)):
        alone = rmm.backtest(paths[name], FAIR, settings={"maker.fee": fee}, **HOURS)
        assert policy["instruments"][name] == alone.summary()["policies"][0]
        for frame in ("episodes", "fills", "orders"):
            ours = getattr(both, frame)().filter(instrument=name).drop("instrument")
            assert ours.rows() == getattr(alone, frame)().rows() != []
    assert policy["instruments"]["a"]["fees"] == 0 < policy["instruments"]["b"]["fees"]
    assert both.summary()["instruments"]["b"]["size_step"] == 0.001


def test_a_summary_needs_no_fills_or_orders(paths, both):
    brief = rmm.backtest(paths, FAIR, settings={"b.maker.fee": -0.25}, details=False, **HOURS)
    (policy,) = brief.summary()["policies"]
    assert [policy] == both.summary()["policies"]
    figures, orders = policy["instruments"]["b"], both.orders().filter(instrument="b")
    assert figures["orders"] == orders.height
    assert figures["share_of_orders_filled"] == (orders["filled"] > 0).mean()
    assert figures["median_order_seconds"] == pytest.approx(orders["seconds"].median())
    for column in ("ahead_when_placed", "ahead_when_filled"):
        assert figures[f"median_{column}"] == pytest.approx(orders[column].median())
    with pytest.raises(rmm.InputError, match="kept no fills"):
        brief.fills()


def test_the_result_is_the_sum(both):
    (policy,) = json.loads(json.dumps(both.summary(), allow_nan=False))["policies"]
    parts = policy["instruments"].values()
    assert policy["total_pnl"] == pytest.approx(sum(part["total_pnl"] for part in parts))
    assert policy["total_pnl"] == pytest.approx(policy["mean_pnl"] * both.episode_count)
    by_day = both.episodes().pivot(
        "instrument", index="day", values="pnl", aggregate_function="sum"
    )
    assert list(policy["daily_pnl"].values()) == pytest.approx(list(by_day["a"] + by_day["b"]))
    expected = np.corrcoef(by_day["a"], by_day["b"])[0, 1]
    assert policy["correlations"]["a"]["b"] == pytest.approx(expected)
    drawdowns = [part["drawdown"] for part in parts]
    assert max(drawdowns) / 2 < policy["drawdown"] < sum(drawdowns)


def test_the_same_tape_twice_has_twice_the_drawdown_in_any_zone(paths):
    local = pl.from_epoch("timestamp", "us") + pl.duration(hours=1)
    frames = [pl.read_csv(file).drop("local_timestamp") for file in paths["a"].iterdir()]
    twice = {"a": paths["a"], "paris": [frame.with_columns(timestamp=local) for frame in frames]}
    settings = {"paris.market.hours": ["01:02", "01:10"], "paris.market.zone": "Europe/Paris"}
    result = rmm.backtest(twice, FAIR, settings=settings, **HOURS | {"start": "00:02"})
    (policy,) = result.summary()["policies"]
    assert result.pnl(FAIR) == pytest.approx(2 * result.instruments["a"].pnl(FAIR))
    assert policy["drawdown"] == pytest.approx(2 * policy["instruments"]["a"]["drawdown"])


def test_an_instrument_with_none_of_the_dates_is_left_out(paths, tmp_path, caplog):
    late = paths | {"short": write_days(tmp_path, "CCC", days=1)}
    result = rmm.backtest(late, "fair:unit=spread", dates="2026-01-07", **HOURS)
    assert list(result.instruments) == ["a", "b"] and "short: it is left out" in caplog.text


def test_windows_that_nearly_coincide_are_one_episode():
    one, other = [("d1", 0), ("d1", 300), ("d2", 7)], [("d1", 290), ("d1", 590)]
    episodes, owners = joint_episodes([one, other], 300)
    assert episodes == [("d1", 0), ("d1", 300), ("d1", 600), ("d2", 7)]
    assert [list(numbers) for numbers in owners] == [[0, 1, 3], [1, 2]]
    assert joint_episodes([one, other], None)[0] == [("d1", 0), ("d2", 7)]


@pytest.mark.parametrize("symbol", ["all", "AAA,BBB"])
@pytest.mark.parametrize("in_one_file", [False, True])
def test_symbols_pick_the_instruments(folder, both, symbol, in_one_file):
    data = folder
    if in_one_file:
        kinds = (
            pl.concat(map(pl.read_csv, sorted(folder.rglob(f"*{kind}*"))), how="vertical_relaxed")
            for kind in ("L2", "trades")
        )
        data = [frame.sort("timestamp", maintain_order=True) for frame in kinds]
    result = rmm.backtest(data, FAIR, settings={"bbb.maker.fee": -0.25}, symbol=symbol, **HOURS)
    assert list(result.instruments) == ["AAA", "BBB"]
    assert result.pnl(FAIR).tolist() == both.pnl(FAIR).tolist()


def test_where_no_row_names_a_symbol_its_path_does(folder, both, tmp_path):
    for file in folder.rglob("*.csv"):
        pl.read_csv(file).drop("symbol").write_csv(tmp_path / file.name)
    options = {"settings": {"BBB.maker.fee": -0.25}, **HOURS}
    result = rmm.backtest(tmp_path, FAIR, symbol="AAA,BBB", **options)
    assert result.pnl(FAIR).tolist() == both.pnl(FAIR).tolist()
    with pytest.raises(rmm.InputError, match="no row names the symbol"):
        rmm.backtest(tmp_path, FAIR, symbol="all", **options)


def test_a_lot_in_money(paths):
    settings = {"maker.lot_value": 560, "b.market.multiplier": 100}
    result = rmm.backtest(paths, FAIR, settings=settings, **HOURS)
    for name, each in (("a", 1), ("b", 100)):
        mid = result.instruments[name].fills()["mid_before"][0]
        terms = result.summary()["instruments"][name]
        assert abs(terms["lot_size"] - 560 / mid / each) < 0.6 * terms["size_step"]
        assert result.instruments[name].orders()["shares"].max() == terms["lot_size"]
    by_size = rmm.backtest(paths, FAIR, settings=settings | {"a.maker.lot_size": 2}, **HOURS)
    assert [terms["lot_size"] for terms in by_size.summary()["instruments"].values()] == [2, 0.022]
    config = rmm.load_config("default", {"maker.lot_value": 560})
    assert rmm.read_recording(paths["a"], config, **HOURS).config.maker.lot_size == 6
    inverse = {"maker.lot_value": 560, "market.contract": "inverse", "market.multiplier": 100}
    recording = rmm.read_recording(paths["b"], rmm.load_config("default", inverse), **HOURS)
    assert recording.config.maker.lot_size == 5.6


def test_parameters_in_spreads(paths):
    policies = ["fair:unit=spread,half_spread=0.5,skew=0.5", FAIR, "fair:half_spread=2,skew=2"]
    result = rmm.backtest(paths, policies, **HOURS)
    in_spreads, narrow, wide = (policy["instruments"] for policy in result.summary()["policies"])
    assert in_spreads["a"]["total_pnl"] == narrow["a"]["total_pnl"] != wide["a"]["total_pnl"]
    assert in_spreads["b"]["total_pnl"] == wide["b"]["total_pnl"] != narrow["b"]["total_pnl"]
    with pytest.raises(rmm.InputError, match="measured on a tape"):
        rmm.compare(policies[0])


def test_the_command_and_its_report(rmm, paths, both, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "terms.toml").write_text(
        '[maker]\ndelay_seconds = 0.001\n["=<b>.x".maker]\nfee = -0.25'
    )
    named = {"a": paths["a"], "=<b>.x": paths["b"]}
    page = backtest(named, FAIR, "terms.toml", **HOURS).write_report("out").read_text()
    assert "one currency" in page and "<b>" not in page
    links = re.findall(r'href="(.*?)"', page)
    assert len(links) == 2 and all(
        "Markouts" in (tmp_path / "out" / to).read_text() for to in links
    )
    for table in ("days", "episodes", "fills", "orders"):
        assert set(pl.read_csv(f"out/{table}.csv", infer_schema=False)["instrument"]) == {
            "a",
            "'=<b>.x",
        }

    words = [f"a={paths['a']}", *(f"b={file}" for file in paths["b"].iterdir())]
    words += ["--b.maker.fee", -0.25, "--policy", FAIR, *FLAGS, "--json"]
    _, out, err = rmm("evaluate", "backtest", *words)
    assert json.loads(out)["policies"] == both.summary()["policies"]
    assert "b: played" in err


def test_a_path_that_exists_is_a_path(rmm, paths, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "symbol=a").symlink_to(paths["a"])
    _, out, _ = rmm("evaluate", "backtest", "symbol=a", "--policy", FAIR, *FLAGS, "--json")
    assert "instruments" not in json.loads(out)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (".", "(AAA, BBB); choose one with --symbol, or play each with --symbol all"),
        ("x=a b", "write every one as NAME=PATH"),
        ("x=a X=b", "two instruments are called X"),
        ("x=a y=nowhere", "nowhere does not exist"),
        ("x=a y=b --symbol all", "leave out --symbol"),
        (". --symbol AAA,CCC", "CCC: the files have no symbol 'CCC'"),
        ("x=a y=b --set z.maker.fee=1", "no instrument is called z"),
        ("a --set z.maker.fee=1", "no instrument is called z"),
        ("x=a y=b --set y.maker.fe=1", "y: unknown setting 'maker.fe'"),
        ("x=a y=b --set y.market.tick_size=0.3", "y: the prices in"),
        ("x=a y=b --maker.lot_value 10", "x: maker.lot_value is 10"),
        ("x=a y=b --holds absent.csv=nothing", "--holds names absent.csv"),
        ("x=a y=b --dates 2025-01-01", "no day from 2025-01-01"),
        ("x=a y=b --resume", "give --out"),
        ("x=a y=b --cluster local", "as local:N"),
        ("x=a y=b --workers 0", "--workers must be"),
    ],
)
def test_bad_input(refusal, folder, monkeypatch, words, cause):
    monkeypatch.chdir(folder)
    assert cause in refusal("evaluate", "backtest", *words.split(), "--policy", FAIR, *FLAGS)


def test_one_rule_is_tuned_for_all(paths):
    rule, search = "fair:unit=spread,skew=0.1", {"half_spread": (0, 2)}
    options = {"settings": {"maker.fee": -5}, **HOURS}
    found = rmm.tune(paths, rule, search, folds=2, trials=8, **options)
    assert found.best.startswith(f"{rule},half_spread=")
    choices = [fold.policy for fold in found.folds]
    played = rmm.backtest(paths, {"best": found.best, **dict(enumerate(choices))}, **options)
    assert found.in_sample_pnl == pytest.approx(played.pnl("best").mean())
    assert found.pnl == pytest.approx(np.r_[played.pnl("0")[5:10], played.pnl("1")[10:]])
    parts = found.summary()["instruments"]
    assert [part["median_spread"] for part in parts.values()] == [1, 4]
    assert sum(part["out_of_sample_pnl"] for part in parts.values()) == pytest.approx(
        found.pnl.mean()
    )
    assert "Only 2 days were held out" in found.verdict


def test_a_tuning_refuses_clocks_that_differ(paths):
    local = pl.from_epoch("timestamp", "us")
    frames = [pl.read_csv(file).drop("local_timestamp") for file in paths["b"].iterdir()]
    mixed = paths | {"b": [frame.with_columns(timestamp=local) for frame in frames]}
    with pytest.raises(rmm.InputError, match=r"clocks differ \(a: UTC, b: Europe/Paris"):
        rmm.tune(mixed, "fair", "skew=0:1", zone="Europe/Paris", **HOURS)


@needs_samples
@pytest.mark.slow
def test_two_real_stocks():
    stocks = {name: SHARED / "instruments" / name for name in ("ibm", "bac")}
    hours = {"start": "09:45", "end": "15:55", "episode_seconds": 1850}
    result = rmm.backtest(stocks, "at-best", settings={"maker.lot_size": 100}, **hours)
    (policy,) = result.summary()["policies"]
    figures = [(one["total_pnl"], one["shares_traded"]) for one in policy["instruments"].values()]
    assert figures == [(-3917.96, 1_274_601), (-147.46, 350_399)]
    assert policy["total_pnl"] == -4065.42
