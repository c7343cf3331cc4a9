"""The weights in training, and the step of AdamW that every learner takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from rmm_jax.config.schema import Training
from rmm_jax.policies.agent import Weights
from rmm_jax.support.backends import materialise

_RAMP = 0.01  # the share of training over which the learning rate rises from zero


class LearningSchedule(NamedTuple):
    """Traced, so that changing these compiles nothing."""

    steps: Array
    learning_rate: Array
    target_period: Array  # steps between copies of the weights to the target network
    anchor: Array  # how hard the weights are pulled toward those that the stage began with


class LearnerState(NamedTuple):
    weights: Weights
    start: Weights  # what `anchor` pulls toward
    optimiser: optax.OptState
    step: Array  # blocks played so far
    target: Weights | None = None  # a second network, for a learner that keeps one
    extra: Any = None  # whatever else a learner keeps


def new_state(weights: Weights, training: Training) -> LearnerState:
    moments = _adamw(training).init(ravel_pytree(weights)[0])
    return LearnerState(weights, weights, moments, jnp.int32(0))


def descend(
    state: LearnerState,
    gradient: Weights,
    schedule: LearningSchedule,
    training: Training,
    axis: str | None,
) -> tuple[LearnerState, Array]:
    """The state after one step of the optimiser, and the gradient's norm."""
    # One flat vector makes one message between devices, and a handful of kernels.
    weights, unravel = ravel_pytree(state.weights)
    flat = ravel_pytree(materialise(gradient))[0]
    if axis is not None:
        flat = jax.lax.pmean(flat, axis)
    flat += 2 * schedule.anchor * (weights - ravel_pytree(state.start)[0])
    direction, moments = _adamw(training).update(flat, state.optimiser, weights)
    progress = state.step / schedule.steps
    decay = optax.cosine_decay_schedule(1.0, 1, training.final_learning_fraction)(progress)
    rate = schedule.learning_rate * decay * jnp.minimum(progress / _RAMP, 1)
    state = state._replace(weights=unravel(weights - rate * direction), optimiser=moments)
    return state, jnp.linalg.norm(flat)


def _adamw(training: Training) -> optax.GradientTransformation:
    """Without its learning rate, which is traced."""
    return optax.chain(
        optax.clip_by_global_norm(training.max_gradient_norm),
        optax.scale_by_adam(),
        optax.add_decayed_weights(training.weight_decay),
    )
