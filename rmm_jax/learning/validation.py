"""Measuring a stage as it trains, on fixed episodes that neither training nor evaluation uses."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from rmm_jax import compiler
from rmm_jax.config.schema import Config
from rmm_jax.env import EnvParams
from rmm_jax.evaluation.batch import run_episodes
from rmm_jax.evaluation.statistics import deviation, standard_error
from rmm_jax.learning.bandit import Bandit, bandit_weights
from rmm_jax.learning.history import Row
from rmm_jax.learning.step import Metrics
from rmm_jax.market.draws import Purpose
from rmm_jax.policies.policy import Policy

_EDGE_MASS_LIMIT = 0.1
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
    # One flow at a time and no reward: that is the program that evaluation compiles too.
    results = [
        run_episodes(
            policy,
            replace(params, flows=(flow,), reward=None),
            config.training.validation_episodes,
            seed,
            purpose=Purpose.VALIDATION,
        ).result
        for seed, flow in enumerate(params.flows)
    ]
    pnl = np.concatenate([result.pnl for result in results]) * config.market.tick_size
    return {
        "validation_pnl": float(pnl.mean()),
        "validation_sem": standard_error(pnl),
        "validation_sd": deviation(pnl),
        "validation_abs_inventory": float(np.mean([r.mean_abs_inventory for r in results])),
    }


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
