"""The one contract that every market keeps."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import plain_tape as plain
import pytest
from conftest import DATA

import rmm_jax as rmm
from rmm_jax.learning import replay
from rmm_jax.support.wide import real


@pytest.fixture
def orders():
    return 1


@pytest.fixture(params=["santa_fe", "recorded", "fitted"])
def params(request, orders, tmp_path):
    terms = {"maker.max_inventory": 2, "maker.delay_seconds": 0.2, "maker.fee": 0.25}
    terms |= {"reward.carry": 1, "reward.inventory_penalty": 0, "market.market_rate": 1}
    terms |= {"maker.orders": orders}
    config = rmm.load_config("default", terms)
    if request.param == "santa_fe":
        return rmm.env_params(config, events=400, discount=1)
    if request.param == "fitted":
        fitted = {"market.kind": "fitted", "market.model": str(DATA / "v2" / "stock.market")}
        fitted |= {"maker.lot_size": 10}
        return rmm.env_params(rmm.load_config("default", terms | fitted), events=250, discount=1)
    path = plain.write_lobster(plain.random_flow(3), tmp_path)
    return rmm.read_recording(path, config, start="10:00", episode_seconds=60).params(discount=1)


@pytest.mark.parametrize("orders", [1, 3])
def test_the_contract_of_a_market(params, orders):
    def decision(state, _):
        quotes = rmm.quotes_from_offsets(rmm.observe(state, params), [0] * orders, [0] * orders)
        return rmm.step(state, quotes, params)

    _, (views, rewards, _, truncated) = rmm.jit(
        lambda: jax.lax.scan(decision, rmm.reset(0, params), length=400)
    )()
    at_best = rmm.load_policy("at-best", rmm.load_config("default", {"maker.orders": orders}))
    result = rmm.jit(rmm.rollout)(at_best, replace(params, slots=3), 0)
    assert truncated[-1] and not truncated[0]
    assert views.spread.min() >= 1 and jnp.abs(views.inventory).max() == 2
    assert all(
        np.all(side.depths[:, 0] > 0) and np.all(side.queue >= 0) for side in (views.bid, views.ask)
    )
    # With the drift counted and no penalty, the rewards add up to the PnL, in blocks of any size.
    assert rewards.sum() == pytest.approx(float(result.pnl), abs=1e-3)
    assert result.fills > 3
    assert views.bid.live.reshape(400, orders).sum(1).max() == orders


def test_takes_are_paid_for_and_keep_to_the_cap(params):
    policy = rmm.load_policy("fair:take=0.1,imbalance=30,skew=1")
    params = replace(params, sensor=policy.sensor)

    def decision(state, _):
        quotes = policy.act(policy.params, None, rmm.observe(state, params), None)[1]
        return rmm.step(state, quotes, params)

    state, (views, rewards, *_) = rmm.jit(
        lambda: jax.lax.scan(decision, rmm.reset(0, params), length=400)
    )()
    assert rewards.sum() == pytest.approx(
        float(rmm.jit(rmm.rollout)(policy, params, 0).pnl), abs=1e-3
    )
    assert real(state.account.taken) > 2 * params.lot and jnp.abs(views.position).max() <= 2
    assert np.all(views.book.bid_prices[:, 0] < views.book.ask_prices[:, 0])


def test_training_learns_to_quote_for_a_rebate_and_to_stay_out_for_a_fee(params):
    """A fill pays or costs 5 ticks, far more than any spread here, so the right action is known."""
    settings = {"training.envs": 16, "training.batch": 32, "training.replay": 4096}
    settings |= {"agent.actions": ["0,0", "withdraw,withdraw"], "agent.support": [-10, 10]}
    settings |= {"A.steps": 1500, "A.n_step": 1}
    setup = rmm.training_setup(rmm.load_config("smoke", settings), "A")
    agent = setup.plan.agent

    @rmm.jit
    def train(setup):
        start = rmm.train_init(0, setup)
        state, metrics = jax.lax.scan(
            lambda state, _: rmm.train_step(state, setup), start, length=settings["A.steps"]
        )
        remembered = replay.n_steps(state.replay, jnp.arange(4096), 1).features
        return agent.greedy(agent.logits(state.learner.weights, remembered)), metrics

    def trained_with(fee):
        """The share of states in which it quotes, and the mean PnL of its late episodes."""
        fees = rmm.env_params(rmm.load_config("default", {"maker.fee": fee})).fees
        env = replace(params, sensor=setup.env.sensor, fees=fees, discount=jnp.float32(0.8))
        actions, metrics = train(replace(setup, env=env))
        assert np.isfinite(metrics.learning.loss).all()
        late = slice(1000, None)
        return np.mean(actions == 0), metrics.pnl[late].sum() / metrics.episodes[late].sum()

    quoting_for_a_rebate, earned = trained_with(fee=-5)
    quoting_for_a_fee, lost = trained_with(fee=5)
    # Not in every state: where a fill is unlikely, the two actions nearly tie.
    assert quoting_for_a_rebate > 2 / 3 and quoting_for_a_fee < 1 / 3
    # Without learning, the two would be about equal and opposite. Exploring still costs a little.
    assert -earned / 3 < lost < 0


@pytest.mark.parametrize("orders", [1, 3])
def test_64_bit_mode_changes_no_episode(orders, params):
    def play():
        policy = rmm.load_policy("glft:1e-3", rmm.load_config("default", {"maker.orders": orders}))
        jax.eval_shape(lambda: rmm.step(rmm.reset(0, params), (0, 10**6), params))
        return rmm.jit(rmm.rollout)(policy, params, 0)

    with jax.enable_x64():
        wide = play()
    assert np.allclose(wide, play())
