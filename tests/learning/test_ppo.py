"""PPO on problems with known answers."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmm_jax as rmm
from rmm_jax.learning.interface import Played
from rmm_jax.learning.ppo import Note, _first_memory, _memories, advantages
from rmm_jax.policies.kinds import agent_of
from rmm_jax.support import compiler
from rmm_jax.support.trees import select
from rmm_jax.training.warm_start import warm_start

KEY = jax.random.PRNGKey(0)
ENVS, ROLLOUT, UPDATES = 32, 15, 120


def ppo_config(**settings):
    return rmm.load_config("default", {"training.learner": "ppo", "agent.hidden": [16]} | settings)


def solve(rules, memory):
    """Train on a problem with one feature and two actions. Gives the agent and its weights.

    `rules(state, action, key) -> (state, reward, discount, last)` and a state is (shown, hidden),
    from (0, 0). As in a market, a step takes any number of blocks, and may span two rollouts.
    """
    settings = {"agent.actions": ["0,0|1"], "agent.memory": memory, "A.features": []}
    settings |= {"training.envs": ENVS, "ppo.minibatches": 3, "ppo.rollout": ROLLOUT}
    settings |= {"A.steps": ROLLOUT * UPDATES, "A.learning_rate": 7e-3, "training.weight_decay": 0}
    parts = rmm.Parts(features=lambda view: {"shown": view.bias})
    setup = rmm.training_setup(ppo_config(**settings), "A", parts)
    learner, agent = setup.learner, setup.plan.agent
    blank = jnp.zeros((ENVS, memory)) if memory else None

    def decide(weights, world, memory, key):
        features = world[0][:, None]
        return (world, features, *learner.act(weights, memory, features, key[None], setup))

    def update(carry, key):
        state, pending = carry

        def block(pending, keys):
            world, features, memory, action, note = pending
            world, reward, discount, last = rules(world, action, keys[0])
            _, seen, _, _, next_note = decide(state.weights, world, memory, keys[1])
            valid = jax.random.bernoulli(keys[2], 0.7, (ENVS,))
            played = Played(valid, features, action, note, reward, discount, last, seen, next_note)
            memory = select(last[:, None], blank, memory)
            following = decide(state.weights, world, memory, keys[1])
            return jax.vmap(select)(valid, following, pending), played

        pending, played = jax.lax.scan(block, pending, jax.random.split(key, (ROLLOUT, 3)))
        state = state._replace(step=state.step + ROLLOUT)
        return (learner.learn(state, None, played, key[None], setup)[0], pending), None

    def train():
        weights = agent.initial_weights(KEY)
        pending = decide(weights, (jnp.zeros(ENVS), jnp.zeros(ENVS)), blank, KEY)
        start = learner.start(weights, setup)[0], pending
        return jax.lax.scan(update, start, jax.random.split(KEY, UPDATES))[0][0].weights

    return agent, compiler.jit_for(train, brief=True)()


def test_it_finds_the_best_actions_and_their_values_through_time_limits():
    """In state 0, action 0 pays 1 and stays, discounted by a half. Action 1 pays nothing, but leads
    to state 1, discounted by 0.9. There action 0 pays 4 with probability 3/4, or else -2, and
    action 1 pays 1. Both lead back, discounted by a half. Time runs out at random."""

    def rules(world, action, key):
        state, luck = world[0], jax.random.uniform(key, (2, ENVS))
        gamble = jnp.where(luck[0] < 0.75, 4.0, -2.0)
        reward = jnp.where(state == 0, 1.0 - action, jnp.where(action == 0, gamble, 1.0))
        leaves = (state == 0) & (action == 1)
        return (1.0 * leaves, world[1]), reward, jnp.where(leaves, 0.9, 0.5), luck[1] < 0.3

    agent, weights = solve(rules, memory=0)
    states = jnp.array([[0.0], [1.0]])
    assert agent.scores(weights, None, states)[1] == pytest.approx(np.eye(2)[::-1], abs=0.03)
    second = 2.5 / (1 - 0.5 * 0.9)
    values = agent.state_value(weights, None, states)
    assert values == pytest.approx(np.array([0.9 * second, second]), rel=0.05)


@pytest.mark.parametrize(("memory", "solved"), [(8, True), (0, False)])
def test_only_a_memory_recalls_a_cue(memory, solved):
    """An episode shows 0, a cue of ±1, 0.2 and 0.4. The last action pays 1 if it names the cue."""

    def rules(world, action, key):
        shown, cue = world
        cue = jnp.where(shown == 0, jax.random.rademacher(key, (ENVS,), jnp.float32), cue)
        last = shown == 0.4
        following = jnp.select([shown == 0, jnp.abs(shown) == 1, shown == 0.2], [cue, 0.2, 0.4], 0)
        return (following, cue), 1.0 * (last & (action == (cue > 0))), 1.0 - last, last

    agent, weights = solve(rules, memory)
    recalled = jnp.zeros((2, memory)) if memory else None
    for shown in ([0, 0], [-1, 1], [0.2, 0.2], [0.4, 0.4]):
        recalled, chances = agent.scores(weights, recalled, jnp.float32(shown)[:, None])
    assert np.trace(chances) / 2 == pytest.approx(1 if solved else 0.5, abs=0.03)


def test_advantages_use_each_steps_discount_and_stop_at_an_episodes_end():
    def column(*values):
        return jnp.array(values)[:, None]

    played = Played(
        valid=column(True, False, True, True),
        features=None,
        action=None,
        note=Note(None, None, column(1.0, 99, 2, 3)),
        reward=column(1.0, 99, 2, 3),
        discount=column(0.5, 99, 0.25, 0.1),
        last=column(False, False, True, False),
        next_features=None,
        next_note=Note(None, None, column(2.0, 99, 8, 10)),
    )
    assert advantages(played, 0.6).ravel() == pytest.approx(np.array([1 + 0.6 * 0.5 * 2, 0, 2, 1]))


def test_learning_meets_the_memories_that_playing_had():
    """Across restarts, warm-ups, and blocks with no decision. A new episode remembers nothing."""
    settings = {"agent.memory": 4, "training.envs": 8, "training.episode_events": 60}
    settings |= {"market.warmup_events": 20, "ppo.rollout": 30}
    setup = rmm.training_setup(ppo_config(**settings), "A")

    class Watcher(type(setup.learner)):
        def learn(self, state, replay, played, keys, setup):
            return state, replay, played

    setup = replace(setup, learner=Watcher(**vars(setup.learner)))

    def second_rollout():
        start = rmm.train_init(0, setup)
        state, metrics = jax.lax.scan(lambda now, _: rmm.train_step(now, setup), start, length=2)
        return state.learner.weights, jax.tree.map(lambda leaf: leaf[1], metrics.learning)

    weights, played = compiler.jit_for(second_rollout, brief=True)()
    agent, valid = setup.plan.agent, np.asarray(played.valid)
    memories = _memories(agent, weights, _first_memory(played), played)
    assert (valid & played.last).sum() > 8 and not valid.all() and played.note.memory[0].any()
    assert np.allclose(memories[valid], played.next_note.memory[valid], atol=1e-6)
    _, values = agent.logits_and_value(weights, memories, played.features)
    assert np.allclose(values[valid], played.note.value[valid], atol=1e-5)


def test_heads_add_where_actions_multiply_and_choose_independently():
    agent = agent_of(ppo_config(**{"agent.actions": ["-1|0|1|2,0|1|hold,0|1"]}), "A")
    weights = agent.initial_weights(KEY)
    assert (len(agent.actions), weights["actor_bias"].size) == (4 * 3 * 2, 4 + 3 + 2)
    weights["actor_bias"] = jax.random.normal(KEY, (9,))
    heads = [jax.nn.softmax(head) for head in np.split(weights["actor_bias"], [4, 7])]
    _, chances = agent.scores(weights, None, jnp.zeros(6))
    assert np.allclose(chances, np.einsum("b,a,t->bat", *heads).ravel(), atol=1e-6)


@pytest.mark.parametrize(("memory", "seen"), [(0, 0.5), (4, -0.5)])
def test_no_mirror_turns_remembered_buys_into_sells(memory, seen):
    agent = agent_of(ppo_config(**{"agent.memory": memory, "agent.mirror": True}), "A")
    flat = jax.tree.map(jnp.zeros_like, agent.sensor.shape())
    features = agent.features(flat.with_fields(inventory=jnp.int32(-4)))
    assert features[agent.feature_names.index("inventory")] == seen


def test_a_warm_start_with_a_memory_begins_as_the_same_policy():
    a, b = (agent_of(ppo_config(**{"agent.memory": 4}), stage) for stage in "AB")
    weights = a.initial_weights(KEY) | {"actor_kernel": jax.random.normal(KEY, (16, 7))}
    memory, features = np.split(np.random.default_rng(0).normal(size=13).astype(np.float32), [4])
    before = a.scores(weights, memory, features[:6])
    after = b.scores(warm_start(weights, a, b), memory, features)
    assert all(np.allclose(x, y, atol=1e-6) for x, y in zip(before, after, strict=True))
