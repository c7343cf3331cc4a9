"""An exported policy trading in hftbacktest, through the quoter: `make example-hftbacktest`.

    python examples/engines/in_hftbacktest.py EXPORT feed.npz [START END]

START and END are nanoseconds since 1970. The last line of the output is JSON.
"""

import json
import sys
from pathlib import Path

import hftbacktest as hft
import numba
import numpy as np

from rmm_jax.live import Cancel, Quoter, Take

SECOND = 10**9
ASSET = 0  # the engine's only one
END_OF_DATA = 1
DO_NOT_WAIT = False  # for the venue's answer to a request
OR_ANY_ANSWER = True  # ends a wait for the feed too
SEARCHED_TICKS = 2000  # hftbacktest's book is asked for its size price by price


def events_of(feed):
    events = np.zeros(len(feed), hft.event_dtype)
    kind = np.where(feed["trade"], hft.TRADE_EVENT, hft.DEPTH_EVENT)
    side = np.where(feed["side"] > 0, hft.BUY_EVENT, hft.SELL_EVENT)
    events["ev"] = kind | side | hft.EXCH_EVENT | hft.LOCAL_EVENT
    events["exch_ts"] = events["local_ts"] = feed["time"]
    events["px"] = feed["price"]
    events["qty"] = feed["size"]
    return events


def engine_for(events, tick_size, size_step, delay):
    """The engine reads `events` in place, so the caller must keep them alive."""
    asset = (
        hft.BacktestAsset()
        .data([events])
        .linear_asset(1.0)
        .tick_size(tick_size)
        .lot_size(size_step)
        .constant_order_latency(delay, 0)
        .last_trades_capacity(1000)
        .risk_adverse_queue_model()
        .no_partial_fill_exchange()
        .trading_value_fee_model(0, 0)
    )
    return hft.HashMapMarketDepthBacktest([asset])


@numba.njit
def best_levels(depth, count):
    bids, asks = [], []
    for distance in range(SEARCHED_TICKS):
        bid, ask = depth.best_bid_tick - distance, depth.best_ask_tick + distance
        if len(bids) < count and np.isfinite(depth.best_bid) and depth.bid_qty_at_tick(bid) > 0:
            bids.append((bid * depth.tick_size, depth.bid_qty_at_tick(bid)))
        if len(asks) < count and np.isfinite(depth.best_ask) and depth.ask_qty_at_tick(ask) > 0:
            asks.append((ask * depth.tick_size, depth.ask_qty_at_tick(ask)))
        if len(bids) == len(asks) == count:
            break
    return bids, asks


class Strategy:
    def __init__(self, engine, quoter, levels):
        self.engine, self.quoter, self.levels = engine, quoter, levels
        self.open_ids = set()
        self.orders_sent = 0
        self.orders_rejected = 0

    def run(self, end):
        engine, quoter = self.engine, self.quoter
        while (now := engine.current_timestamp) < end:
            self.tell_feed(now)
            self.tell_orders()
            for action in quoter.decide(now):
                self.send(action)
            due = min(quoter.next_decision or now + SECOND, end)
            if engine.wait_next_feed(OR_ANY_ANSWER, due - now) == END_OF_DATA:
                break
        self.tell_orders()

    def tell_feed(self, now):
        for trade in self.engine.last_trades(ASSET):
            side = "buy" if trade["ev"] & hft.BUY_EVENT else "sell"
            self.quoter.on_trade(trade["local_ts"], trade["px"], trade["qty"], side)
        self.engine.clear_last_trades(ASSET)
        bids, asks = best_levels(self.engine.depth(ASSET), self.levels)
        self.quoter.on_book(now, bids, asks)

    def tell_orders(self):
        for id in list(self.open_ids):
            order = self.engine.orders(ASSET).get(id)
            if order.status == hft.NONE:  # it is still on its way
                continue
            if order.status == hft.NEW:
                self.quoter.on_accepted(id)  # saying so again does no harm
                continue
            self.open_ids.remove(id)
            if order.status == hft.FILLED:  # this venue fills an order whole, so it has one fill
                self.quoter.on_fill(id, fill_id=id, size=order.qty, price=order.exec_price)
            elif order.status == hft.CANCELED:
                self.quoter.on_cancelled(id)
            else:
                self.quoter.on_rejected(id)
                self.orders_rejected += 1
        self.engine.clear_inactive_orders(ASSET)

    def send(self, action):
        engine = self.engine
        if isinstance(action, Cancel):
            engine.cancel(ASSET, action.id, DO_NOT_WAIT)  # if it is refused, the quoter asks again
            return
        id, side, price, size = action
        submit = engine.submit_buy_order if side == "buy" else engine.submit_sell_order
        time_in_force = hft.order.IOC if isinstance(action, Take) else hft.GTX  # GTX is post only
        error = submit(ASSET, id, price, size, time_in_force, hft.LIMIT, DO_NOT_WAIT)
        if error:
            self.quoter.on_rejected(id)
        else:
            self.open_ids.add(id)
            self.orders_sent += 1


def main(export, path, start=None, end=None):
    saved = np.load(path)
    feed, levels = saved["feed"], int(saved["levels"])
    units = {name: float(saved[name]) for name in ("tick_size", "size_step", "lot_size")}
    start, end = int(start or feed["time"][0]), int(end or feed["time"][-1])
    about = json.loads(Path(export, "policy.json").read_text())
    delay = round(about["clock"]["delay_seconds"] * SECOND)

    events = events_of(feed)
    engine = engine_for(events, units["tick_size"], units["size_step"], delay)
    engine.elapse(0)  # which sets its clock to the first event's time
    engine.elapse(start - engine.current_timestamp)
    engine.clear_last_trades(ASSET)
    quoter = Quoter(export, **units, levels=levels, ends_at=end)
    strategy = Strategy(engine, quoter, levels)
    strategy.run(end)

    account, depth = engine.state_values(ASSET), engine.depth(ASSET)
    assert abs(account.position - quoter.position) < units["size_step"] / 2
    closing_price = depth.best_bid if account.position > 0 else depth.best_ask
    result = {
        "pnl": account.balance + account.position * closing_price,
        "traded": account.trading_volume,
        "position": quoter.position,
        "orders": strategy.orders_sent,
        "rejected": strategy.orders_rejected,
    }
    print(json.dumps({name: round(value, 8) for name, value in result.items()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
