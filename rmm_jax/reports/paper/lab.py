"""What every study is given, and what it gives back."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.config.checks import require_whole
from rmm_jax.config.schema import MAX_SEED, STAGES, Config
from rmm_jax.env.build import env_params
from rmm_jax.evaluation.batch import Episodes, run_episodes
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.resolve import load_policy, policy_folder
from rmm_jax.policies.store import Trained, checksum, load_trained
from rmm_jax.reports.paper.claims import Claim
from rmm_jax.support.progress import Progress

GLFT = "glft:1e-6"
Rows = list[dict[str, Any]]


class Size(NamedTuple):
    episodes: int
    events: int


class Measurements(NamedTuple):
    tables: dict[str, Rows]  # each becomes a CSV file
    claims: list[Claim]


class Plot(NamedTuple):
    """A figure of the table that has its name."""

    name: str
    caption: str
    draw: Callable[[Rows], Figure]


class Lab:
    """The policies and the market under study. Episodes are played once, and shared by studies."""

    def __init__(
        self, config: Config, run: Path | None, quick: bool, seed: int, progress: Progress
    ) -> None:
        require_whole("the seed", seed, 0, MAX_SEED)
        self.config, self.quick, self.seed, self.progress = config, quick, seed, progress
        self.folders = {
            name: policy_folder(name, config) if run is None else run / name for name in STAGES
        }
        self.trained: dict[str, Trained] = {
            name: load_trained(path) for name, path in self.folders.items()
        }
        self.short = Size(250 if quick else 1000, 5000)
        self.long = Size(100, 10_000 if quick else 100_000)
        self.longest = Size(50, 20_000 if quick else 500_000)
        self.policy = functools.cache(self._policy)
        self.play = functools.cache(self._play)

    @property
    def checksums(self) -> dict[str, str]:
        return {name: checksum(trained.weights) for name, trained in self.trained.items()}

    def pnl(
        self, policy: str, flow: str, size: Size, paper_events: int | None = None
    ) -> np.ndarray:
        """float[episodes] in currency; scaled up to `paper_events` if the episodes were shorter."""
        scale = self.config.market.tick_size * (paper_events or size.events) / size.events
        return np.asarray(self.play(policy, flow, size).result.pnl[-1], float) * scale

    def snapshots(self, size: Size) -> np.ndarray:
        """The event counts at which every episode is looked at."""
        return np.linspace(0, size.events, 101).astype(int)

    def bands(self, label: str, policy: str, flow: str, size: Size) -> Rows:
        """PnL and inventory against time: their means and deviations over the episodes."""
        result = self.play(policy, flow, size).result
        pnl = result.pnl * self.config.market.tick_size
        return rows_of(
            policy=label,
            event=self.snapshots(size),
            mean_pnl=pnl.mean(1),
            sd_pnl=pnl.std(1),
            mean_inventory=result.inventory.mean(1),
            sd_inventory=result.inventory.std(1),
        )

    def first_episode(self, label: str, policy: str, flow: str, events: int) -> Rows:
        """The path of one episode."""
        looks = np.linspace(0, events, 501).astype(int).tolist()
        params = env_params(self.config, flow, events=events, reward=None)
        run = run_episodes(self.policy(policy), params, 1, self.seed, snapshots=looks)
        return rows_of(
            policy=label,
            event=looks,
            pnl=run.result.pnl[:, 0] * self.config.market.tick_size,
            inventory=run.result.inventory[:, 0],
            buy_probability=(1 + run.true_bias[:, 0]) / 2,
        )

    def _policy(self, name: str) -> Policy:
        return load_policy(self.folders.get(name, name), self.config)

    def _play(self, policy: str, flow: str, size: Size) -> Episodes:
        params = env_params(self.config, flow, events=size.events, reward=None)
        with self.progress(f"{policy} on {flow}", size.episodes * size.events, "events") as advance:
            looks = self.snapshots(size).tolist()
            return run_episodes(
                self.policy(policy),
                params,
                size.episodes,
                self.seed,
                snapshots=looks,
                on_events=advance,
            )


def rows_of(**columns: Any) -> Rows:
    """Columns, broadcast against each other, as rows."""
    arrays = (array.ravel() for array in np.broadcast_arrays(*columns.values()))
    return [dict(zip(columns, values, strict=True)) for values in zip(*arrays, strict=True)]


def column(rows: Sequence[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows])


def grouped(rows: Sequence[dict[str, Any]], name: str) -> dict[Any, Rows]:
    groups: dict[Any, Rows] = {}
    for row in rows:
        groups.setdefault(row[name], []).append(row)
    return groups
