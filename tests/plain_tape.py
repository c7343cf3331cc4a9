"""Order flow in plain Python: drawing it, writing it as each vendor would, and backtesting on it.

Nothing here is shared with the package. Prices are in ticks of 0.01, and times in nanoseconds.
"""

import datetime
import itertools
import math
import random
from fractions import Fraction
from types import SimpleNamespace
from typing import NamedTuple

import databento_dbn as dbn

SECOND, TEN = 10**9, 36_000 * 10**9
BID, ASK = 1, -1
MIDNIGHT = int(datetime.datetime(2026, 1, 5, tzinfo=datetime.UTC).timestamp()) * SECOND


class Event(NamedTuple):
    time: int
    kind: str  # add, cancel, execute, hidden, halt, resume
    side: int
    price: float
    size: int
    name: int
    book: dict  # side -> {price: shares}, after the event


class Flow:
    """Times are given in seconds after 10:00."""

    def __init__(self):
        self.orders, self.events, self.names = {}, [], 0

    def add(self, seconds, side, price, size):
        self.names += 1
        self.orders[self.names] = [side, price, size]
        self._note(seconds, "add", side, price, size, self.names)
        return self.names

    def take(self, seconds, kind, name, size=None):
        side, price, left = self.orders[name]
        self.orders[name][2] -= size or left
        if not self.orders[name][2]:
            del self.orders[name]
        self._note(seconds, kind, side, price, size or left, name)

    def other(self, seconds, kind, price=0, size=0):
        self._note(seconds, kind, BID, price, size, 0)

    def _note(self, seconds, *fields):
        book = {BID: {}, ASK: {}}
        for side, price, size in self.orders.values():
            book[side][price] = book[side].get(price, 0) + size
        self.events.append(Event(TEN + round(seconds * SECOND), *fields, book))


def random_flow(seed, seconds=61, halts=False):
    """A thin, jumpy book, with events on the maker's own moments and just beside them."""
    rng, flow, now, halted = random.Random(seed), Flow(), -1.0, False
    while now < seconds:
        tie = [round(now + 0.5) + nudge for nudge in (0, 1e-9, 0.1, 0.1 + 1e-9)]
        now = max(now, rng.choice([now + rng.expovariate(12)] * 30 + [now] * 8 + [rng.choice(tie)]))
        side, size, what = rng.choice([BID, ASK]), rng.choice([1, 30, 100, 250]), rng.random()
        own = [name for name, order in flow.orders.items() if order[0] == side]
        facing = [side * order[1] for order in flow.orders.values() if order[0] != side]
        if what < 0.04 + 0.75 / (1 + len(own) / 12) or not own:
            flow.add(now, side, side * (min(facing, default=side * 1000) - rng.randint(1, 7)), size)
        elif halts and what > (0.9 if halted else 0.997):
            halted = not halted
            flow.other(now, "halt" if halted else "resume")
        elif rng.random() < 0.15:
            near = side * min(facing, default=side * 1000)
            flow.other(now, "hidden", near - side * rng.randint(0, 8) / 2, size)
        elif rng.random() < 0.5:
            name = rng.choice(own)
            flow.take(now, "cancel", name, min(size, flow.orders[name][2]))
        else:
            name = max(own, key=lambda name: side * flow.orders[name][1])
            flow.take(now, "execute", name, min(size, flow.orders[name][2]))
    return flow


def best_first(event, side):
    return sorted(event.book[side].items(), reverse=side == BID)


def write_lobster(flow, folder, levels=5, stem="XYZ_2026-01-05_34200000_57600000"):
    types = {"add": 1, "cancel": 2, "execute": 4, "hidden": 5, "cross": 6, "halt": 7, "resume": 7}
    messages, books = [], []
    for event in flow.events:
        price = {"halt": -1, "resume": 1}.get(event.kind, round(100 * event.price))
        time = f"{event.time // SECOND}.{event.time % SECOND:09}"
        messages.append(
            f"{time},{types[event.kind]},{event.name},{event.size},{price},{event.side}"
        )
        asks, bids = (
            [f"{round(100 * price)},{size}" for price, size in best_first(event, side)]
            + [f"{-side * 9999999999},0"] * levels
            for side in (ASK, BID)
        )
        books.append(",".join(f"{asks[k]},{bids[k]}" for k in range(levels)))
    folder.mkdir(parents=True, exist_ok=True)
    for role, lines in (("message", messages), ("orderbook", books)):
        (folder / f"{stem}_{role}_{levels}.csv").write_text("\n".join(lines) + "\n")
    return folder


def record(time, action, side, price, size, name, flags=128, symbol="XYZ", venue=1):
    """One of Databento's records, in its raw form."""
    fields = {"ts_recv": MIDNIGHT + time, "ts_event": MIDNIGHT + time, "rtype": 160}
    fields |= {"publisher_id": venue, "instrument_id": sum(map(ord, symbol)), "action": action}
    fields |= {"side": {BID: "B", ASK: "A", 0: "N"}[side], "price": round(price * 10**7)}
    return fields | {"size": size, "order_id": name, "flags": flags, "symbol": symbol}


def mbo_records(flow, **options):
    rows = []
    for time, kind, side, price, size, name, _ in flow.events:
        steps = {
            "add": [("A", side, 128)],
            "cancel": [("C", side, 128)],
            "execute": [("T", -side, 0), ("F", side, 0), ("C", side, 128)],
            "hidden": [("T", 0, 128)],
        }[kind]
        rows += [record(time, a, s, price, size, name, flags, **options) for a, s, flags in steps]
    return rows


def write_mbo(rows, path):
    lines = [rows[0], *(row.values() for row in rows)]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return path


def binary(rows, schema=dbn.Schema.MBO, spans=None):
    """DBN. `spans` gives each symbol's first date, end date and instrument, any number of times."""
    week = datetime.date(2026, 1, 5), datetime.date(2026, 1, 9)
    spans = spans or {row["symbol"]: [(*week, row["instrument_id"])] for row in rows}
    mappings = [
        SimpleNamespace(
            raw_symbol=symbol,
            intervals=[SimpleNamespace(start_date=a, end_date=b, symbol=str(n)) for a, b, n in own],
        )
        for symbol, own in spans.items()
    ]
    kinds = {"stype_in": dbn.SType.RAW_SYMBOL, "stype_out": dbn.SType.INSTRUMENT_ID}
    head = dbn.Metadata("GLBX.MDP3", MIDNIGHT, schema=schema, mappings=mappings, **kinds)
    records = (
        dbn.MBOMsg(
            **{
                name: row[name] for name in row if name not in ("rtype", "symbol", "action", "side")
            },
            action=dbn.Action(row["action"]),
            side=dbn.Side(row["side"]),
        )
        for row in rows
    )
    return head.encode() + b"".join(map(bytes, records))


def value_of(value, *arguments):
    return value(*arguments) if callable(value) else value


class Seen(NamedTuple):
    """What the maker knew of itself at a decision."""

    worth: float  # ticks times shares, at the mid
    entry_price: float
    bids: list  # (price, shares left), the first to trade first
    asks: list


class PlainMaker:
    """One window, order by order, for a policy that follows a script."""

    def __init__(self, events, levels, lot, cap):
        self.events, self.levels, self.lot, self.cap = events, levels, lot, cap * lot
        self.next, self.halted, self.touch, self.added = 0, False, None, {}
        self.orders, self.cash, self.inventory, self.shares = {BID: [], ASK: []}, 0, 0, 0
        self.taken, self.decisions, self.entry_price, self.seen = {}, 0, 0, []

    def run(self, start, seconds, offsets, delay, take=0, wake=False, sizes=None):
        """Ticks times shares, and shares traded; None if the window starts in a halt.

        `offsets` and `sizes` hold a list for each side. They and `take` may be functions of the
        decision's number, and `delay` of its time.
        """
        self.until(start)
        if self.halted:
            return None
        now, end = start, start + seconds * SECOND
        while now < end:
            self.until(now)
            self.look()
            arrival, touch_seen, wanted = now + value_of(delay, now), self.touch, None
            if self.is_open():
                wanted = self.decide(*(value_of(x, self.decisions) for x in (offsets, sizes)))
            self.until(min(arrival, end))
            if wanted and self.is_open() and arrival <= end:
                self.cross(value_of(take, self.decisions), touch_seen)
                self.place(BID, wanted[BID])
                self.place(ASK, wanted[ASK])
            due = next(t for t in itertools.count(now + SECOND, SECOND) if t >= arrival)
            touch = self.touch
            while wake and self.touch == touch and self.events[self.next].time <= min(due, end):
                self.one_event()
            now = due if self.touch == touch else self.events[self.next - 1].time
            self.decisions += 1
        self.until(end)
        self.orders, last = {BID: [], ASK: []}, self.touch
        while not self.is_open() and self.next < len(self.events):
            self.one_event()
        touch = self.touch if self.is_open() else last
        return self.cash + self.inventory * touch[BID if self.inventory > 0 else ASK], self.shares

    def is_open(self):
        return self.next and not self.halted and all(self.events[self.next - 1].book.values())

    def look(self):
        mid = (self.touch[BID] + self.touch[ASK]) / 2 if self.touch else 0
        bids, asks = ([(o["price"], o["left"]) for o in self.orders[side]] for side in (BID, ASK))
        self.seen.append(Seen(self.cash + self.inventory * mid, self.entry_price, bids, asks))

    def in_shares(self, lots):
        return math.floor(Fraction(str(abs(lots))) * self.lot + Fraction(1, 2))

    def decide(self, offsets, sizes):
        """For each side, the (price, shares) of its orders."""
        sizes = sizes or [[1] * len(side) for side in offsets]
        bid, ask = self.touch[BID], self.touch[ASK]
        bid = max([bid, *(min(o["price"], self.touch[ASK] - 1) for o in self.orders[BID])])
        ask = min([ask, *(max(o["price"], self.touch[BID] + 1) for o in self.orders[ASK])])
        bids = [
            (min(bid - ticks, ask - 1), self.in_shares(lots))
            for ticks, lots in zip(offsets[0], sizes[0], strict=True)
            if lots
        ]
        highest = max([bid, *(price for price, _ in bids)])
        asks = [
            (max(ask + ticks, highest + 1), self.in_shares(lots))
            for ticks, lots in zip(offsets[1], sizes[1], strict=True)
            if lots
        ]
        return {BID: bids, ASK: asks}

    def cross(self, lots, seen):
        side = BID if lots > 0 else ASK
        price, room = self.touch[-side], self.cap - side * self.inventory
        there = self.size_at(-side, price) - self.taken.get((-side, price), 0)
        size = min(self.in_shares(lots), room, there)
        if size > 0 and side * price <= side * seen[-side]:
            self.orders[-side] = [o for o in self.orders[-side] if side * o["price"] > side * price]
            self.fill(side, {"price": price, "left": size}, size)
            self.note_taken(-side, price, size)

    def note_taken(self, side, price, shares):
        self.taken[side, price] = self.taken.get((side, price), 0) + shares

    def place(self, side, wanted):
        facing = [self.touch[-side], *(order["price"] for order in self.orders[-side])]
        ceiling = min(side * other - 1 for other in facing)
        slid = [(min(side * price, ceiling), size) for price, size in wanted if size]
        room, old, self.orders[side] = self.cap - side * self.inventory, self.orders[side], []
        for height, size in sorted(slid, key=lambda order: -order[0]):
            price = side * height
            same = [k for k, order in enumerate(old) if order["price"] == price]
            ahead = self.size_at(side, price)
            fresh = {"price": price, "left": size, "ahead": ahead, "since": self.next}
            order = old.pop(same[0]) if same else fresh
            order["left"] = min(order["left"], size, room)
            room -= order["left"]
            if order["left"]:
                self.orders[side].append(order)

    def size_at(self, side, price):
        shown = best_first(self.events[self.next - 1], side)[: self.levels]
        if len(shown) == self.levels and side * price < side * shown[-1][0]:
            return float("inf")
        return dict(shown).get(price, 0)

    def until(self, time):
        while self.next < len(self.events) and self.events[self.next].time <= time:
            self.one_event()

    def one_event(self):
        event = self.events[self.next]
        if event.kind == "add":
            self.added[event.name] = self.next
        self.next += 1
        self.halted = {"halt": True, "resume": False}.get(event.kind, self.halted)
        if all(event.book.values()):
            self.touch = {side: best_first(event, side)[0][0] for side in (BID, ASK)}
        for (side, price), shares in self.taken.items():
            self.taken[side, price] = min(shares, self.size_at(side, price))
        if self.halted:
            self.orders = {BID: [], ASK: []}
        for side in (BID, ASK):
            self.share(side, event)

    def share(self, side, event):
        taken, earlier = 0, {}
        for order in self.orders[side]:
            price = order["price"]
            fill = self.fill(side, order, self.offered(side, order, event) - taken)
            order["ahead"] = max(order["ahead"], earlier.get(price, 0))
            order["ahead"] = min(order["ahead"], self.size_at(side, price))
            earlier[price], taken = order["ahead"], taken + fill
        assert taken <= event.size
        if event.kind == "add":
            self.note_taken(-side, event.price, taken)
        self.orders[side] = [order for order in self.orders[side] if order["left"]]

    def fill(self, side, order, offered):
        fill = min(max(offered, 0), order["left"])
        order["left"] -= fill
        held, after = self.inventory, self.inventory + side * fill
        if held * after <= 0:
            self.entry_price = order["price"] if after else 0
        elif abs(after) > abs(held):
            self.entry_price = (abs(held) * self.entry_price + fill * order["price"]) / abs(after)
        self.inventory, self.shares = self.inventory + side * fill, self.shares + fill
        self.cash -= side * fill * order["price"]
        return fill

    def offered(self, side, order, event):
        behind = side * (order["price"] - event.price)
        older = self.added.get(event.name, -1) < order["since"]
        if event.kind == "hidden":
            our_half = side * (self.touch[BID] + self.touch[ASK] - 2 * event.price) > 0
            return event.size * (all(event.book.values()) and our_half and behind >= 0)
        if event.side != side:
            return event.size * (event.kind == "add" and behind >= 0)
        if event.kind == "execute" and (behind > 0 or (behind == 0 and not older)):
            order["ahead"] = 0
            return event.size
        if event.kind in ("execute", "cancel") and behind == 0 and older:
            used = min(order["ahead"], event.size)
            order["ahead"] -= used
            return (event.size - used) * (event.kind == "execute")
        return 0
