"""Policies with several orders. The markets' own rules are tested beside their references."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import rmm_jax as rmm
from rmm_jax.config.names import parse_actions
from rmm_jax.markets import queue
from rmm_jax.markets.interface import FAR
from rmm_jax.policies.baselines import glft_coefficients

THREE = rmm.load_config("default", {"maker.orders": 3})
SHORT = {"flow": "regime:60", "episodes": 16, "events": 2000}


def first_view(config):
    params = rmm.env_params(config)
    return rmm.jit(lambda: rmm.observe(rmm.reset(0, params), params))()


def test_a_policy_of_one_order_plays_as_it_does_without_a_ladder():
    alone, among_three = (rmm.compare("best", config, **SHORT) for config in ("default", THREE))
    assert np.array_equal(alone.pnl("best"), among_three.pnl("best"))
    assert alone.pnl("best").std() > 0


def test_more_orders_add_no_actions():
    assert {len(parse_actions(["six"], orders)) for orders in (1, 3, 10)} == {6}
    assert parse_actions(["-1/0|hold,1"], 3) == [
        ((-1, 0, 0), (1, 1, 1), 0),
        ((rmm.HOLD,) * 3, (1, 1, 1), 0),
    ]


def test_glft_prices_each_order_for_the_inventory_before_it():
    view = first_view(THREE)._replace(inventory=jnp.int32(1))
    policy, (distance, skew) = rmm.load_policy("glft:1", THREE), glft_coefficients(1, THREE.glft)
    _, quotes = policy.act(policy.params, None, view, None)
    mid = (view.bid.best + view.ask.best) / 2
    assert quotes.bid.tolist() == [np.floor(mid - skew * q - distance) for q in (1, 2, 3)]
    assert quotes.ask.tolist() == [np.ceil(mid - skew * q + distance) for q in (1, 0, -1)]
    assert len(set(quotes.bid.tolist())) > 1


def test_an_edge_from_the_others_mid_leaves_out_the_makers_orders():
    def first_fill(mid):
        settings = {"maker.orders": 2, "reward.mid": mid, "market.warmup_events": 0}
        settings |= {"market.limit_rate": 1e-6, "market.cancel_rate": 1e-6}
        config = rmm.load_config("default", settings)
        params = rmm.env_params(config, "fixed:1", discount=1, reward=lambda moment, _: moment.edge)
        # A market buy lifts the ask at 25, which leaves the others at 24 and 26. The next one takes
        # one of the maker's two asks at 25.
        step = rmm.jit(rmm.step)
        state, _ = step(rmm.reset(0, params), rmm.Quotes(-FAR, FAR), params)
        params = replace(params, events=jnp.int32(2))
        state = state._replace(last_event=params.events)
        assert state.events == 1
        return step(state, rmm.Quotes(-FAR, jnp.array([25, 25])), params)[1].reward

    assert (first_fill("book"), first_fill("others")) == (0.5, 0)


@pytest.mark.parametrize(("absorbs", "ahead"), [(False, 0), (True, 30)])
def test_what_the_front_order_absorbs_stays_in_the_queue_behind_it(absorbs, ahead):
    orders = queue.Order(*np.array([[7, 7], [100, 100], [10, 90], [5, 5]], np.int32))
    execution = queue.Message(*map(jnp.asarray, (queue.Kind.EXECUTE, True, 7, 160, 0)))
    after, fills = queue.after_event(orders, execution, queue.HONEST_FILLS, absorbs)
    assert (fills.tolist(), after.ahead.tolist()) == ([100, 0], [0, ahead])


def test_too_many_orders_are_refused(refusal):
    compare = ("evaluate", "compare", "--policy")
    assert "ladder rests up to 3 orders" in refusal(*compare, "ladder")
    assert "names 2 orders, but maker.orders is 1" in refusal(*compare, "offset:0/1,0")
    assert "between 1 and 32" in refusal(*compare, "at-best", "--maker.orders", 33)
    with pytest.raises(rmm.InputError, match=r"4 prices on a side, but maker\.orders is 3"):
        rmm.compare([rmm.offset_policy(lambda view, key: (jnp.arange(4), 0))], THREE, **SHORT)
