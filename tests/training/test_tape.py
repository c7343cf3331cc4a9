"""`rmm train --tape`: the recipe, the episodes that are held out, and the choice among them."""

import json
import logging
import shlex

import jax
import numpy as np
import plain_tape as plain
import polars as pl
import pytest
from conftest import DATA, ROOT

import rmm_jax
from rmm_jax.backtesting import familiarity
from rmm_jax.cli import train_tape
from rmm_jax.cli.main import configured
from rmm_jax.markets.build import held_out_of, market_of
from rmm_jax.markets.interface import Scenario
from rmm_jax.policies.record import read_record
from rmm_jax.support.files import read_csv

TAPE, LEVELS = ROOT / "examples" / "tape", ROOT / "examples" / "levels"
TRAIN = ("train", "--stage", "A")
# Fees would move the support, and with it the compiled program.
TINY = ("--A.steps", 100, "--training.envs", 8, "--training.chunk_steps", 50)
TINY += ("--agent.hidden", 8, "--agent.support", "[-9, 9]", "--training.validations", 2)
MORNING = ("--tape", TAPE, "--to", "9:50", "--episode-seconds", 60)


@pytest.fixture
def prepared(tmp_path):
    def call(*words):
        words = [*TRAIN, "--out", tmp_path / "out", *words]
        return train_tape.prepare(configured([str(word) for word in words]))

    return call


def first_view(params):
    return rmm_jax.observe(rmm_jax.reset(jax.random.key(0), params), params)


def judged(rmm, command, *more):
    status, out, _ = rmm(*shlex.split(command)[1:], *more, "--json")
    assert status == 0
    return json.loads(out)


def test_only_the_episodes_that_are_played_shape_the_recipe(prepared):
    morning = prepared("--tape", TAPE, "--to", "10:30")
    played, held_out = market_of(morning.config), held_out_of(morning.config).market
    assert played.clocks.time_of_day[: played.windows, 0].tolist() == [*range(34_200, 36_900, 300)]
    assert held_out.clocks.time_of_day[: held_out.windows, 0].tolist() == [36_900, 37_200, 37_500]
    assert "last 3 of 12 episodes (2026-01-02 10:15:00 to 10:30:00)" in morning.held_out
    assert morning.config.maker.delay_seconds == 0.001

    alone = prepared("--tape", TAPE, "--to", "10:15", "--training.held_out", 0)
    assert alone.scales == morning.scales and alone.recipe == morning.recipe
    whole = prepared("--tape", TAPE, "--to", "10:30", "--training.held_out", 0)
    assert whole.scales != alone.scales


def test_the_scales_are_the_books(prepared):
    scales = prepared("--tape", TAPE, "--to", "10:30", "--training.held_out", 0).scales
    (times,) = np.loadtxt(next(TAPE.glob("*message*")), delimiter=",", usecols=[0], ndmin=2).T
    books = np.loadtxt(next(TAPE.glob("*orderbook*")), delimiter=",")
    ask, _, bid = books[np.searchsorted(times, np.arange(34_201, 37_800), "right") - 1, :3].T / 100
    moves = (ask + bid)[10:] / 2 - (ask + bid)[:-10] / 2
    assert scales.events_a_second == pytest.approx(np.sum(times <= 37_800) / 3600, rel=0.01)
    assert scales.spread == pytest.approx(np.mean(ask - bid), rel=0.01)
    assert scales.move == pytest.approx(np.sqrt(np.mean(moves**2)), rel=0.03)


@pytest.mark.parametrize(("source", "markout"), [("0.6:30", 30), ("0.6", 10), ("0:30", 10)])
def test_the_markout_is_as_long_as_a_signal_sees(prepared, source, markout):
    config = prepared("--tape", TAPE, "--signal", f"a=planted:{source}").config
    assert config.reward.hindsight == markout and "signals" in config.A.features


def test_the_users_settings_stay_even_where_they_are_the_defaults(prepared, tmp_path, caplog):
    caplog.set_level("INFO", "rmm_jax")
    (tmp_path / "mine.toml").write_text("[agent]\nmirror = false\n[reward]\ncarry = 1\n")
    mine = ("--config", tmp_path / "mine.toml", "--A.steps", 20_000, "--A.features", "book")
    config = prepared(*MORNING, *mine, "--signal", "a=planted:0.5").config
    assert (config.agent.mirror, config.A.steps, config.reward.hindsight) == (False, 20_000, 0)
    assert config.agent.actions != ("six",) and "sees none" in caplog.text
    assert "A.steps = 20000 (as given; this data would give 12000)" in caplog.text
    recipe = prepared(*MORNING, "--learner", "ppo", "--agent.memory", 8).recipe
    assert not {"A.n_step", "agent.mirror"} & recipe.keys()


def test_a_signal_of_one_sign_may_be_no_direction(prepared, tmp_path, caplog):
    times = np.arange(34_200, 36_000)
    pl.DataFrame({"time": times, "a": 2 + np.sin(times)}).write_csv(tmp_path / "a.csv")
    flags = (*MORNING, "--signal", f"a={tmp_path / 'a.csv'}", "b=planted:0")
    prepared(*flags, "--signal.unsigned", "a")
    assert "never changes sign" not in caplog.text
    prepared(*flags)
    assert "the signal a never changes sign" in caplog.text


@pytest.mark.parametrize(
    "flags",
    [
        (DATA / "lobster", "--episode-seconds", 30),
        (TAPE, "--market.depth", 1, "--maker.wake", "touch", "--maker.lot_value", 5000),
        (LEVELS, "--from", "10:00", "--maker.fee_bps", 2),
    ],
)
def test_any_data_gives_an_environment(prepared, flags):
    config = prepared("--tape", *flags).config
    setup = rmm_jax.training_setup(config, "A")
    jax.eval_shape(setup.plan.agent.features, jax.eval_shape(first_view, setup.env))
    assert setup.plan.agent.action_labels[0] == "withdraw,withdraw"


def test_hindsight_pays_a_fill_its_markout_at_once(prepared):
    config = prepared(*MORNING, "--reward.inventory_penalty", 0, "--maker.delay_seconds", 0).config
    params = rmm_jax.env_params(config, discount=1)
    market, key = params.market, jax.random.key(0)

    @rmm_jax.jit
    def buy(window):
        state = rmm_jax.reset(key, params, Scenario(window, (np.uint32(0), np.uint32(0))))
        view = rmm_jax.observe(state, params)
        quotes = rmm_jax.quotes_from_offsets(view, rmm_jax.WITHDRAW, rmm_jax.WITHDRAW, 1)
        return rmm_jax.step(state, quotes, params)[1].reward

    for window in range(1, 15):
        now, later = market.moments.decision[window, 0], market.moments.decision[window, 10]
        mid = (market.tape.best_bid[later] + market.tape.best_ask[later]) / 2
        assert buy(window) == mid - market.tape.best_ask[now]
    simulated = rmm_jax.load_config("default", {"reward.hindsight": 5})
    with pytest.raises(rmm_jax.InputError, match="needs a tape"):
        params = rmm_jax.env_params(simulated)
        state = jax.eval_shape(rmm_jax.reset, key, params)
        jax.eval_shape(rmm_jax.step, state, rmm_jax.Quotes(0, 1), params)


@pytest.mark.parametrize("learner", ["rainbow", pytest.param("ppo", marks=pytest.mark.slow)])
def test_the_choice_is_what_a_backtest_finds_on_the_held_out_hours(rmm, tmp_path, caplog, learner):
    times = np.arange(34_200, 46_000)
    pl.DataFrame({"time": times, "a": np.sin(times)}).write_csv(tmp_path / "my signal.csv")
    pl.DataFrame({"time": [0, 35_000], "latency": [0.2, 0.4]}).write_csv(tmp_path / "slow.csv")
    data = ("--signal", f"a={tmp_path / 'my signal.csv'}", "--latency", tmp_path / "slow.csv")
    train = (*TRAIN, *MORNING, *TINY, *data, "--learner", learner, "--A.learning_rate", 1e-9)

    def run(name, fee, *more):
        status, out, err = rmm(*train, "--maker.fee", fee, "--out", tmp_path / name, *more)
        assert status == 0, err
        return out, err

    out, err = run("paid", -20, "--json")
    result = json.loads(out)
    verdict, command = result["held_out"]["A"], result["judge"]
    assert "reward.hindsight = 10" in err and verdict["beats_never_quoting"]
    stored = rmm_jax.load_config(result["config"])
    assert stored.agent == read_record(tmp_path / "paid" / "A").config.agent
    assert judged(rmm, command, "--to", "9:55")["overlaps"] == []
    again = judged(rmm, command, "--from", "9:45", "--to", "9:50")
    assert len(again["overlaps"]) == 1
    assert again["policies"][0]["mean_pnl"] == pytest.approx(verdict["pnl"], rel=1e-4)
    assert again["policies"][0]["sem_pnl"] == pytest.approx(verdict["sem"], rel=1e-4)

    text, _ = run("charged", 20)
    assert "nothing beats never quoting" in text
    assert run("charged", 20)[0] == text  # which a finished stage says too
    best = tmp_path / "charged" / "A" / "best-network"
    played = judged(rmm, text.splitlines()[-1], "--to", "9:55", "--policy", best)["policies"]
    assert played[0]["shares_traded"] == 0 < played[-1]["shares_traded"]
    assert read_csv(best.parent / "selection.csv")[0]["step"] == -1

    # Other hours have other scales, and weights only fit those that they were trained with.
    later = [*TRAIN, "--tape", TAPE, "--from", "11:00", "--init", best, "--out", tmp_path / "on"]
    tape = train_tape.prepare(configured([*map(str, later), *map(str, data)]))
    assert tape.config.agent == read_record(best).config.agent and not tape.start_knows_held_out
    same_hours = [*TRAIN, *MORNING, "--init", best, "--out", tmp_path / "on"]
    tape = train_tape.prepare(configured([*map(str, same_hours), "--to", "9:40"]))
    assert tape.start_knows_held_out and tape.later_from == "09:50:00"

    caplog.clear()
    logging.getLogger("rmm_jax").propagate = True
    rmm_jax.load_policy(best.parent)
    assert "never quotes" in caplog.text and "maker.fee was 20.0, now 0.0" in caplog.text


def write_days(folder, count):
    for day in range(count):
        stem = f"XYZ_2026-01-{5 + day:02}_34200000_57600000"
        plain.write_lobster(plain.random_flow(day), folder, stem=stem)
    return "--tape", folder, "--episode-seconds", 30


def test_the_last_days_are_held_out_and_later_ones_judge(prepared, tmp_path):
    days = write_days(tmp_path, 5)
    tape = prepared(*days, "--dates", "2026-01-05:2026-01-08")
    assert set(held_out_of(tape.config).days) == {"2026-01-08"}
    assert "--dates 2026-01-09:" in train_tape.judging_command(tape, tmp_path, ["A"])
    assert "LATER_FILES" in train_tape.judging_command(prepared(*days), tmp_path, ["A"])


def test_a_backtest_does_not_read_all_of_a_long_training_again(prepared, tmp_path):
    market = prepared(*write_days(tmp_path, 7)).config.market
    assert familiarity._lately(market).dates == "2026-01-07:2026-01-11"


def test_too_much_data_is_refused_with_the_days_that_fit(rmm, prepared, tmp_path, monkeypatch):
    days = write_days(tmp_path, 5)
    whole = prepared(*days).bytes
    monkeypatch.setattr("rmm_jax.calibration.tape.MAX_HELD_BYTES", whole // 2)
    monkeypatch.setattr("rmm_jax.markets.recorded.days.Reading.everything", None)
    status, _, err = rmm(*TRAIN, *days, "--out", tmp_path / "out")
    assert status == 2 and "The last 2 day(s) fit: add --dates 2026-01-08:2026-01-09" in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--to", "13:00"), "--to needs --tape"),
        (("--tape", TAPE, "--to", "1pm"), "HH:MM"),
        (("--tape", TAPE, "--episode-seconds", 0), "whole number"),
        (("--tape", TAPE, "--episode-seconds", "day"), "it takes two"),
        (("--tape", TAPE, "--market.kind", "santa-fe"), "market.kind"),
        (("--reward.hindsight", 5, "--reward.carry", 1), "twice"),
    ],
)
def test_refusals(rmm, tmp_path, flags, cause):
    status, _, err = rmm(*TRAIN, *flags, "--out", tmp_path)
    assert status == 2 and cause in err.splitlines()[-1]
