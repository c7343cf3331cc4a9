"""LOBSTER files written by the simulator, whose true rates are known."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.calibration.bare import record
from rmm_jax.config.schema import Config
from rmm_jax.data.lobster.read import OPEN
from rmm_jax.support.files import write_atomically

LOT, _FIRST_PRICE = 100, 10_000  # shares, ticks
_ADD, _DELETE, _EXECUTE = 1, 3, 4  # LOBSTER's types of message
_BUY, _SELL = 1, -1
_TYPE_OF_KIND = (_ADD, _EXECUTE, _DELETE)
_EMPTY = 9_999_999_999  # the price of a level that has no orders


def write_lobster(
    config: Config,
    flow: str,
    events: int,
    folder: Path,
    seed: int = 0,
    levels: int = 1,
    seen_only: bool = False,
) -> None:
    """One day of about `events` events, from the open, with so many levels of the book.

    With `seen_only`, events that change none of those levels are left out, as LOBSTER leaves them.
    """
    tick = round(config.market.tick_size * 1e4)  # LOBSTER counts in hundredths of a cent
    book = _NamedOrders(config.market.levels, seed)
    message_rows = []
    book_rows: list[list[int]] = []
    for message in _messages(config, flow, events, seed, book):
        book_row = book.row(levels, tick)
        if seen_only and book_rows and book_row == book_rows[-1]:
            continue
        price = (message.price + _FIRST_PRICE) * tick
        message_rows.append((message.time, message.type, message.order, LOT, price, message.side))
        book_rows.append(book_row)
    for role, rows in (("message", message_rows), ("orderbook", book_rows)):
        text = pl.DataFrame(rows, orient="row").write_csv(include_header=False, float_precision=6)
        write_atomically(folder / f"SIM_2026-01-02_34200000_57600000_{role}_{levels}.csv", text)


class _Message(NamedTuple):
    time: float
    type: int
    order: int  # its name
    price: int  # ticks
    side: int


class _NamedOrders:
    """The simulator's book with a name for each order, where the simulator only counts them.

    An execution takes the oldest, and a cancellation any, which is the simulator's own law.
    """

    def __init__(self, window: int, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        # For each side and price, the names in the queue. The simulator starts with one at each.
        self._queues: dict[int, dict[int, list[int]]] = {_BUY: {}, _SELL: {}}
        for price in range(window):
            side = _BUY if price < window // 2 else _SELL
            self._queues[side][price] = [price + 1]

    def apply(self, type_: int, side: int, price: int, new_name: int) -> int:
        """Add or remove one order, and return its name."""
        queue = self._queues[side].setdefault(price, [])
        if type_ == _ADD:
            queue.append(new_name)
            return new_name
        place = 0 if type_ == _EXECUTE else int(self._rng.random() * len(queue))
        name = queue.pop(place)
        if not queue:
            del self._queues[side][price]
        return name

    def outside(self, side: int, window: range) -> list[int]:
        """The price of each of a side's orders that is not in `window`."""
        prices = []
        for price, queue in self._queues[side].items():
            if price not in window:
                prices += [price] * len(queue)
        return prices

    def row(self, levels: int, tick: int) -> list[int]:
        """A line of LOBSTER's order book: the ask's price and size, then the bid's, by level."""
        best_first = {
            _SELL: sorted(self._queues[_SELL]),
            _BUY: sorted(self._queues[_BUY], reverse=True),
        }
        row = []
        for level in range(levels):
            for side, prices in best_first.items():
                if level < len(prices):
                    price = prices[level]
                    row += [(price + _FIRST_PRICE) * tick, LOT * len(self._queues[side][price])]
                else:
                    row += [-side * _EMPTY, 0]
        return row


def _messages(
    config: Config, flow: str, events: int, seed: int, book: _NamedOrders
) -> Iterator[_Message]:
    """Each message after the warm-up. As one is yielded, `book` is as that message left it."""
    warmup, window = config.market.warmup_events, config.market.levels
    # The warm-up is recorded too, so that the orders it leaves have names.
    cold = replace(config, market=replace(config.market, warmup_events=0))
    trace = record(cold, flow, 1, warmup + events, seed)
    times = np.cumsum(trace.wait[0], dtype=float)
    times += OPEN - (times[warmup - 1] if warmup else 0)
    columns = (trace.kind, trace.on_bid, trace.price, trace.change, trace.origin)
    rows = zip(times.tolist(), *(column[0].tolist() for column in columns), strict=True)
    last_origin = 0
    for number, (time, kind, on_bid, price, change, origin) in enumerate(rows):
        steps = []
        if change:
            steps.append((_TYPE_OF_KIND[kind], _BUY if on_bid else _SELL, price))
        if origin != last_origin:  # what leaves the simulator's window is deleted
            side = _BUY if origin > last_origin else _SELL
            for left_behind in book.outside(side, range(origin, origin + window)):
                steps.append((_DELETE, side, left_behind))
            last_origin = origin
        for type_, side, at_price in steps:
            name = book.apply(type_, side, at_price, new_name=window + 1 + number)
            if number >= warmup:
                yield _Message(time, type_, name, at_price, side)
