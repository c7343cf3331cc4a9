"""A network's value of each action, or its probability."""

from typing import Any, NamedTuple

import numpy as np

from rmm_jax.config.names import Action, action_label
from rmm_jax.maker.view import View
from rmm_jax.policies.agent import Agent
from rmm_jax.policies.policy import Policy


class Scores(NamedTuple):
    by_action: Any  # float[actions]
    action: Any  # the number of the one that it takes
    state_value: Any  # the return that it expects, in ticks
    mirrored: Any  # the network saw the book with buying and selling exchanged


def scores_of(policy: Policy, memory: Any, view: View) -> Scores | None:
    agent = policy.act
    if not isinstance(agent, Agent):
        return None
    given = policy.params, memory, agent.features(view)
    _, by_action = agent.scores(*given)
    _, action = agent.choose(*given)
    _, mirrored = agent.facing(view)
    return Scores(by_action, action, agent.state_value(*given), mirrored)


def by_label(agent: Agent, scores: Scores) -> dict[str, np.ndarray]:
    """For a batch, with each action named by what it does in the real book.

    An action whose mirror image is not in the network's list is NaN where it was not on offer.
    """
    columns = scores.by_action.T
    as_seen = dict(zip(agent.action_labels, columns, strict=True))
    if not agent.settings.mirror:
        return as_seen
    in_the_mirror = dict(zip(_mirror_images(agent), columns, strict=True))
    return {
        label: np.where(
            scores.mirrored, in_the_mirror.get(label, np.nan), as_seen.get(label, np.nan)
        )
        for label in as_seen | in_the_mirror
    }


def chosen(agent: Agent, scores: Scores) -> np.ndarray:
    """The label of each action taken."""
    labels, images = np.array(agent.action_labels), np.array(_mirror_images(agent))
    return np.where(scores.mirrored, images[scores.action], labels[scores.action])


def _mirror_images(agent: Agent) -> list[str]:
    return [action_label(Action(ask, bid, -take)) for bid, ask, take in agent.choices]
