"""From a policy's logbook to tables of episodes, fills and orders. Money is the account's."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rmm_jax.backtesting.orders import FATES, Lives, lives_of
from rmm_jax.backtesting.replay import Entry
from rmm_jax.config.schema import Config
from rmm_jax.data.tape import SECOND, UNKNOWN, Mids
from rmm_jax.maker.account import Account, Contract, Fees, closing_cost, marked
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import Piece, cursors_at
from rmm_jax.support.wide import real

MARKOUT_SECONDS = (0.01, 0.1, 1.0, 10.0, 60.0, 300.0, 1800.0)
PARTS = ("spread", "adverse_selection", "fees", "closing")  # which add up to the PnL
_PATH_POINTS = 20  # in each episode

Columns = dict[str, np.ndarray]


class Ledger(NamedTuple):
    """Money is in currency, times in seconds after midnight, and sizes in the venue's units."""

    episodes: Columns
    fills: Columns  # episode by episode, as are the orders
    path: Columns  # [episodes, points]: PnL and inventory at even times
    orders: Columns


class Bookkeeper:
    """Draws up the ledger of any policy on one piece of a tape."""

    def __init__(self, piece: Piece, mids: Mids, config: Config) -> None:
        self._piece, self._mids, self._config = piece, mids, config
        self._fees, self._tick = Fees.of(config.maker), config.market.tick_size
        self._contract = Contract.of(config)
        times = schedule_of(piece, config.maker)
        self._arrival_times = np.minimum(times.arrival, times.end)
        self._arrivals = cursors_at(piece.time, self._arrival_times)
        self._first, self._last = cursors_at(piece.time, [times.decision[:, 0], times.end[:, -1]])
        self.events = int(np.sum(self._last - self._first))
        self._twice_mid = piece.events.best_bid + piece.events.best_ask
        # The windows and cursors at which the mid moves, and with it every open position.
        cursors = 1 + np.flatnonzero(np.diff(self._twice_mid[: self._last[-1] + 1]))
        windows = np.searchsorted(self._last, cursors)
        self._moves = (
            windows[cursors > self._first[windows]],
            cursors[cursors > self._first[windows]],
        )

    def draw_up(self, log: Entry, details: bool = True) -> Ledger:
        """Without `details`, there are only the episodes."""
        piece, windows = self._piece, len(self._piece.starts)
        final = jax.tree.map(lambda column: column[log.last > 0], log.account)
        worth, fees, closing = closed(final, piece, self._config)
        pnl = worth + fees + closing

        lives, owners = lives_of(log)
        log = _with_takes(log)
        rows, orders = np.nonzero(log.fill)
        edges = self._twice_mid[_met(log, rows, orders)] / 2 - log.price[rows, orders]
        spread = np.bincount(log.window[rows], log.fill[rows, orders] * edges, windows)
        spread = self._contract.money(spread, final)
        money = {
            "pnl": pnl,
            **dict(zip(PARTS, (spread, worth - spread, fees, closing), strict=True)),
        }
        events = self._last - self._first + 1  # the end counts as one
        cursors = np.where(log.last, self._last[log.window] + 2, log.cursor)
        held = _integral(log, cursors, np.abs(log.account.inventory)) / events
        quoted = np.sum([np.any(side.live, axis=1) for side in log.orders], axis=0)
        episodes = {
            "start": piece.starts,
            **money,
            **self._extremes(log, pnl),
            "shares_traded": self._sizes(real(final.fills)),
            "shares_taken": self._sizes(real(final.taken)),
            "value_traded": self._contract.money(real(final.value), final),
            "fills": np.bincount(log.window[rows], minlength=windows),
            "orders": np.bincount(log.window[lives.first_row], minlength=windows),
            "final_inventory": self._sizes(final.inventory),
            "mean_abs_inventory": held / self._config.lot,
            "share_of_time_quoted": _integral(log, self._times(log), quoted)
            / (2 * piece.seconds * SECOND),
        }
        if not details:
            return Ledger(episodes, {}, {}, {})
        fills = self._fills(log, rows, orders, np.append(lives.ahead, 0)[owners])
        return Ledger(episodes, fills, self._path(log, pnl), self._orders(log, lives))

    def _sizes(self, steps: np.ndarray) -> np.ndarray:
        step = self._config.market.size_step
        return steps.astype(np.int64) * int(step) if step % 1 == 0 else steps * step

    def _queues(self, steps: np.ndarray) -> np.ndarray:
        return np.where(steps == UNKNOWN, np.nan, self._sizes(steps))

    def _orders(self, log: Entry, lives: Lives) -> Columns:
        times, sign = self._times(log), 1 - 2 * lives.side
        filled = lives.fate == FATES.index("filled")
        ended = times[lives.last_row]
        ended[filled] = self._piece.time[log.cursor[lives.last_row[filled]] - 1]
        return {
            "time": times[lives.first_row],
            "shares": self._sizes(sign * lives.size),
            "price": self._tick * sign * lives.height,
            "seconds": (ended - times[lives.first_row]) / SECOND,
            "fate": lives.fate.astype(np.int8),
            "filled": self._sizes(lives.filled),
            "ahead_when_placed": self._queues(lives.ahead),
            "ahead_when_filled": np.where(lives.filled, self._queues(lives.ahead_at_fill), np.nan),
        }

    def _times(self, log: Entry) -> np.ndarray:
        """Of each entry. One may hold an event and then an arrival, and has the later's time."""
        arrives = log.cursor == self._arrivals[log.window, log.decision]
        event = np.append(0, self._piece.time)[np.minimum(log.cursor, len(self._piece.time))]
        time = np.where(arrives, self._arrival_times[log.window, log.decision], event)
        return np.where(
            log.last, (self._piece.starts + self._piece.seconds)[log.window] * SECOND, time
        )

    def _at(self, log: Entry, windows: np.ndarray, cursors: np.ndarray) -> tuple[np.ndarray, ...]:
        """The PnL before closing, and the inventory."""
        rows = np.searchsorted(_key(log.window, log.cursor), _key(windows, cursors), "right") - 1
        begun = (rows >= 0) & (log.window[rows] == windows)
        account = jax.tree.map(lambda column: column[rows], log.account)
        worth = marked(account, self._twice_mid[cursors]) - self._fees.paid(account)
        worth = self._contract.money(worth, account)
        return np.where(begun, worth, 0), np.where(begun, account.inventory, 0).astype(np.int64)

    def _extremes(self, log: Entry, pnl: np.ndarray) -> Columns:
        traded = log.fill.any(axis=1) | (log.last > 0)
        points = np.append(_key(*self._moves), _key(log.window, log.cursor)[traded])
        windows, cursors = np.divmod(np.sort(points, kind="stable"), 2**32)
        paths = np.split(self._at(log, windows, cursors)[0], np.flatnonzero(np.diff(windows)) + 1)
        extremes = []
        for path, end in zip(paths, pnl, strict=True):
            path = np.append(path, end)
            peaks = np.maximum.accumulate(np.maximum(path, 0))
            extremes.append((min(path.min(), 0), peaks[-1], np.max(peaks - path)))
        return dict(
            zip(("lowest_pnl", "highest_pnl", "drawdown"), np.transpose(extremes), strict=True)
        )

    def _fills(
        self, log: Entry, rows: np.ndarray, orders: np.ndarray, first_ahead: np.ndarray
    ) -> Columns:
        shares, price = log.fill[rows, orders].astype(np.int64), log.price[rows, orders]
        event, taken = _met(log, rows, orders), orders == first_ahead.shape[1]
        arrival = self._arrival_times[log.window[rows], log.decision[rows]]
        time = np.where(taken, arrival, np.append(self._piece.time, 0)[event])
        mid_before = self._twice_mid[event] / 2
        later = log.fill.sum(axis=1, keepdims=True) - np.cumsum(log.fill, axis=1)
        fills = {
            "time": time,
            "shares": self._sizes(shares),
            "price": self._tick * price,
            "inventory": self._sizes(log.account.inventory[rows] - later[rows, orders]),
            "mid_before": self._tick * mid_before,
        }
        for seconds in MARKOUT_SECONDS:
            mid = self._mids.at(time + round(seconds * SECOND)) / 2
            fills[f"markout_{seconds:g}s"] = np.sign(shares) * (mid - price)
        own = rows, orders - taken
        ahead = np.where(shares > 0, *(side[own] for side in log.ahead))
        for name, steps in (("placed", first_ahead[own]), ("filled", ahead)):
            fills[f"ahead_when_{name}"] = self._queues(np.where(taken, UNKNOWN, steps))
        return fills | {"taken": taken}

    def _path(self, log: Entry, pnl: np.ndarray) -> Columns:
        piece = self._piece
        looks = (
            piece.starts[:, None] + piece.seconds * np.arange(1, _PATH_POINTS + 1) / _PATH_POINTS
        )
        cursors = np.searchsorted(piece.time, np.rint(looks * SECOND).astype(np.int64), "right")
        worth, inventory = self._at(log, np.indices(looks.shape)[0], cursors)
        worth[:, -1] = pnl
        return {
            "time": looks,
            "pnl": worth,
            "inventory": self._sizes(inventory),
        }


def closed(final: Account, piece: Piece, config: Config) -> tuple[np.ndarray, ...]:
    """Three parts of each window's PnL, in money: the worth at the mid, fees, and closing."""
    fees, contract = Fees.of(config.maker), Contract.of(config)
    bid, ask = piece.events.best_bid[piece.closing], piece.events.best_ask[piece.closing]
    return (
        contract.money(marked(final, bid + ask), final),
        contract.money(-fees.paid(final), final),
        contract.money(-closing_cost(final, bid + ask, ask - bid, fees), final),
    )


def _with_takes(log: Entry) -> Entry:
    """As a last column of the fills. A take is what they leave unexplained in the account."""

    def change(total: Any) -> np.ndarray:
        return np.asarray(total - np.append(0, (total * (log.last == 0))[:-1]))

    fill, cash = log.fill.astype(np.int64), log.account.cash
    shares = change(log.account.inventory.astype(np.int64)) - fill.sum(axis=1)
    paid = -change(cash.high.astype(np.int64) * 2**32 + cash.low) - (fill * log.price).sum(axis=1)
    price = paid // np.where(shares, shares, 1)
    return log._replace(
        fill=np.column_stack([fill, shares]), price=np.column_stack([log.price, price])
    )


def _met(log: Entry, rows: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """The cursor just before each fill. A take comes after its entry's event."""
    return np.asarray(log.cursor[rows] - (orders < log.fill.shape[1] - 1))


def joined(ledgers: list[Ledger]) -> Ledger:
    return Ledger(
        *(
            {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
            for tables in zip(*ledgers, strict=True)
        )
    )


def _key(windows: np.ndarray, cursors: np.ndarray) -> np.ndarray:
    return np.asarray(windows.astype(np.int64) * 2**32 + cursors)


def _integral(log: Entry, clock: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each window, the sum of each entry's value times how long it stood on `clock`."""
    stood = np.append(np.diff(clock), 0) * (log.last == 0)
    return np.bincount(log.window, stood * np.asarray(values, float))
