"""Rows that each replace the sides that they show, as messages."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.books import compiled_in_place, inlined
from rmm_jax.data.levels.messages import NO_SIDE, Odd, Type, messages
from rmm_jax.data.tape import ASK, BID

MOST_CELLS = 1_000_000  # in one frame of messages
# Compiled code takes plain integers.
_TRADE, _LEVEL, _WIPE = int(Type.TRADE), int(Type.LEVEL), int(Type.WIPE)
_DROPPED, _NO_PRICE, _HALF_A_LEVEL = int(Odd.DROPPED), int(Odd.NO_PRICE), int(Odd.HALF_A_LEVEL)


class Views(NamedTuple):
    """Each array begins with an axis of rows. A row may instead be a trade, in its first place."""

    time: np.ndarray
    sides: np.ndarray  # [rows, places]: BID, ASK, or NO_SIDE for a place that shows nothing
    prices: np.ndarray  # NaN where there is no level
    sizes: np.ndarray
    is_trade: np.ndarray
    odd: np.ndarray
    received: np.ndarray | None = None


class TradeRows(NamedTuple):
    """A trade for each row of some `Views`, of which `happened` says which are real."""

    happened: np.ndarray
    side: np.ndarray
    price: np.ndarray
    size: np.ndarray


def two_sided(
    time: np.ndarray, bids: tuple[np.ndarray, np.ndarray], asks: tuple[np.ndarray, np.ndarray]
) -> Views:
    """Each side is its prices and its sizes, as [rows, levels]."""
    prices, sizes = np.hstack([bids[0], asks[0]]), np.hstack([bids[1], asks[1]])
    sides = np.repeat(np.array([BID, ASK], np.int8), [bids[0].shape[1], asks[0].shape[1]])
    never = np.zeros(len(time), bool)
    odd = np.zeros(len(time), np.uint8)
    return Views(time, np.broadcast_to(sides, prices.shape), prices, sizes, never, odd)


def with_trades(views: Views, shown: np.ndarray, trades: TradeRows) -> Views:
    """Each row gives its trade, if it has one, and then its view, if that is `shown`."""
    rows, is_view = np.nonzero(np.column_stack([trades.happened, shown]))
    is_trade = is_view == 0
    both = Views._make(None if column is None else column[rows] for column in views)
    both.sides[is_trade, 0] = trades.side[trades.happened]
    both.prices[is_trade, 0] = trades.price[trades.happened]
    both.sizes[is_trade, 0] = trades.size[trades.happened]
    return both._replace(is_trade=is_trade)


def as_messages(views: Views) -> Iterator[pl.DataFrame]:
    """A wipe for each side that a row shows, and then its levels."""
    rows, places = views.prices.shape
    step = max(MOST_CELLS // (places + 2), 1)
    for first in range(0, rows, step):
        part = (None if column is None else column[first : first + step] for column in views)
        yield _messages(Views._make(part))


class _Out(NamedTuple):
    """The messages of some views."""

    row: np.ndarray  # that each comes from
    type: np.ndarray
    side: np.ndarray
    price: np.ndarray
    size: np.ndarray
    odd: np.ndarray


def _messages(views: Views) -> pl.DataFrame:
    room = views.prices.size + 2 * len(views.time)
    out = _Out(
        row=np.empty(room, np.int64),
        type=np.empty(room, np.int8),
        side=np.empty(room, np.int8),
        price=np.empty(room),
        size=np.empty(room),
        odd=np.zeros(room, np.uint8),
    )
    # Copies, so that every feed shares one compiled loop.
    sides, odd = np.array(views.sides, np.int8, order="C"), np.array(views.odd, np.uint8)
    prices, sizes = (np.array(table, float, order="C") for table in (views.prices, views.sizes))
    count = _write_rows(sides, prices, sizes, np.array(views.is_trade), odd, out)
    row, kind, side, price, size, odd = (column[:count] for column in out)
    received = None if views.received is None else views.received[row]
    return messages(views.time[row], kind, side, price, size, odd, received=received)


@compiled_in_place
def _write_rows(
    sides: np.ndarray,
    prices: np.ndarray,
    sizes: np.ndarray,
    is_trade: np.ndarray,
    odd: np.ndarray,
    out: _Out,
) -> int:
    """Gives how many messages there are. What is odd about a row is marked on its first."""
    count, places = 0, prices.shape[1]
    for row in range(len(prices)):
        first, flags = count, odd[row]
        if is_trade[row]:
            size = sizes[row, 0] if _is_there(prices[row, 0], sizes[row, 0]) else 0.0
            count = _write(out, count, row, _TRADE, sides[row, 0], prices[row, 0], size)
            out.odd[first] = flags if size else _DROPPED
            continue
        for side in (BID, ASK):
            shown = filled = False
            for place in range(places):
                if sides[row, place] == side:
                    shown = True
                    filled |= _is_there(prices[row, place], sizes[row, place])
            if shown:
                count = _write(out, count, row, _WIPE, side, np.nan, 0.0)
            if shown and not filled:
                flags |= _NO_PRICE
        for place in range(places):
            side, price, size = sides[row, place], prices[row, place], sizes[row, place]
            if side != NO_SIDE and _is_there(price, size):
                count = _write(out, count, row, _LEVEL, side, price, size)
            elif places > 2 and (size > 0 or (np.isnan(size) and not np.isnan(price))):
                flags |= _HALF_A_LEVEL
        if count > first:
            out.odd[first] = flags
    return count


@inlined
def _is_there(price: float, size: float) -> bool:
    return size > 0 and not np.isnan(price)


@inlined
def _write(out: _Out, count: int, row: int, kind: int, side: int, price: float, size: float) -> int:
    out.row[count] = row
    out.type[count] = kind
    out.side[count] = side
    out.price[count] = price
    out.size[count] = size
    return count + 1
