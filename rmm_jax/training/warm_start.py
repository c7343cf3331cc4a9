"""Starting one stage from another's weights."""

from dataclasses import asdict, replace

import jax
import numpy as np

from rmm_jax.config.loading import differences
from rmm_jax.policies.agent import Agent, Weights
from rmm_jax.support.errors import InputError


def check_warm_start(source: Agent, agent: Agent) -> None:
    """Refuse a source whose weights would mean something else in `agent`."""
    if type(source) is not type(agent):
        raise InputError(
            "cannot start from a policy of another learner: give the same --learner as trained it"
        )
    # These three may differ, since no weight's meaning depends on them.
    alike = replace(
        source.settings,
        tail=agent.settings.tail,
        noise=agent.settings.noise,
        depth=agent.settings.depth,
    )
    changed = differences({"agent": asdict(agent.settings)}, {"agent": asdict(alike)})
    if changed:
        raise InputError(f"cannot start from a policy with another network: {changed}")
    if agent.own_network is not None and source.feature_names != agent.feature_names:
        raise InputError("a network of your own can only start from one with the same features")


def warm_start(weights: Weights, source: Agent, agent: Agent) -> Weights:
    """New inputs get zero weights and zero noise, so that the policy begins unchanged."""
    check_warm_start(source, agent)
    old, new = source.feature_names, agent.feature_names
    if old == new:
        return weights

    def with_a_row_for_each_feature(array: np.ndarray) -> np.ndarray:
        if array.ndim == 1:  # a bias
            return array
        row_of = dict(zip(old, array, strict=False))
        zeros = 0 * array[0]
        of_the_memory = array[len(old) :]
        return np.stack([*(row_of.get(name, zeros) for name in new), *of_the_memory])

    def widened(layers: Weights, name: str) -> Weights:
        return {**layers, name: jax.tree.map(with_a_row_for_each_feature, layers[name])}

    if "gru" in weights:
        weights = {**weights, "gru": widened(weights["gru"], "input")}
    return widened(weights, "hidden_0")
