"""Real order flow as an environment: one episode for each window of time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import jax.numpy as jnp

from rmm_jax.config.checks import warn_of_idle_settings
from rmm_jax.config.loading import as_config, with_settings
from rmm_jax.config.schema import BACKTEST_DELAY, Config
from rmm_jax.data.days import Paths
from rmm_jax.data.hours import Clock, checked_hours
from rmm_jax.env.params import EnvParams, in_market
from rmm_jax.maker.objective import AnyReward
from rmm_jax.maker.rewards import default_reward
from rmm_jax.markets.interface import FAR
from rmm_jax.markets.queue import HONEST_FILLS, Flattery
from rmm_jax.markets.recorded.days import read_pieces
from rmm_jax.markets.recorded.market import Arrivals
from rmm_jax.markets.recorded.windows import (
    Piece,
    joined_arrivals,
    recorded_market,
)
from rmm_jax.support.progress import Progress, silent

Names = Mapping[str, str] | str  # of a table's columns, by their roles


@dataclass(frozen=True)
class Recording:
    """Windows of real order flow, held in memory."""

    pieces: Sequence[Piece]
    config: Config
    flattery: Flattery = HONEST_FILLS

    @property
    def episodes(self) -> int:
        return sum(len(piece.starts) for piece in self.pieces)

    def params(
        self, *, discount: float | None = None, reward: AnyReward = default_reward
    ) -> EnvParams:
        """For `reset`, `step`, `rollout` and `backtest_episode`."""
        market = jax.device_put(recorded_market(self.pieces, self.config, self.flattery))
        params = in_market(market, self.config, FAR, discount, reward)
        # Never None, so that any other delay is the same program with other `arrivals`.
        return replace(params, delay_seconds=jnp.float32(self.config.maker.delay_seconds))

    def arrivals(self, delay_seconds: float) -> Arrivals:
        """Another delay, for `dataclasses.replace(params, arrivals=...)`."""
        maker = with_settings(self.config, {"maker.delay_seconds": delay_seconds}).maker
        return joined_arrivals(self.pieces, maker)


def read_recording(
    paths: Paths,
    config: Config | str | Path | None = None,
    *,
    start: Clock = None,
    end: Clock = None,
    episode_seconds: int | str = 300,
    symbol: str | None = None,
    dates: str | None = None,
    columns: Names | None = None,
    progress: Progress = silent,
) -> Recording:
    """Every window of every day in the files or frames, in order."""
    config, hours = tape_config(config, dates, columns), checked_hours(start, end, episode_seconds)
    pieces, _, config = read_pieces(paths, config, hours, symbol, progress)
    return Recording(pieces, config)


def tape_config(
    config: Config | str | Path | None, dates: str | None = None, columns: Names | None = None
) -> Config:
    """The presets have no delay, which would flatter a backtest that names no settings."""
    settings: dict[str, object] = {} if config else dict(BACKTEST_DELAY)
    if dates is not None:
        settings["market.dates"] = dates
    if isinstance(columns, Mapping):
        columns = ",".join(f"{role}={name}" for role, name in columns.items())
    if columns is not None:
        settings["market.columns"] = columns
    # The rule of cancellation also picks among the shipped policies.
    warn_of_idle_settings(as_config(config), "recorded", unless=["market.cancellation"])
    return with_settings(as_config(config), settings)
