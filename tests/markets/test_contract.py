"""The one contract that every market keeps."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import plain_tape as plain
import pytest
from conftest import DATA

import rmm_jax as rmm
from rmm_jax.evaluation.rollout import result
from rmm_jax.learning import replay
from rmm_jax.support.wide import real

TERMS = {"maker.max_inventory": 2, "maker.delay_seconds": 0.2, "maker.fee": 0.25}
TERMS |= {"reward.carry": 1, "reward.inventory_penalty": 0, "market.market_rate": 1}
FITTED = {"market.kind": "fitted", "market.model": str(DATA / "v2" / "stock.market")}
FITTED |= {"maker.lot_size": 10}
rollout = rmm.jit(rmm.rollout)


def params_of(market, folder=None, **settings):
    if market == "fitted":
        config = rmm.load_config("default", TERMS | FITTED | settings)
        return rmm.env_params(config, events=250, discount=1)
    config = rmm.load_config("default", TERMS | settings)
    if market == "santa_fe":
        return rmm.env_params(config, events=400, discount=1)
    path = plain.write_lobster(plain.random_flow(3), folder)
    return rmm.read_recording(path, config, start="10:00", episode_seconds=60).params(discount=1)


@pytest.fixture
def orders():
    return 1


@pytest.fixture(params=["santa_fe", "recorded", "fitted"])
def params(request, orders, tmp_path):
    return params_of(request.param, tmp_path, **{"maker.orders": orders})


class Totals(rmm.Observer):
    def start(self):
        names = ("bought", "cash", "taken", "volume", "market_orders", "time", "back_in_time")
        return dict.fromkeys(names, 0.0) | {"far_from_the_mid": 0.0}

    def after_event(self, totals, record):
        away = jnp.abs(record.trade_price - record.twice_mid / 2)
        return {
            "bought": totals["bought"] + record.fill.sum(),
            "cash": totals["cash"] - (record.fill * record.price).sum(),
            "taken": totals["taken"] + jnp.where(record.took, jnp.abs(record.fill).sum(), 0),
            "volume": totals["volume"] + record.trade_size,
            "market_orders": totals["market_orders"] + (record.trade * record.trade_side > 0),
            "time": record.time,
            "back_in_time": jnp.maximum(totals["back_in_time"], totals["time"] - record.time),
            "far_from_the_mid": totals["far_from_the_mid"] + (record.trade_size > 0) * (away > 20),
        }

    def show(self, totals):
        return {"totals": totals}


@rmm.jit
def step_by_step(policy, params):
    params = params.for_policy(policy)

    def decision(state, _):
        _, quotes = policy.act(policy.params, None, rmm.observe(state, params), None)
        return rmm.step(state, quotes, params)

    state, transitions = jax.lax.scan(decision, rmm.reset(0, params), length=400)
    return state, transitions, result(state, params)


def sized(rule, memory, view, key):
    """It takes toward the heavier side of the book."""
    lean = jnp.sign(view.book.bid_sizes[0] - view.book.ask_sizes[0])
    sizes = {"bid_size": rule["size"], "ask_size": rule["size"]}
    return memory, rmm.quotes_from_offsets(view, 0, 0, lean * rule["take"], **sizes)


def taker(size=1.0, take=1.0):
    sensor = rmm.Sensor(exact=True, observers=(Totals(),))
    return rmm.Policy(sized, {"size": size, "take": take}, sensor=sensor)


@pytest.mark.parametrize("orders", [1, 3])
def test_the_contract_of_a_market(params, orders):
    at_best = rmm.load_policy("at-best", rmm.load_config("default", {"maker.orders": orders}))
    _, (views, rewards, _, truncated), _ = step_by_step(at_best, params)
    in_other_blocks = rollout(at_best, replace(params, slots=3), 0)
    assert truncated[-1] and not truncated[0]
    assert views.spread.min() >= 1 and jnp.abs(views.inventory).max() == 2
    for side in (views.bid, views.ask):
        assert np.all(side.depths[:, 0] > 0) and np.all(side.queue >= 0)
    # With the drift counted and no penalty, the rewards add up to the PnL, in blocks of any size.
    assert rewards.sum() == pytest.approx(float(in_other_blocks.pnl), abs=1e-3)
    assert in_other_blocks.fills > 3
    assert views.bid.live.reshape(400, orders).sum(1).max() == orders


def test_takes_are_paid_for_and_keep_to_the_cap(params):
    state, (views, rewards, *_), outcome = jax.device_get(step_by_step(taker(), params))
    assert rewards.sum() == pytest.approx(outcome.pnl, abs=1e-3)
    assert real(state.maker.account.taken) > 2 * params.market.lot
    assert np.abs(views.position).max() <= 2
    assert np.all(views.book.bid_prices[:, 0] < views.book.ask_prices[:, 0])


def test_the_records_are_complete(params):
    state, (views, *_), outcome = jax.device_get(step_by_step(taker(), params))
    account, totals = state.maker.account, {name: x[-1] for name, x in views.totals.items()}
    assert (totals["bought"], totals["taken"]) == (account.inventory, real(account.taken))
    assert totals["cash"] == real(account.cash)
    assert totals["volume"] >= totals["market_orders"] > 5 and not totals["far_from_the_mid"]
    assert totals["time"] == pytest.approx(outcome.seconds) and totals["back_in_time"] < 1e-4

    worth = totals["cash"] + account.inventory * outcome.mid - 0.25 * real(account.fills)
    assert views.pnl[-1] == pytest.approx(0.01 * worth, abs=1e-3)
    flat, mid = views.shares == 0, (views.bid.best + views.ask.best) / 2
    assert not views.entry_price[flat].any() and np.abs(views.entry_price - mid)[~flat].max() < 50


def test_in_a_fitted_market_a_size_is_a_lot_by_another_name():
    def account(size, lot, cap):
        params = params_of("fitted", **{"maker.lot_size": lot, "maker.max_inventory": cap})
        return jax.device_get(step_by_step(taker(size, 0.4 * size), params)[0].maker.account)

    by_size, by_lot = account(2.5, 10, 5), account(1.0, 25, 2)
    assert (by_size.cash, by_size.fills, by_size.taken) == (by_lot.cash, by_lot.fills, by_lot.taken)
    assert real(by_size.fills) > real(by_size.taken) > 0


@pytest.mark.parametrize("quoted", [{"size": 2.0}, {"size": 0.5}, {"take": 0.5}])
def test_the_santa_fe_book_has_unit_orders(quoted):
    assert np.isnan(step_by_step(taker(**quoted), params_of("santa_fe"))[2].pnl)


@pytest.mark.parametrize("quoted", [{"bid_size": 2}, {"ask_size": 0.5}, {"take": 0.5}])
def test_a_size_that_it_cannot_have_is_refused_at_once_if_it_is_known(quoted):
    policy = rmm.offset_policy(lambda view, key: rmm.Quotes(20, 30, **quoted))
    with pytest.raises(rmm.InputError, match=f"the {next(iter(quoted))} .* quote a ladder"):
        rmm.compare([policy], episodes=4, events=300)


def test_a_size_of_0_is_no_order(params):
    assert step_by_step(taker(size=0.0, take=0.0), params)[2].fills == 0


@pytest.mark.slow
@pytest.mark.parametrize("market", ["santa_fe", "fitted"])
def test_a_long_ladder_plays_as_a_short_one(market):
    """Up to four orders are written out one by one, and more are handled as arrays."""
    policy = rmm.load_policy("offset:0/1/0,-1/0/2", rmm.load_config("default", {"maker.orders": 3}))
    short, long = (
        rollout(policy, params_of(market, **{"maker.orders": n, "maker.max_inventory": 4}), 0)
        for n in (3, 32)
    )
    assert np.allclose(short, long) and short.fills > 3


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
    assert abs(lost) < earned / 3


@pytest.mark.slow
def test_ppo_learns_to_take_when_it_is_paid_to(params):
    """It rests no orders, so every fill is a take. The reward is for each lot, or against it."""
    settings = {"training.learner": "ppo", "training.envs": 16, "ppo.minibatches": 2}
    settings |= {"agent.actions": ["withdraw,withdraw,0|1|-1"], "agent.memory": 2, "A.steps": 1500}
    setup = rmm.training_setup(rmm.load_config("smoke", settings | {"ppo.rollout": 25}), "A")
    objective = params.objective.paying(lambda moment, weights: weights.rebate * abs(moment.fill))

    @rmm.jit
    def chance_of_taking(rebate):
        paying = replace(objective, weights=objective.weights._replace(rebate=rebate))
        env = replace(params, sensor=setup.env.sensor, objective=paying, discount=jnp.float32(0.8))
        paid = replace(setup, env=env)
        start = rmm.train_init(0, paid)
        state, _ = jax.lax.scan(lambda now, _: rmm.train_step(now, paid), start, length=60)
        actors = state.actors
        _, chances = setup.plan.agent.scores(state.learner.weights, actors.memory, actors.features)
        return 1 - chances[:, 0].mean()

    assert chance_of_taking(1.0) > 0.9 and chance_of_taking(-1.0) < 0.1


@pytest.mark.parametrize("orders", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_64_bit_mode_changes_no_episode(orders, params):
    def play():
        policy = rmm.load_policy("glft:1e-3", rmm.load_config("default", {"maker.orders": orders}))
        jax.eval_shape(lambda: rmm.step(rmm.reset(0, params), (0, 10**6), params))
        jax.eval_shape(step_by_step, taker(), params)
        return rollout(policy, params, 0)

    with jax.enable_x64():
        wide = play()
    assert np.allclose(wide, play())
