"""hftbacktest's .npz files, into which its users convert Bybit, Hyperliquid and others."""

import zipfile
from collections.abc import Iterator

import numpy as np

from rmm_jax.data.levels.messages import DIFFS, NO_SIDE, Batch, Feed, Type, messages, views
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import ASK, BID
from rmm_jax.data.times import unit_of
from rmm_jax.support.errors import InputError

_DEPTH, _TRADE, _CLEAR, _SNAPSHOT, _BEST = range(1, 6)
_AT_THE_EXCHANGE, _BUY, _SELL = 2**31, 2**29, 2**28
_FIELDS, _ROWS = ("ev", "exch_ts", "px", "qty"), 500_000


def _recognises(source: Source, request: Request) -> bool:
    return source.start.startswith(b"PK") and b"data.npy" in source.start[:64]


def _parse(files: list[Source], request: Request) -> Iterator[Batch]:
    for events in _pieces(files[0], request):
        flags = events["ev"].astype(np.int64)
        # An event may be listed twice: once by the exchange's clock, and once by the local one.
        events, flags = events[flags & _AT_THE_EXCHANGE != 0], flags[flags & _AT_THE_EXCHANGE != 0]
        kind, time = flags & 0xFF, events["exch_ts"] * unit_of(events["exch_ts"])
        if (kind > _BEST).any():
            raise InputError(f"{files[0]} holds single orders; give the vendor's own file instead")
        side = np.select([flags & _BUY != 0, flags & _SELL != 0], [BID, ASK], NO_SIDE)
        side = np.where((kind == _TRADE) & (side != NO_SIDE), 1 - side, side)
        price, size = events["px"], events["qty"]
        if (kind == _BEST).any():
            own = (kind == _BEST) | (kind == _TRADE)
            columns = (column[own, None] for column in (side, price, size))
            for frame in views(time[own], *columns, trade=kind[own] == _TRADE):  # type: ignore[misc]
                yield Batch(frame, 1)
        if np.isin(kind, (_DEPTH, _CLEAR, _SNAPSHOT)).any() or not (kind == _BEST).any():
            both = (kind == _CLEAR) & (side == NO_SIDE)
            rows = np.repeat(np.arange(len(kind)), (1 + both) * (kind != _BEST))
            side = np.where(both[rows], np.append(False, np.diff(rows) == 0), side[rows])
            types = np.select([kind == _TRADE, kind == _CLEAR], [Type.TRADE, Type.WIPE], Type.LEVEL)
            price = np.where(both | np.isinf(price), np.nan, price)
            yield Batch(messages(time[rows], types[rows], side, price[rows], size[rows]), DIFFS)


def _pieces(source: Source, request: Request) -> Iterator[np.ndarray]:
    formats = np.lib.format
    with source.opened() as (stream, _), zipfile.ZipFile(stream).open("data.npy") as file:
        old = formats.read_magic(file) == (1, 0)
        shape, _, kind = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            file
        )
        if kind.hasobject or not set(_FIELDS) <= set(kind.names or ()):
            raise InputError(f"{source} is not in the layout of hftbacktest 2: it lacks {_FIELDS}")
        while data := file.read(_ROWS * kind.itemsize):
            request.advance(source.size * len(data) // (shape[0] * kind.itemsize))
            yield np.frombuffer(data, kind)


HFTBACKTEST = Feed("hftbacktest's .npz", _recognises, _parse)
