"""Real order flow as an environment: one episode for each window of time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from rmm_jax.config.checks import refuse_counterparts, warn_of_idle_settings
from rmm_jax.config.loading import load_portfolio_config, split_settings, with_settings
from rmm_jax.config.schema import BACKTEST_DELAY, Config
from rmm_jax.data.days import Paths
from rmm_jax.data.options import Asked, TapeOptions, checked_options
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
        if self.pieces[0].delays is not None:
            raise InputError("this recording's latency varies, so read it without one")
        maker = with_settings(self.config, {"maker.delay_seconds": delay_seconds}).maker
        if maker.wake == "touch" or maker.period != self.config.maker.period:
            raise InputError(
                "that delay would move the decisions too, so read the recording with it"
            )
        return joined_arrivals(self.pieces, maker, self.fresh_noise)


def read_recording(
    paths: Paths,
    config: Config | str | Path | None = None,
    **options: Unpack[TapeOptions],
) -> Recording:
    """Every window of every day in the files or frames, in order."""
    reading = start_reading(paths, config, options)
    return Recording(reading.everything()[0], reading.config)


def start_reading(
    paths: Paths, config: Config | str | Path | None, options: TapeOptions
) -> Reading:
    return Reading(paths, _asked(config, options))


def asked_of_a_portfolio(
    config: Config | str | Path | None, settings: Mapping[str, Any] | None, options: TapeOptions
) -> tuple[Asked, dict[str, dict[str, Any]]]:
    """Also the settings that are for one instrument, by its name."""
    if isinstance(config, Config):
        general, own = split_settings(settings or {})
        return _asked(with_settings(config, general), options), own
    defaults = {} if config else BACKTEST_DELAY
    loaded, own = load_portfolio_config(config or "default", {**defaults, **(settings or {})})
    return _asked(loaded, options), own


def _asked(config: Config | str | Path | None, options: TapeOptions) -> Asked:
    asked = checked_options(config, options)
    # The rule of cancellation also picks among the shipped policies.
    refuse_counterparts(asked.config, "recorded")
    warn_of_idle_settings(asked.config, "recorded", unless=["market.cancellation"])
    return asked
