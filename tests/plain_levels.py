"""Price levels in plain Python: feeds from drawn order flow, and a backtest on them.

Nothing here is shared with the package. Prices are in ticks of 0.01, and times in nanoseconds.
"""

import itertools
import json
from typing import NamedTuple

import numpy as np
import polars as pl
from plain_tape import ASK, BID, MIDNIGHT, Event, PlainMaker, best_first

NAMES = {BID: "bid", ASK: "ask"}


class Trade(NamedTuple):
    time: int
    side: int  # that was hit; 0 if the feed does not say
    price: int
    size: int


class Packet(NamedTuple):
    time: int
    book: dict


def feed_of(flow, depth=99, every=1, sided=True):
    """Trades, and the book at each `every`-th moment. Times are whole microseconds."""
    feed = []
    moments = itertools.groupby(flow.events, key=lambda event: event.time // 1000 * 1000)
    for number, (time, own) in enumerate(moments):
        for event in (own := list(own)):
            if event.kind == "execute" or (event.kind == "hidden" and not event.price % 1):
                side = event.side * (sided and event.kind == "execute")
                feed.append(Trade(time, side, int(event.price), event.size))
        if not number % every:
            feed.append(Packet(time, {s: dict(best_first(own[-1], s)[:depth]) for s in NAMES}))
    return feed


def changes(feed):
    """Each message, and for a packet its (side, price, new size)."""
    book = {BID: {}, ASK: {}}
    for message in feed:
        new = getattr(message, "book", book)
        prices = ((side, price) for side in NAMES for price in sorted(book[side] | new[side]))
        yield (
            message,
            [(s, p, new[s].get(p, 0)) for s, p in prices if new[s].get(p) != book[s].get(p)],
        )
        book = new


def trades_table(feed):
    sides = {BID: "sell", ASK: "buy", 0: "unknown"}
    rows = [
        ((MIDNIGHT + t.time) // 1000, sides[t.side], t.price / 100, t.size)
        for t in feed
        if isinstance(t, Trade)
    ]
    return pl.DataFrame(rows, ["timestamp", "side", "price", "amount"], orient="row")


def wide_table(feed, depth):
    rows = []
    for packet in (message for message in feed if isinstance(message, Packet)):
        rows.append({"timestamp": (MIDNIGHT + packet.time) // 1000})
        for (side, name), k in itertools.product(NAMES.items(), range(depth)):
            price, size = [*best_first(packet, side), *[(0, 0)] * depth][k]
            rows[-1] |= {f"{name}s[{k}].price": price / 100, f"{name}s[{k}].amount": size}
    return pl.DataFrame(rows)


def incremental_table(feed):
    rows = [
        ((MIDNIGHT + message.time) // 1000, "false", NAMES[side], price / 100, size)
        for message, own in changes(feed)
        for side, price, size in own
    ]
    return pl.DataFrame(rows, ["timestamp", "is_snapshot", "side", "price", "amount"], orient="row")


def binance_lines(feed):
    lines, update = [{"lastUpdateId": 0, "bids": [], "asks": []}], 0
    for number, (message, own) in enumerate(changes(feed)):
        common = {"E": (MIDNIGHT + message.time) // 1000, "s": "XYZ"}
        if isinstance(message, Trade):
            fields = {"p": str(message.price / 100), "q": str(message.size), "t": number}
            lines.append({"e": "trade", **common, **fields, "m": message.side == BID})
        else:
            b, a = ([[str(p / 100), str(q)] for s, p, q in own if s == side] for side in NAMES)
            update += 1
            lines.append({"e": "depthUpdate", **common, "U": update, "u": update, "b": b, "a": a})
    return [json.dumps(line) for line in lines]


def hftbacktest_events(feed):
    rows, flags = [], {BID: 2**29, ASK: 2**28, 0: 0}
    for message, own in changes(feed):
        rows += [(1 | flags[side], message.time, price, size) for side, price, size in own]
        if isinstance(message, Trade):
            rows.append((2 | flags[-message.side], message.time, message.price, message.size))
    kinds = [("ev", "u8"), ("exch_ts", "i8"), ("px", "f8"), ("qty", "f8")]
    return np.array([(ev | 2**31, MIDNIGHT + t, p / 100, q) for ev, t, p, q in rows], kinds)


class PlainLevelMaker(PlainMaker):
    """Each of its events is a trade or a whole packet, whose `name` lists what the packet did."""

    def __init__(self, feed, depth, lot, cap, model):
        super().__init__(list(_events(feed, depth)), min(depth, 16), lot, cap)
        self.model = model

    def share(self, side, event):
        if event.kind != "packet":
            return super().share(side, event)
        for own, price, rise, cancelled, left in event.name:
            for order in self.orders[side]:
                if own == side and price == order["price"] and order["ahead"] < float("inf"):
                    even = cancelled * order["ahead"] // max(cancelled + left, 1)
                    gone = {"back": 0, "even": even, "front": cancelled}[self.model]
                    order["ahead"] = max(order["ahead"] - gone, 0)
                if own != side and side * (order["price"] - price) >= 0:
                    fill = self.fill(side, order, rise)
                    self.note_taken(own, price, fill)
                    rise -= fill
        super().share(side, event)


def _events(feed, depth):
    book, owed = {BID: {}, ASK: {}}, {}
    for message, own in changes(feed):
        if isinstance(message, Trade):
            time, side, price, size = message
            if not side and all(book.values()):
                side = BID if price <= max(book[BID]) else ASK if price >= min(book[ASK]) else 0
            if side and price in book[side]:
                owed[side, price] = owed.get((side, price), 0) + size
            yield Event(time, "execute" if side else "hidden", side or BID, price, size, 0, book)
            continue
        did = []
        for side, price, new in sorted(own, key=lambda change: -change[0] * change[1]):
            old, due = book[side].get(price, 0), owed.pop((side, price), 0)
            views = (view[side] for view in (book, message.book) if len(view[side]) == depth)
            if any(side * price < min(side * p for p in view) for view in views):
                continue
            if 0 < new < old < new + due:
                owed[side, price] = due - (old - new)
            did.append((side, price, max(new - old, 0), max(old - new - due, 0), new))
        book = message.book
        yield Event(message.time, "packet", 0, 0, 0, tuple(did), book)
