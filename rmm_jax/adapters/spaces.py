"""A task's observations and actions, as Gymnasium and PettingZoo describe them."""

from typing import Any

import numpy as np
from gymnasium import spaces

from rmm_jax.adapters.task import Task
from rmm_jax.support.errors import InputError


def spaces_of(task: Task) -> tuple[Any, Any]:
    """Of observations, and of actions."""
    largest = float(np.finfo(np.float32).max)
    features = spaces.Box(-largest, largest, (len(task.agent.feature_names),), np.float32)
    if task.offsets is None:
        return features, spaces.Discrete(len(task.agent.actions))
    shape = (2,) if task.agent.orders == 1 else (2, task.agent.orders)
    return features, spaces.Box(*task.offsets, shape, np.float32)


def checked_action(space: Any, action: Any) -> np.ndarray:
    """As an array of the one type that is compiled for."""
    is_box = isinstance(space, spaces.Box)
    given = np.asarray(action, np.float32) if is_box else action
    if not space.contains(given):
        raise InputError(f"the action {action!r} is not in {space}")
    return np.asarray(given, np.float32 if is_box else np.int32)


def refuse_rendering(render_mode: str | None) -> None:
    if render_mode is not None:
        raise InputError(f"there is nothing to render, so render_mode cannot be {render_mode!r}")
