"""Real order flow as an environment: one episode for each window of time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from rmm_jax.config.checks import require_whole, warn_of_idle_settings
from rmm_jax.config.loading import as_config, with_settings
from rmm_jax.config.schema import BACKTEST_DELAY, MAX_SEED, Config
from rmm_jax.data.days import Paths
from rmm_jax.data.frames import is_frame
from rmm_jax.data.hours import Clock, Hours, checked_hours
from rmm_jax.data.signals import FRAME
from rmm_jax.env.params import EnvParams, in_market
from rmm_jax.maker.objective import AnyReward
from rmm_jax.maker.rewards import default_reward
from rmm_jax.markets.interface import FAR
from rmm_jax.markets.queue import HONEST_FILLS, Flattery
from rmm_jax.markets.recorded.days import Reading
from rmm_jax.markets.recorded.layout import joined_arrivals, recorded_market
from rmm_jax.markets.recorded.market import Arrivals
from rmm_jax.markets.recorded.windows import Piece
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

Names = Mapping[str, str] | str  # of a table's columns, by their roles
Signals = Mapping[str, Any]  # by name: a frame, a series, "FILE[:COLUMN]" or "planted:IC"


@dataclass(frozen=True)
class Recording:
    """Windows of real order flow, held in memory."""

    pieces: Sequence[Piece]
    config: Config
    flattery: Flattery = HONEST_FILLS
    fresh_noise: bool = False  # each episode draws its own for a planted signal

    @property
    def episodes(self) -> int:
        return sum(len(piece.starts) for piece in self.pieces)

    def params(
        self, *, discount: float | None = None, reward: AnyReward = default_reward
    ) -> EnvParams:
        """For `reset`, `step`, `rollout` and `backtest_episode`."""
        market = jax.device_put(
            recorded_market(self.pieces, self.config, self.flattery, self.fresh_noise)
        )
        params = in_market(market, self.config, FAR, discount, reward)
        # Never None, so that any other delay is the same program with other `arrivals`.
        return replace(params, delay_seconds=jnp.float32(self.config.maker.delay_seconds))

    def arrivals(self, delay_seconds: float) -> Arrivals:
        """Another delay, for `dataclasses.replace(params, arrivals=...)`."""
        maker = with_settings(self.config, {"maker.delay_seconds": delay_seconds}).maker
        if maker.wake == "touch" or maker.period != self.config.maker.period:
            raise InputError(
                "that delay would move the decisions too, so read the recording with it"
            )
        return joined_arrivals(self.pieces, maker, self.fresh_noise)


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
    signals: Signals | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Recording:
    """Every window of every day in the files or frames, in order."""
    hours = checked_hours(start, end, episode_seconds)
    reading = start_reading(paths, config, hours, symbol, dates, columns, signals, seed, progress)
    return Recording(reading.everything()[0], reading.config)


def start_reading(
    paths: Paths,
    config: Config | str | Path | None,
    hours: Hours,
    symbol: str | None,
    dates: str | None,
    columns: Names | None,
    signals: Signals | None,
    seed: int,
    progress: Progress,
) -> Reading:
    require_whole("the seed", seed, 0, MAX_SEED)
    # The presets have no delay, which would flatter a backtest that names no settings.
    settings: dict[str, object] = {} if config else dict(BACKTEST_DELAY)
    config, frames = as_config(config), {}
    if signals:
        if not isinstance(signals, Mapping):
            raise InputError('give the signals by name, as in signals={"alpha": frame}')
        frames = {name: own for name, own in signals.items() if not isinstance(own, str | Path)}
        for name in (name for name, own in frames.items() if not is_frame(own)):
            raise InputError(f"the signal {name} is neither a path nor a frame or a series")
        kept = [s for s in config.signal.sources if s.partition("=")[0].strip() not in signals]
        named = (f"{name}={FRAME if name in frames else own}" for name, own in signals.items())
        settings["signal.sources"] = [*kept, *named]
    if dates is not None:
        settings["market.dates"] = dates
    if isinstance(columns, Mapping):
        columns = ",".join(f"{role}={name}" for role, name in columns.items())
    if columns is not None:
        settings["market.columns"] = columns
    # The rule of cancellation also picks among the shipped policies.
    warn_of_idle_settings(config, "recorded", unless=["market.cancellation"])
    return Reading(paths, with_settings(config, settings), hours, symbol, frames, seed, progress)
