"""The learners' networks: Rainbow's noisy and dueling one, and PPO's with its GRU."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.config.names import Action
from rmm_jax.config.schema import Agent
from rmm_jax.support import jax_0_10
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Words, draw, uniform, words

# Actions' values lie so close that a GPU's default precision would change the choice.
_PRECISION = jax.lax.Precision.HIGHEST
_LONGEST_MEMORY = 1000  # decisions over which the slowest unit of a new GRU forgets


class NoisyWeights(nn.Module):
    """A kernel and a bias with factorised noise (Fortunato et al. 2018), given a key."""

    outputs: int
    noise: float | None
    stream: int

    @nn.compact
    def __call__(self, inputs: int, key: Words | None) -> tuple[Array, Array]:
        bound = 1 / math.sqrt(inputs)

        def symmetric(key: Array, shape: tuple[int, ...]) -> Array:
            return jax.random.uniform(key, shape, jnp.float32, -bound, bound)

        kernel = self.param("kernel", symmetric, (inputs, self.outputs))
        bias = self.param("bias", symmetric, (self.outputs,))
        if self.noise is None:
            return kernel, bias
        constant = nn.initializers.constant(self.noise * bound, jnp.float32)
        kernel_noise = self.param("kernel_noise", constant, kernel.shape)
        bias_noise = self.param("bias_noise", constant, bias.shape)
        if key is None:
            return kernel, bias
        counters = jnp.arange(inputs + self.outputs)
        normal = math.sqrt(2) * jax.lax.erf_inv(
            materialise(2 * uniform(draw(key, self.stream, counters)[0]) - 1)
        )
        factors = materialise(jnp.sign(normal) * jnp.sqrt(jnp.abs(normal)))
        into, out = materialise(jnp.split(factors, [inputs]))
        return materialise((kernel + kernel_noise * jnp.outer(into, out), bias + bias_noise * out))


class RainbowNetwork(nn.Module):
    """float[..., features] -> logits float[..., actions, atoms]."""

    actions: int
    settings: Agent

    @nn.compact
    def __call__(self, x: Array) -> Array:
        atoms = self.settings.atoms
        noise = self.settings.noise if self.settings.noisy else None
        key = words(jax.random.key_data(self.make_rng("noise"))) if self.has_rng("noise") else None
        x = _hidden_layers(x, self.settings, noise, key)
        head = NoisyWeights(self.actions * atoms, noise, 0, name="advantage")(x.shape[-1], key)
        if self.settings.dueling:
            # The two streams are linear, so they combine in the weights, once for a whole batch.
            value = NoisyWeights(atoms, noise, 1, name="value")(x.shape[-1], key)
            head = jax.tree.map(_duel, value, head)
        kernel, bias = head
        logits = _product(x, kernel) + bias
        return logits.reshape(*x.shape[:-1], self.actions, atoms)


class ActorCritic(nn.Module):
    """float[..., inputs] -> logits float[..., actions], and the state's value float[...].

    The bid, the ask and the take each have a head, and an action's logit is the sum of its three.
    So outputs add where actions multiply. If every combination is listed, the three choices are
    independent.
    """

    actions: tuple[Action, ...]
    settings: Agent

    @nn.compact
    def __call__(self, x: Array) -> tuple[Array, Array]:
        x = _hidden_layers(x, self.settings, noise=None, key=None)
        # float[options of all the heads, actions]
        made_of = np.concatenate([_options(head) for head in zip(*self.actions, strict=True)])
        # Zeros, so that every action begins equally likely.
        kernel = self.param("actor_kernel", _zeros, (x.shape[-1], len(made_of)))
        bias = self.param("actor_bias", _zeros, (len(made_of),))
        critic_kernel, critic_bias = NoisyWeights(1, None, 0, name="critic")(x.shape[-1], None)
        # All is linear, so it combines in the weights, once for a whole batch.
        kernel = jnp.concatenate([_product(kernel, made_of), critic_kernel], axis=1)
        bias = jnp.concatenate([_product(bias, made_of), critic_bias])
        outputs = _product(x, kernel) + bias
        return outputs[..., :-1], outputs[..., -1]


class Gru(nn.Module):
    """A gated recurrent unit (Cho et al. 2014): (memory, inputs) -> the next memory.

    Flax's own would multiply at a GPU's default precision, and forget within a few decisions.
    """

    width: int

    @nn.compact
    def __call__(self, memory: Array, x: Array) -> Array:
        kernel, bias = NoisyWeights(3 * self.width, None, 0, name="input")(x.shape[-1], None)
        reset_x, update_x, new_x = jnp.split(_product(x, kernel) + bias, 3, axis=-1)
        kernel, bias = NoisyWeights(3 * self.width, None, 0, name="memory")(self.width, None)
        reset_m, update_m, new_m = jnp.split(_product(memory, kernel) + bias, 3, axis=-1)
        # The units begin with every time scale (Tallec and Ollivier 2018), as a gradient that is
        # cut off after one rollout could not find the long ones.
        slowness = np.linspace(0, math.log(_LONGEST_MEMORY), self.width, dtype=np.float32)
        update = jax.nn.sigmoid(update_x + update_m - slowness)
        new = jnp.tanh(new_x + jax.nn.sigmoid(reset_x + reset_m) * new_m)
        return memory + update * (new - memory)


def _hidden_layers(x: Array, settings: Agent, noise: float | None, key: Words | None) -> Array:
    """Adds them to the module that calls it."""
    for index, width in enumerate(settings.hidden):
        layer = NoisyWeights(width, noise, 2 + index, name=f"hidden_{index}")
        kernel, bias = layer(x.shape[-1], key)
        x = _product(x, kernel) + bias
        # Without a leak most units die in training, and the next stage inherits a tiny network.
        x = nn.leaky_relu(x, settings.leak) if settings.leak else nn.relu(x)
    return x


def _options(head: Sequence[Hashable]) -> np.ndarray:
    """float[options, actions]: 1 where the action has that option. `head` lists each one's."""
    distinct = dict.fromkeys(head)
    return np.array([[chosen == option for chosen in head] for option in distinct], np.float32)


def _zeros(key: Array, shape: tuple[int, ...]) -> Array:
    return jnp.zeros(shape, jnp.float32)


def _product(x: Array, kernel: Any) -> Array:
    plain = jax_0_10.spelt_out_product(x, kernel)
    return jnp.dot(x, kernel, precision=_PRECISION) if plain is None else plain


def _duel(value: Array, advantage: Array) -> Array:
    by_action = advantage.reshape(*value.shape[:-1], -1, value.shape[-1])
    combined = value[..., None, :] + by_action - by_action.mean(-2, keepdims=True)
    return materialise(combined).reshape(advantage.shape)
