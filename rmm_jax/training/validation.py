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
from rmm_jax.training.selection import Outcome

_EDGE_MASS_LIMIT = 0.1
_LONGER = 2  # than a training episode, so that less of the time goes to warming up
_log = logging.getLogger(__name__)


def training_row(sums: Metrics, updates: int, config: Config) -> Row:
    """From metrics summed over `updates` gradient steps of single devices."""
    episodes = int(sums.episodes)
    return {
        **{name: float(total) / updates for name, total in sums.learning._asdict().items()},
        "transitions": int(sums.transitions),
        "episodes": episodes,
        "training_pnl": float(sums.pnl) * config.market.tick_size / episodes if episodes else None,
        "training_score": float(sums.score) / episodes if episodes else None,
    }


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


def selection_round(policy: Policy, params: EnvParams, config: Config, number: int) -> Outcome:
    """Round `number` of the final choice, whose episodes are new to the curve."""
    training = config.training
    longer = replace(params, events=jnp.int32(min(_LONGER * training.episode_events, MAX_EVENTS)))
    episodes = 2 * training.validation_episodes
    results = _play(policy, longer, episodes, 1 + number)
    money = (_score(results, config), results.pnl.astype(float) * config.market.tick_size)
    return Outcome(*(values.reshape(-1, episodes) for values in money))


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
    columns: dict[str, Any] = {
        "family": bandit.scenarios.family,
        "key_0": bandit.scenarios.key[0],
        "key_1": bandit.scenarios.key[1],
        "difficulty": bandit.difficulty,
        "weight": _weights(bandit, 1.0, config),
    }
    return [
        {name: column[arm] for name, column in columns.items()} for arm in range(len(bandit.number))
    ]


def warn_if_clipped(stage: str, row: Row) -> None:
    if row["edge_mass"] > _EDGE_MASS_LIMIT:
        _log.warning(
            "stage %s has %.0f%% of its return distribution on the edge atoms: widen agent.support",
            stage,
            100 * row["edge_mass"],
        )


def _weights(bandit: Bandit, progress: float, config: Config) -> np.ndarray:
    weights = compiler.jit(bandit_weights, static_argnames="settings")
    return np.asarray(weights(bandit, progress, config.bandit))


def _play(policy: Policy, params: EnvParams, episodes: int, number: int) -> Result:
    """So many episodes of each flow. Taking flows singly lets all stages share one program."""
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
