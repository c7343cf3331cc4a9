"""From what a policy did on a tape to its accounts, counted in whole ticks and shares."""

from typing import NamedTuple

import numpy as np

from rmm_jax.backtesting.replay import Steps
from rmm_jax.config.schema import Config
from rmm_jax.data.tape import SECOND, Tape, last_true
from rmm_jax.markets.recorded.windows import Piece

MARKOUT_SECONDS = (0.01, 0.1, 1.0, 10.0, 60.0)
PARTS = ("spread", "adverse_selection", "fees", "closing")  # which add up to the PnL
_PATH_POINTS = 20  # in each episode

Columns = dict[str, np.ndarray]


class Ledger(NamedTuple):
    """Money is in currency, times in seconds after midnight, and sizes in shares."""

    episodes: Columns
    fills: Columns
    path: Columns  # [episodes, points]: PnL and inventory at even times


class Mids:
    """Twice the recorded mid at any time of a day, in ticks."""

    def __init__(self, tape: Tape) -> None:
        self._time, self._best, self._shown = tape.time, tape.books.best, last_true(tape.sound)

    def at(self, times: np.ndarray) -> np.ndarray:
        """NaN once the tape has ended."""
        rows = self._shown[np.searchsorted(self._time, times, side="right") - 1]
        return np.where(times <= self._time[-1], self._best[rows].sum(axis=-1), np.nan)


def draw_up(steps: Steps, piece: Piece, mids: Mids, config: Config) -> Ledger:
    times, moments = piece.times(config.maker), piece.moments(config.maker)
    busy = np.flatnonzero(steps.event | steps.arrives | steps.due)
    steps = Steps(*(column[busy] for column in steps))
    ends = np.flatnonzero(steps.event & steps.due) + 1
    accounts = []
    for window, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
        own = Steps(*(column[first:last].astype(np.int64) for column in steps))
        recorded = (own.event > 0) & (own.due == 0)
        cursor = moments.decision[window, 0] + np.cumsum(recorded)
        cursor[-1] = piece.closing[window]
        # A step may hold an event and then an arrival. Its time is that of the later.
        time = np.empty(len(cursor), np.int64)
        time[recorded] = piece.time[cursor[recorded] - 1]
        time[own.arrives > 0], time[own.due > 0] = times[1:, window]
        accounts.append(_episode(own, cursor, time, int(piece.starts[window]), piece, mids, config))
    return joined(accounts)


def joined(ledgers: list[Ledger]) -> Ledger:
    return Ledger(
        *(
            {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
            for tables in zip(*ledgers, strict=True)
        )
    )


def _episode(
    steps: Steps,
    cursor: np.ndarray,
    time: np.ndarray,
    start: int,
    piece: Piece,
    mids: Mids,
    config: Config,
) -> Ledger:
    tick, maker, book = config.market.tick_size, config.maker, piece.events
    twice_mid = book.best_bid[cursor].astype(np.int64) + book.best_ask[cursor]
    held = np.cumsum(steps.fill).reshape(steps.fill.shape)  # after each order's fill
    inventory, volume = held[:, -1], np.cumsum(np.abs(steps.fill).sum(1))
    twice_marked = inventory * twice_mid - 2 * np.cumsum(np.sum(steps.fill * steps.price, 1))
    exit_spread = int(book.best_ask[cursor[-1]] - book.best_bid[cursor[-1]])
    closing = -(exit_spread / 2 + maker.closing_cost) * abs(inventory[-1])
    path = twice_marked / 2 - maker.fee * volume
    path[-1] += closing

    rows, orders = np.nonzero(steps.fill)
    shares, price = steps.fill[rows, orders], steps.price[rows, orders]
    filled = piece.time[cursor[rows] - 1]
    mid_before = (book.best_bid[cursor[rows] - 1] + book.best_ask[cursor[rows] - 1]) / 2
    spread = np.sum(shares * (mid_before - price))
    parts = (spread, twice_marked[-1] / 2 - spread, -maker.fee * volume[-1], closing)
    peaks = np.maximum.accumulate(np.maximum(path, 0))
    money = dict(zip(PARTS, parts, strict=True)) | {
        "lowest_pnl": min(path.min(), 0),
        "highest_pnl": peaks[-1],
        "drawdown": np.max(peaks - path),
    }
    quoted = np.sum(np.diff(time) * steps.quoted[:-1]) / (2 * piece.seconds * SECOND)
    episode = {
        "start": start,
        "pnl": tick * path[-1],
        **{name: tick * ticks for name, ticks in money.items()},
        "shares_traded": volume[-1],
        "fills": len(rows),
        "final_inventory": inventory[-1],
        "mean_abs_inventory": np.abs(inventory[steps.event > 0]).mean() / maker.lot_size,
        "share_of_time_quoted": quoted,
    }
    fills = {
        "start": np.full(len(rows), start),
        "time": filled,
        "shares": shares,
        "price": tick * price,
        "inventory": held[rows, orders],
        "mid_before": tick * mid_before,
    }
    for seconds in MARKOUT_SECONDS:
        later = mids.at(filled + round(seconds * SECOND)) / 2
        fills[f"markout_{seconds:g}s"] = np.sign(shares) * (later - price)
    looks = start + piece.seconds * np.arange(1, _PATH_POINTS + 1) / _PATH_POINTS
    seen = np.maximum(np.searchsorted(time, np.rint(looks * SECOND), side="right") - 1, 0)
    return Ledger(
        {name: np.array([value]) for name, value in episode.items()},
        fills,
        {"time": looks[None], "pnl": tick * path[None, seen], "inventory": inventory[None, seen]},
    )
