"""Binance's streams, spot and futures, and the snapshots of its REST interface."""

import functools
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import orjson

from rmm_jax.data.levels.messages import WHOLE_BOOK, Style, Trades
from rmm_jax.data.levels.streams.bulk import Block, Form, Numbers, Value
from rmm_jax.data.levels.streams.rows import Channel, Levels, Rows
from rmm_jax.data.tape import ASK, BID

Message = dict[str, Any]
_MOST_FORMS = 32  # each is tried on every line
_TIMES = {"T": Value.WHOLE, "E": Value.WHOLE}
_OF_CHANGES = _TIMES | dict.fromkeys(("U", "u", "pu"), Value.WHOLE)
_OF_CHANGES |= {"b": Value.LEVELS, "a": Value.LEVELS}
_OF_BEST_PRICES = dict.fromkeys(("b", "B", "a", "A"), Value.DECIMAL)
_OF_TRADES = _TIMES | {"p": Value.DECIMAL, "q": Value.DECIMAL, "m": Value.FLAG}


class Binance:
    title = "Binance's streams"
    venue = "binance"

    @staticmethod
    def claims(message: Message) -> bool:
        if "@" in str(message.get("stream", "")) and "data" in message:
            return True
        data = _unwrapped(message)
        return "lastUpdateId" in data or {"e", "s"} <= data.keys() or {"u", "s", "B"} <= data.keys()

    def __init__(self, rows: Rows, first: Sequence[Message]) -> None:
        """`first` are the file's first messages."""
        self._rows, self._partial_depth = rows, _depth_of_partial_books(first)
        self._with_changes: set[str] = set()  # symbols, each within its quotation marks
        self._forms: dict[Channel, Form] = {}  # of the first message of each

    def can_skip(self, line: str) -> bool:
        """Most lines are best prices, which say nothing new beside the changes."""
        if "ookTicker" in line:
            for symbol in self._with_changes:
                if symbol in line:
                    self._learn_to_skip(symbol, line)
                    return True
        return False

    def take_many(self, block: Block, rows: np.ndarray) -> np.ndarray:
        for channel, form in self._forms.items():
            numbers, rows = form.read(block, rows)
            if numbers is not None and channel.style != Style.VIEWS:  # those are skipped
                self._many(channel, numbers)
        return rows

    def take(self, message: Message) -> None:
        rows, data, stream = self._rows, _unwrapped(message), message.get("stream", "")
        symbol = data.get("s") or data.get("symbol") or stream.partition("@")[0].upper()
        kind, time = data.get("e"), data.get("T") or data.get("E") or 0
        if kind in ("trade", "aggTrade"):
            self._trade(symbol, time, message)
        elif depth := _depth_in_the_name(stream):
            self._view(Channel(symbol, Style.VIEWS, depth, stream), time, data)
        elif kind == "depthUpdate" and self._partial_depth and not stream:
            self._view(Channel(symbol, Style.VIEWS, self._partial_depth), time, data)
        elif kind == "depthUpdate":
            self._with_changes.add(f'"{symbol}"')
            channel = _channel_of_changes(symbol, stream)
            after = data["pu"] if "pu" in data else data["U"] - 1
            rows.book(
                channel, time, data["b"], data["a"], replaces=False, number=data["u"], after=after
            )
            self._learn(channel, message, _OF_CHANGES)
        elif "lastUpdateId" in data:
            channel, number = Channel(symbol, Style.SNAPSHOTS), data["lastUpdateId"]
            rows.book(channel, time, data["bids"], data["asks"], replaces=True, number=number)
        elif "B" in data and "u" in data:
            self._best_prices(symbol, time, data)
        elif kind or stream:
            rows.met.unused[f"{kind or stream.partition('@')[2]} messages"] += 1
        elif "result" not in message:  # which answers a subscription
            rows.met.unused["lines of no known kind"] += 1

    def _learn(self, channel: Channel, message: Message, varying: dict[str, Value]) -> None:
        if channel not in self._forms and len(self._forms) < _MOST_FORMS:
            self._forms[channel] = Form(message, _unwrapped(message), varying)

    def _learn_to_skip(self, symbol: str, line: str) -> None:
        channel = Channel(symbol, Style.VIEWS)
        if channel not in self._forms and len(self._forms) < _MOST_FORMS:
            with suppress(ValueError):
                self._learn(channel, orjson.loads(line[line.index("{") :]), _OF_BEST_PRICES)

    def _many(self, channel: Channel, numbers: Numbers) -> None:
        """As `take` does for each."""
        data, none = numbers.wholes, np.zeros(len(numbers.lines), np.int64)
        time = np.where(data.get("T", none), data.get("T", none), data.get("E", none))
        if channel.style == Style.TRADES:
            names = data.get(_key_of_the_id(channel))
            self._rows.many_trades(channel, numbers, time, np.where(data["m"], BID, ASK), names)
        else:
            after = data["pu"] if "pu" in data else data["U"] - 1
            bids, asks = data["b"], data["a"]
            self._rows.many_updates(channel, numbers, time, bids, asks, data["u"], after)

    def _trade(self, symbol: str, time: int, message: Message) -> None:
        data = _unwrapped(message)
        if data.get("X", "MARKET") != "MARKET":
            self._rows.met.unused["trades away from the book"] += 1
            return
        if not isinstance(data["m"], bool):
            raise ValueError(f"m is {data['m']!r}")
        channel = _channel_of_trades(symbol, single=data["e"] == "trade")
        number = data.get(_key_of_the_id(channel))
        self._rows.trade(channel, time, BID if data["m"] else ASK, data["p"], data["q"], number)
        self._learn(channel, message, _OF_TRADES | {_key_of_the_id(channel): Value.WHOLE})

    def _view(self, channel: Channel, time: int, data: Message) -> None:
        bids, asks = (data["b"], data["a"]) if "b" in data else (data["bids"], data["asks"])
        if any(float(level[1]) == 0 for level in (*bids, *asks)) and not channel.name:
            raise ValueError("earlier updates were partial books, and this one is a change")
        self._rows.book(channel, time, bids, asks, replaces=True)

    def _best_prices(self, symbol: str, time: int, data: Message) -> None:
        if f'"{symbol}"' in self._with_changes:
            return
        if not (time or self._rows.prefix.strip()):
            self._rows.met.unused["bookTicker messages, which have no time"] += 1
            return
        bid, ask = [[data["b"], data["B"]]], [[data["a"], data["A"]]]
        self._rows.book(
            Channel(symbol, Style.VIEWS, 1, "bookTicker"), time, bid, ask, replaces=True
        )


@functools.cache
def _channel_of_trades(symbol: str, single: bool) -> Channel:
    return Channel(symbol, Style.TRADES, trades=Trades.SINGLE if single else Trades.SUMMED)


def _key_of_the_id(channel: Channel) -> str:
    return "t" if channel.trades == Trades.SINGLE else "a"


@functools.cache
def _channel_of_changes(symbol: str, stream: str) -> Channel:
    return Channel(symbol, Style.NUMBERED, WHOLE_BOOK, stream)


@functools.cache
def _depth_in_the_name(stream: str) -> int:
    """Of a stream of partial books; else 0."""
    match = re.search(r"@depth(\d+)", stream)
    return int(match[1]) if match else 0


def _unwrapped(message: Message) -> Message:
    data = message.get("data", message)
    return data if isinstance(data, dict) else {}


def _depth_of_partial_books(first: Sequence[Message]) -> int:
    """Without its stream's name, a futures' partial book is labelled as a change is. But it always
    has so many levels on each side, from the best outward. 0 if these are changes."""
    updates = [m for m in first if m.get("e") == "depthUpdate"]
    try:
        depths = {len(update[side]) for update in updates for side in "ba"}
        whole = all("pu" in m and _is_a_side(m["b"], -1) and _is_a_side(m["a"], 1) for m in updates)
    except (LookupError, TypeError, ValueError):
        return 0
    return min(depths) if whole and len(updates) > 1 and len(depths) == 1 and min(depths) > 1 else 0


def _is_a_side(levels: Levels, outward: int) -> bool:
    prices = [outward * float(level[0]) for level in levels]
    return prices == sorted(prices) and all(float(level[1]) > 0 for level in levels)
