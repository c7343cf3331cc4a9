"""Which kind of agent the settings name."""

from collections.abc import Sequence

from rmm_jax.config.schema import Config
from rmm_jax.maker.observer import Observer
from rmm_jax.policies.agent import Agent, FeatureFunction, NetworkFactory
from rmm_jax.policies.ppo_agent import PpoAgent
from rmm_jax.policies.rainbow_agent import RainbowAgent

_KINDS: dict[str, type[Agent]] = {"rainbow": RainbowAgent, "ppo": PpoAgent}


def agent_of(
    config: Config,
    stage: str,
    features: FeatureFunction | None = None,
    network: NetworkFactory | None = None,
    observers: Sequence[Observer] | None = None,
) -> Agent:
    return _KINDS[config.training.learner].of(config, stage, features, network, observers)
