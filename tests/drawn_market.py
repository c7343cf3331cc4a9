"""A small market drawn at random, and written in every format with that format's own habits.

Nothing here is shared with the package. Prices are in cents, and times in milliseconds since 1970.
"""

import json
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

START = 1_767_607_200_000  # 10:00 UTC on 5 January 2026
DEPTH = 5


class Book(NamedTuple):
    time: int
    number: int
    bids: dict  # best first
    asks: dict
    reconnects: bool  # the recorder has just connected, and so gets a snapshot


class Trade(NamedTuple):
    time: int
    number: int
    is_buy: bool
    price: int
    size: int


def draw(seed, books=120, price=10_000, start=START, hole_at=None, first_number=1000):
    """Messages in order of time, which differ. A hole lasts two hours."""
    rng = np.random.default_rng(seed)
    sizes, market, time, bid, number = {}, [], start, price, first_number
    for step in range(books):
        time += int(rng.integers(2, 900))
        reconnects = not step or step == hole_at or rng.random() < 0.02
        if step == hole_at:
            time, number, bid = time + 7_200_000, number + 500, bid - 7
        bid += int(rng.choice([-1, 0, 0, 0, 1]))
        for level in rng.integers(bid - DEPTH, bid + DEPTH, 3).tolist():
            sizes[level] = int(rng.integers(10, 60))
        sizes[bid] = sizes.get(bid, 30) % 50 + 11  # so that each message says something
        bids, asks = (
            {p: sizes.setdefault(p, 25) for p in range(best, best + DEPTH * way, way)}
            for best, way in ((bid, -1), (bid + 1, 1))
        )
        number += 1
        market.append(Book(time, number, bids, asks, reconnects))
        if step < books - 1 and step + 1 != hole_at and rng.random() < 0.6:
            time += int(rng.integers(1, 300))
            is_buy = bool(rng.random() < 0.5)
            market.append(Trade(time, 7 * number, is_buy, bid + is_buy, int(rng.integers(1, 10))))
    return market


def true_book(market):
    """As `rmm.read_tape(...).book(DEPTH)` should give it."""
    rows = [
        {"time": book.time} | _level_columns(book, "{side}{n}", "{side}_size{n}", _suffix)
        for book in market
        if isinstance(book, Book)
    ]
    return _with_times(pl.DataFrame(rows))


def true_trades(market):
    rows = [
        (t.time, t.price / 100, float(t.size), "buy" if t.is_buy else "sell")
        for t in market
        if isinstance(t, Trade)
    ]
    return _with_times(pl.DataFrame(rows, ["time", "price", "size", "side"], orient="row"))


def _with_times(frame):
    return frame.with_columns((pl.col("time") * 10**6).cast(pl.Datetime("ns", "UTC")))


def _suffix(level):
    return f"_{level + 1}" if level else ""


def _level_columns(book, price_name, size_name, numbered=str):
    columns = {}
    for level in range(DEPTH):
        for side, levels in (("bid", book.bids), ("ask", book.asks)):
            price, size = list(levels.items())[level]
            columns[price_name.format(side=side, n=numbered(level))] = price / 100
            columns[size_name.format(side=side, n=numbered(level))] = float(size)
    return columns


def _text(cents):
    return f"{cents / 100:.2f}"


def _pairs(levels):
    return [[_text(price), str(size)] for price, size in levels.items()]


def _with_changes(market):
    """Each message. For a book, also its changes, or all its levels at a reconnection."""
    last = None
    for message in market:
        if isinstance(message, Trade):
            yield message, None, None
        elif message.reconnects:
            yield message, message.bids, message.asks
        else:
            yield message, _changed(last.bids, message.bids), _changed(last.asks, message.asks)
        last = message if isinstance(message, Book) else last


def _changed(old, new):
    return {price: new.get(price, 0) for price in old | new if old.get(price) != new.get(price)}


def _received(message):
    """In microseconds. It rises, as the messages are two milliseconds apart or more."""
    return 1000 * message.time + 3000 + message.number % 900


def _books(market):
    return [message for message in market if isinstance(message, Book)]


def _trades(market):
    return [message for message in market if isinstance(message, Trade)]


def _side(trade, words=("sell", "buy")):
    return words[trade.is_buy]


# Each writer gives its streams by name. A stream is a list of rows, of lines, or of events.


def plain(market, symbol):
    quotes = [
        {"timestamp": b.time} | _level_columns(b, "{side}_price_{n}", "{side}_size_{n}")
        for b in _books(market)
    ]
    return {"quotes.csv": quotes, "trades.csv": _plain_trades(market)}


def _plain_trades(market):
    return [
        {"timestamp": t.time, "price": t.price / 100, "size": t.size, "side": _side(t)}
        for t in _trades(market)
    ]


def one_table(market, symbol):
    """Quotes and trades together, with two clocks."""
    rows = []
    for message in market:
        clocks = {"timestamp": _received(message), "exchange_timestamp": message.time}
        if isinstance(message, Book):
            rows.append(clocks | _level_columns(message, "{side}{n}", "{side}_qty{n}"))
        else:
            trade = {"price": message.price / 100, "qty": message.size, "side": _side(message)}
            rows.append(clocks | trade)
    return {"ticks.csv": [row | {"symbol": symbol} for row in rows]}


def lists(market, symbol):
    books = [
        {"time": b.time, "symbol": symbol}
        | {f"{side}_prices": [p / 100 for p in levels] for side, levels in _sides(b)}
        | {f"{side}_sizes": list(levels.values()) for side, levels in _sides(b)}
        for b in _books(market)
    ]
    return {"book.parquet": books, "trades.csv": _plain_trades(market)}


def _sides(book):
    return ("bid", book.bids), ("ask", book.asks)


def ccxt(market, symbol):
    def common(message):
        written = f"{np.datetime64(message.time, 'ms')}Z"
        return {"symbol": symbol, "timestamp": message.time, "datetime": written}

    books = [
        common(b)
        | {f"{side}s": [[p / 100, q] for p, q in levels.items()] for side, levels in _sides(b)}
        | {"nonce": b.number}
        for b in _books(market)
    ]
    trades = [
        common(t)
        | {"info": {"e": "trade", "s": symbol}, "id": str(t.number), "type": None, "side": _side(t)}
        | {"price": t.price / 100, "amount": t.size, "cost": t.price * t.size / 100}
        for t in _trades(market)
    ]
    return {
        "book.jsonl": list(map(json.dumps, books)),
        "trades.jsonl": list(map(json.dumps, trades)),
    }


def _tardis_row(message, symbol, early=0):
    clocks = {"timestamp": 1000 * message.time - early, "local_timestamp": _received(message)}
    return {"exchange": "kraken", "symbol": symbol} | clocks


def _tardis_trades(market, symbol):
    return [
        _tardis_row(t, symbol)
        | {"id": t.number, "side": _side(t), "price": t.price / 100, "amount": t.size}
        for t in _trades(market)
    ]


def tardis_changes(market, symbol):
    """The rows of one message have times of their own, of which the latest counts."""
    rows = []
    for book, bids, asks in _with_changes(_books(market)):
        levels = [("bid", *level) for level in bids.items()]
        levels += [("ask", *level) for level in asks.items()]
        for place, (side, price, size) in enumerate(levels):
            early = 0 if place == len(levels) // 2 else 7 * (place + 1)
            level = {"side": side, "price": price / 100, "amount": size}
            rows.append(_tardis_row(book, symbol, early) | {"is_snapshot": book.reconnects} | level)
    return {"incremental_book_L2.csv": rows, "trades.csv": _tardis_trades(market, symbol)}


def tardis_views(market, symbol):
    """With the best prices beside them, which agree."""
    views = [
        _tardis_row(b, symbol) | _level_columns(b, "{side}s[{n}].price", "{side}s[{n}].amount")
        for b in _books(market)
    ]
    best = [
        _tardis_row(b, symbol)
        | {f"{side}_price": next(iter(levels)) / 100 for side, levels in _sides(b)}
        | {f"{side}_amount": next(iter(levels.values())) for side, levels in _sides(b)}
        for b in _books(market)
    ]
    trades = _tardis_trades(market, symbol)
    return {"book_snapshot_5.csv": views, "quotes.csv": best, "trades.csv": trades}


def binance(market, symbol):
    """A snapshot names no symbol, and is answered after the update that it joins."""
    lines = []
    for message, bids, asks in _with_changes(market):
        data, name = {"E": message.time, "s": symbol}, symbol.lower()
        if isinstance(message, Trade):
            data |= {"e": "trade", "t": message.number, "T": message.time, "m": not message.is_buy}
            data |= {"p": _text(message.price), "q": str(message.size)}
            answers = [{"stream": f"{name}@trade", "data": data}]
        else:
            data |= {"e": "depthUpdate", "U": message.number, "u": message.number}
            data |= {"b": _pairs(bids), "a": _pairs(asks)}
            answers = [{"stream": f"{name}@depth", "data": data}]
            if message.reconnects:
                whole = {"bids": _pairs(bids), "asks": _pairs(asks)}
                answers.append({"lastUpdateId": message.number - 1} | whole)
        lines += [f"{_received(message)} {json.dumps(answer)}" for answer in answers]
    return {"stream.jsonl": lines}


def _bybit_book(book, bids, asks, symbol):
    data = {"s": symbol, "b": _pairs(bids), "a": _pairs(asks), "u": book.number, "seq": 1}
    kind = "snapshot" if book.reconnects else "delta"
    head = {"topic": f"orderbook.50.{symbol}", "type": kind, "ts": book.time + 1}
    return head | {"data": data, "cts": book.time}


def bybit(market, symbol):
    lines = []
    for message, bids, asks in _with_changes(market):
        if isinstance(message, Book):
            answer = _bybit_book(message, bids, asks, symbol)
        else:
            trade = {"T": message.time, "s": symbol, "S": _side(message, ("Sell", "Buy"))}
            trade |= {"v": str(message.size), "p": _text(message.price), "i": f"a-{message.number}"}
            answer = {"topic": f"publicTrade.{symbol}", "ts": message.time + 1, "data": [trade]}
        lines.append(f"{np.datetime64(_received(message), 'us')}Z\t{json.dumps(answer)}")
    return {"stream.log": lines}


def bybit_history(market, symbol):
    books = [json.dumps(_bybit_book(*book, symbol)) for book in _with_changes(_books(market))]
    trades = [
        {"timestamp": f"{t.time / 1000:.3f}", "symbol": symbol, "side": _side(t, ("Sell", "Buy"))}
        | {"size": t.size, "price": _text(t.price), "tickDirection": "PlusTick"}
        | {"trdMatchID": f"a-{t.number}", "grossValue": t.price * t.size, "homeNotional": t.size}
        for t in _trades(market)
    ]
    return {"ob50.data": books, "public.csv": trades}


def okx_checksum(book):
    levels = zip(_pairs(book.bids), _pairs(book.asks), strict=True)
    unsigned = zlib.crc32(":".join(":".join(bid + ask) for bid, ask in levels).encode())
    return unsigned - 2**32 if unsigned >= 2**31 else unsigned


def _okx_book(book, bids, asks):
    sides = {"bids": _pairs(bids), "asks": _pairs(asks)}
    levels = {side: [[*level, "0", "1"] for level in pairs] for side, pairs in sides.items()}
    return "snapshot" if book.reconnects else "update", levels | {"ts": str(book.time)}


def okx(market, symbol, numbered=True):
    lines = []
    for message, bids, asks in _with_changes(market):
        if isinstance(message, Book):
            action, data = _okx_book(message, bids, asks)
            if numbered:
                after = -1 if message.reconnects else message.number - 1
                data |= {"checksum": 0, "seqId": message.number, "prevSeqId": after}
            else:
                data |= {"checksum": okx_checksum(message)}
            answer = {"arg": {"channel": "books", "instId": symbol}, "action": action}
        else:
            data = {"tradeId": str(message.number), "px": _text(message.price)}
            data |= {"sz": str(message.size), "side": _side(message), "ts": str(message.time)}
            answer = {"arg": {"channel": "trades", "instId": symbol}}
        lines.append(f"{_received(message) / 1e6:.6f}: {json.dumps(answer | {'data': [data]})}")
    return {"stream.txt": lines}


def okx_with_checksums(market, symbol):
    return okx(market, symbol, numbered=False)


def okx_history(market, symbol):
    books = []
    for book in _with_changes(_books(market)):
        action, data = _okx_book(*book)
        books.append(json.dumps({"instId": symbol, "action": action} | data))
    trades = [
        {"instrument_name": symbol, "trade_id": t.number, "side": _side(t)}
        | {"price": _text(t.price), "size": t.size, "created_time": t.time}
        for t in _trades(market)
    ]
    return {"L2orderbook.data": books, "trades.csv": trades}


def hyperliquid(market, symbol):
    """Each connection opens with a backlog of trades."""
    lines, backlog = [], [Trade(market[0].time - 9000, 1, True, next(iter(market[0].asks)), 3)]
    for message in market:
        answers = []
        if isinstance(message, Book):
            levels = [
                [{"px": price, "sz": size, "n": 1} for price, size in _pairs(side)]
                for side in (message.bids, message.asks)
            ]
            answers.append(("l2Book", {"coin": symbol, "time": message.time, "levels": levels}))
            trades = backlog[-3:] if message.reconnects else []
        else:
            backlog.append(message)
            trades = [message]
        listed = [
            {"coin": symbol, "side": _side(t, "AB"), "px": _text(t.price), "sz": str(t.size)}
            | {"time": t.time, "tid": zlib.crc32(str(t.number).encode())}
            for t in trades
        ]
        if listed:
            answers.append(("trades", listed))
        for channel, data in answers:
            lines.append(
                f"{1000 * _received(message)} {json.dumps({'channel': channel, 'data': data})}"
            )
    return {"stream.gz": lines}


def hftbacktest(market, symbol):
    events, buy, sell = [], 2**29, 2**28
    for message, bids, asks in _with_changes(market):
        clocks = message.time * 10**6, 1000 * _received(message)
        if isinstance(message, Trade):
            rows = [(2 | (buy if message.is_buy else sell), message.price, message.size)]
        else:
            kind = 4 if message.reconnects else 1
            rows = [(kind | buy, *level) for level in bids.items()]
            rows += [(kind | sell, *level) for level in asks.items()]
        events.append(
            [(flags | 3 << 30, *clocks, price / 100, size) for flags, price, size in rows]
        )
    return {"feed.npz": events}


def databento(market, symbol):
    rows = []
    for message in market:
        book = message if isinstance(message, Book) else book  # noqa: F821
        row = {"ts_recv": message.time * 10**6, "ts_event": message.time * 10**6 - 5000}
        row |= {"rtype": 10, "publisher_id": 999, "instrument_id": zlib.crc32(symbol.encode())}
        if isinstance(message, Trade):
            row |= {"action": "T", "side": _side(message, "AB")}
            row |= {"price": _text(message.price), "size": message.size}
        else:
            row |= {"action": "A", "side": "N", "price": "100.00", "size": 1}
        levels = _level_columns(book, "{side}_px_0{n}", "{side}_sz_0{n}")
        rows.append(row | {"flags": 128, "symbol": symbol} | levels)
    return {"mbp-10.csv": rows}


class Format(NamedTuple):
    write: Callable
    has_numbers: bool = False  # by which a lost message is known
    names_its_symbol: bool = True  # in every file


FORMATS = {
    "plain": Format(plain, names_its_symbol=False),
    "one table": Format(one_table),
    "lists": Format(lists, names_its_symbol=False),
    "ccxt": Format(ccxt),
    "tardis changes": Format(tardis_changes),
    "tardis views": Format(tardis_views),
    "binance": Format(binance, has_numbers=True),
    "bybit": Format(bybit, has_numbers=True),
    "bybit history": Format(bybit_history, has_numbers=True),
    "okx": Format(okx, has_numbers=True),
    "okx with checksums": Format(okx_with_checksums, has_numbers=True),
    "okx history": Format(okx_history),
    "hyperliquid": Format(hyperliquid),
    "hftbacktest": Format(hftbacktest, names_its_symbol=False),
    "databento": Format(databento),
}
_EVENT = [("ev", "u8"), ("exch_ts", "i8"), ("local_ts", "i8"), ("px", "f8"), ("qty", "f8")]


def save(rows, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npz":
        np.savez_compressed(path, data=np.array([e for events in rows for e in events], _EVENT))
    elif isinstance(rows[0], str):
        path.write_text("\n".join(rows) + "\n")
    elif path.suffix == ".parquet":
        pl.DataFrame(rows).write_parquet(path)
    else:
        pl.DataFrame(rows, infer_schema_length=None).write_csv(path)
    return path


def write(name, market, folder, symbol="AAA", rng=None):
    """With `rng`, each stream is cut into files at random, and these may overlap."""
    paths = []
    for stream, rows in FORMATS[name].write(market, symbol).items():
        cuts, overlap = [0, len(rows)], 0
        if rng is not None:
            cuts = sorted({0, len(rows), *rng.integers(8, len(rows) - 8, 2).tolist()})
            overlap = int(rng.choice([0, 0, 12]))
        for first, stop in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
            label = "".join(rng.choice(list("abcdef"), 6)) if rng is not None else "all"
            paths.append(save(rows[first : stop + overlap], folder / f"{label}_{symbol}_{stream}"))
    return paths
