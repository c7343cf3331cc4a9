"""The Santa Fe book's rates and regimes, estimated from tapes."""

import json

import numpy as np
import pytest
from conftest import SHARED, needs_samples

import rmm_jax
from rmm_jax.calibration.bare import record
from rmm_jax.calibration.glft import Calibration, Probes
from rmm_jax.calibration.rates import summarise
from rmm_jax.calibration.regimes import fit_regimes
from rmm_jax.calibration.stock import _glft
from rmm_jax.calibration.synthetic import write_lobster

RATES = ("limit_rate", "market_rate", "cancel_rate")


CALIBRATE = ("calibrate", "lobster", "--trim-minutes", 0)


@needs_samples
@pytest.mark.parametrize(
    ("folder", "trim", "expected"),
    [
        ("amzn_l1", 60, (0.04097, 0.11249, 0.16662, 90.87, 16_200, 16_482, 12.42)),
        ("amzn_l1", 0, (0.04631, 0.13664, 0.19950, 95.90, 23_400, 27_845, 12.85)),
        ("amzn_l1_header", 60, (0.04097, 0.11249, 0.16662, 90.87, 16_200, 16_482, 12.42)),
        ("msft_l50", 0, (47.81, 10.94, 3.397, 505.6, 2.792, 309, 1.157)),
    ],
)
def test_real_samples(folder, trim, expected):
    estimates = summarise([SHARED / "lobster" / folder], trim).estimates()
    names = (*RATES, "lot_size", "seconds", "limit_orders", "spread")
    assert [estimates[name] for name in names] == pytest.approx(expected, rel=3e-4)


def test_known_rates_and_regimes_come_back(tmp_path):
    write_lobster(
        rmm_jax.load_config("default", {"regimes.width": 0.35}), "regime:30", 600_000, tmp_path
    )
    tape = summarise([tmp_path], 0)
    estimates, regimes = tape.estimates(), fit_regimes(tape.signs)
    assert [estimates[name] for name in RATES] == pytest.approx([0.06, 0.10, 0.02], rel=0.05)
    assert regimes["tau"] == pytest.approx(30, rel=0.2)
    assert regimes["omega"] == pytest.approx(0.35, abs=0.03)
    assert regimes["gain"] > 3 * regimes["gain_se"]


def test_independent_signs_show_no_regimes():
    regimes = fit_regimes(np.random.default_rng(0).random(5000) < 0.5)
    assert regimes["gain"] < 2 * regimes["gain_se"] + 1e-3


def test_the_written_configuration_keeps_its_meaning_per_second(rmm, tmp_path):
    fast = {"market.limit_rate": 6.0, "market.market_rate": 10.0, "market.cancel_rate": 2.0}
    write_lobster(rmm_jax.load_config("default", fast), "stationary", 20_000, tmp_path)
    status, out, err = rmm(*CALIBRATE, tmp_path, "--out", tmp_path / "stock.toml", "--json")
    config = rmm_jax.load_config(tmp_path / "stock.toml")
    speed = config.market.events_per_second / 6
    assert (status, "decides every 0.01" in err, (tmp_path / "stock.fit.png").exists()) == (
        0,
        True,
        True,
    )
    assert config.market.limit_rate == pytest.approx(json.loads(out)["limit_rate"], rel=1e-4)
    assert (config.B.discount**speed, config.reward.inventory_penalty * speed) == pytest.approx(
        (0.999, 1e-3), rel=1e-4
    )
    assert (config.glft.A / speed, config.glft.sigma / speed**0.5) == pytest.approx(
        (0.13, 0.21), rel=0.5
    )


def test_queues_too_long_for_a_probe_to_fill_leave_glft_as_it_was(caplog):
    never = Probes(np.ones(1), np.arange(3.0), np.zeros((1, 3, 20)), np.ones((1, 3, 20)))
    tally = record(rmm_jax.load_config(), "stationary", 8, 20_000).tally(1.0)
    assert _glft(Calibration(never, tally)) == {"glft.sigma": pytest.approx(0.21, rel=0.3)}
    assert "distrust GLFT" in caplog.text
