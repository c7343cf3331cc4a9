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
        """From each episode's PnL and lots traded, and its day if it is on a tape."""
        pnl_a_lot, pnl_a_lot_se = ratio(pnl, lots, days)
        return cls(
            pnl=float(pnl.mean()),
            pnl_se=known(error_in_time(pnl, days)),
            lots=float(lots.mean()),
            pnl_a_lot=known(pnl_a_lot),
            pnl_a_lot_se=known(pnl_a_lot_se),
        )


def fixed_policies(spread: float) -> list[str]:
    """Nine fixed offsets, from inside the spread to a whole spread behind it, and three GLFTs."""
    offsets = {-1, 0, 1} | {round(share * spread) for share in (-1 / 4, 1 / 4, 1 / 2, 1)}
    for spare in range(2, 9):  # in a narrow spread, several of those coincide
        if len(offsets) < 9:
            offsets.add(spare)
    fixed = [f"offset:{ticks},{ticks}" if ticks else "at-best" for ticks in sorted(offsets)]
    return [*fixed, "glft:1e-3", "glft:1e-2", "glft:1e-1"]


def in_a_market(
    names: Sequence[str], config: Config, flow: str, events_a_second: float, progress: Progress
) -> dict[str, Earnings]:
    """What each policy earns in the simulated market of `config`."""
    events = max(round(EPISODE_SECONDS * events_a_second), 1)
    params = env_params(config, flow, events=events, reward=None)
    affordable = 2 ** np.floor(np.log2(_EVENTS / events))  # a power of two
    episodes = int(np.clip(affordable, _FEWEST_EPISODES, _MOST_EPISODES))
    earned = {}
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
    """What each policy earns in a backtest, between two times of each day."""
    result = backtest(
        split.paths, names, config, start=start, end=end, symbol=split.symbol, progress=progress
    )
    lot, money = config.maker.lot_size, config.tick_value * config.lot
    earned = {}
    for name, ledger in result.ledgers.items():
        episodes = ledger.episodes
        pnl, lots = episodes["pnl"] / money, episodes["shares_traded"] / lot
        earned[name] = Earnings.of(pnl, lots, episodes["day"])
    return earned
