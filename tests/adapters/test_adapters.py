"""The environment behind Gymnasium's and gymnax's interfaces."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.utils.env_checker import check_env

import rmm_jax as rmm
from rmm_jax.adapters.gymnasium import MarketMakingEnv, MarketMakingVectorEnv
from rmm_jax.adapters.gymnax import MarketMaking

SHORT = rmm.load_config("default", {"training.episode_events": 60, "market.warmup_events": 50})


def test_gymnasium_accepts_the_environment():
    env = MarketMakingEnv(SHORT, render_mode=None)
    check_env(env, skip_render_check=True)
    env.reset(seed=1)
    assert pickle.loads(pickle.dumps(env)).step(3)[0].tolist() == env.step(3)[0].tolist()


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
