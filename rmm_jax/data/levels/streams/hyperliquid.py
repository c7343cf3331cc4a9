"""Hyperliquid's streams, and the books in its archive."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rmm_jax.data.levels.messages import Style
from rmm_jax.data.levels.streams.bulk import Block
from rmm_jax.data.levels.streams.rows import Channel, Levels, Rows
from rmm_jax.data.tape import ASK, BID

Message = dict[str, Any]
_SIDE_HIT = {"B": ASK, "A": BID}
_HOUSEKEEPING = ("subscriptionResponse", "pong")


class Hyperliquid:
    title = "Hyperliquid's streams"
    venue = "hyperliquid"

    @staticmethod
    def claims(message: Message) -> bool:
        message = _unwrapped(message)
        data = message.get("data")
        first = data[0] if isinstance(data, list) and data else data
        return "channel" in message and isinstance(first, dict) and "coin" in first

    def __init__(self, rows: Rows, first: Sequence[Message]) -> None:
        self._rows = rows

    def can_skip(self, line: str) -> bool:
        return False

    def take_many(self, block: Block, rows: np.ndarray) -> np.ndarray:
        return rows

    def take(self, message: Message) -> None:
        rows = self._rows
        if "raw" in message:
            rows.prefix = rows.prefix or str(message.get("time", ""))
            message = _unwrapped(message)
        name, data = message.get("channel"), message.get("data", {})
        if name == "trades":
            for trade in data:
                channel, hit = Channel(trade["coin"], Style.TRADES), _SIDE_HIT[trade["side"]]
                rows.trade(channel, trade["time"], hit, trade["px"], trade["sz"], trade.get("tid"))
        elif name == "l2Book":  # a whole view, as deep as was subscribed to
            bids, asks = map(_pairs, data["levels"])
            channel = Channel(data["coin"], Style.LISTS, 0, name)
            rows.book(channel, data["time"], bids, asks, replaces=True)
        elif name == "bbo":
            bids, asks = (_pairs([level] if level else []) for level in data["bbo"])
            channel = Channel(data["coin"], Style.VIEWS, 1, name)
            rows.book(channel, data["time"], bids, asks, replaces=True)
        elif name not in _HOUSEKEEPING and "method" not in message:
            rows.met.unused[f"{name} messages" if name else "lines of no known kind"] += 1


def _unwrapped(message: Message) -> Message:
    """The archive puts each message beside its time of receipt."""
    raw = message.get("raw")
    return raw if isinstance(raw, dict) else message


def _pairs(levels: list[Message]) -> Levels:
    return [[level["px"], level["sz"]] for level in levels]
