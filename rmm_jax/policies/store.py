"""Policies on disk: safetensors and JSON, so that loading one never runs code."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import safetensors
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from rmm_jax.maker.observer import Observer
from rmm_jax.policies.agent import Agent, FeatureFunction, NetworkFactory, Weights
from rmm_jax.policies.kinds import agent_of
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.record import RECORD, WEIGHTS, Record, read_record, write_record
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import write_atomically


class Trained(NamedTuple):
    agent: Agent
    weights: Weights
    record: Record

    @property
    def policy(self) -> Policy:
        return self.agent.policy(self.weights)


def checksum(weights: Weights) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(flatten_dict(weights, sep="/").items()):
        digest.update(name.encode() + np.asarray(tensor).tobytes())
    return digest.hexdigest()


def save_trained(folder: Path, weights: Weights, record: Record) -> None:
    """The record goes last, since it is what marks a stage as finished."""
    tensors = {name: np.array(x, order="C") for name, x in flatten_dict(weights, sep="/").items()}
    write_atomically(
        folder / WEIGHTS, safetensors.numpy.save(tensors, {"sha256": checksum(weights)})
    )
    write_record(folder, record)


def load_trained(
    folder: Path,
    features: FeatureFunction | None = None,
    network: NetworkFactory | None = None,
    observers: Sequence[Observer] | None = None,
) -> Trained:
    """The user's own parts are used if the policy was trained with such."""
    folder = folder.parent if folder.name in (RECORD, WEIGHTS) else folder
    record = read_record(folder)
    given: dict[str, Any] = {"features": features, "network": network, "observers": observers}
    needed = {part: value for part, value in given.items() if part in record.parts}
    for part, value in needed.items():
        if value is None:
            raise InputError(
                f"{folder} was trained with its own {part} ({record.parts[part]}): "
                f"load it in Python, with load_policy(..., {part}=...)"
            )
    agent = agent_of(record.config, record.stage, **needed)
    if agent.feature_names != record.features:
        raise InputError(
            f"{folder} takes the features {record.features}, not {agent.feature_names}"
        )
    if record.scaling is not None:
        agent = replace(agent, scaling=_checked_scaling(record, folder))
    weights = _read_weights(folder / WEIGHTS)
    expected = jax.eval_shape(agent.initial_weights, np.zeros(2, np.uint32))
    if _shapes(weights) != _shapes(expected):
        raise InputError(f"{folder / WEIGHTS} does not fit the network that {RECORD} describes")
    weights = jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), weights, expected)
    return Trained(agent, weights, record)


def _shapes(weights: Weights) -> Any:
    """Format version 1 stored a scalar as an array of one."""
    return jax.tree.map(lambda leaf: leaf.shape or (1,), weights)


def _checked_scaling(record: Record, folder: Path) -> tuple[tuple[float, float], ...]:
    with suppress(TypeError, ValueError):
        scaling = tuple((float(centre), float(scale)) for centre, scale in record.scaling or ())
        if len(scaling) in (0, len(record.features)) and all(scale > 0 for _, scale in scaling):
            return scaling
    raise InputError(f"{folder / RECORD} is damaged: its scaling does not fit its features")


def _read_weights(path: Path) -> Weights:
    try:
        with safetensors.safe_open(path, "np") as file:
            names, metadata = file.keys(), file.metadata() or {}
            weights = unflatten_dict({name: file.get_tensor(name) for name in names}, sep="/")
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(f"{path} is missing, cut off or damaged: {error}") from None
    if metadata.get("sha256") != checksum(weights):
        raise InputError(f"{path} is damaged: its checksum does not match")
    return weights
