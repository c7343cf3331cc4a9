"""Informed traders: the asset has a hidden value, and market orders lean toward it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.config.names import parse_signal
from rmm_jax.config.schema import Config
from rmm_jax.support.draws import Stream, Words, draw, uniform
from rmm_jax.support.trees import Part, select

_FINE = 2.0**20
_LARGEST_LEAN = 80.0  # so that its exponential is finite
_USUAL_GAP = 2.0  # ticks from the mid to the value, roughly; it only scales a network's input


class Value(NamedTuple):
    """The hidden value, in ticks from the mid at time 0."""

    twice_first_mid: Array
    now: Array
    coming: Array  # after the step that it takes just before the next market order
    steps: Array  # taken so far
    key: Words


class Informed(Part):
    step: Array  # the deviation of the value's step, in ticks
    pull: Array  # log-odds of a buy, for each tick by which the value is above the mid
    noises: dict[str, Array]  # of each signal that forecasts the value, in ticks

    @classmethod
    def of(cls, config: Config) -> "Informed | None":
        """None if nothing needs a value, and then an episode does no work for one."""
        signals = map(parse_signal, config.signal.sources)
        noises = {s.name: jnp.float32(s.noise) for s in signals if s.noise is not None}
        step, pull = config.market.value_step, config.market.value_pull
        if not (step or pull or noises):
            return None
        return cls(jnp.float32(step), jnp.float32(pull), noises)

    def start(self, key: Words, twice_mid: Array) -> Value:
        steps = jnp.int32(0)
        return Value(twice_mid, jnp.float32(0), self._move(key, steps), steps, key)

    def buy_probability(self, value: Value, twice_mid: Array, uninformed: Array) -> Array:
        """Of the next market order. `uninformed` is what it would be with no informed traders."""
        lean = self.pull * _above_the_mid(value.coming, value, twice_mid)
        selling = (1 - uninformed) * jnp.exp(-jnp.clip(lean, -_LARGEST_LEAN, _LARGEST_LEAN))
        # The maximum also keeps a compiler from fusing that product with this sum.
        return uninformed / (uninformed + jnp.maximum(selling, np.finfo(np.float32).tiny))

    def after_market_order(self, value: Value, traded: Array) -> Value:
        steps = value.steps + 1
        coming = value.coming + self._move(value.key, steps)
        return select(traded, value._replace(now=value.coming, coming=coming, steps=steps), value)

    def signals(self, value: Value, twice_mid: Array, events: Array) -> dict[str, Array]:
        """Each one's forecast of the value less the mid. `events` names the decision."""
        gap = _above_the_mid(value.now, value, twice_mid)
        return {
            name: gap + _gaussian(noise, draw(value.key, Stream.SIGNAL + number, events))
            for number, (name, noise) in enumerate(sorted(self.noises.items()))
        }

    @property
    def signal_scales(self) -> dict[str, tuple[float, float]]:
        return {name: (0.0, float(np.hypot(_USUAL_GAP, x))) for name, x in self.noises.items()}

    def _move(self, key: Words, number: Array) -> Array:
        return _gaussian(self.step, draw(key, Stream.VALUE, number))


def _above_the_mid(ticks: Array, value: Value, twice_mid: Array) -> Array:
    return ticks - (twice_mid - value.twice_first_mid) / 2


def _gaussian(deviation: Array, bits: Words) -> Array:
    """Rounded finely, so that a sum with it is the same whether or not a compiler fuses the two."""
    standard = np.sqrt(np.float32(2)) * jax.lax.erf_inv(2 * uniform(bits[0]) - 1)
    return jnp.round(deviation * standard * _FINE) * (1 / _FINE)
