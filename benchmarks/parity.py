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

import jax
import numpy as np
from feed import feed_of, first_day

import rmm_jax as rmm
from rmm_jax.backtesting.days import ready_to_play
from rmm_jax.backtesting.ledger import Bookkeeper
from rmm_jax.backtesting.replay import run_logbooks
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.live import Cancel, Quoter
from rmm_jax.markets.interface import FAR
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import cursors_at
from rmm_jax.policies.agent import Agent
from rmm_jax.policies.resolve import named_policies

WANTS = []
FAIR = "fair:half_spread=1,skew=0.5,alpha=1,take=1"


@dataclass(frozen=True)
class Overheard:
    act: object

    def __call__(self, *arguments):
        memory, quotes = self.act(*arguments)
        wants = quotes.bid, quotes.ask, 0 if quotes.take is None else quotes.take
        wants += (self.lead(arguments[0], arguments[2]),)
        jax.debug.callback(
            lambda *own: WANTS.append(list(map(np.ravel, own))), *wants, ordered=True
        )
        return memory, quotes

    def lead(self, weights, view):
        """Of a network's best action over its second, in ticks."""
        if not isinstance(self.act, Agent):
            return np.inf
        values = self.act.values(self.act.logits(weights, self.act.features(view)))
        return -jax.numpy.diff(jax.lax.top_k(values, 2)[0])


def decisions(recording, policy, folder, messages, midnight, levels=None):
    """For each decision in an open market, what the backtest and the quoter wanted.

    `messages` are (time, the name of a method, its other arguments). Returns the pairs, and the
    number of fills.
    """
    (piece,), config = recording.pieces, recording.config
    policy = named_policies([policy], config).popitem()[1]
    WANTS.clear()
    overheard = replace(policy, act=Overheard(policy.act))
    (log,), _ = run_logbooks([overheard], *ready_to_play(piece, config, 0))
    jax.effects_barrier()
    times, tick = schedule_of(piece, config.maker), config.market.tick_size
    wants, pairs = iter(WANTS[-times.real.sum() :]), []
    entry_times = midnight + Bookkeeper(piece, None, config).times(log)
    for window, real in enumerate(times.real):
        due, end = times.decision[window, real], midnight + times.end[window, -1]
        units = {"tick_size": tick, "size_step": config.market.size_step, "levels": levels}
        quoter = Quoter(folder, lot_size=config.maker.lot_size, ends_at=end, guards=None, **units)
        rows = np.flatnonzero((log.window == window) & (log.last == 0))
        opened = piece.is_open[cursors_at(piece.time, due)]
        steps = heapq.merge(
            itertools.takewhile(lambda message, end=end: message[0] <= end, messages),
            _reports(log, rows, entry_times, config),
            zip((midnight + due).tolist(), itertools.repeat("decide"), opened),
            key=lambda step: step[0],
        )
        for time, method, arguments in steps:
            if method != "decide":
                getattr(quoter, method)(*arguments)
                continue
            for action in quoter.decide(time):
                refuse = (
                    quoter.on_cancel_rejected if isinstance(action, Cancel) else quoter.on_rejected
                )
                refuse(action.id)
            theirs = next(wants)
            if arguments:  # the market is open
                assert quoter.wanted and quoter.wanted.time == time, quoter.halted
                bids, asks = ([round(p / tick) for p in own] for own in quoter.wanted[1:3])
                quoted = ([p for p in own.tolist() if abs(p) < FAR] for own in theirs[:2])
                pairs.append(((*quoted, int(theirs[2][0])), (bids, asks, quoter.wanted.take)))
                if pairs[-1][0] != pairs[-1][1]:
                    print(f"at {time} they differ, by {theirs[3][0]:.1g} ticks", file=sys.stderr)
    return pairs, int(np.count_nonzero(log.fill))


def _reports(log, rows, times, config):
    """What a venue would say of the orders in the backtest's logbook."""
    tick, step, names = (
        config.market.tick_size,
        config.market.size_step,
        map(str, itertools.count()),
    )
    resting, position = [[None] * log.fill.shape[1] for _ in range(2)], 0
    for row in rows:
        told, time = [], times[row]
        for side, (word, sign) in enumerate((("buy", 1), ("sell", -1))):
            old = resting[side]
            for order, fill in zip(old, (sign * log.fill[row]).tolist(), strict=True):
                if fill > 0:
                    told.append(("on_fill", (order["id"], row, fill * step)))
                    order["filled"], position = order["filled"] + fill, position + sign * fill
            old = [order for order in old if order and order["filled"] < order["size"]]
            resting[side] = []
            for height, left, _, entered in zip(
                *(x[row].tolist() for x in log.orders[side]), strict=True
            ):
                order = next((o for o in old if o["key"] == (height, entered)), None)
                if left and order:
                    old.remove(order)
                order = order or {"id": next(names), "key": (height, entered), "filled": 0}
                if left:
                    order["size"] = order["filled"] + left
                    terms = word, sign * height * tick, order["size"] * step
                    told.append(("on_accepted", (order["id"], *terms)))
                resting[side].append(order if left else None)
            told += [("on_cancelled", (order["id"],)) for order in old]
        if taken := int(log.account.inventory[row]) - position:
            name, size, position = next(names), abs(taken) * step, position + taken
            told.append(("on_accepted", (name, "buy" if taken > 0 else "sell", tick, size)))
            told.append(("on_fill", (name, row, size)))
        yield from ((time, *report) for report in told)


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
