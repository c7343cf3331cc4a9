"""An order-by-order tape as a feed of price levels would have shown it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rmm_jax.data.books import Changes, Depth, RebuiltBooks
from rmm_jax.data.levels import views
from rmm_jax.data.levels.messages import NO_SIDE
from rmm_jax.data.levels.packets import LevelBook, Messages
from rmm_jax.data.spool import Spool
from rmm_jax.data.tape import ASK, BID, UNSEEN, Kind, Tape

LEVELS = 5
_ROWS = 50_000


def without_identities(tape: Tape) -> Tape:
    """Its trades, and a view of its best few levels at the end of each packet."""
    levels = min(LEVELS, tape.books.levels)
    book, spool = LevelBook(levels), Spool(tape.name)
    for messages in _messages(tape, levels):
        spool.append(book.feed(messages)._asdict())
    columns: dict[str, Any] = spool.take()
    del columns["opening"]
    changes = Changes(columns["kind"], columns["side"], columns["price"], columns.pop("change"))
    columns["suspended"] |= tape.suspended[np.searchsorted(tape.time, columns["time"], "right") - 1]
    columns["entered"] = np.broadcast_to(np.int32(UNSEEN), len(columns["time"]))
    return replace(tape, books=RebuiltBooks(Depth.empty(), changes, levels), begins=0, **columns)


def _messages(tape: Tape, levels: int) -> Iterator[Messages]:
    """In stretches that split no packet."""
    first = 0
    while first < len(tape.time):
        latest = tape.time[min(first + _ROWS, len(tape.time)) - 1]
        stop = int(np.searchsorted(tape.time, latest, side="right"))
        frames = list(views.as_messages(_views(tape, np.arange(first, stop), levels)))
        if frames:
            time, kind, side, price, size = (
                np.concatenate([frame[name].to_numpy() for frame in frames])
                for name in Messages._fields
            )
            yield Messages(time, kind, side, price, size.astype(np.int64))
        first = stop


def _views(tape: Tape, rows: np.ndarray, levels: int) -> views.Views:
    prices, sizes = (table.astype(float) for table in tape.books.at(rows, levels))
    bids, asks = ((prices[:, side], sizes[:, side]) for side in (BID, ASK))
    hidden = tape.kind[rows] == Kind.HIDDEN
    trades = views.TradeRows(
        happened=hidden | (tape.kind[rows] == Kind.EXECUTE),
        side=np.where(hidden, NO_SIDE, tape.side[rows]),
        price=tape.price[rows],
        size=tape.size[rows],
    )
    books = views.two_sided(tape.time[rows], bids, asks)
    return views.with_trades(books, tape.complete[rows], trades)
