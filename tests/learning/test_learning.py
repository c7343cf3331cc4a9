"""Rainbow's parts and the bandit, on problems with known answers."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmm_jax as rmm
from rmm_jax.config import schema
from rmm_jax.learning import replay as buffer
from rmm_jax.learning.c51 import project
from rmm_jax.learning.interface import Played
from rmm_jax.maker.view import mirrored
from rmm_jax.policies.kinds import agent_of
from rmm_jax.training.warm_start import warm_start

KEY = jax.random.PRNGKey(0)
add = jax.jit(buffer.add)


def steps(values, reward=0.0, discount=1.0, last=False):
    values = jnp.asarray(values, jnp.float32)
    reward, discount, last = (
        jnp.broadcast_to(jnp.asarray(x), values.shape) for x in (reward, discount, last)
    )
    return buffer.Experience(
        values[:, None], jnp.zeros_like(values), reward, discount, last, values[:, None] + 1
    )


@pytest.mark.parametrize(
    ("reward", "discount", "expected"),
    [
        (0, 1, [0.2, 0.5, 0.3]),
        (0.25, 0, [0, 0.75, 0.25]),
        (0, 0.5, [0.1, 0.75, 0.15]),
        (9, 1, [0, 0, 1]),
    ],
)
def test_projection(reward, discount, expected):
    law = project(
        jnp.array([-1.0, 0, 1]),
        jnp.array([0.2, 0.5, 0.3]),
        jnp.float32(reward),
        jnp.float32(discount),
    )
    assert law == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.parametrize("written", [100, 900])
def test_replay_samples_in_proportion_to_priority(written):
    replay, rng = buffer.new_replay(3, 350, 1), np.random.default_rng(0)
    priority, heads, highest = np.zeros((3, 350)), np.zeros(3, int), 1.0
    reprioritise = jax.jit(buffer.reprioritise)
    for _ in range(written):
        valid = rng.random(3) < 0.8
        replay = add(replay, steps([0, 0, 0]), valid)
        priority[valid, heads[valid] % 350], heads = highest, heads + valid
        index, value = rng.choice(1050, 2, replace=False), rng.uniform(0.2, 3, 2)
        replay = reprioritise(replay, index, value)
        value = np.where(priority.flat[index] > 0, value, 0)
        priority.flat[index], highest = value, max(highest, value.max())
    assert (heads.min() > 350) == (written == 900)
    index, probability = buffer.sample(replay, jax.random.uniform(KEY, (len(replay.tree), 200_000)))
    share, counts = priority.ravel() / priority.sum(), np.bincount(index, minlength=1050)
    assert np.allclose(probability, share[index], rtol=1e-4)
    assert counts[share == 0].sum() == 0
    assert stats.chisquare(counts[share > 0], 200_000 * share[share > 0]).pvalue > 1e-3
    assert np.allclose(
        buffer.importance(probability, 1.0), probability.min() / probability, rtol=1e-4
    )


def test_n_step_returns_stop_at_a_time_limit_and_at_the_newest_step():
    replay = buffer.new_replay(1, 6, 1)
    for t in range(8):  # steps 6 and 7 wrap round to slots 0 and 1
        replay = add(
            replay, steps([t], reward=t, discount=0.1 * (t + 1), last=t == 3), jnp.array([True])
        )
    joined = buffer.n_steps(replay, jnp.array([2, 4, 0, 1]), 3)
    assert joined.reward == pytest.approx(
        np.array([2 + 0.3 * 3, 4 + 0.5 * (5 + 0.6 * 6), 6 + 0.7 * 7, 7])
    )
    assert joined.discount == pytest.approx(np.array([0.3 * 0.4, 0.5 * 0.6 * 0.7, 0.7 * 0.8, 0.8]))
    assert joined.next_features.ravel().tolist() == [4, 7, 8, 8]


@pytest.mark.parametrize(("rainbow", "mean_weight"), [(True, 0), (False, 0), (True, 1500)])
def test_the_learner_finds_the_return_distribution_of_a_tiny_problem(rainbow, mean_weight):
    """State 0 pays 1 and leads to state 1, discounted by a half. There, action 0 pays 0, and
    action 1 pays 4 with probability 3/4, or else -2; then it is over."""
    switches = ("agent.dueling", "agent.noisy", "training.double", "training.prioritised")
    settings = {
        "agent.actions": ["0,0|1"],
        "agent.atoms": 7,
        "agent.support": [-2, 4],
        "A.features": [],
    }
    settings |= {"A.steps": 1500, "A.learning_rate": 0.01, "A.n_step": 1, "agent.hidden": [16]}
    settings |= {"training.action_gap": 0.0, "training.mean_weight": mean_weight}
    config = rmm.load_config("default", settings | dict.fromkeys(switches, rainbow))
    setup = rmm.training_setup(config, "A", rmm.Parts(features=lambda view: {"state": view.bias}))
    state, action = jnp.repeat(jnp.array([0.0, 0, 1, 1]), 4), jnp.repeat(jnp.array([0, 1, 0, 1]), 4)
    reward = jnp.array([1.0] * 8 + [0] * 4 + [4, 4, 4, -2])
    yes, ones = jnp.ones(16, bool), jnp.ones((16, 1))
    played = Played(yes, state[:, None], action, None, reward, 0.5 * (1 - state), yes, ones, None)
    played = jax.tree.map(lambda leaf: leaf[None], played)
    agent = setup.plan.agent

    def update(carry, keys):
        learner, replay = carry
        learner = learner._replace(step=learner.step + 1)
        return setup.learner.learn(learner, replay, played, keys, setup)[:2], None

    start = setup.learner.start(agent.initial_weights(KEY), setup)[0], buffer.new_replay(16, 2, 1)
    (learner, _), _ = jax.lax.scan(update, start, jax.random.split(KEY, (1500, 2)))
    laws = jax.nn.softmax(agent.logits(learner.weights, jnp.array([[0.0], [1.0]])))
    first = [0, 0, 0.25, 0, 0, 0.75, 0]
    right = np.array([[first, first], [[0, 0, 1, 0, 0, 0, 0], [0.25, 0, 0, 0, 0, 0, 0.75]]])
    assert laws @ agent.support == pytest.approx(right @ agent.support, abs=0.1)
    if not mean_weight:  # a heavy weight on the mean leaves the shape to settle far more slowly
        assert laws == pytest.approx(right, abs=0.03)


def test_the_lower_tail_prefers_the_safe_action():
    agent = agent_of(rmm.load_config("default", {"agent.atoms": 3, "agent.support": [-1, 1]}), "A")
    logits = jnp.log(jnp.array([[0.2, 0.0, 0.8], [0.0, 1.0, 0.0]]))
    cautious = replace(agent, settings=replace(agent.settings, tail=0.25))
    assert agent.values(logits) == pytest.approx(np.array([0.6, 0]), abs=1e-6)
    assert cautious.values(logits) == pytest.approx(np.array([-0.6, 0]), abs=1e-6)


@pytest.fixture(scope="module")
def view():
    params = rmm.env_params(rmm.load_config())
    seen = jax.jit(lambda key: rmm.observe(rmm.reset(key, params), params))(KEY)
    return seen._replace(inventory=jnp.int32(2), bias=jnp.float32(0.4), exposure=jnp.float32(0.3))


def test_a_warm_start_begins_as_the_same_policy(view):
    a, b = (agent_of(rmm.load_config(), stage) for stage in "AB")
    weights = rmm.load_policy("A").params
    started = warm_start(weights, a, b)
    assert (len(a.feature_names), len(b.feature_names)) == (6, 9)
    assert np.allclose(
        a.logits(weights, a.features(view)), b.logits(started, b.features(view)), atol=1e-6
    )
    assert not started["hidden_0"]["kernel_noise"][6:].any()
    assert not np.allclose(
        b.logits(started, b.features(view)), b.logits(started, b.features(view), KEY)
    )


def test_a_mirrored_agent_treats_both_sides_alike(view):
    agent = agent_of(rmm.load_config("default", {"agent.mirror": True}), "B")
    assert np.array_equal(agent.features(view), agent.features(mirrored(view)))
    for action in range(6):
        bid, ask = agent.quotes(view, action)
        assert agent.quotes(mirrored(view), action) == (-ask, -bid)


def test_an_action_may_take_and_a_mirror_turns_the_take_round(view):
    settings = {"agent.mirror": True, "agent.actions": ["0,0", "withdraw,hold,2|-1|0"]}
    agent = agent_of(rmm.load_config("default", settings), "B")
    assert agent.action_labels == ["0,0", "withdraw,hold,+2", "withdraw,hold,-1", "withdraw,hold"]
    assert [agent.quotes(view, action).take for action in range(4)] == [0, 2, -1, 0]
    assert [agent.quotes(mirrored(view), action).take for action in range(4)] == [0, -2, 1, 0]
    assert agent_of(rmm.load_config(), "B").quotes(view, 0).take is None


def test_the_pool_starts_with_half_from_each_family():
    bandit = rmm.new_bandit(KEY, schema.Bandit())
    assert np.bincount(bandit.scenarios.family).tolist() == [128, 128]
    assert len(np.unique(bandit.scenarios.key[0])) == 256
    assert np.allclose(rmm.bandit_weights(bandit, 1.0, schema.Bandit()), 1 / 256)


@pytest.mark.parametrize(
    ("progress", "sharpness", "uniform"), [(0, 0, 1), (0.25, 0.25, 0.75), (0.9, 0.5, 0.5)]
)
def test_weights_follow_the_papers_formula(progress, sharpness, uniform):
    difficulty = np.random.default_rng(0).normal(size=256)
    bandit = rmm.new_bandit(KEY, schema.Bandit())._replace(difficulty=jnp.array(difficulty))
    tilted = np.exp(sharpness * stats.zscore(difficulty))
    weights = rmm.bandit_weights(bandit, progress, rmm.load_config("literal").bandit)
    assert np.allclose(weights, (1 - uniform) * tilted / tilted.sum() + uniform / 256, rtol=1e-4)
    counts = np.bincount(rmm.bandit_sample(KEY, weights, 20_000), minlength=256)
    assert stats.chisquare(counts, np.float64(weights) * 20_000, sum_check=False).pvalue > 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_no_arm_is_above_the_cap_once_the_excess_is_spread(seed):
    settings = schema.Bandit(pool=24 + 40 * seed, sharpness=(4, 4), uniform_share=(0.01, 0.01))
    difficulty = np.random.default_rng(seed).normal(size=settings.pool).round(1)
    bandit = rmm.new_bandit(KEY, settings)._replace(difficulty=jnp.array(difficulty))
    expected = np.float64(rmm.bandit_weights(bandit, 1.0, replace(settings, cap=1.0)))
    assert expected.max() > 0.05
    while expected.max() > 0.05 + 1e-12:
        full = expected >= 0.05
        expected = np.where(full, 0.05, expected * (1 - 0.05 * full.sum()) / expected[~full].sum())
    assert np.allclose(rmm.bandit_weights(bandit, 1.0, settings), expected, rtol=1e-3)


def test_updates_apply_in_order_and_a_replaced_arm_is_not_scored():
    settings = schema.Bandit(pool=4, smoothing=0.5, cap=1.0, refresh_episodes=3, refresh_share=0.25)
    before = rmm.new_bandit(KEY, settings)
    numbers, scores = jnp.array([0, 0, 3, 1, 1, 2]), jnp.array([-8.0, -16, -99, 4, -99, -2])
    after = rmm.bandit_update(before, numbers, scores, numbers != 3, settings)
    # Arm 1 is the easiest after three episodes, so a new scenario takes its place at the mean.
    assert after.difficulty.tolist() == [10, 2, 1, 0]
    assert (after.number.tolist(), after.episodes) == ([0, 4, 2, 3], 5)
    assert (after.scenarios.key[0] != before.scenarios.key[0]).tolist() == [
        False,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("period", [3, 7, 50])
def test_a_batch_of_episodes_is_scored_as_they_would_be_one_by_one(period):
    settings = schema.Bandit(pool=8, cap=0.5, refresh_episodes=period, refresh_share=0.25)
    rng, single = np.random.default_rng(period), rmm.new_bandit(KEY, settings)
    outcomes = rng.integers(10, size=40), rng.normal(size=40), rng.random(40) < 0.8
    update = jax.jit(rmm.bandit_update, static_argnums=4)
    batched = single
    for half in np.split(np.arange(40), 2):
        batched = update(batched, *(column[half] for column in outcomes), settings)
    for episode in range(40):
        single = update(single, *(column[[episode]] for column in outcomes), settings)
    assert batched.number.tolist() == single.number.tolist()
    assert batched.number.max() == 7 + 2 * (outcomes[2].sum() // period)
    assert np.allclose(batched.difficulty, single.difficulty, atol=1e-6)
