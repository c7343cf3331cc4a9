"""`rmm explain`: its trace is the episode that is evaluated, and its rankings are right."""

import json
import shutil
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from conftest import ROOT

import rmm_jax as rmm
from rmm_jax.config.legacy import DEFAULTS
from rmm_jax.policies.kinds import agent_of
from rmm_jax.policies.record import read_record
from rmm_jax.policies.store import save_trained
from rmm_jax.reports.explain import run, trace

TAPE = ROOT / "examples" / "tape"
HOURS = {"start": "09:30", "end": "10:00"}
SIMULATED = {"flow": "regime:60", "episodes": 6, "events": 5000}
FEES = {"maker.fee": -0.2, "maker.taker_fee": 0.3, "maker.closing_cost": 0.5}
TWO_SIGNALS = {"alpha": "planted:0.5", "beta": "planted:0"}


def known_rule(weights, memory, view, key):
    """Each weight switches on one dependence, so one program serves every case."""
    steps_back = {
        "inventory": view.inventory > 0,
        "belief": view.bias > 0,
        "spread": view.spread > 1,
        "depth": view.bid.depths[0] > 2,
        "place in the queue": view.ask.queue > 0,
        "clock": view.time_of_day > 400,
        "PnL so far": view.pnl > 0,
        "price level": view.bid.best % 2 == 0,
        "memory": memory % 2 == 0,
        "random key": jax.random.bernoulli(jax.random.wrap_key_data(key)),
    }
    offset = sum(weights[name] * steps_back[name] for name in weights)
    take = jnp.where(weights["memory"] > 0, -view.inventory, 0)
    return memory + 1, rmm.quotes_from_offsets(view, offset, 0, take * (memory % 50 == 0))


INPUTS = ["inventory", "belief", "spread", "depth", "place in the queue", "clock"]
INPUTS += ["PnL so far", "price level", "memory", "random key"]


def rule(**on):
    weights = {name: np.int32(on.get(name, 0)) for name in INPUTS}
    sensor = rmm.Sensor(rmm.belief_model(), clock=True, exact=True)
    return rmm.Policy(known_rule, weights, 0, sensor)


def read(found):
    return found.importance.filter(pl.col("changed") > 0)["input"].to_list()


def same_as_compare(found, policy, config):
    compared = rmm.compare({"it": policy}, config, **SIMULATED)
    episodes, result = found.episodes(), compared.runs["it"].result
    np.testing.assert_allclose(episodes["pnl"], compared.pnl("it"), atol=1e-6)
    assert episodes["lots_traded"].to_list() == result.fills.tolist()
    assert episodes["decisions"].to_list() == result.decisions.tolist()
    assert result.fills.min() > 0


def same_as_backtest(found, tested, name):
    episodes, theirs = found.episodes(), tested.episodes()
    assert episodes.select("day", "start").equals(theirs.select("day", "start"))
    np.testing.assert_allclose(episodes["pnl"], tested.pnl(name), atol=1e-9)
    lot = tested.config.maker.lot_size
    np.testing.assert_allclose(episodes["lots_traded"] * lot, theirs["shares_traded"])
    assert found.trace["taken"].sum() * lot == pytest.approx(theirs["shares_taken"].sum())
    assert theirs["shares_traded"].sum() > 0


def test_a_rule_with_a_memory_that_takes_and_draws_lots_plays_the_episodes_of_compare():
    config, policy = rmm.load_config("default", FEES), rule(memory=1, **{"random key": 1})
    found = rmm.explain(policy, config, **SIMULATED)
    same_as_compare(found, policy, config)
    assert found.trace["taken"].sum() > 0
    changes = found.trace.select(pl.col("inventory").diff().shift(-1).over("episode")).to_series()
    assert (changes == found.trace["bought"] - found.trace["sold"]).all()


@pytest.mark.parametrize("name", [name for name in INPUTS if name != "memory"])
def test_a_rule_that_reads_one_input_is_found_to_read_that_alone(name):
    found = rmm.explain(rule(**{name: 1}), **SIMULATED)
    also = ["spread"] if name == "price level" else []  # which moves the best bid
    assert read(found) == [name, *also]


def test_the_share_that_changes_is_the_chance_that_two_decisions_disagree():
    found = rmm.explain(rule(inventory=1), **SIMULATED)
    long = (found.trace["inventory"] > 0).mean()
    _, changed, _, ticks = found.importance.row(0)
    assert changed == pytest.approx(2 * long * (1 - long), abs=0.02) and 0.05 < long < 0.9
    assert ticks == pytest.approx(changed / 2)  # one of its two orders moves by a tick

    bids = found.responses.filter(input="inventory", side="bid")
    steps = bids["probed_offset"] - bids["probed_offset"][0]
    np.testing.assert_allclose(steps, bids["value"] > 0, atol=1e-9)
    assert bids["decisions"].sum() == len(found.trace)
    flat = found.trace.filter(inventory=0)["bid_offset"].mean()
    assert bids.filter(value=0)["offset"].item() == pytest.approx(flat)


@pytest.mark.slow
def test_a_mirrored_ladders_values_name_the_actions_in_the_real_book(tmp_path):
    config = rmm.load_config("default", {"maker.orders": 3})
    found = rmm.explain("ladder", **SIMULATED)  # which finds its own settings
    assert found.config.agent.mirror
    same_as_compare(found, "ladder", config)
    values = found.trace.select("^value:.*$")
    best = np.array(values.columns)[np.nanargmax(values.to_numpy(), 1)]
    assert best.tolist() == [f"value:{action}" for action in found.trace["action"]]
    # Where the maker does not lead the book, a label's plain offsets are those that it quoted.
    others_spread = ((pl.col("best_ask") - pl.col("best_bid")) * 100).round()
    plain = found.trace.filter(
        pl.col("spread") == others_spread, pl.col("action").str.contains("^[0-9/,]+$")
    )
    assert plain["inventory"].min() < 0 < plain["inventory"].max()  # so some were mirrored
    for row in plain.iter_rows(named=True):
        sides = [
            "/".join(f"{row[f'{side}{order}_offset']:.0f}" for order in ("", "_2", "_3"))
            for side in ("bid", "ask")
        ]
        assert ",".join(sides) == row["action"]
    assert "the network expects" in found.write_report(tmp_path, 5).read_text("utf-8")


@pytest.mark.slow
def test_a_forecast_among_rivals_plays_the_episodes_of_compare():
    name = "fair:alpha=1,half_spread=0.5,take=1"
    counterparts = {
        "market.rivals": ["self"],
        "signal.sources": ["alpha=value:1"],
    }
    config = rmm.load_config("informed", counterparts)
    found = rmm.explain(name, config, **SIMULATED)
    same_as_compare(found, name, config)
    assert read(found)[0] == "signal:alpha" and "against self" in found.title


def test_a_stored_rival_is_never_imported(refusal, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "rmm_jax" / "shipped" / "default" / "A", tmp_path / "mine")
    record = json.loads((tmp_path / "mine" / "policy.json").read_text())
    record["config"]["market"]["rivals"] = ["stranger:quote@0.1"]
    (tmp_path / "mine" / "policy.json").write_text(json.dumps(record))
    (tmp_path / "stranger.py").write_text("open('imported', 'w').close()")
    monkeypatch.chdir(tmp_path)
    assert "--rivals" in refusal("explain", "mine")
    assert not (tmp_path / "imported").exists()
    assert "has no attribute 'quote'" in refusal("explain", "mine", "--rivals", "stranger:quote")


@pytest.fixture(scope="module")
def fair_on_a_tape():
    name = "fair:alpha=0.6,beta=0.15,take=0.1,improve=1"
    config = rmm.load_config("default", FEES | {"maker.delay_seconds": 0.01, "maker.fee_bps": 0.1})
    options = {**HOURS, "signals": TWO_SIGNALS, "seed": 3}
    found = rmm.explain(name, config, tape=TAPE, **options)
    return name, found, rmm.backtest(TAPE, name, config, **options)


def test_a_taker_with_signals_plays_the_windows_of_a_backtest(fair_on_a_tape):
    name, found, tested = fair_on_a_tape
    same_as_backtest(found, tested, name)
    assert found.trace["taken"].sum() > 0
    assert any("planted" in note for note in found.notes)
    # The tape has no book at its very first decision, which gives no price.
    assert found.trace["best_bid"][0] is None and found.trace["bid"].min() > 90


def test_signals_rank_by_their_weights(fair_on_a_tape):
    _, found, _ = fair_on_a_tape
    ranking = read(found)
    assert ranking.index("signal:alpha") < ranking.index("signal:beta")
    assert set(ranking) <= {"signal:alpha", "signal:beta", "spread"}
    bids = found.responses.filter(input="signal:alpha", side="bid")
    assert bids["probed_offset"].is_sorted(descending=True) and bids["probed_take"].is_sorted()
    assert bids["probed_take"][0] == 0 < bids["probed_take"][-1]
    # It has no belief, so it never sees the one that is drawn.
    belief = found.responses.filter(input="belief", side="bid")
    assert len(belief) > 1 and belief["probed_offset"].n_unique() == 1


def test_the_command_writes_its_page_and_frames(rmm, fair_on_a_tape, tmp_path):
    name, found, _ = fair_on_a_tape
    status, out, err = rmm(
        *("explain", name, "--tape", TAPE, "--from", "09:30", "--to", "10:00", "--seed", 3),
        *("--signal", *(f"{name}={source}" for name, source in TWO_SIGNALS.items())),
        *(f"--{key}={value}" for key, value in FEES.items()),
        *("--maker.delay_seconds", 0.01, "--maker.fee_bps", 0.1),
        *("--show", 2, "--json", "--out", tmp_path),
    )
    assert status == 0, err
    assert json.loads(out)["episodes"] == found.episodes().to_dicts()
    assert pl.read_csv(tmp_path / "trace.csv")["pnl"].equals(found.trace["pnl"])
    page = (tmp_path / "report.html").read_text("utf-8")
    for drawn in ("inventory", "belief", "spread", "place in the queue", "signal:beta"):
        assert f"Against {drawn}." in page
    assert "from 09:40:00 on 2026-01-02" in page and "knows the future" in page


def stored_gru(folder):
    """A network with a memory that takes, as if it had been trained on the tape with a signal."""
    settings = {
        "market": {"kind": "recorded", "tape": [str(TAPE)], "hours": ["10:00", "10:30"]},
        "maker.delay_seconds": 0.001,
        "signal.sources": ["alpha=planted:0.5"],
        "training": {"learner": "ppo", "episode_seconds": 360},
        "agent": {"memory": 4, "hidden": [8], "actions": ["0|1,0,-1|0|1"]},
        "A.features": ["book", "signals"],
    }
    config = rmm.load_config("default", settings)
    agent = agent_of(config, "A")
    draw = np.random.default_rng(0)
    shapes = jax.eval_shape(agent.initial_weights, jax.random.key(0))
    weights = jax.tree.map(lambda like: draw.normal(0, 0.5, like.shape).astype(like.dtype), shapes)
    like = read_record(ROOT / "rmm_jax" / "shipped" / "default" / "A")
    facts = {"features": agent.feature_names, "scaling": None, "steps": config.A.steps}
    save_trained(folder, weights, replace(like, config=config, defaults=DEFAULTS, **facts))
    return config


@pytest.mark.slow
def test_a_policy_of_a_tape_plays_it_unasked_and_gives_its_probabilities(tmp_path, caplog):
    config = stored_gru(tmp_path / "A")
    found = rmm.explain(tmp_path / "A")
    assert "another market" not in caplog.text
    tested = rmm.backtest(TAPE, {"it": tmp_path / "A"}, config, episode_seconds=360)
    same_as_backtest(found, tested, "it")
    assert {"memory", "signal:alpha"} <= set(read(found)) and "belief" not in read(found)

    probabilities = found.trace.select("^probability:.*$").to_numpy()
    np.testing.assert_allclose(np.nansum(probabilities, 1), 1, atol=1e-5)
    assert probabilities.shape[1] == 6 and not np.isnan(probabilities).any()  # nothing is mirrored
    named_take = found.trace["action"].str.extract(",([-+]1)$").cast(float).fill_null(0)
    assert (named_take == found.trace["take"]).all() and found.trace["take"].n_unique() > 1
    assert "counts as memory" in found.write_report(tmp_path / "why").read_text("utf-8")
    elsewhere = rmm.explain(tmp_path / "A", tape=TAPE, start="10:00", end="10:30")
    assert elsewhere.trace.equals(found.trace)  # it keeps its length of an episode


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["nobody"], "unknown policy"),
        (["at-best", "--from", "10:00"], "is for a tape"),
        (["at-best", "--tape", TAPE, "--flow", "regime:60"], "its own flow"),
        (["at-best", "--episodes", 0], "episodes"),
        (["at-best", "--episodes", 2, "--show", 2], "--show"),
        (["ladder", "--config", "default"], "maker.orders"),
    ],
)
def test_bad_input_is_refused(refusal, words, cause):
    assert cause in refusal("explain", *words)


def test_short_episodes_stop_at_their_usual_count(monkeypatch):
    monkeypatch.setattr(run, "_USUAL_EPISODES", 7)
    assert len(rmm.explain(rule(), flow="regime:60", events=10).episodes()) == 7


def test_a_trace_that_would_outgrow_its_limit_is_refused(monkeypatch):
    monkeypatch.setattr(trace, "MAX_BYTES", 200_000)
    with pytest.raises(rmm.InputError, match="fewer or shorter episodes"):
        rmm.explain(rule(), **SIMULATED)
