"""The market and the baselines against reference figures from independent scalar simulators."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmm_jax as rmm
from rmm_jax.calibration.bare import record
from rmm_jax.markets.interface import Scenario
from rmm_jax.markets.regimes import after_market_order, first_regime
from rmm_jax.policies.baselines import glft_coefficients

DEFAULT = rmm.load_config()


def compare(market, names, *flow, **sizes):
    config = rmm.load_config(market)
    return rmm.compare(
        {name: rmm.load_policy(name, config) for name in names}, config, *flow, **sizes
    )


def assert_agrees(row, mean, sd, reference_episodes, sd_within=0.05):
    error = np.hypot(row["sem_pnl"], sd / reference_episodes**0.5)
    assert row["mean_pnl"] == pytest.approx(mean, abs=4 * error)
    assert row["sd_pnl"] == pytest.approx(sd, rel=sd_within)


def test_the_bare_book():
    trace = record(DEFAULT, "stationary", 256, 20_000)
    tally = trace.tally(step=1.0)
    assert np.mean(trace.ask - trace.bid) == pytest.approx(1.83, abs=0.02)
    assert 5000 * trace.wait.mean(dtype=float) == pytest.approx(849, abs=3)
    assert np.bincount(trace.kind.ravel()) / trace.kind.size == pytest.approx(
        [0.509, 0.034, 0.457], abs=1e-3
    )
    assert trace.orders.mean() == pytest.approx(135, abs=1)
    assert [tally.signature(lag)[0] for lag in (1, 10, 100)] == pytest.approx(
        [0.35, 0.30, 0.22], abs=0.01
    )


def test_selling_pressure_moves_the_price():
    trace = record(DEFAULT, "fixed:0.2", 256, 20_000)
    assert np.mean(trace.bid[:, 4999] - trace.bid[:, 0]) == pytest.approx(-24, abs=2)


@pytest.mark.parametrize(
    ("market", "expected"),
    [
        (
            "default",
            [(0.223, 0.161, 2.67, 64.0), (0.242, 0.160, 2.74, 73.4), (0.217, 0.115, 1.84, 71.2)],
        ),
        (
            "published",
            [(0.240, 0.179, 2.73, 68.3), (0.261, 0.176, 2.83, 80.2), (0.213, 0.087, 1.08, 73.6)],
        ),
    ],
)
def test_baselines_in_stationary_flow(market, expected):
    comparison = compare(market, ["at-best", "glft:1e-6", "glft:1e-3"], episodes=4096)
    for row, (mean, sd, held, fills) in zip(
        comparison.summary()["policies"], expected, strict=True
    ):
        assert_agrees(row, mean, sd, 40_000)
        assert row["mean_abs_inventory"] == pytest.approx(held, rel=0.02)
        assert row["mean_fills"] == pytest.approx(fills, rel=0.01)
    assert comparison.runs["at-best"].result.decisions.mean() == pytest.approx(713, abs=2)


@pytest.mark.parametrize(
    ("market", "flow", "mean", "sd"),
    [
        ("default", "stationary", 4.21, 0.99),
        ("default", "regime:60", -6.61, 2.85),
        ("published", "stationary", 4.63, 1.05),
        ("published", "regime:60", -6.37, 2.83),
    ],
)
def test_glft_over_long_episodes(market, flow, mean, sd):
    row = compare(market, ["glft:1e-6"], flow, episodes=512, events=100_000).summary()["policies"][
        0
    ]
    assert_agrees(row, mean, sd, 1500, sd_within=0.12)  # about three standard errors


@pytest.mark.parametrize(("flow", "gain"), [("regime:60", 12), ("stationary", 3)])
def test_pairing_cuts_the_variance_of_a_difference(flow, gain):
    comparison = compare("default", ["at-best", "glft:1e-6"], flow, episodes=2048)
    a, b = map(comparison.pnl, comparison.runs)
    assert (a.var() + b.var()) / (a - b).var() > gain


def test_glft_keeps_its_precision_at_tiny_risk_aversion():
    assert glft_coefficients(1e-6, DEFAULT.glft) == pytest.approx((0.42856, 5.896e-4), rel=1e-3)
    assert glft_coefficients(1e-18, DEFAULT.glft) == pytest.approx((1 / 2.335, 5.896e-10), rel=1e-3)


def test_avellaneda_stoikov_skews_by_its_reservation_price():
    distance, skew = rmm.load_policy("as:0.01").params
    assert skew == pytest.approx(0.01 * 0.3**2 * 100)
    assert 2 * distance == pytest.approx(skew + 2 / 0.01 * np.log(1 + 0.01 / 2.335))


def test_a_thin_book_is_kept_alive_with_a_warning(rmm):
    thin = ("--market.limit_rate", 0.02, "--market.market_rate", 0.11, "--market.cancel_rate", 0.17)
    assert "the book is thin" in rmm("evaluate", "compare", "--policy", "at-best", *thin)[2]
    assert "thin" not in rmm("evaluate", "compare", "--policy", "at-best")[2]


def regimes(name, count=40_000):
    flows, scenario = [rmm.make_flow(name, DEFAULT)], Scenario(0, (jnp.uint32(1), jnp.uint32(2)))

    def following(regime, _):
        return after_market_order(regime._replace(left=1), flows, scenario), regime

    drawn = jax.lax.scan(following, first_regime(flows, scenario), length=count)[1]
    return np.asarray(drawn.left, float), np.asarray(drawn.buy_probability)


@pytest.mark.parametrize(
    ("name", "length", "kept"),
    [
        ("regime:60", 60.5, 0.5),
        ("random", 93.5, 0.5),
        ("correlated", 93.5, 0.85),
        ("pareto:3", 60.5, 0.5),
    ],
)
def test_regime_laws(name, length, kept):
    lengths, p = regimes(name)
    assert lengths.mean() == pytest.approx(length, abs=4 * stats.sem(lengths))
    assert stats.kstest(np.abs(p - 0.5), "uniform", (0, 0.3)).pvalue > 1e-3
    assert np.mean((p[1:] > 0.5) == (p[:-1] > 0.5)) == pytest.approx(kept, abs=0.01)


def test_pareto_lengths_have_the_stated_tail():
    lengths, _ = regimes("pareto:1.5")
    assert np.mean(lengths > 2000) == pytest.approx((20 / 2000) ** 1.5, rel=0.4)


def test_a_schedule_lays_out_the_regimes():
    lengths, p = regimes("correlated", 50)
    plan = rmm.schedule(rmm.make_flow("correlated", DEFAULT), jnp.array([1, 2], jnp.uint32), 500)
    assert np.allclose(plan, np.repeat(p, lengths.astype(int))[:500])


@pytest.mark.core
def test_the_size_of_a_block_changes_nothing():
    params, keys = (
        rmm.env_params(DEFAULT, "regime:10", events=1500),
        jax.random.split(jax.random.key(0), 16),
    )
    run = rmm.jit(jax.vmap(rmm.rollout, (None, None, 0)))
    short, long = (
        run(rmm.load_policy("glft:1e-3"), replace(params, slots=n), keys) for n in (1, 25)
    )
    assert jax.tree.all(jax.tree.map(np.array_equal, short, long))
