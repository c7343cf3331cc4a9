"""Playing for any learner: act, score and restart the episodes that end, and simulate a block."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.env import episode as env
from rmm_jax.evaluation.rollout import result
from rmm_jax.learning.bandit import Bandit, bandit_sample, bandit_update, bandit_weights
from rmm_jax.learning.interface import Played, Setup
from rmm_jax.markets.interface import Scenario
from rmm_jax.policies.agent import Weights
from rmm_jax.support.draws import split
from rmm_jax.support.trees import select

_UNSCORED = -1


class Actors(NamedTuple):
    """Each field has a leading axis over environments."""

    env: env.EnvState
    features: Array  # at the last decision
    action: Array
    note: Any  # the learner's, on that decision
    memory: Any  # the network's, after it
    scenario_number: Array  # the bandit's name for the episode's scenario


class Ended(NamedTuple):
    episodes: Array  # whole ones
    pnl: Array  # their sum, in ticks
    score: Array  # the same, less their penalties


def new_actors(weights: Weights, bandit: Bandit | None, keys: Array, setup: Setup) -> Actors:
    """`keys` are two raw keys: for the scenarios and for the episodes."""
    plan, setup = setup.plan, _with_self(setup, weights)
    scenarios, _ = _choose(bandit, jnp.float32(0), keys[0], plan.envs, setup)
    episode_keys = split(keys[1], plan.envs)
    states = jax.vmap(env.reset, (0, None, 0))(episode_keys, setup.env, scenarios)
    # First episodes are cut short by different amounts, so that a learner sees every phase at once.
    share = (jnp.arange(plan.envs) + 1) / plan.envs
    states = states._replace(last_event=jnp.ceil(share * states.last_event).astype(jnp.int32))

    features = jnp.zeros((plan.envs, len(plan.agent.feature_names)), jnp.float32)
    action, memory = jnp.zeros(plan.envs, jnp.int32), _blank_memories(setup)
    _, _, note = jax.eval_shape(setup.learner.act, weights, memory, features, keys, setup)
    note = jax.tree.map(jnp.zeros_like, note)
    return Actors(states, features, action, note, memory, scenario_number=action + _UNSCORED)


def play_block(
    actors: Actors, bandit: Bandit | None, weights: Weights, step: Array, keys: Array, setup: Setup
) -> tuple[Actors, Bandit | None, Played, Ended]:
    """One block of events in every environment. `keys` are four raw keys."""
    setup = _with_self(setup, weights)
    agent, params, states = setup.plan.agent, setup.env, actors.env
    views = jax.vmap(env.observe, (0, None))(states, params)
    features = jax.vmap(agent.features)(views)
    memory, action, note = setup.learner.act(weights, actors.memory, features, keys[:2], setup)
    quotes = jax.vmap(agent.quotes)(views, action)

    interval = states.maker.interval
    deciding = interval.over & ~states.finished
    finished_so_far = jnp.cumsum(states.finished)
    ending = states.finished & (finished_so_far <= setup.plan.restarts)
    played = Played(
        valid=(deciding | ending) & (states.maker.decisions > 0),
        features=actors.features,
        action=actors.action,
        note=actors.note,
        reward=interval.reward,
        discount=interval.discount,
        last=ending,
        next_features=features,
        next_note=note,
    )

    earlier = actors.features, actors.action, actors.note, actors.memory
    latest = jax.vmap(select)(deciding, (features, action, note, memory), earlier)
    actors = Actors(states, *latest, scenario_number=actors.scenario_number)
    turn = jnp.minimum(finished_so_far, setup.plan.restarts) - 1
    actors, bandit, ended = _restart(actors, bandit, ending, turn, step, keys[2:], setup)
    states = jax.vmap(env.next_block, (0, 0, None, 0))(actors.env, quotes, params, deciding)
    return actors._replace(env=states), bandit, played, ended


def _with_self(setup: Setup, weights: Weights) -> Setup:
    """In self-play, a rival has the latest weights, and does not explore."""
    return replace(setup, env=setup.env.with_self(setup.plan.agent.policy(weights)))


def _restart(
    actors: Actors,
    bandit: Bandit | None,
    ending: Array,
    turn: Array,
    step: Array,
    keys: Array,
    setup: Setup,
) -> tuple[Actors, Bandit | None, Ended]:
    """Score the episodes that are ending, and begin new ones in their place.

    `turn` numbers those episodes from 0, and repeats in the environments between them.
    """
    plan = setup.plan
    scenario_key, episode_key = keys
    results = jax.vmap(result, (0, None))(actors.env, setup.env)
    score = results.pnl - results.penalties
    full_length = jax.vmap(env.full_length, (0, None))(actors.env.market, setup.env)
    whole = ending & (actors.env.last_event == full_length)
    if bandit is not None and plan.bandit is not None:
        # The environment of each turn. Turns past the last that is taken do not count.
        envs = jnp.searchsorted(turn, jnp.arange(plan.restarts), method="compare_all")
        counts = whole[envs] & (jnp.arange(plan.restarts) <= turn[-1])
        outcomes = actors.scenario_number[envs], score[envs], counts
        if plan.axis is not None:
            outcomes = jax.lax.all_gather(outcomes, plan.axis, tiled=True)
        bandit = bandit_update(bandit, *outcomes, plan.bandit, setup.env.market.families)
    chosen = _choose(bandit, step / setup.schedule.steps, scenario_key, plan.restarts, setup)
    scenarios, numbers = jax.tree.map(lambda leaf: leaf[jnp.maximum(turn, 0)], chosen)
    fresh = jax.vmap(env.cold_start, (0, None, 0))(
        split(episode_key, plan.envs), setup.env, scenarios
    )
    actors = actors._replace(
        env=jax.vmap(select)(ending, fresh, actors.env),
        memory=jax.vmap(select)(ending, _blank_memories(setup), actors.memory),
        scenario_number=jnp.where(ending, numbers, actors.scenario_number),
    )
    return actors, bandit, Ended(whole.sum(), jnp.sum(whole * results.pnl), jnp.sum(whole * score))


def _choose(
    bandit: Bandit | None, progress: Array, key: Array, count: int, setup: Setup
) -> tuple[Scenario | None, Array]:
    if bandit is None or setup.plan.bandit is None:
        return None, jnp.full(count, _UNSCORED, jnp.int32)
    arms = bandit_sample(key, bandit_weights(bandit, progress, setup.plan.bandit), count)
    return jax.tree.map(lambda leaf: leaf[arms], bandit.scenarios), bandit.number[arms]


def _blank_memories(setup: Setup) -> Any:
    def for_each_environment(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (setup.plan.envs, *leaf.shape))

    return jax.tree.map(for_each_environment, setup.plan.agent.first_memory)
