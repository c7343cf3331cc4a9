"""Gymnasium environments. Episodes end by truncation only; `info["discount"]` is γ^N."""

import functools
from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium.vector.utils import batch_space
from jax import Array

from rmm_jax.adapters.spaces import checked_action, refuse_rendering, spaces_of
from rmm_jax.adapters.task import Offsets, Task, make_task
from rmm_jax.backtesting.recording import Recording
from rmm_jax.config.checks import require_whole
from rmm_jax.config.schema import Config
from rmm_jax.env import episode as env
from rmm_jax.learning.setup import Parts
from rmm_jax.support import compiler
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import select

__all__ = ["MarketMakingEnv", "MarketMakingVectorEnv"]
_select_each = jax.jit(jax.vmap(select))


class _Compiled:
    """Jitted functions cannot be pickled, so a copy of the environment compiles its own."""

    _task: Task
    _batched = False

    @functools.cached_property
    def _programs(self) -> dict[str, Any]:
        reset, step = _functions(self._task)
        if self._batched:
            reset, step = jax.vmap(reset), jax.vmap(step)
        return {"reset": compiler.jit(reset), "step": compiler.jit(step)}

    def _reset(self, key: np.ndarray) -> Any:
        return self._programs["reset"](key)

    def _step(self, state: Any, action: Any) -> Any:
        return self._programs["step"](state, action)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_programs"}


class MarketMakingEnv(_Compiled, gymnasium.Env[np.ndarray, Any]):
    """Features and actions are those of `stage`; a step is one decision interval.

    With `offsets=(least, greatest)`, an action is the bid's and the ask's offset from the best
    prices, each rounded to the nearest tick.
    """

    def __init__(
        self,
        config: Config | None = None,
        stage: str = "B",
        parts: Parts | None = None,
        render_mode: None = None,
        recording: Recording | None = None,
        offsets: Offsets = None,
    ) -> None:
        refuse_rendering(render_mode)
        self._task = make_task(config, stage, parts, recording, offsets)
        self.observation_space, self.action_space = spaces_of(self._task)
        self._state: env.EnvState | None = None

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, features = self._reset(self.np_random.integers(2**32, size=2, dtype=np.uint32))
        return np.array(features), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        _require_reset(self._state)
        self._state, outputs = self._step(self._state, checked_action(self.action_space, action))
        features, reward, truncated, info = jax.device_get(outputs)
        return (
            np.array(features),
            float(reward),
            False,
            bool(truncated),
            {k: float(v) for k, v in info.items()},
        )


class MarketMakingVectorEnv(
    _Compiled, gymnasium.vector.VectorEnv[np.ndarray, np.ndarray, np.ndarray]
):
    """`num_envs` episodes under `vmap`. One that has ended resets on the next step."""

    _batched = True

    def __init__(
        self,
        num_envs: int,
        config: Config | None = None,
        stage: str = "B",
        parts: Parts | None = None,
        render_mode: None = None,
        recording: Recording | None = None,
        offsets: Offsets = None,
    ) -> None:
        refuse_rendering(render_mode)
        require_whole("num_envs", num_envs, 1, 2**20)
        task = make_task(config, stage, parts, recording, offsets)
        self._task, self.num_envs = task, num_envs
        self.metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}
        self.single_observation_space, self.single_action_space = spaces_of(task)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._state: env.EnvState | None = None
        self._features: Any = None
        self._ended = np.zeros(num_envs, bool)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """With `options={"reset_mask": mask}`, only the episodes in the mask start again."""
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans")
        if self._state is None and not mask.all():
            raise gymnasium.error.ResetNeeded("reset every episode before resetting some")
        super().reset(seed=seed)
        self._restart(mask)
        self._ended = self._ended & ~mask
        return np.array(self._features), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        _require_reset(self._state)
        self._state, (self._features, reward, truncated, info) = self._step(
            self._state, checked_action(self.action_space, np.asarray(actions))
        )
        stepped = ~self._ended
        if self._ended.any():
            self._restart(self._ended)
        self._ended = np.asarray(truncated) & stepped
        # Gymnasium marks the episodes that have a value under its name with an underscore.
        masks = {f"_{name}": stepped for name in info}
        info = {name: np.array(value) for name, value in info.items()} | masks
        return (
            np.array(self._features),
            np.array(reward),
            np.zeros_like(stepped),
            self._ended.copy(),
            info,
        )

    def _restart(self, mask: np.ndarray) -> None:
        keys = self.np_random.integers(2**32, size=(self.num_envs, 2), dtype=np.uint32)
        fresh, kept = self._reset(keys), (self._state, self._features)
        self._state, self._features = fresh if mask.all() else _select_each(mask, fresh, kept)


def _functions(task: Task) -> tuple[Any, Any]:
    def reset(key: Array) -> tuple[env.EnvState, Array]:
        state = env.reset(key, task.params)
        return state, task.observe(state, task.params)

    def step(state: env.EnvState, action: Array) -> tuple[env.EnvState, Any]:
        state, reward, info = task.step(state, action, task.params)
        return state, (task.observe(state, task.params), reward, state.finished, info)

    return reset, step


def _require_reset(state: env.EnvState | None) -> None:
    if state is None:
        raise gymnasium.error.ResetNeeded("call reset before step")
