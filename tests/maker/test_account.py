"""The one account, against Python's integers."""

import jax
import jax.numpy as jnp
import numpy as np
import plain_tape as plain
import pytest
from conftest import DATA
from plain_tape import ASK, BID

import rmm_jax as rmm
from rmm_jax.maker.account import Fees, _lots_held, closing_cost, new_account
from rmm_jax.markets.fitted.store import load_model, save_model
from rmm_jax.support import wide

pytestmark = pytest.mark.core


def test_a_wide_sum_is_exact():
    edges = [0, 1, -1, 2**31 - 1, -(2**31), 2**16, -(2**16), 2**16 - 1]
    pairs = np.random.default_rng(0).integers(-(2**27), 2**27, (500, 2)).tolist()
    pairs += [(sign * a, b) for a in edges[:4] for b in edges for sign in (1, -1)]

    def add(total, pair):
        total = wide.plus(wide.plus(total, *pair), pair[1])
        return total, (total, wide.doubled(total))

    once, twice = jax.lax.scan(add, wide.zero(True), jnp.array(pairs))[1]
    expected = np.cumsum([a * b + b for a, b in pairs])
    for sums, factor in ((once, 1), (twice, 2)):
        assert np.array_equal(np.int64(sums.high) * 2**32 + np.int64(sums.low), factor * expected)


def test_a_share_of_a_count_is_exact():
    rng = np.random.default_rng(0)
    count, whole = (2 ** rng.uniform(0, 31, (2, 20_000))).astype(np.int64)
    count[:50] = whole[25:75] = 2**31 - 1
    part = np.where(rng.random(len(whole)) < 0.1, whole, rng.integers(0, whole))
    ours = jax.jit(wide.scaled)(*(x.astype(np.int32) for x in (count, part, whole)))
    assert np.array_equal(ours, count * part // whole)


@pytest.mark.parametrize(("lot", "price"), [(10**6, 75_000_000), (1, 2**28 - 9000)])
def test_the_pure_function_and_the_backtest_agree_on_large_numbers(lot, price, tmp_path):
    flow = plain.Flow()
    flow.add(0, BID, price, 1), flow.add(0, ASK, price + 8000, 1)
    for second in range(8):
        flow.other(second + 0.5, "hidden", price + 8000 * (second % 3 == 2), lot)
    flow.other(9, "cross")
    config = rmm.load_config("default", {"maker.lot_size": lot, "maker.delay_seconds": 0.1})
    files, hours = plain.write_lobster(flow, tmp_path), {"episode_seconds": 9}
    params = rmm.read_recording(files, config, **hours).params()
    result = rmm.jit(rmm.backtest_episode)(rmm.load_policy("at-best"), params, 0)
    assert (result.pnl, result.fills, result.spread_earned) == (16_000, 8, 32_000)
    assert rmm.backtest(files, "at-best", config, **hours).pnl("at-best") == [160 * lot]


@pytest.mark.parametrize(("kind", "closing"), [("santa-fe", 0), ("fitted", 0.25)])
def test_closing_pays_the_makers_fee_where_it_crosses_the_spread(kind, closing):
    terms = {"market.kind": kind, "market.model": str(DATA / "v2" / "stock.market")}
    params = rmm.env_params(rmm.load_config("default", terms | {"maker.fee": 0.25}))
    long = new_account(params.market.wide)._replace(inventory=jnp.int32(4))
    assert closing_cost(long, 2000, 0, params.fees) == 4 * closing


def test_a_fitted_market_charges_basis_points_of_the_instruments_price(tmp_path, caplog):
    """Its own prices begin at zero."""

    def fees(model):
        terms = {"market.kind": "fitted", "market.model": str(model), "maker.fee_bps": 2}
        return rmm.env_params(rmm.load_config("default", terms)).fees

    older = DATA / "v2" / "stock.market"
    model, notes = load_model(older)
    save_model(tmp_path, model, notes | {"usual_price": 10_000})
    assert np.allclose(fees(tmp_path), Fees(fee=2, closing=2, taker_fee=2)) and not caplog.text
    fees(older)
    assert "does not record its instrument's price" in caplog.text


def test_the_lots_held_are_rounded_exactly():
    rng = np.random.default_rng(0)
    lot = (2 ** rng.uniform(0, 22, 20_000)).astype(np.int32)
    near_a_half = rng.integers(-100, 100, len(lot)) * lot + lot // 2 + rng.integers(-1, 2, len(lot))
    held = jax.jit(_lots_held)(near_a_half.astype(np.int32), lot)
    assert np.array_equal(held, (np.abs(near_a_half) + lot // 2) // lot)
