"""PPO's agent: it gives each action a probability, and takes the likeliest. It may remember."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.policies.agent import Agent, Weights
from rmm_jax.policies.network import ActorCritic, Gru

# The critic's unit, as a share of `agent.support`. The default is 12 ticks wide, so this is a tick.
_VALUE_UNIT = 1 / 12


class PpoAgent(Agent):
    score_name: ClassVar[str] = "probability"

    @property
    def network(self) -> nn.Module:
        if self.own_network is not None:
            return self.own_network(len(self.actions), 2)
        return ActorCritic(tuple(self.choices), self.settings)

    @property
    def first_memory(self) -> np.ndarray | None:
        return np.zeros(self.settings.memory, np.float32) if self.settings.memory else None

    def initial_weights(self, key: Array) -> Weights:
        features, memory = jnp.zeros(len(self.feature_names), jnp.float32), self.first_memory
        weights = self.network.init(key, self._inputs(memory, features))["params"]
        if memory is None:
            return weights
        gru = Gru(self.settings.memory).init(jax.random.fold_in(key, 1), memory, features)
        return {**weights, "gru": gru["params"]}

    def scores(self, weights: Weights, memory: Any, features: Array) -> tuple[Any, Array]:
        memory = self.remember(weights, memory, features)
        return memory, jax.nn.softmax(self.logits_and_value(weights, memory, features)[0])

    def choose(self, weights: Weights, memory: Any, features: Array) -> tuple[Any, Array]:
        memory = self.remember(weights, memory, features)
        logits, _ = self.logits_and_value(weights, memory, features)
        return memory, jnp.argmax(logits, axis=-1).astype(jnp.int32)

    def state_value(self, weights: Weights, memory: Any, features: Array) -> Array:
        return self.logits_and_value(weights, self.remember(weights, memory, features), features)[1]

    def remember(self, weights: Weights, memory: Any, features: Array) -> Any:
        """The memory after a decision on these features."""
        if not self.settings.memory:
            return memory
        gru = Gru(self.settings.memory)
        return gru.apply({"params": weights["gru"]}, memory, self.standardised(features))

    def logits_and_value(
        self, weights: Weights, memory: Any, features: Array
    ) -> tuple[Array, Array]:
        """The actions' logits, and the state's value in ticks. `memory` is from `remember`."""
        outputs: Any = self.network.apply({"params": weights}, self._inputs(memory, features))
        if self.own_network is not None:  # it has the shape of Rainbow's, with two atoms
            outputs = outputs[..., 0], outputs[..., 1].mean(-1)
        logits, value = outputs
        low, high = self.settings.support
        return logits, value * ((high - low) * _VALUE_UNIT)

    def _inputs(self, memory: Any, features: Array) -> Array:
        inputs = self.standardised(features)
        return inputs if memory is None else jnp.concatenate([inputs, memory], axis=-1)
