"""From a policy's logbook to tables of episodes, fills and orders. Money is the account's."""

from typing import NamedTuple

import jax
import numpy as np

from rmm_jax.backtesting.counts import counts_of
from rmm_jax.backtesting.orders import FATES, Lives, lives_of
from rmm_jax.backtesting.replay import Entry
from rmm_jax.config.schema import Config
from rmm_jax.data.tape import ASK, BID, SECOND, UNKNOWN, Mids
from rmm_jax.maker.account import Account, Contract, Fees, closing_cost, marked
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import Piece, cursors_at
from rmm_jax.support.wide import real

MARKOUT_SECONDS = (0.01, 0.1, 1.0, 10.0, 60.0, 300.0, 1800.0)
PARTS = ("spread", "adverse_selection", "fees", "closing")  # which add up to the PnL
_PATH_POINTS = 20  # in each episode
_CURSORS = 2**32  # more than any piece has

Columns = dict[str, np.ndarray]


class Ledger(NamedTuple):
    """Money is in currency, times in seconds after midnight, and sizes in the venue's units."""

    episodes: Columns
    fills: Columns  # episode by episode, as are the orders
    path: Columns  # [episodes, points]: PnL and inventory at even times
    orders: Columns
    counts: Columns  # all that a summary needs of the fills and the orders


class Fills(NamedTuple):
    """int[fills] each, in the order in which they happened."""

    row: np.ndarray  # of the logbook
    slot: np.ndarray  # of the order; 0 for a take
    shares: np.ndarray  # negative for a sale
    price: np.ndarray
    taken: np.ndarray
    cursor: np.ndarray  # the moment just before it


class Spans(NamedTuple):
    """When each order was placed, and when it ended."""

    placed: np.ndarray
    ended: np.ndarray


class Bookkeeper:
    """Draws up the ledger of any policy on one piece of a tape."""

    def __init__(self, piece: Piece, mids: Mids, config: Config) -> None:
        self._piece, self._mids, self._config = piece, mids, config
        self._fees = Fees.of(config.maker)
        self._contract = Contract.of(config)
        self._tick = config.market.tick_size
        self._twice_mid = piece.events.best_bid + piece.events.best_ask

        times = schedule_of(piece, config.maker)
        self._arrival_times = np.minimum(times.arrival, times.end)
        self._arrival_cursors = cursors_at(piece.time, self._arrival_times)
        self._first_cursors = cursors_at(piece.time, times.decision[:, 0])
        self._last_cursors = cursors_at(piece.time, times.end[:, -1])
        self.events = int(np.sum(self._last_cursors - self._first_cursors))
        self._mid_moves = self._moments_at_which_the_mid_moves()

    def draw_up(self, log: Entry, details: bool = True) -> Ledger:
        """Without `details`, there are only the episodes."""
        fills = _fills_of(log)
        lives, owners = lives_of(log)
        spans = self._spans(log, lives)
        episodes = self._episodes(log, fills, lives, spans)
        if not details:
            return Ledger(episodes, {}, {}, {}, {})
        of_fills, of_orders = self._fills(log, fills, lives, owners), self._orders(lives, spans)
        return Ledger(
            episodes=episodes,
            fills=of_fills,
            path=self._path(log, fills, of_fills["time"], episodes["pnl"]),
            orders=of_orders,
            counts=counts_of(of_fills, of_orders),
        )

    def times(self, log: Entry) -> np.ndarray:
        """Of each entry. One may hold an event and then an arrival, and has the later's time."""
        piece, decision = self._piece, (log.window, log.decision)
        of_event = np.append(0, piece.time)[np.minimum(log.cursor, len(piece.time))]
        arrives = log.cursor == self._arrival_cursors[decision]
        window_ends = (piece.starts + piece.seconds) * SECOND
        time = np.where(arrives, self._arrival_times[decision], of_event)
        return np.where(log.last, window_ends[log.window], time)

    def _episodes(self, log: Entry, fills: Fills, lives: Lives, spans: Spans) -> Columns:
        piece, windows = self._piece, len(self._piece.starts)
        final = jax.tree.map(lambda column: column[log.last > 0], log.account)
        worth, fees, closing = closed(final, piece, self._config)
        pnl = worth + fees + closing
        edges = fills.shares * (self._twice_mid[fills.cursor] / 2 - fills.price)
        spread = self._contract.money(np.bincount(log.window[fills.row], edges, windows), final)
        time_quoted = self._time_quoted(log, lives, spans)

        return {
            "start": piece.starts,
            "pnl": pnl,
            "spread": spread,
            "adverse_selection": worth - spread,
            "fees": fees,
            "closing": closing,
            **self._extremes(log, fills, pnl),
            "shares_traded": self._sizes(real(final.fills)),
            "shares_taken": self._sizes(real(final.taken)),
            "value_traded": self._contract.money(real(final.value), final),
            "fills": np.bincount(log.window[fills.row], minlength=windows),
            "orders": np.bincount(log.window[lives.first_row], minlength=windows),
            "final_inventory": self._sizes(final.inventory),
            "mean_abs_inventory": self._mean_shares_held(log) / self._config.lot,
            "share_of_time_quoted": time_quoted / (piece.seconds * SECOND),
        }

    def _mean_shares_held(self, log: Entry) -> np.ndarray:
        """Over each window's looks: one after each event, and one at the end."""
        first_look = np.where(
            log.taken != 0, log.cursor + 1, log.cursor
        )  # a take follows its event
        past_the_end = self._last_cursors[log.window] + 2
        first_look = np.where(log.last, past_the_end, first_look)
        first_look = np.maximum.accumulate(_moment(log.window, first_look))
        looks = self._last_cursors - self._first_cursors + 1
        return np.asarray(_integral(log, first_look, np.abs(log.account.inventory)) / looks)

    def _time_quoted(self, log: Entry, lives: Lives, spans: Spans) -> np.ndarray:
        """For each window, the mean over the two sides of the nanoseconds with some order."""
        placed, ended = spans
        quoted = np.zeros(len(self._piece.starts))
        for side in (BID, ASK):
            orders = np.flatnonzero(lives.side == side)
            covered_until = np.maximum.accumulate(np.append(0, ended[orders]))[:-1]
            more = np.maximum(ended[orders] - np.maximum(placed[orders], covered_until), 0)
            quoted += np.bincount(log.window[lives.first_row[orders]], more, len(quoted))
        return quoted / 2

    def _spans(self, log: Entry, lives: Lives) -> Spans:
        times = self.times(log)
        placed, ended = times[lives.first_row], times[lives.last_row]
        filled = lives.fate == FATES.index("filled")
        ended[filled] = self._piece.time[log.cursor[lives.last_row[filled]] - 1]
        return Spans(placed, ended)

    def _times_of(self, log: Entry, fills: Fills) -> np.ndarray:
        of_arrival = self._arrival_times[log.window[fills.row], log.decision[fills.row]]
        return np.where(fills.taken, of_arrival, np.append(self._piece.time, 0)[fills.cursor])

    def changes(self, log: Entry, pnl: np.ndarray) -> Columns:
        """When the PnL changed, and by how much. `pnl` is each window's at its end."""
        piece = self._piece
        windows, cursors, running = self._running_pnl(log, _fills_of(log))
        starts, ends = piece.starts * SECOND, (piece.starts + piece.seconds) * SECOND
        time = np.append(0, piece.time)[np.minimum(cursors, len(piece.time))]
        time = np.clip(time, starts[windows], ends[windows])
        window_ends = np.searchsorted(windows, np.arange(len(pnl)), "right")
        time, running = np.insert(time, window_ends, ends), np.insert(running, window_ends, pnl)
        is_an_end = np.insert(np.zeros(len(windows), bool), window_ends, True)
        before = np.append(0, np.where(is_an_end, 0, running)[:-1])
        kept = (running != before) | is_an_end
        return {"time": time[kept], "change": (running - before)[kept]}

    def _running_pnl(self, log: Entry, fills: Fills) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Windows, cursors and PnL. It changes only at a fill, a move of the mid, and the end."""
        rows = np.append(fills.row, np.flatnonzero(log.last))
        moments = np.append(self._mid_moves, _moment(log.window[rows], log.cursor[rows]))
        windows, cursors = np.divmod(np.sort(moments, kind="stable"), _CURSORS)
        entries = _moment(log.window, log.cursor)
        latest = np.searchsorted(entries, _moment(windows, cursors), "right") - 1
        running, _ = self._standing(log, latest, windows, cursors)
        return windows, cursors, running

    def _extremes(self, log: Entry, fills: Fills, pnl: np.ndarray) -> Columns:
        windows, _, running = self._running_pnl(log, fills)
        paths = np.split(running, np.flatnonzero(np.diff(windows)) + 1)

        lowest, highest, drawdown = [], [], []
        for path, at_the_end in zip(paths, pnl, strict=True):
            path = np.append(path, at_the_end)
            peaks = np.maximum.accumulate(np.maximum(path, 0))
            lowest.append(min(path.min(), 0))
            highest.append(peaks[-1])
            drawdown.append(np.max(peaks - path))
        return {
            "lowest_pnl": np.array(lowest, float),
            "highest_pnl": np.array(highest),
            "drawdown": np.array(drawdown),
        }

    def _fills(self, log: Entry, fills: Fills, lives: Lives, owners: np.ndarray) -> Columns:
        row, slot, taken = fills.row, fills.slot, fills.taken
        time = self._times_of(log, fills)
        table = {
            "time": time,
            "shares": self._sizes(fills.shares),
            "price": self._tick * fills.price,
            "inventory": self._sizes(_running_sum(fills.shares, log.window[row])),
            "mid_before": self._tick * self._twice_mid[fills.cursor] / 2,
        }
        for seconds in MARKOUT_SECONDS:
            mid = self._mids.at(time + round(seconds * SECOND)) / 2
            table[f"markout_{seconds:g}s"] = np.sign(fills.shares) * (mid - fills.price)

        when_placed = np.append(lives.ahead, 0)[owners[row, slot]]
        of_bids, of_asks = log.ahead
        when_filled = np.where(fills.shares > 0, of_bids[row, slot], of_asks[row, slot])
        table["ahead_when_placed"] = self._queues(np.where(taken, UNKNOWN, when_placed))
        table["ahead_when_filled"] = self._queues(np.where(taken, UNKNOWN, when_filled))
        table["taken"] = taken
        return table

    def _orders(self, lives: Lives, spans: Spans) -> Columns:
        placed, ended = spans
        sign = np.where(lives.side == BID, 1, -1)
        return {
            "time": placed,
            "shares": self._sizes(sign * lives.size),
            "price": self._tick * sign * lives.height,
            "seconds": (ended - placed) / SECOND,
            "fate": lives.fate.astype(np.int8),
            "filled": self._sizes(lives.filled),
            "ahead_when_placed": self._queues(lives.ahead),
            "ahead_when_filled": np.where(lives.filled, self._queues(lives.ahead_at_fill), np.nan),
        }

    def _path(self, log: Entry, fills: Fills, fill_times: np.ndarray, pnl: np.ndarray) -> Columns:
        piece = self._piece
        into_window = piece.seconds * np.arange(1, _PATH_POINTS + 1) / _PATH_POINTS
        looks = piece.starts[:, None] + into_window
        times = np.rint(looks * SECOND).astype(np.int64)
        windows, _ = np.indices(looks.shape)
        # The next window may take at the very moment at which this one ends.
        fills_so_far = np.minimum(
            np.searchsorted(fill_times, times, "right"),
            np.searchsorted(log.window[fills.row], windows, "right"),
        )
        latest = np.append(-1, fills.row)[fills_so_far]
        running, inventory = self._standing(log, latest, windows, cursors_at(piece.time, times))
        running[:, -1] = pnl
        return {"time": looks, "pnl": running, "inventory": self._sizes(inventory)}

    def _standing(
        self, log: Entry, rows: np.ndarray, windows: np.ndarray, cursors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The PnL before closing, and the inventory, at moments whose latest entries are `rows`."""
        begun = (rows >= 0) & (log.window[rows] == windows)
        account = jax.tree.map(lambda column: column[rows], log.account)
        ticks = marked(account, self._twice_mid[cursors]) - self._fees.paid(account)
        pnl = np.where(begun, self._contract.money(ticks, account), 0)
        return pnl, np.where(begun, account.inventory, 0).astype(np.int64)

    def _moments_at_which_the_mid_moves(self) -> np.ndarray:
        cursors = 1 + np.flatnonzero(np.diff(self._twice_mid[: self._last_cursors[-1] + 1]))
        windows = np.searchsorted(self._last_cursors, cursors)
        inside = cursors > self._first_cursors[windows]
        return _moment(windows[inside], cursors[inside])

    def _sizes(self, steps: np.ndarray) -> np.ndarray:
        """In the venue's units, and as whole numbers if its size step is one."""
        step = self._config.market.size_step
        if step % 1 == 0:
            return steps.astype(np.int64) * int(step)
        return steps * step

    def _queues(self, steps: np.ndarray) -> np.ndarray:
        return np.where(steps == UNKNOWN, np.nan, self._sizes(steps))


def closed(final: Account, piece: Piece, config: Config) -> tuple[np.ndarray, ...]:
    """Three parts of each window's PnL, in money: the worth at the mid, fees, and closing."""
    fees, contract = Fees.of(config.maker), Contract.of(config)
    bid, ask = piece.events.best_bid[piece.closing], piece.events.best_ask[piece.closing]
    return (
        contract.money(marked(final, bid + ask), final),
        contract.money(-fees.paid(final), final),
        contract.money(-closing_cost(final, bid + ask, ask - bid, fees), final),
    )


def joined(ledgers: list[Ledger]) -> Ledger:
    return Ledger(*(_joined_table(tables) for tables in zip(*ledgers, strict=True)))


def _joined_table(tables: tuple[Columns, ...]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _fills_of(log: Entry) -> Fills:
    """An entry's event fills resting orders, and its take comes after that."""
    shares = np.column_stack([log.fill, log.taken])
    prices = np.column_stack([log.price, log.taken_price])
    row, column = np.nonzero(shares)
    taken = column == log.fill.shape[1]
    return Fills(
        row=row,
        slot=np.where(taken, 0, column),
        shares=shares[row, column].astype(np.int64),
        price=prices[row, column],
        taken=taken,
        cursor=np.where(taken, log.cursor[row], log.cursor[row] - 1),
    )


def _moment(windows: np.ndarray, cursors: np.ndarray) -> np.ndarray:
    """A window and a cursor as one number that sorts by time."""
    return np.asarray(windows.astype(np.int64) * _CURSORS + cursors)


def _running_sum(values: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """It begins anew in each window."""
    total = np.cumsum(values)
    first_of_window = np.searchsorted(windows, windows)
    return np.asarray(total - (total - values)[first_of_window])


def _integral(log: Entry, clock: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each window, the sum of each entry's value times how long it stood on `clock`."""
    stood = np.where(log.last, 0, np.append(np.diff(clock), 0))
    return np.bincount(log.window, stood * np.asarray(values, float))
