"""Counter-based random numbers: draw n of a stream depends on (key, stream, n) and nothing else."""

from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.support.backends import materialise

# Two scalars and not an array of two, so that a batch of keys is contiguous in memory.
Words = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


class Stream(IntEnum):
    """What an episode's key is used for. The first three are also the kinds of event."""

    LIMIT = 0
    MARKET = 1
    CANCEL = 2
    SCENARIO = 3
    POLICY = 4
    SIGNAL = 5  # and one more for each further signal
    VALUE = 128
    TURN = 129  # the order in which several makers' quotes arrive
    PRESENCE = 130
    RIVAL = 131  # and one more for each further rival's policy


class Purpose(IntEnum):
    """Keys made for different purposes never coincide: `draw` is a bijection of its counters."""

    EVALUATION = 0
    VALIDATION = 1
    CALIBRATION = 2
    TRAINING = 3


def raw_key(key: Any) -> Array:
    """uint32[2], from a JAX key (typed or raw), its two words, or a whole number as its seed."""
    if isinstance(key, list | tuple):
        return jnp.array([jnp.asarray(word, jnp.uint32) for word in key])
    if jnp.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer):
        return jnp.stack([jnp.uint32(0), jnp.asarray(key, jnp.uint32)])
    return jax.random.key_data(key)


def words(key: Array) -> Words:
    """The two words of a raw JAX key."""
    return key[0], key[1]


@jax.jit  # so that its hundred operations are traced once, and not at every use
def draw(key: Words, stream: ArrayLike, index: ArrayLike) -> Words:
    """64 random bits by Threefry-2x32 (Salmon et al. 2011).

    These are the bits of JAX's own generator, which on a CPU is a loop that cannot be fused.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(_PARITY))
    x = jnp.asarray(stream).astype(jnp.uint32) + schedule[0]
    y = jnp.asarray(index).astype(jnp.uint32) + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x = x + schedule[group % 3]
        y = y + schedule[(group + 1) % 3] + group
    return x, y


def episode_key(
    seed: ArrayLike, index: ArrayLike, purpose: ArrayLike = Purpose.EVALUATION
) -> Array:
    """The raw key of episode `index` of `seed`, as `rmm evaluate compare` draws it."""
    # The seed and the purpose share one counter, so no two triples give the same key.
    family = jnp.asarray(seed).astype(jnp.uint32) * len(Purpose) + jnp.uint32(purpose)
    return jnp.stack(draw((jnp.uint32(0), jnp.uint32(0)), family, index))


def split(key: Array, count: int) -> Array:
    """uint32[count, 2]: so many raw keys from one."""
    counters = jnp.zeros(count, jnp.uint32), jnp.arange(count)
    return materialise(jnp.stack(draw(words(key), *counters), axis=1))


def categorical(key: Array, logits: Array) -> Array:
    """A draw along the last axis. In one go, a CPU would take the logarithms one at a time."""
    flat = materialise(logits.ravel())
    noisy = materialise(flat + jax.random.gumbel(key, flat.shape, jnp.float32))
    return jnp.argmax(noisy.reshape(logits.shape), axis=-1).astype(jnp.int32)


def uniform(bits: Array) -> Array:
    """Strictly between 0 and 1, from the top 23 bits."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def exponential(bits: Array) -> Array:
    return -jnp.log(uniform(bits))
