"""Prioritised replay (Schaul et al. 2016) on the device, with n-step returns.

Each environment writes single steps to a ring of its own, and a sample joins n of them. Priorities
sit in a tree of sums that is recomputed, not adjusted, so rounding errors cannot build up.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.support.backends import materialise

_FAN = 16  # children of each node in the tree of sums
_SCALARS = 4  # in a row, between the two sets of features: action, reward, discount and last


class Experience(NamedTuple):
    """Each field has a leading axis over environments, or over a sampled batch."""

    features: Array
    action: Array
    reward: Array
    discount: Array
    last: Array  # the episode's time ran out here
    next_features: Array


class Replay(NamedTuple):
    rows: Array  # float[envs * depth, 2 * features + 4]: packed, to move in one operation
    heads: Array  # int[envs]: where each ring writes next
    tree: tuple[Array, ...]  # the priorities, then sums of 16 of those, and so on up to 16 sums
    highest: Array  # float[1]: the priority of a new step

    @property
    def depth(self) -> int:
        return len(self.rows) // len(self.heads)


def new_replay(envs: int, depth: int, features: int) -> Replay:
    """An empty buffer, with room for `depth` steps from each environment."""
    parents = math.ceil(envs * depth / _FAN)
    tree = [jnp.zeros(parents * _FAN, jnp.float32)]
    while parents > 1:
        parents = math.ceil(parents / _FAN)
        tree.append(jnp.zeros(parents * _FAN, jnp.float32))
    return Replay(
        rows=jnp.zeros((envs * depth, 2 * features + _SCALARS), jnp.float32),
        heads=jnp.zeros(envs, jnp.int32),
        tree=tuple(tree),
        highest=jnp.ones(1, jnp.float32),
    )


def add(replay: Replay, step: Experience, valid: Array) -> Replay:
    """Append one step to the ring of each environment where `valid`."""
    envs = len(replay.heads)
    nowhere = len(replay.tree[0])  # past the end, where a write is dropped
    index = jnp.where(valid, jnp.arange(envs) * replay.depth + replay.heads, nowhere)
    packed = jnp.concatenate([leaf.reshape(envs, -1).astype(jnp.float32) for leaf in step], axis=1)
    return replay._replace(
        rows=replay.rows.at[index].set(packed, mode="drop"),
        heads=(replay.heads + valid) % replay.depth,
        tree=_assign(replay.tree, index, jnp.broadcast_to(replay.highest, index.shape)),
    )


def sample(replay: Replay, uniforms: Array) -> tuple[Array, Array]:
    """Indices in proportion to priority, and their probabilities, which are 0 if it is empty.

    `uniforms` is float[len(replay.tree), batch]: one draw for each level of the tree.
    """
    index = jnp.zeros(uniforms.shape[1], jnp.int32)
    for level, uniform in zip(reversed(replay.tree), uniforms, strict=True):
        children = materialise(level.reshape(-1, _FAN)[index])
        # Written out, the running sums fuse into one kernel.
        sums = list(itertools.accumulate(children.T))
        child = sum((partial <= uniform * sums[-1]).astype(jnp.int32) for partial in sums)
        index = materialise(index * _FAN + child % _FAN)
    return index, replay.tree[0][index] / jnp.maximum(replay.tree[-1].sum(), 1e-30)


def importance(probability: Array, exponent: Array) -> Array:
    """Weights that undo the priorities, the largest of the batch being one."""
    weight = jnp.where(probability > 0, probability**-exponent, 0.0)
    return weight / jnp.maximum(weight.max(), 1e-30)


def n_steps(replay: Replay, index: Array, n: int) -> Experience:
    """Up to n steps from each index, cut at the episode's end and at the newest step."""
    env, start = jnp.divmod(index, replay.depth)
    written = (replay.heads[env] - start - 1) % replay.depth + 1  # from `start` on
    ahead = jnp.arange(n)[:, None]
    places = materialise(env * replay.depth + (start + ahead) % replay.depth)
    rows = materialise(replay.rows[places])
    joined = _unpack(rows[0])
    for k in range(1, n):
        step = _unpack(rows[k])
        going = ~joined.last & (k < written)
        joined = joined._replace(
            reward=jnp.where(going, joined.reward + joined.discount * step.reward, joined.reward),
            discount=jnp.where(going, joined.discount * step.discount, joined.discount),
            last=jnp.where(going, step.last, joined.last),
            next_features=jnp.where(going[:, None], step.next_features, joined.next_features),
        )
    return materialise(joined)


def reprioritise(replay: Replay, index: Array, priority: Array) -> Replay:
    """Set the priorities of steps that exist; an empty slot keeps its zero."""
    priority = jnp.where(replay.tree[0][index] > 0, priority, 0.0)
    highest = jnp.maximum(replay.highest, priority.max())
    return replay._replace(tree=_assign(replay.tree, index, priority), highest=highest)


def _assign(tree: tuple[Array, ...], index: Array, priority: Array) -> tuple[Array, ...]:
    """The tree with new priorities at `index`, and the sums above them made again."""
    levels = [tree[0].at[index].set(priority, mode="drop")]
    for level in tree[1:]:
        children = levels[-1].reshape(-1, _FAN)
        if len(children) <= 4 * len(index):  # summing them all beats picking some out
            levels.append(jnp.pad(children.sum(axis=1), (0, len(level) - len(children))))
        else:
            index = jnp.minimum(index // _FAN, len(children) - 1)
            levels.append(level.at[index].set(children[index].sum(axis=1)))
    return tuple(levels)


def _unpack(rows: Array) -> Experience:
    width = (rows.shape[1] - _SCALARS) // 2
    action, reward, discount, last = rows[:, width : width + _SCALARS].T
    return Experience(
        rows[:, :width], action.astype(jnp.int32), reward, discount, last > 0, rows[:, -width:]
    )
