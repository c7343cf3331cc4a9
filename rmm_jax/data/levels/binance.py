"""Binance's streams, spot and futures: a JSON object on each line, perhaps after a local time."""

import json
import re
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from rmm_jax.data import text
from rmm_jax.data.levels.messages import DIFFS, Batch, Feed, Type, messages
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import ASK, BID
from rmm_jax.data.times import nanoseconds
from rmm_jax.support.errors import InputError

_MARKS = re.compile(r'"(lastUpdateId|depthUpdate|bookTicker|aggTrade)"|@bookTicker"|"e": ?"trade"')
_PARTIAL_BOOK = re.compile(r"@depth(\d+)")
_HELD_UPDATES = 50_000  # while a snapshot is awaited
_TRADE, _LEVEL, _WIPE, _SPOIL = map(int, (Type.TRADE, Type.LEVEL, Type.WIPE, Type.SPOIL))
_decode = json.JSONDecoder().raw_decode  # json.loads would copy the line and scan its ends
Levels = list[list[str]]


def _recognises(source: Source, request: Request) -> bool:
    ticker = re.search(r'"u": ?\d+, ?"s": ?"\w+", ?"b": ?"', source.head)
    return bool(re.match(r"\s*(\d+\s+)?\{", source.head) and (ticker or _MARKS.search(source.head)))


def _parse(files: list[Source], request: Request) -> Iterator[Batch]:
    streams = _Streams(request)
    for file in sorted(files, key=_first_time):
        streams.others, number = False, 0
        for block in text.whole_lines(file, request.advance):
            for line in block.decode().split("\n"):
                number += 1
                try:
                    streams.take(line)
                except InputError as error:
                    raise InputError(f"{file}, line {number}: {error}") from None
                except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
                    cause = f"it is cut off, or not as Binance writes it ({error!r})"
                    raise InputError(f"{file}, line {number}: {cause}") from None
            number -= 1
            yield from streams.batches()
    if streams.held and not streams.has_book:
        raise InputError(
            f"{files[0]} has changes to a book, but no snapshot (lastUpdateId) for them to change; "
            "add the file that has one"
        )


def _first_time(source: Source) -> tuple[int, int]:
    found = re.search(r'(?m)^\s*(\d+)\s|"[ET]": ?(\d+)', source.head)
    return nanoseconds(int(found[1] or found[2])) if found else 0, -source.weight


class _Rows:
    """Messages as they come. Prices and sizes stay text until a whole batch is converted."""

    def __init__(self) -> None:
        self.groups: list[tuple[int, int, int, int]] = []  # time, type, side, and how many
        self.levels: Levels = []

    def add(self, time: int, kind: int, side: int, levels: Levels) -> None:
        self.groups.append((time, kind, side, len(levels)))
        self.levels += levels

    def book(self, time: int, bids: Levels, asks: Levels, whole: bool) -> None:
        for side, levels in ((BID, bids), (ASK, asks)):
            if whole:
                self.add(time, _WIPE, side, [["nan", "0"]])
            self.add(time, _LEVEL, side, levels)

    def frame(self) -> Any:
        *columns, counts = np.array(self.groups, np.int64).reshape(-1, 4).T
        prices, sizes = (np.array([float(level[k]) for level in self.levels]) for k in (0, 1))
        time, kind, side = (np.repeat(column, counts) for column in columns)
        return messages(time, kind, side, prices, sizes)


class _Streams:
    """Sorts lines into streams, and keeps the book's changes in step with its snapshots."""

    def __init__(self, request: Request) -> None:
        self._request, self._symbol = request, (request.symbol or "").upper()
        self._rows: dict[tuple[int, bool], _Rows] = {}  # by depth, and whether it is aggregated
        self._last_trade = {"t": -1, "a": -1}
        self._last_update, self._time, self._in_step = -1, 0, False
        self._snapshot: dict[str, Any] | None = None
        self.held: deque[tuple[int, dict[str, Any]]] = deque(maxlen=_HELD_UPDATES)
        self.has_book = self.others = False  # `others`: the file holds other symbols too

    def take(self, line: str) -> None:
        local, brace, rest = line.partition("{")
        if not brace and local.strip(text.PADDING):
            raise ValueError("no JSON object")
        if not brace or (self.has_book and "ookTicker" in rest):
            return
        message, end = _decode(line, len(local))
        if line[end:].strip():
            raise ValueError("more than one JSON object")
        data, stream = message.get("data", message), message.get("stream", "")
        if not isinstance(data, dict) or not self._is_wanted(data.get("s") or stream.split("@")[0]):
            return
        kind, time = data.get("e"), nanoseconds(int(data.get("T") or data.get("E") or local or 0))
        if partial := "@depth" in stream and _PARTIAL_BOOK.search(stream):
            bids, asks = (data[name[0] if name[0] in data else name] for name in ("bids", "asks"))
            self._of(int(partial[1])).book(_known(time), bids, asks, whole=True)
        elif kind == "depthUpdate":
            self._update(_known(time), data)
        elif kind in ("trade", "aggTrade"):
            self._trade(_known(time), data, "t" if kind == "trade" else "a")
        elif "lastUpdateId" in data:
            self._take_snapshot(data)
        elif "B" in data and "u" in data and time:
            self._of(1).book(time, [[data["b"], data["B"]]], [[data["a"], data["A"]]], True)

    def batches(self) -> Iterator[Batch]:
        rows, self._rows = self._rows, {}
        for (depth, aggregated), own in rows.items():
            yield Batch(own.frame(), depth, self._symbol, aggregated=aggregated)

    def _of(self, depth: int, aggregated: bool = False) -> _Rows:
        return self._rows.get((depth, aggregated)) or self._rows.setdefault(
            (depth, aggregated), _Rows()
        )

    def _is_wanted(self, symbol: str) -> bool:
        if not symbol or (symbol := symbol.upper()) == self._symbol:
            return True
        self._request.symbols.add(symbol)
        if self._symbol and not self._request.symbol:
            raise InputError(
                f"there are several symbols ({self._symbol}, {symbol}); choose one with --symbol"
            )
        self._symbol, self.others = self._symbol or symbol, bool(self._symbol)
        return not self.others

    def _trade(self, time: int, data: dict[str, Any], name: str) -> None:
        number = data.get(name, self._last_trade[name] + 1)
        if number > self._last_trade[name] and data.get("X", "MARKET") == "MARKET":
            self._last_trade[name] = number  # so that files may overlap
            side = BID if data["m"] else ASK
            self._of(0, name == "a").add(time, _TRADE, side, [[data["p"], data["q"]]])

    def _take_snapshot(self, data: dict[str, Any]) -> None:
        if self._in_step and data["lastUpdateId"] < self._last_update:
            return  # the book is already past it
        self._snapshot, held = data, list(self.held)
        self.held.clear()
        for time, update in held:
            self._update(time, update)

    def _update(self, time: int, data: dict[str, Any]) -> None:
        if data["u"] <= self._last_update:
            return
        rows, snapshot = self._of(DIFFS), self._snapshot
        joins = snapshot is not None and data["u"] > snapshot["lastUpdateId"]
        if joins and snapshot is not None and self.others:  # a snapshot does not name its symbol
            joins = data.get("pu", data["U"] - 1) <= snapshot["lastUpdateId"]
        follows = self._in_step and data.get("pu", data["U"] - 1) == self._last_update
        if not (joins or follows):
            if self._in_step or not self._time:
                self._time, self._in_step = max(self._time, time), False
                rows.add(self._time, _SPOIL, BID, [["nan", "0"]])
            self.held.append((time, data))
            return
        self._time = max(self._time, time)  # the order of the numbers outranks the clock
        if joins and snapshot is not None:
            rows.book(self._time, snapshot["bids"], snapshot["asks"], whole=True)
            self._snapshot, self._in_step, self.has_book = None, True, True
            self.held.clear()
        rows.book(self._time, data["b"], data["a"], whole=False)
        self._last_update = data["u"]


def _known(time: int) -> int:
    if not time:
        raise InputError("the message has no time, and no local time stands before it")
    return time


BINANCE = Feed("Binance's streams", _recognises, _parse, joint=True)
