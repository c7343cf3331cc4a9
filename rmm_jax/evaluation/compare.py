"""Several policies on the same episodes."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import as_config
from rmm_jax.config.schema import MAX_EPISODES, MAX_SEED, Config
from rmm_jax.env.build import env_params
from rmm_jax.env.rivals import AnyRival, listed, rival_name
from rmm_jax.evaluation import statistics
from rmm_jax.evaluation.batch import Episodes, run_episodes
from rmm_jax.evaluation.rollout import Result
from rmm_jax.markets.build import day_of_each_family, in_its_units
from rmm_jax.markets.interface import Market
from rmm_jax.markets.regimes import Flow, scenario_of
from rmm_jax.policies.policy import misquoted
from rmm_jax.policies.resolve import Policies, named_policies
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.draws import episode_key, words
from rmm_jax.support.progress import Progress, silent

_THIN_SHARE = 1e-3
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns: each policy's episodes, by its name."""

    runs: dict[str, Episodes]
    events: int
    tick_size: float
    independent: float | None  # how many independent episodes these are worth, if they overlap
    days: statistics.Days = None  # of each episode, on a tape
    rivals: tuple[str, ...] = ()  # their names

    def pnl(self, name: str, rival: int | None = None) -> np.ndarray:
        """float[episodes], in currency for each share of a lot: the policy's, or one rival's."""
        run = self.runs[name]
        return self._money((run.result if rival is None else run.rivals[rival]).pnl)

    def summary(self) -> dict[str, Any]:
        """What `rmm evaluate compare --json` prints."""
        runs = self.runs.values()
        events = sum(len(run.result.pnl) for run in runs) * self.events
        summary = {
            "policies": [self.policy_summary(name) for name in self.runs],
            "pairs": [self._pair(a, b) for a, b in itertools.combinations(self.runs, 2)],
            "events_per_second": events / sum(run.run_seconds for run in runs),
            "compile_seconds": sum(run.compile_seconds for run in runs),
        }
        if self.independent is not None:
            summary["independent_episodes"] = self.independent
        return summary

    def policy_summary(self, name: str) -> dict[str, Any]:
        run = self.runs[name]
        summary = self._figures(name, run.result)
        if self.rivals:
            summary["rivals"] = list(map(self._figures, self.rivals, run.rivals))
        return summary

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each policy and episode."""
        for name, run in self.runs.items():
            rivals_pnl = [self._money(result.pnl) for result in run.rivals]
            result = run.result
            spread_earned = self._money(result.spread_earned)
            for episode, pnl in enumerate(self.pnl(name)):
                row = {
                    "policy": name,
                    "episode": episode,
                    "pnl": round(float(pnl), 10),
                    "spread_earned": round(float(spread_earned[episode]), 10),
                    "mean_abs_inventory": result.mean_abs_inventory[episode],
                    "final_inventory": result.inventory[episode],
                    "fills": result.fills[episode],
                    "decisions": result.decisions[episode],
                    "seconds": result.seconds[episode],
                }
                for rival, rival_result in enumerate(run.rivals):
                    row[f"rival_{rival + 1}_pnl"] = round(float(rivals_pnl[rival][episode]), 10)
                    row[f"rival_{rival + 1}_fills"] = rival_result.fills[episode]
                yield row

    def _money(self, ticks: Any) -> np.ndarray:
        return np.asarray(ticks, float) * self.tick_size

    def _figures(self, name: str, result: Result) -> dict[str, Any]:
        return {
            "name": name,
            **statistics.summarise(self._money(result.pnl), self.independent, self.days),
            "mean_abs_inventory": float(result.mean_abs_inventory.mean(dtype=float)),
            "mean_fills": float(result.fills.mean()),
        }

    def _pair(self, a: str, b: str) -> dict[str, Any]:
        tests = statistics.paired(self.pnl(a), self.pnl(b), self.independent, self.days)
        return {"a": a, "b": b, **tests}


@in_32_bits
def compare(
    policies: Policies,
    config: Config | str | Path | None = None,
    flow: str | Flow = "stationary",
    *,
    episodes: int = 1000,
    events: int = 5000,
    seed: int = 0,
    rivals: Sequence[AnyRival] | None = None,
    progress: Progress = silent,
) -> Comparison:
    """Every policy on episodes 0, 1, ... of `seed`, on all devices, against the same rivals."""
    require_whole("episodes", episodes, 1, MAX_EPISODES)
    require_whole("the seed", seed, 0, MAX_SEED)
    config = in_its_units(as_config(config))
    policies = named_policies(policies, config)
    params = env_params(config, flow, events=events, reward=None, rivals=rivals)
    rival_names = tuple(map(rival_name, listed(rivals, config)))
    title = flow if isinstance(flow, str) else "evaluating"
    with progress(title, len(policies) * episodes * events, "events") as advance:
        runs = {}
        for name, policy in policies.items():
            runs[name] = run_episodes(policy, params, episodes, seed, on_events=advance)
            _refuse_misquotes(name, runs[name], rival_names)
    _warn_if_thin(runs, events)
    independent = _independent_episodes(params.market, runs)
    days = _days(config, episodes, seed)
    return Comparison(runs, events, config.market.tick_size, independent, days, rival_names)


def _refuse_misquotes(name: str, run: Episodes, rival_names: Sequence[str]) -> None:
    for rival, at_fault in zip(rival_names, run.misquoted, strict=True):
        if at_fault.any():
            raise misquoted(f"{rival}, a rival of {name},")
    if np.isnan(run.result.pnl).any():
        raise misquoted(name)


def _warn_if_thin(runs: dict[str, Episodes], events: int) -> None:
    guarded = max(run.result.guarded.mean() for run in runs.values()) / events
    if guarded > _THIN_SHARE:
        _log.warning(
            "the book is thin: at %.2f%% of events a side was down to its last order, which was "
            "kept",
            100 * guarded,
        )


def _days(config: Config, episodes: int, seed: int) -> statistics.Days:
    """The day from which each episode was drawn."""
    days = day_of_each_family(config)
    if days is None:
        return None
    keys = words(episode_key(seed, np.arange(episodes)))
    return days[np.asarray(scenario_of(keys, len(days)).family)]


def _independent_episodes(market: Market, runs: dict[str, Episodes]) -> float | None:
    """How many independent episodes these are worth, if they replay the same data; else None."""
    result = next(iter(runs.values())).result
    share = market.repeated(float(result.seconds.mean()))
    if share is None:
        return None
    if share > 1:
        _log.warning("an episode needs %.1f times the recorded data, so it repeats", share)
    independent = len(result.pnl) / (1 + (len(result.pnl) - 1) * min(share, 1))
    _log.warning(
        "replayed episodes overlap: errors and tests count them as %.1f independent ones",
        independent,
    )
    return independent
