"""Measuring a stage as it trains, on fixed episodes that neither training nor evaluation uses."""

import logging
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rmm_jax.config.schema import MAX_EVENTS, Config
from rmm_jax.env.params import EnvParams
from rmm_jax.evaluation.batch import run_episodes
from rmm_jax.evaluation.rollout import Result
from rmm_jax.evaluation.statistics import deviation, known, standard_error
from rmm_jax.learning.bandit import Bandit, bandit_weights
from rmm_jax.learning.step import Metrics
from rmm_jax.maker.rewards import default_reward
from rmm_jax.policies.policy import Policy
from rmm_jax.support import compiler
from rmm_jax.support.draws import Purpose
from rmm_jax.training.history import Row
from rmm_jax.training.selection import Scores

_EDGE_MASS_LIMIT = 0.1
_FEWEST_DECISIONS = 3
_SELECTION_LENGTH = 2  # in training episodes; longer, so that less time goes to warming up
_log = logging.getLogger(__name__)


def training_row(sums: Metrics, blocks: int, config: Config) -> Row:
    """From metrics summed over so many `blocks` of single devices."""
    learning = sums.learning if isinstance(sums.learning, dict) else sums.learning._asdict()
    row: Row = {name: float(total) / blocks for name, total in learning.items()}
    episodes = int(sums.episodes)
    row["transitions"] = int(sums.transitions)
    row["episodes"] = episodes
    row["training_pnl"] = float(sums.pnl) * config.market.tick_size / episodes if episodes else None
    row["training_score"] = float(sums.score) / episodes if episodes else None
    return row


def validation_row(policy: Policy, params: EnvParams, config: Config) -> Row:
    """A point of the learning curve, on the same few episodes each time. Money is in currency."""
    results = _play(policy, params, config.training.validation_episodes, 0)
    pnl = results.pnl * config.market.tick_size
    return {
        "validation_pnl": float(pnl.mean()),
        "validation_sem": known(standard_error(pnl)),
        "validation_sd": known(deviation(pnl)),
        "validation_abs_inventory": float(results.mean_abs_inventory.mean()),
        "validation_score": float(_score(results, config).mean()),
    }


def selection_round(policy: Policy, params: EnvParams, config: Config, number: int) -> Scores:
    """Round `number` of the final choice, whose episodes are new to the curve."""
    training = config.training
    events = min(_SELECTION_LENGTH * training.episode_events, MAX_EVENTS)
    longer = replace(params, events=jnp.int32(events))
    episodes = 2 * training.validation_episodes
    results = _play(policy, longer, episodes, 1 + number)
    pnl = results.pnl.astype(float) * config.market.tick_size
    return Scores(_score(results, config).reshape(-1, episodes), pnl.reshape(-1, episodes))


def bandit_row(bandit: Bandit, progress: float, config: Config) -> Row:
    weights = _weights(bandit, progress, config)
    return {
        "bandit_min_weight": float(weights.min()),
        "bandit_median_weight": float(np.median(weights)),
        "bandit_max_weight": float(weights.max()),
        "bandit_effective_arms": float(1 / np.sum(weights**2)),
    }


def arm_rows(bandit: Bandit, config: Config) -> list[dict[str, Any]]:
    """The final pool. A family and the two words of a key replay a scenario."""
    weights, scenarios = _weights(bandit, 1.0, config), bandit.scenarios
    return [
        {
            "family": scenarios.family[arm],
            "key_0": scenarios.key[0][arm],
            "key_1": scenarios.key[1][arm],
            "difficulty": bandit.difficulty[arm],
            "weight": weights[arm],
        }
        for arm in range(len(weights))
    ]


def warn_if_clipped(stage: str, row: Row) -> None:
    if row.get("edge_mass", 0) > _EDGE_MASS_LIMIT:
        _log.warning(
            "stage %s has %.0f%% of its return distribution on the edge atoms: widen agent.support",
            stage,
            100 * row["edge_mass"],
        )


def warn_if_rollouts_are_short(stage: str, row: Row, config: Config) -> None:
    """A memory learns only from the decisions within one rollout. `row` is the stage's first."""
    rollouts = row["step"] / min(config.ppo.rollout, config.training.chunk_steps)
    decisions = row["transitions"] / (rollouts * config.training.envs)
    if config.agent.memory and decisions < _FEWEST_DECISIONS:
        _log.warning(
            "stage %s has %.1f decisions in a rollout, too few to train a memory: raise "
            "ppo.rollout and training.chunk_steps",
            stage,
            decisions,
        )


def _weights(bandit: Bandit, progress: float, config: Config) -> np.ndarray:
    compiled = compiler.jit(bandit_weights, static_argnames="settings")
    return np.asarray(compiled(bandit, progress, config.bandit))


def _play(policy: Policy, params: EnvParams, episodes: int, number: int) -> Result:
    """Round `number`: `episodes` of each flow. One flow at a time lets stages share a program."""
    markets = params.market.one_for_each_flow()
    objective = params.objective.paying(default_reward)  # which counts the penalties
    results = [
        run_episodes(
            policy,
            replace(params, market=market, objective=objective),
            episodes,
            seed=number * len(markets) + index,
            purpose=Purpose.VALIDATION,
        ).result
        for index, market in enumerate(markets)
    ]
    return Result(*jax.tree.map(lambda *leaves: np.concatenate(leaves), *results))


def _score(results: Result, config: Config) -> np.ndarray:
    """PnL less the inventory penalties, in currency."""
    return np.asarray(results.pnl - results.penalties, float) * config.market.tick_size
