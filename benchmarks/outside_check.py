"""The project's backtest beside the same policy in hftbacktest, on Binance's spot sample.

    python benchmarks/outside_check.py BINANCE_SPOT_FOLDER PYTHON_WITH_HFTBACKTEST

Between the two stand the quoter and a plain venue, whose rules change one at a time.
"""

import json
import logging
import subprocess
import sys
import tempfile
from collections import deque
from pathlib import Path

from feed import feed_of, first_day, write_feed

import rmm_jax as rmm
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.live import Cancel, Quoter

ROOT = Path(__file__).resolve().parents[1]
TERMS = {"maker.lot_size": 100, "maker.delay_seconds": 0.1, "market.queue": "back"}
TERMS |= {"market.dates": "2024-07-24"}
POLICIES = ("at-best", "fair:half_spread=1,skew=0.5,imbalance=1", "C")
FROM, TO, DELAY = 2 * 3600, 15 * 3600, SECOND // 10


class Venue:
    """A queue that only trades and a shorter level shorten. Heights are prices times the side."""

    def __init__(self, quoter, tick, trades_fill_whole, crossings_fill_whole):
        self.quoter, self.tick, self.whole = quoter, tick, (trades_fill_whole, crossings_fill_whole)
        self.book, self.orders, self.on_the_way = {1: {}, -1: {}}, {}, deque()
        self.cash = self.traded = self.fills = 0

    def run(self, feed, start, end):
        self.quoter.on_book(0, [], [])
        for time, trade, side, price, size in feed[feed["time"] <= end].tolist():
            self.until(time, start)
            height = round(price / self.tick)
            if trade:
                self.trade(-side, -side * height, size)
                if time > start:
                    self.quoter.on_trade(time, price, size, "buy" if side > 0 else "sell")
            else:
                self.level(side, side * height, size)
                self.quoter.on_diff(time, *([(price, size)] * (side == own) for own in (1, -1)))
        self.until(end, start)
        side = 1 if self.quoter.position > 0 else -1
        closing = side * max(self.book[side]) * self.tick
        return self.cash + self.quoter.position * closing, self.traded

    def until(self, time, start):
        while True:
            arrival = self.on_the_way[0][0] if self.on_the_way else time
            if (now := min(arrival, self.quoter.next_decision or start)) >= time:
                return
            while self.on_the_way and self.on_the_way[0][0] == now:
                self.arrive(self.on_the_way.popleft()[1])
            self.on_the_way += [(now + DELAY, action) for action in self.quoter.decide(now)]

    def arrive(self, action):
        if isinstance(action, Cancel):
            self.orders.pop(action.id, None)
            return self.quoter.on_cancelled(action.id)
        side = 1 if action.side == "buy" else -1
        height = side * round(action.price / self.tick)
        if height + max(self.book[-side]) >= 0:
            return self.quoter.on_rejected(action.id)
        self.orders[action.id] = [side, height, action.size, self.book[side].get(height, 0)]
        return self.quoter.on_accepted(action.id)

    def trade(self, side, height, size):
        for id, order in list(self.orders.items()):
            if order[0] == side and order[1] >= height:
                ahead = order[3] * (order[1] == height)
                order[3] = max(ahead - size, 0)
                self.fill(id, size - ahead, self.whole[0])

    def level(self, side, height, size):
        rise = size - self.book[side].pop(height, 0)
        self.book[side] |= {height: size} if size else {}
        for id, order in list(self.orders.items()):
            if order[:2] == [side, height]:
                order[3] = min(order[3], size)
            elif order[0] != side and order[1] + height >= 0:
                self.fill(id, rise, self.whole[1])

    def fill(self, id, offered, whole):
        _, height, left, _ = self.orders[id]
        if round(offered, 8) > 0:
            size = round(left if whole else min(offered, left), 8)
            self.cash, self.traded = self.cash - height * self.tick * size, self.traded + size
            self.fills += 1
            self.quoter.on_fill(id, self.fills, size)
            self.orders[id][2] = round(left - size, 8)
            if not self.orders[id][2]:
                del self.orders[id]


def main(data, peer):
    logging.disable(logging.WARNING)
    config = rmm.load_config("default", TERMS)
    tape = first_day(data, config)
    feed, (start, end) = feed_of(tape), ((tape.date * DAY + s) * SECOND for s in (FROM, TO))
    ours = rmm.backtest(
        data, POLICIES, config, start="02:00", end="15:00", episode_seconds=TO - FROM
    )
    rules = {
        "the quoter's orders, filled by the same rules": (False, False),
        "and a trade that reaches an order fills all of it": (True, False),
        "and so does a price that crosses it": (True, True),
    }
    rows = {"`rmm.backtest`": [], **{name: [] for name in rules}, "hftbacktest": []}
    with tempfile.TemporaryDirectory() as folder:
        write_feed(tape, saved := f"{folder}/feed.npz")
        for policy, row in zip(POLICIES, ours.summary()["policies"], strict=True):
            traded = ours.ledgers[policy].episodes["shares_traded"].sum()
            rows["`rmm.backtest`"].append((row["total_pnl"], traded))
            rmm.export_policy(policy, folder, config)
            for name, whole in rules.items():
                units = tape.units._asdict()
                quoter = Quoter(folder, **units, levels=tape.books.levels, guards=None)
                rows[name].append(Venue(quoter, units["tick_size"], *whole).run(feed, start, end))
            words = ROOT / "examples/engines/in_hftbacktest.py", folder, saved, start, end
            done = subprocess.run([peer, *map(str, words)], stdout=subprocess.PIPE, check=True)
            theirs = json.loads(done.stdout.splitlines()[-1])
            rows["hftbacktest"].append((theirs["pnl"], theirs["traded"]))
    print("| |", " | ".join(POLICIES), "|\n| --- | --- | --- | --- |")
    for name, cells in rows.items():
        print(f"| {name} |", " | ".join(f"{pnl:.2f}; {size:,.0f}" for pnl, size in cells), "|")


if __name__ == "__main__":
    main(*sys.argv[1:])
