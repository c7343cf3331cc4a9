"""The environment behind Gymnasium's, PettingZoo's and gymnax's interfaces."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

import rmm_jax as rmm
from rmm_jax.adapters.gymnasium import MarketMakingEnv, MarketMakingVectorEnv
from rmm_jax.adapters.gymnax import MarketMaking
from rmm_jax.adapters.pettingzoo import MarketMakingParallelEnv

SHORT = rmm.load_config("default", {"training.episode_events": 60, "market.warmup_events": 50})


def test_gymnasium_accepts_the_environment():
    env = MarketMakingEnv(SHORT, render_mode=None)
    check_env(env, skip_render_check=True)
    env.reset(seed=1)
    assert pickle.loads(pickle.dumps(env)).step(3)[0].tolist() == env.step(3)[0].tolist()


def test_a_box_of_offsets_is_rounded_to_ticks():
    listed = rmm.load_config("default", {"agent.actions": ["-1,2"], "market.warmup_events": 50})
    discrete, box = MarketMakingEnv(listed), MarketMakingEnv(listed, offsets=(-1, 4))
    discrete.reset(seed=3)
    box.reset(seed=3)
    for _ in range(20):
        assert np.array_equal(discrete.step(0)[0], box.step([-0.6, 1.5])[0])
    for outside in ([0, 4.1], [np.nan, 0], [0]):
        with pytest.raises(rmm.InputError, match="is not in Box"):
            box.step(outside)


@pytest.mark.slow
def test_pettingzoo_accepts_the_environment_and_each_maker_is_paid_its_own_pnl():
    all_of_pnl = {"carry": 1, "inventory_penalty": 0}
    short = {"training.episode_events": 1500, "market.warmup_events": 50, "B.discount": 1}
    # The third maker takes from the other two.
    config = rmm.load_config(
        "default", short | {"reward": all_of_pnl, "agent.actions": ["0,0", "1,1,1|-1"]}
    )
    env = MarketMakingParallelEnv(3, config)
    parallel_api_test(env, num_cycles=400)
    env.reset(seed=0)
    earned, step = np.zeros(3), 0
    while env.agents:
        step += 1
        actions = {"maker_0": 0, "maker_1": 0, "maker_2": step % 3}
        _, rewards, _, _, infos = env.step(actions)
        earned += list(rewards.values())
    pnl = [info["pnl"] for info in infos.values()]
    assert earned.tolist() == pnl and len(set(pnl)) == 3 and pnl[2] < 0


def test_the_vector_environment_truncates_then_resets():
    envs = MarketMakingVectorEnv(5, SHORT)
    features, _ = envs.reset(seed=0)
    ended, discount, episodes = np.zeros(5, bool), np.ones(5), 0
    for _ in range(30):
        features, reward, terminated, truncated, info = envs.step(np.zeros(5, int))
        assert features in envs.observation_space
        assert not (terminated.any() or truncated[ended].any() or reward[ended].any())
        discount = np.where(ended, 1, discount * info["discount"])
        assert np.allclose(discount[truncated], 0.999**60, rtol=1e-5)
        ended, episodes = truncated, episodes + truncated.sum()
    assert episodes >= 10

    envs.reset(seed=0)
    before, mask = envs.step(np.zeros(5, int))[0], np.arange(5) < 2
    copy = pickle.loads(pickle.dumps(envs))
    after, _ = envs.reset(options={"reset_mask": mask})
    assert (before != after).any(axis=1).tolist() == mask.tolist()
    assert np.array_equal(*(one.step(np.zeros(5, int))[0][~mask] for one in (envs, copy)))


def test_gymnax_reports_a_time_limit_as_truncation():
    env, key = MarketMaking(SHORT), jax.random.key(0)
    _, state = env.reset(key)
    for _ in range(60):
        before = state
        features, state, _, terminated, truncated, info = env.step(key, state, 3)
        assert not terminated
        if truncated:
            break
    last, stopped, *_ = jax.jit(env.step_env)(key, before, 3, env.default_params)
    assert (state.time, state.market.events, stopped.market.events) == (0, 0, 60)
    assert np.array_equal(info["final_observation"], last)
    assert np.array_equal(features, env.get_obs(state))

    def first_step_ends(limit):
        params = env.default_params.replace(max_steps_in_episode=limit)
        return env.step(key, state, 3, params)[4]

    assert jax.vmap(first_step_ends)(jnp.array([1, 9])).tolist() == [True, False]
    assert jax.tree.leaves(env.default_params)[-1] == 60
