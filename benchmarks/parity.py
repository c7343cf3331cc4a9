"""Does the quoter want what the backtest's policy wanted, at every decision?

    python benchmarks/parity.py BINANCE_SPOT_FOLDER [POLICY ...]

The quoter hears the feed message by message. Its own orders are all refused, and it is told of
the backtest's instead, with their fills.
"""

import heapq
import itertools
import logging
import sys
import tempfile
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from feed import feed_of, first_day

import rmm_jax as rmm
from rmm_jax.backtesting.days import ready_to_play
from rmm_jax.backtesting.ledger import Bookkeeper
from rmm_jax.backtesting.replay import run_logbooks
from rmm_jax.data.tape import ASK, BID, DAY, SECOND
from rmm_jax.live import Cancel, Quoter
from rmm_jax.markets.orders import orders_of
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import cursors_at
from rmm_jax.policies.agent import Agent
from rmm_jax.policies.resolve import named_policies

OVERHEARD = []
FAIR = "fair:half_spread=1,skew=0.5,alpha=1,take=1"


class Wish(NamedTuple):
    """In ticks and size steps."""

    bids: list
    asks: list
    take: int
    bid_sizes: list
    ask_sizes: list


@dataclass(frozen=True)
class Overheard:
    """A policy that also tells the host what it wants at each decision."""

    act: object
    orders: int
    lot: int
    max_inventory: int

    def __call__(self, params, memory, view, key):
        lead = self.lead(params, memory, view)
        memory, quotes = self.act(params, memory, view, key)
        position = getattr(view, "shares", 0)
        orders, _ = orders_of(quotes, self.orders, self.lot, self.max_inventory, position)
        jax.debug.callback(_overhear, orders, lead, ordered=True)
        return memory, quotes

    def lead(self, weights, memory, view):
        """Of a network's best action over its second, in ticks or in probability."""
        if not isinstance(self.act, Agent):
            return np.inf
        _, values = self.act.scores(weights, memory, self.act.features(view))
        best, second = jax.lax.top_k(values, 2)[0]
        return best - second


def _overhear(orders, lead):
    bid_sizes, ask_sizes = np.ravel(orders.bid_size), np.ravel(orders.ask_size)
    wish = Wish(
        bids=np.ravel(orders.bid)[bid_sizes > 0].tolist(),
        asks=np.ravel(orders.ask)[ask_sizes > 0].tolist(),
        take=0 if orders.take is None else int(orders.take),
        bid_sizes=bid_sizes[bid_sizes > 0].tolist(),
        ask_sizes=ask_sizes[ask_sizes > 0].tolist(),
    )
    OVERHEARD.append((wish, float(lead)))


def _wish_of(quoter, config):
    def counted(amounts, unit):
        return [round(amount / unit) for amount in amounts]

    tick, step = config.market.tick_size, config.market.size_step
    return Wish(
        bids=counted(quoter.wanted.bids, tick),
        asks=counted(quoter.wanted.asks, tick),
        take=round(quoter.wanted.take * config.lot),
        bid_sizes=counted(quoter.wanted_sizes.bids, step),
        ask_sizes=counted(quoter.wanted_sizes.asks, step),
    )


def decisions(recording, policy, folder, messages, midnight, levels=None):
    """For each decision in an open market, the backtest's `Wish` and the quoter's.

    `messages` are (time, the name of a method, its arguments). Returns the pairs, and the number of
    fills.
    """
    (piece,), config = recording.pieces, recording.config
    (policy,) = named_policies([policy], config).values()
    OVERHEARD.clear()
    act = Overheard(policy.act, config.maker.orders, config.lot, config.maker.max_inventory)
    (log,), _ = run_logbooks([replace(policy, act=act)], *ready_to_play(piece, config, 0))
    jax.effects_barrier()
    times = schedule_of(piece, config.maker)
    overheard, pairs = iter(OVERHEARD[-times.real.sum() :]), []
    entry_times = midnight + Bookkeeper(piece, None, config).times(log)
    for window, real in enumerate(times.real):
        due, end = times.decision[window, real], midnight + times.end[window, -1]
        quoter = Quoter(
            folder,
            tick_size=config.market.tick_size,
            lot_size=config.maker.lot_size,
            size_step=config.market.size_step,
            levels=levels,
            ends_at=end,
            guards=None,
        )
        rows = np.flatnonzero((log.window == window) & (log.last == 0))
        opened = piece.is_open[cursors_at(piece.time, due)]
        steps = heapq.merge(
            itertools.takewhile(lambda message, end=end: message[0] <= end, messages),
            _Venue(log, config).reports(rows, entry_times),
            zip((midnight + due).tolist(), itertools.repeat("decide"), opened),
            key=lambda step: step[0],
        )
        for time, method, arguments in steps:
            if method != "decide":
                getattr(quoter, method)(*arguments)
                continue
            _refuse(quoter, quoter.decide(time))
            theirs, lead = next(overheard)
            if arguments:  # the market is open
                assert quoter.wanted and quoter.wanted.time == time, quoter.halted
                ours = _wish_of(quoter, config)
                pairs.append((theirs, ours))
                if theirs != ours:
                    print(f"at {time} they differ, by {lead:.1g} ticks", file=sys.stderr)
    return pairs, int(np.count_nonzero(log.fill))


def _refuse(quoter, actions):
    for action in actions:
        if isinstance(action, Cancel):
            quoter.on_cancel_rejected(action.id)
        else:
            quoter.on_rejected(action.id)


@dataclass
class _Resting:
    id: str
    height: int
    entered: int
    size: int = 0
    filled: int = 0


class _Venue:
    """Says what a venue would of the orders in one window of a backtest's logbook."""

    def __init__(self, log, config):
        self.log, self.tick, self.step = log, config.market.tick_size, config.market.size_step
        self.ids = (f"theirs-{number}" for number in itertools.count())
        self.resting = [[None] * log.fill.shape[1] for _ in (BID, ASK)]  # by slot

    def reports(self, rows, times):
        for row in rows:
            told = [*self.fills(row, BID), *self.fills(row, ASK), *self.take(row)]
            told += [*self.requotes(row, BID), *self.requotes(row, ASK)]
            for method, arguments in told:
                yield times[row], method, arguments

    def fills(self, row, side):
        sizes = self.log.fill[row] if side == BID else -self.log.fill[row]
        for order, size in zip(self.resting[side], sizes.tolist(), strict=True):
            if size > 0:
                order.filled += size
                yield "on_fill", (order.id, row, size * self.step)

    def take(self, row):
        if taken := int(self.log.taken[row]):
            id, word = next(self.ids), "buy" if taken > 0 else "sell"
            price, size = self.log.taken_price[row] * self.tick, abs(taken) * self.step
            yield "on_accepted", (id, word, price, size)
            yield "on_fill", (id, row, size, price, True)

    def requotes(self, row, side):
        word, sign = ("buy", 1) if side == BID else ("sell", -1)
        old = [order for order in self.resting[side] if order and order.filled < order.size]
        logged = self.log.orders[side]
        self.resting[side] = [None] * len(self.resting[side])
        for slot in np.flatnonzero(logged.left[row]):
            height, entered = int(logged.height[row, slot]), int(logged.entered[row, slot])
            order = next((x for x in old if (x.height, x.entered) == (height, entered)), None)
            if order:
                old.remove(order)
            else:
                order = _Resting(next(self.ids), height, entered)
            order.size = order.filled + int(logged.left[row, slot])
            self.resting[side][slot] = order
            yield "on_accepted", (order.id, word, sign * height * self.tick, order.size * self.step)
        for order in old:
            yield "on_cancelled", (order.id,)


def messages_of(feed, signals, midnight):
    messages = [(0, "on_book", (0, [], []))]
    for time, trade, side, price, size in feed.tolist():
        level = [(price, size)]
        if trade:
            messages.append((time, "on_trade", (time, price, size, "buy" if side > 0 else "sell")))
        else:
            messages.append((time, "on_diff", (time, level, []) if side > 0 else (time, [], level)))
    for name, rows in signals.items():
        stamped = zip((midnight + rows.time).tolist(), rows.value.tolist(), strict=True)
        messages += [(time, "on_signal", (time, name, value)) for time, value in stamped]
    return sorted(messages, key=lambda message: message[0])


def main(data, *names):
    logging.disable(logging.WARNING)
    terms = {"maker.lot_size": 100, "maker.delay_seconds": 0.1, "market.dates": "2024-07-24"}
    hours = {"start": "02:00", "end": "15:00", "episode_seconds": 13 * 3600}
    tape = first_day(data, rmm.load_config("default", terms))
    feed, midnight = feed_of(tape), tape.date * DAY * SECOND
    print("| policy | decisions | fills | decisions that differ |\n| --- | --- | --- | --- |")
    for name in names or (
        "at-best",
        "glft:1e-3",
        FAIR,
        "A",
        "B",
        "C",
        "best",
        "allround",
        "ladder",
    ):
        orders = {"maker.orders": 3} if name == "ladder" else {}
        signals = {"alpha": "planted:0.3"} if name == FAIR else None
        recording = rmm.read_recording(
            data, rmm.load_config("default", terms | orders), signals=signals, **hours
        )
        messages = messages_of(feed, recording.pieces[0].signals, midnight)
        with tempfile.TemporaryDirectory() as folder:
            rmm.export_policy(name, folder, recording.config)
            pairs, fills = decisions(recording, name, folder, messages, midnight, tape.books.levels)
        differ = sum(theirs != ours for theirs, ours in pairs)
        print(f"| `{name}` | {len(pairs):,} | {fills:,} | {differ} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
