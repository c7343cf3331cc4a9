"""From a tape to a fitted market, its scorecard, and a policy trained in it."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from conftest import CENTS, DATA, ROOT

from rmm_jax.calibration import likeness
from rmm_jax.calibration.earnings import Earnings
from rmm_jax.calibration.moves import flow_of
from rmm_jax.calibration.scorecard import FLOOR, HELD_OUT, JUDGED, Scorecard
from rmm_jax.data.days import read_days
from rmm_jax.data.identity import overlap, span_of
from rmm_jax.policies.record import read_record

TAPE = ROOT / "examples" / "tape"


def test_distances_and_earnings_by_hand():
    edges = likeness.bin_edges(np.array([1] * 50 + [2] * 30 + [5] * 20))
    assert edges.tolist() == [1, 2, 5]
    held_out = [np.array([1] * 10), np.array([2] * 10)]
    assert likeness.distances(np.array([1, 1, 1, 5]), held_out, edges).tolist() == [0.5, 1, 0.25]
    by_day = Earnings.of(np.repeat([-4.0, -8.0], 50), np.ones(100), np.repeat(["a", "b"], 50))
    assert (by_day.pnl_se, by_day.pnl_a_lot_se) == pytest.approx((2, 2))
    assert Earnings.of(np.array([-4.0, -8.0]), np.array([2.0, 4.0]))[2:] == (3, -2, 0)


def test_a_span_is_known_under_another_name(tmp_path):
    for file in TAPE.iterdir():
        shutil.copy(file, tmp_path / file.name.split("_")[-2])
    tape, copy, other = (
        next(read_days(path, CENTS)) for path in (TAPE, tmp_path, DATA / "lobster")
    )
    spans = [span_of(tape, 34_200, 36_000)]
    assert overlap(spans, copy, 35_000, 40_000) == (35_000, 36_000)
    assert overlap(spans, copy, 36_000, 40_000) is None
    assert (
        overlap(spans, replace(other, label="another day", size=other.size + 1), 35_000, 40_000)
        is None
    )


def test_from_files_to_a_backtest(rmm, refusal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, less in {
        "earnings.fixed_policies": lambda spread: ["at-best", "offset:2,2"],
        "earnings._EVENTS": 2**16,
        "glft._SLOTS": 500,
        "stock.market_order_impact": lambda config: 0.24,
        "scorecard._EVENTS": 1000,
        "scorecard._SANTA_FE_EVENTS": 10_000,
    }.items():
        monkeypatch.setattr(f"rmm_jax.calibration.{name}", less)
    status, out, _ = rmm("calibrate", "market", TAPE, "--out", "made/sim.toml", "--json")
    distance = json.loads(out)["mean_distance"]
    assert status == 0 and distance["fitted"] < min(2 * distance["floor"], 0.15)
    assert "fitting tape" in (tmp_path / "made" / "sim.html").read_text(encoding="utf-8")

    (tmp_path / "made").rename(tmp_path / "moved")
    tiny = ("--C.steps", 200, "--C.warm_start", "false", "--training.episode_events", 60)
    tiny += ("--training.envs", 8, "--training.batch", 8, "--training.replay", 256)
    tiny += (
        "--C.flows",
        "regime:60",
        "--training.validations",
        1,
        "--training.keep",
        "last",
        "--training.chunk_steps",
        200,
    )
    train = ("train", "--stage", "C", "--config", "moved/sim.toml", "--no-summary", *tiny, "--out")
    assert rmm(*train, "fitted")[0] == 0
    on_the_tape = ("--market.kind", "recorded", "--market.seen", "[]")
    assert rmm(*train, "tape", *on_the_tape)[0] == 0
    hours = read_record(tmp_path / "fitted" / "C").config.market.hours
    backtest = ("evaluate", "backtest", TAPE, "--json", "--policy", "fitted/C", "tape/C")
    assert len(json.loads(rmm(*backtest, "--from", "11:30")[1])["overlaps"]) == 2
    assert json.loads(rmm(*backtest, "--from", hours[1])[1])["overlaps"] == []

    assert "market has changed" in refusal(*train, "fitted", "--maker.lot_size", 50)
    arrays = tmp_path / "moved" / "sim.market" / "model.safetensors"
    arrays.write_bytes(arrays.read_bytes()[:-1] + b"\x01")
    assert "checksum" in refusal(*train, "other")


@pytest.mark.parametrize(
    ("path", "flags", "cause"),
    [
        (DATA / "lobster", (), "only one level"),
        (TAPE, ("--to", "9:40"), "5,000 are needed"),
        (TAPE, ("--to", "12:30"), "to score"),
        (TAPE, ("--out", "stock.html"), "call it stock.toml"),
    ],
)
def test_too_little_data(refusal, tmp_path, monkeypatch, path, flags, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in refusal("calibrate", "market", path, "--out", "stock.toml", *flags)
    assert not list(tmp_path.iterdir())


def test_a_scorecards_error_allows_for_days_that_differ():
    tape = next(read_days(TAPE, CENTS))
    usual = flow_of(tape, 34_200, 36_000, 3)
    slow = usual._replace(moves=usual.moves._replace(wait=10 * usual.moves.wait))

    def error(days):
        flows = {source: [usual] for source in JUDGED} | {HELD_OUT: days}
        samples = {source: likeness.samples(flows[source]) for source in flows}
        samples[HELD_OUT] = likeness.samples([usual, slow])
        earned = {source: {"a": Earnings(0, 0, 0, 0, 0)} for source in flows}
        return Scorecard(flows, samples, earned).summary()["mean_distance_se"][FLOOR]

    assert error([usual, slow]) > 1.5 * error([usual])
