"""One gradient step of Rainbow (Hessel et al. 2018) on a sample from replay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from rmm_jax.learning import replay as buffer
from rmm_jax.learning.c51 import c51_loss, mean_error
from rmm_jax.learning.setup import LearningSchedule, Plan
from rmm_jax.policies.agent import Weights
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import draw, uniform, words
from rmm_jax.support.trees import select

_RAMP = 0.01  # the share of training over which the learning rate rises from zero
_LARGEST_REGRET = 0.025  # as a share of the support, so that widened gaps stay inside it


class Learner(NamedTuple):
    weights: Weights
    target: Weights
    start: Weights  # what `anchor` pulls toward
    optimiser: optax.OptState
    step: Array


class Diagnostics(NamedTuple):
    loss: Array
    value: Array  # the mean of the targets' distributions
    edge_mass: Array  # their mass on the two outermost atoms
    gradient_norm: Array


def new_learner(weights: Weights, plan: Plan) -> Learner:
    optimiser = _optimiser(plan).init(ravel_pytree(weights)[0])
    return Learner(weights, weights, weights, optimiser, jnp.int32(0))


def learn(
    learner: Learner, replay: buffer.Replay, keys: Array, schedule: LearningSchedule, plan: Plan
) -> tuple[Learner, buffer.Replay, Diagnostics]:
    """Sample a batch, take one gradient step on it, and give its steps new priorities.

    `keys` are two raw keys: for the sample and for the network's noise.
    """
    agent, training = plan.agent, plan.training
    progress = learner.step / schedule.steps
    tree_level, place_in_batch = jnp.indices((len(replay.tree), plan.batch))
    bits, _ = draw(words(keys[0]), tree_level, place_in_batch)
    index, probability = buffer.sample(replay, uniform(bits))
    batch = buffer.n_steps(replay, index, plan.n_step)
    importance = buffer.importance(probability, _between(training.importance_exponent, progress))

    future = _next_return(learner, batch.next_features, plan)
    support, width = jnp.asarray(agent.support), float(agent.support[-1] - agent.support[0])

    def objective(weights: Weights) -> tuple[Array, Array]:
        every_action = agent.logits(weights, batch.features, keys[1])
        logits, reward = _of_action(every_action, batch.action), batch.reward
        if training.action_gap:
            regret = _regret(jax.lax.stop_gradient(agent.values(every_action)), batch.action)
            reward -= training.action_gap * jnp.minimum(regret, _LARGEST_REGRET * width)
        targets = (future, reward, batch.discount, support)
        losses = jax.vmap(c51_loss, (0, 0, 0, 0, None))(logits, *targets)
        if training.mean_weight:
            error = jax.vmap(mean_error, (0, 0, 0, 0, None))(logits, *targets)
            losses += training.mean_weight * (error / width) ** 2
        return jnp.mean(importance * losses), losses

    gradient, losses = jax.grad(objective, has_aux=True)(learner.weights)
    if training.prioritised:
        floored = losses + training.priority_floor
        priority = floored ** _between(training.priority_exponent, progress)
        replay = buffer.reprioritise(replay, index, priority)
    learner, gradient_norm = _descend(learner, gradient, schedule, plan)
    law = future.mean(0)
    diagnostics = Diagnostics(
        loss=losses.mean(),
        value=law @ support,
        edge_mass=law[0] + law[-1],
        gradient_norm=gradient_norm,
    )
    return learner, replay, diagnostics


def _next_return(learner: Learner, next_features: Array, plan: Plan) -> Array:
    """float[batch, atoms]: the target network's distribution for the best next action.

    With double Q-learning, it is the online network that says which action is best.
    """
    logits = plan.agent.logits(learner.target, next_features)
    judge = plan.agent.logits(learner.weights, next_features) if plan.training.double else logits
    return jax.nn.softmax(_of_action(logits, plan.agent.greedy(judge)))


def _descend(
    learner: Learner, gradient: Weights, schedule: LearningSchedule, plan: Plan
) -> tuple[Learner, Array]:
    """The learner after one step of the optimiser, and the gradient's norm."""
    # One flat vector makes one message between devices, and a handful of kernels.
    weights, unravel = ravel_pytree(learner.weights)
    flat = ravel_pytree(materialise(gradient))[0]
    if plan.axis is not None:
        flat = jax.lax.pmean(flat, plan.axis)
    flat += 2 * schedule.anchor * (weights - ravel_pytree(learner.start)[0])
    direction, optimiser = _optimiser(plan).update(flat, learner.optimiser, weights)
    step = learner.step + 1
    progress = step / schedule.steps
    decay = optax.cosine_decay_schedule(1.0, 1, plan.training.final_learning_fraction)(progress)
    rate = schedule.learning_rate * decay * jnp.minimum(progress / _RAMP, 1)
    updated = unravel(weights - rate * direction)
    target = select(step % schedule.target_period == 0, updated, learner.target)
    return Learner(updated, target, learner.start, optimiser, step), jnp.linalg.norm(flat)


def _optimiser(plan: Plan) -> optax.GradientTransformation:
    """AdamW without its learning rate, which is traced."""
    return optax.chain(
        optax.clip_by_global_norm(plan.training.max_gradient_norm),
        optax.scale_by_adam(),
        optax.add_decayed_weights(plan.training.weight_decay),
    )


def _regret(values: Array, action: Array) -> Array:
    """How far the action's value is below the best one's.

    Charging a share of it widens the gaps between actions and keeps their order (advantage
    learning: Bellemare et al. 2016), so that small errors no longer change the choice.
    """
    return values.max(-1) - _of_action(values[..., None], action)[:, 0]


def _of_action(logits: Array, action: Array) -> Array:
    """[batch, atoms] from [batch, actions, atoms]: each row's entry for its action."""
    # A masked sum, since the gradient of indexing is a slow scatter.
    taken = jnp.arange(logits.shape[1])[:, None] == action[:, None, None]
    return jnp.sum(jnp.where(taken, logits, 0.0), axis=1)


def _between(ends: tuple[float, ...], progress: Array) -> Array:
    """A setting that moves in a straight line from its first value to its last."""
    first, last = ends
    return first + (last - first) * jnp.minimum(progress, 1)
