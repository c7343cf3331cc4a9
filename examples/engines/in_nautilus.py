"""An exported policy trading in NautilusTrader's backtest engine: `make example-nautilus`.

python examples/engines/in_nautilus.py EXPORT feed.npz
"""

import itertools
import json
import sys
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nautilus_trader.backtest.engine import BacktestEngine
from nautilus_trader.backtest.models import LatencyModel
from nautilus_trader.config import BacktestEngineConfig, LoggingConfig, RiskEngineConfig
from nautilus_trader.model import currencies, data, enums, identifiers, objects
from nautilus_trader.model.instruments import CurrencyPair
from nautilus_trader.trading.strategy import Strategy

from rmm_jax.live import Cancel, Guards, Quoter, Take

SECOND = 10**9
INSTRUMENT_ID = identifiers.InstrumentId.from_str("TAPE.SIM")
BUY, SELL = enums.OrderSide.BUY, enums.OrderSide.SELL


class Quoting(Strategy):
    """The quoter takes Nautilus's prices and quantities as they are, and its ids as strings."""

    def __init__(self, quoter, instrument):
        super().__init__()
        self.quoter, self.instrument = quoter, instrument
        self.alarm_time = None
        self.cash = 0.0
        self.traded = 0.0
        quoter.on_book(0, [], [])  # the feed builds its book from nothing

    def on_start(self):
        self.subscribe_order_book_deltas(INSTRUMENT_ID, enums.BookType.L2_MBP)
        self.subscribe_trade_ticks(INSTRUMENT_ID)

    def on_order_book_deltas(self, packet):
        levels = [delta.order for delta in packet.deltas]
        bids = [(level.price, level.size) for level in levels if level.side == BUY]
        asks = [(level.price, level.size) for level in levels if level.side == SELL]
        self.quoter.on_diff(packet.ts_event, bids, asks)
        self.decide()

    def on_trade_tick(self, trade):
        side = "buy" if trade.aggressor_side == enums.AggressorSide.BUYER else "sell"
        self.quoter.on_trade(trade.ts_event, trade.price, trade.size, side)

    def on_order_accepted(self, event):
        self.quoter.on_accepted(event.client_order_id.value)

    def on_order_rejected(self, event):
        self.quoter.on_rejected(event.client_order_id.value)

    def on_order_denied(self, event):
        self.quoter.on_rejected(event.client_order_id.value)

    def on_order_cancel_rejected(self, event):
        self.quoter.on_cancel_rejected(event.client_order_id.value)

    def on_order_canceled(self, event):
        filled = self.cache.order(event.client_order_id).filled_qty
        self.quoter.on_cancelled(event.client_order_id.value, filled)
        self.decide()  # an order may have been waiting for this one's room

    def on_order_filled(self, event):
        order_id, fill_id = event.client_order_id.value, event.trade_id.value
        self.quoter.on_fill(order_id, fill_id, event.last_qty, event.last_px)
        value = float(event.last_qty) * float(event.last_px)
        self.cash += -value if event.is_buy else value
        self.traded += float(event.last_qty)

    def decide(self, alarm=None):
        for action in self.quoter.decide(self.clock.timestamp_ns()):
            self.send(action)
        due = self.quoter.next_decision
        if due != self.alarm_time:
            self.alarm_time = due
            self.clock.set_time_alert_ns(str(due), due, self.decide)

    def send(self, action):
        order_id = identifiers.ClientOrderId(str(action.id))
        if isinstance(action, Cancel):
            order = self.cache.order(order_id)
            if not order.is_pending_cancel:
                self.cancel_order(order)
            return
        _, side, price, size = action
        takes = isinstance(action, Take)
        order = self.order_factory.limit(
            instrument_id=INSTRUMENT_ID,
            order_side=BUY if side == "buy" else SELL,
            quantity=self.instrument.make_qty(size),
            price=self.instrument.make_price(price),
            time_in_force=enums.TimeInForce.IOC if takes else enums.TimeInForce.GTC,
            post_only=not takes,
            client_order_id=order_id,
        )
        self.submit_order(order)


class Row(NamedTuple):
    """Of the saved feed."""

    time: int
    is_trade: bool
    side: int  # 1 for a bid or a market buy, and -1 for an ask or a market sell
    price: float
    size: float


def instrument_of(tick_size, size_step):
    tick = objects.Price.from_str(without_exponent(tick_size))
    step = objects.Quantity.from_str(without_exponent(size_step))
    return CurrencyPair(
        instrument_id=INSTRUMENT_ID,
        raw_symbol=INSTRUMENT_ID.symbol,
        base_currency=currencies.BTC,
        quote_currency=currencies.USDT,
        price_precision=tick.precision,
        size_precision=step.precision,
        price_increment=tick,
        size_increment=step,
        ts_event=0,
        ts_init=0,
    )


def without_exponent(number):
    return format(Decimal(str(number)).normalize(), "f")


def events_of(feed, instrument):
    """A trade for each row of one, and a packet for each run of levels with one time."""
    rows, trade_numbers = map(Row._make, feed.tolist()), itertools.count()
    for (_, is_trade), run in itertools.groupby(rows, key=lambda row: (row.time, row.is_trade)):
        if is_trade:
            yield from (trade_of(row, next(trade_numbers), instrument) for row in run)
        else:
            yield packet_of(list(run), instrument)


def trade_of(row, number, instrument):
    return data.TradeTick(
        instrument_id=INSTRUMENT_ID,
        price=instrument.make_price(row.price),
        size=objects.Quantity(row.size, instrument.size_precision),
        aggressor_side=enums.AggressorSide.BUYER if row.side > 0 else enums.AggressorSide.SELLER,
        trade_id=identifiers.TradeId(str(number)),
        ts_event=row.time,
        ts_init=row.time,
    )


def packet_of(rows, instrument):
    deltas = []
    for row in rows:
        size = objects.Quantity(row.size, instrument.size_precision)
        side = BUY if row.side > 0 else SELL
        delta = data.OrderBookDelta(
            instrument_id=INSTRUMENT_ID,
            action=enums.BookAction.UPDATE if row.size > 0 else enums.BookAction.DELETE,
            order=data.BookOrder(side, instrument.make_price(row.price), size, order_id=0),
            flags=enums.RecordFlag.F_LAST if row is rows[-1] else 0,
            sequence=0,
            ts_event=row.time,
            ts_init=row.time,
        )
        deltas.append(delta)
    return data.OrderBookDeltas(INSTRUMENT_ID, deltas)


def engine_for(instrument, feed, delay):
    quiet, unchecked = LoggingConfig(log_level="ERROR"), RiskEngineConfig(bypass=True)
    engine = BacktestEngine(BacktestEngineConfig(logging=quiet, risk_engine=unchecked))
    engine.add_venue(
        venue=INSTRUMENT_ID.venue,
        oms_type=enums.OmsType.NETTING,
        account_type=enums.AccountType.MARGIN,
        starting_balances=[objects.Money(10**9, currencies.USDT)],
        book_type=enums.BookType.L2_MBP,
        latency_model=LatencyModel(delay),
        trade_execution=True,
        queue_position=True,
        liquidity_consumption=True,
    )
    engine.add_instrument(instrument)
    engine.add_data(list(events_of(feed, instrument)))
    return engine


def main(export, path):
    saved = np.load(path)
    feed, levels = saved["feed"], int(saved["levels"])
    units = {name: float(saved[name]) for name in ("tick_size", "size_step", "lot_size")}
    about = json.loads(Path(export, "policy.json").read_text())
    instrument = instrument_of(units["tick_size"], units["size_step"])
    engine = engine_for(instrument, feed, delay=round(about["clock"]["delay_seconds"] * SECOND))

    # A recorded feed has no heartbeat, and a quiet book is not a lost one.
    guards = Guards(stale_seconds=300)
    quoter = Quoter(export, **units, levels=levels, ends_at=feed["time"][-1], guards=guards)
    strategy = Quoting(quoter, instrument)
    engine.add_strategy(strategy)
    engine.run()

    position = float(engine.portfolio.net_position(INSTRUMENT_ID))
    assert abs(position - quoter.position) < units["size_step"] / 2
    book = engine.cache.order_book(INSTRUMENT_ID)
    closing_price = float(book.best_bid_price() if position > 0 else book.best_ask_price())
    result = {
        "pnl": strategy.cash + position * closing_price,
        "traded": strategy.traded,
        "position": position,
        "orders": engine.cache.orders_total_count(),
    }
    print(json.dumps({name: round(value, 8) for name, value in result.items()}))
    engine.dispose()


if __name__ == "__main__":
    main(*sys.argv[1:])
