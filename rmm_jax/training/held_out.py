"""Choosing a stage's weights on the last episodes of a tape, which training does not play."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rmm_jax.config.schema import Config
from rmm_jax.env.params import EnvParams
from rmm_jax.evaluation.batch import lanes_per_device, run_episodes
from rmm_jax.evaluation.rollout import Result
from rmm_jax.evaluation.statistics import deviation, error_in_time, known
from rmm_jax.maker.rewards import default_reward
from rmm_jax.markets.interface import Market, Scenario
from rmm_jax.policies.agent import Agent, Weights
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.record import NEVER_QUOTING
from rmm_jax.support.draws import Purpose
from rmm_jax.support.progress import Progress
from rmm_jax.training.history import Row


class HeldOut:
    def __init__(self, market: Market, days: np.ndarray, params: EnvParams, config: Config) -> None:
        self._days, self._config = days, config
        self._outcomes: dict[int, Row] = {}  # by step, so that the choice need not play them again
        # A planted signal has new noise each time, so spare lanes play the same windows again.
        self._repeats = max(lanes_per_device() // len(days), 1)
        windows: Any = np.tile(np.arange(len(days), dtype=np.int32), self._repeats)
        no_key: Any = np.zeros(len(windows), np.uint32)
        self._scenarios = Scenario(windows, (no_key, no_key))

        def length(scenario: Scenario, market: Market) -> Any:
            return market.length(market.start(scenario.key, scenario))

        longest = jax.jit(jax.vmap(length, (0, None)))(self._scenarios, market).max()
        objective = params.objective.paying(default_reward)  # which counts the penalties
        self._params = replace(
            params, market=market, events=jnp.int32(int(longest)), objective=objective
        )

    def row(self, step: int, policy: Policy) -> Row:
        """A point of the learning curve. As in a simulation, money is for one share of a lot."""
        results, tick = self._play(policy), self._config.market.tick_size
        self._outcomes[step] = self._outcome(results)
        pnl = self._by_window(results.pnl) * tick
        return {
            "validation_pnl": float(pnl.mean()),
            "validation_sem": known(error_in_time(pnl, self._days)),
            "validation_sd": known(deviation(pnl)),
            "validation_abs_inventory": float(results.mean_abs_inventory.mean()),
            "validation_score": float(np.mean(results.pnl - results.penalties)) * tick,
        }

    def choose(
        self, agent: Agent, candidates: Mapping[int, Weights], progress: Progress
    ) -> list[Row]:
        """A row for each candidate, the highest PnL first. Never quoting wins a tie.

        It is stored as a network of zeros, so it stands only if that network does not trade.
        """
        outcomes = {}
        idle = self._outcome(self._play(agent.policy(zeros(candidates[max(candidates)]))))
        if not idle["shares_traded"]:
            outcomes[NEVER_QUOTING] = idle
        with progress("choosing the weights", len(candidates), "candidates") as advance:
            for step, weights in candidates.items():
                if step not in self._outcomes:
                    self._outcomes[step] = self._outcome(self._play(agent.policy(weights)))
                outcomes[step] = self._outcomes[step]
                advance(1)
        steps = sorted(outcomes, key=lambda step: -outcomes[step]["pnl"])
        return [{"step": step, "chosen": int(step == steps[0])} | outcomes[step] for step in steps]

    def _outcome(self, results: Result) -> Row:
        """Of one episode, in a backtest's units."""
        money = results.pnl * self._config.lot * float(self._params.contract.tick_value)
        if self._params.contract.inverse:  # a tick's worth moves with the price: take the last
            money = money / results.mid
        pnl = self._by_window(money)
        return {
            "episodes": len(pnl),
            "pnl": float(pnl.mean()),
            "pnl_sem": known(error_in_time(pnl, self._days)),
            "shares_traded": float(results.fills.mean()) * self._config.maker.lot_size,
        }

    def _play(self, policy: Policy) -> Result:
        episodes = self._repeats * len(self._days)
        return run_episodes(
            policy, self._params, episodes, purpose=Purpose.VALIDATION, scenarios=self._scenarios
        ).result

    def _by_window(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values.reshape(self._repeats, -1).mean(axis=0, dtype=float))


def zeros(weights: Weights) -> Weights:
    """To these all actions look alike, so they always play the first."""
    return jax.tree.map(np.zeros_like, weights)


def is_zeros(weights: Weights) -> bool:
    return not any(np.any(leaf) for leaf in jax.tree.leaves(weights))
