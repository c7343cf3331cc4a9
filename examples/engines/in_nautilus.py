"""An exported policy trading in NautilusTrader's backtest engine: `make example-nautilus`.

python examples/engines/in_nautilus.py EXPORT feed.npz
"""

import itertools
import json
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
from nautilus_trader.backtest.engine import BacktestEngine
from nautilus_trader.backtest.models import LatencyModel
from nautilus_trader.config import BacktestEngineConfig, LoggingConfig, RiskEngineConfig
from nautilus_trader.model import currencies, data, enums, identifiers, objects
from nautilus_trader.model.instruments import CurrencyPair
from nautilus_trader.trading.strategy import Strategy

from rmm_jax.live import Cancel, Guards, Quoter, Take

SECOND = 10**9
NAME = identifiers.InstrumentId.from_str("TAPE.SIM")
SIDES = {"buy": enums.OrderSide.BUY, "sell": enums.OrderSide.SELL}


class Quoting(Strategy):
    def __init__(self, quoter, instrument):
        super().__init__()
        self.quoter, self.instrument, self.alarm = quoter, instrument, None
        self.cash = self.traded = 0.0
        quoter.on_book(0, [], [])  # the feed builds its book from nothing

    def on_start(self):
        self.subscribe_order_book_deltas(NAME, enums.BookType.L2_MBP)
        self.subscribe_trade_ticks(NAME)

    def on_order_book_deltas(self, packet):
        sides = {side: [] for side in SIDES.values()}
        for order in (delta.order for delta in packet.deltas):
            sides[order.side].append((float(order.price), float(order.size)))
        self.quoter.on_diff(packet.ts_event, *sides.values())
        self.decide()

    def on_trade_tick(self, trade):
        side = "buy" if trade.aggressor_side == enums.AggressorSide.BUYER else "sell"
        self.quoter.on_trade(trade.ts_event, float(trade.price), float(trade.size), side)

    def on_order_accepted(self, event):
        self.quoter.on_accepted(_number(event))

    def on_order_rejected(self, event):
        self.quoter.on_rejected(_number(event))

    def on_order_denied(self, event):
        self.quoter.on_rejected(_number(event))

    def on_order_cancel_rejected(self, event):
        self.quoter.on_cancel_rejected(_number(event))

    def on_order_canceled(self, event):
        filled = self.cache.order(event.client_order_id).filled_qty
        self.quoter.on_cancelled(_number(event), float(filled))
        self.decide()  # an order may have been waiting for this one's room

    def on_order_filled(self, event):
        size = float(event.last_qty)
        self.quoter.on_fill(_number(event), event.trade_id.value, size)
        self.cash += size * float(event.last_px) * (-1 if event.is_buy else 1)
        self.traded += size

    def decide(self, alarm=None):
        for action in self.quoter.decide(self.clock.timestamp_ns()):
            self.send(action)
        if (due := self.quoter.next_decision) != self.alarm:
            self.alarm = due
            self.clock.set_time_alert_ns(str(due), due, self.decide)

    def send(self, action):
        name = identifiers.ClientOrderId(str(action.id))
        if isinstance(action, Cancel):
            if not (order := self.cache.order(name)).is_pending_cancel:
                self.cancel_order(order)
            return
        takes, (_, side, price, size) = isinstance(action, Take), action
        order = self.order_factory.limit(
            *(NAME, SIDES[side], self.instrument.make_qty(size), self.instrument.make_price(price)),
            time_in_force=enums.TimeInForce.IOC if takes else enums.TimeInForce.GTC,
            post_only=not takes,
            client_order_id=name,
        )
        self.submit_order(order)


def _number(event):
    return int(event.client_order_id.value)


def instrument_of(tick_size, size_step):
    tick, step = (format(Decimal(str(unit)).normalize(), "f") for unit in (tick_size, size_step))
    tick, step = objects.Price.from_str(tick), objects.Quantity.from_str(step)
    money = currencies.BTC, currencies.USDT
    terms = tick.precision, step.precision, tick, step
    return CurrencyPair(NAME, NAME.symbol, *money, *terms, ts_event=0, ts_init=0)


def events_of(feed, instrument):
    numbers = map(str, itertools.count())
    for (time, trade), rows in itertools.groupby(feed.tolist(), key=lambda row: row[:2]):
        rows = [
            (side, instrument.make_price(price), objects.Quantity(size, instrument.size_precision))
            for *_, side, price, size in rows
        ]
        if trade:
            for side, price, size in rows:
                aggressor = enums.AggressorSide.BUYER if side > 0 else enums.AggressorSide.SELLER
                name = identifiers.TradeId(next(numbers))
                yield data.TradeTick(NAME, price, size, aggressor, name, time, time)
            continue
        deltas = []
        for number, (side, price, size) in enumerate(rows, start=1):
            action = enums.BookAction.UPDATE if size > 0 else enums.BookAction.DELETE
            order = data.BookOrder(SIDES["buy" if side > 0 else "sell"], price, size, 0)
            flags = enums.RecordFlag.F_LAST if number == len(rows) else 0
            deltas.append(data.OrderBookDelta(NAME, action, order, flags, 0, time, time))
        yield data.OrderBookDeltas(NAME, deltas)


def main(export, path):
    saved, about = np.load(path), json.loads(Path(export, "policy.json").read_text())
    feed, levels = saved["feed"], int(saved["levels"])
    units = {name: float(saved[name]) for name in ("tick_size", "size_step", "lot_size")}
    instrument = instrument_of(units["tick_size"], units["size_step"])
    quiet, unchecked = LoggingConfig(log_level="ERROR"), RiskEngineConfig(bypass=True)
    engine = BacktestEngine(BacktestEngineConfig(logging=quiet, risk_engine=unchecked))
    engine.add_venue(
        *(NAME.venue, enums.OmsType.NETTING, enums.AccountType.MARGIN),
        starting_balances=[objects.Money(10**9, currencies.USDT)],
        book_type=enums.BookType.L2_MBP,
        latency_model=LatencyModel(round(about["clock"]["delay_seconds"] * SECOND)),
        trade_execution=True,
        queue_position=True,
        liquidity_consumption=True,
    )
    engine.add_instrument(instrument)
    engine.add_data(list(events_of(feed, instrument)))
    # A recorded feed has no heartbeat, and a quiet book is not a lost one.
    guards, end = Guards(stale_seconds=300), int(feed["time"][-1])
    quoter = Quoter(export, **units, levels=levels, ends_at=end, guards=guards)
    engine.add_strategy(strategy := Quoting(quoter, instrument))
    engine.run()
    position, book = float(engine.portfolio.net_position(NAME)), engine.cache.order_book(NAME)
    assert abs(position - quoter.position) < units["size_step"] / 2
    closing = float(book.best_bid_price() if position > 0 else book.best_ask_price())
    result = {"pnl": strategy.cash + position * closing, "traded": strategy.traded}
    result |= {"position": position, "orders": engine.cache.orders_total_count()}
    print(json.dumps({name: round(value, 8) for name, value in result.items()}))
    engine.dispose()


if __name__ == "__main__":
    main(*sys.argv[1:])
