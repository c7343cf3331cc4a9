"""What a training step needs besides its state: shapes and switches, and numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config import schema
from rmm_jax.config.loading import as_config
from rmm_jax.env.build import env_params
from rmm_jax.env.kernel_check import checked
from rmm_jax.env.params import EnvParams
from rmm_jax.maker.observer import Observer
from rmm_jax.maker.rewards import Reward, RewardFunction, default_reward
from rmm_jax.markets.regimes import Flow
from rmm_jax.policies.agent import Agent, FeatureFunction, NetworkFactory
from rmm_jax.support.errors import InputError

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

    def names(self) -> dict[str, str]:
        """What a run records of the pieces that are not the built-in ones."""
        built_in = (None, default_reward)
        return {part: _name(value) for part, value in vars(self).items() if value not in built_in}


def _name(part: object) -> str:
    if isinstance(part, list | tuple):
        return ", ".join(map(_name, part))
    return part if isinstance(part, str) else getattr(part, "__name__", type(part).__name__)


class LearningSchedule(NamedTuple):
    """Traced, so that changing these compiles nothing."""

    steps: Array
    learning_rate: Array
    target_period: Array  # steps between copies of the weights to the target network
    anchor: Array  # how hard the weights are pulled toward those that the stage began with


@dataclass(frozen=True)
class Plan:
    """The shapes and switches of the training step, all static. Sizes are for one device."""

    agent: Agent
    training: schema.Training
    bandit: schema.Bandit | None
    n_step: int
    envs: int
    batch: int
    depth: int  # steps in each environment's ring
    restarts: int  # the most episodes that end in one step; any more wait their turn
    axis: str | None  # the mesh axis to average over


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    env: EnvParams
    schedule: LearningSchedule
    plan: Plan = field(metadata={"static": True})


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
    agent = Agent.of(config, stage, parts.features, parts.network, parts.observers)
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
    if depth <= settings.n_step:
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
    return Setup(checked(replace(params, sensor=agent.sensor)), schedule, plan)
