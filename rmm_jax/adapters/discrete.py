"""The environment as other libraries expect it: a vector in, one of a few actions out."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from rmm_jax.backtesting.recording import Recording
from rmm_jax.config.loading import as_config
from rmm_jax.config.schema import Config
from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.evaluation.rollout import result
from rmm_jax.learning.setup import Parts, training_setup
from rmm_jax.policies.agent import Agent


@dataclass(frozen=True)
class Task:
    agent: Agent
    params: EnvParams

    def observe(self, state: env.EnvState, params: EnvParams) -> Array:
        return self.agent.features(env.observe(state, params))

    def step(
        self, state: env.EnvState, action: Array, params: EnvParams
    ) -> tuple[env.EnvState, Array, dict[str, Array]]:
        """The next state, the reward, and the interval's discount with the PnL so far, in ticks."""
        quotes = self.agent.quotes(env.observe(state, params), jnp.asarray(action, jnp.int32))
        state, transition = env.step(state, quotes, env.for_quotes(params, quotes))
        return (
            state,
            transition.reward,
            {"discount": transition.discount, "pnl": result(state, params).pnl},
        )


def make_task(
    config: Config | None, stage: str, parts: Parts | None, recording: Recording | None
) -> Task:
    """With the features, actions, reward and discount of `stage`, on its flows or a recording."""
    config = as_config(recording.config if config is None and recording else config)
    if recording is not None:
        config = replace(config, signal=recording.config.signal)
    setup = training_setup(config, stage, parts)
    if recording is None:
        return Task(setup.plan.agent, setup.env)
    # The recording's own settings are the maker's terms: its clock, delay, lot and cap.
    settings = replace(recording.config, reward=config.reward, belief=config.belief)
    params = replace(recording, config=settings, fresh_noise=True).params(
        discount=config.stage(stage).discount, reward=setup.env.objective.reward
    )
    return Task(setup.plan.agent, replace(params, sensor=setup.env.sensor))
