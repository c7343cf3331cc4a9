"""A gymnax environment. Episodes end by truncation only; `info["discount"]` is γ^N."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces
from jax import Array

from rmm_jax.adapters.task import make_task
from rmm_jax.backtesting.recording import Recording
from rmm_jax.config.schema import Config
from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.learning.setup import Parts

__all__ = ["MarketMaking", "Params", "State"]


@struct.dataclass
class State:
    time: Array  # decisions
    market: env.EnvState


@struct.dataclass
class Params:
    market: EnvParams
    max_steps_in_episode: int


class MarketMaking(environment.Environment):
    """Features and actions are those of `stage`. `step` resets by itself; `step_env` never does."""

    def __init__(
        self,
        config: Config | None = None,
        stage: str = "B",
        parts: Parts | None = None,
        recording: Recording | None = None,
    ) -> None:
        self._task = make_task(config, stage, parts, recording)
        self._features = len(self._task.agent.feature_names)
        self._events = int(self._task.params.events)

    @property
    def default_params(self) -> Params:
        return Params(self._task.params, self._events)  # every decision takes an event or more

    @property
    def num_actions(self) -> int:
        return len(self._task.agent.actions)

    def action_space(self, params: Params | None = None) -> spaces.Discrete:
        return spaces.Discrete(self.num_actions)

    def observation_space(self, params: Params | None = None) -> spaces.Box:
        return spaces.Box(-jnp.inf, jnp.inf, (self._features,), jnp.float32)

    def reset_env(self, key: Array, params: Params) -> tuple[Array, State]:
        market = env.reset(key, params.market)
        return self._task.observe(market, params.market), State(jnp.int32(0), market)

    def step_env(
        self, key: Array, state: State, action: Array, params: Params
    ) -> tuple[Array, State, Array, Array, dict[str, Array]]:
        """`key` is unused: the episode's own key, from the reset, keeps policies paired."""
        market, reward, info = self._task.step(state.market, action, params.market)
        return (
            self._task.observe(market, params.market),
            State(state.time + 1, market),
            reward,
            jnp.bool_(False),
            info,
        )

    def get_obs(
        self, state: State, params: Params | None = None, key: Array | None = None
    ) -> Array:
        return self._task.observe(state.market, (params or self.default_params).market)

    def is_terminated(self, state: State, params: Params) -> Array:
        return jnp.bool_(False)

    def is_truncated(self, state: State, params: Params) -> Array:
        return state.market.finished | (state.time >= params.max_steps_in_episode)

    @partial(jax.jit, static_argnames="self")
    def step(
        self, key: Array, state: State, action: Array, params: Params | None = None
    ) -> tuple[Any, ...]:
        """As gymnax's own, which would pay for a reset's warm-up at every step."""
        params = params or self.default_params
        last, state, reward, terminated, info = self.step_env(key, state, action, params)
        truncated = self.is_truncated(state, params)

        def is_due(carry: tuple[Array, Array, State]) -> Array:
            due, _, _ = carry
            return due

        def restart(carry: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
            _, _, ended = carry
            return jnp.bool_(False), *self.reset_env(jax.random.fold_in(key, ended.time), params)

        # Unlike `cond`, a loop of one turn is still skipped under `vmap` when nobody needs it.
        _, features, state = jax.lax.while_loop(is_due, restart, (truncated, last, state))
        info |= {"terminated": terminated, "truncated": truncated, "final_observation": last}
        return features, state, reward, terminated, truncated, info
