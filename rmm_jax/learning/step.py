"""The one training step that all three stages use: act, simulate, store, learn, rescore."""

from collections.abc import Callable
from typing import Any, NamedTuple

import distrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from rmm_jax.env import episode as env
from rmm_jax.evaluation.rollout import result
from rmm_jax.learning import replay as buffer
from rmm_jax.learning.bandit import Bandit, bandit_sample, bandit_update, bandit_weights, new_bandit
from rmm_jax.learning.rainbow import Diagnostics, Learner, learn, new_learner
from rmm_jax.learning.setup import Setup
from rmm_jax.markets.interface import Scenario
from rmm_jax.policies.agent import Weights
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import draw, raw_key, words
from rmm_jax.support.trees import select

_UNSCORED = -1


class Actors(NamedTuple):
    """Each field has a leading axis over environments."""

    env: env.EnvState
    features: Array  # at the last decision
    action: Array
    scenario_number: Array  # the bandit's name for the episode's scenario


class TrainState(NamedTuple):
    """The first three fields are the same on every device; each has its own of the last two."""

    key: Array
    learner: Learner
    bandit: Bandit | None
    actors: Actors
    replay: buffer.Replay


class Metrics(NamedTuple):
    learning: Diagnostics
    transitions: Array
    episodes: Array  # whole ones that ended in this step
    pnl: Array  # their sum, in ticks
    score: Array  # the same, less their penalties


def train_init(key: Array, setup: Setup, weights: Weights | None = None) -> TrainState:
    """The state before the first step, with fresh weights unless some are given."""
    plan, key = setup.plan, raw_key(key)
    (weights_key, bandit_key, *_), (scenario_key, episode_key, *_) = _keys(key, -1, setup)
    if weights is None:
        weights = plan.agent.initial_weights(weights_key)
    bandit = None
    if plan.bandit is not None:
        bandit = new_bandit(bandit_key, plan.bandit, setup.env.market.families)
    scenarios, _ = _choose(bandit, jnp.float32(0), scenario_key, plan.envs, setup)
    states = jax.vmap(env.reset, (0, None, 0))(_split(episode_key, plan.envs), setup.env, scenarios)
    # First episodes are cut short by different amounts, so that replay sees every phase at once.
    share = (jnp.arange(plan.envs) + 1) / plan.envs
    states = states._replace(last_event=jnp.ceil(share * states.last_event).astype(jnp.int32))
    width, nothing = len(plan.agent.feature_names), jnp.zeros(plan.envs, jnp.int32)
    actors = Actors(
        states, jnp.zeros((plan.envs, width), jnp.float32), nothing, nothing + _UNSCORED
    )
    return TrainState(
        key,
        new_learner(weights, plan),
        bandit,
        actors,
        buffer.new_replay(plan.envs, plan.depth, width),
    )


def train_step(state: TrainState, setup: Setup) -> tuple[TrainState, Metrics]:
    """One block of events in every environment, and one gradient step."""
    key, learner, bandit, actors, replay = state
    agent, params, states = setup.plan.agent, setup.env, actors.env
    _, keys = _keys(key, learner.step, setup)
    noise_key, exploring_key, restart_keys, learning_keys = keys[0], keys[1], keys[2:4], keys[4:6]

    views = jax.vmap(env.observe, (0, None))(states, params)
    features = jax.vmap(agent.features)(views)
    values = agent.values(agent.logits(learner.weights, features, noise_key))
    action = _explored(values, setup.plan.training.epsilon, exploring_key)

    interval = states.maker.interval
    deciding = interval.over & ~states.finished
    queue = jnp.cumsum(states.finished)
    ending = states.finished & (queue <= setup.plan.restarts)
    complete = (deciding | ending) & (states.maker.decisions > 0)
    step = buffer.Experience(
        actors.features, actors.action, interval.reward, interval.discount, ending, features
    )
    replay = buffer.add(replay, step, complete)

    quotes = jax.vmap(agent.quotes)(views, action)
    actors = actors._replace(
        features=jnp.where(deciding[:, None], features, actors.features),
        action=jnp.where(deciding, action, actors.action),
    )
    turn = jnp.minimum(queue, setup.plan.restarts) - 1
    actors, bandit, ended = _restart(
        actors, bandit, ending, turn, learner.step, restart_keys, setup
    )
    states = jax.vmap(env.next_block, (0, 0, None, 0))(actors.env, quotes, params, deciding)
    actors = actors._replace(env=states)

    learner, replay, diagnostics = learn(learner, replay, learning_keys, setup.schedule, setup.plan)
    metrics = Metrics(diagnostics, complete.sum(), *ended)
    return TrainState(key, learner, bandit, actors, replay), metrics


def train_steps(state: TrainState, setup: Setup, steps: int) -> tuple[TrainState, Metrics]:
    """So many steps, and the sums of their metrics."""
    # Between steps the weights are one vector, or a GPU would write each tensor by its own kernel.
    unravel = ravel_pytree(state.learner.weights)[1]

    def with_weights(state: TrainState, change: Callable[[Any], Any]) -> TrainState:
        learner = state.learner
        learner = learner._replace(
            weights=change(learner.weights),
            target=change(learner.target),
            start=change(learner.start),
        )
        return state._replace(learner=learner)

    def flat(state: TrainState) -> TrainState:
        return with_weights(state, lambda weights: ravel_pytree(weights)[0])

    traced = jax.jit(lambda state: train_step(with_weights(state, unravel), setup))

    def step(carry: tuple[TrainState, Metrics], _: None) -> tuple[Any, None]:
        before, sums = carry
        state, metrics = traced(before)
        state = flat(state)
        state = state._replace(learner=state.learner._replace(start=before.learner.start))
        return (state, jax.tree.map(jnp.add, sums, metrics)), None

    state = flat(state)
    zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape(state)[1])
    (state, sums), _ = jax.lax.scan(step, (state, zeros), length=steps)
    return with_weights(state, unravel), sums


def _explored(values: Array, epsilon: float, key: Array) -> Array:
    """An ε-greedy draw. Sampling in one go, a CPU would take the logarithms one at a time."""
    chances = materialise(distrax.EpsilonGreedy(values, epsilon).logits.ravel())
    noisy = materialise(chances + jax.random.gumbel(key, chances.shape, jnp.float32))
    return jnp.argmax(noisy.reshape(values.shape), axis=-1).astype(jnp.int32)


def _restart(
    actors: Actors,
    bandit: Bandit | None,
    ending: Array,
    turn: Array,
    step: Array,
    keys: Array,
    setup: Setup,
) -> tuple[Actors, Bandit | None, tuple[Array, Array, Array]]:
    """Score the episodes that are ending, and begin new ones in their place.

    `turn` numbers those episodes from 0, and repeats in the lanes between them.
    """
    plan = setup.plan
    scenario_key, episode_key = keys
    results = jax.vmap(result, (0, None))(actors.env, setup.env)
    score = results.pnl - results.penalties
    full_length = jax.vmap(env.full_length, (0, None))(actors.env.market, setup.env)
    whole = ending & (actors.env.last_event == full_length)
    if bandit is not None and plan.bandit is not None:
        lanes = jnp.searchsorted(turn, jnp.arange(plan.restarts), method="compare_all")
        counts = whole[lanes] & (jnp.arange(plan.restarts) <= turn[-1])
        outcomes = actors.scenario_number[lanes], score[lanes], counts
        if plan.axis is not None:
            outcomes = jax.lax.all_gather(outcomes, plan.axis, tiled=True)
        bandit = bandit_update(bandit, *outcomes, plan.bandit, setup.env.market.families)
    chosen = _choose(bandit, step / setup.schedule.steps, scenario_key, plan.restarts, setup)
    scenarios, numbers = jax.tree.map(lambda leaf: leaf[jnp.maximum(turn, 0)], chosen)
    fresh = jax.vmap(env.cold_start, (0, None, 0))(
        _split(episode_key, plan.envs), setup.env, scenarios
    )
    actors = actors._replace(
        env=jax.vmap(select)(ending, fresh, actors.env),
        scenario_number=jnp.where(ending, numbers, actors.scenario_number),
    )
    return actors, bandit, (whole.sum(), jnp.sum(whole * results.pnl), jnp.sum(whole * score))


def _choose(
    bandit: Bandit | None, progress: Array, key: Array, count: int, setup: Setup
) -> tuple[Scenario | None, Array]:
    if bandit is None or setup.plan.bandit is None:
        return None, jnp.full(count, _UNSCORED, jnp.int32)
    arms = bandit_sample(key, bandit_weights(bandit, progress, setup.plan.bandit), count)
    return jax.tree.map(lambda leaf: leaf[arms], bandit.scenarios), bandit.number[arms]


def _keys(key: Array, step: Array | int, setup: Setup) -> tuple[Array, Array]:
    """A step's keys: those that all devices share, and this device's own."""
    device = 0 if setup.plan.axis is None else jax.lax.axis_index(setup.plan.axis)

    def keys_of(owner: Any) -> Array:
        return _split(jnp.stack(draw(words(key), owner, step)), 6)

    return keys_of(0), keys_of(device + 1)


def _split(key: Array, count: int) -> Array:
    return materialise(
        jnp.stack(draw(words(key), jnp.zeros(count, jnp.uint32), jnp.arange(count)), axis=1)
    )
