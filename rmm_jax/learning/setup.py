"""What a training step needs besides its state: shapes and switches, and numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from rmm_jax.config import schema
from rmm_jax.config.loading import as_config
from rmm_jax.env.build import env_params
from rmm_jax.env.kernel_check import checked
from rmm_jax.learning.interface import Learner, Plan, Setup
from rmm_jax.learning.optimiser import LearningSchedule
from rmm_jax.learning.ppo import Ppo
from rmm_jax.learning.rainbow import Rainbow
from rmm_jax.maker.observer import Observer
from rmm_jax.maker.rewards import Reward, RewardFunction, default_reward
from rmm_jax.markets.regimes import Flow
from rmm_jax.policies.agent import FeatureFunction, NetworkFactory
from rmm_jax.policies.kinds import agent_of
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import as_arrays

_CPU_SIZES = {"envs": 256, "batch": 256, "replay": 2**17}
_ACCELERATOR_SIZES = {"envs": 4096, "batch": 2048, "replay": 2**21}


@dataclass(frozen=True)
class Parts:
    """Your own pieces, in place of the built-in ones. docs/library.md has their signatures."""

    features: FeatureFunction | None = None
    reward: Reward | RewardFunction = default_reward
    network: NetworkFactory | None = None
    flows: Sequence[str | Flow] | None = None
    observers: Sequence[Observer] | None = None
    learner: Learner | None = None

    def names(self) -> dict[str, str]:
        """What a run records of the pieces that are not the built-in ones."""
        built_in = (None, default_reward)
        return {part: _name(value) for part, value in vars(self).items() if value not in built_in}


def _name(part: object) -> str:
    if isinstance(part, list | tuple):
        return ", ".join(map(_name, part))
    return part if isinstance(part, str) else getattr(part, "__name__", type(part).__name__)


def with_sizes(config: schema.Config, backend: str | None = None) -> schema.Config:
    """`config` with the sizes that it leaves at zero chosen for the backend."""
    sizes = _CPU_SIZES if (backend or jax.default_backend()) == "cpu" else _ACCELERATOR_SIZES
    chosen: dict[str, Any] = {
        name: getattr(config.training, name) or size for name, size in sizes.items()
    }
    return replace(config, training=replace(config.training, **chosen))


def training_setup(
    config: schema.Config | str | Path,
    stage: str,
    parts: Parts | None = None,
    *,
    devices: int = 1,
    axis: str | None = None,
) -> Setup:
    """The setup of stage "A", "B" or "C". Sizes are rounded up to divide among `devices`."""
    config = as_config(config)
    parts = parts or Parts()
    settings, training = config.stage(stage), with_sizes(config).training
    agent = agent_of(config, stage, parts.features, parts.network, parts.observers)
    if stage == "C":  # which practises on regimes that lean further
        width = min(config.regimes.width * config.bandit.harder, 0.5)
        config = replace(config, regimes=replace(config.regimes, width=width))
    params = env_params(
        config, parts.flows or settings.flows, discount=settings.discount, reward=parts.reward
    )
    params = replace(params, market=params.market.for_training())
    agent = agent.scaled_to(params.market.signal_scales)
    envs = math.ceil(training.envs / devices)
    depth = math.ceil(training.replay / training.envs)
    learner = _learner(config, parts)
    if isinstance(learner, Rainbow) and depth <= settings.n_step:
        raise InputError(
            f"training.replay must exceed envs * n_step = {training.envs * settings.n_step}"
        )
    # An episode takes at least this many steps. There is room for twice the usual share to end.
    events = training.episode_events + params.market.warmup_events
    fewest_steps = math.ceil(events / params.market.slots)
    plan = Plan(
        agent=agent,
        training=training,
        bandit=config.bandit if stage == "C" else None,
        n_step=settings.n_step,
        envs=envs,
        batch=math.ceil(training.batch / devices),
        depth=depth,
        restarts=min(envs, math.ceil(2 * envs / fewest_steps)),
        axis=axis,
    )
    schedule = LearningSchedule(
        steps=jnp.int32(settings.steps),
        learning_rate=jnp.float32(settings.learning_rate),
        target_period=jnp.int32(settings.target_period),
        anchor=jnp.float32(settings.anchor),
    )
    return Setup(checked(replace(params, sensor=agent.sensor)), schedule, learner, plan)


def _learner(config: schema.Config, parts: Parts) -> Learner:
    name, own = config.training.learner, parts.learner
    if own is None:
        return Ppo.of(config.ppo) if name == "ppo" else Rainbow()
    if not isinstance(own, Learner):
        raise InputError(f"a learner must be an instance of a subclass of Learner, not {own!r}")
    if own.network != name:
        raise InputError(
            f"the learner {_name(own)} trains the network of {own.network}, so set "
            f"training.learner to {own.network}"
        )
    own = as_arrays(own)
    if not isinstance(own.blocks, int) or own.blocks < 1:
        raise InputError(
            f"the learner {_name(own)} needs a whole number above 0 as `blocks`, written with no "
            "annotation, which would make it traced"
        )
    return own
