"""Databento's price levels: mbp-1, mbp-10, and MBO records that are flagged as levels."""

from collections.abc import Iterator

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data.databento.joining import batches
from rmm_jax.data.databento.records import levels_in
from rmm_jax.data.levels.messages import (
    DIFFS,
    NO_SIDE,
    Batch,
    Feed,
    Type,
    both_sides,
    messages,
    views,
)
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import ASK, BID

_A, _B, _C, _M, _R, _T = b"ABCMRT"


def _parse(files: list[Source], request: Request) -> Iterator[Batch]:
    depths = {file: levels_in(file) or 0 for file in files}
    for depth in sorted(set(depths.values())):
        top_of_book = False
        for batch in batches(
            [file for file in files if depths[file] == depth], request, packets=False
        ):
            records = batch.records
            top_of_book |= bool((records["flags"] & dbn.F_TOB).sum())
            frames = _views(records, depth) if depth or top_of_book else [_changes(records)]
            named = records["symbol"][0], records["publisher_id"][0]
            yield from (Batch(f, depth or (1 if top_of_book else DIFFS), *named) for f in frames)


def _columns(records: pl.DataFrame) -> tuple[np.ndarray, ...]:
    """The time, action, side, price and size. A trade's side becomes the resting order's."""
    time, action, letter, price, size = (
        records[name].to_numpy() for name in ("ts_recv", "action", "side", "price", "size")
    )
    side = np.select([letter == _B, letter == _A], [BID, ASK], NO_SIDE)
    return time, action, np.where((action == _T) & (side != NO_SIDE), 1 - side, side), price, size


def _views(records: pl.DataFrame, depth: int) -> Iterator[pl.DataFrame]:
    """A trade's record repeats the book from before it, which says nothing new."""
    time, action, side, price, size = _columns(records)
    trade = action == _T
    if depth:
        bids, asks = (
            [[records[f"{name}_{x}_{k:02}"].to_numpy() for x in ("px", "sz")] for k in range(depth)]
            for name in ("bid", "ask")
        )
        both, prices, sizes = both_sides(bids, asks)
        sides = np.where(trade[:, None], side[:, None], both)
        prices[trade, 0], sizes[trade, 0] = price[trade], size[trade]
    else:  # each record is the best level of its own side, and a clearing empties both
        sides = np.where((action == _R)[:, None], [BID, ASK], side[:, None])
        sides[~np.isin(action, (_A, _C, _M, _R, _T))] = NO_SIDE
        rests = np.isin(action, (_A, _M, _T)) & (trade | (side != NO_SIDE))
        prices, sizes = np.column_stack([price, price]), np.column_stack([size * rests, 0 * size])
    return views(time, sides, prices, sizes, trade=trade)


def _changes(records: pl.DataFrame) -> pl.DataFrame:
    """An add joins a level, a cancellation leaves it, and a modification gives its new size."""
    time, action, side, price, size = _columns(records)
    counts = 2 * (action == _R) + (np.isin(action, (_A, _C, _M, _T)) & ~np.isnan(price))
    rows, wipes = np.repeat(np.arange(len(time)), counts), np.repeat(action == _R, counts)
    kinds = np.select(
        [action == _T, action == _M, action == _R], [Type.TRADE, Type.LEVEL, Type.WIPE], Type.CHANGE
    )
    side = np.where(wipes, np.append(False, np.diff(rows) == 0), side[rows])
    size, price = np.where(action == _C, -size, size)[rows], np.where(wipes, np.nan, price[rows])
    return messages(time[rows], kinds[rows], side, price, size)


DATABENTO_LEVELS = Feed(
    "Databento's MBP", lambda file, _: levels_in(file) is not None, _parse, joint=True
)
