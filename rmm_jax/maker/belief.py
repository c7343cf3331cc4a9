"""The change-point belief over the buy probability (Moret and Lillo, appendix A), in two forms.

The paper keeps a hypothesis for each run length, which has to be cut somewhere. The same
posterior can be carried, uncut, on quadrature nodes over the buy probability. With one row
of nodes for each kind of flow, the same recursion also weighs which flow it is in.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.maker.observer import Observer
from rmm_jax.support.backends import materialise


class BeliefModel(NamedTuple):
    nodes: Array  # float[nodes]: buy probabilities
    prior: Array  # float[nodes]: their masses in a new regime
    hazard: Array  # the chance that a regime ends before a market order


class FlowsModel(NamedTuple):
    """Calm flow in the first row, then regimes of one mean length in each of the others."""

    nodes: Array  # float[flows, nodes]
    prior: Array  # float[flows, nodes]: a row sums to the chance of its flow
    hazard: Array  # float[flows, 1]
    switch: Array  # the chance that the flow itself is drawn anew before a market order


class Belief(NamedTuple):
    mass: Array  # float[nodes]: the posterior
    age: Array  # float[nodes]: the posterior times the expected run length at the node


class RunLengths(NamedTuple):
    mass: Array  # float[longest + 1]: the posterior of each run length
    buys: Array  # float[longest + 1]: the buys within that run


def belief_model(
    mean_length: ArrayLike = 60.0, nodes: int = 64, width: ArrayLike = 0.5
) -> BeliefModel:
    """A uniform prior on 0.5 ± `width`, on Gauss-Legendre nodes. The default is the paper's."""
    points, weights = (jnp.asarray(x, jnp.float32) for x in np.polynomial.legendre.leggauss(nodes))
    hazard = -jnp.expm1(-1 / jnp.asarray(mean_length, jnp.float32))
    return BeliefModel(0.5 + jnp.asarray(width, jnp.float32) * points, weights / 2, hazard)


def flows_model(
    mean_lengths: Sequence[float], calm: float, flow_length: float, nodes: int, width: float
) -> FlowsModel:
    """Calm has the prior `calm`, and the others share the rest. A flow lasts `flow_length`."""
    rows = [belief_model(jnp.inf, nodes, 0.0)]
    rows += [belief_model(length, nodes, width) for length in mean_lengths]
    shares = np.array([calm] + [(1 - calm) / len(mean_lengths)] * len(mean_lengths), np.float32)
    points, prior, hazard = map(jnp.stack, zip(*rows, strict=True))
    switch = -jnp.expm1(-1 / jnp.float32(flow_length))
    return FlowsModel(points, prior * shares[:, None], hazard[:, None], switch)


def new_belief(model: BeliefModel | FlowsModel) -> Belief:
    return Belief(model.prior, jnp.zeros_like(model.prior))


def belief_step(
    belief: Belief, buy: ArrayLike, model: BeliefModel | FlowsModel
) -> tuple[Belief, Array]:
    """The belief after one market order, and the probability that it gave to that order's side."""
    likelihood = jnp.where(materialise(jnp.asarray(buy) > 0), model.nodes, 1 - model.nodes)
    lasting, fresh = 1 - model.hazard, model.hazard * model.prior
    if isinstance(model, FlowsModel):
        # A regime that ends hands its mass to a new one of the same flow.
        gained = belief.mass.sum(1, keepdims=True) / model.prior.sum(1, keepdims=True)
        fresh = (1 - model.switch) * materialise(gained) * fresh + model.switch * model.prior
        lasting *= 1 - model.switch
    mass = (lasting * belief.mass + fresh) * likelihood
    age = (lasting * (belief.age + belief.mass) + fresh) * likelihood
    if isinstance(model, FlowsModel):
        age *= model.hazard > 0  # calm flow has no regime, so a short run length signals it
    evidence = mass.sum()
    scale = materialise(1 / evidence)
    return Belief(mass * scale, age * scale), evidence


def belief_summary(belief: Belief, model: BeliefModel | FlowsModel) -> tuple[Array, Array]:
    """The bias 2p - 1 and the run length, each as its posterior mean."""
    return jnp.sum(belief.mass * (2 * model.nodes - 1)), belief.age.sum()


def calm_chance(belief: Belief, model: BeliefModel | FlowsModel) -> Array:
    return jnp.sum(belief.mass * (model.hazard == 0))


class Believer(Observer):
    model: BeliefModel | FlowsModel

    def start(self) -> Belief:
        return new_belief(self.model)

    def after_trade(self, memory: Belief, sign: Array) -> Belief:
        return belief_step(memory, sign > 0, self.model)[0]

    def show(self, memory: Belief) -> dict[str, Array]:
        bias, run_length = belief_summary(memory, self.model)
        return {"bias": bias, "run_length": run_length}


def new_run_lengths(longest: int) -> RunLengths:
    return RunLengths(jnp.zeros(longest + 1).at[0].set(1), jnp.zeros(longest + 1))


def run_lengths_step(runs: RunLengths, buy: ArrayLike, hazard: ArrayLike) -> RunLengths:
    """The paper's recursion with a Beta(1, 1) prior. Runs that outgrow the array are dropped."""
    mean, buy = _buy_probabilities(runs), jnp.asarray(buy) > 0
    grown = runs.mass * (1 - hazard) * jnp.where(buy, mean, 1 - mean)
    mass = jnp.roll(grown, 1).at[0].set(0).at[1].add(hazard / 2)
    return RunLengths(mass / mass.sum(), jnp.roll(runs.buys + buy, 1).at[0].set(0))


def run_lengths_summary(runs: RunLengths) -> tuple[Array, Array]:
    """As `belief_summary`."""
    bias = jnp.sum(runs.mass * (2 * _buy_probabilities(runs) - 1))
    return bias, jnp.sum(runs.mass * jnp.arange(runs.mass.size))


def _buy_probabilities(runs: RunLengths) -> Array:
    return (1 + runs.buys) / (2 + jnp.arange(runs.buys.size))
