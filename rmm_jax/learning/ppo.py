"""PPO (Schulman et al. 2017): play a rollout, then take a few clipped gradient steps on it."""

import math
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config import schema
from rmm_jax.learning.interface import Learner, Played, Setup, between
from rmm_jax.learning.optimiser import LearnerState
from rmm_jax.policies.agent import Weights
from rmm_jax.policies.ppo_agent import PpoAgent
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import categorical, split
from rmm_jax.support.trees import select

_STATIC = {"static": True}
_TINY = 1e-8


class Note(NamedTuple):
    """What the network thought as it decided."""

    memory: Any  # before the decision
    log_chance: Array  # of the action that was drawn
    value: Array


class Diagnostics(NamedTuple):
    loss: Array
    value: Array
    entropy: Array  # nats
    clipped: Array  # the share of steps whose probability has moved past the clip
    gradient_norm: Array


class Ppo(Learner):
    clip: Array
    trace: Array  # GAE's λ, for each decision
    entropy: Array  # its weight, at first and at last
    value_weight: Array
    rate_factor: (
        Array  # of the stage's learning rate, as it takes fewer gradient steps than Rainbow
    )
    rollout: int = field(metadata=_STATIC)
    epochs: int = field(metadata=_STATIC)
    minibatches: int = field(metadata=_STATIC)

    @classmethod
    def of(cls, settings: schema.Ppo) -> "Ppo":
        return cls(
            rollout=settings.rollout,
            epochs=settings.epochs,
            minibatches=settings.minibatches,
            clip=jnp.float32(settings.clip),
            trace=jnp.float32(settings.trace),
            entropy=jnp.array(settings.entropy, jnp.float32),
            value_weight=jnp.float32(settings.value_weight),
            rate_factor=jnp.float32(settings.rate_factor),
        )

    @property
    def blocks(self) -> int:
        return self.rollout

    def act(
        self, weights: Weights, memory: Any, features: Array, keys: Array, setup: Setup
    ) -> tuple[Any, Array, Note]:
        agent = setup.plan.agent
        next_memory = agent.remember(weights, memory, features)
        logits, value = agent.logits_and_value(weights, next_memory, features)
        action = categorical(keys[0], logits)
        return next_memory, action, Note(memory, _of_action(_log_chances(logits), action), value)

    def learn(
        self, state: LearnerState, replay: None, played: Played, keys: Array, setup: Setup
    ) -> tuple[LearnerState, None, Diagnostics]:
        advantage = advantages(played, self.trace)
        # What the minibatches need, and no more, since each is a copy.
        steps = played._replace(note=played.note._replace(memory=None), next_note=None)
        memory = _first_memory(played)
        entropy_weight = between(self.entropy, state.step / setup.schedule.steps)
        rate = self.rate_factor * setup.schedule.learning_rate
        setup = replace(setup, schedule=setup.schedule._replace(learning_rate=rate))

        def update(state: LearnerState, envs: Array) -> tuple[LearnerState, Diagnostics]:
            batch = jax.tree.map(lambda leaf: leaf[:, envs], (steps, advantage))
            start = jax.tree.map(lambda leaf: leaf[envs], memory)
            gradient, diagnostics = jax.grad(self._loss, has_aux=True)(
                state.weights, start, *materialise(batch), entropy_weight, setup.plan.agent
            )
            state, gradient_norm = self.descend(state, gradient, setup)
            return state, diagnostics._replace(gradient_norm=gradient_norm)

        state, diagnostics = jax.lax.scan(update, state, self._batches(keys[0], setup.plan.envs))
        return state, replay, jax.tree.map(jnp.mean, diagnostics)

    def _batches(self, key: Array, envs: int) -> Array:
        """int[updates, size]: each minibatch is some environments' whole rollouts.

        If they do not divide evenly, a few environments serve twice in an epoch.
        """
        count = min(self.minibatches, envs)
        size = math.ceil(envs / count)

        def epoch(key: Array) -> Array:
            return jnp.resize(jax.random.permutation(key, envs), (count * size,))

        return jax.vmap(epoch)(split(key, self.epochs)).reshape(-1, size)

    def _loss(
        self,
        weights: Weights,
        memory: Any,
        steps: Played,
        advantage: Array,
        entropy_weight: Array,
        agent: PpoAgent,
    ) -> tuple[Array, Diagnostics]:
        def mean(values: Array) -> Array:
            return jnp.sum(jnp.where(steps.valid, values, 0)) / jnp.maximum(steps.valid.sum(), 1)

        memories = _memories(agent, weights, memory, steps)
        logits, value = agent.logits_and_value(weights, memories, steps.features)
        log_chances = _log_chances(logits)
        # Both losses are in units of the advantages' root mean square, whatever the reward's scale.
        centred = advantage - mean(advantage)
        scale = jnp.sqrt(mean(advantage**2)) + _TINY

        moved = _of_action(log_chances, steps.action) - steps.note.log_chance
        ratio = jnp.exp(jnp.where(steps.valid, moved, 0))
        limited = jnp.clip(ratio, 1 - self.clip, 1 + self.clip)
        gain = mean(jnp.minimum(ratio * centred, limited * centred)) / scale
        target = steps.note.value + advantage
        error = mean(((value - target) / scale) ** 2)
        entropy = mean(-jnp.sum(jnp.exp(log_chances) * log_chances, axis=-1))

        loss = self.value_weight * error - gain - entropy_weight * entropy
        return loss, Diagnostics(loss, mean(value), entropy, mean(ratio != limited), jnp.float32(0))


def advantages(played: Played, trace: Array) -> Array:
    """float[blocks, envs]: generalised advantage estimates, with each step's own discount.

    At the end of an episode or of the rollout, the critic's value stands for all that would follow.
    """

    def earlier(later: Array, step: Played) -> tuple[Array, Array]:
        surprise = step.reward + step.discount * step.next_note.value - step.note.value
        advantage = surprise + jnp.where(step.last, 0, trace * step.discount * later)
        return jnp.where(step.valid, advantage, later), jnp.where(step.valid, advantage, 0)

    return jax.lax.scan(earlier, jnp.zeros_like(played.reward[0]), played, reverse=True)[1]


def _first_memory(played: Played) -> Any:
    """Each environment's memory before the first of its steps."""
    first = jnp.argmax(played.valid, axis=0)
    return jax.tree.map(lambda leaf: leaf[first, jnp.arange(len(first))], played.note.memory)


def _memories(agent: PpoAgent, weights: Weights, memory: Any, steps: Played) -> Any:
    """The memory with which `weights` would have decided each step, for a gradient through time."""
    if memory is None:
        return None

    def later(before: Array, step: Played) -> tuple[Any, Array]:
        after = agent.remember(weights, before, step.features)
        kept = select(step.valid[:, None], after, before)
        return select(step.last[:, None], agent.first_memory, kept), after

    return jax.lax.scan(later, memory, steps)[1]


def _log_chances(logits: Array) -> Array:
    return materialise(jax.nn.log_softmax(logits))


def _of_action(values: Array, action: Array) -> Array:
    # A masked sum, since the gradient of indexing is a slow scatter.
    return jnp.sum(jnp.where(jnp.arange(values.shape[-1]) == action[..., None], values, 0), axis=-1)
