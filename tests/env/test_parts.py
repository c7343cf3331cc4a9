"""Users' observers and rewards, and the fields that earlier releases had."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmm_jax as rmm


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
