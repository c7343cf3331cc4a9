"""Rainbow's network: noisy layers, and a dueling head over return distributions."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config.schema import Agent
from rmm_jax.support import jax_0_10
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Words, draw, uniform, words

# Actions' values lie so close that a GPU's default precision would change the choice.
_PRECISION = jax.lax.Precision.HIGHEST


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
        for index, width in enumerate(self.settings.hidden):
            layer = NoisyWeights(width, noise, 2 + index, name=f"hidden_{index}")
            kernel, bias = layer(x.shape[-1], key)
            x = _product(x, kernel) + bias
            # Without a leak most units die in training, and the next stage inherits a tiny network.
            x = nn.leaky_relu(x, self.settings.leak) if self.settings.leak else nn.relu(x)
        head = NoisyWeights(self.actions * atoms, noise, 0, name="advantage")(x.shape[-1], key)
        if self.settings.dueling:
            # The two streams are linear, so they combine in the weights, once for a whole batch.
            value = NoisyWeights(atoms, noise, 1, name="value")(x.shape[-1], key)
            head = jax.tree.map(_duel, value, head)
        kernel, bias = head
        logits = _product(x, kernel) + bias
        return logits.reshape(*x.shape[:-1], self.actions, atoms)


def _product(x: Array, kernel: Array) -> Array:
    plain = jax_0_10.spelt_out_product(x, kernel)
    return jnp.dot(x, kernel, precision=_PRECISION) if plain is None else plain


def _duel(value: Array, advantage: Array) -> Array:
    by_action = advantage.reshape(*value.shape[:-1], -1, value.shape[-1])
    combined = value[..., None, :] + by_action - by_action.mean(-2, keepdims=True)
    return materialise(combined).reshape(advantage.shape)
