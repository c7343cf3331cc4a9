"""The environment as other libraries expect it: a vector in, and an action out."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.backtesting.recording import Recording
from rmm_jax.config.checks import refuse_counterparts, require_whole
from rmm_jax.config.loading import as_config
from rmm_jax.config.schema import Config
from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.evaluation.rollout import result
from rmm_jax.learning.setup import Parts, training_setup
from rmm_jax.maker.quoting import quotes_from_offsets
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Quotes
from rmm_jax.policies.agent import Agent
from rmm_jax.support.errors import InputError

Offsets = tuple[int, int] | None  # the least and the greatest, if an action is a box of offsets
_FARTHEST = 4096


@dataclass(frozen=True)
class Task:
    agent: Agent
    params: EnvParams
    offsets: Offsets = None

    def observe(self, state: env.EnvState, params: EnvParams) -> Array:
        return self.agent.features(env.observe(state, params))

    def quotes(self, view: View, action: Array) -> Quotes:
        if self.offsets is None:
            return self.agent.quotes(view, jnp.asarray(action, jnp.int32))
        bid, ask = jnp.floor(action + 0.5).astype(jnp.int32)
        return quotes_from_offsets(view, bid, ask)

    def step(
        self, state: env.EnvState, action: Array, params: EnvParams
    ) -> tuple[env.EnvState, Array, dict[str, Array]]:
        """The next state, the reward, and the interval's discount with the PnL so far, in ticks."""
        quotes = self.quotes(env.observe(state, params), action)
        state, transition = env.step(state, quotes, env.for_quotes(params, quotes))
        return (
            state,
            transition.reward,
            {"discount": transition.discount, "pnl": result(state, params).pnl},
        )


def make_task(
    config: Config | None,
    stage: str,
    parts: Parts | None,
    recording: Recording | None,
    offsets: Offsets = None,
) -> Task:
    """With the features, actions, reward and discount of `stage`, on its flows or a recording."""
    config = as_config(recording.config if config is None and recording else config)
    if offsets is not None:
        _check_offsets(offsets)
        # A mirror would exchange the sides of the observation, and not those of the action.
        config = replace(config, agent=replace(config.agent, mirror=False))
    if recording is not None:
        refuse_counterparts(config, "recorded")
        config = replace(config, signal=recording.config.signal)
    setup = training_setup(config, stage, parts)
    if recording is None:
        return Task(setup.plan.agent, setup.env, offsets)
    # The recording's own settings are the maker's terms: its clock, delay, lot and cap.
    settings = replace(recording.config, reward=config.reward, belief=config.belief)
    params = replace(recording, config=settings, fresh_noise=True).params(
        discount=config.stage(stage).discount, reward=setup.env.objective.reward
    )
    return Task(setup.plan.agent, replace(params, sensor=setup.env.sensor), offsets)


def _check_offsets(offsets: Any) -> None:
    if np.shape(offsets) != (2,):
        raise InputError(f"offsets must be the least and the greatest, as (-1, 4), not {offsets!r}")
    require_whole("the least offset", offsets[0], -_FARTHEST, _FARTHEST)
    require_whole("the greatest offset", offsets[1], offsets[0] + 1, _FARTHEST)
