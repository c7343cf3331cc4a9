"""Rainbow's agent: it predicts each action's distribution of return, and takes the best."""

from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.policies.agent import Agent, Weights
from rmm_jax.policies.network import RainbowNetwork
from rmm_jax.support.backends import materialise

_LARGEST_LOGIT = 60.0


class RainbowAgent(Agent):
    score_name: ClassVar[str] = "value"

    @property
    def support(self) -> np.ndarray:
        low, high = self.settings.support
        return np.linspace(low, high, self.settings.atoms, dtype=np.float32)

    @property
    def network(self) -> nn.Module:
        if self.own_network is not None:
            return self.own_network(len(self.actions), self.settings.atoms)
        return RainbowNetwork(len(self.actions), self.settings)

    def initial_weights(self, key: Array) -> Weights:
        return self.network.init(key, jnp.zeros(len(self.feature_names), jnp.float32))["params"]

    def scores(self, weights: Weights, memory: Any, features: Array) -> tuple[Any, Array]:
        return memory, self.values(self.logits(weights, features))

    def choose(self, weights: Weights, memory: Any, features: Array) -> tuple[Any, Array]:
        return memory, self.greedy(self.logits(weights, features))

    def state_value(self, weights: Weights, memory: Any, features: Array) -> Array:
        return self.values(self.logits(weights, features)).max(-1)

    def logits(self, weights: Weights, features: Array, noise_key: Array | None = None) -> Array:
        """float[..., actions, atoms]"""
        inputs = self.standardised(features)
        rngs = {} if noise_key is None else {"noise": noise_key}
        return jnp.asarray(self.network.apply({"params": weights}, inputs, rngs=rngs))

    def values(self, logits: Array) -> Array:
        """float[..., actions]: the mean of each return distribution, or of its lower tail."""
        centre = self.support.mean()
        return self._centred_values(logits) + centre

    def greedy(self, logits: Array) -> Array:
        return jnp.argmax(self._centred_values(logits), axis=-1).astype(jnp.int32)

    def _centred_values(self, logits: Array) -> Array:
        # Clipping keeps the exponential finite at a fraction of the cost of finding the maximum.
        # A CPU vectorises it only over one long row, which makes all of this four times faster.
        row = jnp.clip(logits.reshape(*logits.shape[:-2], -1), -_LARGEST_LOGIT, _LARGEST_LOGIT)
        mass = materialise(jnp.exp(row)).reshape(logits.shape)
        if self.settings.tail < 1:
            budget = self.settings.tail * mass.sum(-1, keepdims=True)
            mass = jnp.clip(budget - (jnp.cumsum(mass, -1) - mass), 0, mass)
        return materialise(jnp.sum(mass * (self.support - self.support.mean()), -1) / mass.sum(-1))
