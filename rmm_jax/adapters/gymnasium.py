"""Gymnasium environments. Episodes end by truncation only; `info["discount"]` is γ^N."""

from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium.vector.utils import batch_space
from jax import Array

from rmm_jax import compiler, env
from rmm_jax.adapters.discrete import Task, make_task
from rmm_jax.config.checks import require_whole
from rmm_jax.config.schema import Config
from rmm_jax.errors import InputError
from rmm_jax.learning.setup import Parts
from rmm_jax.market.book import select

__all__ = ["MarketMakingEnv", "MarketMakingVectorEnv"]


class MarketMakingEnv(gymnasium.Env[np.ndarray, np.int64]):
    """Features and actions are those of `stage`; a step is one decision interval."""

    def __init__(
        self, config: Config | None = None, stage: str = "B", parts: Parts | None = None
    ) -> None:
        task = make_task(config, stage, parts)
        self.observation_space, self.action_space = _spaces(task)
        self._reset, self._step = map(compiler.jit, _functions(task))
        self._state: env.EnvState | None = None

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, features = self._reset(self.np_random.integers(2**32, size=2, dtype=np.uint32))
        return np.array(features), {}

    def step(self, action: np.int64) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        _check(self._state, self.action_space, action)
        self._state, outputs = self._step(self._state, np.int32(action))
        features, reward, truncated, info = jax.device_get(outputs)
        return (
            np.array(features),
            float(reward),
            False,
            bool(truncated),
            {k: float(v) for k, v in info.items()},
        )


class MarketMakingVectorEnv(gymnasium.vector.VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """`num_envs` episodes under `vmap`. One that has ended resets on the next step."""

    def __init__(
        self,
        num_envs: int,
        config: Config | None = None,
        stage: str = "B",
        parts: Parts | None = None,
    ) -> None:
        require_whole("num_envs", num_envs, 1, 2**20)
        task, self.num_envs = make_task(config, stage, parts), num_envs
        self.metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}
        self.single_observation_space, self.single_action_space = _spaces(task)
        self.observation_space, self.action_space = (
            batch_space(s, num_envs) for s in _spaces(task)
        )
        self._reset, self._step = (compiler.jit(jax.vmap(f)) for f in _functions(task))
        self._select = jax.jit(jax.vmap(select))
        self._state: env.EnvState | None = None
        self._ended = np.zeros(num_envs, bool)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, features = self._fresh()
        self._ended[:] = False
        return np.array(features), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        _check(self._state, self.action_space, np.asarray(actions))
        self._state, (features, reward, truncated, info) = self._step(
            self._state, np.asarray(actions, np.int32)
        )
        stepped = ~self._ended
        if self._ended.any():
            self._state, features = self._select(stepped, (self._state, features), self._fresh())
        self._ended = np.asarray(truncated) & stepped
        info = {name: np.array(value) for name, value in info.items()} | {
            f"_{name}": stepped for name in info
        }
        return (
            np.array(features),
            np.array(reward),
            np.zeros_like(stepped),
            self._ended.copy(),
            info,
        )

    def _fresh(self) -> Any:
        return self._reset(self.np_random.integers(2**32, size=(self.num_envs, 2), dtype=np.uint32))


def _spaces(task: Task) -> tuple[Any, Any]:
    largest = float(np.finfo(np.float32).max)
    features = gymnasium.spaces.Box(-largest, largest, (len(task.agent.feature_names),), np.float32)
    return features, gymnasium.spaces.Discrete(len(task.agent.actions))


def _functions(task: Task) -> tuple[Any, Any]:
    def reset(key: Array) -> tuple[env.EnvState, Array]:
        state = env.reset(key, task.params)
        return state, task.observe(state, task.params)

    def step(state: env.EnvState, action: Array) -> tuple[env.EnvState, Any]:
        state, reward, info = task.step(state, action, task.params)
        return state, (task.observe(state, task.params), reward, state.finished, info)

    return reset, step


def _check(state: env.EnvState | None, space: Any, action: Any) -> None:
    if state is None:
        raise gymnasium.error.ResetNeeded("call reset before step")
    if not space.contains(action):
        raise InputError(f"the action {action!r} is not in {space}")
