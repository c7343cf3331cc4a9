"""What a learner is, and what it is given."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config import schema
from rmm_jax.env.params import EnvParams
from rmm_jax.learning import optimiser
from rmm_jax.learning.optimiser import LearnerState, LearningSchedule
from rmm_jax.policies.agent import Weights
from rmm_jax.support.trees import Part

Diagnostics = Any  # a dict or a named tuple of scalars, each a column of metrics.csv


@dataclass(frozen=True)
class Plan:
    """The shapes and switches of the training step, all static. Sizes are for one device."""

    agent: Any  # an `Agent`, of the kind that the learner trains
    training: schema.Training
    bandit: schema.Bandit | None
    n_step: int
    envs: int
    batch: int
    depth: int  # steps in each environment's ring
    restarts: int  # the most episodes that end in one block; any more wait their turn
    axis: str | None  # the mesh axis to average over


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    env: EnvParams
    schedule: LearningSchedule
    learner: "Learner"
    plan: Plan = field(metadata={"static": True})


class Played(NamedTuple):
    """Steps from one decision to the next. Each field is [blocks, envs, ...].

    A step appears in the block before which it ended. It may have begun before the last update.
    """

    valid: Array  # whether a step ended here. Where none did, the other fields mean nothing
    features: Array
    action: Array
    note: Any  # what `act` gave with that action
    reward: Array
    discount: Array  # steps last different numbers of events, so each has its own
    last: Array  # the episode's time ran out here, which is no reason to expect nothing after it
    next_features: Array
    next_note: Any


class Learner(Part):
    """How a network explores, and how it learns from what it has played. Fields are traced."""

    network: ClassVar[str] = "ppo"  # whose kind of network it trains, as in `training.learner`

    @property
    def blocks(self) -> int:
        """Of play in each environment, between two calls of `learn`."""
        return 1

    def start(self, weights: Weights, setup: Setup) -> tuple[LearnerState, Any]:
        """Its state, which is the same on every device, and a replay of each device's own."""
        return optimiser.new_state(weights, setup.plan.training), None

    def act(
        self, weights: Weights, memory: Any, features: Array, keys: Array, setup: Setup
    ) -> tuple[Any, Array, Any]:
        """For every environment: the next memory, an action, and a note for `learn`.

        `keys` are two raw keys. The results count only in the environments that are deciding.
        """
        raise NotImplementedError

    def learn(
        self, state: LearnerState, replay: Any, played: Played, keys: Array, setup: Setup
    ) -> tuple[LearnerState, Any, Diagnostics]:
        """`state.step` already counts the blocks of `played`. `keys` are two raw keys."""
        raise NotImplementedError

    def descend(
        self, state: LearnerState, gradient: Weights, setup: Setup
    ) -> tuple[LearnerState, Array]:
        """One step of AdamW on the mean of all devices' gradients. Also gives that one's norm."""
        plan = setup.plan
        return optimiser.descend(state, gradient, setup.schedule, plan.training, plan.axis)


def between(ends: Any, progress: Array) -> Array:
    """A setting that moves in a straight line from its first value to its last."""
    first, last = ends
    return jnp.asarray(first + (last - first) * jnp.minimum(progress, 1))
