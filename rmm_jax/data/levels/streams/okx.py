"""OKX's v5 streams, and the books in its free history. A derivative's sizes are contracts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rmm_jax.data.levels.messages import WHOLE_BOOK, Style, Trades
from rmm_jax.data.levels.streams.bulk import Block
from rmm_jax.data.levels.streams.rows import UNNUMBERED, Channel, Rows
from rmm_jax.data.tape import ASK, BID

Message = dict[str, Any]
_SIDE_HIT = {"buy": ASK, "sell": BID}
_TRADES = {"trades-all": Trades.SINGLE, "trades": Trades.SUMMED}
_VIEWS = {"books5": 5, "bbo-tbt": 1}
_CHANGES = {"books": 400, "books-l2-tbt": 400, "books50-l2-tbt": 50}


class Okx:
    title = "OKX's streams"
    venue = "okx"

    @staticmethod
    def claims(message: Message) -> bool:
        in_history = {"instId", "action", "ts"} <= message.keys()
        return in_history or (isinstance(message.get("arg"), dict) and "channel" in message["arg"])

    def __init__(self, rows: Rows, first: Sequence[Message]) -> None:
        self._rows = rows

    def can_skip(self, line: str) -> bool:
        return False

    def take_many(self, block: Block, rows: np.ndarray) -> np.ndarray:
        return rows

    def take(self, message: Message) -> None:
        if "event" in message or "op" in message:  # a subscription, or its answer
            return
        if "arg" not in message:
            channel = Channel(message["instId"], Style.NUMBERED, WHOLE_BOOK)
            self._change(channel, message["action"], message)
            return
        name, symbol = message["arg"]["channel"], message["arg"].get("instId", "")
        for data in message["data"]:
            if name in _TRADES:
                channel = Channel(symbol, Style.TRADES, 0, "", _TRADES[name])
                hit, number = _SIDE_HIT[data["side"]], data.get("tradeId")
                self._rows.trade(channel, int(data["ts"]), hit, data["px"], data["sz"], number)
            elif name in _CHANGES:
                channel = Channel(symbol, Style.NUMBERED, _CHANGES[name], name)
                self._change(channel, message["action"], data)
            elif name in _VIEWS:
                channel = Channel(symbol, Style.VIEWS, _VIEWS[name], name)
                self._rows.book(channel, int(data["ts"]), data["bids"], data["asks"], replaces=True)
            else:
                self._rows.met.unused[f"{name} messages"] += 1

    def _change(self, channel: Channel, action: str, data: Message) -> None:
        """Older messages, and the history's, have no numbers. Newer ones have no checksum."""
        if action not in ("snapshot", "update"):
            raise ValueError(f"its action is {action!r}")
        self._rows.book(
            channel,
            int(data["ts"]),
            data["bids"],
            data["asks"],
            replaces=action == "snapshot",
            number=data.get("seqId", UNNUMBERED),
            after=data.get("prevSeqId", UNNUMBERED),
            checksum=data.get("checksum", 0),
        )
