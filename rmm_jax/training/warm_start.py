"""Starting one stage from another's weights."""

from dataclasses import asdict, replace

import jax
import numpy as np

from rmm_jax.config.loading import differences
from rmm_jax.policies.agent import Agent, Weights
from rmm_jax.support.errors import InputError


def check_warm_start(source: Agent, agent: Agent) -> None:
    """Refuse a source whose weights would mean something else in `agent`."""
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

    def by_name(matrix: np.ndarray) -> np.ndarray:
        if matrix.ndim == 1:
            return matrix
        return np.stack([matrix[old.index(name)] if name in old else 0 * matrix[0] for name in new])

    return {**weights, "hidden_0": jax.tree.map(by_name, weights["hidden_0"])}
