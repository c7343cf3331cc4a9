"""What fixed policies earn, in the same units in a market and on a tape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmm_jax.backtesting.run import backtest
from rmm_jax.calibration.split import EPISODE_SECONDS, Split
from rmm_jax.config.schema import Config
from rmm_jax.env.build import env_params
from rmm_jax.evaluation.batch import run_episodes
from rmm_jax.evaluation.statistics import Days, error_in_time, known, ratio
from rmm_jax.policies.resolve import load_policy
from rmm_jax.support.draws import Purpose
from rmm_jax.support.progress import Progress

_MOST_EPISODES, _FEWEST_EPISODES = 256, 16
_EVENTS = 2**20  # for each policy. A busy market gets fewer episodes, each of which tells more.


class Earnings(NamedTuple):
    """In an episode of five minutes. Money is in ticks, for each share of a lot."""

    pnl: float
    pnl_se: float | None
    lots: float
    pnl_a_lot: float | None
    pnl_a_lot_se: float | None

    @classmethod
    def of(cls, pnl: np.ndarray, lots: np.ndarray, days: Days = None) -> "Earnings":
        """From each episode's."""
        error = error_in_time(pnl, days)
        each, its_error = ratio(pnl, lots, days)
        return cls(
            float(pnl.mean()), known(error), float(lots.mean()), known(each), known(its_error)
        )


def fixed_policies(spread: float) -> list[str]:
    """A dozen, from inside the spread to a whole spread behind it."""
    scaled = (round(share * spread) for share in (-1 / 4, 1 / 4, 1 / 2, 1))
    offsets = sorted(list(dict.fromkeys([0, -1, 1, *scaled, *range(2, 9)]))[:9])
    fixed = (f"offset:{k},{k}" if k else "at-best" for k in offsets)
    return [*fixed, "glft:1e-3", "glft:1e-2", "glft:1e-1"]


def in_a_market(
    names: Sequence[str], config: Config, flow: str, events_a_second: float, progress: Progress
) -> dict[str, Earnings]:
    events, earned = max(round(EPISODE_SECONDS * events_a_second), 1), {}
    params = env_params(config, flow, events=events, reward=None)
    episodes = int(
        np.clip(2 ** np.floor(np.log2(_EVENTS / events)), _FEWEST_EPISODES, _MOST_EPISODES)
    )
    title = f"playing in the {config.market.kind} market"
    with progress(title, len(names) * episodes * events, "events") as advance:
        for name in names:
            policy = load_policy(name, config)
            result = run_episodes(
                policy,
                params,
                episodes,
                purpose=Purpose.CALIBRATION,
                on_events=advance,
                lanes=episodes,
            ).result
            stretch = EPISODE_SECONDS / result.seconds.mean(dtype=float)
            earned[name] = Earnings.of(stretch * result.pnl, stretch * result.fills)
    return earned


def on_the_tape(
    names: Sequence[str], config: Config, split: Split, start: int, end: int, progress: Progress
) -> dict[str, Earnings]:
    result = backtest(
        split.paths, names, config, start=start, end=end, symbol=split.symbol, progress=progress
    )
    lot, money = config.maker.lot_size, config.tick_value * config.lot
    return {
        name: Earnings.of(episodes["pnl"] / money, episodes["shares_traded"] / lot, episodes["day"])
        for name, (episodes, *_) in result.ledgers.items()
    }
