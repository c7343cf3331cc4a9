"""The law of the market orders' signs: a sequence of regimes, each with its buy probability."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from rmm_jax.markets.interface import Scenario
from rmm_jax.support.draws import Stream, Words, draw, exponential, raw_key, uniform, words
from rmm_jax.support.trees import select

# (scenario key, regime number, the previous regime's buy probability) -> (length, buy probability)
Flow = Callable[[Array, Array, Array], tuple[Array, Array]]
_LONGEST = 2.0**30


class Regime(NamedTuple):
    number: Array
    left: Array  # market orders
    buy_probability: Array


class _Law(NamedTuple):
    time_scales: Array  # float[scales]: each regime takes one as its mean length
    centre: Array
    width: Array
    persistence: Array  # the chance of keeping the sign; a half makes regimes independent
    pareto_shape: Array  # 0 for exponential lengths


def regime_flow(
    time_scales: Sequence[float] = (60.0,),
    width: float = 0.3,
    centre: float = 0.5,
    persistence: float = 0.5,
    pareto_shape: float = 0.0,
) -> Flow:
    """One law covers every named flow, so that a sweep over flows compiles once."""
    numbers = (time_scales, centre, width, persistence, pareto_shape)
    return Partial(_from_law, _Law(*(jnp.asarray(number, jnp.float32) for number in numbers)))


def replay_flow(buys: ArrayLike) -> Flow:
    """Recorded signs, from an offset that the scenario picks, wrapping round at the end."""
    return Partial(_from_record, jnp.asarray(buys, bool))


def recorded_orders(flow: Flow) -> int | None:
    """How many signs a replayed flow holds; None for any other flow."""
    return flow.args[0].size if isinstance(flow, Partial) and flow.func is _from_record else None


def replayed_share(flow: Flow, market_orders: float) -> float | None:
    recorded = recorded_orders(flow)
    return None if recorded is None else max(market_orders, 1.0) / recorded


def scenario_of(episode_key: Words, families: int) -> Scenario:
    """The scenario that an episode meets when nobody chooses one for it."""
    family = (uniform(draw(episode_key, Stream.SCENARIO, 1)[0]) * families).astype(jnp.int32)
    return Scenario(family, draw(episode_key, Stream.SCENARIO, 0))


def first_regime(flows: Sequence[Flow], scenario: Scenario) -> Regime:
    return _regime(flows, scenario, jnp.int32(0), jnp.float32(0.5))


def after_market_order(regime: Regime, flows: Sequence[Flow], scenario: Scenario) -> Regime:
    following = _regime(flows, scenario, regime.number + 1, regime.buy_probability)
    return select(regime.left > 1, regime._replace(left=regime.left - 1), following)


def buy_probabilities(flow: Flow, scenario_key: Array, market_orders: int) -> Array:
    """float[market_orders]: the buy probability of each market order, for plots."""
    scenario = Scenario(jnp.int32(0), words(raw_key(scenario_key)))

    def order(regime: Regime, _: None) -> tuple[Regime, Array]:
        return after_market_order(regime, [flow], scenario), regime.buy_probability

    return jax.lax.scan(order, first_regime([flow], scenario), length=market_orders)[1]


def _regime(flows: Sequence[Flow], scenario: Scenario, number: Array, previous: Array) -> Regime:
    drawn = [flow(jnp.stack(scenario.key), number, previous) for flow in flows]
    length, probability = drawn[0]
    for family, other in enumerate(drawn[1:], start=1):
        length, probability = select(scenario.family == family, other, (length, probability))
    length = jnp.clip(jnp.ceil(length), 1, _LONGEST).astype(jnp.int32)
    return Regime(number, length, jnp.asarray(probability, jnp.float32))


def _from_law(law: _Law, key: Array, number: Array, previous: Array) -> tuple[Array, Array]:
    scale_bits, length_bits = draw(words(key), 0, number)
    sign_bits, intensity_bits = draw(words(key), 1, number)
    mean = law.time_scales[(uniform(scale_bits) * law.time_scales.size).astype(jnp.int32)]
    unit = exponential(length_bits)
    shape = jnp.where(law.pareto_shape > 0, law.pareto_shape, 1.0)
    unit = jnp.where(law.pareto_shape > 0, (1 - 1 / shape) * jnp.exp(unit / shape), unit)
    keeps = uniform(sign_bits) < jnp.where(number == 0, 0.5, law.persistence)
    sign = jnp.where(keeps == (previous > law.centre), 1.0, -1.0)
    return mean * unit, law.centre + sign * law.width * uniform(intensity_bits)


def _from_record(buys: Array, key: Array, number: Array, _: Array) -> tuple[Array, Array]:
    offset = (key[0] % buys.size).astype(jnp.int32)
    return jnp.float32(1), buys[(offset + number) % buys.size].astype(jnp.float32)
