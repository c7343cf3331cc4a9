"""Quoting at the best prices in hftbacktest, for the benchmarks that time it.

hftbacktest needs an older NumPy than this project, so this runs in an environment of its own. It
reads records from the file that it is given, and prints its times and its fills as JSON.
"""

import json
import sys
import time
from pathlib import Path

import hftbacktest as hft
import numba
import numpy as np
from hftbacktest.data.utils import tardis

SECOND, DAY, DELAY, CAP, REPEATS = 10**9, 86_400, 10**6, 8, 7


def events_of(records):
    kinds = {"A": hft.ADD_ORDER_EVENT, "C": hft.CANCEL_ORDER_EVENT, "M": hft.MODIFY_ORDER_EVENT}
    kinds |= {"R": hft.DEPTH_CLEAR_EVENT, "T": hft.TRADE_EVENT, "F": hft.FILL_EVENT}
    sides = {"B": hft.BUY_EVENT, "A": hft.SELL_EVENT, "N": 0}
    events = np.zeros(len(records["action"]), hft.event_dtype)
    pairs = zip(records["action"], records["side"], strict=True)
    events["ev"] = [
        kinds[chr(a)] | sides[chr(s)] | hft.EXCH_EVENT | hft.LOCAL_EVENT for a, s in pairs
    ]
    events["exch_ts"] = events["local_ts"] = records["ts_recv"]
    events["px"], events["qty"] = records["price"], records["size"]
    events["order_id"], events["ival"] = records["order_id"], records["flags"]
    return events


@numba.njit
def wait_until(book, moment):
    book.elapse(0)
    book.elapse(moment - book.current_timestamp)


@numba.njit
def at_best(book, seconds, tick, lot):
    """Each second, move an order to the best price unless it is there. Gives the size traded."""
    names, prices, last = np.zeros(2, np.int64), np.zeros(2, np.int64), 0
    for _ in range(seconds):
        book.clear_inactive_orders(0)
        depth, orders = book.depth(0), book.orders(0)
        for side in range(2):
            price = depth.best_bid_tick if side == 0 else depth.best_ask_tick
            resting = names[side] in orders
            room = CAP * lot - (1 - 2 * side) * book.position(0) > 0
            if resting and prices[side] != price:
                book.cancel(0, names[side], False)
            if room and not (resting and prices[side] == price):
                last += 1
                names[side], prices[side] = last, price
                if side == 0:
                    book.submit_buy_order(0, last, price * tick, lot, hft.GTX, hft.LIMIT, False)
                else:
                    book.submit_sell_order(0, last, price * tick, lot, hft.GTX, hft.LIMIT, False)
        book.elapse(SECOND)
    return book.state_values(0).trading_volume


def by_order(path, tick):
    events, tick = events_of(np.load(path)), float(tick)

    def engine():
        asset = hft.BacktestAsset().data([events]).linear_asset(1.0).tick_size(tick).lot_size(1.0)
        asset = asset.constant_order_latency(DELAY, 0).l3_fifo_queue_model()
        return hft.HashMapMarketDepthBacktest([asset.no_partial_fill_exchange()]), events

    return engine, tick, 1.0


def by_level(path):
    sys.path.append(str(Path(__file__).resolve().parents[1] / "examples" / "engines"))
    import in_hftbacktest as example

    saved = np.load(path)
    tick, step, lot = (float(saved[name]) for name in ("tick_size", "size_step", "lot_size"))
    events = example.events_of(saved["feed"])
    return lambda: (example.engine_for(events, tick, step, SECOND // 10), events), tick, lot


def from_tardis(*words):
    """Converts and plays each day. The words are each instrument's folder, tick, step and lot."""
    traded = 0.0
    for first in range(0, len(words), 4):
        folder, (tick, step, lot) = Path(words[first]), map(float, words[first + 1 : first + 4])
        files = (sorted(folder.glob(f"*_{kind}_*")) for kind in ("trades", "incremental_book_L2"))
        for trades, changes in zip(*files, strict=True):
            events = tardis.convert([str(trades), str(changes)])
            asset = hft.BacktestAsset().data([events]).linear_asset(1.0)
            asset = asset.tick_size(tick).lot_size(step).constant_order_latency(DELAY, 0)
            asset = asset.risk_adverse_queue_model().no_partial_fill_exchange()
            book = hft.HashMapMarketDepthBacktest([asset])
            wait_until(book, events["local_ts"][0] + SECOND)
            traded += at_best(book, DAY - 1, tick, lot)
            book.close()
    print(json.dumps({"traded": traded}))


def main(kind, path, start, seconds, *tick):
    (engine, tick, lot), times = {"orders": by_order, "levels": by_level}[kind](path, *tick), []
    for _ in range(REPEATS + 1):
        book, _events = engine()
        wait_until(book, int(start))  # rebuilding the opening book counts as reading
        started = time.perf_counter()
        lots = at_best(book, int(seconds), tick, lot)
        times.append(time.perf_counter() - started)
        book.close()
    print(json.dumps({"seconds": times[1:], "first": times[0], "lots": lots}))


if __name__ == "__main__":
    if sys.argv[1] == "tardis":
        from_tardis(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
