"""Rebuilding a book from its orders, and telling what each record did to it."""

from array import array
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass

import numpy as np

from rmm_jax.data.tape import ASK, BID, UNSEEN, Kind

LEVELS = 16  # kept of each side; as in a LOBSTER file, the size at a deeper price is unknown
_NO_LEVEL = 2**31 - 1
_COLUMNS = ("record", "kind", "side", "price", "size", "entered", "bid_row", "ask_row")


@dataclass(slots=True)
class _Order:
    side: int
    price: int
    size: int  # in the book
    entered: int
    filled: int = 0  # executed, and still in the book until a later record takes it out


class _Side:
    """Levels from the best outward, and a copy of the first few after each change to them."""

    def __init__(self, side: int) -> None:
        self.sign = -1 if side == BID else 1
        self.keys, self.sizes = [_NO_LEVEL] * LEVELS, [0] * LEVELS
        self.new_day()

    def new_day(self) -> None:
        self.key_rows, self.size_rows, self.row = array("i"), array("i"), -1
        self._copy()

    def clear(self) -> None:
        del self.keys[:-LEVELS], self.sizes[:-LEVELS]
        self._copy()

    def change(self, price: int, by: int) -> None:
        level = bisect_left(self.keys, self.sign * price)
        if self.keys[level] != self.sign * price:
            self.keys.insert(level, self.sign * price)
            self.sizes.insert(level, 0)
        self.sizes[level] += by
        if not self.sizes[level]:
            del self.keys[level], self.sizes[level]
        if level < LEVELS:
            self._copy()

    def books(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        keys, sizes = (np.reshape(x, (-1, LEVELS)) for x in (self.key_rows, self.size_rows))
        return (self.sign * keys * (sizes > 0))[rows], sizes[rows]

    def _copy(self) -> None:
        self.key_rows.fromlist(self.keys[:LEVELS])
        self.size_rows.fromlist(self.sizes[:LEVELS])
        self.row += 1


class Rebuilder:
    """Feed it one instrument's records in order, and take a day's events when the day is over."""

    def __init__(self) -> None:
        self.orders: dict[int, _Order] = {}
        self.sides = (_Side(BID), _Side(ASK))
        self.events, self.record = array("i"), 0
        self.unseen: Counter[str] = Counter()

    def feed(self, action: str, side: int, price: int, size: int, name: int) -> None:
        """Each record gives one event, or two if it moves an order."""
        order = self.orders.get(name)
        if action == "A" or (action == "M" and order is None):
            self.unseen[action] += order is None
            if order is not None:  # a snapshot lists it again
                self._take_out(name, order, order.size)
            self._add(name, side, price, size)
        elif action == "M" and order is not None:
            if price != order.price or size > order.size - order.filled:
                self._take_out(name, order, order.size)
                self._add(name, order.side, price, size)
            else:
                self._take_out(name, order, order.size - size)
        elif action == "C" and order is not None:
            self._take_out(name, order, min(size, order.size))
        elif action == "F" and order is not None and price == order.price:
            order.filled += size
            self._note(Kind.EXECUTE, order.side, price, size, order.entered)
        elif action == "R":
            self.orders.clear()
            for one in self.sides:
                one.clear()
            self._note(Kind.CLEAR, BID, 0, 0, UNSEEN)
        else:
            self.unseen[action] += 1
            self._note(Kind.NOTHING, BID, 0, size, UNSEEN)
        self.record += 1

    def take_day(self) -> dict[str, np.ndarray]:
        """The columns of `_COLUMNS`, with the book as `prices` and `sizes`. Orders rest on."""
        day = dict(zip(_COLUMNS, np.reshape(self.events, (-1, len(_COLUMNS))).T, strict=True))
        bids, asks = self.sides[BID].books(day["bid_row"]), self.sides[ASK].books(day["ask_row"])
        day["prices"], day["sizes"] = (np.stack(pair, 1) for pair in zip(bids, asks, strict=True))
        self.events, self.record, self.unseen = array("i"), 0, Counter()
        for one in self.sides:
            one.new_day()
        for order in self.orders.values():
            order.entered = UNSEEN
        return day

    def _add(self, name: int, side: int, price: int, size: int) -> None:
        if size:
            self.orders[name] = _Order(side, price, size, len(self.events) // len(_COLUMNS))
            self.sides[side].change(price, size)
        self._note(Kind.ADD if size else Kind.NOTHING, side, price, size, UNSEEN)

    def _take_out(self, name: int, order: _Order, size: int) -> None:
        """What was already executed leaves the book too, but is no cancellation."""
        cancelled = max(size - order.filled, 0)
        order.size, order.filled = order.size - size, max(order.filled - size, 0)
        self.sides[order.side].change(order.price, -size)
        if not order.size:
            del self.orders[name]
        kind = Kind.CANCEL if cancelled else Kind.NOTHING
        self._note(kind, order.side, order.price, cancelled, order.entered)

    def _note(self, kind: int, side: int, price: int, size: int, entered: int) -> None:
        rows = self.sides[BID].row, self.sides[ASK].row
        self.events.fromlist([self.record, kind, side, price, size, entered, *rows])
