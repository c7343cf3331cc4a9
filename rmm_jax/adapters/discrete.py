"""The environment as other libraries expect it: a vector in, one of a few actions out."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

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
        state, transition = env.step(state, quotes, params)
        return (
            state,
            transition.reward,
            {"discount": transition.discount, "pnl": result(state, params).pnl},
        )


def make_task(config: Config | None, stage: str, parts: Parts | None) -> Task:
    """With the features, actions, flows, reward and discount of `stage`."""
    setup = training_setup(as_config(config), stage, parts)
    return Task(setup.plan.agent, setup.env)
