"""Bybit's v5 streams, and the books in its free history."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rmm_jax.data.levels.messages import WHOLE_BOOK, Style
from rmm_jax.data.levels.streams.bulk import Block
from rmm_jax.data.levels.streams.rows import UNNUMBERED, Channel, Rows
from rmm_jax.data.tape import ASK, BID

Message = dict[str, Any]
_SIDE_HIT = {"Buy": ASK, "Sell": BID}


class Bybit:
    title = "Bybit's streams"
    venue = "bybit"

    @staticmethod
    def claims(message: Message) -> bool:
        return {"topic", "ts", "data"} <= message.keys()

    def __init__(self, rows: Rows, first: Sequence[Message]) -> None:
        self._rows = rows
        self._last: dict[str, int] = {}  # the number of each topic's latest update

    def can_skip(self, line: str) -> bool:
        return False

    def take_many(self, block: Block, rows: np.ndarray) -> np.ndarray:
        return rows

    def take(self, message: Message) -> None:
        topic = message.get("topic", "")
        if topic.startswith("orderbook."):
            self._book(topic, message)
        elif topic.startswith("publicTrade."):
            for trade in message["data"]:
                self._trade(trade)
        elif topic:
            self._rows.met.unused[f"{topic.partition('.')[0]} messages"] += 1
        elif "op" not in message:  # which answers a subscription or a ping
            self._rows.met.unused["lines of no known kind"] += 1

    def _book(self, topic: str, message: Message) -> None:
        data, levels = message["data"], topic.split(".")[1]
        if levels == "rpi":
            self._rows.met.unused["books of orders that only retail may meet"] += 1
            return
        if message["type"] not in ("snapshot", "delta"):
            raise ValueError(f"its type is {message['type']!r}")
        number = data["u"]
        restarted = number == 1 and self._last.get(topic, 0) > 1
        self._last[topic] = number
        depth = WHOLE_BOOK if levels == "full" else int(levels)
        replaces = message["type"] == "snapshot" or (restarted and levels != "full")
        self._rows.book(
            Channel(data["s"], Style.NUMBERED, depth, topic),
            message.get("cts") or message["ts"],  # the matching engine's, as a trade's time is
            data["b"],
            data["a"],
            replaces=replaces,
            number=number,
            after=UNNUMBERED if replaces else number - 1,
        )

    def _trade(self, trade: Message) -> None:
        if trade.get("BT"):
            self._rows.met.unused["block trades"] += 1
            return
        channel, hit = Channel(trade["s"], Style.TRADES), _SIDE_HIT[trade["S"]]
        self._rows.trade(channel, trade["T"], hit, trade["p"], trade["v"], trade.get("i"))
