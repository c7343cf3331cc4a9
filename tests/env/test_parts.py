"""Users' observers and rewards, and the fields that earlier releases had."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import DATA, ROOT

import rmm_jax as rmm
from rmm_jax.env import episode, released
from rmm_jax.env.params import EnvParams
from rmm_jax.support.released import FormerTuple


class Counts(rmm.Observer):
    def start(self):
        return {"events": 0, "trades": 0, "decisions": 0}

    def after_event(self, memory, record):
        return memory | {"events": memory["events"] + record.event}

    def after_trade(self, memory, sign):
        return memory | {"trades": memory["trades"] + 1}

    def after_decision(self, memory):
        return memory | {"decisions": memory["decisions"] + 1}

    def show(self, memory):
        return memory


class Rising(rmm.Reward):
    step: float

    def start(self):
        return 0.0

    def earn(self, memory, moment, weights):
        return memory + self.step, memory + self.step


def test_each_part_folds_every_event_once_and_none_of_the_warm_up():
    params = rmm.env_params("default", events=300, discount=1, reward=Rising(2.0))
    params = replace(params, sensor=rmm.Sensor(observers=(Counts(),)))

    def decision(state, _):
        return rmm.step(state, rmm.quotes_from_offsets(rmm.observe(state, params), 0, 0), params)

    first = rmm.jit(rmm.reset)(0, params)
    last, (view, rewards, *_) = rmm.jit(lambda: jax.lax.scan(decision, first, length=99))()
    trades = last.clocks.market.fired - first.clocks.market.fired
    assert (view.events[-1], view.trades[-1], view.decisions[-1]) == (300, trades, last.decisions)
    assert rewards.sum() == 300 * 301 and trades > 0


def test_a_view_with_more_to_see_is_still_the_same_tuple():
    view = rmm.View(*range(8), mine=jnp.int32(9))
    assert (len(view), view[:3], view.recent) == (9, (0, 1, 2), None)
    assert jax.tree.map(lambda x: 2 * x, view._replace(spread=1)).mine == 18
    assert pickle.loads(pickle.dumps(view)).mine == 9


def test_quotes_and_a_side_still_unpack():
    quotes = rmm.Quotes(1, 2, bid_size=3, take=4)
    bid, ask = quotes
    assert (bid, ask, quotes[-1], len(quotes)) == (1, 2, 2, 2) and quotes == (1, 2)
    assert jnp.asarray(quotes).tolist() == np.asarray(quotes).tolist() == [1, 2]
    assert jax.tree.leaves(pickle.loads(pickle.dumps(quotes._replace(ask=5)))) == [1, 5, 3, 4]
    view = rmm.Sensor(exact=True).shape()
    assert (len([*view]), len([*view.bid])) == (9, 7) and view.bid.price is not None


def test_nothing_inside_needs_the_bridges(monkeypatch):
    def refuse(*arguments, **keywords):
        raise AssertionError(f"a bridge was used, with {arguments[1:]}")

    def no_old_field(owner, name):
        if name.startswith("_") or name in ("shape", "dtype", "aval"):  # JAX probes for these
            raise AttributeError(name)
        refuse(owner, name)

    for name in ("__iter__", "__getitem__", "_replace", "_asdict", "_make"):
        monkeypatch.setattr(FormerTuple, name, refuse)
    monkeypatch.setattr(released, "_with_old_values", refuse)
    for cls in (EnvParams, episode.EnvState):
        monkeypatch.setattr(cls, "__getattr__", no_old_field)

    rmm.backtest(ROOT / "examples" / "tape", "at-best", end="9:40", flattering=True)
    for config in ("ladder", DATA / "v2" / "stock.toml"):
        setup = rmm.training_setup(config, "C")
        jax.eval_shape(lambda setup: rmm.train_step(rmm.train_init(0, setup), setup), setup)
    jax.eval_shape(rmm.rollout, rmm.load_policy("fair:take=1"), rmm.env_params("default"), 0)


def one_decision(policy, params):
    def decide():
        state = rmm.reset(0, params)
        _, quotes = policy.act(policy.params, None, rmm.observe(state, params), None)
        return rmm.step(state, quotes, params)

    return jax.eval_shape(decide)


@pytest.mark.parametrize(
    ("name", "settings", "fault"),
    [
        ("allround", {"agent.depth": 2}, "another belief"),
        ("B", {"belief.mean_length": 30}, "another belief"),
        ("A", {"agent.depth": 0}, "too few depths"),
    ],
)
def test_a_network_refuses_a_view_that_is_not_its_own(name, settings, fault):
    policy, params = rmm.load_policy(name), rmm.env_params(rmm.load_config("default", settings))
    with pytest.raises(rmm.InputError, match=f"{fault}.*for_policy"):
        one_decision(policy, params)
    one_decision(policy, params.for_policy(policy))


@pytest.mark.parametrize("name", ["A", "B"])
def test_a_view_that_serves_is_not_refused(name):
    params = rmm.env_params("default")
    one_decision(rmm.load_policy(name), params)
    one_decision(rmm.load_policy(name), replace(params, sensor=rmm.Sensor(rmm.belief_model())))


def test_an_episode_keeps_the_sensor_that_began_it():
    params = rmm.env_params("default")
    own_view = params.for_policy(rmm.load_policy("allround"))
    with pytest.raises(rmm.InputError, match="begun with another sensor"):
        jax.eval_shape(lambda: rmm.observe(rmm.reset(0, params), own_view))


def test_the_fields_of_earlier_releases():
    params = rmm.env_params("default", reward=None)
    changed = replace(params, limit_rate=0.5, weights=params.weights._replace(wall=2), reward=abs)
    assert (changed.limit_rate, changed.weights.wall, changed.reward) == (0.5, 2, abs)
    assert (params.reward, params.costs.fee, changed.market.limit_rate) == (None, 0, 0.5)
    state = jax.eval_shape(rmm.reset, 0, params)
    assert (state.belief.mass.shape, state.penalties.dtype, state.book.levels) == ((64,), "f4", 50)


@pytest.mark.parametrize(("key", "value"), [("market.reacts", False), ("maker.lot_size", 5)])
def test_a_setting_that_does_nothing_says_so(key, value, caplog):
    rmm.env_params(rmm.load_config("default", {"market.levels": 60}))
    assert not caplog.text
    assert np.ndim(rmm.env_params(rmm.load_config("default", {key: value})).events) == 0
    assert f"{key} does nothing in a santa-fe market" in caplog.text
