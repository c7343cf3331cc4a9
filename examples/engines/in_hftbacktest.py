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

SECOND, END_OF_DATA = 10**9, 1
SEARCHED_TICKS = 2000  # hftbacktest's book is asked for its size price by price


def engine_for(feed, tick_size, size_step, delay):
    events = np.zeros(len(feed), hft.event_dtype)
    kind = np.where(feed["trade"], hft.TRADE_EVENT, hft.DEPTH_EVENT)
    side = np.where(feed["side"] > 0, hft.BUY_EVENT, hft.SELL_EVENT)
    events["ev"] = kind | side | hft.EXCH_EVENT | hft.LOCAL_EVENT
    events["exch_ts"] = events["local_ts"] = feed["time"]
    events["px"], events["qty"] = feed["price"], feed["size"]
    asset = hft.BacktestAsset().data([events]).linear_asset(1.0).tick_size(tick_size)
    asset = asset.lot_size(size_step).constant_order_latency(delay, 0).last_trades_capacity(1000)
    asset = asset.risk_adverse_queue_model().no_partial_fill_exchange()
    return hft.HashMapMarketDepthBacktest([asset.trading_value_fee_model(0, 0)]), events


@numba.njit
def best_levels(depth, count):
    bids, asks = [], []
    for k in range(SEARCHED_TICKS):
        bid, ask = depth.best_bid_tick - k, depth.best_ask_tick + k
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
        self.open, self.orders, self.rejected = set(), 0, 0

    def run(self, end):
        engine, quoter = self.engine, self.quoter
        while (now := engine.current_timestamp) < end:
            self.tell_feed(now)
            self.tell_orders()
            for action in quoter.decide(now):
                self.send(action)
            due = min(quoter.next_decision or now + SECOND, end)
            if engine.wait_next_feed(True, due - now) == END_OF_DATA:
                break

    def tell_feed(self, now):
        for trade in self.engine.last_trades(0):
            side = "buy" if trade["ev"] & hft.BUY_EVENT else "sell"
            self.quoter.on_trade(trade["local_ts"], trade["px"], trade["qty"], side)
        self.engine.clear_last_trades(0)
        self.quoter.on_book(now, *best_levels(self.engine.depth(0), self.levels))

    def tell_orders(self):
        for id in list(self.open):
            order = self.engine.orders(0).get(id)
            if order.status == hft.NEW:
                self.quoter.on_accepted(id)  # saying so again does no harm
            elif order.status == hft.FILLED:
                self.quoter.on_fill(id, id, order.qty)
            elif order.status != hft.NONE:
                self.rejected += order.status != hft.CANCELED
                self.quoter.on_cancelled(id)
            if order.status not in (hft.NONE, hft.NEW):
                self.open.remove(id)
        self.engine.clear_inactive_orders(0)

    def send(self, action):
        engine = self.engine
        if isinstance(action, Cancel):
            engine.cancel(0, action.id, False)  # if it is refused, the quoter asks again
            return
        id, side, price, size = action
        submit = engine.submit_buy_order if side == "buy" else engine.submit_sell_order
        terms = hft.order.IOC if isinstance(action, Take) else hft.GTX
        if submit(0, id, price, size, terms, hft.LIMIT, False):
            self.quoter.on_rejected(id)
        else:
            self.open.add(id)
            self.orders += 1


def main(export, path, start=None, end=None):
    saved, about = np.load(path), json.loads(Path(export, "policy.json").read_text())
    feed, levels = saved["feed"], int(saved["levels"])
    units = {name: float(saved[name]) for name in ("tick_size", "size_step", "lot_size")}
    start, end = int(start or feed["time"][0]), int(end or feed["time"][-1])
    delay = round(about["clock"]["delay_seconds"] * SECOND)
    # The engine reads the array in place, so it must stay alive.
    engine, _events = engine_for(feed, units["tick_size"], units["size_step"], delay)
    engine.elapse(0)
    engine.elapse(start - engine.current_timestamp)
    engine.clear_last_trades(0)
    quoter = Quoter(export, **units, levels=levels, ends_at=end)
    strategy = Strategy(engine, quoter, levels)
    strategy.run(end)
    strategy.tell_orders()
    state, depth = engine.state_values(0), engine.depth(0)
    assert abs(state.position - quoter.position) < units["size_step"] / 2
    closing = depth.best_bid if state.position > 0 else depth.best_ask
    result = {"pnl": state.balance + state.position * closing, "traded": state.trading_volume}
    result |= {
        "position": quoter.position,
        "orders": strategy.orders,
        "rejected": strategy.rejected,
    }
    print(json.dumps({name: round(value, 8) for name, value in result.items()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
