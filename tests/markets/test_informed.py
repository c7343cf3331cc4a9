"""The hidden value: its steps, its pull on market orders, and the signal that forecasts it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmm_jax as rmm
from rmm_jax.env import episode as env
from rmm_jax.markets.santa_fe.informed import Informed

SIGNALS = ["exact=value:0", "noisy=value:2"]


@pytest.mark.parametrize("regimes", [0, 0.2, 0.5, 1])
@pytest.mark.parametrize("gap", [-1e4, -3, 0, 1.5, 1e4])
def test_the_odds_of_a_buy(regimes, gap):
    informed = Informed(jnp.float32(0), jnp.float32(0.5), {})
    value = informed.start((jnp.uint32(1), jnp.uint32(2)), jnp.int32(100))
    found = informed.buy_probability(value, jnp.int32(100 - 2 * gap), jnp.float32(regimes))
    odds = np.exp(np.clip(0.5 * gap, -50, 50))
    assert found == pytest.approx(regimes * odds / (regimes * odds + (1 - regimes)), abs=1e-6)


def test_hindsight_values_a_fill_at_the_hidden_value():
    settings = {"reward.hindsight": 1, "reward.inventory_penalty": 0, "market.warmup_events": 0}
    # The next event comes before any market order could.
    settings |= {"maker.decision_seconds": 1e-9, "market.market_rate": 1e-9}
    params = rmm.env_params(rmm.load_config("informed", settings))
    state = rmm.reset(rmm.episode_key(0, 0), params)
    value = state.market.value._replace(now=jnp.float32(3))  # above a mid of 24.5
    state = state._replace(market=state.market._replace(value=value))
    _, transition = rmm.step(state, rmm.Quotes(0, 49, take=1), params)
    assert transition.reward == 27.5 - 25


def test_a_value_that_nobody_knows_is_refused_in_a_reward_and_not_in_a_comparison():
    config = rmm.load_config("contested", {"market.value_pull": 0})
    assert rmm.env_params(config, reward=None).objective.amendments == {}
    with pytest.raises(rmm.InputError, match=r"set market\.value_pull"):
        rmm.env_params(config)


def test_the_value_starts_at_the_mid_steps_at_market_orders_and_ignores_the_maker():
    config = rmm.load_config("informed", {"signal.sources": SIGNALS, "market.warmup_events": 100})
    params = rmm.env_params(config, reward=None)

    def look(state):
        view = env.observe(state, params)
        value = view.signals["exact"] + (view.bid.best + view.ask.best) / 2
        noise = view.signals["noisy"] - view.signals["exact"]
        return value, noise, state.market.clocks.market.fired, view.signals["exact"]

    def episode(offset):
        def decision(state, _):
            quotes = rmm.quotes_from_offsets(env.observe(state, params), offset, 0)
            return env.step(state, quotes, params)[0], look(state)

        # Training runs the warm-up among the other events.
        cold = env.cold_start(rmm.episode_key(0, 0), params)
        start = jax.lax.while_loop(lambda s: s.events < 0, lambda s: env.advance(s, params), cold)
        return jax.lax.scan(decision, start._replace(last_event=10**6), length=6000)[1]

    value, noise, orders, gap = jax.device_get(rmm.jit(jax.vmap(episode))(jnp.array([0, -1])))
    assert gap[0, 0] == 0
    steps, counts = np.diff(value[0]), np.diff(orders[0])
    assert np.allclose(steps[counts == 0], 0, atol=1e-4)
    assert np.std(steps[counts == 1]) == pytest.approx(0.5, rel=0.08)
    assert np.std(noise[0]) == pytest.approx(2, rel=0.05)
    assert abs(np.corrcoef(noise[0, 1:], noise[0, :-1])[0, 1]) < 0.05
    assert np.std(gap[0]) < 3  # the mid follows the value
    _, ours, theirs = np.intersect1d(*orders, return_indices=True)
    assert np.allclose(value[0, ours], value[1, theirs], atol=1e-4)
