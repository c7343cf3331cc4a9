"""Distributional Q-learning (Bellemare, Dabney and Munos 2017), for one transition."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.support.backends import materialise


def project(support: Array, probabilities: Array, reward: Array, discount: Array) -> Array:
    """float[atoms]: the law of reward + discount * return, shared between the nearest atoms."""
    chex.assert_rank([support, probabilities, reward, discount], [1, 1, 0, 0])
    chex.assert_equal_shape([support, probabilities])
    last = support.size - 1
    position = (reward + discount * support - support[0]) * (last / (support[-1] - support[0]))
    position, probabilities = materialise((jnp.clip(position, 0, last), probabilities))
    atoms = jnp.arange(support.size, dtype=jnp.float32)
    # Written out, the sum is one kernel, and six times faster on a CPU than a reduction.
    shares = (
        probabilities[source] * jnp.maximum(1 - jnp.abs(position[source] - atoms), 0)
        for source in range(support.size)
    )
    return materialise(sum(shares, jnp.zeros_like(atoms)))


def c51_loss(
    logits: Array, next_probabilities: Array, reward: Array, discount: Array, support: Array
) -> Array:
    """The cross-entropy of the taken action's `logits` against the projected target."""
    logits, next_probabilities = _real(logits), _real(next_probabilities)
    reward, discount, support = _real(reward), _real(discount), _real(support)
    chex.assert_equal_shape([logits, next_probabilities, support])
    target = jax.lax.stop_gradient(project(support, next_probabilities, reward, discount))
    return -jnp.sum(target * jax.nn.log_softmax(logits))


def mean_error(
    logits: Array, next_probabilities: Array, reward: Array, discount: Array, support: Array
) -> Array:
    """The predicted mean less the target's.

    Actions are chosen by their means, to which the cross-entropy of a wide law pays little heed.
    """
    target = reward + discount * jnp.sum(next_probabilities * support)
    return jnp.sum(jax.nn.softmax(logits) * support) - jax.lax.stop_gradient(target)


def _real(value: Array) -> Array:
    """An array of floats, also from a list or a whole number. A float keeps its precision."""
    return jnp.asarray(value) * 1.0
