"""Rainbow (Hessel et al. 2018): after each block, one gradient step on a sample from replay."""

from typing import Any, ClassVar, NamedTuple

import distrax
import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.learning import replay as buffer
from rmm_jax.learning.c51 import c51_loss, mean_error
from rmm_jax.learning.interface import Learner, Plan, Played, Setup, between
from rmm_jax.learning.optimiser import LearnerState, new_state
from rmm_jax.policies.agent import Weights
from rmm_jax.support.draws import categorical, draw, uniform, words
from rmm_jax.support.trees import select

_LARGEST_REGRET = 0.025  # as a share of the support, so that widened gaps stay inside it


class Diagnostics(NamedTuple):
    loss: Array
    value: Array  # the mean of the targets' distributions
    edge_mass: Array  # their mass on the two outermost atoms
    gradient_norm: Array


class Rainbow(Learner):
    network: ClassVar[str] = "rainbow"

    def start(self, weights: Weights, setup: Setup) -> tuple[LearnerState, buffer.Replay]:
        plan = setup.plan
        replay = buffer.new_replay(plan.envs, plan.depth, len(plan.agent.feature_names))
        return new_state(weights, plan.training)._replace(target=weights), replay

    def act(
        self, weights: Weights, memory: Any, features: Array, keys: Array, setup: Setup
    ) -> tuple[Any, Array, None]:
        noise_key, exploring_key = keys
        agent = setup.plan.agent
        values = agent.values(agent.logits(weights, features, noise_key))
        chances = distrax.EpsilonGreedy(values, setup.plan.training.epsilon)
        return memory, categorical(exploring_key, chances.logits), None

    def learn(
        self, state: LearnerState, replay: buffer.Replay, played: Played, keys: Array, setup: Setup
    ) -> tuple[LearnerState, buffer.Replay, Diagnostics]:
        step = jax.tree.map(lambda leaf: leaf[0], played)  # of the one block
        experience = buffer.Experience(
            step.features, step.action, step.reward, step.discount, step.last, step.next_features
        )
        replay = buffer.add(replay, experience, step.valid)
        progress = (state.step - 1) / setup.schedule.steps
        gradient, replay, losses, law = _gradient(state, replay, progress, keys, setup.plan)
        state, gradient_norm = self.descend(state, gradient, setup)
        copies = state.step % setup.schedule.target_period == 0
        state = state._replace(target=select(copies, state.weights, state.target))
        diagnostics = Diagnostics(
            loss=losses.mean(),
            value=law @ setup.plan.agent.support,
            edge_mass=law[0] + law[-1],
            gradient_norm=gradient_norm,
        )
        return state, replay, diagnostics


def _gradient(
    state: LearnerState, replay: buffer.Replay, progress: Array, keys: Array, plan: Plan
) -> tuple[Weights, buffer.Replay, Array, Array]:
    """Sample a batch, and give its steps new priorities.

    Gives the gradient, the replay, each step's loss, and the mean distribution of the next return.
    `keys` are two raw keys: for the sample and for the network's noise.
    """
    agent, training = plan.agent, plan.training
    tree_level, place_in_batch = jnp.indices((len(replay.tree), plan.batch))
    bits, _ = draw(words(keys[0]), tree_level, place_in_batch)
    index, probability = buffer.sample(replay, uniform(bits))
    batch = buffer.n_steps(replay, index, plan.n_step)
    importance = buffer.importance(probability, between(training.importance_exponent, progress))

    future = _next_return(state, batch.next_features, plan)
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

    gradient, losses = jax.grad(objective, has_aux=True)(state.weights)
    if training.prioritised:
        floored = losses + training.priority_floor
        priority = floored ** between(training.priority_exponent, progress)
        replay = buffer.reprioritise(replay, index, priority)
    return gradient, replay, losses, future.mean(0)


def _next_return(state: LearnerState, next_features: Array, plan: Plan) -> Array:
    """float[batch, atoms]: the target network's distribution for the best next action.

    With double Q-learning, it is the online network that says which action is best.
    """
    logits = plan.agent.logits(state.target, next_features)
    judge = plan.agent.logits(state.weights, next_features) if plan.training.double else logits
    return jax.nn.softmax(_of_action(logits, plan.agent.greedy(judge)))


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
