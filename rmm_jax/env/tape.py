"""Real order flow as an environment: one episode for each window of time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import jax.numpy as jnp

from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import as_config, with_settings
from rmm_jax.config.names import parse_clock
from rmm_jax.config.schema import BACKTEST_DELAY, Config
from rmm_jax.data.days import Paths, read_days
from rmm_jax.data.tape import DAY, Tape, clock
from rmm_jax.env.params import EnvParams, RewardFunction, in_market
from rmm_jax.maker.account import default_reward
from rmm_jax.markets.interface import FAR
from rmm_jax.markets.recorded.market import Arrivals
from rmm_jax.markets.recorded.queue import HONEST_FILLS, Flattery
from rmm_jax.markets.recorded.windows import (
    Hours,
    Piece,
    Windows,
    covered,
    find_windows,
    joined_arrivals,
    pieces,
    recorded_market,
)
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

Clock = str | int | None  # "10:00", or seconds after midnight
_MAX_HELD_EVENTS = 2**27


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
        self, *, discount: float | None = None, reward: RewardFunction | None = default_reward
    ) -> EnvParams:
        """For `reset`, `step`, `rollout` and `backtest_episode`."""
        market = jax.device_put(recorded_market(self.pieces, self.config.maker, self.flattery))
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
    episode_seconds: int = 300,
    symbol: str | None = None,
    progress: Progress = silent,
) -> Recording:
    """Every window of every day in LOBSTER or Databento files, in order."""
    config, hours = tape_config(config), checked_hours(start, end, episode_seconds)
    days, events = [], 0
    for tape, windows in days_with_windows(paths, config, hours, symbol, progress):
        own = list(pieces(tape, windows.starts, episode_seconds, config.maker))
        days.append(((tape.label, tape.time[0]), own))
        if (events := events + sum(len(piece.time) for piece in own)) > _MAX_HELD_EVENTS:
            raise InputError(f"a recording holds up to {_MAX_HELD_EVENTS:,} events; use backtest")
    days.sort(key=lambda day: day[0])
    return Recording([piece for _, own in days for piece in own], config)


def tape_config(config: Config | str | Path | None) -> Config:
    """The presets have no delay, which would flatter a backtest that names no settings."""
    if config is None:
        return with_settings(as_config(None), BACKTEST_DELAY)
    return as_config(config)


def checked_hours(start: Clock, end: Clock, episode_seconds: int) -> Hours:
    require_whole("the seconds of an episode", episode_seconds, 1, DAY)
    first, last = (None if time is None else parse_clock(time) for time in (start, end))
    if (DAY if last is None else last) - (first or 0) < episode_seconds:
        raise InputError(
            f"from {clock(first or 0)} to {clock(DAY if last is None else last)} there is no room "
            f"for an episode of {episode_seconds} seconds"
        )
    return Hours(first, last, episode_seconds)


def days_with_windows(
    paths: Paths, config: Config, hours: Hours, symbol: str | None, progress: Progress
) -> Iterator[tuple[Tape, Windows]]:
    """Every day, with its windows. If no day has any, it ends by saying why."""
    found, halted, name = 0, 0, ""
    spans: list[int] = []
    for tape in read_days(paths, config.market.tick_size, symbol, progress=progress):
        windows, name = find_windows(tape, hours), name or tape.name
        found, halted = found + len(windows.starts), halted + windows.halted
        spans += covered(tape)
        yield tape, windows
        del tape
    if not found:
        cause = "every window starts in a halt" if halted else "covers no whole window"
        raise InputError(
            f"{name} runs from {clock(min(spans))} to {clock(max(spans))} on its own clock, and "
            f"{cause}; change --from, --to or --episode-seconds"
        )
