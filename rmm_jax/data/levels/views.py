"""Rows that each replace the sides that they show, as messages."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.levels.messages import NO_SIDE, Odd, Type, messages
from rmm_jax.data.tape import ASK, BID

MOST_CELLS = 1_000_000  # in one frame of messages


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
    return Views(time, np.broadcast_to(sides, prices.shape), prices, sizes, never, np.uint8(never))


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


def _messages(views: Views) -> pl.DataFrame:
    present = (views.sizes > 0) & ~np.isnan(views.prices)
    is_view = ~views.is_trade
    odd = np.where(views.is_trade & ~present[:, 0], Odd.DROPPED, views.odd)
    no_price = np.isnan(views.prices)
    halves = np.where(no_price, views.sizes > 0, np.isnan(views.sizes))
    if views.prices.shape[1] > 2 and halves.any():  # with one level, that is an empty side
        odd |= np.where(halves.any(axis=1) & is_view, Odd.HALF_A_LEVEL, 0).astype("u1")
    wiped = []
    for side in (BID, ASK):
        on_side = views.sides == side
        wiped.append(on_side.any(axis=1) & is_view)
        odd |= np.where(wiped[-1] & ~(present & on_side).any(axis=1), Odd.NO_PRICE, 0).astype("u1")

    listed = present & (views.sides != NO_SIDE) & is_view[:, None]
    listed[:, 0] |= views.is_trade
    row, column = np.nonzero(np.column_stack([*wiped, listed]))
    is_wipe, place = column < 2, np.maximum(column - 2, 0)
    begins_its_row = np.diff(row, prepend=-1) > 0
    return messages(
        views.time[row],
        np.where(is_wipe, Type.WIPE, np.where(views.is_trade[row], Type.TRADE, Type.LEVEL)),
        np.where(is_wipe, column, views.sides[row, place]),
        np.where(is_wipe, np.nan, views.prices[row, place]),
        np.where(is_wipe | ~present[row, place], 0, views.sizes[row, place]),
        np.where(begins_its_row, odd[row], 0),
        received=None if views.received is None else views.received[row],
    )
