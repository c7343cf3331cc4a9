"""The one training step of every stage and every learner: play some blocks, then learn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from rmm_jax.learning.bandit import Bandit, new_bandit
from rmm_jax.learning.interface import Diagnostics, Setup
from rmm_jax.learning.optimiser import LearnerState
from rmm_jax.learning.play import Actors, new_actors, play_block
from rmm_jax.policies.agent import Weights
from rmm_jax.support.draws import draw, raw_key, split, words


class TrainState(NamedTuple):
    """The first three fields are the same on every device; each has its own of the last two."""

    key: Array
    learner: LearnerState
    bandit: Bandit | None
    actors: Actors
    replay: Any  # None for a learner that keeps none


class Metrics(NamedTuple):
    learning: Diagnostics
    transitions: Array
    episodes: Array  # whole ones that ended in this step
    pnl: Array  # their sum, in ticks
    score: Array  # the same, less their penalties


def train_init(key: Array, setup: Setup, weights: Weights | None = None) -> TrainState:
    """The state before the first step, with fresh weights unless some are given."""
    plan, key = setup.plan, raw_key(key)
    (weights_key, bandit_key, *_), own_keys = _keys(key, -1, setup)
    if weights is None:
        weights = plan.agent.initial_weights(weights_key)
    bandit = None
    if plan.bandit is not None:
        bandit = new_bandit(bandit_key, plan.bandit, setup.env.market.families)
    learner, replay = setup.learner.start(weights, setup)
    actors = new_actors(weights, bandit, own_keys[:2], setup)
    return TrainState(key, learner, bandit, actors, replay)


def train_step(state: TrainState, setup: Setup) -> tuple[TrainState, Metrics]:
    """Play the learner's number of blocks in every environment, and learn from them."""
    return _play_and_learn(state, setup, setup.learner.blocks)


def _play_and_learn(state: TrainState, setup: Setup, blocks: int) -> tuple[TrainState, Metrics]:
    key, learner, bandit, actors, replay = state

    def block(carry: tuple[Actors, Bandit | None], step: Array) -> tuple[Any, Any]:
        _, keys = _keys(key, step, setup)
        actors, bandit, played, ended = play_block(*carry, learner.weights, step, keys[:4], setup)
        return (actors, bandit), (played, ended)

    steps = learner.step + jnp.arange(blocks, dtype=jnp.int32)
    (actors, bandit), (played, ended) = jax.lax.scan(block, (actors, bandit), steps)

    _, keys = _keys(key, learner.step, setup)
    learner = learner._replace(step=learner.step + blocks)
    learner, replay, diagnostics = setup.learner.learn(learner, replay, played, keys[4:], setup)
    metrics = Metrics(diagnostics, played.valid.sum(), *jax.tree.map(jnp.sum, ended))
    return TrainState(key, learner, bandit, actors, replay), metrics


def train_steps(state: TrainState, setup: Setup, steps: int) -> tuple[TrainState, Metrics]:
    """So many blocks, and the sums of their metrics. The last rollout may be a shorter one."""
    blocks = min(setup.learner.blocks, steps)
    rollouts, rest = divmod(steps, blocks)
    state, sums = _repeat(state, setup, blocks, rollouts)
    if rest:
        state, more = _repeat(state, setup, rest, 1)
        sums = jax.tree.map(jnp.add, sums, more)
    return state, sums


def _repeat(
    state: TrainState, setup: Setup, blocks: int, rollouts: int
) -> tuple[TrainState, Metrics]:
    # Between steps the weights are one vector, or a GPU would write each tensor by its own kernel.
    unravel = ravel_pytree(state.learner.weights)[1]

    def with_weights(state: TrainState, change: Callable[[Any], Any]) -> TrainState:
        learner = state.learner
        learner = learner._replace(
            weights=change(learner.weights),
            start=change(learner.start),
            target=None if learner.target is None else change(learner.target),
        )
        return state._replace(learner=learner)

    def flat(state: TrainState) -> TrainState:
        return with_weights(state, lambda weights: ravel_pytree(weights)[0])

    traced = jax.jit(lambda state: _play_and_learn(with_weights(state, unravel), setup, blocks))

    def step(carry: tuple[TrainState, Metrics], _: None) -> tuple[Any, None]:
        before, sums = carry
        state, metrics = traced(before)
        state = flat(state)
        state = state._replace(learner=state.learner._replace(start=before.learner.start))
        return (state, jax.tree.map(jnp.add, sums, metrics)), None

    state = flat(state)
    zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape(state)[1])
    (state, sums), _ = jax.lax.scan(step, (state, zeros), length=rollouts)
    # An update's diagnostics stand for each of its blocks.
    sums = sums._replace(learning=jax.tree.map(lambda total: total * blocks, sums.learning))
    return with_weights(state, unravel), sums


def _keys(key: Array, step: Array | int, setup: Setup) -> tuple[Array, Array]:
    """A step's keys: those that all devices share, and this device's own."""
    device = 0 if setup.plan.axis is None else jax.lax.axis_index(setup.plan.axis)

    def keys_of(owner: Any) -> Array:
        return split(jnp.stack(draw(words(key), owner, step)), 6)

    return keys_of(0), keys_of(device + 1)
